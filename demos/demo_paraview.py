"""Plots and ParaView: write the results for ParaView, and draw them with the plot helpers."""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import ufl
from dolfinx import fem, io, mesh

from dolfinx_nnminres import AdvectionReactionProblem, Uzawa, plot

comm = MPI.COMM_WORLD
msh = mesh.create_unit_square(comm, 8, 8)
g = ufl.conditional(ufl.SpatialCoordinate(msh)[1] > 0.3, 1.0, 0.0)
problem = AdvectionReactionProblem(fem.functionspace(msh, ("DG", 0)), (1, 0.4), inflow=g)
uh = problem.solve()

# $u_h$ and the indicators are ordinary Functions. The recovered solution becomes one on a mesh that
# is cut along its jumps. ParaView opens both the `.xdmf` and the `.bp` files.
Path("output").mkdir(exist_ok=True)
sharp = problem.recovered.on_cut_mesh()
for name, function in {"u": uh, "indicators": problem.residual.indicators, "sharp": sharp}.items():
    with io.XDMFFile(comm, f"output/{name}.xdmf", "w") as file:
        file.write_mesh(function.function_space.mesh)
        file.write_function(function)
    with io.VTXWriter(comm, f"output/{name}.bp", [function]) as file:
        file.write(0.0)

# The export can also stand in forms. Here they compare it with the exact jump.
for name, function in {"u_h": uh, "the export": sharp}.items():
    x, y = ufl.SpatialCoordinate(function.function_space.mesh)
    squared = (function - ufl.conditional(y > 0.3 + 0.4 * x, 1.0, 0.0)) ** 2 * ufl.dx(degree=30)
    error = comm.allreduce(fem.assemble_scalar(fem.form(squared))) ** 0.5
    if comm.rank == 0:
        print(f"ParaView: error of {name} = {error:.4f}")

# The default takes one step. A fixed relaxation gives the paper's iteration, and a history to draw.
uzawa = Uzawa(relaxation=1.0)
iterated = AdvectionReactionProblem(uh.function_space, (1, 0.4), inflow=g, uzawa=uzawa)
iterated.solve()

# For a quick look, `plot` draws with Matplotlib. All ranks call it, and one saves the figure.
figure, axes = plt.subplots(1, 4, figsize=(15, 3.4), layout="constrained")
plot.solution(uh, axes[0], vmin=0, vmax=1).set_title("$u_h$ and the ramp")
plot.breakpoints(problem.residual, axes[0])
plot.residual(problem.residual, axes[1], cmap="RdBu_r").set_title("$r_n$")
plot.solution(problem.recovered, axes[2], vmin=0, vmax=1).set_title("Recovered")
plot.history(iterated.report, axes[3]).set_title("The iteration with ρ = 1")
if comm.rank == 0:
    figure.savefig("output/paraview.png", dpi=110, bbox_inches="tight")
