"""Choose the streamlines along which to cut, and keep them while the data allow."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from ..backend.parallel import anywhere
from ..cutting.faces import Faces
from . import inflow, probing
from .flow import Array, Flow
from .fluxes import Fluxes
from .prediction import Prediction
from .segments import WORTH
from .streamlines import Seeds, Streamlines
from .tracing import Tracer
from .upwind import Upwind

logger = logging.getLogger(__package__)

# Mixing below this fraction of the squared best error calls for no probing.
_SMOOTH = 3e-3
# After one round, thin layers are pursued down to this fraction beside jumps, whose sharpness they
# would spoil, and down to this one in a solution without any.
_BESIDE_JUMPS, _WITHOUT_JUMPS = 0.015, 0.25
# Mixing overstates smooth errors. If tracing confirms this fraction, layers are pursued down to it.
_CONFIRMED = 0.05
# Mixing that has grown by less than this factor since the last probing calls for none.
_GROWTH = 2
# A jump that makes up less than this fraction of the mixing is not worth another solve.
_SHARE = 0.005
# The most rounds of probing.
_ROUNDS = 6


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

    def predict(self, flow: Flow, previous: Prediction | None, same_operator: bool) -> Prediction:
        """Solve for w. The factors of an earlier prediction are reused, or destroyed."""
        seeds = inflow.seeds(flow, self._degree, self.trial_degree)[: self.limit]
        tracer, tolerated = Tracer(flow), 0.0
        if previous is not None:
            if same_operator and _agree(seeds, previous.seeds):
                warm = replace(previous, flow=flow, weights=previous.upwind.solve(flow))
                if not (warm.has_probed_lines and _calls_for_probing(warm)):
                    return self._probe(warm, tracer)
            # Otherwise start afresh, since the streamlines of other data would only pile up.
            tolerated = 0.0 if previous.has_probed_lines else previous.tolerated
            previous.upwind.destroy()
        streamlines = Streamlines(flow.geometry).extended(tracer, seeds, self.limit)
        return self._probe(self._solve(flow, seeds, streamlines, tolerated), tracer)

    def cut_through(self, prediction: Prediction, weights: Array, count: int) -> Prediction:
        """Cut along further streamlines, through some cells that are drawn by their weights."""
        faces, entering = prediction.upwind.faces, prediction.upwind.fluxes.entering_shares()
        seeds = probing.through(faces, weights[faces.cells] * entering, count)
        return self._extend(prediction, Tracer(prediction.flow), seeds)

    def _solve(
        self, flow: Flow, seeds: Seeds, streamlines: Streamlines, tolerated: float
    ) -> Prediction:
        logger.info("Upwind DG%d, cut along %d streamlines", self._degree, len(streamlines))
        pieces, degree = flow.facet_pieces(), self._degree + max(self._degree, self.test_degree)
        fluxes = Fluxes(flow, Faces(streamlines.curves(), pieces), degree)
        if anywhere(flow.geometry.comm, fluxes.leaks.any()):
            logger.info("Leaving %d cells uncut, whose curves leak", fluxes.leaks.sum())
            fluxes = Fluxes(flow, Faces(streamlines.curves(fluxes.leaks.numpy()), pieces), degree)
        upwind = Upwind(flow, fluxes, self._degree, self.prefix)
        return Prediction(flow, seeds, streamlines, upwind, upwind.solve(flow), tolerated)

    def _extend(self, old: Prediction, tracer: Tracer, seeds: Seeds) -> Prediction:
        """The prediction with further streamlines, or the old one if none of them is new."""
        streamlines = old.streamlines.extended(tracer, seeds, self.limit)
        if len(streamlines) == len(old.streamlines):
            return old
        old.upwind.destroy()
        return self._solve(old.flow, old.seeds, streamlines, old.tolerated)

    def _probe(self, prediction: Prediction, tracer: Tracer) -> Prediction:
        """Cut along the jumps that a prediction smears, while there are any and it pays."""
        has_jumps, is_off = len(prediction.seeds) > 0, False
        for _ in range(_ROUNDS):
            if len(prediction.streamlines) >= self.limit or not (
                is_off or _calls_for_probing(prediction)
            ):
                return prediction
            before = prediction
            worth = max(WORTH, _SHARE * before.relative_mixing) * before.best_error
            found = probing.find_jumps(tracer, before, worth)
            prediction = self._extend(before, tracer, found.seeds)
            has_jumps |= found.has_jumps
            prediction.offset, is_off = (
                found.offset,
                found.offset > probing.OFFSET * before.best_error,
            )
            # Layers have no end, and each round of them gains less.
            is_confirmed = found.error > _CONFIRMED * before.best_error
            for_layers = _CONFIRMED if is_confirmed else _WITHOUT_JUMPS
            enough = 0 if found.has_jumps else _BESIDE_JUMPS if has_jumps else for_layers
            if prediction is before or (prediction.relative_mixing <= enough and not is_off):
                break
        prediction.tolerated = prediction.relative_mixing
        return prediction


def _calls_for_probing(prediction: Prediction) -> bool:
    return prediction.relative_mixing > max(_SMOOTH, _GROWTH * prediction.tolerated)


def _agree(new: Seeds, old: Seeds) -> bool:
    """Whether two lists hold the same points, in any order."""
    a, b = (np.array([seeds.ranks, seeds.sides, seeds.positions]) for seeds in (new, old))
    a, b = (rows[:, np.lexsort(rows[::-1])] for rows in (a, b))
    return a.shape == b.shape and bool(np.allclose(a, b, rtol=0, atol=1e-12))
