"""A user's program against release 479778b, with what that release added. It must keep running, and what it saved must keep loading.

The .pt and .nnm files beside it were written by that release with `python 479778b.py --save`; 479778b_two_ranks.nnm under `mpirun -n 2`.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import torch
import ufl
from dolfinx import fem, mesh

import dolfinx_nnminres as nn

saving, comm = "--save" in sys.argv, MPI.COMM_WORLD
line, square = mesh.create_unit_interval(comm, 9), mesh.create_unit_square(comm, 4, 4)
x, y = ufl.SpatialCoordinate(square)
disc = ufl.conditional((x - 0.5) ** 2 + (y - 0.7) ** 2 < 0.03, 1.0, 0.0)
points = np.random.default_rng(0).random((50, 2))


def dg(msh, *species):
    return fem.functionspace(msh, ("DG", 0, species) if species else ("DG", 0))


def tagged(msh, dim, *places):
    found = [mesh.locate_entities(msh, dim, lambda p: np.isclose(p[0], a)) for a in places]
    facets, values = (
        np.concatenate(found),
        np.repeat(np.arange(1, len(places) + 1, dtype=np.int32), [len(f) for f in found]),
    )
    return mesh.meshtags(msh, dim, np.sort(facets), values[np.argsort(facets)])


# Saved runs. Each maker gives a problem, and what its user does up to the time of saving.
def mixing(msh, **more):
    a, b = ufl.TrialFunction(U := dg(msh, 2))
    first = [disc, 0.5] if msh is square else [0, 1]
    problem = nn.TransientProblem(
        U,
        (0.1, -0.2) if msh is square else 0.4,
        initial=first,
        inflow=[1, 0],
        source=[-a * b, -a * b],
        **more,
    )
    return problem, lambda: problem.advance(1.0)


def sorbing():
    t, u = fem.Constant(line, 0.0), ufl.TrialFunction(U := dg(line))
    inlet = nn.schedule(t, [0, 0.4, 0.7], [1.0, 2.0, 0.5], linear=True)
    problem = nn.TransientProblem(
        U,
        0.5,
        time=t,
        diffusion=0.02,
        amount=0.3 * u + u / (1 + u),
        inflow=inlet,
        facet_tags=tagged(line, 0, 0, 1),
    )
    return problem, lambda: problem.advance(1.0)


def turning(calls, **more):
    velocity = fem.Function(fem.functionspace(square, ("Lagrange", 1, (2,))))
    turn = lambda rate: velocity.interpolate(lambda p: [rate * (0.5 - p[1]), rate * (p[0] - 0.5)])
    turn(1.0)
    problem = nn.TransientProblem(dg(square), velocity, initial=disc, **more)

    def run():
        for k in range(calls):
            turn(1 + k % 3)
            problem.advance((k + 1) / calls)

    return problem, run


def split():
    problem, run = turning(1)
    return problem, lambda: (run(), problem.restart(0.5 * problem.recovered))


runs = {
    "species_stepped": lambda: mixing(line, diffusion=[1e-2, 2e-2]),
    "species_traced": lambda: mixing(square),
    "sorbing": sorbing,
    "maps": lambda: turning(30),
    "small_diffusion": lambda: turning(2, diffusion=1e-8),
    "restarted": split,
    "two_ranks": lambda: turning(2, diffusion=1e-2, conservative=True),
}
for name, make in runs.items():
    if saving and (name == "two_ranks") != (comm.size == 2):
        continue
    stem = Path(__file__).with_name(f"479778b_{name}")
    problem, run = make()
    at = points[:, : problem.u.function_space.mesh.topology.dim]
    parts = lambda: np.array(
        [
            getattr(problem.balance, part)
            for part in ("initial", "stored", "entered", "left", "reacted")
        ],
        float,
    )
    if saving:
        run()
        problem.save(stem.with_suffix(".nnm"))
        kept = {
            "state": None if comm.size > 1 else problem.state_dict(),
            "values": torch.tensor(problem.recovered.eval(at)),
            "balance": torch.tensor(parts()),
        }
        comm.rank or torch.save(kept, stem.with_suffix(".pt"))
        comm.barrier()
    kept = torch.load(stem.with_suffix(".pt"), weights_only=True)
    for from_file in [True] + [False] * (kept["state"] is not None and comm.size == 1):
        problem, _ = make()
        problem.load(stem.with_suffix(".nnm")) if from_file else problem.load_state_dict(
            kept["state"]
        )
        assert problem.time == 1.0 and kept["values"].max() > 0.2, name
        assert np.allclose(problem.recovered.eval(at), kept["values"], atol=1e-4), name
        assert np.allclose(parts(), kept["balance"], atol=2e-3), name
        assert (
            problem.advance(1.1) is problem.u
            and np.all(np.asarray(problem.errors) > 0)
            and np.isfinite(problem.balance.spread).all()
        ), name
if saving:
    sys.exit()

# A steady chain, and results for each species.
a, b, c = ufl.TrialFunction(U := dg(line, 3))
chain = nn.AdvectionReactionProblem(
    U, 1.0, reaction=[2, 1, 0], source=[0, 2 * a, b], inflow=[1, 0, 0], bounds=(0, 1)
)
u = chain.solve()
assert np.isclose(
    chain.assemble((u[0] + u[1] + u[2]) * ufl.dx), 1, atol=1e-5
) and chain.recovered.eval([[0.5]]).shape == (1, 3)
assert (
    np.isclose(chain.recovered[0].eval([[0.5]])[0], np.exp(-1), atol=1e-4)
    and len(chain.residual.errors) == 3
    and chain.residual[1].norm > 0
)

# A given rate at an inlet, budgets, a control plane and a projection.
tags = tagged(square, 1, 0, 1, 0.5)
assert np.allclose(
    nn.AdvectionReactionProblem(
        dg(square), (2, 0), diffusion=0.3, total_flux={1: 3.0}, facet_tags=tags
    )
    .solve()
    .x.array,
    1.5,
    atol=1e-4,
)
well = nn.PointSource((0.3, 0.6), 0.5)
problem = nn.TransientProblem(
    dg(square), (2, 0), diffusion=0.05, initial=1, inflow=1, facet_tags=tags, point_sources=[well]
)
problem.advance(0.01)
assert np.isclose(problem.balance.by_tag[1], 0.02, rtol=1e-2) and np.isclose(
    problem.balance.by_source[0], 0.005
)
assert np.isclose(
    problem.assemble(ufl.avg(problem.u) * ufl.Measure("dS", square, subdomain_data=tags)(3)),
    1,
    atol=1e-2,
)
problem = nn.TransientProblem(dg(square), (0.2, 0), initial=ufl.conditional(x > 0.2, 1.0, 0.0))
viscosity = problem.project(100 ** problem.advance(1.0), fem.functionspace(square, ("DG", 2)))
assert np.isclose(comm.allreduce(fem.assemble_scalar(fem.form(viscosity * ufl.dx))), 60.4, atol=0.1)
moved = nn.TransientProblem(
    dg(mesh.create_unit_square(comm, 5, 3)), (0.2, 0), initial=problem.recovered
)
assert np.isclose(moved.balance.initial, 0.6, atol=2e-3)

# Gradients, steady and in time.
rate, theta = fem.Constant(line, 0.0), torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
problem = nn.AdvectionReactionProblem(
    dg(line), 1.0, reaction=rate, inflow=1, parameters={rate: theta}
)
problem.solve()
problem.observe([[0.5]]).sum().backward()
assert np.isclose(theta.grad.item(), -0.5 * np.exp(-1), rtol=1e-2)
problem, theta.grad = (
    nn.TransientProblem(
        dg(line), 0.0, diffusion=0.1, reaction=rate, initial=1, parameters={rate: theta}
    ),
    None,
)
for _ in range(2):
    problem.parameters[rate] = 0.5 * theta
    problem.restart(1, time=0)
    problem.observe(problem.advance(1.0) * ufl.dx).backward()
assert np.isclose(theta.grad.item(), -np.exp(-1), rtol=1e-2)
print("The program of 479778b runs, and its seven runs load.")
