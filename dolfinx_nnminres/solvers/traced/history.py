"""The solution without diffusion, as a reference state and the flow since then."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...backend.parallel import largest, require, send
from ...cells.geometry import Geometry, batches
from ...forms.fields import Field
from ...transport.paths.layout import PATH, Array, End
from ...transport.paths.walker import go_home, places, raw, start
from ..transient.state import Progress
from .epoch import Epoch

# Each rank traces at most so many points at once, and keeps the feet of so many for each rule.
_CHUNK, _KEPT = 250_000, 1_500_000


@dataclass(frozen=True)
class History:
    """All that gives u at one time, by tracing back. Its methods are collective.

    Attributes:
        reference: u at the start of the first epoch.
        epochs: The data since then.
    """

    reference: Field
    epochs: tuple[Epoch, ...]
    time: float

    @property
    def geometry(self) -> Geometry:
        """The mesh."""
        return self.reference.geometry

    def values(self, cells: NDArray, reference: Array) -> Array:
        """U at points of shape (tdim, n) in this rank's cells."""
        parts = [
            self.finish(_fresh(self.geometry, cells[chunk], reference[:, chunk]), self.time)
            for chunk in _chunks(self.geometry, len(cells), 1)
        ]
        return np.concatenate([np.zeros(0), *parts])

    def finish(self, paths: NDArray, time: float, progress: Progress | None = None) -> Array:
        """U where some paths started, which have been traced to a time in the last epoch."""
        geometry, ends, values = self.geometry, [], []
        for index, epoch in reversed(list(enumerate(self.epochs))):
            paths["left"] += time - epoch.start
            paths, time = epoch.trace_back(paths, epoch.start, progress), epoch.start
            paths["flux"] = 0
            upstream, is_inside = np.zeros(len(paths)), paths["end"] == End.ARRIVED
            entered = np.flatnonzero(paths["end"] == End.BOUNDARY)
            for rows in (entered[batch] for batch in batches(len(entered), 1)):
                times = epoch.start + paths["left"][rows, None]
                given = epoch.sum(epoch.equation.inflow, places(geometry, paths, rows), times)
                upstream[rows] = given.reshape(-1).numpy()
            message = "inflow evaluates to NaN or infinity on the way."
            require(geometry.comm, np.isfinite(upstream).all(), message)
            inside = np.flatnonzero(is_inside & (index == 0))
            for rows in (inside[batch] for batch in batches(len(inside), 1)):
                upstream[rows] = self.reference.values(places(geometry, paths, rows))[:, 0].numpy()
            done = ~is_inside if index else slice(None)
            values.append((paths["value"] + paths["weight"] * upstream)[done])
            ends.append(np.stack([paths["home"], paths["path"]])[:, done])
            paths = raw(paths)[is_inside].view(PATH) if index else paths
        homes, numbers = np.concatenate(ends, axis=1)
        result = go_home(geometry, homes, numbers, np.concatenate(values))
        require(geometry.comm, np.isfinite(result).all(), "initial evaluates to NaN or infinity.")
        return result


def _fresh(geometry: Geometry, cells: NDArray, reference: Array) -> NDArray:
    """Paths that have not gone back at all."""
    paths = start(geometry, cells, reference)
    paths["left"] = 0
    return paths


def _chunks(geometry: Geometry, count: int, points_each: int) -> list[slice]:
    """Slices over some groups of points, equally many on all ranks. Collective."""
    size = max(1, _CHUNK // points_each)
    return [slice(i, i + size) for i in range(0, int(largest(geometry.comm, count)), size)]


class Feet:
    """Traces from the same nodes in any cells. In a steady flow, paths go on from call to call."""

    def __init__(self, geometry: Geometry, nodes: Array) -> None:
        self._geometry, self._nodes = geometry, nodes
        self._slots, self._used = np.full(geometry.num_cells, -1), 0
        self._paths = np.zeros((min(len(self._slots), _KEPT // len(nodes)), len(nodes)), PATH)
        self._epoch: Epoch | None = None
        self._since = self._time = -np.inf

    def values(self, history: History, cells: NDArray, progress: Progress | None) -> Array:
        """U at the nodes of some cells, shape (cells, nodes). Collective."""
        geometry, epoch, count = self._geometry, history.epochs[-1], len(self._nodes)
        nodes, since = epoch.equation.in_cells, self._since
        if epoch is not self._epoch or history.time < self._time:
            self._since, since = np.nan, epoch.start
        # Feet are kept at the time since which the flow has been steady.
        is_steady = epoch.only_switches(nodes) and history.time > since
        since = float(epoch.breaks(nodes, since, history.time)[-2]) if is_steady else since
        if since != self._since:
            self._slots[:], self._used = -1, 0
        self._epoch, self._since, self._time, parts = epoch, since, history.time, [np.zeros(0)]
        for some in (cells[chunk] for chunk in _chunks(geometry, len(cells), count)):
            paths = start(geometry, some.repeat(count), np.tile(self._nodes.T, len(some)))
            known = np.flatnonzero(self._slots[some] >= 0)
            raw(paths).reshape(-1, count)[known] = raw(self._paths)[self._slots[some[known]]]
            paths["path"], paths["left"] = (
                np.arange(len(paths)),
                history.time - since - paths["age"],
            )
            feet = epoch.trace_back(paths, since, progress)
            feet["age"] = history.time - since - feet["left"]
            if is_steady:
                self._keep(some, feet)
            parts.append(history.finish(feet, since, progress))
        return np.concatenate(parts).reshape(len(cells), count)

    def _keep(self, cells: NDArray, feet: NDArray) -> None:
        if self._geometry.comm.size > 1:
            feet = send(self._geometry.comm, feet["home"], raw(feet))
            feet = feet[np.argsort(feet.view(PATH)["path"], kind="stable")]
        slots = self._slots[cells]
        new = np.flatnonzero(slots < 0)[: len(self._paths) - self._used]
        slots[new], self._used = self._used + np.arange(len(new)), self._used + len(new)
        rows = raw(feet).reshape(-1, len(self._nodes))
        raw(self._paths)[slots[slots >= 0]] = rows[slots >= 0]
        self._slots[cells] = slots
