"""The operations that every iteration is made of."""

import math
from dataclasses import dataclass

import numpy as np

from ...backend.parallel import total
from ...networks.protocol import Span, Trained, Trainer, Vector
from ..protocol import TRAINING_TOLERANCE
from ..trial import TrialSpace
from .state import UzawaIterate

# Training stops at this relative gain in J. It tightens tenfold from one training to the next.
_FIRST_TRAINING_TOLERANCE = 1e-4
# The steps of power iteration from a cold start. Later ones go on from the last estimate.
_POWER_STEPS = 4


def _tolerance(trainings: int) -> float:
    return max(_FIRST_TRAINING_TOLERANCE * 0.1**trainings, TRAINING_TOLERANCE)


@dataclass(frozen=True)
class SaddlePoint:
    """The system (r, v) + b(u, v) = ℓ(v), b(w, r) = 0. All methods are collective.

    Attributes:
        trial: The space of u and w.
        trainer: Trains r. It has taken up the present data.
        optimal: Whether the norms make ‖B‖ one.
    """

    trial: TrialSpace
    trainer: Trainer
    optimal: bool

    def dot(self, a: Vector, b: Vector) -> float:
        """A functional applied to a vector, summed over the ranks."""
        return float(total(self.trial.comm, a @ b))

    def measure(
        self, solution: Vector, span: Span, defect: Vector, weights: Vector
    ) -> UzawaIterate:
        """The iterate whose functional ℓ − b(u, ·) and Riesz representative are known."""
        gradient = self.trial.assemble(span.coupling.T @ weights)
        update = self.trial.riesz(gradient)
        squares = total(self.trial.comm, [defect @ weights, gradient @ update])
        return UzawaIterate(
            solution, span, weights, gradient, update, *np.sqrt(squares.clip(0)).tolist()
        )

    def in_span(self, solution: Vector, span: Span) -> UzawaIterate:
        """A solution with its residual in a frozen span."""
        defect = span.defect(self.trial.by_cell(solution))
        return self.measure(solution, span, defect, span.riesz(defect))

    def train(self, solution: Vector, trainings: int) -> UzawaIterate:
        """A solution with its newly trained residual, after some earlier trainings."""
        span = self.trainer.train(self.trial.by_cell(solution), _tolerance(trainings))
        return self.in_span(solution, span)

    def retrain(self, frozen: UzawaIterate, trainings: int) -> UzawaIterate:
        """The same, for an iterate whose residual in the last span is known."""
        span = self.trainer.train(self.trial.by_cell(frozen.solution), _tolerance(trainings))
        return frozen if span is frozen.span else self.in_span(frozen.solution, span)

    def by_cell(self, iterate: UzawaIterate) -> Trained:
        """An iterate as trainers take it."""
        return Trained(self.trial.by_cell(iterate.solution), iterate.span, iterate.weights)

    def image(self, span: Span, direction: Vector) -> tuple[Vector, Vector, float]:
        """The functional b(w, ·), its Riesz representative, and the square of its norm."""
        functional = span.coupling @ self.trial.by_cell(direction).ravel()
        weights = span.riesz(functional)
        return functional, weights, self.dot(functional, weights)

    def highest_quotient(self, current: UzawaIterate, known: float) -> float:
        """Raise a lower bound of ‖B‖² by power iteration from an iterate's update.

        A mode that starts to grow soon dominates the update.
        """
        if self.optimal:
            return 1.0
        direction, size = current.update, current.slope
        for _ in range(1 if known else _POWER_STEPS):
            if size == 0:
                break
            _, weights, square = self.image(current.span, direction / size)
            known = max(known, square)
            gradient = self.trial.assemble(current.span.coupling.T @ weights)
            direction = self.trial.riesz(gradient)
            size = math.sqrt(max(self.dot(gradient, direction), 0))
        return known
