"""Finite element functions as cellwise polynomials, which torch can evaluate anywhere."""

from dataclasses import dataclass
from functools import cache

import basix
import numpy as np
import torch
from dolfinx import fem
from torch import Tensor

from ..backend.parallel import sum_over_sharers
from .geometry import Geometry, Points


class Monomials:
    """The monomials that span the Lagrange space of a degree, about the cell's centre."""

    def __init__(self, cell_type: basix.CellType, degree: int) -> None:
        self.degree = degree
        self._centre = torch.from_numpy(np.array(basix.geometry(cell_type))).mean(0)
        self.tdim = len(self._centre)
        is_box = cell_type == basix.CellType.quadrilateral
        #: Degree along a straight line in the reference cell.
        self.total_degree = 2 * degree if is_box else degree
        self._exponents = [
            e for e in np.ndindex(*[degree + 1] * self.tdim) if sum(e) <= self.total_degree
        ]
        lattice = basix.create_lattice(
            cell_type, degree, basix.LatticeType.gll, True, basix.LatticeSimplexMethod.warp
        )
        #: Interpolation points, shape (tdim, 1, size).
        self.nodes = torch.from_numpy(np.array(lattice)).T[:, None]
        #: Values at the nodes, times this matrix, give monomial coefficients.
        self.from_values = torch.linalg.inv(self(self.nodes)[:, 0])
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
        powers = [torch.ones_like(offset)]
        for _ in range(self.degree):
            powers.append(powers[-1] * offset)
        table = torch.stack(powers, dim=1)
        if self.tdim == 1:
            return table[0]
        rows = (min(self.degree, self.total_degree - i) + 1 for i in range(self.degree + 1))
        return torch.cat([table[0, i] * table[1, :count] for i, count in enumerate(rows)])

    def at(self, points: Points) -> Tensor:
        """The same values, computed once for each set of points."""
        if self not in points.tables:
            points.tables[self] = self(points.reference)
        return points.tables[self]


monomials = cache(Monomials)


def _physical_jet(reference_jet: Tensor, points: Points) -> Tensor:
    gradient = points.to_physical(reference_jet[1:])
    return torch.cat([reference_jet[:1].expand(1, *gradient.shape[1:]), gradient])


@dataclass(frozen=True)
class CellPolynomial:
    """A scalar polynomial on each cell, with coefficients of shape (cells, monomials)."""

    monomials: Monomials
    coefficients: Tensor

    def _combine(self, coefficients: Tensor, points: Points) -> Tensor:
        """Values of k polynomials per group: shape (k, P, monomials) to (k, P, Q)."""
        table = self.monomials.at(points)
        if table.shape[1] == 1:
            return coefficients @ table[:, 0]
        return torch.bmm(coefficients.transpose(0, 1), table.transpose(0, 1)).transpose(0, 1)

    def __call__(self, points: Points) -> Tensor:
        """Values, shape (P, Q)."""
        return self._combine(self.coefficients[None, points.cells], points)[0]

    def jet(self, points: Points, rows: Tensor | None = None) -> Tensor:
        """Values and physical derivatives, shape (1 + tdim, P, Q).

        Each group takes the coefficients of its cell, or else those in the given rows.
        """
        coefficients = self.coefficients[points.cells if rows is None else rows]
        return _physical_jet(self._combine(coefficients @ self.monomials.to_jet, points), points)

    def hessian(self, points: Points) -> Tensor:
        """Physical second derivatives, shape (tdim, tdim, P, Q)."""
        derivative = self.monomials.to_jet[1:]
        second = self.coefficients[points.cells] @ (derivative[:, None] @ derivative)
        hessian = self._combine(second.flatten(0, 1), points).unflatten(0, second.shape[:2])
        if (twist := points.geometry.twist) is not None:
            bend = (self.jet(points)[1:] * twist[:, points.cells, None]).sum(0)
            hessian = hessian - (1 - torch.eye(2))[:, :, None, None] * bend
        return points.to_physical(points.to_physical(hessian).transpose(0, 1))


def _block(element: basix.ufl._ElementBase) -> basix.ufl._ElementBase:
    """The element that a vector or tensor element repeats."""
    return element.sub_elements[0] if element.sub_elements else element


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


class Basis:
    """The shape functions of a scalar DG or Lagrange space on the owned cells.

    Attributes:
        dofmap: Local dof of each shape function, shape (cells, size).
    """

    def __init__(self, space: fem.FunctionSpace, geometry: Geometry) -> None:
        self.space, self.geometry = space, geometry
        self.element = _block(space.ufl_element()).basix_element
        self.degree, self.size = self.element.embedded_superdegree, self.element.dim
        self.monomials = monomials(geometry.cell_type, self.degree)
        self.dofmap = space.dofmap.list[: geometry.num_cells]
        values = self.element.tabulate(0, self.monomials.nodes[:, 0].T.contiguous().numpy())
        self._coefficients = torch.from_numpy(values[0, :, :, 0]).T @ self.monomials.from_values
        self._jet_coefficients = self._coefficients @ self.monomials.to_jet

    def values(self, points: Points) -> Tensor:
        """Values of the shape functions, shape (size, P, Q)."""
        return torch.tensordot(self._coefficients, self.monomials.at(points), dims=1)

    def jets(self, points: Points, derivatives: bool = True) -> Tensor:
        """Jets of the shape functions, shape (1 + tdim, size, P, Q), or their first entry alone."""
        if not derivatives:
            return self.values(points)[None]
        table = self.monomials.at(points)
        return _physical_jet(torch.tensordot(self._jet_coefficients, table, dims=1), points)

    def one(self) -> np.ndarray:
        """The weights of the constant 1, shape (cells, size)."""
        return np.broadcast_to(self.element.interpolation_matrix.sum(1), self.dofmap.shape)

    def sum_at_nodes(self, values: np.ndarray) -> np.ndarray:
        """Add up values of shape (cells, size) over all cells that share a dof. Collective."""
        index_map = self.space.dofmap.index_map
        size = index_map.size_local + index_map.num_ghosts
        sums = np.bincount(
            self.dofmap.ravel(), np.broadcast_to(values, self.dofmap.shape).ravel(), size
        )
        return sum_over_sharers(index_map, sums)[self.dofmap]

    def combine(self, cell_dofs: np.ndarray) -> CellPolynomial:
        """The polynomials with the given weights of the shape functions, shape (n, size)."""
        return CellPolynomial(self.monomials, torch.from_numpy(cell_dofs) @ self._coefficients)


def read_function(function: fem.Function, geometry: Geometry) -> list[CellPolynomial]:
    """Copy each component of a Function into cellwise polynomials. Collective."""
    element = function.ufl_element()
    if element.family_name == "quadrature":
        raise ValueError(
            f"Function '{function.name}' is in a quadrature space, so it has no value between "
            "its points. Project it into a DG space."
        )
    # Ghost values may be stale, and the caller's Function is not ours to update.
    source = function.copy()
    source.x.scatter_forward()
    if element.is_mixed or element.is_symmetric or not is_lagrange(_block(element)):
        # A Piola map is rational on a non-affine cell.
        degree = element.embedded_superdegree + 2 * (geometry.twist is not None)
        space = fem.functionspace(geometry.mesh, ("DG", degree, function.ufl_shape))
        source, original = fem.Function(space), source
        source.interpolate(original)
    basis = Basis(source.function_space, geometry)
    components = source.x.array.reshape(-1, source.function_space.dofmap.bs).T
    return [basis.combine(component[basis.dofmap]) for component in components]
