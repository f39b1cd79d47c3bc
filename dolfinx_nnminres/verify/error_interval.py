"""Two-sided bounds of the L² error of a function v.

In 2D the prediction w is a control variate: ‖u − v‖² = ‖w − v‖² + ∫ (u − v)² − (w − v)². The first
term is integrated along the jumps, and the second is sampled at points where tracing gives u.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple

import numpy as np
import torch
from dolfinx import fem
from torch import Tensor

from ..backend.parallel import anywhere, largest, require, total
from ..cells.geometry import Points
from ..cells.locate import require_unmoved
from ..cells.polynomials import read_function
from ..cells.shapes import Basis
from ..cutting.pieces import Pieces
from ..cutting.subcells import SubcellFunction
from ..networks.protocol import Network, check_count
from ..results.cut_function import CutFunction
from ..results.fields import Corrected
from ..results.functionals import whole_cells
from ..results.reference import Reference
from ..results.residual import Residual
from ..transport.line import LineSolution
from ..transport.tracing import Accuracy
from .dissipation import lost_energy
from .sampling import Sampler

_ACCURACY = Accuracy(turns=6, tolerance=1e-9, forgotten=1e-8)
_TURNS_WITH_REACTION = 50
# The tracer's error: that of its values relative to u, and that of a jump's position in cells.
_VALUE_ERROR, _POSITION_ERROR = 1e-7, 1e-5
# A jump that probing has found is placed only as well as its last zoom allows.
_PROBED_POSITION_ERROR = 1e-4
# The squared error of w that is allowed for, in units of the energy that upwinding has lost.
_ERROR_PER_LOSS = 1.25
# And in units of what cut cells send downstream, which few points tell to a factor of two.
_ERROR_PER_EMISSION = 2.5
# The points of the first batch, the most of any batch, and the most batches.
_FIRST_SAMPLES, _MAX_SAMPLES, _BATCHES = 1500, 40_000, 3
# The shares of the points that go by: the size expected of the sampled term, the lost energy,
# the distance from v to w, the area, and the number of pieces into which the data cut cells.
_SHARES = np.array([0.35, 0.15, 0.15, 0.25, 0.1])
# An interval is at least this fraction as wide as asked, which covers the errors of quadrature.
_MARGIN = 0.5


@dataclass(frozen=True)
class ErrorInterval:
    """An interval for the L² error ‖u − w‖.

    Attributes:
        lower: Its lower end, which is never below the guaranteed bound ``residual.norm``.
        upper: Its upper end. It is infinite if nothing could be checked.
        confidence: The probability that was asked for.
        samples: How many streamlines were traced. In 1D none are needed.
        unchecked: The share of the area in which u is unknown, as in an eddy. ``upper`` takes
            the upwind solution for u there.
        limit_reached: Whether the limit on samples kept the interval wider than asked.
        caveat: None, or in words what was not checked, and why the interval is wide.
    """

    lower: float
    upper: float
    confidence: float
    samples: int = 0
    unchecked: float = 0.0
    limit_reached: bool = False
    caveat: str | None = None


@dataclass(frozen=True)
class Request:
    """The settings of ``verify``."""

    confidence: float
    rtol: float
    seed: int

    def __post_init__(self) -> None:
        """Check the settings."""
        for name, value in (("confidence", self.confidence), ("rtol", self.rtol)):
            if isinstance(value, bool) or not isinstance(value, Real):
                raise TypeError(f"{name} must be a number, not {value!r}.")
            if not 0 < value < 1:
                raise ValueError(f"{name} must lie strictly between 0 and 1, not {value}.")
        check_count("seed", self.seed, 0, 2**64 - 1)

    def is_met(self, interval: ErrorInterval) -> bool:
        """Whether an interval is narrow enough."""
        return interval.upper <= (1 + 2 * self.rtol) * interval.lower

    def around(self, estimate: float, lower: float, upper: float, bound: float) -> ErrorInterval:
        """An interval with the least margin about an estimate, above a guaranteed bound."""
        estimate, factor = max(estimate, bound), 1 + _MARGIN * self.rtol
        lower, upper = min(lower, estimate / factor), max(upper, estimate * factor)
        return ErrorInterval(float(max(lower, bound)), float(upper), self.confidence)


class _Subject(NamedTuple):
    """The function v to check.

    Attributes:
        network: The network along whose kinks it jumps inside cells, if it does.
        bound: A guaranteed lower bound of its error.
    """

    values: Callable[[Points], Tensor]
    degree: int
    network: Network | None = None
    bound: float = 0.0


def holds_solution(function: fem.Function, residual: Residual) -> bool:
    """Whether a Function still has the values that a residual was found for. Collective."""
    geometry, copy = residual._context.form.geometry, function.copy()
    copy.x.scatter_forward()
    values = copy.x.array[Basis(function.function_space, geometry).dofmap]
    return not anywhere(geometry.comm, not np.array_equal(values, residual._cell_dofs))


def verify_function(function: fem.Function, residual: Residual, request: Request) -> ErrorInterval:
    """Bound the error of a Function, for the data of its residual. Collective."""
    context = residual._context
    form, (values,) = context.form, read_function(function, context.form.geometry)
    require(form.comm, values.coefficients.isfinite().all(), "u contains NaN or infinity.")
    is_bound = form.cells.optimal and not residual.network.caveat(form)
    bound = residual.norm if is_bound and holds_solution(function, residual) else 0.0
    return _verify(_Subject(values, context.degree, None, bound), context.reference, request)


def verify_recovered(recovered: CutFunction, request: Request) -> ErrorInterval:
    """Bound the error of a recovered solution. Collective."""
    field = recovered._unclipped
    assert isinstance(field, Corrected)
    context, network = field.context, field.network
    subject = _Subject(recovered._field.values, max(network.degree, context.degree), network)
    return _verify(subject, context.reference, request)


def _verify(subject: _Subject, reference: Reference, request: Request) -> ErrorInterval:
    def unchecked(reason: str) -> ErrorInterval:
        caveat = f"100% of the area is unchecked: {reason}"
        return ErrorInterval(subject.bound, math.inf, request.confidence, 0, 1.0, False, caveat)

    form = reference.form
    require_unmoved(form.geometry)
    if reference.flow is None:
        return unchecked("the flow leaves where the test functions do not vanish")
    if reference.prediction is None:
        assert isinstance(reference.solution, LineSolution)
        result = _on_line(subject, reference.solution, request)
    elif reference.prediction.upwind.fluxes.has_normal_jumps():
        return unchecked("the normal velocity jumps, which tracing does not follow")
    else:
        result = _MonteCarlo(subject, reference, request).interval()
    caveats = []
    if result.unchecked:
        caveats.append(
            f"{100 * result.unchecked:.2g}% of the area is unchecked: its streamlines reach no data"
        )
    if result.limit_reached:
        caveats.append(f"the limit on samples was met, after {result.samples}, before rtol")
    elif not request.is_met(result):
        caveats.append("rtol is not met: the error is too close to what the check can resolve")
    return replace(result, caveat="; ".join(caveats) or None)


def _on_line(subject: _Subject, solution: LineSolution, request: Request) -> ErrorInterval:
    pieces = solution.split(whole_cells(solution.geometry))
    pieces = pieces if subject.network is None else subject.network.split(pieces)
    rules = pieces.rules(2 * max(subject.degree, solution.degree) + 6)
    square = sum(float(((solution(r) - subject.values(r)) ** 2 * r.weights).sum()) for r in rules)
    error = math.sqrt(total(solution.geometry.comm, square))
    return request.around(error, error - solution.error, error + solution.error, subject.bound)


def _root(square: float) -> float:
    return math.sqrt(max(square, 0))


class _MonteCarlo:
    """The interval in 2D. Construction and all methods are collective."""

    def __init__(self, subject: _Subject, reference: Reference, request: Request) -> None:
        self._subject, self._reference, self._request = subject, reference, request
        form, self._comm = reference.form, reference.form.comm
        distances, sizes, steps = self._integrate()
        self._distance, size, self._area = total(
            self._comm, [distances.sum(), sizes.sum(), form.geometry.cell_volumes.sum()]
        )
        self._noise = _VALUE_ERROR * math.sqrt(size)
        prediction = reference.prediction
        assert prediction is not None
        hidden = lost_energy(prediction, reference.prefix)
        width = _PROBED_POSITION_ERROR if prediction.has_probed_lines else _POSITION_ERROR
        self._lost, self._strips = total(self._comm, [hidden.sum(), width * steps.sum()])
        pieces = form.cells.simplices()
        self._sampler, self._shares = Sampler(pieces), self._importance(pieces, distances, hidden)

    def _integrate(self) -> Tensor:
        """On each cell: ∫ (w − v)², ∫ w², and the area times the squared jump of w along cuts."""
        subject, reference = self._subject, self._reference
        assert reference.prediction is not None
        upwind, region = reference.prediction.upwind, reference.form.cells
        degree, subcells = max(subject.degree, upwind.shapes.degree), upwind.subcells
        if subject.network is None:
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
        cells, volumes = torch.from_numpy(subcells.cells), subcells.geometry.cell_volumes
        means = (sums[2] / sums[3]).nan_to_num(0, 0, 0)
        low, high = (
            torch.zeros_like(volumes).scatter_reduce(0, cells, means, end, include_self=False)
            for end in ("amin", "amax")
        )
        by_cell = torch.zeros(2, len(volumes)).index_add(1, cells, sums[:2])
        return torch.vstack([by_cell, volumes * (high - low) ** 2])

    def _importance(self, pieces: Pieces, distances: Tensor, hidden: Tensor) -> Tensor:
        """The share of the points for each piece."""
        geometry, areas = pieces.geometry, pieces.rule(0).weights[:, 0]
        # With this floor, rounding errors do not decide where the points go.
        floor = self._noise**2 / self._area + 1e-6 * self._distance / self._area
        distance, lost = (
            (squares / geometry.cell_volumes + floor)[pieces.cells]
            for squares in (distances, hidden)
        )
        is_cut = torch.arange(len(pieces)) >= len(pieces) - len(self._reference.form.cells.pieces)
        densities = [lost.sqrt() * (lost + distance).sqrt(), lost, distance, torch.ones_like(lost)]
        parts = torch.vstack([torch.stack(densities) * areas, is_cut])
        sums = total(self._comm, parts.sum(1))
        shares = _SHARES * (sums > 0)
        return torch.from_numpy(shares / shares.sum() / np.where(sums > 0, sums, 1)) @ parts

    def _bernstein(self, terms: Tensor) -> tuple[float, float]:
        """The sum of some independent terms, and how far its expectation may be from it.

        This is Bernstein's inequality, with the variance and the range that the terms show. Each
        side of each batch has its own share of the risk.
        """
        level = math.log(2 * _BATCHES / (1 - self._request.confidence))
        value, variance = total(self._comm, [terms.sum(), terms @ terms])
        radius = math.sqrt(2 * level * variance) + level * largest(self._comm, terms.abs())
        return float(value), radius

    def _exact(self, points: Points) -> Tensor:
        """U at single points, or NaN where it is unknown."""
        tracer, start = self._reference.tracer, points.reference[:, :, 0].numpy()
        u = tracer.solution(points.cells.numpy(), start, _ACCURACY)
        # Reaction fixes u on a closed streamline too, but it takes many turns.
        again = np.isnan(u) & (tracer.flow.reaction_and_source(points)[0, :, 0] > 0).numpy()
        if anywhere(self._comm, again.any()):
            patient = _ACCURACY._replace(turns=_TURNS_WITH_REACTION)
            u[again] = tracer.solution(points.cells.numpy()[again], start[:, again], patient)
        return torch.from_numpy(u)

    def _emitted(self, points: Points, errors: Tensor) -> Tensor:
        """The density of squared error that the data in cut cells send downstream.

        A source far smaller than its cell starts a strip of which w shows no sign. But the error
        e there obeys β·∇e² = 2e (f − σu − β·∇w), and that lasts until the flow leaves or reacts.
        """
        flow, solution = self._reference.flow, self._reference.solution
        assert flow is not None and isinstance(solution, SubcellFunction)
        jet, velocity = solution.jet(points)[..., 0], flow.velocity(points)[..., 0]
        reaction, source = flow.reaction_and_source(points)[..., 0]
        residual = source - reaction * (jet[0] + errors) - (velocity * jet[1:]).sum(0)
        rates = velocity.norm(dim=0) / flow.geometry.diameter + 2 * reaction.clamp(min=0)
        is_cut = torch.isin(points.cells, flow.form.cells.pieces.cells)
        return (2 * errors * residual / rates).where(is_cut & (rates > 0), 0)

    def _batch(self, count: int, batch: int) -> Callable[[float], ErrorInterval]:
        """Draw new points. Return the interval to expect from any multiple of their number."""
        subject, request = self._subject, self._request
        rule = self._sampler.draw(count * self._shares, int(request.seed), batch)
        u, weights = self._exact(rule), rule.weights[:, 0]
        v, w, known = subject.values(rule)[:, 0], self._reference.solution(rule)[:, 0], u.isfinite()
        # Where u is unknown, it is v for the lower end, and w for the upper one.
        (low, below), (high, above) = (
            self._bernstein(((u.where(known, stand_in) - v) ** 2 - (w - v) ** 2) * weights)
            for stand_in in (v, w)
        )
        errors = (u - w).where(known, 0)
        rows = [torch.ones_like(u), ~known, errors**2, self._emitted(rule, errors)]
        area, unknown, seen, emitted = total(self._comm, torch.stack(rows) @ weights)
        points = total(self._comm, len(u))
        # Lost energy that the points have not met is taken to lie in strips between them.
        expected = _ERROR_PER_LOSS * self._lost + _ERROR_PER_EMISSION * max(emitted, 0)
        hidden = max(expected - seen, 0)

        def interval(multiple: float) -> ErrorInterval:
            scale = 1 / math.sqrt(multiple)
            lower = _root(self._distance + low - scale * below - self._strips) - self._noise
            upper = _root(self._distance + high + scale * above + self._strips + hidden)
            estimate = _root(self._distance + high)
            found = request.around(estimate, lower, upper + self._noise, subject.bound)
            return replace(found, samples=int(points), unchecked=float(unknown / area))

        return interval

    def interval(self) -> ErrorInterval:
        """Draw larger batches until the interval is narrow enough, or cannot become so."""
        count, samples, is_met = _FIRST_SAMPLES, 0, self._request.is_met
        for batch in range(_BATCHES):
            interval = self._batch(count, batch)
            samples += interval(1).samples
            found = replace(interval(1), samples=samples)
            if is_met(found) or not is_met(interval(math.inf)):
                return found
            if count == _MAX_SAMPLES:
                break
            # Twice the points that would just do leave room for chance.
            multiple = 2
            while count * multiple < _MAX_SAMPLES and not is_met(interval(multiple / 2)):
                multiple *= 2
            count = _MAX_SAMPLES if batch == _BATCHES - 2 else min(count * multiple, _MAX_SAMPLES)
        return replace(found, limit_reached=True)
