"""Problems in time, against exact solutions."""

import io
import logging

from mpi4py import MPI

import meshes
import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from in_time import assert_closed, assert_targets, dg0, line

from benchmarks.measures.exact import Measure
from benchmarks.problems import darcy, transient
from benchmarks.problems.diffusion import sides, square
from benchmarks.problems.grid import Grid, unit_interval
from benchmarks.problems.textbook import step
from dolfinx_nnminres import AdvectionReactionProblem, PointSource, TransientProblem
from dolfinx_nnminres.streamlines.transient import characteristics

comm = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error:The answer is in doubt")


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_three_bodies_keep_their_shape_range_and_mass(cell):
    run = transient.three_bodies(10, cell)
    problem = run.problem()
    u = problem.advance(2 * np.pi + 1)
    assert_targets(run.judge(problem, 4, 2000))
    assert 0 <= u.x.array.min() <= u.x.array.max() <= 1 + 1e-12
    mass = comm.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx)))
    assert mass == pytest.approx(problem.balance.initial, rel=1e-9)
    assert mass == pytest.approx(0.09229, rel=1e-3)
    assert problem.assemble(u * ufl.dx) == pytest.approx(mass, rel=5e-3)


@pytest.mark.parametrize("element", [("DG", 1), ("Lagrange", 1)])
def test_other_spaces_and_bounds(element):
    run = transient.three_bodies(8)
    problem = run.problem(element)
    problem.advance(1)
    assert_targets(run.judge(problem, 4, 2000))
    u = run.problem(element, bounds=(0, 1)).advance(1)
    assert 0 <= u.x.array.min() <= u.x.array.max() <= 1


@pytest.mark.parallel
def test_a_flow_that_reverses_brings_every_point_back():
    run = transient.swirl(6)
    problem = run.problem(initial=ufl.SpatialCoordinate(run.mesh)[0])
    problem.advance(4)
    points = np.random.default_rng(0).random((500, 2))
    np.testing.assert_allclose(problem.recovered.eval(points), points[:, 0], atol=1e-4)
    assert run.data["time"].value == problem.time == 4


@pytest.mark.parametrize("degree", [1, 2])
def test_all_data_on_bent_cells_in_other_units(degree):
    """u = exp(−t/T) (x/L + t/T), in metres and seconds."""
    length = 1e3
    period = 3e7
    msh = meshes.mapped(
        comm, "quadrilateral", 3, lambda s, t: np.multiply(meshes.bent(s, t), length), degree
    )
    (x, y) = ufl.SpatialCoordinate(msh) / length
    t = fem.Constant(msh, 0.2 * period)
    storage = 0.2 + 0.1 * y
    velocity = length / period * ufl.as_vector([1 + x * t / period, x])
    u = ufl.exp(-t / period) * (x + t / period)
    reaction = y / period
    source = storage * (ufl.exp(-t / period) - u) / period + ufl.div(velocity * u) + reaction * u
    data = {"storage": storage, "reaction": reaction, "source": source, "conservative": True}
    problem = TransientProblem(dg0(msh), velocity, initial=u, inflow=u, time=t, **data)
    problem.advance(0.3 * period)
    measure = Measure(msh, lambda p: np.exp(-0.3) * (p[0] / length + 0.3), 1)
    assert measure.error(problem.u) == pytest.approx(measure.best(dg0(msh)), rel=1e-4)
    assert problem.assemble((problem.u - u) ** 2 * ufl.dx) < (1e-3 * problem.error) ** 2
    assert_closed(problem.balance)


def slug_in_rough_rock():
    grid = Grid(np.ones((8, 12), dtype=bool), (20.0, 10.0), comm)
    return transient.slug_in(darcy.age(grid, np.exp(np.random.default_rng(1).normal(size=(8, 12)))))


def test_a_slug_in_rough_rock_stays_sharp():
    run = slug_in_rough_rock()
    problem = run.problem()
    problem.advance(run.times[1])
    assert_targets(run.judge(problem, most=2000))


@pytest.mark.parallel
def test_a_slug_in_rough_rock_whatever_the_stride():
    run = slug_in_rough_rock()
    at_once = run.problem()
    in_strides = run.problem()
    at_once.advance(run.times[1])
    for end in np.linspace(0, run.times[1], 5):
        in_strides.advance(end)
    np.testing.assert_allclose(in_strides.u.x.array, at_once.u.x.array, atol=1e-8)
    assert in_strides.balance.entered == pytest.approx(0.2 * 0.2 * 160 * 120, rel=1e-8)
    assert in_strides.balance.left == pytest.approx(at_once.balance.left, rel=1e-6)
    assert_closed(in_strides.balance)


def test_a_breakthrough_curve_and_its_balance():
    """A pulse of length 1/4 and speed 2 decays at the rate 1 on its way."""
    msh = square(comm, 4)
    t = fem.Constant(msh, 0.0)
    y = ufl.SpatialCoordinate(msh)[1]
    data = {"storage": 0.5, "reaction": 0.5, "inflow": step(t < 0.125) * step(y > 0.3), "time": t}
    problem = TransientProblem(dg0(msh), (1, 0), **data)
    outflow = problem.u * ufl.ds(2, subdomain_data=sides(msh))
    for end, expected in (0.49, 0), (0.51, 0.7 * np.exp(-0.5)), (0.63, 0), (400, 0):
        problem.advance(end)
        assert problem.assemble(outflow) == pytest.approx(expected, abs=1e-5)
        assert_closed(problem.balance)
    assert problem.balance.entered == pytest.approx(0.7 * 0.125)
    assert problem.balance.left == pytest.approx(0.7 * 0.125 * np.exp(-0.5), rel=1e-3)


def test_wells_that_are_switched_off():
    grid = Grid(np.ones((6, 6), dtype=bool), (1.0, 1.0), comm)
    case = darcy.swept(grid, np.ones(grid.shape), {(0, 0): 1, (5, 4): -1})
    problem = TransientProblem(dg0(case.mesh), storage=0.25, **case.data)
    problem.advance(2)
    assert (problem.balance.stored, problem.balance.reacted) == pytest.approx((2, 0), abs=1e-6)
    case.data["source"].x.array[:] = 0
    problem.advance(8)
    assert 0 < problem.assemble(case.data["reaction"] * problem.u * ufl.dx) < 1
    problem.advance(300)
    assert (problem.balance.entered, problem.balance.reacted) == pytest.approx((2, 2), rel=1e-3)
    assert_closed(problem.balance)


@pytest.mark.parametrize("width", [1e-2, 3e-4])
def test_a_pulse_far_shorter_than_a_cell(width):
    U, _, t = line()
    problem = TransientProblem(U, 1.0, inflow=step(abs(t - 0.2) < width / 2) / width, time=t)
    u = problem.advance(0.647)
    assert comm.allreduce(u.x.array.max(initial=0), MPI.MAX) == pytest.approx(10, rel=1e-6)


def test_a_spot_and_a_pulse_on_a_background():
    msh = square(comm, 8)
    x, y = ufl.SpatialCoordinate(msh)
    spot = step((x - 0.21) ** 2 + (y - 0.37) ** 2 < 0.015**2)
    problem = TransientProblem(dg0(msh), (1, 0.3), inflow=1, initial=1 + spot)
    problem.advance(0.5)
    assert problem.balance.stored - 1 == pytest.approx(np.pi * 0.015**2, rel=0.3)
    U, _, t = line()
    problem = TransientProblem(U, 1, initial=1, inflow=1 + step(abs(t - 0.2) < 0.005), time=t)
    problem.advance(0.647)
    assert problem.balance.stored - 1 == pytest.approx(0.01, rel=0.02)


@pytest.mark.parametrize("conservative", [False, True])
@pytest.mark.parametrize("place", [0.5, 0.53])
def test_a_speed_that_jumps_and_a_point_source(conservative, place):
    U, x, _ = line()
    data = {"point_sources": [PointSource([0.2], 3.0)], "conservative": conservative}
    problem = TransientProblem(U, ufl.conditional(x < place, 1.0, 0.5), **data)
    problem.advance(place - 0.2 + 0.4)
    values = problem.recovered.eval([[0.1], [0.3], [place + 0.19], [place + 0.21]])
    assert values == pytest.approx([0, 3, 6 if conservative else 3, 0], rel=1e-5)
    assert problem.balance.entered == pytest.approx(3 * problem.time, rel=1e-6)


def test_a_steady_solution_stays():
    msh = square(comm, 4)
    data = {"velocity": (1, 0.4), "inflow": step(ufl.SpatialCoordinate(msh)[1] > 0.3)}
    steady = AdvectionReactionProblem(dg0(msh), **data)
    expected = steady.solve().x.array
    problem = TransientProblem(dg0(msh), initial=steady.recovered, **data)
    np.testing.assert_allclose(problem.advance(0.3).x.array, expected, atol=0.03)


def coupled(n=8):
    """A disc in a rotation whose speed the user sets, and a function that takes one stride."""
    run = transient.three_bodies(n)
    x, y = ufl.SpatialCoordinate(run.mesh)
    velocity = fem.Function(fem.functionspace(run.mesh, ("Lagrange", 1, (2,))))
    problem = run.problem(velocity=velocity, initial=step((x - 0.5) ** 2 + (y - 0.7) ** 2 < 0.03))

    def stride(k):
        velocity.interpolate(lambda p: (1 + 0.5 * (-1) ** k) * np.array([0.5 - p[1], p[0] - 0.5]))
        problem.advance(0.2 * (k + 1))

    def exact(time):
        return lambda p: (
            np.hypot(p[0] - 0.5 + 0.2 * np.sin(time), p[1] - 0.5 - 0.2 * np.cos(time)) < 0.03**0.5
        )

    run.exact = exact
    return run, problem, stride


def test_a_changing_velocity_keeps_a_front_sharp(monkeypatch):
    monkeypatch.setattr(characteristics, "MOST_SLABS", 2)
    run, problem, stride = coupled()
    for k in range(4):
        stride(k)
    assert_targets(run.judge(problem, 4, 5000), recovered=0.15)


@pytest.mark.parallel
def test_a_changing_velocity_is_folded_saved_and_resumed(monkeypatch):
    monkeypatch.setattr(characteristics, "MOST_SLABS", 2)
    _, problem, stride = coupled()
    for k in range(3):
        stride(k)
    torch.save(problem.state_dict(), file := io.BytesIO())
    stride(3)
    assert_closed(problem.balance)

    _, resumed, stride = coupled()
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert resumed.time == pytest.approx(0.6)
    stride(3)
    np.testing.assert_allclose(resumed.u.x.array, problem.u.x.array, atol=1e-9)


@pytest.mark.parallel
def test_a_wrong_state_is_refused():
    U, x, _ = line()
    problem = TransientProblem(U, 1.0, initial=step(x < 0.3))
    problem.advance(0.2)
    saved = problem.state_dict()
    other = TransientProblem(U, 1.0, initial=step(x < 0.6))
    damaged = saved if comm.rank else saved | {"state": {}}
    for target, state, words in [
        (other, saved, "written otherwise"),
        (problem, damaged, "damaged"),
        (problem, saved | {"format": 99}, "later release"),
        (problem, {}, "not that of"),
        (TransientProblem(line(12)[0], 1.0), saved, "another mesh"),
    ]:
        with pytest.raises(ValueError, match=words):
            target.load_state_dict(state)
    assert other.time == 0


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["velocity", "reaction", "source", "inflow", "storage"])
def test_data_that_turn_nan_leave_the_state_as_it_was(name):
    U, x, t = line()
    data = {"velocity": 1.0, name: 1 + ufl.sqrt(abs(t - 0.4) - 0.1)}
    problem = TransientProblem(U, initial=x, time=t, **data)
    before = problem.advance(0.25).x.array.copy()
    with pytest.raises(ValueError, match=f"{name} evaluates to NaN"):
        problem.advance(0.6)
    assert t.value == problem.time == 0.25
    assert np.array_equal(problem.u.x.array, before)
    problem.advance(0.29)


@pytest.mark.parallel
def test_bad_input():
    U, x, t = line()
    for data, error, words in [
        ({"time": 0.0}, TypeError, "time must be a scalar Constant"),
        ({"time": fem.Constant(U.mesh, (0.0, 1.0))}, TypeError, "time must be a scalar Constant"),
        ({"storage": x - 0.1}, ValueError, "storage must be positive"),
        ({"storage": 0}, ValueError, "storage must be positive"),
        ({"initial": ufl.sqrt(x - 0.1)}, ValueError, "initial evaluates to NaN"),
        ({"bcs": {1: 0.0}}, ValueError, "bcs needs a diffusion"),
    ]:
        with pytest.raises(error, match=words):
            TransientProblem(U, 1.0, **data)
    with pytest.raises(ValueError, match="reads the time Constant"):
        TransientProblem(U, 1.0, time=t, source=lambda p: p[0] * t.value).advance(1)
    problem = TransientProblem(U, 1.0, time=t, storage=2 - t)
    problem.advance(1)
    for end, words in (0.5, "earlier"), (np.inf, "finite"), (np.nan, "finite"), (3, "positive"):
        with pytest.raises(ValueError, match=words):
            problem.advance(end)
    U.mesh.geometry.x[:] *= 2
    with pytest.raises(ValueError, match="mesh has moved"):
        problem.advance(1.5)
    assert t.value == problem.time == 1


def test_an_interrupt_leaves_the_last_time_reached(caplog):
    class Interrupt(logging.Handler):
        def emit(self, record):
            raise KeyboardInterrupt

    U, x, _ = line()
    problem = TransientProblem(U, 1.0, initial=x)
    logger = logging.getLogger("dolfinx_nnminres")
    problem.advance(0.1)
    caplog.set_level(logging.INFO, logger.name)
    logger.addHandler(handler := Interrupt())
    with pytest.raises(KeyboardInterrupt):
        problem.advance(0.5)
    logger.removeHandler(handler)
    assert problem.time == 0.1
    expected = TransientProblem(U, 1.0, initial=x).advance(0.3).x.array
    np.testing.assert_allclose(problem.advance(0.3).x.array, expected, atol=1e-12)


def test_a_source_that_stops_between_outputs():
    """Each path ends a leg at the very time of the switch."""
    U, _, t = line()
    problem = TransientProblem(U, 0.013, source=step(t < 10), time=t)
    for end in (8, 16, 24):
        problem.advance(end)
    x = np.linspace(0.01, 0.99, 50)
    np.testing.assert_allclose(problem.recovered.eval(x), (x / 0.013 - 14).clip(0, 10), atol=1e-9)
    assert_closed(problem.balance)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_source_whose_switch_creeps_keeps_the_balance(dim):
    """It moves by a part of a cell, which is about the distance between two points of a rule."""
    msh = unit_interval(comm, 10) if dim == 1 else square(comm, 4)
    x = ufl.SpatialCoordinate(msh)
    t = fem.Constant(msh, 0.0)
    source = 1
    for axis in range(dim):
        source *= step(abs(x[axis] - 0.2 - 0.01 * t) < 0.05)
    problem = TransientProblem(dg0(msh), (0.5, 0)[:dim], source=source, time=t)
    problem.advance(1)
    assert problem.balance.entered == pytest.approx(0.1**dim, rel=1e-3)
    assert problem.report.caveat is None
