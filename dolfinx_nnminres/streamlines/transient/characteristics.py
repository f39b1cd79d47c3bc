"""Advance without diffusion: u is traced back, so nothing is smeared and there is no time step."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from ...backend.rounding import NOISE
from ...cells.geometry import Points
from ...cells.locate import evaluate_at
from ...cutting import cell_rules
from ...forms.fields import Field
from ...forms.timeline import Timeline
from ...model.nodes import ModelNodes
from ...model.velocity import is_flux, may_jump
from ...runs.state import Output, Progress, State
from ..paths.layout import Array
from ..paths.maps import Drift
from . import stored
from .balance import close
from .budget import Budget
from .checks import check_storage, has_normal_jumps
from .equation import PathEquation
from .estimate import Estimate, Spent, drift_of_paths, tracing_for
from .fields import Aim, Pointwise, Traced
from .history import Departures, History, Values
from .kinetics import Kinetics
from .sampling import Sample, Sampler
from .slab import Slab
from .stored import Memory
from .submaps import extended

#: Once a path costs as much as on so many slabs, u is replaced by a copy.
MOST_COST = 24
#: It is also replaced once so many slabs are kept, since each holds its data.
MOST_SLABS = 128


class Characteristics:
    """The ``Method`` without diffusion, for a trial space of some degree."""

    name = "characteristics"

    def __init__(
        self, nodes: ModelNodes, equation: PathEquation, kinetics: Kinetics | None, degree: int
    ) -> None:
        self._nodes = nodes
        self._model = nodes.model
        self._equation = equation
        self._kinetics = kinetics
        self._degree = degree
        self._geometry = nodes.tape.geometry
        velocity = nodes.model.species[0].velocity
        self._may_jump = not is_flux(velocity) and may_jump(velocity)
        self._sampler = Sampler(self._geometry, degree)
        self._departures = [Departures(self._geometry, x) for x in self._sampler.nodes]

    @classmethod
    def of(cls, nodes: ModelNodes, degree: int) -> "Characteristics | None":
        """The method, if the model's solution follows from its paths. Collective."""
        if (equation := PathEquation.of(nodes)) is not None:
            return cls(nodes, equation, None, degree)
        found = Kinetics.of(nodes)
        return None if found is None else cls(nodes, *found, degree)

    def _read(self, begin: float, end: float, last: Slab | None) -> tuple[Slab, list[str]]:
        """The checked data between two times. They are the last, unless those have changed."""
        data, caveats = self._nodes.read(begin, end)
        equation = self._equation
        values = Timeline(equation.tape, data, equation.clock)

        def is_kept(nodes: Sequence[int]) -> bool:
            return last is not None and last.agrees_with(data, nodes)

        keeps_storage = is_kept([equation.storage])
        if not keeps_storage or values.is_timed([equation.storage]):
            check_storage(equation, values, [begin, end])
        if last and is_kept(equation.velocity) and not values.is_timed(equation.velocity):
            has_jumps = last.has_jumps
        else:
            has_jumps = self._may_jump and has_normal_jumps(equation, values, begin, end)
        if last is None:
            return Slab(equation, data, begin, has_jumps), caveats
        if has_jumps == last.has_jumps and is_kept(self._nodes.all):
            return last, caveats
        before = last.data if equation.keeps_mass and not keeps_storage else None
        inflow = last.inflow if is_kept(last.inflow.nodes) else None
        return Slab(equation, data, begin, has_jumps, before, inflow), caveats

    def _history(self, references: Sequence[Field], slab: Slab, retries: int = 0) -> History:
        """One that starts with a slab."""
        kinetics = self._kinetics and self._kinetics.with_data(slab.data)
        tracing = tracing_for(self._model.tolerance, retries)
        return History(references, (), slab, slab.start, tracing, kinetics)

    def _started(self, initial: Sequence[Field], slab: Slab) -> Memory:
        budget = Budget.of(self._model, initial, slab)
        return Memory(self._history(initial, slab), budget, Spent.nothing(len(initial)))

    def start(self, initial: Sequence[Field], time: float) -> State:
        """The state at the start."""
        slab, caveats = self._read(time, time, None)
        return self._state(self._started(initial, slab), 0, caveats, Drift(), None)

    def _needs_copy(self, history: History, slab: Slab) -> bool:
        """Whether a history cannot go on with a new slab, or has become too long."""
        submaps = history.submaps
        kinetics = history.kinetics
        return (
            sum(submap.cost for submap in submaps) + 1 >= MOST_COST
            or len(history.slabs) >= MOST_SLABS
            or (kinetics is not None and not history.slab.agrees_with(slab.data, kinetics.rates))
            or (slab.dilutes and any(submap.map for submap in submaps))
        )

    def _changed(self, state: State, slab: Slab) -> tuple[Memory, Drift]:
        """What a run goes on from once the user has changed its data, and the error of any map."""
        memory: Memory = state.memory
        history = memory.history
        last = history.slab
        time = state.time
        if not state.steps and slab.before is None:
            return self._started(history.references, slab), Drift()
        if not (self._equation.keeps_mass or last.agrees_with(slab.data, [self._equation.storage])):
            memory = memory._replace(budget=memory.budget.refilled(slab, last, time, time))
        if self._needs_copy(history, slab):
            copies = [field.detached() for field in state.fields]
            history = self._history(copies, slab, memory.retries)
            spent = memory.spent.copied()
            return memory._replace(history=history, spent=spent, copies=memory.copies + 1), Drift()
        submaps = history.submaps
        drift = Drift()
        if memory.closed is not None and not slab.dilutes:
            submaps = memory.closed.submaps
        elif last.start < time or last.before is not None:
            tolerance = 0 if history.dilutes or slab.dilutes else memory.estimate.map_tolerance
            goes_on = slab.continues(last)
            submaps, drift = extended(submaps, last, time, goes_on, history.tracing, tolerance)
        return memory._replace(history=replace(history, submaps=submaps, slab=slab)), drift

    def _resumed(self, state: State, end: float) -> tuple[Memory, Drift, list[str]]:
        """What a run goes on from with the present data, the error of any map, and any caveats."""
        last = state.memory.history.slab
        slab, caveats = self._read(state.time, end, last)
        memory, drift = (state.memory, Drift()) if slab is last else self._changed(state, slab)
        return memory._replace(closed=None, estimate=state.memory.estimate), drift, caveats

    def _booked(
        self, state: State, memory: Memory, end: float, progress: Progress | None
    ) -> tuple[Budget, list[str]]:
        """The budget at a later time, and any caveats."""
        history = memory.history
        slab = history.slab
        storage = [self._equation.storage]
        # A switch of the data may lie at the very start.
        margin = NOISE * (end - state.time)
        switches = slab.breaks(slab.inflow.nodes, state.time - margin, state.time + margin)
        is_new = not state.steps or slab.inflow is not state.memory.history.slab.inflow
        is_new = is_new or len(switches) > 2
        tracing = history.tracing._replace(progress=progress)
        budget = memory.budget
        caveats = []
        for begin, stop in pairwise(slab.breaks(storage, state.time, end).tolist()):
            if slab.may_break(storage) and (state.steps or begin > state.time):
                budget = budget.refilled(slab, slab, begin - margin, begin + margin)
            budget, found = budget.advance(slab, (begin, stop), is_new, history.kinetics, tracing)
            caveats += found
        magnitudes = self._nodes.named["point_sources"]
        return budget.with_sources(slab, magnitudes, state.time, end), caveats

    def _advanced(
        self, state: State, memory: Memory, end: float, drift: Drift, progress: Progress | None
    ) -> tuple[State, bool]:
        """The state at a later time, and whether stricter steps might mend its error."""
        history = replace(memory.history, time=end)
        slab = history.slab
        last = state.memory.history.slab
        crowded = slab.cover(end)
        # These few paths go first, so that an endless one is refused before many are traced.
        of_paths = drift_of_paths(slab, state.time, end, history.tracing)
        budget, caveats = self._booked(state, memory, end, progress)
        caveats = list(dict.fromkeys(filter(None, [*caveats, crowded])))
        closed = None
        has_changed = slab is not last and last.start < state.time and not slab.continues(last)
        if has_changed and not history.dilutes:
            # The flow will likely change again, and the map that is then needed serves now too.
            tolerance = memory.estimate.map_tolerance
            submaps, of_map = extended(
                history.submaps, slab, end, False, history.tracing, tolerance
            )
            closed = replace(history, submaps=submaps, slab=slab.since(end))
            drift = drift.plus(of_map)
        memory = memory._replace(history=history, budget=budget, closed=closed)
        new = self._state(memory, state.steps + 1, caveats, drift.plus(of_paths), progress)
        estimate = new.memory.estimate
        return new, estimate.is_missed and estimate.may_mend(of_paths)

    def advance(self, state: State, end: float, progress: Progress | None) -> State:
        """The state at a later time. If that is in doubt, it is traced again more strictly."""
        memory, drift, caveats = self._resumed(state, end)
        new, may_mend = self._advanced(state, memory, end, drift, progress)
        while may_mend:
            tracing = tracing_for(self._model.tolerance, memory.retries + 1)
            if tracing == memory.history.tracing:
                break
            history = replace(memory.history, tracing=tracing)
            memory = memory._replace(history=history, retries=memory.retries + 1)
            errors = new.memory.estimate.errors
            again, may_mend = self._advanced(state, memory, end, drift, progress)
            is_missed = errors > new.memory.estimate.allowed
            if not (again.memory.estimate.errors < errors / 2)[is_missed].any():
                break
            new = again
        return replace(new, caveats=caveats + new.caveats)

    def series(
        self, state: State, times: Sequence[float], output: Output, progress: Progress
    ) -> tuple[State, list[Any]]:
        """The state at the last of some later, rising times, and an output at the others.

        Only the last state is sampled and checked, unless the output is an integral over cells.
        """
        last = self.advance(state, times[-1], progress)
        history = last.memory.history
        if len(times) == 1:
            return last, []
        if output.points is not None:
            return last, list(self._values_at(history, times[:-1], output.points))
        reached = [state]

        def samples_at(time: float) -> list[Sample]:
            """Only the particles know where to sample finely, so the run is advanced."""
            if time > reached[-1].time:
                reached[:] = [self.advance(reached[-1], time, progress)]
            return reached[-1].memory.estimate.samples

        values = []
        for time in times[:-1]:
            fields = self._lazy_fields(replace(history, time=time), partial(samples_at, time))
            values.append(output(time, fields))
            progress(time)
        return last, values

    def _values_at(self, history: History, times: Sequence[float], points: ArrayLike) -> Array:
        """The species at some times and points, shape (times, n, species)."""

        def traced(found: Points) -> Tensor:
            cells = np.tile(found.cells.numpy(), len(times))
            reference = np.tile(found.reference[:, :, 0].numpy(), len(times))
            values = history.values(cells, reference, np.repeat(times, len(found.cells)))
            return torch.from_numpy(values.reshape(len(values) * len(times), -1, 1))

        values = evaluate_at(self._geometry, traced, points)
        return values.reshape(len(history.references), len(times), -1).transpose(1, 2, 0)

    def _lazy_fields(self, history: History, samples: Callable[[], list[Sample]]) -> list[Field]:
        """The species, which ask for their samples only if they must be copied on the cells."""
        values = Values(history)

        def field(species: int) -> Field:
            source = partial(values.of_species, species)
            function = Pointwise(self._geometry, source, self._degree, lambda: samples()[species])
            return Traced(function, Aim.of(self._model.tolerance, species))

        return list(map(field, range(len(history.references))))

    def _flagged(self, memory: Memory) -> NDArray[np.bool_]:
        """The cells that hold a flagged particle, or in which the storage switches."""
        result = np.zeros(self._geometry.num_cells, dtype=bool)
        slab = memory.history.slab
        for switch in slab.tape.switches([self._equation.storage]):
            for rule in cell_rules(self._geometry, torch.arange(len(result)), 8):
                is_on = slab.values(switch, rule, memory.history.time).expand(rule.shape)
                result[rule.cells.numpy()] |= (is_on.any(1) & ~is_on.all(1)).numpy()
        particles = memory.budget.particles
        result[particles.cells[particles.is_flagged]] = True
        return result

    def _state(
        self,
        memory: Memory,
        steps: int,
        caveats: list[str],
        drift: Drift,
        progress: Progress | None,
    ) -> State:
        """Sample a solution, and check its mass and its error."""
        history = memory.history
        budget = memory.budget

        def read(index: int, cells: NDArray) -> Array:
            return self._departures[index].values(memory.closed or history, cells, progress)

        expected = budget.densities(history.slab, history.time)
        # The kinetics resolve no species below this fraction of what it has been.
        noise = 10 * NOISE * budget.gross.peak
        flagged = self._flagged(memory)
        # If mass is missing, it may lie between the nodes of any cell.
        for cells in flagged, np.ones_like(flagged):
            found = self._sampler.sample(read, cells, expected, noise)
            balance = close(budget, found, history, memory.copies)
            if not balance.unexplained:
                break
        else:
            caveat = (
                f"the mass balance is off by {balance.unexplained:.1%}, so u or its data have "
                "details that are too small for this mesh to find"
            )
            caveats = [*caveats, caveat]
        tolerance = self._model.tolerance
        estimate = Estimate(history, found, self._degree, tolerance, noise, memory.spent, drift)
        caveats = [*caveats, *filter(None, [estimate.caveat])]
        memory = memory._replace(spent=estimate.spent, estimate=estimate)
        fields = estimate.fields()
        return State(history.time, fields, balance.samples, balance.masses, steps, caveats, memory)

    def needs_initial(self, state: State) -> bool:
        """Whether paths still end at the initial state."""
        return not state.memory.copies

    def save(self, state: State) -> dict[str, Any]:
        """This rank's part of a state, as tensors and numbers."""
        return stored.save(state.memory) | {"steps": state.steps}

    def load(self, saved: dict[str, Any], initial: Sequence[Field], time: float) -> State:
        """The state that was saved."""
        present = self._history(initial, self._read(time, time, None)[0])
        memory, steps = stored.load(saved, self._model, present)
        return self._state(memory, steps, [], Drift(), None)
