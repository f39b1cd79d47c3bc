"""The terms of the forms at some points, applied to the jets of test and trial functions."""

from functools import cached_property

import torch
from torch import Tensor

from ..backend.rounding import ACCUMULATED
from ..cells.geometry import Points
from ..cells.polynomials import CellPolynomial
from ..cells.shapes import Basis, Shapes
from ..cutting.pieces import Rule
from .region import JetFactors, Region


def pair(left: Tensor, right: Tensor) -> Tensor:
    """Sum products over the points: shapes (m, P, Q) and (n, P, Q) give (P, m, n)."""
    right = right.expand(len(right), *left.shape[1:])
    return torch.bmm(left.transpose(0, 1), right.permute(1, 2, 0))


class Integrand:
    """A region's coefficients at some points, applied to jets of shape (1 + tdim, n, P, Q)."""

    def __init__(self, region: Region, points: Points) -> None:
        self.region = region
        self.points = points

    @cached_property
    def _inner(self) -> JetFactors:
        return self.region.evaluate(self.region.inner, self.points)

    @cached_property
    def _operator(self) -> JetFactors:
        return self.region.evaluate(self.region.operator, self.points)

    @cached_property
    def _load(self) -> JetFactors:
        return self.region.evaluate(self.region.load, self.points)

    @property
    def _weights(self) -> Tensor:
        assert isinstance(self.points, Rule)
        return self.points.weights

    def _apply(self, coefficients: JetFactors, jets: Tensor, other: tuple[int, ...]) -> Tensor:
        """What multiplies the jet entries ``other`` of the other argument, shape (n, P, Q)."""
        result = None
        for entries, value in coefficients.items():
            if entries[1:] == other:
                jet = jets[entries[0]]
                result = value * jet if result is None else torch.addcmul(result, value, jet)
        shape = (jets.shape[1], *self.points.shape)
        return jets.new_zeros(()).expand(shape) if result is None else result.expand(shape)

    def adjoint(self, jets: Tensor) -> Tensor:
        """B*v, the factor of the undifferentiated trial function in b, shape (n, P, Q)."""
        return self._apply(self._operator, jets, (0,))

    def gradient_factor(self) -> Tensor:
        """The factor of ∇v in B*v, shape (tdim, P, Q). For advection it is −β."""
        entries = range(1, 1 + self.points.geometry.tdim)
        parts = (self._operator.get((entry, 0), torch.zeros(())) for entry in entries)
        return torch.stack([part.expand(self.points.shape) for part in parts])

    def source(self, jets: Tensor) -> Tensor:
        """The integrand of ℓ(v), shape (n, P, Q)."""
        return self._apply(self._load, jets, ())

    def _bilinear(self, coefficients: JetFactors, jets: Tensor, others: Tensor) -> Tensor:
        result = jets.new_zeros(self.points.shape[0], jets.shape[1], others.shape[1])
        for entry in sorted({entries[1] for entries in coefficients}):
            weighted = self._apply(coefficients, jets, (entry,)) * self._weights
            result = result + pair(weighted, others[entry])
        return result

    def gram(self, jets: Tensor, others: Tensor | None = None) -> Tensor:
        """Inner products (v, v') on each piece, shape (P, n, n')."""
        if not self.region.optimal:
            return self._bilinear(self._inner, jets, jets if others is None else others)
        # Squaring last avoids cancellation where ∇v is large and nearly normal to the flow.
        image = self.adjoint(jets)
        return pair(image * self._weights, image if others is None else self.adjoint(others))

    def coupling(self, jets: Tensor, trial_jets: Tensor) -> Tensor:
        """b(w, v) on each piece, shape (P, test functions, trial functions)."""
        return self._bilinear(self._operator, jets, trial_jets)

    def blocks(self, shapes: Shapes, trial_jets: Tensor) -> tuple[Tensor, Tensor]:
        """``gram`` and ``coupling`` of some shape functions."""
        points = self.points
        if not self.region.optimal:
            jets = shapes.jets(points)
            return self.gram(jets), self.coupling(jets, trial_jets)
        # Pulling the coefficients back is cheaper than pushing the gradients forward.
        roots = self._weights.sqrt()
        jets = shapes.reference_jets(points)
        image = jets[0] * (self._operator.get((0, 0), 0) * roots)
        for factor, slope in zip(
            (points.inverse * self.gradient_factor()).sum(1), jets[1:], strict=True
        ):
            image = torch.addcmul(image, factor * roots, slope)
        return pair(image, image), pair(image, trial_jets[0] * roots)

    def load(self, jets: Tensor) -> Tensor:
        """ℓ(v) on each piece, shape (P, n)."""
        if not self.region.load:
            return jets.new_zeros(self.points.shape[0], jets.shape[1])
        return (self.source(jets) * self._weights).sum(2).T

    def defect(self, jets: Tensor, w: CellPolynomial) -> Tensor:
        """ℓ(v) − b(w, v) on each piece, shape (P, n)."""
        if not self.region.operator:
            return self.load(jets)
        trial = w.jet(self.points) if self._differentiates_trial else w(self.points)[None]
        return self.load(jets) - self.coupling(jets, trial[:, None])[:, :, 0]

    @property
    def _differentiates_trial(self) -> bool:
        return any(term.entries[1] for term in self.region.operator)

    def trial_jets(self, basis: Basis) -> Tensor:
        """As much of the jets of a trial basis as b needs."""
        points = self.points
        return basis.jets(points) if self._differentiates_trial else basis.values(points)[None]

    def is_optimal(self) -> bool:
        """Whether the inner product's coefficients are those of B*v B*v' at these points."""
        row = {entries[0]: value for entries, value in self._operator.items()}
        square: JetFactors = {(i, j): row[i] * row[j] for i in row for j in row}
        zero = torch.zeros(())
        size = sum((value.abs() for value in square.values()), zero)
        return all(
            ((self._inner.get(key, zero) - square.get(key, zero)).abs() <= ACCUMULATED * size).all()
            for key in square.keys() | self._inner.keys()
        )

    def measures_only_along_flow(self) -> bool:
        """Whether the inner product ignores derivatives across ``gradient_factor`` here."""
        if self.points.geometry.tdim == 1:
            return True
        x, y = self.gradient_factor()
        xx, xy, yy = (self._inner.get(key, torch.zeros(())) for key in ((1, 1), (1, 2), (2, 2)))
        across = xx * y * y - 2 * xy * x * y + yy * x * x
        return bool(
            (across.abs() <= ACCUMULATED * (xx + yy) * (x * x + y * y)).all()
            & ((xx + yy == 0) | (x * x + y * y > 0)).all()
        )
