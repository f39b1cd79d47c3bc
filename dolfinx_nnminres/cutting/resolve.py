"""Subdivide pieces until a Gauss rule can integrate the data on each."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, reduce
from itertools import zip_longest

from mpi4py import MPI

import basix
import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import anywhere, largest, total
from ..backend.ragged import offsets
from ..backend.rounding import ACCUMULATED, NOISE, ROUNDING
from ..cells.geometry import Points, batches, lattice
from .pieces import SIMPLEX, Pieces, barycentric, bend, probe_points

#: By dimension of the pieces: the polynomial degree that stands in for smooth data.
FIT_DEGREE = {0: 0, 1: 8, 2: 4}
#: Data of which more than this fraction is left unresolved put an answer in doubt.
UNRESOLVED = 1e-2
#: A root is bracketed among this many sections at once. Fewer would cost as much in torch.
SECTIONS = 32
#: Interval arithmetic may overestimate the change of a smooth function by this factor.
OVERESTIMATE = 4
#: More level sets than this are kept apart before they cut a piece, since k make k² parts.
CROWDED = 12

# By dimension: the relative misfit of that polynomial. Segments are cheap to halve.
_FIT_TOLERANCE = {1: NOISE, 2: 1e-4}
# How often a triangle is halved at most. Each halving along a curve doubles its pieces.
_CURVE_DEPTH = 6
# A small spot, such as a well, is halved further while each halving adds at most so many pieces.
_SPOT_PIECES = 2000
# By dimension: data are first sampled on pieces of at most this fraction of the domain. It is no
# round fraction, so that rounding does not decide on the pieces of a uniform mesh.
_SAMPLING = {1: 1.001 / 128, 2: 1.001 / 12}
# A curved switch is followed to this fraction of a cell.
_CURVE_TOLERANCE = 5e-4
# Refinement stops at this many pieces, so that noise cannot exhaust memory.
_PIECE_BUDGET = 400_000
#: Cutting a mesh along switches or breakpoints is refused beyond this many pieces.
MAX_PIECES = 1_000_000
# On a large mesh, that limit grows by this many for each piece that cutting starts from.
_MAX_PIECES_EACH = 20
# A level set that is this close to affine, relative to its range on a piece, is monotone there.
_MONOTONE = 0.1
#: Samples keep this far inside a piece, where data that are singular on its edge are finite.
INSET = 1e-6
# Limits that exceed the samples by this fraction of a function's size may hide a feature.
_HIDDEN = 0.05

LevelSet = Callable[[Points], Tensor]
#: Gives limits that are sure to hold a function on some pieces, shape (2, P).
Enclosure = Callable[[Pieces], Tensor]
#: For some pieces: the pairs of a level set and a piece that it may have to cut, shape (n, 2), and
#: the size of each level set, by which its rounding errors are judged.
Needs = Callable[[Pieces], tuple[Tensor, Tensor]]


def rounds_to(width: float) -> int:
    """How often a bracket is divided into ``SECTIONS`` until it has some fraction of its width."""
    return math.ceil(-math.log(width, SECTIONS))


def _sample(function: LevelSet, pieces: Pieces, coordinates: Tensor) -> Tensor:
    parts = [pieces[batch].at(coordinates) for batch in batches(len(pieces), len(coordinates))]
    values = [function(points).expand(points.shape) for points in parts]
    return torch.cat(values) if values else torch.zeros(0, len(coordinates))


def _spot_depth(dim: int) -> int:
    """How often a piece can be halved before its volume is lost in the rounding of positions."""
    return math.ceil(-math.log2(ACCUMULATED) / dim)


def _depth(dim: int) -> int:
    """How often pieces are halved at most. On a line, every feature is a spot."""
    return _spot_depth(dim) if dim == 1 else _CURVE_DEPTH


def _refine_while(
    pieces: Pieces,
    is_coarse: Callable[[Pieces], Tensor],
    budget: float = _PIECE_BUDGET,
    follows_spots: bool = False,
) -> Pieces:
    """Refine the pieces that ``is_coarse`` marks, and test their parts in turn. Collective."""
    comm = pieces.geometry.comm
    done = []
    usual_depth = _depth(pieces.dim)
    # However large a mesh is, all of it may be halved once.
    budget += 2**pieces.dim * float(total(comm, len(pieces)))
    for depth in range(_spot_depth(pieces.dim) if follows_spots else usual_depth):
        coarse = is_coarse(pieces)
        added = int(total(comm, int(coarse.sum()))) * 2**pieces.dim
        budget -= added
        if added == 0 or budget < 0 or (depth >= usual_depth and added > _SPOT_PIECES):
            break
        done.append(pieces[~coarse])
        pieces = pieces[coarse].refine()
    return Pieces.join([*done, pieces])


def _segment_roots(level_set: LevelSet, segments: Pieces, ends: Tensor, noise: float) -> Tensor:
    """Position of a sign change along each segment, to rounding, given the values at its ends."""

    def values_at(t: Tensor) -> Tensor:
        # The midpoint comes first: it fixes the branches of the switches inside this one.
        t = torch.cat([torch.full((len(t), 1), 0.5), t], dim=1)
        return level_set(segments.at(torch.stack([1 - t, t], dim=2)))[:, 1:]

    # Each round samples the bracket evenly, and ever more closely around the secant's root.
    even = torch.linspace(0, 1, SECTIONS + 1)[1:-1]
    near = 0.1 ** torch.arange(1.0, 17, 2)
    bracket = torch.tensor([0.0, 1]).expand_as(ends)
    near = torch.cat([-near, near])
    for turn in range(rounds_to(sys.float_info.epsilon) + 1):
        share = (ends[:, :1] / -ends.diff()).nan_to_num(0.5)
        root = torch.lerp(bracket[:, :1], bracket[:, 1:], share)
        if (bracket.diff() < 3e-16 if turn else values_at(root).abs() <= noise).all():
            break
        shares = torch.cat([even.expand(len(ends), -1), (share + near).clamp(0, 1)], 1).sort()[0]
        t = torch.lerp(bracket[:, :1], bracket[:, 1:], shares)
        # The ends of a bracket are known to differ, whatever rounding says of them now.
        values = torch.cat([ends[:, :1], values_at(t).expand_as(t), ends[:, 1:]], dim=1)
        pair = ((values > 0) != (ends[:, :1] > 0)).byte().argmax(1)[:, None] + torch.tensor([-1, 0])
        bracket = torch.cat([bracket[:, :1], t, bracket[:, 1:]], dim=1).gather(1, pair)
        ends = values.gather(1, pair)
    return root


def cut_along(
    pieces: Pieces, level_set: LevelSet, budget: int = _PIECE_BUDGET, size: float = 0.0
) -> Pieces:
    """Cut pieces along the zeros of a smooth function. Collective.

    Segments are cut to rounding, and so are triangles if the zeros lie on a straight line.
    Triangles on a curve are refined first, into about ``budget`` pieces at most. ``size`` is that
    of the function's terms, if it is larger than its values on these pieces.
    """
    dim = pieces.dim
    probes = probe_points(pieces.dim)
    values = _sample(level_set, pieces, probes).nan_to_num(0, 0, 0)
    noise = ROUNDING * max(size, largest(pieces.geometry.comm, values.abs()))

    def is_near(values: Tensor) -> Tensor:
        # Between the probes, the level set may bend about as much again.
        margin = 2 * bend(values, dim)
        return (values.amin(1) < margin) & (values.amax(1) > -margin)

    def is_curved(candidates: Pieces, values: Tensor | None = None) -> Tensor:
        values = _sample(level_set, candidates, probes) if values is None else values
        spread = values.amax(1) - values.amin(1)
        defect = bend(values, dim)
        # A segment need only be monotone, since its root is then found exactly.
        accurate = (_CURVE_TOLERANCE / candidates.sizes.sqrt()).clamp(max=_MONOTONE)
        allowed = _MONOTONE if dim == 1 else accurate
        return is_near(values) & (defect > allowed * spread + noise)

    near = is_near(values)
    far = pieces[~near]
    pieces = pieces[near]
    values = values[near]
    if anywhere(pieces.geometry.comm, is_curved(pieces, values).any()):
        pieces = _refine_while(pieces, is_curved, budget, follows_spots=True)
        values = _sample(level_set, pieces, probes).nan_to_num(0)
    values = values[:, 1 : dim + 2]
    values = values.where(values.abs() > noise, 0)
    crossed = values[:, 0].sign() * values[:, 1].sign() < 0
    if dim == 1 and crossed.any():
        roots = _segment_roots(level_set, pieces[crossed], values[crossed], noise)
        values[crossed] = torch.cat([-roots, 1 - roots], dim=1)
    return Pieces.join([far, pieces.clip(values)])


def _spread_out(pieces: Pieces, needs: Needs) -> tuple[Pieces, Pieces, Tensor, Tensor]:
    """The pieces that no level set cuts, and the others with what ``needs`` gives. Collective.

    Level sets cut a piece from edge to edge, so k of them make k² parts. Halving a crowded piece
    first sets its shapes apart.
    """
    comm = pieces.geometry.comm
    free = []
    kept = []
    pairs = []
    count = 0
    found, sizes = needs(pieces)
    for depth in range(_CURVE_DEPTH + 1):
        counts = found[:, 1].bincount(minlength=len(pieces))
        crowded = counts > CROWDED
        # Shapes that overlap everywhere cannot be set apart.
        links = total(comm, int(counts[crowded].sum()))
        goes_on = bool(depth < _CURVE_DEPTH and 0 < links < _PIECE_BUDGET / 4)
        crowded &= goes_on
        stays = (counts > 0) & ~crowded
        found = found[stays[found[:, 1]]]
        pairs.append(torch.stack([found[:, 0], count + stays.cumsum(0)[found[:, 1]] - 1], dim=1))
        free.append(pieces[counts == 0])
        kept.append(pieces[stays])
        count += len(kept[-1])
        if not goes_on:
            break
        pieces = pieces[crowded].refine()
        found = needs(pieces)[0]
    sizes = torch.from_numpy(total(comm, sizes, MPI.MAX))
    return Pieces.join(free), Pieces.join(kept), torch.cat(pairs), sizes


def _cut_where_needed(pieces: Pieces, level_sets: Sequence[LevelSet], needs: Needs) -> Pieces:
    """Cut each piece along those level sets alone that it needs. Collective."""
    comm = pieces.geometry.comm
    room = MAX_PIECES + _MAX_PIECES_EACH * total(comm, len(pieces))
    free, pieces, pairs, sizes = _spread_out(pieces, needs)
    levels, rows = pairs[pairs[:, 0].argsort()].T
    starts = offsets(levels.numpy(), len(level_sets))
    count = len(pieces)
    last = torch.zeros(count, dtype=torch.long).scatter_reduce(0, rows, levels, "amax")
    pieces = _numbered(pieces)
    done = [free]
    for level in np.flatnonzero(total(comm, np.diff(starts))).tolist():
        is_needed = torch.zeros(count, dtype=torch.bool)
        is_needed[rows[starts[level] : starts[level + 1]]] = True
        chosen = is_needed[pieces.vertices[:, 0, -1].long()]
        parts = cut_along(pieces[chosen], level_sets[level], size=float(sizes[level]))
        room -= total(comm, len(parts) - int(chosen.sum()))
        if room < 0:
            raise ValueError(
                f"The switches of the data cut the mesh into over {MAX_PIECES:,} pieces, which is "
                "the limit; interpolate the data into Functions on a fine mesh."
            )
        is_done = last[parts.vertices[:, 0, -1].long()] == level
        done.append(replace(parts[is_done], vertices=parts.vertices[is_done, :, :-1]))
        pieces = Pieces.join([pieces[~chosen], parts[~is_done]])
    return Pieces.join(done)


def misfit_matrix(points: np.ndarray, degree: int) -> Tensor:
    """The map from values at points of the reference simplex to their misfit by a polynomial."""
    simplex = SIMPLEX[points.shape[1]]
    table = basix.tabulate_polynomials(basix.PolynomialType.legendre, simplex, degree, points)
    return torch.from_numpy(np.eye(len(points)) - np.linalg.pinv(table) @ table)


@cache
def _misfit_operator(dim: int) -> tuple[Tensor, Tensor]:
    """Sample points, centroid first, and the map from samples to their polynomial misfit."""
    degree = FIT_DEGREE[dim]
    centroid = np.full((1, dim), 1 / (dim + 1))
    offsets = lattice(SIMPLEX[dim], degree + 2) - centroid
    points = np.vstack([centroid, centroid + (1 - INSET) * offsets])
    return barycentric(torch.from_numpy(points)), misfit_matrix(points, degree)


def _may_hide(values: Tensor, limits: Tensor, size: float) -> Tensor:
    """Whether samples of shape (P, Q) may miss a feature of a function of some size."""
    excess = (limits[1] - limits[0]) - OVERESTIMATE * (values.amax(1) - values.amin(1))
    return excess > _HIDDEN * size


def _numbered(pieces: Pieces) -> Pieces:
    """The same with a further column of the vertices, which tells each part its piece."""
    names = torch.arange(len(pieces))[:, None, None].expand(-1, pieces.dim + 1, 1)
    return replace(pieces, vertices=torch.cat([pieces.vertices, names], dim=2))


def _do_hide(
    pieces: Pieces, values: Tensor, function: LevelSet, enclosure: Enclosure, size: float
) -> Tensor:
    """Which pieces still may hide a feature from their samples once their parts have been seen.

    Limits that are merely wide close in on smaller parts, and those need not be kept.
    """
    coordinates = _misfit_operator(pieces.dim)[0]
    low, high = values.aminmax(dim=1)
    margin = (high - low) + _HIDDEN * size
    hides = torch.zeros(len(pieces), dtype=torch.bool)
    parts = _numbered(pieces)
    for _ in range(_depth(pieces.dim)):
        if not 0 < len(parts) * 2**pieces.dim <= _PIECE_BUDGET:
            break
        parts = parts.refine()
        owners = parts.vertices[:, 0, -1].long()
        unnumbered = replace(parts, vertices=parts.vertices[:, :, :-1])
        seen = _sample(function, unnumbered, coordinates)
        beyond = torch.maximum(seen.amax(1) - high[owners], low[owners] - seen.amin(1))
        hides[owners[~(beyond <= margin[owners])]] = True
        parts = parts[_may_hide(seen, enclosure(unnumbered), size) & ~hides[owners]]
    hides[parts.vertices[:, 0, -1].long()] = True
    return hides


def _resolve_layers(
    pieces: Pieces, function: LevelSet, enclosure: Enclosure | None
) -> tuple[Pieces, float]:
    """Refine until a function is nearly polynomial. Also return the relative misfit left."""
    comm = pieces.geometry.comm
    dim = pieces.dim
    coordinates, misfit = _misfit_operator(dim)
    volume = max(float(total(comm, pieces.sizes.sum())), sys.float_info.min)
    mean = 0.0
    left = 0.0
    peak = 0.0
    rounding = 1e-3 * float(np.max(pieces.geometry.slacks / pieces.geometry.scale))

    def is_rough(candidates: Pieces) -> Tensor:
        nonlocal mean, left, peak
        # A branch that is not taken may be undefined.
        values = _sample(function, candidates, coordinates)
        values = values.where(values.isfinite(), torch.nan)
        size = values.abs().median(1).values.nan_to_num(0)
        mean = max(mean, float(total(comm, size @ candidates.sizes)) / volume)
        error = (values @ misfit).abs().mean(1).nan_to_num(0)
        # Beside a singular point, the rounding of the positions alone exceeds the tolerance.
        tolerance = _FIT_TOLERANCE[dim] + rounding / candidates.diameters()
        rough = error > tolerance * size.clamp(min=mean)
        if enclosure is not None:
            peak = max(peak, largest(comm, values.abs().nan_to_num(0)))
            limits = enclosure(candidates)
            hides = _may_hide(values, limits, peak) & ~rough
            if dim == 2 and hides.any():
                rows = hides.nonzero()[:, 0]
                hides[rows] = _do_hide(candidates[rows], values[rows], function, enclosure, peak)
            # A peak that no sample has met counts with its full height, if that is known.
            error = error.where(~hides, (limits[1] - limits[0]).nan_to_num(posinf=peak))
            rough = rough | hides
        left = float(error[rough] @ candidates.sizes[rough])
        return rough

    pieces = _refine_while(pieces, is_rough)
    return pieces, float(total(comm, left)) / max(mean * volume, sys.float_info.min)


def cut_to_resolve(
    pieces: Pieces,
    level_sets: Sequence[LevelSet] = (),
    smooth: Sequence[LevelSet] = (),
    quadratic: bool = False,
    needs: Needs | None = None,
    enclosures: Sequence[Enclosure | None] = (),
) -> tuple[Pieces, float]:
    """Cut and refine pieces until ``Pieces.rules`` can integrate some data. Collective.

    Each function takes points to values that broadcast to (P, Q). The first point of each group
    is the centre of a piece, so a function with branches can keep to those of that point.

    Args:
        pieces: Cells, facets or parts of them.
        level_sets: Functions along whose zeros the data jump or kink. Each must be smooth
            between the zeros of those before it.
        smooth: Functions that are smooth between all those zeros, but may have layers. Each is
            close to a polynomial of degree ``FIT_DEGREE`` on the new pieces.
        quadratic: Whether all level sets have degree two at most, so that their zeros cannot
            hide between a few probes of a large piece.
        needs: Tells which level sets matter on which pieces. Without it, all do on all.
        enclosures: Those of the smooth functions that have one. They tell what samples miss.

    Returns:
        The new pieces, and the relative part of the data that they leave unresolved.
    """
    if pieces.dim == 0:
        return pieces, 0.0
    if smooth or (level_sets and not quadratic):
        limit = _SAMPLING[pieces.dim]
        pieces = _refine_while(pieces, lambda candidates: candidates.diameters() > limit)
    if needs is None:
        pieces = reduce(cut_along, level_sets, pieces)
    else:
        pieces = _cut_where_needed(pieces, level_sets, needs)
    unresolved = 0.0
    for function, enclosure in zip_longest(smooth, enclosures):
        pieces, left = _resolve_layers(pieces, function, enclosure)
        unresolved = max(unresolved, left)
    return pieces, unresolved
