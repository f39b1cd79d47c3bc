"""Solutions that keep within bounds."""

import warnings

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem, mesh

from benchmarks.measures.exact import Measure
from benchmarks.problems.textbook import dirac, oblique, rotating, step
from dolfinx_nnminres import AdvectionReactionProblem, ShallowReLU

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
parallel = pytest.mark.parallel
COMM = MPI.COMM_WORLD
QUADRILATERAL = mesh.CellType.quadrilateral


def integral(u):
    return COMM.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx)))


def extremes(u):
    values = np.concatenate(COMM.allgather(u.x.array))
    return values.min(), values.max()


@pytest.fixture(scope="module")
def band():
    """One case for several tests, which then share its rule for errors."""
    return rotating(8)


@pytest.mark.parametrize(
    "case, element, bounds",
    [
        (lambda: dirac(7, 2 / 3), ("DG", 1), (0, 1)),
        (lambda: dirac(7, 2 / 3), ("Lagrange", 1), (None, 1)),
        (lambda: dirac(4, 2 / 3), ("DG", 3), (0, None)),
        (lambda: rotating(3), ("DG", 1), (0, 1)),
        (lambda: rotating(3), ("Lagrange", 2), (0, 1)),
        (lambda: rotating(4, cell_type=QUADRILATERAL), ("Lagrange", 1), (0, 1)),
        (lambda: rotating(3, cell_type=QUADRILATERAL), ("DG", 1), (0, 1)),
    ],
)
def test_the_solution_is_the_closest_with_the_same_integral(case, element, bounds):
    case = case()
    free = case.problem(element).solve()
    bounded = case.problem(element, bounds=bounds).solve().x.array
    u = ufl.TrialFunction(free.function_space)
    v = ufl.TestFunction(free.function_space)
    mass = fem.assemble_matrix(fem.form(u * v * ufl.dx)).to_dense()
    target = free.x.array
    mass *= len(mass)
    expected = scipy.optimize.minimize(
        lambda x: ((x - target) @ mass @ (x - target) / 2, mass @ (x - target)),
        target.clip(*bounds),
        jac=True,
        method="SLSQP",
        bounds=[bounds] * len(mass),
        constraints=scipy.optimize.LinearConstraint(mass.sum(0), *[mass.sum(0) @ target] * 2),
        tol=1e-15,
    ).x
    assert np.abs(expected - target).max() > 0.01
    np.testing.assert_allclose(bounded, expected, atol=1e-6)
    np.testing.assert_array_equal(bounded, bounded.clip(*bounds))
    assert mass.sum(0) @ bounded == pytest.approx(mass.sum(0) @ target, rel=1e-12)


@parallel
@pytest.mark.parametrize("element", [("DG", 0), ("DG", 1), ("Lagrange", 1)])
def test_the_results_belong_to_the_bounded_solution(band, element):
    free = band.problem(element)
    bounded = band.problem(element, bounds=(0, 1))
    before = free.solve()
    uh = bounded.solve()
    rule = band.measure(5)
    assert extremes(uh)[0] >= 0 and extremes(uh)[1] <= 1
    assert integral(uh) == pytest.approx(integral(before), rel=1e-12)
    assert 0.95 <= bounded.residual.norm / rule.error(uh) <= 1.001
    assert bounded.report.caveat is None
    points = np.random.default_rng(0).random((2000, 2))
    expected = free.recovered.eval(points).clip(0, 1)
    np.testing.assert_allclose(bounded.recovered.eval(points), expected, atol=1e-9)
    for copy in bounded.recovered.on_cut_mesh(), bounded.recovered.project(uh.function_space):
        if copy.function_space != uh.function_space or element == ("DG", 0):
            assert extremes(copy)[0] >= -1e-9 and extremes(copy)[1] <= 1 + 1e-9


@parallel
def test_a_small_network_is_trained_for_the_bounded_solution():
    case = dirac(3, 0.6)
    problem = case.problem(("Lagrange", 1), bounds=(0, 1), test_space=ShallowReLU(12))
    error = Measure(case.mesh, case.exact).error(problem.solve())
    assert 0.95 <= problem.residual.norm / error <= 1 + 1e-6


@parallel
@pytest.mark.slow
def test_a_stirred_disc_keeps_its_bounds_and_its_mass():
    msh = mesh.create_unit_square(COMM, 8, 8)
    x, y = ufl.SpatialCoordinate(msh)
    stream = 8 * x * (1 - x) * y * (1 - y)
    u = fem.Function(fem.functionspace(msh, ("DG", 1)))
    rate = fem.Constant(msh, 40.0)
    u.interpolate(lambda x: 1.0 + (np.hypot(x[0] - 0.5, x[1] - 0.7) < 0.2))
    data = {"reaction": rate, "source": rate * u, "u": u, "bounds": (1, 2)}
    problem = AdvectionReactionProblem(u.function_space, [stream.dx(1), -stream.dx(0)], **data)
    mass = integral(u)
    moment = integral(x * u)
    # So coarse a mesh does not resolve the disc, and the solve says so.
    warnings.filterwarnings("ignore", ".*no ramp resolves")
    for _ in range(12):
        problem.solve()
        assert extremes(u)[0] >= 1 and extremes(u)[1] <= 2
        assert integral(u) == pytest.approx(mass, rel=1e-6)
    assert abs(integral(x * u) - moment) > 0.1 * (mass - 1)


@parallel
@pytest.mark.parametrize(
    "data, bounds, message",
    [
        (lambda x: {"inflow": 1.02 * step(x[1] > 0.4)}, (0, 1), "inflow data break the bounds"),
        (lambda x: {"source": 1.2}, (0, 1), r"data seem to break the bounds \(0, 1\)"),
        (lambda x: {"source": 1, "inflow": 2}, (None, 2), "data seem to break"),
        (lambda x: {"source": -step(x[1] < 0.2), "inflow": step(x[1] > 0.7)}, (0, None), "seem"),
    ],
)
def test_data_that_break_the_bounds_are_reported(data, bounds, message):
    msh = mesh.create_unit_square(COMM, 6, 6)
    U = fem.functionspace(msh, ("DG", 1))
    data = data(ufl.SpatialCoordinate(msh))
    problem = AdvectionReactionProblem(U, (1, 0.1), bounds=bounds, **data)
    with pytest.warns(RuntimeWarning, match=message):
        uh = problem.solve()
    assert "break the bounds" in problem.report.caveat
    np.testing.assert_array_equal(uh.x.array, uh.x.array.clip(*bounds))


@parallel
def test_a_constant_on_a_bound_is_no_breach():
    U = fem.functionspace(mesh.create_unit_square(COMM, 3, 3), ("DG", 1))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        uh = AdvectionReactionProblem(U, (1, 0.3), inflow=1, bounds=(0, 1)).solve()
    np.testing.assert_allclose(uh.x.array, 1, atol=1e-6)


@pytest.mark.parametrize(
    "bounds", [1, (0,), (0, 1, 2), "01", (1, 0), (1, 1), (np.nan, 1), (np.inf, None), (0, 1j)]
)
def test_bad_bounds_are_refused(bounds):
    with pytest.raises((TypeError, ValueError), match="bounds must"):
        oblique(1).problem(bounds=bounds)


def test_bounds_need_nodal_values():
    modal = basix.ufl.element("DG", "triangle", 1, lagrange_variant=basix.LagrangeVariant.legendre)
    with pytest.raises(ValueError, match="bounds need"):
        oblique(1).problem(modal, bounds=(0, 1))
