"""The deep residual Uzawa iteration: choose one of its variants, and run it."""

import math
from collections.abc import Callable
from contextlib import closing

from ...cells.shapes import Basis
from ...forms.weak_form import WeakForm
from ..networks.protocol import LEAST_SEEN, Span, Trained, Trainer, TrialFunction, Vector
from ..protocol import TRAINING_TOLERANCE, Assessment, Outcome, Solver, Steps, Visit, finished
from ..report import CONVERGED, STALLED, IterationLog
from ..trial import TrialSpace
from .algorithm_1 import algorithm_1
from .conjugate import conjugate_gradients
from .damping import Relaxation
from .saddle_point import SaddlePoint
from .settings import Uzawa
from .stopping import Minimiser, Stopping


class UzawaSolver(Solver):
    """Trains the network in turn with updates of u_h.

    Args:
        trainer: It has taken up the data.
        basis: The trial space.
        form: The data.
        settings: The user's settings.
    """

    takes_steps = True

    def __init__(self, trainer: Trainer, basis: Basis, form: WeakForm, settings: Uzawa) -> None:
        self._trainer = trainer
        self._basis = basis
        self._form = form
        self._settings = settings
        self._inf_sup = 1.0
        # Whether the last solve has got as far as its network allows.
        self._has_limit = False

    def guess(self, trial: TrialSpace) -> Vector:
        """The start, if the user gives none: zero, but for its Dirichlet values."""
        return trial.lifting()

    def minimiser(self, trial: TrialSpace, default: Callable[[], Outcome]) -> Minimiser:
        """The minimiser, which a network that is not stable by construction is judged by."""
        outcome = default()
        return Minimiser(outcome.solution, outcome.trained.norm(trial.comm))

    def conclude(self, trial: TrialSpace, outcome: Outcome) -> Outcome:
        """Add to an outcome what the method knows besides its network."""
        return outcome

    def solve(self, trial: TrialSpace) -> Outcome:
        """Iterate to the end, in a span that is stable by construction."""
        return finished(self.steps(trial, None, _no_default))

    def steps(
        self, trial: TrialSpace, start: Vector | None, default: Callable[[], Outcome]
    ) -> Steps:
        """Yield each iterate, and return the outcome."""
        settings = self._settings
        trainer = self._trainer
        trainer.expect_unknowns(trial.num_free)
        is_optimal = self._form.cells.optimal and trial.is_l2
        system = SaddlePoint(trial, trainer, is_optimal, settings.rtol)
        relaxation = Relaxation(system, settings)
        stopping = Stopping(system, settings, relaxation, lambda: self.minimiser(trial, default))
        # Where the residual can vanish, any span serves, and solving in it loses nothing.
        is_frozen = settings._may_accelerate and (trainer.stable or stopping.has_exact_solution())
        variant = conjugate_gradients if is_frozen else algorithm_1
        start = self.guess(trial) if start is None else start
        iteration = variant(system, start, relaxation, stopping)
        first = None
        with closing(IterationLog(trial.comm)) as history:
            while True:
                try:
                    iterate, update_norm = next(iteration)
                except StopIteration as stop:
                    last, reason = stop.value
                    break
                first = first or iterate
                history.record(iterate.residual_norm, update_norm)
                yield Visit(iterate.solution, system.by_cell(iterate), update_norm)
        assert first is not None

        if trainer.stable and system.optimal:
            self._inf_sup = math.sqrt(relaxation.lowest)
        has_ended = reason in (*CONVERGED, STALLED)
        doubt = stopping.doubt(last, trainer.has_base) if has_ended else None
        self._has_limit = has_ended and not stopping.is_cut_short(last)
        # A network that is short of neurons should not spend them on the staircase of u_h.
        is_rich = trainer.stable or (reason in CONVERGED and stopping.has_exact_solution())
        cell_dofs, span, weights = system.by_cell(last if is_rich else first)
        base = self._basis.combine(cell_dofs)
        report = history.report(reason)
        trained = system.by_cell(last)
        outcome = Outcome(last.solution, trained, report, base, span.network(weights), doubt)
        return self.conclude(trial, outcome)

    def residual(self, cell_dofs: Vector) -> Trained:
        """Train once, to the tightest tolerance."""
        return self._trainer.train_once(cell_dofs, TRAINING_TOLERANCE)

    def follow(self, form: WeakForm, w: TrialFunction) -> Span:
        """Train the network for any function."""
        return self._trainer.follow(form, w)

    def assess(self, trained: Trained, norm: float) -> Assessment:
        """The norm, with a caveat if the iteration has met a direction that it hardly sees."""
        # Below that, the error may be over twice the best. Wells and rough rock bring it about.
        if self._inf_sup >= LEAST_SEEN:
            return Assessment(norm, None)
        caveat = (
            f"the network's inf-sup constant is at most {self._inf_sup:.2g}, so u_h may be far "
            "from the best approximation; compare it with that of the default test space"
        )
        return Assessment(norm, caveat)


def _no_default() -> Outcome:
    raise AssertionError("A stable span needs no other solve.")
