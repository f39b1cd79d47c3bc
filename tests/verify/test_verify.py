"""Two-sided bounds of the error, against exact solutions."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.special import erf

from benchmarks.problems import one_dimension
from benchmarks.problems.features import Feature
from benchmarks.problems.textbook import PROBLEMS, Case, case_1, dirac, oblique, rotating, step
from dolfinx_nnminres import AdvectionReactionProblem, EnrichedReLU, PointSource, ShallowReLU, Uzawa

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
slow = pytest.mark.slow


def solved(case, *element, **options):
    problem = case.problem(*element, **options)
    problem.solve()
    return problem


def assert_holds(interval, error, spread=1.1, measure_error=2e-3):
    assert interval.lower <= error * (1 + measure_error)
    assert interval.upper >= error * (1 - measure_error)
    assert spread is None or interval.upper <= spread * interval.lower


def square(n, comm=MPI.COMM_WORLD):
    msh = mesh.create_unit_square(comm, n, n)
    return fem.functionspace(msh, ("DG", 0)), *ufl.SpatialCoordinate(msh)


@pytest.mark.parametrize(
    "kind", [*one_dimension.KINDS, case_1, lambda n: dirac(n, 2 / 3), lambda n: dirac(n, 0.1)]
)
def test_one_dimension_is_sharp_with_any_network(kind):
    case = kind(7)
    problem = solved(case, test_space=ShallowReLU(3), uzawa=Uzawa(max_iterations=1))
    interval = problem.verify(rtol=1e-5)
    assert_holds(interval, case.measure().error(problem.u), 1 + 2e-5, measure_error=1e-6)
    assert (interval.samples, interval.unchecked, interval.caveat) == (0, 0, None)


@pytest.mark.parallel
def test_point_sources_on_nodes_and_ends():
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
    sources = [PointSource([x], m) for x, m in [(1.0, 2.0), (0.5, 4.0), (0.0, 8.0)]]
    U = fem.functionspace(msh, ("DG", 0))
    problem = AdvectionReactionProblem(U, -2.0, point_sources=sources, test_norm="graph")
    assert_holds(problem.verify(fem.Function(U), rtol=1e-6), np.sqrt(5), 1 + 2e-6, 0)


def test_the_recovered_solution_in_one_dimension():
    case = one_dimension.varying(5)
    problem = solved(case, test_space=ShallowReLU(12))
    assert_holds(problem.verify(problem.recovered), case.measure().error(problem.recovered))
    problem = solved(case)
    assert problem.verify(problem.recovered).upper < 1e-6 * problem.residual.norm


@pytest.mark.parametrize("name", ["Decaying", "Smith–Hutton 10", "HRS"])
def test_two_dimensions(name):
    case = PROBLEMS[name](10)
    problem = solved(case)
    measure = case.measure(4)
    interval = problem.verify()
    assert_holds(interval, measure.error(problem.u))
    assert interval.lower >= problem.residual.norm
    assert (interval.unchecked, interval.limit_reached, interval.caveat) == (0, False, None)
    interval = problem.verify(problem.recovered)
    assert_holds(interval, measure.error(problem.recovered), spread=None)
    assert interval.upper < 0.4 * problem.residual.norm


@pytest.mark.parametrize(
    "options",
    [
        {"test_space": EnrichedReLU(2, max_neurons=0)},
        {"test_space": ShallowReLU(2), "uzawa": Uzawa(max_iterations=1)},
        {"test_norm": "graph"},
    ],
)
def test_a_poor_test_space(options):
    case = oblique(3)
    problem = solved(case, **options)
    measure = case.measure(6)
    assert_holds(problem.verify(), measure.error(problem.u))
    if "test_space" in options:
        assert_holds(problem.verify(problem.recovered), measure.error(problem.recovered))


@pytest.mark.parallel
def test_a_users_function_needs_no_solve():
    case = rotating(6)
    problem = case.problem()
    w = fem.Function(fem.functionspace(case.mesh, ("Lagrange", 1)))
    w.interpolate(case.exact)
    interval = problem.verify(w)
    assert_holds(interval, case.measure(5).error(w))
    assert interval.lower >= problem.estimate(w).norm * (1 - 1e-12)


@pytest.mark.parametrize("radius", [1e-4, 1e-3])
def test_a_strip_that_no_point_meets(radius):
    (U, x, y) = square(8)
    speed = np.hypot(1, 0.3)
    source = step((x - 0.21) ** 2 + (y - 0.37) ** 2 < radius**2)
    problem = AdvectionReactionProblem(U, (1.0, 0.3), source=source)
    # Across the strip, u is the chord of the disc over the speed.
    norm = np.sqrt(16 / 3 * radius**3 * 0.79 / speed)
    interval = problem.verify(fem.Function(U))
    assert_holds(interval, norm, spread=None)
    assert interval.upper < 3 * norm


@pytest.mark.parametrize("seed", [4, *(pytest.param(s, marks=slow) for s in range(10, 20))])
def test_thin_sources_and_barriers(seed):
    feature = Feature(seed, 6)
    problem = solved(feature.case)
    interval = problem.verify(rtol=0.2)
    assert_holds(interval, feature.error(problem.u), spread=None, measure_error=5e-3)
    assert interval.unchecked == 0


@pytest.mark.parametrize("role", ["source", "reaction"])
@pytest.mark.parametrize("smooth", [False, True])
def test_behind_a_thin_layer_across_the_flow(role, smooth):
    (U, x, _) = square(4)
    width = 0.02 if smooth else 1e-4
    s = (x - 0.4) / width
    rate = (ufl.exp(-s * s) / np.sqrt(np.pi) if smooth else step(abs(s) < 0.5)) / width
    problem = AdvectionReactionProblem(U, (1, 0), inflow=float(role == "reaction"), **{role: rate})
    at = np.linspace(-0.4, 0.6, 200_001) / width
    passed = (1 + erf(at)) / 2 if smooth else (at + 0.5).clip(0, 1)
    norm = np.sqrt(np.mean((passed if role == "source" else np.exp(-passed)) ** 2))
    interval = problem.verify(fem.Function(U), rtol=0.15)
    assert_holds(interval, norm, spread=1.3)
    assert interval.unchecked == 0


@pytest.mark.parametrize("make", [lambda comm: case_1(9, comm=comm), lambda comm: steep(comm)])
@pytest.mark.parallel
def test_the_seed_decides_and_the_ranks_do_not(make):
    serial, shared = (solved(make(comm)) for comm in (MPI.COMM_SELF, MPI.COMM_WORLD))
    ours, theirs = (p.verify(p.recovered, seed=3) for p in (serial, shared))
    assert ours.samples == theirs.samples
    assert (ours.lower, ours.upper) == pytest.approx((theirs.lower, theirs.upper), rel=1e-4)
    assert (shared.verify(shared.recovered, seed=4) == theirs) == (ours.samples == 0)


def steep(comm):
    return PROBLEMS["Smooth"](5, comm=comm)


def test_a_time_loop_is_checked_against_the_data_of_its_solve():
    U = square(4)[0]
    u = fem.Function(U)
    problem = AdvectionReactionProblem(U, (1.0, 0.0), reaction=1.0, source=u, inflow=1.0, u=u)
    problem.solve()
    first = problem.recovered
    measure = Case(U.mesh, {}, lambda x: np.exp(-x[0])).measure(0)
    assert problem.verify() == problem.verify(u)
    assert_holds(problem.verify(), measure.error(u))
    # A copy meets the present source, with which the solution is far larger.
    assert problem.verify(u.copy()).lower > 3 * measure.error(u)
    u.x.array[:] = 1
    assert_holds(problem.verify(), measure.error(u))
    problem.solve()
    assert problem.verify(first).upper < 1e-3
    assert problem.verify().upper < 1e-6


def test_closed_streamlines_are_named_unless_reaction_fixes_them():
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [6, 6])
    U = fem.functionspace(msh, ("DG", 0))
    (x, y) = ufl.SpatialCoordinate(msh)
    velocity = ufl.as_vector([-y, x])
    rate = fem.Constant(msh, 0.0)
    problem = AdvectionReactionProblem(U, velocity, reaction=rate, source=rate, inflow=1.0)
    interval = problem.verify(fem.Function(U), rtol=0.5)
    assert interval.unchecked == pytest.approx(np.pi / 4, abs=0.04)
    assert "of the area is unchecked" in interval.caveat
    rate.value = 0.3
    interval = problem.verify(fem.Function(U))
    assert_holds(interval, 2.0)
    assert interval.unchecked == 0


@pytest.mark.parallel
def test_a_jump_of_the_normal_velocity_is_unchecked():
    U, x, _ = square(4)
    velocity = ufl.as_vector([1 + step(x > 0.5), 0.2])
    problem = AdvectionReactionProblem(U, velocity, inflow=1.0, conservative=True)
    problem.solve()
    interval = problem.verify()
    assert (interval.lower, interval.upper) == (problem.residual.norm, np.inf)
    assert interval.unchecked == 1
    assert "normal velocity jumps" in interval.caveat


def test_the_limit_on_samples_is_named():
    case = PROBLEMS["Aligned"](3)
    problem = solved(case)
    interval = problem.verify(rtol=8e-4)
    assert interval.limit_reached
    assert "limit on samples" in interval.caveat
    assert_holds(interval, case.measure(3).error(problem.u), measure_error=0)


@pytest.mark.parallel
def test_bad_input():
    problem = dirac(3, 0.4).problem()
    other = solved(dirac(3, 0.4))
    with pytest.raises(RuntimeError, match="solve"):
        problem.verify()
    problem.solve()
    for arguments, error, words in [
        ({"confidence": 1.0}, ValueError, "confidence"),
        ({"rtol": np.nan}, ValueError, "rtol"),
        ({"rtol": "small"}, TypeError, "rtol"),
        ({"seed": -1}, ValueError, "seed"),
        ({"seed": 0.5}, TypeError, "seed"),
        ({"w": 1.0}, TypeError, "Function"),
        ({"w": other.u}, ValueError, "another mesh"),
        ({"w": other.recovered}, ValueError, "this problem"),
        ({"w": problem.residual.correction}, ValueError, "recovered"),
    ]:
        with pytest.raises(error, match=words):
            problem.verify(**arguments)
    problem.u.x.array[:] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        problem.verify()
