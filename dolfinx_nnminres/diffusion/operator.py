"""The matrix and load of the DG method on some polygons."""

import logging
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..backend.blocks import BlockSystem
from ..backend.parallel import anywhere, largest
from ..cutting.interfaces import Interfaces
from ..cutting.local_polynomials import PolygonFunction, apply, local_inverse, moments, powers
from ..cutting.pieces import Rule
from ..cutting.polygons import Polygons
from .coefficients import Coefficients
from .fluxes import BoundaryFlux, InnerFlux, mix

logger = logging.getLogger(__package__)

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
        diagonal: The matrix's blocks within each polygon, shape (polygons, n, n).
    """

    def __init__(
        self, coefficients: Coefficients, polygons: Polygons, degree: int, prefix: str
    ) -> None:
        self.coefficients, self.polygons, self.degree = coefficients, polygons, degree
        self.comm, self._prefix, tdim = polygons.geometry.comm, prefix, polygons.geometry.tdim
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
            self.diagonal.index_add_(0, side.face.owners, table @ mix(table, factors).mT)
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
            parts = torch.ones(1, *rule.shape), scalars, apply(inverse, velocity), *rows
            table = doubled(polygons.local(rule, rule.labels))
            sums.index_add_(0, rule.labels, moments(torch.cat(parts) * rule.weights, table))
            self.tables.append(table[:n].clone())
        self.mass = (sums[:, 0] @ products[0, 0].flatten(1)).unflatten(1, (n, n))
        self.load, self._has_reaction = sums[:, 1, :n].clone(), bool(sums[:, 2].any())
        self.diagonal = (sums[:, 2:].flatten(1) @ terms.reshape(-1, n * n)).unflatten(1, (n, n))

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
        return ((self.mass[:, :n, :n] * coefficients[:, None]).sum(2) * coefficients).sum(1)

    def defect(self, w: Tensor, load: Tensor) -> Tensor:
        """What a function leaves of a load. For its solution, only the next degree is not zero."""
        owners, n = self.inner.face.owners, w.shape[1]
        traces = self.faces.across(w[owners, None] @ self.inner_table[:, :n])
        received = (self.inner_table * mix(traces, self.inner.other)).sum(2)
        return (load - (self.diagonal[:, :, :n] * w[:, None]).sum(2)).index_add(
            0, owners, -received
        )

    @cached_property
    def _system(self) -> BlockSystem:
        n, owners, faces = self.size, self.inner.face.owners, self.faces
        table = self.inner_table[:, :n]
        blocks = table @ mix(faces.across(table), self.inner.other).mT
        numbers = (self.comm.exscan(len(self.polygons)) or 0) + np.arange(len(self.polygons))
        columns = faces.across(torch.from_numpy(numbers)[owners]).numpy()
        diagonal = self.diagonal[:, :n, :n]
        return BlockSystem(
            self.comm, numbers, diagonal, owners.numpy(), columns, blocks, True, self._prefix
        )

    def solve(self, load: Tensor) -> Tensor:
        """The solution for a load."""
        return self._system.solve(load[:, : self.size])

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
        if "_system" in self.__dict__:
            self.__dict__.pop("_system").destroy()
