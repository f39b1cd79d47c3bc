"""Any datum that DOLFINx can assemble is read as DOLFINx reads it, or refused by name."""

import math
import operator
import random

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import torch
import ufl
from basix.ufl import element, enriched_element, mixed_element
from dolfinx import fem, mesh
from meshes import MESHES, bent, mapped, part, square

from benchmarks.problems.grid import unit_interval
from dolfinx_nnminres import AdvectionReactionProblem, MinResProblem
from dolfinx_nnminres.backend.parallel import torch_defaults
from dolfinx_nnminres.cells.geometry import Geometry, Points
from dolfinx_nnminres.cutting import Pieces, cell_rules
from dolfinx_nnminres.forms.expressions import Snapshot, Tape

COMM = MPI.COMM_WORLD


def elements(cell, gdim):
    """Elements by name. Each is made only if it is drawn."""
    found = {
        "P3": lambda: element("P", cell, 3),
        "DG2": lambda: element("DG", cell, 2),
        "vector": lambda: element("P", cell, 2, shape=(gdim,)),
        "tensor": lambda: element("DG", cell, 1, shape=(2, 3)),
        "symmetric": lambda: element("P", cell, 1, shape=(3, 3), symmetry=True),
        "Taylor-Hood": lambda: mixed_element([found["vector"](), element("P", cell, 1)]),
    }
    if cell == "interval":
        return found
    is_box = cell == "quadrilateral"
    return found | {
        "RT1": lambda: element("RT", cell, 1),
        "RT2": lambda: element("RT", cell, 2),
        "BDM2": lambda: element("BDM", cell, 2),
        "Nedelec": lambda: element("N1curl", cell, 2),
        "Darcy": lambda: mixed_element([element("RT", cell, 2), found["P3"]()]),
        "nested": lambda: mixed_element([found["Taylor-Hood"](), element("N1curl", cell, 1)]),
        "Regge or DPC": lambda: element("DPC" if is_box else "Regge", cell, 1),
        "HHJ or serendipity": lambda: element("serendipity" if is_box else "HHJ", cell, 2),
        "enriched": lambda: enriched_element(
            [element("P", cell, 1), element("Bubble", cell, 2 if is_box else 3)]
        ),
    }


def noise(space, seed):
    function = fem.Function(space)
    function.x.array[:] = np.random.default_rng(seed).uniform(-1, 1, len(function.x.array))
    function.x.scatter_forward()
    return function


def evaluator(msh, expressions):
    """The tape, its nodes, and a function from points to the values of some nodes."""
    tape = Tape(Geometry(msh))
    nodes = [tape.add(e) for e in expressions]
    data = Snapshot(tape.geometry)
    data.read(tape.terminals(nodes), "data")

    def evaluate(outputs, points):
        return torch.stack([v.expand(points.shape) for v in tape.evaluate(outputs, points, data)])

    return tape, nodes, evaluate


def through_a_variable(a):
    variable = ufl.variable(ufl.as_vector([a, 2 * a]))
    return ufl.diff(ufl.sin(variable[0]) * variable[1], variable)[0]


UNARY = [ufl.sin, ufl.atan, ufl.erf, through_a_variable, lambda a: abs(a - 0.123) ** 3]
UNARY += [lambda a: ufl.bessel_J(1, a), lambda a: ufl.det(ufl.as_matrix([[a, 1], [2, a]]))]
BINARY = [operator.add, operator.mul, lambda a, b: ufl.max_value(a, b + 0.123)]
BINARY += [lambda a, b: ufl.conditional(a < 0.123, ufl.as_vector([a, b]), ufl.as_vector([b, 1]))[0]]


def draw(seed):
    """A mesh, and expressions for its cells and its boundary. Early seeds cover all kinds."""
    rng = random.Random(seed)
    msh = list(MESHES.values())[seed % len(MESHES)](COMM)
    x = ufl.SpatialCoordinate(msh)
    domain = msh.ufl_domain()
    choices = list(elements(msh.topology.cell_name(), len(x)).values())
    w = noise(fem.functionspace(msh, choices[(seed + 6) % len(choices)]()), seed)
    f = w
    if w.ufl_element().is_mixed:
        index = rng.randrange(2)
        f = rng.choice([w, w.sub(index), ufl.split(w)[index]])

    def mixture(tensor):
        entries = list(np.ndindex(tensor.ufl_shape))
        return sum(rng.uniform(0.5, 1) * tensor[i] for i in entries) / len(entries)

    sizes = [ufl.Jacobian, ufl.JacobianInverse, ufl.JacobianDeterminant]
    sizes += [ufl.CellNormal] * (len(x) == msh.topology.dim + 1)
    facet_sizes = [ufl.FacetNormal]
    if domain.ufl_coordinate_element().degree == 1:
        sizes += [ufl.CellDiameter, ufl.MinCellEdgeLength, ufl.MaxCellEdgeLength]
    if domain.is_piecewise_linear_simplex_domain():
        sizes += [ufl.CellVolume, ufl.Circumradius]
        facet_sizes += [ufl.FacetArea]
    value, slope, size = mixture(f), mixture(ufl.grad(f)) / 10, mixture(rng.choice(sizes)(msh))
    first, second = (rng.choice(UNARY)(a) for a in rng.sample([value, slope, mixture(x)], 2))
    inside = rng.choice(BINARY)(first, second) + value * size + slope
    return msh, inside, value * mixture(rng.choice(facet_sizes)(msh))


@pytest.mark.parametrize(
    "seed", [pytest.param(i, marks=[pytest.mark.parallel] * (i in (1, 5))) for i in range(16)]
)
@torch_defaults()
def test_integrals_agree_with_assembled_ones(seed):
    msh, inside, on_boundary = draw(seed)
    form = inside * ufl.dx(msh, degree=2) + on_boundary * ufl.ds(msh, degree=2)
    expected = COMM.allreduce(fem.assemble_scalar(fem.form(form)))
    tape, nodes, evaluate = evaluator(msh, [inside, on_boundary])
    geometry = tape.geometry
    cells = cell_rules(geometry, torch.arange(geometry.num_cells), 2)
    facets = Pieces.of_facets(geometry, geometry.exterior).rules(2)
    found = sum(
        float((evaluate([node], rule) * rule.weights).sum())
        for node, rules in zip(nodes, (cells, facets), strict=True)
        for rule in rules
    )
    assert COMM.allreduce(found) == pytest.approx(expected, rel=1e-9, abs=1e-11)


@pytest.mark.parametrize("kind", ["triangles", "quadrilaterals", "second-order triangles"])
@torch_defaults()
def test_derivatives_agree_with_automatic_ones(kind):
    msh = MESHES[kind](MPI.COMM_SELF)
    x = ufl.SpatialCoordinate(msh)
    cell = msh.topology.cell_name()
    a = 0.3 * ufl.sin(x[0] + 2 * x[1]) + 0.5
    functions = ufl.sqrt, ufl.exp, ufl.ln, ufl.cos, ufl.tan, ufl.sinh, ufl.cosh, ufl.tanh
    functions += ufl.asin, ufl.acos, ufl.atan, ufl.erf
    expressions = [function(a) for function in functions]
    expressions += [a ** (1 + x[0]), 1 / a**3, ufl.atan2(a - 0.6, x[0] - 0.5), abs(a - 0.6)]
    expressions += [ufl.bessel_J(0, a), ufl.bessel_Y(1, a), ufl.CellDiameter(msh) * a]
    expressions += [ufl.JacobianDeterminant(msh)]
    # UFL takes the normal of a straight facet as constant.
    expressions += [ufl.FacetNormal(msh)[0]] * (cell == "triangle")
    for family in "P", "RT", "N1curl":
        f = noise(fem.functionspace(msh, element(family, cell, 2)), 0)
        expressions += [ufl.inner(f, f), ufl.inner(ufl.grad(f), ufl.grad(f))]
    tape, nodes, evaluate = evaluator(msh, expressions)
    nodes += [tape.derivative(node, 1) for node in nodes]
    cells = torch.arange(tape.geometry.num_cells)
    with torch.enable_grad():
        reference = torch.tensor([0.2, 0.3])[:, None, None].repeat(1, len(cells), 1)
        points = Points(tape.geometry, cells, reference.requires_grad_(), cells % 3)
        for node in nodes:
            total = evaluate([node], points).sum() + 0 * reference.sum()
            expected = points.to_physical(
                torch.autograd.grad(total, reference, retain_graph=True)[0]
            )
            found = evaluate([tape.derivative(node, axis) for axis in range(2)], points)
            torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("family, degree", [("RT", 1), ("RT", 2), ("BDM", 1)])
@pytest.mark.parametrize("order", [1, 2])
@torch_defaults()
def test_normal_fluxes_are_continuous_on_stretched_cells(cell, family, degree, order):
    msh = mapped(MPI.COMM_SELF, cell, 4, lambda s, t: np.multiply(bent(s, t), [[1e3], [1]]), order)
    beta = noise(fem.functionspace(msh, element(family, cell, degree)), 0)
    beta.x.array[:] *= 10 ** np.random.default_rng(1).uniform(-8, 0, len(beta.x.array))
    tape, nodes, evaluate = evaluator(msh, [ufl.dot(beta, ufl.FacetNormal(msh))])
    inside = ~tape.geometry.exterior
    rule = Pieces.of_facets(tape.geometry, inside).rule(4)
    flux = evaluate(nodes, rule)[0] * rule.weights
    facets = tape.geometry.cell_facets[inside.numpy()]
    for weight in 1, rule.x[0] / 1e3, rule.x[1]:
        assert np.abs(np.bincount(facets, (flux * weight).sum(1))).max() < 1e-13 * flux.abs().max()


def solve(msh, velocity, **data):
    return AdvectionReactionProblem(fem.functionspace(msh, ("DG", 0)), velocity, **data).solve()


def newton_root(square, steps):
    """A graph of 4 nodes for each step, whose tree doubles with each."""
    root = 1
    for _ in range(steps):
        root = (root + square / root) / 2
    return root


# Before 2025, UFL itself compares expressions as trees.
STEPS = 40 if int(ufl.__version__[:4]) > 2025 else 8


def test_shared_subexpressions_are_read_once():
    msh = unit_interval(COMM, 1)
    root = newton_root(1 + ufl.SpatialCoordinate(msh)[0], STEPS)
    # The solution is 2 √(1 + x).
    u = solve(msh, root, source=1, inflow=2)
    np.testing.assert_allclose(u.x.array, 4 / 3 * (2**1.5 - 1), rtol=1e-4)
    with pytest.raises(ValueError, match="source: BesselK is not supported, in <BesselK of"):
        solve(msh, 1, source=ufl.bessel_K(0, root))


def test_a_long_sum_is_read():
    msh = unit_interval(COMM, 1)
    x = ufl.SpatialCoordinate(msh)[0]
    u = solve(msh, 1, source=sum(x / k for k in range(1, 400)))
    np.testing.assert_allclose(u.x.array, math.fsum(1 / k for k in range(1, 400)) / 6, rtol=1e-4)


@pytest.mark.parallel
def test_parts_of_a_mixed_function_are_data():
    msh = square(COMM)
    w = fem.Function(fem.functionspace(msh, elements("triangle", 2)["Taylor-Hood"]()))
    w.sub(0).interpolate(lambda x: [1 + x[1], 0.3 + 0 * x[0]])
    w.sub(1).interpolate(lambda x: 2 + 0 * x[0])
    for velocity, inflow in w.split(), ufl.split(w):
        np.testing.assert_allclose(solve(msh, velocity, inflow=inflow).x.array, 2, atol=1e-6)


def test_a_flux_on_a_flat_mesh_in_3d_is_a_velocity():
    # DOLFINx's H(div) spaces are conforming in 3D only if all cells have the same orientation.
    msh = mapped(COMM, "triangle", 3, lambda s, t: (s, t, 0 * s), shuffled=False)
    beta = fem.Function(fem.functionspace(msh, ("RT", 1)))
    s = ufl.TrialFunction(beta.function_space)
    t = ufl.TestFunction(beta.function_space)
    mass = fem.assemble_matrix(fem.form(ufl.dot(s, t) * ufl.dx)).to_dense()
    moments = fem.assemble_vector(fem.form((t[0] + 0.5 * t[1]) * ufl.dx)).array
    beta.x.array[:] = np.linalg.solve(mass, moments)
    np.testing.assert_allclose(solve(msh, beta, inflow=1).x.array, 1, atol=1e-6)


def test_a_cell_size_in_the_velocity_counts_as_a_jump():
    msh = MESHES["unghosted interval"](COMM)
    np.testing.assert_allclose(solve(msh, ufl.CellDiameter(msh), inflow=1).x.array, 1, atol=1e-6)


def in_space(msh, element, **options):
    return fem.Function(fem.functionspace(msh, element), **options)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "make, message",
    [
        (lambda msh: fem.Constant(msh, 1 + 2j), "source is complex"),
        (lambda msh: in_space(msh, ("P", 1), dtype=complex), "source is complex"),
        (lambda msh: 2j * ufl.SpatialCoordinate(msh)[0], "source: .* is complex"),
        (lambda msh: in_space(msh, element("iso", "triangle", 1)), "source: .* macro element"),
        (
            lambda msh: in_space(msh, basix.ufl.quadrature_element("triangle", degree=2)),
            "source: .* quadrature space",
        ),
        (ufl.classes.QuadratureWeight, "source: .*QuadratureWeight"),
        (ufl.FacetArea, "no value inside a cell"),
    ],
)
def test_an_unreadable_datum_is_named(make, message):
    msh = square(COMM, 2)
    with pytest.raises(ValueError, match=message):
        solve(msh, (1, 0.5), source=make(msh))


@pytest.mark.parallel
def test_measures_and_tags_of_another_mesh_are_refused():
    msh = square(COMM)
    twin = square(COMM)
    V = fem.functionspace(msh, ("P", 1))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    tags = mesh.meshtags(twin, 2, mesh.locate_entities(twin, 2, lambda x: x[0] < 0.6), 1)
    half = part(msh, 2, lambda x: x[1] < 0.6)
    for dx in ufl.dx(domain=half), ufl.dx(1, domain=msh, subdomain_data=tags):
        with pytest.raises(ValueError, match=r"L: .* another mesh"):
            MinResProblem(u * v * ufl.dx, v * dx, u * v * ufl.dx)
