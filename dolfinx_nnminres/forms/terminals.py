"""The components of UFL's terminals, as nodes of a graph."""

import itertools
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
from .fields import FieldSymbol, Unknown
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


def _sizes(geometry: Geometry, terminal: classes.Terminal) -> Tensor:
    """The values of a terminal that is a size of each cell, or of each of its facets."""
    match terminal:
        case classes.CellDiameter():
            return geometry.cell_diameters
        case classes.CellVolume():
            return geometry.cell_volumes
        case classes.MinCellEdgeLength():
            return _edge_lengths(geometry).amin(1)
        case classes.MaxCellEdgeLength():
            return _edge_lengths(geometry).amax(1)
        case classes.Circumradius():
            return _circumradii(geometry)
        case classes.FacetArea():
            return _facet_areas(geometry)
    raise UnreadableError(f"{terminal} ({type(terminal).__name__}) is not supported")


def embed(graph: Graph, nodes: list[Any]) -> np.ndarray:
    """Rows of nodes for all gdim coordinates, from those for the mesh's axes. The rest are 0."""
    geometry = graph.geometry
    result = np.full((geometry.gdim, *np.shape(nodes)[1:]), graph.number(0))
    result[geometry.axes] = nodes
    return result


def _matrix(graph: Graph, entry: Callable[[int, int], int]) -> np.ndarray:
    """The nodes ``entry(axis, direction)``, shape (gdim, tdim)."""
    indices = range(graph.geometry.tdim)
    return embed(graph, [[entry(i, r) for r in indices] for i in indices])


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


def _map_vector(vector: np.ndarray, graph: Graph, is_contravariant: bool) -> list[int]:
    matrix = jacobian(graph) if is_contravariant else _inverse_transpose(graph)
    scale = leaves.of_map(graph, leaves.Determinant(-1)) if is_contravariant else graph.number(1)
    sums = (graph.dot(zip(row, vector.tolist(), strict=True)) for row in matrix.tolist())
    return [graph.product(scale, node) for node in sums]


def _push_forward(graph: Graph, map_type: str, reference: list[int]) -> list[int]:
    """The flattened physical value of an element, from its flattened reference value."""
    if map_type == "identity":
        return reference
    if map_type not in _CONTRAVARIANT:
        raise UnreadableError(f"an element with the map {map_type} is not supported")
    kinds = _CONTRAVARIANT[map_type]
    value = np.reshape(reference, [graph.geometry.tdim] * len(kinds))
    for index, is_contravariant in enumerate(kinds):
        value = np.apply_along_axis(_map_vector, index, value, graph, is_contravariant)
    return value.ravel().tolist()


def _function(graph: Graph, function: fem.Function) -> list[int]:
    if obstacle := elements.obstacle(function):
        raise UnreadableError(obstacle)
    values = []
    indices = itertools.count()
    orders = (0,) * graph.geometry.tdim
    for element, _ in elements.parts(function.ufl_element()):
        nodes = [
            leaves.Polynomial(index, element.embedded_superdegree, orders, function).node(graph)
            for index in itertools.islice(indices, element.reference_value_size)
        ]
        values.append(_push_forward(graph, element.map_type.name, nodes))
    return [node for part in elements.value_order(function.ufl_element()) for node in values[part]]


def components(graph: Graph, terminal: classes.Terminal) -> Any:
    """The nodes of a terminal other than an argument, as an array that flattens like its value."""
    geometry = graph.geometry
    size = int(np.prod(terminal.ufl_shape))
    axes = range(geometry.tdim)
    match terminal:
        case fem.Constant():
            return [graph.node(leaves.ConstantEntry(i, terminal), degree=0) for i in range(size)]
        case fem.Function():
            return _function(graph, terminal)
        case FieldSymbol():
            return [leaves.FieldValue(part).node(graph) for part in terminal._parts or [terminal]]
        case Unknown():
            return [graph.unknown(i) for i in range(size)]
        case classes.Identity() | classes.PermutationSymbol():
            return [graph.number(float(terminal[i])) for i in np.ndindex(terminal.ufl_shape)]
        case classes.SpatialCoordinate():
            x = np.array([graph.number(value) for value in geometry.lower[:size]])
            x[geometry.axes] = [graph.node(leaves.Position(i), degree=1) for i in axes]
            return x
        case classes.CellCoordinate():
            return [graph.node(leaves.ReferencePosition(r), degree=1) for r in axes]
        case classes.FacetNormal():
            return embed(graph, [leaves.Normal(i).node(graph) for i in axes])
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
    return graph.node(leaves.Size(_sizes(geometry, terminal)), degree=0)
