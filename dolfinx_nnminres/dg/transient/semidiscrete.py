"""The equation on one space, at any time for which one reading of the data holds."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...forms.time_search import resolution
from ...forms.timeline import Timeline
from ..coefficients import Coefficients
from ..space import Space
from ..system import System


class Semidiscrete:
    """Gives the ``System`` of each time, and assembles no more of it anew than has changed.

    Attributes:
        timeline: The values of the data at any time.
        interval: The present one, in which no datum switches.
        inside: The first and the last time that count as in it.
        drifts: Tells whether any of some nodes changes within such an interval.
        first: The system of the time at which the data were read.
    """

    def __init__(
        self, space: Space, species: Sequence[Coefficients], floors: Tensor, clock: Any
    ) -> None:
        self.space = space
        self.species = species
        tape = species[0].tape
        self.timeline = timeline = Timeline(tape, species[0].cells.data, clock)
        self._nodes = [n for data in species for given in data.nodes.given.values() for n in given]
        drifts = cache(lambda *nodes: not timeline.only_switches(nodes))
        self.drifts = lambda nodes: drifts(*nodes)
        self._reads = cache(lambda some, *nodes: not some.isdisjoint(tape.program(nodes)))
        self._numbers: dict[int, float] = {}
        self.first = self._present = System(space, species, floors)
        self.interval = self.inside = (math.nan, math.nan)

    def enter(self, begin: float, end: float) -> None:
        """Go to an interval in which no datum switches. Its ends count as just inside."""
        if (begin, end) == self.interval:
            return
        self.interval = begin, end
        margin = max(1e-11 * (end - begin), resolution(np.array(self.interval)))
        margin = min(margin, (end - begin) / 4)
        self.inside = begin + margin, end - margin
        if self.timeline.is_timed(self._nodes):
            middle = (begin + end) / 2
            self._present = self.first.at(self.timeline.at(middle), self.timeline.is_timed)
            self._numbers = self.timeline.drifting_numbers(self._nodes, middle)

    def at(self, time: float) -> System:
        """The system at a time in that interval."""
        if not self.drifts(self._nodes):
            return self._present
        time = min(max(time, self.inside[0]), self.inside[1])
        if torch.is_grad_enabled():
            # A number that stays the same can still have a derivative that changes.
            return self._present.at(self.timeline.at(time), self.drifts)
        numbers = self.timeline.drifting_numbers(self._nodes, time)
        moved = frozenset(n for n, value in numbers.items() if value != self._numbers.get(n))
        return self._present.at(self.timeline.at(time), lambda nodes: self._reads(moved, *nodes))
