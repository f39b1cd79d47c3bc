"""The cells that a rank owns, and points inside them."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any
from weakref import WeakValueDictionary

from mpi4py import MPI

import basix
import dolfinx
import dolfinx.geometry
import numpy as np
import torch
from torch import Tensor

from ..backend import compat
from ..backend.parallel import anywhere, ask, largest, require, sum_over_sharers, total
from ..backend.rounding import ACCUMULATED, LAST_DIGIT, NOISE, ROUNDING

_CELL_TYPES = ("interval", "triangle", "quadrilateral")
#: Points per batch: enough to hide torch's overhead, few enough to stay in cache.
BATCH = 30_000
#: The numbers that one piece of work may hold in memory, beyond those that grow with the mesh.
MEMORY = 20_000_000


def batches(count: int, points_each: int) -> Iterator[slice]:
    """Slices over ``count`` groups, each with about ``BATCH`` points."""
    size = max(1, BATCH // points_each)
    return (slice(start, start + size) for start in range(0, count, size))


def _check_mesh(msh: dolfinx.mesh.Mesh) -> None:
    if dolfinx.default_scalar_type != np.float64:
        name = np.dtype(dolfinx.default_scalar_type).name
        raise ValueError(f"This DOLFINx build computes in {name}; a real float64 build is needed.")
    if msh.geometry.x.dtype != np.float64:
        raise ValueError("The mesh is in single precision; create it with dtype=np.float64.")
    if msh.ufl_domain() is None:
        raise ValueError("The mesh has no UFL domain, as when it mixes cell types; use one type.")
    if msh.topology.cell_name() not in _CELL_TYPES:
        raise ValueError(
            f"The mesh has {msh.topology.cell_name()} cells ({msh.topology.dim}D); only 1D and "
            "2D meshes of intervals, triangles or quadrilaterals are supported."
        )
    if msh.topology.index_map(msh.topology.dim).size_global == 0:
        raise ValueError("The mesh has no cells.")


def exponents(cell_type: basix.CellType, degree: int) -> list[tuple[int, ...]]:
    """The exponents of the monomials that span the Lagrange space of a degree."""
    box = np.ndindex(*[degree + 1] * basix.geometry(cell_type).shape[1])
    return [e for e in box if cell_type == basix.CellType.quadrilateral or sum(e) <= degree]


def lattice(cell_type: basix.CellType, degree: int) -> np.ndarray:
    """Good interpolation points for the Lagrange space of a degree, shape (n, tdim)."""
    kind = basix.LatticeType.gll
    method = basix.LatticeSimplexMethod.warp
    return np.array(basix.create_lattice(cell_type, degree, kind, True, method))


def _sorted_positions(comm: MPI.Intracomm, rows: np.ndarray) -> np.ndarray:
    """The place of each row of indices, if the rows of all ranks were sorted. Collective."""

    def answer(received: np.ndarray) -> np.ndarray:
        return (comm.exscan(len(received)) or 0) + np.lexsort(received.T[::-1]).argsort()

    count = int(largest(comm, rows)) + 1
    return ask(comm, rows[:, 0] * comm.size // count, rows, answer)


class Geometry:
    """The maps from the reference cell to the owned cells. Ghost cells are left out.

    Attributes:
        gdim: The number of coordinates in UFL. After ``uniform_refine`` the mesh stores more.
        axes: The coordinates that vary over the mesh. A flat mesh with gdim = 3 has two.
        scale: The mesh's extent along each. Lengths are judged against it, so that each axis may
            have its own unit.
        vertices: Their values at the vertices, shape (cells, vertices, tdim).
        degree: The degree of the maps: 1 if all cells have straight sides and evenly spaced
            nodes, whatever the mesh's coordinate element.
        bulge: A bound on how far a cell reaches beyond the straight-sided one.
        higher_terms: The map of a cell is origin + edges X + Σ c X^e. These are the
            coefficients c by their exponents e, each of shape (tdim, cells).
        cell_names: A number for each cell, unique over all ranks. It does not depend on the
            partition, unless DOLFINx numbered the mesh's input by rank, as it does in refining.
        cell_facets: The mesh's index of each facet, shape (cells, facets).
        exterior: Which of those facets lie on the boundary.
    """

    def __init__(self, msh: dolfinx.mesh.Mesh) -> None:
        _check_mesh(msh)
        self.mesh = msh
        self.comm = msh.comm
        self.tdim = msh.topology.dim
        self.gdim = msh.ufl_domain().ufl_coordinate_element().reference_value_size
        self.cell_type = basix.CellType[msh.topology.cell_name()]
        self.num_cells = msh.topology.index_map(self.tdim).size_local
        self.corners = torch.from_numpy(np.array(basix.geometry(self.cell_type)))
        self.facet_corners = torch.tensor(basix.topology(self.cell_type)[self.tdim - 1])
        self._read_coordinates()
        self._read_maps()
        self._check_maps()
        self._read_facets()
        self.cell_names = torch.from_numpy(self._name_cells())

    @staticmethod
    def of(msh: dolfinx.mesh.Mesh) -> "Geometry":
        """The geometry of a mesh as it stands, shared by all who hold it. Collective."""
        known = _KNOWN.get(id(msh))
        if anywhere(msh.comm, known is None) or known is None or known.has_moved():
            known = Geometry(msh)
            _KNOWN[id(msh)] = known
        return known

    def _read_coordinates(self) -> None:
        self._nodes = self.mesh.geometry.x.copy()
        require(self.comm, np.isfinite(self._nodes).all(), "The mesh has non-finite coordinates.")
        self.lower = total(self.comm, self._nodes.min(axis=0, initial=np.inf), MPI.MIN)
        self.upper = total(self.comm, self._nodes.max(axis=0, initial=-np.inf), MPI.MAX)
        extent = self.upper - self.lower
        self.diameter = float(np.linalg.norm(extent))
        # Only an embedded mesh has a choice, and there all axes have one unit.
        self.axes = np.flatnonzero(extent > (self.slack if self.gdim > self.tdim else 0))
        self.axes = self.axes[self.axes < self.gdim]
        self.scale = extent[self.axes]
        if len(self.axes) != self.tdim:
            raise ValueError(
                "The mesh is curved or tilted: a 2D mesh in 3D must lie in a coordinate plane, "
                "and a 1D mesh, such as a wall, must run along an axis. For a bent or oblique "
                "wall, solve on an interval mesh of its arc length."
            )

    def _read_maps(self) -> None:
        element = self.mesh.ufl_domain().ufl_coordinate_element().sub_elements[0].basix_element
        dofmap = compat.geometry_dofmap(self.mesh)[: self.num_cells]
        nodes = self._nodes[:, self.axes][dofmap]
        # The element may order its nodes in any way.
        at_corners = element.tabulate(0, self.corners.numpy())[0, :, :, 0].argmax(1)
        self._vertex_nodes = dofmap[:, at_corners]
        self.vertices = torch.from_numpy(nodes[:, at_corners])
        corner = self.vertices.permute(2, 1, 0)
        self.origin = corner[:, 0].contiguous()
        self.edges = (corner[:, 1 : self.tdim + 1] - corner[:, :1]).contiguous()

        offset = np.abs([self.lower, self.upper])[:, self.axes].max(0)
        # A map counts as affine up to rounding. Curved intervals are refused, so they are also
        # allowed the error of a mesh generator.
        fractions = ACCUMULATED * self.cell_sizes.numpy()[:, None] + NOISE * (self.tdim == 1)
        allowed = fractions * self.scale + LAST_DIGIT * offset
        self.degree = 1
        self.bulge = 0.0
        self.higher_terms: dict[tuple[int, ...], Tensor] = {}
        if self.cell_type == basix.CellType.quadrilateral:
            twist = (corner[:, 3] - corner[:, 2]) - self.edges[:, 0]
            if anywhere(self.comm, (twist.abs().numpy() > allowed.T).any()):
                self.higher_terms = {(1, 1): twist}
        if element.embedded_superdegree > 1:
            # Differences come first, so that small cells far from the origin keep their precision.
            self._read_curvature(element, nodes - nodes[:, at_corners[:1]], allowed)

    def _read_curvature(
        self, element: basix.finite_element.FiniteElement, nodes: np.ndarray, allowed: np.ndarray
    ) -> None:
        """Take the element's own maps, unless all cells are within ``allowed`` of straight ones.

        Args:
            element: The scalar coordinate element.
            nodes: Positions relative to each cell's first vertex, shape (cells, nodes, tdim).
            allowed: A distance for each cell and axis.
        """
        degree = element.embedded_superdegree
        points = lattice(self.cell_type, degree)
        positions = element.tabulate(0, points)[0, :, :, 0] @ nodes
        linear = basix.create_element(basix.ElementFamily.P, self.cell_type, 1)
        vertices = (self.vertices - self.vertices[:, :1]).numpy()
        distances = np.abs(positions - linear.tabulate(0, points)[0, :, :, 0] @ vertices)
        if not anywhere(self.comm, (distances > allowed[:, None]).any()):
            return
        # Between the points, distances grow by the Lebesgue constant, which is below degree².
        self.degree = degree
        self.bulge = degree**2 * largest(self.comm, distances)
        powers = exponents(self.cell_type, degree)
        table = np.prod(points[:, None] ** np.array(powers), axis=2)
        terms = torch.from_numpy(np.linalg.inv(table) @ positions).permute(1, 2, 0)
        by_power = dict(zip(powers, terms.contiguous(), strict=True))
        self.edges = torch.stack([by_power[unit] for unit in self.unit_orders], dim=1)
        self.higher_terms = {e: c for e, c in by_power.items() if sum(e) > 1}

    def _check_maps(self) -> None:
        if self.tdim == 1 and not self.is_affine:
            raise ValueError(
                "The mesh has higher-order intervals with unevenly spaced nodes; use "
                "first-order intervals."
            )
        # The determinant of a bilinear map is affine, so the corners decide for it. That of a
        # curved cell has up to twice the map's degree, and is sampled twice as finely again.
        points = lattice(self.cell_type, 1 if self.degree == 1 else 4 * self.degree)
        cells = torch.arange(self.num_cells)
        valid = True
        for batch in batches(self.num_cells, len(points)):
            signed = Points(self, cells[batch], torch.from_numpy(points).T[:, None]).determinant
            valid &= bool((signed * signed[:, :1] > 0).all())
        require(self.comm, valid, "The mesh has a degenerate, tangled or non-convex cell.")

    def _read_facets(self) -> None:
        topology = self.mesh.topology
        topology.create_connectivity(self.tdim - 1, self.tdim)
        topology.create_connectivity(self.tdim, self.tdim - 1)
        facets = topology.connectivity(self.tdim, self.tdim - 1).array
        self.cell_facets = facets.reshape(-1, len(self.facet_corners))[: self.num_cells]
        # DOLFINx's own list takes the ends of a rank's part for a boundary, on unghosted intervals.
        index_map = topology.index_map(self.tdim - 1)
        size = index_map.size_local + index_map.num_ghosts
        neighbours = np.bincount(self.cell_facets.ravel(), minlength=size)
        counts = sum_over_sharers(index_map, neighbours) if self.comm.size > 1 else neighbours
        self.exterior = torch.from_numpy(counts[self.cell_facets] == 1)

    def _name_cells(self) -> np.ndarray:
        names = compat.original_cell_index(self.mesh)[: self.num_cells]
        if not anywhere(self.comm, len(names) < self.num_cells):
            return names
        # A submesh knows only the input indices of its nodes.
        vertices = np.asarray(self.mesh.geometry.input_global_indices)[self._vertex_nodes]
        return _sorted_positions(self.comm, np.sort(vertices, axis=1))

    @property
    def is_affine(self) -> bool:
        """Whether the Jacobian is constant on every cell of every rank."""
        return not self.higher_terms

    @property
    def extra_degree(self) -> int:
        """What a quadrature rule adds to its degree, for the Jacobian and its inverse."""
        return 0 if self.is_affine else 2 * self.degree + 1

    @cached_property
    def unit_orders(self) -> list[tuple[int, ...]]:
        """The orders, by reference axis, of each first derivative."""
        return [tuple(int(r == s) for s in range(self.tdim)) for r in range(self.tdim)]

    def facet_mask(self, facets: np.ndarray) -> Tensor:
        """Mark the given mesh facets in an array of shape (cells, facets)."""
        return torch.from_numpy(np.isin(self.cell_facets, facets))

    def _diameters(self, scale: np.ndarray | float) -> Tensor:
        corners = (self.vertices.numpy() / scale).T
        pairs = itertools.combinations(range(len(self.corners)), 2)
        squares = (sum((x[i] - x[j]) ** 2 for x in corners) for i, j in pairs)
        return torch.from_numpy(np.sqrt(reduce(np.maximum, squares)))

    @cached_property
    def cell_diameters(self) -> Tensor:
        """Longest distance between two vertices of each cell."""
        return self._diameters(1.0)

    @cached_property
    def cell_sizes(self) -> Tensor:
        """The same as a fraction of the mesh's diameter, with each axis scaled to 1."""
        return self._diameters(self.scale) / math.sqrt(self.tdim)

    def scaled(self, x: np.ndarray) -> np.ndarray:
        """Coordinates of shape (tdim, ...), with the mesh's bounding box scaled to the unit one."""
        return ((x.T - self.lower[self.axes]) / self.scale).T

    def centres(self, cells: Tensor | None = None) -> "Points":
        """The centres of some cells, or of all."""
        cells = torch.arange(self.num_cells) if cells is None else cells
        return Points(self, cells, self.corners.mean(0)[:, None, None])

    @cached_property
    def cell_volumes(self) -> Tensor:
        """Length or area of each cell."""
        degree = 0 if self.degree == 1 else 2 * self.degree - 1
        points, weights = map(torch.tensor, basix.make_quadrature(self.cell_type, degree))
        rule = Points(self, torch.arange(self.num_cells), points.T[:, None])
        return (rule.determinant.abs() * weights).sum(1)

    @cached_property
    def slack(self) -> float:
        """The distance below which two positions differ only by rounding."""
        offset = float(np.abs([self.lower, self.upper]).max())
        return ACCUMULATED * self.diameter + ROUNDING * offset

    @cached_property
    def slacks(self) -> np.ndarray:
        """The same along each of ``axes``."""
        offsets = np.abs([self.lower, self.upper])[:, self.axes].max(0)
        return ACCUMULATED * self.scale + ROUNDING * offsets

    @cached_property
    def search_tree(self) -> dolfinx.geometry.BoundingBoxTree:
        """Bounding boxes of the owned cells."""
        cells = np.arange(self.num_cells, dtype=np.int32)
        padding = self.slack + self.bulge
        return dolfinx.geometry.bb_tree(self.mesh, self.tdim, entities=cells, padding=padding)

    def has_moved(self) -> bool:
        """Whether the mesh's coordinates have changed since they were read. Collective."""
        return anywhere(self.comm, not np.array_equal(self._nodes, self.mesh.geometry.x))

    def __deepcopy__(self, memo: dict) -> "Geometry":
        """Let copies of a network share the mesh."""
        return self


# By the identity of their mesh, which they keep alive.
_KNOWN: WeakValueDictionary[int, Geometry] = WeakValueDictionary()


@dataclass
class Points:
    """Groups of points, each group inside one cell. Differentiable in ``reference``.

    Attributes:
        cells: The cell of each group, shape (P,).
        reference: Reference coordinates, shape (tdim, P, Q).
        labels: For points on facets, the local index of each group's facet, shape (P,).
    """

    geometry: Geometry
    cells: Tensor
    reference: Tensor
    labels: Tensor | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """(P, Q)."""
        return len(self.cells), self.reference.shape[2]

    def __getitem__(self, groups: Tensor | slice) -> "Points":
        """The selected groups."""
        shared = self.reference.shape[1] != len(self.cells)
        reference = self.reference if shared else self.reference[:, groups]
        labels = None if self.labels is None else self.labels[groups]
        return Points(self.geometry, self.cells[groups], reference, labels)

    def singles(self) -> "Points":
        """The same points, each in a group of its own."""
        reference = self.reference.expand(-1, *self.shape).flatten(1)[:, :, None]
        return Points(self.geometry, self.cells.repeat_interleave(self.shape[1]), reference)

    @cached_property
    def tables(self) -> dict[object, Any]:
        """A cache for values of shape functions and data at these points."""
        return {}

    def _of_cells(self, values: Tensor) -> Tensor:
        """From shape (..., cells) to (..., P, 1). NumPy does it in a third of torch's time."""
        return torch.from_numpy(values.numpy().take(self.cells.numpy(), -1)[..., None])

    @cached_property
    def _edges(self) -> Tensor:
        return self._of_cells(self.geometry.edges)

    @cached_property
    def x(self) -> Tensor:
        """Physical coordinates, shape (tdim, P, Q)."""
        geometry = self.geometry
        X = self.reference
        edges = self._edges
        x = self._of_cells(geometry.origin)
        for r in range(geometry.tdim):
            x = torch.addcmul(x, edges[:, r], X[r])
        return self._add_higher_terms(x, (0,) * geometry.tdim)

    def _add_higher_terms(self, result: Tensor, orders: tuple[int, ...]) -> Tensor:
        for exponent, coefficients in self.geometry.higher_terms.items():
            if factor := math.prod(map(math.perm, exponent, orders)):
                left = [e - order for e, order in zip(exponent, orders, strict=True)]
                term = self._of_cells(coefficients)
                result = torch.addcmul(result, term, self._monomial(*left), value=factor)
        return result

    def _monomial(self, *exponent: int) -> Tensor:
        if exponent not in self.tables:
            powers = [X**e for X, e in zip(self.reference, exponent, strict=True) if e]
            one = self.reference.new_ones(1, 1)
            self.tables[exponent] = math.prod(powers[1:], start=powers[0]) if powers else one
        return self.tables[exponent]

    def map_derivative(self, orders: tuple[int, ...]) -> Tensor:
        """A derivative of x, given by its order in each X_r, shape (tdim, P, Q)."""
        if sum(orders) == 1:
            return self.jacobian[:, orders.index(1)]
        return self._add_higher_terms(self.reference.new_zeros(len(orders), 1, 1), orders)

    @cached_property
    def jacobian(self) -> Tensor:
        """dx_i / dX_r at [i, r], shape (tdim, tdim, P, Q)."""
        edges = self._edges
        if self.geometry.is_affine:
            return edges
        columns = map(self._add_higher_terms, edges.unbind(1), self.geometry.unit_orders)
        return torch.stack(list(columns), dim=1)

    @cached_property
    def determinant(self) -> Tensor:
        """Signed determinant of the Jacobian, shape (P, Q)."""
        J = self.jacobian
        return J[0, 0] if len(J) == 1 else J[0, 0] * J[1, 1] - J[0, 1] * J[1, 0]

    @cached_property
    def inverse(self) -> Tensor:
        """dX_r / dx_i at [r, i], shape (tdim, tdim, P, Q)."""
        J = self.jacobian
        if len(J) == 1:
            return 1 / J
        adjugate = torch.stack([J[1, 1], -J[0, 1], -J[1, 0], J[0, 0]])
        return adjugate.unflatten(0, (2, 2)) / self.determinant

    @cached_property
    def normal(self) -> Tensor:
        """Outward unit normal, for points on facets, shape (tdim, P, Q)."""
        normals = torch.from_numpy(basix.cell.facet_outward_normals(self.geometry.cell_type))
        normal = self.to_physical(normals[self.labels].T[:, :, None])
        return normal / normal.square().sum(0).sqrt()

    def to_physical(self, gradient: Tensor) -> Tensor:
        """Turn reference derivatives of shape (tdim, ..., P, Q) into physical ones."""
        K = self.inverse
        K = K.reshape(*K.shape[:2], *[1] * (gradient.dim() - 3), *K.shape[2:])
        result = K[0] * gradient[0]
        return result if len(K) == 1 else torch.addcmul(result, K[1], gradient[1])
