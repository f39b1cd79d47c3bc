"""The scalars that UFL's terminals are made of, each with its values and its derivative."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from ..cells.geometry import Points
from ..cutting import Pieces
from .graph import Graph, Leaf, UnreadableError
from .snapshot import Snapshot


def _raised(orders: tuple[int, ...], direction: int) -> tuple[int, ...]:
    return tuple(order + (r == direction) for r, order in enumerate(orders))


def of_map(graph: Graph, leaf: Leaf) -> int:
    """The node of a leaf that is constant on affine cells."""
    return graph.node(leaf, degree=0 if graph.geometry.is_affine else 1)


def jacobian(graph: Graph, axis: int, *directions: int) -> int:
    """The node of the derivative of a mesh coordinate in some reference coordinates."""
    orders = np.bincount(directions, minlength=graph.geometry.tdim)
    return of_map(graph, MapDerivative(axis, tuple(orders.tolist())))


def _stretching(graph: Graph, i: int, j: int, direction: int) -> int:
    """Entry [i, j] of J' J⁻¹, where J' is the Jacobian's derivative in a reference coordinate."""
    return graph.dot(
        (jacobian(graph, i, r, direction), graph.inverse_jacobian(r, j))
        for r in range(graph.geometry.tdim)
    )


@dataclass(frozen=True)
class ConstantEntry(Leaf):
    """An entry of a flattened Constant."""

    index: int
    terminal: Any = None

    def evaluate(self, points: Points, data: Snapshot) -> Tensor:
        """The value."""
        return data.constant(self.terminal)[self.index]


@dataclass(frozen=True)
class Polynomial(Leaf):
    """A reference derivative of one of the polynomials of a Function.

    Attributes:
        degree: The degree of the polynomial before it is differentiated.
    """

    index: int
    degree: int
    orders: tuple[int, ...]
    terminal: Any = None

    def node(self, graph: Graph) -> int:
        """The node of this leaf, or of zero if the derivative is beyond its degree."""
        is_simplex = len(graph.geometry.corners) == len(self.orders) + 1
        if (sum if is_simplex else max)(self.orders) > self.degree:
            return graph.number(0)
        return graph.node(self, degree=self.degree - (sum if is_simplex else min)(self.orders))

    def evaluate(self, points: Points, data: Snapshot) -> Tensor:
        """Values, shape (P, Q), or (P, 1) if they are constant on each cell."""
        polynomial = data.polynomial(self.terminal, self.index, self.orders)
        if polynomial.is_constant:
            return polynomial.coefficients[points.cells, :1]
        return polynomial(points)

    def reference_slope(self, graph: Graph, direction: int) -> int:
        """The next derivative."""
        return replace(self, orders=_raised(self.orders, direction)).node(graph)


@dataclass(frozen=True)
class FieldValue(Leaf):
    """A recovered solution, or its derivative along a mesh axis."""

    terminal: Any = None
    axis: int | None = None

    def node(self, graph: Graph) -> int:
        """The node of this leaf. Only a constant on each cell may have the degree 0."""
        return graph.node(self, degree=max(self.terminal._field.degree, 1))

    def evaluate(self, points: Points, data: Snapshot) -> Tensor:
        """Values, shape (P, Q)."""
        field = data.field(self.terminal)
        return field.values(points) if self.axis is None else field.gradient(points)[self.axis]

    def slope(self, graph: Graph, axis: int) -> int:
        """The derivative, if the solution has one."""
        if not self.terminal._field.has_gradient:
            raise UnreadableError(
                "without diffusion the recovered solution may jump, so grad(u) is not a function"
            )
        if self.axis is not None:
            raise UnreadableError("the recovered solution has no second derivative")
        return replace(self, axis=axis).node(graph)

    def split(self, pieces: Pieces) -> Pieces:
        """Cut pieces where the solution is not smooth. Collective."""
        field = self.terminal._field
        return replace(field.split(field.resolve(pieces)), geometry=pieces.geometry)

    def keep_sides(self, points: Points) -> None:
        """Let each group of points stay on its centre's side of any jump."""
        self.terminal._field.keep_sides(points)


@dataclass(frozen=True)
class Position(Leaf):
    """The coordinate along a mesh axis."""

    axis: int

    def evaluate(self, points: Points, data: Snapshot) -> Tensor:
        """Values, shape (P, Q)."""
        return points.x[self.axis]

    def slope(self, graph: Graph, axis: int) -> int:
        """One or zero."""
        return graph.number(axis == self.axis)


@dataclass(frozen=True)
class ReferencePosition(Leaf):
    """A reference coordinate."""

    direction: int

    def evaluate(self, points: Points, data: Snapshot) -> Tensor:
        """Values, shape (P, Q)."""
        return points.reference[self.direction]

    def reference_slope(self, graph: Graph, direction: int) -> int:
        """One or zero."""
        return graph.number(direction == self.direction)


@dataclass(frozen=True)
class MapDerivative(Leaf):
    """An entry of the Jacobian, or of a reference derivative of it."""

    axis: int
    orders: tuple[int, ...]

    def evaluate(self, points: Points, data: Snapshot) -> Tensor:
        """Values, shape (P, Q)."""
        return points.map_derivative(self.orders)[self.axis]

    def reference_slope(self, graph: Graph, direction: int) -> int:
        """The next derivative."""
        return of_map(graph, replace(self, orders=_raised(self.orders, direction)))


@dataclass(frozen=True)
class InverseJacobian(Leaf):
    """The derivative of a reference coordinate along a mesh axis."""

    direction: int
    axis: int

    def evaluate(self, points: Points, data: Snapshot) -> Tensor:
        """Values, shape (P, Q)."""
        return points.inverse[self.direction, self.axis]

    def reference_slope(self, graph: Graph, direction: int) -> int:
        """An entry of −J⁻¹ J' J⁻¹."""
        products = (
            (graph.inverse_jacobian(self.direction, i), _stretching(graph, i, self.axis, direction))
            for i in range(graph.geometry.tdim)
        )
        return graph.negative(graph.dot(products))


@dataclass(frozen=True)
class Determinant(Leaf):
    """A power of the Jacobian's determinant. As in DOLFINx, an embedded mesh's has no sign."""

    power: int

    def evaluate(self, points: Points, data: Snapshot) -> Tensor:
        """Values, shape (P, Q)."""
        is_embedded = points.geometry.gdim > points.geometry.tdim
        return (points.determinant.abs() if is_embedded else points.determinant) ** self.power

    def reference_slope(self, graph: Graph, direction: int) -> int:
        """Jacobi's formula."""
        factors = graph.number(self.power), of_map(graph, self)
        axes = range(graph.geometry.tdim)
        return graph.dot((*factors, _stretching(graph, i, i, direction)) for i in axes)


@dataclass(frozen=True)
class Normal(Leaf):
    """The component of a facet's outward normal along a mesh axis."""

    axis: int

    def node(self, graph: Graph) -> int:
        """The node of this leaf, which is constant on straight facets."""
        return graph.node(self, degree=0 if graph.geometry.degree == 1 else 1)

    def evaluate(self, points: Points, data: Snapshot) -> Tensor:
        """Values, shape (P, Q)."""
        return points.normal[self.axis]

    def reference_slope(self, graph: Graph, direction: int) -> int:
        """An entry of (n nᵀ − I) (J' J⁻¹)ᵀ n."""
        n = [Normal(i).node(graph) for i in range(graph.geometry.tdim)]
        turning = [
            graph.dot((_stretching(graph, i, j, direction), n[i]) for i in range(len(n)))
            for j in range(len(n))
        ]
        along = graph.product(n[self.axis], graph.dot(zip(n, turning, strict=True)))
        return graph.difference(along, turning[self.axis])


class Size(Leaf):
    """A number for each cell, shape (cells,), or for each facet, shape (cells, facets)."""

    def __init__(self, values: Tensor) -> None:
        self._values = values

    def evaluate(self, points: Points, data: Snapshot) -> Tensor:
        """Values, shape (P, 1)."""
        values = self._values
        if values.dim() == 1:
            return values[points.cells, None]
        return values[points.cells, points.labels][:, None]
