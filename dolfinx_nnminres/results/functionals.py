"""Scalar UFL forms of recovered solutions, integrated along their jumps."""

import math
from collections.abc import Iterator

import torch
import ufl
from dolfinx import fem
from torch import Tensor

from ..backend.parallel import largest, total
from ..cells.geometry import Geometry, Points
from ..cells.locate import require_unmoved
from ..cutting import FIT_DEGREE, LevelSet, Pieces, Rule, cut_along, cut_to_resolve
from ..forms.expressions import Snapshot, Tape
from ..forms.fields import Field, FieldSymbol
from ..forms.leaves import FieldValue
from ..forms.reading import Term, read_form
from ..forms.region import Region

# The highest degree of a rule. On a triangle it has some 2,600 points.
_MAX_DEGREE = 100
# Smooth factors add to the degree of a rule only up to this one, since each is resolved by itself.
_SMOOTH_DEGREE = 20
# A switch on u is not followed where its level is below this fraction of its range: that is noise.
_NOISE = 1e-9
# Where u is flat at the level of a switch, its ripples would be refined without end.
_PIECE_BUDGET = 20_000
# The most of an integrand that low polynomials may miss. The rule itself misses far less.
_UNRESOLVED = 1e-2


def whole_cells(geometry: Geometry) -> Pieces:
    """All cells of this rank."""
    return Pieces.of_cells(geometry, torch.arange(geometry.num_cells))


def cell_rules_of(field: Field, pieces: Pieces, degree: int) -> Iterator[Rule]:
    """Rules that follow a field's jumps, on pieces that cover the cells."""
    geometry, tape = pieces.geometry, Tape(pieces.geometry)
    counts = torch.bincount(pieces.cells, minlength=geometry.num_cells)
    uncut = counts == len(geometry.corners) - geometry.tdim
    parts = pieces[~uncut[pieces.cells]], uncut.nonzero()[:, 0]
    region = Region(tape, Snapshot(geometry), [], [], [Term((0,), tape.number(1))], *parts)
    return field.rules(region, degree)


class _IntegrandTape(Tape):
    """A tape that can say more of how hard a node is to integrate."""

    def polynomial_degree(self, output: int, smooth: int) -> int:
        """The degree of a node, if each smooth function in it had some degree."""
        found: dict[int, float] = {}
        for node in self._below([output], through_switches=False):
            operation, operands = self._nodes[node]
            if self.degrees[node] < math.inf:
                found[node] = self.degrees[node]
            elif operation is torch.mul:
                found[node] = sum(found[operand] for operand in operands)
            elif operation is torch.pow and (power := self._nodes[operands[1]][0]) in (2, 3, 4):
                found[node] = power * found[operands[0]]
            elif operation in (torch.add, torch.sub, torch.neg, torch.where):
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

    def support(self, terms: list[Term], data: Snapshot) -> Tensor:
        """The cells on which neither a subdomain nor a factor constant there makes terms vanish."""
        nodes, centres = [term.node for term in terms], self.geometry.centres()
        steady = [n for n in self.divide(nodes)[1] if not (self.degrees[n] or self.switches([n]))]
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
    """Some terms over the cells or the boundary, with the present data. Collective."""

    def __init__(
        self, tape: _IntegrandTape, terms: list[Term], own: FieldSymbol, on_boundary: bool
    ) -> None:
        geometry, self._nodes = tape.geometry, [term.node for term in terms]
        terminals, data = tape.terminals(self._nodes), Snapshot(geometry)
        symbols = [terminal for terminal in terminals if isinstance(terminal, FieldSymbol)]
        data.read([t for t in terminals if not isinstance(t, FieldSymbol)], "form")

        def view(field: Field) -> Field:
            return field.on_boundary() if on_boundary else field.within(tape.support(terms, data))

        symbols.sort(key=lambda symbol: symbol is not own)
        self._fields = [data.read_field(symbol, "form", view) for symbol in symbols]
        facets = Pieces.of_facets(geometry, geometry.exterior) if on_boundary else None
        pieces = whole_cells(geometry) if facets is None else facets
        self._tape, self._terms, self._on_boundary = tape, terms, on_boundary
        self._region = Region(tape, data, [], [], terms, pieces)
        self._with_field, self._data_nodes = tape.divide(self._nodes)

    def _values_of(self, node: int) -> LevelSet:
        """A node as a function that is smooth on each piece."""
        fields, data = self._fields, self._region.data

        def values(points: Points) -> Tensor:
            for field in fields:
                field.keep_sides(points)
            return self._tape.evaluate([node], points, data, one_branch=True)[0]

        return values

    def _cut_along(self, pieces: Pieces, node: int) -> Pieces:
        """Cut along the zeros of a function of u, but not those of its rounding errors."""
        level = self._values_of(node)
        sizes = [float(level(rule).nan_to_num(0, 0, 0).abs().max()) for rule in pieces.rules(1)]
        noise = _NOISE * largest(pieces.geometry.comm, sizes)

        def denoised(points: Points) -> Tensor:
            return (values := level(points)).where(values.abs() > noise, 0)

        return cut_along(pieces, denoised, _PIECE_BUDGET)

    def _resolve(self) -> Pieces:
        """Cut for the data, and then for the conditions on u and the smooth functions of it."""
        tape, pieces = self._tape, self._region.pieces
        for field in self._fields:
            pieces = field.resolve(pieces)
        switches, smooth = tape.level_sets(self._nodes), tape.non_polynomial(self._nodes)
        pieces, unresolved = tape.resolve(pieces, self._data_nodes, self._region.data)
        steep = [node for node in smooth if node in self._with_field]
        moving = [node for node in switches + tape.inner_sums(steep) if node in self._with_field]
        # The rules of the first field follow its own jumps, and do so better than chords.
        for field in self._fields[0 if moving or steep or self._on_boundary else 1 :]:
            pieces = field.split(pieces)
        for node in moving if pieces.dim else ():
            pieces = self._cut_along(pieces, node)
        if steep:
            # Whole terms count, since a function of u may be wild in a branch that is not taken.
            nodes = [node for node in self._nodes if set(steep) & set(tape.non_polynomial([node]))]
            pieces, unresolved = cut_to_resolve(pieces, smooth=list(map(self._values_of, nodes)))
        if unresolved > _UNRESOLVED:
            raise ValueError(
                "form is too steep or too singular for quadrature to resolve. Widen its thinnest "
                "layer, or write that as a jump, with ufl.conditional."
            )
        return pieces

    def _degree(self, dim: int) -> int:
        tape, smooth = self._tape, FIT_DEGREE[dim] + 2
        least, wanted = (
            max(tape.polynomial_degree(n, d) for n in self._nodes) for d in (0, smooth)
        )
        if least > _MAX_DEGREE:
            raise ValueError(f"form has the degree {least}, above the limit of {_MAX_DEGREE}.")
        # Even a constant takes several points, for what is left of a switch within a piece.
        return max(min(wanted, max(least + smooth, _SMOOTH_DEGREE)), smooth)

    def _rules(self) -> Iterator[Rule]:
        geometry, degree = self._tape.geometry, self._degree(self._region.pieces.dim)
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

    def share(self) -> float:
        """The integral over this rank's part."""
        return sum(
            float((values * rule.weights).sum())
            for rule in self._rules()
            for values in self._region.evaluate(self._terms, rule).values()
        )


def assemble(form: ufl.Form, u: fem.Function, recovered: FieldSymbol) -> float:
    """The value of a form without arguments, with ``recovered`` in place of ``u``. Collective."""
    geometry = recovered._field.geometry
    require_unmoved(geometry)
    if isinstance(form, ufl.Form):
        if form.arguments():
            raise ValueError(
                "form has a test or trial function; only scalar forms can be assembled."
            )
        if u.is_cellwise_constant() and not any(i.integrand() for i in form.integrals()):
            raise ValueError(
                "form is zero as written. UFL drops grad(u) of a DG0 Function at once, so write "
                "gradients in problem.recovered."
            )
        # This comes before any differentiation, which would take u for what its space holds.
        form = ufl.replace(form, {u: recovered})
    tape = _IntegrandTape(geometry)
    shares = [
        _Integral(tape, terms, recovered, on_boundary).share()
        for terms, on_boundary in zip(read_form(form, 0, tape, "form"), (False, True), strict=True)
        if terms
    ]
    value = float(total(geometry.comm, sum(shares)))
    if not math.isfinite(value):
        raise ValueError(
            "form evaluates to NaN or infinity. If it takes a root or logarithm of u, guard that "
            "with ufl.max_value, since the recovered solution may overshoot."
        )
    return value
