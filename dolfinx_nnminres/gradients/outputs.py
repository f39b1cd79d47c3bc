"""The value of a form or at some points, as a tensor that depends on a DG solution.

All methods are collective.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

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
from ..forms.fields import FieldSymbol
from ..results import functionals
from ..results.cut_function import CutFunction
from ..results.fields import Clipped
from . import doubts
from .graph import Tracked, add_gradient, node
from .parameters import Parameters, Values, gradient_of, tracked_symbols

# A derivative is in doubt if the DG solution misses its output by this fraction.
_MISSED = 0.02
# A point lies on a front if the solution changes by that much within this fraction of a cell.
_NEARBY = 1e-3

_CLIPPED = "bounds clip the value, and it is that of the solution without them"


def _is_clipped(recovered: CutFunction) -> bool:
    return any(isinstance(part._field, Clipped) for part in recovered._parts or [recovered])


def _largest_mean(tracked: Tracked) -> float:
    return largest(tracked.system.space.comm, tracked.state.detach()[0, :, :, 0].abs())


class FormOutput:
    """A scalar form.

    Attributes:
        value: That of ``assemble``.
    """

    def __init__(
        self, form: ufl.Form, u: fem.Function, recovered: CutFunction, parameters: Parameters
    ) -> None:
        self.value = torch.tensor(functionals.assemble(form, u, recovered))
        self._form = form
        self._u = u
        self._recovered = recovered
        self._parameters = parameters
        self._geometry = recovered._field.geometry

    def _share(self, tracked: Tracked | None, state: Tensor | None, arrays: Any) -> Tensor:
        """This rank's share, for a state of the DG solution if there is one."""
        recovered = self._recovered
        if tracked is None or state is None:
            return functionals.share_of(self._form, {self._u: recovered}, arrays)
        parts = list(map(FieldSymbol, fields_of(tracked.system.with_arrays(arrays), state[0])))
        whole = FieldSymbol(parts[0]._field, parts) if recovered.ufl_shape else parts[0]
        symbols = {self._u: whole, recovered: whole}
        symbols.update(zip(recovered._parts, parts, strict=False))
        return functionals.share_of(self._form, symbols, arrays)

    @cached_property
    def _terms(self) -> functionals.Integrals:
        return functionals.integrals_of(self._form, {self._u: self._recovered})

    def _others(self, nodes: list[int]) -> list[Any]:
        """The terminals of some nodes, but for the solution itself."""
        own = set(self._recovered._parts or [self._recovered])
        return [terminal for terminal in self._terms.tape.terminals(nodes) if terminal not in own]

    def differentiable(self, tracked: Tracked | None) -> Tensor:
        """The value, with the derivative that it has for a DG solution.

        That is taken at once, since the user may refill the form's Functions before ``backward``.
        """
        terminals = self._others(self._terms.nodes())
        if tracked is not None and self._terms.boundary:
            # The traces of the solution hold the data.
            terminals += self._parameters.terminals
        values = Values(self._parameters, self._geometry, terminals)
        if tracked is None and not values.tensors:
            return self.value
        state = None if tracked is None else tracked.state.detach().requires_grad_()
        with torch.enable_grad():
            add_gradient(self._share(tracked, state, values.arrays))
        by_state = None if state is None else gradient_of(state)
        slopes = [(leaf, leaf.grad) for leaf in values.leaves if leaf.grad is not None]

        def pull_back(gradient: Tensor) -> Tensor | None:
            for leaf, slope in slopes:
                leaf.grad = gradient * slope
            return None if by_state is None else gradient * by_state

        return node(self.value, pull_back, values, tracked and tracked.state)

    def doubts(self, tracked: Tracked | None) -> Iterator[str]:
        """Any reasons why that derivative is not the value's."""
        terms = self._terms
        yield from doubts.of_terminals(
            self._others(terms.nodes()), self._parameters, self._geometry
        )
        jumps = doubts.Jumps.of(terms.tape, terms.nodes())
        own = set(self._recovered._parts or [self._recovered])
        has_own = tracked is not None and not own.isdisjoint(jumps.terminals)
        yield from jumps._replace(has_unknown=has_own).doubts(self._parameters)
        if tracked_symbols(self._others([term.node for term in terms.boundary])):
            yield "another solution stands on the boundary; observe that when it is the present one"
        is_clipped = _is_clipped(self._recovered)
        if tracked is None or not (tracked.is_surrogate or is_clipped):
            return
        state = tracked.state.detach()
        of_dg = self._total(tracked, state)
        size = max(abs(of_dg), abs(float(self.value)))
        gap = abs(of_dg - float(self.value))
        if gap <= _MISSED * size:
            return
        if is_clipped:
            yield _CLIPPED
            return
        # An output that is nearly zero is judged by what the solution's largest value would give.
        uniform = torch.zeros_like(state)
        uniform[0, :, :, 0] = _largest_mean(tracked)
        if gap > _MISSED * (size + 0.1 * abs(self._total(tracked, uniform))):
            yield (
                f"it is that of a DG solution, whose value is off by {gap / size:.0%}; refine the "
                "mesh"
            )

    def _total(self, tracked: Tracked, state: Tensor) -> float:
        return float(total(self._geometry.comm, self._share(tracked, state, {})))


class PointOutput:
    """The solution at points that all ranks share.

    Attributes:
        value: That of ``recovered.eval``.
    """

    def __init__(self, points: Any, recovered: CutFunction, parameters: Parameters) -> None:
        geometry = recovered._field.geometry
        self._points_require_grad = isinstance(points, Tensor) and points.requires_grad
        points = points.detach().cpu() if isinstance(points, Tensor) else points
        x = as_coordinates(geometry, points, "points")
        is_shared = np.array_equal(x, geometry.comm.bcast(x))
        require(geometry.comm, is_shared, "observe takes the same points on all ranks.")
        self.value = torch.tensor(recovered.eval(x))
        self._recovered = recovered
        self._parameters = parameters
        self._geometry = geometry
        indices, found, names = find_cells(geometry, x)
        claims = np.zeros(len(x))
        claims[indices.numpy()] = 1 / (1 + names.numpy())
        is_own = torch.from_numpy(claims == total(geometry.comm, claims, MPI.MAX))
        rows = is_own[indices].nonzero()[:, 0]
        self._indices = indices[rows]
        self._points = found[rows]

    def _share(self, tracked: Tracked, state: Tensor) -> Tensor:
        """The values at this rank's points, and zeros at the others."""
        functions = map(tracked.system.space.function, state[0])
        values = torch.cat([function(self._points) for function in functions], dim=1)
        shares = torch.zeros(len(self.value), values.shape[1]).index_add(0, self._indices, values)
        return shares.reshape(self.value.shape)

    def differentiable(self, tracked: Tracked | None) -> Tensor:
        """The value, with the derivative that it has for a DG solution."""
        if tracked is None:
            return self.value

        def pull_back(gradient: Tensor) -> Tensor:
            require_unmoved(self._geometry)
            state = tracked.state.detach().requires_grad_()
            with torch.enable_grad():
                return add_gradient((self._share(tracked, state) * gradient).sum(), state)[0]

        no_values = Values(self._parameters, self._geometry, terminals=())
        return node(self.value, pull_back, no_values, tracked.state)

    def doubts(self, tracked: Tracked | None) -> Iterator[str]:
        """Any reasons why that derivative is not the value's."""
        if self._points_require_grad:
            yield "the points require a gradient, but count as fixed"
        is_clipped = _is_clipped(self._recovered)
        if tracked is None or not (tracked.is_surrogate or is_clipped):
            return
        of_dg = total(self._geometry.comm, self._share(tracked, tracked.state.detach()))
        gap = np.abs(of_dg - self.value.numpy()).max(initial=0)
        allowed = _MISSED * _largest_mean(tracked)
        # If the DG solution is the user's own, only the bounds can set the two apart.
        if is_clipped and gap > allowed * (1 if tracked.is_surrogate else 0.01):
            yield _CLIPPED
        elif tracked.is_surrogate and max(gap, self._change_nearby()) > allowed:
            yield (
                "a point lies on a front or close to one, where the value has no useful "
                "derivative; observe an integral"
            )

    def _change_nearby(self) -> float:
        """The largest change of the solution close to a point."""
        points = self._points
        corners = self._geometry.corners
        places = (points.reference.lerp(corner[:, None, None], _NEARBY) for corner in corners)
        nearby = [Points(self._geometry, points.cells, reference) for reference in places]
        fields = [part._field for part in self._recovered._parts or [self._recovered]]
        values = torch.stack([torch.cat([field.at(p) for field in fields]) for p in nearby])
        return largest(self._geometry.comm, values.amax(0) - values.amin(0))
