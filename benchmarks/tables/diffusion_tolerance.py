"""The promise of rtol in steady solves with diffusion or species, and the estimates of the error.

Errors are over what the promise allows, for the worst species. *Estimate* is ``recovered.error``
over the true error.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from benchmarks.measures.exact import Measure
from benchmarks.problems import diffusion, reactions
from benchmarks.problems.reactions import REACTIONS, Reacting
from benchmarks.tables.markdown import parse_tables, print_table
from dolfinx_nnminres import AdvectionReactionProblem

Rows = Iterator[tuple]


class Steady(NamedTuple):
    """A problem, and a rule for the error of each of its species."""

    space: fem.FunctionSpace
    data: dict[str, Any]
    measures: list[Measure]

    @classmethod
    def of(cls, case: Any) -> "Steady":
        """From a ``Case`` or a ``Reacting``."""
        if not isinstance(case, Reacting):
            depth = 4 if case.mesh.topology.dim == 2 else None
            return cls(fem.functionspace(case.mesh, ("DG", 0)), case.data, [case.measure(depth)])
        msh = case.space.mesh
        exact = case.reference()
        depth = 4 if msh.topology.dim == 2 else None
        measures = [
            Measure(msh, lambda p, i=i: np.atleast_2d(exact(p))[i], depth)
            for i in range(case.space.dofmap.bs)
        ]
        return cls(case.space, case.data, measures)

    def solved(self, rtol: float | None) -> tuple[AdvectionReactionProblem, float]:
        """The problem after a solve, and the processor time of that."""
        problem = AdvectionReactionProblem(self.space, **self.data, rtol=rtol)
        start = time.process_time()
        problem.solve()
        return problem, time.process_time() - start

    def errors(self, problem: AdvectionReactionProblem) -> tuple[np.ndarray, np.ndarray]:
        """The true error of each species, and its norm."""
        pairs = zip(self.measures, _species(problem.recovered), strict=True)
        errors, norms = np.transpose([(m.error(own), m.norm(m.exact)) for m, own in pairs])
        return errors, norms


def _species(function: Any) -> list:
    return [function[i] for i in range(len(function))] if function.ufl_shape else [function]


def _problems(n: int | None = None) -> dict[str, Callable[[], Any]]:
    """The named problems, on their own meshes or with n cells along an edge."""
    named = diffusion.DIFFUSION | {
        name: REACTIONS[name] for name in ("Steady chain", "Fringe", "Conduction")
    }
    return named if n is None else {name: partial(make, n) for name, make in named.items()}


def _row(case: Steady, rtol: float) -> tuple[str, str, str]:
    problem, seconds = case.solved(rtol)
    errors, norms = case.errors(problem)
    worst = int((errors / norms).argmax())
    estimate = _species(problem.recovered)[worst].error / errors[worst]
    caveat = "" if problem.report.converged else ", caveat"
    share = errors[worst] / (rtol * norms[worst])
    return f"{share:.2g}{caveat}", f"{estimate:.2f}", f"{seconds:.1f}"


def promise(n: int | None = None) -> Rows:
    """The named problems at rtol = 3e-2 and 3e-3."""
    reactions.conduction().solved()
    yield "Problem", "At 3e-2", "Estimate", "Seconds", "At 3e-3", "Estimate", "Seconds"
    for name, make in _problems(n).items():
        case = Steady.of(make())
        yield name, *_row(case, 3e-2), *_row(case, 3e-3)


def coarse() -> Rows:
    """The same with five cells along an edge."""
    return promise(5)


def work() -> Rows:
    """The relative error and the seconds, as rtol falls, with eight cells along an edge."""
    tolerances = 1e-1, 1e-2, 1e-3, 1e-4, 1e-5
    reactions.conduction().solved()
    yield "Problem", *(f"{rtol:.0e}" for rtol in tolerances)
    for name in ("Bend, κ = 1e-04", "Eriksson–Johnson, κ = 1e-03", "Outlet, κ = 1e-04"):
        case = Steady.of(_problems(8)[name]())
        row = []
        for rtol in tolerances:
            problem, seconds = case.solved(rtol)
            caveat = "" if problem.report.converged else ", caveat"
            row.append(f"{np.divide(*case.errors(problem)).max():.1e} in {seconds:.1f} s{caveat}")
        yield name, *row


def _outputs(case: Steady, problem: AdvectionReactionProblem) -> Iterator[tuple[float, float]]:
    """The true and the estimated error of values at points, and of weighted masses."""
    msh = case.space.mesh
    rng = np.random.default_rng(0)
    x = ufl.SpatialCoordinate(msh)[0]
    for i, (measure, u) in enumerate(zip(case.measures, _species(problem.u), strict=True)):
        size = np.abs(measure.exact).max()
        # The rule has most of its points in the layers.
        chosen = rng.integers(len(measure.points), size=200)
        points = measure.points[chosen]
        values = problem.recovered.eval(points).reshape(len(points), -1)[:, i]
        estimates = problem.error_of(points).reshape(len(points), -1)[:, i]
        yield from zip(np.abs(values - measure.exact[chosen]) / size, estimates / size, strict=True)
        for power in range(3):
            form = x**power * u * ufl.dx
            exact = measure.integral(measure.points[:, 0] ** power * measure.exact)
            yield abs(problem.assemble(form) / exact - 1), problem.error_of(form) / abs(exact)


def outputs(n: int = 8) -> Rows:
    """How often ``error_of`` is at least a third of an error that exceeds 1e-5, by default."""
    yield "Problem", "Estimate", "Outputs", "Share"
    for name, make in _problems(n).items():
        case = Steady.of(make())
        problem = case.solved(None)[0]
        errors, estimates = np.transpose(list(_outputs(case, problem)))
        covered = (3 * estimates >= errors)[errors > 1e-5]
        estimate = problem.recovered.error / np.linalg.norm(case.errors(problem)[0])
        share = f"{covered.mean():.1%}" if len(covered) else ""
        yield name, f"{estimate:.2f}", len(covered), share


TABLES = {table.__name__: table for table in (promise, coarse, work, outputs)}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The answer is in doubt")
    # No layer is so thin that the search for it must start on the finest grid.
    Measure.spared_levels = 2
    for table in parse_tables(argparse.ArgumentParser(description=__doc__), TABLES).tables:
        print_table(TABLES[table].__doc__, TABLES[table]())
