"""The identities and bounds of the method, measured by a rule of their own."""

import pickle
from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
import torch
from dolfinx import fem

from benchmarks.measures.exact import Measure
from benchmarks.problems.one_dimension import interval
from benchmarks.problems.textbook import Case, case_1, dirac, judge, oblique, vertical
from dolfinx_nnminres import ConvergenceWarning, EnrichedReLU, ShallowReLU, Uzawa
from dolfinx_nnminres.backend.parallel import torch_defaults
from dolfinx_nnminres.minres.networks.dense.system import evaluate

BETA = 0.05


def jet(residual, points):
    x = torch.tensor(points[:, :1], requires_grad=True)
    values = residual.network(x)
    return values.detach().numpy(), torch.autograd.grad(values.sum(), x)[0].numpy()[:, 0]


def fine_measure(case):
    """The same interval in many cells, since the rule does not know the network's kinks."""
    return Measure(case_1(100_000, comm=MPI.COMM_SELF).mesh, case.exact)


def piecewise_constant(uh, x):
    order = np.argsort(uh.function_space.tabulate_dof_coordinates()[:, 0])
    return uh.x.array[order][(x * len(order)).astype(int)]


@pytest.mark.parametrize("norm", ["optimal", "graph"])
def test_the_squared_norm_is_the_residual_at_the_network(norm):
    case = case_1(4, BETA)
    problem = case.problem(test_space=ShallowReLU(6), test_norm=norm)
    uh = problem.solve()
    rule = fine_measure(case)
    x = rule.points[:, 0]
    (r, slope) = jet(problem.residual, rule.points)
    image = r - BETA * slope
    square = rule.integral(image**2 if norm == "optimal" else r**2 + (BETA * slope) ** 2)
    defect = rule.integral((x < 0.5) * r - piecewise_constant(uh, x) * image)
    assert problem.residual.norm**2 == pytest.approx(square, rel=1e-3)
    assert problem.residual.norm**2 == pytest.approx(defect, rel=1e-3)


@pytest.mark.parametrize("neurons", [2, 5, 12])
def test_pythagoras_in_one_dimension(neurons):
    case = case_1(4, BETA)
    problem = case.problem(test_space=ShallowReLU(neurons))
    w = fem.Function(problem.u.function_space)
    w.interpolate(lambda x: 1 - x[0])
    residual = problem.estimate(w)
    rule = fine_measure(case)
    r, slope = jet(residual, rule.points)
    error = rule.exact - piecewise_constant(w, rule.points[:, 0])
    missed = rule.norm(error - (r - BETA * slope))
    assert missed > 0.02 * rule.norm(error)
    assert residual.norm**2 + missed**2 == pytest.approx(rule.norm(error) ** 2, rel=1e-3)


@pytest.mark.parametrize("neurons", [0, None])
def test_pythagoras_in_two_dimensions(neurons):
    case = oblique(6)
    problem = case.problem(test_space=EnrichedReLU(max_neurons=neurons))
    uh = problem.solve()
    rule = Measure(case.mesh, case.exact)
    error = rule.exact - rule.values(uh)
    missed = rule.norm(error - problem.residual.correction.eval(rule.points))
    assert problem.residual.norm**2 + missed**2 == pytest.approx(rule.norm(error) ** 2, rel=3e-3)


@pytest.mark.parametrize(
    "case, space, effectivity",
    [
        (lambda: case_1(3, BETA), ShallowReLU(8), 0.97),
        (lambda: case_1(8, 1.0), ShallowReLU(), 0.99),
        (lambda: oblique(4), EnrichedReLU(max_neurons=0), 0.73),
        (lambda: oblique(4), EnrichedReLU(), 0.98),
    ],
)
def test_the_a_priori_and_a_posteriori_bounds(case, space, effectivity):
    """In the optimal norm b has both constants 1, and the Fortin constant is 1 / inf_sup."""
    case = case()
    problem = case.problem(test_space=space, uzawa=Uzawa(rtol=1e-8))
    uh = problem.solve()
    rule = Measure(case.mesh, case.exact)
    error = rule.error(uh)
    best = rule.best(uh.function_space)
    constant = problem.inf_sup()
    assert 0.1 < constant <= 1 + 1e-9
    assert (1 - 1e-12) * best <= error <= (1 + 1e-3) * best / constant
    assert effectivity * error <= problem.residual.norm <= (1 + 1e-3) * error
    # B*r_n is orthogonal to the trial space. So u_h lacks of the best only what r_n has missed.
    missed = rule.norm(rule.exact - rule.values(uh) - problem.residual.correction.eval(rule.points))
    assert error**2 - best**2 <= missed**2


@pytest.mark.filterwarnings("ignore:The answer is in doubt")
def test_inf_sup_vanishes_for_a_network_with_too_few_neurons():
    problem = dirac(4, 2 / 3).problem(test_space=ShallowReLU(3))
    problem.solve()
    assert problem.inf_sup() < 1e-6


@pytest.mark.parametrize("rho", [0.3, 0.6, 1.5])
def test_the_iteration_contracts_by_one_minus_rho(rho):
    problem = dirac(4, 2 / 3).problem(uzawa=Uzawa(relaxation=rho, rtol=1e-7))
    problem.solve()
    updates = np.array([step.update_norm for step in problem.report.history])
    assert len(updates) > 10
    np.testing.assert_allclose(updates[1:] / updates[:-1], abs(1 - rho), rtol=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("case", [lambda: dirac(4, 2 / 3), lambda: oblique(4)])
@pytest.mark.parametrize("rho", [2.5, 1e6, 1e200])
def test_too_much_relaxation_is_reported(case, rho):
    problem = case().problem(uzawa=Uzawa(relaxation=rho))
    with pytest.warns(ConvergenceWarning, match="diverged"):
        uh = problem.solve()
    assert (problem.report.converged, problem.report.reason) == (False, "diverged")
    assert np.abs(uh.x.array).max(initial=0) < 3


@pytest.mark.parametrize("cells, neurons", [(2, 2), (4, 3)])
@pytest.mark.filterwarnings("ignore:The answer is in doubt")
def test_a_network_that_is_too_small_settles_at_a_floor(cells, neurons):
    case = dirac(cells, 2 / 3)
    problem = case.problem(test_space=ShallowReLU(neurons))
    problem.solve()
    assert problem.report.reason == "training floor"
    assert judge(case, problem).ratio < 1.1


@pytest.mark.parallel
def test_the_iteration_limit_is_reported():
    problem = dirac(4, 2 / 3).problem(uzawa=Uzawa(relaxation=0.1, max_iterations=3))
    with pytest.warns(ConvergenceWarning, match="iteration limit"):
        problem.solve()
    assert (problem.report.converged, problem.report.iterations) == (False, 3)
    assert "did not converge" in problem.report.caveat


def test_a_fixed_relaxation_stalls_with_too_few_neurons():
    problem = dirac(4, 2 / 3).problem(test_space=ShallowReLU(2), uzawa=Uzawa(relaxation=1))
    with pytest.warns(ConvergenceWarning, match="stalled.*more neurons"):
        problem.solve()
    assert (problem.report.converged, problem.report.reason) == (False, "stalled")


@pytest.mark.parallel
def test_data_that_quadrature_cannot_resolve_make_a_caveat():
    msh, x = interval(4)
    for power, is_resolved in (-0.3, True), (-0.95, False):
        case = Case(msh, {"velocity": 1.0, "source": x**power}, None)
        problem = case.problem(test_space=ShallowReLU(2))
        caveat = problem.estimate(problem.u).caveat
        assert caveat is None if is_resolved else "unresolved" in caveat


def test_a_reason_is_a_string_with_advice():
    problem = dirac(4, 2 / 3).problem(uzawa=Uzawa(relaxation=0.1, max_iterations=3))
    with pytest.warns(ConvergenceWarning, match="Raise Uzawa's max_iterations"):
        problem.solve()
    reason = problem.report.reason
    assert (str(reason), repr(reason)) == ("iteration limit", "'iteration limit'")
    assert type(pickle.loads(pickle.dumps(reason))) is str
    copy = pickle.loads(pickle.dumps(problem.report))
    assert copy == problem.report
    assert "max_iterations" in copy.reason.advice


@pytest.mark.parallel
@pytest.mark.parametrize("norm", ["optimal", "graph"])
def test_the_gradient_in_the_breakpoints(norm):
    problem = case_1(3, BETA).problem(test_space=ShallowReLU(5), test_norm=norm)
    uh = problem.solve()
    with torch_defaults():
        basis = problem._basis
        objective = problem._spaces.trainer._assembler.objective
        w = basis.combine(uh.x.array[basis.dofmap])
        knots = torch.tensor([0, 0.11, 0.29, 0.56, 0.8, 1])
        differences = [
            (objective(knots + move, w)[0] - objective(knots - move, w)[0]) / 2e-6
            for move in 1e-6 * torch.eye(6)[1:-1]
        ]
        np.testing.assert_allclose(objective(knots, w)[1][1:-1], differences, rtol=1e-5)


def test_the_gradient_in_the_ridges():
    problem = vertical(1).problem(test_space=ShallowReLU(3))
    problem.estimate(problem.u)
    trainer = problem._spaces.trainer
    with torch_defaults():
        w = problem._basis.combine(np.full((2, 1), 0.3))
        hidden = trainer._ridges.hidden
        trainer._ridges.pinned[:] = False
        hidden.copy_(torch.tensor([[1, 0.2, 0.1], [0.9, -0.3, -0.1], [0.1, 1, 0.05]]))
        objective = partial(evaluate, trainer._network, trainer._forms, w)
        objective()
        gradient = hidden.grad.flatten()
        differences = []
        for move in 1e-6 * torch.eye(9).reshape(9, 3, 3):
            hidden += move
            above = objective().loss
            hidden -= 2 * move
            differences.append((above - objective().loss) / 2e-6)
            hidden += move
        np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-8)


def test_a_solve_that_runs_out_of_work_says_so(monkeypatch):
    monkeypatch.setattr("dolfinx_nnminres.minres.networks.dense.ridges.DEFAULT_WORK", 2e5)
    problem = vertical(1).problem(test_space=ShallowReLU(3), uzawa=Uzawa(relaxation=0.01))
    with pytest.warns(ConvergenceWarning, match="PatchReLU"):
        problem.solve()
    assert problem.report.iterations < 10
