"""The cells of a 2D flow in which the fluid is at rest, or goes round in an eddy.

Each is found from the fluxes through the facets alone. Signs and local ratios decide, so speeds
may differ by many orders between cells. All functions are collective.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse.csgraph
import torch
from numpy.typing import NDArray

from ...backend.parallel import anywhere, min_over_sharers, total
from ...backend.rounding import NOISE
from ...cells.geometry import Geometry
from ...forms.walls import STILL
from .fluxes import Fluxes

Mask = NDArray[np.bool_]

#: A flux that only enters a cell, or only leaves it, is the error of the solver that computed it
#: below this fraction of the flux through a neighbouring cell.
STRAY = 1e-6
# A coarse computed flow may leak this fraction of the flux through a cell. More is a true flow.
_LEAK = 1e-2
# A path out of an eddy has at most this many edges, times the root of the eddy's vertex count.
_LONGEST_PATH = 20


def still_cells(fluxes: Fluxes) -> Mask:
    """The cells whose velocity is zero, or a solver's error, as in a triangle between two walls."""
    faces = fluxes.faces
    through = fluxes.through_cells
    velocity = fluxes.velocity
    speeds = velocity.cell_speeds.numpy()
    nearby = np.zeros(len(through))
    np.maximum.at(nearby, faces.cells, faces.across(through[faces.cells]))
    is_one_sided = 2 * np.abs(fluxes.by_cell(fluxes.net)) > through
    # At the level of noise, the flux may be all that a neighbour leaks.
    limits = np.where(speeds <= NOISE * velocity.speed, _LEAK, STRAY)
    is_stray = (speeds <= STRAY * velocity.speed) & is_one_sided & (through <= limits * nearby)
    return is_stray | (speeds <= STILL * velocity.speed)


def eddy_cells(fluxes: Fluxes, reactive: Mask) -> Mask:
    """The cells within closed streamlines that meet no reaction.

    Fluxes between cells do lead out of an eddy, since a cell mixes the streamlines that cross it.
    But the flux through a facet is the difference of the stream function ψ between its ends, and an
    eddy is a closed depression of ψ or of −ψ.
    """
    geometry = fluxes.faces.geometry
    velocity = fluxes.velocity
    net = np.bincount(fluxes.faces.sides, fluxes.net.numpy(), geometry.exterior.numel())
    net = net.reshape(geometry.exterior.shape)
    topology = geometry.mesh.topology
    index_map = topology.index_map(0)
    vertices = topology.connectivity(2, 0).array.reshape(-1, len(geometry.corners))
    vertices = vertices[: geometry.num_cells]
    edges = vertices[:, geometry.facet_corners.numpy()]
    slack = _LEAK * fluxes.through_cells
    outlets = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=bool)
    outlets[edges[(velocity.inlets | velocity.outlets).numpy()]] = True
    outlets[vertices[reactive | (np.abs(net.sum(1)) > slack)]] = True

    rises = net * _edge_orientations(geometry)
    tails = np.append(edges[..., 0], edges[..., 1])
    heads = np.append(edges[..., 1], edges[..., 0])
    slack = np.tile(np.repeat(slack, edges.shape[1]), 2)
    inside = np.zeros(geometry.num_cells, dtype=bool)
    for sign in (1, -1):
        signed = sign * np.append(rises, -rises)
        depths = _depths(geometry, index_map, tails, heads, signed, slack, outlets)
        inside |= (depths[vertices] > 0).all(1)
    return inside


def _edge_orientations(geometry: Geometry) -> NDArray[np.float64]:
    """1 where a facet runs anticlockwise about its cell, and else −1, shape (cells, facets)."""
    centre = geometry.corners.mean(0)
    turns = torch.linalg.det(geometry.corners[geometry.facet_corners] - centre)
    return (geometry.centres().determinant * turns).sign().numpy()


def _reachable(
    geometry: Geometry, index_map: Any, tails: NDArray, heads: NDArray, reached: Mask
) -> Mask:
    """The nodes to which edges lead from some nodes. The first nodes are those of an index map."""
    root = len(reached)
    shared = index_map.size_local + index_map.num_ghosts
    while True:
        starts = np.flatnonzero(reached)
        links = np.append(tails, np.full(len(starts), root)), np.append(heads, starts)
        graph = scipy.sparse.csr_array((np.ones(len(links[0])), links), shape=(root + 1,) * 2)
        found = scipy.sparse.csgraph.breadth_first_order(graph, root, return_predecessors=False)
        reached = np.zeros(root, dtype=bool)
        reached[found[1:]] = True
        reached[:shared] = min_over_sharers(geometry.comm, index_map, ~reached[:shared]) == 0
        if not anywhere(geometry.comm, reached.sum() > len(found) - 1):
            return reached


def _depths(
    geometry: Geometry,
    index_map: Any,
    tails: NDArray,
    heads: NDArray,
    rises: NDArray[np.float64],
    slack: NDArray[np.float64],
    outlets: Mask,
) -> NDArray[np.float64]:
    """How far each vertex lies below the lowest pass between it and an outlet.

    This is depression filling, by Bellman–Ford sweeps over the vertices with no way downhill.
    Each edge has a rise from its tail to its head, and a slack within which that is uncertain.
    """
    uphill = rises >= -slack
    enclosed = ~_reachable(geometry, index_map, tails[uphill], heads[uphill], outlets)
    depths = np.where(enclosed, np.inf, 0)
    tails, heads, rises, slack = (a[enclosed[heads]] for a in (tails, heads, rises, slack))
    count = total(geometry.comm, enclosed[: index_map.size_local].sum())
    for _ in range(math.ceil(_LONGEST_PATH * math.sqrt(count))):
        offers = depths[tails] - rises
        offers[offers <= slack] = 0
        better = (offers + slack < depths[heads]) | ((offers == 0) & (depths[heads] > 0))
        if not anywhere(geometry.comm, better.any()):
            return depths
        np.minimum.at(depths, heads[better], offers[better])
        depths = min_over_sharers(geometry.comm, index_map, depths)
    # Depths that keep falling belong to a spiral, which has no stream function.
    return np.zeros_like(depths)
