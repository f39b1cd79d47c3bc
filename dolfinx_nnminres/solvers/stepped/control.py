"""Choose the length of each step, so that its error stays far below the best error."""

import math
from itertools import pairwise
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from torch import Tensor

from ...backend.parallel import total
from ...dg.newton import Newton
from ...dg.space import Space
from ...dg.system import System
from .runge_kutta import ERROR_ORDER, Stages, take_step
from .semidiscrete import Semidiscrete

# By dimension: the error allowed in one step, as a fraction of the best error.
_TOLERANCE = {1: 5e-3, 2: 1.5e-2}
# That is meant for about so many steps. Their errors add up, so later ones must make less.
_STEPS = 100
# Nonlinear terms are allowed at least this fraction of the solution's highest modes.
_OF_SPACE = 0.5
# Newton's method stops at this fraction of the tolerance.
_NEWTON = 2e-3
# The best error counts as at least this fraction of the norm of u,
_OF_NORM = 1e-5
# or this of the norm of a constant, which has no error in space to compare with,
_OF_FLAT = 5e-4
# and this fraction of what a longer step has shown it to become.
_OF_LATER = 0.1
# A solution counts as zero once it has faded by this factor in a stride, or to a size whose
# squares will soon underflow.
_FADED, _VANISHED = 1e-15, 1e-120
# A step is its span over a power of two, so that factors serve many. The first is tried at the
# first power, since each refusal costs a factorisation. None is below the second.
_FIRST, _DEEPEST = 5, 45
# It grows by at most so many powers at once, and only if it would then use this of the tolerance.
_GROWTH, _SAFETY = 3, 0.8
# Fast reactions are slowed to these fractions of the time of transport and of the stride,
_OF_TRANSPORT, _OF_STRIDE = 1 / 4, 1 / 100
# if they are faster than that by the first factor. A step of the second times that is then
# accurate.
_STIFF, _DELAYS = 2, 12
# The tolerance of Newton's method is smaller by this factor in a last step.
_LAST = 0.01
# A solution that grows while its steps fall below this fraction of the time so far blows up.
_BLOW_UP = 1e-7


def best_errors(space: Space, w: Tensor, degree: int, strictness: float = 1.0) -> np.ndarray:
    """The distance of each species from polynomials on the cells, but not so small as noise.

    For a constant, it makes up for a factor by which the tolerance has become stricter.
    """
    centres = w[:, :, 0].numpy()
    own_ends = [centres.max(1, initial=-np.inf), -centres.min(1, initial=np.inf)]
    ends = total(space.comm, own_ends, MPI.MAX)
    is_flat = ends.sum(0) <= 1e-9 * ends.max(0)
    squares = np.array([float(space.best_squares(own, degree).sum()) for own in w])
    sizes = (w.square().sum(2) @ space.volumes).numpy()
    squares += np.where(is_flat, strictness * _OF_FLAT, _OF_NORM) ** 2 * sizes
    best = np.sqrt(total(space.comm, squares))
    return best + 1e-12 * best.max()


class TimeStep(NamedTuple):
    """A step that has been accepted.

    Attributes:
        fraction: Its share of its span.
        following: The length to try next.
        best: The best error of each species after it.
        tolerances: Those of Newton's method.
        delay: The time that its reactions have taken at least.
    """

    stages: Stages
    length: float
    fraction: float
    following: float
    best: np.ndarray
    tolerances: np.ndarray
    delay: float


class StepControl:
    """Takes the steps of one stride, for a trial space of some degree. It is collective."""

    def __init__(self, newton: Newton, degree: int, begin: float, end: float) -> None:
        self._end, self.delay, self._candidate = end, 0.0, 0.0
        self._newton, self._degree, self._begin = newton, degree, begin
        self._faded: np.ndarray | float = _VANISHED
        self._floors: np.ndarray | float = _VANISHED
        self._best: np.ndarray | float = 0.0
        # The best errors when the steps were last long.
        self._start: np.ndarray | float = np.inf

    def _delay_if_stiff(self, system: System, w: Tensor, step: float, has_failed: bool) -> None:
        """Slow the reactions that are far faster than transport, once they hold the steps back."""
        if system.is_linear or not system.produces:
            return
        self._candidate = min(
            _OF_TRANSPORT ** (1 + self._degree) * system.transport_time(w),
            _OF_STRIDE * (self._end - self._begin),
        )
        if (has_failed or step < self._candidate) and system.fastest_rate(
            w
        ) * self._candidate > _STIFF:
            self.delay = self._candidate = 2.0 ** math.floor(math.log2(self._candidate))

    def look_ahead(
        self, equation: Semidiscrete, w: Tensor, amounts: Tensor, ends: np.ndarray
    ) -> None:
        """Learn the size of a solution that starts from zero, by one rough step a span."""
        for begin, end in pairwise(ends):
            root = self._newton.solve(equation.at((begin + end) / 2), w, end - begin, amounts)
            if root is None:
                return
            w, amounts = root.w, root.amounts
        self._floors = np.maximum(
            self._floors, _OF_LATER * best_errors(equation.space, w, self._degree)
        )

    def step(
        self,
        equation: Semidiscrete,
        w: Tensor,
        amounts: Tensor,
        span: tuple[float, float],
        done: float,
        length: float,
        steps: int,
    ) -> TimeStep:
        """One step, from some fraction of a span.

        Args:
            equation: The equation.
            w: The functions at the start.
            amounts: Their amounts.
            span: The ends of a time in which the data are smooth.
            done: That fraction.
            length: The length to try, which is infinite if there has been no step.
            steps: How many have been taken.
        """
        whole, strictness = span[1] - span[0], (1 + steps / _STEPS) ** 0.8
        time = span[0] + done * whole
        tolerance = _TOLERANCE[equation.space.geometry.tdim] / strictness
        level = math.ceil(math.log2(whole / length) - 1e-6) if length < math.inf else _FIRST
        level = max(level, done.as_integer_ratio()[1].bit_length() - 1)
        is_refused = has_failed = False
        while level <= _DEEPEST:
            step, newton = whole / 2**level, _NEWTON * tolerance * self._scales()
            if done + 0.5**level == 1 and not equation.first.has_storages:
                # The amounts that are reported are those of the last solution.
                newton = _LAST * newton
            if not self.delay and (is_refused or step < self._candidate):
                self._delay_if_stiff(equation.at(time), w, step, has_failed)
            stages = take_step(equation, self._newton, w, amounts, time, step, newton, self.delay)
            has_failed = stages is None
            if stages is None:
                equation.at(time + step / 4).check_finite(w, f" at time {time + step / 4:.6g}")
                level, is_refused = level + 2, True
                continue
            best = best_errors(equation.space, stages.roots[-1].w, self._degree, strictness)
            excess = self._excess(stages, best, tolerance, time, step)
            powers = math.log2(max(excess, 1e-300) / _SAFETY) / ERROR_ORDER
            if excess <= 1:
                self._note(best, time, step, equation.first.is_linear)
                following = step * 2 ** min(max(int(-powers), 0), _GROWTH)
                if length < math.inf and not is_refused and powers < -0.5:
                    # A step that its span has cut short says nothing against the longer one.
                    following = max(following, length)
                return TimeStep(
                    stages, step, 0.5**level, following, self._scales(), newton, self.delay
                )
            if equation.first.is_linear or excess < 1e6:
                self._floors = np.maximum(self._floors, _OF_LATER * best * (best > 2 * self._best))
            level, is_refused = level + math.ceil(powers), True
        equation.at(time).check_amounts(w, f" at time {time:.6g}")
        raise ValueError(
            f"No step beyond time {time:.6g} is short enough: the solution blows up there, or the "
            "iteration for its nonlinear terms fails."
        )

    def _scales(self) -> np.ndarray:
        """What the errors of each species are judged against."""
        return np.maximum(self._best, self._floors)

    def _excess(
        self, stages: Stages, best: np.ndarray, tolerance: float, time: float, step: float
    ) -> float:
        """The largest error of any species in a step, over what is allowed."""
        root, (sizes, rates) = stages.roots[-1], stages.error(step)
        if not np.isfinite(best + sizes).all():
            raise ValueError(f"The solution overflows near time {time:.6g}.")
        space, allowed = root.system.space, tolerance * np.maximum(best, self._floors)
        if root.system.is_linear:
            # What diffusion damps before the end counts for less, unless u fades as fast.
            fading = np.log((self._best + 1e-300) / (best + 1e-300)).clip(0) / step
            allowed *= np.sqrt(1 + (rates - fading).clip(0) * max(self._end - time - step, 0))
        else:
            # A front that no cut resolves has an error in space, which steps cannot lessen.
            highest = total(space.comm, [float(space.top_squares(own).sum()) for own in root.w])
            allowed = np.maximum(allowed, _OF_SPACE * np.sqrt(highest))
        excess = float((sizes / (allowed + 1e-300)).max())
        # Within a few delays, the estimate shows only how points of quadrature are used up.
        return min(excess, (step / (_DELAYS * self.delay)) ** ERROR_ORDER) if self.delay else excess

    def _note(self, best: np.ndarray, time: float, step: float, is_linear: bool) -> None:
        """Keep the best errors after an accepted step. Raise if they grow without bound."""
        self._best, elapsed = best, time - self._begin
        self._faded = np.maximum(self._faded, _FADED * best)
        # A size that was expected counts only until it is reached, since u may fade again.
        self._floors = np.where(best > self._floors, self._faded, self._floors)
        if not is_linear and step < _BLOW_UP * elapsed and (best > 1e3 * self._start).any():
            raise ValueError(f"The solution blows up near time {time:.6g}.")
        if step > 1e-3 * elapsed:
            self._start = np.where(best > 0, best, np.inf)
