"""1D solves against exact solutions."""

import numpy as np
import pytest
from dolfinx import fem

from benchmarks.measures.exact import Measure
from benchmarks.problems.one_dimension import KINDS, conservative, interval, layer, varying
from benchmarks.problems.textbook import PAPER_RUNS, Case, case_1, dirac, judge, paper_case
from dolfinx_nnminres import ShallowReLU, Uzawa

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
    assert figures.ratio <= 1.0005
    assert 0.988 <= figures.effectivity <= 1 + 1e-5
    assert figures.recovered <= 0.15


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


def test_acceleration_does_not_change_the_answer():
    case = case_1(9, beta=0.05)
    fast, plain = (case.problem(uzawa=Uzawa(accelerate=on)).solve() for on in (True, False))
    np.testing.assert_allclose(fast.x.array, plain.x.array, atol=1e-4)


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
