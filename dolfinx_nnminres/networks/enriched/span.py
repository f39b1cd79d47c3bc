"""The span of an enriched network whose ramps and degree are chosen."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ...backend.parallel import largest, total
from ...forms.lagrange_system import LagrangeSystem
from ...forms.weak_form import WeakForm
from ...transport.flow import Flow
from ...transport.prediction import Prediction
from ..protocol import Network, Span, Vector, coupling_matrix
from .network import EnrichedNetwork

# A loss below this fraction of the flow through a cell is the rounding error of a divergence.
_NO_LOSS = 1e-10


@dataclass(frozen=True)
class EnrichedSystem:
    """Factorised test functions, which serve all data with the same operator and ramps.

    Attributes:
        lagrange: The functions.
        flow: The flow, if the forms have one.
        breakpoints: A point on each ramp.
    """

    lagrange: LagrangeSystem
    flow: Flow | None
    breakpoints: Tensor

    @cached_property
    def _coupling(self) -> scipy.sparse.sparray:
        system = self.lagrange
        cells = torch.from_numpy(system.faces.subcells.cells[system.subcells])
        shape = system.size, len(system.within), system.coupling.shape[2]
        return coupling_matrix([system.coupling], [torch.from_numpy(system.dofs)], [cells], shape)

    @cached_property
    def _loss(self) -> tuple[Vector, Vector] | None:
        """The functional ∫ B*1 B*v and its Riesz representative, unless B*1 is zero."""
        system, flow = self.lagrange, self.flow
        assert flow is not None
        local, sizes = torch.zeros(system.dofs.shape), [0.0]
        for rule, rows in system.rules(flow.form.cells, 0):
            loss, velocity = flow.loss(rule), flow.velocity(rule)
            factors = torch.cat([loss[None], -velocity]) * (loss * rule.weights)
            local.index_add_(0, rows, system.shapes.moments(factors, rule))
            sizes.append(float((loss.abs() > _NO_LOSS * velocity.abs().amax()).any()))
        if not largest(flow.geometry.comm, sizes):
            return None
        functional = system.share(local)
        return functional, system.riesz(functional)

    def _correction(self, defect: Vector) -> Vector:
        """The residual r of a prediction, among those for which B*r keeps its balance of mass."""
        weights = self.lagrange.riesz(defect)
        if self._loss is None:
            return weights
        functional, direction = self._loss
        comm = self.lagrange.faces.geometry.comm
        lost, square = total(comm, [functional @ weights, functional @ direction])
        return weights - direction * (lost / square if square > 0 else 0)

    def span(self, form: WeakForm, prediction: Prediction | None) -> tuple[Span, Vector | None]:
        """The span for the present data, and the functional ℓ − b(w, ·) of a prediction w."""
        system, network = self.lagrange, partial(_network, self.lagrange, self.breakpoints)
        if prediction is None:
            return Span(system.load(form), self._coupling, system.riesz, network, True), None
        parts = prediction.upwind.defect(
            prediction.flow, prediction.weights, prediction.traces, system.shapes, system.within
        )
        defect, image = (system.share(part[system.subcells]) for part in parts)
        correction = self._correction(defect) if form.cells.optimal else np.zeros(system.size)
        # ℓ is taken as the defect of w plus b(w, ·), which leaves w's quadrature errors out of it.
        return Span(defect + image, self._coupling, system.riesz, network, True, correction), defect


def _network(system: LagrangeSystem, breakpoints: Tensor, weights: Vector) -> Network:
    coefficients = system.polynomial(weights).coefficients
    return EnrichedNetwork(system.faces.subcells, coefficients, breakpoints.clone())
