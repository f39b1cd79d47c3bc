"""One file for the parts of all ranks, which any number of ranks can read.

It starts with ``_MAGIC``, its version and the number of parts. Then come the length and the SHA-256
digest of each part, and the parts, each as ``torch.save`` writes it.
"""

import hashlib
import io
import os
import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI

import torch

_MAGIC, _VERSION = b"dolfinx_nnminres run", 1
_HEADER, _ENTRY = struct.Struct(f"<{len(_MAGIC)}sII"), struct.Struct("<Q32s")
T = TypeVar("T")


def on_all(comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do work with files. If it fails on any rank, raise on all."""
    result, failure = None, None
    try:
        result = work()
    except (OSError, ValueError) as error:
        failure = error
    for found in filter(None, comm.allgather(failure)):
        raise found
    return result  # type: ignore[return-value]


def write(comm: MPI.Comm, path: Path, part: dict[str, Any]) -> None:
    """Write each rank's part. The file takes its name only once it is whole. Collective."""
    torch.save(part, buffer := io.BytesIO())
    content, unfinished = buffer.getbuffer(), path.with_name(path.name + ".part")
    entries = comm.allgather((len(content), hashlib.sha256(content).digest()))
    head = _HEADER.pack(_MAGIC, _VERSION, len(entries)) + b"".join(_ENTRY.pack(*e) for e in entries)

    def write_own() -> None:
        with unfinished.open("r+b") as file:
            file.seek(len(head) + sum(length for length, _ in entries[: comm.rank]))
            file.write(content)
            file.flush()
            os.fsync(file.fileno())

    on_all(comm, lambda: comm.rank or unfinished.write_bytes(head))
    on_all(comm, write_own)
    on_all(comm, lambda: comm.rank or unfinished.replace(path))


def read(path: Path) -> Iterator[dict[str, Any]]:
    """The parts, one at a time."""
    with path.open("rb") as file:

        def take(length: int) -> bytes:
            if length > path.stat().st_size or len(content := file.read(length)) < length:
                raise ValueError(f"{path} is truncated or damaged.")
            return content

        magic, version, count = _HEADER.unpack(take(_HEADER.size))
        if magic != _MAGIC:
            raise ValueError(f"{path} is not a file that TransientProblem.save has written.")
        if version > _VERSION:
            raise ValueError(f"{path} was saved by a later release; upgrade to read it.")
        for length, digest in _ENTRY.iter_unpack(take(count * _ENTRY.size)):
            if hashlib.sha256(content := take(length)).digest() != digest:
                raise ValueError(f"{path} is truncated or damaged.")
            yield torch.load(io.BytesIO(content), weights_only=True)
