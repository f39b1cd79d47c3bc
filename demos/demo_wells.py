"""Wells in rough rock: the region that one injector sweeps, and the time of flight.

Two injectors and a producer drive a Darcy flow through rough rock. The streamline that divides
their regions is a jump that no datum announces. Upwind DG smears it. The recovered solution keeps
it sharp on the same mesh.
"""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy.ndimage import gaussian_filter

from dolfinx_nnminres import AdvectionReactionProblem, plot

MUMPS = {"petsc_options": {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}}
if not dolfinx.__version__.startswith("0.9"):
    MUMPS["petsc_options_prefix"] = "demo_"

# The rock and the wells have one value in each cell. A well is a cell with a rate density $q$,
# which is positive where water is injected.
comm = MPI.COMM_WORLD
N = 32
msh = mesh.create_unit_square(comm, N, N, mesh.CellType.quadrilateral)
U = fem.functionspace(msh, ("DG", 0))


def per_cell(values: np.ndarray) -> fem.Function:
    """A Function with the value [i, j] in the i-th cell along x and the j-th along y."""
    function = fem.Function(U)
    function.interpolate(lambda x: values[(N * x[0]).astype(int), (N * x[1]).astype(int)])
    return function


noise = gaussian_filter(np.random.default_rng(3).normal(size=(N, N)), 1.5)
log_permeability = per_cell(1.5 * noise / noise.std())
first, second, producer = np.zeros((3, N, N))
first[3, 5] = N**2 / 2
second[27, 3] = N**2 / 2
producer[17, 28] = N**2
q = per_cell(first + second - producer)
produced = per_cell(producer)

# Darcy's law, $\beta = -k \nabla p$ with $\operatorname{div} \beta = q$, in mixed finite elements.
# They give a velocity whose normal component is continuous, which transport needs. The sides are
# closed, so the pressure is fixed by setting it to zero in the producer.
elements = [basix.ufl.element("RT", "quadrilateral", 1), U.ufl_element()]
W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
flux, p = ufl.TrialFunctions(W)
v, w = ufl.TestFunctions(W)
darcy = ufl.exp(-log_permeability) * ufl.dot(flux, v) - p * ufl.div(v)
darcy += (q - ufl.div(flux) - produced * p) * w
msh.topology.create_connectivity(1, 2)
V, _ = W.sub(0).collapse()
sides = fem.locate_dofs_topological((W.sub(0), V), 1, mesh.exterior_facet_indices(msh.topology))
closed = fem.dirichletbc(fem.Function(V), sides, W.sub(0))
beta = LinearProblem(*ufl.system(darcy * ufl.dx), bcs=[closed], **MUMPS).solve().sub(0).collapse()

# Both quantities solve $\operatorname{div}(\beta u) + \max(-q, 0)\, u = f$. For the swept region,
# $f = q$ in the first injector, so that $u = 1$ in its water. For the time of flight, $f = 1$.
sources = {"Swept region": per_cell(first), "Time of flight": per_cell(np.ones((N, N)))}
problems = {
    name: AdvectionReactionProblem(U, beta, reaction=produced, source=f, conservative=True)
    for name, f in sources.items()
}
swept, age = (problem.solve() for problem in problems.values())


def upwind_dg(degree: int, f: fem.Function) -> fem.Function:
    """The same equation by upwind DG, for comparison."""
    space = fem.functionspace(msh, ("DG", degree))
    u = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    leaving = ufl.max_value(ufl.dot(beta, ufl.FacetNormal(msh)), 0)
    a = u * (produced * v - ufl.dot(beta, ufl.grad(v))) * ufl.dx
    a += ufl.jump(leaving * u) * ufl.jump(v) * ufl.dS
    return LinearProblem(a, f * v * ufl.dx, **MUMPS).solve()


def integral(integrand: ufl.core.expr.Expr) -> float:
    """The integral over the mesh, on all ranks."""
    return comm.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx(degree=8))))


# Half of the produced water comes from the first injector. Its mean age is the volume over the
# rate, which is 1. The exact $u$ is 0 or 1, so the norm of $u(1 - u)$ measures smearing.
# `assemble` takes it for the recovered solution, and `verify` bounds the error of $u_h$.
upwind = {name: [upwind_dg(degree, f) for degree in (0, 2)] for name, f in sources.items()}
sweep = problems["Swept region"]
dg2 = upwind["Swept region"][1]
mixed = (swept * (1 - swept)) ** 2
interval = sweep.verify(rtol=0.1)
figures = {
    "share of the first injector": integral(produced * swept),
    "mean age at the producer": integral(produced * age),
    "smearing of upwind DG2": integral((dg2 * (1 - dg2)) ** 2) ** 0.5,
    "smearing of the recovered solution": sweep.assemble(mixed * ufl.dx) ** 0.5,
    "error of u_h, at least": interval.lower,
    "error of u_h, at most": interval.upper,
}

# The time of flight is unbounded where the flow stagnates, and the layers that start there are
# thinner than a cell. So its recovered solution oscillates beside the walls.
figure, axes = plt.subplots(2, 4, figsize=(13, 6), layout="compressed")
plot.solution(log_permeability, axes[0, 0], cmap="cividis").set_title("ln k, and the wells")
axes[0, 0].scatter(*((np.argwhere(first + second + producer) + 0.5) / N).T, color="red")
indicators = sweep.residual.indicators
plot.solution(indicators, axes[1, 0], cmap="magma").set_title("Indicators of the swept region")
scales = [{"vmin": 0, "vmax": 1}, {"vmin": 0, "vmax": 2, "cmap": "turbo"}]
for row, (name, problem), scale in zip(axes, problems.items(), scales, strict=True):
    results = {"upwind DG0": upwind[name][0], "upwind DG2": upwind[name][1]}
    for ax, (method, u) in zip(
        row[1:], (results | {"recovered": problem.recovered}).items(), strict=True
    ):
        plot.solution(u, ax, **scale, colorbar=False).set_title(f"{name}, {method}")
    figure.colorbar(row[1].collections[0], ax=row[1:], extend="both")
plt.setp(axes, xticks=[], yticks=[], xlabel="", ylabel="")

if comm.rank == 0:
    for name, value in figures.items():
        print(f"Wells: {name} = {value:.4f}")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/wells.png", dpi=110, bbox_inches="tight")
