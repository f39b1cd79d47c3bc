"""The deep residual Uzawa iteration: train the network, then update the solution."""

import logging
import math
import sys
from dataclasses import dataclass, field
from numbers import Real
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from ..backend.parallel import total
from ..networks.protocol import Span, Trained, Trainer, Vector, check_count
from .trial import TrialSpace

logger = logging.getLogger(__package__)

# Updates below this fraction of the first residual are rounding errors.
_ROUNDING = 1e-13
# An update that stops shrinking below this fraction of the residual has met the training error.
_FLOOR = 0.05
# Steps without any progress after which the iteration gives up.
_PATIENCE = 8


@dataclass(frozen=True)
class Uzawa:
    """Settings of the iteration (uᵏ⁺¹, w) = (uᵏ, w) + ρ b(w, r_n).

    Attributes:
        relaxation: A fixed ρ, which turns acceleration off. The default is 1 in the optimal
            norm, and otherwise the inverse of an estimate of ‖B‖².
        rtol: Stop when the update at the default ρ is below ``rtol`` ‖r_n‖.
        atol: Or when ‖uᵏ⁺¹ − uᵏ‖ is below ``atol``.
        max_iterations: The most updates of the solution.
        accelerate: Where the network's span is inf-sup stable by construction, freeze the
            neurons between trainings and take conjugate gradient steps.
    """

    relaxation: float | None = None
    rtol: float = 1e-4
    atol: float = 0.0
    max_iterations: int = 500
    accelerate: bool = True

    def __post_init__(self) -> None:
        """Check the settings."""
        for name, value in (("rtol", self.rtol), ("atol", self.atol)):
            if not (isinstance(value, Real) and 0 <= value < math.inf):
                raise ValueError(f"{name} must be finite and not negative, not {value!r}.")
        rho = self.relaxation
        if rho is not None and not (isinstance(rho, Real) and 0 < rho < math.inf):
            raise ValueError(f"relaxation must be positive and finite, not {rho!r}.")
        check_count("max_iterations", self.max_iterations, 1, sys.maxsize)


class Step(NamedTuple):
    """One iterate uᵏ: the norm of its residual, and that of the relaxed update from it."""

    residual_norm: float
    update_norm: float


@dataclass(frozen=True)
class Report:
    """How a solve ended.

    Attributes:
        converged: Whether the solution is as good as the test space allows.
        reason: ``"tolerance"`` or ``"training floor"`` if it converged; otherwise
            ``"diverged"``, ``"stalled"`` or ``"iteration limit"``.
        iterations: The number of updates of the solution.
        history: A ``Step`` for each iterate, from u⁰.
        caveat: None if ‖r_n‖ bounds the residual's norm from below. Otherwise, why it may not.
    """

    converged: bool
    reason: str
    iterations: int
    history: tuple[Step, ...] = field(repr=False)
    caveat: str | None = None


@dataclass(frozen=True)
class Iterate:
    """A solution with its residual in a frozen span.

    Attributes:
        weights: The residual r_n in the span.
        gradient: The functional b(·, r_n).
        update: Its Riesz representative, which has the norm ``slope``.
    """

    solution: Vector
    span: Span
    weights: Vector
    gradient: Vector
    update: Vector
    residual_norm: float
    slope: float


class Iteration:
    """One run of the iteration. All methods are collective.

    Attributes:
        first: The iterate u⁰, once the iteration has run.
    """

    def __init__(self, settings: Uzawa, trial: TrialSpace, trainer: Trainer, optimal: bool) -> None:
        self._settings, self._trial, self._trainer = settings, trial, trainer
        self._optimal = optimal
        self._history: list[Step] = []
        # The extremes so far of the Rayleigh quotient ‖B w‖² / ‖w‖².
        self._highest, self._lowest = float(optimal), math.inf
        # The fraction of the default ρ that is in use.
        self._damping = 1.0
        self._progress = tqdm(
            desc="Uzawa", unit=" steps", delay=2, leave=False, disable=trial.comm.rank > 0 or None
        )

    def _dot(self, a: Vector, b: Vector) -> float:
        return float(total(self._trial.comm, a @ b))

    def _measure(self, solution: Vector, span: Span, defect: Vector, weights: Vector) -> Iterate:
        gradient = self._trial.assemble(span.coupling.T @ weights)
        update = self._trial.riesz(gradient)
        squares = total(self._trial.comm, [defect @ weights, gradient @ update])
        return Iterate(
            solution, span, weights, gradient, update, *np.sqrt(squares.clip(0)).tolist()
        )

    def _residual_of(self, solution: Vector, span: Span) -> Iterate:
        defect = span.defect(self._trial.by_cell(solution))
        return self._measure(solution, span, defect, span.riesz(defect))

    def _image(self, span: Span, direction: Vector) -> tuple[Vector, Vector, float]:
        """The functional b(w, ·), its Riesz representative, and the square of its norm."""
        functional = span.coupling @ self._trial.by_cell(direction).ravel()
        weights = span.riesz(functional)
        return functional, weights, self._dot(functional, weights)

    def _raise_operator_norm(self, current: Iterate) -> None:
        """Power iteration from the update. A mode that starts to grow soon dominates it."""
        direction, size = current.update, current.slope
        for _ in range(1 if self._highest else 4):
            if self._optimal or size == 0:
                return
            _, weights, square = self._image(current.span, direction / size)
            self._highest = max(self._highest, square)
            gradient = self._trial.assemble(current.span.coupling.T @ weights)
            direction = self._trial.riesz(gradient)
            size = math.sqrt(max(self._dot(gradient, direction), 0))

    @property
    def _relaxation(self) -> float:
        return self._settings.relaxation or self._damping / (self._highest or 1)

    def _distance(self, current: Iterate) -> float:
        """An estimate of how far an iterate is from the limit, in the residual's norm."""
        return current.slope / math.sqrt(min(self._lowest, self._highest or 1))

    def _is_within(self, current: Iterate, rtol: float) -> bool:
        allowed = rtol * current.residual_norm + _ROUNDING * self.first.residual_norm
        update_norm = self._relaxation * current.slope
        return self._distance(current) <= allowed or update_norm <= self._settings.atol

    def _record(self, current: Iterate) -> None:
        step = Step(current.residual_norm, self._relaxation * current.slope)
        logger.info("Step %d: residual %.6e, update %.3e", len(self._history), *step)
        self._history.append(step)
        self._progress.set_postfix(
            residual=step.residual_norm, update=step.update_norm, refresh=False
        )
        self._progress.update()

    @property
    def _is_spent(self) -> bool:
        return len(self._history) >= self._settings.max_iterations

    def _conjugate_gradients(self, current: Iterate, rtol: float) -> Iterate:
        """Solve the saddle point problem of a frozen span, preconditioned by the mass matrix."""
        span, direction, length = current.span, current.update, current.slope**2
        defect = span.defect(self._trial.by_cell(current.solution))
        while not (self._is_within(current, rtol) or self._is_spent):
            functional, weights, curvature = self._image(span, direction)
            if curvature <= 0:
                break
            self._record(current)
            self._lowest = min(self._lowest, curvature / length)
            alpha, previous = current.slope**2 / curvature, current
            defect = defect - alpha * functional
            solution = current.solution + alpha * direction
            current = self._measure(solution, span, defect, current.weights - alpha * weights)
            ratio = (current.slope / previous.slope) ** 2
            direction, length = (
                current.update + ratio * direction,
                current.slope**2 + ratio**2 * length,
            )
        return current

    def _damp_if_overshot(self, previous: Iterate, current: Iterate) -> None:
        """Halve ρ if the update turns back without shrinking.

        The iteration descends on ‖r_n‖², which has a kink wherever the best neurons change
        places. A fixed ρ would cross such a kink back and forth for ever.
        """
        turn = self._dot(current.gradient, previous.update) / previous.slope**2
        if turn < -0.1 and current.slope > 0.8 * previous.slope:
            self._damping /= 2

    def _stagnation(self, slopes: list[float], best: Iterate) -> str | None:
        """The reason to stop, if the updates no longer shrink."""
        if self._damping < 1:
            settled = self._damping * self._distance(best) <= _FLOOR / 5 * best.residual_norm
            return "training floor" if settled else None
        at_floor = self._distance(best) <= _FLOOR * best.residual_norm
        growing = len(slopes) > 3 and all(np.diff(slopes[-4:]) > 0)
        if growing and slopes[-1] > 2 * slopes[0]:
            return "diverged"
        if len(slopes) - 1 - int(np.argmin(slopes)) >= _PATIENCE:
            return "training floor" if at_floor else "diverged" if growing else "stalled"
        # With exact training, three steps would shrink the update by about this much.
        ideal = min(abs(1 - self._relaxation * (self._highest or 1)), 1) ** 3
        slow = len(slopes) > 3 and min(slopes[-3:]) > (1 + ideal) / 2 * min(slopes[:-3])
        return "training floor" if slow and at_floor and not best.span.stable else None

    def run(self) -> tuple[Iterate, Report]:
        """Iterate from u⁰, and return the best iterate."""
        with self._progress:
            best, reason = self._run()
        converged = reason in ("tolerance", "training floor")
        return best, Report(converged, reason, len(self._history) - 1, tuple(self._history))

    def _run(self) -> tuple[Iterate, str]:
        settings, solution = self._settings, self._trial.lifting()
        slopes: list[float] = []
        frozen: Iterate | None = None
        while True:
            tolerance = max(1e-4 * 0.1 ** len(slopes), 1e-9)
            cell_dofs = self._trial.by_cell(solution)
            if frozen:
                known = Trained(cell_dofs, frozen.span, frozen.weights)
                span = self._trainer.retrain(known, tolerance)
            else:
                span = self._trainer.train(cell_dofs, tolerance)
            current = (
                frozen if frozen and frozen.span is span else self._residual_of(solution, span)
            )
            self._raise_operator_norm(current)
            accelerated = settings.accelerate and not settings.relaxation and span.stable
            if not slopes:
                self.first = best = previous = current
            if slopes and not (accelerated or settings.relaxation):
                self._damp_if_overshot(previous, current)
            if current.slope < best.slope or accelerated or self._damping < 1:
                best = current
            previous = current
            slopes.append(current.slope)

            reason = self._stagnation(slopes, best) if not accelerated or len(slopes) > 30 else None
            if self._is_within(current, settings.rtol):
                best, reason = current, "tolerance"
            elif not self._relaxation * current.slope <= 1e30 * (
                self.first.slope / (self._highest or 1)
            ):
                reason = "diverged"
            elif self._is_spent:
                reason = reason or "iteration limit"
            if reason:
                self._record(current)
                return best, reason

            if accelerated:
                # The first span is often provisional, so it is not worth solving in fully.
                rtol = settings.rtol if frozen or self._is_within(current, 0.03) else 0.03
                frozen = self._conjugate_gradients(current, max(rtol, settings.rtol))
                solution = frozen.solution
            else:
                self._record(current)
                solution = solution + self._relaxation * current.update
