"""Your forms: Poisson's equation in H¹₀ through the general MinResProblem.

With the energy as the test inner product, the residual r is the error u − u_h itself.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from measure import Field, Measure
from show import say

from dolfinx_nnminres import MinResProblem, PointSource


def poisson(msh: mesh.Mesh, f: ufl.core.expr.Expr, exact: Field, **options: object) -> None:
    """Solve −Δu = f in P1, with the boundary values of the exact solution."""
    U = fem.functionspace(msh, ("Lagrange", 1))
    u, v, dim = ufl.TrialFunction(U), ufl.TestFunction(U), msh.topology.dim
    msh.topology.create_connectivity(dim - 1, dim)
    boundary = fem.locate_dofs_topological(U, dim - 1, mesh.exterior_facet_indices(msh.topology))
    values = fem.Function(U)
    values.interpolate(exact)

    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    problem = MinResProblem(
        a,
        f * v * ufl.dx,
        inner_product=a,
        trial_inner_product=a,
        bcs=[fem.dirichletbc(values, boundary)],
        test_bcs=[fem.dirichletbc(0.0, boundary, U)],
        **options,
    )
    uh, measure = problem.solve(), Measure(msh, exact, depth=None if dim == 1 else 4)
    say(f"Poisson {dim}D: estimate of the energy error = {problem.residual.norm:.5f}")
    say(f"Poisson {dim}D: L² error = {measure.error(uh):.2e}")
    say(f"Poisson {dim}D: recovered L² error = {measure.error(problem.recovered):.2e}")


# A point load between two nodes. The energy error is √(0.17 · 0.03 / 0.2) = 0.15969.
msh = mesh.create_unit_interval(MPI.COMM_WORLD, 5)
poisson(
    msh,
    fem.Constant(msh, 0.0),
    lambda x: np.minimum(0.63 * x[0], 0.37 * (1 - x[0])),
    point_sources=[PointSource([0.37])],
)

# A source that jumps inside cells.
msh = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12)
source = ufl.conditional(ufl.SpatialCoordinate(msh)[0] > 0.37, 2.0, 0.0)
poisson(msh, source, lambda x: x[1] - np.maximum(x[0] - 0.37, 0) ** 2)
