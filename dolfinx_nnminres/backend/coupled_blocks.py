"""Sparse matrices of dense blocks in PETSc, whose rows may be coupled in both directions."""

from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import torch

from .dense_blocks import Array
from .linear import LinearSolver, SolverOptions, direct_solver, petsc_comm, with_defaults
from .parallel import send
from .ragged import Indices, offsets

#: Added to the diagonal of a definite matrix. It outweighs the rounding of the other blocks.
SHIFT = 1e-12
# PETSc's own factors solve faster than those of MUMPS, if the blocks are so small that it has
# unrolled loops for them. Beyond so many unknowns, they take too long to make.
_UNROLLED, _SMALL = 7, 50_000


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


def general_solver(
    comm: MPI.Intracomm, count: int, blocks: Blocks, prefix: str, name: str, pivots: bool = True
) -> LinearSolver:
    """Factorise an unsymmetric matrix, which may need ``pivots`` between its blocks. Collective."""
    matrix, n = _matrix(comm, count, blocks, is_upper=False), blocks.values.shape[1]
    defaults: dict[str, object] = {"ksp_type": "preonly", "pc_type": "lu"}
    is_small = comm.size == 1 and n <= _UNROLLED and count * n <= _SMALL
    if PETSc.Sys.hasExternalPackage("mumps") and (pivots or not is_small):
        controls = {"icntl_6": 0, "icntl_7": 2, "icntl_8": 0, "icntl_14": 100, "icntl_15": -n}
        defaults |= {f"mat_mumps_{key}": value for key, value in controls.items()}
        defaults["pc_factor_mat_solver_type"] = "mumps"
    else:
        defaults |= {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}
    options = with_defaults(SolverOptions(prefix, {}), defaults, krylov="gmres")
    return LinearSolver(matrix, name, options, symmetric=False)
