"""The equation without diffusion, and its data between two changes by the user."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import torch
from numpy.typing import NDArray

from ...backend.parallel import anywhere
from ...cutting import Pieces
from ...forms.expressions import Snapshot, Tape
from ...forms.reading import Term
from ...forms.region import Region
from ...forms.timeline import Timeline
from ...transport.paths.layout import End, Program, Settings
from ...transport.paths.translation import Translation
from ...transport.paths.walker import places, walk
from ..transient.state import Progress

# The error allowed in each step of a path, as a fraction of a cell.
_TOLERANCE = 1e-7
# What lies upstream is ignored once reaction has cut it to this fraction.
_FORGOTTEN = 1e-20


@dataclass(frozen=True, eq=False)
class Equation:
    """s ∂u/∂t + β·∇u + γu = f, or its conservative form, on a tape.

    Attributes:
        clock: The Constant that stands for time, if any.
        velocity: The node of each of the gdim components of β.
        inflow: The terms of g on the boundary.
    """

    tape: Tape
    clock: Any
    conservative: bool
    velocity: Sequence[int]
    reaction: int
    source: int
    storage: int
    inflow: Sequence[Term]

    @property
    def data(self) -> dict[str, Sequence[int]]:
        """The nodes of each datum, by the name of its argument."""
        scalars = {name: [getattr(self, name)] for name in ("storage", "reaction", "source")}
        return {"velocity": self.velocity, **scalars, "inflow": [t.node for t in self.inflow]}

    @property
    def in_cells(self) -> list[int]:
        """The nodes that a path integrates."""
        return [*self.velocity, self.storage, self.reaction, self.source]

    @property
    def along_axes(self) -> list[int]:
        """The components of β along the axes of the mesh."""
        return [self.velocity[axis] for axis in self.tape.geometry.axes.tolist()]


class Epoch(Timeline):
    """The data from one time on, until the user changes them. All methods are collective.

    Attributes:
        has_jumps: Whether β·n jumps inside the mesh.
    """

    def __init__(self, equation: Equation, data: Snapshot, start: float, has_jumps: bool) -> None:
        super().__init__(equation.tape, data, equation.clock)
        self.equation, self.start, self.has_jumps = equation, start, has_jumps
        self.geometry = equation.tape.geometry

    def _pieces(self) -> Pieces:
        terms = [Term((), node) for node in self.equation.in_cells]
        return Region.of_cells(self.tape, self.data, terms, [], [])[0].simplices()

    def _program(self, is_forward: bool) -> Program:
        equation, tape = self.equation, self.tape
        data = Translation(tape, self.data, self._pieces, self.clock)
        code, storage = data.code, data.register(equation.storage)
        scale = code.reciprocal(storage)
        if storage in code.numbers:
            scale = code.number(1 / code.numbers[storage])
        elif code.depends_on_time([storage]):
            scale = code.where(code.positive(storage), scale, code.number(np.nan))
        elif not tape.degrees[equation.storage]:
            scale = data.register(tape.reciprocal(equation.storage))
        reaction = decay = data.register(equation.reaction)
        # In the conservative form a spreading flow thins u. In the other, it creates mass.
        if equation.conservative != is_forward:
            for axis, node in enumerate(equation.along_axes):
                slope = data.register(tape.derivative(node, axis))
                decay = code.subtract(decay, slope) if is_forward else code.add(decay, slope)
        gain = reaction if is_forward else data.register(equation.source)
        return data.program(
            [code.multiply(data.register(node), scale) for node in equation.along_axes],
            code.multiply(decay, scale),
            code.multiply(gain, scale),
            storage if self.has_jumps else None,
        )

    @cached_property
    def _backward(self) -> Program:
        return self._program(is_forward=False)

    @cached_property
    def _forward(self) -> Program:
        return self._program(is_forward=True)

    def trace_back(self, paths: NDArray, stop: float, progress: Progress | None = None) -> NDArray:
        """Follow paths to a time or to the inflow, with u = value + weight × u there."""
        keeps_flux = self.has_jumps and self.equation.conservative
        return self._walk(self._backward, stop, keeps_flux, paths, progress)

    def carry(self, paths: NDArray, end: float, progress: Progress | None = None) -> NDArray:
        """Move parcels on, with the fractions of their mass that remain and that have reacted."""
        keeps_flux = self.has_jumps and not self.equation.conservative
        return self._walk(self._forward, end, keeps_flux, paths, progress)

    def _walk(
        self,
        program: Program,
        stop: float,
        keeps_flux: bool,
        paths: NDArray,
        progress: Progress | None,
    ) -> NDArray:
        is_live = (paths["end"] == End.MOVING) | (paths["end"] == End.ARRIVED)
        paths["end"] = np.where(is_live, (paths["left"] <= 0) * End.ARRIVED, paths["end"])
        settings = Settings(0, _TOLERANCE, _FORGOTTEN, stop, keeps_flux)
        tell = None if progress is None else lambda _: progress(None)
        paths = walk(self.geometry, program, settings, paths, progress=tell)
        if anywhere(self.geometry.comm, (failed := paths["end"] == End.NOT_FINITE).any()):
            self._refuse(paths[failed][:1], stop)
        return paths

    def _refuse(self, path: NDArray, stop: float) -> NoReturn:
        """Name the datum at which a path, on some rank, has failed."""
        message, point = None, places(self.geometry, path)
        for time in stop - path["sign"] * path["left"]:
            message = "The solution overflows, or the divergence of velocity is not finite,"
            for name, nodes in self.equation.data.items():
                values = [self.values(node, point, time) for node in nodes if name != "inflow"]
                if not all(torch.isfinite(value).all() for value in values):
                    message = f"{name} evaluates to NaN or infinity"
                elif name == "storage" and not (values[0] > 0).all():
                    message = "storage must be positive, but is not"
            message += f" at time {time:.6g}."
        raise ValueError(next(filter(None, self.geometry.comm.allgather(message))))
