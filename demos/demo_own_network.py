"""A torch module as the test function: two hidden ReLU layers learn a residual that jumps.

The library multiplies it by a function that vanishes on the outflow, cuts the cells along its
kinks, and solves for its last layer.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import torch
import ufl
from dolfinx import fem, mesh
from torch import nn

from dolfinx_nnminres import AdvectionReactionProblem, TorchNetwork, plot

# The flow runs straight up through two triangles, and carries a jump at $x = 1/2$.
comm = MPI.COMM_WORLD
msh = mesh.create_unit_square(comm, 1, 1)
U = fem.functionspace(msh, ("DG", 0))
g = ufl.conditional(ufl.SpatialCoordinate(msh)[0] > 0.5, 1.0, 0.0)


# `TorchNetwork` takes a module from points to values. Any torch optimiser will do, and L-BFGS is
# the default.
def make_problem() -> AdvectionReactionProblem:
    """The problem, with a new network."""
    module = nn.Sequential(nn.Linear(2, 8), nn.ReLU(), nn.Linear(8, 8), nn.ReLU(), nn.Linear(8, 1))
    optimizer = torch.optim.LBFGS(module.parameters(), line_search_fn="strong_wolfe")
    test_space = TorchNetwork(module, optimizer)
    return AdvectionReactionProblem(U, velocity=(0, 1), inflow=g, test_space=test_space)


# Train it on the residual of $u_h = 1/2$. The error $u - u_h$ is $\pm 1/2$, so the residual's norm
# should approach $1/2$, and `correction` should approach that error.
torch.manual_seed(0)
half = fem.Function(U)
half.x.array[:] = 0.5
residual = make_problem().estimate(half)
points = np.column_stack([np.linspace(0, 1, 100_000), np.random.default_rng(0).random(100_000)])
misfit = residual.correction.eval(points) - np.sign(points[:, 0] - 0.5) / 2

# Each rank saves and loads its own state, since the outflow factor lives on its cells.
Path("output").mkdir(exist_ok=True)
path = f"output/network_{comm.rank}.pt"
torch.save(residual.network.state_dict(), path)
restored = make_problem().load_network(torch.load(path, weights_only=True))
x = torch.tensor([[0.2, 0.3], [0.8, 0.6]], dtype=torch.float64)
change = (restored(x) - residual.network(x)).abs().max()

figure, axes = plt.subplots(1, 2, figsize=(8.6, 3.9), layout="compressed")
colours = {"cmap": "RdBu_r", "vmin": -0.6, "vmax": 0.6}
plot.residual(residual, axes[0], colorbar=False, **colours).set_title("The network $r_n$")
plot.solution(residual.correction, axes[1], colorbar=False, **colours).set_title("$B^* r_n$")
figure.colorbar(axes[0].collections[0], ax=axes)

if comm.rank == 0:
    print(f"Own network: norm of r_n = {residual.norm:.6f}")
    print(f"Own network: relative error of B*r_n = {2 * np.sqrt(np.mean(misfit**2)):.4f}")
    print("Own network: doubts about the lower bound:", residual.caveat)
    print(f"Own network: change on reloading = {change:.1e}")
    figure.savefig("output/own_network.png", dpi=110, bbox_inches="tight")
