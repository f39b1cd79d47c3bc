"""One Uzawa update with ρ = 1, from a prediction w that is richer than the trial space.

The network gives u* = w + B*r(w), which is never further from u than w is, and u_h is the L²
projection of u*. Further updates would amplify what the network misses by the inverse of its
inf-sup constant, which wells and rough rock make small.
"""

import math

from ...networks.protocol import Vector
from ..report import History
from ..uzawa.saddle_point import TRAINING_TOLERANCE, SaddlePoint
from ..uzawa.state import Iterate


def update_prediction(
    system: SaddlePoint, moments: Vector, history: History
) -> tuple[Iterate, Iterate]:
    """The projections of w and of u*, given the integrals of w against the shape functions."""
    trial = system.trial
    start = trial.riesz(trial.assemble(moments))
    cell_dofs, span, weights = system.trainer.train_once(trial.by_cell(start), TRAINING_TOLERANCE)
    # Training may have sharpened the prediction.
    sharpened = system.trainer.predict()
    assert sharpened is not None
    gradient = trial.assemble((sharpened - moments).ravel() + span.coupling.T @ span.correction)
    update = trial.riesz(gradient)
    products = (span.defect(cell_dofs), weights), (gradient, update)
    norms = (math.sqrt(max(system.dot(*pair), 0)) for pair in products)
    first = Iterate(start, span, weights, gradient, update, *norms)
    history.record(first.residual_norm, first.slope)

    # The residual of u* vanishes on the span, so no further update follows from it.
    defect = span.defect(trial.by_cell(start + update))
    weights = span.riesz(defect)
    norm = math.sqrt(max(system.dot(defect, weights), 0))
    history.record(norm, 0.0)
    return first, Iterate(start + update, span, weights, 0 * gradient, 0 * update, norm, 0.0)
