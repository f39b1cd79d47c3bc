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
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI

import torch

_MAGIC = b"dolfinx_nnminres run"
_VERSION = 1
_HEADER = struct.Struct(f"<{len(_MAGIC)}sII")
_ENTRY = struct.Struct("<Q32s")
T = TypeVar("T")


def on_all(comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do work with files. If it fails on any rank, raise on all."""
    result = None
    failure = None
    try:
        result = work()
    except (OSError, ValueError) as error:
        failure = error
    for found in filter(None, comm.allgather(failure)):
        raise found
    return result  # type: ignore[return-value]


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
    unfinished = comm.bcast(on_all(comm, lambda: is_root and _create_beside(target)))

    def write_own() -> None:
        with unfinished.open("r+b") as file:
            if is_root:
                file.write(head)
            file.seek(len(head) + sum(length for length, _ in entries[: comm.rank]))
            file.write(content)
            file.flush()
            os.fsync(file.fileno())

    try:
        on_all(comm, write_own)
        on_all(comm, lambda: _put_in_place(unfinished, target) if is_root else None)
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
