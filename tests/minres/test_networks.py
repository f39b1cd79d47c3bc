"""The dense networks: the paper's in 2D, and the user's own."""

import logging
import warnings

import numpy as np
import pytest
import torch
from dolfinx import fem
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from variational import perceptron

from benchmarks.measures.exact import Measure
from benchmarks.problems.textbook import dirac, judge, oblique, rotating, vertical
from dolfinx_nnminres import ShallowReLU, TorchNetwork
from dolfinx_nnminres.backend.parallel import torch_defaults
from dolfinx_nnminres.minres.networks.dense.system import evaluate

parallel = pytest.mark.parallel


def vertical_test(test_space):
    """The residual of one half, and the relative error of B*r."""
    case = vertical(1)
    problem = case.problem(test_space=test_space)
    half = fem.Function(problem.u.function_space)
    half.x.array[:] = 0.5
    residual = problem.estimate(half)
    rule = Measure(case.mesh, case.exact, depth=11)
    return residual, rule.norm(rule.exact - 0.5 - residual.correction.eval(rule.points)) / 0.5


@parallel
def test_eight_ridges_find_the_jump_of_the_vertical_test():
    residual, error = vertical_test(ShallowReLU(neurons=8))
    assert error <= 0.01
    assert 0.499 <= residual.norm <= 0.5
    np.testing.assert_allclose(residual.eval([[0.2, 0.5], [0.9, 0]]), [-0.25, 0.5], atol=1e-3)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_deep_relu_network_finds_it_too(seed):
    residual, error = vertical_test(TorchNetwork(perceptron(nn.ReLU, 2, 8, 8, seed=seed)))
    assert error <= 0.05
    assert residual.norm <= 0.5
    assert residual.caveat is None


@parallel
def test_a_smooth_network_with_the_users_optimiser():
    module = perceptron(nn.Tanh, 2, 6)
    optimizer = torch.optim.Adam(module.parameters(), lr=0.1)
    residual, _ = vertical_test(TorchNetwork(module, optimizer, evaluations=60))
    assert optimizer.state
    assert 0.45 <= residual.norm <= 0.5
    np.testing.assert_allclose(residual.eval([[0.2, 1], [0.9, 1]]), 0, atol=1e-12)


def test_a_discontinuous_network_is_reported():
    class Step(nn.Module):
        def forward(self, x):
            return (x[:, 1] < 0.37) * (x[:, 0] - 0.5)

    residual, _ = vertical_test(TorchNetwork(Step()))
    assert residual.caveat is not None


@parallel
@pytest.mark.slow
def test_a_solve_with_the_users_network():
    case = dirac(2, 2 / 3)
    problem = case.problem(test_space=TorchNetwork(perceptron(nn.ReLU, 1, 12), evaluations=40))
    problem.solve()
    figures = judge(case, problem)
    assert figures.ratio <= 1.02
    assert 0.9 <= figures.effectivity <= 1 + 1e-6


def test_a_solve_with_ridges():
    case = oblique(1)
    problem = case.problem(test_space=ShallowReLU(5))
    problem.solve()
    figures = judge(case, problem)
    assert figures.ratio <= 1.05
    assert 0.5 <= figures.effectivity <= 1
    assert problem.report.caveat is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "space", [lambda: ShallowReLU(32), lambda: TorchNetwork(perceptron(nn.ReLU, 2, 32, 32))]
)
def test_dense_networks_solve_on_32_cells(space):
    case = rotating(4)
    problem = case.problem(test_space=space())
    problem.solve()
    assert judge(case, problem).ratio <= 1.05
    assert problem.report.caveat is None


@pytest.mark.parametrize("activation", [nn.ReLU, nn.Tanh])
@torch_defaults()
def test_the_gradient_follows_the_kinks(activation):
    module = perceptron(activation, 2, 5, 4)
    case = rotating(2)
    problem = case.problem(test_space=TorchNetwork(module, evaluations=3))
    problem.estimate(problem.u)
    trainer = problem._spaces.trainer
    w = problem._basis.combine(np.ones((8, 1)))
    parameters = list(module.parameters())
    start = parameters_to_vector(parameters)
    losses = []
    direction = torch.randn(len(start), generator=torch.Generator().manual_seed(0))
    for step in (1e-6, -1e-6, 0):
        vector_to_parameters(start + step * direction, parameters)
        losses.append(evaluate(trainer._network, trainer._forms, w).loss)
    slope = parameters_to_vector([p.grad for p in parameters]) @ direction
    assert float(slope) == pytest.approx((losses[0] - losses[1]) / 2e-6, rel=1e-3)


@pytest.mark.parametrize("evaluations", [1, 2, 7])
def test_a_training_keeps_its_budget_and_logs(evaluations, caplog, monkeypatch):
    monkeypatch.setattr("dolfinx_nnminres.minres.networks.progress.DELAY", 0)
    with caplog.at_level(logging.INFO, "dolfinx_nnminres"):
        vertical_test(TorchNetwork(perceptron(nn.ReLU, 2, 4), evaluations=evaluations))
    assert sum("Training step" in message for message in caplog.messages) == evaluations


@parallel
@pytest.mark.slow
def test_a_network_that_is_too_small_for_its_mesh_warns_before_it_trains():
    module = perceptron(nn.ReLU, 2, 4)
    problem = oblique(3).problem(test_space=TorchNetwork(module, evaluations=2))
    before = parameters_to_vector(module.parameters())
    with (
        warnings.catch_warnings(),
        pytest.raises(RuntimeWarning, match=r"4 neurons for 18.*PatchReLU"),
    ):
        warnings.simplefilter("error", RuntimeWarning)
        problem.solve()
    assert torch.equal(parameters_to_vector(module.parameters()), before)
    with pytest.warns(RuntimeWarning, match="PatchReLU") as caught:
        problem.solve()
    assert caught[0].filename == __file__
    assert "only 4 neurons" in problem.report.caveat


def test_torch_is_left_as_it_was():
    before = torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state()
    for case, space in ((dirac(2, 0.3), ShallowReLU(3)), (vertical(1), ShallowReLU(2))):
        problem = case.problem(test_space=space)
        problem.estimate(problem.u)
    assert (torch.get_default_dtype(), torch.get_num_threads()) == before[:2]
    assert torch.equal(torch.get_rng_state(), before[2])
    assert torch.is_grad_enabled()
