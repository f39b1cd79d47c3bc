"""The whole equation at one time: d/dt amounts(w) = transport(w) + production(w)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import largest, require, total
from ..cells.geometry import Points
from ..forms.expressions import Snapshot
from ..model.model import ARGUMENTS
from ..model.nonlinear import is_affine, relaxed
from .coefficients import Coefficients
from .factors import LocalBlocks, multiply
from .operator import Changed, Operator, fingerprint
from .space import DGIterate, Space

# Amounts are straight lines below this fraction of a species' largest value.
_FLOOR = 1e-6
# The floor of a species that is zero everywhere.
_LEAST_FLOOR = 1e-30
#: A supply that is negative by less than this fraction of its size is rounding.
NEGATIVE = 1e-9


class Slopes(NamedTuple):
    """The derivatives of the amounts and of the production by the species."""

    amounts: LocalBlocks
    production: LocalBlocks


class _Exhausted:
    """An iterate in which one species is used up, and no concentration is negative."""

    def __init__(self, unknowns: DGIterate, species: int) -> None:
        self.floors, self._unknowns, self._species = unknowns.floors, unknowns, species
        self.gradient = unknowns.gradient

    def values(self, points: Points) -> Tensor:
        values = self._unknowns.values(points).maximum(self.floors.clamp(max=0)[:, None, None])
        return values.index_fill(0, torch.tensor(self._species), 0)


class System:
    """All species on one space. Functions have the shape (species, polygons, n). It is collective.

    Args:
        space: The space.
        species: The data of each.
        floors: Where the nonlinear terms of each are continued. Systems of one run share this
            array, and change it in place.
        like: Another system on the same space. What has not ``changed`` is taken from it.
        changed: Tells whether any of some nodes differs from that system's.

    Attributes:
        is_linear: Whether the residual is affine in the functions.
        has_linear_transport: Whether the operators are free of the unknown.
    """

    def __init__(
        self,
        space: Space,
        species: Sequence[Coefficients],
        floors: Tensor,
        like: "System | None" = None,
        changed: Changed = lambda _: False,
    ) -> None:
        self.space, self.species, self.floors, self.tape = space, species, floors, species[0].tape
        self.data, tape, self._like, self._changed = species[0].cells.data, self.tape, like, changed
        self._relaxed: dict[float, System] = {}
        self._amounts = [data.nodes.amount for data in species]
        self._production = [data.nodes.production for data in species]
        local = self._amounts + self._production
        in_matrix = [node for data in species for node in data.nodes.in_matrix]
        # A reference to itself would keep each stage's tables until the garbage is collected.
        self._same_local = like._local if like and not changed(local) else None
        self._same_matrix = like._first if like and not changed(local + in_matrix) else None
        self._is_moved = [
            any(tape.species[n] for n in (*d.nodes.in_matrix, *d.nodes.on_boundary))
            for d in species
        ]
        self.has_linear_transport = not any(self._is_moved)
        self.produces = any(tape.species[node] for node in self._production)
        self.is_linear = self.has_linear_transport and self._local._has_affine_terms

    @property
    def _local(self) -> "System":
        """The first system that had these local terms."""
        return self._same_local or self

    @property
    def _first(self) -> "System":
        """The first that had this whole matrix."""
        return self._same_matrix or self

    @cached_property
    def _has_affine_terms(self) -> bool:
        return all(is_affine(self.tape, node) for node in self._amounts + self._production)

    @cached_property
    def has_storages(self) -> bool:
        """Whether the amounts are s u, as a storage makes them."""
        is_held = any(data.inside for data in self.species)
        return not is_held and not any(data.nodes.given["amount"] for data in self.species)

    def at(self, data: Snapshot, changed: Changed) -> "System":
        """The same with other values of the data, in which some nodes have changed."""
        species = [coefficients.at(data) for coefficients in self.species]
        return System(self.space, species, self.floors, self, changed)

    def with_arrays(self, arrays: Mapping[Any, Sequence[Tensor]]) -> "System":
        """The same, but that some Constants and Functions have other values."""
        if not arrays:
            return self
        data = self.data.with_arrays(arrays)
        return System(self.space, [own.at(data) for own in self.species], self.floors)

    def relaxed(self, time: float) -> "System":
        """The same, but that no reaction is faster than a time.

        A polynomial cannot be used up at some of its points and not at others. So Newton's method
        fails on reactions that are far faster than anything that the space can show.
        """
        if time and time not in self._relaxed:
            tape, nodes = self.tape, [data.nodes for data in self.species]
            losses = [tape.product(own.reaction, tape.unknown(own.index)) for own in nodes]
            linear = [tape.difference(own.source, losses[own.index]) for own in nodes]
            rates = relaxed(
                tape, list(map(tape.sum, linear, self._production)), self._amounts, time
            )
            parts = zip(self.species, rates, linear, strict=True)
            species = [
                data.with_nodes(production=tape.difference(rate, own)) for data, rate, own in parts
            ]
            self._relaxed[time] = System(self.space, species, self.floors, self)
        return self._relaxed[time] if time else self

    def transport_time(self, w: Tensor) -> float:
        """Roughly, the time in which the fastest species exchanges the content of a polygon."""
        amounts = self.slopes(w).amounts
        sums = [
            [float(x[:, 0, 0].abs().sum()) for x in (op.diagonal(1), amounts[i, i])]
            for i, op in enumerate(self.operators(w))
        ]
        transport, capacity = total(self.space.comm, sums).T
        return 1 / ((transport / capacity).max() + 1e-300)

    def fastest_rate(self, w: Tensor) -> float:
        """Roughly, the largest rate constant at which the reactions use a species up."""
        amounts, production = self.slopes(w)
        own = [i for i, j in production if i == j]
        rates = [-production[i, i][:, 0, 0] / amounts[i, i][:, 0, 0] for i in own]
        return largest(self.space.comm, torch.cat([torch.zeros(0), *rates]))

    def shares_matrix_with(self, other: "System") -> bool:
        """Whether at most the load differs, as far as is known without comparing."""
        return self._first is other._first

    def data_at(self, w: Tensor) -> Snapshot:
        """The data, with some functions for the unknown."""
        return self.data.with_iterate(DGIterate(self.space, w, self.floors))

    @cached_property
    def _linear(self) -> list[Operator | None]:
        if self._like is not None:
            pairs = zip(self._like._linear, self.species, strict=True)
            return [operator and operator.at(data, self._changed) for operator, data in pairs]
        pairs_of = zip(self.species, self._is_moved, strict=True)
        return [None if is_moved else Operator(self.space, data) for data, is_moved in pairs_of]

    def operators(self, w: Tensor) -> list[Operator]:
        """The operator of each species, with any data that hold the unknown taken at w."""
        data = self.data if self.has_linear_transport else self.data_at(w)
        pairs = zip(self._linear, self.species, strict=True)
        return [operator or Operator(self.space, own.at(data)) for operator, own in pairs]

    def _values(self, nodes: Sequence[int], data: Snapshot) -> list[Tensor]:
        return [
            torch.stack([v.expand(rule.shape) for v in self.tape.evaluate(nodes, rule, data)])
            for rule in self.space.rules
        ]

    @cached_property
    def is_free(self) -> Tensor | None:
        """Whether each species is free of a fixed value in each polygon. None if all are."""
        cells = self.space.polygons.cells
        if not any(data.inside for data in self.species):
            return None
        held = [data.inside.cells[cells] if data.inside else cells < 0 for data in self.species]
        return torch.from_numpy(~np.array(held))[:, :, None]

    def local_terms(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """The functionals of the amounts, and of what the reactions produce."""
        count, is_plain = len(w), self._local.has_storages
        if is_plain and not (self.produces or torch.is_grad_enabled()):
            return multiply(self._local._constant_slopes.amounts, w), torch.zeros(())
        values = self._values(self._amounts + self._production, self.data_at(w))
        amounts, production = self.space.moments(values, 2 * count, self.space.size).chunk(2)
        return amounts, production

    def _slopes(self, data: Snapshot) -> Slopes:
        tape, nodes = self.tape, self._amounts + self._production
        keys = [(row, j) for row, node in enumerate(nodes) for j in sorted(tape.species[node])]
        result, count = Slopes({}, {}), len(self.species)
        for row, j in keys:
            slopes = self._values([tape.derivative_by(nodes[row], tape.unknown(j))], data)
            # A root has no slope at zero.
            block = self.space.products((_finite(part[0]) for part in slopes), self.space.size)
            result[row // count][row % count, j] = block  # type: ignore[index]
        return result

    @cached_property
    def _constant_slopes(self) -> Slopes:
        return self._slopes(self.data)

    def slopes(self, w: Tensor) -> Slopes:
        """The derivatives of the local terms at w. This also moves the floors to suit w."""
        if self._local._has_affine_terms:
            return self._local._constant_slopes
        given = [
            np.abs(op.outer.ambient.numpy()).max(initial=0) if op else 0 for op in self._linear
        ]
        sizes = total(
            self.space.comm, np.maximum(w[:, :, 0].abs().numpy().max(1, initial=0), given), MPI.MAX
        )
        self.set_floors(torch.from_numpy(sizes), self.floors == -torch.inf)
        return self._slopes(self.data_at(w))

    def set_floors(self, sizes: Tensor, is_signed: Tensor) -> None:
        """Move the floors to suit species of some sizes, of which some can be negative."""
        wanted = (_FLOOR * sizes).clamp(min=_LEAST_FLOOR)
        # A floor that moved at each step would show as an error of the step.
        suits = (self.floors > wanted / 10) & (self.floors < wanted * 10)
        self.floors[:] = self.floors.where(suits, wanted).where(~is_signed, -torch.inf)

    @cached_property
    def fingerprint(self) -> np.ndarray:
        """Numbers that two systems share only if the linear part of their matrix is the same."""
        if self._first is not self:
            return self._first.fingerprint
        own = (operator.fingerprint for operator in self._linear if operator)
        return np.concatenate([self._local._local_fingerprint, *own])

    @cached_property
    def _local_fingerprint(self) -> np.ndarray:
        parts = self._constant_slopes if self._has_affine_terms else ()
        return total(self.space.comm, [fingerprint(b) for part in parts for b in part.values()])

    def update_signs(self, w: Tensor) -> bool:
        """Stop continuing the data of each species that can turn negative. Return whether any can.

        One can if something takes from it even where it is used up.
        """
        if self.is_linear:
            return False
        unknowns, ranges = DGIterate(self.space, w, self.floors), np.zeros((len(w), 4, 2))
        for i in np.flatnonzero(self.floors.numpy() > -np.inf):
            own = self.species[int(i)].at(self.data.with_iterate(_Exhausted(unknowns, int(i))))
            gain = self._values(
                [self.tape.sum(own.nodes.source, own.nodes.production)], own.cells.data
            )
            given = [own.condition(key, self.space.outer.points) for key in ARGUMENTS]
            held = self._values([own.nodes.held], self.data) if own.inside else []
            for k, parts in enumerate((gain, given, held, [own.magnitudes])):
                values = torch.cat([torch.zeros(1), *(part.ravel() for part in parts)]).nan_to_num(
                    0
                )
                ranges[i, k] = -values.min(), values.max()
        ranges = total(self.space.comm, ranges, MPI.MAX)
        is_signed = torch.from_numpy((ranges[..., 0] > NEGATIVE * ranges[..., 1]).any(1))
        self.floors[is_signed] = -torch.inf
        return bool(is_signed.any())

    def linearised(self, w: Tensor) -> list[Operator]:
        """Each species' operator, linearised at w with the others frozen."""
        if not self.produces:
            return self.operators(w)
        tape, data, result = self.tape, self.data_at(w), []
        for own in self.species:
            nodes, u = own.nodes, tape.unknown(own.nodes.index)
            decay = tape.smooth(_finite, tape.negative(tape.derivative_by(nodes.production, u)))
            source = tape.dot([[nodes.source], [nodes.production], [decay, u]])
            nodes = replace(nodes, reaction=tape.sum(nodes.reaction, decay), source=source)
            result.append(Operator(self.space, replace(own.at(data), nodes=nodes)))
        return result

    def check_finite(self, w: Tensor, when: str, only: Sequence[str] = ()) -> None:
        """Raise by name if a datum, of all or of ``only``, is not finite. Collective."""
        data = self.data_at(w)
        for own in (coefficients.at(data) for coefficients in self.species):
            nodes = own.nodes
            continued = {
                "diffusion": nodes.diffusion,
                "amount": [nodes.amount],
                "reaction": [nodes.reaction],
                "source": [nodes.source],
                "reaction or source": [nodes.production],
            }
            continued["amount"] *= bool(nodes.given["amount"])
            named = nodes.given | continued
            inside = [n for n in named if n in (only or named) and n not in ARGUMENTS.values()]
            found = [(name, self._values(named[name], data)) for name in inside if named[name]]
            for key, name in () if only else ARGUMENTS.items():
                found.append((name, [own.condition(key, self.space.outer.points)]))
            for name, parts in found:
                is_finite = all(part.isfinite().all() for part in parts)
                require(self.space.comm, is_finite, f"{name} evaluates to NaN or infinity{when}.")

    def check_amounts(self, w: Tensor, when: str) -> None:
        """Raise unless the amount of each species increases with it. Collective."""
        tape, data = self.tape, self.data_at(w)
        for i, own in enumerate(self.species):
            slopes = self._values([tape.derivative_by(own.nodes.amount, tape.unknown(i))], data)
            message = (
                "storage must be positive"
                if own.nodes.given["storage"]
                else "amount must increase with u"
            )
            rises = all((part > 0).all() for part in slopes)
            require(self.space.comm, rises, f"{message} everywhere, but does not{when}.")


def _finite(values: Tensor) -> Tensor:
    return values.nan_to_num(0, 0, 0)
