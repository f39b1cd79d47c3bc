"""The sizes of a solution, and from those and the tolerance, the error that a run aims at."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...backend.dense_blocks import Array
from ...backend.parallel import total
from ...backend.rounding import NOISE, TINY
from ...model.tolerance import Tolerance
from ..space import Space
from ..stage import quotients

# Without rtol, by dimension: the aim as a fraction of the best error.
_OF_BEST = {1: 0.008, 2: 0.06}
# With rtol: as a fraction of what is allowed. The highest modes are more than the error, and the
# more so at the lower degree of 2D.
_OF_ALLOWED = {1: 0.5, 2: 1.0}
# Without rtol, the best error counts as at least this fraction of the solution's variation.
_OF_VARIATION = 1e-5
# A constant has no error in space to compare with, and takes this fraction.
_OF_CONSTANT = 3e-3
# A solution nears a constant as its distance from its mean falls below this fraction.
_FLAT = 1e-4
# A species is gone once it has faded by this factor more than the most lasting one.
_GONE = 1e-8


class Sizes(NamedTuple):
    """L² norms of each species.

    Attributes:
        best: Its distance from the trial space.
        means: Its mean, times the norm of one.
        varying: Its distance from that mean.
        modes: The norms of its modes of the two highest degrees, shape (2, species).
        highest: The square of those of the highest on each polygon, shape (species, polygons).
    """

    norms: Array
    best: Array
    means: Array
    varying: Array
    modes: Array
    highest: Array

    @staticmethod
    def of(space: Space, w: Tensor, trial_degree: int) -> "Sizes":
        """Those of functions of shape (species, polygons, n). Collective."""
        modes = space.modes(w.numpy())
        squares = np.add.reduceat(modes**2, space.first_of_degrees, axis=2)
        roots = np.sqrt(space.volumes.numpy())
        means = total(space.comm, modes[:, :, 0] @ roots) / space.extent
        offsets = modes[:, :, 0] - means[:, None] / space.extent * roots
        by_degree = squares.sum(1).T
        varying = by_degree[1:].sum(0) + (offsets**2).sum(1)
        best = space.distances(w.numpy(), trial_degree).sum(1)
        sums = np.sqrt(total(space.comm, [by_degree.sum(0), best, varying, *by_degree[-2:]]))
        return Sizes(sums[0], sums[1], means, sums[2], sums[3:], squares[:, :, -1])


class History(NamedTuple):
    """The largest norm that each species has had, and the range of its mean."""

    peaks: Array
    lowest: Array
    highest: Array

    @staticmethod
    def of(sizes: Sizes) -> "History":
        """That of a run which starts with some sizes."""
        return History(sizes.norms, sizes.means, sizes.means)

    def after(self, sizes: Sizes) -> "History":
        """The same with some further sizes."""
        return History(
            np.maximum(self.peaks, sizes.norms),
            np.minimum(self.lowest, sizes.means),
            np.maximum(self.highest, sizes.means),
        )

    def variation(self, sizes: Sizes) -> Array:
        """The norm of each species, but without a background that is the same at all times."""
        return np.minimum(sizes.norms, sizes.varying + self.highest - self.lowest)


@dataclass(frozen=True)
class Accuracy:
    """What is wanted of a run in a trial space of some degree."""

    tolerance: Tolerance
    trial_degree: int

    def _noise(self, sizes: Sizes, history: History) -> Array:
        """Errors that rounding makes, or that belong to a species which is gone."""
        lasting = quotients(history.variation(sizes), history.peaks).max()
        gone = history.peaks * _GONE * max(lasting, NOISE)
        # Any is gone before its squares underflow.
        return NOISE * sizes.norms + gone + TINY**0.5

    def allowed(self, space: Space, sizes: Sizes, history: History) -> Array:
        """The error beyond which each species calls for a caveat. A history includes the sizes."""
        norms = sizes.norms if self.tolerance.rtol else history.variation(sizes)
        allowed = self.tolerance.allowed(norms, history.peaks, sizes.best, space.extent**2)
        return np.maximum(allowed, self._noise(sizes, history))

    def absolute(self, space: Space, history: History) -> Array:
        """The error that a species may have however small it is."""
        zeros = np.zeros(len(history.peaks))
        return self.tolerance.allowed(zeros, history.peaks, zeros, space.extent**2)

    def aim(self, space: Space, sizes: Sizes, history: History) -> Array:
        """The size that the highest modes of each species may have."""
        of_allowed = _OF_ALLOWED[space.geometry.tdim]
        if self.tolerance.rtol:
            return of_allowed * self.allowed(space, sizes, history)
        variation = history.variation(sizes)
        flatness = (1 - quotients(sizes.varying, _FLAT * variation)).clip(min=0)
        least = (_OF_VARIATION + flatness * _OF_CONSTANT) * variation
        aim = _OF_BEST[space.geometry.tdim] * np.maximum(sizes.best, least)
        if self.tolerance.atol:
            aim = np.maximum(aim, of_allowed * space.extent * np.array(self.tolerance.atol))
        return np.maximum(aim, self._noise(sizes, history))
