"""A curve in one call, by each method."""

from mpi4py import MPI

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from in_time import line

from dolfinx_nnminres import TransientProblem
from dolfinx_nnminres.dg.transient.attempt import Attempt

comm = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error:The answer is in doubt")
TIMES = np.linspace(0, 0.2, 41)


def hill(diffusion, **data):
    """A Gaussian that stays far from the ends, and its exact values."""
    U, x, _ = line(8)
    initial = ufl.exp(-((x - 0.4) ** 2) / 0.01)
    data = {"reaction": 1} | data
    problem = TransientProblem(U, 1.0, diffusion=diffusion, initial=initial, rtol=1e-3, **data)

    def exact(x, t):
        width = 0.01 + 4 * (diffusion or 0) * t
        return np.sqrt(0.01 / width) * np.exp(-((x - 0.4 - t) ** 2) / width - t)

    return problem, exact


@pytest.mark.parallel
@pytest.mark.parametrize("diffusion", [None, 1e-12, 1e-2])
def test_points_and_forms(diffusion):
    problem, exact = hill(diffusion)
    # The first point lies between two cells, which two ranks may hold.
    points = np.array([0.5, 0.57])
    values = problem.series(TIMES, points[:, None])
    np.testing.assert_allclose(values, exact(points, TIMES[:, None]), atol=3e-3)
    assert problem.time == TIMES[-1]
    later = np.array([0.21, 0.21, 0.22, 0.25])
    masses = problem.series(later, problem.u * ufl.dx)
    np.testing.assert_allclose(masses, np.sqrt(0.01 * np.pi) * np.exp(-later), rtol=2e-3)


def test_outputs_do_not_set_the_step():
    plain, dense = (hill(1e-2)[0] for _ in range(2))
    plain.advance(0.2)
    dense.series(np.linspace(0, 0.2, 200), [[0.5]])
    assert dense.report.iterations < 2 * plain.report.iterations < 200


def test_a_series_lies_in_the_graph():
    U, _, _ = line(2)
    rate = fem.Constant(U.mesh, 0.0)
    theta = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    data = {"reaction": rate, "initial": 1, "parameters": {rate: theta}}
    problem = TransientProblem(U, 0.0, diffusion=0.1, **data)
    times = np.array([0, 0.3, 1])
    values = problem.series(times, problem.u * ufl.dx)
    values.sum().backward()
    np.testing.assert_allclose(values.detach(), np.exp(-2 * times), rtol=1e-3)
    assert theta.grad.item() == pytest.approx(-times @ np.exp(-2 * times), rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0.2, 0.1], r"sorted, but times\[1\]"),
        ([-1, 1], r"times\[0\] is -1"),
        ([], "one or more"),
        ([0.1, np.nan], "finite"),
    ],
)
def test_bad_times(times, message):
    problem = hill(1e-2)[0]
    with pytest.raises(ValueError, match=message):
        problem.series(times, [[0.5]])
    assert problem.time == 0


def test_an_interrupt_leaves_a_run_that_goes_on(monkeypatch):
    problem, exact = hill(1e-2)
    accept = Attempt._accept

    def interrupted(attempt, step, time, later):
        if later > 0.1:
            raise KeyboardInterrupt
        accept(attempt, step, time, later)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Attempt, "_accept", interrupted)
        problem.series(TIMES, [[0.5]])
    assert problem.time <= 0.1
    assert problem.series([0.2], [[0.6]])[0, 0] == pytest.approx(exact(0.6, 0.2), abs=3e-3)
