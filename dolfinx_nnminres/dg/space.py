"""Polynomials of one degree on some polygons, with the quadrature that all species share."""

import copy
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..backend.dense_blocks import cholesky, times, transposed_times
from ..backend.parallel import anywhere
from ..cells.geometry import Points
from ..cells.geometry import exponents as cell_exponents
from ..cells.polynomials import monomials
from ..cutting import Rule
from ..cutting.interfaces import Interfaces
from ..cutting.local_polynomials import LocalPoints, PolygonFunction, exponents, linear_map
from ..cutting.polygons import Polygons
from .coefficients import Coefficients, polygon_rules

# Data on the boundary are close to polynomials of this degree on its pieces.
_DATA_DEGREE = 8


class Space:
    """The DG space. Construction is collective.

    Functions are coefficients of monomials on each polygon. Those of the next degree test the
    residual of a solution, if the space ``is_tested``. Otherwise each face has one point less,
    which halves the work of a factorisation.

    Attributes:
        size: The number of monomials of a function, and ``next_size`` that of the next degree.
        rules: Rules on the polygons that resolve the data, and ``in_cells`` their points.
        inner: Gauss points on the faces between polygons, and ``outer`` those on the boundary.
    """

    def __init__(
        self, polygons: Polygons, degree: int, data: Coefficients, is_tested: bool = True
    ) -> None:
        self.polygons, self.degree, self.geometry = polygons, degree, polygons.geometry
        self.comm, tdim = self.geometry.comm, self.geometry.tdim
        self.size, self.next_size = (len(exponents(tdim, degree + k)) for k in (0, 1))
        self._pieces, self._is_tested = data.cells.pieces, is_tested
        self.rules = list(polygon_rules(polygons, data.cells, 2 * degree + 2))
        self.in_cells = [LocalPoints(polygons, rule, rule.tables[polygons]) for rule in self.rules]
        self.faces = Interfaces(polygons)
        self.inner = self.faces.inner(2 * degree + 1 + is_tested)
        self._facet_pieces = data.boundary.pieces
        self.outer = self.faces.outer(self._facet_pieces, 2 * degree + 2 + _DATA_DEGREE)
        self._trial_tables: dict[int, tuple[Tensor, Tensor]] = {}

    def for_data(self, data: Coefficients) -> "Space":
        """The same functions, with rules that suit other data. Collective."""
        if anywhere(self.comm, not self._pieces.equals(data.cells.pieces)):
            return Space(self.polygons, self.degree, data, self._is_tested)
        if not anywhere(self.comm, not self._facet_pieces.equals(data.boundary.pieces)):
            return self
        # The place where fluid starts to enter moves with every change of the flow.
        result = copy.copy(self)
        result._facet_pieces = data.boundary.pieces
        result.outer = self.faces.outer(data.boundary.pieces, 2 * self.degree + 2 + _DATA_DEGREE)
        return result

    def has_basis_of(self, other: "Space") -> bool:
        """Whether another differs in its quadrature at most. All ranks agree."""
        return self.polygons is other.polygons and self.degree == other.degree

    def zeros(self, *leading: int) -> Tensor:
        """Functions that are zero."""
        return torch.zeros(*leading, len(self.polygons), self.size)

    def functional(self, parts: Iterable[tuple], count: int, size: int) -> Tensor:
        """So many functionals on so many monomials, from points and what ``add_moments`` takes."""
        sums = torch.zeros(count, len(self.polygons), size)
        for place, *densities in parts:
            place.add_moments(sums, *densities)
        return sums

    def blocks(self, parts: Iterable[tuple[LocalPoints, Tensor, Tensor]], size: int) -> Tensor:
        """The matrix of each polygon, from points and the operators on test and trial functions."""
        sums = torch.from_numpy(np.zeros((len(self.polygons), size, size)))
        for place, tests, trials in parts:
            place.add_products(sums, tests, trials)
        return sums

    def moments(self, values: Iterable[Tensor], count: int, size: int) -> Tensor:
        """The functionals of functions with values (count, P, Q) on each rule."""
        densities = (v[:, None] * rule.weights for v, rule in zip(values, self.rules, strict=True))
        return self.functional(zip(self.in_cells, densities, strict=True), count, size)

    def moments_of(self, function: Callable[[Rule], Tensor]) -> Tensor:
        """The functional of one function, on the monomials of the next degree."""
        return self.moments((function(rule)[None] for rule in self.rules), 1, self.next_size)[0]

    def products(self, values: Iterable[Tensor], size: int) -> Tensor:
        """The mass matrices with a weight that has some values on each rule."""
        triples = zip(self.in_cells, self.rules, values, strict=True)
        return self.blocks(((p, r.weights[None, None], v[None, None]) for p, r, v in triples), size)

    @cached_property
    def mass(self) -> Tensor:
        """The mass matrices of the next degree, shape (polygons, n, n)."""
        return self.products([torch.ones(1, 1)] * len(self.rules), self.next_size)

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor]:
        """Their Cholesky factors and the inverses. The leading blocks are the lower degrees'."""
        return cholesky(self.mass)

    @cached_property
    def volumes(self) -> Tensor:
        """The size of each polygon."""
        return self.mass[:, 0, 0].contiguous()

    def function(self, coefficients: Tensor) -> PolygonFunction:
        """The function with some coefficients."""
        return PolygonFunction(self.polygons, coefficients)

    def project(self, functional: Tensor) -> Tensor:
        """The function that has a functional's moments, as far as its degree goes."""
        n, whitening = functional.shape[-1], self._factors[1]
        if functional.dim() == 3:
            return torch.stack([self.project(own) for own in functional])
        if functional.requires_grad:
            return linear_map(functional, self.project, self.project)
        return transposed_times(whitening, times(whitening, functional)[:, :n])[:, :n]

    def inherit(self, coarser: "Space", w: Tensor) -> Tensor:
        """Functions of a space whose polygons these were cut from."""
        ancestors = torch.from_numpy(self.polygons.ancestors(len(coarser.polygons)))
        places = (
            LocalPoints(coarser.polygons, p.points, ancestors[p.owners]) for p in self.in_cells
        )
        return self.project(self.moments((place.values(w) for place in places), len(w), self.size))

    def squares(self, coefficients: Tensor) -> Tensor:
        """The square of a function's L² norm on each polygon."""
        n = coefficients.shape[1]
        return (times(self.mass, coefficients)[:, :n] * coefficients).sum(1)

    @cached_property
    def _to_top_modes(self) -> Tensor:
        lower, n = len(exponents(self.geometry.tdim, self.degree - 1)), self.size
        return self._factors[0][:, lower:n, lower:n].mT.contiguous()

    def top_squares(self, w: Tensor) -> Tensor:
        """On each polygon, the squared distance of a function from the next lower degree."""
        return times(self._to_top_modes, w[:, -self._to_top_modes.shape[1] :]).square().sum(1)

    def best_squares(self, w: Tensor, degree: int) -> Tensor:
        """On each polygon, the squared distance of a function from polynomials on the cells."""
        cells, n = torch.from_numpy(self.polygons.cells), self.size
        if degree not in self._trial_tables:
            span = monomials(self.geometry.cell_type, degree)
            # A quadrilateral's own space of this degree would not lie within ours.
            is_held = np.sum(cell_exponents(self.geometry.cell_type, degree), axis=1) <= degree
            used = torch.from_numpy(is_held | (degree < self.degree))
            shapes = (span(rule.reference)[used] for rule in self.rules)
            cross = self.moments(shapes, size := int(used.sum()), n).transpose(0, 1)
            # The polynomials of the cell in the monomials of each of its polygons.
            own = self.project(cross.transpose(0, 1)) if degree else torch.eye(1, n)[:, None]
            own = own.permute(1, 2, 0).expand(len(cells), -1, -1).contiguous()
            gram = torch.zeros(self.geometry.num_cells, size, size)
            inverse = torch.linalg.inv(gram.index_add_(0, cells, cross @ own))
            self._trial_tables[degree] = (inverse[cells] @ cross).contiguous(), own
        to_cell, own = self._trial_tables[degree]
        fit = torch.zeros(self.geometry.num_cells, own.shape[2]).index_add_(
            0, cells, times(to_cell, w)
        )
        return self.squares(w - times(own, fit[cells])).clamp(min=0)


class DGIterate:
    """The species, with coefficients of shape (species, polygons, n), as data see them."""

    def __init__(self, space: Space, w: Tensor, floors: Tensor) -> None:
        self.floors, self._space, self._w = floors, space, w
        self._known = {
            id(rule): place.values(w)
            for rule, place in zip(space.rules, space.in_cells, strict=True)
        }

    def values(self, points: Points) -> Tensor:
        """Values, shape (species, P, Q)."""
        if id(points) in self._known:
            return self._known[id(points)]
        return torch.stack([self._space.function(w)(points) for w in self._w])

    def gradient(self, points: Points) -> Tensor:
        """Physical derivatives, shape (species, tdim, P, Q)."""
        return torch.stack([self._space.function(w).jet(points)[1:] for w in self._w])
