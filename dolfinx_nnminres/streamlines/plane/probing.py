"""Find the jumps that no datum announces, by tracing back from the faces on which w varies."""

from functools import reduce
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ...backend.parallel import anywhere, gather, total
from ...backend.ragged import Indices
from ...backend.rounding import NOISE
from ...cells.geometry import Points
from ...cells.neighbours import on_sides
from ...cutting.faces import Faces
from ...model.tolerance import OF_BEST
from .. import policy
from ..flow import Array
from .prediction import Prediction
from .segments import SAMPLES, LineSegments, fill_gaps, thin_misfit
from .streamlines import Seeds, listed
from .tracing import Accuracy, Tracer

# Probes only have to tell the two sides of a jump apart.
_ACCURACY = Accuracy(turns=6, tolerance=1e-9, forgotten=1e-3)
# No sample lies in the middle of a face, where the jump of a symmetric problem does.
_SCREENED_AT = np.array([SAMPLES[0], SAMPLES[len(SAMPLES) // 2], SAMPLES[-1]])
# A zoom divides the interval that holds a step into so many parts: an odd number, for that reason.
_PARTS = 9
#: A step that stays within this fraction of a facet is a jump, and one streamline serves it.
JUMP_WIDTH = 1e-4


def draw(faces: Faces, weights: Array, count: int, turn: int = 0) -> Indices:
    """Some faces, in proportion to their weights, alike on any partition. Collective.

    Another turn gives other faces.
    """
    geometry = faces.geometry
    candidates = np.flatnonzero(weights > 0)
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
    low, high = faces.ends[:, chosen]
    sides = faces.sides[chosen]
    return sides, (low + high) / 2, policy.APART * (high - low), weights[chosen]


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

    def __init__(self, prediction: Prediction) -> None:
        self._tracer = prediction.task.tracer
        self._prediction = prediction
        upwind = prediction.upwind
        self.faces = upwind.faces
        self._comm = upwind.faces.geometry.comm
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
        first = np.append(np.flatnonzero(is_first), len(faces))
        runs = is_first.cumsum()[chosen]
        low = faces.ends[0, first[runs - 1]]
        high = faces.ends[1, first[runs] - 1]
        return LineSegments(faces.sides[chosen], low, high)

    def screen(self) -> tuple[Array, Array]:
        """For each face, the squared errors of a step within it and of an offset along all of it.

        A channel can squeeze a layer so thin that w loses it without a jump. Where slow rock
        spreads it again, w is then smooth and wrong. So faces are also drawn by area, and by the
        time that the flow takes to cross their cell.
        """
        prediction = self._prediction
        faces = self.faces
        areas = self._areas
        volumes = self._volumes
        rises = np.diff(prediction.ends())[:, 0]
        turn = len(prediction.streamlines)
        times = volumes / prediction.upwind.fluxes.inflows()[faces.cells]
        # DG may put its own jumps cells away from the true one, which then lies where w is steep.
        signs = prediction.mixing * (areas > 0), rises**2 * areas, np.sqrt(times * volumes)
        audited = draw(faces, volumes, policy.AUDITED, turn)
        chosen = reduce(np.union1d, (draw(faces, s, policy.SCREENED) for s in signs), audited)
        traced = self._trace(faces.sides[chosen], self._segments(chosen).at(_SCREENED_AT))

        values = fill_gaps(traced)
        w = prediction.traces[chosen].numpy()
        missed = np.ptp(values - rises[chosen, None] * _SCREENED_AT, axis=1)
        gaps = np.maximum(traced.min(1) - w.max(1), w.min(1) - traced.max(1))
        steps = np.zeros(len(faces))
        offsets = np.zeros(len(faces))
        stands_for = volumes.copy()
        steps[chosen] = np.minimum(np.ptp(values, axis=1), missed) ** 2 * areas[chosen] / 12
        count, left = total(self._comm, [len(audited), volumes.sum() - volumes[audited].sum()])
        stands_for[audited] += left / max(count, 1)
        offsets[chosen] = np.nan_to_num(gaps, posinf=0).clip(0) ** 2 * stands_for[chosen]
        return steps, offsets

    def at_vertices(self, worth: float) -> tuple[Indices, Array, Array]:
        """The side, position and squared error of jumps that pass through vertices.

        No face has such a jump within it. It lies between the two facets of a cell that meet there.
        """
        faces = self.faces
        mixing = self._prediction.mixing * (self._areas > 0)
        chosen = draw(faces, mixing * (mixing > worth), policy.SAMPLED)
        columns, rows = np.nonzero(faces.ends[:, chosen] == [[0], [1]])
        chosen = chosen[rows]
        sides = faces.sides[chosen]
        ends = np.column_stack([columns, 1 - columns])
        vertex, far = faces.neighbours.coordinates(sides, ends).transpose(2, 1, 0)
        corners = faces.geometry.corners.numpy()
        # The far end of the cell's other facet at that vertex.
        beside = corners.sum(0) - vertex - far if len(corners) == 3 else 1 - far
        # The second point keeps clear of that facet, since a jump may run along it.
        aims = np.stack([far, beside + SAMPLES[0] * (far - beside)])
        points = (vertex + SAMPLES[0] * (aims - vertex)).reshape(-1, 2).T
        values = self._tracer.solution(np.tile(faces.cells[chosen], 2), points, _ACCURACY)
        steps = np.nan_to_num(np.subtract(*values.reshape(2, -1)))
        sizes = steps**2 * self._areas[chosen] / 12
        return sides[sizes > worth], 1.0 * columns[sizes > worth], sizes[sizes > worth]

    def locate(self, chosen: Indices, worth: float) -> tuple[LineSegments, Array]:
        """The thin steps in some faces that are worth a squared error, and their own."""
        values = self._segments(chosen).sample(self._trace)
        sizes = thin_misfit(values, self._prediction.upwind.shapes.degree) * self._areas[chosen]
        pays = sizes > worth
        fractions = np.linspace(0, 1, _PARTS + 1)
        segments = self._segments(chosen[pays]).steepest(values[pays])[0]
        is_steep = np.ones(pays.sum(), dtype=bool)
        while anywhere(self._comm, is_steep.any()):
            rows = np.flatnonzero(is_steep)
            steep = segments.select(is_steep)
            parts, is_steep[rows] = steep.steepest(steep.sample(self._trace, fractions), fractions)
            _, segments.low[rows], segments.high[rows] = parts
            is_steep &= segments.high - segments.low > 10 * NOISE
        return segments, sizes[pays]


def find_jumps(prediction: Prediction, best: float, limit: int) -> Findings:
    """Seeds on the jumps and thin layers that a prediction smears. Collective.

    Args:
        prediction: The prediction.
        best: The squared error against which their worth is judged.
        limit: The most streamlines. While most are unused, the flanks of layers get some too.
    """
    probe = _Probe(prediction)
    geometry = prediction.flow.geometry
    worth = policy.WORTH * best + prediction.noise
    steps, offsets = probe.screen()
    segments, sizes = probe.locate(
        draw(probe.faces, steps * (steps > worth), policy.SAMPLED), worth
    )
    sides, vertices, more = probe.at_vertices(worth)
    low = np.append(segments.low, vertices)
    high = np.append(segments.high, vertices)
    segments = LineSegments(np.append(segments.sides, sides), low, high)
    sizes = np.append(sizes, more)
    has_room = 2 * len(prediction.streamlines) < limit
    columns = _worth_cutting(geometry.comm, segments, sizes, best, has_room)
    seeds = listed(geometry, *columns)
    reserve = seeds
    is_jump = segments.high - segments.low < JUMP_WIDTH
    jumps, offset = total(geometry.comm, [is_jump.sum(), offsets.sum()])
    if offset > policy.GAIN * best:
        middles = _middles(probe.faces, offsets * (offsets > worth), policy.RAMPS_PER_ROUND)
        columns = list(map(np.append, columns, middles))
        reserve = listed(geometry, *columns)
    # A smeared jump leaves an offset too, which its own streamline will remove.
    return Findings(seeds if jumps else reserve, reserve, float(offset))


def _worth_cutting(
    comm: MPI.Comm, steps: LineSegments, sizes: Array, best: float, with_flanks: bool
) -> list[NDArray]:
    """The sides, positions, precisions and sizes of seeds, for all jumps and the main layers."""
    widths = steps.high - steps.low
    is_jump = widths < JUMP_WIDTH
    # Many faces lie in the same layer, so only the largest finds count.
    largest = np.sort(gather(comm, sizes[~is_jump]))[-policy.RAMPS_PER_ROUND :]
    is_layer = ~is_jump & (sizes >= largest.min(initial=np.inf))
    # Layers have no end, so they are cut only while they hold more error than is allowed.
    is_layer &= largest.sum() > OF_BEST**2 * best
    precisions = np.maximum(_PARTS / 2 * widths, JUMP_WIDTH)
    found = steps.sides, steps.middles, precisions, sizes
    columns = [column[is_jump | is_layer] for column in found]
    is_flanked = is_layer & (sizes >= largest[-policy.FLANKED :].min(initial=np.inf))
    for shift in (-policy.FLANK, policy.FLANK) if with_flanks else ():
        positions = steps.middles + shift * widths
        is_inside = is_flanked & (np.abs(positions - 0.5) < 0.5 - JUMP_WIDTH)
        flanks = steps.sides, positions, precisions, sizes / 2
        columns = [np.append(old, new[is_inside]) for old, new in zip(columns, flanks, strict=True)]
    return columns
