"""The equation with diffusion as M w′ + A w = load, by the DG method on some polygons."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...backend.parallel import anywhere, require
from ...cutting import Rule
from ...cutting.local_polynomials import moments, powers, times
from ...cutting.polygons import Polygons
from ...dg.coefficients import Coefficients, polygon_rules
from ...dg.fluxes import BoundaryFlux
from ...dg.operator import Operator
from ...forms.reading import Term
from ...forms.region import Region
from ...forms.timeline import Timeline

# Factors are kept for so many pairs of a step and a degree.
_KEPT = 4
# Steps that agree to this fraction share their factors.
_SAME_STEP = 1e-11
# A normal velocity below this fraction of the largest is a wall's rounding error.
_WALL = 1e-9


class _Load(NamedTuple):
    """The right-hand side, the part of it that sources give, and the fluxes on the boundary."""

    total: Tensor
    sources: float
    outer: BoundaryFlux


class Instant:
    """M, A and the load at one time. All methods are collective."""

    def __init__(self, operator: Operator, storage: int) -> None:
        self.operator, self._storage = operator, storage
        #: The shifted operators, by the number of monomials and the step, the latest last.
        self.factors: dict[tuple[int, float], Operator] = {}
        self.size, data = operator.size, operator.coefficients
        tape, values = data.cells.tape, data.cells.data
        self._region = Region.of_cells(tape, values, [], [], [Term((), storage)])[0]
        self._reaction = operator.moments(lambda rule: data.values([data.reaction], rule)[0])
        given = self._given(operator.outer)
        self._points = operator.load - given - self._sources(data)
        self.load = _Load(operator.load, float((operator.load - given)[:, 0].sum()), operator.outer)

    def weighted(self, region: Region, degree: int) -> Iterator[tuple[Rule, Tensor, Tensor]]:
        """Rules on a region, each with the storage and the monomials at its points."""
        operator, data = self.operator, self.operator.coefficients
        for rule in polygon_rules(operator.polygons, region, degree):
            assert rule.labels is not None
            table = operator.powers(operator.polygons.local(rule, rule.labels))[: self.size]
            yield rule, data.values([self._storage], rule)[0], table

    @cached_property
    def mass(self) -> Tensor:
        """M, shape (polygons, n, n)."""
        operator, n = self.operator, self.size
        result, is_positive = torch.zeros(len(operator.polygons), n, n), True
        for rule, storage, table in self.weighted(self._region, 2 * operator.degree + 2):
            assert rule.labels is not None
            result.index_add_(0, rule.labels, moments(table * (storage * rule.weights), table))
            is_positive &= bool((storage > 0).all() & storage.isfinite().all())
        require(operator.comm, is_positive, "storage must be positive and finite at all times.")
        return result

    def _sources(self, data: Coefficients) -> Tensor:
        return self.operator.moments(lambda rule: data.values([data.source], rule)[0])

    def _given(self, outer: BoundaryFlux) -> Tensor:
        """The part of the load that the boundary gives."""
        terms = outer.terms[:, 2].transpose(0, 1).flatten(1)[:, :, None]
        given = -(self.operator.outer_table @ terms)[:, :, 0]
        return torch.zeros_like(self.operator.load).index_add(0, outer.face.owners, given)

    def with_load(self, data: Coefficients) -> "Instant":
        """The same matrices and factors, with the load of other data."""
        operator, result = self.operator, copy.copy(self)
        outer, sources = (
            BoundaryFlux(data, operator.outer.face, operator.degree),
            self._sources(data),
        )
        sources += self._points
        result.mass = self.mass
        result.load = _Load(sources + self._given(outer), float(sources[:, 0].sum()), outer)
        return result

    def solve(self, step: float, start: Tensor, has_load: bool = True) -> Tensor:
        """An implicit Euler step, in the degree that the start has."""
        n, factors = start.shape[1], self.factors
        alike = (key for key in factors if key[0] == n and abs(key[1] / step - 1) < _SAME_STEP)
        key = next(alike, (n, step))
        if (shifted := factors.pop(key, None)) is None:
            if len(factors) == _KEPT:
                factors.pop(next(iter(factors))).destroy()
            shifted = self.operator.shifted(self.mass[:, :n, :n] / step)
        factors[key] = shifted
        return shifted.solve(
            times(self.mass[:, :n], start) / key[1] + has_load * self.load.total[:, :n]
        )

    def rates(self, w: Tensor) -> np.ndarray:
        """This rank's share of the rates at which mass enters, leaves and reacts."""
        outer, n = self.load.outer, self.size
        traces = w[outer.face.owners, None] @ self.operator.outer_table[:, :n]
        values, slopes = traces[:, 0].unflatten(1, (2, -1)).unbind(1)
        total = outer.terms[0]
        flux = total[0] * values + total[1] * slopes + total[2]
        if not self.operator.coefficients.conservative:
            flux = flux + outer.flow * values
        is_wall = outer.flow.abs() <= _WALL * (total[0].abs() + outer.flow.abs())
        enters = torch.where(is_wall, flux < 0, outer.flow < 0)
        entered, left = self.load.sources - flux[enters].sum(), flux[~enters].sum()
        return torch.stack([entered, left, (self._reaction[:, :n] * w).sum()]).numpy()

    def destroy(self) -> None:
        """Free the factors."""
        while self.factors:
            self.factors.popitem()[1].destroy()


class System:
    """The same at any time for which some data hold. All methods are collective.

    Args:
        coefficients: The data, on pieces that follow their switches at some time.
        storage: The node of s.
        timeline: The values of the data at any time.
        polygons: The cells, cut.
        degree: That of the polynomials.
        prefix: That of the PETSc options.
    """

    def __init__(
        self,
        coefficients: Coefficients,
        storage: int,
        timeline: Timeline,
        polygons: Polygons,
        degree: int,
        prefix: str,
    ) -> None:
        self.coefficients, self.timeline, self.polygons = coefficients, timeline, polygons
        self._instant: Callable[[Coefficients], Instant] = lambda data: Instant(
            Operator(data, polygons, degree, prefix), storage
        )
        self.named = named_nodes(coefficients, storage)
        self.matrix_nodes = [node for name in _IN_MATRIX for node in self.named[name]]
        self.nodes = [node for nodes in self.named.values() for node in nodes]
        self._has_timed_matrix = timeline.is_timed(self.matrix_nodes)
        self._is_timed = timeline.is_timed(self.nodes)
        self.latest = self._instant(coefficients)
        #: The data at the latest time.
        self.data = coefficients
        #: Whether mass has ever been made or lost by a change of the storage.
        self.storage_changes = timeline.is_timed([storage])
        self.lower_size = powers(polygons.geometry.tdim, degree - 1).size

    def inherit(self, old: "System") -> None:
        """Take over the factors of an earlier system if they still serve, and else free them."""

        def agrees(nodes: list[int]) -> bool:
            tape, clock = self.timeline.tape, self.timeline.clock
            terminals = [terminal for terminal in tape.terminals(nodes) if terminal is not clock]
            is_same = self.timeline.data.agrees_with(old.timeline.data, terminals)
            return not anywhere(tape.geometry.comm, not is_same)

        self.storage_changes |= old.storage_changes or not agrees(self.named["storage"])
        if (
            old.polygons is self.polygons
            and not self._has_timed_matrix
            and agrees(self.matrix_nodes)
        ):
            self.latest.factors, old.latest.factors = old.latest.factors, {}
        old.latest.destroy()

    def at(self, time: float) -> Instant:
        """M, A and the load at a time. It may free the factors of another."""
        if not self._is_timed:
            return self.latest
        old, values = self.coefficients, self.timeline.at(time)
        regions = {name: replace(getattr(old, name), data=values) for name in ("cells", "boundary")}
        data = self.data = replace(old, **regions)
        if self._has_timed_matrix:
            self.latest.destroy()
            self.latest = instant = self._instant(data)
        else:
            instant = self.latest.with_load(data)
        is_finite = (
            instant.load.total.isfinite().all() and instant.operator.diagonal.isfinite().all()
        )
        if anywhere(data.geometry.comm, not is_finite):
            self._refuse(data, instant.operator, time)
        return instant

    def _refuse(self, data: Coefficients, operator: Operator, time: float) -> None:
        for name, nodes in self.named.items():
            if name in data.conditions:
                found = [data.condition(name, operator.outer.face.points)]
            else:
                found = [data.values(nodes, rule) for rule in operator.rules]
            message = (
                f"{_ARGUMENTS.get(name, name)} evaluates to NaN or infinity at time {time:.6g}."
            )
            require(operator.comm, all(part.isfinite().all() for part in found), message)
        raise ValueError(f"The data overflow at time {time:.6g}.")


_IN_MATRIX = "velocity", "diffusion", "reaction", "storage", "transfer"
_ARGUMENTS = {
    "fixed": "bcs",
    "flux": "boundary_flux",
    "transfer": "exchange",
    "ambient": "exchange",
}


def named_nodes(data: Coefficients, storage: int) -> dict[str, list[int]]:
    """The nodes of each datum."""
    named = {"velocity": [*data.velocity], "diffusion": [*data.diffusion], "storage": [storage]}
    named |= {"reaction": [data.reaction], "source": [data.source]}
    return named | {name: [t.node for t in terms] for name, terms in data.conditions.items()}
