"""Cells in which nothing moves, diffuses or reacts, so that a steady equation does not fix u.

A dispersion vanishes with the velocity. Where that is zero or a solver's error, the matrix is not
quite singular: u would be noise, and a source would pile it up. So these cells lose their source,
and get a faint diffusion that brings them the value around them.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..backend.parallel import anywhere, largest, require, total
from ..forms.terminals import embed
from ..streamlines.plane import dead_water
from ..streamlines.plane.fluxes import Fluxes
from ..streamlines.plane.well_posed import NEGLIGIBLE_SHARE, SPURIOUS_SHARE
from ..streamlines.velocity import STILL, Velocity
from .coefficients import Coefficients

# κ has fallen with the speed if, against their largest values, it exceeds it by this at most.
_DISPERSIVITY_SPREAD = 100
# The Péclet number, across the mesh, of a still cell's noise against the diffusion that fills it.
_FILLING_PECLET = 1e-3


def _means(data: Coefficients, nodes: Sequence[int]) -> Tensor:
    """Roughly, the sum of the mean absolute values of some nodes on each cell."""
    return data.cells.absolute_integrals(nodes) / data.geometry.cell_volumes


def _supplies(data: Coefficients) -> Tensor:
    """Roughly, the size of what the source and the boundary flux add to each cell."""
    points = data.boundary.pieces.rule(2)
    fluxes = (data.condition("flux", points).abs() * points.weights).sum(1)
    return data.cells.absolute_integrals([data.nodes.source]).index_add(0, points.cells, fluxes)


def _filling_rates(data: Coefficients) -> Tensor | None:
    """κ to add on each cell, in units of the mesh's extent, or None if no rank can need any."""
    geometry = data.geometry
    comm = data.geometry.comm
    tape = data.cells.tape
    diffusion = _means(data, data.nodes.diffusion[:: geometry.tdim + 1])
    limit = _DISPERSIVITY_SPREAD * largest(comm, diffusion)
    if not anywhere(comm, (diffusion <= limit * dead_water.STRAY).any()):
        return None
    velocity = Velocity.of_nodes(
        tape, embed(tape, list(data.nodes.velocity)).tolist(), data.cells.data
    )
    if not velocity.speed:
        return None
    speeds = (velocity.cell_speeds / velocity.speed).clamp(min=STILL)
    still = speeds <= STILL
    if geometry.tdim == 2:
        still = torch.from_numpy(dead_water.still_cells(Fluxes.uncut(velocity)))
    still &= diffusion <= limit * speeds
    still &= _means(data, [data.nodes.reaction]) <= STILL * velocity.speed
    return still * speeds * velocity.speed / _FILLING_PECLET


def fill_still_cells(data: Coefficients) -> tuple[Coefficients, list[str]]:
    """Data that fix u in still cells, and any caveat. Raise if much is added there. Collective."""
    comm = data.geometry.comm
    rates = _filling_rates(data)
    if rates is None or not anywhere(comm, rates.any()):
        return data, []
    place = "lies in still fluid, with no diffusion or reaction"
    refusal = f"{place}: there is no steady solution. Is molecular diffusion missing?"
    if data.positions is not None:
        require(comm, not rates[data.positions.cells].any(), f"point_sources: one {refusal}")
    supplies = _supplies(data)
    part, whole = total(comm, [supplies[rates > 0].sum(), supplies.sum()])
    share = f"{100 * part / (whole or 1):.3g}% of the source and boundary flux"
    if part > SPURIOUS_SHARE * whole:
        raise ValueError(f"{share} {refusal}")
    caveats = [f"{share} {place}, and is left out"] if part > NEGLIGIBLE_SHARE * whole else []
    extents = torch.from_numpy(data.geometry.scale**2).diag()
    # A dispersion vanishes on the edge of still fluid too, which would shut that off.
    top = largest(comm, _means(data, data.nodes.diffusion[:: len(extents) + 1]))
    least = _FILLING_PECLET**3 * top / extents.sum()
    filling = extents[:, :, None] * rates.clamp(min=least)
    return replace(data, filling=filling, is_still=rates > 0), caveats
