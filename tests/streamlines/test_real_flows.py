"""Wells, rough rock, spirals and computed velocities, against the benchmarks' own tracer."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from benchmarks.problems import darcy
from benchmarks.problems.computed_flows import random_flow
from benchmarks.problems.grid import Grid
from benchmarks.problems.real_flows import REAL_FLOWS
from benchmarks.problems.textbook import judge, step, upwind_ratio
from dolfinx_nnminres import AdvectionReactionProblem, EnrichedReLU

# The traced measure is good to about this much.
SLACK = 3e-3


def solve_and_judge(case, element=("DG", 0)):
    problem = case.problem(element)
    problem.solve()
    assert problem.report.converged and problem.report.caveat is None
    figures = judge(case, problem, depth=4)
    assert figures.effectivity <= 1 + SLACK
    assert figures.estimate == pytest.approx(1, abs=0.02)
    return figures


@pytest.mark.parametrize(
    "name, effectivity, recovered",
    [("Two injectors", 0.91, 0.002), ("Lattice", 0.96, 0.09), ("Spiral", 0.965, 0.001)],
)
def test_named_flows(name, effectivity, recovered):
    figures = solve_and_judge(REAL_FLOWS[name]())
    assert figures.ratio <= 1.0005
    assert figures.effectivity >= effectivity
    assert figures.recovered <= recovered


# Wells in channelled rock, which are among the benchmark's worst, and Stokes flow.
@pytest.mark.parametrize("seed", [pytest.param(52, marks=pytest.mark.slow), 43])
def test_drawn_flows(seed):
    figures = solve_and_judge(random_flow(seed)[0])
    assert figures.ratio <= 1.003
    assert figures.effectivity >= 0.89
    assert figures.recovered <= 0.1


@pytest.mark.parametrize("seed", [7003, pytest.param(95, marks=pytest.mark.slow)])
def test_no_caveat_where_the_answer_is_good(seed):
    """A corner of a Stokes flow is filled in between equal values, and a well lies at a wall."""
    figures = solve_and_judge(random_flow(seed)[0])
    assert figures.ratio <= 1.0005
    assert figures.recovered <= 0.05


# A weak injector makes thin layers. A channel hides a decayed layer, which slow rock spreads again.
@pytest.mark.parametrize("seed", [115, 211])
def test_thin_layers_are_pursued(seed):
    figures = solve_and_judge(random_flow(seed)[0])
    assert figures.ratio <= 1.005
    assert figures.recovered <= 0.15


@pytest.mark.slow
def test_verify_where_streamlines_crowd_into_a_wall():
    problem = random_flow(95)[0].problem()
    problem.solve()
    interval = problem.verify()
    assert interval.lower < problem.residual.error < interval.upper < 1.1 * interval.lower


def test_the_loosest_lower_bound_of_the_benchmark():
    """A plume is squeezed through a channel. Its w is exact, and the oracle is slow here."""
    problem = random_flow(41)[0].problem()
    problem.solve()
    assert problem.residual.norm >= 0.85 * problem.residual.error


def small_reservoir(triangles=False, comm=MPI.COMM_WORLD):
    grid = Grid(np.ones((12, 10), dtype=bool), (30.0, 8.0), comm, triangles)
    rock = np.exp(np.random.default_rng(0).normal(size=grid.shape))
    return darcy.swept(grid, rock, {(2, 2): 1, (9, 1): 2, (5, 8): -3})


@pytest.mark.parametrize("element", [("DG", 1), ("Lagrange", 1)])
def test_linear_elements_beat_upwind_dg_of_two_degrees_more(element):
    case = small_reservoir()
    figures = solve_and_judge(case, element)
    assert figures.ratio <= 1.0005
    assert figures.recovered <= 0.01 * upwind_ratio(case, 3, element)


@pytest.mark.parallel
@pytest.mark.parametrize("noise", [-1e-10, 1e-14, 1e-10])
def test_a_solvers_error_in_a_closed_corner_piles_nothing_up(noise):
    case = small_reservoir(triangles=True)
    velocity = case.data["velocity"]
    stray = fem.Function(velocity.function_space)
    stray.interpolate(lambda x: np.array([x[0] - 360, x[1]]) * noise)
    velocity.x.array[:] += stray.x.array * (abs(velocity.x.array) < 1e-10) * interior(stray)
    problem = case.problem()
    values = problem.solve().x.array
    assert problem.report.caveat is None
    assert np.all((values > -0.02) & (values < 1.02))
    assert problem.recovered.eval([[355.0, 0.5], [1.0, 78.0]]) == pytest.approx([0, 1], abs=0.02)
    assert problem.verify().upper < 1.2 * problem.residual.error


def interior(function):
    space = function.function_space
    topology = function.function_space.mesh.topology
    walls = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(topology))
    return ~np.isin(np.arange(len(function.x.array)), walls)


@pytest.mark.parallel
def test_a_smeared_jump_is_not_reported_as_resolved():
    problem = small_reservoir().problem(test_space=EnrichedReLU(max_neurons=0))
    problem.solve()
    assert "raise max_neurons" in problem.report.caveat


def test_more_jumps_than_ramps_are_reported():
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12)
    U = fem.functionspace(msh, ("DG", 0))
    (x, y) = ufl.SpatialCoordinate(msh)
    stripes = step(ufl.sin(110 * (y - 0.3 * x)) > 0)
    problem = AdvectionReactionProblem(U, (1, 0.3), inflow=stripes)
    with pytest.warns(RuntimeWarning, match="raise max_neurons"):
        problem.solve()
    assert not problem.report.converged and problem.report.reason == "unresolved"
    problem = AdvectionReactionProblem(U, (1, 0.3), inflow=stripes, test_space=EnrichedReLU(3, 64))
    uh = problem.solve()
    assert problem.report.caveat is None
    assert problem.assemble((uh - stripes) ** 2 * ufl.dx) < 1e-4 * problem.residual.error**2


@pytest.mark.parallel
def test_a_carried_value_may_end_in_a_sink():
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [7, 7])
    x, y = position = ufl.SpatialCoordinate(msh)
    U = fem.functionspace(msh, ("DG", 0))
    problem = AdvectionReactionProblem(U, -position, inflow=step(y > 0.4 * x))
    uh = problem.solve()
    assert problem.assemble((uh - step(y > 0.4 * x)) ** 2 * ufl.dx) < 1e-5


def test_test_functions_keep_to_the_error_on_a_large_mesh():
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 72, 72)
    U = fem.functionspace(msh, ("DG", 0))
    (x, y) = ufl.SpatialCoordinate(msh)
    exact = step(y > 0.3 + 0.45 * x)
    problem = AdvectionReactionProblem(U, (1, 0.45), inflow=exact)
    uh = problem.solve()
    assert problem.assemble((uh - exact) ** 2 * ufl.dx) < 1e-12
    assert np.mean(problem.residual.indicators.x.array > 0) < 0.2
    assert problem.residual.norm > 0.95 * problem.residual.error
