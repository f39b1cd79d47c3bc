"""The part of a graph that depends on the unknown, as instructions for one compiled loop.

A new formula is only new instructions, so it needs no compilation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy.typing import NDArray

from ..backend.compiled import inlined, kernel
from ..backend.ragged import Indices
from .graph import Floor, Graph, Program, UnknownEntry, exceeds_zero

Array = NDArray[np.float64]

# An instruction names its operation by its place in this tuple.
_OPERATIONS = (
    *(torch.add, torch.sub, torch.mul, torch.neg, torch.reciprocal, torch.where, exceeds_zero),
    *(torch.eq, torch.ne, torch.logical_and, torch.logical_or, torch.logical_not, torch.pow),
    *(torch.sqrt, torch.exp, torch.log, torch.sin, torch.cos, torch.tan, torch.sinh, torch.cosh),
    *(torch.tanh, torch.asin, torch.acos, torch.atan, torch.erf),
)
ADD, SUB, MUL, NEG, RECIPROCAL, WHERE, POSITIVE, EQ, NE, AND, OR, NOT, POW = range(13)
SQRT, EXP, LOG, SIN, COS, TAN, SINH, COSH, TANH, ASIN, ACOS, ATAN, ERF = range(13, 26)


@inlined
def _rare(kind: int, a: float, b: float) -> float:
    """The operations whose cost is not that of choosing them."""
    if kind == POW:
        if b == 2:
            return a * a
        if abs(b) == 0.5:
            return math.sqrt(a) if b > 0 else 1 / math.sqrt(a)
        return a**b
    if kind == SQRT:
        return math.sqrt(a)
    if kind == EXP:
        return math.exp(a)
    if kind == LOG:
        return math.log(a)
    if kind == SIN:
        return math.sin(a)
    if kind == COS:
        return math.cos(a)
    if kind == TAN:
        return math.tan(a)
    if kind == SINH:
        return math.sinh(a)
    if kind == COSH:
        return math.cosh(a)
    if kind == TANH:
        return math.tanh(a)
    if kind == ASIN:
        return math.asin(a)
    if kind == ACOS:
        return math.acos(a)
    if kind == ATAN:
        return math.atan(a)
    if kind == ERF:
        return math.erf(a)
    if kind == EQ:
        return 1.0 * (a == b)
    if kind == NE:
        return 1.0 * (a != b)
    if kind == OR:
        return max(a, b)
    return 1 - a


@inlined
def execute(code: Indices, registers: Array, count: int) -> None:
    """Run instructions on the first lanes of registers of shape (registers, lanes).

    Each instruction is an operation and three operands, and fills one of the last registers.
    """
    first = len(registers) - len(code)
    for row in range(len(code)):
        kind = code[row, 0]
        a = np.uint64(code[row, 1])
        b = np.uint64(code[row, 2])
        c = np.uint64(code[row, 3])
        result = np.uint64(first + row)
        if kind == ADD:
            for i in range(count):
                registers[result, i] = registers[a, i] + registers[b, i]
        elif kind == SUB:
            for i in range(count):
                registers[result, i] = registers[a, i] - registers[b, i]
        elif kind in (MUL, AND):
            for i in range(count):
                registers[result, i] = registers[a, i] * registers[b, i]
        elif kind == NEG:
            for i in range(count):
                registers[result, i] = -registers[a, i]
        elif kind == RECIPROCAL:
            for i in range(count):
                registers[result, i] = 1 / registers[a, i]
        elif kind == POSITIVE:
            for i in range(count):
                registers[result, i] = 1.0 if registers[a, i] > 0 else 0.0
        elif kind == WHERE:
            for i in range(count):
                taken = registers[b, i]
                other = registers[c, i]
                registers[result, i] = taken if registers[a, i] != 0 else other
        else:
            for i in range(count):
                registers[result, i] = _rare(kind, registers[a, i], registers[b, i])


@kernel
def _evaluate(
    code: Indices,
    outputs: Indices,
    unknowns: Array,
    numbers: Array,
    slots: Indices,
    fields: Array,
    points: Indices,
    values: Array,
) -> None:
    # So many points at once fill the vector units, and keep the registers in the cache.
    lanes = 64
    species = len(unknowns)
    registers = np.empty((species + len(numbers) + len(code), lanes))
    for k in range(len(numbers)):
        for i in range(lanes):
            registers[species + k, i] = numbers[k]
    for first in range(0, len(points), lanes):
        count = min(lanes, len(points) - first)
        for k in range(species):
            for i in range(count):
                registers[k, i] = unknowns[k, first + i]
        for k in range(len(slots)):
            for i in range(count):
                registers[species + slots[k], i] = fields[k, points[first + i]]
        execute(code, registers, count)
        for k in range(len(outputs)):
            for i in range(count):
                values[k, first + i] = registers[outputs[k], i]


@dataclass(frozen=True, eq=False)
class Bytecode:
    """Instructions for some nodes.

    The registers hold the species, their floors, the inputs, and the result of each instruction.

    Attributes:
        inputs: The nodes that are free of the unknown, and that the instructions read.
        code: The instructions, shape (n, 4).
        outputs: The register of each node that is wanted.
        program: The same operations for torch, if the loop lacks one, such as a Bessel function.
    """

    inputs: list[int]
    code: Indices
    outputs: Indices
    program: Program | None

    @staticmethod
    def of(graph: Graph, nodes: Sequence[int], species: int) -> "Bytecode":
        """The instructions for some nodes, which depend on the values of so many species."""
        program, inputs = graph.split_program(nodes, lambda node: bool(graph.species[node]))
        registers = {node: 2 * species + k for k, node in enumerate(inputs)}
        operations: Program = {}
        for node, (operation, operands) in program.items():
            if isinstance(operation, UnknownEntry):
                registers[node] = operation.species + species * isinstance(operation, Floor)
            else:
                registers[node] = 2 * species + len(inputs) + len(operations)
                operations[registers[node]] = operation, tuple(registers[i] for i in operands)
        outputs = np.array([registers[node] for node in nodes], np.int64)
        if any(operation not in _OPERATIONS for operation, _ in operations.values()):
            return Bytecode(inputs, np.zeros((0, 4), np.int64), outputs, operations)
        rows = [(_OPERATIONS.index(op), *(given * 3)[:3]) for op, given in operations.values()]
        return Bytecode(inputs, np.array(rows, np.int64).reshape(-1, 4), outputs, None)

    def evaluate(
        self, unknowns: Array, numbers: Array, slots: Indices, fields: Array, points: Indices
    ) -> Array:
        """The outputs at some points, shape (outputs, points).

        Args:
            unknowns: The species there, shape (species, points or more).
            numbers: The floors, and then the inputs.
            slots: The places in ``numbers`` of those inputs that vary from point to point.
            fields: Their values at all points, shape (slots, all points).
            points: The indices of the points.
        """
        if self.program is not None:
            return self._by_torch(unknowns[:, : len(points)], numbers, slots, fields[:, points])
        values = np.empty((len(self.outputs), len(points)))
        _evaluate(self.code, self.outputs, unknowns, numbers, slots, fields, points, values)
        return values

    def _by_torch(self, unknowns: Array, numbers: Array, slots: Indices, fields: Array) -> Array:
        assert self.program is not None
        given = np.tile(numbers[:, None], unknowns.shape[1])
        given[slots] = fields
        registers = list(torch.from_numpy(np.vstack([unknowns, given])))
        for operation, operands in self.program.values():
            first, *others = (registers[operand] for operand in operands)
            first = first.bool() if operation is torch.where else first
            registers.append(operation(first, *others).double())
        return torch.stack([registers[output] for output in self.outputs]).numpy()


_KNOWN: WeakKeyDictionary[Graph, dict[tuple[int, ...], Bytecode]] = WeakKeyDictionary()


def bytecode_of(graph: Graph, nodes: Sequence[int], species: int) -> Bytecode:
    """``Bytecode.of``, which is kept for as long as the graph is."""
    known = _KNOWN.setdefault(graph, {})
    if (key := (*nodes, species)) not in known:
        known[key] = Bytecode.of(graph, nodes, species)
    return known[key]
