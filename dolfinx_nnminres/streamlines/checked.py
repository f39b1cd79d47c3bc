"""The Uzawa iteration, checked against an accurate solution w of another method.

A network may not see a steep growth at all, and a test norm that does not suit the units may have
its minimiser far from u.
"""

import math
from collections.abc import Callable

import numpy as np
import torch

from ..backend.parallel import total
from ..cells.shapes import Basis
from ..cutting.pieces import cell_rules
from ..forms.weak_form import WeakForm
from ..minres.networks.protocol import EXACT, Trained, Trainer, Vector
from ..minres.protocol import Assessment, Outcome
from ..minres.trial import TrialSpace
from ..minres.uzawa.settings import Uzawa
from ..minres.uzawa.solver import UzawaSolver
from ..minres.uzawa.stopping import FAIRLY_NEAR, Minimiser

# An iteration is in doubt if it ends this fraction of u's norm from the best approximation.
_MISSED = 0.1


class CheckedUzawa(UzawaSolver):
    """It is compared with w, given by its integrals against each cell's shape functions.

    The ``norm`` of w is zero if w is too rough to tell errors by.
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
        self._moments = moments
        self._norm = norm
        self._doubt: str | None = None

    def minimiser(self, trial: TrialSpace, default: Callable[[], Outcome]) -> Minimiser:
        """In the optimal norm it is the projection of w, which spares a solve."""
        if not (self._norm and self._form.cells.optimal and trial.projects):
            return super().minimiser(trial, default)
        return _best_approximation(trial, self._moments, self._norm)

    def conclude(self, trial: TrialSpace, outcome: Outcome) -> Outcome:
        """Doubt a limit that is far from the best approximation."""
        if self._has_limit and trial.projects:
            # On a coarse mesh, a base may miss a tenth of u and yet add little to the error.
            share = FAIRLY_NEAR * self._trainer.has_base
            prediction = self._moments, self._norm
            self._doubt = missed_part(self._form, trial, outcome.solution, *prediction, share)
        return outcome._replace(doubt=self._doubt or outcome.doubt)

    def _distance(self, cell_dofs: Vector) -> float:
        """‖w − v‖ for a function v of the trial space, or zero where rounding hides it."""
        basis = self._basis
        function = basis.combine(cell_dofs)
        degree = 2 * basis.degree + basis.geometry.extra_degree
        rules = cell_rules(basis.geometry, torch.arange(len(cell_dofs)), degree)
        own = sum(float((function(rule) ** 2 * rule.weights).sum()) for rule in rules)
        square = self._norm**2 + total(self._form.comm, own - 2 * np.vdot(self._moments, cell_dofs))
        return math.sqrt(square) if square > (EXACT * self._norm) ** 2 else 0.0

    def assess(self, trained: Trained, norm: float) -> Assessment:
        """The distance from w, and any doubt of the solve."""
        error = max(self._distance(trained.cell_dofs), norm) if self._norm else norm
        return Assessment(error, self._doubt or super().assess(trained, norm).caveat)


def _best_approximation(trial: TrialSpace, moments: Vector, norm: float) -> Minimiser:
    """The projection of w, and its distance from w."""
    best = trial.riesz(trial.assemble(moments))
    return Minimiser(best, math.sqrt(max(norm**2 - trial.norm(best) ** 2, 0)))


def missed_part(
    form: WeakForm, trial: TrialSpace, solution: Vector, moments: Vector, norm: float, share: float
) -> str | None:
    """Words for a solution that is far from the best approximation of w. Collective.

    Args:
        form: The data.
        trial: The trial space, with the L² inner product.
        solution: The owned dofs of u_h.
        moments: The integrals of w against each cell's shape functions.
        norm: The norm of w, or zero.
        share: A distance below this share of the best error raises no doubt.
    """
    best, error = _best_approximation(trial, moments, norm)
    size = max(trial.norm(best), norm)
    missed = trial.norm(solution - best)
    if not size or missed <= max(_MISSED * size, share * error):
        return None
    doubt = (
        f"the network misses {missed / size:.0%} of the solution, as with too few neurons or where "
        "u grows steeply; take the default settings"
    )
    if form.cells.optimal:
        return doubt
    return f"{doubt}, and above all the optimal test_norm, since this one depends on the units"
