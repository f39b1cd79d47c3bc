"""Polynomials of one degree on some polygons, with the quadrature that all species share."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..cells.geometry import Points
from ..cells.polynomials import monomials
from ..cutting import Pieces, Rule
from ..cutting.interfaces import Interfaces
from ..cutting.local_polynomials import (
    PolygonFunction,
    combine,
    local_inverse,
    moments,
    powers,
    times,
)
from ..cutting.polygons import Polygons
from .coefficients import Coefficients, polygon_rules

# Data on the boundary are close to polynomials of this degree on its pieces.
_DATA_DEGREE = 8


class Tabulated:
    """Monomials at some points, each group of which lies in one polygon.

    Attributes:
        owners: That polygon, shape (P,).
    """

    def __init__(self, space: "Space", points: Points, owners: Tensor) -> None:
        self.points = points
        self.owners = owners
        self._polygons = space.polygons
        self._powers = space.powers

    @cached_property
    def table(self) -> Tensor:
        """Their values, shape (monomials, P or 1, Q)."""
        return self._powers(self._polygons.local(self.points, self.owners))

    @cached_property
    def inverse(self) -> Tensor:
        """dξ_r / dx_i at [r, i], for the local coordinates ξ."""
        return local_inverse(self._polygons, self.points, self.owners)

    def values(self, coefficients: Tensor) -> Tensor:
        """Functions of shape (..., polygons, n) at the points, with shape (..., P, Q)."""
        own = coefficients.index_select(-2, self.owners)
        return combine(own.flatten(0, -3), self.table).unflatten(0, own.shape[:-2])

    def add_moments(self, sums: Tensor, densities: Tensor) -> Tensor:
        """Add the transpose of ``values``, for shape (k, P, Q), to sums (polygons, k, n)."""
        return sums.index_add_(0, self.owners, moments(densities, self.table[: sums.shape[2]]))


class Space:
    """The DG space. Construction is collective.

    Functions are coefficients of monomials on each polygon. Those of the next degree are tabulated
    too, since they test the residual of a solution.

    Attributes:
        size: The number of monomials of a function.
        powers: The monomials of the next degree.
        rules: Rules on the polygons that resolve the data.
        in_cells: The monomials at the points of each.
        inner: Gauss points on the faces between polygons, and ``on_inner`` the monomials there.
        outer: The same on the boundary, with ``on_outer``.
    """

    def __init__(self, polygons: Polygons, degree: int, data: Coefficients) -> None:
        self.polygons, self.degree, self.geometry = polygons, degree, polygons.geometry
        self.comm, tdim = self.geometry.comm, self.geometry.tdim
        self.powers, self.size = powers(tdim, degree + 1), powers(tdim, degree).size
        self._pieces: tuple[Pieces, Pieces] = data.cells.pieces, data.boundary.pieces
        self.rules = list(polygon_rules(polygons, data.cells, 2 * degree + 2))
        self.in_cells = [Tabulated(self, rule, rule.tables[polygons]) for rule in self.rules]
        self.faces = Interfaces(polygons, data.boundary.pieces)
        self.inner = self.faces.inner(2 * degree + 2)
        self.outer = self.faces.outer(2 * degree + 2 + _DATA_DEGREE)
        self.on_inner, self.on_outer = (
            Tabulated(self, f.points, f.owners) for f in (self.inner, self.outer)
        )
        self._to_jet = self.powers.to_jet
        self._trial_tables: dict[int, tuple[Tensor, Tensor]] = {}

    def resolves(self, data: Coefficients) -> bool:
        """Whether its rules suit other data too, on this rank."""
        return all(map(Pieces.equals, self._pieces, (data.cells.pieces, data.boundary.pieces)))

    def has_basis_of(self, other: "Space") -> bool:
        """Whether another differs in its quadrature at most. All ranks agree."""
        return self.polygons is other.polygons and self.degree == other.degree

    def zeros(self, *leading: int) -> Tensor:
        """Functions that are zero."""
        return torch.zeros(*leading, len(self.polygons), self.size)

    def jets(self, w: Tensor) -> Tensor:
        """The coefficients of functions, and of their derivatives in ξ along a new first axis."""
        n = w.shape[-1]
        return w @ self._to_jet[:, None, :n, :n]

    def functional(
        self, parts: Iterable[tuple[Tabulated, Tensor]], count: int, size: int
    ) -> Tensor:
        """The transpose of ``jets`` and of their values.

        Args:
            parts: Points, and what multiplies each entry of a jet there, shape (entries, count, P,
                Q).
            count: The number of functionals.
            size: The number of monomials that test them.
        """
        to_jet = self._to_jet[:, :size, :size]
        sums = torch.zeros(len(self.polygons), len(to_jet) * count, size)
        for place, densities in parts:
            place.add_moments(sums, densities.flatten(0, 1))
        sums = sums.unflatten(1, (len(to_jet), count)).permute(2, 0, 1, 3)
        return sums.flatten(2) @ to_jet.mT.flatten(0, 1)

    def moments(self, densities: Sequence[Tensor], count: int, size: int) -> Tensor:
        """The functionals of functions with values (count, P, Q) on each rule."""
        sums = torch.zeros(len(self.polygons), count, size)
        for rule, place, values in zip(self.rules, self.in_cells, densities, strict=True):
            place.add_moments(sums, values * rule.weights)
        return sums.transpose(0, 1)

    def moments_of(self, function: Callable[[Rule], Tensor]) -> Tensor:
        """The functional of one function, on the monomials of the next degree."""
        return self.moments([function(rule)[None] for rule in self.rules], 1, self.powers.size)[0]

    def products(self, densities: Sequence[Tensor], count: int, size: int) -> Tensor:
        """The mass matrices with such weights, shape (count, polygons, size, size)."""
        sums = torch.zeros(count, len(self.polygons), size, size)
        for rule, place, values in zip(self.rules, self.in_cells, densities, strict=True):
            table = place.table[:size]
            if table.shape[1] == 1:
                pairs = (table[:, None, 0] * table[:, 0]).flatten(0, 1).T
                blocks = ((values * rule.weights) @ pairs).unflatten(2, (size, size))
            else:
                blocks = torch.stack([moments(table * (v * rule.weights), table) for v in values])
            sums.index_add_(1, place.owners, blocks)
        return sums

    @cached_property
    def mass(self) -> Tensor:
        """The mass matrices of the next degree, shape (polygons, n, n)."""
        return self.products(
            [torch.ones(1, *rule.shape) for rule in self.rules], 1, self.powers.size
        )[0]

    @cached_property
    def _factors(self) -> Tensor:
        """Their Cholesky factors. The leading blocks are those of the lower degrees."""
        return torch.linalg.cholesky(self.mass)

    @cached_property
    def _whitening(self) -> Tensor:
        return torch.linalg.solve_triangular(
            self._factors, torch.eye(self.powers.size), upper=False
        )

    @cached_property
    def volumes(self) -> Tensor:
        """The size of each polygon."""
        return self.mass[:, 0, 0].contiguous()

    def function(self, coefficients: Tensor) -> PolygonFunction:
        """The function with some coefficients."""
        return PolygonFunction(self.polygons, coefficients)

    def project(self, functional: Tensor) -> Tensor:
        """The function that has a functional's moments, as far as its degree goes."""
        n = functional.shape[-1]
        whitening = self._whitening[:, :n, :n]
        return (whitening.mT @ (whitening @ functional[..., None]))[..., 0]

    def inherit(self, coarser: "Space", w: Tensor) -> Tensor:
        """Functions of a space whose polygons these were cut from."""
        ancestors = torch.from_numpy(self.polygons.ancestors(len(coarser.polygons)))
        functions = [coarser.function(own) for own in w]
        values = [
            torch.cat([f.on(place.points, ancestors[place.owners]) for f in functions])
            for place in self.in_cells
        ]
        return self.project(self.moments(values, len(w), self.size))

    def squares(self, coefficients: Tensor) -> Tensor:
        """The square of a function's L² norm on each polygon."""
        n = coefficients.shape[1]
        return (times(self.mass[:, :n], coefficients) * coefficients).sum(1)

    @cached_property
    def _to_top_modes(self) -> Tensor:
        lower, n = powers(self.geometry.tdim, self.degree - 1).size, self.size
        return self._factors[:, lower:n, lower:n].mT.contiguous()

    def top_squares(self, w: Tensor) -> Tensor:
        """On each polygon, the squared distance of a function from the next lower degree."""
        return times(self._to_top_modes, w[:, -self._to_top_modes.shape[1] :]).square().sum(1)

    def best_squares(self, w: Tensor, degree: int) -> Tensor:
        """On each polygon, the squared distance of a function from polynomials on the cells."""
        cells, n = torch.from_numpy(self.polygons.cells), self.size
        if degree not in self._trial_tables:
            span = (
                monomials(self.geometry.cell_type, degree)
                if degree < self.degree
                else powers(self.geometry.tdim, degree)
            )
            shapes = [span(rule.reference).expand(-1, *rule.shape) for rule in self.rules]
            cross = self.moments(shapes, span.size, n).transpose(0, 1)
            # The polynomials of the cell in the monomials of each of its polygons.
            own = (
                torch.linalg.solve(self.mass[:, :n, :n], cross.mT)
                if degree
                else torch.eye(n, 1).expand(len(cells), -1, -1)
            )
            gram = torch.zeros(self.geometry.num_cells, span.size, span.size)
            inverse = torch.linalg.inv(gram.index_add_(0, cells, cross @ own))
            self._trial_tables[degree] = inverse[cells] @ cross, own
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
