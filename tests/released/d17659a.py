"""A user's program against release d17659a. It must keep running, and its networks keep loading.

That release wrote the .pt files beside it, in serial, with `python d17659a.py --save`.
"""

import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import matplotlib
import numpy as np
import torch
import ufl
from dolfinx import fem, mesh

import dolfinx_nnminres as nn
from dolfinx_nnminres import plot

matplotlib.use("Agg")
line, square = (
    mesh.create_unit_interval(MPI.COMM_SELF, 4),
    mesh.create_unit_square(MPI.COMM_SELF, 4, 4),
)
coarse = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
(x, y), s = ufl.SpatialCoordinate(square), ufl.SpatialCoordinate(coarse)[0]
band, half = ufl.conditional(abs(x - 0.555) < 0.185, 1.0, 0.0), ufl.conditional(s > 0.5, 1.0, 0.0)
U1, U2, U3 = (fem.functionspace(msh, ("DG", 0)) for msh in (line, square, coarse))
points = np.random.default_rng(0).random((50, 2))
torch.manual_seed(0)
module = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.ReLU(), torch.nn.Linear(4, 1))


def problems():
    dirac = [nn.PointSource([2 / 3], magnitude=1.0)]
    own = nn.TorchNetwork(module, optimizer=None, evaluations=30)
    return {
        "spline": nn.AdvectionReactionProblem(
            U1, 1.0, point_sources=dirac, test_space=nn.ShallowReLU(neurons=4)
        ),
        "enriched": nn.AdvectionReactionProblem(U2, velocity=[-y, x], inflow=band),
        "ridges": nn.AdvectionReactionProblem(
            U3, (0, 1), inflow=half, test_space=nn.ShallowReLU(4)
        ),
        "module": nn.AdvectionReactionProblem(U3, (0, 1), inflow=half, test_space=own),
    }


for name, problem in problems().items():
    path = Path(__file__).with_name(f"d17659a_{name}.pt")
    at = torch.from_numpy(points[:, : problem.u.function_space.mesh.topology.dim].copy())
    if "--save" in sys.argv:
        network = problem.estimate(problem.u).network
        torch.save({"state": network.state_dict(), "values": network(at).detach()}, path)
    saved = torch.load(path, weights_only=True)
    assert saved["values"].abs().max() > 0.01
    assert torch.allclose(problem.load_network(saved["state"])(at), saved["values"], atol=1e-9), (
        name
    )

# The paper's iteration, step by step.
settings = nn.Uzawa(relaxation=0.5, rtol=1e-6, atol=0, max_iterations=100, accelerate=False)
problem = nn.AdvectionReactionProblem(
    U1, 1.0, point_sources=[nn.PointSource([2 / 3])], uzawa=settings
)
assert np.allclose(np.sort(problem.solve().x.array), [0, 0, 1 / 3, 1], atol=1e-5)
report = problem.report
assert (
    isinstance(report, nn.Report)
    and report.converged
    and report.reason == "tolerance"
    and report.caveat is None
)
assert report.iterations == len(report.history) - 1 and report.history[-1].residual_norm > 0
assert np.isclose(report.history[3].update_norm / report.history[2].update_norm, 0.5, rtol=1e-3)
assert 0.9 < problem.inf_sup() < 1 + 1e-9
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    nn.AdvectionReactionProblem(U2, (1, 0.3), source=1, uzawa=nn.Uzawa(relaxation=2.5)).solve()
assert any(issubclass(w.category, nn.ConvergenceWarning) for w in caught)

# Every keyword, and every result.
u, tags = (
    fem.Function(U2),
    mesh.meshtags(square, 1, mesh.locate_entities_boundary(square, 1, lambda p: p[1] < 1e-9), 7),
)
problem = nn.AdvectionReactionProblem(
    U2,
    velocity=[-y, x],
    reaction=0.0,
    source=0.0,
    inflow={7: band},
    facet_tags=tags,
    conservative=True,
    test_norm="optimal",
    test_space=nn.EnrichedReLU(degree=4, max_neurons=8),
    uzawa=nn.Uzawa(),
    u=u,
    petsc_options={"ksp_type": "cg", "test_pc_type": "lu"},
    petsc_options_prefix="mine_",
    form_compiler_options={},
    jit_options={},
)
assert problem.solve() is u is problem.u and 0.5 < problem.inf_sup() < 1 + 1e-9
residual, recovered = problem.residual, problem.recovered
assert (
    isinstance(residual, nn.Residual)
    and isinstance(recovered, nn.CutFunction)
    and residual.caveat is None
)
assert 0.22 < residual.norm < 0.28 and np.isclose(
    np.linalg.norm(residual.indicators.x.array), residual.norm
)
assert residual.eval(points).shape == residual.correction.eval(points).shape == (50,)
assert isinstance(residual.network, torch.nn.Module)
assert np.allclose(recovered.eval([[0.3, 0.45, 0], [0.1, 0.1, 0]]), [1, 0], atol=0.05)
assert isinstance(recovered.on_cut_mesh(refinements=1), fem.Function)
V = fem.functionspace(square, ("Lagrange", 1))
assert 0.1 < problem.estimate(recovered.project(V)).norm < 0.3
for axes in (
    plot.solution(u),
    plot.solution(recovered),
    plot.residual(residual),
    plot.breakpoints(residual),
    plot.history(problem.report),
):
    assert isinstance(axes, matplotlib.axes.Axes)
nn.AdvectionReactionProblem(
    U2, (1, 0.3), source=1, test_norm="graph", test_space=nn.EnrichedReLU(max_neurons=0)
).solve()

p, q = ufl.TrialFunction(V), ufl.TestFunction(V)
bcs = [
    fem.dirichletbc(
        0.0, fem.locate_dofs_geometrical(V, lambda p: np.abs(p[:2] - 0.5).max(0) > 0.49), V
    )
]
a = ufl.inner(ufl.grad(p), ufl.grad(q)) * ufl.dx
poisson = nn.MinResProblem(
    a, q * ufl.dx, inner_product=a, trial_inner_product=a, bcs=bcs, test_bcs=bcs
)
assert np.isclose(poisson.solve().x.array.max(), 0.0703125, atol=1e-5)
print("The program of d17659a runs, and its four networks load.")
