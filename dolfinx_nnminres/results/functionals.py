"""Scalar UFL forms of the recovered solution, integrated along its jumps."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
import ufl
from dolfinx import fem
from torch import Tensor

from ..backend.parallel import largest, total
from ..cells.geometry import Geometry, Points
from ..cutting import FIT_DEGREE, LevelSet, Pieces, Rule, cut_along, cut_to_resolve
from ..forms.expressions import Snapshot, Tape, UnreadableError
from ..forms.graph import Graph, Leaf
from ..forms.reading import Term, read_form
from ..forms.weak_form import Region
from .cut_function import CutFunction

# The highest degree of an integrand that is integrated exactly.
_MAX_DEGREE = 20
# A switch on u is not followed where its level is below this fraction of its range: that is noise.
_NOISE = 1e-9
# Where u is flat at the level of a switch, its ripples would be refined without end.
_PIECE_BUDGET = 20_000


class _Solution(Leaf):
    """The leaf that stands for u."""

    def __init__(self, u: fem.Function, values: Callable[[Points], Tensor]) -> None:
        self.terminal, self._values = u, values

    def evaluate(self, points: Points, data: Snapshot) -> Tensor:
        return self._values(points)

    def reference_slope(self, graph: Graph, direction: int) -> int:
        raise UnreadableError("the recovered solution may jump, so grad(u) is not a function")


class _SolutionTape(Tape):
    """A tape on which other values take the place of a Function."""

    def __init__(self, geometry: Geometry, leaf: _Solution, degree: int) -> None:
        super().__init__(geometry)
        self._components[leaf.terminal] = np.array(self.node(leaf, degree=degree))


class _Functional:
    """A form, read with the present values of its other data."""

    def __init__(self, form: ufl.Form, u: fem.Function, recovered: CutFunction) -> None:
        context = recovered._context
        self._u, self._recovered, self._form = u, recovered, context.form
        self._reference, self._network = context.reference, recovered._network
        self._degree = max(self._network.degree, context.degree + 2)
        geometry = self._form.geometry
        self._tape = _SolutionTape(geometry, _Solution(u, self._values), self._degree)
        self._terms, self._data = read_form(form, 0, self._tape, "form"), Snapshot(geometry)
        others = [t for t in self._tape.terminals(self._terms.nodes()) if t is not u]
        self._data.read(others, "form")

    def _values(self, points: Points) -> Tensor:
        """u* in the cells. On the boundary, g where the flow enters and else the upwind trace."""
        if not points.tables.get(_Solution):
            return self._recovered._values(points)
        flow, upwind = self._reference.flow, self._reference.solution
        assert flow is not None
        given = flow.inflow(points)
        return self._recovered._clip(given.where(given.isfinite(), upwind(points)))

    def _resolve(
        self,
        pieces: Pieces,
        terms: list[Term],
        split: Callable[[Pieces], Pieces],
        prepare: Callable[[Points], None],
    ) -> Pieces:
        """Cut pieces where the form's data switch, and then where its conditions on u do."""
        tape, nodes = self._tape, [term.node for term in terms]

        def values_of(node: int) -> LevelSet:
            return lambda points: tape.evaluate([node], points, self._data, one_branch=True)[0]

        def has_u(node: int) -> bool:
            return any(terminal is self._u for terminal in tape.terminals([node]))

        def denoised(node: int, pieces: Pieces) -> LevelSet:
            def level(points: Points) -> Tensor:
                prepare(points)
                return values_of(node)(points)

            sizes = [float(level(rule).nan_to_num(0, 0, 0).abs().max()) for rule in pieces.rules(1)]
            noise = _NOISE * largest(self._form.comm, sizes)
            return lambda points: (values := level(points)).where(values.abs() > noise, 0)

        switches = tape.level_sets(nodes)
        fixed = [node for node in switches if not has_u(node)]
        smooth = [values_of(node) for node in tape.non_polynomial(nodes) if not has_u(node)]
        quadratic = all(tape.degrees[node] <= 2 for node in fixed)
        pieces = cut_to_resolve(pieces, list(map(values_of, fixed)), smooth, quadratic)[0]
        if pieces.dim and (moving := list(filter(has_u, switches))):
            pieces = split(pieces)
            for node in moving:
                pieces = cut_along(pieces, denoised(node, pieces), _PIECE_BUDGET)
        return pieces

    def _rule_degree(self, terms: list[Term], dim: int) -> int:
        degree = max(self._tape.degrees[term.node] for term in terms)
        smooth = 2 * self._degree + FIT_DEGREE[dim]
        return int(min(degree if degree < math.inf else smooth, _MAX_DEGREE))

    def _cell_rules(self, terms: list[Term]) -> Iterator[Rule]:
        region, network, geometry = self._form.cells, self._network, self._form.geometry
        pieces = self._resolve(region.simplices(), terms, network.split, network.keep_sides)
        counts = torch.bincount(pieces.cells, minlength=geometry.num_cells)
        uncut = counts == len(geometry.corners) - geometry.tdim
        region = replace(region, pieces=pieces[~uncut[pieces.cells]], whole=uncut.nonzero()[:, 0])
        degree = self._rule_degree(terms, geometry.tdim)
        return network.rules(region, max(degree - network.degree, 0))

    def _boundary_rules(self, terms: list[Term]) -> Iterator[Rule]:
        region, reference = self._form.boundary, self._reference
        split, keep_sides = self._network.split, self._network.keep_sides
        # The first use is collective, and a rank may have no boundary.
        has_trace = reference.flow is not None and reference.solution is not None
        if reference.prediction is not None:
            subcells = reference.prediction.upwind.subcells
            split, keep_sides = subcells.split, subcells.assign

        def prepare(points: Points) -> None:
            keep_sides(points)
            points.tables[_Solution] = torch.tensor(has_trace)

        pieces = self._resolve(split(region.pieces), terms, lambda pieces: pieces, prepare)
        # The inflow data are close to polynomials of the last degree.
        degree = self._rule_degree(terms, pieces.dim) + 2 * FIT_DEGREE[pieces.dim]
        for rule in pieces.rules(degree + region.pieces.geometry.extra_degree):
            prepare(rule)
            yield rule

    def integrate(self) -> float:
        """The sum over all ranks."""
        region, result = Region(self._tape, self._data, [], [], [], self._form.cells.pieces), 0.0
        for terms, rules in zip(self._terms, (self._cell_rules, self._boundary_rules), strict=True):
            for rule in rules(terms) if terms else ():
                for values in region.evaluate(terms, rule).values():
                    result += float((values * rule.weights).sum())
        return float(total(self._form.comm, result))


def assemble(form: ufl.Form, u: fem.Function, recovered: CutFunction) -> float:
    """The value of a form without arguments, with ``recovered`` in place of ``u``. Collective."""
    if isinstance(form, ufl.Form) and form.arguments():
        raise ValueError("form has a test or trial function; only scalar forms can be assembled.")
    value = _Functional(form, u, recovered).integrate()
    if not math.isfinite(value):
        raise ValueError(
            "form evaluates to NaN or infinity. If it takes a root or logarithm of u, guard that "
            "with ufl.max_value, since the recovered solution may overshoot."
        )
    return value
