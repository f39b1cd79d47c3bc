"""PETSc solvers that are set up once and reused."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from .parallel import anywhere

# Up to this size, PETSc's own Cholesky makes up in its solves what MUMPS gains in factorising.
_SMALL = 30_000


@dataclass(frozen=True)
class SolverOptions:
    """The user's PETSc options, and the prefix under which they go into the database."""

    prefix: str
    options: Mapping[str, Any]


def direct_solver(comm: MPI.Comm, size: int) -> dict[str, Any]:
    """Options for the sparse Cholesky factorisation of a matrix with ``size`` rows."""
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "cholesky"}
    if PETSc.Sys.hasExternalPackage("mumps") and (comm.size > 1 or size > _SMALL):
        # In 2D, approximate minimum fill is as sparse as nested dissection, and found far sooner.
        return options | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2}
    return options | {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0.0}


class LinearSolver:
    """A KSP for one symmetric matrix, which it owns. All methods are collective."""

    def __init__(self, matrix: PETSc.Mat, name: str, options: SolverOptions) -> None:
        self._name, self._matrix = name, matrix
        self._solution, self._rhs = matrix.createVecs()
        self._ksp = PETSc.KSP().create(matrix.comm)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._ksp.setOperators(matrix)
        self._ksp.setOptionsPrefix(options.prefix)
        # Options from the command line win, and stay in the database.
        database = PETSc.Options(options.prefix)
        added = [key for key in options.options if not database.hasName(key)]
        try:
            for key in added:
                database[key] = options.options[key]
            self._ksp.setFromOptions()
            self._ksp.setUp()
        finally:
            for key in added:
                del database[key]

    def solve(self, rhs: NDArray[np.float64]) -> NDArray[np.float64]:
        """Solve for the owned entries of a right-hand side."""
        self._rhs.array[:] = rhs
        self._ksp.solve(self._rhs, self._solution)
        solution, reason = self._solution.array_r.copy(), self._ksp.getConvergedReason()
        if anywhere(self._matrix.comm.tompi4py(), reason < 0 or not np.isfinite(solution).all()):
            raise RuntimeError(
                f"The PETSc solve with {self._name} failed (KSPConvergedReason {reason}); "
                f"see the options under the prefix '{self._ksp.getOptionsPrefix()}'."
            )
        return solution

    def multiply(self, vector: NDArray[np.float64]) -> NDArray[np.float64]:
        """Multiply the owned entries of a vector by the matrix."""
        self._solution.array[:] = vector
        self._matrix.mult(self._solution, self._rhs)
        return self._rhs.array_r.copy()

    def destroy(self) -> None:
        """Free the matrix and its factors now, not at the next garbage collection."""
        for item in (self._ksp, self._matrix, self._solution, self._rhs):
            item.destroy()


def with_defaults(options: SolverOptions, defaults: Mapping[str, Any]) -> SolverOptions:
    """Fill in default options. A user who picks a preconditioner gets CG around it."""
    if options.options.get("pc_type", "lu") not in ("lu", "cholesky"):
        defaults = {"ksp_type": "cg", "ksp_rtol": 1e-12}
    return SolverOptions(options.prefix, {**defaults, **options.options})
