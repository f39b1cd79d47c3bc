"""Cuts that follow a front in time: their direction, their number, and what they spare."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from in_time import dg0, line
from scipy.special import erfc

from benchmarks.problems.diffusion import square
from benchmarks.problems.textbook import step
from dolfinx_nnminres import TransientProblem
from dolfinx_nnminres.backend.parallel import torch_defaults
from dolfinx_nnminres.dg.adapt.levels import Levels

comm = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error:The answer is in doubt")


def run_of(problem):
    return problem._results.state.memory.run


def oblique_front(cell, angle):
    """A layer that spreads across a mesh of 3 × 3 squares, and its solution at the time 1."""
    msh = square(comm, 3, cell=cell)
    normal = np.array([np.cos(angle), np.sin(angle)])
    t = fem.Constant(msh, 0.0)
    distance = ufl.dot(
        ufl.SpatialCoordinate(msh) - ufl.as_vector([0.5, 0.45]), ufl.as_vector(normal)
    )
    exact = (1 - ufl.erf(distance / ufl.sqrt(4e-5 * (1 + t)))) / 2
    problem = TransientProblem(dg0(msh), (0, 0), time=t, diffusion=1e-5, initial=exact, rtol=1e-2)
    return problem, lambda x: erfc((x - [0.5, 0.45]) @ normal / np.sqrt(8e-5)) / 2


@pytest.mark.parametrize(
    "cell, angle", [pytest.param("triangle", 0.4, marks=pytest.mark.parallel), ("quadrilateral", 2)]
)
def test_cuts_run_along_a_front_in_any_direction(cell, angle, tmp_path):
    problem, exact = oblique_front(cell, angle)
    problem.advance(1)
    points = np.random.default_rng(0).random((20_000, 2))
    values = problem.recovered.eval(points)
    assert np.linalg.norm(values - exact(points)) < 1e-2 * np.linalg.norm(exact(points))
    partition = run_of(problem).partition
    even = Levels.even(partition.base.geometry, partition.levels.across)
    assert partition.size(partition.levels) < partition.size(even) / 3

    path = comm.bcast(tmp_path / "run.nnm")
    problem.save(path)
    resumed = oblique_front(cell, angle)[0]
    resumed.load(path)
    for own, saved in zip(run_of(resumed).partition.levels, partition.levels, strict=True):
        np.testing.assert_array_equal(own, saved)


@pytest.fixture(scope="module", params=["triangle", "quadrilateral"])
def whole(request):
    msh = square(MPI.COMM_SELF, 1, cell=request.param)
    return run_of(TransientProblem(dg0(msh), (0, 0), diffusion=1.0, initial=1.0)).partition


@given(angle=st.floats(0, np.pi), across=st.integers(0, 4), spared=st.integers(0, 4))
@torch_defaults()
def test_slices_fill_their_cell_and_are_equally_wide(whole, angle, across, spared):
    count = whole.base.geometry.num_cells
    normal = np.array([np.cos(angle), np.sin(angle)])
    counts = np.full(count, across), np.full(count, max(across - spared, 0))
    polygons = whole.with_levels(Levels(*counts, np.tile(normal, (count, 1)))).polygons
    x, y = np.moveaxis(polygons.corners, 2, 0)
    areas = (x * np.roll(y, -1, 1) - y * np.roll(x, -1, 1)).sum(1) / 2
    assert areas.min() > 0 and areas.sum() == pytest.approx(1)
    width = np.ptp(whole.base.corners[0] @ normal) / 2**across
    assert np.ptp(polygons.corners @ normal, axis=1).max() <= width * (1 + 1e-6)


def test_an_isotherm_takes_no_more_points_than_a_storage():
    U = line(5)[0]
    u = ufl.TrialFunction(U)
    problems = [
        TransientProblem(U, 1.0, diffusion=0.1, **data)
        for data in ({"amount": u + u / (1 + u)}, {"source": -(u**2)})
    ]
    first, second = (len(run_of(problem).system.space.points.table) for problem in problems)
    assert first == second


def test_a_late_pulse_that_fades_before_the_output_is_not_resolved():
    """Diffusion has smoothed the jump at the inlet long before anyone looks."""
    U, _, t = line(8)
    u = ufl.TrialFunction(U)
    data = {"diffusion": 0.05, "source": -(u**2), "inflow": step(t < 0.7), "rtol": 1e-2}
    problem = TransientProblem(U, 1.0, time=t, **data)
    problem.advance(1)
    assert not run_of(problem).partition.levels.across.any()


def test_a_growth_does_not_mislead_the_look_ahead():
    """One implicit step of the whole time has a root that is a thousand times too large."""
    U = line(10)[0]
    u = ufl.TrialFunction(U)
    data = {"diffusion": 0.04, "source": 12 * u * (1 - u), "inflow": 1, "rtol": 1e-2}
    problem = TransientProblem(U, 1.0, **data)
    problem.advance(1.5)
    assert problem.recovered.eval([[0.5], [1.0]]) == pytest.approx(1, abs=1e-3)
    assert run_of(problem).strictness == 1


def test_a_source_that_is_far_narrower_than_its_cell_is_resolved_from_the_start():
    """It moves by thirty times its width, and leaves a plateau behind."""
    U, x, t = line(3)
    source = ufl.exp(-(((x - 0.2 - 0.03 * t) / 1e-3) ** 2))
    problem = TransientProblem(U, 0.0, time=t, diffusion=1e-11, source=source, rtol=1e-2)
    problem.advance(1)
    points = (np.arange(20_000) + 0.5) / 20_000
    exact = (erfc((points - 0.23) / 1e-3) - erfc((points - 0.2) / 1e-3)) * np.sqrt(np.pi) / 60
    error = np.linalg.norm(problem.recovered.eval(points[:, None]) - exact)
    assert error < 1e-2 * np.linalg.norm(exact)


@pytest.mark.parallel
def test_a_source_whose_jumps_move_is_integrated_exactly():
    U, x, t = line(5)
    source = step(abs(x - 0.23 - 0.05 * t) < 0.01)
    problem = TransientProblem(U, 0.0, time=t, diffusion=1e-4, source=source, rtol=3e-2)
    problem.advance(1)
    assert problem.balance.stored == pytest.approx(0.02, rel=1e-9)
