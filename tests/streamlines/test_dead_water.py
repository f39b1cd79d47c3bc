"""Creeks, lagoons and still corners, where the equation does not fix u."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from benchmarks.problems import darcy
from benchmarks.problems.computed_flows import log_normal, random_flow
from benchmarks.problems.grid import Grid
from benchmarks.problems.stokes import stokes_velocity
from dolfinx_nnminres import AdvectionReactionProblem, PatchReLU

COMM = MPI.COMM_WORLD
SHORES = {
    "creek": lambda x, y: abs(x - 1.25) < 0.25,
    "bay": lambda x, y: abs(x - 2) < 0.75,
    "lagoon": lambda x, y: (abs(x - 2) < 0.25) | (y > 1.5) & (abs(x - 2) < 1.5),
}


def channel_with(shore, n):
    """A Stokes flow by its vertex values, which has spurious sources in the side arm."""
    x, y = (np.indices((4 * n, 3 * n)) + 0.5) / n
    wet = (y < 1) | SHORES[shore](x, y)
    grid = Grid(wet, (1 / n, 1 / n), COMM, triangles=True)
    velocity = fem.Function(fem.functionspace(grid.mesh, ("Lagrange", 1, (2,))))
    velocity.interpolate(stokes_velocity(grid))
    return fem.functionspace(grid.mesh, ("DG", 0)), velocity


@pytest.mark.filterwarnings("ignore:The answer is in doubt")
@pytest.mark.parametrize(
    "shore, n", [("creek", 2), ("bay", 4), pytest.param("lagoon", 4, marks=pytest.mark.parallel)]
)
def test_dead_water_keeps_a_constant_and_stays_near_the_data(shore, n):
    U, velocity = channel_with(shore, n)
    slope = fem.Constant(U.mesh, 0.0)
    y = ufl.SpatialCoordinate(U.mesh)[1]
    problem = AdvectionReactionProblem(U, velocity, inflow=3 + slope * y)
    np.testing.assert_allclose(problem.solve().x.array, 3, rtol=1e-7)
    slope.value = 1
    np.testing.assert_allclose(problem.solve().x.array, 3.5, atol=0.8)
    assert "no streamline brings data" in problem.report.caveat and not problem.report.converged


@pytest.mark.parallel
@pytest.mark.parametrize("conservative", [False, True])
def test_a_still_corner_is_flagged_and_the_rest_has_its_age(conservative):
    grid = Grid(np.ones((10, 10), dtype=bool), (3.0, 2.0), COMM, triangles=True)
    wells = np.zeros(grid.shape)
    wells[0, 0] = 1
    wells[-1, -1] = -1
    velocity = darcy.mixed_velocity(grid, np.ones(grid.shape), wells, "RT")
    producer = grid.function(np.maximum(-wells, 0))
    reaction = producer if conservative else grid.function(np.maximum(wells, 0))
    U = fem.functionspace(grid.mesh, ("DG", 0))
    problem = AdvectionReactionProblem(
        U, velocity, reaction=reaction, source=1, conservative=conservative
    )
    with pytest.warns(RuntimeWarning, match="1% of the source lies in still fluid"):
        age = problem.solve()
    assert np.all(age.x.array > 0)
    # What the producer takes is the area that moves.
    assert problem.assemble(producer * age * ufl.dx) == pytest.approx(0.99 * 600, rel=1e-3)


@pytest.mark.filterwarnings("ignore:The answer is in doubt")
@pytest.mark.parametrize(
    "seed",
    [24, 26, *(pytest.param(s, marks=pytest.mark.slow) for s in range(27, 60) if s % 3 != 1)],
)
def test_producers_at_walls_take_the_age_that_the_mesh_makes(seed):
    """All streamlines meet in a point of the wall, and the slivers between them hold a source."""
    rng = np.random.default_rng(seed)
    shape = rng.integers(6, 18, 2)
    spacing = 10 ** rng.uniform(-2, 2) * rng.uniform(0.5, 2, 2)
    grid = Grid(np.ones(shape, dtype=bool), tuple(spacing), COMM, triangles=bool(seed % 3))
    cells = set()
    count = rng.integers(2, 5)
    while len(cells) < count:
        cells = {
            tuple(int(rng.choice([0, n - 1, rng.integers(n)])) for n in shape) for _ in range(count)
        }
    injectors = rng.integers(1, count)
    rates = np.r_[rng.dirichlet([2] * injectors), -rng.dirichlet([2] * (count - injectors))]
    rates = dict(zip(cells, rates * 10 ** rng.uniform(-5, 2), strict=True))
    case = darcy.swept(
        grid, log_normal(rng, grid.shape, rng.choice([1e-9, 1, 2])), rates, (), "BDM"
    )
    case.data["source"] = 1
    problem = case.problem()
    taken = problem.assemble(case.data["reaction"] * problem.solve() * ufl.dx)
    assert taken == pytest.approx(np.prod(shape * spacing), rel=1e-4)


@pytest.mark.slow
def test_a_pocket_that_cannot_be_resolved_has_a_caveat():
    problem = random_flow(215)[0].problem()
    with pytest.warns(RuntimeWarning, match="no ramp resolves"):
        problem.solve()
    assert not problem.report.converged


def test_still_water_is_named_with_any_test_space():
    msh = mesh.create_unit_square(COMM, 4, 4)
    velocity = [ufl.max_value(ufl.SpatialCoordinate(msh)[1] - 0.5, 0), 0]
    U = fem.functionspace(msh, ("DG", 0))
    space = PatchReLU(steps=0)
    with pytest.warns(RuntimeWarning, match="nothing moves or reacts in 50%"):
        AdvectionReactionProblem(U, velocity, inflow=1, test_space=space).solve()


@pytest.mark.slow
def test_sweeps_that_stall_on_an_eddy_give_way_to_a_factorisation():
    problem = random_flow(2002)[0].problem()
    problem.solve()
    interval = problem.verify()
    assert interval.lower <= problem.residual.error <= interval.upper
