"""The parts into which curves divide the cells, and quadrature on them."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import basix
import numpy as np
import torch
from torch import Tensor

from ..backend.ragged import Indices, members, offsets, successors
from ..cells.geometry import Points, batches
from ..cells.polynomials import monomials
from .curves import Array, Curves
from .pieces import Pieces, Rule, cell_rules, gauss
from .sweep import Layers, sweep

# A curve raises the degree of an integrand along it.
_CURVATURE_DEGREE = 3
# Straight pieces follow each arc in this many chords.
_CHORDS = 3


class Subcells:
    """Subcells, sorted by cell. A cell that no curve crosses is one subcell.

    Args:
        curves: The curves.
        cells: The cell of each subcell.
        codes: For each, a bit per crossing of its cell, set if it lies to the right.

    Attributes:
        starts: The first subcell of each cell, shape (cells + 1,).
        is_cut: Whether each cell has several.
    """

    def __init__(self, curves: Curves, cells: Indices, codes: Indices) -> None:
        self.curves, self.geometry, self.cells, self.codes = curves, curves.geometry, cells, codes
        self.starts = offsets(cells, self.geometry.num_cells)
        self.is_cut = np.diff(self.starts) > 1
        self._swept: dict[tuple[int, bool], tuple[Tensor, list[tuple[Tensor, ...]]]] = {}

    def __len__(self) -> int:
        """Number of subcells."""
        return len(self.cells)

    def mismatches(
        self, cells: Indices, starts: Indices, sides: Tensor
    ) -> tuple[Indices, Indices, Tensor]:
        """By how many crossings points are separated from each subcell of their cell.

        Args:
            cells: The cell of each point.
            starts: Where the sides of each point start.
            sides: For each point and crossing, from 0 on its left to 1 on its right.

        Returns:
            For each pair of a point and a subcell: the point, the subcell, and the count.
        """
        points, subcells = members(self.starts, cells)
        pairs, slots = members(starts, points)
        bits = self.codes[subcells[pairs]] >> slots - starts[points[pairs]] & 1
        differences = (sides[slots] - torch.from_numpy(bits)).abs()
        counts = torch.zeros(len(points)).index_add(0, torch.from_numpy(pairs), differences)
        return points, subcells, counts

    def locate(self, cells: Indices, points: Array) -> Indices:
        """The subcells that hold some points of shape (n, 2)."""
        starts, levels = self.curves.levels(cells, points)
        rows, subcells, counts = self.mismatches(
            cells, starts, torch.from_numpy(1.0 * (levels > 0))
        )
        return subcells[np.lexsort((counts.numpy(), rows))[offsets(rows, len(cells))[:-1]]]

    def known(self, points: Points) -> Tensor | None:
        """The subcell of each group of some points, if a rule has said so."""
        return points.tables.get(self)

    def assign(self, points: Points) -> None:
        """Let each group of points count to the subcell of its centre, as if it lay inside."""
        cells = points.cells.numpy()
        subcells, cut = self.starts[cells], self.is_cut[cells]
        if cut.any():
            centres = points.reference.mean(2).expand(-1, len(cells)).T.numpy()
            subcells[cut] = self.locate(cells[cut], centres[cut])
        points.tables[self] = torch.from_numpy(subcells)

    def _layers(
        self, whole: Tensor, pieces: Pieces, nodes: Array, parts: int = 1
    ) -> tuple[Indices, Layers]:
        """The layers of some whole cells and some triangles, and their cells."""
        corners = self.geometry.corners.numpy()
        in_turn = [0, 1, 3, 2] if len(corners) == 4 else [0, 1, 2, 2]
        outlines = np.broadcast_to(corners[in_turn], (len(whole), 4, 2))
        polygons = np.concatenate([outlines, pieces.vertices.numpy()[:, [0, 1, 2, 2]]])
        cells = torch.cat([whole, pieces.cells]).numpy()
        layers = sweep(self.curves, cells, polygons, nodes, parts)
        return cells[layers.polygons], layers

    def _reference(self, cells: Indices, s: Array, t: Array) -> Array:
        """Reference coordinates, shape (2, P, Q), of frame coordinates of shape (P, ...)."""
        points = (s + 1j * t).reshape(
            len(cells), np.prod(t.shape[1:], dtype=int)
        ) / self.curves.frames[cells, None]
        return np.stack([points.real, points.imag])

    def _sweep(self, whole: Tensor, pieces: Pieces, degree: int) -> list[tuple[Tensor, ...]]:
        """In batches: the cells, subcells, reference points and reference weights of a rule."""
        interval = basix.CellType.interval
        # An odd number of lines has one in the middle, where a layer is identified.
        lines = (degree + _CURVATURE_DEGREE) // 2 + 1 | 1
        outer, outer_weights = (a.numpy().ravel() for a in gauss(interval, 2 * lines - 1))
        inner, inner_weights = (a.numpy().ravel() for a in gauss(interval, degree))
        cells, (_, s, bottom, top, widths) = self._layers(whole, pieces, outer)
        middle = np.abs(outer - 0.5).argmin()
        centres = self._reference(cells, s[:, middle], (bottom + top)[:, middle] / 2)
        subcells, result = self.locate(cells, centres[:, :, 0].T), []
        for batch in batches(len(cells), lines * len(inner)):
            heights = (top - bottom)[batch, :, None]
            t = bottom[batch, :, None] + heights * inner
            weights = widths[batch, None, None] * outer_weights[:, None] * heights * inner_weights
            reference = self._reference(cells[batch], s[batch, :, None], t)
            columns = cells[batch], subcells[batch], reference, weights.reshape(len(t), -1)
            result.append(tuple(map(torch.from_numpy, columns)))
        return result

    def cut_rules(self, pieces: Pieces | None, degree: int) -> Iterator[tuple[Rule, Tensor]]:
        """Rules on the cut cells, each with the subcell of each group.

        Args:
            pieces: Triangles to sweep in place of their cells, since the data need them.
            degree: The total degree to which the rules are exact where the curves are straight.
        """
        if not self.is_cut.any():
            return
        whole = torch.from_numpy(self.is_cut.copy())
        pieces = Pieces.of_cells(self.geometry, whole[:0].long()) if pieces is None else pieces
        pieces = pieces[whole[pieces.cells]]
        whole[pieces.cells] = False
        key = degree, bool(len(pieces))
        if key not in self._swept or not torch.equal(self._swept[key][0], pieces.vertices):
            self._swept[key] = pieces.vertices, self._sweep(whole.nonzero()[:, 0], pieces, degree)
        for cells, subcells, reference, weights in self._swept[key][1]:
            rule = Rule(self.geometry, cells, reference, weights=weights)
            rule.weights, rule.tables[self] = weights * rule.determinant.abs(), subcells
            yield rule, subcells

    def with_subcells(self, rules: Iterable[Rule]) -> Iterator[tuple[Rule, Tensor]]:
        """Rules on uncut cells, each with the subcell of each group."""
        return ((rule, torch.from_numpy(self.starts)[rule.cells]) for rule in rules)

    def polynomial_rules(self, degree: int) -> Iterator[tuple[Rule, Tensor]]:
        """Rules on all subcells for products of two polynomials of a degree."""
        geometry, uncut = self.geometry, torch.from_numpy(np.flatnonzero(~self.is_cut))
        extra, total = geometry.extra_degree, monomials(geometry.cell_type, degree).total_degree
        yield from self.with_subcells(cell_rules(geometry, uncut, 2 * degree + extra))
        yield from self.cut_rules(None, 2 * total + extra)

    def split(self, pieces: Pieces) -> Pieces:
        """Cut triangles along chords of the curves, or pieces of facets where the curves end."""
        cut = torch.from_numpy(self.is_cut)[pieces.cells]
        if not cut.any() or pieces.dim == 0:
            return pieces
        if pieces.dim == 1:
            return Pieces.join([pieces[~cut], self._split_segments(pieces[cut])])
        cells, layers = self._layers(pieces.cells[:0], pieces[cut], np.array([0.0, 1.0]), _CHORDS)
        t = np.hstack([layers.bottom, layers.top])
        corners = self._reference(cells, np.tile(layers.s, 2), t).transpose(1, 2, 0)
        owners = torch.from_numpy(cells).repeat_interleave(2)
        vertices = torch.from_numpy(corners[:, [0, 1, 2, 1, 3, 2]].reshape(-1, 3, 2))
        parts = Pieces(self.geometry, owners, torch.zeros_like(owners), vertices)
        return Pieces.join([pieces[~cut], parts[parts.sizes > 0]])

    def _split_segments(self, pieces: Pieces) -> Pieces:
        rows, crossings = members(self.curves.starts, pieces.cells.numpy())
        start, end = pieces.vertices.numpy().transpose(1, 0, 2)
        offset, edge = self.curves.ends[:, crossings] - start[rows], (end - start)[rows]
        along = (offset * edge).sum(2) / (edge * edge).sum(1)
        is_on = np.abs(offset - along[..., None] * edge).max(2) < 1e-9
        every = np.arange(len(pieces))
        breaks = np.unique(np.r_[every, every + 1j, (rows + 1j * along.clip(0, 1))[is_on]])
        first = successors(breaks.real)
        parts = pieces[torch.from_numpy(breaks.real[first]).long()]
        fractions = torch.from_numpy(breaks.imag[first[:, None] + [0, 1], None])
        vertices = torch.lerp(parts.vertices[:, :1], parts.vertices[:, 1:], fractions)
        return replace(parts, vertices=vertices)
