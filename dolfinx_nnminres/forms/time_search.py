"""Find the times at which formulas switch or change fast.

Nothing here rests on samples alone. An interval of time is divided until interval arithmetic shows
that no switch or pulse lies between the samples, at any place. Every rank does the same search.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..backend.rounding import ROUNDING
from ..cutting.resolve import OVERESTIMATE, SECTIONS, misfit_matrix
from .enclosure import limits_on
from .expressions import Snapshot, Tape
from .operations import run

Array = NDArray[np.float64]

# The most intervals, or pairs of an interval and a box, that are examined at once.
_MOST = 200_000
# The degree of the polynomials that a time step integrates.
_DEGREE = 6
# Data are smooth on an interval if such a polynomial misses at most this fraction of their size.
_MISFIT = 1e-4


def resolution(times: Array) -> float:
    """The difference below which times of some size count as the same: a few roundings."""
    return 8 * float(np.spacing(np.abs(times).max()))


@cache
def _fit() -> tuple[Tensor, Tensor]:
    """Chebyshev nodes on [0, 1], and the map from values there to their polynomial misfit."""
    nodes = (np.cos(np.linspace(np.pi, 0, _DEGREE + 5)) + 1) / 2
    return torch.tensor(nodes), misfit_matrix(nodes[:, None], _DEGREE)


@dataclass(frozen=True)
class Formulas:
    """Some nodes as functions of the time and of other leaves, which vary freely in boxes.

    Boxes have the shape (variables, 2, K), and intervals (K, 2).

    Attributes:
        time: The node of the time.
        variables: Those of the other leaves, but for Constants.
    """

    tape: Tape
    data: Snapshot
    nodes: Sequence[int]
    time: int
    variables: Sequence[int]

    def values(self, places: Tensor, times: Tensor) -> Tensor:
        """The values at places (variables, K) and times (K, Q), with the shape (nodes, K, Q)."""
        known = dict(zip(self.variables, places[:, :, None], strict=True)) | {self.time: times}
        nowhere = self.tape.geometry.centres(torch.arange(0))
        found = run(self.tape.program(self.nodes), nowhere, self.data, known=known)
        return torch.stack([found[node].expand(times.shape).double() for node in self.nodes])

    def limits(self, nodes: Sequence[int], boxes: Tensor, intervals: Tensor) -> Tensor:
        """The limits of any nodes of the same leaves, shape (2, nodes, K)."""
        known = dict(zip(self.variables, boxes, strict=True)) | {self.time: intervals.T}
        found = limits_on(self.tape.program(nodes), boxes, self.data, known)
        return torch.stack([found[node].expand(2, len(intervals)) for node in nodes], dim=1)

    def changes(self, boxes: Tensor, intervals: Tensor) -> tuple[Tensor, Tensor]:
        """Bounds of the change in time: from the slope, and from the range. Each is (nodes, K)."""
        slopes = [self.tape.derivative_by(node, self.time) for node in self.nodes]
        limits = self.limits([*slopes, *self.nodes], boxes, intervals)
        of_slopes, of_values = limits.split(len(slopes), dim=1)
        return of_slopes.abs().amax(0) * intervals.diff()[:, 0], of_values[1] - of_values[0]


def sign_changes(level: Formulas, box: Tensor, start: float, end: float) -> Array:
    """The times at which a level becomes positive somewhere in a box, or everywhere, or stops.

    The box has the shape (variables, 2).
    """

    def signs(intervals: Tensor) -> Tensor:
        """0 where the level is positive nowhere, 2 where it is everywhere, and else 1."""
        boxes = box[:, :, None].expand(-1, -1, len(intervals))
        return (level.limits(level.nodes, boxes, intervals)[:, 0] > 0).sum(0)

    brackets = torch.tensor([[start, end]])
    width = end - start
    finest = resolution(np.array([start, end])) / 8
    while True:
        instants = brackets.T.reshape(-1, 1).expand(-1, 2)
        within, before, after = signs(torch.cat([brackets, instants])).reshape(3, -1)
        changes = before != after
        may_change = changes | (within != before)
        if 4 * int(changes.sum()) > _MOST:
            raise ValueError(
                f"The data switch more than {_MOST // 4:,} times between the times {start:g} and "
                f"{end:g}, which is the limit for one advance."
            )
        # Where a level only touches zero, its limits hold zero on ever more brackets.
        is_touching = int(may_change.sum()) > _MOST
        brackets = brackets[changes if is_touching or width <= finest else may_change]
        if not len(brackets) or width <= finest:
            return brackets[:, 1].numpy()
        sections = min(max(_MOST // len(brackets), 2), SECTIONS)
        ends = torch.lerp(brackets[:, :1], brackets[:, 1:], torch.linspace(0, 1, sections + 1))
        brackets = ends.unfold(1, 2, 1).flatten(0, 1)
        width /= sections


def halve(boxes: Tensor, extent: Tensor) -> Tensor:
    """The lower halves of boxes and then the upper ones, across their relatively longest sides."""
    longest = ((boxes[:, 1] - boxes[:, 0]) / extent[:, None]).nan_to_num(0).argmax(0)
    columns = torch.arange(boxes.shape[2])
    middles = boxes.mean(1)[longest, columns]
    lower = boxes.clone()
    upper = boxes.clone()
    lower[longest, 1, columns] = middles
    upper[longest, 0, columns] = middles
    return torch.cat([lower, upper], dim=2)


class _Verdict(NamedTuple):
    """What is known of pairs of an interval and a box.

    Attributes:
        is_rough: The samples at the box's centre are not those of a polynomial.
        hides_in_time: A pulse may lie between those samples.
        hides_in_box: One may lie elsewhere in the box.
        varies: The formulas may change at all.
    """

    is_rough: Tensor
    hides_in_time: Tensor
    hides_in_box: Tensor
    varies: Tensor


class Bisection:
    """Halves intervals until formulas are smooth on each, throughout some boxes.

    An interval that is halved only to tighten its limits is joined again if nothing shows in it.

    Attributes:
        is_complete: Whether the search has ended within its limit.
        is_defined: Whether all samples were finite.
    """

    def __init__(self, formulas: Formulas, boxes: Tensor, breaks: Array) -> None:
        self.is_defined = True
        self._formulas = formulas
        self._resolution = resolution(breaks)
        self._intervals = torch.from_numpy(breaks).unfold(0, 2, 1)
        count = len(self._intervals)
        self._parents = torch.full((count,), -1)
        self._is_rough = torch.zeros(count, dtype=torch.bool)
        self._sizes = torch.zeros(len(formulas.nodes), 1)
        # The largest change of each node that samples have shown in each interval.
        self._seen = torch.zeros(len(formulas.nodes), count)
        self._extent = boxes[:, 1].amax(1) - boxes[:, 0].amin(1)
        rows = torch.arange(count).repeat_interleave(boxes.shape[2])
        boxes = boxes.repeat(1, 1, count)
        limit = _MOST + len(rows)
        while 0 < len(rows) <= limit:
            rows, boxes = self._refine(rows, boxes)
        self.is_complete = not len(rows)

    def _judge(self, rows: Tensor, boxes: Tensor) -> _Verdict:
        fractions, misfit = _fit()
        # The data may jump at the ends of an interval.
        lengths = self._intervals[rows].diff()
        inset = (_MISFIT * lengths).clamp(self._resolution / 4, self._resolution / _MISFIT)
        intervals = self._intervals[rows] + torch.tensor([1, -1]) * inset
        centres = boxes.mean(1)
        values = self._formulas.values(
            centres, torch.lerp(intervals[:, :1], intervals[:, 1:], fractions)
        )
        # A branch that is not taken may be undefined.
        is_defined = values.isfinite().all(2)
        self.is_defined &= bool(is_defined.all())
        values = values.nan_to_num(0, 0, 0)
        self._sizes = self._sizes.maximum(values.abs().amax((1, 2))[:, None])
        tolerance = _MISFIT * self._sizes
        is_rough = is_defined & ((values @ misfit).abs().amax(2) > tolerance)
        shown = (values.amax(2) - values.amin(2)) * is_defined
        self._seen.scatter_reduce_(1, rows.expand_as(shown), shown, "amax")
        explained = OVERESTIMATE * self._seen[:, rows] + tolerance

        def judge(boxes: Tensor) -> tuple[Tensor, Tensor]:
            by_slope, by_range = self._formulas.changes(boxes, intervals)
            varies = is_defined & ~(by_slope.minimum(by_range) <= tolerance)
            return (varies & ~(by_slope <= explained)).any(0), varies.any(0)

        hides_in_box, varies = judge(boxes)
        hides_in_time = hides_in_box
        if hides_in_box.any() and not torch.equal(boxes[:, 0], boxes[:, 1]):
            hides_in_time = judge(centres[:, None].expand_as(boxes))[0]
        return _Verdict(is_rough.any(0), hides_in_time, hides_in_box, varies)

    def _refine(self, rows: Tensor, boxes: Tensor) -> tuple[Tensor, Tensor]:
        """The pairs of an interval's row and a box that are to be judged after these."""
        verdict = self._judge(rows, boxes)
        wanted = rows[verdict.is_rough | verdict.hides_in_time].unique()
        # On a shorter interval, the rounding of the times alone would exceed the misfit.
        halved = wanted[self._intervals[wanted].diff()[:, 0] * _MISFIT > self._resolution / 8]
        self._is_rough[rows[verdict.is_rough]] = True
        first_halves = torch.full((len(self._intervals),), -1)
        first_halves[halved] = self._add_halves(halved)
        in_time = (first_halves[rows] >= 0) & (verdict.varies | verdict.is_rough)
        in_space = verdict.hides_in_box & ~torch.isin(rows, wanted)
        halves = first_halves[rows[in_time]]
        new_rows = [halves, halves + len(halved)]
        new_boxes = [boxes[:, :, in_time]] * 2
        if in_space.any():
            # A box ends where rounding no longer tells its centre from its corners.
            sides = (boxes[:, 1] - boxes[:, 0]) / self._extent[:, None]
            in_space &= (sides > ROUNDING).any(0)
            new_rows += [rows[in_space]] * 2
            new_boxes.append(halve(boxes[:, :, in_space], self._extent))
        return torch.cat(new_rows), torch.cat(new_boxes, dim=2)

    def _add_halves(self, rows: Tensor) -> Tensor:
        """Append the first halves of some intervals, whose rows it returns, and then the second."""
        count = len(self._intervals)
        begin, end = self._intervals[rows].T
        middle = (begin + end) / 2
        halves = torch.stack([torch.cat([begin, middle]), torch.cat([middle, end])], dim=1)
        self._intervals = torch.cat([self._intervals, halves])
        self._parents = torch.cat([self._parents, rows, rows])
        self._is_rough = torch.cat([self._is_rough, torch.zeros(len(halves), dtype=torch.bool)])
        self._seen = torch.cat([self._seen, torch.zeros(len(self._seen), len(halves))], dim=1)
        return count + torch.arange(len(rows))

    def times(self) -> Array:
        """The middles of the intervals that are rough, or that hold one which is."""
        # A pulse whose place is found late is smooth on the short intervals of that time. It shows
        # as a change that the samples of their parents have missed.
        missed = self._seen - OVERESTIMATE * self._seen[:, self._parents] > _MISFIT * self._sizes
        parents = self._parents[missed.any(0) & (self._parents >= 0)]
        rows = torch.cat([self._is_rough.nonzero()[:, 0], parents])
        middles = [torch.zeros(0)]
        while len(rows):
            middles.append(self._intervals[rows].mean(1))
            rows = self._parents[rows].unique()
            rows = rows[rows >= 0]
        return torch.cat(middles).numpy()
