"""Interval arithmetic: ranges that are sure to hold a formula, over a box or a stretch of time.

Samples say nothing of what lies between them. A range that far exceeds theirs says where to look.
Limits have the shape (2, K), or (2, 1) if they hold for all K boxes. They hold up to rounding,
wherever the formula has a value. Limits that are unknown are infinite, and never NaN.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..cells.geometry import Geometry, Points
from ..cutting import Pieces
from .graph import Leaf
from .leaves import ConstantEntry, Position
from .operations import CONDITIONS, Lookup, Program, bessel_j, bessel_y, is_positive, upper_angle
from .snapshot import Snapshot

_RISING = (torch.exp, torch.sinh, torch.tanh, torch.atan, torch.erf)


def _between(low: float, high: float) -> Tensor:
    return torch.tensor([[low], [high]], dtype=torch.float64)


_UNKNOWN = _between(-math.inf, math.inf)


def _hull(values: Tensor) -> Tensor:
    return torch.stack(values.aminmax(dim=0))


def _with_zero(a: Tensor) -> Tensor:
    """The limits, and the value between them that is nearest to zero."""
    return torch.cat([a, torch.zeros(()).clamp(a[0], a[1])[None]])


def _product(a: Tensor, b: Tensor) -> Tensor:
    # An infinite limit is never reached, so zero times that is zero.
    return _hull((a[:, None] * b).flatten(0, 1).nan_to_num(0, math.inf, -math.inf))


def _reciprocal(a: Tensor) -> Tensor:
    low = (1 / a[1]).where((a[1] < 0) | ((a[0] >= 0) & (a[1] > 0)), -math.inf)
    high = (1 / a[0]).where((a[0] > 0) | ((a[1] <= 0) & (a[0] < 0)), math.inf)
    return torch.stack([low, high])


def _power(a: Tensor, b: Tensor) -> Tensor:
    if b.shape[1] > 1 or b[0] != b[1]:
        return _product(b, a.clamp(min=0).log()).exp().where(a[0] >= 0, _UNKNOWN)
    exponent = float(b[0])
    base = _with_zero(a) if exponent.is_integer() else a.clamp(min=0)
    limits = _hull(base ** abs(exponent))
    return limits if exponent >= 0 else _reciprocal(limits)


def _passes(a: Tensor, place: float, period: float) -> Tensor:
    """Whether an interval holds a place, or one that is a whole number of periods from it."""
    turns = ((a - place) / period).floor()
    return ~(turns[1] - turns[0] <= 0)


def _cosine(a: Tensor) -> Tensor:
    low, high = _hull(a.cos())
    has_trough = _passes(a, math.pi, 2 * math.pi)
    has_crest = _passes(a, 0, 2 * math.pi)
    return torch.stack([low.where(~has_trough, -1), high.where(~has_crest, 1)])


def _angle(y: Tensor, x: Tensor) -> Tensor:
    """Those of atan2(|y|, x), which is monotone along each edge of the box."""
    return _hull(torch.atan2(_hull(_with_zero(y).abs())[:, None], x).flatten(0, 1))


def _bessel(function: Callable, order: Tensor, x: Tensor) -> Tensor:
    """The value at the middle, and what a bound of the slope lets it change by.

    The modulus √(J² + Y²) of any order falls for x > 0, by Nicholson's formula (DLMF 10.9.30).
    """
    if order.shape[1] > 1 or order[0] != order[1]:
        return _UNKNOWN
    orders = order[:1] + torch.tensor([[-1], [0], [1]])
    moduli = torch.hypot(bessel_j(orders, x[0]), bessel_y(orders, x[0])).where(x[0] > 0, math.inf)
    if function is bessel_j and float(order[0]).is_integer():
        moduli = moduli.fmin(torch.ones(()))
    change = (moduli[0] + moduli[2]) / 2 * (x[1] - x[0]) / 2
    middle = function(order[0], x.mean(0))
    return torch.stack([(middle - change).fmax(-moduli[1]), (middle + change).fmin(moduli[1])])


def _of_table(table: Lookup, a: Tensor) -> Tensor:
    rows = torch.bucketize(a.contiguous(), table.knots, right=True)
    return _hull(table.values[rows]).where(rows[1] <= rows[0] + 1, _hull(table.values[:, None]))


def _of_condition(operation: Any, a: Tensor, b: Tensor) -> Tensor:
    match operation:
        case torch.logical_and:
            return a.minimum(b)
        case torch.logical_or:
            return a.maximum(b)
        case torch.logical_not:
            return 1 - a.flip(0)
        case torch.eq | torch.ne:
            return _between(0, 1)
    return (a > 0).double()


def _limits(operation: Any, operands: list[Tensor]) -> Tensor:
    """The least and the largest result of an operation, or NaN."""
    a = operands[0]
    b = operands[-1]
    match operation:
        case torch.add:
            return a + b
        case torch.sub:
            return a - b.flip(0)
        case torch.neg:
            return -a.flip(0)
        case torch.mul:
            return _hull(_with_zero(a) ** 2) if a is b else _product(a, b)
        case torch.where:
            condition, chosen, other = operands
            either = torch.stack([chosen[0].minimum(other[0]), chosen[1].maximum(other[1])])
            return chosen.where(condition[0] > 0, either.where(condition[1] > 0, other))
        case torch.reciprocal:
            return _reciprocal(a)
        case torch.pow:
            return _power(a, b)
        case torch.sqrt | torch.log:
            return operation(a.clamp(min=0))
        case torch.asin | torch.acos:
            return _hull(operation(a.clamp(-1, 1)))
        case torch.cosh:
            return _hull(_with_zero(a).cosh())
        case torch.cos:
            return _cosine(a)
        case torch.sin:
            return _cosine(a - math.pi / 2)
        case torch.tan:
            return a.tan().where(~_passes(a, math.pi / 2, math.pi), _UNKNOWN)
        case Lookup():
            return _of_table(operation, a)
    if operation in CONDITIONS:
        return _of_condition(operation, a, b)
    if operation is upper_angle:
        return _angle(a, b)
    if operation in (bessel_j, bessel_y):
        return _bessel(operation, a, b)
    return operation(a) if operation in _RISING else _UNKNOWN


def limits_on(
    program: Program, boxes: Tensor, data: Snapshot, known: Mapping[int, Tensor] | None = None
) -> dict[int, Tensor]:
    """The limits of each node on boxes of shape (tdim, 2, K), given any that are ``known``."""
    found = dict(known or {})
    for node, (operation, operands) in program.items():
        if node in found:
            continue
        if isinstance(operation, float):
            found[node] = torch.full((2, 1), operation)
        elif isinstance(operation, Position):
            found[node] = boxes[operation.axis]
        elif isinstance(operation, ConstantEntry):
            found[node] = data.constant(operation.terminal)[operation.index].expand(2, 1)
        elif operands:
            limits = _limits(operation, [found[operand] for operand in operands])
            found[node] = _UNKNOWN.where(limits.isnan(), limits)
        else:
            # Operands that are one object count as one number, so each leaf has its own.
            found[node] = _UNKNOWN.clone()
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


def box_of_mesh(geometry: Geometry) -> Tensor:
    """A box that holds the whole mesh, shape (tdim, 2)."""
    ends = [geometry.lower - geometry.bulge, geometry.upper + geometry.bulge]
    return torch.from_numpy(np.column_stack(ends)[geometry.axes])


def is_formula(program: Program) -> bool:
    """Whether a program reads nothing but the position and Constants."""
    leaves = (operation for operation, _ in program.values() if isinstance(operation, Leaf))
    return all(isinstance(leaf, Position | ConstantEntry) for leaf in leaves)


def of_formula(program: Program, node: int, data: Snapshot) -> Callable[[Pieces], Tensor] | None:
    """What gives the limits of a node on pieces, if that is a formula without a switch."""
    if not is_formula(program) or any(op is is_positive for op, _ in program.values()):
        return None
    return lambda pieces: limits_on(program, boxes_of(pieces), data)[node]
