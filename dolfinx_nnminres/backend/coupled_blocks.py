"""Matrices of dense blocks with a unit diagonal, whose rows are coupled in both directions."""

import logging
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import torch
from torch import Tensor

from .linear import LinearSolver, SolverOptions, direct_solver, petsc_comm, with_defaults
from .ragged import offsets

logger = logging.getLogger(__package__)

#: Added to the diagonal of a definite matrix. It outweighs the rounding of the other blocks.
SHIFT = 1e-12
# Up to so many unknowns on one rank, PETSc's own factors are faster than those of MUMPS. They solve
# faster up to the second number, if the blocks are so small that PETSc has unrolled loops for them.
_SMALL, _REUSED, _UNROLLED = 5000, 22_000, 7
# More iterations than these would cost more than a factorisation.
_INCOMPLETE = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-13,
    "ksp_atol": 0.0,
    "ksp_gmres_restart": 20,
    "ksp_max_it": 70,
    "pc_type": "bjacobi",
    "sub_pc_type": "ilu",
}


class Blocks(NamedTuple):
    """The blocks beside the diagonal. The rows of each rank follow those of the ranks before it.

    Attributes:
        rows: The local row of each.
        columns: Its global column. Blocks in the same place are added.
        values: Their entries, shape (blocks, n, n).
    """

    rows: Tensor
    columns: Tensor
    values: Tensor


def _matrix(comm: MPI.Intracomm, count: int, blocks: Blocks, is_upper: bool) -> PETSc.Mat:
    n, width, own = blocks.values.shape[1], comm.allreduce(count), np.arange(count)
    parts = own * width + own + (comm.exscan(count) or 0), blocks.rows * width + blocks.columns
    keys, slots = map(torch.from_numpy, np.unique(np.concatenate(parts), return_inverse=True))
    values = torch.from_numpy(np.zeros((len(keys), n * n)))
    values.index_add_(0, slots[count:], blocks.values.flatten(1))
    values[slots[:count]] = (1 + is_upper * SHIFT) * torch.eye(n).flatten()
    pattern = offsets(keys.numpy() // width, count), keys.numpy() % width
    csr = *(part.astype(PETSc.IntType) for part in pattern), values.numpy()
    create = PETSc.Mat().createSBAIJ if is_upper else PETSc.Mat().createBAIJ
    return create(((count * n, width * n),) * 2, n, csr=csr, comm=petsc_comm(comm))


def definite_solver(
    comm: MPI.Intracomm, count: int, blocks: Blocks, options: SolverOptions
) -> LinearSolver:
    """Factorise a definite matrix, given by the blocks above its diagonal. Collective."""
    matrix = _matrix(comm, count, blocks, is_upper=True)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    # PETSc's own Cholesky cannot reorder blocks.
    defaults = direct_solver(comm, 2**62) | {"mat_mumps_icntl_15": -blocks.values.shape[1]}
    options = with_defaults(options, defaults)
    if (options.get("pc_type"), options.get("pc_factor_mat_solver_type")) != ("cholesky", "mumps"):
        matrix = matrix.convert("aij", PETSc.Mat())
    return LinearSolver(matrix, "the test space's Gram matrix", options)


class GeneralSystem:
    """An unsymmetric matrix. All methods are collective.

    If it ``is_reused``, the time of a solve counts for more than that of the factorisation.

    Attributes:
        is_iterative: Whether an incomplete factorisation in the order of the rows serves. If it is
            wanted and fails, a complete one takes over.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        count: int,
        blocks: Blocks,
        prefix: str,
        is_iterative: bool,
        is_reused: bool,
    ) -> None:
        self._matrix, self._prefix = _matrix(comm, count, blocks, is_upper=False), prefix
        self.is_iterative = is_iterative
        limit = _REUSED if is_reused and self._matrix.getBlockSize() <= _UNROLLED else _SMALL
        self._prefers_petsc = is_reused and comm.size == 1 and self._matrix.getSize()[0] <= limit
        self._solver = self._set_up()

    def _set_up(self) -> LinearSolver:
        defaults: dict[str, object] = {"ksp_type": "preonly", "pc_type": "lu"}
        if self._prefers_petsc:
            defaults |= {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}
        elif PETSc.Sys.hasExternalPackage("mumps"):
            controls = {"icntl_6": 0, "icntl_7": 2, "icntl_8": 0, "icntl_14": 100}
            controls["icntl_15"] = -self._matrix.getBlockSize()
            defaults |= {f"mat_mumps_{key}": value for key, value in controls.items()}
            defaults["pc_factor_mat_solver_type"] = "mumps"
        chosen = _INCOMPLETE if self.is_iterative else defaults
        options = with_defaults(SolverOptions(self._prefix, {}), chosen, krylov="gmres")
        return LinearSolver(self._matrix, "the DG matrix", options, symmetric=False)

    def solve(self, rhs: Tensor, transposed: bool = False) -> Tensor:
        """Solve for a right-hand side of shape (rows, n)."""
        try:
            solution = self._solver.solve(rhs.numpy().ravel(), transposed)
            return torch.from_numpy(solution).reshape(rhs.shape)
        except RuntimeError as failure:
            if not self.is_iterative:
                raise
            logger.info("Factorising instead. %s", failure)
        self.is_iterative = False
        self._solver = self._set_up()
        return self.solve(rhs, transposed)

    def destroy(self) -> None:
        """Free the matrix and its factors now."""
        self._solver.destroy()
