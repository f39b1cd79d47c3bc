"""The rates at which mass enters, leaves and reacts, from the fluxes that the method itself uses.

They are computed apart from the solution's mass, so the balance of the two is a check.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ..backend.dense_blocks import Array
from ..model.model import Model
from ..runs.state import BY_TAG, ENTERED, LEFT, REACTED, SPREAD, no_masses
from .operator import Operator
from .stage import Root


def _outflows(operator: Operator, w: Array, has_load: bool) -> Array:
    """The flux out of each face on the boundary, for functions of shape (polygons, n)."""
    rows = w.take(operator.space.outer.owners.numpy(), 0)
    outflows = np.einsum("fi,fi->f", operator.outflow_table, rows)
    return outflows + operator.given_outflows if has_load else outflows


def _from_held_facets(operator: Operator, w: Array, has_load: bool) -> float:
    """What enters through the inner facets that have a fixed value."""
    side = operator.inner
    if side.is_held is None:
        return 0.0
    outflows = operator.outflows(side, torch.from_numpy(w)[None], has_load)
    return -float(outflows[side.is_held[:, 0]].sum())


def _rates(root: Root, index: int, model: Model, row: Array) -> None:
    """Write the rates of one species into its row of a table of masses."""
    operator = root.operators[index]
    parts = [(operator, root.w.numpy()[index], True)]
    known: Any = None
    if root.last:
        # The last update met the matrix of its factors, whatever the operator is by now.
        start, change, known = (part[index] for part in root.last)
        parts = [(operator, start, True), (root.jacobian.factors.operators[index], change, False)]
    outflows = _outflows(*parts[0]) if known is None else known
    if root.last:
        # Factors outlive a change of the data, which may cut the boundary into other faces.
        has_faces = len(parts[1][0].outflow_table) == len(outflows)
        outflows = outflows + _outflows(parts[has_faces][0], *parts[1][1:])
    is_inlet, is_undirected = operator.directions
    enters = np.where(is_undirected, outflows < 0, is_inlet)
    is_free = root.system.is_free
    free = slice(None) if is_free is None else is_free[index, :, 0].numpy()
    row[ENTERED] = operator.sources.numpy()[free, 0].sum() - outflows @ enters
    row[ENTERED] += sum(_from_held_facets(*part) for part in parts)
    row[LEFT] = outflows @ ~enters
    row[REACTED] = sum(np.vdot(own.losses.numpy()[free], w[free]) for own, w, _ in parts)
    if root.system.produces:
        row[REACTED] -= root.production[index, free, 0].sum()
    if not model.conservative:
        row[SPREAD] = sum(np.vdot(own.expansion[free], w[free]) for own, w, _ in parts)
    end = BY_TAG + len(model.tags)
    if model.tags:
        points = operator.space.outer.points
        assert points.labels is not None
        tags = model.tag_indices[points.cells.numpy(), points.labels.numpy()]
        row[BY_TAG:end] = -np.bincount(tags + 1, outflows, len(model.tags) + 1)[1:]
    if (data := operator.coefficients).positions is not None:
        row[end + data.positions.labels.numpy()] = data.magnitudes.numpy()


def _mean(roots: Sequence[Root], weights: Array) -> Root:
    """The weighted mean of some roots of one system. Rates are affine in what it holds."""
    w = sum(weight * root.w.numpy() for weight, root in zip(weights, roots, strict=True))
    made = sum(weight * root.production for weight, root in zip(weights, roots, strict=True))
    return roots[0]._replace(w=torch.from_numpy(w), production=np.asarray(made))


def mean_rates(roots: Sequence[Root], weights: Array, model: Model) -> Array:
    """This rank's share of the rates, as a table of masses, averaged over the stages of a step."""
    if all(root.system is roots[0].system and not root.last for root in roots):
        roots = [_mean(roots, weights)]
        weights = np.ones(1)
    result = no_masses(model)
    for root, weight in zip(roots, weights, strict=True):
        table = no_masses(model)
        for index, row in enumerate(table):
            _rates(root, index, model, row)
        result += weight * table
    return result
