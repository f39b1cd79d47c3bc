"""Derivatives by the adjoint, against closed forms and by Taylor tests."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem, mesh

from benchmarks.problems import gradients
from benchmarks.problems.diffusion import sides, square
from benchmarks.problems.textbook import step
from dolfinx_nnminres import AdvectionReactionProblem, PointSource, TransientProblem, dispersion

comm = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error:The .* is in doubt")


def tensor(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.parallel) for name in gradients.GRADIENTS]
)
def test_exact_derivatives(name):
    assert np.abs(gradients.GRADIENTS[name]().errors()).max() < 0.01


@pytest.mark.parametrize(
    "output", [gradients.wall_layer(9, 1e-5), gradients.slope(5, 0.13, "quadrilateral")]
)
def test_thinner_layers_and_other_meshes(output):
    assert np.abs(output.errors()).max() < 0.01


def test_a_point_within_a_thin_layer():
    y = ufl.SpatialCoordinate(msh := square(comm, 8))[1]
    kappa = fem.Constant(msh, 0.0)
    theta = tensor(1e-4)
    data = {"diffusion": kappa, "inflow": step(y > 0.43), "parameters": {kappa: theta}}
    (problem := AdvectionReactionProblem(fem.functionspace(msh, ("DG", 0)), (1, 0), **data)).solve()
    problem.observe([[0.8, 0.44]]).backward()
    z = 0.01 / np.sqrt(4e-4 * 0.8)
    assert float(theta.grad) == pytest.approx(-z * np.exp(-z * z) / np.sqrt(np.pi) / 2e-4, rel=0.02)


@pytest.fixture
def frozen(monkeypatch):
    """No cuts, and the same steps whatever the parameters."""
    warnings.filterwarnings("ignore", "The (answer|derivative) is in doubt")
    for name, value in {
        "dg.adapt.predictor._ROUNDS": 1,
        "dg.adapt.walls._FARTHEST": 0,
        "dg.adapt.sources._GRADING": 1e99,
        "dg.adapt.sources._FLOOR": 1e3,
        "dg.dual_norm.DualNorm.correction": lambda _, defect: 0 * defect,
        "dg.solver._GOOD": 0,
        "gradients.steady.DIFFERENT": 1e99,
        "dg.steady._NEWTON": 0,
        "dg.transient.accuracy._OF_BEST": {2: 1e12},
        "dg.transient.stepping._ATTEMPTS": 1,
        "dg.transient.control._NEWTON": 0,
        "dg.transient.control._FIRST": 1,
    }.items():
        monkeypatch.setattr(f"dolfinx_nnminres.{name}", value)


def everything(is_steady):
    """Two species with every kind of datum, each of which holds a Constant or a Function."""
    msh = square(comm, 2)
    U = fem.functionspace(msh, ("DG", 0, (2,)))
    (a, b) = ufl.TrialFunction(U)
    (x, y) = ufl.SpatialCoordinate(msh)
    t = fem.Constant(msh, 0.0)
    names = (
        "length",
        "rate",
        "fixed",
        "flux",
        "transfer",
        "total",
        "well",
        "inflow",
        "sorption",
        "initial",
    )
    keys = {name: fem.Constant(msh, 0.5) for name in names}
    keys |= {
        name: fem.Function(fem.functionspace(msh, element))
        for name, element in {"velocity": ("RT", 1), "reaction": ("Lagrange", 1)}.items()
    }
    keys["velocity"].interpolate(lambda p: [1 + 0 * p[0], 0.3 + 0 * p[0]])
    keys["reaction"].x.array[:] = 0.5
    data = {
        "velocity": keys["velocity"],
        "diffusion": [dispersion(keys["velocity"], keys["length"], 0.1), 0.2 * (1 + b)],
        "reaction": keys["reaction"],
        "source": [1 + t - keys["rate"] * a * b, 1 + keys["rate"] * a * b],
        "inflow": keys["inflow"] * (1 + y),
        "bcs": {3: [keys["fixed"], None]},
        "boundary_flux": {2: [keys["flux"], None]},
        "exchange": {4: (keys["transfer"], [1, 2])},
        "total_flux": {3: [None, keys["total"]]},
        "point_sources": [PointSource((0.3, 0.6), [keys["well"], 0])],
    }
    if is_steady:
        del keys["sorption"], keys["initial"]
    else:
        data |= {
            "amount": [a + keys["sorption"] * a**0.7, (1 + x) * b],
            "initial": 2 + keys["initial"] * x,
            "time": t,
        }
    return U, data | {"facet_tags": sides(msh)}, keys


@pytest.mark.parametrize(
    "is_steady",
    [pytest.param(True, marks=pytest.mark.parallel), pytest.param(False, marks=pytest.mark.slow)],
)
def test_each_kind_of_datum_passes_a_taylor_test(is_steady, frozen):
    U, data, keys = everything(is_steady)
    start = {
        key: tensor(np.array(key.value if isinstance(key, fem.Constant) else key.x.array))
        for key in keys.values()
    }
    problem = (AdvectionReactionProblem if is_steady else TransientProblem)(
        U, **data, parameters=start
    )

    def output():
        if is_steady:
            u = problem.solve()
        else:
            problem.restart(data["initial"], 0)
            u = problem.advance(0.2)
        flux = keys["velocity"][0] * u[0] * ufl.ds + ufl.avg(u[1]) * ufl.dS
        return problem.observe(u[0] * u[1] * ufl.dx + flux) + problem.observe([[0.7, 0.4]]).sum()

    (first := output()).backward()
    for name, key in keys.items():
        direction = np.ones(start[key].shape)
        remainders = []
        if isinstance(key, fem.Function):
            (other := fem.Function(key.function_space)).interpolate(
                lambda p, key=key: np.cos(p[: 2 if key.ufl_shape else 1]).squeeze()
            )
            direction = other.x.array
        slope = float((start[key].grad * torch.from_numpy(direction)).sum())
        slope = comm.allreduce(slope) if isinstance(key, fem.Function) else slope
        for length in 0.02, 0.005:
            problem.parameters[key] = start[key].detach() + length * torch.from_numpy(direction)
            with torch.no_grad():
                remainders.append(abs(float(output() - first.detach()) - length * slope))
        problem.parameters[key] = start[key]
        assert remainders[1] < remainders[0] / 12 + 1e-8 < 0.05 * abs(slope) * 0.02, name


def test_a_long_run_repeats_its_steps_and_moves_its_cuts(monkeypatch):
    monkeypatch.setattr("dolfinx_nnminres.dg.transient.setting.MEMORY", 0)
    assert np.abs(gradients.column(20, 1.0).errors()).max() < 0.01


@pytest.mark.slow
def test_lbfgs_finds_the_parameters_of_a_column():
    truth = torch.tensor([2.4, 2, 1e-3], dtype=torch.float64)
    logarithms = tensor(np.log([7, 0.8, 3e-3]))
    measured = gradients.breakthrough(truth)
    problem = gradients.column_problem(logarithms.exp(), 25)
    optimiser = torch.optim.LBFGS([logarithms], max_iter=40, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        problem.parameters.update(zip(list(problem.parameters), logarithms.exp(), strict=True))
        problem.restart(0, 0)
        (value := 100 * (gradients.curve(problem) - measured).square().sum()).backward()
        return value

    optimiser.step(loss)
    assert logarithms.detach().exp().tolist() == pytest.approx(truth.tolist(), rel=0.01)


def decaying(**options):
    msh = mesh.create_unit_interval(comm, 5)
    gamma = fem.Constant(msh, 0.0)
    theta = tensor(1.0)
    problem = TransientProblem(
        fem.functionspace(msh, ("DG", 0)),
        1.0,
        reaction=gamma,
        inflow=1,
        parameters={gamma: theta},
        **options,
    )
    problem.advance(0.5)
    return problem, gamma, theta


@pytest.mark.parallel
def test_bad_parameters_change_nothing():
    problem, gamma, theta = decaying()
    for key, value, error, words in [
        (fem.Constant(problem.u.function_space.mesh, 1.0), theta, ValueError, "not in the data"),
        (gamma, torch.ones(2), ValueError, "wrong size"),
        (gamma, tensor(np.nan if comm.rank == 0 else 1), ValueError, "NaN"),
        (gamma, 1.0, TypeError, "tensor"),
    ]:
        with pytest.raises(error, match=words):
            problem.parameters[key] = value
    assert dict(problem.parameters) == {gamma: theta}
    with pytest.warns(RuntimeWarning, match="parameters"):
        TransientProblem(problem.u.function_space, 1.0, reaction=theta)


def test_a_second_derivative_and_a_lost_state_are_refused():
    problem, _, theta = decaying()
    mass = problem.observe(problem.u * ufl.dx)
    with pytest.raises(RuntimeError, match="second derivative"):
        torch.autograd.grad(mass, theta, create_graph=True)
    mass.backward()
    assert float(theta.grad) == pytest.approx(1.5 * np.exp(-0.5) - 1, rel=1e-3)
    with pytest.raises(RuntimeError, match="is gone"):
        problem.observe(problem.u * ufl.dx).backward()


def test_what_has_no_derivative_is_named():
    problem, gamma, theta = decaying()
    problem.observe([[0.2]])
    with pytest.warns(RuntimeWarning, match="on a front"):
        problem.observe([[0.5]])
    with pytest.warns(RuntimeWarning, match="conditional on the solution"):
        problem.observe(step(problem.u > 0.8) * ufl.dx)
    U = problem.u.function_space
    x = ufl.SpatialCoordinate(problem.u.function_space.mesh)[0]
    with pytest.warns(RuntimeWarning, match="movement of that jump"):
        TransientProblem(U, 1.0, initial=step(x < gamma), parameters={gamma: theta})
    with pytest.warns(RuntimeWarning, match="break the bounds"):
        problem = decaying(diffusion=0.01, bounds=(0, 0.3))[0]
    with pytest.warns(RuntimeWarning, match="bounds clip"):
        problem.observe([[0.1]])


def test_nothing_is_recorded_without_parameters():
    problem = TransientProblem(
        fem.functionspace(mesh.create_unit_interval(comm, 4), ("DG", 0)),
        1.0,
        diffusion=1.0,
        initial=2,
        inflow=2,
    )
    value = problem.observe(problem.advance(1) * ufl.dx)
    assert not value.requires_grad and float(value) == pytest.approx(2)
    assert problem._results.state.memory.run.tape is None
