"""The DG method for what is linear in one species: β·∇u − div(κ∇u) + γu = f, and the conditions."""

import copy
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from ..backend.parallel import total
from ..cells.geometry import batches
from ..cutting.local_polynomials import apply, moments, powers
from .coefficients import Coefficients
from .face_tables import add_products
from .fluxes import BoundaryFlux, InnerFlux
from .space import Space


class _InCells(NamedTuple):
    """β and κ in local coordinates, and γ, each times the weights of a rule."""

    velocity: Tensor
    diffusion: Tensor
    reaction: Tensor


@cache
def _to_blocks(tdim: int, degree: int, conservative: bool) -> csr_array:
    """The map from the moments of γ, β and κ to a polygon's block.

    Products of monomials are monomials, so each entry takes one moment of each datum.
    """
    products = powers(tdim, degree).products
    advection = -products[1:, 0] if conservative else products[0, 1:]
    terms = torch.cat([products[0, :1], advection, products[1:, 1:].flatten(0, 1)])
    return csr_array(terms.flatten(0, 1).flatten(1).T.numpy())


class Operator:
    """The residual of the method on a space, and the blocks of its matrix. Methods are collective.

    Autograd can follow the residual, both to the function and to the data.
    """

    def __init__(self, space: Space, coefficients: Coefficients) -> None:
        self.space, self.coefficients = space, coefficients
        self.inner = InnerFlux(coefficients, space.faces, space.inner, space.degree)
        self.outer = BoundaryFlux(coefficients, space.outer, space.degree)
        self.in_cells = []
        for rule, place in zip(space.rules, space.in_cells, strict=True):
            velocity, diffusion = coefficients.transport(space.polygons, rule, place.owners)
            rows = [apply(place.inverse, apply(diffusion, row)) for row in place.inverse]
            reaction = coefficients.values([coefficients.nodes.reaction], rule)[0]
            parts = apply(place.inverse, velocity), torch.stack(rows), reaction
            self.in_cells.append(_InCells(*(part * rule.weights for part in parts)))

    def with_load(self, coefficients: Coefficients) -> "Operator":
        """The same matrix, with the sources and boundary values of another time."""
        # The copy shares whatever has been computed by then.
        _ = self.load, self.losses
        result, nodes, clock = copy.copy(self), coefficients.nodes, coefficients.cells.data.clock
        result.coefficients, stale = coefficients, ["load"]

        def is_timed(outputs: list[int]) -> bool:
            return any(terminal is clock for terminal in coefficients.tape.terminals(outputs))

        if is_timed(nodes.on_boundary):
            result.outer = copy.copy(self.outer)
            result.outer.take_values(coefficients)
            stale.append("_boundary_load")
        if is_timed([nodes.source, *nodes.given["point_sources"]]):
            stale.append("sources")
        for name in stale:
            del vars(result)[name]
        return result

    @cached_property
    def sources(self) -> Tensor:
        """The functional of f and of the point sources, on the monomials of the next degree."""
        data, space = self.coefficients, self.space
        result = space.moments_of(
            lambda rule: data.supplied(data.values([data.nodes.source], rule)[0], rule)
        )
        if data.positions is None:
            return result
        points = data.positions.corners()
        found = space.polygons.locate(points.cells, points.reference[:, :, 0])
        values = space.powers(space.polygons.local(points, found))[:, :, 0]
        return result.index_add(0, found, (values * data.magnitudes).T)

    @cached_property
    def _boundary_load(self) -> Tensor:
        space, zero = self.space, torch.zeros(1, *self.outer.flow.shape)
        given = [(space.on_outer, self.outer.densities(*self.outer.fluxes(zero, zero)))]
        return -space.functional(given, 1, space.size)[0]

    @cached_property
    def load(self) -> Tensor:
        """The residual of the function that is zero, except for fixed values inside the mesh."""
        return self.sources[:, : self.space.size] + self._boundary_load

    def residual(self, w: Tensor, size: int | None = None, has_load: bool = True) -> Tensor:
        """The functionals load − A w, for functions of shape (k, polygons, n).

        It works with differences and fluxes, not with the matrix. So what leaves one polygon enters
        the next, whatever rounding does to the matrix of a stiff problem.

        Args:
            w: The functions.
            size: The number of monomials that test them. The default is n.
            has_load: Whether sources and boundary values count.
        """
        space, jets, parts = self.space, self.space.jets(w), []
        for place, (velocity, diffusion, reaction) in zip(
            space.in_cells, self.in_cells, strict=True
        ):
            u = place.values(jets)
            loss, flux = reaction * u[0], apply(diffusion[:, :, None], u[1:])
            if self.coefficients.conservative:
                flux = flux - velocity[:, None] * u[0]
            else:
                loss = loss + (velocity[:, None] * u[1:]).sum(0)
            parts.append((place, torch.cat([loss[None], flux])))
        for place, side in ((space.on_inner, self.inner), (space.on_outer, self.outer)):
            u = place.values(jets)
            parts.append((place, side.densities(*side.fluxes(u[0], side.slopes(u), has_load))))
        applied = space.functional(parts, len(w), size := size or space.size)
        return self.sources[:, :size] - applied if has_load else -applied

    @cached_property
    def losses(self) -> Tensor:
        """∫ γ v for each monomial v, shape (polygons, n)."""
        sums = torch.zeros(len(self.space.polygons), 1, self.space.size)
        for place, data in zip(self.space.in_cells, self.in_cells, strict=True):
            place.add_moments(sums, data.reaction[None])
        return sums[:, 0]

    @cached_property
    def fingerprint(self) -> np.ndarray:
        """Sums over all ranks that two operators share only if they have the same matrix."""
        arrays = [
            torch.cat([torch.zeros(0), *(data[i].ravel() for data in self.in_cells)])
            for i in range(3)
        ]
        return total(self.space.comm, [fingerprint(a) for a in (*arrays, self.outer.transfer)])

    @cached_property
    def tables(self) -> tuple[Tensor, Tensor]:
        """The monomials of the next degree and their fluxes, on inner and outer faces."""
        return self.inner.table(self.space.powers), self.outer.table(self.space.powers)

    @cached_property
    def diagonal(self) -> Tensor:
        """The matrix's blocks within each polygon, in the next degree, shape (polygons, n, n)."""
        space, tdim, n = self.space, self.space.geometry.tdim, self.space.powers.size
        doubled = powers(tdim, 2 * space.powers.degree)
        sums = torch.zeros(len(space.polygons), 1 + tdim + tdim**2, doubled.size)
        for place, (velocity, diffusion, reaction) in zip(
            space.in_cells, self.in_cells, strict=True
        ):
            table = doubled(space.polygons.local(place.points, place.owners))
            data = torch.cat([reaction[None], velocity, diffusion.flatten(0, 1)])
            sums.index_add_(0, place.owners, moments(data, table))
        to_blocks = _to_blocks(tdim, space.powers.degree, self.coefficients.conservative)
        blocks, data_moments = np.empty((len(sums), n * n)), sums.flatten(1).numpy()
        for batch in batches(len(blocks), n * n):
            blocks[batch] = (to_blocks @ data_moments[batch].T).T
        result = torch.from_numpy(blocks).unflatten(1, (n, n))
        sides: list[InnerFlux | BoundaryFlux] = [self.inner, self.outer]
        for side, table in zip(sides, self.tables, strict=True):
            add_products(result, side.face.owners, table, side.own, table)
        return result

    def couplings(self) -> Tensor:
        """The block of each inner face, in the row of its polygon and the column of its twin's."""
        table, n = self.tables[0], self.space.size
        blocks = torch.from_numpy(np.zeros((len(table), n, n)))
        other = self.space.faces.across(table)
        return add_products(blocks, torch.arange(len(table)), table, self.inner.other, other)


def fingerprint(array: Tensor) -> float:
    """A sum of the entries with weights that follow no pattern of a mesh."""
    return float(array.ravel() @ _weights(array.numel()))


@lru_cache(maxsize=16)
def _weights(count: int) -> Tensor:
    return 1 + (torch.arange(count) * np.sqrt(2)).frac()
