"""Find the jumps that no datum announces, by tracing back from the faces on which w varies."""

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
from .segments import SAMPLES, Segments, fill_gaps, thin_misfit
from .streamlines import Seeds, listed
from .tracing import Accuracy, Tracer

# Probes only have to tell the two sides of a jump apart.
_ACCURACY = Accuracy(turns=6, tolerance=1e-7, forgotten=1e-3)
_SCREENED_AT = np.array([SAMPLES[0], 0.5, SAMPLES[-1]])
# Into how many parts a zoom divides the interval that holds a jump.
_PARTS = 32
# A zoom by tracing is dear. Two leave 8e-5 of a facet, and so about 1% of the best error.
_ZOOMS = 2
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
    keys = -np.log(0.001 + 0.998 * uniform) / weights[candidates]
    drawn = np.sort(gather(geometry.comm, np.sort(keys)[:count]))[:count]
    return candidates[keys <= drawn.max(initial=0)]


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
        seeds: Where to cut.
        has_jumps: Whether any of them is on a jump.
        error: The squared error that tracing shows at the jumps and layers.
        offset: An estimate of the squared error of w in places where it is smooth.
    """

    seeds: Seeds
    has_jumps: bool
    error: float
    offset: float


def _audit(prediction: Prediction, drawn: Indices, traced: Array) -> tuple[float, Array]:
    """The squared offset of w from u over the mesh, and each face's share of it. Collective.

    A channel can squeeze a layer so thin that w loses it without a jump. Where slow rock spreads
    it again, w is then smooth and wrong. Only traced values show that.

    Args:
        prediction: The prediction w.
        drawn: Faces that were drawn by area.
        traced: u at some points of each, or NaN.
    """
    geometry, w = prediction.flow.geometry, prediction.traces[0][drawn].numpy()
    gaps = np.maximum(traced.min(1) - w.max(1), w.min(1) - traced.max(1))
    squares = np.nan_to_num(gaps, posinf=0).clip(0) ** 2
    count, area = total(geometry.comm, [len(drawn), float(geometry.cell_volumes.sum())])
    shares = np.zeros(len(prediction.upwind.faces))
    shares[drawn] = squares * area / max(count, 1)
    return float(total(geometry.comm, shares.sum())), shares


def find_jumps(tracer: Tracer, prediction: Prediction, worth: float) -> Findings:
    """Seeds on the jumps and thin layers that a prediction smears. Collective.

    Args:
        tracer: The tracer of the flow.
        prediction: The prediction w.
        worth: The squared error from which a jump pays.
    """
    upwind, faces = prediction.upwind, prediction.upwind.faces
    geometry, known, rises = faces.geometry, faces.neighbours, np.diff(prediction.ends())[:, 0]
    # The area that each face feeds.
    areas = (upwind.fluxes.arriving.sum(1) * upwind.persistence).numpy()

    def sampler(sides: Indices, positions: Array) -> Array:
        cells = (sides // known.per_cell).repeat(positions.shape[1])
        reference = known.coordinates(sides, positions).reshape(2, -1)
        return tracer.solution(cells, reference, _ACCURACY).reshape(positions.shape)

    def segments_of(chosen: Indices) -> Segments:
        return Segments(faces.sides[chosen], *faces.ends[:, chosen])

    # DG may put its own jumps cells away from the true one, which then lies where w is steep.
    criteria = prediction.mixing * (areas > 0), rises**2 * areas
    volumes = geometry.cell_volumes.numpy()[faces.cells] * upwind.fluxes.entering_shares()
    audited = draw(faces, volumes, policy.AUDITED, turn=len(prediction.streamlines))
    chosen = np.union1d(
        audited, np.concatenate([draw(faces, c, policy.SCREENED) for c in criteria])
    )
    traced = sampler(faces.sides[chosen], segments_of(chosen).at(_SCREENED_AT))
    offset, offsets = _audit(prediction, audited, traced[chosen.searchsorted(audited)])
    values = fill_gaps(traced)
    missed = np.ptp(values - rises[chosen, None] * [0, 0.5, 1], axis=1)
    scores = np.zeros(len(faces))
    scores[chosen] = np.minimum(np.ptp(values, axis=1), missed) ** 2 * areas[chosen] / 12

    chosen = draw(faces, scores * (scores > worth), policy.SAMPLED)
    values = segments_of(chosen).sample(sampler)
    sizes = thin_misfit(values, upwind.shapes.degree) * areas[chosen]
    pays = sizes > worth
    chosen, values, sizes = (column[pays] for column in (chosen, values, sizes))
    segments, is_jump = segments_of(chosen).steepest(values)[0], np.ones(len(chosen), dtype=bool)
    fractions = np.linspace(0, 1, _PARTS + 1)
    for _ in range(_ZOOMS):
        if not anywhere(geometry.comm, is_jump.any()):
            break
        rows, jumps = np.flatnonzero(is_jump), segments.select(is_jump)
        parts, is_jump[rows] = jumps.steepest(jumps.sample(sampler, fractions), fractions)
        _, segments.low[rows], segments.high[rows] = parts
    # An error of tracing may grow along a streamline, so the test for the same one is generous.
    precisions = _PARTS * (segments.high - segments.low) * np.where(is_jump, 2, 0.1)
    columns: tuple[NDArray, ...] = segments.sides, segments.middles, precisions, sizes
    jumps_found, error = total(geometry.comm, [is_jump.sum(), sizes.sum()])
    # A smeared jump leaves an offset too, which its own streamline will remove.
    if offset > policy.OFFSET * prediction.best_error and not jumps_found:
        middles = _middles(faces, offsets * (offsets > worth), policy.OFFSET_SEEDS)
        columns = tuple(map(np.append, columns, middles))
    return Findings(listed(geometry, *columns), jumps_found > 0, float(error), offset)
