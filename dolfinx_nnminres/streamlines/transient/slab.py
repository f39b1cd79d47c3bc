"""A time slab: the data between two changes by the user, and the paths through them."""

import copy
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
import torch
from numpy.typing import NDArray

from ...backend.parallel import anywhere, total
from ...cutting import Pieces
from ...forms import walls
from ...forms.expressions import Snapshot
from ...forms.reading import Term
from ...forms.region import Region
from ...forms.timeline import Timeline
from ...runs.state import Progress
from ..paths.layout import MOST_STEPS, End, Program, Settings
from ..paths.translation import Translation
from ..paths.walker import places, walk
from .equation import PathEquation
from .expansion import Expansion

# What lies upstream is ignored once a linear reaction has cut it to this fraction.
_FORGOTTEN = 1e-20


class Tracing(NamedTuple):
    """How to trace.

    Attributes:
        paths: The error allowed in each step of a path, as a fraction of a cell.
        kinetics: The relative error allowed in each step of the reactions along it.
        progress: It is called now and then.
        record: It is given the steps.
    """

    paths: float
    kinetics: float
    progress: Progress | None = None
    record: Expansion | None = None


class Inflow(Timeline):
    """The values of g, which consecutive slabs share until the user changes them."""

    def __init__(self, equation: PathEquation, data: Snapshot) -> None:
        super().__init__(equation.tape, data, equation.clock)
        self.nodes = [term.node for terms in equation.inflows for term in terms]

    @cached_property
    def _fixed_pieces(self) -> Pieces:
        return self.tape.resolve(Pieces.of_facets(self.tape.geometry), self.nodes, self.data)[0]

    def pieces(self, time: float) -> Pieces:
        """The boundary, cut where g switches or has layers at a time. Collective."""
        if not self.is_timed(self.nodes):
            return self._fixed_pieces
        # A switch that has no effect at this time may have one at another.
        shapes = self.nodes + self.tape.switches(self.nodes)
        return self.tape.resolve(Pieces.of_facets(self.tape.geometry), shapes, self.at(time))[0]


class Slab(Timeline):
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
        inflow: Inflow | None = None,
    ) -> None:
        super().__init__(equation.tape, data, equation.clock)
        self.before = before
        self.equation = equation
        self.start = start
        self.has_jumps = has_jumps
        self.inflow = inflow or Inflow(equation, data)
        self.geometry = equation.tape.geometry
        self._covered = start
        self._stops = np.zeros(0)

    def _region(self, nodes: list[int]) -> Region:
        return Region.of_cells(self.tape, self.data, [Term((), node) for node in nodes], [], [])[0]

    def _program(self, is_forward: bool, data: Translation) -> Program:
        equation = self.equation
        tape = self.tape
        code = data.code
        storage = data.register(equation.storage)
        scale = code.reciprocal(storage)
        if storage in code.numbers:
            scale = code.number(1 / code.numbers[storage])
        elif code.depends_on_time([storage]):
            scale = code.where(code.positive(storage), scale, code.number(np.nan))
        elif not tape.degrees[equation.storage]:
            scale = data.register(tape.reciprocal(equation.storage))
        reaction = data.register(equation.loss if is_forward else equation.decay)
        decay = reaction
        if self._sees_divergence(is_forward):
            for axis, node in enumerate(equation.along_axes):
                slope = data.register(tape.derivative(node, axis))
                decay = code.subtract(decay, slope) if is_forward else code.add(decay, slope)
        books_reaction = is_forward and not equation.is_mixture
        gain = reaction if books_reaction else data.register(equation.source)
        return data.program(
            [code.multiply(data.register(node), scale) for node in equation.along_axes],
            code.multiply(decay, scale),
            code.multiply(gain, scale),
            storage if self.has_jumps else None,
        )

    def _sees_divergence(self, is_forward: bool) -> bool:
        """Whether the weight of a path changes where the flow spreads.

        In the conservative form, that thins u. In the other, it creates mass. And in both it adds
        to the volume of a mixture.
        """
        equation = self.equation
        if is_forward:
            return equation.is_mixture or not equation.conservative
        return equation.conservative

    @cached_property
    def _programs(self) -> tuple[Program, Program]:
        """Those that trace back, and forwards."""
        nodes = self.equation.in_cells
        data = Translation(
            self.tape, self.data, lambda: self._region(nodes).simplices(), self.clock
        )
        return self._program(False, data), self._program(True, data)

    @cached_property
    def has_smooth_rates(self) -> bool:
        """Whether the source and the reaction have no switch, which could make a thin plume."""
        return not self.tape.switches([self.equation.source, self.equation.decay])

    @cached_property
    def has_divergence(self) -> bool:
        """Whether the flow may spread or converge anywhere, beyond rounding."""
        tape = self.tape
        geometry = self.geometry
        velocity = self.equation.along_axes
        divergence = tape.dot([tape.derivative(node, i)] for i, node in enumerate(velocity))
        if self.has_jumps or divergence == tape.number(0) or self.is_timed(velocity):
            return self.has_jumps or divergence != tape.number(0)
        region = self._region([divergence, *velocity])
        pairs = zip(velocity, geometry.scale, strict=True)
        speeds = region.absolute_integrals([tape.product(v, tape.number(1 / s)) for v, s in pairs])
        sums = [region.absolute_integrals([divergence]).sum(), (speeds / geometry.cell_sizes).sum()]
        net, gross = total(geometry.comm, sums)
        return not net <= walls.WALL * gross

    @property
    def dilutes(self) -> bool:
        """Whether it thins species that react, whose rates then depend on each step of a path."""
        return self.equation.is_mixture and self.equation.conservative and self.has_divergence

    def cover(self, time: float) -> str | None:
        """Find the pulses of the data up to a time, so that no step of a path passes over one.

        Returns:
            A caveat, if there are too many.
        """
        nodes = self.equation.in_cells
        if time <= self._covered or self.only_switches(nodes):
            return None
        breaks = self.breaks(nodes, self._covered, time)
        ends, caveat = self.smooth_intervals(nodes, breaks)
        self._stops = np.append(self._stops, np.setdiff1d(ends, breaks))
        self._covered = time
        return caveat

    def since(self, start: float) -> "Slab":
        """The same data from another time on. It shares what has been translated."""
        result = copy.copy(self)
        result.start = start
        result.before = None
        return result

    def continues(self, earlier: "Slab") -> bool:
        """Whether it differs from an earlier slab in the inflow alone, and so has its paths."""
        keeps_storage = self.before is None and earlier.before is None
        return keeps_storage and earlier.agrees_with(self.data, self.equation.in_cells)

    def trace_back(self, paths: NDArray, stop: float, tracing: Tracing) -> NDArray:
        """Follow paths to a time or to the inflow, with u = value + weight × u there."""
        return self._walk(paths, stop, tracing, is_forward=False)

    def trace_forward(self, paths: NDArray, end: float, tracing: Tracing) -> NDArray:
        """Move particles on to a time.

        The weight is the fraction of their mass that remains, and the value that which has
        reacted. For a mixture, the weight is the growth of their volume.
        """
        return self._walk(paths, end, tracing, is_forward=True)

    def trace_through(self, paths: NDArray, time: float, tracing: Tracing) -> NDArray:
        """Follow paths from a time to its start. ``age`` is when one has met the inflow."""
        self.cover(time)
        paths["left"] += time - self.start
        paths = self.trace_back(paths, self.start, tracing)
        paths["flux"] = 0
        entered = np.flatnonzero(paths["end"] == End.BOUNDARY)
        paths["end"][entered] = End.ENTERED
        paths["age"][entered] = self.start + paths["left"][entered]
        if self.before is not None:
            inside = np.flatnonzero(paths["end"] == End.ARRIVED)
            points = places(self.geometry, paths, inside)
            node = self.equation.storage
            earlier = Timeline(self.tape, self.before, self.clock).values(node, points, self.start)
            ratio = earlier / self.values(node, points, self.start)
            paths["weight"][inside] *= ratio.expand(points.shape)[:, 0].numpy()
        return paths

    def _walk(self, paths: NDArray, stop: float, tracing: Tracing, is_forward: bool) -> NDArray:
        settings = Settings(
            turns=0,
            tolerance=tracing.paths,
            # A trace of one species may multiply itself.
            forgotten=np.finfo(float).tiny if self.equation.is_mixture else _FORGOTTEN,
            stop=stop,
            keeps_flux=self.has_jumps and self._sees_divergence(is_forward),
            # The kinetics see about a third of the bend. Particles need not be as accurate.
            bend=np.inf
            if tracing.record is None
            else tracing.kinetics * (100 if is_forward else 10),
        )
        progress = tracing.progress
        program = self._programs[is_forward]._replace(stops=self._stops)
        tell = None if progress is None else lambda _: progress(None)
        paths = walk(self.geometry, program, settings, paths, tracing.record, tell)
        ends = paths["end"].copy()
        has_failed = (ends == End.NOT_FINITE) | (ends == End.ENDLESS)
        if anywhere(self.geometry.comm, has_failed.any()):
            self._refuse(paths[has_failed][:1], stop)
        return paths

    def _refuse(self, path: NDArray, stop: float) -> NoReturn:
        """Say why a path, on some rank, has failed."""
        own = self._cause(path, stop) if len(path) else None
        raise ValueError(next(filter(None, self.geometry.comm.allgather(own))))

    def _cause(self, path: NDArray, stop: float) -> str:
        if path["end"][0] == End.ENDLESS:
            return (
                f"end is too far ahead: a path takes over {MOST_STEPS:,} steps to get there, each "
                "of about one cell. Check the units of end and velocity."
            )
        time = float((stop - path["sign"] * path["left"])[0])
        point = places(self.geometry, path)
        cause = "The solution overflows, or the divergence of velocity is not finite,"
        for name, nodes in self.equation.data.items():
            # Rates in the unknown are judged where they are integrated.
            own = [node for node in nodes if name != "inflow" and not self.tape.species[node]]
            values = [self.values(node, point, time) for node in own]
            if not all(torch.isfinite(value).all() for value in values):
                cause = f"{name} evaluates to NaN or infinity"
            elif name == "storage" and not (values[0] > 0).all():
                cause = "storage must be positive, but is not"
        return f"{cause} at time {time:.6g}."
