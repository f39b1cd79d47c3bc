"""The part of a graph that depends on the unknown or the time, as instructions for one loop.

A new formula is only new instructions, so it needs no compilation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ..backend.compiled import inlined, kernel
from ..backend.ragged import Indices
from .expressions import Tape
from .graph import Floor, Program, UnknownEntry, exceeds_zero, remembered
from .leaves import ConstantEntry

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


class Instructions(NamedTuple):
    """What the loop runs.

    Attributes:
        code: The instructions, shape (n, 4).
        uniform: So many of the first are the same at all points, and are run only once.
        outputs: The register of each node that is wanted.
    """

    code: Indices
    uniform: int
    outputs: Indices


class Inputs(NamedTuple):
    """What the instructions read, besides the species.

    Attributes:
        numbers: The floors, and then the inputs.
        slots: The places in ``numbers`` of those inputs that vary from point to point.
        fields: Their values at all points, shape (slots, points).
    """

    numbers: Array
    slots: Indices
    fields: Array


@kernel
def evaluate(
    instructions: Instructions, inputs: Inputs, unknowns: Array, points: Indices, values: Array
) -> None:
    """Write the outputs at some points into the first columns, given the species there if read."""
    code, uniform, outputs = instructions
    numbers, slots, fields = inputs
    # So many points at once fill the vector units, and keep the registers in the cache.
    lanes = 64
    species = len(unknowns)
    registers = np.empty((species + len(numbers) + len(code), lanes))
    for k in range(len(numbers)):
        for i in range(lanes):
            registers[species + k, i] = numbers[k]
    for first in range(-lanes, len(points), lanes):
        count = min(lanes, len(points) - max(first, 0))
        if first >= 0:
            for k in range(species if unknowns.size else 0):
                for i in range(count):
                    registers[k, i] = unknowns[k, first + i]
            for k in range(len(slots)):
                for i in range(count):
                    registers[species + slots[k], i] = fields[k, points[first + i]]
        start, end = (0, uniform) if first < 0 else (uniform, len(code))
        execute(code[start:end], registers[: len(registers) - len(code) + end], count)
        for k in range(len(outputs) if first >= 0 else 0):
            for i in range(count):
                values[k, first + i] = registers[outputs[k], i]


@dataclass(frozen=True, eq=False)
class Bytecode:
    """Instructions for some nodes.

    The registers hold the species, their floors, the inputs, and the result of each instruction.

    Attributes:
        inputs: The nodes that the instructions read. They are free of the unknown.
        is_number: Whether each of those is the same at all points.
        timed: The places of the time among those, and of its switches and tables.
        program: The same operations for torch, if the loop lacks one, such as a Bessel function.
    """

    inputs: list[int]
    is_number: NDArray[np.bool_]
    timed: list[int]
    instructions: Instructions
    program: Program | None

    @property
    def code(self) -> Indices:
        """The instructions, shape (n, 4)."""
        return self.instructions.code

    @property
    def outputs(self) -> Indices:
        """The register of each node that is wanted."""
        return self.instructions.outputs

    @staticmethod
    def of(tape: Tape, nodes: Sequence[int], species: int, clock: Any = None) -> "Bytecode":
        """The instructions for some nodes, from so many species and from any time Constant."""
        whole = tape.program(nodes)
        timed = tape.dependents(nodes, [clock])
        varying = set[int]()
        for node, (operation, operands) in whole.items():
            is_number = isinstance(operation, float | ConstantEntry | Floor)
            if varying.intersection(operands) or not (operands or is_number):
                varying.add(node)

        def is_computed(node: int) -> bool:
            holds_unknown = bool(species and tape.species[node])
            return holds_unknown or (node in timed and whole[node][0] in _OPERATIONS)

        needed = set(nodes)
        for node in reversed(whole):
            if node in needed and is_computed(node):
                needed.update(whole[node][1])
        inputs = sorted(node for node in needed if not is_computed(node))
        registers = {node: 2 * species + k for k, node in enumerate(inputs)}
        operations: Program = {}
        uniform = 0
        for node in sorted(needed - set(inputs), key=lambda node: (node in varying, node)):
            operation, operands = whole[node]
            if isinstance(operation, UnknownEntry):
                registers[node] = operation.species + species * isinstance(operation, Floor)
            else:
                registers[node] = 2 * species + len(inputs) + len(operations)
                operations[registers[node]] = operation, tuple(registers[i] for i in operands)
                uniform += node not in varying
        is_compiled = all(operation in _OPERATIONS for operation, _ in operations.values())
        rows = [
            (_OPERATIONS.index(operation), *(operands * 3)[:3])
            for operation, operands in operations.values()
            if is_compiled
        ]
        code = np.array(rows, np.int64).reshape(-1, 4)
        outputs = np.array([registers[node] for node in nodes], np.int64)
        return Bytecode(
            inputs,
            np.array([node not in varying for node in inputs], bool),
            [k for k, node in enumerate(inputs) if node in timed],
            Instructions(code, uniform, outputs),
            None if is_compiled else operations,
        )

    def evaluate(self, unknowns: Array, inputs: Inputs, points: Indices) -> Array:
        """The outputs at some points, shape (outputs, points), given the species there if read."""
        if self.program is not None:
            return self._by_torch(unknowns[:, : len(points)], inputs, points)
        values = np.empty((len(self.outputs), len(points)))
        evaluate(self.instructions, inputs, unknowns, points, values)
        return values

    def _by_torch(self, unknowns: Array, inputs: Inputs, points: Indices) -> Array:
        assert self.program is not None
        given = np.tile(inputs.numbers[:, None], len(points))
        given[inputs.slots] = inputs.fields[:, points]
        registers = list(torch.from_numpy(np.vstack([unknowns, given])))
        for operation, operands in self.program.values():
            first, *others = (registers[operand] for operand in operands)
            first = first.bool() if operation is torch.where else first
            registers.append(operation(first, *others).double())
        return torch.stack([registers[output] for output in self.outputs]).numpy()


#: ``Bytecode.of``, which is kept for as long as the tape is.
bytecode_of = remembered(Bytecode.of)
