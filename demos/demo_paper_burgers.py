"""Steady Burgers: Gauss–Newton around a minimal residual problem.

The equation is (u²/2)' = ν u'' on (0, 1), with the solution u = −tanh(x / 2ν). Each step minimises
the residual of the linearised equation in H⁻¹. That is the Gauss–Newton method for the dual norm of
the nonlinear residual.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_nnminres import MinResProblem, plot

comm = MPI.COMM_WORLD
nu = 0.05
msh = mesh.create_unit_interval(comm, 32)
U = fem.functionspace(msh, ("Lagrange", 1))

# The first guess is the straight line between the boundary values.
uh = fem.Function(U)
uh.interpolate(lambda x: -np.tanh(1 / (2 * nu)) * x[0])
ends = fem.locate_dofs_geometrical(U, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
bcs = [fem.dirichletbc(uh.copy(), ends)]

# About $u_h$, the flux $u^2 / 2$ is $u_h u - u_h^2 / 2$. A solve reads its data first, so $u_h$ can
# be both a datum and the Function that takes the result.
u = ufl.TrialFunction(U)
v = ufl.TestFunction(U)
a = (nu * u.dx(0) - uh * u) * v.dx(0) * ufl.dx
L = -(uh**2) / 2 * v.dx(0) * ufl.dx
energy = u.dx(0) * v.dx(0) * ufl.dx
problem = MinResProblem(a, L, energy, trial_inner_product=energy, bcs=bcs, test_bcs=bcs, u=uh)

figure, (left, right) = plt.subplots(1, 2, figsize=(8.6, 3.4), layout="tight")
changes = [np.inf]
while changes[-1] > 1e-3:
    plot.solution(uh, left, color="0.7", linewidth=1)
    before = uh.x.array.copy()
    problem.solve()
    changes.append(comm.allreduce(abs(uh.x.array - before).max(initial=0), MPI.MAX))

x = np.linspace(0, 1, 501)
plot.solution(uh, left, label="$u_h$, after the grey steps")
left.plot(x, -np.tanh(x / (2 * nu)), "k:", label="$u$")
left.legend()
right.semilogy(range(1, len(changes)), changes[1:], "o-")
right.set(xlabel="Gauss–Newton step", ylabel="largest change", xticks=range(1, len(changes)))

exact = -ufl.tanh(ufl.SpatialCoordinate(msh)[0] / (2 * nu))
error = comm.allreduce(fem.assemble_scalar(fem.form((uh - exact) ** 2 * ufl.dx(degree=8)))) ** 0.5
if comm.rank == 0:
    print(f"Burgers: Gauss–Newton steps = {len(changes) - 1}")
    print(f"Burgers: norm of the residual = {problem.residual.norm:.5f}")
    print(f"Burgers: L² error = {error:.5f}")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/paper_burgers.png", dpi=110, bbox_inches="tight")
