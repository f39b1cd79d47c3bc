"""Graded cuts around point sources in 2D, whose logarithm no local estimate does justice to."""

import numpy as np
import torch
from torch import Tensor

from ...backend.parallel import total
from ...backend.ragged import Indices
from ...cells.geometry import Points, batches
from ...cutting.polygons import Polygons
from ..coefficients import Coefficients

# A polygon may be this many times as wide as it is far from a source.
_GRADING = 2.5
# The smallest, as a fraction of the source's cell, or of the diffusion length if that is less.
_SMALLEST = 0.12
# None is below this fraction of the cell. So close, a plume holds next to none of the error.
_FLOOR = 1e-3


def _frames(coefficients: Coefficients) -> tuple[Tensor, Tensor]:
    """For all sources, on all ranks: the position, and the map to coordinates for its grading.

    In those, κ is a multiple of the identity, the flow runs along the first axis, and the smallest
    polygon has a width of one.
    """
    assert coefficients.positions is not None
    geometry = coefficients.geometry
    points = coefficients.positions.corners()
    count = len(coefficients.nodes.given["point_sources"])
    own = coefficients.nodes
    nodes = [*own.velocity, *own.diffusion, own.reaction]
    values = coefficients.values(nodes, points)[:, :, 0].T
    roots, fails = torch.linalg.cholesky_ex(values[:, 2:6].reshape(-1, 2, 2))
    # A source may be switched off together with the dispersion.
    maps = torch.linalg.inv(roots.where((fails == 0)[:, None, None], torch.eye(2)))
    flow = (maps * values[:, None, :2]).sum(2)
    x, y = flow.T.where(flow.any(1), torch.tensor([[1.0], [0.0]]))
    maps = (torch.stack([x, y, -y, x]) / torch.hypot(x, y)).T.reshape(-1, 2, 2) @ maps
    corners = geometry.vertices[points.cells] @ maps.mT
    cell = (corners.amax(1) - corners.amin(1)).amin(1)
    length = 2 / (flow.norm(dim=1) + values[:, 6].abs().sqrt())
    smallest = (_SMALLEST * cell.minimum(length)).maximum(_FLOOR * cell)
    rows = torch.zeros(count, 6)
    rows[points.labels] = torch.cat([points.x[:, :, 0].T, maps.flatten(1) / smallest[:, None]], 1)
    rows = torch.from_numpy(total(geometry.comm, rows))
    return rows[:, :2], rows[:, 2:].reshape(-1, 2, 2)


def _excess(corners: Tensor) -> Tensor:
    """How much too wide polygons are along each axis, given corners of shape (..., V, 2)."""
    low = corners.amin(-2)
    high = corners.amax(-2)
    distance = torch.maximum(low, -high).amax(-1, keepdim=True)
    return (high - low) / (_GRADING * distance).clamp(min=1)


def cut_around_sources(polygons: Polygons, coefficients: Coefficients) -> Polygons:
    """Halve polygons until they are small against their distance from a source. Collective."""
    geometry = polygons.geometry
    if coefficients.positions is None or geometry.tdim == 1:
        return polygons
    positions, maps = _frames(coefficients)
    # Each cell is graded towards the one source that asks most of it.
    worst = torch.zeros(geometry.num_cells)
    nearest = torch.zeros(geometry.num_cells).long()
    for batch in batches(geometry.num_cells, len(maps)):
        offsets = geometry.vertices[batch, None] - positions[:, None]
        worst[batch], nearest[batch] = _excess(offsets @ maps.mT).amax(2).max(1)

    chosen: Indices = np.flatnonzero(worst.numpy()[polygons.cells] > 1)
    while len(chosen):
        cells = torch.from_numpy(polygons.cells[chosen])
        reference = torch.from_numpy(polygons.corners[chosen])
        frames = maps[nearest[cells]]
        x = Points(geometry, cells, reference.permute(2, 0, 1)).x.permute(1, 2, 0)
        # The second axis wins a tie, whatever the rounding.
        excess, axes = (
            _excess((x - positions[nearest[cells], None]) @ frames.mT) * torch.tensor([0.99, 0.999])
        ).max(1)
        centres = polygons.centres[chosen]
        jacobian = Points(geometry, cells, centres.T[:, :, None]).jacobian[..., 0].permute(2, 0, 1)
        normals = (frames @ jacobian)[torch.arange(len(chosen)), axes]
        planes = torch.cat([normals, -(normals * centres).sum(1, keepdim=True)], dim=1)[excess > 1]
        chosen = chosen[(excess > 1).numpy()]
        polygons, positive = polygons.cut(chosen, planes.numpy())
        chosen = np.append(chosen, positive)[np.tile(positive != chosen, 2)]
    return polygons
