"""One round of the steady solve: the DG solution on one space, and estimates of its error."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from torch import Tensor

from ...backend.linear import SolverOptions
from ...backend.parallel import total
from ...backend.rounding import NOISE
from ...model.tolerance import OF_BEST, Tolerance
from ..newton import Newton
from ..operator import Operator
from ..space import Space
from ..steady import SteadyIteration
from ..system import FLOOR, System
from ..transport import Transport
from .indicators import Indicators, combined, indicators

# The operators that were made for the matrix of some factors.
_OPERATORS: WeakKeyDictionary[Transport, list[Operator]] = WeakKeyDictionary()


class Sizes(NamedTuple):
    """What the error of each species is judged against.

    Attributes:
        norms: Its norm.
        best: Its distance from the trial space, or its rounding.
        allowed: The error beyond which the promise is broken.
        units: What errors are given as multiples of: ``allowed`` with rtol, and else ``best``.
    """

    norms: np.ndarray
    best: np.ndarray
    allowed: np.ndarray
    units: np.ndarray

    @classmethod
    def of(cls, space: Space, w: Tensor, trial_degree: int, tolerance: Tolerance) -> "Sizes":
        """Those of some functions. Collective."""
        rows = [(space.squares(own), space.best_squares(own, trial_degree)) for own in w]
        sums = total(space.comm, [[float(x.sum()) for x in row] for row in rows]).clip(0)
        norms = np.sqrt(sums[:, 0])
        best = np.sqrt(sums @ [NOISE**2, 1])
        volume = float(total(space.comm, space.volumes.sum()))
        allowed = tolerance.allowed(norms, norms, best, volume)
        return cls(norms, best, allowed, allowed if tolerance.rtol else best)

    def relative(self, errors: np.ndarray) -> np.ndarray:
        """The errors of the species, in their units. One that is zero everywhere has none."""
        return np.divide(errors, self.units, out=np.zeros_like(errors), where=self.units > 0)


class DGSolution(NamedTuple):
    """The DG solution w.

    Attributes:
        system: The equation on the last polygons.
        w: The coefficients of each species on each polygon.
        operators: That of each species, linearised at w.
        defects: The residual of each on the monomials of the next degree.
        newton: The iteration that found it, with its factors.
        sizes: Those of w.
        indicators: Where its error lies, summed over the species in their units.
        worst: The species that makes the largest error.
        errors: The estimated L² error of each species.
        caveat: Words for a promise that is not kept, if it is not.
        is_warm: Whether it was found on the polygons of the solve before.
        is_settled: Whether it is warm, and so accurate that no correction would show.
    """

    system: System
    w: Tensor
    operators: list[Operator]
    defects: list[Tensor]
    newton: Newton
    sizes: Sizes
    indicators: Indicators
    worst: int
    errors: np.ndarray
    caveat: str | None = None
    is_warm: bool = False
    is_settled: bool = False


class Errors(NamedTuple):
    """The largest of any species, in its units: two estimates, and the change in this round."""

    estimate: float
    drift: float
    change: float

    @property
    def error(self) -> float:
        """The larger estimate."""
        return max(self.estimate, self.drift)


class Rounds:
    """Solves on one space after another. It is collective.

    Attributes:
        newton: The iteration. It holds the factors of the last solution.
    """

    def __init__(self, trial_degree: int, tolerance: Tolerance, options: SolverOptions) -> None:
        self.newton = Newton(options, min(FLOOR, (tolerance.rtol or 1) / 100))
        self._has_rtol = tolerance.rtol is not None
        self.sizes = partial(Sizes.of, trial_degree=trial_degree, tolerance=tolerance)
        self.iteration = SteadyIteration(self.newton, self._scales)

    def _scales(self, space: Space, w: Tensor) -> np.ndarray:
        sizes = self.sizes(space, w)
        return np.minimum(sizes.best, sizes.allowed / OF_BEST)

    def solve(self, system: System, start: Tensor) -> tuple[DGSolution, Errors]:
        """The solution from a first iterate, and its errors."""
        space = system.space
        root = self.iteration.solve(system, start)
        system = root.system
        w = root.w
        factors = root.jacobian.factors
        operators = system.linearised(w)
        pairs = zip(operators, w, strict=True)
        defects = [operator.residual(own[None], space.next_size)[0] for operator, own in pairs]
        # Factors that still serve are those of much the same operator, whose blocks are known.
        alike = operators
        if system.is_linear and not system.produces:
            alike = _OPERATORS.setdefault(factors.transport, operators)
        parts = [
            indicators(*own, partial(factors.solve_one, i), self._has_rtol)
            for i, own in enumerate(zip(alike, w, defects, strict=True))
        ]
        if not system.is_linear and system.fastest_rate(w) * system.transport_time(w) > 1:
            # At a reaction front, the defect is that of a species which is used up on the spot.
            parts = [part._replace(drift=0 * part.drift) for part in parts]
        estimates, drifts, changes = _norms(space, parts, w - start)
        sizes = self.sizes(space, w)
        weights = sizes.relative(np.ones(len(w))) ** 2
        solution = DGSolution(
            system,
            w,
            operators,
            defects,
            self.newton,
            sizes,
            combined(parts, weights.tolist()),
            worst=int(sizes.relative(estimates).argmax()),
            errors=np.maximum(estimates, drifts),
        )
        largest = (float(sizes.relative(x).max()) for x in (estimates, drifts, changes))
        return solution, Errors(*largest)


def _norms(space: Space, parts: Sequence[Indicators], changes: Tensor) -> np.ndarray:
    """The two estimates and the change of each species, shape (3, species)."""
    pairs = zip(parts, changes, strict=True)
    rows = [(part.made, part.drift, space.squares(change)) for part, change in pairs]
    return np.sqrt(total(space.comm, [[float(x.sum()) for x in row] for row in rows]).clip(0)).T
