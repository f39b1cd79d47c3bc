"""Error and processor time of everyday reacting runs, beside what a user would write for each.

Usage: python -m benchmarks.tables.everyday [run ...] [--rtol RTOL ...] [--plot FILE]

The table has the peer on its coarsest grid that is right to 1%, and the plot has all its grids.
The reference is the peer on a much finer grid, which is computed once.
"""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

from benchmarks.measures.timing import OutOfTime, time_limit, timed
from benchmarks.peers.everyday import PEERS
from benchmarks.problems.everyday import EVERYDAY
from benchmarks.tables.markdown import parse_tables, print_table

WANTED = 0.01
# A run of fewer seconds is timed again, since the first loads or makes the compiled code.
REPEAT_BELOW = 10


class Measured(NamedTuple):
    """One run, of the package or of a peer."""

    error: float
    seconds: float
    steps: int = 0
    has_caveat: bool = False


def _attempt(name: str, rtol: float | None, limit: float) -> Measured | None:
    run = EVERYDAY[name]
    settings = {} if rtol is None else {"rtol": rtol}
    reference = PEERS[name].reference(run)
    try:
        with time_limit(limit), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            problem, posing = timed(lambda: run.pose(**settings))
            found, running = timed(lambda: run.outputs(problem))
    except OutOfTime:
        return None
    has_caveat = any("in doubt" in str(warning.message) for warning in caught)
    error = run.error(found, reference)
    return Measured(error, posing + running, problem.report.iterations, has_caveat)


@cache
def ours(name: str, rtol: float | None, limit: float) -> Measured | None:
    """The package, from the making of the problem on. None if it gives no answer in time."""
    first = _attempt(name, rtol, limit)
    return _attempt(name, rtol, limit) if first and first.seconds < REPEAT_BELOW else first


@cache
def peer(name: str, grid: int) -> Measured:
    """The peer on one grid."""
    run = EVERYDAY[name]
    found, seconds = timed(PEERS[name].method(run, grid))
    return Measured(run.error(found, PEERS[name].reference(run)), seconds)


def rows(names: Sequence[str], rtols: Sequence[float | None], limit: float) -> Iterator[tuple]:
    """One for each run and tolerance."""
    own = "Run", "`rtol`", "Error", "Steps", "Seconds"
    yield *own, "Peer's grid", "Its error", "Its seconds", "Time over the peer's"
    for name in names:
        grid = next(grid for grid in PEERS[name].grids if peer(name, grid).error <= WANTED)
        theirs = peer(name, grid)
        beside = grid, f"{theirs.error:.2%}", f"{theirs.seconds:.2f}"
        for rtol in rtols:
            label = EVERYDAY[name].name, rtol or "default"
            found = ours(name, rtol, limit)
            if found is None:
                yield *label, "no answer", "", f"over {limit:g}", *beside, ""
                continue
            error = f"{found.error:.2%}" + ", with a caveat" * found.has_caveat
            ratio = f"{found.seconds / theirs.seconds:.1f}"
            yield *label, error, found.steps, f"{found.seconds:.2f}", *beside, ratio


def plot(names: Sequence[str], rtols: Sequence[float | None], limit: float, path: str) -> None:
    """Error against time, with each point named by its tolerance or its grid."""
    import matplotlib.pyplot as plt

    size = (3.6 * len(names), 3.4)
    figure, axes = plt.subplots(1, len(names), figsize=size, squeeze=False, layout="constrained")
    for ax, name in zip(axes[0], names, strict=True):
        curves = {
            "this package, by rtol": {rtol or "default": ours(name, rtol, limit) for rtol in rtols},
            "peer, by cells along an edge": {grid: peer(name, grid) for grid in PEERS[name].grids},
        }
        for label, runs in curves.items():
            points = {key: (run.seconds, run.error) for key, run in runs.items() if run}
            ax.loglog([x for x, _ in points.values()], [y for _, y in points.values()], "o-")
            ax.lines[-1].set_label(label)
            for key, point in points.items():
                ax.annotate(key, point, xytext=(4, 3), textcoords="offset points", fontsize=7)
        ax.axhline(WANTED, color="gray", linestyle=":")
        ax.set(title=EVERYDAY[name].name, xlabel="processor seconds", ylabel="relative error")
    axes[0, 0].legend(fontsize=8)
    figure.savefig(path, dpi=110)


def tolerance(text: str) -> float | None:
    """A number, or None for the word ``default``."""
    return None if text == "default" else float(text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rtol", type=tolerance, nargs="+", default=[1e-2], help="or 'default'")
    parser.add_argument("--limit", type=float, default=60, help="processor seconds for one run")
    parser.add_argument("--plot", help="a file for the plot of error against time")
    arguments = parse_tables(parser, EVERYDAY)
    chosen = arguments.tables, arguments.rtol, arguments.limit
    print_table("Everyday runs", rows(*chosen))
    if arguments.plot:
        plot(*chosen, arguments.plot)
