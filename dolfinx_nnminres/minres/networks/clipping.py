"""Cut simplices along the kinks of many neurons at once, into as few simplices as possible."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...backend.compiled import kernel
from ...backend.rounding import ROUNDING
from ...cutting.pieces import Pieces


@kernel
def _clip(values: NDArray, room: int, sliver: float) -> tuple[NDArray, NDArray, NDArray]:
    """Cut simplices into convex polygons, and those into fans of at most ``room`` simplices.

    The functions have vertex values of shape (P, size, n). Sides are numbered as the functions
    that vanish on them, followed by the three barycentric coordinates. A cut that goes less deep
    than the fraction ``sliver`` of a simplex is not made.

    Returns:
        For each part: its simplex; its vertices' last two barycentric coordinates in that; and
        the two sides that meet at each vertex.
    """
    size = values.shape[1]
    count = values.shape[2]
    used = 0
    parents = np.empty(room, np.int64)
    parts = np.empty((room, size, 4))
    # A stack of polygons, with their numbers of corners and the next function to cut each by. A
    # corner has two coordinates, the side that ends there and the side that starts.
    polygons = np.empty((count + 2, 2 * (count + size), 4))
    corners = np.empty(count + 2, np.int64)
    nexts = np.empty(count + 2, np.int64)
    whole = np.empty(polygons.shape[1:])
    levels = np.empty(polygons.shape[1])
    for p in range(len(values)):
        for i in range(size):
            polygons[0, i, 0] = i == 1
            polygons[0, i, 1] = i == 2
            polygons[0, i, 2] = count + (i + 1) % 3
            polygons[0, i, 3] = count + (i + 2) % 3
        top = 0
        corners[0] = size
        nexts[0] = 0
        while top >= 0:
            n = corners[top]
            k = nexts[top]
            if k == count:
                for first in range(n - size + 1):
                    for i in range(size):
                        for r in range(4):
                            parts[used, i, r] = polygons[top, first + i if i else 0, r]
                    parents[used] = p
                    used += 1
                top -= 1
                continue
            start = values[p, 0, k]
            low = 0.0
            high = 0.0
            along = values[p, 1, k] - start
            across = values[p, size - 1, k] - start
            for i in range(n):
                levels[i] = start + along * polygons[top, i, 0] + across * polygons[top, i, 1]
                low = min(low, levels[i])
                high = max(high, levels[i])
            nexts[top] = k + 1
            nexts[top + 1] = k + 1
            if not min(-low, high) > sliver * (abs(along) + abs(across)):
                continue
            for i in range(n):
                for r in range(4):
                    whole[i, r] = polygons[top, i, r]
            corners[top] = 0
            corners[top + 1] = 0
            for i in range(n):
                j = (i + 1) % n
                for side in range(top, top + 2):
                    stays = (levels[i] > 0) == (side > top)
                    m = corners[side]
                    if stays:
                        for r in range(4):
                            polygons[side, m, r] = whole[i, r]
                        m += 1
                    if (levels[i] > 0) != (levels[j] > 0) and (j or size > 2):
                        share = levels[i] / (levels[i] - levels[j])
                        for r in range(2):
                            polygons[side, m, r] = whole[i, r] + share * (whole[j, r] - whole[i, r])
                        polygons[side, m, 3 - stays] = whole[i, 3]
                        polygons[side, m, 2 + stays] = k
                        m += 1
                    corners[side] = m
            top += 1
    return parents[:used], parts[:used, :, :2], parts[:used, :, 2:]


def clip(pieces: Pieces, values: Tensor) -> tuple[Pieces, Tensor]:
    """Cut pieces along the zeros of affine functions, with vertex values (P, dim + 1, n).

    Returns:
        The parts, whose vertices are differentiable in the values, and the piece of each.
    """
    if not pieces.dim:
        return pieces, torch.arange(len(pieces))
    crossings = ((values.amin(1) < 0) & (values.amax(1) > 0)).sum(1)
    room = int((1 + crossings * (crossings + 1)).sum())
    found = _clip(values.detach().contiguous().numpy(), room, ROUNDING)
    parents, coordinates, sides = map(torch.from_numpy, found)
    if values.requires_grad:
        # A vertex is where two linear forms in its barycentric coordinates vanish.
        forms = torch.nn.functional.pad(values, (0, 0, 0, 2 - pieces.dim)).mT
        forms = torch.cat([forms, torch.eye(3).expand(len(forms), 3, 3)], dim=1)
        meeting = torch.linalg.cross(*forms[parents[:, None, None], sides.long()].unbind(2))
        sums = meeting.sum(2, keepdim=True)
        moving = meeting[:, :, 1:] / torch.where(sums == 0, 1, sums)
        coordinates = coordinates + (moving - moving.detach())
    whole = pieces[parents]
    origins = whole.vertices[:, :1]
    edges = whole.vertices[:, 1:] - whole.vertices[:, :1]
    vertices = origins + coordinates[:, :, : pieces.dim] @ edges
    return Pieces(pieces.geometry, whole.cells, whole.labels, vertices), parents
