"""A dispersion without molecular diffusion, in cells where the flow is zero or noise."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from benchmarks.problems.darcy import mixed_velocity
from benchmarks.problems.diffusion import TOP, sides, square
from benchmarks.problems.grid import Grid
from dolfinx_nnminres import AdvectionReactionProblem, PointSource, dispersion

COMM = MPI.COMM_WORLD
pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::RuntimeWarning")]


def owned(u):
    return np.concatenate(COMM.allgather(u.x.array[: u.function_space.dofmap.index_map.size_local]))


def channel(width, molecular=0, **keywords):
    """A flow along x, below a still bank."""
    msh = square(COMM, 16)
    velocity = fem.Function(fem.functionspace(msh, ("DG", 0, (2,))))
    velocity.interpolate(lambda x: np.array([x[1] < width, 0 * x[0]]))
    diffusion = dispersion(velocity, 0.01, 0.001, molecular)
    U = fem.functionspace(msh, ("DG", 0))
    return AdvectionReactionProblem(
        U, velocity, diffusion=diffusion, facet_tags=sides(msh), **keywords
    )


def test_a_thin_bank_loses_its_source_and_leaves_the_channel_alone():
    problem = channel(15 / 16, source=1)
    with pytest.warns(RuntimeWarning, match=r"6.25% of the source.*is left out"):
        ages = owned(problem.solve())
    assert not problem.report.converged
    assert 0 < ages.min() < ages.max() < 1.01
    assert problem.recovered.eval([[0.5, 0.9]]) == pytest.approx(0.5 + 0.01, abs=1e-4)


@pytest.mark.parametrize("keywords", [{"source": 1}, {"boundary_flux": {TOP: 1}}])
def test_a_supply_to_a_wide_bank_is_refused(keywords):
    with pytest.raises(ValueError, match=r"still fluid.*no steady solution"):
        channel(0.5, **keywords).solve()


def test_molecular_diffusion_drains_a_bank():
    problem = channel(0.5, molecular=1e-9, source=1)
    problem.solve()
    assert problem.recovered.eval([[0.5, 0.999]]) == pytest.approx(0.5**2 / 2e-9, rel=1e-3)


def test_a_point_source_in_a_still_reach_is_refused():
    msh = mesh.create_unit_interval(COMM, 20)
    speed = ufl.conditional(ufl.SpatialCoordinate(msh)[0] > 0.5, 1, 0)
    U = fem.functionspace(msh, ("DG", 0))
    sources = [PointSource(0.22)]
    with pytest.raises(ValueError, match=r"point_sources.*still fluid"):
        AdvectionReactionProblem(
            U, speed, diffusion=dispersion(speed, 0.1, 0), point_sources=sources
        ).solve()


@pytest.mark.parametrize("conservative", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_corners_of_a_computed_flow_take_the_value_around_them(seed, conservative):
    present = np.ones((14, 9), dtype=bool)
    present[5:8, :3] = present[9:11, 6:] = False
    grid = Grid(present, (30.0, 7.0), COMM, triangles=True)
    rock = 1e-9 * np.exp(2 * np.random.default_rng(seed).normal(size=present.shape))
    velocity = mixed_velocity(grid, rock, None, "RT")
    U = fem.functionspace(grid.mesh, ("DG", 0))
    data = {"diffusion": dispersion(velocity, 5, 0.5), "conservative": conservative}
    problem = AdvectionReactionProblem(U, velocity, inflow=3, **data)
    assert owned(problem.solve()) == pytest.approx(3, rel=1e-2)

    with pytest.warns(RuntimeWarning, match="is left out"):
        ages = owned(AdvectionReactionProblem(U, velocity, source=1, **data).solve())
    assert ages.max() < 1e3 * np.median(ages)
