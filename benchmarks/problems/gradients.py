"""Outputs with closed forms, and so with exact derivatives."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import torch
import ufl
from dolfinx import fem, mesh
from torch import Tensor

from benchmarks.problems.diffusion import sides, square
from benchmarks.problems.textbook import step
from dolfinx_nnminres import AdvectionReactionProblem, TransientProblem

comm = MPI.COMM_WORLD


class Output(NamedTuple):
    """Parameters, and two functions of them: one that solves a problem, and the closed form."""

    parameters: list[float]
    computed: Callable[[Tensor], Tensor]
    exact: Callable[[Tensor], Tensor]

    def errors(self) -> np.ndarray:
        """The relative error of the derivative by each parameter."""
        theta = torch.tensor(self.parameters, dtype=torch.float64, requires_grad=True)
        found, wanted = (
            torch.autograd.grad(f(theta), theta)[0] for f in (self.computed, self.exact)
        )
        return (found / wanted - 1).numpy()


def _constants(msh: mesh.Mesh, theta: Tensor) -> tuple[fem.FunctionSpace, list, dict]:
    constants = [fem.Constant(msh, 0.0) for _ in theta]
    return fem.functionspace(msh, ("DG", 0)), constants, dict(zip(constants, theta, strict=True))


def line() -> Output:
    """The mass of what decays on its way through an interval."""

    def computed(theta: Tensor) -> Tensor:
        U, (beta, gamma, g), parameters = _constants(mesh.create_unit_interval(comm, 5), theta)
        problem = AdvectionReactionProblem(U, beta, reaction=gamma, inflow=g, parameters=parameters)
        return problem.observe(problem.solve() * ufl.dx)

    return Output(
        [0.7, 1.3, 2], computed, lambda p: p[2] * p[0] / p[1] * (1 - (-p[1] / p[0]).exp())
    )


def slope(n: int = 8, rise: float = 0.45, cell: str = "triangle") -> Output:
    """A moment whose derivative all comes from a jump that turns with the flow."""

    def computed(theta: Tensor) -> Tensor:
        U, beta, parameters = _constants(square(comm, n, cell=cell), theta)
        x, y = ufl.SpatialCoordinate(U.mesh)
        problem = AdvectionReactionProblem(U, beta, inflow=step(y > 0.3), parameters=parameters)
        return problem.observe(x * problem.solve() * ufl.dx)

    return Output([1, rise], computed, lambda p: 0.35 - p[1] / (3 * p[0]))


def wall_layer(n: int = 12, kappa: float = 1e-2) -> Output:
    """The mass of Eriksson and Johnson's problem, by its diffusion."""

    def computed(theta: Tensor) -> Tensor:
        U, (diffusion,), parameters = _constants(msh := square(comm, n), theta)
        bcs = {1: ufl.sin(np.pi * ufl.SpatialCoordinate(msh)[1]), 2: 0, 3: 0, 4: 0}
        problem = AdvectionReactionProblem(
            U, (1, 0), diffusion=diffusion, bcs=bcs, facet_tags=sides(msh), parameters=parameters
        )
        return problem.observe(problem.solve() * ufl.dx)

    def exact(p: Tensor) -> Tensor:
        a, b = ((1 + sign * (1 + (2 * np.pi * p[0]) ** 2).sqrt()) / (2 * p[0]) for sign in (-1, 1))
        return 2 / np.pi * ((-b).expm1() / b - (-a).expm1() / a) / ((-a).exp() - (-b).exp())

    return Output([kappa], computed, exact)


def absorber(n: int = 10, seed: int = 0) -> Output:
    """The square of what passes a random absorber, by its value in each cell."""

    def computed(theta: Tensor) -> Tensor:
        U = fem.functionspace(msh := square(MPI.COMM_SELF, n, cell="quadrilateral"), ("DG", 0))
        gamma = fem.Function(U)
        (i, j) = (n * U.tabulate_dof_coordinates()[:, :2].T).astype(int)
        problem = AdvectionReactionProblem(
            U, (1, 0), reaction=gamma, inflow=1, parameters={gamma: theta[i + n * j]}
        )
        return problem.observe(problem.solve() ** 2 * ufl.ds(2, subdomain_data=sides(msh)))

    values = np.random.default_rng(seed).uniform(0, 2, n * n).tolist()
    return Output(values, computed, lambda p: (-2 * p.reshape(n, n).mean(1)).exp().mean())


TIMES = np.arange(200.0, 2001, 200)


def breakthrough(p: Tensor) -> Tensor:
    """Van Genuchten's curve at x = 103, for a diffusion, a storage and a reaction."""
    time = torch.from_numpy(TIMES)
    v = 0.24 / p[1]
    spread = p[0] / p[1]
    w = (v * v + 4 * p[2] / p[1] * spread).sqrt()
    width = 2 * (spread * time).sqrt()
    return (
        sum(
            (103 * (v + s * w) / (2 * spread)).exp() * ((103 + s * w * time) / width).erfc()
            for s in (-1, 1)
        )
        / 2
    )


def column_problem(theta: Tensor, n: int = 50) -> TransientProblem:
    """Problem 1 of the MT3DMS manual."""
    U, (kappa, storage, gamma), parameters = _constants(
        mesh.create_interval(comm, n, [0, 1000]), theta
    )
    inlet = mesh.meshtags(U.mesh, 0, mesh.locate_entities(U.mesh, 0, lambda x: x[0] < 1e-9), 1)
    return TransientProblem(
        U,
        0.24,
        diffusion=kappa,
        storage=storage,
        reaction=gamma,
        bcs={1: 1},
        facet_tags=inlet,
        parameters=parameters,
    )


def curve(problem: TransientProblem, times: np.ndarray = TIMES) -> Tensor:
    """Its values at x = 103."""
    return torch.cat([problem.observe([[103.0]]) for _ in map(problem.advance, times)])


def column(n: int = 50, kappa: float = 2.4) -> Output:
    """The sum of that curve."""
    return Output(
        [kappa, 2, 1e-3],
        lambda p: curve(column_problem(p, n)).sum(),
        lambda p: breakthrough(p).sum(),
    )


def turning(n: int = 16) -> Output:
    """A moment of a disc that decays as it turns."""
    times = 0.4, 0.9

    def computed(theta: Tensor) -> Tensor:
        U, (pace, gamma, height), parameters = _constants(square(comm, n), theta)
        x, y = ufl.SpatialCoordinate(U.mesh)
        disc = height * step((x - 0.5) ** 2 + (y - 0.72) ** 2 < 0.15**2)
        velocity = pace * ufl.as_vector([0.5 - y, x - 0.5])
        problem = TransientProblem(U, velocity, initial=disc, reaction=gamma, parameters=parameters)
        return sum(problem.observe(x * problem.advance(time) * ufl.dx) for time in times)

    def exact(p: Tensor) -> Tensor:
        return sum(
            p[2] * np.pi * 0.15**2 * (-p[1] * t).exp() * (0.5 - 0.22 * (p[0] * t).sin())
            for t in times
        )

    return Output([1.1, 0.3, 2], computed, exact)


GRADIENTS = {
    "Line": line,
    "Slope": slope,
    "Wall layer": wall_layer,
    "Absorber": absorber,
    "Column": column,
    "Turning": turning,
}
