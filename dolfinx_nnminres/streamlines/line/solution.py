"""The solution of a 1D flow to about nine digits: upwind DG of high degree, on adaptive segments.

The weak form says that (βu)′ + cu = f, and that the flux βu jumps only at point sources.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy.linalg import solve_banded
from torch import Tensor

from ...backend.parallel import gather, largest, total
from ...backend.rounding import NOISE, TINY
from ...cells.geometry import Geometry, Points, batches
from ...cutting import FIT_DEGREE, Pieces, Rule
from ...cutting.segments import Segments
from ...forms.fields import Field
from ..flow import Flow
from ..precision import EXTRA_DEGREE, LARGEST
from .intervals import SAME, Array, FlowIntervals, cut_cells

# The factor by which the estimate of the error may be low.
_SAFETY = 10
# The error aimed at relative to u on each segment. Without it, growth would amplify what is
# negligible upstream.
_LOCAL_TOLERANCE = 1e-7
# A rough segment is divided into this many.
_PARTS = 4
# Refinement may add so many segments.
_BUDGET = 200_000
# The local tolerance may add fewer, since data that are all rounding error never meet it.
_LOCAL_BUDGET = 10_000


class _Tables(NamedTuple):
    """Legendre polynomials on [−1, 1], with a row for each Gauss point or end.

    Attributes:
        to_ends: From values at the nodes to those at the ends, on the inner side of any jump.
        squares: The mean square of each polynomial.
    """

    nodes: Array
    weights: Array
    values: Array
    slopes: Array
    at_ends: Array
    to_ends: Array
    squares: Array


@cache
def _tables(degree: int) -> _Tables:
    nodes, weights = legendre.leggauss(degree + 4)
    values, at_ends = (legendre.legvander(x, degree) for x in (nodes, np.array([-1.0, 1.0])))
    slopes = legendre.legval(nodes, legendre.legder(np.eye(degree + 1))).T
    squares = 1 / (2 * np.arange(degree + 1) + 1)
    to_ends = at_ends @ np.linalg.pinv(values)
    tables = nodes, weights, values, slopes, at_ends, to_ends, squares
    return _Tables._make(tables)


class _Elements(NamedTuple):
    """Segments of cells, with the local solutions on them.

    Attributes:
        cells: The cell of each.
        ends: Its left and right end, shape (n, 2).
        influx: −β·n there.
        responses: Legendre coefficients of u for a unit flux in at the left, for one at the
            right, and for the source, shape (n, 3, degree + 1).
        depths: Its length, or that in which reaction takes up what enters.
    """

    cells: NDArray[np.int64]
    ends: Array
    influx: Array
    responses: Array
    depths: Array

    def take(self, index: NDArray) -> "_Elements":
        return _Elements(*(column[index] for column in self))


def _rule(geometry: Geometry, cells: NDArray, ends: Array, nodes: Array, weights: Array) -> Rule:
    """A rule on [−1, 1], moved to some segments."""
    first, last = geometry.vertices.numpy()[cells].transpose(1, 0, 2)
    halves = np.diff(ends) / 2
    # Differences come first, so that short segments keep their precision.
    reference = (ends[:, :1] - first + halves * (nodes + 1)) / (last - first)
    columns = torch.from_numpy(cells), torch.from_numpy(reference[None])
    return Rule(geometry, *columns, weights=torch.from_numpy(halves * weights))


def intervals_of(flow: Flow) -> FlowIntervals:
    """The intervals of a flow. Collective."""
    cells = flow.form.cells
    nodes = [cells.tape.negative(term.node) for term in flow.velocity_terms]
    return FlowIntervals.of(cells.tape, nodes, cells.data)


def _solve_locally(
    flow: Flow, tables: _Tables, rests: Array, cells: NDArray, ends: Array
) -> _Elements:
    rule = _rule(flow.geometry, cells, ends, tables.nodes, tables.weights)
    velocity = flow.velocity(rule)[0].numpy()
    weights = rule.weights.numpy()
    loss = flow.loss(rule).numpy() * weights
    speeds = np.abs(velocity).max(1)
    influx = velocity @ tables.to_ends.T * [1, -1]
    at_rest = np.isin(np.hstack([ends[:, :1] + 0j, ends[:, 1:] + 1j]), rests)
    influx[at_rest] = 0
    factors = np.hstack([loss, -velocity * tables.weights, (-influx).clip(0)])
    tests = np.vstack([tables.values, tables.slopes, tables.at_ends])
    trials = np.vstack([tables.values, tables.values, tables.at_ends])
    matrices = torch.from_numpy(np.tensordot(factors, tests[:, :, None] * trials[:, None], 1))
    source = (flow.source(rule).numpy() * weights) @ tables.values
    loads = np.concatenate([(influx > 0)[:, :, None] * tables.at_ends, source[:, None]], axis=1)
    responses = torch.linalg.solve_ex(matrices, torch.from_numpy(loads).mT)[0].mT.numpy()
    # Where nothing can leave a point of rest, only some fluxes have a solution.
    stuck = at_rest.any(1) & ~loss.any(1)
    responses[stuck] = loads[stuck] @ torch.linalg.pinv(matrices[stuck], 1e-10).mT.numpy()
    foldings = np.abs(loss).sum(1) / np.maximum(speeds, TINY)
    return _Elements(cells, ends, influx, responses, weights.sum(1) / np.maximum(foldings, 1))


def _nearest(ordered: Array, x: Array, distance: float) -> tuple[NDArray, NDArray]:
    """Which of some positions are within a distance of an entry of a rising list, and of which."""
    index = np.searchsorted(ordered, x - distance)
    found = np.append(ordered, np.inf)[index] <= x + distance
    return found, index[found]


def _sweep(geometry: Geometry, ends: Array, gains: Array, made: Array, supplies: Array) -> Array:
    """The flux into each segment, for the flow to the right. Collective.

    Args:
        geometry: The mesh.
        ends: The segments in rising order, shape (n, 2).
        gains: The flux out of each for a unit flux in.
        made: The flux out of each that its source makes.
        supplies: Rows of a position, and a flux that enters there.
    """
    is_last = np.append(ends[1:, 0], np.inf)[: len(ends)] > ends[:, 1]
    bands = np.stack([np.ones(len(ends)), -np.roll(gains, -1) * ~is_last])
    found, index = _nearest(ends[:, 0], supplies[:, 0], SAME * geometry.slack)
    supplied = np.bincount(index, supplies[found, 1], len(ends))
    handed = np.zeros((0, 2))
    # Each pass carries the flux through one more run of segments that a rank owns.
    for _ in range(int(total(geometry.comm, is_last.sum()))):
        found, index = _nearest(ends[:, 0], handed[:, 0], 0)
        entering = 1.0 * supplied + np.bincount(index, handed[found, 1], len(ends))
        leaving = made + gains * entering
        if len(ends):
            # Reversed, it needs no pivoting, which would spoil small values upstream of large ones.
            leaving = solve_banded((0, 1), bands[::-1, ::-1], leaving[::-1], check_finite=False)
            leaving = leaving[::-1]
        before = handed
        handed = gather(geometry.comm, np.c_[ends[:, 1], leaving][is_last])
        if np.array_equal(before, handed):
            break
    return entering + np.roll(np.where(is_last, 0, leaving), 1)


def _connect(geometry: Geometry, tables: _Tables, elements: _Elements, supplies: Array) -> Array:
    """The flux that other segments and the supplies bring to each end, shape (n, 2). Collective."""
    outflux = elements.responses @ tables.at_ends.T * (-elements.influx).clip(0)[:, None]
    arriving = np.zeros(elements.ends.shape)
    for side, sign in enumerate((1, -1)):
        gains, made = outflux[::sign, [side, 2], 1 - side].T
        ends = sign * elements.ends[::sign, ::sign]
        rows = supplies[supplies[:, 2] == sign, :2] * [sign, 1]
        arriving[::sign, side] = _sweep(geometry, ends, gains, made, rows)
    return arriving


def _supplies(flow: Flow) -> Array:
    """The inflows and point sources of all ranks: position, flux and direction. Collective."""
    form = flow.form
    rows = [torch.zeros(0, 3)]
    for region in form.regions[1:]:
        points = region.pieces.corners()
        load = sum(region.evaluate(region.load, points).values(), torch.zeros(points.shape))
        rows.append(torch.cat([points.x[0], load, flow.velocity(points)[0].sign()], dim=1))
    return gather(form.comm, torch.cat(rows).numpy())


@dataclass(frozen=True, eq=False)
class LineSolution(Field):
    """The solution on the cells of this rank.

    Attributes:
        cells: The cell of each segment.
        ends: Its ends, in rising order, shape (n, 2).
        coefficients: The Legendre coefficients of u on it, shape (n, degree + 1).
        arriving: The flux that arrives at each end, shape (n, 2).
        is_singular: Whether u is still rough on it, though it is as short as can be.
        error: An estimate from above of the L² error.
    """

    geometry: Geometry
    degree: int
    cells: NDArray[np.int64]
    ends: Array
    coefficients: Array
    arriving: Array
    is_singular: NDArray[np.bool_]
    error: float

    @property
    def squares(self) -> Array:
        """The integral of u² over each segment."""
        return np.diff(self.ends)[:, 0] * (self.coefficients**2 @ _tables(self.degree).squares)

    def samples(self, degree: int) -> list[tuple[Rule, Tensor]]:
        """Rules for the squared distance to a function of a degree, and u at their points."""
        nodes, weights = legendre.leggauss(max(degree, self.degree) + 4)
        values = torch.from_numpy(self.coefficients @ legendre.legvander(nodes, self.degree).T)
        return [
            (_rule(self.geometry, self.cells[part], self.ends[part], nodes, weights), values[part])
            for part in batches(len(values), len(nodes))
        ]

    def at_positions(self, x: Array) -> Array:
        """Values at some positions. Beside this rank's cells, they are those of the nearest end."""
        index = np.searchsorted(self.ends[1:, 0], x)
        low, high = np.moveaxis(self.ends[index], -1, 0)
        t = (2 * (x - low) / (high - low) - 1).clip(-1, 1)
        return legendre.legval(t, np.moveaxis(self.coefficients[index], -1, 0), tensor=False)

    def values(self, points: Points) -> Tensor:
        """Values, shape (P, Q)."""
        x = points.x[0].expand(points.shape).numpy()
        # Rounding must not take a point at a node into the next cell, where u may be another.
        low, high = np.sort(self.geometry.vertices.numpy()[points.cells.numpy()], 1).swapaxes(0, 1)
        return torch.from_numpy(self.at_positions(x.clip(np.nextafter(low, high), high)))

    __call__ = values

    def split(self, pieces: Pieces) -> Pieces:
        """Cut pieces at the ends of the segments."""
        cuts = torch.from_numpy(np.unique(self.ends))
        return Segments(pieces).split(cuts) if pieces.dim and len(pieces) else pieces


@np.errstate(over="ignore", invalid="ignore")
def solve_line(flow: Flow, intervals: FlowIntervals, trial_degree: int) -> LineSolution:
    """Solve on segments that resolve the data, and divide them where u is rough. Collective."""
    geometry = flow.geometry
    comm = flow.geometry.comm
    supplies = _supplies(flow)
    # The first segments are cut until the data are close to polynomials of the former degree.
    degree = max(FIT_DEGREE[1], trial_degree + EXTRA_DEGREE)
    tables = _tables(degree)
    pieces = Segments(flow.form.cells.simplices()).ends.numpy()
    # The imaginary part says which end of an interval it is.
    rests = (intervals.ends + np.array([0j, 1j]))[intervals.rests]
    segments = cut_cells(geometry, intervals.ends, supplies[:, 0], pieces)
    elements = _solve_locally(flow, tables, rests, *segments)
    first_count = total(comm, len(elements.cells))
    while True:
        arriving = _connect(geometry, tables, elements, supplies)
        u, errors = _combined(tables, elements, arriving)
        lengths = np.diff(elements.ends)[:, 0]
        squares = lengths * (u**2 @ tables.squares)
        least = TINY**0.5 * largest(comm, np.abs(u))
        count, square = total(comm, [len(u), squares.sum()])
        is_rough = errors > NOISE**2 * square / count
        wanted = is_rough
        if count < first_count + _LOCAL_BUDGET:
            local = _LOCAL_TOLERANCE + geometry.slack / lengths
            wanted = is_rough | (errors > local**2 * (squares + lengths * least**2))
        # The parts must stay well longer than what counts as one point.
        divided = wanted & (lengths > _PARTS**2 * SAME * geometry.slack)
        added = total(comm, divided.sum()) * (_PARTS - 1)
        if not (0 < added <= first_count + _BUDGET - count and square < LARGEST**2):
            break
        elements = _refined(flow, tables, rests, elements, divided)
    # Around a singularity, most of u may be missing on the last segments.
    is_singular = is_rough & ~divided
    missing = errors.sum() + squares[is_singular].sum() + NOISE**2 * squares.sum()
    error = _SAFETY * float(np.sqrt(total(comm, missing)))
    return LineSolution(geometry, degree, *elements[:2], u, arriving, is_singular, error)


def _combined(tables: _Tables, elements: _Elements, arriving: Array) -> tuple[Array, Array]:
    """The coefficients of u for some fluxes, and an estimate of each segment's squared error."""
    responses = elements.responses
    enters = elements.influx > 0
    u = (arriving[:, :, None] * responses[:, :2]).sum(1) + responses[:, 2]
    jumps = (arriving / np.where(enters, elements.influx, 1) - u @ tables.at_ends.T) * enters
    tails = np.diff(elements.ends)[:, 0] * (u[:, -2:] ** 2 @ tables.squares[-2:])
    return u, tails + elements.depths * (jumps**2).sum(1)


def _refined(
    flow: Flow, tables: _Tables, rests: Array, elements: _Elements, divided: NDArray[np.bool_]
) -> _Elements:
    """The same elements, with the marked ones divided."""
    low, high = elements.ends[divided].T
    breaks = np.linspace(low, high, _PARTS + 1, axis=1)
    ends = np.stack([breaks[:, :-1], breaks[:, 1:]], axis=2).reshape(-1, 2)
    parts = _solve_locally(flow, tables, rests, elements.cells[divided].repeat(_PARTS), ends)
    columns = zip(elements.take(~divided), parts, strict=True)
    joined = _Elements._make(map(np.concatenate, columns))
    return joined.take(np.argsort(joined.ends[:, 0]))
