"""Where b differentiates a module, autograd must give its whole gradient.

It misses a jump, whose gradient is no function, and any path that the module has detached. Either
would let a wrong module have no residual.
"""

import numpy as np
import torch
from torch import Tensor

from ...backend.parallel import largest, require, total
from ...cutting.pieces import Pieces
from ..networks.protocol import EXACT
from .function import AGREEMENT, ModuleFunction


def check_gradient(function: ModuleFunction, pieces: Pieces) -> None:
    """Raise unless a module's changes along the edges of some pieces are those of its gradient.

    Collective.
    """
    comm = pieces.geometry.comm
    corners = pieces.corners().x.permute(1, 2, 0)
    starts = corners.flatten(0, 1)
    ends = corners.roll(1, 1).flatten(0, 1)
    size = largest(comm, function.values(starts).nan_to_num(0, 0, 0).abs())

    # A short step from a point without symmetry is all but sure to meet no kink and no jump.
    inside = torch.lerp(starts, corners.mean(1).repeat_interleave(corners.shape[1], 0), 1 / np.e)
    changes, misfits = _changes(function, inside, inside + EXACT * (ends - starts))
    is_wrong = misfits > AGREEMENT * changes + EXACT**2 * size
    wrong, count = total(comm, [int(is_wrong.sum()), len(is_wrong)])
    require(
        comm,
        wrong <= AGREEMENT * count,
        "module changes in a way that autograd does not see, and the forms need its gradient. It "
        "must not detach its input, or leave torch.",
    )

    # Bisection keeps the half with the greater misfit. Only at a jump does that stay.
    for _ in range(40):
        middles = (starts + ends) / 2
        left, right = (
            _changes(function, *half)[1] for half in ((starts, middles), (middles, ends))
        )
        is_left = (left > right)[:, None]
        misfits = torch.maximum(left, right)
        is_open = misfits > AGREEMENT**2 * size
        starts = torch.where(is_left, starts, middles)[is_open]
        ends = torch.where(is_left, middles, ends)[is_open]
    jump = largest(comm, misfits[is_open])
    if jump:
        raise ValueError(
            f"module jumps, by {jump:.2g}, but the forms take its gradient. It must be continuous."
        )


def _changes(function: ModuleFunction, starts: Tensor, ends: Tensor) -> tuple[Tensor, Tensor]:
    """How much a module changes along some segments, and how much of that its gradient misses."""
    changes = function.values(ends) - function.values(starts)
    gradients = function.jets((starts + ends) / 2, derivatives=True)[1:].T
    misfits = changes - (gradients * (ends - starts)).sum(1)
    return changes.abs(), misfits.abs().nan_to_num(0, 0, 0)
