"""Advance with diffusion: DG of a high degree, on cells that are cut until it is accurate."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import torch
from torch import Tensor

from ...adapt.predictor import first_cuts
from ...backend.parallel import anywhere, require, total
from ...cells.shapes import Basis
from ...cutting import Pieces
from ...cutting.local_polynomials import PolygonFunction, combine, moments, times
from ...cutting.polygons import Polygons
from ...dg.coefficients import Coefficients
from ...dg.solution import OnPolygons, Traces
from ...forms.fields import Field
from ...forms.region import Region
from ...forms.timeline import Timeline
from ..transient import saving
from ..transient.state import Balance, Progress, Samples, State
from .runge_kutta import Run, distances, integrate, squares
from .semidiscrete import System, named_nodes

logger = logging.getLogger(__package__)

# How far the degree exceeds that of the trial space.
_EXTRA_DEGREE = 3
# All are by dimension, and fractions of the best error. The estimate allowed in one step:
_STEP_TOLERANCE = {1: 5e-3, 2: 1.5e-2}
# Cells are cut while the two degrees differ by more than the first. The second calls for a caveat.
_TARGET, _UNRESOLVED = {1: 0.03, 2: 0.17}, {1: 0.1, 2: 0.25}
# If a cut leaves this much of the difference, the front acts as a jump. Both degrees then smear it
# alike, so that a smaller difference calls for the caveat.
_SLOW, _UNRESOLVED_JUMP = 0.65, 0.08
# The most rounds of cuts in one stride, and the most steps times polygons, about a minute's work.
_ROUNDS, _WORK = {1: 8, 2: 3}, {1: 1e6, 2: 3e5}
# The most polygons: a number, and a number for each cell.
_POLYGONS, _POLYGONS_PER_CELL = 8000, 2
# A polygon is cut from this fraction of the squared distance on those that hold most of it.
_MARKED = 0.05
# Errors count for nothing below these fractions of u's range on one cell, and of its norm.
_OF_RANGE, _OF_NORM = 0.03, 1e-5

#: Reads and checks the present data, for a time within a stride. It also gives any caveats.
Reader = Callable[[float, float, float], tuple[Coefficients, list[str]]]


class _Memory(NamedTuple):
    """The polygons, the run on them, and the initial state while no step has been taken."""

    polygons: Polygons
    run: Run
    initial: Field | None


def _quartered(polygons: Polygons, squares: Tensor) -> Polygons:
    """Halve the polygons with large squares along each axis, since fronts move. Collective."""
    geometry = polygons.geometry
    weighted, plain = total(geometry.comm, [float(squares @ squares), float(squares.sum())])
    parts = chosen = np.flatnonzero(squares.numpy() * plain > _MARKED * weighted)
    original, rows = polygons, np.arange(len(chosen))
    for normal in np.eye(geometry.tdim):
        planes = original.planes_of(chosen, np.tile(normal, (len(chosen), 1)), 0.0)
        polygons, positive = polygons.cut(parts, planes[rows])
        is_new = positive != parts
        parts, rows = np.append(parts, positive[is_new]), np.append(rows, rows[is_new])
    # All ranks tell new cuts by identity, so one that made none needs a new object too.
    return replace(polygons)


class Stepping:
    """The ``Method`` with diffusion.

    Args:
        read: Gives the data.
        storage: The node of s.
        clock: The Constant that stands for time, if any.
        basis: That of the trial space.
        prefix: That of the PETSc options.
    """

    def __init__(self, read: Reader, storage: int, clock: Any, basis: Basis, prefix: str) -> None:
        self._read, self._storage, self._clock, self._prefix = read, storage, clock, prefix
        self._basis, self._geometry, self._comm = basis, basis.geometry, basis.geometry.comm
        self._latest: System | None = None
        self._tables: tuple[Polygons, Tensor] | None = None
        count, volume = total(
            self._comm, [self._geometry.num_cells, self._geometry.cell_volumes.sum()]
        )
        self._budget, self._cell_volume = _POLYGONS + _POLYGONS_PER_CELL * count, volume / count

    def _system(self, data: Coefficients, polygons: Polygons) -> System:
        """The equation on some polygons. It keeps its factors while the data allow."""
        timeline, old = Timeline(data.cells.tape, data.cells.data, self._clock), self._latest
        if old is not None and old.polygons is polygons:
            terminals = timeline.tape.terminals(old.nodes)
            is_same = timeline.data.agrees_with(old.timeline.data, terminals)
            is_same &= torch.equal(data.magnitudes, old.coefficients.magnitudes)
            if not anywhere(self._comm, not is_same):
                return old
        self._latest, degree = None, self._basis.degree + _EXTRA_DEGREE
        new = System(data, self._storage, timeline, polygons, degree, self._prefix)
        if old is not None:
            new.inherit(old)
        self._latest = new
        return new

    def _best(self, system: System, w: Tensor) -> float:
        """The distance of a function from the trial polynomials, but not so small as noise."""
        operator, basis, n = system.latest.operator, self._basis, w.shape[1]
        cells = torch.from_numpy(system.polygons.cells)
        if self._tables is None or self._tables[0] is not system.polygons:
            cross, gram = (
                torch.zeros(len(w), basis.size, n),
                torch.zeros(*basis.dofmap.shape, basis.size),
            )
            for rule, table in zip(operator.rules, operator.tables, strict=True):
                assert rule.labels is not None
                shapes = basis.values(rule).expand(-1, *rule.shape)
                cross.index_add_(0, rule.labels, moments(shapes * rule.weights, table[:n]))
                gram.index_add_(0, rule.cells, moments(shapes * rule.weights, shapes))
            roots = torch.linalg.cholesky(gram)[cells]
            self._tables = system.polygons, torch.linalg.solve_triangular(roots, cross, upper=False)
        parts = torch.zeros(basis.dofmap.shape).index_add(
            0, cells, (self._tables[1] * w[:, None]).sum(2)
        )
        size, kept = total(
            self._comm, [float(squares(system, w).sum()), float(parts.square().sum())]
        )
        centres = w[:, 0].numpy()
        ends = total(
            self._comm, [centres.max(initial=-np.inf), -centres.min(initial=np.inf)], MPI.MAX
        )
        floor = (_OF_RANGE ** (1 + basis.degree) * ends.sum()) ** 2 * self._cell_volume
        return math.sqrt(max(size - kept, 0) + floor + _OF_NORM**2 * size)

    def _allowed(self, system: System, w: Tensor) -> float:
        return _STEP_TOLERANCE[self._geometry.tdim] * self._best(system, w)

    def _project(self, system: System, initial: Field) -> tuple[Run, Samples]:
        """The run at the start, with the mass of the initial state, and that state's samples."""
        geometry, instant, data = self._geometry, system.latest, system.coefficients.cells
        pieces = initial.resolve(Pieces.of_cells(geometry, torch.arange(geometry.num_cells)))
        pieces = data.tape.resolve(initial.split(pieces), [self._storage], data.data)[0]
        region, samples = Region(data.tape, data.data, [], [], [], pieces), []
        load, degree = torch.zeros(len(system.polygons), instant.size), instant.operator.degree
        for rule, storage, table in instant.weighted(region, degree + max(initial.degree, degree)):
            assert rule.labels is not None
            samples.append((rule, values := initial.values(rule)))
            load.index_add_(
                0, rule.labels, moments((values * storage * rule.weights)[None], table)[:, 0]
            )
        require(self._comm, load.isfinite().all(), "initial evaluates to NaN or infinity.")
        sizes = instant.size, system.lower_size
        w, lower = (torch.linalg.solve(instant.mass[:, :n, :n], load[:, :n]) for n in sizes)
        mass = float(total(self._comm, float(load[:, 0].sum())))
        return Run(w, lower, np.zeros(3), math.inf, 0, torch.zeros(len(w)), mass), samples

    def _transfer(self, system: System, memory: _Memory) -> Run:
        """A run, on polygons that may have been cut further."""
        if system.polygons is memory.polygons:
            return memory.run._replace(gaps=torch.zeros(len(system.polygons)))
        if memory.initial is not None:
            return self._project(system, memory.initial)[0]
        operator = system.latest.operator
        ancestors = torch.from_numpy(system.polygons.ancestors(len(memory.polygons)))

        def copied(w: Tensor) -> Tensor:
            old = PolygonFunction(memory.polygons, w)
            load = operator.moments(lambda rule: old.on(rule, ancestors[rule.labels])[0])
            return operator.project(load[:, : w.shape[1]])

        found = copied(memory.run.w), copied(memory.run.lower)
        return memory.run._replace(w=found[0], lower=found[1], gaps=torch.zeros(len(ancestors)))

    def _stored(self, system: System, run: Run) -> float:
        return float(total(self._comm, float(times(system.latest.mass, run.w)[:, 0].sum())))

    def start(self, initial: Field, time: float) -> State:
        """The state at the start."""
        data, caveats = self._read(time, time, time)
        system = self._system(data, first_cuts(data))
        run, samples = self._project(system, initial)
        mass, memory = run.mass, _Memory(system.polygons, run, initial)
        return State(time, initial, samples, Balance(mass, mass, 0, 0, 0), 0, caveats, memory)

    def _stride(
        self, state: State, polygons: Polygons, breaks: np.ndarray, progress: Progress
    ) -> tuple[System, Run, list[str]]:
        run, caveats = None, []
        for begin, end in pairwise(breaks.tolist()):
            data, doubts = self._read(begin, (begin + end) / 2, end)
            system = self._system(data, polygons)
            run, tolerance = (
                run or self._transfer(system, state.memory),
                partial(self._allowed, system),
            )
            run = integrate(system, run, begin, end, tolerance, progress)
            caveats += [doubt for doubt in doubts if doubt not in caveats]
        assert run is not None
        return system, run, caveats

    def advance(self, state: State, end: float, progress: Progress) -> State:
        """The state at a later time."""
        tdim, comm, polygons = self._geometry.tdim, self._comm, state.memory.polygons
        breaks = np.array([state.time, end])
        if self._clock is not None:
            data = self._read(state.time, state.time, state.time)[0]
            nodes = [n for part in named_nodes(data, self._storage).values() for n in part]
            breaks = Timeline(data.cells.tape, data.cells.data, self._clock).breaks(nodes, *breaks)
        previous = math.inf
        for turn in range(_ROUNDS[tdim] + 1):
            system, run, caveats = self._stride(state, polygons, breaks, progress)
            square, count = total(comm, [float(distances(system, run).sum()), len(polygons)])
            gap, steps = (
                math.sqrt(square) / (self._best(system, run.w) or 1),
                run.steps - state.steps,
            )
            logger.info("%d polygons, %d steps: the degrees differ by %.4f", count, steps, gap)
            if gap <= _TARGET[tdim] or turn == _ROUNDS[tdim] or gap > 0.95 * previous:
                break
            finer = _quartered(polygons, run.gaps)
            if not count < total(comm, len(finer)) <= min(self._budget, _WORK[tdim] / steps):
                break
            polygons, previous = finer, gap
        if gap > (_UNRESOLVED_JUMP if gap > _SLOW * previous else _UNRESOLVED[tdim]):
            caveats.append(
                f"a front is too thin for this mesh, so the recovered solution may be off by "
                f"{2 * gap:.1g} times the best error; refine the mesh, or leave out a diffusion "
                "that is this small, and fronts stay sharp"
            )
        return self._state(system, run, end, caveats)

    def _state(self, system: System, run: Run, time: float, caveats: list[str]) -> State:
        operator = system.latest.operator
        function, n = operator.function(run.w), operator.size
        samples = [
            (rule, combine(run.w[None, rule.labels], table[:n])[0])
            for rule, table in zip(operator.rules, operator.tables, strict=True)
        ]
        balance = Balance(
            run.mass, self._stored(system, run), *total(self._comm, run.sums).tolist()
        )
        if system.storage_changes:
            balance = replace(balance, reacted=balance.reacted - balance.defect)
        field = OnPolygons(function, Traces(function, system.data))
        memory = _Memory(system.polygons, run, None)
        return State(time, field, samples, balance, run.steps, caveats, memory)

    def save(self, state: State) -> dict[str, Any]:
        """This rank's part of a state, as tensors and numbers."""
        polygons, run, _ = state.memory
        arrays = {"parents": polygons.parents, "planes": polygons.planes, "sums": run.sums}
        return {name: torch.tensor(array) for name, array in arrays.items()} | {
            "w": run.w.clone(),
            "lower": run.lower.clone(),
            "step": run.step,
            "steps": run.steps,
            "mass": run.mass,
        }

    def load(self, saved: dict[str, Any], initial: Field, time: float) -> State:
        """The state that was saved."""
        with saving.checked(self._comm):
            polygons = Polygons.of_cuts(
                self._geometry, saved["parents"].numpy(), saved["planes"].numpy()
            )
            w, lower, sums = (saved[name].clone() for name in ("w", "lower", "sums"))
            steps, mass = int(saved["steps"]), float(saved["mass"])
            run = Run(
                w, lower, sums.numpy().reshape(3), float(saved["step"]), steps, 0 * w[:, 0], mass
            )
        if not steps:
            return self.start(initial, time)
        data, caveats = self._read(time, time, time)
        system = self._system(data, polygons)
        shapes = [(len(polygons), n) for n in (system.latest.size, system.lower_size)]
        require(self._comm, [w.shape, lower.shape] == shapes and w.isfinite().all(), saving.DAMAGED)
        return self._state(system, run, time, caveats)
