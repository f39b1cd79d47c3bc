"""How long an error that enters a subcell lasts, before the flow or a reaction removes it."""

import numpy as np
import torch
from torch import Tensor

from ..backend.blocks import BlockSystem
from ..backend.ragged import Indices
from .flow import Flow
from .fluxes import Fluxes

# An error loses this much in each cell, so that one in an eddy does not last for ever.
_LEAK = 1e-3


def persistence(flow: Flow, fluxes: Fluxes, order: Indices, prefix: str) -> Tensor:
    """The time for which a squared error that enters each subcell stays in the mesh.

    It solves the adjoint equation −β·∇T + 2σT = 1, by upwind finite volumes. Collective.

    Args:
        flow: The flow.
        fluxes: Its fluxes through the faces of the subcells.
        order: The place of each subcell in the order of the flow.
        prefix: The prefix of the solver's PETSc options.
    """
    faces, comm = fluxes.faces, flow.geometry.comm
    owners = torch.from_numpy(faces.owners)
    leaving, entering = ((sign * fluxes.own).clamp(min=0).sum(1) for sign in (1, -1))
    volumes, damping, outflows, inflows = torch.zeros(4, len(order))
    for rule, subcells in flow.form.cells.subcell_rules(faces.subcells, 0, 0):
        volumes.index_add_(0, subcells, rule.weights.sum(1))
        damping.index_add_(
            0, subcells, 2 * (flow.reaction(rule).clamp(min=0) * rule.weights).sum(1)
        )
    exchange = outflows.index_add(0, owners, leaving).maximum(
        inflows.index_add(0, owners, entering)
    )
    rates = (1 + _LEAK) * exchange + damping

    numbers = (comm.exscan(len(order)) or 0) + len(order) - 1 - order
    coupled = np.flatnonzero((leaving > 0).numpy() & ~faces.is_exterior)
    columns = faces.across(numbers[faces.owners])[coupled]
    diagonal, blocks = rates.where(rates > 0, 1)[:, None, None], -leaving[coupled, None, None]
    for direct in (False, True):
        system = BlockSystem(
            comm, numbers, diagonal, faces.owners[coupled], columns, blocks, direct, prefix
        )
        try:
            times = system.solve((volumes * (rates > 0))[:, None])[:, 0]
            break
        except RuntimeError:
            if direct:
                raise
        finally:
            system.destroy()
    return times.clamp(min=0)
