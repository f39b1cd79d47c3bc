"""The flux of the velocity through the faces of subcells."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np
import scipy.sparse.csgraph
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...backend.parallel import anywhere
from ...backend.ragged import intervals
from ...backend.rounding import NOISE
from ...cells.geometry import Points
from ...cells.shapes import half_planes
from ...cutting import FIT_DEGREE
from ...cutting.curves import SHORTEST, Curves
from ...cutting.faces import Faces, facet_ends
from ...cutting.pieces import Pieces, Rule, gauss
from ...forms.walls import STILL, WALL
from ..flow import Array, Flow
from ..precision import QUADRATURE
from ..velocity import Velocity


def _flow_order(upstream: NDArray, downstream: NDArray, headings: NDArray) -> NDArray[np.int64]:
    """A place for each subcell, after those upstream of it as far as cycles allow."""
    count = len(headings)

    def components(edges: NDArray) -> NDArray:
        ends = downstream[edges], upstream[edges]
        graph = scipy.sparse.csr_array((np.ones(len(ends[0])), ends), shape=(count, count))
        # SciPy numbers each component after all those that it points to.
        return scipy.sparse.csgraph.connected_components(graph, connection="strong")[1]

    labels = components(np.ones(len(upstream), dtype=bool))
    # A closed streamline turns through all directions, so it is opened where its heading wraps.
    wraps = np.abs(headings[upstream] - headings[downstream]) > np.pi
    wraps &= labels[upstream] == labels[downstream]
    return np.argsort(np.argsort(components(~wraps) if wraps.any() else labels, kind="stable"))


def row_sums(values: Tensor) -> Tensor:
    """The sum of each row. On short rows, a product takes a fraction of the time of ``sum``."""
    return values @ torch.ones(values.shape[1])


class Fluxes:
    """β·n times the weights of a Gauss rule on each face. Construction is collective.

    The rule is for β·n times polynomials of the given degree.

    Attributes:
        nodes: The rule's points, as fractions of a face, shape (Q,).
        entering: The flux into the face's subcell, where that is positive, shape (faces, Q). It
            is zero on the boundary.
        upwinded: The same, but the flux out of the subcell in the cells with a normal jump.
        inflow: The flux in through each face, shape (faces,), and so ``outflow``.
        arriving: The flux out of the subcell across, where it is positive. It is zero on the
            boundary, and differs from ``entering`` only where β·n jumps.
        speeds: The flux that each cell's top speed would send through a facet.
        is_aligned: The interior faces that the flow runs along.
        has_normal_jump: The cells inside which β·n jumps, so that div β is not a function.
        leaks: The cells whose curves let the flow through, so that they are no streamlines.
    """

    def __init__(self, velocity: Velocity, faces: Faces, degree: int) -> None:
        self.faces = faces
        self.velocity = velocity
        degrees = (velocity.cells.tape.degrees[term.node] for term in velocity.terms)
        self.degree = degree + int(min(max(degrees, default=0), FIT_DEGREE[2]))
        nodes, weights = gauss(basix.CellType.interval, self.degree)
        self.nodes = nodes[:, 0].numpy()
        own, self.speeds = self._normal_velocities()
        inside = ~faces.is_exterior
        is_wall = row_sums(own.abs()).numpy() == 0
        self.is_aligned = is_wall & faces.across(is_wall) & inside

        # The arrays over all faces set the peak of memory, so they are changed in place.
        gaps = torch.from_numpy(faces.across(own.numpy())).add_(own)
        gaps.numpy()[faces.is_exterior] = 0
        lengths = torch.from_numpy(faces.ends[1] - faces.ends[0])
        moments = gaps @ torch.stack([weights, weights * (nodes[:, 0] - 0.5)], dim=1)
        self._gaps = moments[:, 0].abs().maximum(moments[:, 1].abs()).mul_(lengths)
        jumps = self._jumps(gaps)

        self.entering = own.mul_(weights).mul_(lengths[:, None]).neg().clamp_(min=0)
        self.inflow = row_sums(self.entering)
        self.outflow = row_sums(own.clamp(min=0))
        self.entering.numpy()[faces.is_exterior] = 0
        self.arriving = self.entering
        if jumps is not None and jumps.any():
            across = gaps.mul_(weights).mul_(lengths[:, None]).sub_(own).clamp_(min=0)
            self.arriving = across.where(jumps, self.entering)
        self.has_normal_jump, self.leaks = self._check_divergence()
        self.upwinded = self.entering
        if self.has_normal_jump.any():
            leaving = own.clamp_(min=0).mul_(torch.from_numpy(inside)[:, None])
            self.upwinded = leaving.where(self.has_normal_jump[faces.cells, None], self.entering)

    def _normal_velocities(self) -> tuple[Tensor, Tensor]:
        """β·n times the facet's length, shape (faces, Q), and each cell's top speed likewise."""
        faces = self.faces
        normals = torch.from_numpy(half_planes(faces.geometry.cell_type)[0])
        values = torch.empty(len(faces), len(self.nodes))
        speeds = torch.zeros(faces.geometry.num_cells)
        for chosen, points, _ in faces.rules(self.degree):
            piola = self.velocity.in_reference(_just_inside(points)) * points.determinant.abs()
            values[chosen] = (piola * normals[points.labels].T[:, :, None]).sum(0)
            speeds.scatter_reduce_(0, points.cells, piola.abs().amax((0, 2)), "amax")
        # Less than this moves no streamline off the facet, on its way through the cell.
        values.masked_fill_(values.abs() <= SHORTEST * speeds[faces.cells, None], 0)
        return values, speeds

    def _jumps(self, gaps: Tensor) -> Tensor | None:
        """Where the sides differ beyond rounding, or None if β·n is meant to be continuous."""
        if self.velocity.is_continuous:
            return None
        speeds = self.speeds.numpy()[self.faces.cells]
        allowed = NOISE * np.maximum(speeds, self.faces.across(speeds))
        return gaps.abs() > torch.from_numpy(allowed)[:, None]

    @property
    def net(self) -> Tensor:
        """The flux out through each face, less that in."""
        return self.outflow - self.inflow

    @classmethod
    def of_curves(cls, velocity: Velocity, curves: Curves, degree: int) -> "Fluxes":
        """The fluxes for the subcells of some curves. Faces also end where β switches."""
        marked = velocity.switching[:, None].expand_as(velocity.geometry.exterior)
        pieces = velocity.facet_pieces(marked) if velocity.geometry.tdim == 2 else None
        return cls(velocity, Faces(curves, pieces), degree)

    @classmethod
    def uncut(cls, velocity: Velocity) -> "Fluxes":
        """The fluxes for whole cells, with a rule for β·n times smooth data."""
        return cls.of_curves(velocity, Curves.none(velocity.geometry), FIT_DEGREE[2])

    def by_cell(self, by_face: Tensor) -> Array:
        """Sum values over the faces of each cell."""
        return np.bincount(self.faces.cells, by_face.numpy(), len(self.speeds)).astype(float)

    @cached_property
    def through_cells(self) -> Array:
        """The flux into each cell or out of it, whichever is larger."""
        return np.maximum(self.by_cell(self.inflow), self.by_cell(self.outflow))

    def has_normal_jumps(self, tolerance: float | None = None) -> bool:
        """Whether β·n jumps by some fraction of a cell's flux, so that div β is no function.

        It is collective. By default the fraction is the least that quadrature can tell.
        """
        faces = self.faces
        velocity = self.velocity
        geometry = self.faces.geometry
        still = STILL * velocity.speed * geometry.cell_volumes / geometry.cell_sizes
        rounding = len(geometry.corners) * (WALL * self.speeds + still).numpy()
        share = tolerance or QUADRATURE[geometry.tdim]
        allowed = (share * self.through_cells + rounding)[faces.cells]
        jumps = (self._gaps.numpy() > allowed + faces.across(allowed)).any()
        return anywhere(geometry.comm, jumps or self.has_normal_jump.any())

    @cached_property
    def order(self) -> NDArray[np.int64]:
        """The place of each subcell of this rank in the order of the flow. It is collective."""
        faces = self.faces
        geometry = self.faces.geometry
        local = faces.neighbours.ranks[faces.sides] == geometry.comm.rank
        entering = local & (self.inflow > self.outflow).numpy()
        x, y = (self.velocity(geometry.centres())[:, :, 0].numpy().T / geometry.scale).T
        upstream = faces.across(faces.owners)[entering]
        headings = np.arctan2(y, x)
        return _flow_order(upstream, faces.owners[entering], headings[faces.subcells.cells])

    def inflows(self) -> Array:
        """The flux into each cell, or infinity where there is none."""
        sums = self.by_cell(self.inflow)
        return np.where(sums > 0, sums, np.inf)

    def entering_shares(self) -> Array:
        """Each face's share of the flux into its cell."""
        return self.inflow.numpy() / self.inflows()[self.faces.cells]

    def _check_divergence(self) -> tuple[Tensor, Tensor]:
        """Test the divergence theorem on the subcells of cut cells, and where β switches."""
        region = self.velocity.cells
        subcells = self.faces.subcells
        cells = torch.from_numpy(subcells.cells)
        owners = torch.from_numpy(self.faces.owners)
        switches = self.velocity.switching
        is_cut = torch.from_numpy(subcells.is_cut)
        imbalance = QUADRATURE[subcells.geometry.tdim]
        leaving, entering, made = torch.zeros(3, len(subcells))
        leaving.index_add_(0, owners, self.outflow)
        entering.index_add_(0, owners, self.inflow)
        for rule, found in region.subcell_rules(subcells, 0, 0, switches | is_cut):
            made.index_add_(0, found, (self.velocity.divergence(rule) * rule.weights).sum(1))

        def by_cell(values: Tensor) -> Tensor:
            return torch.zeros_like(self.speeds).index_add(0, cells, values)

        net = leaving - entering - made
        allowed = imbalance * by_cell(leaving + entering)
        jumps = switches & (by_cell(net).abs() > allowed)
        # However thin, a subcell that has lost its inflow would amplify any source.
        is_starved = leaving > 10 * (entering + made.abs()) + NOISE * self.speeds[cells]
        is_off = net.abs() > allowed[cells] + 10 * imbalance * made.abs()
        return jumps, is_cut & ~jumps & (by_cell((is_starved | is_off).double()) > 0)


def _just_inside(points: Points) -> Points:
    """Points on facets, moved to their own side of a switch that runs along the facet."""
    centre = points.geometry.corners.mean(0)[:, None, None]
    return Points(points.geometry, points.cells, points.reference.lerp(centre, 1e-13))


class BoundaryRule(NamedTuple):
    """A rule on parts of exterior faces, and the face that each of its groups lies in."""

    rule: Rule
    faces: Tensor


def boundary_rules(flow: Flow, faces: Faces, degree: int) -> Iterator[BoundaryRule]:
    """Rules on the boundary that follow both the faces and the switches of the inflow data."""
    known = faces.neighbours
    sides, ends = facet_ends(flow.form.boundary.pieces)
    exterior = np.flatnonzero(faces.is_exterior)
    starts = faces.sides[exterior], faces.ends[0, exterior]
    sides, ends = intervals(np.append(starts[0], sides.repeat(2)), np.append(starts[1], ends))
    found = (starts[0] + 1j * starts[1]).searchsorted(sides + 1j * ends[:, 0], side="right")
    owners = torch.from_numpy(exterior[found - 1])
    cells, facets = map(torch.from_numpy, np.divmod(sides, known.per_cell))
    vertices = torch.from_numpy(known.coordinates(sides, ends)).permute(1, 2, 0)
    done = 0
    for rule in Pieces(flow.geometry, cells, facets, vertices).rules(degree):
        yield BoundaryRule(rule, owners[done : done + len(rule.cells)])
        done += len(rule.cells)
