"""Your time loop: implicit Euler for ∂u/∂t + β·∇u = 0, with a flow that reverses.

A step solves β·∇u + u/Δt = u_old/Δt. The problem is built once, and each solve sees the present
values of its Constants and Functions.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_nnminres import AdvectionReactionProblem, plot

# The initial value is a blob.
comm = MPI.COMM_WORLD
msh = mesh.create_unit_square(comm, 16, 16)
u = fem.Function(fem.functionspace(msh, ("DG", 1)))
u.interpolate(lambda x: np.exp(-150 * ((x[0] - 0.35) ** 2 + (x[1] - 0.4) ** 2)))

# A solve reads `u` before it overwrites it, so `u` can be its own source.
dt, steps = 0.01, 20
beta = fem.Constant(msh, (1.0, 0.5))
problem = AdvectionReactionProblem(u.function_space, beta, reaction=1 / dt, source=u / dt, u=u)

# Implicit Euler spreads the blob, but keeps its mass and moves its centre with the flow.
x = ufl.SpatialCoordinate(msh)
forms = fem.form([u * ufl.dx, u * x[0] * ufl.dx])


def moments() -> list[float]:
    """The mass, and the x of its centre."""
    mass, moment = (comm.allreduce(fem.assemble_scalar(form)) for form in forms)
    return [mass, moment / mass]


# Step forwards, reverse the flow by changing its Constant, and step again.
figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="compressed")
plot.solution(u, axes[0], vmin=0, vmax=1).set_title("Start")
first_mass, start = moments()
for ax, leg in zip(axes[1:], ["out", "back"], strict=True):
    for _ in range(steps):
        problem.solve()
    mass, centre = moments()
    if comm.rank == 0:
        print(f"Time loop: mass {leg} = {mass / first_mass:.4f}")
        print(f"Time loop: shift {leg} = {centre - start:.4f}")
    plot.solution(u, ax, vmin=0, vmax=1).set_title(f"{steps} steps {leg}")
    beta.value *= -1
figure.colorbar(axes[0].collections[0], ax=axes)

if comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/time_loop.png", dpi=110, bbox_inches="tight")
