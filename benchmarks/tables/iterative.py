"""An iterative solver for the DG matrix, beside the default factorisation.

Run ``ranks`` under ``mpirun`` with 2, 4 and 8 ranks. Run each of the other tables in a process of
its own, since the memory is the peak of the process.
"""

import argparse
import logging
import resource
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from benchmarks.problems import transient
from benchmarks.tables.markdown import parse_tables, print_table

Rows = Iterator[tuple]
COMM = MPI.COMM_WORLD

#: GMRES, with an incomplete factorisation on each rank's cells and one layer around them.
ITERATIVE = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-10,
    "pc_type": "asm",
    "sub_pc_type": "ilu",
    "sub_pc_factor_levels": 1,
}


def with_prefix(prefix: str) -> dict[str, Any]:
    """That set-up, as ``petsc_options`` takes it."""
    return {prefix + key: value for key, value in ITERATIVE.items()}


@contextmanager
def iteration_counts() -> Iterator[list[int]]:
    """A list that gains the iterations of each solve with a DG matrix."""
    counts: list[int] = []

    def note(record: logging.LogRecord) -> bool:
        if isinstance(record.args, tuple) and record.args[1:] == ("the DG matrix",):
            counts.append(record.args[0])
        return False

    logger = logging.getLogger("dolfinx_nnminres.backend")
    level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addFilter(note)
    try:
        yield counts
    finally:
        logger.removeFilter(note)
        logger.setLevel(level)


_HEADER = "Solver", "Ranks", "Cells", "Steps", "Iterations", "At most", "Seconds", "MB", "Error"


def _row(n: int, is_iterative: bool) -> tuple:
    """A hill that turns by a fifth of a radian, with κ = 1e-3."""
    options = with_prefix("step_") if is_iterative else {}
    transient.hill(4, 1e-3).problem(petsc_options=options).advance(0.01)
    problem = transient.hill(n, 1e-3).problem(petsc_options=options)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    start = time.process_time()
    with iteration_counts() as counts:
        problem.advance(0.2)
    seconds = COMM.allreduce(time.process_time() - start, MPI.MAX)
    gained = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) // 1024
    iterations = (f"{np.mean(counts):.1f}", max(counts)) if counts else ("", "")
    work = problem.report.iterations, *iterations, f"{seconds:.1f}", gained
    name = "GMRES" if is_iterative else "LU"
    return name, COMM.size, 2 * n * n, *work, f"{problem.error:.6e}"


def ranks() -> Rows:
    """The iterations of each solve. Seconds are those of the busiest rank, MB the gain of all."""
    yield _HEADER
    yield _row(32, True)


def iterative() -> Rows:
    """The same on ten times the cells."""
    yield from ranks()
    yield _row(101, True)


def direct() -> Rows:
    """The same with the default factorisation."""
    yield _HEADER
    yield _row(32, False)
    yield _row(101, False)


TABLES = {table.__name__: table for table in (ranks, iterative, direct)}

if __name__ == "__main__":
    for table in parse_tables(argparse.ArgumentParser(description=__doc__), TABLES).tables:
        print_table(TABLES[table].__doc__, TABLES[table]())
