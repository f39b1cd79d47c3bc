"""Print the tables of docs/results.md.

Usage: python benchmarks/accuracy.py [--seeds N] [table ...], with the tables named in TABLES.
The table `real` reads the SPE10 permeabilities from the folder that SPE10_DIR names.
"""

import argparse
import sys
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from computed_flows import random_flow
from generator import random_case
from intervals import KINDS
from problems import PAPER_RUNS, PROBLEMS, Case, Figures, judge, paper_case, upwind_ratio
from real_flows import REAL_FLOWS, MissingDataError
from tables import parse_tables, print_table

from dolfinx_nnminres import EnrichedReLU, ShallowReLU

Rows = Iterator[tuple]
ELEMENTS = {"DG0": ("DG", 0), "DG1": ("DG", 1), "P1": ("Lagrange", 1)}
SEEDS = range(60)


def solve(case: Case, space: str = "DG0", depth: int | None = None, **options: Any) -> tuple:
    """The figures of a solve, and its number of neurons."""
    problem = case.problem(ELEMENTS[space], **options)
    problem.solve()
    return judge(case, problem, depth), len(problem.residual.network.breakpoints)


def cells(figures: Figures) -> tuple[str, str, str]:
    """Ratio, effectivity and recovered, as text."""
    return f"{figures.ratio:.4f}", f"{figures.effectivity:.3f}", f"{figures.recovered:.3f}"


def paper() -> Rows:
    """The 1D runs of Alsobhi et al."""
    yield "Case", "N", "M", "Best", "Ratio", "Effectivity"
    for number, n, neurons in PAPER_RUNS:
        found = solve(paper_case(number, n), test_space=ShallowReLU(neurons))[0]
        yield number, n, neurons, *(f"{x:.5f}" for x in (found.best, *found[:2]))


def intervals() -> Rows:
    """Other 1D problems with default settings."""
    yield "N", "Worst ratio", "Lowest effectivity", "Highest effectivity"
    for n in (1, 2, 10, 100, 1000):
        ratios, shares, *_ = np.array([solve(kind(n))[0] for kind in KINDS]).T
        yield n, f"{ratios.max():.5f}", f"{shares.min():.5f}", f"{shares.max():.5f}"


def named() -> Rows:
    """The named 2D problems with default settings."""
    yield "Problem", "Space", "N", "Neurons", "Best", "Ratio", "Effectivity", "Recovered", "DG(p+2)"
    runs = [(name, "DG0", n) for name in ("Oblique", "Rotating") for n in (16, 64, 256)]
    runs += [("Rotating", space, 32) for space in ("P1", "DG1")]
    runs += [("Vertical", "DG0", n) for n in (3, 15)]
    runs += [(name, "DG0", 32) for name in list(PROBLEMS)[3:]]
    for name, space, n in runs:
        case, element, depth = PROBLEMS[name](n), ELEMENTS[space], 7 if n < 256 else 5
        found, neurons = solve(case, space, depth)
        upwind = upwind_ratio(case, element[1] + 2, element, depth)
        yield name, space, n, neurons, f"{found.best:.4f}", *cells(found), f"{upwind:.3f}"


def neurons() -> Rows:
    """What the neurons buy, in DG0."""
    yield "Problem", "N", "Method", "Ratio", "Effectivity", "Recovered"
    for name, n in [("Oblique", 64), ("Rotating", 16), ("Rotating", 64), ("HRS", 32)]:
        case = PROBLEMS[name](n)
        default = solve(case, depth=7)[0]
        classical = solve(case, depth=7, test_space=EnrichedReLU(max_neurons=0))[0]
        yield name, n, "Upwind DG", f"{upwind_ratio(case, 0, depth=7):.4f}", "none", "none"
        yield "", "", "Classical MinRes", *cells(classical)
        yield "", "", "Default", *cells(default)


def summary(found: np.ndarray, titles: list[str]) -> Rows:
    """The median and the worst of each column, for one row per seed. Effectivity is the second."""

    def texts(row: np.ndarray) -> list[str]:
        return [f"{row[0]:.4f}", *(f"{x:.3f}" for x in row[1:])]

    columns = np.arange(len(titles))
    yield f"{len(found)} problems", *titles
    yield "Median", *texts(np.median(found, axis=0))
    worst = np.where(columns == 1, -found, found).argmax(0)
    pairs = zip(texts(found[worst, columns]), worst, strict=True)
    yield "Worst", *(f"{text} (seed {seed})" for text, seed in pairs)
    yield "Highest effectivity", "", f"{found[:, 1].max():.4f}", *[""] * (len(titles) - 2)


def generated() -> Rows:
    """Seeded random problems in DG0."""
    found = np.array([solve(random_case(seed)[0])[0] for seed in SEEDS])[:, :3]
    yield from summary(found, ["Ratio", "Effectivity", "Recovered"])


def real() -> Rows:
    """Real flows with default settings. Upwind DG is on the same mesh, as error over best."""
    yield "Problem", "Cells", "Ratio", "Effectivity", "Recovered", "Range of u_h", "DG0", "DG2"
    for name, make in REAL_FLOWS.items():
        try:
            case = make()
        except MissingDataError as error:
            print(f"Skipped {name}. {error}", file=sys.stderr)
            continue
        problem, comm = case.problem(), case.mesh.comm
        values = np.concatenate(comm.allgather(problem.solve().x.array))
        count, span = case.mesh.topology.index_map(2).size_global, np.sort(values)[[0, -1]]
        upwind = (f"{upwind_ratio(case, degree):.2f}" for degree in (0, 2))
        span = " to ".join(f"{value:,.2f}" for value in span)
        yield name, f"{count:,}", *cells(judge(case, problem)), span, *upwind


def computed() -> Rows:
    """Seeded computed flows in DG0. Each seed's figures go to the standard error."""
    found = np.zeros((len(SEEDS), 4))
    for seed in SEEDS:
        case, label = random_flow(seed)
        try:
            figures = solve(case)[0]
            found[seed] = *figures[:3], figures.recovered / upwind_ratio(case, 2)
        except (ValueError, RuntimeError) as error:
            # A failure counts as the worst in every column, and the other seeds still run.
            found[seed], label = (np.inf, 0, np.inf, np.inf), f"{label}: {error}"
        print(seed, *(f"{x:.4f}" for x in found[seed]), label, file=sys.stderr)
    yield from summary(found, ["Ratio", "Effectivity", "Recovered", "Recovered over DG2"])


TABLES = {t.__name__: t for t in (paper, intervals, named, neurons, generated, real, computed)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=len(SEEDS), help="problems in a seeded table")
    arguments = parse_tables(parser, TABLES)
    SEEDS = range(arguments.seeds)
    for name in arguments.tables:
        print_table(TABLES[name].__doc__, TABLES[name]())
