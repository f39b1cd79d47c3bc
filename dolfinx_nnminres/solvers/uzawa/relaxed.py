"""The paper's iteration: train the network, then take one relaxed update of the solution."""

from dataclasses import replace

from ..report import TRAINING_FLOOR, IterationLog, Reason
from .saddle_point import SaddlePoint
from .state import UzawaIterate, UzawaState
from .stopping import is_noise, reason_to_stop, stagnation

# An update has overshot if the next one undoes this fraction of it,
_TURN = 0.1
# and keeps this fraction of its size.
_NO_SHRINKING = 0.8


def relaxed_uzawa(
    system: SaddlePoint, state: UzawaState, history: IterationLog
) -> tuple[UzawaState, Reason]:
    """Iterate (uᵏ⁺¹, w) = (uᵏ, w) + ρ b(w, r_n) until there is a reason to stop. Collective."""
    while not (reason := reason_to_stop(state, len(history), stagnation(state))):
        history.record(state.current.residual_norm, state.update_norm)
        if is_noise(state):
            # Half of it still helps. Further updates would follow the errors of training.
            return _step(system, replace(state, damping=state.damping / 2)), TRAINING_FLOOR
        state = _step(system, state)
    return state, reason


def _step(system: SaddlePoint, state: UzawaState) -> UzawaState:
    previous, damping = state.current, state.damping
    solution = previous.solution + state.relaxation * previous.update
    current = system.train(solution, len(state.slopes))
    if not state.settings.relaxation and _has_overshot(system, previous, current):
        damping /= 2
    return replace(
        state,
        current=current,
        best=current if current.slope < state.best.slope or damping < 1 else state.best,
        slopes=(*state.slopes, current.slope),
        highest=system.highest_quotient(current, state.highest),
        damping=damping,
    )


def _has_overshot(system: SaddlePoint, previous: UzawaIterate, current: UzawaIterate) -> bool:
    """Whether the update turns back without shrinking.

    The iteration descends on ‖r_n‖², which has a kink wherever the best neurons change places.
    A fixed ρ would cross such a kink back and forth for ever.
    """
    turn = -system.dot(current.gradient, previous.update) / previous.slope**2
    return turn > _TURN and current.slope > _NO_SHRINKING * previous.slope
