"""Data that depend on a time Constant: their values at any times, and how fast they change.

Nothing here rests on samples alone. A stretch of time is divided until interval arithmetic shows
that no switch or pulse lies between them.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.polynomial import legendre
from numpy.typing import NDArray
from torch import Tensor

from ..backend.parallel import anywhere
from ..cells.geometry import Points
from ..cutting.resolve import may_hide
from .enclosure import limits_on
from .expressions import Snapshot, Tape
from .graph import Leaf, Lookup, is_positive, run
from .leaves import ConstantEntry, Position
from .reading import Term

Array = NDArray[np.float64]

CROWDED = "the data change too often within this stride to be followed; take shorter ones"

# A bracket of a switch is divided into so many parts, so often. That ends at rounding.
_SECTIONS, _ROUNDS = 32, 11
# The most stretches of time that are examined at once.
_MOST = 200_000
# Times that differ by this fraction of a stride, or of their size, are the same.
_SAME = 4e-12
# On a span, a polynomial of this degree misses at most this fraction of a datum's size,
_DEGREE, _MISFIT = 6, 1e-4
# unless it has been halved so often, as it is beside a singularity.
_HALVINGS = 36
# Where in the mesh's bounding box data are watched. The places lie on no line of symmetry.
_PLACES = torch.tensor([[0.13, 0.47, 0.83], [0.61, 0.19, 0.79]], dtype=torch.float64)


@cache
def _fit() -> tuple[Tensor, Tensor]:
    """Nodes just inside (0, 1), and the map from values there to their polynomial misfit."""
    nodes = np.cos(np.linspace(np.pi, 0, _DEGREE + 5)) * (1 - 1e-6)
    table = legendre.legvander(nodes, _DEGREE)
    return torch.tensor(nodes + 1) / 2, torch.tensor(
        np.eye(len(nodes)) - table @ np.linalg.pinv(table)
    )


class Timeline:
    """A snapshot in which the time, a Constant or None, can take any value."""

    def __init__(self, tape: Tape, data: Snapshot, clock: Any) -> None:
        self.tape, self.data, self.clock = tape, data, clock

    def at(self, times: float | Array) -> Snapshot:
        """The snapshot at one time, or at one for each point, of shape (P, Q)."""
        return self.data.at(self.clock, times)

    def is_timed(self, nodes: Iterable[int]) -> bool:
        """Whether any of some nodes depends on time."""
        return any(terminal is self.clock for terminal in self.tape.terminals(nodes))

    def agrees_with(self, data: Snapshot, nodes: Iterable[int]) -> bool:
        """Whether some nodes are the same functions of time in another snapshot. Collective."""
        terminals = [t for t in self.tape.terminals(nodes) if t is not self.clock]
        return not anywhere(self.tape.geometry.comm, not self.data.agrees_with(data, terminals))

    def values(self, node: int, points: Points, times: float | Array) -> Tensor:
        """A node at some points and times, broadcastable to (P, Q)."""
        return self.tape.evaluate([node], points, self.at(times))[0]

    def sum(self, terms: Sequence[Term], points: Points, times: float | Array) -> Tensor:
        """A sum of terms at some points and times, broadcastable to (P, Q)."""
        values = self.tape.evaluate([term.node for term in terms], points, self.at(times))
        return sum(
            (t.weigh(v, points) for t, v in zip(terms, values, strict=True)), torch.zeros(())
        )

    def _local(self, nodes: Sequence[int], allowed: Any = ConstantEntry) -> set[int]:
        """The nodes that read a leaf which is not ``allowed``, or a switch within the mesh."""
        found = set(self.tape.switches(nodes))
        for node, (operation, operands) in self.tape.program(nodes).items():
            is_other = isinstance(operation, Leaf) and not isinstance(operation, allowed)
            if is_other or found.intersection(operands):
                found.add(node)
        return found

    def only_switches(self, nodes: Sequence[int]) -> bool:
        """Whether some nodes are constant in time between their breaks."""
        local, drifts = self._local(nodes), set[int]()
        for node, (operation, operands) in self.tape.program(nodes).items():
            is_break = node not in local and (
                operation is is_positive or isinstance(operation, Lookup)
            )
            is_clock = isinstance(operation, ConstantEntry) and operation.terminal is self.clock
            if is_clock or (drifts.intersection(operands) and not is_break):
                drifts.add(node)
        return drifts.isdisjoint(nodes)

    def _watch(self, nodes: Sequence[int], times: Tensor, places: int) -> tuple[Tensor, Tensor]:
        """Formulas at rising times of shape (K, Q), and their limits between the ends of each row.

        The shapes are (nodes, places K, Q) and (2, nodes, places K).
        """
        geometry, program = self.tape.geometry, self.tape.program(nodes)
        lower, scale = (
            torch.from_numpy(a)[:, None] for a in (geometry.lower[geometry.axes], geometry.scale)
        )
        x = (lower + scale * _PLACES[: geometry.tdim, :places]).repeat_interleave(len(times), 1)
        times, values, limits = times.repeat(places, 1), {}, {}
        for node, (leaf, _) in program.items():
            if isinstance(leaf, Position):
                values[node] = x[leaf.axis, :, None]
            elif isinstance(leaf, ConstantEntry) and leaf.terminal is self.clock:
                values[node], limits[node] = times, times[:, [0, -1]].T
        values = run(program, geometry.centres(torch.arange(0)), self.data, known=values)
        limits = limits_on(program, x[:, None].expand(-1, 2, -1), self.data, limits)
        return (
            torch.stack([values[node].expand(times.shape).double() for node in nodes]),
            torch.stack([limits[node].expand(2, len(times)) for node in nodes], dim=1),
        )

    def _zeros(self, level: int, start: float, end: float) -> Array:
        """The times at which a function of time alone becomes positive, or stops being so."""
        ends, fractions = torch.tensor([[start, end]]), torch.linspace(0, 1, _SECTIONS + 1)
        for turn in range(_ROUNDS + 1):
            values, (low, high) = self._watch([level], ends, 1)
            changes = (values[0, :, 0] > 0) != (values[0, :, 1] > 0)
            may_change = changes | ~((low[0] > 0) | (high[0] <= 0))
            # Where a level only touches zero, its limits hold zero on ever more brackets.
            is_crowded = int(may_change.sum()) * _SECTIONS > _MOST
            ends = ends[changes if is_crowded or turn == _ROUNDS else may_change]
            if not len(ends) or turn == _ROUNDS:
                break
            ends = torch.lerp(ends[:, :1], ends[:, 1:], fractions).unfold(1, 2, 1).flatten(0, 1)
        return ends[:, 1].numpy()

    def _events(self, nodes: Sequence[int]) -> list[tuple[Any, tuple[int, ...]]]:
        """The tables and switches, below some nodes, that depend on the time alone."""
        timed = self.tape.dependents(nodes, [self.clock]) - self._local(nodes)
        found = (self.tape.operation(node) for node in sorted(timed))
        return [
            (op, operands) for op, operands in found if op is is_positive or isinstance(op, Lookup)
        ]

    def may_break(self, nodes: Sequence[int]) -> bool:
        """Whether some nodes may switch everywhere at once."""
        return bool(self._events(nodes))

    def breaks(self, nodes: Sequence[int], start: float, end: float) -> Array:
        """The ends of a stride, and the times within it at which some nodes switch everywhere."""
        found = [np.array([start])] + [
            operation.knots.numpy()
            if isinstance(operation, Lookup)
            else self._zeros(operands[0], start, end)
            for operation, operands in self._events(nodes)
        ]
        gap, times = _SAME * max(end - start, abs(end), abs(start)), np.sort(np.concatenate(found))
        times = times[(times >= start) & (times < end - gap)]
        return np.concatenate([[start], times[1:][np.diff(times) > gap], [end]])

    def _signals(self, nodes: Sequence[int]) -> list[int]:
        """The largest parts of some nodes that are formulas, and vary smoothly with time."""
        local, program = self._local(nodes, ConstantEntry | Position), self.tape.program(nodes)
        parts = {*nodes, *(operand for node in local for operand in program[node][1])} - local
        return [node for node in sorted(parts) if not self.only_switches([node])]

    def spans(self, nodes: Sequence[int], breaks: Array) -> tuple[Array, str | None]:
        """Halve the intervals between some breaks, until the nodes are smooth on each span.

        Returns:
            The ends of the spans, and a caveat if there would be too many.
        """
        signals, (fractions, misfit) = self._signals(nodes), _fit()
        ends, found = torch.from_numpy(breaks).unfold(0, 2, 1), [breaks]
        sizes, places = torch.zeros(len(signals), 1), _PLACES.shape[1]
        shortest = 1e3 * _SAME * np.abs(breaks).max()
        for _ in range(_HALVINGS if signals else 0):
            values, limits = self._watch(signals, ends[:, :1] + ends.diff() * fractions, places)
            values, limits = (x.nan_to_num(*[torch.nan] * 3) for x in (values, limits))
            sizes = sizes.maximum(values.abs().nan_to_num(0).amax((1, 2))[:, None])
            is_rough = (values @ misfit).abs().amax(2) > _MISFIT * sizes
            is_rough = (is_rough | may_hide(values, limits, sizes)).reshape(-1, len(ends)).any(0)
            ends = ends[is_rough & (ends.diff()[:, 0] > shortest)]
            if not 0 < len(ends) <= _MOST:
                break
            found.append((middles := ends.mean(1)).numpy())
            ends = torch.stack([ends[:, 0], middles, middles, ends[:, 1]], dim=1).reshape(-1, 2)
        return np.unique(np.concatenate(found)), CROWDED if len(ends) > _MOST else None
