"""What the user sees of an iteration: progress while it runs, and a report at its end."""

import logging
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mpi4py import MPI

from tqdm import tqdm

from .networks.progress import DELAY

logger = logging.getLogger(__package__)

_ADVICE = {
    "tolerance": "Nothing is needed. To reduce the error, refine where the indicators are large.",
    "training floor": "The network allows no smaller update. For one, give it more neurons.",
    "diverged": "Lower Uzawa's relaxation, or leave it at its default.",
    "stalled": "If no other cause is named, the network misses part of the trial space. Give it a "
    "base, more neurons or more evaluations, or take PatchReLU or the default test space.",
    "iteration limit": "Raise Uzawa's max_iterations, or loosen its rtol.",
    "unresolved": "Follow the caveat of the report, or call verify() to measure the error.",
}


class Reason(str):
    """Why an iteration stopped. It is a string, and compares, prints and pickles as one."""

    __slots__ = ()

    @property
    def advice(self) -> str:
        """What to do about it."""
        return _ADVICE[self]

    def __reduce__(self) -> tuple[type, tuple[str]]:
        """Let a saved reason load without this library."""
        return str, (str(self),)


TOLERANCE = Reason("tolerance")
TRAINING_FLOOR = Reason("training floor")
DIVERGED = Reason("diverged")
STALLED = Reason("stalled")
ITERATION_LIMIT = Reason("iteration limit")
UNRESOLVED = Reason("unresolved")
#: The reasons after which the solution is near the minimiser.
CONVERGED = (TOLERANCE, TRAINING_FLOOR)


class Step(NamedTuple):
    """One iterate uᵏ: the norm of its residual, and that of the update from it."""

    residual_norm: float
    update_norm: float


@dataclass(frozen=True)
class Report:
    """How a solve ended.

    Attributes:
        converged: Whether u_h is near the function with the least residual. The 2D default does
            not iterate: there it is false if the solve doubts its answer, and ``caveat`` says why.
        reason: ``"tolerance"`` or ``"training floor"`` if it converged; otherwise
            ``"diverged"``, ``"stalled"``, ``"iteration limit"`` or ``"unresolved"``. It is a
            string, and ``reason.advice`` says what to do about it.
        iterations: The number of updates of the solution.
        history: A ``Step`` for each iterate, from u⁰.
        caveat: None, or every reason that the solve has to doubt its answer or its error bound.
    """

    converged: bool
    reason: Reason
    iterations: int
    history: tuple[Step, ...] = field(repr=False)
    caveat: str | None = None

    def __post_init__(self) -> None:
        """Give a plain string its advice."""
        object.__setattr__(self, "reason", Reason(self.reason))

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Copy through the constructor, so that the copy's reason has advice too."""
        return Report, (self.converged, self.reason, self.iterations, self.history, self.caveat)


class IterationLog:
    """The steps so far. It logs each, and shows a progress bar on a terminal of rank 0."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._steps: list[Step] = []
        self._progress = tqdm(
            desc="Uzawa",
            unit=" steps",
            delay=DELAY,
            leave=False,
            disable=comm.rank > 0 or None,
        )

    def __len__(self) -> int:
        """The number of steps."""
        return len(self._steps)

    def record(self, residual_norm: float, update_norm: float) -> None:
        """Add a step."""
        logger.info("Step %d: residual %.6e, update %.3e", len(self), residual_norm, update_norm)
        self._steps.append(Step(residual_norm, update_norm))
        self._progress.set_postfix(residual=residual_norm, update=update_norm, refresh=False)
        self._progress.update()

    def report(self, reason: Reason) -> Report:
        """The report, once the last iterate is recorded."""
        return Report(reason in CONVERGED, reason, len(self) - 1, tuple(self._steps))

    def close(self) -> None:
        """Remove the progress bar."""
        self._progress.close()


def join_caveats(*caveats: str | None) -> str | None:
    """Each distinct caveat once, or None if there is none."""
    return "; ".join(dict.fromkeys(filter(None, caveats))) or None
