"""The promise of rtol with time steps, its estimates, and the balance as a check."""

from mpi4py import MPI

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from in_time import dg0, line
from scipy.integrate import solve_ivp
from scipy.special import erfc

from benchmarks.problems.diffusion import sides, square
from benchmarks.problems.reactions import _ends
from benchmarks.problems.textbook import step
from dolfinx_nnminres import TransientProblem
from dolfinx_nnminres.dg import budget
from dolfinx_nnminres.dg.transient.small_diffusion import SmallDiffusion
from dolfinx_nnminres.runs.state import ENTERED, LEFT

comm = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error:The answer is in doubt")
X = (np.arange(20_000) + 0.5) / 20_000


def rms(values):
    return np.sqrt(np.mean(values**2, axis=0))


def assert_kept(problem, exact, rtol, points=X[:, None], too_high=3):
    """The promise holds, and the estimate is within a factor of 3 where it matters."""
    error = rms(problem.recovered.eval(points) - exact)
    allowed = rtol * rms(exact)
    assert error <= allowed
    estimate = problem.recovered.error
    assert max(error, estimate) < allowed / 10 or error / 3 < estimate < too_high * error
    return error


def front(diffusion, rtol):
    U, x, _ = line()
    data = {"initial": step(x < 0.433), "inflow": 1}
    problem = TransientProblem(U, 1.0, diffusion=diffusion, rtol=rtol, **data)
    return problem, lambda time: erfc((X - 0.433 - time) / np.sqrt(4 * diffusion * time)) / 2


@pytest.mark.parallel
def test_the_error_falls_with_the_tolerance():
    errors = []
    for rtol in 3e-2, 1e-3, 1e-5:
        problem, exact = front(1e-3, rtol)
        problem.advance(0.1)
        errors.append(assert_kept(problem, exact(0.1), rtol, too_high=3 if rtol > 1e-4 else 8))
    assert errors[0] > 3 * errors[1] > 9 * errors[2]


def test_a_jump_that_upwinding_smears_is_seen(monkeypatch):
    monkeypatch.setattr(SmallDiffusion, "suits", lambda _: False)
    problem, exact = front(1e-9, 3e-2)
    problem.advance(0.02)
    assert_kept(problem, exact(0.02), 3e-2)


def test_a_layer_that_hides_in_a_facet_is_seen():
    U, x, _ = line()
    problem = TransientProblem(U, 0.0, diffusion=3e-7, initial=step(x < 0.5), rtol=1e-3)
    problem.advance(1)
    assert_kept(problem, erfc((X - 0.5) / np.sqrt(12e-7)) / 2, 1e-3)


@pytest.mark.parallel
def test_a_reacting_hill_in_the_plane():
    """It solves ∂u/∂t − Δu / 10 = f − u². It is so smooth that the second solution is far worse."""
    msh = square(comm, 3)
    U = dg0(msh)
    u = ufl.TrialFunction(U)
    x, y = ufl.SpatialCoordinate(msh)
    t = fem.Constant(msh, 0.0)
    shape = 2 + ufl.cos(np.pi * x) * ufl.cos(np.pi * y)
    source = shape - t * ufl.div(ufl.grad(shape)) / 10 + (t * shape) ** 2 - u**2
    problem = TransientProblem(U, (0, 0), time=t, diffusion=0.1, source=source, rtol=1e-3)
    problem.advance(1)
    points = np.random.default_rng(0).random((4000, 2))
    assert_kept(problem, 2 + np.cos(np.pi * points).prod(1), 1e-3, points, too_high=8)


def test_a_shock_has_the_speed_of_its_isotherm():
    U, _, _ = line(6)
    u = ufl.TrialFunction(U)
    amount = u + 2 * u / (1 + u)
    problem = TransientProblem(U, 1.0, diffusion=1e-3, amount=amount, inflow=1, rtol=1e-2)
    problem.advance(1)
    assert X[problem.recovered.eval(X[:, None]) > 0.5].max() == pytest.approx(0.5, abs=5e-3)
    assert problem.balance.stored == pytest.approx(1, rel=1e-6)


def test_a_cycle_is_not_slowed():
    U = fem.functionspace(line(2)[0].mesh, ("DG", 0, (2,)))

    def rates(_, u):
        return [1.1 * u[0] - 0.4 * u[0] * u[1], 0.1 * u[0] * u[1] - 0.4 * u[1]]

    source = rates(0, ufl.TrialFunction(U))
    problem = TransientProblem(U, 0.0, diffusion=1e-4, source=source, initial=10, rtol=1e-2)
    problem.advance(25)
    exact = solve_ivp(rates, (0, 25), [10, 10], rtol=1e-10, atol=1e-12).y[:, -1]
    assert problem.recovered.eval([[0.3]])[0] == pytest.approx(exact, rel=1e-2)


@pytest.mark.parametrize("order", [0, 0.5])
def test_a_rate_stops_when_its_reactant_is_used_up(order):
    U, x, _ = line(4)
    u = ufl.TrialFunction(U)
    rate = u**order if order else step(u > 0)
    problem = TransientProblem(U, 0.0, diffusion=1e-12, source=-rate, initial=x, rtol=1e-2)
    problem.advance(0.4)
    exact = (X ** (1 - order) - 0.4 * (1 - order)).clip(min=0) ** (1 / (1 - order))
    assert rms(problem.recovered.eval(X[:, None]) - exact) < 1e-2 * rms(exact)


def test_the_error_of_outputs_is_estimated():
    problem, exact = front(1e-3, 3e-2)
    u = problem.advance(0.1)
    chosen = slice(10_000, 11_400, 100)
    errors = np.abs(problem.recovered.eval(X[chosen, None]) - exact(0.1)[chosen])
    assert errors.max() / 3 < problem.error_of(X[chosen, None]).max() < 10 * errors.max()
    error = abs(problem.assemble(u**2 * ufl.dx) - np.mean(exact(0.1) ** 2))
    assert error / 3 < problem.error_of(u**2 * ufl.dx) < 3e-2


@pytest.mark.parallel
def test_a_run_resumes_with_its_estimate():
    problem = front(1e-4, 1e-2)[0]
    problem.advance(0.05)
    other = front(1e-4, 1e-2)[0]
    other.load_state_dict(problem.state_dict())
    assert other.recovered.error == pytest.approx(problem.recovered.error, rel=1e-6)
    assert other.recovered.error > 0


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"rtol": 0}, "rtol must be positive"),
        ({"rtol": np.nan}, "rtol must be positive"),
        ({"rtol": 1e-15}, "rounding allows"),
        ({"rtol": 1e-2, "atol": [1, 2]}, "atol must be a number or one for each"),
        ({"atol": -1.0}, "atol must be positive"),
    ],
)
def test_bad_tolerances(given, message):
    with pytest.raises(ValueError, match=message):
        TransientProblem(line(4)[0], 1.0, diffusion=0.1, **given)


@pytest.mark.parametrize("conservative", [False, True])
@pytest.mark.parametrize("is_linear", [False, True])
def test_fluxes_that_are_booked_too_high_are_caught(monkeypatch, conservative, is_linear):
    U, x, _ = line(6)
    u = ufl.TrialFunction(U)
    data = {"source": 0 if is_linear else -(u**2), "conservative": conservative}
    problem = TransientProblem(U, 1.0, diffusion=0.1, initial=1 + x, inflow=1, rtol=1e-2, **data)
    mean_rates = budget.mean_rates

    def damaged(*given):
        table = mean_rates(*given)
        table[:, [ENTERED, LEFT]] *= 1.1
        return table

    monkeypatch.setattr(budget, "mean_rates", damaged)
    with pytest.warns(RuntimeWarning, match="mass balance is off"):
        problem.advance(0.4)


def by_height(shape, **data):
    """The derivative of a value by the height of a pulse, where that is zero."""
    U, x, t = line(4)
    height = fem.Constant(U.mesh, 0.0)
    theta = torch.zeros((), dtype=torch.float64, requires_grad=True)
    data |= {"source": height * shape(x, t), "parameters": {height: theta}}
    problem = TransientProblem(U, 0.0, time=t, diffusion=1e-3, initial=1, **data)
    problem.advance(10)
    problem.observe([[0.53]]).sum().backward()
    return theta.grad.item()


def test_a_derivative_sees_a_pulse_that_the_solution_lacks():
    found = by_height(lambda x, t: ufl.exp(-((t - 6.3) ** 2) / 0.01))
    assert found == pytest.approx(np.sqrt(0.01 * np.pi), rel=5e-3)


def test_a_derivative_that_the_cuts_do_not_resolve_is_in_doubt():
    with pytest.warns(RuntimeWarning, match="derivative is in doubt"):
        by_height(lambda x, t: ufl.cos(60 * x), reaction=10)


def test_a_trap_fills_as_fast_as_diffusion_feeds_it():
    """The filled traps reach to √(2 κ c t / n), for c ≪ n."""
    U = fem.functionspace(line(4)[0].mesh, ("DG", 0, (2,)))
    free, held = ufl.TrialFunction(U)
    rate = 1e3 * free * (1e3 - held)
    data = {"bcs": {1: [1, None]}, "facet_tags": _ends(U.mesh), "source": [-rate, rate]}
    problem = TransientProblem(U, 0.0, diffusion=[1, 0], rtol=3e-2, **data)
    problem.advance(100)
    assert problem.balance.stored.sum() == pytest.approx(np.sqrt(2e5), rel=1e-2)


def test_a_species_that_is_used_up_and_fed_again_keeps_its_balance():
    U, _, t = line(10)
    u = ufl.TrialFunction(U)
    data = {"source": -3.5 * step(u > 0), "initial": 0.7, "inflow": step(t > 0.6)}
    problem = TransientProblem(U, 1.0, time=t, diffusion=0.02, rtol=1e-2, **data)
    problem.advance(0.5)
    assert problem.balance.reacted + problem.balance.left == pytest.approx(0.7, rel=1e-5)
    problem.advance(0.7)
    assert abs(problem.balance.defect) < 1e-6


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["diffusion", "exchange"])
def test_a_datum_that_turns_negative_late_in_a_call_is_refused(name):
    U, x, t = line(4)
    data = {"diffusion": 0.1 * (1 - t)}
    if name == "exchange":
        data = {"diffusion": 0.1, "exchange": {1: (1 - t, 0)}, "facet_tags": sides(U.mesh)}
    problem = TransientProblem(U, 0.0, time=t, initial=1 + x, **data)
    with pytest.raises(ValueError, match=f"{name}.* negative.* at time 1"):
        problem.advance(1.1)
    assert problem.time == 0


def test_a_diffusion_that_underflows_ahead_of_a_front():
    """The level at the left rises as t, so u = max(t − x, 0)."""
    U, _, t = line(5)
    data = {"diffusion": ufl.TrialFunction(U), "bcs": {1: t}, "facet_tags": sides(U.mesh)}
    problem = TransientProblem(U, 0.0, time=t, **data)
    problem.advance(0.5)
    assert rms(problem.recovered.eval(X[:, None]) - (0.5 - X).clip(min=0)) < 1e-4
