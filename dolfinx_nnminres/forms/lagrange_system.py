"""The Gram system of Lagrange test functions on subcells, with static condensation."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..backend.gram import SparseGram, Vector
from ..backend.linear import SolverOptions
from ..backend.parallel import require
from ..cells.geometry import Points
from ..cells.polynomials import CellPolynomial
from ..cells.shapes import Basis, lagrange
from ..cutting.faces import Faces
from ..cutting.pieces import Rule
from ..cutting.unknowns import number_unknowns
from .integrand import Integrand
from .region import Region
from .weak_form import WeakForm

# Added to the diagonal, relative to it. A shift only shrinks the solution, so a lower bound stays
# one. This much makes the matrix definite where streamlines close.
_SHIFT = 1e-13
#: The shift that makes the matrix definite on slivers, relative to the diagonal of the whole cell.
SLIVER_SHIFT = 1e-11

NOT_DEFINITE = (
    "The test inner product is not finite and positive definite. It may lack a term, or the test "
    "functions a boundary condition (test_bcs)."
)


class LagrangeSystem:
    """Lagrange functions on the subcells of some cells. All methods are collective.

    Weights and functionals list the unknowns on the cells' boundaries, and then the interior ones
    of each subcell.

    Args:
        form: The forms. Functions vanish on its ``fixed`` facets.
        faces: The faces of the subcells.
        degree: The degree.
        trial: The basis of the trial space.
        options: The options of the solver.
        within: The cells outside which functions vanish. The default is all.
        broken: The faces across which they may jump. The default is none.

    Attributes:
        subcells: The subcells that have functions.
        dofs: The unknown of each of their shape functions, shape (subcells, n).
        coupling: b(w, v) on each, shape (subcells, n, trial functions).
        diagonals: The diagonal of the Gram matrix on each, shape (subcells, n).
    """

    def __init__(
        self,
        form: WeakForm,
        faces: Faces,
        degree: int,
        trial: Basis,
        options: SolverOptions,
        within: Tensor | None = None,
        broken: NDArray[np.bool_] | None = None,
    ) -> None:
        geometry = form.geometry
        self.faces = faces
        self.shapes = lagrange(geometry.cell_type, degree)
        self.within = torch.ones(geometry.num_cells, dtype=torch.bool) if within is None else within
        broken = np.zeros(len(faces), dtype=bool) if broken is None else broken
        is_used = self.within.numpy()[faces.subcells.cells]
        self.subcells = np.flatnonzero(is_used)
        self._rows = torch.from_numpy(is_used.cumsum() - 1)
        fixed = form.fixed.numpy().ravel()[faces.sides]
        fixed |= ~faces.across(is_used[faces.owners]) & ~broken
        unknowns, self._outer = number_unknowns(faces, self.shapes, self.subcells, fixed, broken)
        self._count = len(unknowns.keys)
        count, outer = self._outer.shape
        inner = self.shapes.size - outer
        interior = np.arange(count * inner).reshape(count, inner)
        self.dofs = np.hstack([self._outer, self._count + interior])
        self.size = self._count + interior.size

        gram = self._integrate(form, trial)
        self._shift(gram)
        self.diagonals = gram.diagonal(dim1=1, dim2=2).clone()
        self._factor, failures = torch.linalg.cholesky_ex(gram[:, outer:, outer:])
        require(form.comm, not failures.any(), NOT_DEFINITE)
        self._cross = torch.linalg.solve_triangular(
            self._factor, gram[:, outer:, :outer], upper=False
        )
        schur = torch.baddbmm(gram[:, :outer, :outer], self._cross.mT, self._cross, alpha=-1)
        del gram
        self._gram = SparseGram(form.comm, unknowns, self._outer, schur.numpy(), options)

    def rules(self, region: Region, trial_degree: int) -> Iterator[tuple[Rule, Tensor]]:
        """Rules on a region, each with the row in ``dofs`` of each group."""
        degree = self.shapes.degree
        subcells = self.faces.subcells
        for rule, found in region.subcell_rules(subcells, degree, trial_degree, self.within):
            yield rule, self._rows[found]

    def _integrate(self, form: WeakForm, trial: Basis) -> Tensor:
        gram = torch.zeros(*self.dofs.shape, self.shapes.size)
        self.coupling = torch.zeros(*self.dofs.shape, trial.size)
        for region in form.regions:
            for rule, rows in (
                self.rules(region, trial.degree) if region.inner or region.operator else ()
            ):
                integrand = Integrand(region, rule)
                local = integrand.blocks(self.shapes, integrand.trial_jets(trial))
                gram.index_add_(0, rows, local[0])
                self.coupling.index_add_(0, rows, local[1])
        return gram

    def _shift(self, gram: Tensor) -> None:
        diagonal = gram.diagonal(dim1=1, dim2=2)
        subcells = self.faces.subcells
        cells = torch.from_numpy(subcells.cells[self.subcells])
        whole = torch.zeros(len(self.within)).index_add(0, cells, diagonal.mean(1))[cells]
        is_cut = torch.from_numpy(subcells.is_cut)[cells]
        diagonal += (whole * torch.where(is_cut, SLIVER_SHIFT, _SHIFT))[:, None]
        # Where nothing moves or reacts, no functional sees the interior.
        diagonal[:, self._outer.shape[1] :] += (whole == 0)[:, None]

    def share(self, local: Tensor) -> Vector:
        """Sum values of shape (subcells, n) into this rank's share of a functional."""
        return np.bincount(self.dofs.ravel(), local.numpy().ravel(), self.size).astype(np.float64)

    def load(self, form: WeakForm) -> Vector:
        """The functional ℓ of a form with the same operator."""
        local = torch.zeros(self.dofs.shape)
        for region in form.regions:
            for rule, rows in self.rules(region, 0) if region.has_load() else ():
                local.index_add_(0, rows, Integrand(region, rule).load(self.shapes.jets(rule)))
        return self.share(local)

    def riesz(self, functional: Vector) -> Vector:
        """The weights of a functional's Riesz representative."""
        interior = torch.from_numpy(functional[self._count :]).reshape(*self._factor.shape[:2], 1)
        interior = torch.linalg.solve_triangular(self._factor, interior, upper=False)
        moved = (self._cross * interior).sum(1).numpy()
        outer = functional[: self._count] - np.bincount(
            self._outer.ravel(), moved.ravel(), self._count
        )
        outer = self._gram.solve(outer)
        interior -= (self._cross * torch.from_numpy(outer[self._outer])[:, None]).sum(
            2, keepdim=True
        )
        interior = torch.linalg.solve_triangular(self._factor.mT, interior, upper=True)
        return np.append(outer, interior.numpy())

    def tabulate(self, points: Points) -> tuple[Tensor, Tensor]:
        """The unknowns, shape (P, n), and the jets of the functions on groups in one subcell."""
        subcells = self.faces.subcells
        if subcells.known(points) is None:
            subcells.assign(points)
        rows = self._rows[subcells.known(points)]
        return torch.from_numpy(self.dofs)[rows], self.shapes.jets(points)

    def polynomial(self, weights: Vector) -> CellPolynomial:
        """The function with some weights, as a polynomial on each subcell of this rank."""
        local = np.zeros((len(self.faces.subcells), self.shapes.size))
        local[self.subcells] = self.shapes.combine(weights[self.dofs]).coefficients.numpy()
        return CellPolynomial(self.shapes.monomials, torch.from_numpy(local))

    def destroy(self) -> None:
        """Free the factors now, so that two sets never coexist."""
        self._gram.destroy()
