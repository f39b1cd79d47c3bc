"""What a run has reached, whichever way it advances."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from ..cutting import Rule
from ..forms.fields import Field
from ..model.model import Model

#: Rules that cover the cells, each with the values of u at its points.
Samples = list[tuple[Rule, Tensor]]
#: Is told the time that has been reached, or None while that is unknown.
Progress = Callable[[float | None], object]


def single_values(samples: Samples) -> np.ndarray:
    """The values of some samples, in the order of ``Rule.of_singles``."""
    return np.concatenate([np.zeros(0), *(values.numpy().ravel() for _, values in samples)])


@dataclass(frozen=True)
class Balance:
    """The mass ∫ s u or ∫ m(u), and what has become of it since the start.

    For a space of several species, each mass is an array with an entry for each.

    Attributes:
        initial: The mass at the start.
        stored: The mass now.
        entered: What has come in through the boundary, from sources, or from fixed values inside.
        left: What has gone out through the boundary.
        reacted: What γu has taken, as at a producing well, less what terms in the unknown have
            made.
        by_tag: For each value of ``facet_tags``, the net mass that has entered through those facets
            of the boundary.
        by_source: What each point source has added.
        spread: The defect as the parts were computed, before any adjustment. Only a traced run of
            one linear species adjusts its parts, and only if their estimated errors explain it.
    """

    initial: Any
    stored: Any
    entered: Any
    left: Any
    reacted: Any
    by_tag: Mapping[int, Any] = field(default_factory=dict, repr=False, hash=False)
    by_source: tuple[Any, ...] = field(default=(), repr=False)
    spread: Any = field(default=0.0, repr=False)

    @property
    def defect(self) -> Any:
        """What is stored beyond initial + entered − left − reacted. In conservative form, none."""
        return self.stored - (self.initial + self.entered - self.left - self.reacted)


#: The columns of a table of masses, which has a row for each species. The tags' follow, and then
#: the point sources'.
INITIAL, STORED, SPREAD, ENTERED, LEFT, REACTED, BY_TAG = range(7)


def no_masses(model: Model) -> np.ndarray:
    """A table of masses that are all zero."""
    return np.zeros((len(model.species), BY_TAG + len(model.tags) + len(model.point_sources)))


def defects(masses: np.ndarray) -> np.ndarray:
    """For each row of a table, what is stored beyond initial + entered − left − reacted."""
    return masses[..., [STORED, LEFT, REACTED, INITIAL, ENTERED]] @ [1, 1, 1, -1, -1]


def balance_of(masses: np.ndarray, model: Model) -> Balance:
    """A table of masses as the user sees it."""
    columns = list(masses.T.copy()) if model.shape else masses[0].tolist()
    end = BY_TAG + len(model.tags)
    by_tag = dict(zip(model.tags, columns[BY_TAG:end], strict=True))
    initial, stored, spread, entered, left, reacted = columns[:BY_TAG]
    return Balance(initial, stored, entered, left, reacted, by_tag, tuple(columns[end:]), spread)


@dataclass(frozen=True)
class State:
    """The solution at one time. It never changes.

    Attributes:
        fields: The recovered solution of each species.
        samples: The values of each, for the projection onto a trial space.
        masses: The table of masses, over all ranks.
        steps: The number of time steps so far. Tracing takes one for each call.
        caveats: Any reasons to doubt it.
        memory: What its method needs to go on from here.
    """

    time: float
    fields: Sequence[Field]
    samples: Sequence[Samples]
    masses: np.ndarray
    steps: int
    caveats: list[str]
    memory: Any


class Output(Protocol):
    """Something to measure of a solution.

    Attributes:
        points: The coordinates, if it is the values at some points, of shape (n, species).
    """

    points: Any

    def __call__(self, time: float, fields: Sequence[Field]) -> Any:
        """Its value for the fields of some time. Collective."""
        ...


class Method(Protocol):
    """A way to advance. It reads the present data at each call. All methods are collective."""

    #: What its saved states are known by.
    name: str

    def start(self, initial: Sequence[Field], time: float) -> State:
        """The state at the start."""
        ...

    def advance(self, state: State, end: float, progress: Progress) -> State:
        """The state at a later time."""
        ...

    def series(
        self, state: State, times: Sequence[float], output: Output, progress: Progress
    ) -> tuple[State, list[Any]]:
        """The state at the last of some later, rising times, and an output at the others."""
        ...

    def needs_initial(self, state: State) -> bool:
        """Whether a state is rebuilt from the initial one when it is loaded."""
        ...

    def save(self, state: State) -> dict[str, Any]:
        """This rank's part of a state, as tensors and numbers."""
        ...

    def load(self, saved: dict[str, Any], initial: Sequence[Field], time: float) -> State:
        """The state that was saved."""
        ...
