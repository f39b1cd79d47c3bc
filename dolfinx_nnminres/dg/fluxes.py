"""The numerical fluxes: upwinding and interior penalties, in hybridised form.

On a face, with a = β·n and σ(w) = κ∇w·n, both polygons share a trace û. Each has the diffusive flux
σ̂ = σ(w) + τ (û − w), where τ is its own penalty plus a⁺, and the total flux F̂ = a û − σ̂. It adds
∫ F̂ v + (û − w) σ(v) to the form. û is such that what leaves one polygon enters the other. So the
softer side yields, and a sliver or a jump of κ does not stiffen its neighbour. Every quantity here
is multiplied by the weight of its point.

A κ(u) may vanish on one side of a jump, or on both, and not in between. So its penalty is the
largest of those at both ends and in the middle of the jump. Otherwise a dry medium would stay dry.
"""

from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from ..backend.rounding import ROUNDING
from ..cutting.interfaces import FacePoints, Interfaces
from ..cutting.local_polynomials import apply
from . import flux_formulas as formulas
from .coefficients import Coefficients
from .flux_formulas import ratio

# The penalty over the least that the trace inequality allows, which takes κ for constant.
_SAFETY = 2
# What rounding does to the normal of a short face, as an angle.
_TILT = 1e-11
#: Two functions, of which one has w = 1 and the other σ(w) = 1.
UNIT_TRACES = torch.from_numpy(np.eye(2))[:, :, None, None].unbind()


def penalty_factor(degree: int, tdim: int) -> int:
    """The penalty over the conductance, for polynomials of some degree."""
    return _SAFETY * degree * (degree + tdim - 1)


def held_values(
    coefficients: Coefficients, faces: Interfaces, face: FacePoints
) -> tuple[Tensor, Tensor]:
    """Whether each inner face has a fixed value, shape (F, 1), and that value. Collective."""
    inside = coefficients.inside
    assert inside is not None
    points = face.points
    place = points.cells, points.labels
    is_held = (torch.from_numpy(inside.facets)[place] & faces.is_on_facet)[:, None]
    own = coefficients.values([coefficients.nodes.held], points)[0]
    knows = torch.from_numpy(inside.sides)[place][:, None]
    return is_held, own.where(knows, faces.across(own))


def conduction_tables(face: FacePoints) -> tuple[Tensor, Tensor]:
    """The factors of the entries of κ in the conductance, and in its rounding error."""
    tables = face.points.tables
    if conduction_tables not in tables:
        areas = face.areas
        # Rounding may cancel the terms, or tilt the normal towards an axis that conducts.
        squares = areas**2
        scale = torch.from_numpy(face.polygons.geometry.scale**2)[:, None, None]
        noise = ROUNDING * squares + _TILT**2 * (squares * scale).sum(0) / scale
        diagonal = torch.eye(len(areas))[:, :, None, None] * noise
        parts = areas * areas[:, None], diagonal
        tables[conduction_tables] = tuple(ratio(part, face.volumes) for part in parts)
    return tables[conduction_tables]


class Side:
    """What one polygon knows at the points of its faces.

    Attributes:
        flow: a, shape (F, Q).
        conormal: κn in the local coordinates, so that σ(w) is its product with the derivatives in
            ξ.
        conductance: n·κn over the distance from the polygon's centre.
        factor: The penalty over the conductance.
        penalty: A penalty that outweighs σ(v) for polynomials of the degree given.
    """

    def __init__(self, coefficients: Coefficients, face: FacePoints, degree: int) -> None:
        self.face = face
        self._is_conservative = coefficients.conservative
        self.factor = penalty_factor(degree, len(face.areas))
        diffusion = coefficients.diffusion(face)
        to_conductance, to_noise = conduction_tables(face)
        conductance = (diffusion * to_conductance).sum((0, 1))
        conducts = conductance > (diffusion * to_noise).sum((0, 1))
        self.conductance = conductance * conducts
        self.conormal = apply(face.inverse, apply(diffusion, face.areas) * conducts)
        self.penalty = self.factor * self.conductance
        terms = coefficients.velocity(face) * face.areas
        self.flow = terms.sum(0)
        if self.flow.requires_grad:
            # Along a streamline, rounding must not choose the side whose derivative counts.
            is_noise = self.flow.abs() < _TILT * terms.abs().sum(0)
            self.flow = self.flow - self.flow.detach() * is_noise

    def _raised(self, penalty: Tensor, coefficients: Coefficients, value: Tensor) -> Tensor:
        """A penalty, or that for κ at some value of the species if it is larger and finite."""
        diffusion = coefficients.with_unknown(value).diffusion(self.face)
        conductance = (diffusion * conduction_tables(self.face)[0]).sum((0, 1))
        return penalty.maximum(self.factor * conductance.nan_to_num(0, 0, 0))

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
        super().__init__(coefficients, face, degree)
        self._faces = faces
        self.is_held: Tensor | None = None
        if coefficients.inside is not None:
            self.is_held, self._held = held_values(coefficients, faces, face)
        a = self.flow
        penalty = self.penalty
        is_nonlinear = coefficients.hold_unknown(coefficients.nodes.diffusion)
        if is_nonlinear:
            w = coefficients.unknown(self.face.points).contiguous()
            other = faces.across(w)
            if self.is_held is not None:
                other = self._held.where(self.is_held, other)
                penalty = self._raised(penalty, coefficients, other.where(self.is_held, w))
            penalty = self._raised(penalty, coefficients, (w + other) / 2)
        b, theirs = faces.across(torch.stack([a, penalty], dim=1)).unbind(1)
        if is_nonlinear:
            penalty = penalty.maximum(theirs)
            theirs = penalty
        self._weights = formulas.inner_weights(a, b, penalty, theirs, self._is_conservative)

    def fluxes(
        self, w: Tensor, slopes: Tensor, has_load: bool = True, is_alone: bool = False
    ) -> tuple[Tensor, Tensor]:
        """F̂ and û − w, given w and σ(w). If a polygon ``is_alone``, its neighbours are zero."""
        own = formulas.own_flux(self._weights.flow, w, slopes, self._is_conservative)
        jump = w
        theirs = torch.zeros(())
        if not is_alone:
            pairs = self._faces.across(torch.stack([w, own]).movedim(2, 0)).movedim(0, 2)
            jump = w - pairs[0]
            theirs = pairs[1]
        total, gap = formulas.inner_fluxes(self._weights, jump, own, theirs, self._is_conservative)
        if self.is_held is None:
            return total, gap
        trace = has_load * self._held
        held = formulas.with_trace(self._weights, w, slopes, trace, self._is_conservative)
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
        supply: h.
        ambient: The value that k draws towards, or the fixed one.
    """

    def __init__(self, coefficients: Coefficients, face: FacePoints, degree: int) -> None:
        super().__init__(coefficients, face, degree)
        points = face.points
        a = self.flow
        place = (points.cells, points.labels, None)
        facets = coefficients.facets
        is_fixed = facets["fixed"][place]
        self.is_total = facets["total_flux"][place]
        has_condition = coefficients.has_condition[place]
        penalty = self.penalty
        diffuses = penalty > 0
        if coefficients.hold_unknown(coefficients.nodes.diffusion):
            outer = coefficients.outer_value(points)
            for value in (outer, (outer + coefficients.unknown(points)) / 2):
                penalty = self._raised(penalty, coefficients, value)
            # Where κ(u) is zero, the condition is what raises it.
            diffuses = torch.ones_like(diffuses)
        self.acts = has_condition & (diffuses | (is_fixed & (a < 0)) | self.is_total)
        self.is_fixed = is_fixed & self.acts
        transfer = coefficients.condition("transfer", points) * face.weights
        kinds = self.acts, self.is_fixed, self.is_total
        self._weights = formulas.boundary_weights(a, penalty, transfer, *kinds)
        self.transfer = self._weights.transfer
        given = partial(coefficients.condition, points=points)
        supply = (given("flux") + given("total_flux")) * self.face.weights
        self.supply = coefficients.supplied(supply, points).where(self.acts, 0)
        ambient = (given("fixed") + given("ambient")).where(self.acts, given("inflow"))
        self.ambient = ambient.where(self._weights.share != 0, 0)

    def numerical(self, w: Tensor, slopes: Tensor, has_load: bool = True) -> tuple[Tensor, Tensor]:
        """û − w and σ̂, given w and σ(w)."""
        given = (self.supply, self.ambient) if has_load else (0.0, torch.zeros(()))
        return formulas.boundary_traces(self._weights, w, slopes, *given)

    def fluxes(self, w: Tensor, slopes: Tensor, has_load: bool = True) -> tuple[Tensor, Tensor]:
        """F̂ and û − w, as in ``InnerFlux``."""
        gap, diffusive = self.numerical(w, slopes, has_load)
        return formulas.boundary_flux(self.flow, w, gap, diffusive, self._is_conservative), gap
