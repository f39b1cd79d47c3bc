"""The steady solver with diffusion, several species or nonlinear terms."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from ..backend.parallel import total
from ..backend.rounding import NOISE
from ..minres.equation import Spaces
from ..minres.networks.protocol import Span, Trained, Vector
from ..minres.predict_correct import PredictCorrect, Recovery
from ..minres.protocol import Assessment
from .adapt.adjoint import cut_for_adjoint
from .adapt.predictor import FEW_POLYGONS, AdaptiveSolver
from .adapt.rounds import DGSolution
from .adapt.second_solution import SecondSolution
from .dual_norm import DiffusionForm, DualNorm
from .gated import GatedNetwork

# An effectivity below this calls for a factorisation, or for further cuts.
_GOOD = 0.8
# One that stays below this calls for a caveat.
_POOR = 0.75
# In a series of solves, descent stops at this effectivity.
_ENOUGH = 0.9


class DiffusionSolver(PredictCorrect):
    """Corrects a DG solution with a gated network on its polygons."""

    def __init__(
        self, form: DiffusionForm, spaces: Spaces, solution: DGSolution, second: SecondSolution
    ) -> None:
        self._form = form
        self._basis = spaces.basis
        self._comm = form.comm
        self._options = spaces.options
        self._adaptive: AdaptiveSolver = spaces.predictor
        self._correct(solution, second)

    def _correct(self, solution: DGSolution, second: SecondSolution) -> None:
        form = self._form
        basis = self._basis
        space = solution.system.space
        self._caveat = solution.caveat
        self.dg_solution = solution
        # As a method, it would keep all tables and factors for as long as the recovered solution.
        self.check = partial(second.check, form.index)  # type: ignore[method-assign]
        w = solution.w[form.index]
        defect = solution.defects[form.index]
        norm = DualNorm(solution.operators[form.index], self._options, solution.is_warm)
        self._norm = norm
        form.norm = norm
        shape = defect.shape
        self._base = space.function(w)

        def network(weights: Vector) -> GatedNetwork:
            return GatedNetwork(space.polygons, torch.tensor(weights).reshape(shape))

        def riesz(functional: Vector) -> Vector:
            return norm.riesz(torch.from_numpy(functional).reshape(shape)).numpy().ravel()

        @lru_cache(maxsize=1)
        def tested(cell_dofs: bytes) -> Vector:
            weights = np.frombuffer(cell_dofs).reshape(basis.dofmap.shape).copy()
            return norm.tested(map(basis.combine(weights), space.rules)).numpy().ravel()

        def moments(weights: Vector) -> Vector:
            images = norm.images(torch.from_numpy(weights).reshape(shape))
            return basis.integrals(zip(space.rules, images, strict=True)).numpy().ravel()

        load = defect + norm.tested(place.values(w[None]) for place in space.in_cells)
        sizes = defect.numel(), self._basis.dofmap.size
        coupling = LinearOperator(sizes, lambda x: tested(x.tobytes()), moments, dtype=float)
        self._span = Span(load.numpy().ravel(), coupling, riesz, network)
        weights = 0 * defect if solution.is_settled else norm.correction(defect)
        self._correction = GatedNetwork(space.polygons, weights)
        recovered = self._correction.corrected(form, self._base).function.coefficients
        # The values of w and u* on each rule.
        self._values = [[p.values(x[None]) for p in space.in_cells] for x in (w, recovered)]
        self._recovered = space.function(recovered)
        self._size = space.squares(recovered).sum()

    def _integrals(self, values: Sequence[Tensor]) -> Vector:
        return self._basis.integrals(zip(self._norm.space.rules, values, strict=True)).numpy()

    def predicted(self) -> Vector:
        """The integrals of w against the shape functions of each cell."""
        return self._integrals(self._values[0])

    def recovery(self) -> Recovery:
        """u*, from the network's forward pass."""
        return Recovery(self._integrals(self._values[1]), self._base, self._correction)

    def residual(self, cell_dofs: Vector) -> Trained:
        """The residual of a function, on further cuts if it sees too little of the error."""
        trained, is_good = self._train(cell_dofs)
        return trained if is_good or not self._widen(cell_dofs) else self._train(cell_dofs)[0]

    def moved(self, trained: Trained, cell_dofs: Vector) -> Trained:
        """The same test function, which spares a factorisation. Any gives a lower bound."""
        return trained._replace(cell_dofs=cell_dofs)

    def doubt(self, trained: Trained) -> str | None:
        """Words for layers that are left unresolved."""
        return self._caveat

    def _errors(self, cell_dofs: Vector) -> list[Tensor]:
        """u* − u_h on each rule."""
        function = self._basis.combine(cell_dofs)
        rules = self._norm.space.rules
        return [u - function(rule) for u, rule in zip(self._values[1], rules, strict=True)]

    def _distance(self, cell_dofs: Vector) -> tuple[float, bool]:
        """‖u* − u_h‖, and whether that is more than rounding."""
        pairs = zip(self._errors(cell_dofs), self._norm.space.rules, strict=True)
        own = sum(float((error**2 * rule.weights).sum()) for error, rule in pairs)
        square, size = total(self._comm, [own, float(self._size)])
        return math.sqrt(square), square > NOISE**2 * size

    def _train(self, cell_dofs: Vector) -> tuple[Trained, bool]:
        """The residual of a function, and whether it sees enough of the error.

        On a large mesh or in a series of solves, the DG solution of the adjoint problem mostly
        spares a factorisation.
        """
        norm = self._norm
        span = self._span
        error, is_real = self._distance(cell_dofs)
        space = norm.space
        wanted = _GOOD * error * is_real
        adaptive = self._adaptive
        if self.dg_solution.is_warm or total(self._comm, len(space.polygons)) > FEW_POLYGONS:
            defect = torch.from_numpy(span.defect(cell_dofs)).reshape(-1, space.next_size)
            load = space.moments(self._errors(cell_dofs), 1, space.size)[0]
            start = adaptive.newton.factors.solve_one(self._form.index, load, True)
            weights = norm.descend(
                defect, start, _ENOUGH * error if self.dg_solution.is_warm else math.inf
            )
            trained = Trained(cell_dofs, span, weights.numpy().ravel())
            if trained.norm(self._comm) >= wanted:
                return trained, True
        if len(self._form.species) == 1:
            adaptive.release()
        trained = span.residual(cell_dofs)
        return trained, trained.norm(self._comm) >= wanted

    def _widen(self, cell_dofs: Vector) -> bool:
        """Predict again, on polygons that also suit a residual. Return whether there are any."""
        # Several species keep to one partition, on which they conserve what their reactions do.
        if self._caveat or self.dg_solution.is_warm or len(self._form.species) > 1:
            return False
        operator = self._norm.operator
        options = self._adaptive.newton.options
        function = self._basis.combine(cell_dofs)
        space = operator.space
        # The norm is not what the user has asked for, so it may take a few seconds or solves.
        most = 4 * total(self._comm, len(space.polygons)) + FEW_POLYGONS * (6 / space.size) ** 1.5
        polygons = cut_for_adjoint(
            operator, lambda points: self._recovered(points) - function(points), options, most
        )
        solution = self._adaptive.solve_again(self.dg_solution, polygons)
        self._correct(solution, SecondSolution(self._adaptive, solution))
        return True

    def assess(self, trained: Trained, norm: float) -> Assessment:
        """The distance from a function to the recovered solution."""
        error, is_real = self._distance(trained.cell_dofs)
        caveat = self._caveat
        if caveat is None and is_real and norm < _POOR * error:
            caveat = (
                f"the test space sees only {norm / error:.0%} of the error, so use error, not norm"
            )
        if self._adaptive.tolerance.rtol:
            # With a large rtol, u* may be no closer to u than the trial space is.
            error = math.hypot(error, self.dg_solution.errors[self._form.index])
        return Assessment(max(error, norm), caveat)
