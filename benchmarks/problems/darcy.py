"""Darcy flow through a grid of rock, and transport problems in it.

Without wells, the pressure falls from 1 to 0 along the axis with more cells. With wells, all
sides are closed.
"""

from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import scipy.sparse.linalg
import ufl
from dolfinx import fem, mesh

from benchmarks.measures.oracle import Oracle, Steps
from benchmarks.peers.classical import solve_directly
from benchmarks.problems.grid import Grid
from benchmarks.problems.textbook import Case


class FaceVelocities(NamedTuple):
    """Normal velocities of shapes (nx + 1, ny) and (nx, ny + 1), linear between the faces."""

    grid: Grid
    vx: np.ndarray
    vy: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The velocity of shape (2, n), at points of shape (2 or 3, n)."""
        (i, j) = self.grid.index(x)
        (grid, vx, vy) = self
        a, b = (grid.units(x) - np.column_stack([i, j])).round(12).T
        return np.array(
            [(1 - a) * vx[i, j] + a * vx[i + 1, j], (1 - b) * vy[i, j] + b * vy[i, j + 1]]
        )

    def function(self, msh: mesh.Mesh) -> fem.Function:
        """The same field, exactly, on the grid's mesh or a refinement of it."""
        family = "BDM" if msh.topology.cell_name() == "triangle" else "RT"
        velocity = fem.Function(fem.functionspace(msh, (family, 1)))
        velocity.interpolate(self)
        return velocity


def two_point_flow(grid: Grid, rock: np.ndarray, wells: np.ndarray | None) -> FaceVelocities:
    """Two-point fluxes with harmonic means.

    Args:
        grid: Rectangles without holes.
        rock: The permeability, of shape (nx, ny).
        wells: The rate density, of that shape, with a sum of zero.
    """
    count = rock.size
    area = np.prod(grid.spacing)
    # Two more nodes stand for the inlet and the outlet.
    numbers = np.pad(np.arange(count).reshape(grid.shape), 1, constant_values=(count, count + 1))
    resistance = np.pad(1 / rock, 1)
    faces = []
    for axis, spacing in enumerate(grid.spacing):
        below = np.s_[:-1, 1:-1]
        above = np.s_[1:, 1:-1]
        below, above = (below[::-1], above[::-1]) if axis else (below, above)
        conductance = 2 * area / spacing**2 / (resistance[below] + resistance[above])
        if wells is not None or axis != np.argmax(grid.shape):
            conductance *= np.maximum(numbers[below], numbers[above]) < count
        faces.append((numbers[below], numbers[above], conductance))
    low, high, weights = (np.append(*pair) for pair in zip(*faces, strict=True))
    links = scipy.sparse.coo_array((weights, (low, high)), shape=(count + 2, count + 2))
    matrix = scipy.sparse.csgraph.laplacian((links + links.T).tocsr()).tocsc()

    pressure = np.zeros(count + 2)
    pressure[count] = wells is None
    # In a closed box, the pressure is fixed in the last cell.
    free = count if wells is None else count - 1
    load = -(matrix @ pressure)[:free] if wells is None else area * wells.ravel()[:free]
    pressure[:free] = scipy.sparse.linalg.spsolve(matrix[:free, :free], load)
    vx, vy = (
        conductance * (pressure[below] - pressure[above]) * spacing / area
        for (below, above, conductance), spacing in zip(faces, grid.spacing, strict=True)
    )
    return FaceVelocities(grid, vx, vy)


def mixed_velocity(
    grid: Grid, rock: np.ndarray, wells: np.ndarray | None, family: str
) -> fem.Function:
    """The lowest-order mixed finite element solution on triangles, in ``"RT"`` or ``"BDM"``."""
    msh = grid.mesh
    axis = np.argmax(grid.shape)
    typical = np.exp(np.log(rock).mean())
    parts = [basix.ufl.element(family, "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    (u, p) = ufl.TrialFunctions(W)
    (v, q) = ufl.TestFunctions(W)
    rates = np.zeros(grid.shape) if wells is None else wells
    leak = grid.function(0 * rock)
    # In a closed box, a leak fixes the pressure. It carries nothing if it has one triangle alone.
    if wells is not None:
        place = np.array([*np.unravel_index(wells.argmin(), grid.shape), 0])[:, None]
        leak.interpolate(lambda x: (grid.locate(x) == place).all(0) / np.prod(grid.spacing))
    a = grid.function(typical / rock) * ufl.dot(u, v) - p * ufl.div(v) - q * ufl.div(u)
    a -= leak * p * q
    inlet = np.indices(grid.shape)[axis] == 0
    L = -grid.function(rates) * q * ufl.dx
    L -= grid.function(typical * inlet) * ufl.dot(v, ufl.FacetNormal(msh)) * ufl.ds

    msh.topology.create_connectivity(1, 2)
    walls = mesh.exterior_facet_indices(msh.topology)
    if wells is None:
        along = grid.units(mesh.compute_midpoints(msh, 1, walls).T)[:, axis]
        walls = walls[(along > 0.25) & (along < grid.shape[axis] - 0.25)]
    V = W.sub(0).collapse()[0]
    dofs = fem.locate_dofs_topological((W.sub(0), V), 1, walls)
    closed = fem.dirichletbc(fem.Function(V), dofs, W.sub(0))
    return solve_directly(a * ufl.dx, L, fem.Function(W), [closed]).sub(0).collapse()


def _velocity(grid: Grid, rock: np.ndarray, wells: np.ndarray | None, family: str) -> fem.Function:
    if grid.triangles:
        return mixed_velocity(grid, rock, wells, family)
    return two_point_flow(grid, rock, wells).function(grid.mesh)


def plume(
    grid: Grid, rock: np.ndarray, band: Any = (0.31, 0.62), family: str = "RT", decay: float = 0.0
) -> Case:
    """Tracer that enters between two fractions of the inlet's width.

    ``decay`` is the reaction, times the time in which the mean flow crosses the rock.
    """
    velocity = _velocity(grid, rock, None, family)
    across = 1 - int(np.argmax(grid.shape))
    sides = np.multiply(grid.shape, grid.spacing)
    inflow = Steps(across, grid.origin[across] + sides[across] * np.array(band), [0, 1, 0])
    reaction = decay * np.exp(np.log(rock).mean()) / sides[1 - across] ** 2
    data = {"velocity": velocity, "reaction": reaction, "inflow": inflow.expression(grid.mesh)}
    # Slow rock magnifies an error made in a channel by their contrast, so BDM needs short steps.
    step = 0.05 if family == "BDM" else 0.5
    return Case(grid.mesh, data, Oracle(grid, velocity, reaction, inflow=inflow, step=step))


def age(grid: Grid, rock: np.ndarray) -> Case:
    """The time of flight from the inlet."""
    velocity = _velocity(grid, rock, None, "RT")
    return Case(grid.mesh, {"velocity": velocity, "source": 1.0}, Oracle(grid, velocity, source=1))


def swept(
    grid: Grid,
    rock: np.ndarray,
    rates: dict[tuple[int, int], float],
    concentrations: Any = (1.0,),
    family: str = "RT",
) -> Case:
    """Tracer from the first wells of ``rates``, which maps cells to rate densities."""
    wells, source = np.zeros((2, *grid.shape))
    for cell, rate in rates.items():
        wells[cell] = rate
    for cell, concentration in zip(rates, concentrations, strict=False):
        source[cell] = concentration * wells[cell]
    velocity = _velocity(grid, rock, wells, family)
    data = {"velocity": velocity, "conservative": True}
    data |= {"reaction": grid.function(np.maximum(-wells, 0)), "source": grid.function(source)}
    return Case(grid.mesh, data, Oracle(grid, velocity, np.maximum(wells, 0), source))
