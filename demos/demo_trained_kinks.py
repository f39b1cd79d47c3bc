"""Training a local network: its kinks find the jumps of the solution, and close into ramps.

`PatchReLU` has two ReLU neurons on the patch of each vertex. It traces no streamline, and is not
told where the jumps are.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from reference import Measure
from show import save, say

from dolfinx_nnminres import AdvectionReactionProblem, PatchReLU, plot

# A band between two circles is carried round a quarter turn.
msh = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
x, y = ufl.SpatialCoordinate(msh)
radius = ufl.sqrt(x * x + y * y)
radii = (0.37, 0.74)
g = ufl.conditional(ufl.And(radius > radii[0], radius < radii[1]), 1.0, 0.0)
U = fem.functionspace(msh, ("DG", 0))

# With no steps, the kinks stay where they start: along the flow, and evenly spread.
problems = {
    name: AdvectionReactionProblem(U, velocity=(-y, x), inflow=g, test_space=test_space)
    for name, test_space in (("untrained", PatchReLU(steps=0)), ("trained", PatchReLU(steps=60)))
}

# The exact solution serves only to judge the results. The effectivity is the share of the error
# that the network sees.
measure = Measure(msh, lambda x: (np.hypot(*x[:2]) > radii[0]) & (np.hypot(*x[:2]) < radii[1]))
figure, axes = plt.subplots(2, 2, figsize=(8.4, 8.4), layout="compressed")
for (name, problem), (above, below) in zip(problems.items(), axes.T, strict=True):
    error = measure.error(problem.solve())
    effectivity = problem.residual.norm / error
    say(f"Trained kinks: ratio, {name} = {error / measure.best(U):.4f}")
    say(f"Trained kinks: effectivity, {name} = {effectivity:.4f}")

    plot.solution(
        problem.u, above, cmap="Greys", colorbar=False, vmin=0, vmax=4, edgecolors="#00000020"
    )
    for edge in radii:
        jump = plt.Circle((0, 0), edge, fill=False, color="gold", linewidth=5, label="exact jump")
        above.add_patch(jump)
    plot.breakpoints(problem.residual, above, label="kinks")
    above.set_title(f"The {name} kinks, over $u_h$\neffectivity {effectivity:.2f}")
    plot.solution(problem.recovered, below, vmin=0, vmax=1).set_title("Recovered solution")
    for ax in above, below:
        ax.set(xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[])
axes[0, 1].legend(handles=[jump, axes[0, 1].lines[0]], loc="upper right")
save(figure, "trained_kinks.png")
