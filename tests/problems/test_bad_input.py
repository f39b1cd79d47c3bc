"""Bad input raises on every rank, names its cause, and leaves the user's Function alone."""

import subprocess
import sys

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem, mesh

from benchmarks.problems.grid import partitioner
from benchmarks.problems.textbook import step
from dolfinx_nnminres import (
    AdvectionReactionProblem,
    EnrichedReLU,
    PointSource,
    ShallowReLU,
    TorchNetwork,
    Uzawa,
)

parallel = pytest.mark.parallel
COMM = MPI.COMM_WORLD


def make_mesh(dim):
    if dim == 1:
        return mesh.create_unit_interval(COMM, 6)
    return mesh.create_unit_square(COMM, 8, 8)


def spoiled(msh, value, shape=()):
    """A Function that is bad on one rank only."""
    function = fem.Function(fem.functionspace(msh, ("Lagrange", 1, shape)))
    function.x.array[:] = 1
    if COMM.rank == COMM.size - 1:
        function.x.array[0] = value
    return function


def vortex(x):
    stream = x[0] * (1 - x[0]) * x[1] * (1 - x[1])
    return ufl.as_vector([stream.dx(1), -stream.dx(0)])


def wake(x):
    stream = x[1] + 0.6 * ufl.exp(-20 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))
    return ufl.as_vector([stream.dx(1), -stream.dx(0)])


def in_eddy(x):
    return step((x[0] - 0.5) ** 2 + (x[1] - 0.54) ** 2 < 0.003)


BAD = [
    (1, lambda m, x: {"velocity": 0.0}, "velocity and reaction are both zero"),
    (2, lambda m, x: {"velocity": (0, 0)}, "velocity and reaction are both zero"),
    (1, lambda m, x: {"velocity": 0.4 - x[0], "conservative": True}, "velocity has no outflow"),
    (2, lambda m, x: {"velocity": vortex(x)}, "velocity has no outflow"),
    (2, lambda m, x: {"velocity": wake(x), "source": in_eddy(x)}, "source .* closed streamlines"),
    (1, lambda m, x: {"velocity": np.nan}, "velocity .*NaN"),
    (2, lambda m, x: {"velocity": (1, np.inf)}, "velocity .*NaN"),
    (2, lambda m, x: {"velocity": spoiled(m, np.nan, (2,))}, "velocity .*NaN"),
    (2, lambda m, x: {"reaction": fem.Constant(m, np.inf)}, "reaction .*NaN"),
    (2, lambda m, x: {"source": spoiled(m, np.inf)}, "source .*NaN"),
    (2, lambda m, x: {"source": ufl.sqrt(x[0] - 0.2)}, "source .*NaN"),
    (1, lambda m, x: {"source": np.nan * x[0]}, "source .*NaN"),
    (2, lambda m, x: {"inflow": ufl.ln(x[1] - 0.3)}, "inflow .*NaN"),
    (1, lambda m, x: {"inflow": spoiled(m, np.nan)}, "inflow .*NaN"),
    (1, lambda m, x: {"point_sources": [PointSource([0.3], np.nan)]}, "point_sources.*NaN"),
    (1, lambda m, x: {"point_sources": [PointSource([np.nan])]}, "point_sources.*NaN"),
    (2, lambda m, x: {"velocity": 1.0}, r"velocity must have shape \(2,\)"),
    (2, lambda m, x: {"velocity": (1, 2, 3)}, r"velocity must have shape \(2,\)"),
    (2, lambda m, x: {"velocity": "east"}, "velocity must be a real number"),
    (2, lambda m, x: {"reaction": 1j}, "reaction must be a real number"),
    (2, lambda m, x: {"source": x}, "source must be a scalar"),
    (2, lambda m, x: {"source": spoiled(make_mesh(2), 1)}, "source is defined on another mesh"),
    (2, lambda m, x: {"inflow": ufl.SpatialCoordinate(make_mesh(2))[0]}, "inflow .* another mesh"),
    (2, lambda m, x: {"inflow": {1: 1.0}}, "facet_tags"),
    (2, lambda m, x: {"velocity": [1 + step(x[0] > 0.3), 0]}, "velocity: its normal component"),
    (1, lambda m, x: {"point_sources": [PointSource([1.001])]}, "point_sources.* outside the mesh"),
    (2, lambda m, x: {"point_sources": [PointSource([0.3, 0.3])]}, r"point_sources.* not in V\*"),
    (1, lambda m, x: {"test_norm": "H1"}, "test_norm must be"),
    (1, lambda m, x: {"test_space": ShallowReLU}, "test_space must be"),
    (2, lambda m, x: {"test_space": ShallowReLU(257)}, "neurons is 257, above the limit"),
    (2, lambda m, x: {"test_space": EnrichedReLU(1)}, "test_space: degree 1 is not inf-sup"),
    (2, lambda m, x: {"test_space": TorchNetwork(torch.nn.Linear(3, 1))}, "module must take"),
]


@parallel
@pytest.mark.parametrize("dim, arguments, message", BAD)
def test_bad_data(dim, arguments, message):
    msh = make_mesh(dim)
    u = fem.Function(fem.functionspace(msh, ("DG", 0)))
    u.x.array[:] = 7
    data = {"velocity": (1.0, 0.5)[:dim], "u": u} | arguments(msh, ufl.SpatialCoordinate(msh))
    with pytest.raises((ValueError, TypeError), match=message):
        AdvectionReactionProblem(u.function_space, **data).solve()
    assert (u.x.array == 7).all()


@parallel
def test_a_source_beside_an_eddy_is_fine():
    msh = mesh.create_unit_square(COMM, 12, 12)
    x = ufl.SpatialCoordinate(msh)
    U = fem.functionspace(msh, ("DG", 0))
    problem = AdvectionReactionProblem(U, wake(x), source=step(x[0] < 0.1))
    problem.solve()
    assert problem.recovered.eval([[0.9, 0.03]]) == pytest.approx(0.1, rel=0.02)


@parallel
def test_a_problem_outlives_a_failed_solve():
    msh = make_mesh(2)
    inflow = fem.Constant(msh, 1.0)
    problem = AdvectionReactionProblem(fem.functionspace(msh, ("DG", 0)), (1, 1), inflow=inflow)
    problem.solve()
    inflow.value = np.nan
    with pytest.raises(ValueError, match="inflow"):
        problem.solve()
    np.testing.assert_allclose(problem.u.x.array, 1, atol=1e-4)
    inflow.value = 2
    np.testing.assert_allclose(problem.solve().x.array, 2, atol=1e-4)


def remeshed(x, cells, degree=1):
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", degree, shape=(len(x[0]),)))
    rows = slice(None if COMM.rank == 0 else 0)
    cells = np.array(cells)[rows]
    x = np.array(x, float)[rows]
    return mesh.create_mesh(COMM, cells, x=x, e=domain, partitioner=partitioner())


@parallel
@pytest.mark.parametrize(
    "msh, message",
    [
        (lambda: mesh.create_unit_cube(COMM, 2, 2, 2), "3D"),
        (lambda: mesh.create_unit_square(COMM, 2, 2, dtype=np.float32), "single precision"),
        (lambda: remeshed([[0, 0, 0], [1, 0, 1], [0, 1, 0]], [[0, 1, 2]]), "curved or tilted"),
        (lambda: remeshed([[0, 0], [1, 1], [2, 2]], [[0, 1, 2]]), "degenerate"),
        (
            lambda: remeshed([[0, 0], [2, 0], [0, 2], [0.1, 0], [0, 1], [1, 0]], [range(6)], 2),
            "tangled",
        ),
    ],
)
def test_bad_meshes(msh, message):
    with pytest.raises(ValueError, match=message):
        AdvectionReactionProblem(fem.functionspace(msh(), ("DG", 0)), (1, 1))


@pytest.mark.parametrize(
    "element, message",
    [
        (("DG", 0, (2, 2)), "U is vector-valued"),
        (("RT", 1), "U is vector-valued"),
        (basix.ufl.mixed_element([basix.ufl.element("P", "triangle", 1)] * 2), "U is mixed"),
    ],
)
def test_bad_spaces(element, message):
    with pytest.raises(ValueError, match=message):
        AdvectionReactionProblem(fem.functionspace(make_mesh(2), element), (1, 1))


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: ShallowReLU(0), "neurons must be positive"),
        (lambda: ShallowReLU(2.5), "neurons must be an integer"),
        (lambda: ShallowReLU(10**9), "neurons .* above the limit"),
        (lambda: EnrichedReLU(max_neurons=-1), "max_neurons must be at least 0"),
        (lambda: EnrichedReLU(max_neurons=10**9), "max_neurons .* above the limit"),
        (lambda: Uzawa(relaxation=0), "relaxation must be positive"),
        (lambda: Uzawa(rtol=np.nan), "rtol must be finite"),
        (lambda: TorchNetwork(torch.relu), "module must be"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@parallel
def test_bad_use_of_results():
    msh = make_mesh(2)
    problem = AdvectionReactionProblem(fem.functionspace(msh, ("DG", 0)), (1, 1), inflow=1.0)
    with pytest.raises(RuntimeError, match="solve"):
        _ = problem.residual
    problem.solve()
    with pytest.raises(ValueError, match="outside the mesh"):
        problem.recovered.eval([[0.5, 1.001 if COMM.rank == 0 else 0.5]])
    with pytest.raises(ValueError, match="points must have shape"):
        problem.recovered.eval([0.5, 0.5, 0.5, 0.5])
    with pytest.raises(ValueError, match="w contains NaN"):
        problem.estimate(spoiled(msh, np.nan))
    with pytest.raises(ValueError, match="w is defined on another mesh"):
        problem.estimate(spoiled(make_mesh(2), 1))


def test_an_import_without_dolfinx_says_how_to_get_it():
    code = "import sys; sys.modules['dolfinx'] = None; import dolfinx_nnminres"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError" in result.stderr and "[bundled]" in result.stderr
