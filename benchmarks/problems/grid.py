"""A grid of equal rectangles, perhaps with holes, and its DOLFINx mesh."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph, mesh


@dataclass
class Grid:
    """Rectangles (i, j), with i along x. Every rank holds all arrays on the grid.

    Attributes:
        present: Which rectangles belong to the domain, of shape (nx, ny).
        spacing: The sides of a rectangle.
        triangles: Whether each is cut along its rising diagonal.
        origin: The lower left corner.
    """

    present: np.ndarray
    spacing: tuple[float, float]
    comm: MPI.Comm
    triangles: bool = False
    origin: tuple[float, float] = (0.0, 0.0)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rectangles along x and y."""
        return self.present.shape

    @cached_property
    def mesh(self) -> mesh.Mesh:
        """The mesh, with the ghost cells that upwind DG needs."""
        (i, j) = np.nonzero(self.present)
        ny = self.shape[1]
        cells = (i * (ny + 1) + j)[:, None] + [0, ny + 1, 1, ny + 2]
        cells = cells[:, [0, 1, 3, 0, 2, 3]].reshape(-1, 3) if self.triangles else cells
        used, numbers = np.unique(cells, return_inverse=True)
        cells = numbers.reshape(cells.shape)
        x = self.position(np.array(divmod(used, ny + 1)).T)
        if self.comm.rank:
            cells = cells[:0]
            x = x[:0]
        return ghosted_mesh(self.comm, cells, np.ascontiguousarray(x))

    def position(self, units: np.ndarray) -> np.ndarray:
        """Coordinates of points in grid units, both of shape (..., 2)."""
        return np.add(self.origin, units * self.spacing)

    def units(self, x: np.ndarray) -> np.ndarray:
        """Grid units of shape (n, 2), for coordinates of shape (2 or 3, n)."""
        return (x[:2].T - self.origin) / self.spacing

    def index(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rectangles that hold points of shape (2 or 3, n)."""
        return tuple(np.clip(self.units(x).astype(int), 0, np.subtract(self.shape, 1)).T)

    def locate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rectangles as in ``index``, and 1 for points in an upper triangle."""
        i, j = self.index(x)
        a, b = self.units(x).T
        return i, j, ((b - j > a - i) & self.triangles).astype(int)

    def function(self, values: np.ndarray, msh: Any = None) -> fem.Function:
        """A DG0 Function with one value for each rectangle, on the mesh or a refinement of it."""
        function = fem.Function(fem.functionspace(msh or self.mesh, ("DG", 0)))
        function.interpolate(lambda x: values[self.index(x)])
        return function


def ghosted_mesh(comm: MPI.Comm, cells: np.ndarray, x: np.ndarray) -> mesh.Mesh:
    """A mesh of triangles or quadrilaterals that has ghost cells across shared facets."""
    kind = "triangle" if cells.shape[1] == 3 else "quadrilateral"
    domain = ufl.Mesh(basix.ufl.element("Lagrange", kind, 1, shape=(2,)))
    return mesh.create_mesh(comm, cells, x=x, e=domain, partitioner=partitioner())


def partitioner() -> Any:
    """SCOTCH, with ghost cells. ParMETIS, the default of some builds, fails on a single cell."""
    scotch = [graph.partitioner_scotch()] if hasattr(graph, "partitioner_scotch") else []
    try:
        return mesh.create_cell_partitioner(*scotch, mesh.GhostMode.shared_facet, 2)
    except TypeError:  # Older releases do not ask how many cells may share a facet.
        return mesh.create_cell_partitioner(*scotch, mesh.GhostMode.shared_facet)


def unit_interval(comm: MPI.Comm, n: int) -> mesh.Mesh:
    """The unit interval, also in one cell on several ranks."""
    return mesh.create_unit_interval(comm, n, partitioner=partitioner())
