"""The check of a derivative in time: the same derivative of the run's second solution.

Steps and cuts follow the solution. Where that is flat and its derivative is not, as for the height
of a pulse at zero, they are too coarse for the derivative, and the two solutions disagree on it.
"""

from collections import defaultdict
from typing import Any

from mpi4py import MPI

import numpy as np
from torch import Tensor

from ..backend.parallel import total
from ..backend.warn import warn
from .doubts import DIFFERENT, IRRELEVANT
from .parameters import Values


class Audit:
    """Gathers both derivatives over the calls of one run, in a backward pass. It is collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._forget()

    def _forget(self) -> None:
        self._differences: dict[Any, Any] = defaultdict(float)
        self._sizes: dict[Any, float] = defaultdict(float)
        self._parameters: dict[Any, float] = defaultdict(float)
        self._output = 0.0

    def _norm(self, tensor: Tensor) -> float:
        return float(np.sqrt(total(self._comm, float(tensor.detach().double().square().sum()))))

    def add(self, values: Values, first: list[Tensor], second: list[Tensor], output: float) -> None:
        """Take one call's part of both derivatives, and this rank's share of the output's size."""
        self._output = max(self._output, float(total(self._comm, output)))
        for key, tensor, own, other in zip(values.keys, values.tensors, first, second, strict=True):
            self._differences[key] = self._differences[key] + (own - other).ravel().cpu()
            self._sizes[key] += self._norm(own)
            self._parameters[key] = max(self._parameters[key], self._norm(tensor))

    def conclude(self) -> None:
        """Warn of any derivative that is in doubt, once the pass has reached the first call."""
        gaps = {key: self._norm(difference) for key, difference in self._differences.items()}
        doubtful = [
            (key, gap / max(self._sizes[key], gap))
            for key, gap in gaps.items()
            if gap > DIFFERENT * self._sizes[key]
            and not 0 < self._parameters[key] * gap < IRRELEVANT * self._output
        ]
        self._forget()
        for key, share in doubtful:
            warn(
                f"The derivative is in doubt: that by {key} differs by {share:.0%} from that of a "
                "coarser run. Steps and cuts follow the solution, so lower rtol, or start the "
                "parameter at a value that has an effect."
            )
