"""The operations that every iteration is made of."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...backend.parallel import total
from ..networks.protocol import Span, Trained, Trainer, Vector
from ..protocol import TRAINING_TOLERANCE
from ..report import Reason
from ..trial import TrialSpace


class SpanResidual(NamedTuple):
    """The residual of a trial function in a frozen span.

    Attributes:
        solution: The owned dofs of the function u.
        defect: The functional ℓ − b(u, ·).
        weights: Its Riesz representative r_n.
    """

    solution: Vector
    span: Span
    defect: Vector
    weights: Vector


@dataclass(frozen=True)
class UzawaIterate:
    """A solution with its residual, and the direction in which that moves it.

    Attributes:
        gradient: The functional b(·, r_n).
        update: Its Riesz representative in the trial space.
        residual_norm: ‖r_n‖.
        slope: The norm of ``update``.
    """

    solution: Vector
    span: Span
    defect: Vector
    weights: Vector
    gradient: Vector
    update: Vector
    residual_norm: float
    slope: float


class Ending(NamedTuple):
    """The iterate that an iteration keeps, and why it has stopped."""

    iterate: UzawaIterate
    reason: Reason


#: Yields each iterate with the norm of the update from it.
Iteration = Generator[tuple[UzawaIterate, float], None, Ending]


class SaddlePoint:
    """The system (r, v) + b(u, v) = ℓ(v), b(w, r) = 0. All methods are collective.

    Attributes:
        trial: The space of u and w.
        optimal: Whether the norms make B an isometry.
        trainings: How often the network has been trained.
    """

    def __init__(self, trial: TrialSpace, trainer: Trainer, optimal: bool, rtol: float) -> None:
        self.trial = trial
        self.optimal = optimal
        self.trainings = 0
        self._trainer = trainer
        self._rtol = rtol

    def dot(self, a: Vector, b: Vector) -> float:
        """A functional applied to a vector, summed over the ranks."""
        return float(total(self.trial.comm, a @ b))

    def train(self, solution: Vector) -> Span:
        """Fit the network's inner weights to the residual of a solution."""
        # u⁰ is far from the limit, so its training stops at a relative gain in J of rtol. Each
        # later one is ten times as strict.
        tolerance = max(self._rtol * 0.1**self.trainings, TRAINING_TOLERANCE)
        self.trainings += 1
        return self._trainer.train(self.trial.by_cell(solution), tolerance)

    def residual(self, solution: Vector, span: Span) -> SpanResidual:
        """Solve for the network's outer weights."""
        defect = span.defect(self.trial.by_cell(solution))
        return SpanResidual(solution, span, defect, span.riesz(defect))

    def direction(self, residual: SpanResidual) -> UzawaIterate:
        """Let DOLFINx assemble b(·, r_n), and solve with the mass matrix."""
        gradient = self.trial.assemble(residual.span.coupling.T @ residual.weights)
        update = self.trial.riesz(gradient)
        squares = total(self.trial.comm, [residual.defect @ residual.weights, gradient @ update])
        residual_norm, slope = np.sqrt(squares.clip(0)).tolist()
        return UzawaIterate(*residual, gradient, update, residual_norm, slope)

    def in_span(self, solution: Vector, span: Span) -> UzawaIterate:
        """The iterate of a solution, without training."""
        return self.direction(self.residual(solution, span))

    def by_cell(self, iterate: UzawaIterate) -> Trained:
        """An iterate as trainers take it."""
        return Trained(self.trial.by_cell(iterate.solution), iterate.span, iterate.weights)

    def image(self, span: Span, direction: Vector) -> tuple[Vector, Vector, float]:
        """The functional b(w, ·), its Riesz representative, and the square of its norm."""
        functional = span.coupling @ self.trial.by_cell(direction).ravel()
        weights = span.riesz(functional)
        return functional, weights, self.dot(functional, weights)

    def quotients(self, iterate: UzawaIterate, steps: int) -> list[float]:
        """‖Bw‖² / ‖w‖² for an iterate's update w, and for what power iteration makes of it."""
        span = iterate.span
        direction = iterate.update
        size = iterate.slope
        quotients = []
        while 0 < size < math.inf:
            _, weights, square = self.image(span, direction / size)
            quotients.append(square)
            if len(quotients) == steps:
                break
            gradient = self.trial.assemble(span.coupling.T @ weights)
            direction = self.trial.riesz(gradient)
            size = math.sqrt(max(self.dot(gradient, direction), 0))
        return quotients
