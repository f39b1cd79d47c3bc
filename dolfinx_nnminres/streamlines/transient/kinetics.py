"""Species that share their paths. Along each, they obey an ODE, so their jumps stay exact."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
import torch

from ...backend.parallel import anywhere
from ...backend.rounding import NOISE
from ...forms.bytecode import Bytecode
from ...forms.expressions import Snapshot, Tape
from ...forms.graph import CONDITIONS, Leaf, Operation, UnknownEntry, exceeds_zero
from ...forms.leaves import ConstantEntry
from ...model.nodes import ModelNodes
from ..paths.layout import Array, Indices
from .equation import PathEquation
from .expansion import Segments
from .rosenbrock import MOST_STEPS, Routine, System, integrate

_ARITHMETIC = torch.add, torch.sub, torch.mul, torch.neg, torch.where


class _Switches:
    """Rewrites rates so that the integrator chooses their branches, and sees their thin layers.

    The state of each switch and the size of its level are further entries of the unknown. At first
    they take every other entry from ``species`` on.

    Attributes:
        levels: For each switch, the nodes of its level and of two terms that tell its size.
    """

    def __init__(self, tape: Tape, species: int) -> None:
        self._tape = tape
        self._species = species
        self._known: dict[int, int] = {}
        self._nodes: dict[int, int] = {}
        self.levels: list[tuple[int, int, int]] = []

    def _switch(self, level: int, like: int | None = None) -> int:
        """The entry of the switch level > 0, whose size is that of itself or of another level."""
        tape = self._tape
        if level not in self._known:
            operation, terms = tape.operation(level if like is None else like)
            if operation not in (torch.add, torch.sub):
                terms = level, tape.number(0)
            self._known[level] = self._species + 2 * len(self.levels)
            self.levels.append((level, terms[0], terms[1]))
        return self._known[level]

    def _watch(self, operand: int) -> None:
        """End steps at the zeros and the extrema of an operand, where any thin layer lies."""
        tape = self._tape
        own = sorted(i for i in tape.species[operand] if i < self._species)
        for node in [operand, *(tape.derivative_by(operand, tape.unknown(i)) for i in own)]:
            if any(i < self._species for i in tape.species[node]):
                self._switch(node)

    def _share(self, condition: int) -> int:
        """A condition as a number, which rises from 0 to 1 on a ramp."""
        tape = self._tape
        one = tape.number(1)
        operation, operands = tape.operation(condition)
        if tape.species[condition] and operation is exceeds_zero:
            level = self._nodes[operands[0]]
            entry = self._switch(level)
            width = tape.product(tape.number(NOISE), tape.unknown(entry + 1))
            is_past = tape.unknown(self._switch(tape.difference(level, width), like=level))
            ramp = tape.where(is_past, one, tape.product(level, tape.reciprocal(width)))
            return tape.where(tape.unknown(entry), ramp, tape.number(0))
        if operation is torch.logical_not:
            return tape.difference(one, self._share(operands[0]))
        if operation in (torch.logical_and, torch.logical_or):
            a, b = map(self._share, operands)
            both = tape.product(a, b)
            return both if operation is torch.logical_and else tape.difference(tape.sum(a, b), both)
        return tape.where(self._nodes[condition], one, tape.number(0))

    def _is_kink(self, condition: int, a: int, b: int) -> bool:
        """Whether a choice is that of min, max or abs, whose branches meet."""
        tape = self._tape
        operation, operands = tape.operation(condition)
        if operation is not exceeds_zero:
            return False
        terms = set(tape.operation(operands[0])[1])
        return terms == {a, b} or (terms == {tape.number(0), b} and a == tape.negative(b))

    def _joined(self, condition: int, a: int, b: int) -> int:
        """A choice between two rewritten branches, with a ramp. An unused one may be NaN."""
        tape = self._tape
        zero = tape.number(0)
        share = self._share(condition)
        result = zero
        for weight, branch in (share, a), (tape.difference(tape.number(1), share), b):
            is_used = tape.node(torch.ne, weight, zero, degree=0)
            is_finite = tape.node(torch.eq, tape.difference(branch, branch), zero, degree=0)
            counts = tape.node(torch.logical_or, is_used, is_finite, degree=0)
            result = tape.sum(result, tape.where(counts, tape.product(weight, branch), zero))
        return result

    def _root(self, operation: Operation, base: int, *exponent: int) -> int:
        """A root or a power, which takes a negative base for zero if it has no value there."""
        tape = self._tape
        zero = tape.number(0)
        value = tape.smooth(operation, base, *exponent)
        is_nan = tape.node(torch.ne, value, value, degree=0)
        is_below = tape.node(torch.logical_and, is_nan, tape.greater(zero, base), degree=0)
        return tape.where(is_below, zero, value)

    def _rewritten(self, node: int) -> int:
        tape = self._tape
        operation, operands = tape.operation(node)
        if not (operands and tape.species[node]):
            return node
        new = [self._nodes[operand] for operand in operands]
        if operation is exceeds_zero:
            self._watch(new[0])
            return tape.unknown(self._switch(new[0]))
        if operation is torch.where and tape.species[operands[0]] and not self._is_kink(*operands):
            return self._joined(operands[0], *new[1:])
        if tape.degrees[node] == np.inf and operation not in (*_ARITHMETIC, *CONDITIONS):
            for operand in new:
                self._watch(operand)
            if operation in (torch.sqrt, torch.pow):
                return self._root(operation, *new)
        return tape.node(operation, *new, degree=tape.degrees[node])

    def rewrite(self, rates: list[int]) -> tuple[list[int], list[int]]:
        """The rates and the levels, in the species, all switches, and then all sizes."""
        tape = self._tape
        for node in tape.program(rates):
            self._nodes[node] = self._rewritten(node)
        count = len(self.levels)
        entries = {
            tape.unknown(self._species + 2 * k + j): tape.unknown(self._species + k + j * count)
            for k in range(count)
            for j in range(2)
        }
        levels = [tape.substitute(node, entries) for level in self.levels for node in level]
        return [tape.substitute(self._nodes[rate], entries) for rate in rates], levels


def _elimination(entries: dict[tuple[int, int], int], size: int) -> tuple[Indices, Indices]:
    """The ``elimination`` and ``substitution`` of a ``System``.

    The pivots are those of the diagonal, in Markowitz's order. The fill-in is added to the entries.
    """
    remaining = list(range(size))
    steps = []
    forward = []
    backward: list[tuple[int, int, int]] = []
    while remaining:
        others = [(i, j) for i, j in entries if i != j and i in remaining and j in remaining]
        rows, columns = np.array(others, int).reshape(-1, 2).T
        costs = np.bincount(rows, minlength=size) * np.bincount(columns, minlength=size)
        k = remaining.pop(int(costs[remaining].argmin()))
        right = columns[rows == k].tolist()
        steps.append((k, -1, -1))
        for i in rows[columns == k].tolist():
            steps.append((entries[i, k], k, -1))
            forward.append((i, k, entries[i, k]))
            for j in right:
                target = entries.setdefault((i, j), len(entries))
                steps.append((target, entries[i, k], entries[k, j]))
        backward = [*((k, j, entries[k, j]) for j in right), (k, k, k), *backward]
    return np.array(steps, np.int64), np.array(forward + backward, np.int64)


class _Code(NamedTuple):
    """The parts of a ``System`` that do not depend on the values of the data."""

    routines: list[Bytecode]
    arguments: int
    elimination: Indices
    substitution: Indices
    entries: int

    @staticmethod
    def of(tape: Tape, given: list[int]) -> "_Code":
        """That of the user's rates."""
        species = len(given)
        rates, levels = _Switches(tape, species).rewrite(given)
        pattern = [(i, i) for i in range(species)]
        for i, rate in enumerate(rates):
            pattern += [(i, j) for j in sorted(tape.species[rate]) if i != j < species]
        slopes = [tape.derivative_by(rates[i], tape.unknown(j)) for i, j in pattern]
        entries = {place: entry for entry, place in enumerate(pattern)}
        steps = _elimination(entries, species)
        arguments = species + 2 * (len(levels) // 3)
        routines = [Bytecode.of(tape, nodes, arguments) for nodes in (rates, slopes, levels)]
        return _Code(routines, arguments, *steps, len(entries))


class Reacted(NamedTuple):
    """What has become of mixtures in a unit volume. Each has the shape (species, n).

    Attributes:
        values: The species at the end.
        produced: The mass that the rates have made.
        created: What a divergence has made, which the advective form does not balance.
        peaks: The largest |u| on the way.
    """

    values: Array
    produced: Array
    created: Array
    peaks: Array


@dataclass(frozen=True)
class Kinetics:
    """du/dτ = rates(u), where τ is the integral of 1/s along a path.

    Attributes:
        dilutes: Whether a flow that spreads thins the species, as in the conservative form.
        data: The values of the Constants in the rates.
    """

    tape: Tape
    rates: list[int]
    dilutes: bool
    code: _Code
    data: Snapshot

    @classmethod
    def of(cls, nodes: ModelNodes) -> "tuple[PathEquation, Kinetics] | None":
        """The paths and the reactions, if all species move alike and react alike everywhere."""
        tape = nodes.tape
        model = nodes.model
        given = [own.given for own in nodes.species]
        losses = [tape.product(own["reaction"][0], tape.unknown(i)) for i, own in enumerate(given)]
        rates = list(map(tape.difference, nodes.named["source"], losses))
        leaves = [leaf for leaf, _ in tape.program(rates).values() if isinstance(leaf, Leaf)]
        is_uniform = all(isinstance(leaf, ConstantEntry | UnknownEntry) for leaf in leaves)
        is_alike = all(
            own[name] == given[0][name] for own in given for name in ("velocity", "storage")
        )
        is_timed = tape.dependents(rates + given[0]["storage"], [model.clock])
        others = (
            model.point_sources or nodes.named["amount"] or any(own.inside for own in model.species)
        )
        if not (is_uniform and is_alike) or is_timed or others:
            return None
        code = _Code.of(tape, rates)
        if any(routine.program is not None for routine in code.routines):
            return None
        kinetics = cls(tape, rates, model.conservative, code, Snapshot(tape.geometry))
        return PathEquation.of_mixture(nodes), kinetics

    def with_data(self, data: Snapshot) -> "Kinetics":
        """The same rates with other Constants."""
        return replace(self, data=data)

    def _routine(self, code: Bytecode) -> Routine:
        nowhere = self.tape.geometry.centres(torch.arange(0))
        inputs = [float(value) for value in self.tape.evaluate(code.inputs, nowhere, self.data)]
        registers = np.concatenate([np.zeros(2 * self.code.arguments), inputs, 0 * code.code[:, 0]])
        return Routine(code.code, code.outputs, registers[:, None].copy())

    @cached_property
    def _system(self) -> System:
        code = self.code
        rates, slopes, levels = map(self._routine, code.routines)
        return System(rates, slopes, levels, code.elimination, code.substitution, code.entries)

    def react(self, mixtures: Array, segments: Segments, tolerance: float) -> Reacted:
        """What mixtures of shape (species, n) become along the segments of n paths. Collective."""
        ages = segments.ages
        order, groups = _grouped(mixtures, ages, segments.is_steady)
        oldest = order[groups[1:] - 1]
        bounds = np.column_stack([segments.starts[oldest], segments.starts[oldest + 1]])
        paths = np.ascontiguousarray(mixtures.T[oldest]), groups, bounds, segments.rows, ages[order]
        results = np.empty((len(order), 4, len(mixtures)))
        done = 0
        failure = [np.inf, 0.0]
        while done < len(oldest) and failure[0] == np.inf:
            options = self.dilutes, float(tolerance), done
            done, *failure = integrate(self._system, *paths, *options, results)
        comm = self.tape.geometry.comm
        if anywhere(comm, failure[0] < np.inf):
            self._refuse(*min(comm.allgather(failure)))
        results[order] = results.copy()
        return Reacted(*results.transpose(1, 2, 0))

    def _refuse(self, age: float, step: float) -> NoReturn:
        when = f"once the fluid has reacted for a time of {age:.6g} times the storage"
        if step <= NOISE * age:
            cause = f"The solution blows up, or its rates are NaN, {when}."
        else:
            cause = f"The reactions have taken over {MOST_STEPS:,} steps {when}."
        if any(op is exceeds_zero for op, _ in self.tape.program(self.rates).values()):
            cause += " If a rate chatters at the threshold of a conditional, smooth that."
        raise ValueError(cause)


def _grouped(mixtures: Array, ages: Array, is_steady: np.ndarray) -> tuple[Indices, Indices]:
    """An order of the paths, and where in it the groups start that differ in their ages alone.

    Most paths start from one of a few mixtures, so one integration serves many.
    """
    # The last bits are dropped, since the mixtures of particles are quotients of their masses.
    fractions, exponents = np.frexp(mixtures)
    keys = np.ldexp((fractions * 2**44).round(), exponents)
    order = np.lexsort((ages, *keys, is_steady))
    is_first = ~is_steady[order]
    is_first[1:] |= np.diff(keys[:, order]).any(0) | np.diff(is_steady[order])
    is_first[:1] = True
    return order, np.append(np.flatnonzero(is_first), len(order))
