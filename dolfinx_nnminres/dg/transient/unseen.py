"""Errors that neither the highest modes nor the second solution show in full."""

from typing import NamedTuple

import numpy as np
import torch

from ...backend.dense_blocks import Array
from ...backend.parallel import total
from ..adapt.indicators import layer_squares
from ..stage import Root, quotients


class Unseen(NamedTuple):
    """For each species.

    Attributes:
        layers: The error in layers that are so thin that they hide in the faces.
        carried: The share of the finest detail that the flow has moved and diffusion has spared.
    """

    layers: Array
    carried: Array


def thin_layers(root: Root, elapsed: float) -> Array:
    """The squared error of such layers after some time, shape (species, polygons). Collective."""
    space = root.system.space
    squares = torch.zeros(root.w.shape[:2])
    for i, operator in enumerate(root.system.operators(root.w)):
        rates = torch.from_numpy(root.jacobian.capacities[i]) / space.volumes / elapsed
        for side in operator.inner, operator.outer:
            gaps = side.fluxes(*side.traces(root.w[i : i + 1]))[1][0]
            found = layer_squares(side, gaps, rates, space.degree)
            squares[i].index_add_(0, side.face.owners, found)
    return squares.numpy()


def carried_share(root: Root, highest: Array, damping: Array, elapsed: float) -> Array:
    """That of some squares of the highest modes, given the rates that damp them. Collective."""
    space = root.system.space
    owners = space.inner.owners.numpy()
    flows = [operator.inner.flow.numpy().sum(1).clip(min=0) for operator in root.operators]
    outflows = np.array([np.bincount(owners, flow, len(space.polygons)) for flow in flows])
    crossings = quotients(outflows * elapsed, np.abs(root.jacobian.capacities))
    shares = crossings.clip(max=1) / (1 + damping * elapsed) ** 2
    carried, whole = total(space.comm, [(shares * highest).sum(1), highest.sum(1)])
    return quotients(carried, whole)
