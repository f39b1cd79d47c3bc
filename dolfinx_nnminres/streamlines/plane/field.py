"""A prediction as a field, with any cells on which a fit to traced values has replaced it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...cells.geometry import Points
from ...cutting import Pieces, Rule
from ...cutting.subcells import SubcellFunction
from ...forms.fields import Field
from ...forms.region import Region
from ..flow import Flow
from ..upwind_trace import UpwindTrace


class Replacement(NamedTuple):
    """A field that holds on the marked cells."""

    field: Field
    cells: Tensor


class PredictedField(Field):
    """A prediction w, but for a replacement on some cells.

    Args:
        flow: The flow.
        function: w.
        points: A point on each streamline along which it is cut.
        replacement: What holds in its place, if anything.
    """

    def __init__(
        self,
        flow: Flow,
        function: SubcellFunction,
        points: NDArray[np.float64],
        replacement: Replacement | None,
    ) -> None:
        self.geometry = flow.geometry
        self.degree = max(function.degree, replacement.field.degree if replacement else 0)
        self.replacement = replacement
        self._flow = flow
        self._function = function
        self._subcells = function.subcells
        self._points = points

    def values(self, points: Points) -> Tensor:
        """Values, shape (P, Q)."""
        if self.replacement is None:
            return self._function(points)
        field, cells = self.replacement
        is_replaced = cells[points.cells, None]
        if not is_replaced.any():
            return self._function(points)
        if is_replaced.all():
            return field.values(points)
        return field.values(points).where(is_replaced, self._function(points))

    __call__ = values

    def split(self, pieces: Pieces) -> Pieces:
        """Cut pieces along the streamlines, or along the cuts of the replacement."""
        if self.replacement is None:
            return self._subcells.split(pieces)
        field, cells = self.replacement
        is_replaced = cells[pieces.cells]
        kept = self._subcells.split(pieces[~is_replaced])
        return Pieces.join([kept, field.split(pieces[is_replaced])])

    def keep_sides(self, points: Points) -> None:
        """Let each group of some points stay on its centre's side of any jump."""
        self._subcells.assign(points)
        if self.replacement:
            self.replacement.field.keep_sides(points)

    def rules(self, region: Region, degree: int) -> Iterator[Rule]:
        """Rules that follow the streamlines exactly, and not by chords."""
        kept = torch.ones(self.geometry.num_cells, dtype=torch.bool)
        if self.replacement:
            kept = ~self.replacement.cells
            yield from self.replaced_rules(region.simplices(~kept), region.exact_degree(degree, 0))
        yield from (rule for rule, _ in region.subcell_rules(self._subcells, degree, 0, kept))

    def replaced_rules(self, pieces: Pieces, degree: int) -> Iterator[Rule]:
        """Rules on pieces of the replaced cells."""
        assert self.replacement is not None
        for rule in self.replacement.field.split(pieces).rules(degree):
            self.replacement.field.keep_sides(rule)
            yield rule

    def on_boundary(self) -> Field:
        """Its trace, or g where the flow enters."""
        return UpwindTrace(self._flow, self, self.degree, self)

    @property
    def jump_points(self) -> NDArray[np.float64]:
        """A point on each streamline."""
        return self._points
