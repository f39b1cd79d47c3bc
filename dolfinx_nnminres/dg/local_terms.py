"""The amounts m(w) and the production q(w) of all species, in compiled loops.

They are the nodes that ``System.local_terms`` evaluates with torch. A stiff rate or a steep
isotherm defeats Newton's method on the whole mesh, since one polygon that overshoots spoils the
step of all. So each polygon's own equation is first solved for the traces that its neighbours
have now. That is nonlinear elimination, and it changes no equation.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch

from ..backend.dense_blocks import Array, invert
from ..backend.parallel import total
from ..backend.ragged import Indices
from ..forms.bytecode import Bytecode
from ..forms.expressions import Snapshot, Tape
from ..model.nonlinear import is_affine
from . import local_loops
from .factors import LocalBlocks, components
from .space import Space

# The most Newton steps on one polygon. From far below, a saturating rate only doubles u in each.
_SWEEPS = 50


class Slopes(NamedTuple):
    """The derivatives of the amounts and of the production by the species."""

    amounts: LocalBlocks
    production: LocalBlocks


class _Formulas:
    """The instructions for the amounts, the production, and the slopes of both.

    Attributes:
        pairs: For the amounts and for the production, the two species of each slope.
        reads_data: Whether they hold anything but the unknown and literals.
        members: The species on a cycle of dependence that is not linear.
        entries: The slopes among those, as ``local_loops.linearise`` takes them.
    """

    def __init__(self, tape: Tape, nodes: tuple[int, ...]) -> None:
        count = len(nodes) // 2
        keys = [(row, j) for row, node in enumerate(nodes) for j in sorted(tape.species[node])]
        slopes = [tape.derivative_by(nodes[row], tape.unknown(j)) for row, j in keys]
        rows, columns = np.array(keys, np.int64).reshape(-1, 2).T
        is_amount = rows < count
        pairs = np.column_stack([rows % count, columns])
        self.pairs = pairs[is_amount], pairs[~is_amount]
        self.values = Bytecode.of(tape, [*nodes, *slopes], count)
        self.reads_data = any(
            not isinstance(tape.operation(n)[0], float) for n in self.values.inputs
        )
        affine = np.array([is_affine(tape, node) for node in nodes])
        self.is_affine = bool(affine.all())
        labels = components(pairs[:, 0], columns, count)
        is_inside = labels[pairs[:, 0]] == labels[columns]
        self.members = np.flatnonzero(np.isin(labels, labels[columns[is_inside & ~affine[rows]]]))
        chosen = np.flatnonzero(np.isin(pairs, self.members).all(1))
        places = self.members.searchsorted(pairs[chosen])
        self.entries = np.column_stack([chosen, places, is_amount[chosen]])


_FORMULAS: WeakKeyDictionary[Tape, dict[tuple[int, ...], _Formulas]] = WeakKeyDictionary()


def formulas_of(tape: Tape, nodes: Sequence[int]) -> _Formulas:
    """Those of the amounts and then the production of each species."""
    known = _FORMULAS.setdefault(tape, {})
    if (key := tuple(nodes)) not in known:
        known[key] = _Formulas(tape, key)
    return known[key]


class PolygonEquations(NamedTuple):
    """load − own (w − start) + q(w) − rates × m(w) = 0, on each polygon alone.

    Attributes:
        own: The transport matrix for fixed traces, shape (species, polygons, n, n).
        rates: The inverse of the time step, shape (species, polygons).
        weights: The inverse of the error that is allowed in w, of the same shape.
    """

    load: Array
    own: Array
    start: Array
    rates: Array
    weights: Array


class Inverses:
    """The inverse of each polygon's matrix, and the slopes that it was made with."""

    def __init__(self, space: Space, species: int) -> None:
        size = species * space.size
        self.matrices = np.empty((len(space.polygons), size, size))
        self.slopes = np.full((len(space.points.table), species), np.nan)


class LocalTerms:
    """The terms for the data of one time. Functions have the shape (species, polygons, n)."""

    def __init__(
        self, space: Space, tape: Tape, nodes: Sequence[int], data: Snapshot, floors: Array
    ) -> None:
        self._space = space
        self._floors = floors
        self.formulas = formulas_of(tape, nodes)
        inputs = self.formulas.values.inputs
        found = [tape.evaluate(inputs, rule, data) for rule in space.rules]
        self._numbers = np.zeros(len(floors) + len(inputs))
        slots = []
        fields = []
        for slot, parts in enumerate(zip(*found, strict=True), len(floors)):
            if any(part.dim() for part in parts):
                slots.append(slot)
                fields.append(space.points.flattened(parts))
            else:
                self._numbers[slot] = parts[0]
        self._slots = np.array(slots, np.int64)
        self._fields = np.array(fields, float).reshape(len(slots), len(space.points.table))
        self._every = np.arange(len(space.polygons))

    @cached_property
    def fingerprint(self) -> Array:
        """Numbers that other terms share only if they have the same data. Collective."""
        weights = 1 + np.arange(self._fields.shape[1]) * np.sqrt(2) % 1
        sums = self._numbers.copy()
        sums[self._slots] = self._fields @ weights
        return total(self._space.comm, sums[len(self._floors) :])

    def _values(self, w: Array, active: Indices) -> Array:
        """The terms and then the slopes, at the points of some polygons."""
        points = self._space.points
        indices = np.empty(len(points.table), np.int64)
        unknowns = np.empty((len(w), len(indices)))
        count = local_loops.evaluate(active, points.starts, points.table, w, indices, unknowns)
        self._numbers[: len(w)] = self._floors
        given = self._numbers, self._slots, self._fields
        return self.formulas.values.evaluate(unknowns, *given, indices[:count])

    def at(self, w: Array) -> Array:
        """The functionals of the amounts and of the production, shape (2, species, polygons, n)."""
        points = self._space.points
        terms = np.empty((2 * len(w), *w.shape[1:]))
        values = self._values(w, self._every)
        local_loops.integrate(self._every, points.starts, points.tests, values, terms)
        return terms.reshape(2, *w.shape)

    @cached_property
    def at_zero(self) -> Array:
        """The same for functions that are zero."""
        return self.at(self._space.zeros(len(self._floors)).numpy())

    def slopes(self, w: Array) -> Slopes:
        """Their derivatives."""
        return self._constant_slopes if self.formulas.is_affine else self._slopes(w)

    @cached_property
    def _constant_slopes(self) -> Slopes:
        return self._slopes(self._space.zeros(len(self._floors)).numpy())

    def _slopes(self, w: Array) -> Slopes:
        points = self._space.points
        values = self._values(w, self._every)[2 * len(w) :]
        blocks = np.zeros((len(values), *w.shape[1:], w.shape[2]))
        local_loops.integrate_products(points.starts, points.tests, points.table, values, blocks)
        of_amounts, of_production = self.formulas.pairs
        return Slopes(
            LocalBlocks(of_amounts, blocks[: len(of_amounts)]),
            LocalBlocks(of_production, blocks[len(of_amounts) :]),
        )

    def solve(self, equations: PolygonEquations, inverses: Inverses) -> tuple[Array, Array]:
        """The solution on each polygon, as far as Newton's method gets, and the terms there."""
        load, own, start, rates, weights = equations
        points = self._space.points
        members = self.formulas.members
        w = start.copy()
        terms = np.empty((2 * len(w), *w.shape[1:]))
        active = self._every.copy()
        renewed = np.empty_like(active)
        matrices = np.empty_like(inverses.matrices)
        steps = np.zeros(matrices.shape[:2])
        radii = np.full(len(active), np.inf)
        rules = points.starts, points.tests, points.table, members, self.formulas.entries
        for sweep in range(_SWEEPS + 1):
            values = self._values(w, active)
            local_loops.integrate(active, points.starts, points.tests, values, terms)
            if sweep == _SWEEPS:
                break
            state = values[len(terms) :], own, rates, sweep, inverses.slopes
            if count := local_loops.linearise(active, *rules, *state, renewed, matrices):
                invert(matrices[:count])
                inverses.matrices[renewed[:count]] = matrices[:count]
            linear = members, own, load, start, terms, rates, inverses.matrices, weights
            active = active[: local_loops.update(active, *linear, sweep, steps, radii, w)]
            if not len(active):
                break
        return w, terms.reshape(2, *w.shape)


def extremes(space: Space, w: torch.Tensor) -> tuple[Array, Array]:
    """The least and the largest value of each species at this rank's points, or else zero."""
    points = space.points
    indices = np.empty(len(points.table), np.int64)
    values = np.empty((len(w), len(indices)))
    every = np.arange(len(space.polygons))
    local_loops.evaluate(every, points.starts, points.table, w.numpy(), indices, values)
    return values.min(1, initial=0), values.max(1, initial=0)
