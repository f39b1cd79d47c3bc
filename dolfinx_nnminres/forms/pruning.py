"""Leave out, in each part of the mesh, the switches that cannot matter there.

Data made of many shapes would otherwise cut every cell along every edge, and evaluate every shape
at every point. Interval arithmetic shows which nodes are constant on a box, and those hide all that
only they depend on. This is tape pruning, as in the rendering of implicit surfaces.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..cells.geometry import Points
from ..cutting import Pieces
from .graph import Program, is_positive, run
from .leaves import ConstantEntry, Position
from .snapshot import Snapshot

#: With more switches than this, sorting points into tiles costs less than it saves.
CROWDED = 24
# Each tile has so many children, down to this depth.
_CHILDREN, _DEPTH = 16, 3
# Nodes times boxes in one pass of interval arithmetic, which holds 16 bytes for each.
_PASS = 10_000_000
_RISING = (torch.exp, torch.sinh, torch.tanh, torch.atan, torch.erf)


def _hull(values: Tensor) -> Tensor:
    return torch.stack([values.amin(0), values.amax(0)])


def _is_zero(limits: Tensor) -> Tensor:
    return (limits == 0).all(0)


def _limits(operation: object, a: Tensor, b: Tensor, condition: Tensor) -> Tensor | None:
    """The least and largest result, from those of the last operands. NaN stands for unknown."""
    match operation:
        case torch.add:
            return a + b
        case torch.sub:
            return a - b.flip(0)
        case torch.neg:
            return -a.flip(0)
        case torch.mul:
            return _hull((a[:, None] * b).flatten(0, 1)).where(~(_is_zero(a) | _is_zero(b)), 0)
        case torch.reciprocal:
            return (1 / a.flip(0)).where(a[0] * a[1] > 0, torch.nan)
        case torch.pow:
            nearest_zero = torch.zeros(()).clamp(a[0], a[1])
            return _hull(torch.cat([a, nearest_zero[None]]) ** b[0]).where(
                (b[0] == b[1]) & ((b[0] > 0) | (a[0] > 0)), torch.nan
            )
        case torch.sqrt:
            return a.clamp(min=0).sqrt()
        case torch.where:
            either = torch.stack([a[0].minimum(b[0]), a[1].maximum(b[1])])
            return a.where(condition[0] > 0, either.where(condition[1] > 0, b))
        case torch.logical_and:
            return a.minimum(b)
        case torch.logical_or:
            return a.maximum(b)
        case torch.logical_not:
            return 1 - a.flip(0)
        case torch.eq | torch.ne:
            return torch.tensor([[0.0], [1.0]])
    if operation is is_positive:
        return torch.stack([a[0] > 0, ~(a[1] <= 0)]).double()
    return operation(a) if operation in _RISING else None  # type: ignore[operator]


def limits_on(program: Program, boxes: Tensor, data: Snapshot) -> dict[int, Tensor]:
    """The least and largest value of each node, shape (2, K or 1), on boxes (tdim, 2, K)."""
    found: dict[int, Tensor] = {}
    unknown = torch.full((2, 1), torch.nan)
    for node, (operation, operands) in program.items():
        limits = None
        if isinstance(operation, float):
            limits = torch.full((2, 1), operation)
        elif isinstance(operation, Position):
            limits = boxes[operation.axis]
        elif isinstance(operation, ConstantEntry):
            limits = data.constant(operation.terminal)[operation.index].expand(2, 1)
        elif operands:
            given = [found[operand] for operand in operands]
            limits = _limits(operation, given[-2:][0], given[-1], given[0])
            if limits is None and all(x.shape[1] == 1 and x[0] == x[1] for x in given):
                limits = operation(*given)
        found[node] = unknown if limits is None else limits
    return found


def _varying(
    program: Program, outputs: Sequence[int], limits: dict[int, Tensor]
) -> dict[int, Tensor]:
    """For each node, the boxes on which it varies and the outputs depend on it."""
    needed = dict.fromkeys(outputs, torch.tensor([True]))
    for node in reversed(program):
        operation, operands = program[node]
        varies = needed[node] = needed[node] & (limits[node][0] != limits[node][1])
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
    geometry, pairs = pieces.geometry, [torch.zeros(0, 2, dtype=torch.long)]
    sizes, margin = torch.zeros(len(switches)), geometry.slack + 2 * geometry.bulge
    count = max(1, _PASS // len(program))
    for start in range(0, len(pieces), count):
        part = pieces[start : start + count]
        # A piece lies in the image of its reference box, which its corners bound unless it curves.
        low, high = part.vertices.permute(2, 0, 1).aminmax(dim=2, keepdim=True)
        corners = low + (high - low) * torch.tensor([[[0.0, 1, 0, 1]], [[0, 0, 1, 1]]])[: len(low)]
        x = (part.corners() if geometry.is_affine else Points(geometry, part.cells, corners)).x
        boxes = torch.stack([x.amin(2) - margin, x.amax(2) + margin], dim=1)
        limits = limits_on(program, boxes, data)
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

    pending = [output := stand_in(output)]
    while pending:
        if (node := pending.pop()) not in kept:
            operation, operands = (fixed[node], ()) if node in fixed else program[node]
            kept[node] = operation, tuple(map(stand_in, operands))
            pending += kept[node][1]
    return dict(sorted(kept.items())), output


class Tile:
    """One output of a program on a box of shape (tdim, 2), with simpler ones on its parts."""

    def __init__(
        self, program: Program, output: int, box: Tensor, data: Snapshot, depth: int = 0
    ) -> None:
        self._program, self._output, self._box = program, output, box
        self._children: list[Tile] = []
        if count_switches(program) <= CROWDED or depth == _DEPTH:
            return
        self._side = side = round(_CHILDREN ** (1 / len(box)))
        places = torch.arange(_CHILDREN) // side ** torch.arange(len(box))[:, None] % side
        # The margin covers the rounding with which points are sorted into the children.
        ends = (places[:, None] + torch.tensor([[-1e-6], [1 + 1e-6]])) / side
        boxes = box[:, :1, None] + box.diff()[:, None] * ends
        limits = torch.stack(
            [x.expand(2, _CHILDREN) for x in limits_on(program, boxes, data).values()]
        )
        nodes, parts = torch.tensor(list(program)), []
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
