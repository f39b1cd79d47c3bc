"""A plume that degrades along its fringe.

A leak of hydrocarbon enters an aquifer that carries oxygen. Microbes use both up as fast as they
mix, so the plume degrades only in a thin zone around it, and dispersion decides how long it gets.
The units are metres and days.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.special import erfinv

from dolfinx_nnminres import AdvectionReactionProblem, dispersion, plot

comm = MPI.COMM_WORLD
velocity = (0.1, 0)
transverse = 0.005
half_width = 0.45
msh = mesh.create_rectangle(comm, [(0, -2), (80, 2)], (20, 10), mesh.CellType.quadrilateral)
leak = ufl.conditional(abs(ufl.SpatialCoordinate(msh)[1]) < half_width, 1, 0)

# The species are the components of a blocked space. In the data, its trial function is the unknown.
U = fem.functionspace(msh, ("DG", 0, (3,)))
fuel, oxygen, _ = ufl.TrialFunction(U)
rate = 1e3 * fuel * oxygen
problem = AdvectionReactionProblem(
    U,
    velocity,
    diffusion=dispersion(velocity, 0.05, transverse),
    source=[-rate, -rate, rate],
    inflow=[leak, 1 - leak, 0],
)
u = problem.solve()

# The reaction leaves fuel − oxygen as it is. So the plume ends where mixing alone has halved the
# leak's concentration, which gives its length in closed form.
x = np.linspace(0, 80, 2001)
on_axis = problem.recovered.eval(np.column_stack([x, 0 * x]))
length = x[np.argmax(on_axis[:, 0] < on_axis[:, 1])]
exact = (half_width / erfinv(0.5)) ** 2 / (4 * transverse)
outlet = ufl.conditional(ufl.FacetNormal(msh)[0] > 0.5, 1, 0)
leaving = problem.assemble(outlet * (u[0] + u[2]) * ufl.ds) / (2 * half_width)

figure, axes = plt.subplots(3, figsize=(9, 6), layout="constrained", sharex=True)
for i, name in enumerate(["Hydrocarbon", "Oxygen", "Product"]):
    plot.solution(problem.recovered[i], axes[i], vmin=0, vmax=1).set(title=name, aspect="auto")
if comm.rank == 0:
    print(f"Fringe: length of the plume over the exact one = {length / exact:.4f}")
    print(f"Fringe: carbon that leaves over the leak = {leaving:.7f}")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/fringe.png", dpi=110, bbox_inches="tight")
