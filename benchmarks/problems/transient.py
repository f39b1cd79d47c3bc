"""Problems in time, with their exact solutions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.special import erfc, erfcx

from benchmarks.measures.exact import Field, Measure
from benchmarks.measures.oracle import Oracle
from benchmarks.measures.traced import TracedMeasure
from benchmarks.problems.diffusion import square
from benchmarks.problems.grid import unit_interval
from benchmarks.problems.real_flows import spe10_age
from benchmarks.problems.textbook import step
from dolfinx_nnminres import TransientProblem


class Figures(NamedTuple):
    """The errors of u_h and of the recovered solution over the best, and the estimate's share."""

    ratio: float
    recovered: float
    estimate: float


@dataclass
class Run:
    """A mesh, the arguments of a problem in time, its exact solution, and when it is judged."""

    mesh: mesh.Mesh
    data: dict[str, Any]
    exact: Callable[[float], Field]
    times: tuple[float, ...]

    def problem(self, element: tuple[str, int] = ("DG", 0), **options: Any) -> TransientProblem:
        """The problem at its start."""
        if "time" in self.data:
            self.data["time"].value = 0
        return TransientProblem(fem.functionspace(self.mesh, element), **self.data | options)

    def measure(self, time: float, depth: int | None = None) -> Measure:
        """The rule for errors at a time."""
        exact = self.exact(time)
        if isinstance(exact, Oracle):
            return TracedMeasure(self.mesh, exact, effort=0.3)
        return Measure(self.mesh, exact, depth)

    def judge(
        self, problem: TransientProblem, depth: int | None = None, most: int = 20_000
    ) -> Figures:
        """Measure a problem at its present time. ``recovered`` is sampled at so many points."""
        measure = self.measure(problem.time, depth)
        best = measure.best(problem.u.function_space)
        error = measure.error(problem.u)
        # Half of the points go where the measure has refined, and half by area.
        chances = most / 2 * (1 / len(measure.weights) + measure.weights / measure.weights.sum())
        chosen = np.random.default_rng(0).random(len(chances)) < chances
        gaps = np.zeros(len(chances))
        gaps[chosen] = problem.recovered.eval(measure.points[chosen]) - measure.exact[chosen]
        recovered = measure.norm(gaps / np.sqrt(chances.clip(max=1)))
        return Figures(error / best, recovered / best, problem.error / error)

    def history(self, depth: int | None = None, **options: Any) -> Iterator[tuple[float, Figures]]:
        """The figures at each of the times."""
        problem = self.problem(**options)
        for time in self.times:
            problem.advance(time)
            yield time, self.judge(problem, depth)


def _turned(x: Any, y: Any, angle: float) -> tuple[Any, Any]:
    """Where a point was before a turn about the middle of the unit square."""
    c = np.cos(angle)
    s = np.sin(angle)
    return 0.5 + c * (x - 0.5) + s * (y - 0.5), 0.5 - s * (x - 0.5) + c * (y - 0.5)


def three_bodies(n: int = 32, cell: str = "triangle", comm: MPI.Comm = MPI.COMM_WORLD) -> Run:
    """LeVeque's slotted disc, cone and hump, in a solid rotation."""
    msh = square(comm, n, cell=cell)
    x, y = ufl.SpatialCoordinate(msh)
    centres = (0.5, 0.75), (0.5, 0.25), (0.25, 0.5)
    disc, cone, hump = (((x - a) ** 2 + (y - b) ** 2) / 0.15**2 for a, b in centres)
    initial = step(disc < 1) * (1 - step(ufl.And(abs(x - 0.5) < 0.025, y < 0.85)))
    initial += ufl.conditional(cone < 1, 1 - ufl.sqrt(cone), 0)
    initial += ufl.conditional(hump < 1, (1 + ufl.cos(np.pi * ufl.sqrt(hump))) / 4, 0)

    def exact(time: float, p: np.ndarray) -> np.ndarray:
        x, y = _turned(p[0], p[1], time)
        disc, cone, hump = (np.minimum(np.hypot(x - a, y - b) / 0.15, 1) for a, b in centres)
        slot = (np.abs(x - 0.5) < 0.025) & (y < 0.85)
        return ((disc < 1) & ~slot) + (1 - cone) + (1 + np.cos(np.pi * hump)) / 4

    data = {"velocity": ufl.as_vector([0.5 - y, x - 0.5]), "initial": initial}
    return Run(msh, data, lambda time: partial(exact, time), (1.0, 2 * np.pi))


def vortex(x: Any, y: Any, library: Any = np) -> list:
    """The velocity of Rider and Kothe's single vortex."""
    sx, sy, cx, cy = (f(np.pi * s) for f in (library.sin, library.cos) for s in (x, y))
    return [2 * sx * sx * sy * cy, -2 * sy * sy * sx * cx]


def swirl(n: int = 32, cell: str = "triangle", comm: MPI.Comm = MPI.COMM_WORLD) -> Run:
    """A disc that the vortex draws out into a spiral, and brings back."""
    msh = square(comm, n, cell=cell)
    (x, y) = ufl.SpatialCoordinate(msh)
    t = fem.Constant(msh, 0.0)

    def exact(time: float, p: np.ndarray) -> np.ndarray:
        # The flow is steady on the clock ∫ cos(πt/4) dt. These are Runge–Kutta steps.
        span = 4 / np.pi * np.sin(np.pi * time / 4)
        q = p[:2]
        for _ in range(count := int(np.ceil(25 * abs(span) - 1e-9))):
            slopes = [0 * q]
            for fraction in (0, 0.5, 0.5, 1):
                slopes.append(-span / count * np.array(vortex(*(q + fraction * slopes[-1]))))
            q = q + (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4]) / 6
        return 1.0 * (np.hypot(q[0] - 0.5, q[1] - 0.75) < 0.15)

    velocity = ufl.as_vector(vortex(x, y, ufl)) * ufl.cos(np.pi * t / 4)
    initial = step((x - 0.5) ** 2 + (y - 0.75) ** 2 < 0.15**2)
    data = {"velocity": velocity, "initial": initial, "time": t}
    return Run(msh, data, lambda time: partial(exact, time), (2.0, 4.0))


class _Window(Oracle):
    """One where another oracle's value is between two limits."""

    def __init__(self, oracle: Oracle, low: float, high: float) -> None:
        vars(self).update(vars(oracle))
        self._limits = low, high

    def with_origins(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pieces = np.searchsorted(
            self._limits, np.nan_to_num(super().with_origins(x)[0], nan=np.inf)
        )
        return 1.0 * (pieces == 1), pieces


def slug_in(case: Any, porosity: float = 0.2) -> Run:
    """0.2 pore volumes of tracer, in the flow of a steady case whose solution is the age."""
    msh = case.mesh
    velocity = case.data["velocity"]
    influx = ufl.max_value(-ufl.dot(velocity, ufl.FacetNormal(msh)), 0) * ufl.ds
    rate, pores = (
        msh.comm.allreduce(fem.assemble_scalar(fem.form(form)))
        for form in (influx, porosity * ufl.dx(msh))
    )
    t = fem.Constant(msh, 0.0)
    turnover = pores / rate

    def exact(time: float) -> Oracle:
        return _Window(case.exact, (time - 0.2 * turnover) / porosity, time / porosity)

    data = {
        "velocity": velocity,
        "storage": porosity,
        "inflow": step(t < 0.2 * turnover),
        "time": t,
    }
    return Run(msh, data, exact, (0.3 * turnover, 0.7 * turnover))


def slug(comm: MPI.Comm = MPI.COMM_WORLD) -> Run:
    """The same in part of the top layer of SPE10."""
    return slug_in(spe10_age(comm))


def column(
    dispersivity: float = 0,
    retardation: float = 1,
    decay: float = 0,
    n: int = 100,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Run:
    """Problem 1 of the MT3DMS manual, with van Genuchten's solution for a half line."""
    msh = unit_interval(comm, n)
    speed = 0.24
    msh.geometry.x[:] *= 1000
    v = speed / retardation
    spread = speed * dispersivity / retardation

    def exact(time: float, p: np.ndarray) -> np.ndarray:
        if not spread:
            return np.exp(-decay * p[0] / v) * (p[0] < v * time)
        w = np.sqrt(v * v + 4 * decay * spread)
        width = 2 * np.sqrt(spread * time)
        behind = (p[0] - w * time) / width
        mirrored = (p[0] + w * time) / width
        first = np.exp((v - w) * p[0] / (2 * spread)) * erfc(behind)
        return (first + np.exp((v + w) * p[0] / (2 * spread) - mirrored**2) * erfcx(mirrored)) / 2

    data = {"velocity": speed, "storage": retardation, "reaction": retardation * decay}
    if dispersivity:
        inlet = mesh.meshtags(msh, 0, mesh.locate_entities(msh, 0, lambda x: x[0] < 1e-9), 1)
        data |= {"diffusion": speed * dispersivity, "bcs": {1: 1.0}, "facet_tags": inlet}
    else:
        data["inflow"] = 1.0
    return Run(msh, data, lambda time: partial(exact, time), (1990.0,))


def hill(
    n: int = 32, kappa: float = 1e-4, cell: str = "triangle", comm: MPI.Comm = MPI.COMM_WORLD
) -> Run:
    """A Gaussian that spreads as it turns."""
    msh = square(comm, n, cell=cell)
    x, y = ufl.SpatialCoordinate(msh)

    def exact(time: float, p: np.ndarray) -> np.ndarray:
        (x, y) = _turned(p[0], p[1], time)
        variance = 0.04**2 + 2 * kappa * time
        return 0.04**2 / variance * np.exp(-((x - 0.3) ** 2 + (y - 0.5) ** 2) / (2 * variance))

    initial = ufl.exp(-((x - 0.3) ** 2 + (y - 0.5) ** 2) / (2 * 0.04**2))
    data = {"velocity": ufl.as_vector([0.5 - y, x - 0.5]), "initial": initial, "diffusion": kappa}
    return Run(msh, data, lambda time: partial(exact, time), (2 * np.pi,))


#: Slug raises ``MissingDataError`` without the data of SPE10.
RUNS: dict[str, Callable[[], Run]] = {
    "Three bodies": three_bodies,
    "Swirl": swirl,
    "Slug": slug,
    "Column a": column,
    "Column b": partial(column, 10),
    "Column c": partial(column, 10, 5),
    "Column d": partial(column, 10, 5, 0.002),
    "Hill": hill,
}
