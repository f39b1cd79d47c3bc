"""The amounts m(w) and the production q(w) of all species, in compiled loops.

They are the nodes that ``System.local_terms`` evaluates with torch. A stiff rate or a steep
isotherm defeats Newton's method on the whole mesh, since one polygon that overshoots spoils the
step of all. So each polygon's own equation is first solved for the traces that its neighbours
have now. That is nonlinear elimination, and it changes no equation.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from ..backend.dense_blocks import Array
from ..backend.parallel import total
from ..forms.compiled_nodes import Changed, CompiledNodes
from ..forms.expressions import Snapshot, Tape
from ..forms.graph import remembered
from ..model.nonlinear import is_affine
from . import local_loops
from .factors import LocalBlocks, components
from .local_loops import PolygonEquations
from .space import Space
from .transport import fingerprints


class Slopes(NamedTuple):
    """The derivatives of the amounts and of the production by the species."""

    amounts: LocalBlocks
    production: LocalBlocks


class _Formulas:
    """The nodes of the amounts, the production, and the slopes of both.

    Attributes:
        pairs: For the amounts and for the production, the two species of each slope.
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
        self.nodes = [*nodes, *slopes]
        affine = np.array([is_affine(tape, node) for node in nodes])
        self.is_affine = bool(affine.all())
        labels = components(pairs[:, 0], columns, count)
        is_inside = labels[pairs[:, 0]] == labels[columns]
        self.members = np.flatnonzero(np.isin(labels, labels[columns[is_inside & ~affine[rows]]]))
        chosen = np.flatnonzero(np.isin(pairs, self.members).all(1))
        places = self.members.searchsorted(pairs[chosen])
        self.entries = np.column_stack([chosen, places, is_amount[chosen]])


#: Gives those for the nodes of the amounts and then the production of each species.
formulas_of = remembered(_Formulas)


class Inverses:
    """The inverse of each polygon's matrix, and the slopes that it was made with."""

    def __init__(self, space: Space, species: int) -> None:
        size = species * space.size
        self.matrices = np.empty((len(space.polygons), size, size))
        self.slopes = np.full((len(space.points.table), species), np.nan)


class LocalTerms:
    """The terms for the data of one time. Functions have the shape (species, polygons, n)."""

    def __init__(
        self,
        space: Space,
        tape: Tape,
        nodes: Sequence[int],
        data: Snapshot,
        floors: Array,
        clock: Any,
    ) -> None:
        def read(node: int, data: Snapshot) -> Array:
            return space.points.flattened([tape.evaluate([node], r, data)[0] for r in space.rules])

        self._space = space
        self._floors = floors
        self.formulas = formulas_of(tape, nodes)
        points = len(space.points.table)
        self._nodes = CompiledNodes(
            tape, self.formulas.nodes, data, read, points, len(floors), clock
        )
        self._every = np.arange(len(space.polygons))
        # What only torch can evaluate is left to the iteration on the whole mesh.
        self.members = self.formulas.members[: 0 if self._nodes.code.program else None]

    def at(self, data: Snapshot, changed: Changed) -> "LocalTerms":
        """The same at another time. It is this very object, unless a term has changed."""
        nodes = self._nodes.at(data, changed)
        if nodes is self._nodes:
            return self
        result = copy.copy(self)
        result._nodes = nodes
        for name in "fingerprint", "at_zero", "_constant_slopes":
            vars(result).pop(name, None)
        return result

    @cached_property
    def fingerprint(self) -> Array:
        """Numbers that affine terms share only if they have the same slopes. Collective."""
        if not self.formulas.is_affine:
            return np.zeros(0)
        slopes = self._nodes.evaluate(np.zeros((len(self._floors), len(self._space.points.table))))
        return total(self._space.comm, fingerprints(slopes[2 * len(self._floors) :]))

    def _values(self, w: Array) -> Array:
        """The terms and then the slopes, at all points."""
        points = self._space.points
        indices = np.empty(len(points.table), np.int64)
        unknowns = np.empty((len(w), len(indices)))
        local_loops.evaluate(self._every, points.starts, points.table, w, indices, unknowns)
        return self._nodes.evaluate(unknowns, self._floors)

    def of(self, w: Array) -> Array:
        """The functionals of the amounts and then of the production, (2 × species, polygons, n)."""
        points = self._space.points
        terms = np.empty((2 * len(w), *w.shape[1:]))
        local_loops.integrate(self._every, points.starts, points.tests, self._values(w), terms)
        return terms

    @cached_property
    def at_zero(self) -> Array:
        """The same for functions that are zero."""
        return self.of(self._space.zeros(len(self._floors)).numpy())

    def slopes(self, w: Array) -> Slopes:
        """Their derivatives."""
        return self._constant_slopes if self.formulas.is_affine else self._slopes(w)

    @cached_property
    def _constant_slopes(self) -> Slopes:
        return self._slopes(self._space.zeros(len(self._floors)).numpy())

    def _slopes(self, w: Array) -> Slopes:
        points = self._space.points
        values = self._values(w)[2 * len(w) :]
        blocks = np.zeros((len(values), *w.shape[1:], w.shape[2]))
        local_loops.integrate_products(points.starts, points.tests, points.table, values, blocks)
        of_amounts, of_production = self.formulas.pairs
        return Slopes(
            LocalBlocks(of_amounts, blocks[: len(of_amounts)]),
            LocalBlocks(of_production, blocks[len(of_amounts) :]),
        )

    def residuals(self, equations: PolygonEquations) -> tuple[Array, Array]:
        """The terms at the start of some equations, and their residuals there."""
        w = equations.start
        if self.formulas.is_affine:
            slopes = self._constant_slopes
            terms = self.at_zero + np.concatenate([blocks.times(w) for blocks in slopes])
        else:
            terms = self.of(w)
        local_loops.find_residuals(self._every, equations, terms, w, residuals := np.empty(w.shape))
        return terms, residuals

    def solve(
        self, equations: PolygonEquations, weights: Array, inverses: Inverses
    ) -> tuple[Array, Array, Array]:
        """The solution on each polygon, as far as Newton's method gets, its terms and residuals.

        ``weights`` are the inverse of the error that is allowed, shape (species, polygons).
        """
        points = self._space.points
        w = equations.start.copy()
        found = w, np.empty((2 * len(w), *w.shape[1:])), np.empty(w.shape)
        local_loops.solve(
            self._nodes.code.instructions,
            self._nodes.inputs(self._floors),
            (points.starts, points.tests, points.table),
            self.members,
            self.formulas.entries,
            equations,
            weights,
            inverses.matrices,
            inverses.slopes,
            *found,
        )
        return found


def extremes(space: Space, w: torch.Tensor) -> tuple[Array, Array]:
    """The least and the largest value of each species at this rank's points, or else zero."""
    points = space.points
    indices = np.empty(len(points.table), np.int64)
    values = np.empty((len(w), len(indices)))
    every = np.arange(len(space.polygons))
    local_loops.evaluate(every, points.starts, points.table, w.numpy(), indices, values)
    return values.min(1, initial=0), values.max(1, initial=0)
