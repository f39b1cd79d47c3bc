"""Species that react along their paths, against exact solutions and SciPy, and their balance."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import solve_ivp
from scipy.special import factorial

from benchmarks.problems.diffusion import square
from benchmarks.problems.grid import unit_interval
from benchmarks.problems.textbook import step
from dolfinx_nnminres import TransientProblem, schedule
from dolfinx_nnminres.streamlines.transient import kinetics, slab
from dolfinx_nnminres.streamlines.transient.history import History

comm = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error:The answer is in doubt")
FORMS = pytest.mark.parametrize("conservative", [False, True])


def species(count, msh=None):
    msh = msh or unit_interval(comm, 4)
    U = fem.functionspace(msh, ("DG", 0, (count,) if count > 1 else None))
    u = ufl.TrialFunction(U)
    return U, u if count > 1 else [u], ufl.SpatialCoordinate(msh)


def batch(rates, start, end, **options):
    """What a mixture becomes in a closed vessel."""
    U, u, _ = species(len(start))
    initial, source = (start, rates(*u)) if len(start) > 1 else (start[0], rates(*u)[0])
    problem = TransientProblem(U, 0.0, initial=initial, source=source, **options)
    problem.advance(end)
    return problem.recovered.eval([[0.3]]).ravel()


def by_scipy(rates, start, end):
    options = {"method": "LSODA", "rtol": 1e-11, "atol": 1e-30, "first_step": 1e-12 * end}
    return solve_ivp(lambda _, u: rates(*u), (0, end), start, **options).y[:, -1]


def robertson(a, b, c):
    return [1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b]


def predators(a, b):
    return [1.1 * a - 0.4 * a * b, 0.1 * a * b - 0.4 * b]


SMOOTH = {
    "stiff": (robertson, [1, 0, 0], 1e5),
    "a cycle": (predators, [10, 10], 100),
    "a scarce reactant": (lambda a, b: [-1e7 * a * b] * 2, [1e-10, 0.1], 1e-5),
    "a seed": (lambda a, b: [-a, 1e-25 * a + b * (1 - b)], [1, 0], 58),
    "branching": (lambda a, b: [2 * b * (1 - a) - a, a - b], [1e-20, 0], 110),
    "a supply beyond the uptake": (lambda a: [3 - a / (1e-12 + a)], [0], 2),
    "a root that is supplied": (lambda a: [1 - abs(a) ** 0.5], [1e-40], 2),
    "through zero": (lambda a, b: [b, -a], [1, 0], 9),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_kinetics_agree_with_scipy(name):
    rates, start, end = SMOOTH[name]
    assert batch(rates, start, end) == pytest.approx(by_scipy(rates, start, end), rel=2e-3, abs=0)


def test_the_error_falls_with_the_tolerance():
    exact = by_scipy(predators, [10, 10], 30)
    for rtol in 1e-2, 1e-5, 1e-8:
        assert batch(predators, [10, 10], 30, rtol=rtol) == pytest.approx(exact, rel=rtol)


def limited(a, b, c):
    """The second species is taken up at a fixed rate, for as long as there is any."""
    uptake = 0.5 * step(b > 0)
    return [-a, a - uptake, uptake]


SWITCHED = {
    "zero order": (lambda a: [-0.3 * step(a > 0)], [1], 9, [0]),
    "half order": (lambda a: [-ufl.sqrt(a)], [1], 3, [0]),
    "Monod": (lambda a, b: [-a / (1e-9 + a), a / (1e-9 + a)], [1, 0], 2, [0, 1]),
    "used up while supplied": (limited, [1, 0, 0], 3, [np.exp(-3), 0, 1 - np.exp(-3)]),
    "never in excess": (limited, [0.4, 0, 0], 3, [0.4 * np.exp(-3), 0, 0.4 - 0.4 * np.exp(-3)]),
    "two reactants": (lambda a, b: [-step(ufl.And(a > 0, b > 0))] * 2, [1, 0.6], 2, [0.4, 0]),
    "the lesser": (lambda a, b: [-ufl.min_value(a, b), 0], [2, 1], 2, [np.exp(-1), 1]),
    "a thermostat": (lambda a: [2 * step(a < 1) - a], [0], 3, [1]),
    "a band": (lambda a: [1 - 0.99 * step(a * a - 10 * a + 24.99 < 0)], [0], 20, [5.051]),
    "a smooth band": (
        lambda a: [1 / (1 + 1e3 * ufl.exp(-(((a - 5) / 1e-3) ** 2)))],
        [0],
        20,
        [20 - np.sqrt(np.pi)],
    ),
}


@pytest.mark.parametrize("name", SWITCHED)
def test_rates_that_stop_or_switch(name):
    rates, start, end, exact = SWITCHED[name]
    found = batch(rates, start, end)
    assert found == pytest.approx(exact, rel=1e-4, abs=1e-7)
    assert found.min() > -1e-10


def relay(a, b):
    return [b, 1 - 2 * step(a > 0)]


def test_a_rate_that_chatters_is_refused_by_name():
    """A body that is pushed towards zero from both sides swings for ever, with the period √32."""
    assert batch(relay, [1, 0], 5 * 32**0.5) == pytest.approx([1, 0], abs=1e-4)
    with pytest.raises(ValueError, match="conditional"):
        batch(relay, [1e-6, 0], 1e3)


def test_each_member_of_a_long_chain_is_judged_by_its_own_size():
    found = batch(lambda *u: [-u[0], *np.subtract(u[:-1], u[1:])], [1] + [0] * 19, 0.5)
    order = np.arange(20)
    assert found == pytest.approx(np.exp(-0.5) * 0.5**order / factorial(order), rel=1e-3, abs=0)


@pytest.mark.parallel
@FORMS
def test_species_in_a_flow_that_spreads(conservative):
    """With β = 1 + x², the flux β u or u itself obeys an ODE in x."""
    U, (a, _), (x,) = species(2)
    data = {"inflow": [2, 0], "source": [-a * a, a * a], "conservative": conservative}
    problem = TransientProblem(U, 1 + x * x, storage=0.5, **data)
    problem.advance(1)
    speed = 1 + 0.9**2
    if conservative:
        flux = 1 / (0.5 + (np.arctan(0.9) + 0.9 / speed) / 2)
        exact = np.array([flux, 2 - flux]) / speed
    else:
        exact = np.array([0, 2]) + np.array([1, -1]) / (0.5 + np.arctan(0.9))
    assert problem.recovered.eval([[0.9]])[0] == pytest.approx(exact, rel=1e-4)
    balance = problem.balance
    assert balance.reacted.sum() == pytest.approx(0, abs=1e-4)
    assert not conservative or np.abs(balance.defect).max() < 1e-3


def test_a_mixture_piles_up_where_the_speed_jumps():
    U, (a, _), (x,) = species(2)
    data = {"inflow": [1, 0], "source": [-a * a, a * a], "conservative": True}
    problem = TransientProblem(U, ufl.conditional(x < 0.5, 1, 0.5), **data)
    problem.advance(2)
    assert problem.recovered.eval([[0.75]])[0, 0] == pytest.approx(1 / (0.75 + 0.5), rel=1e-4)
    assert np.abs(problem.balance.defect).max() < 1e-3


def test_a_flow_that_starts_to_converge_after_it_was_mapped():
    U, (a, _), x = species(2, square(comm, 3))
    squeeze = fem.Constant(U.mesh, 0.0)
    turn = fem.Constant(U.mesh, 0.0)
    r = x - ufl.as_vector([0.5, 0.5])
    data = {"initial": [1, 0], "inflow": [1, 0], "source": [-a * a, a * a], "conservative": True}
    problem = TransientProblem(U, turn * ufl.perp(r) - squeeze * r, **data)
    for turn.value, squeeze.value, end in (1e-3, 0, 0.1), (2e-3, 0, 0.2), (0, 0.5, 0.7):
        problem.advance(end)
    exact = 1 / (1 + 0.2 * np.exp(-0.5))
    assert problem.recovered.eval([[0.5, 0.45]])[0, 0] == pytest.approx(exact, rel=1e-4)


def test_slugs_that_never_meet_do_not_react():
    U, (a, b, _), _ = species(3)
    t = fem.Constant(U.mesh, 0.0)
    first = schedule(t, np.arange(300) / 100, np.arange(300) % 2)
    rate = 1e3 * a * b
    problem = TransientProblem(
        U, 1, time=t, inflow=[first, 1 - first, 0], source=[-rate, -rate, rate]
    )
    problem.advance(3)
    assert problem.balance.reacted == pytest.approx(0, abs=1e-12)
    assert problem.balance.left == pytest.approx([1, 1, 0], abs=1e-3)


def test_a_change_of_the_storage_is_booked():
    U, (a, _), _ = species(2)
    storage = fem.Constant(U.mesh, 1.0)
    problem = TransientProblem(U, 0.1, storage=storage, initial=[1, 0], source=[-a, a])
    problem.advance(1)
    storage.value = 2
    problem.advance(2)
    assert problem.balance.stored[0] == pytest.approx(2 * 0.85 * np.exp(-1.5), rel=1e-3)
    assert problem.balance.defect == pytest.approx(0, abs=1e-3)


def test_a_species_that_is_long_gone_gives_no_caveat():
    U, (a, b, _), (x,) = species(3)
    problem = TransientProblem(
        U, 0.0, initial=[1 + step(x < 0.5), 0, 0], source=[-a, a - 3 * b, 3 * b]
    )
    for end in 100, 200:
        problem.advance(end)
    assert problem.balance.stored == pytest.approx([0, 0, 1.5], abs=1e-9)


def damaged(monkeypatch, part):
    """Let one part of the method lose 31% of what it finds."""
    finish = History.finish
    integrate = kinetics.integrate
    forward = slab.Slab.trace_forward

    def lossy_kinetics(*given):
        result = integrate(*given)
        given[-1][:, 0] *= 0.69
        return result

    def lossy_particles(*given):
        paths = forward(*given)
        paths["value"] *= 0.69
        return paths

    if part == "samples":
        monkeypatch.setattr(History, "finish", lambda *given: 0.69 * finish(*given))
    elif part == "kinetics":
        monkeypatch.setattr(kinetics, "integrate", lossy_kinetics)
    else:
        monkeypatch.setattr(slab.Slab, "trace_forward", lossy_particles)


@FORMS
@pytest.mark.parametrize(
    "count, part",
    [(1, "samples"), (1, "particles"), (2, "samples"), (2, "particles"), (2, "kinetics")],
)
def test_the_balance_of_each_route_can_fail(monkeypatch, count, part, conservative):
    U, u, (x,) = species(count)
    data = {"reaction": 1.0} if count == 1 else {"source": [-(u[0] ** 2), u[0] ** 2]}
    problem = TransientProblem(U, 0.3, initial=1 + x, inflow=1, conservative=conservative, **data)
    damaged(monkeypatch, part)
    with pytest.warns(RuntimeWarning, match="mass balance is off"):
        problem.advance(1)
    balance = problem.balance
    assert np.abs(balance.defect).max() > 0.05
    assert balance.spread == pytest.approx(balance.defect)


def test_the_default_form_is_checked_where_it_does_not_balance(monkeypatch):
    U, (a, _), (x,) = species(2)
    problem = TransientProblem(U, 1 + x, inflow=[1, 0], source=[-a, a])
    problem.advance(0.5)
    assert problem.balance.defect.sum() > 0.1
    damaged(monkeypatch, "kinetics")
    with pytest.warns(RuntimeWarning, match="mass balance is off"):
        problem.advance(0.6)
