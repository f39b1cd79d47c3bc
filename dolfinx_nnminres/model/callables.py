"""Python callables as data. Each is interpolated anew before every solve."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import basix.ufl
import numpy as np
import torch
from dolfinx import fem
from numpy.typing import NDArray

from ..backend.parallel import largest, total, users_torch
from ..backend.rounding import NOISE
from ..backend.warn import warn
from ..cells.geometry import Geometry, Points, batches
from ..cells.shapes import Basis
from ..cutting.pieces import gauss
from ..cutting.resolve import UNRESOLVED
from ..forms.expressions import Snapshot, Tape
from .inputs import has_masked_entry

# By dimension: how far an interpolant's degree exceeds the trial space's. Its error must stay
# below that of the recovered solution.
EXTRA_DEGREE = {1: 6, 2: 3}


def detached(name: str, value: Any) -> Any:
    """A tensor as an array, with a warning if that loses a gradient. Anything else as it is."""
    if not isinstance(value, torch.Tensor):
        return value
    if value.requires_grad:
        message = (
            f"{name} is a tensor that requires a gradient, which a plain datum loses. Give a "
            "Constant or a Function, and map that to the tensor in parameters."
        )
        warn(message)
    return value.detach().cpu().numpy()


def shape_of_values(function: Callable, geometry: Geometry) -> tuple[int, ...]:
    """The shape of a callable's value at one point. It is () if the callable fails."""
    count = 13
    try:
        with np.errstate(all="ignore"), users_torch():
            values = function(np.repeat(geometry.lower[:, None], count, axis=1))
            if isinstance(values, list | tuple) and all(np.ndim(row) < 2 for row in values):
                return (len(values),) if len(values) != count else ()
            return tuple(np.shape(values))[:-1]
    except Exception:
        # The interpolant reports a failure inside the mesh.
        return ()


@contextmanager
def reads_of(constant: fem.Constant) -> Iterator[list[int]]:
    """A list that grows whenever Python code takes the value of a Constant.

    It watches as a profiler does, so that the Constant stays as it is. Under a profiler that is
    written in C, and so cannot be put back, the list stays empty.
    """
    getter = fem.Constant.value.fget.__code__
    profiler = sys.getprofile()
    lines: list[int] = []

    def watch(frame: FrameType, event: Any, argument: Any) -> None:
        if frame.f_code is getter and frame.f_locals["self"] is constant:
            lines.append(frame.f_lineno)
        if profiler is not None:
            profiler(frame, event, argument)

    if profiler is not None and not callable(profiler):
        yield lines
        return
    sys.setprofile(watch)
    try:
        yield lines
    finally:
        sys.setprofile(profiler)


class UserCallable:
    """A callable from coordinates of shape (3, n) to values of shape (n,) or (components, n).

    As in ``Function.interpolate``, it may be collective: all ranks call it equally often, with or
    without points. It may fail on one rank alone. So a failure gives zeros, until ``check`` raises
    on all ranks.
    """

    def __init__(self, name: str, function: Callable, components: int) -> None:
        self.name = name
        self._function = function
        self._components = components
        self._failure: str | None = None
        self._latest = np.zeros((3, 0))

    def __call__(self, x: NDArray[np.float64]) -> NDArray[np.float64]:
        """The values, shape (components, n)."""
        count = x.shape[1]
        self._latest = x
        try:
            with users_torch():
                return self._as_rows(self._function(x.copy()), count)
        except Exception as error:
            # Without points, nothing is wanted of it, and a reduction such as max would raise.
            if count and not self._failure:
                self._failure = f"{type(error).__name__}: {error}"
        return np.zeros((self._components, count))

    def repeat(self) -> NDArray[np.float64]:
        """The present values at the points of the last call. ``check`` hears of no failure."""
        values = self(self._latest)
        self._failure = None
        return values

    def _as_rows(self, values: Any, count: int) -> NDArray[np.float64]:
        values = values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else values
        if has_masked_entry(values):
            raise ValueError("it returns masked values")
        is_nested = isinstance(values, list | tuple) or np.ndim(values) == 2
        rows = values if is_nested and len(values) == self._components else [values]
        if len(rows) != self._components or any(
            np.shape(row) not in ((), (count,)) for row in rows
        ):
            shape = "(n,)" if self._components == 1 else f"({self._components}, n)"
            raise ValueError(f"it must take shape (3, n) to shape {shape}")
        array = np.array([np.broadcast_to(row, count) for row in rows])
        if array.dtype.kind not in "biuf":
            raise TypeError("it must return real numbers")
        if not np.isfinite(array).all():
            raise ValueError("it returns NaN or infinity")
        return array.astype(np.float64)

    def at(self, points: Points) -> NDArray[np.float64]:
        """The values at points in cells, shape (components, P, Q)."""
        geometry = points.geometry
        x = np.repeat(geometry.lower[:, None], np.prod(points.shape), axis=1)
        x[geometry.axes] = points.x.expand(-1, *points.shape).flatten(1).numpy()
        return self(x).reshape(self._components, *points.shape)

    def check(self, geometry: Geometry, error: float, size: float) -> str | None:
        """Raise if a call has failed on any rank, and judge an interpolant. Collective.

        Args:
            geometry: The mesh.
            error: This rank's share of the squared norm of the interpolant's error.
            size: Its share of the squared norm of the callable.

        Returns:
            A caveat, if the interpolant is poor.
        """
        failure = self._failure
        self._failure = None
        for message in filter(None, geometry.comm.allgather(failure)):
            raise ValueError(f"{self.name}: the callable failed ({message}).")
        error, size = total(geometry.comm, [error, size])
        if error <= UNRESOLVED**2 * size:
            return None
        return (
            f"{self.name} is a callable that the mesh resolves only to "
            f"{np.sqrt(error / max(size, error)):.0%}; as a UFL expression, with "
            "ufl.conditional for its jumps, it would be integrated exactly"
        )


class Interpolant:
    """A callable over the cells. Construction and ``refresh`` are collective.

    A scalar goes into a DG space. A 2D velocity goes into an H(div) space, which keeps its normal
    component continuous, its walls closed and, up to quadrature, its divergence zero.

    Attributes:
        function: The Function that stands for the callable in the forms.
        callable: The user's.
    """

    def __init__(
        self, name: str, function: Callable, geometry: Geometry, trial_degree: int, is_vector: bool
    ) -> None:
        msh = geometry.mesh
        degree = trial_degree + EXTRA_DEGREE[geometry.tdim]
        cell = geometry.cell_type
        gdim = geometry.gdim
        if not is_vector:
            element = basix.ufl.element("DG", cell, degree)
        elif msh.geometry.dim > geometry.tdim or geometry.degree > 1:
            # DOLFINx cannot interpolate into H(div) on every embedded mesh, and on curved cells
            # that space lacks the constants.
            element = basix.ufl.element("Lagrange", cell, degree, shape=(gdim,))
        else:
            element = basix.ufl.element("BDM" if cell.name == "triangle" else "RT", cell, degree)
        self.function = fem.Function(fem.functionspace(msh, element), name=name)
        self.callable = UserCallable(name, function, gdim if is_vector else 1)
        self._degree = degree

    def refresh(self, tape: Tape, data: Snapshot) -> str | None:
        """Interpolate, and read the result into a snapshot. Return a caveat if it is poor."""
        geometry = tape.geometry
        function = self.function
        cells = torch.arange(geometry.num_cells)
        most = int(largest(geometry.comm, geometry.num_cells))
        if function.ufl_shape:
            function.interpolate(self.callable)
        else:
            basis = Basis(function.function_space, geometry)
            # Nodes lie just inside the cell, so that a jump along a facet stays sharp.
            nodes = torch.tensor(basis.element.points).lerp(geometry.corners.mean(0), NOISE)
            for batch in batches(most, len(nodes)):
                values = self.callable.at(Points(geometry, cells[batch], nodes.T[:, None]))
                function.x.array[basis.dofmap[batch]] = values[0]
        data.read([function], self.callable.name)

        outputs = [tape.add(part) for part in (function if function.ufl_shape else [function])]
        error = 0.0
        size = 0.0
        nodes, unit_weights = gauss(geometry.cell_type, 2 * self._degree)
        for batch in batches(most, len(nodes)):
            rule = Points(geometry, cells[batch], nodes.T[:, None])
            weights = unit_weights * rule.determinant.abs()
            exact = torch.from_numpy(self.callable.at(rule))
            for wanted, got in zip(exact, tape.evaluate(outputs, rule, data), strict=True):
                error += float(((wanted - got) ** 2 * weights).sum())
                size += float((wanted**2 * weights).sum())
        return self.callable.check(geometry, error, size)
