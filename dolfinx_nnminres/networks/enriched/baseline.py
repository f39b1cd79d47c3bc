"""A smooth stand-in for the solution, from which the recovered solution is built."""

from typing import NamedTuple

import numpy as np
import torch

from ...backend.parallel import total
from ...cells.geometry import Points
from ...cells.polynomials import Basis, CellPolynomial
from ...cutting.pieces import cell_rules
from ..protocol import Vector
from .system import EnrichedSystem

# Enough to spread a jump over a few cells.
_PASSES = 8


def _blur(function: CellPolynomial, linear: Basis) -> Vector:
    """Average a function over nearby cells, into P1 weights of shape (cells, n). Collective."""
    geometry, volumes = linear.geometry, linear.geometry.cell_volumes.numpy()[:, None]
    centre = geometry.corners.mean(0)[:, None, None]
    values = function(Points(geometry, torch.arange(geometry.num_cells), centre)).numpy()
    patches = linear.sum_at_nodes(volumes)
    for _ in range(_PASSES):
        values = linear.sum_at_nodes(volumes * values.mean(1, keepdims=True)) / patches
    return values


class Comparison(NamedTuple):
    """The residuals of a function and of its blurred copy, in one span.

    Attributes:
        weights: The residual of the blurred copy.
        energy: Its squared norm.
        error: The squared norm of the function's own residual.
        gap: The squared norm of the part of their difference that the span misses. If the span
            resolves the jumps of u, this is what ``error`` lacks of the true squared error.
    """

    weights: Vector
    energy: float
    error: float
    gap: float


class Baseline:
    """A function w and its blurred copy. All methods are collective.

    The error of u* = w + B*r(w) is the part of u − w that the network cannot represent. With
    w = 0, that includes the singularities of r at corners and stagnation points, where u is
    smooth but not zero. With w = u_h, it includes the staircase. A blurred u_h has neither.

    Attributes:
        size: The squared norm of w.
        noise: The squared norm of the rounding errors in a residual of w.
    """

    def __init__(self, system: EnrichedSystem, basis: Basis, cell_dofs: Vector) -> None:
        geometry = basis.geometry
        self._system, self._cell_dofs, self._comm = system, cell_dofs, geometry.comm
        self.original = basis.combine(cell_dofs)
        self._linear_dofs = _blur(self.original, system.linear)
        self.blurred = system.linear.combine(self._linear_dofs)
        squares = np.zeros(2)
        for rule in cell_rules(geometry, torch.arange(geometry.num_cells), 2 * basis.degree + 2):
            values = self.original(rule)
            parts = values, values - self.blurred(rule)
            squares += [float((part**2 * rule.weights).sum()) for part in parts]
        self.size, self._distance = total(self._comm, squares)
        self.noise = 1e-18 * self.size

    def original_defect(self) -> Vector:
        """The functional ℓ − b(w, ·) on the present span."""
        return self._system.span.defect(self._cell_dofs)

    def blurred_defect(self) -> Vector:
        """The same for the blurred copy."""
        return self._system.linear_defect(self._linear_dofs)

    def compare(self, own: Vector | None = None) -> Comparison:
        """Compare the two residuals, given the weights of w's own if they are known."""
        riesz, defect, original = (
            self._system.span.riesz,
            self.blurred_defect(),
            self.original_defect(),
        )
        own = riesz(original) if own is None else own
        weights = own if self.size == 0 else riesz(defect)
        products = [defect @ weights, original @ own, (defect - original) @ (weights - own)]
        energy, error, seen = total(self._comm, products)
        return Comparison(weights, energy, error, (1 + 1e-9) * self._distance - seen)
