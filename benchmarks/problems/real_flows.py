"""Named problems with wells, rough rock, materials, a spiral and a computed viscous flow."""

import os
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

from benchmarks.measures.oracle import Oracle, Steps
from benchmarks.problems import darcy
from benchmarks.problems.grid import Grid
from benchmarks.problems.stokes import past_obstacles
from benchmarks.problems.textbook import Case, step


class MissingDataError(FileNotFoundError):
    """A case needs the SPE10 permeabilities, which the project does not ship."""


def _spe10(name: str, comm: MPI.Comm, rows: slice = slice(None)) -> tuple[Grid, np.ndarray]:
    path = Path(os.environ.get("SPE10_DIR", ""), f"spe10_{name}.txt")
    if "SPE10_DIR" not in os.environ or not path.exists():
        raise MissingDataError(
            f"Set SPE10_DIR to a folder that holds {path.name}: the horizontal permeability in mD, "
            "with one line for each row of cells along x. The data are those of the Tenth SPE "
            "Comparative Solution Project, https://www.spe.org/web/csp/."
        )
    rock = np.loadtxt(path).T[:, rows]
    spacing = (25.0, 2.5) if name == "model1" else (20.0, 10.0)
    return Grid(np.ones(rock.shape, dtype=bool), spacing, comm), rock


def spe10_section(comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """A plume in the vertical section of model 1."""
    return darcy.plume(*_spe10("model1", comm))


def spe10_tarbert(comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """A plume in the smooth top layer of model 2."""
    return darcy.plume(*_spe10("layer1", comm))


def spe10_ness(comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """A plume in the channels of layer 36."""
    return darcy.plume(*_spe10("layer36", comm))


def spe10_age(comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """The time of flight through part of the top layer."""
    return darcy.age(*_spe10("layer1", comm, slice(60, 160)))


def two_injectors(comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """The uniform rock that one of two injectors sweeps."""
    grid = Grid(np.ones((32, 32), dtype=bool), (10.0, 10.0), comm)
    return darcy.swept(grid, np.ones(grid.shape), {(5, 7): 1, (25, 4): 2, (14, 27): -3})


def spe10_wells(comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """The same in part of the top layer, with injectors in two corners."""
    rates = {(0, 0): 1, (59, 0): 1, (30, 59): -2}
    return darcy.swept(*_spe10("layer1", comm, slice(60, 120)), rates)


def lattice(comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """One direction of the lattice problem of radiative transfer: a source among absorbers."""
    grid = Grid(np.ones((28, 28), dtype=bool), (0.25, 0.25), comm, triangles=True)
    i, j = np.indices(grid.shape) // 4
    absorbs = (np.minimum(i, j) >= 1) & (np.maximum(i, j) <= 5) & ((i + j) % 2 == 0)
    reaction = np.where(absorbs & ~((i == 3) & (j >= 3)), 10.0, 0.1)
    source = 1.0 * ((i == 3) & (j == 3))
    velocity = (np.cos(0.6), np.sin(0.6))
    data = {"reaction": grid.function(reaction), "source": grid.function(source)}
    oracle = Oracle(grid, lambda x: np.outer(velocity, x[0] ** 0), reaction, source)
    return Case(grid.mesh, data | {"velocity": velocity}, oracle)


def spiral(comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """Three arms that wind out of a square hole."""
    present = np.ones((32, 32), dtype=bool)
    present[12:20, 12:20] = False
    msh = Grid(present, (1 / 16, 1 / 16), comm, triangles=True, origin=(-1.0, -1.0)).mesh
    x, y = ufl.SpatialCoordinate(msh)
    inflow = step(ufl.sin(3 * (ufl.atan2(y, x) - 0.4 * ufl.ln(x * x + y * y)) + 0.4) > 0)

    def exact(x: np.ndarray) -> np.ndarray:
        return np.sin(3 * (np.arctan2(x[1], x[0]) - 0.8 * np.log(np.hypot(x[0], x[1]))) + 0.4) > 0

    velocity = ufl.as_vector([x - 0.8 * y, y + 0.8 * x])
    return Case(msh, {"velocity": velocity, "inflow": inflow}, exact)


def posts(comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """A band in Stokes flow past three square posts."""
    present = np.ones((60, 20), dtype=bool)
    for i, j in [(16, 8), (30, 13), (42, 7)]:
        present[i - 2 : i + 2, j - 2 : j + 2] = False
    grid = Grid(present, (0.05, 0.05), comm, triangles=True)
    return past_obstacles(grid, Steps(1, [0.27, 0.58], [0, 1, 0]))


#: Each takes a communicator. Those of SPE10 raise ``MissingDataError`` without their data.
REAL_FLOWS: dict[str, Callable[..., Case]] = {
    "SPE10 section": spe10_section,
    "SPE10 Tarbert": spe10_tarbert,
    "SPE10 Ness": spe10_ness,
    "SPE10 age": spe10_age,
    "Two injectors": two_injectors,
    "SPE10 wells": spe10_wells,
    "Lattice": lattice,
    "Spiral": spiral,
    "Posts": posts,
}
