"""Slice the polygons that hold the error, across the direction in which it varies."""

import math
import sys
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import torch
from torch import Tensor

from ...backend.parallel import total
from ...cutting.polygons import Polygons
from ..coefficients import Coefficients
from ..fluxes import ratio
from .indicators import Indicators, local_transport

# The share of the squared error that is left in polygons which are not cut.
_LEFT = 0.02
# Thinner slices would save no round, since one solution places a layer no more exactly.
_MAX_SLICES = 12
# Cuts that are this close to the streamlines, as a cosine in local coordinates, follow them.
_ALIGNED = 0.9
# A polygon is also halved along its slices if its error varies this much that way, against across.
_ROUND = 0.25
# It is also halved if the streamlines turn within it by this angle over the number of slices.
_BEND = 1.2


def threshold(comm: MPI.Comm, squares: Tensor, allowed: float) -> float:
    """About the largest value for which the squares below it add up to ``allowed``. Collective."""
    edges = allowed * 2.0 ** (np.arange(-100, 1) / 4)
    sums = np.bincount(edges.searchsorted(squares.numpy()), squares.numpy(), len(edges) + 1)
    return float(edges[total(comm, sums[:-1]).cumsum() <= allowed].max(initial=edges[0]))


def _turned(vectors: Tensor) -> Tensor:
    return torch.stack([-vectors[:, 1], vectors[:, 0]], dim=1)


def _across_flow(
    coefficients: Coefficients, polygons: Polygons, chosen: Tensor, local: Tensor
) -> Tensor:
    """The unit normals of the streamlines at some local points, or zero where nothing moves."""
    normals = _turned(local_transport(coefficients, polygons, chosen, local)[0])
    return (normals / normals.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0)


def _slices(comm: MPI.Comm, errors: Indicators, room: float) -> Tensor:
    """Into how many slices to cut each polygon, so that those which are added fit some room."""
    made = errors.made + errors.drift
    squares = made + errors.carried
    limit = threshold(comm, squares, _LEFT * float(total(comm, float(made.sum()))))
    # At a jump, the squared error falls with the width. Where w is nearly right, it falls faster.
    most = 2 * _MAX_SLICES * ratio(errors.made + errors.carried, errors.varying, 1).sqrt()
    while True:
        counts = (squares / limit).sqrt().minimum(most.clamp(2, _MAX_SLICES)).ceil().clamp(min=2)
        counts = counts.where(squares > limit, 1).long()
        # Any of them may be halved along its slices too.
        if total(comm, int((2 * counts - 1)[counts > 1].sum())) <= room:
            return counts
        limit = max(2 * limit, sys.float_info.min)


def refine(
    coefficients: Coefficients, polygons: Polygons, errors: Indicators, room: float = math.inf
) -> Polygons:
    """Slice the polygons that hold nearly all the error, the worst most finely. Collective.

    All ranks together add no more polygons than ``room``.
    """
    counts = _slices(polygons.geometry.comm, errors, room)
    chosen = (counts > 1).nonzero()[:, 0]
    counts, made, carried, shape = (
        part[chosen] for part in (counts, errors.made, errors.carried, errors.shape)
    )
    if polygons.geometry.tdim == 1:
        return _slice(polygons, chosen, torch.ones(len(chosen), 1), counts)[0]

    across = _across_flow(coefficients, polygons, chosen, torch.zeros(len(chosen), 2))
    # What the flow brings varies across it alone. The last term decides between mirror images.
    share = ratio(made, made + carried)[:, None, None]
    shape = share * shape + (1 - share) * across[:, :, None] * across[:, None]
    strengths, directions = torch.linalg.eigh(shape + torch.tensor([[2e-4, 1e-4], [1e-4, 0]]))
    follows = (across * directions[:, :, 1]).sum(1).abs() > _ALIGNED
    normals = across.where(follows[:, None], directions[:, :, 1])
    along = _turned(normals)
    ends = [_across_flow(coefficients, polygons, chosen, side * along) for side in (-0.5, 0.5)]
    bend = ((ends[1] - ends[0]) * along).sum(1).abs()
    is_long = (strengths[:, 0] > _ROUND * strengths[:, 1]) | (follows & (bend * counts > _BEND))
    halved, parts, rows = _slice(polygons, chosen, along, 1 + is_long)
    # Normals go from one polygon's coordinates to another's as gradients do.
    gradients = (normals[:, None] @ polygons.maps[chosen])[rows, 0]
    normals = torch.linalg.solve(halved.maps[parts].mT, gradients)
    normals = normals / normals.norm(dim=1, keepdim=True)

    def tilted(active: Tensor, local: Tensor) -> Tensor:
        own = _across_flow(coefficients, halved, parts[active], local)
        is_near = follows[rows[active]] & ((own * normals[active]).sum(1).abs() > 0.5)
        return own.where(is_near[:, None], normals[active])

    return _slice(halved, parts, normals, counts[rows], tilted)[0]


def _slice(
    polygons: Polygons,
    chosen: Tensor,
    normals: Tensor,
    counts: Tensor,
    tilted: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> tuple[Polygons, Tensor, Tensor]:
    """Cut polygons into some slices of equal width along local normals.

    ``tilted`` takes places in ``chosen``, and a local point on the cut of each, to its own normal.

    Returns:
        The new polygons, the slices among them, and the place in ``chosen`` that each comes from.
    """
    original = polygons
    rows = np.arange(len(chosen))
    parts = chosen.numpy()
    corners = torch.from_numpy(polygons.corners[parts, :, : polygons.geometry.tdim])
    corners = (corners - polygons.centres[chosen, None]) @ polygons.maps[chosen].mT
    levels = (corners * normals[:, None]).sum(2)
    low = levels.min(1)
    high = levels.max(1)
    every = torch.arange(len(chosen))
    for step in range(1, int(counts.numpy().max(initial=0))):
        active = (step < counts).nonzero()[:, 0]
        level = torch.lerp(low.values, high.values, step / counts)
        # The way from the centre to the farthest corner stays inside the polygon.
        corner = corners[every, torch.where(level > 0, high.indices, low.indices)]
        through = (corner * (level / (corner * normals).sum(1))[:, None])[active]
        own = normals[active] if tilted is None else tilted(active, through)
        planes = np.zeros((len(chosen), 3))
        planes[active] = original.planes_of(
            chosen[active].numpy(), own.numpy(), (own * through).sum(1).numpy()
        )
        cut = np.flatnonzero(step < counts.numpy()[rows])
        polygons, positive = polygons.cut(parts[cut], planes[rows[cut]])
        is_new = positive != parts[cut]
        parts = np.append(parts, positive[is_new])
        rows = np.append(rows, rows[cut[is_new]])
    return polygons, torch.from_numpy(parts), torch.from_numpy(rows)
