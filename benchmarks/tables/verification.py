"""How often ``verify`` holds the true error and what it costs, and how right ``assemble`` is.

Usage: python -m benchmarks.tables.verification [--seeds N] [table ...], with the tables named in
TABLES. The SPE10 problems are left out unless SPE10_DIR names the folder of their permeabilities.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import torch
import ufl
from dolfinx import fem

from benchmarks.measures.traced import TracedMeasure
from benchmarks.peers.classical import as_ufl, upwind_dg
from benchmarks.problems.computed_flows import random_flow
from benchmarks.problems.features import SHAPES, Feature
from benchmarks.problems.generator import random_case
from benchmarks.problems.one_dimension import KINDS
from benchmarks.problems.real_flows import REAL_FLOWS
from benchmarks.problems.textbook import PAPER_RUNS, PROBLEMS, Case, paper_case, step
from benchmarks.tables.accuracy import real_cases
from benchmarks.tables.markdown import parse_tables, print_table
from dolfinx_nnminres import (
    AdvectionReactionProblem,
    EnrichedReLU,
    ErrorInterval,
    ShallowReLU,
    TorchNetwork,
    Uzawa,
)

Rows = Iterator[tuple]
#: A problem, the options of its solve, and whether to check ``recovered`` as well.
Run = tuple[Callable[[], Case], dict[str, Any], bool]
#: The measure's own relative error. It matters since ``lower`` is often the guaranteed bound,
#: which can be within 0.1% of the truth.
MEASURE_ERROR = 5e-3
#: An error below this fraction of the solution is rounding to the measure.
ROUNDING = 1e-9
#: Lower seeds have shaped the constants of ``verify``.
FIRST_FEATURE = 1000
#: The value that Houston, Rannacher and Süli give.
HRS_FUNCTIONAL = 0.246500343856481


def true_error(case: Case, problem: AdvectionReactionProblem, w: Any) -> tuple[float, float]:
    """The least and the greatest value that the measure allows for the error of w."""
    measure = case.measure(4 if case.mesh.topology.dim == 2 else None)
    if isinstance(measure, TracedMeasure):
        least, greatest = measure.error_range(w, problem.recovered)
    else:
        least = greatest = measure.error(w)
    rounding = ROUNDING * measure.norm(measure.exact)
    return least * (1 - MEASURE_ERROR) - rounding, greatest * (1 + MEASURE_ERROR) + rounding


def holds(interval: ErrorInterval, truth: tuple[float, float]) -> bool:
    """Whether an interval meets the range of the true error."""
    return interval.lower <= truth[1] and truth[0] <= interval.upper


def spread(interval: ErrorInterval) -> float:
    """The upper end over the lower one."""
    return interval.upper / interval.lower if interval.lower else np.inf


def _perceptron() -> TorchNetwork:
    torch.manual_seed(0)
    layers = torch.nn.Linear(2, 6), torch.nn.ReLU(), torch.nn.Linear(6, 1)
    return TorchNetwork(torch.nn.Sequential(*layers).double(), evaluations=5)


def _groups() -> Iterator[tuple[str, list[Run]]]:
    paper = [
        (partial(paper_case, number, n), {"test_space": ShallowReLU(neurons)}, False)
        for number, n, neurons in PAPER_RUNS
    ]
    yield "1D", paper + [(partial(kind, n), {}, False) for kind in KINDS for n in (3, 50)]
    named = [make for name, make in PROBLEMS.items() if name != "Vertical"]
    yield "Named", [(partial(make, 12), {}, True) for make in named]
    drawn = [lambda seed=seed: random_case(seed, 12)[0] for seed in range(8)]
    elements = [("DG", 0), ("DG", 0), ("DG", 1), ("Lagrange", 1)] * 2
    yield "Generated", [(f, {"element": e}, True) for f, e in zip(drawn, elements, strict=True)]
    flows = [REAL_FLOWS[name] for name in ("Lattice", "Spiral", "Two injectors")]
    flows += [lambda seed=seed: random_flow(seed)[0] for seed in (0, 3, 9)]
    yield "Computed flows", [(make, {}, True) for make in flows]
    poor = [
        ("Rotating", 12, {"test_space": EnrichedReLU(max_neurons=0)}),
        ("HRS", 12, {"test_space": EnrichedReLU(2, max_neurons=1)}),
        ("Decaying", 8, {"test_norm": "graph"}),
        ("Oblique", 3, {"test_space": ShallowReLU(3), "uzawa": Uzawa(max_iterations=2)}),
        ("Rotating", 3, {"test_space": _perceptron(), "uzawa": Uzawa(max_iterations=2)}),
    ]
    yield "Poor test spaces", [(partial(PROBLEMS[name], n), o, True) for name, n, o in poor]


def coverage(seeds: int) -> Rows:
    """Each solve serves many seeds. In 1D nothing is random, so it serves one."""
    yield "Problems", "Function", "Runs", "Held", "Median upper / lower", "Largest"
    for group, runs in _groups():
        found: dict[str, list[tuple[bool, float]]] = {"u_h": [], "recovered": []}
        for make, options, with_recovered in runs:
            case = make()
            problem = case.problem(**options)
            subjects = {"u_h": problem.solve(), "recovered": problem.recovered}
            for name, w in list(subjects.items())[: 1 + with_recovered]:
                truth = true_error(case, problem, w)
                for seed in range(seeds if case.mesh.topology.dim == 2 else 1):
                    interval = problem.verify(w, seed=seed)
                    found[name].append((holds(interval, truth), spread(interval)))
        for name, results in found.items():
            if results:
                held, spreads = np.array(results).T
                figures = (f"{x:.3g}" for x in (np.median(spreads), spreads.max()))
                yield group, name, len(held), int(held.sum()), *figures


def features(seeds: int) -> Rows:
    """Drawn sources and barriers thinner than the cells, with one problem for each seed."""
    yield "Shape", "Runs", "Held", "Median upper / lower", "Largest", "Largest upper / error"
    for index, shape in enumerate(SHAPES):
        results = []
        for seed in range(seeds):
            feature = Feature(FIRST_FEATURE + seed * len(SHAPES) + index, 6)
            problem = feature.case.problem()
            error = feature.error(problem.solve())
            interval = problem.verify()
            truth = error * (1 - MEASURE_ERROR), error * (1 + MEASURE_ERROR)
            results.append((holds(interval, truth), spread(interval), interval.upper / error))
        held, spreads, excess = np.array(results).T
        figures = (f"{x:.3g}" for x in (np.median(spreads), spreads.max(), excess.max()))
        yield shape, len(held), int(held.sum()), *figures


def _timed(action: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return action(), time.process_time() - start


def cost(seeds: int) -> Rows:
    """The first call after a solve, in CPU time, and the same for upwind DG1."""
    columns = "Solve (s)", "Verify / solve", "Samples", "Upper / lower", "Unchecked", "For DG1"
    yield "Problem", "Cells", *columns
    named = ((name, make(72)) for name, make in PROBLEMS.items() if name != "Vertical")
    for name, case in chain(named, real_cases()):
        problem = case.problem()
        (_, solving) = _timed(problem.solve)
        (interval, verifying) = _timed(problem.verify)
        cells = case.mesh.topology.index_map(2).size_global
        row = f"{solving:.1f}", f"{verifying / solving:.2f}", interval.samples
        peer = problem.verify(upwind_dg(case.mesh, 1, **case.data))
        spreads = [f"{spread(i):.3f}" for i in (interval, peer)]
        yield name, cells, *row, spreads[0], f"{interval.unchecked:.1%}", spreads[1]


def _imbalance(case: Case) -> float:
    """What leaves, less what enters and is made, over the larger of the two."""
    problem = case.problem()
    data = case.data
    u = problem.solve()
    beta = as_ufl(case.mesh, data["velocity"])
    flux = ufl.dot(beta, ufl.FacetNormal(case.mesh))
    loss = as_ufl(case.mesh, data.get("reaction", 0))
    if not data.get("conservative") and not isinstance(beta, fem.Constant):
        loss -= ufl.div(beta)
    source = as_ufl(case.mesh, data.get("source", 0))
    gained = problem.assemble(ufl.max_value(-flux, 0) * u * ufl.ds + source * ufl.dx)
    lost = problem.assemble(ufl.max_value(flux, 0) * u * ufl.ds + loss * u * ufl.dx)
    return abs(lost - gained) / max(lost, gained)


def functionals(_: int) -> Rows:
    """The errors of ``assemble``."""
    yield "Quantity", "Error"
    problem = PROBLEMS["HRS"](32).problem()
    x, y = ufl.SpatialCoordinate(problem.u.function_space.mesh)
    weight = step(y > 1 - 1e-12) * (1 + y) * ufl.sin(np.pi * x / 2)
    error = abs(problem.assemble(weight * problem.solve() * ufl.ds) - HRS_FUNCTIONAL)
    yield "The published outflow functional of HRS, N = 32", f"{error:.0e}"
    problem = PROBLEMS["Decaying"](24).problem()
    exact = (0.74**2 - 0.37**2) * -np.expm1(-np.pi) / 4
    error = abs(problem.assemble(problem.solve() ** 2 * ufl.dx) / exact - 1)
    yield "∫u² of Decaying, N = 24, relative", f"{error:.0e}"
    for name, case in real_cases():
        yield f"The balance of {name}, relative", f"{_imbalance(case):.0e}"


TABLES = {table.__name__: table for table in (coverage, features, cost, functionals)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="for each 2D function or shape")
    arguments = parse_tables(parser, TABLES)
    # The poor test spaces are meant not to converge.
    warnings.simplefilter("ignore", RuntimeWarning)
    for table in arguments.tables:
        print_table(TABLES[table].__doc__, TABLES[table](arguments.seeds))
