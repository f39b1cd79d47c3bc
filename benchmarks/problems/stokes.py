"""Taylor–Hood Stokes flow along a channel with obstacles, and a band of tracer in it."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from benchmarks.measures.oracle import Oracle, Steps
from benchmarks.peers.classical import solve_directly
from benchmarks.problems.grid import Grid
from benchmarks.problems.textbook import Case


def stokes_velocity(grid: Grid, peak: float = 1.0) -> fem.Function:
    """A parabola enters on the left and leaves freely on the right. All else is a no-slip wall."""
    msh = grid.mesh
    (nx, ny) = grid.shape
    parts = [
        basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)),
        basix.ufl.element("Lagrange", "triangle", 1),
    ]
    W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    (u, p) = ufl.TrialFunctions(W)
    (v, q) = ufl.TestFunctions(W)
    # The pressure is scaled so that the matrix is the same in any units.
    scale = fem.Constant(msh, 1 / grid.spacing[1])
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - scale * (p * ufl.div(v) + q * ufl.div(u))) * ufl.dx

    def parabola(x: np.ndarray) -> np.ndarray:
        i, j = grid.units(x).round(9).T
        return np.array([4 * peak * (i == 0) * j * (ny - j) / ny**2, 0 * j])

    V = W.sub(0).collapse()[0]
    given = fem.Function(V)
    given.interpolate(parabola)
    msh.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(msh.topology)
    facets = facets[grid.units(mesh.compute_midpoints(msh, 1, facets).T)[:, 0] < nx - 0.25]
    bc = fem.dirichletbc(given, fem.locate_dofs_topological((W.sub(0), V), 1, facets), W.sub(0))
    L = fem.Constant(msh, 0.0) * q * ufl.dx
    return solve_directly(a, L, fem.Function(W), [bc]).sub(0).collapse()


def past_obstacles(grid: Grid, inflow: Steps, peak: float = 1.0) -> Case:
    """The inflow data, carried past the grid's holes."""
    velocity = stokes_velocity(grid, peak)
    data = {"velocity": velocity, "inflow": inflow.expression(grid.mesh)}
    return Case(grid.mesh, data, Oracle(grid, velocity, inflow=inflow))
