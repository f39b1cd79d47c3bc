"""Solve, estimate and cut, until the DG solution is far more accurate than a trial space."""

import logging
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import anywhere, total
from ..cutting.polygons import Polygons
from ..dg.coefficients import Coefficients
from ..dg.newton import Newton, norms
from ..dg.operator import Operator
from ..dg.space import Space
from ..dg.steady import SteadyIteration, check_unique, first_guess
from ..dg.system import System
from .first_cuts import cut_for_data, cut_for_layers
from .indicators import Indicators, combined, indicators
from .refinement import refine

logger = logging.getLogger(__package__)

# Errors are fractions of the best error in the trial space. By dimension, cutting aims at these.
_TARGET = {1: 0.003, 2: 0.06}
# The derivative by κ lives in the layers alone, and a point sees it only at this smaller target.
_FOR_DERIVATIVES = 0.01
# If the first solution is close already, cutting still gains this factor on it, down to this.
_GAIN, _NEGLIGIBLE = 3, 0.005
# The change that a round makes shows by how much the estimate before it was low. Beyond the first
# factor, the next is raised by as much. The second stands in before any change.
_SLACK, _LOW = 1.3, 6
# An estimate above this, once cutting has to stop, calls for a caveat.
_UNRESOLVED = 0.15
#: Errors below this fraction of the solution's norm are rounding.
NOISE = 1e-8
# The most rounds, and the most polygons: a number, and a number for each cell.
_ROUNDS, _POLYGONS, _POLYGONS_PER_CELL = 24, 40_000, 3
# A round is not worth its cost if the polygons may grow by less than this fraction.
_LAST_GROWTH = 0.25
# The degree rises, by this much at most, if the estimate is small and the drift far outweighs it.
_RISE, _SMOOTH, _OUTWEIGHS = 3, 0.02, 25


# The last polygons serve again if the solution has changed by less than this fraction.
_SIMILAR = 0.1
#: Up to this many polygons, factorisations cost less than the work around them.
FEW_POLYGONS = 6000


class DGSolution(NamedTuple):
    """The DG solution w.

    Attributes:
        system: The equation on the last polygons.
        w: The coefficients of each species on each polygon.
        operators: That of each species, linearised at w.
        defects: The residual of each on the monomials of the next degree.
        caveat: Words for layers that are left unresolved, if there are any.
        is_settled: Whether it is one of a series, and so accurate that no correction would show.
    """

    system: System
    w: Tensor
    operators: list[Operator]
    defects: list[Tensor]
    caveat: str | None = None
    is_settled: bool = False


class _Round(NamedTuple):
    """Errors over the best error: the two estimates, and the change from the round before."""

    estimate: float
    drift: float
    change: float

    @property
    def error(self) -> float:
        """The larger estimate."""
        return max(self.estimate, self.drift)


def _calibrated(rounds: list[_Round]) -> float:
    """The last estimate, raised by as much as its change has shown the one before to be low."""
    if len(rounds) == 1:
        return rounds[0].error
    low = rounds[-1].change / max(rounds[-2].error, _NEGLIGIBLE / _LOW)
    return rounds[-1].error * (low if low > _SLACK else 1)


def _is_accurate(rounds: list[_Round], target: float, uncut: float) -> bool:
    """Whether the last round meets a target, and gains on the error that uncut cells would have."""
    error, uncut = _calibrated(rounds), max(uncut, *map(max, rounds))
    if len(rounds) == 1:
        return error <= _NEGLIGIBLE or _LOW * error <= min(target, uncut / _GAIN)
    return error <= min(target, max(uncut / _GAIN, _NEGLIGIBLE))


class AdaptiveSolver:
    """Finds DG solutions that are accurate against a trial space of some degree. It is collective.

    Attributes:
        newton: The iteration. It holds the factors of the last solution.
        is_warm: Whether that was found on the polygons of the one before.
        is_differentiated: Whether derivatives are wanted, which need finer cuts.
    """

    is_differentiated = False

    def __init__(self, trial_degree: int, prefix: str) -> None:
        self._trial_degree, self.newton, self.is_warm = trial_degree, Newton(prefix), False
        self._iteration = SteadyIteration(self.newton, lambda *found: np.sqrt(self._best(*found)))
        # The last solution, its estimate, and the cuts at the jumps of its data.
        self._last: tuple[DGSolution, float, Polygons] | None = None

    def _best(self, space: Space, w: Tensor, degree: int | None = None) -> np.ndarray:
        """The squared best error of each species, or its rounding."""
        degree = self._trial_degree if degree is None else degree
        parts = [space.best_squares(own, degree) + NOISE**2 * space.squares(own) for own in w]
        return total(space.comm, [float(part.sum()) for part in parts])

    def _solve(self, system: System, start: Tensor) -> tuple[DGSolution, _Round, Indicators, int]:
        """The solution, its errors, and the species that has the largest."""
        space, root = system.space, self._iteration.solve(system, start)
        system, w = root.system, root.w
        operators, best = system.linearised(w), self._best(space, w)
        defects = [
            op.residual(own[None], space.next_size)[0] for op, own in zip(operators, w, strict=True)
        ]
        # Factors that still serve are those of much the same operator, whose blocks are known.
        is_alike = system.is_linear and not system.produces
        alike = root.jacobian.factors.operators if is_alike else operators
        parts = [
            indicators(*own, partial(root.jacobian.factors.solve_one, i))
            for i, own in enumerate(zip(alike, w, defects, strict=True))
        ]
        rows = [
            (part.made, part.drift, space.squares(change))
            for part, change in zip(parts, w - start, strict=True)
        ]
        weights = np.divide(1, best, out=np.zeros_like(best), where=best > 0)
        squares = (
            total(space.comm, [[float(x.sum()) for x in row] for row in rows]) * weights[:, None]
        )
        errors = _Round(*np.sqrt(squares.max(0).clip(0)).tolist())
        worst = int(squares[:, 0].argmax())
        solution = DGSolution(system, w, operators, defects)
        return solution, errors, combined(parts, weights.tolist()), worst

    def _resume(self, species: Sequence[Coefficients], cuts: Polygons) -> DGSolution | None:
        """The solution on the last polygons, if it is much as the last was, and as accurate."""
        if self._last is None:
            return None
        (last, estimate, old), space = self._last, self._last[0].system.space
        if anywhere(space.comm, not old.equals(cuts)):
            return None
        space, self.newton.use = space.for_data(species[0]), "many"
        self.newton.clear(keep=not self.newton.is_iterative)
        try:
            solution, errors, *_ = self._solve(
                System(space, species, last.system.floors.clone()), last.w
            )
        except ValueError:
            return None
        change, size = norms(space, torch.stack([solution.w - last.w, last.w]))
        if errors.error > max(_SLACK * estimate, _NEGLIGIBLE) or (change > _SIMILAR * size).any():
            return None
        self._last = solution, estimate, cuts
        return solution._replace(is_settled=errors.error < _SLACK * _NEGLIGIBLE)

    def solve(
        self, species: Sequence[Coefficients], degree: int, start: Polygons | None = None
    ) -> DGSolution:
        """The DG solution of a degree, with its layers cut, from a ``start`` if there is one."""
        cuts = cut_for_data(species)
        solution = self._resume(species, cuts) if start is None else None
        self.is_warm = solution is not None
        if solution is not None:
            return solution
        self._last, self._iteration.delay, self._iteration.is_settled = None, 0.0, True
        polygons = cut_for_layers(cuts, species) if start is None else start
        solution, estimate = self._adapt(species, degree, polygons, start is None)
        if not solution.caveat and total(cuts.geometry.comm, len(solution.w[0])) <= FEW_POLYGONS:
            self._last = solution, estimate, cuts
        return solution

    def release(self) -> None:
        """Free the factors, unless the next solve may use them."""
        if self._last is None:
            self.newton.clear()

    def _adapt(
        self, species: Sequence[Coefficients], degree: int, polygons: Polygons, is_first: bool
    ) -> tuple[DGSolution, float]:
        """Where a smooth eddy drifts the degree rises, since upwinding then dissipates far less."""
        geometry, newton, highest = polygons.geometry, self.newton, degree + _RISE
        comm, tdim, cells = geometry.comm, geometry.tdim, total(geometry.comm, geometry.num_cells)
        budget = (_POLYGONS + _POLYGONS_PER_CELL * cells) * (degree + 1) ** 3 / len(species)
        # A start has been accurate before, so there is nothing more to gain on it.
        rounds, uncut = [] if is_first else [_Round(math.inf, 0, 0)], 0.0
        target = min(_TARGET[tdim], _FOR_DERIVATIVES if self.is_differentiated else math.inf)
        solution, floors, newton.use = None, torch.zeros(len(species)), "triangular"
        for step in range(_ROUNDS):
            newton.clear()
            space, count = Space(polygons, degree, species[0]), int(total(comm, len(polygons)))
            system = System(space, species, floors)
            if solution is None and system.is_linear:
                check_unique(system, newton)
            if solution is None:
                start = first_guess(system)
            else:
                start = space.inherit(solution.system.space, solution.w)
            solution, last, errors, worst = self._solve(system, start)
            rounds.append(last := last if step else last._replace(change=0))
            logger.info(
                "DG%d on %d polygons: error %.4f, drift %.4f, change %.4f", degree, count, *last
            )
            if not step and last.error < target and count > cells:
                rich, poor = (self._best(space, solution.w, k) for k in (degree, None))
                uncut = math.sqrt((rich / (poor + 1e-300)).max())
            if count > FEW_POLYGONS and not newton.is_iterative:
                newton.use = "few"
            if _is_accurate(rounds, target, uncut):
                break
            is_affordable = degree < highest and count * (degree + 2) ** 3 <= budget
            if last.estimate < min(_SMOOTH, last.drift / _OUTWEIGHS) and is_affordable:
                degree += 1
                continue
            room = float(budget) / (degree + 1) ** 3 - count
            if room < _LAST_GROWTH * count:
                break
            polygons = refine(solution.operators[worst].coefficients, polygons, errors, room)
            if total(comm, len(polygons)) == count:
                break
        assert solution is not None
        error = _calibrated(rounds)
        caveat = f"layers are left unresolved, so the error may be {error:.2g} times the best"
        slowed = (
            f"reactions faster than a time of {self._iteration.delay:.2g} have been slowed to "
            "that, which may matter"
        )
        if self._iteration.delay and not self._iteration.is_settled and error <= _UNRESOLVED:
            return solution._replace(caveat=slowed), error
        return solution._replace(caveat=caveat if error > _UNRESOLVED else None), rounds[-1].error
