"""Graded cuts along the boundary, where a condition makes a layer that is thinner than a cell.

The DG solution cannot show the width of such a layer, but the data do: it is the distance at which
diffusion keeps up with the flow and the reaction.
"""

import numpy as np
import torch
from torch import Tensor

from ...backend.parallel import anywhere, min_over_sharers
from ...cells.geometry import Points
from ...cells.neighbours import neighbours
from ...cells.shapes import half_planes
from ...cutting.local_polynomials import apply
from ...cutting.pieces import Pieces
from ...cutting.polygons import THINNEST, Polygons
from ..coefficients import Coefficients

# The distances that are tried, in cells.
_DISTANCES = 0.5 ** torch.arange(1, 45, dtype=torch.float64)
# The cuts, in widths. They suit exp(−d), and a layer that thickens along a wall.
_GRADING = (1.3, 3.5, 8, 20)
# A cut beyond this fraction of a cell is left to the refinement.
_FARTHEST = 0.6
# Cuts serve layers whose width is off by less than this factor.
_OTHER_WIDTH = 2.5
# A cell is still if it has less than this fraction of its neighbour's speed.
_STILL = 1e-3
# A layer below this fraction of a cell leaves no trace in the polynomials on it.
_UNSEEN = 0.01


def _diffusion_across(coefficients: Coefficients, points: Points, normals: Tensor) -> Tensor:
    """n·κn at some points."""
    entries = coefficients.values(coefficients.nodes.diffusion, points)
    return (apply(entries.unflatten(0, (len(normals), -1)), normals) * normals).sum(0)


def _larger(a: Tensor, b: Tensor) -> Tensor:
    """The larger of two values, of which one that is not finite counts as zero."""
    return torch.stack([a, b]).nan_to_num(0, 0, 0).amax(0)


def _layers(coefficients: Coefficients, facets: Pieces) -> tuple[Tensor, Tensor]:
    """The width of any thin layer on some facets, or infinity, and whether fluid sweeps by."""
    geometry = coefficients.geometry
    nodes = coefficients.nodes
    normals = torch.from_numpy(half_planes(geometry.cell_type)[0])[facets.labels].T[:, :, None]
    middles = facets.vertices.mean(1).T[:, :, None]
    centre = geometry.corners.mean(0)[:, None, None]
    steps = (centre - middles) / (normals * (middles - centre)).sum(0)
    points = Points(geometry, facets.cells, middles + steps * _DISTANCES * 0.99)
    velocity = coefficients.values(nodes.velocity, points)
    across = points.to_physical(normals)
    diffusion = _diffusion_across(coefficients, points, across)
    reaction = coefficients.values([nodes.reaction], points)[0].abs()
    if coefficients.hold_unknown([*nodes.diffusion, nodes.reaction]):
        # In the layer, u runs from its value inside to that of the wall.
        wall = coefficients.outer_value(Points(geometry, facets.cells, middles, facets.labels))
        at_wall = coefficients.with_unknown(wall.expand(points.shape))
        diffusion = _larger(diffusion, _diffusion_across(at_wall, points, across))
        reaction = _larger(reaction, at_wall.values([nodes.reaction], points)[0].abs())
    outward = (velocity * across).sum(0)
    rates = reaction + outward / _DISTANCES
    if geometry.tdim == 2:
        edges = (facets.vertices[:, 1] - facets.vertices[:, 0]).T[:, :, None]
        along = (apply(points.inverse, velocity) * edges).sum(0) / edges.square().sum(0)
        rates += along.abs()
    widths = _distance_of_balance(rates * _DISTANCES**2 / diffusion)
    crossing = outward[:, -1] * widths
    is_thin = (widths > THINNEST) & (crossing > -diffusion[:, -1])
    is_swept = (10 * crossing < diffusion[:, -1]) & velocity.any(2).any(0)
    return widths.where(is_thin, torch.inf), is_thin & is_swept


def _distance_of_balance(peclet: Tensor) -> Tensor:
    """Where Péclet numbers at ``_DISTANCES`` fall to 1, as a power law has it. Else it is zero."""
    first = (peclet <= 1).int().argmax(1, keepdim=True)
    near = peclet.gather(1, first)[:, 0].clamp(min=1e-2).log()
    far = peclet.gather(1, (first - 1).clamp(min=0))[:, 0].clamp(min=1e-2).log()
    distances = _DISTANCES[first[:, 0]] * 2 ** (near / (near - far)).nan_to_num(0)
    return distances.where(first[:, 0] > 0, 0)


def _beside_still_cells(coefficients: Coefficients) -> Tensor:
    """The widths on inner facets where fluid sweeps past still cells, shape (cells, facets).

    Those take a solute up by diffusion alone, as clay does from sand. A solution that jumps there
    looks smooth on both sides.
    """
    geometry = coefficients.geometry
    index_map = geometry.mesh.topology.index_map(1)
    facets = geometry.cell_facets
    flows = coefficients.cells.absolute_integrals(coefficients.nodes.velocity)
    speeds = (flows / geometry.cell_volumes).numpy()[:, None].repeat(facets.shape[1], 1)

    def least_of_both_sides(values: np.ndarray) -> np.ndarray:
        least = np.full(index_map.size_local + index_map.num_ghosts, np.inf)
        np.minimum.at(least, facets, values)
        return min_over_sharers(geometry.comm, index_map, least)[facets]

    is_moving = torch.from_numpy(least_of_both_sides(speeds) < _STILL * speeds)
    result = torch.full(facets.shape, torch.inf)
    if not anywhere(geometry.comm, is_moving.any()):
        return result
    moving = Pieces.of_facets(geometry, is_moving)
    widths, is_swept = _layers(coefficients, moving)
    result[moving.cells, moving.labels] = widths.where(is_swept & (widths < _UNSEEN), torch.inf)
    return torch.from_numpy(least_of_both_sides(result.numpy()))


def layer_widths(coefficients: Coefficients) -> Tensor:
    """The width of the layer on each facet, in cells, shape (cells, facets). Collective.

    It is infinite where no thin one can form.
    """
    geometry = coefficients.geometry
    given = coefficients.nodes.given
    result = torch.full(geometry.exterior.shape, torch.inf)
    # In a steady state, still cells have long been filled.
    if geometry.tdim == 2 and (given["storage"] or given["amount"]):
        result = _beside_still_cells(coefficients)
    facets = Pieces.of_facets(geometry)
    widths, is_swept = _layers(coefficients, facets)
    # A layer that forms on a wall runs on along walls that have no condition.
    is_given = coefficients.has_condition[facets.cells, facets.labels]
    runs_on = is_swept & anywhere(geometry.comm, (is_swept & is_given).any())
    result[facets.cells, facets.labels] = widths.where(is_given | runs_on, torch.inf)
    return result


def are_thinner(widths: Tensor, others: Tensor) -> Tensor:
    """Where the cuts that were made for some other widths are too coarse for these."""
    return _OTHER_WIDTH * widths < others.clamp(max=_DISTANCES[0])


def cut_along_walls(polygons: Polygons, widths: Tensor) -> Polygons:
    """Grade the cells on the facets with finite widths, and on their ends. Collective."""
    geometry = polygons.geometry
    while anywhere(geometry.comm, widths.isfinite().any()):
        polygons = _graded(polygons, widths)
        # A layer in a still cell grows with time, so its cuts go on to a width that shows.
        farthest = _GRADING[-1] * widths
        widths = (2 * farthest).where(~geometry.exterior & (farthest < _UNSEEN), torch.inf)
    return polygons


def _graded(polygons: Polygons, widths: Tensor) -> Polygons:
    """Make the cuts of ``_GRADING``."""
    geometry = polygons.geometry
    known = neighbours(polygons.geometry)
    index_map = geometry.mesh.topology.index_map(0)
    ends = geometry.facet_corners.numpy()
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
