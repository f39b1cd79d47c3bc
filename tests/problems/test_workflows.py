"""Meshes, data and forms as users bring them, and solving again."""

import gc
import logging

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem, io, mesh

from benchmarks.measures.exact import Measure
from benchmarks.problems.textbook import Case, oblique, rotating, step
from dolfinx_nnminres import AdvectionReactionProblem, MinResProblem, PointSource, ShallowReLU

parallel = pytest.mark.parallel
COMM = MPI.COMM_WORLD


def assert_accurate(case, problem, recovered=None):
    """`recovered` limits the error of the recovered solution, over the best error."""
    uh = problem.solve()
    rule = case.measure(5 if case.mesh.topology.dim == 2 else None)
    error = rule.error(uh)
    best = rule.best(uh.function_space)
    assert error <= 1.001 * best
    assert 0.95 <= problem.residual.norm / error <= 1.001
    if recovered is not None:
        assert rule.error(problem.recovered) <= recovered * best


@pytest.fixture(scope="module")
def band():
    """One case for several tests, which then share its rules for errors."""
    return rotating(8)


@pytest.mark.parametrize("velocity", [pytest.param((1.0, 0.3), marks=parallel), (1.0, 0.3, 0.0)])
def test_a_flat_mesh_in_three_coordinates(velocity):
    flat = mesh.create_unit_square(MPI.COMM_SELF, 5, 5)
    cells = mesh.entities_to_geometry(flat, 2, np.arange(50, dtype=np.int32)).astype(np.int64)
    cells[::3] = cells[::3, ::-1]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    rows = slice(None if COMM.rank == 0 else 0)
    msh = mesh.create_mesh(COMM, cells[rows], x=flat.geometry.x[rows] + [0, 0, 2], e=domain)
    x = ufl.SpatialCoordinate(msh)
    data = {"velocity": velocity, "inflow": x[2] * step(x[1] > 0.33)}
    case = Case(msh, data, lambda x: 2 * (x[1] - 0.3 * x[0] > 0.33))
    assert_accurate(case, case.problem(), recovered=0.01)


@parallel
def test_inflow_by_tag_on_an_unghosted_mesh():
    msh = mesh.create_unit_square(COMM, 6, 6, ghost_mode=mesh.GhostMode.none)
    facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
    tags = mesh.meshtags(msh, 1, facets, 1 + (mesh.compute_midpoints(msh, 1, facets)[:, 1] > 0.5))
    data = {"velocity": (2, 0.7), "inflow": {1: 3.0, 2: fem.Constant(msh, -1.0)}}

    def exact(x):
        height = x[1] - 0.35 * x[0]
        return 3 * (height > 0) - 4 * (height > 0.5)

    case = Case(msh, data | {"facet_tags": tags}, exact)
    assert_accurate(case, case.problem())
    case.data["inflow"] = {5: 1.0}
    with pytest.raises(ValueError, match="no boundary facet has the tag 5"):
        case.problem()


@parallel
def test_a_mesh_and_tags_from_xdmf(tmp_path):
    path = COMM.bcast(tmp_path) / "mesh.xdmf"
    original = mesh.create_unit_square(COMM, 6, 6)
    facets = mesh.locate_entities_boundary(original, 1, lambda x: np.isclose(x[0], 0))
    original.topology.create_connectivity(1, 2)
    tags = mesh.meshtags(original, 1, facets, 4)
    tags.name = "inlet"
    with io.XDMFFile(COMM, path, "w") as file:
        file.write_mesh(original)
        file.write_meshtags(tags, original.geometry)
    with io.XDMFFile(COMM, path, "r") as file:
        msh = file.read_mesh()
        msh.topology.create_connectivity(1, 2)
        data = {"inflow": {4: 1.0}, "facet_tags": file.read_meshtags(msh, "inlet")}
    case = Case(msh, data | {"velocity": (1, 0.6)}, lambda x: x[1] > 0.6 * x[0])
    assert_accurate(case, case.problem(), recovered=0.01)


@parallel
@pytest.mark.parametrize("dim", [1, 2])
def test_solving_again_sees_all_changes(dim, monkeypatch):
    msh = mesh.create_unit_interval(COMM, 9) if dim == 1 else mesh.create_unit_square(COMM, 7, 7)
    direction = np.array([1.0, 0.4])[:dim]
    x = ufl.SpatialCoordinate(msh)
    velocity, edge, rate = (fem.Constant(msh, value) for value in (direction, 0.3, 0.0))
    height = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    height.x.array[:] = 1

    def solution(x, where, exp, edge, rate, height):
        return height * exp(-rate * x[0]) * (2 + where(x[dim - 1] - 0.4 * x[0] > edge))

    jump = solution(x, step, ufl.exp, edge if dim == 2 else -1, rate, height)
    case = Case(msh, {"velocity": velocity, "reaction": rate * velocity[0], "inflow": jump}, None)
    case.data["source"] = ufl.exp(-rate * x[0]) * velocity[0]
    case.data["inflow"] += ufl.exp(-rate * x[0]) * x[0]
    problem = case.problem()

    def check(level):
        at = float(edge) if dim == 2 else -1
        decay = float(rate)

        def exact(x):
            return solution(x, lambda c: c, np.exp, at, decay, level) + x[0] * np.exp(-decay * x[0])

        assert_accurate(Case(msh, case.data, exact), problem)

    check(1)
    monkeypatch.setattr(fem, "form", None)
    edge.value = -0.13
    height.x.array[:] = 3
    check(3)
    rate.value = 1.5
    check(3)
    velocity.value = -direction
    rate.value = -0.5
    check(3)


@parallel
def test_solving_again_finds_a_jump_that_has_grown():
    msh = mesh.create_unit_square(COMM, 12, 12)
    x = ufl.SpatialCoordinate(msh)
    height = fem.Constant(msh, 0.002)
    level = x[1] - 0.4 * x[0]
    case = Case(msh, {"velocity": (1, 0.4), "inflow": level + height * step(level > 0.3)}, None)
    problem = case.problem()
    problem.solve()
    assert len(problem.residual.network.breakpoints) == 0
    height.value = 0.08
    case.exact = lambda x: x[1] - 0.4 * x[0] + 0.08 * (x[1] - 0.4 * x[0] > 0.3)
    assert_accurate(case, problem, recovered=0.01)


@parallel
def test_a_moved_mesh_is_seen():
    case = oblique(6)
    problem = case.problem()
    problem.solve()
    case.mesh.geometry.x[:, 1] **= 2
    assert_accurate(case, problem)


@parallel
def test_the_network_stays_small_while_a_jump_wanders():
    msh = mesh.create_unit_square(COMM, 6, 6)
    x = ufl.SpatialCoordinate(msh)
    edge = fem.Constant(msh, 0.0)
    case = Case(msh, {"velocity": (1, 0.2), "inflow": step(x[1] > edge)}, None)
    problem = case.problem()
    sizes = []
    for edge.value in np.linspace(0.1, 0.7, 16):
        problem.solve()
        sizes.append(len(problem.residual.network.breakpoints))
    case.exact = lambda x: x[1] - 0.2 * x[0] > 0.7
    assert_accurate(case, problem, recovered=0.01)
    assert max(sizes) <= 8


@pytest.mark.parametrize("dim", [1, 2])
def test_a_time_loop_keeps_no_old_tensors(dim, request):
    msh = mesh.create_unit_interval(COMM, 8) if dim == 1 else mesh.create_unit_square(COMM, 4, 4)
    u = fem.Function(fem.functionspace(msh, ("DG", 0)))
    rate = fem.Constant(msh, 5.0)
    data = {"reaction": rate, "source": rate * u, "inflow": 1.0, "u": u}
    data["inflow"] += step(ufl.SpatialCoordinate(msh)[dim - 1] > 0.3)
    problem = AdvectionReactionProblem(u.function_space, (1, 0.5)[:dim], **data)
    counts = []
    # Arrays in a cycle would pile up until a full collection, which is rare.
    request.addfinalizer(gc.enable)
    gc.disable()
    for index in range(24):
        rate.value = 5.0 + index % 2
        problem.solve()
        if index in (7, 23):
            counts.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))
    assert 0 < counts[1] <= counts[0]
    steady = Measure(msh, lambda x: 1.0 + (x[1] - 0.5 * x[0] > 0.3), depth=3)
    # Each step smears u a little, since it starts from cell means.
    assert steady.error(u) <= 1.15 * steady.best(u.function_space) + 1e-5


@parallel
def test_estimate_leaves_the_solve_alone(band):
    problem = band.problem()
    uh = problem.solve()
    rule = band.measure(5)
    before = uh.x.array.copy(), problem.residual.norm, problem.recovered.eval([[0.3, 0.3]])
    for element in (("DG", 0), ("Lagrange", 2)):
        w = fem.Function(fem.functionspace(band.mesh, element))
        w.interpolate(lambda x: x[0] * x[1])
        assert 0.95 <= problem.estimate(w).norm / rule.error(w) <= 1.001
    after = uh.x.array, problem.residual.norm, problem.recovered.eval([[0.3, 0.3]])
    for old, new in zip(before, after, strict=True):
        np.testing.assert_array_equal(old, new)


@parallel
def test_indicators_are_the_errors_on_the_cells(band):
    problem = band.problem()
    uh = problem.solve()
    rule = band.measure()
    squares = np.bincount(rule.cells, rule.weights * (rule.exact - rule.values(uh)) ** 2)
    indicators = problem.residual.indicators.x.array[: len(squares)]
    np.testing.assert_allclose(indicators, np.sqrt(squares), atol=0.2 * squares.max() ** 0.5)


@parallel
@pytest.mark.parametrize("element", [("DG", 0), ("DG", 2), ("Lagrange", 1)])
def test_the_projection_of_the_recovered_solution_is_the_best(band, element):
    problem = band.problem()
    problem.solve()
    rule = band.measure(5)
    space = fem.functionspace(band.mesh, element)
    assert rule.error(problem.recovered.project(space)) <= 1.005 * rule.best(space)


@parallel
@pytest.mark.parametrize("cell_type", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
def test_the_exported_solution_is_sharp(cell_type):
    case = rotating(8, cell_type=cell_type)
    problem = case.problem()
    problem.solve()
    exported = problem.recovered.on_cut_mesh()
    rule = Measure(exported.function_space.mesh, case.exact, depth=3)
    # The two sides of a curved jump follow it by different chords.
    assert rule.integral(np.ones(len(rule.weights))) == pytest.approx(1, abs=2e-5)
    assert rule.error(exported) <= 0.15 * case.measure(4).best(problem.u.function_space)


@parallel
@pytest.mark.parametrize("key, matrix", [("", "mass matrix"), ("test_", "Gram matrix")])
def test_petsc_options_reach_both_solvers_and_leave_no_trace(key, matrix):
    options = {f"{key}pc_type": "none", f"{key}ksp_max_it": 1}
    problem = oblique(4).problem(("DG", 1), petsc_options=options, petsc_options_prefix="mine_")
    with pytest.raises(RuntimeError, match=f"{matrix}.*'mine_{key}'"):
        problem.solve()
    assert not [key for key in PETSc.Options().getAll() if key.startswith("mine_")]
    assert len(options) == 2


@parallel
def test_progress_goes_through_logging(caplog, capfd):
    with caplog.at_level(logging.INFO, "dolfinx_nnminres"):
        oblique(3).problem().solve()
    assert "Step 0: residual" in caplog.text
    assert capfd.readouterr() == ("", "")


def poisson(msh, degree, source, boundary, **options):
    U = fem.functionspace(msh, ("Lagrange", degree))
    u = ufl.TrialFunction(U)
    v = ufl.TestFunction(U)
    dim = msh.topology.dim
    msh.topology.create_connectivity(dim - 1, dim)
    dofs = fem.locate_dofs_topological(U, dim - 1, mesh.exterior_facet_indices(msh.topology))
    values = fem.Function(U)
    values.interpolate(boundary)
    bcs = [fem.dirichletbc(values, dofs)]
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    options.setdefault("trial_inner_product", a)
    return MinResProblem(a, source * v * ufl.dx, a, bcs=bcs, test_bcs=bcs, **options)


@parallel
@pytest.mark.parametrize(
    "options", [{}, {"trial_inner_product": None}, {"test_space": ShallowReLU(6)}]
)
def test_poisson_with_a_point_load_is_exact_at_the_nodes(options):
    def exact(x):
        return np.minimum(0.63 * x[0], 0.37 * (1 - x[0])) + 1 + x[0]

    msh = mesh.create_unit_interval(COMM, 5)
    load = [PointSource([0.37])]
    problem = poisson(msh, 1, fem.Constant(msh, 0.0), exact, point_sources=load, **options)
    uh = problem.solve()
    nodes = uh.function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(uh.x.array, exact(nodes.T), atol=1e-4)
    # The error is a hat on the cell (0.2, 0.4), whose slope jumps by one.
    assert problem.residual.norm == pytest.approx((0.17 * 0.03 / 0.2) ** 0.5, rel=1e-4)
    assert Measure(msh, exact).error(problem.recovered) < 1e-4


@parallel
@pytest.mark.parametrize("degree", [1, 2])
def test_poisson_with_a_jumping_source(degree):
    def exact(x):
        return x[1] - np.maximum(x[0] - 0.37, 0) ** 2

    errors = []
    for n in (4, 16):
        msh = mesh.create_unit_square(COMM, n, n)
        source = 2 * step(ufl.SpatialCoordinate(msh)[0] > 0.37)
        errors.append(
            Measure(msh, exact, depth=3).error(poisson(msh, degree, source, exact).solve())
        )
    assert np.log(errors[0] / errors[1]) / np.log(4) > (1.8, 2.3)[degree - 1]


@parallel
def test_robin_terms_and_subdomains():
    """−(k u')' = 0, with k = 1 then 3, u' = u at the left end, and k u' = 1 at the right."""
    msh = mesh.create_unit_interval(COMM, 4)
    msh.topology.create_connectivity(0, 1)
    halves = [mesh.locate_entities(msh, d, lambda x: x[0] > -1) for d in (1, 0)]
    dx, ds = (
        ufl.Measure(name, msh, subdomain_data=mesh.meshtags(msh, d, items, 1 + (middle > 0.5)))
        for name, d, items in zip(("dx", "ds"), (1, 0), halves, strict=True)
        for middle in [mesh.compute_midpoints(msh, d, items)[:, 0]]
    )
    U = fem.functionspace(msh, ("Lagrange", 1))
    u = ufl.TrialFunction(U)
    v = ufl.TestFunction(U)
    a = u.dx(0) * v.dx(0) * dx(1) + 3 * u.dx(0) * v.dx(0) * dx(2) + u * v * ds(1)
    uh = MinResProblem(a, v * ds(2), a, trial_inner_product=a).solve()
    x = U.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(uh.x.array, np.minimum(1 + x, 4 / 3 + x / 3), atol=1e-8)
