"""Heat transfer at a wall: the Nusselt number of a layer that is far thinner than a cell."""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.special import gamma

from dolfinx_nnminres import AdvectionReactionProblem, plot

# Cold fluid enters a channel of height 1 in Poiseuille flow. The lower wall is hot for x < 2, and
# insulated after that. There are six cells across the channel.
msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (3, 1)], (12, 6))
y = ufl.SpatialCoordinate(msh)[1]
n = ufl.FacetNormal(msh)
HOT = 1
heated = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 0) & (x[0] < 2.01))
tags = mesh.meshtags(msh, 1, np.sort(heated), HOT)
beta = ufl.as_vector([6 * y * (1 - y), 0])
kappa = fem.Constant(msh, 1.0)

U = fem.functionspace(msh, ("DG", 0))
problem = AdvectionReactionProblem(U, beta, diffusion=kappa, bcs={HOT: 1.0}, facet_tags=tags)

# Gradients are written in `problem.recovered`, since UFL drops that of a DG0 Function. On the
# boundary they give the flux that the method conserves. Lévêque's formula is exact in the limit of
# a thin layer.
ds = ufl.ds(domain=msh, subdomain_data=tags)
peclets = np.array([1e10, 1e7, 1e4])
nusselts = []
figures = {}
leveque = 1.5 / gamma(4 / 3) * (6 * peclets / (9 * 2)) ** (1 / 3)
for peclet, limit in zip(peclets, leveque, strict=True):
    kappa.value = 1 / peclet
    uh = problem.solve()
    u = problem.recovered
    nusselts.append(problem.assemble(ufl.dot(ufl.grad(u), n) * ds(HOT)) / 2)
    figures[f"Nusselt over Lévêque at Pe {peclet:.0e}"] = nusselts[-1] / limit

leaving = problem.assemble(ufl.dot(beta * u - kappa * ufl.grad(u), n) * ufl.ds)
figures["imbalance over the heat from the wall"] = abs(leaving) * peclet / (2 * nusselts[-1])

figure, axes = plt.subplots(1, 3, figsize=(13, 3.2), layout="constrained")
colours = {"vmin": 0, "vmax": 1, "cmap": "inferno"}
plot.solution(uh, axes[0], **colours, colorbar=False, edgecolors="grey", linewidth=0.3)
X, Y = np.meshgrid(np.linspace(0, 3, 300), np.linspace(0, 1 / 3, 200))
values = u.eval(np.column_stack([X.ravel(), Y.ravel()])).reshape(X.shape)
axes[1].imshow(values, origin="lower", extent=(0, 3, 0, 1 / 3), **colours)
for ax, title in zip(
    axes, ("$u_h$ in DG0 at Pe = 10⁴", "Recovered, on the same mesh"), strict=False
):
    ax.set(title=title, xlabel="x", ylim=(0, 1 / 3), aspect="auto")
figure.colorbar(axes[0].collections[0], ax=axes[:2])
axes[2].loglog(peclets, leveque, "k-", label="Lévêque")
axes[2].loglog(peclets, nusselts, "o", label="On 144 triangles")
axes[2].set(xlabel="Péclet number", ylabel="Mean Nusselt number")
axes[2].legend()

if msh.comm.rank == 0:
    for name, value in figures.items():
        print(f"Heat transfer: {name} = {value:.9g}")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/heat_transfer.png", dpi=110, bbox_inches="tight")
