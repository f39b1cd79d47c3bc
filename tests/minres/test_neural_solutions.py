"""A torch module as the solution: its dual norm, its gradient and its error."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem, mesh
from torch import nn
from variational import linear_elements, perceptron, poisson

from benchmarks.problems.textbook import dirac, oblique, vertical
from dolfinx_nnminres import (
    AdvectionReactionProblem,
    EnrichedReLU,
    MinResProblem,
    PatchReLU,
    ShallowReLU,
    TorchNetwork,
)

parallel = pytest.mark.parallel
COMM = MPI.COMM_WORLD
# The square of the L² distance from a unit step to (1 + tanh(x)) / 2.
SMEARED = np.log(2) - 0.5


class Formula(nn.Module):
    """A function of the points and of some parameters."""

    def __init__(self, function, *parameters):
        super().__init__()
        self.function = function
        self.theta = nn.Parameter(torch.tensor(parameters, dtype=torch.float64))

    def forward(self, x):
        return self.function(x, *self.theta)


def front(position, width):
    return Formula(lambda x, a, w: (1 + torch.tanh((x[:, 0] - a) / w)) / 2, position, width)


def bubble(height):
    return Formula(lambda x, a: a * torch.sin(torch.pi * x).prod(1), height)


def sine_poisson(comm):
    """Its solution is ``bubble(1)``, with the energy norm π / √2."""
    msh = mesh.create_unit_square(comm, 4, 4)
    x, y = ufl.SpatialCoordinate(msh)
    return poisson(msh, 2 * np.pi**2 * ufl.sin(np.pi * x) * ufl.sin(np.pi * y))


@parallel
@pytest.mark.parametrize("width", [0.02, 0.001])
@pytest.mark.parametrize("case", [lambda: dirac(3, 0.5), lambda: vertical(3)])
def test_the_loss_is_the_error_of_a_smeared_jump(case, width):
    problem = case().problem()
    module = front(0.5, width)
    error = (SMEARED * width) ** 0.5
    assert 0.95 * error <= problem.dual_norm(module)().item() <= 1.001 * error
    residual = problem.estimate(module)
    assert residual.error == pytest.approx(error, rel=0.02) and residual.caveat is None
    assert 0.95 * error <= residual.norm <= residual.error


@pytest.mark.parametrize("case", [lambda: dirac(3, 0.5), lambda: vertical(3)])
def test_verify_brackets_the_error_of_a_module(case):
    interval = case().problem().verify(front(0.5, 0.01))
    assert interval.lower <= (SMEARED * 0.01) ** 0.5 <= interval.upper <= 1.1 * interval.lower


@pytest.mark.parametrize("case", [lambda: dirac(3, 0.5), lambda: vertical(3)])
def test_retraining_finds_a_front_that_has_moved(case):
    module = front(0.5, 0.02)
    loss = case().problem().dual_norm(module)
    with torch.no_grad():
        module.theta.copy_(torch.tensor([0.56, 1e-3]))
    loss.retrain()
    # Half of the width is how much of the gap the smeared front fills, in the square.
    assert 0.9 <= loss().item() / (0.06 - 0.5e-3) ** 0.5 <= 1.01


@pytest.mark.parametrize(
    "case, space",
    [
        (lambda: dirac(3, 0.5), lambda: ShallowReLU(3)),
        (lambda: oblique(2), lambda: EnrichedReLU(max_neurons=0)),
        (lambda: oblique(2), lambda: PatchReLU(steps=2)),
        (lambda: oblique(2), lambda: TorchNetwork(perceptron(nn.ReLU, 2, 4), evaluations=1)),
        (lambda: oblique(2), lambda: TorchNetwork(perceptron(nn.ReLU, 2, 4), None, 2, base=3)),
    ],
)
def test_a_module_has_the_residual_of_the_function_that_it_equals(case, space):
    problem = case().problem(("DG", 1), test_space=space())
    w = problem.u.copy()
    w.interpolate(lambda x: 1 - x[0])
    expected = problem.estimate(w).norm
    problem = case().problem(("DG", 1), test_space=space())
    loss = problem.dual_norm(Formula(lambda x: 1 - x[:, 0]))
    assert loss().item() == pytest.approx(expected, rel=1e-4)


@parallel
def test_the_loss_and_its_gradient_in_the_energy_norm():
    module = bubble(0.25)
    problem = sine_poisson(COMM)
    loss = problem.dual_norm(module)()
    loss.backward()
    assert loss.item() == pytest.approx(0.75 * np.pi / 2**0.5, rel=1e-5)
    assert module.theta.grad.item() == pytest.approx(-np.pi / 2**0.5, rel=1e-5)
    assert problem.estimate(bubble(1)).norm < 1e-5


def test_terms_on_the_boundary_see_the_module():
    """−u″ = 0 with u′(1) + u(1) = 2 and u′(0) = u(0) − 2 has u = 2."""
    _, v, energy, _ = linear_elements(mesh.create_unit_interval(COMM, 3))
    a = energy + ufl.TrialFunction(v.ufl_function_space()) * v * ufl.ds
    problem = MinResProblem(a, 2 * v * ufl.ds, a)
    assert problem.estimate(Formula(lambda x, c: c + 0 * x, 1.5)).norm == pytest.approx(0.5**0.5)


@pytest.mark.parametrize("make", [lambda: dirac(3, 2 / 3).problem(), lambda: sine_poisson(COMM)])
def test_gradcheck(make):
    problem = make()
    dim = problem.u.function_space.mesh.topology.dim
    layers = perceptron(nn.Tanh, dim, 2).double()
    module = Formula(lambda x: layers(x)[:, 0] * (x * (1 - x)).prod(1))
    module.layers = layers
    loss = problem.dual_norm(module)
    assert torch.autograd.gradcheck(lambda *_: loss(), tuple(layers.parameters()))
    with torch.no_grad():
        assert not loss().requires_grad
    assert torch.get_default_dtype() == torch.float32


@parallel
@pytest.mark.parametrize(
    "case", [lambda comm: dirac(1, 2 / 3, comm), lambda comm: oblique(3, comm)]
)
def test_all_ranks_have_the_gradient_of_one(case):
    found = []
    for comm in (MPI.COMM_SELF, COMM):
        problem = case(comm).problem()
        dim = problem.u.function_space.mesh.topology.dim
        module = perceptron(nn.Tanh, dim, 4, seed=comm.rank).double()
        loss = problem.dual_norm(module)()
        loss.backward()
        found.append(
            torch.cat([loss.detach()[None], *(p.grad.ravel() for p in module.parameters())])
        )
    torch.testing.assert_close(*found, rtol=1e-6, atol=1e-9)


def test_descent_on_the_loss_finds_the_jump():
    module = front(0.3, 0.2)
    loss = dirac(4, 2 / 3).problem().dual_norm(module)
    for _ in range(2):
        optimizer = torch.optim.LBFGS(module.parameters(), line_search_fn="strong_wolfe")

        def closure():
            module.zero_grad()
            value = loss()
            value.backward()
            return value

        optimizer.step(closure)
        loss.retrain()
    position, width = module.theta.tolist()
    assert position == pytest.approx(2 / 3, abs=0.005) and 0 < width < 0.005


def test_a_flat_mesh_in_three_dimensions_gives_all_coordinates():
    domain = ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(3,)))
    nodes = np.array([[5.0, 0, 7], [5, 0.5, 7], [5, 1, 7]])
    msh = mesh.create_mesh(MPI.COMM_SELF, cells=np.array([[0, 1], [1, 2]]), x=nodes, e=domain)
    problem = AdvectionReactionProblem(fem.functionspace(msh, ("DG", 0)), (0, 1, 0), source=35)
    assert problem.estimate(Formula(lambda x: x.prod(1))).error < 1e-8


@parallel
def test_a_module_without_the_boundary_values_is_in_doubt():
    module = Formula(lambda x, a: bubble(1)(x) + a, 0.1)
    problem = sine_poisson(COMM)
    assert "misses the values of bcs by up to 0.1" in problem.estimate(module).caveat
    with pytest.warns(RuntimeWarning, match="bcs"):
        problem.dual_norm(module)


@parallel
@pytest.mark.parametrize(
    "module, words",
    [
        (lambda: nn.Linear(3, 1).double(), r"must take shape \(n, 2\)"),
        (lambda: nn.Linear(2, 2).double(), r"but gives \(7, 2\)"),
        (lambda: nn.Linear(2, 1), r"float64.*module.double\(\)"),
        (lambda: Formula(lambda x: x[:, 0].float()), "float64, not torch.float32"),
        (lambda: Formula(lambda x: (x.sum(1) - 0.1).log()), "NaN"),
        (lambda: Formula(lambda x: x[:, 0] - x.mean()), "no function of position"),
    ],
)
def test_bad_modules_are_refused(module, words):
    problem = oblique(3).problem()
    for method in (problem.dual_norm, problem.estimate, problem.verify):
        torch.manual_seed(0)
        with pytest.raises((TypeError, ValueError), match=words):
            method(module())


@parallel
def test_other_bad_input():
    case = oblique(2)
    module = front(0.5, 0.1)
    with pytest.raises(TypeError, match="module must be a Module"):
        case.problem().dual_norm(torch.sin)
    for name in ("dual_norm", "estimate"):
        with pytest.raises(ValueError, match="does not serve a problem with diffusion"):
            getattr(case.problem(diffusion=0.1), name)(module)
    loss = case.problem().dual_norm(module)
    module.theta.data[0] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        loss()
    if COMM.size > 1:
        with pytest.raises(ValueError, match="other parameters on each rank"):
            case.problem().estimate(front(COMM.rank, 0.1))


@parallel
@pytest.mark.parametrize(
    "spoil, words",
    [
        (lambda u, x: u(x) + 0.1 * (u(x) > 0.3), "jumps, by 0.1"),
        (lambda u, x: torch.where(x[:, 0] < 0.5, u(x), 1.01 * u(x)), "jumps, by 0.01"),
        (lambda u, x: u(x.detach()), "autograd does not see"),
        (lambda u, x: torch.where(u(x) < 0.3, u(x), 2 * u(x) - 0.3), None),
        (lambda u, x: u(x) * torch.tanh(1e5 * (x[:, 0] - 0.3)), None),
    ],
)
def test_forms_with_a_gradient_need_a_continuous_module(spoil, words):
    module = Formula(lambda x: spoil(bubble(1), x))
    if words is None:
        assert sine_poisson(COMM).estimate(module).norm > 0.1
        return
    with pytest.raises(ValueError, match=words):
        sine_poisson(COMM).estimate(module)
