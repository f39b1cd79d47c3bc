"""Your solution: estimate the error of upwind DG and SUPG, and refine where it lies."""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from classical import supg, upwind_dg
from dolfinx import fem, mesh
from measure import Measure
from show import save, say

from dolfinx_nnminres import AdvectionReactionProblem, Residual, plot

comm = MPI.COMM_WORLD


def rotating(msh: mesh.Mesh) -> dict:
    """A band carried round a quarter circle."""
    x, y = ufl.SpatialCoordinate(msh)
    inflow = ufl.conditional(abs(ufl.sqrt(x * x + y * y) - 0.555) < 0.185, 1.0, 0.0)
    return {"velocity": ufl.as_vector([-y, x]), "inflow": inflow}


def estimate(w: fem.Function) -> Residual:
    """The residual of any solution. Its norm is a lower bound of the L² error."""
    U = w.function_space
    return AdvectionReactionProblem(U, **rotating(U.mesh)).estimate(w)


def error(w: fem.Function) -> float:
    """The true error, for comparison."""
    measure = Measure(w.function_space.mesh, lambda x: abs(np.hypot(*x[:2]) - 0.555) < 0.185, 4)
    return measure.error(w)


msh = mesh.create_unit_square(comm, 16, 16)
for name, method, degree in [("DG0", upwind_dg, 0), ("DG1", upwind_dg, 1), ("SUPG", supg, 1)]:
    w = method(msh, degree, **rotating(msh))
    say(f"Estimate: effectivity for {name} = {estimate(w).norm / error(w):.4f}")

# Refine the cells whose indicators are large.
msh = mesh.create_unit_square(comm, 8, 8)
for _ in range(4):
    indicators = estimate(supg(msh, 1, **rotating(msh))).indicators.x.array
    marked = np.flatnonzero(indicators > 0.4 * comm.allreduce(indicators.max(), MPI.MAX))
    edges = mesh.compute_incident_entities(msh.topology, marked.astype(np.int32), 2, 1)
    msh = mesh.refine(msh, edges)[0]
adaptive = supg(msh, 1, **rotating(msh))

unknowns = adaptive.function_space.dofmap.index_map.size_global
n = int(np.sqrt(unknowns))
uniform_mesh = mesh.create_unit_square(comm, n, n)
uniform = supg(uniform_mesh, 1, **rotating(uniform_mesh))
say(f"Estimate: {unknowns} unknowns after adapting, and {(n + 1) ** 2} on a uniform mesh")
say(f"Estimate: adaptive error = {error(adaptive):.4f}")
say(f"Estimate: uniform error = {error(uniform):.4f}")

figure, axes = plt.subplots(1, 2, figsize=(8, 4.2), layout="tight")
cell_values = fem.Function(fem.functionspace(msh, ("DG", 0)))
plot.solution(cell_values, axes[0], cmap="Greys", edgecolors="black", linewidth=0.2)
axes[0].set_title("Adapted mesh")
plot.solution(adaptive, axes[1]).set_title("SUPG on it")
save(figure, "adaptivity.png")
