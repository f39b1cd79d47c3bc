"""A tracer test between two wells, with its breakthrough curve.

Tracer is injected for ten days, and then clean water. It fingers through rough rock, and reaches
the producer long before one pore volume has. The units are metres and days.
"""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy.integrate import trapezoid
from scipy.ndimage import gaussian_filter
from scipy.stats import qmc

from dolfinx_nnminres import TransientProblem, plot

MUMPS = {"petsc_options": {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}}
if not dolfinx.__version__.startswith("0.9"):
    MUMPS["petsc_options_prefix"] = "demo_"

# A well is a cell with a rate density. One pore volume takes 100 days.
comm = MPI.COMM_WORLD
N = 16
side = 100.0
porosity = 0.25
rate = 25.0
msh = mesh.create_rectangle(comm, [(0, 0), (side, side)], (N, N), mesh.CellType.quadrilateral)
U = fem.functionspace(msh, ("DG", 0))


def per_cell(values: np.ndarray) -> fem.Function:
    """A Function with the value [i, j] in the i-th cell along x and the j-th along y."""
    function = fem.Function(U)
    function.interpolate(lambda x: values[tuple((N / side * x[:2]).astype(int))])
    return function


noise = gaussian_filter(np.random.default_rng(3).normal(size=(N, N)), 1)
wells = np.zeros((2, N, N))
wells[[0, 1], [2, 13], [2, 14]] = rate * (N / side) ** 2
permeability, injected, produced = map(per_cell, (np.exp(1.2 * noise / noise.std()), *wells))

# Darcy's law in mixed finite elements, with closed sides and no pressure in the producer.
elements = [basix.ufl.element("RT", "quadrilateral", 1), U.ufl_element()]
W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
flux, p = ufl.TrialFunctions(W)
v, w = ufl.TestFunctions(W)
darcy = ufl.dot(flux, v) / permeability - p * ufl.div(v)
darcy += (injected - produced - ufl.div(flux) - produced * p) * w
msh.topology.create_connectivity(1, 2)
V, _ = W.sub(0).collapse()
sides = fem.locate_dofs_topological((W.sub(0), V), 1, mesh.exterior_facet_indices(msh.topology))
closed = fem.dirichletbc(fem.Function(V), sides, W.sub(0))
beta = LinearProblem(*ufl.system(darcy * ufl.dx), bcs=[closed], **MUMPS).solve().sub(0).collapse()

# The concentration obeys $\phi\, \partial_t u + \operatorname{div}(\beta u) + q^- u = q^+ c$.
# The injected $c$ is an expression of the Constant `t`, and the solver finds when it switches.
t = fem.Constant(msh, 0.0)
problem = TransientProblem(
    U,
    beta,
    time=t,
    storage=porosity,
    reaction=produced,
    source=injected * ufl.conditional(t < 10, 1, 0),
    conservative=True,
)

# The breakthrough curve is the mean over the producer's cell. Each point there holds tracer or
# clean water, so a smooth curve takes many. `series` gives them in parts of eight days, after each
# of which the solution is written. What the producer has taken so far is the balance's `reacted`.
figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
in_producer = (qmc.Sobol(2, seed=0).random(1024) + np.array([13, 14])) * side / N
days = np.arange(1.0, 121.0).reshape(-1, 8)
curve = []
recovered = []
Path("output").mkdir(exist_ok=True)
with io.VTXWriter(comm, "output/tracer_test.bp", [problem.u]) as file:
    for part in days:
        curve.extend(problem.series(part, in_producer).mean(1))
        recovered.append(problem.balance.reacted / (10 * rate))
        file.write(problem.time)
        if problem.time == 32:
            plot.solution(problem.u, axes[0], vmin=0, vmax=1).set_title("$u_h$ on day 32")
            plot.solution(problem.recovered, axes[1], vmin=0, vmax=1).set_title("Recovered")

axes[2].plot(days.ravel(), curve, label="Concentration")
axes[2].plot(days[:, -1], recovered, ".", label="Share of the tracer produced")
axes[2].set(xlabel="Days", title="At the producer")
axes[2].legend()

balance = problem.balance
figures = {
    "tracer injected": balance.entered,
    "share produced": recovered[-1],
    "share under the breakthrough curve": trapezoid(curve, days.ravel()) / 10,
    "defect of the balance": balance.defect,
}
if comm.rank == 0:
    for name, value in figures.items():
        print(f"Tracer test: {name} = {value:.6f}")
    figure.savefig("output/tracer_test.png", dpi=110, bbox_inches="tight")
