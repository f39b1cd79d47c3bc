"""Find the kinks of any torch module, and cut pieces along them layer by layer."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ....cutting.pieces import Pieces
from ..clipping import clip

_KINK_AT_ZERO = {"relu", "leaky_relu", "prelu", "abs", "elu", "selu", "celu"}
_KINK_AT_BOUNDS = {
    "hardtanh": ("min_val", "max_val"),
    "clamp": ("min", "max"),
    "clip": ("min", "max"),
    "clamp_min": ("min",),
    "clamp_max": ("max",),
}


class _KinkRecorder(TorchFunctionMode):
    """Collects, in order, the quantities at whose zeros the activations have kinks."""

    def __init__(self) -> None:
        super().__init__()
        self.layers: list[Tensor] = []

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "").rstrip("_")
        levels: list[Any] = []
        if name in _KINK_AT_ZERO or name == "relu6":
            levels = [0, 6] if name == "relu6" else [0]
        elif name in _KINK_AT_BOUNDS:
            levels = [*args[1:3], *(kwargs.get(key) for key in _KINK_AT_BOUNDS[name])]
        elif name in ("maximum", "minimum"):
            levels = list(args[1:2])
        self.layers.extend(args[0] - level for level in levels if level is not None and args)
        return func(*args, **kwargs)


def preactivations(module: Callable[[Tensor], Tensor], x: Tensor) -> list[Tensor]:
    """Layer by layer, the values at some points of the functions whose zeros are kinks."""
    with _KinkRecorder() as recorder:
        module(x)
    return [values for values in recorder.layers if values.shape[:1] == x.shape[:1]]


def split_at_kinks(module: Callable[[Tensor], Tensor], pieces: Pieces) -> Pieces:
    """Cut pieces so that no activation of a module switches inside one.

    After the cuts of one layer, the next is affine on each piece, so the cuts are exact for
    piecewise linear modules. The new vertices are differentiable in the module's parameters.
    """
    layer = 0
    depth = 1
    while layer < depth and pieces.dim and len(pieces):
        layers = preactivations(module, pieces.corners().x.flatten(1).T)
        depth = len(layers)
        if depth:
            pieces, _ = clip(pieces, layers[layer].reshape(len(pieces), pieces.dim + 1, -1))
        layer += 1
    return pieces


def revive(module: torch.nn.Module, x: Tensor) -> None:
    """Move the biases of hidden neurons that never switch on some points, so that they do.

    The usual initialisation leaves most kinks outside the domain, where J has no gradient in them.
    """

    def shift(layer: torch.nn.Module, _: tuple, output: Tensor) -> Tensor | None:
        assert isinstance(layer, torch.nn.Linear)
        if output.dim() != 2 or layer.bias is None or not layer.bias.requires_grad:
            return None
        idle = ((output > 0).double().mean(0) - 0.5).abs() > 0.4
        # Multiples of the golden ratio spread the new kinks evenly.
        ranks = (0.15 + 0.7 * (0.618 * torch.arange(1, len(idle) + 1) % 1)) * len(output)
        levels = idle * output.sort(0).values[ranks.long(), torch.arange(len(idle))]
        layer.bias.sub_(levels)
        return output - levels

    hidden = (m for m in module.modules() if isinstance(m, torch.nn.Linear) and m.out_features > 1)
    hooks = [layer.register_forward_hook(shift) for layer in hidden]
    try:
        module(x)
    finally:
        for hook in hooks:
            hook.remove()
