"""The enriched test function: polynomials on subcells, switched by ReLU ramps."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...cells.geometry import Points
from ...cells.polynomials import CellPolynomial, monomials_of_size
from ...cutting import Pieces, Rule
from ...cutting.curves import Curves
from ...cutting.subcells import Subcells
from ...forms.weak_form import Region
from ..protocol import Network
from .format_one import FormatOneRamps, migrate

# The width of a ramp, in cells. B* does not see a slope across streamlines, so a ramp can be
# narrower than the tracer's tolerance, and quadrature can take it for a step.
_RAMP_WIDTH = 1e-11


def ramp(level: Tensor) -> Tensor:
    """Two ReLU neurons that rise from 0 to 1 as a level function changes sign."""
    height = level / _RAMP_WIDTH + 0.5
    # The same as ReLU(h) − ReLU(h − 1), without its cancellation.
    return 1 - torch.relu(1 - torch.relu(height))


class SubcellFunction:
    """A polynomial on each subcell, with coefficients of shape (subcells, monomials)."""

    def __init__(self, subcells: Subcells, coefficients: Tensor) -> None:
        self._subcells, self._coefficients = subcells, coefficients
        self._monomials = monomials_of_size(subcells.geometry.cell_type, coefficients.shape[1])

    def _gated(self, points: Points) -> Tensor:
        """The coefficients at single points in cut cells, by two layers of ReLUs.

        The first has a ramp for each streamline. The second finds the subcell that is on the
        point's side of them all.
        """
        subcells, cells = self._subcells, points.cells.numpy()
        starts, levels = subcells.curves.levels(cells, points.reference[:, :, 0].T.numpy())
        *pairs, mismatches = subcells.mismatches(cells, starts, ramp(torch.from_numpy(levels)))
        rows, found = map(torch.from_numpy, pairs)
        least = torch.zeros(len(cells)).scatter_reduce(
            0, rows, mismatches, "amin", include_self=False
        )
        gates = torch.relu(1 + least[rows] - mismatches)
        gates = gates / torch.zeros(len(cells)).index_add(0, rows, gates)[rows]
        blend = torch.zeros(len(cells), self._coefficients.shape[1])
        return blend.index_add(0, rows, gates[:, None] * self._coefficients[found])

    def _evaluate(self, points: Points, derivatives: bool) -> Tensor:
        def combine(coefficients: Tensor, at: Points) -> Tensor:
            polynomial, rows = (
                CellPolynomial(self._monomials, coefficients),
                torch.arange(len(at.cells)),
            )
            return polynomial.jet(at, rows) if derivatives else polynomial(at, rows)[None]

        subcells, cells = self._subcells, points.cells.numpy()
        if (known := subcells.known(points)) is not None:
            return combine(self._coefficients[known], points)
        result = combine(self._coefficients[subcells.starts[cells]], points)
        if len(cut := torch.from_numpy(np.flatnonzero(subcells.is_cut[cells]))):
            count, some = points.shape[1], points[cut]
            reference = some.reference.expand(-1, len(cut), -1).flatten(1)[:, :, None]
            single = Points(points.geometry, some.cells.repeat_interleave(count), reference)
            result[:, cut] = combine(self._gated(single), single).reshape(len(result), -1, count)
        return result

    def __call__(self, points: Points) -> Tensor:
        """Values, shape (P, Q)."""
        return self._evaluate(points, derivatives=False)[0]

    def jet(self, points: Points) -> Tensor:
        """Values and derivatives beside the ramps, shape (1 + tdim, P, Q)."""
        return self._evaluate(points, derivatives=True)


class EnrichedNetwork(Network):
    """A Lagrange function that jumps across some streamlines, on the cells of this rank.

    Attributes:
        coefficients: Its monomial coefficients on each subcell, shape (subcells, monomials).
        breakpoints: A point on each streamline, the same on all ranks, shape (ramps, 2).
    """

    _GEOMETRY = "crossing_cells", "arc_crossings", "arcs", "subcell_cells", "subcell_codes"

    def __init__(self, subcells: Subcells, coefficients: Tensor, breakpoints: Tensor) -> None:
        super().__init__(subcells.geometry)
        self.coefficients, curves = torch.nn.Parameter(coefficients), subcells.curves
        arrays = curves.cells, curves.crossings, curves.arcs, subcells.cells, subcells.codes
        for name, array in zip(self._GEOMETRY, arrays, strict=True):
            self.register_buffer(name, torch.tensor(array))
        self.register_buffer("breakpoints", breakpoints)
        self.register_buffer("cell_names", self.geometry.cell_names.clone())
        self.format_one: FormatOneRamps | None = None
        self._subcells = subcells

    @property
    def degree(self) -> int:  # type: ignore[override]
        """The Lagrange degree."""
        return monomials_of_size(self.geometry.cell_type, self.coefficients.shape[1]).degree

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        self.geometry.check_partition(state_dict.get(prefix + "cell_names"))
        self.format_one = migrate(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        cells, crossings, arcs, *subcells = (self.get_buffer(n).numpy() for n in self._GEOMETRY)
        self._subcells = Subcells(Curves(self.geometry, cells, crossings, arcs), *subcells)

    def jet(self, points: Points) -> Tensor:
        """Values and derivatives, shape (1 + tdim, P, Q)."""
        jet = SubcellFunction(self._subcells, self.coefficients).jet(points)
        return jet if self.format_one is None else jet + self.format_one.jet(points)

    def rules(self, region: Region, trial_degree: int) -> Iterator[Rule]:
        """Rules on a region that follow the streamlines."""
        return (rule for rule, _ in region.subcell_rules(self._subcells, self.degree, trial_degree))

    def rules_on_support(self, region: Region) -> Iterator[Rule]:
        """The same, without the cells on which the function is zero."""
        within = torch.zeros(self.geometry.num_cells, dtype=torch.bool)
        within[self._subcells.cells[self.coefficients.any(1).numpy()]] = True
        return (rule for rule, _ in region.subcell_rules(self._subcells, self.degree, 0, within))

    def split(self, pieces: Pieces) -> Pieces:
        """Cut pieces along the streamlines: segments exactly, and triangles along chords."""
        return self._subcells.split(pieces)

    def keep_sides(self, points: Points) -> None:
        """Let each group of some points stay on its centre's side of the streamlines."""
        self._subcells.assign(points)

    def kinks(self, pieces: Pieces) -> Tensor:
        """Chords of the streamlines, shape (n, 2, tdim)."""
        curves = self._subcells.curves
        if not len(curves.cells):
            return torch.zeros(0, 2, self.geometry.tdim)
        powers = np.linspace(0, 1, 5) ** np.arange(curves.arcs.shape[2])[:, None]
        reference = torch.from_numpy(curves.arcs @ powers).transpose(0, 1)
        x = Points(self.geometry, torch.from_numpy(curves.cells[curves.crossings]), reference).x
        return x.unfold(2, 2, 1).flatten(1, 2).permute(1, 2, 0)
