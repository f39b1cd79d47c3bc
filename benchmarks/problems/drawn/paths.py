"""Advection and reactions without diffusion, in 1D and 2D.

The reference traces each point back by small Runge–Kutta steps. The data take few distinct values,
so one solution of the kinetics from each of them serves all points.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.problems.drawn.common import (
    INLET,
    NUMPY,
    OUTLET,
    UFL,
    Drawn,
    Factors,
    Flow,
    Frame,
    Pulses,
    Reference,
    log_uniform,
    output_times,
    pick,
    running_peaks,
    samples,
)
from benchmarks.problems.drawn.kinetics import Kinetics

_STEP = 0.01
# The stream of a steady problem carries all fluid out within this time.
_LONGEST_STAY = 12.0


class Advection(Drawn):
    """Pulses enter on a band of the side x = 0, and a disc of the feed lies there at the start."""

    def __init__(self, rng: np.random.Generator, kinetics: Kinetics, is_steady: bool) -> None:
        self.kinetics = kinetics
        cells = tuple(rng.integers(3, 11, 2)) if rng.random() < 0.5 else (rng.integers(3, 30),)
        end = rng.uniform(0.3, 1.5)
        super().__init__(rng, len(kinetics.feed), cells, output_times(rng, end, 3, is_steady))
        self.speed = log_uniform(rng, 0.5, kinetics.fastest)
        self.flow = Flow(rng, self.dim, is_steady)
        self.pulses = Pulses(rng, end, 0 if is_steady else 3)
        self.band = rng.uniform(0.35, 0.65), rng.uniform(0.05, 0.3)
        self.disc = rng.uniform(0.25, 0.75, self.dim), rng.uniform(0.05, 0.2)
        # Otherwise, what a path holds would depend on more than its start and its age.
        self.is_conservative = kinetics.is_linear and rng.random() < 0.6
        form = "conservative, " * self.is_conservative + "pulsating, " * bool(self.flow.pulsation)
        self.label = f"{kinetics.name} at {self.speed:.2g}, {form}{self.label}"

    def state(self, share: Any, factor: Any) -> list:
        """A mixture with that share of the feed."""
        pairs = zip(self.kinetics.feed, self.kinetics.background, strict=True)
        return [level + share * (factor * feed - level) for feed, level in pairs]

    def in_band(self, math: Any, x: Sequence[Any]) -> Any:
        """1 where the feed enters."""
        return math.where(abs(x[1] - self.band[0]) < self.band[1], 1.0, 0.0) if len(x) > 1 else 1.0

    def in_disc(self, math: Any, x: Sequence[Any]) -> Any:
        """1 where it lies at the start."""
        centre, radius = self.disc
        square = sum((own - float(middle)) ** 2 for own, middle in zip(x, centre, strict=True))
        return math.where(square < radius**2, 1.0, 0.0)

    def data(self, frame: Frame, factors: Factors) -> dict[str, Any]:
        """See ``Drawn``."""
        rates = [factors.rate * self.speed * rate for rate in self.kinetics.rates(UFL, *frame.u)]
        share = self.pulses.formula(frame.clock, self.duration) * self.in_band(UFL, frame.x)
        data = {
            "velocity": self.each([self.vector(self.flow(UFL, frame.x, frame.t))] * len(rates)),
            "source": self.each(rates, 1 / self.duration),
            "inflow": {INLET: self.each(self.state(share, factors.feed), 1)},
            "conservative": self.is_conservative,
        }
        if not self.is_steady:
            data["initial"] = self.each(self.state(self.in_disc(UFL, frame.x), factors.feed), 1)
        return data

    def flux(self, frame: Frame, u: Any) -> tuple[int, Any]:
        """Through the outlet."""
        return OUTLET, self.vector(self.flow(UFL, frame.x, frame.t)) * u

    def _motion(self, y: np.ndarray, t: Any) -> np.ndarray:
        """The velocity, and its divergence if that dilutes. The swirl has none."""
        x = y[:-1]
        beta = self.flow(NUMPY, x, t)
        if not self.is_conservative:
            return np.array([*beta, 0 * x[0]])
        shifts = 1e-6j * np.eye(self.dim)[..., None]
        parts = [self.flow(NUMPY, x + shift, t)[i].imag / 1e-6 for i, shift in enumerate(shifts)]
        return np.array([*beta, sum(parts)])

    def _step_back(self, y: np.ndarray, t: Any, step: Any) -> np.ndarray:
        a = self._motion(y, t)
        b = self._motion(y - step / 2 * a, t - step / 2)
        c = self._motion(y - step / 2 * b, t - step / 2)
        d = self._motion(y - step * c, t - step)
        return y - step / 6 * (a + 2 * b + 2 * c + d)

    def _origins(self, points: np.ndarray, end: float) -> tuple[np.ndarray, ...]:
        """Where each path starts, when, whether at the inlet, and by how much it is diluted."""
        y = np.vstack([points, 0 * points[0]])
        t = np.full(points.shape[1], end)
        steps = int(np.ceil(end / _STEP))
        is_inside = np.ones(len(t), dtype=bool)
        for _ in range(steps):
            moved = self._step_back(y[:, is_inside], t[is_inside], end / steps)
            stays = moved[0] >= 0
            is_inside[is_inside] = stays
            y[:, is_inside] = moved[:, stays]
            t[is_inside] -= end / steps
        # Newton's method finds the rest of the way to the inlet.
        for _ in range(4):
            last = y[:, ~is_inside], t[~is_inside]
            step = last[0][0] / self._motion(*last)[0]
            y[:, ~is_inside] = self._step_back(*last, step)
            t[~is_inside] -= step
        return y[:-1], t, ~is_inside, np.exp(y[-1])

    def solution(self, points: np.ndarray, end: float, factors: Factors) -> np.ndarray:
        """Of shape (species, n)."""
        x, start, has_entered, dilution = self._origins(points, end)
        entering = self.pulses.at(start) * self.in_band(NUMPY, x)
        shares = np.where(has_entered, entering, self.in_disc(NUMPY, x))
        values = np.empty((len(self.sizes), len(shares)))

        def change(_: float, u: np.ndarray) -> np.ndarray:
            return factors.rate * self.speed * np.array(self.kinetics.rates(NUMPY, *u))

        for share in np.unique(shares):
            first = np.array(self.state(share, factors.feed), dtype=float)
            options = {"dense_output": True, "rtol": 1e-9, "atol": 1e-13}
            history = solve_ivp(change, (0, end), first, "LSODA", **options).sol
            values[:, shares == share] = history(end - start[shares == share])
        return values * dilution

    def reference(self, rtol: float, factors: Factors) -> Reference:
        """The mass and the flux are means over samples, whose eight parts show their error."""
        inside = samples(self.dim)
        side = np.vstack([np.ones(samples(1).size), samples(1)])[: self.dim]
        values = []
        outputs = []
        doubts = []
        for end in np.minimum(self.times, _LONGEST_STAY):
            found = self.solution(np.hstack([inside, side, self.outlet]), end, factors)
            u, leaving, at_outlet = np.split(found, [inside.shape[1], -1], axis=1)
            leaving = leaving[0] * self.flow(NUMPY, side, end)[0]
            means = np.array([own.reshape(8, -1).mean(1) for own in (u[0], leaving)])
            values.append(u)
            outputs.append([at_outlet[0, 0], *means.mean(1)])
            doubts.append([0, *means.std(1)])
        start = np.array(self.state(self.in_disc(NUMPY, inside), factors.feed))
        peaks = running_peaks(start * (not self.is_steady), np.array(values))
        doubts = np.array(doubts) + 1e-5
        return Reference(inside, np.array(values), peaks, np.array(outputs), doubts, outliers=1)


def draw_advection(
    rng: np.random.Generator, choices: Sequence[Kinetics], is_steady: bool = False
) -> Advection:
    """A problem with one of those kinetics. All its species move."""
    return Advection(rng, pick(rng, [k for k in choices if not k.immobile]), is_steady)
