"""The numerical fluxes: upwinding and interior penalties, in hybridised form.

On a face, with a = β·n and σ(w) = κ∇w·n, both polygons share a trace û. Each has the diffusive flux
σ̂ = σ(w) + τ (û − w), where τ is its own penalty plus a⁺, and the total flux F̂ = a û − σ̂. It adds
∫ F̂ v + (û − w) σ(v) to the form. û is such that what leaves one polygon enters the other. So the
softer side yields, and a sliver or a jump of κ does not stiffen its neighbour. Every quantity here
is multiplied by the weight of its point.
"""

import copy
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ..cutting.interfaces import FacePoints, Interfaces
from ..cutting.local_polynomials import apply
from .coefficients import Coefficients

# The penalty over the least that the trace inequality allows, which takes κ for constant.
_SAFETY = 2
# What rounding does to n·κn, as a fraction of its terms, and to a normal, as an angle.
_ROUNDING, _TILT = 1e-13, 1e-11
#: Two functions, of which one has w = 1 and the other σ(w) = 1.
UNIT_TRACES = torch.from_numpy(np.eye(2))[:, :, None, None].unbind()

AnySide = TypeVar("AnySide", bound="Side")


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
        penalty: A penalty that outweighs σ(v) for polynomials of the degree given.
    """

    def __init__(self, coefficients: Coefficients, face: FacePoints, degree: int) -> None:
        self.face, areas, self._is_conservative = face, face.areas, coefficients.conservative
        diffusion = coefficients.diffusion(face)
        conormal = apply(diffusion, areas)
        across = (conormal * areas).sum(0)
        # Rounding may cancel the terms, or tilt the normal towards an axis that conducts.
        squares, scale = areas**2, torch.from_numpy(coefficients.geometry.scale**2)[:, None, None]
        squares = _ROUNDING * squares + _TILT**2 * (squares * scale).sum(0) / scale
        noise = (diffusion.diagonal().movedim(-1, 0) * squares).sum(0)
        conducts = across > noise
        self.conormal = apply(face.inverse, conormal * conducts)
        self.conductance = ratio(across * conducts, face.volumes)
        self.penalty = _SAFETY * degree * (degree + len(areas) - 1) * self.conductance
        self._take_flow(coefficients)

    def _take_flow(self, coefficients: Coefficients) -> None:
        """Set up all that depends on β or on the conditions."""
        terms = coefficients.velocity(self.face) * self.face.areas
        self.flow = terms.sum(0)
        if self.flow.requires_grad:
            # Along a streamline, rounding must not choose the side whose derivative counts.
            is_noise = self.flow.abs() < _TILT * terms.abs().sum(0)
            self.flow = self.flow - self.flow.detach() * is_noise

    def with_flow(self: AnySide, coefficients: Coefficients) -> AnySide:
        """The same for other data with the same κ."""
        (result := copy.copy(self))._take_flow(coefficients)
        return result

    def traces(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """W and σ(w) for some functions, each of shape (k, F, Q)."""
        values, conormal = self.face.apply(self.to_traces, w).unbind(1)
        return values, conormal

    def densities(self, total: Tensor, gap: Tensor) -> Tensor:
        """The operators total × v + gap × σ(v), for factors of shape (k, F, Q)."""
        entries = [total.expand(-1, *self.flow.shape), *(row * gap for row in self.conormal)]
        return torch.stack(entries, dim=1)

    @cached_property
    def to_traces(self) -> Tensor:
        """The two differential operators that give w and σ(w)."""
        return self.densities(*UNIT_TRACES)


class InnerFlux(Side):
    """The fluxes between polygons. Construction and ``fluxes`` are collective.

    Unless the equation is conservative, a w is taken off F̂, and σ̂ is what both sides share. On a
    facet with a fixed value, û is that value.

    Attributes:
        is_held: The faces with a fixed value, shape (F, 1), if any rank has some.
    """

    def __init__(
        self, coefficients: Coefficients, faces: Interfaces, face: FacePoints, degree: int
    ) -> None:
        self._faces = faces
        super().__init__(coefficients, face, degree)

    def _take_flow(self, coefficients: Coefficients) -> None:
        super()._take_flow(coefficients)
        a, penalty, faces, face = self.flow, self.penalty, self._faces, self.face
        self.is_held = None
        b, theirs = faces.across(torch.stack([a, penalty], dim=1)).unbind(1)
        if any(coefficients.tape.species[node] for node in coefficients.nodes.diffusion):
            # A side where κ(u) is still zero would yield, and stop the front that is to raise it.
            penalty = theirs = penalty.maximum(theirs)
        if self._is_conservative:
            # Fluid that runs into a face from both sides would else be lost in it.
            piles_up = (a > 0) & (b >= 0) | (a >= 0) & (b > 0)
            shift = (a + b) / 2 * (piles_up & (penalty + theirs == 0))
            a, b = a - shift, b - shift
        # At a = 0, both sides have half the derivative of the upwind flux.
        sign = -1 if self._is_conservative else 1
        self._flow, self._stiffness = a, penalty + (a.abs() + sign * a) / 2
        theirs = theirs + (b.abs() + sign * b) / 2
        both = self._stiffness + theirs
        # Where nothing moves or diffuses, both sides have the same share.
        is_inert = both == 0
        divisor, half = both + is_inert, 0.5 * is_inert
        self._compliance = ~is_inert / divisor
        self._share, self._rest = (
            x / divisor * ~is_inert + half for x in (self._stiffness, theirs)
        )
        self._coupling = both * (self._share * self._rest)
        if (inside := coefficients.inside) is not None:
            place = face.points.cells, face.points.labels
            self.is_held = (torch.from_numpy(inside.facets)[place] & faces.is_on_facet)[:, None]
            own = coefficients.values([coefficients.nodes.held], face.points)[0]
            knows = torch.from_numpy(inside.sides)[place][:, None]
            self._held = own.where(knows, faces.across(own))

    def _own_flux(self, w: Tensor, slopes: Tensor) -> Tensor:
        """F̂, if û were w."""
        return self._flow * w - slopes if self._is_conservative else -slopes

    def _advected(self, total: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
        return total if self._is_conservative else total + self._flow * gap, gap

    def with_trace(self, w: Tensor, slopes: Tensor, trace: Tensor | float) -> tuple[Tensor, Tensor]:
        """F̂ and û − w, given w and σ(w) of shape (k, F, Q), and û."""
        gap = trace - w
        return self._advected(self._own_flux(w, slopes) - self._stiffness * gap, gap)

    def share_of_trace(self, w: Tensor, slopes: Tensor) -> Tensor:
        """What this side adds to û, unless that is fixed."""
        share = self._share * w + self._compliance * self._own_flux(w, slopes)
        return share if self.is_held is None else share * ~self.is_held

    def fluxes(
        self, w: Tensor, slopes: Tensor, has_load: bool = True, is_alone: bool = False
    ) -> tuple[Tensor, Tensor]:
        """F̂ and û − w, given w and σ(w). If a polygon ``is_alone``, its neighbours are zero.

        The jump is taken first, so that a constant has no flux however large the penalty is.
        """
        own = self._own_flux(w, slopes)
        jump, theirs = w, torch.zeros(())
        if not is_alone:
            pairs = self._faces.across(torch.stack([w, own]).movedim(2, 0)).movedim(0, 2)
            jump, theirs = w - pairs[0], pairs[1]
        total = self._coupling * jump + (self._rest * own - self._share * theirs)
        total, gap = self._advected(total, self._compliance * (own + theirs) - self._rest * jump)
        if self.is_held is None:
            return total, gap
        held = self.with_trace(w, slopes, has_load * self._held)
        return held[0].where(self.is_held, total), held[1].where(self.is_held, gap)


class BoundaryFlux(Side):
    """The fluxes through the boundary.

    Every condition is σ = h + k (ambient − u). A fixed value has an infinite k, the inflow has
    k = |a|, and a total flux k = −a. As in Nitsche's method by Juntunen and Stenberg, û solves this
    for σ̂. Since τ holds a⁺, a layer at an outflow does not reach into a polygon that is too thick
    for it. A total flux is F̂ itself.

    Attributes:
        acts: Where a condition other than the inflow's has an effect, shape (F, Q).
        transfer: k, which is zero for a fixed value.
        is_fixed: Where k is infinite.
        is_total: Where the total flux is given.
        stiffness: τ.
        supply: h.
        ambient: The value that k draws towards, or the fixed one.
    """

    def _take_flow(self, coefficients: Coefficients) -> None:
        super()._take_flow(coefficients)
        face, points, a = self.face, self.face.points, self.flow
        place, facets = (points.cells, points.labels, None), coefficients.facets
        is_fixed, self.is_total = facets["fixed"][place], facets["total_flux"][place]
        has_condition = coefficients.has_condition[place]
        self.acts = has_condition & ((self.penalty > 0) | (is_fixed & (a < 0)) | self.is_total)
        self.is_fixed = is_fixed & self.acts
        transfer = coefficients.condition("transfer", points) * face.weights
        self.transfer = transfer.where(self.acts, (a.abs() - a) / 2).where(~self.is_total, -a)
        self.stiffness = self.penalty + (a.abs() + a) / 2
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

    def numerical(self, w: Tensor, slopes: Tensor, has_load: bool = True) -> tuple[Tensor, Tensor]:
        """û − w and σ̂, given w and σ(w)."""
        supply, lack = (self.supply, self.ambient - w) if has_load else (0, -w)
        gap = self._share * lack + self._compliance * (supply - slopes)
        # Of the two forms of σ̂, that with the smaller factor keeps more digits.
        given = supply + self.transfer * (lack - gap).where(~self.is_total, -w)
        is_given = (self.transfer <= self.stiffness) & ~self.is_fixed | self.is_total
        return gap, given.where(is_given, slopes + self.stiffness * gap)

    def fluxes(self, w: Tensor, slopes: Tensor, has_load: bool = True) -> tuple[Tensor, Tensor]:
        """F̂ and û − w, as in ``InnerFlux``."""
        gap, diffusive = self.numerical(w, slopes, has_load)
        return self.flow * (gap + w if self._is_conservative else gap) - diffusive, gap
