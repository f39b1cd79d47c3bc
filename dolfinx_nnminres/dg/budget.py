"""The rates at which mass enters, leaves and reacts, from the fluxes that the method itself uses.

They are computed apart from the solution's mass, so the balance of the two is a check.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..forms.walls import WALL
from ..model.model import Model
from .fluxes import BoundaryFlux, InnerFlux
from .newton import Root
from .operator import Operator


def _outflows(operator: Operator, w: Tensor, has_load: bool) -> tuple[Tensor, float]:
    """The flux out through each face of the boundary, and that into all fixed values inside."""
    space, result = operator.space, []
    jets = space.jets(w[None])
    sides: list[tuple[Any, BoundaryFlux | InnerFlux]] = [
        (space.on_outer, operator.outer),
        (space.on_inner, operator.inner),
    ]
    for place, side in sides[: 1 + (operator.inner.is_held is not None)]:
        u = place.values(jets)
        flux = side.fluxes(u[0], side.slopes(u), has_load)[0]
        result.append(
            (flux if operator.coefficients.conservative else flux + side.flow * u[0])[0].sum(1)
        )
    is_held = operator.inner.is_held
    return result[0], 0.0 if is_held is None else float(result[1][is_held[:, 0]].sum())


def rates(root: Root, model: Model) -> np.ndarray:
    """This rank's share, for each species, of entered, left, reacted, each tag and each source."""
    system, count = root.system, len(model.tags)
    points, is_free = system.space.outer.points, system.is_free
    assert points.labels is not None
    tags = model.tag_indices[points.cells.numpy(), points.labels.numpy()]
    result = np.zeros((len(root.w), 3 + count + len(model.point_sources)))
    for i, (row, operator) in enumerate(zip(result, root.operators, strict=True)):
        # The last update met the matrix of its factors, whatever the operators are by now.
        parts = [(operator, root.w[i], True)]
        if root.last is not None:
            parts = [
                (operator, root.last[0][i], True),
                (root.jacobian.factors.operators[i], root.last[1][i], False),
            ]
        by_face, into_held = zip(*(_outflows(*part) for part in parts), strict=True)
        outflows, held = torch.stack(by_face).sum(0).numpy(), sum(into_held)
        sources = operator.sources[:, 0]
        losses = torch.stack([(op.losses * w).sum(1) for op, w, _ in parts]).sum(0)
        losses = losses - root.production[i, :, 0] if system.produces else losses
        if is_free is not None:
            sources, losses = sources * is_free[i, :, 0], losses * is_free[i, :, 0]
        outer, data = operator.outer, operator.coefficients
        flow = outer.flow.sum(1).numpy()
        is_wall = np.abs(flow) <= WALL * outer.stiffness.sum(1).numpy()
        enters = np.where(is_wall | outer.is_total[:, 0].numpy(), outflows < 0, flow < 0)
        row[:3] = (
            sources.sum() - held - outflows[enters].sum(),
            outflows[~enters].sum(),
            losses.sum(),
        )
        row[3 : 3 + count] = -np.bincount(tags + 1, outflows, count + 1)[1:]
        if data.positions is not None:
            row[3 + count + data.positions.labels.numpy()] = data.magnitudes.numpy()
    return result
