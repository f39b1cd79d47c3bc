"""Interval arithmetic: ranges that are sure to hold a formula, over a box or a stretch of time.

Samples say nothing of what lies between them. A range that far exceeds theirs says where to look.
Limits have the shape (2, K), or (2, 1) if they hold for all K boxes. NaN stands for unknown.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..cells.geometry import Points
from ..cutting import Pieces
from .graph import Leaf, Lookup, Program, is_positive
from .leaves import ConstantEntry, Position
from .snapshot import Snapshot

_RISING = (torch.exp, torch.log, torch.sinh, torch.tanh, torch.asin, torch.atan, torch.erf)


def _hull(values: Tensor) -> Tensor:
    return torch.stack([values.amin(0), values.amax(0)])


def _is_zero(limits: Tensor) -> Tensor:
    return (limits == 0).all(0)


def _with_zero(a: Tensor) -> Tensor:
    """The limits, and the value between them that is nearest to zero."""
    return torch.cat([a, torch.zeros(()).clamp(a[0], a[1])[None]])


def _cosine(a: Tensor) -> Tensor:
    low, high = _hull(a.cos())
    has_trough, has_crest = (
        ((a / (2 * math.pi) + shift).floor().diff(dim=0)[0] > 0) for shift in (0.5, 0)
    )
    return torch.stack([low.where(~has_trough, -1), high.where(~has_crest, 1)])


def _of_table(table: Lookup, a: Tensor) -> Tensor:
    rows = torch.bucketize(a.contiguous(), table.knots, right=True)
    is_narrow = (rows[1] <= rows[0] + 1) & ~a.isnan().any(0)
    return _hull(table.values[rows]).where(is_narrow, _hull(table.values[:, None]))


def _limits(operation: Any, a: Tensor, b: Tensor, condition: Tensor) -> Tensor | None:
    """The least and largest result, from those of the last operands."""
    match operation:
        case torch.add:
            return a + b
        case torch.sub:
            return a - b.flip(0)
        case torch.neg:
            return -a.flip(0)
        case torch.mul if a is b:
            return _hull(_with_zero(a) ** 2)
        case torch.mul:
            return _hull((a[:, None] * b).flatten(0, 1)).where(~(_is_zero(a) | _is_zero(b)), 0)
        case torch.reciprocal:
            return (1 / a.flip(0)).where(a[0] * a[1] > 0, torch.nan)
        case torch.pow:
            is_bounded = (b[0] == b[1]) & ((b[0] > 0) | (a[0] > 0))
            return _hull(_with_zero(a) ** b[0]).where(is_bounded, torch.nan)
        case torch.sqrt:
            return a.clamp(min=0).sqrt()
        case torch.cosh:
            return _hull(_with_zero(a).cosh())
        case torch.cos:
            return _cosine(a)
        case torch.sin:
            return _cosine(a - math.pi / 2)
        case torch.acos:
            return a.flip(0).acos()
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
        case Lookup():
            return _of_table(operation, a)
    if operation is is_positive:
        return torch.stack([a[0] > 0, ~(a[1] <= 0)]).double()
    return operation(a) if operation in _RISING else None


def limits_on(
    program: Program, boxes: Tensor, data: Snapshot, known: Mapping[int, Tensor] | None = None
) -> dict[int, Tensor]:
    """The limits of each node on boxes of shape (tdim, 2, K), given any that are ``known``."""
    found, unknown = dict(known or {}), torch.full((2, 1), torch.nan)
    for node, (operation, operands) in program.items():
        if node in found:
            continue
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
                limits = operation(*given).double()
        found[node] = unknown if limits is None else limits
    return found


def boxes_of(pieces: Pieces) -> Tensor:
    """Boxes that hold some pieces, shape (tdim, 2, pieces)."""
    geometry = pieces.geometry
    # A piece lies in the image of its reference box, which its corners bound unless it curves.
    low, high = pieces.vertices.permute(2, 0, 1)[: geometry.tdim].aminmax(dim=2, keepdim=True)
    corners = low + (high - low) * torch.tensor([[[0.0, 1, 0, 1]], [[0, 0, 1, 1]]])[: len(low)]
    x = (pieces.corners() if geometry.is_affine else Points(geometry, pieces.cells, corners)).x
    margin = geometry.slack + 2 * geometry.bulge * (high - low).square().sum((0, 2))
    return torch.stack([x.amin(2) - margin, x.amax(2) + margin], dim=1)


def is_formula(program: Program) -> bool:
    """Whether a program reads nothing but the position and Constants."""
    leaves = (operation for operation, _ in program.values() if isinstance(operation, Leaf))
    return all(isinstance(leaf, Position | ConstantEntry) for leaf in leaves)


def of_formula(program: Program, node: int, data: Snapshot) -> Callable[[Pieces], Tensor] | None:
    """What gives the limits of a node on pieces, if that is a formula without a switch."""
    if not is_formula(program) or any(op is is_positive for op, _ in program.values()):
        return None
    return lambda pieces: limits_on(program, boxes_of(pieces), data)[node]
