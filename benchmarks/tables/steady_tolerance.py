"""How well steady solves without diffusion keep to ``rtol``, and know their own errors.

Usage: python -m benchmarks.tables.steady_tolerance [--rtol R ...] [--first SEED] [--seeds N]
[NAME ...]. A name is that of a problem, or "textbook", "real" or "drawn" for all of a kind. An rtol
of 0 stands for none. Errors are relative to the norm of u.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl

from benchmarks.measures.exact import Measure
from benchmarks.measures.oracle import Oracle
from benchmarks.problems.computed_flows import random_flow
from benchmarks.problems.real_flows import REAL_FLOWS, MissingDataError
from benchmarks.problems.textbook import PROBLEMS, Case
from benchmarks.tables.markdown import print_table

# An output that is right to this fraction of its size is beyond what the references can tell.
RESOLUTION = 1e-5


class Output(NamedTuple):
    """A true error and its estimate, and the least error that the reference can tell."""

    error: float
    estimate: float
    resolution: float

    @property
    def is_covered(self) -> bool:
        """Whether the estimate is at least a third of the error."""
        return 3 * self.estimate + self.resolution >= self.error


def masses(case: Case, measure: Measure, problem: Any) -> Iterator[Output]:
    """The integrals of u and of xu."""
    errors = (measure.values(problem.recovered) - measure.exact) * measure.weights
    x = ufl.SpatialCoordinate(case.mesh)[0]
    for weight, values in (1, 1), (x, measure.points[:, 0]):
        terms = errors * values
        # The reference has random points wherever u is rough.
        noise = 2 * np.linalg.norm(terms)
        size = measure.integral(np.abs(measure.exact * values))
        estimate = problem.error_of(weight * problem.u * ufl.dx)
        yield Output(abs(terms.sum()), estimate, noise + RESOLUTION * size)


def outlets(case: Case, problem: Any) -> Iterator[Output]:
    """Values beside the right and top sides, and integrals of u over halves of those sides."""
    nodes = case.mesh.geometry.x[:, :2]
    low = nodes.min(0)
    high = nodes.max(0)
    x = ufl.SpatialCoordinate(case.mesh)
    normal = ufl.FacetNormal(case.mesh)
    fractions = (np.arange(20_000) + 0.5) / 20_000
    velocity = ufl.as_vector(case.data["velocity"])
    flux = ufl.dot(velocity, normal)
    passing = problem.assemble(ufl.sqrt(ufl.dot(velocity, velocity)) * ufl.ds(case.mesh))
    for axis in 0, 1:
        points = low + (high - low) * fractions[:, None]
        points[:, axis] = high[axis] - 1e-9 * (high - low)[axis]
        exact = case.exact(points.T).astype(float)
        # Along a wall, u may be unknown, and nothing flows out.
        on_side = ufl.conditional(x[axis] > high[axis] - 1e-9 * (high - low)[axis], 1, 0)
        is_open = problem.assemble(on_side * flux * ufl.ds(case.mesh))
        if not (np.isfinite(exact).all() and is_open > 1e-6 * passing):
            continue
        size = np.abs(exact).max()
        wells = slice(1017, None, 2000)
        errors = np.abs(problem.recovered.eval(points[wells]) - exact[wells])
        for error, estimate in zip(errors, problem.error_of(points[wells]), strict=True):
            yield Output(error, estimate, RESOLUTION * size)
        length = (high - low)[1 - axis]
        half = ufl.conditional(x[1 - axis] < (low + high)[1 - axis] / 2, on_side, 0)
        form = half * problem.u * ufl.ds
        error = abs(problem.assemble(form) - length * np.mean(exact * (fractions < 0.5)))
        yield Output(error, problem.error_of(form), 10 * RESOLUTION * size * length)


def rows(
    cases: dict[str, Callable[[], Case]], rtols: list[float], outputs: bool
) -> Iterator[tuple]:
    """A row for each problem and tolerance."""
    yield "Problem", "rtol", "Error", "Estimate / error", "Promise", "Outputs covered", "Seconds"
    for name, make in cases.items():
        try:
            case = make()
        except MissingDataError:
            continue
        if isinstance(case.exact, Oracle):
            # With its usual steps, the oracle's own error is up to 1e-3.
            case.exact.step = min(case.exact.step, 0.15)
        measure = case.measure(depth=5)
        norm = measure.norm(measure.exact)
        for rtol in rtols:
            problem = case.problem(rtol=rtol or None)
            start = time.process_time()
            problem.solve()
            seconds = time.process_time() - start
            error = measure.error(problem.recovered)
            promise = "kept" if error <= rtol * norm else "MISSED" if rtol else ""
            if problem.report.caveat:
                promise = "caveat"
            found = [*masses(case, measure, problem), *outlets(case, problem)] if outputs else []
            covered = f"{sum(output.is_covered for output in found)} of {len(found)}"
            ratio = f"{problem.recovered.error / error:.2g}" if error else ""
            yield (
                name,
                f"{rtol:g}",
                f"{error / norm:.1e}",
                ratio,
                promise,
                covered,
                f"{seconds:.2f}",
            )


def named(seeds: range) -> dict[str, dict[str, Callable[[], Case]]]:
    """The problems of each kind."""

    def drawn(seed: int) -> Case:
        return random_flow(seed)[0]

    return {
        "textbook": {
            f"{name}, N = {n}": partial(make, n) for name, make in PROBLEMS.items() for n in (3, 32)
        },
        "real": dict(REAL_FLOWS),
        "drawn": {f"Seed {seed}": partial(drawn, seed) for seed in seeds},
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rtol", type=float, action="append", help="may be given several times")
    parser.add_argument("--first", type=int, default=12_000, help="the first seed")
    parser.add_argument("--seeds", type=int, default=10, help="how many flows to draw")
    parser.add_argument("--no-outputs", action="store_true", help="do not judge error_of")
    parser.add_argument("names", nargs="*", default=["textbook", "real", "drawn"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    kinds = named(range(arguments.first, arguments.first + arguments.seeds))
    chosen = {
        name: make
        for kind, cases in kinds.items()
        for name, make in cases.items()
        if kind in arguments.names or name in arguments.names
    }
    rtols = arguments.rtol or [0, 3e-2, 3e-3]
    print_table("Steady advection to a tolerance", rows(chosen, rtols, not arguments.no_outputs))
