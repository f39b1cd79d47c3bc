"""Several species and nonlinear terms, with exact solutions or references."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.interpolate import PchipInterpolator
from scipy.special import erf

from benchmarks.measures.exact import Field, Measure
from benchmarks.peers.finite_volumes import column
from benchmarks.problems.diffusion import sides, square
from benchmarks.problems.textbook import step
from benchmarks.problems.transient import Figures
from dolfinx_nnminres import AdvectionReactionProblem, TransientProblem

comm = MPI.COMM_WORLD


@dataclass
class Reacting:
    """The arguments of a problem, its end if it is in time, and what gives its solution."""

    space: fem.FunctionSpace
    data: dict[str, Any]
    end: float | None
    reference: Callable[[], Field]

    def solved(self, **options: Any) -> AdvectionReactionProblem | TransientProblem:
        """The problem, at its end."""
        if self.end is None:
            (steady := AdvectionReactionProblem(self.space, **self.data | options)).solve()
            return steady
        if "time" in self.data:
            self.data["time"].value = 0
        (run := TransientProblem(self.space, **self.data | options)).advance(self.end)
        return run

    def judge(self, problem: Any, depth: int | None = None) -> Figures:
        """The worst figures of any species, each against its own best error."""
        exact = self.reference()
        msh = self.space.mesh
        u = problem.u
        rows = []
        errors = problem.residual.errors if self.end is None else problem.errors
        for i, estimate in enumerate(errors):
            measure = Measure(msh, lambda p, i=i: np.atleast_2d(exact(p))[i], depth)
            own, recovered = (
                (u.sub(i).collapse(), problem.recovered[i])
                if u.ufl_shape
                else (u, problem.recovered)
            )
            best = measure.best(own.function_space)
            error = measure.error(own)
            rows.append((error / best, measure.error(recovered) / best, estimate / error))
        ratios, recovered, estimates = np.transpose(rows)
        return Figures(ratios.max(), recovered.max(), estimates[np.abs(estimates - 1).argmax()])


def _space(msh: mesh.Mesh, species: int = 0) -> tuple[fem.FunctionSpace, Any]:
    space = fem.functionspace(msh, ("DG", 0, (species,)) if species else ("DG", 0))
    return space, ufl.TrialFunction(space)


def _ends(msh: mesh.Mesh) -> mesh.MeshTags:
    facets = np.sort(mesh.locate_entities_boundary(msh, 0, lambda x: x[0] == x[0]))
    msh.topology.create_connectivity(0, 1)
    return mesh.meshtags(
        msh, 0, facets, np.int32(1 + (mesh.compute_midpoints(msh, 0, facets)[:, 0] > 0))
    )


def chain(n: int = 40, faster: float = 1.0) -> Reacting:
    """Three species that decay into each other, the second perhaps much faster."""
    U, u = _space(mesh.create_interval(comm, n, [0, 100]), 3)
    storages = np.array([5.3, 1.9, 1.2])

    def rates(u: Any) -> list:
        first = 0.05 * u[0]
        second = 0.03 * faster * u[1]
        return [-first, first - second, second - 0.02 * u[2]]

    data = {
        "velocity": 1,
        "diffusion": 0.5,
        "storage": storages,
        "source": rates(u),
        "inflow": [1, 0, 0],
    }
    return Reacting(
        U,
        data,
        80,
        partial(
            column,
            100,
            [1] * 3,
            [0.5] * 3,
            [(80, [1, 0, 0])],
            lambda m: m / storages[:, None],
            rates,
        ),
    )


def dual_porosity(n: int = 50, exchange: float = 1e-3) -> Reacting:
    """A pulse that is exchanged with water which stands still."""
    U, u = _space(mesh.create_interval(comm, n, [0, 150]), 2)
    t = fem.Constant(U.mesh, 0.0)
    storages = np.array([0.2, 0.15])

    def rates(u: Any) -> list:
        return [exchange * (u[1] - u[0]), exchange * (u[0] - u[1])]

    data = {
        "velocity": [0.06, 0],
        "diffusion": [0.06, 0],
        "storage": storages,
        "source": rates(u),
        "inflow": [step(t < 100), 0],
        "time": t,
    }
    inflows = [(100, [1, 0]), (400, [0, 0])]
    return Reacting(
        U,
        data,
        400,
        partial(column, 150, [0.06, 0], [0.06, 0], inflows, lambda m: m / storages[:, None], rates),
    )


def sorption(isotherm: Callable[[Any], Any], n: int = 50) -> Reacting:
    """A pulse that sorbs, after problem 2 of the MT3DMS manual."""
    U, u = _space(mesh.create_interval(comm, n, [0, 16]))
    t = fem.Constant(U.mesh, 0.0)
    values = np.append(0, np.geomspace(1e-9, 0.1, 20_000))
    inverse = PchipInterpolator(0.37 * values + 1.587 * isotherm(values), values)
    data = {
        "velocity": 0.037,
        "diffusion": 0.037,
        "amount": 0.37 * u + 1.587 * isotherm(u),
        "inflow": 0.05 * step(t < 160),
        "time": t,
    }
    inflows = [(160, [0.05]), (240, [0])]
    return Reacting(
        U,
        data,
        240,
        partial(
            column,
            16,
            [0.037],
            [0.037],
            inflows,
            lambda m: np.sign(m) * inverse(np.abs(m)),
            cells=1500,
        ),
    )


def fisher(n: int = 24) -> Reacting:
    """Ablowitz and Zeppetella's wave of logistic growth, in a uniform flow."""
    U, u = _space(msh := square(comm, n))
    t = fem.Constant(msh, 0.0)

    def wave(p: Any, t: Any, library: Any = np) -> Any:
        along = np.cos(0.4) * (p[0] - 0.2 * t) + np.sin(0.4) * (p[1] - 0.1 * t) - 0.35
        return (1 + library.exp(50 * along - 2.5 * t)) ** -2

    given = wave(ufl.SpatialCoordinate(msh), t, ufl)
    data = {
        "velocity": (0.2, 0.1),
        "diffusion": 2e-4,
        "source": 3 * u * (1 - u),
        "initial": given,
        "time": t,
    }
    return Reacting(
        U,
        data | {"bcs": dict.fromkeys(range(1, 5), given), "facet_tags": sides(msh)},
        1,
        lambda: partial(wave, t=1),
    )


def turning(n: int = 24, rate: float = 2.0) -> Reacting:
    """Two discs that react where they overlap, as they turn."""
    U, (a, b, _) = _space(msh := square(comm, n), 3)
    x, y = ufl.SpatialCoordinate(msh)

    def exact(p: np.ndarray) -> np.ndarray:
        z = (p[0] - 0.5 + 1j * (p[1] - 0.5)) * np.exp(-2j) + 0.5 + 0.5j
        a, b = (np.abs(z - centre - 0.7j) < 0.17 for centre in (0.42, 0.57))
        decay = np.exp(-0.4 * rate * 2)
        made = a * b * 0.6 * (1 - decay) / (1 - 0.6 * decay)
        return np.array([a - made, 0.6 * b - made, made])

    discs = [step((x - centre) ** 2 + (y - 0.7) ** 2 < 0.17**2) for centre in (0.42, 0.57)]
    data = {"velocity": ufl.as_vector([0.5 - y, x - 0.5]), "initial": [discs[0], 0.6 * discs[1], 0]}
    return Reacting(
        U, data | {"source": [-rate * a * b, -rate * a * b, rate * a * b]}, 2, lambda: exact
    )


def steady_chain(n: int = 24) -> Reacting:
    """A parent and its daughter in a band that turns, with Bateman's solution."""
    U, (parent, _) = _space(msh := square(comm, n), 2)
    x, y = ufl.SpatialCoordinate(msh)

    def exact(p: np.ndarray) -> np.ndarray:
        band = np.abs(np.hypot(p[0], p[1]) - 0.555) < 0.185
        angle = np.arctan2(p[1], p[0])
        return band * np.array(
            [np.exp(-2 * angle), (np.exp(-0.7 * angle) - np.exp(-2 * angle)) * 2 / 1.3]
        )

    band = step(abs(ufl.sqrt(x * x + y * y) - 0.555) < 0.185)
    data = {
        "velocity": ufl.as_vector([-y, x]),
        "reaction": [2, 0.7],
        "source": [0, 2 * parent],
        "inflow": [band * step(y < 0.2), 0],
    }
    return Reacting(U, data, None, lambda: exact)


def fringe(n: int = 24, rate: float = 1e7, kappa: float = 1e-4) -> Reacting:
    """Two streams that use each other up as soon as they mix."""
    U, (a, b) = _space(msh := square(comm, n), 2)
    above = step(ufl.SpatialCoordinate(msh)[1] > 0.43)

    def exact(p: np.ndarray) -> np.ndarray:
        excess = erf(
            (p[1] - 0.43) / np.sqrt(2 * kappa * (np.hypot(p[0], p[1] - 0.43) + p[0]) + 1e-300)
        )
        return np.array([excess.clip(0), (-excess).clip(0)])

    data = {
        "velocity": (1, 0),
        "diffusion": kappa,
        "source": -rate * a * b,
        "inflow": [above, 1 - above],
    }
    return Reacting(U, data, None, lambda: exact)


def reaction_front(n: int = 30, rate: float = 1e6) -> Reacting:
    """A plug of A that diffuses into B and reacts with it at once. A − B is linear."""
    U, (a, b, _) = _space(msh := mesh.create_interval(comm, n, [0, 2]), 3)
    behind = step(ufl.SpatialCoordinate(msh)[0] < 0.41)

    def exact(p: np.ndarray) -> np.ndarray:
        mixed = (1 - erf((p[0] - 1.41) / np.sqrt(4 * 5e-3))) / 2
        left = (mixed - 0.6 * (1 - mixed)).clip(0)
        return np.array([left, left - mixed + 0.6 * (1 - mixed), mixed - left])

    data = {
        "velocity": 1,
        "diffusion": 5e-3,
        "initial": [behind, 0.6 * (1 - behind), 0],
        "inflow": [1, 0, 0],
    }
    return Reacting(
        U, data | {"source": [-rate * a * b, -rate * a * b, rate * a * b]}, 1, lambda: exact
    )


def conduction(n: int = 7) -> Reacting:
    """A conductivity that grows tenfold with u."""
    U, u = _space(msh := mesh.create_unit_interval(comm, n))
    data = {"velocity": 0, "diffusion": 1 + 9 * u, "bcs": {1: 0, 2: 1}, "facet_tags": _ends(msh)}
    return Reacting(U, data, None, lambda: lambda p: (np.sqrt(1 + 99 * p[0]) - 1) / 9)


def rising_water(n: int = 7) -> Reacting:
    """A solute in still water that deepens."""
    U, u = _space(msh := mesh.create_unit_interval(comm, n))
    x = ufl.SpatialCoordinate(msh)[0]
    t = fem.Constant(msh, 0.0)
    data = {"velocity": 0, "amount": (1 + t * x) * u, "initial": step(x > 0.3), "time": t}
    return Reacting(U, data, 2, lambda: lambda p: (p[0] > 0.3) / (1 + 2 * p[0]))


def langmuir(u: Any) -> Any:
    """An isotherm that levels off."""
    return 0.3 * u / (1 + 100 * u)


def freundlich(u: Any) -> Any:
    """An isotherm with no slope at zero."""
    return 0.3 * u**0.7


REACTIONS: dict[str, Callable[[], Reacting]] = {
    "Chain": chain,
    "Dual porosity": dual_porosity,
    "Langmuir": partial(sorption, langmuir),
    "Freundlich": partial(sorption, freundlich),
    "Fisher": fisher,
    "Turning reaction": turning,
    "Steady chain": steady_chain,
    "Fringe": fringe,
    "Reaction front": reaction_front,
    "Conduction": conduction,
    "Rising water": rising_water,
}
