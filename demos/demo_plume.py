"""A plume in an aquifer: a leak, carried by a computed flow past a lens of clay."""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

from dolfinx_nnminres import AdvectionReactionProblem, PointSource, dispersion, plot

# The aquifer is 600 m by 300 m, in cells of 25 m. Its head falls by 3 m from left to right. Darcy's
# law in mixed form gives the flux in m/s.
msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (600, 300)], (24, 12))
x, y = ufl.SpatialCoordinate(msh)
n = ufl.FacetNormal(msh)
conductivity = 1e-4 * ufl.exp(-4 * ufl.exp(-(((x - 300) / 70) ** 2) - ((y - 135) / 45) ** 2))
elements = [basix.ufl.element(family, "triangle", k) for family, k in (("BDM", 1), ("DG", 0))]
W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
q, head = ufl.TrialFunctions(W)
r, s = ufl.TestFunctions(W)
a = (ufl.dot(q, r) / conductivity - head * ufl.div(r) - s * ufl.div(q)) * ufl.dx(degree=4)
L = -(3 - x / 200) * ufl.dot(r, n) * ufl.ds
closed = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(abs(x[1] - 150), 150))
fluxes = W.sub(0).collapse()[0]
dofs = fem.locate_dofs_topological((W.sub(0), fluxes), 1, closed)
no_flow = fem.dirichletbc(fem.Function(fluxes), dofs, W.sub(0))
MUMPS = {"petsc_options": {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}}
if not dolfinx.__version__.startswith("0.9"):
    MUMPS["petsc_options_prefix"] = "demo_"
flux = LinearProblem(a, L, bcs=[no_flow], **MUMPS).solve().sub(0).collapse()

# The leak releases 1 mg/s for each metre of depth, so u is in mg/m³. The dispersivities are 5 m
# along the flow and 5 cm across it, which makes the plume thinner than a cell. The solute decays.
U = fem.functionspace(msh, ("DG", 0))
leak = 1.0
rate = 5e-10
tensor = dispersion(flux, longitudinal=5.0, transverse=0.05, molecular=3e-10)
data = {"velocity": flux, "diffusion": tensor, "conservative": True}
problem = AdvectionReactionProblem(
    U, reaction=rate, point_sources=[PointSource((60, 160), leak)], **data
)
uh = problem.solve()

# `recovered` is a UFL coefficient. What leaves the aquifer and what decays add up to the leak.
u = problem.recovered
leaving = problem.assemble(ufl.dot(flux * u - tensor * ufl.grad(u), n) * ufl.ds)
decaying = problem.assemble(rate * u * ufl.dx)
figures = {
    "share that leaves": leaving / leak,
    "leaving and decaying over the leak": (leaving + decaying) / leak,
    "bound over estimate": problem.residual.norm / problem.residual.error,
}

# It is also a datum, which stays sharp. So the product of the decay takes one more solve.
product = AdvectionReactionProblem(U, source=rate * u, **data)
product.solve()
v = product.recovered
made = product.assemble(ufl.dot(flux * v - tensor * ufl.grad(v), n) * ufl.ds)
figures["product that leaves over solute that decays"] = made / decaying

figure, axes = plt.subplots(1, 3, figsize=(13, 2.9), layout="compressed")
colours = {"vmin": 0, "vmax": 2e5, "cmap": "magma_r"}
plot.solution(uh, axes[0], **colours, colorbar=False, edgecolors="white", linewidth=0.3).set_title(
    "$u_h$ in DG0"
)
X, Y = np.meshgrid(np.linspace(0, 600, 400), np.linspace(0, 300, 200))
for ax, field, title in ((axes[1], u, "Recovered, on the same mesh"), (axes[2], v, "Its product")):
    values = field.eval(np.column_stack([X.ravel(), Y.ravel()])).reshape(X.shape)
    ax.imshow(values, origin="lower", extent=(0, 600, 0, 300), **colours)
    ax.set(title=title, xlabel="x")
figure.colorbar(axes[0].collections[0], ax=axes, label="mg/m³")

if msh.comm.rank == 0:
    for name, value in figures.items():
        print(f"Plume: {name} = {value:.9g}")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/plume.png", dpi=110, bbox_inches="tight")
