"""A sparse Gram matrix whose unknowns are spread over the ranks, factorised by PETSc."""

from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from .linear import LinearSolver, SolverOptions, direct_solver, petsc_comm, with_defaults
from .parallel import ask, gather

Vector = NDArray[np.float64]


@dataclass(frozen=True)
class Unknowns:
    """The unknowns that a rank's cells touch.

    Attributes:
        keys: An integer that names each unknown, the same on all ranks that share it.
        owners: The rank that owns each.
        fixed: Whether it is zero. It is enough that one rank says so.
    """

    keys: NDArray[np.int64]
    owners: NDArray[np.integer]
    fixed: NDArray[np.bool_]


class SparseGram:
    """Sums cell matrices and solves with the sum. All methods are collective.

    The diagonal is scaled to one, so that slow cells and slivers weigh as much as others.

    Args:
        comm: The communicator.
        unknowns: The unknowns of this rank's cells.
        dofs: Those of each cell, shape (cells, n).
        matrices: The cell matrices, shape (cells, n, n).
        options: The options of the solver.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        unknowns: Unknowns,
        dofs: NDArray,
        matrices: Vector,
        options: SolverOptions,
    ) -> None:
        comm = petsc_comm(comm)
        self._comm = comm
        indices = self._number(unknowns)
        is_ghost = unknowns.owners != comm.rank
        self._ghosts = indices[is_ghost]
        self._positions = indices - self._starts[comm.rank]
        self._positions[is_ghost] = self._size + np.arange(len(self._ghosts))
        self._vector = PETSc.Vec().createGhost(self._ghosts, (self._size, None), comm=comm)

        options = with_defaults(options, direct_solver(comm, self._starts[-1]))
        # PETSc skips negative indices, so fixed unknowns cause no fill.
        indices[self._spread(self._sum(unknowns.fixed)) > 0] = -1
        matrix = self._allocate(unknowns.owners, dofs, options)
        self._assemble(matrix, indices[dofs], matrices)

        vector = matrix.getDiagonal()
        usable = vector.array_r > 0
        self._scale = usable / np.sqrt(np.where(usable, vector.array_r, 1))
        vector.array[:] = self._scale
        matrix.diagonalScale(vector, vector)
        vector.set(1)
        matrix.setDiagonal(vector)
        vector.destroy()
        self._solver = LinearSolver(matrix, "the test space's Gram matrix", options)

    def _number(self, unknowns: Unknowns) -> NDArray[np.integer]:
        """The global index of each unknown."""

        def answer(keys: NDArray) -> NDArray:
            owned, inverse = np.unique(keys, return_inverse=True)
            self._size = len(owned)
            self._starts = np.cumsum([0, *gather(self._comm, np.array([self._size]))])
            return self._starts[self._comm.rank] + inverse

        return ask(self._comm, unknowns.owners, unknowns.keys, answer).astype(PETSc.IntType)

    def _allocate(self, owners: NDArray, dofs: NDArray, options: SolverOptions) -> PETSc.Mat:
        """An empty matrix with room in each row for all the cells that add to it."""
        shared = dofs[(owners[dofs] != owners[dofs[:, :1]]).any(1)]
        entries, foreign = (
            dofs.shape[1] * np.bincount(part.ravel(), minlength=len(owners))
            for part in (dofs, shared)
        )
        size = self._size
        width = self._starts[-1]
        room = (self._sum(entries) + 1).clip(max=size), self._sum(foreign).clip(max=width - size)
        matrix = PETSc.Mat().create(self._comm)
        matrix.setSizes(((size, width),) * 2, bsize=1)
        # MUMPS reads an upper triangle in place. Other solvers need the whole matrix.
        solver = options.get("pc_type"), options.get("pc_factor_mat_solver_type")
        is_triangle = solver == ("cholesky", "mumps")
        matrix.setType("sbaij" if is_triangle else "aij")
        matrix.setPreallocationNNZ(tuple(part.astype(PETSc.IntType) for part in room))
        # A rank without rows would otherwise disagree on this, and assembly would hang.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        if is_triangle:
            matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        return matrix

    def _assemble(self, matrix: PETSc.Mat, indices: NDArray, matrices: Vector) -> None:
        """Add up the cell matrices.

        Zeros stay in the pattern. It must be symmetric, or PETSc's orderings may never return,
        and rounding can cancel an entry on one side of the diagonal only.
        """
        add = PETSc.InsertMode.ADD_VALUES
        diagonal = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)[:, None]
        if len(diagonal):
            matrix.setValuesRCV(diagonal, diagonal, np.zeros(diagonal.shape), add)
        if len(indices):
            matrix.setValuesRCV(indices, indices, matrices.reshape(len(indices), -1), add)
        matrix.assemble()

    def _sum(self, shares: NDArray) -> Vector:
        """The owned entries of the sum of all ranks' shares."""
        with self._vector.localForm() as local:
            local.set(0)
            local.array[self._positions] = shares
        self._vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return self._vector.array_r.copy()

    def _spread(self, owned: Vector) -> Vector:
        """From the owned entries of a vector, all those that this rank touches."""
        self._vector.array[:] = owned
        self._vector.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        with self._vector.localForm() as local:
            return local.array_r[self._positions]

    def solve(self, shares: Vector) -> Vector:
        """Solve for this rank's share of a functional, and return all the unknowns it touches."""
        return self._spread(self._scale * self._solver.solve(self._scale * self._sum(shares)))

    def destroy(self) -> None:
        """Free the factors now, so that two sets never coexist."""
        self._solver.destroy()
        self._vector.destroy()
