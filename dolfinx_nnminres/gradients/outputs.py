"""The value of a form or at some points, as a tensor that depends on a DG solution."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import torch
import ufl
from dolfinx import fem
from torch import Tensor

from ..backend.parallel import largest, require, total
from ..cells.geometry import Points
from ..cells.locate import as_coordinates, find_cells, require_unmoved
from ..dg.solution import fields_of
from ..dg.system import System
from ..forms.fields import FieldSymbol
from ..results.cut_function import CutFunction
from ..results.fields import Clipped
from ..results.functionals import jumps_with_solution, share_of
from .graph import add_gradient, node
from .parameters import Values

# A derivative is in doubt if the DG solution misses its output by this fraction,
_MISSED = 0.02
# or if the solution changes by that much within this fraction of a cell from a point.
_NEARBY = 1e-3


class Tracked(NamedTuple):
    """A DG solution in torch's graph.

    Attributes:
        state: Its functions, and in a run their amounts, along a first axis.
        is_companion: Whether it is not the solution that the user sees, but made for its
            derivative.
    """

    system: System
    state: Tensor
    is_companion: bool


class Output:
    """What a user observes of a problem. All methods are collective."""

    def __init__(self, what: Any, u: fem.Function, recovered: CutFunction) -> None:
        self._what, self._u, self._recovered = what, u, recovered
        self._geometry = geometry = recovered._field.geometry
        if isinstance(what, ufl.Form):
            return
        x = as_coordinates(
            geometry, what.detach().cpu() if isinstance(what, Tensor) else what, "points"
        )
        is_shared = np.array_equal(x, geometry.comm.bcast(x))
        require(geometry.comm, is_shared, "observe takes the same points on all ranks.")
        self.points, (indices, found, names) = x, find_cells(geometry, x)
        claims = np.zeros(len(x))
        claims[indices.numpy()] = 1 / (1 + names.numpy())
        is_own = torch.from_numpy(claims == total(geometry.comm, claims, MPI.MAX))[
            indices
        ].nonzero()[:, 0]
        self._indices, self._points = indices[is_own], found[is_own]

    def _share(self, system: System, w: Tensor, arrays: Any) -> Tensor:
        """This rank's share of the output of a DG solution."""
        parts = [FieldSymbol(field) for field in fields_of(system.with_arrays(arrays), w)]
        shape = self._u.ufl_shape
        if isinstance(self._what, ufl.Form):
            whole = FieldSymbol(parts[0]._field, parts) if shape else parts[0]
            symbols = {self._u: whole, self._recovered: whole} | dict(
                zip(self._recovered._parts, parts, strict=False)
            )
            return share_of(self._what, symbols, arrays)
        values = torch.cat([part._field.values(self._points) for part in parts], dim=1)
        shares = torch.zeros(len(self.points), len(parts)).index_add(0, self._indices, values)
        return shares.reshape(-1, *shape)

    def of(self, value: Tensor, tracked: Tracked, values: Values) -> Tensor:
        """Its value, with the derivative that it has for a DG solution."""
        state = tracked.state.detach()

        def pull_back(gradient: Tensor) -> Tensor:
            require_unmoved(self._geometry)
            with torch.enable_grad():
                leaf = state.clone().requires_grad_()
                return add_gradient(
                    (self._share(tracked.system, leaf[0], values.arrays) * gradient).sum(), leaf
                )[0]

        return node(value, pull_back, values, tracked.state)

    def doubts(self, value: Tensor, tracked: Tracked) -> list[str]:
        """Any reasons why that derivative is not the value's."""
        recovered = self._recovered
        w = tracked.state.detach()[0]
        comm = self._geometry.comm
        doubts = []
        is_form, parts = isinstance(self._what, ufl.Form), recovered._parts or [recovered]
        if is_form and jumps_with_solution(self._what, {self._u: recovered}):
            doubts.append(
                "the form has a conditional on the solution, whose movement it leaves out; write "
                "that as a steep tanh"
            )
        is_clipped = any(isinstance(part._field, Clipped) for part in parts)
        if not (tracked.is_companion or is_clipped):
            return doubts
        own = torch.from_numpy(total(comm, self._share(tracked.system, w, {})))
        sizes = torch.stack([own, value]) if is_form else w[:, :, 0]
        size, gap = largest(comm, sizes.abs()), float((own - value).abs().max())
        allowed = _MISSED * size * (1 if tracked.is_companion or is_form else 0.01)
        if is_clipped and gap > allowed:
            doubts.append("bounds clip the value, and it is that of the solution without them")
        elif is_form and gap > allowed + self._noise(tracked):
            doubts.append(
                "it is that of a DG solution, whose value is off by "
                f"{gap / size:.0%}; refine the mesh"
            )
        elif not is_form and tracked.is_companion and max(gap, self._jump()) > allowed:
            doubts.append(
                "a point lies on a front or close to one, where the value has no useful "
                "derivative; observe an integral"
            )
        return doubts

    def _noise(self, tracked: Tracked) -> float:
        """A small part of what a form would change by, if the solution were its largest value."""
        w = tracked.state.detach()[0]
        high = torch.zeros_like(w)
        high[:, :, 0] = largest(self._geometry.comm, w[:, :, 0].abs())
        value = total(self._geometry.comm, self._share(tracked.system, high, {}))
        return 0.1 * _MISSED * abs(float(value))

    def _jump(self) -> float:
        """The largest change of the solution close to a point."""
        points, corners = self._points, self._geometry.corners
        places = (points.reference.lerp(corner[:, None, None], _NEARBY) for corner in corners)
        nearby = [Points(self._geometry, points.cells, reference) for reference in places]
        fields = [part._field for part in self._recovered._parts or [self._recovered]]
        values = torch.stack([torch.cat([field.at(p) for field in fields]) for p in nearby])
        return largest(self._geometry.comm, values.amax(0) - values.amin(0))
