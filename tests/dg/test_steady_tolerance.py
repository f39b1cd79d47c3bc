"""The promise of rtol in steady DG solves, and the estimates of their errors."""

import gc
import weakref

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

from benchmarks.problems import diffusion as cases
from benchmarks.problems.diffusion import LEFT, RIGHT, sides
from benchmarks.problems.grid import unit_interval
from dolfinx_nnminres import AdvectionReactionProblem
from dolfinx_nnminres.dg.adapt import predictor

COMM = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def column(velocity=1.0, species=0, **data):
    msh = unit_interval(COMM, 6)
    U = fem.functionspace(msh, ("DG", 0, (species,)) if species else ("DG", 0))
    data = {name: value(U) if callable(value) else value for name, value in data.items()}
    return AdvectionReactionProblem(U, velocity, facet_tags=sides(msh), **data)


@pytest.mark.parametrize(
    ("make", "tolerances"),
    [
        pytest.param(lambda: cases.bend(1e-3, 3), (3e-2, 1e-3), marks=pytest.mark.parallel),
        (lambda: cases.outlet(0.03, 3), (1e-2, 1e-5, 1e-8)),
    ],
    ids=["bend", "outlet"],
)
def test_the_promise_holds_and_the_error_is_known(make, tolerances):
    case = make()
    measure = case.measure(4)
    errors = []
    for rtol in tolerances:
        problem = case.problem(rtol=rtol)
        problem.solve()
        errors.append(measure.error(problem.recovered))
        assert errors[-1] <= rtol * measure.norm(measure.exact)
        assert problem.recovered.error == pytest.approx(errors[-1], rel=0.5)
    assert (np.diff(np.log(errors)) < -1).all()


def test_a_layer_along_facets_is_resolved_although_both_sides_look_smooth():
    msh = cases.square(COMM, 4, cell="quadrilateral")
    above = ufl.conditional(ufl.SpatialCoordinate(msh)[1] > 0.5, 1, 0)
    U = fem.functionspace(msh, ("DG", 0))
    problem = AdvectionReactionProblem(U, (1, 0), diffusion=1e-7, inflow=above, rtol=3e-3)
    crossed = problem.assemble((1 - above) * problem.solve() * ufl.dx)
    assert crossed == pytest.approx(2 / 3 * np.sqrt(1e-7 / np.pi), rel=0.05)


def test_each_species_is_judged_by_its_own_size():
    problem = column(species=2, diffusion=0, reaction=[0, 90], inflow=[1, 1e-12], rtol=1e-5)
    u = problem.solve()
    exact = 1e-12 * ufl.exp(-90 * ufl.SpatialCoordinate(u.function_space.mesh)[0])
    assert problem.assemble((u[1] - exact) ** 2 * ufl.dx) < (1e-5 * 1e-12) ** 2 / 180


def test_a_promise_that_the_work_cannot_keep_has_a_caveat(monkeypatch):
    monkeypatch.setattr(predictor, "_POLYGONS", 0)
    case = cases.step(1e-10, 4)
    problem = case.problem(rtol=1e-2)
    with pytest.warns(RuntimeWarning, match="estimated error of .* ask for a larger rtol"):
        problem.solve()
    assert not problem.report.converged
    assert 1 / 3 < problem.recovered.error / case.measure(4).error(problem.recovered) < 3


def test_the_second_solution_finds_out_a_solve_that_stops_early(monkeypatch):
    monkeypatch.setattr(predictor, "_GAIN", 1e-4)
    monkeypatch.setattr(predictor.Tolerance, "caveat", lambda *_: None)
    problem = cases.bend(1e-3, 3).problem(rtol=1e-3)
    problem.solve()
    monkeypatch.undo()
    with pytest.warns(RuntimeWarning, match="a finer solve shows"):
        assert problem.recovered.error > 1e-3


def test_the_error_of_an_outlet_value_and_of_a_flux():
    """Nearly all of a solute decays in a reactor, whose exact outlet is that of Danckwerts."""
    problem = column(reaction=20, diffusion=0.01, inflow=1)
    u = problem.solve()
    root = np.sqrt(1.8)
    exact = 4 * root * np.exp(50 * (1 - root)) / (1 + root) ** 2
    gap = abs(problem.recovered.eval([[1.0]])[0] - exact)
    assert gap / 3 < problem.error_of([[1.0]])[0] < 3 * gap
    flux = u * ufl.ds(RIGHT, subdomain_data=sides(u.function_space.mesh))
    gap = abs(problem.assemble(flux) - exact)
    assert gap / 3 < problem.error_of(flux) < 3 * gap


def test_a_kept_solution_does_not_keep_the_tables_of_its_solve():
    problem = column(diffusion=0.01, inflow=1, source=1)
    problem.solve()
    recovered = problem.recovered
    space = weakref.ref(problem._spaces.predictor.newton.factors.transport.space)
    del problem
    gc.collect()
    assert space() is None
    assert recovered.error < 1e-3


@pytest.mark.parametrize("kappas", [(1e-5, 1e-9), (1e-9, 1e-6)])
def test_kept_cuts_serve_only_layers_of_their_width(kappas):
    msh = unit_interval(COMM, 6)
    kappa = fem.Constant(msh, 0.0)
    data = {"diffusion": kappa, "source": 1, "bcs": {LEFT: 0, RIGHT: 0}, "facet_tags": sides(msh)}
    problem = AdvectionReactionProblem(fem.functionspace(msh, ("DG", 0)), 1.0, **data)
    for kappa.value in kappas:
        problem.solve()
    assert problem.recovered.eval([[1 - kappas[1]]]) == pytest.approx(1 - np.exp(-1), abs=0.01)


@pytest.mark.parametrize("order", [1, 2])
def test_a_fast_rate_in_the_source_has_its_layer_at_a_wall(order):
    """The flux into a half line is √(2k / (order + 1))."""
    rate = 1e10
    problem = column(
        0.0, diffusion=1, source=lambda U: -rate * ufl.TrialFunction(U) ** order, bcs={LEFT: 1}
    )
    problem.solve()
    wall = ufl.ds(LEFT, subdomain_data=sides(problem.u.function_space.mesh))
    flux = problem.assemble(-problem.recovered.dx(0) * wall)
    assert flux == pytest.approx(np.sqrt(2 * rate / (order + 1)), rel=1e-3)
