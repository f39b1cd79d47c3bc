"""Leave out, in each part of the mesh, the switches that cannot matter there.

Data made of many shapes would otherwise cut every cell along every edge, and evaluate every shape
at every point. Interval arithmetic shows which nodes are constant on a box, and those hide all that
only they depend on. This is tape pruning, as in the rendering of implicit surfaces.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..cells.geometry import MEMORY, Points
from ..cutting import Pieces
from .enclosure import boxes_of, limits_on
from .operations import Program, is_positive, run
from .snapshot import Snapshot

#: With more switches than this, sorting points into tiles costs less than it saves.
CROWDED = 24
# Each tile has so many children, which is a square, for 2D.
_CHILDREN = 16
# Tiles are divided this often at most, which gives up to 4,096 of them.
_DEPTH = 3


def _varying(
    program: Program, outputs: Sequence[int], limits: dict[int, Tensor]
) -> dict[int, Tensor]:
    """For each node, the boxes on which it varies and the outputs depend on it."""
    needed = dict.fromkeys(outputs, torch.tensor([True]))
    for node in reversed(program):
        operation, operands = program[node]
        varies = needed[node] & (limits[node][0] != limits[node][1])
        needed[node] = varies
        uses = [varies] * len(operands)
        if operation is torch.where:
            always, ever = limits[operands[0]] > 0
            uses[1:] = varies & ever, varies & ~always
        for operand, use in zip(operands, uses, strict=True):
            needed[operand] = needed[operand] | use if operand in needed else use
    return needed


def switches_on(
    program: Program,
    outputs: Sequence[int],
    switches: Sequence[int],
    data: Snapshot,
    pieces: Pieces,
) -> tuple[Tensor, Tensor]:
    """Which switches may matter on which pieces, and the size of their level sets.

    Returns:
        Pairs of a position in ``switches`` and a piece, shape (n, 2), and for each switch the
        largest value of its level set on any piece, or zero if that is unknown.
    """
    pairs = [torch.zeros(0, 2, dtype=torch.long)]
    sizes = torch.zeros(len(switches))
    # Interval arithmetic holds two numbers for each node and box.
    count = max(1, MEMORY // (2 * len(program)))
    for start in range(0, len(pieces), count):
        part = pieces[start : start + count]
        limits = limits_on(program, boxes_of(part), data)
        varying = _varying(program, outputs, limits)
        matters = torch.stack([varying[switch].expand(len(part)) for switch in switches])
        pairs.append(matters.nonzero() + torch.tensor([0, start]))
        levels = torch.stack([limits[program[switch][1][0]].abs().max() for switch in switches])
        sizes = sizes.maximum(levels.nan_to_num(0, 0))
    return torch.cat(pairs), sizes


def count_switches(program: Program) -> int:
    """How many switches a program has."""
    return sum(operation is is_positive for operation, _ in program.values())


def _pruned(program: Program, output: int, fixed: dict[int, float]) -> tuple[Program, int]:
    """The program and the output that are left if some nodes have fixed values."""
    kept: Program = {}

    def stand_in(node: int) -> int:
        """The operand that a node only hands on, or else the node."""
        while node not in fixed:
            operation, operands = program[node]
            if operation is torch.where and operands[0] in fixed:
                node = operands[1 if fixed[operands[0]] else 2]
            elif operation is torch.add and 0 in map(fixed.get, operands):
                node = operands[fixed.get(operands[0]) == 0]
            else:
                break
        return node

    output = stand_in(output)
    pending = [output]
    while pending:
        node = pending.pop()
        if node not in kept:
            operation, operands = (fixed[node], ()) if node in fixed else program[node]
            kept[node] = operation, tuple(map(stand_in, operands))
            pending += kept[node][1]
    return dict(sorted(kept.items())), output


class Tile:
    """One output of a program on a box of shape (tdim, 2), with simpler ones on its parts."""

    def __init__(
        self, program: Program, output: int, box: Tensor, data: Snapshot, depth: int = 0
    ) -> None:
        self._program = program
        self._output = output
        self._box = box
        self._children: list[Tile] = []
        if count_switches(program) <= CROWDED or depth == _DEPTH:
            return
        side = round(_CHILDREN ** (1 / len(box)))
        self._side = side
        places = torch.arange(_CHILDREN) // side ** torch.arange(len(box))[:, None] % side
        # The margin covers the rounding with which points are sorted into the children.
        ends = (places[:, None] + torch.tensor([[-1e-6], [1 + 1e-6]])) / side
        boxes = box[:, :1, None] + box.diff()[:, None] * ends
        limits = torch.stack(
            [x.expand(2, _CHILDREN) for x in limits_on(program, boxes, data).values()]
        )
        nodes = torch.tensor(list(program))
        parts = []
        for low, high in limits.permute(2, 1, 0):
            fixed = dict(zip(nodes[low == high].tolist(), low[low == high].tolist(), strict=True))
            parts.append(_pruned(program, output, fixed))
        if min(count_switches(part) for part, _ in parts) < count_switches(program):
            self._children = [
                Tile(*part, boxes[:, :, i], data, depth + 1) for i, part in enumerate(parts)
            ]

    @property
    def is_split(self) -> bool:
        """Whether any part of the box has a simpler program."""
        return bool(self._children)

    def evaluate(self, points: Points, data: Snapshot) -> Tensor:
        """Values, shape (P, Q)."""
        count, each = points.shape
        x = points.x.detach().flatten(1)
        reference = points.reference.expand(-1, count, -1).flatten(1)
        result = torch.zeros(count * each)
        pending = [(self, torch.arange(count * each))]
        while pending:
            tile, rows = pending.pop()
            if tile.is_split:
                scaled = (x[:, rows] - tile._box[:, :1]) / tile._box.diff() * tile._side
                places = scaled.nan_to_num(0).clamp(0, tile._side - 1).long()
                children = (places * tile._side ** torch.arange(len(x))[:, None]).sum(0).byte()
                counts = children.bincount(minlength=_CHILDREN).tolist()
                shares = rows[children.numpy().argsort(kind="stable")].split(counts)
                pending += [
                    pair for pair in zip(tile._children, shares, strict=True) if len(pair[1])
                ]
                continue
            groups = rows // each
            labels = None if points.labels is None else points.labels[groups]
            inside = Points(points.geometry, points.cells[groups], reference[:, rows, None], labels)
            values = run(tile._program, inside, data)[tile._output]
            result[rows] = values.expand(len(rows), 1)[:, 0]
        return result.reshape(count, each)
