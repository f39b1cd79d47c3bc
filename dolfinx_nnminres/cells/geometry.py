"""The cells that a rank owns, and points inside them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import basix
import dolfinx
import dolfinx.geometry
import numpy as np
import torch
from torch import Tensor

from ..backend import compat
from ..backend.parallel import anywhere, require, total

_CELL_TYPES = ("interval", "triangle", "quadrilateral")
#: Points per batch: enough to hide torch's overhead, few enough to stay in cache.
BATCH = 30_000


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
    if msh.topology.cell_name() not in _CELL_TYPES:
        raise ValueError(
            f"The mesh has {msh.topology.cell_name()} cells ({msh.topology.dim}D); only 1D and "
            "2D meshes of intervals, triangles or quadrilaterals are supported."
        )
    if msh.ufl_domain().ufl_coordinate_element().degree != 1:
        raise ValueError("The mesh is higher-order (curved); use one with straight-sided cells.")


class Geometry:
    """The maps from the reference cell to the owned cells. Ghost cells are left out.

    Attributes:
        axes: The coordinates that vary over the mesh. A flat mesh with gdim = 3 has two.
        vertices: Their values at the vertices, shape (cells, vertices, tdim).
        cell_facets: The mesh's index of each facet, shape (cells, facets).
        exterior: Which of those facets lie on the boundary.
    """

    def __init__(self, msh: dolfinx.mesh.Mesh) -> None:
        _check_mesh(msh)
        self.mesh, self.comm, self.tdim = msh, msh.comm, msh.topology.dim
        self.cell_type = basix.CellType[msh.topology.cell_name()]
        self.num_cells = msh.topology.index_map(self.tdim).size_local
        self.corners = torch.from_numpy(np.array(basix.geometry(self.cell_type)))
        self.facet_corners = torch.tensor(basix.topology(self.cell_type)[self.tdim - 1])
        self._read_coordinates()
        self._read_facets()

    def _read_coordinates(self) -> None:
        self._nodes = self.mesh.geometry.x.copy()
        require(self.comm, np.isfinite(self._nodes).all(), "The mesh has non-finite coordinates.")
        self.lower = total(self.comm, self._nodes.min(axis=0, initial=np.inf), MPI.MIN)
        self.upper = total(self.comm, self._nodes.max(axis=0, initial=-np.inf), MPI.MAX)
        extent = self.upper - self.lower
        self.diameter = float(np.linalg.norm(extent))
        self.axes = np.flatnonzero(extent > 1e-12 * self.diameter)
        if len(self.axes) != self.tdim:
            raise ValueError(
                "The mesh is curved or tilted: an embedded mesh must lie in a coordinate "
                "plane (2D) or along an axis (1D)."
            )
        dofmap = compat.geometry_dofmap(self.mesh)[: self.num_cells]
        self.vertices = torch.from_numpy(self._nodes[:, self.axes][dofmap])

        # x(X) = origin + edges X + twist X0 X1, and twist vanishes on affine cells.
        corner = self.vertices.permute(2, 1, 0)
        self.origin = corner[:, 0].contiguous()
        self.edges = (corner[:, 1 : self.tdim + 1] - corner[:, :1]).contiguous()
        self.twist: Tensor | None = None
        if self.cell_type == basix.CellType.quadrilateral:
            twist = corner[:, 3] - corner[:, 2] - corner[:, 1] + corner[:, 0]
            if anywhere(self.comm, (twist.abs() > 1e-12 * self.cell_diameters).any()):
                self.twist = twist
        signed = Points(self, torch.arange(self.num_cells), self.corners.T[:, None]).determinant
        require(
            self.comm,
            (signed * signed[:, :1] > 0).all(),
            "The mesh has a degenerate or non-convex cell.",
        )

    def _read_facets(self) -> None:
        topology = self.mesh.topology
        topology.create_connectivity(self.tdim - 1, self.tdim)
        topology.create_connectivity(self.tdim, self.tdim - 1)
        facets = topology.connectivity(self.tdim, self.tdim - 1).array
        self.cell_facets = facets.reshape(-1, len(self.facet_corners))[: self.num_cells]
        self.exterior = self.facet_mask(dolfinx.mesh.exterior_facet_indices(topology))

    @property
    def is_affine(self) -> bool:
        """Whether the Jacobian is constant on every cell of every rank."""
        return self.twist is None

    def facet_mask(self, facets: np.ndarray) -> Tensor:
        """Mark the given mesh facets in an array of shape (cells, facets)."""
        return torch.from_numpy(np.isin(self.cell_facets, facets))

    @cached_property
    def cell_diameters(self) -> Tensor:
        """Longest distance between two vertices of each cell."""
        first, second = torch.triu_indices(len(self.corners), len(self.corners), 1)
        return (self.vertices[:, first] - self.vertices[:, second]).square().sum(2).amax(1).sqrt()

    @cached_property
    def cell_volumes(self) -> Tensor:
        """Length or area of each cell."""
        centres = Points(self, torch.arange(self.num_cells), self.corners.mean(0)[:, None, None])
        return centres.determinant[:, 0].abs() * basix.cell.volume(self.cell_type)

    @cached_property
    def slack(self) -> float:
        """The distance below which two positions differ only by rounding."""
        return 1e-12 * self.diameter + 1e-14 * float(np.abs([self.lower, self.upper]).max())

    @cached_property
    def search_tree(self) -> dolfinx.geometry.BoundingBoxTree:
        """Bounding boxes of the owned cells."""
        cells = np.arange(self.num_cells, dtype=np.int32)
        return dolfinx.geometry.bb_tree(self.mesh, self.tdim, entities=cells, padding=self.slack)

    @cached_property
    def cell_names(self) -> Tensor:
        """The index that each cell had before the mesh was partitioned."""
        names = self.mesh.topology.original_cell_index[: self.num_cells]
        return torch.from_numpy(np.array(names, dtype=np.int64))

    def check_partition(self, cell_names: Tensor | None) -> None:
        """Raise unless data saved for the named cells belong to this rank. Collective."""
        require(
            self.comm,
            cell_names is not None and torch.equal(cell_names, self.cell_names),
            "state_dict was saved for another mesh, partition or kind of network. "
            "Each rank must load the state that it saved.",
        )

    def has_moved(self) -> bool:
        """Whether the mesh's coordinates have changed since they were read. Collective."""
        return anywhere(self.comm, not np.array_equal(self._nodes, self.mesh.geometry.x))

    def __deepcopy__(self, memo: dict) -> "Geometry":
        """Let copies of a network share the mesh."""
        return self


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
        """The selected groups, without their labels."""
        shared = self.reference.shape[1] != len(self.cells)
        reference = self.reference if shared else self.reference[:, groups]
        return Points(self.geometry, self.cells[groups], reference)

    @cached_property
    def tables(self) -> dict[object, Tensor]:
        """A cache for values of shape functions at these points."""
        return {}

    @cached_property
    def x(self) -> Tensor:
        """Physical coordinates, shape (tdim, P, Q)."""
        geometry, X = self.geometry, self.reference
        edges = geometry.edges[:, :, self.cells, None]
        x = geometry.origin[:, self.cells, None]
        for r in range(geometry.tdim):
            x = torch.addcmul(x, edges[:, r], X[r])
        if geometry.twist is not None:
            x = x + geometry.twist[:, self.cells, None] * (X[0] * X[1])
        return x

    @cached_property
    def jacobian(self) -> Tensor:
        """dx_i / dX_r at [i, r], shape (tdim, tdim, P, Q)."""
        jacobian = self.geometry.edges[:, :, self.cells, None]
        if self.geometry.twist is None:
            return jacobian
        return jacobian + self.geometry.twist[:, None, self.cells, None] * self.reference.flip(0)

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
