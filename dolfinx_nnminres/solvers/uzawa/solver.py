"""The deep residual Uzawa iteration: choose one of its variants, and run it."""

from contextlib import closing
from typing import NamedTuple

from ..predict_correct.update import update_prediction
from ..report import History, Report
from .conjugate import conjugate_gradients
from .relaxed import relaxed_uzawa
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
    """Iterate from a prediction, or from the u⁰ that is zero apart from its Dirichlet values.

    It is collective.
    """
    may_accelerate = settings.accelerate and not settings.relaxation
    with closing(History(system.trial.comm)) as history:
        trial, trainer = system.trial, system.trainer
        may_predict = may_accelerate and trial.is_l2 and not trial.has_conditions
        moments = trainer.predict() if may_predict else None
        if moments is not None and system.optimal and trainer.corrects_prediction:
            return Outcome(*update_prediction(system, moments, history), history.report(TOLERANCE))
        first = start = system.train(trial.lifting(), trainings=0)
        highest = system.highest_quotient(first, known=0.0)
        if moments is not None:
            start = system.in_span(trial.riesz(trial.assemble(moments)), first.span)
        state = State(settings, first, start, start, (start.slope,), highest)
        variant = conjugate_gradients if may_accelerate and first.span.stable else relaxed_uzawa
        state, reason = variant(system, state, history)
        history.record(state.current.residual_norm, state.update_norm)
        last = state.current if reason == TOLERANCE else state.best
        return Outcome(first, last, history.report(reason))
