"""Nodes at fixed points, as a compiled loop evaluates them for any unknown and at any time."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from ..backend.ragged import Indices
from .bytecode import Array, Inputs, bytecode_of
from .expressions import Snapshot, Tape

#: Tells whether any of some nodes has other values than before.
Changed = Callable[[Sequence[int]], bool]


class CompiledNodes:
    """torch evaluates once what is free of the unknown and of the time, and a loop the rest.

    Args:
        tape: The tape of the nodes.
        nodes: The nodes.
        data: Their data.
        read: Gives the values of a node at the points, for some data.
        count: The number of points.
        species: The number of species whose values ``evaluate`` is given.
        clock: The Constant that ``at`` may change.
    """

    def __init__(
        self,
        tape: Tape,
        nodes: Sequence[int],
        data: Snapshot,
        read: Callable[[int, Snapshot], Array],
        count: int,
        species: int,
        clock: Any,
    ) -> None:
        self._tape = tape
        self._nodes = tuple(nodes)
        self._read = read
        self._species = species
        self._clock = clock
        code = bytecode_of(tape, nodes, species, clock)
        self.code = code
        self.holds_unknown = bool(species) and any(tape.species[node] for node in nodes)
        self._every = np.arange(count)
        slots = species + np.flatnonzero(~code.is_number)
        self._inputs = Inputs(
            np.zeros(species + len(code.inputs)), slots, np.zeros((len(slots), count))
        )
        self._take(range(len(code.inputs)), data)

    @staticmethod
    def of_numbers(tape: Tape, nodes: Sequence[int], data: Snapshot, clock: Any) -> "CompiledNodes":
        """Nodes that are the same everywhere, at one point."""
        return CompiledNodes(tape, nodes, data, lambda *_: np.zeros(1), 1, 0, clock)

    def _take(self, indices: Sequence[int], data: Snapshot) -> None:
        numbers, slots, fields = self._inputs
        for index in indices:
            node = self.code.inputs[index]
            slot = self._species + index
            operation, operands = self._tape.operation(node)
            if not self.code.is_number[index]:
                fields[slots.searchsorted(slot)] = self._read(node, data)
            elif isinstance(operation, float):
                numbers[slot] = operation
            elif not operands:
                numbers[slot] = data.constant(operation.terminal).numpy()[operation.index]
            else:
                nowhere = self._tape.geometry.centres(torch.arange(0))
                numbers[slot] = self._tape.evaluate([node], nowhere, data)[0]

    def at(self, data: Snapshot, changed: Changed) -> "CompiledNodes":
        """The same at another time. It is this very object, unless a node has changed."""
        if not changed(self._nodes):
            return self
        inputs = self.code.inputs
        stale = [
            index
            for index in self.code.timed
            if not self._tape.operation(inputs[index])[1] or changed([inputs[index]])
        ]
        numbers, slots, fields = self._inputs
        result = copy.copy(self)
        moves = not self.code.is_number[stale].all()
        result._inputs = Inputs(numbers.copy(), slots, fields.copy() if moves else fields)
        result._take(stale, data)
        return result

    def inputs(self, floors: Array | None) -> Inputs:
        """What its instructions read, given the floors of the species if those do."""
        if floors is not None:
            self._inputs.numbers[: self._species] = floors[: self._species]
        return self._inputs

    def evaluate(
        self,
        unknowns: Array | None = None,
        floors: Array | None = None,
        points: Indices | None = None,
    ) -> Array:
        """Their values at all points or at some, shape (nodes, points).

        The values of the species there, and their floors, are needed only if a node holds them.
        """
        given = np.zeros((self._species, 0)) if unknowns is None else unknowns[: self._species]
        points = self._every if points is None else points
        return self.code.evaluate(given, self.inputs(floors), points)
