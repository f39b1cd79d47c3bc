"""Warnings that point at the user's own line, and errors that all ranks raise together."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

_OURS = str(Path(__file__).parent.parent) + "/", contextlib.__file__


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Issue a warning from the nearest frame outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def raised_on_all(comm: MPI.Comm, names_rank: bool = False) -> Iterator[None]:
    """If a block meets bad input or a bad file on any rank, raise the first such error on all.

    The block itself must not be collective. With ``names_rank``, the message says where it failed.
    """
    own = None
    try:
        yield
    except (OSError, TypeError, ValueError) as error:
        own = error
    for rank, found in enumerate(comm.allgather(own)):
        if found is not None and names_rank and comm.size > 1:
            raise type(found)(f"On rank {rank}, {found}")
        if found is not None:
            # The copy that was sent has lost its traceback.
            raise own if own is not None and rank == comm.rank else found
