"""The interval for the error of a function v in 2D.

The prediction w is a control variate: ‖u − v‖² = ‖w − v‖² + ∫ (u − v)² − (w − v)². The first term
is integrated along the jumps, and the second is sampled at points where tracing gives u.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import largest, total
from ..cells.geometry import Points
from ..cutting import Pieces
from ..cutting.sampling import PointSampler
from ..results.reference import Reference
from ..streamlines.plane.probing import JUMP_WIDTH
from ..streamlines.plane.tracing import Accuracy
from ..streamlines.precision import TRACING
from .hidden import emitted_energy, lost_energy
from .request import ErrorInterval, Request, Subject

# Reaction fixes u on a closed streamline too, but it takes many turns.
_ACCURACY = Accuracy(turns=50, tolerance=1e-9, forgotten=1e-8)
# The error of a traced jump's position, in cells.
_POSITION_ERROR = 1e-5
# Error that no point has met may exceed what suggests it by this factor: in its square the energy
# that upwinding has lost or the data have emitted, and in its height the range of all values met.
_SAFETY = 1.5
# The points of each batch. The last takes a few seconds.
_BATCHES = (2000, 12_000, 70_000)
# A batch that cannot meet rtol is drawn only if it leaves this fraction of the width.
_WORTH = 0.5
# The shares of the points that go by: the size expected of the sampled term, the lost energy,
# the distance from v to w, and the area.
_SHARES = np.array([0.3, 0.15, 0.15, 0.4])


def _root(square: float) -> float:
    return math.sqrt(max(square, 0))


class MonteCarlo:
    """The interval in 2D. Construction and all methods are collective."""

    def __init__(self, subject: Subject, reference: Reference, request: Request) -> None:
        self._subject = subject
        self._reference = reference
        self._request = request
        form = reference.form
        self._comm = reference.form.comm
        # Each side of each batch has its own share of the risk.
        self._level = math.log(2 * len(_BATCHES) / (1 - request.confidence))
        # The least value so far, negated, and the greatest.
        self._ends = np.full(2, -np.inf)
        assert reference.flow is not None
        self._note(reference.flow.inflow(form.boundary.pieces.rule(4)))
        distances, sizes, steps = self._integrate()
        self._distance, size, self._area = total(
            self._comm, [distances.sum(), sizes.sum(), form.geometry.cell_volumes.sum()]
        )
        self._noise = TRACING * math.sqrt(size)
        prediction = reference.prediction
        assert prediction is not None
        hidden = lost_energy(prediction, reference.prefix)
        # A jump that probing has found is placed only as well as its last zoom allows.
        width = JUMP_WIDTH if prediction.has_probed_lines else _POSITION_ERROR
        lost, self._strips = total(self._comm, [hidden.sum(), width * steps.sum()])
        emitted = emitted_energy(prediction, self._exact, _BATCHES[0], int(request.seed))
        self._expected = _SAFETY * (lost + emitted)
        pieces = form.cells.simplices()
        self._sampler = PointSampler(pieces)
        self._shares = self._importance(pieces, distances, hidden)

    def _integrate(self) -> Tensor:
        """On each cell: ∫ (w − v)², ∫ w², and the area times the squared jump of w along cuts."""
        subject = self._subject
        reference = self._reference
        assert reference.prediction is not None
        upwind = reference.prediction.upwind
        region = subject.region or reference.form.cells
        degree = max(subject.degree, upwind.shapes.degree)
        subcells = upwind.subcells
        if subject.region:
            rules = region.subcell_rules(subcells, degree, degree)
        elif subject.network is None:
            rules = subcells.polynomial_rules(degree)
        else:
            if getattr(subject.network, "_subcells", None) is not subcells:
                pieces = subject.network.split(region.simplices())
                region = replace(region, pieces=pieces, whole=region.whole[:0])
            rules = region.subcell_rules(subcells, degree, degree)
        sums = torch.zeros(4, len(subcells))
        for rule, found in rules:
            w = reference.solution(rule)
            integrands = torch.stack([(w - subject.values(rule)) ** 2, w**2, w, torch.ones_like(w)])
            sums.index_add_(1, found, (integrands * rule.weights).sum(2))
        cells = torch.from_numpy(subcells.cells)
        volumes = subcells.geometry.cell_volumes
        means = (sums[2] / sums[3]).nan_to_num(0, 0, 0)
        low, high = (
            torch.zeros_like(volumes).scatter_reduce(0, cells, means, end, include_self=False)
            for end in ("amin", "amax")
        )
        by_cell = torch.zeros(2, len(volumes)).index_add(1, cells, sums[:2])
        return torch.vstack([by_cell, volumes * (high - low) ** 2])

    def _importance(self, pieces: Pieces, distances: Tensor, hidden: Tensor) -> Tensor:
        """The share of the points for each piece."""
        geometry = pieces.geometry
        areas = pieces.rule(0).weights[:, 0]
        # With this floor, rounding errors do not decide where the points go.
        floor = self._noise**2 / self._area + 1e-6 * self._distance / self._area
        distance, lost = (
            (squares / geometry.cell_volumes + floor)[pieces.cells]
            for squares in (distances, hidden)
        )
        densities = [lost.sqrt() * (lost + distance).sqrt(), lost, distance, torch.ones_like(lost)]
        parts = torch.stack(densities) * areas
        sums = total(self._comm, parts.sum(1))
        shares = _SHARES * (sums > 0)
        return torch.from_numpy(shares / shares.sum() / np.where(sums > 0, sums, 1)) @ parts

    def _bernstein(self, terms: Tensor) -> tuple[float, float]:
        """The sum of some independent terms, and how far its expectation may be from it.

        This is Bernstein's inequality, with the variance and the range that the terms show.
        """
        level = self._level
        value, variance = total(self._comm, [terms.sum(), terms @ terms])
        radius = math.sqrt(2 * level * variance) + level * largest(self._comm, terms.abs())
        return float(value), radius

    def _exact(self, points: Points) -> Tensor:
        """The u at single points, or NaN where it is unknown."""
        start = points.cells.numpy(), points.reference[:, :, 0].numpy()
        u = torch.from_numpy(self._reference.tracer.solution(*start, _ACCURACY))
        self._note(u)
        return u

    def _note(self, values: Tensor) -> None:
        """Widen the range of the values met so far."""
        finite = values[values.isfinite()].numpy()
        ends = [-finite.min(initial=np.inf), finite.max(initial=-np.inf)]
        self._ends = np.maximum(self._ends, total(self._comm, ends, MPI.MAX))

    def _batch(self, count: int, batch: int) -> Callable[[float], ErrorInterval]:
        """Draw new points. Return the interval to expect from any number like them."""
        subject = self._subject
        request = self._request
        rule = self._sampler.draw(count * self._shares, int(request.seed), batch)
        u = self._exact(rule)
        weights = rule.weights[:, 0]
        v = subject.values(rule)[:, 0]
        w = self._reference.solution(rule)[:, 0]
        known = u.isfinite()
        # Where u is unknown, it is v for the lower end, and w for the upper one.
        (low, below), (high, above) = (
            self._bernstein(((u.where(known, stand_in) - v) ** 2 - (w - v) ** 2) * weights)
            for stand_in in (v, w)
        )
        errors = (u - w).where(known, 0)
        rows = [torch.ones_like(u), ~known, errors**2]
        area, unknown, seen = total(self._comm, torch.stack(rows) @ weights)
        points = total(self._comm, len(u))
        self._note(torch.cat([v, w]))
        height = _SAFETY * self._ends.sum().clip(0)

        def interval(number: float) -> ErrorInterval:
            scale = math.sqrt(count / number)
            # Energy that the points have not met is taken to lie in strips between them, as far as
            # strips can be wide and yet be missed.
            missed = self._level * self._area / (_SHARES[-1] * number)
            hidden = min(max(self._expected - seen, 0), height**2 * missed)
            lower = _root(self._distance + low - scale * below - self._strips) - self._noise
            upper = _root(self._distance + high + scale * above + self._strips + hidden)
            estimate = _root(self._distance + high)
            found = request.around(estimate, lower, upper + self._noise, subject.bound)
            return replace(found, samples=int(points), unchecked=float(unknown / area))

        return interval

    def interval(self) -> ErrorInterval:
        """Draw larger batches until the interval is narrow enough, or cannot become so."""
        samples = 0
        is_met = self._request.is_met
        count = _BATCHES[0]
        while True:
            expect = self._batch(count, _BATCHES.index(count))
            found = expect(count)
            best = expect(_BATCHES[-1])
            could_meet = is_met(expect(math.inf))
            samples += found.samples
            if is_met(found) or count == _BATCHES[-1]:
                break
            narrows = best.upper - best.lower < _WORTH * (found.upper - found.lower)
            if not ((could_meet and narrows) or is_met(best)):
                break
            count = next(
                n for n in _BATCHES if n == _BATCHES[-1] or (n > count and is_met(expect(n)))
            )
        return replace(found, samples=samples, limit_reached=could_meet and not is_met(found))
