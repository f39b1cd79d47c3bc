"""What the families share: units, meshes, pulses, flows, and the form of a reference."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.stats import qmc

from benchmarks.problems.grid import ghosted_mesh
from dolfinx_nnminres import AdvectionReactionProblem, TransientProblem, schedule

comm = MPI.COMM_SELF

Problem = AdvectionReactionProblem | TransientProblem

# The references round off a rate that stops, over this range of its reactant.
_ROUNDED = 1e-6

# Each formula is written once, and takes its functions from one of these two.
NUMPY = SimpleNamespace(
    where=np.where,
    sin=np.sin,
    cos=np.cos,
    exp=np.exp,
    tanh=np.tanh,
    size=np.abs,
    is_left=lambda u: u / (np.abs(u) + _ROUNDED),
    root=lambda u: u / np.sqrt(np.abs(u) + _ROUNDED),
)
UFL = SimpleNamespace(
    where=ufl.conditional,
    sin=ufl.sin,
    cos=ufl.cos,
    exp=ufl.exp,
    tanh=ufl.tanh,
    # Users write u / (K + u), with no absolute value.
    size=lambda u: u,
    is_left=lambda u: ufl.conditional(u > 0, 1.0, 0.0),
    root=ufl.sqrt,
)

# The tags of the sides x = 0, x = 1, y = 0 and y = 1.
INLET, OUTLET, BOTTOM, TOP = range(1, 5)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return float(low * (high / low) ** rng.random())


def pick(rng: np.random.Generator, choices: Sequence[Any]) -> Any:
    """One of the choices, as it is."""
    return choices[rng.integers(len(choices))]


@cache
def samples(dim: int) -> np.ndarray:
    """Evenly spread points of the unit interval or square, of shape (dim, n)."""
    return qmc.Sobol(dim, seed=0).random(8192 if dim == 2 else 2048).T


class Factors(NamedTuple):
    """What multiplies each datum. Gradients are taken by one of these, which is then a Constant."""

    velocity: Any = 1.0
    diffusion: Any = 1.0
    rate: Any = 1.0
    feed: Any = 1.0


class Reference(NamedTuple):
    """The true solution, in the units in which it was drawn.

    Attributes:
        points: Evenly spread, of shape (dim, n).
        values: Of shape (times, species, n).
        peaks: The largest rms value that each species has had, of shape (times, species).
        outputs: The first species' outlet value, mass and flux, of shape (times, 3).
        doubts: How far those may be off.
        outliers: How many points may lie on the wrong side of a jump.
    """

    points: np.ndarray
    values: np.ndarray
    peaks: np.ndarray
    outputs: np.ndarray
    doubts: np.ndarray
    outliers: int = 0

    def allowed(self, rtol: float) -> np.ndarray:
        """The rms error that the package promises, of shape (times, species)."""
        return rtol * (rms(self.values) + 1e-3 * self.peaks)


def rms(values: np.ndarray) -> np.ndarray:
    """The root mean square along the last axis."""
    return np.sqrt(np.mean(values**2, axis=-1))


def running_peaks(start: np.ndarray, values: np.ndarray) -> np.ndarray:
    """``Reference.peaks``, as far as the start and the times of output show them."""
    return np.maximum(np.maximum.accumulate(rms(values)), rms(start))


class Pulses:
    """A height that switches at drawn times. It starts at 1, and may stay there."""

    def __init__(self, rng: np.random.Generator, end: float, most: int) -> None:
        switches = rng.uniform(0.03, 0.85, rng.integers(most + 1))
        self.times = np.append(0, np.sort(switches) * end)
        self.heights = np.array([1.0] + [log_uniform(rng, 0.02, 1) for _ in switches])
        self.heights[1::2] = 0

    def at(self, t: Any) -> Any:
        """At numbers."""
        return self.heights[np.searchsorted(self.times[1:], t, "right")]

    def formula(self, clock: fem.Constant | None, unit: float) -> Any:
        """As a datum."""
        return schedule(clock, self.times * unit, self.heights) if len(self.times) > 1 else 1.0


class Flow:
    """A stream along x, with shear and a swirl, that pulsates. It is tangential at y = 0 and 1."""

    def __init__(self, rng: np.random.Generator, dim: int, is_steady: bool) -> None:
        self.stream = float(dim == 1 or is_steady or rng.random() < 0.7)
        self.spreading = rng.uniform(-0.3, 1) * (rng.random() < 0.5)
        self.shear = rng.uniform(0, 0.3) * (rng.random() < 0.7)
        self.phase = rng.uniform(0, 2 * np.pi)
        self.swirl = rng.uniform(-0.3, 0.3) if is_steady else rng.uniform(-1.5, 1.5)
        self.pulsation = 0.0 if is_steady or rng.random() < 0.5 else rng.uniform(0.2, 0.9)
        self.frequency = rng.uniform(2, 12)

    def __call__(self, math: Any, x: Sequence[Any], t: Any) -> list:
        """The components of the velocity."""
        wave = self.shear * math.sin(2 * np.pi * x[-1] + self.phase)
        along = self.stream * (1 + self.spreading * x[0] + wave)
        if self.pulsation:
            along = along * (1 + self.pulsation * math.sin(self.frequency * t))
        if len(x) == 1:
            return [along]
        return [
            along + self.swirl * math.sin(np.pi * x[0]) * math.cos(np.pi * x[1]),
            -self.swirl * math.cos(np.pi * x[0]) * math.sin(np.pi * x[1]),
        ]


@dataclass
class Frame:
    """One mesh, and the drawn problem's variables as UFL expressions of the package's."""

    space: fem.FunctionSpace
    tags: mesh.MeshTags
    clock: fem.Constant | None
    x: list
    t: Any
    u: list


class Drawn(ABC):
    """A problem with its units and mesh.

    Args:
        rng: The source of chance.
        species: Their number.
        cells: The number along each edge: one number in 1D, and two in 2D.
        times: Those of the outputs. A steady problem has one, which is infinite.
    """

    #: The field of ``Factors`` by which the outputs are to be differentiated, if any.
    parameter: str | None = None

    def __init__(
        self, rng: np.random.Generator, species: int, cells: tuple[int, ...], times: np.ndarray
    ) -> None:
        self.times = times
        self.is_steady = bool(np.isinf(times[0]))
        self.dim = len(cells)
        self.length = log_uniform(rng, 1e-6, 1e4)
        self.duration = log_uniform(rng, 1e-3, 1e9)
        level = log_uniform(rng, 1e-10, 1e22)
        self.sizes = [level * log_uniform(rng, 1e-4, 1) for _ in range(species)]
        angle = rng.uniform(0, 2 * np.pi)
        rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        #: Its rows are the directions of x and y.
        self.axes = rotation if self.dim == 2 else np.sign(rotation[:1, :1])
        self.origin = self.length * rng.uniform(-20, 20, self.dim) * (rng.random() < 0.5)
        self.element = pick(rng, [("DG", 0)] * 4 + [("DG", 1), ("Lagrange", 1)])
        self._vertices, self._cells = _irregular_grid(rng, cells)
        family, degree = self.element
        self.label = f"{family} {degree} on {len(self._cells)} cells in {self.dim}D"

    def place(self, points: np.ndarray) -> np.ndarray:
        """The package's coordinates, of shape (n, dim), of points of shape (dim, n)."""
        return self.origin + self.length * points.T @ self.axes

    def frame(self) -> Frame:
        """A new mesh, with its space and its tags."""
        vertices = self.place(self._vertices)
        if self.dim == 1:
            msh = mesh.create_interval(comm, len(self._cells), [0, len(self._cells)])
            msh.geometry.x[:, 0] = vertices[np.rint(msh.geometry.x[:, 0]).astype(int), 0]
        else:
            msh = ghosted_mesh(comm, self._cells, vertices)
        msh.topology.create_connectivity(self.dim - 1, self.dim)
        facets = mesh.exterior_facet_indices(msh.topology)
        middles = mesh.compute_midpoints(msh, self.dim - 1, facets)[:, : self.dim]
        middles = (middles - self.origin) @ self.axes.T / self.length
        distances = np.stack([middles, 1 - middles], -1).reshape(len(facets), -1)
        tags = mesh.meshtags(msh, self.dim - 1, facets, (distances.argmin(1) + 1).astype(np.int32))
        count = len(self.sizes)
        space = fem.functionspace(msh, (*self.element, (count,)) if count > 1 else self.element)
        unknown = ufl.TrialFunction(space)
        shifted = ufl.SpatialCoordinate(msh) - ufl.as_vector(self.origin)
        clock = None if self.is_steady else fem.Constant(msh, 0.0)
        return Frame(
            space,
            tags,
            clock,
            x=[ufl.dot(shifted, ufl.as_vector(axis / self.length)) for axis in self.axes],
            t=0.0 if self.is_steady else clock / self.duration,
            u=[(unknown[i] if count > 1 else unknown) / self.sizes[i] for i in range(count)],
        )

    def vector(self, components: Sequence[Any]) -> Any:
        """A velocity in the package's units and axes."""
        axes = self.length / self.duration * self.axes
        terms = [own * ufl.as_vector(axes[i]) for i, own in enumerate(components)]
        return sum(terms[1:], terms[0])

    def each(self, data: Sequence[Any], unit: float | None = None) -> Any:
        """A datum with an entry for each species. With ``unit``, it has their sizes too."""
        if unit is not None:
            pairs = zip(data, self.sizes, strict=True)
            data = [None if datum is None else datum * (size * unit) for datum, size in pairs]
        return list(data) if len(data) > 1 else data[0]

    def pose(self, frame: Frame, factors: Factors, **settings: Any) -> Problem:
        """The package's problem."""
        data = self.data(frame, factors) | settings
        if self.is_steady:
            return AdvectionReactionProblem(frame.space, facet_tags=frame.tags, **data)
        return TransientProblem(frame.space, facet_tags=frame.tags, time=frame.clock, **data)

    def outputs(self, frame: Frame, problem: Problem) -> list[tuple[Any, float]]:
        """What the package is asked for each of ``Reference.outputs``, and its unit."""
        u = problem.recovered[0] if len(self.sizes) > 1 else problem.recovered
        mass = self.sizes[0] * self.length**self.dim
        side, flux = self.flux(frame, u)
        leaving = ufl.dot(flux, ufl.FacetNormal(frame.space.mesh))
        return [
            (self.place(self.outlet), self.sizes[0]),
            (u * ufl.dx(domain=frame.space.mesh), mass),
            (leaving * ufl.ds(side, subdomain_data=frame.tags), mass / self.duration),
        ]

    @property
    def outlet(self) -> np.ndarray:
        """A point of the side x = 1, of shape (dim, 1)."""
        return np.array([[1.0], [0.43]])[: self.dim]

    def peer_seconds(self, reference: Reference) -> float | None:
        """The time that a peer needs for 1%, if there is one."""
        return None

    @abstractmethod
    def data(self, frame: Frame, factors: Factors) -> dict[str, Any]:
        """The arguments of the package's problem."""

    @abstractmethod
    def flux(self, frame: Frame, u: Any) -> tuple[int, Any]:
        """The side through which the first species' flux is wanted, and that flux as a vector."""

    @abstractmethod
    def reference(self, rtol: float, factors: Factors) -> Reference | None:
        """One that is far more accurate than ``rtol``, or None if there is none."""


def _irregular_grid(rng: np.random.Generator, counts: tuple[int, ...]) -> tuple[Any, np.ndarray]:
    """Vertices of shape (dim, n) and cells: regular or distorted, with diagonals either way."""
    limits = np.array(counts)[:, None]
    nodes = np.indices(np.add(counts, 1)).reshape(len(counts), -1)
    is_free = (nodes > 0) & (nodes < limits)
    shifts = pick(rng, [0, 0.22]) * rng.uniform(-1, 1, nodes.shape)
    vertices = (nodes + is_free * shifts) / limits
    first = np.flatnonzero((nodes < limits).all(0))[:, None]
    if len(counts) == 1:
        return vertices, first + np.arange(2)
    squares = first + np.array([0, counts[1] + 1, 1, counts[1] + 2])
    if rng.random() < 0.3:
        return vertices, squares
    rising = squares[:, [0, 1, 3, 0, 2, 3]]
    falling = squares[:, [0, 1, 2, 1, 2, 3]]
    return vertices, np.where(rng.random(first.shape) < 0.5, rising, falling).reshape(-1, 3)


def output_times(rng: np.random.Generator, end: float, most: int, is_steady: bool) -> np.ndarray:
    """Up to that many times, of which the last is the end."""
    count = rng.integers(1, most + 1)
    shares = np.append((np.arange(1, count) + rng.uniform(-0.4, 0.4, count - 1)) / count, 1)
    return np.array([np.inf]) if is_steady else end * shares
