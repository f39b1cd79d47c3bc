"""The 1D solvers without diffusion, which rest on a solution w to about nine digits."""

import math
from functools import cached_property

from torch import Tensor

from ...backend.parallel import total
from ...cells.geometry import Points
from ...cells.shapes import Basis
from ...forms.fields import Check, Field
from ...forms.integrand import Integrand
from ...minres.equation import Reading, Spaces
from ...minres.networks.protocol import Trained, Vector
from ...minres.networks.spline.training import BreakpointTrainer
from ...minres.predict_correct import PredictCorrect, Recovery
from ...minres.protocol import TRAINING_TOLERANCE, Assessment, Solver
from ...minres.uzawa.settings import Uzawa
from ...model.tolerance import Tolerance
from .. import policy
from ..checked import CheckedUzawa
from ..flow import Flow
from .solution import LineSolution, intervals_of, solve_line
from .well_posed import check_exists, check_unique

# An error below this fraction of the solution's norm is one of rounding.
_ROUNDING = 1e-11


class _Prediction:
    """An accurate solution w, against the functions of a trial space. Methods are collective."""

    def __init__(self, line: LineSolution, basis: Basis) -> None:
        self._basis = basis
        self._samples = line.samples(basis.degree)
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
        self,
        trainer: BreakpointTrainer,
        basis: Basis,
        flow: Flow,
        line: LineSolution,
        tolerance: Tolerance,
    ) -> None:
        self._trainer = trainer
        self._basis = basis
        self._flow = flow
        self._tolerance = tolerance
        self._line = line
        self._prediction = _Prediction(line, basis)
        self._noise = _ROUNDING * self._prediction.norm

    def predicted(self) -> Vector:
        """The integrals of w against the shape functions of each cell."""
        return self._prediction.moments()

    def recovery(self) -> Recovery:
        """u*, in which the correction changes only the last digits of w."""
        basis = self._basis
        correction = self._trainer.local_residual(self._line)
        self._correction = correction
        rules = correction.rules(self._flow.form.cells, basis.degree)
        changes = basis.integrals((rule, self._change(rule)) for rule in rules)
        return Recovery(self.predicted() + changes.numpy(), self._line, correction)

    def _change(self, points: Points) -> Tensor:
        """u* − w."""
        jets = self._correction(points)[:, None]
        return Integrand(self._flow.form.cells, points).adjoint(jets)[0]

    @cached_property
    def _check(self) -> Check:
        line = self._line
        other = solve_line(self._flow, intervals_of(self._flow), line.degree)
        square = sum(
            float(((line(rule) + self._change(rule) - values) ** 2 * rule.weights).sum())
            for rule, values in other.samples(line.degree)
        )
        # Both miss the same part of a singularity, which is about what their last segments hold.
        missing = float(line.squares[line.is_singular].sum())
        return Check(_root(self._basis, square + missing), other)

    def check(self, recovered: Field) -> Check:
        """The distance from u* to a solution of a higher degree, on segments of its own."""
        return self._check

    def doubt(self, trained: Trained) -> str | None:
        """Words for a missed tolerance. As w has nine digits, that takes a singularity."""
        tolerance = self._tolerance
        if not tolerance.rtol:
            return None
        geometry = self._basis.geometry
        norm = self._prediction.norm
        length = float(total(geometry.comm, geometry.cell_volumes.sum()))
        allowed = tolerance.allowed(norm, norm, 0, length)
        advice = "it is too singular or too rough for floating point, so raise rtol"
        return tolerance.caveat(self._check.error, allowed, norm, advice)

    def residual(self, cell_dofs: Vector) -> Trained:
        """Insert knots until the residual sees the error, or they no longer pay."""
        # No knot is to chase the rounding errors of a function that is exact.
        error = max(self._prediction.distance(cell_dofs) - self._noise, 0)
        return self._trainer.train(cell_dofs, TRAINING_TOLERANCE, error).residual(cell_dofs)

    def assess(self, trained: Trained, norm: float) -> Assessment:
        """The distance to the prediction, which the correction changes only in its last digits.

        Where u grows steeply, no spline sees all of that.
        """
        error = self._prediction.distance(trained.cell_dofs)
        caveat = None
        if norm + self._noise < policy.LOOSE * error:
            caveat = f"the lower bound is only {norm / error:.0%} of the estimated error"
        return Assessment(max(error, norm), caveat)


def line_solver(
    reading: Reading,
    spaces: Spaces,
    uzawa: Uzawa,
    projects: bool,
    is_conservative: bool,
    tolerance: Tolerance,
) -> Solver:
    """Predict and correct with the growing spline, and else iterate. Collective.

    A problem is refused unless it has one solution.
    """
    form, flow, _ = reading
    intervals = intervals_of(flow)
    trainer = spaces.trainer
    check_unique(flow, intervals, is_conservative)
    spline = trainer if isinstance(trainer, BreakpointTrainer) and trainer.grows else None
    predicts = spline and projects and uzawa._may_accelerate and form.cells.optimal
    line = solve_line(flow, intervals, spaces.basis.degree)
    check_exists(flow, intervals, line, is_conservative)
    # A value that is carried into still fluid, or against another stream, leaves there.
    outlets = intervals.outlets[: 0 if is_conservative else None]
    if spline:
        spline.outlets = outlets
    elif len(outlets):
        raise ValueError(
            f"test_space: velocity stops or turns with a jump at x = {outlets[0]:.6g}, where "
            "test functions must vanish. Only the default test space can do that."
        )
    trainer.update(form)
    if spline and predicts:
        return SplineSolver(spline, spaces.basis, flow, line, tolerance)
    prediction = _Prediction(line, spaces.basis)
    return CheckedUzawa(trainer, spaces.basis, form, uzawa, prediction.moments(), prediction.norm)
