"""Benchmark problems with exact solutions, and the figures that judge a solve."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from benchmarks.measures.exact import Field, Measure
from benchmarks.measures.oracle import Oracle
from benchmarks.measures.traced import TracedMeasure
from benchmarks.peers.classical import upwind_dg
from benchmarks.problems.grid import partitioner, unit_interval
from dolfinx_nnminres import AdvectionReactionProblem, PointSource


@dataclass
class Case:
    """A mesh, the keyword arguments that define a problem on it, and the exact solution."""

    mesh: mesh.Mesh
    data: dict[str, Any]
    exact: Field
    _measures: dict[tuple, Measure] = field(default_factory=dict, init=False, repr=False)

    def measure(self, depth: int | None = None) -> Measure:
        """The rule for errors, built once. A traced solution chooses its own depth."""
        is_traced = isinstance(self.exact, Oracle)
        key = self.exact, None if is_traced else depth
        if key not in self._measures:
            self._measures[key] = (
                TracedMeasure(self.mesh, self.exact)
                if is_traced
                else Measure(self.mesh, self.exact, depth)
            )
        return self._measures[key]

    def problem(
        self, element: tuple[str, int] = ("DG", 0), **options: Any
    ) -> AdvectionReactionProblem:
        """The problem, with a trial space and any further arguments."""
        return AdvectionReactionProblem(
            fem.functionspace(self.mesh, element), **self.data, **options
        )


class Figures(NamedTuple):
    """How good a solve is.

    Attributes:
        ratio: The error over the best error.
        effectivity: ``residual.norm`` over the error.
        recovered: The error of the recovered solution over the best error.
        estimate: ``residual.error`` over the error.
        best: The best error.
    """

    ratio: float
    effectivity: float
    recovered: float
    estimate: float
    best: float


def judge(case: Case, problem: AdvectionReactionProblem, depth: int | None = None) -> Figures:
    """Measure a problem that has been solved."""
    measure = case.measure(depth)
    best = measure.best(problem.u.function_space)
    error = measure.error(problem.u)
    recovered = measure.error(problem.recovered)
    # The estimates are for the whole mesh, and a traced measure may leave cells out.
    is_partial = isinstance(measure, TracedMeasure) and measure.leaves_cells_out
    whole = measure.error_range(problem.u, problem.recovered)[1] if is_partial else error
    bound = problem.residual.norm / whole
    estimate = problem.residual.error / whole
    return Figures(error / best, bound, recovered / best, estimate, best)


def upwind_ratio(
    case: Case, degree: int, element: tuple[str, int] = ("DG", 0), depth: int | None = None
) -> float:
    """The error of upwind DG on the same mesh, over the best error in a trial space."""
    measure = case.measure(depth)
    error = measure.error(upwind_dg(case.mesh, degree, **case.data))
    return error / measure.best(fem.functionspace(case.mesh, element))


def step(condition: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """One where a condition holds, and zero elsewhere."""
    return ufl.conditional(condition, 1.0, 0.0)


def case_1(n: int, beta: float = 1e-3, comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """Reaction, and a source that stops at one half."""
    msh = unit_interval(comm, n)
    source = step(ufl.SpatialCoordinate(msh)[0] < 0.5)

    def exact(x: np.ndarray) -> np.ndarray:
        return np.exp(-np.maximum(x[0] - 0.5, 0) / beta) - np.exp(-x[0] / beta)

    return Case(msh, {"velocity": beta, "reaction": 1.0, "source": source}, exact)


def dirac(n: int, position: float, comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """A point source: Case 2 at one half, and Case 3 at two thirds."""
    data = {"velocity": 1.0, "point_sources": [PointSource([position])]}
    return Case(unit_interval(comm, n), data, lambda x: x[0] > position)


#: The 1D runs of Alsobhi et al.: the case, its cells and its neurons.
PAPER_RUNS = [
    (1, 1, 4),
    (1, 2, 6),
    (1, 4, 7),
    (2, 1, 2),
    (2, 3, 5),
    (3, 1, 2),
    (3, 2, 3),
    (3, 4, 4),
]


def paper_case(number: int, n: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """Case 1, 2 or 3."""
    return case_1(n, comm=comm) if number == 1 else dirac(n, (1 / 2, 2 / 3)[number - 2], comm)


def _square(n: int, comm: MPI.Comm, **options: Any) -> tuple[mesh.Mesh, Any, Any]:
    options = options | {"partitioner": partitioner()} if n == 1 else options
    msh = mesh.create_unit_square(comm, n, n, **options)
    return msh, *ufl.SpatialCoordinate(msh)


def vertical(n: int, comm: MPI.Comm = MPI.COMM_WORLD, **options: Any) -> Case:
    """A jump that runs straight up."""
    msh, x, _ = _square(n, comm, **options)
    return Case(msh, {"velocity": (0.0, 1.0), "inflow": step(x > 0.5)}, lambda x: x[0] > 0.5)


def aligned(n: int, comm: MPI.Comm = MPI.COMM_WORLD, **options: Any) -> Case:
    """Smooth data, carried along the mesh lines."""
    msh, x, _ = _square(n, comm, **options)
    return Case(msh, {"velocity": (0.0, 1.0), "inflow": ufl.sin(6 * x)}, lambda x: np.sin(6 * x[0]))


def oblique(n: int, comm: MPI.Comm = MPI.COMM_WORLD, **options: Any) -> Case:
    """A straight jump at half a radian to the mesh."""
    msh, x, y = _square(n, comm, **options)
    slope = float(np.tan(0.5))
    data = {"velocity": (np.cos(0.5), np.sin(0.5)), "inflow": step(y - slope * x > 0.25)}
    return Case(msh, data, lambda x: x[1] - slope * x[0] > 0.25)


def rotating(n: int, comm: MPI.Comm = MPI.COMM_WORLD, **options: Any) -> Case:
    """A band between two circles."""
    return rotating_on(mesh.create_unit_square(comm, n, n, **options))


def rotating_on(msh: mesh.Mesh, reaction: float = 0.0) -> Case:
    """The band on any mesh of the unit square, decaying with the angle if there is reaction."""
    x, y = ufl.SpatialCoordinate(msh)
    radius = ufl.sqrt(x * x + y * y)
    inflow = step(ufl.And(radius > 0.37, radius < 0.74))

    def exact(x: np.ndarray) -> np.ndarray:
        radius = np.hypot(x[0], x[1])
        return ((radius > 0.37) & (radius < 0.74)) * np.exp(-reaction * np.arctan2(x[1], x[0]))

    return Case(
        msh, {"velocity": ufl.as_vector([-y, x]), "reaction": reaction, "inflow": inflow}, exact
    )


def smooth(n: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """A smooth profile, carried round the same quarter circle."""
    return smooth_on(mesh.create_unit_square(comm, n, n))


def smooth_on(msh: mesh.Mesh) -> Case:
    """The smooth profile on any mesh of the unit square."""
    x, y = ufl.SpatialCoordinate(msh)
    data = {"velocity": ufl.as_vector([-y, x]), "inflow": ufl.sin(6 * (x * x + y * y))}
    return Case(msh, data, lambda x: np.sin(6 * (x[0] ** 2 + x[1] ** 2)))


def smith_hutton(n: int, alpha: float, comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """A layer of steepness alpha, carried around a half turn between walls."""
    msh = mesh.create_rectangle(comm, [[-1, 0], [1, 1]], [n, n])

    def profile(x: Any, library: Any) -> Any:
        return 1 + library.tanh(
            alpha * (1 - 2 * library.sqrt(1 - (1 - x[0] ** 2) * (1 - x[1] ** 2)))
        )

    x, y = position = ufl.SpatialCoordinate(msh)
    velocity = ufl.as_vector([2 * y * (1 - x * x), -2 * x * (1 - y * y)])
    return Case(
        msh, {"velocity": velocity, "inflow": profile(position, ufl)}, lambda x: profile(x, np)
    )


def hrs(n: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """The problem of Houston, Rannacher and Süli, whose flow squeezes a band to 0.007."""
    msh, x, y = _square(n, comm)
    inflow = ufl.conditional(
        x > 1 - 1e-12, ufl.sin(np.pi * y) ** 2, step(ufl.And(x < 0.5, y < 0.5))
    )

    def invariant(x: Any, y: Any) -> Any:
        t = 1 + y
        return t**12 * (x - 5 * t**2 / 7 + 20 * t / 13 - 11 / 12)

    def exact(x: np.ndarray) -> np.ndarray:
        level = invariant(x[0], x[1])
        heights = np.linspace(0, 1, 200_001)
        band = (level >= invariant(0, 0.5)) & (level <= invariant(0.5, 0))
        return band + np.sin(np.pi * np.interp(level, invariant(1, heights), heights)) ** 2

    return Case(
        msh, {"velocity": ufl.as_vector([10 * y * y - 12 * x + 1, 1 + y]), "inflow": inflow}, exact
    )


#: The 2D problems, each as a function of the number of squares along an edge.
PROBLEMS: dict[str, Callable[..., Case]] = {
    "Oblique": oblique,
    "Rotating": rotating,
    "Vertical": vertical,
    "Aligned": aligned,
    "Smith–Hutton 10": lambda n, **options: smith_hutton(n, 10, **options),
    "Smith–Hutton 1000": lambda n, **options: smith_hutton(n, 1000, **options),
    "HRS": hrs,
    "Decaying": lambda n, **options: rotating_on(rotating(n, **options).mesh, reaction=1.0),
    "Smooth": smooth,
}
