"""Copies of the Constants and Functions in the forms."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from dolfinx import fem
from torch import Tensor

from ..backend.parallel import require
from ..cells.geometry import Geometry
from ..cells.locate import require_unmoved
from ..cells.polynomials import CellPolynomial, read_function
from .fields import Field, FieldSymbol


class Snapshot:
    """The values that Constants and Functions have when they are first read."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self._fields: dict[FieldSymbol, Field] = {}
        self._constants: dict[fem.Constant, Tensor] = {}
        self._functions: dict[fem.Function, list[CellPolynomial]] = {}
        self._derivatives: dict[tuple, CellPolynomial] = {}

    def read(self, terminals: Iterable[Any], name: str) -> None:
        """Copy the terminals of the input called ``name``. Collective."""
        for terminal in terminals:
            if any(terminal in known for known in (self._constants, self._functions, self._fields)):
                continue
            if isinstance(terminal, FieldSymbol):
                self.read_field(terminal, name)
                continue
            is_constant = isinstance(terminal, fem.Constant)
            values = np.ravel(terminal.value) if is_constant else terminal.x.array
            if np.iscomplexobj(values):
                raise ValueError(f"{name} is complex; only real data are supported.")
            if is_constant:
                self._constants[terminal] = torch.tensor(values.astype(float))
            else:
                self._functions[terminal] = read_function(terminal, self.geometry)
            finite = all(array.isfinite().all() for array in self._arrays(terminal))
            require(self.geometry.comm, finite, f"{name} contains NaN or infinity.")

    def read_field(
        self, symbol: FieldSymbol, name: str, view: Callable[[Field], Field] = lambda field: field
    ) -> Field:
        """Let a recovered solution stand for its field, or for a view of that. Collective."""
        require_unmoved(symbol._field.geometry, f"the recovered solution in {name}")
        field = self._fields[symbol] = view(symbol._field)
        field.prepare()
        return field

    def _arrays(self, terminal: Any) -> list[Tensor]:
        if isinstance(terminal, fem.Constant):
            return [self._constants[terminal]]
        return [component.coefficients for component in self._functions[terminal]]

    def agrees_with(self, other: "Snapshot", terminals: Iterable[Any]) -> bool:
        """Whether the terminals have the same values, on this rank, in another snapshot."""
        return all(
            all(map(torch.equal, self._arrays(terminal), other._arrays(terminal)))
            for terminal in terminals
            if not isinstance(terminal, FieldSymbol)
        )

    def field(self, symbol: FieldSymbol) -> Field:
        """What a recovered solution stands for."""
        return self._fields[symbol]

    def constant(self, constant: fem.Constant) -> Tensor:
        """The flattened value of a Constant."""
        return self._constants[constant]

    def polynomial(
        self, function: fem.Function, index: int, orders: tuple[int, ...]
    ) -> CellPolynomial:
        """A reference derivative of one of the polynomials that ``read_function`` gives."""
        key = function, index, orders
        if key not in self._derivatives:
            self._derivatives[key] = self._functions[function][index].reference_derivative(orders)
        return self._derivatives[key]
