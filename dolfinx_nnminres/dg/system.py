"""The whole equation at one time: d/dt amounts(w) = transport(w) + production(w)."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import largest, require, total
from ..backend.rounding import NOISE
from ..cells.geometry import Points
from ..forms.compiled_nodes import Changed
from ..forms.expressions import Snapshot
from ..model.model import ARGUMENTS
from .coefficients import Coefficients
from .local_terms import LocalTerms, formulas_of
from .operator import Operator
from .space import DGIterate, Space
from .transport import Transport
from .transport_terms import TransportTerms

#: The floor of a species, as a fraction of its largest value.
FLOOR = 1e-6
# The floor of a species that is zero everywhere.
_LEAST_FLOOR = 1e-30
_NO_NUMBERS = np.zeros(0)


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
        clock: The Constant that ``at`` may change.

    Attributes:
        is_linear: Whether the residual is affine in the functions.
        has_linear_transport: Whether the operators are free of the unknown.
        has_storages: Whether the amounts are s u, as a storage makes them.
        has_rough_sources: Whether those have been given pieces of their own.
        is_free: Whether each species is free of a fixed value in each polygon. None if all are.
    """

    def __init__(
        self, space: Space, species: Sequence[Coefficients], floors: Tensor, clock: Any = None
    ) -> None:
        self.space = space
        self._species = species
        self.floors = floors
        self.floor_array = floors.numpy()
        self._clock = clock
        tape = species[0].tape
        self.tape = tape
        self.data = species[0].cells.data
        self._like: tuple[System, Changed] | None = None
        self._amounts = [data.nodes.amount for data in species]
        self._production = [data.nodes.production for data in species]
        self.has_linear_transport = not any(
            data.hold_unknown([*data.nodes.in_matrix, *data.nodes.on_boundary]) for data in species
        )
        self.produces = any(tape.species[node] for node in self._production)
        formulas = formulas_of(tape, self._amounts + self._production)
        self.is_linear = self.has_linear_transport and formulas.is_affine
        self.has_rough_sources = species[0].supply is not None
        is_held = any(data.inside for data in species)
        self.has_storages = not is_held and not any(data.nodes.given["amount"] for data in species)
        cells = space.polygons.cells
        held = (data.inside.cells[cells] if data.inside else cells < 0 for data in species)
        self.is_free = torch.from_numpy(~np.array(list(held)))[:, :, None] if is_held else None

    def at(self, data: Snapshot, changed: Changed) -> "System":
        """The same at another time. What has not ``changed`` is taken from this one."""
        result = copy.copy(self)
        for name in "species", "terms", "_transport_terms", "_operators", "fingerprint":
            vars(result).pop(name, None)
        result.data = data
        result._like = self, changed
        return result

    @cached_property
    def species(self) -> Sequence[Coefficients]:
        """The data of each."""
        return [own.at(self.data) for own in self._species] if self._like else self._species

    @cached_property
    def terms(self) -> LocalTerms:
        """The amounts and the production, compiled."""
        if self._like:
            return self._like[0].terms.at(self.data, self._like[1])
        nodes = self._amounts + self._production
        return LocalTerms(self.space, self.tape, nodes, self.data, self.floor_array, self._clock)

    @cached_property
    def _transport_terms(self) -> TransportTerms:
        if self._like:
            return self._like[0]._transport_terms.at(self.data, self._like[1])
        return TransportTerms(self.space, self._species, self._clock)

    def transport(self, w: np.ndarray) -> Transport:
        """The transport, with any data that hold the unknown taken at some functions."""
        if self.has_linear_transport:
            return self._transport_terms.linear()
        return self._transport_terms.transport(w, self.floor_array)

    def with_arrays(self, arrays: Mapping[Any, Sequence[Tensor]]) -> "System":
        """The same, but that some Constants and Functions have other values."""
        if not arrays:
            return self
        data = self.data.with_arrays(arrays)
        return System(self.space, [own.at(data) for own in self.species], self.floors)

    def transport_time(self, w: Tensor) -> float:
        """Roughly, the time in which the fastest species exchanges the content of a polygon."""
        capacities = self.terms.slopes(w.numpy()).amounts.of_constants(len(w)).sum(1)
        own, pulls, shares, _ = self.transport(w.numpy()).blocks
        rates = own[:, :, 0, 0].copy()
        np.add.at(rates.T, self.space.face_owners, (pulls[..., 0] * shares[..., 0]).sum(2).T)
        rates = np.abs(rates).sum(1)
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
        result = System(self.space, species, self.floors)
        result._transport_terms = self._transport_terms
        return result

    def data_at(self, w: Tensor) -> Snapshot:
        """The data, with some functions for the unknown."""
        return self.data.with_iterate(DGIterate(self.space, w, self.floors))

    @cached_property
    def _operators(self) -> list[Operator]:
        return [Operator(self.space, own) for own in self.species]

    def operators(self, w: Tensor) -> list[Operator]:
        """The transport of each species at w, as autograd can follow it."""
        if self.has_linear_transport:
            return self._operators
        data = self.data_at(w)
        return [Operator(self.space, own.at(data)) for own in self.species]

    def _values(self, nodes: Sequence[int], data: Snapshot) -> list[Tensor]:
        return [
            torch.stack([v.expand(rule.shape) for v in self.tape.evaluate(nodes, rule, data)])
            for rule in self.space.rules
        ]

    def local_terms(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """The functionals of the amounts, and of what the reactions produce."""
        if not (torch.is_grad_enabled() or w.requires_grad):
            amounts, production = torch.from_numpy(self.terms.of(w.contiguous().numpy())).chunk(2)
            return amounts, production
        values = self._values(self._amounts + self._production, self.data_at(w))
        amounts, production = self.space.moments(values, 2 * len(w), self.space.size).chunk(2)
        return amounts, production

    @property
    def lacks_floors(self) -> bool:
        """Whether any species was zero when its floor was fitted."""
        return bool((self.floors.abs() <= _LEAST_FLOOR).any())

    def fit_floors(
        self,
        w: np.ndarray,
        share: float,
        transport: Transport | None = None,
        least: np.ndarray | float = 0.0,
    ) -> None:
        """Move the floors to a share of the largest of w, its transport's data and some sizes."""
        given = np.maximum((transport or self.transport(w)).given_sizes, least)
        sizes = np.maximum(np.abs(w[:, :, 0]).max(1, initial=0), given)
        self.set_floors(share * total(self.space.comm, sizes, MPI.MAX), self.floor_array < 0)

    def set_floors(self, wanted: np.ndarray, is_signed: np.ndarray) -> None:
        """Move the floors to about some values, for species of which some can be negative."""
        wanted = wanted.clip(min=_LEAST_FLOOR)
        floors = self.floor_array
        # A floor that moved at each step would show as an error of the step.
        suits = (np.abs(floors) > wanted / 10) & (np.abs(floors) < wanted * 10)
        floors[:] = np.where(suits, np.abs(floors), wanted) * np.where(is_signed, -1, 1)

    @property
    def transport_fingerprint(self) -> np.ndarray:
        """Numbers that systems share only if they have the same linear transport."""
        if not self.has_linear_transport:
            return _NO_NUMBERS
        return self._transport_terms.linear().matrix.fingerprint

    @cached_property
    def fingerprint(self) -> np.ndarray:
        """Numbers that two systems share only if the linear part of their matrix is the same."""
        like = self._like[0] if self._like else None
        of_transport = self.transport_fingerprint
        if like and self.terms is like.terms and of_transport is like.transport_fingerprint:
            return like.fingerprint
        is_stored = any(own.nodes.given["storage"] for own in self._species)
        has_data = self.produces or is_stored or not self.has_storages
        return np.concatenate([self.terms.fingerprint if has_data else [], of_transport])

    def update_signs(self, w: Tensor) -> bool:
        """Stop continuing the data of each species that can turn negative. Return whether any can.

        One can if something takes from it even where it is used up.
        """
        if self.is_linear:
            return False
        unknowns = DGIterate(self.space, w, self.floors)
        ranges = np.zeros((len(w), 4, 2))
        for i in np.flatnonzero(self.floor_array >= 0):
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
        is_signed = torch.from_numpy((ranges[..., 0] > NOISE * ranges[..., 1]).any(1))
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
