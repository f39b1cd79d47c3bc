"""A band carried round a quarter circle, on a mesh that knows nothing of its edges."""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from reference import Measure, upwind_dg
from show import save, say

from dolfinx_nnminres import AdvectionReactionProblem, plot

msh = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
x, y = ufl.SpatialCoordinate(msh)
radius = ufl.sqrt(x * x + y * y)
beta = ufl.as_vector([-y, x])
g = ufl.conditional(ufl.And(radius > 0.37, radius < 0.74), 1.0, 0.0)

U = fem.functionspace(msh, ("DG", 0))
problem = AdvectionReactionProblem(U, velocity=beta, inflow=g)
uh = problem.solve()
upwind = upwind_dg(msh, 0, beta, inflow=g)

# The exact solution serves only to judge the results.
measure = Measure(msh, lambda x: abs(np.hypot(x[0], x[1]) - 0.555) < 0.185, depth=6)
errors = [measure.error(function) for function in (upwind, uh, problem.recovered)]
best = measure.best(U)
bound = problem.residual.norm
say(f"Rotating: best error in DG0 = {best:.4f}")
say(f"Rotating: ratio of upwind DG = {errors[0] / best:.4f}")
say(f"Rotating: ratio of u_h = {errors[1] / best:.4f}")
say(f"Rotating: effectivity = {bound / errors[1]:.4f}")
say(f"Rotating: recovered over best = {errors[2] / best:.4f}")

# Without the exact solution, `residual.error` estimates the error of $u_h$, and `verify` bounds it.
interval = problem.verify()
say(f"Rotating: estimate over error = {problem.residual.error / errors[1]:.4f}")
say(f"Rotating: verified lower bound over error = {interval.lower / errors[1]:.4f}")
say(f"Rotating: verified upper bound over error = {interval.upper / errors[1]:.4f}")

figure, axes = plt.subplots(1, 4, figsize=(12.5, 3.4), layout="compressed")
colours = {"vmin": 0, "vmax": 1}
plot.solution(upwind, axes[0], **colours, colorbar=False).set_title(
    f"Upwind DG0\nerror {errors[0]:.3f}"
)
plot.solution(uh, axes[1], **colours, colorbar=False, edgecolors="#ffffff40", linewidth=0.4)
axes[1].set_title(f"$u_h$ in DG0\nerror {errors[1]:.3f}, best possible {best:.3f}")
plot.solution(problem.recovered, axes[2], **colours)
axes[2].set_title(f"Recovered, on the same mesh\nerror {errors[2]:.3f}")
plot.solution(problem.residual.indicators, axes[3], cmap="magma")
axes[3].set_title(f"Error indicators\nlower bound {bound:.3f}")
for ax in axes:
    ax.set(xticks=[], yticks=[])
save(figure, "rotating.png")
