"""A blocked space of shape (1,) holds one species."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

from dolfinx_nnminres import AdvectionReactionProblem, MinResProblem, TransientProblem, plot

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error:The answer is in doubt")]
comm = MPI.COMM_WORLD


def spaces(dim):
    msh = mesh.create_unit_interval(comm, 6) if dim == 1 else mesh.create_unit_square(comm, 3, 3)
    return fem.functionspace(msh, ("Lagrange", 1)), fem.functionspace(msh, ("Lagrange", 1, (1,)))


def on_the_left(U):
    dofs = fem.locate_dofs_geometrical(U, lambda x: np.isclose(x[0], 0))
    value = fem.Function(U)
    value.x.array[:] = 1
    return fem.dirichletbc(value, dofs)


@pytest.mark.parametrize("dim, diffusion", [(1, None), (2, 0.1)])
def test_a_steady_solve_is_that_of_the_scalar_space(dim, diffusion):
    scalar, blocked = (
        AdvectionReactionProblem(
            U, [1.0, 0.0][:dim], reaction=[2.0], diffusion=diffusion, inflow=on_the_left(U)
        )
        for U in spaces(dim)
    )
    uh = blocked.solve()
    np.testing.assert_allclose(uh.x.array, scalar.solve().x.array, atol=1e-4)
    assert blocked.recovered.eval([[0.3, 0.4, 0]] if dim == 2 else [[0.3]]).shape == (1, 1)
    mass = scalar.assemble(scalar.u * ufl.dx)
    assert blocked.assemble(uh[0] * ufl.dx) == pytest.approx(mass, rel=1e-4)
    assert blocked.estimate(uh).norm == pytest.approx(blocked.residual.norm, rel=0.05)
    projection = blocked.recovered.project(uh.function_space)
    np.testing.assert_allclose(projection.x.array, uh.x.array, atol=1e-8)
    for function in uh, blocked.recovered:
        assert plot.solution(function, Figure().subplots()).has_data()
    assert isinstance(blocked, MinResProblem)


@pytest.mark.parametrize("diffusion", [None, 0.1])
def test_a_run_is_that_of_the_scalar_space(diffusion):
    scalar, blocked = (
        TransientProblem(U, 1.0, reaction=1.0, diffusion=diffusion, inflow=1.0, initial=[1.0])
        for U in spaces(1)
    )
    np.testing.assert_allclose(blocked.advance(0.2).x.array, scalar.advance(0.2).x.array, atol=1e-4)
    assert blocked.balance.stored == pytest.approx([scalar.balance.stored], rel=1e-4)
    assert blocked.series([0.25, 0.3], [[0.5]]).shape == (2, 1, 1)
    blocked.load_state_dict(blocked.state_dict())
