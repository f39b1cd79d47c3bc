"""Advance by time steps: DG of a high degree, on cells whose cuts follow the fronts."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from ...adapt.first_cuts import cut_for_data
from ...adapt.levels import Partition
from ...adapt.switches import cut_at_switches, jumping_nodes
from ...backend.parallel import anywhere, total
from ...cutting.polygons import Polygons
from ...dg import budget
from ...dg.checks import check_data
from ...dg.coefficients import Coefficients, read_coefficients
from ...dg.newton import Newton, norms
from ...dg.solution import fields_of
from ...dg.space import Space
from ...forms.fields import Field
from ...forms.formula import Formula
from ...forms.timeline import Timeline
from ...model.nodes import ModelNodes
from ..transient import saving
from ..transient.state import (
    STORED,
    Progress,
    Samples,
    State,
    defects,
    no_masses,
)
from . import stored
from .control import StepControl, TimeStep
from .fronts import FrontControl
from .run import Checkpoint, Run
from .runge_kutta import WEIGHTS
from .semidiscrete import Semidiscrete

logger = logging.getLogger(__package__)

# How far the degree exceeds that of the trial space.
_EXTRA_DEGREE = 3
# Without diffusion no cut resolves a jump, and each further halving doubles the steps.
_TOP_WITHOUT_DIFFUSION = 3
# A solution that grows by this factor in so many steps is still rising from nothing.
_RISE, _RISING_STEPS = 100, 12
# A defect of this share of the mass calls for a caveat.
_UNBALANCED = 1e-5
# The data whose signs are checked, and so are read anew when they depend on the time.
_SIGNED = "diffusion", "storage", "amount", "exchange"
# The stages of recorded steps are kept up to so many numbers, and else computed again.
_KEPT_NUMBERS = 20_000_000


class Stepping:
    """The ``Method`` with diffusion or with terms in the unknown, for a trial space of some degree.

    No cell is halved more often than ``top``, if that is given.

    Attributes:
        records: Whether each state holds the trail that led to it, for gradients.
    """

    name = "stepping"

    def __init__(self, nodes: ModelNodes, degree: int, prefix: str, top: int | None = None) -> None:
        self._top = _TOP_WITHOUT_DIFFUSION if top is None and not nodes.model.has_diffusion else top
        self.nodes = nodes
        self.model = nodes.model
        self._degree = degree
        self.newton = Newton(prefix)
        self._geometry = nodes.tape.geometry
        self._comm = nodes.tape.geometry.comm
        self.records = False
        self._latest: Semidiscrete | None = None
        self._floors, self._kept = torch.zeros(len(nodes.species)), 0
        # Where these are cut, polygons keep the jumps of species that stand still.
        self._for_initial = Polygons.whole(self._geometry)

    def _read(self, timeline: Timeline, time: float) -> Sequence[Coefficients]:
        """The checked data at a time. The last reading serves while their pieces stay."""
        latest, nodes, tape = self._latest, self.nodes.all, timeline.tape
        if latest is not None and latest.timeline.agrees_with(timeline.data, nodes):
            checked = [n for name in _SIGNED for n in self.nodes.named[name]]
            shapes = [*tape.switches(nodes), *tape.non_polynomial(nodes)]
            if not timeline.is_timed(nodes if shapes else checked):
                return latest.species
        data = timeline.data.with_arrays({timeline.clock: [torch.tensor([time])]})
        species = read_coefficients(self.nodes, data)
        check_data(self.model, species)
        return species

    def _equation(self, species: Sequence[Coefficients], polygons: Polygons) -> Semidiscrete:
        """The equation on some polygons. It keeps its tables while they serve."""
        latest = self._latest
        if latest is not None and latest.space.polygons is polygons:
            if latest.species is species:
                return latest
            space = latest.space.for_data(species[0])
        else:
            self.newton.clear()
            space = Space(polygons, self._degree + _EXTRA_DEGREE, species[0], is_tested=False)
        self._latest = Semidiscrete(space, species, self._floors, self.model.clock)
        return self._latest

    def _partition(self, species: Sequence[Coefficients], run: Run) -> Partition:
        """The run's own, unless the data now jump elsewhere or have thinner layers."""
        old, data = run.partition, species[0]
        latest = self._latest
        if latest and species is latest.species and latest.space.polygons is old.polygons:
            return old
        nodes = jumping_nodes(species)
        shapes = data.tape.level_sets(nodes) + data.tape.non_polynomial(
            [n for own in species for n in own.nodes.diffusion]
        )
        before = Timeline(data.tape, run.system.data, self.model.clock)
        is_same = before.agrees_with(data.cells.data, shapes) and not before.is_timed(shapes)
        cuts = old.for_data if is_same else cut_for_data(species, self._for_initial)
        return old if old.suits(cuts, species) else Partition.of(cuts, species, old.levels)

    def _keep_still_jumps(self, initial: Sequence[Field], species: Sequence[Coefficients]) -> None:
        self._for_initial = Polygons.whole(self._geometry)
        for field, data in zip(initial, species, strict=True):
            if isinstance(field, Formula) and not anywhere(
                self._comm, data.cells.absolute_integrals(data.nodes.velocity).any()
            ):
                self._for_initial = cut_at_switches(
                    self._for_initial, field.tape, field.data, [field.node]
                )

    def start(self, initial: Sequence[Field], time: float) -> State:
        """The state at the start."""
        data, caveats = self.nodes.read(time, time)
        species, self._kept = self._read(Timeline(self.nodes.tape, data, self.model.clock), time), 0
        self._keep_still_jumps(initial, species)
        levels = np.zeros(self._geometry.num_cells, np.int64)
        partition = Partition.of(cut_for_data(species, self._for_initial), species, levels)
        if self._latest is not None and not anywhere(
            self._comm, not partition.polygons.equals(self._latest.space.polygons)
        ):
            partition = replace(partition, polygons=self._latest.space.polygons)
        equation = self._equation(species, partition.polygons)
        equation.enter(time, time)
        system, none = equation.at(time), torch.zeros(0)
        masses, trail = no_masses(self.model), () if self.records else None
        run = Run(partition, system, none, none, none, masses, initial=initial, trail=trail)
        run, samples = run.started(partition, system)
        system.check_finite(run.w, f" at time {time:.6g}", only=("storage", "amount"))
        system.check_amounts(run.w, f" at time {time:.6g}")
        return State(time, initial, samples, self._masses(run), 0, caveats, run)

    def _enter(
        self, run: Run, timeline: Timeline, interval: tuple[float, float]
    ) -> tuple[Run, Semidiscrete]:
        """Take up the data of an interval in which none switches."""
        species = self._read(timeline, sum(interval) / 2)
        partition = self._partition(species, run)
        equation = self._equation(species, partition.polygons)
        equation.enter(*interval)
        system = equation.at(interval[0])
        storages = [n for own in self.nodes.species for n in own.given["storage"]]
        before = Timeline(timeline.tape, run.system.data, timeline.clock)
        is_refilled = timeline.is_timed(storages) or not before.agrees_with(timeline.data, storages)
        amounts = [own.amount for own in self.nodes.species]
        is_checked = timeline.is_timed(amounts) or not before.agrees_with(timeline.data, amounts)
        run = run.on(partition, system)
        for time in interval if is_checked else ():
            equation.at(time).check_finite(
                run.w, f" at time {time:.6g}", only=("storage", "amount")
            )
            equation.at(time).check_amounts(run.w, f" at time {time:.6g}")
        system.update_signs(run.w)
        return run.with_storage_of(system) if is_refilled and run.initial is None else run, equation

    def _recut(
        self,
        run: Run,
        equation: Semidiscrete,
        levels: np.ndarray,
        interval: tuple[float, float],
        time: float,
    ) -> tuple[Run, Semidiscrete]:
        partition = run.partition.with_levels(levels)
        equation = self._equation(equation.species, partition.polygons)
        equation.enter(*interval)
        logger.info("Time %g: %d polygons on this rank", time, len(partition.polygons))
        return run.on(partition, equation.at(time)), equation

    def _accept(self, run: Run, step: TimeStep, interval: tuple[float, float], time: float) -> Run:
        assert self._latest is not None
        roots = step.stages.roots
        rates = step.length * budget.mean_rates(roots, WEIGHTS, self.model)
        self._kept += (
            self.records * len(roots) * int(total(self._comm, run.w.numel()) if self.records else 0)
        )
        stages = (
            [root.w for root in roots] if self._kept <= _KEPT_NUMBERS * self._comm.size else None
        )
        floors, last = self._floors.clone(), roots[-1]
        equation = last.system.space, self._latest.species, interval
        taken = time, step.length, step.tolerances, step.delay
        checkpoint = Checkpoint._make((*equation, *taken, run.w, run.amounts, floors, stages))
        return run.after(
            checkpoint,
            system=last.system,
            w=last.w,
            amounts=last.amounts,
            floors=floors,
            masses=run.booked(rates, last.amounts),
            step=step.following,
            steps=run.steps + 1,
            initial=None,
        )

    def _stride(
        self, run: Run, timeline: Timeline, breaks: np.ndarray, ends: np.ndarray, progress: Progress
    ) -> tuple[Run, list[str]]:
        control = StepControl(self.newton, self._degree, breaks[0], breaks[-1])
        fronts, sizes = FrontControl(breaks[0], breaks[-1], self._top), list[float]()
        for interval in pairwise(breaks.tolist()):
            run, equation = self._enter(run, timeline, interval)
            spans = ends[ends.searchsorted(interval[0]) : ends.searchsorted(interval[1]) + 1]
            for index, span in enumerate(pairwise(spans.tolist())):
                done = 0.0
                while done < 1:
                    time = span[0] + done * (span[1] - span[0])
                    step = control.step(
                        equation, run.w, run.amounts, span, done, run.step, run.steps
                    )
                    levels, is_repeated = fronts.review(step, run.partition, time + step.length)
                    if not is_repeated:
                        run = self._accept(run, step, interval, time)
                        done = done + step.fraction
                        time = time + step.length
                        progress(time)
                        sizes = [
                            *sizes[-_RISING_STEPS:],
                            float(norms(equation.space, run.w).max()) if len(spans) > 2 else 0,
                        ]
                    if levels is not None:
                        run, equation = self._recut(run, equation, levels, interval, time)
                    is_rising = len(sizes) > _RISING_STEPS and sizes[-1] > _RISE * sizes[0]
                    if is_rising and equation.first.is_linear:
                        later = np.append(time, spans[index + 1 + (done == 1) :])
                        control.look_ahead(equation, run.w, run.amounts, later)
                        sizes = []
        return run, [*fronts.caveats(), *self._moving_jumps(timeline, breaks[-2:])]

    def _moving_jumps(self, timeline: Timeline, ends: np.ndarray) -> list[str]:
        """A caveat, if κ jumps at a place that moves steadily with the time."""
        nodes = [n for own in self.nodes.species for n in own.diffusion]
        whole = Polygons.whole(self._geometry)
        if timeline.only_switches(timeline.tape.level_sets(nodes)):
            return []
        times = ends[0] + np.diff(ends) * [0.01, 0.99]
        first, last = (
            cut_at_switches(whole, timeline.tape, timeline.at(time), nodes) for time in times
        )
        caveat = (
            "diffusion jumps at a place that moves with the time, which cuts follow only from "
            "one call to the next"
        )
        return [caveat] * anywhere(self._comm, not first.equals(last))

    def advance(self, state: State, end: float, progress: Progress) -> State:
        """The state at a later time."""
        (data, caveats), nodes = self.nodes.read(state.time, end), self.nodes.all
        timeline = Timeline(self.nodes.tape, data, self.model.clock)
        breaks = timeline.breaks(nodes, state.time, end)
        ends, too_many = timeline.spans(nodes, breaks)
        start = replace(state.memory, trail=() if self.records else None)
        self._floors[:] = start.floors
        while True:
            run, doubts = self._stride(start, timeline, breaks, ends, progress)
            # If a species has turned negative after all, it must not have been held at zero.
            if not run.system.update_signs(run.w):
                return self._state(run, end, [*caveats, *filter(None, [too_many]), *doubts])

    def _masses(self, run: Run) -> np.ndarray:
        """The table, with the mass that is stored taken from the solution itself."""
        masses = run.masses.copy()
        amounts = run.amounts if run.initial else run.system.local_terms(run.w)[0]
        masses[:, STORED] = amounts[:, :, 0].sum(1)
        return total(self._comm, masses)

    def _state(self, run: Run, time: float, caveats: list[str]) -> State:
        space, system = run.system.space, run.system
        values = [place.values(run.w) for place in space.in_cells]
        samples: list[Samples] = [
            [(rule, v[i]) for rule, v in zip(space.rules, values, strict=True)]
            for i in range(len(run.w))
        ]
        masses, amounts = self._masses(run), run.amounts[:, :, 0]
        carried, gross = total(self._comm, [amounts.sum(1), amounts.abs().sum(1)])
        # In the advective form a divergence makes mass, which the steps' own amounts hold too.
        gaps = defects(masses) if self.model.conservative else masses[:, STORED] - carried
        gross += np.abs(masses).max(1)
        if (share := (np.abs(gaps) / (gross + 1e-12 * gross.max() + 1e-300)).max()) > _UNBALANCED:
            caveats = [*caveats, f"the mass balance is off by {share:.1e} of the mass"]
        return State(time, fields_of(system, run.w), samples, masses, run.steps, caveats, run)

    def needs_initial(self, state: State) -> bool:
        """Whether no step has been taken."""
        return not state.steps

    def save(self, state: State) -> dict[str, Any]:
        """This rank's part of a state, as tensors and numbers."""
        run, tape = state.memory, self.nodes.tape
        values = saving.save_data(tape, run.system.data, self.nodes.named)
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
        species = self._read(Timeline(self.nodes.tape, data, self.model.clock), time)
        self._keep_still_jumps(initial, species)
        partition = stored.load_partition(saved, self._geometry)
        equation = self._equation(species, partition.polygons)
        equation.enter(time, time)
        return self._state(
            stored.load(saved, partition, equation.at(time), no_masses(self.model)), time, caveats
        )
