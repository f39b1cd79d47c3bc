"""Collective helpers. Every rank must call them, whether or not it owns a cell."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import torch
from dolfinx import la
from numpy.typing import ArrayLike, NDArray


def total(comm: MPI.Comm, values: ArrayLike, op: MPI.Op = MPI.SUM) -> NDArray[np.float64]:
    """Reduce an array entry by entry over the ranks."""
    result = np.asarray(values).astype(np.float64, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op=op)
    return result


def largest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The largest of the non-negative values on any rank, or zero if there are none."""
    return float(total(comm, np.max(np.asarray(values), initial=0.0), MPI.MAX))


def anywhere(comm: MPI.Comm, condition: Any) -> bool:
    """Whether a condition holds on at least one rank."""
    return bool(condition) if comm.size == 1 else bool(total(comm, bool(condition)))


def require(comm: MPI.Comm, condition: Any, message: str) -> None:
    """Raise ``ValueError`` on all ranks unless the condition holds on all of them."""
    if anywhere(comm, not condition):
        raise ValueError(message)


def gather(comm: MPI.Comm, rows: NDArray) -> NDArray:
    """The rows of all ranks, on all ranks."""
    return np.concatenate(comm.allgather(rows))


def sum_over_sharers(index_map: Any, values: NDArray) -> NDArray[np.float64]:
    """Add up, for each owned or ghost entry of an index map, the values of all ranks."""
    vector = la.vector(index_map)
    vector.array[:] = values
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.copy()


def _deal(comm: MPI.Comm, ranks: NDArray, rows: NDArray) -> tuple[NDArray, list[NDArray]]:
    order = np.argsort(ranks, kind="stable")
    ends = np.cumsum(np.bincount(ranks, minlength=comm.size))
    return order, comm.alltoall(np.split(rows[order], ends[:-1]))


def send(comm: MPI.Comm, ranks: NDArray, rows: NDArray) -> NDArray:
    """Send row ``i`` to rank ``ranks[i]``, and return the rows that arrive here."""
    return np.concatenate(_deal(comm, ranks, rows)[1])


def ask(
    comm: MPI.Comm, ranks: NDArray, questions: NDArray, answer: Callable[[NDArray], NDArray]
) -> NDArray:
    """Put question ``i`` to rank ``ranks[i]``, and return the answers in the same order.

    Each rank calls ``answer`` once, with all the questions that it was sent.
    """
    if comm.size == 1:
        return answer(questions)
    order, received = _deal(comm, ranks, questions)
    ends = np.cumsum([len(part) for part in received])
    answers = np.concatenate(comm.alltoall(np.split(answer(np.concatenate(received)), ends[:-1])))
    result = np.empty_like(answers)
    result[order] = answers
    return result


def min_over_sharers(comm: MPI.Comm, index_map: Any, values: NDArray) -> NDArray[np.float64]:
    """The least value on any rank, for each owned or ghost entry of an index map."""
    result = values.astype(np.float64)
    first = index_map.local_range[0]
    ghosts = result[index_map.size_local :]

    def answer(offers: NDArray) -> NDArray:
        owned = offers[:, 0].astype(np.int64) - first
        np.minimum.at(result, owned, offers[:, 1])
        return result[owned]

    ghosts[:] = ask(comm, index_map.owners, np.column_stack([index_map.ghosts, ghosts]), answer)
    return result


class _TorchSettings(NamedTuple):
    """What a caller may have set in torch."""

    threads: int = 1
    dtype: torch.dtype = torch.float64
    device: torch.device = torch.device("cpu")
    grad: bool = False
    inference: bool = False

    @classmethod
    def present(cls) -> "_TorchSettings":
        """Those in force."""
        modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        return cls(
            torch.get_num_threads(), torch.get_default_dtype(), torch.empty(0).device, *modes
        )

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Put these in force for a while."""
        before = self.present()
        torch.set_num_threads(self.threads)
        torch.set_default_dtype(self.dtype)
        # A device context slows every operation, so it is entered only if it must be.
        device = nullcontext() if before.device == self.device else self.device
        try:
            with torch.inference_mode(self.inference), torch.set_grad_enabled(self.grad), device:
                yield
        finally:
            torch.set_num_threads(before.threads)
            torch.set_default_dtype(before.dtype)


# The user's settings, while this library's are in force.
_callers: ContextVar[_TorchSettings | None] = ContextVar("callers", default=None)


@contextmanager
def _switched(settings: _TorchSettings, callers: _TorchSettings | None) -> Iterator[None]:
    token = _callers.set(callers)
    try:
        with settings.applied():
            yield
    finally:
        _callers.reset(token)


def users_torch() -> AbstractContextManager[None]:
    """Go back to the user's settings of torch, to run the user's code."""
    callers = _callers.get()
    return nullcontext() if callers is None else _switched(callers, None)


def users_grad_is_enabled() -> bool:
    """Whether the user's code runs outside ``no_grad`` and ``inference_mode``."""
    callers = _callers.get() or _TorchSettings.present()
    return callers.grad and not callers.inference


@contextmanager
def torch_defaults() -> Iterator[None]:
    """Run torch in float64 on one CPU thread, then restore the caller's settings.

    MPI supplies the parallelism, and one thread keeps sums in a fixed order. Autograd is off,
    since the few places that need it turn it on. Inference mode is off too: tensors made under
    it could never be differentiated, and some are cached for later calls.
    """
    with _switched(_TorchSettings(), _callers.get() or _TorchSettings.present()):
        yield
