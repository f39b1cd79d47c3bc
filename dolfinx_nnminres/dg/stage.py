"""One iteration for (amounts(w) − base) / step = transport(w) + production(w).

A steady problem has an infinite step. Each polygon's nonlinear equation is solved alone, and then
a linear solve over the whole mesh corrects the result.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backend.coupled_blocks import Use
from ..backend.dense_blocks import Array
from ..backend.linear import SingularError, SolverOptions
from ..backend.parallel import largest, total
from ..backend.rounding import NOISE, ROUNDING
from . import local_loops
from .factors import Factors, LocalBlocks
from .local_loops import PolygonEquations
from .local_terms import Inverses, Slopes
from .space import Space
from .system import FLOOR, System
from .transport import Transport

# Beyond this ratio of the stiffness to the mass, rounding in the matrix shows in the balance.
_STIFF = 1e6
# A polygon's own equation is solved to this fraction of the tolerance.
_OF_TOLERANCE = 0.1


def norms(space: Space, w: Tensor | Array) -> Array:
    """Roughly, the L² norms of functions of shape (..., polygons, n). Collective."""
    values = w.contiguous().numpy() if isinstance(w, Tensor) else w
    squares = np.zeros(values.shape[:-2])
    rows = values.reshape(squares.size, *values.shape[-2:])
    local_loops.add_squares(rows, space.volume_array, np.zeros((0, 0)), squares.reshape(-1))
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
        return self.slopes.amounts.of_constants(len(self.factors.rates))

    @cached_property
    def _couplings(self) -> Array:
        """Roughly, how much of each species a unit of each other one makes. Collective."""
        pairs, blocks = self.factors.local
        sums = np.diag(np.abs(self.factors.rates).sum(1))
        is_between = pairs[:, 0] != pairs[:, 1]
        np.add.at(sums, tuple(pairs[is_between].T), np.abs(blocks[is_between, :, 0, 0]).sum(1))
        return total(self.factors.transport.space.comm, sums)

    @cached_property
    def _noises(self) -> Array:
        """What rounding leaves in each species of a unit of each other one."""
        return ROUNDING * self._couplings / self._couplings.diagonal()[:, None]

    def rounding(self, relative: float, sizes: Array, transposed: bool = False) -> Array:
        """A fraction of each species' size, and the noise that it gets from others. Collective."""
        if transposed:
            diagonal = self._couplings.diagonal()
            return relative * sizes + (diagonal * sizes) @ self._noises / diagonal
        return relative * sizes + self._noises @ sizes


class Root(NamedTuple):
    """A solution. Its terms are those of the last linear solve, so they balance to rounding.

    Attributes:
        w: The functions.
        amounts: Their amounts, as functionals.
        production: What the reactions produce.
        transport: That at the last iterate but one.
        last: That iterate, unless that transport alone made the solution, and accurately.
    """

    system: System
    jacobian: Jacobian
    w: Tensor
    amounts: Array
    production: Array
    transport: Transport
    last: Array | None


class Iterate(NamedTuple):
    """Functions on their way from a start, with their amounts and then their production.

    Attributes:
        transport: That at the start.
        residual: What is left of the equation, for the traces of the start.
    """

    start: Array
    transport: Transport
    w: Array
    terms: Array
    residual: Array
    inverses: Inverses | None = None


@dataclass
class Stage:
    """The equation. All methods are collective.

    Attributes:
        tolerances: The error that is allowed in the norm of each species.
        relative: The fraction of that norm which is allowed besides.
        floor: The floors of the species, as fractions of their largest values.
    """

    system: System
    step: float
    base: Array | None = None
    tolerances: Array | float = 0.0
    relative: float = NOISE
    floor: float = FLOOR

    @cached_property
    def _rates(self) -> Array:
        """The factor of the amounts, shape (species, polygons). A fixed value has none."""
        system = self.system
        if system.is_free is not None:
            return system.is_free.numpy()[:, :, 0] / self.step
        return np.full((len(system.floor_array), len(system.space.polygons)), 1 / self.step)

    @property
    def _has_terms(self) -> bool:
        return self.step < math.inf or self.system.produces

    def has_transport(self, jacobian: Jacobian) -> bool:
        """Whether some factors were made of this very transport."""
        if not self.system.has_linear_transport:
            return False
        ours = self.system.transport_fingerprint
        return ours is jacobian.of_transport or np.array_equal(ours, jacobian.of_transport)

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
            given = z.numpy()
            return torch.from_numpy(-transport.subtract(given, -local.times(given, True), True))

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
        transport = factors.transport
        prints = system.fingerprint, system.transport_fingerprint
        ones = np.ones(w.shape[:2])
        jacobian = Jacobian(factors, slopes, *prints, self.step, not factors.is_iterative, ones)
        if self.step < math.inf and not (system.has_storages or system.is_linear):
            volumes = space.volumes.numpy()
            held = np.abs(system.terms.of(w) - system.terms.at_zero)[: len(w), :, 0]
            held = np.where(np.isfinite(held), held, np.inf).sum(1)
            values, held = total(space.comm, [np.abs(w[:, :, 0]) @ volumes, held])
            ratios = np.divide(values, held, out=np.zeros(len(w)), where=held > 0)
            jacobian.steepness = (jacobian.capacities / volumes * ratios[:, None]).clip(min=1)
        if self.step < math.inf:
            # A sliver is stiff, but what rounding does there is nothing to its cell's mass.
            cells = space.polygons.cells
            masses = np.array([np.bincount(cells, own)[cells] for own in jacobian.capacities])
            ratios = quotients(np.abs(transport.blocks.own[:, :, 0, 0]) * self.step, masses)
            jacobian.is_stiff = largest(space.comm, ratios) > _STIFF
        return jacobian

    def solved(self, jacobian: Jacobian, w: Array) -> Root:
        """The solution of a linear equation, by one solve with the factors of its matrix."""
        system = self.system
        transport = system.transport(w)
        if self.base is None or system.is_free is not None:
            iterate = self.smoothed(w, transport, jacobian)
            self.correct(jacobian, iterate)
            return self.root(jacobian, iterate)
        amounts, production = system.terms.at_zero.reshape(2, *w.shape)
        w = transport.load + production + (self.base - amounts) / self.step
        jacobian.factors.solve_in_place(w)
        amounts = amounts + jacobian.slopes.amounts.times(w)
        if system.produces:
            production = production + jacobian.slopes.production.times(w)
        return Root(system, jacobian, torch.from_numpy(w), amounts, production, transport, None)

    def _is_accurate(self, jacobian: Jacobian | None) -> bool:
        """Whether the matrix of some factors gives the residual as well as the fluxes do."""
        if jacobian is None or jacobian.is_stiff or self.system.is_free is not None:
            return False
        return self.step < math.inf and self.has_transport(jacobian)

    def smoothed(
        self,
        w: Array,
        transport: Transport,
        jacobian: Jacobian | None,
        matrix: Transport | None = None,
    ) -> Iterate:
        """Solve on each polygon, with the matrix of some factors or with a newer one."""
        system = self.system
        if jacobian and self._is_accurate(jacobian):
            residual = jacobian.factors.transport.subtract(w, transport.load)
        else:
            residual = transport.residual(w)
        if not self._has_terms:
            return Iterate(w, transport, w.copy(), np.zeros((2 * len(w), *w.shape[1:])), residual)
        inverses = None
        if jacobian and matrix in (None, jacobian.factors.transport):
            matrix = jacobian.factors.transport
            inverses = jacobian.inverses
        assert matrix is not None
        base = np.zeros(w.shape) if self.base is None else self.base
        equations = PolygonEquations(residual, matrix.blocks.own, w, self._rates, base)
        terms = system.terms
        if not len(terms.members):
            return Iterate(w, transport, w.copy(), *terms.residuals(equations))
        if inverses is None or len(inverses.slopes) != len(system.space.points.table):
            inverses = Inverses(system.space, len(terms.members))
        # A floor stands for the size of its species, and is never zero.
        allowed = self.tolerances / system.space.extent
        allowed = _OF_TOLERANCE * (allowed + self.relative / self.floor * abs(system.floor_array))
        steepness = jacobian.steepness if jacobian else np.ones(w.shape[:2])
        found = terms.solve(equations, steepness / allowed[:, None], inverses)
        return Iterate(w, transport, *found, inverses)

    def correct(self, jacobian: Jacobian, iterate: Iterate) -> tuple[Array, Array, Array]:
        """Take a step on the whole mesh, in place.

        Returns:
            The change since the start, the size of each species in it, and that in the result.
        """
        space = self.system.space
        start, _, w, terms, update, jacobian.inverses = iterate
        change = w - start
        try:
            jacobian.factors.solve_in_place(update, shift=change)
        except SingularError:
            # A residual that is not finite is one of a step that has failed.
            if self.system.is_linear:
                raise
            update[:] = np.nan
        # An error in the factors' step is as one in their slopes.
        factor = 1.0 if jacobian.has_step(self.step) else self.step / jacobian.step
        squares = np.zeros((2, len(w)))
        weights = factor, space.volume_array, jacobian.steepness
        local_loops.correct(update, *jacobian.slopes, *weights, w, change, terms, squares)
        changes, sizes = np.sqrt(total(space.comm, squares))
        return change, changes, sizes

    def root(self, jacobian: Jacobian, iterate: Iterate) -> Root:
        """The solution that a corrected iterate stands for."""
        start, transport, w, terms, *_ = iterate
        last = None if self.has_transport(jacobian) and not jacobian.is_stiff else start
        parts = torch.from_numpy(w), terms[: len(w)], terms[len(w) :]
        return Root(self.system, jacobian, *parts, transport, last)
