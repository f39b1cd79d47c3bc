"""Cuts that move with a front: each cell is halved as often as its level says."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..backend.parallel import anywhere, total
from ..backend.ragged import Indices
from ..cutting.polygons import Array, Polygons
from ..dg.coefficients import Coefficients
from ..dg.fluxes import ratio
from ..dg.newton import Jacobian
from ..dg.space import Space
from .first_cuts import cut_for_layers, wall_widths
from .refinement import threshold

# Cuts along walls are made anew once the width of a layer has changed by this factor.
_OTHER_WIDTH = 2.5
# The shares of the allowed squared error that cells may keep without being cut, and gain by
# merging.
_KEPT, _GAINED = 0.25, 0.05
# The most cells by which cuts run ahead of a front.
_AHEAD = 24


@dataclass(frozen=True)
class Partition:
    """The polygons of a run, in three stages of cutting. All methods are collective.

    Attributes:
        for_data: The cuts at the jumps of the data.
        base: Those, and the cuts for layers at walls and point sources.
        widths: The widths of the layers that those were made for.
        levels: How often each cell is halved along each axis.
        polygons: The result.
    """

    for_data: Polygons
    base: Polygons
    widths: Tensor
    levels: Indices
    polygons: Polygons

    @classmethod
    def of(
        cls, for_data: Polygons, species: Sequence[Coefficients], levels: Indices
    ) -> "Partition":
        """The partition for some data."""
        base = cut_for_layers(for_data, species)
        return cls(for_data, base, wall_widths(species), levels, base).with_levels(levels)

    def suits(self, for_data: Polygons, species: Sequence[Coefficients]) -> bool:
        """Whether it serves other data too. A layer that has gone does no harm."""
        widths = wall_widths(species)
        is_thinner = _OTHER_WIDTH * widths < self.widths.clamp(max=0.5)
        return not anywhere(
            for_data.geometry.comm, is_thinner.any() or not for_data.equals(self.for_data)
        )

    def with_levels(self, levels: Indices) -> "Partition":
        """The same with other levels."""
        polygons = self.base
        for level in range(levels.max(initial=0)):
            for axis in range(polygons.geometry.tdim):
                chosen = np.flatnonzero(levels[polygons.cells] > level)
                planes, width = np.zeros((len(chosen), 3)), 0.5**level
                middles = polygons.corners[chosen, :, axis].mean(1)
                planes[:, axis], planes[:, 2] = 1, -(middles // width + 0.5) * width
                polygons = polygons.cut(chosen, planes)[0]
        # All ranks tell new cuts by identity, so one that has made none needs a new object too.
        return replace(self, levels=levels, polygons=replace(polygons))

    def size(self, levels: Indices) -> float:
        """Roughly, the number of polygons on all ranks that some levels would give."""
        geometry, side = self.base.geometry, 2.0**levels
        counts = side * (side + 1) / 2 if len(geometry.corners) == 3 else side**geometry.tdim
        return float(total(geometry.comm, counts.sum() + len(self.base.parents)))


def damping_rates(jacobian: Jacobian) -> Tensor:
    """How fast diffusion damps the highest modes, at least, shape (species, polygons)."""
    rates = []
    for i, operator in enumerate(jacobian.factors.operators):
        space = operator.space
        sums = torch.zeros(len(space.polygons), space.geometry.tdim, space.geometry.tdim)
        for place, form in zip(space.in_cells, operator.in_cells, strict=True):
            sums.index_add_(0, place.owners, form[1:, 1:].sum(3).permute(2, 0, 1))
        least = torch.linalg.eigvalsh(sums)[:, 0].clamp(min=0)
        # In local coordinates, a mode of degree p has a wave number of about 2p.
        rates.append((2 * space.degree) ** 2 * ratio(least, jacobian.slopes.amounts[i, i][:, 0, 0]))
    return torch.stack(rates)


def wanted_levels(
    space: Space, squares: Array, levels: Indices, top: int, target: float
) -> tuple[Indices, bool]:
    """The level that each cell needs, given its squared error, and whether any needs more."""
    comm, is_open = space.comm, levels < top
    free, capped = total(comm, [squares[is_open].sum(), squares[~is_open].sum()])
    allowed = max(target**2, capped / 2)
    # The squared error of a smooth function grows by this factor when its polygons merge.
    growth = 4.0**space.degree
    limit = threshold(comm, torch.from_numpy(growth * squares[levels > 0]), _GAINED * allowed)
    spare = np.log(limit / (squares + 1e-300)) // np.log(growth)
    wanted = levels - spare.clip(0, levels).astype(np.int64)
    if free <= allowed:
        return wanted, False
    is_marked = is_open & (
        squares > threshold(comm, torch.from_numpy(squares[is_open]), _KEPT * allowed)
    )
    return np.where(is_marked, levels + 1, wanted), True


def crossing_rates(jacobian: Jacobian) -> tuple[Array, NDArray[np.bool_]]:
    """How often the fastest species crosses each cell, and the faces by which any enters one."""
    operators = jacobian.factors.operators
    space, rates = operators[0].space, []
    cells, count = space.inner.points.cells.numpy(), space.geometry.num_cells
    flows = [
        (operator.inner.flow.sum(1) * space.faces.is_on_facet).numpy() for operator in operators
    ]
    for i, flow in enumerate(flows):
        capacities = np.bincount(
            space.polygons.cells, jacobian.slopes.amounts[i, i][:, 0, 0], count
        )
        rates.append(
            np.maximum(*(np.bincount(cells, f.clip(0), count) for f in (flow, -flow))) / capacities
        )
    return np.max(rates, axis=0), np.min(flows, axis=0) < 0


def ahead(jacobian: Jacobian, levels: Indices, horizon: float) -> Indices:
    """Spread levels as far as the flow goes in some time, and then to all neighbours."""
    space, (rates, enters) = jacobian.factors.operators[0].space, crossing_rates(jacobian)
    cells, delays = space.inner.points.cells.numpy(), 1 / (rates * horizon + 1e-300)
    # The fraction of a key is the part of the time that is left.
    keys = levels + 0.999
    for _ in range(_AHEAD):
        passed = np.where(keys - delays >= np.floor(keys), keys - delays, 0)
        np.maximum.at(
            keys, cells[enters], space.faces.across(torch.from_numpy(passed[cells])).numpy()[enters]
        )
    np.maximum.at(keys, cells, space.faces.across(torch.from_numpy(keys[cells])).numpy())
    return keys.astype(np.int64)
