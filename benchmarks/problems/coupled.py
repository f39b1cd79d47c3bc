"""Runs whose data change from call to call, or with the time."""

from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.integrate import quad_vec
from scipy.special import erf
from scipy.stats import ncx2

from benchmarks.problems.diffusion import square
from benchmarks.problems.textbook import step
from benchmarks.problems.transient import Run, _turned, vortex
from dolfinx_nnminres import PointSource, TransientProblem, dispersion, schedule

comm = MPI.COMM_WORLD


def quadratic_flow(msh: mesh.Mesh, flow: Callable) -> tuple[fem.Function, Callable[[float], None]]:
    """A P2 velocity, and what sets it to a multiple of a flow."""
    velocity = fem.Function(fem.functionspace(msh, ("Lagrange", 2, (2,))))
    velocity.interpolate(lambda p: np.array(flow(*p[:2])))
    return velocity, partial(np.multiply, velocity.x.array.copy(), out=velocity.x.array)


def wound_and_unwound(
    n: int = 16, calls: int = 120, duration: float = 1.2
) -> tuple[Run, TransientProblem]:
    """A disc after a vortex that changes at each call, and after the same flows in reverse."""
    x, y = ufl.SpatialCoordinate(msh := square(comm, n))
    velocity = quadratic_flow(msh, vortex)[0]
    disc = step((x - 0.5) ** 2 + (y - 0.75) ** 2 < 0.15**2)
    run = Run(
        msh,
        {"velocity": velocity, "initial": disc},
        lambda _: lambda p: np.hypot(p[0] - 0.5, p[1] - 0.75) < 0.15,
        (),
    )
    problem = run.problem()

    def flow(p: np.ndarray, call: int) -> np.ndarray:
        return np.array(vortex(p[0], p[1])) + 0.2 * np.sin(call) * np.array(
            vortex(2 * p[0], p[1])
        ) * [[1], [2]]

    for k in range(2 * calls):
        velocity.interpolate(
            lambda p, k=k: flow(p, k) if k < calls else -flow(p, 2 * calls - 1 - k)
        )
        problem.advance(duration * (k + 1) / calls)
    return run, problem


def turning_disc(kappa: float, n: int = 16) -> Run:
    """A disc that turns, and whose rim diffuses."""
    x, y = ufl.SpatialCoordinate(msh := square(comm, n))

    def exact(time: float, p: np.ndarray) -> np.ndarray:
        x, y = _turned(p[0], p[1], time)
        radii = np.hypot(x - 0.5, y - 0.7)
        width = np.sqrt(2 * kappa * time)
        if width < 1e-3:
            return (1 + erf((0.15 - radii) / (np.sqrt(2) * width))) / 2
        grid = np.linspace(0, 1, 5000)
        return np.interp(radii, grid, ncx2.cdf((0.15 / width) ** 2, 2, (grid / width) ** 2))

    data = {
        "velocity": ufl.as_vector([0.5 - y, x - 0.5]),
        "initial": step((x - 0.5) ** 2 + (y - 0.7) ** 2 < 0.15**2),
    }
    return Run(msh, data | {"diffusion": kappa}, lambda time: partial(exact, time), (2.0,))


def turned_by_hand(n: int, calls: int) -> tuple[Run, TransientProblem]:
    """That disc without diffusion, after an even number of calls at two speeds in turn."""
    run = turning_disc(1e-30, n)
    speed = fem.Constant(run.mesh, 1.0)
    problem = run.problem(diffusion=None, velocity=speed * run.data["velocity"])
    for call in range(calls):
        speed.value = 0.5 + call % 2
        problem.advance(2 * (call + 1) / calls)
    return run, problem


def heated_line(history: Callable[[Any], Any], wave: float) -> Run:
    """A closed line that a source keeps at history(t) (1 + wave cos πx)."""
    msh = mesh.create_unit_interval(comm, 8)
    x = ufl.SpatialCoordinate(msh)[0]
    t = fem.Constant(msh, 0.0)
    size = history(now := ufl.variable(t))
    ripple = wave * ufl.cos(np.pi * x)
    u = size * (1 + ripple)
    source = ufl.diff(u, now) + 0.1 * np.pi**2 * size * ripple
    data = {"velocity": 0.0, "diffusion": 0.1, "source": source, "initial": u, "time": t}
    return Run(
        msh, data, lambda time: lambda p: history(time) * (1 + wave * np.cos(np.pi * p[0])), (1.0,)
    )


def tides(count: int = 28, n: int = 20, kappa: float = 1e-4) -> Run:
    """A slick that a tide moves to and fro by three cells."""
    msh = mesh.create_unit_interval(comm, n)
    x = ufl.SpatialCoordinate(msh)[0]
    t = fem.Constant(msh, 0.0)

    def exact(time: float, p: np.ndarray) -> np.ndarray:
        offset = p[0] - 0.5 - 0.075 * np.sin(2 * np.pi * time)
        width = np.sqrt(4 * kappa * time)
        return (erf((offset + 0.1) / width) - erf((offset - 0.1) / width)) / 2

    data = {
        "velocity": 0.15 * np.pi * ufl.cos(2 * np.pi * t),
        "initial": step(abs(x - 0.5) < 0.1),
        "diffusion": kappa,
        "time": t,
    }
    return Run(msh, data, lambda time: partial(exact, time), (float(count),))


def daily_inlet(rows: int = 600, by_hand: bool = False, **options: Any) -> TransientProblem:
    """A column at the end of a table of inlet values, which is a schedule or is set by hand."""
    U = fem.functionspace(msh := mesh.create_interval(comm, 20, [0, 100]), ("DG", 0))
    t = fem.Constant(msh, 0.0)
    inlet = fem.Constant(msh, 0.0)
    values = np.random.default_rng(0).random(rows)
    problem = TransientProblem(
        U, 0.5, time=t, inflow=inlet if by_hand else schedule(t, np.arange(rows), values), **options
    )
    for day, inlet.value in enumerate(values if by_hand else (), 1):
        problem.advance(day)
    problem.advance(rows)
    return problem


#: Problem 3 of the MT3DMS manual: the well, where it is observed, and when.
WELL = (105.0, 155.0)
OBSERVED = np.array([[135, 155], [165, 155], [205, 155], [165, 185], [205, 135]], float)
DAYS = np.linspace(0, 365, 101)[1:]


def well_in_uniform_flow(
    shape: tuple[int, int] = (46, 31), every: int = 1, rtol: float | None = None
) -> np.ndarray:
    """The breakthrough curves at every so many of the days, shape (days, points)."""
    msh = mesh.create_rectangle(comm, [[0, 0], [460, 310]], shape, mesh.CellType.quadrilateral)
    data = {
        "storage": 0.3,
        "diffusion": dispersion((0.1, 0), 10, 3),
        "point_sources": [PointSource(WELL)],
    }
    problem = TransientProblem(fem.functionspace(msh, ("DG", 0)), (0.1, 0), rtol=rtol, **data)
    return problem.series(DAYS[every - 1 :: every], OBSERVED)


def wilson_and_miller() -> np.ndarray:
    """The same curves exactly."""
    (x, y) = (OBSERVED - WELL).T
    speed = 0.1 / 0.3
    along = 10 * speed
    across = 3 * speed

    def puff(age: float) -> np.ndarray:
        exponent = (x - speed * age) ** 2 / (4 * along * age) + y**2 / (4 * across * age)
        return np.exp(-exponent) / (0.3 * 4 * np.pi * age * np.sqrt(along * across))

    return np.cumsum([quad_vec(puff, day - DAYS[0], day)[0] for day in DAYS], axis=0)
