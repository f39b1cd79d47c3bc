"""How the volume of the fluid grows along paths, for species that react in a flow that spreads.

Their rates depend on how far they have been thinned at each moment. So the steps of the tracer are
kept, as segments along which the volume grows exponentially in τ.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import exprel

from ...backend.parallel import largest, send
from ...backend.ragged import offsets
from ...cells.geometry import BATCH, Geometry
from ..paths.layout import Array, Indices

#: Each rank traces at most so many paths at once, or keeps ten times as many of their steps.
CHUNK = 250_000


class Segments(NamedTuple):
    """The parts of some paths, in the direction of the flow.

    Attributes:
        starts: The first segment of each path, and the end of the last.
        rows: The duration of each segment in τ and the growth of ln V along it, shape (n, 2).
    """

    starts: Indices
    rows: Array

    @staticmethod
    def of_ages(ages: Array) -> "Segments":
        """One segment for each path, along which the volume stays."""
        return Segments(np.arange(len(ages) + 1), np.column_stack([ages, 0 * ages]))

    @property
    def owners(self) -> Indices:
        """The path of each segment."""
        return np.arange(len(self.starts) - 1).repeat(np.diff(self.starts))

    @property
    def ages(self) -> Array:
        """The τ of each path."""
        return np.bincount(self.owners, self.rows[:, 0], len(self.starts) - 1).astype(float)

    @property
    def is_steady(self) -> NDArray[np.bool_]:
        """Whether the volume stays along each path."""
        return np.bincount(self.owners, self.rows[:, 1] != 0, len(self.starts) - 1) == 0

    def only(self, chosen: NDArray[np.bool_]) -> "Segments":
        """Those of some paths."""
        starts = np.append(0, np.diff(self.starts)[chosen].cumsum())
        return Segments(starts, self.rows[chosen[self.owners]])


class Expansion:
    """A ``Record`` of paths whose source is 1/s, and whose weight is a ratio of volumes."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._parts = [np.zeros((0, 6))]

    def __len__(self) -> int:
        """The number of steps on this rank."""
        return sum(map(len, self._parts))

    def append(self, steps: NDArray, /) -> None:
        """Take some steps."""
        names = "home", "path", "number", "weight", "factor", "gain"
        self._parts.append(np.column_stack([steps[name] for name in names]))

    def segments(self, count: int, is_forward: bool) -> Segments:
        """Those of the paths that have started on this rank. Collective."""
        rows = np.concatenate(self._parts)
        if self._geometry.comm.size > 1:
            rows = send(self._geometry.comm, rows[:, 0].astype(np.int64), rows)
        _, paths, _, weights, factors, gains = rows[np.lexsort((rows[:, 2], rows[:, 1]))].T
        # Nothing passes a jump of the flux to zero.
        weights = weights.clip(np.finfo(float).tiny)
        before = np.where(np.diff(paths, prepend=-1) != 0, 1, np.roll(weights * factors, 1))
        growths = np.log(np.maximum(factors, np.finfo(float).tiny))
        at_jumps = np.column_stack([0 * gains, np.log(weights / before)])
        in_steps = np.column_stack([gains / exprel(growths), growths])
        rows = np.stack([at_jumps, in_steps], axis=1).reshape(-1, 2)
        owners = paths.astype(np.int64).repeat(2)
        kept = np.flatnonzero(rows.any(1))
        if not is_forward:
            kept = kept[np.lexsort((-kept, owners[kept]))]
            rows[:, 1] *= -1
        return Segments(offsets(owners[kept], count), rows[kept])


def in_chunks(
    geometry: Geometry,
    count: int,
    is_recorded: bool,
    work: Callable[[slice, Expansion | None], Array],
    each: int = 1,
) -> Array:
    """Join the columns that some work gives for slices of groups of paths. Collective.

    All ranks call it equally often, and at least once. There are ``count`` groups, each of
    ``each`` paths.
    """
    end = largest(geometry.comm, count)
    size = BATCH // 100 if is_recorded else max(CHUNK // each, 1)
    first = 0
    parts: list[Array] = []
    while first < end or not parts:
        record = Expansion(geometry) if is_recorded else None
        parts.append(work(slice(first, first + size), record))
        first += size
        if record is not None:
            steps = largest(geometry.comm, len(record)) + 1
            size = int(np.clip(size * 10 * CHUNK / steps, 1, 10 * size))
    return np.concatenate(parts, axis=-1)
