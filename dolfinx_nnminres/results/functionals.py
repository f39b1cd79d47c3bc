"""Scalar UFL forms of recovered solutions, integrated along their jumps."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
import ufl
from dolfinx import fem
from torch import Tensor

from ..backend.compat import share_values
from ..backend.parallel import largest, total
from ..backend.rounding import NOISE
from ..cells.geometry import Points
from ..cells.locate import require_unmoved
from ..cells.shapes import Basis
from ..cutting import FIT_DEGREE, LevelSet, Pieces, Rule, cut_along, cut_to_resolve
from ..cutting.interfaces import Interfaces
from ..cutting.polygons import Polygons
from ..cutting.resolve import UNRESOLVED
from ..forms.expressions import Factors, Snapshot, Tape, scalarize
from ..forms.fields import Field, FieldSymbol
from ..forms.graph import POLYNOMIAL_POWERS
from ..forms.leaves import FieldValue
from ..forms.operations import run
from ..forms.reading import Term, read_form
from ..forms.region import Region

Arrays = Mapping[Any, Sequence[Tensor]]

# The highest degree of a rule. On a triangle it has some 2,600 points.
_MAX_DEGREE = 100
# Smooth factors add to the degree of a rule only up to this one, since each is resolved by itself.
_SMOOTH_DEGREE = 20
# Where u is flat at the level of a switch, its ripples would be refined without end.
_PIECE_BUDGET = 20_000


def cell_rules_of(field: Field, pieces: Pieces, degree: int) -> Iterator[Rule]:
    """Rules that follow a field's jumps, on pieces that cover the cells."""
    geometry = pieces.geometry
    tape = Tape(pieces.geometry)
    region = Region(
        tape, Snapshot(geometry), [], [], [Term((0,), tape.number(1))], pieces
    ).covering(pieces)
    return field.rules(region, degree)


def _other_side(values: Tensor) -> Tensor:
    """Marks what is restricted to the − side of an inner facet. All else is taken on the + side."""
    return values


class _IntegrandTape(Tape):
    """A tape that can say more of how hard a node is to integrate."""

    def _scalar(self, e: Any, component: tuple[int, ...], bound: Any, get: Any) -> Factors:
        if not isinstance(e, ufl.classes.Restricted):
            return super()._scalar(e, component, bound, get)
        node = self._data(get(e.ufl_operands[0], component, bound))
        is_other = e.side() == "-" and node != self.number(0)
        return {(): self.node(_other_side, node, degree=self.degrees[node]) if is_other else node}

    def polynomial_degree(self, output: int, smooth: int) -> int:
        """The degree of a node, if each smooth function in it had some degree."""
        found: dict[int, float] = {}
        for node in self._below([output], through_switches=False):
            operation, operands = self._nodes[node]
            if self.degrees[node] < math.inf:
                found[node] = self.degrees[node]
            elif operation is torch.mul:
                found[node] = sum(found[operand] for operand in operands)
            elif operation is torch.pow and self._nodes[operands[1]][0] in POLYNOMIAL_POWERS:
                found[node] = self._nodes[operands[1]][0] * found[operands[0]]
            elif operation in (torch.add, torch.sub, torch.neg, torch.where, _other_side):
                found[node] = max(found[operand] for operand in operands)
            else:
                found[node] = smooth
        return int(found[output])

    def divide(self, outputs: list[int]) -> tuple[set[int], list[int]]:
        """The nodes that depend on a field, and the largest parts of some outputs that do not."""
        dependent: set[int] = set()
        parts = list(outputs)
        for node, (operation, operands) in self.program(outputs).items():
            if isinstance(operation, FieldValue) or dependent.intersection(operands):
                dependent.add(node)
                parts += operands
        return dependent, [node for node in dict.fromkeys(parts) if node not in dependent]

    def support(self, terms: list[Term], data: Snapshot, on_facets: bool) -> Tensor:
        """The cells on which neither a subdomain nor a factor constant there makes terms vanish."""
        nodes = [term.node for term in terms]
        centres = self.geometry.centres()
        steady = [n for n in self.divide(nodes)[1] if not (self.degrees[n] or self.switches([n]))]
        # On inner facets, a factor may hold the normal, or be the other side's.
        steady = [] if on_facets else steady
        values = zip(steady, self.evaluate(steady, centres, data), strict=True)
        found = {node: value.expand(centres.shape) != 0 for node, value in values}
        everywhere = torch.ones(centres.shape, dtype=torch.bool)
        for node, (operation, operands) in self.program(nodes).items():
            if node not in found:
                parts = [found[operand] for operand in operands]
                join = {torch.mul: torch.logical_and, torch.add: torch.logical_or}.get(operation)
                found[node] = join(*parts) if join else everywhere
        marks = [found[t.node] & (True if t.factor is None else t.factor != 0) for t in terms]
        return torch.cat(marks, dim=1).any(1)

    def inner_sums(self, functions: list[int]) -> list[int]:
        """The sums within some smooth functions. A thin peak or step lies where one vanishes."""
        inside = self._below(functions, through_switches=False)
        return [node for node in inside if self._nodes[node][0] is torch.add]


class _Integral:
    """Some terms of the kind "dx", "ds" or "dS", with the present data. Collective."""

    def __init__(
        self, tape: _IntegrandTape, terms: list[Term], own: FieldSymbol, kind: str
    ) -> None:
        on_boundary = kind == "ds"
        geometry = tape.geometry
        self._nodes = [term.node for term in terms]
        terminals = tape.terminals(self._nodes)
        data = Snapshot(geometry)
        symbols = [terminal for terminal in terminals if isinstance(terminal, FieldSymbol)]
        data.read([t for t in terminals if not isinstance(t, FieldSymbol)], "form")

        def view(field: Field) -> Field:
            if on_boundary:
                return field.on_boundary()
            return field.within(tape.support(terms, data, kind == "dS"))

        symbols.sort(key=lambda symbol: all(symbol is not part for part in own._parts or [own]))
        self._fields = [data.read_field(symbol, "form", view) for symbol in symbols]
        facets = Pieces.of_facets(geometry) if on_boundary else None
        pieces = Pieces.of_cells(geometry) if facets is None else facets
        self._tape = tape
        self._terms = terms
        self._on_boundary = on_boundary
        self._region = Region(tape, data, [], [], terms, pieces)
        self._with_field, self._data_nodes = tape.divide(self._nodes)

    def _values_of(self, node: int) -> LevelSet:
        """A node as a function that is smooth on each piece."""
        fields = self._fields
        data = self._region.data

        def values(points: Points) -> Tensor:
            for field in fields:
                field.keep_sides(points)
            return self._tape.evaluate([node], points, data, one_branch=True)[0]

        return values

    def _cut_along(self, pieces: Pieces, node: int) -> Pieces:
        """Cut along the zeros of a function of u, but not those of its rounding errors."""
        level = self._values_of(node)
        sizes = [float(level(rule).nan_to_num(0, 0, 0).abs().max()) for rule in pieces.rules(1)]
        noise = NOISE * largest(pieces.geometry.comm, sizes)

        def denoised(points: Points) -> Tensor:
            values = level(points)
            return values.where(values.abs() > noise, 0)

        return cut_along(pieces, denoised, _PIECE_BUDGET)

    def _resolve(self) -> Pieces:
        """Cut for the data, and then for the conditions on u and the smooth functions of it."""
        tape = self._tape
        pieces = self._region.pieces
        for field in self._fields:
            pieces = field.resolve(pieces)
        switches = tape.level_sets(self._nodes)
        smooth = tape.non_polynomial(self._nodes)
        pieces, unresolved = tape.resolve(pieces, self._data_nodes, self._region.data)
        steep = [node for node in smooth if node in self._with_field]
        # A level may be flat but for a narrow band, which lies where a sum within it vanishes.
        within = tape.inner_sums(
            [node for node in tape.non_polynomial(switches) if node in self._with_field]
        )
        moving = [
            node for node in within + switches + tape.inner_sums(steep) if node in self._with_field
        ]
        # The rules of the first field follow its own jumps, and do so better than chords.
        for field in self._fields[0 if moving or steep or self._on_boundary else 1 :]:
            pieces = field.split(pieces)
        for node in moving if pieces.dim else ():
            pieces = self._cut_along(pieces, node)
        if steep:
            # Whole terms count, since a function of u may be wild in a branch that is not taken.
            nodes = [node for node in self._nodes if set(steep) & set(tape.non_polynomial([node]))]
            pieces, unresolved = cut_to_resolve(pieces, smooth=list(map(self._values_of, nodes)))
        if unresolved > UNRESOLVED:
            raise ValueError(
                "form is too steep or too singular for quadrature to resolve. Widen its thinnest "
                "layer, or write that as a jump, with ufl.conditional."
            )
        return pieces

    def _degree(self, dim: int) -> int:
        tape = self._tape
        smooth = FIT_DEGREE[dim] + 2
        least, wanted = (
            max(tape.polynomial_degree(n, d) for n in self._nodes) for d in (0, smooth)
        )
        if least > _MAX_DEGREE:
            raise ValueError(f"form has the degree {least}, above the limit of {_MAX_DEGREE}.")
        # Even a constant takes several points, for what is left of a switch within a piece.
        return max(min(wanted, max(least + smooth, _SMOOTH_DEGREE)), smooth)

    @torch.no_grad()
    def _rules(self, extra: int = 0) -> Iterator[Rule]:
        geometry = self._tape.geometry
        degree = self._degree(self._region.pieces.dim) + extra
        pieces = self._resolve()
        if self._on_boundary:
            # Traces may have a higher degree than the fields within.
            degree += 2 * max((field.degree for field in self._fields), default=0)
            for rule in pieces.rules(degree + geometry.extra_degree):
                for field in self._fields:
                    field.keep_sides(rule)
                yield rule
        elif self._fields:
            yield from cell_rules_of(self._fields[0], pieces, degree)
        else:
            per_axis = len(geometry.corners) == 4
            yield from pieces.rules((1 + per_axis) * degree + geometry.extra_degree)

    def share(self, arrays: Arrays) -> Tensor:
        """The integral over this rank's part, with other values of some terminals."""
        region = replace(self._region, data=self._region.data.with_arrays(arrays))
        result = torch.zeros(())
        for rule in self._rules():
            result = result + (region.scalar(self._terms, rule) * rule.weights).sum()
        return result

    def moments(self, basis: Basis) -> Tensor:
        """The integrals against the shape functions of each cell."""
        rules = self._rules(basis.degree)
        return basis.integrals((rule, self._region.scalar(self._terms, rule)) for rule in rules)

    def share_inside(self, arrays: Arrays) -> Tensor:
        """The same as ``share`` over inner facets. As in DOLFINx, + is the cell of lower index."""
        tape = self._tape
        geometry = self._tape.geometry
        terms = self._terms
        marks = (torch.ones(1, 1) if term.factor is None else term.factor for term in terms)
        chosen = ~geometry.exterior & (sum(marks, torch.zeros(())) != 0)
        program = tape.program(self._nodes)
        first = geometry.comm.exscan(geometry.num_cells) or 0
        others = {
            node: operands[0] for node, (op, operands) in program.items() if op is _other_side
        }
        with torch.no_grad():
            pieces = tape.resolve(
                Pieces.of_facets(geometry, chosen), self._nodes, self._region.data
            )[0]
            faces = Interfaces(Polygons.whole(geometry), pieces)
            face = faces.inner(self._degree(1) + geometry.extra_degree)
        rows = chosen[face.points.cells, face.points.labels].nonzero()[:, 0]
        points = face.points[rows]
        data = self._region.data.with_arrays(arrays)
        is_plus = (first + face.owners < faces.across(first + face.owners))[rows, None]
        for field in self._fields:
            field.keep_sides(points)
        known = {}
        for node, values in zip(
            others, tape.evaluate(list(others.values()), points, data), strict=True
        ):
            everywhere = torch.zeros(face.points.shape).index_copy(
                0, rows, values.expand(points.shape)
            )
            known[node] = faces.across(everywhere)[rows]
        found = run(program, points, data, known=known)
        weights = face.weights[rows] * is_plus
        return sum(
            ((term.weigh(found[term.node], points) * weights).sum() for term in terms),
            torch.zeros(()),
        )


class Integrals(NamedTuple):
    """The terms of a form over the cells, the boundary and the inner facets."""

    tape: _IntegrandTape
    cells: list[Term]
    boundary: list[Term]
    inner: list[Term]

    def nodes(self) -> list[int]:
        """The coefficients of all terms."""
        return [term.node for term in self.cells + self.boundary + self.inner]


def _with_views(form: ufl.Form, symbols: Mapping[Any, FieldSymbol]) -> dict[Any, FieldSymbol]:
    """The same replacements, and those of sub-functions such as ``u.sub(0)``."""
    result = dict(symbols)
    for function, symbol in symbols.items():
        for view in form.coefficients():
            if view is not function and share_values(view, function):
                component = view.function_space.component()
                result[view] = symbol._parts[component[0]] if len(component) else symbol
    return result


def integrals_of(form: ufl.Form, symbols: Mapping[Any, FieldSymbol]) -> Integrals:
    """Read a scalar form with fields in it. The first stands for the solution."""
    tape = _IntegrandTape(next(iter(symbols.values()))._field.geometry)
    require_unmoved(tape.geometry)
    if not isinstance(form, ufl.Form):
        raise TypeError(f"form must be a UFL form, not {type(form).__name__}.")
    if form.arguments():
        raise ValueError("form has a test or trial function; only scalar forms can be assembled.")
    is_zero = not any(integral.integrand() for integral in form.integrals())
    if is_zero and next(iter(symbols)).is_cellwise_constant():
        raise ValueError(
            "form is zero as written. UFL drops grad(u) of a DG0 Function at once, so write "
            "gradients in problem.recovered."
        )
    # This comes before any differentiation, which would take u for what its space holds.
    form = ufl.replace(form, _with_views(form, symbols))
    parts = [
        integral.reconstruct(scalarize(integral.integrand()))
        for integral in form.integrals_by_type("interior_facet")
    ]
    inner = read_form(ufl.Form(parts), 0, tape, "form", "interior_facet")[1]
    others = ufl.Form([i for i in form.integrals() if i.integral_type() != "interior_facet"])
    return Integrals(tape, *read_form(others, 0, tape, "form"), inner)


def share_of(form: ufl.Form, symbols: Mapping[Any, FieldSymbol], arrays: Arrays) -> Tensor:
    """This rank's share of a scalar form, with some fields in it and other values of terminals.

    It is collective, and autograd can follow it. The first field stands for the solution.
    """
    tape, cells, boundary, inner = integrals_of(form, symbols)
    own = next(iter(symbols.values()))
    result = torch.zeros(())
    if cells:
        result = result + _Integral(tape, cells, own, "dx").share(arrays)
    if boundary:
        result = result + _Integral(tape, boundary, own, "ds").share(arrays)
    if inner:
        result = result + _Integral(tape, inner, own, "dS").share_inside(arrays)
    return result


def _require_finite(name: str, value: float) -> None:
    if not math.isfinite(value):
        raise ValueError(
            f"{name} evaluates to NaN or infinity. If it takes a root or logarithm of u, guard "
            "that with ufl.max_value, since the recovered solution may overshoot."
        )


def assemble(
    form: ufl.Form,
    u: fem.Function,
    recovered: FieldSymbol,
    others: Mapping[Any, FieldSymbol] | None = None,
) -> float:
    """The value of a form without arguments, with ``recovered`` in place of ``u``. Collective.

    ``others`` replace further terminals.
    """
    symbols = {u: recovered, **(others or {})}
    value = float(total(recovered._field.geometry.comm, share_of(form, symbols, {})))
    _require_finite("form", value)
    return value


def moments(
    expression: ufl.core.expr.Expr, u: fem.Function, recovered: FieldSymbol, basis: Basis
) -> Tensor:
    """The integrals of such a scalar expression against each cell's shape functions. Collective."""
    if isinstance(expression, ufl.classes.Zero):
        return torch.zeros(basis.dofmap.shape)
    terms = integrals_of(expression * ufl.dx(domain=basis.geometry.mesh), {u: recovered})
    result = _Integral(terms.tape, terms.cells, recovered, "dx").moments(basis)
    _require_finite("expression", float(total(basis.geometry.comm, result.sum())))
    return result
