"""The Uzawa iteration in a network that has its ramps from an upwind prediction.

The ramps can also follow a torch module. One that is trained on its residual learns to hide its
error from the test functions, in thin strips beside the jumps of u. Streamlines through those
strips give them test functions of their own.
"""

import numpy as np
import torch

from ..backend.parallel import total
from ..cells.neighbours import on_sides
from ..cells.shapes import Basis
from ..forms.fields import Check, Field
from ..forms.weak_form import WeakForm
from ..minres.networks.enriched.training import EnrichedTrainer
from ..minres.networks.protocol import EXACT, Span, Trained, TrialFunction, Vector
from ..minres.protocol import Assessment, Outcome
from ..minres.trial import TrialSpace
from ..minres.uzawa.settings import Uzawa
from ..minres.uzawa.solver import UzawaSolver
from ..minres.uzawa.stopping import FAIRLY_NEAR
from .checked import missed_part
from .plane import diagnosis
from .plane.correction import Correction
from .plane.prediction import Prediction
from .plane.predictor import Predictor
from .plane.probing import draw
from .plane.streamlines import Seeds, listed

# Ramps are added if polynomials along the faces miss this share of the squared error.
_MISSED = 0.15
# The faces through which ramps are added. A strip needs only one, since they run along it.
_FACES = 3


class PredictedUzawa(UzawaSolver):
    """It may start from the prediction, whose correction is also its recovered solution."""

    def __init__(
        self,
        trainer: EnrichedTrainer,
        basis: Basis,
        form: WeakForm,
        settings: Uzawa,
        predictor: Predictor,
        prediction: Prediction,
    ) -> None:
        super().__init__(trainer, basis, form, settings)
        self._enriched = trainer
        self._predictor = predictor
        self._take_up(prediction)

    def _take_up(self, prediction: Prediction) -> None:
        trainer = self._enriched
        self.prediction = prediction
        self._correction = Correction(trainer, self._basis, prediction, trainer.degrees[0])

    def guess(self, trial: TrialSpace) -> Vector:
        """The projection of the prediction, unless the paper's iteration is asked for."""
        if not (self._settings._may_accelerate and trial.projects):
            return super().guess(trial)
        return trial.riesz(trial.assemble(self.prediction.moments(self._basis).numpy()))

    def conclude(self, trial: TrialSpace, outcome: Outcome) -> Outcome:
        """Recover the solution from the prediction, and doubt a norm that leads far from that."""
        if self._has_limit and trial.projects and not self._form.cells.optimal:
            prediction = self.prediction.moments(self._basis).numpy(), self.prediction.norm
            doubt = missed_part(self._form, trial, outcome.solution, *prediction, FAIRLY_NEAR)
            outcome = outcome._replace(doubt=doubt or outcome.doubt)
        return outcome._replace(base=self._correction.base, correction=self._correction.network)

    def follow(self, form: WeakForm, w: TrialFunction) -> Span:
        """Add ramps beside the jumps, and where the function's error lies in strips."""
        prediction = self.prediction
        room = self._enriched.ramps - len(prediction.streamlines)
        if room > 0:
            beside = _seeds_beside_jumps(prediction, room // 2)
            prediction = self._predictor.cut_along(prediction, beside)
            if (seeds := _seeds_in_strips(prediction, w)) is not None:
                prediction = self._predictor.cut_along(prediction, seeds)
        if prediction is not self.prediction:
            self._take_up(prediction)
        return self._correction.span

    def check(self, recovered: Field) -> Check:
        """The error of the recovered solution at traced points, and a finer prediction."""
        return diagnosis.check(self._correction)

    def assess(self, trained: Trained, norm: float) -> Assessment:
        """The distance to the recovered solution."""
        # Classical MinRes is loose by choice.
        is_tight = self._form.cells.optimal and self._enriched.ramps > 0
        return diagnosis.assess(self._correction, trained, norm, self._enriched.ramps, is_tight)


def _seeds_beside_jumps(prediction: Prediction, room: int) -> Seeds:
    """About so many seeds at most, at distances from each streamline that fall by quarters.

    A module can then narrow its front for a long time before it slips between the test functions,
    or between the quadrature points. Collective.
    """
    upwind = prediction.upwind
    faces = upwind.faces
    geometry = faces.geometry
    starts = geometry.scaled(prediction.streamlines.points.T)
    entering = np.flatnonzero(np.nan_to_num(upwind.fluxes.entering_shares()) > EXACT)
    points = on_sides(geometry, faces.sides[entering], faces.ends[:, entering].T)
    ends = geometry.scaled(points.x.flatten(1).numpy())
    touching, lines = np.nonzero(abs(ends[:, :, None] - starts[:, None]).max(0) < EXACT)
    rows, end = np.divmod(touching, 2)
    # Many faces meet in a vertex. Where a streamline starts on the boundary, two of them will do.
    is_exterior = faces.is_exterior[entering[rows]]
    on_boundary = total(geometry.comm, np.bincount(lines, is_exterior, starts.shape[1])) > 0
    kept = is_exterior | ~on_boundary[lines]
    chosen = entering[rows[kept]]
    near = faces.ends[end[kept], chosen]
    far = faces.ends[1 - end[kept], chosen]
    count = min(room // max(int(total(geometry.comm, len(chosen))), 1), 5)
    offsets = np.outer(far - near, 4.0 ** -np.arange(1, 1 + count))
    positions = (near[:, None] + offsets).ravel()
    distances = abs(offsets).ravel()
    return listed(geometry, faces.sides[chosen].repeat(count), positions, distances / 4, distances)


def _seeds_in_strips(prediction: Prediction, function: TrialFunction) -> Seeds | None:
    """Where to cut so that a function's distance from w shows, if that is needed. Collective."""
    upwind = prediction.upwind
    faces = upwind.faces
    geometry = faces.geometry
    # Fractions of a face, which crowd towards its ends: a jump of u lies at one.
    halves = np.r_[0, 2.0 ** np.arange(-14, -3), np.arange(2, 8) / 16]
    edges = np.r_[halves, 0.5, 1 - halves[::-1]]
    fractions = (edges[1:] + edges[:-1]) / 2
    roots = np.sqrt(np.diff(edges))

    volumes = upwind.fluxes.entering_shares() * geometry.cell_volumes.numpy()[faces.cells]
    volumes = np.nan_to_num(volumes, posinf=0)
    entering = np.flatnonzero(volumes > 0)
    low, high = faces.ends[:, entering, None]
    points = on_sides(geometry, faces.sides[entering], low + (high - low) * fractions)
    w = prediction.function.polynomial(points, torch.from_numpy(faces.owners[entering]))
    errors = np.zeros((len(faces), len(fractions)))
    errors[entering] = (w - function(points)).numpy() * roots
    quadratics = np.linalg.qr(np.vander(fractions, 3) * roots[:, None])[0]
    squares = (errors**2).sum(1) * volumes
    missed = squares - ((errors @ quadratics) ** 2).sum(1) * volumes
    sums = total(geometry.comm, [missed.sum(), squares.sum()])
    if sums[0] <= _MISSED * sums[1] + prediction.noise:
        return None

    chosen = draw(faces, (missed / sums[0]).clip(0) ** 2, _FACES)
    # Two cuts hold the middle of each face's error between them.
    shares = (errors[chosen] ** 2).cumsum(1)
    shares /= shares[:, -1:]
    cuts = np.column_stack([edges[1 + (shares < share).sum(1)] for share in (0.1, 0.9)])
    low, high = faces.ends[:, chosen, None]
    positions = low + (high - low) * cuts.clip(edges[1], edges[-2])
    precisions = (np.diff(positions) / 4 + EXACT).repeat(2)
    sides = faces.sides[chosen].repeat(2)
    return listed(geometry, sides, positions.ravel(), precisions, missed[chosen].repeat(2))
