"""Ramps of a first integral, and the test function that they enrich."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import basix
import numpy as np
import torch
from torch import Tensor

from ...cells.geometry import Geometry, Points, batches
from ...cells.polynomials import CellPolynomial, monomials
from ...cutting.pieces import Pieces, Rule
from ...cutting.resolve import cut_along
from ...cutting.sweep import sweep
from ...forms.weak_form import Region
from ..protocol import Network

# Across a ramp below this fraction of a cell, ξ is as good as affine.
_THIN = 0.05


def cell_bounds(field: CellPolynomial, geometry: Geometry) -> Tensor:
    """Lower and upper bounds of a field on each cell, shape (2, cells)."""
    count = 2 * field.monomials.degree + 2
    lattice = basix.create_lattice(geometry.cell_type, count, basix.LatticeType.equispaced, True)
    table = field.monomials(torch.from_numpy(np.array(lattice)).T[:, None])[:, 0]
    affine = torch.from_numpy(np.column_stack([np.ones(len(lattice)), lattice]))
    curved = table - table @ affine @ torch.linalg.pinv(affine)
    bounds = torch.zeros(2, geometry.num_cells)
    for batch in batches(geometry.num_cells, len(lattice)):
        low, high = (field.coefficients[batch] @ table).aminmax(dim=1)
        # Between lattice points, the field leaves their range by a fraction of its curved part.
        margin = 0.5 * (field.coefficients[batch] @ curved).abs().amax(1) + 1e-14
        bounds[:, batch] = torch.stack([low - margin, high + margin])
    return bounds


def touching(bounds: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The cells and ranges of levels that overlap, as pairs sorted by cell."""
    cells, ranges = ((bounds[0, :, None] < high) & (bounds[1, :, None] > low)).nonzero().T
    return cells.contiguous(), ranges.contiguous()


class Ramps:
    """The functions [ReLU(ξ − b) − ReLU(ξ − b − ε)] / ε, and the cells on which they vary.

    A *pair* is one ramp on one such cell. Pairs are sorted by cell.

    Attributes:
        starts: b, for each ramp.
        widths: ε, for each ramp.
        pair_cells: The cell of each pair.
        pair_ramps: The ramp of each pair.
        counts: The number of pairs on each cell.
        first: The first pair of each cell.
    """

    def __init__(
        self,
        xi: CellPolynomial,
        starts: Tensor,
        widths: Tensor,
        pair_cells: Tensor,
        pair_ramps: Tensor,
    ) -> None:
        self.xi, self.starts, self.widths = xi, starts, widths
        self.pair_cells, self.pair_ramps = pair_cells, pair_ramps
        self.counts = torch.bincount(pair_cells, minlength=len(xi.coefficients))
        self.first = self.counts.cumsum(0) - self.counts

    def pairs_of(self, cells: Tensor, count: int) -> Tensor:
        """The pairs of some cells that each have ``count``, shape (cells, count)."""
        return self.first[cells, None] + torch.arange(count)

    def edges(self, cells: Tensor, count: int) -> Tensor:
        """The levels at which those pairs have kinks, shape (cells, 2 count)."""
        ramps = self.pair_ramps[self.pairs_of(cells, count)]
        return torch.cat([self.starts[ramps], self.starts[ramps] + self.widths[ramps]], dim=1)

    def multiply(
        self, jets: Tensor, xi: Tensor, pairs: Tensor, offset: Tensor | float = 0
    ) -> Tensor:
        """Jets of shape (3, n, P, Q), times the ramp of each group's pair less an offset."""
        ramps = self.pair_ramps[pairs, None]
        height = (xi[0] - self.starts[ramps]) / self.widths[ramps]
        gradient = xi[1:] * (((height > 0) & (height < 1)) / self.widths[ramps])
        product = jets * (height.clamp(0, 1) - offset)
        product[1:].addcmul_(jets[:1], gradient[:, None])
        return product

    def rules(self, region: Region, count: int, test: int, trial: int) -> Iterator[Rule]:
        """Rules on the cells with ``count`` pairs, for polynomials of the given degrees."""
        if count == 0:
            yield from region.rules(test, trial, self.counts == 0)
            return
        pieces = region.simplices(self.counts == count)
        levels = self.edges(pieces.cells, count)
        corners = pieces.geometry.corners.T[:, None]
        low, high = self.xi(Points(pieces.geometry, pieces.cells, corners)).aminmax(dim=1)
        wide = (levels[:, count:] - levels[:, :count]).amax(1) > _THIN * (high - low)
        # Inside a ramp, ξ raises the degree. A rule that missed it would break the lower bound.
        for group, extra in ((~wide, 0), (wide, max(2, self.xi.monomials.degree))):
            degree = region.exact_degree(test, trial) + extra
            if group.any():
                yield from (
                    rule for rule, _ in sweep(self.xi, pieces[group], levels[group], degree)
                )


def _degree_of(coefficients: Tensor, geometry: Geometry) -> int:
    sizes = (monomials(geometry.cell_type, degree).size for degree in range(1, 100))
    return 1 + next(i for i, size in enumerate(sizes) if size >= coefficients.shape[1])


class EnrichedNetwork(Network):
    """v_h + Σ a_j [ReLU(ξ − b_j) − ReLU(ξ − b_j − ε_j)] / ε_j, on the cells of this rank.

    Attributes:
        lagrange: v_h, as monomial coefficients of shape (cells, monomials).
        amplitudes: The a_j on each cell that their ramp touches, shape (pairs, monomials).
        first_integral: ξ, shape (cells, monomials).
        breakpoints: The b_j, the same on all ranks.
        widths: The ε_j.
    """

    def __init__(
        self, geometry: Geometry, lagrange: Tensor, amplitudes: Tensor, ramps: Ramps
    ) -> None:
        super().__init__(geometry)
        self.lagrange, self.amplitudes = (
            torch.nn.Parameter(lagrange),
            torch.nn.Parameter(amplitudes),
        )
        self.first_integral = torch.nn.Parameter(ramps.xi.coefficients.clone())
        self.breakpoints = torch.nn.Parameter(ramps.starts.clone())
        self.widths = torch.nn.Parameter(ramps.widths.clone())
        self.register_buffer("pairs", torch.stack([ramps.pair_cells, ramps.pair_ramps]))
        self.register_buffer("cell_names", geometry.cell_names.clone())
        self._index()

    def _index(self) -> None:
        self.degree = _degree_of(self.lagrange, self.geometry)
        pair_cells, pair_ramps = self.get_buffer("pairs")
        xi = self._polynomial(self.first_integral)
        self.ramps = Ramps(xi, self.breakpoints, self.widths, pair_cells, pair_ramps)

    def _polynomial(self, coefficients: Tensor) -> CellPolynomial:
        degree = _degree_of(coefficients, self.geometry)
        return CellPolynomial(monomials(self.geometry.cell_type, degree), coefficients)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        self.geometry.check_partition(state_dict.get(prefix + "cell_names"))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        self._index()

    def jet(self, points: Points) -> Tensor:
        """Values and derivatives, shape (1 + tdim, P, Q)."""
        ramps, result = self.ramps, self._polynomial(self.lagrange).jet(points)
        counts = ramps.counts[points.cells]
        for slot in range(int(counts.max()) if len(counts) else 0):
            groups = (counts > slot).nonzero()[:, 0]
            some = points[groups]
            pairs = ramps.first[some.cells] + slot
            amplitude = self._polynomial(self.amplitudes).jet(some, pairs)[:, None]
            result = result.index_add(
                1, groups, ramps.multiply(amplitude, ramps.xi.jet(some), pairs)[:, 0]
            )
        return result

    def level_sets(self, points: Points) -> Tensor:
        """ξ less the middle of each ramp."""
        return self.ramps.xi(points) - (self.breakpoints + self.widths / 2)[:, None, None]

    def rules(self, region: Region, trial_degree: int) -> Iterator[Rule]:
        """Rules on a region that follow the curved edges of the ramps."""
        for count in self.ramps.counts.unique().tolist():
            yield from self.ramps.rules(region, count, self.degree, trial_degree)

    def split(self, pieces: Pieces) -> Pieces:
        """Cut pieces along chords of the ramps' edges. Collective."""
        touched = self.ramps.counts[pieces.cells] > 0
        rest, pieces = pieces[~touched], pieces[touched]
        # Cut just outside each ramp, so that the chords' error does not reach into it.
        levels = torch.cat([self.breakpoints - self.widths, self.breakpoints + 2 * self.widths])
        for level in levels:
            pieces = cut_along(pieces, partial(self._height_above, level))
        return Pieces.join([rest, pieces])

    def _height_above(self, level: Tensor, points: Points) -> Tensor:
        return self.ramps.xi(points) - level
