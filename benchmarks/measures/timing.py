"""Processor time, limits on it, and references that are too dear to compute twice."""

import signal
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from hashlib import sha1
from pathlib import Path
from typing import Any, NoReturn

import numpy as np


class OutOfTime(BaseException):
    """No answer within the limit. As with an interrupt, ``except Exception`` lets it pass."""


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Raise ``OutOfTime`` once the block has used that much processor time."""

    def interrupt(*_: Any) -> NoReturn:
        raise OutOfTime

    earlier = signal.signal(signal.SIGPROF, interrupt)
    # It repeats, since a finaliser swallows the exceptions that are raised inside it.
    signal.setitimer(signal.ITIMER_PROF, seconds, 1)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, earlier)


def timed(compute: Callable[[], Any]) -> tuple[Any, float]:
    """A result, and the seconds of processor time that it took."""
    start = time.process_time()
    result = compute()
    return result, time.process_time() - start


def cached(key: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """An array that is kept in the temporary folder. The key must name all that it depends on."""
    folder = Path(tempfile.gettempdir(), "dolfinx_nnminres_references")
    path = folder / f"{sha1(key.encode()).hexdigest()}.npy"
    if not path.exists():
        values = compute()
        folder.mkdir(exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as unfinished:
            np.save(unfinished, values)
        Path(unfinished.name).replace(path)
    return np.load(path)
