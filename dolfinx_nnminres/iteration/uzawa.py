"""The deep residual Uzawa iteration: choose one of its variants, and run it."""

from contextlib import closing
from typing import NamedTuple

from .conjugate import conjugate_gradients
from .relaxed import relaxed_uzawa
from .report import History, Report
from .saddle_point import SaddlePoint
from .settings import Uzawa
from .state import Iterate, State
from .stopping import TOLERANCE


class Outcome(NamedTuple):
    """The iterate u⁰, the iterate that is the answer, and how the iteration ended."""

    first: Iterate
    last: Iterate
    report: Report


def iterate(system: SaddlePoint, settings: Uzawa) -> Outcome:
    """Iterate from the u⁰ that is zero apart from its Dirichlet values. Collective."""
    with closing(History(system.trial.comm)) as history:
        first = system.train(system.trial.lifting(), trainings=0)
        highest = system.highest_quotient(first, known=0.0)
        state = State(settings, first, first, first, (first.slope,), highest)
        accelerated = settings.accelerate and not settings.relaxation and first.span.stable
        variant = conjugate_gradients if accelerated else relaxed_uzawa
        state, reason = variant(system, state, history)
        history.record(state.current.residual_norm, state.update_norm)
        last = state.current if reason == TOLERANCE else state.best
        return Outcome(first, last, history.report(reason))
