"""Whether a 1D flow has one solution in L². All functions are collective.

Uniqueness follows from the operator. Existence depends on the data too, so it is read off the
solution.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ...backend.parallel import anywhere, gather, largest, require, total
from ...backend.rounding import NOISE
from ...cells.geometry import Geometry, Points
from ..flow import Flow
from ..precision import LARGEST
from .intervals import NEAR, Array, FlowIntervals, cut_cells, points_at
from .solution import LineSolution

# Beside a point, u is compared at ``NEAR`` slacks of the mesh and at this many.
_FAR = 1e5
# Towards a point, d u(d)² must fall below this fraction. That admits d^α for α > −0.49.
_FALL = 0.9


def _refuse_at(positions: Array, message: str) -> None:
    """Raise if there are any positions, which must be the same on all ranks."""
    if len(positions):
        raise ValueError(message.format(at=f"at x = {positions.min():.6g}"))


def _sample(geometry: Geometry, function: Callable[[Points], Tensor], x: Array) -> Array:
    """A function at some positions that all ranks know, or zero outside the mesh."""
    cells, ends = cut_cells(geometry)
    index = np.searchsorted(ends[:, 1], x)
    mine = np.append(ends[:, 0], np.inf)[index] < x
    values = np.zeros(len(x))
    values[mine] = function(points_at(geometry, cells[index[mine]], x[mine, None]))[:, 0].numpy()
    return total(geometry.comm, values)


def check_unique(flow: Flow, intervals: FlowIntervals, is_conservative: bool) -> None:
    """Raise if the equation without data has a solution in L² other than zero."""
    geometry = flow.geometry
    form = flow.form
    has_loss = False
    has_operator = True
    for rule in form.cells.sample():
        loses = flow.loss(rule).any(1)
        has_loss |= bool(loses.any())
        has_operator &= bool((loses | flow.velocity(rule)[0].any(1)).all())
    message = "velocity and reaction are both zero, on all or part of the mesh."
    require(form.comm, has_operator, message)

    outfluxes = intervals.outfluxes
    across = intervals.across
    can_leave = ((outfluxes > 0) & np.isnan(across)).any()
    if is_conservative and not (can_leave or anywhere(form.comm, has_loss)):
        raise ValueError(
            "velocity has no outflow boundary, and reaction is zero: nothing can leave."
        )
    # Out of still fluid, the conservative form lets no flux come. A carried value could be any.
    unfed = (outfluxes < 0) & ((across < 0) | ((across == 0) & (not is_conservative)))
    _refuse_at(
        intervals.ends[unfed],
        "velocity starts with a jump {at}, where there is no inflow: nothing fixes u beyond it. "
        "Split the mesh there.",
    )
    # From a point of rest, u ~ d^(−σ/β′) solves the equation without data.
    starts = intervals.rests & (intervals.directions[:, None] * [1, -1] > 0)
    offsets = np.minimum(_FAR * geometry.slack, np.diff(intervals.ends) / 2) * [1, -1]
    x = (intervals.ends + offsets)[starts]
    sigma, loss = (_sample(geometry, rate, x) for rate in (flow.reaction, flow.loss))
    _refuse_at(
        intervals.ends[starts][sigma < (0.5 - 1e-6) * (sigma - loss)],
        "velocity starts from rest {at}, where there is no inflow, and reaction is too weak "
        "there: nothing fixes u in L². That takes γ ≥ β′/2, or γ ≥ −β′/2 if conservative.",
    )


def check_exists(
    flow: Flow, intervals: FlowIntervals, solution: LineSolution, is_conservative: bool
) -> None:
    """Raise unless the solution is a function in L², and within the range of floating point."""
    geometry = flow.geometry
    comm = flow.geometry.comm
    with np.errstate(over="ignore", invalid="ignore"):
        squares = solution.squares
    if not total(comm, squares.sum()) < LARGEST**2:
        raise ValueError(
            f"The solution grows beyond {LARGEST:g}, as a negative reaction can make it."
        )
    if is_conservative:
        fluxes = np.abs(solution.arriving)
        stopped = np.isin(solution.ends, intervals.outlets)
        stopped &= fluxes > NOISE * largest(comm, fluxes)
        _refuse_at(
            gather(comm, solution.ends[stopped]),
            "velocity stops or turns with a jump {at}, so the flux piles up there, and the "
            "solution is not in L². A value that is only carried along takes conservative=False.",
        )

    # The data may be singular in still fluid too, where u = f / γ.
    singular = np.pad(squares * solution.is_singular, 1)
    is_peak = (singular[1:-1] > singular[:-2]) & (singular[1:-1] >= singular[2:])
    worst = gather(comm, solution.ends[is_peak].mean(1))
    is_still = _sample(geometry, lambda points: flow.velocity(points)[0], worst) == 0
    points = np.append(intervals.ends[intervals.rests], worst[is_still])

    def densities(slacks: float) -> NDArray:
        distance = slacks * geometry.slack
        sides = (_sample(geometry, solution.values, points + d) for d in (-distance, distance))
        return distance * np.square(list(sides)).sum(0)

    is_long = np.diff(solution.ends)[:, 0] > _FAR * geometry.slack
    least = NOISE**2 * total(comm, squares[is_long].sum())
    _refuse_at(
        points[densities(NEAR) > np.maximum(_FALL * densities(_FAR), least)],
        "velocity falls to zero {at}, and reaction is too weak there to take up what arrives: "
        "the solution is not in L².",
    )
