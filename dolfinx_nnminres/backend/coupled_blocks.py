"""Sparse matrices of dense blocks whose rows may be coupled in both directions."""

import logging
from functools import cached_property
from typing import Literal, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import torch
from scipy.linalg import lapack
from scipy.sparse import csgraph, csr_array

from .dense_blocks import Array
from .linear import (
    LinearSolver,
    SingularError,
    SolverOptions,
    direct_solver,
    ordering,
    petsc_comm,
    with_defaults,
)
from .parallel import send
from .ragged import Indices, offsets
from .rounding import ACCUMULATED

logger = logging.getLogger(__package__)

Use = Literal["pivots", "few", "many", "triangular"]

# On one rank, PETSc's own factors solve five times as fast as those of MUMPS, if it has unrolled
# loops for the blocks. They take longer to make, which pays up to so many unknowns, or for many
# solves up to the last number.
_UNROLLED = 7
_SMALL = 50_000
_REUSED = 150_000
# Up to so many diagonals on each side, LAPACK's band solver is faster than any of PETSc's.
_NARROW = 40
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


class Pattern:
    """The places of the blocks that are added to the identity. All methods are collective.

    Args:
        comm: The communicator.
        count: The number of this rank's rows of blocks.
        rows: As in ``Blocks``.
        columns: As in ``Blocks``.

    Attributes:
        size: The number of this rank's blocks.
    """

    def __init__(self, comm: MPI.Intracomm, count: int, rows: Indices, columns: Indices) -> None:
        self.comm = comm
        self.size = len(rows)
        self._places = rows, columns
        ends = np.cumsum(comm.allgather(count))
        width = ends[-1]
        first = ends[comm.rank] - count
        self._counts = count, width
        self._ranks = ends.searchsorted(rows, "right")
        own = np.arange(count) * (width + 1) + first
        keys = (self._to_owners(rows) - first) * width + self._to_owners(columns)
        keys, slots = np.unique(np.append(own, keys), return_inverse=True)
        self._diagonal = slots[:count]
        self._slots = torch.from_numpy(slots[count:])
        self._starts = offsets(keys // max(width, 1), count).astype(PETSc.IntType)
        self._columns = (keys % max(width, 1)).astype(PETSc.IntType)

    def _to_owners(self, values: np.ndarray) -> np.ndarray:
        if self.comm.size == 1:
            return values
        is_away = self._ranks != self.comm.rank
        received = send(self.comm, self._ranks[is_away], values[is_away])
        return np.concatenate([values[~is_away], received])

    @cached_property
    def band(self) -> tuple[Indices, Indices, Indices]:
        """On one rank, an order that makes it a band, and each block's row and column in it."""
        count = self._counts[0]
        graph = csr_array((np.ones(len(self._columns)), self._columns, self._starts), (count,) * 2)
        order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
        places = np.argsort(order)
        return order, places[self._places[0]], places[self._places[1]]

    def _summed(self, blocks: Array, diagonal: float) -> Array:
        n = blocks.shape[1]
        values = np.zeros((len(self._columns), n, n))
        values[self._diagonal] = diagonal * np.eye(n)
        torch.from_numpy(values).index_add_(
            0, self._slots, torch.from_numpy(self._to_owners(blocks))
        )
        return values

    def matrix(self, blocks: Array, is_upper: bool = False) -> PETSc.Mat:
        """The matrix with some blocks."""
        n = blocks.shape[1]
        # The shift of a definite matrix outweighs the rounding of its other blocks.
        csr = self._starts, self._columns, self._summed(blocks, 1 + is_upper * ACCUMULATED)
        sizes = tuple(count * n for count in self._counts)
        create = PETSc.Mat().createSBAIJ if is_upper else PETSc.Mat().createBAIJ
        return create((sizes, sizes), n, csr=csr, comm=petsc_comm(self.comm))

    def refill(self, matrix: PETSc.Mat, blocks: Array) -> None:
        """Give such a matrix other blocks."""
        # Only by columns does each block of a row lie in one piece.
        matrix.setOption(PETSc.Mat.Option.ROW_ORIENTED, False)
        values = self._summed(blocks, 1).swapaxes(1, 2).ravel()
        matrix.setValuesBlockedCSR(self._starts, self._columns, values)
        matrix.assemble()


def definite_solver(
    comm: MPI.Intracomm, count: int, blocks: Blocks, options: SolverOptions
) -> LinearSolver:
    """Factorise a definite matrix, given by the blocks above its diagonal. Collective."""
    matrix = Pattern(comm, count, blocks.rows, blocks.columns).matrix(blocks.values, True)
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
        pattern: The places of its blocks.
        options: The user's options of its solver.
        use: Whether it needs "pivots" between its blocks, serves "few" or "many" solves, or is
            so close to "triangular" that an incomplete factorisation may serve a few.
    """

    def __init__(self, pattern: Pattern, options: SolverOptions, use: Use) -> None:
        self._pattern = pattern
        self._options = options
        self.use = use
        self._solver: LinearSolver | None = None

    @property
    def is_incomplete(self) -> bool:
        """Whether an incomplete factorisation serves."""
        return self.use == "triangular"

    def factorise(self, blocks: Array) -> None:
        """Take the values of its blocks. PETSc's analysis of any earlier ones serves again."""
        if self._solver is None:
            self._matrix = self._pattern.matrix(blocks)
            self._solver = self._set_up()
        else:
            self._pattern.refill(self._matrix, blocks)

    def _set_up(self) -> LinearSolver:
        matrix = self._matrix
        has = PETSc.Sys.hasExternalPackage
        n = matrix.getBlockSize()
        limit = {"few": _SMALL, "many": _REUSED}.get(self.use, -1)
        defaults: dict[str, object] = {"ksp_type": "preonly", "pc_type": "lu"}
        if self.use == "triangular":
            defaults = _INCOMPLETE
        elif has("mumps") and (matrix.comm.size > 1 or n > _UNROLLED or matrix.size[0] > limit):
            controls = {"icntl_6": 0, "icntl_7": 2, "icntl_8": 0, "icntl_14": 100, "icntl_15": -n}
            defaults |= {f"mat_mumps_{key}": value for key, value in controls.items()}
            defaults["pc_factor_mat_solver_type"] = "mumps"
        else:
            defaults["pc_factor_mat_ordering_type"] = ordering()
        options = with_defaults(self._options, defaults, krylov="gmres")
        return LinearSolver(matrix, "the DG matrix", options, symmetric=False)

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """Solve for a right-hand side of shape (rows, n)."""
        assert self._solver is not None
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
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None


class BandSystem:
    """The same on one rank, for blocks of size n and a band of some width on each side."""

    is_incomplete = False

    def __init__(self, pattern: Pattern, n: int, width: int) -> None:
        self._order, rows, columns = pattern.band
        self._back = np.argsort(self._order)
        self._width = width
        self._shape = n * len(self._order), 3 * width + 1
        rows = (n * rows)[:, None, None] + np.arange(n)[:, None]
        columns = (n * columns)[:, None, None] + np.arange(n)
        self._slots = (columns * self._shape[1] + 2 * width + rows - columns).ravel()

    def factorise(self, blocks: Array) -> None:
        """Take the values of its blocks."""
        width = self._width
        band = np.bincount(self._slots, blocks.ravel(), self._shape[0] * self._shape[1])
        band = band.reshape(self._shape)
        band[:, 2 * width] += 1
        self._factors, self._pivots, _ = lapack.dgbtrf(band.T, width, width, overwrite_ab=True)

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """Solve for a right-hand side of shape (rows, n)."""
        width = self._width
        ordered = rhs.take(self._order, 0).ravel()
        found = lapack.dgbtrs(self._factors, width, width, ordered, self._pivots, transposed)[0]
        if not np.isfinite(found.sum()):
            raise SingularError("The DG matrix is singular.")
        return found.reshape(rhs.shape).take(self._back, 0)

    def destroy(self) -> None:
        """Nothing is left to free, once it is dropped."""


def unsymmetric_system(
    pattern: Pattern, n: int, options: SolverOptions, use: Use
) -> GeneralSystem | BandSystem:
    """The fastest for blocks of size n, unless the user has chosen a solver. Collective."""
    is_chosen = options.options or options.get("ksp_type") or options.get("pc_type")
    if pattern.comm.size == 1 and pattern.size * n and use != "triangular" and not is_chosen:
        _, rows, columns = pattern.band
        width = n * (int(np.abs(rows - columns).max()) + 1) - 1
        if width <= _NARROW:
            return BandSystem(pattern, n, width)
    return GeneralSystem(pattern, options, use)
