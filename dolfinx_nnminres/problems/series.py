"""An output of a run at many times: the times, and how to get the output from fields."""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import torch
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from ..backend.parallel import require, total
from ..cells.locate import as_coordinates, evaluate_at, find_cells
from ..forms.fields import Field
from ..minres.bounds import Bounds
from ..model.model import Model
from ..results import functionals
from ..results.cut_function import CutFunction

Array = NDArray[np.float64]


def checked_times(comm: MPI.Comm, times: Any, now: float) -> list[float]:
    """Times that do not fall, from the present one on. Raise on all ranks otherwise."""
    try:
        values = np.ma.filled(np.ma.asarray(times, dtype=float), np.nan)
    except (TypeError, ValueError):
        values = np.zeros((0, 0))
    is_row = values.ndim == 1 and len(values) > 0
    require(comm, is_row, "times must be a sequence of one or more numbers.")
    require(comm, np.isfinite(values).all(), "times must be finite.")
    is_shared = np.array_equal(values, comm.bcast(values))
    require(comm, is_shared, "times must be the same on all ranks.")
    if values[0] < now:
        raise ValueError(f"times[0] is {values[0]:g}, which is earlier than the time {now:g}.")
    for index in np.flatnonzero(np.diff(values) < 0)[:1] + 1:
        raise ValueError(
            f"times must be sorted, but times[{index}] is {values[index]:g}, after "
            f"{values[index - 1]:g}."
        )
    return values.tolist()


class Output:
    """A scalar form, or points that all ranks share. It is collective.

    Args:
        what: The form or the points.
        model: The equation of the run.
        u: The Function that stands for the solution in a form.
        present: The recovered solution now, which may stand for it too.
        recover: Makes the recovered solution of some fields.
        bounds: Those of each species.

    Attributes:
        points: Their coordinates, or None for a form.
    """

    def __init__(
        self,
        what: Any,
        model: Model,
        u: fem.Function,
        present: CutFunction,
        recover: Callable[[Sequence[Field]], CutFunction],
        bounds: Sequence[Bounds | None],
    ) -> None:
        self._what = what
        self._model = model
        self._u = u
        self._present = present
        self._recover = recover
        self._bounds = bounds
        self.points: Array | None = None
        if isinstance(what, ufl.Form):
            return
        geometry = model.geometry
        x = as_coordinates(geometry, what, "what")
        self.points = x
        is_shared = np.array_equal(x, geometry.comm.bcast(x))
        require(geometry.comm, is_shared, "series takes the same points on all ranks.")
        # This refuses points outside the mesh before any step is taken.
        evaluate_at(geometry, lambda points: torch.zeros(1, *points.shape), x)
        indices, found, names = find_cells(geometry, x)
        claims = np.zeros(len(x))
        claims[indices.numpy()] = 1 / (1 + names.numpy())
        is_own = torch.from_numpy(claims == total(geometry.comm, claims, MPI.MAX))[indices]
        self._indices = indices[is_own].numpy()
        self._found = found[is_own]

    def __call__(self, time: float, fields: Sequence[Field]) -> Any:
        """The value for the fields of some time. At points it has the shape (n, species)."""
        if self.points is not None:
            values = np.zeros((len(self.points), len(fields)))
            values[self._indices] = torch.cat([f.at(self._found) for f in fields], dim=1)
            return total(self._model.geometry.comm, values)
        recovered = self._recover(fields)
        with self._model.at(time):
            others = self._present._replaced_by(recovered)
            return functionals.assemble(self._what, self._u, recovered, others)

    def stacked(self, values: Sequence[Any]) -> Array:
        """The values at all times as one array, within any bounds."""
        result = np.array(values, dtype=float)
        if self.points is None:
            return result
        for species, bounds in enumerate(self._bounds):
            if bounds is not None:
                result[..., species] = result[..., species].clip(bounds.low, bounds.high)
        return result if self._model.shape else result[..., 0]
