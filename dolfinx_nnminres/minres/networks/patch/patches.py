"""The cells around each vertex, and the inputs of its neurons on pieces of them."""

import numpy as np
import torch
from torch import Tensor

from ....backend.parallel import sum_over_sharers
from ....cells.geometry import Geometry
from ....cells.neighbours import neighbours
from ....cutting.pieces import Pieces
from .. import clipping

# The halves of the reference square, below and above X + Y = 1: for each, the coefficients of
# (1, X, Y) that interpolate values at the corners. The reference triangle is the first.
_HALVES = np.array(
    [
        [[1, -1, -1], [0, 1, 0], [0, 0, 1], [0, 0, 0]],
        [[0, 0, 0], [1, 0, -1], [1, -1, 0], [-1, 1, 1]],
    ],
    dtype=float,
)


def values_at(levels: Tensor, reference: Tensor) -> Tensor:
    """Levels of shape (P, n, 3) at reference coordinates (P, Q, 2), shape (P, n, Q)."""
    return torch.baddbmm(levels[:, :, :1], levels[:, :, 1:], reference.transpose(1, 2))


def clip(pieces: Pieces, levels: Tensor) -> tuple[Pieces, Tensor]:
    """Cut pieces at the zeros of levels of shape (P, n, 3). Also returns each part's piece."""
    return clipping.clip(pieces, values_at(levels, pieces.vertices).mT)


def zeros(pieces: Pieces, levels: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The simplices, of one dimension less, on which levels of shape (P, n, 3) vanish.

    Returns:
        The piece and the level of each; its vertices, shape (zeros, dim, 2); and the integral of
        δ(level) over the piece, as a multiple of the piece's volume.
    """
    values = values_at(levels, pieces.vertices)
    parents, columns = ((values.amin(2) <= 0) & (values.amax(2) > 0)).nonzero().T
    values = values[parents, columns]
    # Put first the vertex that is alone on its side.
    positive = values > 0
    alone = (positive == (positive.sum(1, keepdim=True) == 1)).int().argmax(1, keepdim=True)
    order = (alone + torch.arange(pieces.dim + 1)) % (pieces.dim + 1)
    values = values.gather(1, order)
    vertices = pieces.vertices[parents[:, None], order]
    drops = values[:, :1] - values[:, 1:]
    ends = torch.lerp(vertices[:, :1], vertices[:, 1:], (values[:, :1] / drops)[:, :, None])
    density = pieces.dim * (values[:, 0] ** (pieces.dim - 1) / drops.prod(1)).abs()
    return parents, columns, ends, density


class Patches:
    """The patches of the vertices that this rank has. Construction is collective.

    Each has coordinates (s, t) about its vertex in which it is round and of radius one, so that
    nothing depends on units or on the stretching of cells. Its neurons see (1, s, t, s², st, t²),
    interpolated linearly on each triangle and on each half of a quadrilateral. So a kink can bend,
    and is still a polygon in reference coordinates, along which cells are cut exactly.

    Attributes:
        vertices: Those of each cell, shape (cells, corners).
        frames: The matrix that takes x − x_a to (s, t), shape (vertices, 2, 2).
    """

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self._map = geometry.mesh.topology.index_map(0)
        self.vertices = torch.from_numpy(neighbours(geometry).vertices.astype(np.int64))
        self.owned = self._map.size_local
        self.count = self._map.size_local + self._map.num_ghosts
        corners = len(geometry.corners)
        spokes = (geometry.vertices[:, None] - geometry.vertices[:, :, None]).mT
        counts = self.total(torch.full((*self.vertices.shape, 1, 1), (corners - 1) / 2))
        self.frames = torch.linalg.cholesky(self.total(spokes @ spokes.mT) / counts).inverse()
        s, t = (self.frames[self.vertices] @ spokes).unbind(2)
        self._inputs = torch.stack([s**0, s, t, s * s, s * t, t * t], dim=2)
        self._halves = torch.from_numpy(_HALVES[: corners - 2, :corners])

    def __deepcopy__(self, memo: dict) -> "Patches":
        """Let copies of a network share the mesh."""
        return self

    def total(self, values: Tensor, cells: Tensor | slice = slice(None)) -> Tensor:
        """Sum values of shape (cells, corners, ...) around each vertex. Collective."""
        sums = torch.zeros(self.count, *values.shape[2:])
        sums.index_add_(0, self.vertices[cells].flatten(), values.flatten(0, 1))
        if self.geometry.comm.size == 1:
            return sums
        columns = sums.reshape(self.count, sums.shape[1:].numel()).T.numpy()
        shared = np.stack([sum_over_sharers(self._map, column) for column in columns], axis=1)
        return torch.from_numpy(shared).reshape(sums.shape)

    def halve(self, pieces: Pieces) -> Pieces:
        """Cut pieces so that each lies in one half of its cell."""
        if len(self._halves) == 1:
            return pieces
        return clip(pieces, torch.tensor([-1.0, 1, 1]).expand(len(pieces), 1, 3))[0]

    def is_upper(self, reference: Tensor) -> Tensor:
        """Whether points of shape (2, ...) lie in the second half of a quadrilateral."""
        return (reference.sum(0) > 1) & (len(self._halves) > 1)

    def inputs(self, cells: Tensor, is_upper: Tensor) -> Tensor:
        """What each corner's neurons see on a half of some cells, shape (P, corners, 6, 3)."""
        return self._inputs[cells] @ self._halves[is_upper.long(), None]

    def inputs_on(self, pieces: Pieces) -> Tensor:
        """The same on pieces that each lie in one half."""
        return self.inputs(pieces.cells, self.is_upper(pieces.vertices.mean(1).T))

    def levels(self, hidden: Tensor, cells: Tensor, inputs: Tensor) -> Tensor:
        """The levels of neurons with inner weights (vertices, neurons, 6), shape (P, n, 3)."""
        return (hidden[self.vertices[cells]] @ inputs).flatten(1, 2)
