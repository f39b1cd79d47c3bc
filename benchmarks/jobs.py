"""One timed job, in a process of its own so that its peak memory is its own.

Usage: python benchmarks/jobs.py '["ours", "Rotating", 32]' [error]. It prints one line of JSON,
with the relative L² error if that is asked for.
"""

import cProfile
import json
import pstats
import resource
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import classical
import numpy as np
import peers
from dolfinx import fem, geometry
from measure import Measure
from problems import PAPER_RUNS, PROBLEMS, Case, paper_case

from dolfinx_nnminres import AdvectionReactionProblem, ConvergenceWarning, ShallowReLU, Uzawa

COMM = MPI.COMM_WORLD


def make_case(name: str | int, n: int) -> Case:
    """A 2D problem by its name, or one of the paper's cases by its number."""
    if isinstance(name, int):
        return paper_case(name, n)
    return PROBLEMS[name](n)


def ours(case: Case, neurons: int | None = None) -> Any:
    """The default solve, or the paper's network. Return the more accurate of its answers."""
    problem = case.problem(test_space=neurons and ShallowReLU(neurons))
    problem.solve()
    return problem.u if neurons else problem.recovered


def upwind(case: Case, degree: int) -> fem.Function:
    """Upwind DG. It has no point sources, which would not change its time."""
    data = {key: value for key, value in case.data.items() if key != "point_sources"}
    return classical.upwind_dg(case.mesh, degree, **data)


METHODS: dict[str, Callable[..., Any]] = {
    "ours": ours,
    "upwind": upwind,
    "supg": lambda case: classical.supg(case.mesh, 1, **case.data),
    "mixed": peers.mixed_minres,
    "simplex": lambda case, *options: peers.nelder_mead(case, *options).solve(),
}


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that the slowest rank takes, and the result."""
    COMM.barrier()
    start = time.perf_counter()
    result = work()
    return COMM.allreduce(time.perf_counter() - start, MPI.MAX), result


def peak_megabytes() -> float:
    """The peak resident memory of this rank so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def solve(method: str, name: str | int, n: int, *options: Any, judged: bool = False) -> dict:
    """Time a method from the mesh to the answer, after a tiny run that loads its forms."""

    def work(cells: int, method: str, *options: Any) -> tuple[Case, Any]:
        case = make_case(name, cells)
        return case, METHODS[method](case, *options)

    # Nelder–Mead is slow at any size, and has our forms.
    tiny = ("ours", options[0]) if method == "simplex" else (method, *options)
    imports, first = peak_megabytes(), timed(lambda: work(min(n, 4), *tiny))[0]
    seconds, (case, answer) = timed(lambda: work(n, method, *options))
    result = {"seconds": seconds, "first": first, "peak": max(COMM.allgather(peak_megabytes()))}
    result["memory"] = max(COMM.allgather(peak_megabytes() - imports))
    if judged:
        depth = None if case.mesh.topology.dim == 1 else 7 if method == "ours" else 2
        measure = Measure(case.mesh, case.exact, depth)
        result["error"] = measure.error(answer) / measure.norm(measure.exact)
    return result


def solve_again(name: str, n: int) -> dict:
    """Time a first solve, and a second with other inflow and source values."""

    def first(cells: int) -> tuple[Any, fem.Constant]:
        case = make_case(name, cells)
        factor = fem.Constant(case.mesh, 1.0)
        case.data["inflow"] = factor * case.data.get("inflow", 1.0)
        case.data["source"] = case.data.get("source", 0) + (factor - 1) / 10
        problem = case.problem()
        problem.solve()
        return problem, factor

    first(4)
    seconds, (problem, factor) = timed(lambda: first(n))
    factor.value = 1.7
    return {"seconds": seconds, "again": timed(problem.solve)[0]}


def evaluate(name: str, n: int) -> dict:
    """Time the recovered solution, and a P3 Function, at a million random points."""
    case = make_case(name, n)
    recovered, msh = ours(case), case.mesh
    cubic = fem.Function(fem.functionspace(msh, ("Lagrange", 3)))
    points = np.random.default_rng(0).random((1_000_000, 3)) * [1, 1, 0]

    def peer() -> np.ndarray:
        nearby = geometry.compute_collisions_points(geometry.bb_tree(msh, 2), points)
        cells = geometry.compute_colliding_cells(msh, nearby, points)
        return cubic.eval(points, cells.array[cells.offsets[:-1]])

    return {"seconds": timed(lambda: recovered.eval(points))[0], "peer": timed(peer)[0]}


def time_loop(name: str, n: int) -> dict:
    """Peak memory during 200 implicit Euler steps, whose length changes every tenth step."""
    case = make_case(name, n)
    u, rate = fem.Function(fem.functionspace(case.mesh, ("DG", 0))), fem.Constant(case.mesh, 1.0)
    data = case.data | {"reaction": rate, "source": rate * u}
    problem, peaks = AdvectionReactionProblem(u.function_space, **data, u=u), {}
    for step in range(1, 201):
        rate.value = 20.0 + step // 10 % 2
        problem.solve()
        peaks[str(step)] = peak_megabytes()
    return peaks


def collectives(name: str, n: int) -> dict:
    """Count the package's collectives in a default solve, and in each further Uzawa step."""
    helpers = {
        "Allreduce": ("parallel.py", "total"),
        "Allgather": ("parallel.py", "gather"),
        "All-to-all exchange": ("parallel.py", "_deal"),
        "All-to-all reply": ("parallel.py", "ask"),
        "Ghost exchange": ("parallel.py", "sum_over_sharers"),
        "Vector assembly": ("feedback.py", "assemble"),
        "KSP set-up": ("linear.py", "__init__"),
        "KSP solve": ("linear.py", "solve"),
    }
    counts = []
    for uzawa in (Uzawa(), Uzawa(rtol=1e-8)):
        case = make_case(name, n)
        with cProfile.Profile() as profile:
            problem = case.problem(uzawa=uzawa)
            problem.solve()
        stats = pstats.Stats(profile).strip_dirs().stats
        calls = {(file, function): entry[1] for (file, _, function), entry in stats.items()}
        counts.append([problem.report.iterations, *(calls[key] for key in helpers.values())])
    more = np.diff(counts, axis=0)[0]
    return {key: (counts[0][i], more[i] / more[0]) for i, key in enumerate(helpers, 1)}


SPECIAL = {job.__name__: job for job in (solve_again, evaluate, time_loop, collectives)}
SPECIAL["paper_runs"] = lambda: {"runs": PAPER_RUNS}

if __name__ == "__main__":
    warnings.simplefilter("ignore" if "simplex" in sys.argv[1] else "error", ConvergenceWarning)
    kind, *arguments = json.loads(sys.argv[1])
    special = SPECIAL.get(kind)
    figures = special(*arguments) if special else solve(kind, *arguments, judged=len(sys.argv) > 2)
    if COMM.rank == 0:
        print(json.dumps(figures))
