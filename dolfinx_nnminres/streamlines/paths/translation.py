"""Translate the nodes of a tape into the kernel's operations."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

from mpi4py import MPI

import numpy as np
import torch
from torch import Tensor

from ...backend.parallel import total
from ...backend.ragged import offsets
from ...cells.geometry import Points, batches, exponents
from ...cells.polynomials import CellPolynomial, monomials
from ...cutting import FIT_DEGREE, SIMPLEX, Pieces, gauss
from ...cutting.curves import SHORTEST
from ...forms import graph, leaves
from ...forms.expressions import Snapshot, Tape
from ...forms.pruning import CROWDED
from ...forms.reading import Term
from ..precision import LARGEST
from . import layout as op
from .assembler import Assembler
from .layout import CLOCK, X0, X1, Array, Program

_FUNCTIONS = {
    torch.sin: op.SIN,
    torch.cos: op.COS,
    torch.tan: op.TAN,
    torch.tanh: op.TANH,
    torch.erf: op.ERF,
    torch.asin: op.ASIN,
    torch.acos: op.ACOS,
    torch.atan: op.ATAN,
    torch.log: op.LOG,
}
_LOGIC = {
    torch.logical_and: op.AND,
    torch.logical_or: op.OR,
    torch.logical_not: op.NOT,
    torch.eq: op.EQUAL,
}


class Translation:
    """The data of an equation s ∂u/∂t + β·∇u + σu = f. All methods are collective.

    Args:
        tape: The tape that holds the data.
        data: The values of their Constants and Functions.
        pieces: Gives all cells as simplices on which the data are smooth. A node that the kernel
            has no operation for, such as a Bessel function, is fitted on these.
        clock: The Constant that stands for time, if any.
    """

    def __init__(
        self, tape: Tape, data: Snapshot, pieces: Callable[[], Pieces], clock: Any = None
    ) -> None:
        self._tape = tape
        self._data = data
        self._all_pieces = pieces
        self._clock = clock
        self._geometry = tape.geometry
        self.code = Assembler(tape.geometry)
        self._registers: dict[int, int] = {}
        self._centre = self._geometry.corners.mean(0)

    def sum(self, terms: Sequence[Term]) -> int:
        """The register of a sum of terms over the cells."""
        code = self.code
        result = self.code.zero
        for term in terms:
            value = self.register(term.node)
            if term.factor is not None:
                factor = code.on_cells({(0, 0): term.factor[:, 0].numpy()})
                # Data need not be defined outside their subdomain.
                product = code.multiply(value, factor)
                is_safe = not self._tape.may_overflow(term.node)
                value = product if is_safe else code.where(factor, product, code.zero)
            result = code.add(result, value)
        return result

    def program(
        self, velocity: Sequence[int], reaction: int, source: int, storage: int | None = None
    ) -> Program:
        """The program for some registers. With a storage, it also gives that per unit of X."""
        code = self.code
        tape = self._tape
        axes = range(self._geometry.tdim)
        outputs = [code.zero, code.zero, reaction, source, code.zero]
        for r in axes:
            inverse = (self.register(tape.inverse_jacobian(r, i)) for i in axes)
            outputs[r] = reduce(code.add, map(code.multiply, inverse, velocity))
        if storage is not None:
            determinant = self.register(leaves.of_map(tape, leaves.Determinant(1)))
            signs = self._at_centres(leaves.of_map(tape, leaves.Determinant(1))).sign()
            outputs[4] = code.multiply(code.multiply(storage, determinant), self._constant(signs))
        if "_pieces" not in vars(self):
            return code.program(outputs, np.zeros((0, 9)), np.zeros(0, np.int64))
        starts = offsets(self._pieces.cells.numpy(), self._geometry.num_cells)
        return code.program(outputs, self._frames.reshape(-1, 9), starts)

    def register(self, node: int) -> int:
        """The register of a node."""
        tape = self._tape
        fixed = set[int]()
        if node not in self._registers and self._is_crowded(node):
            self._registers[node] = self._fitted(node)
        if node in self._registers:
            return self._registers[node]
        for n, (operation, operands) in tape.program([node]).items():
            is_clock = self._clock is not None and getattr(operation, "terminal", 0) is self._clock
            if is_clock:
                self._registers[n] = CLOCK
            elif not tape.degrees[n] and fixed.issuperset(operands):
                fixed.add(n)
            elif n not in self._registers:
                self._registers[n] = self._operation(n, operation, operands)
        return self._operand(node)

    def _is_timed(self, node: int) -> bool:
        return any(terminal is self._clock for terminal in self._tape.terminals([node]))

    def _is_crowded(self, node: int) -> bool:
        """Whether a node has many switches, and the pieces, which follow them, hold it exactly."""
        tape = self._tape
        levels = self._tape.level_sets([node])
        # On a quadrilateral, the degrees along the two axes add up.
        is_exact = 2 * tape.degrees[node] <= FIT_DEGREE[2] and self._geometry.is_affine
        is_exact &= all(tape.degrees[level] == 1 for level in levels)
        return len(levels) > CROWDED and is_exact and not self._is_timed(node)

    def _operand(self, node: int) -> int:
        """The register of a node that is translated, or else constant on each cell."""
        if node not in self._registers:
            self._registers[node] = self._constant(self._at_centres(node))
        return self._registers[node]

    def _constant(self, values: Tensor) -> int:
        if not values.dim():
            return self.code.number(float(values))
        return self.code.on_cells({(0, 0): values[:, 0].double().numpy()})

    def _at(self, node: int, points: Points) -> Tensor:
        return self._tape.evaluate([node], points, self._data)[0]

    def _at_centres(self, node: int) -> Tensor:
        cells = torch.arange(self._geometry.num_cells)
        return self._at(node, Points(self._geometry, cells, self._centre[:, None, None]))

    def _operation(self, node: int, operation: Any, nodes: Sequence[int]) -> int:
        code = self.code
        operands = [self._operand(operand) for operand in nodes]
        if not operands:
            return self._leaf(node, operation)
        a = operands[0]
        b = operands[-1]
        number = code.number
        if operation in _FUNCTIONS:
            return code.function(_FUNCTIONS[operation], a)
        if operation in _LOGIC:
            return code.emit(_LOGIC[operation], a, b)
        match operation:
            case torch.add:
                return code.add(a, b)
            case torch.sub:
                return code.subtract(a, b)
            case torch.mul:
                return code.multiply(a, b)
            case torch.neg:
                return code.multiply(a, number(-1))
            case torch.reciprocal:
                return code.reciprocal(a)
            case torch.sqrt:
                return code.power(a, number(0.5))
            case torch.pow if code.degrees[b]:
                return code.function(op.EXP, code.multiply(b, code.function(op.LOG, a)))
            case torch.pow:
                return code.power(a, b)
            case torch.where:
                return code.where(*operands)
            case torch.ne:
                return code.emit(op.NOT, code.emit(op.EQUAL, a, b))
            case graph.Lookup():
                return code.lookup(a, operation.knots.numpy(), operation.values.numpy())
            case graph.is_positive:
                return code.positive(a)
            case graph.upper_angle:
                return self._upper_angle(a, b)
            case torch.exp:
                values = self._at_centres(nodes[0]).nan_to_num(-math.inf).numpy()
                top = total(self._geometry.comm, values.max(initial=-np.inf), MPI.MAX)
                return code.exponential(self._held(a), float(top))
            case torch.sinh | torch.cosh:
                up, down = (self._held(code.multiply(a, number(sign))) for sign in (1, -1))
                combine = code.add if operation is torch.cosh else code.subtract
                twice = combine(code.exponential(up, 0), code.exponential(down, 0))
                return code.multiply(twice, number(0.5))
        return self._fitted(node)

    def _held(self, exponent: int) -> int:
        """An exponent with a ceiling, so that the reciprocal of its power is zero and not NaN."""
        code = self.code
        limit = code.number(math.log(LARGEST))
        return code.where(code.positive(code.subtract(exponent, limit)), limit, exponent)

    def _upper_angle(self, y: int, x: int) -> int:
        """atan2(|y|, x), by the quotient that is the smaller."""
        code = self.code
        number = self.code.number
        y = code.where(code.positive(y), y, code.multiply(y, number(-1)))
        flat, steep = (
            code.function(op.ATAN, code.multiply(a, code.reciprocal(b)))
            for a, b in ((y, x), (x, y))
        )
        flat = code.add(flat, code.where(code.positive(x), code.zero, number(math.pi)))
        is_flat = code.positive(code.subtract(code.multiply(x, x), code.multiply(y, y)))
        return code.where(is_flat, flat, code.subtract(number(math.pi / 2), steep))

    def _leaf(self, node: int, leaf: graph.Leaf) -> int:
        code = self.code
        geometry = self._geometry

        def jacobian(axis: int, direction: int) -> int:
            return self.register(leaves.jacobian(self._tape, axis, direction))

        match leaf:
            case leaves.Polynomial():
                return self._on_cells(self._data.polynomial(leaf.terminal, leaf.index, leaf.orders))
            case leaves.Position() | leaves.ReferencePosition() | leaves.MapDerivative():
                basis = monomials(geometry.cell_type, geometry.degree)
                points = Points(geometry, torch.arange(geometry.num_cells), basis.nodes)
                values = self._at(node, points).expand(points.shape)
                # Less their first value, small cells far from the origin keep their slopes.
                coefficients = (values - values[:, :1]) @ basis.from_values
                coefficients[:, 0] += values[:, 0]
                return self._on_cells(CellPolynomial(basis, coefficients))
            case leaves.Determinant():
                products = (code.multiply(jacobian(0, r), jacobian(1, 1 - r)) for r in range(2))
                determinant = code.subtract(*products)
                if geometry.gdim > geometry.tdim:
                    signed = Points(
                        geometry, torch.arange(geometry.num_cells), self._centre[:, None, None]
                    )
                    determinant = code.multiply(
                        determinant, self._constant(signed.determinant.sign())
                    )
                return code.power(determinant, code.number(leaf.power))
            case leaves.InverseJacobian(direction=r, axis=i):
                products = (code.multiply(jacobian(0, k), jacobian(1, 1 - k)) for k in range(2))
                cofactor = code.multiply(jacobian(1 - i, 1 - r), code.number((-1) ** (r + i)))
                return code.multiply(cofactor, code.reciprocal(code.subtract(*products)))
        return self._fitted(node)

    def _on_cells(self, polynomial: CellPolynomial) -> int:
        powers = exponents(self._geometry.cell_type, polynomial.monomials.degree)
        columns = polynomial.coefficients.numpy().T
        return self.code.on_cells({(*e, 0)[:2]: c for e, c in zip(powers, columns, strict=True)})

    @cached_property
    def _pieces(self) -> Pieces:
        pieces = self._all_pieces()
        pieces = pieces[pieces.sizes > SHORTEST]
        return pieces[pieces.cells.argsort(stable=True)]

    @cached_property
    def _frames(self) -> Array:
        """The barycentric coordinates of each piece, in 1, X₀ and X₁, shape (pieces, 3, 3)."""
        tdim = self._geometry.tdim
        vertices = self._pieces.vertices
        offset = (vertices[:, :, :tdim] - self._centre).transpose(1, 2).numpy()
        frames = np.zeros((len(offset), 3, 3))
        frames[:, 2, 0] = 1
        frames[:, : tdim + 1, : tdim + 1] = np.linalg.inv(np.insert(offset, 0, 1, axis=1))
        return frames

    @cached_property
    def _barycentric(self) -> list[int]:
        rows = self._frames.transpose(1, 2, 0)
        return [self.code.on_pieces(X0, X1, {(0, 0): c, (1, 0): x, (0, 1): y}) for c, x, y in rows]

    def _fitted(self, node: int) -> int:
        """The register of a node's L² projection on each piece."""
        code = self.code
        pieces = self._pieces
        tdim = self._geometry.tdim
        if self._is_timed(node):
            raise ValueError("A Bessel function of time is not supported.")
        # On a piece of a quadrilateral, degrees per axis add up to a total degree.
        degree = self._tape.degrees[node] * (len(self._geometry.corners) - tdim)
        degree = int(min(degree, FIT_DEGREE[tdim]))
        points, weights = (part.numpy() for part in gauss(SIMPLEX[tdim], 2 * degree + 1))
        powers = exponents(SIMPLEX[tdim], degree)
        table = np.prod(points[:, None] ** np.array(powers), axis=2) * np.sqrt(weights)[:, None]
        fit = np.linalg.pinv(table) * np.sqrt(weights)
        parts = [np.zeros((0, len(weights)))]
        for batch in batches(len(pieces), len(weights)):
            rule = pieces[batch].rule(2 * degree + 1)
            parts.append(self._at(node, rule).expand(rule.shape).numpy())
        columns = zip(powers, fit @ np.concatenate(parts).T, strict=True)
        _, x, y = self._barycentric
        result = code.on_pieces(x, y, {(*e, 0)[:2]: c for e, c in columns})
        for coordinate in self._barycentric:
            # These switches change nothing, but end a step at the edge of its piece. The pieces
            # overlap, so that rounding leaves no point without one.
            is_inside = code.positive(code.add(coordinate, code.number(SHORTEST)))
            result = code.where(is_inside, result, result)
        return result
