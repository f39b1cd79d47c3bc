"""The paper's 2D test: eight neurons learn a residual that jumps.

The flow is β = (0, 1) and the inflow g = [x > ½], on two triangles. The residual of u_h = ½ is
r = ½ (1 − y) sign(x − ½), with norm ½. The network is given only β and g. The paper takes
the optimal norm ‖β·∇v‖ here.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from reference import Measure
from show import save, say

from dolfinx_nnminres import AdvectionReactionProblem, ShallowReLU, plot

msh = mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
U = fem.functionspace(msh, ("DG", 0))
g = ufl.conditional(ufl.SpatialCoordinate(msh)[0] > 0.5, 1.0, 0.0)
problem = AdvectionReactionProblem(U, velocity=(0, 1), inflow=g, test_space=ShallowReLU(8))

# `estimate` trains the residual of any Function, and needs no solve.
half = fem.Function(U)
half.x.array[:] = 0.5
residual = problem.estimate(half)

measure = Measure(msh, lambda x: (x[0] > 0.5) - 0.5, depth=12)
say(f"Vertical test: norm of r_n = {residual.norm:.6f}")
say(f"Vertical test: relative error of B*r_n = {measure.error(residual.correction) / 0.5:.5f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(8.6, 3.8), layout="compressed")
colours = {"cmap": "RdBu_r", "vmin": -0.5, "vmax": 0.5}
x, y = np.mgrid[0:1:400j, 0:1:400j]
picture = left.pcolormesh(x, y, (1 - y) * np.sign(x - 0.5) / 2, **colours)
left.set(title="Exact residual", aspect="equal", xlabel="x", ylabel="y", xlim=(0, 1), ylim=(0, 1))
plot.residual(residual, right, colorbar=False, **colours).set_title("$r_n$, and its neurons")
plot.breakpoints(residual, right, color="black")
figure.colorbar(picture, ax=[left, right])
save(figure, "paper_2d.png")
