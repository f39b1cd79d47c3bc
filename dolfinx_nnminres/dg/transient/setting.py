"""The data and the polygons of a run, for its solution and for the second one that checks it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from ...backend.linear import SolverOptions
from ...backend.parallel import anywhere, total
from ...cells.geometry import MEMORY
from ...cutting.polygons import Polygons
from ...forms.fields import Field
from ...forms.formula import Formula
from ...forms.timeline import Timeline
from ...model.nodes import ModelNodes
from ...model.tolerance import DEFAULT_RTOL
from ...runs.state import Samples, no_masses
from ..adapt.first_cuts import cut_for_data
from ..adapt.levels import Levels, Partition
from ..adapt.switches import cut_at_switches, jumping_nodes
from ..checks import check_data, check_state
from ..coefficients import Coefficients, read_coefficients
from ..newton import Newton
from ..system import FLOOR, System
from . import check
from .accuracy import Accuracy, History, Sizes
from .discretisation import Discretisation
from .fronts import Limits
from .run import Checkpoint, Run

# Without rtol: how far the degree exceeds that of the trial space.
_EXTRA_DEGREE = 3
# With rtol: the floors, as a fraction of it. Wider ones spare Newton's method a third of its work.
_OF_RTOL = 1e-2


def _degree(trial_degree: int, rtol: float | None, tdim: int) -> int:
    """A degree pays for itself with every two further digits. In 2D each costs more."""
    if rtol is None:
        return trial_degree + _EXTRA_DEGREE
    digits = -math.log10(rtol)
    if tdim == 1:
        return max(trial_degree + 1, _EXTRA_DEGREE, int(2 + digits / 2))
    return max(trial_degree + 1, _EXTRA_DEGREE - (digits < 2.1), int(1 + digits / 2))


class Setting:
    """All methods are collective.

    Args:
        nodes: The data.
        trial_degree: That of the trial space.
        options: Those of the PETSc solver.
        halvings: How often a cell may be halved, if the limits on work are not to decide. Such a
            run serves only for a derivative, and is not checked.

    Attributes:
        first: The discretisation of the solution.
        second: That of its check.
        birth: The time at which the run was started or loaded.
    """

    def __init__(
        self, nodes: ModelNodes, trial_degree: int, options: SolverOptions, halvings: int | None
    ) -> None:
        self.nodes = nodes
        model = nodes.model
        self.model = model
        self.accuracy = Accuracy(model.tolerance, trial_degree)
        self._halvings = halvings
        self.is_checked = halvings is None
        self._geometry = nodes.tape.geometry
        self._comm = self._geometry.comm
        rtol = model.tolerance.rtol
        degree = _degree(trial_degree, rtol, self._geometry.tdim)
        floor = _OF_RTOL * min(rtol, DEFAULT_RTOL) if rtol else FLOOR
        common = len(nodes.species), model.clock
        self.first = Discretisation(degree, Newton(options, floor), *common)
        self.second = Discretisation(degree - 1, Newton(options, check.LOOSER * floor), *common)
        self._kept = 0
        self._interval = (0.0, 0.0)
        self.birth = 0.0
        # Where these are cut, polygons keep the jumps of species that stand still.
        self._for_initial = Polygons.whole(self._geometry)

    def limits(self, run: Run) -> Limits:
        """Those on the cuts. They are wider where the user or the check has asked for more."""
        is_asked = bool(self.model.tolerance.rtol) or run.strictness < 1
        limits = Limits.of(self._geometry.tdim, self.model.has_diffusion, is_asked)
        return limits if self._halvings is None else limits._replace(halvings=self._halvings)

    def read(self, timeline: Timeline, time: float) -> Sequence[Coefficients]:
        """The checked data at a time. The last reading serves while their pieces stay."""
        latest = self.first.latest
        nodes = self.nodes.all
        tape = timeline.tape
        if latest is not None and latest.timeline.agrees_with(timeline.data, nodes):
            # The boundary of a line has no pieces.
            in_cells = [n for own in self.nodes.species for n in own.in_cells]
            cut = nodes if self._geometry.tdim == 2 else in_cells
            shapes = [n for n in cut if tape.switches([n])] + tape.non_polynomial(cut)
            if not timeline.is_timed(shapes):
                return latest.species
        data = timeline.data.with_arrays({timeline.clock: [torch.tensor([time])]})
        species = read_coefficients(self.nodes, data, apart=True)
        check_data(self.model, species)
        return species

    def systems(
        self, species: Sequence[Coefficients], polygons: Polygons, time: float
    ) -> tuple[System, System]:
        """Those of both solutions, at a time within the present interval."""
        first = self.first.equation(species, polygons)
        second = self.second.equation(species, polygons, first.space.faces)
        for equation in first, second:
            equation.enter(*self._interval)
        return first.at(time), second.at(time)

    def keep_still_jumps(
        self, initial: Sequence[Field], species: Sequence[Coefficients], time: float
    ) -> None:
        """Get ready for a run from an initial state, at some time."""
        self._interval = time, time
        self.birth = time
        self._kept = 0
        self._for_initial = Polygons.whole(self._geometry)
        for field, data in zip(initial, species, strict=True):
            moves = anywhere(self._comm, data.cells.absolute_integrals(data.nodes.velocity).any())
            if isinstance(field, Formula) and not moves:
                self._for_initial = cut_at_switches(
                    self._for_initial, field.tape, field.data, [field.node]
                )

    def start(
        self, initial: Sequence[Field], timeline: Timeline, time: float, records: bool
    ) -> tuple[Run, list[Samples]]:
        """A run at its start, and the samples of its initial state."""
        species = self.read(timeline, time)
        self.keep_still_jumps(initial, species, time)
        levels = Levels.even(self._geometry, np.zeros(self._geometry.num_cells, np.int64))
        partition = Partition.of(cut_for_data(species, self._for_initial), species, levels)
        known = self.first.latest.space.polygons if self.first.latest else None
        if known is not None and not anywhere(self._comm, not partition.polygons.equals(known)):
            partition = replace(partition, polygons=known)
        systems = self.systems(species, partition.polygons, time)
        none = torch.zeros(0)
        masses = no_masses(self.model)
        history = History(*np.zeros((3, len(species))))
        tape = () if records else None
        run = Run(partition, systems[0], none, none, none, masses, history, initial, tape=tape)
        run, samples = replace(run, second=run).started(partition, *systems)
        systems[0].check_finite(run.w, f" at time {time:.6g}", only=("storage", "amount"))
        systems[0].check_amounts(run.w, f" at time {time:.6g}")
        check_state(systems[0], run.w, f" at time {time:.6g}")
        sizes = Sizes.of(systems[0].space, run.w, self.accuracy.trial_degree)
        return replace(run, history=History.of(sizes)), samples

    def resume(self, run: Run, is_signed: np.ndarray) -> None:
        """Take up the floors of a run, in which some species can turn negative."""
        assert run.second is not None
        for own, floors in (self.first, run.floors), (self.second, run.second.floors):
            own.floors[:] = floors.abs() * torch.from_numpy(np.where(is_signed, -1, 1))
        self.neglect(run)

    def neglect(self, run: Run) -> None:
        """Let no floor follow a species below the error that it may always have."""
        space = run.system.space
        values = self.accuracy.absolute(space, run.history) / space.extent
        self.first.newton.negligible = values
        self.second.newton.negligible = values

    def _partition(self, species: Sequence[Coefficients], run: Run, time: float) -> Partition:
        """The run's own, unless the data at some time jump elsewhere or have thinner layers."""
        old = run.partition
        latest = self.first.latest
        diffusions = [n for own in species for n in own.nodes.diffusion]
        if latest and species is latest.species and latest.space.polygons is old.polygons:
            if not latest.timeline.is_timed(diffusions):
                return old
            species = [own.at(latest.timeline.at(time)) for own in species]
        data = species[0]
        shapes = data.tape.level_sets(jumping_nodes(species)) + data.tape.non_polynomial(diffusions)
        before = Timeline(data.tape, run.system.data, self.model.clock)
        is_same = before.agrees_with(data.cells.data, shapes) and not before.is_timed(shapes)
        cuts = old.for_data if is_same else cut_for_data(species, self._for_initial)
        return old if old.suits(cuts, species) else Partition.of(cuts, species, old.levels)

    def enter(self, run: Run, timeline: Timeline, interval: tuple[float, float]) -> Run:
        """Take up the data of an interval in which none switches."""
        self._interval = interval
        species = self.read(timeline, sum(interval) / 2)
        partition = self._partition(species, run, sum(interval) / 2)
        before = Timeline(timeline.tape, run.system.data, timeline.clock)

        def is_new(nodes: Sequence[int]) -> bool:
            return timeline.is_timed(nodes) or not before.agrees_with(timeline.data, nodes)

        run = run.on(partition, *self.systems(species, partition.polygons, interval[0]))
        assert self.first.latest is not None
        for time in interval if is_new([own.amount for own in self.nodes.species]) else ():
            system = self.first.latest.at(time)
            system.check_finite(run.w, f" at time {time:.6g}", only=("storage", "amount"))
            system.check_amounts(run.w, f" at time {time:.6g}")
        is_refilled = is_new(self.nodes.named["storage"]) and run.initial is None
        return run.with_new_storage() if is_refilled else run

    def recut(self, run: Run, levels: Levels, time: float) -> Run:
        """A run on polygons with other levels."""
        assert self.first.latest is not None
        partition = run.partition.with_levels(levels)
        return run.on(partition, *self.systems(self.first.latest.species, partition.polygons, time))

    def within_memory(self, checkpoint: Checkpoint | None) -> Checkpoint | None:
        """A recorded step, without its stages once those have taken too much memory."""
        if checkpoint is None:
            return None
        self._kept += len(checkpoint.stages or ()) * int(total(self._comm, checkpoint.w.numel()))
        is_kept = self._kept <= MEMORY * self._comm.size
        return checkpoint if is_kept else checkpoint._replace(stages=None)
