"""Sparse matrices of dense blocks in PETSc, whose rows may be coupled in both directions."""

import logging
from typing import Literal, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import torch

from .dense_blocks import Array
from .linear import LinearSolver, SolverOptions, direct_solver, ordering, petsc_comm, with_defaults
from .parallel import send
from .ragged import Indices, offsets

logger = logging.getLogger(__package__)

Use = Literal["pivots", "few", "many", "triangular"]

#: Added to the diagonal of a definite matrix. It outweighs the rounding of the other blocks.
SHIFT = 1e-12
# On one rank, PETSc's own factors solve five times as fast as those of MUMPS, if it has unrolled
# loops for the blocks. They take longer to make, which pays up to so many unknowns, or for many
# solves up to the last number.
_UNROLLED, _SMALL, _REUSED = 7, 50_000, 150_000
# More iterations than these would cost more than a factorisation.
_INCOMPLETE = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-12,
    "ksp_atol": 0.0,
    "ksp_gmres_restart": 20,
    "ksp_max_it": 50,
    "pc_type": "bjacobi",
    "sub_pc_type": "ilu",
    "sub_pc_factor_levels": 1,
}


class Blocks(NamedTuple):
    """What is added to the identity. The rows of each rank follow those of the ranks before it.

    Attributes:
        rows: The global row of each block, which any rank may own.
        columns: Its global column. Blocks in the same place are added.
        values: Their entries, shape (blocks, n, n).
    """

    rows: Indices
    columns: Indices
    values: Array


def _matrix(comm: MPI.Intracomm, count: int, blocks: Blocks, is_upper: bool) -> PETSc.Mat:
    ends, n = np.cumsum(comm.allgather(count)), blocks.values.shape[1]
    width, first = ends[-1], ends[comm.rank] - count
    if comm.size > 1:
        ranks = ends.searchsorted(blocks.rows, "right")
        away = ranks != comm.rank
        parts = (np.concatenate([a[~away], send(comm, ranks[away], a[away])]) for a in blocks)
        blocks = Blocks(*parts)
    own = np.arange(count) * (width + 1) + first
    keys = np.append(own, (blocks.rows - first) * width + blocks.columns)
    keys, slots = np.unique(keys, return_inverse=True)
    values = np.zeros((len(keys), n, n))
    values[slots[:count]] = (1 + is_upper * SHIFT) * np.eye(n)
    torch.from_numpy(values).index_add_(0, *map(torch.from_numpy, (slots[count:], blocks.values)))
    pattern = offsets(keys // width, count), keys % width
    csr = *(part.astype(PETSc.IntType) for part in pattern), values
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

    Args:
        comm: The communicator.
        count: The number of this rank's rows of blocks.
        blocks: Its blocks.
        prefix: That of the PETSc options.
        use: Whether it needs "pivots" between its blocks, serves "few" or "many" solves, or is
            so close to "triangular" that an incomplete factorisation may serve a few.
    """

    def __init__(
        self, comm: MPI.Intracomm, count: int, blocks: Blocks, prefix: str, use: Use
    ) -> None:
        self._matrix, self._prefix, self.use = _matrix(comm, count, blocks, False), prefix, use
        self._solver = self._set_up()

    def _set_up(self) -> LinearSolver:
        matrix, has = self._matrix, PETSc.Sys.hasExternalPackage
        n, limit = matrix.getBlockSize(), {"few": _SMALL, "many": _REUSED}.get(self.use, -1)
        defaults: dict[str, object] = {"ksp_type": "preonly", "pc_type": "lu"}
        if self.use == "triangular":
            defaults = _INCOMPLETE
        elif has("mumps") and (matrix.comm.size > 1 or n > _UNROLLED or matrix.size[0] > limit):
            controls = {"icntl_6": 0, "icntl_7": 2, "icntl_8": 0, "icntl_14": 100, "icntl_15": -n}
            defaults |= {f"mat_mumps_{key}": value for key, value in controls.items()}
            defaults["pc_factor_mat_solver_type"] = "mumps"
        else:
            defaults["pc_factor_mat_ordering_type"] = ordering()
        options = with_defaults(SolverOptions(self._prefix, {}), defaults, krylov="gmres")
        return LinearSolver(matrix, "the DG matrix", options, symmetric=False)

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """Solve for a right-hand side of shape (rows, n)."""
        try:
            return self._solver.solve(rhs.ravel(), transposed).reshape(rhs.shape)
        except RuntimeError as failure:
            if self.use != "triangular":
                raise
            logger.info("Factorising instead. %s", failure)
        self.use = "few"
        self._solver = self._set_up()
        return self.solve(rhs, transposed)

    def destroy(self) -> None:
        """Free the matrix and its factors now."""
        self._solver.destroy()
