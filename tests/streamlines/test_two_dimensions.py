"""2D solves against exact solutions."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from benchmarks.measures.exact import Measure
from benchmarks.problems.generator import random_case
from benchmarks.problems.textbook import (
    PROBLEMS,
    Case,
    aligned,
    hrs,
    judge,
    oblique,
    rotating,
    step,
    vertical,
)
from dolfinx_nnminres import EnrichedReLU

# The rule that measures errors is good to about this much at a jump.
SLACK = 1e-3
parallel = pytest.mark.parallel
slow = pytest.mark.slow


def solve_and_judge(case, element=("DG", 0), **options):
    problem = case.problem(element, **options)
    problem.solve()
    assert problem.report.caveat is None
    return problem, judge(case, problem, depth=5)


def assert_sharp(figures, effectivity=0.94, recovered=0.002):
    assert figures.ratio <= 1.001
    assert effectivity <= figures.effectivity <= 1 + SLACK
    assert figures.estimate == pytest.approx(1, abs=0.005)
    assert figures.recovered <= recovered


def square(n, **options):
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [n, n], **options)
    return msh, *ufl.SpatialCoordinate(msh)


@pytest.mark.parametrize(
    "name, n",
    [
        ("Oblique", 16),
        ("Rotating", 16),
        pytest.param("Rotating", 64, marks=slow),
        ("Vertical", 15),
        ("Aligned", 16),
        pytest.param("Aligned", 32, marks=slow),
        ("Decaying", 16),
        pytest.param("Vertical", 3, marks=parallel),
    ],
)
def test_jumps_along_the_flow(name, n):
    assert_sharp(solve_and_judge(PROBLEMS[name](n))[1], effectivity=0.97)


@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 1)])
def test_linear_elements(element):
    assert_sharp(solve_and_judge(rotating(32), element)[1])


@pytest.mark.parametrize(
    "steepness, recovered", [pytest.param(10, 0.04, marks=slow), (1000, 0.005)]
)
def test_layers_between_walls(steepness, recovered):
    figures = solve_and_judge(PROBLEMS[f"Smith–Hutton {steepness}"](32))[1]
    assert_sharp(figures, recovered=recovered)


def test_a_band_that_gets_thinner_than_a_cell():
    case = hrs(32)
    problem = case.problem()
    problem.solve()
    measure = Measure(case.mesh, case.exact)
    assert measure.error(problem.recovered) <= 0.004 * measure.norm(measure.exact)


# The benchmark's worst effectivity is that of 44, and its worst recovered solution that of 28.
@pytest.mark.parametrize(
    "seed", [28, pytest.param(44, marks=slow), pytest.param(52, marks=parallel)]
)
def test_generated_problems(seed):
    assert_sharp(solve_and_judge(random_case(seed)[0])[1], recovered=0.02)


def test_neurons_see_what_polynomials_cannot():
    case = rotating(16)
    classical = case.problem(test_space=EnrichedReLU(max_neurons=0))
    classical.solve()
    problem, figures = solve_and_judge(case)
    assert len(classical.residual.network.breakpoints) == 0
    assert len(problem.residual.network.breakpoints) == 2
    assert judge(case, classical, depth=5).effectivity < 0.7 < 0.97 < figures.effectivity


@pytest.mark.parametrize("element", [("DG", 0), ("DG", 1), ("Lagrange", 2)])
def test_a_smooth_problem_keeps_its_rate(element):
    errors = []
    for n in (6, 12):
        msh, x, y = square(n)
        u = ufl.sin(2 * x) * ufl.exp(y)
        beta = ufl.as_vector([2 + y, 1 + x * x])
        data = {"velocity": beta, "reaction": 1.0, "source": ufl.dot(beta, ufl.grad(u)) + u}
        case = Case(msh, data | {"inflow": u}, lambda x: np.sin(2 * x[0]) * np.exp(x[1]))
        problem, figures = solve_and_judge(case, element)
        assert len(problem.residual.network.breakpoints) <= 4
        assert figures.ratio <= 1.01
        assert 0.9 <= figures.effectivity <= 1 + SLACK
        errors.append(figures.ratio * figures.best)
    assert np.log2(errors[0] / errors[1]) > element[1] + 0.8


@pytest.mark.parametrize("length, speed", [(1e-3, 1e-5), (1e4, 1e3)])
def test_units_do_not_matter(length, speed):
    def solve(length, speed):
        msh = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
        msh.geometry.x[:] *= length
        x, y = ufl.SpatialCoordinate(msh) / length
        data = {"velocity": speed * ufl.as_vector([-y, x]), "inflow": step(x * x + y * y < 0.3)}
        problem = Case(msh, data, None).problem()
        return problem.solve().x.array, problem.residual.norm / length

    for scaled, plain in zip(solve(length, speed), solve(1.0, 1.0), strict=True):
        np.testing.assert_allclose(scaled, plain, atol=1e-5)


@parallel
@pytest.mark.parametrize("cell_type", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
def test_the_coarsest_mesh(cell_type):
    assert_sharp(solve_and_judge(oblique(1, cell_type=cell_type))[1])


@parallel
def test_zero_data_give_zero():
    case = aligned(4)
    case.data["inflow"] = 0.0
    problem = case.problem()
    assert not problem.solve().x.array.any()
    assert problem.residual.norm == 0
    assert not problem.recovered.eval([[0.3, 0.4]]).any()


def test_a_facet_with_both_inflow_and_outflow():
    msh, x, y = square(15)
    data = {"velocity": ufl.as_vector([1, 2 * x]), "inflow": step(y - x * x > -0.4)}
    assert_sharp(solve_and_judge(Case(msh, data, lambda x: x[1] - x[0] ** 2 > -0.4))[1])


def test_a_stagnation_point_on_a_wall():
    msh, x, y = square(15)
    data = {"velocity": ufl.as_vector([x, -1 - y]), "inflow": step(x * (1 + y) > 0.3)}
    assert_sharp(solve_and_judge(Case(msh, data, lambda x: x[0] * (1 + x[1]) > 0.3))[1])


@parallel
def test_a_closed_vortex_with_reaction():
    msh, x, y = square(16)
    stream = (1 - x * x) * (1 - y * y)
    velocity = ufl.as_vector([stream.dx(1), -stream.dx(0)])
    data = {"velocity": velocity, "reaction": 0.5, "source": step(stream > 0.6)}
    case = Case(msh, data, lambda x: 2 * ((1 - x[0] ** 2) * (1 - x[1] ** 2) > 0.6))
    assert_sharp(solve_and_judge(case)[1], recovered=0.02)


def test_a_kink_across_a_spiral():
    msh, x, y = square(16)
    velocity = ufl.as_vector([-0.5 * x - y, x - 0.5 * y])
    u = step(x * x + y * y < 0.3) * (0.3 - x * x - y * y)
    data = {"velocity": velocity, "reaction": 1.0, "source": ufl.dot(velocity, ufl.grad(u)) + u}
    case = Case(msh, data, lambda x: np.maximum(0.3 - x[0] ** 2 - x[1] ** 2, 0))
    assert_sharp(solve_and_judge(case)[1], recovered=0.08)


@parallel
def test_an_eddy_takes_the_value_of_the_streamline_around_it():
    msh, x, y = square(20)
    stream = y + 0.9 * ufl.exp(-8 * (x * x + y * y))
    data = {"velocity": ufl.as_vector([stream.dx(1), -stream.dx(0)]), "inflow": step(y > -0.5)}
    case = Case(msh, data, lambda x: x[1] + 0.9 * np.exp(-8 * (x[0] ** 2 + x[1] ** 2)) > -0.5)
    problem = case.problem()
    with pytest.warns(RuntimeWarning, match="no streamline brings data"):
        problem.solve()
    figures = judge(case, problem, depth=5)
    assert problem.recovered.eval([[0.0, 0.07]]) == pytest.approx(1, abs=0.02)
    assert figures.ratio <= 1.03
    assert figures.effectivity <= 1 + SLACK


@pytest.mark.parametrize("reaction", [30.0, 3000.0])
def test_strong_reaction(reaction):
    case = vertical(12)
    case.data |= {"reaction": reaction, "source": reaction}
    case.exact = lambda x: 1 - (x[0] < 0.5) * np.exp(-reaction * x[1])
    problem = case.problem()
    problem.solve()
    figures = judge(case, problem, depth=5)
    is_resolved = reaction < 100
    assert figures.ratio <= 1.03
    assert (0.93 if is_resolved else 0.2) <= figures.effectivity <= 1 + SLACK
    assert (problem.report.caveat is None) == is_resolved


@parallel
def test_the_graph_norm():
    figures = solve_and_judge(oblique(8), test_norm="graph")[1]
    assert figures.ratio <= 1.03
    assert figures.recovered <= 0.1


@pytest.mark.parametrize("element", [("Lagrange", 1, (2,)), ("RT", 2), ("Lagrange", 2, (2,))])
def test_a_function_as_the_velocity(element):
    case = rotating(12)
    case.data["velocity"] = velocity = fem.Function(fem.functionspace(case.mesh, element))
    velocity.interpolate(lambda x: np.array([-x[1], x[0]]))
    assert_sharp(solve_and_judge(case)[1])


@pytest.mark.parametrize("element", [("Lagrange", 2), ("DG", 3)])
def test_rounding_does_not_pass_for_error(element):
    msh, x, y = square(8)
    u = ufl.sin(x) * ufl.exp(y / 2)
    beta = ufl.as_vector([1, x + 0.1])
    data = {"velocity": beta, "source": ufl.dot(beta, ufl.grad(u)), "inflow": u}
    case = Case(msh, data, lambda x: np.sin(x[0]) * np.exp(x[1] / 2))
    assert 0.8 <= solve_and_judge(case, element)[1].effectivity <= 1 + SLACK
