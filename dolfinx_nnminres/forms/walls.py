"""Where fluid crosses the boundary, and where β·n is only the rounding error of a wall.

On a wall of a computed flow β·n has either sign, and under no slip all of β is rounding. So β·n is
judged against the speed in the cell. Speeds count the mesh's extent along each axis as 1, so each
axis may have its own unit. A velocity is given by its nodes along the mesh's axes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce

import torch
import ufl
from torch import Tensor

from ..backend.rounding import NOISE, ROUNDING
from ..cells.geometry import Points
from .expressions import Tape
from .graph import Leaf
from .operations import Program, run
from .snapshot import Snapshot

#: A normal velocity below this fraction of the speed nearby is a wall's rounding error.
WALL = NOISE
#: Fluid is at rest where its speed is below this fraction of the top speed.
STILL = ROUNDING
# Reference points at which the speed of a cell is read. They lie on no line of symmetry.
_INSIDE = torch.tensor([[0.19, 0.67], [0.57, 0.14]], dtype=torch.float64)


@dataclass(frozen=True)
class _SpeedNearby(Leaf):
    """The largest speed at a point and inside its cell."""

    velocity: tuple[int, ...]
    program: Program = field(compare=False)

    def evaluate(self, points: Points, data: Snapshot) -> Tensor:
        geometry = points.geometry
        count, each = points.shape
        inside = _INSIDE.T[: geometry.tdim, None].expand(-1, count, -1)
        reference = torch.cat([points.reference.expand(-1, count, -1), inside], dim=2)
        both = Points(geometry, points.cells, reference)
        values = run(self.program, both, data)
        pairs = zip(self.velocity, geometry.scale, strict=True)
        speeds = reduce(torch.maximum, (values[n].abs().nan_to_num(0, 0) / s for n, s in pairs))
        if not speeds.dim():
            return speeds
        own, others = speeds.expand(-1, both.shape[1]).split([each, len(_INSIDE)], dim=1)
        return own.maximum(others.amax(1, keepdim=True))


def _flow_and_noise(tape: Tape, velocity: Sequence[int]) -> tuple[int, int]:
    """The nodes of β·n and of the most that rounding makes of it."""
    geometry = tape.geometry
    normal = [tape.add(ufl.FacetNormal(geometry.mesh)[axis]) for axis in geometry.axes.tolist()]
    squares = [(n, n, tape.number(s * s)) for n, s in zip(normal, geometry.scale, strict=True)]
    speed = tape.node(_SpeedNearby(tuple(velocity), tape.program(velocity)), degree=0)
    noise = tape.dot([(tape.number(WALL), speed, tape.smooth(torch.sqrt, tape.dot(squares)))])
    return tape.dot(zip(velocity, normal, strict=True)), noise


def enters(tape: Tape, velocity: Sequence[int]) -> int:
    """The node of the switch that holds on the boundary where fluid enters."""
    flow, noise = _flow_and_noise(tape, velocity)
    return tape.greater(tape.negative(flow), noise)


def leaves(tape: Tape, velocity: Sequence[int]) -> int:
    """The node of the switch that holds on the boundary where fluid leaves."""
    return tape.greater(*_flow_and_noise(tape, velocity))


def outflow(tape: Tape, velocity: Sequence[int]) -> int:
    """The node of β·n on the boundary, which is exactly zero on a wall. NaN stays NaN."""
    flow, noise = _flow_and_noise(tape, velocity)
    crosses = enters(tape, velocity), tape.greater(flow, noise)
    is_open = tape.node(torch.logical_or, *crosses, degree=0)
    return tape.where(is_open, flow, tape.node(torch.sub, flow, flow, degree=0))


def without_noise(flow: Tensor, points: Points, speeds: Tensor) -> Tensor:
    """Values of β·n on facets, but zero where they are rounding errors of the speeds nearby."""
    scale = torch.from_numpy(points.geometry.scale)[:, None, None]
    noise = WALL * speeds * (points.normal * scale).square().sum(0).sqrt()
    return flow.where(~(flow.abs() <= noise), 0)
