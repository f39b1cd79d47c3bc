"""Print the tables of accuracy of steady advection.

Usage: python -m benchmarks.tables.accuracy [--seeds N] [--first SEED] [table ...], with the tables
named in TABLES. The SPE10 rows read their permeabilities from the folder that SPE10_DIR names.
"""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import numpy as np

from benchmarks.problems.computed_flows import random_flow
from benchmarks.problems.generator import random_case
from benchmarks.problems.one_dimension import KINDS
from benchmarks.problems.real_flows import REAL_FLOWS, MissingDataError
from benchmarks.problems.textbook import (
    PAPER_RUNS,
    PROBLEMS,
    Case,
    Figures,
    judge,
    paper_case,
    upwind_ratio,
)
from benchmarks.tables.markdown import parse_tables, print_table
from dolfinx_nnminres import EnrichedReLU, ShallowReLU
from dolfinx_nnminres.streamlines import policy

Rows = Iterator[tuple]
ELEMENTS = {"DG0": ("DG", 0), "DG1": ("DG", 1), "P1": ("Lagrange", 1)}
TITLES = "Ratio", "Effectivity", "Recovered", "Estimate"
# Lower seeds have shaped the defaults.
SEEDS = range(9000, 9040)


def solve(case: Case, space: str = "DG0", depth: int | None = None, **options: Any) -> tuple:
    """The figures of a solve, and its number of neurons."""
    problem = case.problem(ELEMENTS[space], **options)
    problem.solve()
    return judge(case, problem, depth), len(problem.residual.network.breakpoints)


def uncorrected(case: Case, space: str = "DG0", depth: int | None = None) -> str:
    """The recovered error without the network's correction, which is that of the prediction."""
    limit = policy.CORRECTION_LIMIT
    policy.CORRECTION_LIMIT = 0
    try:
        return f"{solve(case, space, depth)[0].recovered:.3f}"
    finally:
        policy.CORRECTION_LIMIT = limit


def cells(figures: Figures | np.ndarray) -> list[str]:
    """The figures that ``TITLES`` names, as text."""
    return [f"{figures[0]:.4f}", *(f"{x:.3f}" for x in figures[1:4])]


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
    yield "Problem", "Space", "N", "Ramps", "Best", *TITLES, "Uncorrected", "DG(p+2)"
    runs = [(name, "DG0", n) for name in ("Oblique", "Rotating") for n in (16, 64, 256)]
    runs += [("Rotating", space, 32) for space in ("P1", "DG1")]
    runs += [("Vertical", "DG0", n) for n in (3, 15)]
    runs += [(name, "DG0", 32) for name in list(PROBLEMS)[3:]]
    for name, space, n in runs:
        case = PROBLEMS[name](n)
        element = ELEMENTS[space]
        depth = 6 if n < 256 else 4
        found, ramps = solve(case, space, depth)
        upwind = upwind_ratio(case, element[1] + 2, element, depth)
        peers = uncorrected(case, space, depth), f"{upwind:.3f}"
        yield name, space, n, ramps, f"{found.best:.4f}", *cells(found), *peers


def real_cases(names: Iterable[str] = REAL_FLOWS) -> Iterator[tuple[str, Case]]:
    """The real flows whose data are at hand."""
    for name in names:
        try:
            yield name, REAL_FLOWS[name]()
        except MissingDataError as error:
            print(f"Skipped {name}. {error}", file=sys.stderr)


def real() -> Rows:
    """Real flows with default settings. Upwind DG is on the same mesh, as error over best."""
    yield "Problem", "Cells", "Ramps", *TITLES, "Uncorrected", "DG0", "DG2"
    for name, case in real_cases():
        (found, ramps) = solve(case)
        count = case.mesh.topology.index_map(2).size_global
        upwind = (f"{upwind_ratio(case, degree):.2f}" for degree in (0, 2))
        yield name, f"{count:,}", ramps, *cells(found), uncorrected(case), *upwind


def parts() -> Rows:
    """Without ramps: the recovered error over the best in DG0, and the effectivity."""
    yield "Problem", "Recovered", "Effectivity"
    textbook = [(f"{name}, N = 32", PROBLEMS[name](32)) for name in ("Rotating", "HRS")]
    names = "Two injectors", "SPE10 section", "SPE10 wells", "Lattice", "Spiral", "Posts"
    for name, case in chain(textbook, real_cases(names)):
        without = solve(case, test_space=EnrichedReLU(max_neurons=0))[0]
        yield name, f"{without.recovered:.3f}", f"{without.effectivity:.3f}"


def dg2_ratio(case: Case) -> float:
    """That of upwind DG2, which is infinite if a still cell makes its matrix singular."""
    try:
        return upwind_ratio(case, 2)
    except PETSc.Error:
        return np.inf


def seeded(make: Callable[[int], tuple[Case, str]]) -> Rows:
    """The median and the extremes over the seeds. Each seed's figures go to the standard error."""
    found = np.zeros((len(SEEDS), len(TITLES) + 2))
    for row, seed in zip(found, SEEDS, strict=True):
        case, label = make(seed)
        try:
            problem = case.problem()
            problem.solve()
            figures = judge(case, problem)
            has_caveat = bool(problem.report.caveat)
            row[:] = *figures[:4], figures.recovered / dg2_ratio(case), has_caveat
            label = f"{label}; caveat: {problem.report.caveat}"
        except (ValueError, RuntimeError) as error:
            # A failure counts as the worst in every column, and the other seeds still run.
            row[:] = (np.inf, 0, np.inf, 0, np.inf, 1)
            label = f"{label}: {error}"
        print(seed, *(f"{x:.4f}" for x in row), label, file=sys.stderr)
    title = f"{len(found)} problems, {found[:, -1].sum():.0f} with a caveat"
    yield title, *TITLES, "Recovered over DG2"
    for title, reduce in [("Lowest", np.min), ("Median", np.median), ("Highest", np.max)]:
        row = reduce(found, axis=0)
        yield title, *cells(row), f"{row[-2]:.3f}"


def generated() -> Rows:
    """Seeded analytic flows in DG0."""
    return seeded(random_case)


def computed() -> Rows:
    """Seeded computed flows in DG0."""
    return seeded(random_flow)


TABLES = {t.__name__: t for t in (paper, intervals, named, real, parts, generated, computed)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=len(SEEDS), help="problems in a seeded table")
    parser.add_argument("--first", type=int, default=SEEDS[0], help="their first seed")
    arguments = parse_tables(parser, TABLES)
    SEEDS = range(arguments.first, arguments.first + arguments.seeds)
    warnings.simplefilter("ignore", RuntimeWarning)
    for name in arguments.tables:
        print_table(TABLES[name].__doc__, TABLES[name]())
