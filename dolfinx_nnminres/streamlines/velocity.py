"""A velocity: its values, its speed, and where it enters and leaves the mesh."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import anywhere, largest, require, total
from ..cells.geometry import Points
from ..cutting import FIT_DEGREE, Pieces
from ..forms.expressions import Snapshot, Tape
from ..forms.integrand import Integrand
from ..forms.reading import Term
from ..forms.region import Region
from ..forms.walls import STILL, WALL, without_noise

# Directions must fall this short of a half turn, in radians, since they are only sampled.
_ONE_WAY_MARGIN = 0.05


class Velocity:
    """β at the values of one snapshot. Construction and all properties are collective.

    Speeds count the mesh's extent along each axis as 1, so each axis may have its own unit.

    Args:
        cells: The cells, cut to fit β. Their operator holds the terms −β·∇v.
        is_continuous: Whether β·n is meant to have no jumps, so that any are errors of the data.

    Attributes:
        terms: The terms −β·∇v.
        divergence_terms: The terms v div β, between the switches.
        speed: The top speed.
        cell_speeds: That on each cell.
        switching: The cells in which β has a switch.
    """

    def __init__(self, cells: Region, is_continuous: bool = False) -> None:
        tape = cells.tape
        self._tape = cells.tape
        geometry = tape.geometry
        self.is_continuous = is_continuous
        self.geometry = geometry
        self.terms = [t for t in cells.operator if t.entries[0]]
        slopes = ((t, tape.derivative(t.node, t.entries[0] - 1)) for t in self.terms)
        self.divergence_terms = [
            replace(term, entries=(0, 0), node=tape.negative(slope)) for term, slope in slopes
        ]
        self.cells = replace(cells, inner=[], operator=self.terms + self.divergence_terms, load=[])
        self._nodes = [term.node for term in self.terms]
        self.switching = torch.zeros(geometry.num_cells, dtype=torch.bool)
        self.switching[cells.pieces.cells] = bool(tape.level_sets(self._nodes))
        self._scale = torch.from_numpy(geometry.scale)[:, None, None]
        self.cell_speeds = torch.zeros(geometry.num_cells)
        for rule in cells.sample():
            speeds = (self(rule) / self._scale).abs().amax((0, 2))
            self.cell_speeds.scatter_reduce_(0, rule.cells, speeds, "amax")
        self._require_finite(self.cell_speeds)
        self.speed = largest(geometry.comm, self.cell_speeds)

    @classmethod
    def of_nodes(
        cls, tape: Tape, nodes: Sequence[int], data: Snapshot, is_continuous: bool = False
    ) -> "Velocity":
        """The velocity with a node for each of its gdim components."""
        geometry = tape.geometry
        terms = [
            Term((1 + i, 0), tape.negative(nodes[a])) for i, a in enumerate(geometry.axes.tolist())
        ]
        velocity = cls(Region.of_cells(tape, data, [], terms, [])[0], is_continuous)
        limit = WALL * velocity.speed * geometry.diameter
        across = [node for axis, node in enumerate(nodes) if axis not in geometry.axes]
        rules = velocity.cells.sample() if across else ()
        is_flat = all(v.abs().max() <= limit for r in rules for v in tape.evaluate(across, r, data))
        message = "velocity has a component that points out of the mesh's plane."
        require(geometry.comm, is_flat, message)
        return velocity

    def holds_for(self, tape: Tape, data: Snapshot) -> bool:
        """Whether the mesh and the velocity are still the same. Collective."""
        same = tape is self._tape and data.agrees_with(self.cells.data, tape.terminals(self._nodes))
        return not anywhere(self.geometry.comm, not same)

    def without(self, cells: Tensor) -> "Velocity":
        """The same velocity, but zero on the marked cells."""
        result = copy.copy(self)
        result.terms, result.divergence_terms = (
            [term.without(cells) for term in terms] for terms in (self.terms, self.divergence_terms)
        )
        result.cell_speeds = self.cell_speeds.where(~cells, 0)
        return result

    def _require_finite(self, values: Tensor) -> None:
        message = "velocity evaluates to NaN or infinity."
        require(self.geometry.comm, values.isfinite().all(), message)

    def __call__(self, points: Points) -> Tensor:
        """β, shape (tdim, P, Q)."""
        return -Integrand(replace(self.cells, operator=self.terms), points).gradient_factor()

    def in_reference(self, points: Points) -> Tensor:
        """β in reference coordinates, shape (tdim, P, Q)."""
        return (points.inverse * self(points)).sum(1)

    def divergence(self, points: Points) -> Tensor:
        """The divergence of β, shape (P, Q)."""
        return self.cells.scalar(self.divergence_terms, points)

    def influx(self, points: Points) -> Tensor:
        """−β·n at points on facets, or zero where that is a rounding error, shape (P, Q)."""
        speeds = self.cell_speeds[points.cells, None] + STILL / WALL * self.speed
        return without_noise(-(self(points) * points.normal).sum(0), points, speeds)

    def facet_pieces(self, mask: Tensor) -> Pieces:
        """The marked facets, cut to fit β. Collective."""
        facets = Pieces.of_facets(self.geometry, mask)
        return self._tape.resolve(facets, self._nodes, self.cells.data)[0]

    @cached_property
    def _open_facets(self) -> Tensor:
        facets = self.facet_pieces(self.geometry.exterior)
        # On each piece β·n is close to a polynomial, which gets two samples for each zero.
        t = torch.linspace(1e-6, 1 - 1e-6, 2 * FIT_DEGREE[1] + 1)
        influx = self.influx(
            facets.at(torch.stack([1 - t, t], 1) if facets.dim else t[None, :1] ** 0)
        )
        self._require_finite(influx)
        masks = torch.zeros(2, *self.geometry.exterior.shape, dtype=torch.bool)
        for mask, signed in zip(masks, (influx, -influx), strict=True):
            crossed = facets[signed.amax(1) > 0]
            mask[crossed.cells, crossed.labels] = True
        return masks

    @property
    def inlets(self) -> Tensor:
        """The facets on any part of which the flow enters, shape (cells, facets)."""
        return self._open_facets[0]

    @property
    def outlets(self) -> Tensor:
        """Those on any part of which it leaves."""
        return self._open_facets[1]

    @cached_property
    def is_one_way(self) -> bool:
        """Whether some direction has a positive component of β everywhere."""
        comm = self.geometry.comm
        if anywhere(comm, (self.cell_speeds <= STILL * self.speed).any()):
            return False
        parts = [(self(rule) / self._scale).flatten(1) for rule in self.cells.sample()]
        velocity = torch.cat([torch.zeros(self.geometry.tdim, 0), *parts], dim=1).numpy()
        directions = np.sign(velocity[0]) + 0j
        if len(velocity) == 2:
            directions = np.exp(1j * np.arctan2(velocity[1], velocity[0]))
        # If they lie within a half turn, so does their mean.
        mean = complex(*total(comm, [directions.real.sum(), directions.imag.sum()])) or 1
        angles = np.angle(directions / mean)
        return largest(comm, angles) + largest(comm, -angles) < np.pi - _ONE_WAY_MARGIN
