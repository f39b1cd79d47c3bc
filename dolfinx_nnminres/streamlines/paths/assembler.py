"""Write a program for the kernel, one operation at a time."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from ...backend.parallel import largest
from ...backend.rounding import ROUNDING
from ...cells.geometry import Geometry, exponents
from ...cutting import SIMPLEX
from . import layout as op
from .layout import CLOCK, MAX_ORDER, X0, X1, Array, Indices, Program

#: Coefficients by the exponents of the offset from the centre: numbers, or one for each cell.
Polynomial = dict[tuple[int, ...], Any]

# An output that is a polynomial of at most this degree is multiplied out.
_EXPANDED_DEGREE = 3
# Terms of a smooth function vanish by symmetry up to about this order, as those of sin⁴ do.
_SMOOTH_ORDER = 4
_ARITHMETIC = op.ADD, op.SUBTRACT, op.MULTIPLY, op.SCALE
_LIMITING = op.POSITIVE, op.EQUAL, op.EXP, op.TANH, op.ERF, op.LOOKUP


class Assembler:
    """Registers, each with the operation that fills it. Equal operations share one.

    Attributes:
        numbers: The values of the registers that are literals.
        degrees: The degree of each register in position and time between switches, or infinity.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.numbers: dict[int, float] = {}
        self.degrees: list[float] = [1, 1, 1]
        self._code: list[tuple[int, int, int, int]] = [(op.LITERAL, 0, 0, 0)] * 3
        self._known: dict[tuple, int] = {}
        # For a polynomial: the registers of its monomials, and their coefficients.
        self._tables: dict[int, tuple[list[int], list[Any]]] = {}
        self._polynomials: dict[int, Polynomial] = {}
        self._derivatives: dict[int, int] = {}
        self._lookups: dict[int, tuple[Array, Array]] = {}
        self.zero = self.number(0)
        self.one = self.number(1)

    def _new(self, kind: int, a: int, b: int, c: int, degree: float) -> int:
        self._code.append((kind, a, b, c))
        self.degrees.append(degree)
        return len(self._code) - 1

    def emit(self, kind: int, a: int, b: int | None = None, c: int = 0, degree: float = 0) -> int:
        """The register of an operation."""
        key = kind, a, a if b is None else b, c
        if key not in self._known:
            self._known[key] = self._new(*key, degree)
        return self._known[key]

    def number(self, value: float) -> int:
        """The register of a literal."""
        if (value,) not in self._known:
            register = self._new(op.LITERAL, 0, 0, 0, 0)
            self._known[value,] = register
            self.numbers[register] = float(value)
        return self._known[value,]

    def add(self, a: int, b: int) -> int:
        """The register a + b."""
        if self.zero in (a, b):
            return b if a == self.zero else a
        return self.emit(op.ADD, a, b, degree=max(self.degrees[a], self.degrees[b]))

    def subtract(self, a: int, b: int) -> int:
        """The register a − b."""
        if b == self.zero:
            return a
        return self.emit(op.SUBTRACT, a, b, degree=max(self.degrees[a], self.degrees[b]))

    def multiply(self, a: int, b: int) -> int:
        """The register a b."""
        if self.zero in (a, b):
            return self.zero
        if self.one in (a, b):
            return b if a == self.one else a
        a, b = sorted((a, b), key=lambda register: -self.degrees[register])
        kind = op.MULTIPLY if self.degrees[b] else op.SCALE
        return self.emit(kind, a, b, degree=self.degrees[a] + self.degrees[b])

    def power(self, a: int, b: int) -> int:
        """The register a ** b, where b is constant between switches."""
        exponent = self.numbers.get(b, -1.0)
        if exponent < 0 or not exponent.is_integer():
            return self.emit(op.POWER, a, b, degree=math.inf if self.degrees[a] else 0)
        if exponent < 2:
            return a if exponent else self.one
        root = self.power(a, self.number(exponent // 2))
        return self.multiply(self.multiply(root, root), a if exponent % 2 else self.one)

    def reciprocal(self, a: int) -> int:
        """The register 1 / a."""
        return self.power(a, self.number(-1))

    def positive(self, level: int) -> int:
        """The register of the switch level > 0."""
        return self.emit(op.POSITIVE, level)

    def where(self, condition: int, a: int, b: int) -> int:
        """The register that is a where a condition holds, and b elsewhere."""
        if condition in self.numbers:
            return a if self.numbers[condition] else b
        return self.emit(op.WHERE, a, b, condition, max(self.degrees[a], self.degrees[b]))

    def lookup(self, a: int, knots: Array, values: Array) -> int:
        """The register of a table's value at the time, which is in register a."""
        result = self._new(op.LOOKUP, a, a, 0, 0)
        self._lookups[result] = knots, values
        return result

    def function(self, kind: int, a: int) -> int:
        """The register of an elementary function."""
        result = self.emit(kind, a, degree=math.inf if self.degrees[a] else 0)
        if result not in self._derivatives:
            # The derivative may be written with the function itself.
            self._derivatives[result] = result
            self._derivatives[result] = self._derivative(kind, a, result)
        return result

    def _derivative(self, kind: int, a: int, y: int) -> int:
        one = self.one
        times = self.multiply
        number = self.number
        match kind:
            case op.SIN:
                return self.function(op.COS, a)
            case op.COS:
                return times(number(-1), self.function(op.SIN, a))
            case op.TAN:
                return self.add(one, times(y, y))
            case op.TANH:
                return self.subtract(one, times(y, y))
            case op.ERF:
                bell = self.exponential(times(number(-1), times(a, a)), 0)
                return times(number(2 / math.sqrt(math.pi)), bell)
            case op.ASIN | op.ACOS:
                slope = self.power(self.subtract(one, times(a, a)), number(-0.5))
                return times(number(1 if kind == op.ASIN else -1), slope)
            case op.ATAN:
                return self.reciprocal(self.add(one, times(a, a)))
            case op.LOG:
                return self.reciprocal(a)
        return y

    def exponential(self, a: int, top: float) -> int:
        """The register exp(a), less the tail that rounding loses against exp(top).

        Following a tail to its own digits would take hundreds of steps.
        """
        least = self.number(max(min(top, 0) + math.log(ROUNDING), -700))
        return self.where(
            self.positive(self.subtract(a, least)), self.function(op.EXP, a), self.zero
        )

    def _monomials(self, x: int, y: int, powers: Sequence[tuple[int, ...]]) -> list[int]:
        return [reduce(self.multiply, [x] * i + [y] * j, self.one) for i, j in powers]

    def on_cells(self, polynomial: Polynomial) -> int:
        """The register of a polynomial on each cell. Collective."""
        polynomial = self._trimmed(polynomial)
        if not polynomial:
            return self.zero
        monomials = self._monomials(X0, X1, list(polynomial))
        result = self._new(op.ON_CELL, 0, 0, 0, max(map(sum, polynomial)))
        self._polynomials[result] = polynomial
        self._tables[result] = monomials, list(polynomial.values())
        return result

    def on_pieces(self, x: int, y: int, polynomial: Polynomial) -> int:
        """The register of a polynomial in two registers, with coefficients on each piece."""
        monomials = [self.emit(op.FIND_PIECE, X0, X1), *self._monomials(x, y, list(polynomial))]
        result = self._new(op.ON_PIECE, monomials[0], 0, 0, max(map(sum, polynomial)))
        self._tables[result] = monomials[1:], list(polynomial.values())
        return result

    def _trimmed(self, polynomial: Polynomial) -> Polynomial:
        """The same without the terms that are rounding errors of the others on every cell."""
        size = ROUNDING * sum(map(np.abs, polynomial.values()))
        comm = self.geometry.comm
        return {e: c for e, c in polynomial.items() if largest(comm, ~(np.abs(c) <= size))}

    def _operands(self, register: int) -> list[int]:
        kind, a, b, c = self._code[register]
        if register in self._tables:
            return self._tables[register][0] + [a] * (kind == op.ON_PIECE)
        if register in self._derivatives:
            return [a, self._derivatives[register]]
        return [] if kind == op.LITERAL else [a, b, c] if kind == op.WHERE else [a, b]

    def _below(self, outputs: Sequence[int], stop: Sequence[int] = ()) -> list[int]:
        found = set()
        pending = list(outputs)
        while pending:
            if (register := pending.pop()) not in found:
                found.add(register)
                pending += [] if register in stop else self._operands(register)
        return sorted(found)

    def _expanded(self, output: int) -> Polynomial | None:
        """An output as one polynomial on each cell, if it is one of a low degree."""
        known: dict[int, Polynomial] = {r: {(0, 0): c} for r, c in self.numbers.items()}
        known |= self._polynomials
        needed = [r for r in self._below([output], list(known)) if r not in known]
        is_arithmetic = all(self._code[register][0] in _ARITHMETIC for register in needed)
        if not is_arithmetic or self.degrees[output] > _EXPANDED_DEGREE:
            return None
        for register in needed:
            kind, a, b, _ = self._code[register]
            result: Polynomial = defaultdict(float)
            if kind in (op.ADD, op.SUBTRACT):
                result.update(known[a])
                for exponent, c in known[b].items():
                    result[exponent] = result[exponent] + (c if kind == op.ADD else -c)
            else:
                for (i, j), c in known[a].items():
                    for (k, m), d in known[b].items():
                        result[i + k, j + m] = result[i + k, j + m] + c * d
            known[register] = result
        return self._trimmed(known[output])

    def depends_on_time(self, outputs: Sequence[int]) -> bool:
        """Whether any of some registers does."""
        return CLOCK in self._below(outputs)

    def program(self, outputs: list[int], frames: Array, piece_starts: Indices) -> Program:
        """The operations that some outputs need. Collective.

        Args:
            outputs: The registers of ``Program.outputs``.
            frames: The barycentric coordinates of the pieces, shape (pieces, 9).
            piece_starts: The first piece of each cell.
        """
        expanded = [self._expanded(output) for output in outputs]
        degree = max(3 if p is None else max([1, *map(sum, p)]) for p in expanded[:2])
        columns: dict[int, list] = {op.ON_CELL: [], op.ON_PIECE: list(frames.T)}
        # The kernel reads the coefficients of 1, x, y, x², xy and y², in this order.
        quadratic = sorted(exponents(SIMPLEX[2], 2), key=lambda power: (sum(power), power[1]))
        for i, polynomial in enumerate(expanded):
            if degree <= 2 and i < 2 and polynomial is not None:
                columns[op.ON_CELL] += [polynomial.get(exponent, 0.0) for exponent in quadratic]
                outputs[i] = self.zero
            elif polynomial is not None and outputs[i] not in self.numbers:
                outputs[i] = self.on_cells(polynomial)
        monomials: list[int] = []
        rows = []
        levels = []
        fragile = []
        tables = [np.zeros(0)]
        for register in self._below(outputs):
            kind, a, b, c = self._code[register]
            if register in self._tables:
                factors, coefficients = self._tables[register]
                a = len(columns[kind])
                b = len(monomials)
                c = len(factors)
                monomials += factors
                columns[kind] += coefficients
            elif kind == op.LOOKUP:
                b = sum(map(len, tables))
                c = len(self._lookups[register][0])
                tables += self._lookups[register]
            elif kind == op.MULTIPLY and self.degrees[register] >= MAX_ORDER - 1:
                fragile.append((a, b))
            elif kind == op.POWER and self.degrees[a] and self.numbers.get(b) != -1:
                fragile.append((a, a))
            elif kind == op.POSITIVE and (c := self.degrees[a] > 1):
                levels.append(a)
            if kind != op.LITERAL:
                rows.append((kind, register, a, self._derivatives.get(register, b), c))
        values = np.array(rows, np.uint32).reshape(-1, 5)
        degrees = np.array(self.degrees)[values[:, 1]]
        literals = np.zeros(len(self._code))
        literals[list(self.numbers)] = list(self.numbers.values())
        order = np.where(np.isinf(degrees), _SMOOTH_ORDER, degrees + 1).max(initial=1)
        order = max(order, 3) if degree == 2 else order
        return Program(
            values,
            values[degrees > 0],
            literals,
            np.array(monomials, np.uint32),
            _table(columns[op.ON_CELL], self.geometry.num_cells),
            _table(columns[op.ON_PIECE], len(frames)),
            piece_starts,
            np.concatenate(tables),
            np.array(fragile, np.uint32).reshape(-1, 2),
            np.array(levels, np.uint32),
            np.array(outputs, np.uint32),
            int(min(order, MAX_ORDER - 1)),
            degree * (degree <= 2),
            data_vary=any(self.degrees[output] for output in outputs[2:4]),
            has_limits=bool(np.isin(values[:, 0], _LIMITING).any())
            or (bool(fragile) and self.depends_on_time(outputs)),
            is_steady=not self.depends_on_time(outputs[:2]),
        )


def _table(columns: list[Array | float], rows: int) -> Array:
    result = np.empty((rows, len(columns)))
    for j, column in enumerate(columns):
        result[:, j] = column
    return result
