"""Where the DG solution is wrong, and in which direction its error varies."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import torch
from torch import Tensor

from ..backend.dense_blocks import times
from ..backend.parallel import total
from ..cells.geometry import Points
from ..cutting.local_polynomials import LocalPoints, apply, congruent
from ..cutting.polygons import Polygons
from ..dg.coefficients import Coefficients
from ..dg.fluxes import ratio
from ..dg.operator import Operator

#: Solves with an operator's matrix, or with its transpose.
Solve = Callable[[Tensor, bool], Tensor]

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


def indicators(operator: Operator, w: Tensor, defect: Tensor, solve: Solve) -> Indicators:
    """Estimate the error of a solution from its defect. Collective.

    Each polygon is solved alone at the next degree, which gives the error e that it makes. That
    lasts downstream, as far as diffusion and reaction do not damp it. And the equation itself
    carries the energy that upwinding loses. Where that builds up, it is about the range of w times
    the error.
    """
    space = operator.space
    polygons, mass, comm, volumes = space.polygons, space.mass, space.comm, space.volumes
    integrals = mass[:, 0, : space.size]

    def spread(rates: Tensor, transposed: bool) -> Tensor:
        """The amount on each polygon that the equation, or its adjoint, makes of sources."""
        return (integrals * solve(integrals * (rates / volumes)[:, None], transposed)).sum(1).abs()

    errors, geometry = times(operator.next_inverses, defect).nan_to_num(0, 0, 0), polygons.geometry
    squares = space.squares(errors).clamp(min=0)
    shape = torch.zeros(len(polygons), geometry.tdim, geometry.tdim)
    for rule, place in zip(space.rules, space.in_cells, strict=True):
        slopes = place.jets(errors[None], 1 + geometry.tdim)[0, 1:]
        shape.index_add_(
            0, place.owners, (slopes * rule.weights * slopes[:, None]).sum(3).movedim(2, 0)
        )
    every, centres = torch.arange(len(polygons)), 0 * polygons.centres
    velocity, diffusion = local_transport(operator.coefficients, polygons, every, centres)
    damping = ratio((diffusion * shape).sum((1, 2)), squares) + (
        operator.losses[:, 0] / volumes
    ).clamp(min=0)
    # The flow crosses this many cells in a unit of time, and the mesh has about this many.
    pace = polygons.in_reference(every, velocity).abs().amax(1)
    across = geometry.mesh.topology.index_map(geometry.tdim).size_global ** (1 / geometry.tdim)
    surviving = ratio(pace, pace + across * damping)
    # Upwinding loses about this much energy. On average, an error has half the mesh to cross.
    lost = squares * velocity.norm(dim=1)
    made = squares + surviving * ratio(lost, pace) * across / 4

    energies, means = spread(lost, False), (integrals * w).sum(1) / volumes
    varying = space.squares(w - means[:, None] * torch.eye(w.shape[1])[0]).clamp(min=0)
    ends = total(comm, [v.numpy().max(initial=-torch.inf) for v in (means, -means)], MPI.MAX)
    drift = ratio(energies**2, volumes * (ends.sum() + _FLAT * ends.max()) ** 2)
    all_made, all_drift = total(comm, [float(made.sum()), float(drift.sum())])
    # What is lost beside a fixed value or an outflow does not build up. The adjoint says where.
    blame = lost * spread(energies, True) / volumes if all_drift > all_made else made
    return Indicators(
        made,
        (surviving * energies).minimum(_DILUTION * varying),
        ratio(all_drift * blame, torch.tensor(float(total(comm, float(blame.sum()))))),
        varying,
        ratio(shape, shape.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]),
    )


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
