"""The 1D solvers without diffusion, which rest on a solution w to about nine digits."""

import math

from ..backend.linear import SolverOptions
from ..backend.parallel import total
from ..cells.shapes import Basis
from ..forms.integrand import Integrand
from ..forms.weak_form import WeakForm
from ..networks.protocol import TestSpace, Trained, Vector
from ..networks.spline.training import BreakpointTrainer
from ..transport import policy
from ..transport.flow import Flow
from ..transport.line import LineSolution, reaches_of, solve_line
from ..transport.line_posed import check_exists, check_unique
from .checked import CheckedUzawa
from .predict_correct import PredictCorrect, Recovery
from .protocol import TRAINING_TOLERANCE, Assessment, Solver
from .selection import Solvers
from .uzawa.settings import Uzawa

# An error below this fraction of the solution's norm is one of rounding.
_ROUNDING = 1e-11


class _Prediction:
    """An accurate solution w, against the functions of a trial space. Methods are collective."""

    def __init__(self, line: LineSolution, basis: Basis) -> None:
        self._basis, self._samples = basis, line.samples(basis.degree)
        self.norm = _root(basis, line.squares.sum())

    def moments(self) -> Vector:
        """The integrals of w against the shape functions of each cell."""
        return self._basis.integrals(self._samples).numpy()

    def distance(self, cell_dofs: Vector) -> float:
        """The distance from w to a function."""
        function = self._basis.combine(cell_dofs)
        parts = (((w - function(rule)) ** 2 * rule.weights).sum() for rule, w in self._samples)
        return _root(self._basis, float(sum(parts)))


def _root(basis: Basis, share: Vector | float) -> float:
    return math.sqrt(total(basis.geometry.comm, share).clip(0))


class SplineSolver(PredictCorrect):
    """Trains the spline's knots, and corrects a prediction with it."""

    # A caveat on its data leaves the report converged, as it does for the iteration in 1D.
    iterates = True
    starts_at_zero = True

    def __init__(
        self, trainer: BreakpointTrainer, basis: Basis, form: WeakForm, line: LineSolution
    ) -> None:
        self._trainer, self._basis, self._form, self._line = trainer, basis, form, line
        self._prediction = _Prediction(line, basis)
        self._noise = _ROUNDING * self._prediction.norm

    def predicted(self) -> Vector:
        """The integrals of w against the shape functions of each cell."""
        return self._prediction.moments()

    def recovery(self) -> Recovery:
        """u*, in which the correction changes only the last digits of w."""
        cells, basis = self._form.cells, self._basis
        correction = self._trainer.local_residual(self._line)
        images = (
            (rule, Integrand(cells, rule).adjoint(correction(rule)[:, None])[0])
            for rule in correction.rules(cells, basis.degree)
        )
        return Recovery(self.predicted() + basis.integrals(images).numpy(), self._line, correction)

    def residual(self, cell_dofs: Vector) -> Trained:
        """Insert knots until the residual sees the error, or they no longer pay."""
        # No knot is to chase the rounding errors of a function that is exact.
        error = max(self._prediction.distance(cell_dofs) - self._noise, 0)
        return self._trainer.train(cell_dofs, TRAINING_TOLERANCE, error).residual(cell_dofs)

    def assess(self, trained: Trained, norm: float) -> Assessment:
        """The distance to the prediction, which the correction changes only in its last digits.

        Where u grows steeply, no spline sees all of that.
        """
        error, caveat = self._prediction.distance(trained.cell_dofs), None
        if norm + self._noise < policy.LOOSE * error:
            caveat = f"the lower bound is only {norm / error:.0%} of the estimated error"
        return Assessment(max(error, norm), caveat)


class LineSolvers(Solvers):
    """The solvers of a 1D advection problem, which is refused unless it has one solution."""

    def __init__(
        self, basis: Basis, test_space: TestSpace, options: SolverOptions, is_conservative: bool
    ) -> None:
        super().__init__(basis, test_space, options)
        self._is_conservative = is_conservative

    def pick(self, form: WeakForm, flow: Flow | None, uzawa: Uzawa, is_plain: bool) -> Solver:
        """Predict and correct with the growing spline, and else iterate. Collective."""
        assert flow is not None
        reaches, trainer = reaches_of(flow), self.trainer
        check_unique(flow, reaches, self._is_conservative)
        spline = trainer if isinstance(trainer, BreakpointTrainer) and trainer.grows else None
        predicts = spline and is_plain and uzawa._may_accelerate and form.cells.optimal
        line = solve_line(flow, reaches, self.basis.degree)
        check_exists(flow, reaches, line, self._is_conservative)
        # A value that is carried into still fluid, or against another stream, leaves there.
        outlets = reaches.outlets[: 0 if self._is_conservative else None]
        if spline:
            spline.outlets = outlets
        elif len(outlets):
            raise ValueError(
                f"test_space: velocity stops or turns with a jump at x = {outlets[0]:.6g}, where "
                "test functions must vanish. Only the default test space can do that."
            )
        trainer.update(form)
        if spline and predicts:
            return SplineSolver(spline, self.basis, form, line)
        prediction = _Prediction(line, self.basis)
        return CheckedUzawa(trainer, self.basis, form, uzawa, prediction.moments(), prediction.norm)
