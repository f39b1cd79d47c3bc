"""The jumps and thin layers of the inflow data."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import torch
from numpy.typing import NDArray

from ...backend.parallel import anywhere, gather, largest, sum_over_sharers, total
from ...backend.ragged import Indices, intervals, successors
from ...backend.rounding import NOISE
from ...cells.geometry import Geometry
from ...cells.locate import as_coordinates, find_cells
from ...cells.neighbours import neighbours, on_sides
from ...cells.shapes import half_planes
from ...cutting.faces import facet_ends
from ...cutting.resolve import INSET
from ...minres.networks.enriched.settings import MAX_RAMPS
from ...minres.networks.protocol import EXACT
from .. import policy
from ..flow import Array, Flow
from .segments import LineSegments, Sampler, misfit, thin_misfit
from .streamlines import Seeds, listed


class _Places(NamedTuple):
    """Positions on sides, each with the squared error that a cut through it would remove."""

    sides: Indices
    positions: Array
    sizes: Array

    def joined(self, *columns: NDArray) -> "_Places":
        """These and some more."""
        return _Places._make(map(np.append, self, columns))


def _inflow_sampler(flow: Flow) -> Sampler:
    return lambda sides, positions: flow.inflow(on_sides(flow.geometry, sides, positions)).numpy()


def _inflow_jumps(flow: Flow, sampler: Sampler) -> tuple[Indices, Array, Array]:
    """The side, position and height of each jump at a switch of the data, or at a vertex."""
    geometry = flow.geometry
    known = neighbours(flow.geometry)
    sides, ends = facet_ends(flow.form.boundary.pieces)
    # A switch that rounding has put beside a vertex is at that vertex.
    order = np.lexsort((ends[:, 0], sides))
    order = order[np.ptp(ends[order], axis=1) > NOISE]
    sides = sides[order]
    ends = ends[order]
    near, far = (sampler(sides, ends + k * INSET * (ends[:, ::-1] - ends)) for k in (1, 2))
    # Extrapolation keeps a slope from passing for a jump.
    values = 2 * near - far
    inner = successors(sides)

    rows, columns = np.nonzero((np.abs(ends - [0, 1]) < 10 * NOISE) & np.isfinite(values))
    cells, facets = np.divmod(sides[rows], known.per_cell)
    corners = geometry.facet_corners.numpy()[facets, columns ^ known.is_reversed[sides[rows]]]
    vertices = known.vertices[cells, corners]
    index_map = geometry.mesh.topology.index_map(0)
    size = index_map.size_local + index_map.num_ghosts
    at_vertex = values[rows, columns]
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


def _ends_of_inflow(flow: Flow) -> tuple[Indices, Array]:
    """The side and position of each place within a facet where the inflow ends."""
    sides, ends = facet_ends(flow.form.boundary.pieces)
    order = np.lexsort((ends[:, 0], sides))
    sides = sides[order]
    ends = ends[order]
    enters = flow.influx(on_sides(flow.geometry, sides, ends.mean(1)[:, None]))[:, 0].numpy() > 0
    inner = successors(sides)
    inner = inner[enters[inner] != enters[inner + 1]]
    return sides[inner], ends[inner, 1]


def inflow_jumps(flow: Flow) -> Array:
    """For each jump of the inflow data on any rank, x and β, shape (jumps, 4). Collective."""
    geometry = flow.geometry
    sides, positions, heights = _inflow_jumps(flow, _inflow_sampler(flow))
    large = heights**2 > policy.WORTH * largest(geometry.comm, heights) ** 2
    points = on_sides(geometry, sides[large], positions[large, None])
    rows = gather(geometry.comm, torch.cat([points.x, flow.velocity(points)])[:, :, 0].T.numpy())
    return rows[np.argsort(rows[:, 0] + np.pi / 4 * rows[:, 1])]


def _on_facets(geometry: Geometry, x: Array) -> tuple[Indices, Array]:
    """The side and position of those of some points on facets, (n, 2), that this rank owns."""
    known = neighbours(geometry)
    normals, limits = half_planes(geometry.cell_type)
    indices, points, names = find_cells(geometry, as_coordinates(geometry, x, "points"))
    claims = np.full(len(x), np.inf)
    claims[indices.numpy()] = names.numpy()
    mine = (claims == total(geometry.comm, claims, MPI.MIN))[indices.numpy()]
    reference = points.reference[:, :, 0].T.numpy()[mine]
    sides = points.cells.numpy()[mine] * known.per_cell + (reference @ normals.T - limits).argmax(1)
    return sides, known.positions(sides, reference)


def seeds(flow: Flow, degree: int, trial_degree: int) -> Seeds:
    """The jumps of g and of recovered data, and places that divide the layers of g. Collective.

    Between them, polynomials of a degree fit the data well, compared with those of a trial space.
    """
    geometry = flow.geometry
    sampler = _inflow_sampler(flow)
    lengths = geometry.cell_sizes.numpy().repeat(neighbours(geometry).per_cell)
    exterior = np.flatnonzero(geometry.exterior.numpy())
    whole = LineSegments(exterior, np.zeros(len(exterior)), np.ones(len(exterior)))
    values = whole.sample(sampler)
    sides, positions, heights = _inflow_jumps(flow, sampler)
    jumps = _Places(sides, positions, heights**2 * lengths[sides] / 12)
    best = misfit(values, trial_degree) + EXACT**2 * np.square(values).mean(1)
    square = best @ lengths[exterior] + jumps.sizes.sum()
    threshold = policy.WORTH * float(total(geometry.comm, square))
    places = _Places._make(column[jumps.sizes > threshold] for column in jumps)
    places = _with_layers(flow, places, degree, lengths, threshold)
    if len(flow.jump_points):
        sides, positions = _on_facets(geometry, flow.jump_points)
        places = places.joined(sides, positions, np.full(len(sides), threshold))
    sides, positions, sizes = places
    return listed(geometry, sides, positions, np.full(len(sides), NOISE), sizes)


def _with_layers(
    flow: Flow, places: _Places, degree: int, lengths: Array, threshold: float
) -> _Places:
    """Add places that divide the inflow until polynomials miss no thin feature. Collective.

    Args:
        flow: The flow.
        places: Those that are known.
        degree: The degree of the polynomials.
        lengths: That of each side.
        threshold: The squared error that a feature must hold.
    """
    exterior = np.flatnonzero(flow.geometry.exterior.numpy())
    sides, positions = _ends_of_inflow(flow)
    sides = np.append(exterior.repeat(2), sides)
    positions = np.append(np.tile([0.0, 1.0], len(exterior)), positions)
    jumps = len(places.sides)
    while total(flow.geometry.comm, len(places.sides) - jumps) < MAX_RAMPS:
        owners, ends = intervals(
            np.append(sides, places.sides), np.append(positions, places.positions)
        )
        segments = LineSegments(owners, *ends.T)
        values = segments.sample(_inflow_sampler(flow))
        misfits = thin_misfit(values, degree) * lengths[owners] * (segments.high - segments.low)
        is_rough = misfits > threshold
        if not anywhere(flow.geometry.comm, is_rough.any()):
            break
        parts = segments.select(is_rough).steepest(values[is_rough])[0]
        places = places.joined(parts.sides, parts.middles, misfits[is_rough])
    return places
