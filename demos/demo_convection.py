"""Steady convection in a box that is heated from below.

This is case 1a of Blankenbach et al. (1989), with a Nusselt number of 4.884409 and an rms speed of
42.864947. A Picard iteration alternates a Stokes solve with ours, which keeps its cuts and factors
from one round to the next.
"""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

from dolfinx_nnminres import AdvectionReactionProblem, plot

MUMPS = {"petsc_options": {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}}
if not dolfinx.__version__.startswith("0.9"):
    MUMPS["petsc_options_prefix"] = "demo_"

comm = MPI.COMM_WORLD
N = 16
rayleigh = 1e4
msh = mesh.create_unit_square(comm, N, N, mesh.CellType.quadrilateral)
V = fem.functionspace(msh, ("Lagrange", 2))
temperature = fem.Function(V)
temperature.interpolate(lambda x: 1 - x[1] + 0.1 * np.cos(np.pi * x[0]) * np.sin(np.pi * x[1]))
sides, lids = (
    mesh.locate_entities_boundary(msh, 1, lambda x, i=i: np.isclose(abs(x[i] - 0.5), 0.5))
    for i in (0, 1)
)

# Stokes flow with free slip on all walls, in Taylor–Hood elements of degrees 3 and 2.
velocities = basix.ufl.element("Lagrange", "quadrilateral", 3, shape=(2,))
W = fem.functionspace(msh, basix.ufl.mixed_element([velocities, V.ufl_element()]))
w, p = ufl.TrialFunctions(W)
v, q = ufl.TestFunctions(W)
a = 2 * ufl.inner(ufl.sym(ufl.grad(w)), ufl.sym(ufl.grad(v))) - p * ufl.div(v) - q * ufl.div(w)
corner = mesh.locate_entities(msh, 0, lambda x: x[0] + x[1] < 1e-9)
msh.topology.create_connectivity(0, 2)
fixed = [(W.sub(0).sub(0), 1, sides), (W.sub(0).sub(1), 1, lids), (W.sub(1), 0, corner)]
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(*place), place[0]) for place in fixed]
stokes = LinearProblem(a * ufl.dx, rayleigh * temperature * v[1] * ufl.dx, bcs=bcs, **MUMPS)

# The problem reads the velocity anew at each solve, and writes into `temperature`.
velocity = fem.Function(fem.functionspace(msh, velocities))
y = ufl.SpatialCoordinate(msh)[1]
tags = mesh.meshtags(msh, 1, np.sort(lids), 1)
problem = AdvectionReactionProblem(
    V, velocity, diffusion=1, bcs={1: 1 - y}, facet_tags=tags, u=temperature
)
for _ in range(50):
    before = temperature.x.array.copy()
    velocity.interpolate(stokes.solve().sub(0))
    problem.solve()
    if comm.allreduce(np.abs(temperature.x.array - before).max(initial=0), MPI.MAX) < 1e-5:
        break

# The flux through the top is the one that the method conserves.
nusselt = problem.assemble(-y * problem.recovered.dx(1) * ufl.ds(1, subdomain_data=tags))
speed = np.sqrt(problem.assemble(ufl.dot(velocity, velocity) * ufl.dx))

axes = plot.solution(temperature, plt.subplots(figsize=(4.6, 4))[1], cmap="coolwarm")
axes.set_title(f"Temperature, with Nu = {nusselt:.4f}")
if comm.rank == 0:
    print(f"Convection: Nusselt number over the published one = {nusselt / 4.884409:.6f}")
    print(f"Convection: rms speed over the published one = {speed / 42.864947:.6f}")
    Path("output").mkdir(exist_ok=True)
    axes.figure.savefig("output/convection.png", dpi=110, bbox_inches="tight")
