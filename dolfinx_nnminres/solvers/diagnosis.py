"""When to doubt a prediction, and an estimate of the error that rests on it."""

from ..networks.protocol import Trained
from ..transport import policy
from ..transport.prediction import Prediction
from ..transport.well_posed import unfed_caveat
from .correction import Correction
from .protocol import Assessment


def doubt(prediction: Prediction, ramps: int, error: float) -> str | None:
    """Why a prediction may be too poor to tell some error, given its most ramps. Collective."""
    upwind = prediction.upwind
    is_ambiguous = prediction.ambiguity > policy.LEFT_OVER * error**2 + prediction.noise
    if caveat := unfed_caveat(prediction.flow, upwind.chains, upwind.filled, is_ambiguous):
        return caveat
    if upwind.overshoot > policy.UNSTABLE and not upwind.chains.has_growth():
        return f"the upwind solver is unstable in this flow, by a factor of {upwind.overshoot:.0e}"
    if share := prediction.wrong_share():
        return (
            f"{share:.0%} of the solution has a sign that no datum has, as where a source meets "
            "fluid that all but stands still; give a diffusion or a reaction"
        )
    mixing = prediction.relative_mixing * prediction.best_error
    is_out_of_ramps = len(prediction.streamlines) >= ramps
    allowed = policy.LEFT_OVER if ramps and is_out_of_ramps else policy.UNRESOLVED
    excess = mixing - allowed * error**2
    if max(excess, prediction.offset - policy.LEFT_OVER * error**2) <= prediction.noise:
        return None
    advice = "raise max_neurons" if is_out_of_ramps else "refine the mesh"
    return f"the solution has layers or jumps that no ramp resolves; {advice}"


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
    prediction, error = correction.prediction, correction.distance(trained.cell_dofs)
    caveat = doubt(prediction, ramps, error)
    if not caveat and is_tight and norm**2 + prediction.noise < (policy.LOOSE * error) ** 2:
        caveat = f"the lower bound is only {norm / error:.0%} of the estimated error"
    return Assessment(max(error, norm), caveat)
