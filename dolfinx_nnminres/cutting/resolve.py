"""Subdivide pieces until a Gauss rule can integrate the data on each."""

from collections.abc import Callable, Sequence
from functools import cache

import basix
import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import largest, total
from ..cells.geometry import Points, batches
from ..forms.expressions import Snapshot, Tape
from .pieces import SIMPLEX, Pieces, barycentric, bend, probe_points

#: By dimension of the pieces: the polynomial degree that stands in for smooth data.
FIT_DEGREE = {0: 0, 1: 8, 2: 4}
# By dimension: the relative misfit allowed, and the number of halvings spent on it.
_FIT_TOLERANCE = {1: 1e-9, 2: 1e-4}
_MAX_DEPTH = {1: 40, 2: 6}
# By dimension: data are first sampled on pieces of at most this fraction of the domain.
_SAMPLING = {1: 1 / 128, 2: 1 / 12}
# A curved switch is followed to this fraction of a cell.
_CURVE_TOLERANCE = 5e-4
# Refinement stops here, plus a few pieces per cell, so that noise cannot exhaust memory.
_PIECE_BUDGET = 400_000

LevelSet = Callable[[Points], Tensor]


def _sample(function: LevelSet, pieces: Pieces, coordinates: Tensor) -> Tensor:
    parts = [pieces[batch].at(coordinates) for batch in batches(len(pieces), len(coordinates))]
    values = [function(points).expand(points.shape) for points in parts]
    return torch.cat(values) if values else torch.zeros(0, len(coordinates))


def _refine_while(pieces: Pieces, is_coarse: Callable[[Pieces], Tensor]) -> Pieces:
    """Refine the pieces that ``is_coarse`` marks, and test their parts in turn. Collective."""
    comm, done = pieces.geometry.comm, []
    budget = _PIECE_BUDGET + 4 * total(comm, len(pieces))
    for _ in range(_MAX_DEPTH[pieces.dim]):
        coarse = is_coarse(pieces)
        added = total(comm, int(coarse.sum())) * 2**pieces.dim
        budget -= added
        if added == 0 or budget < 0:
            break
        done.append(pieces[~coarse])
        pieces = pieces[coarse].refine()
    return Pieces.join([*done, pieces])


def _segment_roots(level_set: LevelSet, segments: Pieces, start_positive: Tensor) -> Tensor:
    """Position of a sign change along each segment, to rounding, by repeated 32-section."""
    low, width = torch.zeros(len(segments), 1), 1.0
    for _ in range(11):
        width /= 32
        # The midpoint comes first: it fixes the branches of the switches inside this one.
        t = torch.cat([torch.full_like(low, 0.5), low + width * torch.arange(1, 32)], dim=1)
        values = level_set(segments.at(torch.stack([1 - t, t], dim=2)))[:, 1:]
        low = low + width * ((values > 0) == start_positive[:, None]).cumprod(1).sum(
            1, keepdim=True
        )
    return low + width / 2


def cut_along(pieces: Pieces, level_set: LevelSet) -> Pieces:
    """Cut pieces along the zeros of a smooth function. Collective.

    Segments are cut to rounding, and so are triangles if the zeros lie on a straight line.
    """
    dim, probes = pieces.dim, probe_points(pieces.dim)
    values = _sample(level_set, pieces, probes).nan_to_num(0, 0, 0)
    noise = 1e-14 * largest(pieces.geometry.comm, values.abs())

    def is_near(values: Tensor) -> Tensor:
        margin = 2 * bend(values, dim)
        return (values.amin(1) < margin) & (values.amax(1) > -margin)

    def is_curved(candidates: Pieces) -> Tensor:
        values = _sample(level_set, candidates, probes)
        spread, defect = values.amax(1) - values.amin(1), bend(values, dim)
        # A segment need only be monotone, since its root is then found exactly.
        allowed = 0.1 if dim == 1 else (_CURVE_TOLERANCE / candidates.sizes.sqrt()).clamp(max=0.1)
        return is_near(values) & (defect > allowed * spread + noise)

    near = is_near(values)
    far, pieces = pieces[~near], _refine_while(pieces[near], is_curved)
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
    lattice = basix.create_lattice(
        SIMPLEX[dim], degree + 2, basix.LatticeType.gll, True, basix.LatticeSimplexMethod.warp
    )
    centroid = np.full((1, dim), 1 / (dim + 1))
    # Just inside the piece, where data that are singular on its edge are still finite.
    points = np.vstack([centroid, centroid + (1 - 1e-6) * (lattice - centroid)])
    table = basix.tabulate_polynomials(basix.PolynomialType.legendre, SIMPLEX[dim], degree, points)
    misfit = np.eye(len(points)) - np.linalg.pinv(table) @ table
    return barycentric(torch.from_numpy(points)), torch.from_numpy(misfit)


def _resolve_layers(pieces: Pieces, function: LevelSet) -> tuple[Pieces, float]:
    """Refine until a function is nearly polynomial. Also return the relative misfit left."""
    comm, dim = pieces.geometry.comm, pieces.dim
    coordinates, misfit = _misfit_operator(dim)
    volume = max(float(total(comm, pieces.sizes.sum())), 1e-300)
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
    return pieces, float(total(comm, left)) / max(mean * volume, 1e-300)


def resolve(
    pieces: Pieces, tape: Tape, outputs: Sequence[int], data: Snapshot
) -> tuple[Pieces, float]:
    """Cut pieces along the switches of some expressions, and refine them in layers. Collective.

    Returns:
        The new pieces, and the relative part of the data that they leave unresolved.
    """
    level_sets, smooth = tape.level_sets(outputs), tape.non_polynomial(outputs)
    if pieces.dim == 0 or not (level_sets or smooth):
        return pieces, 0.0
    geometry = pieces.geometry

    def values_of(node: int) -> LevelSet:
        return lambda points: tape.evaluate([node], points, data, one_branch=True)[0]

    def is_large(candidates: Pieces) -> Tensor:
        return candidates.diameters() > 1.001 * _SAMPLING[pieces.dim] * geometry.diameter

    if smooth or any(tape.degrees[node] > 2 for node in level_sets):
        pieces = _refine_while(pieces, is_large)
    for node in level_sets:
        pieces = cut_along(pieces, values_of(node))
    unresolved = 0.0
    for node in smooth:
        pieces, left = _resolve_layers(pieces, values_of(node))
        unresolved = max(unresolved, left)
    return pieces, unresolved
