"""Runs that were saved in each format must go on as they would have.

`python test_time_saved.py` saves those of the present format, in serial. Never replace one.
"""

from pathlib import Path

from mpi4py import MPI

import pytest
import torch
import ufl
from dolfinx import fem, mesh

from dolfinx_nnminres import TransientProblem
from dolfinx_nnminres.problems.checkpoints import FORMAT

FOLDER = Path(__file__).parents[1] / "released"
METHODS = {"traced": {}, "diffused": {"diffusion": 1e-3}}


def make(method):
    """A box that moves at a speed which the user sets."""
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 8)
    speed = fem.Constant(msh, 1.0)
    x = ufl.SpatialCoordinate(msh)[0]
    data = {"initial": ufl.conditional(abs(x - 0.3) < 0.1, 1, 0), **METHODS[method]}
    return TransientProblem(fem.functionspace(msh, ("DG", 0)), speed, **data), speed, x


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_saved_run_goes_on(method, version):
    problem, _, x = make(method)
    problem.load_state_dict(torch.load(FOLDER / f"time_{version}_{method}.pt", weights_only=True))
    u = problem.advance(problem.time + 0.05)
    assert problem.time == pytest.approx(0.35)
    assert problem.balance.stored == pytest.approx(0.2, rel=1e-4)
    assert problem.assemble(x * u * ufl.dx) / 0.2 == pytest.approx(0.3 + 0.225 + 0.05, rel=1e-4)


if __name__ == "__main__":
    for method in METHODS:
        problem, speed, _ = make(method)
        for k in range(30):
            speed.value = 1 - k % 2 / 2
            problem.advance(0.01 * (k + 1))
        torch.save(problem.state_dict(), FOLDER / f"time_{FORMAT}_{method}.pt")
