"""Whether a flow fixes one solution, and what to say of the places where it does not."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...backend.parallel import anywhere, require, total
from ...backend.rounding import NOISE
from ...cutting import cell_rules
from ...forms.expressions import Snapshot
from ...forms.region import Region
from ...forms.walls import STILL
from ..flow import Flow
from ..velocity import Velocity
from . import dead_water
from .finite_volumes import FiniteVolumes
from .fluxes import Fluxes

#: A computed flow has spurious eddies and dead ends, above all where it is slow. So a source there
#: is refused only above this fraction of the whole source. Below it, it makes a caveat.
SPURIOUS_SHARE = 0.1
# An eddy with this fraction of the top speed is real.
_FAST = 1e-3
# In a real eddy, a source is refused from this fraction of the whole source.
_FAST_EDDY_SHARE = 0.01
#: A smaller fraction of the whole source is the tail of a smooth one, or a rounding error.
NEGLIGIBLE_SHARE = NOISE
# Fluid that starts inside the mesh is an injector's, and no error of a computed flow, if it covers
# ``SPURIOUS_SHARE`` of the mesh and is this share of the flux that moves through the mesh.
_INJECTED = 0.02
# Dead water without a source is named from this share of the mesh. Most meshes of triangles have a
# still corner or two.
_NAMED_AREA = 0.02
# It is also named if this share of the flux starts in it.
_NAMED_FLUX = 1e-3
_PREFIX = "dolfinx_nnminres_chains_"


class WellPosedness:
    """A flow with a reaction, which is refused unless it can fix a solution. Collective.

    A time loop keeps it for as long as neither changes.

    Args:
        velocity: The velocity.
        reaction: The node of γ.
        cells: The cells, with the present data.
        conservative: Whether the equation is in conservation form.
    """

    def __init__(
        self, velocity: Velocity, reaction: int, cells: Region, conservative: bool
    ) -> None:
        self._velocity = velocity
        self._conservative = conservative
        self._comm = velocity.geometry.comm
        self._terminals = cells.tape.terminals([reaction])
        self._data = cells.data
        geometry = velocity.geometry
        comm = self._comm
        rates = (cells.absolute_integrals([reaction]) / geometry.cell_volumes).numpy()
        self._reactive = rates > STILL * velocity.speed
        self._traps: list[tuple[str, dead_water.Mask, float]] | None = None
        self._has_inert_cells = anywhere(comm, not self._reactive.all())
        if velocity.speed == 0:
            message = "velocity and reaction are both zero, on all or part of the mesh."
            require(comm, self._reactive.all(), message)
        if not anywhere(comm, self._reactive.any()):
            has_inflow = anywhere(comm, velocity.inlets.any())
            # A carried value may end in a sink, where an amount would pile up.
            may_sink = has_inflow and not conservative
            if not (may_sink or anywhere(comm, velocity.outlets.any())):
                raise ValueError(
                    "velocity has no outflow boundary, and reaction is zero: nothing can leave."
                )
            if not (conservative or has_inflow):
                raise ValueError(
                    "velocity has no inflow boundary, and reaction is zero: nothing fixes u."
                )

    def holds_for(self, velocity: Velocity, data: Snapshot) -> bool:
        """Whether the flow and the reaction are still the same."""
        same = velocity is self._velocity and data.agrees_with(self._data, self._terminals)
        return not anywhere(self._comm, not same)

    @cached_property
    def _fluxes(self) -> Fluxes:
        return Fluxes.uncut(self._velocity)

    @cached_property
    def _still(self) -> Tensor | None:
        """The cells in which nothing moves or reacts, or None if no rank has any."""
        velocity = self._velocity
        is_slow = velocity.cell_speeds.numpy() <= dead_water.STRAY * velocity.speed
        if not anywhere(self._comm, (is_slow & ~self._reactive).any()):
            return None
        still = dead_water.still_cells(self._fluxes) & ~self._reactive
        return torch.from_numpy(still) if anywhere(self._comm, still.any()) else None

    def still_caveat(self) -> str | None:
        """Words for the cells in which nothing moves or reacts, unless they are very few."""
        if self._still is None:
            return None
        volumes = self._velocity.geometry.cell_volumes
        part, whole = total(self._comm, [volumes[self._still].sum(), volumes.sum()])
        words = f"nothing moves or reacts in {100 * part / whole:.2g}% of the mesh"
        return words if part > _NAMED_AREA * whole else None

    def without_still_cells(self, flow: Flow) -> Flow:
        """Drop the equation where it has no answer, and its noise would pile u up."""
        still = self._still
        if still is None:
            return flow
        flow.form.drop(still)
        reaction = [term.without(still) for term in flow.reaction_terms]
        return Flow(flow.form, flow.velocity.without(still), reaction)

    def _find_traps(self, flow: Flow) -> list[tuple[str, dead_water.Mask, float]]:
        """Each kind of place that a source cannot be in, its cells, and the share to refuse."""
        velocity = self._velocity
        reactive = self._reactive
        traps = []
        if self._still is not None:
            traps.append(("in still fluid", self._still.numpy(), SPURIOUS_SHARE))
        if not velocity.is_one_way:
            eddies = dead_water.eddy_cells(self._fluxes, reactive)
            fast = velocity.cell_speeds.numpy() > _FAST * velocity.speed
            # An amount must be able to leave. A carried value must have come from somewhere.
            finite_volumes = FiniteVolumes(flow, self._fluxes, _PREFIX)
            isolated = finite_volumes.isolated(1 if self._conservative else -1).numpy()
            fate = "never leaves the mesh" if self._conservative else "never entered the mesh"
            traps += [
                ("inside closed streamlines", eddies, SPURIOUS_SHARE),
                ("inside closed streamlines", eddies & fast, _FAST_EDDY_SHARE),
                (f"in fluid that {fate}", isolated, SPURIOUS_SHARE),
            ]
        return [(place, cells & ~reactive, share) for place, cells, share in traps]

    def check_source(self, flow: Flow, source: int) -> str | None:
        """Raise if a source has no steady solution. Return a caveat if a small part has none."""
        if not self._has_inert_cells:
            return None
        sizes = flow.form.cells.absolute_integrals([source]).numpy()
        if not anywhere(self._comm, sizes[~self._reactive].any()):
            return None
        if self._traps is None:
            self._traps = self._find_traps(flow)
        whole, *parts = total(self._comm, [sizes.sum(), *(sizes[t[1]].sum() for t in self._traps)])
        caveat = None
        for (place, _, allowed), share in zip(self._traps, np.divide(parts, whole), strict=True):
            if share > allowed:
                raise ValueError(
                    f"source is not zero {place}, where reaction is zero: there is no steady "
                    "solution. A well needs its rate as a reaction: a producer in the "
                    "conservative form, and an injector in the other."
                )
            if share > NEGLIGIBLE_SHARE and not caveat:
                caveat = (
                    f"{100 * share:.2g}% of the source lies {place}, with no reaction, "
                    "where u is not finite"
                )
        return caveat


def _dead_shares(finite_volumes: FiniteVolumes, unfed: Tensor) -> tuple[float, float]:
    """The share of the mesh in some subcells, and that of all moving fluid which starts there."""
    fluxes = finite_volumes.fluxes
    faces = finite_volumes.fluxes.faces
    inside = unfed.numpy()[faces.owners]
    net = fluxes.net.numpy()
    made = net[inside & (faces.is_exterior | ~faces.across(inside))].clip(0).sum()
    divergence = np.bincount(faces.owners, net, len(unfed))
    supplied = divergence.clip(0).sum() - net[faces.is_exterior].clip(max=0).sum()
    sums = [finite_volumes.volumes[unfed].sum(), finite_volumes.volumes.sum(), made, supplied]
    part, whole, made, supplied = total(faces.geometry.comm, sums)
    return part / whole, made / supplied if supplied else 0.0


def unfed_subcells(flow: Flow, finite_volumes: FiniteVolumes) -> Tensor:
    """The subcells that no data reach. Raise if they are an injector's. Collective."""
    unfed = finite_volumes.isolated(-1) | finite_volumes.slivers()
    area, flux = _dead_shares(finite_volumes, unfed)
    if area <= SPURIOUS_SHARE or flux <= _INJECTED or finite_volumes.fluxes.has_normal_jumps():
        return unfed
    if anywhere(flow.geometry.comm, finite_volumes.fluxes.faces.subcells.is_cut.any()):
        # Whether a problem is refused must not depend on where it has been cut.
        unfed_subcells(flow, FiniteVolumes(flow, Fluxes.uncut(flow.velocity), _PREFIX))
        return unfed
    raise ValueError(
        f"velocity starts inside the mesh, where reaction is zero: nothing fixes u in "
        f"{area:.0%} of it. An injector needs its rate as a reaction, unless conservative=True."
    )


def unfed_caveat(
    flow: Flow, finite_volumes: FiniteVolumes, unfed: Tensor, is_ambiguous: bool
) -> str | None:
    """Words for the subcells that no data reach, unless they are of no account. Collective.

    What flows out of them counts only if the values around them differ, so that theirs is
    ambiguous.
    """
    subcells = finite_volumes.fluxes.faces.subcells
    area, flux = _dead_shares(finite_volumes, unfed)
    cells = subcells.cells[unfed.numpy()]
    rules = cell_rules(flow.geometry, torch.from_numpy(cells[~subcells.is_cut[cells]]), 2)
    has_source = anywhere(flow.geometry.comm, any(flow.source(rule).any() for rule in rules))
    if not (has_source or area > _NAMED_AREA or (is_ambiguous and flux > _NAMED_FLUX)):
        return None
    return (
        f"no streamline brings data to {100 * area:.2g}% of the mesh, "
        "where u is filled in from its surroundings"
    )
