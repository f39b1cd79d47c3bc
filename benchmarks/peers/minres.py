"""The methods that the speed is compared with, besides upwind DG and SUPG."""

import basix.ufl
import numpy as np
import scipy.optimize
import torch
import ufl
from dolfinx import fem, mesh

from benchmarks.peers.classical import as_ufl, solve_directly
from benchmarks.problems.textbook import Case
from dolfinx_nnminres import AdvectionReactionProblem, ShallowReLU, Uzawa
from dolfinx_nnminres.backend.linear import SolverOptions
from dolfinx_nnminres.cells.polynomials import CellPolynomial
from dolfinx_nnminres.cells.shapes import Basis
from dolfinx_nnminres.minres.networks.spline.network import SplineFit
from dolfinx_nnminres.minres.networks.spline.training import BreakpointTrainer


def mixed_minres(case: Case) -> fem.Function:
    """Classical MinRes without reaction or source: one P3/DG0 saddle point system in MUMPS."""
    msh = case.mesh
    beta, g = (as_ufl(msh, case.data[name]) for name in ("velocity", "inflow"))
    parts = [basix.ufl.element(name, "triangle", degree) for name, degree in (("P", 3), ("DG", 0))]
    W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    (r, u) = ufl.TrialFunctions(W)
    (v, w) = ufl.TestFunctions(W)
    a = (ufl.div(beta * r) - u) * ufl.div(beta * v) * ufl.dx - w * ufl.div(beta * r) * ufl.dx
    L = ufl.max_value(-ufl.dot(beta, ufl.FacetNormal(msh)), 0) * g * v * ufl.ds(degree=20)
    # The outflow of Rotating.
    outflow = mesh.locate_entities_boundary(msh, 1, lambda x: (x[0] < 1e-9) | (x[1] > 1 - 1e-9))
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(W.sub(0), 1, outflow), W.sub(0))
    return solve_directly(a, L, fem.Function(W), [bc]).sub(1).collapse()


class _SimplexTrainer(BreakpointTrainer):
    """Bounded Nelder–Mead from equal spacing, then from the last network, on the package's J."""

    #: Whether it searches the outer weights too, as the paper does, or solves for them.
    all_weights = True
    _values: np.ndarray | None = None

    def _train_fixed(self, w: CellPolynomial, tolerance: float) -> SplineFit:
        count = self._neurons - 1
        gap = 1e-9
        start = (np.linspace(0, 1, count + 2) if self._knots is None else self._knots)[1:-1]

        def knots_of(parameters: np.ndarray) -> np.ndarray:
            inner = np.sort(parameters[:count]) * (1 - gap * (count + 1))
            return np.concatenate([[0], inner + gap * np.arange(1, count + 1), [1]])

        def objective(parameters: np.ndarray) -> float:
            knots = knots_of(parameters)
            if not self.all_weights:
                return -self._assembler.fit(knots, w).energy / 2
            local = self._assembler.local_systems(torch.from_numpy(knots), w).numpy()
            values = np.maximum(knots[1:] - knots[:, None], 0) @ parameters[count:]
            pairs = np.column_stack([values[:-1], values[1:]])
            factors = np.column_stack([pairs / 2, -np.ones(len(pairs))])
            return float(np.einsum("ki,kij,kj", pairs, local, factors))

        outer = np.zeros(self._neurons * self.all_weights) if self._values is None else self._values
        bounds = [(0, 1)] * count + [(None, None)] * len(outer)
        found = scipy.optimize.minimize(
            objective, np.append(start, outer), method="Nelder-Mead", bounds=bounds
        ).x
        self._values = found[count:]
        return self._fit(knots_of(found), w)


def nelder_mead(case: Case, neurons: int, all_weights: bool) -> AdvectionReactionProblem:
    """A 1D problem on (0, 1) whose network is trained by SciPy's bounded Nelder–Mead.

    Searching all weights, it does not converge, so it gets 30 Uzawa steps.
    """

    class SimplexReLU(ShallowReLU):
        def _trainer(self, basis: Basis, options: SolverOptions) -> BreakpointTrainer:
            trainer = _SimplexTrainer(basis, neurons)
            trainer.all_weights = all_weights
            return trainer

    return case.problem(test_space=SimplexReLU(neurons), uzawa=Uzawa(max_iterations=30))
