"""A sparse Gram matrix whose unknowns are spread over the ranks, factorised by PETSc."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .linear import LinearSolver, SolverOptions, direct_solver, with_defaults
from .parallel import ask, gather, send

Vector = NDArray[np.float64]
#: The unknowns of some cells, shape (cells, n), and their matrices, shape (cells, n, n).
Block = tuple[NDArray[np.integer], Vector]


@dataclass(frozen=True)
class Unknowns:
    """The unknowns that a rank's cells touch.

    Attributes:
        keys: An integer that names each unknown, the same on all ranks that share it.
        owners: The rank that owns each.
        fixed: Whether it is zero. It is enough that one rank says so.
        shifts: What to add to its diagonal entry, relative to that entry.
    """

    keys: NDArray[np.int64]
    owners: NDArray[np.integer]
    fixed: NDArray[np.bool_]
    shifts: Vector


class SparseGram:
    """Sums cell matrices and solves with the sum. All methods are collective.

    The diagonal is scaled to one and shifted slightly, since slivers and closed streamlines make
    the matrix singular. A shift only shrinks the solution, so it keeps a lower bound valid.
    """

    def __init__(
        self, comm: MPI.Comm, unknowns: Unknowns, blocks: Sequence[Block], options: SolverOptions
    ) -> None:
        self._comm = comm
        indices = self._number(unknowns)
        is_ghost = unknowns.owners != comm.rank
        self._ghosts = indices[is_ghost]
        self._positions = indices - self._starts[comm.rank]
        self._positions[is_ghost] = self._size + np.arange(len(self._ghosts))
        self._vector = PETSc.Vec().createGhost(self._ghosts, (self._size, None), comm=comm)

        matrix, diagonal = self._assemble(indices, blocks)
        usable = (self._sum(unknowns.fixed) == 0) & (diagonal > 0)
        self._scale = usable / np.sqrt(np.where(usable, diagonal, 1))
        vector = matrix.createVecLeft()
        vector.array[:] = self._scale
        matrix.diagonalScale(vector, vector)
        vector.array[:] = 1 + self._sum(unknowns.shifts) / self._sum(np.ones(len(indices))).clip(1)
        matrix.setDiagonal(vector)
        vector.destroy()
        options = with_defaults(options, direct_solver(comm, self._starts[-1]))
        self._solver = LinearSolver(matrix, "the test space's Gram matrix", options)

    def _number(self, unknowns: Unknowns) -> NDArray[np.integer]:
        """The global index of each unknown."""

        def answer(keys: NDArray) -> NDArray:
            owned, inverse = np.unique(keys, return_inverse=True)
            self._size = len(owned)
            self._starts = np.cumsum([0, *gather(self._comm, np.array([self._size]))])
            return self._starts[self._comm.rank] + inverse

        return ask(self._comm, unknowns.owners, unknowns.keys, answer).astype(PETSc.IntType)

    def _assemble(self, indices: NDArray, blocks: Sequence[Block]) -> tuple[PETSc.Mat, Vector]:
        """The matrix, and the owned part of its diagonal before any scaling."""
        size, start, width = self._size, self._starts[self._comm.rank], self._starts[-1]
        shape = size + len(self._ghosts), width
        parts = []
        for dofs, matrices in blocks:
            # Sorting whole rows of the cell matrices is faster than sorting their entries.
            rows, n = self._positions[dofs].ravel(), dofs.shape[1]
            order = np.argsort(rows, kind="stable")
            starts = n * np.append(0, np.bincount(rows, minlength=shape[0]).cumsum())
            entries, columns = matrices.reshape(-1, n)[order], indices[dofs][order // n]
            csr = entries.ravel(), columns.ravel(), starts.astype(indices.dtype)
            parts.append(scipy.sparse.csr_array(csr, shape=shape))
            parts[-1].sum_duplicates()
        main, rest = parts[0], sum(parts[1:], scipy.sparse.csr_array(shape))

        # Rows of ghosts go to their owners. The ones keep every diagonal entry in the pattern.
        foreign = (main[size:] + rest[size:]).tocoo()
        rows = self._ghosts[foreign.row]
        owners = np.searchsorted(self._starts, rows, side="right") - 1
        i, j, values = send(
            self._comm, owners, np.column_stack([rows, foreign.col, foreign.data])
        ).T
        pattern = (i - start).astype(PETSc.IntType), j.astype(PETSc.IntType)
        rest = rest[:size] + scipy.sparse.csr_array((values, pattern), shape=(size, width))
        main.resize(size, width)
        diagonal = main.diagonal(start) + rest.diagonal(start)
        main = main + (rest + scipy.sparse.eye_array(size, width, k=start, format="csr"))
        csr = (
            main.indptr.astype(PETSc.IntType, copy=False),
            main.indices.astype(PETSc.IntType, copy=False),
            main.data,
        )
        return PETSc.Mat().createAIJ(((size, width),) * 2, csr=csr, comm=self._comm), diagonal

    def _sum(self, shares: NDArray) -> Vector:
        """The owned entries of the sum of all ranks' shares."""
        with self._vector.localForm() as local:
            local.set(0)
            local.array[self._positions] = shares
        self._vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return self._vector.array_r.copy()

    def solve(self, shares: Vector) -> Vector:
        """Solve for this rank's share of a functional, and return all the unknowns it touches."""
        self._vector.array[:] = self._scale * self._solver.solve(self._scale * self._sum(shares))
        self._vector.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        with self._vector.localForm() as local:
            return local.array_r[self._positions]

    def destroy(self) -> None:
        """Free the factors now, so that two sets never coexist."""
        self._solver.destroy()
        self._vector.destroy()
