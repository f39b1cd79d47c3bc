"""``problem.a`` and ``problem.L`` are the equation that is solved."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from dolfinx import fem, mesh

from benchmarks.problems.diffusion import sides
from dolfinx_nnminres import AdvectionReactionProblem


def test_dolfinx_solves_them_to_the_same_function():
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 16)
    U = fem.functionspace(msh, ("Lagrange", 3))
    x = ufl.SpatialCoordinate(msh)[0]
    data = {"diffusion": 0.3, "reaction": x, "source": 1, "inflow": 2, "exchange": {2: (3, 4)}}
    problem = AdvectionReactionProblem(U, 1 + x, facet_tags=sides(msh), **data)
    matrix = fem.assemble_matrix(fem.form(problem.a)).to_scipy()
    galerkin = scipy.sparse.linalg.spsolve(matrix, fem.assemble_vector(fem.form(problem.L)).array)
    np.testing.assert_allclose(problem.solve().x.array, galerkin, rtol=1e-4)


@pytest.mark.parametrize("conservative", [False, True])
def test_the_solution_satisfies_them_with_every_condition(conservative):
    """Fluid enters on the left and at the bottom, where each species has other conditions."""
    msh = mesh.create_unit_square(MPI.COMM_SELF, 3, 3, mesh.CellType.quadrilateral)
    U = fem.functionspace(msh, ("Lagrange", 1, (3,)))
    x, y = ufl.SpatialCoordinate(msh)
    problem = AdvectionReactionProblem(
        U,
        (1 + x, 0.5),
        diffusion=[[[1, 0.2], [0.2, 0.5]], 1 + x, 0.7],
        reaction=[1, y, 2],
        source=[x, 1, 2],
        inflow=[lambda p: 1 + p[0] + p[1], 2, 1 + y],
        boundary_flux={1: [y, None, None], 4: [None, 1, None]},
        exchange={3: ([2, lambda p: 1 + p[0], None], [lambda p: 3 * p[0], 1, None])},
        total_flux={1: [None, None, 2], 2: [None, -1, None]},
        facet_tags=sides(msh),
        conservative=conservative,
    )
    problem.solve()
    test, trial = problem.a.arguments()
    for species in np.eye(3):
        v = ufl.as_vector(species.tolist()) * (1 + x * y + x**2)
        left = problem.assemble(ufl.replace(problem.a, {test: v, trial: problem.recovered}))
        assert left == pytest.approx(problem.assemble(ufl.replace(problem.L, {test: v})), rel=1e-3)
