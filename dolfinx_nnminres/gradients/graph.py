"""A solve, a call of ``advance`` or an output as one node of torch's graph."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backend.parallel import (
    torch_defaults,
)
from ..cells.geometry import Geometry
from ..dg.solution import OnPolygons
from ..dg.system import System
from ..forms.fields import Field
from .parameters import Values, gradient_of

#: Takes the derivative by a result. It gives that by the state before, if there is one, and adds
#: that by the parameters to their arrays.
PullBack = Callable[[Tensor], Tensor | None]


class Tracked(NamedTuple):
    """A DG solution in torch's graph.

    Attributes:
        state: Its functions, and in a run their amounts, along a first axis.
        is_surrogate: Whether it is not the solution that the user sees, but made for its
            derivative.
    """

    system: System
    state: Tensor
    is_surrogate: bool


class TrackedSpecies(NamedTuple):
    """What ties one species of a recovered solution to the graph."""

    tracked: Callable[[], Tracked]
    species: int

    @torch.enable_grad()
    def field(self, state: Tensor) -> Field:
        """That species for other values of the state."""
        return OnPolygons(self.tracked().system.space.function(state[0, self.species]))

    def can_be_followed(self, geometry: Geometry) -> bool:
        """Whether a backward pass can go on into it from a problem on some mesh."""
        tracked = self.tracked()
        is_here = tracked.system.space.geometry is geometry
        return is_here and _intact_backward(tracked.state.grad_fn) is not None


@dataclass(frozen=True)
class _Backward:
    """All that a node needs for its backward pass."""

    pull_back: PullBack
    values: Values


def _intact_backward(ctx: Any) -> _Backward | None:
    """That of a node, unless it has been freed or its parameters have changed."""
    backward = ctx and ctx.reference()
    return backward if backward and backward.values.are_unchanged() else None


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, result: Tensor, backward: _Backward, *inputs: Tensor | None) -> Tensor:
        ctx.reference = weakref.ref(backward)
        ctx.save_for_backward(torch.zeros(0))
        return result.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        if torch.is_grad_enabled():
            raise RuntimeError("A problem has no second derivative, so create_graph must be False.")
        backward = _intact_backward(ctx)
        if backward is None:
            raise RuntimeError(
                "The state that backward needs is gone: an earlier backward has freed it, or a "
                "parameter has been changed in place since it was read. Solve or restart again, "
                "or pass retain_graph=True."
            )
        with torch_defaults():
            backward.values.clear_gradients()
            before = backward.pull_back(gradient.to("cpu", torch.float64))
            by_before = before if ctx.needs_input_grad[2] else None
            return None, None, by_before, *backward.values.gradients()


def node(result: Tensor, pull_back: PullBack, values: Values, before: Tensor | None) -> Tensor:
    """A result that depends on some parameters, and on a state before it."""
    backward = _Backward(pull_back, values)
    # A backward pass frees what is packed with a saved tensor, but not the attributes of ctx.
    packing = torch.autograd.graph.saved_tensors_hooks(
        lambda tensor: (tensor, backward), lambda packed: packed[0]
    )
    with torch.enable_grad(), packing:
        return _Node.apply(result, backward, before, *values.tensors)


def add_gradient(scalar: Tensor, *others: Tensor) -> list[Tensor]:
    """Add a scalar's derivative to the parameters' arrays, and return that by some other leaves."""
    if scalar.requires_grad:
        # What a system has cached is shared by several passes.
        scalar.backward(retain_graph=True)
    return list(map(gradient_of, others))
