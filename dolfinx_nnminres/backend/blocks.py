"""An unsymmetric matrix of dense blocks that is triangular, or nearly so, in a known order."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .linear import LinearSolver, SolverOptions, petsc_comm
from .parallel import anywhere
from .ragged import offsets

# Block ILU(0) is exact for a triangular matrix. GMRES takes up what it leaves: cycles, and the
# coupling of the ranks.
_SWEEPS = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-13,
    "ksp_atol": 0.0,
    "ksp_gmres_restart": 100,
    "ksp_gmres_cgs_refinement_type": "refine_always",
    "ksp_max_it": 200,
    "pc_type": "bjacobi",
    "sub_pc_type": "ilu",
}


def _direct() -> dict[str, object]:
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    if PETSc.Sys.hasExternalPackage("mumps"):
        return options | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    return dict(options)


class BlockSystem:
    """Solves with a matrix of n × n blocks. All methods are collective.

    Args:
        comm: The communicator.
        numbers: The global number of each block row of this rank. They fill a range.
        diagonal: The diagonal blocks, shape (rows, n, n).
        rows: The local row of each other block.
        columns: Its global column. Blocks in the same place are added.
        blocks: Those blocks, shape (blocks, n, n).
        direct: Whether to factorise, rather than sweep in the order of the numbers.
        prefix: The prefix of the solver's PETSc options.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        numbers: NDArray[np.int64],
        diagonal: Tensor,
        rows: NDArray[np.int64],
        columns: NDArray[np.int64],
        blocks: Tensor,
        direct: bool,
        prefix: str,
    ) -> None:
        count, n = diagonal.shape[:2]
        width, self._places = comm.allreduce(count), numbers - numbers.min(initial=2**62)
        # With a unit diagonal, rows of any scale weigh alike in the residual.
        self._inverses, singular = torch.linalg.inv_ex(diagonal)
        if anywhere(comm, singular.any() or not self._inverses.isfinite().all()):
            raise RuntimeError("A cell's block of the upwind matrix is singular.")
        keys = self._places[np.append(np.arange(count), rows)] * width + np.append(numbers, columns)
        keys, slots = map(torch.from_numpy, np.unique(keys, return_inverse=True))
        values = torch.zeros(len(keys), n, n)
        values[slots[:count]] = torch.eye(n)
        for part in torch.arange(len(rows)).split(2**20 // n**2):
            values.index_add_(0, slots[count + part], self._inverses[rows[part]] @ blocks[part])
        starts, indices = offsets(keys.numpy() // width, count), keys.numpy() % width
        csr = starts.astype(PETSc.IntType), indices.astype(PETSc.IntType), values.numpy()
        matrix = PETSc.Mat().createBAIJ(
            ((count * n, width * n),) * 2, n, csr=csr, comm=petsc_comm(comm)
        )
        del csr, values
        options = SolverOptions(prefix, _direct() if direct else _SWEEPS)
        self._solver = LinearSolver(matrix, "the upwind matrix", options, symmetric=False)

    def solve(self, rhs: Tensor) -> Tensor:
        """Solve for a right-hand side of shape (rows, n)."""
        ordered = torch.empty_like(rhs)
        ordered[self._places] = (self._inverses @ rhs[:, :, None])[:, :, 0]
        solution = self._solver.solve(ordered.numpy().ravel())
        return torch.from_numpy(solution).reshape(rhs.shape)[self._places]

    def destroy(self) -> None:
        """Free the matrix and its factors now."""
        self._solver.destroy()
