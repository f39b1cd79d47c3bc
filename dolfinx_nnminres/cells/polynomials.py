"""Finite element functions as cellwise polynomials, which torch can evaluate anywhere."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import count, pairwise

import basix
import numpy as np
import torch
from dolfinx import fem
from torch import Tensor

from ..backend.rounding import ROUNDING
from . import elements
from .geometry import Geometry, Points, exponents, lattice

#: By dimension: the highest degree at which monomials keep six digits.
MAX_DEGREE = {1: 28, 2: 16}
# Up to so many monomials are summed sooner one by one than by a batch of matrix products.
_FEW = 6


class Monomials:
    """The monomials that span the Lagrange space of a degree, about the cell's centre."""

    def __init__(self, cell_type: basix.CellType, degree: int) -> None:
        self.degree = degree
        self._centre = torch.from_numpy(np.array(basix.geometry(cell_type))).mean(0)
        self.tdim = len(self._centre)
        if degree > MAX_DEGREE[self.tdim]:
            raise ValueError(
                f"A space or Function needs polynomials of degree {degree}, which lose too many "
                f"digits. The limit in {self.tdim}D is {MAX_DEGREE[self.tdim]}."
            )
        is_box = cell_type == basix.CellType.quadrilateral
        #: Degree along a straight line in the reference cell.
        self.total_degree = 2 * degree if is_box else degree
        self._exponents = exponents(cell_type, degree)
        # How many monomials have each power of the first of two coordinates.
        firsts = range(degree + 1 if self.tdim == 2 else 1)
        self._rows = [min(degree, self.total_degree - i) + 1 for i in firsts]
        #: Interpolation points, shape (tdim, 1, size).
        self.nodes = torch.from_numpy(lattice(cell_type, degree)).T[:, None]
        #: Values at the nodes, times this matrix, give monomial coefficients. It is accurate as a
        #: left inverse, which is how it is applied.
        self.from_values = torch.linalg.inv(self(self.nodes)[:, 0].T).T
        #: Coefficients, times entry d of this, give those of entry d of the reference jet.
        self.to_jet = torch.stack([torch.eye(self.size), *map(self._derivative, range(self.tdim))])

    @property
    def size(self) -> int:
        """Number of monomials."""
        return len(self._exponents)

    def _derivative(self, axis: int) -> Tensor:
        matrix = torch.zeros(self.size, self.size)
        for row, exponent in enumerate(self._exponents):
            if exponent[axis]:
                lowered = tuple(e - (i == axis) for i, e in enumerate(exponent))
                matrix[row, self._exponents.index(lowered)] = exponent[axis]
        return matrix

    def __call__(self, reference: Tensor) -> Tensor:
        """Values at reference coordinates of shape (tdim, P, Q), with shape (size, P, Q)."""
        offset = reference - self._centre[:, None, None]
        if not offset.requires_grad:
            return self._in_place(offset)
        powers = [torch.ones_like(offset)]
        for _ in range(self.degree):
            powers.append(powers[-1] * offset)
        table = torch.stack(powers, dim=1)
        if self.tdim == 1:
            return table[0]
        return torch.cat([table[0, i] * table[1, :length] for i, length in enumerate(self._rows)])

    def _in_place(self, offset: Tensor) -> Tensor:
        """The same values in one pass over memory, which autograd cannot follow."""
        table = offset.new_empty(self.size, *offset.shape[1:])
        table[0] = 1
        for j in range(self.degree):
            torch.mul(table[j], offset[-1], out=table[j + 1])
        start = 0
        for before, length in pairwise(self._rows):
            following = table[start + before : start + before + length]
            torch.mul(table[start : start + length], offset[0], out=following)
            start += before
        return table

    def at(self, points: Points) -> Tensor:
        """The same values, computed once for each set of points."""
        if self not in points.tables:
            points.tables[self] = self(points.reference)
        return points.tables[self]


monomials = cache(Monomials)


def monomials_of_size(cell_type: basix.CellType, size: int) -> Monomials:
    """The monomials that some coefficients belong to."""
    candidates = (monomials(cell_type, degree) for degree in count())
    return next(found for found in candidates if found.size >= size)


def physical_jet(reference_jet: Tensor, points: Points) -> Tensor:
    """The same jet, with its derivatives in physical coordinates."""
    gradient = points.to_physical(reference_jet[1:])
    return torch.cat([reference_jet[:1].expand(1, *gradient.shape[1:]), gradient])


@dataclass(frozen=True)
class CellPolynomial:
    """A scalar polynomial on each cell, with coefficients of shape (cells, monomials)."""

    monomials: Monomials
    coefficients: Tensor

    @cached_property
    def is_constant(self) -> bool:
        """Whether it is constant on each cell."""
        # A derivative by the coefficients needs all of them.
        return not (self.coefficients.requires_grad or self.coefficients[:, 1:].any())

    def _combine(self, coefficients: Tensor, points: Points) -> Tensor:
        """Values of k polynomials per group: shape (k, P, monomials) to (k, P, Q)."""
        table = self.monomials.at(points)
        if table.shape[1] == 1:
            return coefficients @ table[:, 0]
        if len(table) <= _FEW:
            factors = coefficients.permute(2, 0, 1)[..., None]
            result = factors[0] * table[0]
            for factor, row in zip(factors[1:], table[1:], strict=True):
                result = result.addcmul(factor, row)
            return result
        return torch.bmm(coefficients.transpose(0, 1), table.transpose(0, 1)).transpose(0, 1)

    def __call__(self, points: Points, rows: Tensor | None = None) -> Tensor:
        """Values, shape (P, Q), of each group's cell or else of the given rows."""
        rows = points.cells if rows is None else rows
        return self._combine(self.coefficients[None, rows], points)[0]

    def jet(self, points: Points, rows: Tensor | None = None) -> Tensor:
        """Values and physical derivatives, shape (1 + tdim, P, Q).

        Each group takes the coefficients of its cell, or else those in the given rows.
        """
        coefficients = self.coefficients[points.cells if rows is None else rows]
        return physical_jet(self._combine(coefficients @ self.monomials.to_jet, points), points)

    def reference_derivative(self, orders: tuple[int, ...]) -> "CellPolynomial":
        """The derivative of the given order in each reference coordinate."""
        coefficients = self.coefficients
        for axis in np.repeat(np.arange(len(orders)), orders):
            coefficients = coefficients @ self.monomials.to_jet[1 + axis]
        return CellPolynomial(self.monomials, coefficients)

    def hessian(self, points: Points) -> Tensor:
        """Physical second derivatives, shape (tdim, tdim, P, Q)."""
        derivative = self.monomials.to_jet[1:]
        second = self.coefficients[points.cells] @ (derivative[:, None] @ derivative)
        hessian = self._combine(second.flatten(0, 1), points).unflatten(0, second.shape[:2])
        if not points.geometry.is_affine:
            gradient = self.jet(points)[1:]
            xx, xy, yy = ((gradient * points.map_derivative((2 - k, k))).sum(0) for k in range(3))
            hessian = hessian - torch.stack([xx, xy, xy, yy]).unflatten(0, (2, 2))
        return points.to_physical(points.to_physical(hessian).transpose(0, 1))


@cache
def _shape_coefficients(
    element: basix.ufl._ElementBase, cell_type: basix.CellType
) -> tuple[Monomials, Tensor]:
    """The shape functions of an element in monomials, shape (components, dofs, monomials)."""
    span = monomials(cell_type, element.embedded_superdegree)
    nodes = span.nodes[:, 0].T.contiguous().numpy()
    if element.family_name == "real":
        return span, torch.eye(element.dim)[:, :, None]
    values = torch.from_numpy(element.basix_element.tabulate(0, nodes)[0]).permute(2, 1, 0)
    coefficients = values @ span.from_values
    if span.degree != 1:
        return span, coefficients
    # With exact zeros, a derivative that is constant shows as one.
    sizes = coefficients.abs()
    return span, coefficients.where(sizes > ROUNDING * sizes.amax((0, 2), keepdim=True), 0)


def is_lagrange(element: basix.ufl._ElementBase) -> bool:
    """Whether an element is a scalar polynomial one whose dofs need no transformation."""
    try:
        basix_element = element.basix_element
    except NotImplementedError:
        return False
    return (
        element.reference_value_shape == ()
        and basix_element.map_type == basix.MapType.identity
        and basix_element.polyset_type == basix.PolysetType.standard
        and basix_element.dof_transformations_are_permutations
    )


def read_function(function: fem.Function, geometry: Geometry) -> list[CellPolynomial]:
    """Copy a Function into polynomials on the reference cell. Collective.

    For a scalar or vector Lagrange Function, they are its components. ``elements.parts`` says
    how they make up any other.
    """
    if obstacle := elements.obstacle(function):
        raise ValueError(f"{obstacle}.")
    if geometry.comm.size > 1:
        # Ghost values may be stale, and the caller's Function is not ours to update.
        function = function.copy()
        function.x.scatter_forward()
    dofmap = function.function_space.dofmap
    cell_nodes = dofmap.list[: geometry.num_cells]
    values = function.x.array.reshape(-1, dofmap.bs)[cell_nodes]
    return polynomials_of(
        function, geometry, values.reshape(len(values), cell_nodes.shape[1] * dofmap.bs)
    )


def polynomials_of(
    function: fem.Function, geometry: Geometry, values: np.ndarray
) -> list[CellPolynomial]:
    """The same for other values of each cell's dofs, shape (cells, dofs). Collective."""
    polynomials = []
    for part in elements.parts(function.ufl_element()):
        weights = elements.to_reference_order(part.element, values[:, part.dofs], geometry.mesh)
        span, shapes = _shape_coefficients(part.element, geometry.cell_type)
        polynomials += [CellPolynomial(span, torch.from_numpy(weights) @ s) for s in shapes]
    return polynomials
