"""What a run has reached, whichever way it advances."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from ...cutting import Rule
from ...forms.fields import Field

#: Rules that cover the cells, each with the values of u at its points.
Samples = list[tuple[Rule, Tensor]]
#: Is told the time that has been reached, or None while that is unknown.
Progress = Callable[[float | None], object]


@dataclass(frozen=True)
class Balance:
    """The mass ∫ s u, and what has become of it since the start.

    Attributes:
        initial: The mass at the start.
        stored: The mass now.
        entered: What has come in through the boundary, or from sources.
        left: What has gone out through the boundary.
        reacted: What γu has taken, as at a producing well.
    """

    initial: float
    stored: float
    entered: float
    left: float
    reacted: float

    @property
    def defect(self) -> float:
        """What is stored beyond initial + entered − left − reacted. In conservative form, none."""
        return self.stored - (self.initial + self.entered - self.left - self.reacted)


@dataclass(frozen=True)
class State:
    """The solution at one time. It never changes.

    Attributes:
        field: The recovered solution.
        samples: Its values, for the projection onto a trial space.
        steps: The number of time steps so far. Tracing takes one for each call.
        caveats: Any reasons to doubt it.
        memory: What its method needs to go on from here.
    """

    time: float
    field: Field
    samples: Samples
    balance: Balance
    steps: int
    caveats: list[str]
    memory: Any


class Method(Protocol):
    """A way to advance. It reads the present data at each call. All methods are collective."""

    def start(self, initial: Field, time: float) -> State:
        """The state at the start."""
        ...

    def advance(self, state: State, end: float, progress: Progress) -> State:
        """The state at a later time."""
        ...

    def save(self, state: State) -> dict[str, Any]:
        """This rank's part of a state, as tensors and numbers."""
        ...

    def load(self, saved: dict[str, Any], initial: Field, time: float) -> State:
        """The state that was saved."""
        ...
