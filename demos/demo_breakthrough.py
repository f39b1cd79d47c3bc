"""A column in space and time: a transient 1D problem, solved as one 2D problem.

A pulse of tracer passes through sand, and then through clay that holds it back and degrades it.
With time as the second coordinate there are no time steps, and so nothing spreads the pulse.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_nnminres import AdvectionReactionProblem, plot

# The equation $R\, \partial_t u + \partial_x u + \gamma u = 0$ is steady advection in the plane
# $(x, t)$, with the velocity $(1, R)$. The retardation $R$ and the decay $\gamma$ jump between the
# materials. The velocity's component across that line does not, so it is a valid flow.
comm = MPI.COMM_WORLD
END = 3.0
RETARDATION = 2.7
DECAY = 0.8
msh = mesh.create_rectangle(comm, [[0, 0], [1, END]], [12, 20], mesh.CellType.quadrilateral)
U = fem.functionspace(msh, ("DG", 0))
clay = fem.Function(U)
clay.interpolate(lambda x: x[0] > 0.5)

# The flow enters at $x = 0$ and at $t = 0$, so `inflow` holds the inlet and the initial condition.
# The column starts clean, and tracer enters for a while.
ON = 0.2
OFF = 0.71
_, t = ufl.SpatialCoordinate(msh)
problem = AdvectionReactionProblem(
    U,
    velocity=[1, 1 + (RETARDATION - 1) * clay],
    reaction=DECAY * clay,
    inflow=ufl.conditional(ufl.And(t > ON, t < OFF), 1.0, 0.0),
)
uh = problem.solve()

# The breakthrough curve is the solution along $x = 1$, where the normal is $(1, 0)$. `assemble`
# gives its moments: the mass that arrives, and its mean time of arrival.
at_outlet = ufl.max_value(ufl.FacetNormal(msh)[0], 0)
mass = problem.assemble(at_outlet * uh * ufl.ds)
arrival = problem.assemble(at_outlet * t * uh * ufl.ds) / mass

# The exact curve is the pulse, delayed and weakened.
delay = (1 + RETARDATION) / 2
height = np.exp(-DECAY / 2)
times = np.linspace(0, END, 3000)
outlet = problem.recovered.eval(np.column_stack([np.ones_like(times), times]))
exact = height * ((times > ON + delay) & (times < OFF + delay))

figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained", width_ratios=[2, 2, 3])
for ax, (title, u) in zip(
    axes, {"$u_h$": uh, "Recovered": problem.recovered}.items(), strict=False
):
    plot.solution(u, ax, vmin=0, vmax=1).set(title=title, ylabel="t", aspect="auto")
axes[2].plot(times, outlet, label="recovered")
axes[2].plot(times, exact, "k--", linewidth=1, label="exact")
axes[2].set(title="Breakthrough curve", xlabel="t", ylabel="u at the outlet")
axes[2].legend()

if comm.rank == 0:
    print(f"Breakthrough: mass over the exact mass = {mass / (height * (OFF - ON)):.6f}")
    print(f"Breakthrough: mean delay = {arrival - (ON + OFF) / 2:.6f}")
    print(f"Breakthrough: relative L¹ error = {np.abs(outlet - exact).sum() / exact.sum():.4f}")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/breakthrough.png", dpi=110)
