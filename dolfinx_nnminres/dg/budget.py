"""The rates at which mass enters, leaves and reacts, from the fluxes that the method itself uses.

They are computed apart from the solution's mass, so the balance of the two is a check.
"""

from collections.abc import Sequence

import numpy as np
import torch

from ..backend.dense_blocks import Array
from ..model.model import Model
from ..runs.state import BY_TAG, ENTERED, LEFT, REACTED, SPREAD, no_masses
from .stage import Root
from .transport import Transport


def _add_rates(
    root: Root, transport: Transport, w: Array, has_load: bool, model: Model, table: Array
) -> Array:
    """Add the rates within the mesh to a table. Return the flux out of each outer face."""
    is_free = root.system.is_free
    free = w if is_free is None else w * is_free.numpy()
    losses, expansion = (transport.matrix.rates * free).sum((2, 3))
    table[:, REACTED] += losses
    table[:, SPREAD] += 0 if model.conservative else expansion
    if len(held := transport.medium.held):
        fluxes = transport.inner_fluxes(w, has_load)[0].reshape(held.shape)
        table[:, ENTERED] -= np.where(np.isnan(held), 0, fluxes).sum(1)
    return transport.outer_fluxes(w, has_load)[0].sum(2)


def _rates(root: Root, model: Model) -> Array:
    """The rates of all species, as a table of masses."""
    table = no_masses(model)
    transport = root.transport
    w = root.w.numpy()
    outflows = _add_rates(
        root, transport, w if root.last is None else root.last, True, model, table
    )
    if root.last is not None:
        # The last update met the matrix of its factors, whatever the transport is by now. They
        # outlive a change of the data, which may cut the boundary into other faces.
        matrix = root.jacobian.factors.transport
        older = _add_rates(root, matrix, w - root.last, False, model, table)
        is_alike = older.shape == outflows.shape
        outflows += older if is_alike else transport.outer_fluxes(w - root.last, False)[0].sum(2)
    is_inlet, is_undirected = transport.matrix.directions
    entering = np.where(is_undirected, outflows < 0, is_inlet) * outflows
    is_free = 1 if root.system.is_free is None else root.system.is_free.numpy()[:, :, 0]
    table[:, ENTERED] += (transport.sources[:, :, 0] * is_free).sum(1) - entering.sum(1)
    table[:, LEFT] = (outflows - entering).sum(1)
    table[:, REACTED] -= (root.production[:, :, 0] * is_free).sum(1)
    end = BY_TAG + len(model.tags)
    if model.tags:
        points = transport.space.outer.points
        assert points.labels is not None
        tags = model.tag_indices[points.cells.numpy(), points.labels.numpy()]
        table[:, BY_TAG:end] = -outflows @ (tags[:, None] == np.arange(len(model.tags)))
    if model.point_sources:
        for row, data in zip(table, root.system.species, strict=True):
            assert data.positions is not None
            row[end + data.positions.labels.numpy()] = data.magnitudes.numpy()
    return table


def _mean(roots: Sequence[Root], weights: Array) -> Root:
    """The weighted mean of some roots of one transport. Rates are affine in what it holds."""
    w = np.tensordot(weights, [root.w.numpy() for root in roots], 1)
    production = np.tensordot(weights, [root.production for root in roots], 1)
    return roots[0]._replace(w=torch.from_numpy(w), production=production)


def mean_rates(roots: Sequence[Root], weights: Array, model: Model) -> Array:
    """This rank's share of the rates, as a table of masses, averaged over the stages of a step."""
    if all(root.transport is roots[0].transport and root.last is None for root in roots):
        return _rates(_mean(roots, weights), model)
    return np.tensordot(weights, [_rates(root, model) for root in roots], 1)
