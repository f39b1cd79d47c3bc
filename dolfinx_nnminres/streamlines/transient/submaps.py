"""The past of a run, as submaps that each take a path back through one or more slabs."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...backend.parallel import anywhere, total
from ...cells.neighbours import neighbours
from ..paths.layout import End
from ..paths.maps import CharacteristicMap, Drift, map_nodes
from ..paths.walker import joined, raw, selected, start
from .slab import Slab, Tracing

# Where a map misses, as by an inlet, paths are traced through all its slabs. So it takes so many.
_SLABS = 3
# A map costs a path about this much of what one slab does.
_COST = 0.25


@dataclass(frozen=True, eq=False)
class Submap:
    """Slabs that have ended, and perhaps a map that stands for them. All methods are collective.

    Attributes:
        slabs: They serve where the map does not fit. If it fits everywhere, there are none.
        end: The time at which the last has ended.
        missed: The share of the cells where the map does not fit.
        allowed: The share that it may miss, for each slab, and still be extended.
        is_alike: Whether its slabs differ in the inflow alone. They are then traced as one.
        drift: The error of the map.
    """

    slabs: tuple[Slab, ...]
    end: float
    map: CharacteristicMap | None = None
    missed: float = 1.0
    allowed: float = 0.0
    is_alike: bool = False
    drift: Drift = Drift()  # noqa: RUF009

    @property
    def cost(self) -> float:
        """Roughly, the work of a path on it, in slabs."""
        traced = 1 if self.is_alike else len(self.slabs)
        return self.missed * traced + _COST * (self.map is not None)

    @property
    def pays(self) -> bool:
        """Whether its map saves more work than it costs."""
        return self.cost < max(len(self.slabs), 1)

    def perturbed(self) -> "Submap":
        """The same with its error once more."""
        return replace(self, map=self.map and self.map.perturbed(self.drift))

    def carry(self, paths: NDArray, tracing: Tracing) -> NDArray:
        """Take the paths that have arrived at its end to its start, or to the inflow."""
        if self.map is None:
            return self._trace(paths, tracing)
        is_missed = (paths["end"] == End.ARRIVED) & ~self.map.fits[paths["cell"]]
        if not (self.slabs and anywhere(self.map.geometry.comm, is_missed.any())):
            return self.map.carry(paths)
        traced = self._trace(selected(paths, is_missed), tracing)
        if self.map.geometry.comm.size > 1:
            return joined([self.map.carry(selected(paths, ~is_missed)), traced])
        # On one rank, the paths keep their order, and so need no copy.
        raw(self.map.carry(paths))[is_missed] = raw(traced)
        return paths

    def _trace(self, paths: NDArray, tracing: Tracing) -> NDArray:
        time = self.end
        for slab in self.slabs[:1] if self.is_alike else reversed(self.slabs):
            paths = slab.trace_through(paths, time, tracing)
            time = slab.start
        return paths


def _share_missed(found: CharacteristicMap) -> float:
    missed, count = total(found.geometry.comm, [int((~found.fits).sum()), len(found.fits)])
    return missed / count


def _joined(last: Submap, new: Submap, paths: NDArray, tolerance: float) -> tuple[Submap, Drift]:
    """One submap for two, from the paths of the later one's nodes, and the error that this adds."""
    assert last.map is not None
    further = raw(paths).copy().view(paths.dtype)
    # A path that the last map cannot take is given up, since no map would fit its cell.
    further["end"][~last.map.fits[further["cell"]]] = End.FORGOTTEN
    found, drift = CharacteristicMap.of_paths(last.map.geometry, last.map.carry(further), tolerance)
    slabs = last.slabs + new.slabs if last.allowed else ()
    missed = _share_missed(found)
    return Submap(slabs, new.end, found, missed, last.allowed, drift=last.drift.plus(drift)), drift


def extended(
    submaps: tuple[Submap, ...],
    slab: Slab,
    end: float,
    goes_on: bool,
    tracing: Tracing,
    tolerance: float,
) -> tuple[tuple[Submap, ...], Drift]:
    """Some submaps, and a slab that ends after them. The last map takes it in, if it still fits.

    Args:
        submaps: Those so far.
        slab: The slab.
        end: The time at which it ends.
        goes_on: Whether its flow goes on in the next slab. It then gets no map.
        tracing: How to trace.
        tolerance: That of a map, or zero if there is to be none.

    Returns:
        The new submaps, and the error that they add.
    """
    geometry = slab.geometry
    last = submaps[-1] if submaps else None
    new = Submap((slab,), end, is_alike=goes_on)
    if last is not None and last.is_alike and slab.continues(last.slabs[-1]):
        return (*submaps[:-1], replace(last, slabs=(*last.slabs, slab), end=end)), Drift()
    has_failed = last is not None and last.map is None and not last.is_alike
    # Once a map has failed, the flow is seldom tried again.
    is_tried = tolerance > 0 and not goes_on and not (has_failed and len(submaps) % 8)
    if not (is_tried and slab.has_smooth_rates) or neighbours(geometry).is_periodic(geometry):
        return (*submaps, new), Drift()
    nodes = map_nodes(geometry)
    cells = np.arange(geometry.num_cells)
    paths = start(geometry, cells.repeat(len(nodes)), np.tile(nodes.T, len(cells)))
    paths["left"] = 0
    paths = new.carry(paths, tracing)
    if last is not None and last.map is not None and len(last.slabs) < _SLABS:
        both, drift = _joined(last, new, paths, tolerance)
        if both.missed <= last.allowed * (len(last.slabs) + 1) and both.pays:
            return (*submaps[:-1], both), drift
    found, drift = CharacteristicMap.of_paths(geometry, paths, tolerance)
    missed = _share_missed(found)
    mapped = Submap(new.slabs if missed else (), end, found, missed, missed, drift=drift)
    return ((*submaps, mapped), drift) if mapped.pays else ((*submaps, new), Drift())
