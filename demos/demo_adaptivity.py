"""Adaptivity: estimate the error of upwind DG and SUPG, and refine where it lies.

The estimate needs no solve by this library. It takes any scalar Function on the mesh.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

from dolfinx_nnminres import AdvectionReactionProblem, Residual, plot

comm = MPI.COMM_WORLD
MUMPS = {"petsc_options": {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}}
if not dolfinx.__version__.startswith("0.9"):
    MUMPS["petsc_options_prefix"] = "demo_"


# The problem is a band that is carried round a quarter circle. Its formula holds everywhere, so
# it serves as the inflow data and as the exact solution.
def band(msh: mesh.Mesh) -> tuple[ufl.core.expr.Expr, ufl.core.expr.Expr]:
    """The velocity and the solution."""
    x, y = ufl.SpatialCoordinate(msh)
    inside = abs(ufl.sqrt(x * x + y * y) - 0.555) < 0.185
    return ufl.as_vector([-y, x]), ufl.conditional(inside, 1.0, 0.0)


# This stands for your own solver.
def solve(msh: mesh.Mesh, family: str, degree: int) -> fem.Function:
    """Upwind DG in a DG space, and SUPG in a Lagrange space."""
    beta, g = band(msh)
    U = fem.functionspace(msh, (family, degree))
    u = ufl.TrialFunction(U)
    v = ufl.TestFunction(U)
    flux = ufl.dot(beta, ufl.FacetNormal(msh))
    form = ufl.dot(beta, ufl.grad(u)) * v * ufl.dx
    form += ufl.max_value(-flux, 0) * (u - g) * v * ufl.ds(degree=20)
    if family == "DG":
        form += ufl.jump(u) * (abs(flux("+")) / 2 * ufl.jump(v) - flux("+") * ufl.avg(v)) * ufl.dS
    else:
        delay = ufl.CellDiameter(msh) / (2 * ufl.sqrt(ufl.dot(beta, beta)))
        form += delay * ufl.dot(beta, ufl.grad(u)) * ufl.dot(beta, ufl.grad(v)) * ufl.dx
    return LinearProblem(*ufl.system(form), **MUMPS).solve()


# `estimate` returns the residual of a Function. Its norm is a lower bound of the L² error. The
# effectivity is that norm over the true error.
def estimate(w: fem.Function) -> Residual:
    """The residual of any solution."""
    beta, g = band(w.function_space.mesh)
    return AdvectionReactionProblem(w.function_space, beta, inflow=g).estimate(w)


def error(w: fem.Function) -> float:
    """The true error, by a rule that is fine enough for a jump."""
    _, u = band(w.function_space.mesh)
    return comm.allreduce(fem.assemble_scalar(fem.form((u - w) ** 2 * ufl.dx(degree=30)))) ** 0.5


figures = {}
msh = mesh.create_unit_square(comm, 16, 16)
for name, element in {"DG0": ("DG", 0), "DG1": ("DG", 1), "SUPG": ("Lagrange", 1)}.items():
    w = solve(msh, *element)
    figures[f"effectivity for {name}"] = estimate(w).norm / error(w)

# The indicators estimate each cell's error. Refine where they are large.
msh = mesh.create_unit_square(comm, 8, 8)
for _ in range(4):
    indicators = estimate(solve(msh, "Lagrange", 1)).indicators.x.array
    marked = np.flatnonzero(indicators > 0.4 * comm.allreduce(indicators.max(initial=0), MPI.MAX))
    edges = mesh.compute_incident_entities(msh.topology, marked.astype(np.int32), 2, 1)
    msh = mesh.refine(msh, edges)[0]
adaptive = solve(msh, "Lagrange", 1)

# Compare with a uniform mesh that has at least as many unknowns.
n = int(np.sqrt(adaptive.function_space.dofmap.index_map.size_global))
uniform = solve(mesh.create_unit_square(comm, n, n), "Lagrange", 1)
figures |= {"adaptive error": error(adaptive), "uniform error": error(uniform)}

figure, axes = plt.subplots(1, 3, figsize=(12, 3.9), layout="compressed")
blank = fem.Function(fem.functionspace(msh, ("DG", 0)))
plot.solution(blank, axes[0], cmap="Greys", colorbar=False, edgecolors="black", linewidth=0.2)
axes[0].set_title("Adapted mesh")
plot.solution(adaptive, axes[1], vmin=-0.1, vmax=1.1).set_title("SUPG on it")
plot.solution(uniform, axes[2], vmin=-0.1, vmax=1.1).set_title("SUPG on a uniform mesh")

if comm.rank == 0:
    for name, value in figures.items():
        print(f"Estimate: {name} = {value:.4f}")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/adaptivity.png", dpi=110, bbox_inches="tight")
