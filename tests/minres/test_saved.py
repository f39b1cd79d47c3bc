"""A saved network comes back, and a state that is not sound is refused on all ranks."""

import copy
import io
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem, mesh
from launch import ROOT
from torch import nn

from benchmarks.problems.textbook import step
from dolfinx_nnminres import (
    AdvectionReactionProblem,
    EnrichedReLU,
    PatchReLU,
    ShallowReLU,
    TorchNetwork,
)

parallel = pytest.mark.parallel
comm = MPI.COMM_WORLD


def small_module():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(2, 4), nn.ReLU(), nn.Linear(4, 1))


SPACES = {
    "spline": ShallowReLU,
    "ridges": lambda: ShallowReLU(2),
    "enriched": EnrichedReLU,
    "patches": lambda: PatchReLU(3, steps=2),
    "module": lambda: TorchNetwork(small_module(), evaluations=2),
}
# Ridges are saved as any module is, and take longer to train.
KINDS = [pytest.param(kind, marks=[] if kind == "ridges" else parallel) for kind in SPACES]


def make(kind, move=lambda x: x, space=None):
    is_line = kind == "spline"
    msh = mesh.create_unit_interval(comm, 6) if is_line else mesh.create_unit_square(comm, 3, 3)
    msh.geometry.x[:] = move(msh.geometry.x)
    inflow = step(ufl.SpatialCoordinate(msh)[0] < 0.4)
    return AdvectionReactionProblem(
        fem.functionspace(msh, ("DG", 0)),
        1.0 if is_line else (0.3, 1.0),
        reaction=1.0,
        inflow=inflow,
        test_space=space or SPACES[kind](),
    )


@cache
def trained(kind):
    problem = make(kind)
    file = io.BytesIO()
    network = problem.estimate(problem.u).network
    torch.save(network.state_dict(), file)
    file.seek(0)
    return problem, network, torch.load(file, weights_only=True)


def assert_same(restored, network, atol):
    x = torch.from_numpy(np.random.default_rng(0).random((50, network.geometry.tdim)))
    assert network(x).abs().max() > 0.01
    torch.testing.assert_close(restored(x), network(x), rtol=0, atol=atol)


def with_last(tensor, value):
    result = tensor.clone()
    result.view(-1)[-1] = value
    return result


def damaged(state, has_header=True):
    """Every state with one fault."""
    yield from (None, "network.pt", list(state.items()), {}, {"state": state}, state | {1: 2})
    yield state | {"extra": torch.zeros(1)}
    for name, value in state.items():
        yield {key: entry for key, entry in state.items() if key != name}
        faults = [None, value.numpy(), value[None], value.half(), value.to("meta")]
        if value.numel() and value.is_floating_point():
            faults += [with_last(value, np.nan), with_last(value, np.inf)]
        if value.numel() and value.dtype == torch.int64:
            faults += [with_last(value, -7), with_last(value, 10**12)]
        if value.numel() and value.dim() and (has_header or name != "breakpoints"):
            faults += [value[:-1], torch.cat([value, value[-1:]])]
        if value.numel() and value.dim() and has_header:
            faults += [value[..., :-1]]
        yield from (state | {name: fault} for fault in faults)


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_network_comes_back(kind):
    _, network, state = trained(kind)
    assert_same(make(kind).load_network(state), network, atol=1e-14)


@pytest.mark.parametrize("kind", KINDS)
def test_a_state_that_is_damaged_on_one_rank_is_refused_on_all(kind):
    problem, _, state = trained(kind)
    last = comm.size - 1
    states = list(damaged(state))
    for index in range(comm.bcast(len(states), root=last)):
        with pytest.raises((ValueError, TypeError), match="state_dict"):
            problem.load_network(states[index] if comm.rank == last else state)


@pytest.mark.parametrize("kind", SPACES)
def test_a_state_of_another_kind_of_network_is_refused(kind):
    for other in sorted(set(SPACES) - {kind}):
        with pytest.raises((ValueError, TypeError), match="state_dict"):
            trained(kind)[0].load_network(trained(other)[2])


@pytest.mark.parametrize("kind", SPACES)
def test_a_state_belongs_to_its_mesh_up_to_rounding(kind):
    _, network, state = trained(kind)
    for move in (lambda x: 3 * x, lambda x: x + 1e-3 * x * (1 - x)):
        with pytest.raises(ValueError, match="another mesh"):
            make(kind, move).load_network(state)
    assert_same(make(kind, lambda x: x * (1 + 1e-12)).load_network(state), network, atol=1e-9)


@parallel
def test_a_refusal_leaves_the_problem_and_the_module_as_they_were():
    module = small_module()
    state = trained("module")[2]
    problem = make("module", space=TorchNetwork(module, evaluations=2))
    problem.estimate(problem.u)
    before = copy.deepcopy(module.state_dict())
    constant = problem.inf_sup()
    with pytest.raises(ValueError, match=r"body\.2\.bias"):
        problem.load_network(
            {k: v + 1 if k.startswith("body") else v for k, v in state.items()}
            | {"body.2.bias": torch.zeros(2).double()}
        )
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)
    assert problem.inf_sup() == constant


def test_a_network_is_saved_and_loaded_as_part_of_another_module():
    problem, network, state = trained("enriched")
    whole = nn.Sequential(problem.load_network(state))
    with torch.no_grad():
        whole[0].coefficients.zero_()
    whole.load_state_dict(nn.Sequential(network).state_dict())
    assert_same(whole[0], network, atol=0)


@pytest.mark.parametrize("name", ["d17659a_enriched", "706a9cf_triangles"])
def test_a_damaged_state_of_an_earlier_format_is_refused(name):
    state = torch.load(ROOT / f"tests/released/{name}.pt", weights_only=True)["state"]
    U = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 4, 4), ("DG", 0))
    problem = AdvectionReactionProblem(U, (1, 0), inflow=1)
    network = problem.load_network(state)
    assert_same(problem.load_network(network.state_dict()), network, atol=0)
    for fault in damaged(state, has_header=False):
        with pytest.raises((ValueError, TypeError), match="state_dict"):
            problem.load_network(fault)
