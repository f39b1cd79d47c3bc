"""Where the error of a prediction can hide, judged by the energy that upwinding has taken.

Upwind DG loses ∫ |β·n| [w]² on each face. A strip of u that is too thin for the mesh leaves w by
that way, and its energy goes on downstream in the error, where a random point may never meet it.
"""

import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import largest
from ..transport.prediction import Prediction
from ..transport.upwind import Upwind


def lost_energy(prediction: Prediction, prefix: str) -> Tensor:
    """The lost energy that each cell holds, to compare with ∫ (u − w)² there. Collective."""
    flow, fluxes, faces = prediction.flow, prediction.upwind.fluxes, prediction.upwind.faces
    geometry, subcells = flow.geometry, faces.subcells
    inflows = np.nan_to_num(fluxes.inflows(), posinf=0)
    rates = prediction.roughness * (inflows / geometry.cell_volumes.numpy())[faces.cells]
    losses = torch.from_numpy(np.bincount(faces.owners, rates, len(subcells)).astype(float))
    upwind = Upwind(flow, prediction.upwind.chains, prediction.upwind.filled, 0, prefix)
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
