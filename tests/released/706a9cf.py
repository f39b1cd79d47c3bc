"""A user's program against release 706a9cf. It must keep running, and its networks keep loading.

The .pt files beside it were written by that release, in serial, with `python 706a9cf.py --save`.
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
    mesh.create_unit_interval(MPI.COMM_SELF, 5),
    mesh.create_unit_square(MPI.COMM_SELF, 4, 4),
)
quads = mesh.create_unit_square(MPI.COMM_SELF, 3, 3, mesh.CellType.quadrilateral)
coarse = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
(x, y), (_, t), (s, _) = map(ufl.SpatialCoordinate, (square, quads, coarse))
band, half = ufl.conditional(abs(x - 0.555) < 0.185, 1.0, 0.0), ufl.conditional(s > 0.5, 1.0, 0.0)
U1, U2, U3, U4 = (fem.functionspace(msh, ("DG", 0)) for msh in (line, square, quads, coarse))
points = np.random.default_rng(0).random((50, 2))
torch.manual_seed(0)
module = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.ReLU(), torch.nn.Linear(4, 1))

problems = {
    "spline": nn.AdvectionReactionProblem(U1, 0.1, reaction=1.0, inflow=1.0),
    "triangles": nn.AdvectionReactionProblem(U2, [-y, x], inflow=band),
    "quadrilaterals": nn.AdvectionReactionProblem(
        U3, (1, 0.3), reaction=1, inflow=ufl.conditional(t > 0.4, 1.0, 0.0)
    ),
    "ridges": nn.AdvectionReactionProblem(U4, (0, 1), inflow=half, test_space=nn.ShallowReLU(4)),
    "module": nn.AdvectionReactionProblem(
        U4, (0, 1), inflow=half, test_space=nn.TorchNetwork(module, evaluations=30)
    ),
}
for name, problem in problems.items():
    path = Path(__file__).with_name(f"706a9cf_{name}.pt")
    at = torch.from_numpy(points[:, : problem.u.function_space.mesh.topology.dim].copy())
    if "--save" in sys.argv:
        network = problem.estimate(problem.u).network
        torch.save({"state": network.state_dict(), "values": network(at).detach()}, path)
    saved = torch.load(path, weights_only=True)
    assert saved["values"].abs().max() > 0.01
    assert torch.allclose(problem.load_network(saved["state"])(at), saved["values"], atol=1e-9), (
        name
    )

# Bounds, intervals and functionals.
problem = nn.AdvectionReactionProblem(U2, [-y, x], inflow=band, bounds=(0, None))
uh = problem.solve()
assert (
    uh.x.array.min() >= 0
    and problem.report.converged
    and isinstance(problem.report.reason.advice, str)
)
assert 0.22 < problem.residual.norm <= 1.02 * problem.residual.error < 0.29
interval = problem.verify(confidence=0.999, rtol=0.1, seed=3)
assert isinstance(interval, nn.ErrorInterval) and 0.2 < interval.lower <= interval.upper < 0.32
assert interval.confidence == 0.999 and interval.samples >= 0 and interval.unchecked < 0.01
assert interval.caveat is None and not interval.limit_reached
assert (
    problem.verify(problem.recovered).upper < 0.1 and problem.verify(fem.Function(U2)).lower > 0.5
)
area = np.pi / 4 * (0.74**2 - 0.37**2)
assert np.isclose(problem.assemble(uh**2 * ufl.dx), area, rtol=2e-3)
left = mesh.locate_entities_boundary(square, 1, lambda p: p[0] < 1e-9)
ds = ufl.Measure("ds", square, subdomain_data=mesh.meshtags(square, 1, left, 7))
assert np.isclose(problem.assemble(y * uh * ds(7)), (0.74**2 - 0.37**2) / 2, rtol=2e-3)

# Callables, a list of DirichletBC, and a time loop written by hand.
V = fem.functionspace(square, ("Lagrange", 1))
bcs = [fem.dirichletbc(2.0, fem.locate_dofs_topological(V, 1, left), V)]
data = dict(reaction=lambda p: 1 + p[0], source=lambda p: 2 + 2 * p[0], inflow=bcs)
assert np.allclose(
    nn.AdvectionReactionProblem(U2, lambda p: (1 + p[1], 0 * p[0]), **data).solve().x.array, 2
)
u, dt = fem.Function(U2), fem.Constant(square, 0.5)
stepper = nn.AdvectionReactionProblem(U2, (1, 0.3), reaction=1 / dt, source=u / dt, inflow=1, u=u)
for _ in range(20):
    stepper.solve()
assert np.allclose(u.x.array, 1, atol=1e-3)

# The options of all three PETSc solves.
options = {
    "pc_type": "jacobi",
    "test_pc_type": "asm",
    "test_pc_asm_type": "basic",
    "test_sub_pc_type": "cholesky",
}
problem = nn.AdvectionReactionProblem(
    U2, (1, 0), source=1, petsc_options=options, test_space=nn.EnrichedReLU(max_neurons=255)
)
assert np.isclose(problem.solve().x.array.mean(), 0.5)
print("The program of 706a9cf runs, and its five networks load.")
