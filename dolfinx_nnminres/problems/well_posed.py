"""Whether an advection problem has one solution."""

from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray

from ..backend.parallel import anywhere, require, total
from ..forms.expressions import Snapshot
from ..forms.weak_form import Region
from . import trapping
from .velocity import STILL, Velocity

# A computed flow has spurious eddies and dead ends, above all where it is slow. So a source there
# is refused only above this fraction of the whole source. Below it, it makes a caveat.
_SPURIOUS_SHARE = 0.1
# An eddy with this fraction of the top speed is real, and a smaller share is refused.
_FAST, _FAST_EDDY_SHARE = 1e-3, 0.01
# A smaller fraction of the whole source is the tail of a smooth one, or a rounding error.
_NEGLIGIBLE_SHARE = 1e-9


def _cell_integrals(cells: Region, node: int) -> NDArray[np.float64]:
    """Roughly, the integral of a datum's absolute value over each cell."""
    integrals = torch.zeros(cells.pieces.geometry.num_cells)
    for rule in cells.sample():
        values = cells.tape.evaluate([node], rule, cells.data)[0]
        integrals.index_add_(0, rule.cells, (values.abs() * rule.weights).sum(1))
    return integrals.numpy()


class WellPosedness:
    """A flow with a reaction, which is refused unless it can fix a solution. Collective.

    A time loop keeps it for as long as neither changes.

    Args:
        flow: The flow.
        reaction: The node of γ.
        cells: The cells, with the present data.
        conservative: Whether the equation is in conservation form.
    """

    def __init__(self, flow: Velocity, reaction: int, cells: Region, conservative: bool) -> None:
        self._flow, self._conservative, self._comm = flow, conservative, flow.geometry.comm
        self._terminals, self._data = cells.tape.terminals([reaction]), cells.data
        geometry, comm = flow.geometry, self._comm
        rates = _cell_integrals(cells, reaction) / geometry.cell_volumes.numpy()
        self._reactive = rates * geometry.diameter > STILL * flow.speed
        self._has_inert_cells = anywhere(comm, not self._reactive.all())
        if geometry.tdim == 1 or flow.speed == 0:
            message = "velocity and reaction are both zero, on all or part of the mesh."
            require(comm, (self._reactive | (flow.cell_speeds.numpy() > 0)).all(), message)
        if not anywhere(comm, self._reactive.any()):
            has_inflow = anywhere(comm, flow.inflow.any())
            # A carried value may end in a sink, where an amount would pile up.
            may_sink = has_inflow and geometry.tdim == 2 and not conservative
            if not (may_sink or anywhere(comm, flow.outflow.any())):
                raise ValueError(
                    "velocity has no outflow boundary, and reaction is zero: nothing can leave."
                )
            if not (conservative or has_inflow):
                raise ValueError(
                    "velocity has no inflow boundary, and reaction is zero: nothing fixes u."
                )

    def holds_for(self, flow: Velocity, data: Snapshot) -> bool:
        """Whether the flow and the reaction are still the same."""
        same = flow is self._flow and data.agrees_with(self._data, self._terminals)
        return not anywhere(self._comm, not same)

    @cached_property
    def idle_cells(self) -> torch.Tensor | None:
        """The cells whose operator is only noise, which would pile u up, or None if none is."""
        if self._flow.geometry.tdim == 1 or not self._has_inert_cells:
            return None
        idle = trapping.stray_cells(self._flow) & ~self._reactive
        return torch.from_numpy(idle) if anywhere(self._comm, idle.any()) else None

    @cached_property
    def _traps(self) -> list[tuple[str, trapping.Mask, float]]:
        """Each kind of place that a source cannot be in, its cells, and the share to refuse."""
        flow, reactive = self._flow, self._reactive
        traps = [("in still fluid", trapping.still_cells(flow), _NEGLIGIBLE_SHARE)]
        if not flow.is_one_way:
            eddies = trapping.eddy_cells(flow, reactive)
            fast = flow.cell_speeds.numpy() > _FAST * flow.speed
            # An amount must be able to leave. A carried value must have come from somewhere.
            isolated = trapping.isolated_cells(flow, reactive, downstream=self._conservative)
            fate = "never leaves the mesh" if self._conservative else "never entered the mesh"
            traps += [
                ("inside closed streamlines", eddies, _SPURIOUS_SHARE),
                ("inside closed streamlines", eddies & fast, _FAST_EDDY_SHARE),
                (f"in fluid that {fate}", isolated, _SPURIOUS_SHARE),
            ]
        return [(place, cells & ~reactive, share) for place, cells, share in traps]

    def check_source(self, source: int, cells: Region) -> str | None:
        """Raise if a source has no steady solution. Return a caveat if a small part has none."""
        if self._flow.geometry.tdim == 1 or not self._has_inert_cells:
            return None
        sizes = _cell_integrals(cells, source)
        if not anywhere(self._comm, sizes[~self._reactive].any()):
            return None
        whole, *parts = total(self._comm, [sizes.sum(), *(sizes[t[1]].sum() for t in self._traps)])
        caveat = None
        for (place, _, allowed), share in zip(self._traps, np.divide(parts, whole), strict=True):
            if share > allowed:
                raise ValueError(
                    f"source is not zero {place}, where reaction is zero: there is no steady "
                    "solution. A well needs its rate as a reaction: a producer in the "
                    "conservative form, and an injector in the other."
                )
            if share > _NEGLIGIBLE_SHARE and not caveat:
                caveat = (
                    f"{100 * share:.2g}% of the source lies {place}, with no reaction, "
                    "where u is not finite"
                )
        return caveat
