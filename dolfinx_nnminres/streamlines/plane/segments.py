"""Sample a solution along parts of facets, and see where it jumps."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...backend.ragged import Indices
from ...cutting.steps import steepest
from .. import policy
from ..flow import Array

#: Where a segment is sampled: densely toward its ends, but clear of any jumps at them.
SAMPLES = 0.5 - 0.4995 * np.cos(np.linspace(0, np.pi, 20))
_WEIGHTS = np.gradient(SAMPLES)

#: The solution at positions of shape (P, Q) on some sides of shape (P,). It may be NaN.
Sampler = Callable[[Indices, Array], Array]


class LineSegments(NamedTuple):
    """Parts of sides, from one position to another."""

    sides: Indices
    low: Array
    high: Array

    def sample(self, sampler: Sampler, fractions: Array = SAMPLES) -> Array:
        """Values at some fractions of each, shape (P, Q). Unknown ones repeat a known one."""
        return fill_gaps(sampler(self.sides, self.at(fractions)))

    def at(self, fractions: Array) -> Array:
        """The positions of some fractions of each, shape (P, Q)."""
        return self.low[:, None] + np.outer(self.high - self.low, fractions)

    def select(self, chosen: NDArray) -> "LineSegments":
        """Some of them."""
        return LineSegments(*(column[chosen] for column in self))

    def steepest(self, values: Array, fractions: Array = SAMPLES) -> tuple["LineSegments", NDArray]:
        """The part of each with the largest step off the trend, and whether that is a jump."""
        *ends, is_jump = steepest(values, self.at(fractions))
        return LineSegments(self.sides, *ends), is_jump

    @property
    def middles(self) -> Array:
        """Their positions halfway."""
        return (self.low + self.high) / 2


def fill_gaps(values: Array) -> Array:
    """Let unknown values repeat a known one of their row, or be zero if there is none."""
    known = np.isfinite(values)
    before = np.maximum.accumulate(known * np.arange(values.shape[1]), axis=1)
    columns = np.maximum(before, known.argmax(1)[:, None])
    return np.nan_to_num(np.take_along_axis(values, columns, 1), posinf=0, neginf=0)


@cache
def _residuals(degree: int) -> Array:
    """The map from samples to what a polynomial of some degree leaves of them."""
    table = np.polynomial.legendre.legvander(2 * SAMPLES - 1, min(degree, len(SAMPLES) // 2))
    roots = np.sqrt(_WEIGHTS)[:, None]
    return (np.eye(len(table)) - table @ np.linalg.pinv(roots * table) * roots.T).T


def misfit(values: Array, degree: int) -> Array:
    """The mean square that a polynomial of some degree leaves of the values at ``SAMPLES``."""
    return (values @ _residuals(degree)) ** 2 @ _WEIGHTS


def thin_misfit(values: Array, degree: int) -> Array:
    """The same where it comes from a thin feature, and zero elsewhere."""
    result = misfit(values, degree)
    return result * (result > policy.THIN * misfit(values, 0))
