"""The tolerance of a traced run, the estimate of its error, its copies and its limits."""

import tracemalloc

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from in_time import dg0, line

from benchmarks.problems.diffusion import square
from benchmarks.problems.textbook import step
from dolfinx_nnminres import TransientProblem, schedule
from dolfinx_nnminres.streamlines.transient import characteristics, estimate, fields
from dolfinx_nnminres.streamlines.transient.slab import Tracing

comm = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error:The answer is in doubt")


def disc(msh, x, y, radius):
    p = ufl.SpatialCoordinate(msh)
    return step((p[0] - x) ** 2 + (p[1] - y) ** 2 < radius**2)


@pytest.mark.parallel
@pytest.mark.parametrize("rtol, cell", [(3e-2, "triangle"), (1e-2, "quadrilateral")])
def test_forms_see_the_accuracy_that_is_asked_for(rtol, cell):
    """On the mesh's lines, caps of the disc lie between the nodes of a copy."""
    msh = square(comm, 4, cell=cell)
    problem = TransientProblem(
        dg0(msh), (0.1, 0.05), initial=disc(msh, 0.29, 0.33, 0.132), rtol=rtol
    )
    u = problem.advance(1)
    # For a copy within the disc, the squared error is the area that is missing.
    area = np.pi * 0.132**2
    assert problem.assemble(u * u * ufl.dx) == pytest.approx(area, rel=rtol**2)
    assert problem.error_of(u * ufl.dx) > abs(problem.assemble(u * ufl.dx) - area) / 3
    assert problem.recovered.error < rtol * area**0.5 / 10


def test_forms_that_miss_the_accuracy_say_so(monkeypatch):
    monkeypatch.setattr(fields, "_CUTS", 1)
    msh = square(comm, 2)
    problem = TransientProblem(dg0(msh), (0, 0), initial=disc(msh, 0.4, 0.5, 0.3), rtol=1e-4)
    with pytest.warns(RuntimeWarning, match="integrals see a copy"):
        problem.assemble(problem.u * ufl.dx)


def logistic(**options):
    """A run, and the norm and the error of its solution at the time 6."""
    U, x, _ = line(4)
    u = ufl.TrialFunction(U)
    problem = TransientProblem(U, 0.0, initial=1e-3 * (1 + x), source=u * (1 - u), **options)
    problem.advance(6)
    x = np.linspace(0.001, 0.999, 500)
    exact = 1 / (1 + (1e3 / (1 + x) - 1) * np.exp(-6))
    gaps = problem.recovered.eval(x) - exact
    return problem, np.sqrt(np.mean(exact**2)), np.sqrt(np.mean(gaps**2))


def test_the_error_of_the_kinetics_is_estimated():
    problem, _, error = logistic(rtol=3e-2)
    assert error / 3 < problem.recovered.error < 3 * error


def test_steps_that_miss_the_tolerance_are_made_stricter(monkeypatch):
    def loose(_, retries):
        return Tracing(1e-7, 1e-3 / 100**retries)

    monkeypatch.setattr(characteristics, "tracing_for", loose)
    problem, norm, error = logistic(rtol=1e-6)
    assert problem._results.state.memory.retries
    assert error < 1e-6 * norm
    monkeypatch.setattr(characteristics, "tracing_for", lambda *_: loose(None, 0))
    with pytest.warns(RuntimeWarning, match="estimated error"):
        logistic(rtol=1e-6)


def wobbled(calls, **options):
    """A wave and a step on a line, in a flow that the user changes, with its exact solution."""
    U, x, _ = line(4)
    speed = fem.Constant(U.mesh, 1.0)
    initial = ufl.sin(9 * x) + step(x < 0.4)

    def make():
        return TransientProblem(U, speed * ufl.sin(np.pi * x), initial=initial, **options)

    problem = make()
    for call in range(calls):
        speed.value = 0.5 + call % 2
        problem.advance((call + 1) / 10)
    points = np.linspace(0.0001, 0.9999, 5000)
    start = 2 / np.pi * np.arctan(np.tan(np.pi * points / 2) * np.exp(-np.pi * calls / 10))
    gaps = problem.recovered.eval(points) - np.sin(9 * start) - (start < 0.4)
    return problem, make, np.sqrt(np.mean(gaps**2))


@pytest.mark.parallel
def test_what_copies_have_cost_is_counted_and_saved(monkeypatch):
    monkeypatch.setattr(characteristics, "MOST_SLABS", 1)
    monkeypatch.setattr(fields, "_LASTING", 1)
    problem, make, error = wobbled(4, rtol=0.1)
    assert problem._results.state.memory.copies == 3
    assert error / 3 < problem.recovered.error < 3 * error
    resumed = make()
    resumed.load_state_dict(problem.state_dict())
    assert resumed.recovered.error == pytest.approx(problem.recovered.error, rel=1e-6)


def test_maps_that_cost_too_much_are_reported(monkeypatch):
    assert wobbled(4, rtol=1e-5)[2] < 1e-5
    monkeypatch.setattr(estimate.Estimate, "map_tolerance", 1.0)
    with pytest.warns(RuntimeWarning, match="maps and copies"):
        wobbled(4, rtol=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize("diffusion", [None, 1e-3])
def test_a_coarser_mesh_keeps_a_slug(diffusion):
    U, x, _ = line(100)
    initial = 1 + 125 * step(abs(x - 0.3127) < 0.004)
    old = TransientProblem(U, 0.1, initial=initial, diffusion=diffusion)
    new = TransientProblem(line(3)[0], 1.0, initial=old.recovered)
    assert new.balance.initial == pytest.approx(2, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.slow
def test_a_coarser_mesh_keeps_a_blob():
    fine = square(comm, 8)
    old = TransientProblem(dg0(fine), (0.1, 0), initial=1 + 300 * disc(fine, 0.31, 0.43, 0.02))
    new = TransientProblem(dg0(square(comm, 2)), (0, 0), initial=old.recovered)
    assert new.balance.initial == pytest.approx(1 + 0.12 * np.pi, rel=1e-3)


def test_a_spike_that_has_left():
    U, _, t = line(4)
    problem = TransientProblem(U, 1.0, time=t, inflow=schedule(t, range(4), [2, 2, 1e6, 2]))
    assert problem.advance(4).x.array == pytest.approx(2)
    assert problem.balance.left == pytest.approx(1e6 + 4, abs=1e-2)


def test_a_long_schedule_takes_little_memory():
    U, _, t = line(8)
    values = np.random.default_rng(0).random(5000)
    problem = TransientProblem(U, 1.0, time=t, inflow=schedule(t, np.arange(5000), values))
    problem.advance(1)
    tracemalloc.start()
    problem.advance(5000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7
    assert problem.balance.entered == pytest.approx(values.sum())


def test_a_path_steps_over_no_pulse():
    U, _, t = line(3)
    pulse = ufl.cos((t - 3.3) / 5) ** 2_000_000 / (5 * np.sqrt(np.pi / 1e6))
    problem = TransientProblem(U, 0.0, time=t, source=pulse)
    assert problem.advance(10).x.array == pytest.approx(1, rel=1e-4)


def test_an_endless_advance_is_refused_unless_the_fluid_passes_through():
    msh = square(comm, 3)
    x, y = ufl.SpatialCoordinate(msh)
    problem = TransientProblem(dg0(msh), (0.5 - y, x - 0.5), initial=x)
    with pytest.raises(ValueError, match="end is too far ahead"):
        problem.advance(1e30)
    assert problem.time == 0
    assert TransientProblem(dg0(msh), (1, 0), inflow=2).advance(1e12).x.array == pytest.approx(2)
