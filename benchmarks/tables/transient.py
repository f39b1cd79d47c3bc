"""Print the tables on runs in time.

Usage: python -m benchmarks.tables.transient [table ...], with the tables named in TABLES. Each
takes about a minute. Slug reads its permeabilities from the folder that SPE10_DIR names.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from benchmarks.peers.crank_nicolson import crank_nicolson
from benchmarks.problems import darcy, transient
from benchmarks.problems.computed_flows import log_normal
from benchmarks.problems.grid import Grid
from benchmarks.problems.real_flows import MissingDataError
from benchmarks.problems.transient import RUNS, Run
from benchmarks.tables.markdown import parse_tables, print_table

Rows = Iterator[tuple]
TITLES = "Ratio", "Recovered", "Estimate"
comm = MPI.COMM_WORLD


def _cells(figures: transient.Figures) -> list[str]:
    return [f"{figures.ratio:.4f}", f"{figures.recovered:.3f}", f"{figures.estimate:.3f}"]


def _depth(run: Run) -> int | None:
    return 4 if run.mesh.topology.dim == 2 else None


def _seconds(work: Callable[[], object]) -> float:
    comm.Barrier()
    start = time.perf_counter()
    work()
    return comm.allreduce(time.perf_counter() - start, MPI.MAX)


def _peer(run: Run, end: float, steps: int = 400) -> fem.Function:
    *_, result = crank_nicolson(run.mesh, end, steps=steps, **run.data)
    return result


def _outputs(run: Run, count: int) -> None:
    problem = run.problem()
    for end in np.linspace(0, run.times[-1], count + 1)[1:]:
        problem.advance(end)


def named() -> Rows:
    """The named problems with default settings."""
    yield "Problem", "Time", *TITLES, "DG2"
    for name, make in RUNS.items():
        try:
            run = make()
        except MissingDataError as error:
            print(error, file=sys.stderr)
            continue
        for end, figures in run.history(_depth(run)):
            peer = ""
            # One factorisation does not serve a flow that changes.
            if end == run.times[-1] and name != "Swirl":
                measure = run.measure(end, _depth(run))
                best = measure.best(fem.functionspace(run.mesh, ("DG", 0)))
                peer = f"{measure.error(_peer(run, end)) / best:.3f}"
            yield name, f"{end:.4g}", *_cells(figures), peer


def _slug(seed: int) -> Run:
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(12, 36, 2))
    spacing = tuple(10 ** rng.uniform(-2, 2) * rng.uniform(1, 3, 2))
    grid = Grid(np.ones(shape, dtype=bool), spacing, comm, triangles=bool(seed % 2))
    return transient.slug_in(darcy.age(grid, 1e-5 * log_normal(rng, shape, rng.uniform(1, 3))))


def _column(seed: int) -> Run:
    rng = np.random.default_rng(seed)
    numbers = 10 ** rng.uniform(-1, 1.2), rng.uniform(1, 5), rng.choice([0, 1e-3])
    return transient.column(*numbers, int(rng.integers(10, 200)))


def _hill(seed: int) -> Run:
    rng = np.random.default_rng(seed)
    cell = ["triangle", "quadrilateral"][seed % 2]
    return transient.hill(int(rng.integers(14, 25)), 10 ** rng.uniform(-6, -3.7), cell)


def drawn() -> Rows:
    """The worst of problems with random meshes and data, from seeds that shaped no default."""
    yield "Problems", "Number", "Worst ratio", "Worst recovered", "Worst estimate"
    kinds = ("Slugs in rough rock", _slug, 6), ("Columns", _column, 6), ("Hills", _hill, 4)
    for name, make, count in kinds:
        runs = map(make, range(300, 300 + count))
        found = np.array([figures for run in runs for _, figures in run.history(_depth(run))])
        estimate = found[np.abs(found[:, 2] - 1).argmax(), 2]
        yield name, count, *_cells(transient.Figures(*found[:, :2].max(0), estimate))


def coupled() -> Rows:
    """Three bodies at N = 16, whose velocity Function changes before each call."""
    yield "Calls", *TITLES, "Seconds a call", "Saved state in MB"
    run = transient.three_bodies(16)
    calls = 500
    velocity = fem.Function(fem.functionspace(run.mesh, ("Lagrange", 1, (2,))))
    problem = run.problem(velocity=velocity)
    step = 4 * np.pi / calls
    times = []
    for call in range(1, calls + 1):
        speed = 1 + 0.5 * (-1) ** call
        velocity.interpolate(lambda x, a=speed: a * np.array([0.5 - x[1], x[0] - 0.5]))
        times.append(_seconds(partial(problem.advance, call * step)))
        if call in (12, 96, 240, 500):
            size = _bytes(problem.state_dict()) / 1e6
            yield call, *_cells(run.judge(problem, 4)), f"{np.mean(times[-24:]):.2f}", f"{size:.1f}"


def _bytes(saved: object) -> int:
    if isinstance(saved, dict | list):
        return sum(map(_bytes, saved.values() if isinstance(saved, dict) else saved))
    return getattr(saved, "nbytes", 0)


def speed() -> Rows:
    """Seconds for a revolution, against DG2 with 400 Crank–Nicolson steps, with warm caches."""
    yield "Problem", "N", "Outputs", "Seconds", "DG2", "Ratio"
    for name, n, counts in (
        ("Three bodies", 20, [1]),
        ("Three bodies", 64, [1, 40]),
        ("Hill", 32, [1]),
    ):
        make = RUNS[name]
        _outputs(make(12), 1)
        _peer(make(4), 1.0, 1)
        run = make(n)
        peer = _seconds(partial(_peer, run, run.times[-1]))
        for count in counts:
            ours = _seconds(partial(_outputs, run, count))
            yield name, n, count, f"{ours:.1f}", f"{peer:.1f}", f"{ours / peer:.1f}"


def ranks() -> Rows:
    """Three bodies at N = 64. Run it on one rank, and again under mpirun."""
    yield "Ranks", "Seconds", "Norm of u_h"
    _outputs(transient.three_bodies(4), 1)
    run = transient.three_bodies(64)
    problems = []
    seconds = _seconds(lambda: problems.append(run.problem().advance(run.times[-1])))
    norm = comm.allreduce(fem.assemble_scalar(fem.form(problems[0] ** 2 * ufl.dx))) ** 0.5
    yield comm.size, f"{seconds:.2f}", f"{norm:.10f}"


TABLES = {table.__name__: table for table in (named, drawn, coupled, speed, ranks)}

if __name__ == "__main__":
    for name in parse_tables(argparse.ArgumentParser(description=__doc__), TABLES).tables:
        print_table(TABLES[name].__doc__, TABLES[name]())
