"""Share out the user's arguments among the species of a blocked space.

A datum of its usual shape holds for all species. With one more leading axis, it gives one for each.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from dolfinx import fem
from ufl.core.expr import Expr

from ..backend import compat
from ..backend.parallel import total
from ..cells.geometry import Geometry
from .arguments import Datum, is_callable
from .boundary_values import Component
from .callables import shape_of_values


class Splitter:
    """Gives a list with each species' share of an argument.

    Args:
        U: The trial space. If that is scalar, each argument is its one species' as it stands.
        geometry: Its mesh.
    """

    def __init__(self, U: fem.FunctionSpace, geometry: Geometry) -> None:
        self._geometry = geometry
        self._shape = tuple(U.ufl_element().reference_value_shape)
        self.count = self._shape[0] if self._shape else 1

    def _shape_of(self, value: Datum) -> tuple[int, ...]:
        if isinstance(value, Expr):
            return value.ufl_shape
        if isinstance(value, list | tuple):
            return len(value), *max(map(self._shape_of, value), key=len, default=())
        if is_callable(value):
            return shape_of_values(value, self._geometry)
        return tuple(value.shape) if isinstance(value, np.ndarray | torch.Tensor) else ()

    def _split(self, name: str, value: Datum, *usual: tuple[int, ...]) -> list[Datum]:
        if not self._shape:
            return [value]
        shape = self._shape_of(value)
        if shape in usual:
            return [value] * self.count
        if shape[:1] != self._shape:
            raise ValueError(
                f"{name} has the shape {shape}. Give it in its usual shape, or as a list of length "
                f"{self.count} with an entry for each species."
            )
        if is_callable(value):
            return [_row(value, i) for i in range(self.count)]
        rest = (slice(None),) * (len(shape) - 1)
        return [
            value[(i, *rest)] if rest and isinstance(value, Expr) else value[i]
            for i in range(self.count)
        ]

    def scalar(self, name: str, value: Datum) -> list[Datum]:
        """Shares of a scalar datum."""
        return self._split(name, value, (), *[(1,)] * (self.count == 1))

    def velocity(self, value: Datum) -> list[Datum]:
        """Shares of β. A plain 0 stands for a species that does not move."""
        tdim = self._geometry.tdim
        gdim = self._geometry.gdim
        shares = self._split("velocity", value, (gdim,), (tdim,), ())
        is_still = [bool(self._shape) and isinstance(s, int | float) and not s for s in shares]
        return [(0.0,) * gdim if still else s for s, still in zip(shares, is_still, strict=True)]

    def tensor(self, name: str, value: Datum) -> list[Datum]:
        """Shares of κ."""
        tdim = self._geometry.tdim
        gdim = self._geometry.gdim
        by_rows = [(gdim * gdim,)] * is_callable(value)
        return self._split(name, value, (), (gdim, gdim), (tdim, tdim), *by_rows)

    def on_boundary(self, name: str, value: Datum) -> list[Datum]:
        """Shares of a datum, data by tag, or conditions. None leaves a species out."""
        if isinstance(value, Mapping):
            shares = {tag: self.scalar(name, datum) for tag, datum in value.items()}
            return [
                {
                    tag: data[i]
                    for tag, data in shares.items()
                    if not (self._shape and data[i] is None)
                }
                for i in range(self.count)
            ]
        bcs = value if isinstance(value, list | tuple) else [value]
        if self._shape and bcs and all(isinstance(bc, fem.DirichletBC) for bc in bcs):
            shares_of = [[self._condition(name, bc, i) for bc in bcs] for i in range(self.count)]
            return [list(filter(None, share)) or {} for share in shares_of]
        return self.scalar(name, value)

    def _condition(self, name: str, bc: fem.DirichletBC, species: int) -> Any:
        """A condition as one species sees it, or None if it is another's."""
        space = compat.cpp_space(bc)
        if space.dofmap.bs not in (1, self.count):
            raise ValueError(f"{name}: a DirichletBC must have {self.count} components, or one.")
        if space.dofmap.bs > 1:
            return Component(bc, species)
        component = list(space.component())
        if not component or self.count == 1:
            return bc
        # DOLFINx does not tell the whole of a sub-space, but its dofs can be counted.
        index_map = space.dofmap.index_map
        block = space.dofmap.index_map_bs
        owned = np.unique(space.dofmap.map()) < index_map.size_local * block
        is_equal = (
            self.count * total(self._geometry.comm, owned.sum()) == index_map.size_global * block
        )
        if len(component) > 1 or not is_equal:
            raise ValueError(
                f"{name}: a DirichletBC is on a sub-space that does not tell its species. Put it "
                f"on sub(i) of a space with {self.count} equal parts, such as the trial space, or "
                "on a scalar space for all species."
            )
        return bc if component == [species] else None


def _row(function: Callable, index: int) -> Callable:
    return lambda x: function(x)[index]
