"""One pass through the time of a call: the steps and cuts of the solution, and its check."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from torch import Tensor

from ...backend.dense_blocks import Array
from ...backend.parallel import anywhere, total
from ...backend.rounding import ROUNDING
from ...forms.timeline import Timeline
from ...runs.state import Progress
from .. import budget
from ..adapt.levels import Levels
from ..local_terms import extremes
from ..stage import largest_quotient, quotients
from ..system import System
from . import check
from .accuracy import Sizes
from .control import StepControl, TimeStep
from .fronts import FrontControl
from .run import Checkpoint, Run
from .setting import Setting
from .unseen import Unseen

logger = logging.getLogger(__package__)

# A solution that grows by this factor in so many steps is still rising from nothing.
_RISE = 100
_RISING_STEPS = 12

#: Gives an output from its time, and from the system and the functions of that time.
Measure = Callable[[float, System, Tensor], Any]


class Verdict(NamedTuple):
    """What the check says of the solution at one time."""

    time: float
    sizes: Sizes
    estimate: check.Estimate
    allowed: Array

    @property
    def excess(self) -> float:
        """The largest estimated error of any species, over what is allowed."""
        return largest_quotient(self.estimate.errors, self.allowed)


def verdict_of(
    setting: Setting, run: Run, time: float, w: Tensor, second: Tensor, unseen: Unseen
) -> Verdict:
    """That for functions, given the second solution and what hides from both. Collective."""
    space = run.system.space
    accuracy = setting.accuracy
    sizes = Sizes.of(space, w, accuracy.trial_degree)
    found = check.estimate(run.system, w, second, sizes, unseen)
    history = run.history.after(sizes)
    # An error that the run was started with leaves or decays with the solution.
    inherited = run.inherited * quotients(sizes.norms, history.peaks)
    found = found._replace(errors=found.errors + inherited)
    return Verdict(time, sizes, found, accuracy.allowed(space, sizes, history))


def _norms(run: Run) -> Array:
    space = run.system.space
    return np.sqrt(total(space.comm, (space.modes(run.w.numpy()) ** 2).sum((1, 2))))


def _dips(run: Run) -> Array:
    """How far each species is below zero. Only in nonlinear terms does that matter."""
    space = run.system.space
    if run.system.is_linear:
        return np.zeros(len(run.w))
    return total(space.comm, -extremes(space, run.w)[0], MPI.MAX)


class Schedule(NamedTuple):
    """The data of a call, and its times.

    Attributes:
        breaks: Its ends, and the times at which data switch.
        smooth: Those, and further times between which the data are smooth.
        outputs: The times before its end at which something is measured.
    """

    timeline: Timeline
    breaks: Array
    smooth: Array
    outputs: Sequence[float]


class Attempt:
    """It is collective.

    Attributes:
        run: The state that has been reached.
        values: What has been measured at each output.
        worst: The verdict with the largest excess, at any output or at the end.
        has_turned_negative: Whether it has stopped, since a species that was held above zero can
            turn negative after all.
    """

    worst: Verdict

    def __init__(
        self,
        setting: Setting,
        run: Run,
        schedule: Schedule,
        measure: Measure | None,
        progress: Progress,
        may_save: bool,
    ) -> None:
        self._setting = setting
        self.run = run
        self._schedule = schedule
        self._measure = measure
        self._progress = progress
        self._begin, self._end = schedule.breaks[[0, -1]].tolist()
        self.control = StepControl(setting.first.newton, setting.accuracy, self._begin, self._end)
        has_layers = bool(setting.model.tolerance.rtol and setting.model.has_diffusion)
        times = setting.birth, self._begin, self._end
        self.fronts = FrontControl(times, setting.limits(run), may_save, has_layers)
        self.values: list[Any] = []
        self._verdicts: list[Verdict] = []
        self.has_turned_negative = False
        self._outputs = [self._end, *schedule.outputs[::-1]]
        # The outputs that the second solution has not reached, and the time that it has.
        self._waiting: list[tuple[float, Tensor]] = []
        self._second_time = self._begin
        self._steps_ahead = 0
        self._norms: list[float] = []
        # The dips below zero that have been found to be errors of the polynomials.
        self._dips = _dips(run) * bool(run.steps)

    def go(self, looks_ahead: bool) -> None:
        """Go to the end, unless a species turns negative."""
        smooth = self._schedule.smooth
        for interval in pairwise(self._schedule.breaks.tolist()):
            self.run = self._setting.enter(self.run, self._schedule.timeline, interval)
            self.fronts.switched = interval[0]
            times = smooth[smooth.searchsorted(interval[0]) : smooth.searchsorted(interval[1]) + 1]
            if looks_ahead and not self.run.history.peaks.all() | bool(self.run.steps):
                self._look_ahead(times)
            for part in pairwise(times.tolist()):
                self._cross(part, times)
                if self.has_turned_negative:
                    return
        run = self.run
        assert run.second is not None
        self._watch_signs(growth=0)
        both = run.w, run.second.w
        run = replace(run, unseen=self.fronts.unseen)
        self.run = run
        self.last = verdict_of(self._setting, run, self._end, *both, self.fronts.unseen)
        self.worst = max([self.last, *self._verdicts], key=lambda verdict: verdict.excess)

    @property
    def was_lenient(self) -> bool:
        """Whether it has passed its aim on purpose, on coarser cuts or for a size not reached."""
        return self.fronts.has_saved or self.control.is_misled

    def _look_ahead(self, times: Array) -> None:
        output = self._outputs[-1]
        times = np.append(times[times < output], [output] * bool(output <= times[-1]))
        second = self._setting.second
        assert self.run.second and second.latest
        self.control.look_ahead(
            second.newton, second.latest, self.run.second, self.run.history, times
        )

    def _cross(self, part: tuple[float, float], times: Array) -> None:
        """Step through a time in which the data are smooth."""
        setting = self._setting
        done = 0.0
        while done < 1 and not self.has_turned_negative:
            time = part[0] + done * (part[1] - part[0])
            assert setting.first.latest is not None
            output = self._outputs[-1]
            self.control.lenience = self.fronts.lenience
            setting.neglect(self.run)
            step = self.control.step(setting.first.latest, self.run, part, done, output)
            levels, is_repeated = self.fronts.review(
                step, self.run.partition, time + step.length, output
            )
            if not is_repeated:
                done = step.done
                later = part[1] if done == 1 else time + step.length
                self._accept(step, time, later)
                time = later
                self._progress(time)
            else:
                self.run = replace(self.run, step=min(self.run.step, step.length))
            is_rising = not is_repeated and len(times) > 2 and self._is_rising(step)
            is_paired = self._steps_ahead > 1 if step.is_paired is None else step.is_paired
            if done == 1 or levels is not None or is_rising or is_paired:
                self._catch_up(time, step)
            if levels is not None:
                self._recut(levels, time, step.aim)
            if is_rising and time < times[-1]:
                self._look_ahead(np.append(time, times[times > time]))

    def _recut(self, levels: Levels, time: float, aim: Array) -> None:
        """Take new levels, but merge less if that loses detail, which both solutions would lack."""
        old = self.run
        self.run = self._setting.recut(old, levels, time)
        if old.initial is None and not self.fronts.is_saving:
            before, after = (_norms(run) for run in (old, self.run))
            lost = np.sqrt((before**2 * (1 - ROUNDING) - after**2).clip(min=0))
            finer = levels.towards(old.partition.levels)
            differs = (finer.across != levels.across) | (finer.along != levels.along)
            if (lost > aim / 2).any() and anywhere(old.system.space.comm, differs.any()):
                return self._recut(finer, time, aim)
        logger.info("Time %g: %d polygons here", time, len(self.run.partition.polygons))

    def _is_rising(self, step: TimeStep) -> bool:
        self._norms = [*self._norms[-_RISING_STEPS:], float(step.sizes.norms.max())]
        is_rising = len(self._norms) > _RISING_STEPS and self._norms[-1] > _RISE * self._norms[0]
        self._norms *= not is_rising
        return is_rising

    def _accept(self, step: TimeStep, time: float, later: float) -> None:
        run = self.run
        stages = step.stages
        equation = self._setting.first.latest
        assert equation is not None
        weights = stages.scheme.weights
        rates = step.length * budget.mean_rates(stages.roots, weights, self._setting.model)
        checkpoint = Checkpoint.of(equation, run, time, step.length, step.tolerances, stages)
        self.run = run.stepped(
            self._setting.within_memory(checkpoint),
            stages,
            masses=run.booked(rates, stages.roots[-1].amounts),
            step=step.following,
            history=run.history.after(step.sizes),
        )
        self._steps_ahead += 1
        while len(self._outputs) > 1 and self._outputs[-1] <= later:
            output = self._outputs.pop()
            w = stages.between((output - time) / step.length)
            assert self._measure is not None
            self.values.append(self._measure(output, equation.at(output), w))
            self._waiting.append((output, w))
        self._watch_signs(growth=2)

    def _watch_signs(self, growth: float) -> None:
        """Ask why a species dips below zero, if its dip has grown by some factor."""
        system = self.run.system
        dips = _dips(self.run)
        floors = system.floors.numpy()
        self._dips = np.minimum(self._dips, dips)
        if ((floors > 0) & (dips > growth * self._dips + floors)).any():
            self.has_turned_negative = system.update_signs(self.run.w)
            self._dips = dips

    def _catch_up(self, time: float, step: TimeStep) -> None:
        """Bring the second solution to the time of the first, and check the outputs on the way."""
        if not (self._steps_ahead and self._setting.is_checked):
            return
        setting = self._setting
        assert self.run.second is not None and setting.second.latest is not None
        length = time - self._second_time
        # Factors serve again only for the very same length.
        length = 2 * step.length if math.isclose(length, 2 * step.length, rel_tol=1e-6) else length
        second, steps = check.follow(
            step.stages.scheme,
            setting.second.newton,
            setting.second.latest,
            self.run.second,
            self._second_time,
            length,
            check.LOOSER * step.tolerances,
        )
        if self._steps_ahead == len(steps) == 1:
            second = check.coarsened(second, steps[0])
        for output, w in self._waiting:
            found = [own for own in steps if own.time <= output][-1:]
            others = [own.stages.between((output - own.time) / own.length) for own in found]
            both = w, [*others, second.w][0]
            self._verdicts.append(verdict_of(setting, self.run, output, *both, self.fronts.unseen))
        self.run = replace(self.run, second=second)
        self._waiting = []
        self._second_time = time
        self._steps_ahead = 0
