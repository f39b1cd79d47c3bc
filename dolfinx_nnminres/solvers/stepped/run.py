"""What time steps carry along, and how it moves from one space to another."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import torch
from torch import Tensor

from ...adapt.levels import Partition
from ...backend.parallel import require, total
from ...dg.coefficients import Coefficients
from ...dg.projection import Overlay
from ...dg.solution import OnPolygons
from ...dg.space import Space
from ...dg.system import NEGATIVE, System
from ...forms.fields import Field
from ..transient.state import ENTERED, INITIAL, REACTED, Samples

#: Other values of some Constants and Functions, as ``Snapshot.with_arrays`` takes them.
Arrays = Mapping[Any, Sequence[Tensor]]
#: Gives new functions and amounts from the old ones and from such values. Autograd can follow it.
Move = Callable[[Tensor, Tensor, Arrays], tuple[Tensor, Tensor]]


class Checkpoint(NamedTuple):
    """All that it takes to repeat a time step."""

    space: Space
    species: Sequence[Coefficients]
    interval: tuple[float, float]
    time: float
    step: float
    tolerances: np.ndarray
    delay: float
    w: Tensor
    amounts: Tensor
    floors: Tensor
    stages: list[Tensor] | None


@dataclass(frozen=True)
class Run:
    """The state of the time steps. Its methods are collective.

    Attributes:
        system: The equation at the present time, on the present space.
        w: The coefficients of each species on each polygon.
        amounts: The functionals of their amounts.
        floors: Where the nonlinear terms of each are continued.
        masses: This rank's share of the table of masses.
        step: The length to try next.
        initial: The initial state, while no step has been taken.
        trail: The steps and moves of this stride, if they are recorded. It is a pair of the latest
            and of the trail before that.
    """

    partition: Partition
    system: System
    w: Tensor
    amounts: Tensor
    floors: Tensor
    masses: np.ndarray
    step: float = math.inf
    steps: int = 0
    initial: Sequence[Field] | None = None
    trail: tuple | None = None

    def after(self, entry: Checkpoint | tuple[Move, Tensor, Tensor], **changes: Any) -> "Run":
        """The same with some changes, and with what made them on its trail."""
        return replace(self, trail=None if self.trail is None else (entry, self.trail), **changes)

    def _moved(self, move: Move, **changes: Any) -> "Run":
        w, amounts = move(self.w, self.amounts, {})
        return self.after((move, self.w, self.amounts), w=w, amounts=amounts, **changes)

    def started(self, partition: Partition, system: System) -> tuple["Run", list[Samples]]:
        """The projection of the initial state, with its mass, and the samples of that state."""
        assert self.initial is not None
        fields, space, count = self.initial, system.space, len(self.initial)
        overlay = Overlay(system, fields)
        values = overlay.values(fields)
        is_finite = all(part.isfinite().all() for part in values)
        require(space.comm, is_finite, "initial evaluates to NaN or infinity.")
        ends: list[Any] = [
            np.zeros((2, count)),
            *([-v.amin((1, 2)).numpy(), v.amax((1, 2)).numpy()] for v in values if v.numel()),
        ]
        low, high = torch.from_numpy(total(space.comm, np.max(ends, axis=0), MPI.MAX))
        system.set_floors(high, low > NEGATIVE * high)

        def project(w: Tensor, amounts: Tensor, arrays: Arrays) -> tuple[Tensor, Tensor]:
            given = overlay.values([f.with_arrays(arrays) for f in fields]) if arrays else values
            stored = overlay.amounts(system.with_arrays(arrays), given)
            return space.project(overlay.moments(given, count)), overlay.moments(stored, count)

        floors, masses = system.floors.clone(), 0 * self.masses
        run = self._moved(project, partition=partition, system=system, floors=floors, masses=masses)
        run.masses[:, INITIAL] = run.amounts[:, :, 0].sum(1)
        return run, [
            [(rule, v[i]) for rule, v in zip(overlay.rules, values, strict=True)]
            for i in range(count)
        ]

    def on(self, partition: Partition, system: System) -> "Run":
        """The same run on the space of another system. No mass is lost."""
        if self.initial is not None:
            return self.started(partition, system)[0]
        old, space, count = self.system.space, system.space, len(self.w)
        if space.polygons is old.polygons:
            return replace(self, partition=partition, system=system)

        def transfer(w: Tensor, amounts: Tensor, arrays: Arrays) -> tuple[Tensor, Tensor]:
            fields = [OnPolygons(old.function(own)) for own in torch.cat([w, old.project(amounts)])]
            with torch.no_grad():
                overlay = Overlay(system, fields[:1])
            moments = overlay.moments(overlay.values(fields), 2 * count)
            return space.project(moments[:count]), moments[count:]

        return self._moved(transfer, partition=partition, system=system)

    def with_storage_of(self, system: System) -> "Run":
        """The run after a sudden change of the storage, which keeps u and changes the mass."""
        is_storage = torch.tensor([not data.nodes.given["amount"] for data in system.species])[
            :, None, None
        ]

        def refill(w: Tensor, amounts: Tensor, arrays: Arrays) -> tuple[Tensor, Tensor]:
            return w, system.with_arrays(arrays).local_terms(w)[0].where(is_storage, amounts)

        run = self._moved(refill, masses=self.masses.copy())
        run.masses[:, REACTED] += (self.amounts - run.amounts)[:, :, 0].sum(1).numpy()
        return run

    def booked(self, rates: np.ndarray, amounts: Tensor) -> np.ndarray:
        """The masses after a step that has moved some, and that ends at some amounts."""
        masses = self.masses.copy()
        masses[:, ENTERED:] += rates
        if self.system.is_free is not None:
            masses[:, ENTERED] += (
                ((amounts - self.amounts) * ~self.system.is_free)[:, :, 0].sum(1).numpy()
            )
        return masses
