"""The steady solver with diffusion, several species or nonlinear terms."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from ..adapt.adjoint import cut_for_adjoint
from ..adapt.predictor import FEW_POLYGONS, NOISE, AdaptiveSolver, DGSolution
from ..backend.linear import SolverOptions
from ..backend.parallel import total
from ..cells.shapes import Basis
from ..cutting.polygons import Polygons
from ..dg.coefficients import Coefficients
from ..dg.dual_norm import DualNorm
from ..dg.form import DiffusionForm
from ..forms.weak_form import WeakForm
from ..networks.gated import GatedNetwork
from ..networks.protocol import Network, Span, Trained, Vector
from ..transport.flow import Flow
from .predict_correct import PredictCorrect, Recovery
from .protocol import Assessment, Solver
from .selection import Solvers
from .uzawa.settings import Uzawa

# By dimension: how far the degree of w exceeds the trial space's.
_EXTRA_DEGREE = {1: 4, 2: 2}
# An effectivity below the first calls for more work, and one below the second for a caveat.
_GOOD, _POOR = 0.8, 0.75
# In a series of solves, descent stops at this effectivity.
_ENOUGH = 0.9


class DiffusionSolver(PredictCorrect):
    """Corrects a DG solution with a gated network on its polygons."""

    def __init__(
        self,
        form: DiffusionForm,
        basis: Basis,
        adaptive: AdaptiveSolver,
        solution: DGSolution,
        options: SolverOptions,
    ) -> None:
        self._form, self._basis, self._comm, self._options = form, basis, form.comm, options
        self._adaptive = adaptive
        self._correct(solution)

    def _correct(self, solution: DGSolution) -> None:
        form, basis, space = self._form, self._basis, solution.system.space
        self._caveat, self.dg_solution = solution.caveat, solution
        w, defect = solution.w[form.index], solution.defects[form.index]
        norm = self._norm = form.norm = DualNorm(
            solution.operators[form.index], self._options, self._adaptive.is_warm
        )
        shape, self._base = defect.shape, space.function(w)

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
        self._recovered, self._size = space.function(recovered), space.squares(recovered).sum()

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
        function, rules = self._basis.combine(cell_dofs), self._norm.space.rules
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
        norm, span, (error, is_real) = self._norm, self._span, self._distance(cell_dofs)
        space, wanted, adaptive = norm.space, _GOOD * error * is_real, self._adaptive
        if adaptive.is_warm or total(self._comm, len(space.polygons)) > FEW_POLYGONS:
            defect = torch.from_numpy(span.defect(cell_dofs)).reshape(-1, space.next_size)
            load = space.moments(self._errors(cell_dofs), 1, space.size)[0]
            start = adaptive.newton.factors.solve_one(self._form.index, load, True)
            weights = norm.descend(defect, start, _ENOUGH * error if adaptive.is_warm else math.inf)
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
        if self._caveat or self._adaptive.is_warm or len(self._form.species) > 1:
            return False
        operator, prefix = self._norm.operator, self._adaptive.newton.prefix
        function = self._basis.combine(cell_dofs)
        polygons = cut_for_adjoint(
            operator, lambda points: self._recovered(points) - function(points), prefix
        )
        self._correct(self._adaptive.solve(self._form.species, operator.space.degree, polygons))
        return True

    def assess(self, trained: Trained, norm: float) -> Assessment:
        """The distance from a function to the recovered solution."""
        (error, is_real), caveat = self._distance(trained.cell_dofs), self._caveat
        if caveat is None and is_real and norm < _POOR * error:
            caveat = (
                f"the test space sees only {norm / error:.0%} of the error, so use error, not norm"
            )
        return Assessment(max(error, norm), caveat)


class DiffusionSolvers(Solvers):
    """The one solver of a problem with diffusion."""

    def __init__(self, basis: Basis, options: SolverOptions) -> None:
        self.basis, self._options = basis, options
        self.adaptive = AdaptiveSolver(basis.degree, options.prefix + "upwind_")
        self.solution: DGSolution | None = None

    def restore(self, state: Mapping[str, Any]) -> Network:
        """The network with a saved state, or a list of those of several species."""
        if isinstance(state, Mapping) and "0.coefficients" in state:
            names = [name.partition(".")[::2] for name in state]
            parts = ({key: state[f"{i}.{key}"] for j, key in names if j == i} for i in dict(names))
            return torch.nn.ModuleList(map(self.restore, parts))  # type: ignore[return-value]
        network = GatedNetwork(Polygons.whole(self.basis.geometry), torch.zeros(0, 0))
        network.load_state_dict(state)
        return network

    def predict(self, species: Sequence[Coefficients]) -> DGSolution:
        """The DG solution for some data. Collective."""
        return self.adaptive.solve(
            species, self.basis.degree + _EXTRA_DEGREE[self.basis.geometry.tdim]
        )

    def pick(self, form: WeakForm, flow: Flow | None, uzawa: Uzawa, is_plain: bool) -> Solver:
        """The solver for some data. Collective."""
        assert isinstance(form, DiffusionForm)
        # The first species of a solve finds the solution of all.
        if self.solution is None or not form.index:
            self.solution = None
            self.solution = self.predict(form.species)
        return DiffusionSolver(form, self.basis, self.adaptive, self.solution, self._options)

    def release(self) -> None:
        """Free what the next solve cannot use."""
        self.solution = None
        self.adaptive.release()
