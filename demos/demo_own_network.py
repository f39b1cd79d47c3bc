"""Your network: a ReLU perceptron with two hidden layers learns the residual of the vertical test.

The library multiplies it by a function that vanishes on the outflow, cuts the cells along its
kinks, and solves for its last layer.
"""

from mpi4py import MPI

import torch
import ufl
from dolfinx import fem, mesh
from measure import Measure
from show import FOLDER, say
from torch import nn

from dolfinx_nnminres import AdvectionReactionProblem, TorchNetwork

msh = mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
U = fem.functionspace(msh, ("DG", 0))
g = ufl.conditional(ufl.SpatialCoordinate(msh)[0] > 0.5, 1.0, 0.0)


def make_problem() -> AdvectionReactionProblem:
    """The problem, with a new network. Any torch optimiser will do; L-BFGS is the default."""
    module = nn.Sequential(nn.Linear(2, 8), nn.ReLU(), nn.Linear(8, 8), nn.ReLU(), nn.Linear(8, 1))
    optimizer = torch.optim.LBFGS(module.parameters(), line_search_fn="strong_wolfe")
    test_space = TorchNetwork(module, optimizer)
    return AdvectionReactionProblem(U, velocity=(0, 1), inflow=g, test_space=test_space)


torch.manual_seed(0)
half = fem.Function(U)
half.x.array[:] = 0.5
residual = make_problem().estimate(half)
measure = Measure(msh, lambda x: (x[0] > 0.5) - 0.5, depth=11)
say(f"Own network: norm of r_n = {residual.norm:.6f}")
say(f"Own network: relative error of B*r_n = {measure.error(residual.correction) / 0.5:.4f}")
say("Own network: doubts about the lower bound:", residual.caveat)

# Each rank saves and loads its own state, since the outflow factor lives on its cells.
path = FOLDER / f"network_{msh.comm.rank}.pt"
torch.save(residual.network.state_dict(), path)
restored = make_problem().load_network(torch.load(path, weights_only=True))
x = torch.tensor([[0.2, 0.3], [0.8, 0.6]], dtype=torch.float64)
say(f"Own network: change on reloading = {(restored(x) - residual.network(x)).abs().max():.1e}")
