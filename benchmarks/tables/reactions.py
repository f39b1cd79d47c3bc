"""Print the tables on species and reactions.

Usage: python -m benchmarks.tables.reactions [table ...], with the tables named in TABLES. The table
``modflow`` needs FloPy, and MODFLOW 6 on the path.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import ufl
from dolfinx import fem, mesh

from benchmarks.measures.exact import Measure
from benchmarks.peers import modflow as mf6
from benchmarks.peers.newton import reacting
from benchmarks.problems import reactions
from benchmarks.problems.reactions import REACTIONS, Reacting
from benchmarks.tables.coupled import Rows, timed
from benchmarks.tables.markdown import parse_tables, print_table
from dolfinx_nnminres import TransientProblem


def _over_best(case: Reacting, species: int, error: Callable[[Measure], float]) -> float:
    """An error of one species, over its best error in DG0."""
    msh = case.space.mesh
    exact = case.reference()
    depth = 4 if msh.topology.dim == 2 else None
    measure = Measure(msh, lambda p: np.atleast_2d(exact(p))[species], depth)
    return error(measure) / measure.best(fem.functionspace(msh, ("DG", 0)))


def _peer(case: Reacting) -> tuple[str, str]:
    try:
        steps = 200 if case.space.mesh.topology.dim == 1 else 25
        w, seconds = timed(reacting(case.space, case.data, case.end, steps))
    except RuntimeError:
        return "fails", ""
    parts = [w.sub(i).collapse() for i in range(len(w))] if len(w) > 1 else [w]
    errors = [_over_best(case, i, partial(Measure.error, function=u)) for i, u in enumerate(parts)]
    return f"{max(errors):.3f}", f"{seconds:.1f}"


def _ours(case: Reacting) -> tuple[str, ...]:
    problem, seconds = timed(case.solved)
    ratio, recovered, estimate = case.judge(
        problem, 4 if case.space.mesh.topology.dim == 2 else None
    )
    return f"{ratio:.4f}", f"{recovered:.3f}", f"{estimate:.3f}", f"{seconds:.1f}"


def named() -> Rows:
    """The worst species of each problem, beside DG2 with Newton's method and BDF2."""
    reactions.conduction().solved(), reactions.turning(3).solved()
    yield "Problem", "Ratio", "Recovered", "Estimate", "Seconds", "DG2", "Its seconds"
    for name, make in REACTIONS.items():
        yield name, *_ours(case := make()), *_peer(case)


def others() -> Rows:
    """Stiffer rates and other meshes."""
    yield "Problem", "Ratio", "Recovered", "Estimate", "Seconds"
    for name, case in {
        "Chain, 23 cells, a daughter 1e8 times as fast": reactions.chain(23, 1e8),
        "Dual porosity, 31 cells, exchange 1e4": reactions.dual_porosity(31, 1e4),
        "Langmuir, 19 cells": reactions.sorption(reactions.langmuir, 19),
        "Turning reaction, N = 13, rate 1e5": reactions.turning(13, 1e5),
        "Fringe, N = 11, rate 1e10, κ = 3e-4": reactions.fringe(11, 1e10, 3e-4),
        "Reaction front, 17 cells, rate 1e7": reactions.reaction_front(17, 1e7),
    }.items():
        yield name, *_ours(case)


def modflow() -> Rows:
    """MODFLOW 6 on the same cells and on ten times as many, for the species that moves."""
    sorbing = {"porosity": 0.37, "bulk_density": 1.587}
    pulse = partial(mf6.transport, flux=0.037, dispersivities=(1, 1))
    immobile = {"porosity": 0.3, "volfrac": 0.5, "zetaim": 1e-3}
    problems = {
        "Langmuir": partial(
            pulse, storage=sorbing | {"sorption": "langmuir", "distcoef": 100, "sp2": 0.003}
        ),
        "Freundlich": partial(
            pulse, storage=sorbing | {"sorption": "freundlich", "distcoef": 0.3, "sp2": 0.7}
        ),
        "Dual porosity": partial(pulse, flux=0.06, storage={"porosity": 0.4}, immobile=immobile),
    }
    yield "Problem", "50 cells", "Seconds", "500 cells", "Seconds"
    for name, run in problems.items():
        case = REACTIONS[name]()
        row = []
        length = case.space.mesh.geometry.x.max()
        (stop, given) = (100, 1) if "Dual" in name else (160, 0.05)
        for n in 50, 500:
            periods = [(stop, 2 * n, given), (case.end - stop, 2 * n, 0)]
            try:
                values, seconds = run((n, 1), (length / n, 1), periods=periods)
            except RuntimeError:
                row += ["fails", ""]
                continue
            line = partial(np.interp, xp=(np.arange(n) + 0.5) * length / n, fp=values[-1, 0])
            error = _over_best(case, 0, lambda m, line=line: m.norm(line(m.points[:, 0]) - m.exact))
            row += [f"{error:.3f}", f"{seconds:.2f}"]
        yield name, *row


def many() -> Rows:
    """Seconds for a chain in a column of 40 cells, and in a square of 288."""
    yield "Mesh", "One species", "Ten", "Ratio"
    comm = reactions.comm
    for name, msh in (
        ("Column", mesh.create_unit_interval(comm, 40)),
        ("Square", mesh.create_unit_square(comm, 12, 12)),
    ):
        seconds = []
        for count in 1, 1, 10:
            u = ufl.TrialFunction(U := fem.functionspace(msh, ("DG", 0, (count,))))
            rates = [5 * (u[i - 1] if i else 0) - 5 * u[i] for i in range(count)]
            velocity = ufl.as_vector([1, 0.3][: msh.topology.dim])
            data = {"diffusion": 5e-3, "source": rates, "inflow": [1] + [0] * (count - 1)}
            seconds.append(timed(partial(TransientProblem(U, velocity, **data).advance, 0.8))[1])
        yield name, f"{seconds[1]:.1f}", f"{seconds[2]:.1f}", f"{seconds[2] / seconds[1]:.0f}"


TABLES = {table.__name__: table for table in (named, others, modflow, many)}

if __name__ == "__main__":
    for table in parse_tables(argparse.ArgumentParser(description=__doc__), TABLES).tables:
        print_table(TABLES[table].__doc__, TABLES[table]())
