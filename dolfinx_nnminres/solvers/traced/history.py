"""The solution without diffusion, as a reference state and the flow since then."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...backend.parallel import largest, require, send
from ...cells.geometry import Geometry, batches
from ...forms.fields import Field
from ...transport.paths.layout import PATH, Array, End
from ...transport.paths.walker import go_home, places, raw, start
from ..transient.state import Progress
from .kinetics import Kinetics
from .legs import Leg
from .period import Period

# Each rank traces at most so many points at once, and keeps the feet of so many for each rule.
_CHUNK, _KEPT = 250_000, 1_500_000


@dataclass(frozen=True)
class History:
    """All that gives u at one time, by tracing back. Its methods are collective.

    Attributes:
        references: Each species at the start of the first leg.
        legs: The data since then.
        period: The latest data.
        kinetics: The reactions between the species, if the equation is not linear in one.
    """

    references: Sequence[Field]
    legs: tuple[Leg, ...]
    period: Period
    time: float
    kinetics: Kinetics | None = None

    @property
    def geometry(self) -> Geometry:
        """The mesh."""
        return self.period.geometry

    def values(self, cells: NDArray, reference: Array) -> Array:
        """The species at reference points (tdim, n) of this rank's cells: (species, n)."""
        return self.values_at(cells, reference, np.full(len(cells), self.time))

    def one_species(self, index: int, cells: NDArray, reference: Array) -> Array:
        """One row of those."""
        return self.values(cells, reference)[index]

    def values_at(self, cells: NDArray, reference: Array, times: Array) -> Array:
        """The same, each at its own time in the latest period."""
        parts = [np.zeros((len(self.references), 0))]
        for chunk in _chunks(self.geometry, len(cells), 1):
            paths = start(self.geometry, cells[chunk], reference[:, chunk])
            paths["left"] = times[chunk] - self.period.start
            parts.append(self.finish(paths, self.period.start))
        return np.concatenate(parts, axis=1)

    def finish(self, paths: NDArray, time: float, progress: Progress | None = None) -> Array:
        """The species where some paths started, which have been traced to a time in the period."""
        geometry, found, count = self.geometry, [], len(self.references)
        inflows = self.kinetics.inflows if self.kinetics else [self.period.equation.inflow]

        def keep(paths: NDArray, rows: NDArray, upstream: Sequence[Tensor], name: str) -> None:
            """Note the origin of some paths, and the values there."""
            own = [paths[name][rows] for name in ("home", "path", "value", "weight")]
            values = [v.expand(len(rows), 1)[:, 0].numpy() for v in upstream]
            found.append((name, np.column_stack([*own, *values])))
            paths["home"][rows] = -1

        def close(paths: NDArray, chosen: NDArray | bool) -> None:
            """Keep those of some paths that have met no data."""
            rows = np.flatnonzero(chosen & (paths["home"] >= 0))
            keep(paths, rows, [torch.zeros(1, 1)] * count, "")

        def gather(period: Period, paths: NDArray, entered: NDArray) -> None:
            for rows in (entered[batch] for batch in batches(len(entered), 1)):
                points = places(geometry, paths, rows)
                times = period.start + paths["left"][rows, None]
                keep(paths, rows, [period.sum(terms, points, times) for terms in inflows], "inflow")

        paths = self.period.trace_through(paths, time, gather, progress)
        for leg in reversed(self.legs):
            # A path that has ended need not be handed through the older legs.
            if 8 * (has_ended := paths["end"] != End.ARRIVED).sum() > len(paths):
                close(paths, has_ended)
                paths = raw(paths).compress(~has_ended).view(PATH)
            paths = leg.carry(paths, gather)
        inside = np.flatnonzero(paths["end"] == End.ARRIVED)
        for rows in (inside[batch] for batch in batches(len(inside), 1)):
            points = places(geometry, paths, rows)
            keep(paths, rows, [field.values(points) for field in self.references], "initial")
        close(paths, True)
        for name in ("inflow", "initial"):
            is_finite = all(np.isfinite(rows).all() for key, rows in found if key == name)
            require(geometry.comm, is_finite, f"{name} evaluates to NaN or infinity on the way.")
        homes, numbers, value, weight, *upstream = np.concatenate([rows for _, rows in found]).T
        values = weight * np.array(upstream)
        values = self.kinetics.react(values, value) if self.kinetics else value + values
        return go_home(geometry, homes.astype(np.int64), numbers, values.T).T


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
        self._period: Period | None = None
        self._since = self._time = -np.inf

    def values(self, history: History, cells: NDArray, progress: Progress | None) -> Array:
        """The species at the nodes of some cells, shape (species, cells, nodes). Collective."""
        geometry, period, count = self._geometry, history.period, len(self._nodes)
        nodes, since = period.equation.in_cells, self._since
        if period is not self._period or history.time < self._time:
            self._since, since = np.nan, period.start
        # Feet are kept at the time since which the flow has been steady.
        is_steady = period.only_switches(nodes) and history.time > since
        since = float(period.breaks(nodes, since, history.time)[-2]) if is_steady else since
        if since != self._since:
            self._slots[:], self._used = -1, 0
        self._period = period
        self._since = since
        self._time = history.time
        parts = [np.zeros((len(history.references), 0))]
        for some in (cells[chunk] for chunk in _chunks(geometry, len(cells), count)):
            paths = start(geometry, some.repeat(count), np.tile(self._nodes.T, len(some)))
            known = np.flatnonzero(self._slots[some] >= 0)
            raw(paths).reshape(-1, count)[known] = raw(self._paths)[self._slots[some[known]]]
            paths["path"], paths["left"] = (
                np.arange(len(paths)),
                history.time - since - paths["age"],
            )
            feet = period.trace_back(paths, since, progress)
            feet["age"] = history.time - since - feet["left"]
            if is_steady:
                self._keep(some, feet)
            parts.append(history.finish(feet, since, progress))
        return np.concatenate(parts, axis=1).reshape(len(parts[0]), len(cells), count)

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
