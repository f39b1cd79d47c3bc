"""The equation on one space, at any time for which one reading of the data holds."""

from collections.abc import Sequence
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
        matrix_nodes: The nodes that the Jacobian depends on.
        first: The system of the time at which the data were read.
    """

    def __init__(
        self, space: Space, species: Sequence[Coefficients], floors: Tensor, clock: Any
    ) -> None:
        self.space, self.species, tape = space, species, species[0].tape
        self.timeline = timeline = Timeline(tape, species[0].cells.data, clock)
        all_nodes = [data.nodes for data in species]
        self.matrix_nodes = [
            n for own in all_nodes for n in (*own.in_matrix, own.amount, own.production)
        ]
        nodes = [n for own in all_nodes for given in own.given.values() for n in given]
        self._is_timed = timeline.is_timed(nodes), timeline.is_timed(self.matrix_nodes)
        self._drifts = (
            not timeline.only_switches(nodes),
            not timeline.only_switches(self.matrix_nodes),
        )
        self.first = self._present = System(space, species, floors)
        self._interval = (0.0, 0.0)

    def enter(self, begin: float, end: float) -> None:
        """Go to an interval in which no datum switches. Its ends count as just inside."""
        margin = min(1e-11 * max(abs(begin), abs(end), end - begin), (end - begin) / 4)
        self._interval = begin + margin, end - margin
        if self._is_timed[0]:
            self._present = self.first.at(
                self.timeline.at((begin + end) / 2), not self._is_timed[1]
            )

    def at(self, time: float, delay: float = 0.0) -> System:
        """The system at a time in that interval, with reactions that take at least some delay."""
        if not self._drifts[0]:
            return self._present.relaxed(delay)
        time = min(max(time, self._interval[0]), self._interval[1])
        return self._present.relaxed(delay).at(self.timeline.at(time), not self._drifts[1])
