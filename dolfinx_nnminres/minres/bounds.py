"""Bounds on the solution: the closest function within them, and whether the data break them."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
import torch

from ..backend.parallel import anywhere, largest, total
from ..backend.rounding import NOISE, ROUNDING
from ..cells.shapes import Basis
from ..cutting.pieces import cell_rules
from ..model.model import Model
from .networks.protocol import LEAST_SEEN, Vector
from .trial import TrialSpace
from .uzawa.settings import Uzawa

# By whether the space is discontinuous: the fraction of its range by which a cell's mean may
# overshoot beside a jump.
_OVERSHOOT = {True: 0.1, False: 0.3}


@dataclass(frozen=True)
class Bounds:
    """The least and the greatest value of the solution. Either may be infinite."""

    low: float
    high: float

    @classmethod
    def read(cls, bounds: Any, space: Any) -> "Bounds":
        """Check the user's pair of numbers or Nones, for a solution in a space."""
        pair = list(bounds) if isinstance(bounds, tuple | list) or np.ndim(bounds) == 1 else []
        if len(pair) != 2 or not all(end is None or isinstance(end, Real) for end in pair):
            raise TypeError(
                f"bounds must be a pair (low, high) of numbers or None, not {bounds!r}."
            )
        low = -math.inf if pair[0] is None else float(pair[0])
        high = math.inf if pair[1] is None else float(pair[1])
        if not low < high:
            raise ValueError(f"bounds must have low < high, and no NaN, but are {bounds!r}.")
        if not space.ufl_element().basix_element.interpolation_is_identity:
            raise ValueError("bounds need a space whose dofs are values at nodes.")
        return cls(low, high)

    @classmethod
    def of_species(cls, bounds: Any, model: Model) -> "list[Bounds | None]":
        """Those of each species, from one pair for all of them or a list of pairs and Nones."""
        count = len(model.species)
        is_listed = isinstance(bounds, tuple | list | np.ndarray)
        if not (model.shape and is_listed and (len(bounds) != 2 or any(map(np.ndim, bounds)))):
            bounds = [bounds] * count
        if len(bounds) != count:
            raise ValueError(
                f"bounds must be one pair, or a list of length {count} with one for each species."
            )
        return [None if pair is None else cls.read(pair, model.scalar_space) for pair in bounds]

    def __str__(self) -> str:
        """The pair, for a message."""
        return f"({self.low:g}, {self.high:g})"

    def excess(self, values: Vector) -> Vector:
        """How far each of some values lies outside the bounds."""
        return np.abs(values - np.clip(values, self.low, self.high))

    def closest(self, trial: TrialSpace, solution: Vector) -> Vector:
        """The function closest in L² whose dofs are within the bounds. Collective.

        It has the same integral, if any such function does. This is the spectral projected
        gradient method of Birgin, Martínez and Raydan, scaled by the mass matrix's diagonal and
        with an exact line search. In DG0 its start is already the answer.
        """
        comm = trial.comm
        if not anywhere(comm, self.excess(solution).any()):
            return solution
        integrals = trial.mass(np.ones(trial.size))
        diagonal = trial.mass_diagonal()
        sums = np.array([integrals.sum(), integrals @ solution, diagonal @ solution**2])
        volume, integral, square = total(comm, sums)
        margin = ROUNDING * math.sqrt(square * volume)
        if not self.low * volume + margin < integral < self.high * volume - margin:
            integrals = np.zeros(trial.size)
            integral = 0.0
        lift = integrals / diagonal

        def project(vector: Vector) -> tuple[Vector, float]:
            return self._shift_and_clip(comm, vector, lift, integrals, integral, margin)

        result, shift = project(solution)
        # The gradient of the Lagrangian, which leaves out what the integral holds back.
        gradient = trial.mass(result - solution) - shift * integrals
        length = 1.0
        # A scaled mass matrix is well conditioned, so the steps shrink fast on any mesh.
        while True:
            target, shift = project(result - length * gradient / diagonal)
            gradient -= shift / length * integrals
            step = target - result
            image = trial.mass(step)
            slope, curvature, size = total(
                comm, [gradient @ step, image @ step, diagonal @ step**2]
            )
            if not (size > NOISE**2 * square and slope < 0):
                return target
            fraction = min(1, -slope / curvature)
            length = size / curvature
            result = result + fraction * step
            gradient = gradient + fraction * image

    def _shift_and_clip(
        self,
        comm: MPI.Comm,
        vector: Vector,
        lift: Vector,
        integrals: Vector,
        integral: float,
        margin: float,
    ) -> tuple[Vector, float]:
        """clip(vector + λ lift) and λ, for the λ that gives it an integral to within a margin.

        The integral is piecewise linear in λ and rises with it. Newton's method finds the root,
        with bisection as a safeguard.
        """
        slopes = integrals * lift
        below = -math.inf
        above = math.inf
        steepest = float(total(comm, slopes.sum()))
        shift = 0.0
        stretch = 1.0
        while True:
            shifted = vector + shift * lift
            result = shifted.clip(self.low, self.high)
            reached, slope = total(comm, [integrals @ result, slopes @ (result == shifted)])
            if abs(lack := integral - reached) <= margin:
                break
            below, above = (shift, above) if lack > 0 else (below, shift)
            # Where all dofs are clipped, the steps double until one comes free.
            stretch *= 2
            guess = shift + lack / (slope if slope > ROUNDING * steepest else steepest / stretch)
            guess = guess if below < guess < above else (below + above) / 2
            if not below < guess < above:
                break
            shift = guess
        return result, shift

    def violation(self, basis: Basis, cell_dofs: Vector, error: float) -> str | None:
        """A caveat, if an unbounded solution shows that u itself breaks the bounds. Collective.

        If u kept them, so would its mean on each cell. Those of the solution could then lie
        outside by no more than its error.

        Args:
            basis: The solution's shape functions.
            cell_dofs: Its weights, shape (cells, shape functions).
            error: An estimate of its error in L², or infinity if there is none.
        """
        geometry = basis.geometry
        comm = basis.geometry.comm
        function = basis.combine(cell_dofs)
        volumes = geometry.cell_volumes.numpy()
        means = np.zeros(geometry.num_cells)
        degree = basis.degree + geometry.extra_degree
        for rule in cell_rules(geometry, torch.arange(geometry.num_cells), degree):
            means[rule.cells.numpy()] = (function(rule) * rule.weights).sum(1).numpy()
        means /= volumes
        ends = [means.max(initial=-np.inf), -means.min(initial=np.inf)]
        highest, lowest = total(comm, ends, MPI.MAX) * [1, -1]
        # A smaller excess may be the error of the iteration.
        noise = Uzawa.rtol * max(abs(highest), abs(lowest))
        excess = (self.excess(means) - noise).clip(0)
        volume, integral, square = total(
            comm, [volumes.sum(), volumes @ means, volumes @ excess**2]
        )
        if (
            self.excess(integral / volume) > noise
            or LEAST_SEEN * math.sqrt(square) > error
            or largest(comm, excess) > _OVERSHOOT[basis.element.discontinuous] * (highest - lowest)
        ):
            return (
                f"the data seem to break the bounds {self}: without them, the solution's means "
                f"on the cells run from {lowest:.4g} to {highest:.4g}"
            )
        return None
