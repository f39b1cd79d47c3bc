"""A network learns where a solute decays, from three breakthrough curves.

Somewhere in a column lies a zone of decay. A small torch network stands for the rate of decay, and
L-BFGS fits it to the curves. Each gradient takes one sweep backwards in time.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import torch
from dolfinx import fem, mesh

from dolfinx_nnminres import TransientProblem

comm = MPI.COMM_WORLD
wells = [[0.35], [0.55], [0.9]]
times = np.linspace(0.15, 1.2, 8)
msh = mesh.create_unit_interval(comm, 20)
U = fem.functionspace(msh, ("DG", 0))
decay = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
x = torch.tensor(decay.function_space.tabulate_dof_coordinates()[:, :1])


def hidden(x: torch.Tensor) -> torch.Tensor:
    """The rate that is to be found."""
    return 3 * torch.exp(-(((x[:, 0] - 0.5) / 0.15) ** 2))


# `parameters` ties the Function to a tensor. With `restart`, one problem serves every run.
problem = TransientProblem(
    U, 1.0, diffusion=0.03, reaction=decay, inflow=1, parameters={decay: hidden(x)}
)


def curves(rate: torch.Tensor, times: np.ndarray = times) -> torch.Tensor:
    """The concentration at each time and well."""
    problem.parameters[decay] = rate
    problem.restart(0, time=0)
    return problem.series(times, wells)


measured = curves(hidden(x))

# Every rank has the same network, and evaluates it at its own dofs. So each gets a part of the
# network's gradient, and the parts are summed.
torch.manual_seed(0)
layers = torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1), torch.nn.Softplus()
network = torch.nn.Sequential(*layers, torch.nn.Flatten(0)).double()
optimiser = torch.optim.LBFGS(network.parameters(), max_iter=30, line_search_fn="strong_wolfe")
losses = []


def closure() -> torch.Tensor:
    """The logarithm of the misfit, with its gradient."""
    optimiser.zero_grad()
    loss = (curves(network(6 * x - 3)) - measured).square().mean()
    loss.log().backward()
    for weights in network.parameters():
        comm.Allreduce(MPI.IN_PLACE, weights.grad.numpy())
    losses.append(loss.item())
    return loss.log()


optimiser.step(closure)

figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
with torch.no_grad():
    grid = torch.linspace(0, 1, 200, dtype=torch.float64)[:, None]
    true = hidden(grid)
    learned = network(6 * grid - 3)
    fine = np.linspace(0, times[-1], 100)
    axes[0].plot(times, measured, "k.", fine, curves(network(6 * x - 3), fine))
axes[0].set(xlabel="Time", title="Measured and fitted curves")
axes[1].plot(grid, true, "k--", label="Hidden")
axes[1].plot(grid, learned, label="Learned")
axes[1].set(xlabel="x", title="Rate of decay")
axes[1].legend()
if comm.rank == 0:
    print(f"Learning: misfit over the first one = {(min(losses) / losses[0]) ** 0.5:.4f}")
    print(f"Learning: relative error of the rate = {(learned - true).norm() / true.norm():.3f}")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/learning.png", dpi=110, bbox_inches="tight")
