"""Polynomials of a total degree in the local coordinates ξ of each polygon."""

import math
from collections.abc import Mapping
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from ..backend.compiled import kernel
from ..backend.ragged import Indices
from ..cells.geometry import Points
from .polygons import Array, Polygons


class Powers:
    """The monomials up to a total degree. Those of any lower degree come first."""

    def __init__(self, tdim: int, degree: int) -> None:
        self.tdim, self.degree = tdim, degree
        box = np.ndindex(*[degree + 1] * tdim)
        self.exponents = sorted((e for e in box if sum(e) <= degree), key=lambda e: (sum(e), e))
        self.size = len(self.exponents)

    def __call__(self, local: Tensor) -> Tensor:
        """Values at local coordinates of shape (tdim, P, Q), with shape (size, P, Q)."""
        table = local.new_empty(self.size, *local.shape[1:])
        table[0], start = 1, 0
        for degree in range(1, self.degree + 1):
            end = start + (degree if self.tdim == 2 else 1)
            if self.tdim == 2:
                torch.mul(table[start], local[1], out=table[end])
            first = end + self.tdim - 1
            torch.mul(table[start:end], local[0], out=table[first : first + end - start])
            start = end
        return table

    def differentiate(self, table: Tensor, factors: Mapping[tuple[int, ...], Tensor]) -> Tensor:
        """Apply a differential operator to a table, given its factor of each derivative in ξ."""
        shape = np.broadcast_shapes(table.shape[1:], *(f.shape for f in factors.values()))
        result = torch.zeros(self.size, *shape)
        for orders, factor in factors.items():
            for row, exponent in enumerate(self.exponents):
                if count := math.prod(map(math.perm, exponent, orders)):
                    lowered = tuple(e - o for e, o in zip(exponent, orders, strict=True))
                    result[row].addcmul_(factor, table[self.exponents.index(lowered)], value=count)
        return result

    @cached_property
    def lowered(self) -> Indices:
        """For each monomial but the first, a lower one, and the axis that it is multiplied by."""
        result = np.zeros((self.size, 2), np.int64)
        for row, exponent in enumerate(self.exponents[1:], 1):
            axis = np.argmax(exponent)
            lower = tuple(e - (i == axis) for i, e in enumerate(exponent))
            result[row] = self.exponents.index(lower), axis
        return result

    @cached_property
    def to_jet(self) -> Tensor:
        """Coefficients, times entry d of this, give those of the value or of derivative d − 1."""
        result = torch.eye(self.size).repeat(1 + self.tdim, 1, 1)
        result[1:] = 0
        for row, exponent in enumerate(self.exponents):
            for axis in np.flatnonzero(exponent):
                lowered = tuple(e - (i == axis) for i, e in enumerate(exponent))
                result[1 + axis, row, self.exponents.index(lowered)] = exponent[axis]
        return result

    @cached_property
    def products(self) -> Tensor:
        """The product of two jet entries of two monomials, in those of twice the degree.

        The shape is (entries, entries, monomials of twice the degree, size, size).
        """
        doubled = powers(self.tdim, 2 * self.degree).exponents
        table = torch.zeros(len(doubled), self.size, self.size)
        for i, a in enumerate(self.exponents):
            for j, b in enumerate(self.exponents):
                table[doubled.index(tuple(np.add(a, b))), i, j] = 1
        return torch.einsum("aik,bjl,mkl->abmij", self.to_jet, self.to_jet, table).contiguous()


powers = cache(Powers)


def powers_of_size(tdim: int, size: int) -> Powers:
    """The monomials that some coefficients belong to."""
    return next(p for degree in range(size) if (p := powers(tdim, degree)).size >= size)


def combine(coefficients: Tensor, table: Tensor) -> Tensor:
    """Polynomials of shape (k, P, n) at the points of a table of shape (n, P or 1, Q)."""
    table = table[: coefficients.shape[2]]
    if table.shape[1] == 1:
        return coefficients @ table[:, 0]
    return torch.bmm(coefficients.transpose(0, 1), table.transpose(0, 1)).transpose(0, 1)


def moments(densities: Tensor, table: Tensor) -> Tensor:
    """The transpose of ``combine``: densities of shape (k, P, Q) give shape (P, k, n)."""
    if table.shape[1] == 1:
        return densities.transpose(0, 1) @ table[:, 0].T
    return torch.bmm(densities.transpose(0, 1), table.permute(1, 2, 0))


@kernel
def _times(matrices: Array, vectors: Array, result: Array) -> None:
    for p in range(len(result)):
        for i in range(result.shape[1]):
            entry = 0.0
            for j in range(vectors.shape[1]):
                entry += matrices[p, i, j] * vectors[p, j]
            result[p, i] = entry


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """The product on each polygon, with as many columns of the matrices as the vectors need."""
    if matrices.requires_grad or vectors.requires_grad:
        return (matrices[:, :, : vectors.shape[1]] * vectors[:, None]).sum(2)
    blocks, values = matrices.numpy(), vectors.numpy()
    if not blocks.flags.c_contiguous:
        return torch.from_numpy(np.einsum("pij,pj->pi", blocks[:, :, : values.shape[1]], values))
    _times(blocks, np.ascontiguousarray(values), result := np.empty(blocks.shape[:2]))
    return torch.from_numpy(result)


def times_rows(matrices: Tensor, rows: Tensor, right: Tensor) -> Tensor:
    """``matrices[rows] @ right``. NumPy makes such large arrays several times sooner."""
    return torch.from_numpy(matrices.numpy().take(rows.numpy(), 0) @ right.numpy())


def local_inverse(polygons: Polygons, points: Points, found: Tensor) -> Tensor:
    """dξ_r / dx_i at [r, i], shape (tdim, tdim, P, Q or 1)."""
    maps = polygons.maps[found].permute(1, 2, 0)[:, :, None, :, None]
    return (maps * points.inverse).sum(1)


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    """Matrices of shape (tdim, tdim, ...) times vectors of shape (tdim, ...)."""
    result = matrix[:, 0] * vector[0]
    return result if len(vector) == 1 else torch.addcmul(result, matrix[:, 1], vector[1])


class PolygonFunction:
    """A polynomial on each polygon, with coefficients of shape (polygons, monomials)."""

    def __init__(self, polygons: Polygons, coefficients: Tensor) -> None:
        self.polygons, self.coefficients = polygons, coefficients
        self.powers = powers_of_size(polygons.geometry.tdim, coefficients.shape[1])

    def on(self, points: Points, found: Tensor, derivatives: bool = False) -> Tensor:
        """The values, and any physical derivatives after them, of the polynomials of ``found``."""
        if not derivatives:
            table = self.powers(self.polygons.local(points, found))
            return combine(self.coefficients[None, found], table)
        jet = self.local_jet(points, found)
        inverse = local_inverse(self.polygons, points, found)
        return torch.cat([jet[:1], apply(inverse.transpose(0, 1), jet[1:])])

    def local_jet(self, points: Points, found: Tensor) -> Tensor:
        """The values and the derivatives in ξ, shape (1 + tdim, P, Q)."""
        table = self.powers(self.polygons.local(points, found))
        return combine(self.coefficients[found] @ self.powers.to_jet, table)

    def _evaluate(self, points: Points, derivatives: bool) -> Tensor:
        polygons = self.polygons
        if (found := points.tables.get(polygons)) is not None:
            return self.on(points, found, derivatives)
        if polygons.is_whole[points.cells.numpy()].all():
            return self.on(points, points.cells, derivatives)
        reference = points.reference.expand(-1, *points.shape).flatten(1)
        cells = points.cells.repeat_interleave(points.shape[1])
        single = Points(points.geometry, cells, reference[:, :, None])
        values = self.on(single, polygons.locate(cells, reference), derivatives)
        return values.reshape(len(values), *points.shape)

    def __call__(self, points: Points) -> Tensor:
        """Values, shape (P, Q)."""
        return self._evaluate(points, derivatives=False)[0]

    def jet(self, points: Points) -> Tensor:
        """Values and derivatives, shape (1 + tdim, P, Q)."""
        return self._evaluate(points, derivatives=True)
