"""Data that depend on a time Constant: their values at any times, and how fast they change."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import anywhere, total
from ..backend.rounding import ROUNDING
from ..cells.geometry import Points, lattice
from .enclosure import box_of_mesh
from .expressions import Snapshot, Tape
from .graph import CONDITIONS, Leaf, Lookup, is_positive, remembered
from .leaves import ConstantEntry, Polynomial, Position
from .reading import Term
from .time_search import Array, Bisection, Formulas, halve, resolution, sign_changes

CROWDED = "the data change too often within this advance to be followed; take shorter ones"

# A search costs about as much as a short time step, so one looks ahead for this many calls.
_CALLS_AHEAD = 32
# From smooth operands, these make nothing that is confined to a small part of space and time.
_GENTLE = (torch.add, torch.sub, torch.neg, torch.mul, torch.where, torch.sqrt, torch.log)


def _reading(tape: Tape, nodes: Sequence[int], allowed: Any, also: Iterable[int]) -> set[int]:
    """The nodes below some that depend on a leaf which is not ``allowed``, or on ``also``."""
    found = set(also)
    for node, (operation, operands) in tape.program(nodes).items():
        is_other = isinstance(operation, Leaf) and not isinstance(operation, allowed)
        if is_other or found.intersection(operands):
            found.add(node)
    return found


@remembered
def _drifting(tape: Tape, nodes: tuple[int, ...], time: int) -> set[int]:
    """The nodes below some that change with the time between the switches of the time alone."""
    local = _reading(tape, nodes, ConstantEntry, tape.switches(nodes))
    found = {time}
    for node, (operation, operands) in tape.program(nodes).items():
        is_break = node not in local and (operation is is_positive or isinstance(operation, Lookup))
        if found.intersection(operands) and not is_break:
            found.add(node)
    return found


@remembered
def _switching(tape: Tape, nodes: tuple[int, ...], time: int, allowed: Any) -> list[int]:
    """The tables and switches below some nodes that read the time, and only ``allowed`` leaves."""
    timed = tape.dependents(nodes, [tape.operation(time)[0].terminal])
    return [
        node
        for node in sorted(timed - _reading(tape, nodes, allowed, ()))
        if tape.operation(node)[0] is is_positive or isinstance(tape.operation(node)[0], Lookup)
    ]


@remembered
def _largest_formulas(tape: Tape, nodes: tuple[int, ...], time: int) -> list[int]:
    """The largest parts of some nodes that are smooth formulas, and that drift."""
    local = _reading(tape, nodes, ConstantEntry | Position, tape.switches(nodes))
    parts = {*nodes, *(operand for node in local for operand in tape.operation(node)[1])} - local
    return sorted(parts & _drifting(tape, nodes, time))


@remembered
def _drifting_numbers(tape: Tape, nodes: tuple[int, ...], time: int) -> list[int]:
    """The largest parts of some nodes that are the same everywhere, and that drift."""
    varying = _reading(tape, nodes, ConstantEntry, ())
    parts = {*nodes, *(operand for node in varying for operand in tape.operation(node)[1])}
    return sorted((parts - varying) & _drifting(tape, nodes, time))


@remembered
def _localising(tape: Tape, nodes: tuple[int, ...], time: int) -> list[int]:
    """The functions below some nodes that can confine a pulse to a small part of the mesh."""
    drifting = _drifting(tape, nodes, time)
    moving = drifting.intersection(tape.switches(nodes))
    unbounded = _reading(tape, nodes, ConstantEntry | Position | Polynomial, moving)
    varying = _reading(tape, nodes, ConstantEntry, ())
    found = []
    for node in sorted((drifting & varying) - unbounded):
        operation = tape.operation(node)[0]
        if not (operation in _GENTLE or operation in CONDITIONS or tape.is_low_power(node)):
            found.append(node)
    return found


@remembered
def _variables(tape: Tape, nodes: tuple[int, ...]) -> tuple[int, ...]:
    """The leaves below some nodes that vary over the mesh."""
    program = tape.program(nodes)
    return tuple(n for n, (leaf, _) in program.items() if isinstance(leaf, Position | Polynomial))


@dataclass
class _Outlook:
    """What a search that went beyond the interval of its call has found.

    Attributes:
        data: The values that it holds for.
        asked: The end of the last call.
        times: Those that the interval from ``start`` to ``end`` needs, if they are known.
    """

    data: Snapshot | None = None
    asked: float = 0.0
    start: float = 0.0
    end: float = 0.0
    times: Array | None = None


@remembered
def _outlook(tape: Tape, nodes: tuple[int, ...]) -> _Outlook:
    """The one outlook of some nodes."""
    return _Outlook()


class Timeline:
    """A snapshot in which the time, a Constant or None, can take any value."""

    def __init__(self, tape: Tape, data: Snapshot, clock: Any) -> None:
        self.tape = tape
        self.data = data
        self.clock = clock

    @property
    def _time(self) -> int:
        return self.tape.add(self.clock)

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
        weighed = (term.weigh(value, points) for term, value in zip(terms, values, strict=True))
        return sum(weighed, torch.zeros(()))

    def only_switches(self, nodes: Sequence[int]) -> bool:
        """Whether some nodes are constant in time between their breaks."""
        if not self.is_timed(nodes):
            return True
        return _drifting(self.tape, tuple(nodes), self._time).isdisjoint(nodes)

    def drifting_numbers(self, nodes: Sequence[int]) -> list[int]:
        """The numbers through which alone some nodes change between their breaks."""
        if not self.is_timed(nodes):
            return []
        return _drifting_numbers(self.tape, tuple(nodes), self._time)

    def _switches(self, nodes: Sequence[int], allowed: Any) -> list[int]:
        if not self.is_timed(nodes):
            return []
        return _switching(self.tape, tuple(nodes), self._time, allowed)

    def may_break(self, nodes: Sequence[int]) -> bool:
        """Whether some nodes may switch everywhere at once."""
        return bool(self._switches(nodes, ConstantEntry))

    def _formulas(self, nodes: Sequence[int]) -> Formulas:
        variables = _variables(self.tape, tuple(nodes))
        return Formulas(self.tape, self.data, nodes, self._time, variables)

    def _range_of(self, variable: int) -> Tensor:
        """The least and the largest value of a coordinate, or of a Function at its nodes."""
        geometry = self.tape.geometry
        leaf = self.tape.operation(variable)[0]
        if isinstance(leaf, Position):
            return box_of_mesh(geometry)[leaf.axis]
        nodes = torch.from_numpy(lattice(geometry.cell_type, max(leaf.degree, 1)))
        points = Points(geometry, torch.arange(geometry.num_cells), nodes.T[:, None])
        values = leaf.evaluate(points, self.data).detach().numpy()
        ends = [-values.min(initial=np.inf), values.max(initial=-np.inf)]
        return torch.from_numpy(total(geometry.comm, ends, MPI.MAX) * [-1, 1])

    def _box_of(self, formulas: Formulas) -> Tensor:
        """The ranges of the variables, shape (variables, 2)."""
        return torch.cat([torch.zeros(0), *map(self._range_of, formulas.variables)]).reshape(-1, 2)

    def _times_of(self, switch: int, start: float, end: float) -> Array:
        """Times at which a table or a switch changes. Those within an interval are all there."""
        operation, (level,) = self.tape.operation(switch)
        if isinstance(operation, Lookup):
            knots = operation.knots.numpy()
            return knots[slice(*knots.searchsorted([start, end]))]
        others = [node for node in self.tape.operation(level)[1] if node != self._time]
        if len(others) == 1 and not self.is_timed(others) and not self._formulas(others).variables:
            nowhere = self.tape.geometry.centres(torch.arange(0))
            return np.array([float(self.tape.evaluate(others, nowhere, self.data)[0])])
        formulas = self._formulas([level])
        return sign_changes(formulas, self._box_of(formulas), start, end)

    def breaks(self, nodes: Sequence[int], start: float, end: float) -> Array:
        """The ends of an interval, and the times within it at which some nodes switch everywhere.

        So they do, too, when a moving jump appears in the mesh or leaves it.
        """
        switches = self._switches(nodes, ConstantEntry | Position)
        if not switches:
            return np.array([start, end], dtype=np.float64)
        found = [self._times_of(switch, start, end) for switch in switches]
        gap = resolution(np.array([start, end]))
        times = np.sort(np.concatenate([[start], *found]))
        times = times[(times >= start) & (times < end - gap)]
        return np.concatenate([[start], times[1:][np.diff(times) > gap], [end]])

    def _is_singular(self, node: int, breaks: Array) -> bool:
        """Whether a node divides by what may vanish, and so has no range to search for a pulse."""
        operation, operands = self.tape.operation(node)
        if operation not in (torch.reciprocal, torch.pow):
            return False
        formulas = self._formulas([node])
        interval = torch.from_numpy(breaks[None, [0, -1]])
        box = self._box_of(formulas)[:, :, None]
        base, result = formulas.limits([operands[0], node], box, interval)[:, :, 0].T
        least, largest = base.abs().aminmax()
        may_vanish = base[0] <= 0 <= base[1] or least < ROUNDING**2 * largest.clamp(max=1)
        return bool(may_vanish and (operation is torch.reciprocal or result.isinf().any()))

    def _searches(self, nodes: tuple[int, ...], breaks: Array) -> Iterator[tuple[Formulas, Tensor]]:
        """Formulas that must be smooth for some nodes to be, each with the boxes to look in."""
        if largest := _largest_formulas(self.tape, nodes, self._time):
            # Only the functions below can set one place far apart from the others. So the whole
            # formulas are watched at a few places, which lie on no line of symmetry.
            formulas = self._formulas(largest)
            box = self._box_of(formulas)
            fractions = torch.tensor([[0.13, 0.47, 0.83], [0.61, 0.19, 0.79]])[: len(box)]
            places = torch.lerp(box[:, :1], box[:, 1:], fractions[:, : 3 if len(box) else 1])
            yield formulas, places[:, None].expand(-1, 2, -1)
        groups: dict[tuple[int, ...], list[int]] = {}
        covered = set[int]()
        for node in reversed(_localising(self.tape, nodes, self._time)):
            if node not in covered and not self._is_singular(node, breaks):
                covered.update(self.tape.program([node]))
                groups.setdefault(_variables(self.tape, (node,)), []).append(node)
        for group in groups.values():
            formulas = self._formulas(group)
            box = self._box_of(formulas)
            boxes = box[:, :, None]
            # A few boxes cost no more than one, and spare the first rounds.
            for _ in range(4):
                boxes = halve(boxes, box[:, 1] - box[:, 0])
            yield formulas, boxes

    def _bisect(self, nodes: Sequence[int], breaks: Array) -> tuple[Array, list[Bisection]]:
        """The times that must be added to some breaks, and the searches that found them."""
        searches = [Bisection(*search, breaks) for search in self._searches(tuple(nodes), breaks)]
        return np.concatenate([np.zeros(0), *(search.times() for search in searches)]), searches

    def _look_ahead(self, nodes: Sequence[int], start: float, end: float) -> Array | None:
        """The times that an interval which lies ahead needs, or None if that is unknown."""
        try:
            times, searches = self._bisect(nodes, self.breaks(nodes, start, end))
        except ValueError:
            return None
        is_known = all(search.is_complete and search.is_defined for search in searches)
        return times if is_known else None

    def _is_known_smooth(self, nodes: Sequence[int], start: float, end: float) -> bool:
        """Whether one search, made for many short calls in a row, vouches for an interval."""
        outlook = _outlook(self.tape, nodes)
        is_alike = outlook.data is not None and self.agrees_with(outlook.data, nodes)
        follows = is_alike and start == outlook.asked
        outlook.data = self.data
        outlook.asked = end
        if not (is_alike and outlook.start <= start and end <= outlook.end):
            outlook.start = start
            outlook.end = start + _CALLS_AHEAD * (end - start) if follows else start
            outlook.times = self._look_ahead(nodes, start, outlook.end) if follows else None
        times = outlook.times
        return times is not None and not ((times > start) & (times < end)).any()

    def smooth_intervals(self, nodes: Sequence[int], breaks: Array) -> tuple[Array, str | None]:
        """Halve the intervals between breaks, until some nodes are smooth on each. Collective.

        Returns:
            The ends of the intervals, and a caveat if there would be too many.
        """
        start = breaks[0]
        end = breaks[-1]
        if start == end or self.only_switches(nodes) or self._is_known_smooth(nodes, start, end):
            return np.unique(breaks), None
        times, searches = self._bisect(nodes, breaks)
        is_complete = all(search.is_complete for search in searches)
        return np.union1d(breaks, times), None if is_complete else CROWDED
