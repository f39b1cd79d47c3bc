"""Formulas in the unknown that vanish or have no value at u = 0, and the choice of a solution."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.optimize import brentq

from benchmarks.problems.diffusion import BOTTOM, LEFT, RIGHT, TOP, sides, square
from benchmarks.problems.grid import unit_interval
from benchmarks.problems.textbook import step
from dolfinx_nnminres import AdvectionReactionProblem, PointSource, TransientProblem

COMM = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def line(cells=5, species=0):
    msh = unit_interval(COMM, cells)
    U = fem.functionspace(msh, ("DG", 0, (species,)) if species else ("DG", 0))
    return U, ufl.TrialFunction(U), ufl.SpatialCoordinate(msh)[0]


def steady(U, velocity=0.0, **data):
    return AdvectionReactionProblem(U, velocity, facet_tags=sides(U.mesh), **data)


def middle(problem, **options):
    problem.solve(**options)
    return problem.recovered.eval([[0.5]])[0]


#: The data for an unknown, and the exact value at x = ½.
DEGENERATE = {
    "Dupuit": (lambda u: {"diffusion": 1e-4 * u, "bcs": {LEFT: 10, RIGHT: 5}}, np.sqrt(62.5)),
    "1 / T": (lambda u: {"diffusion": 1 / u, "bcs": {LEFT: 300, RIGHT: 600}}, np.sqrt(18e4)),
    "a mound": (lambda u: {"diffusion": u, "source": 4, "bcs": {LEFT: 0, RIGHT: 0}}, 1),
    "a mound in other units": (
        lambda u: {"diffusion": u, "source": 4e-18, "bcs": {LEFT: 0, RIGHT: 0}},
        1e-9,
    ),
    "a flux": (lambda u: {"diffusion": u, "boundary_flux": {LEFT: 9}, "bcs": {RIGHT: 0}}, 3),
    "an exchange": (
        lambda u: {"diffusion": u, "exchange": {LEFT: (2, 3)}, "bcs": {RIGHT: 0}},
        np.sqrt(2),
    ),
    "radiation alone": (
        lambda u: {"diffusion": 1e3 / u, "source": 810, "boundary_flux": {RIGHT: -1e-7 * u**4}},
        300 * np.exp(0.81 * 0.375),
    ),
    "a logarithm": (lambda u: {"diffusion": 1, "source": 5 - ufl.ln(u)}, np.exp(5)),
    "k in kelvin": (
        lambda u: {"diffusion": 1, "exchange": {LEFT: (u / 100 - 2, 300)}, "bcs": {RIGHT: 600}},
        450 + 50 * (np.sqrt(4) - 1),
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.parallel] * (n == "a mound")) for n in DEGENERATE]
)
def test_data_are_judged_at_values_that_the_solution_takes(name):
    U, u, _ = line()
    data, exact = DEGENERATE[name]
    assert middle(steady(U, **data(u))) == pytest.approx(exact, rel=2e-3)


def test_a_wall_layer_has_the_width_of_the_values_in_it():
    """The first integral is u − εuu′ = 1, so u = ½ at the distance ε (ln 2 − ½) from the wall."""
    U, u, _ = line()
    problem = steady(U, 1.0, diffusion=1e-6 * u, inflow=1, bcs={RIGHT: 0})
    problem.solve()
    assert problem.recovered.eval([[1 - 1e-6 * (np.log(2) - 0.5)]]) == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
def test_a_well_in_an_unconfined_aquifer():
    """The square of the head solves a linear problem."""
    U = fem.functionspace(square(COMM, 3), ("DG", 0))
    values = []
    for kappa, head in ((2 * ufl.TrialFunction(U), 3), (1, 9)):
        bcs = dict.fromkeys((LEFT, RIGHT, BOTTOM, TOP), head)
        well = [PointSource((0.4, 0.45), 5)]
        problem = steady(U, (0, 0), diffusion=kappa, bcs=bcs, point_sources=well)
        problem.solve()
        values.append(problem.recovered.eval([[0.6, 0.6]])[0])
    assert values[0] ** 2 == pytest.approx(values[1], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bcs", "boundary_flux", "exchange"])
def test_each_condition_wets_a_dry_bank(name):
    """The solution is max(t − x, 0)."""
    U, u, _ = line(3)
    t = fem.Constant(U.mesh, 0.0)
    given = {"bcs": t, "boundary_flux": t, "exchange": (1, 2 * t)}[name]
    condition = {name: {LEFT: given}, "facet_tags": sides(U.mesh)}
    problem = TransientProblem(U, 0.0, time=t, diffusion=u, **condition)
    problem.advance(0.3)
    assert problem.balance.stored == pytest.approx(0.3**2 / 2, rel=0.01)


@pytest.mark.slow
def test_a_jump_spreads_although_nothing_diffuses_on_either_side():
    """With κ = u (1 − u), the mass that has crossed grows as √t."""
    U, u, x = line(4)
    problem = TransientProblem(U, 0.0, diffusion=u * (1 - u), initial=step(x < 0.5))
    crossed = [problem.assemble(problem.advance(t) * step(x > 0.5) * ufl.dx) for t in (0.02, 0.08)]
    assert crossed[1] == pytest.approx(2 * crossed[0], rel=0.02)
    assert crossed[0] > 0.01


@pytest.mark.parallel
def test_a_guess_picks_one_of_bratus_solutions():
    U, u, x = line()
    problem = steady(U, diffusion=1, source=2 * ufl.exp(u), bcs={LEFT: 0, RIGHT: 0})
    roots = [brentq(lambda a: a - 2 * np.cosh(a / 4), *ends) for ends in ((0, 5), (5, 20))]
    lower, upper = 2 * np.log(np.cosh(np.divide(roots, 4)))
    assert middle(problem, guess=12 * x * (1 - x)) == pytest.approx(upper, rel=1e-4)
    assert problem.estimate(problem.u).error == pytest.approx(problem.residual.error, rel=0.01)
    assert middle(problem, guess=problem.recovered) == pytest.approx(upper, rel=1e-4)
    assert middle(problem) == pytest.approx(lower, rel=1e-4)


def test_a_guess_may_be_negative_and_is_checked():
    U, (a, b), x = line(species=2)
    problem = steady(U, diffusion=1, source=[a - a**3, b - b**3])
    assert middle(problem, guess=[-0.8, lambda p: 1 + p[0]]) == pytest.approx([-1, 1])
    for guess in ([1, 2, 3], ufl.sqrt(x - 0.5), a):
        with pytest.raises(ValueError, match="guess"):
            problem.solve(guess=guess)
    assert problem.recovered.eval([[0.5]])[0] == pytest.approx([-1, 1])


@pytest.mark.parallel
def test_a_diffusion_that_is_negative_at_the_values_of_u_is_refused():
    U, u, _ = line()
    with pytest.raises(ValueError, match="diffusion is negative"):
        steady(U, diffusion=1 - u, bcs={LEFT: 0, RIGHT: 1.5}).solve()
    with pytest.raises(ValueError, match="diffusion is negative"):
        TransientProblem(U, 0.0, diffusion=1 - u, initial=2)
    with pytest.raises(ValueError, match="k is negative"):
        steady(U, diffusion=1, exchange={LEFT: (1 - u, 3)}).solve()


def test_a_species_that_nothing_fixes_is_named_as_the_cause():
    U, (free, held), x = line(species=2)
    rate = step(x < 0.4) * (free * (1 - held) - held)
    data = {"diffusion": [1, 0], "bcs": {LEFT: [1, None], RIGHT: [0, None]}}
    with pytest.raises(ValueError, match="no unique solution"):
        steady(U, source=[-rate, rate], **data).solve()
    problem = steady(U, source=[-rate, rate], reaction=[0, step(x > 0.4)], **data)
    problem.solve()
    assert problem.recovered.eval([[0.25]])[0] == pytest.approx([0.75, 3 / 7], abs=1e-4)
