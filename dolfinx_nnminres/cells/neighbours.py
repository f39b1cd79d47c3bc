"""Which cell lies across each facet, on whichever rank. It needs no ghost cells."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy.typing import NDArray

from ..backend.parallel import anywhere, ask, min_over_sharers
from .geometry import Geometry, Points

Indices = NDArray[np.int64]


def _names_and_owners(index_map: Any, rank: int, entities: NDArray) -> tuple[Indices, NDArray]:
    names = np.append(np.arange(*index_map.local_range), index_map.ghosts)
    owners = np.append(np.full(index_map.size_local, rank), index_map.owners)
    return names[entities].astype(np.int64), owners[entities].astype(np.int32)


def _partners(keys: NDArray) -> Indices:
    """For each key, the position of its twin, or −1."""
    order = np.argsort(keys, kind="stable")
    first = np.flatnonzero(np.diff(keys[order]) == 0)
    result = np.full(len(keys), -1)
    result[order[first]] = order[first + 1]
    result[order[first + 1]] = order[first]
    return result


class Neighbours:
    """The two sides of each facet. Construction is collective.

    A *side* is one facet of one owned cell, numbered cell × facets + facet. A position on a facet
    is a fraction of the way from its vertex of lower global index, so both sides agree on it.

    Attributes:
        ranks: The owner of the cell across each side, or −1 on the boundary, shape (sides,).
        sides: That cell's side, in its owner's numbering.
        is_reversed: Whether positions run against the reference cell's own direction.
        vertex_names: Global indices, shape (cells, vertices), and so ``facet_names``.
        vertex_owners: The ranks that own them, and so ``facet_owners``.
    """

    def __init__(self, geometry: Geometry) -> None:
        topology = geometry.mesh.topology
        comm = geometry.comm
        tdim = geometry.tdim
        corners = geometry.facet_corners.numpy()
        self.per_cell = len(corners)
        self._ends = geometry.corners.numpy()[corners[:, [0, -1]]]
        vertices = topology.connectivity(tdim, 0).array.reshape(-1, len(geometry.corners))
        self.vertices = vertices[: geometry.num_cells]
        self.vertex_names, self.vertex_owners = _names_and_owners(
            topology.index_map(0), comm.rank, self.vertices
        )
        self.facet_names, self.facet_owners = _names_and_owners(
            topology.index_map(tdim - 1), comm.rank, geometry.cell_facets
        )
        first, last = (self.vertex_names[:, corners[:, end]].ravel() for end in (0, -1))
        self.is_reversed = first > last

        def answer(rows: Indices) -> Indices:
            twins = _partners(rows[:, 0])
            return np.where(twins[:, None] >= 0, rows[twins, 1:], -1)

        names = self.facet_names.ravel()
        self.sides = _partners(names)
        self.ranks = np.full(len(names), comm.rank, np.int32)
        unmatched = np.flatnonzero(self.sides < 0)
        rows = np.column_stack([names[unmatched], self.ranks[unmatched], unmatched])
        found = ask(comm, self.facet_owners.ravel()[unmatched], rows, answer)
        self.ranks[unmatched], self.sides[unmatched] = found.T

    def is_periodic(self, geometry: Geometry) -> bool:
        """Whether some vertex lies in two places. Collective."""
        index_map = geometry.mesh.topology.index_map(0)
        x = geometry.vertices.numpy() @ [1, np.e][: geometry.tdim]
        least = np.full(index_map.size_local + index_map.num_ghosts, np.inf)
        np.minimum.at(least, self.vertices, x)
        least = min_over_sharers(geometry.comm, index_map, least)
        return anywhere(geometry.comm, (x - least[self.vertices] > 10 * geometry.slack).any())

    def coordinates(self, sides: NDArray, positions: NDArray) -> NDArray[np.float64]:
        """Reference coordinates, shape (tdim, P, Q), of positions (P, Q) on some sides (P,)."""
        return self.on_facets(sides % self.per_cell, self.is_reversed[sides], positions)

    def on_facets(self, facets: NDArray, is_reversed: NDArray, positions: NDArray) -> NDArray:
        """The same, for sides that are known by their local facet and direction."""
        start, end = self._ends[facets].transpose(1, 2, 0)[..., None]
        return start + (end - start) * np.where(is_reversed[:, None], 1 - positions, positions)

    def positions(self, sides: NDArray, coordinates: NDArray) -> NDArray[np.float64]:
        """The positions of points of shape (P, tdim) on some sides."""
        start, end = self._ends[sides % self.per_cell].transpose(1, 0, 2)
        edge = end - start
        along = ((coordinates - start) * edge).sum(1) / np.maximum((edge * edge).sum(1), 1)
        return np.where(self.is_reversed[sides], 1 - along, along).clip(0, 1)


_KNOWN: WeakKeyDictionary[Geometry, Neighbours] = WeakKeyDictionary()


def neighbours(geometry: Geometry) -> Neighbours:
    """The neighbours in a mesh, found once. Collective."""
    if geometry not in _KNOWN:
        _KNOWN[geometry] = Neighbours(geometry)
    return _KNOWN[geometry]


def on_sides(geometry: Geometry, sides: NDArray, positions: NDArray) -> Points:
    """The points at positions of shape (P, Q) on some sides, labelled by their local facet."""
    known = neighbours(geometry)
    cells, facets = np.divmod(sides, known.per_cell)
    columns = cells, known.coordinates(sides, positions), facets
    return Points(geometry, *map(torch.from_numpy, columns))
