"""Solve, estimate and cut, until the DG solution is far more accurate than a trial space."""

import logging
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..backend.parallel import total
from ..cutting.local_polynomials import PolygonFunction, combine, moments, powers
from ..cutting.polygons import Polygons
from .coefficients import Coefficients
from .indicators import indicators
from .operator import Operator
from .refinement import refine, threshold
from .switches import cut_at_switches
from .walls import cut_along_walls, layer_widths

logger = logging.getLogger(__package__)

# Errors are fractions of the best error in the trial space. Cutting aims at the first, unless the
# first solution is close already. Then it gains this factor on it, down to the second.
_TARGET, _GAIN, _NEGLIGIBLE = {1: 0.003, 2: 0.08}, 3, 0.003
# The estimate is low at a singularity, so the last round must also change no more than this.
_CHANGE = 0.25
# An estimate above this, once cutting has to stop, calls for a caveat.
_UNRESOLVED = 0.15
# The share of the squared estimate that a round leaves in polygons which it does not cut.
_LEFT = 0.02
# Errors below this fraction of the solution's norm are rounding.
_NOISE = 1e-10
# The most rounds, and the most polygons: a number, and a number for each cell.
_ROUNDS, _POLYGONS, _POLYGONS_PER_CELL = 24, 40_000, 3


class Prediction(NamedTuple):
    """The DG solution w.

    Attributes:
        operator: The method on the last polygons. Its factors have been freed.
        w: The coefficients on each polygon.
        defect: The residual of w on the monomials of the next degree.
        caveat: Words for layers that are left unresolved, if there are any.
    """

    operator: Operator
    w: Tensor
    defect: Tensor
    caveat: str | None


def first_cuts(coefficients: Coefficients) -> Polygons:
    """The cuts that follow from the operator alone: at its jumps, and at walls. Collective."""
    polygons = cut_at_switches(Polygons.whole(coefficients.geometry), coefficients)
    return cut_along_walls(polygons, layer_widths(coefficients))


def predict(coefficients: Coefficients, trial_degree: int, degree: int, prefix: str) -> Prediction:
    """The DG solution of a degree, accurate against a trial space of a lower one. Collective."""
    geometry, polygons = coefficients.geometry, first_cuts(coefficients)
    comm, target, previous = geometry.comm, _TARGET[geometry.tdim], None
    budget = _POLYGONS + _POLYGONS_PER_CELL * total(comm, geometry.num_cells)
    for step in range(_ROUNDS):
        operator = Operator(coefficients, polygons, degree, prefix)
        if not step:
            operator.check_unique()
        w = operator.solve(operator.load)
        defect = operator.defect(w, operator.load)
        errors = indicators(operator, w, defect)
        operator.destroy()
        best = _best(operator, w, trial_degree) + _NOISE**2 * float(operator.squares(w).sum())
        shares = [best, float(errors.made.sum()), _change(operator, w, previous), len(polygons)]
        best, square, change, count = total(comm, shares)
        estimate, change = (math.sqrt(part / best) if best else 0 for part in (square, change))
        logger.info("%d polygons: estimate %.4f, change %.4f", count, estimate, change)
        if not step:
            target = min(target, max(estimate / _GAIN, _NEGLIGIBLE))
        if estimate <= target and change <= _CHANGE:
            break
        limit = threshold(comm, errors.squares, _LEFT * square)
        previous, polygons = operator.function(w), refine(coefficients, polygons, errors, limit)
        if not count < total(comm, len(polygons)) <= budget:
            break
    caveat = None
    if estimate > _UNRESOLVED:
        caveat = (
            f"layers are left unresolved, so the recovered solution may be off by {estimate:.2g} "
            "times the best error"
        )
    return Prediction(operator, w, defect, caveat)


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
