"""What a problem needs from a solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..cells.geometry import Points
from ..networks.protocol import Network, Trained, Vector
from ..transport.prediction import Prediction
from .report import Report
from .trial import TrialSpace

#: The tightest tolerance of training: it stops at this relative gain in J.
TRAINING_TOLERANCE = 1e-9


class Outcome(NamedTuple):
    """What a solve has found.

    Attributes:
        solution: The owned dofs of u_h.
        trained: Its residual.
        report: How the solve ended.
        base: The w of the recovered solution w + B*r, in the optimal norm.
        correction: Its r.
        doubt: Why the solver doubts its answer, if it does.
    """

    solution: Vector
    trained: Trained
    report: Report
    base: Callable[[Points], Tensor]
    correction: Network
    doubt: str | None = None


class Assessment(NamedTuple):
    """The best estimate of a function's error, and any reason to doubt it."""

    error: float
    caveat: str | None


class Solver(ABC):
    """One method, for the data of one solve. All methods are collective.

    A new one is made for each solve, so that it hands nothing on to the next.
    """

    #: An accurate approximation of u, if the method makes one.
    prediction: Prediction | None = None
    #: Whether it iterates. If not, ``converged`` says whether anything casts doubt on its answer.
    iterates = True

    @abstractmethod
    def solve(self, trial: TrialSpace) -> Outcome:
        """Find u_h."""

    @abstractmethod
    def residual(self, cell_dofs: Vector) -> Trained:
        """Train the residual of a function with weights of shape (cells, shape functions)."""

    def assess(self, trained: Trained, norm: float) -> Assessment:
        """Estimate the error of a function, whose residual in the last span has some norm."""
        return Assessment(norm, None)
