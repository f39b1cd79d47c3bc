"""A copy of a function that jumps, as polynomials on simplices whose edges follow the jumps.

A simplex on which no polynomial fits is cut in two, from the place where an edge meets the jump
to the opposite vertex. Two such cuts make a chord of the jump. The cuts form a binary space
partition of each cell, in which a point finds its simplex.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

from mpi4py import MPI

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...backend.parallel import anywhere, largest, total
from ...cells.geometry import Geometry, Points, exponents, lattice
from ...cutting import SIMPLEX, Pieces, Rule, gauss
from ...forms.fields import Field
from ...transport.paths.layout import Array, Indices
from ..transient.state import Samples, single_values

#: The function at points of shape (tdim, n) in some cells. It is collective.
Source = Callable[[NDArray, Array], Array]

# By dimension: how far the nodes keep inside a simplex. A chord may miss its jump by that much.
_INSET = {0: 0.0, 1: 1e-5, 2: 0.012}
# By dimension: into how many parts the search for a jump divides an edge, and how often.
_SECTIONS = {1: (8, 6), 2: (2, 9)}
# A precise copy keeps so many times closer to its edges, and searches so many times more.
_CLOSER, _FURTHER = 4, 4
# A step between two nodes is a jump if it is this much of the range on their simplex.
_JUMP = 0.3
_ROUNDS = 24


@cache
def _nodes(dim: int, degree: int, is_precise: bool) -> tuple[Array, Array, Array, Array, Indices]:
    """What interpolation on a simplex needs.

    Returns:
        The barycentric coordinates of the nodes, the matrices that take values there to
        coefficients, to the misfit of the next lower degree, and to the mean, and the nodes along
        each edge.
    """
    if not dim:
        return np.ones((1, 1)), np.ones((1, 1)), np.zeros((1, 1)), np.ones(1), np.zeros((0, 1), int)
    points = lattice(SIMPLEX[dim], degree)
    outer = np.column_stack([1 - points.sum(1), points])
    nodes = outer + _INSET[dim] / _CLOSER**is_precise * (1 / (dim + 1) - outer)
    table, lower = (_monomials(nodes[:, 1:], d) for d in (degree, degree - 1))
    inside, weights = (x.numpy() for x in gauss(SIMPLEX[dim], degree))
    inverse, edges = np.linalg.inv(table).T, []
    for i, j in combinations(range(dim + 1), 2):
        on_edge = np.flatnonzero(outer[:, i] + outer[:, j] > 1 - 1e-9)
        edges.append(on_edge[np.argsort(outer[on_edge, j])])
    mean = inverse @ (weights @ _monomials(inside, degree)) / weights.sum()
    return nodes, inverse, np.eye(len(nodes)) - lower @ np.linalg.pinv(lower), mean, np.array(edges)


def _monomials(points: Array, degree: int) -> Array:
    """Their values at points of shape (..., dim), with shape (..., monomials)."""
    dim = points.shape[-1]
    powers = np.cumprod([np.ones_like(points), *[points] * degree], axis=0)
    listed = exponents(SIMPLEX[dim], degree) if dim else [()]
    one = np.ones(points.shape[:-1])
    return np.stack(
        [np.prod([one, *(powers[k, ..., i] for i, k in enumerate(e))], 0) for e in listed], -1
    )


@dataclass(frozen=True, eq=False)
class Fit(Field):
    """The copy. Its arrays have a row for each simplex, whether or not that is cut further.

    Attributes:
        roots: The first simplices, by cell and by facet or half of a quadrilateral.
        children: The first of each one's two parts, or −1.
        lines: The affine function of X that is positive in the second part, shape (n, tdim + 1).
        vertices: Reference coordinates, shape (n, dim + 1, tdim).
        coefficients: Those of the monomials in the barycentric coordinates.
        limits: The least and the largest value that were sampled.
    """

    geometry: Geometry
    degree: int
    roots: Indices
    children: Indices
    lines: Array
    vertices: Array
    coefficients: Array
    limits: Array

    def _roots_of(self, cells: Indices, labels: Tensor | None, reference: Array) -> Indices:
        if self.vertices.shape[1] <= self.geometry.tdim:
            assert labels is not None
            return self.roots[cells, labels.numpy()]
        return self.roots[cells, (reference.sum(1) > 1) * (len(self.geometry.corners) // 4)]

    def _descend(self, found: Indices, reference: Array) -> Indices:
        """The simplices that hold points of shape (n, tdim), from coarser ones that do."""
        found, rows = found.copy(), np.arange(len(found))
        while len(rows := rows[self.children[found[rows]] >= 0]):
            found[rows] = self.children[found[rows]] + (
                self._level(found[rows], reference[rows]) > 0
            )
        return found

    def _level(self, found: Indices, reference: Array) -> Array:
        return np.einsum("...i,...i", self.lines[found, 1:], reference) + self.lines[found, 0]

    def keep_sides(self, points: Points) -> None:
        """Let each group of some points count to the simplex of its centre."""
        centres = points.reference.expand(-1, *points.shape).mean(2).T.numpy()
        found = self._roots_of(points.cells.numpy(), points.labels, centres)
        points.tables[self] = torch.from_numpy(self._descend(found, centres))

    def _locate(self, points: Points) -> tuple[Indices, Array]:
        """The simplex of each point, and its reference coordinates, shape (P Q, tdim)."""
        count = points.shape[1]
        reference = points.reference.detach().expand(-1, *points.shape).flatten(1).T.numpy()
        if self in points.tables:
            return points.tables[self].numpy().repeat(count), reference
        labels = None if points.labels is None else points.labels.repeat_interleave(count)
        found = self._roots_of(points.cells.numpy().repeat(count), labels, reference)
        return self._descend(found, reference), reference

    def values(self, points: Points) -> Tensor:
        """Values, shape (P, Q)."""
        found, reference = self._locate(points)
        values = _evaluate(self.vertices[found], self.coefficients[found], self.degree, reference)
        return torch.from_numpy(values.clip(*self.limits).reshape(points.shape))

    def gradient(self, points: Points) -> Tensor:
        """Derivatives within the simplices, by a complex step, shape (tdim, P, Q)."""
        found, reference = self._locate(points)
        polynomials = self.vertices[found], self.coefficients[found], self.degree
        steps = 1e-30j * np.eye(self.geometry.tdim)
        slopes = np.array([1e30 * _evaluate(*polynomials, reference + step).imag for step in steps])
        return points.to_physical(torch.from_numpy(slopes).unflatten(1, points.shape))

    def split(self, pieces: Pieces) -> Pieces:
        """Cut pieces along the edges of the simplices."""
        if not pieces.dim:
            return pieces
        tdim, count = self.geometry.tdim, len(pieces)
        centres = pieces.vertices[:, :, :tdim].mean(1).numpy()
        found = self._roots_of(pieces.cells.numpy(), pieces.labels, centres)
        # Each part remembers its piece and its simplex in its label.
        parts, done = replace(pieces, labels=torch.from_numpy(found * count + np.arange(count))), []
        is_whole = (pieces.sizes == 1).numpy() & (
            pieces.vertices.shape[1:] == self.vertices.shape[1:]
        )
        while len(parts):
            found, origins = np.divmod(parts.labels.numpy(), count)
            is_leaf = self.children[found] < 0
            done.append(parts[torch.from_numpy(is_leaf)])
            # The parts of a whole simplex are known, and clipping would make more.
            known = np.flatnonzero(~is_leaf & is_whole[origins]).repeat(2)
            halves = self.children[found[known]] + np.arange(len(known)) % 2
            labels = torch.from_numpy(halves * count + origins[known])
            vertices = torch.from_numpy(self.vertices[halves])
            known_parts = replace(parts[torch.from_numpy(known)], labels=labels, vertices=vertices)
            others = ~is_leaf & ~is_whole[origins]
            parts = parts[torch.from_numpy(others)]
            levels = self._level(found[others, None], parts.vertices[:, :, :tdim].numpy())
            parts = parts.clip(torch.from_numpy(levels))
            found, origins = np.divmod(parts.labels.numpy(), count)
            is_second = self._level(found, parts.vertices[:, :, :tdim].mean(1).numpy()) > 0
            labels = torch.from_numpy((self.children[found] + is_second) * count + origins)
            parts = Pieces.join([replace(parts, labels=labels), *[known_parts] * (len(known) > 0)])
        parts = Pieces.join([pieces[:0], *done])
        return replace(parts, labels=pieces.labels[parts.labels % max(count, 1)])


def _evaluate(vertices: Array, coefficients: Array, degree: int, reference: Array) -> Array:
    """Polynomials on simplices, each at one point."""
    edges, offset = vertices[:, 1:] - vertices[:, :1], reference - vertices[:, 0]
    if edges.shape[1] == 2:
        (a, b), (c, d), (x, y) = *edges.transpose(1, 2, 0), offset.T
        local = np.stack([d * x - c * y, a * y - b * x], axis=1) / (a * d - b * c)[:, None]
    else:
        local = np.einsum("ndi,ni->nd", edges, offset) / np.square(edges).sum(2)
    return (_monomials(local, degree) * coefficients).sum(1)


def _find_jumps(
    source: Source,
    cells: Indices,
    ends: Array,
    bracket: Array,
    sides: Array,
    dim: int,
    is_precise: bool,
) -> Array:
    """The fractions of edges (n, 2, tdim) at which values jump, within brackets. Collective."""
    (parts, rounds), rows = _SECTIONS[dim], np.arange(len(cells))
    low, width = bracket[:, 0], bracket[:, 1] - bracket[:, 0]
    for _ in range(rounds + _FURTHER * is_precise):
        width = width / parts
        t = low[:, None] + width[:, None] * np.arange(1, parts)
        points = ends[:, :1] + t[:, :, None] * (ends[:, 1:] - ends[:, :1])
        values = source(cells.repeat(parts - 1), points.reshape(-1, ends.shape[2]).T)
        values = np.column_stack([sides[:, 0], values.reshape(t.shape), sides[:, 1]])
        index = np.abs(np.diff(values)).argmax(1)
        low, sides = low + index * width, values[rows[:, None], index[:, None] + np.arange(2)]
    return low + width / 2


def _cut(
    source: Source,
    cells: Indices,
    vertices: Array,
    on_jump: NDArray,
    values: Array,
    degree: int,
    is_precise: bool,
) -> tuple[Array, NDArray, Array]:
    """Cut simplices in two. Return the parts' vertices, those that lie on a jump, and the lines."""
    dim, rows = vertices.shape[1] - 1, np.arange(len(cells))
    nodes, *_, along = _nodes(dim, degree, is_precise)
    pairs = np.array(list(combinations(range(dim + 1), 2)))
    places = nodes[along[0], 1] / nodes[along[0], :2].sum(1)
    slopes = np.diff(values[:, along]) / np.diff(places)
    steps = np.abs(slopes - np.median(slopes, axis=2, keepdims=True)) * np.diff(places)
    # The node at a vertex on a jump may be on either side of it.
    steps[:, :, [0, -1]] *= ~on_jump[:, pairs]
    lengths = np.linalg.norm(np.diff(vertices[:, pairs], axis=2)[:, :, 0], axis=2)
    # The tilt decides between equal edges, which rounding would order at random.
    lengths *= 1 + 1e-3 * np.arange(len(pairs))
    has_jump = steps.max(2) > _JUMP * np.ptp(values, axis=1, keepdims=True)
    is_chord = on_jump[:, pairs].all(2)
    faces_jump = on_jump.sum(1, keepdims=True) > on_jump[:, pairs].sum(2)
    edge = (lengths + 10 * has_jump * (1 + faces_jump) + lengths * is_chord).argmax(1)
    (first, last), is_jump = pairs[edge].T, has_jump[rows, edge]
    ends, t = vertices[rows[:, None], pairs[edge]], np.full(len(cells), 0.5)
    step = steps[rows, edge].argmax(1)[is_jump, None] + [0, 1]
    sides = values[rows[is_jump, None], along[edge[is_jump, None], step]]
    # The search keeps a hair inside, on this simplex's side of a jump along its edge.
    inside = ends + 1e-5 * (dim - 1) * (vertices.mean(1, keepdims=True) - ends)
    t[is_jump] = _find_jumps(
        source, cells[is_jump], inside[is_jump], places[step], sides, dim, is_precise
    )

    point = ends[:, 0] + t[:, None] * (ends[:, 1] - ends[:, 0])
    parts, marks = vertices[:, None].repeat(2, 1), on_jump[:, None].repeat(2, 1)
    for part, replaced in enumerate((last, first)):
        parts[rows, part, replaced], marks[rows, part, replaced] = point, is_jump
    normal = ends[:, 1] - ends[:, 0]
    if dim == 2:
        across = (vertices[rows, 3 - first - last] - point)[:, ::-1] * [1, -1]
        normal = across * np.sign((across * normal).sum(1, keepdims=True))
    lines = np.column_stack([-(normal * point).sum(1), normal])
    return parts.reshape(-1, *vertices.shape[1:]), marks.reshape(-1, dim + 1), lines


def fit(
    source: Source,
    pieces: Pieces,
    degree: int,
    tolerance: float,
    most: float,
    checks: Samples | tuple = (),
    is_precise: bool = False,
) -> Fit:
    """Copy a function. Collective.

    Args:
        source: The function.
        pieces: Whole cells or facets.
        degree: That of the polynomials.
        tolerance: The squared error that a simplex may keep, or on facets its share of the
            square of the largest value.
        most: How many simplices, over all ranks, one round may cut.
        checks: Values that are known already. They tell of what the nodes miss.
        is_precise: Whether jumps are followed more closely, at about twice the cost.
    """
    geometry, dim, cells = pieces.geometry, pieces.dim, pieces.cells.numpy()
    comm, vertices, is_facet = geometry.comm, pieces.vertices.numpy(), dim < geometry.tdim
    nodes, to_coefficients, to_misfit, to_mean, _ = _nodes(dim, degree, is_precise)
    roots = np.full(geometry.exterior.shape, -1)
    halves = np.append(0, np.diff(cells) == 0)[: len(cells)]
    roots[cells, pieces.labels.numpy() if is_facet else halves] = np.arange(len(cells))
    volumes = geometry.cell_volumes.numpy() / (len(geometry.corners) - geometry.tdim)
    rule, known = (
        Rule.of_singles(geometry, (rule for rule, _ in checks)),
        single_values(list(checks)),
    )
    places, weights = rule.reference[:, :, 0].T.numpy(), rule.weights[:, 0].abs().numpy()
    owners = roots[rule.cells.numpy(), (places.sum(1) > 1) * (len(geometry.corners) // 4)]
    owners, places, known, weights = (x[owners >= 0] for x in (owners, places, known, weights))
    on_jump, count, columns = np.zeros(vertices.shape[:2], dtype=bool), 0, []
    limits = np.array([-np.inf, -np.inf])
    for turn in range(_ROUNDS):
        points = (nodes @ vertices).reshape(-1, geometry.tdim).T
        values = source(cells.repeat(len(nodes)), points).reshape(len(cells), len(nodes))
        limits = np.maximum(limits, [-values.min(initial=np.inf), values.max(initial=-np.inf)])
        coefficients = values @ to_coefficients
        sizes = Pieces(geometry, *map(torch.from_numpy, (cells, cells, vertices))).sizes.numpy()
        sizes = sizes if is_facet else sizes * volumes[cells]
        if is_facet and not turn:
            tolerance *= largest(comm, np.abs(values)) ** 2
        misfits = np.square(values @ to_misfit).mean(1)
        gaps = known - _evaluate(vertices[owners], coefficients[owners], degree, places)
        errors = np.maximum(misfits * sizes, np.bincount(owners, gaps**2 * weights, len(cells)))
        # Across a jump that is left, a constant does better than an interpolant.
        is_broken = misfits > 0.01 * values.var(1)
        coefficients[is_broken] = 0
        coefficients[is_broken, 0] = (values @ to_mean).clip(values.min(1), values.max(1))[
            is_broken
        ]
        limit = tolerance if dim and turn + 1 < _ROUNDS else np.inf
        while total(comm, (errors > limit).sum()) > most:
            limit = 2 * limit + 1e-300
        is_cut = errors > limit
        count += len(cells)
        children = np.where(is_cut, count + 2 * (is_cut.cumsum() - 1), -1)
        lines = np.zeros((len(cells), geometry.tdim + 1))
        columns.append((children, lines, vertices, coefficients))
        if not anywhere(comm, is_cut.any()):
            break
        chosen = cells[is_cut], vertices[is_cut], on_jump[is_cut], values[is_cut]
        vertices, on_jump, lines[is_cut] = _cut(source, *chosen, degree, is_precise)
        cells, kept = cells[is_cut].repeat(2), is_cut[owners]
        owners, places, known, weights = (x[kept] for x in (owners, places, known, weights))
        is_second = (lines[owners, 1:] * places).sum(1) + lines[owners, 0] > 0
        owners = children[owners] - count + is_second
    # The cells that were left out share a last simplex, on which the copy is zero.
    spare = geometry.corners[None, : dim + 1].numpy()
    columns.append((np.full(1, -1), np.zeros((1, geometry.tdim + 1)), spare, 0 * to_mean[None]))
    children, lines, vertices, coefficients = map(np.concatenate, zip(*columns, strict=True))
    arrays = np.where(roots < 0, count, roots), children, lines, vertices, coefficients
    return Fit(geometry, degree, *arrays, total(comm, limits, MPI.MAX) * [-1, 1])
