"""The compiled terms of a stage are those that autograd follows. The schemes have their orders."""

from mpi4py import MPI

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem

from benchmarks.problems.diffusion import sides, square
from dolfinx_nnminres import TransientProblem
from dolfinx_nnminres.backend.parallel import torch_defaults
from dolfinx_nnminres.dg.transient.runge_kutta import ACCURATE, ROBUST

comm = MPI.COMM_WORLD


@pytest.mark.parallel
@pytest.mark.parametrize("conservative", [False, True])
def test_compiled_terms_are_those_of_torch(conservative):
    msh = square(comm, 2)
    U = fem.functionspace(msh, ("DG", 0, (3,)))
    a, b, c = ufl.TrialFunction(U)
    x, y = ufl.SpatialCoordinate(msh)
    problem = TransientProblem(
        U,
        [ufl.as_vector([1 + y, x * y]), ufl.as_vector([1, -x]), ufl.as_vector([0, 0])],
        diffusion=[0.1 * (1 + a * b), 0.2 + x, 0],
        amount=[a + a**0.7, (1 + x) * b, c + ufl.tanh(c)],
        source=[-a * b / (1 + a), ufl.exp(-c) * y, ufl.max_value(a, 2.2) - c**2],
        reaction=0.3,
        initial=2 + x,
        inflow=1 + y,
        bcs={3: [2, 1 + x, None]},
        boundary_flux={2: [-(a**2), 0.3, None]},
        exchange={4: ([2, 1, 0], [1, 2, 0])},
        facet_tags=sides(msh),
        conservative=conservative,
    )
    run = problem._results.state.memory.run
    system = run.system

    @torch_defaults()
    def compare():
        noise = np.random.default_rng(comm.rank).standard_normal(run.w.shape)
        w = run.w + 0.05 * torch.from_numpy(noise)
        residuals = [own.residual(w[i : i + 1]) for i, own in enumerate(system.operators(w))]
        transport = system.transport(w.numpy())
        for found in transport.residual(w.numpy()), transport.subtract(w.numpy(), transport.load):
            np.testing.assert_allclose(found, torch.cat(residuals), rtol=1e-9, atol=1e-9)
        compiled = torch.stack(system.local_terms(w))
        with torch.enable_grad():
            traced = torch.stack(system.local_terms(w))
        np.testing.assert_allclose(compiled, traced, rtol=1e-9, atol=1e-9)

    compare()


@pytest.mark.parametrize(("scheme", "order"), [(ACCURATE, 4), (ROBUST, 2)])
def test_orders(scheme, order):
    def errors(z):
        stages = np.linalg.solve(np.eye(len(scheme.nodes)) - z * scheme.table, scheme.nodes**0)
        middle = 1 + scheme.dense(0.5) @ (stages - 1)
        estimate = z * scheme.error_weights @ stages
        return np.abs([stages[-1] - np.exp(z), middle - np.exp(z / 2), estimate])

    found = np.log2(errors(-0.04) / errors(-0.02))
    expected = [order + 1, scheme.error_order, scheme.error_order]
    assert (found > np.array(expected) - 0.1).all()
    assert errors(-1e8)[0] < 1e-6
    assert max(errors(1j * y)[0] for y in np.geomspace(0.1, 100, 50)) < 2
