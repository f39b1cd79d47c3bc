"""Several species and nonlinear terms, against exact solutions and identities."""

import io

from mpi4py import MPI

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem, mesh
from in_time import assert_targets

from benchmarks.problems import reactions
from benchmarks.problems.diffusion import sides, square
from benchmarks.problems.textbook import step
from dolfinx_nnminres import (
    AdvectionReactionProblem,
    PatchReLU,
    PointSource,
    TransientProblem,
    plot,
)

comm = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error:The answer is in doubt")
CASES = {
    "chain": (reactions.chain, 0.03),
    "stiff chain": (lambda: reactions.chain(17, 1e7), 0.03),
    "dual porosity": (reactions.dual_porosity, 0.03),
    "Langmuir": (reactions.REACTIONS["Langmuir"], 0.05),
    "Freundlich": (reactions.REACTIONS["Freundlich"], 0.05),
    "Fisher": (lambda: reactions.fisher(12), 0.15),
    "turning": (lambda: reactions.turning(10), 0.05),
    "fast turning": (lambda: reactions.turning(10, 1e7), 0.05),
    "steady chain": (lambda: reactions.steady_chain(8), 0.15),
    "fringe": (lambda: reactions.fringe(8, 1e9, 1e-3), 0.15),
    "front": (lambda: reactions.reaction_front(10), 0.15),
    "conduction": (reactions.conduction, 0.01),
    "rising water": (reactions.rising_water, 0.01),
}

MARKS = dict.fromkeys(["turning", "conduction"], pytest.mark.parallel)
SLOW = "Freundlich", "fast turning", "dual porosity", "Fisher", "front"
MARKS |= dict.fromkeys(SLOW, pytest.mark.slow)


def species(count, n=6, element=("DG", 0)):
    msh = mesh.create_unit_interval(comm, n)
    U = fem.functionspace(msh, (*element, (count,)) if count else element)
    return U, ufl.TrialFunction(U), ufl.SpatialCoordinate(msh)[0]


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=MARKS.get(name, ())) for name in CASES],
)
def test_the_targets(name):
    make, recovered = CASES[name]
    case = make()
    problem = case.solved()
    assert_targets(case.judge(problem, 4 if case.space.mesh.topology.dim == 2 else None), recovered)
    if case.end and "diffusion" in case.data:
        balance = problem.balance
        assert np.abs(balance.defect).max() < 1e-6 * np.max(
            np.abs(balance.entered) + balance.initial
        )


@pytest.mark.parallel
def test_reactions_conserve_and_a_run_is_resumed():
    def make():
        U, (a, b, _), x = species(3)
        rates = [-50 * a * b, -100 * a * b, 50 * a * b]
        return TransientProblem(
            U, 0, diffusion=[0.1, 0.02, 0], initial=[step(x < 0.4), 1, 0], source=rates
        )

    problem, resumed = make(), make()
    problem.advance(0.1)
    torch.save(problem.state_dict(), file := io.BytesIO())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    a, b, c = resumed.advance(0.3)
    assert resumed.assemble((a + c) * ufl.dx) == pytest.approx(0.4, rel=1e-6)
    assert resumed.assemble((b + 2 * c) * ufl.dx) == pytest.approx(1, rel=1e-6)
    assert resumed.balance.reacted == pytest.approx(
        resumed.balance.stored[2] * np.array([1, 2, -1]), rel=1e-6
    )
    np.testing.assert_allclose(resumed.u.x.array, problem.advance(0.3).x.array, atol=1e-5)


@pytest.mark.parallel
def test_species_that_share_their_paths_have_a_balance():
    U, (a, _), _ = species(2)
    rate = fem.Constant(U.mesh, 1.0)
    problem = TransientProblem(
        U, 1, storage=0.5, inflow=[1, 0], source=[-rate * a * a, rate * a * a]
    )
    problem.advance(1)
    assert problem.recovered.eval([[0.6]])[0] == pytest.approx([1 / 1.6, 0.6 / 1.6], rel=1e-4)
    assert problem.balance.left == pytest.approx([0.25, 0.25], rel=1e-3)
    assert problem.balance.defect == pytest.approx([0, 0], abs=1e-3)
    rate.value = 0
    problem.advance(1.1)
    assert problem.recovered.eval([[0.1], [0.8]])[:, 0] == pytest.approx([1, 1 / 1.6], rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("element", [("DG", 1), ("Lagrange", 1)])
def test_the_results_of_a_steady_system(element):
    """Each species has its own condition, and the second is a million times smaller."""
    msh = square(comm, 3)
    U = fem.functionspace(msh, (*element, (2,)))
    x = ufl.SpatialCoordinate(msh)[0]
    exact = ufl.as_vector([x * x, 1e-6 * x**4])
    (a, _) = ufl.TrialFunction(U)
    data = {
        "diffusion": 1,
        "source": [-2, -12e-6 * a],
        "facet_tags": sides(msh),
        "bounds": [None, (0, None)],
    }
    problem = AdvectionReactionProblem(U, (0, 0), bcs={1: exact, 2: exact}, **data)
    u = problem.solve()
    residual = problem.residual
    errors = [
        comm.allreduce(fem.assemble_scalar(fem.form((u - exact)[i] ** 2 * ufl.dx))) ** 0.5
        for i in (0, 1)
    ]
    assert residual.errors == pytest.approx(errors, rel=0.02)
    assert (
        residual.error == pytest.approx(np.hypot(*errors), rel=0.02)
        and residual[1].error == residual.errors[1]
    )
    assert problem.estimate(u).errors == pytest.approx(errors, rel=0.02)
    assert problem.recovered.eval([[0.5, 0.2]]) == pytest.approx(
        np.array([[0.25, 1e-6 / 16]]), rel=1e-2
    )
    assert problem.assemble(problem.recovered[1] * ufl.dx) == pytest.approx(2e-7, rel=1e-3)
    assert (
        problem.recovered.on_cut_mesh().ufl_shape == problem.recovered.project(U).ufl_shape == (2,)
    )
    assert len(problem.load_network(residual.network.state_dict())) == 2
    plot.solution(problem.recovered[1], plot.solution(u.sub(0)))


def test_conditions_on_a_blocked_space_and_point_sources():
    U, _, _ = species(2, element=("Lagrange", 1))
    left, right = (
        mesh.locate_entities_boundary(U.mesh, 0, lambda p, end=end: np.isclose(p[0], end))
        for end in (0, 1)
    )
    bcs = [
        fem.dirichletbc(np.array([1.0, 2.0]), fem.locate_dofs_topological(U, 0, left), U),
        fem.dirichletbc(0.0, fem.locate_dofs_topological(U.sub(1), 0, right), U.sub(1)),
    ]
    problem = AdvectionReactionProblem(
        U, 0, diffusion=1, bcs=bcs, point_sources=[PointSource([0.5], [2, 0])]
    )
    problem.solve()
    assert problem.recovered.eval([[0.75]])[0] == pytest.approx([2, 0.5])


def test_a_species_that_turns_negative_keeps_its_nonlinear_terms():
    U, u, _ = species(0)
    problem = TransientProblem(U, 0, diffusion=1, source=-1 - u * u, initial=0.5)
    assert problem.advance(1).x.array == pytest.approx(np.tan(np.arctan(0.5) - 1), rel=1e-4)


def test_a_front_enters_where_nothing_diffuses_yet():
    """Barenblatt's solution of the porous medium equation."""
    U, u, x = species(0, 5)

    def exact(time):
        return ufl.max_value(0.02 * time ** (-1 / 3) - x * x / (12 * time), 0)

    problem = TransientProblem(U, 0, diffusion=2 * u, initial=exact(1))
    u = problem.advance(0.5)
    assert problem.assemble((u - exact(1.5)) ** 2 * ufl.dx) < (0.03 * problem.error) ** 2


def test_radiation_at_a_wall():
    U, u, _ = species(0)
    problem = AdvectionReactionProblem(
        U,
        0,
        diffusion=1,
        source=2,
        boundary_flux={1: 0, 2: 14 - u**4},
        facet_tags=reactions._ends(U.mesh),
    )
    problem.solve()
    assert problem.recovered.eval([[0.5]]) == pytest.approx(2.75)


def test_an_amount_keeps_its_mass_when_the_user_changes_the_depth():
    for diffusion in None, 0.1:
        U, u, x = species(0)
        depth = fem.Constant(U.mesh, 1.0)
        problem = TransientProblem(U, 0, amount=depth * u, initial=1 + x, diffusion=diffusion)
        problem.advance(1)
        depth.value = 4
        assert problem.assemble(problem.advance(2) * ufl.dx) == pytest.approx(1.5 / 4)


@pytest.mark.parallel
@pytest.mark.parametrize("diffusion", [None, pytest.param(1.0, marks=pytest.mark.slow)])
def test_a_solution_that_blows_up_says_when(diffusion):
    U, u, _ = species(0, 2)
    problem = TransientProblem(U, 0, diffusion=diffusion, source=u * u, initial=1)
    with pytest.raises(ValueError, match=r"blows up.* (0\.99|1\b)"):
        problem.advance(2)
    assert problem.time == 0 and problem.u.x.array == pytest.approx(1)


def test_a_steady_problem_without_a_solution():
    U, u, _ = species(0, 2)
    problem = AdvectionReactionProblem(
        U,
        0,
        diffusion=1,
        source=10 * ufl.exp(u),
        bcs={1: 0, 2: 0},
        facet_tags=reactions._ends(U.mesh),
    )
    with pytest.raises(ValueError, match="does not converge"):
        problem.solve()


@pytest.mark.parallel
def test_bad_input():
    U, u, _ = species(3)
    for data, words in [
        ({"velocity": u[0]}, "velocity must hold no trial"),
        ({"inflow": u[0]}, "inflow must hold no trial"),
        ({"initial": u}, "initial must hold no trial"),
        ({"source": u[0].dx(0)}, "gradient"),
        ({"source": [1, 2]}, "length 3"),
        ({"bounds": [(0, 1)] * 2}, "length 3"),
        ({"storage": 1, "amount": u}, "not both"),
        ({"amount": -u, "diffusion": 1}, "must increase"),
    ]:
        with pytest.raises(ValueError, match=words):
            TransientProblem(U, **{"velocity": 1} | data)
    with pytest.raises(ValueError, match="several species"):
        AdvectionReactionProblem(U, 1, test_space=PatchReLU())
    with pytest.raises(ValueError, match="several species"):
        AdvectionReactionProblem(U, 1).verify()
