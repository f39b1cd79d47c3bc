"""What ``verify`` is asked, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

from torch import Tensor

from ..cells.geometry import Points
from ..forms.region import Region
from ..minres.networks.protocol import Network, check_count

# An interval is at least this fraction as wide as asked, which covers the errors of quadrature.
_MARGIN = 0.5


@dataclass(frozen=True)
class ErrorInterval:
    """An interval for the L² error ‖u − w‖.

    Attributes:
        lower: Its lower end, which is never below the guaranteed bound ``residual.norm``.
        upper: Its upper end. It is infinite if nothing could be checked.
        confidence: The probability that was asked for.
        samples: How many streamlines were traced. In 1D none are needed.
        unchecked: The share of the area in which u is unknown, as in an eddy. ``upper`` takes
            the upwind solution for u there.
        limit_reached: Whether the limit on samples kept the interval wider than asked.
        caveat: None, or in words what was not checked, and why the interval is wide.
    """

    lower: float
    upper: float
    confidence: float
    samples: int = 0
    unchecked: float = 0.0
    limit_reached: bool = False
    caveat: str | None = None


@dataclass(frozen=True)
class Request:
    """The settings of ``verify``."""

    confidence: float
    rtol: float
    seed: int

    def __post_init__(self) -> None:
        """Check the settings."""
        for name, value in (("confidence", self.confidence), ("rtol", self.rtol)):
            if isinstance(value, bool) or not isinstance(value, Real):
                raise TypeError(f"{name} must be a number, not {value!r}.")
            if not 0 < value < 1:
                raise ValueError(f"{name} must lie strictly between 0 and 1, not {value}.")
        check_count("seed", self.seed, 0, 2**64 - 1)

    def is_met(self, interval: ErrorInterval) -> bool:
        """Whether an interval is narrow enough."""
        return interval.upper <= (1 + 2 * self.rtol) * interval.lower

    def around(self, estimate: float, lower: float, upper: float, bound: float) -> ErrorInterval:
        """An interval with the least margin about an estimate, above a guaranteed bound."""
        estimate = max(estimate, bound)
        factor = 1 + _MARGIN * self.rtol
        lower = min(lower, estimate / factor)
        upper = max(upper, estimate * factor)
        return ErrorInterval(float(max(lower, bound)), float(upper), self.confidence)


class Subject(NamedTuple):
    """The function v to check.

    Attributes:
        network: The network along whose kinks it jumps inside cells, if it does.
        region: The cells, on pieces that resolve it, if it is no polynomial between those.
        bound: A guaranteed lower bound of its error.
    """

    values: Callable[[Points], Tensor]
    degree: int
    network: Network | None = None
    bound: float = 0.0
    region: Region | None = None
