"""Advance by time steps: DG of a high degree, on cells whose cuts follow the fronts.

A second solution checks the first. If it shows too large an error, the run is done again with a
tighter aim, from the earliest state since which the user has changed no data.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...backend.dense_blocks import Array
from ...backend.linear import SolverOptions
from ...backend.parallel import anywhere, total
from ...backend.rounding import ROUNDING
from ...cutting.polygons import Polygons
from ...forms.fields import Check, Field
from ...forms.timeline import Timeline
from ...model.nodes import ModelNodes
from ...runs import saving
from ...runs.state import SPREAD, STORED, Output, Progress, Samples, State, defects, no_masses
from ..adapt.switches import cut_at_switches
from ..checks import check_state
from ..solution import fields_of
from ..stage import quotients
from ..system import System
from . import stored
from .attempt import Attempt, Measure, Schedule, Verdict, verdict_of
from .run import Run
from .setting import Setting

# A defect of this share of the mass calls for a caveat.
_UNBALANCED = 1e-5
# The most passes through the time of one call.
_ATTEMPTS = 4
# The least and the most by which the aim is tightened from one to the next.
_TIGHTER = (4, 30)


class Memory(NamedTuple):
    """A run, and the earliest state from which it can be done again.

    Attributes:
        origin: That state with its time and its data, if there is one.
        is_in_doubt: Whether the check has failed, and could not be met by doing the run again.
    """

    run: Run
    origin: tuple[Run, float, Timeline] | None = None
    is_in_doubt: bool = False


class Stepping:
    """The ``Method`` with diffusion or terms in the unknown. Its arguments are a ``Setting``'s.

    Attributes:
        records: Whether each state holds the steps that led to it, for gradients.
    """

    name = "stepping"

    def __init__(
        self, nodes: ModelNodes, degree: int, options: SolverOptions, halvings: int | None = None
    ) -> None:
        self.nodes = nodes
        self.model = nodes.model
        self.setting = Setting(nodes, degree, options, halvings)
        self.records = False
        self._geometry = nodes.tape.geometry
        self._comm = self._geometry.comm

    def _timeline(self, begin: float, end: float) -> tuple[Timeline, list[str]]:
        data, caveats = self.nodes.read(begin, end)
        return Timeline(self.nodes.tape, data, self.model.clock), caveats

    def start(self, initial: Sequence[Field], time: float) -> State:
        """The state at the start."""
        timeline, caveats = self._timeline(time, time)
        run, samples = self.setting.start(initial, timeline, time, self.records)
        return State(time, initial, samples, self._masses(run), 0, caveats, Memory(run))

    def resume(
        self, fields: Sequence[Field], time: float, masses: Array, steps: int, errors: Array
    ) -> State:
        """The state of a run that another method has brought so far, with some L² errors."""
        state = self.start(fields, time)
        earlier = masses / self._comm.size
        run = replace(state.memory.run, earlier=earlier, steps=steps, inherited=errors)
        assert run.second is not None
        run = run.started(run.partition, run.system, run.second.system)[0]
        return replace(state, masses=self._masses(run), steps=steps, memory=Memory(run))

    def advance(self, state: State, end: float, progress: Progress) -> State:
        """The state at a later time."""
        return self._advance(state, end, [], None, progress)[0]

    def series(
        self, state: State, times: Sequence[float], output: Output, progress: Progress
    ) -> tuple[State, list[Any]]:
        """The state at the last of some later, rising times, and an output at the others."""

        def of_functions(time: float, system: System, w: Tensor) -> Any:
            return output(time, fields_of(system, w))

        return self._advance(state, times[-1], times[:-1], of_functions, progress)

    def _advance(
        self,
        state: State,
        end: float,
        outputs: Sequence[float],
        measure: Measure | None,
        progress: Progress,
    ) -> tuple[State, list[Any]]:
        memory: Memory = state.memory
        timeline, caveats = self._timeline(state.time, end)
        start = memory.run.recording(self.records)
        origin = memory.origin
        if (
            self.records
            or origin is None
            or not origin[2].agrees_with(timeline.data, self.nodes.all)
        ):
            origin = start, state.time, timeline

        nodes = self.nodes.all
        if self.records:
            # A parameter at zero hides the pulse that it scales, which its derivative still has.
            timed = sorted(self.nodes.tape.dependents(nodes, [self.model.clock]))
            operations = map(self.nodes.tape.operation, timed)
            nodes = [*nodes, *(n for op, pair in operations if op is torch.mul for n in pair)]

        def attempt(run: Run, begin: float, expected: Array | None) -> Attempt:
            breaks = timeline.breaks(self.nodes.all, begin, end)
            smooth, crowded = timeline.smooth_intervals(nodes, breaks)
            caveats.extend(filter(None, [crowded]))
            schedule = Schedule(timeline, breaks, smooth, outputs)
            return self._attempt(run, schedule, measure, progress, expected)

        best = attempt(start, state.time, None)
        latest = best
        for _ in range(_ATTEMPTS - 1 if self.setting.is_checked and not memory.is_in_doubt else 0):
            is_final = latest.fronts.is_at_limit and not latest.was_lenient
            if best.worst.excess <= 1 or is_final or best is not latest:
                break
            tighter = 1 if best.was_lenient else np.clip(2 * best.worst.excess, *_TIGHTER)
            strictness = best.run.strictness / tighter
            again = replace(origin[0], strictness=float(strictness), floors=best.run.floors)
            aim = self.setting.accuracy.aim(
                best.run.system.space, best.last.sizes, best.run.history
            )
            latest = attempt(again, origin[1], aim * (not outputs))
            best = latest if latest.worst.excess < max(best.worst.excess, 3) else best
        doubts = [self._caveat(best.worst, end), self._moving_jumps(timeline, state.time, end)]
        memory = Memory(best.run, None if self.records else origin, best.last.excess > 1)
        caveats = [*caveats, *filter(None, doubts)]
        return self._state(memory, best.last, caveats), best.values

    def _attempt(
        self,
        run: Run,
        schedule: Schedule,
        measure: Measure | None,
        progress: Progress,
        expected: Array | None,
    ) -> Attempt:
        """A pass that holds no species above zero which can turn negative."""
        is_signed = run.floors.numpy() < 0
        may_save = expected is None and run.strictness == 1 and self.setting.is_checked
        while True:
            self.setting.resume(run, is_signed)
            attempt = Attempt(self.setting, run, schedule, measure, progress, may_save)
            attempt.control.expected = 0.0 if expected is None else expected
            attempt.go(looks_ahead=expected is None)
            if not attempt.has_turned_negative:
                return attempt
            is_signed = self.setting.first.floors.numpy() < 0

    def _caveat(self, verdict: Verdict, end: float) -> str | None:
        advice = "a front is too thin for this mesh, or errors grow fast; refine the mesh"
        if self.model.tolerance.rtol:
            advice += ", or raise rtol or atol"
        errors = verdict.estimate.errors
        caveat = self.model.tolerance.caveat(errors, verdict.allowed, verdict.sizes.norms, advice)
        return caveat and f"at time {verdict.time:.6g}, " * (verdict.time < end) + caveat

    def _moving_jumps(self, timeline: Timeline, begin: float, end: float) -> str | None:
        """A caveat, if κ jumps at a place that moves steadily with the time."""
        nodes = [n for own in self.nodes.species for n in own.diffusion]
        if timeline.only_switches(timeline.tape.level_sets(nodes)):
            return None
        whole = Polygons.whole(self._geometry)
        begin = timeline.breaks(self.nodes.all, begin, end)[-2]
        times = begin + (end - begin) * np.array([0.01, 0.99])
        first, last = (cut_at_switches(whole, timeline.tape, timeline.at(t), nodes) for t in times)
        if not anywhere(self._comm, not first.equals(last)):
            return None
        return (
            "diffusion jumps at a place that moves with the time, which cuts follow only from "
            "one call to the next"
        )

    def _masses(self, run: Run) -> Array:
        """The table, with the mass that is stored taken from the solution itself."""
        masses = run.masses.copy()
        amounts = run.amounts if run.initial else run.system.local_terms(run.w)[0]
        masses[:, STORED] = amounts[:, :, 0].sum(1)
        return total(self._comm, masses)

    def _state(self, memory: Memory, verdict: Verdict, caveats: list[str]) -> State:
        run = memory.run
        assert run.second is not None
        check_state(run.system, run.w, f" at time {verdict.time:.6g}")
        space = run.system.space
        values = [place.values(run.w) for place in space.in_cells]
        samples: list[Samples] = [
            [(rule, v[i]) for rule, v in zip(space.rules, values, strict=True)]
            for i in range(len(run.w))
        ]
        masses = self._masses(run)
        # In the advective form a divergence makes mass, which is booked on its own.
        gaps = np.abs(defects(masses) - masses[:, SPREAD])
        masses[:, SPREAD] = defects(masses)
        gross = total(self._comm, run.amounts[:, :, 0].abs().sum(1))
        # Rounding errors from the time of its peak stay in the balance of a species that fades.
        faded = quotients(verdict.sizes.norms, run.history.peaks).clip(min=ROUNDING)
        gross = gross / faded + np.abs(masses).max(1)
        noise = 1e-12 * gross.max()
        if (share := quotients(gaps, gross + noise).max()) > _UNBALANCED:
            caveats = [*caveats, f"the mass balance is off by {share:.1e} of the mass"]
        fields = fields_of(run.system, run.w)
        others = fields_of(run.second.system, run.second.w)
        for field, other, error, scale in zip(fields, others, *verdict.estimate, strict=True):
            field.check = partial(Check, float(error), other, float(scale))
        return State(verdict.time, fields, samples, masses, run.steps, caveats, memory)

    def needs_initial(self, state: State) -> bool:
        """Whether no step has been taken."""
        return not state.steps

    def save(self, state: State) -> dict[str, Any]:
        """This rank's part of a state, as tensors and numbers."""
        run = state.memory.run
        values = saving.save_data(self.nodes.tape, run.system.data, self.nodes.named)
        return stored.save(run, state.masses) | {"data": values}

    def load(self, saved: dict[str, Any], initial: Sequence[Field], time: float) -> State:
        """The state that was saved."""
        with saving.checked(self._comm):
            steps = int(saved["steps"])
        if not anywhere(self._comm, steps):
            return self.start(initial, time)
        data, caveats = self.nodes.read(time, time)
        with saving.checked(self._comm):
            if "data" in saved:
                data = saving.load_data(saved["data"], self.nodes.tape, data, self.nodes.named)
        setting = self.setting
        species = setting.read(Timeline(self.nodes.tape, data, self.model.clock), time)
        setting.keep_still_jumps(initial, species, time)
        partition = stored.load_partition(saved, self._geometry)
        systems = setting.systems(species, partition.polygons, time)
        degree = setting.accuracy.trial_degree
        run = stored.load(saved, partition, systems, no_masses(self.model), degree)
        assert run.second is not None and run.unseen is not None
        verdict = verdict_of(setting, run, time, run.w, run.second.w, run.unseen)
        caveats += filter(None, [self._caveat(verdict, time)])
        return self._state(Memory(run, None, verdict.excess > 1), verdict, caveats)
