"""Data that depend on a time Constant: their values at any times, and when they switch."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..cells.geometry import Points
from .expressions import Snapshot, Tape
from .graph import Leaf, is_positive, run
from .leaves import ConstantEntry
from .reading import Term

# A stride is searched for sign changes in so many parts, and each is halved down to rounding.
_PARTS, _HALVINGS = 4096, 60
# Samples keep this fraction of a stride clear of a switch, to be on their own side of it.
_CLEAR = 1e-12


class Timeline:
    """A snapshot in which the time, a Constant or None, can take any value."""

    def __init__(self, tape: Tape, data: Snapshot, clock: Any) -> None:
        self.tape, self.data, self.clock = tape, data, clock

    def at(self, times: float | NDArray[np.float64]) -> Snapshot:
        """The snapshot at one time, or at one for each point, of shape (P, Q)."""
        data = copy.copy(self.data)
        data._constants = data._constants | {
            self.clock: torch.tensor(times, dtype=torch.float64)[None]
        }
        return data

    def is_timed(self, nodes: Iterable[int]) -> bool:
        """Whether any of some nodes depends on time."""
        return any(terminal is self.clock for terminal in self.tape.terminals(nodes))

    def values(
        self,
        node: int,
        points: Points,
        times: float | NDArray[np.float64],
        unknown: Tensor | None = None,
    ) -> Tensor:
        """A node at some points and times, broadcastable to (P, Q)."""
        if self.is_timed([node]):
            return run(self.tape.program([node]), points, self.at(times), unknown=unknown)[node]
        return self.tape.evaluate([node], points, self.data, unknown=unknown)[0]

    def sum(
        self,
        terms: Sequence[Term],
        points: Points,
        times: float | NDArray[np.float64],
        unknown: Tensor | None = None,
    ) -> Tensor:
        """A sum of terms at some points and times, broadcastable to (P, Q)."""
        result = torch.zeros(())
        for term in terms:
            value = self.values(term.node, points, times, unknown)
            if term.factor is not None:
                labels = points.labels if term.factor.shape[1] > 1 else 0
                factor = term.factor[points.cells, labels][:, None]
                value = torch.where(factor != 0, factor * value, 0)
            result = result + value
        return result

    def _events(self, nodes: Sequence[int]) -> list[int]:
        """Functions of time alone at whose zeros the nodes may switch or peak, innermost first."""
        is_local, is_timed, events = set[int](), set[int](), []
        program = self.tape.program(nodes)
        for node, (operation, operands) in program.items():
            if isinstance(operation, ConstantEntry):
                is_timed |= {node} if operation.terminal is self.clock else set()
            elif isinstance(operation, Leaf) or is_local.intersection(operands):
                is_local.add(node)
            elif is_timed.intersection(operands):
                is_timed.add(node)
                if operation in (is_positive, torch.add):
                    events.append(operands[0] if operation is is_positive else node)
        return events

    def only_switches(self, nodes: Sequence[int]) -> bool:
        """Whether some nodes are constant in time between their breaks."""
        is_local, drifts = set[int](), set[int]()
        for node, (operation, operands) in self.tape.program(nodes).items():
            if isinstance(operation, ConstantEntry):
                drifts |= {node} if operation.terminal is self.clock else set()
            elif isinstance(operation, Leaf) or is_local.intersection(operands):
                is_local.add(node)
            if drifts.intersection(operands) and (operation is not is_positive or node in is_local):
                drifts.add(node)
        return drifts.isdisjoint(nodes)

    def breaks(self, nodes: Sequence[int], start: float, end: float) -> NDArray[np.float64]:
        """The ends of a stride, and the times within it at which some nodes switch or peak."""
        found, clear = np.array([start, end]), _CLEAR * max(end - start, abs(end), abs(start))
        nowhere = self.tape.geometry.centres()
        for event in self._events(nodes):
            beside = np.clip(np.append(found - clear, found + clear), start, end)
            times = np.union1d(np.linspace(start, end, _PARTS + 1), beside)
            is_above = self.values(event, nowhere, times).numpy() > 0
            changes = np.flatnonzero(is_above[1:] != is_above[:-1])
            low, high = times[changes], times[changes + 1]
            for _ in range(_HALVINGS if len(changes) else 0):
                middle = (low + high) / 2
                is_before = (self.values(event, nowhere, middle).numpy() > 0) == is_above[changes]
                low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
            is_new = np.abs(high[:, None] - found).min(1) > 4 * clear
            found = np.union1d(found, high[is_new])
        return found
