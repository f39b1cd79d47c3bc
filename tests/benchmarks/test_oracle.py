"""The benchmarks' oracle and its rule for errors, against formulas."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

from benchmarks.measures.oracle import Oracle, Steps
from benchmarks.measures.traced import TracedMeasure
from benchmarks.problems import darcy
from benchmarks.problems.computed_flows import random_flow
from benchmarks.problems.grid import Grid
from benchmarks.problems.real_flows import MissingDataError, spe10_ness, two_injectors
from benchmarks.problems.textbook import upwind_ratio

POINTS = np.random.default_rng(0).uniform(1, 2, (2, 500))


def square(triangles):
    """(1, 2)², in stretched cells."""
    return Grid(np.ones((5, 8), bool), (1 / 5, 1 / 8), MPI.COMM_WORLD, triangles, (1.0, 1.0))


@pytest.mark.parallel
@pytest.mark.parametrize("triangles", [False, True])
@pytest.mark.parametrize("slope", [-1, 2])
@pytest.mark.parametrize("reaction", [0, 0.7])
def test_a_linear_flow_with_reaction_and_source(triangles, slope, reaction):
    x, y = POINTS
    time = np.minimum(np.log(x), np.log(y / (1 + (slope < 0))) / slope)
    decay = np.exp(-reaction * time)
    inflow = Steps(1, [1.4], [2, 5])
    exact = decay * inflow(POINTS * np.exp(-np.outer([1, slope], time))) + (1 - decay)
    oracle = Oracle(square(triangles), lambda x: x[:2] * [[1], [slope]], reaction, reaction, inflow)
    assert oracle(POINTS) == pytest.approx(exact, abs=1e-6)


def test_a_quadratic_flow_and_an_eddy():
    x, y = POINTS
    oracle = Oracle(square(True), lambda x: x[:2] ** 2, source=1)
    assert oracle(POINTS) == pytest.approx(1 - 1 / np.minimum(x, y), abs=1e-6)
    eddy = Oracle(square(True), lambda x: np.array([1.5 - x[1], x[0] - 1.5]))
    assert (np.isnan(eddy(POINTS)) == (np.hypot(x - 1.5, y - 1.5) < 0.5)).all()


@pytest.mark.parallel
@pytest.mark.parametrize("triangles, family", [(False, "RT"), (True, "RT"), (True, "BDM")])
def test_layers_in_series_give_their_time_of_flight(triangles, family):
    grid = square(triangles)
    rock = np.tile(10.0 ** np.arange(-4, 4), (5, 1))
    case = darcy.plume(grid, rock, family=family)
    oracle = Oracle(grid, case.data["velocity"], source=1)
    assert oracle(POINTS) == pytest.approx((POINTS[1] - 1) * np.mean(1 / rock), rel=1e-5)


@pytest.mark.parametrize("family", ["RT", "BDM"])
def test_each_triangle_has_the_rate_of_its_well(family):
    grid = square(True)
    wells = np.zeros((5, 8))
    wells[0, 0] = 1
    wells[3, 7] = -1
    velocity = darcy.mixed_velocity(grid, np.exp(np.indices(grid.shape)[0]), wells, family)
    misfit = fem.form((ufl.div(velocity) - grid.function(wells)) ** 2 * ufl.dx)
    assert fem.assemble_scalar(misfit) < 1e-20


@pytest.mark.parallel
def test_the_rule_sees_a_thin_plume_and_a_thinner_error():
    grid = square(False)
    width = 1e-3
    shift = 1e-5
    inflow = Steps(1, [1.23, 1.23 + width], [0, 1, 0])
    rule = TracedMeasure(grid.mesh, Oracle(grid, lambda x: [[1], [0.3]] * x[0] ** 0, inflow=inflow))
    x, y, _ = rule.points.T
    assert rule.norm(rule.exact) == pytest.approx(width**0.5, rel=0.003)
    shifted = inflow([x, y - 0.3 * (x - 1) - shift])
    assert rule.norm(rule.exact - shifted) == pytest.approx((2 * shift) ** 0.5, rel=0.1)


def test_upwind_dg_between_two_injectors():
    assert upwind_ratio(two_injectors(), 0) == pytest.approx(1.14, abs=0.01)


def test_missing_rock_is_named(monkeypatch):
    monkeypatch.delenv("SPE10_DIR", raising=False)
    with pytest.raises(MissingDataError, match="SPE10_DIR"):
        spe10_ness()


@pytest.mark.parallel
@pytest.mark.parametrize("seed", [2, 8])
def test_a_drawn_flow_has_the_solution_that_upwind_dg_approaches(seed):
    case, _ = random_flow(seed)
    assert 0.4 < upwind_ratio(case, 2) < 0.9
