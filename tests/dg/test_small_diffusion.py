"""A run that is traced while its diffusion is tiny knows what that costs."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from in_time import dg0, line
from scipy.special import erf

from benchmarks.measures.exact import Measure
from benchmarks.problems import coupled
from benchmarks.problems.diffusion import square
from benchmarks.problems.textbook import step
from dolfinx_nnminres import TransientProblem
from dolfinx_nnminres.dg.transient.stepping import Stepping

COMM = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def sharp_error(length, width):
    """The distance of a unit jump from the error function that it should be."""
    return np.sqrt((np.sqrt(2) - 1) / np.sqrt(np.pi) * length * width)


@pytest.mark.parallel
def test_the_estimate_holds_the_diffusion_that_is_left_out():
    run = coupled.turning_disc(1e-7, 6)
    problem = run.problem()
    for end in (1, 2):
        problem.advance(end)
    assert problem.report.iterations == 2
    exact = sharp_error(2 * np.pi * 0.15, np.sqrt(4e-7))
    assert problem.recovered.error == pytest.approx(exact, rel=0.3)
    resumed = run.problem()
    resumed.load_state_dict(problem.state_dict())
    assert resumed.recovered.error == pytest.approx(problem.recovered.error, rel=0.05)


def test_a_jump_along_facets_counts_too():
    """Two streams meet along y = ½. What crosses is √(2κt/π) times the length."""
    msh = square(COMM, 4, cell="quadrilateral")
    above = step(ufl.SpatialCoordinate(msh)[1] > 0.5)
    data = {"initial": above, "inflow": above, "diffusion": 1e-10}
    problem = TransientProblem(dg0(msh), (1, 0), **data)
    u = problem.advance(0.1)
    width = np.sqrt(2e-11)
    assert problem.recovered.error == pytest.approx(sharp_error(1, width), rel=0.1)
    assert problem.error_of((1 - above) * u * ufl.dx) > width / np.sqrt(2 * np.pi)


@pytest.mark.parallel
def test_still_clay_takes_up_what_diffuses_from_sand():
    """A fast flow keeps the contact at 1, so the clay holds 2 √(κ s t / π)."""
    msh = square(COMM, 2, cell="quadrilateral")
    sand = step(ufl.SpatialCoordinate(msh)[1] < 0.5)
    data = {"storage": 0.3 * sand + 2 * (1 - sand), "diffusion": 1e-9, "inflow": 1}
    problem = TransientProblem(dg0(msh), ufl.as_vector([sand, 0]), **data)
    held = problem.assemble(2 * (1 - sand) * problem.advance(3000) * ufl.dx)
    assert held == pytest.approx(2 * np.sqrt(6e-6 / np.pi), rel=0.03)


def test_a_smooth_hill_loses_next_to_nothing():
    U, x, _ = line(8)
    hill = ufl.exp(-((x - 0.4) ** 2) / 0.01)
    problem = TransientProblem(U, 1.0, initial=hill, diffusion=1e-12, rtol=1e-3)
    problem.advance(0.2)
    assert problem.report.iterations == 1 and problem.recovered.error < 3e-5


def test_time_steps_take_over_where_rtol_needs_the_diffusion(monkeypatch):
    U, x, _ = line()
    width = np.sqrt(6e-10)
    exact = Measure(U.mesh, lambda p: (1 - erf((p[0] - 0.533) / (np.sqrt(2) * width))) / 2)
    data = {"initial": step(x < 0.433), "inflow": 1, "diffusion": 3e-8}
    loose, strict = (TransientProblem(U, 10.0, rtol=rtol, **data) for rtol in (3e-2, 3e-3))
    loose.advance(0.01)
    assert loose.report.iterations == 1
    assert loose.recovered.error == pytest.approx(exact.error(loose.recovered), rel=0.2)

    # Steps that resolve so thin a front take long, so only the choice is tested.
    def refuse(*_):
        raise InterruptedError

    monkeypatch.setattr(Stepping, "advance", refuse)
    with pytest.raises(InterruptedError):
        strict.advance(0.01)


def test_a_peak_that_only_diffusion_bounds_is_right_or_in_doubt():
    U, x, _ = line(7)
    problem = TransientProblem(U, 0.5 - x, diffusion=1e-10, conservative=True, initial=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.advance(15)
    peak = problem.recovered.eval([[0.5]])[0] * np.sqrt(2e-10 * np.pi)
    assert problem.report.caveat or peak == pytest.approx(1, rel=0.2)


def test_the_handover_keeps_a_small_blob_without_rescaling():
    msh = square(COMM, 4)
    x, y = ufl.SpatialCoordinate(msh)
    kappa = fem.Constant(msh, 1e-12)
    blob = step((x - 0.31) ** 2 + (y - 0.43) ** 2 < 0.02**2)
    problem = TransientProblem(dg0(msh), (0.1, 0), diffusion=kappa, initial=blob)
    problem.advance(1)
    assert problem.report.iterations == 1
    kappa.value = 0.1
    problem.advance(1.1)
    balance = problem.balance
    assert balance.stored == pytest.approx(np.pi * 0.02**2, rel=0.01)
    assert abs(balance.defect) < 0.01 * balance.stored
