"""The parts into which curves divide the cells, and quadrature on them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..backend.compiled import kernel
from ..backend.ragged import Indices, intervals, members, offsets
from ..backend.rounding import NOISE
from ..cells.geometry import Points
from ..cells.polynomials import CellPolynomial, monomials
from .curves import Array, Curves
from .layer_rules import LayerRules
from .pieces import Pieces, Rule, cell_rules
from .sweep import Layers

# Straight pieces follow each arc in this many chords.
_CHORDS = 3


@kernel
def _count_mismatches(
    points: Indices, codes: Indices, starts: Indices, sides: Array, counts: Array
) -> None:
    point = -1
    code = 0
    is_sharp = True
    for pair in range(len(points)):
        first = starts[points[pair]]
        count = starts[points[pair] + 1] - starts[points[pair]]
        if points[pair] != point:
            point = points[pair]
            code = 0
            is_sharp = True
            for bit in range(count):
                code |= (sides[first + bit] == 1) << bit
                is_sharp &= sides[first + bit] == 0 or sides[first + bit] == 1
        if is_sharp:
            # Off the ramps, it is the number of bits that differ, which are summed in parallel.
            x = code ^ codes[pair]
            x -= x >> 1 & 0x5555555555555555
            x = (x & 0x3333333333333333) + (x >> 2 & 0x3333333333333333)
            counts[pair] = ((x + (x >> 4)) & 0x0F0F0F0F0F0F0F0F) % 255
        else:
            for bit in range(count):
                counts[pair] += abs(sides[first + bit] - (codes[pair] >> bit & 1))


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
        self.curves = curves
        self.geometry = curves.geometry
        self.cells = cells
        self.codes = codes
        self.starts = offsets(cells, self.geometry.num_cells)
        self.is_cut = np.diff(self.starts) > 1
        # By whether triangles stand in for some cells.
        self._rules: dict[bool, tuple[Pieces, LayerRules]] = {}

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
        counts = np.zeros(len(points))
        if len(sides):
            _count_mismatches(points, self.codes[subcells], starts, sides.numpy(), counts)
        return points, subcells, torch.from_numpy(counts)

    def locate(self, cells: Indices, points: Array) -> Indices:
        """The subcells that hold some points of shape (n, 2)."""
        starts, levels = self.curves.levels(cells, points)
        rows, subcells, counts = self.mismatches(
            cells, starts, torch.from_numpy(1.0 * (levels > 0))
        )
        # Each count is whole, so the least of these keys names the first of the nearest subcells.
        keys = counts.numpy().astype(np.int64) * len(self) + subcells
        return np.minimum.reduceat(keys, offsets(rows, len(cells))[:-1]) % max(len(self), 1)

    def known(self, points: Points) -> Tensor | None:
        """The subcell of each group of some points, if a rule has said so."""
        return points.tables.get(self)

    def anchors(self, points: Points) -> Tensor | None:
        """A point in the subcell of each group, shape (tdim, P), if each group has one subcell."""
        if (self, "anchors") in points.tables:
            return points.tables[self, "anchors"]
        if self.known(points) is None and self.is_cut[points.cells.numpy()].any():
            return None
        return points.reference[:, :, 0]

    def assign(self, points: Points) -> None:
        """Let each group of points count to the subcell of its centre, as if it lay inside."""
        cells = points.cells.numpy()
        subcells = self.starts[cells]
        cut = self.is_cut[cells]
        centres = points.reference.mean(2).expand(-1, len(cells))
        if cut.any():
            subcells[cut] = self.locate(cells[cut], centres.T.numpy()[cut])
        points.tables[self] = torch.from_numpy(subcells)
        points.tables[self, "anchors"] = centres

    def _layers(self, whole: Tensor, pieces: Pieces) -> Layers:
        """The layers of some whole cells and some triangles."""
        corners = self.geometry.corners.numpy()
        in_turn = [0, 1, 3, 2] if len(corners) == 4 else [0, 1, 2, 2]
        outlines = np.broadcast_to(corners[in_turn], (len(whole), 4, 2))
        polygons = np.concatenate([outlines, pieces.vertices.numpy()[:, [0, 1, 2, 2]]])
        return Layers(self.curves, torch.cat([whole, pieces.cells]).numpy(), polygons, len(whole))

    def _layer_rules(self, pieces: Pieces) -> LayerRules:
        """The rules on the cut cells, with some triangles in place of their cells."""
        known = self._rules.get(bool(len(pieces)))
        if known is None or not known[0].equals(pieces):
            whole = torch.from_numpy(self.is_cut.copy())
            whole[pieces.cells] = False
            known = pieces, LayerRules(self._layers(whole.nonzero()[:, 0], pieces), self.locate)
            self._rules[bool(len(pieces))] = known
        return known[1]

    def cut_rules(self, pieces: Pieces | None, degree: int) -> Iterator[tuple[Rule, Tensor]]:
        """Rules on the cut cells, each with the subcell of each group.

        Args:
            pieces: Triangles to sweep in place of their cells, since the data need them.
            degree: The total degree to which the rules are exact where the curves are straight.
        """
        if not self.is_cut.any():
            return
        pieces = Pieces.of_cells(self.geometry, torch.arange(0)) if pieces is None else pieces
        rules = self._layer_rules(pieces[torch.from_numpy(self.is_cut)[pieces.cells]])
        for cells, subcells, reference, weights in rules.of_degree(degree):
            rule = Rule(self.geometry, cells, reference, weights=weights)
            rule.weights = weights * rule.determinant.abs()
            rule.tables[self] = subcells
            yield rule, subcells

    def with_subcells(self, rules: Iterable[Rule]) -> Iterator[tuple[Rule, Tensor]]:
        """Rules on uncut cells, each with the subcell of each group."""
        return ((rule, torch.from_numpy(self.starts)[rule.cells]) for rule in rules)

    def polynomial_rules(self, degree: int) -> Iterator[tuple[Rule, Tensor]]:
        """Rules on all subcells for products of two polynomials of a degree."""
        geometry = self.geometry
        uncut = torch.from_numpy(np.flatnonzero(~self.is_cut))
        extra = geometry.extra_degree
        total = monomials(geometry.cell_type, degree).total_degree
        yield from self.with_subcells(cell_rules(geometry, uncut, 2 * degree + extra))
        yield from self.cut_rules(None, 2 * total + extra)

    def split(self, pieces: Pieces) -> Pieces:
        """Cut triangles along chords of the curves, or pieces of facets where the curves end."""
        cut = torch.from_numpy(self.is_cut)[pieces.cells]
        if not cut.any() or pieces.dim == 0:
            return pieces
        if pieces.dim == 1:
            return Pieces.join([pieces[~cut], self._split_segments(pieces[cut])])
        layers = self._layers(pieces.cells[:0], pieces[cut])
        every = np.arange(len(layers.cells))
        s, *ends = layers.lines(every, np.linspace(0, 1, _CHORDS + 1))
        corners = layers.reference(every, np.tile(s, 2), np.hstack(ends)).transpose(1, 2, 0)
        first = np.array([0, 1, _CHORDS + 1, 1, _CHORDS + 2, _CHORDS + 1])
        vertices = torch.from_numpy(
            corners[:, first + np.arange(_CHORDS)[:, None]].reshape(-1, 3, 2)
        )
        owners = torch.from_numpy(layers.cells).repeat_interleave(2 * _CHORDS)
        parts = Pieces(self.geometry, owners, torch.zeros_like(owners), vertices)
        return Pieces.join([pieces[~cut], parts[parts.sizes > 0]])

    def _split_segments(self, pieces: Pieces) -> Pieces:
        rows, crossings = members(self.curves.starts, pieces.cells.numpy())
        start, end = pieces.vertices.numpy().transpose(1, 0, 2)
        offset = self.curves.ends[:, crossings] - start[rows]
        edge = (end - start)[rows]
        along = (offset * edge).sum(2) / (edge * edge).sum(1)
        is_on = np.abs(offset - along[..., None] * edge).max(2) < NOISE
        every = np.arange(len(pieces))
        owners = np.concatenate([every, every, np.tile(rows, (2, 1))[is_on]])
        rows, ends = intervals(owners, np.r_[0 * every, 1 + 0 * every, along[is_on].clip(0, 1)])
        parts = pieces[torch.from_numpy(rows)]
        fractions = torch.from_numpy(ends)[:, :, None]
        vertices = torch.lerp(parts.vertices[:, :1], parts.vertices[:, 1:], fractions)
        return replace(parts, vertices=vertices)


class SubcellFunction:
    """A polynomial on each subcell."""

    def __init__(self, subcells: Subcells, polynomial: CellPolynomial) -> None:
        self.subcells = subcells
        self.polynomial = polynomial
        self.degree = polynomial.monomials.degree

    def _evaluate(self, points: Points, method: Callable[[Points, Tensor], Tensor]) -> Tensor:
        subcells = self.subcells
        if (known := subcells.known(points)) is not None:
            return method(points, known)
        if not subcells.is_cut[points.cells.numpy()].any():
            return method(points, torch.from_numpy(subcells.starts)[points.cells])
        singles = points.singles()
        subcells.assign(singles)
        return method(singles, singles.tables[subcells])[..., 0].unflatten(-1, points.shape)

    def __call__(self, points: Points) -> Tensor:
        """Values, shape (P, Q)."""
        return self._evaluate(points, self.polynomial)

    def jet(self, points: Points) -> Tensor:
        """Values and derivatives beside the curves, shape (1 + tdim, P, Q)."""
        return self._evaluate(points, self.polynomial.jet)
