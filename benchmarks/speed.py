"""Print the tables of docs/performance.md, and draw its plot. Run it on an idle machine.

Usage: python benchmarks/speed.py [table ...], where the tables are named in TABLES.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path
from statistics import median
from typing import Any

import matplotlib.pyplot as plt
from tables import print_table

Rows = Iterator[tuple]
JOBS = Path(__file__).with_name("jobs.py")
PLOT = Path("output/work-precision.png")


def run(*job: Any, error: bool = False, ranks: int = 1, **environment: str) -> dict:
    """The figures of one job. This process never starts MPI, so that it can call mpirun."""
    command = ["mpirun", "-n", str(ranks)] * (ranks > 1)
    command += [sys.executable, str(JOBS), json.dumps(job), *["error"] * error]
    return json.loads(subprocess.check_output(command, env=os.environ | environment))


def medians(*jobs: tuple, error: bool = False, ranks: tuple[int, ...] = ()) -> list[dict]:
    """The medians of three runs of each job, taken in turn because a machine's speed drifts."""
    sized = list(zip_longest(jobs, ranks, fillvalue=1))
    # The error is the same in each run, so it is measured once.
    rounds = [[run(*job, error=error and i == 0, ranks=n) for job, n in sized] for i in range(3)]
    return [
        runs[0] | {key: median(r[key] for r in runs) for key in runs[-1]}
        for runs in zip(*rounds, strict=True)
    ]


def cost(figures: dict) -> str:
    """The time, the memory above that of the imports, and any error."""
    error = f"{100 * figures['error']:.3g}%, " if "error" in figures else ""
    return f"{error}{figures['seconds']:.3g} s, {figures['memory']:.0f} MB"


def times(upper: dict, lower: dict, key: str = "seconds") -> str:
    """How many times one figure is another."""
    return f"{upper[key] / lower[key]:.3g}×"


def peers() -> Rows:
    """Against other methods."""
    yield "Problem", "Ours", "Peer", "The peer's figures", "Ours is"
    for name in ("Rotating", "HRS", "Decaying"):
        ours, dg = medians(("ours", name, 32), ("upwind", name, 256, 2), error=True)
        verdict = f"{times(dg, ours, 'error')} as accurate, {times(dg, ours)} as fast"
        yield f"{name}, N = 32", cost(ours), "DG2, N = 256", cost(dg), verdict
    ours, mixed = medians(("ours", "Rotating", 256), ("mixed", "Rotating", 256))
    verdict = f"{times(ours, mixed)} the time, {times(ours, mixed, 'memory')} the memory"
    yield "Rotating, N = 256", cost(ours), "Mixed P3/DG0", cost(mixed), verdict
    for number, *size in [(3, 4, 4), (1, 4, 7)]:
        variants = {"all weights": True, "breakpoints only": False}
        jobs = [("simplex", number, *size, all_weights) for all_weights in variants.values()]
        ours, *simplices = medians(("ours", number, *size), *jobs, error=True)
        for peer, simplex in zip(variants, simplices, strict=True):
            verdict = f"{ours['error'] / simplex['error']:.4f}× the error, "
            verdict += f"{times(simplex, ours)} as fast"
            label = f"Case {number} {tuple(size)}"
            yield label, cost(ours), f"Nelder–Mead, {peer}", cost(simplex), verdict
    [found] = medians(("evaluate", "Rotating", 32))
    verdict = f"{found['seconds'] / found['peer']:.2f}× the time"
    seconds = (f"{found[key]:.3g} s" for key in ("seconds", "peer"))
    yield "`eval` at 10⁶ points", next(seconds), "Locate and `eval`, P3", next(seconds), verdict


def scaling() -> Rows:
    """Against itself."""
    yield "Change", "Before", "After", "Time", "Memory"
    pairs = {
        f"{label}, N = {small:,} to {large:,}": medians(
            ("ours", name, small), ("ours", name, large)
        )
        for label, name, small, large in [
            ("Case 1", 1, 2000, 20000),
            ("Case 3", 3, 2000, 20000),
            ("Rotating", "Rotating", 64, 202),
        ]
    }
    job = ("ours", "Rotating", 256)
    pairs["Rotating, N = 256, one rank to two"] = medians(job, job, ranks=(1, 2))
    for label, (before, after) in pairs.items():
        yield label, cost(before), cost(after), times(after, before), times(after, before, "memory")
    for name, n in [("Rotating", 32), ("HRS", 32), ("Decaying", 64)]:
        [found] = medians(("solve_again", name, n))
        seconds = (f"{found[key]:.3g} s" for key in ("seconds", "again"))
        ratio = f"{found['again'] / found['seconds']:.2f}×"
        yield f"{name}, N = {n}, first solve to second", *seconds, ratio, ""
    peaks = run("time_loop", "Rotating", 16)
    memory = (f"{peaks[step]:.0f} MB in all" for step in ("20", "200"))
    yield "Time loop, step 20 to 200", *memory, "", f"{peaks['200'] / peaks['20']:.3f}×"


def paper() -> Rows:
    """The 1D runs of Alsobhi et al."""
    yield "Case", "N", "M", "Time", "In upwind DG0 solves"
    for number, n, neurons in run("paper_runs")["runs"]:
        ours, dg = medians(("ours", number, n, neurons), ("upwind", 1, n, 0))
        yield (
            number,
            n,
            neurons,
            f"{ours['seconds']:.2f} s",
            f"{ours['seconds'] / dg['seconds']:.0f}",
        )


def first_run() -> Rows:
    """The first solve of a process, on Rotating at N = 4, in a single run."""
    yield "Method", "Empty form cache", "Warm form cache"
    for label, method, *options in [("Ours", "ours"), ("Upwind DG2", "upwind", 2)]:
        with tempfile.TemporaryDirectory() as folder:
            runs = [run(method, "Rotating", 4, *options, XDG_CACHE_HOME=folder) for _ in range(2)]
        yield label, *(f"{figures['first']:.2f} s" for figures in runs)


def collectives() -> Rows:
    """Collectives of the package, on Rotating at N = 64 with two ranks."""
    yield "Collective", "In a default solve", "In each Uzawa step"
    for name, (in_all, per_step) in run("collectives", "Rotating", 64, ranks=2).items():
        yield name, in_all, f"{per_step:g}"


def work_precision() -> Rows:
    """Error and time at rising N, in single runs."""
    methods = {
        "Upwind DG0": (("upwind", 0), (32, 128, 512)),
        "Upwind DG1": (("upwind", 1), (16, 64, 256)),
        "Upwind DG2": (("upwind", 2), (16, 64, 256)),
        "SUPG, P1": (("supg",), (32, 128, 512)),
        "Ours, recovered": (("ours",), (8, 32, 128)),
    }
    yield "Problem", "Method", "N", "Figures"
    figure, axes = plt.subplots(1, 2, figsize=(10, 4.6), layout="constrained")
    for name, ax in zip(("Rotating", "Smooth"), axes, strict=True):
        for label, ((method, *options), sizes) in methods.items():
            runs = [run(method, name, n, *options, error=True) for n in sizes]
            yield from ((name, label, n, cost(r)) for n, r in zip(sizes, runs, strict=True))
            points = [(r["seconds"], r["error"]) for r in runs]
            ax.loglog(*zip(*points, strict=True), "o-", label=f"{label}, N = {sizes}")
        ax.set(title=name, xlabel="seconds", ylabel="relative L² error")
        ax.grid(alpha=0.3)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=100)


TABLES = {t.__name__: t for t in (peers, scaling, paper, first_run, collectives, work_precision)}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        print_table(TABLES[name].__doc__, TABLES[name]())
