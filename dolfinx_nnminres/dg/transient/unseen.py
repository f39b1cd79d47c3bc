"""Errors that neither the highest modes nor the second solution show in full."""

from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...backend.dense_blocks import Array
from ...backend.parallel import total
from ...cutting import Rule
from ..adapt.indicators import layer_squares
from ..coefficients import Coefficients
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


def flushing_rates(root: Root) -> Array:
    """How often the flow exchanges the content of each polygon, shape (species, polygons)."""
    space = root.system.space
    flows = root.transport.matrix.flows.clip(min=0)
    outflows = np.array([np.bincount(space.face_owners, own, len(space.polygons)) for own in flows])
    return quotients(outflows, np.abs(root.jacobian.capacities))


def _source(own: Coefficients, rule: Rule) -> Tensor:
    return own.values([own.nodes.source], rule)[0]


def missed_sources(root: Root) -> Array:
    """The square of the rate at which u misses detail of its source, shape (species, polygons).

    That is the oscillation of the data. A source that is far narrower than its polygon leaves
    only a small part of its error in the highest modes, and later cuts cannot bring it back.
    """
    space = root.system.space
    squares = np.zeros(root.w.shape[:2])
    for row, own in zip(squares, root.system.species, strict=True):
        if own.nodes.source != own.tape.number(0):
            row[:] = space.oscillations(partial(_source, own))
    return squares.clip(min=0) * quotients(space.volume_array, root.jacobian.capacities) ** 2


def carried_share(root: Root, highest: Array, damping: Array, elapsed: float) -> Array:
    """That of some squares of the highest modes, given the rates that damp them. Collective."""
    shares = (flushing_rates(root) * elapsed).clip(max=1) / (1 + damping * elapsed) ** 2
    sums = [(shares * highest).sum(1), highest.sum(1)]
    return quotients(*total(root.system.space.comm, sums))
