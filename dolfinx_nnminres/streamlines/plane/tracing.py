"""The streamlines of a steady flow, and the solution along them."""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple

import basix
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...backend.parallel import anywhere
from ...cells.geometry import Points
from ..flow import Array, Flow
from ..paths.layout import MAX_ORDER, STEP, End, Program, Settings
from ..paths.translation import Translation
from ..paths.walker import go_home, places, start, walk

# The degree of an arc. It follows a step of the tracer to about 1e-6 of its length.
_ARC_DEGREE = 6


@cache
def _series_to_arc() -> Array:
    """The matrix that interpolates a step's series at Lobatto's points, which keeps both ends."""
    lattice = basix.create_lattice(
        basix.CellType.interval, _ARC_DEGREE, basix.LatticeType.gll, True
    )
    arc, series = (np.vander(lattice[:, 0], n + 1, True) for n in (_ARC_DEGREE, MAX_ORDER))
    matrix = np.linalg.solve(arc, series)
    matrix[:, : len(arc)] = np.eye(len(arc))
    return matrix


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


class Arcs(NamedTuple):
    """The steps that paths took in the cells of this rank, in order along each path.

    Attributes:
        paths: The number of each step's path.
        visits: How many cells that path had left before.
        cells: The cell.
        coefficients: X(τ) for τ in [0, 1] in rising powers, shape (n, tdim, powers).
        exits: Whether the step ends on a facet.
        reflected: Whether it lies beyond a stagnation point, where its path went on.
    """

    paths: NDArray[np.int64]
    visits: NDArray[np.int64]
    cells: NDArray[np.int64]
    coefficients: Array
    exits: NDArray[np.bool_]
    reflected: NDArray[np.bool_]

    @staticmethod
    def join(parts: Sequence["Arcs"]) -> "Arcs":
        """All the steps of several lists."""
        return Arcs._make(np.concatenate(column) for column in zip(*parts, strict=True))

    def select(self, chosen: NDArray) -> "Arcs":
        """Some of them."""
        return Arcs._make(column[chosen] for column in self)


class Tracer:
    """Traces the streamlines of a flow. All methods are collective."""

    def __init__(self, flow: Flow) -> None:
        self.flow = flow
        self._geometry = flow.geometry

    def _program(self, with_data: bool) -> Program:
        flow = self.flow
        region = self.flow.form.cells
        data = Translation(region.tape, region.data, region.simplices)
        velocity = [
            data.sum([term for term in flow.velocity_terms if term.entries[0] == 1 + axis])
            for axis in range(self._geometry.tdim)
        ]
        velocity = [data.code.multiply(part, data.code.number(-1)) for part in velocity]
        reaction, source = (flow.reaction_terms, region.load) if with_data else ([], [])
        return data.program(velocity, data.sum(reaction), data.sum(source))

    @cached_property
    def _velocity(self) -> Program:
        return self._program(with_data=False)

    @cached_property
    def _equation(self) -> Program:
        return self._program(with_data=True)

    def streamlines(
        self, cells: NDArray, reference: Array, signs: Array, paths: NDArray, accuracy: Accuracy
    ) -> Arcs:
        """The paths from some points (tdim, n), forwards (+1) or backwards (−1), by number."""
        state = start(self._geometry, cells, reference, signs)
        record = [np.zeros(0, STEP)]
        state["path"] = paths
        walk(self._geometry, self._velocity, Settings(*accuracy), state, record)
        steps = np.concatenate(record)
        steps = steps[np.lexsort((steps["visits"], steps["path"]))]
        coefficients = steps["series"][:, : self._geometry.tdim] @ _series_to_arc().T
        numbers = (steps[name].copy() for name in ("path", "visits", "cell"))
        return Arcs._make((*numbers, coefficients, steps["exits"] > 0, steps["reflected"] > 0))

    def at(self, points: Points, tolerance: float = 1e-11) -> Tensor:
        """The exact u at single points, shape (P, 1), or NaN where it depends on no data."""
        reference = points.reference.expand(-1, *points.shape)[:, :, 0].numpy()
        # Reaction fixes u on a closed streamline too, but it takes many turns.
        accuracy = Accuracy(turns=50, tolerance=tolerance, forgotten=tolerance)
        return torch.from_numpy(self.solution(points.cells.numpy(), reference, accuracy))[:, None]

    def solution(self, cells: NDArray, reference: Array, accuracy: Accuracy) -> Array:
        """The exact u at some points of shape (tdim, n), or NaN where it depends on no data."""
        geometry = self._geometry
        if not anywhere(geometry.comm, len(cells)):
            return np.zeros(0)
        ends = walk(
            geometry, self._equation, Settings(*accuracy), start(geometry, cells, reference)
        )
        entered = ends["end"] == End.BOUNDARY
        upstream = np.full(len(ends), np.nan)
        upstream[entered] = self.flow.inflow(places(geometry, ends, entered))[:, 0].numpy()
        # What is all but forgotten is taken to be like the rest of the path.
        faint = np.isnan(upstream) & (ends["weight"] <= 100 * accuracy.forgotten)
        upstream[faint] = ends["value"][faint] / (1 - ends["weight"][faint])
        values = ends["value"] + ends["weight"] * upstream
        return go_home(geometry, ends["home"], ends["path"], values)
