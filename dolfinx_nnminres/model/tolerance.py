"""The accuracy that the user asks for. Every part of a method takes its target from it."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..backend.rounding import NOISE
from ..backend.warn import raised_on_all
from ..cutting.resolve import UNRESOLVED

#: The default atol is this fraction of rtol times the largest rms value that a species has had.
OF_PEAK = 1e-3
#: Without rtol, a recovered solution is in no doubt within this fraction of the best error.
OF_BEST = 0.15
#: Without rtol, no result is in doubt for a relative error below that which data may have.
DEFAULT_RTOL = UNRESOLVED


@dataclass(frozen=True)
class Tolerance:
    """The promise ‖u − recovered‖ ≤ rtol ‖u‖ + atol √|Ω|, in L² and for each species.

    Attributes:
        rtol: None if the user has given none. Methods then aim at a share of the best error in the
            trial space.
        atol: That of each species, or None for the default.
    """

    rtol: float | None = None
    atol: tuple[float, ...] | None = None

    @staticmethod
    def of(comm: MPI.Comm, rtol: Any, atol: Any, species: int) -> "Tolerance":
        """The user's arguments, checked on all ranks. Collective."""
        with raised_on_all(comm):
            own = Tolerance(_rtol(rtol), _atol(atol, species))
        if len(set(comm.allgather(own))) > 1:
            raise ValueError("rtol and atol must be the same on all ranks.")
        return own

    def allowed(
        self, norms: ArrayLike, peaks: ArrayLike, best: ArrayLike, volume: float
    ) -> NDArray[np.float64]:
        """The L² error of each species beyond which a solve must give a caveat.

        Args:
            norms: ‖u‖ of each species.
            peaks: The largest ‖u‖ that each has had. In a steady problem, that is its norm.
            best: Its distance from the trial space, which counts only without rtol.
            volume: |Ω|.
        """
        rtol = self.rtol or DEFAULT_RTOL
        if self.atol is None:
            absolute = OF_PEAK * rtol * np.asarray(peaks)
        else:
            absolute = np.array(self.atol) * math.sqrt(volume)
        asked = rtol * np.asarray(norms) + absolute
        return asked if self.rtol else np.maximum(asked, OF_BEST * np.asarray(best))

    def caveat(
        self, errors: ArrayLike, allowed: ArrayLike, norms: ArrayLike, advice: str
    ) -> str | None:
        """Words for estimated errors that are more than allowed, with what to change."""
        errors, allowed, norms = np.atleast_1d(errors, allowed, norms)
        is_missed = ~(errors <= allowed)
        if not is_missed.any():
            return None
        worst = int(np.argmax(np.where(is_missed, errors, -1) / np.where(allowed > 0, allowed, 1)))
        subject = f"species {worst}" if len(errors) > 1 else "the recovered solution"
        return (
            f"{subject} has an estimated error of {errors[worst]:.2g} in a norm of "
            f"{norms[worst]:.2g}, where {allowed[worst]:.2g} is allowed; {advice}"
        )


def _positive(name: str, value: Any) -> float:
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value!r}.")
    return float(value)


def _rtol(value: Any) -> float | None:
    if value is None:
        return None
    rtol = _positive("rtol", value)
    if rtol < NOISE:
        raise ValueError(f"rtol is {rtol:g}, but rounding allows no less than {NOISE:g}.")
    return rtol


def _atol(value: Any, species: int) -> tuple[float, ...] | None:
    if value is None:
        return None
    entries = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(entries, list | tuple):
        entries = [entries] * species
    if len(entries) != species:
        raise ValueError(f"atol must be a number or one for each of the {species} species.")
    return tuple(_positive("atol", entry) for entry in entries)
