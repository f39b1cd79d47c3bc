"""A causal and sharp approximation w of u: upwind DG, on cells cut along the jumps of u."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import total
from ..cells.geometry import Points
from ..cells.shapes import legendre
from ..cutting.pieces import Rule
from .flow import Array, Flow
from .fluxes import boundary_rules
from .streamlines import Seeds, Streamlines
from .upwind import Upwind

# An error below this fraction of the solution is that of rounding and of the solvers.
_NOISE = 1e-7


@dataclass(frozen=True)
class Prediction:
    """The upwind solution w of a flow. All methods are collective.

    Attributes:
        seeds: The jumps of the inflow data.
        streamlines: Theirs, and those that probing has found.
        weights: w in the shape functions of ``upwind``, shape (subcells, n).
        tolerated: The roughness that the last probing left, relative to ``best_error``.
    """

    flow: Flow
    seeds: Seeds
    streamlines: Streamlines
    upwind: Upwind
    weights: Tensor
    tolerated: float

    def _samples(self, degree: int) -> Iterator[tuple[Rule, Tensor]]:
        """Rules for products of w with functions of a degree, and w at their points."""
        shapes = self.upwind.shapes
        for rule, subcells in self.upwind.subcells.polynomial_rules(max(shapes.degree, degree)):
            yield rule, shapes.evaluate(self.weights[subcells], rule)[0]

    def moments(self, functions: Callable[[Points], Tensor], size: int, degree: int) -> Tensor:
        """The integrals of w times some polynomials on each cell, shape (cells, size)."""
        result = torch.zeros(self.flow.geometry.num_cells, size)
        for rule, values in self._samples(degree):
            result.index_add_(0, rule.cells, (functions(rule) * (values * rule.weights)).sum(2).T)
        return result

    def distances(self, function: Callable[[Points], Tensor], degree: int) -> Tensor:
        """The squared distance from w to a polynomial on each cell."""
        result = torch.zeros(self.flow.geometry.num_cells)
        for rule, values in self._samples(degree):
            result.index_add_(0, rule.cells, ((values - function(rule)) ** 2 * rule.weights).sum(1))
        return result

    @cached_property
    def best_error(self) -> float:
        """About the squared distance from w to the DG space of two degrees less."""
        geometry, degree = self.flow.geometry, self.upwind.shapes.degree - 2
        shapes = legendre(geometry.cell_type, degree)
        moments = self.moments(
            lambda p: shapes.values(p) / p.determinant.abs(), shapes.size, degree
        )
        distances = self.distances(shapes.combine(moments.numpy()), degree)
        return float(total(geometry.comm, distances.sum()))

    @cached_property
    def noise(self) -> float:
        """The squared error below which the tolerances of the solvers make any estimate moot."""
        geometry, subcells = self.flow.geometry, self.upwind.subcells
        uncut = ~subcells.is_cut
        means = self.weights[subcells.starts[:-1][uncut], 0]
        return _NOISE**2 * float(total(geometry.comm, means**2 @ geometry.cell_volumes[uncut]))

    @cached_property
    def traces(self) -> tuple[Tensor, Tensor]:
        """W at the points of each face, and across it, each with shape (faces, Q)."""
        return self.upwind.traces(self.weights)

    @cached_property
    def roughness(self) -> Array:
        """The squared error that each face suggests, from the jump of w where the flow enters."""
        flow, upwind, faces = self.flow, self.upwind, self.upwind.faces
        own, across = self.traces
        arriving, entering = upwind.fluxes.arriving, (-upwind.fluxes.own).clamp(min=0)
        squares = ((arriving * across - entering * own) ** 2 / entering).nan_to_num(0, 0).sum(1)
        squares[faces.is_exterior] = 0
        for rule, chosen in boundary_rules(flow, faces, upwind.fluxes.degree):
            trace = upwind.shapes.evaluate(self.weights[faces.owners[chosen.numpy()]], rule)[0]
            misfits = (flow.inflow(rule) - trace).nan_to_num(0) ** 2 * flow.influx(rule)
            squares.index_add_(0, chosen, (misfits * rule.weights).sum(1))
        return (
            squares.numpy()
            * (flow.geometry.cell_volumes.numpy() / upwind.fluxes.inflows())[faces.cells]
        )

    @cached_property
    def total_roughness(self) -> float:
        """The sum of ``roughness`` over all ranks."""
        return float(total(self.flow.geometry.comm, self.roughness.sum()))

    def ends(self) -> Array:
        """W at the first and last quadrature point of each face, shape (faces, 2)."""
        return self.traces[0][:, np.argsort(self.upwind.fluxes.nodes)[[0, -1]]].numpy()

    def tolerating(self) -> "Prediction":
        """The same, with its present roughness as the one that probing has left."""
        result = replace(self, tolerated=self.total_roughness / (self.best_error or 1))
        # The cached properties stand too.
        result.__dict__.update({k: v for k, v in self.__dict__.items() if k != "tolerated"})
        return result
