"""Advance without diffusion: u is traced back, so nothing is smeared and there is no time step."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ...backend.parallel import total
from ...cutting import cell_rules
from ...forms.fields import Field
from ...forms.timeline import CROWDED, Timeline
from ...model.nodes import ModelNodes
from ...model.velocity import is_flux, may_jump
from ...transport.paths.layout import Array
from ..transient.state import (
    BY_TAG,
    ENTERED,
    INITIAL,
    STORED,
    Progress,
    State,
    defects,
    no_masses,
)
from . import stored
from .budget import ENTERING, Budget, by_cell
from .checks import check_storage, has_normal_jumps
from .equation import PathEquation
from .fields import Traced
from .history import Feet, History
from .kinetics import Kinetics
from .legs import extended
from .period import Period
from .reacting import losses
from .sampling import Sample, Sampler
from .stored import Memory

#: Once a path costs as much as on so many periods, or so many are kept, u is replaced by a copy.
MOST_COST, MOST_PERIODS = 24, 128
# The balance of reacting species is in doubt beyond this share of their mass.
_DOUBTFUL = 0.03


class Characteristics:
    """The ``Method`` without diffusion, for a trial space of some degree."""

    name = "characteristics"

    def __init__(
        self, nodes: ModelNodes, equation: PathEquation, kinetics: Kinetics | None, degree: int
    ) -> None:
        self._nodes = nodes
        self._equation = equation
        self._kinetics = kinetics
        self._degree = degree
        self._geometry, velocity = nodes.tape.geometry, nodes.model.species[0].velocity
        self._may_jump = not is_flux(velocity) and may_jump(velocity)
        self._sampler = Sampler(self._geometry, degree)
        self._feet = [Feet(self._geometry, x) for x in self._sampler.nodes]

    @classmethod
    def of(cls, nodes: ModelNodes, degree: int) -> "Characteristics | None":
        """The method, if the model's solution follows from its paths. Collective."""
        if (equation := PathEquation.of(nodes)) is not None:
            return cls(nodes, equation, None, degree)
        return (found := Kinetics.of(nodes)) and cls(nodes, *found, degree)

    def _read(self, begin: float, end: float, last: Period | None) -> tuple[Period, list[str]]:
        """The checked data for a stride. They are the last, unless the user has changed them."""
        (data, caveats), equation = self._nodes.read(begin, end), self._equation
        values = Timeline(equation.tape, data, equation.clock)

        def is_known(nodes: Sequence[int]) -> bool:
            return last is not None and not values.is_timed(nodes) and last.agrees_with(data, nodes)

        if not is_known([equation.storage]):
            check_storage(equation, values, [begin, end])
        if last is not None and is_known(equation.velocity):
            has_jumps = last.has_jumps
        else:
            has_jumps = self._may_jump and has_normal_jumps(equation, values, begin, end)
        if last and has_jumps == last.has_jumps and last.agrees_with(data, self._nodes.all):
            return last, caveats
        is_squeezed = (
            last and equation.keeps_mass and not last.agrees_with(data, [equation.storage])
        )
        return Period(
            equation, data, begin, has_jumps, last.data if last and is_squeezed else None
        ), caveats

    def _inert(self, period: Period) -> list[Period]:
        """The data by which the parcels of each species move."""
        if self._kinetics is None:
            return [period]
        equations = (
            self._kinetics.inert(self._equation, i) for i in range(len(self._nodes.species))
        )
        return [
            Period(equation, period.data, period.start, period.has_jumps) for equation in equations
        ]

    def _started(self, initial: Sequence[Field], period: Period) -> Memory:
        model = self._nodes.model
        kinetics = self._kinetics and replace(self._kinetics, data=period.data)
        budgets = [
            Budget.of(model, *pair) for pair in zip(initial, self._inert(period), strict=True)
        ]
        return Memory(
            History(initial, (), period, period.start, kinetics), budgets, no_masses(model), 0
        )

    def start(self, initial: Sequence[Field], time: float) -> State:
        """The state at the start."""
        period, caveats = self._read(time, time, None)
        return self._state(self._started(initial, period), time, 0, caveats, None)

    def _changed(self, state: State, period: Period) -> Memory:
        """What a run goes on from, when the user has changed its data."""
        memory, equation, time = state.memory, self._equation, state.time
        history, last = memory.history, memory.history.period
        if not state.steps and period.before is None:
            return self._started(history.references, period)
        if not (equation.keeps_mass or last.agrees_with(period.data, [equation.storage])):
            memory = memory._replace(
                budgets=[budget.refilled(period, last, time, time) for budget in memory.budgets]
            )
        kinetics, legs = history.kinetics, history.legs
        is_long = (
            sum(leg.cost for leg in legs) + 1 >= MOST_COST
            or sum(len(leg.periods) for leg in legs) + 1 >= MOST_PERIODS
        )
        if is_long or (kinetics and not last.agrees_with(period.data, kinetics.rates)):
            references = [field.detached() for field in state.fields]
            kinetics = kinetics and replace(kinetics, data=period.data)
            return memory._replace(
                history=History(references, (), period, time, kinetics), copies=memory.copies + 1
            )
        if memory.closed is not None:
            legs = memory.closed.legs
        elif last.start < time or last.before is not None:
            legs = extended(legs, last, time, period.continues(last))
        return memory._replace(history=replace(history, legs=legs, period=period))

    def advance(self, state: State, end: float, progress: Progress) -> State:
        """The state at a later time."""
        last, equation = state.memory.history.period, self._equation
        period, caveats = self._read(state.time, end, last)
        memory = state.memory if period is last else self._changed(state, period)
        inflow, budgets = equation.data["inflow"], []
        breaks = period.breaks([equation.storage], state.time, end).tolist()
        # A switch of the data may lie at the very start.
        margin = 1e-9 * (end - state.time)
        is_new = (
            not (state.steps and last.agrees_with(period.data, inflow))
            or len(period.breaks(inflow, state.time - margin, state.time + margin)) > 2
        )
        for budget, own in zip(memory.budgets, self._inert(period), strict=True):
            for begin, stop in pairwise(breaks):
                if own.may_break([equation.storage]) and (state.steps or begin > state.time):
                    budget = budget.refilled(own, own, begin - margin, begin + margin)
                budget, is_crowded = budget.advance(own, begin, stop, is_new, progress)
                caveats += [CROWDED] * (is_crowded and CROWDED not in caveats)
            budgets.append(
                budget.with_sources(own, self._nodes.named["point_sources"], state.time, end)
            )
        history, closed = replace(memory.history, time=end), None
        if period is not last and last.start < state.time and not period.continues(last):
            # The flow will likely change again, and the map that is then needed serves now too.
            legs = extended(history.legs, period, end, goes_on=False)
            closed = replace(history, legs=legs, period=period.since(end))
        memory = memory._replace(history=history, budgets=budgets, closed=closed)
        return self._state(memory, state.time, state.steps + 1, caveats, progress)

    def _marked(self, memory: Memory) -> NDArray[np.bool_]:
        """The cells that hold a marker, or in which the storage switches."""
        geometry, result = self._geometry, np.zeros(self._geometry.num_cells, dtype=bool)
        period, time = memory.history.period, memory.history.time
        switches = period.tape.switches([self._equation.storage])
        for rule in cell_rules(geometry, torch.arange(len(result) * bool(switches)), 8):
            for switch in switches:
                is_on = period.values(switch, rule, time).expand(rule.shape)
                result[rule.cells.numpy()] |= (is_on.any(1) & ~is_on.all(1)).numpy()
        for budget in memory.budgets:
            result[budget.marked] = True
        return result

    def _state(
        self,
        memory: Memory,
        begin: float,
        steps: int,
        caveats: list[str],
        progress: Progress | None,
    ) -> State:
        history, marked, first = memory.history, self._marked(memory), memory.budgets[0]
        period, time = history.period, history.time

        def read(index: int, cells: NDArray) -> Array:
            return self._feet[index].values(memory.closed or history, cells, progress)

        expected = 0.0 if self._kinetics else first.densities(period, time)
        # If mass is missing, it may lie between the nodes of any cell.
        for cells in (marked, np.ones_like(marked)):
            found, samples = self._sampler.sample(read, cells, expected), None
            if self._kinetics:
                lost = memory.lost + (losses(history, begin, found, first) if begin < time else 0)
                masses, share = self._reacting_masses(memory, found, lost)
            else:
                samples, row, share = first.settle(found[0], period, time, memory.copies)
                lost = memory.lost
                masses = row[None]
            if not share:
                break
        else:
            caveats = [
                *caveats,
                f"the mass balance is off by {share:.1%}, so u or its data have details that "
                "are too small for this mesh to find",
            ]
        fields = [
            Traced(self._geometry, partial(history.one_species, i), self._degree, sample)
            for i, sample in enumerate(found)
        ]
        all_samples = [own.samples for own in found] if samples is None else [samples]
        return State(time, fields, all_samples, masses, steps, caveats, memory._replace(lost=lost))

    def _reacting_masses(
        self, memory: Memory, found: list[Sample], lost: Array
    ) -> tuple[Array, float]:
        """The unadjusted table of masses, and any doubtful share of the defect."""
        masses, history = lost.copy(), memory.history
        for row, budget in zip(masses, memory.budgets, strict=True):
            row[[INITIAL, ENTERED]] = budget.masses[[INITIAL, ENTERED]]
            row[BY_TAG:] += budget.by_tag_rows[ENTERING, 1:]
        sums = total(
            self._geometry.comm,
            [by_cell(own.samples, history.period, history.time).sum(1) for own in found],
        )
        masses[:, STORED] = sums[:, 1]
        sizes = np.abs(masses[:, :BY_TAG]).max(1) + sums[:, 2]
        share = float((np.abs(defects(masses)) / (sizes + 1e-300)).max())
        is_balanced = not any(
            budget.gross.created > 1e-6 * budget.gross.latest for budget in memory.budgets
        )
        return masses, share * (share > _DOUBTFUL and is_balanced)

    def needs_initial(self, state: State) -> bool:
        """Whether paths still end at the initial state."""
        return not state.memory.copies

    def save(self, state: State) -> dict[str, Any]:
        """This rank's part of a state, as tensors and numbers."""
        return stored.save(state.memory) | {"steps": state.steps}

    def load(self, saved: dict[str, Any], initial: Sequence[Field], time: float) -> State:
        """The state that was saved."""
        present = self._read(time, time, None)[0]
        memory, steps = stored.load(
            saved, self._nodes.model, History(initial, (), present, time, self._kinetics)
        )
        return self._state(memory, time, steps, [], None)
