"""The numerical fluxes: upwinding, and symmetric interior penalties with weighted averages.

On a face, with a = β·n and σ(w) = κ∇w·n, each polygon gets a trace û and a total flux F̂, which
stands for a u − σ(u). It adds ∫ F̂ v + (û − w) σ(v) to the form. The weights are those of the
robust interior penalty method of Dong and Georgoulis. They lean to the side that would need the
smaller penalty, so a sliver or a jump of κ does not stiffen its neighbour. Every quantity here is
multiplied by the weight of its point.
"""

from functools import partial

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
    is_zero = b == 0
    return torch.where(is_zero, default, a / (b + is_zero))


class Side:
    """What one polygon knows at the points of its faces.

    Attributes:
        flow: a, shape (F, Q).
        conormal: κn in the local coordinates, so that σ(w) is its product with the derivatives in
            ξ.
        conductance: n·κn over the distance from the polygon's centre.
        penalty: The least penalty that outweighs σ(v) for polynomials of the degree given.
    """

    def __init__(self, coefficients: Coefficients, face: FacePoints, degree: int) -> None:
        self.face, areas, self._is_conservative = face, face.areas, coefficients.conservative
        velocity, diffusion = coefficients.transport(face.polygons, face.points, face.owners)
        self.flow, conormal = (velocity * areas).sum(0), apply(diffusion, areas)
        if self.flow.requires_grad:
            # Along a streamline, rounding must not choose the side whose derivative counts.
            is_noise = self.flow.abs() < _TILT * (velocity * areas).abs().sum(0)
            self.flow = self.flow - self.flow.detach() * is_noise
        self.conormal = apply(local_inverse(face.polygons, face.points, face.owners), conormal)
        across = (conormal * areas).sum(0)
        # Rounding may cancel the terms, or tilt the normal towards an axis that conducts.
        squares, scale = areas**2, torch.from_numpy(coefficients.geometry.scale**2)[:, None, None]
        squares = _ROUNDING * squares + _TILT**2 * (squares * scale).sum(0) / scale
        noise = (diffusion.diagonal().movedim(-1, 0) * squares).sum(0)
        self.conductance = ratio(across.where(across > noise, 0), face.volumes)
        self.penalty = degree * (degree + len(areas) - 1) * self.conductance

    def table(self, powers: Powers) -> Tensor:
        """The values of monomials v at the points, and then σ(v), shape (F, n, 2 Q)."""
        face = self.face
        return tabulate(powers, face.polygons.local(face.points, face.owners), self.conormal)

    def slopes(self, jets: Tensor) -> Tensor:
        """σ(w), from jets in ξ of shape (1 + tdim, k, F, Q)."""
        return (self.conormal[:, None] * jets[1:]).sum(0)

    def densities(self, total: Tensor, gap: Tensor) -> Tensor:
        """What multiplies the jet of v, given F̂ and û − w."""
        return torch.cat([total[None], self.conormal[:, None] * gap])


def _matrices(*entries: Tensor) -> Tensor:
    return torch.stack(entries).unflatten(0, (2, 2))


class InnerFlux(Side):
    """The fluxes between polygons. Construction and ``fluxes`` are collective.

    Unless the equation is conservative, a w is taken off F̂. On a facet with a fixed value, each
    side takes that value as ``BoundaryFlux`` would, and knows nothing of the other.

    Attributes:
        coupling: The penalty that acts.
        is_held: The faces with a fixed value, shape (F, 1), if any rank has some.
    """

    def __init__(
        self, coefficients: Coefficients, faces: Interfaces, face: FacePoints, degree: int
    ) -> None:
        super().__init__(coefficients, face, degree)
        a, ours, self._faces = self.flow, self.penalty, faces
        b, theirs = faces.across(torch.stack([-a, ours], dim=1)).unbind(1)
        weight, rest = ratio(theirs, ours + theirs, 0.5), ratio(ours, ours + theirs, 0.5)
        if any(coefficients.tape.species[node] for node in coefficients.nodes.diffusion):
            # To lean to a side where κ(u) is still zero would stop the front that is to raise it.
            weight = rest = torch.full_like(weight, 0.5)
        if coefficients.conservative:
            # Where a jumps, only the side upstream knows the flux at every Péclet number.
            jumps = ((a - b).abs() > _JUMP * (a.abs() + b.abs())) & (a * b > 0)
            is_inert, leans = jumps & (ours * theirs == 0), jumps & (ours * theirs != 0)
            weight, rest = weight.where(~leans, 1.0 * (a > 0)), rest.where(~leans, 1.0 * (a < 0))
            a = (weight * a + rest * b).where(~is_inert, a.where(a > 0, b))
        self.is_held, self._held = None, torch.zeros(())
        if (inside := coefficients.inside) is not None:
            place = face.points.cells, face.points.labels
            self.is_held = (torch.from_numpy(inside.facets)[place] & faces.is_on_facet)[:, None]
            own = coefficients.values([coefficients.nodes.held], face.points)[0]
            self._held = own.where(
                torch.from_numpy(inside.sides)[place][:, None], faces.across(own)
            )
            a, weight, rest = (
                x.where(~self.is_held, y) for x, y in ((a, self.flow), (weight, 1), (rest, 0))
            )
        self.coupling = _SAFETY * (weight**2 * ours + rest**2 * theirs)
        # At a = 0, both sides then have half the derivative of the upwind flux.
        self._carried, self._weight, self._rest = a, weight, rest
        self._stiffness = self.coupling + (a.abs() - a) / 2

    def fluxes(self, w: Tensor, slopes: Tensor, has_load: bool = True) -> tuple[Tensor, Tensor]:
        """F̂ and û − w, given w and σ(w) of shape (k, F, Q).

        The jump is taken first, so that a constant has no flux however large the penalty is.
        """
        theirs = self._faces.across(torch.stack([w, slopes], dim=1).movedim(2, 0)).movedim(0, 2)
        other = (
            theirs[:, 0]
            if self.is_held is None
            else theirs[:, 0].where(~self.is_held, has_load * self._held)
        )
        jump = w - other
        total = self._stiffness * jump + (self._rest * theirs[:, 1] - self._weight * slopes)
        return total + self._carried * w if self._is_conservative else total, -self._weight * jump

    @property
    def own(self) -> Tensor:
        """The same as a map from a polygon's own (w, σ(w)), shape (2, 2, F, Q)."""
        kept = self._stiffness + self._is_conservative * self._carried
        return _matrices(kept, -self._weight, -self._weight, torch.zeros_like(kept))

    @property
    def other(self) -> Tensor:
        """What the (w, σ(w)) of the polygon across the face add."""
        result = _matrices(-self._stiffness, self._rest, self._weight, torch.zeros_like(self._rest))
        return result if self.is_held is None else result * ~self.is_held


class BoundaryFlux(Side):
    """The fluxes through the boundary.

    Every condition is σ = h + k (ambient − u). A fixed value has an infinite k, the inflow has
    k = |a|, and a total flux k = −a. As in Nitsche's method by Juntunen and Stenberg, û solves this
    for the diffusive flux σ̂ = σ(w) + τ (û − w). Here τ holds a⁺ besides the penalty, so that a
    layer at an outflow does not reach into a polygon that is too thick for it. A total flux is F̂
    itself.

    Attributes:
        acts: Where a condition other than the inflow's has an effect, shape (F, Q).
        transfer: k, which is zero for a fixed value.
        is_fixed: Where k is infinite.
        is_total: Where the total flux is given.
        stiffness: τ.
        supply: h.
        ambient: The value that k draws towards, or the fixed one.
    """

    def __init__(self, coefficients: Coefficients, face: FacePoints, degree: int) -> None:
        super().__init__(coefficients, face, degree)
        points, a = face.points, self.flow
        is_fixed, self.is_total, has_condition = (
            mask[points.cells, points.labels, None]
            for mask in (
                coefficients.facets["fixed"],
                coefficients.facets["total_flux"],
                coefficients.has_condition,
            )
        )
        self.acts = has_condition & ((self.penalty > 0) | (is_fixed & (a < 0)) | self.is_total)
        self.is_fixed = is_fixed & self.acts
        transfer = coefficients.condition("transfer", points) * face.weights
        self.transfer = transfer.where(self.acts, (a.abs() - a) / 2).where(~self.is_total, -a)
        self.stiffness = _SAFETY * self.penalty + (a.abs() + a) / 2
        self._compliance = ratio(1, self.transfer + self.stiffness).where(
            ~(self.is_fixed | self.is_total), 0
        )
        self._share = (self.transfer * self._compliance).where(~self.is_fixed, 1)
        self.take_values(coefficients)

    def take_values(self, coefficients: Coefficients) -> None:
        """Take h and the ambient value from some data."""
        points = self.face.points
        given = partial(coefficients.condition, points=points)
        supply = (given("flux") + given("total_flux")) * self.face.weights
        self.supply = coefficients.supplied(supply, points).where(self.acts, 0)
        ambient = (given("fixed") + given("ambient")).where(self.acts, given("inflow"))
        # Inflow data need not be defined where nothing enters.
        self.ambient = ambient.where(self._share != 0, 0)

    def traces(self, w: Tensor, slopes: Tensor, has_load: bool = True) -> tuple[Tensor, Tensor]:
        """û − w and σ̂, given w and σ(w)."""
        supply, lack = (self.supply, self.ambient - w) if has_load else (0, -w)
        gap = self._share * lack + self._compliance * (supply - slopes)
        # Of the two forms of σ̂, that with the smaller factor keeps more digits.
        given = supply + self.transfer * (lack - gap).where(~self.is_total, -w)
        is_given = (self.transfer <= self.stiffness) & ~self.is_fixed | self.is_total
        return gap, given.where(is_given, slopes + self.stiffness * gap)

    def fluxes(self, w: Tensor, slopes: Tensor, has_load: bool = True) -> tuple[Tensor, Tensor]:
        """F̂ and û − w, as in ``InnerFlux``."""
        gap, diffusive = self.traces(w, slopes, has_load)
        return self.flow * (gap + w if self._is_conservative else gap) - diffusive, gap

    @property
    def own(self) -> Tensor:
        """The same as a map from (w, σ(w)), shape (2, 2, F, Q)."""
        w, slopes = torch.eye(2)[:, :, None, None].expand(-1, -1, *self.flow.shape)
        return torch.stack(self.fluxes(w, slopes, has_load=False))
