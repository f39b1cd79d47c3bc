"""The transport of all species at one time and one iterate: its residual and its matrix.

It is the residual of ``operator.py``, in compiled loops. The matrix is hybridised: with the traces
û = Σ shares · w over the two sides of each face, it takes w to own · w + pullsᵀ · û.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..backend.dense_blocks import Array
from ..backend.parallel import total
from ..backend.ragged import Indices
from ..forms.walls import WALL
from . import trace_loops, transport_loops
from .space import Space
from .transport_loops import FLOW, PENALTY, Medium


class Blocks(NamedTuple):
    """The hybridised matrix of each species.

    Attributes:
        own: The block of each polygon for û = 0, shape (species, polygons, n, n).
        pulls: What a unit û at a point adds to its polygon's rows, shape (species, F, Q, n).
        shares: What the monomials add to û there, of the same shape.
        moving: The species that have traces on any rank. One that stands still needs none.
    """

    own: Array
    pulls: Array
    shares: Array
    moving: Indices


def across(space: Space, values: Array) -> Array:
    """For rows of values at the points of the inner faces, those of the other side."""
    by_face = values.reshape(*space.inner.points.shape, *values.shape[1:])
    return space.faces.twins.across(by_face).reshape(values.shape)


@lru_cache(maxsize=16)
def _irregular(count: int) -> Array:
    return 1 + np.arange(count) * np.sqrt(2) % 1


def fingerprints(rows: Array) -> Array:
    """Sums along the last axis, with weights that follow no pattern of a mesh."""
    return rows @ _irregular(rows.shape[-1])


def least_eigenvalues(matrices: Array) -> Array:
    """Those of symmetric matrices of size one or two, along the last axes."""
    mean = (matrices[..., 0, 0] + matrices[..., -1, -1]) / 2
    mixed = matrices[..., 0, 1] if matrices.shape[-1] > 1 else 0
    return mean - np.hypot(matrices[..., 0, 0] - mean, mixed)


class Transport:
    """Functions have the shape (species, polygons, n). All methods are collective.

    Args:
        space: The space.
        medium: The data at its points.
        conditions: Those on the boundary, shape (species, 6, points).
        sources: The functionals of the sources.
        like: Another transport that is known to have the same matrix.
    """

    def __init__(
        self,
        space: Space,
        medium: Medium,
        conditions: Array,
        sources: Array,
        like: "Transport | None" = None,
    ) -> None:
        self.space = space
        self.medium = medium
        self.conditions = conditions
        self.sources = sources
        self._like = like

    @property
    def matrix(self) -> "Transport":
        """The first transport that had this matrix. It keeps all that depends on that alone."""
        return self._like or self

    def _on_boundary(self, w: Array, has_load: bool, residual: Array) -> Array:
        fluxes = np.empty((self.conditions.shape[2], len(w), 2))
        given = self.space.on_faces, self.medium, self.conditions, w, float(has_load)
        transport_loops.subtract_boundary(*given, residual, fluxes)
        return fluxes

    def _inside(self, w: Array, has_load: bool, residual: Array) -> Array:
        space = self.space
        traces, fluxes = np.zeros((2, len(self.medium.twins), len(w), 2))
        transport_loops.find_traces(space.on_faces, self.medium.sides, w, traces)
        given = space.on_cells, space.on_faces, self.medium, traces, across(space, traces)
        transport_loops.subtract_interior(*given, w, float(has_load), residual, fluxes)
        return fluxes

    def residual(self, w: Array, has_load: bool = True) -> Array:
        """The functionals load − A w, or without sources and boundary values −A w.

        It works with differences and fluxes, not with the matrix. So what leaves one polygon enters
        the next, whatever rounding does to the matrix of a stiff problem.
        """
        result = self.sources.copy() if has_load else np.zeros(w.shape)
        self._inside(w, has_load, result)
        self._on_boundary(w, has_load, result)
        return result

    def inner_fluxes(self, w: Array, has_load: bool = True) -> Array:
        """The whole flux out of each inner face and û − w, shape (2, species, F, Q)."""
        fluxes = self._inside(w, has_load, np.zeros(w.shape))
        return fluxes.T.reshape(2, len(w), *self.space.inner.points.shape)

    def outer_fluxes(self, w: Array, has_load: bool = True) -> Array:
        """The same on the boundary."""
        fluxes = self._on_boundary(w, has_load, np.zeros(w.shape))
        return fluxes.T.reshape(2, len(w), *self.space.outer.points.shape)

    @cached_property
    def load(self) -> Array:
        """The residual of the function that is zero, except for fixed values inside the mesh."""
        result = self.sources.copy()
        self._on_boundary(np.zeros(result.shape), True, result)
        return result

    @cached_property
    def blocks(self) -> Blocks:
        """Those of its matrix."""
        space = self.space
        species, polygons, n = self.sources.shape
        own = np.zeros((species, polygons, n, n))
        tables = np.zeros((2, species, len(self.medium.twins), n))
        given = space.on_cells, space.on_faces, self.medium, self.conditions
        transport_loops.assemble(*given, own, *tables)
        pulls, shares = tables.reshape(2, species, *space.inner.points.shape, n)
        moves = total(space.comm, pulls.any((1, 2, 3)))
        return Blocks(own, pulls, shares, np.flatnonzero(moves))

    def subtract(self, w: Array, load: Array, transposed: bool = False) -> Array:
        """A load less the product of its matrix with some functions."""
        own, pulls, shares, moving = self.blocks
        first, last = (pulls, shares) if transposed else (shares, pulls)
        owners = self.space.face_owners
        parts = np.empty((len(owners), len(moving), first.shape[2]))
        trace_loops.to_faces(moving, first, owners, w, parts)
        parts += self.space.faces.twins.across(parts)
        result = load.copy()
        trace_loops.subtract_products(own, moving, last, owners, parts, w, transposed, result)
        return result

    @cached_property
    def fingerprint(self) -> Array:
        """Sums over all ranks that two transports share only if they have the same matrix."""
        medium = self.medium
        entries = fingerprints(medium.values)[medium.rows]
        sums = [
            fingerprints(entries[:, :2]),
            fingerprints(entries[:, 2:]),
            fingerprints(medium.reactions),
            fingerprints(self.conditions[:, 0]),
        ]
        return total(self.space.comm, sums).ravel()

    @cached_property
    def rates(self) -> Array:
        """The functionals ∫ γ v and ∫ v div β, with any jumps of β·n.

        The second is the mass that the advective form makes. It comes from β alone, and not from
        the fluxes, so the balance can check those.
        """
        rates = np.zeros((2, *self.sources.shape))
        transport_loops.add_rates(self.space.on_cells, self.space.on_faces, self.medium, *rates)
        return rates

    @cached_property
    def diffusions(self) -> Array:
        """∫ κ in the local coordinates of each polygon, shape (species, polygons, tdim, tdim)."""
        tdim = self.space.geometry.tdim
        sums = np.zeros((*self.sources.shape[:2], tdim, tdim))
        medium = self.medium
        transport_loops.add_diffusions(self.space.on_cells, medium.values, medium.rows, sums)
        return sums

    @cached_property
    def inner_sides(self) -> Array:
        """The flow and the penalty on the inner faces, shape (2, species, F, Q)."""
        sides = self.medium.sides[: len(self.medium.twins), :, [FLOW, PENALTY]]
        return sides.T.reshape(2, len(self.sources), *self.space.inner.points.shape)

    @cached_property
    def outer_sides(self) -> Array:
        """The same on the boundary."""
        sides = self.medium.sides[len(self.medium.twins) :, :, [FLOW, PENALTY]]
        return sides.T.reshape(2, len(self.sources), *self.space.outer.points.shape)

    @cached_property
    def flows(self) -> Array:
        """The flow out of each inner face, shape (species, F)."""
        return self.inner_sides[0].sum(2)

    @cached_property
    def directions(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether fluid enters by each face on the boundary, and whether that is beside the point.

        It is on a wall, and where the total flux is given. Both have the shape (species, F).
        """
        flows, penalties = self.outer_sides
        flow = flows.sum(2)
        is_wall = np.abs(flow) <= WALL * (penalties + flows.clip(min=0)).sum(2)
        return flow < 0, is_wall | self.medium.kinds[:, 2, :: flows.shape[2]]

    @cached_property
    def given_sizes(self) -> Array:
        """The largest value that each species is given on this rank's boundary."""
        given = np.nan_to_num(self.conditions[:, 3:], posinf=0, neginf=0)
        fixed, ambient, inflow = given.swapaxes(0, 1)
        enters = self.medium.sides[len(self.medium.twins) :, :, FLOW].T < 0
        values = np.where(self.medium.kinds[:, 0], fixed + ambient, inflow * enters)
        return np.abs(values).max(1, initial=0)
