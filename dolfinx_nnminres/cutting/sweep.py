"""Quadrature between curved level sets of one cellwise polynomial.

A ramp may be ten thousand times thinner than a cell, so straight cuts would miss it. Each triangle
is swept by parallel lines that cross the level sets, and each line is cut where it meets them.
The weights are positive, and the error falls as fast as that of a Gauss rule.
"""

from collections.abc import Iterator
from functools import cache

import basix
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..cells.geometry import batches
from ..cells.polynomials import CellPolynomial
from .pieces import Pieces, Rule, bend, gauss, probe_points

Array = NDArray[np.floating]


@cache
def _line_fit(degree: int) -> tuple[Tensor, Tensor]:
    """Nodes in [0, 1], and the map from values at them to coefficients of (t − ½)ⁱ."""
    nodes = (1 - torch.cos(torch.linspace(0, torch.pi, degree + 1))) / 2
    return nodes, torch.linalg.inv(torch.vander(nodes - 0.5, increasing=True)).T


def _along(field: CellPolynomial, pieces: Pieces, start: Tensor, end: Tensor) -> Array:
    """The field on lines between barycentric points (P, S, dim + 1), as (degree + 1, P, S)."""
    nodes, fit = _line_fit(max(field.monomials.total_degree, 2))
    coordinates = torch.lerp(start[:, :, None], end[:, :, None], nodes[:, None])
    values = field(pieces.at(coordinates.flatten(1, 2))).reshape(
        len(pieces), start.shape[1], len(nodes)
    )
    return (values @ fit).permute(2, 0, 1).numpy()


def _value(polynomial: Array, t: Array | float) -> Array:
    return np.polynomial.polynomial.polyval(t - 0.5, polynomial, tensor=False)


def _crossing(
    polynomial: Array, level: Array | float, low: Array | float, high: Array | float
) -> Array:
    """Where monotone polynomials reach a level, or the nearer end if they do not."""
    at_low, at_high = _value(polynomial, low) - level, _value(polynomial, high) - level
    at_low, at_high, low, high = np.broadcast_arrays(at_low, at_high, low, high)
    result = np.where(np.abs(at_low) <= np.abs(at_high), low, high).astype(float)
    crossed = np.sign(at_low) * np.sign(at_high) < 0
    # Newton's method, kept inside a bracket.
    shifted = np.broadcast_to(polynomial, (len(polynomial), *crossed.shape))[:, crossed]
    shifted[0] -= np.broadcast_to(level, crossed.shape)[crossed]
    slope = shifted[1:] * np.arange(1, len(shifted))[:, None]
    low, high, at_low, at_high = low[crossed], high[crossed], at_low[crossed], at_high[crossed]
    t = low + (high - low) * at_low / (at_low - at_high)
    for _ in range(40):
        value = _value(shifted, t)
        before = np.sign(value) == np.sign(at_low)
        low, high = np.where(before, t, low), np.where(before, high, t)
        with np.errstate(divide="ignore", invalid="ignore"):
            newton = t - value / _value(slope, t)
        previous, t = t, np.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        if np.abs(t - previous).max(initial=0) < 1e-11:
            break
    result[crossed] = t
    return result


def _turning_point(polynomial: Array) -> Array:
    return _crossing(np.polynomial.polynomial.polyder(polynomial), 0.0, 0.0, 1.0)


def _edge_cuts(polynomial: Array, levels: Array) -> Array:
    """Ends and level crossings of the edges of each piece, sorted together, shape (P, cuts).

    An edge that a level set nearly touches is crossed twice, so it is split where it turns.
    """
    turn = _turning_point(polynomial)[:, :, None]
    ends = np.broadcast_to([0.0, 1.0], (len(levels), 2))
    cuts = [ends]
    for low, high in ((0.0, turn), (turn, 1.0)):
        found = _crossing(polynomial[..., None], levels[:, None], low, high)
        cuts.append(np.where(found == turn, 0, found).reshape(len(levels), -1))
    return np.sort(np.hstack(cuts), axis=1)


def _between(cuts: Array, degree: int) -> tuple[Tensor, Tensor, Tensor]:
    """Gauss rules between the sorted cuts of each row: their rows, points and weights."""
    nodes, weights = gauss(basix.CellType.interval, degree)
    ends = torch.from_numpy(cuts)
    rows, columns = (ends.diff() > 0).nonzero(as_tuple=True)
    start = ends[rows, columns, None]
    length = ends[rows, columns + 1, None] - start
    return rows, start + length * nodes[:, 0], length * weights


def _whole_segments(field: CellPolynomial, segments: Pieces) -> Array:
    start, end = torch.eye(2)[:, None, None].expand(-1, len(segments), -1, -1)
    return _along(field, segments, start, end)


def segment_ranges(field: CellPolynomial, segments: Pieces) -> tuple[Array, Array]:
    """The lowest and highest value of a field on each segment."""
    polynomial = _whole_segments(field, segments)[:, :, 0]
    values = [_value(polynomial, t) for t in (0.0, 1.0, _turning_point(polynomial))]
    return np.min(values, axis=0), np.max(values, axis=0)


def _straighten(field: CellPolynomial, pieces: Pieces, levels: Tensor) -> tuple[Pieces, Tensor]:
    """Refine until the field is nearly affine around the levels. Also return the parents."""
    done, parents, origins = [], [], torch.arange(len(pieces))
    for _ in range(3):
        values = field(pieces.at(probe_points(2)))
        low, high, defect = values.amin(1), values.amax(1), bend(values, 2)
        near = (levels[origins] - ((low + high) / 2)[:, None]).abs().amin(1) < (
            high - low
        ) / 2 + defect
        curved = near & (defect > 0.05 * (high - low))
        if not curved.any():
            break
        done.append(pieces[~curved])
        parents.append(origins[~curved])
        pieces, origins = pieces[curved].refine(), origins[curved].repeat_interleave(4)
    return Pieces.join([*done, pieces]), torch.cat([*parents, origins])


def _sweep_triangles(
    field: CellPolynomial, pieces: Pieces, levels: Array, degree: int
) -> tuple[Rule, Tensor]:
    # The lines run parallel to the edge from the lowest vertex to the highest, and shrink
    # toward the third vertex, the apex.
    bottom, apex, top = torch.eye(3)[field(pieces.corners()).argsort(1)].split(1, dim=1)
    sides = _along(field, pieces, torch.cat([bottom, top], 1), apex.expand(-1, 2, -1))
    strips, s, outer_weights = _between(_edge_cuts(sides, levels), degree + 1)
    start, end = (torch.lerp(foot[strips], apex[strips], s[:, :, None]) for foot in (bottom, top))

    lines = _along(field, pieces[strips], start, end)
    crossings = _crossing(lines[..., None], levels[strips.numpy(), None], 0.0, 1.0)
    cuts = torch.nn.functional.pad(torch.from_numpy(np.sort(crossings)), (1, 1))
    cuts[:, :, -1] = 1
    lengths = cuts.diff()
    rows, columns = (lengths.amax(1) > 0).nonzero(as_tuple=True)
    nodes, weights = gauss(basix.CellType.interval, degree)
    length = lengths[rows, :, columns, None]
    t = cuts[rows, :, columns, None] + length * nodes[:, 0]
    coordinates = torch.lerp(start[rows, :, None], end[rows, :, None], t[..., None])
    weights = (outer_weights * (1 - s))[rows, :, None] * length * weights
    parents = strips[rows]
    return pieces[parents].weigh(coordinates.flatten(1, 2), weights.flatten(1)), parents


def sweep(
    field: CellPolynomial, pieces: Pieces, levels: Tensor, degree: int
) -> Iterator[tuple[Rule, Tensor]]:
    """Rules whose groups each lie between two level sets, in batches.

    Args:
        field: The function whose level sets cut the pieces.
        pieces: Segments or triangles.
        levels: The levels for each piece, shape (P, L).
        degree: The degree to which the rules are exact if the level sets are straight.

    Yields:
        A rule, and the piece that each of its groups came from.
    """
    origins = torch.arange(len(pieces))
    if pieces.dim == 2:
        pieces, origins = _straighten(field, pieces, levels)
    for batch in batches(len(pieces), (degree // 2 + 1) ** pieces.dim * (1 + levels.shape[1])):
        part, part_levels = pieces[batch], levels[origins[batch]].numpy()
        if pieces.dim == 2:
            rule, parents = _sweep_triangles(field, part, part_levels, degree)
        else:
            parents, t, weights = _between(
                _edge_cuts(_whole_segments(field, part), part_levels), degree
            )
            rule = part[parents].weigh(torch.stack([1 - t, t], dim=2), weights)
        yield rule, origins[batch][parents]
