"""Run the tests marked `parallel` under mpirun, and compare several ranks with one."""

from mpi4py import MPI

import numpy as np
import pytest
from launch import run_python

from benchmarks.problems.computed_flows import random_flow
from benchmarks.problems.generator import random_case
from benchmarks.problems.textbook import PROBLEMS, case_1, paper_case
from benchmarks.tables.jobs import SCHWARZ
from dolfinx_nnminres import ShallowReLU

on_ranks = pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="runs under mpirun")


@pytest.mark.mpirun
@pytest.mark.parametrize(
    "ranks, tests", [(2, "--ignore=tests/test_parallel.py"), (3, "tests/test_parallel.py")]
)
def test_under_mpirun(ranks, tests):
    options = "-q", "-rs", "-m", "parallel and not slow", "-p", "no:cacheprovider"
    output = run_python("-m", "pytest", tests, *options, ranks=ranks)
    assert output.count(" passed") == ranks
    assert output.count("SKIPPED") == output.count("this DOLFINx has no")


def assert_same_as_serial(make_case, tolerance, element=("DG", 0), **options):
    results = []
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
        problem = make_case(comm).problem(element, **options)
        space = problem.solve().function_space
        owned = slice(space.dofmap.index_map.size_local)
        rows = np.column_stack([space.tabulate_dof_coordinates(), problem.u.x.array])[owned]
        rows = np.concatenate(comm.allgather(rows))
        x = rows[:, :3] / np.abs(rows[:, :3]).max()
        results.append((rows[np.lexsort(x.round(9).T), 3], problem.residual.norm))
    (serial, serial_norm), (values, norm) = results
    np.testing.assert_allclose(values, serial, rtol=0, atol=tolerance * np.abs(serial).max())
    assert norm == pytest.approx(serial_norm, rel=tolerance)


@on_ranks
@pytest.mark.parallel
class TestAgreement:
    # One cell, one for each rank, and more than the ranks.
    @pytest.mark.parametrize("number, cells, neurons", [(1, 1, 4), (2, 3, 5), (3, 4, 4)])
    def test_the_runs_of_the_paper(self, number, cells, neurons):
        tolerance = 1e-4 if number == 1 else 1e-8
        space = ShallowReLU(neurons)
        assert_same_as_serial(lambda c: paper_case(number, cells, c), tolerance, test_space=space)

    def test_the_default_network_in_one_dimension(self):
        assert_same_as_serial(lambda comm: case_1(50, comm=comm), 1e-4, ("Lagrange", 2))

    @pytest.mark.parametrize(
        "name, n",
        [("Rotating", 16), ("Oblique", 1), ("Vertical", 5), ("Smith–Hutton 1000", 12), ("HRS", 12)],
    )
    def test_two_dimensions(self, name, n):
        assert_same_as_serial(lambda comm: PROBLEMS[name](n, comm=comm), 1e-4)

    @pytest.mark.parametrize("seed", [18, 25])
    def test_a_spiral_and_wells_in_rough_rock(self, seed):
        assert_same_as_serial(lambda comm: random_flow(seed, comm)[0], 1e-4)

    def test_overlapping_schwarz(self):
        options = {"petsc_options": SCHWARZ}
        assert_same_as_serial(lambda comm: PROBLEMS["HRS"](12, comm=comm), 1e-6, **options)

    def test_a_distorted_mesh_with_a_hole(self):
        assert_same_as_serial(lambda comm: random_case(13, 14, comm)[0], 1e-4)
