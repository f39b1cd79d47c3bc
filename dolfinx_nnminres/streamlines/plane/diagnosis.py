"""When to doubt a recovered solution, and the estimates of errors that rest on it."""

import math
from collections.abc import Iterator
from functools import cached_property

from torch import Tensor

from ...cells.geometry import Points
from ...cutting import Pieces, Rule
from ...forms.fields import Check, Field
from ...forms.region import Region
from ...minres.networks.protocol import Trained
from ...minres.protocol import Assessment
from ...model.tolerance import OF_BEST
from .. import policy
from .correction import Correction
from .field import PredictedField
from .predictor import error_of, exact_values, finer
from .traced_fit import fitted
from .well_posed import unfed_caveat


def doubt(correction: Correction, ramps: int, error: float) -> str | None:
    """Why a recovered solution may be too poor. Collective.

    Args:
        correction: The recovered solution.
        ramps: The most ramps that its prediction could have had.
        error: Its distance from the function whose error it is to tell.
    """
    prediction = correction.prediction
    upwind = prediction.upwind
    is_ambiguous = prediction.ambiguity > (OF_BEST * error) ** 2 + prediction.noise
    if caveat := unfed_caveat(prediction.flow, upwind.finite_volumes, upwind.filled, is_ambiguous):
        return caveat
    if upwind.overshoot > policy.UNSTABLE and not upwind.finite_volumes.has_growth():
        return f"the upwind solver is unstable in this flow, by a factor of {upwind.overshoot:.0e}"
    if not _calls_for_check(correction, ramps, error):
        return None
    tolerance = prediction.task.tolerance
    if prediction.flow.has_source_on_still_wall:
        advice = "a source meets a wall without slip, so give a diffusion or a reaction"
    elif tolerance.rtol:
        advice = "refine the mesh, or raise rtol"
    elif len(prediction.streamlines) >= ramps:
        advice = "it has more jumps than ramps, so give an rtol or raise max_neurons"
    else:
        advice = "it has layers or jumps that no ramp resolves, so give an rtol or refine the mesh"
    found = correction.sampled_error
    # Sampling noise must not hide a missed tolerance.
    estimate = found.upper if tolerance.rtol else found.error
    return tolerance.caveat(estimate, prediction.allowed_error, prediction.norm, advice)


def _calls_for_check(correction: Correction, ramps: int, error: float) -> bool:
    """Whether to sample the error now. Without rtol, that waits for a sign that it is large."""
    prediction = correction.prediction
    if prediction.task.tolerance.rtol or prediction.flow.has_source_on_still_wall:
        return True
    is_out_of_ramps = 0 < ramps <= len(prediction.streamlines)
    # Traced offsets, and jumps that have no ramp, are true errors. Other signs overstate theirs.
    share = OF_BEST**2 if is_out_of_ramps else policy.UNRESOLVED
    mixing = prediction.relative_mixing * prediction.best_error
    excesses = (
        mixing - share * error**2,
        prediction.offset - (OF_BEST * error) ** 2,
        correction.least_square - policy.UNRESOLVED * error**2,
    )
    return max(excesses) > prediction.noise


def assess(
    correction: Correction, trained: Trained, norm: float, ramps: int, is_tight: bool
) -> Assessment:
    """The distance from a function to the recovered solution. Collective.

    Args:
        correction: The recovered solution.
        trained: The function and its residual.
        norm: The residual's norm.
        ramps: The most ramps that the prediction could have had.
        is_tight: Whether that norm is meant to be close to the error.
    """
    prediction = correction.prediction
    error = correction.distance(trained.cell_dofs)
    caveat = doubt(correction, ramps, error)
    if _calls_for_check(correction, ramps, error):
        error = math.hypot(error, correction.sampled_error.error)
    # With rtol, the user relies on the recovered solution and not on the bound.
    is_tight = is_tight and not prediction.task.tolerance.rtol
    if not caveat and is_tight and norm**2 + prediction.noise < (policy.LOOSE * error) ** 2:
        caveat = f"the lower bound is only {norm / error:.0%} of the estimated error"
    return Assessment(max(error, norm), caveat)


def check(correction: Correction) -> Check:
    """The error of a recovered solution, and a second solution. Collective."""
    # The second solution has about half the error, so it differs from the first by the other half.
    return Check(correction.sampled_error.error, _Finer(correction), scale=2.0)


class _Finer(Field):
    """A solution with less error, made when first needed. Single points are traced."""

    def __init__(self, correction: Correction) -> None:
        self._prediction = correction.prediction
        self._is_fitted = isinstance(correction.base, PredictedField)
        self._found = correction.sampled_error
        self.geometry = self._prediction.flow.geometry
        self.degree = max(
            self._prediction.function.degree + 1, getattr(correction.base, "degree", 0)
        )

    @cached_property
    def _field(self) -> PredictedField:
        prediction = self._prediction
        error = self._found.error / 3
        if self._is_fitted:
            return fitted(prediction, error, [error_of(prediction), self._found])
        return finer(prediction, error).field()

    def prepare(self) -> None:
        _ = self._field

    def values(self, points: Points) -> Tensor:
        return self._field.values(points)

    def at(self, points: Points) -> Tensor:
        exact = exact_values(self._prediction)(points)
        return exact.where(exact.isfinite(), self._prediction.function(points))

    def split(self, pieces: Pieces) -> Pieces:
        return self._field.split(pieces)

    def keep_sides(self, points: Points) -> None:
        self._field.keep_sides(points)

    def rules(self, region: Region, degree: int) -> Iterator[Rule]:
        return self._field.rules(region, degree)

    def on_boundary(self) -> Field:
        return self._field.on_boundary()
