"""Random points in triangles, which depend on the seed and the mesh but not on the partition."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .pieces import Pieces, Rule

Keys = NDArray[np.uint64]

# Positions are told apart down to this fraction of the mesh. It is no round number, so that the
# nodes of a regular mesh do not lie where rounding decides.
_GRID = np.pi * 1e-9


def _mix(keys: Keys, more: NDArray | int) -> Keys:
    """Hash some keys with further integers, by the output function of SplitMix64."""
    z = keys + (np.atleast_1d(more).astype(np.uint64) + np.uint64(1)) * np.uint64(
        0x9E3779B97F4A7C15
    )
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ z >> np.uint64(shift)) * np.uint64(factor)
    return z ^ z >> np.uint64(31)


def _uniform(keys: Keys) -> NDArray[np.float64]:
    """A number in (0, 1) for each key."""
    return ((keys >> np.uint64(12)) + 0.5) / 2.0**52


class PointSampler:
    """Draws points in some triangles, each of which is known by the positions of its vertices."""

    def __init__(self, pieces: Pieces) -> None:
        geometry = pieces.geometry
        self._pieces = pieces
        x, y = np.rint(geometry.scaled(pieces.corners().x.numpy()) / _GRID).astype(np.int64)
        self._vertex_keys = _mix(_mix(np.zeros(1, np.uint64), x), y)

    def choose(self, chances: Tensor, seed: int) -> Tensor:
        """Which triangles are drawn, if each has its own chance."""
        keys = _mix(self._vertex_keys.sum(1, np.uint64), seed)
        return torch.from_numpy(_uniform(keys)) < chances

    def draw(self, expected: Tensor, seed: int, batch: int) -> Rule:
        """A rule whose sum is an unbiased estimate of any integral, with one point in each group.

        Args:
            expected: The mean number of points in each triangle, which must be positive.
            seed: The user's seed.
            batch: Another number gives independent points for the same seed.
        """
        keys = _mix(_mix(self._vertex_keys.sum(1, np.uint64), seed), batch)
        counts = (expected.numpy() + _uniform(keys)).astype(np.int64)
        rows = np.repeat(np.arange(len(counts)), counts)
        draws = _mix(keys[rows], np.arange(len(rows)) - (counts.cumsum() - counts)[rows])
        # Exponential variates over their sum are uniform in a simplex, in any order of vertices.
        shares = -np.log(_uniform(_mix(draws[:, None], self._vertex_keys[rows])))
        coordinates = torch.from_numpy(shares / shares.sum(1, keepdims=True))[:, None]
        chosen = torch.from_numpy(rows)
        return self._pieces[chosen].weigh(coordinates, 0.5 / expected[chosen, None])
