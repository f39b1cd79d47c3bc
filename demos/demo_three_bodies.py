"""Three bodies: one revolution in time, beside upwind DG2 with Crank–Nicolson steps.

LeVeque's slotted disc, cone and hump turn about the middle of the square, so after the time 2π the
exact solution is the initial state. Time steps smear the disc and make it oscillate. Traced back,
it keeps its edge, its range and its mass.
"""

from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import assemble_matrix

from dolfinx_nnminres import TransientProblem, plot

# The initial state is a UFL expression, so its jumps need not follow the mesh.
comm = MPI.COMM_WORLD
outputs = 8
msh = mesh.create_unit_square(comm, 24, 24)
x, y = ufl.SpatialCoordinate(msh)
centres = (0.5, 0.75), (0.5, 0.25), (0.25, 0.5)
disc, cone, hump = (((x - a) ** 2 + (y - b) ** 2) / 0.15**2 for a, b in centres)
slot = ufl.And(abs(x - 0.5) < 0.025, y < 0.85)
u0 = ufl.conditional(ufl.And(disc < 1, ufl.Not(slot)), 1, 0)
u0 += ufl.conditional(cone < 1, 1 - ufl.sqrt(cone), 0)
u0 += ufl.conditional(hump < 1, (1 + ufl.cos(np.pi * ufl.sqrt(hump))) / 4, 0)
beta = ufl.as_vector([0.5 - y, x - 0.5])
problem = TransientProblem(fem.functionspace(msh, ("DG", 0)), beta, initial=u0)

# For comparison, DG2 takes 400 steps with one factorisation, from the projection of $u_0$.
V = fem.functionspace(msh, ("DG", 2))
steps = 400
u = ufl.TrialFunction(V)
v = ufl.TestFunction(V)
dt = 2 * np.pi / steps
leaving = ufl.max_value(ufl.dot(beta, ufl.FacetNormal(msh)), 0)
a = -u * ufl.dot(beta, ufl.grad(v)) * ufl.dx + leaving * u * v * ufl.ds
a += ufl.jump(leaving * u) * ufl.jump(v) * ufl.dS
new, old = (assemble_matrix(fem.form(u * v * ufl.dx + c * dt * a)) for c in (0.5, -0.5))
new.assemble()
old.assemble()
solver = PETSc.KSP().create(comm)
solver.setOperators(new)
solver.setType("preonly")
solver.getPC().setType("lu")
solver.getPC().setFactorSolverType("mumps")
dg2 = problem.recovered.project(V)
load = old.createVecLeft()

# `advance` goes to any later time. These are the times of output, and no time steps.
# ParaView opens each `.bp` folder as a series.
Path("output").mkdir(exist_ok=True)
with (
    io.VTXWriter(comm, "output/three_bodies.bp", [problem.u]) as ours,
    io.VTXWriter(comm, "output/three_bodies_dg2.bp", [dg2]) as theirs,
):
    for k, end in enumerate(np.linspace(0, 2 * np.pi, outputs + 1)):
        problem.advance(end)
        for _ in range(steps // outputs if k else 0):
            old.mult(dg2.x.petsc_vec, load)
            solver.solve(load, dg2.x.petsc_vec)
        dg2.x.scatter_forward()
        ours.write(end)
        theirs.write(end)

# `problem.error` estimates the error of $u_h$. In `assemble`, `u` is the recovered solution.
points = np.random.default_rng(0).random((2000, 2))
start = TransientProblem(problem.u.function_space, beta, initial=u0).recovered
figures = {
    "estimated error of u_h": problem.error,
    "error of DG2": problem.assemble((dg2 - u0) ** 2 * ufl.dx) ** 0.5,
    "mean error of the recovered solution": np.abs(
        problem.recovered.eval(points) - start.eval(points)
    ).mean(),
    "least value of u_h": comm.allreduce(problem.u.x.array.min(), MPI.MIN),
    "least value of DG2": comm.allreduce(dg2.x.array.min(), MPI.MIN),
    "mass over the initial mass": problem.balance.stored / problem.balance.initial,
}

figure, axes = plt.subplots(1, 3, figsize=(11, 3.7), layout="compressed")
shown = {"DG2, 400 steps": dg2, "$u_h$ in DG0": problem.u, "Recovered": problem.recovered}
for ax, (title, function) in zip(axes, shown.items(), strict=True):
    plot.solution(function, ax, vmin=-0.2, vmax=1.2, colorbar=False).set_title(title)
figure.colorbar(axes[0].collections[0], ax=axes, extend="both")
figure.suptitle("Three bodies after one revolution, on a mesh of 24 × 24 squares")
plt.setp(axes, xticks=[], yticks=[])

if comm.rank == 0:
    for name, value in figures.items():
        print(f"Three bodies: {name} = {value:.6f}")
    figure.savefig("output/three_bodies.png", dpi=110, bbox_inches="tight")
