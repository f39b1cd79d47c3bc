"""The solution without diffusion, as a reference state and the flow since then."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from ...backend.parallel import anywhere, require, send
from ...cells.geometry import Geometry, batches
from ...forms.fields import Field
from ...runs.state import Progress
from ..paths.layout import PATH, Array, End
from ..paths.walker import go_home, joined, places, raw, selected, start
from .expansion import CHUNK, Expansion, Segments, in_chunks
from .kinetics import Kinetics
from .slab import Slab, Tracing
from .submaps import Submap


@dataclass(frozen=True)
class History:
    """All that gives u at one time, by tracing back. Its methods are collective.

    Attributes:
        references: Each species at the start of the first submap.
        submaps: The data since then.
        slab: The latest data.
        kinetics: The reactions between the species, if the equation is not linear in one.
    """

    references: Sequence[Field]
    submaps: tuple[Submap, ...]
    slab: Slab
    time: float
    tracing: Tracing
    kinetics: Kinetics | None = None

    @property
    def geometry(self) -> Geometry:
        """The mesh."""
        return self.slab.geometry

    @property
    def slabs(self) -> list[Slab]:
        """All that paths may be traced through, in the order of time."""
        return [*(slab for submap in self.submaps for slab in submap.slabs), self.slab]

    @property
    def dilutes(self) -> bool:
        """Whether the reactions need each step of a path. There is then no map."""
        return self.kinetics is not None and any(slab.dilutes for slab in self.slabs)

    def perturbed(self, tracing: Tracing) -> "History":
        """The same with another accuracy, and with the errors of any copies once more."""
        checks = [field.check() if field.check else None for field in self.references]
        pairs = zip(checks, self.references, strict=True)
        references = [check.other if check else field for check, field in pairs]
        return replace(self, references=references, tracing=tracing)

    def values(self, cells: NDArray, reference: Array, times: Array | None = None) -> Array:
        """The species at reference points (tdim, n) of this rank's cells, shape (species, n).

        Each point may have a time of its own, within the latest slab.
        """
        ages = (np.full(len(cells), self.time) if times is None else times) - self.slab.start

        def work(chunk: slice, record: Expansion | None) -> Array:
            paths = start(self.geometry, cells[chunk], reference[:, chunk])
            paths["left"] = ages[chunk]
            return self.finish(paths, self.slab.start, self.tracing._replace(record=record))

        return in_chunks(self.geometry, len(cells), self.dilutes, work)

    def finish(self, paths: NDArray, time: float, tracing: Tracing) -> Array:
        """The species where some paths started, which have been traced to a time in the slab."""
        paths = self.slab.trace_through(paths, time, tracing)
        ended = []
        for submap in reversed(self.submaps):
            has_ended = paths["end"] != End.ARRIVED
            # A path that has ended need not be handed through the older submaps.
            if 4 * has_ended.sum() > len(paths):
                ended.append(selected(paths, has_ended))
                paths = selected(paths, ~has_ended)
            paths = submap.carry(paths, tracing)
        paths = joined([*ended, paths]) if ended else paths
        rows = np.column_stack([paths["value"], paths["weight"], self._upstream(paths).T])
        rows = go_home(self.geometry, paths["home"], paths["path"], rows).T
        gathered, weights = rows[:2]
        if self.kinetics is None:
            return gathered + weights * rows[2:]
        if tracing.record is None:
            segments = Segments.of_ages(gathered)
        else:
            segments = tracing.record.segments(len(gathered), is_forward=False)
        return self.kinetics.react(rows[2:], segments, tracing.kinetics).values

    def _upstream(self, paths: NDArray) -> Array:
        """The species where some paths have ended, shape (species, n)."""
        geometry = self.geometry
        result = np.zeros((len(self.references), len(paths)))
        ends = paths["end"].copy()
        entered = np.flatnonzero(ends == End.ENTERED)
        inflows = [(key, next(own).start) for key, own in groupby(self.slabs, lambda s: s.inflow)]
        owners = np.searchsorted([time for _, time in inflows[1:]], paths["age"][entered])
        for index in np.unique(owners):
            own = entered[owners == index]
            for rows in (own[batch] for batch in batches(len(own), 1)):
                points = places(geometry, paths, rows)
                for values, terms in zip(result, self.slab.equation.inflows, strict=True):
                    found = inflows[index][0].sum(terms, points, paths["age"][rows, None])
                    values[rows] = found.expand(points.shape)[:, 0].numpy()
        failure = "evaluates to NaN or infinity on the way."
        require(geometry.comm, np.isfinite(result).all(), f"inflow {failure}")
        inside = np.flatnonzero(ends == End.ARRIVED)
        for rows in (inside[batch] for batch in batches(len(inside), 1)):
            points = places(geometry, paths, rows)
            for values, field in zip(result, self.references, strict=True):
                values[rows] = field.values(points).expand(points.shape)[:, 0].numpy()
        require(geometry.comm, np.isfinite(result).all(), f"initial {failure}")
        return result


class Values:
    """The species of a history, one at a time. The others are kept for the same points."""

    def __init__(self, history: History) -> None:
        self._history = history
        self._last: tuple[NDArray, Array, Array] | None = None

    def of_species(self, index: int, cells: NDArray, reference: Array) -> Array:
        """One species at reference points (tdim, n) of this rank's cells. Collective."""
        history = self._history
        if len(history.references) == 1:
            return history.values(cells, reference)[0]
        last = self._last
        is_known = last and np.array_equal(last[0], cells) and np.array_equal(last[1], reference)
        if anywhere(history.geometry.comm, not is_known) or last is None:
            last = cells.copy(), reference.copy(), history.values(cells, reference)
            self._last = last
        return last[2][index].copy()


class Departures:
    """Traces from the same nodes in any cells. In a steady flow, paths go on from call to call."""

    def __init__(self, geometry: Geometry, nodes: Array) -> None:
        self._geometry = geometry
        self._nodes = nodes
        self._slots = np.full(geometry.num_cells, -1)
        self._used = 0
        # Each rank keeps the paths of a few chunks.
        self._paths = np.zeros((min(len(self._slots), 6 * CHUNK // len(nodes)), len(nodes)), PATH)
        self._key: tuple[Slab, float] | None = None
        self._since = -np.inf
        self._time = -np.inf

    def _steady_since(self, history: History) -> tuple[float, bool]:
        """The time to trace to, and whether the flow is steady since. Stale paths are dropped."""
        slab = history.slab
        nodes = slab.equation.in_cells
        key = slab, history.tracing.paths
        is_new = key != self._key or history.time < self._time
        since = slab.start if is_new else self._since
        is_steady = slab.only_switches(nodes) and history.time > since
        if is_steady:
            since = float(slab.breaks(nodes, since, history.time)[-2])
        if is_new or since != self._since:
            self._slots[:] = -1
            self._used = 0
        self._key = key
        self._since = since
        self._time = history.time
        return since, is_steady

    def values(self, history: History, cells: NDArray, progress: Progress | None) -> Array:
        """The species at the nodes of some cells, shape (species, cells, nodes). Collective."""
        count = len(self._nodes)
        shape = len(history.references), len(cells), count
        tracing = history.tracing._replace(progress=progress)
        if history.dilutes:
            nodes = cells.repeat(count), np.tile(self._nodes.T, len(cells))
            return replace(history, tracing=tracing).values(*nodes).reshape(shape)
        since, is_steady = self._steady_since(history)

        def work(chunk: slice, _: Expansion | None) -> Array:
            some = cells[chunk]
            paths = start(self._geometry, some.repeat(count), np.tile(self._nodes.T, len(some)))
            known = np.flatnonzero(self._slots[some] >= 0)
            raw(paths).reshape(-1, count)[known] = raw(self._paths)[self._slots[some[known]]]
            paths["path"] = np.arange(len(paths))
            paths["steps"] = 0
            paths["left"] = history.time - since - paths["age"]
            paths = history.slab.trace_back(paths, since, tracing)
            if is_steady:
                paths["age"] = history.time - since - paths["left"]
                self._keep(some, paths)
            return history.finish(paths, since, tracing)

        return in_chunks(self._geometry, len(cells), False, work, count).reshape(shape)

    def _keep(self, cells: NDArray, paths: NDArray) -> None:
        if self._geometry.comm.size > 1:
            paths = send(self._geometry.comm, paths["home"], raw(paths))
            paths = paths[np.argsort(paths.view(PATH)["path"], kind="stable")]
        slots = self._slots[cells]
        new = np.flatnonzero(slots < 0)[: len(self._paths) - self._used]
        slots[new] = self._used + np.arange(len(new))
        self._used += len(new)
        rows = raw(paths).reshape(-1, len(self._nodes))
        raw(self._paths)[slots[slots >= 0]] = rows[slots >= 0]
        self._slots[cells] = slots
