"""Training the breakpoints of the 1D network: grow greedily, prune, then descend."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.optimize
import torch

from ....backend.parallel import gather, require, total
from ....backend.rounding import ACCUMULATED, TINY
from ....cells.shapes import Basis
from ....cutting.segments import Segments, merge
from ....forms.fields import Field
from ....forms.weak_form import WeakForm
from ..protocol import EXACT, Network, Span, Trainer, TrialFunction, Vector
from .network import HatAssembler, LinearSpline, SplineFit

# Where a new knot may go in an interval. The powers toward the ends find layers.
_FRACTIONS = np.r_[8.0 ** np.arange(-5, 0), 1 / 3, 1 / 2, 2 / 3, 1 - 8.0 ** -np.arange(1, 6)]
# The network is rich enough when one more knot per interval would gain this much in all.
_SATURATION = 0.015


def _untie(scores: Vector) -> Vector:
    """Tilt scores slightly, so that position decides between equals, and rounding does not."""
    return scores * (1 + 1e-6 * np.linspace(0, 1, scores.shape[-1]))


def singular_points(form: WeakForm) -> Vector:
    """Where the data of a 1D form switch, or have a term at a point, on all ranks. Collective."""
    pieces = form.cells.simplices()
    switches = Segments(pieces).ends[form.cells.switch_vertices(pieces)]
    points = [region.pieces.corners().x.flatten() for region in form.regions[1:]]
    return gather(form.comm, torch.cat([switches, *points]).numpy())


class BreakpointTrainer(Trainer):
    """Trains a given number of neurons or, if that is None, as many as pay.

    Attributes:
        grows: Whether the number is free.
        outlets: Positions inside the mesh at which test functions vanish, from the next update on.
    """

    def __init__(self, basis: Basis, neurons: int | None) -> None:
        super().__init__(basis)
        self._neurons = neurons
        self.grows = neurons is None
        self.stable = self.grows
        self.outlets = np.zeros(0)
        self._is_restored = False
        self._knots: Vector | None = None
        if total(self._comm, basis.geometry.exterior.sum()) != 2:
            raise ValueError("test_space: ShallowReLU needs a 1D mesh to be one interval.")

    def update(self, form: WeakForm) -> None:
        """Find the places where the residual may have a kink or a layer."""
        geometry = form.geometry
        self._assembler = HatAssembler(form, self._basis, self.outlets)
        nodes = np.unique(gather(self._comm, geometry.vertices.flatten().numpy()))
        self._nodes = nodes
        self._gap = max(min(1e-10 * geometry.diameter, np.diff(nodes).min() / 1e3), geometry.slack)
        ends = self._assembler.segments.ends
        singular = singular_points(form)
        # J has kinks at these, which descent cannot handle, and which are often its minima.
        self._anchors = merge(merge(nodes, self.outlets, geometry.slack), singular, self._gap)
        # Enough knots per cell to see every trial function, and most of its error.
        count = 4 * (self._basis.degree + 1) if self._neurons is None else 1
        grid = nodes[:-1, None] + np.diff(nodes)[:, None] * np.arange(1, count) / count
        self._start = merge(self._anchors, gather(self._comm, ends.flatten().numpy()), self._gap)
        self._start = merge(self._start, grid.ravel(), self._gap)
        if self._neurons == 1 and self._assembler.fixed.all():
            raise ValueError("test_space: one neuron cannot vanish at both ends; use more neurons.")
        self._span: Span | None = None
        self._noise = TINY
        self._searched = 0.0
        # Growth needs no warm start, and without one it gives what a new problem would.
        if self.grows and not self._is_restored:
            self._knots = None
        self._is_restored = False

    def restore(self, state: Mapping[str, Any]) -> Network:
        """The saved network, whose knots become the warm start."""
        network = LinearSpline(self._basis.geometry, torch.zeros(0), torch.zeros(0), False)
        network.load_state_dict(state)
        knots = network.knots.detach().numpy().copy()
        is_shared = np.array_equal(knots, self._comm.bcast(knots))
        require(self._comm, is_shared, "state_dict holds another spline on each rank.")
        geometry = self._basis.geometry
        knots[[0, -1]] = geometry.lower[geometry.axes[0]], geometry.upper[geometry.axes[0]]
        if self._neurons not in (None, len(knots) - 1):
            raise ValueError(f"state_dict holds {len(knots) - 1} neurons, not {self._neurons}.")
        self._knots = knots
        self._span = None
        self._is_restored = True
        return network

    def train(self, cell_dofs: Vector, tolerance: float, error: float = math.inf) -> Span:
        """Fit the knots to the residual of w. Growth stops once it sees any ``error`` given."""
        return self._train(self._basis.combine(cell_dofs), tolerance, error)

    def follow(self, form: WeakForm, w: TrialFunction) -> Span:
        """Fit the knots, from those of the pieces that resolve w."""
        self.update(form)
        return self._train(w, EXACT, math.inf)

    def _train(self, w: TrialFunction, tolerance: float, error: float) -> Span:
        fit = self._train_freely(w, error) if self.grows else self._train_fixed(w, tolerance)
        if self._span is None or self._knots is None or not np.array_equal(fit.knots, self._knots):
            self._knots = fit.knots
            self._span = self._assembler.span(fit, self.stable)
        return self._span

    def local_residual(self, w: Field) -> LinearSpline:
        """The residual of a w, among the splines on the trained knots that vanish at all nodes.

        Those keep each cell's correction to itself, so that rounding errors where u is large do
        not reach where it is small.
        """
        assert self._knots is not None
        pins = np.append(self._nodes, self.outlets)
        assembler = HatAssembler(self._assembler.form, self._basis, pins, w)
        return assembler.network(self._knots, assembler.fit(self._knots, w).values)

    def _fit(self, knots: Vector, w: TrialFunction) -> SplineFit:
        fit = self._assembler.fit(knots, w)
        # Smaller energies are rounding errors of the largest so far.
        self._noise = max(self._noise, ACCUMULATED**2 * fit.energy)
        return fit

    def _train_freely(self, w: TrialFunction, error: float) -> SplineFit:
        knots = self._start
        if self._knots is not None and self._span is not None:
            knots = self._knots
        elif self._knots is not None:
            knots = merge(knots, self._knots, self._gap)
        return self._grow(self._fit(knots, w), w, 0, (1 - _SATURATION) * error**2)

    def _train_fixed(self, w: TrialFunction, tolerance: float) -> SplineFit:
        best = (
            None if self._knots is None else self._descend(self._fit(self._knots, w), w, tolerance)
        )
        # A fresh search is worth its cost only while the residual changes shape.
        if best and self._searched and abs(best.energy - self._searched) <= 0.01 * best.energy:
            return best
        assert self._neurons is not None
        pool = self._grow(self._fit(self._start, w), w, 2 * self._neurons + 2)
        fresh = self._descend(self._prune(pool, w), w, tolerance)
        if best is None or self._improves(fresh, best):
            best = fresh
        for _ in range(8):
            if not self._improves(pool, best):
                break
            exchanged = self._descend(self._exchange(best, w), w, tolerance)
            if not self._improves(exchanged, best):
                break
            best = exchanged
        self._searched = best.energy
        return best

    def _improves(self, new: SplineFit, old: SplineFit) -> bool:
        return new.energy > (1 + 1e-4) * old.energy + self._noise

    def _best_insertions(self, fit: SplineFit, w: TrialFunction) -> tuple[Vector, Vector]:
        """For each interval, the best place for a new knot, and its gain in energy."""
        knots = fit.knots
        lengths = np.diff(fit.knots)[:, None]
        places = knots[:-1, None] + lengths * _FRACTIONS
        cuts = np.append(np.column_stack([knots[:-1], places]), knots[-1])
        parts = self._assembler.local_systems(torch.from_numpy(knots), w, torch.from_numpy(cuts))
        parts_sum = total(self._comm, parts.numpy()).reshape(len(places), -1, 2, 3)
        gains = fit.insertion_gains(_FRACTIONS, parts_sum)
        # Where nothing is gained, the tiny term prefers to halve long intervals.
        room = lengths * np.minimum(_FRACTIONS, 1 - _FRACTIONS)
        gains = np.maximum(gains, self._noise * room / (knots[-1] - knots[0]))
        best = _untie(gains * (room > self._gap)).argmax(1)
        rows = np.arange(len(best))
        return places[rows, best], _untie(gains[rows, best] * (room[rows, best] > self._gap))

    def _grow(
        self, fit: SplineFit, w: TrialFunction, at_least: int, enough: float = math.inf
    ) -> SplineFit:
        """Insert knots while they pay and the energy is short of enough, up to at least so many."""
        limit = max(at_least, 64 * len(self._start) + 10_000)
        while len(fit.knots) < limit and fit.energy < enough:
            places, gains = self._best_insertions(fit, w)
            allowed = _SATURATION * fit.energy + 2 * self._noise
            if not gains.any() or (gains.sum() <= allowed and len(fit.knots) >= at_least):
                break
            chosen = gains >= min(allowed / len(gains), 0.3 * gains.mean())
            fit = self._fit(np.sort(np.concatenate([fit.knots, places[chosen]])), w)
        return fit

    def _removal_costs(self, fit: SplineFit) -> Vector:
        # Of useless knots, keep the anchors, which the next residual may need.
        preference = np.where(np.isin(fit.knots[1:-1], self._anchors), 2.0, 1.0)
        return _untie(np.maximum(fit.removal_costs(), preference * self._noise))

    def _prune(self, fit: SplineFit, w: TrialFunction) -> SplineFit:
        """Drop the cheapest knots, never two neighbours at once, down to the set number."""
        assert self._neurons is not None
        while (excess := len(fit.knots) - 1 - self._neurons) > 0:
            costs = self._removal_costs(fit)
            cheap = np.zeros(len(costs), dtype=bool)
            cheap[np.argsort(costs)[: max(1, excess // 2)]] = True
            # Take every other knot of each run of cheap ones.
            index = np.arange(len(costs))
            run_start = np.maximum.accumulate(np.where(cheap, 0, index + 1))
            dropped = np.flatnonzero(cheap & ((index - run_start) % 2 == 0))
            fit = self._fit(np.delete(fit.knots, 1 + dropped), w)
        return fit

    def _exchange(self, fit: SplineFit, w: TrialFunction) -> SplineFit:
        """Move the cheapest knot to where it gains most."""
        places, gains = self._best_insertions(fit, w)
        if len(fit.knots) == 2 or not gains.any():
            return fit
        new = int(gains.argmax())
        larger = self._fit(np.insert(fit.knots, new + 1, places[new]), w)
        costs = self._removal_costs(larger)
        costs[new] = np.inf
        return self._fit(np.delete(larger.knots, 1 + costs.argmin()), w)

    def _descend(self, fit: SplineFit, w: TrialFunction, tolerance: float) -> SplineFit:
        """L-BFGS on the logarithms of the gaps, so that knots cannot collide."""
        pinned = torch.from_numpy(np.isin(fit.knots, self._anchors))
        if pinned.all() or fit.energy <= self._noise:
            return fit
        start = torch.from_numpy(fit.knots)
        gaps = start.diff()
        groups = pinned[:-1].cumsum(0) - 1
        widths = start[pinned].diff()

        def knots_of(stretch: torch.Tensor) -> torch.Tensor:
            shares = gaps * stretch.exp()
            shares = shares / torch.zeros_like(widths).index_add(0, groups, shares)[groups]
            new_gaps = shares * widths[groups]
            # The last term keeps the gaps apart whatever the stretch.
            moves = (0.999 * (new_gaps - gaps)).cumsum(0)
            return torch.where(pinned, start, start + torch.cat([torch.zeros(1), moves]))

        def objective(parameters: Vector) -> tuple[float, Vector]:
            with torch.enable_grad():
                stretch = torch.tensor(parameters, requires_grad=True)
                knots = knots_of(stretch)
                value, gradient = self._assembler.objective(knots, w)
                (pulled_back,) = torch.autograd.grad(knots, stretch, gradient.nan_to_num(0))
            return value / fit.energy, pulled_back.numpy() / fit.energy

        options = {"ftol": tolerance, "gtol": 0.1 * tolerance, "maxiter": 50, "maxls": 8}
        result = scipy.optimize.minimize(
            objective,
            np.zeros(len(gaps)),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(-3, 3),
            options=options,
        )
        knots = knots_of(torch.from_numpy(result.x)).numpy()
        if np.diff(knots).min() <= self._gap or -2 * result.fun <= 1 + ACCUMULATED:
            return fit
        return self._fit(knots, w)
