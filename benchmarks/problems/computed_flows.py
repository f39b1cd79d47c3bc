"""Seeded problems with jumps in computed flows, on 500 to 3,000 stretched cells in any units."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy.ndimage import gaussian_filter

from benchmarks.measures.oracle import Oracle, Steps
from benchmarks.problems import darcy
from benchmarks.problems.grid import Grid
from benchmarks.problems.stokes import past_obstacles
from benchmarks.problems.textbook import Case

Random = np.random.Generator


def log_normal(rng: Random, shape: tuple[int, int], deviation: float) -> np.ndarray:
    """Rock whose logarithm has a given deviation, and is correlated over a few cells."""
    field = gaussian_filter(rng.normal(size=shape), rng.uniform(0.6, 4, 2))
    return np.exp(deviation * (field - field.mean()) / field.std())


def channelled(rng: Random, shape: tuple[int, int]) -> np.ndarray:
    """Winding channels along the longer axis, in rock that is 100 to 100,000 times as tight."""
    along, across = np.indices(shape)[:: 1 if shape[0] >= shape[1] else -1]
    is_sand = np.zeros(shape, dtype=bool)
    for _ in range(rng.integers(2, 6)):
        middle, swing, wave, phase, width = rng.uniform([0, 0.05, 3, 0, 0.6], [1, 0.3, 14, 6, 2])
        line = min(shape) * (middle + swing * np.sin(wave * along / max(shape) + phase))
        is_sand |= abs(across - line) < width
    return log_normal(rng, shape, 1) * np.where(is_sand, 10 ** rng.uniform(2, 5), 1)


def _grid(rng: Random, comm: MPI.Comm, triangles: bool, aspect: float, stretch: float) -> Grid:
    """A full grid, ``aspect`` times as long in cells as wide, with cells stretched along it."""
    squares = rng.uniform(620, 2900) / (1 + triangles)
    shape = round((squares * aspect) ** 0.5), round((squares / aspect) ** 0.5)
    spacing = 10 ** rng.uniform(-4, 3) * np.array([stretch, 1])
    origin = spacing * shape * rng.uniform(-2, 2, 2)
    return Grid(np.ones(shape, dtype=bool), tuple(spacing), comm, triangles, tuple(origin))


def _steps(rng: Random, grid: Grid, axis: int, low: float, high: float) -> Steps:
    """Two to four jumps between two fractions of the grid's side."""
    shares = np.sort(rng.uniform(low, high, rng.integers(2, 5)))
    values = np.arange(len(shares) + 1) % 2 * rng.uniform(0.5, 1, len(shares) + 1)
    jumps = grid.origin[axis] + shares * grid.shape[axis] * grid.spacing[axis]
    return Steps(axis, jumps, 10 ** rng.uniform(-3, 3) * (values + rng.choice([0, 1])))


def _rock(rng: Random, comm: MPI.Comm, kind: str) -> tuple[Grid, np.ndarray, str, str]:
    """A grid, its permeability, the velocity's element, and their description."""
    cells, family = [("rectangles", "RT"), ("triangles", "RT"), ("triangles", "BDM")][
        rng.choice(3, p=[0.5, 0.25, 0.25])
    ]
    aspect = rng.uniform(1.1, 4) ** rng.choice([-1, 1])
    stretch = 10 ** rng.uniform(-0.5, 1)
    grid = _grid(rng, comm, cells == "triangles", aspect, stretch)
    deviation = rng.uniform(1, 3)
    if kind == "channelled":
        rock = channelled(rng, grid.shape)
    else:
        rock = log_normal(rng, grid.shape, deviation)
        kind = f"log-normal ({deviation:.1f})"
    label = f"{kind} rock, {family} on {cells}, stretched {stretch:.1f}"
    return grid, rock * 10 ** rng.uniform(-12, 3), family, label


def _plume(rng: Random, comm: MPI.Comm, kind: str) -> tuple[Case, str]:
    grid, rock, family, label = _rock(rng, comm, kind)
    start, width = rng.uniform([0.1, 0.15], [0.45, 0.45])
    decay = rng.choice([0, 0, 1])
    case = darcy.plume(grid, rock, (start, start + width), family, decay)
    return case, f"plume in {label}, decay {decay}"


def _wells(rng: Random, comm: MPI.Comm) -> tuple[Case, str]:
    grid, rock, family, label = _rock(rng, comm, rng.choice(["log-normal", "channelled"]))
    injectors, producers = rng.integers([2, 1], [5, 4])
    # Each well has a block of a 3 × 3 pattern to itself. Some touch a wall or a corner.
    blocks = np.column_stack(divmod(rng.choice(9, injectors + producers, replace=False), 3))
    shares = ((blocks + rng.uniform(0.1, 0.9, blocks.shape)) / 3 - 0.5) * 1.2 + 0.5
    cells = np.clip((shares * grid.shape).astype(int), 0, np.subtract(grid.shape, 1))
    rates = np.append(rng.dirichlet([2] * injectors), -rng.dirichlet([2] * producers))
    rates = dict(zip(map(tuple, cells), rates * 10 ** rng.uniform(-6, 2), strict=True))
    concentrations = [1, 0, 0.5, 0][:injectors]
    case = darcy.swept(grid, rock, rates, concentrations, family)
    return case, f"{injectors} injectors and {producers} producers in {label}"


def _obstacles(rng: Random, comm: MPI.Comm) -> tuple[Case, str]:
    grid = _grid(rng, comm, True, rng.uniform(1.5, 3), rng.uniform(0.7, 2))
    (nx, ny) = grid.shape
    count = rng.integers(1, 5)
    # Each obstacle keeps to its own stretch of the channel, and clear of the walls.
    for first in np.linspace(3, nx - 3, count, endpoint=False).astype(int):
        length, width = rng.integers(2, [max(3, min(7, (nx - 6) // count - 1)), max(3, ny // 3)])
        j = rng.integers(2, ny - width - 1)
        grid.present[first : first + length, j : j + width] = False
    case = past_obstacles(grid, _steps(rng, grid, 1, 0.12, 0.88), 10 ** rng.uniform(-5, 2))
    return case, f"Stokes flow past {count} obstacles"


def _swirl(rng: Random, comm: MPI.Comm, kind: str) -> tuple[Case, str]:
    """A flow round a centre, held in a Lagrange Function."""
    grid = _grid(rng, comm, True, rng.uniform(0.7, 1.4), 10 ** rng.uniform(-0.5, 0.5))
    centre = rng.uniform(0.42, 0.58, 2)
    rate = 10 ** rng.uniform(-4, 3)
    turn = rng.choice([-1, 1])
    pitch = rng.uniform(0.2, 1.2)
    wobble = rng.uniform(0, 0.15)
    has_hole = kind != "spiral in" or rng.random() < 0.5
    offsets = (np.indices(grid.shape).T + 0.5) / grid.shape - centre
    grid.present[has_hole * rng.uniform(0.05, 0.12) > abs(offsets).max(2).T] = False

    def field(x: np.ndarray) -> np.ndarray:
        p, q = (grid.units(x) / grid.shape - centre).T
        squared = (p * p + q * q) / 0.3**2
        outwards = (1 - squared) / (1 + squared) if "cycle" in kind else 1
        outwards *= -pitch if kind == "spiral in" else pitch
        speeds = [outwards * p - turn * q * (1 + wobble * np.sin(5 * p)), outwards * q + turn * p]
        return rate * np.multiply(grid.shape, grid.spacing)[:, None] * speeds

    degree = int(rng.integers(1, 3))
    velocity = fem.Function(fem.functionspace(grid.mesh, ("Lagrange", degree, (2,))))
    velocity.interpolate(field)
    inflow = _steps(rng, grid, int(rng.integers(2)), 0.05, 0.95)
    if kind == "spiral out":  # The jumps must meet the hole.
        middle = centre[inflow.axis]
        inflow = _steps(rng, grid, inflow.axis, middle - 0.05, middle + 0.05)
    # No data reach the cycle itself, so it needs reaction.
    reaction = rate * rng.choice([0.1, 0.5] if kind == "limit cycle" else [0, 0.3])
    data = {"velocity": velocity, "reaction": reaction, "inflow": inflow.expression(grid.mesh)}
    label = f"{kind}, pitch {pitch:.1f}, P{degree}, {'a' if has_hole else 'no'} hole"
    return Case(grid.mesh, data, Oracle(grid, velocity, reaction, inflow=inflow)), label


def random_flow(seed: int, comm: MPI.Comm = MPI.COMM_WORLD) -> tuple[Case, str]:
    """A problem and its description. Any ten seeds in a row hold every kind."""
    make, *options = [
        (_plume, "log-normal"),
        (_plume, "channelled"),
        (_wells,),
        (_obstacles,),
        (_swirl, "spiral out"),
        (_wells,),
        (_plume, "channelled"),
        (_obstacles,),
        (_swirl, "spiral in"),
        (_swirl, "limit cycle"),
    ][seed % 10]
    case, label = make(np.random.default_rng(seed), comm, *options)
    return case, f"{label}, {case.mesh.topology.index_map(2).size_global} cells"


class Reservoir:
    """Two injectors and a producer in one log-normal rock, on any refinement of its grid."""

    def __init__(self, n: int = 32, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        self.grid = Grid(np.ones((n, n), dtype=bool), (1 / n, 1 / n), comm)
        self.wells, self.source = np.zeros((2, n, n))
        self.wells[[0, -1, n // 2], [0, 0, -1]] = [1, 1, -2]
        self.source[0, 0] = 1
        rock = log_normal(np.random.default_rng(0), (n, n), 2)
        self.flow = darcy.two_point_flow(self.grid, rock, self.wells)
        self.exact = Oracle(self.grid, self.flow, np.maximum(self.wells, 0), self.source)

    def on(self, msh: mesh.Mesh) -> Case:
        """The problem on a mesh of the unit square whose cells do not cross the grid's lines."""
        reaction, source = (
            self.grid.function(values, msh) for values in (np.maximum(-self.wells, 0), self.source)
        )
        data = {"velocity": self.flow.function(msh), "reaction": reaction, "source": source}
        return Case(msh, data | {"conservative": True}, self.exact)
