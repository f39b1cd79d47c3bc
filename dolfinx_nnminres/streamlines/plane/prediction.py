"""A causal and sharp approximation w of u: upwind DG, on cells cut along the jumps of u."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...backend.parallel import anywhere, largest, total
from ...cells.polynomials import CellPolynomial
from ...cells.shapes import Basis, Shapes, legendre
from ...cutting import Rule
from ...cutting.subcells import SubcellFunction
from ...forms.fields import Field
from ...minres.networks.protocol import EXACT
from ...model.tolerance import Tolerance
from .. import policy
from ..flow import Array, Flow
from .field import PredictedField, Replacement
from .fluxes import boundary_rules, row_sums
from .streamlines import Streamlines
from .tracing import Tracer
from .upwind import Upwind

if TYPE_CHECKING:
    from .sampled_error import SampledError


class Task(NamedTuple):
    """What all predictions of one solve share.

    Attributes:
        tracer: The tracer of the flow.
        trial_degree: The degree of the trial space.
        tolerance: The accuracy that is asked for.
        announced: How many jumps and layers the data have.
        prefix: The prefix of the upwind solver's PETSc options.
    """

    tracer: Tracer
    trial_degree: int
    tolerance: Tolerance
    announced: int
    prefix: str


@dataclass
class Prediction:
    """The upwind solution w of a flow. All methods and properties are collective.

    Attributes:
        task: The flow, and the accuracy that is asked for.
        streamlines: Those of the jumps and layers of the data, and those that were found later.
        upwind: The operator, on the cells cut along them.
        weights: w in the shape functions of ``upwind``, shape (subcells, n).
        offset: The squared error that the last probing found where w is smooth.
        sampled: Its error, once that has been sampled.
    """

    task: Task
    streamlines: Streamlines
    upwind: Upwind
    weights: Tensor
    offset: float = 0.0
    sampled: "SampledError | None" = None

    @property
    def flow(self) -> Flow:
        """The flow."""
        return self.task.tracer.flow

    @property
    def has_probed_lines(self) -> bool:
        """Whether some streamlines come from no jump of the inflow data."""
        return len(self.streamlines) > self.task.announced

    @cached_property
    def function(self) -> SubcellFunction:
        """w, to evaluate at any points."""
        upwind = self.upwind
        return SubcellFunction(upwind.subcells, upwind.shapes.combine(self.weights.numpy()))

    @cached_property
    def _samples(self) -> list[tuple[Rule, Tensor]]:
        """Rules for products of w with functions of at most its degree, and w at their points."""
        shapes = self.upwind.shapes
        rules = self.upwind.subcells.polynomial_rules(shapes.degree)
        samples = []
        for rule, at in rules:
            # A copy holds none of the tables that the evaluation leaves on a rule.
            samples.append((replace(rule), shapes.evaluate(self.weights[at], rule)[0]))
        return samples

    def moments(self, basis: Basis) -> Tensor:
        """The integrals of w times the shape functions of a trial space, shape (cells, n)."""
        return basis.integrals((replace(rule), values) for rule, values in self._samples)

    def distances(self, function: CellPolynomial) -> Tensor:
        """The squared distance from w to a function of a trial space, on each cell."""
        result = torch.zeros(self.flow.geometry.num_cells)
        for rule, values in self._samples:
            result.index_add_(0, rule.cells, ((values - function(rule)) ** 2 * rule.weights).sum(1))
        return result

    def defect(self, test: Shapes, within: Tensor) -> tuple[Tensor, Tensor]:
        """ℓ(v) − b(w, v) and b(w, v), as ``Upwind.defect`` gives them."""
        return self.upwind.defect(self.flow, self.weights, self.traces, test, within)

    @cached_property
    def best_error(self) -> float:
        """About the squared distance from w to the DG space of the trial degree."""
        geometry = self.flow.geometry
        shapes = legendre(geometry.cell_type, self.task.trial_degree)
        weights = torch.zeros(geometry.num_cells, shapes.size)
        for rule, values in self._samples:
            densities = values * rule.weights / rule.determinant.abs()
            weights.index_add_(0, rule.cells, shapes.moments(densities[None], replace(rule)))
        return float(total(geometry.comm, self.distances(shapes.combine(weights.numpy())).sum()))

    @cached_property
    def norm(self) -> float:
        """The L² norm of w."""
        squares = sum(float((values**2 * rule.weights).sum()) for rule, values in self._samples)
        return math.sqrt(total(self.flow.geometry.comm, squares))

    @cached_property
    def allowed_error(self) -> float:
        """The L² error that the tolerance allows."""
        geometry = self.flow.geometry
        volume = float(total(geometry.comm, geometry.cell_volumes.sum()))
        best = math.sqrt(self.best_error)
        return self.task.tolerance.allowed(self.norm, self.norm, best, volume).item()

    @property
    def aim(self) -> float:
        """The error at which refinement stops."""
        return policy.AIM * self.allowed_error

    @cached_property
    def noise(self) -> float:
        """The squared error below which the tolerances of the solvers make any estimate moot."""
        return (max(EXACT, self.upwind.rounding) * self.norm) ** 2

    def field(self, replacement: Replacement | None = None) -> PredictedField:
        """The function w, but for any replacement."""
        return PredictedField(self.flow, self.function, self.streamlines.points, replacement)

    def on_boundary(self) -> Field:
        """What integrals over the boundary see."""
        return self.field().on_boundary()

    @cached_property
    def traces(self) -> Tensor:
        """The values of w at the points of each face, shape (faces, Q)."""
        return self.upwind.traces(self.weights)

    def ends(self) -> Array:
        """The values of w at the first and last point of each face, shape (faces, 2)."""
        return self.traces[:, np.argsort(self.upwind.fluxes.nodes)[[0, -1]]].numpy()

    @cached_property
    def dissipation(self) -> Array:
        """∫ |β·n| [w]² over each face where the flow enters: the rate at which upwinding mixes."""
        flow = self.flow
        upwind = self.upwind
        faces = self.upwind.faces
        entering = upwind.fluxes.entering
        squares = upwind.jumps(self.traces, entering).square_().div_(entering)
        squares = row_sums(squares.masked_fill_(entering == 0, 0))
        for rule, chosen in boundary_rules(flow, faces, upwind.fluxes.degree):
            trace = upwind.shapes.evaluate(self.weights[faces.owners[chosen.numpy()]], rule)[0]
            misfits = (flow.inflow(rule) - trace).nan_to_num(0) ** 2 * flow.influx(rule)
            squares.index_add_(0, chosen, (misfits * rule.weights).sum(1))
        return squares.numpy() * ~upwind.filled.numpy()[faces.owners]

    @cached_property
    def _exchange(self) -> Array:
        """The rate at which each cell loses a squared error."""
        geometry = self.flow.geometry
        damping = (
            2 * self.flow.reaction(geometry.centres())[:, 0].nan_to_num(0).clamp(min=0).numpy()
        )
        return self.upwind.fluxes.inflows() / geometry.cell_volumes.numpy() + damping

    @cached_property
    def is_lasting(self) -> NDArray[np.bool_]:
        """The faces whose error the flow carries on, or where a switch may renew it."""
        flow = self.flow
        upwind = self.upwind
        crossing = upwind.fluxes.inflows() / flow.geometry.cell_volumes.numpy()
        is_lasting = self._exchange <= (1 + 2 / policy.LASTING) * crossing
        is_lasting[flow.form.cells.pieces.cells.numpy()] |= flow.has_switches
        return is_lasting[upwind.faces.cells]

    @cached_property
    def calls_for_probing(self) -> bool:
        """Whether w may hide a jump.

        Data that switch along the flow make one across which nothing flows, and nothing mixes.
        """
        if self.flow.has_switches or not self.relative_mixing:
            return self.flow.has_switches
        mixing = total(self.flow.geometry.comm, self.mixing @ self.is_lasting)
        return bool(mixing > policy.GAIN * self.best_error)

    @cached_property
    def roughness(self) -> Array:
        """The squared error that the jump of w on each face suggests, within its own cell."""
        return self.dissipation / self._exchange[self.upwind.faces.cells]

    @cached_property
    def local_errors(self) -> Array:
        """The squared error on each cell that the jumps of w on all its faces suggest."""
        faces = self.upwind.faces
        rates = self.dissipation + faces.across(self.dissipation) * ~faces.is_exterior
        return np.bincount(faces.cells, rates, len(self._exchange)) / self._exchange

    def error_densities(self) -> tuple[Tensor, Tensor]:
        """The mean squared error in each subcell that the jumps of w suggest.

        Returns:
            That from the jumps on its own faces, and that from all jumps upstream.
        """
        upwind = self.upwind
        losses = np.bincount(upwind.faces.owners, self.dissipation, len(upwind.subcells))
        return upwind.finite_volumes.densities(torch.from_numpy(1.0 * losses))

    @cached_property
    def turnover(self) -> float:
        """About the sum of the fluxes of |w| through all faces."""
        fluxes = self.upwind.fluxes
        sizes = self.traces[:, 0].abs()
        return float(total(self.flow.geometry.comm, (fluxes.inflow + fluxes.outflow) @ sizes))

    @cached_property
    def ambiguity(self) -> float:
        """The squared error if the largest step of w around a filled subcell were everywhere."""
        faces = self.upwind.faces
        comm = self.flow.geometry.comm
        if not anywhere(comm, self.upwind.filled.any()):
            return 0.0
        ends = np.hstack([self.ends(), faces.across(self.ends())])
        step = largest(comm, np.ptp(ends[self.upwind.filled.numpy()[faces.owners]], axis=1))
        return step**2 * float(total(comm, self.flow.geometry.cell_volumes.sum()))

    @cached_property
    def total_roughness(self) -> float:
        """The sum of ``roughness`` over all ranks."""
        return float(total(self.flow.geometry.comm, self.roughness.sum()))

    @cached_property
    def mixing(self) -> Array:
        """The same all the way downstream. It fits a smeared jump, and overstates smooth errors."""
        return self.dissipation * self.upwind.persistence.numpy()

    @cached_property
    def relative_mixing(self) -> float:
        """The sum of ``mixing`` over ``best_error``, or zero if w has no jumps but for noise."""
        if self.total_roughness <= self.noise:
            return 0.0
        return float(total(self.flow.geometry.comm, self.mixing.sum())) / (
            self.best_error + self.noise
        )
