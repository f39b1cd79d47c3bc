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
from .indicators import Indicators
from .operator import FEW_POLYGONS, Operator
from .refinement import refine
from .sources import cut_around_sources
from .switches import cut_at_switches
from .walls import cut_along_walls, layer_widths

logger = logging.getLogger(__package__)

# Errors are fractions of the best error in the trial space. Cutting aims at the first, unless the
# first solution is close already. Then it gains this factor on it, down to the second.
_TARGET, _GAIN, _NEGLIGIBLE = {1: 0.003, 2: 0.08}, 3, 0.005
# The estimate is low at a singularity, as the change in the next round shows. Scaled by that, it
# may exceed the target by this factor.
_SLACK = 1.3
# An estimate above this, once cutting has to stop, calls for a caveat.
_UNRESOLVED = 0.15
#: Errors below this fraction of the solution's norm are rounding.
NOISE = 1e-8
# The most rounds, and the most polygons: a number, and a number for each cell.
_ROUNDS, _POLYGONS, _POLYGONS_PER_CELL = 24, 40_000, 3
# A drift above this raises the degree, by at most this much in all.
_DRIFT, _RISE = 0.02, 3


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


def predict(
    coefficients: Coefficients,
    trial_degree: int,
    degree: int,
    prefix: str,
    start: Polygons | None = None,
) -> Prediction:
    """The DG solution of a degree, accurate against a trial space of a lower one. Collective.

    Layers are cut, from a ``start`` if there is one. Where the error is that of an eddy, the degree
    rises instead, since the dissipation of upwinding falls much faster with it.
    """
    geometry, polygons = (
        coefficients.geometry,
        start if start is not None else first_cuts(coefficients),
    )
    comm, highest, size = geometry.comm, degree + _RISE, degree + 1
    budget = (_POLYGONS + _POLYGONS_PER_CELL * total(comm, geometry.num_cells)) * size**2
    previous, first, before, may_iterate = None, 0.0, math.inf, True
    for step in range(_ROUNDS):
        operator = Operator(coefficients, polygons, degree, prefix, may_iterate)
        if not step:
            operator.check_unique()
        w = operator.solve(operator.load)
        defect = operator.defect(w, operator.load)
        errors, count = Indicators(operator, w, defect), total(comm, len(polygons))
        may_iterate = operator.is_iterative or count <= FEW_POLYGONS
        # An iteration would not have converged in an eddy that holds its errors for long.
        drifts = 0 if operator.is_iterative else float(errors.drift.sum())
        best = _best(operator, w, trial_degree) + NOISE**2 * float(operator.squares(w).sum())
        best, *squares = total(
            comm, [best, float(errors.made.sum()), drifts, _change(operator, w, previous)]
        )
        estimate, drift, change = (math.sqrt(part / best) if best else 0 for part in squares)
        logger.info(
            "DG%d on %d polygons: estimate %.4f, drift %.4f, change %.4f",
            degree,
            count,
            estimate,
            drift,
            change,
        )
        first = max(first, estimate, change) if start is None else math.inf
        target = min(_TARGET[geometry.tdim], max(first / _GAIN, _NEGLIGIBLE))
        is_sharp = max(estimate, estimate * change / (_SLACK * before)) <= target
        previous, before = operator.function(w), max(estimate, _NEGLIGIBLE / _GAIN)
        is_affordable = degree < highest and count * (degree + 2) ** 2 <= budget
        if drift > max(_DRIFT, _GAIN * estimate) and is_affordable:
            degree, before = degree + 1, math.inf
        elif is_sharp:
            break
        else:
            polygons = refine(coefficients, polygons, errors)
            if not count < total(comm, len(polygons)) <= budget / (degree + 1) ** 2:
                break
        operator.destroy()
    caveat = None
    if max(estimate, drift) > _UNRESOLVED:
        cause = "layers are left unresolved" if estimate > drift else "an eddy is left unresolved"
        caveat = f"{cause}, so the error may be {max(estimate, drift):.2g} times the best error"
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
