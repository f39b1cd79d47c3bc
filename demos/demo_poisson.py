"""Other forms: Poisson's equation in H¹₀ through the general MinResProblem.

With the energy as the test inner product, the residual r is the error u − u_h itself.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_nnminres import MinResProblem, PointSource, plot

comm = MPI.COMM_WORLD


# The forms are those of `LinearProblem`, with an inner product for the test functions. `bcs` hold
# for the solution, and `test_bcs` say where the network vanishes.
def poisson(f: ufl.core.expr.Expr, values: fem.Function, **options: object) -> MinResProblem:
    """Solve −Δu = f, in the space of ``values`` and with its values on the boundary."""
    U = values.function_space
    u = ufl.TrialFunction(U)
    v = ufl.TestFunction(U)
    topology = U.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    boundary = fem.locate_dofs_topological(
        U, topology.dim - 1, mesh.exterior_facet_indices(topology)
    )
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
    problem.solve()
    return problem


# In 1D, a point load stands between two nodes. The energy error is
# $\sqrt{0.17 \cdot 0.03 / 0.2} = 0.15969$, and the recovered solution is exact.
msh = mesh.create_unit_interval(comm, 5)
zero = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
loaded = poisson(fem.Constant(msh, 0.0), zero, point_sources=[PointSource([0.37])])
x = np.linspace(0, 1, 1001)
misfit = loaded.recovered.eval(x[:, None]) - np.minimum(0.63 * x, 0.37 * (1 - x))

# In 2D, the source jumps inside cells.
msh = mesh.create_unit_square(comm, 12, 12)
x, y = ufl.SpatialCoordinate(msh)
values = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
values.interpolate(lambda x: x[1] - np.maximum(x[0] - 0.37, 0) ** 2)
plate = poisson(ufl.conditional(x > 0.37, 2.0, 0.0), values)
squared = (plate.u - y + ufl.max_value(x - 0.37, 0) ** 2) ** 2 * ufl.dx(degree=10)
error = comm.allreduce(fem.assemble_scalar(fem.form(squared))) ** 0.5

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
plot.solution(loaded.u, left, label="$u_h$")
plot.solution(loaded.recovered, left, label="recovered").set_title("A point load")
left.legend()
plot.residual(plate.residual, right).set_title("$r_n$, for a source that jumps")

if comm.rank == 0:
    print(f"Poisson 1D: estimate of the energy error = {loaded.residual.norm:.5f}")
    print(f"Poisson 1D: largest error of the recovered solution = {np.abs(misfit).max():.2e}")
    print(f"Poisson 2D: estimate of the energy error = {plate.residual.norm:.5f}")
    print(f"Poisson 2D: L² error = {error:.2e}")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/poisson.png", dpi=110)
