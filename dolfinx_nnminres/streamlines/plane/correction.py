"""The recovered solution u* = w + θ B*r(w), for a prediction w.

B*r(w) is the best correction in L², which takes little notice of small cells. Beside a well it
can be far larger than their error. So on each cell, a factor θ ≤ 1 keeps it within the error that
the jumps of w suggest there.

If w misses a tolerance, a fit to traced values replaces it on some cells instead, and θ = 0.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...backend.parallel import total
from ...cells.geometry import Points
from ...cells.shapes import Basis
from ...cutting import Pieces
from ...forms.integrand import Integrand
from ...forms.lagrange_system import LagrangeSystem
from ...minres.networks.enriched.network import EnrichedNetwork
from ...minres.networks.enriched.training import Cuts, EnrichedTrainer
from ...minres.networks.protocol import Vector
from .. import policy
from .field import PredictedField
from .prediction import Prediction
from .predictor import error_of
from .sampled_error import SampledError, compared
from .traced_fit import refitted


class Correction:
    """Test functions on the subcells of a prediction w, and its residual. It is collective.

    Args:
        trainer: It has taken up the data of w, and is handed the subcells.
        basis: The trial space.
        prediction: w.
        degree: The degree of the test functions.
        within: The cells outside which they vanish. The default is all.

    Attributes:
        span: Their span.
    """

    def __init__(
        self,
        trainer: EnrichedTrainer,
        basis: Basis,
        prediction: Prediction,
        degree: int,
        within: Tensor | None = None,
    ) -> None:
        self.prediction = prediction
        self._basis = basis
        self._comm = basis.geometry.comm
        fluxes = prediction.upwind.fluxes
        cuts = Cuts(fluxes.faces, fluxes.is_aligned, prediction.streamlines.points, self._load)
        self.span = trainer.cut(cuts, degree, within)
        is_optimal = prediction.flow.form.cells.optimal
        self._weights = self.span.riesz(self._defect) if is_optimal else 0 * self._defect

    def _load(self, system: LagrangeSystem) -> Vector:
        parts = self.prediction.defect(system.shapes, system.within)
        self._defect, image = map(system.share, parts)
        # Taking ℓ as the defect of w plus b(w, ·) leaves w's quadrature errors out of it.
        return self._defect + image

    @cached_property
    def least_square(self) -> float:
        """‖B*r‖², which bounds the squared error of w from below."""
        return float(total(self._comm, self._defect @ self._weights))

    def unlimited_square(self, cell_dofs: Vector, distances: Tensor) -> float:
        """‖w + B*r − v‖² for a function v of the trial space, given ‖w − v‖² on each cell."""
        change = (2 * self.span.defect(cell_dofs) - self._defect) @ self._weights
        return max(float(total(self._comm, float(distances.sum()) + change)), 0)

    @cached_property
    def _traced(self) -> tuple[PredictedField, SampledError] | None:
        """The same as w with some cells fitted, and its error, if the tolerance needs that."""
        prediction = self.prediction
        if not prediction.task.tolerance.rtol:
            return None
        if error_of(prediction).upper <= prediction.allowed_error:
            return None
        if prediction.upwind.fluxes.has_normal_jumps():
            return None
        return refitted(prediction, error_of(prediction))

    @property
    def base(self) -> Callable[[Points], Tensor]:
        """u* − θB*r."""
        return self._traced[0] if self._traced else self.prediction.function

    def _changes_by(self, field: PredictedField) -> tuple[Tensor, Tensor]:
        """On each cell, the integrals of u* − w against the trial functions, and of u*² − w²."""
        basis = self._basis
        geometry = basis.geometry
        moments = torch.zeros(basis.dofmap.shape)
        squares = torch.zeros(len(moments))
        if field.replacement is None:
            return moments, squares
        cells = field.replacement.cells
        pieces = Pieces.of_cells(geometry, cells.nonzero()[:, 0])
        degree = 2 * max(field.replacement.field.degree, basis.monomials.total_degree)
        for rule in field.replaced_rules(pieces, degree + geometry.extra_degree):
            values = field(rule)
            weighted = values * rule.weights
            moments.index_add_(0, rule.cells, basis.moments(weighted[None], rule))
            squares.index_add_(0, rule.cells, (weighted * values).sum(1))
        moments -= cells[:, None] * self.prediction.moments(basis)
        squares -= cells * self.prediction.distances(basis.combine(np.zeros(moments.shape)))
        return moments, squares

    @cached_property
    def _limited(self) -> tuple[EnrichedNetwork, Tensor, Tensor]:
        """θr, and on each cell the integrals of u* − w: against the trial functions and u* + w."""
        prediction = self.prediction
        basis = self._basis
        network = self.span.network(self._weights)
        assert isinstance(network, EnrichedNetwork)
        if self._traced:
            network.coefficients.zero_()
            return network, *self._changes_by(self._traced[0])
        flow = prediction.flow
        moments = torch.zeros(basis.dofmap.shape)
        sums = torch.zeros(4, len(moments))
        cells = flow.form.cells
        for rule in network.rules_on_support(cells):
            change = Integrand(cells, rule).adjoint(network(rule)[:, None])[0]
            weighted = change * rule.weights
            loss = flow.loss(rule)
            moments.index_add_(0, rule.cells, basis.moments(weighted[None], rule))
            factors = change, prediction.function(rule), loss, loss.abs() * change.sign()
            sums.index_add_(1, rule.cells, torch.stack([(weighted * f).sum(1) for f in factors]))
        squares, products, losses, gross_losses = sums
        allowed = policy.CORRECTION_LIMIT**2 * torch.from_numpy(prediction.local_errors)
        theta = (allowed / squares).nan_to_num(0).sqrt().clamp(max=1)
        theta *= self._balanced(theta * losses, theta * gross_losses)
        network.coefficients.mul_(theta[prediction.upwind.subcells.cells, None])
        return network, theta[:, None] * moments, theta * (theta * squares + 2 * products)

    def _balanced(self, losses: Tensor, gross_losses: Tensor) -> Tensor:
        """Factors up to 1, with which what the correction adds to each cell's loss sums to zero.

        So u* keeps the balance of mass of w. The cells whose net loss counts most give way most.
        """
        excess = float(total(self._comm, losses.sum()))
        shares = (np.sign(excess) * losses / gross_losses).nan_to_num(0).clamp(min=0)
        # The rest is the rounding error of a divergence.
        if abs(excess) <= 1e-12 * self.prediction.turnover:
            return torch.ones_like(losses)
        factors = torch.ones_like(losses)
        for weights in (shares, shares.sign()):
            room = float(total(self._comm, (factors * weights) @ losses))
            step = min(excess / room, 1) if room else 0
            factors = factors * (1 - step * weights)
            excess = excess - step * room
        return factors

    @property
    def network(self) -> EnrichedNetwork:
        """θr."""
        return self._limited[0]

    @property
    def moments(self) -> Vector:
        """b(φ, θr) for the shape functions φ of each cell, from the network's forward pass."""
        return self._limited[1].numpy()

    @cached_property
    def sampled_error(self) -> SampledError:
        """‖u − u*‖."""
        if self._traced:
            return self._traced[1]
        prediction = self.prediction
        found = error_of(prediction)
        jets = self.network(found.rule)[:, None]
        change = Integrand(prediction.flow.form.cells, found.rule).adjoint(jets)[0]
        return compared(
            prediction, found.rule, found.exact, prediction.function(found.rule) + change
        )

    def distance(self, cell_dofs: Vector) -> float:
        """‖u* − v‖ for a function v of the trial space."""
        _, moments, changes = self._limited
        squares = self.prediction.distances(self._basis.combine(cell_dofs)) + changes
        square = float(squares.sum()) - 2 * np.vdot(cell_dofs, moments.numpy())
        return float(np.sqrt(total(self._comm, square).clip(0)))
