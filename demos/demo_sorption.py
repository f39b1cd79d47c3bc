"""A pulse in a column that sorbs, for three isotherms.

A linear isotherm only delays the pulse. Those of Langmuir and Freundlich hold low concentrations
back the most, so the front sharpens and a long tail follows. The column is that of problem 2 in the
MT3DMS manual, in centimetres and seconds.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_nnminres import TransientProblem, schedule

comm = MPI.COMM_WORLD
flux = 0.037
porosity = 0.37
density = 1.587
msh = mesh.create_interval(comm, 16, [0, 16])
U = fem.functionspace(msh, ("DG", 0))
t = fem.Constant(msh, 0.0)

# `amount` is the mass in a unit of volume, dissolved and sorbed, as an expression of the unknown.
u = ufl.TrialFunction(U)
isotherms = {"Linear": 0.3 * u, "Langmuir": 0.3 * u / (1 + 100 * u), "Freundlich": 0.3 * u**0.7}

# `series` gives a whole curve in one call. Its times do not set the time step.
axes = plt.subplots(figsize=(7, 4))[1]
times = np.linspace(0, 480, 241)
for name, sorbed in isotherms.items():
    t.value = 0
    problem = TransientProblem(
        U,
        flux,
        time=t,
        diffusion=1.0 * flux,
        amount=porosity * u + density * sorbed,
        inflow=schedule(t, [0, 160], [0.05, 0]),
        rtol=1e-2,
    )
    axes.plot(times, problem.series(times, [[8.0]]) / 0.05, label=name)
    share = (problem.balance.stored + problem.balance.left) / (flux * 0.05 * 160)
    if comm.rank == 0:
        print(f"Sorption: {name}, mass over what was injected = {share:.7f}")

axes.set(xlabel="Seconds", title="Concentration at 8 cm, over that of the pulse")
axes.legend()
if comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    axes.figure.savefig("output/sorption.png", dpi=110, bbox_inches="tight")
