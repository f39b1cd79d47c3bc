"""Subdivide pieces until a Gauss rule can integrate the data on each."""

import sys
from collections.abc import Callable, Sequence
from functools import cache

import basix
import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import largest, total
from ..cells.geometry import Points, batches, lattice
from .pieces import SIMPLEX, Pieces, barycentric, bend, probe_points

#: By dimension of the pieces: the polynomial degree that stands in for smooth data.
FIT_DEGREE = {0: 0, 1: 8, 2: 4}
# By dimension: the relative misfit allowed, and the number of halvings spent on it.
_FIT_TOLERANCE = {1: 1e-9, 2: 1e-4}
_MAX_DEPTH = {1: 40, 2: 6}
# A small spot, such as a well, is halved more often, while that adds so few pieces each time.
_SPOT_DEPTH, _SPOT_PIECES = 18, 2000
# By dimension: data are first sampled on pieces of at most this fraction of the domain.
_SAMPLING = {1: 1 / 128, 2: 1 / 12}
# A curved switch is followed to this fraction of a cell.
_CURVE_TOLERANCE = 5e-4
# Refinement stops here, plus a few pieces per cell, so that noise cannot exhaust memory.
_PIECE_BUDGET = 400_000
_SPARE_PIECES_PER_CELL = 4
# Values of a level set below this fraction of its largest are rounding errors.
_NOISE = 1e-14
# A level set that is this close to affine, relative to its range on a piece, is monotone there.
_MONOTONE = 0.1
# A root is bracketed among this many sections at once, until the bracket is 2⁻⁵⁵ long.
_SECTIONS, _SECTION_STEPS = 32, 11
# Samples keep this far inside a piece, where data that are singular on its edge are finite.
_INSET = 1e-6
# Keeps rounding from deciding on the pieces of a uniform mesh whose size is just the limit.
_SIZE_MARGIN = 1.001

LevelSet = Callable[[Points], Tensor]


def _sample(function: LevelSet, pieces: Pieces, coordinates: Tensor) -> Tensor:
    parts = [pieces[batch].at(coordinates) for batch in batches(len(pieces), len(coordinates))]
    values = [function(points).expand(points.shape) for points in parts]
    return torch.cat(values) if values else torch.zeros(0, len(coordinates))


def _refine_while(
    pieces: Pieces,
    is_coarse: Callable[[Pieces], Tensor],
    budget: float = _PIECE_BUDGET,
    spot_depth: int = 0,
) -> Pieces:
    """Refine the pieces that ``is_coarse`` marks, and test their parts in turn. Collective."""
    comm, done = pieces.geometry.comm, []
    budget += _SPARE_PIECES_PER_CELL * float(total(comm, len(pieces)))
    for depth in range(max(_MAX_DEPTH[pieces.dim], spot_depth)):
        coarse = is_coarse(pieces)
        added = int(total(comm, int(coarse.sum()))) * 2**pieces.dim
        budget -= added
        if added == 0 or budget < 0 or (depth >= _MAX_DEPTH[pieces.dim] and added > _SPOT_PIECES):
            break
        done.append(pieces[~coarse])
        pieces = pieces[coarse].refine()
    return Pieces.join([*done, pieces])


def _segment_roots(level_set: LevelSet, segments: Pieces, start_positive: Tensor) -> Tensor:
    """Position of a sign change along each segment, to rounding, by repeated sectioning."""
    low, width = torch.zeros(len(segments), 1), 1.0
    for _ in range(_SECTION_STEPS):
        width /= _SECTIONS
        # The midpoint comes first: it fixes the branches of the switches inside this one.
        t = torch.cat([torch.full_like(low, 0.5), low + width * torch.arange(1, _SECTIONS)], dim=1)
        values = level_set(segments.at(torch.stack([1 - t, t], dim=2)))[:, 1:]
        low = low + width * ((values > 0) == start_positive[:, None]).cumprod(1).sum(
            1, keepdim=True
        )
    return low + width / 2


def cut_along(pieces: Pieces, level_set: LevelSet, budget: int = _PIECE_BUDGET) -> Pieces:
    """Cut pieces along the zeros of a smooth function. Collective.

    Segments are cut to rounding, and so are triangles if the zeros lie on a straight line.
    Triangles on a curve are refined first, into about ``budget`` pieces at most.
    """
    dim, probes = pieces.dim, probe_points(pieces.dim)
    values = _sample(level_set, pieces, probes).nan_to_num(0, 0, 0)
    noise = _NOISE * largest(pieces.geometry.comm, values.abs())

    def is_near(values: Tensor) -> Tensor:
        # Between the probes, the level set may bend about as much again.
        margin = 2 * bend(values, dim)
        return (values.amin(1) < margin) & (values.amax(1) > -margin)

    def is_curved(candidates: Pieces) -> Tensor:
        values = _sample(level_set, candidates, probes)
        spread, defect = values.amax(1) - values.amin(1), bend(values, dim)
        # A segment need only be monotone, since its root is then found exactly.
        accurate = (_CURVE_TOLERANCE / candidates.sizes.sqrt()).clamp(max=_MONOTONE)
        allowed = _MONOTONE if dim == 1 else accurate
        return is_near(values) & (defect > allowed * spread + noise)

    near = is_near(values)
    far, pieces = pieces[~near], _refine_while(pieces[near], is_curved, budget, _SPOT_DEPTH)
    values = _sample(level_set, pieces, probes)[:, 1 : dim + 2].nan_to_num(0)
    values = values.where(values.abs() > noise, 0)
    if dim == 1 and (crossed := values[:, 0].sign() * values[:, 1].sign() < 0).any():
        roots = _segment_roots(level_set, pieces[crossed], values[crossed, 0] > 0)
        values[crossed] = torch.cat([-roots, 1 - roots], dim=1)
    return Pieces.join([far, pieces.clip(values)])


@cache
def _misfit_operator(dim: int) -> tuple[Tensor, Tensor]:
    """Sample points, centroid first, and the map from samples to their polynomial misfit."""
    degree = FIT_DEGREE[dim]
    centroid = np.full((1, dim), 1 / (dim + 1))
    offsets = lattice(SIMPLEX[dim], degree + 2) - centroid
    points = np.vstack([centroid, centroid + (1 - _INSET) * offsets])
    table = basix.tabulate_polynomials(basix.PolynomialType.legendre, SIMPLEX[dim], degree, points)
    misfit = np.eye(len(points)) - np.linalg.pinv(table) @ table
    return barycentric(torch.from_numpy(points)), torch.from_numpy(misfit)


def _resolve_layers(pieces: Pieces, function: LevelSet) -> tuple[Pieces, float]:
    """Refine until a function is nearly polynomial. Also return the relative misfit left."""
    comm, dim = pieces.geometry.comm, pieces.dim
    coordinates, misfit = _misfit_operator(dim)
    volume = max(float(total(comm, pieces.sizes.sum())), sys.float_info.min)
    mean, left = 0.0, 0.0

    def is_rough(candidates: Pieces) -> Tensor:
        nonlocal mean, left
        # A branch that is not taken may be undefined.
        values = _sample(function, candidates, coordinates).nan_to_num(
            torch.nan, torch.nan, torch.nan
        )
        size = values.abs().median(1).values.nan_to_num(0)
        mean = max(mean, float(total(comm, size @ candidates.sizes)) / volume)
        error = (values @ misfit).abs().mean(1).nan_to_num(0)
        rough = error > _FIT_TOLERANCE[dim] * size.clamp(min=mean)
        left = float(error[rough] @ candidates.sizes[rough])
        return rough

    pieces = _refine_while(pieces, is_rough)
    return pieces, float(total(comm, left)) / max(mean * volume, sys.float_info.min)


def cut_to_resolve(
    pieces: Pieces,
    level_sets: Sequence[LevelSet] = (),
    smooth: Sequence[LevelSet] = (),
    quadratic: bool = False,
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

    Returns:
        The new pieces, and the relative part of the data that they leave unresolved.
    """
    if pieces.dim == 0:
        return pieces, 0.0
    if smooth or (level_sets and not quadratic):
        limit = _SIZE_MARGIN * _SAMPLING[pieces.dim]
        pieces = _refine_while(pieces, lambda candidates: candidates.diameters() > limit)
    for level_set in level_sets:
        pieces = cut_along(pieces, level_set)
    unresolved = 0.0
    for function in smooth:
        pieces, left = _resolve_layers(pieces, function)
        unresolved = max(unresolved, left)
    return pieces, unresolved
