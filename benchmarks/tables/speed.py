"""Print the tables of time and memory of steady advection. Run it on an idle machine.

Usage: python -m benchmarks.tables.speed [--repeats N] [--quick] [table ...], with the
tables named in TABLES. The SPE10 rows need their permeabilities, in the folder SPE10_DIR.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from benchmarks.tables.markdown import parse_tables, print_table

Rows = Iterator[tuple]
PLOT = Path("output/work-precision.png")
QUICK = False
#: How often one rank and two take turns, since the speed of a shared machine drifts.
TURNS = 5
#: Lets MPICH's ranks sleep while they wait, where there are more of them than cores.
YIELDING = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "16",
}


def size(n: int, tiny: int = 8) -> int:
    """A size, or a tiny one if the run only checks that the tables work."""
    return tiny if QUICK else n


def run(*job: Any, ranks: int = 1, **environment: str) -> Any:
    """The figures of one job. This process never starts MPI, so that it can call mpirun."""
    command = ["mpirun", "-n", str(ranks)] * (ranks > 1)
    command += [sys.executable, "-m", "benchmarks.tables.jobs", json.dumps(job)]
    return json.loads(subprocess.check_output(command, env=os.environ | environment))


def label(name: str, n: int | None) -> str:
    """The name of a problem, with its size if it has one."""
    return name + (f", N = {n}" if n else "")


def large_flows() -> list[tuple[str, None]]:
    """The largest computed flow, if its data are at hand."""
    return [("SPE10 Ness", None)] if "SPE10_DIR" in os.environ and not QUICK else []


def cost(figures: dict) -> str:
    """The time, the memory above that of the imports, and any error."""
    error = f"{100 * figures['error']:.3g}%, " if "error" in figures else ""
    return f"{error}{figures['seconds']:.3g} s, {figures['memory']:.0f} MB"


def times(upper: dict, lower: dict, key: str = "seconds") -> str:
    """How many times one figure is another."""
    return f"{upper[key] / lower[key]:.3g}×"


def against_peer(figures: dict) -> tuple[str, str, str]:
    """Our time, the peer's, and their ratio."""
    ours = figures["seconds"]
    peer = figures["peer"]
    return f"{ours:.3g} s", f"{peer:.3g} s", f"{ours / peer:.2f}×"


def against_peers(figures: dict) -> tuple[str, ...]:
    """Our time, and for MUMPS and the sweep their time and the ratio."""
    swept = against_peer(figures | {"peer": figures["sweep"]}) if figures["sweep"] else None
    return *against_peer(figures), *(swept[1:] if swept else ("Fails", ""))


PEERS = "Ours", "DG2 by MUMPS", "Ours over it", "DG2 by sweep", "Ours over it"


def same_mesh() -> Rows:
    """Our constructor, solve and recovered solution, against upwind DG2 on the same mesh."""
    yield "Problem", "Cells", *PEERS
    real = [f"SPE10 {name}" for name in ("section", "Tarbert", "Ness", "age", "wells")]
    real = ["Two injectors", *real, "Lattice", "Spiral", "Posts"][: size(9, 1)]
    named = [("Rotating", 32), ("HRS", 32), ("Decaying", 32), ("HRS", 72), ("Rotating", 256)]
    problems = [(name, None) for name in real] + [(name, size(n)) for name, n in named]
    for found in run("same_mesh", *problems):
        yield label(found["name"], found["n"]), f"{found['cells']:,}", *against_peers(found)


def drawn() -> Rows:
    """The median and the worst of 100 drawn computed flows, whose seeds shaped no default."""
    yield "Flow", "Seed", "Cells", *PEERS
    for name, found in run("drawn", 9000, size(100, 2)).items():
        yield name, found["seed"], f"{found['cells']:,}", *against_peers(found)


def verify() -> Rows:
    """The time of ``verify``, against that of the solve before it."""
    yield "Problem", "`verify` over the solve"
    for name, n in [("Rotating", size(32)), *large_flows()]:
        found = run("verify", name, n)
        yield label(name, n), f"{found['verify'] / found['solve']:.2f}×"


def shapes() -> Rows:
    """A source that is a sum of boxes or discs, on 128 triangles, in single runs."""
    counts = [size(count, 4) for count in (25, 100, 400)]
    yield "Shapes", *counts
    for kind in ("Boxes", "Discs"):
        yield kind, *(f"{seconds:.2g} s" for seconds in run("shapes", kind, *counts))


def time_steps() -> Rows:
    """A step of implicit Euler for a rotating disc: DG1 on 48 × 48 quadrilaterals, Δt = 0.02."""
    yield "Flow", *PEERS
    for name, change in [("Steady", 0), ("Changing", 0.01)]:
        yield name, *against_peers(run("time_step", size(48), size(10, 2), change))


def million() -> Rows:
    """Rotating, up to a million cells, in single runs. The memory is the process's whole peak."""
    yield "N", "Cells", "Time", "Against the first", "Memory", "Ratio"
    runs = {n: run("large", n) for n in (size(224), size(708, 16))}
    for n, found in runs.items():
        seconds = f"{found['seconds']:.3g} s", times(found, runs[min(runs)])
        yield (
            n,
            f"{2 * n * n:,}",
            *seconds,
            f"{found['peak'] / 1024:.2f} GB",
            f"{found['ratio']:.4f}",
        )


def smooth() -> Rows:
    """The time to a relative error of 1e-5 on Smooth, interpolated between two meshes."""
    yield "Method", "Last N", "Its error", "Time to 1e-5", "Against upwind DG2"
    found = run("time_to_error", 1e-2 if QUICK else 1e-5, size(128))
    for name, last in found.items():
        ratio = times(last, found["Upwind DG2"])
        yield name, last["n"], f"{last['error']:.1e}", f"{last['seconds']:.3g} s", ratio


def ranks() -> Rows:
    """One rank against two, five times in turn. The memory is that of the larger rank."""
    yield "Problem", "Speed-up on two ranks", "Range", "Memory of each, over that of one"
    for name, n in [("Rotating", size(256)), *large_flows()]:
        pairs = [[run("on_given_mesh", name, n, ranks=r) for r in (1, 2)] for _ in range(TURNS)]
        pairs.sort(key=lambda pair: pair[0]["seconds"] / pair[1]["seconds"])
        (one, two) = pairs[TURNS // 2]
        extremes = (times(*pairs[i]) for i in (0, -1))
        yield label(name, n), times(one, two), " to ".join(extremes), times(two, one, "memory")


def schwarz() -> Rows:
    """Overlapping Schwarz for the Gram matrix, on three ranks."""
    yield "Problem", "Most CG iterations", "Relative change of `residual.norm`"
    problems = [("Rotating", size(n)) for n in (64, 128, 256)]
    for name, n in [*problems, ("Spiral", None), ("Two injectors", None)][: size(5, 1)]:
        found = run("schwarz", name, n, ranks=3, **YIELDING)
        yield label(name, n), found["iterations"], f"{found['change']:.0e}"


def peers() -> Rows:
    """Against other methods."""
    yield "Problem", "Ours", "Peer", "The peer's figures", "Ours is"
    for name in ("Rotating", "HRS", "Decaying")[: size(3, 1)]:
        ours = run("judge", "ours", name, size(32))
        dg = run("judge", "upwind", name, size(256), 2)
        verdict = f"{times(dg, ours, 'error')} as accurate, {times(dg, ours)} as fast"
        yield f"{name}, N = 32", cost(ours), "DG2, N = 256", cost(dg), verdict
    ours, mixed = (run("solve", method, "Rotating", size(256)) for method in ("ours", "mixed"))
    verdict = f"{times(ours, mixed)} the time, {times(ours, mixed, 'memory')} the memory"
    yield "Rotating, N = 256", cost(ours), "Mixed P3/DG0", cost(mixed), verdict
    ours, peer, ratio = against_peer(run("evaluate", "Rotating", size(32), size(10**6)))
    yield "`eval` at 10⁶ points", ours, "Locate and `eval`, P3", peer, f"{ratio} the time"


def nelder_mead() -> Rows:
    """Against Nelder–Mead, the paper's optimiser."""
    yield "Problem", "Ours", "Nelder–Mead on", "Its figures", "Ours is"
    for number, *sizes in [(3, 1, 2)] if QUICK else [(3, 4, 4), (1, 4, 7)]:
        ours = run("judge", "ours", number, *sizes)
        for peer, all_weights in [("all weights", True), ("breakpoints only", False)]:
            simplex = run("judge", "simplex", number, *sizes, all_weights)
            verdict = f"{ours['error'] / simplex['error']:.4f}× the error, "
            verdict += f"{times(simplex, ours)} as fast"
            yield f"Case {number} {tuple(sizes)}", cost(ours), peer, cost(simplex), verdict


def scaling() -> Rows:
    """Against itself."""
    yield "Change", "Before", "After", "Time", "Memory"
    pairs = [
        ("Case 1", 1, 2000, 20000),
        ("Case 3", 3, 2000, 20000),
        ("Rotating", "Rotating", 64, 202),
    ]
    for title, name, small, large in pairs[: size(3, 1)]:
        before, after = (run("solve", "ours", name, size(n)) for n in (small, large))
        ratios = times(after, before), times(after, before, "memory")
        yield f"{title}, N = {small:,} to {large:,}", cost(before), cost(after), *ratios
    for name, n in [("Rotating", 32), ("HRS", 32), ("Decaying", 64)][: size(3, 1)]:
        found = run("solve_again", name, size(n))
        seconds = (f"{found[key]:.3g} s" for key in ("seconds", "again"))
        ratio = f"{found['again'] / found['seconds']:.2f}×"
        yield f"{name}, N = {n}, first solve to second", *seconds, ratio, ""
    peaks = run("time_loop", "Rotating", size(16, 2))
    memory = (f"{peaks[step]:.0f} MB in all" for step in ("20", "200"))
    yield "Time loop, step 20 to 200", *memory, "", f"{peaks['200'] / peaks['20']:.3f}×"


def paper() -> Rows:
    """The 1D runs of Alsobhi et al."""
    yield "Case", "N", "M", "Time", "In upwind DG0 solves"
    for *sizes, ours, dg in run("paper_runs"):
        yield *sizes, f"{ours:.2f} s", f"{ours / dg:.0f}"


def first_run() -> Rows:
    """The first solve of a process, on Rotating at N = 4, in a single run."""
    yield "Method", "Empty caches", "Warm caches"
    for name, method, *options in [("Ours", "ours"), ("DG2 by MUMPS", "upwind", 2)]:
        with tempfile.TemporaryDirectory() as folder:
            job = "solve", method, "Rotating", 4, *options
            runs = [run(*job, XDG_CACHE_HOME=folder, NUMBA_CACHE_DIR=folder) for _ in range(2)]
        yield name, *(f"{figures['first']:.2f} s" for figures in runs)


def messages() -> Rows:
    """Rounds of communication in a default solve, and its difference from that on one rank."""
    counts = "Reductions", "All-to-all exchanges", "Of those, by tracing", "Sweeps"
    yield "Problem", "Ranks", *counts, "Change of `uh`", "Of `residual.norm`"
    for name, n in [("Rotating", size(32)), ("Two injectors", None)][: size(2, 1)]:
        for count in (2, 4, 8)[: size(3, 1)]:
            found = run("messages", name, n, ranks=count, **YIELDING)
            rounds = (found[key] for key in ("reductions", "exchanges", "handovers", "sweeps"))
            changes = (f"{found[key]:.0e}" for key in ("difference", "change"))
            yield label(name, n), count, *rounds, *changes


def work_precision() -> Rows:
    """Error and time on ever finer meshes, in single runs."""
    yield "Problem", "Method", "Cells", "Time", "Relative error"
    figure, axes = plt.subplots(1, 3, figsize=(13, 4.8), layout="constrained")
    colours: dict[str, str] = {}
    for name, ax in zip(("Rotating", "Wells", "Smooth"), axes, strict=True):
        for method, points in run("work_precision", name, size(128)).items():
            for cells, seconds, error in points:
                yield name, method, f"{cells:,}", f"{seconds:.3g} s", f"{error:.2e}"
            colour = colours.setdefault(method, f"C{len(colours)}")
            ax.loglog(*list(zip(*points, strict=True))[1:], "o-", color=colour, label=method)
        ax.set(title=name, xlabel="seconds", ylabel="relative L² error")
        ax.grid(alpha=0.3)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=100)


TABLES = {
    table.__name__: table
    for table in (
        *(same_mesh, drawn, time_steps, verify, shapes, first_run, million, ranks, messages),
        *(work_precision, schwarz, smooth, peers, scaling, paper, nelder_mead),
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="the most runs behind a median")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it works")
    arguments = parse_tables(parser, TABLES)
    QUICK = arguments.quick
    os.environ["BENCHMARK_REPEATS"] = str(arguments.repeats)
    for name in arguments.tables:
        print_table(TABLES[name].__doc__, TABLES[name]())
