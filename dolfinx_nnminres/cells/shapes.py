"""Shape functions on the reference cell, and the cell's own facets."""

from collections.abc import Iterable
from functools import cache, cached_property
from typing import Any

import basix
import numpy as np
import torch
from dolfinx import fem
from numpy.typing import NDArray
from torch import Tensor

from .geometry import Geometry, Points
from .polynomials import CellPolynomial, monomials, physical_jet


@cache
def half_planes(cell_type: basix.CellType) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The normals n, shape (facets, tdim), and offsets d with which the cell is n·X ≤ d.

    Each normal is as long as its facet.
    """
    corners = np.array(basix.geometry(cell_type))
    facets = corners[np.array(basix.topology(cell_type)[corners.shape[1] - 1])]
    normals = np.sign(np.round(basix.cell.facet_outward_normals(cell_type), 9))
    return normals, (normals * facets[:, 0]).sum(1)


class Shapes:
    """The shape functions of a scalar element."""

    def __init__(self, element: basix.finite_element.FiniteElement) -> None:
        self.element = element
        self.degree = element.embedded_superdegree
        self.size = element.dim
        self.monomials = monomials(element.cell_type, self.degree)
        values = element.tabulate(0, self.monomials.nodes[:, 0].T.contiguous().numpy())
        self._coefficients = torch.from_numpy(values[0, :, :, 0]).T @ self.monomials.from_values
        self._jet_coefficients = self._coefficients @ self.monomials.to_jet

    def values(self, points: Points) -> Tensor:
        """Values, shape (size, P, Q)."""
        return torch.tensordot(self._coefficients, self.monomials.at(points), dims=1)

    def values_at(self, reference: Tensor) -> Tensor:
        """The same, at reference coordinates of shape (tdim, P, Q)."""
        return torch.tensordot(self._coefficients, self.monomials(reference), dims=1)

    def reference_jets(self, points: Points) -> Tensor:
        """Values and derivatives in reference coordinates, shape (1 + tdim, size, P, Q)."""
        return torch.tensordot(self._jet_coefficients, self.monomials.at(points), dims=1)

    def jets(self, points: Points) -> Tensor:
        """Values and physical derivatives, shape (1 + tdim, size, P, Q)."""
        return physical_jet(self.reference_jets(points), points)

    def evaluate(self, weights: Tensor, points: Points, entries: int = 1) -> Tensor:
        """The first entries of the reference jets of functions with weights of shape (P, size)."""
        coefficients = weights @ self._jet_coefficients[:entries]
        table = self.monomials.at(points)
        if table.shape[1] == 1:
            return coefficients @ table[:, 0]
        return torch.bmm(coefficients.transpose(0, 1), table.transpose(0, 1)).transpose(0, 1)

    def moments(self, densities: Tensor, points: Points) -> Tensor:
        """The transpose of ``evaluate``: densities of shape (entries, P, Q) give (P, size)."""
        table = self.monomials.at(points)
        if table.shape[1] == 1:
            sums = densities @ table[:, 0].T
        else:
            sums = torch.bmm(densities.transpose(0, 1), table.permute(1, 2, 0)).transpose(0, 1)
        return (sums @ self._jet_coefficients[: len(densities)].transpose(1, 2)).sum(0)

    @cached_property
    def stiffness(self) -> Tensor:
        """The products of the gradients on the reference cell, shape (size, size)."""
        points, weights = basix.make_quadrature(self.element.cell_type, 2 * self.degree)
        gradients = self.element.tabulate(1, points)[1:, :, :, 0]
        return torch.from_numpy(np.einsum("q,dqi,dqj->ij", weights, gradients, gradients))

    def combine(self, weights: NDArray[np.float64]) -> CellPolynomial:
        """The polynomials with the given weights of the shape functions, shape (n, size)."""
        return CellPolynomial(self.monomials, torch.from_numpy(weights) @ self._coefficients)


class Basis(Shapes):
    """The shape functions of a scalar DG or Lagrange space on the owned cells.

    Attributes:
        dofmap: Local dof of each shape function, shape (cells, size).
    """

    def __init__(self, space: fem.FunctionSpace, geometry: Geometry) -> None:
        super().__init__(space.ufl_element().basix_element)
        self.space = space
        self.geometry = geometry
        self.dofmap = space.dofmap.list[: geometry.num_cells]

    def integrals(self, samples: Iterable[tuple[Any, Tensor]]) -> Tensor:
        """Those of a function against each cell's shape functions, from rules and values there."""
        sums = torch.zeros(self.dofmap.shape)
        for rule, values in samples:
            densities = (values * rule.weights).expand(1, *rule.shape)
            sums.index_add_(0, rule.cells, self.moments(densities, rule))
        return sums


@cache
def lagrange(cell_type: basix.CellType, degree: int) -> Shapes:
    """Nodal shape functions: those of the vertices, then of the facets, then of the interior."""
    variant = basix.LagrangeVariant.gll_warped
    return Shapes(basix.create_element(basix.ElementFamily.P, cell_type, degree, variant))


@cache
def legendre(cell_type: basix.CellType, degree: int) -> Shapes:
    """Orthonormal shape functions, the constant first."""
    variant = basix.LagrangeVariant.legendre
    family = basix.ElementFamily.P
    return Shapes(basix.create_element(family, cell_type, degree, variant, discontinuous=True))
