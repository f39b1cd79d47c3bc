"""The past of a run, as legs that each take a path back through one or more periods."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...backend.parallel import anywhere, largest, total
from ...cells.neighbours import neighbours
from ...transport.paths.layout import PATH, End
from ...transport.paths.maps import CharacteristicMap, interpolation
from ...transport.paths.walker import go_home, joined, raw, start
from .period import Gather, Period

# A map that misses more than this share of the cells is not worth making.
_MISSED = 0.5
# Where a map misses, as by an inlet, paths are traced through all its periods. So it takes so many.
_PERIODS = 3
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
        is_alike: Whether its periods differ in the inflow alone. They are then traced as one.
    """

    periods: tuple[Period, ...]
    end: float
    map: CharacteristicMap | None = None
    missed: float = 1.0
    allowed: float = 0.0
    is_alike: bool = False

    @property
    def cost(self) -> float:
        """Roughly, the work of a path on it, in periods."""
        return self.missed * (1 if self.is_alike else len(self.periods)) + _COST * (
            self.map is not None
        )

    def carry(self, paths: NDArray, gather: Gather | None) -> NDArray:
        """Take the paths that have arrived at its end to its start, or to the inflow."""
        if self.map is None:
            return self._trace(paths, gather)
        is_missed = (paths["end"] == End.ARRIVED) & ~self.map.fits[paths["cell"]]
        if not (self.periods and anywhere(self.map.geometry.comm, is_missed.any())):
            return self.map.carry(paths)
        traced, others = (raw(paths).compress(mask).view(PATH) for mask in (is_missed, ~is_missed))
        return joined([self.map.carry(others), self._trace(traced, gather)])

    def _trace(self, paths: NDArray, gather: Gather | None) -> NDArray:
        time, starts = self.end, np.array([period.start for period in self.periods])

        def in_own_periods(whole: Period, paths: NDArray, entered: NDArray) -> None:
            found = starts[1:].searchsorted(whole.start + paths["left"][entered])
            paths["left"][entered] -= starts[found] - whole.start
            for index in np.unique(found) if gather else ():
                gather(self.periods[index], paths, entered[found == index])  # type: ignore[misc]

        if self.is_alike:
            return self.periods[0].trace_through(paths, time, in_own_periods)
        for period in reversed(self.periods):
            paths, time = period.trace_through(paths, time, gather), period.start
        return paths


def _mapped(leg: Leg, feet: NDArray) -> tuple[CharacteristicMap, float]:
    """The map of some feet of its nodes, and the share of the cells that it misses."""
    geometry = leg.periods[-1].geometry
    rows = go_home(geometry, feet["home"], feet["path"], CharacteristicMap.rows_of(geometry, feet))
    found = CharacteristicMap.of_feet(geometry, rows, largest(geometry.comm, np.abs(rows[:, 3])))
    missed, count = total(geometry.comm, [(~found.fits).sum(), geometry.num_cells])
    return found, missed / count


def extended(legs: tuple[Leg, ...], period: Period, end: float, goes_on: bool) -> tuple[Leg, ...]:
    """Some legs, and a period that ends after them. The last map takes it in, if it still fits.

    If its flow ``goes_on`` in the next period, or has done so in this one, it gets no map.
    """
    geometry, last, alone = period.geometry, legs[-1] if legs else None, Leg((period,), end)
    if last is not None and last.is_alike and period.continues(last.periods[-1]):
        return *legs[:-1], Leg((*last.periods, period), end, is_alike=True)
    if goes_on:
        return *legs, Leg((period,), end, is_alike=True)
    # Once a map has failed, the flow is seldom tried again.
    is_rough = last is not None and last.map is None and not last.is_alike and len(legs) % 8
    if is_rough or not period.has_smooth_rates or neighbours(geometry).is_periodic(geometry):
        return (*legs, alone)
    nodes, cells = interpolation(geometry.cell_type)[0], np.arange(geometry.num_cells)
    feet = start(geometry, cells.repeat(len(nodes)), np.tile(nodes.T, len(cells)))
    feet["left"], feet["end"] = 0, End.ARRIVED
    feet = alone.carry(feet, None)
    if last is not None and last.map is not None and len(last.periods) < _PERIODS:
        # A foot that the last map cannot take is given up, since no map would fit its cell.
        further = raw(feet).copy().view(PATH)
        further["end"][~last.map.fits[further["cell"]]] = End.FORGOTTEN
        found, missed = _mapped(alone, last.map.carry(further))
        if missed <= min(last.allowed * (len(last.periods) + 1), _MISSED):
            periods = (*last.periods, period) if last.allowed else ()
            return *legs[:-1], Leg(periods, end, found, missed, last.allowed)
    found, missed = _mapped(alone, feet)
    return (
        *legs,
        alone if missed > _MISSED else Leg((period,) * bool(missed), end, found, missed, missed),
    )
