"""The operations that a graph has besides torch's, and the evaluation of its programs at points."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ..cells.geometry import Points
from .snapshot import Snapshot

Operation = Callable[..., Tensor]
#: The operation and the operands of some nodes, operands first.
Program = dict[int, tuple[Any, tuple[int, ...]]]
# The slopes of these are finite, whatever their operands are.
_LINEAR = (torch.add, torch.sub, torch.neg, torch.where)


@dataclass(frozen=True, eq=False)
class Lookup:
    """The operation of a table. Value k holds from knot k − 1 until just before knot k."""

    knots: Tensor
    values: Tensor

    def __call__(self, at: Tensor) -> Tensor:
        """The values at some places."""
        return self.values[torch.bucketize(at.detach().contiguous(), self.knots, right=True)]


def is_positive(level: Tensor) -> Tensor:
    """The operation of a switch."""
    return level > 0


def exceeds_zero(level: Tensor) -> Tensor:
    """The same for a level that depends on the unknown, and so has no fixed place."""
    return level > 0


#: The operations that give true or false.
CONDITIONS = (
    is_positive,
    exceeds_zero,
    torch.eq,
    torch.ne,
    torch.logical_and,
    torch.logical_or,
    torch.logical_not,
)


def upper_angle(y: Tensor, x: Tensor) -> Tensor:
    """atan2(|y|, x), which has no branch cut."""
    return torch.atan2(y.abs(), x)


class _Bessel(torch.autograd.Function):
    """J or Y of any order, which torch lacks."""

    @staticmethod
    def forward(ctx: Any, kind: Any, order: Tensor, x: Tensor) -> Tensor:
        ctx.kind = kind
        ctx.save_for_backward(order, x)
        return torch.as_tensor(kind(order.detach().numpy(), x.detach().numpy()))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, None, Tensor]:  # type: ignore[override]
        order, x = ctx.saved_tensors
        lower, upper = (_Bessel.apply(ctx.kind, order + step, x) for step in (-1, 1))
        return None, None, gradient * (lower - upper) / 2


def bessel_j(order: Tensor, x: Tensor) -> Tensor:
    """The Bessel function of the first kind."""
    return _Bessel.apply(scipy.special.jv, order, x)


def bessel_y(order: Tensor, x: Tensor) -> Tensor:
    """The Bessel function of the second kind."""
    return _Bessel.apply(scipy.special.yv, order, x)


def _finite(gradient: Tensor | None) -> Tensor | None:
    if gradient is None:
        return None
    # An infinite slope at single points has no weight. That of a number is the derivative itself.
    return gradient.nan_to_num(0, 0, 0) if gradient.dim() else gradient.where(~gradient.isnan(), 0)


def _guarded(operands: list[Tensor]) -> list[Tensor]:
    """Views of an operation's operands that drop a slope which is not finite, point by point.

    In a branch that is not taken, or for a root at zero, autograd multiplies zero by infinity. A
    hook on the operand itself would see that NaN only in the sum over all points and uses.
    """
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    views = [operand.expand(shape) if operand.requires_grad else operand for operand in operands]
    for view in views:
        if view.requires_grad:
            view.register_hook(_finite)
    return views


def _apply(operation: Operation, operands: list[Tensor]) -> Tensor:
    is_followed = torch.is_grad_enabled() and any(operand.requires_grad for operand in operands)
    if is_followed and operation not in _LINEAR and operation not in CONDITIONS:
        operands = _guarded(operands)
    if operation is torch.pow and not (operands[1].dim() or operands[1].requires_grad):
        # Only for a Python number does torch turn a small power into products.
        return operands[0] ** float(operands[1])
    return operation(*operands)


def run(
    program: Program,
    points: Points,
    data: Snapshot,
    one_branch: bool = False,
    known: dict[int, Tensor] | None = None,
    last_uses: Mapping[int, Sequence[int]] | None = None,
) -> dict[int, Tensor]:
    """The values of a program's nodes, as in ``Tape.evaluate``. They are added to the ``known``.

    ``last_uses`` names the values to drop after each node. Their memory is then used again while it
    is still in the processor's cache.
    """
    values = {} if known is None else known
    for node, (operation, operands) in program.items():
        if node in values:
            continue
        if isinstance(operation, float):
            values[node] = torch.scalar_tensor(operation)
        elif not operands:
            if one_branch:
                operation.keep_sides(points)
            values[node] = operation.evaluate(points, data)
        elif one_branch and operation is is_positive and values[operands[0]].dim():
            values[node] = is_positive(values[operands[0]][:, :1])
        else:
            values[node] = _apply(operation, [values[operand] for operand in operands])
        for spent in last_uses.get(node, ()) if last_uses else ():
            del values[spent]
    return values
