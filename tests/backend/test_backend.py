"""Linear algebra, PETSc's options and objects, and torch's global state."""

import contextlib
import gc

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem, mesh
from launch import run_python

from dolfinx_nnminres import AdvectionReactionProblem, TorchNetwork
from dolfinx_nnminres.backend.blocks import BlockSystem, Traces
from dolfinx_nnminres.backend.gram import SparseGram, Unknowns
from dolfinx_nnminres.backend.linear import SolverOptions
from dolfinx_nnminres.backend.parallel import torch_defaults

parallel = pytest.mark.parallel
COMM = MPI.COMM_WORLD


def constants(n):
    return fem.functionspace(mesh.create_unit_square(COMM, n, n), ("DG", 0))


@parallel
@pytest.mark.parametrize(
    "options",
    [{}, {"pc_factor_mat_solver_type": "mumps"}, {"pc_type": "lu"}, {"pc_type": "jacobi"}],
)
def test_the_gram_solve_is_the_dense_one(options):
    """The last rank of several has no cell, and some zeros stand opposite rounding errors."""
    rng = np.random.default_rng(0)
    size = 40
    workers = max(1, COMM.size - 1)
    dofs = np.array([rng.choice(size, 5, replace=False) for _ in range(60)])
    dense = np.zeros((size, size))
    matrices = rng.random((60, 5, 5))
    matrices = matrices + matrices.transpose(0, 2, 1) + 10 * np.eye(5)
    matrices[:, 0, 1] = 0
    matrices[:, 1, 0] = 1e-17
    np.add.at(dense, (dofs[:, :, None], dofs[:, None]), matrices)
    keys = np.arange(size)
    load = rng.random(size)
    mine = np.arange(60) % workers == COMM.rank
    unknowns = Unknowns(keys, keys % workers, (keys < 4) & (COMM.rank == 0))
    gram = SparseGram(COMM, unknowns, dofs[mine], matrices[mine], SolverOptions("gram_", options))
    expected = np.append(np.zeros(4), np.linalg.solve(dense[4:, 4:], load[4:]))
    np.testing.assert_allclose(gram.solve(load / COMM.size), expected, atol=1e-11)


def test_a_flow_along_the_diagonals():
    uh = AdvectionReactionProblem(constants(29), (3, 3), inflow=1).solve()
    np.testing.assert_allclose(uh.x.array, 1, atol=1e-6)


@contextlib.contextmanager
def command_line(**options):
    database = PETSc.Options("dolfinx_nnminres_")
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            del database[key]


def smooth_estimate():
    U = constants(4)
    x, y = ufl.SpatialCoordinate(U.mesh)
    problem = AdvectionReactionProblem(U, (1, 0.5), source=ufl.cos(2 * x + y))
    return problem.estimate(fem.Function(U)).norm


@parallel
@pytest.mark.parametrize("more", [{}, {"test_ksp_rtol": 1e-3}])
def test_a_preconditioner_from_the_command_line_gives_the_same_answer(more):
    expected = smooth_estimate()
    with command_line(test_pc_type="jacobi", **more):
        assert smooth_estimate() == pytest.approx(expected, rel=1e-6)


@parallel
def test_a_preconditioner_alone_is_no_solver():
    options = command_line(test_pc_type="jacobi", test_ksp_type="preonly")
    with options, pytest.raises(RuntimeError, match=r"relative residual.*nnminres_test_"):
        smooth_estimate()


@parallel
def test_dropped_problems_keep_no_communicators():
    def spare():
        copies = []
        gc.collect()
        with contextlib.suppress(MPI.Exception):
            while len(copies) < 5000:
                copies.append(MPI.COMM_SELF.Dup())
        return len([copy.Free() for copy in copies])

    counts = []
    for _ in range(7):
        # With ParMETIS, DOLFINx itself loses a communicator for each ghosted mesh.
        msh = mesh.create_unit_square(COMM, 3, 3, ghost_mode=mesh.GhostMode.none)
        problem = AdvectionReactionProblem(fem.functionspace(msh, ("DG", 0)), (1, 0.5), inflow=1)
        space = problem.solve().function_space
        problem.recovered.project(space)
        counts.append(spare())
    assert counts[-1] >= counts[2]


TORCH_STATE = """
from mpi4py import MPI
import torch
from dolfinx import fem, mesh
from dolfinx_nnminres import AdvectionReactionProblem, ShallowReLU, TorchNetwork

def norms(module):
    for dim, space in (1, ShallowReLU(3)), (2, None), (2, TorchNetwork(module, evaluations=5)):
        make = mesh.create_unit_interval if dim == 1 else mesh.create_unit_square
        U = fem.functionspace(make(MPI.COMM_SELF, *[2] * dim), ("DG", 0))
        problem = AdvectionReactionProblem(U, (1, 0.4)[:dim], source=1, test_space=space)
        residual = problem.estimate(problem.u)
        yield residual.norm, *residual.correction.eval([[0.3] * dim])

modules = []
for _ in range(3):
    torch.manual_seed(0)
    layers = torch.nn.Linear(2, 4), torch.nn.ReLU(), torch.nn.Linear(4, 1)
    modules.append(torch.nn.Sequential(*layers))
with torch.inference_mode():
    inferred = list(norms(modules[0]))
    assert torch.is_inference_mode_enabled()
torch.set_default_device("meta")
elsewhere = list(norms(modules[1]))
assert torch.empty(0).is_meta
torch.set_default_device(None)
print(inferred == elsewhere == list(norms(modules[2])))
"""


def test_inference_mode_and_the_default_device_change_nothing():
    """It needs a new process, in which no tensor is cached yet."""
    assert run_python("-c", TORCH_STATE).split() == ["True"]


@pytest.mark.parametrize(
    "context, message", [(torch.inference_mode, "inference"), (lambda: torch.device("meta"), "CPU")]
)
def test_a_module_that_cannot_be_trained_is_refused(context, message):
    with context():
        module = torch.nn.Linear(2, 1)
    with pytest.raises(ValueError, match=message):
        TorchNetwork(module)


@parallel
@pytest.mark.parametrize("seed", range(4))
@torch_defaults()
def test_sweeps_solve_a_system_with_cycles(seed):
    """Most links point back in the order of the sweep. The rest close cycles, or cross ranks."""
    comm = COMM
    rng = np.random.default_rng(seed)
    count = 12
    n = 3
    size = count * comm.size
    first = count * comm.rank
    rows, columns = np.sort(rng.integers(size, size=(2, 2 * size)), axis=0)[::-1]
    rows[:seed], columns[:seed] = columns[:seed].copy(), rows[:seed].copy()
    tables = rng.uniform(-0.5, 0.5, (4, 2, n))
    pairs = rng.integers(4, size=(len(rows), 2))
    links = Traces(tables, pairs, rng.random((len(rows), 2)))
    diagonal = 2 * np.eye(n) + rng.random((size, n, n))
    rhs = rng.random((size, n))
    matrix = np.zeros((size, size, n, n))
    matrix[range(size), range(size)] = diagonal
    np.add.at(matrix, (rows, columns), links.dense().numpy())
    expected = np.linalg.solve(matrix.swapaxes(1, 2).reshape(size * n, -1), rhs.ravel())

    own = np.arange(first, first + count)
    is_own = rows // count == comm.rank
    links = Traces(tables, pairs[is_own], links.factors[is_own])
    couplings = rows[is_own] - first, columns[is_own], links
    system = BlockSystem(comm, own, torch.from_numpy(diagonal[own]), *couplings, False, "test_")
    for _ in range(2):
        found = system.solve(torch.from_numpy(rhs[own]))
        np.testing.assert_allclose(found, expected.reshape(size, n)[own], atol=1e-11)
