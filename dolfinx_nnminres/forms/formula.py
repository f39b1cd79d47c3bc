"""A datum as a field, which is how a run holds its initial state."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from ..cells.geometry import Points
from ..cutting import FIT_DEGREE, Pieces
from .expressions import Snapshot, Tape
from .fields import Check, Field


class Formula(Field):
    """A node of a tape, at the values of a snapshot."""

    def __init__(self, tape: Tape, node: int, data: Snapshot) -> None:
        self.geometry = tape.geometry
        self.tape = tape
        self.node = node
        self.data = data
        degree = tape.degrees[node]
        smooth = FIT_DEGREE[tape.geometry.tdim] + 2
        self.degree = int(degree) if degree < math.inf else smooth

    def check(self) -> Check:  # type: ignore[override]
        """A datum has no error."""
        return Check(0.0, self)

    def values(self, points: Points) -> Tensor:
        """Values, shape (P, Q)."""
        return self.tape.evaluate([self.node], points, self.data)[0].expand(points.shape)

    def resolve(self, pieces: Pieces) -> Pieces:
        """Cut pieces at its switches and layers. Collective."""
        return self.tape.resolve(pieces, [self.node], self.data)[0]

    def with_arrays(self, arrays: Mapping[Any, Sequence[Tensor]]) -> "Formula":
        """The same with other values of some Constants and Functions."""
        return Formula(self.tape, self.node, self.data.with_arrays(arrays))
