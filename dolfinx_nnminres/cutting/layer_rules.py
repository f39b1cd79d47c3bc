"""Gauss rules on the layers of subcells, with no more points than each layer needs."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..backend.ragged import Indices, members, offsets
from ..backend.rounding import NOISE
from ..cells.geometry import batches
from .curves import Array
from .sweep import Layers

# A curve raises the degree of an integrand along it.
_CURVATURE_DEGREE = 3
# On a fraction δ of a polygon, n points miss about (δ × degree / this)²ⁿ of a polynomial's size.
_SMOOTHNESS = 8


@cache
def _gauss_rules(most: int) -> tuple[Indices, Array, Array]:
    """The rules on [0, 1] with up to some points: where each starts, the points and the weights."""
    rules = [np.polynomial.legendre.leggauss(count) for count in range(1, most + 1)]
    nodes, weights = np.concatenate(rules, axis=1)
    return np.append(0, np.arange(most + 1).cumsum()), (nodes + 1) / 2, weights / 2


class LayerRules:
    """The rules of any degree on some layers. Each group of points lies in one subcell.

    Where streamlines crowd, most layers are slivers, which need a point or two across.

    Args:
        layers: The layers.
        locate: Gives the subcells of points of shape (n, 2) in some cells.
    """

    def __init__(self, layers: Layers, locate: Callable[[Indices, Array], Indices]) -> None:
        every = np.arange(len(layers.cells))
        s, bottom, top = layers.lines(every, np.array([0, 0.5, 1]))
        subcells = locate(layers.cells, layers.reference(every, s, (bottom + top) / 2)[:, :, 1].T)
        areas = (top - bottom) @ [1, 4, 1] * (s[:, 2] - s[:, 0])
        # The error that a layer may add to the integral over its subcell.
        allowed = NOISE * np.bincount(subcells, areas)[subcells]
        kept = np.flatnonzero(areas > allowed)
        # The largest layer comes first, so that a group's first point is safely inside its subcell.
        kept = kept[np.lexsort((-areas[kept], subcells[kept]))]
        extents = np.stack([np.ptp([s, bottom, top], axis=2).max(0), (top - bottom).max(1)])
        self._layers = layers
        self._kept = kept
        self._subcells = subcells[kept]
        self._extents = (extents / layers.polygon_sizes)[:, kept]
        self._tolerances = allowed[kept] / areas[kept]
        self._rules: dict[int, list[tuple[Tensor, ...]]] = {}

    def of_degree(self, degree: int) -> list[tuple[Tensor, ...]]:
        """In batches: the cells, subcells, reference points and reference weights of a rule."""
        if degree not in self._rules:
            most = np.array([degree + _CURVATURE_DEGREE, degree]) // 2 + 1
            self._rules[degree] = self._grouped(*self._points(degree, most), int(most.prod()))
        return self._rules[degree]

    def _points(self, degree: int, most: Indices) -> tuple[Indices, Array, Array]:
        """The layer of each point, their reference coordinates, shape (2, n), and their weights."""
        factors = (self._extents * max(degree / _SMOOTHNESS, 1)).clip(1e-16, 1 - 1e-16)
        needed = np.ceil(np.log(self._tolerances) / (2 * np.log(factors)))
        along, across = needed.clip(1, most[:, None]).astype(np.int64)
        starts, nodes, weights = _gauss_rules(int(most[0]))

        rows, outer = members(starts, along)
        chosen = self._kept[rows]
        s, bottom, top = self._layers.lines(chosen, nodes[outer, None])
        ends = self._layers.reference(chosen, s, np.hstack([bottom, top]))
        areas = np.diff(self._layers.ranges, axis=0)[0, chosen] * (top - bottom)[:, 0]
        lines, inner = members(starts, across[rows])
        start, end = (ends[:, :, i].take(lines, 1) for i in range(2))
        reference = start + (end - start) * nodes[inner]
        return rows[lines], reference, (areas * weights[outer])[lines] * weights[inner]

    def _grouped(
        self, rows: Indices, reference: Array, weights: Array, size: int
    ) -> list[tuple[Tensor, ...]]:
        """Groups of equal size. A subcell's last one is filled up with points of no weight."""
        starts = offsets(self._subcells[rows], 0)
        subcells = np.repeat(np.arange(len(starts) - 1), -(-np.diff(starts) // size))
        places = np.arange(len(subcells)) - subcells.searchsorted(subcells)
        first = starts[subcells] + size * places
        ends = starts[subcells + 1]
        cells = self._layers.cells[self._kept[rows[first]]]
        result = []
        for batch in batches(len(first), size):
            wanted = first[batch, None] + np.arange(size)
            taken = np.minimum(wanted, ends[batch, None] - 1)
            columns = reference.take(taken, 1), weights[taken] * (taken == wanted)
            result.append(tuple(map(torch.from_numpy, (cells[batch], subcells[batch], *columns))))
        return result
