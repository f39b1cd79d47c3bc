"""What the tuned constants of diffusion and time are worth: halve, double and switch off each.

Usage: python -m benchmarks.tables.ablation [table ...]. Each entry gives the largest factor by
which a setting changes the recovered error of any problem, and then the factor on the total time.
"""

import argparse
import signal
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib import import_module
from math import inf
from typing import Any
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from benchmarks.problems import coupled, diffusion, reactions, transient
from benchmarks.tables.markdown import parse_tables, print_table
from dolfinx_nnminres import AdvectionReactionProblem, PointSource

#: Solves, and returns the estimated error and what measures the recovered error against it.
Trial = Callable[[], tuple[float, Callable[[], float]]]

# A setting that takes so many times as long is given up.
_PATIENCE = 10

#: By module, each constant with the value that switches its heuristic off, if it has one.
STEADY = {
    "dg.adapt.predictor": {
        "_TARGET": inf,
        "_GAIN": 1e-9,
        "_SLACK": inf,
        "_LOW": 1,
        "_RISE": 0,
        "_EXTRA_DEGREE": None,
        "_OUTWEIGHS": 1,
        "_NEGLIGIBLE": 1e-12,
    },
    "dg.adapt.indicators": {"_DILUTION": 1e300},
    "dg.adapt.refinement": {
        "_LEFT": 0,
        "_MAX_SLICES": 2,
        "_ALIGNED": inf,
        "_ROUND": 0,
        "_BEND": inf,
    },
    "dg.adapt.sources": {"_GRADING": 1e9, "_SMALLEST": None, "_FLOOR": 0},
    "dg.adapt.switches": {"_OF_CELL": inf, "_OF_POLYGON": None},
    "dg.adapt.walls": {"_GRADING": None, "_FARTHEST": 0},
    "dg.dual_norm": {"_LENGTH": None, "_STEPS": 0, "_GAIN": 0},
    "dg.solver": {"_GOOD": 0},
    "dg.fluxes": {"_SAFETY": None},
}
STEPPED = {
    "dg.transient.accuracy": {"_OF_BEST": None, "_OF_VARIATION": 0, "_OF_CONSTANT": 0, "_FLAT": 0},
    "dg.transient.control": {
        "_OF_AIM": None,
        "_STEPS": inf,
        "_OF_SPACE": 0,
        "_OF_LATER": 0,
        "_LOST": inf,
        "_FIRST": 0,
        "_GROWTH": None,
        "_SAFETY": 1,
        "_SMOOTH": 0,
        "_TRIAL": None,
        "_NEWTON": 0,
    },
    "dg.transient.attempt": {"_RISE": inf, "_RISING_STEPS": None},
    "dg.transient.fronts": {
        "_CROSSINGS": 0,
        "_STEPS": None,
        "_DEAR_STEPS": None,
        "_MERGED": 0,
        "_LONG": inf,
    },
    "dg.adapt.levels": {"_KEPT": 0, "_GAINED": 0, "_AHEAD": 0, "_BESIDE": inf},
    "dg.newton": {"_KEPT": 1, "_SIMILAR_STEP": 1, "_COST": None, "_DEPTH": None},
}
TRACED = {
    "streamlines.transient.sampling": {"_ROUGH": 0, "_POINTS_PER_DOF": None},
    "streamlines.transient.submaps": {"_SLABS": inf, "_COST": 1},
    "streamlines.transient.characteristics": {"MOST_COST": inf},
    "streamlines.transient.fields": {"_LASTING": None, "_OF_BEST": None, "_CUTS": None},
    "streamlines.transient.simplices": {"_JUMP": None, "_CORE": None},
}


def _steady(case: Any) -> tuple[float, Callable[[], float]]:
    (problem := case.problem()).solve()
    return problem.residual.error, lambda: case.measure(3).error(problem.recovered)


def _thin_plume(kappa: float = 1e-7) -> tuple[float, Callable[[], float]]:
    """All of this plume is in the error of DG0, and its square integrates to √(L / 2πκ)."""
    space = fem.functionspace(diffusion.square(MPI.COMM_WORLD, 6), ("DG", 0))
    sources = [PointSource((0.7, 0.53))]
    problem = AdvectionReactionProblem(space, (1, 0), diffusion=kappa, point_sources=sources)
    problem.solve()
    size = problem.residual.error
    return size, lambda: abs(size - (0.3 / (2 * np.pi * kappa)) ** 0.25)


def _timed(run: transient.Run, problem: Any = None) -> tuple[float, Callable[[], float]]:
    if problem is None:
        (problem := run.problem()).advance(run.times[-1])

    def error() -> float:
        # Tracing recovers u exactly, so the excess of u_h over the best error counts too.
        ratio, recovered, _ = run.judge(problem, 3 if run.mesh.topology.dim == 2 else None, 4000)
        return float(np.hypot(recovered, np.sqrt(max(ratio**2 - 1, 0))))

    # The copy of a traced solution may change where the estimate does not.
    return problem.error + problem.assemble(problem.u**2 * ufl.dx), error


def _heated(history: Callable[[Any], Any], wave: float) -> tuple[float, Callable[[], float]]:
    (problem := (run := coupled.heated_line(history, wave)).problem()).advance(1)
    return problem.balance.stored, lambda: run.measure(1).error(problem.recovered)


def _well() -> tuple[float, Callable[[], float]]:
    curves = coupled.well_in_uniform_flow((9, 7), 10)
    exact = coupled.wilson_and_miller()[9::10]
    return curves.sum(), lambda: float(np.abs(curves - exact).max())


def _scaled(value: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict):
        return {key: change(entry) for key, entry in value.items()}
    return tuple(map(change, value)) if isinstance(value, tuple) else change(value)


def _measure(trials: Sequence[Trial], known: dict[float, float]) -> tuple[np.ndarray, float]:
    """The errors and the seconds. A solution whose estimate is known is not measured again."""
    start = time.process_time()
    results = [trial() for trial in trials]
    seconds = time.process_time() - start
    known |= {estimate: error() for estimate, error in results if estimate not in known}
    return np.array([known[estimate] for estimate, _ in results]), seconds


def _give_up(*_: Any) -> None:
    raise TimeoutError


def rows(constants: dict[str, dict[str, Any]], trials: Sequence[Trial]) -> Iterator[tuple]:
    """A row for each constant."""
    yield "Constant", "Halved", "Doubled", "Off"
    signal.signal(signal.SIGALRM, _give_up)
    _measure(trials, known := {})
    for path, names in constants.items():
        module = import_module(f"dolfinx_nnminres.{path}")
        for name, off in names.items():
            errors, seconds = _measure(trials, known)
            changes = [lambda x: type(x)(x / 2), lambda x: 2 * x, lambda _, x=off: x]
            entries = []
            for change in changes[: 2 + (off is not None)]:
                with patch.object(module, name, _scaled(getattr(module, name), change)):
                    try:
                        signal.alarm(int(_PATIENCE * seconds) + 10)
                        new, spent = _measure(trials, known)
                    except (ValueError, RuntimeError, TimeoutError) as error:
                        entries.append("stalls" if isinstance(error, TimeoutError) else "fails")
                        continue
                    finally:
                        signal.alarm(0)
                factor = max(new / errors, key=lambda factor: abs(np.log(factor)))
                entries.append(
                    f"{'same' if factor == 1 else f'{factor:.2f}'}, {spent / seconds:.1f}"
                )
            yield f"`{path}.{name}`", *entries, *[""] * (off is None)


def steady() -> Iterator[tuple]:
    """Steady problems with diffusion."""
    cases = [
        diffusion.bend(1e-5, 7),
        diffusion.step(1e-9, 6, angle=0.9),
        diffusion.eriksson_johnson(2e-3, 5),
        diffusion.discharge(7),
        diffusion.inclusion(1e3, 4),
        diffusion.eddy(1e-7, 4),
        diffusion.leveque(1e-7, 5),
        diffusion.discharge(5, transverse=1e-4),
        diffusion.bend(3e-3, 9),
    ]
    return rows(STEADY, [*(partial(_steady, case) for case in cases), _thin_plume])


def stepped() -> Iterator[tuple]:
    """Time steps."""
    runs = [
        transient.column(0.5, 1, 0, 15),
        coupled.turning_disc(3e-4, 6),
        coupled.tides(1, 12),
        reactions.REACTIONS["Langmuir"](),
    ]
    trials: list[Trial] = [partial(_timed, run) for run in runs]
    trials += [partial(_heated, lambda t: ufl.sin(9 * t), wave) for wave in (0, 1e-6, 1e-2)]
    rising = lambda t: t**8, lambda t: ufl.exp(-(((t - 0.98) / 0.06) ** 2))
    trials += [*(partial(_heated, history, 1) for history in rising), _well]
    return rows(STEPPED, trials)


def traced() -> Iterator[tuple]:
    """Tracing in time."""
    trials = [partial(_timed, transient.three_bodies(n)) for n in (4, 12)]
    trials += [
        lambda: _timed(*coupled.wound_and_unwound(8, 8, 0.5)),
        lambda: _timed(*coupled.turned_by_hand(8, 60)),
    ]
    return rows(TRACED, trials)


TABLES = {table.__name__: table for table in (steady, stepped, traced)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    for table in parse_tables(argparse.ArgumentParser(description=__doc__), TABLES).tables:
        print_table(TABLES[table].__doc__, TABLES[table]())
