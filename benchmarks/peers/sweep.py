"""Upwind DG as a skilled user solves it: cells sorted along the flow, and one sweep. In serial."""

from typing import Any

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from dolfinx import fem, mesh

from benchmarks.peers.classical import upwind_forms


class SweptProblem:
    """A linear problem of upwind DG. Its factors are kept until ``factorise`` is called again."""

    def __init__(self, a: Any, L: Any, u: fem.Function) -> None:
        self._a = fem.form(a)
        self._load = fem.form(L)
        self.u = u
        self._matrix = fem.create_matrix(self._a)
        self._ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        # Block ILU(0) of a triangular matrix is the sweep. GMRES takes up any cycles.
        self._ksp.setType("gmres")
        self._ksp.getPC().setType("ilu")
        self._ksp.setTolerances(rtol=1e-10, max_it=1000)
        self.factorise()

    def factorise(self) -> None:
        """Assemble, drop the blocks that upwinding leaves empty, and sort the cells."""
        self._matrix.data[:] = 0
        fem.assemble_matrix(self._matrix, self._a)
        # DOLFINx numbers the dofs of a DG space cell by cell.
        n = self.u.function_space.dofmap.list.shape[1]
        matrix = self._matrix.to_scipy().tobsr((n, n))
        count = len(matrix.indptr) - 1
        sizes = np.abs(matrix.data).max((1, 2))
        rows = np.repeat(np.arange(count), np.diff(matrix.indptr))
        kept = np.flatnonzero(sizes > 1e-12 * np.maximum.reduceat(sizes, matrix.indptr[:-1])[rows])
        rows = rows[kept]
        columns = matrix.indices[kept]
        graph = scipy.sparse.csr_array((sizes[kept], (rows, columns)), shape=(count, count))
        # SciPy numbers each component after all those that it points to.
        labels = scipy.sparse.csgraph.connected_components(graph, connection="strong")[1]
        self._order = np.argsort(labels, kind="stable")
        places = np.argsort(self._order)
        rows = places[rows]
        columns = places[columns]
        order = np.argsort(rows * count + columns)
        starts = np.append(0, np.bincount(rows, minlength=count).cumsum())
        csr = *(a.astype(PETSc.IntType) for a in (starts, columns[order])), matrix.data[kept[order]]
        self._ksp.reset()
        self._ksp.setOperators(PETSc.Mat().createBAIJ(count * n, n, csr=csr, comm=PETSc.COMM_SELF))

    def solve(self) -> fem.Function:
        """Assemble the load, and sweep."""
        load = fem.assemble_vector(self._load).array.reshape(len(self._order), -1)
        solution, rhs = self._ksp.getOperators()[0].createVecs()
        rhs.array[:] = load[self._order].ravel()
        self._ksp.solve(rhs, solution)
        if self._ksp.getConvergedReason() < 0:
            raise RuntimeError("The sweeps do not converge.")
        self.u.x.array.reshape(load.shape)[self._order] = solution.array_r.reshape(load.shape)
        return self.u


def swept_dg(msh: mesh.Mesh, degree: int, **data: Any) -> fem.Function:
    """The solution of ``classical.upwind_dg``, whose arguments it takes."""
    U = fem.functionspace(msh, ("DG", degree))
    return SweptProblem(*upwind_forms(U, **data), fem.Function(U)).solve()
