"""Seeded problems with a source or a barrier that is thinner than the cells, and their errors.

The flow runs along s, and ξ is constant on its streamlines. A feature is a rate with the integral F
along s. As a source it gives u = F, and as a reaction u = exp(−F). Each axis has its own unit.
"""

from types import SimpleNamespace
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.special
import ufl
from dolfinx import fem, geometry, mesh

from benchmarks.problems.textbook import Case

SHAPES = "band", "ridge", "spot", "disc", "strip"
NUMPY = SimpleNamespace(
    where=np.where, max=np.maximum, min=np.minimum, erf=scipy.special.erf, exp=np.exp, sqrt=np.sqrt
)
UFL = SimpleNamespace(
    where=ufl.conditional,
    max=ufl.max_value,
    min=ufl.min_value,
    erf=ufl.erf,
    exp=ufl.exp,
    sqrt=ufl.sqrt,
)
#: The measure's points along each of s and ξ, of which a third lie around the feature.
POINTS = 600


def _feature(shape: str, s: Any, xi: Any, width: float, m: SimpleNamespace) -> tuple[Any, Any]:
    """The rate, and its integral."""
    if shape == "strip":
        on = m.where(abs(xi) < width, 1.0, 0.0)
        return on * m.where(s > 0, 1.0, 0.0), on * m.max(s, 0)
    s = s / width
    across = (xi / width) ** 2 if shape in ("spot", "disc") else 0.0
    if shape in ("ridge", "spot"):
        return m.exp(-s * s - across) / (width * np.pi**0.5), m.exp(-across) * (1 + m.erf(s)) / 2
    half = m.sqrt(m.max(1 - across, 0))
    return m.where(s * s + across < 1, 0.5 / width, 0.0), (m.max(m.min(s, half), -half) + half) / 2


class Feature:
    """A drawn problem on one rank.

    Attributes:
        case: The problem.
        label: Its description.
    """

    def __init__(self, seed: int, n: int = 10) -> None:
        rng = np.random.default_rng(seed)
        self._shape = SHAPES[seed % len(SHAPES)]
        self._is_source = rng.random() < 0.5
        thinnest = -3 if self._shape in ("ridge", "spot") else -4
        self._width = 10 ** rng.uniform(thinnest, -1.3)
        self._strength = rng.uniform(0.5, 4)
        self._units = 10 ** rng.uniform(-3, 3, 2)
        self._centre = rng.uniform(0.25, 0.75, 2)
        angle = rng.uniform(0, 2 * np.pi) if rng.random() < 0.7 else np.pi / 2 * rng.integers(4)
        self._turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        self._bend = float(rng.choice([0, 0.4]))
        kind = mesh.CellType.quadrilateral if rng.random() < 0.3 else mesh.CellType.triangle
        msh = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], self._units], [n, n], kind)

        s, xi = self._coordinates(ufl.SpatialCoordinate(msh))
        speed = float(10 ** rng.uniform(-5, 2))
        velocity = speed * float(self._units.prod()) * ufl.as_vector([xi.dx(1), -xi.dx(0)])
        rate, u = self._solution(s, xi, UFL)
        role = "source" if self._is_source else "reaction"
        data = {"velocity": velocity, role: speed * rate, "inflow": u}
        self.case = Case(msh, data, lambda x: self._solution(*self._coordinates(x), NUMPY)[1])
        self.label = f"{self._shape} {role} of width {self._width:.0e}"

    def _coordinates(self, x: Any) -> tuple[Any, Any]:
        X, Y = (x[i] / float(self._units[i]) - float(self._centre[i]) for i in range(2))
        s, q = (a * X + b * Y for a, b in self._turn.tolist())
        return s, q + self._bend * s * s

    def _solution(self, s: Any, xi: Any, m: SimpleNamespace) -> tuple[Any, Any]:
        rate, integral = (self._strength * f for f in _feature(self._shape, s, xi, self._width, m))
        return rate, integral if self._is_source else m.exp(-integral)

    def error(self, w: Any) -> float:
        """The L² error of a Function or recovered solution, by a jittered grid in s and ξ."""
        close = np.linspace(-4, 4, POINTS // 3) * self._width
        edges = np.union1d(np.linspace(-1.5, 1.5, 2 * POINTS // 3), close)
        steps = np.stack(np.meshgrid(*[np.diff(edges)] * 2))
        jitter = np.random.default_rng(0).random(steps.shape)
        s, xi = np.meshgrid(edges[:-1], edges[:-1]) + steps * jitter
        x = np.stack([s, xi - self._bend * s * s], axis=2) @ self._turn + self._centre
        inside = (np.abs(x - 0.5) < 0.5).all(2)
        x = np.pad(x[inside] * self._units, [(0, 0), (0, 1)])
        values = _evaluate(w, x) if isinstance(w, fem.Function) else w.eval(x)
        squares = (self._solution(s[inside], xi[inside], NUMPY)[1] - values) ** 2
        return float(np.sqrt(squares @ steps.prod(0)[inside] * self._units.prod()))


def _evaluate(w: fem.Function, x: np.ndarray) -> np.ndarray:
    """The values on the mesh of a ``Feature``, which is searched with both axes scaled to 1."""
    msh = w.function_space.mesh
    nodes = msh.geometry.x.copy()
    units = np.append(msh.geometry.x.max(0)[:2], 1)
    msh.geometry.x[:] /= units
    nearby = geometry.compute_collisions_points(geometry.bb_tree(msh, 2), x / units)
    cells = geometry.compute_colliding_cells(msh, nearby, x / units)
    values = w.eval(x / units, cells.array[cells.offsets[:-1]])[:, 0]
    msh.geometry.x[:] = nodes
    return values
