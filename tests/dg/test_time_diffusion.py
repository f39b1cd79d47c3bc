"""Problems in time with a diffusion, against exact solutions."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from in_time import assert_closed, assert_targets, dg0, line
from scipy.special import erf

from benchmarks.measures.exact import Measure
from benchmarks.problems import coupled, transient
from benchmarks.problems.diffusion import RIGHT, sides, square
from benchmarks.problems.textbook import step
from dolfinx_nnminres import PointSource, TransientProblem
from dolfinx_nnminres.dg.transient.fronts import Limits

comm = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error:The answer is in doubt")


@pytest.mark.parametrize("parameters", [(10, 5, 0.002, 100), (3, 1, 0, 10)])
def test_a_column(parameters):
    run = transient.column(*parameters)
    problem = run.problem()
    problem.advance(1990)
    assert_targets(run.judge(problem), recovered=0.02)
    assert_closed(problem.balance)


def test_a_hill_in_any_strides():
    run = transient.hill(12, 3e-4, "quadrilateral")
    at_once = run.problem()
    in_strides = run.problem(bounds=(0, 1))
    at_once.advance(2)
    for end in (0.3, 1, 2):
        in_strides.advance(end)
    assert_targets(run.judge(at_once, 2, 2000), recovered=0.15)
    assert_targets(run.judge(in_strides, 2, 2000), recovered=0.15)
    assert in_strides.u.x.array.min() >= 0
    assert_closed(at_once.balance)


def test_errors_that_add_up_along_the_way_are_cut_for():
    run = transient.hill(14, 3e-5)
    (problem := run.problem()).advance(run.times[0])
    figures = run.judge(problem, 2, 2000)
    assert figures.recovered < 0.03 and abs(figures.estimate - 1) < 0.01


def test_a_tide():
    run = coupled.tides(1)
    (problem := run.problem()).advance(0.7)
    assert_targets(run.judge(problem))
    assert_closed(problem.balance)


@pytest.mark.parametrize("timed", ["load", "flow", "matrix"])
def test_all_conditions_follow_the_time(timed):
    msh = square(comm, 2)
    (x, y) = ufl.SpatialCoordinate(msh)
    t = fem.Constant(msh, 1.0)
    n = ufl.FacetNormal(msh)
    u = ufl.sin(t) * (1 + x * y)
    storage = 1 + x
    kappa = 0.1
    velocity = ufl.as_vector([1 + y, 0])
    kappa *= t if timed == "matrix" else 1
    velocity, rate = (velocity, 1) if timed == "load" else (velocity * t, t)
    flux = kappa * ufl.dot(ufl.grad(u), n)
    source = storage * ufl.cos(t) * (1 + x * y) + ufl.div(velocity * u) + rate * u
    data = {
        "bcs": {1: u},
        "boundary_flux": {2: flux, 3: flux},
        "exchange": {4: (2.0, u + flux / 2)},
    }
    data |= {"storage": storage, "reaction": rate, "source": source, "conservative": True}
    problem = TransientProblem(
        dg0(msh), velocity, initial=u, time=t, diffusion=kappa, facet_tags=sides(msh), **data
    )
    problem.advance(2)
    assert problem.assemble((problem.u - u) ** 2 * ufl.dx) < (0.02 * problem.error) ** 2
    assert_closed(problem.balance)


@pytest.mark.parallel
def test_a_pulse_spreads_and_is_resumed():
    """A source adds a box within a moment. Then the user doubles the diffusion."""

    def make():
        U, x, t = line(20)
        kappa = fem.Constant(U.mesh, 1e-3)
        source = step(abs(t - 0.3) < 5e-5) * step(abs(x - 0.5) < 0.11)
        return TransientProblem(U, 0.0, source=1e4 * source, diffusion=kappa, time=t), kappa

    problem, _ = make()
    problem.advance(0.8)
    resumed, kappa = make()
    resumed.load_state_dict(problem.state_dict())
    np.testing.assert_allclose(resumed.u.x.array, problem.u.x.array, atol=1e-14)
    kappa.value = 2e-3
    resumed.advance(1.3)
    width = 2 * np.sqrt(0.5e-3 + 1e-3)
    exact = Measure(
        resumed.u.function_space.mesh,
        lambda p: (erf((p[0] - 0.39) / width) - erf((p[0] - 0.61) / width)) / 2,
    )
    assert exact.error(resumed.recovered) < 0.02 * resumed.error
    assert resumed.balance.stored == pytest.approx(0.22, rel=1e-6)
    assert_closed(resumed.balance)


def test_a_point_source_fills_a_closed_line():
    U, _, _ = line()
    problem = TransientProblem(U, 0.0, diffusion=1.0, point_sources=[PointSource([0.25], 2.0)])
    problem.advance(3)
    assert problem.assemble(problem.u * ufl.dx) == pytest.approx(6)
    assert problem.assemble(problem.recovered.dx(0) * ufl.dx) == pytest.approx(-0.5, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["source", "diffusion", "inflow"])
def test_data_that_turn_nan(name):
    U, x, t = line(4)
    data = {"diffusion": 0.1, name: ufl.sqrt(1 - 2 * step(abs(t - 0.2) < 0.19))}
    problem = TransientProblem(U, 1.0, initial=x, time=t, **data)
    with pytest.raises(ValueError, match=f"{name}.* NaN"):
        problem.advance(0.6)
    assert t.value == problem.time == 0


def test_few_steps_are_spent_on_what_rises_from_nothing():
    run = coupled.heated_line(lambda t: ufl.exp(-(((t - 0.98) / 0.06) ** 2)), 1)
    (problem := run.problem()).advance(1)
    assert_targets(run.judge(problem), recovered=0.02)
    assert problem.report.iterations < 100


def test_a_wall_layer_that_gets_thinner_is_cut_anew():
    kappa = fem.Constant(msh := square(comm, 3), 0.1)
    data = {"initial": 1, "inflow": 1, "bcs": {RIGHT: 0}, "facet_tags": sides(msh)}
    (problem := TransientProblem(dg0(msh), (1, 0), diffusion=kappa, **data)).advance(0.1)
    kappa.value = 1e-5
    problem.advance(3)
    assert problem.recovered.eval([[1 - 1e-5, 0.4]])[0] == pytest.approx(1 - np.exp(-1), abs=0.01)


@pytest.mark.parametrize("strides", [1, 12])
def test_a_solution_may_fade_beyond_the_smallest_numbers(strides):
    msh = square(comm, 2)
    data = {"initial": 1, "bcs": {RIGHT: 0}, "facet_tags": sides(msh)}
    problem = TransientProblem(dg0(msh), (0, 0), diffusion=1, **data)
    for end in np.linspace(0, 1e9, strides + 1)[1:]:
        problem.advance(end)
    assert abs(problem.balance.stored) < 1e-15 and abs(problem.balance.defect) < 1e-9


def test_a_solution_that_fades_keeps_its_digits():
    U, x, _ = line()
    problem = TransientProblem(U, 0, diffusion=1e-3, reaction=1, initial=ufl.cos(np.pi * x))
    problem.advance(25)
    exact = np.exp(-25 * (1 + 1e-3 * np.pi**2)) * np.cos(0.3 * np.pi)
    assert problem.recovered.eval([[0.3]])[0] == pytest.approx(exact, rel=0.005, abs=0)


def test_a_hill_that_decays_has_no_caveat():
    problem = transient.hill(10, 3e-4).problem(reaction=20)
    problem.advance(0.2)
    assert problem.report.caveat is None


def test_a_front_that_is_too_thin_has_a_caveat(monkeypatch):
    monkeypatch.setattr(Limits, "of", lambda *_: Limits(halvings=0, polygons=0, work=0))
    problem = transient.three_bodies(6).problem(diffusion=3e-5)
    with pytest.warns(RuntimeWarning, match="too thin"):
        problem.advance(1)


@pytest.mark.parallel
def test_cells_are_cut_on_one_rank_alone():
    U, x, _ = line(8)
    problem = TransientProblem(U, 0.0, initial=step(x < 0.06), diffusion=1e-4)
    problem.advance(1)
    assert problem.recovered.eval([[0.07]]) == pytest.approx((1 - erf(0.5)) / 2, abs=0.01)
