"""Every default: one Uzawa update with ρ = 1, from a prediction w that is richer than u_h.

The network corrects w to u* = w + B*r(w), and u_h is the L² projection of that. Further updates
would amplify what the network misses by the inverse of its inf-sup constant, which wells, rough
rock and steep growth make small.
"""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple

from torch import Tensor

from ..cells.geometry import Points
from .networks.protocol import Network, Trained, Vector
from .protocol import Outcome, Solver
from .report import TOLERANCE, IterationLog
from .trial import TrialSpace


class Recovery(NamedTuple):
    """u* = w + B*r, with the integrals of u* against the shape functions of each cell."""

    moments: Vector
    base: Callable[[Points], Tensor]
    correction: Network


class PredictCorrect(Solver):
    """The steps that the defaults share. Each has its own prediction and network."""

    iterates = False
    #: Whether the report counts the step from zero, as the paper's, or from the projection of w.
    starts_at_zero = False

    @abstractmethod
    def predicted(self) -> Vector:
        """The integrals of w against the shape functions of each cell."""

    @abstractmethod
    def recovery(self) -> Recovery:
        """u*, once ``residual`` has fitted the network. That may have sharpened w."""

    def moved(self, trained: Trained, cell_dofs: Vector) -> Trained:
        """The residual of a function close to one for which the network was fitted."""
        return trained.span.residual(cell_dofs)

    def doubt(self, trained: Trained) -> str | None:
        """Why the answer is in doubt, if it is."""
        return None

    def solve(self, trial: TrialSpace) -> Outcome:
        """Project w, fit the network, and add the projection of its correction."""
        with closing(IterationLog(trial.comm)) as history:
            moments = self.predicted()
            start = trial.riesz(trial.assemble(moments))
            first = self.residual(trial.by_cell(start))
            recovery = self.recovery()
            update = trial.riesz(trial.assemble(recovery.moments - moments))
            last = self.moved(first, trial.by_cell(start + update))
            step = start + update if self.starts_at_zero else update
            if self.starts_at_zero:
                first = self.moved(first, 0 * first.cell_dofs)
            history.record(first.norm(trial.comm), trial.norm(step))
            history.record(last.norm(trial.comm), 0.0)
            report = history.report(TOLERANCE)
        return Outcome(start + update, last, report, *recovery[1:], self.doubt(last))
