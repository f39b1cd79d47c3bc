"""A graph of scalar operations: building it, differentiating it, and asking what it holds."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce, wraps
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..cells.geometry import Geometry, Points
from ..cutting import Pieces
from .operations import (
    CONDITIONS,
    Lookup,
    Operation,
    Program,
    bessel_j,
    bessel_y,
    exceeds_zero,
    is_positive,
    upper_angle,
)
from .snapshot import Snapshot

#: Higher powers are cheaper to integrate as smooth functions than as polynomials.
POLYNOMIAL_POWERS = (2, 3, 4)
_ARITHMETIC = (torch.add, torch.sub, torch.mul, torch.neg, torch.where)

Result = TypeVar("Result")


def remembered(function: Callable[..., Result]) -> Callable[..., Result]:
    """Keep the results of a function of a graph and of some of its nodes, which never change.

    All callers share one result.
    """

    @wraps(function)
    def lookup(graph: "Graph", nodes: Iterable[int], *others: Any) -> Result:
        key = function, tuple(nodes), others
        if key not in graph.results:
            graph.results[key] = function(graph, key[1], *others)
        return graph.results[key]

    return lookup


class UnreadableError(ValueError):
    """A UFL expression holds something that cannot be evaluated at points."""


class Leaf(ABC):
    """A node without operands: one scalar of the data or of the geometry."""

    #: The Constant or Function that it reads, if any.
    terminal: Any = None

    @abstractmethod
    def evaluate(self, points: Points, data: Snapshot) -> Tensor:
        """Values, broadcastable to (P, Q)."""

    def split(self, pieces: Pieces) -> Pieces:
        """Cut pieces where this leaf is not smooth within a cell."""
        return pieces

    def keep_sides(self, points: Points) -> None:  # noqa: B027
        """Let each group of points stay on its centre's side of this leaf's jumps."""

    def reference_slope(self, graph: "Graph", direction: int) -> int:
        """The node of the derivative in one reference coordinate."""
        return graph.number(0)

    def slope(self, graph: "Graph", axis: int) -> int:
        """The node of the derivative along a mesh axis."""
        directions = range(graph.geometry.tdim)
        return graph.dot(
            (graph.inverse_jacobian(r, axis), self.reference_slope(graph, r)) for r in directions
        )


@dataclass(frozen=True)
class UnknownEntry(Leaf):
    """The unknown of one species, or its derivative along a mesh axis."""

    species: int
    axis: int | None = None

    def evaluate(self, points: Points, data: Snapshot) -> Tensor:
        """Values, shape (P, Q)."""
        if data.iterate is None:
            return torch.zeros(1, 1)
        if self.axis is None:
            return data.iterate.values(points)[self.species]
        return data.iterate.gradient(points)[self.species, self.axis]

    def slope(self, graph: "Graph", axis: int) -> int:
        """The derivative. A second one is never needed, and has no leaf of its own."""
        return graph.node(UnknownEntry(self.species, axis), degree=1)


@dataclass(frozen=True)
class Floor(UnknownEntry):
    """The value below which terms that are nonlinear in a species are continued."""

    def evaluate(self, points: Points, data: Snapshot) -> Tensor:
        """The value."""
        return torch.zeros(()) if data.iterate is None else data.iterate.floors[self.species]


class Graph(ABC):
    """Scalar operations on leaves. Nodes are numbered so that operands come first.

    Every discontinuous operation is written with a *switch*: the sign of a level set.

    Attributes:
        degrees: Polynomial degree of each node between switches, infinite if it has none. On
            cells that are not affine it is nominal, but only a cellwise constant has degree 0.
            The unknown counts as of degree 1.
        species: The entries of the unknown that each node depends on.
        results: Those of ``remembered`` functions.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.degrees: list[float] = []
        self.species: list[frozenset[int]] = []
        self._nodes: list[tuple[Any, tuple[int, ...]]] = []
        self._numbers: dict[tuple[Any, tuple[int, ...]], int] = {}
        self._slopes: dict[tuple[int, int], int] = {}
        self._rates: dict[tuple[int, int], int] = {}
        self.results: dict[tuple, Any] = {}
        self._zero = self.number(0)
        self._one = self.number(1)

    @abstractmethod
    def inverse_jacobian(self, direction: int, axis: int) -> int:
        """The node of the derivative of a reference coordinate along a mesh axis."""

    def node(self, operation: Operation | Leaf | float, *operands: int, degree: float) -> int:
        """The node of an operation. Equal ones share it."""
        key = (operation, operands)
        if key not in self._numbers:
            self._numbers[key] = len(self._nodes)
            self._nodes.append(key)
            self.degrees.append(degree)
            own = [operation.species] if isinstance(operation, UnknownEntry) else []
            self.species.append(frozenset(own).union(*(self.species[i] for i in operands)))
        return self._numbers[key]

    def operation(self, node: int) -> tuple[Any, tuple[int, ...]]:
        """What gives a node, and from which operands."""
        return self._nodes[node]

    def unknown(self, species: int) -> int:
        """The node of one entry of the unknown."""
        return self.node(UnknownEntry(species), degree=1)

    def number(self, value: float) -> int:
        """The node of a literal."""
        return self.node(float(value), degree=0)

    def sum(self, a: int, b: int) -> int:
        """The node a + b."""
        if self._zero in (a, b):
            return b if a == self._zero else a
        return self.node(torch.add, *sorted((a, b)), degree=max(self.degrees[a], self.degrees[b]))

    def difference(self, a: int, b: int) -> int:
        """The node a − b."""
        return self.sum(a, self.negative(b))

    def product(self, a: int, b: int) -> int:
        """The node a b."""
        if self._zero in (a, b):
            return self._zero
        if self._one in (a, b):
            return b if a == self._one else a
        return self.node(torch.mul, *sorted((a, b)), degree=self.degrees[a] + self.degrees[b])

    def dot(self, products: Iterable[Iterable[int]]) -> int:
        """The node of a sum of products."""
        return reduce(self.sum, (reduce(self.product, p, self._one) for p in products), self._zero)

    def negative(self, a: int) -> int:
        """The node −a."""
        return a if a == self._zero else self.node(torch.neg, a, degree=self.degrees[a])

    def reciprocal(self, a: int) -> int:
        """The node 1 / a."""
        return self.smooth(torch.reciprocal, a)

    def power(self, a: int, b: int) -> int:
        """The node a ** b."""
        if b in (self._zero, self._one):
            return a if b == self._one else self._one
        exponent = self._nodes[b][0]
        if exponent in POLYNOMIAL_POWERS:
            return self.node(torch.pow, a, b, degree=exponent * self.degrees[a])
        return self.smooth(torch.pow, a, b)

    def is_low_power(self, node: int) -> bool:
        """Whether a node is a power whose exponent is a small positive number."""
        operation, operands = self._nodes[node]
        exponent = self._nodes[operands[1]][0] if operation is torch.pow else None
        return isinstance(exponent, float) and 0 < exponent <= max(POLYNOMIAL_POWERS)

    def smooth(self, function: Operation, *operands: int) -> int:
        """The node of a smooth function that is not a polynomial."""
        varies = any(self.degrees[operand] for operand in operands)
        return self.node(function, *operands, degree=math.inf if varies else 0)

    def greater(self, a: int, b: int) -> int:
        """The node of the switch a > b."""
        level = self.node(torch.sub, a, b, degree=max(self.degrees[a], self.degrees[b]))
        return self.node(exceeds_zero if self.species[level] else is_positive, level, degree=0)

    def where(self, condition: int, a: int, b: int) -> int:
        """The node that is a where the condition holds, and b elsewhere."""
        if a == b == self._zero:
            return a
        table = self._as_table(condition, a, b)
        if table is not None:
            return table
        return self.node(torch.where, condition, a, b, degree=max(self.degrees[a], self.degrees[b]))

    def _as_table(self, condition: int, a: int, b: int) -> int | None:
        """One ``Lookup`` for "a if a Constant is below a literal, else b", if both are tables.

        So a tree of conditionals of the time costs one search, however many rows it has.
        """
        operation, levels = self._nodes[condition]
        if operation is not is_positive or self.degrees[levels[0]]:
            return None
        literal, variable = self._nodes[levels[0]][1]
        knot = self._nodes[literal][0]
        leaf = self._nodes[variable][0]
        if not (isinstance(knot, float) and isinstance(leaf, Leaf)):
            return None
        tables = []
        for table, operands in (self._nodes[a], self._nodes[b]):
            if isinstance(table, float):
                tables.append((np.zeros(0), np.array([table])))
            elif isinstance(table, Lookup) and operands == (variable,):
                tables.append((table.knots.numpy(), table.values.numpy()))
            else:
                return None
        (knots_before, values_before), (knots_after, values_after) = tables
        end = knots_before.searchsorted(knot)
        start = knots_after.searchsorted(knot, "right")
        knots = np.concatenate([knots_before[:end], [knot], knots_after[start:]])
        values = np.concatenate([values_before[: end + 1], values_after[start:]])
        table = Lookup(torch.from_numpy(knots), torch.from_numpy(values))
        return self.node(table, variable, degree=0)

    def substitute(self, node: int, replacements: Mapping[int, int]) -> int:
        """The same node, with others of no lower degree in the place of some below it."""
        found = dict(replacements)
        for n in self._below([node]):
            operation, operands = self._nodes[n]
            if n not in found and found.keys() & operands:
                new = [found.get(operand, operand) for operand in operands]
                varies = any(self.degrees[operand] for operand in new)
                found[n] = self.node(operation, *new, degree=self.degrees[n] if varies else 0)
        return found.get(node, node)

    def times_sign(self, a: int, b: int) -> int:
        """The node that is −a where b is negative, and a elsewhere."""
        return self.where(self.greater(self._zero, b), self.negative(a), a)

    def angle(self, y: int, x: int) -> int:
        """The node atan2(y, x), which switches where y vanishes."""
        return self.times_sign(self.smooth(upper_angle, y, x), y)

    def derivative(self, node: int, axis: int) -> int:
        """The node of a derivative along a mesh axis, between the switches."""
        for n in self._below([node], through_switches=False):
            if (n, axis) not in self._slopes:
                varies = self.degrees[n]
                self._slopes[n, axis] = self._differentiate(n, axis) if varies else self._zero
        return self._slopes[node, axis]

    def derivative_by(self, node: int, leaf: int) -> int:
        """The node of the derivative by a leaf, such as ``unknown(i)``, between the switches."""
        for n in self._below([node], through_switches=False):
            if (n, leaf) not in self._rates:
                operation, operands = self._nodes[n]
                if operands and operation not in CONDITIONS and not isinstance(operation, Lookup):
                    rate = self._chain_rule(n, [self._rates[operand, leaf] for operand in operands])
                else:
                    rate = self.number(n == leaf)
                self._rates[n, leaf] = rate
        return self._rates[node, leaf]

    def _differentiate(self, node: int, axis: int) -> int:
        operation, operands = self._nodes[node]
        if isinstance(operation, Leaf):
            return operation.slope(self, axis)
        return self._chain_rule(node, [self._slopes[operand, axis] for operand in operands])

    def _chain_rule(self, node: int, slopes: list[int]) -> int:
        """The derivative of an operation, from those of its operands."""
        operation, operands = self._nodes[node]
        if operation is torch.where:
            return self.where(operands[0], slopes[1], slopes[2])
        varying = [(i, slope) for i, slope in enumerate(slopes) if slope != self._zero]
        return self.dot((self._partial(node, i), slope) for i, slope in varying)

    def _shifted(self, a: int, step: float) -> int:
        value = self._nodes[a][0]
        is_literal = isinstance(value, float)
        return self.number(value + step) if is_literal else self.sum(a, self.number(step))

    def _partial(self, node: int, index: int) -> int:
        """The node of an operation's derivative in one of its operands."""
        operation, operands = self._nodes[node]
        a = operands[0]
        b = operands[-1]
        one = self._one
        half = self.number(0.5)
        product = self.product
        negative = self.negative
        smooth = self.smooth
        match operation:
            case torch.add:
                return one
            case torch.sub | torch.neg:
                return self.number(-1) if index == len(operands) - 1 else one
            case torch.mul:
                return operands[1 - index]
            case torch.reciprocal:
                return negative(product(node, node))
            case torch.pow if index == 0:
                return product(b, self.power(a, self._shifted(b, -1)))
            case torch.pow:
                return product(node, smooth(torch.log, a))
            case torch.sqrt:
                return product(half, self.reciprocal(node))
            case torch.exp:
                return node
            case torch.log:
                return self.reciprocal(a)
            case torch.sin:
                return smooth(torch.cos, a)
            case torch.cos:
                return negative(smooth(torch.sin, a))
            case torch.sinh:
                return smooth(torch.cosh, a)
            case torch.cosh:
                return smooth(torch.sinh, a)
            case torch.tan:
                return self.sum(one, product(node, node))
            case torch.tanh:
                return self.sum(one, negative(product(node, node)))
            case torch.asin | torch.acos:
                slope = self.power(self.sum(one, negative(product(a, a))), self.number(-0.5))
                return slope if operation is torch.asin else negative(slope)
            case torch.atan:
                return self.reciprocal(self.sum(one, product(a, a)))
            case torch.erf:
                bell = smooth(torch.exp, negative(product(a, a)))
                return product(self.number(2 / math.sqrt(math.pi)), bell)
        if operation is upper_angle:
            slope = self.times_sign(negative(a) if index else b, a)
            return product(slope, self.reciprocal(self.dot([(a, a), (b, b)])))
        if operation in (bessel_j, bessel_y) and index == 1:
            lower, upper = (smooth(operation, self._shifted(a, step), b) for step in (-1, 1))
            return product(half, self.sum(lower, negative(upper)))
        raise UnreadableError(f"{operation.__name__} has no derivative in operand {index}")

    @remembered
    def _ordered(self, outputs: Sequence[int], through_switches: bool) -> list[int]:
        found: set[int] = set()
        pending = list(outputs)
        while pending:
            node = pending.pop()
            operation, operands = self._nodes[node]
            if node not in found and (through_switches or operation is not is_positive):
                pending.extend(operands)
            found.add(node)
        return sorted(found)

    def _below(self, outputs: Iterable[int], through_switches: bool = True) -> list[int]:
        """The nodes that some outputs depend on, operands first."""
        return self._ordered(outputs, through_switches)

    @remembered
    def _terminals(self, outputs: Sequence[int]) -> list[Any]:
        operations = (self._nodes[node][0] for node in self._below(outputs))
        found = (leaf.terminal for leaf in operations if isinstance(leaf, Leaf))
        return [terminal for terminal in dict.fromkeys(found) if terminal is not None]

    def terminals(self, outputs: Iterable[int]) -> list[Any]:
        """The Constants and Functions that some nodes depend on."""
        return list(self._terminals(outputs))

    @remembered
    def _switches(self, outputs: Sequence[int]) -> list[int]:
        nodes = ((n, *self._nodes[n]) for n in self._below(outputs))
        return [n for n, op, operands in nodes if op is is_positive and self.degrees[operands[0]]]

    def switches(self, outputs: Iterable[int]) -> list[int]:
        """The switches at which the outputs may jump or kink inside a cell, innermost first."""
        return list(self._switches(outputs))

    def level_sets(self, outputs: Iterable[int]) -> list[int]:
        """The nodes along whose zeros those switches lie."""
        return [self._nodes[switch][1][0] for switch in self.switches(outputs)]

    def may_overflow(self, output: int) -> bool:
        """Whether a node can be NaN or infinite although its terminals are finite."""
        safe = (*_ARITHMETIC, is_positive, torch.logical_and, torch.logical_or, torch.logical_not)
        nodes = (self._nodes[node] for node in self._below([output]))
        return any(
            not math.isfinite(op) if isinstance(op, float) else operands and op not in safe
            for op, operands in nodes
        )

    def non_polynomial(self, outputs: Iterable[int]) -> list[int]:
        """The nodes at which the outputs stop being polynomials, if free of the unknown."""
        return [
            node
            for node in self._below(outputs, through_switches=False)
            if self.degrees[node] == math.inf
            and self._nodes[node][0] not in _ARITHMETIC
            and not self.species[node]
        ]

    @remembered
    def program(self, outputs: Sequence[int]) -> Program:
        """All that some outputs depend on. It is shared, and must not be changed."""
        return {node: self._nodes[node] for node in self._below(outputs)}

    def split_program(
        self, outputs: Sequence[int], varies: Callable[[int], bool]
    ) -> tuple[Program, list[int]]:
        """The part of a program that varies, and the other nodes that it or the outputs need."""
        program = {node: self._nodes[node] for node in self._below(outputs) if varies(node)}
        needed = {*outputs, *(operand for _, operands in program.values() for operand in operands)}
        return program, sorted(needed - program.keys())
