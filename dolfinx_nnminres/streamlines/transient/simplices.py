"""The steps of a bisection: fit polynomials on some simplices, and cut them at their jumps.

A simplex on which no polynomial fits is cut in two, from the place where an edge meets the jump
to the opposite vertex. Two such cuts make a chord of the jump. The sliver between a chord and its
arc is measured by points that close in on the edge. If it counts, the chord is halved, so the
error in area falls with the square of the number of chords.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial.polynomial import polyvander
from numpy.typing import NDArray

from ...backend.parallel import anywhere, largest, total
from ...cells.geometry import BATCH, Geometry, Points, exponents, lattice
from ...cutting import SIMPLEX, Pieces
from ..paths.layout import Array, Indices
from ..precision import TRACING

#: The function at points of shape (tdim, n) in some cells. It is collective.
Source = Callable[[NDArray, Array], Array]
# A step between two nodes is a jump if it is this much of the range on their simplex.
_JUMP = 0.3
# Beside a jump along an edge, nodes keep this fraction of the way to the centre inside.
_CORE = 0.2


class Known(NamedTuple):
    """Values that are known already, with their weights. They tell of what the nodes miss.

    Attributes:
        owners: The cell of each, and later its simplex.
        reference: Their places, shape (n, tdim).
    """

    owners: Indices
    reference: Array
    values: Array
    weights: Array

    def only(self, chosen: NDArray) -> "Known":
        """Some of them."""
        return Known._make(column[chosen] for column in self)


def _monomials(local: Array, degree: int) -> Array:
    """Their values at barycentric coordinates of shape (..., dim), as (..., monomials)."""
    dim = local.shape[-1]
    if not dim:
        return np.ones((*local.shape[:-1], 1))
    powers = polyvander(local, degree)
    listed = np.array(exponents(SIMPLEX[dim], degree))
    return np.prod([powers[..., i, listed[:, i]] for i in range(dim)], axis=0)


def evaluate(vertices: Array, coefficients: Array, degree: int, reference: Array) -> Array:
    """Polynomials on n simplices, each at points of shape (n, Q, tdim), or at their projections."""
    edges = vertices[:, 1:] - vertices[:, :1]
    offsets = reference - vertices[:, :1]
    if edges.shape[1] == 2:
        normals = edges[:, ::-1, ::-1] * [1, -1]
        duals = normals / (normals * edges).sum(2, keepdims=True)
    else:
        duals = edges / np.square(edges).sum(2, keepdims=True)
    local = np.einsum("nqi,ndi->nqd", offsets, duals)
    return np.einsum("nqm,nm->nq", _monomials(local, degree), coefficients)


class _Nodes:
    """Interpolation on a simplex, at nodes that keep some fraction of the way to its centre inside.

    Attributes:
        on_edges: The barycentric coordinates of the nodes before they are moved inside.
        points: Those afterwards.
    """

    def __init__(self, dim: int, degree: int, inset: float) -> None:
        self.dim = dim
        self.degree = degree
        self.inset = inset
        points = lattice(SIMPLEX[dim], degree) if dim else np.zeros((1, 0))
        self.on_edges = np.column_stack([1 - points.sum(1), points])
        self.points = self.inside(inset)
        table, lower = (_monomials(self.points[:, 1:], d) for d in (degree, degree - 1))
        self.to_coefficients = np.linalg.inv(table).T
        self._to_misfit = np.eye(len(table)) - lower @ np.linalg.pinv(lower)

    def inside(self, inset: float) -> Array:
        """The nodes with another inset."""
        return self.on_edges + inset * (1 / (self.dim + 1) - self.on_edges)

    def misfits(self, values: Array) -> Array:
        """The mean square of what the next lower degree misses."""
        return np.square(values @ self._to_misfit).mean(1)

    def is_broken(self, values: Array) -> NDArray[np.bool_]:
        """Whether that is as much as at a jump."""
        return self.misfits(values) > (_JUMP / 3) ** 2 * values.var(1)

    @cached_property
    def edges(self) -> tuple[Indices, Indices, Array]:
        """The vertices of each edge, the nodes along it, and their fractions of it."""
        pairs = np.array(list(combinations(range(self.dim + 1), 2)))
        along = []
        for i, j in pairs:
            found = np.flatnonzero(np.isclose(self.on_edges[:, i] + self.on_edges[:, j], 1))
            along.append(found[np.argsort(self.on_edges[found, j])])
        return pairs, np.array(along), self.on_edges[along[0], 1]

    @cached_property
    def graded(self) -> tuple[Array, Array]:
        """Points that close in on each node from the core, and their shares of the simplex.

        The shapes are (nodes, depths, dim + 1) and (nodes, depths). The last depth is the node's.
        """
        count = max(int(math.log(_CORE / self.inset / 3, 8)), 0)
        depths = np.append(_CORE / 8.0 ** np.arange(1, count + 1), self.inset)
        bands = np.append(_CORE / 2 / 8.0 ** np.arange(count + 1), 0)
        facets = np.isclose(self.on_edges, 0).sum(1)
        shares = -np.diff(bands) * self.dim / np.count_nonzero(facets == 1)
        shares = np.where(facets[:, None] == 2, -np.diff(bands**2), shares) * (facets[:, None] > 0)
        return np.stack([self.inside(depth) for depth in depths], axis=1), shares


@dataclass(frozen=True)
class _Simplices:
    """Some simplices, with their polynomials.

    Attributes:
        on_jump: Which of their vertices lie on a jump.
        values: The function at their nodes.
        sizes: Their volumes. On facets, these are fractions of a facet.
        errors: The integrals of their squared errors.
        is_broken: Whether the values at the nodes fit no polynomial.
        has_sliver: Whether they do but for a strip along an edge, or a corner.
        children: As in a ``Bisection``, like ``vertices``, ``coefficients`` and ``lines``.
    """

    cells: Indices
    vertices: Array
    on_jump: NDArray[np.bool_]
    values: Array
    coefficients: Array
    sizes: Array
    errors: Array
    is_broken: NDArray[np.bool_]
    has_sliver: NDArray[np.bool_]
    children: Indices
    lines: Array

    def only(self, chosen: NDArray) -> "_Simplices":
        """Some of them."""
        return _Simplices(*(column[chosen] for column in vars(self).values()))

    def plus(self, others: "_Simplices") -> "_Simplices":
        """These and some more."""
        pairs = zip(vars(self).values(), vars(others).values(), strict=True)
        return _Simplices(*map(np.concatenate, pairs))

    def part_of(self, known: Known) -> Indices:
        """The child that holds each of some points in simplices that are cut."""
        lines = self.lines[known.owners]
        levels = (lines[:, 1:] * known.reference).sum(1) + lines[:, 0]
        return self.children[known.owners] + (levels > 0)


class _Cuts(NamedTuple):
    """Simplices that have been cut in two.

    Attributes:
        vertices: Those of the parts, and ``on_jump`` which lie on a jump.
        lines: The cuts.
        beyond: Points just outside the simplices, to which their jumps may go on.
    """

    vertices: Array
    on_jump: NDArray[np.bool_]
    lines: Array
    beyond: list[Points]


class Fitter:
    """The steps of a round, for one function. They are collective."""

    def __init__(
        self, geometry: Geometry, source: Source, dim: int, degree: int, inset: float
    ) -> None:
        self._geometry = geometry
        self._comm = geometry.comm
        self._size = 0.0
        self._source = source
        self.nodes = _Nodes(dim, degree, inset)
        self._core = _Nodes(dim, degree, _CORE)

    def at(self, cells: Indices, points: Array) -> Array:
        """The function at points of shape (n, Q, tdim)."""
        flat = points.reshape(-1, points.shape[2]).T
        return self._source(cells.repeat(points.shape[1]), flat).reshape(points.shape[:2])

    def _steps(self, values: Array) -> Array:
        """What each edge's values change from node to node beyond their trend, over the range."""
        _, along, places = self.nodes.edges
        slopes = np.diff(values[:, along]) / np.diff(places)
        steps = np.abs(slopes - np.median(slopes, axis=2, keepdims=True)) * np.diff(places)
        ranges = np.ptp(values, axis=1)[:, None, None]
        return steps / np.where(ranges > 0, ranges, 1)

    def _from_core(
        self, cells: Indices, vertices: Array, values: Array
    ) -> tuple[Array, Array, NDArray]:
        """Coefficients where the nodes fit none, mean squared errors, and which have a sliver."""
        points, shares = self.nodes.graded
        middles = np.median(values, axis=1, keepdims=True)
        is_apart = np.abs(values - middles) > _JUMP * np.ptp(values, axis=1, keepdims=True)
        rows, columns = np.nonzero(is_apart & (shares[:, 0] > 0))
        probes = points[columns, :-1] @ vertices[rows]
        inner = self._core.points @ vertices
        cells = np.append(cells.repeat(inner.shape[1]), cells[rows].repeat(probes.shape[1]))
        flat = np.vstack([part.reshape(-1, inner.shape[2]) for part in (inner, probes)])
        core, probed = np.split(self.at(cells, flat[:, None])[:, 0], [values.size])
        core = core.reshape(values.shape)

        coefficients = core @ self._core.to_coefficients
        fitted = np.tensordot(coefficients, _monomials(points[..., 1:], self.nodes.degree), (1, 2))
        gaps = (values - fitted[:, :, -1])[:, :, None].repeat(points.shape[1], 2)
        gaps[rows, columns, :-1] = probed.reshape(probes.shape[:2]) - fitted[rows, columns, :-1]
        errors = self._core.misfits(core) + (gaps**2 * shares).sum((1, 2))
        has_sliver = self._core.misfits(core) < (_JUMP / 3) ** 2 * self.nodes.misfits(values)

        # Otherwise a kink is interpolated. Across a jump, a constant does better.
        coefficients[~has_sliver] = values[~has_sliver] @ self.nodes.to_coefficients
        errors[~has_sliver] = self.nodes.misfits(values[~has_sliver])
        is_crossed = ~has_sliver & (self._steps(values) > _JUMP).any((1, 2))
        coefficients[is_crossed] = 0
        coefficients[is_crossed, 0] = core[is_crossed].mean(1)
        errors[is_crossed] = core[is_crossed].var(1) + errors[is_crossed] / 2
        return coefficients, errors, has_sliver

    def _sizes(self, cells: Indices, vertices: Array) -> Array:
        geometry = self._geometry
        pieces = Pieces(geometry, *map(torch.from_numpy, (cells, cells, vertices)))
        if pieces.dim < geometry.tdim:
            return pieces.sizes.numpy()
        volumes = geometry.cell_volumes[pieces.cells] / (len(geometry.corners) - geometry.tdim)
        return (pieces.sizes * volumes).numpy()

    def fitted(self, cells: Indices, vertices: Array, on_jump: NDArray) -> _Simplices:
        """Some simplices with their polynomials."""
        values = self.at(cells, self.nodes.points @ vertices)
        self._size = max(self._size, largest(self._comm, np.abs(values)))
        coefficients = values @ self.nodes.to_coefficients
        errors = self.nodes.misfits(values)
        is_broken = self.nodes.is_broken(values) & (errors > (TRACING * self._size) ** 2)
        has_sliver = np.zeros(len(cells), bool)
        if anywhere(self._comm, is_broken.any()):
            found = self._from_core(cells[is_broken], vertices[is_broken], values[is_broken])
            coefficients[is_broken], errors[is_broken], has_sliver[is_broken] = found
        sizes = self._sizes(cells, vertices)
        fit = values, coefficients, sizes, errors * sizes, is_broken, has_sliver
        uncut = np.full(len(cells), -1), np.zeros((len(cells), vertices.shape[2] + 1))
        return _Simplices(cells, vertices, on_jump, *fit, *uncut)

    def _find_jumps(
        self, cells: Indices, ends: Array, brackets: Array, sides: Array
    ) -> tuple[Array, NDArray]:
        """The fractions of edges (n, 2, tdim) at which values step most, and whether they jump."""
        rows = np.arange(len(cells))[:, None]
        low = brackets[:, 0]
        widths = brackets[:, 1] - low
        first = np.abs(np.diff(sides)[:, 0])
        count = float(total(self._comm, len(cells)))
        # A few edges are divided finely, since each call of the source has a cost of its own.
        parts = int(np.clip(BATCH / 100 / max(count, 1), 2, 16))
        for _ in range(math.ceil(math.log(1.5 / self.nodes.inset, parts)) if count else 0):
            widths = widths / parts
            fractions = low[:, None] + widths[:, None] * np.arange(1, parts)
            values = self.at(cells, ends[:, :1] + fractions[:, :, None] * np.diff(ends, axis=1))
            values = np.column_stack([sides[:, 0], values, sides[:, 1]])
            index = np.abs(np.diff(values)).argmax(1)
            low = low + index * widths
            sides = values[rows, index[:, None] + np.arange(2)]
        is_jump = np.abs(np.diff(sides)[:, 0]) > _JUMP * first
        # The steepest place of a smooth function may be a vertex.
        return np.where(
            is_jump, low + widths / 2, (low + widths / 2).clip(_CORE, 1 - _CORE)
        ), is_jump

    def _chosen_edges(self, simplices: _Simplices) -> tuple[Indices, Indices]:
        """The edge at which to cut each simplex, and the node on it before a jump, or −1."""
        pairs = self.nodes.edges[0]
        ends = simplices.on_jump[:, pairs]
        steps = self._steps(simplices.values)
        # The node at a vertex on a jump may be on either side of it.
        steps[:, :, [0, -1]] *= ~ends
        has_jump = steps.max(2) > _JUMP
        faces_jump = simplices.on_jump.sum(1, keepdims=True) > ends.sum(2)
        lengths = np.linalg.norm(np.diff(simplices.vertices[:, pairs], axis=2)[:, :, 0], axis=2)
        # The tilt decides between equal edges, which rounding would order at random.
        lengths *= 1 + 1e-3 * np.arange(len(pairs))
        is_chord = ends.all(2)
        ranks = lengths * (1 + is_chord) / lengths.max(1, keepdims=True)
        ranks += 4 * (is_chord & simplices.has_sliver[:, None]) + 8 * has_jump * (1 + faces_jump)
        rows = np.arange(len(ranks))
        edges = ranks.argmax(1)
        return edges, np.where(has_jump[rows, edges], steps[rows, edges].argmax(1), -1)

    def cut(self, simplices: _Simplices) -> _Cuts:
        """Cut simplices in two."""
        pairs, along, places = self.nodes.edges
        vertices = simplices.vertices
        rows = np.arange(len(vertices))
        edges, before = self._chosen_edges(simplices)
        first, last = pairs[edges].T
        found = np.flatnonzero(before >= 0)
        nodes = along[edges[found]]
        around = before[found, None] + np.arange(2)
        sides = simplices.values[found[:, None], np.take_along_axis(nodes, around, 1)]
        inside = self.nodes.points[nodes[:, [0, -1]]] @ vertices[found]
        fractions = np.full(len(rows), 0.5)
        is_jump = np.zeros(len(rows), bool)
        cells = simplices.cells[found]
        fractions[found], is_jump[found] = self._find_jumps(cells, inside, places[around], sides)
        # The search has kept inside, along a slightly shorter edge.
        fractions[found] += self.nodes.inset * (0.5 - fractions[found])

        direction = vertices[rows, last] - vertices[rows, first]
        point = vertices[rows, first] + fractions[:, None] * direction
        parts = vertices[:, None].repeat(2, 1)
        on_jump = simplices.on_jump[:, None].repeat(2, 1)
        for part, replaced in enumerate((last, first)):
            parts[rows, part, replaced] = point
            on_jump[rows, part, replaced] = is_jump
        normal = direction
        beyond = []
        if self.nodes.dim == 2:
            apex = vertices[rows, 3 - first - last]
            across = (apex - point)[:, ::-1] * [1, -1]
            normal = across * np.sign((across * direction).sum(1, keepdims=True))
            found = np.flatnonzero(is_jump)
            cells = simplices.cells[found]
            beyond.append(self._past_edge(cells, point[found], direction[found], apex[found]))
            for end in first, last:
                is_chord = simplices.on_jump[rows, end] & simplices.on_jump[rows, 3 - first - last]
                own = np.flatnonzero(is_jump & ~is_chord)
                edge = vertices[own, end[own]], apex[own]
                beyond.append(self._past_near_edge(simplices.cells[own], point[own], *edge))
        lines = np.column_stack([-(normal * point).sum(1), normal])
        flat = parts.reshape(-1, *vertices.shape[1:]), on_jump.reshape(-1, vertices.shape[1])
        return _Cuts(*flat, lines, beyond)

    def _points(self, cells: Indices, reference: Array) -> Points:
        """Those with coordinates of shape (n, 2, Q)."""
        columns = cells, reference.transpose(1, 0, 2)
        return Points(self._geometry, *map(torch.from_numpy, columns))

    def _past_edge(self, cells: Indices, jumps: Array, along: Array, apex: Array) -> Points:
        """A point on either side of each jump, just beyond the edge on which that lies."""
        # What lies between the two is as small as what the inset of the nodes hides.
        aside = math.sqrt(self.nodes.inset) / 3 * along[:, :, None] * [-1, 1]
        outside = jumps + self.nodes.inset / 3 * (jumps - apex)
        return self._points(cells, outside[:, :, None] + aside)

    def _past_near_edge(self, cells: Indices, jumps: Array, first: Array, last: Array) -> Points:
        """Points just beyond other edges, if a jump comes so near that it may graze them."""
        along = last - first
        normals = along[:, ::-1] * [1, -1]
        squares = np.square(along).sum(1)
        places = ((jumps - first) * along).sum(1) / squares
        heights = ((jumps - first) * normals).sum(1) / squares
        is_near = (np.abs(heights) < _CORE / 2) & (places > 0) & (places < 1)
        fractions = (places[:, None] + heights[:, None] * [-48, -12, -3, 3, 12, 48]).clip(0, 1)
        outside = first - self.nodes.inset / 3 * np.sign(heights)[:, None] * normals
        points = outside[:, :, None] + along[:, :, None] * fractions[:, None]
        return self._points(cells[is_near], points[is_near])
