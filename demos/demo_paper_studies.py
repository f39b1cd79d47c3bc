"""The paper's two convergence studies: in the speed β, and in the number of neurons M.

Each draws the error of u_h, and how far B*r_n is from that error, against the unknowns.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from demo_paper_1d import dirac, layers
from dolfinx import fem, mesh
from matplotlib.axes import Axes
from reference import Measure
from show import save, say

from dolfinx_nnminres import AdvectionReactionProblem, ShallowReLU

CELLS = [4, 8, 16, 32]


def study(ax: Axes, title: str, neurons_per_cell: int, beta: float | None = None) -> None:
    """Refine Case 1 at a speed β, or else Case 3."""
    errors, misfits, ratios = [], [], []
    for cells in CELLS:
        msh = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
        data, exact = layers(msh, beta) if beta else dirac(2 / 3)
        U = fem.functionspace(msh, ("DG", 0))
        test_space = ShallowReLU(neurons_per_cell * cells)
        problem = AdvectionReactionProblem(U, **data, test_space=test_space)
        uh = problem.solve()

        # `correction` is B*r_n, the network's picture of u − u_h.
        measure = Measure(msh, exact)
        error = measure.exact - measure.values(uh)
        errors.append(measure.norm(error))
        misfits.append(measure.norm(error - problem.residual.correction.eval(measure.points)))
        ratios.append(errors[-1] / measure.best(U))
    say(f"{title:10} error {errors[0]:.4f} to {errors[-1]:.4f}, worst ratio {max(ratios):.4f}")
    ax.loglog(CELLS, errors, "o-", label="$‖u - u_h‖$")
    ax.loglog(CELLS, np.maximum(misfits, 1e-16), "s-", label="$‖B^*r_n - (u - u_h)‖$")
    ax.set_xticks(CELLS, map(str, CELLS))
    ax.set_xticks([], minor=True)
    ax.set(title=title, xlabel="unknowns N")
    ax.legend()


figure, axes = plt.subplots(1, 4, figsize=(13, 3.4), sharey=True, layout="tight")
for ax, beta in zip(axes, [1, 0.1, 0.01, 0.001], strict=True):
    study(ax, f"β = {beta}", 4, beta)
save(figure, "paper_studies_speed.png")

# The error of Case 3 lies in one cell. A few neurons represent it to rounding, even at M = N.
figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), sharey=True, layout="tight")
for ax, factor in zip(axes, [1, 2, 4], strict=True):
    study(ax, f"M = {factor}N", factor)
save(figure, "paper_studies_neurons.png")
