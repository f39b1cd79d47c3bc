"""The paper's three 1D cases.

They are those of Alsobhi, Benny-Chacko, Brevis and van der Zee (arXiv:2509.16961). Each solves
β u' + γ u = f on (0, 1) with u(0) = 0, in piecewise constants on N cells. The test function
is a ReLU network with M neurons, whose breakpoints are the circles on r_n.

The paper measures test functions in the graph norm, ‖v‖² + ‖βv'‖². In the optimal norm ‖γv − βv'‖²,
which is this library's default, ‖r_n‖ is the L² error of u_h. Both are shown.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.axes import Axes
from reference import Field, Measure, unit_interval
from show import save, say

from dolfinx_nnminres import AdvectionReactionProblem, PointSource, ShallowReLU, plot

NORMS = {"optimal": {"color": "C0"}, "graph": {"color": "C1", "linestyle": "--"}}


def layers(msh: mesh.Mesh, beta: float = 1e-3) -> tuple[dict, Field]:
    """Case 1: reaction dominates, and the source stops at one half."""
    source = ufl.conditional(ufl.SpatialCoordinate(msh)[0] < 0.5, 1.0, 0.0)
    data = {"velocity": beta, "reaction": 1.0, "source": source}
    return data, lambda x: np.exp(-np.maximum(x[0] - 0.5, 0) / beta) - np.exp(-x[0] / beta)


def dirac(position: float) -> tuple[dict, Field]:
    """Cases 2 and 3: a point source, so that u is a step."""
    return {"velocity": 1.0, "point_sources": [PointSource([position])]}, lambda x: x[0] > position


def panel(case: int, cells: int, neurons: int, above: Axes, below: Axes) -> None:
    """Solve one run in both norms, and draw u_h above r_n."""
    msh = unit_interval(MPI.COMM_WORLD, cells)
    data, exact = layers(msh) if case == 1 else dirac(1 / 2 if case == 2 else 2 / 3)
    U = fem.functionspace(msh, ("DG", 0))
    measure = Measure(msh, exact)
    x = np.linspace(0, 1, 2001)
    above.plot(x, exact([x]), "k:", linewidth=1, label="$u$")
    row = f"{case:4} {cells:2} {neurons:2}"
    for norm, style in NORMS.items():
        test_space = ShallowReLU(neurons)
        problem = AdvectionReactionProblem(U, **data, test_norm=norm, test_space=test_space)
        uh = problem.solve()

        # The ratio compares the error with the best in U, the effectivity ‖r_n‖ with the error.
        error = measure.error(uh)
        ratio = error / measure.best(U)
        effectivity = problem.residual.norm / error
        row += f" {ratio:13.5f} {effectivity:11.5f} {problem.report.iterations:5}"

        plot.solution(uh, above, label=f"$u_h$, {norm} norm", **style)
        plot.residual(problem.residual, below, **style)
        plot.breakpoints(problem.residual, below, color=style["color"], fillstyle="none")
    say(row)
    above.set_title(f"Case {case}, N = {cells}, M = {neurons}")


def main() -> None:
    """Solve each case at the paper's (N, M)."""
    runs = {1: [(1, 4), (2, 6), (4, 7)], 2: [(1, 2), (3, 5)], 3: [(1, 2), (2, 3), (4, 4)]}
    say("case  N  M" + "".join(f" {norm:>7} ratio effectivity steps" for norm in NORMS))
    for case, sizes in runs.items():
        figure, axes = plt.subplots(
            2, len(sizes), sharey="row", figsize=(3.6 * len(sizes), 5), layout="tight"
        )
        for (cells, neurons), (above, below) in zip(sizes, axes.T, strict=True):
            panel(case, cells, neurons, above, below)
        axes[0, -1].legend()
        save(figure, f"paper_1d_case_{case}.png")


if __name__ == "__main__":
    main()
