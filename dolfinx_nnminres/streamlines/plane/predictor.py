"""Choose the streamlines along which to cut, and the degree, until a prediction is good enough."""

import logging
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...backend.parallel import anywhere, total
from ...backend.recent import Recent
from ...cells.geometry import Geometry
from ...cutting.curves import Curves
from ...minres.networks.enriched.settings import MAX_DEGREE, MAX_RAMPS
from ...model.tolerance import OF_BEST, Tolerance
from .. import policy
from ..flow import Array, Flow
from ..precision import QUADRATURE
from . import inflow, probing
from .finite_volumes import FiniteVolumes
from .fluxes import Fluxes
from .prediction import Prediction, Task
from .sampled_error import SampledError, Values, sampled_error
from .streamlines import Seeds, Streamlines
from .tracing import Tracer
from .upwind import Upwind
from .well_posed import unfed_subcells

logger = logging.getLogger(__package__)


@dataclass(frozen=True)
class _Cut:
    streamlines: Streamlines
    upwind: Upwind

    def destroy(self) -> None:
        self.upwind.destroy()


class Predictor:
    """Makes predictions, which depend on their flow alone. All methods are collective.

    Args:
        geometry: The mesh.
        trial_degree: The degree of the trial space. That of w is at least two higher.
        test_degree: The highest degree of the functions that will test its residual.
        limit: The most streamlines to cut along, unless a tolerance needs more.
        prefix: The prefix of the upwind solver's PETSc options.

    Attributes:
        tolerance: The accuracy to aim at. Without rtol, w is only cut along its jumps and layers.
    """

    def __init__(
        self, geometry: Geometry, trial_degree: int, test_degree: int, limit: int, prefix: str
    ) -> None:
        self.tolerance = Tolerance()
        self._trial_degree = trial_degree
        self._test_degree = test_degree
        self._limit = limit
        self._prefix = prefix
        self._operators: Recent[_Cut] = Recent(geometry.comm, geometry.num_cells)
        self._flow: Flow | None = None

    def predict(self, flow: Flow) -> Prediction:
        """Solve for w. Factors are reused while the operator and the seeds are the same."""
        last = self._flow
        self._operators.start(last is not None and flow.form.has_operator_of(last.form))
        self._flow = flow
        tracer = Tracer(flow)
        degree = self._trial_degree + 2
        seeds = inflow.seeds(flow, degree, self._trial_degree)[: self._limit]
        task = Task(tracer, self._trial_degree, self.tolerance, len(seeds), self._prefix)

        def cut() -> _Cut:
            streamlines = Streamlines(flow.geometry).extended(tracer, seeds, self._limit)
            return self._cut(tracer, streamlines, degree)

        prediction = self._probe(_solved(task, self._operators.get(_key(seeds), cut)))
        return self._meet_tolerance(prediction) if self.tolerance.rtol else prediction

    def cut_through(self, prediction: Prediction, weights: Array) -> Prediction:
        """Cut along further streamlines, through some cells that are drawn by their weights."""
        faces = prediction.upwind.faces
        entering = prediction.upwind.fluxes.entering_shares()
        seeds = probing.through(faces, weights[faces.cells] * entering, policy.TEST_RAMPS)
        return self.cut_along(prediction, seeds)

    def cut_along(self, prediction: Prediction, seeds: Seeds) -> Prediction:
        """Cut along the streamlines through some further seeds."""
        extended = self._extend(prediction, seeds, self._limit)
        extended.offset = prediction.offset
        return extended

    def destroy(self) -> None:
        """Free all factors."""
        self._operators.clear()

    def refined(self, prediction: Prediction, error: float, is_rough: bool = False) -> Prediction:
        """A prediction of the next degree, also cut along the layers that hold some error.

        Args:
            prediction: The present one.
            error: That error.
            is_rough: Whether to cut where the error was sampled, even if probing finds no layer.
        """
        upwind = prediction.upwind
        scale = min(prediction.best_error, (error / OF_BEST) ** 2)
        seeds = probing.find_jumps(prediction, scale, MAX_RAMPS).reserve
        if (len(seeds) or is_rough) and not prediction.flow.has_switches:
            # Rough rock has more layers than probing can find one by one.
            squares = error_of(prediction).squares[upwind.faces.owners]
            count = max(len(prediction.streamlines) // 2, policy.RAMPS_PER_ROUND)
            seeds += probing.through(upwind.faces, squares * upwind.fluxes.entering_shares(), count)
        return self._extend(prediction, seeds, MAX_RAMPS, upwind.shapes.degree + 1)

    def _meet_tolerance(self, prediction: Prediction) -> Prediction:
        """Refine until the error meets its aim, for as long as that pays and is affordable."""
        progress = policy.PROGRESS
        if prediction.upwind.fluxes.has_normal_jumps():
            # No fit to traced values can take over.
            progress = np.inf
        elif prediction.flow.has_switches:
            # A switch leaves an error across the flow, which such a fit removes sooner.
            progress = policy.PROGRESS**3
        found = error_of(prediction)
        while found.upper > prediction.aim:
            logger.info("The error is %.2g, and the aim %.2g", found.error, prediction.aim)
            is_affordable = _entries(prediction) <= policy.AFFORDABLE_ENTRIES
            if prediction.upwind.shapes.degree >= MAX_DEGREE or not is_affordable:
                break
            # A tolerance may be far away. Layers that hold little of the present error can wait.
            error = max(prediction.aim, found.error / 4)
            needed = max(prediction.aim, progress * found.upper)
            candidate = self.refined(prediction, error)
            has_new_cuts = len(candidate.streamlines) > len(prediction.streamlines)
            if error_of(candidate).upper > needed and not has_new_cuts:
                candidate = self.refined(prediction, error, is_rough=True)
            if error_of(candidate).upper > needed:
                break
            prediction = candidate
            found = error_of(prediction)
        return prediction

    def _cut(self, tracer: Tracer, streamlines: Streamlines, degree: int) -> _Cut:
        logger.info("Upwind DG%d, cut along %d streamlines", degree, len(streamlines))
        flow = tracer.flow
        finite_volumes, unfed = self._finite_volumes(flow, streamlines.curves(), degree)
        fluxes = finite_volumes.fluxes
        faces = fluxes.faces
        # A cut that closes round an eddy would keep the values outside from getting in.
        closed = fluxes.by_cell((fluxes.inflow + fluxes.outflow) * unfed[faces.owners])
        is_closed = faces.subcells.is_cut & (closed > QUADRATURE[2] * fluxes.through_cells)
        uncut = fluxes.leaks.numpy() | is_closed
        if anywhere(flow.geometry.comm, uncut.any()):
            logger.info("Leaving %d cells uncut, whose curves leak or close", uncut.sum())
            finite_volumes, unfed = self._finite_volumes(flow, streamlines.curves(uncut), degree)
        upwind = Upwind(flow, finite_volumes, unfed, degree, self._prefix)
        if upwind.overshoot > policy.OVERSHOOT:
            # Fluxes between cells do lead into an eddy. Only tracing shows that streamlines do not.
            upwind.destroy()
            subcells = finite_volumes.fluxes.faces.subcells
            is_lost = probing.reaches_no_data(tracer, flow.geometry.centres()) & ~subcells.is_cut
            unfed = unfed | torch.from_numpy(is_lost[subcells.cells])
            upwind = Upwind(flow, finite_volumes, unfed, degree, self._prefix)
        return _Cut(streamlines, upwind)

    def _finite_volumes(
        self, flow: Flow, curves: Curves, degree: int
    ) -> tuple[FiniteVolumes, Tensor]:
        fluxes = Fluxes.of_curves(flow.velocity, curves, degree + max(degree, self._test_degree))
        finite_volumes = FiniteVolumes(flow, fluxes, self._prefix)
        return finite_volumes, unfed_subcells(flow, finite_volumes)

    def _extend(
        self, old: Prediction, seeds: Seeds, limit: int, degree: int | None = None
    ) -> Prediction:
        """The prediction with further streamlines and another degree, or the old if none is new."""
        tracer = old.task.tracer
        streamlines = old.streamlines
        if len(streamlines) < limit:
            streamlines = streamlines.extended(tracer, seeds, limit)
        degree = degree or old.upwind.shapes.degree
        if len(streamlines) == len(old.streamlines) and degree == old.upwind.shapes.degree:
            return old
        key = old.streamlines, _key(seeds), limit, degree
        return _solved(
            old.task, self._operators.get(key, lambda: self._cut(tracer, streamlines, degree))
        )

    def _probe(self, prediction: Prediction) -> Prediction:
        """Cut along the jumps that a prediction smears, while there are any and it pays."""
        if not prediction.calls_for_probing:
            return prediction
        limit = self._limit
        findings = probing.find_jumps(prediction, prediction.best_error, limit)
        prediction.offset = findings.offset
        # Each round adds a streamline, so their limit ends it.
        while True:
            before = prediction
            prediction = self._extend(prediction, findings.seeds, limit)
            if prediction is before and len(findings.reserve) > len(findings.seeds):
                prediction = self._extend(prediction, findings.reserve, limit)
            if prediction is before:
                return prediction
            findings = probing.find_jumps(prediction, prediction.best_error, limit)
            prediction.offset = findings.offset
            if prediction.offset > before.offset + (1 + before.relative_mixing) * before.best_error:
                # A tube too thin to hold has lost its value. That stays a reason for doubt.
                before.offset = prediction.offset
                return before


def finer(prediction: Prediction, error: float | None = None) -> Prediction:
    """A prediction of the next degree, with any layers of some error cut. It keeps no factors."""
    task = prediction.task
    degree = prediction.upwind.shapes.degree
    predictor = Predictor(prediction.flow.geometry, task.trial_degree, 0, 0, task.prefix)
    try:
        if error is not None:
            return predictor.refined(prediction, error)
        return _solved(task, predictor._cut(task.tracer, prediction.streamlines, degree + 1))
    finally:
        predictor.destroy()


def exact_values(prediction: Prediction) -> Values:
    """What stands for u in a check: traced values, if the flow can be traced. Collective."""
    if not prediction.upwind.fluxes.has_normal_jumps():
        return prediction.task.tracer.at
    # Along a path, u would jump with β·n. This is right if the next degree halves the error.
    second = finer(prediction).function
    return lambda points: 2 * second(points) - prediction.function(points)


def error_of(prediction: Prediction) -> SampledError:
    """The error of a prediction. Collective."""
    if prediction.sampled is None:
        prediction.sampled = sampled_error(
            prediction, prediction.function, exact_values(prediction)
        )
    return prediction.sampled


def _solved(task: Task, cut: _Cut) -> Prediction:
    return Prediction(task, cut.streamlines, cut.upwind, cut.upwind.solve(task.tracer.flow))


def _entries(prediction: Prediction) -> int:
    """The entries of the diagonal blocks on all ranks, which time and memory follow."""
    upwind = prediction.upwind
    costs = np.where(upwind.subcells.is_cut, policy.CUT_COST, 1)[upwind.subcells.cells]
    fill = policy.FILL if upwind.is_factorised else 1
    return fill * int(total(prediction.flow.geometry.comm, costs.sum())) * upwind.shapes.size**2


def _key(seeds: Seeds) -> bytes:
    """What tells some seeds from others, apart from rounding."""
    return np.round([seeds.ranks, seeds.sides, seeds.positions, seeds.precisions], 12).tobytes()
