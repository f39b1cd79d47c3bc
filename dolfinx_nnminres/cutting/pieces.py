"""Simplices inside cells: refining them, clipping them, and Gauss rules on them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import basix
import numpy as np
import torch
from torch import Tensor

from ..cells.geometry import Geometry, Points, batches

# Children by their corners, numbered as the vertices followed by the edge midpoints.
_CHILDREN = {1: [[0, 2], [2, 1]], 2: [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]]}
SIMPLEX = {1: basix.CellType.interval, 2: basix.CellType.triangle}
#: No cut takes less than this fraction off a piece or a cell. Rounding would leave it no digits.
THINNEST = 1e-13


@dataclass
class Rule(Points):
    """Quadrature points with physical weights of shape (P, Q)."""

    weights: Tensor = field(kw_only=True)

    def __getitem__(self, groups: Tensor | slice) -> "Rule":
        """The selected groups."""
        some = super().__getitem__(groups)
        weights = self.weights.expand(self.shape)[groups]
        return Rule(self.geometry, some.cells, some.reference, some.labels, weights=weights)

    @classmethod
    def of_singles(cls, geometry: Geometry, rules: Iterable["Rule"]) -> "Rule":
        """Some rules as one, whose groups each have one point."""
        integers = torch.zeros(0, dtype=torch.long)
        rows = [(integers, torch.zeros(0, geometry.tdim, 1), integers, torch.zeros(0))]
        for rule in rules:
            points = rule.singles()
            weights = rule.weights.expand(rule.shape).flatten()
            labels = 0 * rule.cells if rule.labels is None else rule.labels
            labels = labels.repeat_interleave(rule.shape[1])
            rows.append((points.cells, points.reference.transpose(0, 1), labels, weights))
        cells, reference, labels, weights = map(torch.cat, zip(*rows, strict=True))
        return cls(geometry, cells, reference.transpose(0, 1), labels, weights=weights[:, None])


@cache
def gauss(cell_type: basix.CellType, degree: int) -> tuple[Tensor, Tensor]:
    """Reference points, shape (Q, tdim), and weights of a rule exact to a degree."""
    points, weights = basix.make_quadrature(cell_type, degree)
    return torch.from_numpy(np.array(points)), torch.from_numpy(np.array(weights))


def barycentric(points: Tensor) -> Tensor:
    """Barycentric coordinates of points in the reference simplex, shape (Q, dim + 1)."""
    return torch.cat([1 - points.sum(1, keepdim=True), points], dim=1)


def cell_rules(geometry: Geometry, cells: Tensor, degree: int) -> Iterator[Rule]:
    """Gauss rules on whole cells, in batches that share their reference points."""
    points, weights = gauss(geometry.cell_type, degree)
    for batch in batches(len(cells), len(weights)):
        rule = Rule(geometry, cells[batch], points.T[:, None], weights=weights)
        rule.weights = weights * rule.determinant.abs()
        yield rule


@dataclass(frozen=True)
class Pieces:
    """Points, segments or triangles, each inside one cell.

    Attributes:
        cells: The cell of each piece, shape (P,).
        labels: An integer that a piece hands on to its parts, shape (P,). On a facet it is
            the local facet index.
        vertices: Reference coordinates, shape (P, dim + 1, tdim). Further columns may follow
            the coordinates; cutting interpolates them.
    """

    geometry: Geometry
    cells: Tensor
    labels: Tensor
    vertices: Tensor

    @classmethod
    def of_cells(cls, geometry: Geometry, cells: Tensor | None = None) -> "Pieces":
        """Some whole cells, or all. A quadrilateral gives two triangles."""
        cells = torch.arange(geometry.num_cells) if cells is None else cells
        count = len(geometry.corners) - geometry.tdim
        simplices = torch.stack([geometry.corners[i : i + geometry.tdim + 1] for i in range(count)])
        owners = cells.repeat_interleave(count)
        return cls(geometry, owners, torch.zeros_like(owners), simplices.repeat(len(cells), 1, 1))

    @classmethod
    def of_facets(cls, geometry: Geometry, mask: Tensor | None = None) -> "Pieces":
        """The facets marked in an array of shape (cells, facets), or those of the boundary."""
        cells, facets = (geometry.exterior if mask is None else mask).nonzero(as_tuple=True)
        return cls(geometry, cells, facets, geometry.corners[geometry.facet_corners[facets]])

    @staticmethod
    def join(parts: Sequence["Pieces"]) -> "Pieces":
        """All the pieces of several sets."""
        columns = zip(*((part.cells, part.labels, part.vertices) for part in parts), strict=True)
        return Pieces(parts[0].geometry, *map(torch.cat, columns))

    @property
    def dim(self) -> int:
        """Dimension of the simplices."""
        return self.vertices.shape[1] - 1

    def __len__(self) -> int:
        """Number of pieces."""
        return len(self.cells)

    def __getitem__(self, index: Tensor | slice) -> "Pieces":
        """The selected pieces."""
        return Pieces(self.geometry, self.cells[index], self.labels[index], self.vertices[index])

    def equals(self, other: "Pieces") -> bool:
        """Whether these are the same parts of the same cells."""
        return torch.equal(self.cells, other.cells) and torch.equal(self.vertices, other.vertices)

    def at(self, weights: Tensor) -> Points:
        """Points with barycentric coordinates of shape (Q, dim + 1) or (P, Q, dim + 1)."""
        reference = (weights @ self.vertices[:, :, : self.geometry.tdim]).permute(2, 0, 1)
        return Points(self.geometry, self.cells, reference.contiguous(), self.labels)

    def corners(self) -> Points:
        """The vertices as points."""
        return self.at(torch.eye(self.dim + 1))

    @cached_property
    def sizes(self) -> Tensor:
        """Volume in reference coordinates, relative to the unit simplex, shape (P,)."""
        edges = (self.vertices[:, 1:] - self.vertices[:, :1])[:, :, : self.geometry.tdim]
        if self.dim == 2:
            return (edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]).abs()
        return edges[:, 0].abs().amax(1) if self.dim == 1 else torch.ones(len(self))

    def diameters(self) -> Tensor:
        """A typical length of each piece, as a fraction of the mesh's, shape (P,)."""
        return self.sizes ** (1 / self.dim) * self.geometry.cell_sizes[self.cells]

    def weigh(self, coordinates: Tensor, weights: Tensor) -> Rule:
        """The rule with given barycentric coordinates and weights on the unit simplex."""
        points = self.at(coordinates)
        rule = Rule(self.geometry, self.cells, points.reference, self.labels, weights=weights)
        if self.dim == self.geometry.tdim:
            scale = self.sizes[:, None] * rule.determinant.abs()
        elif self.dim == 1:
            edge = (self.vertices[:, 1, :2] - self.vertices[:, 0, :2]).T[:, :, None]
            scale = (rule.jacobian * edge).sum(1).square().sum(0).sqrt()
        else:
            scale = self.sizes[:, None]
        rule.weights = weights * scale
        return rule

    def rule(self, degree: int) -> Rule:
        """A Gauss rule on each piece, exact to a total degree."""
        return self.weigh(*_simplex_rule(self.dim, degree))

    def rules(self, degree: int) -> Iterator[Rule]:
        """The same rule in batches."""
        points_each = len(_simplex_rule(self.dim, degree)[1])
        return (self[batch].rule(degree) for batch in batches(len(self), points_each))

    def _parts(self, nodes: Tensor, pattern: list[list[int]]) -> "Pieces":
        parents = torch.arange(len(self)).repeat_interleave(len(pattern))
        return replace(self[parents], vertices=nodes[:, torch.tensor(pattern)].flatten(0, 1))

    def refine(self) -> "Pieces":
        """Halve every edge."""
        midpoints = self.vertices[:, torch.tensor(basix.topology(SIMPLEX[self.dim])[1])].mean(2)
        return self._parts(torch.cat([self.vertices, midpoints], dim=1), _CHILDREN[self.dim])

    def clip(self, values: Tensor) -> "Pieces":
        """Cut along the zeros of a function that is affine on each piece.

        The new vertices are differentiable in the function's vertex values, which have shape
        (P, dim + 1).
        """
        low = values.amin(1)
        high = values.amax(1)
        crossed = (low < -THINNEST * high) & (high > -THINNEST * low)
        if not crossed.any():
            return self
        cut = self[crossed]
        values = values[crossed]
        # Put first the vertex that is alone on its side.
        positive = values > 0
        alone = (positive == (positive.sum(1, keepdim=True) == 1)).int().argmax(1, keepdim=True)
        order = (alone + torch.arange(self.dim + 1)) % (self.dim + 1)
        values = values.gather(1, order)
        vertices = cut.vertices[torch.arange(len(cut))[:, None], order]
        fractions = (values[:, :1] / (values[:, :1] - values[:, 1:]))[:, :, None]
        nodes = torch.cat([vertices, torch.lerp(vertices[:, :1], vertices[:, 1:], fractions)], 1)
        pattern = [[0, 2], [2, 1]] if self.dim == 1 else [[0, 3, 4], [3, 1, 2], [3, 2, 4]]
        parts = cut._parts(nodes, pattern)
        return Pieces.join([self[~crossed], parts[parts.sizes > 0]])


@cache
def _simplex_rule(dim: int, degree: int) -> tuple[Tensor, Tensor]:
    if dim == 0:
        return torch.ones(1, 1), torch.ones(1)
    points, weights = gauss(SIMPLEX[dim], degree)
    return barycentric(points), weights


@cache
def probe_points(dim: int) -> Tensor:
    """Barycentric coordinates of the centroid, then the vertices, then the edge midpoints."""
    vertices = torch.eye(dim + 1)
    midpoints = vertices[torch.tensor(basix.topology(SIMPLEX[dim])[1])].mean(1)
    return torch.cat([vertices.mean(0, keepdim=True), vertices, midpoints])


def bend(values: Tensor, dim: int) -> Tensor:
    """How far values at ``probe_points`` are from an affine function's, shape (P,)."""
    return (values - values[:, 1 : dim + 2] @ probe_points(dim).T).abs().amax(1)
