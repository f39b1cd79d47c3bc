"""What a velocity implies: where it leaves and enters, and its flux through each facet."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import anywhere, largest, require, sum_over_sharers, total
from ..cells.geometry import Points
from ..cutting.pieces import Pieces
from ..forms.expressions import Snapshot, Tape

# A normal velocity below this fraction of the speed nearby is a wall's rounding error.
_WALL = 1e-9
#: And so is one below this fraction of the top speed.
STILL = 1e-14
# By dimension: the jump of β·n, relative to a cell's flux, that quadrature can tell from its error.
_JUMP = {1: 1e-7, 2: 1e-3}
# The degree of the rules for fluxes.
_FLUX_DEGREE = 8
# The points on a boundary facet at which the sign of β·n is read.
_FACET_SAMPLES = 17
# The directions of a flow are sorted into this many sectors, turned a little off the axes.
_SECTORS, _SECTOR_OFFSET = 64, 0.01


class FacetFluxes(NamedTuple):
    """Integrals over each facet, as its cell sees them, shape (cells, facets).

    Attributes:
        leaving: Of the positive part of β·n.
        entering: Of its negative part, which is not negative either.
        rounding: Of the part of β·n that may be a rounding error.
        tilt: Of β·n times the offset from the facet's middle, over the facet's size. It has a
            leading axis of length tdim.
    """

    leaving: np.ndarray
    entering: np.ndarray
    rounding: np.ndarray
    tilt: np.ndarray

    @property
    def net(self) -> np.ndarray:
        """The integrals of β·n."""
        return self.leaving - self.entering

    @property
    def through_cells(self) -> np.ndarray:
        """The flux through each cell, shape (cells,)."""
        return np.maximum(self.leaving.sum(1), self.entering.sum(1))


class Velocity:
    """A velocity at the values of one snapshot. All methods and properties are collective.

    Args:
        tape: The tape of the problem's forms.
        nodes: The components of the velocity on that tape.
        divergence: Its divergence between the switches.
        data: A snapshot that has read them.

    Attributes:
        speed: The top speed.
        cell_speeds: That on each cell.
        outflow: The facets on any part of which the flow leaves, shape (cells, facets).
        inflow: Those on any part of which it enters.
    """

    def __init__(self, tape: Tape, nodes: Sequence[int], divergence: int, data: Snapshot) -> None:
        self._tape, self._nodes, self._divergence, self._data = tape, nodes, divergence, data
        geometry = self.geometry = tape.geometry
        cells = Pieces.of_cells(geometry, torch.arange(geometry.num_cells))
        self._pieces = tape.resolve(cells, nodes, data)[0]
        self.cell_speeds = torch.zeros(geometry.num_cells)
        for rule in self._pieces.rules(2):
            speeds = self._velocity(rule).abs().amax((0, 2))
            self.cell_speeds.scatter_reduce_(0, rule.cells, speeds, "amax")
        self._require_finite(self.cell_speeds)
        self.speed = largest(geometry.comm, self.cell_speeds)
        self.outflow, self.inflow = self._open_facets()

    def holds_for(self, tape: Tape, data: Snapshot) -> bool:
        """Whether the mesh and the velocity are still the same."""
        same = tape is self._tape and data.agrees_with(self._data, tape.terminals(self._nodes))
        return not anywhere(self.geometry.comm, not same)

    def _require_finite(self, values: Tensor) -> None:
        message = "velocity evaluates to NaN or infinity."
        require(self.geometry.comm, values.isfinite().all(), message)

    def _values(self, nodes: Sequence[int], points: Points) -> Tensor:
        values = self._tape.evaluate(nodes, points, self._data)
        return torch.stack([value.expand(points.shape) for value in values])

    def _velocity(self, points: Points) -> Tensor:
        return self._values(self._nodes, points)[self.geometry.axes]

    def _facets(self, mask: Tensor) -> Pieces:
        return self._tape.resolve(Pieces.of_facets(self.geometry, mask), self._nodes, self._data)[0]

    def normal_velocity(self, points: Points) -> Tensor:
        """β·n at points on facets, shape (P, Q). This is not collective."""
        return (self._velocity(points) * points.normal).sum(0)

    def rounding(self, cells: Tensor) -> Tensor:
        """The normal velocity that counts as zero on some cells. This is not collective."""
        return _WALL * self.cell_speeds[cells] + STILL * self.speed

    def _open_facets(self) -> Tensor:
        geometry = self.geometry
        facets = self._facets(geometry.exterior)
        t = torch.linspace(1e-6, 1 - 1e-6, _FACET_SAMPLES)
        points = facets.at(torch.stack([1 - t, t], dim=1) if facets.dim else torch.ones(1, 1))
        velocity = self._values(self._nodes, points)
        self._require_finite(velocity)
        normal_parts = np.delete(velocity.abs().numpy(), geometry.axes, axis=0)
        message = "velocity has a component that points out of the mesh's plane."
        require(geometry.comm, (normal_parts <= _WALL * self.speed).all(), message)

        flux = (velocity[geometry.axes] * points.normal).sum(0)
        masks = torch.zeros(2, *geometry.exterior.shape, dtype=torch.bool)
        for mask, signed in zip(masks, (flux, -flux), strict=True):
            crossed = facets[signed.amax(1) > self.rounding(facets.cells)]
            mask[crossed.cells, crossed.labels] = True
        return masks

    @cached_property
    def fluxes(self) -> FacetFluxes:
        """The flux through every facet."""
        geometry = self.geometry
        middles = geometry.corners[geometry.facet_corners].mean(1).T
        sums = torch.zeros(3 + geometry.tdim, geometry.exterior.numel())
        for rule in self._facets(torch.ones_like(geometry.exterior)).rules(_FLUX_DEGREE):
            assert rule.labels is not None
            flux = self.normal_velocity(rule) * rule.weights
            offset = rule.x - Points(geometry, rule.cells, middles[:, rule.labels, None]).x
            parts = flux.clamp(min=0), -flux.clamp(max=0), rule.weights, *(offset * flux)
            rows = rule.cells * middles.shape[1] + rule.labels
            sums.index_add_(1, rows, torch.stack([p.expand(rule.shape).sum(1) for p in parts]))
        leaving, entering, sizes, *moments = sums.unflatten(1, geometry.exterior.shape).numpy()
        rounding = self.rounding(torch.arange(geometry.num_cells)).numpy()[:, None] * sizes
        return FacetFluxes(leaving, entering, rounding, np.array(moments) / sizes)

    @cached_property
    def has_normal_jumps(self) -> bool:
        """Whether β·n jumps across a facet or a switch, so that div β is not a function."""
        geometry, fluxes = self.geometry, self.fluxes
        allowed = _JUMP[geometry.tdim] * fluxes.through_cells + fluxes.rounding.sum(1)
        limit = self.sum_of_sides(allowed[:, None])
        gaps = np.abs([self.sum_of_sides(part) for part in (fluxes.net, *fluxes.tilt)])
        jumps = ((gaps > limit) & ~geometry.exterior.numpy()).any()
        if self._tape.level_sets(self._nodes):
            # A jump inside a cell breaks the divergence theorem on it.
            produced = torch.zeros(geometry.num_cells)
            for rule in self._pieces.rules(_FLUX_DEGREE):
                divergence = self._values([self._divergence], rule)[0]
                produced.index_add_(0, rule.cells, (divergence * rule.weights).sum(1))
            jumps |= (np.abs(fluxes.net.sum(1) - produced.numpy()) > limit.max(1)).any()
        return anywhere(geometry.comm, jumps)

    def sum_of_sides(self, values: np.ndarray) -> np.ndarray:
        """Add up values of shape (cells, facets) over the two sides of each facet."""
        facets = self.geometry.cell_facets
        index_map = self.geometry.mesh.topology.index_map(self.geometry.tdim - 1)
        size = index_map.size_local + index_map.num_ghosts
        sums = np.bincount(facets.ravel(), np.broadcast_to(values, facets.shape).ravel(), size)
        return sum_over_sharers(index_map, sums)[facets]

    @cached_property
    def is_one_way(self) -> bool:
        """Whether some direction has a positive component of β everywhere."""
        comm, counts = self.geometry.comm, np.zeros(_SECTORS)
        for rule in self._pieces.rules(2):
            velocity = self._velocity(rule).flatten(1)
            angles = torch.atan2(velocity[-1] * (len(velocity) > 1), velocity[0]) + _SECTOR_OFFSET
            counts += np.histogram(angles % (2 * np.pi), _SECTORS, (0, 2 * np.pi))[0]
        used = np.flatnonzero(total(comm, counts))
        moving = not anywhere(comm, (self.cell_speeds <= STILL * self.speed).any())
        return bool(moving and np.diff(used, append=used[0] + _SECTORS).max() > _SECTORS / 2)

    def speed_at_sources(self, positions: Pieces) -> Tensor:
        """The speed at the point sources of this rank, which must not be zero."""
        speeds = self._velocity(positions.corners()).abs()[0, :, 0]
        message = "point_sources: the velocity is zero at a source, so the solution is not in L²."
        require(self.geometry.comm, (speeds > STILL * self.speed).all(), message)
        return speeds
