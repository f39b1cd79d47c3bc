"""What each tuned constant of the 2D default is worth: halve it, double it, and switch it off.

Usage: python -m benchmarks.tables.policy [--first SEED] [--seeds N] [--smooth] [CONSTANT ...].
Each row gives the changes that a setting makes on the problem where they are largest.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from benchmarks.problems import darcy
from benchmarks.problems.computed_flows import log_normal, random_flow
from benchmarks.problems.grid import Grid
from benchmarks.problems.real_flows import lattice
from benchmarks.problems.textbook import PROBLEMS, Case, judge
from benchmarks.tables.markdown import print_table
from dolfinx_nnminres.streamlines import policy

#: The value that switches off the heuristic behind a constant, where there is one.
OFF = {
    "GAIN": 0,
    "LASTING": 1e-9,
    "FLANK": 0,
    "APART": 0,
    "THIN": 0,
    "MARGIN": 0,
    "LOW": 0,
    "GOOD": 0,
    "CUT_COST": 1,
    "CORRECTION_LIMIT": 1e9,
}
CONSTANTS = [name for name in vars(policy) if name.isupper()]


class Run(NamedTuple):
    """A solve. Its ``signature`` tells whether another gave the same answer."""

    signature: tuple[float, float]
    figures: np.ndarray
    caveat: str | None
    seconds: float


def run(case: Case, known: Run | None = None) -> Run:
    """Solve, and measure the ratio, effectivity and recovered error unless they are known."""
    start = time.process_time()
    problem = case.problem()
    problem.solve()
    seconds = time.process_time() - start
    signature = (problem.residual.norm, problem.residual.error)
    is_known = known is not None and np.allclose(signature, known.signature, rtol=1e-9, atol=0)
    figures = known.figures if is_known else np.array(judge(case, problem, depth=3)[:3])
    return Run(signature, figures, problem.report.caveat, seconds)


def without_jumps() -> list[Case]:
    """Smooth solutions and layers, on coarse and fine meshes, and a time of flight."""
    grid = Grid(np.ones((24, 16), dtype=bool), (3.0, 1.0), MPI.COMM_WORLD)
    age = darcy.age(grid, log_normal(np.random.default_rng(1000), grid.shape, 2))
    sizes = [("Smooth", 4), ("Smooth", 40), ("Smith–Hutton 10", 6), ("Smith–Hutton 10", 20)]
    return [age, *(PROBLEMS[name](n) for name, n in sizes)]


def rows(cases: list[Case], names: list[str]) -> Iterator[tuple]:
    """A row for each setting of each constant."""
    yield "Constant", "Value", "Changed", "Ratio", "Effectivity", "Recovered", "Caveats", "Time"
    run(cases[0])
    defaults = [run(case) for case in cases]
    for name in names:
        default = getattr(policy, name)
        for value in [
            type(default)(default / 2),
            2 * default,
            *([OFF[name]] if name in OFF else []),
        ]:
            setattr(policy, name, value)
            pairs = [(run(case, old), old) for case, old in zip(cases, defaults, strict=True)]
            setattr(policy, name, default)
            changes = np.array([new.figures - old.figures for new, old in pairs])
            largest = changes[np.abs(changes).argmax(0), range(3)]
            caveats = sum(bool(new.caveat) - bool(old.caveat) for new, old in pairs)
            seconds = np.sum([[new.seconds, old.seconds] for new, old in pairs], axis=0)
            figures = f"{largest[0]:+.4f}", *(f"{change:+.3f}" for change in largest[1:])
            changed = changes.any(1).sum()
            cost = f"{seconds[0] / seconds[1]:.2f}×"
            yield name, f"{value:g}", changed, *figures, f"{caveats:+d}", cost


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1002, help="the first seed")
    parser.add_argument("--seeds", type=int, default=5, help="how many computed flows to draw")
    parser.add_argument("--smooth", action="store_true", help="take problems without jumps")
    parser.add_argument("constants", nargs="*", default=CONSTANTS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    seeds = range(arguments.first, arguments.first + arguments.seeds)
    drawn = [*(random_flow(seed)[0] for seed in seeds), lattice(), PROBLEMS["Rotating"](72)]
    problems = without_jumps() if arguments.smooth else drawn
    print_table(f"{len(problems)} problems", rows(problems, arguments.constants))
