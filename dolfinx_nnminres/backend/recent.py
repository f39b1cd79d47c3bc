"""Factorisations that a later solve may need again."""

from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar

from mpi4py import MPI

from .parallel import anywhere, total

# A solve may factorise several times. All sets are kept while they hold fewer cells than this.
_KEPT_CELLS = 30_000


class _Factors(Protocol):
    def destroy(self) -> None: ...


Factors = TypeVar("Factors", bound=_Factors)


class Recent(Generic[Factors]):
    """The latest few results for a mesh, each under a key. All methods are collective.

    A key names all that its result depends on, so a hit changes the cost of a solve and nothing
    else. An entry is listed only while it is whole, wherever an interrupt strikes.
    """

    def __init__(self, comm: MPI.Comm, num_cells: int) -> None:
        self._comm = comm
        self._entries: list[tuple[Any, Factors]] = []
        self._uses = 0
        self._capacity = max(_KEPT_CELLS // int(total(comm, num_cells)), 1)

    def get(self, key: Any, make: Callable[[], Factors]) -> Factors:
        """The result for a key. Making one may destroy any earlier result."""
        for index, (known, _) in enumerate(self._entries):
            if not anywhere(self._comm, known != key):
                self._entries.append(self._entries.pop(index))
                break
        else:
            self.clear(keep=self._capacity - 1)
            self._entries.append((key, make()))
        self._uses += 1
        return self._entries[-1][1]

    def start(self, is_valid: bool) -> None:
        """Begin a solve. Keep what the last one used, if that is still valid."""
        self.clear(keep=self._uses * is_valid)
        self._uses = 0

    def clear(self, keep: int = 0) -> None:
        """Destroy all results but the latest few."""
        while len(self._entries) > keep:
            self._entries.pop(0)[1].destroy()
