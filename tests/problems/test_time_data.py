"""Data that samples would miss, input that could be dropped, stiffness, and a failing balance."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from in_time import assert_closed, dg0, line
from scipy.integrate import quad

from benchmarks.problems.diffusion import square
from benchmarks.problems.reactions import _ends
from benchmarks.problems.textbook import step
from dolfinx_nnminres import AdvectionReactionProblem, PointSource, TransientProblem, dispersion
from dolfinx_nnminres.streamlines.transient.history import History

comm = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error:The answer is in doubt")
BOTH = pytest.mark.parametrize("diffusion", [None, 0.02])


@pytest.mark.parallel
@pytest.mark.parametrize("factor", [0, 0.5, 1.1])
def test_a_damaged_solution_is_caught(monkeypatch, factor):
    U, x, _ = line(8)
    problem = TransientProblem(U, 1.0, initial=1 + x, inflow=1, conservative=True)
    finish = History.finish
    monkeypatch.setattr(History, "finish", lambda *given: factor * finish(*given))
    with pytest.warns(RuntimeWarning, match="mass balance is off"):
        problem.advance(0.4)
    assert problem.balance.defect == pytest.approx((factor - 1) * 1.18, rel=1e-2)
    assert problem.balance.left == pytest.approx(0.72, rel=1e-3)


def test_damaged_steps_are_caught(monkeypatch):
    U, x, _ = line(8)
    problem = TransientProblem(U, 1.0, diffusion=0.1, initial=1 + x, conservative=True)
    name = "dolfinx_nnminres.dg.system.System.local_terms"
    terms = problem._results.state.memory.run.system.local_terms.__func__
    monkeypatch.setattr(name, lambda system, w: terms(system, 1.001 * w))
    with pytest.warns(RuntimeWarning, match="mass balance is off"):
        problem.advance(0.4)


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_slug_on_a_background_is_kept(by_hand):
    U, _, t = line(7)
    given = fem.Constant(U.mesh, 3.0)
    inflow = given + (0 if by_hand else 40 * step(abs(t - 0.305) < 0.005))
    problem = TransientProblem(U, 1.0, time=t, initial=3, inflow=inflow, conservative=True)
    for given.value, end in [(3, 0.3), (43, 0.31), (3, 0.9)] if by_hand else [(3, 0.9)]:
        problem.advance(end)
    assert (problem.balance.stored, problem.balance.left) == pytest.approx((3.4, 2.7), rel=2e-3)
    assert abs(problem.balance.spread) < 0.01


def test_a_blob_on_a_background_is_kept():
    x, y = ufl.SpatialCoordinate(msh := square(comm, 5))
    initial = 1 + 200 * step((x - 0.27) ** 2 + (y - 0.33) ** 2 < 0.03**2)
    problem = TransientProblem(dg0(msh), (1, 0.4), initial=initial, inflow=1, conservative=True)
    problem.advance(0.37)
    assert problem.balance.stored == pytest.approx(1 + 0.18 * np.pi, rel=0.02)


def test_a_well_that_stops_early_in_a_stride_has_many_parcels():
    (x, y) = ufl.SpatialCoordinate(msh := square(comm, 8, cell="quadrilateral"))
    t = fem.Constant(msh, 0.0)
    (well := fem.Function(dg0(msh))).interpolate(lambda p: 64.0 * (p[:2].max(0) < 1 / 8))
    problem = TransientProblem(
        dg0(msh), [x, y], time=t, source=well * step(t < 1e-3), conservative=True
    )
    problem.advance(np.log(16))
    assert problem.balance.left == pytest.approx(0.75e-3, rel=0.02)
    assert abs(problem.balance.spread) < 3e-5


#: Each adds a mass of one by the time 100.
RELEASES = {
    "a fast decay": lambda t: step(t > 61) * 5 * ufl.exp(-5 * abs(t - 61)),
    "a Gaussian": lambda t: ufl.exp(-(((t - 37) / 0.02) ** 2)) / (0.02 * np.pi**0.5),
    "a period": lambda t: ufl.sin(np.pi * t * 16 / 100) ** 2 / 50,
    "a high power": lambda t: 0.81 * (t / 100) ** 80,
    "doses": lambda t: 10 * step(ufl.cos(np.pi * (t - 3) / 10) > np.cos(np.pi / 1000)),
}


@BOTH
@pytest.mark.parametrize("name", RELEASES)
def test_a_release_between_the_samples(name, diffusion):
    U, _, t = line(3)
    problem = TransientProblem(U, 0.0, time=t, diffusion=diffusion, source=RELEASES[name](t))
    assert problem.advance(100).x.array == pytest.approx(1, rel=2e-3)
    assert problem.balance.entered == pytest.approx(1, rel=2e-3)


def test_a_callable_that_reads_the_time_is_refused():
    U, _, t = line(3)
    problem = TransientProblem(U, 0.0, time=t, source=lambda x: x[0] * (0.61 < t.value < 0.62))
    with pytest.raises(ValueError, match="reads the time"):
        problem.advance(1)


def test_a_thin_smooth_barrier():
    U, x, _ = line(5)
    kappa = 1 / (1 + 3 * ufl.exp(-(((x - 0.71) / 1e-3) ** 2)) / (1e-3 * np.pi**0.5))
    data = {"diffusion": kappa, "bcs": {1: 0, 2: 1}, "facet_tags": _ends(U.mesh)}
    (problem := AdvectionReactionProblem(U, 0.0, **data)).solve()
    assert problem.recovered.eval([[0.4]]) == pytest.approx(0.1, rel=0.01)


# Each keeps (−1, 1) within itself, and so any may follow any other.
STEPS = [
    lambda s: ufl.sin(3 * s),
    lambda s: ufl.sin(np.pi * s) ** 6,
    lambda s: ufl.sqrt(s * s),
    lambda s: ufl.asin(s) / 1.6,
    lambda s: ufl.acos(s) / 1.6 - 1,
    lambda s: (s * s) ** 0.75,
    lambda s: s**9,
    lambda s: ufl.tanh(8 * s),
    lambda s: ufl.exp(-20 * s * s),
    lambda s: ufl.max_value(s, 0) ** 1.5,
    lambda s: ufl.conditional(s > 0.3, s, -s),
    lambda s: 1 / (1.5 + s) - 1,
]


@given(
    st.lists(st.integers(0, len(STEPS) - 1), min_size=1, max_size=2),
    st.sampled_from([0, 0.3, 0.5, 1]),
    st.booleans(),
)
def test_the_tracer_reads_formulas_as_ufl_does(steps, zero, is_timed):
    def formula(s):
        s = s - zero
        for index in steps:
            s = STEPS[index](s)
        return s

    U, x, t = line(3)
    problem = TransientProblem(U, float(not is_timed), time=t, source=formula(t if is_timed else x))
    problem.advance(0.9)
    plain = formula(ufl.SpatialCoordinate(U.mesh)[0])
    exact = quad(lambda s: plain((s,)), 0, 0.9, points=np.linspace(0, 0.9, 10), limit=500)[0]
    assert problem.recovered.eval([[0.9]]) == pytest.approx(exact, abs=1e-4)


@BOTH
def test_a_point_source_follows_the_time(diffusion):
    U, _, t = line(6)
    wells = [PointSource([0.3], t * step(t < 0.2))]
    problem = TransientProblem(U, 0.1, time=t, diffusion=diffusion, point_sources=wells)
    problem.advance(1)
    assert problem.balance.stored + problem.balance.left == pytest.approx(0.02, rel=1e-3)


def test_a_constant_moves_a_barrier():
    U, x, _ = line(6)
    place = fem.Constant(U.mesh, 0.2)
    kappa = ufl.conditional(abs(x - place) < 0.001, 0.001, 1)
    problem = TransientProblem(U, 0.0, diffusion=kappa, bcs={1: 0, 2: 1}, facet_tags=_ends(U.mesh))
    problem.advance(0.1)
    place.value = 0.77
    problem.advance(100)
    assert problem.recovered.eval([[0.6]]) == pytest.approx(0.6 / 2.998, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("contrast, end", [(1, 1e12), (1e-10, 1e9)])
def test_a_closed_pore_keeps_its_mass(contrast, end):
    x = ufl.SpatialCoordinate(msh := mesh.create_interval(comm, 9, [0, 1e-6]))[0]
    kappa = 1e-12 * ufl.conditional(x < 0.6e-6, 1, contrast)
    problem = TransientProblem(dg0(msh), 0.0, diffusion=kappa, initial=step(x < 0.25e-6))
    mass = fem.assemble_scalar(fem.form(problem.advance(end) * ufl.dx))
    assert comm.allreduce(mass) == pytest.approx(0.25e-6, rel=1e-6)
    assert_closed(problem.balance)


def test_a_well_and_its_flow_are_switched_off():
    msh = square(comm, 3)
    flux = fem.Constant(msh, (0.0, -0.1))
    rate = fem.Constant(msh, 2.0)
    data = {
        "diffusion": dispersion(flux, 0.5, 0.1),
        "point_sources": [PointSource((0.4, 0.7), rate)],
    }
    problem = TransientProblem(dg0(msh), flux, **data)
    before = problem.advance(0.2).x.array.copy()
    flux.value = (0, 0)
    rate.value = 0
    np.testing.assert_allclose(problem.advance(5).x.array, before, atol=1e-8)


def test_a_round_wall_of_straight_edges_is_named():
    msh = square(comm, 4)
    a, b = 2 * msh.geometry.x[:, :2].T - 1
    msh.geometry.x[:, 0] = a * np.sqrt(1 - b * b / 2)
    msh.geometry.x[:, 1] = b * np.sqrt(1 - a * a / 2)
    x, y = ufl.SpatialCoordinate(msh)
    problem = TransientProblem(dg0(msh), [-y, x], initial=1, diffusion=0.05)
    with pytest.warns(RuntimeWarning, match="round wall"):
        problem.advance(2)
