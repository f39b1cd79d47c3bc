"""What a run needs to fit into a user's: schedules, walls, budgets, restarts, files and meshes."""

import shutil
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from in_time import assert_closed, dg0, line

from benchmarks.problems.diffusion import sides, square
from benchmarks.problems.reactions import _ends
from benchmarks.problems.textbook import step
from dolfinx_nnminres import AdvectionReactionProblem, PointSource, TransientProblem, schedule

comm = MPI.COMM_WORLD
pytestmark = [pytest.mark.filterwarnings("error:The answer is in doubt"), pytest.mark.parallel]
BOTH = pytest.mark.parametrize("diffusion", [None, 0.01])


@pytest.fixture
def folder():
    path = Path(comm.bcast(None if comm.rank else tempfile.mkdtemp()))
    yield path
    comm.Barrier()
    if not comm.rank:
        shutil.rmtree(path)


@BOTH
@pytest.mark.parametrize("linear", [False, True])
def test_a_schedule_for_an_inlet_and_a_well(diffusion, linear):
    U, _, t = line(5)
    times = 1 + np.arange(12) ** 1.2
    values = np.random.default_rng(0).random(12)
    table = schedule(t, times, values, linear)
    data = {
        "inflow": table,
        "point_sources": [PointSource([0.3], 2 * table)],
        "facet_tags": _ends(U.mesh),
    }
    problem = TransientProblem(U, 0.1, time=t, diffusion=diffusion, **data)
    problem.advance(times[-1] + 2)
    inner = np.diff(times) @ ((values[1:] + values[:-1]) / 2 if linear else values[:-1])
    integral = values[0] + inner + 2 * values[-1]
    balance = problem.balance
    assert (balance.by_tag[1], *balance.by_source) == pytest.approx((0.1 * integral, 2 * integral))
    assert balance.by_tag[2] == pytest.approx(-balance.left) and balance.left > 0
    assert_closed(balance)


def test_bad_schedules():
    t = line()[2]
    for times, values, words in (
        ([1, 0], [1, 2], "sorted"),
        ([0, 1], [1], "equal lengths"),
        ([0, 1], [1, np.nan], "values contains NaN"),
    ):
        with pytest.raises(ValueError, match=words):
            schedule(t, times, values)


@pytest.mark.parametrize("conservative", [False, True])
def test_particles_settle_against_a_closed_wall(conservative):
    U, _, _ = line(6)
    data = {"diffusion": 0.05, "facet_tags": _ends(U.mesh), "conservative": conservative}
    problem = TransientProblem(U, 1.0, initial=1, total_flux={1: 0, 2: 0}, **data)
    problem.advance(50)
    assert problem.balance.stored == pytest.approx(1)
    assert problem.recovered.eval([[0.95]]) == pytest.approx(20 / np.e, rel=2e-3)
    steady = AdvectionReactionProblem(U, 1.0, reaction=2, total_flux={1: 3, 2: -1}, **data)
    assert steady.assemble(steady.solve() * ufl.dx) == pytest.approx(1)
    with pytest.raises(ValueError, match="two conditions"):
        TransientProblem(U, 1.0, total_flux={1: 0}, bcs={1: 0}, **data)


@pytest.mark.parametrize("element", [("DG", 0), ("Lagrange", 1)])
def test_a_source_zone_inside_the_mesh(element):
    msh = square(comm, 5)
    V = fem.functionspace(msh, element)
    zone = fem.dirichletbc(
        2.0, fem.locate_dofs_geometrical(V, lambda p: abs(p[0] - 0.5) < 0.101), V
    )
    data = {"diffusion": 1, "reaction": 4, "bcs": zone, "conservative": True}
    steady = AdvectionReactionProblem(V, (0, 0), **data)
    run = TransientProblem(V, (0, 0), **data)
    steady.solve()
    run.advance(5)
    for problem in steady, run:
        values = problem.recovered.eval([[0.5, 0.45], [0.9, 0.45]])
        assert values == pytest.approx([2, 2 * np.cosh(0.2) / np.cosh(0.8)], rel=1e-3)
    assert_closed(run.balance)
    assert run.balance.entered > run.balance.stored


@pytest.mark.parametrize("diffusion", [None, 1e-3])
def test_the_flux_through_a_control_plane(diffusion):
    msh = square(comm, 4)
    y = ufl.SpatialCoordinate(msh)[1]
    n = ufl.FacetNormal(msh)
    beta = ufl.as_vector([2, 0])
    problem = AdvectionReactionProblem(dg0(msh), beta, inflow=step(y > 0.3), diffusion=diffusion)
    u = problem.solve()
    facets = mesh.locate_entities(msh, 1, lambda p: np.isclose(p[0], 0.5))
    dS = ufl.dS(1, domain=msh, subdomain_data=mesh.meshtags(msh, 1, facets, 1))
    upwind = ufl.max_value(ufl.dot(beta, n), 0) * u
    assert problem.assemble((upwind("+") + upwind("-")) * dS) == pytest.approx(1.4, rel=1e-3)
    assert problem.assemble(ufl.jump(n[0] * u * u) ** 2 * dS) == pytest.approx(
        4 * problem.assemble(ufl.avg(u) ** 4 * dS), rel=1e-2
    )


def test_a_viscosity_is_projected_with_its_front():
    U, x, _ = line(4)
    problem = TransientProblem(U, 1.0, inflow=1)
    u = problem.advance(0.3)
    viscosity = problem.project(10 ** (2 * u), U)
    assert problem.assemble(viscosity * step(abs(x - 0.375) < 0.125) * ufl.dx) == pytest.approx(
        0.05 * 100 + 0.2, rel=1e-4
    )
    pair = problem.project(ufl.as_vector([u, x]), fem.functionspace(U.mesh, ("Lagrange", 1, (2,))))
    assert problem.assemble((pair[0] + pair[1]) * ufl.dx) == pytest.approx(0.8, rel=1e-4)


@BOTH
def test_restarts_split_a_reaction_and_repeat_a_step(diffusion):
    U, x, t = line(10)
    problem = TransientProblem(
        U, 0.1, time=t, initial=step(abs(x - 0.4) < 0.05), diffusion=diffusion and 1e-3
    )
    for k in range(6):
        problem.advance(0.1 * (k + 1))
        problem.restart(0.5 * problem.recovered)
    assert problem.balance.initial == pytest.approx(0.1 / 64, rel=1e-3)
    kept = problem.recovered
    first = problem.advance(1).x.array.copy()
    problem.restart(kept, 0.6)
    assert t.value == 0.6
    np.testing.assert_allclose(problem.advance(1).x.array, first, atol=1e-5)
    problem.u.x.array[:] += 1
    with pytest.warns(RuntimeWarning, match="restart"):
        problem.advance(1.1)


@pytest.mark.slow
def test_restarts_keep_the_mass_of_a_disc():
    x, y = ufl.SpatialCoordinate(msh := square(comm, 6))
    disc = step((x - 0.5) ** 2 + (y - 0.7) ** 2 < 0.02)
    problem = TransientProblem(dg0(msh), [0.5 - y, x - 0.5], initial=disc)
    for _ in range(4):
        problem.advance(problem.time + 0.05)
        problem.restart(problem.recovered)
    assert problem.balance.stored == pytest.approx(0.02 * np.pi, rel=6e-3)


@pytest.mark.parametrize("diffusion", [None, 1e-3])
def test_a_run_goes_on_on_another_mesh(diffusion):
    x, y = ufl.SpatialCoordinate(msh := square(comm, 7))
    old = TransientProblem(
        dg0(msh),
        (0.2, 0.1),
        initial=step((x - 0.4) ** 2 + (y - 0.4) ** 2 < 0.04),
        diffusion=diffusion,
    )
    old.advance(0.3)
    new = TransientProblem(
        dg0(square(comm, 9, cell="quadrilateral")), (0, 0), initial=old.recovered
    )
    assert new.balance.initial == pytest.approx(0.04 * np.pi, rel=2e-3)
    points = np.random.default_rng(0).random((3000, 2))
    assert np.std(new.recovered.eval(points) - old.recovered.eval(points)) < 0.15 * new.error
    wider = mesh.create_rectangle(comm, [[0, 0], [1.5, 1]], [3, 3])
    with pytest.raises(ValueError, match="does not cover"):
        TransientProblem(dg0(wider), (0, 0), initial=old.recovered)


def changing(communicator, diffusion, n=6):
    """A disc in a rotation whose speed the user sets, and a function that takes some strides."""
    x, y = ufl.SpatialCoordinate(msh := square(communicator, n))
    velocity = fem.Function(fem.functionspace(msh, ("Lagrange", 1, (2,))))
    disc = step((x - 0.5) ** 2 + (y - 0.7) ** 2 < 0.03)
    problem = TransientProblem(
        dg0(msh), velocity, initial=disc, inflow=0, diffusion=diffusion, facet_tags=sides(msh)
    )

    def stride(*calls):
        for k in calls:
            velocity.interpolate(lambda p, k=k: (1 + k % 2) * np.array([0.5 - p[1], p[0] - 0.5]))
            problem.advance(0.05 * (k + 1))
        return [problem.assemble(x * problem.u * ufl.dx), problem.error, problem.balance.stored]

    return problem, stride


@pytest.mark.parametrize(
    "diffusion, restarts",
    [(None, False), pytest.param(None, True, marks=pytest.mark.slow), (2e-2, False)],
)
def test_a_file_is_read_by_any_number_of_ranks(folder, diffusion, restarts):
    for writers, readers in [(comm, MPI.COMM_SELF), (MPI.COMM_SELF, comm)][: comm.size]:
        problem, stride = changing(writers, diffusion)
        path = folder / f"run{writers.size}_{comm.rank - writers.rank}"
        stride(0, 1)
        if restarts:
            problem.restart(2 * problem.recovered)
        stride(2, 3)
        problem.save(path)
        comm.Barrier()
        resumed, again = changing(readers, diffusion)
        resumed.load(folder / f"run{writers.size}_0")
        assert again(4) == pytest.approx(stride(4), rel=1e-2 if restarts else 1e-5)


def test_bad_files_change_nothing(folder, monkeypatch):
    (problem, stride) = changing(comm, None, 3)
    path = folder / "run"
    stride(0)
    problem.save(path)
    whole = path.read_bytes()
    stride(1)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="full"):
        patch.setattr("os.fsync", lambda _: comm.rank or (_ for _ in ()).throw(OSError("full")))
        problem.save(path)
    assert path.read_bytes() == whole
    for content, target, words in [
        (whole[:-9], problem, "truncated"),
        (whole[:20] + b"\x09" + whole[21:], problem, "later release"),
        (whole, changing(comm, None, 4)[0], "another mesh"),
        (whole, changing(comm, 0.1, 3)[0], "written otherwise"),
    ]:
        comm.Barrier()
        if not comm.rank:
            path.write_bytes(content)
        comm.Barrier()
        with pytest.raises(ValueError, match=words):
            target.load(path)
    assert problem.time == 0.1


def test_a_velocity_in_the_middle_of_the_stride_gives_second_order():
    """The speed is ∫ x u, so the centre of a unit mass is 0.2 exp(t)."""
    errors = []
    for count in 5, 10:
        U, x, _ = line(10)
        speed = fem.Constant(U.mesh, 0.0)
        problem = TransientProblem(U, speed, initial=10 * step(abs(x - 0.2) < 0.05))
        earlier = 0.2 * np.exp(-1 / count)
        for k in range(count):
            now = problem.assemble(x * problem.u * ufl.dx)
            speed.value = 1.5 * now - 0.5 * earlier
            earlier = now
            problem.advance((k + 1) / count)
        errors.append(abs(problem.assemble(x * problem.u * ufl.dx) - 0.2 * np.e))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)


@BOTH
def test_a_drift_of_the_mass_names_the_conservative_form(diffusion):
    msh = square(comm, 4)
    velocity = fem.Function(fem.functionspace(msh, ("Lagrange", 2, (2,))))
    velocity.interpolate(
        lambda p: np.sin(np.pi * p[:2]) * (np.cos(np.pi * p[1::-1]) * [[-1], [1]] + 0.05)
    )
    problem = TransientProblem(
        dg0(msh), velocity, initial=step(ufl.SpatialCoordinate(msh)[0] < 0.3), diffusion=diffusion
    )
    with pytest.warns(RuntimeWarning, match="conservative=True"):
        problem.advance(0.4)
