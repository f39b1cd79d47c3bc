"""The trial space: its mass matrix, and the way from a test function to an update."""

import math
from collections.abc import Sequence

import basix.ufl
import numpy as np
import torch
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from numpy.typing import NDArray

from ..backend.linear import LinearSolver, SolverOptions, adopt, direct_solver, with_defaults
from ..backend.parallel import require, total
from ..cells.geometry import Points
from ..cells.shapes import Basis
from ..cutting.pieces import gauss


class _Feedback:
    """Lets DOLFINx assemble a functional that was integrated by a cut rule.

    A fixed Gauss rule cannot see a kink inside a cell. So the quadrature Function holds the
    cellwise L² projection of the functional's density (B*v, for advection), which has the same
    integrals against the shape functions as the density itself.
    """

    def __init__(self, basis: Basis, compiler_options: dict[str, dict]) -> None:
        geometry = basis.geometry
        degree = 2 * basis.degree
        points, weights = gauss(geometry.cell_type, degree)
        element = basix.ufl.quadrature_element(geometry.cell_type, degree=degree)
        self._density = fem.Function(fem.functionspace(geometry.mesh, element))
        self._slots = self._density.function_space.dofmap.list[: geometry.num_cells]
        dx = ufl.Measure("dx", metadata={"quadrature_degree": degree})
        self._form = fem.form(
            self._density * ufl.TestFunction(basis.space) * dx, **compiler_options
        )

        rule = Points(geometry, torch.arange(geometry.num_cells), points.T[:, None])
        shapes = basis.values(rule)[:, 0]
        self._projection = torch.linalg.solve((shapes * weights) @ shapes.T, shapes).numpy()
        self._volumes = rule.determinant.abs().numpy()

    def assemble(self, moments: NDArray[np.float64]) -> NDArray[np.float64]:
        """Assemble from the integrals against each cell's shape functions. Collective.

        Args:
            moments: Shape (cells, shape functions).

        Returns:
            The owned entries of the assembled vector.
        """
        self._density.x.array[self._slots] = moments @ self._projection / self._volumes
        vector = fem.assemble_vector(self._form)
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: vector.index_map.size_local].copy()


class TrialSpace:
    """A finite element space with its Riesz map. Vectors hold the owned dofs.

    Args:
        basis: The space's shape functions.
        inner_product: A bilinear form on the space, or None for L².
        bcs: Dirichlet conditions. Updates vanish on their dofs.
        options: PETSc options of the mass-matrix solve.
        compiler_options: Keyword arguments of ``dolfinx.fem.form``.
    """

    def __init__(
        self,
        basis: Basis,
        inner_product: ufl.Form | None,
        bcs: Sequence[fem.DirichletBC],
        options: SolverOptions,
        compiler_options: dict[str, dict],
    ) -> None:
        self.basis = basis
        self.comm = basis.geometry.comm
        self.is_l2 = inner_product is None
        self._bcs = list(bcs)
        self._work = fem.Function(basis.space)
        #: Whether the best approximation is the L² projection.
        self.projects = self.is_l2 and not bcs
        self.size = basis.space.dofmap.index_map.size_local
        self.free = np.ones(self.size, dtype=bool)
        for bc in bcs:
            dofs, owned = bc.dof_indices()
            self.free[dofs[:owned]] = False
        #: The unknowns of all ranks that have no Dirichlet value.
        self.num_free = int(total(self.comm, self.free.sum()))

        defaults = direct_solver(self.comm, basis.space.dofmap.index_map.size_global)
        if inner_product is None:
            inner_product = ufl.TrialFunction(basis.space) * ufl.TestFunction(basis.space) * ufl.dx
            # A scaled mass matrix is well conditioned on any mesh.
            defaults = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13, "ksp_atol": 0.0}
        self._has_data = bool(inner_product.coefficients() or inner_product.constants())
        self._form = fem.form(inner_product, **compiler_options)
        self._options = with_defaults(options, defaults)
        self._feedback = _Feedback(basis, compiler_options)
        self._solver = self._set_up_solver()

    def _set_up_solver(self) -> LinearSolver:
        matrix = assemble_matrix(self._form, bcs=self._bcs)
        matrix.assemble()
        return LinearSolver(adopt(matrix), "the trial space's mass matrix", self._options)

    def update(self) -> None:
        """Take up the present values of the data in the inner product, and check those of bcs."""
        require(self.comm, np.isfinite(self.lifting()).all(), "bcs contains NaN or infinity.")
        if self._has_data:
            self._solver.destroy()
            self._solver = self._set_up_solver()

    def lifting(self) -> NDArray[np.float64]:
        """The vector that is zero except for its Dirichlet values."""
        self._work.x.array[:] = 0
        for bc in self._bcs:
            bc.set(self._work.x.array)
        return self._work.x.array[: self.size].copy()

    def store(self, vector: NDArray[np.float64], function: fem.Function) -> None:
        """Write a vector into a Function, ghosts included."""
        function.x.array[: self.size] = vector
        function.x.scatter_forward()

    def owned_dofs(self, name: str, function: fem.Function) -> NDArray[np.float64]:
        """The vector of a Function that the user gives under some name. Collective."""
        space = function.function_space
        own = self.basis.space
        is_same = (
            space.mesh is own.mesh
            and space.ufl_element() == own.ufl_element()
            and np.array_equal(space.dofmap.list, own.dofmap.list)
        )
        require(
            self.comm, is_same, f"{name} must be a Function in the trial space, on the same mesh."
        )
        values = function.x.array[: self.size].copy()
        with np.errstate(over="ignore"):
            is_finite = np.isfinite(values @ values)
        require(self.comm, is_finite, f"{name} contains NaN or infinity, or values that overflow.")
        return values

    def by_cell(self, vector: NDArray[np.float64]) -> NDArray[np.float64]:
        """The weights of each cell's shape functions, shape (cells, shape functions)."""
        self.store(vector, self._work)
        return self._work.x.array[self.basis.dofmap]

    def assemble(self, moments: NDArray[np.float64]) -> NDArray[np.float64]:
        """The vector of a functional, from its values on each cell's shape functions."""
        shape = self.basis.dofmap.shape
        return self._feedback.assemble(moments.reshape(shape)) * self.free

    def riesz(self, functional: NDArray[np.float64]) -> NDArray[np.float64]:
        """Solve with the mass matrix."""
        return self._solver.solve(functional)

    def mass(self, vector: NDArray[np.float64]) -> NDArray[np.float64]:
        """Multiply by the mass matrix."""
        return self._solver.multiply(vector)

    def norm(self, vector: NDArray[np.float64]) -> float:
        """The norm of a function that vanishes on the Dirichlet dofs. Collective."""
        return math.sqrt(total(self.comm, self.mass(vector) @ vector).clip(0))

    def mass_diagonal(self) -> NDArray[np.float64]:
        """The diagonal of the mass matrix."""
        return self._solver.diagonal()
