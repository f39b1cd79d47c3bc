"""Polynomials of one degree on some polygons, with the quadrature that all species share."""

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..backend.dense_blocks import cholesky, each_times, times, transposed_times
from ..backend.parallel import anywhere, total
from ..backend.ragged import offsets
from ..cells.geometry import Points
from ..cells.geometry import exponents as cell_exponents
from ..cells.polynomials import monomials
from ..cutting import FIT_DEGREE, Rule
from ..cutting.interfaces import Interfaces
from ..cutting.local_polynomials import (
    LocalPoints,
    PolygonFunction,
    exponents,
    linear_map,
)
from ..cutting.polygons import Polygons
from ..forms.region import Region
from .coefficients import Coefficients, polygon_rules
from .fluxes import conduction_tables
from .transport_loops import Places


def in_a_row(values: Sequence[Tensor], places: Sequence[LocalPoints]) -> np.ndarray:
    """Values at the points of some places, as one array."""
    pairs = zip(values, places, strict=True)
    parts = (np.broadcast_to(own.numpy(), place.points.shape).ravel() for own, place in pairs)
    return np.concatenate([np.zeros(0), *parts])


def _tabulated(places: Sequence[LocalPoints], tdim: int, n: int, measures: np.ndarray) -> Places:
    """Some places in one row, for compiled loops."""
    owners = [place.owners.numpy().repeat(place.points.shape[1]) for place in places]
    jets = np.empty((sum(map(len, owners)), 1 + tdim, n))
    first = 0
    for place, own in zip(places, owners, strict=True):
        operators = torch.zeros(1 + tdim, 1 + tdim, *place.inverse.shape[2:])
        operators[0, 0] = 1
        operators[1:, 1:] = place.inverse.transpose(0, 1)
        table = place.table(operators, n).numpy().reshape(1 + tdim, -1, n)
        jets[first : first + len(own)] = table.swapaxes(0, 1)
        first += len(own)
    return Places(jets, np.concatenate([np.zeros(0, np.int64), *owners]), measures)


class PointTables:
    """The points in the cells in the order of their polygons, for compiled loops.

    Attributes:
        starts: The first point of each polygon.
        table: The monomials at each point, shape (points, n).
        tests: The same times the point's weight.
    """

    def __init__(self, places: list[LocalPoints], cells: Places, count: int) -> None:
        self._places = places
        self._order = np.argsort(cells.owners, kind="stable")
        self.starts = offsets(cells.owners, count)
        self.table = cells.jets[self._order, 0]
        self.tests = self.table * cells.measures[0, self._order, None]

    def flattened(self, values: Sequence[Tensor]) -> np.ndarray:
        """Values on each rule, as one array in the order of the tables."""
        return in_a_row(values, self._places)[self._order]


class Space:
    """The DG space. Construction is collective.

    Functions are coefficients of monomials on each polygon. Those of the next degree test the
    residual of a solution, if the space ``is_tested``. Otherwise each face has one point less,
    which halves the work of a factorisation. In 1D so has each polygon, so that a reaction acts on
    each of its points alone.

    Attributes:
        size: The number of monomials of a function, and ``next_size`` that of the next degree.
        rules: Rules on the polygons that resolve the data, and ``in_cells`` their points.
        inner: Gauss points on the faces between polygons, and ``outer`` those on the boundary.
    """

    def __init__(
        self,
        polygons: Polygons,
        degree: int,
        data: Coefficients,
        is_tested: bool = True,
        faces: Interfaces | None = None,
    ) -> None:
        self.polygons = polygons
        self.degree = degree
        self.geometry = polygons.geometry
        self.comm = self.geometry.comm
        tdim = self.geometry.tdim
        self.size, self.next_size = (len(exponents(tdim, degree + k)) for k in (0, is_tested))
        self._pieces = data.cells.pieces
        self._is_tested = is_tested
        exact = 2 * degree + 1 + is_tested
        self.rules = list(polygon_rules(polygons, data.cells, exact, not is_tested))
        self.in_cells = [LocalPoints(polygons, rule, rule.tables[polygons]) for rule in self.rules]
        self.faces = faces or Interfaces(polygons)
        self.inner = self.faces.inner(exact)
        self._facet_pieces = data.boundary.pieces
        self.outer = self.faces.outer(self._facet_pieces, 2 * degree + 2 + FIT_DEGREE[1])
        self._supply = data.supply
        self._trial_tables: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def for_data(self, data: Coefficients) -> "Space":
        """The same functions, with rules that suit other data. Collective."""
        if anywhere(self.comm, not self._pieces.equals(data.cells.pieces)):
            return Space(self.polygons, self.degree, data, self._is_tested, self.faces)
        result = copy.copy(self)
        vars(result).pop("places", None)
        # The place where fluid starts to enter moves with every change of the flow.
        if anywhere(self.comm, not self._facet_pieces.equals(data.boundary.pieces)):
            result._facet_pieces = data.boundary.pieces
            vars(result).pop("on_faces", None)
            result.outer = self.faces.outer(
                data.boundary.pieces, 2 * self.degree + 2 + FIT_DEGREE[1]
            )
        return result.for_supply(data.supply)

    def for_supply(self, supply: Region | None) -> "Space":
        """The same, but that sources are integrated on any other pieces."""
        if not supply or (self._supply and self._supply.pieces.equals(supply.pieces)):
            return self
        result = copy.copy(self)
        result._supply = supply
        vars(result).pop("_for_sources", None)
        return result

    @cached_property
    def _for_sources(self) -> list[tuple[Rule, LocalPoints]]:
        if self._supply is None:
            return list(zip(self.rules, self.in_cells, strict=True))
        # A source is close to a polynomial of a low degree on its pieces.
        degree = self.degree + FIT_DEGREE[self.geometry.tdim]
        rules = polygon_rules(self.polygons, self._supply, degree)
        return [(r, LocalPoints(self.polygons, r, r.tables[self.polygons])) for r in rules]

    def moments_of_source(self, source: Callable[[Rule], Tensor]) -> Tensor:
        """As ``moments_of``, on rules that suit the sources."""
        parts = ((place, (source(r) * r.weights)[None, None]) for r, place in self._for_sources)
        return self.functional(parts, 1, self.next_size)[0]

    def oscillations(self, source: Callable[[Rule], Tensor]) -> Tensor:
        """On each polygon, the squared distance of a source from the polynomials."""
        powers = torch.tensor([1, 2])[:, None, None, None]
        parts = ((place, source(r) ** powers * r.weights) for r, place in self._for_sources)
        moments, squares = self.functional(parts, 2, self.size)
        return squares[:, 0] - (moments * self.project(moments)).sum(1)

    @cached_property
    def points(self) -> PointTables:
        """The points of its rules, for compiled loops."""
        return PointTables(self.in_cells, self.on_cells, len(self.polygons))

    @cached_property
    def on_cells(self) -> Places:
        """The same points in the order of the rules, with the derivatives of the monomials."""
        weights = in_a_row([rule.weights for rule in self.rules], self.in_cells)
        return _tabulated(self.in_cells, self.geometry.tdim, self.size, weights[None])

    @cached_property
    def on_faces(self) -> Places:
        """The same for the points of the inner faces, and then of the boundary."""
        tdim = self.geometry.tdim
        parts = []
        for face in self.inner, self.outer:
            measures = np.zeros((5, 2, *face.points.shape))
            measures[0, :tdim] = face.areas
            measures[1 : 1 + tdim, :tdim], measures[3 : 3 + tdim, :tdim] = conduction_tables(face)
            parts.append(measures.reshape(10, -1))
        return _tabulated([self.inner, self.outer], tdim, self.size, np.hstack(parts))

    @cached_property
    def face_owners(self) -> np.ndarray:
        """The polygon of each inner face."""
        return self.inner.owners.numpy()

    @cached_property
    def places(self) -> dict[int, LocalPoints]:
        """Its points in the cells and on the faces, by the identity of their ``Points``."""
        return {id(place.points): place for place in (*self.in_cells, self.inner, self.outer)}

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

    @cached_property
    def volume_array(self) -> np.ndarray:
        """The same for NumPy."""
        return self.volumes.numpy()

    @cached_property
    def extent(self) -> float:
        """The L² norm of the function that is one. Collective."""
        return math.sqrt(total(self.comm, float(self.volumes.sum())))

    def function(self, coefficients: Tensor) -> PolygonFunction:
        """The function with some coefficients."""
        return PolygonFunction(self.polygons, coefficients)

    def project(self, functional: Tensor) -> Tensor:
        """The function that has a functional's moments, as far as its degree goes."""
        n = functional.shape[-1]
        whitening = self._factors[1]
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
    def _to_modes(self) -> np.ndarray:
        return self._factors[0][:, : self.size, : self.size].mT.contiguous().numpy()

    @cached_property
    def first_of_degrees(self) -> list[int]:
        """The first monomial of each degree."""
        return [0, *(len(exponents(self.geometry.tdim, k)) for k in range(self.degree))]

    def modes(self, w: np.ndarray) -> np.ndarray:
        """Functions of shape (k, polygons, n) in orthonormal polynomials of rising degree."""
        return each_times(self._to_modes, w)

    def best_squares(self, w: Tensor, degree: int) -> Tensor:
        """On each polygon, the squared distance of a function from polynomials on the cells."""
        return torch.from_numpy(self.distances(w.contiguous().numpy()[None], degree)[0])

    def distances(self, w: np.ndarray, degree: int) -> np.ndarray:
        """The same for functions of shape (k, polygons, n)."""
        cells = torch.from_numpy(self.polygons.cells)
        n = self.size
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
            self._trial_tables[degree] = (inverse[cells] @ cross).contiguous().numpy(), own.numpy()
        to_cell, from_cell = self._trial_tables[degree]
        parts = torch.from_numpy(each_times(to_cell, w))
        fit = torch.zeros(len(w), self.geometry.num_cells, parts.shape[2]).index_add_(
            1, cells, parts
        )
        modes = self.modes(w - each_times(from_cell, fit.numpy().take(self.polygons.cells, 1)))
        return np.einsum("...i,...i", modes, modes)


class DGIterate:
    """The species, with coefficients of shape (species, polygons, n), as data see them."""

    def __init__(self, space: Space, w: Tensor, floors: Tensor) -> None:
        self.floors = floors
        self._space = space
        self._w = w
        self._known: dict[int, Tensor] = {}

    def values(self, points: Points) -> Tensor:
        """Values, shape (species, P, Q)."""
        place = self._space.places.get(id(points))
        if place is None:
            return torch.stack([self._space.function(w)(points) for w in self._w])
        if id(points) not in self._known:
            self._known[id(points)] = place.values(self._w)
        return self._known[id(points)]

    def gradient(self, points: Points) -> Tensor:
        """Physical derivatives, shape (species, tdim, P, Q)."""
        return torch.stack([self._space.function(w).jet(points)[1:] for w in self._w])
