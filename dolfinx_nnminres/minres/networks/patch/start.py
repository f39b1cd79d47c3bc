"""Where descent starts: kinks along the flow, on the patches where r_n is large and steep."""

import math

import numpy as np
import torch
from torch import Tensor

from ....backend.parallel import largest, total
from ....backend.rounding import ROUNDING
from ....forms.integrand import Integrand
from ....forms.weak_form import WeakForm
from .network import BEND, FAN, LOG_WIDTH, OFFSET, SLOPE, PatchNetwork, Ramps
from .patches import Patches

# The patches that keep their neurons hold this share of the residual's squared norm.
_COVERED = 0.99
# A ramp aims at the centroid of this power of |∇r_n|, which is high enough to single out a jump.
_POWER = 6


def _principal_angles(tensors: Tensor) -> Tensor:
    """The directions in which symmetric matrices of shape (n, 2, 2) are largest."""
    doubled = torch.complex(tensors[:, 0, 0] - tensors[:, 1, 1], 2 * tensors[:, 0, 1])
    # The branch cut lies where no mesh has its axes, so that rounding cannot turn a patch over.
    return ((doubled * np.exp(-1j)).angle() + 1) / 2


def along_flow(form: WeakForm, patches: Patches, neurons: int, is_used: Tensor) -> Ramps:
    """Evenly spread kinks, on the level sets that fit each patch's streamlines best. Collective."""
    geometry = form.geometry
    parts = [torch.zeros(0, len(form.geometry.corners), 5, 5)]
    cells = [torch.zeros(0, dtype=torch.long)]
    for rule in form.cells.rules(2, 0):
        frames = patches.frames[patches.vertices[rule.cells]]
        offsets = rule.x.transpose(0, 1)[:, None] - geometry.vertices[rule.cells, :, :, None]
        flow = Integrand(form.cells, rule).gradient_factor().transpose(0, 1)[:, None]
        s, t = (frames @ offsets).unbind(2)
        ds, dt = (frames @ flow).unbind(2)
        rates = torch.stack([ds, dt, 2 * s * ds, s * dt + t * ds, 2 * t * dt], dim=2)
        parts.append((rates * rule.weights[:, None, None]) @ rates.mT)
        cells.append(rule.cells)
    # The Gram matrix of β·∇ applied to what the neurons see.
    gram = patches.total(torch.cat(parts), torch.cat(cells))
    pairs = (neurons + 1) // 2
    ramps = Ramps(_principal_angles(gram[:, :2, :2]), torch.zeros(len(gram), pairs, 6), is_used)

    # Levels are affine in the shapes, so least squares make β·∇ of them smallest.
    free = [SLOPE, BEND, FAN]
    units = torch.zeros(len(gram), 1 + len(free), 6)
    units[:, range(1, 1 + len(free)), free] = 1
    probes = [Ramps(ramps.angles, unit[:, None], is_used).hidden(1) for unit in units.unbind(1)]
    levels = torch.cat([probes[0], *(probe - probes[0] for probe in probes[1:])], dim=1)[:, :, 1:]
    normal = levels @ gram @ levels.mT
    fit = -torch.linalg.pinv(normal[:, 1:, 1:], rtol=1e-6, hermitian=True) @ normal[:, 1:, :1]
    ramps.shapes[:, :, free] = fit.mT.clamp(-1, 1)

    # The kinks share one radius of the patch evenly. An odd last neuron takes the place of the
    # first of a pair, so that no kink passes through the vertex, where it may be a mesh line.
    gap = 1 / (2 * pairs)
    middles = (2 * torch.arange(pairs) + 1.0).clamp(max=neurons - 0.5)
    ramps.shapes[:, :, OFFSET] = gap * (middles - pairs)
    ramps.shapes[:, :, LOG_WIDTH] = math.log(gap / 2)
    return ramps


def where_neurons_pay(patches: Patches, energies: Tensor, is_free: Tensor) -> Tensor:
    """The fewest vertices around which nearly all of some cells' energy lies. Collective."""
    comm = patches.geometry.comm
    shares = patches.total(energies[:, None].expand(patches.vertices.shape)).clamp(min=0) * is_free
    shares /= largest(comm, shares) or 1
    # Ranking by the nearest power of two keeps equal patches together.
    last = round(-math.log2(ROUNDING))
    classes = (-shares.log2()).clamp(max=last).round().long()
    owned = slice(patches.owned)
    sums = total(comm, np.bincount(classes[owned], shares[owned], last + 1)).cumsum()
    return (classes <= np.searchsorted(sums, _COVERED * sums[-1])) & (shares > 0)


def aim(form: WeakForm, patches: Patches, network: PatchNetwork, width: float) -> Ramps:
    """Move each patch's first ramp to where the network is steepest, as in mean shift. Collective.

    Descent moves each patch by itself, and stalls with ramps that do not meet. Here neighbours see
    the same slopes, so their ramps join up. Without a flow, the slopes also give the direction.
    """
    angles, shapes, is_used = network.ramps
    pieces = network.split(form.cells.simplices(is_used[patches.vertices].any(1)))
    parts = [torch.zeros(0, len(form.geometry.corners), 10)]
    # A high power would overflow in some units.
    size = largest(form.comm, network.coefficients.detach().abs()) or 1
    for rule in pieces.rules(2):
        frames = patches.frames[patches.vertices[rule.cells]]
        slopes = torch.linalg.inv(frames).mT @ network(rule)[1:].transpose(0, 1)[:, None] / size
        squares = slopes.square().sum(2)
        weights = rule.weights[:, None] * squares ** (_POWER // 2 - 1)
        inputs = patches.inputs(rule.cells, patches.is_upper(rule.reference.mean(2)))
        powers = torch.cat([torch.ones(1, *rule.shape), rule.reference]).permute(1, 2, 0)
        moments = inputs @ ((weights * squares) @ powers)[..., None]
        tensors = (slopes * weights[:, :, None]) @ slopes.mT
        parts.append(torch.cat([moments[..., 0], tensors.flatten(2)], dim=2))
    sums = patches.total(torch.cat(parts), pieces.cells)
    if not any(term.entries[0] and not term.entries[1] for term in form.cells.operator):
        angles = _principal_angles(-sums[:, 6:].unflatten(1, (2, 2)))
    shapes = shapes.detach().clone()
    middle = Ramps(angles, shapes[:, :1], is_used).hidden(1)[:, 0]
    shapes[:, 0, OFFSET] += ((middle * sums[:, :6]).sum(1) / sums[:, 0]).nan_to_num(0, 0, 0)
    shapes[:, 0, LOG_WIDTH] = math.log(width)
    return Ramps(angles, shapes, is_used)
