"""A definite matrix of dense blocks with a unit diagonal, factorised by PETSc."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import torch
from torch import Tensor

from .linear import LinearSolver, SolverOptions, direct_solver, petsc_comm, with_defaults
from .ragged import offsets

# Added to the unit diagonal. It outweighs the rounding of the other blocks.
_SHIFT = 1e-12


class SymmetricBlocks:
    """Solves with the matrix. All methods are collective.

    Args:
        comm: The communicator.
        count: The number of block rows of this rank. They follow those of the ranks before it.
        rows: The local row of each block above the diagonal.
        columns: Its global column. Blocks in the same place are added.
        blocks: Those blocks, shape (blocks, n, n).
        options: The options of the solver.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        count: int,
        rows: Tensor,
        columns: Tensor,
        blocks: Tensor,
        options: SolverOptions,
    ) -> None:
        n, width, own = blocks.shape[1], comm.allreduce(count), np.arange(count)
        keys = np.append(own * width + own + (comm.exscan(count) or 0), rows * width + columns)
        keys, slots = np.unique(keys, return_inverse=True)
        values = torch.zeros(len(keys), n, n).index_add_(0, torch.from_numpy(slots[count:]), blocks)
        values[slots[:count]] = (1 + _SHIFT) * torch.eye(n)
        starts, indices = (
            a.astype(PETSc.IntType) for a in (offsets(keys // width, count), keys % width)
        )
        matrix = PETSc.Mat().createSBAIJ(
            ((count * n, width * n),) * 2,
            n,
            csr=(starts, indices, values.numpy()),
            comm=petsc_comm(comm),
        )
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        defaults = direct_solver(comm, 2**62) | {"mat_mumps_icntl_15": -n}
        self._solver = LinearSolver(
            matrix, "the test space's Gram matrix", with_defaults(options, defaults)
        )

    def solve(self, rhs: Tensor) -> Tensor:
        """Solve for a right-hand side of shape (rows, n)."""
        return torch.from_numpy(self._solver.solve(rhs.numpy().ravel())).reshape(rhs.shape)

    def destroy(self) -> None:
        """Free the matrix and its factors now."""
        self._solver.destroy()
