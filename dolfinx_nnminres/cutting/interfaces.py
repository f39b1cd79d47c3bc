"""The faces of polygons: the stretches of their edges that have one neighbour, or none."""

from functools import cached_property

import basix
import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import send
from ..backend.ragged import Indices, intervals, successors
from ..backend.rounding import LAST_DIGIT
from ..cells.geometry import Points
from ..cells.neighbours import neighbours
from ..cells.shapes import half_planes
from .faces import facet_ends
from .local_polynomials import LocalPoints, linear_map
from .pieces import Pieces, gauss
from .polygons import Array, Polygons
from .twins import Twins


class FacePoints(LocalPoints):
    """Gauss points on some faces, each as one of its two polygons sees it.

    Attributes:
        points: The points. On the boundary, they are labelled by their facet.
        areas: The outward normal times the weight of each point, shape (tdim, F, Q).
        volumes: The weight times the distance from the polygon's centre, shape (F, Q).
    """

    def __init__(self, polygons: Polygons, owners: Tensor, points: Points, normals: Tensor) -> None:
        """Take reference normals, times the weights of the points, of shape (tdim, F, Q)."""
        super().__init__(polygons, points, owners)
        self._normals = normals
        normals = normals * points.determinant.abs()
        points.tables[polygons] = owners
        self.areas = points.to_physical(normals)
        offsets = points.reference - polygons.centres[owners].T[:, :, None]
        self.volumes = (normals * offsets).sum(0).abs()

    @classmethod
    def on_facets(cls, polygons: Polygons, owners: Tensor, points: Points) -> "FacePoints":
        """Any points on the facets that label them. Each has the weight of its whole facet."""
        normals = torch.from_numpy(half_planes(polygons.geometry.cell_type)[0])[points.labels]
        return cls(polygons, owners, points, normals.T[:, :, None].expand(-1, *points.shape))

    def take(self, groups: Tensor) -> "FacePoints":
        """Some of its faces."""
        normals = self._normals[:, groups]
        return FacePoints(self.polygons, self.owners[groups], self.points[groups], normals)

    @cached_property
    def weights(self) -> Tensor:
        """The weights of the points, shape (F, Q)."""
        return self.areas.square().sum(0).sqrt()


class Interfaces:
    """The faces of the polygons of this rank. Construction and ``across`` are collective.

    Each face inside the mesh is listed once for each of its polygons, with the same points.

    Args:
        polygons: The polygons.
        pieces: Parts of facets, whose ends divide the faces further.

    Attributes:
        sides: What each face lies on, as in ``Polygons.sides``. The inner faces come first.
        count: The number of inner faces.
    """

    def __init__(self, polygons: Polygons, pieces: Pieces | None = None) -> None:
        self.polygons = polygons
        geometry = polygons.geometry
        known = neighbours(geometry)
        self._comm = geometry.comm
        self._known = known
        self._facets = len(known.sides)
        cuts = np.arange(2 * len(polygons.parents))
        ranks = np.append(known.ranks, np.full(len(cuts), self._comm.rank))
        twins = np.append(known.sides, self._facets + (cuts ^ 1))
        owners, sides, first, last = polygons.edges()
        ends = np.stack([self._positions(sides, first), self._positions(sides, last)])
        if geometry.tdim == 1:
            self.sides = np.sort(sides)
            self._ends = np.tile([[0.0], [1.0]], len(sides))
            self._owners = owners[np.argsort(sides)]
        else:
            more = (sides[:0], ends[:0]) if pieces is None else facet_ends(pieces)
            self._divide(
                np.r_[sides, sides, more[0].repeat(2)], np.append(ends, more[1]), ranks, twins
            )
            starts = sides + 1j * ends.min(0)
            order = np.argsort(starts)
            found = starts[order].searchsorted(self.sides + 1j * self._ends.mean(0)) - 1
            # Rounding may start a face just before the first edge of its side.
            self._owners = owners[order[found + (sides[order[found]] != self.sides)]]

        is_outer = ranks[self.sides] < 0
        order = np.argsort(is_outer, kind="stable")
        self.sides = self.sides[order]
        self._ends = self._ends[:, order]
        self._owners = self._owners[order]
        self.count = int((~is_outer).sum())
        self.twins = Twins(self._comm, self.sides[: self.count], ranks, twins)

    @cached_property
    def _lines(self) -> Array:
        """The point at position zero of each side, and the step to position one, (2, 2, sides)."""
        ends = self._known.coordinates(np.arange(self._facets), np.array([[0.0, 1.0]]))
        facets = np.stack([ends[:, :, 0], ends[:, :, 1] - ends[:, :, 0]])
        if len(ends) == 1:
            upright = np.broadcast_to([[[0.0]], [[1.0]]], facets.shape)
            facets = np.concatenate([facets, upright], axis=1)
        a, b, c = self.polygons.planes.repeat(2, 0).T
        return np.concatenate([facets, [[-a * c, -b * c], [-b, a]]], axis=2)

    def _positions(self, sides: Indices, points: Array) -> Array:
        origins, steps = self._lines.take(sides, 2)
        return ((points.T - origins) * steps).sum(0) / (steps * steps).sum(0)

    def _divide(self, sides: Indices, positions: Array, ranks: Indices, twins: Indices) -> None:
        """Divide both sides of each line at the corners of either."""
        is_end = (sides < self._facets) & (np.abs(positions - 0.5) >= 0.5)
        sides = sides[~is_end]
        positions = positions[~is_end]
        shared = ranks[sides] >= 0
        rows = np.column_stack([twins[sides], positions])[shared]
        mirrored = send(self._comm, ranks[sides[shared]], rows)
        facets = np.arange(self._facets)
        sides = np.r_[facets, facets, sides, mirrored[:, 0].astype(np.int64)]
        positions = np.r_[0 * facets, 1 + 0 * facets, positions, mirrored[:, 1]]
        order = np.lexsort((positions, sides))
        sides = sides[order]
        positions = positions[order]
        first = successors(sides)
        # Shorter faces are what rounding leaves between two cuts that meet.
        first = first[positions[first + 1] - positions[first] > LAST_DIGIT]
        self.sides = sides[first]
        self._ends = positions[np.stack([first, first + 1])]

    def across(self, values: Tensor) -> Tensor:
        """For each inner face, its twin's row of some values. Autograd can follow it."""
        if values.requires_grad:
            return linear_map(values, self.across, self.across)
        return torch.from_numpy(self.twins.across(values.numpy()))

    @cached_property
    def leaders(self) -> Indices:
        """One of each pair of twins, over all ranks. Collective."""
        names = torch.arange(self.count) + (self._comm.exscan(self.count) or 0)
        return np.flatnonzero(names < self.across(names))

    @property
    def is_on_facet(self) -> Tensor:
        """Whether each inner face lies on a facet of the mesh, and not on a cut."""
        return torch.from_numpy(self.sides[: self.count] < self._facets)

    def inner(self, degree: int) -> FacePoints:
        """A Gauss rule on the faces inside the mesh."""
        return self._rule(np.arange(self.count), self._ends[:, : self.count], degree)

    def outer(self, pieces: Pieces, degree: int) -> FacePoints:
        """A Gauss rule on the faces of the boundary, divided at the ends of some pieces."""
        faces = np.arange(self.count, len(self.sides))
        ends = self._ends[:, self.count :]
        if pieces.dim:
            sides, positions = facet_ends(pieces)
            own = self.sides[faces]
            breaks = np.append(ends, positions.clip(0, 1))
            sides, parts = intervals(np.r_[own, own, sides.repeat(2)], breaks)
            is_long = np.diff(parts)[:, 0] > LAST_DIGIT
            found = (own + 1j * ends[0]).searchsorted((sides + 1j * parts.mean(1))[is_long]) - 1
            faces = faces[found]
            ends = parts[is_long].T
        return self._rule(faces, ends, degree)

    def _rule(self, faces: Indices, ends: Array, degree: int) -> FacePoints:
        polygons = self.polygons
        tdim = self.polygons.geometry.tdim
        nodes, weights = gauss(basix.CellType.interval, degree * (tdim - 1))
        sides = self.sides[faces]
        owners = torch.from_numpy(self._owners[faces])
        low, high = torch.from_numpy(ends[:, :, None])
        origins, steps = torch.from_numpy(self._lines.take(sides, 2))[..., None]
        reference = torch.addcmul(origins, steps, low + (high - low) * nodes[:, 0])[:tdim]
        normals = torch.stack([steps[1], -steps[0]])[:tdim]
        offsets = reference[:, :, :1] - polygons.centres[owners].T[:, :, None]
        normals = normals * (normals * offsets).sum(0).sign() * (high - low) * weights
        cells = torch.from_numpy(polygons.cells)[owners]
        facets = torch.from_numpy(sides % self._known.per_cell)
        points = Points(polygons.geometry, cells, reference, facets)
        return FacePoints(polygons, owners, points, normals)
