"""Print the tables of docs/trained-networks.md. Run it on one rank.

Usage: python -m benchmarks.tables.trained [table ...], with the tables named in TABLES.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import torch
from torch import nn

from benchmarks.problems.generator import random_case
from benchmarks.problems.interface import Interface
from benchmarks.problems.real_flows import posts, two_injectors
from benchmarks.problems.textbook import Case, hrs, oblique, rotating
from benchmarks.tables.markdown import parse_tables, print_table
from dolfinx_nnminres import EnrichedReLU, PatchReLU, ShallowReLU, TorchNetwork

Rows = Iterator[tuple]
TITLES = "Problem", "Test space", "Ratio", "Effectivity", "Unknowns", "Seconds"
# Lower seeds have shaped the defaults.
SEEDS = range(3000, 3012)


def perceptron() -> TorchNetwork:
    """Two hidden layers of 32."""
    torch.manual_seed(0)
    layers = nn.Linear(2, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 1)
    return TorchNetwork(nn.Sequential(*layers))


PATCHES: dict[str, Callable] = {
    "`PatchReLU()`": PatchReLU,
    "`PatchReLU(steps=0)`": partial(PatchReLU, steps=0),
}
LAGRANGE = {f"Lagrange {k}": partial(EnrichedReLU, k, max_neurons=0) for k in range(2, 6)}
DENSE = {"`ShallowReLU(32)`": partial(ShallowReLU, 32), "`TorchNetwork`, 2 × 32": perceptron}
DEFAULT = {"The default": lambda: None}


def figures(case: Case | Interface, test_space: Any) -> tuple[float, float, int, float]:
    """The ratio, the effectivity, the number of outer weights, and the processor time."""
    start = time.process_time()
    problem = case.problem(test_space=test_space)
    u = problem.solve()
    seconds = time.process_time() - start
    if isinstance(case, Interface):
        # Every test space contains P1, so u_h is the best approximation in the energy norm.
        error = best = case.error(u)
    else:
        error = case.measure().error(u)
        best = case.measure().best(u.function_space)
    span = problem._span
    assert span is not None
    unknowns = np.count_nonzero(span.riesz(np.random.default_rng(0).random(len(span.load))))
    return error / best, problem.residual.norm / error, int(unknowns), seconds


def _compare(name: str, case: Case | Interface, spaces: dict[str, Callable]) -> Rows:
    for label, make in spaces.items():
        ratio, effectivity, unknowns, seconds = figures(case, make())
        yield name, label, f"{ratio:.3f}", f"{effectivity:.2f}", f"{unknowns:,}", f"{seconds:.2f}"
        name = ""


def _warm_up() -> None:
    """Compile, so that no row pays for it."""
    for test_space in (None, PatchReLU(steps=1), EnrichedReLU(2, max_neurons=0)):
        rotating(4).problem(test_space=test_space).solve()
    Interface(2).problem().solve()


def coarse() -> Rows:
    """A mesh that dense networks can serve."""
    yield TITLES
    yield from _compare("Rotating, N = 4", rotating(4), DENSE | PATCHES | DEFAULT)


def fine() -> Rows:
    """Transport, and a problem with nothing to trace."""
    yield TITLES
    yield from _compare("Rotating, N = 32", rotating(32), PATCHES | LAGRANGE | DEFAULT)
    yield from _compare("Interface, N = 16", Interface(16), PATCHES | LAGRANGE | DEFAULT)


def _gains(groups: dict[str, list[Case]]) -> Rows:
    yield "Problem", "Ratio", "Effectivity", "Untrained", "Lagrange 5", "Seconds"
    spaces = *PATCHES.values(), LAGRANGE["Lagrange 5"]
    for name, cases in groups.items():
        found = np.array([[figures(case, make()) for make in spaces] for case in cases])
        columns = np.column_stack([found[:, 0, 0], -found[:, :, 1], found[:, 0, 3]])
        rows = {", median": np.median(columns, axis=0), ", worst": columns.max(0)}
        for suffix, row in rows.items() if len(cases) > 1 else [("", columns[0])]:
            yield name + suffix, f"{row[0]:.3f}", *(f"{-e:.2f}" for e in row[1:4]), f"{row[4]:.1f}"


def named() -> Rows:
    """The problems that shaped the defaults."""
    makers = {"Oblique": oblique, "Rotating": rotating, "HRS": hrs}
    sizes = {"Oblique": (16, 32), "Rotating": (16, 64), "HRS": (16, 32)}
    return _gains({f"{k}, N = {n}": [make(n)] for k, make in makers.items() for n in sizes[k]})


def generated() -> Rows:
    """Seeded analytic flows, which did not."""
    return _gains({f"{len(SEEDS)} seeded flows": [random_case(seed, 12)[0] for seed in SEEDS]})


def computed() -> Rows:
    """Computed flows, which did not either."""
    return _gains({"Two injectors": [two_injectors()], "Posts": [posts()]})


TABLES = {table.__name__: table for table in (coarse, fine, named, generated, computed)}

if __name__ == "__main__":
    arguments = parse_tables(argparse.ArgumentParser(description=__doc__), TABLES)
    warnings.simplefilter("ignore", RuntimeWarning)
    _warm_up()
    for name in arguments.tables:
        print_table(TABLES[name].__doc__, TABLES[name]())
