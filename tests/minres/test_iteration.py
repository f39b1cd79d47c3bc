"""Algorithm 1, step by step, and when it may say that it has converged."""

import warnings
from itertools import pairwise

from mpi4py import MPI

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem, mesh
from variational import convection_diffusion, linear_elements, perceptron, poisson

from benchmarks.problems.textbook import case_1, dirac, oblique, vertical
from dolfinx_nnminres import (
    AdvectionReactionProblem,
    ConvergenceWarning,
    EnrichedReLU,
    MinResProblem,
    ShallowReLU,
    TorchNetwork,
    Uzawa,
)

parallel = pytest.mark.parallel
COMM = MPI.COMM_WORLD


def norm(expression):
    return COMM.allreduce(fem.assemble_scalar(fem.form(expression**2 * ufl.dx))) ** 0.5


@parallel
@pytest.mark.parametrize(
    "case, options",
    [
        (lambda: dirac(4, 2 / 3), {"test_space": ShallowReLU(5), "test_norm": "graph"}),
        (lambda: case_1(4, 0.1), {"uzawa": Uzawa(relaxation=0.8)}),
        (lambda: oblique(3), {"test_space": EnrichedReLU(), "uzawa": Uzawa(accelerate=False)}),
    ],
)
def test_a_loop_that_runs_out_is_a_solve(case, options):
    case = case()
    solved = case.problem(**options)
    solved.solve()
    problem = case.problem(**options)
    steps = list(problem.iterate())
    assert problem.report == solved.report
    np.testing.assert_array_equal(problem.u.x.array, solved.u.x.array)
    assert [step.k for step in steps] == list(range(solved.report.iterations + 1))
    assert not steps[0].u.x.array.any()
    history = [(step.residual.norm, step.update_norm) for step in steps]
    np.testing.assert_allclose(history, solved.report.history, rtol=1e-6)
    for step, following in pairwise(steps):
        assert norm(following.u - step.u) == pytest.approx(step.update_norm, rel=1e-6)


@pytest.mark.parametrize("case", [lambda: case_1(4, 0.1), lambda: oblique(3)])
def test_the_default_test_space_takes_the_papers_iteration(case):
    case = case()
    problem = case.problem()
    steps = list(problem.iterate())
    assert len(steps) > 2 and problem.report.converged
    assert norm(problem.u - case.problem().solve()) < 0.1 * problem.residual.norm


@parallel
def test_a_loop_can_be_left_and_started_again():
    problem = dirac(4, 2 / 3).problem(uzawa=Uzawa(relaxation=0.5))
    problem.u.x.array[:] = 7
    for step in problem.iterate():
        assert torch.is_grad_enabled() and torch.get_default_dtype() == torch.float32
        assert problem.estimate(step.u).norm == pytest.approx(step.residual.norm, rel=1e-6)
        if step.k == 2:
            break
    assert (problem.u.x.array == 7).all()
    with pytest.raises(RuntimeError, match="solve"):
        _ = problem.report
    resumed = list(problem.iterate(start=step.u))
    np.testing.assert_array_equal(resumed[0].u.x.array, step.u.x.array)
    assert resumed[1].update_norm == pytest.approx(step.update_norm / 2)
    assert problem.report.converged


def test_a_solve_ends_an_open_loop():
    problem = oblique(2).problem()
    steps = problem.iterate()
    next(steps)
    problem.solve()
    with pytest.raises(RuntimeError, match="cannot go on"):
        next(steps)


@parallel
def test_bad_starts_and_problems_are_refused_at_the_call():
    case = oblique(2)
    problem = case.problem()
    broken = problem.u.copy()
    broken.x.array[: COMM.rank == 0] = np.nan
    for start, words in (
        (fem.Function(fem.functionspace(case.mesh, ("DG", 1))), "start must be a Function in"),
        (oblique(2).problem().u, "on the same mesh"),
        (np.zeros(8), "start must be a Function"),
        (broken, "start contains NaN"),
    ):
        with pytest.raises((TypeError, ValueError), match=words):
            problem.iterate(start)
    with pytest.raises(ValueError, match="iterate does not serve a problem with diffusion"):
        case.problem(diffusion=0.1).iterate()


def test_a_start_takes_the_dirichlet_values():
    problem = poisson(mesh.create_unit_square(COMM, 4, 4))
    start = problem.u.copy()
    start.x.array[:] = 1
    assert next(problem.iterate(start)).u.x.array.sum() == 9


def test_a_network_that_cannot_reach_the_minimiser_says_so():
    space = TorchNetwork(perceptron(torch.nn.Tanh, 2, 3), evaluations=2)
    problem = poisson(mesh.create_unit_square(COMM, 4, 4), test_space=space)
    with (
        pytest.warns(RuntimeWarning, match="3 neurons for 9 unknowns.*base=4"),
        pytest.warns(ConvergenceWarning, match="away from the minimiser.*a base"),
    ):
        problem.solve()
    assert not problem.report.converged
    assert abs(problem.u.x.array.max() - 9 / 128) > 0.005


@pytest.mark.parametrize(
    "diffusion, uzawa, converges",
    [
        (0.1, Uzawa(), True),
        (0.01, Uzawa(max_iterations=4), False),
        (0.1, Uzawa(relaxation=0.01, atol=0.01), False),
    ],
)
def test_converged_means_near_the_minimiser(diffusion, uzawa, converges):
    problem, least, minimiser = convection_diffusion(
        8, diffusion, test_space=ShallowReLU(24), uzawa=uzawa
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        values = problem.solve().x.array
    distance = abs(values - minimiser).max() / abs(minimiser).max()
    assert problem.report.converged == converges == (distance < 0.02)
    assert problem.residual.norm <= least or not converges


@pytest.mark.parametrize("test_norm, updates", [("optimal", 1), ("graph", 8)])
def test_a_solution_in_the_trial_space_takes_one_training(test_norm, updates, caplog):
    case = vertical(2)
    problem = case.problem(test_space=ShallowReLU(8), test_norm=test_norm)
    with caplog.at_level("INFO", "dolfinx_nnminres"):
        uh = problem.solve()
    assert problem.report.reason == "tolerance" and problem.report.iterations <= updates
    assert sum("Training step 1 of" in message for message in caplog.messages) == 1
    exact = case.exact(uh.function_space.tabulate_dof_coordinates().T)
    np.testing.assert_allclose(uh.x.array, exact, atol=1e-3)


@parallel
@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("fault", ["no condition", "half of the domain", "negative"])
def test_a_singular_inner_product_is_refused(dim, fault):
    msh = mesh.create_unit_interval(COMM, 6) if dim == 1 else mesh.create_unit_square(COMM, 4, 4)
    u, v, energy, bcs = linear_elements(msh)
    half = ufl.conditional(ufl.SpatialCoordinate(msh)[0] < 0.5, 1.0, 0.0)
    inner_product, test_bcs = {
        "no condition": (energy, []),
        "half of the domain": (half * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, bcs),
        "negative": (-energy, bcs),
    }[fault]
    problem = MinResProblem(energy, v * ufl.dx, inner_product, bcs=bcs, test_bcs=test_bcs)
    with pytest.raises(ValueError, match="inner product is not finite and positive definite"):
        problem.solve()


def test_zero_data_end_at_once():
    U = fem.functionspace(mesh.create_unit_interval(COMM, 4), ("DG", 0))
    problem = AdvectionReactionProblem(U, 1.0, test_space=ShallowReLU(4))
    assert not problem.solve().x.array.any()
    assert problem.report.converged and problem.report.iterations == 0


def test_an_atol_that_stops_too_soon_is_named():
    problem = dirac(4, 2 / 3).problem(uzawa=Uzawa(relaxation=1e-6, atol=1e-4))
    with pytest.warns(ConvergenceWarning, match="lower atol"):
        problem.solve()
    assert "neurons" not in problem.report.caveat


def test_a_graph_norm_that_does_not_suit_the_units_is_in_doubt():
    msh = mesh.create_rectangle(COMM, [[0, 0], [500, 20]], [4, 4])
    g = ufl.conditional(ufl.SpatialCoordinate(msh)[1] > 6, 1.0, 0.0)
    U = fem.functionspace(msh, ("DG", 0))
    problem = AdvectionReactionProblem(U, (5e-6, 8e-8), inflow=g, test_norm="graph")
    with pytest.warns(RuntimeWarning, match="depends on the units"):
        problem.solve()
