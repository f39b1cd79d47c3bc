"""Forms are read as DOLFINx reads them, and switches are integrated exactly."""

import functools
import operator
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.problems.textbook import step
from dolfinx_nnminres import MinResProblem
from dolfinx_nnminres.backend.parallel import torch_defaults
from dolfinx_nnminres.cells.geometry import Geometry, Points
from dolfinx_nnminres.cells.polynomials import read_function
from dolfinx_nnminres.cutting import Pieces
from dolfinx_nnminres.forms.expressions import Snapshot, Tape
from dolfinx_nnminres.forms.fields import Unknown
from dolfinx_nnminres.forms.integrand import Integrand
from dolfinx_nnminres.forms.operations import run
from dolfinx_nnminres.forms.reading import read_form
from dolfinx_nnminres.forms.weak_form import WeakForm

MESH = mesh.create_unit_square(MPI.COMM_SELF, 2, 3)
SPACE = fem.functionspace(MESH, ("Lagrange", 2))
x = ufl.SpatialCoordinate(MESH)
u = ufl.TrialFunction(SPACE)
v = ufl.TestFunction(SPACE)
dx = ufl.dx(domain=MESH)
ds = ufl.ds(domain=MESH)


def interpolate(function):
    result = fem.Function(SPACE)
    result.interpolate(function)
    return result


F = interpolate(lambda x: np.sin(3 * x[0]) + x[1])
G = interpolate(lambda x: np.exp(x[0] * x[1]))
LEAVES = [x[0], x[1], F, F.dx(1), ufl.div(ufl.grad(G)), 0.3 * fem.Constant(MESH, -1.7)]
UNARY = [ufl.sin, ufl.tanh, ufl.sign, lambda a: ufl.sqrt(1 + a**2), lambda a: 1 / (1 + a * a)]
UNARY += [lambda a: abs(a - 0.1)]  # UFL ties abs(abs(a)) into an endless loop.
BINARY = [operator.add, operator.mul, ufl.max_value, ufl.min_value]
BINARY += [lambda a, b: ufl.conditional(ufl.Or(a < 0.41, b >= 0.57), a, b)]
expressions = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: (
        st.builds(lambda f, a: f(a), st.sampled_from(UNARY), inner)
        | st.builds(lambda f, a, b: f(a, b), st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=5,
)


@settings(max_examples=4)
@given(st.lists(expressions, min_size=12, max_size=12))
@torch_defaults()
def test_expressions_agree_with_compiled_ones(parts):
    geometry = Geometry(MESH)
    reference = np.array([[0.21, 0.33], [0.62, 0.13]])
    tape = Tape(geometry)
    data = Snapshot(geometry)
    nodes = [tape.add(part) for part in parts]
    data.read(tape.terminals(nodes), "parts")
    points = Points(geometry, torch.arange(12), torch.from_numpy(reference).T[:, None])
    found = torch.stack([a.expand(12, 2) for a in tape.evaluate(nodes, points, data)], dim=2)
    compiled = fem.Expression(ufl.as_vector([*parts, x[0]]), reference, comm=MESH.comm)
    expected = compiled.eval(MESH, np.arange(12, dtype=np.int32)).reshape(12, 2, -1)
    np.testing.assert_allclose(found, expected[:, :, :-1], atol=1e-10)


@torch_defaults()
def defect(a, L, test, trial):
    """L(test) − a(trial, test), by the package's quadrature."""
    geometry = Geometry(MESH)
    tape = Tape(geometry)
    data = Snapshot(geometry)
    terms = tuple(read_form(f, rank, tape, "form") for f, rank in ((a, 2), (a, 2), (L, 1)))
    data.read(tape.terminals(node for part in terms for node in part.nodes()), "form")
    form = WeakForm.read(tape, data, terms, ~geometry.exterior, None, torch.zeros(0))
    test, trial = (read_function(function, geometry)[0] for function in (test, trial))
    return sum(
        float(Integrand(region, rule).defect(test.jet(rule)[:, None], trial).sum())
        for region in form.regions
        for rule in region.rules(2, 2)
    )


WEIGHTS = fem.Constant(MESH, np.zeros((3, 3)))


@given(st.lists(st.floats(-3, 3), min_size=9, max_size=9))
def test_forms_agree_with_assembled_ones(weights):
    WEIGHTS.value = np.reshape(weights, (3, 3))
    n = ufl.FacetNormal(MESH)

    def jet(w):
        return ufl.as_vector([w, *ufl.grad(w)])

    a = ufl.dot(WEIGHTS * jet(u), jet(x[0] * v)) * dx + ufl.dot(ufl.grad(u), n) * v / 3 * ds
    L = ufl.div(ufl.grad(G) * v) * dx + WEIGHTS[0, 1] * x[1] * v * ds
    expected = fem.assemble_scalar(fem.form(ufl.action(L - ufl.action(a, G), F)))
    assert defect(a, L, F, G) == pytest.approx(expected, abs=1e-10)


ONE = interpolate(lambda x: 1 + 0 * x[0])
ZERO = fem.Function(SPACE)


@given(st.floats(0.01, 0.99), st.floats(0.01, 0.99))
def test_straight_switches_are_integrated_to_rounding(p, q):
    corner = step(x[0] / p + x[1] / q < 1)
    mass = u * v * dx
    assert defect(mass, corner * v * dx, ONE, ZERO) == pytest.approx(p * q / 2, rel=1e-10)
    assert defect(mass, corner * v * ds, ONE, ZERO) == pytest.approx(p + q, rel=1e-10)
    kink = abs(x[0] - p) * v * dx
    assert defect(mass, kink, ONE, ZERO) == pytest.approx((p**2 + (1 - p) ** 2) / 2, rel=1e-10)


@given(st.floats(0.3, 0.7), st.floats(0.3, 0.7), st.floats(0.03, 0.29))
def test_a_disc_inside_a_cell_is_found(p, q, radius):
    disc = step((x[0] - p) ** 2 + (x[1] - q) ** 2 < radius**2)
    area = defect(u * v * dx, disc * v * dx, ONE, ZERO)
    assert area == pytest.approx(np.pi * radius**2, abs=3e-3 * radius)


@pytest.mark.parametrize(
    "L, message",
    [
        (ufl.avg(v) * ufl.dS, "interior_facet integrals are not supported"),
        (ufl.div(ufl.grad(v)) * dx, "first derivatives"),
        (ufl.sin(v) * dx, "Sin of a trial or test function"),
        (F * dx, "linear in the test function"),
        (ufl.bessel_K(1, x[0]) * v * dx, "BesselK is not supported"),
        (v * dx(3), "subdomain 3 needs MeshTags"),
    ],
)
def test_an_unreadable_term_is_named(L, message):
    with pytest.raises(ValueError, match=message) as error:
        MinResProblem(u * v * dx, L, u * v * dx)
    assert f"L: cannot read the term {L.integrals()[0].integrand()}" in str(error.value)


def box(p, q, r):
    return ufl.And(abs(x[0] - p) < r, abs(x[1] - q) < r)


def disc(p, q, r):
    return ufl.sqrt((x[0] - p) ** 2 + (x[1] - q) ** 2) < r


SHAPES = {
    "sum of boxes": (lambda rest, *at: rest + step(box(*at)), 4, 1e-12),
    "nested boxes": (lambda rest, *at: ufl.conditional(box(*at), ONE, rest), 4, 1e-12),
    "sum of discs": (lambda rest, *at: rest + step(disc(*at)), np.pi, 4e-3),
}


@pytest.mark.parametrize("add, area, tolerance", SHAPES.values(), ids=SHAPES)
def test_many_shapes_are_integrated(add, area, tolerance):
    centres = np.array(list(np.ndindex(6, 6))) + np.random.default_rng(0).uniform(0.3, 0.7, (36, 2))
    source = functools.reduce(lambda rest, at: add(rest, *at, 0.04), centres / 6, 0)
    found = defect(u * v * dx, source * v * dx, ONE, ZERO)
    assert found == pytest.approx(36 * area * 0.04**2, rel=tolerance)


@settings(max_examples=6)
@given(st.lists(expressions, min_size=2, max_size=2), st.integers(0, 99))
@torch_defaults()
def test_pruning_changes_no_value(parts, seed):
    rng = np.random.default_rng(seed)
    total = parts[0]
    geometry = Geometry(MESH)
    for p, q in rng.random((8, 2)):
        inside = ufl.Or(box(p, q, 0.1), ufl.Not(ufl.exp(x[0] - p) / (x[1] + q) ** 2 > 0.4))
        total = ufl.conditional(inside, parts[1], total) + step(disc(q, p, 0.2)) * parts[0]
    tape = Tape(geometry)
    data = Snapshot(geometry)
    node = tape.add(total)
    data.read(tape.terminals([node]), "total")
    points = Points(geometry, torch.arange(12), torch.from_numpy(rng.random((2, 12, 200)) / 2))
    whole = run(tape.program([node]), points, data)[node]
    np.testing.assert_allclose(tape.evaluate([node], points, data)[0], whole, rtol=1e-13)


@torch_defaults()
def test_a_box_cuts_only_the_cells_on_its_edges():
    geometry = Geometry(msh := mesh.create_unit_square(MPI.COMM_SELF, 20, 20))
    x, y = ufl.SpatialCoordinate(msh)
    tape = Tape(geometry)
    cells = Pieces.of_cells(geometry, torch.arange(800))
    node = tape.add(step(ufl.And(abs(x - 0.52) < 0.1, abs(y - 0.52) < 0.1)))
    counts = tape.resolve(cells, [node], Snapshot(geometry))[0].cells.bincount()
    assert 16 <= (counts > 1).sum() <= 32


def test_a_long_sum_under_a_derivative_needs_no_recursion():
    long = sum(ufl.sin(k * x[0]) for k in range(1, 801))
    tape = Tape(Geometry(MESH))
    assert len(tape.non_polynomial([tape.add(long.dx(0))])) == 800


@pytest.mark.slow
def test_too_many_switches_are_refused():
    rows = (sum(step(x[0] < (71 * i + j) / 6000) for j in range(71)) for i in range(71))
    with pytest.raises(ValueError, match="5,041 switches"):
        Tape(Geometry(MESH)).add(sum(rows))


C = Unknown(MESH, 3)


@pytest.mark.parametrize(
    "formula",
    [
        C[0] * C[1] / (0.3 + C[0] ** 2) * F,
        C[0] ** 0.7 + ufl.sqrt(C[1]) + C[0] ** fem.Constant(MESH, 2.0),
        ufl.max_value(C[0], x[0]) * abs(C[1] - 0.2) + ufl.min_value(C[0], C[1]),
        ufl.conditional(ufl.And(C[0] > x[1], ufl.ne(C[1], 0)), ufl.exp(C[1]), C[0] ** 5),
        (2 + x[0]) ** C[0] + (2 + C[0]) ** C[1],
    ],
    ids=range(5),
)
@torch_defaults()
def test_data_are_differentiated_by_the_unknown(formula):
    geometry = Geometry(MESH)
    tape = Tape(geometry)
    data = Snapshot(geometry)
    points = geometry.centres()
    node = tape.add(formula)
    data.read(tape.terminals([node]), "formula")
    assert tape.species[node] == {0, 1}
    assert tape.derivative_by(node, tape.unknown(2)) == tape.number(0)
    assert not tape.switches([node])

    def at(node, values):
        iterate = SimpleNamespace(values=lambda _: values)
        return tape.evaluate([node], points, data.with_iterate(iterate))[0].expand(12, 1)

    values = torch.from_numpy(np.random.default_rng(0).uniform(0.01, 1, (3, 12, 1)))
    for species, step_ in enumerate(1e-6 * torch.eye(3)[:2, :, None, None]):
        slopes = (at(node, values + step_) - at(node, values - step_)) / 2e-6
        found = at(tape.derivative_by(node, tape.unknown(species)), values)
        np.testing.assert_allclose(found, slopes, 1e-6, 1e-8, equal_nan=False)
