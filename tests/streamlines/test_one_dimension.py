"""1D solves against exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy import exp, log, where

from benchmarks.measures.exact import Measure
from benchmarks.problems.one_dimension import KINDS, conservative, interval, layer, varying
from benchmarks.problems.textbook import PAPER_RUNS, Case, case_1, dirac, judge, paper_case, step
from dolfinx_nnminres import AdvectionReactionProblem, EnrichedReLU, ShallowReLU, Uzawa
from dolfinx_nnminres.backend.compat import geometry_dofmap

parallel = pytest.mark.parallel


def solve_and_judge(case, element=("DG", 0), **options):
    problem = case.problem(element, **options)
    problem.solve()
    return problem, judge(case, problem)


@pytest.mark.parametrize("number, cells, neurons", PAPER_RUNS)
def test_the_runs_of_the_paper(number, cells, neurons):
    case = paper_case(number, cells)
    problem, figures = solve_and_judge(case, test_space=ShallowReLU(neurons))
    assert len(problem.residual.network.breakpoints) == neurons
    assert figures.ratio <= (1.0025 if number == 1 else 1.00001)
    assert (0.955 if number == 1 else 0.99999) <= figures.effectivity <= 1 + 1e-6


@pytest.mark.parametrize(
    "cells", [pytest.param(1, marks=parallel), 2, pytest.param(7, marks=parallel), 1000]
)
@pytest.mark.parametrize("kind", KINDS)
def test_defaults_give_the_best_approximation(kind, cells):
    figures = solve_and_judge(kind(cells))[1]
    assert figures.ratio <= 1 + 1e-6
    assert 0.988 <= figures.effectivity <= 1 + 1e-5
    assert figures.recovered <= 1e-5


@parallel
@pytest.mark.parametrize("element", [("DG", 1), ("Lagrange", 1), ("Lagrange", 2), ("DG", 3)])
@pytest.mark.parametrize("kind", [varying, layer, conservative])
def test_higher_degrees(kind, element):
    figures = solve_and_judge(kind(5), element)[1]
    assert figures.ratio <= 1.0005
    assert 0.988 <= figures.effectivity <= 1 + 1e-5


@parallel
def test_a_source_on_a_node_counts_once():
    case = dirac(4, 0.5)
    problem = case.problem()
    assert Measure(case.mesh, case.exact).error(problem.solve()) < 1e-9
    assert problem.residual.norm < 1e-9


@parallel
@pytest.mark.parametrize("uzawa", [Uzawa(), Uzawa(accelerate=False, max_iterations=3000)])
@pytest.mark.parametrize("neurons", [None, 8])
def test_the_graph_norm_is_quasi_optimal(uzawa, neurons):
    options = {"test_norm": "graph", "test_space": ShallowReLU(neurons), "uzawa": uzawa}
    figures = solve_and_judge(dirac(4, 2 / 3), **options)[1]
    assert figures.ratio <= 1.01
    assert figures.recovered <= 0.01


def test_the_plain_iteration_ends_near_the_default():
    case = case_1(9, beta=0.05)
    default, plain = (case.problem(uzawa=Uzawa(accelerate=on)) for on in (True, False))
    np.testing.assert_allclose(default.solve().x.array, plain.solve().x.array, atol=1e-3)
    assert default.report.iterations == 1 < plain.report.iterations


@parallel
def test_the_residual_of_a_step():
    """With u = [x > 2/3] and w = 0, r' = −u and r(1) = 0."""
    case = dirac(3, 2 / 3)
    residual = case.problem().estimate(fem.Function(fem.functionspace(case.mesh, ("DG", 1))))
    x = np.linspace(0, 1, 11)
    np.testing.assert_allclose(residual.eval(x[:, None]), 1 - np.maximum(x, 2 / 3), atol=1e-9)
    assert residual.norm == pytest.approx(3**-0.5)
    squares = residual.indicators.x.petsc_vec.norm() ** 2
    assert squares == pytest.approx(1 / 3)


def test_a_velocity_that_is_an_absolute_value():
    msh, x = interval(5)
    case = Case(msh, {"velocity": abs(x + 1), "source": 1.0}, lambda x: np.log1p(x[0]))
    assert solve_and_judge(case)[1].ratio <= 1.01


def flow(velocity, reaction=0.0, source=0.0, inflow=0.0, conservative=False):
    return locals()


def problem_of(make, cells, degree=0, **options):
    msh, x = interval(cells)
    return AdvectionReactionProblem(fem.functionspace(msh, ("DG", degree)), **make(x), **options)


POSITIONS = np.linspace(0.003, 0.997, 300)

DECADES = {
    "growth": (lambda x: flow(1.0, -20.0, inflow=1.0), lambda x: exp(20 * x)),
    "growth to the left": (lambda x: flow(-1.0, -200.0, inflow=1.0), lambda x: exp(200 * (1 - x))),
    "decay": (lambda x: flow(1.0, 100.0, inflow=1.0), lambda x: exp(-100 * x)),
    "source": (lambda x: flow(1.0, 1.0, 41 * ufl.exp(40 * x), 1.0), lambda x: exp(40 * x)),
    "slowing": (lambda x: flow(ufl.exp(-40 * x), source=1.0), lambda x: np.expm1(40 * x) / 40),
    "speeding": (lambda x: flow(ufl.exp(40 * x), inflow=2.0), lambda x: 2 + 0 * x),
}


@pytest.mark.parametrize("name", [pytest.param("growth", marks=parallel), *list(DECADES)[1:]])
def test_each_decade_of_u_has_its_own_digits(name):
    make, exact = DECADES[name]
    problem = problem_of(make, 32)
    msh = problem.solve().function_space.mesh
    nodes = msh.geometry.x[:, 0]
    x = np.append(POSITIONS, nodes[nodes > 0])
    np.testing.assert_allclose(problem.recovered.eval(x[:, None]), exact(x), rtol=1e-6)
    centres = problem.u.function_space.tabulate_dof_coordinates()[:, 0]
    halves = np.ptp(nodes[geometry_dofmap(msh)], axis=1) / 2
    t, weights = np.polynomial.legendre.leggauss(30)
    means = exact(centres[:, None] + halves[:, None] * t) @ weights / 2
    np.testing.assert_allclose(problem.u.x.array, means, rtol=1e-6)


def streams(x):
    return ufl.conditional(x < 0.37, 1.0, -2.0)


STOPS = {
    "frozen bed": (lambda x: flow(-x, source=1.0), lambda x: -log(x)),
    "root": (lambda x: flow(ufl.sqrt(1 - x), source=1.0), lambda x: 2 - 2 * np.sqrt(1 - x)),
    "square": (lambda x: flow((1 - x) ** 2, inflow=2.0), lambda x: 2 + 0 * x),
    "sink": (lambda x: flow(0.37 - x, inflow=x), lambda x: 1.0 * (x > 0.37)),
    "flat sink": (lambda x: flow((0.37 - x) ** 3, inflow=x), lambda x: 1.0 * (x > 0.37)),
    "halt": (lambda x: flow(abs(x - 0.37), 1.0, inflow=1.0), lambda x: (1 - x / 0.37).clip(0)),
    "spring": (lambda x: flow(x, 0.6, x), lambda x: x / 1.6),
    "divide": (lambda x: flow(x - 0.37, source=1.0, conservative=True), lambda x: 1 + 0 * x),
    "drain": (lambda x: flow(1 - x, 0.8, 0.0, 1.0, True), lambda x: (1 - x) ** -0.2),
    "dead leg": (
        lambda x: flow(step(x < 0.37), 1.0, 1.0),
        lambda x: where(x < 0.37, 1 - exp(-x), 1),
    ),
    "dead start": (
        lambda x: flow(step(x > 0.37), 1.0, 1.0, conservative=True),
        lambda x: where(x < 0.37, 1, 1 - exp(0.37 - x)),
    ),
    "streams": (
        lambda x: flow(streams(x), source=1.0, inflow=1.0),
        lambda x: where(x < 0.37, 1 + x, 1.5 - x / 2),
    ),
    "jump and rest": (
        lambda x: flow(ufl.conditional(x < 0.37, 2.0, 1 - x), source=1.0),
        lambda x: where(x < 0.37, x / 2, 0.185 - log((1 - x) / 0.63)),
    ),
    "tides": (lambda x: flow(ufl.sin(9 * x), 9.0, 9 * x + ufl.sin(9 * x)), lambda x: x),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[parallel] * (n in ("streams", "drain"))) for n in STOPS]
)
def test_a_flow_that_stops_or_turns(name):
    make, exact = STOPS[name]
    problem = problem_of(make, 8)
    problem.solve()
    found = problem.recovered.eval(POSITIONS[:, None])
    residual = problem.residual
    np.testing.assert_allclose(found, exact(POSITIONS), atol=1e-8)
    interval = problem.verify(rtol=1e-3)
    assert 0.97 * interval.lower - 1e-12 <= residual.norm <= interval.upper
    assert problem.report.caveat is None


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda x: flow(1.0, -900.0, inflow=1.0), "grows beyond"),
        pytest.param(
            lambda x: flow((1 - x) ** 1.5, source=1.0), "x = 1,.*not in L²", marks=parallel
        ),
        (lambda x: flow(1 - x, 0.4, 0.0, 1.0, True), "x = 1,.*not in L²"),
        (lambda x: flow((x - 0.3) * (x - 0.7), inflow=1.0, conservative=True), "0.3,.*not in L²"),
        (lambda x: flow(0.0, x - 0.37, 1.0), "x = 0.37,.*not in L²"),
        (lambda x: flow(1 - x, inflow=1.0, conservative=True), "nothing can leave"),
        (lambda x: flow(step(x < 0.37), source=1.0), "both zero"),
        (lambda x: flow(step(x < 0.37), 1.0, 1.0, conservative=True), "x = 0.37.*piles up"),
        pytest.param(lambda x: flow((x - 0.37) ** 2, inflow=1.0), "from rest", marks=parallel),
        (lambda x: flow(x, 0.4, 1.0), "from rest at x = 0,"),
        (lambda x: flow(step(x > 0.37), 1.0, 1.0), "starts with a jump at x = 0.37"),
        (lambda x: flow(-streams(x), 1.0, 1.0, conservative=True), "starts with a jump"),
    ],
)
def test_a_flow_without_one_solution_in_l2_is_refused(make, words):
    problem = problem_of(make, 8)
    problem.u.x.array[:] = 7
    with pytest.raises(ValueError, match=words):
        problem.solve()
    assert (problem.u.x.array == 7).all()


def test_only_the_growing_spline_vanishes_where_streams_meet():
    make, exact = STOPS["streams"]
    problem = problem_of(make, 8, uzawa=Uzawa(relaxation=1.0))
    assert (
        Measure(problem.solve().function_space.mesh, lambda x: exact(x[0])).error(problem.u) < 0.04
    )
    for space in ShallowReLU(8), EnrichedReLU():
        with pytest.raises(ValueError, match=r"test_space.*x = 0\.37"):
            problem_of(make, 8, test_space=space).solve()


def test_a_loose_bound_under_steep_growth_is_named():
    problem = problem_of(DECADES["growth to the left"][0], 4)
    problem.solve()
    assert "the lower bound is only" in problem.report.caveat
    assert problem.residual.error == pytest.approx(problem.verify(rtol=1e-6).upper, rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"test_norm": "graph"}, marks=parallel),
        {"test_space": ShallowReLU(16)},
        {"uzawa": Uzawa(relaxation=1.0)},
    ],
)
def test_an_iteration_that_loses_steep_growth_says_so(options):
    problem = problem_of(DECADES["growth"][0], 8, **options)
    with pytest.warns(RuntimeWarning, match="the network misses [5-9].% of the solution"):
        problem.solve()
    assert "grows steeply" in problem.report.caveat


def test_a_second_solve_gives_what_a_new_problem_does():
    msh, x = interval(6)
    U = fem.functionspace(msh, ("DG", 1))
    rate = fem.Constant(msh, 300.0)
    old, new = (AdvectionReactionProblem(U, **flow(1 + x, rate, x, 1.0)) for _ in range(2))
    old.solve()
    rate.value = 2.0
    np.testing.assert_array_equal(old.solve().x.array, new.solve().x.array)
    assert old.residual.norm == new.residual.norm


def test_the_history_starts_at_zero():
    U = fem.functionspace(paper_case(1, 10).mesh, ("DG", 0))
    problem = AdvectionReactionProblem(U, 1.0, source=1)
    problem.solve()
    assert problem.report.history[0] == pytest.approx((3**-0.5, 3**-0.5), rel=1e-2)
