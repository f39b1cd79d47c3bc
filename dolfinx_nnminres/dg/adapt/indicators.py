"""Where the DG solution is wrong, and in which direction its error varies."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import torch
from torch import Tensor

from ...backend.dense_blocks import Array, times
from ...backend.parallel import total
from ...cells.geometry import Points
from ...cutting.interfaces import FacePoints
from ...cutting.local_polynomials import LocalPoints, apply, congruent
from ...cutting.polygons import Polygons
from ..coefficients import Coefficients
from ..fluxes import penalty_factor, ratio
from ..operator import Operator
from ..space import Space

#: Solves with an operator's matrix, or with its transpose.
Solve = Callable[[Tensor, bool], Tensor]

#: A unit jump of unit length differs from its error function by this times w, in the square.
OF_JUMP = (math.sqrt(2) - 1) / math.sqrt(math.pi)
# A range below this fraction of the values is that of a constant, whose jumps are rounding.
_FLAT = 1e-6
# A thin plume that wide polygons have diluted may be off by this many times what is left of it.
_DILUTION = 1e3


def local_transport(
    coefficients: Coefficients, polygons: Polygons, chosen: Tensor, local: Tensor
) -> tuple[Tensor, Tensor]:
    """β and κ in local coordinates, at a point of each of some polygons, of shape (n, tdim)."""
    reference = polygons.centres[chosen] + polygons.in_reference(chosen, local)
    cells = torch.from_numpy(polygons.cells)[chosen]
    points = Points(polygons.geometry, cells, reference.T[:, :, None])
    place = LocalPoints(polygons, points, chosen)
    velocity = apply(place.inverse, coefficients.velocity(place))
    diffusion = congruent(place.inverse, coefficients.diffusion(place))
    return velocity[:, :, 0].T, diffusion[..., 0].permute(2, 0, 1)


class Indicators(NamedTuple):
    """Estimates of the squared error of a solution w, by polygon.

    Attributes:
        made: The error that each makes, in itself and downstream.
        carried: What the flow brings to each. It marks the middle of a layer that arrives smeared.
        drift: Each one's share in the error that builds up where fluid stays, as in an eddy.
        varying: The square of w less its mean.
        shape: How the error varies: ∫ ∇e ∇eᵀ, in local coordinates and with a unit trace.
    """

    made: Tensor
    carried: Tensor
    drift: Tensor
    varying: Tensor
    shape: Tensor


def layer_squares(
    face: FacePoints, flows: Array, penalties: Array, gaps: Array, rates: Array, degree: int
) -> Array:
    """The squared error beside each face on which w is off by some gaps, for too thin a layer.

    Diffusion smears a jump over √(2κ / rate), given the rate at which each polygon is flushed, and
    over no more than κ / |β·n|. A wider layer than polynomials resolve shows in the defect.
    """
    weights = face.weights.numpy()
    distances = face.volumes.numpy() / weights
    diffusion = penalties / penalty_factor(degree, len(face.areas)) * distances / weights
    with np.errstate(all="ignore"):
        smeared = np.sqrt(2 * diffusion / rates[..., face.owners.numpy(), None])
        widths = np.minimum(smeared, diffusion * weights / np.abs(flows))
    widths = np.where(diffusion > 0, np.minimum(widths, distances / degree**2), 0)
    return (2 * OF_JUMP * gaps**2 * weights * widths).sum(-1)


def sharp_layers(operator: Operator, w: Tensor, rates: Tensor) -> tuple[Tensor, Tensor]:
    """That error on each polygon and its shape, where w jumps on inner faces."""
    space = operator.space
    face = operator.inner.face
    values = face.values(w[None])[0]
    gaps = (values - space.faces.across(values)) / 2
    flows = operator.inner.flow.numpy()
    penalties = operator.inner.penalty.numpy()
    found = layer_squares(face, flows, penalties, gaps.numpy(), rates.numpy(), space.degree)
    squares = torch.from_numpy(found)
    to_physical = face.inverse[..., 0].permute(2, 1, 0)
    normals = torch.linalg.solve(to_physical, face.areas[:, :, 0].T[:, :, None])
    normals = normals / normals.norm(dim=1, keepdim=True)
    count = len(space.polygons)
    shape = torch.zeros(count, *[space.geometry.tdim] * 2)
    shape.index_add_(0, face.owners, squares[:, None, None] * normals @ normals.mT)
    return torch.zeros(count).index_add(0, face.owners, squares), shape


def _local_errors(operator: Operator, defect: Tensor) -> tuple[Tensor, Tensor]:
    """∫ e² and ∫ ∇e ∇eᵀ, for the error e of each polygon alone at the next degree."""
    space = operator.space
    tdim = space.geometry.tdim
    errors = times(operator.next_inverses, defect).nan_to_num(0, 0, 0)
    shape = torch.zeros(len(errors), tdim, tdim)
    for rule, place in zip(space.rules, space.in_cells, strict=True):
        slopes = place.jets(errors[None], 1 + tdim)[0, 1:]
        products = (slopes * rule.weights * slopes[:, None]).sum(3)
        shape.index_add_(0, place.owners, products.movedim(2, 0))
    return space.squares(errors).clamp(min=0), shape


def _built_up(
    space: Space, w: Tensor, made: Tensor, lost: Tensor, solve: Solve
) -> tuple[Tensor, Tensor, Tensor]:
    """The energy that is carried to each polygon, its drift, and the square of w less its mean."""
    comm = space.comm
    volumes = space.volumes
    integrals = space.mass[:, 0, : space.size]

    def spread(rates: Tensor, transposed: bool) -> Tensor:
        """The amount on each polygon that the equation, or its adjoint, makes of sources."""
        return (integrals * solve(integrals * (rates / volumes)[:, None], transposed)).sum(1).abs()

    energies = spread(lost, False)
    means = (integrals * w).sum(1) / volumes
    varying = space.squares(w - means[:, None] * torch.eye(w.shape[1])[0]).clamp(min=0)
    ends = total(comm, [v.numpy().max(initial=-torch.inf) for v in (means, -means)], MPI.MAX)
    drift = ratio(energies**2, volumes * (ends.sum() + _FLAT * ends.max()) ** 2)
    all_made, all_drift = total(comm, [float(made.sum()), float(drift.sum())])
    # What is lost beside a fixed value or an outflow does not build up. The adjoint says where.
    blame = lost * spread(energies, True) / volumes if all_drift > all_made else made
    all_blame = torch.tensor(float(total(comm, float(blame.sum()))))
    return energies, ratio(all_drift * blame, all_blame), varying


def indicators(
    operator: Operator, w: Tensor, defect: Tensor, solve: Solve, with_jumps: bool = False
) -> Indicators:
    """Estimate the error of a solution from its defect. Collective.

    Each polygon is solved alone at the next degree, which gives the error e that it makes. That
    lasts downstream, as far as diffusion and reaction do not damp it. And the equation itself
    carries the energy that upwinding loses. Where that builds up, it is about the range of w times
    the error.

    A layer along a face leaves a defect that is small, and only as small as the best error is. For
    an estimate against the norm of w, ask for one ``with_jumps``.
    """
    space = operator.space
    polygons = space.polygons
    geometry = polygons.geometry
    squares, shape = _local_errors(operator, defect)
    every = torch.arange(len(polygons))
    centres = 0 * polygons.centres
    velocity, diffusion = local_transport(operator.coefficients, polygons, every, centres)
    decay = (operator.losses[:, 0] / space.volumes).clamp(min=0)
    damping = ratio((diffusion * shape).sum((1, 2)), squares) + decay
    # The flow crosses this many cells in a unit of time, and the mesh has about this many.
    pace = polygons.in_reference(every, velocity).abs().amax(1)
    across = geometry.mesh.topology.index_map(geometry.tdim).size_global ** (1 / geometry.tdim)
    surviving = ratio(pace, pace + across * damping)
    # Upwinding loses about this much energy. On average, an error has half the mesh to cross.
    lost = squares * velocity.norm(dim=1)
    made = squares + surviving * ratio(lost, pace) * across / 4
    shape = ratio(shape, shape.diagonal(dim1=1, dim2=2).sum(1)[:, None, None])
    if with_jumps:
        layers, normals = sharp_layers(operator, w, pace / across + decay)
        shape = ratio(made[:, None, None] * shape + normals, (made + layers)[:, None, None])
        made = made + layers
    energies, drift, varying = _built_up(space, w, made, lost, solve)
    carried = (surviving * energies).minimum(_DILUTION * varying)
    return Indicators(made, carried, drift, varying, shape)


def combined(parts: Sequence[Indicators], weights: Sequence[float]) -> Indicators:
    """The weighted sum of the indicators of several species."""
    if len(parts) == 1:
        return parts[0]
    pairs = list(zip(parts, weights, strict=True))
    sums = [sum((weight * part[k] for part, weight in pairs), torch.zeros(())) for k in range(4)]
    shape = sum(
        (part.shape * (weight * part.made)[:, None, None] for part, weight in pairs),
        torch.zeros(()),
    )
    return Indicators._make([*sums, ratio(shape, sums[0][:, None, None])])
