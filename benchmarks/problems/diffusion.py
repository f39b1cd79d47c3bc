"""Problems with diffusion that have exact solutions."""

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from scipy import special

from benchmarks.problems.grid import partitioner, unit_interval
from benchmarks.problems.textbook import Case
from dolfinx_nnminres import AdvectionReactionProblem, PointSource, dispersion
from dolfinx_nnminres.dg.dual_norm import DualNorm

LEFT = 1
RIGHT = 2
BOTTOM = 3
TOP = 4


def square(comm: MPI.Comm, n: int, side: float = 1, cell: str = "triangle") -> mesh.Mesh:
    """A square with n cells along each edge."""
    corners = [(0, 0), (side, side)]
    kind = mesh.CellType[cell]
    return mesh.create_rectangle(comm, corners, (n, n), kind, partitioner=partitioner())


def sides(msh: mesh.Mesh) -> mesh.MeshTags:
    """The tags LEFT, RIGHT, BOTTOM and TOP of the mesh's bounding box."""
    tdim = msh.topology.dim
    found = []
    msh.topology.create_connectivity(tdim - 1, tdim)
    for axis in range(tdim):
        x = msh.geometry.x[:, axis]
        low = msh.comm.allreduce(x.min(initial=np.inf), MPI.MIN)
        high = msh.comm.allreduce(x.max(initial=-np.inf), MPI.MAX)
        for end in (low, high):

            def is_on(
                x: np.ndarray, axis: int = axis, end: float = end, size: float = high - low
            ) -> Any:
                return np.abs(x[axis] - end) < 1e-12 * size

            found.append(mesh.locate_entities(msh, tdim - 1, is_on))
    facets = np.concatenate(found)
    tags = np.repeat(1 + np.arange(2 * tdim), list(map(len, found)))
    return mesh.meshtags(msh, tdim - 1, np.sort(facets), tags[facets.argsort()].astype(np.int32))


def _layer(
    along: Any, across: Any, kappa: float, sqrt: Any = np.sqrt, erf: Any = special.erf
) -> Any:
    """The layer that starts at the origin of the potential and stream function of a flow."""
    return 0.5 + 0.5 * erf(across / sqrt(2 * kappa * (sqrt(along**2 + across**2) + along) + 1e-300))


def bend(
    kappa: float, n: int = 32, comm: MPI.Comm = MPI.COMM_WORLD, cell: str = "triangle"
) -> Case:
    """A layer along a circle, with the exact value on two sides and its flux on the others."""
    msh = square(comm, n, cell=cell)
    x, y = ufl.SpatialCoordinate(msh) + ufl.as_vector([0.3, 0.2])
    u = _layer(
        ufl.atan(y / x) - 0.197, ufl.ln(ufl.sqrt(x * x + y * y) / 0.93), kappa, ufl.sqrt, ufl.erf
    )
    flux = kappa * ufl.dot(ufl.grad(u), ufl.FacetNormal(msh))

    def exact(p: np.ndarray) -> np.ndarray:
        x = p[0] + 0.3
        y = p[1] + 0.2
        return _layer(np.arctan2(y, x) - 0.197, np.log(np.hypot(x, y) / 0.93), kappa)

    data = {
        "velocity": ufl.as_vector([-y, x]) / (x * x + y * y),
        "diffusion": kappa,
        "bcs": {BOTTOM: u, RIGHT: u},
        "boundary_flux": {LEFT: flux, TOP: flux},
        "facet_tags": sides(msh),
    }
    return Case(msh, data, exact)


def step(
    kappa: float,
    n: int = 32,
    comm: MPI.Comm = MPI.COMM_WORLD,
    cell: str = "triangle",
    angle: float = 0.5,
) -> Case:
    """A sharp step that enters at (0, ¼). The solution is exact up to O(κ)."""
    msh = square(comm, n, cell=cell)
    c = float(np.cos(angle))
    s = float(np.sin(angle))
    x, y = ufl.SpatialCoordinate(msh)
    inflow = ufl.conditional(c * (y - 0.25) - s * x > 0, 1, 0)
    data = {"velocity": (c, s), "diffusion": kappa, "inflow": inflow}
    return Case(
        msh,
        data,
        lambda p: _layer(c * p[0] + s * (p[1] - 0.25), c * (p[1] - 0.25) - s * p[0], kappa),
    )


def eriksson_johnson(
    kappa: float, n: int = 32, comm: MPI.Comm = MPI.COMM_WORLD, cell: str = "triangle"
) -> Case:
    """A layer at an outflow."""
    msh = square(comm, n, cell=cell)
    root = np.sqrt(1 + 4 * kappa**2 * np.pi**2)
    a = -2 * kappa * np.pi**2 / (1 + root)
    b = (1 + root) / (2 * kappa)
    bcs = {LEFT: ufl.sin(np.pi * ufl.SpatialCoordinate(msh)[1]), RIGHT: 0, BOTTOM: 0, TOP: 0}

    def exact(p: np.ndarray) -> np.ndarray:
        x = np.minimum(p[0], 1) - 1
        return (np.exp(a * x) - np.exp(b * x)) * np.sin(np.pi * p[1]) / (np.exp(-a) - np.exp(-b))

    return Case(
        msh, {"velocity": (1, 0), "diffusion": kappa, "bcs": bcs, "facet_tags": sides(msh)}, exact
    )


def leveque(
    kappa: float = 1e-7, n: int = 32, comm: MPI.Comm = MPI.COMM_WORLD, cell: str = "triangle"
) -> Case:
    """A layer on a heated wall in a shear flow, with diffusion across the flow alone."""
    msh = square(comm, n, cell=cell)
    data = {
        "velocity": ufl.as_vector([ufl.SpatialCoordinate(msh)[1], 0]),
        "diffusion": [[0, 0], [0, kappa]],
        "bcs": {BOTTOM: 1},
        "facet_tags": sides(msh),
    }
    return Case(
        msh,
        data,
        lambda p: special.gammaincc(1 / 3, np.abs(p[1] ** 3 / (9 * kappa * p[0] + 1e-300))),
    )


def discharge(
    n: int = 32,
    comm: MPI.Comm = MPI.COMM_WORLD,
    cell: str = "triangle",
    angle: float = 0.7,
    transverse: float = 0.1,
) -> Case:
    """The plume of a point source in an aquifer."""
    msh = square(comm, n, 1000, cell)
    speed = 0.5
    longitudinal = 10
    c = np.cos(angle)
    s = np.sin(angle)
    position = (203, 231)

    def exact(p: np.ndarray) -> np.ndarray:
        x = p[0] - position[0]
        y = p[1] - position[1]
        along = c * x + s * y
        across = c * y - s * x
        r = np.sqrt(along**2 + across**2 * longitudinal / transverse) / (2 * longitudinal)
        scale = 2 * np.pi * speed * np.sqrt(longitudinal * transverse)
        return np.exp(along / (2 * longitudinal) - r) * special.k0e(r) / scale

    data = {
        "velocity": (speed * c, speed * s),
        "diffusion": dispersion((speed * c, speed * s), longitudinal, transverse),
        "point_sources": [PointSource(position)],
    }
    return Case(msh, data, exact)


def outlet(kappa: float, n: int = 8, comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """A layer at the end of an interval."""
    msh = unit_interval(comm, n)
    data = {"velocity": 1, "diffusion": kappa, "bcs": {LEFT: 1, RIGHT: 0}, "facet_tags": sides(msh)}
    return Case(
        msh, data, lambda p: np.expm1((np.minimum(p[0], 1) - 1) / kappa) / np.expm1(-1 / kappa)
    )


def inclusion(
    contrast: float, n: int = 32, comm: MPI.Comm = MPI.COMM_WORLD, cell: str = "triangle"
) -> Case:
    """Heat conduction past a disc of another material, whose rim runs through the cells."""
    msh = square(comm, n, cell=cell)
    radius = 0.23
    factor = (1 - contrast) / (1 + contrast)
    x, y = ufl.SpatialCoordinate(msh) - ufl.as_vector([0.47, 0.52])
    outside = x * (1 + factor * radius**2 / (x * x + y * y))

    def exact(p: np.ndarray) -> np.ndarray:
        x = p[0] - 0.47
        y = p[1] - 0.52
        return x * (1 + factor * radius**2 / np.maximum(x * x + y * y, radius**2))

    data = {
        "velocity": (0, 0),
        "diffusion": ufl.conditional(x * x + y * y < radius**2, contrast, 1),
        "bcs": dict.fromkeys((LEFT, RIGHT, BOTTOM, TOP), outside),
        "facet_tags": sides(msh),
    }
    return Case(msh, data, exact)


def decay(
    kappa: float, n: int = 32, comm: MPI.Comm = MPI.COMM_WORLD, cell: str = "triangle"
) -> Case:
    """Reaction without flow. The source ends along an oblique line, which the walls let pass."""
    msh = square(comm, n, cell=cell)
    width = np.sqrt(kappa)
    x, y = ufl.SpatialCoordinate(msh)
    level = 0.8 * x + 0.6 * y - 0.63
    slope = kappa * ufl.exp(-abs(level) / width) / (2 * width)
    normal = ufl.FacetNormal(msh)

    def exact(p: np.ndarray) -> np.ndarray:
        level = 0.8 * p[0] + 0.6 * p[1] - 0.63
        return 0.5 - np.sign(level) * np.expm1(-np.abs(level) / width) / 2

    data = {
        "velocity": (0, 0),
        "diffusion": kappa,
        "reaction": 1,
        "source": ufl.conditional(level > 0, 1, 0),
        "boundary_flux": dict.fromkeys(
            (LEFT, RIGHT, BOTTOM, TOP), slope * (0.8 * normal[0] + 0.6 * normal[1])
        ),
        "facet_tags": sides(msh),
    }
    return Case(msh, data, exact)


def eddy(
    kappa: float, n: int = 32, comm: MPI.Comm = MPI.COMM_WORLD, cell: str = "triangle"
) -> Case:
    """Closed streamlines between closed walls. Only diffusion carries the source's heat out."""
    msh = square(comm, n, cell=cell)
    x, y = np.pi * ufl.SpatialCoordinate(msh)
    stream = ufl.sin(x) * ufl.sin(y)
    data = {
        "velocity": ufl.as_vector([ufl.sin(x) * ufl.cos(y), -ufl.cos(x) * ufl.sin(y)]),
        "diffusion": kappa,
        "source": 2 * np.pi**2 * kappa * stream,
        "bcs": dict.fromkeys((LEFT, RIGHT, BOTTOM, TOP), 0),
        "facet_tags": sides(msh),
    }
    return Case(msh, data, lambda p: np.sin(np.pi * p[0]) * np.sin(np.pi * p[1]))


def uncorrected(case: Case) -> AdvectionReactionProblem:
    """A solve in which the network's correction is zero, so that it recovers the DG solution."""
    with patch.object(DualNorm, "correction", lambda _, defect: 0 * defect):
        (problem := case.problem()).solve()
    return problem


#: Each takes n, the number of cells along an edge, and a communicator.
DIFFUSION: dict[str, Callable[..., Case]] = {
    **{f"Bend, κ = {kappa:.0e}": partial(bend, kappa) for kappa in (1e-2, 1e-4, 1e-6)},
    **{f"Step, κ = {kappa:.0e}": partial(step, kappa) for kappa in (1e-5, 1e-10)},
    **{f"Eriksson–Johnson, κ = {k:.0e}": partial(eriksson_johnson, k) for k in (1e-2, 1e-3)},
    "Lévêque": partial(leveque, 1e-7),
    "Discharge": discharge,
    **{f"Outlet, κ = {kappa:.0e}": partial(outlet, kappa) for kappa in (1, 1e-2, 1e-4)},
}
