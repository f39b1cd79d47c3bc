"""The enriched test function: polynomials on subcells, switched by ReLU ramps."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....backend.ragged import Indices
from ....cells.geometry import Points
from ....cells.polynomials import CellPolynomial, monomials_of_size
from ....cutting import Pieces, Rule
from ....cutting.curves import MAX_CROSSINGS, SHORTEST, Curves
from ....cutting.subcells import Subcells
from ....forms.region import Region
from ..protocol import Network
from ..saved import SavedState
from .format_one import FormatOneRamps, read_format_one


def ramp(level: Tensor) -> Tensor:
    """Two ReLU neurons that rise from 0 to 1 as a level function changes sign.

    B* does not see a slope across streamlines. So the ramp is only as wide as the rounding of
    positions, and quadrature takes it for a step.
    """
    height = level / SHORTEST + 0.5
    # The same as ReLU(h) − ReLU(h − 1), without its cancellation.
    return 1 - torch.relu(1 - torch.relu(height))


class EnrichedNetwork(Network):
    """A Lagrange function that jumps across some streamlines, on the cells of this rank.

    Attributes:
        coefficients: Its monomial coefficients on each subcell, shape (subcells, monomials).
        corrector: The same for the output whose B* corrected the prediction, in a solve.
        breakpoints: A point on each streamline, the same on all ranks, shape (ramps, 2).
    """

    _GEOMETRY = "crossing_cells", "arc_crossings", "arcs", "subcell_cells", "subcell_codes"

    def __init__(self, subcells: Subcells, coefficients: Tensor, breakpoints: Tensor) -> None:
        super().__init__(subcells.geometry)
        self.coefficients = torch.nn.Parameter(coefficients)
        curves = subcells.curves
        arrays = curves.cells, curves.crossings, curves.arcs, subcells.cells, subcells.codes
        for name, array in zip(self._GEOMETRY, arrays, strict=True):
            self.register_buffer(name, torch.tensor(array))
        self.register_buffer("breakpoints", breakpoints)
        self.register_buffer("cell_names", self.geometry.cell_names.clone())
        self.register_buffer("corrector", torch.zeros(0, 0))
        self.format_one: FormatOneRamps | None = None
        self._subcells = subcells

    @property
    def degree(self) -> int:  # type: ignore[override]
        """The Lagrange degree."""
        return monomials_of_size(self.geometry.cell_type, self.coefficients.shape[1]).degree

    def read(self, state: SavedState) -> None:
        """Take curves, the subcells that they make, and polynomials on those."""
        state.cell_names()
        read_format_one(state)
        count = self.geometry.num_cells
        crossed = state.rising("crossing_cells", "crossings", count)
        crossings = torch.bincount(crossed, minlength=count)
        state.check_indices("crossing_cells", crossings, MAX_CROSSINGS + 1)
        state.rising("arc_crossings", "arcs", len(crossed), complete=True)
        powers = state.numbers("arcs", "arcs", 2, "powers").shape[2]
        state.require(powers > 1, "arcs", "holds no curves")
        cells = state.rising("subcell_cells", "subcells", count, complete=True)
        codes = state.tensor("subcell_codes", torch.int64, "subcells")
        state.check_indices("subcell_codes", codes, 1 << crossings[cells])
        state.polynomials("coefficients", "subcells")
        state.numbers("breakpoints", "ramps", *([] if "format_one.pairs" in state.taken else [2]))
        corrector = state.remaining.setdefault("corrector", torch.zeros(0, 0).double())
        if getattr(corrector, "shape", None) == (0, 0):
            state.numbers("corrector", 0, 0)
        else:
            state.polynomials("corrector", "subcells")

    def adopt(self, entries: Mapping[str, Any]) -> None:
        """Cut the cells as the entries say."""
        super().adopt(entries)
        self.format_one = FormatOneRamps(entries) if "format_one.pairs" in entries else None
        cells, crossings, arcs, *subcells = (entries[name].numpy() for name in self._GEOMETRY)
        self._subcells = Subcells(Curves(self.geometry, cells, crossings, arcs), *subcells)

    def as_corrector_of(self, network: Network) -> "EnrichedNetwork":
        """Give a network with the same ramps this one's weights as its second output."""
        assert isinstance(network, EnrichedNetwork)
        network.corrector = self.coefficients.detach()
        return network

    def _gated(self, cells: Indices, reference: Tensor) -> Tensor:
        """The coefficients at points of shape (2, n), by two layers of ReLUs.

        The first has a ramp for each streamline. The second finds the subcell that is on the
        point's side of them all.
        """
        subcells = self._subcells
        starts, levels = subcells.curves.levels(cells, reference.T.numpy())
        *pairs, mismatches = subcells.mismatches(cells, starts, ramp(torch.from_numpy(levels)))
        rows, found = map(torch.from_numpy, pairs)
        zeros = torch.zeros(len(cells))
        least = zeros.scatter_reduce(0, rows, mismatches, "amin", include_self=False)
        gates = torch.relu(1 + least[rows] - mismatches)
        is_open = gates > 0
        rows = rows[is_open]
        found = found[is_open]
        gates = gates[is_open]
        gates = gates / zeros.index_add(0, rows, gates)[rows]
        blend = torch.zeros(len(cells), self.coefficients.shape[1])
        return blend.index_add(0, rows, gates[:, None] * self.coefficients[found])

    def _jet_within(self, points: Points, anchors: Tensor) -> Tensor:
        """The jet on groups that each lie in the subcell of one point, shape (2, P)."""
        subcells = self._subcells
        cells = points.cells.numpy()
        coefficients = self.coefficients[subcells.starts[cells]]
        cut = subcells.is_cut[cells]
        if cut.any():
            coefficients[cut] = self._gated(cells[cut], anchors.expand(-1, len(cells))[:, cut])
        monomials = monomials_of_size(self.geometry.cell_type, coefficients.shape[1])
        return CellPolynomial(monomials, coefficients).jet(points, torch.arange(len(cells)))

    def jet(self, points: Points) -> Tensor:
        """Values and derivatives beside the ramps, shape (1 + tdim, P, Q)."""
        if (anchors := self._subcells.anchors(points)) is not None:
            jet = self._jet_within(points, anchors)
        else:
            singles = points.singles()
            jet = self._jet_within(singles, singles.reference[:, :, 0])
            jet = jet.reshape(len(jet), *points.shape)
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
