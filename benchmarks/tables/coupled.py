"""Print the tables on coupled runs.

Usage: python -m benchmarks.tables.coupled [table ...], with the tables named in TABLES. The table
``modflow`` needs FloPy, and MODFLOW 6 on the path.
"""

import argparse
import resource
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from benchmarks.peers import modflow as mf6
from benchmarks.peers.diffusion import PEERS
from benchmarks.problems import coupled, transient
from benchmarks.problems.diffusion import sides, square
from benchmarks.problems.textbook import step
from benchmarks.tables.markdown import parse_tables, print_table
from dolfinx_nnminres import AdvectionReactionProblem, TransientProblem, dispersion

Rows = Iterator[tuple]


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result of some work, and its seconds."""
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _each(call: Callable[[int], Any], scale: Callable[[float], Any], count: int = 30) -> float:
    """The mean seconds of a call, before each of which the velocity changes by 1%."""
    call(0)
    return float(
        np.mean(
            [
                timed(lambda k=k: (scale(1 + 0.01 * (k % 3)), call(k)))[1]
                for k in range(1, count + 1)
            ]
        )
    )


def bend(x: Any, y: Any) -> list:
    """A flow through the unit square, at a speed of about 1."""
    return [0.8 + 0.3 * np.sin(np.pi * y), 0.4 * np.cos(np.pi * x) + 0.1]


def calls(only: slice = slice(None)) -> Rows:
    """Milliseconds for a call on 2,048 triangles, with a P2 velocity that changes before each."""
    msh = square(coupled.comm, 32)
    (velocity, scale) = coupled.quadratic_flow(msh, bend)
    (x, y) = ufl.SpatialCoordinate(msh)
    U = fem.functionspace(msh, ("DG", 0))
    data = {"velocity": velocity, "inflow": step(y > 0.4) * step(x < 0.01)}
    disc = step((x - 0.4) ** 2 + (y - 0.4) ** 2 < 0.2**2)
    fixed = {"bcs": {3: 0}, "facet_tags": sides(msh)}

    def steady() -> Callable[[int], Any]:
        problem = AdvectionReactionProblem(U, diffusion=1e-2, **data)
        return lambda _: problem.solve()

    def run(**options: Any) -> Callable[[int], Any]:
        problem = TransientProblem(U, initial=disc, **data, **options)
        return lambda k: problem.advance(0.025 * (k + 1))

    peer = PEERS["DG2"](msh, diffusion=1e-2, reaction=40, **data)
    yield "Call", "Ours", "DG2", "Ratio"
    for name, make in [
        ("A steady solve with κ = 1e-2", steady),
        (
            "An `advance` with `dispersion`",
            partial(run, diffusion=dispersion(velocity, 0.01, 0.002), **fixed),
        ),
        ("An `advance` without diffusion", run),
    ][only]:
        ours, theirs = (_each(call, scale) for call in (make(), lambda _: peer.solve()))
        yield name, f"{1e3 * ours:.0f}", f"{1e3 * theirs:.0f}", f"{ours / theirs:.1f}"


def convection() -> Rows:
    """Milliseconds for an iteration of a convection cell at N = 16 in P2, beside Galerkin."""
    msh = square(coupled.comm, 16)

    def roll(x: Any, y: Any) -> list:
        x = np.pi * x
        y = np.pi * y
        return [-60 * np.sin(x) * np.cos(y), 60 * np.cos(x) * np.sin(y)]

    velocity, scale = coupled.quadratic_flow(msh, roll)
    V = fem.functionspace(msh, ("Lagrange", 2))
    tags = sides(msh)
    bcs = [
        fem.dirichletbc(value, fem.locate_dofs_topological(V, 1, tags.find(tag)), V)
        for tag, value in ((3, 1.0), (4, 0.0))
    ]
    problem = AdvectionReactionProblem(V, velocity, diffusion=1, bcs=bcs)
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    peer = LinearProblem(
        problem.a, problem.L, bcs=bcs, petsc_options=options, petsc_options_prefix="galerkin_"
    )
    ours, theirs = (_each(lambda _, own=own: own.solve(), scale, 10) for own in (problem, peer))
    yield "Ours", "Galerkin", "Ratio"
    yield f"{1e3 * ours:.0f}", f"{1e3 * theirs:.1f}", f"{ours / theirs:.0f}"


def flows(only: slice = slice(None)) -> Rows:
    """Seconds for Hill at N = 24 until time 4, in flows that are formulas of the time."""
    run = transient.hill(24)
    first = None
    t = fem.Constant(run.mesh, 0.0)
    steady = run.data["velocity"]
    transient.hill(4, 1e-2).problem().advance(0.1)
    yield "The flow is", "Seconds", "Over the steady flow"
    for name, factor in [
        ("steady", 1),
        ("scaled by 1 + sin(t) / 2", 1 + ufl.sin(t) / 2),
        ("reversed once", ufl.conditional(t < 2, 1, -1)),
    ][only]:
        t.value = 0
        seconds = timed(partial(run.problem(velocity=factor * steady, time=t).advance, 4))[1]
        yield name, f"{seconds:.1f}", f"{seconds / (first := first or seconds):.1f}"


def tables() -> Rows:
    """Seconds on 20 cells of a line."""
    coupled.daily_inlet(2), coupled.daily_inlet(2, diffusion=0.5)
    yield "Run", "Seconds", "With a Constant set by hand"
    for name, options in (
        ("600 rows of a schedule", {}),
        ("The same with diffusion", {"diffusion": 0.5}),
    ):
        yield (
            name,
            *(
                f"{timed(partial(coupled.daily_inlet, 600, by_hand, **options))[1]:.1f}"
                for by_hand in (False, True)
            ),
        )
    run = coupled.tides()
    seconds = timed(partial((problem := run.problem()).advance, run.times[0]))[1]
    yield (
        f"28 tides with diffusion, recovered to {run.judge(problem).recovered:.3f}",
        f"{seconds:.1f}",
        "",
    )


def history() -> Rows:
    """A disc that is wound up over 120 calls at N = 16, and unwound."""
    (run, problem), seconds = timed(coupled.wound_and_unwound)
    yield "Ratio", "Recovered", "Estimate", "Seconds a call"
    yield *(f"{figure:.4f}" for figure in run.judge(problem, 4)), f"{seconds / 240:.2f}"


def endurance() -> Rows:
    """Three bodies at N = 8, in a flow that changes before each call."""
    run = transient.three_bodies(8)
    velocity, scale = coupled.quadratic_flow(run.mesh, transient.vortex)
    problem = run.problem(velocity=velocity)
    seconds = []
    # On so coarse a mesh the interpolant has a divergence, and the mass drifts.
    warnings.filterwarnings("ignore", ".*has drifted")
    yield "Calls", "Seconds a call", "Peak memory in MB"
    for call in range(1, 5001):
        scale(np.cos(call / 100))
        seconds.append(timed(partial(problem.advance, call / 100))[1])
        if call in (500, 2000, 5000):
            yield (
                call,
                f"{np.mean(seconds[-500:]):.3f}",
                resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
            )


def diffusions() -> Rows:
    """A disc at N = 16 that turns by 2 radians."""
    yield "κ", "Ratio", "Recovered", "With κ left out", "Seconds", "Caveat"
    for kappa in 1e-3, 1e-4, 1e-5, 3e-6, 2e-6, 1e-6, 1e-7, 1e-8, 1e-10:
        run = coupled.turning_disc(kappa)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            seconds = timed(partial((problem := run.problem()).advance, 2))[1]
        ratio, recovered, _ = run.judge(problem, 5)
        (without := run.problem(diffusion=None)).advance(2)
        yield (
            f"{kappa:.0e}",
            f"{ratio:.4f}",
            f"{recovered:.3f}",
            f"{run.judge(without, 5).recovered:.3f}",
            f"{seconds:.1f}",
            "yes" if problem.report.caveat else "no",
        )


def modflow() -> Rows:
    """A well in a uniform flow: the worst error of five curves, as a share of each one's peak."""
    exact = coupled.wilson_and_miller()

    def row(name: str, shape: tuple[int, ...], curves: np.ndarray, seconds: float) -> tuple:
        return (
            name,
            " × ".join(map(str, shape)),
            f"{(np.abs(curves - exact).max(0) / exact.max(0)).max():.2%}",
            f"{seconds:.2f}",
        )

    coupled.well_in_uniform_flow((5, 3))
    yield "Program", "Cells", "Error", "Seconds"
    for shape in (23, 15), (46, 31):
        yield row("Ours", shape, *timed(partial(coupled.well_in_uniform_flow, shape)))
    rough = partial(coupled.well_in_uniform_flow, (23, 15), rtol=3e-2)
    yield row("Ours, `rtol` = 3e-2", (23, 15), *timed(rough))
    for finer in 1, 3:
        shape = (46 * finer, 31 * finer)
        width = 10 / finer
        well = tuple(int(x // width) for x in coupled.WELL)
        i, j = (coupled.OBSERVED.T // width).astype(int)
        values, seconds = mf6.transport(
            shape, (width, width), 0.1, [(365, 100 * finer, 0)], (10, 3), {"porosity": 0.3}, well
        )
        yield row("MODFLOW 6", shape, values[finer - 1 :: finer, j, i], seconds)


TABLES = {
    t.__name__: t
    for t in (calls, convection, flows, tables, history, endurance, diffusions, modflow)
}

if __name__ == "__main__":
    for name in parse_tables(argparse.ArgumentParser(description=__doc__), TABLES).tables:
        print_table(TABLES[name].__doc__, TABLES[name]())
