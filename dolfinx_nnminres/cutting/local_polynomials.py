"""Polynomials of a total degree in the local coordinates ξ of each polygon."""

import math
from functools import cache, cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backend.ragged import Indices
from ..cells.geometry import Points
from . import monomial_loops
from .polygons import Polygons


@cache
def exponents(tdim: int, degree: int) -> list[tuple[int, ...]]:
    """Those of the monomials up to a total degree. Any lower degree's come first."""
    box = np.ndindex(*[degree + 1] * tdim)
    return sorted((e for e in box if sum(e) <= degree), key=lambda e: (sum(e), e))


def derivatives(tdim: int, order: int) -> list[tuple[int, ...]]:
    """The entries of a jet, by their order along each axis: the value, ∂₀, ∂₁, ∂₀₀, ∂₀₁, ∂₁₁."""
    return [e[::-1] for e in exponents(tdim, order)]


def degree_of(tdim: int, size: int) -> int:
    """The least degree that has so many monomials, or the least order with so many entries."""
    return next(degree for degree in range(size) if len(exponents(tdim, degree)) >= size)


class _Expansion(NamedTuple):
    """The derivatives of monomials, or products of those, as ``monomial_loops`` takes them.

    Attributes:
        lowered: For each monomial but the first, a lower one and the axis that raises that.
    """

    lowered: Indices
    terms: Indices


@cache
def _expansion(tdim: int, size: int, entries: int, factors: int) -> _Expansion:
    """That of the products of so many factors, each an entry of the jet of a monomial."""
    degree, orders = degree_of(tdim, size), derivatives(tdim, degree_of(tdim, entries))
    numbers = {e: i for i, e in enumerate(exponents(tdim, factors * degree))}
    lowered, terms = np.zeros((len(numbers), 2), np.int64), []
    for exponent, i in list(numbers.items())[1:]:
        axis = np.argmax(exponent)
        lowered[i] = numbers[tuple(e - (r == axis) for r, e in enumerate(exponent))], axis
    for weight, powers in enumerate(product(exponents(tdim, degree), repeat=factors)):
        for entry, taken in enumerate(product(orders, repeat=factors)):
            if factor := math.prod(map(math.perm, sum(powers, ()), sum(taken, ()))):
                left = (sum(p) - sum(t) for p, t in zip(zip(*powers), zip(*taken)))  # noqa: B905
                terms.append((entry, numbers[tuple(left)], weight, factor))
    return _Expansion(lowered, np.array(terms))


class _Linear(torch.autograd.Function):
    """A linear map whose transpose is known."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, function: Any, transpose: Any) -> Tensor:
        ctx.transpose = transpose
        return function(values.detach())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:  # type: ignore[override]
        return ctx.transpose(gradient), None, None


#: Is given values, a linear map and its transpose. Autograd can follow the result.
linear_map = _Linear.apply


class LocalPoints:
    """Points, each group of which lies in one polygon. Autograd can follow all but their places.

    Functions are weights of shape (k, polygons, monomials). Jets have the shape (k, D, P, Q), with
    derivatives in ξ.

    Attributes:
        owners: The polygon of each group, shape (P,).
    """

    def __init__(self, polygons: Polygons, points: Points, owners: Tensor) -> None:
        self.polygons, self.points, self.owners = polygons, points, owners.contiguous()
        self._tdim = polygons.geometry.tdim

    @cached_property
    def _local(self) -> np.ndarray:
        return self.polygons.local(self.points, self.owners).detach().contiguous().numpy()

    @cached_property
    def inverse(self) -> Tensor:
        """dξ_r / dx_i at [r, i], shape (tdim, tdim, P, Q or 1)."""
        maps = self.polygons.maps[self.owners].permute(1, 2, 0)[:, :, None, :, None]
        return (maps * self.points.inverse).sum(1)

    def jets(self, weights: Tensor, entries: int) -> Tensor:
        """The first entries of the jets of some functions."""
        return self._evaluate(
            _expansion(self._tdim, weights.shape[2], entries, 1), weights, entries
        )

    def values(self, weights: Tensor) -> Tensor:
        """Their values alone, shape (k, P, Q)."""
        return self.jets(weights, 1)[:, 0]

    def add_moments(self, sums: Tensor, densities: Tensor) -> Tensor:
        """Add the transpose of ``jets`` to some sums, and return them."""
        expansion = _expansion(self._tdim, sums.shape[2], densities.shape[1], 1)
        return self._add(expansion, sums, densities)

    def add_products(self, sums: Tensor, forms: Tensor) -> Tensor:
        """Add bilinear forms in two jets, (k, D, D, P, Q), to sums (k, polygons, n, n)."""
        expansion = _expansion(self._tdim, sums.shape[2], forms.shape[1], 2)
        self._add(expansion, sums.flatten(2), forms.flatten(1, 2))
        return sums

    def table(self, operators: Tensor, size: int) -> Tensor:
        """The monomials under operators of shape (k, D, P, Q), with shape (k, P, Q, size)."""
        shape, count = self.points.shape, math.prod(self.points.shape)
        result = np.zeros((len(operators), count, size))
        local, factors = (
            x.expand(*x.shape[:-2], *shape).reshape(*x.shape[:-2], count, 1).contiguous().numpy()
            for x in (torch.from_numpy(self._local), operators)
        )
        expansion = _expansion(self._tdim, size, operators.shape[1], 1)
        monomial_loops.add_moments(*expansion, local, np.arange(count), factors, result)
        return torch.from_numpy(result).unflatten(1, shape)

    def _evaluate(self, expansion: _Expansion, weights: Tensor, entries: int) -> Tensor:
        if weights.requires_grad and torch.is_grad_enabled():
            return linear_map(
                weights,
                lambda values: self._evaluate(expansion, values, entries),
                lambda gradient: self._add(expansion, gradient.new_zeros(weights.shape), gradient),
            )
        result = np.empty((len(weights), entries, *self.points.shape))
        given = weights.detach().contiguous().numpy()
        monomial_loops.evaluate(*expansion, self._local, self.owners.numpy(), given, result)
        return torch.from_numpy(result)

    def _add(self, expansion: _Expansion, sums: Tensor, densities: Tensor) -> Tensor:
        if densities.requires_grad or sums.requires_grad:
            shape, entries = sums.shape, densities.shape[1]
            added = linear_map(
                densities.expand(-1, -1, *self.points.shape),
                lambda values: self._add(expansion, values.new_zeros(shape), values),
                lambda gradient: self._evaluate(expansion, gradient, entries),
            )
            return sums.add_(added)
        arrays = self._local, self.owners.numpy(), densities.contiguous().numpy(), sums.numpy()
        monomial_loops.add_moments(*expansion, *arrays)
        return sums


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    """Matrices of shape (tdim, tdim, ...) times vectors of shape (tdim, ...)."""
    result = matrix[:, 0] * vector[0]
    return result if len(vector) == 1 else torch.addcmul(result, matrix[:, 1], vector[1])


def congruent(matrix: Tensor, tensor: Tensor) -> Tensor:
    """M T Mᵀ, for shapes (tdim, tdim, ...)."""
    return torch.stack([apply(matrix, apply(tensor, row)) for row in matrix])


class PolygonFunction:
    """A polynomial on each polygon, with coefficients of shape (polygons, monomials)."""

    def __init__(self, polygons: Polygons, coefficients: Tensor) -> None:
        self.polygons, self.coefficients = polygons, coefficients
        self.degree = degree_of(polygons.geometry.tdim, coefficients.shape[1])

    def on(self, place: LocalPoints, entries: int = 1) -> Tensor:
        """The values, and any physical derivatives after them, shape (entries, P, Q)."""
        jet = place.jets(self.coefficients[None], entries)[0]
        if entries == 1:
            return jet
        return torch.cat([jet[:1], apply(place.inverse.transpose(0, 1), jet[1:])])

    def _evaluate(self, points: Points, entries: int) -> Tensor:
        polygons, found = self.polygons, points.tables.get(self.polygons)
        if found is not None or polygons.is_whole[points.cells.numpy()].all():
            owners = points.cells if found is None else found
            return self.on(LocalPoints(polygons, points, owners), entries)
        singles = points.singles()
        owners = polygons.locate(singles.cells, singles.reference[:, :, 0])
        values = self.on(LocalPoints(polygons, singles, owners), entries)
        return values.reshape(entries, *points.shape)

    def __call__(self, points: Points) -> Tensor:
        """Values, shape (P, Q)."""
        return self._evaluate(points, 1)[0]

    def jet(self, points: Points) -> Tensor:
        """Values and derivatives, shape (1 + tdim, P, Q)."""
        return self._evaluate(points, 1 + self.polygons.geometry.tdim)
