"""The formulas of ``fluxes.py`` at one point. They take tensors, or numbers in a compiled loop."""

from typing import Any, NamedTuple

import torch

from ..backend.compiled import inlined
from ..backend.rounding import TINY


@inlined
def ratio(a: Any, b: Any, default: float = 0.0) -> Any:
    """The quotient of two arrays, or a default where the second is zero."""
    is_zero = b == 0
    return torch.where(is_zero, default, a / (b + is_zero))


@inlined
def _unless_tiny(value: Any) -> Any:
    """Zero for what has no finite inverse, as a κ(u) just ahead of a front."""
    return value * (abs(value) > TINY)


class InnerWeights(NamedTuple):
    """How one side of a face takes part in the trace û.

    Attributes:
        flow: a, as the flux takes it.
        stiffness: τ.
        share: The weight of its own w in û.
        rest: That of the other side's.
        compliance: The inverse of the sum of both τ.
        coupling: The factor of the jump in F̂.
    """

    flow: Any
    stiffness: Any
    share: Any
    rest: Any
    compliance: Any
    coupling: Any


@inlined
def inner_weights(a: Any, b: Any, penalty: Any, theirs: Any, is_conservative: bool) -> InnerWeights:
    """Those of a side with a flow a and a penalty, against one with a flow b and ``theirs``."""
    if is_conservative:
        # Fluid that runs into a face from both sides would else be lost in it.
        piles_up = (a > 0) & (b >= 0) | (a >= 0) & (b > 0)
        shift = (a + b) / 2 * (piles_up & (penalty + theirs == 0))
        a = a - shift
        b = b - shift
    # At a = 0, both sides have half the derivative of the upwind flux.
    sign = -1 if is_conservative else 1
    own = penalty + (abs(a) + sign * a) / 2
    other = theirs + (abs(b) + sign * b) / 2
    both = _unless_tiny(own + other)
    # Where nothing moves or diffuses, both sides have the same share.
    share = ratio(own, both, 0.5)
    rest = ratio(other, both, 0.5)
    return InnerWeights(a, own, share, rest, ratio(1.0, both), both * (share * rest))


@inlined
def own_flux(flow: Any, w: Any, slopes: Any, is_conservative: bool) -> Any:
    """F̂, if û were w."""
    return flow * w - slopes if is_conservative else -slopes


@inlined
def with_trace(
    weights: InnerWeights, w: Any, slopes: Any, trace: Any, is_conservative: bool
) -> tuple[Any, Any]:
    """F̂ and û − w, given w, σ(w) and û."""
    gap = trace - w
    total = own_flux(weights.flow, w, slopes, is_conservative) - weights.stiffness * gap
    return total if is_conservative else total + weights.flow * gap, gap


@inlined
def share_of_trace(weights: InnerWeights, w: Any, slopes: Any, is_conservative: bool) -> Any:
    """What one side adds to û."""
    flux = own_flux(weights.flow, w, slopes, is_conservative)
    return weights.share * w + weights.compliance * flux


@inlined
def inner_fluxes(
    weights: InnerWeights, jump: Any, own: Any, theirs: Any, is_conservative: bool
) -> tuple[Any, Any]:
    """F̂ and û − w, given the jump of w and the ``own_flux`` of both sides.

    The jump is taken first, so that a constant has no flux however large the penalty is.
    """
    total = weights.coupling * jump + (weights.rest * own - weights.share * theirs)
    gap = weights.compliance * (own + theirs) - weights.rest * jump
    return total if is_conservative else total + weights.flow * gap, gap


class BoundaryWeights(NamedTuple):
    """How a condition σ = h + k (ambient − u) takes part in the trace û.

    Attributes:
        flow: a.
        is_fixed: Whether k is infinite.
        is_total: Whether the total flux is given.
        transfer: k, which is zero for a fixed value.
        stiffness: τ.
        share: The weight of the ambient value in û.
        compliance: The inverse of k + τ.
    """

    flow: Any
    is_fixed: Any
    is_total: Any
    transfer: Any
    stiffness: Any
    share: Any
    compliance: Any


@inlined
def boundary_weights(
    a: Any, penalty: Any, transfer: Any, acts: Any, is_fixed: Any, is_total: Any
) -> BoundaryWeights:
    """Those for a given k where a condition ``acts``, and else for the inflow."""
    transfer = torch.where(is_total, -a, torch.where(acts, transfer, (abs(a) - a) / 2))
    stiffness = penalty + (abs(a) + a) / 2
    compliance = torch.where(
        is_fixed | is_total, 0.0, ratio(1.0, _unless_tiny(transfer + stiffness))
    )
    share = torch.where(is_fixed, 1.0, transfer * compliance)
    return BoundaryWeights(a, is_fixed, is_total, transfer, stiffness, share, compliance)


@inlined
def boundary_traces(
    weights: BoundaryWeights, w: Any, slopes: Any, supply: Any, ambient: Any
) -> tuple[Any, Any]:
    """û − w and σ̂, given w, σ(w), h and the ambient value."""
    # Inflow data need not be defined where nothing enters.
    lack = torch.where(weights.share != 0, ambient, 0.0) - w
    gap = weights.share * lack + weights.compliance * (supply - slopes)
    # Of the two forms of σ̂, that with the smaller factor keeps more digits.
    given = supply + weights.transfer * torch.where(weights.is_total, -w, lack - gap)
    is_given = (weights.transfer <= weights.stiffness) & ~weights.is_fixed | weights.is_total
    return gap, torch.where(is_given, given, slopes + weights.stiffness * gap)


@inlined
def boundary_flux(flow: Any, w: Any, gap: Any, diffusive: Any, is_conservative: bool) -> Any:
    """F̂, given w, û − w and σ̂."""
    return flow * (gap + w if is_conservative else gap) - diffusive
