"""The components of UFL's terminals, as nodes of a graph."""

from collections.abc import Callable
from typing import Any

import basix
import numpy as np
import torch
from dolfinx import fem
from torch import Tensor
from ufl import classes

from ..cells import elements
from ..cells.geometry import Geometry
from ..cutting import FIT_DEGREE, Pieces
from . import leaves
from .graph import Graph, UnreadableError

#: For each index of a value, whether the Piola map takes it by J / det J, or else by J⁻ᵀ.
_CONTRAVARIANT = {
    "covariantPiola": (False,),
    "contravariantPiola": (True,),
    "doubleCovariantPiola": (False, False),
    "doubleContravariantPiola": (True, True),
}


def _edge_lengths(geometry: Geometry) -> Tensor:
    """The distance between the ends of each edge, shape (cells, edges)."""
    ends = geometry.vertices[:, torch.tensor(basix.topology(geometry.cell_type)[1])]
    return (ends[:, :, 1] - ends[:, :, 0]).norm(dim=2)


def _circumradii(geometry: Geometry) -> Tensor:
    if geometry.degree > 1 or geometry.cell_type == basix.CellType.quadrilateral:
        raise UnreadableError("Circumradius needs intervals or straight-sided triangles")
    lengths = _edge_lengths(geometry).prod(1)
    return lengths / 2 if geometry.tdim == 1 else lengths / (4 * geometry.cell_volumes)


def _facet_areas(geometry: Geometry) -> Tensor:
    facets = Pieces.of_facets(geometry, torch.ones_like(geometry.exterior))
    rule = facets.rule(0 if geometry.degree == 1 else FIT_DEGREE[1])
    return rule.weights.sum(1).reshape(geometry.exterior.shape)


_SIZES: dict[type, Callable[[Geometry], Tensor]] = {
    classes.CellDiameter: lambda geometry: geometry.cell_diameters,
    classes.CellVolume: lambda geometry: geometry.cell_volumes,
    classes.MinCellEdgeLength: lambda geometry: _edge_lengths(geometry).amin(1),
    classes.MaxCellEdgeLength: lambda geometry: _edge_lengths(geometry).amax(1),
    classes.Circumradius: _circumradii,
    classes.FacetArea: _facet_areas,
}


def _embed(graph: Graph, nodes: list[Any]) -> np.ndarray:
    """Rows of nodes for all gdim coordinates, from those for the mesh's axes. The rest are 0."""
    geometry = graph.geometry
    result = np.full((geometry.mesh.geometry.dim, *np.shape(nodes)[1:]), graph.number(0))
    result[geometry.axes] = nodes
    return result


def _matrix(graph: Graph, entry: Callable[[int, int], int]) -> np.ndarray:
    """The nodes ``entry(axis, direction)``, shape (gdim, tdim)."""
    indices = range(graph.geometry.tdim)
    return _embed(graph, [[entry(i, r) for r in indices] for i in indices])


def jacobian(graph: Graph) -> np.ndarray:
    """The nodes of J, shape (gdim, tdim)."""
    return _matrix(graph, lambda i, r: leaves.jacobian(graph, i, r))


def _inverse_transpose(graph: Graph) -> np.ndarray:
    return _matrix(graph, lambda i, r: graph.inverse_jacobian(r, i))


def _cell_normal(graph: Graph) -> list[int]:
    J = jacobian(graph).tolist()
    if len(J) == 2:
        normal = [graph.negative(J[1][0]), J[0][0]]
    else:
        rows = [(J[i - 2], J[i - 1]) for i in range(3)]
        normal = [graph.dot([(a[0], b[1]), (graph.negative(a[1]), b[0])]) for a, b in rows]
    return [graph.product(n, leaves.of_map(graph, leaves.Determinant(-1))) for n in normal]


def _by_subcell(graph: Graph, nodes: list[int]) -> int:
    """The node that takes one of some nodes on each subcell of a macro element."""
    X = [graph.node(leaves.ReferencePosition(r), degree=1) for r in range(graph.geometry.tdim)]
    half = graph.number(0.5)
    right = graph.greater(X[0], half)
    if len(X) == 1:
        return graph.where(right, nodes[1], nodes[0])
    upper = graph.greater(X[1], half)
    if graph.geometry.cell_type == basix.CellType.quadrilateral:
        top, bottom = graph.where(right, nodes[3], nodes[2]), graph.where(right, nodes[1], nodes[0])
        return graph.where(upper, top, bottom)
    rest = graph.where(graph.greater(graph.sum(*X), half), nodes[3], nodes[0])
    return graph.where(right, nodes[1], graph.where(upper, nodes[2], rest))


def _push_forward(graph: Graph, map_type: str, reference: list[int]) -> list[int]:
    """The flattened physical value of an element, from its flattened reference value."""
    if map_type == "identity":
        return reference
    if map_type not in _CONTRAVARIANT:
        raise UnreadableError(f"an element with the map {map_type} is not supported")
    kinds = _CONTRAVARIANT[map_type]
    value = np.reshape(reference, [graph.geometry.tdim] * len(kinds))
    for index, is_contravariant in enumerate(kinds):
        matrix = (jacobian if is_contravariant else _inverse_transpose)(graph).tolist()
        inverse_size = leaves.of_map(graph, leaves.Determinant(-1))
        scale = inverse_size if is_contravariant else graph.number(1)

        def apply(vector: np.ndarray, matrix: list = matrix, scale: int = scale) -> list[int]:
            sums = (graph.dot(zip(row, vector.tolist(), strict=True)) for row in matrix)
            return [graph.product(scale, node) for node in sums]

        value = np.apply_along_axis(apply, index, value)
    return value.ravel().tolist()


def _function(graph: Graph, function: fem.Function) -> list[int]:
    values, count, orders = [], 0, (0,) * graph.geometry.tdim
    for element, _ in elements.parts(function.ufl_element()):
        if element.family_name == "quadrature":
            raise UnreadableError(
                f"Function '{function.name}' is in a quadrature space, so it has no value between "
                "its points. Project it into a DG space"
            )
        size, degree = element.reference_value_size, element.embedded_superdegree
        subcells = 2**graph.geometry.tdim if elements.is_macro(element) else 1
        indices = range(count, count := count + subcells * size)
        nodes = [leaves.Polynomial(i, degree, orders, function).node(graph) for i in indices]
        if subcells > 1:
            nodes = [_by_subcell(graph, nodes[component::size]) for component in range(size)]
        values.append(_push_forward(graph, element.map_type.name, nodes))
    return [node for part in elements.value_order(function.ufl_element()) for node in values[part]]


def components(graph: Graph, terminal: classes.Terminal) -> Any:
    """The nodes of a terminal other than an argument, as an array that flattens like its value."""
    geometry, size = graph.geometry, int(np.prod(terminal.ufl_shape))
    axes = range(geometry.tdim)
    match terminal:
        case fem.Constant():
            return [graph.node(leaves.ConstantEntry(i, terminal), degree=0) for i in range(size)]
        case fem.Function():
            return _function(graph, terminal)
        case classes.RealValue():
            return graph.number(float(terminal))
        case classes.Identity() | classes.PermutationSymbol():
            return [graph.number(float(terminal[i])) for i in np.ndindex(terminal.ufl_shape)]
        case classes.SpatialCoordinate():
            x = np.array([graph.number(value) for value in geometry.lower[:size]])
            x[geometry.axes] = [graph.node(leaves.Position(i), degree=1) for i in axes]
            return x
        case classes.CellCoordinate():
            return [graph.node(leaves.ReferencePosition(r), degree=1) for r in axes]
        case classes.FacetNormal():
            return _embed(graph, [leaves.Normal(i).node(graph) for i in axes])
        case classes.CellNormal() if size == geometry.tdim + 1:
            return _cell_normal(graph)
        case classes.Jacobian():
            return jacobian(graph)
        case classes.JacobianInverse():
            return _inverse_transpose(graph).T
        case classes.JacobianDeterminant():
            return leaves.of_map(graph, leaves.Determinant(1))
        case classes.ReferenceCellVolume():
            return graph.number(basix.cell.volume(geometry.cell_type))
        case classes.ComplexValue():
            raise UnreadableError(f"{terminal} is complex; only real data are supported")
    if type(terminal) in _SIZES:
        return graph.node(leaves.Size(_SIZES[type(terminal)](geometry)), degree=0)
    raise UnreadableError(f"{terminal} ({type(terminal).__name__}) is not supported")
