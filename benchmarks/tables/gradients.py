"""Print the tables on gradients.

Usage: python -m benchmarks.tables.gradients [table ...], with the tables named in TABLES.
"""

import argparse
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import torch
import ufl
from dolfinx import fem

from benchmarks.problems import gradients
from benchmarks.problems.diffusion import square
from benchmarks.tables.coupled import Rows, timed
from benchmarks.tables.markdown import parse_tables, print_table
from dolfinx_nnminres import AdvectionReactionProblem, TransientProblem


def exact() -> Rows:
    """The largest relative error of the derivative by any parameter."""
    others = {
        "Slope, 11 × 11 quadrilaterals, β₂ = 0.61": partial(
            gradients.slope, 11, 0.61, "quadrilateral"
        ),
        "Wall layer, N = 7, κ = 1e-6": partial(gradients.wall_layer, 7, 1e-6),
        "Absorber, N = 13, another seed": partial(gradients.absorber, 13, 7),
        "Column, 17 cells, κ = 0.7": partial(gradients.column, 17, 0.7),
        "Turning, N = 9": partial(gradients.turning, 9),
    }
    yield "Output", "Error"
    for name, make in (gradients.GRADIENTS | others).items():
        yield name, f"{np.abs(make().errors()).max():.0e}"


def _mass(
    n: int, times: int, is_field: bool, is_recorded: bool = True, **data: float
) -> torch.Tensor:
    """The mass of what decays on n × n squares: steady, or summed over some times."""
    U = fem.functionspace(square(gradients.comm, n), ("DG", 0))
    rate = fem.Function(U) if is_field else fem.Constant(U.mesh, 0.0)
    values = torch.full((2 * n * n,) if is_field else (), 0.5, dtype=torch.float64)
    data |= {"reaction": rate, "inflow": 1, "parameters": {rate: values.requires_grad_()}}
    if not is_recorded:
        data |= {"reaction": 0.5, "parameters": None}
    if not times:
        steady = AdvectionReactionProblem(U, (1, 0.2), **data)
        return steady.observe(steady.solve() * ufl.dx)
    run = TransientProblem(U, (1, 0.2), **data)
    return sum(
        run.observe(run.advance(end) * ufl.dx) for end in 0.6 * (1 + np.arange(times)) / times
    )


def cost() -> Rows:
    """Seconds of the forward run, without and with parameters, and of backward."""
    for times in 0, 1:
        _mass(2, times, True, diffusion=0.02).backward()
    yield "Problem", "Parameters", "Times", "Plain", "Forward", "Backward"
    for n, times, is_field, data in [
        (72, 0, False, {"diffusion": 0.02}),
        (72, 0, True, {"diffusion": 0.02}),
        (16, 1, True, {"diffusion": 0.02}),
        (16, 100, True, {"diffusion": 0.02}),
        (16, 1, True, {}),
    ]:
        # The first run of a size also pays for its memory.
        plain = min(timed(partial(_mass, n, times, is_field, False, **data))[1] for _ in range(2))
        loss, forward = timed(partial(_mass, n, times, is_field, **data))
        name = ("In time" if times else "Steady") + (", with diffusion" if data else ", traced")
        seconds = (f"{x:.1f}" for x in (plain, forward, timed(loss.backward)[1]))
        yield name, 2 * n * n if is_field else 1, times or "", *seconds


def _peak(is_recorded: bool) -> int:
    loss = _mass(8, 1000, True, is_recorded, diffusion=0.5)
    if is_recorded:
        loss.backward()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def memory() -> Rows:
    """The peak memory in MB of a process that observes each of 1,000 strides on 128 cells."""
    yield "Plain", "With backward"
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        yield tuple(pool.map(_peak, (False, True)))


TABLES = {table.__name__: table for table in (exact, cost, memory)}

if __name__ == "__main__":
    for table in parse_tables(argparse.ArgumentParser(description=__doc__), TABLES).tables:
        print_table(TABLES[table].__doc__, TABLES[table]())
