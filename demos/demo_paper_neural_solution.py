"""A neural solution: the dual norm as a loss, against collocation.

One network of 205 weights learns a jump that a flow carries across the unit square. It is trained
once on the dual norm of its residual, and once, for the same time, on the strong residual at
collocation points. Only the first loss is the L² error.
"""

import time
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import torch
import ufl
from dolfinx import fem, mesh
from torch import Tensor, nn

from dolfinx_nnminres import AdvectionReactionProblem

# The mesh carries only the test functions and the quadrature, so a coarse one will do.
comm = MPI.COMM_WORLD
msh = mesh.create_unit_square(comm, 8, 8)
x, y = ufl.SpatialCoordinate(msh)
beta = (np.cos(0.5), np.sin(0.5))
g = ufl.conditional(y - np.tan(0.5) * x > 0.25, 1.0, 0.0)
problem = AdvectionReactionProblem(fem.functionspace(msh, ("DG", 0)), beta, inflow=g)


def exact(points: Tensor) -> Tensor:
    """The solution, which collocation needs on the inflow boundary."""
    return (points[:, 1] - np.tan(0.5) * points[:, 0] > 0.25).double()


def new_network() -> nn.Module:
    """The same start each time, in float64."""
    torch.manual_seed(0)
    layers = nn.Linear(2, 12), nn.Tanh(), nn.Linear(12, 12), nn.Tanh(), nn.Linear(12, 1)
    return nn.Sequential(*layers).double()


def descend(module: nn.Module, loss: Callable[[], Tensor]) -> None:
    """Take 50 steps of L-BFGS."""
    optimizer = torch.optim.LBFGS(module.parameters(), max_iter=50, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    optimizer.step(closure)


@torch.no_grad()
def true_error(module: nn.Module) -> float:
    """The L² error, by quasi-random points."""
    points = torch.quasirandom.SobolEngine(2).draw(2**16, dtype=torch.float64)
    return float((module(points)[:, 0] - exact(points)).square().mean().sqrt())


# Train on the dual norm. After each round, `retrain` fits the test network to the new error. Under
# MPI every rank gets the whole gradient, so the loop is the same as in serial.
threads = torch.get_num_threads()
torch.set_num_threads(1)
minres = new_network()
dual_norm = problem.dual_norm(minres)
history = {"dual norm": []}
# The first optimiser loads a part of torch, which is not to count as training.
torch.optim.LBFGS(minres.parameters())
seconds = 0.0
for _ in range(6):
    start = time.process_time()
    descend(minres, dual_norm)
    dual_norm.retrain()
    seconds += time.process_time() - start
    history["dual norm"].append((dual_norm().item(), true_error(minres)))


# The usual loss of a physics-informed network is the mean square of $\beta \cdot \nabla u$ at
# points inside, plus that of $u - g$ at points where the flow enters. Its root is taken here, so
# that both losses scale as the error does.
def collocate(name: str, inlet: Tensor, seconds: float) -> nn.Module:
    """Train a new network for some time, with some points on the inflow boundary."""
    module = new_network()
    inside = torch.rand(4000, 2, dtype=torch.float64, requires_grad=True)

    def loss() -> Tensor:
        (gradient,) = torch.autograd.grad(module(inside).sum(), inside, create_graph=True)
        residual = gradient @ torch.tensor(beta)
        misfit = module(inlet)[:, 0] - exact(inlet)
        return (residual.square().mean() + misfit.square().mean()).sqrt()

    history[name] = []
    spent = 0.0
    while comm.bcast(spent < seconds):
        start = time.process_time()
        descend(module, loss)
        spent += time.process_time() - start
        history[name].append((loss().item(), true_error(module)))
    return module


def on_inflow(count: int) -> Tensor:
    """So many points on the bottom, and on the left side."""
    return torch.kron(torch.linspace(0, 1, count, dtype=torch.float64)[:, None], torch.eye(2))


# With enough points, collocation is as accurate as the dual norm. With fewer, its loss is even
# smaller in half the time, and the jump may lie anywhere between two of them. The loss does not
# tell which it is.
pinn = collocate("collocation", on_inflow(500), seconds)
sparse = collocate("sparse collocation", on_inflow(40), seconds / 2)
torch.set_num_threads(threads)

# `estimate` and `verify` tell the error of any module, with no exact solution.
pinn.load_state_dict(comm.bcast(pinn.state_dict()))
estimate = problem.estimate(pinn)
interval = problem.verify(pinn)

figure, axes = plt.subplots(1, 4, figsize=(14.5, 3.5), layout="constrained")
grid = torch.cartesian_prod(*[torch.linspace(0, 1, 400, dtype=torch.float64)] * 2)
for ax, name, module in zip(axes[1:], history, (minres, pinn, sparse), strict=True):
    axes[0].loglog(*np.transpose(history[name]), ".-", label=name)
    errors = (module(grid)[:, 0] - exact(grid)).detach().reshape(400, 400).T
    colours = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}
    picture = ax.imshow(errors, origin="lower", extent=(0, 1, 0, 1), **colours)
    ax.set(title=f"Error: {name}", xlabel="x", ylabel="y")
axes[0].axline((0.01, 0.01), (0.1, 0.1), color="0.6", linestyle=":", label="error = loss")
axes[0].set(xlabel="loss", ylabel="L² error")
axes[0].legend()
figure.colorbar(picture, ax=axes[1:])

if comm.rank == 0:
    for name, rounds in history.items():
        loss, error = rounds[-1]
        print(f"Neural solution: {name}, L² error = {error:.4f}")
        print(f"Neural solution: {name}, loss over error = {loss / error:.4f}")
    error = history["collocation"][-1][1]
    print(f"Neural solution: collocation, estimate over error = {estimate.error / error:.3f}")
    print(f"Neural solution: collocation, verified upper bound = {interval.upper:.4f}")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/paper_neural_solution.png", dpi=110, bbox_inches="tight")
