"""Properties of cutting, sweeping and locating, on random cells."""

from math import factorial

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from dolfinx_nnminres.backend.parallel import torch_defaults
from dolfinx_nnminres.cells.geometry import Geometry
from dolfinx_nnminres.cells.locate import evaluate_at
from dolfinx_nnminres.cells.polynomials import read_function
from dolfinx_nnminres.cutting.curves import Curves
from dolfinx_nnminres.cutting.faces import Faces
from dolfinx_nnminres.cutting.pieces import Pieces
from dolfinx_nnminres.cutting.sweep import Layers
from dolfinx_nnminres.minres.networks.dense.kinks import split_at_kinks

SQUARE = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]])


def numbers(shape, size):
    return arrays(float, shape, elements=st.floats(-size, size).map(lambda x: round(x, 6)))


def cell(corners):
    kind = "triangle" if len(corners) == 3 else "quadrilateral"
    domain = ufl.Mesh(basix.ufl.element("Lagrange", kind, 1, shape=(2,)))
    msh = mesh.create_mesh(MPI.COMM_SELF, np.arange(len(corners))[None], x=corners, e=domain)
    return Pieces.of_cells(Geometry(msh), torch.arange(1))


def polynomial(pieces, degree, function):
    result = fem.Function(fem.functionspace(pieces.geometry.mesh, ("Lagrange", degree)))
    result.interpolate(function)
    return result, read_function(result, pieces.geometry)[0]


def integral(rules, function):
    return sum(float((function(rule) * rule.weights).sum()) for rule in rules)


@given(numbers((3, 3), 1), st.integers(0, 3), st.integers(0, 3))
@torch_defaults()
def test_clipping_keeps_integrals_and_separates_signs(lines, p, q):
    pieces = cell(SQUARE[:3])
    lines = torch.from_numpy(lines)

    def heights(pieces, line):
        return torch.tensordot(line[:2], pieces.corners().x, dims=1) + line[2]

    for line in lines:
        pieces = pieces.clip(heights(pieces, line))
    moment = integral(pieces.rules(p + q), lambda rule: rule.x[0] ** p * rule.x[1] ** q)
    assert moment == pytest.approx(factorial(p) * factorial(q) / factorial(p + q + 2))
    for line in lines:
        low, high = heights(pieces, line).aminmax(dim=1)
        assert ((low > -1e-12) | (high < 1e-12)).all()


@given(numbers((4, 2), 0.2), st.booleans(), st.booleans())
@torch_defaults()
def test_the_divergence_theorem_on_any_cell(moves, is_triangle, mirrored):
    pieces = cell(((SQUARE + moves) * [1 - 2 * mirrored, 1])[: 4 - is_triangle].copy()).refine()
    facets = Pieces.of_facets(pieces.geometry, pieces.geometry.exterior)
    inside = integral(pieces.rules(8), lambda rule: 2 * rule.x[0] * rule.x[1] + 1)
    flux = integral(facets.rules(4), lambda r: (r.x[0] ** 2 * r.normal[0] + r.normal[1]) * r.x[1])
    assert inside == pytest.approx(flux)


@given(st.floats(0.2, 0.9), st.floats(-7, -1.5))
@torch_defaults()
def test_a_sweep_measures_a_thin_band(height, exponent):
    """It lies between two parabolas y = c (1 − x²), which cross the square from left to right."""
    width = 10**exponent
    cells = np.zeros(2, np.int64)
    arcs = np.array([[[0, 1, 0], [0.05 + c, 0, -c]] for c in (height, height + width)])
    curves = Curves(cell(SQUARE).geometry, cells, np.arange(2), arcs)
    layers = Layers(curves, cells[:1], SQUARE[None, [0, 1, 3, 2]], whole=1)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    s, low, high = layers.lines(np.arange(len(layers.cells)), (1 + nodes) / 2)
    areas = (high - low) * weights / 2 * np.diff(layers.ranges.T)
    middles = (s + 0.5j * (low + high)) / curves.frames[0]
    level = (middles.imag - 0.05) / (1 - middles.real**2)
    assert areas.sum() == pytest.approx(1)
    band = areas[(level > height) & (level < height + width)].sum()
    assert band == pytest.approx(2 / 3 * width, rel=1e-5)


@given(st.floats(0.05, 0.6), arrays(float, 3, elements=st.floats(-6, -1)), st.integers(0, 6))
@torch_defaults()
def test_the_rules_of_thin_subcells_keep_their_digits(height, exponents, power):
    """Parallel lines y = c + x / 20 cut the square into bands, each of which has its ∫ yᵖ."""
    levels = height + np.append(0, np.cumsum(10**exponents))
    geometry = cell(SQUARE).geometry
    arcs = np.array([[[0, 1], [c, 0.05]] for c in levels])
    subcells = Faces(Curves(geometry, np.zeros(4, np.int64), np.arange(4), arcs)).subcells
    found = torch.zeros(5)
    for rule, rows in subcells.cut_rules(None, power):
        found.index_add_(0, rows, (rule.x[1] ** power * rule.weights).sum(1))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    fractions = (1 + nodes) / 2
    widths = np.diff(levels)
    y = levels[:3, None, None] + widths[:, None, None] * fractions[:, None] + fractions / 20
    centres = np.column_stack([np.full(3, 0.5), levels[:3] + widths / 2 + 0.025])
    bands = subcells.locate(np.zeros(3, np.int64), centres)
    # Each layer may miss 1e-9 of the polynomial's size on the cell, which is 1.
    means = y**power @ weights @ weights / 4
    np.testing.assert_allclose(found[bands].numpy() / widths, means, rtol=1e-7, atol=1e-8)
    assert float(found.sum()) == pytest.approx(1 / (power + 1), rel=1e-7)


@given(numbers((4, 2), 0.2), numbers((5, 2), 0.5))
@torch_defaults()
def test_points_are_found_in_a_twisted_cell(moves, offsets):
    pieces = cell(SQUARE + moves)
    function, field = polynomial(pieces, 3, lambda x: np.sin(3 * x[0]) * x[1])
    X, Y = (offsets + 0.5).T
    points = np.column_stack([(1 - X) * (1 - Y), X * (1 - Y), (1 - X) * Y, X * Y]) @ (
        SQUARE + moves
    )
    expected = function.eval(np.pad(points, ((0, 0), (0, 1))), np.zeros(5, np.int32))[:, 0]
    found = evaluate_at(pieces.geometry, field.jet, points)[0]
    np.testing.assert_allclose(found, expected, atol=1e-6)


@given(
    st.integers(0, 1000), st.sampled_from([torch.nn.ReLU, torch.nn.LeakyReLU, torch.nn.Hardtanh])
)
@torch_defaults()
def test_a_deep_network_is_affine_on_each_piece(seed, activation):
    torch.manual_seed(seed)
    layers = [torch.nn.Linear(2, 5), activation(), torch.nn.Linear(5, 5), activation()]
    module = torch.nn.Sequential(*layers, torch.nn.Linear(5, 1))
    pieces = split_at_kinks(module, cell(6 * SQUARE - 3))
    corners = pieces.corners().x.permute(1, 2, 0)
    assert len(pieces) > 2
    assert float(pieces.sizes.sum()) == pytest.approx(2)
    torch.testing.assert_close(module(corners.mean(1)), module(corners).mean(1))
