"""What a problem needs from a solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from ..backend.rounding import NOISE
from ..cells.geometry import Points
from ..forms.fields import Check, Field
from ..forms.weak_form import WeakForm
from .networks.protocol import Network, Span, Trained, TrialFunction, Vector
from .report import Report
from .trial import TrialSpace

#: The tightest tolerance of training: it stops at this relative gain in J.
TRAINING_TOLERANCE = NOISE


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


class Visit(NamedTuple):
    """An iterate: its owned dofs, its residual, and the norm of the update from it."""

    solution: Vector
    trained: Trained
    update_norm: float


#: Yields each iterate of a solve, and returns its outcome.
Steps = Generator[Visit, None, Outcome]
_Result = TypeVar("_Result")


def finished(steps: Generator[Any, None, _Result]) -> _Result:
    """Run a generator to its end, for what it returns."""
    while True:
        try:
            next(steps)
        except StopIteration as stop:
            return stop.value


class Assessment(NamedTuple):
    """The best estimate of a function's error, and any reason to doubt it."""

    error: float
    caveat: str | None


class Solver(ABC):
    """One method, for the data of one solve. All methods are collective.

    A new one is made for each solve, so that it hands nothing on to the next.
    """

    #: An accurate approximation of u, if the method makes one.
    prediction: Any = None
    #: The solution that an adjoint can differentiate, if the method makes one.
    dg_solution: Any = None
    #: Whether it iterates. If not, ``converged`` says whether anything casts doubt on its answer.
    iterates = True
    #: Whether ``steps`` shows its iterates, and can start from any function.
    takes_steps = False

    @abstractmethod
    def solve(self, trial: TrialSpace) -> Outcome:
        """Find u_h."""

    def steps(
        self, trial: TrialSpace, start: Vector | None, default: Callable[[], Outcome]
    ) -> Steps:
        """Find u_h, and yield the iterates on the way, if there are any.

        Args:
            trial: The trial space.
            start: The owned dofs of u⁰, or None for the method's own.
            default: Solves with the same data in the default test space, to check a result by.
        """
        yield from ()
        return self.solve(trial)

    @abstractmethod
    def residual(self, cell_dofs: Vector) -> Trained:
        """Train the residual of a function with weights of shape (cells, shape functions)."""

    def follow(self, form: WeakForm, w: TrialFunction) -> Span:
        """Train the network for any function, given the forms on rules that resolve it.

        Only a solver that takes steps can do that.
        """
        raise NotImplementedError

    def assess(self, trained: Trained, norm: float) -> Assessment:
        """Estimate the error of a function, whose residual in the last span has some norm."""
        return Assessment(norm, None)

    def check(self, recovered: Field) -> Check | None:
        """The error of the solution that ``solve`` has recovered, if the method can tell it."""
        return None
