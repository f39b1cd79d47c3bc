"""The equation on one space, at any time for which one reading of the data holds."""

from collections.abc import Sequence
from functools import cache
from typing import Any

from torch import Tensor

from ...dg.coefficients import Coefficients
from ...dg.space import Space
from ...dg.system import System
from ...forms.timeline import Timeline


class Semidiscrete:
    """Gives the ``System`` of each time, and assembles no more of it anew than has changed.

    Attributes:
        timeline: The values of the data at any time.
        first: The system of the time at which the data were read.
    """

    def __init__(
        self, space: Space, species: Sequence[Coefficients], floors: Tensor, clock: Any
    ) -> None:
        self.space, self.species, tape = space, species, species[0].tape
        self.timeline = timeline = Timeline(tape, species[0].cells.data, clock)
        self._nodes = [n for data in species for given in data.nodes.given.values() for n in given]
        drifts = cache(lambda *nodes: not timeline.only_switches(nodes))
        self._drifts = lambda nodes: drifts(*nodes)
        self.first = self._present = System(space, species, floors)
        self._interval = (0.0, 0.0)

    def enter(self, begin: float, end: float) -> None:
        """Go to an interval in which no datum switches. Its ends count as just inside."""
        margin = min(1e-11 * max(abs(begin), abs(end), end - begin), (end - begin) / 4)
        self._interval = begin + margin, end - margin
        if self.timeline.is_timed(self._nodes):
            self._present = self.first.at(
                self.timeline.at((begin + end) / 2), self.timeline.is_timed
            )

    def at(self, time: float, delay: float = 0.0) -> System:
        """The system at a time in that interval, with reactions that take at least some delay."""
        if not self._drifts(self._nodes):
            return self._present.relaxed(delay)
        time = min(max(time, self._interval[0]), self._interval[1])
        return self._present.relaxed(delay).at(self.timeline.at(time), self._drifts)
