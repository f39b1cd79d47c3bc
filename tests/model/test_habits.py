"""Data as DOLFINx users are used to giving them: callables and Dirichlet conditions."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem, mesh
from meshes import MESHES

from benchmarks.measures.exact import Measure
from benchmarks.problems.textbook import step
from dolfinx_nnminres import AdvectionReactionProblem, MinResProblem

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
parallel = pytest.mark.parallel
COMM = MPI.COMM_WORLD
CELLS = [mesh.CellType.triangle, mesh.CellType.quadrilateral]


def constants(n, *cell_type):
    return fem.functionspace(mesh.create_unit_square(COMM, n, n, *cell_type), ("DG", 0))


def solved(U, velocity, **data):
    return AdvectionReactionProblem(U, velocity, **data).solve().x.array


def on_left(x):
    return np.isclose(x[0], 0)


@pytest.mark.parametrize("cell_type", CELLS)
def test_smooth_callables_give_what_ufl_gives(cell_type):
    def data(x, library):
        velocity = [1 + x[1] * library.sin(x[0]), 0.4 * library.exp(-x[0])]
        return velocity, 1 + library.cos(x[1]), library.exp(x[0] * x[1]), library.cos(2 * x[1])

    U = constants(5, cell_type)
    names = ("velocity", "reaction", "source", "inflow")
    expected = solved(U, **dict(zip(names, data(ufl.SpatialCoordinate(U.mesh), ufl), strict=True)))
    callables = {name: lambda x, i=i: data(x, np)[i] for i, name in enumerate(names)}
    np.testing.assert_allclose(solved(U, **callables), expected, atol=1e-4)


@pytest.mark.parametrize("cell_type", [pytest.param(CELLS[0], marks=parallel), CELLS[1]])
def test_a_jump_of_a_callable_inflow_stays_sharp(cell_type):
    U = constants(6, cell_type)
    problem = AdvectionReactionProblem(U, (1, 0.3), inflow=lambda x: on_left(x) & (x[1] < 0.37))
    uh = problem.solve()
    rule = Measure(U.mesh, lambda x: abs(x[1] - 0.3 * x[0] - 0.185) < 0.185, depth=5)
    assert rule.error(uh) <= 1.01 * rule.best(U)
    assert rule.error(problem.recovered) <= 0.1 * rule.best(U)


@parallel
@pytest.mark.parametrize("kind", ["quadrilaterals", "second-order triangles", "uniformly refined"])
def test_callables_on_other_meshes(kind):
    U = fem.functionspace(MESHES[kind](COMM), ("DG", 0))
    data = {"reaction": lambda x: 1 + x[0], "source": lambda x: 2 + 2 * x[0], "inflow": lambda x: 2}
    np.testing.assert_allclose(solved(U, lambda x: (1 + 0.2 * x[1], 0.4), **data), 2, atol=1e-6)


@parallel
def test_layers_of_callables_along_facets_stay_sharp():
    U = fem.functionspace(mesh.create_unit_square(COMM, 4, 4), ("DG", 1))
    uh = AdvectionReactionProblem(
        U, lambda x: (np.where(x[1] > 0.5, 4, 1), 0), source=lambda x: 2.0 * (x[1] > 0.25)
    ).solve()
    rule = Measure(U.mesh, lambda x: 2 * (x[1] > 0.25) * x[0] / np.where(x[1] > 0.5, 4, 1), depth=2)
    assert rule.error(uh) < 1e-6


@parallel
def test_callables_in_one_dimension_are_called_at_every_solve():
    U = fem.functionspace(mesh.create_unit_interval(COMM, 4), ("DG", 1))
    level = [1.0]
    problem = AdvectionReactionProblem(
        U, lambda x: 1 + (x[0] > 0.5), source=lambda x: level[0], inflow=lambda x: level[0] + x[0]
    )
    x = U.tabulate_dof_coordinates()[:, 0]
    for level[0] in 1.0, -3.0:
        expected = level[0] * (1 + np.minimum(x, 0.25 + x / 2))
        np.testing.assert_allclose(problem.solve().x.array, expected, atol=1e-6)


@parallel
def test_a_callable_that_jumps_inside_cells_is_reported():
    problem = AdvectionReactionProblem(constants(4), (1, 0), source=lambda x: x[0] > 0.37)
    with pytest.warns(RuntimeWarning, match=r"source is a callable.*ufl\.conditional"):
        problem.solve()
    assert "source is a callable" in problem.report.caveat


@parallel
@pytest.mark.parametrize(
    "data, message",
    [
        ({"source": lambda x: x}, r"source.*shape \(n,\)"),
        ({"velocity": lambda x: x[0]}, r"velocity.*shape \(2, n\)"),
        ({"reaction": lambda x: 1j * x[0]}, "reaction.*real"),
        ({"inflow": lambda x: np.where(x[0] + x[1] < 0.1, np.nan, 1)}, "inflow.*NaN"),
        ({"source": lambda x: 1 / COMM.rank}, "source.*ZeroDivisionError"),
    ],
)
def test_a_bad_callable_is_refused_on_all_ranks(data, message):
    with pytest.raises(ValueError, match=message):
        solved(constants(4), **{"velocity": (1, 1)} | data)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_callables_run_under_the_users_settings_of_torch(mode):
    def settings():
        modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        return torch.get_default_dtype(), torch.get_num_threads(), *modes

    def one(x):
        seen.add(settings())
        return torch.ones(x.shape[1])

    seen = set()
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with mode():
            data = {"reaction": one, "source": one, "inflow": one}
            values = solved(constants(2), lambda x: (one(x), one(x)), **data)
            assert seen == {settings()}
    finally:
        torch.set_num_threads(threads)
    np.testing.assert_allclose(values, 1, atol=1e-6)


@parallel
def test_all_ranks_call_a_callable_equally_often():
    def one(x):
        return np.full(x.shape[1], COMM.allreduce(1 / COMM.size))

    msh = mesh.create_rectangle(COMM, [[0, 0], [8, 1]], [9, 1])
    tags = mesh.meshtags(msh, 1, mesh.locate_entities_boundary(msh, 1, on_left), 7)
    data = {"reaction": one, "source": one, "inflow": {7: one}, "facet_tags": tags}
    values = solved(fem.functionspace(msh, ("DG", 0)), lambda x: (one(x), 0), **data)
    np.testing.assert_allclose(values, 1, atol=1e-6)


def condition(V, value, marker):
    facets = mesh.locate_entities_boundary(V.mesh, V.mesh.topology.dim - 1, marker)
    V.mesh.topology.create_connectivity(V.mesh.topology.dim - 1, V.mesh.topology.dim)
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)
    return fem.dirichletbc(value, dofs, *[V] * (not isinstance(value, fem.Function)))


@parallel
@pytest.mark.parametrize("cell_type", CELLS)
def test_conditions_on_other_spaces_meet_in_a_jump_and_follow_their_values(cell_type):
    U = constants(4, cell_type)
    msh = U.mesh
    (x, y) = ufl.SpatialCoordinate(U.mesh)
    profile = fem.Function(fem.functionspace(msh, ("Lagrange", 3)))
    level = fem.Constant(msh, 2.0)
    linear = basix.ufl.element("Lagrange", cell_type.name, 1)
    part = fem.functionspace(msh, basix.ufl.mixed_element([linear] * 2)).sub(1)
    bcs = [
        condition(profile.function_space, profile, on_left),
        condition(part, level, lambda x: np.isclose(x[1], 0) & (x[0] < 0.51)),
    ]
    problem = AdvectionReactionProblem(U, (1, 0.6), inflow=bcs)
    for level.value in 2.0, -1.0:
        profile.interpolate(lambda x: float(level) * x[1] ** 3)
        inflow = level * ufl.conditional(y > 1e-12, y**3, step(x < 0.5))
        expected = solved(U, (1, 0.6), inflow=inflow)
        np.testing.assert_allclose(problem.solve().x.array, expected, atol=2e-3)


@parallel
@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 1)])
@pytest.mark.parametrize("dim", [1, 2])
def test_conditions_that_cover_the_inlet_together(dim, element):
    msh = mesh.create_unit_interval(COMM, 3) if dim == 1 else mesh.create_unit_square(COMM, 3, 3)
    V = fem.functionspace(msh, element)
    parts = [lambda x: on_left(x) & (x[1] < 0.5), lambda x: on_left(x) & (x[1] > 0.5)]
    bcs = [fem.dirichletbc(3.0, fem.locate_dofs_geometrical(V, part), V) for part in parts]
    np.testing.assert_allclose(solved(V, (1, 0)[:dim], inflow=bcs), 3, atol=1e-6)


@parallel
def test_bad_conditions_are_refused():
    U = constants(3)
    V, vectors = (fem.functionspace(U.mesh, ("Lagrange", 1, shape)) for shape in ((), (2,)))
    corner = fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] < 0.01)
    for inflow, message in (
        (condition(vectors, np.ones(2), on_left), "scalar space"),
        (fem.dirichletbc(1.0, corner, V), "no whole boundary facet"),
        (condition(V, np.nan, on_left), "NaN"),
        ([condition(V, 1.0, on_left), 2.0], "must be a DirichletBC"),
        (condition(fem.functionspace(constants(3).mesh, ("P", 1)), 1.0, on_left), "another mesh"),
    ):
        with pytest.raises((ValueError, TypeError), match=f"inflow.*{message}"):
            solved(U, (1, 0), inflow=inflow)


@parallel
def test_inflow_where_nothing_enters_gives_a_warning():
    U = constants(3)
    facets = mesh.locate_entities_boundary(U.mesh, 1, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    tags = mesh.meshtags(
        U.mesh, 1, facets, 1 + on_left(mesh.compute_midpoints(U.mesh, 1, facets).T)
    )
    values = solved(U, (1, 0), inflow={2: lambda x: 5, 1: 0}, facet_tags=tags)
    np.testing.assert_allclose(values, 5, atol=1e-6)
    with pytest.warns(RuntimeWarning, match="the tag 1, where nothing enters") as caught:
        solved(U, (1, 0), inflow={1: 5.0}, facet_tags=tags)
    assert caught[0].filename == __file__
    with pytest.warns(RuntimeWarning, match="DirichletBC, where nothing enters"):
        solved(U, (-1, 0), inflow=condition(fem.functionspace(U.mesh, ("P", 1)), 1.0, on_left))


@parallel
def test_own_forms_refuse_conditions_on_another_space():
    msh = constants(3).mesh
    V, twin, vectors = (fem.functionspace(msh, ("P", 1, shape)) for shape in ((), (), (2,)))
    v = ufl.TestFunction(V)
    own = [condition(V, 1.0, on_left)]
    a = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(v)) * ufl.dx
    L = v * ufl.dx
    with pytest.raises(ValueError, match="bcs holds a condition on another space"):
        MinResProblem(a, L, a, bcs=[condition(twin, 1.0, on_left)], test_bcs=own)
    with pytest.raises(ValueError, match="test_bcs must be on a scalar space"):
        MinResProblem(a, L, a, bcs=own, test_bcs=[condition(vectors, np.ones(2), on_left)])


@parallel
def test_a_form_that_differs_on_a_subdomain_is_not_the_inner_product():
    msh = mesh.create_unit_interval(COMM, 8)
    V = fem.functionspace(msh, ("P", 1))
    right = mesh.locate_entities(msh, 1, lambda x: x[0] > 0.7)
    dx = ufl.Measure("dx", domain=msh, subdomain_data=mesh.meshtags(msh, 1, right, 2))
    v = ufl.TestFunction(V)
    bcs = [condition(V, 0.0, on_left)]
    k = ufl.TrialFunction(V).dx(0) * v.dx(0)
    options = {"trial_inner_product": k * dx, "bcs": bcs, "test_bcs": bcs}
    differing = MinResProblem(k * dx + k * dx(2), v * dx, k * dx, **options)
    differing.solve()
    with pytest.raises(ValueError, match="only if a is the inner product"):
        _ = differing.recovered
    same = MinResProblem(k * dx + k * dx(2), v * dx, k * dx(2) + k * dx, **options)
    same.solve()
    assert same.recovered.eval([[0.3]]) == pytest.approx(0.3 - 0.3**2 / 2, abs=1e-3)
