"""PETSc solvers that are set up once and reused, and the lifetime of PETSc's objects."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from .parallel import anywhere, total
from .rounding import NOISE, ROUNDING

logger = logging.getLogger(__package__)

# Up to this size, PETSc's own Cholesky makes up in its solves what MUMPS gains in factorising.
_SMALL = 5000
_FACTORISATIONS = ("lu", "cholesky")
# A looser solver is applied again, as long as that shrinks the residual by this factor.
_CONTRACTION = 0.5
# The errors of MUMPS for a workspace that is too small or not to be had. PETSc knows only some.
_MUMPS_LACKS_MEMORY = (-5, -7, -8, -9, -11, -12, -13, -14, -15, -17, -19, -20)

_communicators: list[MPI.Comm] = []


class SingularError(RuntimeError):
    """A direct solve has no finite result. Any other failure of PETSc is a plain RuntimeError."""


class OutOfMemoryError(MemoryError, RuntimeError):
    """A factorisation lacks memory. That says nothing of the matrix."""


def petsc_comm(comm: MPI.Comm) -> MPI.Comm:
    """The communicator on which to create every PETSc object for a mesh's ranks. Collective.

    Python drops an object at different times on different ranks, so petsc4py only sets it aside
    until the garbage of its communicator is collected. A mesh's own communicator is never used
    again once the mesh is gone. This one is shared by all meshes on the same ranks, and each
    call frees what all of them have dropped. So an object needs no ``destroy``, except to free
    its memory sooner.
    """
    for shared in _communicators:
        if MPI.Comm.Compare(shared, comm) in (MPI.IDENT, MPI.CONGRUENT):
            PETSc.garbage_cleanup(shared)
            return shared
    _communicators.append(comm.Dup())
    return _communicators[-1]


def adopt(matrix: PETSc.Mat) -> PETSc.Mat:
    """Move an assembled matrix of DOLFINx's to ``petsc_comm``. Collective."""
    comm = petsc_comm(matrix.comm.tompi4py())
    copy = PETSc.Mat().createAIJ(matrix.getSizes(), csr=matrix.getValuesCSR(), comm=comm)
    matrix.destroy()
    return copy


@dataclass(frozen=True)
class SolverOptions:
    """The user's PETSc options, and the prefix under which they go into the database."""

    prefix: str
    options: Mapping[str, Any]

    def get(self, key: str) -> Any:
        """The value that PETSc will see, or None. The database, with the command line, wins."""
        database = PETSc.Options(self.prefix)
        return database.getString(key) if database.hasName(key) else self.options.get(key)

    def part(self, name: str) -> "SolverOptions":
        """Those that start with a name, under the longer prefix."""
        own = {k.removeprefix(name): v for k, v in self.options.items() if k.startswith(name)}
        return SolverOptions(self.prefix + name, own)


def with_defaults(
    options: SolverOptions, defaults: Mapping[str, Any], krylov: str = "cg"
) -> SolverOptions:
    """Fill in default options. A user who picks a preconditioner gets ``krylov`` around it."""
    if options.get("pc_type") not in (None, *_FACTORISATIONS):
        defaults = {"ksp_type": krylov, "ksp_rtol": 1e-12, "ksp_atol": 0.0}
    return SolverOptions(options.prefix, {**defaults, **options.options})


def ordering() -> str:
    """The ordering for PETSc's own factors. Its built-in one leaves up to twice the fill."""
    return "amd" if PETSc.Sys.hasExternalPackage("amd") else "nd"


def direct_solver(comm: MPI.Comm, size: int) -> dict[str, Any]:
    """Options for the sparse Cholesky factorisation of a matrix with ``size`` rows."""
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "cholesky"}
    if PETSc.Sys.hasExternalPackage("mumps") and (comm.size > 1 or size > _SMALL):
        # In 2D, approximate minimum fill is as sparse as nested dissection, and found far sooner.
        # A definite matrix needs no scaling, matching or pivoting.
        controls = {"icntl_7": 2, "icntl_6": 0, "icntl_8": 0, "icntl_12": 1, "cntl_1": 0.0}
        options |= {f"mat_mumps_{key}": value for key, value in controls.items()}
        return options | {"pc_factor_mat_solver_type": "mumps"}
    return options | {"pc_factor_mat_ordering_type": ordering(), "pc_factor_zeropivot": 0.0}


class LinearSolver:
    """A KSP that solves accurately or raises. All methods are collective.

    Args:
        matrix: An assembled matrix on ``petsc_comm``. The solver owns it.
        name: What to call it in an error.
        options: The options, with their defaults filled in.
        symmetric: Whether the matrix is symmetric.
    """

    def __init__(
        self, matrix: PETSc.Mat, name: str, options: SolverOptions, symmetric: bool = True
    ) -> None:
        self._name = name
        self._matrix = matrix
        self._comm = matrix.comm.tompi4py()
        self._solution, self._rhs = matrix.createVecs()
        self._ksp = PETSc.KSP().create(matrix.comm)
        if symmetric:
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
        self._is_direct = (
            self._ksp.getType() == "preonly" and options.get("pc_type") in _FACTORISATIONS
        )
        self._norm = 0.0 if self._is_direct else matrix.norm(PETSc.NormType.INFINITY)

    def solve(self, rhs: NDArray[np.float64], transposed: bool = False) -> NDArray[np.float64]:
        """Solve for the owned entries of a right-hand side.

        PETSc calls any single application of a preconditioner converged. So all but a direct
        solve is checked by its residual, and improved by iterative refinement.
        """
        solution = self._apply(rhs, transposed)
        previous = np.inf
        while not self._is_direct:
            residual = rhs - self.multiply(solution, transposed)
            squares = [vector @ vector for vector in (residual, rhs, solution)]
            left, given, size = np.sqrt(total(self._comm, squares))
            if left <= NOISE * given + ROUNDING * self._norm * size:
                break
            if not left < _CONTRACTION * min(previous, given):
                raise self._failure(f"it leaves a relative residual of {left / given:.1e}")
            solution = solution + self._apply(residual, transposed)
            previous = left
        return solution

    def _apply(self, rhs: NDArray[np.float64], transposed: bool) -> NDArray[np.float64]:
        self._rhs.array[:] = rhs
        (self._ksp.solveTranspose if transposed else self._ksp.solve)(self._rhs, self._solution)
        solution = self._solution.array_r.copy()
        reason = self._ksp.getConvergedReason()
        if not self._is_direct:
            logger.debug("%d iterations with %s", self._ksp.getIterationNumber(), self._name)
        if anywhere(self._comm, reason < 0 or not np.isfinite(solution).all()):
            self._check_memory()
            raise self._failure(f"KSPConvergedReason {reason}")
        return solution

    def _check_memory(self) -> None:
        """Raise if the preconditioner has failed for lack of memory, and not at a pivot."""
        preconditioner = self._ksp.getPC()
        reason = preconditioner.getFailedReason()
        is_short = reason == PETSc.PC.FailedReason.FACTOR_OUTMEMORY
        if reason and preconditioner.getFactorSolverType() == "mumps":
            is_short |= preconditioner.getFactorMatrix().getMumpsInfog(1) in _MUMPS_LACKS_MEMORY
        if anywhere(self._comm, is_short):
            raise OutOfMemoryError(
                f"PETSc has run out of memory in factorising {self._name}. Use more ranks or fewer "
                "cells, choose an iterative solver, or give MUMPS more by mat_mumps_icntl_14 and "
                f"mat_mumps_icntl_23, under the prefix '{self._ksp.getOptionsPrefix()}'."
            )

    def _failure(self, cause: str) -> RuntimeError:
        return (SingularError if self._is_direct else RuntimeError)(
            f"The PETSc solve with {self._name} failed ({cause}); "
            f"see the options under the prefix '{self._ksp.getOptionsPrefix()}'."
        )

    def multiply(
        self, vector: NDArray[np.float64], transposed: bool = False
    ) -> NDArray[np.float64]:
        """Multiply the owned entries of a vector by the matrix."""
        self._solution.array[:] = vector
        (self._matrix.multTranspose if transposed else self._matrix.mult)(self._solution, self._rhs)
        return self._rhs.array_r.copy()

    def diagonal(self) -> NDArray[np.float64]:
        """The owned entries of the matrix's diagonal."""
        return self._matrix.getDiagonal(self._rhs).array_r.copy()

    def destroy(self) -> None:
        """Free the matrix and its factors now, not at the next garbage collection."""
        for item in (self._ksp, self._matrix, self._solution, self._rhs):
            item.destroy()
