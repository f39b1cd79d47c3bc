"""The past of a run, as legs that each take a path back through one or more periods."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...backend.parallel import largest, total
from ...cells.neighbours import neighbours
from ...transport.paths.layout import PATH, End
from ...transport.paths.maps import CharacteristicMap, interpolation
from ...transport.paths.walker import go_home, joined, raw, start
from .period import Gather, Period

# A map that misses more than this share of the cells is not worth making.
_MISSED = 0.5
# Where a map misses, as by an inlet, paths are traced through all its periods. So it takes so many.
_PERIODS = 4
# A map costs a path about this much of what one period does.
_COST = 0.25


@dataclass(frozen=True, eq=False)
class Leg:
    """Periods that have ended, and perhaps a map that stands for them. All methods are collective.

    Attributes:
        periods: They serve where the map does not fit. If it fits everywhere, there are none.
        end: The time at which the last has ended.
        missed: The share of the cells where the map does not fit.
        allowed: The share that it may miss, for each period, and still be extended.
    """

    periods: tuple[Period, ...]
    end: float
    map: CharacteristicMap | None = None
    missed: float = 1.0
    allowed: float = 0.0

    @property
    def cost(self) -> float:
        """Roughly, the work of a path on it, in periods."""
        return self.missed * len(self.periods) + _COST * (self.map is not None)

    def carry(self, paths: NDArray, gather: Gather | None) -> NDArray:
        """Take the paths that have arrived at its end to its start, or to the inflow."""
        parts = []
        if self.map is not None and not self.periods:
            return self.map.carry(paths)
        if self.map is not None:
            fits = self.map.fits[paths["cell"]]
            parts = [self.map.carry(raw(paths)[fits].view(PATH))]
            paths = raw(paths)[~fits].view(PATH)
        time = self.end
        for period in reversed(self.periods):
            paths, time = period.trace_through(paths, time, gather), period.start
        return joined([*parts, paths]) if parts else paths


def _mapped(leg: Leg, feet: NDArray) -> tuple[CharacteristicMap, float]:
    """The map of some feet of its nodes, and the share of the cells that it misses."""
    geometry = leg.periods[-1].geometry
    rows = go_home(geometry, feet["home"], feet["path"], CharacteristicMap.rows_of(geometry, feet))
    found = CharacteristicMap.of_feet(geometry, rows, largest(geometry.comm, np.abs(rows[:, 3])))
    missed, count = total(geometry.comm, [(~found.fits).sum(), geometry.num_cells])
    return found, missed / count


def extended(legs: tuple[Leg, ...], period: Period, end: float) -> tuple[Leg, ...]:
    """Some legs, and a period that ends after them. The last map takes it in, if it still fits."""
    geometry, last, alone = period.geometry, legs[-1] if legs else None, Leg((period,), end)
    # Once a map has failed, the flow is seldom tried again.
    is_rough = last is not None and last.map is None and len(legs) % 8
    if is_rough or not period.has_smooth_rates or neighbours(geometry).is_periodic(geometry):
        return (*legs, alone)
    nodes, cells = interpolation(geometry.cell_type)[0], np.arange(geometry.num_cells)
    feet = start(geometry, cells.repeat(len(nodes)), np.tile(nodes.T, len(cells)))
    feet["left"], feet["end"] = 0, End.ARRIVED
    feet = alone.carry(feet, None)
    if last is not None and last.map is not None and len(last.periods) < _PERIODS:
        # A foot that the last map cannot take is given up, since no map would fit its cell.
        further = feet.copy()
        further["end"][~last.map.fits[further["cell"]]] = End.FORGOTTEN
        found, missed = _mapped(alone, last.map.carry(further))
        if missed <= min(last.allowed * (len(last.periods) + 1), _MISSED):
            return (
                *legs[:-1],
                Leg(
                    (*last.periods, period) if last.allowed else (),
                    end,
                    found,
                    missed,
                    last.allowed,
                ),
            )
    found, missed = _mapped(alone, feet)
    return (
        *legs,
        alone if missed > _MISSED else Leg((period,) * bool(missed), end, found, missed, missed),
    )
