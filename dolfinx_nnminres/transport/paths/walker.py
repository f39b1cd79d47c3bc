"""Run the kernel on each rank, and hand paths from rank to rank."""

from collections.abc import Callable, Sequence
from weakref import WeakKeyDictionary, WeakSet

from mpi4py import MPI

import numpy as np
import torch
from numpy.typing import NDArray

from ...backend.parallel import anywhere, send
from ...cells.geometry import Geometry, Points
from ...cells.neighbours import neighbours
from ...cells.shapes import half_planes
from .layout import MAX_ORDER, PATH, STEP, Array, Cells, Program, Settings, Workspace

# The kernel returns after so many steps, so that Ctrl-C is heard, or its record is emptied.
_BUDGET, _RECORDED = 1_000_000, 4000

_KNOWN: WeakKeyDictionary[Geometry, Cells] = WeakKeyDictionary()
_COMPILED: WeakSet[Geometry] = WeakSet()


def cells_of(geometry: Geometry) -> Cells:
    """The mesh as the kernels read it. The first call is collective."""
    if geometry not in _KNOWN:
        _KNOWN[geometry] = _cells(geometry)
    return _KNOWN[geometry]


def _cells(geometry: Geometry) -> Cells:
    known, comm, tdim = neighbours(geometry), geometry.comm, geometry.tdim
    facets, corners = np.zeros((known.per_cell, 9)), geometry.corners.numpy()
    ends = corners[geometry.facet_corners.numpy()]
    facets[:, :tdim], facets[:, 2] = half_planes(geometry.cell_type)
    facets[:, 3 : 3 + tdim], facets[:, 5 : 5 + tdim] = ends[:, 0], ends[:, -1] - ends[:, 0]
    facets[:, 7:] = facets[:, 5:7] / np.maximum(np.square(facets[:, 5:7]).sum(1), 1)[:, None]

    across = np.empty((len(known.sides), 4), np.int32)
    across[:, 0], across[:, 3] = known.ranks, known.is_reversed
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
    paths = np.zeros(len(cells), PATH)
    paths["home"] = paths["rank"] = geometry.comm.rank
    paths["path"], paths["cell"], paths["sign"] = np.arange(len(cells)), cells, signs
    paths["weight"], paths["left"] = 1, np.inf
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
    record: list[NDArray] | None = None,
    progress: Callable[[int], object] | None = None,
) -> NDArray:
    """Move paths until all have ended, and return those that ended on this rank. Collective.

    Args:
        geometry: The mesh.
        program: The data.
        settings: The accuracy.
        paths: Those that start here. They may be changed.
        record: A list to which the steps in this rank's cells are added.
        progress: Is told the number of steps, now and then.
    """
    # Importing numba takes time, which a solve that traces nothing should not pay.
    from .kernel import OVERRUN, advance

    # Other types would be compiled anew.
    comm, settings = geometry.comm, Settings._make([*map(float, settings[:-1]), bool(settings[-1])])
    registers = np.zeros((len(program.literals), MAX_ORDER + 1))
    registers[:, 0] = program.literals
    steps = np.zeros(0 if record is None else _RECORDED + OVERRUN, STEP)
    series = np.zeros((5, MAX_ORDER + 1))
    space = Workspace(registers, registers[:, :1].copy(), np.ones(len(registers)), series), steps
    cells, budget = cells_of(geometry), _BUDGET if record is None else _RECORDED
    if comm.size > 1 and geometry not in _COMPILED:
        _COMPILED.add(geometry)
        # One rank compiles, and the others then read its cache.
        if comm.rank == 0:
            advance(paths[:0].copy(), 0, 0, cells, program, settings, *space)
        comm.Barrier()

    def move(paths: NDArray) -> None:
        first = 0
        while first < len(paths):
            first, count = advance(paths, first, budget, cells, program, settings, *space)
            if record is not None:
                record.append(steps[:count].copy())
            if progress is not None:
                progress(count)

    return hand_over(comm, paths, move)


def hand_over(comm: MPI.Comm, paths: NDArray, move: Callable[[NDArray], None]) -> NDArray:
    """Move paths on each rank that they come to. Return those that end here. Collective."""
    ended = []
    while True:
        move(paths := np.ascontiguousarray(paths))
        if comm.size == 1:
            return paths
        is_leaving = paths["rank"] != comm.rank
        ended.append(raw(paths)[~is_leaving])
        if not anywhere(comm, is_leaving.any()):
            return np.concatenate(ended).view(PATH)
        paths = send(comm, paths["rank"][is_leaving], raw(paths)[is_leaving]).view(PATH)


def joined(parts: Sequence[NDArray]) -> NDArray:
    """Several sets of paths as one."""
    return np.concatenate([raw(part) for part in parts]).view(PATH)


def go_home(geometry: Geometry, homes: NDArray, numbers: NDArray, values: Array) -> Array:
    """Return a row for each path to the rank where it started, in order. Collective."""
    if geometry.comm.size > 1:
        rows = send(geometry.comm, homes, np.column_stack([numbers, values]))
        numbers, values = rows[:, 0], rows[:, 1:].reshape(len(rows), *values.shape[1:])
    result = np.empty(values.shape)
    result[numbers.astype(np.int64)] = values
    return result


def places(geometry: Geometry, paths: NDArray, chosen: NDArray | slice = slice(None)) -> Points:
    """Where some paths are, each labelled by its last facet."""
    reference = np.stack([paths["x0"][chosen], paths["x1"][chosen]])[: geometry.tdim, :, None]
    cells, facets = (paths[name][chosen].astype(np.int64) for name in ("cell", "facet"))
    return Points(geometry, *map(torch.from_numpy, (cells, reference, facets)))
