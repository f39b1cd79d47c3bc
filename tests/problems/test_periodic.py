"""Periodic meshes: cells are neighbours across the seam, and each keeps its own coordinates."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from benchmarks.measures.exact import Measure
from benchmarks.problems.diffusion import square
from benchmarks.problems.textbook import step
from dolfinx_nnminres import AdvectionReactionProblem, TransientProblem
from dolfinx_nnminres.backend.compat import geometry_dofmap

comm = MPI.COMM_WORLD
pytestmark = [pytest.mark.filterwarnings("error:The answer is in doubt"), pytest.mark.parallel]
ELEMENTS = pytest.mark.parametrize("element", [("DG", 0), ("Lagrange", 1)])


def by_scifem(n, axes):
    create_periodic_mesh = pytest.importorskip("scifem.periodic").create_periodic_mesh

    def at_end(x):
        return np.isclose(x, 1) & np.isin(range(3), axes)[:, None]

    return create_periodic_mesh(
        square(comm, n), lambda x: at_end(x).any(0), lambda x: x - at_end(x)
    )[0]


def by_hand(n, axes):
    """A ring of triangles, which is then unrolled into a geometry with nodes for each cell."""
    counts = [n + (axis not in axes) for axis in (0, 1)]
    corners = np.array(list(np.ndindex(n, n)))[:, None] + [[0, 0], [1, 0], [0, 1], [1, 1]]
    cells = corners[:, [[0, 1, 3], [0, 3, 2]]].reshape(-1, 3, 2) % counts @ [counts[1], 1]
    x = np.array(list(np.ndindex(*counts))) / n
    rows = slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    ring = mesh.create_mesh(comm, cells[rows], x=x[rows], e=ufl.Mesh(element))
    nodes = ring.geometry.x[geometry_dofmap(ring), :2]
    nodes += (np.ptp(nodes, axis=1, keepdims=True) > 0.5) & (nodes < 0.5)
    owned = ring.topology.index_map(2)
    ghosts = (3 * owned.ghosts[:, None] + np.arange(3)).ravel(), owned.owners.repeat(3)
    index_map = dolfinx.common.IndexMap(comm, 3 * owned.size_local, *ghosts, 1)
    geometry = mesh.create_geometry(
        index_map,
        np.arange(3 * len(nodes), dtype=np.int32).reshape(-1, 3),
        fem.coordinate_element(mesh.CellType.triangle, 1),
        nodes.reshape(-1, 2),
        np.append(np.arange(*index_map.local_range), ghosts[0]),
    )
    parts = (part._cpp_object for part in (ring.topology, geometry))
    return mesh.Mesh(type(ring._cpp_object)(comm, *parts), ufl.Mesh(element))


@pytest.fixture(params=[by_hand, pytest.param(by_scifem, marks=pytest.mark.slow)])
def periodic(request):
    if not dolfinx.__version__.startswith("0.11"):
        pytest.skip("this DOLFINx has no periodic meshes that have been tested")
    return request.param


def assert_recovered(problem, exact, estimate):
    measure = Measure(problem.u.function_space.mesh, exact, 4)
    best = measure.best(problem.u.function_space)
    error = measure.error(problem.u)
    assert error < 1.015 * best and estimate == pytest.approx(error, rel=0.1)
    assert measure.error(problem.recovered) < 0.15 * best


@ELEMENTS
@pytest.mark.parametrize("axis, diffusion", [(0, None), (1, None), (1, 1e-9)])
def test_a_band_winds_around_a_cylinder(periodic, element, axis, diffusion):
    msh = periodic(5, [axis])
    velocity = np.roll([1.7, 1], axis)
    inflow = step(abs(ufl.SpatialCoordinate(msh)[axis] - 0.5) < 0.23)
    U = fem.functionspace(msh, element)
    problem = AdvectionReactionProblem(U, velocity, inflow=inflow, diffusion=diffusion)
    problem.solve()

    def exact(p):
        return 1.0 * (np.abs((p[axis] - 1.7 * p[1 - axis]) % 1 - 0.5) < 0.23)

    assert_recovered(problem, exact, problem.residual.error)
    if diffusion is None:
        interval = problem.verify()
        assert interval.lower <= problem.residual.error <= interval.upper


@ELEMENTS
def test_a_disc_crosses_both_seams_of_a_torus(periodic, element):
    x, y = ufl.SpatialCoordinate(msh := periodic(5, [0, 1]))
    velocity = fem.Constant(msh, (0.0, 0.0))
    disc = step((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.05)
    problem = TransientProblem(fem.functionspace(msh, element), velocity, initial=disc)
    for end, velocity.value in enumerate([(0.9, 0.1), (0.3, -0.8), (0.2, 0.2)], 1):
        problem.advance(end)

    def exact(p):
        return 1.0 * (np.hypot((p[0] - 1.4) % 1 - 0.5, (p[1] + 0.5) % 1 - 0.5) ** 2 < 0.05)

    assert_recovered(problem, exact, problem.error)
    assert problem.balance.stored == pytest.approx(0.05 * np.pi, rel=2e-3)
    assert problem.balance.left == 0


@ELEMENTS
def test_a_wave_diffuses_on_a_torus(periodic, element):
    x, y = ufl.SpatialCoordinate(msh := periodic(5, [0, 1]))
    U = fem.functionspace(msh, element)
    wave = 1 + ufl.sin(2 * np.pi * (x + y))
    problem = TransientProblem(U, (0.5, 0.2), diffusion=0.01, initial=wave)
    problem.advance(1)

    def exact(p):
        return 1 + np.exp(-0.08 * np.pi**2) * np.sin(2 * np.pi * (p[0] + p[1] - 0.7))

    assert_recovered(problem, exact, problem.error)
    assert problem.balance.stored == pytest.approx(1, rel=1e-6)
