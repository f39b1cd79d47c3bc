"""Where the DG solution is wrong, and in which direction its error varies."""

from functools import cached_property

from mpi4py import MPI

import torch
from torch import Tensor

from ..backend.parallel import total
from ..cells.geometry import Points
from ..cutting.local_polynomials import apply, local_inverse
from ..cutting.polygons import Polygons
from .coefficients import Coefficients
from .fluxes import ratio
from .operator import Operator

# A range below this fraction of the values is that of a constant, whose jumps are rounding.
_FLAT = 1e-6


def local_transport(
    coefficients: Coefficients, polygons: Polygons, chosen: Tensor, local: Tensor
) -> tuple[Tensor, Tensor]:
    """β and κ in local coordinates, at a point of each of some polygons, of shape (n, tdim)."""
    reference = polygons.centres[chosen] + polygons.in_reference(chosen, local)
    cells = torch.from_numpy(polygons.cells)[chosen]
    points = Points(polygons.geometry, cells, reference.T[:, :, None])
    velocity, diffusion = coefficients.transport(polygons, points, chosen)
    inverse = local_inverse(polygons, points, chosen)
    diffusion = torch.stack([apply(inverse, apply(diffusion, row)) for row in inverse])
    return apply(inverse, velocity)[:, :, 0].T, diffusion[..., 0].permute(2, 0, 1)


class Indicators:
    """Estimates of the squared error of a solution w on each polygon. Properties are collective.

    Each polygon is solved alone at the next degree, which gives the error e that it makes. The
    flow carries the energy of e downstream, as far as diffusion does not damp it on the way.

    Attributes:
        made: The error that each polygon makes, in itself and downstream.
        varying: The square of w less its mean. No cut could mend a larger error.
        shape: ∫ ∇e ∇eᵀ, in local coordinates and with a unit trace.
    """

    def __init__(self, operator: Operator, w: Tensor, defect: Tensor) -> None:
        self._operator, self._w, polygons, mass = operator, w, operator.polygons, operator.mass
        scale, geometry = operator.diagonal.abs().amax(2), polygons.geometry
        errors = torch.linalg.solve_ex(operator.diagonal / scale[:, :, None], defect / scale)[0]
        errors = errors.nan_to_num(0, 0, 0)
        squares = operator.squares(errors).clamp(min=0)
        slopes = (errors @ operator.powers.to_jet[1:]).transpose(0, 1)
        shape = slopes @ mass @ slopes.mT
        self.shape = ratio(shape, shape.diagonal(dim1=1, dim2=2).sum(1)[:, None, None])

        every, centres = torch.arange(len(polygons)), 0 * polygons.centres
        velocity, diffusion = local_transport(operator.coefficients, polygons, every, centres)
        damping = ratio((diffusion * shape).sum((1, 2)), squares)
        damping += operator.reactions.clamp(min=0)
        # The flow crosses this many cells in a unit of time, and the mesh has about this many.
        pace = polygons.in_reference(every, velocity).abs().amax(1)
        across = geometry.mesh.topology.index_map(geometry.tdim).size_global ** (1 / geometry.tdim)
        self._rates = squares * velocity.norm(dim=1) / 2 * ratio(pace, pace + across * damping)
        # On average, an error has half of the mesh still to cross.
        self.made = squares + ratio(self._rates, pace) * across / 2
        self._means = self._integrals(w) / mass[:, 0, 0]
        self.varying = operator.squares(w - self._means[:, None] * torch.eye(w.shape[1])[0])

    def _integrals(self, function: Tensor) -> Tensor:
        return (self._operator.mass[:, 0, : function.shape[1]] * function).sum(1)

    def _transported(self, rates: Tensor) -> Tensor:
        """The amount on each polygon of what is made on each at some rates."""
        integrals = self._operator.mass[:, 0]
        return self._integrals(self._operator.solve(integrals * (rates / integrals[:, 0])[:, None]))

    @cached_property
    def carried(self) -> Tensor:
        """The error that the flow brings. It marks the middle of a layer that arrives smeared."""
        return self._transported(self._rates).abs().minimum(self.varying.clamp(min=0))

    @property
    def squares(self) -> Tensor:
        """The sum of ``made`` and ``carried``."""
        return self.made + self.carried

    @cached_property
    def drift(self) -> Tensor:
        """The error from what upwinding dissipates in an eddy, over the time that fluid stays.

        The energy that is lost there is about the range of w times the error.
        """
        operator, inner = self._operator, self._operator.inner
        owners, values = inner.face.owners, operator.inner_table[:, : operator.size].chunk(2, 2)[0]
        traces = (self._w[owners, None] @ values)[:, 0]
        lost = (inner.flow.abs() * (traces - operator.faces.across(traces)) ** 2).sum(1) / 4
        energies = self._transported(torch.zeros_like(self.made).index_add(0, owners, lost))
        ends = [part.numpy().max(initial=-torch.inf) for part in (self._means, -self._means)]
        ends = total(operator.comm, ends, MPI.MAX)
        extent = ends.sum() + _FLAT * ends.max()
        return ratio(energies**2, operator.mass[:, 0, 0] * extent**2)
