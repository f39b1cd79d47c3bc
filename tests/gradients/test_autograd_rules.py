"""Derivatives beside other uses of the user's objects, and under each of autograd's modes."""

import gc
import weakref

from mpi4py import MPI

import numpy as np
import pytest
import torch
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from in_time import line
from torch.autograd import forward_ad

from benchmarks.problems.textbook import step
from dolfinx_nnminres import AdvectionReactionProblem, TransientProblem

comm = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error:The .* is in doubt")


def tensor(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def slope(output, theta):
    return torch.autograd.grad(output.sum(), theta)[0].sum().item()


def decaying(theta, **data):
    """u = exp(−θt)."""
    U, _, rate = line(3)
    data = {"diffusion": 1.0, "reaction": rate, "initial": 1, "parameters": {rate: theta}} | data
    return TransientProblem(U, 0.0, **data), rate


def rising(U, rate, theta):
    """u = θx."""
    problem = AdvectionReactionProblem(U, 1.0, source=rate, parameters={rate: theta})
    problem.solve()
    return problem


def test_a_form_is_read_when_it_is_observed():
    problem, _ = decaying(theta := tensor(1.0))
    measured = fem.Function(problem.u.function_space)
    weight = fem.Constant(measured.function_space.mesh, 0.0)
    loss = 0
    exact = 0
    for end in 0.5, 1.0:
        problem.advance(end)
        measured.x.array[:] = weight.value = end
        loss = loss + problem.observe(weight * (problem.u - measured) ** 2 * ufl.dx)
        exact = exact + end * (torch.exp(-theta * end) - end) ** 2
    measured.x.array[:] = np.nan
    assert slope(loss, theta) == pytest.approx(slope(exact, theta), rel=1e-3)


@pytest.mark.parametrize(
    "branch, exact",
    [
        (lambda c, k: c / k, 1),
        (lambda c, k: ufl.ln(c * k), 1 / 2),
        (lambda c, k: c * ufl.sqrt(2 * k - 1), 1),
        (lambda c, k: ufl.sin(c * ufl.ln(k) + c), np.cos(2)),
        (lambda c, k: ufl.acos(c - 2 * k), -1),
        (lambda c, k: k**-c + c, 1),
    ],
)
def test_a_branch_that_is_not_taken_may_be_undefined(branch, exact):
    U, _, c = line(4)
    k = fem.Function(U)
    k.interpolate(lambda x: 1.0 * (x[0] > 0.5))
    theta = tensor(2.0)
    source = ufl.conditional(k > 0, branch(c, k), 0)
    problem = AdvectionReactionProblem(U, 1.0, source=source, parameters={c: theta})
    assert slope(problem.observe(problem.solve() * ufl.dx), theta) == pytest.approx(exact / 8)


def test_sub_functions_of_the_solution_stand_for_its_species():
    U, _, c = line(4)
    theta = tensor(2.0)
    species = fem.functionspace(U.mesh, ("DG", 0, (2,)))
    problem = AdvectionReactionProblem(species, 1.0, source=[1, c], parameters={c: theta})
    first, second = problem.solve().split()
    product = problem.observe(first * second * ufl.dx)
    assert (product.item(), slope(product, theta)) == pytest.approx((2 / 3, 1 / 3))


@pytest.mark.parallel
@pytest.mark.parametrize("is_mixed", [False, True])
def test_sub_functions_as_parameters_and_in_the_data(is_mixed):
    U, _, _ = line(4)
    P1, P2 = (element("P", "interval", degree) for degree in (1, 2))
    both = mixed_element([P2, P1]) if is_mixed else element("P", "interval", 1, shape=(2,))
    g = fem.Function(fem.functionspace(U.mesh, both))
    problem = AdvectionReactionProblem(U, 1.0, source=g[0] + 3 * g.sub(1))
    for keys, exact in ([g], [2]), (g.split(), [0.5, 1.5]):
        problem.parameters.clear()
        problem.parameters.update({key: tensor(np.ones(len(g.x.array))) for key in keys})
        mass = problem.observe(problem.solve() * ufl.dx)
        mass.backward()
        found = [comm.allreduce(theta.grad.sum().item()) for theta in problem.parameters.values()]
        assert [mass.item(), *found] == pytest.approx([2, *exact])
    with pytest.raises(ValueError, match="dofs in common"):
        problem.parameters[g] = tensor(g.x.array)


@pytest.mark.parallel
def test_the_graph_leads_on_into_a_recovered_solution():
    U, _, k = line(4)
    theta = tensor(2.0)
    first = rising(U, k, theta)
    second = AdvectionReactionProblem(U, 1.0, source=k * first.recovered, parameters={k: theta})
    second.solve()
    third = TransientProblem(
        U, 0.0, diffusion=1.0, initial=second.recovered, source=first.recovered
    )
    mass = third.observe(third.advance(0.5) * ufl.dx)
    assert slope(mass, theta) == pytest.approx(2 / 3 + 1 / 4, rel=1e-4)
    # That pass has freed the first graph.
    second.solve()
    with pytest.warns(RuntimeWarning, match="counts as fixed"):
        outlet = second.observe([[0.9]])
    assert slope(outlet, theta) == pytest.approx(0.81)


def test_the_graph_leads_through_a_restart_and_into_an_earlier_state():
    problem, _ = decaying(theta := tensor(1.0))
    problem.advance(0.5)
    earlier = problem.recovered
    problem.restart(earlier**2)
    product = problem.observe(problem.advance(1.0) * earlier * ufl.dx)
    assert slope(product, theta) == pytest.approx(-2 * np.exp(-2), rel=1e-3)


def test_a_function_that_holds_another_solution_is_named():
    U, _, k = line(4)
    theta = tensor(2.0)
    first = rising(U, k, theta)
    second = AdvectionReactionProblem(U, 1.0, source=k * first.u, parameters={k: theta})
    second.solve()
    with pytest.warns(RuntimeWarning, match="take the recovered solution"):
        second.observe([[0.9]])
    with torch.no_grad():
        first.solve()
    second.observe([[0.9]])


def test_a_jump_that_moves_is_named_when_it_is_observed():
    U, x, c = line(4)
    theta = tensor(0.3)
    problem = AdvectionReactionProblem(U, 1.0, source=step(x < c))
    problem.parameters[c] = theta
    with pytest.warns(RuntimeWarning, match="a parameter stands in the condition"):
        problem.observe(problem.solve() * ufl.dx)
    problem = rising(U, c, theta)
    with pytest.warns(RuntimeWarning, match="a parameter stands in the condition"):
        problem.observe(step(x < c) * problem.u * ufl.dx)
    source = c + 0.1 * step(ufl.TrialFunction(U) > 0.2)
    problem = AdvectionReactionProblem(U, 1.0, source=source, parameters={c: theta})
    with pytest.warns(RuntimeWarning, match="conditional on the solution"):
        problem.observe(problem.solve() * ufl.dx)


@pytest.mark.parametrize("diffusion", [1.0, None])
def test_a_storage_that_is_replaced_by_its_equal(diffusion):
    U, _, storage = line(3)
    first = tensor(1.0)
    second = tensor(1.0)
    data = {"diffusion": diffusion, "storage": storage, "parameters": {storage: first}}
    problem = TransientProblem(U, 0.0, reaction=1, initial=1, **data)
    problem.advance(0.5)
    problem.parameters[storage] = second
    problem.observe(problem.advance(1.5) * ufl.dx).backward()
    found = first.grad.item(), second.grad.item()
    assert found == pytest.approx(np.exp(-1.5) * np.array([0.5, 1]), rel=1e-3)


@pytest.mark.parametrize("diffusion", [1.0, None])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_what_is_solved_without_autograd_is_fixed(mode, diffusion):
    theta = tensor(1.0)
    problem, rate = decaying(theta, diffusion=diffusion)
    problem.advance(0.25)
    with mode():
        problem.parameters[rate] = 1 * theta
        problem.advance(1.0)
    assert not problem.observe([[0.4]]).requires_grad
    problem.parameters[rate] = theta
    mass = problem.observe(problem.advance(1.5) * ufl.dx)
    assert slope(mass, theta) == pytest.approx(-0.5 * np.exp(-1.5), rel=1e-3)


def test_backward_frees_a_run_unless_it_is_retained():
    problem, _ = decaying(theta := tensor(1.0))
    loss = problem.observe(problem.advance(0.5) * ufl.dx)
    recorded = weakref.ref(problem._record.values)
    problem.restart(1, time=0)
    for retain_graph in True, False:
        loss.backward(retain_graph=retain_graph)
        gc.collect()
        assert (recorded() is not None) == retain_graph
    assert theta.grad.item() == pytest.approx(-np.exp(-0.5), rel=1e-3)


def test_a_parameter_that_changes_after_it_is_read():
    U, _, c = line(4)
    theta = tensor(1.0)
    problem = rising(U, c, theta)
    with torch.no_grad():
        theta += 2
    with pytest.warns(RuntimeWarning, match="has been set since"):
        value = problem.observe([[0.5]])
    with pytest.raises(RuntimeError, match="changed in place"):
        value.backward()
    problem.parameters[c] = tensor(1.0)
    with pytest.warns(RuntimeWarning, match="has been set since"):
        problem.observe([[0.5]])
    problem = TransientProblem(U, 0.0, diffusion=1.0, initial=c, parameters={c: theta})
    problem.parameters[c] = tensor(5.0)
    with pytest.warns(RuntimeWarning, match="call restart"):
        problem.advance(0.1)


def test_forward_mode_is_refused():
    U, _, c = line(4)
    with forward_ad.dual_level(), pytest.raises(ValueError, match="forward mode"):
        rising(U, c, forward_ad.make_dual(torch.tensor(3.0), torch.tensor(1.0)))


@pytest.mark.parallel
@pytest.mark.skipif(comm.size == 1, reason="It takes two ranks to differ.")
def test_ranks_must_agree_on_a_constant():
    U, _, c = line(4)
    with pytest.raises(ValueError, match="differs between the ranks"):
        rising(U, c, tensor(1.0 + comm.rank))
    with pytest.raises(ValueError, match="on some ranks only"):
        rising(U, c, tensor(1.0).requires_grad_(comm.rank == 0))


def test_a_root_of_a_parameter_at_zero_has_an_infinite_slope():
    U, _, c = line(4)
    theta = tensor(0.0)
    problem = AdvectionReactionProblem(U, 1.0, source=ufl.sqrt(c), parameters={c: theta})
    assert slope(problem.observe(problem.solve() * ufl.dx), theta) == np.inf


def test_what_autograd_cannot_see_is_named():
    U, _, c = line(4)
    theta = tensor(1.0)
    problem = rising(U, c, theta)
    with pytest.warns(RuntimeWarning, match="points require a gradient"):
        problem.observe(tensor([[0.3]]))
    theta.data += 1
    with pytest.warns(RuntimeWarning, match="has been set since"):
        problem.observe([[0.3]])
    data = {"source": lambda _: c.value, "inflow": c, "parameters": {c: theta}}
    problem = AdvectionReactionProblem(U, 1.0, **data)
    with pytest.warns(RuntimeWarning, match="a callable reads"):
        problem.observe(problem.solve() * ufl.dx)
    with pytest.raises(ValueError, match=r"torch\.func"):
        torch.func.grad(lambda value: problem.parameters.update({c: value}))(theta.detach())


@pytest.mark.parametrize("diffusion", [1.0, None])
def test_a_parameter_of_the_initial_state_that_is_set_later(diffusion):
    U, x, c = line(4)
    c.value = 1
    problem = TransientProblem(U, 0.0, diffusion=diffusion, initial=c * x)
    problem.parameters[c] = theta = tensor(1.0)
    assert slope(problem.observe(problem.advance(0.1) * ufl.dx), theta) == pytest.approx(0.5)
