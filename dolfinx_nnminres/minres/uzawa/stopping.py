"""When an iteration stops, and whether it has then converged.

A small update shows only that the network sees nothing more. So no rule calls an iterate converged
unless it is also near the minimiser. A span that is stable by construction can tell that itself.
For any other, the minimiser comes from outside.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...backend.rounding import NOISE, ROUNDING
from ..networks.protocol import EXACT, NEAR, Vector
from ..report import DIVERGED, ITERATION_LIMIT, STALLED, TOLERANCE, TRAINING_FLOOR, Reason
from .damping import Relaxation
from .saddle_point import Ending, SaddlePoint, UzawaIterate
from .settings import Uzawa

# An iterate is near the minimiser within this fraction of the minimiser's own error. In the
# optimal norm, that adds 5% to the error. In others the residual only bounds it, and NEAR holds.
_NEAR_IN_OPTIMAL_NORM = 1 / 3
#: An iteration that can get no further has converged within this fraction, but with a caveat. In
#: the optimal norm, it adds 10% to the error.
FAIRLY_NEAR = 0.45
# A step below this fraction of the residual is no larger than the errors of a good training.
_FLOOR = 0.05
# Trainings without any progress after which the iteration gives up.
_PATIENCE = 8
# The trainings over which a trend in the slopes is judged.
_TREND = 3


class Minimiser(NamedTuple):
    """The owned dofs of the u_h with the least residual, and the norm of that residual."""

    solution: Vector
    residual_norm: float


class Stopping:
    """The convergence check of one iteration. All methods are collective.

    Args:
        system: The system.
        settings: The user's settings.
        relaxation: It knows ρ, ‖B‖ and μ.
        minimiser: Finds the minimiser in a stable test space.

    Attributes:
        updates: How many updates have been taken.
    """

    def __init__(
        self,
        system: SaddlePoint,
        settings: Uzawa,
        relaxation: Relaxation,
        minimiser: Callable[[], Minimiser],
    ) -> None:
        self.settings = settings
        self.updates = 0
        self._system = system
        self._relaxation = relaxation
        self._find_minimiser = minimiser
        self._slopes: list[float] = []
        self._steps: list[float] = []
        self._excesses: list[float] = []
        self._follows_noise = False
        self._scale = 0.0

    @cached_property
    def _minimiser(self) -> Minimiser:
        return self._find_minimiser()

    @cached_property
    def _size(self) -> float:
        """The norm of the minimiser, without its Dirichlet values."""
        trial = self._system.trial
        return trial.norm(self._minimiser.solution - trial.lifting())

    def _error(self, residual_norm: float) -> float:
        """The least error, in the trial norm, of a function with some residual."""
        return residual_norm / math.sqrt(self._relaxation.highest)

    def has_exact_solution(self) -> bool:
        """Whether the solution lies in the trial space."""
        return self._error(self._minimiser.residual_norm) <= EXACT * self._size

    def is_cut_short(self, iterate: UzawaIterate) -> bool:
        """Whether atol has stopped the iteration far from its limit."""
        is_small = 0 < self._relaxation.rho * iterate.slope <= self.settings.atol
        return is_small and not self.is_near(iterate)

    def doubt(self, iterate: UzawaIterate, has_base: bool) -> str | None:
        """Words for a last iterate that is not near the minimiser."""
        if self.is_cut_short(iterate):
            return "atol has stopped it far from the minimiser; lower atol, or raise relaxation"
        if iterate.span.stable:
            # In the optimal norm, a small inf-sup constant shows in the iteration. In others, it
            # shows as a minimum that lies lower than the default's, and elsewhere.
            if self._system.optimal or not has_base or self.has_exact_solution():
                return None
            if iterate.residual_norm >= FAIRLY_NEAR * self._minimiser.residual_norm:
                return None
        elif self.is_near(iterate):
            return None
        trial = self._system.trial
        distance = trial.norm(iterate.solution - self._minimiser.solution)
        if iterate.span.stable and distance <= _FLOOR * self._size:
            return None
        size = max(self._size, trial.norm(iterate.solution - trial.lifting()))
        return f"u_h is {distance / size:.1%} away from the minimiser in the default test space"

    def _excess(self, iterate: UzawaIterate, share: float | None = None) -> float:
        """An iterate's distance from the minimiser, over the most that is near."""
        settings = self.settings
        relaxation = self._relaxation
        near = _NEAR_IN_OPTIMAL_NORM if self._system.optimal else NEAR
        share = max(share or near, settings.rtol)
        # The paper's ε bounds an update, and the distance is the sum of all later ones.
        allowed = settings.atol / near**2
        if iterate.span.stable:
            distance = iterate.slope / relaxation.lowest
            residual = share * iterate.residual_norm + NOISE * self._scale
            allowed += residual / math.sqrt(relaxation.lowest)
        else:
            distance = self._system.trial.norm(iterate.solution - self._minimiser.solution)
            allowed += share * self._error(self._minimiser.residual_norm)
            allowed += self.has_exact_solution() * max(settings.rtol, EXACT) * self._size
        return distance / allowed if allowed else math.inf if distance else 0.0

    def is_near(self, iterate: UzawaIterate) -> bool:
        """Whether an iterate is near the minimiser."""
        return self._excess(iterate) <= 1

    def is_within(self, iterate: UzawaIterate, rtol: float) -> bool:
        """Whether the network sees no update that is worth taking, or none is needed."""
        if self.is_exact(iterate):
            return True
        # Only a stable span is sure to lead all the way down to rounding.
        level = 10 * ROUNDING + (0 if iterate.span.stable else self.settings.rtol**2)
        allowed = rtol * iterate.residual_norm + level * self._scale
        is_small = self._relaxation.rho * iterate.slope <= self.settings.atol
        return is_small or self._relaxation.distance(iterate) <= allowed

    def is_exact(self, iterate: UzawaIterate) -> bool:
        """Whether an iterate is the solution, so that a network would train on its own errors."""
        return not iterate.span.stable and self.has_exact_solution() and self.is_near(iterate)

    def record(self, iterate: UzawaIterate) -> None:
        """Take note of an iterate for which the network has just been trained."""
        if not self._slopes:
            zero = self._system.residual(self._system.trial.lifting(), iterate.span)
            square = self._system.dot(zero.defect, zero.weights)
            # The residual of zero sets the scale of rounding errors, whatever the start.
            self._scale = math.sqrt(max(square, 0)) or iterate.residual_norm
            self._best = iterate
        damping = self._relaxation.damping
        if iterate.slope < self._best.slope or damping < 1:
            self._best = iterate
        self._slopes.append(iterate.slope)
        self._steps.append(damping * iterate.slope)
        self._excesses.append(self._excess(iterate))

    def check(self, iterate: UzawaIterate) -> Ending | None:
        """The ending after a new iterate of Algorithm 1, or None if its update is to be taken."""
        self.record(iterate)
        ending = self.ending(iterate, self._best, watches_trend=True)
        self._follows_noise = self._relaxation.is_noise(iterate)
        self.updates += 1
        return ending

    def ending(
        self, iterate: UzawaIterate, best: UzawaIterate, watches_trend: bool
    ) -> Ending | None:
        """The ending at an iterate, if there is one, given the best so far."""
        if self.is_within(iterate, self.settings.rtol):
            return Ending(
                iterate, TOLERANCE if self._excess(iterate, FAIRLY_NEAR) <= 1 else STALLED
            )
        # Only divergence raises a residual by so much, and NaN counts as that.
        largest = self._error(self._scale) + self._slopes[0] / self._relaxation.highest
        if not self._relaxation.rho * iterate.slope * ROUNDING**2 <= largest:
            return Ending(best, DIVERGED)
        if watches_trend and (reason := self._stagnation(iterate, best)):
            return Ending(best, reason)
        if self.updates >= self.settings.max_iterations:
            return Ending(best, ITERATION_LIMIT)
        return None

    def _stagnation(self, iterate: UzawaIterate, best: UzawaIterate) -> Reason | None:
        """The reason to stop, if the updates no longer shrink from one training to the next."""
        slopes = self._slopes
        growing = len(slopes) > _TREND and all(np.diff(slopes[-_TREND - 1 :]) > 0)
        if growing and slopes[-1] > 2 * slopes[0]:
            return DIVERGED
        is_impatient = len(slopes) - 1 - int(np.argmin(self._steps)) >= _PATIENCE
        gives_up = is_impatient or self._is_spent(iterate) or self._is_hopeless(iterate)
        if not gives_up:
            return TRAINING_FLOOR if self._is_at_floor(best) and self.is_near(best) else None
        # A fixed ρ may cycle about the minimiser for ever.
        cycles = self.settings.relaxation and not self._is_small(best)
        if not cycles and self._excess(best, FAIRLY_NEAR) <= 1:
            return TRAINING_FLOOR
        return DIVERGED if growing and is_impatient else STALLED

    def _is_spent(self, iterate: UzawaIterate) -> bool:
        """Whether training has used its budget, or damping has left no step."""
        relaxation = self._relaxation
        if iterate.span.is_last and len(self._slopes) > 1 and not relaxation.is_noise(iterate):
            return True
        if iterate.span.is_last and self._follows_noise:
            return True
        step = relaxation.damping * relaxation.distance(iterate)
        return relaxation.damping < 1 and step <= _FLOOR * iterate.residual_norm

    def _is_hopeless(self, iterate: UzawaIterate) -> bool:
        """Whether the present rate would not come near the minimiser in as many trainings again.

        That is so where μ is far below ‖B‖. Whoever asks for the plain iteration gets all of it.
        """
        excesses = self._excesses
        if (
            iterate.span.stable
            or not self.settings._may_accelerate
            or len(excesses) <= _PATIENCE**2
        ):
            return False
        rate = min(excesses[-1] / (excesses[-1 - _PATIENCE] or 1), 1)
        return not excesses[-1] * rate**_PATIENCE <= 1

    def _is_at_floor(self, best: UzawaIterate) -> bool:
        """Whether further updates would follow the errors of training."""
        relaxation = self._relaxation
        slopes = self._slopes
        if self._follows_noise:
            return True
        if best.span.stable or relaxation.damping < 1 or len(slopes) <= _TREND:
            return False
        # With exact training, the update would shrink by about this much.
        ideal = min(abs(1 - relaxation.rho * relaxation.highest), 1) ** _TREND
        is_slow = min(slopes[-_TREND:]) > (1 + ideal) / 2 * min(slopes[:-_TREND])
        return is_slow and (self._is_small(best) or not self._system.optimal)

    def _is_small(self, iterate: UzawaIterate) -> bool:
        """Whether an update is no larger than the errors of a good training."""
        return self._relaxation.distance(iterate) <= _FLOOR * iterate.residual_norm
