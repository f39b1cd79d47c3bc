"""A causal and sharp approximation w of u: upwind DG, on cells cut along the jumps of u."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import anywhere, total
from ..cells.geometry import Points
from ..cells.shapes import legendre
from ..cutting.faces import Faces
from ..cutting.pieces import Rule
from . import jumps
from .flow import Array, Flow
from .fluxes import Fluxes, boundary_rules
from .streamlines import Seeds, Streamlines
from .tracing import Tracer
from .upwind import Upwind

logger = logging.getLogger(__package__)

# The most rounds of probing for further jumps.
_ROUNDS = 5
# A round is the last if it leaves this fraction of the roughness.
_PROGRESS = 0.6
# An error below this fraction of the solution is that of rounding and of the solvers.
_NOISE = 1e-7


@dataclass(frozen=True)
class Prediction:
    """The upwind solution w of a flow. All methods are collective.

    Attributes:
        seeds: The jumps of the inflow data.
        streamlines: Theirs, and those that probing has found.
        weights: w in the shape functions of ``upwind``, shape (subcells, n).
    """

    flow: Flow
    seeds: Seeds
    streamlines: Streamlines
    upwind: Upwind
    weights: Tensor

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

    def best_error(self, degree: int) -> float:
        """About the squared distance from w to the DG space of a degree."""
        geometry = self.flow.geometry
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
    def roughness(self) -> Array:
        """The squared error that each face suggests, from the jump of w where the flow enters."""
        flow, upwind, faces = self.flow, self.upwind, self.upwind.faces
        own, across = upwind.traces(self.weights)
        arriving, entering = upwind.fluxes.arriving, (-upwind.fluxes.own).clamp(min=0)
        squares = ((arriving * across - entering * own) ** 2 / entering).nan_to_num(0, 0).sum(1)
        squares[faces.is_exterior] = 0
        for rule, chosen in boundary_rules(flow, faces, upwind.fluxes.degree):
            trace = upwind.shapes.evaluate(self.weights[faces.owners[chosen.numpy()]], rule)[0]
            misfits = (flow.inflow(rule) - trace).nan_to_num(0) ** 2 * flow.influx(rule)
            squares.index_add_(0, chosen, (misfits * rule.weights).sum(1))
        inflows = np.bincount(faces.cells, entering.sum(1).numpy(), flow.geometry.num_cells)
        shares = flow.geometry.cell_volumes.numpy() / np.where(inflows > 0, inflows, np.inf)
        return squares.numpy() * shares[faces.cells]

    @cached_property
    def total_roughness(self) -> float:
        """The sum of ``roughness`` over all ranks."""
        return float(total(self.flow.geometry.comm, self.roughness.sum()))


@dataclass(frozen=True)
class Predictor:
    """Makes predictions. All methods are collective.

    Attributes:
        trial_degree: The degree of the trial space. That of w is two higher.
        test_degree: The highest degree of the functions that will test its residual.
        limit: The most streamlines to cut along.
        prefix: The prefix of the upwind solver's PETSc options.
    """

    trial_degree: int
    test_degree: int
    limit: int
    prefix: str

    @property
    def _degree(self) -> int:
        return self.trial_degree + 2

    def predict(self, flow: Flow, previous: Prediction | None) -> Prediction:
        """Solve for w. An earlier prediction with the same operator is reused, or destroyed."""
        seeds = jumps.in_inflow(flow, self._degree, self.trial_degree)[: self.limit]
        tracer = Tracer(flow)
        if previous is not None:
            if _agree(seeds, previous.seeds):
                upwind = previous.upwind
                warm = Prediction(flow, seeds, previous.streamlines, upwind, upwind.solve(flow))
                # Streamlines that probing found for other data would only pile up.
                if len(warm.streamlines) <= len(seeds):
                    return self._refine(warm, tracer)
                if not len(self._probe(warm, tracer)):
                    return warm
            previous.upwind.destroy()
        streamlines = Streamlines(flow.geometry).extended(tracer, seeds, self.limit)
        return self._refine(self._solve(flow, seeds, streamlines), tracer)

    def _solve(self, flow: Flow, seeds: Seeds, streamlines: Streamlines) -> Prediction:
        logger.info("Upwind DG%d, cut along %d streamlines", self._degree, len(streamlines))
        pieces, degree = flow.facet_pieces(), self._degree + max(self._degree, self.test_degree)
        fluxes = Fluxes(flow, Faces(streamlines.curves(), pieces), degree)
        if anywhere(flow.geometry.comm, fluxes.leaks.any()):
            logger.info("Leaving %d cells uncut, whose curves leak", fluxes.leaks.sum())
            fluxes = Fluxes(flow, Faces(streamlines.curves(fluxes.leaks.numpy()), pieces), degree)
        upwind = Upwind(flow, fluxes, self._degree, self.prefix)
        return Prediction(flow, seeds, streamlines, upwind, upwind.solve(flow))

    def _probe(self, prediction: Prediction, tracer: Tracer) -> Seeds:
        """Seeds on the jumps that a prediction smears."""
        flow, faces = prediction.flow, prediction.upwind.faces
        worth = jumps.WORTH * prediction.best_error(self.trial_degree) + prediction.noise
        if prediction.total_roughness <= worth:
            return prediction.seeds[:0]
        # A jump is taken to cross about as many cells as lie along an edge of the mesh.
        length = math.sqrt(total(flow.geometry.comm, flow.geometry.num_cells))
        roughness = prediction.roughness * ~faces.is_exterior
        return jumps.by_probing(tracer, faces, roughness, self._degree, worth / length)

    def _refine(self, prediction: Prediction, tracer: Tracer) -> Prediction:
        """Cut along further jumps, while there are any and it pays."""
        flow = prediction.flow
        for _ in range(_ROUNDS):
            if len(prediction.streamlines) >= self.limit:
                break
            seeds = self._probe(prediction, tracer)
            streamlines = prediction.streamlines.extended(tracer, seeds, self.limit)
            if len(streamlines) == len(prediction.streamlines):
                break
            before = prediction.total_roughness
            prediction.upwind.destroy()
            prediction = self._solve(flow, prediction.seeds, streamlines)
            if prediction.total_roughness > _PROGRESS * before:
                break
        return prediction


def _agree(new: Seeds, old: Seeds) -> bool:
    """Whether two lists hold the same points, in any order."""
    a, b = (np.array([seeds.ranks, seeds.sides, seeds.positions]) for seeds in (new, old))
    a, b = (rows[:, np.lexsort(rows[::-1])] for rows in (a, b))
    return a.shape == b.shape and bool(np.allclose(a, b, rtol=0, atol=1e-12))
