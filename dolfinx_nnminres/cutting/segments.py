"""Pieces of a 1D mesh in physical coordinates, which can be cut at many points at once."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .pieces import Pieces

Positions = NDArray[np.float64]


def interval_of(knots: Tensor, x: Tensor) -> Tensor:
    """The interval between some rising knots that holds each x, or else the nearest."""
    return torch.searchsorted(
        knots[1:-1].detach().contiguous(), x.detach().contiguous(), right=True
    )


def merge(first: Positions, second: Positions, gap: float) -> Positions:
    """Sorted positions, joined by those of a second set between them that keep a gap from all."""
    if len(first) < 2:
        return first
    second = np.unique(second)
    second = second[np.diff(second, prepend=-np.inf) > gap]
    above = np.searchsorted(first, second).clip(1, len(first) - 1)
    clear = (second - first[above - 1] > gap) & (first[above] - second > gap)
    return np.sort(np.concatenate([first, second[clear]]))


class Segments:
    """Some pieces of intervals.

    Attributes:
        ends: The positions of their vertices, shape (P, 2).
        low: The lesser of each pair.
        high: The greater.
    """

    def __init__(self, pieces: Pieces) -> None:
        self._pieces = pieces
        self.cells = pieces.cells
        # This form gives the mesh nodes back exactly.
        nodes = pieces.geometry.vertices[self.cells, :, 0]
        ends = torch.lerp(nodes[:, :1], nodes[:, 1:], pieces.vertices[:, :, 0])
        self.ends = ends
        self.low = ends.amin(1)
        self.high = ends.amax(1)
        self._origin = nodes[:, 0]
        self._length = nodes[:, 1] - nodes[:, 0]

    def cut(self, cuts: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The parent segment of each part, its interval among the cuts, and its two ends."""
        first = interval_of(cuts, self.low)
        last = torch.searchsorted(cuts[1:-1].detach().contiguous(), self.high).maximum(first)
        counts = last - first + 1
        parents = torch.repeat_interleave(counts)
        intervals = torch.arange(len(parents)) + (first - counts.cumsum(0) + counts)[parents]
        low = torch.where(intervals == first[parents], self.low[parents], cuts[intervals])
        high = torch.where(intervals == last[parents], self.high[parents], cuts[intervals + 1])
        return parents, intervals, low, high

    def reference(self, parents: Tensor, x: Tensor) -> Tensor:
        """Reference coordinates of positions with shape (P, Q)."""
        return (x - self._origin[parents, None]) / self._length[parents, None]

    def split(self, cuts: Tensor) -> Pieces:
        """The pieces, cut at all but the first and last of some rising positions."""
        parents, _, low, high = self.cut(cuts)
        vertices = self.reference(parents, torch.stack([low, high], dim=1))[:, :, None]
        pieces = self._pieces[parents]
        return Pieces(pieces.geometry, pieces.cells, pieces.labels, vertices)
