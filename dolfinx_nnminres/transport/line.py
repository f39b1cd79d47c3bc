"""The solution of a 1D flow to about nine digits: upwind DG of high degree, on adaptive segments.

The weak form says that (βu)′ + cu = f, and that the flux βu jumps only at point sources.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy.linalg import solve_banded
from torch import Tensor

from ..backend.parallel import anywhere, gather, largest, total
from ..cells.geometry import Geometry, Points, batches
from ..cutting.pieces import Pieces, Rule
from .flow import Array, Flow
from .velocity import WALL

_DEGREE = 8
_NODES, _WEIGHTS = legendre.leggauss(_DEGREE + 4)
_VALUES = legendre.legvander(_NODES, _DEGREE)
_SLOPES = legendre.legval(_NODES, legendre.legder(np.eye(_DEGREE + 1))).T
_AT_ENDS = legendre.legvander(np.array([-1.0, 1.0]), _DEGREE)
# From values at the nodes to those at the ends, on the segment's own side of any jump.
_TO_ENDS = _AT_ENDS @ np.linalg.pinv(_VALUES)
_SQUARES = 1 / (2 * np.arange(_DEGREE + 1) + 1)
# The error aimed at, relative to the norm of u, and the factor by which its estimate may be low.
_TOLERANCE, _SAFETY = 1e-9, 10
# A rough segment is divided into this many, until the mesh has grown by the budget.
_PARTS, _BUDGET = 4, 200_000
# In units of the mesh's slack: ends this close are one point, and segments stay this long.
_SAME, _SHORTEST = 2, 8
# A flux that is lost counts above this fraction of the largest.
_LOST = 1e-6


class _Segments(NamedTuple):
    """Parts of cells, with the local solutions on them.

    Attributes:
        cells: The cell of each.
        ends: Its left and right end, shape (n, 2).
        influx: −β·n there.
        responses: Legendre coefficients of u for a unit flux in at the left, for one at the
            right, and for the source, shape (n, 3, degree + 1).
        reach: Its length, or that in which reaction takes up what enters.
    """

    cells: NDArray[np.int64]
    ends: Array
    influx: Array
    responses: Array
    reach: Array

    def take(self, index: NDArray) -> "_Segments":
        return _Segments(*(column[index] for column in self))


def _rule(geometry: Geometry, cells: NDArray, ends: Array, nodes: Array, weights: Array) -> Rule:
    """A rule on [−1, 1], moved to some segments."""
    first, last = geometry.vertices.numpy()[cells].transpose(1, 0, 2)
    halves = np.diff(ends) / 2
    reference = (ends[:, :1] - first + halves * (nodes + 1)) / (last - first)
    columns = torch.from_numpy(cells), torch.from_numpy(reference[None])
    return Rule(geometry, *columns, weights=torch.from_numpy(halves * weights))


def _solve_locally(flow: Flow, cells: NDArray, ends: Array) -> _Segments:
    rule = _rule(flow.geometry, cells, ends, _NODES, _WEIGHTS)
    velocity, weights = flow.velocity(rule)[0].numpy(), rule.weights.numpy()
    loss, speeds = flow.loss(rule).numpy() * weights, np.abs(velocity).max(1, keepdims=True)
    influx = velocity @ _TO_ENDS.T * [1, -1]
    influx[np.abs(influx) <= WALL * speeds] = 0
    factors = np.hstack([loss, -velocity * _WEIGHTS, (-influx).clip(0)])
    tests, trials = np.vstack([_VALUES, _SLOPES, _AT_ENDS]), np.vstack([_VALUES, _VALUES, _AT_ENDS])
    matrices = np.tensordot(factors, tests[:, :, None] * trials[:, None], 1)
    source = (flow.source(rule).numpy() * weights) @ _VALUES
    loads = np.concatenate([(influx > 0)[:, :, None] * _AT_ENDS, source[:, None]], axis=1)
    responses = torch.linalg.solve_ex(torch.from_numpy(matrices), torch.from_numpy(loads).mT)[0]
    foldings = np.abs(loss).sum(1) / np.maximum(speeds[:, 0], 1e-200)
    reach = weights.sum(1) / np.maximum(foldings, 1)
    return _Segments(cells, ends, influx, responses.mT.numpy(), reach)


def _nearest(ordered: Array, x: Array, distance: float) -> tuple[NDArray, NDArray]:
    """Which of some positions are within a distance of an entry of a rising list, and of which."""
    index = np.searchsorted(ordered, x - distance)
    found = np.append(ordered, np.inf)[index] <= x + distance
    return found, index[found]


def _sweep(
    geometry: Geometry, ends: Array, gains: Array, made: Array, supplies: Array
) -> tuple[Array, Array]:
    """The flux into and out of each segment, for the flow to the right. Collective.

    Args:
        geometry: The mesh.
        ends: The segments in rising order, shape (n, 2).
        gains: The flux out of each for a unit flux in.
        made: The flux out of each that its source makes.
        supplies: Rows of a position, and a flux that enters there.
    """
    same = _SAME * geometry.slack
    is_last = np.append(ends[1:, 0], np.inf)[: len(ends)] > ends[:, 1] + same
    bands = np.stack([np.ones(len(ends)), -np.roll(gains, -1) * ~is_last])
    handed = np.zeros((0, 2))
    # Each pass carries the flux through one more run of segments that a rank owns.
    for _ in range(int(total(geometry.comm, is_last.sum()))):
        rows = np.vstack([supplies, handed])
        found, index = _nearest(ends[:, 0], rows[:, 0], same)
        entering = np.bincount(index, rows[found, 1], len(ends)).astype(float)
        leaving = made + gains * entering
        if len(ends):
            leaving = solve_banded((1, 0), bands, leaving, check_finite=False)
        before, handed = handed, gather(geometry.comm, np.c_[ends[:, 1], leaving][is_last])
        if np.array_equal(before, handed):
            break
    return entering + np.roll(leaving * ~is_last, 1), leaving


def _connect(geometry: Geometry, segments: _Segments, supplies: Array) -> Array:
    """The flux that other segments and the supplies bring to each end, shape (n, 2). Collective."""
    outflux = segments.responses @ _AT_ENDS.T * (-segments.influx).clip(0)[:, None]
    arriving = np.zeros(segments.ends.shape)
    for side, sign in enumerate((1, -1)):
        gains, made = outflux[::sign, [side, 2], 1 - side].T
        ends = sign * segments.ends[::sign, ::sign]
        rows = supplies[supplies[:, 2] == sign, :2] * [sign, 1]
        arriving[::sign, side] = _sweep(geometry, ends, gains, made, rows)[0]
    return arriving


def _supplies(flow: Flow) -> Array:
    """The inflows and point sources of all ranks: position, flux and direction. Collective."""
    form, rows = flow.form, [torch.zeros(0, 3)]
    for region in form.regions[1:]:
        points = region.pieces.corners()
        load = sum(region.evaluate(region.load, points).values(), torch.zeros(points.shape))
        rows.append(torch.cat([points.x[0], load, flow.velocity(points)[0].sign()], dim=1))
    return gather(form.comm, torch.cat(rows).numpy())


def _cut_at(pieces: Pieces, positions: Array) -> tuple[NDArray, Array]:
    """The cells and ends of some pieces in rising order, cut at some positions."""
    nodes = pieces.geometry.vertices[pieces.cells, :, 0]
    ends = torch.lerp(nodes[:, :1], nodes[:, 1:], pieces.vertices[:, :, 0]).sort(1)[0].numpy()
    order = np.lexsort(ends.T[::-1])
    cells, ends = pieces.cells.numpy()[order], ends[order]
    breaks = np.unique(np.append(ends, positions))
    parts = np.column_stack([breaks[:-1], breaks[1:]])
    parents = np.searchsorted(ends[:, 0], parts.mean(1)) - 1
    kept = parts.mean(1) < np.append(ends[:, 1], -np.inf)[parents]
    return cells[parents[kept]], parts[kept]


@dataclass(frozen=True)
class LineSolution:
    """The solution on the cells of this rank.

    Attributes:
        cells: The cell of each segment.
        ends: Its ends, in rising order, shape (n, 2).
        coefficients: The Legendre coefficients of u on it, shape (n, degree + 1).
        error: An estimate from above of the L² error. It is infinite if u is no function, as
            where a flux runs into still fluid.
    """

    geometry: Geometry
    cells: NDArray[np.int64]
    ends: Array
    coefficients: Array
    error: float

    def samples(self, degree: int) -> list[tuple[Rule, Tensor]]:
        """Rules for the squared distance to a function of a degree, and u at their points."""
        nodes, weights = legendre.leggauss(max(degree, _DEGREE) + 4)
        values = torch.from_numpy(self.coefficients @ legendre.legvander(nodes, _DEGREE).T)
        return [
            (_rule(self.geometry, self.cells[part], self.ends[part], nodes, weights), values[part])
            for part in batches(len(values), len(nodes))
        ]

    def __call__(self, points: Points) -> Tensor:
        """Values, shape (P, Q)."""
        x = points.x[0].numpy()
        index = np.searchsorted(self.ends[1:, 0], x)
        low, high = np.moveaxis(self.ends[index], 2, 0)
        table = legendre.legvander((2 * (x - low) / (high - low) - 1).clip(-1, 1), _DEGREE)
        return torch.from_numpy((table * self.coefficients[index]).sum(2))


def solve_line(flow: Flow, pieces: Pieces) -> LineSolution:
    """Solve on some pieces that resolve the data, and divide them where u is rough. Collective."""
    geometry, comm, supplies = flow.geometry, flow.geometry.comm, _supplies(flow)
    cells, ends = _cut_at(pieces, supplies[:, 0])
    is_sliver = np.diff(ends)[:, 0] <= geometry.slack
    slivers = np.diff(ends)[is_sliver].sum()
    segments = _solve_locally(flow, cells[~is_sliver], ends[~is_sliver])
    limit = total(comm, len(segments.cells)) + _BUDGET
    while True:
        arriving = _connect(geometry, segments, supplies)
        responses, enters = segments.responses, segments.influx > 0
        u = (arriving[:, :, None] * responses[:, :2]).sum(1) + responses[:, 2]
        lengths = np.diff(segments.ends)[:, 0]
        jumps = (arriving / np.where(enters, segments.influx, 1) - u @ _AT_ENDS.T) * enters
        errors = lengths * (u[:, -2:] ** 2 @ _SQUARES[-2:]) + segments.reach * (jumps**2).sum(1)
        squares = lengths * (u**2 @ _SQUARES)
        count, square = total(comm, [len(u), squares.sum()])
        is_rough = errors > _TOLERANCE**2 * square / count
        divided = is_rough & (lengths > _PARTS * _SHORTEST * geometry.slack)
        if not 0 < total(comm, divided.sum()) * (_PARTS - 1) <= limit - count:
            break
        low, high = segments.ends[divided].T
        breaks = np.linspace(low, high, _PARTS + 1, axis=1)
        ends = np.stack([breaks[:, :-1], breaks[:, 1:]], axis=2).reshape(-1, 2)
        parts = _solve_locally(flow, segments.cells[divided].repeat(_PARTS), ends)
        columns = zip(segments.take(~divided), parts, strict=True)
        joined = _Segments._make(map(np.concatenate, columns))
        segments = joined.take(np.argsort(joined.ends[:, 0]))
    # Around a singularity, most of u may be missing on the last segments.
    missing = errors.sum() + squares[is_rough & ~divided].sum() + _TOLERANCE**2 * squares.sum()
    missing += slivers * largest(comm, u[:, 0] ** 2)
    error = _SAFETY * float(np.sqrt(total(comm, missing)))
    is_lost = np.abs(arriving * ~enters) > _LOST * largest(comm, np.abs(arriving))
    if anywhere(comm, is_lost.any()) or not np.isfinite(error):
        error = np.inf
    return LineSolution(geometry, segments.cells, segments.ends, u, error)
