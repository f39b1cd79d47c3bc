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
from dolfinx_nnminres import EnrichedReLU, MinResProblem, ShallowReLU, Uzawa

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
    w, v, (x, _) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    a, exact = (w * v + ufl.dot(ufl.grad(w), ufl.grad(v))) * dx, x * x * (3 - 2 * x)
    problem = MinResProblem(a, (exact - exact.dx(0).dx(0)) * v * dx, a)
    u = problem.solve()
    assert problem.assemble((u - exact) ** 2 * (dx + ds)) < 1e-12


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
        (ufl.avg(u) * ufl.dS, "interior_facet"),
        (u.dx(0) * dx, r"grad\(u\)"),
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
    problem, (x, y) = solved(case)[0], ufl.SpatialCoordinate(case.mesh)
    disc = step((x - 0.2) ** 2 + (y - 0.41) ** 2 < radius**2)
    assert problem.assemble(disc * dx) == pytest.approx(np.pi * radius**2, rel=0.02)
