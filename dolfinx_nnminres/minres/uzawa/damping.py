"""The relaxation ρ, and the two constants that bound it and the rate of convergence.

With exact training the error contracts by max(|1 − ρμ²|, |1 − ρ‖B‖²|), for the inf-sup constant μ
(Theorem 1 of the paper). Rayleigh quotients along the updates estimate both: a mode that grows
soon dominates the update, and so does the slowest one in the end.
"""

import math

from .saddle_point import SaddlePoint, UzawaIterate
from .settings import Uzawa

# The steps of power iteration from a cold start. Later ones go on from the last estimate.
_POWER_STEPS = 4
# An update does not shrink if the next one has this fraction of its size.
_NO_SHRINKING = 0.8


class Relaxation:
    """The user's ρ, or else 1 / ‖B‖² with some damping. All methods are collective.

    Attributes:
        damping: The fraction of 1 / ‖B‖² that is in use.
    """

    def __init__(self, system: SaddlePoint, settings: Uzawa) -> None:
        self._system = system
        self._fixed = settings.relaxation
        self._highest = 1.0 if system.optimal else 0.0
        self._lowest = math.inf
        self._previous: UzawaIterate | None = None
        self.damping = 1.0

    @property
    def highest(self) -> float:
        """The estimate of ‖B‖², from below."""
        return self._highest or 1.0

    @property
    def lowest(self) -> float:
        """The estimate of μ², from above."""
        return min(self._lowest, self.highest)

    @property
    def rho(self) -> float:
        """ρ."""
        return self._fixed or self.damping / self.highest

    def note(self, quotient: float) -> None:
        """Take a Rayleigh quotient ‖Bw‖² / ‖w‖² into the estimate of μ²."""
        if quotient > 0:
            self._lowest = min(self._lowest, quotient)

    def measure(self, iterate: UzawaIterate) -> None:
        """Improve both estimates along an iterate's update."""
        system = self._system
        # There both constants are 1. A span that is not stable changes with u, and tells nothing.
        if system.optimal and not iterate.span.stable:
            return
        for quotient in system.quotients(iterate, 1 if self._highest else _POWER_STEPS):
            self.note(quotient)
            if not system.optimal:
                self._highest = max(self._highest, quotient)

    def distance(self, iterate: UzawaIterate) -> float:
        """About how far an iterate is from the limit, in the residual's norm: its update over μ."""
        return iterate.slope / math.sqrt(self.lowest)

    def is_noise(self, iterate: UzawaIterate) -> bool:
        """Whether an update after the first, at the default ρ, is mostly the error of training."""
        is_free = self._system.trainings > 1 and not self._fixed
        return is_free and self.distance(iterate) <= iterate.span.noise * iterate.residual_norm

    def adapt(self, iterate: UzawaIterate) -> float:
        """The ρ for the update from a new iterate."""
        self.measure(iterate)
        if not self._fixed and self._has_overshot(iterate):
            self.damping /= 2
        elif self.is_noise(iterate):
            # Half of it still helps.
            self.damping = min(self.damping, 0.5)
        self._previous = iterate
        return self.rho

    def _has_overshot(self, current: UzawaIterate) -> bool:
        """Whether the update turns back without shrinking.

        The iteration descends on ‖r_n‖², which has a kink wherever the best neurons change places.
        A fixed ρ would cross such a kink back and forth for ever.
        """
        previous = self._previous
        if previous is None:
            return False
        turns = self._system.dot(current.gradient, previous.update) < 0
        return turns and current.slope > _NO_SHRINKING * previous.slope
