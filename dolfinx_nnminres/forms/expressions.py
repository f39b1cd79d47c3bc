"""Translate UFL expressions into a graph, visiting each shared subexpression once."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.core.expr import Expr

from ..cells.geometry import Geometry, Points
from ..cutting import LevelSet, Pieces, cut_to_resolve
from ..cutting.resolve import CROWDED, Enclosure
from . import enclosure, leaves, pruning, terminals
from .graph import Graph, Leaf, UnreadableError, remembered
from .operations import Operation, Program, bessel_j, bessel_y, is_positive, run
from .snapshot import Snapshot

__all__ = ["Snapshot", "Tape", "UnreadableError", "describe", "scalarize"]

#: A product of jet entries of the arguments, as (argument, entry) pairs.
Monomial = tuple[tuple[int, int], ...]
#: A scalar, as the node of the coefficient of each such product. Data have only the empty one.
Factors = dict[Monomial, int]
#: The value of each free index, by its count.
_Bound = dict[int, int]
#: Gives the scalar at a component of an operand, for some values of the free indices.
_Lookup = Callable[[Expr, tuple[int, ...], _Bound], Factors]

_FUNCTIONS: dict[type, Operation] = {
    classes.Sqrt: torch.sqrt,
    classes.Exp: torch.exp,
    classes.Ln: torch.log,
    classes.Sin: torch.sin,
    classes.Cos: torch.cos,
    classes.Tan: torch.tan,
    classes.Sinh: torch.sinh,
    classes.Cosh: torch.cosh,
    classes.Tanh: torch.tanh,
    classes.Asin: torch.asin,
    classes.Acos: torch.acos,
    classes.Atan: torch.atan,
    classes.Erf: torch.erf,
    classes.BesselJ: bessel_j,
    classes.BesselY: bessel_y,
}
_LOGIC: dict[type, Operation] = {
    classes.EQ: torch.eq,
    classes.NE: torch.ne,
    classes.AndCondition: torch.logical_and,
    classes.OrCondition: torch.logical_or,
    classes.NotCondition: torch.logical_not,
}
# A message prints an expression of at most this many nodes, counting shared ones at each use.
_PRINTABLE = 200
#: The most switches in one expression, besides tables of numbers. A box has four and a disc one.
MAX_SWITCHES = 5000
_ONLY_FIRST_DERIVATIVES = "only a scalar argument and its first derivatives may appear"


def _subexpressions(expression: Expr) -> list[Expr]:
    """Each distinct object in an expression, operands first."""
    found: dict[int, Expr] = {}
    pending = [(expression, False)]
    while pending:
        e, is_expanded = pending.pop()
        if is_expanded:
            found[id(e)] = e
        elif id(e) not in found:
            pending += [(e, True), *((operand, False) for operand in reversed(e.ufl_operands))]
    return list(found.values())


def describe(expression: Expr) -> str:
    """An expression for a message. In full, it can be exponentially longer than its graph."""
    sizes: dict[int, int] = {}
    for e in _subexpressions(expression):
        sizes[id(e)] = 1 + sum(sizes[id(operand)] for operand in e.ufl_operands)
    is_short = sizes[id(expression)] <= _PRINTABLE
    return str(expression) if is_short else f"<{type(expression).__name__} of {len(sizes)} nodes>"


def scalarize(expression: Expr, kept: tuple[type, ...] = ()) -> Expr:
    """Rewrite tensor algebra with indices, and leave only gradients of terminals.

    If all its derivatives are of the ``kept`` kinds, they stay as they are.
    """

    def is_compound(e: Expr) -> bool:
        if isinstance(e, classes.Grad):
            return not isinstance(e.ufl_operands[0], classes.FormArgument | classes.Grad)
        return isinstance(e, classes.Derivative)

    try:
        expression = apply_algebra_lowering(expression)
        if any(is_compound(e) and not isinstance(e, kept) for e in _subexpressions(expression)):
            expression = apply_derivatives(expression)
    except RecursionError:
        raise UnreadableError(
            "it is nested too deeply for UFL to differentiate; interpolate it into a Function"
        ) from None
    return expression


class Tape(Graph):
    """A graph that takes UFL expressions, evaluates them, and cuts cells along their switches."""

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        self._components: dict[Expr, np.ndarray] = {}
        self._conditions: set[int] = set()
        self._added: dict[Expr, int] = {}
        self._tiles: WeakKeyDictionary[Snapshot, dict[int, pruning.Tile]] = WeakKeyDictionary()

    def inverse_jacobian(self, direction: int, axis: int) -> int:
        """The node of the derivative of a reference coordinate along a mesh axis."""
        return leaves.of_map(self, leaves.InverseJacobian(direction, axis))

    def add(self, expression: Expr) -> int:
        """The node of a scalar expression without trial or test functions."""
        if expression not in self._added:
            self._added[expression] = self._data(self.factorize(expression))
        return self._added[expression]

    def evaluate(
        self, outputs: Sequence[int], points: Points, data: Snapshot, one_branch: bool = False
    ) -> list[Tensor]:
        """Values of some nodes, each broadcastable to (P, Q).

        With ``one_branch``, each group takes the branches of its first point, so that the
        values stay smooth up to the edges of a piece.
        """
        if one_branch:
            values = run(self.program(outputs), points, data, one_branch)
            return [values[node] for node in outputs]
        if data.origin is not None:
            # What is free of the time and the unknown is remembered from one value to the next.
            program, fixed = self._varying(outputs, data.clock)
            known = dict(zip(fixed, self.evaluate(fixed, points, data.origin), strict=True))
            last_uses = self._last_uses(outputs, data.clock)
            values = run(program, points, data, known=known, last_uses=last_uses)
            return [values[node] for node in outputs]
        program, crowded = self._plan(outputs)
        # The terms of a form share most of their nodes, so the points remember those.
        if points.tables.get(self, (None,))[0] is not data:
            points.tables[self] = data, {}
        known = points.tables[self][1]
        if data.has_fields and torch.is_grad_enabled():
            # A field's graph holds the points, and the garbage collector cannot see that cycle.
            known = dict(known)
        values = run(program, points, data, known=known)
        for node in crowded - values.keys():
            values[node] = self._tile(node, data).evaluate(points, data)
        return [values[node] for node in outputs]

    def dependents(self, outputs: Sequence[int], terminals: Sequence[Any]) -> set[int]:
        """The nodes, among and below some outputs, that depend on any of some terminals."""
        found = set[int]()
        names = {id(terminal) for terminal in terminals if terminal is not None}
        for node, (operation, operands) in self.program(outputs).items():
            if id(getattr(operation, "terminal", None)) in names or found.intersection(operands):
                found.add(node)
        return found

    def is_jump(self, condition: int) -> bool:
        """Whether a condition is that of a conditional, and not only of abs, min or max."""
        return condition in self._conditions

    def is_whole_number(self, node: int) -> bool:
        """Whether a node is such a literal."""
        value = self.operation(node)[0]
        return isinstance(value, float) and value.is_integer()

    def jump_levels(self, outputs: Sequence[int]) -> list[int]:
        """The levels in the conditionals of some outputs. abs, min and max make no jump."""
        program = self.program(sorted(self._conditions.intersection(self.program(outputs))))
        return [node for node, (operation, _) in program.items() if operation is torch.sub]

    @remembered
    def _plan(self, outputs: Sequence[int]) -> tuple[Program, set[int]]:
        """The outputs that are evaluated by tiles, after the program of the others."""
        crowded = {node for node in outputs if len(self.switches([node])) > pruning.CROWDED}
        return self.program([node for node in outputs if node not in crowded]), crowded

    @remembered
    def _varying(self, outputs: Sequence[int], clock: Any) -> tuple[Program, list[int]]:
        timed = self.dependents(outputs, [clock])
        return self.split_program(outputs, lambda node: node in timed or bool(self.species[node]))

    @remembered
    def _last_uses(self, outputs: Sequence[int], clock: Any) -> dict[int, list[int]]:
        """For each node that varies, the operands that no later one needs."""
        program = self._varying(outputs, clock)[0]
        users = {operand: node for node, (_, operands) in program.items() for operand in operands}
        found: dict[int, list[int]] = {}
        for operand in users.keys() - set(outputs):
            found.setdefault(users[operand], []).append(operand)
        return found

    def _tile(self, node: int, data: Snapshot) -> pruning.Tile:
        tiles = self._tiles.setdefault(data, {})
        if node not in tiles:
            box = enclosure.box_of_mesh(self.geometry)
            tiles[node] = pruning.Tile(self.program([node]), node, box, data)
        return tiles[node]

    def resolve(
        self, pieces: Pieces, outputs: Sequence[int], data: Snapshot
    ) -> tuple[Pieces, float]:
        """Apply ``cut_to_resolve`` to the switches and layers of some nodes. Collective."""

        def values_of(node: int) -> LevelSet:
            program = self.program([node])
            return lambda points: run(program, points, data, one_branch=True)[node]

        def limits_of(node: int) -> Enclosure | None:
            # A low power hides nothing that its base does not, and its limits may be far too wide.
            if self.is_low_power(node):
                return None
            return enclosure.of_formula(self.program([node]), node, data)

        program = self.program(outputs)
        switches = self.switches(outputs)
        for leaf, _ in program.values():
            if isinstance(leaf, Leaf):
                pieces = leaf.split(pieces)
        level_sets = self.level_sets(outputs)
        smooth = self.non_polynomial(outputs)
        needs = partial(pruning.switches_on, program, outputs, switches, data)
        # A few switches cut segments into so few parts that pruning them would not pay.
        is_pruned = len(switches) > (1 if pieces.dim == 2 else CROWDED)
        return cut_to_resolve(
            pieces,
            [values_of(node) for node in level_sets],
            [values_of(node) for node in smooth],
            quadratic=all(self.degrees[node] <= 2 for node in level_sets),
            needs=needs if is_pruned else None,
            enclosures=[limits_of(node) for node in smooth],
        )

    def factorize(self, expression: Expr) -> Factors:
        """Write a scalar expression as a polynomial in the jets of its arguments."""
        # UFL differentiates by recursion, which a long sum exhausts. The graph has no such limit.
        expression = scalarize(expression, kept=(classes.Grad,))
        scalars: dict[tuple, Factors] = {}

        def lookup(e: Expr, component: tuple[int, ...], bound: _Bound) -> Factors:
            return scalars[id(e), component, tuple(bound[i] for i in _free_indices(e))]

        switches = set[int]()
        for e in _subexpressions(expression):
            first_new = len(self.degrees)
            if isinstance(e, classes.MultiIndex | classes.Label):
                continue
            is_condition = isinstance(e, classes.Condition)
            shape, dimensions = ((), ()) if is_condition else (e.ufl_shape, e.ufl_index_dimensions)
            for values in product(*map(range, dimensions)):
                bound = dict(zip(_free_indices(e), values, strict=True))
                for component in product(*map(range, shape)):
                    scalars[id(e), component, values] = self._scalar(e, component, bound, lookup)
            # Conditions on the time may yet become a table, so they are counted at the end.
            switches.update(filter(self._is_switch_in_cells, range(first_new, len(self.degrees))))
            _check_switches(len(switches))
        factors = lookup(expression, (), {})
        _check_switches(pruning.count_switches(self.program(list(factors.values()))))
        return factors

    def _is_switch_in_cells(self, node: int) -> bool:
        operation, operands = self.operation(node)
        return operation is is_positive and bool(self.degrees[operands[0]])

    def _data(self, factors: Factors) -> int:
        return factors.get((), self.number(0))

    def _collect(self, terms: Iterable[tuple[Monomial, int]]) -> Factors:
        result: Factors = {}
        for monomial, node in terms:
            result[monomial] = self.sum(result[monomial], node) if monomial in result else node
        return result

    def _scalar(self, e: Any, component: tuple[int, ...], bound: _Bound, get: _Lookup) -> Factors:
        """One component of an expression, for one value of each free index."""
        if e._ufl_is_terminal_:
            return self._terminal(e, component)
        first = e.ufl_operands[0]
        last = e.ufl_operands[-1]
        match e:
            case classes.Indexed():
                fixed = (bound[i.count()] if isinstance(i, classes.Index) else int(i) for i in last)
                return get(first, tuple(fixed), bound)
            case classes.ComponentTensor():
                counts = (index.count() for index in last)
                return get(first, (), bound | dict(zip(counts, component, strict=True)))
            case classes.ListTensor():
                return get(e.ufl_operands[component[0]], component[1:], bound)
            case classes.IndexSum():
                count = last[0].count()
                terms = (get(first, component, bound | {count: k}) for k in range(e.dimension()))
                return self._collect(pair for term in terms for pair in term.items())
            case classes.Variable() | classes.Conj() | classes.Real():
                return get(first, component, bound)
            case classes.Grad():
                return self._gradient(get(first, component[:-1], bound), component[-1])
            case classes.ReferenceGrad():
                # UFL leaves it on geometric quantities only.
                node = self._data(get(first, component[:-1], bound))
                column = terminals.jacobian(self)[self.geometry.axes, component[-1]].tolist()
                return {(): self.dot((J, self.derivative(node, i)) for i, J in enumerate(column))}
        parts = []
        for operand in e.ufl_operands:
            is_scalar = isinstance(operand, classes.Condition) or not operand.ufl_shape
            if not is_scalar and len(operand.ufl_shape) != len(component):
                raise UnreadableError(f"{type(e).__name__} is not supported, in {describe(e)}")
            parts.append(get(operand, () if is_scalar else component, bound))
        return self._combine(e, parts)

    def _terminal(self, e: Any, component: tuple[int, ...]) -> Factors:
        if isinstance(e, classes.Zero):
            return {}
        if isinstance(e, classes.RealValue):
            return {(): self.number(float(e))}
        if isinstance(e, classes.Argument):
            if component:
                raise UnreadableError(_ONLY_FIRST_DERIVATIVES)
            return {((e.number(), 0),): self.number(1)}
        if e not in self._components:
            self._components[e] = np.reshape(terminals.components(self, e), e.ufl_shape)
        return {(): int(self._components[e][component])}

    def _gradient(self, factors: Factors, coordinate: int) -> Factors:
        """A derivative, by the product rule. It is zero across an embedded mesh."""
        axes = self.geometry.axes.tolist()
        if coordinate not in axes:
            return {}
        axis = axes.index(coordinate)
        terms = []
        for monomial, node in factors.items():
            slope = self.derivative(node, axis)
            if slope != self.number(0) or not monomial:
                terms.append((monomial, slope))
            for i, (argument, entry) in enumerate(monomial):
                if entry:
                    raise UnreadableError(_ONLY_FIRST_DERIVATIVES)
                terms.append(((*monomial[:i], (argument, 1 + axis), *monomial[i + 1 :]), node))
        return self._collect(terms)

    def _combine(self, e: Expr, parts: list[Factors]) -> Factors:
        """Apply an operator to the scalars of its operands."""
        has_arguments = [any(part) for part in parts]
        if isinstance(e, classes.Sum):
            return self._collect(pair for part in parts for pair in part.items())
        if isinstance(e, classes.Product):
            return self._collect(
                (tuple(sorted(m + n)), self.product(a, b))
                for m, a in parts[0].items()
                for n, b in parts[1].items()
            )
        if isinstance(e, classes.Division) and not has_arguments[1]:
            scale = self.reciprocal(self._data(parts[1]))
            return {m: self.product(a, scale) for m, a in parts[0].items()}
        if isinstance(e, classes.Conditional) and not has_arguments[0]:
            condition = self._data(parts[0])
            zero = self.number(0)
            self._conditions.add(condition)
            return {
                m: self.where(condition, parts[1].get(m, zero), parts[2].get(m, zero))
                for m in parts[1] | parts[2]
            }
        if any(has_arguments):
            raise UnreadableError(f"{type(e).__name__} of a trial or test function is not linear")
        return {(): self._operate(e, *map(self._data, parts))}

    def _operate(self, e: Expr, *operands: int) -> int:
        """Apply a nonlinear operator to data."""
        a = operands[0]
        b = operands[-1]
        match e:
            case classes.Power():
                return self.power(a, b)
            case classes.GT() | classes.LT():
                return self.greater(a, b) if isinstance(e, classes.GT) else self.greater(b, a)
            case classes.LE() | classes.GE():
                strict = self.greater(a, b) if isinstance(e, classes.LE) else self.greater(b, a)
                return self.node(torch.logical_not, strict, degree=0)
            case classes.MaxValue():
                return self.where(self.greater(b, a), b, a)
            case classes.MinValue():
                return self.where(self.greater(a, b), b, a)
            case classes.Abs():
                return self.times_sign(a, a)
            case classes.Atan2():
                return self.angle(a, b)
        if type(e) in _LOGIC:
            return self.node(_LOGIC[type(e)], *operands, degree=0)
        if type(e) in _FUNCTIONS:
            return self.smooth(_FUNCTIONS[type(e)], *operands)
        raise UnreadableError(f"{type(e).__name__} is not supported, in {describe(e)}")


def _free_indices(e: Expr) -> tuple[int, ...]:
    return () if isinstance(e, classes.Condition) else e.ufl_free_indices


def _check_switches(count: int) -> None:
    if count > MAX_SWITCHES:
        raise UnreadableError(
            f"it has over {MAX_SWITCHES:,} switches (conditions, abs, min or max), which is the "
            "limit; interpolate it into a Function on a fine mesh, or give a table to schedule"
        )
