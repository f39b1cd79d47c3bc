"""A user's program against release 3a78ef5, with what that release added. It must keep running, and what it saved must keep loading.

The .pt files beside it were written by that release, in serial, with `python 3a78ef5.py --save`.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import torch
import ufl
from dolfinx import fem, mesh

import dolfinx_nnminres as nn

line, square = (
    mesh.create_unit_interval(MPI.COMM_SELF, 9),
    mesh.create_unit_square(MPI.COMM_SELF, 4, 4),
)
U1, U2 = (fem.functionspace(msh, ("DG", 0)) for msh in (line, square))
(x, y), n = ufl.SpatialCoordinate(square), ufl.FacetNormal(square)
band, disc = (
    ufl.conditional(y > 0.3, 1.0, 0.0),
    ufl.conditional((x - 0.5) ** 2 + (y - 0.7) ** 2 < 0.03, 1.0, 0.0),
)
points = np.random.default_rng(0).random((50, 2))


def kept(name, make):
    path = Path(__file__).with_name(f"3a78ef5_{name}.pt")
    if "--save" in sys.argv:
        torch.save(make(), path)
    return torch.load(path, weights_only=True)


# Saved networks.
problems = {
    "spline": nn.AdvectionReactionProblem(U1, 0.1, reaction=1.0, inflow=1.0),
    "enriched": nn.AdvectionReactionProblem(U2, (1, 0.5), inflow=band),
    "patch": nn.AdvectionReactionProblem(
        U2, (1, 0.5), inflow=band, test_space=nn.PatchReLU(neurons=2, steps=4)
    ),
    "gated": nn.AdvectionReactionProblem(U2, (1, 0.5), inflow=band, diffusion=1e-3),
}
for name, problem in problems.items():
    at = torch.from_numpy(points[:, : problem.u.function_space.mesh.topology.dim].copy())

    def network():
        problem.solve()
        return {
            "state": problem.residual.network.state_dict(),
            "values": problem.residual.network(at).detach(),
        }

    saved = kept(name, network)
    assert saved["values"].abs().max() > 1e-4, name
    assert torch.allclose(problem.load_network(saved["state"])(at), saved["values"], atol=1e-9), (
        name
    )


# Saved runs. Each maker gives a problem, and what its user does up to the time of saving.
def pulse(**more):
    t = fem.Constant(line, 0.0)
    problem = nn.TransientProblem(
        U1,
        0.2,
        time=t,
        storage=0.5,
        reaction=0.1,
        inflow=ufl.conditional(t < 0.5, 1.0, 0.0),
        **more,
    )
    return problem, lambda: problem.advance(1.0)


def turning(calls, **more):
    velocity = fem.Function(fem.functionspace(square, ("Lagrange", 1, (2,))))
    turn = lambda rate: velocity.interpolate(lambda p: [rate * (0.5 - p[1]), rate * (p[0] - 0.5)])
    turn(1.0)
    problem = nn.TransientProblem(U2, velocity, initial=disc, **more)

    def run():
        for k in range(calls):
            turn(1 + k % 2)
            problem.advance((k + 1) / calls)

    return problem, run


runs = {
    "run_line": pulse,
    "run_line_diffusion": lambda: pulse(diffusion=1e-3),
    "run_short_history": lambda: turning(3),
    "run_long_history": lambda: turning(27),
    "run_diffusion": lambda: turning(2, diffusion=1e-3, conservative=True),
}
for name, make in runs.items():
    problem, run = make()
    at = points[:, : problem.u.function_space.mesh.topology.dim]

    def state():
        run()
        balance = [
            getattr(problem.balance, part)
            for part in ("initial", "stored", "entered", "left", "reacted")
        ]
        return {
            "state": problem.state_dict(),
            "values": torch.tensor(problem.recovered.eval(at)),
            "balance": [float(b) for b in balance],
        }

    saved = kept(name, state)
    problem, _ = make()
    problem.load_state_dict(saved["state"])
    assert problem.time == 1.0 and saved["values"].max() > 0.2, name
    assert np.allclose(problem.recovered.eval(at), saved["values"], atol=1e-5), name
    balance = problem.balance
    assert isinstance(balance, nn.Balance) and np.isfinite(balance.defect)
    assert np.allclose(
        [balance.initial, balance.stored, balance.entered, balance.left, balance.reacted],
        saved["balance"],
        atol=2e-3,
    ), name
    uh = problem.advance(1.1)
    assert uh is problem.u and problem.error > 0 and problem.report.iterations >= 0

# Diffusion and its conditions: u = 1 + x solves this.
sides = [
    mesh.locate_entities_boundary(square, 1, on)
    for on in (lambda p: p[0] < 1e-9, lambda p: p[0] > 1 - 1e-9)
]
order = np.argsort(np.concatenate(sides))
tags = mesh.meshtags(
    square, 1, np.concatenate(sides)[order], np.repeat([1, 2], 4).astype(np.int32)[order]
)
kappa, ds = (
    nn.dispersion(ufl.as_vector([1.0, 0.0]), longitudinal=0.1, transverse=0.01, molecular=0.1),
    ufl.Measure("ds", square, subdomain_data=tags),
)
for outlet in dict(boundary_flux={2: 0.2}), dict(exchange={2: (0.1, 4.0)}):
    problem = nn.AdvectionReactionProblem(
        U2, (1, 0), diffusion=kappa, source=1, bcs={1: 1.0}, facet_tags=tags, **outlet
    )
    problem.solve()
    u = problem.recovered
    assert np.allclose(u.eval(points), 1 + points[:, 0], atol=1e-6)
    assert np.isclose(problem.assemble(ufl.dot(kappa * ufl.grad(u), n) * ds(2)), 0.2, atol=1e-6)

# A recovered solution as a source, and as an initial state.
parent = nn.AdvectionReactionProblem(U2, (1, 0), reaction=2.0, inflow=1.0)
parent.solve()
child = nn.AdvectionReactionProblem(U2, (1, 0), source=2.0 * parent.recovered)
child.solve()
assert np.isclose(
    child.assemble((parent.recovered + child.recovered) * ufl.dx(square)), 1, atol=1e-3
)
flushed = nn.TransientProblem(
    U2, (1, 0), initial=parent.recovered, bounds=(0, 1), u=fem.Function(U2)
)
assert np.isclose(flushed.assemble(flushed.advance(0.5) * ufl.dx), (1 - np.exp(-1)) / 2, atol=3e-3)

# A datum that holds the solution's own Function has its value from before the call.
u = fem.Function(U1)
lagged = nn.TransientProblem(U1, 0.0, initial=1.0, source=-u, u=u, diffusion=1.0)
assert np.allclose(lagged.advance(0.5).x.array, 0.5, atol=1e-6)
print("The program of 3a78ef5 runs, and its four networks and five runs load.")
