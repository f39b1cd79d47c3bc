"""What the tests of runs in time share."""

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem

from benchmarks.problems.grid import unit_interval

comm = MPI.COMM_WORLD


def dg0(msh):
    return fem.functionspace(msh, ("DG", 0))


def line(n=10):
    msh = unit_interval(comm, n)
    return dg0(msh), ufl.SpatialCoordinate(msh)[0], fem.Constant(msh, 0.0)


def assert_targets(figures, recovered=0.01):
    assert figures.ratio < 1.015
    assert figures.recovered < recovered
    assert figures.estimate == pytest.approx(1, abs=0.1)


def assert_closed(balance):
    assert abs(balance.defect) <= 1e-8 * (abs(balance.initial) + abs(balance.entered))
