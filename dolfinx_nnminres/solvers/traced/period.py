"""The data between two changes by the user, like a stress period of MODFLOW."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import NoReturn

import numpy as np
import torch
from numpy.typing import NDArray

from ...backend.parallel import anywhere
from ...cutting import Pieces
from ...forms.expressions import Snapshot
from ...forms.reading import Term
from ...forms.region import Region
from ...forms.timeline import Timeline
from ...transport.paths.layout import End, Program, Settings
from ...transport.paths.translation import Translation
from ...transport.paths.walker import places, walk
from ..transient.state import Progress
from .equation import PathEquation

# The error allowed in each step of a path, as a fraction of a cell.
_TOLERANCE = 1e-7
# What lies upstream is ignored once reaction has cut it to this fraction.
_FORGOTTEN = 1e-20


#: Is given a period, some paths, and the rows of those that have just reached its inflow.
Gather = Callable[["Period", NDArray, NDArray], None]


class Period(Timeline):
    """The data from one time on, until the user changes them. All methods are collective.

    Attributes:
        has_jumps: Whether β·n jumps inside the mesh.
        before: The data before its start, if u then changes to keep its mass in another storage.
    """

    def __init__(
        self,
        equation: PathEquation,
        data: Snapshot,
        start: float,
        has_jumps: bool,
        before: Snapshot | None = None,
    ) -> None:
        super().__init__(equation.tape, data, equation.clock)
        self.before = before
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
        reaction = decay = data.register(equation.loss if is_forward else equation.decay)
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

    @cached_property
    def has_smooth_rates(self) -> bool:
        """Whether the source and the reaction have no switch, which could make a thin plume."""
        return not self.tape.switches([self.equation.source, self.equation.decay])

    def trace_back(self, paths: NDArray, stop: float, progress: Progress | None = None) -> NDArray:
        """Follow paths to a time or to the inflow, with u = value + weight × u there."""
        keeps_flux = self.has_jumps and self.equation.conservative
        return self._walk(self._backward, stop, keeps_flux, paths, progress)

    def trace_through(
        self, paths: NDArray, time: float, gather: "Gather | None", progress: Progress | None = None
    ) -> NDArray:
        """Follow paths from a time to its start. ``gather`` sees those that reach the inflow."""
        paths["left"] += time - self.start
        paths = self.trace_back(paths, self.start, progress)
        paths["flux"], entered = 0, np.flatnonzero(paths["end"] == End.BOUNDARY)
        if gather is not None and len(entered):
            gather(self, paths, entered)
        paths["end"][entered], paths["weight"][entered] = End.FORGOTTEN, 0
        if self.before is not None:
            earlier = Timeline(self.tape, self.before, self.clock)
            paths["weight"] /= self.growth_since(earlier, paths, self.start, self.start)
        return paths

    def since(self, start: float) -> "Period":
        """The same data from another time on. It shares what has been translated."""
        result = copy.copy(self)
        result.start, result.before = start, None
        return result

    def continues(self, earlier: "Period") -> bool:
        """Whether it differs from an earlier period in the inflow alone, and so has its paths."""
        is_alike = (
            self.before is None and earlier.before is None and self.equation is earlier.equation
        )
        return is_alike and earlier.agrees_with(self.data, self.equation.in_cells)

    def growth_since(self, earlier: Timeline, paths: NDArray, then: float, now: float) -> NDArray:
        """The storage at some paths and at a time, over what it was in other data at another."""
        points, node = places(self.geometry, paths), self.equation.storage
        ratio = self.values(node, points, now) / earlier.values(node, points, then)
        return ratio.expand(points.shape)[:, 0].numpy()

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
