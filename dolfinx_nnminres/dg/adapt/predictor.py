"""Solve, estimate and cut, until the DG solution is as accurate as the tolerance asks."""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...backend.linear import SolverOptions
from ...backend.parallel import anywhere, total
from ...cutting.polygons import Polygons
from ...forms.fields import Field
from ...model.tolerance import Tolerance
from ..checks import check_state
from ..coefficients import Coefficients
from ..first_guess import first_guess
from ..solution import OnPolygons
from ..space import Space
from ..stage import norms
from ..steady import check_unique
from ..system import System
from .first_cuts import cut_for_data, cut_for_layers, wall_widths
from .refinement import refine
from .rounds import DGSolution, Errors, Rounds, Sizes
from .walls import are_thinner, cut_along_walls

logger = logging.getLogger(__package__)

# By dimension: how far the degree exceeds the trial space's.
_EXTRA_DEGREE = {1: 4, 2: 2}
# The degree rises by this much at most, for a small rtol or in an eddy.
_RISE = 3
# By dimension: without rtol, cutting aims at this fraction of the best error in the trial space.
_TARGET = {1: 0.003, 2: 0.06}
# Without rtol, an error of this fraction of the best error is not worth another round.
_NEGLIGIBLE = 0.005
# The factor by which cutting gains on uncut cells, and stays below the error that rtol allows.
_GAIN = 3
# An estimate may be low by this factor, until the change in the next round has shown otherwise.
_LOW = 6
# Two estimates that differ by less than this factor agree.
_SLACK = 1.3
# The degree rises if the drift of an eddy is so many times the error that is made on the spot.
_OUTWEIGHS = 25
# The most rounds.
_ROUNDS = 24
# The most polygons of all species, at the degree without rtol, besides those for each cell.
_POLYGONS = 40_000
# So that the limit on work grows with the mesh.
_POLYGONS_PER_CELL = 3
# A round is not worth its cost if the polygons may grow by less than this fraction.
_LAST_GROWTH = 0.25
# The last polygons serve again if the solution has changed by less than this fraction.
_SIMILAR = 0.1
#: Up to this many polygons, factorisations cost less than the work around them.
FEW_POLYGONS = 6000

_ADVICE = (
    "layers are left unresolved within the limits on work, so refine the mesh where they lie, or "
    "ask for a larger rtol"
)


class _Goal(NamedTuple):
    """When to stop cutting. Errors are in the units of ``Sizes``.

    Attributes:
        target: The largest error that will do.
        negligible: One that will do although it gains nothing on uncut cells.
        is_promised: Whether the target comes from rtol. It then holds even if the last estimate is
            low by ``_LOW``, and there is nothing to gain beyond it.
    """

    target: float
    negligible: float
    is_promised: bool

    def calibration(self, history: Sequence[Errors]) -> float:
        """The factor by which the last change has shown the estimate before it to be low."""
        if len(history) == 1:
            return 1.0
        low = history[-1].change / max(history[-2].error, self.negligible / _LOW)
        return low if low > _SLACK else 1.0

    def is_met(self, history: Sequence[Errors], uncut: float) -> bool:
        """Whether the last round meets the target, and gains on the error of uncut cells."""
        estimate = history[-1].error
        error = estimate * self.calibration(history)
        if self.is_promised:
            trust = _GAIN if len(history) > 1 else 1
            return max(error, _LOW * estimate / trust) <= self.target
        gained = max(uncut, *map(max, history)) / _GAIN
        if len(history) > 1:
            return error <= min(self.target, max(gained, self.negligible))
        return error <= self.negligible or _LOW * error <= min(self.target, gained)


class _Kept(NamedTuple):
    """A solution whose polygons may serve again, with its estimate and what they were cut for."""

    solution: DGSolution
    estimate: float
    cuts: Polygons
    widths: Tensor


def _widths(solution: DGSolution) -> Tensor:
    """Those of the layers at the walls, for the equation linearised at a solution."""
    return wall_widths([operator.coefficients for operator in solution.operators])


class AdaptiveSolver:
    """Finds DG solutions for a trial space of some degree, and a tolerance. It is collective.

    Attributes:
        newton: The iteration. It holds the factors of the last solution.
        is_differentiated: Whether derivatives are wanted, which need finer cuts.
    """

    is_differentiated = False

    def __init__(self, trial_degree: int, tolerance: Tolerance, options: SolverOptions) -> None:
        self.trial_degree = trial_degree
        self.tolerance = tolerance
        self._rounds = Rounds(trial_degree, tolerance, options)
        self.newton = self._rounds.newton
        self._kept: _Kept | None = None

    def _goal(self, tdim: int) -> _Goal:
        # The derivative by κ lives in the layers alone. In 1D the target is small enough for it.
        share = 1 / _LOW if self.is_differentiated and tdim == 2 else 1
        if self.tolerance.rtol is None:
            return _Goal(share * _TARGET[tdim], _NEGLIGIBLE, False)
        return _Goal(share / _GAIN, share / _GAIN, True)

    def _first_degree(self, tdim: int) -> int:
        """One degree for each digit that is asked for, as is best where cuts are graded."""
        least = self.trial_degree + _EXTRA_DEGREE[tdim]
        digits = round(-math.log10(self.tolerance.rtol or 1))
        return max(least, min(digits, _EXTRA_DEGREE[tdim] + _RISE))

    def solve(
        self, species: Sequence[Coefficients], guess: Sequence[Field] | None = None
    ) -> DGSolution:
        """The DG solution, with its layers cut. A nonlinear iteration starts from any guess."""
        geometry = species[0].geometry
        cuts = cut_for_data(species, rtol=self.tolerance.rtol)
        solution = None if guess else self._resume(species, cuts)
        if solution is not None:
            return solution
        polygons = cut_for_layers(cuts, species)
        degree = self._first_degree(geometry.tdim)
        solution, estimate = self._adapt(species, Space(polygons, degree, species[0]), guess, [])
        # The solution that a guess has picked must not decide the next.
        is_kept = not solution.caveat and (solution.system.is_linear or not guess)
        if is_kept and total(geometry.comm, len(solution.w[0])) <= FEW_POLYGONS:
            self._kept = _Kept(solution, estimate, cuts, _widths(solution))
        return solution

    def solve_again(self, solution: DGSolution, polygons: Polygons) -> DGSolution:
        """The same solution, on polygons that have been cut further."""
        system = solution.system
        space = Space(polygons, system.space.degree, system.species[0])
        guess = [OnPolygons(system.space.function(own)) for own in solution.w]
        # It has been accurate before, so there is nothing more to gain on it.
        return self._adapt(system.species, space, guess, [Errors(math.inf, 0, 0)])[0]

    def release(self) -> None:
        """Free the factors, unless the next solve may use them."""
        if self._kept is None:
            self.newton.clear()

    def _resume(self, species: Sequence[Coefficients], cuts: Polygons) -> DGSolution | None:
        """The solution on the last polygons, if it is much as the last was, and as accurate."""
        kept = self._kept
        comm = cuts.geometry.comm
        if kept is None or anywhere(comm, not kept.cuts.equals(cuts)):
            return None
        last = kept.solution
        space = last.system.space.for_data(species[0])
        self.newton.use = "many"
        self.newton.clear(keep=not self.newton.is_iterative)
        system = System(space, species, last.system.floors.clone())
        try:
            solution, errors = self._rounds.solve(system, last.w)
        except ValueError:
            return None
        # No estimate sees a layer at a wall, unless that is cut for its width.
        widths = _widths(solution)
        is_other = are_thinner(widths, kept.widths) | are_thinner(kept.widths, widths)
        change, size = norms(space, torch.stack([solution.w - last.w, last.w]))
        negligible = self._goal(space.geometry.tdim).negligible
        is_worse = errors.error > max(_SLACK * kept.estimate, negligible)
        if anywhere(comm, is_other.any()) or is_worse or (change > _SIMILAR * size).any():
            return None
        check_state(solution.system, solution.w)
        self._kept = kept._replace(solution=solution)
        is_settled = (solution.errors <= _SLACK * _NEGLIGIBLE * solution.sizes.best).all()
        return solution._replace(is_warm=True, is_settled=bool(is_settled))

    def _first_round(
        self, system: System, guess: Sequence[Field] | None
    ) -> tuple[DGSolution, Errors]:
        newton = self.newton
        newton.clear()
        newton.use = "triangular"
        self._kept = None
        if system.is_linear:
            check_unique(system, newton)
        start = first_guess(system, newton, guess)
        check_state(system, start, " at the start of the iteration")
        solution, errors = self._rounds.solve(system, start)
        return solution, errors._replace(change=0)

    def _next_round(
        self, last: DGSolution, polygons: Polygons, degree: int
    ) -> tuple[DGSolution, Errors]:
        newton = self.newton
        old = last.system
        if total(old.space.comm, len(last.w[0])) > FEW_POLYGONS and not newton.is_iterative:
            newton.use = "few"
        newton.clear()
        space = Space(polygons, degree, old.species[0])
        system = System(space, old.species, old.floors)
        return self._rounds.solve(system, space.inherit(old.space, last.w))

    def _uncut_error(self, solution: DGSolution) -> float:
        """The error that the same degree would have on uncut cells, at least."""
        space = solution.system.space
        if not anywhere(space.comm, len(space.polygons.parents)):
            return 0.0
        best = Sizes.of(space, solution.w, space.degree, self.tolerance).best
        return float(solution.sizes.relative(best).max())

    def _room(self, space: Space, degree: int, species: int) -> float:
        """How many polygons may be added to a space, if it is to have some degree."""
        geometry = space.geometry
        cells, count = total(space.comm, [geometry.num_cells, len(space.polygons)])
        cost = (degree + 1) / (self.trial_degree + _EXTRA_DEGREE[geometry.tdim] + 1)
        return (_POLYGONS + _POLYGONS_PER_CELL * cells) / (species * cost**3) - count

    def _improved(
        self, solution: DGSolution, errors: Errors, goal: _Goal
    ) -> tuple[Polygons, int] | None:
        """The polygons and the degree of the next round, if one can be afforded."""
        space = solution.system.space
        degree = space.degree
        species = len(solution.w)
        # Where a smooth eddy drifts, upwinding dissipates far less at a higher degree.
        is_smooth = errors.estimate < min(goal.target / _GAIN, errors.drift / _OUTWEIGHS)
        may_rise = degree < self._first_degree(space.geometry.tdim) + _RISE
        if is_smooth and may_rise and self._room(space, degree + 1, species) >= 0:
            return space.polygons, degree + 1
        room = self._room(space, degree, species)
        count = total(space.comm, len(space.polygons))
        if room < _LAST_GROWTH * count:
            return None
        data = solution.operators[solution.worst].coefficients
        polygons = refine(data, space.polygons, solution.indicators, room)
        return (polygons, degree) if total(space.comm, len(polygons)) > count else None

    def _adapt(
        self,
        species: Sequence[Coefficients],
        space: Space,
        guess: Sequence[Field] | None,
        history: list[Errors],
    ) -> tuple[DGSolution, float]:
        """The solution after rounds that start on a space, and its uncalibrated estimate."""
        goal = self._goal(space.geometry.tdim)
        system = System(space, species, torch.zeros(len(species)))
        solution, errors = self._first_round(system, guess)
        if not history and (system.produces or not system.is_linear):
            # Terms in the unknown have layers at the walls too, whose widths only now are known.
            widths = _widths(solution)
            widths = widths.where(are_thinner(widths, wall_widths(species)), torch.inf)
            if anywhere(space.comm, widths.isfinite().any()):
                polygons = cut_along_walls(space.polygons, widths)
                solution, errors = self._next_round(solution, polygons, space.degree)
                errors = errors._replace(change=0)
        uncut = self._uncut_error(solution) if errors.error < goal.target else 0.0
        while True:
            history.append(errors)
            space = solution.system.space
            count = total(space.comm, len(space.polygons))
            message = "DG%d on %d polygons: error %.4f, drift %.4f, change %.4f"
            logger.info(message, space.degree, count, *errors)
            is_met = goal.is_met(history, uncut)
            is_last = is_met or len(history) >= _ROUNDS
            improved = None if is_last else self._improved(solution, errors, goal)
            if improved is None:
                break
            solution, errors = self._next_round(solution, *improved)
        check_state(solution.system, solution.w)
        calibration = goal.calibration(history)
        if goal.is_promised and not is_met:
            # Rounds that run out of room change too little to show how low their estimate is.
            calibration = max(calibration, _GAIN)
        return self._judged(solution, calibration), errors.error

    def _judged(self, solution: DGSolution, calibration: float) -> DGSolution:
        """A solution with its calibrated errors, and with a caveat if they are too large."""
        sizes = solution.sizes
        errors = calibration * solution.errors
        caveat = self.tolerance.caveat(errors, sizes.allowed, sizes.norms, _ADVICE)
        return solution._replace(errors=errors, caveat=caveat)
