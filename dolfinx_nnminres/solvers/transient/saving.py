"""Save the Constants and Functions that a run has read, and check what is loaded."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from dolfinx import fem
from torch import Tensor

from ...backend.parallel import require
from ...forms.expressions import Snapshot, Tape

DAMAGED = "state_dict is damaged, or was saved by a problem whose data are written otherwise."


@contextmanager
def checked(comm: MPI.Comm) -> Iterator[None]:
    """Refuse on all ranks a saved state that any fails to read. The block is not collective."""
    is_valid = True
    try:
        yield
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, RuntimeError):
        is_valid = False
    require(comm, is_valid, DAMAGED)


def _terminals(tape: Tape, nodes: Sequence[int]) -> list[Any]:
    """The Constants and then the Functions of a datum, in the order in which they were made."""
    found = [t for t in tape.terminals(nodes) if isinstance(t, fem.Constant | fem.Function)]
    return sorted(found, key=lambda t: (isinstance(t, fem.Function), t.count()))


def save_data(
    tape: Tape, values: Snapshot, data: Mapping[str, Sequence[int]]
) -> dict[str, list[list[Tensor]]]:
    """For each datum, the arrays of each of its terminals."""
    return {
        name: [[a.clone() for a in values.arrays(t)] for t in _terminals(tape, nodes)]
        for name, nodes in data.items()
    }


def load_data(
    saved: Mapping[str, Any], tape: Tape, present: Snapshot, data: Mapping[str, Sequence[int]]
) -> Snapshot:
    """A snapshot like the present one, with the values that were saved."""
    loaded = {}
    for name, nodes in data.items():
        for terminal, arrays in zip(_terminals(tape, nodes), saved[name], strict=True):
            pairs = zip(arrays, present.arrays(terminal), strict=True)
            if not all(
                a.shape == b.shape and a.dtype == b.dtype and a.isfinite().all() for a, b in pairs
            ):
                raise ValueError(name)
            loaded[terminal] = [array.clone() for array in arrays]
    return present.with_arrays(loaded)
