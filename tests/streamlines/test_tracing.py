"""Streamlines, and the subcells between them, against flows whose paths are known."""

from mpi4py import MPI

import meshes
import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.problems.textbook import step
from dolfinx_nnminres import AdvectionReactionProblem
from dolfinx_nnminres.backend.parallel import torch_defaults
from dolfinx_nnminres.cells.geometry import Points
from dolfinx_nnminres.streamlines.flow import flow_of
from dolfinx_nnminres.streamlines.plane.predictor import Predictor
from dolfinx_nnminres.streamlines.plane.tracing import Accuracy, Tracer

cells = st.sampled_from(["triangle", "quadrilateral"])
angles = st.floats(0, 2 * np.pi)
curvatures = st.floats(-1, 1)


def frame(x, y, angle, curvature):
    """Coordinates along and across a family of parabolas."""
    along = np.cos(angle) * x + np.sin(angle) * y
    return along, np.cos(angle) * y - np.sin(angle) * x - curvature * along**2


def flow_on(msh, velocity, **data):
    U = fem.functionspace(msh, ("DG", 0))
    return flow_of(AdvectionReactionProblem(U, velocity, **data)._read_data()[0].form)


def traced(flow):
    """Some points in each cell, and u there."""
    owners = np.arange(flow.geometry.num_cells).repeat(4)
    reference = np.random.default_rng(0).uniform(0.01, 0.49, (flow.geometry.tdim, len(owners)))
    found = Tracer(flow).solution(owners, reference, Accuracy(6, 1e-10, forgotten=1e-12))
    return Points(flow.geometry, torch.tensor(owners), torch.tensor(reference[:, :, None])), found


def flow_along_parabolas(msh, angle, curvature, solution, reaction=0.0):
    x, y = ufl.SpatialCoordinate(msh)
    along, across = frame(x, y, angle, curvature)
    velocity = [across.dx(1), -across.dx(0)]
    return flow_on(msh, velocity, reaction=reaction, inflow=solution(along, across))


@settings(max_examples=12)
@given(cells, st.integers(1, 2), angles, curvatures, st.floats(0, 3))
@torch_defaults()
def test_tracing_back_gives_the_solution(cell, degree, angle, curvature, reaction):
    def solution(along, across, library=ufl):
        return library.exp(-reaction * along) * library.cos(across)

    msh = meshes.mapped(MPI.COMM_WORLD, cell, 3, meshes.bent, degree)
    points, found = traced(flow_along_parabolas(msh, angle, curvature, solution, reaction))
    exact = solution(*frame(*points.x[:, :, 0].numpy(), angle, curvature), np)
    np.testing.assert_allclose(found, exact, atol=1e-8)


@settings(max_examples=6)
@given(angles, curvatures)
@torch_defaults()
def test_a_quadratic_velocity_keeps_its_stream_function(angle, curvature):
    def stream(x, y):
        along, across = frame(x, y, angle, 0)
        return across + curvature * along**3 + 0.1 * along * across**2

    def curl(p):
        return np.array([stream(p[0], p[1] + 1e-20j), -stream(p[0] + 1e-20j, p[1])]).imag * 1e20

    msh = mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    velocity = fem.Function(fem.functionspace(msh, ("Lagrange", 2, (2,))))
    velocity.interpolate(curl)
    psi = stream(*ufl.SpatialCoordinate(msh))
    points, found = traced(flow_on(msh, velocity, inflow=psi))
    np.testing.assert_allclose(found, stream(*points.x[:, :, 0].numpy()), atol=1e-8)


def ramp(s, start, width):
    return ufl.min_value(ufl.max_value((s - start) / width, 0), 1)


PRIMITIVES = {
    "a thin source": lambda x, y: ramp(x, 0.39, 1e-4) + ramp(x * x + y * y, 0.5, 1e-3),
    "a switch on facets": lambda x, y: abs(x - 0.5) + abs(y - 0.5) + abs(x - y),
    "a wavy switch": lambda x, y: abs(ufl.sin(25 * x + y)),
    "a narrow Gaussian": lambda x, y: ufl.erf((x - 0.2) / 1e-3),
    "layers": lambda x, y: ufl.tanh(200 * (x - 0.3)) + 1 / (1 + ufl.exp(300 * (0.6 - x))),
    "a root": lambda x, y: ufl.sqrt((x - 0.4) ** 2 + (y - 0.3) ** 2) + x**1.5 + 2**x + (1 + x) ** y,
    "angles": lambda x, y: ufl.atan2(y + 0.1, x - 0.4) + ufl.asin(x / 2) * ufl.acos(y / 2),
    "others": lambda x, y: ufl.tan(x) * ufl.ln(1 + y) + ufl.cosh(3 * x) + ufl.atan(9 * x) + x**9,
    "Bessel's": lambda x, y: 1e-3 * ufl.bessel_J(1, 3 * x + y),
}


@pytest.mark.parametrize("name", PRIMITIVES)
@torch_defaults()
def test_a_source_is_integrated_along_the_path(name):
    msh = meshes.square(MPI.COMM_WORLD, 4)
    x, y = ufl.SpatialCoordinate(msh)
    velocity = ufl.as_vector([1 + y, 0.3])
    u = PRIMITIVES[name](x, y)
    flow = flow_on(msh, velocity, source=ufl.dot(velocity, ufl.grad(u)), inflow=u)
    points, found = traced(flow)
    region = flow.form.cells
    exact = region.tape.evaluate([region.tape.add(u)], points, region.data)[0]
    np.testing.assert_allclose(found, exact[:, 0], atol=1e-7)


@pytest.mark.parallel
@torch_defaults()
def test_a_stream_keeps_its_digits_along_a_wall():
    """It is squeezed to 1e-11 of its width, and spreads again."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 8, 2, mesh.CellType.quadrilateral)
    x, y = ufl.SpatialCoordinate(msh)
    rate = 50 * ufl.conditional(x < 0.5, -1, 1)
    points, found = traced(flow_on(msh, [1, rate * y], inflow=y))
    x, y = points.x[:, :, 0].numpy()
    exact = y * np.exp(50 * (0.5 - np.abs(x - 0.5)))
    np.testing.assert_allclose(found[x > 0.5], np.minimum(exact, 1)[x > 0.5], rtol=1e-3)


@pytest.mark.parallel
@torch_defaults()
def test_reaction_fixes_u_on_closed_streamlines_and_at_a_spring():
    msh = meshes.square(MPI.COMM_WORLD, 3)
    x, y = ufl.SpatialCoordinate(msh) - ufl.as_vector([0.52, 0.47])
    for velocity in [-y, x], [x, 2 * y]:
        found = traced(flow_on(msh, velocity, reaction=0.1, source=0.3, inflow=3))[1]
        assert found == pytest.approx(np.full(len(found), 3), rel=1e-6)


@torch_defaults()
def test_a_recovered_source_keeps_its_jump():
    msh = meshes.square(MPI.COMM_WORLD, 3)
    y = ufl.SpatialCoordinate(msh)[1]
    first = AdvectionReactionProblem(
        fem.functionspace(msh, ("DG", 0)), (1, 0), inflow=step(y > 0.4)
    )
    first.solve()
    points, found = traced(flow_on(msh, (0, 1), source=first.recovered))
    np.testing.assert_allclose(found, (points.x[1, :, 0] - 0.4).clip(0), atol=1e-6)


@settings(max_examples=12)
@given(cells, angles, curvatures, st.floats(-6, -1))
@torch_defaults()
def test_subcells_fill_their_cells_and_hold_a_thin_band(cell, angle, curvature, exponent):
    low = frame(0.53, 0.41, angle, curvature)[1]
    high = low + 10**exponent
    msh = meshes.mapped(MPI.COMM_WORLD, cell, 3, meshes.sheared)
    flow = flow_along_parabolas(msh, angle, curvature, lambda _, t: step(t > low) + step(t > high))
    prediction = Predictor(flow.geometry, 0, 3, 32, "upwind_").predict(flow)
    areas = torch.zeros(flow.geometry.num_cells)
    misfit = 0.0
    for rule, subcells in prediction.upwind.subcells.polynomial_rules(2):
        across = frame(*rule.x, angle, curvature)[1]
        w = prediction.upwind.shapes.evaluate(prediction.weights[subcells], rule)[0]
        misfit += float(
            ((w - 1.0 * (across > low) - 1.0 * (across > high)) ** 2 * rule.weights).sum()
        )
        areas.index_add_(0, rule.cells, rule.weights.sum(1))
    assert areas.numpy() == pytest.approx(0.8 / len(areas), rel=1e-5)
    assert misfit < 0.01 * (high - low)
