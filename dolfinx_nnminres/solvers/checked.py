"""The Uzawa iteration, for flows in which its network may not see a steep growth at all."""

import math

from ..backend.parallel import total
from ..cells.shapes import Basis
from ..forms.weak_form import WeakForm
from ..networks.protocol import Trained, Trainer, Vector
from .protocol import Assessment, Outcome
from .trial import TrialSpace
from .uzawa.settings import Uzawa
from .uzawa.solver import UzawaSolver

# An iteration is in doubt if it ends this fraction of u's norm from the best approximation.
_MISSED = 0.1


class CheckedUzawa(UzawaSolver):
    """It is compared with a prediction, given by its integrals against each cell's shape functions.

    The prediction's ``norm`` may be given too, if it is known.
    """

    def __init__(
        self,
        trainer: Trainer,
        basis: Basis,
        form: WeakForm,
        uzawa: Uzawa,
        moments: Vector,
        norm: float = 0.0,
    ) -> None:
        super().__init__(trainer, basis, form, uzawa)
        self._moments, self._norm = moments, norm
        self._doubt: str | None = None

    def solve(self, trial: TrialSpace) -> Outcome:
        """Iterate, and doubt a limit that is far from the best approximation."""
        outcome, best = super().solve(trial), trial.riesz(trial.assemble(self._moments))
        squares = total(trial.comm, [x @ trial.mass(x) for x in (outcome.solution - best, best)])
        missed, norm = map(math.sqrt, squares.clip(0))
        if outcome.report.converged and missed > (_MISSED * max(norm, self._norm) or math.inf):
            self._doubt = (
                f"the network misses {missed / max(norm, self._norm):.0%} of the solution, as with "
                "too few neurons or where u grows steeply; take the default settings"
            )
        return outcome._replace(doubt=self._doubt)

    def assess(self, trained: Trained, norm: float) -> Assessment:
        """The norm, and any doubt of the solve."""
        return Assessment(norm, self._doubt)
