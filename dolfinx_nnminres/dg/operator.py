"""The matrix and load of the DG method on some polygons."""

import copy
import logging
from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse import csgraph, csr_array
from torch import Tensor

from ..backend.blocks import invert
from ..backend.coupled_blocks import Blocks, GeneralSystem
from ..backend.parallel import anywhere, largest, total
from ..cells.geometry import batches
from ..cutting.interfaces import Interfaces
from ..cutting.local_polynomials import (
    PolygonFunction,
    apply,
    local_inverse,
    moments,
    powers,
    times,
    times_rows,
)
from ..cutting.pieces import Rule
from ..cutting.polygons import Polygons
from .coefficients import Coefficients
from .face_tables import add_moments, add_products, traces
from .fluxes import BoundaryFlux, InnerFlux

logger = logging.getLogger(__package__)

#: Up to this many polygons, factorisations cost less than the work around them.
FEW_POLYGONS = 6000
# Data on the boundary are close to polynomials of this degree on its pieces.
_DATA_DEGREE = 8
# A solver that misses a constant by this much has met a null space. An eddy at a Péclet number of
# 1e12 costs a hundredth of it.
_UNDETERMINED = 0.03
# An inflow below this fraction of the largest flux through a face is a wall's rounding error.
_WALL = 1e-12
_NOT_UNIQUE = (
    "The problem has no unique solution: {}. Give a fixed value, an exchange or an inflow on the "
    "boundary, or a reaction."
)


class Operator:
    """The DG method of a degree. All methods are collective, and it is factorised only once.

    Functions are coefficients of monomials on each polygon. Functionals hold values on the
    monomials of the next degree too, since those test the residual of the solution.

    Attributes:
        powers: The monomials of the next degree.
        size: The number of those of the solution.
        rules: Rules on the polygons, labelled by the polygon of each group.
        tables: The monomials at the points of each rule.
        mass: Their mass matrices, shape (polygons, n, n).
        load: The functional of all sources and boundary data, shape (polygons, n).
        reactions: The mean of γ on each polygon.
        is_iterative: Whether solves may iterate. That pays for a few, in a strong flow.
        diagonal: The matrix's blocks within each polygon, shape (polygons, n, n).
    """

    def __init__(
        self,
        coefficients: Coefficients,
        polygons: Polygons,
        degree: int,
        prefix: str,
        may_iterate: bool = False,
    ) -> None:
        self.coefficients, self.polygons, self.degree = coefficients, polygons, degree
        self.comm, self._prefix, tdim = polygons.geometry.comm, prefix, polygons.geometry.tdim
        self.is_iterative = may_iterate
        self._system: GeneralSystem | None = None
        self.powers, self.size = powers(tdim, degree + 1), powers(tdim, degree).size
        self.rules = list(coefficients.rules(polygons, 2 * degree + 2))
        self.faces = Interfaces(polygons, coefficients.boundary.pieces)
        self.inner = InnerFlux(coefficients, self.faces, degree, 2 * degree + 2)
        self.outer = BoundaryFlux(
            coefficients, self.faces.outer(2 * degree + 2 + _DATA_DEGREE), degree
        )
        self.inner_table, self.outer_table = (
            s.table(self.powers) for s in (self.inner, self.outer)
        )
        self._integrate()
        for side, table, factors in (
            (self.inner, self.inner_table, self.inner.own),
            (self.outer, self.outer_table, self.outer.terms[:, :2]),
        ):
            add_products(self.diagonal, side.face.owners, table, factors, table)
        given = self.outer.terms[:, 2].transpose(0, 1).flatten(1)[:, :, None]
        self.load.index_add_(0, self.outer.face.owners, -(self.outer_table @ given)[:, :, 0])
        if (positions := coefficients.positions) is not None:
            points = positions.corners()
            found = polygons.locate(points.cells, points.reference[:, :, 0])
            values = self.powers(polygons.local(points, found))[:, :, 0]
            self.load.index_add_(0, found, (values * coefficients.magnitudes[positions.labels]).T)

    def _integrate(self) -> None:
        """Products of monomials are monomials, so each block follows from moments of the data."""
        data, polygons, n = self.coefficients, self.polygons, self.powers.size
        axes = range(1, 1 + polygons.geometry.tdim)
        doubled, products = powers(len(axes), 2 * self.powers.degree), self.powers.products
        advection = -products[1:, 0] if data.conservative else products[0, 1:]
        terms = torch.cat([products[0, :1], advection, products[1:, 1:].flatten(0, 1)])
        sums, self.tables = torch.zeros(len(polygons), 2 + len(terms), doubled.size), []
        for rule in self.rules:
            assert rule.labels is not None
            velocity, diffusion = data.transport(polygons, rule, rule.labels)
            inverse = local_inverse(polygons, rule, rule.labels)
            rows = [apply(inverse, apply(diffusion, row)) for row in inverse]
            scalars = data.values([data.source, data.reaction], rule)
            scalars[0] = data.supplied(scalars[0], rule)
            parts = torch.ones(1, *rule.shape), scalars, apply(inverse, velocity), *rows
            table = doubled(polygons.local(rule, rule.labels))
            sums.index_add_(0, rule.labels, moments(torch.cat(parts) * rule.weights, table))
            self.tables.append(table[:n].clone())
        self.mass = (sums[:, 0] @ products[0, 0].flatten(1)).unflatten(1, (n, n))
        self.load, self._has_reaction = sums[:, 1, :n].clone(), bool(sums[:, 2].any())
        self.reactions = sums[:, 2, 0] / sums[:, 0, 0]
        # Each entry takes one moment of each datum, so the map from moments to blocks is sparse.
        to_block = csr_array(terms.reshape(-1, n * n).T.numpy())
        blocks, data_moments = np.empty((len(sums), n * n)), sums[:, 2:].flatten(1).numpy()
        for batch in batches(len(blocks), n * n):
            blocks[batch] = (to_block @ data_moments[batch].T).T
        self.diagonal = torch.from_numpy(blocks).unflatten(1, (n, n))

    def moments(self, density: Callable[[Rule], Tensor]) -> Tensor:
        """The functional of a function, which takes each of ``rules`` to its values."""
        result = torch.zeros_like(self.load)
        for rule, table in zip(self.rules, self.tables, strict=True):
            assert rule.labels is not None
            result.index_add_(
                0, rule.labels, moments((density(rule) * rule.weights)[None], table)[:, 0]
            )
        return result

    def function(self, coefficients: Tensor) -> PolygonFunction:
        """The function with some coefficients."""
        return PolygonFunction(self.polygons, coefficients)

    def project(self, functional: Tensor) -> Tensor:
        """The function that has a functional's moments, as far as its degree goes."""
        n = functional.shape[1]
        return torch.linalg.solve(self.mass[:, :n, :n], functional)

    def squares(self, coefficients: Tensor) -> Tensor:
        """The square of a function's L² norm on each polygon."""
        n = coefficients.shape[1]
        return (times(self.mass[:, :n], coefficients) * coefficients).sum(1)

    def defect(self, w: Tensor, load: Tensor) -> Tensor:
        """What a function leaves of a load. For its solution, only the next degree is not zero."""
        owners, other = self.inner.face.owners, self.inner.other
        theirs = self.faces.across(traces(self.inner_table, owners, w)).chunk(2, dim=1)
        fluxes = torch.cat([row[0] * theirs[0] + row[1] * theirs[1] for row in other], dim=1)
        return load - add_moments(times(self.diagonal, w), owners, self.inner_table, fluxes)

    def shifted(self, blocks: Tensor) -> "Operator":
        """This operator plus blocks on its diagonal, in their degree, for many solves."""
        result, n = copy.copy(self), blocks.shape[1]
        result.size, result.diagonal = n, self.diagonal[:, :n, :n] + blocks
        result._system = result._factorise(is_reused=True)
        return result

    def _is_advective(self) -> bool:
        """Whether the flow outweighs diffusion on most faces, and the mesh is large."""
        faces = self.inner.coupling.sum(1), self.inner.flow.abs().sum(1)
        coupling, flow = (
            torch.zeros(len(self.polygons)).index_add(0, self.inner.face.owners, f) for f in faces
        )
        count, advective = total(self.comm, [len(flow), int((coupling < flow).sum())])
        return count > FEW_POLYGONS and 2 * advective > count

    def _factorise(self, is_reused: bool = False) -> GeneralSystem:
        """The system, with rows in the order of the flow and scaled to a unit diagonal."""
        n, count, owners, faces = self.size, len(self.polygons), self.inner.face.owners, self.faces
        self._inverses = self.diagonal[:, :n, :n].clone(memory_format=torch.contiguous_format)
        invert(self._inverses.numpy())
        if anywhere(self.comm, not np.isfinite(self._inverses.numpy()).all()):
            raise RuntimeError("A polygon's block of the DG matrix is singular.")
        first = self.comm.exscan(count) or 0
        upstream = faces.across(first + owners) - first
        enters = (self.inner.flow.sum(1) < 0) & (upstream >= 0) & (upstream < count)
        graph = np.ones(int(enters.sum())), (owners[enters].numpy(), upstream[enters].numpy())
        # SciPy numbers each component after all those that it points to.
        labels = csgraph.connected_components(
            csr_array(graph, shape=(count,) * 2), connection="strong"
        )[1]
        self._order = torch.from_numpy(np.argsort(labels, kind="stable"))
        self._places = self._order.argsort()
        table, rows = self.inner_table, self._places[owners]
        values = torch.from_numpy(np.zeros((len(rows), n, n)))
        add_products(values, torch.arange(len(rows)), table, self.inner.other, faces.across(table))
        blocks = Blocks(
            rows, faces.across(first + rows), times_rows(self._inverses, owners, values)
        )
        is_iterative = self.is_iterative and self._is_advective()
        return GeneralSystem(self.comm, count, blocks, self._prefix, is_iterative, is_reused)

    def solve(self, load: Tensor, transposed: bool = False) -> Tensor:
        """The solution for a load, or that of the adjoint problem."""
        system = self._system = self._system or self._factorise()
        rhs = load[:, : self.size]
        rhs = rhs if transposed else times(self._inverses, rhs)
        solution = system.solve(rhs[self._order], transposed)[self._places]
        self.is_iterative = system.is_iterative
        return times(self._inverses.mT, solution) if transposed else solution

    def check_unique(self) -> None:
        """Raise unless the data fix the solution."""
        outer, comm = self.outer, self.comm
        noise = _WALL * max(largest(comm, side.flow.abs()) for side in (self.inner, outer))
        is_open = outer.is_fixed | (outer.transfer > noise * ~outer.acts)
        if self.coefficients.conservative:
            is_open |= outer.flow > noise
        if not anywhere(comm, self._has_reaction or is_open.any()):
            raise ValueError(_NOT_UNIQUE.format("its boundary has only fluxes, and nothing reacts"))
        constant = torch.zeros(len(self.polygons), self.size)
        constant[:, 0] = 1
        try:
            found = self.solve(-self.defect(constant, torch.zeros_like(self.load)))
            missed = largest(comm, (found - constant)[:, 0].abs())
        except RuntimeError as failure:
            logger.info("%s", failure)
            missed = np.inf
        if missed > _UNDETERMINED:
            cause = "in a part of the mesh, neither the flow nor diffusion brings a value"
            raise ValueError(_NOT_UNIQUE.format(cause))

    def destroy(self) -> None:
        """Free the factors now, so that two sets never coexist."""
        if self._system is not None:
            self._system.destroy()
            self._system = None
