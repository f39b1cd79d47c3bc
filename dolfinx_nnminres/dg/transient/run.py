"""What time steps carry along, and how it moves from one space to another."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import torch
from torch import Tensor

from ...backend.dense_blocks import Array
from ...backend.parallel import require, total
from ...backend.rounding import NOISE
from ...forms.fields import Field
from ...runs.state import ENTERED, INITIAL, REACTED, SPREAD, STORED, Samples, defects
from ..adapt.levels import Partition
from ..coefficients import Coefficients
from ..projection import Overlay
from ..solution import OnPolygons
from ..space import Space
from ..system import FLOOR, System
from .accuracy import History
from .runge_kutta import Scheme, Stages
from .semidiscrete import Semidiscrete
from .unseen import Unseen

#: Other values of some Constants and Functions, as ``Snapshot.with_arrays`` takes them.
Arrays = Mapping[Any, Sequence[Tensor]]
#: Gives new functions and amounts from the old ones and from such values. Autograd can follow it.
Move = Callable[[Tensor, Tensor, Arrays], tuple[Tensor, Tensor]]


class Checkpoint(NamedTuple):
    """All that it takes to repeat a time step, and whether its result is the embedded method's."""

    space: Space
    species: Sequence[Coefficients]
    interval: tuple[float, float]
    scheme: Scheme
    time: float
    step: float
    tolerances: Array
    w: Tensor
    amounts: Tensor
    floors: Tensor
    stages: list[Tensor] | None
    is_embedded: bool = False

    @staticmethod
    def of(
        equation: Semidiscrete,
        run: "Run",
        time: float,
        step: float,
        tolerances: Array,
        stages: Stages,
    ) -> "Checkpoint | None":
        """That of a step from the state of a run, if the run is recorded."""
        if run.tape is None:
            return None
        data = equation.space, equation.species, equation.interval, stages.scheme
        start = run.w, run.amounts, equation.first.floors.clone()
        return Checkpoint(*data, time, step, tolerances, *start, [root.w for root in stages.roots])


@dataclass(frozen=True)
class Run:
    """The state of the time steps. Its methods are collective.

    Attributes:
        system: The equation at the present time, on the present space.
        w: The coefficients of each species on each polygon.
        amounts: The functionals of their amounts.
        floors: Where the nonlinear terms of each are continued.
        masses: This rank's share of the table of masses. In the place of the defect, it has the
            mass that the divergence of the flow has made.
        initial: The initial state, while no step has been taken.
        step: The length to try next.
        strictness: The factor by which the check has had the aim tightened.
        inherited: The error of each species that the run was started with.
        unseen: What its last call has found to hide from the check.
        earlier: The masses that it was started with, if another method has come before.
        second: The solution that checks it, on the same polygons.
        tape: The steps and moves of this call, if they are recorded. It is a pair of the latest
            and of the tape before that.
    """

    partition: Partition
    system: System
    w: Tensor
    amounts: Tensor
    floors: Tensor
    masses: Array
    history: History
    initial: Sequence[Field] | None = None
    step: float = math.inf
    steps: int = 0
    strictness: float = 1.0
    inherited: Array | float = 0.0
    unseen: Unseen | None = None
    earlier: Array | None = None
    second: "Run | None" = None
    tape: tuple | None = None

    def recording(self, records: bool) -> "Run":
        """The same with an empty tape, or with none."""
        second = self.second and self.second.recording(records)
        return replace(self, second=second, tape=() if records else None)

    def _after(self, entry: Any, **changes: Any) -> "Run":
        """The same with some changes, and with what made them on its tape."""
        return replace(self, tape=None if self.tape is None else (entry, self.tape), **changes)

    def stepped(self, checkpoint: Checkpoint | None, stages: Stages, **changes: Any) -> "Run":
        """The same after a step."""
        last = stages.roots[-1]
        return self._after(
            checkpoint,
            system=last.system,
            w=last.w,
            amounts=torch.from_numpy(last.amounts),
            floors=last.system.floors.clone(),
            steps=self.steps + 1,
            initial=None,
            **changes,
        )

    def _moved(self, move: Move, partition: Partition, systems: Sequence[System]) -> "Run":
        """Both solutions on new spaces. A move gives functionals of the higher degree."""
        moved = []
        for run, system in zip((self, self.second), systems, strict=True):
            assert run is not None

            def onto(*given: Any, space: Space = system.space) -> tuple[Tensor, Tensor]:
                moments, amounts = (part[:, :, : space.size].contiguous() for part in move(*given))
                return space.project(moments), amounts

            w, amounts = onto(run.w, run.amounts, {})
            changes = {"partition": partition, "system": system, "floors": system.floors.clone()}
            moved.append(run._after((onto, run.w, run.amounts), w=w, amounts=amounts, **changes))
        return replace(moved[0], second=moved[1])

    def started(
        self, partition: Partition, system: System, second: System
    ) -> tuple["Run", list[Samples]]:
        """The projection of the initial state, with its mass, and the samples of that state."""
        assert self.initial is not None
        fields = self.initial
        comm = system.space.comm
        count = len(fields)
        overlay = Overlay(system, fields)
        values = overlay.values(fields)
        is_finite = all(part.isfinite().all() for part in values)
        require(comm, is_finite, "initial evaluates to NaN or infinity.")
        ends = [[-v.amin((1, 2)).numpy(), v.amax((1, 2)).numpy()] for v in values if v.numel()]
        low, high = total(comm, np.max([np.zeros((2, count)), *ends], axis=0), MPI.MAX)
        for own in system, second:
            is_signed = (low > NOISE * high) | ((own.floors.numpy() < 0) & bool(self.w.numel()))
            own.set_floors(FLOOR * np.maximum(low, high), is_signed)

        def project(w: Tensor, amounts: Tensor, arrays: Arrays) -> tuple[Tensor, Tensor]:
            given = overlay.values([f.with_arrays(arrays) for f in fields]) if arrays else values
            stored = overlay.amounts(system.with_arrays(arrays), given)
            return overlay.moments(given, count), overlay.moments(stored, count)

        run = self._moved(project, partition, (system, second))
        masses = 0 * self.masses if self.earlier is None else self.earlier.copy()
        masses[:, STORED] = run.amounts[:, :, 0].sum(1)
        if self.earlier is None:
            masses[:, INITIAL] = masses[:, STORED]
        masses[:, SPREAD] = defects(masses)
        samples = [list(zip(overlay.rules, own, strict=True)) for own in zip(*values, strict=True)]
        return replace(run, masses=masses), samples or [[] for _ in fields]

    def on(self, partition: Partition, system: System, second: System) -> "Run":
        """The same run on the spaces of other systems. No mass is lost."""
        if self.initial is not None:
            return self.started(partition, system, second)[0]
        old = self.system.space
        assert self.second is not None
        if system.space.polygons is old.polygons:
            checks = replace(self.second, partition=partition, system=second)
            return replace(self, partition=partition, system=system, second=checks)
        overlay = Overlay(system, [OnPolygons(old.function(self.w[0]))])
        places = overlay.within(old.polygons)

        def transfer(w: Tensor, amounts: Tensor, arrays: Arrays) -> tuple[Tensor, Tensor]:
            functions = torch.cat([w, old.project(amounts)])
            moments = overlay.moments([place.values(functions) for place in places], len(functions))
            return moments[: len(w)], moments[len(w) :]

        return self._moved(transfer, partition, (system, second))

    def with_new_storage(self) -> "Run":
        """The run after a sudden change of the storage, which keeps u and changes the mass."""
        system = self.system
        is_storage = torch.tensor([not data.nodes.given["amount"] for data in system.species])

        def refill(w: Tensor, amounts: Tensor, arrays: Arrays) -> tuple[Tensor, Tensor]:
            stored = system.with_arrays(arrays).local_terms(w)[0]
            return w, stored.where(is_storage[:, None, None], amounts)

        amounts = refill(self.w, self.amounts, {})[1]
        masses = self.masses.copy()
        masses[:, REACTED] += (self.amounts - amounts)[:, :, 0].sum(1).numpy()
        second = self.second and self.second.with_new_storage()
        entry = refill, self.w, self.amounts
        return self._after(entry, amounts=amounts, masses=masses, second=second)

    def booked(self, moved: Array, amounts: Array) -> Array:
        """The masses after a step that has moved some, and that ends at some amounts."""
        masses = self.masses + moved
        if self.system.is_free is not None:
            gained = (amounts - self.amounts.numpy()) * ~self.system.is_free.numpy()
            masses[:, ENTERED] += gained[:, :, 0].sum(1)
        return masses
