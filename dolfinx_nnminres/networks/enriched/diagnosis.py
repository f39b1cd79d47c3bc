"""Where the error of a function lies, by its distance from a prediction, and when to doubt that."""

import numpy as np
import torch
from torch import Tensor

from ...backend.parallel import total
from ...transport.prediction import Prediction
from ...transport.undetermined import area_share

# On meshes with more cells than this, test functions are kept to where the error lies.
_LARGE_MESH = 10_000
# The cells left out hold at most this fraction of the squared error,
_LEFT_OUT = 1e-3
# and lie at least this many cells from the others.
_MARGIN = 3
# An error of the prediction beyond this fraction of the squared error makes the estimate moot.
_UNRESOLVED = 0.25
# Mixing overstates a smooth error, so it counts up to this multiple of the roughness.
_SPREAD = 10
# What tracing has shown counts from this fraction, and so do jumps that outnumber the ramps.
_LEFT_OVER = 0.05
#: Below this effectivity, the lower bound is reported to be loose.
LOOSE = 0.75


def support(prediction: Prediction, distances: Tensor) -> Tensor:
    """The cells that test functions need, given the squared error on each. Collective."""
    faces, everywhere = prediction.upwind.faces, torch.ones(len(distances), dtype=torch.bool)
    errors = distances.numpy() + np.bincount(faces.cells, prediction.roughness, len(distances))
    count, error = total(faces.geometry.comm, [len(errors), errors.sum()])
    if count <= _LARGE_MESH:
        return everywhere
    within = errors > _LEFT_OUT * error / count
    for _ in range(_MARGIN):
        within[faces.cells[faces.across(within[faces.cells])]] = True
    # Changing data would soon outgrow a support that saves little.
    is_small = 2 * total(faces.geometry.comm, within.sum()) < count
    return torch.from_numpy(within) if is_small else everywhere


def caveat(prediction: Prediction, ramps: int, error: float, bound: float | None) -> str | None:
    """Why an estimate of the error, or its lower bound, may be far off. Collective.

    Args:
        prediction: What the estimate comes from.
        ramps: The most ramps that it could have had.
        error: The estimate.
        bound: The lower bound, if the norm gives one.
    """
    if share := area_share(prediction.upwind.fluxes, prediction.upwind.filled):
        return (
            f"no streamline brings data to {100 * share:.2g}% of the mesh, "
            "where u is filled in from its surroundings"
        )
    mixing = prediction.relative_mixing * prediction.best_error
    is_out_of_ramps = len(prediction.streamlines) >= ramps
    if ramps and is_out_of_ramps:
        excess = mixing - _LEFT_OVER * error**2
    else:
        excess = min(mixing, _SPREAD * prediction.total_roughness) - _UNRESOLVED * error**2
    if max(excess, prediction.offset - _LEFT_OVER * error**2) > prediction.noise:
        advice = "raise max_neurons" if is_out_of_ramps else "refine the mesh"
        return f"the solution has layers or jumps that no ramp resolves; {advice}"
    if bound is not None and bound**2 + prediction.noise < (LOOSE * error) ** 2:
        return f"the lower bound is only {bound / error:.0%} of the estimated error"
    return None
