"""What an iteration hands from one step to the next."""

import math
from dataclasses import dataclass

from ...networks.protocol import Span, Vector
from .settings import Uzawa


@dataclass(frozen=True)
class UzawaIterate:
    """A solution with its residual in a frozen span.

    Attributes:
        solution: The owned dofs of the solution.
        span: The span of the network.
        weights: The residual r_n in the span.
        gradient: The functional b(·, r_n).
        update: Its Riesz representative in the trial space.
        residual_norm: ‖r_n‖.
        slope: The norm of ``update``.
    """

    solution: Vector
    span: Span
    weights: Vector
    gradient: Vector
    update: Vector
    residual_norm: float
    slope: float


@dataclass(frozen=True)
class UzawaState:
    """An iteration between two steps.

    Attributes:
        settings: The user's settings.
        first: The iterate u⁰, which sets the scale of rounding errors and of divergence.
        current: The latest iterate.
        best: The iterate to return if the iteration stops short of its tolerance.
        slopes: The slope after each training so far.
        highest: The largest Rayleigh quotient ‖B w‖² / ‖w‖² so far, or zero if none is known.
        lowest: The smallest one along a conjugate gradient direction.
        damping: The fraction of the default ρ that is in use.
    """

    settings: Uzawa
    first: UzawaIterate
    current: UzawaIterate
    best: UzawaIterate
    slopes: tuple[float, ...]
    highest: float
    lowest: float = math.inf
    damping: float = 1.0

    @property
    def operator_square(self) -> float:
        """The estimate of ‖B‖²."""
        return self.highest or 1.0

    @property
    def relaxation(self) -> float:
        """ρ."""
        return self.settings.relaxation or self.damping / self.operator_square

    @property
    def update_norm(self) -> float:
        """The norm of the relaxed update from the current iterate."""
        return self.relaxation * self.current.slope

    def distance(self, iterate: UzawaIterate) -> float:
        """An estimate of how far an iterate is from the limit, in the residual's norm."""
        return iterate.slope / math.sqrt(min(self.lowest, self.operator_square))
