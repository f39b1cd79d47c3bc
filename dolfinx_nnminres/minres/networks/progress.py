"""Signs of life from a training that takes long."""

import logging
import time

from mpi4py import MPI

from tqdm import tqdm

logger = logging.getLogger(__package__)

#: Seconds before a progress bar appears, and between two lines of the log.
DELAY = 2


class Progress:
    """Logs the loss J, and shows a bar on a terminal of rank 0. It is a context manager."""

    def __init__(self, comm: MPI.Comm, budget: int) -> None:
        self._budget = budget
        self._steps = 0
        self._next_line = 0.0
        self._bar = tqdm(
            desc="Training",
            total=budget,
            unit=" steps",
            delay=DELAY,
            leave=False,
            disable=comm.rank > 0 or None,
        )

    def __enter__(self) -> "Progress":
        """Start."""
        return self

    def __exit__(self, *_: object) -> None:
        """Remove the bar."""
        self._bar.close()

    def record(self, loss: float) -> None:
        """Count one evaluation of J."""
        self._steps += 1
        if time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + DELAY
            logger.info("Training step %d of at most %d: J = %.6e", self._steps, self._budget, loss)
        self._bar.set_postfix(J=loss, refresh=False)
        self._bar.update()
