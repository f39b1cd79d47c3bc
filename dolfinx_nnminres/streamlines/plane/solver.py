"""The default in 2D without diffusion: ramps along streamlines correct an upwind solution."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...backend.parallel import total
from ...cells.shapes import Basis
from ...forms.fields import Check, Field
from ...minres.networks.enriched.network import EnrichedNetwork
from ...minres.networks.enriched.training import EnrichedTrainer
from ...minres.networks.protocol import Trained, Vector
from ...minres.predict_correct import PredictCorrect, Recovery
from ...minres.protocol import Assessment
from .. import policy
from . import diagnosis
from .correction import Correction
from .prediction import Prediction
from .predictor import Predictor


class EnrichedSolver(PredictCorrect):
    """Chooses the network's ramps, support and degree, and corrects a prediction with it."""

    prediction: Prediction

    def __init__(
        self, trainer: EnrichedTrainer, basis: Basis, predictor: Predictor, prediction: Prediction
    ) -> None:
        self._trainer = trainer
        self._basis = basis
        self._predictor = predictor
        self.prediction = prediction
        self._comm = basis.geometry.comm
        self._mesh_size = int(total(self._comm, basis.geometry.num_cells))

    def predicted(self) -> Vector:
        """The integrals of w against the shape functions of each cell."""
        return self.prediction.moments(self._basis).numpy()

    def recovery(self) -> Recovery:
        """u*, with the correction limited on each cell."""
        moments = self.predicted() + self._correction.moments
        return Recovery(moments, self._correction.base, self._correction.network)

    def moved(self, trained: Trained, cell_dofs: Vector) -> Trained:
        """The same in a span whose networks also hold the weights that gave the answer."""
        span = trained.span
        corrector = self._correction.network

        def network(weights: Vector) -> EnrichedNetwork:
            return corrector.as_corrector_of(span.network(weights))

        return replace(span, network=network).residual(cell_dofs)

    def doubt(self, trained: Trained) -> str | None:
        """Why the prediction may be too poor."""
        error = self._correction.distance(trained.cell_dofs)
        return diagnosis.doubt(self._correction, self._trainer.ramps, error)

    def residual(self, cell_dofs: Vector) -> Trained:
        """Widen the support, add ramps and raise the degree, until the residual sees the error."""
        function = self._basis.combine(cell_dofs)
        degree = self._trainer.degrees[0]
        distances = self.prediction.distances(function)
        is_affordable = self._affordable_degree(None) >= degree
        within = None if is_affordable else _support(self.prediction, distances)
        may_add_ramps = True
        low = policy.LOW if self._mesh_size <= policy.HUGE_MESH else policy.LOOSE
        while True:
            prediction = self.prediction
            self._correction = Correction(self._trainer, self._basis, prediction, degree, within)
            trained = self._correction.span.residual(cell_dofs)
            error = self._correction.unlimited_square(cell_dofs, distances)
            seen = trained.norm(self._comm) ** 2 + prediction.noise
            effectivity = math.sqrt(seen / error) if error else 1
            if effectivity < low and within is not None:
                within = None
                degree = min(degree, self._highest_degree(within))
            elif may_add_ramps and effectivity < low:
                self._add_ramps(trained, distances)
                distances = self.prediction.distances(function)
                may_add_ramps = False
            elif effectivity < policy.GOOD and degree < self._highest_degree(within):
                degree = degree + 1
                may_add_ramps = False
            else:
                return trained

    def _highest_degree(self, within: Tensor | None) -> int:
        """The highest of the trainer's degrees that is affordable, or else its lowest."""
        degrees = self._trainer.degrees
        return min(max(self._affordable_degree(within), degrees[0]), degrees[-1])

    def _affordable_degree(self, within: Tensor | None) -> int:
        """The highest degree that is affordable on some cells, or on all."""
        subcells = self.prediction.upwind.subcells
        costs = np.where(subcells.is_cut, policy.CUT_COST, 1)
        costs = (costs if within is None else costs * within.numpy())[subcells.cells]
        cells_per_vertex = 2 if len(self._basis.geometry.corners) == 3 else 1
        vertices = max(float(total(self._comm, costs.sum())) / cells_per_vertex, 1)
        return int(math.sqrt(max(policy.AFFORDABLE, self._mesh_size) / vertices))

    def _add_ramps(self, trained: Trained, distances: Tensor) -> None:
        """Add ramps through the cells whose error the residual misses.

        The test function that would see it runs upstream in a tube that is thinner than a cell.
        """
        energies = trained.span.network(trained.weights).energies(self.prediction.flow.form)
        missed = (distances.sqrt() - energies.clamp(min=0).sqrt()).clamp(min=0) ** 2
        self.prediction = self._predictor.cut_through(self.prediction, missed.numpy())

    def assess(self, trained: Trained, norm: float) -> Assessment:
        """The distance to the recovered solution, and the signs that it is not the true error."""
        return diagnosis.assess(self._correction, trained, norm, self._trainer.ramps, True)

    def check(self, recovered: Field) -> Check:
        """The error of the recovered solution at traced points, and a finer prediction."""
        return diagnosis.check(self._correction)


def _support(prediction: Prediction, distances: Tensor) -> Tensor | None:
    """The cells that test functions need, given the squared error on each, or None for all."""
    faces = prediction.upwind.faces
    errors = distances.numpy() + np.bincount(faces.cells, prediction.roughness, len(distances))
    count, error = total(faces.geometry.comm, [len(errors), errors.sum()])
    within = errors > policy.WORTH * error / count
    for _ in range(policy.MARGIN):
        within[faces.cells[faces.across(within[faces.cells])]] = True
    # The factors of the whole mesh serve later data too, so a support must save much.
    is_small = 2 * total(faces.geometry.comm, within.sum()) < count
    return torch.from_numpy(within) if is_small else None
