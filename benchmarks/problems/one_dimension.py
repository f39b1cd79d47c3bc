"""1D problems with exact solutions, of kinds that the paper does not have."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

from benchmarks.problems.grid import unit_interval
from benchmarks.problems.textbook import Case, step
from dolfinx_nnminres import PointSource


def interval(n: int, start: float = 0.0, end: float = 1.0) -> tuple[mesh.Mesh, ufl.core.expr.Expr]:
    """Cells of uneven length, and their coordinate."""
    msh = unit_interval(MPI.COMM_WORLD, n)
    t = msh.geometry.x[:, 0]
    msh.geometry.x[:, 0] = start + (end - start) * (t + 0.12 * np.sin(2 * np.pi * t) * t)
    return msh, ufl.SpatialCoordinate(msh)[0]


def leftward(n: int) -> Case:
    """Flow to the left, inflow data, and a source that jumps off the grid."""
    msh, x = interval(n, -2, 3)
    data = {"velocity": -2.0, "inflow": 1.5, "source": step(x < 0.77)}
    return Case(msh, data, lambda x: 1.5 + np.maximum(0.77 - x[0], 0) / 2)


def varying(n: int) -> Case:
    """A varying speed, reaction and a point source."""
    msh, x = interval(n)
    data = {"velocity": 1 + x, "reaction": 2.0, "inflow": 3.0}
    data["point_sources"] = [PointSource([0.3], -2.0)]
    return Case(msh, data, lambda x: (3 - 2 * 1.3 * (x[0] > 0.3)) / (1 + x[0]) ** 2)


def layer(n: int) -> Case:
    """Two layers of width 1e-4."""
    msh, x = interval(n)
    data = {"velocity": 1e-4, "reaction": 1.0, "source": step(x > 0.4321), "inflow": 0.5}

    def exact(x: np.ndarray) -> np.ndarray:
        return 0.5 * np.exp(-x[0] / 1e-4) - np.expm1(-np.maximum(x[0] - 0.4321, 0) / 1e-4)

    return Case(msh, data, exact)


def smooth_layer(n: int) -> Case:
    """A steep tanh, from its source."""
    msh, x = interval(n)
    u = ufl.tanh(300 * (x - 0.61))
    data = {"velocity": 1.0, "source": u.dx(0), "inflow": u}
    return Case(msh, data, lambda x: np.tanh(300 * (x[0] - 0.61)))


def tiny_units(n: int) -> Case:
    """Millimetres, and a speed of 1e-5."""
    msh, _ = interval(n, 1e-3, 3e-3)
    data = {"velocity": -1e-5, "reaction": 1e-2, "inflow": 1e-9}
    return Case(msh, data, lambda x: 1e-9 * np.exp(1e3 * (x[0] - 3e-3)))


def conservative(n: int) -> Case:
    """The conservative form, with a varying speed."""
    msh, x = interval(n)
    data = {"velocity": 1 + 3 * x, "inflow": 2.0, "conservative": True}
    return Case(msh, data, lambda x: 2 / (1 + 3 * x[0]))


def jumping_velocity(n: int) -> Case:
    """A speed that jumps inside a cell."""
    msh, x = interval(n)
    data = {"velocity": 1 + 3 * step(x > 0.37), "source": 1.0}
    return Case(msh, data, lambda x: np.minimum(x[0], 0.37) + np.maximum(x[0] - 0.37, 0) / 4)


def diverging(n: int) -> Case:
    """Flow that leaves at both ends."""
    msh, x = interval(n, -1, 2)
    data = {"velocity": x, "reaction": 2.0, "source": 4 * x * x}
    return Case(msh, data, lambda x: x[0] ** 2)


def converging(n: int) -> Case:
    """Flow that enters at both ends."""
    msh, x = interval(n, -1, 2)
    data = {"velocity": -x, "reaction": 1.0, "inflow": 1.0}
    return Case(msh, data, lambda x: np.maximum(-x[0], x[0] / 2))


def pure_reaction(n: int) -> Case:
    """No flow at all."""
    msh, x = interval(n)
    data = {"velocity": 0.0, "reaction": 2.0, "source": step(x > 0.37) * x}
    return Case(msh, data, lambda x: (x[0] > 0.37) * x[0] / 2)


KINDS = [leftward, varying, layer, smooth_layer, tiny_units, conservative]
KINDS += [jumping_velocity, diverging, converging, pure_reaction]
