"""Choose the length of each step, so that its error is a small part of what the run aims at."""

import math
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...backend.dense_blocks import Array
from ...backend.parallel import total
from ...backend.rounding import ROUNDING
from ..checks import OVERSHOOT, check_signs
from ..newton import ROUGH, Newton
from ..stage import Root, quotients
from .accuracy import Accuracy, History, Sizes
from .run import Run
from .runge_kutta import ACCURATE, HALVINGS, ROBUST, Scheme, Stages, take_step
from .semidiscrete import Semidiscrete

# The estimated error of one step, as a fraction of the aim.
_OF_AIM = 0.3
# That is meant for about so many steps. Their errors add up, so later ones must make less.
_STEPS = 100
# Nonlinear terms are allowed at least this fraction of the solution's highest modes.
_OF_SPACE = 0.5
# Newton's method stops at this fraction of the tolerance.
_NEWTON = 2e-2
# An error may be this fraction of the aim that the solution is expected to grow to.
_OF_LATER = 0.1
# A species that will fade by this exponent before it is next seen is as good as gone.
_LOST = 50
# The first step is tried at its interval over this power of two.
_FIRST = 5
# A step grows or shrinks by at most this factor at once.
_GROWTH = 8.0
# It grows by at least this factor or not at all, since a smaller gain is not worth new factors.
_GAIN = 1.25
# A step that must shrink by more than this has met something abrupt, and tries the robust scheme.
_SMOOTH = 0.75
# After so many steps of the robust scheme, the accurate one is tried again.
_TRIAL = 10
# The next step is this fraction of the longest that the estimate allows.
_SAFETY = 0.87
# A solution that grows while its steps fall below this fraction of the time so far blows up.
_BLOW_UP = 1e-7


class TimeStep(NamedTuple):
    """A step that has been accepted.

    Attributes:
        done: The share of its interval that lies behind it.
        is_paired: Whether it ends a step of twice its length, if lengths are powers of two.
        following: The length to try next.
        sizes: Those of the solution after it.
        aim: The error that each species may then have.
        tolerances: Those of Newton's method.
    """

    stages: Stages
    length: float
    done: float
    is_paired: bool | None
    following: float
    sizes: Sizes
    aim: Array
    tolerances: Array


def _share(run: Run) -> float:
    """The fraction of the aim that the error of the next step may be."""
    return _OF_AIM / (1 + run.steps / _STEPS) ** 0.8


def _is_spurious(root: Root) -> bool:
    """Whether a long step has found a root on which a concentration is far below zero."""
    centres = root.w.numpy()[:, :, 0]
    ends = [-centres.min(1, initial=0), centres.max(1, initial=0)]
    dips, peaks = total(root.system.space.comm, ends, MPI.MAX)
    is_concentration = (root.system.floor_array > 0) & (not root.system.is_linear)
    return bool((is_concentration & (dips > OVERSHOOT * peaks)).any())


def _dyadic(done: float, wanted: float) -> float:
    """A power of two that divides what is done. So the same lengths recur, and their factors."""
    level = max(math.ceil(-math.log2(wanted) - 1e-6), done.as_integer_ratio()[1].bit_length() - 1)
    return 0.5**level


def _even(done: float, wanted: float) -> float:
    """The longest fraction that divides the rest, and is no longer than wanted."""
    return (1 - done) / math.ceil((1 - done) / wanted * (1 - 1e-6))


class StepControl:
    """Takes the steps of one call. It is collective.

    Args:
        newton: The iteration.
        accuracy: What is wanted.
        begin: The time of the first step.
        end: The time at which the call ends.

    Attributes:
        expected: The aim of each species at the next output, as far as it is known.
        is_misled: Whether the solution is still so far from that, that it sets the aim.
        lenience: The factor by which the error in space passes the aim, to save work.
    """

    def __init__(self, newton: Newton, accuracy: Accuracy, begin: float, end: float) -> None:
        self._newton = newton
        self._accuracy = accuracy
        self._begin = begin
        self._end = end
        self.expected: Array | float = 0.0
        self._aim: Array | None = None
        self.is_misled = False
        self.lenience = 0.0
        self._robust_steps = 0
        # The steps since one was refused. The next may grow the more, the more there are.
        self._unrefused = _TRIAL
        # The norms when the steps were last long.
        self._norms: Array | float = np.inf

    def aim_of(self, run: Run, equation: Semidiscrete, sizes: Sizes, history: History) -> Array:
        """The error that a solution of some sizes may have."""
        aim = self._accuracy.aim(equation.space, sizes, history.after(sizes))
        # A size that was expected counts only until it is reached, since u may fade again.
        self.expected = np.where(aim < self.expected, self.expected, 0)
        self.is_misled = bool((aim < _OF_LATER * self.expected).any())
        return run.strictness * np.maximum(aim, _OF_LATER * self.expected)

    def look_ahead(
        self, newton: Newton, equation: Semidiscrete, run: Run, history: History, ends: Array
    ) -> None:
        """Learn the size that a solution grows to, by a rough step between each pair of times."""
        w = run.w
        amounts = run.amounts.numpy()
        pending = list(pairwise(ends.tolist()))[::-1]
        failures = 0
        while pending and failures < HALVINGS:
            begin, end = pending.pop()
            middle = (begin + end) / 2
            system = equation.at(middle)
            root = newton.solve(system, w, end - begin, amounts, relative=ROUGH)
            if root is None or _is_spurious(root):
                failures += 1
                pending += [(middle, end), (begin, middle)]
                continue
            w = root.w
            amounts = root.amounts
            sizes = Sizes.of(equation.space, w, self._accuracy.trial_degree)
            history = history.after(sizes)
            self.expected = self._accuracy.aim(equation.space, sizes, history)

    def step(
        self,
        equation: Semidiscrete,
        run: Run,
        interval: tuple[float, float],
        done: float,
        output: float,
    ) -> TimeStep:
        """One step, from some fraction of an interval in which the data are smooth.

        ``output`` is the next time at which the solution is wanted.
        """
        whole = interval[1] - interval[0]
        time = interval[0] + done * whole
        if self._aim is None:
            sizes = Sizes.of(equation.space, run.w, self._accuracy.trial_degree)
            self._aim = self.aim_of(run, equation, sizes, run.history)
        wanted = run.step / whole if run.step < math.inf else 0.5**_FIRST
        # The fraction of the interval that each scheme is thought to manage.
        offers = {ROBUST: wanted} if self._robust_steps else {}
        if not self._robust_steps % _TRIAL:
            offers[ACCURATE] = 2 * wanted if offers else wanted
        refusals = Counter[Scheme]()
        # A shorter step would be lost in the rounding of the time.
        while max(offers.values()) >= ROUNDING:
            scheme = max(offers, key=lambda scheme: offers[scheme] / len(scheme.nodes))
            taken, factor = self._try(scheme, equation, run, interval, done, offers[scheme], output)
            if taken is not None:
                self._robust_steps = (self._robust_steps + 1) * (scheme is ROBUST)
                return taken
            if scheme is ROBUST or not self._robust_steps:
                self._unrefused = 0
            if not (equation.first.is_linear or ROBUST in offers) and factor < _SMOOTH:
                offers[ROBUST] = offers[scheme]
            # Just after a jump in the data, the error falls far slower than its order says.
            refusals[scheme] += 1
            factor = max(factor ** refusals[scheme], min(factor, 1 / _GROWTH))
            offers[scheme] = min(offers[scheme], 1 - done) * factor
        equation.at(time).check_amounts(run.w, f" at time {time:.6g}")
        raise ValueError(
            f"No step beyond time {time:.6g} is short enough: the solution blows up there, or the "
            "iteration for its nonlinear terms fails."
        )

    def _try(
        self,
        scheme: Scheme,
        equation: Semidiscrete,
        run: Run,
        interval: tuple[float, float],
        done: float,
        wanted: float,
        output: float,
    ) -> tuple[TimeStep | None, float]:
        """A step of at most some fraction, or None and the factor by which to shorten that."""
        assert self._aim is not None
        whole = interval[1] - interval[0]
        time = interval[0] + done * whole
        keeps_factors = equation.first.is_linear and equation.space.geometry.tdim == 2
        fraction = _dyadic(done, wanted) if keeps_factors else _even(done, wanted)
        shortened = fraction / min(wanted, 1 - done)
        step = fraction * whole
        tolerances = _NEWTON * _share(run) * self._aim
        # The amounts that are reported are those of the last solution, and must be its own.
        is_last = fraction == 1 - done and interval[1] == self._end
        start = run.w, run.amounts.numpy(), time
        stages = take_step(scheme, equation, self._newton, *start, step, tolerances, is_last)
        if equation.has_timed_signs:
            system = stages.roots[-1].system if stages else equation.at(time + step)
            check_signs(system, system.transport(run.w.numpy()), f" at time {time + step:.6g}")
        if stages is None:
            equation.at(time + step / 4).check_finite(run.w, f" at time {time + step / 4:.6g}")
            return None, shortened / 4
        sizes = Sizes.of(equation.space, stages.roots[-1].w, self._accuracy.trial_degree)
        if not np.isfinite(sizes.norms).all():
            raise ValueError(f"The solution overflows near time {time:.6g}.")
        aim = self.aim_of(run, equation, sizes, run.history)
        lefts = output - time - step, interval[1] - time - step
        excess = self._excess(stages, run, sizes, aim, step, lefts)
        factor = _SAFETY * max(excess, ROUNDING) ** (-1 / scheme.error_order)
        if excess > 1:
            return None, shortened * max(factor, 1 / _GROWTH)
        self._note(sizes, aim, time, step, equation.first.is_linear)
        growth = _GROWTH if keeps_factors and self._unrefused else _GAIN**self._unrefused
        factor = min(factor, growth, _GROWTH)
        following = step * factor if factor >= _GAIN else step
        if run.step < math.inf and factor >= _GAIN:
            # A step that its interval has cut short says nothing against the longer one.
            following = max(following, run.step)
        self._unrefused = min(self._unrefused + 1, _TRIAL)
        done = 1.0 if fraction == 1 - done else done + fraction
        is_paired = not done % (2 * fraction) if keeps_factors else None
        return TimeStep(stages, step, done, is_paired, following, sizes, aim, tolerances), 1

    def _excess(
        self,
        stages: Stages,
        run: Run,
        sizes: Sizes,
        aim: Array,
        step: float,
        lefts: tuple[float, float],
    ) -> float:
        """The largest error of any species in a step, over what is allowed.

        ``lefts`` are the times from its end to the next output, and to the end of its interval.
        """
        root = stages.roots[-1]
        _, errors, rates = stages.error(step)
        fading = np.log(quotients(self._aim, aim).clip(min=1)) / step
        # What is damped before the next output counts for less, unless u fades as fast. The power
        # is that with which diffusion damps an error that has no mass.
        allowed = _share(run) * aim * (1 + (rates - fading).clip(0) * max(lefts[0], 0)) ** 0.75
        if root.system.is_linear:
            unseen = run.strictness * self._accuracy.absolute(root.system.space, run.history)
            allowed = np.maximum(allowed, (fading * min(lefts) > _LOST) * _share(run) * unseen)
        else:
            # A front that no cut resolves has an error in space, which steps cannot lessen.
            in_space = np.maximum(sizes.modes[-1], self.lenience * aim)
            allowed = np.maximum(allowed, _OF_SPACE * in_space)
        allowed += 1e3 * root.jacobian.rounding(0, sizes.norms)
        return float(np.nan_to_num(quotients(errors, allowed).max(), nan=1e9, posinf=1e9))

    def _note(self, sizes: Sizes, aim: Array, time: float, step: float, is_linear: bool) -> None:
        """Keep the aim after an accepted step. Raise if the solution grows without bound."""
        self._aim = aim
        elapsed = time - self._begin
        if not is_linear and step < _BLOW_UP * elapsed and (sizes.norms > 1e3 * self._norms).any():
            raise ValueError(f"The solution blows up near time {time:.6g}.")
        if step > 1e-3 * elapsed:
            self._norms = np.where(sizes.norms > 0, sizes.norms, np.inf)
