"""The direction in which the solution varies in each cell, so that cuts can run along a front.

It comes from structure tensors, as in image processing: ∫ ∇u ∇uᵀ, and the same of the rows of the
Hessian. The first is the more accurate, and the second sees a ripple on a steep slope.
"""

import numpy as np
import torch
from torch import Tensor

from ...backend.dense_blocks import Array
from ...backend.ragged import Indices
from ...cells.geometry import Geometry
from ..space import Space
from ..stage import quotients


def _jacobians(geometry: Geometry) -> Array:
    """dx_i / dX_r at the centre of each cell, shape (cells, i, r)."""
    centres = geometry.centres(torch.arange(geometry.num_cells))
    return centres.jacobian[..., 0].permute(2, 0, 1).numpy()


def structure_tensors(space: Space, w: Tensor, sizes: Array) -> Array:
    """Both for functions in units of some sizes, shape (cells, 2, 2, 2), in physical coordinates.

    Each has a unit trace in the reference coordinates of its cell, or is zero.
    """
    polygons = space.polygons
    geometry = space.geometry
    scaled = w / torch.from_numpy(sizes)[:, None, None]
    sums = np.zeros((geometry.num_cells, 2, 2, 2))
    for rule, place in zip(space.rules, space.in_cells, strict=True):
        jets = (place.jets(scaled, 6) * rule.weights.abs().sqrt()).numpy()
        maps = polygons.maps[place.owners].numpy()
        gradients = jets[:, 1:3].transpose(2, 1, 0, 3).reshape(len(maps), 2, -1)
        hessians = jets[:, [[3, 4], [4, 5]]].transpose(3, 1, 0, 4, 2).reshape(len(maps), -1, 2)
        for k, rows in enumerate([gradients, (hessians @ maps).reshape(len(maps), 2, -1)]):
            rows = maps.swapaxes(1, 2) @ rows
            np.add.at(sums[:, k], polygons.cells[place.owners.numpy()], rows @ rows.swapaxes(1, 2))
    sums = quotients(sums, np.trace(sums, axis1=2, axis2=3)[..., None, None])
    inverses = np.linalg.inv(_jacobians(geometry))[:, None]
    return np.nan_to_num(inverses.swapaxes(2, 3) @ sums @ inverses)


def best_normals(
    geometry: Geometry, tensors: Array, levels: Indices, present: Array
) -> tuple[Array, Indices]:
    """The normal of each cell's cuts along a front, and how often it must be halved across those.

    A polygon may be so long that the front crosses less than its width on the way. The ``present``
    normal is preferred, since the solution then loses nothing, and after it those of the edges,
    whose cuts meet the neighbours'.
    """
    jacobians = _jacobians(geometry)[:, None]
    tensors = jacobians.swapaxes(2, 3) @ tensors @ jacobians
    edges = [[1, 0], [0, 1], [0.5**0.5] * 2][: 2 + (len(geometry.corners) == 3)]
    steepest = np.linalg.eigh(tensors[:, 0])[1][:, :, 1]
    normals = np.stack(np.broadcast_arrays(present, *edges, steepest), axis=1)
    tangents = normals[..., ::-1] * [-1, 1]
    across, along = (np.einsum("cni,ckij,cnj->kcn", d, tensors, d) for d in (normals, tangents))
    with np.errstate(all="ignore"):
        squares = np.abs(along / across)
        slopes = np.nan_to_num(np.maximum(np.sqrt(squares[0]), squares[1]), nan=1)
        halvings = np.ceil(levels[:, None] + np.log2(slopes) + 0.5).clip(0, levels[:, None])
    best = halvings.argmin(1)
    cells = np.arange(len(levels))
    halvings = halvings[cells, best].astype(np.int64)
    return np.where((halvings < levels)[:, None], normals[cells, best], edges[0]), halvings
