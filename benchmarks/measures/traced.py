"""A rule for L² errors that asks for few exact values, since each costs a traced streamline."""

from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import mesh

from benchmarks.measures.exact import Measure
from benchmarks.measures.oracle import Oracle

#: The six nodes of a triangle, as the pairs of corners that they lie between.
NODES = np.array([(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)])
#: Its four children, by their nodes.
CHILDREN = np.array([(0, 3, 4), (3, 1, 5), (4, 5, 2), (3, 5, 4)])
#: The rule starts from at least this many triangles.
FEWEST_PARTS = 1500
#: So many parts are split, and one more for every two cells, in so many rounds.
SPLITS = 6000
ROUNDS = 12
RANDOM_POINTS = 8
#: Probes keep this far inside their cell, where the streamline through them is unambiguous.
MARGIN = 1e-5


class Parts(NamedTuple):
    """Triangles in cells: reference corners (n, 3, 2), and the oracle's answers at nodes (n, 6)."""

    cells: np.ndarray
    corners: np.ndarray
    values: np.ndarray
    origins: np.ndarray


def _children(cells: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.repeat(cells, 4), corners[:, NODES].mean(2)[:, CHILDREN].reshape(-1, 3, 2)


def _doubled_areas(corners: np.ndarray) -> np.ndarray:
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))


class TracedMeasure(Measure):
    """Split the parts that hold most of u's roughness, then put random points in the rough ones.

    The random points are independent of the splitting, so an error in a strip of any width is
    estimated without bias. Cells in which the oracle loses a streamline are left out.

    Args:
        msh: A mesh of triangles or parallelograms.
        oracle: The exact solution.
        effort: A factor on the number of parts that may be split.
        seed: Another seed shows how far the figures can be trusted.

    Attributes:
        kept: Whether each owned cell counts.
        leaves_cells_out: Whether any does not, on any rank.
    """

    def __init__(self, msh: mesh.Mesh, oracle: Oracle, effort: float = 1, seed: int = 0) -> None:
        self.comm = msh.comm
        self._oracle = oracle
        count = msh.topology.index_map(2).size_local
        geometry = msh.geometry
        nodes = geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap
        self._vertices = geometry.x[nodes[:count, :3]]
        self._jacobians = _doubled_areas(self._vertices[:, :, :2])

        reference = basix.geometry(basix.CellType[msh.topology.cell_name()])
        self._middle = reference.mean(0)
        halves = [reference[i : i + 3] for i in range(len(reference) - 2)]
        start = np.repeat(np.arange(count), len(halves)), np.tile(halves, (count, 1, 1))
        while self.comm.allreduce(len(start[0])) < FEWEST_PARTS:
            start = _children(*start)
        parts = self._probe(*start)
        splits = int(effort * (SPLITS + self.comm.allreduce(count) / 2))
        for _ in range(ROUNDS):
            parts = self._split(parts, splits // ROUNDS)

        spread = np.ptp(np.nan_to_num(parts.values), axis=1)
        rough = self._roughness(parts) > 0.1 * spread + 1e-9 * self._size
        rng = np.random.default_rng([seed, self.comm.rank])
        random = rng.dirichlet(np.ones(3), (rough.sum(), RANDOM_POINTS))
        shares = _doubled_areas(parts.corners)
        rules = [(rough, random, np.ones(RANDOM_POINTS))]
        # A polynomial of the cell varies little on a small part of it.
        for at, degree in [(shares > 1 / 32, 6), (shares <= 1 / 32, 2)]:
            points, weights = basix.make_quadrature(basix.CellType.triangle, degree)
            rules.append((at & ~rough, np.column_stack([1 - points.sum(1), points]), weights))
        areas = shares * self._jacobians[parts.cells] / 2
        self.cells = np.concatenate([np.repeat(parts.cells[at], len(w)) for at, _, w in rules])
        self.reference = np.vstack([(X @ parts.corners[at]).reshape(-1, 2) for at, X, _ in rules])
        self.weights = np.hstack([np.outer(areas[at], w / w.sum()).ravel() for at, _, w in rules])
        self.points = self._position(self.cells, self.reference)
        values = oracle(self.points.T)
        self.exact = np.nan_to_num(values)
        # What leaves a wall or an eddy goes on in a filament, which the points would often miss.
        self._is_lost = np.isnan(values)
        self._all_weights = self.weights.copy()
        self.kept = ~oracle.is_downstream(self.points[self._is_lost].T, self._vertices.mean(1).T)
        self.leaves_cells_out = self.comm.allreduce(int(not self.kept.all())) > 0
        # With weights of exactly zero, the mass matrix of ``best`` would be singular.
        self.weights[~self.kept[self.cells]] *= 1e-100

    def error_range(self, w: Any, stand_in: Any) -> tuple[float, float]:
        """The error on all cells: where a streamline is lost, u is first w, and then a stand-in."""
        values = self.values(w)
        parts = (np.where(self._is_lost, u, self.exact) for u in (values, self.values(stand_in)))
        low, high = (self.comm.allreduce(self._all_weights @ (u - values) ** 2) for u in parts)
        return low**0.5, high**0.5

    def _position(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        shares = np.column_stack([1 - reference.sum(1), reference])
        return np.einsum("nk,nkd->nd", shares, self._vertices[cells])

    def _probe(self, cells: np.ndarray, corners: np.ndarray) -> Parts:
        """Trace each node once, though several parts share it."""
        nodes = corners[:, NODES].mean(2).reshape(-1, 2)
        owners = np.repeat(cells, len(NODES))
        keys = owners << 40 | (nodes * 2**19).astype(int) @ [1 << 20, 1]
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        inside = nodes[first] + MARGIN * (self._middle - nodes[first])
        found = self._oracle.with_origins(self._position(owners[first], inside).T)
        return Parts(cells, corners, *(array[inverse].reshape(-1, len(NODES)) for array in found))

    def _roughness(self, parts: Parts) -> np.ndarray:
        """How far u is from linear. A part that is fed from two origins may hide a plume."""
        surplus = np.nan_to_num(np.abs(parts.values - parts.values[:, NODES].mean(2))).max(1)
        is_mixed = (np.ptp(parts.origins, axis=1) > 0) & np.isfinite(parts.values).all(1)
        return np.maximum(surplus, is_mixed * self._size / 4)

    def _split(self, parts: Parts, count: int) -> Parts:
        """Split the roughest parts of all ranks."""
        areas = _doubled_areas(parts.corners)
        # A plume may be so thin that no node has met it yet.
        largest = np.abs(np.nan_to_num(parts.values)).max(initial=0)
        self._size = max(self.comm.allgather(largest)) or 1.0
        scores = areas * self._roughness(parts) ** 2
        # Equal scores are common, and would all be split at once.
        scores *= 1 + 1e-3 * np.random.default_rng(0).random(len(scores))
        everywhere = np.sort(np.concatenate(self.comm.allgather(scores)))
        chosen = scores > max(everywhere[-count - 1], 1e-16 * self._size**2)
        children = self._probe(*_children(parts.cells[chosen], parts.corners[chosen]))
        pairs = zip(parts, children, strict=True)
        return Parts(*(np.concatenate([old[~chosen], new]) for old, new in pairs))
