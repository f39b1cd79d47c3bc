"""What a result must not depend on: earlier calls, the unit of each axis, the size of a cell."""

import contextlib
import logging

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.problems.grid import ghosted_mesh
from benchmarks.problems.textbook import step
from dolfinx_nnminres import AdvectionReactionProblem

COMM = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("ignore:The answer is in doubt")


@contextlib.contextmanager
def interrupted(records):
    """Ctrl-C at the given record of the log."""

    class Interrupt(logging.Handler):
        def emit(self, _):
            nonlocal records
            records -= 1
            if not records:
                raise KeyboardInterrupt

    logger = logging.getLogger("dolfinx_nnminres")
    handler = Interrupt()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    with contextlib.suppress(KeyboardInterrupt):
        yield
    logger.removeHandler(handler)
    logger.setLevel(logging.NOTSET)


def figures(problem):
    u = problem.solve()
    x = ufl.SpatialCoordinate(problem.u.function_space.mesh)[0]
    numbers = [problem.residual.norm, problem.residual.error, problem.assemble(x * u**2 * ufl.dx)]
    return np.append(u.x.array, numbers), problem.report.caveat


calls = st.one_of(
    st.tuples(st.just("set"), st.integers(0, 3), st.sampled_from([0.0, 0.3, 0.55])),
    st.tuples(st.just("interrupt"), st.integers(1, 5)),
    st.tuples(st.sampled_from(["solve", "estimate", "verify", "move"])),
)


@settings(max_examples=8)
@given(st.sampled_from([1, 2, 2]), st.lists(calls, min_size=3, max_size=6))
def test_any_calls_leave_the_result_of_a_new_problem(dim, sequence):
    msh = mesh.create_unit_square(COMM, 3, 3) if dim == 2 else mesh.create_unit_interval(COMM, 5)
    U = fem.functionspace(msh, ("DG", 0))
    x = ufl.SpatialCoordinate(msh)
    knobs = turn, edge, rate, strength = [fem.Constant(msh, 0.3) for _ in range(4)]
    velocity = [1 + turn * x[0], turn * x[0]][:dim]
    data = {"inflow": 1 + step(x[dim - 1] > edge), "source": strength * step(x[dim - 1] < 0.4)}
    problem = AdvectionReactionProblem(U, velocity, reaction=rate, **data)
    problem.solve()
    for name, *arguments in sequence:
        if name == "set":
            knobs[arguments[0]].value = arguments[1]
        elif name == "interrupt":
            with interrupted(*arguments):
                problem.solve()
        elif name == "move":
            msh.geometry.x[:, 0] **= 1.2
            problem.solve()
        else:
            getattr(problem, name)(*[fem.Function(U)] * (name != "solve"))
    values, caveat = figures(problem)
    fresh = figures(AdvectionReactionProblem(U, velocity, reaction=rate, **data))
    np.testing.assert_allclose(values, fresh[0], rtol=1e-9, atol=1e-12)
    assert caveat == fresh[1]


def solve_in_units(cell_type, units):
    msh = mesh.create_unit_square(COMM, 5, 5, cell_type)
    msh.geometry.x[:, 0] += (
        0.2 * np.prod(msh.geometry.x[:, :2], axis=1) * (1 - msh.geometry.x[:, 0])
    )
    msh.geometry.x[:, :2] *= units
    scale = fem.Constant(msh, np.array(units))
    x, y = (position / unit for position, unit in zip(ufl.SpatialCoordinate(msh), scale))  # noqa: B905
    velocity = [scale[0] * (1 + y), scale[1] * 0.4 * y * (1 - y)]
    data = {"inflow": step(y > 0.31), "source": step((x - 0.4) ** 2 + (y - 0.7) ** 2 < 0.02)}
    problem = AdvectionReactionProblem(fem.functionspace(msh, ("DG", 0)), velocity, **data)
    values = problem.solve().x.array
    points = np.random.default_rng(0).random((40, 2))
    norms = np.array([problem.residual.norm, problem.verify().upper]) / np.sqrt(np.prod(units))
    return np.concatenate([values, problem.recovered.eval(points * units), norms])


@pytest.mark.parametrize("cell_type", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
def test_each_axis_may_have_its_own_unit(cell_type):
    plain = solve_in_units(cell_type, (1.0, 1.0))
    for units in (1e-2, 7e6), (3e9, 1e-7):
        np.testing.assert_allclose(solve_in_units(cell_type, units), plain, rtol=0, atol=1e-4)


@pytest.mark.parallel
def test_the_correction_spares_the_small_cells_around_a_well():
    """Close to the well, the drift is too weak to change the age r² / 2."""
    n = 12
    rows = slice(0 if COMM.rank else None)
    z = np.outer(np.geomspace(0.01, 100, n + 1), np.exp(2j * np.pi * np.arange(n) / n)).ravel()
    ring, sector = np.indices((n, n)).reshape(2, -1)
    a = n * ring + sector
    b = n * ring + (sector + 1) % n
    cells = np.column_stack([a, b, b + n, a, b + n, a + n]).reshape(-1, 3)
    msh = ghosted_mesh(COMM, cells[rows], np.column_stack([z.real, z.imag])[rows])
    x = ufl.SpatialCoordinate(msh)
    velocity = x / ufl.dot(x, x) + ufl.as_vector([0.005, 0])
    exact = ufl.dot(x, x) / 2
    data = {"source": 1, "inflow": exact}
    problem = AdvectionReactionProblem(fem.functionspace(msh, ("DG", 0)), velocity, **data)
    problem.solve()
    points = np.column_stack([z.real, z.imag])[cells].mean(1)
    squares = (points**2).sum(1)
    relative = problem.recovered.eval(points) / (squares / 2)
    np.testing.assert_allclose(relative[squares < 1], 1, atol=0.01)


@pytest.mark.parametrize(
    "cell_type", [mesh.CellType.triangle, mesh.CellType.quadrilateral], ids=lambda c: c.name
)
@pytest.mark.parametrize("datum", ["source", "reaction", "velocity"])
def test_data_that_jump_along_the_flow_give_a_sharp_jump(cell_type, datum):
    msh = mesh.create_unit_square(COMM, 4, 4, cell_type)
    x = ufl.SpatialCoordinate(msh)[0]
    band = 1 + step(abs(x - 0.5) < 0.17)
    data = {"velocity": [0, -1], "source": 1, "reaction": 0.0}
    data[datum] = [0, -band] if datum == "velocity" else band
    problem = AdvectionReactionProblem(fem.functionspace(msh, ("DG", 0)), **data)
    problem.solve()
    k = np.array([1, 2, 2, 1])
    exact = {"source": 0.9 * k, "reaction": -np.expm1(-0.9 * k) / k, "velocity": 0.9 / k}[datum]
    points = [[at, 0.1] for at in (0.3299, 0.3301, 0.6699, 0.6701)]
    np.testing.assert_allclose(problem.recovered.eval(points), exact, atol=1e-3)
    assert problem.report.caveat is None


@pytest.mark.parametrize("element", [("DG", 1), ("Lagrange", 2)])
@pytest.mark.parametrize("offset", [0.0, 1e5])
def test_an_exact_answer_has_no_caveat(element, offset):
    msh = mesh.create_unit_square(COMM, 5, 5)
    x, y = ufl.SpatialCoordinate(msh)
    exact = fem.Constant(msh, offset) + x - 2 * y * x ** (element[1] - 1)
    for velocity in [1, 0.3], [-y, x], [1 + ufl.sin(3 * y), x - 0.5]:
        source = ufl.dot(ufl.as_vector(velocity), ufl.grad(exact))
        U = fem.functionspace(msh, element)
        problem = AdvectionReactionProblem(U, velocity, source=source, inflow=exact)
        problem.solve()
        assert problem.report.caveat is None and problem.report.converged
        assert problem.residual.error < 1e-8 * (1 + offset)


@pytest.mark.parametrize("dt", [0.02, 0.1])
def test_the_roughness_of_a_time_step_is_not_taken_for_hidden_jumps(dt):
    msh = mesh.create_unit_square(COMM, 16, 16, mesh.CellType.quadrilateral)
    (x, y) = ufl.SpatialCoordinate(msh)
    u = fem.Function(fem.functionspace(msh, ("DG", 1)))
    u.interpolate(lambda x: 1.0 * (np.hypot(x[0] - 0.5, x[1] - 0.72) < 0.17))
    data = {"reaction": 1 / dt, "source": u / fem.Constant(msh, dt), "u": u}
    problem = AdvectionReactionProblem(u.function_space, [0.5 - y, x - 0.5], **data)
    for _ in range(3):
        problem.solve()
        assert not len(problem.residual.network.breakpoints)
