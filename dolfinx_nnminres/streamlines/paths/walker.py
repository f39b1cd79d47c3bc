"""Run the kernel on each rank, and hand paths from rank to rank."""

from collections.abc import Callable, Sequence
from typing import Protocol
from weakref import WeakKeyDictionary, WeakSet

from mpi4py import MPI

import numpy as np
import torch
from numpy.typing import NDArray

from ...backend.parallel import send, total
from ...cells.geometry import BATCH, Geometry, Points
from ...cells.neighbours import neighbours
from ...cells.shapes import half_planes
from .layout import MAX_ORDER, PATH, STEP, Array, Cells, End, Program, Settings, Workspace

_KNOWN: WeakKeyDictionary[Geometry, Cells] = WeakKeyDictionary()
_COMPILED: WeakSet[Geometry] = WeakSet()


class Record(Protocol):
    """What takes the steps of some paths, such as a list."""

    def append(self, steps: NDArray, /) -> None:
        """Take some steps."""


def cells_of(geometry: Geometry) -> Cells:
    """The mesh as the kernels read it. The first call is collective."""
    if geometry not in _KNOWN:
        _KNOWN[geometry] = _cells(geometry)
    return _KNOWN[geometry]


def _cells(geometry: Geometry) -> Cells:
    known = neighbours(geometry)
    comm = geometry.comm
    tdim = geometry.tdim
    facets = np.zeros((known.per_cell, 9))
    corners = geometry.corners.numpy()
    ends = corners[geometry.facet_corners.numpy()]
    facets[:, :tdim], facets[:, 2] = half_planes(geometry.cell_type)
    facets[:, 3 : 3 + tdim] = ends[:, 0]
    facets[:, 5 : 5 + tdim] = ends[:, -1] - ends[:, 0]
    facets[:, 7:] = facets[:, 5:7] / np.maximum(np.square(facets[:, 5:7]).sum(1), 1)[:, None]

    across = np.empty((len(known.sides), 4), np.int32)
    across[:, 0] = known.ranks
    across[:, 3] = known.is_reversed
    across[:, 1], across[:, 2] = np.divmod(known.sides, known.per_cell)
    is_local = known.ranks == comm.rank
    across[:, 3] ^= known.is_reversed[known.sides * is_local] & is_local
    remote = np.flatnonzero(~is_local & (known.ranks >= 0))
    rows = np.column_stack([known.sides[remote], known.is_reversed[remote]])
    sides, is_reversed = send(comm, known.ranks[remote], rows).T
    across[sides, 3] ^= is_reversed.astype(np.int32)
    return Cells(facets, across, np.append(corners.mean(0), 0.0)[:2].copy(), comm.rank)


def start(geometry: Geometry, cells: NDArray, reference: Array, signs: Array | int = -1) -> NDArray:
    """Paths from points of shape (tdim, n) in this rank's cells, forwards (+1) or backwards."""
    first = np.zeros(1, PATH)
    first["home"] = geometry.comm.rank
    first["rank"] = geometry.comm.rank
    first["weight"] = 1
    first["left"] = np.inf
    paths = raw(first).repeat(len(cells)).view(PATH)
    paths["path"] = np.arange(len(cells))
    paths["cell"] = cells
    paths["sign"] = signs
    for name, coordinate in zip(("x0", "x1"), reference, strict=False):
        paths[name] = coordinate
    return paths


def raw(paths: NDArray) -> NDArray:
    """Paths as plain bytes, which NumPy copies many times faster than field by field."""
    return paths.view(f"V{PATH.itemsize}")


def walk(
    geometry: Geometry,
    program: Program,
    settings: Settings,
    paths: NDArray,
    record: Record | None = None,
    progress: Callable[[int], object] | None = None,
) -> NDArray:
    """Move paths until all have ended, and return those that ended on this rank. Collective.

    Args:
        geometry: The mesh.
        program: The data.
        settings: The accuracy.
        paths: Those that start here. They may be changed.
        record: It is given the steps in this rank's cells.
        progress: Is told the number of steps, now and then.
    """
    # Importing numba takes time, which a solve that traces nothing should not pay.
    from .kernel import OVERRUN, advance

    comm = geometry.comm
    # Other types would be compiled anew.
    settings = Settings._make(map(float, settings))._replace(keeps_flux=bool(settings.keeps_flux))
    registers = np.zeros((len(program.literals), MAX_ORDER + 1))
    registers[:, 0] = program.literals
    steps = np.zeros(0 if record is None else BATCH + OVERRUN, STEP)
    series = np.zeros((5, MAX_ORDER + 1))
    space = Workspace(registers, registers[:, :1].copy(), np.ones(len(registers)), series), steps
    cells = cells_of(geometry)
    if comm.size > 1 and geometry not in _COMPILED:
        _COMPILED.add(geometry)
        # One rank compiles, and the others then read its cache.
        if comm.rank == 0:
            advance(paths[:0].copy(), 0, 0, cells, program, settings, *space)
        comm.Barrier()

    def move(paths: NDArray) -> None:
        first = 0
        while first < len(paths):
            # The kernel returns after a batch of steps, so that Ctrl-C is heard and a record fits.
            first, count = advance(paths, first, BATCH, cells, program, settings, *space)
            if record is not None:
                record.append(steps[:count].copy())
            if progress is not None:
                progress(count)

    return hand_over(comm, paths, move)


def hand_over(comm: MPI.Comm, paths: NDArray, move: Callable[[NDArray], None]) -> NDArray:
    """Move paths on each rank that they come to. Return those that end here. Collective."""
    ended = []
    while True:
        paths = np.ascontiguousarray(paths)
        move(paths)
        if comm.size == 1:
            return paths
        is_leaving = paths["rank"] != comm.rank
        leaving, endless = total(comm, [is_leaving.sum(), (paths["end"] == End.ENDLESS).sum()])
        ended.append(raw(paths)[~is_leaving])
        if endless or not leaving:
            return np.concatenate(ended).view(PATH)
        paths = send(comm, paths["rank"][is_leaving], raw(paths)[is_leaving]).view(PATH)


def joined(parts: Sequence[NDArray]) -> NDArray:
    """Several sets of paths as one."""
    return np.concatenate([raw(part) for part in parts]).view(PATH)


def selected(paths: NDArray, mask: NDArray[np.bool_]) -> NDArray:
    """A copy of some of the paths."""
    return raw(paths).compress(mask).view(PATH)


def go_home(geometry: Geometry, homes: NDArray, numbers: NDArray, values: Array) -> Array:
    """Return a row for each path to the rank where it started, in order. Collective."""
    if geometry.comm.size > 1:
        rows = send(geometry.comm, homes, np.column_stack([numbers, values]))
        numbers = rows[:, 0]
        values = rows[:, 1:].reshape(len(rows), *values.shape[1:])
    if np.array_equal(numbers, np.arange(len(numbers))):
        return values
    result = np.empty(values.shape)
    result[numbers.astype(np.int64)] = values
    return result


def places(geometry: Geometry, paths: NDArray, chosen: NDArray | slice = slice(None)) -> Points:
    """Where some paths are, each labelled by its last facet."""
    reference = np.stack([paths["x0"][chosen], paths["x1"][chosen]])[: geometry.tdim, :, None]
    cells, facets = (paths[name][chosen].astype(np.int64) for name in ("cell", "facet"))
    return Points(geometry, *map(torch.from_numpy, (cells, reference, facets)))
