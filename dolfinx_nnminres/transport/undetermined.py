"""The part of the mesh in which the data do not fix u, because no streamline brings them there."""

import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import total
from ..cells.geometry import Points
from .flow import Flow
from .fluxes import Fluxes

# A computed flow has small spurious sources, in its eddies and at its walls. A source is real if
# its fluid covers this share of the mesh, and is this share of all that leaves the covered part.
_AREA, _PRODUCTION = 0.1, 0.1
# A reaction that takes less than this fraction of the flux through a cell fixes nothing.
_INERT = 1e-6


def inert_subcells(flow: Flow, fluxes: Fluxes) -> Tensor:
    """The subcells of the cells that have no reaction."""
    geometry = flow.geometry
    centre = geometry.corners.mean(0)[:, None, None]
    rates = flow.reaction(Points(geometry, torch.arange(geometry.num_cells), centre))[:, 0]
    is_inert = rates.abs() * geometry.cell_volumes <= _INERT * fluxes.speeds
    return is_inert[fluxes.faces.subcells.cells]


def area_share(fluxes: Fluxes, marked: Tensor) -> float:
    """The share of the mesh in the cells of some subcells. Collective."""
    geometry, cells = fluxes.faces.geometry, np.unique(fluxes.faces.subcells.cells[marked.numpy()])
    volumes = geometry.cell_volumes.numpy()
    part, whole = total(geometry.comm, [volumes[cells].sum(), volumes.sum()])
    return float(part / whole)


def refuse_sources(fluxes: Fluxes, undetermined: Tensor) -> None:
    """Raise if the fluid in some subcells comes from a real source within them. Collective."""
    faces = fluxes.faces
    inside = undetermined.numpy()[faces.owners]
    outwards = fluxes.own.numpy()[inside & (faces.is_exterior | ~faces.across(inside))]
    made, leaving = total(faces.geometry.comm, [outwards.sum(), outwards.clip(0).sum()])
    share = area_share(fluxes, undetermined)
    if share > _AREA and made > _PRODUCTION * leaving:
        raise ValueError(
            f"velocity starts inside the mesh, where reaction is zero: nothing fixes u in "
            f"{share:.0%} of it. An injector needs its rate as a reaction, unless "
            "conservative=True."
        )
