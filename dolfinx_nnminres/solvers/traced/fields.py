"""The initial state, and the recovered solution without diffusion."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...backend.parallel import total
from ...cells.geometry import Points
from ...cutting import FIT_DEGREE, Pieces
from ...forms.expressions import Snapshot, Tape
from ...forms.fields import Field
from ..transient.state import Samples
from .fit import Fit, fit
from .history import History
from .sampling import Sample

# A simplex of a copy may keep this share of the squared best error of a cell on a jump.
_CELL_TOLERANCE = {1: 1e-7, 2: 1e-3}
# And one on the boundary this share of the squared size of u.
_FACET_TOLERANCE = 1e-9
# Errors below this fraction of u are those of tracing.
_NOISE = 1e-6
# One round of copying may cut this many simplices, and one more for each cell that was rough.
_CUTS = 3000
# A copy of a few cells is checked against about so many points.
_WITNESSES = 4000


class Formula(Field):
    """A node of a tape, at the values of a snapshot."""

    def __init__(self, tape: Tape, node: int, data: Snapshot) -> None:
        self.geometry, self.tape, self.node, self.data = tape.geometry, tape, node, data
        degree, smooth = tape.degrees[node], FIT_DEGREE[tape.geometry.tdim] + 2
        self.degree = int(degree) if degree < math.inf else smooth

    def values(self, points: Points) -> Tensor:
        """Values, shape (P, Q)."""
        return self.tape.evaluate([self.node], points, self.data)[0].expand(points.shape)

    def resolve(self, pieces: Pieces) -> Pieces:
        """Cut pieces at its switches and layers. Collective."""
        return self.tape.resolve(pieces, [self.node], self.data)[0]


class Traced(Field):
    """U by tracing back. Integrals see a copy, which is made when it is first needed.

    Args:
        history: It gives u.
        sample: What is known of u already.
        degree: That of the copy.
        cells: The cells that the copy must hold. By default, all.
    """

    def __init__(
        self, history: History, sample: Sample, degree: int, cells: Tensor | None = None
    ) -> None:
        self.geometry, self.degree = history.geometry, degree
        self._history, self._sample, self._cells = history, sample, cells

    @cached_property
    def copy(self) -> Fit:
        """Polynomials between the jumps. The first use is collective."""
        geometry, sample, cells = self.geometry, self._sample, self._cells
        cells = torch.ones(geometry.num_cells, dtype=torch.bool) if cells is None else cells
        size = sum(float((values**2 * rule.weights).sum()) for rule, values in sample.samples)
        rough = sum(len(rule.cells) for rule, _ in sample.rough)
        spread, square, size, rough, count = total(
            geometry.comm,
            np.array(
                [sample.spreads.sum(), sample.spreads @ sample.spreads, size, rough, len(cells)]
            ),
        )
        # The mean that is weighted by itself is that of the cells which hold the error.
        typical = square / spread if spread else 0
        tolerance = _CELL_TOLERANCE[geometry.tdim] * typical + _NOISE**2 * size / count
        pieces = Pieces.of_cells(geometry, cells.nonzero()[:, 0])
        witnesses = sample.rough
        if self._cells is not None and total(geometry.comm, len(pieces)) < _WITNESSES / 100:
            # Threads from all directions meet in a well, and are thinnest there.
            witnesses, tolerance = self._witnesses(pieces), tolerance / 10
        return fit(self._history.values, pieces, self.degree, tolerance, _CUTS + rough, witnesses)

    def _witnesses(self, pieces: Pieces) -> Samples:
        """U at many points of a few pieces. Collective."""
        while 0 < total(self.geometry.comm, len(pieces)) < _WITNESSES / 12:
            pieces = pieces.refine()
        rule = pieces.rule(2)
        cells, reference = rule.cells.repeat_interleave(rule.shape[1]), rule.reference.flatten(1)
        values = self._history.values(cells.numpy(), reference.numpy())
        return [(rule, torch.from_numpy(values).reshape(rule.shape))]

    @cached_property
    def _trace(self) -> Fit:
        facets = Pieces.of_facets(self.geometry, self.geometry.exterior)
        return fit(self._history.values, facets, self.degree + 2, _FACET_TOLERANCE, np.inf)

    def prepare(self) -> None:
        """Make the copy. Collective."""
        _ = self.copy

    def within(self, cells: Tensor) -> Field:
        """The same function, with a copy of some cells alone if they are few. Collective."""
        chosen, count = total(self.geometry.comm, [int(cells.sum()), len(cells)])
        if 2 * chosen > count:
            return self
        return Traced(self._history, self._sample, self.degree, cells)

    def at(self, points: Points) -> Tensor:
        """Traced values at single points, shape (P, 1). Collective."""
        values = self._history.values(points.cells.numpy(), points.reference[:, :, 0].numpy())
        return torch.from_numpy(values)[:, None]

    def values(self, points: Points) -> Tensor:
        """The copy's values, shape (P, Q)."""
        return self.copy.values(points)

    def split(self, pieces: Pieces) -> Pieces:
        """Cut pieces along the chords of the jumps."""
        return self.copy.split(pieces)

    def keep_sides(self, points: Points) -> None:
        """Let each group of some points stay on its centre's side of any jump."""
        self.copy.keep_sides(points)

    def on_boundary(self) -> Field:
        """A copy of u on the boundary: g where the flow enters. Collective."""
        return self._trace
