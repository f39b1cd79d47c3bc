"""Spaces, conditions, arrays and tables as DOLFINx, UFL and NumPy hand them over."""

import datetime

from mpi4py import MPI

import numpy as np
import pytest
import torch
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from in_time import line

from benchmarks.problems.textbook import step
from dolfinx_nnminres import AdvectionReactionProblem, PointSource, TransientProblem, schedule

comm = MPI.COMM_WORLD


def mixed(msh, *shapes, degree=1):
    parts = [element("P", msh.basix_cell(), degree, shape=shape) for shape in shapes]
    return fem.functionspace(msh, mixed_element(parts))


@pytest.mark.parallel
def test_a_collapsed_space_of_species():
    msh = mesh.create_unit_square(comm, 3, 3)
    W = mixed(msh, (2,), (), degree=2)
    U = W.sub(0).collapse()[0]
    x, y = ufl.SpatialCoordinate(msh)
    steady = AdvectionReactionProblem(U, (1, 0), source=[1, 0], inflow=[0, y])
    start = TransientProblem(U, (1, 0), diffusion=1.0, initial=[x, y])
    exact = U.tabulate_dof_coordinates()[:, :2].ravel()
    for u in steady.solve(), start.u, start.recovered.project(U):
        np.testing.assert_allclose(u.x.array, exact, atol=1e-6)
    assert steady.estimate(start.u).error < 1e-5
    with pytest.raises(ValueError, match="collapse"):
        AdvectionReactionProblem(W.sub(0), (1, 0))


def held_at_both_ends(msh, spaces):
    """The means of two species with conditions of 1, 2, … on some spaces."""
    facets = mesh.locate_entities_boundary(msh, 0, lambda x: x[0] > -1)
    bcs = [
        fem.dirichletbc(float(k), fem.locate_dofs_topological(V, 0, facets), V)
        for k, V in enumerate(spaces, start=1)
    ]
    U = fem.functionspace(msh, ("DG", 0, (2,)))
    problem = AdvectionReactionProblem(U, 0.0, diffusion=1.0, bcs=bcs)
    return [problem.assemble(part * ufl.dx) for part in problem.solve()]


@pytest.mark.parallel
def test_conditions_on_the_parts_of_a_mixed_space():
    msh = line(4)[0].mesh
    W = mixed(msh, (), ())
    assert held_at_both_ends(msh, [W.sub(1), W.sub(0)]) == pytest.approx([2, 1])
    W = mixed(msh, (2,), ())
    for spaces in [W.sub(0).sub(0), W.sub(0).sub(1)], [W.sub(1)]:
        with pytest.raises(ValueError, match="does not tell its species"):
            held_at_both_ends(msh, spaces)


def test_a_rate_from_a_potential():
    U = fem.functionspace(line(4)[0].mesh, ("DG", 1))
    u = ufl.variable(ufl.TrialFunction(U))
    problem = AdvectionReactionProblem(U, 1.0, source=-ufl.diff(u**3 / 3, u), inflow=1)
    assert problem.assemble(problem.solve() * ufl.dx) == pytest.approx(np.log(2), rel=1e-4)
    with pytest.raises(ValueError, match="not on its gradient"):
        AdvectionReactionProblem(U, 1.0, source=ufl.diff(u**3, u).dx(0))


GAP = np.ma.masked_equal([1.0, -9999.0], -9999.0)


@pytest.mark.parametrize(
    "data",
    [
        {"source": GAP},
        {"inflow": [1.0, np.ma.masked]},
        {"diffusion": GAP[1]},
        {"source": lambda x: np.ma.masked_greater(x[0], 0.5)},
        {"inflow": lambda x: [x[0], np.ma.masked_all(x.shape[1])]},
        {"point_sources": [PointSource([0.5], GAP)]},
        {"point_sources": [PointSource(np.ma.array([0.5], mask=True))]},
    ],
)
def test_a_masked_entry_is_refused(data):
    U = fem.functionspace(line(4)[0].mesh, ("DG", 0, (2,)))
    with pytest.raises(ValueError, match="masked"):
        AdvectionReactionProblem(U, 1.0, **data).solve()


@pytest.mark.parametrize(
    "times, values, words",
    [
        ([0, 1], GAP, "row 1 of values is masked"),
        (GAP, [0, 1], "row 1 of times is masked"),
        ([0, 1, 2], [0, 1, np.inf], "values contains NaN or infinity, in row 2"),
        ([0, 1, 2], [0, None, 1], "row 1 of values is None"),
        ([0, 2, 2], [0, 1, 2], "row 2 has 2.0 after 2.0"),
        (np.array(["2020-01-01"], "datetime64[ns]"), [1], "row 0 of times.*timedelta64"),
        (np.array([1], "timedelta64[ns]"), [1], "row 0 of times.*timedelta64"),
        ([datetime.date(2020, 1, 1)], [1], "row 0 of times.*timedelta64"),
        ([[0, 1]], [1], "one column"),
        (range(10**9), [1], "limit of 100,000"),
    ],
)
def test_a_schedule_names_what_it_refuses(times, values, words):
    with pytest.raises(ValueError, match=words):
        schedule(line()[2], times, values)


@pytest.mark.parametrize("diffusion", [None, 0.1])
@pytest.mark.parametrize("linear, weights", [(False, [1, 2, 0.5]), (True, [0.5, 1.5, 1.5])])
def test_a_plan_of_rates_is_a_parameter(linear, weights, diffusion):
    U, _, t = line(3)
    plan = fem.Constant(U.mesh, np.zeros(3))
    rates = torch.tensor([2.0, 0.0, 3.0], dtype=torch.float64, requires_grad=True)
    source = schedule(t, [0, 1, 3], plan, linear)
    data = {"time": t, "diffusion": diffusion, "source": source, "parameters": {plan: rates}}
    problem = TransientProblem(U, 0.0, **data)
    mass = problem.observe(problem.advance(3.5) * ufl.dx)
    mass.backward()
    assert mass.item() == pytest.approx(np.dot(weights, [2, 0, 3]))
    assert rates.grad.tolist() == pytest.approx(weights)


def test_limits_on_species_and_switches():
    U, x, t = line(2)
    with pytest.raises(ValueError, match="limit of 200"):
        TransientProblem(fem.functionspace(U.mesh, ("DG", 0, (201,))), 1.0)
    with pytest.raises(ValueError, match="limit of 5,000"):
        schedule(t, range(5001), [t] * 5001)
    doses = [step(t > k) * x for k in range(5001)]
    while len(doses) > 1:
        doses = [sum(doses[k : k + 2]) for k in range(0, len(doses), 2)]
    with pytest.raises(ValueError, match="source: it has over 5,000 switches"):
        TransientProblem(U, 1.0, time=t, source=doses[0])


def test_what_reads_the_time_unseen_is_refused_and_the_constant_left_alone():
    U, x, t = line(3)
    V = fem.functionspace(U.mesh, ("Lagrange", 1))
    kinds = set()

    def in_python(points):
        kinds.add(type(t))
        return points[0] * (0.61 < float(t) < 0.62)

    compiled = fem.form(t * x * ufl.dx)
    ends = fem.locate_dofs_geometrical(V, lambda points: points[0] * (1 - points[0]) == 0)
    for data in [
        {"source": in_python},
        {"inflow": lambda points: points[0] + fem.assemble_scalar(compiled)},
        {"bcs": fem.dirichletbc(t, ends, V)},
    ]:
        with pytest.raises(ValueError, match="reads the time Constant"):
            TransientProblem(U, 1.0, time=t, diffusion=1.0, **data).advance(1)
    assert kinds == {fem.Constant}
    other = fem.Constant(U.mesh, 1.0)
    TransientProblem(U, 0.0, time=t, diffusion=1.0, source=lambda _: other.value).advance(1)


def test_a_parameter_in_a_dirichlet_bc_is_named():
    U, _, c = line(3)
    V = fem.functionspace(U.mesh, ("Lagrange", 1))
    bc = fem.dirichletbc(c, fem.locate_dofs_geometrical(V, lambda x: x[0] == 0), V)
    parameters = {c: torch.tensor(1.0, requires_grad=True)}
    problem = AdvectionReactionProblem(U, 1.0, source=c, inflow=bc, parameters=parameters)
    with pytest.warns(RuntimeWarning, match="value of a DirichletBC"):
        problem.observe(problem.solve() * ufl.dx)
