"""Follow many streamlines at once, cell by cell, and hand them from rank to rank.

A step solves dX/dt = β in the reference cell by Lobatto collocation. That gives the path as a
polynomial, whose exit from the cell is a root.
"""

from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre, polynomial
from numpy.typing import NDArray

from ..backend.parallel import anywhere, send
from ..cells.geometry import Points
from ..cells.neighbours import neighbours
from ..cells.shapes import half_planes
from .fitted import FittedField
from .flow import Array, Flow

_NODES = np.sort(np.append(legendre.Legendre.basis(5).deriv().roots().real, [-1, 1]) + 1) / 2
_POWERS = np.arange(len(_NODES) + 1)
# From a rate at the nodes: its integral's coefficients, its integral at the nodes, and the
# highest Legendre coefficient of the rate, which measures the error.
_ANTIDERIVATIVE = polynomial.polyint(np.linalg.inv(np.vander(_NODES, increasing=True)))
_INTEGRAL = _NODES[:, None] ** _POWERS @ _ANTIDERIVATIVE
_TAIL = np.linalg.inv(legendre.legvander(2 * _NODES - 1, len(_NODES) - 1))[-1]
# That measure is far above the error of a smooth step, and about that of a step across a jump.
_TAIL_TOLERANCE = 1e-5
# The longest step: in cells, in e-foldings of the velocity, and in e-foldings of the reaction.
_REACH, _STRETCH, _DECAY = 1.5, 0.7, 0.7
_PICARD_STEPS, _NEWTON_STEPS = 14, 30
# Where a step is looked at for an exit.
_SAMPLES = np.linspace(0, 1, 9)
_AT_SAMPLES = _SAMPLES[:, None] ** _POWERS
_SLOPE_AT_SAMPLES = _POWERS * np.roll(_AT_SAMPLES, 1, axis=1)
# How far outside a cell a path may lie by rounding, as one along a facet does.
_SLACK = 1e-11
# A path has come to rest at this fraction of its cell's speed.
_RESTING = 1e-8
# It is given up after so many steps without leaving a cell by one longer than this fraction of it.
_PATIENCE, _SHORT = 250, 1e-3
# It is closed if it comes back within this multiple of the tolerance.
_CLOSED = 1e3
# The factor by which the intervals between its marks grow.
_MARK_GROWTH = 6


class Accuracy(NamedTuple):
    """How far and how well to trace.

    Attributes:
        turns: How often a path may come round before it is given up.
        tolerance: The error allowed in each step, as a fraction of a cell.
        forgotten: What lies upstream is ignored once reaction has cut it to this fraction.
    """

    turns: float
    tolerance: float
    forgotten: float = 0.0


class End(IntEnum):
    """How a path ended."""

    MOVING = 0
    BOUNDARY = 1
    REST = 2
    CIRCLING = 3
    FORGOTTEN = 4


class Arcs(NamedTuple):
    """The steps that paths took in the cells of this rank, in order along each path.

    Attributes:
        paths: The number of each step's path.
        visits: How many cells that path had left before.
        cells: The cell.
        coefficients: X(τ) for τ in [0, 1] in rising powers, shape (n, tdim, powers).
        exits: Whether the step ends on a facet.
    """

    paths: NDArray[np.int64]
    visits: NDArray[np.int64]
    cells: NDArray[np.int64]
    coefficients: Array
    exits: NDArray[np.bool_]

    @staticmethod
    def join(parts: Sequence["Arcs"]) -> "Arcs":
        """All the steps of several lists."""
        return Arcs._make(np.concatenate(column) for column in zip(*parts, strict=True))

    def select(self, chosen: NDArray) -> "Arcs":
        """Some of them."""
        return Arcs._make(column[chosen] for column in self)


_MARKS = "marked_side", "marked_position", "marked_weight", "marked_value", "marked_visits"


def _state_type(tdim: int) -> np.dtype:
    """What a path carries along. Between two cells, ``cell`` is −1 less the side it enters by."""
    integers = "home", "path", "cell", "facet", "visits", "laps", "idle", "reflected", "end"
    reals = "sign", "stride", "weight", "value", *_MARKS
    return np.dtype(
        [*((n, np.int64) for n in integers), *((n, float) for n in reals), ("at", float, (tdim,))]
    )


class Tracer:
    """Traces the streamlines of a flow. All methods are collective."""

    def __init__(self, flow: Flow) -> None:
        geometry, self.flow = flow.geometry, flow
        self._comm, self._tdim = geometry.comm, geometry.tdim
        self._neighbours = neighbours(geometry)
        self._normals, self._offsets = half_planes(geometry.cell_type)

    @cached_property
    def _velocity(self) -> FittedField:
        return FittedField(self.flow.form, self.flow.velocity_terms, self.flow.reference_velocity)

    @cached_property
    def _data(self) -> FittedField:
        flow = self.flow
        terms = [*flow.reaction_terms, *flow.form.cells.load]
        return FittedField(flow.form, terms, flow.reaction_and_source)

    @cached_property
    def _bounds(self) -> Array:
        """Bounds of the speed and of its gradient on each cell, shape (2, cells)."""
        sizes = np.abs(self._velocity.coefficients).max(1)
        degrees = np.indices(sizes.shape[1:]).sum(0)
        factors = np.stack([0.5**degrees, 2 * degrees * 0.5**degrees], axis=-1)
        return np.tensordot(sizes, factors, self._tdim).T

    def _start(self, cells: NDArray, reference: Array, signs: Array | float) -> NDArray:
        state = np.zeros(len(cells), _state_type(self._tdim))
        state["home"], state["path"] = self._comm.rank, np.arange(len(cells))
        state["cell"], state["at"], state["sign"] = cells, reference.T, signs
        state["stride"], state["weight"] = 1, 1
        return state

    def streamlines(
        self, cells: NDArray, reference: Array, signs: Array, paths: NDArray, accuracy: Accuracy
    ) -> Arcs:
        """The paths from some points (tdim, n), forwards (+1) or backwards (−1), by number."""
        state = self._start(cells, reference, signs)
        state["path"] = paths
        empty = np.zeros(0, np.int64)
        none = Arcs(empty, empty, empty, np.zeros((0, self._tdim, len(_POWERS))), empty > 0)
        record = [none]
        self._run(state, accuracy, record)
        arcs = Arcs.join(record)
        return arcs.select(np.lexsort((arcs.visits, arcs.paths)))

    def solution(self, cells: NDArray, reference: Array, accuracy: Accuracy) -> Array:
        """The exact u at some points of shape (tdim, n), or NaN where it depends on no data."""
        state = self._run(self._start(cells, reference, -1.0), accuracy, None)
        entered = state[state["end"] == End.BOUNDARY]
        points = Points(
            self.flow.geometry,
            torch.from_numpy(entered["cell"].copy()),
            torch.from_numpy(entered["at"].T[:, :, None].copy()),
            torch.from_numpy(entered["facet"].copy()),
        )
        upstream = np.full(len(state), np.nan)
        upstream[state["end"] == End.BOUNDARY] = self.flow.inflow(points)[:, 0].numpy()
        # What is all but forgotten is taken to be like the rest of the path.
        faint = np.isnan(upstream) & (state["weight"] <= 100 * accuracy.forgotten)
        upstream[faint] = state["value"][faint] / (1 - state["weight"][faint])
        rows = np.column_stack([state["path"], state["value"] + state["weight"] * upstream])
        paths, values = send(self._comm, state["home"], rows).T
        return values[np.argsort(paths)]

    def _run(self, state: NDArray, accuracy: Accuracy, record: list[Arcs] | None) -> NDArray:
        """Step until all paths have ended, and return those that ended here."""
        # The first use of a fit is collective, and a rank may have no path to step.
        data, _ = self._data if record is None else None, self._velocity
        ended = [state[:0]]
        while True:
            leaving, ranks = [state[:0]], [np.zeros(0, np.int64)]
            while len(state):
                with np.errstate(all="ignore"):
                    destinations = self._step(state, accuracy, data, record)
                done, away = state["end"] > 0, destinations != self._comm.rank
                if (gone := done | away).any():
                    ended.append(state[done])
                    leaving.append(state[away & ~done])
                    ranks.append(destinations[away & ~done])
                    state = state[~gone]
                self._arrive(state)
            if not anywhere(self._comm, sum(map(len, ranks))):
                return np.concatenate(ended)
            state = send(self._comm, np.concatenate(ranks), np.concatenate(leaving))
            self._arrive(state)

    def _arrive(self, state: NDArray) -> None:
        """Turn the side and position that paths have just crossed into a cell and coordinates."""
        if len(crossed := np.flatnonzero(state["cell"] < 0)):
            sides = -1 - state["cell"][crossed]
            state["at"][crossed] = self._neighbours.coordinates(sides, state["at"][crossed, :1]).T[
                0
            ]
            state["cell"][crossed] = sides // self._neighbours.per_cell

    def _step(
        self,
        state: NDArray,
        accuracy: Accuracy,
        data: FittedField | None,
        record: list[Arcs] | None,
    ) -> NDArray[np.int64]:
        """Advance all paths in place, and return the rank that each is now on."""
        cells, start = state["cell"].copy(), state["at"].T[:, None].copy()
        velocity = self._velocity.on(cells)
        first = velocity(start)
        speed = np.abs(first[:, 0]).max(0)
        rate = np.maximum(speed / _REACH, self._bounds[1, cells] / _STRETCH)
        rate = np.maximum(rate, self._exit_rate(start[:, 0], state["sign"] * first[:, 0]))
        if data:
            fields = data.on(cells)
            rate = np.maximum(rate, np.abs(fields(start)[0, 0]) / _DECAY)
        duration = np.where(rate > 0, state["stride"] / rate, 0)

        signed = state["sign"] * duration
        nodes = start + first * signed * _NODES[:, None]
        for _ in range(_PICARD_STEPS):
            slopes = velocity(nodes) * signed
            previous, nodes = nodes, start + _INTEGRAL @ slopes
            change = np.abs(nodes - previous)
            if not change.max() > accuracy.tolerance:
                break
        error = np.maximum(np.abs(_TAIL @ slopes).max(0), change.max((0, 1)) * 100)
        path = _ANTIDERIVATIVE @ slopes
        path[:, 0] = start[:, 0]
        fraction, facets = self._exit(path)
        powers = fraction ** _POWERS[:, None]
        end = (path * powers).sum(1)

        if data:
            reaction, source = fields(nodes) * duration
            gained = source * np.exp(-_INTEGRAL @ reaction)
            scale = np.abs(gained).max(0) / state["stride"] + 1e-300
            error = np.maximum(error, np.abs(_TAIL @ reaction))
            error = np.maximum(error, np.abs(_TAIL @ gained) / scale)
        taken = (error <= _TAIL_TOLERANCE) | (np.isfinite(error) & (state["stride"] < 1e-9))
        state["stride"] = np.minimum(state["stride"] * np.where(taken, 2, 0.25), 1)
        if data:
            increments = (_ANTIDERIVATIVE @ np.stack([gained, reaction]) * powers).sum(1)
            state["value"] += np.where(taken, state["weight"] * increments[0], 0)
            state["weight"] *= np.where(taken, np.exp(-increments[1]), 1)
        end = np.where(taken, end, start[:, 0])
        state["at"], exits = end.T, taken & (facets >= 0)

        moved_on = exits & (np.abs(end - start[:, 0]).max(0) > _SHORT)
        state["idle"] = np.where(moved_on, 0, state["idle"] + 1)
        resting = (speed <= _RESTING * self._bounds[0, cells]) & (not data)
        ends = np.where(resting | (rate == 0), End.REST, (state["idle"] > _PATIENCE) * End.CIRCLING)
        ends[state["weight"] < accuracy.forgotten] = End.FORGOTTEN
        state["end"], visits = ends, state["visits"].copy()
        destinations = self._cross(state, np.flatnonzero(exits), facets[exits])
        self._close(state, destinations, accuracy)
        if record is not None:
            columns = state["path"], visits, cells, (path * powers).transpose(2, 0, 1), exits
            record.append(Arcs(*columns).select(taken))
            self._reflect(state, exits, np.sign(signed) * first[:, 0] / speed)
        return destinations

    def _close(self, state: NDArray, ranks: NDArray, accuracy: Accuracy) -> None:
        """End the paths that come round to a marked facet too often, or in the same place.

        The mark moves ahead at ever longer intervals, as in Brent's search for a cycle.
        """
        crossed, sides = state["cell"] < 0, state["cell"] * self._comm.size + ranks
        if (returned := crossed & (sides == state["marked_side"])).any():
            state["laps"] += returned
            gaps = np.abs(state["at"][:, 0] - state["marked_position"])
            closed = returned & (gaps < _CLOSED * accuracy.tolerance)
            state["end"][closed | (state["laps"] >= accuracy.turns)] = End.CIRCLING
            # Further laps would add a geometric series.
            decay = state["weight"] / state["marked_weight"]
            summed = closed & (decay < 1 - _CLOSED * accuracy.tolerance)
            total = state["marked_value"] + (state["value"] - state["marked_value"]) / (1 - decay)
            state["value"][summed], state["weight"][summed] = total[summed], 0
        if (due := crossed & (state["visits"] >= _MARK_GROWTH * state["marked_visits"])).any():
            present = sides, state["at"][:, 0], state["weight"], state["value"], state["visits"]
            for name, column in zip(_MARKS, present, strict=True):
                state[name][due] = column[due]

    def _reflect(self, state: NDArray, exits: NDArray, direction: Array) -> None:
        """Go on beyond a point of rest, against the flow, until the cell is cut in two."""
        state["end"][exits & (state["reflected"] > 0)] = End.REST
        resting = (state["end"] == End.REST) & (state["reflected"] == 0) & ~exits
        if (resting := resting & np.isfinite(direction[0])).any():
            state["at"][resting] += 100 * _RESTING * direction.T[resting]
            state["sign"][resting] *= -1
            state["reflected"][resting], state["end"][resting], state["idle"][resting] = 1, 0, 0

    def _exit_rate(self, start: Array, velocity: Array) -> Array:
        """A bound on the step that keeps it from reaching far beyond the nearest facet."""
        distances = self._offsets[:, None] - self._normals @ start
        return (self._normals @ velocity / (_REACH * distances + 0.05)).max(0)

    def _exit(self, path: Array) -> tuple[Array, NDArray[np.int64]]:
        """The fraction of each step that lies in its cell, and the facet that it meets, or −1."""
        beyond = (self._normals @ path.reshape(self._tdim, -1)).reshape(-1, *path.shape[1:])
        beyond[:, 0] -= self._offsets[:, None]
        values, slopes = _AT_SAMPLES @ beyond, _SLOPE_AT_SAMPLES @ beyond
        # A path that grazes a facet may leave and come back between two samples.
        rising, falling = slopes[:, :-1], slopes[:, 1:]
        peaks = np.where((rising > 0) & (falling < 0), rising / (rising - falling), 1) * _SAMPLES[1]
        grazes = peaks < _SAMPLES[1]
        outside = np.where(grazes, values[:, :-1] + rising * peaks / 2, values[:, 1:]) > _SLACK
        fraction, facets = np.ones(path.shape[2]), np.full(path.shape[2], -1)
        facet, column = np.nonzero(outside.any(1))
        if not len(column):
            return fraction, facets
        first = outside[facet, :, column].argmax(1)
        low, beyond = _SAMPLES[first], beyond[facet, :, column]
        high, slope = low + peaks[facet, first, column], beyond[:, 1:] * _POWERS[1:]
        # Newton's method from outside, since the step may also start on that facet.
        root = np.where(grazes[facet, first, column], (low + high) / 2, high)
        for _ in range(_NEWTON_STEPS):
            powers = np.vander(root, len(_POWERS), increasing=True)
            step = np.einsum("ij,ij->i", beyond, powers) / np.einsum(
                "ij,ij->i", slope, powers[:, :-1]
            )
            previous, root = root, np.fmin(np.fmax(root - step, low), high)
            if np.abs(root - previous).max() < 1e-7:
                break
        # The earliest root is written last.
        order = np.argsort(-root, kind="stable")
        fraction[column[order]], facets[column[order]] = root[order], facet[order]
        return fraction, facets

    def _cross(self, state: NDArray, crossing: NDArray, facets: NDArray) -> NDArray[np.int64]:
        """Put paths on the far side of a facet, as a negative cell and a position."""
        known, destinations = self._neighbours, np.full(len(state), self._comm.rank)
        sides = state["cell"][crossing] * known.per_cell + facets
        state["facet"][crossing] = facets
        inside = known.ranks[sides] >= 0
        state["end"][crossing[~inside]] = End.BOUNDARY
        crossing, sides = crossing[inside], sides[inside]
        state["at"][crossing, 0] = known.positions(sides, state["at"][crossing])
        state["cell"][crossing] = -1 - known.sides[sides]
        state["visits"][crossing] += 1
        destinations[crossing] = known.ranks[sides]
        return destinations
