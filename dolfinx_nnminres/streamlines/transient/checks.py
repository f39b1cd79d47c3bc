"""Refuse data that paths cannot follow. Each function is collective."""

from collections.abc import Sequence

import numpy as np

from ...backend.parallel import require
from ...forms.reading import Term
from ...forms.region import Region
from ...forms.timeline import Timeline
from ..plane.fluxes import Fluxes
from ..velocity import Velocity
from .equation import PathEquation

# A velocity that switches is examined in so many of its intervals.
_INTERVALS = 8


def check_storage(equation: PathEquation, values: Timeline, times: Sequence[float]) -> None:
    """Raise unless the storage is positive and finite at some times."""
    node = equation.storage
    tape = equation.tape
    comm = equation.tape.geometry.comm
    name, wanted = (
        ("amount", "increase with u") if equation.keeps_mass else ("storage", "be positive")
    )
    for time in times if values.is_timed([node]) else times[:1]:
        data = values.at(time)
        region = Region.of_cells(tape, data, [], [], [Term((0,), node)])[0]
        found = [tape.evaluate([node], rule, data)[0] for rule in region.rules(2, 0)]
        is_finite = all(part.isfinite().all() for part in found)
        require(comm, is_finite, f"{name} evaluates to NaN or infinity.")
        require(comm, all((part > 0).all() for part in found), f"{name} must {wanted} everywhere.")


def has_normal_jumps(equation: PathEquation, values: Timeline, begin: float, end: float) -> bool:
    """Whether β·n jumps inside the mesh between two times. Raise if paths cannot follow that."""
    times = [begin]
    if values.is_timed(equation.velocity):
        breaks = values.breaks(equation.velocity, begin, end)
        times = (breaks[:-1] + np.diff(breaks) / np.e).tolist()[:_INTERVALS] or times
    return any(_jumps_at(equation, values, time) for time in times)


def _jumps_at(equation: PathEquation, values: Timeline, time: float) -> bool:
    tape = equation.tape
    is_line = equation.tape.geometry.tdim == 1
    velocity = Velocity.of_nodes(tape, equation.velocity, values.at(time))
    if not (velocity.speed and Fluxes.uncut(velocity).has_normal_jumps()):
        return False
    if not equation.conservative and not (is_line and velocity.is_one_way):
        raise ValueError(
            "velocity: its normal component jumps inside the mesh, so β·∇u has no meaning "
            "there. Use a continuous or H(div) velocity. Only if u is a density, which may "
            "pile up where the flux jumps, pass conservative=True."
        )
    is_steady_line = is_line and not values.is_timed(equation.velocity)
    if equation.conservative and tape.level_sets(equation.velocity) and not is_steady_line:
        raise ValueError(
            "velocity: its normal component jumps at a condition, which a problem in time "
            "cannot follow. Interpolate it into a DG Function, so that it jumps at facets."
        )
    return True
