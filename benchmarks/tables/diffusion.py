"""The tables on diffusion. Errors are over the best error in DG0, unless absolute."""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from benchmarks.measures.exact import Measure
from benchmarks.peers.diffusion import PEERS
from benchmarks.problems import diffusion as cases
from benchmarks.problems.diffusion_flows import hemker, spe10_dispersion
from benchmarks.problems.real_flows import MissingDataError
from benchmarks.problems.textbook import Case, judge
from benchmarks.tables.markdown import parse_tables, print_table

Rows = Iterator[tuple]
_FIGURES = "Ratio", "Effectivity", "Estimate", "Recovered", "Uncorrected"


def _timed(solve: Callable[[], Any]) -> tuple[Any, float]:
    """The result of a solve, and its processor time. Forms are compiled before."""
    start = time.process_time()
    return solve(), time.process_time() - start


def _figures(case: Case, depth: int | None = None, peers: Any = PEERS) -> list[str]:
    problem = case.problem()
    problem.solve()
    figures = judge(case, problem, depth)
    measure = case.measure(depth)
    errors = [measure.error(PEERS[name](case.mesh, **case.data).solve()) for name in peers]
    shares = (
        figures.effectivity,
        figures.estimate,
        figures.recovered,
        measure.error(cases.uncorrected(case).recovered) / figures.best,
        *np.divide(errors, figures.best),
    )
    return [f"{figures.ratio:.4f}", *(f"{share:.3f}" for share in shares)]


def exact() -> Rows:
    """The problems with exact solutions."""
    yield "Problem", *_FIGURES, *PEERS
    for name, make in cases.DIFFUSION.items():
        yield name, *_figures(make())


def drawn() -> Rows:
    """The worst of four problems of each kind, with drawn meshes, directions and κ."""
    rng = np.random.default_rng(8)

    def kappa() -> float:
        return 10 ** rng.uniform(-12, -4)

    kinds: dict[str, Callable[..., Case]] = {
        "Bend": lambda **mesh: cases.bend(kappa(), **mesh),
        "Step": lambda **mesh: cases.step(kappa() / 10, angle=rng.uniform(0.05, 1.4), **mesh),
        "Eriksson–Johnson": lambda **mesh: cases.eriksson_johnson(kappa() ** 0.5, **mesh),
        "Discharge": lambda **mesh: cases.discharge(
            angle=rng.uniform(0, 1.5), transverse=10 ** rng.uniform(-2, 0), **mesh
        ),
        "Inclusion": lambda **mesh: cases.inclusion(10 ** rng.uniform(-6, 6), **mesh),
        "Decay": lambda **mesh: cases.decay(kappa(), **mesh),
        "Eddy": lambda **mesh: cases.eddy(kappa(), **mesh),
    }
    yield "Problem", *_FIGURES
    for name, make in kinds.items():
        meshes = [
            {"n": int(rng.integers(7, 24)), "cell": c} for c in ("triangle", "quadrilateral") * 2
        ]
        columns = zip(*(_figures(make(**mesh), peers=()) for mesh in meshes), strict=True)
        ideals = zip(columns, (1, 1, 1, 0, 0), strict=True)
        yield name, *(max(column, key=lambda v: abs(float(v) - ideal)) for column, ideal in ideals)


def flows() -> Rows:
    """Against DG2 on a much finer mesh."""
    yield "Problem", *_FIGURES, *PEERS
    for name, make in (("SPE10 with dispersion", spe10_dispersion), ("Hemker, κ = 1e-3", hemker)):
        try:
            yield name, *_figures(make(), depth=3)
        except MissingDataError as error:
            print(error)


def work() -> Rows:
    """The absolute error against the processor time, on Bend with κ = 1e-6."""
    cases.bend(1e-6, 4).problem().solve()
    yield "N", "Recovered", *PEERS
    for n in (16, 32, 64, 128):
        case = cases.bend(1e-6, n)
        problem = case.problem()
        measure = case.measure(5 if n < 64 else 3)
        seconds = _timed(problem.solve)[1]
        results = [(problem.recovered, seconds)]
        results += [_timed(peer(case.mesh, **case.data).solve) for peer in PEERS.values()]
        yield n, *(f"{measure.error(u):.1e} in {seconds:.2f} s" for u, seconds in results)


def cost(sizes: tuple[int, ...] = (72,)) -> Rows:
    """The processor time of a solve over that of DG2, on 10,368 cells."""
    cases.bend(1e-6, 4).problem().solve()
    yield "Problem", "Cells", "Seconds", "DG2", "Ratio"
    names = [name for name in cases.DIFFUSION if "Outlet" not in name]
    for name in names if len(sizes) == 1 else names[3:4]:
        for n in sizes:
            case = cases.DIFFUSION[name](n)
            ours = _timed(case.problem().solve)[1]
            theirs = _timed(PEERS["DG2"](case.mesh, **case.data).solve)[1]
            cells = fem.functionspace(case.mesh, ("DG", 0)).dofmap.index_map.size_global
            yield name, cells, f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.1f}"


def growth() -> Rows:
    """The same as the mesh grows."""
    return cost((72, 144))


def ranks() -> Rows:
    """Bend with κ = 1e-2 on 18,050 cells. Run it on one rank, and again under mpirun."""
    cases.bend(1e-2, 4).problem().solve()
    problem = cases.bend(1e-2, 95).problem()
    MPI.COMM_WORLD.Barrier()
    start = time.perf_counter()
    problem.solve()
    yield "Ranks", "Seconds", "Estimate"
    yield MPI.COMM_WORLD.size, f"{time.perf_counter() - start:.2f}", f"{problem.residual.error:.8f}"


TABLES = {table.__name__: table for table in (exact, drawn, flows, work, cost, growth, ranks)}

if __name__ == "__main__":
    # No layer is so thin that the search for it must start on the finest grid.
    Measure.spared_levels = 2
    for table in parse_tables(argparse.ArgumentParser(description=__doc__), TABLES).tables:
        print_table(TABLES[table].__doc__, TABLES[table]())
