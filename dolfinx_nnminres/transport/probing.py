"""Find the jumps that no datum announces, by tracing back from the faces on which w varies."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..backend.parallel import anywhere, gather, total
from ..backend.ragged import Indices
from ..cells.geometry import Points
from ..cells.neighbours import on_sides
from ..cutting.faces import Faces
from . import policy
from .flow import Array
from .prediction import Prediction
from .segments import SAMPLES, LineSegments, fill_gaps, thin_misfit
from .streamlines import Seeds, listed
from .tracing import Accuracy, Tracer

# Probes only have to tell the two sides of a jump apart.
_ACCURACY = Accuracy(turns=6, tolerance=1e-9, forgotten=1e-3)
_SCREENED_AT = np.array([SAMPLES[0], 0.5, SAMPLES[-1]])
# A zoom divides the interval that holds a step into so many parts, so many times at most.
_PARTS, _ZOOMS = 8, 8
# A step that stays within this fraction of a facet is a jump, and one streamline serves it.
_JUMP_WIDTH = 1e-4
# A streamline through the middle of a face is not worth having this close to another.
_APART = 0.1


def draw(faces: Faces, weights: Array, count: int, turn: int = 0) -> Indices:
    """Some faces, in proportion to their weights, alike on any partition. Collective.

    Another turn gives other faces.
    """
    geometry, candidates = faces.geometry, np.flatnonzero(weights > 0)
    # No face with a weight far below the largest can win, so most need no position.
    candidates = candidates[np.argsort(-weights[candidates])[: 1000 * count]]
    x = on_sides(geometry, faces.sides[candidates], faces.ends[:, candidates].mean(0)[:, None]).x
    scaled = geometry.scaled(x[:, :, 0].numpy()) / np.sqrt(2)
    # A fast wave over the mesh stands in for random numbers.
    uniform = ([7919 * np.e, 7907 * np.pi] @ scaled + turn * np.sqrt(2)) % 1
    # In logarithms, a weight that has decayed to next to nothing does not overflow.
    keys = np.log(-np.log(0.001 + 0.998 * uniform)) - np.log(weights[candidates])
    drawn = np.sort(gather(geometry.comm, np.sort(keys)[:count]))[:count]
    return candidates[keys <= drawn.max(initial=-np.inf)]


def _middles(faces: Faces, weights: Array, count: int) -> tuple[Indices, Array, Array, Array]:
    chosen = draw(faces, weights, count)
    (low, high), sides = faces.ends[:, chosen], faces.sides[chosen]
    return sides, (low + high) / 2, _APART * (high - low), weights[chosen]


def through(faces: Faces, weights: Array, count: int) -> Seeds:
    """Seeds in the middle of some faces, drawn by their weights. Collective."""
    return listed(faces.geometry, *_middles(faces, weights, count))


def reaches_no_data(tracer: Tracer, points: Points) -> NDArray[np.bool_]:
    """Whether the streamline through each of some single points brings no data. Collective."""
    reference = points.reference.expand(-1, *points.shape)[:, :, 0].numpy()
    return np.isnan(tracer.solution(points.cells.numpy(), reference, _ACCURACY))


class Findings(NamedTuple):
    """What a round of probing has found.

    Attributes:
        seeds: Where to cut, if that pays.
        reserve: Where to cut if none of those is new.
        offset: An estimate of the squared error of w in places where it is smooth.
    """

    seeds: Seeds
    reserve: Seeds
    offset: float


class _Probe:
    """Compares a prediction w with traced values of u. All methods are collective."""

    def __init__(self, tracer: Tracer, prediction: Prediction) -> None:
        self._tracer, self._prediction, upwind = tracer, prediction, prediction.upwind
        self.faces, self._comm = upwind.faces, upwind.faces.geometry.comm
        # The area that each face feeds, and its share of its own cell's.
        self._areas = (upwind.fluxes.arriving.sum(1) * upwind.persistence).numpy()
        self._areas *= prediction.is_lasting
        volumes = self.faces.geometry.cell_volumes.numpy()[self.faces.cells]
        self._volumes = volumes * upwind.fluxes.entering_shares() * prediction.is_lasting

    def _trace(self, sides: Indices, positions: Array) -> Array:
        known = self.faces.neighbours
        cells = (sides // known.per_cell).repeat(positions.shape[1])
        reference = known.coordinates(sides, positions).reshape(2, -1)
        return self._tracer.solution(cells, reference, _ACCURACY).reshape(positions.shape)

    def _segments(self, chosen: Indices) -> LineSegments:
        """Some faces, each with those beside it that only a switch of β parts from it."""
        faces = self.faces
        is_first = np.diff([faces.sides, faces.owners], prepend=-1).any(0)
        first, runs = np.append(np.flatnonzero(is_first), len(faces)), is_first.cumsum()[chosen]
        low, high = faces.ends[0, first[runs - 1]], faces.ends[1, first[runs] - 1]
        return LineSegments(faces.sides[chosen], low, high)

    def screen(self) -> tuple[Array, Array]:
        """For each face, the squared errors of a step within it and of an offset along all of it.

        A channel can squeeze a layer so thin that w loses it without a jump. Where slow rock
        spreads it again, w is then smooth and wrong. So faces are also drawn by area, and by the
        time that the flow takes to cross their cell.
        """
        prediction, faces, areas, volumes = self._prediction, self.faces, self._areas, self._volumes
        rises, turn = np.diff(prediction.ends())[:, 0], len(prediction.streamlines)
        times = volumes / prediction.upwind.fluxes.inflows()[faces.cells]
        # DG may put its own jumps cells away from the true one, which then lies where w is steep.
        signs = prediction.mixing * (areas > 0), rises**2 * areas, np.sqrt(times * volumes)
        audited = draw(faces, volumes, policy.AUDITED, turn)
        chosen = reduce(np.union1d, (draw(faces, s, policy.SCREENED) for s in signs), audited)
        traced = self._trace(faces.sides[chosen], self._segments(chosen).at(_SCREENED_AT))

        values, w = fill_gaps(traced), prediction.traces[chosen].numpy()
        missed = np.ptp(values - rises[chosen, None] * [0, 0.5, 1], axis=1)
        gaps = np.maximum(traced.min(1) - w.max(1), w.min(1) - traced.max(1))
        steps, offsets, stands_for = np.zeros(len(faces)), np.zeros(len(faces)), volumes.copy()
        steps[chosen] = np.minimum(np.ptp(values, axis=1), missed) ** 2 * areas[chosen] / 12
        count, left = total(self._comm, [len(audited), volumes.sum() - volumes[audited].sum()])
        stands_for[audited] += left / max(count, 1)
        offsets[chosen] = np.nan_to_num(gaps, posinf=0).clip(0) ** 2 * stands_for[chosen]
        return steps, offsets

    def locate(self, chosen: Indices, worth: float) -> tuple[LineSegments, Array]:
        """The thin steps in some faces that are worth a squared error, and their own."""
        values = self._segments(chosen).sample(self._trace)
        sizes = thin_misfit(values, self._prediction.upwind.shapes.degree) * self._areas[chosen]
        pays, fractions = sizes > worth, np.linspace(0, 1, _PARTS + 1)
        segments = self._segments(chosen[pays]).steepest(values[pays])[0]
        is_steep = np.ones(pays.sum(), dtype=bool)
        for _ in range(_ZOOMS):
            if not anywhere(self._comm, is_steep.any()):
                break
            rows, steep = np.flatnonzero(is_steep), segments.select(is_steep)
            parts, is_steep[rows] = steep.steepest(steep.sample(self._trace, fractions), fractions)
            _, segments.low[rows], segments.high[rows] = parts
        return segments, sizes[pays]


def find_jumps(tracer: Tracer, prediction: Prediction, limit: int) -> Findings:
    """Seeds on the jumps and thin layers that a prediction smears. Collective.

    The flanks of layers get some too, while most of the limit on streamlines is unused.
    """
    probe, best, geometry = _Probe(tracer, prediction), prediction.best_error, tracer.flow.geometry
    worth = policy.WORTH * best + prediction.noise
    steps, offsets = probe.screen()
    segments, sizes = probe.locate(
        draw(probe.faces, steps * (steps > worth), policy.SAMPLED), worth
    )
    widths = segments.high - segments.low
    is_jump = widths < _JUMP_WIDTH
    # Many faces lie in the same layer, so only the largest finds count.
    largest = np.sort(gather(geometry.comm, sizes[~is_jump]))[-policy.RAMPS_PER_ROUND :]
    jumps, offset = total(geometry.comm, [is_jump.sum(), offsets.sum()])
    kept = is_jump | (sizes >= largest.min(initial=np.inf)) & (largest.sum() > policy.LAYERS * best)
    precisions = np.maximum(_PARTS / 2 * widths, _JUMP_WIDTH)
    columns = [column[kept] for column in (segments.sides, segments.middles, precisions, sizes)]
    is_flanked = kept & ~is_jump & (sizes >= largest[-policy.FLANKED :].min(initial=np.inf))
    for shift in (-policy.FLANK, policy.FLANK) if 2 * len(prediction.streamlines) < limit else ():
        flanks = segments.sides, segments.middles + shift * widths, precisions, sizes / 2
        is_inside = is_flanked & (np.abs(flanks[1] - 0.5) < 0.5 - _JUMP_WIDTH)
        columns = [np.append(old, new[is_inside]) for old, new in zip(columns, flanks, strict=True)]
    seeds = reserve = listed(geometry, *columns)
    if offset > policy.OFFSETS * best:
        middles = _middles(probe.faces, offsets * (offsets > worth), policy.RAMPS_PER_ROUND)
        columns = list(map(np.append, columns, middles))
        reserve = listed(geometry, *columns)
    # A smeared jump leaves an offset too, which its own streamline will remove.
    return Findings(seeds if jumps else reserve, reserve, float(offset))
