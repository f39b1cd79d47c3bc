"""The recovered solution without diffusion, and copies of any solution."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...backend.parallel import total
from ...backend.rounding import NOISE, ROUNDING
from ...backend.warn import warn
from ...cells.geometry import BATCH, Geometry, Points
from ...cells.locate import evaluate_at
from ...cutting import Pieces, Rule
from ...forms.fields import Field
from ...model.tolerance import Tolerance
from ...runs.state import Samples, single_values
from ..paths.layout import Array
from ..precision import EXTRA_DEGREE, TRACING
from .bisection import Goal, bisect, located
from .copies import BoundaryCopy, Copy
from .sampling import Sample, sample_of
from .simplices import Known, Source

# By dimension: without rtol, the error of a copy is this share of the best error.
_OF_BEST = {1: 2e-3, 2: 0.1}
# The errors of copies that a run goes on from add up, so each is smaller by this factor.
_LASTING = 5
# One round of copying may cut this many simplices, and one more for each cell that was rough.
_CUTS = 3000


@dataclass(frozen=True)
class Aim:
    """How accurate the copies of one species are to be.

    Attributes:
        tolerance: That of this species alone.
        peak: The largest ‖u‖ that it has had.
        noise: An L² error that its own computation does not resolve.
        strictness: The factor by which the error is smaller than the tolerance asks.
    """

    tolerance: Tolerance = Tolerance()  # noqa: RUF009
    peak: float = 0.0
    noise: float = 0.0
    strictness: float = 1.0

    @staticmethod
    def of(tolerance: Tolerance, species: int) -> "Aim":
        """That of one of the species of a tolerance."""
        return Aim(replace(tolerance, atol=tolerance.atol and (tolerance.atol[species],)))

    def stricter(self, factor: float) -> "Aim":
        """The same with an error that is smaller by a factor."""
        return replace(self, strictness=self.strictness * factor)

    def allowed(self, norm: float, best: float, volume: float) -> float:
        """The error beyond which a function is in doubt."""
        allowed = self.tolerance.allowed(norm, max(norm, self.peak), best, volume)
        return max(allowed.item(), self.noise)


def _known_of(geometry: Geometry, samples: Samples) -> Known:
    rule = Rule.of_singles(geometry, (rule for rule, _ in samples))
    places = rule.cells.numpy(), rule.reference[:, :, 0].T.numpy()
    return Known(*places, single_values(samples), rule.weights[:, 0].abs().numpy())


def _known_at(source: Source, rule: Rule) -> Known:
    """A function at the single points of a rule. Collective."""
    cells = rule.cells.numpy()
    reference = rule.reference[:, :, 0].numpy()
    return Known(cells, reference.T, source(cells, reference), rule.weights[:, 0].abs().numpy())


@dataclass(frozen=True, eq=False)
class Pointwise:
    """A function that is known only point by point. All methods are collective.

    Attributes:
        degree: That of the trial space.
        sampled: Gives its sample, if that is made otherwise.
        inherited: Gives the squared error that it has itself, on each cell.
        features: Points that show its small features, if the sample may miss them.
    """

    geometry: Geometry
    source: Source
    degree: int
    sampled: Callable[[], Sample] | None = None
    inherited: Callable[[], Array] | None = None
    features: Rule | None = None

    @cached_property
    def sample(self) -> Sample:
        """Its values at the nodes of each cell."""
        if self.sampled is not None:
            return self.sampled()
        return sample_of(self.geometry, self.source, self.degree)

    @cached_property
    def _sizes(self) -> tuple[float, float, float]:
        """Its norm, its distance from the trial space, and the volume of the mesh."""
        volumes = self.geometry.cell_volumes.numpy()
        sums = [self.sample.squares().sum(), self.sample.spreads.sum(), volumes.sum()]
        square, spread, volume = total(self.geometry.comm, sums)
        return math.sqrt(max(square, 0)), math.sqrt(spread), volume

    def allowed(self, aim: Aim) -> float:
        """The error beyond which it is in doubt."""
        return aim.allowed(*self._sizes)

    def _goal(self, aim: Aim) -> Goal:
        geometry = self.geometry
        norm, best, _ = self._sizes
        default = _OF_BEST[geometry.tdim] * best
        # The rest of the tolerance is left to the function itself.
        asked = (
            0.75 * self.allowed(aim) if aim.tolerance.rtol else max(default, 10 * TRACING * norm)
        )
        error = max(asked / aim.strictness, aim.noise)
        spreads = self.sample.spreads / (best**2 or 1)
        rough = sum(len(rule.cells) for rule, _ in self.sample.rough)
        share, rough, cells = total(geometry.comm, [float(spreads @ spreads), rough, len(spreads)])
        # Where a jump is displaced, the squared error is proportional to the displacement.
        inset = min((error / best) ** 2 / 8, 1e-3) if best else 1e-3
        cuts = (_CUTS + rough) * np.clip(default / (error or 1), 1, 10)
        # 1 / share is the number of the cells that hold the best error.
        parts = 10 * aim.strictness / share if share else cells
        return Goal(error, parts, max(inset, 100 * ROUNDING), cuts)

    def copy(self, aim: Aim, cells: Tensor | None = None) -> Copy:
        """Polynomials between its jumps, on the marked cells or on all."""
        geometry = self.geometry
        pieces = Pieces.of_cells(geometry, None if cells is None else cells.nonzero()[:, 0])
        known = _known_of(geometry, self.sample.rough)
        features = self.features
        if cells is not None and 0 < total(geometry.comm, len(pieces)) < _CUTS / 75:
            # Threads from all directions meet in a well, and are thinnest there.
            fine = pieces
            while total(geometry.comm, len(fine)) < _CUTS / 10:
                fine = fine.refine()
            features = Rule.of_singles(geometry, fine.rules(2))
            aim = aim.stricter(3)
        if features is not None:
            both = zip(known, _known_at(self.source, features), strict=True)
            known = Known._make(map(np.concatenate, both))
        fit, squares = bisect(
            self.source, pieces, self.degree + EXTRA_DEGREE, self._goal(aim), known
        )
        return Copy(geometry, fit, np.sqrt(squares / geometry.cell_volumes.numpy()).T)

    def lasting_copy(self, aim: Aim) -> Copy:
        """A finer copy, which also knows the error that it has inherited."""
        copy = self.copy(aim.stricter(_LASTING))
        if self.inherited is None:
            return copy
        inherited = np.sqrt(self.inherited() / self.geometry.cell_volumes.numpy())
        sizes = np.column_stack([np.hypot(copy.sizes[:, 0], inherited), copy.sizes[:, 1]])
        return Copy(self.geometry, copy.fit, sizes)

    def boundary_copy(self, aim: Aim) -> BoundaryCopy:
        """Polynomials between its jumps on the boundary."""
        # A flux may be far smaller than u, and its copy costs little. So it is finer than asked.
        error = min(3e-5, (aim.tolerance.rtol or 1) / 10) / aim.strictness
        goal = Goal(error, 1, error / 30, BATCH)
        facets = Pieces.of_facets(self.geometry)
        source = partial(_inside, self.geometry, self.source)
        degree = self.degree + EXTRA_DEGREE + 2
        return BoundaryCopy(self.geometry, bisect(source, facets, degree, goal)[0])


def _inside(geometry: Geometry, source: Source, cells: NDArray, reference: Array) -> Array:
    """A function just inside the cells. On a wall itself, rounding would decide what it is."""
    centre = geometry.corners.mean(0).numpy()[:, None]
    return source(cells, reference + NOISE * (centre - reference))


class Traced(Field):
    """A pointwise function as a field. Integrals see a copy, which is made when first needed.

    Args:
        function: The function.
        aim: The accuracy of its copies.
        cells: The cells that the copy must hold. By default, all.
    """

    def __init__(self, function: Pointwise, aim: Aim, cells: Tensor | None = None) -> None:
        self.geometry = function.geometry
        self.degree = function.degree + EXTRA_DEGREE
        self.function = function
        self._aim = aim
        self._cells = cells

    @cached_property
    def copy(self) -> Copy:
        """Polynomials between the jumps. The first use is collective."""
        copy = self.function.copy(self._aim, self._cells)
        error = copy.check().error
        allowed = self.function.allowed(self._aim)
        if error > allowed and self._aim.strictness <= 1:
            warn(
                f"The answer is in doubt: integrals see a copy of the solution with an estimated "
                f"error of {error:.2g}, where {allowed:.2g} is allowed, since its fronts are too "
                "long to follow. Refine the mesh, or raise rtol."
            )
        return copy

    @cached_property
    def _boundary_copy(self) -> BoundaryCopy:
        return self.function.boundary_copy(self._aim)

    @cached_property
    def _lasting_copy(self) -> Copy:
        return self.function.lasting_copy(self._aim)

    def prepare(self) -> None:
        """Make the copy. Collective."""
        _ = self.copy

    def detached(self) -> Copy:
        """A finer copy, for a run to go on from. Collective."""
        return self._lasting_copy

    def within(self, cells: Tensor) -> Field:
        """The same function, with a copy of some cells alone if they are few. Collective."""
        chosen, count = total(self.geometry.comm, [int(cells.sum()), len(cells)])
        if 2 * chosen > count:
            return self
        result = Traced(self.function, self._aim, cells)
        result.has_gradient = self.has_gradient
        return result

    def at(self, points: Points) -> Tensor:
        """Traced values at single points, shape (P, 1). Collective."""
        values = self.function.source(points.cells.numpy(), points.reference[:, :, 0].numpy())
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
        return self._boundary_copy


def source_of(field: Field, geometry: Geometry) -> Source:
    """A field as a function of points in this mesh, or in another one that its own covers."""

    def source(cells: NDArray, reference: Array) -> Array:
        places = torch.from_numpy(cells), torch.from_numpy(reference.copy())[:, :, None]
        points = Points(geometry, *places)
        if field.geometry is geometry:
            return field.at(points)[:, 0].numpy()
        x = points.x[:, :, 0].T.numpy()
        try:
            return evaluate_at(field.geometry, lambda found: field.at(found)[None], x)[0]
        except ValueError as error:
            message = f"initial is on a mesh that does not cover this one. {error}"
            raise ValueError(message) from None

    return partial(_inside, geometry, source)


def _features(field: Field, geometry: Geometry) -> Rule:
    """A few points on each piece between a field's own cuts, as far as they lie in a mesh."""
    field.prepare()
    pieces = field.split(field.resolve(Pieces.of_cells(field.geometry)))
    rule = Rule.of_singles(field.geometry, pieces.rules(2))
    if field.geometry is geometry:
        return rule
    return located(geometry, rule.x[:, :, 0].T.numpy(), rule.weights[:, 0].numpy())


def copy_of(field: Field, geometry: Geometry, degree: int, aim: Aim | None = None) -> Copy:
    """A field on any mesh of the same domain, as polynomials between its jumps. Collective.

    The field's own cuts show its small features, so a coarser mesh keeps them.
    """
    if field.geometry is geometry and isinstance(field, Traced | Copy):
        return field.detached() if isinstance(field, Traced) else field
    features = _features(field, geometry)
    function = Pointwise(geometry, source_of(field, geometry), degree, features=features)
    return function.lasting_copy(aim or Aim())
