"""Print the tables on the paper's method as a library. Run it on one rank.

Usage: python -m benchmarks.tables.paper [table ...], with the tables named in TABLES.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import torch
import ufl
from dolfinx import fem, mesh
from torch import Tensor, nn

from benchmarks.measures.exact import Measure
from benchmarks.problems.textbook import Case, aligned, case_1, dirac, oblique, rotating, vertical
from benchmarks.tables.markdown import parse_tables, print_table
from dolfinx_nnminres import (
    AdvectionReactionProblem,
    EnrichedReLU,
    MinResProblem,
    ShallowReLU,
    TorchNetwork,
)

Rows = Iterator[tuple]
COMM = MPI.COMM_WORLD


def perceptron(activation: Callable[[], nn.Module], *sizes: int) -> nn.Module:
    """A seeded network with some inputs and hidden layers, and one output."""
    torch.manual_seed(0)
    layers = [m for a, b in pairwise(sizes) for m in (nn.Linear(a, b), activation())]
    return nn.Sequential(*layers, nn.Linear(sizes[-1], 1)).double()


def in_energy_norm(msh: mesh.Mesh, forms: Callable, **options: Any) -> MinResProblem:
    """A problem in P1 with zero boundary values, whose forms are made from u, v and (∇u, ∇v)."""
    U = fem.functionspace(msh, ("Lagrange", 1))
    dim = msh.topology.dim
    msh.topology.create_connectivity(dim - 1, dim)
    dofs = fem.locate_dofs_topological(U, dim - 1, mesh.exterior_facet_indices(msh.topology))
    bcs = [fem.dirichletbc(0.0, dofs, U)]
    u = ufl.TrialFunction(U)
    v = ufl.TestFunction(U)
    energy = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    if dim == 1:
        options["trial_inner_product"] = energy
    return MinResProblem(*forms(u, v, energy), energy, bcs=bcs, test_bcs=bcs, **options)


def _constant(space: Any) -> MinResProblem:
    U = fem.functionspace(mesh.create_unit_square(COMM, 2, 2), ("DG", 0))
    return AdvectionReactionProblem(U, (0, 0.2), inflow=1.0, test_norm="graph", test_space=space)


def _poisson(space: Any) -> MinResProblem:
    msh = mesh.create_unit_square(COMM, 4, 4)
    return in_energy_norm(msh, lambda u, v, energy: (energy, v * ufl.dx), test_space=space)


def _layer(space: Any) -> MinResProblem:
    def forms(u: Any, v: Any, energy: ufl.Form) -> tuple[ufl.Form, ufl.Form]:
        return 0.01 * energy + u.dx(0) * v * ufl.dx, v * ufl.dx

    return in_energy_norm(mesh.create_unit_interval(COMM, 16), forms, test_space=space)


def stopping() -> Rows:
    """What the report says, and how far u_h is from the minimiser in Lagrange degree 5."""
    yield "Problem", "Network", "Base", "Reason", "Updates", "Off by", "Seconds"

    def tanh(width: int, evaluations: int) -> Callable:
        return lambda base: TorchNetwork(perceptron(nn.Tanh, 2, width), None, evaluations, base)

    def jump(space: Any) -> MinResProblem:
        return vertical(2).problem(test_space=space)

    runs = [
        ("u = 1, graph norm", _constant, "8 tanh", tanh(8, 20)),
        ("−Δu = 1", _poisson, "32 tanh", tanh(32, 4)),
        ("−0.01u″ + u′ = 1", _layer, "48 ReLU", lambda base: ShallowReLU(48, base)),
        ("Vertical, N = 2", jump, "8 ReLU", lambda base: ShallowReLU(8, base)),
    ]
    for name, make, label, space in runs:
        minimiser = make(EnrichedReLU(5)).solve().x.array
        for base in (None, 3):
            start = time.process_time()
            problem = make(space(base))
            values = problem.solve().x.array
            seconds = time.process_time() - start
            off = abs(values - minimiser).max() / abs(minimiser).max()
            report = problem.report
            verdict = report.reason, report.iterations, f"{off:.1e}", f"{seconds:.1f}"
            yield name, label, base or "", *verdict


def _with_bases(cases: dict[str, Case], width: int) -> Rows:
    yield "Problem", "Network", "Ratio", "Effectivity", "Seconds"
    for name, case in cases.items():
        module = perceptron(nn.ReLU, case.mesh.topology.dim, width, width)
        spaces = {
            "None": EnrichedReLU(3, max_neurons=0),
            "`ShallowReLU(16)`": ShallowReLU(16, base=3),
            f"2 × {width} ReLU": TorchNetwork(module, base=3),
        }
        for label, space in spaces.items():
            start = time.process_time()
            problem = case.problem(test_space=space)
            u = problem.solve()
            seconds = time.process_time() - start
            error = case.measure().error(u)
            ratio = error / case.measure().best(u.function_space)
            effectivity = problem.residual.norm / error
            yield name, label, f"{ratio:.4f}", f"{effectivity:.3f}", f"{seconds:.1f}"


def base_coarse() -> Rows:
    """What a network adds to a base of degree 3, at layers, at jumps and on smooth data."""
    cases = {
        "Case 1, N = 4": case_1(4),
        "Oblique, N = 6": oblique(6),
        "Rotating, N = 6": rotating(6),
        "Aligned, N = 6": aligned(6),
    }
    return _with_bases(cases, 12)


def base_fine() -> Rows:
    """The same on 2,048 cells."""
    return _with_bases({"Oblique, N = 32": oblique(32), "Rotating, N = 32": rotating(32)}, 24)


class Vanishing(nn.Module):
    """A network times a function that is zero on the boundary of the unit square."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, x: Tensor) -> Tensor:
        """Values of shape (n,)."""
        return 16 * (x * (1 - x)).prod(1) * self.network(x)[:, 0]


class Neural(NamedTuple):
    """A problem, a new module, a measure of its error, its loss by collocation, and the rounds."""

    problem: MinResProblem
    module: Callable[[], nn.Module]
    measure: Measure
    collocation: Callable[[nn.Module], Tensor] | None
    rounds: int


def _gradient(values: Tensor, x: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), x, create_graph=True)[0]


def _inside() -> Tensor:
    return torch.quasirandom.SobolEngine(2).draw(4096, dtype=torch.float64).requires_grad_()


def _neural_case_3() -> Neural:
    """A point source has no strong residual to sample."""
    case = dirac(8, 2 / 3)
    measure = Measure(dirac(30_001, 2 / 3).mesh, case.exact)
    return Neural(case.problem(), lambda: perceptron(nn.Tanh, 1, 12, 12), measure, None, 15)


def _neural_oblique() -> Neural:
    case = oblique(8)
    x = _inside()
    inlet = torch.kron(torch.linspace(0, 1, 500, dtype=torch.float64)[:, None], torch.eye(2))
    g = torch.from_numpy(1.0 * case.exact(inlet.numpy().T))

    def collocation(module: nn.Module) -> Tensor:
        residual = _gradient(module(x), x) @ torch.tensor(case.data["velocity"])
        return (residual.square().mean() + (module(inlet)[:, 0] - g).square().mean()).sqrt()

    measure = Measure(case.mesh, case.exact, depth=8)
    return Neural(case.problem(), lambda: perceptron(nn.Tanh, 2, 12, 12), measure, collocation, 10)


def _neural_poisson() -> Neural:
    msh = mesh.create_unit_square(COMM, 8, 8)
    position = ufl.SpatialCoordinate(msh)
    f = 5 * np.pi**2 * ufl.sin(np.pi * position[0]) * ufl.sin(2 * np.pi * position[1])
    problem = in_energy_norm(msh, lambda u, v, energy: (energy, f * v * ufl.dx))
    x = _inside()

    def exact(x: Any) -> Any:
        return np.sin(np.pi * x[0]) * np.sin(2 * np.pi * x[1])

    source = torch.from_numpy(5 * np.pi**2 * exact(x.detach().numpy().T))

    def collocation(module: nn.Module) -> Tensor:
        slopes = _gradient(module(x), x)
        laplacian = sum(_gradient(slopes[:, i], x)[:, i] for i in range(2))
        return (laplacian + source).square().mean().sqrt()

    def module() -> nn.Module:
        return Vanishing(perceptron(nn.Tanh, 2, 12, 12))

    return Neural(problem, module, Measure(msh, exact), collocation, 20)


def _descend(module: nn.Module, loss: Callable[[], Tensor]) -> None:
    """Take 100 steps of L-BFGS."""
    optimizer = torch.optim.LBFGS(module.parameters(), max_iter=100, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    optimizer.step(closure)


@torch.no_grad()
def _error(measure: Measure, module: nn.Module, dim: int) -> float:
    values = module(torch.from_numpy(measure.points[:, :dim].copy()))
    return measure.norm(measure.exact - values.numpy().ravel())


def _train(name: str, case: Neural) -> Rows:
    problem = case.problem
    dim = problem.u.function_space.mesh.topology.dim

    def row(label: str, module: nn.Module, loss: Tensor, seconds: float) -> tuple:
        error = _error(case.measure, module, dim)
        checks = "", ""
        if isinstance(problem, AdvectionReactionProblem):
            interval = problem.verify(module)
            bounds = f"{interval.lower / error:.2f} to {interval.upper / error:.2f}"
            checks = f"{problem.estimate(module).error / error:.3f}", bounds
        return name, label, f"{error:.1e}", f"{loss.item() / error:.2g}", *checks, f"{seconds:.0f}"

    module = case.module()
    start = time.process_time()
    dual_norm = problem.dual_norm(module)
    for _ in range(case.rounds):
        _descend(module, dual_norm)
        dual_norm.retrain()
    seconds = time.process_time() - start
    yield row("Dual norm", module, dual_norm(), seconds)
    if (collocation := case.collocation) is not None:
        rival = case.module()
        start = time.process_time()
        while time.process_time() - start < seconds:
            _descend(rival, lambda: collocation(rival))
        yield row("Collocation", rival, collocation(rival), time.process_time() - start)


def neural() -> Rows:
    """Two hidden layers of 12 tanh, trained by L-BFGS on either loss for the same time."""
    yield "Problem", "Loss", "L² error", "Loss over error", "Estimate", "Verified", "Seconds"
    cases = {"Case 3": _neural_case_3, "Oblique": _neural_oblique, "Poisson": _neural_poisson}
    for name, make in cases.items():
        yield from _train(name, make())


TABLES = {table.__name__: table for table in (stopping, base_coarse, base_fine, neural)}

if __name__ == "__main__":
    arguments = parse_tables(argparse.ArgumentParser(description=__doc__), TABLES)
    warnings.simplefilter("ignore", RuntimeWarning)
    torch.set_num_threads(1)
    # Compile, so that no row pays for it.
    rotating(2).problem().solve()
    for table_name in arguments.tables:
        print_table(TABLES[table_name].__doc__, TABLES[table_name]())
