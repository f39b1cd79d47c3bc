"""The span of an enriched network whose ramps, support and degree are chosen."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ...backend.linear import SolverOptions
from ...backend.parallel import anywhere, total
from ...cells.shapes import Basis
from ...cutting.faces import Faces
from ...forms.lagrange_system import LagrangeSystem
from ...forms.weak_form import WeakForm
from ...transport.prediction import Prediction
from ..protocol import Network, Span, Trained, Vector, coupling_matrix
from .network import EnrichedNetwork

# A loss below this fraction of the flow through a cell is the rounding error of a divergence.
_NO_LOSS = 1e-10


class EnrichedSystem:
    """Factorised test functions. They serve all data with the same operator and ramps.

    They lie on the subcells of a prediction if there is one, and may jump across the faces that
    its flow runs along. The other arguments are those of ``LagrangeSystem``.
    """

    def __init__(
        self,
        form: WeakForm,
        prediction: Prediction | None,
        degree: int,
        trial: Basis,
        options: SolverOptions,
        within: Tensor,
    ) -> None:
        if prediction is None:
            faces, broken, points = Faces.uncut(form.geometry), None, np.zeros((0, 2))
        else:
            fluxes = prediction.upwind.fluxes
            faces, broken, points = fluxes.faces, fluxes.is_aligned, prediction.streamlines.points
        system = self.lagrange = LagrangeSystem(form, faces, degree, trial, options, within, broken)
        self._flow = prediction.flow if prediction else None
        self.network = partial(_network, system, torch.tensor(points))
        cells = torch.from_numpy(faces.subcells.cells[system.subcells])
        shape = system.size, form.geometry.num_cells, trial.size
        self.coupling: scipy.sparse.sparray = coupling_matrix(
            [system.coupling], [torch.from_numpy(system.dofs)], [cells], shape
        )

    def covers(self, degree: int, within: Tensor) -> bool:
        """Whether the functions have at least a degree, on at least some cells. Collective."""
        lacks = self.lagrange.shapes.degree < degree or (within > self.lagrange.within).any()
        return not anywhere(self.lagrange.faces.geometry.comm, lacks)

    @cached_property
    def _loss(self) -> tuple[Vector, Vector] | None:
        """The functional ∫ B*1 B*v and its Riesz representative, unless B*1 is zero."""
        system, flow, has_loss = self.lagrange, self._flow, False
        assert flow is not None
        local = torch.zeros(system.dofs.shape)
        for rule, rows in system.rules(flow.form.cells, 0):
            if (loss := flow.loss(rule)).any():
                velocity = flow.reference_velocity(rule)
                factors = torch.cat([loss[None], -velocity]) * (loss * rule.weights)
                local.index_add_(0, rows, system.shapes.moments(factors, rule))
                has_loss |= bool(
                    (loss.abs().amax(1) > _NO_LOSS * velocity.abs().amax((0, 2))).any()
                )
        if not anywhere(flow.geometry.comm, has_loss):
            return None
        functional = system.share(local)
        return functional, system.riesz(functional)

    def correction(self, defect: Vector) -> Vector:
        """The residual r of a prediction, among those for which B*r keeps its balance of mass."""
        weights = self.lagrange.riesz(defect)
        if self._loss is None:
            return weights
        functional, direction = self._loss
        comm = self.lagrange.faces.geometry.comm
        lost, square = total(comm, [functional @ weights, functional @ direction])
        return weights - direction * (lost / square if square > 0 else 0)


@dataclass(frozen=True)
class LoadedSystem:
    """Test functions with the data of one solve. All methods are collective.

    Attributes:
        system: The functions.
        span: Their span.
        defect: The functional ℓ − b(w, ·) of the prediction w, or zero if there is none.
    """

    system: EnrichedSystem
    span: Span
    defect: Vector

    @classmethod
    def of(
        cls, system: EnrichedSystem, form: WeakForm, prediction: Prediction | None
    ) -> "LoadedSystem":
        """Integrate the data."""
        lagrange, correction = system.lagrange, None
        if prediction is None:
            load, defect = lagrange.load(form), np.zeros(lagrange.size)
        else:
            parts = prediction.defect(lagrange.shapes, lagrange.within)
            defect, image = (lagrange.share(part[lagrange.subcells]) for part in parts)
            # Taking ℓ as the defect of w plus b(w, ·) leaves w's quadrature errors out of it.
            load = defect + image
            correction = system.correction(defect) if form.cells.optimal else 0 * defect
        span = Span(load, system.coupling, lagrange.riesz, system.network, True, correction)
        return cls(system, span, defect)

    def squared_error(self, trained: Trained, distances: Tensor) -> float:
        """‖u* − u_h‖² for u* = w + B*r, given ‖w − u_h‖² on each cell."""
        assert self.span.correction is not None
        change = (2 * self.span.defect(trained.cell_dofs) - self.defect) @ self.span.correction
        comm = self.system.lagrange.faces.geometry.comm
        return max(float(total(comm, float(distances.sum()) + change)), 0)


def _network(system: LagrangeSystem, breakpoints: Tensor, weights: Vector) -> Network:
    coefficients = system.polynomial(weights).coefficients
    return EnrichedNetwork(system.faces.subcells, coefficients, breakpoints.clone())
