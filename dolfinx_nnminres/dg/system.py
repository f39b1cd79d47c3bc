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
from .coefficients import Coefficients
from .local_terms import LocalTerms, formulas_of
from .nonlinear_transport import NonlinearTransport
from .operator import Changed, Operator
from .space import DGIterate, Space

#: The floor of a species, as a fraction of its largest value.
FLOOR = 1e-6
# The floor of a species that is zero everywhere.
_LEAST_FLOOR = 1e-30
#: A supply that is negative by less than this fraction of its size is rounding.
NEGATIVE = 1e-9


class Transported(NamedTuple):
    """The residual of the transport of each species at some functions.

    Attributes:
        operators: Those that gave it.
        outflows: The flux out of each face on the boundary, for a species whose operator is right
            only in what is free of the unknown. Else None.
    """

    operators: list[Operator]
    residual: np.ndarray
    outflows: list[np.ndarray | None]


class _Exhausted:
    """An iterate in which one species is used up, and no concentration is negative."""

    def __init__(self, unknowns: DGIterate, species: int) -> None:
        self.floors = unknowns.floors
        self._unknowns = unknowns
        self._species = species
        self.gradient = unknowns.gradient

    def values(self, points: Points) -> Tensor:
        values = self._unknowns.values(points)
        values = values.where(self.floors[:, None, None] < 0, values.clamp(min=0))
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
        self.space = space
        self.species = species
        self.floors = floors
        self.tape = species[0].tape
        self.data = species[0].cells.data
        tape = self.tape
        self._like = like
        self._changed = changed
        self._nonlinear: dict[int, NonlinearTransport] = {}
        self._amounts = [data.nodes.amount for data in species]
        self._production = [data.nodes.production for data in species]
        local = self._amounts + self._production
        in_matrix = [node for data in species for node in data.nodes.in_matrix]
        # A reference to itself would keep each stage's tables until the garbage is collected.
        self._same_local = like._local if like and not changed(local) else None
        self._same_transport = like._transport if like and not changed(in_matrix) else None
        self._same_matrix = like._first if like and not changed(local + in_matrix) else None
        self._is_moved = [
            any(tape.species[n] for n in (*d.nodes.in_matrix, *d.nodes.on_boundary))
            for d in species
        ]
        self.has_linear_transport = not any(self._is_moved)
        self.produces = any(tape.species[node] for node in self._production)
        self.is_linear = self.has_linear_transport and formulas_of(tape, local).is_affine

    @property
    def _local(self) -> "System":
        """The first system that had these local terms."""
        return self._same_local or self

    @property
    def _first(self) -> "System":
        """The first that had this whole matrix."""
        return self._same_matrix or self

    @property
    def _transport(self) -> "System":
        """The first whose operators had this matrix."""
        return self._same_transport or self

    @cached_property
    def terms(self) -> LocalTerms:
        """The amounts and the production, compiled."""
        if self._local is not self:
            return self._local.terms
        nodes = self._amounts + self._production
        return LocalTerms(self.space, self.tape, nodes, self.data, self.floors.numpy())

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

    def transport_time(self, w: Tensor) -> float:
        """Roughly, the time in which the fastest species exchanges the content of a polygon."""
        capacities = self.terms.slopes(w.numpy()).amounts.of_constants(len(w)).sum(1)
        rates = [float(op.diagonal(1)[:, 0, 0].abs().sum()) for op in self.operators(w)]
        rates, capacities = total(self.space.comm, np.array([rates, capacities]))
        return 1 / ((rates / capacities).max() or 1)

    def fastest_rate(self, w: Tensor) -> float:
        """Roughly, the largest rate constant at which the reactions use a species up."""
        slopes = self.terms.slopes(w.numpy())
        amounts, production = (blocks.of_constants(len(w)) for blocks in slopes)
        return largest(self.space.comm, -production / amounts)

    def with_weaker_production(self, factor: float) -> "System":
        """The same with the production times a factor, on the way to a steady solution."""
        if factor == 1:
            return self
        nodes = [self.tape.product(self.tape.number(factor), node) for node in self._production]
        pairs = zip(self.species, nodes, strict=True)
        species = [data.with_nodes(production=node) for data, node in pairs]
        return System(self.space, species, self.floors, self, lambda asked: nodes[0] in asked)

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

    def _compiled(self, index: int, w: Tensor) -> NonlinearTransport | None:
        """The compiled residual of a species, if it can have one and that pays."""
        own = self.species[index]
        if self.is_linear or own.inside or own.filling is not None:
            return None
        if index not in self._nonlinear:
            known = self._like._compiled(index, w) if self._like else None
            if known is None or self._changed(own.nodes.in_operator):
                data = own.at(self.data_at(w))
                operator = self._linear[index]
                if operator is None and known is not None:
                    operator = known.operator.at(data, self._changed)
                known = NonlinearTransport(operator or Operator(self.space, data))
            self._nonlinear[index] = known
        return self._nonlinear[index]

    def transported(self, w: Tensor, applied: np.ndarray | None = None) -> Transported:
        """The residual of the transport at w.

        It comes from the fluxes, unless the matrices of the linear operators have been ``applied``.
        """
        if self.has_linear_transport and applied is not None:
            return Transported(self.operators(w), self.load - applied, [None] * len(w))
        found = Transported([], np.empty(w.shape), [])
        for i, (own, operator) in enumerate(zip(self.species, self._linear, strict=True)):
            outflows = None
            if operator and applied is not None:
                found.residual[i] = operator.load.numpy() - applied[i]
            elif operator and not own.inside and operator.local_blocks is not None:
                applied_here = operator.local_blocks @ w.numpy()[i, :, :, None]
                found.residual[i] = operator.load.numpy() - applied_here[:, :, 0]
            elif compiled := self._compiled(i, w):
                operator = operator or compiled.operator
                found.residual[i], outflows = compiled.residual(w.numpy(), self.floors.numpy())
            else:
                operator = operator or Operator(self.space, own.at(self.data_at(w)))
                found.residual[i] = operator.residual(w[i : i + 1])[0]
            found.operators.append(operator)
            found.outflows.append(outflows)
        return found

    @cached_property
    def load(self) -> np.ndarray:
        """That of each operator, if the transport is linear."""
        return np.array([operator.load.numpy() for operator in self._linear if operator])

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
        if not (torch.is_grad_enabled() or w.requires_grad):
            amounts, production = torch.from_numpy(self.terms.at(w.contiguous().numpy()))
            return amounts, production
        values = self._values(self._amounts + self._production, self.data_at(w))
        amounts, production = self.space.moments(values, 2 * len(w), self.space.size).chunk(2)
        return amounts, production

    @property
    def lacks_floors(self) -> bool:
        """Whether any species was zero when its floor was fitted."""
        return bool((self.floors.abs() <= _LEAST_FLOOR).any())

    def fit_floors(self, w: Tensor, share: float) -> None:
        """Move the floors to a share of the largest values of w and on the boundary."""
        given = [
            np.abs(op.outer.ambient.numpy()).max(initial=0) if op else 0 for op in self._linear
        ]
        sizes = np.maximum(np.abs(w.numpy()[:, :, 0]).max(1, initial=0), given)
        self.set_floors(share * total(self.space.comm, sizes, MPI.MAX), self.floors.numpy() < 0)

    def set_floors(self, wanted: np.ndarray, is_signed: np.ndarray) -> None:
        """Move the floors to about some values, for species of which some can be negative."""
        wanted = wanted.clip(min=_LEAST_FLOOR)
        floors = self.floors.numpy()
        # A floor that moved at each step would show as an error of the step.
        suits = (np.abs(floors) > wanted / 10) & (np.abs(floors) < wanted * 10)
        floors[:] = np.where(suits, np.abs(floors), wanted) * np.where(is_signed, -1, 1)

    @cached_property
    def transport_fingerprint(self) -> np.ndarray:
        """Numbers that systems share only if they have the same linear operators."""
        if self._transport is not self:
            return self._transport.transport_fingerprint
        return np.concatenate([[], *(op.fingerprint for op in self._linear if op)])

    @cached_property
    def fingerprint(self) -> np.ndarray:
        """Numbers that two systems share only if the linear part of their matrix is the same."""
        if self._first is not self:
            return self._first.fingerprint
        has_data = formulas_of(self.tape, self._amounts + self._production).reads_data
        return np.concatenate(
            [self.terms.fingerprint if has_data else [], self.transport_fingerprint]
        )

    def update_signs(self, w: Tensor) -> bool:
        """Stop continuing the data of each species that can turn negative. Return whether any can.

        One can if something takes from it even where it is used up.
        """
        if self.is_linear:
            return False
        unknowns = DGIterate(self.space, w, self.floors)
        ranges = np.zeros((len(w), 4, 2))
        for i in np.flatnonzero(self.floors.numpy() >= 0):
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
        self.floors[is_signed] = -self.floors[is_signed].clamp(min=_LEAST_FLOOR)
        return bool(is_signed.any())

    def linearised(self, w: Tensor) -> list[Operator]:
        """Each species' operator, linearised at w with the others frozen."""
        if not self.produces:
            return self.operators(w)
        tape = self.tape
        data = self.data_at(w)
        result = []
        for own in self.species:
            nodes = own.nodes
            u = tape.unknown(own.nodes.index)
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
        tape = self.tape
        data = self.data_at(w)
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
