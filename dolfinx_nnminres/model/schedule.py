"""A table of values in time, as a datum."""

import datetime
import math
from collections.abc import Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..forms.expressions import MAX_SWITCHES
from .callables import detached
from .inputs import check_clock, has_masked_entry

# A row costs UFL several objects. This many hold over a decade of hourly values.
_MAX_ROWS = 100_000

_FILL = "Fill that gap, or leave the row out."
_FROM_DATES = (
    "Turn dates into numbers in the problem's unit of time, as by "
    "(dates - dates[0]) / numpy.timedelta64(1, 's')."
)


def schedule(time: fem.Constant, times: ArrayLike, values: Any, linear: bool = False) -> Expr:
    """A table as a UFL expression of the time, for any datum.

    Before the first time and after the last, the value at that end holds. A table may have 100,000
    rows of numbers, or 5,000 rows if any value is not a number.

    Args:
        time: The problem's time Constant.
        times: Rising times, as a list, an array or a pandas column.
        values: For each time a number, or a scalar Constant, Function or UFL expression. So a
            value may change between calls, or be a parameter.
        linear: Join the values by lines. By default, each holds until the next time.
    """
    check_clock(time if time is not None else 0.0)
    knots = _column("times", times)
    rows = _column("values", values)
    if len(knots) != len(rows):
        raise ValueError(
            f"schedule: times and values must have equal lengths, not {len(knots)} and {len(rows)}."
        )
    for row, (earlier, later) in enumerate(pairwise(knots), start=1):
        if later <= earlier:
            raise ValueError(
                "schedule: times must be sorted in rising order, with none repeated, but row "
                f"{row} has {later!r} after {earlier!r}."
            )
    if len(rows) > MAX_SWITCHES and any(isinstance(row, Expr) for row in rows):
        raise ValueError(
            f"schedule: values has {len(rows):,} rows, above the limit of {MAX_SWITCHES:,} for a "
            "table that holds Constants or expressions."
        )
    if not linear:
        return _search(time, knots[1:], rows)
    slopes = [(rows[k + 1] - rows[k]) / (knots[k + 1] - knots[k]) for k in range(len(rows) - 1)]
    starts = _search(time, knots, [knots[0], *knots])
    bases = _search(time, knots, [rows[0], *rows])
    return bases + _search(time, knots, [0.0, *slopes, 0.0]) * (time - starts)


def _column(name: str, column: Any) -> list[Any]:
    """The entries of a column, as floats or as UFL scalars."""
    column = detached(f"schedule: {name}", column)
    is_vector = isinstance(column, Expr) and len(column.ufl_shape) == 1
    is_listed = isinstance(column, Sequence) and not isinstance(column, str)
    if not (is_vector or is_listed or np.ndim(column) == 1) or not len(column):
        raise ValueError(f"schedule: {name} must be one or more real numbers, in one column.")
    if len(column) > _MAX_ROWS:
        raise ValueError(
            f"schedule: {name} has {len(column):,} rows, above the limit of {_MAX_ROWS:,}. Average "
            "the table, or set a Constant between calls of advance."
        )
    return [_entry(name, row, entry) for row, entry in enumerate(column)]


def _entry(name: str, row: int, entry: Any) -> Any:
    subject = f"schedule: row {row} of {name}"
    if isinstance(entry, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64):
        raise ValueError(f"{subject} is {entry}, but must be a real number. {_FROM_DATES}")
    if name == "values" and isinstance(entry, Expr) and not entry.ufl_shape:
        return entry
    if has_masked_entry(entry):
        raise ValueError(f"{subject} is masked. {_FILL}")
    entry = detached(subject, entry)
    if isinstance(entry, np.ndarray | np.generic) and not entry.ndim:
        entry = entry.item()
    if not isinstance(entry, Real):
        advice = f" {_FROM_DATES}" if name == "times" and isinstance(entry, str) else ""
        raise ValueError(
            f"{subject} is {entry!r}, but a table must be real numbers, in one column.{advice}"
        )
    if not math.isfinite(entry):
        raise ValueError(f"schedule: {name} contains NaN or infinity, in row {row}. {_FILL}")
    return float(entry)


def _search(time: fem.Constant, knots: list[float], values: list[Any]) -> Expr:
    """A binary search as a tree of conditionals, which DOLFINx can compile too."""
    if not knots:
        return ufl.as_ufl(values[0])
    k = len(knots) // 2
    before = _search(time, knots[:k], values[: k + 1])
    after = _search(time, knots[k + 1 :], values[k + 1 :])
    return ufl.conditional(ufl.lt(time, knots[k]), before, after)
