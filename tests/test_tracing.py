"""Streamlines, and the subcells between them, against flows whose paths are known."""

from mpi4py import MPI

import meshes
import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.problems.textbook import step
from dolfinx_nnminres import AdvectionReactionProblem
from dolfinx_nnminres.backend.parallel import torch_defaults
from dolfinx_nnminres.cells.geometry import Points
from dolfinx_nnminres.transport.flow import flow_of
from dolfinx_nnminres.transport.predictor import Predictor
from dolfinx_nnminres.transport.tracing import Accuracy, Tracer

cells = st.sampled_from(["triangle", "quadrilateral"])
angles, curvatures = st.floats(0, 2 * np.pi), st.floats(-1, 1)


def frame(x, y, angle, curvature):
    """Coordinates along and across a family of parabolas."""
    along = np.cos(angle) * x + np.sin(angle) * y
    return along, np.cos(angle) * y - np.sin(angle) * x - curvature * along**2


def flow_along_parabolas(msh, angle, curvature, solution, reaction=0.0):
    x, y = ufl.SpatialCoordinate(msh)
    along, across = frame(x, y, angle, curvature)
    U, velocity = fem.functionspace(msh, ("DG", 0)), [across.dx(1), -across.dx(0)]
    data = {"reaction": reaction, "inflow": solution(along, across)}
    return flow_of(AdvectionReactionProblem(U, velocity, **data)._read_data().form)


@settings(max_examples=12)
@given(cells, st.integers(1, 2), angles, curvatures, st.floats(0, 3))
@torch_defaults()
def test_tracing_back_gives_the_solution(cell, degree, angle, curvature, reaction):
    def solution(along, across, library=ufl):
        return library.exp(-reaction * along) * library.cos(across)

    msh = meshes.mapped(MPI.COMM_WORLD, cell, 3, meshes.bent, degree)
    flow = flow_along_parabolas(msh, angle, curvature, solution, reaction)
    owners = np.arange(flow.geometry.num_cells)
    reference = np.random.default_rng(0).uniform(0.01, 0.49, (2, len(owners)))
    found = Tracer(flow).solution(owners, reference, Accuracy(turns=1, tolerance=1e-9))
    x = Points(flow.geometry, torch.tensor(owners), torch.tensor(reference[:, :, None])).x
    exact = solution(*frame(*x[:, :, 0].numpy(), angle, curvature), np)
    np.testing.assert_allclose(found, exact, atol=1e-6)


@settings(max_examples=12)
@given(cells, angles, curvatures, st.floats(-6, -1))
@torch_defaults()
def test_subcells_fill_their_cells_and_hold_a_thin_band(cell, angle, curvature, exponent):
    low = frame(0.53, 0.41, angle, curvature)[1]
    high = low + 10**exponent
    msh = meshes.mapped(MPI.COMM_WORLD, cell, 3, meshes.sheared)
    flow = flow_along_parabolas(msh, angle, curvature, lambda _, t: step(t > low) + step(t > high))
    prediction = Predictor(flow.geometry, 0, 3, 32, "upwind_").predict(flow)
    areas, misfit = torch.zeros(flow.geometry.num_cells), 0.0
    for rule, subcells in prediction.upwind.subcells.polynomial_rules(2):
        across = frame(*rule.x, angle, curvature)[1]
        w = prediction.upwind.shapes.evaluate(prediction.weights[subcells], rule)[0]
        misfit += float(
            ((w - 1.0 * (across > low) - 1.0 * (across > high)) ** 2 * rule.weights).sum()
        )
        areas.index_add_(0, rule.cells, rule.weights.sum(1))
    assert areas.numpy() == pytest.approx(0.8 / len(areas), rel=1e-5)
    assert misfit < 0.01 * (high - low)
