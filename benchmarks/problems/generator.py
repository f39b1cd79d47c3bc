"""Seeded 2D problems with exact solutions: any direction, curvature, scale, reaction and mesh.

Each is made from two functions: ξ, which is constant along the flow, and s, which grows along it.
With β·∇s = c, the function u = exp(−k s) F(ξ) + G(ξ, s) solves a problem with γ = k c. F has
jumps. G is zero, or comes from a source with a jump along or across the flow.
"""

from types import SimpleNamespace
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh

from benchmarks.problems.textbook import Case

NUMPY = SimpleNamespace(where=np.where, sin=np.sin, exp=np.exp, sqrt=np.sqrt, atan=np.arctan)
UFL = SimpleNamespace(where=ufl.conditional, sin=ufl.sin, exp=ufl.exp, sqrt=ufl.sqrt, atan=ufl.atan)


def _random_mesh(
    rng: np.random.Generator, n: int, place: Any, comm: MPI.Comm
) -> tuple[mesh.Mesh, str]:
    """A mesh of (−½, ½)², or of part of it, with cells of both orientations."""
    shape = rng.choice(["square", "square", "L", "hole"])
    is_quad = rng.random() < 0.3
    jitter = rng.choice([0, 0.2])
    i, j = (index.ravel() for index in np.mgrid[:n, :n])
    removed = {
        "square": i < 0,
        "L": (i >= n // 2) & (j >= n // 2),
        "hole": (abs(i - 0.45 * n) < n / 8) & (abs(j - 0.55 * n) < n / 7),
    }[shape]
    squares = ((i * (n + 1) + j)[:, None] + [0, n + 1, 1, n + 2])[~removed]
    x = np.mgrid[: n + 1, : n + 1].reshape(2, -1).T.astype(float)
    inside = np.bincount(squares.ravel(), minlength=len(x)) == 4
    x += jitter * rng.uniform(-1, 1, x.shape) * inside[:, None]
    flipped = (rng.random(len(squares)) < (0.5 if jitter else 0))[:, None]
    squares = np.where(flipped, squares[:, [1, 0, 3, 2]], squares)
    cells = squares if is_quad else squares[:, [0, 1, 3, 0, 2, 3]].reshape(-1, 3)
    used, cells = np.unique(cells, return_inverse=True)
    cells = cells.reshape(-1, 3 + is_quad)
    x = place(x[used] / n - 0.5)
    kind = "quadrilateral" if is_quad else "triangle"
    domain = ufl.Mesh(basix.ufl.element("Lagrange", kind, 1, shape=(2,)))
    if comm.rank:
        cells = cells[:0]
        x = x[:0]
    label = f"{shape}, {'distorted' if jitter else 'regular'} {kind}s"
    return mesh.create_mesh(comm, cells, x=x, e=domain), label


def random_case(
    seed: int, n: int | None = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> tuple[Case, str]:
    """A problem on a mesh with about 30 cells along an edge, and its description."""
    rng = np.random.default_rng(seed)
    length, speed, size = 10.0 ** rng.uniform([-3, -5, -3], [3, 3, 3])
    origin = length * rng.uniform(-2, 2, 2)
    cells = int(rng.integers(26, 35))
    msh, label = _random_mesh(rng, n or cells, lambda x: origin + length * x, comm)

    flow = rng.choice(["straight", "along the mesh", "wavy", "circular", "spreading", "sheared"])
    angle = rng.integers(4) * np.pi / 2 if flow == "along the mesh" else rng.uniform(0, 2 * np.pi)
    cos = float(np.cos(angle))
    sin = float(np.sin(angle))
    bend, wave, phase, radius = rng.uniform([0.05, 2, 0, 0.9], [0.2, 5, 6, 2]).tolist()
    decay = float(rng.choice([0, 0, 1, 4]))
    dilation = float(rng.choice([0, 0.8]))
    source = rng.choice(["no", "no", "across", "along"])
    jumps = rng.uniform(-0.35, 0.35, rng.integers(1, 4)).tolist()
    heights = (rng.choice([-1, 1], 3) * rng.uniform(0.3, 1, 3)).tolist()
    offset = float(rng.choice([0, 1]))
    ripple = float(rng.choice([0, 0.3]))
    edge = float(rng.uniform(-0.2, 0.2))

    def coordinates(x: Any, m: SimpleNamespace) -> tuple[Any, Any]:
        X, Y = ((x[i] - float(origin[i])) / float(length) for i in range(2))
        p = cos * X + sin * Y
        q = cos * Y - sin * X
        if flow == "circular":
            return m.sqrt(p**2 + (q + radius) ** 2) - radius, radius * m.atan(p / (q + radius))
        if flow == "wavy":
            return q + bend * m.sin(wave * p + phase), p
        if flow == "spreading":
            return q * m.exp(8 * bend * p), p
        return (q + 3 * bend * p * p + bend * p * q, p) if flow == "sheared" else (q, p)

    def solution(x: Any, m: SimpleNamespace) -> tuple[Any, Any]:
        """The solution, and the source divided by c."""
        xi, s = coordinates(x, m)
        steps = (m.where(xi > at, height, 0.0) for at, height in zip(jumps, heights, strict=False))
        free = m.exp(-decay * (s + 0.7)) * (offset + ripple * m.sin(5 * xi) + sum(steps))
        on = m.where((s if source == "across" else xi) > edge, float(source != "no"), 0.0)
        forced = on * (s - edge if source == "across" else s + 0.7)
        return float(size) * (free + forced), float(size) * (on + decay * forced)

    x = ufl.SpatialCoordinate(msh)
    (xi, s), (u, f) = coordinates(x, UFL), solution(x, UFL)
    velocity = float(speed * length) * (1 + dilation * s) * ufl.as_vector([xi.dx(1), -xi.dx(0)])
    rate = ufl.dot(velocity, ufl.grad(s))
    data = {"velocity": velocity, "reaction": decay * rate, "inflow": u}
    if source != "no":
        data["source"] = f * rate
    label = f"{flow}; {label}; {len(jumps)} jumps, decay {decay:g}, {source} source"
    return Case(msh, data, lambda x: solution(x, NUMPY)[0]), label
