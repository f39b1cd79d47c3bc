"""Where the error of a prediction can hide, in strips that a random point may never meet.

Upwind DG loses ∫ |β·n| [w]² on each face. A strip of u that is too thin for the mesh leaves w by
that way, and its energy goes on downstream in the error.

A source or barrier far smaller than its cell starts a strip of which w shows no sign. But the error
e there obeys β·∇e² + 2σe² = 2e (f − σw − β·∇w), which is large only where the data are.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import largest, total
from ..cells.geometry import Points
from ..cutting import FIT_DEGREE
from ..cutting.sampling import PointSampler
from ..streamlines.plane.prediction import Prediction
from ..streamlines.plane.upwind import Upwind


def lost_energy(prediction: Prediction, prefix: str) -> Tensor:
    """The lost energy that each cell holds, to compare with ∫ (u − w)² there. Collective."""
    flow = prediction.flow
    fluxes = prediction.upwind.fluxes
    faces = prediction.upwind.faces
    geometry = flow.geometry
    subcells = faces.subcells
    inflows = np.nan_to_num(fluxes.inflows(), posinf=0)
    rates = prediction.roughness * (inflows / geometry.cell_volumes.numpy())[faces.cells]
    losses = torch.from_numpy(np.bincount(faces.owners, rates, len(subcells)).astype(float))
    upwind = Upwind(flow, prediction.upwind.finite_volumes, prediction.upwind.filled, 0, prefix)
    # The one shape function is a constant, which both the load and the solution are scaled by.
    square = 2.0 if len(geometry.corners) == 3 else 1.0
    densities = square * upwind.respond(losses[:, None])[:, 0].abs()
    upwind.destroy()
    # In an eddy nothing carries the energy away, but the error is no larger than u.
    uncut = subcells.starts[:-1][~subcells.is_cut]
    ceiling = square * largest(geometry.comm, prediction.weights[uncut, 0] ** 2)
    densities.clamp_(max=ceiling or np.inf)
    result = torch.zeros(geometry.num_cells)
    for rule, found in subcells.polynomial_rules(0):
        result.index_add_(0, rule.cells, densities[found] * rule.weights.sum(1))
    return result


def emitted_energy(
    prediction: Prediction, exact: Callable[[Points], Tensor], count: int, seed: int
) -> float:
    """The part of ∫ (u − w)² that starts in the cells which the data cut. Collective.

    Args:
        prediction: w.
        exact: Gives u at single points, or NaN.
        count: About the most pieces to integrate over, since each point costs a streamline.
        seed: Draws the pieces, if there are more.
    """
    flow = prediction.flow
    upwind = prediction.upwind
    comm = flow.geometry.comm
    pieces = flow.form.cells.pieces
    if not total(comm, len(pieces)):
        return 0.0

    def residual(points: Points) -> Tensor:
        jet = prediction.function.jet(points)
        reaction, source = flow.reaction_and_source(points)
        return source - reaction * jet[0] - (flow.velocity(points) * jet[1:]).sum(0)

    sizes = [(residual(rule).abs() * rule.weights).sum(1) for rule in pieces.rules(FIT_DEGREE[2])]
    shares = torch.cat([torch.zeros(0), *sizes]).nan_to_num(0, 0, 0)
    chances = (count * shares / (float(total(comm, shares.sum())) or 1)).clamp(max=1)
    chosen = PointSampler(pieces).choose(chances, seed)
    rule = pieces[chosen].rule(FIT_DEGREE[2])
    cells = rule.cells.repeat_interleave(rule.shape[1])
    points = Points(flow.geometry, cells, rule.reference.flatten(1)[:, :, None])
    errors = (exact(points) - prediction.function(points)[:, 0]).nan_to_num(0, 0, 0)
    upwind.subcells.assign(points)
    lasting = upwind.finite_volumes.persistence()[upwind.subcells.known(points)]
    weights = (rule.weights / chances[chosen, None]).flatten()
    return max(float(total(comm, (2 * errors * residual(points)[:, 0] * lasting) @ weights)), 0)
