"""Print the tables of docs/results.md.

Usage: python benchmarks/accuracy.py [table ...], where the tables are named in TABLES.
"""

import sys
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from classical import upwind_dg
from generator import random_case
from intervals import KINDS
from measure import Measure
from problems import PAPER_RUNS, PROBLEMS, Case, Figures, judge, paper_case
from tables import print_table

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
    yield "Problem", "Space", "N", "Neurons", "Best", "Ratio", "Effectivity", "Recovered"
    runs = [(name, "DG0", n) for name in ("Oblique", "Rotating") for n in (16, 64, 256)]
    runs += [("Rotating", space, 32) for space in ("P1", "DG1")]
    runs += [("Vertical", "DG0", n) for n in (3, 15)]
    runs += [(name, "DG0", 32) for name in list(PROBLEMS)[3:]]
    for name, space, n in runs:
        found, neurons = solve(PROBLEMS[name](n), space, depth=7 if n < 256 else 5)
        yield name, space, n, neurons, f"{found.best:.4f}", *cells(found)


def neurons() -> Rows:
    """What the neurons buy, in DG0."""
    yield "Problem", "N", "Method", "Ratio", "Effectivity", "Recovered"
    for name, n in [("Oblique", 64), ("Rotating", 16), ("Rotating", 64), ("HRS", 32)]:
        case = PROBLEMS[name](n)
        default = solve(case, depth=7)[0]
        classical = solve(case, depth=7, test_space=EnrichedReLU(max_neurons=0))[0]
        error = Measure(case.mesh, case.exact, 7).error(upwind_dg(case.mesh, 0, **case.data))
        yield name, n, "Upwind DG", f"{error / default.best:.4f}", "none", "none"
        yield "", "", "Classical MinRes", *cells(classical)
        yield "", "", "Default", *cells(default)


def generated() -> Rows:
    """Seeded random problems in DG0."""
    found = np.array([solve(random_case(seed)[0])[0] for seed in SEEDS])[:, :3]
    yield f"{len(SEEDS)} problems", "Ratio", "Effectivity", "Recovered"
    yield "Median", *cells(Figures(*np.median(found, axis=0), 0))
    worst = (found * [1, -1, 1]).argmax(0)
    texts = cells(Figures(*found[worst, range(3)], 0))
    yield "Worst", *(f"{text} (seed {SEEDS[i]})" for text, i in zip(texts, worst, strict=True))
    yield "Highest effectivity", "", f"{found[:, 1].max():.4f}", ""


TABLES = {table.__name__: table for table in (paper, intervals, named, neurons, generated)}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        print_table(TABLES[name].__doc__, TABLES[name]())
