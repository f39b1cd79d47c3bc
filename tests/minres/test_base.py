"""Lagrange functions beside a dense network."""

from mpi4py import MPI

import numpy as np
import pytest
import torch
from dolfinx import fem, mesh
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from variational import convection_diffusion, perceptron, poisson

from benchmarks.problems.textbook import aligned, case_1, judge, oblique, rotating
from dolfinx_nnminres import (
    AdvectionReactionProblem,
    EnrichedReLU,
    PointSource,
    ShallowReLU,
    TorchNetwork,
)
from dolfinx_nnminres.backend.parallel import torch_defaults
from dolfinx_nnminres.minres.networks.dense.system import evaluate

parallel = pytest.mark.parallel
COMM = MPI.COMM_WORLD


def with_base(activation, *sizes, evaluations=4):
    return TorchNetwork(perceptron(activation, *sizes), evaluations=evaluations, base=3)


@parallel
@pytest.mark.filterwarnings("ignore:The answer is in doubt")
@pytest.mark.parametrize(
    "case, space, effectivity",
    [
        (lambda: case_1(4, 0.01), lambda: ShallowReLU(5, base=3), 0.95),
        (lambda: oblique(5), lambda: ShallowReLU(2, base=3), 0.95),
        (lambda: aligned(4), lambda: with_base(nn.ReLU, 2, 4), 0.99),
        (lambda: rotating(5), lambda: with_base(nn.ReLU, 2, 6, 6), 0),
        (
            lambda: oblique(4, cell_type=mesh.CellType.quadrilateral),
            lambda: with_base(nn.Tanh, 2, 4),
            0,
        ),
    ],
)
def test_a_network_adds_to_its_base(case, space, effectivity):
    case = case()
    alone = case.problem(test_space=EnrichedReLU(3, max_neurons=0))
    problem = case.problem(test_space=space())
    alone.solve()
    problem.solve()
    base = judge(case, alone)
    both = judge(case, problem)
    assert problem.report.converged and problem.report.caveat is None
    assert both.ratio <= base.ratio + 1e-4
    assert max(effectivity, base.effectivity - 1e-4) <= both.effectivity <= 1 + 1e-5
    assert both.estimate == pytest.approx(1, abs=0.02)


@parallel
def test_a_base_finds_a_constant_in_the_graph_norm():
    U = fem.functionspace(mesh.create_unit_square(COMM, 3, 3), ("DG", 0))
    space = with_base(nn.Tanh, 2, 3)
    problem = AdvectionReactionProblem(U, (0, 0.2), inflow=1, test_norm="graph", test_space=space)
    np.testing.assert_allclose(problem.solve().x.array, 1, atol=1e-6)


def test_with_a_base_minres_in_the_energy_norm_is_galerkin():
    problem = poisson(mesh.create_unit_square(COMM, 4, 4), test_space=with_base(nn.Tanh, 2, 3))
    assert problem.solve().x.array.max() == pytest.approx(9 / 128, rel=1e-4)


def test_a_base_finds_the_minimiser_where_the_inf_sup_constant_is_small():
    problem, least, minimiser = convection_diffusion(16, 0.01, test_space=ShallowReLU(4, base=3))
    np.testing.assert_allclose(problem.solve().x.array, minimiser, atol=1e-3)
    assert problem.residual.norm == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("activation", [nn.ReLU, nn.Tanh])
@torch_defaults()
def test_the_gradient_with_a_base(activation):
    space = with_base(activation, 2, 5, 4)
    problem = rotating(2).problem(test_space=space)
    problem.estimate(problem.u)
    trainer = problem._spaces.trainer
    w = problem._basis.combine(np.ones((8, 1)))
    parameters = list(space.module.parameters())
    start = parameters_to_vector(parameters)
    direction = torch.randn(len(start), generator=torch.Generator().manual_seed(0))
    losses = []
    for step in (1e-5, -1e-5, 0):
        vector_to_parameters(start + step * direction, parameters)
        losses.append(evaluate(trainer._network, trainer._forms, w).loss)
    slope = parameters_to_vector([p.grad for p in parameters]) @ direction
    assert float(slope) == pytest.approx((losses[0] - losses[1]) / 2e-5, rel=1e-2)


@parallel
def test_a_base_is_saved_and_belongs_to_its_degree():
    case = oblique(3)

    def make(base):
        module = perceptron(nn.ReLU, 2, 4)
        return case.problem(test_space=TorchNetwork(module, evaluations=2, base=base))

    x = torch.from_numpy(np.random.default_rng(0).random((20, 2)))
    for base in (None, 3):
        network = make(base).estimate(case.problem().u).network
        state = network.state_dict()
        torch.testing.assert_close(make(3).load_network(state)(x), network(x), rtol=0, atol=1e-12)
    for base in (None, 4):
        with pytest.raises(ValueError, match="'base'"):
            make(base).load_network(state)


class Spoilt(nn.Module):
    def __init__(self, spoil):
        super().__init__()
        self.layers = perceptron(nn.Tanh, 2, 3)
        self.spoil = spoil

    def forward(self, x):
        return self.spoil(self.layers(x), x)


@parallel
@pytest.mark.parametrize(
    "space, words",
    [
        (lambda: ShallowReLU(4, base=1), "base=1 is too low.*at least 2"),
        (lambda: ShallowReLU(4, base=2.5), "base must be an integer"),
        (lambda: TorchNetwork(nn.Linear(2, 1), base=0), "base must be positive"),
        (lambda: TorchNetwork(Spoilt(lambda y, x: y.float()), base=3), "float64"),
        (lambda: TorchNetwork(Spoilt(lambda y, x: y + (x[:, :1] - 0.1).log()), base=3), "NaN"),
    ],
)
def test_bad_input(space, words):
    with pytest.raises((TypeError, ValueError), match=words):
        oblique(3).problem(test_space=space()).solve()


def test_a_base_that_sees_too_little_in_its_norm_is_in_doubt():
    """With so slow a flow, the graph norm is all but L², and hides the source from quadratics."""
    U = fem.functionspace(mesh.create_interval(COMM, 4, [0, 500]), ("DG", 0))
    data = {"reaction": 1e-8, "point_sources": [PointSource([310.0])], "test_norm": "graph"}
    frozen = perceptron(nn.Tanh, 1, 1).requires_grad_(False)
    problem = AdvectionReactionProblem(U, -1e-5, **data, test_space=TorchNetwork(frozen, base=2))
    with pytest.warns(RuntimeWarning, match="depends on the units"):
        problem.solve()
