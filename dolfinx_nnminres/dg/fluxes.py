"""The numerical fluxes: upwinding, and symmetric interior penalties with weighted averages.

On a face, with a = β·n and σ(w) = κ∇w·n, each polygon gets a trace û and a total flux F̂, which
stands for a u − σ(u). It adds ∫ F̂ v + (û − w) σ(v) to the form. The weights are those of the
robust interior penalty method of Dong and Georgoulis. They lean to the side that would need the
smaller penalty, so a sliver or a jump of κ does not stiffen its neighbour. Every quantity here is
multiplied by the weight of its point.
"""

from functools import cached_property

import torch
from torch import Tensor

from ..cutting.interfaces import FacePoints, Interfaces
from ..cutting.local_polynomials import Powers, apply, local_inverse
from .coefficients import Coefficients
from .face_tables import tabulate

# The penalty over the least that the trace inequality allows, which takes κ for constant.
_SAFETY = 2
# A relative jump of β·n above this is no rounding error.
_JUMP = 1e-6
# What rounding does to n·κn, as a fraction of its terms, and to a normal, as an angle.
_ROUNDING, _TILT = 1e-13, 1e-11


def ratio(a: Tensor | float, b: Tensor, default: float = 0) -> Tensor:
    """The quotient of two arrays, or a default where the second is zero."""
    return torch.where(b != 0, a / b, default)


class Side:
    """What one polygon knows at the points of its faces.

    Attributes:
        flow: a, shape (F, Q).
        conductance: n·κn over the distance from the polygon's centre.
        penalty: The least penalty that outweighs σ(v) for polynomials of the degree given.
    """

    def __init__(self, coefficients: Coefficients, face: FacePoints, degree: int) -> None:
        self.face, areas = face, face.areas
        velocity, diffusion = coefficients.transport(face.polygons, face.points, face.owners)
        self.flow, self.conormal = (velocity * areas).sum(0), apply(diffusion, areas)
        across = (self.conormal * areas).sum(0)
        # Rounding may cancel the terms, or tilt the normal towards an axis that conducts.
        squares, scale = areas**2, torch.from_numpy(coefficients.geometry.scale**2)[:, None, None]
        squares = _ROUNDING * squares + _TILT**2 * (squares * scale).sum(0) / scale
        noise = (diffusion.diagonal().movedim(-1, 0) * squares).sum(0)
        self.conductance = ratio(across.where(across > noise, 0), face.volumes)
        self.penalty = degree * (degree + len(areas) - 1) * self.conductance

    def table(self, powers: Powers) -> Tensor:
        """The values of monomials v at the points, and then σ(v), shape (F, n, 2 Q)."""
        face = self.face
        conormal = apply(local_inverse(face.polygons, face.points, face.owners), self.conormal)
        return tabulate(powers, face.polygons.local(face.points, face.owners), conormal)


def _matrices(*entries: Tensor) -> Tensor:
    return torch.stack(entries).unflatten(0, (2, 2))


class InnerFlux(Side):
    """The fluxes between polygons. Construction is collective.

    Attributes:
        own: The map from a polygon's (w, σ(w)) to (F̂, û − w), shape (2, 2, F, Q). Unless the
            equation is conservative, a w is taken off F̂.
        other: What the (w, σ(w)) of the polygon across the face add.
        coupling: The penalty that acts.
    """

    def __init__(
        self, coefficients: Coefficients, faces: Interfaces, degree: int, rule_degree: int
    ) -> None:
        super().__init__(coefficients, faces.inner(rule_degree), degree)
        a, ours = self.flow, self.penalty
        b, theirs = faces.across(torch.stack([-a, ours], dim=1)).unbind(1)
        weight = ratio(theirs, ours + theirs, 0.5)
        if coefficients.conservative:
            # Where a jumps, only the side upstream knows the flux at every Péclet number.
            jumps = ((a - b).abs() > _JUMP * (a.abs() + b.abs())) & (a * b > 0)
            weight = weight.where(~jumps | (ours * theirs == 0), 1.0 * (a > 0))
            is_inert = jumps & (ours * theirs == 0)
            a = (weight * a + (1 - weight) * b).where(~is_inert, a.where(a > 0, b))
        self.coupling = _SAFETY * (weight**2 * ours + (1 - weight) ** 2 * theirs)
        leaving, entering = a.clamp(min=0), a.clamp(max=0)
        kept, zero = leaving if coefficients.conservative else -entering, torch.zeros_like(a)
        self.own = _matrices(kept + self.coupling, -weight, -weight, zero)
        self.other = _matrices(entering - self.coupling, 1 - weight, weight, zero)


class BoundaryFlux(Side):
    """The fluxes through the boundary.

    Every condition is σ = h + k (ambient − u). A fixed value has an infinite k, and the inflow has
    k = |a|. As in Nitsche's method by Juntunen and Stenberg, û solves this for the diffusive flux
    σ̂ = σ(w) + τ (û − w). Here τ holds a⁺ besides the penalty, so that a layer at an outflow does
    not reach into a polygon that is too thick for it.

    Attributes:
        acts: Where a condition other than the inflow's has an effect, shape (F, Q).
        transfer: k, which is zero for a fixed value.
        is_fixed: Where k is infinite.
        stiffness: τ.
        gap: û − w is ``gap[0]`` w + ``gap[1]`` σ(w) + ``gap[2]``.
    """

    def __init__(self, coefficients: Coefficients, face: FacePoints, degree: int) -> None:
        super().__init__(coefficients, face, degree)
        points, a, self._is_conservative = face.points, self.flow, coefficients.conservative
        given = {name: coefficients.condition(name, points) for name in coefficients.conditions}
        is_fixed, has_condition = (
            mask[points.cells, points.labels, None]
            for mask in (coefficients.is_fixed, coefficients.has_condition)
        )
        self.acts = has_condition & ((self.penalty > 0) | (is_fixed & (a < 0)))
        self.is_fixed = is_fixed & self.acts
        self.transfer = (given["transfer"] * face.weights).where(self.acts, -a.clamp(max=0))
        self.supply = coefficients.supplied(given["flux"] * face.weights, points).where(
            self.acts, 0
        )
        ambient = (given["fixed"] + given["ambient"]).where(self.acts, given["inflow"])
        # Inflow data need not be defined where nothing enters.
        ambient = ambient.where(self.is_fixed | (self.transfer != 0), 0)
        self.stiffness = _SAFETY * self.penalty + a.clamp(min=0)
        compliance = ratio(1, self.transfer + self.stiffness).where(~self.is_fixed, 0)
        share = (self.transfer * compliance).where(~self.is_fixed, 1)
        self.gap = torch.stack([-share, -compliance, share * ambient + compliance * self.supply])

    @cached_property
    def terms(self) -> Tensor:
        """The map from (w, σ(w), 1) to (F̂, û − w), shape (2, 3, F, Q), as in ``InnerFlux``."""
        total = (self.flow - self.stiffness) * self.gap
        total[0] += self._is_conservative * self.flow
        total[1] -= 1
        return torch.stack([total, self.gap])

    def traces(self, w: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """û and σ̂, given w and σ(w)."""
        gap = self.gap[0] * w + self.gap[1] * slopes + self.gap[2]
        return w + gap, slopes + self.stiffness * gap
