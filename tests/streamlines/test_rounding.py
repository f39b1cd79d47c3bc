"""Noise in the last digits of the velocity and of the mesh decides no cut."""

from mpi4py import MPI

import numpy as np
import pytest

from benchmarks.problems import darcy
from benchmarks.problems.grid import Grid

TWO_INJECTORS = {(2, 2): 1, (9, 1): 2, (5, 8): -3}
#: The shape, whether the cells are triangles, the seed of the rock or None, and the wells.
RESERVOIRS = {
    "two jumps end in a well": ((12, 10), False, 0, TWO_INJECTORS),
    "another rock": ((12, 10), False, 4, TWO_INJECTORS),
    "triangles": ((12, 10), True, 1, TWO_INJECTORS),
    "three jumps halve facets": (
        (9, 9),
        False,
        None,
        {(0, 0): 1, (8, 8): 1, (0, 8): 1, (8, 0): 1, (4, 4): -4},
    ),
    "a jump through vertices": (
        (8, 8),
        False,
        None,
        {(0, 0): 1, (7, 7): 1, (0, 7): -1, (7, 0): -1},
    ),
}


@pytest.mark.parametrize("name", RESERVOIRS)
def test_noise_in_the_last_digits_changes_no_result(name):
    shape, triangles, seed, wells = RESERVOIRS[name]
    grid = Grid(np.ones(shape, dtype=bool), (30.0, 8.0), MPI.COMM_WORLD, triangles)
    rock = np.ones(shape)
    if seed is not None:
        rock = np.exp(np.random.default_rng(seed).normal(size=shape))
    case = darcy.swept(grid, rock, wells, (1, 0, 0.5) if len(wells) > 4 else (1,))
    rng = np.random.default_rng(0)
    points = grid.position(rng.random((20_000, 2)) * shape)
    exact = case.exact(points.T)
    velocity = case.data["velocity"].x.array
    nodes = grid.mesh.geometry.x
    estimates = []
    for _ in range(3):
        velocity *= 1 + 1e-15 * rng.normal(size=velocity.shape)
        problem = case.problem()
        problem.solve()
        assert problem.report.caveat is None
        assert np.nanmax(np.abs(problem.recovered.eval(points) - exact)) < 1e-3
        estimates.append(problem.residual.error)
        nodes *= 1 + 3e-16 * rng.normal(size=nodes.shape)
    assert np.ptp(estimates) < 1e-4 * max(estimates)
