"""What is kept between calls, and the choice between tracing and steps, change no answer."""

from contextlib import nullcontext

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from in_time import assert_targets, dg0, line
from scipy.stats import ncx2

from benchmarks.measures.exact import Measure
from benchmarks.problems import coupled
from benchmarks.problems.diffusion import square
from benchmarks.problems.textbook import step
from dolfinx_nnminres import AdvectionReactionProblem, TransientProblem
from dolfinx_nnminres.dg.stage import Stage
from dolfinx_nnminres.streamlines.transient import characteristics

comm = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error:The answer is in doubt")


@pytest.fixture
def factorisations(monkeypatch):
    calls = []
    factorise = Stage.jacobian
    monkeypatch.setattr(Stage, "jacobian", lambda *given: calls.append(1) or factorise(*given))
    return calls


def turning_flow(msh):
    """A velocity that enters through a part of the top, and what turns it."""
    velocity = fem.Function(fem.functionspace(msh, ("Lagrange", 1, (2,))))
    return velocity, lambda rise: velocity.interpolate(lambda p: [1 + 0 * p[0], rise - p[0] / 2])


@pytest.mark.parallel
def test_a_steady_solve_keeps_its_factors_only_while_they_serve(factorisations):
    y = ufl.SpatialCoordinate(msh := square(comm, 6))[1]
    velocity, turn = turning_flow(msh)
    data = {"diffusion": 5e-3, "inflow": step(y > 0.4)}
    problem = AdvectionReactionProblem(dg0(msh), velocity, **data)
    points = np.random.default_rng(0).random((2000, 2))
    for rise, is_kept in (0.3, False), (0.303, True), (-0.4, False):
        turn(rise)
        factorisations.clear()
        problem.solve()
        assert bool(factorisations) != is_kept
        (fresh := AdvectionReactionProblem(dg0(msh), velocity, **data)).solve()
        gap = np.std(problem.recovered.eval(points) - fresh.recovered.eval(points))
        assert gap <= (0.05 if is_kept else 1e-6) * fresh.residual.error
        assert problem.residual.norm == pytest.approx(fresh.residual.norm, rel=0.1)


def test_steps_keep_their_factors_and_follow_a_flow_that_changes(factorisations):
    """u = x − ∫ β₁ dt, while the place on the top where fluid enters moves."""
    x = ufl.SpatialCoordinate(msh := square(comm, 4))[0]
    t = fem.Constant(msh, 0.0)
    rise = fem.Constant(msh, 0.3)
    flux = {1: 0.01 * ufl.FacetNormal(msh)[0]}
    tags = mesh.meshtags(
        msh, 1, np.sort(mesh.locate_entities_boundary(msh, 1, lambda p: p[0] > -1)), 1
    )
    data = {"diffusion": 0.01, "boundary_flux": flux, "facet_tags": tags, "time": t}
    problem = TransientProblem(dg0(msh), [1, rise - x / 2], initial=x, **data)
    for call in range(1, 13):
        rise.value += 0.003
        problem.advance(call / 100)
        if call == 4:
            factorisations.clear()
    assert len(factorisations) <= 1
    assert problem.recovered.eval([[0.4, 0.9]]) == pytest.approx(0.28, abs=1e-5)


def test_cuts_are_merged_behind_a_front(monkeypatch):
    monkeypatch.setattr("dolfinx_nnminres.dg.transient.fronts._FREE", 0)
    U, x, _ = line(20)
    problem = TransientProblem(U, 1.0, diffusion=1e-4, initial=step(x < 0.1), inflow=1)
    problem.advance(0.7)
    partition = problem._results.state.memory.run.partition
    centres = U.tabulate_dof_coordinates()[U.dofmap.list[:, 0], 0]
    assert partition.levels.across[np.abs(centres - 0.8) < 0.04].all()
    assert not partition.levels.across[centres < 0.4].any()


@pytest.mark.parallel
def test_a_history_that_is_unwound_stays_sharp():
    run, problem = coupled.wound_and_unwound(14, 16, 0.4)
    assert_targets(run.judge(problem, 4, 3000), recovered=0.1)


@pytest.mark.parallel
@pytest.mark.parametrize("periods", [128, 5])
@pytest.mark.parametrize("tdim", [1, 2])
def test_an_inlet_that_is_set_by_hand(monkeypatch, tdim, periods):
    """Each call leaves a slab, which decays. The flow changes once, and the run is resumed."""
    monkeypatch.setattr(characteristics, "MOST_SLABS", periods)
    msh = line(5)[0].mesh if tdim == 1 else square(comm, 3)
    speed = fem.Constant(msh, 1.0)
    inlet = fem.Constant(msh, 0.0)
    problem, resumed = (
        TransientProblem(dg0(msh), [speed, 0][:tdim], reaction=0.5, inflow=inlet) for _ in range(2)
    )
    values = 1 + np.random.default_rng(0).random(9)
    speeds = np.repeat([1.0, 0.7], [6, 3])
    for call, (inlet.value, speed.value) in enumerate(zip(values, speeds, strict=True), 1):
        problem.advance(call / 10)
        if call == 4:
            resumed.load_state_dict(problem.state_dict())
            problem = resumed
    middles = (speeds[::-1].cumsum()[::-1] - speeds / 2) / 10
    ages = 0.85 - np.arange(9) / 10
    found = problem.recovered.eval(np.column_stack([middles, np.full(9, 0.4)])[:, :tdim])
    np.testing.assert_allclose(found, values * np.exp(-ages / 2), 1e-6 if periods > 9 else 1e-3)
    assert problem.balance.entered == pytest.approx(values @ speeds / 10)


@pytest.mark.parallel
def test_a_copy_in_a_long_history_keeps_a_front(monkeypatch):
    monkeypatch.setattr(characteristics, "MOST_SLABS", 2)
    run, problem = coupled.turned_by_hand(8, 4)
    assert problem._results.state.memory.copies
    assert_targets(run.judge(problem, 4, 20000), recovered=0.05)


@pytest.mark.parametrize("kappa, is_doubted", [(1e-6, False), (6e-6, True)])
def test_leaving_a_small_diffusion_out_is_no_better(kappa, is_doubted):
    run = coupled.turning_disc(kappa, 8)
    problems = run.problem(), run.problem(diffusion=None)
    with pytest.warns(RuntimeWarning, match="too thin") if is_doubted else nullcontext():
        for problem in problems:
            problem.advance(2)
    ours, without = (run.judge(problem, 4, 3000).recovered for problem in problems)
    assert ours <= 1.01 * without


@pytest.mark.parallel
def test_a_tiny_diffusion_is_traced_until_it_counts():
    run = coupled.turning_disc(1e-10, 8)
    kappa = fem.Constant(run.mesh, 1e-10)
    problem, resumed = (run.problem(diffusion=kappa, conservative=True) for _ in range(2))
    problem.advance(2)
    assert_targets(run.judge(problem, 4, 3000), recovered=0.05)
    flux = ufl.dot(kappa * ufl.grad(problem.recovered), ufl.FacetNormal(run.mesh))
    assert problem.assemble(flux * ufl.ds) == pytest.approx(0, abs=1e-12)

    resumed.load_state_dict(problem.state_dict())
    kappa.value = 5e-3
    resumed.advance(2.1)
    centre = 0.5 + 0.2 * np.array([-np.sin(2.1), np.cos(2.1)])
    exact = Measure(
        run.mesh,
        lambda p: ncx2.cdf(0.15**2 / 1e-3, 2, np.square(p[:2].T - centre).sum(1) / 1e-3),
        2,
    )
    assert exact.error(resumed.recovered) < 0.1 * resumed.error
    # Time steps go on from a copy, which is not rescaled.
    assert abs(resumed.balance.defect) < 2e-3 * resumed.balance.initial


def test_a_traced_solution_with_diffusion_has_a_gradient():
    x, y = ufl.SpatialCoordinate(msh := square(comm, 3))
    problem = TransientProblem(dg0(msh), (1, 0), diffusion=1e-12, initial=x * y)
    problem.advance(0.2)
    slope = problem.recovered.dx(1) * step(x > 0.4)
    assert problem.assemble(slope * ufl.dx) == pytest.approx(0.3, rel=1e-4)
