"""Find the kinks of any torch module, and cut pieces along them layer by layer."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..quadrature.pieces import Pieces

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
        kwargs, name = kwargs or {}, getattr(func, "__name__", "").rstrip("_")
        levels: list[Any] = []
        if name in _KINK_AT_ZERO or name == "relu6":
            levels = [0, 6] if name == "relu6" else [0]
        elif name in _KINK_AT_BOUNDS:
            levels = [*args[1:3], *(kwargs.get(key) for key in _KINK_AT_BOUNDS[name])]
        elif name in ("maximum", "minimum"):
            levels = list(args[1:2])
        self.layers.extend(args[0] - level for level in levels if level is not None and args)
        return func(*args, **kwargs)


def split_at_kinks(module: torch.nn.Module, pieces: Pieces) -> Pieces:
    """Cut pieces so that no activation of a module switches inside one.

    After the cuts of one layer, the next is affine on each piece, so the cuts are exact for
    piecewise linear modules. The new vertices are differentiable in the module's parameters.
    """
    tdim, layer, depth = pieces.geometry.tdim, 0, 1
    while layer < depth and pieces.dim and len(pieces):
        x = pieces.corners().x.flatten(1).T
        with _KinkRecorder() as recorder:
            module(x)
        layers = [values for values in recorder.layers if values.shape[:1] == x.shape[:1]]
        depth = len(layers)
        if depth:
            values = layers[layer].reshape(len(pieces), pieces.dim + 1, -1)
            crossing = ((values.amin(1) < 0) & (values.amax(1) > 0)).any(0)
            # The values ride along as extra coordinates, so each cut interpolates the others.
            pieces = replace(
                pieces, vertices=torch.cat([pieces.vertices, values[:, :, crossing]], 2)
            )
            for column in range(tdim, pieces.vertices.shape[2]):
                pieces = pieces.clip(pieces.vertices[:, :, column])
            pieces = replace(pieces, vertices=pieces.vertices[:, :, :tdim])
        layer += 1
    return pieces
