"""The timed jobs of speed.py, which starts a process for each so that its peak memory is its own.

Usage: python -m benchmarks.tables.jobs '["solve", "ours", "Rotating", 32]'. It prints one line of
JSON.
"""

import contextlib
import cProfile
import gc
import itertools
import json
import logging
import os
import pstats
import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.spatial
import ufl
from dolfinx import fem, geometry, mesh

from benchmarks.measures.exact import Measure
from benchmarks.peers import classical, minres, strong, sweep
from benchmarks.problems.computed_flows import Reservoir, random_flow
from benchmarks.problems.real_flows import REAL_FLOWS, MissingDataError
from benchmarks.problems.textbook import (
    PAPER_RUNS,
    PROBLEMS,
    Case,
    paper_case,
    rotating_on,
    smooth_on,
    step,
)
from dolfinx_nnminres import AdvectionReactionProblem, ConvergenceWarning, ShallowReLU

COMM = MPI.COMM_WORLD
REPEATS = int(os.environ.get("BENCHMARK_REPEATS", 3))
#: Work that has taken this many seconds is not repeated.
PATIENCE = 5
SCHWARZ = {
    "test_pc_type": "asm",
    "test_pc_asm_type": "basic",
    "test_pc_asm_overlap": 4,
    "test_sub_pc_type": "cholesky",
    "test_sub_pc_factor_mat_ordering_type": "nd",
    "test_sub_pc_factor_zeropivot": 0.0,
}


def make_case(name: str | int, n: int | None = None, comm: MPI.Comm = COMM) -> Case:
    """A real flow or a 2D problem by its name, or one of the paper's cases by its number."""
    if isinstance(name, int):
        return paper_case(name, n, comm)
    return REAL_FLOWS[name](comm) if n is None else PROBLEMS[name](n, comm=comm)


def solved(case: Case, **options: Any) -> AdvectionReactionProblem:
    """A problem that has been solved."""
    problem = case.problem(**options)
    problem.solve()
    return problem


def ours(case: Case, neurons: int | None = None) -> Any:
    """The default solve, or the paper's network. Return the more accurate of its answers."""
    return solved(case, test_space=ShallowReLU(neurons)).u if neurons else solved(case).recovered


def upwind(case: Case, degree: int) -> fem.Function:
    """Upwind DG. It has no point sources, which would not change its time."""
    data = {key: value for key, value in case.data.items() if key != "point_sources"}
    return classical.upwind_dg(case.mesh, degree, **data)


METHODS: dict[str, Callable[..., Any]] = {
    "ours": ours,
    "upwind": upwind,
    "mixed": minres.mixed_minres,
    "simplex": lambda case, *options: minres.nelder_mead(case, *options).solve(),
}


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that the slowest rank takes, and the result."""
    # Otherwise one side of a ratio would pay for the other's garbage, or profit from its caches.
    gc.collect()
    COMM.barrier()
    start = time.perf_counter()
    result = work()
    return COMM.allreduce(time.perf_counter() - start, MPI.MAX), result


def in_turn(*works: Callable[[], Any]) -> list[float]:
    """The median seconds of each work. They take turns, because a machine's speed drifts."""
    rounds: list[list[float]] = []
    while len(rounds) < REPEATS and np.sum(rounds) < PATIENCE:
        rounds.append([timed(work)[0] for work in works])
    return np.median(rounds, axis=0).tolist()


def peak_megabytes() -> float:
    """The peak resident memory of this rank so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def relative_error(case: Case, answer: Any) -> float:
    """The L² error over the norm of u. Only a recovered solution needs a rule that is very fine."""
    depth = 2 if isinstance(answer, fem.Function) else 7
    measure = case.measure(None if case.mesh.topology.dim == 1 else depth)
    return measure.error(answer) / measure.norm(measure.exact)


def solve(method: str, name: str | int, n: int, *options: Any, judge: Any = None) -> dict:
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
    if judge:
        result["error"] = judge(case, answer)
    if seconds < PATIENCE / 2:
        [result["seconds"]] = in_turn(lambda: work(n, method, *options))
    return result


def warm_up() -> None:
    """Load our forms and kernels, and spare the garbage collector all that is imported."""
    for cell_type in (mesh.CellType.triangle, mesh.CellType.quadrilateral):
        ours(PROBLEMS["Rotating"](4, cell_type=cell_type))
    gc.freeze()


def against_peers(case: Case) -> dict:
    """The seconds of our constructor, solve and recovered solution, and of upwind DG2."""
    # Compile the peers' forms, and build the mesh's facets, which all sides need.
    fem.form(classical.upwind_forms(fem.functionspace(case.mesh, ("DG", 2)), **case.data))

    def swept() -> bool:
        try:
            return sweep.swept_dg(case.mesh, 2, **case.data) is not None
        except RuntimeError:
            return False

    seconds = in_turn(partial(ours, case), partial(upwind, case, 2), swept)
    found = dict(zip(("seconds", "peer", "sweep"), seconds, strict=True))
    found["cells"] = case.mesh.topology.index_map(2).size_global
    return found if swept() else found | {"sweep": None}


def same_mesh(*problems: tuple[str, int | None]) -> list[dict]:
    """Time each problem against the peers."""
    warm_up()
    found = []
    for name, n in problems:
        try:
            found.append({"name": name, "n": n} | against_peers(make_case(name, n)))
        except MissingDataError as error:
            print(f"Skipped {name}. {error}", file=sys.stderr)
    return found


def drawn(first: int, count: int) -> dict:
    """Time some drawn computed flows and DG2 once each, and then three of them with all peers."""
    warm_up()
    seconds = {}
    ratios = {}
    for seed in range(first, first + count):
        case = random_flow(seed)[0]
        seconds[seed] = timed(partial(ours, case))[0]
        # A still cell makes the peer's matrix singular. Its first run compiles its forms.
        with contextlib.suppress(PETSc.Error):
            ratios[seed] = seconds[seed] / min(timed(partial(upwind, case, 2))[0] for _ in range(2))
    ranked = sorted(ratios, key=ratios.__getitem__)
    chosen = {"Median ratio": ranked[len(ranked) // 2], "Highest ratio": ranked[-1]}
    chosen["Slowest"] = max(ratios, key=seconds.__getitem__)
    return {key: {"seed": s} | against_peers(random_flow(s)[0]) for key, s in chosen.items()}


def time_step(n: int, steps: int, change: float) -> dict:
    """The mean time of an implicit Euler step for a rotating disc, in DG1 and by upwind DG2."""
    msh = mesh.create_unit_square(COMM, n, n, mesh.CellType.quadrilateral)
    (x, y) = ufl.SpatialCoordinate(msh)
    spin = fem.Constant(msh, 1.0)
    rate = 1 / 0.02
    # The shape of the flow changes with its speed, so that no matrix is a multiple of the last.
    velocity = ufl.as_vector([spin * (0.5 - y), x - 0.5])
    u, v, w = (fem.Function(fem.functionspace(msh, ("DG", degree))) for degree in (1, 2, 2))
    for function in (u, v, w):
        function.interpolate(lambda x: 1.0 * (np.hypot(x[0] - 0.5, x[1] - 0.72) < 0.17))
    problem = AdvectionReactionProblem(
        u.function_space, velocity, reaction=rate, source=rate * u, u=u
    )
    peer, swept = (
        make(*classical.upwind_forms(f.function_space, velocity, rate, rate * f), f)
        for make, f in ((classical.linear_problem, v), (sweep.SweptProblem, w))
    )

    def our_step() -> Any:
        problem.solve()
        return problem.recovered

    def swept_step() -> Any:
        if change:
            swept.factorise()
        return swept.solve()

    works = (our_step, peer.solve, swept_step)
    seconds = []
    warm_up()
    for _ in range(1 + steps):
        spin.value += change
        seconds.append([timed(work)[0] for work in works])
    return dict(zip(("seconds", "peer", "sweep"), np.mean(seconds[1:], axis=0), strict=True))


def verify(name: str, n: int | None) -> dict:
    """The seconds of a solve, and of ``verify`` after it."""
    warm_up()
    for case in (make_case("Rotating", 4), make_case(name, n)):
        seconds, problem = timed(partial(solved, case))
        found = {"solve": seconds, "verify": timed(problem.verify)[0]}
    return found


def shapes(kind: str, *counts: int) -> list[float]:
    """The seconds of solves whose source is a sum of so many boxes or discs."""
    warm_up()
    return [timed(partial(ours, scattered(kind, count)))[0] for count in counts]


def scattered(kind: str, count: int) -> Case:
    """A flow over 128 triangles, with a source in each of some boxes or discs."""
    side = round(count**0.5)
    msh = mesh.create_unit_square(COMM, 8, 8)
    (x, y) = ufl.SpatialCoordinate(msh)
    r = 0.2 / side
    offsets = np.random.default_rng(0).uniform(0.25, 0.75, (side**2, 2))
    inside = (
        ufl.And(abs(x - p) < r, abs(y - q) < r)
        if kind == "Boxes"
        else (x - p) ** 2 + (y - q) ** 2 < r**2
        for p, q in (np.array(list(np.ndindex(side, side))) + offsets) / side
    )
    return Case(msh, {"velocity": (1, 0), "source": sum(map(step, inside))}, None)


def large(n: int) -> dict:
    """Time and memory of Rotating, and its ratio from the cells' means, which needs no big rule."""
    ours(make_case("Rotating", 4))
    case = make_case("Rotating", n)

    def work() -> tuple[fem.Function, Any]:
        problem = case.problem()
        return problem.solve(), problem.recovered

    seconds, (u, _) = timed(work)
    peak = peak_megabytes()
    layout = case.mesh.geometry
    corners = layout.x[layout.dofmaps[0] if hasattr(layout, "dofmaps") else layout.dofmap]
    middles = corners.mean(1).T
    means = case.exact(middles)
    cut = np.abs(np.abs(np.hypot(*middles[:2]) - 0.555) - 0.185) < 1 / n
    means[cut] = strong.sampled_means(corners[cut], case.exact, 32)
    # u is 0 or 1, and all cells have the same area.
    misfit = np.sum((u.x.array[u.function_space.dofmap.list[:, 0]] - means) ** 2)
    return {"seconds": seconds, "peak": peak, "ratio": np.sqrt(1 + misfit / (means @ (1 - means)))}


def time_to_error(target: float, largest: int) -> dict:
    """On Smooth, double N until the error is below a target, and interpolate the time to it."""

    def recovered(case: Case, degree: int) -> Any:
        problem = case.problem(("DG", degree))
        problem.solve()
        return problem.recovered

    methods = {f"Ours, from DG{p}": partial(recovered, degree=p) for p in (0, 1)}
    found = {}
    for label, method in ({"Upwind DG2": partial(upwind, degree=2)} | methods).items():
        runs = []
        n = 4
        while n <= largest and (not runs or runs[-1][1] > target):
            case = make_case("Smooth", n)
            # One Gauss rule on each cell is enough.
            measure = Measure(case.mesh, case.exact, 0)
            error = measure.error(method(case)) / measure.norm(measure.exact)
            runs.append((n, error, *in_turn(partial(method, case))))
            n *= 2
        _, errors, seconds = np.log(runs[::-1]).T
        reached = np.exp(np.interp(np.log(target), errors, seconds, left=np.inf))
        found[label] = {"n": runs[-1][0], "error": runs[-1][1], "seconds": reached}
    return found


def work_precision(name: str, largest: int) -> dict:
    """For each method, the cells, seconds and error of ever finer runs, up to N = ``largest``."""
    if name == "Wells":
        reservoir = Reservoir(min(32, largest))
        case_on = reservoir.on
        traced = strong.traced_reservoir(reservoir)
        coarsest = reservoir.grid.shape[0]
        cell_type = mesh.CellType.quadrilateral
    else:
        case_on = {"Rotating": rotating_on, "Smooth": smooth_on}[name]
        traced = strong.traced_rotation(make_case(name, 1).exact)
        coarsest = 8
        cell_type = mesh.CellType.triangle

    def point(case: Case, answer: Any, seconds: float) -> tuple[int, float, float]:
        return case.mesh.topology.index_map(2).size_global, seconds, relative_error(case, answer)

    sizes = [coarsest * 2**i for i in range(9) if coarsest * 2**i <= largest]
    sizes = sizes[::-2][::-1] if len(sizes) > 3 else sizes
    cases = [case_on(mesh.create_unit_square(COMM, n, n, cell_type)) for n in sizes]
    methods = {f"Upwind DG{p}, MUMPS": partial(upwind, degree=p) for p in (0, 2)}
    if name != "Wells":
        methods["SUPG, P1"] = lambda case: classical.supg(case.mesh, 1, **case.data)
    methods["Upwind DG2, swept"] = lambda case: sweep.swept_dg(case.mesh, 2, **case.data)
    methods["Traced cell averages"] = lambda case: strong.cell_averages(case.mesh, traced)
    methods["Ours, recovered"] = ours
    found = {}
    warm_up()
    for label, method in methods.items():
        method(cases[0])
        runs = (timed(partial(method, case)) for case in cases)
        found[label] = [point(case, u, t) for case, (t, u) in zip(cases, runs, strict=True)]

    start = partial(mesh.create_unit_square, COMM, coarsest, coarsest)
    list(itertools.islice(strong.adaptive_dg2(case_on, start()), 2))
    loop = strong.adaptive_dg2(case_on, start())
    total = 0.0
    points = []
    while not points or points[-1][0] < 2 * largest**2:
        seconds, (case, u) = timed(partial(next, loop))
        total = total + seconds
        cells = case.mesh.topology.index_map(2).size_global
        if not points or cells >= min(4 * points[-1][0], 2 * largest**2):
            points.append(point(case, u, total))
    return found | {"Adaptive upwind DG2, whole loop": points}


def paper_runs() -> list[tuple]:
    """The paper's 1D runs, each with its seconds and those of upwind DG0."""
    ours(paper_case(1, 4), 4), upwind(paper_case(1, 4), 0)
    found = []
    for number, n, neurons in PAPER_RUNS:
        works = partial(ours, paper_case(number, n), neurons), partial(upwind, paper_case(1, n), 0)
        found.append((number, n, neurons, *in_turn(*works)))
    return found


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


def evaluate(name: str, n: int, count: int) -> dict:
    """Time the recovered solution, and a P3 Function, at random points."""
    case = make_case(name, n)
    recovered = ours(case)
    msh = case.mesh
    cubic = fem.Function(fem.functionspace(msh, ("Lagrange", 3)))
    points = np.random.default_rng(0).random((count, 3)) * [1, 1, 0]

    def peer() -> np.ndarray:
        nearby = geometry.compute_collisions_points(geometry.bb_tree(msh, 2), points)
        cells = geometry.compute_colliding_cells(msh, nearby, points)
        return cubic.eval(points, cells.array[cells.offsets[:-1]])

    return {"seconds": timed(lambda: recovered.eval(points))[0], "peer": timed(peer)[0]}


def time_loop(name: str, n: int) -> dict:
    """Peak memory during 200 implicit Euler steps, whose length changes every tenth step."""
    case = make_case(name, n)
    u = fem.Function(fem.functionspace(case.mesh, ("DG", 0)))
    rate = fem.Constant(case.mesh, 1.0)
    data = case.data | {"reaction": rate, "source": rate * u}
    problem = AdvectionReactionProblem(u.function_space, **data, u=u)
    peaks = {}
    for number in range(1, 201):
        rate.value = 20.0 + number // 10 % 2
        problem.solve()
        peaks[str(number)] = peak_megabytes()
    return peaks


def logged_counts(word: str) -> list[int]:
    """A list that collects the iterations of each solve whose log record has a word."""
    counts: list[int] = []

    class Counter(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if word in record.getMessage():
                counts.append(record.args[0])

    logger = logging.getLogger("dolfinx_nnminres.backend")
    logger.setLevel(logging.DEBUG)
    logger.addHandler(Counter())
    return counts


def schwarz(name: str, n: int | None) -> dict:
    """The most CG iterations of a Gram solve with overlapping Schwarz, and the bound's change."""
    counts = logged_counts("Gram")
    case = make_case(name, n)
    norms = []
    for options in ({}, SCHWARZ):
        problem = case.problem(petsc_options=options)
        problem.solve()
        norms.append(problem.residual.norm)
    return {"iterations": max(counts), "change": abs(norms[1] / norms[0] - 1)}


def on_given_mesh(name: str, n: int | None) -> dict:
    """The median time of the constructor, the solve and the recovered solution, and the memory."""
    warm_up()
    imports = peak_megabytes()
    case = make_case(name, n)
    ours(case)
    memory = max(COMM.allgather(peak_megabytes() - imports))
    return {"seconds": in_turn(partial(ours, case))[0], "memory": memory}


def messages(name: str, n: int | None) -> dict:
    """Count the rounds of communication in a default solve, and compare it with one rank's."""
    alone = solved(make_case(name, n, MPI.COMM_SELF)) if COMM.rank == 0 else None
    case = make_case(name, n)
    sweeps = logged_counts("sweeps")
    with cProfile.Profile() as profile:
        problem = solved(case)
    stats = pstats.Stats(profile).strip_dirs().stats

    def calls(function: str, caller: str = "") -> int:
        entries = (v for key, v in stats.items() if (key[0], key[2]) == ("parallel.py", function))
        return sum(v[0] for entry in entries for key, v in entry[4].items() if caller in key[0])

    found = {"reductions": calls("total") + calls("gather"), "sweeps": sum(sweeps)}
    found |= {"exchanges": calls("_deal") + calls("ask"), "handovers": calls("send", "walker")}
    parts = COMM.gather((problem.u.function_space.tabulate_dof_coordinates(), problem.u.x.array))
    if alone is not None:
        x, values = map(np.concatenate, zip(*parts, strict=True))
        tree = scipy.spatial.KDTree(alone.u.function_space.tabulate_dof_coordinates())
        found["difference"] = np.abs(values - alone.u.x.array[tree.query(x)[1]]).max()
        found["change"] = abs(problem.residual.norm / alone.residual.norm - 1)
    return found


JOBS = {job.__name__: job for job in (solve, same_mesh, time_step, large, time_to_error, evaluate)}
JOBS |= {j.__name__: j for j in (work_precision, paper_runs, solve_again, time_loop, messages)}
JOBS |= {job.__name__: job for job in (schwarz, on_given_mesh, drawn, verify, shapes)}
JOBS["judge"] = partial(solve, judge=relative_error)

if __name__ == "__main__":
    # Doubts are counted in the tables of accuracy.
    warnings.filterwarnings("ignore", "The answer is in doubt")
    warnings.simplefilter("ignore" if "simplex" in sys.argv[1] else "error", ConvergenceWarning)
    kind, *arguments = json.loads(sys.argv[1])
    figures = JOBS[kind](*arguments)
    if COMM.rank == 0:
        print(json.dumps(figures))
