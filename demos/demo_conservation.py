"""The conservative form: the two forms of the equation differ where div β ≠ 0.

β·∇u = 0 carries a value, such as a temperature. div(βu) = 0 carries an amount, such as a density,
which thins out where the flow spreads.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import ufl
from dolfinx import fem, mesh

from dolfinx_nnminres import AdvectionReactionProblem, plot

# The flow spreads, with $\operatorname{div} \beta = 2$. Tracer enters in its lower part.
comm = MPI.COMM_WORLD
msh = mesh.create_unit_square(comm, 16, 16)
U = fem.functionspace(msh, ("DG", 0))
x, y = ufl.SpatialCoordinate(msh)
beta = ufl.as_vector([1 + x, y])
g = ufl.conditional(y < 0.35, 1.0, 0.0)

# One argument chooses the form.
problems = {
    "advective": AdvectionReactionProblem(U, beta, inflow=g),
    "conservative": AdvectionReactionProblem(U, beta, inflow=g, conservative=True),
}

# Both solutions fill the wedge $y < 0.35 (1 + x)$. The value stays 1, and the density falls as
# $(1 + x)^{-2}$. `assemble` measures the error of the recovered solution, which it puts in the
# place of `uh`.
wedge = ufl.conditional(y < 0.35 * (1 + x), 1.0, 0.0)
exact = {"advective": wedge, "conservative": wedge / (1 + x) ** 2}

figure, axes = plt.subplots(1, 2, figsize=(8.6, 3.9), layout="compressed")
for ax, (name, problem) in zip(axes, problems.items(), strict=True):
    uh = problem.solve()
    error = problem.assemble((uh - exact[name]) ** 2 * ufl.dx) ** 0.5
    plot.solution(problem.recovered, ax, vmin=0, vmax=1).set_title(name.capitalize())
    if comm.rank == 0:
        print(f"Conservation: {name}, estimated error of u_h = {problem.residual.error:.5f}")
        print(f"Conservation: {name}, error of the recovered solution = {error:.1e}")

if comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/conservation.png", dpi=110, bbox_inches="tight")
