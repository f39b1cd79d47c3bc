"""Decide after each step whether cells must be cut further, or may be merged.

The error in space is judged by the solution's highest modes. Those that diffusion will damp before
the end of the stride count for less, and those that the flow carries over many cells for more.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...adapt.levels import Partition, ahead, crossing_rates, damping_rates, wanted_levels
from ...backend.parallel import total
from ...backend.ragged import Indices
from ...dg.fluxes import ratio
from ...dg.newton import Jacobian
from .control import TimeStep

# All are by dimension. As fractions of the best error: the target, and what calls for a caveat.
_TARGET, _UNRESOLVED = {1: 0.012, 2: 0.06}, {1: 0.1, 2: 0.08}
# What upwinding takes from the highest modes adds up over at most so many cells.
_CROSSINGS = {1: 0, 2: 12}
# At a thin front, the error is about this many times its highest modes.
_OF_FRONT = 3
# The highest level, and the most steps times polygons in a stride, about a minute's work.
_TOP, _WORK = {1: 8, 2: 3}, {1: 1e6, 2: 5e5}
# The most polygons: a number, and a number for each cell.
_POLYGONS, _POLYGONS_PER_CELL = 8000, 2
# New cuts cost about so many steps. So they are made for that long, and merged no more often,
_STEPS = 24
# and only if that leaves at most this share of the polygons.
_MERGED = 0.6


def thin_front(error: float) -> str:
    """The caveat for a front that is off by some fraction of the best error."""
    return (
        f"a front is too thin for this mesh, so the recovered solution may be off by {error:.1g} "
        "times the best error; refine the mesh"
    )


def _saves(partition: Partition, wanted: Indices) -> bool:
    """Whether it pays to merge polygons down to some levels."""
    levels = partition.levels
    return partition.size(np.minimum(wanted, levels)) < _MERGED * partition.size(levels)


class FrontControl:
    """Watches the steps of one stride. It is collective."""

    def __init__(self, begin: float, end: float, top: int | None) -> None:
        self._begin = begin
        self._end = end
        self._top = math.inf if top is None else top
        self._since = 0
        self._jacobian: Jacobian | None = None
        self._damping = self._crossings = torch.zeros(())
        self._worst, self._best, self._limit = np.zeros(1), np.zeros(1), math.inf

    def _squares(self, step: TimeStep, time: float) -> tuple[Tensor, Tensor]:
        """The squared error that will last, and what adds up, each of shape (species, polygons)."""
        root, left = step.stages.roots[-1], max(self._end - time, 0)
        if self._jacobian is not root.jacobian:
            space = root.system.space
            self._jacobian, self._damping = root.jacobian, damping_rates(root.jacobian)
            paces = torch.from_numpy(crossing_rates(root.jacobian)[0][space.polygons.cells])
            self._crossings = ratio(paces, self._damping, math.inf).clamp(
                0, _CROSSINGS[space.geometry.tdim]
            )
        lasting = 1 / (1 + self._damping * left)
        if not root.system.is_linear:
            # A front that sharpens itself moves at a wrong speed while it is not resolved.
            lasting = lasting.clamp(min=(time - self._begin) / (self._end - self._begin))
        squares = torch.stack([root.system.space.top_squares(own) for own in root.w]) * lasting
        return squares * lasting, squares * self._crossings

    def review(
        self, step: TimeStep, partition: Partition, time: float
    ) -> tuple[Indices | None, bool]:
        """Any new levels after a step to some time, and whether to repeat the step."""
        space, levels = step.stages.roots[-1].system.space, partition.levels
        (squares, carried), tdim = self._squares(step, time), space.geometry.tdim
        errors, weights = total(space.comm, squares.sum(1)), 1 / (step.best**2 + 1e-300)
        self._since += 1
        is_due = self._since >= _STEPS or time >= self._end
        shares = weights @ (squares + carried).numpy()
        share, cut = total(space.comm, [shares.sum(), levels.sum()])
        if share > _TARGET[tdim] ** 2 or (is_due and cut):
            by_cell = np.bincount(space.polygons.cells, shares, len(levels))
            wanted, is_urgent = self._wanted(step, partition, by_cell, is_due)
            if is_urgent:
                return wanted, True
            if _saves(partition, wanted):
                return np.minimum(wanted, levels), False
        # An early error fades with the solution, so it is judged against the largest best error.
        self._worst, self._best = np.maximum(self._worst, errors), np.maximum(self._best, step.best)
        self._limit = _UNRESOLVED[tdim]
        return None, False

    def _wanted(
        self, step: TimeStep, partition: Partition, squares: np.ndarray, is_due: bool
    ) -> tuple[Indices, bool]:
        """The levels that can be afforded, and whether any cell needs a higher one at once."""
        root, levels = step.stages.roots[-1], partition.levels
        space, tdim = root.system.space, partition.base.geometry.tdim
        horizon = _STEPS * max(step.following, (self._end - self._begin) / 1000)
        for top in range(int(min(self._top, _TOP[tdim])), -1, -1):
            wanted, is_urgent = wanted_levels(space, squares, levels, top, _TARGET[tdim])
            self._since *= not (is_urgent or is_due)
            if not (is_urgent or (is_due and _saves(partition, wanted))):
                break
            wanted = ahead(root.jacobian, wanted, horizon)
            if not is_urgent or self._is_affordable(partition, wanted, squares, root.jacobian):
                return wanted, is_urgent
            self._top = top - 1
        return levels, False

    def _is_affordable(
        self, partition: Partition, levels: Indices, squares: np.ndarray, jacobian: Jacobian
    ) -> bool:
        geometry, size = partition.base.geometry, partition.size(levels)
        paces = crossing_rates(jacobian)[0] * 2.0**levels
        weighted, weight, cells = total(
            geometry.comm, [paces @ squares, squares.sum(), len(levels)]
        )
        steps = _STEPS + weighted / weight * (self._end - self._begin)
        size *= len(jacobian.factors.operators)
        return (
            size <= _POLYGONS + _POLYGONS_PER_CELL * cells and size * steps <= _WORK[geometry.tdim]
        )

    def caveats(self) -> list[str]:
        """Words for a front that is left unresolved, if there is one."""
        error = float((np.sqrt(self._worst) / (self._best + 1e-300)).max())
        return [thin_front(_OF_FRONT * error)] * (error > self._limit)
