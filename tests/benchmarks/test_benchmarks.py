"""The sweep over constant solutions, and the peers that the speed is compared with."""

import itertools
import os
import time
from importlib import import_module

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

from benchmarks.peers import strong
from benchmarks.peers.classical import upwind_dg
from benchmarks.peers.sweep import swept_dg
from benchmarks.problems.computed_flows import Reservoir
from benchmarks.problems.textbook import rotating, rotating_on
from benchmarks.tables import ablation
from benchmarks.tables.constants import GOOD, attempt, sweep


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(6))
def test_a_drawn_constant_comes_back(seed):
    outcome, details = attempt(seed)
    assert outcome in GOOD, details


def misbehave(seed):
    time.sleep(60 * (seed == 0))
    return os._exit(1) if seed == 1 else ("solved", "")


@pytest.mark.slow
def test_the_sweep_survives_a_hang_and_a_crash():
    outcomes = [outcome for _, outcome, _ in sweep([0, 2, 1], 1, misbehave)]
    assert outcomes == ["hung", "solved", "crashed"]


def test_tracing_gives_nearly_the_best_cell_values():
    band = rotating(8)
    reservoir = Reservoir(8)
    pairs = [
        (band, strong.traced_rotation(band.exact)),
        (reservoir.on(reservoir.grid.mesh), strong.traced_reservoir(reservoir)),
    ]
    for case, solution in pairs:
        averages = strong.cell_averages(case.mesh, solution)
        measure = case.measure(4)
        assert measure.error(averages) < 1.01 * measure.best(averages.function_space)


def test_the_swept_peer_is_upwind_dg():
    case = rotating(5)
    swept, direct = (solve(case.mesh, 2, **case.data) for solve in (swept_dg, upwind_dg))
    np.testing.assert_allclose(swept.x.array, direct.x.array, atol=1e-8)


@pytest.mark.slow
def test_adaptive_dg_beats_uniform_dg_on_as_many_cells():
    loop = strong.adaptive_dg2(rotating_on, mesh.create_unit_square(MPI.COMM_WORLD, 4, 4))
    case, u = next(itertools.islice(loop, 6, None))
    uniform = rotating(int(np.sqrt(case.mesh.topology.index_map(2).size_global / 2)) + 1)
    error = uniform.measure(3).error(upwind_dg(uniform.mesh, 2, **uniform.data))
    assert case.measure(3).error(u) < 0.8 * error


def test_the_ablation_names_constants_that_exist():
    for path, names in (ablation.STEADY | ablation.STEPPED | ablation.TRACED).items():
        assert names.keys() <= vars(import_module(f"dolfinx_nnminres.{path}")).keys(), path
