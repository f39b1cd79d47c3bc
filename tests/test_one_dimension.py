"""1D solves against exact solutions."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from measure import Measure
from problems import PAPER_RUNS, Case, case_1, dirac, judge, paper_case, step

from dolfinx_nnminres import PointSource, ShallowReLU, Uzawa

pytestmark = pytest.mark.parallel


def interval(n, start=0.0, end=1.0):
    """Cells of uneven length."""
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, n)
    t = msh.geometry.x[:, 0]
    msh.geometry.x[:, 0] = start + (end - start) * (t + 0.12 * np.sin(2 * np.pi * t) * t)
    return msh, ufl.SpatialCoordinate(msh)[0]


def leftward(n):
    msh, x = interval(n, -2, 3)
    data = {"velocity": -2.0, "inflow": 1.5, "source": step(x < 0.77)}
    return Case(msh, data, lambda x: 1.5 + np.maximum(0.77 - x[0], 0) / 2)


def varying(n):
    msh, x = interval(n)
    data = {"velocity": 1 + x, "reaction": 2.0, "inflow": 3.0}
    data["point_sources"] = [PointSource([0.3], -2.0)]
    return Case(msh, data, lambda x: (3 - 2 * 1.3 * (x[0] > 0.3)) / (1 + x[0]) ** 2)


def layer(n):
    msh, x = interval(n)
    data = {"velocity": 1e-4, "reaction": 1.0, "source": step(x > 0.4321), "inflow": 0.5}

    def exact(x):
        return 0.5 * np.exp(-x[0] / 1e-4) - np.expm1(-np.maximum(x[0] - 0.4321, 0) / 1e-4)

    return Case(msh, data, exact)


def smooth_layer(n):
    msh, x = interval(n)
    u = ufl.tanh(300 * (x - 0.61))
    data = {"velocity": 1.0, "source": u.dx(0), "inflow": u}
    return Case(msh, data, lambda x: np.tanh(300 * (x[0] - 0.61)))


def tiny_units(n):
    msh, _ = interval(n, 1e-3, 3e-3)
    data = {"velocity": -1e-5, "reaction": 1e-2, "inflow": 1e-9}
    return Case(msh, data, lambda x: 1e-9 * np.exp(1e3 * (x[0] - 3e-3)))


def conservative(n):
    msh, x = interval(n)
    data = {"velocity": 1 + 3 * x, "inflow": 2.0, "conservative": True}
    return Case(msh, data, lambda x: 2 / (1 + 3 * x[0]))


def jumping_velocity(n):
    msh, x = interval(n)
    data = {"velocity": 1 + 3 * step(x > 0.37), "source": 1.0}
    return Case(msh, data, lambda x: np.minimum(x[0], 0.37) + np.maximum(x[0] - 0.37, 0) / 4)


def diverging(n):
    msh, x = interval(n, -1, 2)
    data = {"velocity": x, "reaction": 2.0, "source": 4 * x * x}
    return Case(msh, data, lambda x: x[0] ** 2)


def converging(n):
    msh, x = interval(n, -1, 2)
    data = {"velocity": -x, "reaction": 1.0, "inflow": 1.0}
    return Case(msh, data, lambda x: np.maximum(-x[0], x[0] / 2))


def pure_reaction(n):
    msh, x = interval(n)
    data = {"velocity": 0.0, "reaction": 2.0, "source": step(x > 0.37) * x}
    return Case(msh, data, lambda x: (x[0] > 0.37) * x[0] / 2)


KINDS = [leftward, varying, layer, smooth_layer, tiny_units, conservative]
KINDS += [jumping_velocity, diverging, converging, pure_reaction]


def solve_and_judge(case, element=("DG", 0), **options):
    problem = case.problem(element, **options)
    problem.solve()
    return problem, judge(case, problem)


@pytest.mark.parametrize("number, cells, neurons", PAPER_RUNS)
def test_the_runs_of_the_paper(number, cells, neurons):
    case = paper_case(number, cells)
    problem, figures = solve_and_judge(case, test_space=ShallowReLU(neurons))
    assert len(problem.residual.network.breakpoints) == neurons
    assert figures.ratio <= (1.005 if number == 1 else 1.0001)
    assert (0.9 if number == 1 else 0.999) <= figures.effectivity <= 1 + 1e-6


@pytest.mark.parametrize("cells", [1, 7, 1000])
@pytest.mark.parametrize("kind", KINDS)
def test_defaults_give_the_best_approximation(kind, cells):
    figures = solve_and_judge(kind(cells))[1]
    assert figures.ratio <= 1.01
    assert 0.9 <= figures.effectivity <= 1 + 1e-5
    assert figures.recovered <= 0.45


@pytest.mark.parametrize("element", [("DG", 1), ("Lagrange", 1), ("Lagrange", 2), ("DG", 3)])
@pytest.mark.parametrize("kind", [varying, layer, conservative])
def test_higher_degrees(kind, element):
    figures = solve_and_judge(kind(5), element)[1]
    assert figures.ratio <= 1.01
    assert 0.9 <= figures.effectivity <= 1 + 1e-5


def test_a_source_on_a_node_counts_once():
    case = dirac(4, 0.5)
    problem = case.problem()
    assert Measure(case.mesh, case.exact).error(problem.solve()) < 1e-9
    assert problem.residual.norm < 1e-9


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


def test_the_residual_of_a_step():
    """With u = [x > 2/3] and w = 0, r' = −u and r(1) = 0."""
    case = dirac(3, 2 / 3)
    residual = case.problem().estimate(fem.Function(fem.functionspace(case.mesh, ("DG", 1))))
    x = np.linspace(0, 1, 11)
    np.testing.assert_allclose(residual.eval(x[:, None]), 1 - np.maximum(x, 2 / 3), atol=1e-9)
    assert residual.norm == pytest.approx(3**-0.5)
    squares = residual.indicators.x.petsc_vec.norm() ** 2
    assert squares == pytest.approx(1 / 3)
