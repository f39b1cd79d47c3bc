"""Which flows and sources are refused, which make a caveat, and which pass."""

import re

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from launch import ROOT

from benchmarks.peers.classical import solve_directly
from benchmarks.problems import darcy, stokes
from benchmarks.problems.grid import Grid
from benchmarks.problems.textbook import step
from benchmarks.tables import constants
from dolfinx_nnminres import AdvectionReactionProblem
from dolfinx_nnminres.backend.parallel import torch_defaults

pytestmark = pytest.mark.parallel
both_forms = pytest.mark.parametrize("conservative", [False, True])
COMM = MPI.COMM_WORLD


def problem_on(msh, velocity, **data):
    return AdvectionReactionProblem(fem.functionspace(msh, ("DG", 0)), velocity, **data)


def caveats(msh, velocity, **data):
    """Run the checks alone, without the cost of a solve."""
    with torch_defaults():
        return problem_on(msh, velocity, **data)._read_data()[0].caveats


def between_wells(grid, rock, conservative):
    """The velocity between two corners, and the reaction that makes an age finite."""
    wells = np.zeros(grid.shape)
    wells[0, 0] = 1
    wells[-1, -1] = -1
    if grid.triangles:
        velocity = darcy.mixed_velocity(grid, rock, wells, "RT")
    else:
        velocity = darcy.two_point_flow(grid, rock, wells).function(grid.mesh)
    reaction = grid.function(np.maximum(-wells if conservative else wells, 0))
    return {"velocity": velocity, "reaction": reaction, "conservative": conservative}


@both_forms
def test_a_source_in_still_cells_is_flagged_or_refused(conservative):
    """The two corner triangles with two walls hold no flux."""
    grid = Grid(np.ones((20, 20), dtype=bool), (1.0, 1.0), COMM, triangles=True)
    data = between_wells(grid, 1 + np.indices(grid.shape)[0], conservative)
    x = ufl.SpatialCoordinate(grid.mesh)
    assert "of the source lies in still fluid" in caveats(grid.mesh, source=1, **data)[0]
    with pytest.raises(ValueError, match="source is not zero in still fluid"):
        caveats(grid.mesh, source=step(x[0] - x[1] > 18), **data)
    assert caveats(grid.mesh, source=step(abs(x[0] - x[1]) < 10), **data) == []


@both_forms
@pytest.mark.parametrize("kind", ["log-normal", "two rocks"])
def test_an_age_in_rough_rock_is_well_posed(kind, conservative):
    noise = np.random.default_rng(0).normal(size=(20, 16))
    rock = np.exp(5 * noise) if kind == "log-normal" else np.where(noise > 0, 1, 1e-8)
    boxes = Grid(np.ones(rock.shape, dtype=bool), (25.0, 2.5), COMM)
    assert caveats(boxes.mesh, source=1, **between_wells(boxes, rock, conservative)) == []
    grid = Grid(boxes.present, boxes.spacing, COMM, triangles=True)
    velocity = darcy.mixed_velocity(grid, rock, None, "RT") / grid.function(0.3 + 0 * rock)
    assert caveats(grid.mesh, velocity, source=1, conservative=conservative) == []


@both_forms
def test_an_age_between_no_slip_walls_is_not_refused(conservative):
    """A triangle in a corner has one free node, so fluid only enters it or only leaves."""
    present = np.ones((20, 8), dtype=bool)
    present[8:11, 3:5] = False
    for block, expected in ((np.s_[8:11, 3:5], 0), (np.s_[8:11, :5], 1)):
        present[block] = False
        grid = Grid(present, (0.1, 0.1), COMM, triangles=True)
        velocity = stokes.stokes_velocity(grid)
        assert len(caveats(grid.mesh, velocity, source=1, conservative=conservative)) <= expected


@both_forms
def test_a_well_without_its_reaction_is_refused(conservative):
    msh = mesh.create_rectangle(COMM, [[-1, -1], [1, 1]], [12, 12])
    x, y = ufl.SpatialCoordinate(msh)
    sign = -1 if conservative else 1
    near = step(x * x + y * y < 0.1)
    spiral = [sign * x - 0.5 * y, sign * y + 0.5 * x]
    data = {"source": 1, "conservative": conservative}
    with pytest.raises(ValueError, match=r"fluid that never (leaves|entered) the mesh"):
        caveats(msh, spiral, reaction=step(x + y > 1.8), **data)
    assert caveats(msh, spiral, reaction=near, **data) == []


@pytest.mark.parametrize("cell_type", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
@pytest.mark.parametrize("turn", [1, -1])
def test_the_extent_of_an_eddy_is_found(cell_type, turn):
    """Streamlines are closed for 0.41 < y < 0.82 on x = ½, round a centre at y = 0.54."""
    msh = mesh.create_unit_square(COMM, 32, 32, cell_type)
    x, y = ufl.SpatialCoordinate(msh)
    stream = turn * (y + 0.6 * ufl.exp(-20 * ((x - 0.5) ** 2 + (y - 0.5) ** 2)))
    wake = [stream.dx(1), -stream.dx(0)]

    def spot(height):
        return step((x - 0.5) ** 2 + (y - height) ** 2 < 0.02**2)

    for inside in spot(0.65), 1:
        with pytest.raises(ValueError, match="inside closed streamlines"):
            caveats(msh, wake, source=inside)
    assert caveats(msh, wake, source=spot(0.37) + spot(0.86)) == []
    assert caveats(msh, wake, source=1, reaction=spot(0.54)) == []
    (caveat,) = caveats(msh, wake, source=spot(0.37) + 1e-3 * spot(0.6))
    assert re.match(r"0\.\d+% of the source lies inside closed streamlines", caveat)


def test_the_checks_follow_the_data_and_keep_what_has_not_changed():
    msh = mesh.create_unit_square(COMM, 4, 4)
    x, y = ufl.SpatialCoordinate(msh)
    source, reaction, drift = (fem.Constant(msh, 1.0) for _ in range(3))
    velocity = [drift + x * (1 - x) * (1 - 2 * y), -(1 - 2 * x) * y * (1 - y)]
    problem = problem_on(msh, velocity, reaction=reaction, source=source)
    problem.solve()
    operator = problem._equation._posedness
    source.value = 2
    problem.solve()
    assert problem._equation._posedness is operator
    drift.value = 0
    np.testing.assert_allclose(problem.solve().x.array, 2, atol=1e-4)
    reaction.value = 0
    with pytest.raises(ValueError, match="no outflow"):
        problem.solve()


@pytest.mark.parametrize("cell_type", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
def test_only_true_jumps_of_the_normal_flux_are_refused(cell_type):
    msh = mesh.create_unit_square(COMM, 6, 6, cell_type)
    x, y, _ = msh.geometry.x.T
    x += 0.3 * x * (1 - x) * y
    y *= 1e-4
    flux = fem.Function(fem.functionspace(msh, ("RT", 2)))
    flux.interpolate(lambda x: [10 ** (-1e5 * x[1]), 1e-14 * np.sin(5 * x[0])])
    x, y = ufl.SpatialCoordinate(msh)
    for velocity in flux, (1 + x) * flux, [1 + 1e8 * step(y > 0.37e-4), 0]:
        assert caveats(msh, velocity, reaction=1) == []
    cellwise = fem.Function(fem.functionspace(msh, ("DG", 0)))
    cellwise.interpolate(lambda x: 1 + 0.1 * x[0])
    for velocity in [cellwise, 0], [1 + 0.1 * step(x > 0.37), 0], [1, 1e-4 * step(y > 0.5e-4)]:
        with pytest.raises(ValueError, match="normal component jumps"):
            caveats(msh, velocity, reaction=1)


def test_the_recipe_for_a_flux_from_a_potential():
    page = (ROOT / "docs" / "workflows.md").read_text()
    section = page.split("## A flux from a potential")[1]
    names = {"fem": fem, "ufl": ufl}
    exec(re.search(r"```python\n(.*?)^potential =", section, re.M | re.S)[1], names)

    grid = Grid(np.ones((8, 8), dtype=bool), (0.125, 0.125), COMM, triangles=True)
    msh = grid.mesh
    rock = grid.function(np.exp(np.random.default_rng(0).normal(size=(8, 8))))
    V = fem.functionspace(msh, ("Lagrange", 1))
    p = ufl.TrialFunction(V)
    q = ufl.TestFunction(V)
    given = fem.Function(V)
    given.interpolate(lambda x: 1 - x[0])
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    a = rock * ufl.dot(ufl.grad(p), ufl.grad(q)) * ufl.dx
    L = fem.Constant(msh, 0.0) * q * ufl.dx
    potential = solve_directly(a, L, fem.Function(V), [fem.dirichletbc(given, ends)])
    gradient = -rock * ufl.grad(potential)
    with pytest.raises(ValueError, match="A flux from a potential"):
        problem_on(msh, gradient, inflow=1).solve()

    walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    flux = names["flux_from_potential"](potential, rock, 0, walls)
    for conservative in False, True:
        uh = problem_on(msh, flux, inflow=1, conservative=conservative).solve()
        np.testing.assert_allclose(uh.x.array, 1, atol=1e-4)
    # The two methods bound the true flow rate from either side.
    rates = [COMM.allreduce(fem.assemble_scalar(fem.form(v[0] * ufl.dx))) for v in (flux, gradient)]
    assert 0.7 * rates[1] < rates[0] < rates[1]


@pytest.mark.parametrize("cell_type", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
@pytest.mark.parametrize("turn", [0, 1])
def test_a_flow_that_starts_inside_the_mesh_is_refused(cell_type, turn):
    msh = mesh.create_unit_square(COMM, 16, 16, cell_type)
    x, y = ufl.SpatialCoordinate(msh) - ufl.as_vector([0.45, 0.5])
    # The flow comes back in on the right, so the mesh has an inflow.
    problem = problem_on(msh, [x * (0.5 - x) * 2 - turn * y, y + turn * x], inflow=1)
    with pytest.raises(ValueError, match="starts inside the mesh"):
        problem.solve()
    assert not problem.u.x.array.any()


def test_a_small_region_without_data_is_filled_in_and_named():
    drawn = constants.draw(279)
    problem = drawn.case.problem(drawn.element)
    np.testing.assert_allclose(problem.solve().x.array, drawn.constant, rtol=1e-9)
    assert "no streamline brings data" in problem.report.caveat


def test_strong_growth_is_not_taken_for_missing_data():
    msh = mesh.create_unit_square(COMM, 60, 2, mesh.CellType.quadrilateral)
    problem = problem_on(msh, (1, 0), reaction=-26, inflow=1)
    total = problem.assemble(problem.solve() * ufl.dx)
    assert total == pytest.approx(np.expm1(26) / 26, rel=1e-4)
