"""Scalar forms of the recovered solution, against exact integrals."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx

from benchmarks.problems import one_dimension
from benchmarks.problems.computed_flows import Reservoir
from benchmarks.problems.real_flows import lattice
from benchmarks.problems.textbook import PROBLEMS, dirac, hrs, oblique, rotating, step
from dolfinx_nnminres import (
    AdvectionReactionProblem,
    EnrichedReLU,
    MinResProblem,
    ShallowReLU,
    Uzawa,
)

# The area of the band, per unit of angle.
BAND = (0.74**2 - 0.37**2) / 2


def solved(case, **options):
    problem = case.problem(**options)
    return problem, problem.solve()


def flux(case):
    velocity = case.data["velocity"]
    velocity = ufl.as_vector(velocity) if isinstance(velocity, tuple) else velocity
    return ufl.dot(velocity, ufl.FacetNormal(case.mesh))


def measure(kind, msh, marker):
    dim = msh.topology.dim - (kind == "ds")
    msh.topology.create_connectivity(dim, msh.topology.dim)
    entities = mesh.locate_entities(msh, dim, marker)
    return ufl.Measure(kind, msh, subdomain_data=mesh.meshtags(msh, dim, entities, 7))(7)


@pytest.fixture(scope="module")
def decaying():
    case = PROBLEMS["Decaying"](24)
    return case, *solved(case)


@pytest.mark.parametrize(
    "integrand, exact, tolerance",
    [
        (lambda u: u**2, (1 - np.exp(-np.pi)) / 2, 1e-7),
        (lambda u: u * (1 - u), 1 - np.exp(-np.pi / 2) - (1 - np.exp(-np.pi)) / 2, 1e-7),
        (lambda u: step(u > 0.5), np.log(2), 1e-4),
        (lambda u: ufl.sqrt(ufl.max_value(u, 0)), 2 * (1 - np.exp(-np.pi / 4)), 1e-4),
    ],
)
def test_nonlinear_forms_of_a_decaying_band(decaying, integrand, exact, tolerance):
    _, problem, u = decaying
    assert problem.assemble(integrand(u) * dx) == pytest.approx(BAND * exact, rel=tolerance)


@pytest.mark.parallel
def test_subdomains_tags_and_present_data(decaying):
    case, problem, u = decaying
    x, y = ufl.SpatialCoordinate(case.mesh)
    below = measure("dx", case.mesh, lambda x: x[1] <= x[0] + 1e-12)
    half = BAND * (1 - np.exp(-np.pi / 4))
    assert problem.assemble(u * below) == pytest.approx(half, rel=1e-6)
    slope = fem.Constant(case.mesh, 1.0)
    for slope.value in (0.3, 2.0):
        exact = BAND * (1 - np.exp(-np.arctan(slope.value)))
        assert problem.assemble(step(y < slope * x) * u * dx) == pytest.approx(exact, rel=1e-6)
    inlet = measure("ds", case.mesh, lambda x: np.isclose(x[1], 0))
    outlet = measure("ds", case.mesh, lambda x: np.isclose(x[0], 0))
    assert problem.assemble(u**2 * inlet) == pytest.approx(0.37, rel=1e-12)
    outflow = BAND * np.exp(-np.pi / 2)
    both = flux(case) * u * outlet + u * below
    assert problem.assemble(both) == pytest.approx(outflow + half, rel=1e-6)


@pytest.mark.parallel
def test_the_published_functional():
    case = hrs(32)
    problem, u = solved(case)
    top = measure("ds", case.mesh, lambda x: np.isclose(x[1], 1))
    weight = ufl.sin(np.pi * ufl.SpatialCoordinate(case.mesh)[0] / 2)
    value = problem.assemble(flux(case) * weight * u * top)
    assert value == pytest.approx(0.246500343856481, abs=1e-6)


def wells():
    reservoir = Reservoir(8)
    return reservoir.on(reservoir.grid.mesh)


@pytest.mark.parametrize("make", [lattice, wells])
def test_the_balance(make):
    case = make()
    problem, u = solved(case)
    made = problem.assemble(case.data["source"] * dx)
    lost = problem.assemble(flux(case) * u * ds + case.data["reaction"] * u * dx)
    assert lost == pytest.approx(made, rel=1e-7)


@pytest.mark.filterwarnings("ignore::dolfinx_nnminres.ConvergenceWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"test_space": ShallowReLU(2), "uzawa": Uzawa(max_iterations=1)},
        {"test_space": EnrichedReLU(max_neurons=0)},
        {"test_norm": "graph"},
    ],
)
def test_the_outflow_needs_no_good_network(options):
    case = oblique(2)
    problem, u = solved(case, **options)
    right = measure("ds", case.mesh, lambda x: np.isclose(x[0], 1))
    assert problem.assemble(u**2 * right) == pytest.approx(0.75 - np.tan(0.5), rel=1e-8)


@pytest.mark.parametrize("kind", [*one_dimension.KINDS, lambda n: dirac(n, 2 / 3)])
def test_one_dimension(kind):
    case = kind(40)
    problem, u = solved(case)
    x = np.concatenate(MPI.COMM_WORLD.allgather(case.mesh.geometry.x[:, 0]))
    ends = case.exact(np.array([[x.min(), x.max()]])).astype(float)
    assert problem.assemble(u**2 * ds) == pytest.approx(ends @ ends, rel=1e-8, abs=0)
    square = case.measure().integral(case.measure().exact ** 2)
    assert problem.assemble(u**2 * dx) == pytest.approx(square, rel=1e-4, abs=0)


def test_own_forms_without_a_flow():
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    V = fem.functionspace(msh, ("Lagrange", 1))
    w = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    (x, _) = ufl.SpatialCoordinate(msh)
    a = (w * v + ufl.dot(ufl.grad(w), ufl.grad(v))) * dx
    exact = x * x * (3 - 2 * x)
    problem = MinResProblem(a, (exact - exact.dx(0).dx(0)) * v * dx, a)
    u = problem.solve()
    assert problem.assemble((u - exact) ** 2 * (dx + ds)) < 1e-12
    # Such a solution is continuous, so it has a gradient.
    slope = problem.recovered.dx(0)
    assert problem.assemble(slope**2 * dx) == pytest.approx(6 / 5, rel=1e-6)


@pytest.mark.parallel
def test_what_cannot_be_assembled_is_named():
    case = rotating(3)
    problem = case.problem(("DG", 1))
    u = problem.u
    with pytest.raises(RuntimeError, match="solve"):
        problem.assemble(u * dx)
    problem.solve()
    elsewhere = ufl.SpatialCoordinate(rotating(2).mesh)[0]
    for form, words in [
        (u * ufl.dP, "vertex"),
        (u.dx(0) * dx, r"grad\(u\)"),
        (problem.recovered.dx(0) * dx, r"grad\(u\)"),
        (u * ufl.TestFunction(u.function_space) * dx, "test or trial"),
        (u * ds(1), "MeshTags"),
        (ufl.ln(u - 2) * dx, "NaN"),
        (elsewhere * dx, "another mesh"),
    ]:
        with pytest.raises(ValueError, match=words):
            problem.assemble(form)
    with pytest.raises(TypeError, match="UFL form"):
        problem.assemble(u * u)


@pytest.mark.parametrize("radius", [1e-5, 3e-4])
def test_a_disc_far_smaller_than_a_cell_keeps_its_area(radius):
    case = oblique(4)
    problem = solved(case)[0]
    (x, y) = ufl.SpatialCoordinate(case.mesh)
    disc = step((x - 0.2) ** 2 + (y - 0.41) ** 2 < radius**2)
    assert problem.assemble(disc * dx) == pytest.approx(np.pi * radius**2, rel=0.02)


def constants(n, *cell_type):
    return fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, n, n, *cell_type), ("DG", 0))


@pytest.fixture(scope="module", params=[mesh.CellType.triangle, mesh.CellType.quadrilateral])
def ramp(request):
    """u = x."""
    problem = AdvectionReactionProblem(constants(2, request.param), (1, 0), source=1)
    return problem, problem.solve(), ufl.SpatialCoordinate(problem.u.function_space.mesh)[0]


@pytest.mark.parametrize(
    "integrand, exact",
    [
        (lambda u, x: ufl.exp(-(((u - 0.37) / 0.004) ** 2)), 0.004 * np.sqrt(np.pi)),
        (lambda u, x: 1 / (1e-4 + (u - 0.5) ** 2), 200 * np.arctan(50)),
        (lambda u, x: ufl.tanh(1e5 * (u - 0.3)), 0.4),
        (lambda u, x: u**80, 1 / 81),
        (lambda u, x: ((x**4) ** 4) ** 3 * u, 1 / 50),
        (lambda u, x: ufl.conditional(u > 0.1, 1 / u, 0), np.log(10)),
    ],
)
def test_steep_functions_and_high_degrees(ramp, integrand, exact):
    problem, u, x = ramp
    assert problem.assemble(integrand(u, x) * dx) == pytest.approx(exact, rel=1e-4)


def test_what_would_be_wrong_is_refused(ramp):
    problem, u, x = ramp
    measure = dx(domain=u.function_space.mesh)
    for integrand, words in [
        (ufl.exp(-(((u - 0.37) / 1e-7) ** 2)), "too steep"),
        ((((x**4) ** 4) ** 4) ** 2 * u, "degree"),
        ((x * u).dx(0), "grad"),
        (u.dx(0), "grad"),
    ]:
        with pytest.raises(ValueError, match=words):
            problem.assemble(integrand * measure)
    with pytest.raises(TypeError, match=r"problem\.assemble"):
        fem.form(problem.recovered * dx)


@pytest.mark.parallel
def test_a_decay_chain_stays_sharp():
    U = constants(6)
    x, y = ufl.SpatialCoordinate(U.mesh)
    velocity = ufl.as_vector([1, x])
    band = step(abs(y - x * x / 2 - 0.3) < 0.13)
    parent = AdvectionReactionProblem(U, velocity, reaction=2, inflow=band)
    parent.solve()
    daughter = AdvectionReactionProblem(U, velocity, reaction=1, source=2 * parent.recovered)
    u = daughter.solve()
    t = np.linspace(0.05, 0.95, 7)
    for offset, inside in (0.165, 0), (0.175, 1), (0.425, 1), (0.435, 0):
        found = daughter.recovered.eval(np.column_stack([t, t * t / 2 + offset]))
        np.testing.assert_allclose(found, inside * 2 * (np.exp(-t) - np.exp(-2 * t)), atol=3e-3)
    product = 0.52 * ((1 - np.exp(-3)) / 3 - (1 - np.exp(-4)) / 4)
    assert daughter.assemble(u * parent.recovered * dx) == pytest.approx(product, rel=2e-3)


def test_a_decay_chain_in_one_dimension():
    case = dirac(3, 0.4)
    parent, u = solved(case, reaction=30.0)
    daughter = AdvectionReactionProblem(u.function_space, 1.0, source=30 * parent.recovered)
    daughter.solve()
    x = np.linspace(0, 1, 50)
    exact = -np.expm1(-30 * (x - 0.4).clip(0))
    np.testing.assert_allclose(daughter.recovered.eval(x[:, None]), exact, atol=1e-8)


@pytest.mark.parallel
def test_old_results_refuse_a_mesh_that_has_moved():
    U = constants(3)
    problem = AdvectionReactionProblem(U, (1, 0.3), source=1)
    u = problem.solve()
    point = [[0.2, 0.4]]
    old = problem.recovered
    residual = problem.residual
    nodes = U.mesh.geometry.x.copy()
    drawn = old.on_cut_mesh().x.array
    U.mesh.geometry.x[:, 1] **= 2
    for use in (
        lambda: old.eval(point),
        lambda: old.project(U),
        lambda: residual.eval(point),
        lambda: residual.correction.eval(point),
        lambda: problem.assemble(u * dx),
        lambda: AdvectionReactionProblem(U, (1, 0), source=old).solve(),
        problem.verify,
    ):
        with pytest.raises(ValueError, match="mesh has moved"):
            use()
    np.testing.assert_array_equal(old.on_cut_mesh().x.array, drawn)
    U.mesh.geometry.x[:] = nodes
    assert old.eval(point) == pytest.approx(0.2, abs=0.01)


def test_a_degree_that_loses_its_digits_is_refused():
    U = constants(1)
    with pytest.raises(ValueError, match="degree 17"):
        source = fem.Function(fem.functionspace(U.mesh, ("DG", 17)))
        AdvectionReactionProblem(U, (1, 0), source=source).solve()
