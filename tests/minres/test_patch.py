"""PatchReLU: its gradient, its lower bound, and what training gains."""

import logging

from mpi4py import MPI

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem, mesh
from meshes import bent, mapped

from benchmarks.problems.generator import random_case
from benchmarks.problems.interface import Interface
from benchmarks.problems.real_flows import two_injectors
from benchmarks.problems.textbook import Case, dirac, hrs, oblique, rotating, step, vertical
from dolfinx_nnminres import AdvectionReactionProblem, MinResProblem, PatchReLU, Uzawa
from dolfinx_nnminres.backend.parallel import torch_defaults, total
from dolfinx_nnminres.minres.networks.patch.descent import Objective

parallel = pytest.mark.parallel
comm = MPI.COMM_WORLD
QUADRILATERALS = {"cell_type": mesh.CellType.quadrilateral}


def solve(case, test_space, **options):
    """The ratio and the effectivity."""
    problem = case.problem(test_space=test_space, **options)
    measure = case.measure()
    error = measure.error(problem.solve())
    assert problem.report.converged
    assert problem.report.caveat is None
    return error / measure.best(problem.u.function_space), problem.residual.norm / error


def assert_training_pays(case, effectivity, **options):
    untrained = solve(case, PatchReLU(steps=0), **options)[1]
    ratio, trained = solve(case, PatchReLU(), **options)
    assert ratio <= 1.015
    assert max(effectivity, untrained + 0.08) <= trained <= 1


def general_problem(msh, test_space, switch):
    """Forms with every kind of term, among them a gradient on the boundary."""
    U = fem.functionspace(msh, ("Lagrange", 1))
    (x, y) = ufl.SpatialCoordinate(msh)
    u = ufl.TrialFunction(U)
    v = ufl.TestFunction(U)
    n = ufl.FacetNormal(msh)
    energy = ((1 + 9 * switch(y - 0.2 * x)) * ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
    a = energy + (u.dx(0) - y * u) * v.dx(1) * ufl.dx - u * ufl.dot(ufl.grad(v), n) * ufl.ds
    inner = energy + 0.1 * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.ds
    return MinResProblem(a, x * v * ufl.dx + y * v.dx(0) * ufl.ds, inner, test_space=test_space)


def transport_problem(msh, test_space, switch):
    x, y = ufl.SpatialCoordinate(msh)
    U = fem.functionspace(msh, ("DG", 1))
    data = {"source": switch(x), "inflow": step(y > 0.3)}
    return AdvectionReactionProblem(U, (1 + y, 0.5 + x), reaction=1, **data, test_space=test_space)


@pytest.mark.parametrize(
    "make, cell, degree, neurons",
    [
        pytest.param(transport_problem, "triangle", 1, 2, marks=parallel),
        (transport_problem, "quadrilateral", 1, 3),
        (general_problem, "triangle", 1, 2),
        (general_problem, "triangle", 2, 1),
    ],
)
@torch_defaults()
def test_the_gradient_is_that_of_the_modules_own_loss(make, cell, degree, neurons, monkeypatch):
    monkeypatch.setattr(
        "dolfinx_nnminres.minres.networks.patch.descent._steering_degree", lambda _: 99
    )
    # A jump of the data that is curved in its cell would make the loss itself inexact.
    is_affine = cell == "triangle" and degree == 1
    switch = (lambda s: step(s > 0.4)) if is_affine else (lambda s: s * s)
    problem = make(mapped(comm, cell, 2, bent, degree), PatchReLU(neurons, steps=0), switch)
    w = fem.Function(problem.u.function_space)
    w.interpolate(lambda x: x[0] - x[1])
    residual = problem.estimate(w)
    trainer = problem._spaces.trainer
    basis = problem._basis
    system = trainer._system
    patches = trainer._patches

    def noise(seed):
        """The same on all ranks that have a vertex."""
        shape = *patches.vertices.shape, *trainer._ramps.shapes.shape[1:]
        return patches.total(torch.from_numpy(np.random.default_rng(seed).normal(size=shape)))

    objective = Objective(system, basis.combine(w.x.array[basis.dofmap]), system.is_free)
    assert objective(trainer._ramps).loss == pytest.approx(-(residual.norm**2) / 2, rel=1e-6)

    ramps = trainer._ramps._replace(shapes=trainer._ramps.shapes + 0.03 * noise(0))
    direction = noise(1)
    ahead, behind = (
        objective(ramps._replace(shapes=ramps.shapes + h * direction)).loss for h in (1e-5, -1e-5)
    )
    slope = (objective.gradient(objective(ramps)) * direction)[: patches.owned].sum()
    assert total(comm, slope) == pytest.approx((ahead - behind) / 2e-5, rel=1e-3)


@pytest.mark.parametrize(
    "case",
    [lambda: rotating(8, **QUADRILATERALS), lambda: hrs(8)],
    ids=["rotating on quadrilaterals", "hrs"],
)
def test_training_raises_the_effectivity(case):
    assert_training_pays(case(), 0.85)


@pytest.mark.slow
@pytest.mark.parametrize("n", [16, 32])
@pytest.mark.parametrize("case", [oblique, rotating, hrs])
def test_the_effectivity_reaches_nine_tenths(case, n):
    assert_training_pays(case(n), 0.9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20, 30))
def test_random_problems(seed):
    ratio, effectivity = solve(random_case(seed, 16)[0], PatchReLU())
    assert ratio <= 1.015
    assert 0.7 <= effectivity <= 1


def test_a_jump_along_the_mesh_is_told_from_the_steps_of_the_solution():
    assert solve(vertical(7), PatchReLU())[1] >= 0.93


@pytest.mark.parametrize(
    "uzawa", [Uzawa(relaxation=0.7), pytest.param(Uzawa(accelerate=False), marks=pytest.mark.slow)]
)
def test_the_papers_iteration(uzawa):
    ratio, effectivity = solve(rotating(6), PatchReLU(steps=40), uzawa=uzawa)
    assert ratio <= 1.015
    assert 0.85 <= effectivity <= 1


def test_an_unstable_span_gets_a_caveat():
    problem = two_injectors().problem(test_space=PatchReLU(steps=0))
    problem.solve()
    assert "inf-sup constant" in problem.report.caveat


def test_the_graph_norm():
    case = oblique(6)
    results = [solve(case, PatchReLU(steps=steps), test_norm="graph") for steps in (0, 40)]
    assert results[1][0] <= 1.03
    assert results[1][1] >= results[0][1] + 0.08


def test_a_line_of_high_contrast():
    case = Interface(8)
    norms = []
    for steps in (0, 40):
        problem = case.problem(test_space=PatchReLU(steps=steps))
        problem.solve()
        norms.append(problem.residual.norm)
    assert norms[0] + 0.03 * norms[1] <= norms[1] <= case.error(problem.u) <= norms[1] / 0.9


@parallel
def test_the_bound_holds_on_curved_cells_and_the_network_is_a_test_function():
    msh = mapped(comm, "quadrilateral", 3, bent, 2)
    slope = 0.6
    x, y = ufl.SpatialCoordinate(msh)
    data = {"velocity": (1.0, slope), "inflow": step(y - slope * x > 0.2)}
    case = Case(msh, data, lambda x: x[1] - slope * x[0] > 0.2)
    problem = case.problem(test_space=PatchReLU(steps=24))
    measure = case.measure()
    error = measure.error(problem.solve())
    residual = problem.residual
    assert 0.8 * error <= residual.norm <= error
    # These agree only if the network is continuous, and vanishes on the outflow.
    image = residual.correction.eval(measure.points)
    assert measure.norm(image) == pytest.approx(residual.norm, rel=0.01)
    product = measure.integral(image * (measure.exact - measure.values(problem.u)))
    assert product == pytest.approx(residual.norm**2, rel=0.01)


def stretched(communicator, scales, origin=0.0, value=1.0):
    msh = mesh.create_unit_square(communicator, 5, 5)
    msh.geometry.x[:, :2] = (msh.geometry.x[:, :2] + origin) * scales
    y = ufl.SpatialCoordinate(msh)[1] / scales[1] - origin
    velocity = (scales[0] * (1 + y), scales[1] * 0.6)
    U = fem.functionspace(msh, ("DG", 0))
    problem = AdvectionReactionProblem(
        U, velocity, inflow=value * step(y > 0.3), test_space=PatchReLU(steps=24)
    )
    problem.solve()
    return problem, problem.residual.norm / value / np.prod(scales) ** 0.5


@parallel
def test_results_depend_on_neither_ranks_nor_units_nor_earlier_solves():
    reference = stretched(MPI.COMM_SELF, (1.0, 1.0))[1]
    problem, norm = stretched(comm, (3e4, 2e-3), origin=50.0, value=1e60)
    assert norm == pytest.approx(reference, rel=1e-5)
    first = problem.u.x.array.copy()
    np.testing.assert_allclose(problem.solve().x.array, first, rtol=0, atol=1e52)


@parallel
def test_a_rank_may_have_no_cells():
    ratio, effectivity = solve(oblique(1, **QUADRILATERALS), PatchReLU(steps=8))
    assert ratio <= 1.05
    assert 0.5 <= effectivity <= 1


def test_training_goes_on_from_a_loaded_network():
    case = oblique(4)
    trained, untrained = (case.problem(test_space=PatchReLU(steps=steps)) for steps in (24, 0))
    trained.solve()
    untrained.load_network(trained.residual.network.state_dict())
    np.testing.assert_allclose(untrained.solve().x.array, trained.u.x.array, atol=1e-3)
    assert untrained.residual.norm == pytest.approx(trained.residual.norm, rel=1e-4)


@pytest.mark.parametrize("steps", [0, 1, 7, 20])
def test_training_keeps_its_budget_and_logs(steps, caplog, monkeypatch):
    monkeypatch.setattr("dolfinx_nnminres.minres.networks.progress.DELAY", 0)
    with caplog.at_level(logging.INFO, "dolfinx_nnminres"):
        oblique(3).problem(test_space=PatchReLU(steps=steps)).solve()
    assert sum("Training step" in message for message in caplog.messages) == steps


@pytest.mark.parametrize("value", [0.0, 2.0])
def test_an_exact_solution_stays_exact(value):
    U = fem.functionspace(mesh.create_unit_square(comm, 3, 3), ("DG", 0))
    problem = AdvectionReactionProblem(U, (1, 0.3), inflow=value, test_space=PatchReLU())
    np.testing.assert_allclose(problem.solve().x.array, value, atol=1e-9)
    assert problem.residual.norm <= 1e-9
    assert problem.report.caveat is None


def test_bad_settings_are_refused():
    for settings in ({"neurons": 0}, {"neurons": 17}, {"steps": -1}, {"steps": 2.5}):
        with pytest.raises((ValueError, TypeError), match=next(iter(settings))):
            PatchReLU(**settings)
    with pytest.raises(ValueError, match="ShallowReLU"):
        dirac(4, 0.3).problem(test_space=PatchReLU())
