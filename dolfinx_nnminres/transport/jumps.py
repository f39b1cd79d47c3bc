"""Find the jumps and thin layers of a solution, where they pass through facets."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ..backend.parallel import anywhere, gather, largest, sum_over_sharers, total
from ..backend.ragged import Indices, successors
from ..cells.neighbours import neighbours, on_sides
from ..cutting.faces import Faces, facet_ends
from .flow import Array, Flow
from .streamlines import Seeds, listed
from .tracing import Accuracy, Tracer

#: A jump pays if it holds this fraction of the squared best error. That is about 1% of the error.
WORTH = 1e-4
# Where a segment is sampled: densely toward its ends, which keep clear of the jumps at them.
_SAMPLES = 0.5 - 0.4995 * np.cos(np.linspace(0, np.pi, 20))
_WEIGHTS = np.gradient(_SAMPLES)
# Into how many parts each zoom divides the interval that holds a jump.
_PARTS = 48
# A zoom by tracing is dear. Two leave 4e-5 of a facet, and so about 1% of the best error.
_ZOOMS = 2
# Probes only have to tell the two sides of a jump apart.
_ACCURACY = Accuracy(turns=6, tolerance=1e-7, forgotten=1e-3)
# A feature is too thin for a finer mesh to resolve as cheaply, if polynomials miss this much of it.
_THIN = 0.01
# The most faces to probe at once.
_PROBES = 24
# How often a layer of the inflow data may be divided.
_DEPTH = 5

#: The solution at positions of shape (P, Q) on some sides of shape (P,). It may be NaN.
Sampler = Callable[[Indices, Array], Array]


class Segments(NamedTuple):
    """Parts of sides, from one position to another."""

    sides: Indices
    low: Array
    high: Array

    def sample(self, sampler: Sampler, fractions: Array) -> Array:
        """Values at some fractions of each, shape (P, Q). Unknown ones repeat a known one."""
        values = sampler(self.sides, self.low[:, None] + np.outer(self.high - self.low, fractions))
        known = np.isfinite(values)
        before = np.maximum.accumulate(known * np.arange(len(fractions)), axis=1)
        columns = np.maximum(before, known.argmax(1)[:, None])
        return np.nan_to_num(np.take_along_axis(values, columns, 1), posinf=0, neginf=0)

    def part(self, fractions: Array, index: Indices) -> "Segments":
        """For each, the part between two successive fractions."""
        ends = (self.low + (self.high - self.low) * fractions[index + i] for i in (0, 1))
        return Segments(self.sides, *ends)

    def select(self, chosen: NDArray) -> "Segments":
        """Some of them."""
        return Segments(*(column[chosen] for column in self))


@cache
def _residuals(degree: int) -> Array:
    """The map from samples to what a polynomial of some degree leaves of them."""
    table = np.polynomial.legendre.legvander(2 * _SAMPLES - 1, min(degree, len(_SAMPLES) // 2))
    roots = np.sqrt(_WEIGHTS)[:, None]
    return (np.eye(len(table)) - table @ np.linalg.pinv(roots * table) * roots.T).T


def _misfit(values: Array, degree: int) -> Array:
    """The mean square that a polynomial of some degree leaves on each segment."""
    return (values @ _residuals(degree)) ** 2 @ _WEIGHTS


def _steepest(values: Array) -> tuple[Indices, NDArray[np.bool_]]:
    """The largest step between samples, and whether it outweighs all the others."""
    steps = np.abs(np.diff(values))
    # The tilt decides between mirror images, which rounding would order at random.
    index = (steps * (1 + 1e-6 * np.arange(steps.shape[1]))).argmax(1)
    return index, 2 * steps.max(1) > steps.sum(1)


def _inflow_sampler(flow: Flow) -> Sampler:
    return lambda sides, positions: flow.inflow(on_sides(flow.geometry, sides, positions)).numpy()


def _inflow_jumps(flow: Flow, sampler: Sampler) -> tuple[Indices, Array, Array]:
    """The side, position and height of each jump at a switch of the data, or at a vertex."""
    geometry, known = flow.geometry, neighbours(flow.geometry)
    sides, ends = facet_ends(flow.form.boundary.pieces)
    # A switch that rounding has put beside a vertex is at that vertex.
    order = np.lexsort((ends[:, 0], sides))
    order = order[np.ptp(ends[order], axis=1) > 1e-9]
    sides, ends = sides[order], ends[order]
    values = sampler(sides, ends + [1e-6, -1e-6] * np.diff(ends))
    inner = successors(sides)

    rows, columns = np.nonzero((np.abs(ends - [0, 1]) < 1e-8) & np.isfinite(values))
    cells, facets = np.divmod(sides[rows], known.per_cell)
    corners = geometry.facet_corners.numpy()[facets, columns ^ known.is_reversed[sides[rows]]]
    vertices, index_map = known.vertices[cells, corners], geometry.mesh.topology.index_map(0)
    size, at_vertex = index_map.size_local + index_map.num_ghosts, values[rows, columns]
    count, sums = (
        sum_over_sharers(index_map, np.bincount(vertices, weights, size))[vertices]
        for weights in (None, at_vertex)
    )
    # Of the two facets at a vertex, the one with the higher value takes the jump.
    heights = np.append(
        values[inner + 1, 0] - values[inner, 1], (at_vertex - sums / count).clip(0) * 2
    )
    positions = np.append(ends[inner, 1], columns)
    return np.append(sides[inner], sides[rows]), positions, np.nan_to_num(np.abs(heights))


def _ends_of_inflow(flow: Flow) -> NDArray[np.complex128]:
    """The side plus i times the position of each place within a facet where the inflow ends."""
    sides, ends = facet_ends(flow.form.boundary.pieces)
    order = np.lexsort((ends[:, 0], sides))
    sides, ends = sides[order], ends[order]
    enters = flow.influx(on_sides(flow.geometry, sides, ends.mean(1)[:, None]))[:, 0].numpy() > 0
    inner = successors(sides)
    inner = inner[enters[inner] != enters[inner + 1]]
    return sides[inner] + 1j * ends[inner, 1]


def inflow_jumps(flow: Flow) -> Array:
    """For each jump of the inflow data on any rank, x and β, shape (jumps, 4). Collective."""
    geometry = flow.geometry
    sides, positions, heights = _inflow_jumps(flow, _inflow_sampler(flow))
    large = heights**2 > WORTH * largest(geometry.comm, heights) ** 2
    points = on_sides(geometry, sides[large], positions[large, None])
    rows = gather(geometry.comm, torch.cat([points.x, flow.direction(points)])[:, :, 0].T.numpy())
    return rows[np.argsort(rows[:, 0] + np.pi / 4 * rows[:, 1])]


def in_inflow(flow: Flow, degree: int, trial_degree: int) -> Seeds:
    """The jumps of the inflow data, and places that divide its layers. Collective.

    Between them, polynomials of a degree fit the data well, compared with those of a trial space.
    """
    geometry, comm, sampler = flow.geometry, flow.geometry.comm, _inflow_sampler(flow)
    lengths = geometry.cell_diameters.numpy().repeat(neighbours(geometry).per_cell)
    exterior = np.flatnonzero(geometry.exterior.numpy())
    values = Segments(exterior, 0.0 * exterior, 1.0 + 0 * exterior).sample(sampler, _SAMPLES)
    sides, positions, heights = _inflow_jumps(flow, sampler)
    sizes = heights**2 * lengths[sides] / 12
    best = _misfit(values, trial_degree) + 1e-12 * values**2 @ _WEIGHTS
    threshold = WORTH * total(comm, best @ lengths[exterior] + sizes.sum())
    sides, positions, sizes = (column[sizes > threshold] for column in (sides, positions, sizes))

    edges = np.r_[exterior, exterior + 1j, _ends_of_inflow(flow)]
    for _ in range(_DEPTH):
        breaks = np.unique(np.append(edges, sides + 1j * positions))
        first = successors(breaks.real)
        segments = Segments(breaks.real[first].astype(np.int64), *breaks.imag[[first, first + 1]])
        values = segments.sample(sampler, _SAMPLES)
        misfits = _misfit(values, degree)
        misfits *= misfits > _THIN * _misfit(values, 0)
        misfits *= lengths[segments.sides] * (segments.high - segments.low)
        if not anywhere(comm, (rough := misfits > threshold).any()):
            break
        parts = segments.select(rough).part(_SAMPLES, _steepest(values[rough] @ _residuals(1))[0])
        sides, sizes = np.append(sides, parts.sides), np.append(sizes, misfits[rough])
        positions = np.append(positions, (parts.low + parts.high) / 2)
    return listed(flow.geometry, sides, positions, np.full(len(sides), 1e-9), sizes)


def _draw(faces: Faces, weights: Array) -> Indices:
    """Some faces, drawn in proportion to their weights, alike on any partition."""
    candidates = np.flatnonzero(weights > 0)
    geometry, middles = faces.geometry, faces.ends[:, candidates].mean(0)[:, None]
    x = on_sides(geometry, faces.sides[candidates], middles).x[:, :, 0].numpy()
    # A fast wave over the mesh stands in for random numbers.
    uniform = (
        [7919 * np.e, 7907 * np.pi]
        @ (x - geometry.lower[geometry.axes, None])
        / geometry.diameter
        % 1
    )
    keys = -np.log(0.001 + 0.998 * uniform) / weights[candidates]
    drawn = np.sort(gather(geometry.comm, np.sort(keys)[:_PROBES]))[:_PROBES]
    return candidates[keys <= drawn.max(initial=0)]


def by_probing(
    tracer: Tracer, faces: Faces, roughness: Array, degree: int, threshold: float
) -> Seeds:
    """Jumps that no datum announces, from the exact solution on rough faces. Collective.

    Args:
        tracer: The tracer of the flow.
        faces: The faces of the present subcells.
        roughness: How much squared error each face suggests.
        degree: The degree of the polynomials on the subcells.
        threshold: The squared error in a cell from which a jump pays.
    """
    geometry, known = faces.geometry, faces.neighbours

    def sampler(sides: Indices, positions: Array) -> Array:
        cells = (sides // known.per_cell).repeat(positions.shape[1])
        reference = known.coordinates(sides, positions).reshape(2, -1)
        return tracer.solution(cells, reference, _ACCURACY).reshape(positions.shape)

    chosen = _draw(faces, roughness)
    segments = Segments(faces.sides[chosen], *faces.ends[:, chosen])
    values = segments.sample(sampler, _SAMPLES)
    misfits = _misfit(values, degree)
    sizes = misfits * geometry.cell_volumes.numpy()[faces.cells[chosen]]
    sharp = (sizes > threshold) & (misfits > _THIN * _misfit(values, 0))
    segments, sizes = segments.select(sharp), sizes[sharp]
    widths = segments.high - segments.low
    segments = segments.part(_SAMPLES, _steepest(values[sharp] @ _residuals(1))[0])

    fractions, is_jump = np.linspace(0, 1, _PARTS + 1), np.ones(len(sizes), dtype=bool)
    for _ in range(_ZOOMS):
        if not anywhere(geometry.comm, is_jump.any()):
            break
        rows = np.flatnonzero(is_jump)
        index, is_jump[rows] = _steepest(segments.select(rows).sample(sampler, fractions))
        parts = segments.select(rows).part(fractions, index).select(is_jump[rows])
        segments.low[is_jump], segments.high[is_jump] = parts.low, parts.high
    precisions = np.where(is_jump, 2e-3, 0.1) * widths
    return listed(geometry, segments.sides, (segments.low + segments.high) / 2, precisions, sizes)
