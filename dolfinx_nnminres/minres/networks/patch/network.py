"""A Lagrange function, plus ReLU neurons under the hat function of each vertex."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....cells.geometry import Points
from ....cells.polynomials import CellPolynomial, monomials_of_size, physical_jet
from ....cells.shapes import lagrange
from ....cutting.pieces import Pieces
from ..protocol import Network
from ..saved import SavedState
from .patches import Patches, clip, values_at, zeros

#: The columns of ``Ramps.shapes``.
OFFSET, SLOPE, BEND, FAN, LOG_WIDTH, WEDGE = range(6)
#: The least half width of a ramp, in radii of its patch. Rounding grows as its inverse square.
NARROWEST = 2e-3


class Ramps(NamedTuple):
    """The inner weights of all neurons, which are taken in pairs.

    With (s, t) turned by a vertex's angle, a pair has the kinks

        t + slope s + bend s² + fan st = offset ± width (1 + wedge s).

    So descent can move and narrow a ramp without pulling it apart. An odd last neuron is alone.

    Attributes:
        angles: Shape (vertices,).
        shapes: Shape (vertices, pairs, 6).
        is_used: The vertices that have neurons.
    """

    angles: Tensor
    shapes: Tensor
    is_used: Tensor

    def hidden(self, neurons: int) -> Tensor:
        """The weights of what ``Patches`` shows the neurons, shape (vertices, neurons, 6)."""
        offset, slope, bend, fan, log_width, wedge = self.shapes.repeat_interleave(2, 1).unbind(2)
        sides = offset.new_tensor([-1, 1]).repeat(self.shapes.shape[1])
        sides[neurons - neurons % 2 :] = 0
        width = sides * log_width.exp()
        cos = self.angles[:, None].cos()
        sin = self.angles[:, None].sin()
        slope = slope - width * wedge
        columns = [
            -offset - width,
            slope * cos - sin,
            slope * sin + cos,
            (bend * cos - fan * sin) * cos,
            2 * bend * cos * sin + fan * (cos * cos - sin * sin),
            (bend * sin + fan * cos) * sin,
        ]
        return torch.stack(columns, dim=2)[:, :neurons] * self.is_used[:, None, None]


class PatchNetwork(Network):
    """v = (a Lagrange function) + Σ c_ak φ_a ReLU(ℓ_ak), on the cells of this rank.

    Here φ_a is the hat function of vertex a, and the zeros of ℓ_ak are the kinks of ``Ramps``.

    Attributes:
        coefficients: The Lagrange function, shape (cells, monomials).
        outer: The c_ak, shape (vertices, neurons).
    """

    def __init__(self, patches: Patches, ramps: Ramps, coefficients: Tensor, outer: Tensor) -> None:
        super().__init__(patches.geometry)
        self._patches = patches
        self.coefficients = torch.nn.Parameter(coefficients)
        self.outer = torch.nn.Parameter(outer)
        self.shapes = torch.nn.Parameter(ramps.shapes.clone())
        self.register_buffer("angles", ramps.angles.clone())
        self.register_buffer("is_used", ramps.is_used.clone())
        self.register_buffer("cell_vertices", patches.vertices.clone())
        self.register_buffer("cell_names", self.geometry.cell_names.clone())

    @property
    def degree(self) -> int:  # type: ignore[override]
        """The Lagrange degree."""
        return monomials_of_size(self.geometry.cell_type, self.coefficients.shape[1]).degree

    @property
    def ramps(self) -> Ramps:
        """The inner weights."""
        return Ramps(self.get_buffer("angles"), self.shapes, self.get_buffer("is_used"))

    def read(self, state: SavedState) -> None:
        """Take as many neurons as this network has, on the same vertices."""
        state.cell_names()
        vertices = state.tensor("cell_vertices", torch.int64, *self._patches.vertices.shape)
        state.require(torch.equal(vertices, self._patches.vertices), "cell_vertices", "differs")
        state.polynomials("coefficients", "cells")
        for name in ("outer", "shapes", "angles", "is_used"):
            state.like(name, getattr(self, name))
        # A ramp that is far wider than its patch loses as many digits as one that is far narrower.
        log_widths = state.taken["shapes"][:, :, LOG_WIDTH]
        is_sound = (log_widths.abs() < math.log(2 / NARROWEST)).all()
        state.require(is_sound, "shapes", "has a width out of range")

    def _levels(self, cells: Tensor, inputs: Tensor) -> Tensor:
        vertices = self._patches.vertices[cells]
        used, rows = vertices.unique(return_inverse=True)
        hidden = Ramps(*(part[used] for part in self.ramps)).hidden(self.outer.shape[1])
        return (hidden[rows] @ inputs).flatten(1, 2)

    def _neurons(self, points: Points, is_upper: bool) -> Tensor:
        """The reference jet of the sum of the neurons, as it is on one half of the cells."""
        patches = self._patches
        cells = points.cells
        levels = self._levels(cells, patches.inputs(cells, torch.full(cells.shape, is_upper)))
        values = values_at(levels, points.reference.expand(2, *points.shape).permute(1, 2, 0))
        weights = self.outer[patches.vertices[cells]][..., None]
        by_corner = weights.shape[1:3]
        values = values.unflatten(1, by_corner)
        slopes = levels[:, :, 1:].unflatten(1, by_corner)
        sums = (weights * torch.relu(values)).sum(2).transpose(0, 1)
        gradients = ((weights * slopes).mT @ (values > 0).double()).permute(2, 1, 0, 3)
        hats = lagrange(self.geometry.cell_type, 1).reference_jets(points)
        return torch.cat([hats[:1] * sums, hats[1:] * sums + hats[0] * gradients]).sum(1)

    def jet(self, points: Points) -> Tensor:
        """Values and derivatives, shape (3, P, Q)."""
        monomials = monomials_of_size(self.geometry.cell_type, self.coefficients.shape[1])
        result = CellPolynomial(monomials, self.coefficients).jet(points)
        groups = self.ramps.is_used[self._patches.vertices[points.cells]].any(1).nonzero()[:, 0]
        if not len(groups):
            return result
        some = points[groups]
        jet = self._neurons(some, is_upper=False)
        if (is_upper := self._patches.is_upper(some.reference)).any():
            jet = torch.where(is_upper, self._neurons(some, is_upper=True), jet)
        return result.index_add(1, groups, physical_jet(jet, some))

    def _levels_on(self, pieces: Pieces) -> tuple[Pieces, Tensor]:
        pieces = self._patches.halve(pieces)
        return pieces, self._levels(pieces.cells, self._patches.inputs_on(pieces)).detach()

    def split(self, pieces: Pieces) -> Pieces:
        """Cut pieces along the kinks."""
        return clip(*self._levels_on(pieces))[0]

    def kinks(self, pieces: Pieces) -> Tensor:
        """The kinks, as segments of shape (n, 2, 2)."""
        pieces, levels = self._levels_on(pieces)
        parents, _, ends, _ = zeros(pieces, levels)
        return Points(self.geometry, pieces.cells[parents], ends.permute(2, 0, 1)).x.permute(
            1, 2, 0
        )
