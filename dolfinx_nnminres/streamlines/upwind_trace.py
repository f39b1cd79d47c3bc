"""What integrals over the boundary see of an upwind solution."""

from collections.abc import Callable

from torch import Tensor

from ..cells.geometry import Points
from ..cutting import FIT_DEGREE, Pieces
from ..forms.fields import Field
from .flow import Flow


class UpwindTrace(Field):
    """On the boundary: g where the flow enters, and else an upwind solution. Collective.

    Args:
        flow: The flow.
        solution: Its upwind solution.
        degree: The degree of that.
        cuts: A field with the same jumps, if it has any on the boundary.
    """

    def __init__(
        self,
        flow: Flow,
        solution: Callable[[Points], Tensor],
        degree: int,
        cuts: Field | None = None,
    ) -> None:
        self._flow = flow
        self._solution = solution
        self._cuts = cuts
        self.geometry = flow.geometry
        # Smooth inflow data are cut until they are close to polynomials of the latter degree.
        self.degree = max(degree, FIT_DEGREE[1])

    def values(self, points: Points) -> Tensor:
        """Values, shape (P, Q)."""
        given = self._flow.inflow(points)
        return given.where(given.isfinite(), self._solution(points))

    def resolve(self, pieces: Pieces) -> Pieces:
        """Cut pieces for the inflow data."""
        boundary = self._flow.form.boundary
        nodes = [term.node for term in boundary.load]
        return boundary.tape.resolve(pieces, nodes, boundary.data)[0]

    def split(self, pieces: Pieces) -> Pieces:
        """Cut pieces where streamlines end."""
        return pieces if self._cuts is None else self._cuts.split(pieces)

    def keep_sides(self, points: Points) -> None:
        """Let each group of some points count to the subcell of its centre."""
        if self._cuts is not None:
            self._cuts.keep_sides(points)
