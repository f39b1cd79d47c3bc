"""The test function of a problem with diffusion: polynomials, gated by a tree of ReLU neurons."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..cells.geometry import Points
from ..cutting import Pieces
from ..cutting.local_polynomials import PolygonFunction, degree_of, exponents
from ..cutting.polygons import Polygons
from ..forms.weak_form import WeakForm
from ..minres.networks.protocol import Network
from ..minres.networks.saved import SavedState
from .dual_norm import DiffusionForm
from .solution import NumericalTraces, OnPolygons


class GatedNetwork(Network):
    """A polynomial on each polygon of this rank's cells.

    Each cut of a cell is a neuron. Whether it fires picks the next neuron, and the last picks the
    polynomial.

    Attributes:
        coefficients: Those of the monomials on each polygon, shape (polygons, monomials).
        parents: The polygon that each neuron divides, as in ``Polygons``.
        planes: The weights and bias of each neuron, in reference coordinates, shape (neurons, 3).
    """

    _GEOMETRY = "parents", "planes"

    def __init__(self, polygons: Polygons, coefficients: Tensor) -> None:
        super().__init__(polygons.geometry)
        self.coefficients = torch.nn.Parameter(coefficients)
        self._polygons = polygons
        for name in self._GEOMETRY:
            self.register_buffer(name, torch.tensor(getattr(polygons, name)))
        self.register_buffer("cell_names", self.geometry.cell_names.clone())

    @property
    def degree(self) -> int:  # type: ignore[override]
        """The total degree."""
        return degree_of(self.geometry.tdim, self.coefficients.shape[1])

    def read(self, state: SavedState) -> None:
        """Take the neurons, and a polynomial for each polygon that they make."""
        parents = state.tensor("parents", torch.int64, "neurons")
        state.cell_names()
        count = self.geometry.num_cells
        tdim = self.geometry.tdim
        state.check_indices("parents", parents, count + torch.arange(len(parents)))
        planes = state.numbers("planes", "neurons", 3)
        state.require(
            ((planes[:, :2].norm(dim=1) - 1).abs() < 1e-9).all(), "planes", "is not scaled"
        )
        polygons = Polygons.of_cuts(self.geometry, parents.numpy(), planes.numpy())
        state.require(len(polygons.parents) == len(parents), "planes", "misses its polygons")
        size = state.numbers("coefficients", len(polygons), "monomials").shape[1]
        fits = size and len(exponents(tdim, degree_of(tdim, size))) == size
        state.require(fits, "coefficients", "does not hold polynomials")

    def adopt(self, entries: Mapping[str, Any]) -> None:
        """Cut the cells as the entries say."""
        super().adopt(entries)
        cuts = (entries[name].numpy() for name in self._GEOMETRY)
        self._polygons = Polygons.of_cuts(self.geometry, *cuts)

    def jet(self, points: Points) -> Tensor:
        """Values and derivatives, shape (1 + tdim, P, Q)."""
        return PolygonFunction(self._polygons, self.coefficients).jet(points)

    def split(self, pieces: Pieces) -> Pieces:
        """Clip pieces to the polygons."""
        return self._polygons.split(pieces)[0]

    def keep_sides(self, points: Points) -> None:
        """Let each group of some points count to the polygon of its centre."""
        self._polygons.assign(points)

    def kinks(self, pieces: Pieces) -> Tensor:
        """The cuts, shape (n, 2, tdim)."""
        owners, sides, *ends = self._polygons.edges()
        cuts = sides - self.geometry.exterior.numel()
        once = (cuts >= 0) & (cuts % 2 == 0)
        reference = torch.from_numpy(np.stack(ends, axis=2)[once, : self.geometry.tdim])
        cells = torch.from_numpy(self._polygons.cells[owners[once]])
        return Points(self.geometry, cells, reference.transpose(0, 1)).x.permute(1, 2, 0)

    def energies(self, form: WeakForm) -> Tensor:
        """The square of this function's norm on each cell."""
        assert isinstance(form, DiffusionForm)
        cells = torch.from_numpy(self._polygons.cells)
        return torch.zeros(self.geometry.num_cells).index_add(
            0, cells, form.norm.energies(self.coefficients)
        )

    def corrected(self, form: WeakForm, base: object = None) -> OnPolygons:
        """B*r, projected onto the polynomials of each polygon, plus any DG solution ``base``."""
        assert isinstance(form, DiffusionForm) and isinstance(base, PolygonFunction | None)
        operator = form.norm.operator
        space = operator.space
        image = torch.zeros_like(self.coefficients)
        if self.coefficients.any():
            image = form.norm.image(space.project(space.moments_of(lambda rule: self(rule)[0])))
        if base is None:
            return OnPolygons(space.function(image))
        image[:, : space.size] += base.coefficients
        return OnPolygons(space.function(image), NumericalTraces(base, operator.coefficients))
