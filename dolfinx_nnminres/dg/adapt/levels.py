"""Cuts that move with a front: each cell is halved as often as its levels say."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_array
from torch import Tensor

from ...backend.parallel import anywhere, total
from ...backend.ragged import Indices
from ...cells.geometry import Geometry
from ...cutting.polygons import Array, Polygons
from ..coefficients import Coefficients
from ..space import Space
from ..stage import Jacobian, quotients
from ..transport import least_eigenvalues
from .first_cuts import cut_for_layers, wall_widths
from .refinement import threshold
from .walls import are_thinner

Mask = NDArray[np.bool_]

# The share of the allowed squared error that cells may keep without being cut.
_KEPT = 0.25
# The share of it that they may gain by merging.
_GAINED = 0.05
# The most cells by which cuts run ahead of a front.
_AHEAD = 24
# The highest level of a cell beside a front. A thinner front takes many steps to get there.
_BESIDE = 3


class Levels(NamedTuple):
    """How often each cell is halved.

    Attributes:
        across: In the direction of its normal.
        along: At right angles to that, which is along a front. It is no more, and zero in 1D.
        normals: Unit vectors in the reference coordinates, shape (cells, 2).
    """

    across: Indices
    along: Indices
    normals: Array

    @staticmethod
    def even(geometry: Geometry, levels: Indices) -> "Levels":
        """The same along each axis."""
        return Levels(levels, levels * (geometry.tdim - 1), np.tile([1.0, 0.0], (len(levels), 1)))

    def at_most(self, levels: Indices | int) -> "Levels":
        """The same, but with none above some levels."""
        across = np.minimum(self.across, levels)
        return Levels(across, (self.along - self.across + across).clip(min=0), self.normals)

    def at_least(self, other: "Levels") -> "Levels":
        """The same, but with none below some others."""
        across = np.maximum(self.across, other.across)
        return Levels(across, np.maximum(self.along, other.along), self.normals)

    def towards(self, other: "Levels") -> "Levels":
        """Raised halfway to any higher ones, whose normals such cells take."""
        is_lower = (self.across < other.across) | (self.along < other.along)
        normals = np.where(is_lower[:, None], other.normals, self.normals)
        across = (self.across + other.across + 1) // 2
        along = (self.along + other.along + 1) // 2
        return Levels(across, along, normals).at_least(self)


@dataclass(frozen=True)
class Partition:
    """The polygons of a run, in three stages of cutting. All methods are collective.

    Attributes:
        for_data: The cuts at the jumps of the data.
        base: Those, and the cuts for layers at walls and point sources.
        widths: The widths of the layers that those were made for.
        levels: How often each cell is halved.
        polygons: The result.
    """

    for_data: Polygons
    base: Polygons
    widths: Tensor
    levels: Levels
    polygons: Polygons

    @classmethod
    def of(cls, for_data: Polygons, species: Sequence[Coefficients], levels: Levels) -> "Partition":
        """The partition for some data."""
        base = cut_for_layers(for_data, species)
        return cls(for_data, base, wall_widths(species), levels, base).with_levels(levels)

    def suits(self, for_data: Polygons, species: Sequence[Coefficients]) -> bool:
        """Whether it serves other data too. A layer that has gone does no harm."""
        is_thinner = are_thinner(wall_widths(species), self.widths)
        return not anywhere(
            for_data.geometry.comm, is_thinner.any() or not for_data.equals(self.for_data)
        )

    def with_levels(self, levels: Levels) -> "Partition":
        """The same with other levels."""
        polygons = self.base
        outlines = Polygons.whole(polygons.geometry).corners
        tangents = levels.normals[:, ::-1] * [-1, 1]
        tangents *= np.where(tangents.sum(1) < 0, -1, 1)[:, None]
        for level in range(levels.across.max(initial=0)):
            for counts, directions in (levels.across, levels.normals), (levels.along, tangents):
                chosen = np.flatnonzero(counts[polygons.cells] > level)
                cells = polygons.cells[chosen]
                normals = directions[cells]
                ends = (outlines[cells] @ normals[:, :, None])[:, :, 0]
                low = ends.min(1, initial=np.inf)
                widths = 0.5**level * (ends.max(1, initial=-np.inf) - low)
                middles = (polygons.corners[chosen].mean(1) * normals).sum(1)
                places = low + ((middles - low) // widths + 0.5) * widths
                if len(chosen):
                    polygons = polygons.cut(chosen, np.column_stack([normals, -places]))[0]
        # All ranks tell new cuts by identity, so one that has made none needs a new object too.
        return replace(self, levels=levels, polygons=replace(polygons))

    def size(self, levels: Levels) -> float:
        """Roughly, the number of polygons on all ranks that some levels would give."""
        geometry = self.base.geometry
        along = 2.0**levels.along
        counts = 2.0**levels.across * ((along + 1) / 2 if len(geometry.corners) == 3 else along)
        return float(total(geometry.comm, counts.sum() + len(self.base.parents)))


def damping_rates(jacobian: Jacobian) -> Array:
    """How fast diffusion damps the highest modes, at least, shape (species, polygons)."""
    transport = jacobian.factors.transport
    least = least_eigenvalues(transport.diffusions)
    # In local coordinates, a mode of degree p has a wave number of about 2p.
    return (2 * transport.space.degree) ** 2 * quotients(least.clip(min=0), jacobian.capacities)


def wanted_levels(space: Space, squares: Array, levels: Indices, top: int) -> tuple[Indices, bool]:
    """The level that each cell needs across a front, and whether any needs more than it has.

    The squared errors of the cells are to add up to one, and no level is to pass ``top``.
    """
    comm = space.comm
    is_open = levels < top
    free, capped = total(comm, [squares[is_open].sum(), squares[~is_open].sum()])
    allowed = max(1, capped / 2)
    # The squared error of a smooth function grows by this factor when its polygons merge.
    growth = 4.0 ** (space.degree + 1)
    limit = threshold(comm, torch.from_numpy(growth * squares[levels > 0]), _GAINED * allowed)
    spare = np.log(quotients(limit, squares).clip(1, growth**top)) // np.log(growth)
    wanted = levels - spare.clip(0, levels).astype(np.int64)
    if free <= allowed:
        return wanted, False
    is_marked = is_open & (
        squares > threshold(comm, torch.from_numpy(squares[is_open]), _KEPT * allowed)
    )
    # A cell that is far off is halved twice at once, which spares a round of cuts.
    raised = np.minimum(levels + 1 + (squares > growth * allowed), top)
    return np.where(is_marked, raised, wanted), True


def crossing_rates(jacobian: Jacobian) -> tuple[Array, Mask]:
    """How often the fastest species crosses each cell, and the faces by which any enters one."""
    space = jacobian.factors.transport.space
    rates = []
    cells = space.inner.points.cells.numpy()
    count = space.geometry.num_cells
    flows = jacobian.factors.transport.flows * space.faces.is_on_facet.numpy()
    for i, flow in enumerate(flows):
        capacities = np.bincount(space.polygons.cells, jacobian.capacities[i], count)
        rates.append(
            np.maximum(*(np.bincount(cells, f.clip(0), count) for f in (flow, -flow))) / capacities
        )
    return np.max(rates, axis=0), np.min(flows, axis=0) < 0


def ahead(
    jacobian: Jacobian, levels: Indices, tensors: Array, horizon: float
) -> tuple[Indices, Array]:
    """Spread levels as far as the flow goes in some time, and then to all neighbours.

    Some tensors of each cell spread with them, and count the more the higher its level is.
    """
    space = jacobian.factors.transport.space
    across = space.faces.twins.across
    rates, enters = crossing_rates(jacobian)
    cells = space.inner.points.cells.numpy()
    delays = quotients(1, rates * horizon).clip(max=1)
    # The fraction of a key is the part of the time that is left.
    keys = levels + 0.999
    own = tensors.reshape(len(levels), math.prod(tensors.shape[1:])) * (4.0**levels - 1)[:, None]
    spread = own

    def means(faces: Mask) -> csr_array:
        shares = 1 / np.bincount(cells[faces])[cells[faces]]
        return csr_array((shares, (cells[faces], np.flatnonzero(faces))), (len(levels), len(cells)))

    upstream = means(enters) if own.shape[1] else None
    for _ in range(_AHEAD):
        passed = np.where(keys - delays >= np.floor(keys), keys - delays, 0)
        np.maximum.at(keys, cells[enters], across(passed[cells])[enters])
        if upstream is not None:
            spread = own + upstream @ across((spread * (1 - delays)[:, None])[cells])
    np.maximum.at(keys, cells, across(keys[cells]).clip(max=_BESIDE))
    if upstream is not None:
        spread = spread + means(space.faces.is_on_facet.numpy()) @ across(spread[cells])
    return keys.astype(np.int64), spread.reshape(tensors.shape)
