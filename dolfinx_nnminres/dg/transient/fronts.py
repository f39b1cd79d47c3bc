"""Decide after each step whether cells must be cut further, or may be merged.

The error in space is judged by the solution's highest modes. Those that diffusion will damp before
the next output count for less, and those that the flow carries over many cells for more.

A shock needs a step for each polygon that it crosses, but conservation gives it the right speed on
any cuts. So a long nonlinear run tries coarser ones until an output nears. If the check then fails,
it is done again without.
"""

from typing import NamedTuple

import numpy as np

from ...backend.dense_blocks import Array
from ...backend.parallel import largest, total
from ...backend.ragged import Indices
from ..adapt.directions import best_normals, structure_tensors
from ..adapt.levels import Levels, Partition, ahead, crossing_rates, damping_rates, wanted_levels
from ..stage import Jacobian, quotients
from .control import TimeStep
from .unseen import Unseen, carried_share, flushing_rates, missed_sources, thin_layers

# In 2D, what upwinding takes from the highest modes adds up over at most so many cells.
_CROSSINGS = 12
# New cuts cost about so many steps. So they are made for that long, and merged no more often.
_STEPS = 24
# A nonlinear step is so dear that cuts are made for no more than so many.
_DEAR_STEPS = 6
# Merging must leave at most this share of the polygons.
_MERGED = 0.6
# So many polygons times species cost a step no more than its fixed costs do.
_FREE = 100
# With more steps than these to the next output, a nonlinear run tries coarser cuts,
_LONG = 200
# as long as its highest modes are below this fraction of the solution.
_COARSEST = 0.01


class Limits(NamedTuple):
    """The limits on the cuts of one call.

    Attributes:
        halvings: How often a cell may be halved.
        polygons: The most polygons times species, beyond two for each cell.
        work: The most of those times steps.
    """

    halvings: int
    polygons: float
    work: float

    @staticmethod
    def of(tdim: int, has_diffusion: bool, is_asked: bool) -> "Limits":
        """About a minute's work, or a few if the user or the check has asked for the accuracy."""
        if is_asked:
            return Limits(13, 20_000, 2e7) if tdim == 1 else Limits(6, 30_000, 2e6)
        # Without diffusion no cut resolves a jump, and each further halving doubles the steps.
        return Limits(8 if tdim == 1 and has_diffusion else 3, 8000, 5e6 if tdim == 1 else 5e5)


class FrontControl:
    """Watches the steps of one call. It is collective.

    Args:
        times: Those at which the run was started, and at which the call begins and ends.
        limits: Those on the cuts.
        may_save: Whether it may try coarser cuts than the aim asks for.
        has_layers: Whether layers that hide in the faces count.

    Attributes:
        switched: The time at which the data last switched, and so may have made a front.
        unseen: What it has found when it last looked.
        is_at_limit: Whether most of the error has lain in cells that could be cut no further.
        has_saved: Whether it has tried coarser cuts than the aim asks for.
        lenience: By what factor the highest modes have lately passed the aim on such cuts.
    """

    unseen: Unseen

    def __init__(
        self,
        times: tuple[float, float, float],
        limits: Limits,
        may_save: bool,
        has_layers: bool,
    ) -> None:
        self._birth, self._begin, self._end = times
        self.switched = self._begin
        self._has_layers = has_layers
        self._may_save = may_save
        self.has_saved = False
        self.lenience = 0.0
        self._spared = 0
        self._times: list[float] = []
        self._limits = limits
        self._halvings = limits.halvings
        self._since = 0
        self._is_first = True
        self._transport: object = None
        self._sources: object = None
        self._damping = np.zeros(())
        self._crossings = self._damping
        self.is_at_limit = False

    @property
    def is_saving(self) -> bool:
        """Whether it keeps the cuts coarser than the aim asks for."""
        return self._spared > 0

    def _squares(self, step: TimeStep, time: float, output: float) -> Array:
        """The squared error on each polygon that lasts to an output, over the square of the aim."""
        root = step.stages.roots[-1]
        jacobian = root.jacobian
        space = root.system.space
        if self._transport is not jacobian.factors.transport:
            self._transport = jacobian.factors.transport
            self._damping = damping_rates(jacobian)
            if space.geometry.tdim == 2:
                paces = crossing_rates(jacobian)[0][space.polygons.cells]
                self._crossings = quotients(paces, self._damping).clip(0, _CROSSINGS)
        lasting = 1 / (1 + self._damping * max(output - time, 0))
        if not root.system.is_linear:
            # A front that sharpens itself moves at a wrong speed while it is not resolved.
            lasting = lasting.clip(min=min((time - self.switched) / (output - self.switched), 1))
        squares = step.sizes.highest * lasting * (lasting + self._crossings)
        if root.system.has_rough_sources:
            if self._sources is not root.transport.sources:
                self._sources = root.transport.sources
                self._missed = missed_sources(root)
            rates = 1 / (_STEPS * step.length) + self._damping + flushing_rates(root)
            squares = squares + self._missed * (lasting / rates) ** 2
        return (squares / step.aim[:, None] / step.aim[:, None]).sum(0)

    def review(
        self, step: TimeStep, partition: Partition, time: float, output: float
    ) -> tuple[Levels | None, bool]:
        """Any new levels after a step to some time, and whether to repeat the step."""
        space = step.stages.roots[-1].system.space
        levels = partition.levels
        if self._spares_more(step, levels.across, time, output):
            return levels.at_most(self._halvings - self._spared), False
        squares = self._squares(step, time, output)
        self._since += 1
        # A transfer leaves u and a nonlinear amount at odds, which a step must mend before the end.
        is_last = time >= self._end
        is_due = self._since >= _STEPS or is_last
        if not step.stages.roots[-1].system.has_storages:
            is_due = not is_last and (is_due or self._is_first)
        self._is_first = False
        if is_due or is_last or self._since == 1:
            squares = squares + self._look_closer(step, time, output)
        share, cut = total(space.comm, [squares.sum(), levels.across.sum()])
        if share > 1 or (is_due and cut):
            by_cell = np.bincount(space.polygons.cells, squares, len(levels.across))
            wanted, is_urgent = self._wanted(step, partition, by_cell, is_due)
            if is_urgent:
                return wanted, True
            self.is_at_limit |= bool(share > 4 and time >= output)
            if _saves(partition, wanted, len(step.aim)):
                return wanted, False
        return None, False

    def _look_closer(self, step: TimeStep, time: float, output: float) -> Array:
        """Update ``unseen``, and return what its layers add to the ``_squares``."""
        root = step.stages.roots[-1]
        highest = step.sizes.highest
        elapsed = output - self._birth
        layers = thin_layers(root, elapsed) if self._has_layers else 0 * highest
        layers /= (1 + self._damping * max(output - time, 0)) ** 2
        carried = carried_share(root, highest, self._damping, elapsed)
        self.unseen = Unseen(np.sqrt(total(root.system.space.comm, layers.sum(1))), carried)
        return (layers / step.aim[:, None] / step.aim[:, None]).sum(0)

    def _spares_more(self, step: TimeStep, levels: Indices, time: float, output: float) -> bool:
        """Adjust the halvings that are spared. Return whether the finest cuts must go."""
        system = step.stages.roots[-1].system
        if system.is_linear or not self._may_save:
            return False
        if output - time < _STEPS / 2 * step.following:
            self._spared = max(self._spared - 1, 0)
            self.lenience /= 2
        excess = float((step.sizes.modes[-1] / step.aim).max())
        self.lenience = max(excess, self.lenience * (1 - 2 / _STEPS)) * self.is_saving
        self._times.append(time)
        if len(self._times) < _STEPS:
            return False
        covered = time - self._times[0]
        self._times = []
        is_long = (
            _STEPS * (output - time) > _LONG * covered and covered < (time - self._begin) / 1.5
        )
        is_fine = (step.sizes.modes[-1] <= _COARSEST * step.sizes.norms).all()
        finest = int(largest(system.space.comm, levels))
        if not (is_long and is_fine and finest):
            return False
        self._spared = self._halvings - finest + 1
        self.has_saved = True
        return True

    def _wanted(
        self, step: TimeStep, partition: Partition, squares: Array, is_due: bool
    ) -> tuple[Levels, bool]:
        """The levels that can be afforded, and whether any cell needs other ones at once."""
        root = step.stages.roots[-1]
        space = root.system.space
        present = partition.levels
        may_turn = self._since >= _STEPS and space.geometry.tdim == 2
        is_repeated = self._since == 1
        for top in range(self._halvings - self._spared, -1, -1):
            across, is_urgent = wanted_levels(space, squares, present.across, top)
            self._since *= not (is_urgent or is_due)
            may_merge = is_due and _saves(partition, present.at_most(across), len(root.w))
            if not (is_urgent or may_merge or may_turn):
                break
            wanted = self._planned(step, partition, across, is_urgent)
            if is_urgent and is_repeated:
                # A step that is repeated again only gains cuts, so the repeats come to an end.
                wanted = wanted.at_least(present)
            if may_turn and not is_urgent:
                # A front that has the finest cuts may have turned away from them.
                is_off = (wanted.along > present.along) | (wanted.normals != present.normals).any(1)
                is_off &= present.along < present.across
                is_urgent = bool(total(space.comm, squares @ is_off) > 1)
            if not is_urgent or self._is_affordable(partition, wanted, squares, root.jacobian):
                return wanted, is_urgent
            self._halvings = top - 1
        return present, False

    def _planned(
        self, step: TimeStep, partition: Partition, across: Indices, may_rise: bool
    ) -> Levels:
        """Cuts that serve the next steps, given the levels that are needed now."""
        root = step.stages.roots[-1]
        space = root.system.space
        present = partition.levels
        steps = _STEPS if root.system.is_linear else _DEAR_STEPS
        horizon = steps * max(step.following, (self._end - self._begin) / 1000)
        is_plane = space.geometry.tdim == 2
        none = np.zeros((len(across), 0))
        tensors = structure_tensors(space, root.w, step.aim) if is_plane else none
        across, tensors = ahead(root.jacobian, across, tensors, horizon)
        across = _filled(partition, across, len(root.w))
        across = across if may_rise else np.minimum(across, present.across)
        if not is_plane:
            return Levels.even(space.geometry, across)
        normals, along = best_normals(space.geometry, tensors, across, present.normals)
        return Levels(across, along, normals)

    def _is_affordable(
        self, partition: Partition, levels: Levels, squares: Array, jacobian: Jacobian
    ) -> bool:
        paces = crossing_rates(jacobian)[0] * 2.0**levels.across
        sums = np.array([paces @ squares, squares.sum(), len(squares)])
        weighted, weight, cells = total(partition.base.geometry.comm, sums)
        steps = _STEPS + weighted / weight * (self._end - self._begin)
        size = partition.size(levels) * len(jacobian.capacities)
        return size <= self._limits.polygons + 2 * cells and size * steps <= self._limits.work


def _saves(partition: Partition, wanted: Levels, species: int) -> bool:
    """Whether it pays to merge polygons down to some levels."""
    free = _FREE / species
    return partition.size(wanted) + free < _MERGED * (partition.size(partition.levels) + free)


def _filled(partition: Partition, levels: Indices, species: int) -> Indices:
    """Raise the lowest levels as far as is free, so that a front seldom needs new cuts."""
    geometry = partition.base.geometry
    most = partition.size(Levels.even(geometry, levels)) + _FREE / species
    for level in range(int(largest(geometry.comm, levels)), 0, -1):
        raised = np.maximum(levels, level)
        if partition.size(Levels.even(geometry, raised)) <= most:
            return raised
    return levels
