"""Read and check the data of a problem in time."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..backend.parallel import largest, require
from ..dg.coefficients import Coefficients
from ..forms.expressions import Snapshot, Tape, UnreadableError
from ..forms.reading import Term, read_form
from ..forms.region import Region
from ..forms.timeline import Timeline
from ..solvers.traced.epoch import Epoch, Equation
from ..solvers.traced.fields import Formula
from ..transport.fluxes import Fluxes
from ..transport.velocity import Velocity
from . import inputs
from .advection_equation import _is_flux, _may_jump
from .data import Data, Datum
from .diffusion_data import DiffusionData
from .inputs import PointSource

# A point source is spread over this fraction of the shortest cell, which paths cross exactly.
_SPREAD = 1e-6


def check_clock(time: Any) -> None:
    """Raise unless the argument is None or a scalar Constant."""
    if time is None:
        return
    if not isinstance(time, fem.Constant) or time.ufl_shape != ():
        kind = (
            f"one of shape {time.ufl_shape}"
            if isinstance(time, fem.Constant)
            else type(time).__name__
        )
        raise TypeError(f"time must be a scalar Constant, on which the data depend, not {kind}.")


def _node(tape: Tape, name: str, expression: Expr) -> int:
    try:
        return tape.add(ufl.as_ufl(expression))
    except UnreadableError as error:
        raise ValueError(f"{name}: {error}.") from None


def read_initial(data: Data, initial: Datum, tape: Tape) -> tuple[Formula, list[str]]:
    """The initial state with its present values, and any caveats. Collective."""
    # It is read once, so a callable must not be among those that each stride calls again.
    own = copy.copy(data)
    own._interpolants, own._boundary_values = [], []
    node, values = _node(tape, "initial", own._scalar("initial", initial)), Snapshot(tape.geometry)
    caveats = own.refresh(tape, values)
    values.read(tape.terminals([node]), "initial")
    return Formula(tape, node, values), caveats


def _spread(sources: Sequence[PointSource], data: Data) -> Expr | float:
    """Point sources on a line, as thin boxes."""
    geometry, result = data.geometry, 0.0
    if inputs.locate_sources(sources, geometry) is None:
        return result
    inputs.source_magnitudes(sources, geometry)
    axis = int(geometry.axes[0])
    x, ends = (
        ufl.SpatialCoordinate(geometry.mesh)[axis],
        (geometry.lower[axis], geometry.upper[axis]),
    )
    width = _SPREAD / largest(geometry.comm, 1 / geometry.cell_volumes)
    width = max(width, float(np.spacing(np.abs(ends).max())) / _SPREAD)
    for source in sources:
        position = np.ravel(source.position)
        low = float(np.clip(position[axis % len(position)] - width / 2, ends[0], ends[1] - width))
        is_inside = ufl.And(x > low, x < low + width)
        result += ufl.conditional(is_inside, source.magnitude / ((low + width) - low), 0)
    return result


class TransientData:
    """The data of ``TransientProblem`` on a tape. All methods are collective.

    Args:
        data: Those that a steady problem has too.
        storage: s.
        clock: The Constant that stands for time, if any.
        conservative: Whether div(βu) stands for β·∇u.
        point_sources: Dirac sources to add to f.
    """

    def __init__(
        self,
        data: Data,
        storage: Datum,
        clock: fem.Constant | None,
        conservative: bool,
        point_sources: Sequence[PointSource],
    ) -> None:
        self.data, self.clock, self.geometry = data, clock, data.geometry
        tape = self.tape = Tape(data.geometry)
        self.equation = Equation(
            tape,
            clock,
            bool(conservative),
            [_node(tape, "velocity", part) for part in data.velocity],
            _node(tape, "reaction", data.reaction),
            _node(tape, "source", data.source + _spread(point_sources, data)),
            _node(tape, "storage", data._scalar("storage", storage)),
            [term for g, ds in data.inflow for term in read_form(g * ds, 0, tape, "inflow")[1]],
        )
        self._may_jump = not _is_flux(data.velocity) and _may_jump(data.velocity)

    @contextmanager
    def at(self, time: float) -> Iterator[None]:
        """Set the user's Constant to a time, for a while."""
        if self.clock is None:
            yield
            return
        before = self.clock.value.copy()
        self.clock.value = time
        try:
            yield
        finally:
            self.clock.value = before

    def _snapshot(self, time: float) -> tuple[Snapshot, list[str]]:
        values = Snapshot(self.geometry)
        with self.at(time):
            caveats = self.data.refresh(self.tape, values)
            for name, nodes in self.equation.data.items():
                values.read(self.tape.terminals(nodes), name)
        return values, caveats

    def check_callables(self, begin: float, end: float) -> None:
        """Raise if a callable or a DirichletBC reads the time, which it cannot be followed in."""
        functions = [interpolant.function for interpolant in self.data._interpolants]
        for values in self.data._boundary_values:
            terms = (ufl.algorithms.extract_coefficients(g) for g, _ in values.polynomials.terms)
            functions += [function for found in terms for function in found]
        if self.clock is None or not functions or begin == end:
            return
        arrays = []
        for time in (begin, begin + (end - begin) / np.e, end):
            with self.at(time):
                self.data.refresh(self.tape, Snapshot(self.geometry))
            arrays.append(np.concatenate([function.x.array for function in functions]))
        require(
            self.geometry.comm,
            all(np.array_equal(array, arrays[0]) for array in arrays),
            "A callable or a DirichletBC reads the time Constant, but is called only once in each "
            "advance. Write that datum as a UFL expression of time.",
        )

    def check_storage(self, values: Timeline, times: Sequence[float]) -> None:
        """Raise unless the storage is positive and finite at some times."""
        node, geometry = self.equation.storage, self.geometry
        for time in times if values.is_timed([node]) else times[:1]:
            data = values.at(time)
            region = Region.of_cells(self.tape, data, [], [], [Term((0,), node)])[0]
            found = [self.tape.evaluate([node], rule, data)[0] for rule in region.rules(2, 0)]
            message = "storage evaluates to NaN or infinity."
            require(geometry.comm, all(part.isfinite().all() for part in found), message)
            is_positive = all((part > 0).all() for part in found)
            require(geometry.comm, is_positive, "storage must be positive everywhere.")

    def read(
        self, begin: float, end: float, last: Epoch | None
    ) -> tuple[Snapshot, bool, list[str]]:
        """The present data for a stride, whether β·n jumps, and any caveats."""
        self.check_callables(begin, end)
        (data, caveats), equation = self._snapshot(begin), self.equation
        values = Timeline(self.tape, data, self.clock)

        def is_known(nodes: Sequence[int]) -> bool:
            return last is not None and not values.is_timed(nodes) and last.agrees_with(data, nodes)

        if not is_known([equation.storage]):
            self.check_storage(values, [begin, end])
        if last is not None and (is_known(equation.velocity) or not self._may_jump):
            return data, last.has_jumps, caveats
        times = [begin]
        if values.is_timed(equation.velocity):
            breaks = values.breaks(equation.velocity, begin, end)
            times = (breaks[:-1] + np.diff(breaks) / np.e).tolist()[:8] or times
        return data, any(self._has_jumps(values, time) for time in times), caveats

    def with_diffusion(
        self,
        diffusion: DiffusionData,
        point_sources: Sequence[PointSource],
        begin: float,
        time: float,
        end: float,
    ) -> tuple[Coefficients, list[str]]:
        """The present data with a diffusion, at a time within a stride, and any caveats."""
        self.check_callables(begin, end)
        with self.at(time):
            data, caveats = diffusion.read(self.tape, self.equation.conservative, point_sources)
            data.cells.data.read(self.tape.terminals([self.equation.storage]), "storage")
        self.check_storage(Timeline(self.tape, data.cells.data, self.clock), [begin, end])
        return data, caveats

    def _has_jumps(self, values: Timeline, time: float) -> bool:
        """Whether β·n jumps. Raise if paths cannot follow that."""
        equation, is_line = self.equation, self.geometry.tdim == 1
        velocity = Velocity.of_nodes(self.tape, equation.velocity, values.at(time))
        if not (self._may_jump and velocity.speed and Fluxes.uncut(velocity).has_normal_jumps()):
            return False
        if not equation.conservative and not (is_line and velocity.is_one_way):
            raise ValueError(
                "velocity: its normal component jumps inside the mesh, so β·∇u has no meaning "
                "there. Use a continuous or H(div) velocity. Only if u is a density, which may "
                "pile up where the flux jumps, pass conservative=True."
            )
        is_steady_line = is_line and not values.is_timed(equation.velocity)
        if equation.conservative and self.tape.level_sets(equation.velocity) and not is_steady_line:
            raise ValueError(
                "velocity: its normal component jumps at a condition, which a problem in time "
                "cannot follow. Interpolate it into a DG Function, so that it jumps at facets."
            )
        return True
