"""The 2D default: one Uzawa update with ρ = 1, from a prediction w that is richer than u_h.

The network corrects w, and u_h is the L² projection of the result. Further updates would amplify
what the network misses by the inverse of its inf-sup constant, which wells and rough rock make
small.
"""

import math
from contextlib import closing
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import total
from ..cells.shapes import Basis
from ..networks.enriched.network import EnrichedNetwork
from ..networks.enriched.training import EnrichedTrainer
from ..networks.protocol import Trained, Vector
from ..transport import policy
from ..transport.prediction import Prediction
from ..transport.predictor import Predictor
from . import diagnosis
from .correction import Correction
from .protocol import Assessment, Outcome, Solver
from .report import TOLERANCE, IterationLog
from .trial import TrialSpace


class PredictCorrect(Solver):
    """Chooses the network's ramps, support and degree, and corrects a prediction with it."""

    prediction: Prediction
    iterates = False

    def __init__(
        self, trainer: EnrichedTrainer, basis: Basis, predictor: Predictor, prediction: Prediction
    ) -> None:
        self._trainer, self._basis, self._predictor = trainer, basis, predictor
        self.prediction, self._comm = prediction, basis.geometry.comm
        self._mesh_size = int(total(self._comm, basis.geometry.num_cells))

    def solve(self, trial: TrialSpace) -> Outcome:
        """Project w, fit the network, and add the projection of its correction."""
        with closing(IterationLog(self._comm)) as history:
            moments = self.prediction.moments(self._basis).numpy()
            start = trial.riesz(trial.assemble(moments))
            first = self.residual(trial.by_cell(start))
            # Fitting may have sharpened the prediction.
            prediction, correction = self.prediction, self._correction
            change = prediction.moments(self._basis).numpy() - moments + correction.moments
            gradient = trial.assemble(change)
            update = trial.riesz(gradient)
            history.record(self._norm(first), self._root(gradient, update))

            # The saved network holds the weights that gave the answer, beside its own.
            def network(weights: Vector) -> EnrichedNetwork:
                return correction.network.as_corrector_of(correction.span.network(weights))

            last = replace(correction.span, network=network).residual(trial.by_cell(start + update))
            history.record(self._norm(last), 0.0)
            found = start + update, last, history.report(TOLERANCE)
        error = correction.distance(last.cell_dofs)
        doubt = diagnosis.doubt(prediction, self._trainer.ramps, error)
        return Outcome(*found, prediction.function, correction.network, doubt)

    def _root(self, functional: Vector, weights: Vector) -> float:
        return math.sqrt(total(self._comm, functional @ weights).clip(0))

    def _norm(self, trained: Trained) -> float:
        return self._root(trained.span.defect(trained.cell_dofs), trained.weights)

    def residual(self, cell_dofs: Vector) -> Trained:
        """Widen the support, add ramps and raise the degree, until the residual sees the error."""
        function, degree = self._basis.combine(cell_dofs), self._trainer.degrees[0]
        distances = self.prediction.distances(function)
        within, may_add_ramps = _support(self.prediction, distances), True
        low = policy.LOW if self._mesh_size <= policy.HUGE_MESH else policy.LOOSE
        while True:
            prediction = self.prediction
            self._correction = Correction(self._trainer, self._basis, prediction, degree, within)
            trained = self._correction.span.residual(cell_dofs)
            error = self._correction.unlimited_square(cell_dofs, distances)
            seen = self._norm(trained) ** 2 + prediction.noise
            effectivity = math.sqrt(seen / error) if error else 1
            if effectivity < low and within is not None:
                within = None
                degree = min(degree, self._highest_degree(within))
            elif may_add_ramps and effectivity < low:
                self._add_ramps(trained, distances)
                distances, may_add_ramps = self.prediction.distances(function), False
            elif effectivity < policy.GOOD and degree < self._highest_degree(within):
                degree, may_add_ramps = degree + 1, False
            else:
                return trained

    def _highest_degree(self, within: Tensor | None) -> int:
        """The highest degree that is affordable on some cells, or on all."""
        subcells, degrees = self.prediction.upwind.subcells, self._trainer.degrees
        costs = np.where(subcells.is_cut, policy.CUT_COST, 1)
        costs = (costs if within is None else costs * within.numpy())[subcells.cells]
        cells_per_vertex = 2 if len(self._basis.geometry.corners) == 3 else 1
        vertices = max(float(total(self._comm, costs.sum())) / cells_per_vertex, 1)
        degree = int(math.sqrt(max(policy.AFFORDABLE, self._mesh_size) / vertices))
        return min(max(degree, degrees[0]), degrees[-1])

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


def _support(prediction: Prediction, distances: Tensor) -> Tensor | None:
    """The cells that test functions need, given the squared error on each, or None for all."""
    faces = prediction.upwind.faces
    errors = distances.numpy() + np.bincount(faces.cells, prediction.roughness, len(distances))
    count, error = total(faces.geometry.comm, [len(errors), errors.sum()])
    if count <= policy.LARGE_MESH:
        return None
    within = errors > policy.LEFT_OUT * error / count
    for _ in range(policy.MARGIN):
        within[faces.cells[faces.across(within[faces.cells])]] = True
    # The factors of the whole mesh serve later data too, so a support must save much.
    is_small = 2 * total(faces.geometry.comm, within.sum()) < count
    return torch.from_numpy(within) if is_small else None
