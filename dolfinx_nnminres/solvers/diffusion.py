"""One Uzawa update from the DG solution w of a problem with diffusion."""

import math

import numpy as np
import torch
from torch import Tensor

from ..backend.linear import SolverOptions
from ..backend.parallel import total
from ..cells.shapes import Basis
from ..diffusion.dual_norm import DualNorm
from ..diffusion.form import DiffusionForm
from ..diffusion.predictor import predict
from ..forms.weak_form import WeakForm
from ..networks.gated import GatedNetwork, GatedTrainer
from ..networks.protocol import Span, Trained, Vector, coupling_matrix
from ..transport.flow import Flow
from .protocol import Assessment, Outcome, Solver
from .report import TOLERANCE, UNRESOLVED, Report, Step
from .selection import Solvers
from .trial import TrialSpace
from .uzawa.settings import Uzawa


class DiffusionSolver(Solver):
    """Predicts w, corrects it to u* = w + B*r(w), and projects that."""

    def __init__(
        self, form: DiffusionForm, basis: Basis, degree: int, options: SolverOptions
    ) -> None:
        self._basis, self._comm = basis, form.comm
        operator, w, defect, self._caveat = predict(
            form.coefficients, basis.degree, degree, options.prefix + "upwind_"
        )
        norm = self._norm = form.norm = DualNorm(operator, basis, options)
        self._w = torch.nn.functional.pad(w, (0, operator.powers.size - operator.size))
        self._cells, shape = torch.from_numpy(operator.polygons.cells), defect.shape

        def network(weights: Vector) -> GatedNetwork:
            return GatedNetwork(operator.polygons, torch.tensor(weights).reshape(shape))

        def riesz(functional: Vector) -> Vector:
            return norm.riesz(torch.from_numpy(functional).reshape(shape)).numpy().ravel()

        rows = torch.arange(defect.numel()).reshape(shape)
        sizes = defect.numel(), form.geometry.num_cells, basis.size
        load = defect + (norm.images * self._w[:, None]).sum(2)
        coupling = coupling_matrix([norm.coupling], [rows], [self._cells], sizes)
        self._span = Span(load.numpy().ravel(), coupling, riesz, network, stable=True)
        self._correction = GatedNetwork(operator.polygons, norm.correction(defect))
        self._base = operator.function(w)
        self._recovered = self._correction.corrected(form, self._base).function

    def solve(self, trial: TrialSpace) -> Outcome:
        """Find u_h."""
        recovered = self._recovered.coefficients
        start, solution = (
            trial.riesz(trial.assemble(self._moments(w))) for w in (self._w, recovered)
        )
        first, last = (self.residual(trial.by_cell(vector)) for vector in (start, solution))
        update = solution - start
        squares = [self._span.defect(t.cell_dofs) @ t.weights for t in (first, last)]
        before, after, step = np.sqrt(
            total(self._comm, [*squares, update @ trial.mass(update)]).clip(0)
        )
        reason = UNRESOLVED if self._caveat else TOLERANCE
        report = Report(not self._caveat, reason, 1, (Step(before, step), Step(after, 0.0)))
        return Outcome(solution, last, report, self._base, self._correction)

    def _moments(self, function: Tensor) -> Vector:
        """The integrals of a function against the shape functions of each cell."""
        local = (self._norm.trial_moments * function[:, :, None]).sum(1)
        return torch.zeros(self._basis.dofmap.shape).index_add(0, self._cells, local).numpy()

    def residual(self, cell_dofs: Vector) -> Trained:
        """The residual of a function with weights of shape (cells, shape functions)."""
        return self._span.residual(cell_dofs)

    def assess(self, trained: Trained, norm: float) -> Assessment:
        """The distance from a function to the recovered solution."""
        function, recovered = self._basis.combine(trained.cell_dofs), self._recovered
        squares = [
            float(((recovered(r) - function(r)) ** 2 * r.weights).sum())
            for r in self._norm.operator.rules
        ]
        return Assessment(max(math.sqrt(total(self._comm, sum(squares))), norm), self._caveat)


class DiffusionSolvers(Solvers):
    """The one solver of a problem with diffusion."""

    def __init__(self, basis: Basis, options: SolverOptions) -> None:
        self.basis, self._options, self.trainer = basis, options, GatedTrainer(basis)

    def pick(self, form: WeakForm, flow: Flow | None, uzawa: Uzawa, is_plain: bool) -> Solver:
        """The solver for some data. Collective."""
        assert isinstance(form, DiffusionForm)
        return DiffusionSolver(form, self.basis, self.basis.degree + 2, self._options)
