"""Errors that neither the highest modes nor the second solution show in full."""

from typing import NamedTuple

import numpy as np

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
    transport = root.transport
    w = root.w.numpy()
    rates = root.jacobian.capacities / space.volume_array / elapsed
    squares = np.zeros(w.shape[:2])
    for face, (flows, penalties), (_, gaps) in (
        (space.inner, transport.matrix.inner_sides, transport.inner_fluxes(w)),
        (space.outer, transport.matrix.outer_sides, transport.outer_fluxes(w)),
    ):
        found = layer_squares(face, flows, penalties, gaps, rates, space.degree)
        squares += [np.bincount(face.owners.numpy(), own, w.shape[1]) for own in found]
    return squares


def carried_share(root: Root, highest: Array, damping: Array, elapsed: float) -> Array:
    """That of some squares of the highest modes, given the rates that damp them. Collective."""
    space = root.system.space
    flows = root.transport.matrix.flows.clip(min=0)
    outflows = np.array([np.bincount(space.face_owners, own, len(space.polygons)) for own in flows])
    crossings = quotients(outflows * elapsed, np.abs(root.jacobian.capacities))
    shares = crossings.clip(max=1) / (1 + damping * elapsed) ** 2
    carried, whole = total(space.comm, [(shares * highest).sum(1), highest.sum(1)])
    return quotients(carried, whole)
