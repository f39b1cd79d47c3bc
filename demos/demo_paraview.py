"""Your eyes: write the results for ParaView, and draw them with the plot helpers."""

from mpi4py import MPI

import matplotlib.pyplot as plt
import ufl
from dolfinx import fem, io, mesh
from measure import Measure
from show import FOLDER, save, say

from dolfinx_nnminres import AdvectionReactionProblem, plot

msh = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
g = ufl.conditional(ufl.SpatialCoordinate(msh)[1] > 0.3, 1.0, 0.0)
problem = AdvectionReactionProblem(fem.functionspace(msh, ("DG", 0)), (1, 0.4), inflow=g)
uh = problem.solve()

# u_h and the indicators are ordinary Functions. The recovered solution becomes one on a mesh that
# is cut along its jumps.
sharp = problem.recovered.on_cut_mesh()
for name, function in {"u": uh, "indicators": problem.residual.indicators, "sharp": sharp}.items():
    with io.XDMFFile(msh.comm, FOLDER / f"{name}.xdmf", "w") as file:
        file.write_mesh(function.function_space.mesh)
        file.write_function(function)
    with io.VTXWriter(msh.comm, FOLDER / f"{name}.bp", [function]) as file:
        file.write(0.0)
say(f"ParaView: open u, indicators and sharp, as .xdmf or .bp, in {FOLDER}")

for name, function in {"u_h": uh, "the export": sharp}.items():
    measure = Measure(function.function_space.mesh, lambda x: x[1] > 0.3 + 0.4 * x[0], depth=4)
    say(f"ParaView: error of {name} = {measure.error(function):.4f}")

figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="tight")
plot.solution(uh, axes[0]).set_title("$u_h$ and the neurons")
plot.breakpoints(problem.residual, axes[0])
plot.residual(problem.residual, axes[1], cmap="RdBu_r").set_title("$r_n$")
plot.history(problem.report, axes[2])
save(figure, "helpers.png")
