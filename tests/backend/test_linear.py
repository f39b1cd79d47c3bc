"""A factorisation that fails names its cause."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import scipy.sparse

from dolfinx_nnminres.backend.linear import LinearSolver, SingularError, SolverOptions

pytestmark = pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="It needs MUMPS.")


def solve(matrix, **options):
    rows = scipy.sparse.csr_matrix(matrix)
    csr = rows.indptr, rows.indices, rows.data
    assembled = PETSc.Mat().createAIJ(rows.shape, csr=csr, comm=MPI.COMM_SELF)
    options |= {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    solver = LinearSolver(assembled, "this matrix", SolverOptions("own_", options), symmetric=False)
    return solver.solve(np.ones(rows.shape[0]))


def test_a_lack_of_memory_is_no_singular_matrix():
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(100, 100))
    with pytest.raises(MemoryError, match=r"out of memory in factorising this matrix.*'own_'"):
        solve(scipy.sparse.kronsum(line, line), mat_mumps_icntl_23=1)
    with pytest.raises(SingularError):
        solve(np.ones((2, 2)))
