"""A table of values in time, as a datum."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from ufl.core.expr import Expr

from .inputs import check_clock


def schedule(time: fem.Constant, times: ArrayLike, values: ArrayLike, linear: bool = False) -> Expr:
    """A table as a UFL expression of the time, for any datum.

    Before the first time and after the last, the value at that end holds.

    Args:
        time: The problem's time Constant.
        times: Rising times, as a list, an array or a pandas column.
        values: A number for each.
        linear: Join the values by lines. By default, each holds until the next time.
    """
    check_clock(time if time is not None else 0.0)
    knots, rows = _column("times", times), _column("values", values)
    if len(knots) != len(rows):
        raise ValueError(
            f"schedule: times and values must have equal lengths, not {len(knots)} and {len(rows)}."
        )
    if (np.diff(knots) <= 0).any():
        raise ValueError("schedule: times must be sorted in rising order, with none repeated.")
    if not linear:
        return _search(time, knots[1:], rows)
    slopes = np.concatenate([[0], np.diff(rows) / np.diff(knots), [0]])
    starts, bases = (_search(time, knots, np.append(a[0], a)) for a in (knots, rows))
    return bases + _search(time, knots, slopes) * (time - starts)


def _column(name: str, column: Any) -> NDArray[np.float64]:
    array = np.asarray(column)
    if array.ndim != 1 or not len(array) or array.dtype.kind not in "biuf":
        raise ValueError(f"schedule: {name} must be one or more real numbers, in one column.")
    if not np.isfinite(array).all():
        raise ValueError(f"schedule: {name} contains NaN or infinity.")
    return array.astype(np.float64)


def _search(time: fem.Constant, knots: NDArray, values: NDArray) -> Expr:
    """A binary search as a tree of conditionals, which DOLFINx can compile too."""
    if not len(knots):
        return ufl.as_ufl(float(values[0]))
    k = len(knots) // 2
    before = _search(time, knots[:k], values[: k + 1])
    after = _search(time, knots[k + 1 :], values[k + 1 :])
    return ufl.conditional(ufl.lt(time, float(knots[k])), before, after)
