"""The equation without diffusion, as the paths see it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from ...backend.parallel import largest
from ...forms.expressions import Snapshot, Tape
from ...forms.reading import Term
from ...forms.timeline import Timeline
from ...model.nodes import ModelNodes
from ...model.nonlinear import is_proportional
from ...model.point_sources import locate_sources

# A point source is spread over this fraction of the shortest cell, which paths cross exactly.
_SPREAD = 1e-6


@dataclass(frozen=True, eq=False)
class PathEquation:
    """s ∂u/∂t + β·∇u + γu = f, or its conservative form, on a tape.

    Attributes:
        clock: The Constant that stands for time, if any.
        velocity: The node of each of the gdim components of β.
        decay: γ.
        loss: The rate at which the mass s u falls, over u. That is γ − ∂s/∂t.
        inflows: The terms of each species' g on the boundary.
        data: The nodes of each datum, by the name of its argument.
        keeps_mass: Whether s u stays when the user changes s, as for an amount. Else u does.
        is_mixture: Whether it only carries species, whose reactions ``Kinetics`` follows.
    """

    tape: Tape
    clock: Any
    conservative: bool
    velocity: Sequence[int]
    decay: int
    loss: int
    source: int
    storage: int
    inflows: Sequence[Sequence[Term]]
    data: dict[str, Sequence[int]]
    keeps_mass: bool = False
    is_mixture: bool = False

    @classmethod
    def of(cls, nodes: ModelNodes) -> "PathEquation | None":
        """That of one linear species, or None for any other model. Collective."""
        tape = nodes.tape
        model = nodes.model
        own = nodes.species[0]
        u = tape.unknown(0)
        is_amount = bool(own.given["amount"])
        others = [node for name, parts in own.given.items() if name != "amount" for node in parts]
        is_nonlinear = any(tape.species[node] for node in others)
        if is_nonlinear or len(nodes.species) > 1 or model.species[0].inside:
            return None
        storage = tape.derivative_by(own.amount, u)
        source = tape.sum(own.source, _spread(nodes))
        if is_amount:
            has_breaks = Timeline(tape, Snapshot(tape.geometry), model.clock).may_break(
                [own.amount]
            )
            if has_breaks or not is_proportional(tape, own.amount):
                return None
        decay = own.given["reaction"][0]
        if is_amount:
            decay = tape.sum(own.reaction, nodes.time_derivative(storage))
        inflow = own.conditions["inflow"]
        data = {
            "velocity": own.given["velocity"],
            "storage": [storage],
            "reaction": own.given["reaction"],
            "source": [source],
            "inflow": [term.node for term in inflow],
        }
        in_cells = own.given["velocity"], decay, own.reaction, source, storage
        return cls(
            tape, model.clock, model.conservative, *in_cells, [inflow], dict(data), is_amount
        )

    @classmethod
    def of_mixture(cls, nodes: ModelNodes) -> "PathEquation":
        """That of species which all move as the first does."""
        tape = nodes.tape
        first = nodes.species[0].given
        return cls(
            tape,
            nodes.model.clock,
            nodes.model.conservative,
            first["velocity"],
            decay=tape.number(0),
            loss=tape.number(0),
            # A source of 1 makes each path gather its τ.
            source=tape.number(1),
            storage=first["storage"][0],
            inflows=[own.conditions["inflow"] for own in nodes.species],
            data=dict(nodes.named),
            is_mixture=True,
        )

    @property
    def in_cells(self) -> list[int]:
        """The nodes that a path integrates."""
        return [*self.velocity, self.storage, self.decay, self.source]

    @property
    def along_axes(self) -> list[int]:
        """The components of β along the axes of the mesh."""
        return [self.velocity[axis] for axis in self.tape.geometry.axes.tolist()]


def _spread(nodes: ModelNodes) -> int:
    """Point sources on a line, as thin boxes."""
    tape = nodes.tape
    geometry = nodes.tape.geometry
    result = nodes.tape.number(0)
    if locate_sources(nodes.model.point_sources, geometry) is None:
        return result
    axis = int(geometry.axes[0])
    x = ufl.SpatialCoordinate(geometry.mesh)[axis]
    ends = (geometry.lower[axis], geometry.upper[axis])
    width = _SPREAD / largest(geometry.comm, 1 / geometry.cell_volumes)
    width = max(width, float(np.spacing(np.abs(ends).max())) / _SPREAD)
    for source, magnitude in zip(
        nodes.model.point_sources, nodes.species[0].given["point_sources"], strict=True
    ):
        position = np.ravel(source.position)
        low = float(np.clip(position[axis % len(position)] - width / 2, ends[0], ends[1] - width))
        box = ufl.conditional(ufl.And(x > low, x < low + width), 1 / ((low + width) - low), 0)
        result = tape.sum(result, tape.product(tape.add(box), magnitude))
    return result
