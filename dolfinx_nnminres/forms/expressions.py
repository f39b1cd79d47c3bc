"""Scalar UFL expressions, evaluated by torch at arbitrary points."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
import ufl
from dolfinx import fem
from torch import Tensor
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from ..backend.parallel import require
from ..cells.geometry import Geometry, Points
from ..cells.polynomials import CellPolynomial, read_function


class UnreadableError(ValueError):
    """A UFL expression holds something that cannot be evaluated at points."""


_FUNCTIONS: dict[type, Callable[..., Tensor]] = {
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
}
_LOGIC: dict[type, Callable[..., Tensor]] = {
    classes.EQ: torch.eq,
    classes.NE: torch.ne,
    classes.AndCondition: torch.logical_and,
    classes.OrCondition: torch.logical_or,
    classes.NotCondition: torch.logical_not,
}
_PARTIAL = {*_FUNCTIONS.values(), torch.reciprocal, torch.pow}
_CELL_SIZES = {classes.CellDiameter: "cell_diameters", classes.CellVolume: "cell_volumes"}
_LINEAR = (torch.add, torch.sub, torch.neg)


@cache
def _partial(operation: Callable[..., Tensor], index: int) -> Callable[..., Tensor]:
    """The derivative of an elementwise operation in one of its operands."""

    def slope(*operands: Tensor) -> Tensor:
        inputs = [operand.detach().clone() for operand in torch.broadcast_tensors(*operands)]
        with torch.enable_grad():
            inputs[index].requires_grad_()
            return torch.autograd.grad(operation(*inputs).sum(), inputs[index])[0]

    return slope


def _positive(level: Tensor) -> Tensor:
    return level > 0


def _upper_angle(y: Tensor, x: Tensor) -> Tensor:
    return torch.atan2(y.abs(), x)


class Leaf(NamedTuple):
    """One component of a terminal, differentiated along the given mesh axes."""

    terminal: Any
    component: int
    derivatives: tuple[int, ...]


class Snapshot:
    """The values that Constants and Functions have when they are first read."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self._constants: dict[fem.Constant, Tensor] = {}
        self._functions: dict[fem.Function, list[CellPolynomial]] = {}

    def read(self, terminals: Iterable[Any], name: str) -> None:
        """Copy the terminals of the input called ``name``. Collective."""
        for terminal in terminals:
            if isinstance(terminal, fem.Constant) and terminal not in self._constants:
                self._constants[terminal] = torch.tensor(np.ravel(terminal.value).astype(float))
            elif isinstance(terminal, fem.Function) and terminal not in self._functions:
                self._functions[terminal] = read_function(terminal, self.geometry)
            else:
                continue
            finite = all(array.isfinite().all() for array in self._arrays(terminal))
            require(self.geometry.comm, finite, f"{name} contains NaN or infinity.")

    def _arrays(self, terminal: Any) -> list[Tensor]:
        if isinstance(terminal, fem.Constant):
            return [self._constants[terminal]]
        return [component.coefficients for component in self._functions[terminal]]

    def agrees_with(self, other: "Snapshot", terminals: Iterable[Any]) -> bool:
        """Whether the terminals have the same values, on this rank, in another snapshot."""
        return all(
            all(map(torch.equal, self._arrays(terminal), other._arrays(terminal)))
            for terminal in terminals
        )

    def evaluate(self, leaf: Leaf, points: Points) -> Tensor:
        """Values of a leaf, broadcastable to (P, Q)."""
        terminal, component, derivatives = leaf
        if isinstance(terminal, fem.Constant):
            return self._constants[terminal][component]
        if isinstance(terminal, fem.Function):
            polynomial = self._functions[terminal][component]
            if len(derivatives) == 2:
                return polynomial.hessian(points)[derivatives]
            return polynomial.jet(points)[1 + derivatives[0]] if derivatives else polynomial(points)
        if isinstance(terminal, classes.SpatialCoordinate):
            return points.x[component]
        if isinstance(terminal, classes.FacetNormal):
            return points.normal[component]
        return getattr(self.geometry, _CELL_SIZES[type(terminal)])[points.cells, None]


def scalarize(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Rewrite a scalar expression without tensors, free indices or compound derivatives."""
    return expand_indices(remove_complex_nodes(expand_derivatives(expression)))


class Tape:
    """A graph of scalar operations. Nodes are numbered so that operands come first.

    Every discontinuous operation is written with a *switch*: the sign of a level set.

    Attributes:
        degrees: Polynomial degree of each node between switches, infinite if it has none.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.degrees: list[float] = []
        self._nodes: list[tuple[Any, tuple[int, ...]]] = []
        self._numbers: dict[tuple[Any, tuple[int, ...]], int] = {}
        self._seen: dict[ufl.core.expr.Expr, int] = {}

    def _node(self, operation: Any, *operands: int, degree: float) -> int:
        key = (operation, operands)
        if key not in self._numbers:
            self._numbers[key] = len(self._nodes)
            self._nodes.append(key)
            self.degrees.append(degree)
        return self._numbers[key]

    def number(self, value: float) -> int:
        """The node of a literal."""
        return self._node(float(value), degree=0)

    def sum(self, a: int, b: int) -> int:
        """The node a + b."""
        return self._node(torch.add, *sorted((a, b)), degree=max(self.degrees[a], self.degrees[b]))

    def product(self, a: int, b: int) -> int:
        """The node a b."""
        if (one := self.number(1)) in (a, b):
            return b if a == one else a
        return self._node(torch.mul, *sorted((a, b)), degree=self.degrees[a] + self.degrees[b])

    def reciprocal(self, a: int) -> int:
        """The node 1 / a."""
        return self._smooth(torch.reciprocal, a)

    def where(self, condition: int, a: int, b: int) -> int:
        """The node that is a where the condition holds, and b elsewhere."""
        return self._node(
            torch.where, condition, a, b, degree=max(self.degrees[a], self.degrees[b])
        )

    def _smooth(self, function: Callable[..., Tensor], *operands: int) -> int:
        varies = any(self.degrees[operand] for operand in operands)
        return self._node(function, *operands, degree=math.inf if varies else 0)

    def _negative(self, a: int) -> int:
        return self._node(torch.neg, a, degree=self.degrees[a])

    def _greater(self, a: int, b: int) -> int:
        level = self._node(torch.sub, a, b, degree=max(self.degrees[a], self.degrees[b]))
        return self._node(_positive, level, degree=0)

    def add(self, expression: ufl.core.expr.Expr) -> int:
        """The node of a scalarized expression without trial or test functions."""
        if expression not in self._seen:
            self._seen[expression] = self._translate(expression)
        return self._seen[expression]

    def _translate(self, e: ufl.core.expr.Expr) -> int:
        if isinstance(e, classes.Zero | classes.RealValue):
            return self.number(float(e))
        if e._ufl_is_terminal_ or isinstance(e, classes.Indexed):
            return self._add_leaf(e)
        if isinstance(e, classes.Variable):
            return self.add(e.ufl_operands[0])
        if isinstance(e, classes.Restricted | classes.BesselFunction):
            raise UnreadableError(f"{type(e).__name__} is not supported, in {e}")
        operands = [self.add(operand) for operand in e.ufl_operands]
        a, b = operands[0], operands[-1]
        match e:
            case classes.Sum():
                return self.sum(a, b)
            case classes.Product():
                return self.product(a, b)
            case classes.Division():
                return self.product(a, self.reciprocal(b))
            case classes.Power():
                exponent = self._nodes[b][0]
                if exponent in (2, 3, 4):
                    return self._node(torch.pow, a, b, degree=exponent * self.degrees[a])
                return self._smooth(torch.pow, a, b)
            case classes.Conditional():
                return self.where(*operands)
            case classes.GT() | classes.LT():
                return self._greater(a, b) if isinstance(e, classes.GT) else self._greater(b, a)
            case classes.LE() | classes.GE():
                strict = self._greater(a, b) if isinstance(e, classes.LE) else self._greater(b, a)
                return self._node(torch.logical_not, strict, degree=0)
            case classes.MaxValue():
                return self.where(self._greater(b, a), b, a)
            case classes.MinValue():
                return self.where(self._greater(a, b), b, a)
            case classes.Abs() | classes.Atan2():
                # Both are odd or even in their first operand, and switch where it vanishes.
                size = a if isinstance(e, classes.Abs) else self._smooth(_upper_angle, a, b)
                return self.where(self._greater(self.number(0), a), self._negative(size), size)
        if type(e) in _LOGIC:
            return self._node(_LOGIC[type(e)], *operands, degree=0)
        if type(e) in _FUNCTIONS:
            return self._smooth(_FUNCTIONS[type(e)], a)
        raise UnreadableError(f"{type(e).__name__} is not supported, in {e}")

    def split_leaf(self, e: ufl.core.expr.Expr) -> Leaf | None:
        """Read a component of a terminal's derivative. None if it points out of the mesh."""
        terminal, indices, order = e, [], 0
        if isinstance(e, classes.Indexed):
            terminal, indices = e.ufl_operands[0], [int(i) for i in e.ufl_operands[1]]
        while isinstance(terminal, classes.Grad):
            terminal, order = terminal.ufl_operands[0], order + 1
        axes, rank = self.geometry.axes.tolist(), len(indices) - order
        if not set(indices[rank:]) <= set(axes):
            return None
        component = int(np.ravel_multi_index(indices[:rank], terminal.ufl_shape)) if rank else 0
        return Leaf(terminal, component, tuple(axes.index(i) for i in indices[rank:]))

    def _add_leaf(self, e: ufl.core.expr.Expr) -> int:
        if (leaf := self.split_leaf(e)) is None:
            return self.number(0)
        terminal, axes = leaf.terminal, self.geometry.axes.tolist()
        if isinstance(terminal, classes.Identity):
            return self.number(leaf.component % (terminal.ufl_shape[0] + 1) == 0)
        if isinstance(terminal, fem.Constant):
            return self._node(leaf, degree=0)
        if isinstance(terminal, fem.Function) and len(leaf.derivatives) <= 2:
            degree = terminal.ufl_element().embedded_superdegree
            if len(self.geometry.corners) == self.geometry.tdim + 1:
                degree = max(0, degree - len(leaf.derivatives))
            return self._node(leaf, degree=degree)
        if isinstance(terminal, classes.SpatialCoordinate | classes.FacetNormal):
            is_position = isinstance(terminal, classes.SpatialCoordinate)
            if leaf.component not in axes:
                return self.number(self.geometry.lower[leaf.component] if is_position else 0)
            return self._node(
                leaf._replace(component=axes.index(leaf.component)), degree=is_position
            )
        if type(terminal) in _CELL_SIZES:
            return self._node(leaf, degree=0)
        raise UnreadableError(f"{e} ({type(terminal).__name__}) is not supported")

    def derivative(self, node: int, axis: int) -> int:
        """The node of a derivative along a mesh axis, between the switches."""
        zero = self.number(0)
        slopes: dict[int, int] = {}
        for n in self._below([node], through_switches=False):
            slopes[n] = self._differentiate(n, axis, slopes) if self.degrees[n] else zero
        return slopes[node]

    def _differentiate(self, node: int, axis: int, slopes: dict[int, int]) -> int:
        operation, operands = self._nodes[node]
        if isinstance(operation, Leaf):
            if isinstance(operation.terminal, classes.SpatialCoordinate):
                return self.number(operation.component == axis)
            if len(operation.derivatives) == 2:
                raise UnreadableError("third derivatives of a Function are not supported")
            leaf = operation._replace(derivatives=(*operation.derivatives, axis))
            return self._node(leaf, degree=self.degrees[node])
        if operation is torch.where:
            return self.where(operands[0], slopes[operands[1]], slopes[operands[2]])
        result = zero = self.number(0)
        for index, operand in enumerate(operands):
            if slopes[operand] != zero:
                if operation is torch.mul:
                    factor = operands[1 - index]
                else:
                    degree = 0 if operation in _LINEAR else self.degrees[node]
                    factor = self._node(_partial(operation, index), *operands, degree=degree)
                result = self.sum(result, self.product(factor, slopes[operand]))
        return result

    def _below(self, outputs: Iterable[int], through_switches: bool = True) -> list[int]:
        found: set[int] = set()
        pending = list(outputs)
        while pending:
            if (node := pending.pop()) not in found:
                found.add(node)
                operation, operands = self._nodes[node]
                if through_switches or operation is not _positive:
                    pending.extend(operands)
        return sorted(found)

    def terminals(self, outputs: Iterable[int]) -> list[Any]:
        """The Constants and Functions that some nodes depend on."""
        operations = (self._nodes[node][0] for node in self._below(outputs))
        found = (leaf.terminal for leaf in operations if isinstance(leaf, Leaf))
        return [t for t in dict.fromkeys(found) if isinstance(t, fem.Constant | fem.Function)]

    def level_sets(self, outputs: Iterable[int]) -> list[int]:
        """The nodes along whose zeros the outputs may jump or kink, innermost first."""
        nodes = (self._nodes[node] for node in self._below(outputs))
        return [
            ops[0] for operation, ops in nodes if operation is _positive and self.degrees[ops[0]]
        ]

    def may_overflow(self, output: int) -> bool:
        """Whether a node can be NaN or infinite although its terminals are finite."""
        operations = (self._nodes[node][0] for node in self._below([output]))
        return any(
            not math.isfinite(operation) if isinstance(operation, float) else operation in _PARTIAL
            for operation in operations
        )

    def non_polynomial(self, outputs: Iterable[int]) -> list[int]:
        """The nodes at which the outputs stop being polynomials."""
        arithmetic = (torch.add, torch.sub, torch.mul, torch.neg, torch.where)
        return [
            node
            for node in self._below(outputs, through_switches=False)
            if self.degrees[node] == math.inf and self._nodes[node][0] not in arithmetic
        ]

    def evaluate(
        self, outputs: Sequence[int], points: Points, data: Snapshot, one_branch: bool = False
    ) -> list[Tensor]:
        """Values of some nodes, each broadcastable to (P, Q).

        With ``one_branch``, each group takes the branches of its first point, so that the
        values stay smooth up to the edges of a piece.
        """
        values: dict[int, Tensor] = {}
        for node in self._below(outputs):
            operation, operands = self._nodes[node]
            if isinstance(operation, float):
                values[node] = torch.tensor(operation)
            elif isinstance(operation, Leaf):
                values[node] = data.evaluate(operation, points)
            elif one_branch and operation is _positive and values[operands[0]].dim():
                values[node] = _positive(values[operands[0]][:, :1])
            else:
                values[node] = operation(*[values[operand] for operand in operands])
        return [values[node] for node in outputs]
