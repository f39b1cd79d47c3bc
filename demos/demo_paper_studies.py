"""The paper's two convergence studies: in the speed β, and in the number of neurons M.

Each draws the error of u_h, and how far B*r_n = γr_n − βr_n' is from that error, in both norms. In
the optimal norm the two are equal but for what the network misses. In the graph norm they differ
even for an exact r. A third study shows a case in which M matters.
"""

from typing import NamedTuple

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from demo_paper_1d import NORMS, dirac, layers
from dolfinx import fem, mesh
from matplotlib.axes import Axes
from reference import Measure
from show import save, say

from dolfinx_nnminres import AdvectionReactionProblem, ShallowReLU, Uzawa


class Figures(NamedTuple):
    """‖u − u_h‖, ‖B*r_n − (u − u_h)‖, the error over the best one, and ‖r_n‖ over the error."""

    error: float
    misfit: float
    ratio: float
    effectivity: float


def solve(cells: int, neurons: int, norm: str, beta: float | None) -> Figures:
    """Solve Case 1 at a speed β, or else Case 3."""
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    data, exact = layers(msh, beta) if beta else dirac(2 / 3)
    U = fem.functionspace(msh, ("DG", 0))
    settings = {"test_space": ShallowReLU(neurons), "uzawa": Uzawa(rtol=0.03)}
    problem = AdvectionReactionProblem(U, **data, test_norm=norm, **settings)
    uh = problem.solve()

    # `correction` is B*r_n, the network's picture of u − u_h.
    measure = Measure(msh, exact)
    difference = measure.exact - measure.values(uh)
    error = measure.norm(difference)
    misfit = measure.norm(difference - problem.residual.correction.eval(measure.points))
    return Figures(error, misfit, error / measure.best(U), problem.residual.norm / error)


def draw(ax: Axes, counts: list[int], runs: list[Figures], norm: str) -> None:
    """Draw both distances of some runs against a count."""
    errors, misfits, _, _ = np.transpose(runs)
    ax.loglog(counts, errors, marker="o", label=f"$‖u - u_h‖$, {norm}", **NORMS[norm])
    label = f"$‖B^*r_n - (u - u_h)‖$, {norm}"
    ax.loglog(counts, misfits.clip(1e-16), marker="x", label=label, **NORMS[norm])
    ax.set_xticks(counts, map(str, counts))
    ax.set_xticks([], minor=True)


def study(ax: Axes, title: str, neurons_per_cell: int, beta: float | None = None) -> None:
    """Refine the mesh, with neurons in proportion."""
    cells = [4, 8, 16]
    ratios = []
    for norm in NORMS:
        runs = [solve(n, neurons_per_cell * n, norm, beta) for n in cells]
        ratios.append(max(run.ratio for run in runs))
        draw(ax, cells, runs, norm)
    say(f"{title:10} worst ratio {ratios[0]:.4f} (optimal norm), {ratios[1]:.4f} (graph norm)")
    ax.set(title=title, xlabel="unknowns N")


figure, axes = plt.subplots(1, 4, figsize=(13, 3.4), sharey=True, layout="tight")
for ax, beta in zip(axes, [1, 0.1, 0.01, 0.001], strict=True):
    study(ax, f"β = {beta}", 4, beta)
axes[0].legend()
save(figure, "paper_studies_speed.png")

# The three panels of Case 3 look alike. Its error lies in the one cell that holds the source. In
# the optimal norm, $r$ is then a hat on that cell, which three breakpoints give to rounding for any
# $N$. In the graph norm $r$ is almost that hat. More neurons have nothing to add.
figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), sharey=True, layout="tight")
for ax, factor in zip(axes, [1, 2, 4], strict=True):
    study(ax, f"M = {factor}N", factor)
axes[-1].legend()
save(figure, "paper_studies_neurons.png")

# $M$ matters where $r$ is curved in every cell, as in Case 1 with $\beta = 0.1$. A spline then
# misses a part of it that falls as $1 / M$, and $\lVert r_n \rVert$ rises to the error.
neurons = [12, 16, 32, 64]
runs = [solve(8, count, "optimal", beta=0.1) for count in neurons]
for count, run in zip(neurons, runs, strict=True):
    say(f"Neurons: effectivity with {count} = {run.effectivity:.3f}")
figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="tight")
draw(left, neurons, runs, "optimal")
left.set(title="β = 0.1, N = 8", xlabel="neurons M")
left.legend()
right.plot(neurons, [run.ratio for run in runs], "o-", label="$‖u - u_h‖$ over the best error")
right.plot(neurons, [run.effectivity for run in runs], "s-", label="$‖r_n‖$ over $‖u - u_h‖$")
right.set(xlabel="neurons M", xticks=neurons)
right.legend()
save(figure, "paper_studies_where_neurons_matter.png")
