"""A ``Bisection`` as a field: polynomials on the polygons that its cuts make of the cells."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...backend.parallel import total
from ...cells.geometry import Geometry, Points, batches, lattice
from ...cutting import SIMPLEX, Pieces
from ...cutting.local_polynomials import PolygonFunction, exponents
from ...cutting.polygons import Polygons, levels_of
from ...forms.fields import Check, Field
from ..paths.layout import Array, Indices
from .bisection import Bisection
from .simplices import evaluate


def _polygons(geometry: Geometry, fit: Bisection, roots: Indices) -> tuple[Polygons, Indices]:
    """Make the cuts below the roots (cells, 1 or 2). Also return the simplex of each polygon."""
    polygons = Polygons.whole(geometry)
    halved = np.flatnonzero(roots[:, 0] != roots[:, -1])
    polygons = polygons.cut(halved, np.tile([1.0, 1.0, -1.0], (len(halved), 1)))[0]
    simplices = np.append(roots[:, 0], roots[halved, -1])
    while len(chosen := np.flatnonzero(fit.children[simplices] >= 0)):
        lines = fit.lines[simplices[chosen]]
        planes = np.column_stack([lines[:, 1], lines[:, -1] * (geometry.tdim - 1), lines[:, 0]])
        first = fit.children[simplices[chosen]]
        polygons, above = polygons.cut(chosen, planes)
        is_made = above != chosen
        # A cut that would take next to nothing off leaves the polygon to its larger part.
        is_above = levels_of(planes, polygons.corners[chosen]).sum(1) > 0
        simplices[chosen] = first + (is_above & ~is_made)
        simplices = np.append(simplices, first[is_made] + 1)
    return polygons, simplices


def _function(geometry: Geometry, fit: Bisection, roots: Indices) -> PolygonFunction:
    """The polynomials below some roots. Those of a facet are constant across it."""
    polygons, simplices = _polygons(geometry, fit, roots)
    tdim = geometry.tdim
    nodes = lattice(SIMPLEX[tdim], fit.degree)
    nodes = 2 * (nodes - nodes.mean(0))
    table = (nodes[:, None] ** np.array(exponents(tdim, fit.degree))).prod(2)
    to_coefficients = np.linalg.inv(table).T
    coefficients = np.zeros((len(polygons), len(nodes)))
    used = np.flatnonzero(fit.coefficients[simplices].any(1))
    for own in (used[batch] for batch in batches(len(used), len(nodes))):
        to_reference = np.linalg.inv(polygons.maps[own].numpy()).transpose(0, 2, 1)
        points = polygons.centres[own].numpy()[:, None] + nodes @ to_reference
        rows = simplices[own]
        values = evaluate(fit.vertices[rows], fit.coefficients[rows], fit.degree, points)
        # Less its first value, a constant stays exact.
        coefficients[own] = (values - values[:, :1]) @ to_coefficients
        coefficients[own, 0] += values[:, 0]
    return PolygonFunction(polygons, torch.from_numpy(coefficients))


class Copy(Field):
    """A copy of a function on the cells, or on the facets that have one local index.

    Attributes:
        fit: What is saved of it.
        sizes: For each cell, the rms of its error and that of its values, shape (cells, 2).
    """

    def __init__(
        self, geometry: Geometry, fit: Bisection, sizes: Array, facet: int | None = None
    ) -> None:
        self.geometry = geometry
        self.degree = fit.degree
        self.fit = fit
        self.sizes = sizes
        halves = len(geometry.corners) - geometry.tdim
        self._roots = fit.roots[:, :halves] if facet is None else fit.roots[:, [facet]]

    @cached_property
    def _function(self) -> PolygonFunction:
        return _function(self.geometry, self.fit, self._roots)

    def check(self) -> Check:  # type: ignore[override]
        """Its error. Collective."""
        square = self.sizes[:, 0] ** 2 @ self.geometry.cell_volumes.numpy()
        return Check(math.sqrt(total(self.geometry.comm, square)), _Perturbed(self))

    def values(self, points: Points) -> Tensor:
        """Values, shape (P, Q)."""
        return self._function(points).clamp(*self.fit.limits).expand(points.shape)

    def gradient(self, points: Points) -> Tensor:
        """Derivatives between the jumps, shape (tdim, P, Q)."""
        return self._function.jet(points)[1:]

    def split(self, pieces: Pieces) -> Pieces:
        """Cut pieces along the edges of the polygons."""
        return self._function.polygons.split(pieces)[0]

    def keep_sides(self, points: Points) -> None:
        """Let each group of some points count to the polygon of its centre."""
        self._function.polygons.assign(points)


class _Perturbed(Field):
    """A copy with an error as large as its own. That keeps signs and zeros, as its own does."""

    def __init__(self, copy: Copy) -> None:
        self.geometry = copy.geometry
        self.degree = copy.degree
        self._copy = copy

    def values(self, points: Points) -> Tensor:
        errors, norms = torch.from_numpy(self._copy.sizes)[points.cells].T[:, :, None]
        values = self._copy.values(points)
        return torch.where(errors < norms, values * (1 - errors / norms), values + errors)


class BoundaryCopy(Field):
    """A copy of a function on the boundary, for points that are labelled by their facets."""

    def __init__(self, geometry: Geometry, fit: Bisection) -> None:
        self.geometry = geometry
        self.degree = fit.degree
        sizes = np.zeros((geometry.num_cells, 2))
        self._copies = [Copy(geometry, fit, sizes, facet) for facet in range(fit.roots.shape[1])]

    def _by_facet(self, points: Points, is_gradient: bool) -> Tensor:
        assert points.labels is not None
        result = torch.zeros(self.geometry.tdim if is_gradient else 1, *points.shape)
        for facet in points.labels.unique().tolist():
            copy = self._copies[facet]
            rows = (points.labels == facet).nonzero()[:, 0]
            own = points[rows]
            if self in points.tables:
                copy.keep_sides(own)
            result[:, rows] = copy.gradient(own) if is_gradient else copy.values(own)
        return result

    def values(self, points: Points) -> Tensor:
        """Values, shape (P, Q)."""
        return self._by_facet(points, is_gradient=False)[0]

    def gradient(self, points: Points) -> Tensor:
        """Derivatives along the boundary, shape (tdim, P, Q)."""
        return self._by_facet(points, is_gradient=True)

    def split(self, pieces: Pieces) -> Pieces:
        """Cut pieces of facets at the jumps."""
        facets = pieces.labels.unique().tolist()
        parts = [self._copies[facet].split(pieces[pieces.labels == facet]) for facet in facets]
        return Pieces.join([pieces[:0], *parts])

    def keep_sides(self, points: Points) -> None:
        """Let each group of some points stay on its centre's side of any jump."""
        points.tables[self] = True
