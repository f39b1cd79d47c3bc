"""The rates at which mass enters, leaves and reacts, from the fluxes that the method itself uses.

They are computed apart from the solution's mass, so the balance of the two is a check.
"""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ..forms.walls import WALL
from ..model.model import Model
from .newton import Root, combination
from .operator import Operator

# The columns of the result are entered, left and reacted, then each tag, then each point source.
_ENTERED, _REACTED, _BY_TAG = 0, 2, 3


def _outflows(operator: Operator, w: Tensor, has_load: bool, is_inner: bool = False) -> np.ndarray:
    """The flux out of each face's polygon, on the boundary or inside."""
    side = operator.inner if is_inner else operator.outer
    u, slopes = side.traces(w[None])
    flux = side.fluxes(u, slopes, has_load)[0]
    flux = flux if operator.coefficients.conservative else flux + side.flow * u
    return flux[0].sum(1).numpy()


def _over_free_polygons(operator: Operator, values: Tensor) -> float:
    """A sum over the polygons that have no fixed value."""
    inside, cells = operator.coefficients.inside, operator.space.polygons.cells
    return float((values.numpy()[~inside.cells[cells]] if inside else values).sum())


def _transported(operator: Operator, w: Tensor, has_load: bool, model: Model) -> np.ndarray:
    """The rates of one operator for one function, apart from its sources."""
    outer, outflows = operator.outer, _outflows(operator, w, has_load)
    flow, points = outer.flow.numpy().sum(1), outer.face.points
    is_wall = np.abs(flow) <= WALL * outer.stiffness.numpy().sum(1)
    enters = np.where(is_wall | outer.is_total.numpy()[:, 0], outflows < 0, flow < 0)
    entered = -outflows[enters].sum()
    if operator.inner.is_held is not None:
        entered -= _outflows(operator, w, has_load, True)[operator.inner.is_held[:, 0]].sum()
    reacted = _over_free_polygons(operator, (operator.losses * w).sum(1))
    assert points.labels is not None
    tags = model.tag_indices[points.cells.numpy(), points.labels.numpy()]
    by_tag = -np.bincount(tags + 1, outflows, len(model.tags) + 1)[1:]
    return np.array([entered, outflows[~enters].sum(), reacted, *by_tag])


def mean_rates(roots: Sequence[Root], weights: np.ndarray, model: Model) -> np.ndarray:
    """This rank's share of the rates of each species, averaged over the stages of a step."""
    end = _BY_TAG + len(model.tags)
    result = np.zeros((len(model.species), end + len(model.point_sources)))
    for i, row in enumerate(result):
        # Fluxes are affine in the function, so stages with the same ones are evaluated together.
        groups: dict[tuple[int, bool], list[tuple[Operator, float, Tensor]]] = {}
        for root, weight in zip(roots, weights.tolist(), strict=True):
            operator = root.operators[i]
            parts = [(operator, True, root.last[0] if root.last else root.w)]
            if root.last:
                # The last update met the matrix of its factors, whatever the operator is by now.
                parts.append((root.jacobian.factors.operators[i], False, root.last[1]))
            for own, has_load, w in parts:
                groups.setdefault((id(own.outer), has_load), []).append((own, weight, w[i]))
            row[_ENTERED] += weight * _over_free_polygons(operator, operator.sources[:, 0])
            if root.system.produces:
                row[_REACTED] -= weight * _over_free_polygons(operator, root.production[i, :, 0])
            if (data := operator.coefficients).positions is not None:
                row[end + data.positions.labels.numpy()] += weight * data.magnitudes.numpy()
        for (_, has_load), group in groups.items():
            operators, shares, functions = zip(*group, strict=True)
            share = sum(shares) if has_load else 1
            mean = combination(np.divide(shares, share), functions)
            row[:end] += share * _transported(operators[0], mean, has_load, model)
    return result
