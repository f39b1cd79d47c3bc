"""The intervals on which a 1D flow runs one way without a jump, or is still."""

import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ...backend.parallel import gather
from ...backend.rounding import ROUNDING
from ...cells.geometry import Geometry, Points
from ...cutting import LevelSet, Pieces, cut_to_resolve
from ...cutting.resolve import SECTIONS, rounds_to
from ...cutting.segments import Segments, merge
from ...forms.expressions import Snapshot, Tape
from ...forms.fields import fields_of
from ..precision import QUADRATURE

Array = NDArray[np.float64]
#: A datum at positions of shape (n, Q) in some cells.
Sampler = Callable[[NDArray, Array], Array]

# Where a segment is searched for a change of sign.
_SAMPLES = 0.5 - 0.5 * np.cos(np.linspace(0, np.pi, 13))
# The own side of an end is sampled at this many slacks of the mesh from it.
_INSET = 0.1
#: A distance of this many slacks is clear of rounding, and yet only a singularity shows within it.
NEAR = 1e3
#: Positions within this many slacks are one point.
SAME = 2


def points_at(geometry: Geometry, cells: NDArray, x: Array) -> Points:
    """The points at positions of shape (n, Q) in some cells."""
    first, last = geometry.vertices.numpy()[cells].transpose(1, 0, 2)
    reference = torch.from_numpy((x - first) / (last - first))
    return Points(geometry, torch.from_numpy(cells), reference[None])


def cut_cells(geometry: Geometry, *positions: Array) -> tuple[NDArray, Array]:
    """The cells and ends of segments in rising order, cut at some sets of positions.

    A position is left out if it is all but the same as a node, or as one of an earlier set.
    """
    nodes = np.sort(geometry.vertices.numpy()[:, :, 0])
    cells = np.argsort(nodes[:, 0])
    breaks = np.unique(nodes)
    for more in positions:
        breaks = merge(breaks, more.ravel(), SAME * geometry.slack)
    ends = np.column_stack([breaks[:-1], breaks[1:]])
    cells = cells[np.searchsorted(nodes[cells, 0], ends[:, 0], side="right") - 1]
    owned = ends[:, 1] <= nodes[cells, 1]
    return cells[owned], ends[owned]


def _inside(geometry: Geometry, ends: Array, distance: float) -> Array:
    """Positions at some slacks from the ends of segments, or as far as those reach."""
    return ends + np.minimum(distance * geometry.slack, np.diff(ends) / 2) * [1, -1]


def _zeros(geometry: Geometry, function: Sampler, cells: NDArray, ends: Array) -> Array:
    """Where a function changes sign within some segments."""
    inner = _inside(geometry, ends, _INSET)
    x = inner[:, :1] + np.diff(inner) * _SAMPLES
    values = function(cells, x)
    signs = np.sign(values) * (np.abs(values) > ROUNDING * np.abs(values).max(1, keepdims=True))
    # Samples at which it vanishes are passed over.
    rows, columns = np.nonzero(signs)
    at = np.flatnonzero((np.diff(rows) == 0) & (np.diff(signs[rows, columns]) != 0))
    rows = rows[at]
    before = columns[at]
    after = columns[at + 1]
    low = x[rows, before, None]
    width = (x[rows, after] - x[rows, before])[:, None]
    for _ in range(rounds_to(sys.float_info.epsilon) if len(rows) else 0):
        width = width / SECTIONS
        values = function(cells[rows], low + width * np.arange(1, SECTIONS))
        low = low + width * (values * signs[rows, before, None] > 0).cumprod(1).sum(1)[:, None]
    return (low + width).ravel()


def _cut_at_switches(tape: Tape, nodes: Sequence[int], data: Snapshot) -> Pieces:
    """The cells, cut where some nodes jump or kink, and finely enough to sample them. Collective.

    Layers are left as they are, since the ends of long segments are easier to judge.
    """

    def values_of(node: int) -> LevelSet:
        return lambda points: tape.evaluate([node], points, data, one_branch=True)[0]

    pieces = Pieces.of_cells(tape.geometry)
    for field in fields_of(tape.terminals(nodes)):
        pieces = field.split(field.resolve(pieces))
    # A function with no layer at all has the pieces refined for sampling, and no more.
    smooth = [values_of(tape.number(1))] if tape.non_polynomial(nodes) else []
    return cut_to_resolve(pieces, list(map(values_of, tape.level_sets(nodes))), smooth)[0]


class FlowIntervals(NamedTuple):
    """Intervals in rising order.

    Attributes:
        ends: Their left and right ends, shape (n, 2).
        speeds: |β| at those ends, from within. It is zero at a point of rest.
        directions: The sign of β between them.
    """

    ends: Array
    speeds: Array
    directions: Array

    @classmethod
    def of(cls, tape: Tape, terms: Sequence[int], data: Snapshot) -> "FlowIntervals":
        """Those of all ranks, for a velocity that is the sum of some nodes. Collective."""
        geometry = tape.geometry

        def sampler(nodes: Sequence[int]) -> Sampler:
            def values(cells: NDArray, x: Array) -> Array:
                parts = tape.evaluate(nodes, points_at(geometry, cells, x), data)
                return np.nan_to_num(sum(parts, torch.zeros(x.shape)).numpy())

            return values

        velocity = sampler(terms)
        slope = sampler([tape.derivative(node, 0) for node in terms])
        cuts = [Segments(_cut_at_switches(tape, terms, data)).ends.numpy()]
        # The speed may touch zero without a change of sign, but then it has a minimum.
        for function in slope, velocity:
            cuts.append(_zeros(geometry, function, *cut_cells(geometry, *cuts)))
        cells, ends = cut_cells(geometry, *cuts)

        x = [_inside(geometry, ends, distance) for distance in (_INSET, NEAR)]
        values = velocity(cells, np.hstack([*x, ends.mean(1, keepdims=True)]))
        speeds, beyond, middle = np.split(np.abs(values), [2, 4], axis=1)
        # An end is at rest if the speed has doubled so near to it.
        speeds[(2 * speeds < beyond) | (speeds <= ROUNDING * middle)] = 0
        own = cls(ends, speeds, np.sign(values[:, -1]))._joined()
        rows = gather(geometry.comm, np.column_stack(own))
        rows = rows[np.argsort(rows[:, 0])]
        return cls(rows[:, :2], rows[:, 2:4], rows[:, 4])._joined()

    def _joined(self) -> "FlowIntervals":
        """The same, with neighbours joined where nothing happens between them."""
        left = self.speeds[:-1, 1]
        right = self.speeds[1:, 0]
        ways = self.directions
        goes_on = (np.abs(left - right) < QUADRATURE[1] * np.maximum(left, right)) | (ways[1:] == 0)
        goes_on &= (ways[:-1] == ways[1:]) & (self.ends[:-1, 1] == self.ends[1:, 0])
        first = np.r_[True, ~goes_on][: len(ways)]
        last = np.r_[~goes_on, True][: len(ways)]
        ends, speeds = (np.column_stack([a[first, 0], a[last, 1]]) for a in self[:2])
        return FlowIntervals(ends, speeds, ways[first])

    @property
    def outfluxes(self) -> Array:
        """β·n at each end, shape (n, 2)."""
        return self.speeds * self.directions[:, None] * [-1, 1]

    @property
    def across(self) -> Array:
        """The neighbour's β·n at each end, or NaN at the boundary, shape (n, 2)."""
        result = np.full(self.ends.shape, np.nan)
        touch = self.ends[:-1, 1] == self.ends[1:, 0]
        result[1:, 0][touch] = self.outfluxes[:-1, 1][touch]
        result[:-1, 1][touch] = self.outfluxes[1:, 0][touch]
        return result

    @property
    def rests(self) -> NDArray[np.bool_]:
        """The ends at which a moving interval starts from rest or comes to it."""
        return (self.speeds == 0) & (self.directions[:, None] != 0)

    @property
    def outlets(self) -> Array:
        """The positions inside the mesh at which fluid arrives with speed, and does not go on."""
        return np.unique(self.ends[(self.outfluxes > 0) & (self.across >= 0)])

    def exits(self, geometry: Geometry) -> torch.Tensor:
        """The boundary facets through which the flow leaves, shape (cells, 2)."""
        leaving = self.ends[(self.outfluxes > 0) & np.isnan(self.across)]
        return torch.from_numpy(np.isin(geometry.vertices.numpy()[:, :, 0], leaving))

    @property
    def slowest_at_jumps(self) -> float:
        """The least speed but zero on either side of a jump, or infinity if there is no jump."""
        at_jumps = (self.speeds > 0) & np.isfinite(self.across)
        return float(self.speeds[at_jumps].min(initial=np.inf))
