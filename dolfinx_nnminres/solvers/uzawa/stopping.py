"""When an iteration stops, and what the user can do about each reason."""

import numpy as np

from ..report import DIVERGED, ITERATION_LIMIT, STALLED, TOLERANCE, TRAINING_FLOOR, Reason
from .state import UzawaState

# Updates below this fraction of the first residual are rounding errors.
_ROUNDING = 1e-13
# An update that stops shrinking below this fraction of the residual has met the training error.
_FLOOR = 0.05
# A damped iteration has settled when its step is below this fraction of the residual.
_SETTLED = 0.01
# Trainings without any progress after which the iteration gives up.
_PATIENCE = 8
# The trainings over which a trend in the slopes is judged.
_TREND = 3
# An update that has grown by this factor would soon overflow.
_BLOW_UP = 1e30


def is_within(state: UzawaState, rtol: float) -> bool:
    """Whether the current iterate is within a fraction of its residual from the limit."""
    allowed = rtol * state.current.residual_norm + _ROUNDING * state.first.residual_norm
    return state.distance(state.current) <= allowed or state.update_norm <= state.settings.atol


def is_noise(state: UzawaState) -> bool:
    """Whether an update after the first, at the default ρ, is mostly the error of training."""
    current, is_free = state.current, len(state.slopes) > 1 and not state.settings.relaxation
    return is_free and state.distance(current) <= current.span.noise * current.residual_norm


def stagnation(state: UzawaState) -> Reason | None:
    """The reason to stop, if the updates no longer shrink from one training to the next."""
    slopes, best = state.slopes, state.best
    if state.current.span.is_last and len(slopes) > 1 and not is_noise(state):
        return TRAINING_FLOOR if state.distance(best) <= _FLOOR * best.residual_norm else STALLED
    if state.damping < 1:
        settled = state.damping * state.distance(best) <= _SETTLED * best.residual_norm
        return TRAINING_FLOOR if settled else None
    if len(slopes) <= _TREND:
        return None
    at_floor = state.distance(best) <= _FLOOR * best.residual_norm
    growing = all(np.diff(slopes[-_TREND - 1 :]) > 0)
    if growing and slopes[-1] > 2 * slopes[0]:
        return DIVERGED
    if len(slopes) - 1 - int(np.argmin(slopes)) >= _PATIENCE:
        return TRAINING_FLOOR if at_floor else DIVERGED if growing else STALLED
    # With exact training, the update would shrink by about this much.
    ideal = min(abs(1 - state.relaxation * state.operator_square), 1) ** _TREND
    slow = min(slopes[-_TREND:]) > (1 + ideal) / 2 * min(slopes[:-_TREND])
    return TRAINING_FLOOR if slow and at_floor and not best.span.stable else None


def reason_to_stop(state: UzawaState, updates: int, stagnant: Reason | None) -> Reason | None:
    """The reason to stop after some updates, given the verdict of ``stagnation``."""
    if is_within(state, state.settings.rtol):
        return TOLERANCE
    # Written so that NaN counts as divergence.
    if not state.update_norm <= _BLOW_UP * state.first.slope / state.operator_square:
        return DIVERGED
    return stagnant or (ITERATION_LIMIT if updates >= state.settings.max_iterations else None)
