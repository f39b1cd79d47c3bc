"""Integrate a traced solution: from a few nodes where it is smooth, and from many where not."""

from typing import NamedTuple

import basix
import numpy as np
import torch
from numpy.typing import NDArray

from ...backend.parallel import anywhere, largest, sum_over_sharers, total
from ...cells.geometry import Geometry, batches, lattice
from ...cutting import Rule, gauss
from ...transport.paths.layout import Array
from ..transient.state import Progress, Samples
from .history import Feet, History

# The nodes keep this far inside their cell, on its own side of a jump along a facet.
_INSET = 1e-3
# A cell is rough if polynomials miss this fraction of its best error, or of a tenth of the mean.
_ROUGH, _FLOOR = 0.04, 0.1
# Differences below this fraction of the largest value are errors of tracing.
_NOISE = 1e-7
# Sampling n points leaves at most 1 + dofs / 2n as the ratio, so a rough cell takes so many a dof.
_POINTS_PER_DOF, _POINTS_ON_A_LINE = 70, 1000


def _legendre(cell_type: basix.CellType, degree: int, points: Array) -> Array:
    """Orthonormal polynomials at some points, shape (points, polynomials)."""
    return basix.tabulate_polynomials(basix.PolynomialType.legendre, cell_type, degree, points).T


def _fibonacci(cell_type: basix.CellType, least: int) -> Array:
    """A Fibonacci lattice, which no line parallel to a facet meets twice. Shape (n, tdim)."""
    step, count = 1, 1
    while count < least:
        step, count = count, step + count
    points = (np.arange(count)[:, None] * [1, step] % count + 0.5) / count
    if cell_type == basix.CellType.triangle:
        # This map of the square keeps areas, and stretches little (Heitz, 2019).
        points -= points.min(1, keepdims=True) / 2
    return np.ascontiguousarray(points[:, : len(basix.geometry(cell_type)[0])])


class Sample(NamedTuple):
    """U on the cells of this rank.

    Attributes:
        samples: Rules with values.
        rough: Those of them with many points, whose values are all traced.
        leeway: How far the mean of each cell may be shifted, within the range of its values. It
            is small where that mean is well known.
        spreads: The squared distance of u from a polynomial of the trial degree, on each cell.
    """

    samples: Samples
    rough: Samples
    leeway: Array
    spreads: Array


class Sampler:
    """Samples histories for a trial space of some degree. Its methods are collective."""

    def __init__(self, geometry: Geometry, degree: int) -> None:
        self._geometry, self._degree, kind = geometry, degree, geometry.cell_type
        centre = geometry.corners.mean(0).numpy()
        nodes = centre + (1 - _INSET) * (lattice(kind, degree + 3) - centre)
        points, weights = (x.numpy() for x in gauss(kind, 2 * degree + 6))
        table = _legendre(kind, degree + 3, nodes)
        self._to_gauss = np.linalg.solve(table.T, _legendre(kind, degree + 3, points).T)
        self._gauss = points, weights

        dofs = _legendre(kind, degree, nodes).shape[1]
        many = _fibonacci(kind, _POINTS_PER_DOF * dofs if geometry.tdim > 1 else _POINTS_ON_A_LINE)
        # The least change of equal weights that makes the rule exact for smooth functions.
        exact, equal = _legendre(kind, 2 * degree + 3, many), np.full(len(many), weights.sum())
        wanted = weights @ _legendre(kind, 2 * degree + 3, points)
        equal /= len(many)
        self._many = many, equal + np.linalg.lstsq(exact.T, wanted - equal @ exact, rcond=None)[0]
        self._nodes = nodes, many
        self._feet = [Feet(geometry, x) for x in self._nodes]

    def _misfits(self, values: Array, nodes: Array) -> Array:
        """The mean squares that the trial degree, and two more, leave of some values."""
        result = []
        for degree in (self._degree, self._degree + 2):
            basis = np.linalg.qr(_legendre(self._geometry.cell_type, degree, nodes))[0]
            result.append(np.square(values - values @ basis @ basis.T).mean(1))
        return np.array(result)

    def _beside(self, marked: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The marked cells, and those that share a facet with one."""
        geometry = self._geometry
        index_map = geometry.mesh.topology.index_map(geometry.tdim - 1)
        facets = np.zeros(index_map.size_local + index_map.num_ghosts)
        facets[geometry.cell_facets[marked]] = 1
        return sum_over_sharers(index_map, facets)[geometry.cell_facets].any(1)

    def sample(
        self,
        history: History,
        expected: Array,
        forced: NDArray[np.bool_],
        progress: Progress | None,
    ) -> Sample:
        """Sample a history.

        Args:
            history: It gives u.
            expected: A mean of |u| on each cell that is known otherwise. Where the nodes find far
                less, they have missed a spot.
            forced: Cells that take many points in any case.
            progress: Is called now and then.
        """
        geometry, comm = self._geometry, self._geometry.comm
        cells, volumes = np.arange(geometry.num_cells), geometry.cell_volumes.numpy()
        values = self._feet[0].values(history, cells, progress)
        (spreads, misfits), low, high = self._misfits(values, self._nodes[0]), *_range(values)
        square, volume = total(comm, [spreads @ volumes, volumes.sum()])
        noise = _NOISE * largest(comm, np.abs(values))
        floor = _ROUGH**2 * _FLOOR * square / volume + noise**2
        is_rough = misfits > _ROUGH**2 * spreads + floor
        is_missed = expected > 1e3 * np.maximum(-low, high) + noise
        pending, is_fine = self._beside(is_rough) | is_missed | forced, np.zeros_like(is_rough)
        rough, means = [], np.zeros(len(cells))
        # A thread that is thinner than the nodes' spacing is followed from cell to cell.
        while anywhere(comm, pending.any()):
            chosen = np.flatnonzero(pending)
            found = self._feet[1].values(history, chosen, progress)
            spreads[chosen], misfits[chosen] = self._misfits(found, self._nodes[1])
            low[chosen], high[chosen] = _range(found)
            means[chosen] = found @ self._many[1] / self._many[1].sum()
            rough += self._rules(chosen, *self._many, found)
            is_fine |= pending
            pending = self._beside(pending & (misfits > _ROUGH**2 * spreads + floor)) & ~is_fine
        smooth = values[~is_fine] @ self._to_gauss
        means[~is_fine] = smooth @ self._gauss[1] / self._gauss[1].sum()
        # Where u is all but constant, its interpolant may stray from the range.
        smooth += (means.clip(low, high) - means)[~is_fine, None] * (self._degree == 0)
        leeway = np.minimum(means - low, high - means).clip(0)
        leeway *= np.sqrt(misfits / (spreads + noise**2 + 1e-300)).clip(max=1)
        samples = self._rules(cells[~is_fine], *self._gauss, smooth) + rough
        return Sample(samples, rough, leeway, spreads * volumes)

    def _rules(self, cells: NDArray, points: Array, weights: Array, values: Array) -> Samples:
        result = []
        for batch in batches(len(cells), len(weights)):
            reference, factors = torch.tensor(points.T[:, None]), torch.tensor(weights)
            rule = Rule(self._geometry, torch.from_numpy(cells[batch]), reference, weights=factors)
            rule.weights = factors * rule.determinant.abs()
            result.append((rule, torch.from_numpy(values[batch])))
        return result


def _range(values: Array) -> tuple[Array, Array]:
    return values.min(1), values.max(1)
