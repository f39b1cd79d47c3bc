"""The jumps and thin layers of the inflow data."""

from mpi4py import MPI

import numpy as np
import torch

from ..backend.parallel import anywhere, gather, largest, sum_over_sharers, total
from ..backend.ragged import Indices, intervals, successors
from ..cells.geometry import Geometry
from ..cells.locate import as_coordinates, find_cells
from ..cells.neighbours import neighbours, on_sides
from ..cells.shapes import half_planes
from ..cutting.faces import facet_ends
from . import policy
from .flow import Array, Flow
from .segments import LineSegments, Sampler, misfit, thin_misfit
from .streamlines import Seeds, listed

# How often a layer may be divided.
_DEPTH = 5
# The rounding error of a position on a facet.
_ROUNDING = 1e-9
# How far inside a piece its own side of a switch is sampled.
_INSET = 1e-6


def _inflow_sampler(flow: Flow) -> Sampler:
    return lambda sides, positions: flow.inflow(on_sides(flow.geometry, sides, positions)).numpy()


def _inflow_jumps(flow: Flow, sampler: Sampler) -> tuple[Indices, Array, Array]:
    """The side, position and height of each jump at a switch of the data, or at a vertex."""
    geometry, known = flow.geometry, neighbours(flow.geometry)
    sides, ends = facet_ends(flow.form.boundary.pieces)
    # A switch that rounding has put beside a vertex is at that vertex.
    order = np.lexsort((ends[:, 0], sides))
    order = order[np.ptp(ends[order], axis=1) > _ROUNDING]
    sides, ends = sides[order], ends[order]
    near, far = (sampler(sides, ends + k * _INSET * (ends[:, ::-1] - ends)) for k in (1, 2))
    # Extrapolation keeps a slope from passing for a jump.
    values = 2 * near - far
    inner = successors(sides)

    rows, columns = np.nonzero((np.abs(ends - [0, 1]) < 10 * _ROUNDING) & np.isfinite(values))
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


def _ends_of_inflow(flow: Flow) -> tuple[Indices, Array]:
    """The side and position of each place within a facet where the inflow ends."""
    sides, ends = facet_ends(flow.form.boundary.pieces)
    order = np.lexsort((ends[:, 0], sides))
    sides, ends = sides[order], ends[order]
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
    known, (normals, limits) = neighbours(geometry), half_planes(geometry.cell_type)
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
    geometry, comm, sampler = flow.geometry, flow.geometry.comm, _inflow_sampler(flow)
    lengths = geometry.cell_sizes.numpy().repeat(neighbours(geometry).per_cell)
    exterior = np.flatnonzero(geometry.exterior.numpy())
    whole = LineSegments(exterior, np.zeros(len(exterior)), np.ones(len(exterior)))
    values = whole.sample(sampler)
    sides, positions, heights = _inflow_jumps(flow, sampler)
    sizes = heights**2 * lengths[sides] / 12
    best = misfit(values, trial_degree) + 1e-12 * np.square(values).mean(1)
    threshold = policy.WORTH * total(comm, best @ lengths[exterior] + sizes.sum())
    sides, positions, sizes = (column[sizes > threshold] for column in (sides, positions, sizes))

    ends = _ends_of_inflow(flow)
    edges = np.r_[exterior, exterior, ends[0]], np.r_[whole.low, whole.high, ends[1]]
    for _ in range(_DEPTH):
        owners, spans = intervals(np.append(edges[0], sides), np.append(edges[1], positions))
        segments = LineSegments(owners, *spans.T)
        values = segments.sample(sampler)
        misfits = thin_misfit(values, degree)
        misfits *= lengths[segments.sides] * (segments.high - segments.low)
        if not anywhere(comm, (rough := misfits > threshold).any()):
            break
        parts = segments.select(rough).steepest(values[rough])[0]
        sides, sizes = np.append(sides, parts.sides), np.append(sizes, misfits[rough])
        positions = np.append(positions, parts.middles)
    if len(inherited := flow.jump_points):
        found, at = _on_facets(geometry, inherited)
        sides, positions = np.append(sides, found), np.append(positions, at)
        sizes = np.append(sizes, np.full(len(found), threshold))
    return listed(flow.geometry, sides, positions, np.full(len(sides), _ROUNDING), sizes)
