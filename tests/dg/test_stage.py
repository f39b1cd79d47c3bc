"""The compiled terms of a stage are those that autograd follows. The schemes have their orders."""

from mpi4py import MPI

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from scipy.integrate import solve_ivp
from scipy.special import j1

from benchmarks.problems.diffusion import sides, square
from benchmarks.problems.grid import unit_interval
from benchmarks.problems.textbook import step
from dolfinx_nnminres import TransientProblem, schedule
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


@pytest.mark.parallel
@pytest.mark.parametrize("tdim", [1, 2])
def test_compiled_terms_follow_the_time(tdim):
    """The data drift, switch, and have a jump that moves."""
    msh = square(comm, 2) if tdim == 2 else unit_interval(comm, 5)
    U = fem.functionspace(msh, ("DG", 0))
    u = ufl.TrialFunction(U)
    x = ufl.SpatialCoordinate(msh)[0]
    t = fem.Constant(msh, 0.0)
    problem = TransientProblem(
        U,
        ufl.as_vector([ufl.cos(t) + x * step(x < 0.3 + t), t][:tdim]),
        time=t,
        diffusion=0.1 * ufl.exp(t * x) * schedule(t, [0, 0.2], [1, 2]),
        reaction=ufl.sin(x + t),
        source=t * x - (1 + t) * u**2,
        initial=1 + x,
        inflow=1 + t,
        exchange={2: (1 + t, ufl.sin(t))},
        facet_tags=sides(msh),
    )
    stepping = problem._method
    equation = stepping.setting.first.latest
    w = problem._results.state.memory.run.w

    @torch_defaults()
    def compare(interval, time):
        equation.enter(*interval)
        system = equation.at(time)
        transport = system.transport(w.numpy())
        wanted = system.operators(w)[0].residual(w)
        for found in transport.residual(w.numpy()), transport.subtract(w.numpy(), transport.load):
            np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-9)
        compiled = torch.stack(system.local_terms(w))
        with torch.enable_grad():
            np.testing.assert_allclose(compiled, torch.stack(system.local_terms(w)), atol=1e-12)

    for time in 0.03, 0.17:
        compare((0, 0.2), time)
    compare((0.2, 0.5), 0.41)


def test_a_rate_that_only_torch_can_evaluate():
    msh = unit_interval(comm, 2)
    U = fem.functionspace(msh, ("DG", 0))
    source = -ufl.bessel_J(1, ufl.TrialFunction(U))
    problem = TransientProblem(U, 0.0, diffusion=0.1, source=source, initial=1.0, rtol=1e-4)
    problem.advance(1)
    wanted = solve_ivp(lambda _, u: -j1(u), (0, 1), [1.0], rtol=1e-9).y[0, -1]
    assert problem.recovered.eval([[0.3]]) == pytest.approx(wanted, rel=1e-4)


def test_the_band_solver_agrees_with_petsc():
    U = fem.functionspace(unit_interval(MPI.COMM_SELF, 7), ("DG", 0, (2,)))
    a, b = ufl.TrialFunction(U)
    data = {"diffusion": 0.02, "source": [b - 3 * a, 3 * a - b], "inflow": [1, 0]}
    found = {}
    for options in {}, {"step_pc_type": "lu"}:
        problem = TransientProblem(U, 1.0, petsc_options=options, **data)
        values = problem.advance(0.5).x.array
        solver = problem._method.setting.first.newton.factors._groups[0].system
        found[type(solver).__name__] = values
    np.testing.assert_allclose(found["BandSystem"], found["GeneralSystem"], atol=1e-9)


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
