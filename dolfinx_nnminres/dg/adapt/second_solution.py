"""The check of a steady solve: a second solution, of the next degree and on finer polygons.

It is found only when the error is asked for, so it keeps no more of the first than it needs.
"""

import math
from functools import cached_property

import numpy as np

from ...backend.parallel import total
from ...backend.warn import warn
from ...forms.fields import Check, Field
from ..first_guess import first_guess
from ..solution import OnPolygons, fields_of
from ..space import Space
from ..system import System
from .first_cuts import cut_for_data
from .predictor import FEW_POLYGONS, AdaptiveSolver
from .refinement import refine
from .rounds import DGSolution, Rounds

# An output of the second solution may keep a third of the error that it has in the first.
_SCALE = 1.5


class SecondSolution:
    """Checks the fields that are recovered from a DG solution. It is collective."""

    def __init__(self, solver: AdaptiveSolver, solution: DGSolution) -> None:
        space = solution.system.space
        self._settings = solver.trial_degree, solver.tolerance, solver.newton.options
        self._tolerance = solver.tolerance
        self._species = solution.system.species
        self._floors = solution.system.floors.clone()
        self._first = [OnPolygons(space.function(own)) for own in solution.w]
        self._polygons = space.polygons
        self._degree = space.degree
        self._indicators = solution.indicators
        self._worst = solution.worst
        self._sizes = solution.sizes
        self._has_caveat = solution.caveat is not None

    @cached_property
    def _second(self) -> tuple[list[OnPolygons], np.ndarray]:
        """The field of each species, and an estimate of its own error."""
        species = self._species
        polygons = self._polygons
        room = max(float(total(polygons.geometry.comm, len(polygons))), FEW_POLYGONS)
        polygons = refine(species[self._worst], polygons, self._indicators, room)
        polygons = cut_for_data(species, polygons, self._tolerance.rtol)
        rounds = Rounds(*self._settings)
        rounds.newton.use = "triangular"
        space = Space(polygons, self._degree + 1, species[0])
        system = System(space, species, self._floors)
        try:
            solution = rounds.solve(system, first_guess(system, rounds.newton, self._first))[0]
        except ValueError as error:
            message = "The error cannot be estimated: a second, finer solve does not converge."
            raise ValueError(message) from error
        finally:
            rounds.newton.clear()
        return fields_of(solution.system, solution.w), solution.errors

    def check(self, index: int, recovered: Field) -> Check:
        """That of one species. It warns if the solve has broken its promise unawares."""
        fields, errors = self._second
        other = fields[index]
        square = 0.0
        for rule in other.rules(self._species[index].cells, 2 * other.degree):
            gaps = other.values(rule) - recovered.values(rule)
            square += float((gaps**2 * rule.weights).sum())
        error = math.hypot(math.sqrt(total(other.geometry.comm, square)), errors[index])
        sizes = self._sizes
        errors = error * np.eye(len(fields))[index]
        advice = "a finer solve shows what this one has missed, so ask for a smaller rtol"
        caveat = self._tolerance.caveat(errors, sizes.allowed, sizes.norms, advice)
        if caveat and not self._has_caveat:
            warn(f"The answer is in doubt: {caveat}.")
        return Check(error, other, _SCALE)
