"""Copies of the Constants and Functions in the forms."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import torch
from dolfinx import fem
from torch import Tensor

from ..backend.parallel import require
from ..cells.geometry import Geometry, Points
from ..cells.locate import require_unmoved
from ..cells.polynomials import CellPolynomial, read_function
from .fields import Field, FieldSymbol


class Iterate(Protocol):
    """Values of the unknown, for data that depend on it.

    Attributes:
        floors: For each species, its floor, as ``model/nonlinear.py`` defines it.
    """

    floors: Tensor

    def values(self, points: Points) -> Tensor:
        """Values, shape (species, P, Q)."""
        ...

    def gradient(self, points: Points) -> Tensor:
        """Physical derivatives, shape (species, tdim, P, Q)."""
        ...


class Snapshot:
    """The values that Constants and Functions have when they are first read.

    Attributes:
        origin: The snapshot that this one differs from in the time and the iterate alone, if any.
        clock: The Constant that it has set to another time, if any.
        iterate: The unknown. Without one, that is zero.
    """

    origin: "Snapshot | None" = None
    clock: Any = None
    iterate: Iterate | None = None

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self._fields: dict[FieldSymbol, Field] = {}
        self._constants: dict[fem.Constant, Tensor] = {}
        self._functions: dict[fem.Function, list[CellPolynomial]] = {}
        self._derivatives: dict[tuple, CellPolynomial] = {}

    def read(self, terminals: Iterable[Any], name: str) -> None:
        """Copy the terminals of the input called ``name``. Collective."""
        is_finite = []
        for terminal in terminals:
            if (
                terminal in self._constants
                or terminal in self._functions
                or terminal in self._fields
            ):
                continue
            if isinstance(terminal, FieldSymbol):
                self.read_field(terminal, name)
                continue
            is_constant = isinstance(terminal, fem.Constant)
            values = terminal.value if is_constant else terminal.x.array
            if values.dtype.kind == "c":
                raise ValueError(f"{name} is complex; only real data are supported.")
            if is_constant:
                self._constants[terminal] = torch.from_numpy(values.astype(float).ravel())
            else:
                self._functions[terminal] = read_function(terminal, self.geometry)
            is_finite += [np.isfinite(array.numpy()).all() for array in self.arrays(terminal)]
        if is_finite:
            require(self.geometry.comm, all(is_finite), f"{name} contains NaN or infinity.")

    def _varied(self) -> "Snapshot":
        # This runs at every stage of a time step, and copy.copy takes five times as long.
        result = Snapshot(self.geometry)
        vars(result).update(vars(self))
        result.origin = self.origin or self
        return result

    def at(self, clock: Any, times: Any) -> "Snapshot":
        """The same at one time, or at one for each point, of shape (P, Q)."""
        result = self._varied()
        result.clock = clock
        result._constants = self._constants | {clock: torch.from_numpy(np.array([times], float))}
        return result

    def with_iterate(self, iterate: Iterate) -> "Snapshot":
        """The same for other values of the unknown."""
        result = self._varied()
        result.iterate = iterate
        return result

    def with_arrays(self, arrays: Mapping[Any, Sequence[Tensor]]) -> "Snapshot":
        """The same, but that some terminals have other ``arrays``."""
        result = copy.copy(self)
        result._constants = dict(self._constants)
        result._functions = dict(self._functions)
        result._fields = dict(self._fields)
        result._derivatives = {}
        result.origin = self.origin and self.origin.with_arrays(arrays)
        for terminal, parts in arrays.items():
            if terminal in self._constants:
                result._constants[terminal] = parts[0]
            elif terminal in self._functions:
                pairs = zip(self._functions[terminal], parts, strict=True)
                result._functions[terminal] = [replace(p, coefficients=a) for p, a in pairs]
            elif terminal in self._fields:
                result._fields[terminal] = terminal._tracked.field(parts[0])
        return result

    def read_field(
        self, symbol: FieldSymbol, name: str, view: Callable[[Field], Field] = lambda field: field
    ) -> Field:
        """Let a recovered solution stand for its field, or for a view of that. Collective."""
        require_unmoved(symbol._field.geometry, f"the recovered solution in {name}")
        field = view(symbol._field)
        self._fields[symbol] = field
        field.prepare()
        return field

    def arrays(self, terminal: Any) -> list[Tensor]:
        """The value of a Constant, or the coefficients of each polynomial of a Function."""
        if isinstance(terminal, fem.Constant):
            return [self._constants[terminal]]
        return [component.coefficients for component in self._functions[terminal]]

    def agrees_with(self, other: "Snapshot", terminals: Iterable[Any]) -> bool:
        """Whether the terminals have the same values, on this rank, in another snapshot."""
        return all(
            all(map(torch.equal, self.arrays(terminal), other.arrays(terminal)))
            for terminal in terminals
            if not isinstance(terminal, FieldSymbol)
        )

    @property
    def has_fields(self) -> bool:
        """Whether it holds any recovered solution."""
        return bool(self._fields)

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
