"""Drawn formulas: the tape gives their values and slopes, and their limits hold them."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import scipy.special
import torch
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfinx_nnminres.backend.parallel import torch_defaults
from dolfinx_nnminres.cells.geometry import Geometry, Points
from dolfinx_nnminres.cutting import Pieces
from dolfinx_nnminres.forms.enclosure import boxes_of, limits_on
from dolfinx_nnminres.forms.expressions import Snapshot, Tape
from dolfinx_nnminres.forms.reading import read_form

MESH = mesh.create_rectangle(MPI.COMM_SELF, [[-2.1, -1.3], [3.2, 1.9]], [5, 4])

# Each operation as UFL and as NumPy write it.
UNARY = {
    name: (getattr(ufl, name), getattr(np, other))
    for name, other in {
        **{name: name for name in ("exp", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
        **{"ln": "log", "asin": "arcsin", "acos": "arccos", "atan": "arctan"},
    }.items()
} | {
    "erf": (ufl.erf, scipy.special.erf),
    "abs": (abs, abs),
    "J1": (lambda a: ufl.bessel_J(1, a), lambda a: scipy.special.jv(1, a)),
    "Y0": (lambda a: ufl.bessel_Y(0, a), lambda a: scipy.special.yv(0, a)),
    **{f"power {p}": (lambda a, p=p: a**p,) * 2 for p in (2, 3, -1, -2, 0.7, -0.5)},
    "power of 3": (lambda a: 3**a,) * 2,
}
BINARY = {
    "+": (lambda a, b: a + b,) * 2,
    "-": (lambda a, b: a - b,) * 2,
    "*": (lambda a, b: a * b,) * 2,
    "/": (lambda a, b: a / b,) * 2,
    "**": (lambda a, b: a**b,) * 2,
    "max": (ufl.max_value, np.maximum),
    "atan2": (ufl.atan2, np.arctan2),
    "if": (lambda a, b: ufl.conditional(a > 0.3, b, a), lambda a, b: np.where(a > 0.3, b, a)),
}
OPERATIONS = UNARY | BINARY

# A leaf is p x + q y + r, so that no two are alike, and UFL simplifies nothing.
leaves = st.integers(0, 10**6).map(lambda seed: np.random.default_rng(seed).uniform(-1, 1, 3))
formulas = st.recursive(
    leaves,
    lambda parts: (
        st.tuples(st.sampled_from(list(UNARY)), parts)
        | st.tuples(st.sampled_from(list(BINARY)), parts, parts)
    ),
    max_leaves=4,
)


def written(formula, x, library):
    """A formula in UFL, for the library 0, or in NumPy."""
    if isinstance(formula, np.ndarray):
        return float(formula[0]) * x[0] + float(formula[1]) * x[1] + float(formula[2])
    name, *operands = formula
    with np.errstate(all="ignore"):
        result = OPERATIONS[name][library](*(written(part, x, library) for part in operands))
    if library == 0:
        return result
    # Where a part has no value, or one so large that its rounding matters, the whole has none.
    parts = [written(part, x, library) for part in operands]
    return np.where(np.isfinite(parts).all(0) & (np.abs(result) < 1e4), result, np.nan)


def on_tape(formula):
    tape = Tape(Geometry.of(MESH))
    return tape, tape.add(written(formula, ufl.SpatialCoordinate(MESH), 0))


def inside_cells(geometry):
    weights = np.random.default_rng(0).dirichlet(np.ones(3), 20)
    return Points(geometry, torch.arange(geometry.num_cells), torch.tensor(weights.T[:2, None]))


def assert_enclosed(formula):
    tape, node = on_tape(formula)
    geometry = tape.geometry
    boxes = boxes_of(Pieces.of_cells(geometry))
    low, high = limits_on(tape.program([node]), boxes, Snapshot(geometry))[node].numpy()[:, :, None]
    values = written(formula, inside_cells(geometry).x.numpy(), 1)
    slack = 1e-9 * (1 + np.abs(values))
    assert not np.isnan([low, high]).any()
    assert not ((values < low - slack) | (values > high + slack)).any()


@settings(max_examples=60)
@given(formulas)
@torch_defaults()
def test_limits_hold_a_formula(formula):
    assert_enclosed(formula)


@pytest.mark.parametrize("name", OPERATIONS)
@torch_defaults()
def test_the_limits_of_each_operation_hold_it_and_close_in(name):
    operands = [np.array([0.9, 0.4, 0.1]), np.array([-0.3, 0.8, 0.2])]
    formula = (name, *operands[: 1 + (name in BINARY)])
    assert_enclosed(formula)
    tape, node = on_tape(formula)
    box = torch.tensor([[[0.5], [0.5 + 1e-6]], [[0.2], [0.2 + 1e-6]]])
    low, high = limits_on(tape.program([node]), box, Snapshot(tape.geometry))[node]
    assert 0 < high - low < 1e-4


@settings(max_examples=60)
@given(formulas)
@torch_defaults()
def test_the_tape_has_the_values_of_a_formula(formula):
    tape, node = on_tape(formula)
    points = inside_cells(tape.geometry)
    found = tape.evaluate([node], points, Snapshot(tape.geometry))[0].expand(points.shape).numpy()
    values = written(formula, points.x.numpy(), 1)
    is_defined = np.isfinite(values)
    np.testing.assert_allclose(found[is_defined], values[is_defined], rtol=1e-6, atol=1e-7)


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 2), leaves), min_size=1, max_size=4))
@torch_defaults()
def test_a_form_is_read_as_the_factors_of_its_jets(summands):
    V = fem.functionspace(MESH, ("Lagrange", 2))
    x = ufl.SpatialCoordinate(MESH)
    tape = Tape(Geometry.of(MESH))
    points = inside_cells(tape.geometry)
    integrand = 0
    exact = np.zeros((3, 3, *points.shape))
    for test_entry, trial_entry, leaf in summands:
        # The product rule moves a part of each derivative of the test function onto its factor.
        test = ufl.sin(written(leaf, x, 0)) * ufl.TestFunction(V)
        trial = ufl.TrialFunction(V)
        integrand += [test, *ufl.grad(test)][test_entry] * [trial, *ufl.grad(trial)][trial_entry]
        angle = written(leaf, points.x.numpy(), 1)
        exact[test_entry, trial_entry] += np.sin(angle)
        if test_entry:
            exact[0, trial_entry] += leaf[test_entry - 1] * np.sin(angle + math.pi / 2)
    found = np.zeros_like(exact)
    for term in read_form(integrand * ufl.dx, 2, tape, "a").cell:
        found[term.entries] += tape.evaluate([term.node], points, Snapshot(tape.geometry))[
            0
        ].numpy()
    np.testing.assert_allclose(found, exact, atol=1e-12)


@pytest.mark.parametrize(
    "formula, integral",
    [
        (lambda x, y: ufl.tanh(3 * ufl.cosh(5 * x) / (1 + ufl.cosh(10 * x))), None),
        (lambda x, y: ufl.diff(ufl.tanh(v := ufl.variable(5 * x)), v), 3.2 * 0.4),
        (lambda x, y: 1 + 1e4 * ufl.e ** (-((x - 0.31) ** 2 + y**2) * 1e4), 5.3 * 3.2 + math.pi),
    ],
)
@torch_defaults()
def test_wide_limits_alone_make_no_pieces_but_a_spot_does(formula, integral):
    tape = Tape(Geometry.of(MESH))
    node = tape.add(formula(*ufl.SpatialCoordinate(MESH)))
    data = Snapshot(tape.geometry)
    pieces, unresolved = tape.resolve(Pieces.of_cells(tape.geometry), [node], data)
    assert len(pieces) < 10_000 and unresolved < 1e-3
    sums = [(tape.evaluate([node], r, data)[0] * r.weights).sum() for r in pieces.rules(6)]
    assert integral is None or float(sum(sums)) == pytest.approx(integral, rel=1e-4)
