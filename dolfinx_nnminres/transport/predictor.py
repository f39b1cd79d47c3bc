"""Choose the streamlines along which to cut."""

import logging
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import anywhere
from ..backend.recent import Recent
from ..cells.geometry import Geometry
from ..cutting.curves import Curves
from . import inflow, policy, probing
from .chains import Chains
from .flow import Array, Flow
from .fluxes import Fluxes
from .prediction import Prediction
from .streamlines import Seeds, Streamlines
from .tracing import Tracer
from .upwind import Upwind
from .well_posed import unfed_subcells

logger = logging.getLogger(__package__)

# A subcell with less than this fraction of its cell's flux is a sliver.
_SLIVER_FLUX = 1e-3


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
        trial_degree: The degree of the trial space. That of w is two higher.
        test_degree: The highest degree of the functions that will test its residual.
        limit: The most streamlines to cut along.
        prefix: The prefix of the upwind solver's PETSc options.
    """

    def __init__(
        self, geometry: Geometry, trial_degree: int, test_degree: int, limit: int, prefix: str
    ) -> None:
        self._trial_degree, self._degree = trial_degree, trial_degree + 2
        self._test_degree, self._limit, self._prefix = test_degree, limit, prefix
        self._operators: Recent[_Cut] = Recent(geometry.comm, geometry.num_cells)
        self._tracer: Tracer | None = None

    def predict(self, flow: Flow) -> Prediction:
        """Solve for w. Factors are reused while the operator and the seeds are the same."""
        last = self._tracer
        self._operators.start(last is not None and flow.form.has_operator_of(last.flow.form))
        tracer = self._tracer = Tracer(flow)
        seeds = inflow.seeds(flow, self._degree, self._trial_degree)[: self._limit]

        def cut() -> _Cut:
            return self._cut(flow, Streamlines(flow.geometry).extended(tracer, seeds, self._limit))

        prediction = self._solve(flow, len(seeds), self._operators.get(_key(seeds), cut))
        return self._probe(prediction, tracer)

    def cut_through(self, prediction: Prediction, weights: Array) -> Prediction:
        """Cut along further streamlines, through some cells that are drawn by their weights."""
        faces, entering = prediction.upwind.faces, prediction.upwind.fluxes.entering_shares()
        seeds = probing.through(faces, weights[faces.cells] * entering, policy.TEST_RAMPS)
        assert self._tracer is not None
        extended = self._extend(prediction, self._tracer, seeds)
        extended.offset = prediction.offset
        return extended

    def destroy(self) -> None:
        """Free all factors."""
        self._operators.clear()

    def _cut(self, flow: Flow, streamlines: Streamlines) -> _Cut:
        logger.info("Upwind DG%d, cut along %d streamlines", self._degree, len(streamlines))
        chains, unfed = self._chains(flow, streamlines.curves())
        fluxes, faces = chains.fluxes, chains.fluxes.faces
        # A cut that closes round an eddy would keep the values outside from getting in.
        closed = fluxes.by_cell((fluxes.inflow + fluxes.outflow) * unfed[faces.owners])
        is_closed = faces.subcells.is_cut & (closed > _SLIVER_FLUX * fluxes.through_cells)
        if anywhere(flow.geometry.comm, (uncut := fluxes.leaks.numpy() | is_closed).any()):
            logger.info("Leaving %d cells uncut, whose curves leak or close", uncut.sum())
            chains, unfed = self._chains(flow, streamlines.curves(uncut))
        upwind = Upwind(flow, chains, unfed, self._degree, self._prefix)
        if upwind.overshoot > policy.OVERSHOOT:
            # Chains of cells do lead into an eddy. Only tracing shows that streamlines do not.
            upwind.destroy()
            subcells, centres = chains.fluxes.faces.subcells, flow.geometry.centres()
            assert self._tracer is not None
            is_lost = probing.reaches_no_data(self._tracer, centres) & ~subcells.is_cut
            unfed = unfed | torch.from_numpy(is_lost[subcells.cells])
            upwind = Upwind(flow, chains, unfed, self._degree, self._prefix)
        return _Cut(streamlines, upwind)

    def _chains(self, flow: Flow, curves: Curves) -> tuple[Chains, Tensor]:
        degree = self._degree + max(self._degree, self._test_degree)
        chains = Chains(flow, Fluxes.of_curves(flow.velocity, curves, degree), self._prefix)
        return chains, unfed_subcells(chains)

    def _solve(self, flow: Flow, announced: int, cut: _Cut) -> Prediction:
        return Prediction(flow, announced, cut.streamlines, cut.upwind, cut.upwind.solve(flow))

    def _extend(self, old: Prediction, tracer: Tracer, seeds: Seeds) -> Prediction:
        """The prediction with further streamlines, or the old one if none of them is new."""
        if len(old.streamlines) >= self._limit:
            return old
        streamlines = old.streamlines.extended(tracer, seeds, self._limit)
        if len(streamlines) == len(old.streamlines):
            return old
        key = old.streamlines, _key(seeds)
        cut = self._operators.get(key, lambda: self._cut(old.flow, streamlines))
        return self._solve(old.flow, old.announced, cut)

    def _probe(self, prediction: Prediction, tracer: Tracer) -> Prediction:
        """Cut along the jumps that a prediction smears, while there are any and it pays."""
        if not prediction.calls_for_probing:
            return prediction
        seeds, reserve, prediction.offset = probing.find_jumps(tracer, prediction, self._limit)
        for _ in range(policy.ROUNDS):
            before, prediction = prediction, self._extend(prediction, tracer, seeds)
            if prediction is before and len(reserve) > len(seeds):
                prediction = self._extend(prediction, tracer, reserve)
            if prediction is before:
                break
            seeds, reserve, prediction.offset = probing.find_jumps(tracer, prediction, self._limit)
            if prediction.offset > before.offset + (1 + before.relative_mixing) * before.best_error:
                # A tube too thin to hold has lost its value. That stays a reason for doubt.
                before.offset = prediction.offset
                return before
        return prediction


def _key(seeds: Seeds) -> bytes:
    """What tells some seeds from others, apart from rounding."""
    return np.round([seeds.ranks, seeds.sides, seeds.positions, seeds.precisions], 12).tobytes()
