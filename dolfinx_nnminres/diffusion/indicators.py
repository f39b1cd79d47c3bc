"""Where the DG solution is wrong, and in which direction its error varies."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..cells.geometry import Points
from ..cutting.local_polynomials import apply, local_inverse
from ..cutting.polygons import Polygons
from .coefficients import Coefficients
from .fluxes import ratio
from .operator import Operator


class Indicators(NamedTuple):
    """Estimates of the squared error on each polygon.

    Attributes:
        made: Of the error that it makes, in itself and downstream.
        carried: Of that which the flow brings.
        shape: ∫ ∇e ∇eᵀ for the first, in local coordinates and with a unit trace.
    """

    made: Tensor
    carried: Tensor
    shape: Tensor

    @property
    def squares(self) -> Tensor:
        """The sum of both estimates."""
        return self.made + self.carried


def local_transport(
    coefficients: Coefficients, polygons: Polygons, chosen: Tensor, local: Tensor
) -> tuple[Tensor, Tensor]:
    """β and κ in local coordinates, at a point of each of some polygons, of shape (n, tdim)."""
    reference = polygons.centres[chosen] + torch.linalg.solve(polygons.maps[chosen], local)
    cells = torch.from_numpy(polygons.cells)[chosen]
    points = Points(polygons.geometry, cells, reference.T[:, :, None])
    velocity, diffusion = coefficients.transport(polygons, points, chosen)
    inverse = local_inverse(polygons, points, chosen)
    diffusion = torch.stack([apply(inverse, apply(diffusion, row)) for row in inverse])
    return apply(inverse, velocity)[:, :, 0].T, diffusion[..., 0].permute(2, 0, 1)


def indicators(operator: Operator, w: Tensor, defect: Tensor) -> Indicators:
    """Estimate the error of a solution from its defect. Collective.

    Each polygon is solved alone at the next degree, which gives the error e that it makes. That
    misses a layer that arrives smeared, so the energy of e is also carried downstream, as far as
    diffusion does not damp it on the way.
    """
    polygons, mass, geometry = operator.polygons, operator.mass, operator.polygons.geometry
    scale = operator.diagonal.abs().amax(2)
    errors = torch.linalg.solve_ex(operator.diagonal / scale[:, :, None], defect / scale)[0]
    errors = errors.nan_to_num(0, 0, 0)
    made = operator.squares(errors).clamp(min=0)
    slopes = (errors @ operator.powers.to_jet[1:]).transpose(0, 1)
    shape = slopes @ mass @ slopes.mT

    every = torch.arange(len(polygons))
    velocity, diffusion = local_transport(
        operator.coefficients, polygons, every, 0 * polygons.centres
    )
    damping = ratio((diffusion * shape).sum((1, 2)), made)
    # The flow crosses this many cells in a unit of time, and the mesh has about this many.
    pace = torch.linalg.solve(polygons.maps, velocity).abs().amax(1)
    across = geometry.mesh.topology.index_map(geometry.tdim).size_global ** (1 / geometry.tdim)
    volumes = mass[:, 0, 0]
    rates = velocity.norm(dim=1) / 2 * ratio(pace, pace + across * damping)
    carried = operator.solve((rates * made / volumes)[:, None] * mass[:, 0])
    carried = (mass[:, 0, : operator.size] * carried).sum(1).abs()
    # No error that a polygon could mend is larger than what w does within it.
    varying = w.clone()
    varying[:, 0] -= (mass[:, 0, : operator.size] * w).sum(1) / volumes
    carried = carried.minimum(operator.squares(varying).clamp(min=0))
    trace = shape.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
    # On average, an error has half of the mesh still to cross.
    caused = made * (1 + across / 2 * ratio(rates, pace))
    return Indicators(caused, carried, ratio(shape, trace))
