"""The check of the derivative of a steady solve."""

from contextlib import nullcontext

from mpi4py import MPI

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem

from benchmarks.problems.diffusion import square
from benchmarks.problems.textbook import step
from dolfinx_nnminres import AdvectionReactionProblem

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("height", [pytest.param(0.0, marks=pytest.mark.parallel), 1e-3])
def test_a_derivative_with_a_layer_that_the_solution_lacks_is_in_doubt(height):
    """A thin band enters, and the output is linear in its height."""
    msh = square(MPI.COMM_WORLD, 3)
    constant = fem.Constant(msh, 0.0)
    theta = torch.tensor(height, dtype=torch.float64, requires_grad=True)
    inflow = constant * step(abs(ufl.SpatialCoordinate(msh)[1] - 0.45) < 0.01)
    data = {"diffusion": 1e-4, "inflow": inflow, "parameters": {constant: theta}}
    problem = AdvectionReactionProblem(fem.functionspace(msh, ("DG", 0)), (1, 0), **data)
    problem.solve()
    doubt = pytest.warns(RuntimeWarning, match="derivative is in doubt")
    with nullcontext() if height else doubt:
        problem.observe([[0.8, 0.45]]).sum().backward()
    exact = torch.erf(torch.tensor(0.01 / np.sqrt(4e-4 * 0.8)))
    assert (abs(theta.grad / exact - 1) < 0.01) == bool(height)
