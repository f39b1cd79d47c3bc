"""Solve, estimate and cut, until the DG solution is far more accurate than a trial space."""

import logging
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..backend.parallel import total
from ..cutting.local_polynomials import PolygonFunction, combine, moments, powers
from ..cutting.polygons import Polygons
from ..dg.coefficients import Coefficients
from ..dg.operator import FEW_POLYGONS, Operator
from .indicators import Indicators, indicators
from .refinement import refine
from .sources import cut_around_sources
from .switches import cut_at_switches
from .walls import cut_along_walls, layer_widths

logger = logging.getLogger(__package__)

# Errors are fractions of the best error in the trial space. By dimension, cutting aims at these.
_TARGET = {1: 0.003, 2: 0.06}
# If the first solution is close already, cutting still gains this factor on it, down to this.
_GAIN, _NEGLIGIBLE = 3, 0.005
# The change that a round makes shows by how much the estimate before it was low. Scaled by that,
# the next may exceed the target by the first factor. The second stands in before any change.
_SLACK, _LOW = 1.3, 6
# An estimate above this, once cutting has to stop, calls for a caveat.
_UNRESOLVED = 0.15
#: Errors below this fraction of the solution's norm are rounding.
NOISE = 1e-8
# The most rounds, and the most polygons: a number, and a number for each cell.
_ROUNDS, _POLYGONS, _POLYGONS_PER_CELL = 24, 40_000, 3
# A round is not worth its cost if the polygons may grow by less than this fraction.
_LAST_GROWTH = 0.25
# The degree rises, by this much at most, if the estimate is small and the drift far outweighs it.
_RISE, _SMOOTH, _OUTWEIGHS = 3, 0.02, 25


class Prediction(NamedTuple):
    """The DG solution w.

    Attributes:
        operator: The method on the last polygons.
        w: The coefficients on each polygon.
        defect: The residual of w on the monomials of the next degree.
        caveat: Words for layers that are left unresolved, if there are any.
    """

    operator: Operator
    w: Tensor
    defect: Tensor
    caveat: str | None


def first_cuts(coefficients: Coefficients) -> Polygons:
    """The cuts that follow from the data: at their jumps, at walls and sources. Collective."""
    polygons = cut_at_switches(Polygons.whole(coefficients.geometry), coefficients)
    return cut_around_sources(cut_along_walls(polygons, layer_widths(coefficients)), coefficients)


class _Round(NamedTuple):
    """Errors over the best error: the two estimates, and the change from the round before."""

    estimate: float
    drift: float
    change: float

    @classmethod
    def of(
        cls,
        operator: Operator,
        w: Tensor,
        errors: Indicators,
        previous: PolygonFunction | None,
        trial_degree: int,
    ) -> "_Round":
        """Add up the indicators of a solution. Collective."""
        best = _best(operator, w, trial_degree) + NOISE**2 * float(operator.squares(w).sum())
        shares = [
            float(errors.made.sum()),
            float(errors.drift.sum()),
            _change(operator, w, previous),
        ]
        best, *squares = total(operator.comm, [best, *shares])
        return cls(*(math.sqrt(square / best) if best else 0 for square in squares))

    @property
    def error(self) -> float:
        """The larger estimate."""
        return max(self.estimate, self.drift)


def _calibrated(rounds: list[_Round]) -> float:
    """The last estimate, raised by as much as its change has shown the one before to be low."""
    if len(rounds) == 1:
        return rounds[0].error
    low = rounds[-1].change / max(rounds[-2].error, _NEGLIGIBLE / _GAIN)
    return rounds[-1].error * max(1, low / _SLACK)


def _is_accurate(rounds: list[_Round], target: float, uncut: float) -> bool:
    """Whether the last round meets a target, and gains on the error that uncut cells would have."""
    error, uncut = _calibrated(rounds), max(uncut, *map(max, rounds))
    if len(rounds) == 1:
        return error <= _NEGLIGIBLE or _LOW * error <= min(target, uncut / _GAIN)
    return error <= min(target, max(uncut / _GAIN, _NEGLIGIBLE))


def predict(
    coefficients: Coefficients,
    trial_degree: int,
    degree: int,
    prefix: str,
    start: Polygons | None = None,
) -> Prediction:
    """The DG solution of a degree, accurate against a trial space of a lower one. Collective.

    Layers are cut, from a ``start`` if there is one. Where a smooth eddy drifts, the degree rises
    instead, since the dissipation of upwinding falls much faster with it.
    """
    comm, tdim = coefficients.geometry.comm, coefficients.geometry.tdim
    polygons, highest = first_cuts(coefficients) if start is None else start, degree + _RISE
    cells = total(comm, coefficients.geometry.num_cells)
    budget = (_POLYGONS + _POLYGONS_PER_CELL * cells) * (degree + 1) ** 3
    # A start has been accurate before, so there is nothing more to gain on it.
    rounds = [] if start is None else [_Round(math.inf, 0, 0)]
    previous, may_iterate, uncut = None, True, 0.0
    for step in range(_ROUNDS):
        operator = Operator(coefficients, polygons, degree, prefix, may_iterate)
        if not step:
            operator.check_unique()
        w = operator.solve(operator.load)
        defect = operator.defect(w, operator.load)
        errors, count = indicators(operator, w, defect), int(total(comm, len(polygons)))
        rounds.append(last := _Round.of(operator, w, errors, previous, trial_degree))
        logger.info(
            "DG%d on %d polygons: error %.4f, drift %.4f, change %.4f", degree, count, *last
        )
        if not step and last.error < _TARGET[tdim] and count > cells:
            rich, poor = total(comm, [_best(operator, w, k) for k in (degree, trial_degree)])
            uncut = math.sqrt(rich / poor) if poor else 0
        may_iterate, previous = operator.is_iterative or count <= FEW_POLYGONS, operator.function(w)
        if _is_accurate(rounds, _TARGET[tdim], uncut):
            break
        is_affordable = degree < highest and count * (degree + 2) ** 3 <= budget
        if last.estimate < min(_SMOOTH, last.drift / _OUTWEIGHS) and is_affordable:
            degree += 1
        else:
            room = float(budget) / (degree + 1) ** 3 - count
            if room < _LAST_GROWTH * count:
                break
            polygons = refine(coefficients, polygons, errors, room)
            if total(comm, len(polygons)) == count:
                break
        operator.destroy()
    error = _calibrated(rounds)
    caveat = f"layers are left unresolved, so the error may be {error:.2g} times the best"
    return Prediction(operator, w, defect, caveat if error > _UNRESOLVED else None)


def _change(operator: Operator, w: Tensor, previous: PolygonFunction | None) -> float:
    """This rank's share of the squared distance from the solution on coarser polygons."""
    if previous is None:
        return 0.0
    ancestors, square = torch.from_numpy(operator.polygons.ancestors(len(previous.polygons))), 0.0
    for rule, table in zip(operator.rules, operator.tables, strict=True):
        gaps = combine(w[None, rule.labels], table) - previous.on(rule, ancestors[rule.labels])
        square += float((gaps**2 * rule.weights).sum())
    return square


def _best(operator: Operator, w: Tensor, degree: int) -> float:
    """This rank's share of the squared distance from w to polynomials on the cells."""
    geometry = operator.polygons.geometry
    low, centre = powers(geometry.tdim, degree), geometry.corners.mean(0)[:, None, None]
    sums, parts = torch.zeros(geometry.num_cells, 1 + low.size, low.size), []
    for rule, table in zip(operator.rules, operator.tables, strict=True):
        values, shapes = combine(w[None, rule.labels], table), low(rule.reference - centre)
        densities = torch.cat([values * rule.weights, shapes * rule.weights])
        sums.index_add_(0, rule.cells, moments(densities, shapes))
        parts.append((rule, values, shapes))
    fit = torch.linalg.solve(sums[:, 1:], sums[:, 0])
    return sum(
        float(((values - combine(fit[None, rule.cells], shapes)) ** 2 * rule.weights).sum())
        for rule, values, shapes in parts
    )
