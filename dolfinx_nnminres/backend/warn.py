"""Warnings that point at the user's own line."""

import contextlib
import inspect
import warnings
from pathlib import Path

_OURS = str(Path(__file__).parent.parent) + "/", contextlib.__file__


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Issue a warning from the nearest frame outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
