"""Replace a prediction, where it is too poor, by polynomials that are fitted to traced values.

Streamlines cannot follow a layer or a kink that lies across the flow, as at the edge of an absorber
or of a source, and a higher degree gains little there. Bisection of the cells does.
"""

import logging
import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...backend.parallel import total
from ...cells.geometry import Points
from ...cutting import FIT_DEGREE, Pieces, Rule
from ..flow import Array
from ..transient.bisection import Goal, bisect
from ..transient.copies import Copy
from ..transient.simplices import Known
from .field import PredictedField, Replacement
from .prediction import Prediction
from .sampled_error import SampledError, sampled_error

logger = logging.getLogger(__package__)

# The most triangles that one round of bisection may cut, times the cells along a streamline. That
# limits a fit to about half a minute.
_WORK = 5e4


def refitted(prediction: Prediction, found: SampledError) -> tuple[PredictedField, SampledError]:
    """A prediction with as many cells fitted as its aim needs, and the error of that. Collective.

    Args:
        prediction: w.
        found: Its own error.
    """
    aim = prediction.aim
    best = prediction.field()
    least = found
    count = total(prediction.flow.geometry.comm, _cells_with_error(prediction, aim, [found]).sum())
    if count > 4 * _cuts_per_round(prediction):
        # The first rounds could not even cut each cell once.
        return best, least
    # A second attempt knows the points at which the first was checked.
    checks = [found]
    for goal in aim, aim / 3:
        field = fitted(prediction, goal, checks)
        found = sampled_error(prediction, field, prediction.task.tracer.at, len(checks))
        logger.info("With cells fitted, the error is %.2g, and the aim %.2g", found.error, aim)
        if found.upper >= least.upper:
            break
        best = field
        least = found
        if least.upper <= prediction.allowed_error:
            break
        checks.append(found)
    return best, least


def fitted(prediction: Prediction, goal: float, checks: list[SampledError]) -> PredictedField:
    """A prediction that is fitted on the cells which keep it from some error. Collective.

    Args:
        prediction: w.
        goal: The error.
        checks: Earlier comparisons with u, whose points tell of what the fit's nodes may miss.
    """
    geometry = prediction.flow.geometry
    # Where a jump is displaced, the squared error is proportional to the displacement.
    inset = float(np.clip((goal / (prediction.norm or goal or 1)) ** 2, 1e-10, 1e-4))

    def filled(points: Points, exact: Tensor) -> Tensor:
        """Where no streamline brings data, u is w."""
        rows = (~exact[:, 0].isfinite()).nonzero()[:, 0]
        return exact.index_copy(0, rows, prediction.function(points[rows]))[:, 0]

    def source(cells: NDArray, reference: Array) -> Array:
        places = torch.from_numpy(reference.copy())[:, :, None]
        points = Points(geometry, torch.from_numpy(cells), places)
        return filled(points, prediction.task.tracer.at(points, inset / 100)).numpy()

    rule = Rule.of_singles(geometry, [check.rule for check in checks])
    values = filled(rule, torch.cat([check.exact for check in checks]))
    columns = rule.cells, rule.reference[:, :, 0].T, values, rule.weights[:, 0]
    known = Known._make(column.numpy() for column in columns)

    is_fitted = _cells_with_error(prediction, goal, checks)
    pieces = Pieces.of_cells(geometry, is_fitted.nonzero()[:, 0])
    count = max(float(total(geometry.comm, len(pieces))), 1)
    wanted = Goal(goal, count, inset, _cuts_per_round(prediction))
    fit, squares = bisect(source, pieces, FIT_DEGREE[2], wanted, known)
    copy = Copy(geometry, fit, np.sqrt(squares / geometry.cell_volumes.numpy()).T)
    return prediction.field(Replacement(copy, is_fitted))


def _cuts_per_round(prediction: Prediction) -> float:
    geometry = prediction.flow.geometry
    # On a coarse mesh, a path takes several steps in each cell.
    return _WORK / (10 + math.sqrt(total(geometry.comm, geometry.num_cells)))


def _cells_with_error(prediction: Prediction, goal: float, checks: list[SampledError]) -> Tensor:
    """The cells without which the error of w seems to be a small part of a goal."""
    upwind = prediction.upwind
    geometry = prediction.flow.geometry
    suggested = (prediction.error_densities()[1] * upwind.finite_volumes.volumes).numpy()
    squares = suggested + sum(check.squares for check in checks)
    count = total(geometry.comm, geometry.num_cells)
    return torch.from_numpy(np.bincount(upwind.subcells.cells, squares) > goal**2 / 4 / count)
