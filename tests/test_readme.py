"""One quick test for each promise of the README."""

import re

from mpi4py import MPI

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem, mesh
from launch import ROOT
from test_docs import run_snippets

from benchmarks.peers.classical import upwind_dg
from benchmarks.peers.diffusion import PEERS
from benchmarks.problems import diffusion, reactions, transient
from benchmarks.problems.computed_flows import random_flow
from benchmarks.problems.textbook import judge
from dolfinx_nnminres import AdvectionReactionProblem, TransientProblem

README = ROOT / "README.md"
comm = MPI.COMM_WORLD


def line(cells=5):
    return fem.functionspace(mesh.create_unit_interval(comm, cells), ("DG", 0))


@pytest.mark.parallel
def test_the_examples():
    names = run_snippets(README)
    residuals = [residual for residual, _ in names["paper"].report.history]
    assert (residuals[0], residuals[-1]) == pytest.approx((0.52, 0.23), abs=0.01)
    problem = names["problem"]
    assert isinstance(names["uh"], fem.Function)
    assert 0.127 < problem.residual.norm <= 0.1308 <= problem.verify().upper < 0.14
    values = problem.recovered.eval([[0.0, 0.369], [0.0, 0.371]])
    assert values == pytest.approx([0, 1], abs=0.02)


def test_a_computed_flow_is_within_the_worst_figures():
    case = random_flow(9098, comm)[0]
    problem = case.problem()
    problem.solve()
    figures = judge(case, problem, 3)
    assert figures.ratio <= 1.004
    assert 0.85 <= figures.effectivity <= 1.005
    peer = case.measure(3).error(upwind_dg(case.mesh, 2, **case.data))
    assert figures.recovered * figures.best <= 0.36 * peer


@pytest.mark.parametrize("name", diffusion.DIFFUSION)
def test_with_diffusion_uh_is_near_the_best_and_recovered_beats_dg2(name):
    case = diffusion.DIFFUSION[name](n=8)
    problem = case.problem()
    problem.solve()
    figures = judge(case, problem, 4 if case.mesh.topology.dim == 2 else None)
    assert problem.report.caveat is None
    assert figures.ratio <= 1.004
    assert figures.recovered <= 0.07
    assert figures.estimate == pytest.approx(1, abs=0.02)
    if name.startswith("Step"):
        peer = PEERS["DG2"](case.mesh, **case.data).solve()
        assert figures.recovered * figures.best < 0.2 * case.measure(4).error(peer)


@pytest.mark.parametrize("dispersivity", [0, 10], ids=["traced", "stepped"])
def test_in_time_uh_is_near_the_best_with_no_step_to_choose(dispersivity):
    run = transient.column(dispersivity, 1, 0, 20)
    problem = run.problem()
    problem.advance(1990)
    figures = run.judge(problem)
    assert figures.ratio <= 1.004
    assert figures.recovered <= 0.05
    assert figures.estimate == pytest.approx(1, abs=0.02)


def test_species_react_and_sorb():
    case = reactions.chain(10)
    ratio, recovered, _ = case.judge(case.solved(), None)
    assert ratio <= 1.004
    assert recovered <= 0.05


@pytest.mark.parametrize("output", ["integral", "point"])
def test_gradients_by_a_constant_and_a_function(output):
    """u = g exp(−γx), whose derivative by all values of γ together is −xu."""
    U = line()
    inlet = fem.Constant(U.mesh, 0.0)
    decay = fem.Function(U)
    g = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    gamma = torch.ones(5, dtype=torch.float64, requires_grad=True)
    parameters = {inlet: g, decay: gamma}
    problem = AdvectionReactionProblem(U, 1.0, reaction=decay, inflow=inlet, parameters=parameters)
    uh = problem.solve()
    problem.observe(uh * ufl.dx if output == "integral" else [[0.5]]).sum().backward()
    exact = {"integral": (1 - 1 / np.e, 4 / np.e - 2), "point": (np.exp(-0.5), -np.exp(-0.5))}
    assert (g.grad.item(), gamma.grad.sum().item()) == pytest.approx(exact[output], rel=1e-3)


@pytest.mark.parametrize("kappa", [None, 1e-3], ids=["advection", "diffusion"])
@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
def test_the_accuracy_that_is_asked_for_in_time(kappa, rtol):
    """A wave decays and moves on a mesh that is far too coarse for it."""
    U = line(3)
    x = ufl.SpatialCoordinate(U.mesh)[0]
    t = fem.Constant(U.mesh, 0.0)
    rate = 1 + 400 * (kappa or 0)
    wave = ufl.exp(-rate * t) * ufl.sin(20 * (x - t))
    data = {"inflow": wave}
    if kappa:
        data = {
            "diffusion": kappa,
            "bcs": {1: wave, 2: wave},
            "facet_tags": diffusion.sides(U.mesh),
        }
    problem = TransientProblem(U, 1.0, time=t, reaction=1, initial=wave, rtol=rtol, **data)
    problem.advance(0.5)
    points = np.linspace(0, 1, 1001)[:, None]
    exact = np.exp(-rate / 2) * np.sin(20 * (points[:, 0] - 0.5))
    gaps = problem.recovered.eval(points) - exact
    allowed = rtol * np.sqrt(np.mean(exact**2))
    assert problem.report.caveat is None
    assert np.sqrt(np.mean(gaps**2)) <= allowed
    assert problem.recovered.error <= 1.01 * allowed
    assert 3 * problem.error_of(points).max() >= np.abs(gaps).max() - 0.01 * allowed


def test_only_steady_advection_has_bounds():
    problem = AdvectionReactionProblem(line(), 1.0, diffusion=0.1, source=1)
    problem.solve()
    with pytest.raises((ValueError, TypeError), match="diffusion"):
        problem.verify()
    assert not hasattr(TransientProblem, "verify")


def test_a_solve_in_doubt_warns_and_says_why():
    problem = AdvectionReactionProblem(line(), 1.0, source=3, bounds=(0, 1))
    with pytest.warns(RuntimeWarning, match="bounds"):
        problem.solve()
    assert "bounds" in problem.report.caveat


def test_three_dimensions_are_refused():
    U = fem.functionspace(mesh.create_unit_cube(comm, 1, 1, 1), ("DG", 0))
    with pytest.raises(ValueError, match=r"1D|2D|3D|dimension"):
        AdvectionReactionProblem(U, (1, 0, 0), inflow=1)


def test_the_commands_are_targets_of_the_makefile():
    targets = re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.M)
    named = set(re.findall(r"\bmake (\w+)", README.read_text()))
    assert {"demo", "test"} <= named <= set(targets)
