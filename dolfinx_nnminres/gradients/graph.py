"""A solve, a stride or an output as one node of torch's graph."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..backend.parallel import torch_defaults
from .parameters import Values

#: Takes the derivative by a result. It gives that by the state before, if there is one, and adds
#: that by the parameters to their arrays.
PullBack = Callable[[Tensor], Tensor | None]


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, result: Tensor, pull_back: PullBack, values: Values, *inputs: Tensor | None
    ) -> Tensor:
        ctx.pull_back, ctx.values = pull_back, values
        # Torch then frees the node after a backward pass, and sees a tensor that is changed in
        # place.
        ctx.save_for_backward(*inputs[1:])
        return result.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        if torch.is_grad_enabled():
            raise RuntimeError("A problem has no second derivative, so create_graph must be False.")
        try:
            _ = ctx.saved_tensors
        except RuntimeError as error:
            raise RuntimeError(
                "The state that backward needs is gone: an earlier backward has freed it, or a "
                "parameter has been changed in place since it was read. Solve or restart again, "
                "or pass retain_graph=True."
            ) from error
        with torch_defaults():
            before = ctx.pull_back(gradient.to("cpu", torch.float64))
            by_before = before if ctx.needs_input_grad[3] else None
            return None, None, None, by_before, *ctx.values.gradients()


def node(result: Tensor, pull_back: PullBack, values: Values, before: Tensor | None) -> Tensor:
    """A result that depends on some parameters, and on a state before it."""
    with torch.enable_grad():
        return _Node.apply(result, pull_back, values, before, *values.tensors)


def add_gradient(scalar: Tensor, *others: Tensor) -> list[Tensor]:
    """Add a scalar's derivative to the parameters' arrays, and return that by some other leaves."""
    if scalar.requires_grad:
        # What a system has cached is shared by several passes.
        scalar.backward(retain_graph=True)
    return [torch.zeros_like(leaf) if leaf.grad is None else leaf.grad for leaf in others]
