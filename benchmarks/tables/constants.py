"""Solve drawn problems whose solution is a constant. None may hang, crash or miss it.

Usage: python -m benchmarks.tables.constants [--count N] [--first SEED] [--limit SECONDS]. The
problems run in a worker process, which is started again after a hang or a crash.
"""

import argparse
import multiprocessing
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import Connection
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from benchmarks.problems.grid import ghosted_mesh
from benchmarks.problems.textbook import Case
from benchmarks.tables.markdown import print_table

TOLERANCE = 1e-6
GOOD = ("solved", "ill posed and refused")
BAD = ("missed", "wrongly refused", "crashed", "hung")
#: The gradient of each linear flow, for a shape parameter s in (0, 1].
GRADIENTS = {
    "saddle": lambda s: [[1, 0], [0, -s]],
    "turned saddle": lambda s: [[0, 1], [s, 0]],
    "source": lambda s: [[1, 0], [0, s]],
    "sink": lambda s: [[-1, 0], [0, -s]],
    "spiral out": lambda s: [[s, -1], [1, s]],
    "spiral in": lambda s: [[-s, -1], [1, -s]],
    "eddy": lambda s: [[0, -1], [s, 0]],
}
UNIFORM = ("along mesh lines", "near mesh lines", "oblique")


class Drawn(NamedTuple):
    """A problem, its trial space, its solution, and whether it is ill posed and may be refused."""

    case: Case
    element: tuple[str, int]
    constant: float
    is_ill_posed: bool
    label: str


def _mesh(n: int, kind: str, hole: np.ndarray, comm: MPI.Comm) -> mesh.Mesh:
    """The unit square, less the cells between the two corners of a hole."""
    options = {"cell_type": mesh.CellType.quadrilateral}
    if kind != "quadrilateral":
        options = {"diagonal": getattr(mesh.DiagonalType, kind)}
    geometry = mesh.create_unit_square(MPI.COMM_SELF, n, n, **options).geometry
    cells = geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap
    middles = geometry.x[cells, :2].mean(1)
    cells = cells[~((middles > hole[0]) & (middles < hole[1])).all(1)]
    used, numbers = np.unique(cells, return_inverse=True)
    cells = numbers.reshape(cells.shape)
    x = np.ascontiguousarray(geometry.x[used, :2])
    return ghosted_mesh(comm, *((cells[:0], x[:0]) if comm.rank else (cells, x)))


def draw(seed: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Drawn:
    """A problem on the unit square, with 1 to 40 cells along an edge."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 41) if rng.random() < 0.5 else rng.integers(1, 13))
    kind = str(rng.choice(["quadrilateral", "quadrilateral", "right", "left", "crossed"]))
    has_hole = n >= 3 and rng.random() < 0.35
    hole = np.zeros((2, 2))
    if has_hole:
        hole = np.sort([rng.choice(n - 1, 2, replace=False) + 1 for _ in "xy"]).T / n
    msh = _mesh(n, kind, hole, comm)

    flow = str(rng.choice([*UNIFORM, *UNIFORM, *GRADIENTS]))
    is_whole = rng.random() < 0.5
    speed = float(rng.integers(1, 8) if is_whole else 10 ** rng.uniform(-3, 3))
    # Under a source, the solution in L² is unique only if γ exceeds half of div β.
    reaction = speed * float(rng.choice([0, 0, 2]))
    if flow in UNIFORM:
        direction = rng.permutation([1, rng.integers(2)]) * rng.choice([-1, 1], 2)
        if flow == "near mesh lines":
            direction = direction + rng.normal(size=2) * 10 ** rng.uniform(-12, -2)
        elif flow == "oblique":
            direction = direction + rng.choice([-3, 2], 2) if is_whole else rng.normal(size=2)
        velocity = tuple((speed * direction).tolist())
        is_ill_posed = False
    else:
        places = [rng.integers(n + 1, size=2) / n, rng.uniform(-0.3, 1.3, 2), np.full(2, 0.5)]
        centre = hole.mean(0) if has_hole and rng.random() < 0.6 else places[rng.integers(3)]
        gradient = speed * np.array(GRADIENTS[flow](1 if is_whole else rng.uniform(0.2, 1)), float)
        offset = ufl.SpatialCoordinate(msh) - fem.Constant(msh, centre)
        velocity = ufl.dot(fem.Constant(msh, gradient), offset)
        in_hole = ((centre > hole[0]) & (centre < hole[1])).all()
        # No data reach closed streamlines, or those that start at a point of the domain.
        circles = flow == "eddy" and abs(centre - 0.5).max() < 0.5
        emerges = flow in ("source", "spiral out") and abs(centre - 0.5).max() <= 0.5
        is_ill_posed = not reaction and bool(circles or (emerges and not in_hole))
        flow += f" at ({centre[0]:.3f}, {centre[1]:.3f})"

    constant = float(rng.choice([1, rng.normal() * 10 ** rng.uniform(-3, 3)]))
    element = [("DG", 0), ("DG", 1), ("Lagrange", 1)][rng.choice(3, p=[0.8, 0.1, 0.1])]
    data = {"velocity": velocity, "reaction": reaction, "source": reaction * constant}
    case = Case(msh, data | {"inflow": constant}, lambda x: np.full(x.shape[1], constant))
    label = f"{flow}, speed {speed:.3g}, γ = {reaction:.3g}; N = {n}, {kind}"
    return Drawn(case, element, constant, is_ill_posed, f"{label}{', hole' * has_hole}; {element}")


def attempt(seed: int) -> tuple[str, str]:
    """The outcome of one problem, and its details. Both u_h and the recovered solution count."""
    drawn = draw(seed)
    try:
        problem = drawn.case.problem(drawn.element)
        values = problem.solve().x.array
    except ValueError as error:
        return ("ill posed and refused" if drawn.is_ill_posed else "wrongly refused"), str(error)
    msh = drawn.case.mesh
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    values = np.append(values, problem.recovered.eval(mesh.compute_midpoints(msh, 2, cells)))
    miss = np.max(msh.comm.allgather(np.abs(values / drawn.constant - 1).max(initial=0)))
    return ("solved" if miss <= TOLERANCE else "missed"), f"off by {miss:.1e}"


def _serve(connection: Connection, work: Callable[[int], tuple[str, str]]) -> None:
    warnings.simplefilter("ignore")
    connection.send("ready")
    while (seed := connection.recv()) is not None:
        try:
            connection.send(work(seed))
        except Exception as error:
            connection.send(("crashed", repr(error)))


def sweep(
    seeds: Iterable[int], limit: float, work: Callable[[int], tuple[str, str]] = attempt
) -> Iterator[tuple[int, str, str]]:
    """Each seed, with its outcome and details. A problem gets ``limit`` seconds."""
    context = multiprocessing.get_context("spawn")
    worker = None
    for seed in seeds:
        if worker is None:
            connection, other_end = context.Pipe()
            worker = context.Process(target=_serve, args=(other_end, work), daemon=True)
            worker.start()
            other_end.close()
            connection.recv()
        connection.send(seed)
        try:
            outcome, details = connection.recv() if connection.poll(limit) else ("hung", "")
        except (EOFError, ConnectionError):
            outcome = "crashed"
            details = "the process ended"
        if outcome in ("hung", "crashed"):
            worker.kill()
            worker.join()
            worker = None
        yield seed, outcome, details
    if worker is not None:
        connection.send(None)
        worker.join()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="problems to draw")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--limit", type=float, default=60, help="seconds for each problem")
    options = parser.parse_args()
    counts = Counter()
    seeds = range(options.first, options.first + options.count)
    for seed, outcome, details in sweep(seeds, options.limit):
        counts[outcome] += 1
        if outcome in BAD:
            print(f"Seed {seed} {outcome}: {draw(seed).label}: {details}", flush=True)
    rows = [(outcome.capitalize(), counts[outcome]) for outcome in GOOD + BAD]
    print_table("Problems whose solution is a constant.", [("Outcome", "Count"), *rows])
    sys.exit(any(counts[outcome] for outcome in BAD))
