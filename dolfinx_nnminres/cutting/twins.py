"""The exchange of values between the two sides of each face, on whichever ranks they are."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..backend.parallel import send
from ..backend.ragged import Indices, offsets


class Twins:
    """Pairs faces that have the same place on two sides of a line. All methods are collective.

    Args:
        comm: The communicator.
        sides: The side that each face lies on, in rising order. Both sides are divided alike.
        ranks: For each side, the rank that has the opposite one, or −1 if there is none.
        opposites: That side, in its rank's numbering.

    Attributes:
        order: How many faces come before each on its side.
    """

    def __init__(self, comm: MPI.Comm, sides: Indices, ranks: NDArray, opposites: Indices) -> None:
        self._comm = comm
        self._rows = np.arange(len(sides), dtype=np.int32)
        starts = offsets(sides, len(ranks)).astype(np.int32)
        self.order = self._rows - starts[sides]
        ranks = ranks[sides]
        opposites = opposites[sides]
        is_local = ranks == comm.rank
        self._rows[is_local] = starts[opposites[is_local]] + self.order[is_local]
        self._sent = np.flatnonzero(~is_local & (ranks >= 0))
        self._ranks = ranks[self._sent]
        rows = send(comm, self._ranks, np.column_stack([opposites, self.order])[self._sent])
        self._received = starts[rows[:, 0]] + rows[:, 1]

    def across(self, values: NDArray) -> NDArray:
        """For each face, its twin's row of some values. A face without a twin gets its own."""
        result = values.take(self._rows, 0)
        if self._comm.size > 1:
            result[self._received] = send(self._comm, self._ranks, values[self._sent])
        return result
