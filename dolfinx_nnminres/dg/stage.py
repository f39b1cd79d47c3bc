"""One iteration for (amounts(w) − base) / step = transport(w) + production(w).

A steady problem has an infinite step. Each polygon's nonlinear equation is solved alone, and then
a linear solve over the whole mesh corrects the result.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backend.compiled import kernel
from ..backend.coupled_blocks import Use
from ..backend.dense_blocks import Array
from ..backend.linear import SingularError, SolverOptions
from ..backend.parallel import largest, total
from ..backend.rounding import NOISE
from .factors import Factors, LocalBlocks, Transport
from .local_terms import Inverses, PolygonEquations, Slopes
from .operator import Operator
from .space import Space
from .system import FLOOR, System, Transported

# Beyond this ratio of the stiffness to the mass, rounding in the matrix shows in the balance.
_STIFF = 1e6
# Rounding leaves this fraction of what other species make of a species.
_ROUNDING = 1e-13
# A polygon's own equation is solved to this fraction of the tolerance.
_OF_TOLERANCE = 0.1


@kernel
def _add_squares(w: Array, volumes: Array, factors: Array, squares: Array) -> None:
    for k in range(len(w)):
        for p in range(len(volumes)):
            square = 0.0
            for i in range(w.shape[2]):
                square += w[k, p, i] ** 2
            squares[k] += square * volumes[p] * (factors[k, p] ** 2 if factors.size else 1.0)


_NO_FACTORS = np.zeros((0, 0))


def norms(space: Space, w: Tensor | Array, factors: Array = _NO_FACTORS) -> Array:
    """Roughly, the L² norms of functions of shape (..., polygons, n). Collective.

    Each function may have a factor on each polygon.
    """
    values = w.contiguous().numpy() if isinstance(w, Tensor) else w
    squares = np.zeros(values.shape[:-2])
    rows = values.reshape(squares.size, *values.shape[-2:])
    _add_squares(rows, space.volume_array, factors, squares.reshape(-1))
    return np.sqrt(total(space.comm, squares))


def quotients(a: Any, b: Any) -> Any:
    """The quotients a / b, but zero where a is."""
    with np.errstate(all="ignore"):
        return np.where(a == 0, 0.0, np.divide(a, b))


def largest_quotient(a: Array, b: Array) -> float:
    """The largest of those for a few numbers that are not negative. NaN counts as infinite."""
    found = 0.0
    for top, bottom in zip(a.tolist(), b.tolist(), strict=True):
        if top != 0:
            found = max(found, top / bottom if top < math.inf and bottom > 0 else math.inf)
    return found


@dataclass(eq=False)
class Jacobian:
    """Factors, and what they were made of.

    Attributes:
        is_stiff: Whether rounding keeps one solve from being accurate.
        steepness: The factor by which a change of each species on each polygon counts, for the
            amount that it moves. It is one but for a steep isotherm.
        inverses: Those of the polygons' own equations, which follow the iterates.
        wasted: The iterations that better factors would have spared the latest matrix.
    """

    factors: Factors
    slopes: Slopes
    fingerprint: Array
    of_transport: Array
    step: float
    is_stiff: bool
    steepness: Array
    inverses: Inverses | None = None
    wasted: int = 0

    def has_step(self, step: float) -> bool:
        """Whether it was made for a step, but for rounding."""
        return self.step == step or abs(self.step / step - 1) < 1e-11

    @cached_property
    def capacities(self) -> Array:
        """The amount of a unit of each species on each polygon."""
        return self.slopes.amounts.of_constants(len(self.factors.operators))

    @cached_property
    def _couplings(self) -> Array:
        """Roughly, how much of each species a unit of each other one makes. Collective."""
        pairs, blocks = self.factors.local
        sums = np.diag(np.abs(self.factors.rates).sum(1))
        is_between = pairs[:, 0] != pairs[:, 1]
        np.add.at(sums, tuple(pairs[is_between].T), np.abs(blocks[is_between, :, 0, 0]).sum(1))
        return total(self.factors.transport.space.comm, sums)

    def rounding(self, relative: float, w: Array, transposed: bool = False) -> Array:
        """A fraction of each species' norm, and the noise that it gets from others. Collective."""
        sizes = norms(self.factors.transport.space, w)
        couplings = self._couplings.T if transposed else self._couplings
        return relative * sizes + _ROUNDING * (couplings @ sizes) / couplings.diagonal()


class Root(NamedTuple):
    """A solution. Its terms are those of the last linear solve, so they balance to rounding.

    Attributes:
        w: The functions.
        amounts: Their amounts, as functionals.
        production: What the reactions produce.
        operators: Those at the last iterate but one.
        last: That iterate, its update and the ``outflows`` of its ``Transported``, unless those
            operators alone made the solution, and accurately.
    """

    system: System
    jacobian: Jacobian
    w: Tensor
    amounts: Array
    production: Array
    operators: list[Operator]
    last: tuple[Array, Array, list[Array | None]] | None


class Smoothed(NamedTuple):
    """The solution w of each polygon's own equation, for the traces of a start.

    Attributes:
        transported: The residual of the transport at the start.
        terms: The amounts and the production of w.
    """

    start: Array
    transported: Transported
    w: Array
    terms: Array
    inverses: Inverses | None = None


@dataclass(frozen=True)
class Stage:
    """The equation. All methods are collective.

    Attributes:
        tolerances: The error that is allowed in the norm of each species.
        relative: The fraction of that norm which is allowed besides.
    """

    system: System
    step: float
    base: Array | float = 0.0
    tolerances: Array = field(default_factory=lambda: np.zeros(()))
    relative: float = NOISE

    @cached_property
    def _rates(self) -> Array:
        """The factor of the amounts, shape (species, polygons). A fixed value has none."""
        system = self.system
        if system.is_free is not None:
            return system.is_free.numpy()[:, :, 0] / self.step
        return np.full((len(system.species), len(system.space.polygons)), 1 / self.step)

    @property
    def _has_terms(self) -> bool:
        return self.step < math.inf or self.system.produces

    def _has_linear_part(self, jacobian: Jacobian) -> bool:
        ours = self.system.transport_fingerprint
        return ours is jacobian.of_transport or np.array_equal(ours, jacobian.of_transport)

    def has_transport(self, jacobian: Jacobian) -> bool:
        """Whether some factors were made of these very operators."""
        return self.system.has_linear_transport and self._has_linear_part(jacobian)

    def has_matrix(self, jacobian: Jacobian) -> bool:
        """Whether the equation is linear, and some factors are those of its matrix."""
        if not (self.system.is_linear and jacobian.has_step(self.step)):
            return False
        ours = self.system.fingerprint
        return ours is jacobian.fingerprint or np.array_equal(ours, jacobian.fingerprint)

    def _local_blocks(self, w: Array) -> tuple[Slopes, LocalBlocks]:
        """The slopes at w, and what they add to the matrix."""
        none = LocalBlocks.none(self.system.space)
        slopes = self.system.terms.slopes(w) if self._has_terms else Slopes(none, none)
        stored = slopes.amounts if self.step < math.inf else none
        masses = stored.values * self._rates[stored.pairs[:, 0], :, None, None]
        pairs = np.concatenate([stored.pairs, slopes.production.pairs])
        return slopes, LocalBlocks(pairs, np.concatenate([masses, -slopes.production.values]))

    def transposed(self, transport: Transport, w: Array) -> Callable[[Tensor], Tensor]:
        """Multiplies by the transposed matrix at w, given that of a linear transport."""
        local = self._local_blocks(w)[1]

        def times(z: Tensor) -> Tensor:
            return torch.from_numpy(transport.times(z.numpy(), True) + local.times(z.numpy(), True))

        return times

    def jacobian(
        self,
        transport: Transport,
        w: Array,
        options: SolverOptions,
        use: Use,
        spent: Factors | None,
    ) -> Jacobian:
        """Factorise the matrix at w."""
        system = self.system
        space = system.space
        slopes, local = self._local_blocks(w)
        factors = Factors(transport, local, options, use, spent)
        prints = system.fingerprint, system.transport_fingerprint
        ones = np.ones(w.shape[:2])
        jacobian = Jacobian(factors, slopes, *prints, self.step, not factors.is_iterative, ones)
        if self.step < math.inf and not (system.has_storages or system.is_linear):
            volumes = space.volumes.numpy()
            held = np.abs(system.terms.at(w) - system.terms.at_zero)[0, :, :, 0]
            held = np.where(np.isfinite(held), held, np.inf).sum(1)
            values, held = total(space.comm, [np.abs(w[:, :, 0]) @ volumes, held])
            ratios = np.divide(values, held, out=np.zeros(len(w)), where=held > 0)
            jacobian.steepness = (jacobian.capacities / volumes * ratios[:, None]).clip(min=1)
        if self.step < math.inf:
            # A sliver is stiff, but what rounding does there is nothing to its cell's mass.
            cells = space.polygons.cells
            masses = np.array([np.bincount(cells, own)[cells] for own in jacobian.capacities])
            ratios = quotients(np.abs(transport.own[:, :, 0, 0]) * self.step, masses)
            jacobian.is_stiff = largest(space.comm, ratios) > _STIFF
        return jacobian

    def solved(self, jacobian: Jacobian, w: Array) -> Root:
        """The solution of a linear equation, by one solve with the factors of its matrix."""
        system = self.system
        if self.step == math.inf or system.is_free is not None:
            return self.corrected(jacobian, self.smoothed(w, jacobian))[0]
        amounts, production = system.terms.at_zero
        w = system.load + production + (self.base - amounts) / self.step
        jacobian.factors.solve_in_place(w)
        amounts = amounts + jacobian.slopes.amounts.times(w)
        if system.produces:
            production = production + jacobian.slopes.production.times(w)
        solution = torch.from_numpy(w)
        operators = system.operators(solution)
        return Root(system, jacobian, solution, amounts, production, operators, None)

    def _is_accurate(self, jacobian: Jacobian | None) -> bool:
        """Whether the matrix of some factors gives the residual as well as the fluxes do."""
        if jacobian is None or jacobian.is_stiff or self.system.is_free is not None:
            return False
        return self.step < math.inf and self._has_linear_part(jacobian)

    def smoothed(
        self, w: Array, jacobian: Jacobian | None, transport: Transport | None = None
    ) -> Smoothed:
        """Solve on each polygon, with the matrix of some factors or with a newer one."""
        system = self.system
        start = torch.from_numpy(w)
        is_accurate = jacobian is not None and self._is_accurate(jacobian)
        applied = jacobian.factors.transport.times(w) if jacobian and is_accurate else None
        moved = system.transported(start, applied)
        if not self._has_terms:
            return Smoothed(w, moved, w, np.zeros((2, 1, 1, 1)))
        members = system.terms.formulas.members
        if not len(members):
            return Smoothed(w, moved, w, system.terms.at(w))
        inverses = jacobian.inverses if jacobian else None
        if jacobian and transport in (None, jacobian.factors.transport):
            transport = jacobian.factors.transport
        else:
            inverses = None
        assert transport is not None
        if inverses is None or len(inverses.slopes) != len(system.space.points.table):
            inverses = Inverses(system.space, len(members))
        # A floor stands for the size of its species, and is never zero.
        allowed = self.tolerances / system.space.extent + self.relative / FLOOR * np.abs(
            system.floors.numpy()
        )
        steepness = jacobian.steepness if jacobian else np.ones(w.shape[:2])
        weights = steepness / (_OF_TOLERANCE * allowed[:, None])
        load = moved.residual + self.base * self._rates[:, :, None]
        equations = PolygonEquations(load, transport.own, w, self._rates, weights)
        smoothed, terms = system.terms.solve(equations, inverses)
        return Smoothed(w, moved, smoothed, terms, inverses)

    def corrected(self, jacobian: Jacobian, smoothed: Smoothed) -> tuple[Root, Array]:
        """The next iterate, and the norm of each species' change since the start."""
        system = self.system
        start, (operators, residual, outflows), w, (amounts, production), inverses = smoothed
        jacobian.inverses = inverses
        if w is not start:
            residual = residual - jacobian.factors.transport.times(w - start)
        update = residual + production - (amounts - self.base) * self._rates[:, :, None]
        try:
            jacobian.factors.solve_in_place(update)
        except SingularError:
            # A residual that is not finite is one of a step that has failed.
            if system.is_linear:
                raise
            update[:] = np.nan
        # An error in the factors' step is as one in their slopes.
        factor = 1 if jacobian.has_step(self.step) else self.step / jacobian.step
        amounts = amounts + factor * jacobian.slopes.amounts.times(update)
        if system.produces:
            production = production + jacobian.slopes.production.times(update)
        w = w + update
        change = w - start
        last = (
            None
            if self.has_transport(jacobian) and not jacobian.is_stiff
            else (start, change, outflows)
        )
        root = Root(system, jacobian, torch.from_numpy(w), amounts, production, operators, last)
        return root, norms(system.space, change, jacobian.steepness)
