"""One file for the parts of all ranks, which any number of ranks can read.

It starts with ``_MAGIC``, its version and the number of parts. Then come the length and the SHA-256
digest of each part, and the parts, each as ``torch.save`` writes it.
"""

import errno
import hashlib
import io
import os
import shutil
import struct
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import torch
from torch import Tensor

from ..backend.warn import raised_on_all
from ..cells.geometry import Geometry

_MAGIC = b"dolfinx_nnminres run"
# The version of the file. Every earlier one must stay readable.
_VERSION = 1
_HEADER = struct.Struct(f"<{len(_MAGIC)}sII")
_ENTRY = struct.Struct("<Q32s")
# The entries that have a row for each cell. So have the arrays of Functions, which are in lists.
_BY_CELL = "integrals", "levels", "levels_along", "normals", "widths", "fits", "coefficients"


def _create_beside(target: Path) -> Path:
    """A new, empty file in the folder of another, with the permissions that this has."""
    exists = target.exists()
    if exists and not target.is_file():
        raise OSError(f"{target} is not a regular file.")
    if exists and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(target))
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(target.parent))
    unfinished = target.with_name(f".{uuid.uuid4().hex}.part")
    unfinished.touch(exist_ok=False)
    if exists:
        # Some file systems have no groups or modes.
        with suppress(OSError):
            os.chown(unfinished, -1, target.stat().st_gid)
        with suppress(OSError):
            shutil.copymode(target, unfinished)
    return unfinished


def _put_in_place(unfinished: Path, target: Path) -> None:
    if target.exists() and target.stat().st_nlink > 1:
        # To rename would part the file from its other names.
        shutil.copyfile(unfinished, target)
    else:
        unfinished.replace(target)


def write(comm: MPI.Comm, path: Path, part: dict[str, Any]) -> None:
    """Write each rank's part. The file takes its name only once it is whole. Collective."""
    buffer = io.BytesIO()
    torch.save(part, buffer)
    content = buffer.getbuffer()
    entries = comm.allgather((len(content), hashlib.sha256(content).digest()))
    head = _HEADER.pack(_MAGIC, _VERSION, len(entries)) + b"".join(_ENTRY.pack(*e) for e in entries)
    is_root = comm.rank == 0
    target = Path(os.path.realpath(path))
    with raised_on_all(comm):
        created = _create_beside(target) if is_root else None
    unfinished = comm.bcast(created)
    try:
        with raised_on_all(comm), unfinished.open("r+b") as file:
            if is_root:
                file.write(head)
            file.seek(len(head) + sum(length for length, _ in entries[: comm.rank]))
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        with raised_on_all(comm):
            if is_root:
                _put_in_place(unfinished, target)
    finally:
        if is_root:
            unfinished.unlink(missing_ok=True)


def read(path: Path) -> Iterator[dict[str, Any]]:
    """The parts, one at a time."""
    with path.open("rb") as file:

        def take(length: int) -> bytes:
            content = file.read(min(length, path.stat().st_size))
            if len(content) < length:
                raise ValueError(f"{path} is truncated or damaged.")
            return content

        magic, version, count = _HEADER.unpack(take(_HEADER.size))
        if magic != _MAGIC:
            raise ValueError(f"{path} is not a file that TransientProblem.save has written.")
        if version > _VERSION:
            raise ValueError(f"{path} was saved by a later release; upgrade to read it.")
        for length, digest in _ENTRY.iter_unpack(take(count * _ENTRY.size)):
            content = take(length)
            if hashlib.sha256(content).digest() != digest:
                raise ValueError(f"{path} is truncated or damaged.")
            yield torch.load(io.BytesIO(content), weights_only=True)


def _keys(vertices: Tensor) -> np.ndarray:
    rows = np.ascontiguousarray(vertices.flatten(1).numpy() + 0.0)
    return rows.view(f"V{8 * rows.shape[1]}")[:, 0]


class _Merger:
    """Joins the same entry of several parts, given each of their cells' index here, or −1."""

    def __init__(self, places: Sequence[Tensor], count: int) -> None:
        self._places = places
        self._count = count

    def _rows(self, parts: Sequence[Tensor], places: Sequence[Tensor]) -> Tensor:
        indices = torch.cat(list(places))
        return torch.cat(list(parts))[indices >= 0][indices[indices >= 0].argsort()]

    def _polygons(self, parts: Sequence[dict]) -> dict[str, Tensor]:
        """The cuts, in the order of their stages, and the functions on their polygons."""
        kept = []
        for part, places in zip(parts, self._places, strict=True):
            cells = part["parents"].clone()
            while (cells >= len(places)).any():
                late = cells >= len(places)
                cells[late] = part["parents"][cells[late] - len(places)]
            kept.append(places[cells] >= 0)
        is_kept = torch.cat(kept)
        stages = torch.cat([part["stages"] for part in parts])
        ranks = stages.where(is_kept, stages.new_tensor(99)).argsort(stable=True).argsort()
        cuts = ranks.where(is_kept, -1).split([len(own) for own in kept])
        polygons = [
            torch.cat([p, (self._count + c).where(c >= 0, -1)])
            for p, c in zip(self._places, cuts, strict=True)
        ]
        result = {
            name: self._rows([part[name] for part in parts], cuts) for name in ("planes", "stages")
        }
        result["parents"] = self._rows(
            [own[part["parents"]] for part, own in zip(parts, polygons, strict=True)], cuts
        )
        for name in {"w", "amounts", "second_w", "second_amounts"} & parts[0].keys():
            rows = self._rows([part[name].transpose(0, 1) for part in parts], polygons)
            result[name] = rows.transpose(0, 1).contiguous()
        return result

    def _copy(self, parts: Sequence[dict]) -> dict[str, Tensor]:
        firsts = np.cumsum([0, *(len(part["children"]) for part in parts)]).tolist()
        pairs = list(zip(parts, firsts[:-1], strict=True))
        result = {
            name: torch.cat([part[name] for part in parts])
            for name in ("lines", "vertices", "coefficients")
        }
        result["children"] = torch.cat(
            [(part["children"] + first).where(part["children"] >= 0, -1) for part, first in pairs]
        )
        return result | {
            "roots": self._rows([part["roots"] + first for part, first in pairs], self._places)
        }

    def _particles(self, parts: Sequence[dict]) -> dict[str, Tensor]:
        cells = torch.cat(
            [places[part["cell"].long()] for part, places in zip(parts, self._places, strict=True)]
        )
        return {
            name: torch.cat([part[name] for part in parts])[cells >= 0] for name in parts[0]
        } | {"cell": cells[cells >= 0]}

    def merge(self, parts: Sequence[Any], name: str | None = "") -> Any:
        """An entry with some name, which is None within a list."""
        first = parts[0]
        if isinstance(first, dict):
            joins = {"parents": self._polygons, "roots": self._copy, "cell": self._particles}
            done = next((join(parts) for key, join in joins.items() if key in first), {})
            return {
                key: done[key] if key in done else self.merge([part[key] for part in parts], key)
                for key in first
            }
        if isinstance(first, list):
            return [self.merge(entries, None) for entries in zip(*parts, strict=True)]
        is_by_cell = isinstance(first, Tensor) and (
            name in _BY_CELL or (name is None and first.dim() == 2)
        )
        return self._rows(parts, self._places) if is_by_cell else first


def _repartition(parts: Iterable[dict[str, Any]], geometry: Geometry) -> dict[str, Any]:
    """The state of this rank's cells. Parts name theirs by the places of their ``vertices``."""
    needed: list[Any] = []
    own = _keys(geometry.vertices)
    places = []
    count = 0
    for part in parts:
        vertices = part.pop("vertices")
        count += len(part["cell_names"])
        found = torch.full((len(vertices),), -1)
        if vertices.shape[1:] == geometry.vertices.shape[1:]:
            _, here, there = np.intersect1d(own, _keys(vertices), return_indices=True)
            found[there] = torch.from_numpy(here)
        if (found >= 0).any() or not needed:
            needed.append(part)
            places.append(found)
    is_whole = count == geometry.mesh.topology.index_map(geometry.tdim).size_global
    if not is_whole or sum(int((found >= 0).sum()) for found in places) != geometry.num_cells:
        raise ValueError("The file was saved for another mesh.")
    return _Merger(places, geometry.num_cells).merge(needed) | {"cell_names": geometry.cell_names}


def load(geometry: Geometry, path: Path) -> dict[str, Any]:
    """This rank's ``state_dict``, from a file of any partition of the same mesh. Collective."""
    with raised_on_all(geometry.comm):
        return _repartition(read(path), geometry)
