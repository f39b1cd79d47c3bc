"""Graded cuts along the boundary, where a condition makes a layer that is thinner than a cell.

The DG solution cannot show the width of such a layer, but the data do: it is the distance at which
diffusion keeps up with the flow and the reaction.
"""

import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import anywhere, min_over_sharers
from ..cells.geometry import Points
from ..cells.neighbours import neighbours
from ..cells.shapes import half_planes
from ..cutting.local_polynomials import apply
from ..cutting.pieces import Pieces
from ..cutting.polygons import THINNEST, Polygons
from ..dg.coefficients import Coefficients

# The distances that are tried, in cells.
_DISTANCES = 0.5 ** torch.arange(1, 45, dtype=torch.float64)
# The cuts, in widths. They suit exp(−d), and a layer that thickens along a wall.
_GRADING = (1.3, 3.5, 8, 20)
# A cut beyond this fraction of a cell is left to the refinement.
_FARTHEST = 0.6


def layer_widths(coefficients: Coefficients) -> Tensor:
    """The width of the layer on each facet, in cells, shape (cells, facets). Collective.

    It is infinite where no thin one can form.
    """
    geometry, tdim = coefficients.geometry, coefficients.geometry.tdim
    facets = Pieces.of_facets(geometry)
    normals = torch.from_numpy(half_planes(geometry.cell_type)[0])[facets.labels].T[:, :, None]
    middles, centre = facets.vertices.mean(1).T[:, :, None], geometry.corners.mean(0)[:, None, None]
    steps = (centre - middles) / (normals * (middles - centre)).sum(0)
    points = Points(geometry, facets.cells, middles + steps * _DISTANCES * 0.99)
    values = coefficients.values(
        [*coefficients.nodes.velocity, *coefficients.nodes.diffusion], points
    )
    velocity, across = values[:tdim], points.to_physical(normals)
    diffusion = (apply(values[tdim:].unflatten(0, (tdim, tdim)), across) * across).sum(0)
    outward = (velocity * across).sum(0)
    rates = (
        coefficients.values([coefficients.nodes.reaction], points)[0].abs() + outward / _DISTANCES
    )
    if tdim == 2:
        edges = (facets.vertices[:, 1] - facets.vertices[:, 0]).T[:, :, None]
        along = (apply(points.inverse, velocity) * edges).sum(0) / edges.square().sum(0)
        rates += along.abs()
    peclet = rates * _DISTANCES**2 / diffusion
    # The width lies between the last distance that is too far and the next, as a power law has it.
    first = (peclet <= 1).int().argmax(1, keepdim=True)
    near, far = (
        peclet.gather(1, i)[:, 0].clamp(min=1e-2).log() for i in (first, (first - 1).clamp(min=0))
    )
    widths = _DISTANCES[first[:, 0]] * 2 ** (near / (near - far)).nan_to_num(0)
    is_thin = (first[:, 0] > 0) & (outward[:, -1] * widths > -diffusion[:, -1])
    # A layer that forms on a wall runs on along walls that have no condition.
    is_given = coefficients.has_condition[facets.cells, facets.labels]
    is_swept = is_thin & (10 * outward[:, -1] * widths < diffusion[:, -1]) & velocity.any(2).any(0)
    is_thin &= is_given | (is_swept & anywhere(geometry.comm, (is_swept & is_given).any()))
    result = torch.full(geometry.exterior.shape, torch.inf)
    result[facets.cells, facets.labels] = widths.where(is_thin & (widths > THINNEST), torch.inf)
    return result


def cut_along_walls(polygons: Polygons, widths: Tensor) -> Polygons:
    """Grade the cells on the facets with finite widths, and on their ends. Collective."""
    geometry, known = polygons.geometry, neighbours(polygons.geometry)
    index_map, ends = geometry.mesh.topology.index_map(0), geometry.facet_corners.numpy()
    cells, facets = np.nonzero(widths.isfinite().numpy())
    at_vertices = np.full(index_map.size_local + index_map.num_ghosts, np.inf)
    facet_vertices = known.vertices[cells[:, None], ends[facets]]
    np.minimum.at(at_vertices, facet_vertices, widths.numpy()[cells, facets, None])
    at_corners = min_over_sharers(geometry.comm, index_map, at_vertices)[known.vertices]

    corners = np.pad(geometry.corners.numpy(), [(0, 0), (0, 2 - geometry.tdim)])
    is_tip = np.isfinite(at_corners)
    is_tip[cells[:, None], ends[facets]] = False
    # Each cut joins points on the two edges that lead away from a wall, or from a corner on it.
    starts = [(cells[facets == f], ends[f, [0, -1]]) for f in range(len(ends))]
    starts += [(np.flatnonzero(is_tip[:, v]), np.array([v, v])) for v in range(len(corners))]
    for chosen, (a, b) in starts:
        if geometry.tdim == 1:
            targets = [1 - a, 1 - a]
        else:
            around = [[int(e.sum()) - v for e in ends if v in e] for v in (a, b)]
            targets = around[0] if a == b else [sum(around[0]) - b, sum(around[1]) - a]
        for multiple in _GRADING:
            fractions = multiple * at_corners[chosen][:, [a, b]]
            near = fractions.max(1, initial=0) < _FARTHEST
            points = corners[[a, b]] + fractions[near, :, None] * (
                corners[targets] - corners[[a, b]]
            )
            polygons = _cut_cells(polygons, chosen[near], points)
    return polygons


def _cut_cells(polygons: Polygons, cells: np.ndarray, points: np.ndarray) -> Polygons:
    """Cut all polygons of some cells along lines through points of shape (cells, 2, 2)."""
    steps = points[:, 1] - points[:, 0] + [0, polygons.geometry.tdim == 1]
    normals = np.column_stack([steps[:, 1], -steps[:, 0]])
    planes = np.column_stack([normals, -(normals * points[:, 0]).sum(1)])
    rows = np.full(polygons.geometry.num_cells, -1)
    rows[cells] = np.arange(len(cells))
    chosen = np.flatnonzero(rows[polygons.cells] >= 0)
    return polygons.cut(chosen, planes[rows[polygons.cells[chosen]]])[0]
