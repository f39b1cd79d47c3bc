"""Integrate a traced solution: from a few nodes where it is smooth, and from many where not."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ...backend.parallel import anywhere, sum_over_sharers, total
from ...cells.geometry import Geometry, batches, lattice
from ...cutting import Rule, gauss
from ...runs.state import Samples
from ..paths.layout import Array
from ..precision import EXTRA_DEGREE, INSET, PATHS, TRACING

# A cell is rough if polynomials miss this fraction of its best error, and of the mean one.
_ROUGH = 0.04
# The mean of a smooth cell is off by about this fraction of what polynomials miss there.
_SMOOTH_ERROR = 0.1
# The points of a rough cell for each dof. With n, the ratio is below 1 + dofs / 2n.
_POINTS_PER_DOF = 70
# An interval takes so many, which cost little.
_POINTS_ON_A_LINE = 1000


def _legendre(cell_type: basix.CellType, degree: int, points: Array) -> Array:
    """Orthonormal polynomials at some points, shape (points, polynomials)."""
    return basix.tabulate_polynomials(basix.PolynomialType.legendre, cell_type, degree, points).T


def _fibonacci(cell_type: basix.CellType, least: int) -> Array:
    """A Fibonacci lattice, which no line parallel to a facet meets twice. Shape (n, tdim)."""
    step = 1
    count = 1
    while count < least:
        count += step
        step = count - step
    points = (np.arange(count)[:, None] * [1, step] % count + 0.5) / count
    if cell_type == basix.CellType.triangle:
        # This map of the square keeps areas, and stretches little (Heitz, 2019).
        points -= points.min(1, keepdims=True) / 2
    return np.ascontiguousarray(points[:, : len(basix.geometry(cell_type)[0])])


class Sample(NamedTuple):
    """One species on the cells of this rank.

    Attributes:
        samples: Rules with values.
        rough: Those of them with many points, whose values are all traced.
        errors: An estimate of the standard error of the mean of each cell.
        room: How far that mean may be shifted, within the range of the cell's values.
        spreads: The squared distance of u from a polynomial of the trial degree, on each cell.
        ranges: The squared range of u on each cell, times the cell's volume.
        has_jump: The cells on which polynomials miss u as they miss a jump.
    """

    samples: Samples
    rough: Samples
    errors: Array
    room: Array
    spreads: Array
    ranges: Array
    has_jump: NDArray[np.bool_]

    def squares(self) -> Array:
        """The integral of u² over each cell."""
        result = np.zeros(len(self.spreads))
        for rule, values in self.samples:
            result[rule.cells.numpy()] = (values**2 * rule.weights).sum(1).numpy()
        return result


#: Is given the index of a set of nodes and some cells. Gives values of shape (species, cells,
#: nodes).
Reader = Callable[[int, NDArray], Array]


class Sampler:
    """Samples functions for a trial space of some degree. Its methods are collective."""

    def __init__(self, geometry: Geometry, degree: int) -> None:
        self._geometry = geometry
        self._degree = degree
        kind = geometry.cell_type
        centre = geometry.corners.mean(0).numpy()
        fitted = degree + EXTRA_DEGREE
        nodes = centre + (1 - INSET) * (lattice(kind, fitted) - centre)
        points, weights = (x.numpy() for x in gauss(kind, 2 * fitted))
        table = _legendre(kind, fitted, nodes)
        self._to_gauss = np.linalg.solve(table.T, _legendre(kind, fitted, points).T)
        self._gauss = points, weights

        dofs = _legendre(kind, degree, nodes).shape[1]
        # A mesh of a few cells takes more points, while all of them cost no more than a check.
        cheap = PATHS // geometry.mesh.topology.index_map(geometry.tdim).size_global
        count = max(_POINTS_PER_DOF * dofs, min(cheap, 600))
        many = _fibonacci(kind, count if geometry.tdim > 1 else _POINTS_ON_A_LINE)
        # The least change of equal weights that makes the rule exact for smooth functions.
        exact = _legendre(kind, degree + fitted, many)
        equal = np.full(len(many), weights.sum())
        wanted = weights @ _legendre(kind, degree + fitted, points)
        equal /= len(many)
        self._many = many, equal + np.linalg.lstsq(exact.T, wanted - equal @ exact, rcond=None)[0]
        #: A few nodes, and many, in the reference cell.
        self.nodes = nodes, many
        self._bases = [
            [np.linalg.qr(_legendre(kind, degree + k, x))[0] for k in (0, 2)] for x in self.nodes
        ]
        self._neighbours = KDTree(many).query(many, 1 + 2 * geometry.tdim)[1][:, 1:].T

    def _rests(self, values: Array, index: int) -> list[Array]:
        """What the trial degree, and two more, leave of the values at a set of nodes."""
        return [values - values @ basis @ basis.T for basis in self._bases[index]]

    def _lattice_errors(self, rests: Array) -> Array:
        """The errors of some means. A jump between two points lies anywhere between them."""
        squares = sum(np.square(rests - rests[..., row]).sum(-1) for row in self._neighbours)
        return np.sqrt(squares / 24) / rests.shape[-1]

    def _beside(self, marked: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The marked cells, and those that share a facet with one."""
        geometry = self._geometry
        index_map = geometry.mesh.topology.index_map(geometry.tdim - 1)
        facets = np.zeros(index_map.size_local + index_map.num_ghosts)
        facets[geometry.cell_facets[marked]] = 1
        return sum_over_sharers(index_map, facets)[geometry.cell_facets].any(1)

    def sample(
        self,
        read: Reader,
        marked: NDArray[np.bool_],
        expected: Array | float = 0.0,
        noise: Array | float = 0.0,
    ) -> list[Sample]:
        """Sample each species.

        Args:
            read: It gives them.
            marked: Cells that take many points in any case.
            expected: A mean of |u| on each cell that is known otherwise. Where the nodes find far
                less, they have missed a spot.
            noise: The values of each species that are no more than its errors.
        """
        geometry = self._geometry
        comm = self._geometry.comm
        cells = np.arange(geometry.num_cells)
        volumes = geometry.cell_volumes.numpy()
        values = read(0, cells)
        spreads, misfits = np.square(self._rests(values, 0)).mean(-1)
        low = values.min(2)
        high = values.max(2)
        sizes = total(comm, np.abs(values).max((1, 2), initial=0), MPI.MAX)
        noise = (TRACING * sizes + noise)[:, None]
        mean = total(comm, spreads @ volumes)[:, None] / total(comm, volumes.sum())

        def is_rough() -> NDArray[np.bool_]:
            return (misfits > _ROUGH**2 * (spreads + mean) + noise**2).any(0)

        is_missed = (expected > 1e3 * np.maximum(-low, high) + noise).any(0)
        pending = self._beside(is_rough()) | is_missed | marked
        is_fine = np.zeros_like(marked)
        rough = list[tuple[NDArray, Array]]()
        means = 0 * low
        errors = _SMOOTH_ERROR * np.sqrt(misfits)
        # A thread that is thinner than the nodes' spacing is followed from cell to cell.
        while anywhere(comm, pending.any()):
            chosen = np.flatnonzero(pending)
            found = read(1, chosen)
            rests = self._rests(found, 1)
            spreads[:, chosen], misfits[:, chosen] = np.square(rests).mean(-1)
            low[:, chosen] = found.min(2)
            high[:, chosen] = found.max(2)
            means[:, chosen] = found @ self._many[1] / self._many[1].sum()
            errors[:, chosen] = self._lattice_errors(rests[1])
            rough.append((chosen, found))
            is_fine |= pending
            pending = self._beside(pending & is_rough()) & ~is_fine
        smooth = values[:, ~is_fine] @ self._to_gauss
        means[:, ~is_fine] = smooth @ self._gauss[1] / self._gauss[1].sum()
        # Where u is all but constant, its interpolant may stray from the range.
        smooth += (means.clip(low, high) - means)[:, ~is_fine, None] * (self._degree == 0)
        room = np.minimum(means - low, high - means).clip(0)
        ranges = np.square(high - low)
        has_jump = misfits > _ROUGH**2 * ranges
        result = []
        for i in range(len(values)):
            parts = (self._rules(chosen, *self._many, found[i]) for chosen, found in rough)
            fine = [sample for part in parts for sample in part]
            samples = self._rules(cells[~is_fine], *self._gauss, smooth[i]) + fine
            squares = spreads[i] * volumes, ranges[i] * volumes
            result.append(Sample(samples, fine, errors[i], room[i], *squares, has_jump[i]))
        return result

    def _rules(self, cells: NDArray, points: Array, weights: Array, values: Array) -> Samples:
        result = []
        for batch in batches(len(cells), len(weights)):
            reference = torch.tensor(points.T[:, None])
            factors = torch.tensor(weights)
            rule = Rule(self._geometry, torch.from_numpy(cells[batch]), reference, weights=factors)
            rule.weights = factors * rule.determinant.abs()
            result.append((rule, torch.from_numpy(values[batch])))
        return result


def sample_of(
    geometry: Geometry,
    source: Callable[[NDArray, Array], Array],
    degree: int,
    marked: NDArray[np.bool_] | None = None,
) -> Sample:
    """Sample a function of cells and reference points (tdim, n), for a trial degree. Collective."""
    sampler = Sampler(geometry, degree)

    def read(index: int, cells: NDArray) -> Array:
        nodes = sampler.nodes[index]
        values = source(cells.repeat(len(nodes)), np.tile(nodes.T, len(cells)))
        return values.reshape(1, len(cells), len(nodes))

    return sampler.sample(read, np.zeros(geometry.num_cells, bool) if marked is None else marked)[0]
