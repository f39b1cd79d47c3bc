"""The dense networks: the paper's in 2D, and the user's own."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from dolfinx import fem
from torch import nn

from benchmarks.measures.exact import Measure
from benchmarks.problems.textbook import dirac, judge, oblique, vertical
from dolfinx_nnminres import ShallowReLU, TorchNetwork

parallel = pytest.mark.parallel


def perceptron(activation, *sizes, seed=0):
    torch.manual_seed(seed)
    layers = [m for a, b in pairwise(sizes) for m in (nn.Linear(a, b), activation())]
    return nn.Sequential(*layers, nn.Linear(sizes[-1], 1))


def vertical_test(test_space):
    """The residual of one half, and the relative error of B*r."""
    case = vertical(1)
    problem = case.problem(test_space=test_space)
    half = fem.Function(problem.u.function_space)
    half.x.array[:] = 0.5
    residual, rule = problem.estimate(half), Measure(case.mesh, case.exact, depth=11)
    return residual, rule.norm(rule.exact - 0.5 - residual.correction.eval(rule.points)) / 0.5


@parallel
def test_eight_ridges_find_the_jump_of_the_vertical_test():
    residual, error = vertical_test(ShallowReLU(neurons=8))
    assert error <= 0.01
    assert 0.499 <= residual.norm <= 0.5
    np.testing.assert_allclose(residual.eval([[0.2, 0.5], [0.9, 0]]), [-0.25, 0.5], atol=1e-3)


@pytest.mark.parametrize("seed", [0, 1])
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
def test_a_solve_with_the_users_network():
    case = dirac(2, 2 / 3)
    problem = case.problem(test_space=TorchNetwork(perceptron(nn.ReLU, 1, 12), evaluations=100))
    problem.solve()
    figures = judge(case, problem)
    assert figures.ratio <= 1.02
    assert 0.9 <= figures.effectivity <= 1 + 1e-6


def test_a_solve_with_ridges():
    case = oblique(1)
    problem = case.problem(test_space=ShallowReLU(5))
    problem.solve()
    figures = judge(case, problem)
    assert figures.ratio <= 1.2
    assert 0.5 <= figures.effectivity <= 1


def test_torch_is_left_as_it_was():
    before = torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state()
    for case, space in ((dirac(2, 0.3), ShallowReLU(3)), (vertical(1), ShallowReLU(2))):
        problem = case.problem(test_space=space)
        problem.estimate(problem.u)
    assert (torch.get_default_dtype(), torch.get_num_threads()) == before[:2]
    assert torch.equal(torch.get_rng_state(), before[2])
    assert torch.is_grad_enabled()
