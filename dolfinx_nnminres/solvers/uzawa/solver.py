"""The deep residual Uzawa iteration: choose one of its variants, and run it."""

from contextlib import closing

from ...cells.shapes import Basis
from ...forms.weak_form import WeakForm
from ...networks.enriched.training import EnrichedTrainer
from ...networks.protocol import Trained, Trainer, Vector
from .. import diagnosis
from ..correction import Correction
from ..protocol import TRAINING_TOLERANCE, Assessment, Outcome, Solver
from ..report import TOLERANCE, IterationLog
from ..trial import TrialSpace
from .conjugate import conjugate_gradients
from .relaxed import relaxed_uzawa
from .saddle_point import SaddlePoint
from .settings import Uzawa
from .state import UzawaState


class UzawaSolver(Solver):
    """Trains the network in turn with updates of u_h.

    Args:
        trainer: It has taken up the data.
        basis: The trial space.
        form: The data.
        settings: The user's settings.
        correction: A recovered solution, if the network has its ramps from a prediction.
    """

    def __init__(
        self,
        trainer: Trainer,
        basis: Basis,
        form: WeakForm,
        settings: Uzawa,
        correction: Correction | None = None,
    ) -> None:
        self._trainer, self._basis, self._form = trainer, basis, form
        self._settings, self._correction = settings, correction
        self.prediction = correction.prediction if correction else None

    def solve(self, trial: TrialSpace) -> Outcome:
        """Iterate from the u⁰ that is zero but for its Dirichlet values, or from a prediction."""
        settings, correction = self._settings, self._correction
        system = SaddlePoint(trial, self._trainer, self._form.cells.optimal and trial.is_l2)
        with closing(IterationLog(trial.comm)) as history:
            first = start = system.train(trial.lifting(), trainings=0)
            highest = system.highest_quotient(first, known=0.0)
            if correction and settings._may_accelerate and trial.is_plain:
                moments = correction.prediction.moments(self._basis).numpy()
                start = system.in_span(trial.riesz(trial.assemble(moments)), first.span)
            state = UzawaState(settings, first, start, start, (start.slope,), highest)
            is_frozen = settings._may_accelerate and first.span.stable
            variant = conjugate_gradients if is_frozen else relaxed_uzawa
            state, reason = variant(system, state, history)
            history.record(state.current.residual_norm, state.update_norm)
            last = state.current if reason == TOLERANCE else state.best
            found = last.solution, system.by_cell(last), history.report(reason)
        if correction:
            return Outcome(*found, correction.prediction.function, correction.network)
        # A network that is short of neurons should not spend them on the staircase of u_h.
        cell_dofs, span, weights = system.by_cell(last if last.span.stable else first)
        return Outcome(*found, self._basis.combine(cell_dofs), span.network(weights))

    def residual(self, cell_dofs: Vector) -> Trained:
        """Train once, to the tightest tolerance."""
        return self._trainer.train_once(cell_dofs, TRAINING_TOLERANCE)

    def assess(self, trained: Trained, norm: float) -> Assessment:
        """The distance to the recovered solution, if a prediction gives one."""
        if self._correction is None:
            return super().assess(trained, norm)
        assert isinstance(self._trainer, EnrichedTrainer)
        ramps = self._trainer.ramps
        # Classical MinRes is loose by choice.
        is_tight = self._form.cells.optimal and ramps > 0
        return diagnosis.assess(self._correction, trained, norm, ramps, is_tight)
