"""Stages that are differentiated together give what each gives alone."""

from mpi4py import MPI

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem

from benchmarks.problems.diffusion import sides, square
from benchmarks.problems.textbook import step
from dolfinx_nnminres import TransientProblem, schedule
from dolfinx_nnminres.backend.parallel import torch_defaults
from dolfinx_nnminres.forms.timeline import Timeline
from dolfinx_nnminres.gradients.stages import transported, transported_in_time

comm = MPI.COMM_WORLD


@pytest.mark.parallel
@pytest.mark.parametrize("conservative", [False, True])
def test_each_stage_has_the_data_of_its_own_time(conservative):
    msh = square(comm, 2)
    U = fem.functionspace(msh, ("DG", 0, (2,)))
    x, y = ufl.SpatialCoordinate(msh)
    t = fem.Constant(msh, 0.0)
    theta = fem.Constant(msh, 0.7)
    problem = TransientProblem(
        U,
        ufl.as_vector([theta + t * y, schedule(t, [0, 0.2], [0.3, -0.4])]),
        time=t,
        diffusion=[0.1 * theta * (1 + t * step(x < 0.4)), 0.2],
        reaction=theta * t,
        source=[theta * t * x, theta],
        inflow=ufl.sin(theta * t + y),
        exchange={2: (theta + t, 1)},
        facet_tags=sides(msh),
        conservative=conservative,
    )
    run = problem._results.state.memory.run
    times = np.array([0.05, 0.15, 0.3])
    w, z = torch.from_numpy(np.random.default_rng(comm.rank).random((2, 3, *run.w.shape)))

    @torch_defaults()
    def value_and_slope(are_together):
        leaf = torch.tensor([0.7], requires_grad=True)
        with torch.enable_grad():
            system = run.system.with_arrays({theta: [leaf]})
            timeline = Timeline(system.tape, system.data, t)
            if are_together:
                value = transported_in_time(system, timeline, times, w, z)
            else:
                systems = [system.at(timeline.at(time), timeline.is_timed) for time in times]
                value = sum(map(transported, systems, w[:, None], z[:, None]))
            value.backward()
        return comm.allreduce(np.array([value.item(), leaf.grad.item()]))

    np.testing.assert_allclose(value_and_slope(True), value_and_slope(False), rtol=1e-9)
