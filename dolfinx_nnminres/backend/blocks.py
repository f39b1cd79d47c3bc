"""An unsymmetric matrix of dense blocks that is triangular, or nearly so, in a known order."""

import logging
from types import SimpleNamespace
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .compiled import kernel
from .coupled_blocks import GeneralSystem, Pattern
from .dense_blocks import invert, times
from .linear import SolverOptions, petsc_comm
from .parallel import anywhere
from .ragged import Indices, offsets
from .rounding import ACCUMULATED

logger = logging.getLogger(__package__)

Array = NDArray[np.float64]

# GMRES gives up after this many sweeps. Its vectors are short, so it need not restart before.
_MOST_SWEEPS = 200
_FAILURE = "Sweeps with the upwind matrix do not converge."


class Traces(NamedTuple):
    """Blocks of the form −Lᵀ diag(f) R, as a flux through a face gives them.

    Attributes:
        tables: The matrices L and R, which many blocks share, shape (tables, Q, n).
        pairs: The L and the R of each block, shape (blocks, 2).
        factors: Its f, shape (blocks, Q).
    """

    tables: Array
    pairs: Indices
    factors: Array

    def first_columns(self) -> Tensor:
        """The first column of each block, shape (blocks, n)."""
        left, right = self.pairs.T
        columns = np.zeros((len(left), self.tables.shape[2]))
        for factor, values in zip(self.factors.T, self.tables.swapaxes(0, 1), strict=True):
            columns -= (factor * values[right, 0])[:, None] * values.take(left, 0)
        return torch.from_numpy(columns)

    def dense(self) -> Tensor:
        """The blocks, shape (blocks, n, n)."""
        left, right = torch.from_numpy(self.tables)[self.pairs.T]
        return -left.mT @ (torch.from_numpy(self.factors)[:, :, None] * right)


class _Matrix(NamedTuple):
    """The rows of this rank. The last three entries are as ``BlockSystem`` takes them.

    Attributes:
        places: The place of each row in this rank's part of the order.
        inverses: Those of the diagonal blocks, shape (rows, n, n).
    """

    places: Indices
    inverses: Array
    rows: Indices
    columns: Indices
    blocks: Traces


@kernel
def _sweep(
    places: Indices,
    rows: Indices,
    starts: Indices,
    links: Indices,
    inverses: Array,
    tables: Array,
    factors: Array,
    rhs: Array,
    x: Array,
) -> None:
    """Solve for some places of x, one after the other. An empty right-hand side is zero.

    The couplings of a place are ``links[starts[place]:starts[place + 1]]``: two tables, and a
    place of x. Its diagonal block and its right-hand side are in its row.
    """
    n = x.shape[1]
    left = np.empty(n)
    for place in places:
        for i in range(n):
            left[i] = rhs[rows[place], i] if len(rhs) else 0.0
        for link in range(starts[place], starts[place + 1]):
            own = links[link, 0]
            across = links[link, 1]
            column = links[link, 2]
            for q in range(factors.shape[1]):
                trace = 0.0
                for j in range(n):
                    trace += tables[across, q, j] * x[column, j]
                trace *= factors[link, q]
                for i in range(n):
                    left[i] += tables[own, q, i] * trace
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += inverses[rows[place], i, j] * left[j]
            x[place, i] = total


@kernel
def _spread(sources: Indices, targets: Indices, marks: NDArray[np.bool_]) -> None:
    """Pass marks along some links, in their order."""
    for link in range(len(sources)):
        marks[targets[link]] |= marks[sources[link]]


class _Sweeps:
    """Forward substitution, which is exact on one rank for a triangular matrix.

    Values that come later in the order, as in a cycle, or from another rank, are *lagged*. GMRES
    finds them alone, so its vectors are short. Each of its steps sweeps only the places that lie
    both downstream and upstream of a lagged value.
    """

    def __init__(self, comm: MPI.Intracomm, matrix: _Matrix) -> None:
        places, inverses, rows, columns, blocks = matrix
        count, n = inverses.shape[:2]
        first = comm.exscan(len(places)) or 0
        order = np.argsort(places[rows], kind="stable")
        rows = places[rows[order]]
        columns = columns[order] - first
        is_lagged = (columns < 0) | (columns >= rows)
        lagged, slots = np.unique(columns[is_lagged] + first, return_inverse=True)
        columns[is_lagged] = count + slots
        by_place = np.empty(count, np.int64)
        by_place[places] = np.arange(count)
        links = np.column_stack([blocks.pairs[order], columns])
        arrays = by_place, offsets(rows, count), links, inverses, blocks.tables
        self._matrix = list(map(np.ascontiguousarray, (*arrays, blocks.factors[order])))
        self._x = np.zeros((count + len(lagged), n))
        self._count = count
        self._comm = comm
        self._places = places
        self._scatter = None
        self._last = np.arange(count)
        if anywhere(comm, len(lagged)):
            shared = petsc_comm(comm)
            self._solution = PETSc.Vec().createWithArray(self._x[:count].ravel(), comm=shared)
            self._lagged = PETSc.Vec().createMPI((len(lagged) * n, None), comm=shared)
            wanted = PETSc.IS().createBlock(n, lagged.astype(PETSc.IntType), comm=shared)
            self._scatter = PETSc.Scatter().create(self._solution, wanted, self._lagged, None)
            self._sort_places(self._scatter, rows, columns)

    def _sort_places(self, scatter: PETSc.Scatter, rows: Indices, columns: Indices) -> None:
        """Find the places to sweep before GMRES, within it, and after it."""
        self._lagged.set(1)
        scatter.scatter(self._lagged, self._solution, addv=True, mode=True)
        feeds = self._x[:, 0] > 0
        depends = np.arange(len(self._x)) >= self._count
        _spread(rows[::-1].copy(), columns[::-1].copy(), feeds)
        _spread(columns, rows, depends)
        feeds = feeds[: self._count]
        depends = depends[: self._count]
        stages = feeds, feeds & depends, ~feeds | depends
        self._first, self._repeated, self._last = map(np.flatnonzero, stages)

    def _sweep(self, places: Indices, rhs: Array, lagged: Array | float) -> None:
        self._x[self._count :].ravel()[:] = lagged
        _sweep(places, *self._matrix, rhs, self._x)

    def _misfit(self, _: PETSc.Mat, lagged: PETSc.Vec, result: PETSc.Vec) -> None:
        """Lagged values, less those that a sweep makes of them."""
        assert self._scatter is not None
        self._sweep(self._repeated, self._x[:0], lagged.array_r)
        self._scatter.scatter(self._solution, result)
        result.aypx(-1, lagged)

    def solve(self, rhs: Array) -> Array:
        """The solution, for a right-hand side of shape (rows, n)."""
        lagged = 0.0 if self._scatter is None else self._settle(self._scatter, rhs)
        self._sweep(self._last, rhs, lagged)
        if anywhere(self._comm, not np.isfinite(self._x).all()):
            raise RuntimeError(_FAILURE)
        return self._x.take(self._places, 0)

    def _settle(self, scatter: PETSc.Scatter, rhs: Array) -> Array:
        """The lagged values. The places that do not depend on them are left solved."""
        self._sweep(self._first, rhs, 0)
        scatter.scatter(self._solution, self._lagged)
        solved = self._x.copy()
        self._x.fill(0)
        sizes = (self._lagged.getSizes(),) * 2
        comm = self._lagged.comm
        matrix = PETSc.Mat().createPython(sizes, SimpleNamespace(mult=self._misfit), comm)
        ksp = PETSc.KSP().create(comm)
        try:
            ksp.setOperators(matrix)
            ksp.setType("gmres")
            ksp.setGMRESRestart(_MOST_SWEEPS)
            ksp.getPC().setType("none")
            ksp.setTolerances(rtol=ACCUMULATED, atol=0, max_it=_MOST_SWEEPS)
            ksp.solve(self._lagged, self._lagged)
            logger.debug("%d sweeps with the upwind matrix", ksp.getIterationNumber())
            if ksp.getConvergedReason() < 0:
                raise RuntimeError(_FAILURE)
        finally:
            ksp.destroy()
            matrix.destroy()
        self._x[:] = solved
        return self._lagged.array_r

    def destroy(self) -> None:
        """Free the matrix."""
        del self._matrix


class _Assembled:
    """The same matrix in PETSc, to be factorised or solved as the command line says."""

    def __init__(self, comm: MPI.Intracomm, matrix: _Matrix, prefix: str) -> None:
        places, inverses, rows, columns, blocks = matrix
        self._inverses = torch.from_numpy(inverses)
        self._places = places
        # With a unit diagonal, rows of any scale weigh alike in the residual.
        values = (self._inverses[rows] @ blocks.dense()).numpy()
        rows = places[rows] + (comm.exscan(len(places)) or 0)
        pattern = Pattern(comm, len(places), rows, columns)
        self._solver = GeneralSystem(pattern, SolverOptions(prefix, {}), "pivots")
        self._solver.factorise(values)

    def solve(self, rhs: Array) -> Array:
        """The solution, for a right-hand side of shape (rows, n)."""
        ordered = np.empty(rhs.shape)
        ordered[self._places] = times(self._inverses, torch.from_numpy(rhs)).numpy()
        return self._solver.solve(ordered)[self._places]

    def destroy(self) -> None:
        """Free the matrix and its factors."""
        self._solver.destroy()


class BlockSystem:
    """Solves with a matrix of n × n blocks. All methods are collective.

    Args:
        comm: The communicator.
        numbers: The global number of each block row of this rank. They fill a range.
        diagonal: The diagonal blocks, shape (rows, n, n). Sweeps overwrite them.
        rows: The local row of each other block.
        columns: Its global column. Blocks in the same place are added.
        blocks: Those blocks.
        direct: Whether to factorise, rather than sweep in the order of the numbers.
        prefix: The prefix of the solver's PETSc options. A ``pc_type`` there replaces the sweeps.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        numbers: Indices,
        diagonal: Tensor,
        rows: Indices,
        columns: Indices,
        blocks: Traces,
        direct: bool,
        prefix: str,
    ) -> None:
        direct |= PETSc.Options(prefix).hasName("pc_type")
        inverses = diagonal.numpy().copy() if direct else diagonal.contiguous().numpy()
        invert(inverses)
        if anywhere(comm, not np.isfinite(inverses).all()):
            raise RuntimeError("A cell's block of the upwind matrix is singular.")
        matrix = _Matrix(numbers - numbers.min(initial=2**62), inverses, rows, columns, blocks)
        self._solver = _Assembled(comm, matrix, prefix) if direct else _Sweeps(comm, matrix)

    def solve(self, rhs: Tensor) -> Tensor:
        """Solve for a right-hand side of shape (rows, n)."""
        return torch.from_numpy(self._solver.solve(rhs.contiguous().numpy()))

    def destroy(self) -> None:
        """Free the matrix and its factors now."""
        self._solver.destroy()
