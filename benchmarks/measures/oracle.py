"""The exact solution for a discrete velocity, by tracing it backwards.

It shares no code with the package. The tracing is in oracle.c: Pollock's formulas on rectangles,
and small Runge–Kutta steps on triangles.
"""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from benchmarks.measures.exact import Field
from benchmarks.problems.grid import Grid

LOST, BOUNDARY, INTERIOR = range(3)
#: A path that has crossed the grid this many times is taken to circle in an eddy.
LAPS = 40
#: Six points inside the lower half of a square, which determine a quadratic.
NODES = np.array([[2, 1], [5, 1], [8, 1], [5, 4], [8, 4], [8, 7]]) / 9


@cache
def _kernel() -> Any:
    """Compile oracle.c, once for each version of it."""
    source = Path(__file__).with_suffix(".c")
    folder = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "dolfinx_nnminres"
    library = folder / f"oracle-{hashlib.sha1(source.read_bytes()).hexdigest()}.so"
    if not library.exists():
        folder.mkdir(parents=True, exist_ok=True)
        # Several ranks may compile at once, so the file appears in one step.
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            built = Path(scratch) / library.name
            compiler = os.environ.get("CC", "cc").split()
            flags = ["-O3", "-fno-math-errno", "-shared", "-fPIC"]
            subprocess.run([*compiler, *flags, source, "-o", built, "-lm"], check=True)
            built.replace(library)
    trace = ctypes.CDLL(str(library)).trace
    array = np.ctypeslib.ndpointer(float, flags="C")
    limits = ctypes.c_int, ctypes.c_double
    trace.argtypes = [*[ctypes.c_int] * 3, array, *limits, ctypes.c_long, *[array] * 3]
    trace.restype = None
    return trace


@dataclass
class Steps:
    """Inflow data that are constant between some values of one coordinate."""

    axis: int
    jumps: Sequence[float]
    values: Sequence[float]

    def piece(self, x: np.ndarray) -> np.ndarray:
        """The number of jumps below each point."""
        return np.searchsorted(self.jumps, x[self.axis])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The values at points of shape (2 or 3, n)."""
        return np.asarray(self.values, dtype=float)[self.piece(x)]

    def expression(self, msh: mesh.Mesh) -> Any:
        """The same in UFL. Its numbers are Constants, so that other values need no compiling."""
        x = ufl.SpatialCoordinate(msh)[self.axis]
        result = fem.Constant(msh, float(self.values[0]))
        for jump, value in zip(self.jumps, self.values[1:], strict=True):
            beyond = x > fem.Constant(msh, float(jump))
            result = ufl.conditional(beyond, fem.Constant(msh, float(value)), result)
        return result


NO_INFLOW = Steps(0, [], [0.0])


def _coefficients(grid: Grid, velocity: fem.Function | Field) -> np.ndarray:
    """The velocity in grid units as quadratics, of shape (nx, ny, halves, 2, 6)."""
    msh = grid.mesh
    halves = 1 + grid.triangles
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    i, j, half = grid.locate(mesh.compute_midpoints(msh, 2, cells).T)
    nodes = np.array([NODES, NODES[:, ::-1]])
    points = grid.position(np.column_stack([i, j])[:, None] + nodes[half]).reshape(-1, 2)
    points = np.pad(points, [(0, 0), (0, 1)])
    if isinstance(velocity, fem.Function):
        values = velocity.eval(points, np.repeat(cells, len(NODES)))
    else:
        values = velocity(points.T).T
    a, b = np.moveaxis(nodes, 2, 0)
    fit = np.linalg.inv(np.stack([a**0, a, b, a * a, a * b, b * b], axis=2))
    table = np.zeros((*grid.shape, halves, 2, 6))
    table[i, j, half] = (fit[half] @ (values.reshape(-1, 6, 2) / grid.spacing)).swapaxes(1, 2)
    return grid.comm.allreduce(table)


class Oracle:
    """The solution of β·∇u + γu = f. It is NaN where a streamline comes from a wall or an eddy.

    Construction is collective. After it, any rank can ask for any point.

    Args:
        grid: The domain.
        velocity: Lowest-order Raviart–Thomas on rectangles, or at most quadratic on triangles.
        reaction: γ in each rectangle. For a conservative problem, add div β.
        source: f in each rectangle.
        inflow: g.
        step: The longest Runge–Kutta step on triangles, in cells.
    """

    def __init__(
        self,
        grid: Grid,
        velocity: fem.Function | Field,
        reaction: np.ndarray | float = 0.0,
        source: np.ndarray | float = 0.0,
        inflow: Steps = NO_INFLOW,
        step: float = 0.5,
    ) -> None:
        self._grid = grid
        self._inflow = inflow
        self.step = step
        self._cells = np.zeros((*grid.shape, 1 + grid.triangles, 15))
        self._cells[..., :12] = -_coefficients(grid, velocity).reshape(*grid.shape, -1, 12)
        for column, values in enumerate((reaction, source, grid.present), 12):
            self._cells[..., column] = np.asarray(values)[..., None]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The values at points of shape (2 or 3, n)."""
        return self.with_origins(x)[0]

    def with_origins(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and a number for the piece of inflow or the well that each comes from.

        The two sides of a plume differ in that number, however thin the plume is.
        """
        grid = self._grid
        ends = self._trace(self._cells, x)[0]
        feet = grid.position(ends[:, :2]).T
        (decay, gain, status) = ends[:, 2:].T
        values = np.where(status == LOST, np.nan, gain)
        values += (status == BOUNDARY) * decay * self._inflow(feet)
        wells = (decay == 0) * np.ravel_multi_index(grid.index(feet), grid.shape)
        return values, np.where(status == BOUNDARY, self._inflow.piece(feet), -1 - wells)

    def is_downstream(self, starts: np.ndarray, middles: np.ndarray) -> np.ndarray:
        """Whether streamlines from any rank's ``starts`` meet the cells around ``middles``.

        Both have shape (2 or 3, n). Collective.
        """
        forwards = self._cells * np.repeat([-1, 0, 1], [12, 2, 1])
        visited = self._grid.comm.allreduce(self._trace(forwards, starts)[1])
        return visited[self._grid.locate(middles)] > 0

    def _trace(self, cells: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = np.ascontiguousarray(self._grid.units(x))
        (nx, ny, halves, _) = cells.shape
        ends = np.empty((len(points), 5))
        visited = np.zeros((nx, ny, halves))
        crossings = LAPS * halves * (nx + ny)
        _kernel()(nx, ny, halves, cells, crossings, self.step, len(points), points, ends, visited)
        return ends, visited
