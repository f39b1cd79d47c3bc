"""The equation on one space, at any time for which one reading of the data holds."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import compress
from typing import Any

import numpy as np
from torch import Tensor

from ...forms.compiled_nodes import CompiledNodes
from ...forms.expressions import Snapshot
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
        drifts: Tells whether any of some nodes changes within such an interval.
        has_timed_signs: Whether a datum that must not be negative depends on the time.
        first: The system of the time at which the data were read.
    """

    def __init__(
        self, space: Space, species: Sequence[Coefficients], floors: Tensor, clock: Any
    ) -> None:
        self.space = space
        self.species = species
        tape = species[0].tape
        timeline = Timeline(tape, species[0].cells.data, clock)
        self.timeline = timeline
        self._nodes = [n for data in species for given in data.nodes.given.values() for n in given]
        drifts = cache(lambda *nodes: not timeline.only_switches(nodes))
        self.drifts = lambda nodes: drifts(*nodes)
        self._reads = cache(lambda some, *nodes: not some.isdisjoint(tape.program(nodes)))
        signed = [n for own in species for n in own.nodes.diffusion]
        signed += [term.node for own in species for term in own.nodes.conditions["transfer"]]
        self.has_timed_signs = timeline.is_timed(signed)
        self._drifting = timeline.drifting_numbers(self._nodes)
        self._middle: tuple[CompiledNodes, np.ndarray] | None = None
        self.first = System(space, species, floors, clock)
        self._present = self.first
        self.interval = (math.nan, math.nan)
        self._inside = self.interval

    def enter(self, begin: float, end: float) -> None:
        """Go to an interval in which no datum switches. Its ends count as just inside."""
        if (begin, end) == self.interval:
            return
        self.interval = begin, end
        margin = max(1e-11 * (end - begin), resolution(np.array(self.interval)))
        margin = min(margin, (end - begin) / 4)
        self._inside = begin + margin, end - margin
        if self.timeline.is_timed(self._nodes):
            middle = (begin + end) / 2
            self._present = self.first.at(self.timeline.at(middle), self.timeline.is_timed)
            self._middle = None

    def _moved(self, data: Snapshot) -> frozenset[int]:
        """Of the numbers through which alone the data drift, those that differ from the middle."""
        if self._middle is None:
            timeline = self.timeline
            numbers = CompiledNodes.of_numbers(
                timeline.tape, self._drifting, self._present.data, timeline.clock
            )
            self._middle = numbers, numbers.evaluate()
        numbers, known = self._middle
        differs = numbers.at(data, self.drifts).evaluate() != known
        return frozenset(compress(self._drifting, differs[:, 0].tolist()))

    def clipped(self, time: float) -> float:
        """The nearest time that counts as in that interval."""
        return min(max(time, self._inside[0]), self._inside[1])

    def at(self, time: float) -> System:
        """The system at a time in that interval."""
        if not self._drifting:
            return self._present
        data = self.timeline.at(self.clipped(time))
        moved = self._moved(data)
        return self._present.at(data, lambda nodes: self._reads(moved, *nodes))
