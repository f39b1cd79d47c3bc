"""The accelerated iteration: conjugate gradients in a frozen span, between trainings."""

from dataclasses import replace

from ..report import IterationLog, Reason
from .saddle_point import SaddlePoint
from .state import UzawaState
from .stopping import is_within, reason_to_stop, stagnation

# The first span is often provisional, so it is solved in only to this tolerance.
_FIRST_RTOL = 0.03
# Each training enlarges the span, which raises the slope. So a trend tells only after this many.
_FREE_TRAININGS = 30


def conjugate_gradients(
    system: SaddlePoint, state: UzawaState, history: IterationLog
) -> tuple[UzawaState, Reason]:
    """Solve in the frozen span and train again, until there is a reason to stop. Collective."""
    while True:
        trainings, rtol = len(state.slopes), state.settings.rtol
        stagnant = stagnation(state) if trainings > _FREE_TRAININGS else None
        if reason := reason_to_stop(state, len(history), stagnant):
            return state, reason
        if trainings == 1 and not is_within(state, _FIRST_RTOL):
            rtol = max(rtol, _FIRST_RTOL)
        state = _solve_frozen(system, state, history, rtol)
        current = system.retrain(state.current, trainings)
        state = replace(
            state,
            current=current,
            best=current,
            slopes=(*state.slopes, current.slope),
            highest=system.highest_quotient(current, state.highest),
        )


def _solve_frozen(
    system: SaddlePoint, state: UzawaState, history: IterationLog, rtol: float
) -> UzawaState:
    """Conjugate gradients on the Schur complement, preconditioned by the mass matrix."""
    current = state.current
    span, direction, direction_square = current.span, current.update, current.slope**2
    defect = span.defect(system.trial.by_cell(current.solution))
    while not is_within(state, rtol) and len(history) < state.settings.max_iterations:
        functional, weights, curvature = system.image(span, direction)
        if curvature <= 0:
            break
        history.record(current.residual_norm, state.update_norm)
        length, previous = current.slope**2 / curvature, current
        defect = defect - length * functional
        solution = current.solution + length * direction
        current = system.measure(solution, span, defect, current.weights - length * weights)
        lowest = min(state.lowest, curvature / direction_square)
        state = replace(state, current=current, lowest=lowest)
        ratio = (current.slope / previous.slope) ** 2
        direction = current.update + ratio * direction
        direction_square = current.slope**2 + ratio**2 * direction_square
    return state
