"""Steady advection keeps to ``rtol`` or says so, and knows the errors of its outputs."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from benchmarks.problems.grid import unit_interval
from benchmarks.problems.textbook import aligned, case_1, hrs, step
from dolfinx_nnminres import AdvectionReactionProblem
from dolfinx_nnminres.streamlines.plane import predictor, traced_fit, upwind

COMM = MPI.COMM_WORLD
POINTS = np.random.default_rng(0).random((20_000, 2))


def error_and_norm(problem, exact):
    """By plain Monte Carlo on the unit square."""
    values = exact(POINTS.T)
    errors = problem.recovered.eval(POINTS) - values
    return np.sqrt(np.mean(errors**2)), np.sqrt(np.mean(values**2))


@pytest.mark.parallel
@pytest.mark.parametrize("make, rtols", [(aligned, [1e-2, 1e-4]), (hrs, [2e-2, 2e-3])])
def test_the_error_follows_rtol_on_a_coarse_mesh(make, rtols):
    case = make(3)
    errors = []
    for rtol in [None, *rtols]:
        problem = case.problem(rtol=rtol)
        problem.solve()
        error, norm = error_and_norm(problem, case.exact)
        assert problem.report.caveat is None
        assert error <= (rtol or 1) * norm
        assert problem.recovered.error == pytest.approx(error, rel=0.3)
        errors.append(error)
    assert errors == sorted(errors, reverse=True)


def test_atol_is_an_rms_error():
    msh = mesh.create_rectangle(COMM, [[0, 0], [100, 100]], [3, 3])
    inflow = 1e-6 * ufl.sin(0.06 * ufl.SpatialCoordinate(msh)[0])
    U = fem.functionspace(msh, ("DG", 0))
    problem = AdvectionReactionProblem(U, (0, 1), inflow=inflow, rtol=1e-9, atol=1e-9)
    uh = problem.solve()
    rms = np.sqrt(problem.assemble((uh - inflow) ** 2 * ufl.dx)) / 100
    assert 1e-11 < rms < 1e-9


def test_outputs_have_their_errors():
    case = aligned(3)
    problem = case.problem()
    uh = problem.solve()
    x, y = ufl.SpatialCoordinate(case.mesh)
    outlet = step(y > 1 - 1e-9) * step(x < 0.5)
    for form, exact in [
        (uh**2 * ufl.dx, 0.5 - np.sin(12) / 24),
        (outlet * uh * ufl.ds, (1 - np.cos(3)) / 6),
    ]:
        error = abs(problem.assemble(form) - exact)
        assert error / 3 < problem.error_of(form) < 3 * error
    errors = np.abs(problem.recovered.eval(POINTS[:9]) - case.exact(POINTS[:9].T))
    assert np.all((errors < problem.error_of(POINTS[:9])) & (errors > 0))


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
def test_a_layer_across_the_flow_is_fitted(cells):
    """It starts within cells, beside a jump along the flow, and forms and u_h see it too."""
    msh = mesh.create_unit_square(COMM, 4, 4, cells)
    x, y = ufl.SpatialCoordinate(msh)
    U = fem.functionspace(msh, ("DG", 0))
    data = {"reaction": 200 * step(x > 0.6), "inflow": step(y > 0.3)}
    problem = AdvectionReactionProblem(U, (1, 0), **data, rtol=3e-3)
    uh = problem.solve()
    error, norm = error_and_norm(
        problem, lambda x: (x[1] > 0.3) * np.exp(-200 * np.maximum(x[0] - 0.6, 0))
    )
    assert problem.report.caveat is None and error < 3e-3 * norm
    mass = 0.7 * (0.6 + 1 / 200)
    assert problem.assemble(uh * ufl.dx) == pytest.approx(mass, rel=3e-4)
    assert abs(problem.assemble(uh * ufl.dx) - mass) < 3 * problem.error_of(uh * ufl.dx)
    assert COMM.allreduce(uh.x.petsc_vec.array.sum()) / U.dofmap.index_map.size_global == (
        pytest.approx(mass, rel=3e-4)
    )
    projected = COMM.allreduce(np.square(uh.x.petsc_vec.array).sum())
    best = np.sqrt(0.7 * (0.6 + 1 / 400) - projected / U.dofmap.index_map.size_global)
    assert problem.residual.error == pytest.approx(best, rel=1e-2)


@pytest.mark.parallel
def test_a_tolerance_out_of_reach_has_a_caveat(monkeypatch):
    monkeypatch.setattr(traced_fit, "_WORK", 30)
    msh = mesh.create_unit_square(COMM, 2, 2)
    U = fem.functionspace(msh, ("DG", 0))
    problem = AdvectionReactionProblem(U, (1e-4, 0), reaction=1, source=1, rtol=1e-4)
    with pytest.warns(RuntimeWarning, match="estimated error of .* refine the mesh"):
        problem.solve()
    assert not problem.report.converged


@pytest.mark.parametrize("speed", [lambda y: y * (1 - y), lambda y: y**2 + 1e-6])
def test_an_age_that_polynomials_miss_has_a_caveat_by_default(speed):
    """It is x over the speed, and the upwind solution has no large jumps to tell of that."""
    msh = mesh.create_unit_square(COMM, 8, 8)
    velocity = [speed(ufl.SpatialCoordinate(msh)[1]), 0]
    problem = AdvectionReactionProblem(fem.functionspace(msh, ("DG", 0)), velocity, source=1)
    with pytest.warns(RuntimeWarning, match="estimated error.*without slip"):
        problem.solve()


def test_the_check_sees_a_damaged_solver(monkeypatch):
    solve = upwind.Upwind.solve
    monkeypatch.setattr(upwind.Upwind, "solve", lambda *arguments: 1.05 * solve(*arguments))
    monkeypatch.setattr(predictor.policy, "CORRECTION_LIMIT", 0)
    problem = aligned(6).problem()
    problem.solve()
    assert problem.recovered.error == pytest.approx(0.05 * np.sqrt(0.5), rel=0.1)


def test_the_check_sees_a_cut_that_misses_its_jump(monkeypatch):
    seeds = predictor.inflow.seeds

    def shifted(*arguments):
        found = seeds(*arguments)
        found.positions[:] += 1e-6
        return found

    monkeypatch.setattr(predictor.inflow, "seeds", shifted)
    msh = mesh.create_unit_square(COMM, 4, 4)
    inflow = step(ufl.SpatialCoordinate(msh)[0] > 0.4)
    problem = AdvectionReactionProblem(fem.functionspace(msh, ("DG", 0)), (0, 1), inflow=inflow)
    problem.solve()
    assert problem.recovered.error == pytest.approx(np.sqrt(1e-6 / 4), rel=0.3)


def test_a_density_is_checked_where_its_velocity_jumps():
    msh = mesh.create_unit_square(COMM, 2, 2)
    x, y = ufl.SpatialCoordinate(msh)
    velocity = [ufl.conditional(x > 0.5, 2, 1), 0]
    U = fem.functionspace(msh, ("DG", 0))
    data = {"inflow": ufl.sin(6 * y), "conservative": True}
    problem = AdvectionReactionProblem(U, velocity, **data, rtol=1e-3)
    problem.solve()
    error, norm = error_and_norm(problem, lambda x: np.sin(6 * x[1]) / (1 + (x[0] > 0.5)))
    assert problem.report.caveat is None and error < 1e-3 * norm
    assert error / 3 < problem.recovered.error < 3 * error


@pytest.mark.parallel
def test_one_dimension_meets_the_least_rtol():
    case = case_1(3)
    problem = case.problem(rtol=1e-9)
    uh = problem.solve()
    assert problem.report.caveat is None
    assert case.measure().error(problem.recovered) < 1e-9
    assert problem.error_of(uh * ufl.dx) < 1e-9


def test_a_singularity_in_one_dimension_has_its_error():
    """With u = x^(−0.4), a share of the norm lies closer to zero than any segment is short."""
    msh = unit_interval(COMM, 4)
    x = ufl.SpatialCoordinate(msh)[0]
    U = fem.functionspace(msh, ("DG", 0))
    problem = AdvectionReactionProblem(U, -x, reaction=-0.4, inflow=1, rtol=1e-3)
    with pytest.warns(RuntimeWarning, match="too singular"):
        problem.solve()
    places = np.logspace(-60, 0, 6001)
    squares = (problem.recovered.eval(places[:, None]) - places**-0.4) ** 2 * places
    error = np.sqrt(squares.sum() * np.log(10) / 100)
    assert error / 3 < problem.recovered.error < 3 * error
