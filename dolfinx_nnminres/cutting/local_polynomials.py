"""Polynomials of a total degree in the local coordinates ξ of each polygon."""

import math
from functools import cache, cached_property, partial
from typing import Any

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


def degree_of(tdim: int, size: int) -> int:
    """The least degree that has so many monomials, or the least order with so many entries."""
    return next(degree for degree in range(size) if len(exponents(tdim, degree)) >= size)


@cache
def _expansion(tdim: int, size: int, entries: int) -> tuple[Indices, Indices]:
    """The ``lowered`` and ``terms`` of ``monomial_loops``, for so many entries of jets."""
    listed = exponents(tdim, degree_of(tdim, size))
    lowered = np.zeros((size, 2), np.int64)
    for i, exponent in enumerate(listed[1:], 1):
        axis = np.argmax(exponent)
        lowered[i] = listed.index(tuple(exponent - np.eye(tdim)[axis])), axis
    terms = [
        (entry, listed.index(tuple(np.subtract(exponent, orders[::-1]))), weight, factor)
        for entry, orders in enumerate(exponents(tdim, degree_of(tdim, entries)))
        for weight, exponent in enumerate(listed)
        if (factor := math.prod(map(math.perm, exponent, orders[::-1])))
    ]
    return lowered, np.array(terms)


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

    Functions are weights of shape (k, polygons, monomials). Jets have the shape (k, D, P, Q), and
    hold the value and then derivatives in ξ: ∂₀, ∂₁, ∂₀₀, ∂₀₁, ∂₁₁. A differential operator has the
    same shape, with a factor for each.

    Attributes:
        owners: The polygon of each group, shape (P,).
    """

    def __init__(self, polygons: Polygons, points: Points, owners: Tensor) -> None:
        self.polygons = polygons
        self.points = points
        self.owners = owners.contiguous()
        self._tdim = polygons.geometry.tdim

    def take(self, groups: Tensor) -> "LocalPoints":
        """Some of its groups."""
        points = self.points[groups]
        points.tables[self.polygons] = self.owners[groups]
        return LocalPoints(self.polygons, points, self.owners[groups])

    @cached_property
    def _local(self) -> np.ndarray:
        return _array(self.polygons.local(self.points, self.owners))

    @cached_property
    def inverse(self) -> Tensor:
        """dξ_r / dx_i at [r, i], shape (tdim, tdim, P, Q or 1)."""
        maps = self.polygons.maps[self.owners].permute(1, 2, 0)[:, :, None, :, None]
        return (maps * self.points.inverse).sum(1)

    def _for_loops(self, size: int, entries: int) -> tuple[np.ndarray, ...]:
        return *_expansion(self._tdim, size, entries), self._local, self.owners.numpy()

    def apply(self, operators: Tensor, weights: Tensor) -> Tensor:
        """Some functions under A operators, shape (k, A, P, Q)."""
        entries = operators.shape[1]
        if _is_followed(operators):
            return (operators * self.jets(weights, entries)[:, None]).sum(2)
        if _is_followed(weights):
            zeros = partial(weights.new_zeros, weights.shape)

            def transpose(gradient: Tensor) -> Tensor:
                return self.add_moments(zeros(), gradient, operators)

            return linear_map(weights, partial(self.apply, operators), transpose)
        result = np.empty((weights.shape[0], operators.shape[0], *self.points.shape))
        arrays = _array(operators), _array(weights), result
        monomial_loops.evaluate(*self._for_loops(weights.shape[2], entries), *arrays)
        return torch.from_numpy(result)

    def jets(self, weights: Tensor, entries: int) -> Tensor:
        """The first entries of their jets."""
        return self.apply(unit_jets(entries), weights)

    def values(self, weights: Tensor) -> Tensor:
        """Their values alone, shape (k, P, Q)."""
        return self.jets(weights, 1)[:, 0]

    def add_moments(
        self, sums: Tensor, densities: Tensor, operators: Tensor | None = None
    ) -> Tensor:
        """Add the transpose of ``apply``, or by default of ``jets``, to some sums. Return them."""
        if operators is not None and _is_followed(operators):
            return self.add_moments(sums, (operators * densities[:, :, None]).sum(1))
        shape = sums.shape
        entries = (densities if operators is None else operators).shape[1]
        if _is_followed(densities) or sums.requires_grad:
            added = linear_map(
                densities.expand(-1, -1, *self.points.shape),
                lambda values: self.add_moments(values.new_zeros(shape), values, operators),
                partial(self.apply, unit_jets(entries) if operators is None else operators),
            )
            return sums.add_(added)
        given = np.zeros((0, entries, 1, 1)) if operators is None else _array(operators)
        arrays = given, _array(densities), sums.numpy()
        monomial_loops.add_moments(*self._for_loops(shape[2], entries), *arrays)
        return sums

    def add_products(self, sums: Tensor, tests: Tensor, trials: Tensor) -> None:
        """Add to matrices (polygons, n, n) the products of monomials under k pairs of operators."""
        arrays = _array(tests), _array(trials), sums.numpy()
        monomial_loops.add_products(*self._for_loops(sums.shape[1], tests.shape[1]), *arrays)

    def table(self, operators: Tensor, size: int) -> Tensor:
        """So many monomials under some operators, shape (k, P, Q, size)."""
        result = np.empty((len(operators), *self.points.shape, size))
        monomial_loops.tabulate(
            *self._for_loops(size, operators.shape[1])[:3], _array(operators), result
        )
        return torch.from_numpy(result)


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


def _is_followed(tensor: Tensor) -> bool:
    return tensor.requires_grad and torch.is_grad_enabled()


@cache
def unit_jets(entries: int) -> Tensor:
    """The operators that each take one entry of a jet."""
    return torch.from_numpy(np.eye(entries)[:, :, None, None])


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
        self.polygons = polygons
        self.coefficients = coefficients
        self.degree = degree_of(polygons.geometry.tdim, coefficients.shape[1])

    def on(self, place: LocalPoints, entries: int = 1) -> Tensor:
        """The values, and any physical derivatives after them, shape (entries, P, Q)."""
        jet = place.jets(self.coefficients[None], entries)[0]
        if entries == 1:
            return jet
        return torch.cat([jet[:1], apply(place.inverse.transpose(0, 1), jet[1:])])

    def _evaluate(self, points: Points, entries: int) -> Tensor:
        polygons = self.polygons
        found = points.tables.get(self.polygons)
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
