"""The recovered solution without diffusion."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...backend.parallel import total
from ...cells.geometry import Geometry, Points
from ...cells.locate import evaluate_at
from ...cutting import Pieces
from ...forms.fields import Field
from ...transport.paths.layout import Array
from ..transient.state import Samples
from .fit import Fit, Source, fit
from .sampling import Sample, Sampler

# How far the degree of a copy exceeds that of the trial space.
_EXTRA_DEGREE = 3
# A simplex of a copy may keep this share of the squared best error of a cell on a jump.
_CELL_TOLERANCE = {1: 1e-7, 2: 1e-3}
# And one on the boundary this share of the squared size of u.
_FACET_TOLERANCE = 1e-9
# The boundary is read this fraction of a cell inside. On a wall itself, paths follow rounding
# errors.
_BESIDE = 1e-9
# Errors below this fraction of u are those of tracing.
_NOISE = 1e-6
# One round of copying may cut this many simplices, and one more for each cell that was rough.
_CUTS = 3000
# A copy of a few cells is checked against about so many points.
_CHECK_POINTS = 4000
# The squared errors of a copy that stands for an initial state are smaller by this factor.
_CARE = 100
# Points move this fraction towards their cell's centre, so that rounding leaves them in a mesh.
_INSET = 1e-9


class Traced(Field):
    """A function that is known only point by point. Integrals see a copy, made when first needed.

    Args:
        geometry: The mesh.
        source: The function.
        degree: That of the trial space.
        sample: What is known of it already, if anything.
        cells: The cells that the copy must hold. By default, all.
        care: The factor by which the copy's squared errors are smaller than by default.
    """

    def __init__(
        self,
        geometry: Geometry,
        source: Source,
        degree: int,
        sample: Sample | None = None,
        cells: Tensor | None = None,
        care: float = 1.0,
    ) -> None:
        self.geometry, self.degree = geometry, degree + _EXTRA_DEGREE
        self._source, self._known, self._cells, self._care = source, sample, cells, care

    @cached_property
    def _sample(self) -> Sample:
        if self._known is not None:
            return self._known
        sampler = Sampler(self.geometry, self.degree - _EXTRA_DEGREE)

        def read(index: int, cells: NDArray) -> Array:
            nodes = sampler.nodes[index]
            values = self._source(cells.repeat(len(nodes)), np.tile(nodes.T, len(cells)))
            return values.reshape(1, len(cells), len(nodes))

        return sampler.sample(read, np.zeros(self.geometry.num_cells, dtype=bool))[0]

    def _with(self, **options: Any) -> "Traced":
        degree = self.degree - _EXTRA_DEGREE
        result = Traced(self.geometry, self._source, degree, self._sample, **options)
        result.has_gradient = self.has_gradient
        return result

    @cached_property
    def copy(self) -> Fit:
        """Polynomials between the jumps. The first use is collective."""
        geometry, sample, cells = self.geometry, self._sample, self._cells
        cells = torch.ones(geometry.num_cells, dtype=torch.bool) if cells is None else cells
        size = sum(float((values**2 * rule.weights).sum()) for rule, values in sample.samples)
        rough = sum(len(rule.cells) for rule, _ in sample.rough)
        spreads = sample.spreads
        sums = np.array([spreads.sum(), spreads @ spreads, size, rough, len(cells)])
        spread, square, size, rough, count = total(geometry.comm, sums)
        # The mean that is weighted by itself is that of the cells which hold the error.
        typical = square / spread if spread else 0
        tolerance = _CELL_TOLERANCE[geometry.tdim] * typical / self._care + _NOISE**2 * size / count
        pieces = Pieces.of_cells(geometry, cells.nonzero()[:, 0])
        checks = sample.rough
        if self._cells is not None and total(geometry.comm, len(pieces)) < _CHECK_POINTS / 100:
            # Threads from all directions meet in a well, and are thinnest there.
            checks, tolerance = self._checks(pieces), tolerance / 10
        is_precise = self._care == _CARE and geometry.tdim == 2
        return fit(self._source, pieces, self.degree, tolerance, _CUTS + rough, checks, is_precise)

    def _checks(self, pieces: Pieces) -> Samples:
        """U at many points of a few pieces. Collective."""
        while 0 < total(self.geometry.comm, len(pieces)) < _CHECK_POINTS / 12:
            pieces = pieces.refine()
        rule = pieces.rule(2)
        cells, reference = rule.cells.repeat_interleave(rule.shape[1]), rule.reference.flatten(1)
        values = self._source(cells.numpy(), reference.numpy())
        return [(rule, torch.from_numpy(values).reshape(rule.shape))]

    @cached_property
    def _trace(self) -> Fit:
        facets = Pieces.of_facets(self.geometry)
        centre = self.geometry.corners.mean(0).numpy()[:, None]

        def beside(cells: NDArray, reference: Array) -> Array:
            return self._source(cells, reference + _BESIDE * (centre - reference))

        return fit(beside, facets, self.degree + 2, _FACET_TOLERANCE, np.inf)

    @property
    def has_fronts(self) -> bool:
        """Whether polynomials miss it on some cell of this rank."""
        return bool(self._sample.rough)

    def prepare(self) -> None:
        """Make the copy. Collective."""
        _ = self.copy

    @cached_property
    def _lasting_copy(self) -> Fit:
        return self._with(care=_CARE).copy

    def detached(self) -> Fit:
        """A finer copy, since the errors of copies that a run goes on from add up. Collective."""
        return self._lasting_copy

    def within(self, cells: Tensor) -> Field:
        """The same function, with a copy of some cells alone if they are few. Collective."""
        chosen, count = total(self.geometry.comm, [int(cells.sum()), len(cells)])
        return self if 2 * chosen > count else self._with(cells=cells)

    def at(self, points: Points) -> Tensor:
        """Traced values at single points, shape (P, 1). Collective."""
        values = self._source(points.cells.numpy(), points.reference[:, :, 0].numpy())
        return torch.from_numpy(values)[:, None]

    def values(self, points: Points) -> Tensor:
        """The copy's values, shape (P, Q)."""
        return self.copy.values(points)

    def gradient(self, points: Points) -> Tensor:
        """The copy's gradient between the jumps."""
        return self.copy.gradient(points)

    def split(self, pieces: Pieces) -> Pieces:
        """Cut pieces along the chords of the jumps."""
        return self.copy.split(pieces)

    def keep_sides(self, points: Points) -> None:
        """Let each group of some points stay on its centre's side of any jump."""
        self.copy.keep_sides(points)

    def on_boundary(self) -> Field:
        """A copy of u on the boundary: g where the flow enters. Collective."""
        return self._trace


def copy_of(field: Field, geometry: Geometry, degree: int) -> Field:
    """A field on any mesh of the same domain, as polynomials between its jumps. Collective."""

    def source(cells: NDArray, reference: NDArray) -> NDArray:
        inside = torch.from_numpy(reference.copy()).lerp(geometry.corners.mean(0)[:, None], _INSET)
        points = Points(geometry, torch.from_numpy(cells), inside[:, :, None])
        if field.geometry is geometry:
            return field.at(points)[:, 0].numpy()
        try:
            return evaluate_at(
                field.geometry, lambda found: field.at(found)[None], points.x[:, :, 0].T.numpy()
            )[0]
        except ValueError as error:
            raise ValueError(
                f"initial is on a mesh that does not cover this one. {error}"
            ) from None

    return Traced(geometry, source, degree).detached()
