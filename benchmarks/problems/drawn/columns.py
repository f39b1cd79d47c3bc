"""Columns with diffusion, reactions and sorption, some of them on a strip of a 2D mesh.

The reference is finite volumes, extrapolated from two grids, and is used only where those agree.
"""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import ufl
from scipy.integrate import odeint
from scipy.interpolate import CubicSpline

from benchmarks.measures.timing import cached, timed
from benchmarks.problems.drawn.common import (
    INLET,
    NUMPY,
    OUTLET,
    UFL,
    Drawn,
    Factors,
    Frame,
    Pulses,
    Reference,
    log_uniform,
    output_times,
    pick,
    rms,
    running_peaks,
    samples,
)
from benchmarks.problems.drawn.kinetics import ISOTHERMS, Kinetics

# Jumps of the data lie at multiples of this, so on the faces of every grid of volumes.
_SPACING = 1 / 25
# By this time, every steady column has settled.
_SETTLED = 1e6
# A change to this code makes new references.
_SOURCE = "".join(path.read_text() for path in sorted(Path(__file__).parent.glob("*.py")))


class End(NamedTuple):
    """A boundary condition: the package's keyword, and k if that is ``exchange``."""

    keyword: str
    transfer: float


class Column(Drawn):
    """∂m(u)/∂t + β ∂u/∂x − ∂(κ ∂u/∂x)/∂x = r(u), or with ∂(βu)/∂x. Only the first species sorbs."""

    def __init__(
        self,
        rng: np.random.Generator,
        kinetics: Kinetics,
        has_any_ends: bool,
        has_varying_flow: bool,
        is_steady: bool,
    ) -> None:
        self.kinetics = kinetics
        count = len(kinetics.feed)
        is_strip = rng.random() < 0.2
        cells = (int(rng.integers(4, 14)), 1) if is_strip else (int(rng.integers(4, 50)),)
        self.isotherm = "linear" if is_steady or rng.random() < 0.5 else pick(rng, list(ISOTHERMS))
        self.capacity = log_uniform(rng, 0.1, 3)
        end = log_uniform(rng, 0.4, 1.6) * (1 + self.capacity)
        super().__init__(rng, count, cells, output_times(rng, end, 6, is_steady))
        self.mobile = [i < count - kinetics.immobile for i in range(count)]
        self.speed = log_uniform(rng, 0.5, kinetics.fastest)
        self.stream = float(has_varying_flow or rng.random() < 0.8)
        self.kappa = log_uniform(rng, 6e-4 if self.stream and not is_strip else 3e-3, 0.2)
        self.law = pick(rng, ["constant"] * 3 + ["layered", "rising"])
        self.contact = _SPACING * rng.integers(4, 22)
        self.contrast = log_uniform(rng, 2, 20)
        self.pulses = Pulses(rng, end, 0 if is_steady else 5)
        self.spill = (_SPACING * rng.integers(3, 20), _SPACING * rng.integers(1, 4))
        self.spill_height = 0.7 * (rng.random() < 0.3)
        self._draw_flow(rng, has_varying_flow)
        self._draw_ends(rng, has_any_ends)
        self.label = (
            f"{kinetics.name} at {self.speed:.2g}, {self.isotherm}, κ {self.kappa:.1g} {self.law}, "
            f"{self.variation} flow, {self.inlet.keyword} to {self.exit.keyword}, {self.label}"
        )

    def _draw_flow(self, rng: np.random.Generator, has_varying_flow: bool) -> None:
        self.variation = "uniform" if self.stream else "no"
        if has_varying_flow:
            self.variation = pick(rng, ["uneven", "pulsating", "tidal", "pumped"])
        is_uneven = self.variation == "uneven" or (has_varying_flow and rng.random() < 0.5)
        self.unevenness = rng.uniform(0.2, 0.6) * is_uneven
        self.phase = rng.uniform(0, 2 * np.pi)
        self.frequency = rng.uniform(3, 15)
        self.pumping = Pulses(rng, self.times[-1], 4 if self.variation == "pumped" else 0)
        self.is_conservative = bool(rng.random() < 0.5)

    def _draw_ends(self, rng: np.random.Generator, has_any_ends: bool) -> None:
        inlets = ["inflow", "inflow", "bcs"] if self.stream else ["bcs"]
        exits = ["free"]
        if has_any_ends:
            inlets += ["exchange", "total_flux"] if self.stream else ["exchange"]
            inlets += [] if self.stream or self.is_steady else ["boundary_flux"]
            # Only if the volumes can resolve the layer at the outlet.
            exits += ["bcs", "exchange"] if self.kappa > 5e-3 else []
        self.inlet = End(pick(rng, inlets), log_uniform(rng, 0.1, 10))
        self.exit = End(pick(rng, exits), log_uniform(rng, 0.1, 10))

    def velocity(self, math: Any, x: Any, t: Any, pumping: Any) -> Any:
        """β of the species that move."""
        result = self.stream * (0.2 + 0.8 * pumping)
        if self.unevenness:
            result = result * (1 + self.unevenness * math.sin(5 * x + self.phase))
        swing = {"pulsating": 0.7, "tidal": 2.0}.get(self.variation)
        return result * (1 + swing * math.sin(self.frequency * t)) if swing else result

    def diffusion(self, math: Any, x: Any, u: Any) -> Any:
        """κ of the first species. The others that move have the constant one."""
        if self.law == "layered":
            return self.kappa * math.where(x < self.contact, 1.0, self.contrast)
        return self.kappa * (1 + self.contrast * math.size(u) if self.law == "rising" else 1)

    def amount(self, u: Any) -> Any:
        """The amount m of the first species."""
        return u + self.capacity * ISOTHERMS[self.isotherm](u)

    def initial(self, math: Any, x: Any) -> list:
        """The background, with a spill of the first species."""
        first, *others = self.kinetics.background
        if self.spill_height:
            first = first + math.where(abs(x - self.spill[0]) < self.spill[1], self.spill_height, 0)
        return [first, *others]

    def _mobile(self, data: Sequence[Any], otherwise: Any = None) -> list:
        return [
            datum if moves else otherwise for datum, moves in zip(data, self.mobile, strict=True)
        ]

    def _beta(self, frame: Frame, factor: Any = 1.0) -> Any:
        pumping = self.pumping.formula(frame.clock, self.duration)
        return self.vector([factor * self.velocity(UFL, frame.x[0], frame.t, pumping)])

    def data(self, frame: Frame, factors: Factors) -> dict[str, Any]:
        """See ``Drawn``."""
        count = len(self.sizes)
        x = frame.x[0]
        beta = self._beta(frame, factors.velocity)
        kappas = [self.diffusion(UFL, x, frame.u[0])] + [self.kappa] * (count - 1)
        unit = factors.diffusion * self.length**2 / self.duration
        rates = [factors.rate * self.speed * rate for rate in self.kinetics.rates(UFL, *frame.u)]
        data = {
            "velocity": self.each(self._mobile([beta] * count, ufl.zero(self.dim))),
            "diffusion": self.each(self._mobile([unit * kappa for kappa in kappas], 0)),
            "source": self.each(rates, 1 / self.duration),
            "conservative": self.is_conservative,
        }
        if not self.is_steady:
            data["initial"] = self.each(self.initial(UFL, x), 1)
            if self.isotherm == "linear":
                data["storage"] = self.each([1 + self.capacity] + [1] * (count - 1))
            else:
                data["amount"] = self.each([self.amount(frame.u[0]), *frame.u[1:]], 1)
        height = factors.feed * self.pulses.formula(frame.clock, self.duration)
        feed = [height * level for level in self.kinetics.feed]
        for tag, end, values in (INLET, self.inlet, feed), (OUTLET, self.exit, [0] * count):
            if end.keyword != "free":
                data.setdefault(end.keyword, {})[tag] = self._condition(end, values)
        return data

    def _condition(self, end: End, values: list) -> Any:
        speed = self.length / self.duration
        if end.keyword == "inflow":
            return self.each(values, 1)
        if end.keyword == "exchange":
            transfers = self._mobile([end.transfer * speed] * len(values), 0)
            return self.each(transfers), self.each(values, 1)
        return self.each(self._mobile(values), 1 if end.keyword == "bcs" else speed)

    def flux(self, frame: Frame, u: Any) -> tuple[int, Any]:
        """Through the inlet if that has a fixed value or no flow, and else through the outlet."""
        kappa = self.diffusion(UFL, frame.x[0], u / self.sizes[0]) * self.length**2 / self.duration
        return self.measured_side, self._beta(frame) * u - kappa * ufl.grad(u)

    @property
    def measured_side(self) -> int:
        """The side whose flux is an output."""
        return INLET if self.inlet.keyword == "bcs" or not self.stream else OUTLET

    def _on_grid(self, cells: int, factors: Factors) -> np.ndarray:
        key = repr((_SOURCE, self.label, self.length, cells, factors))
        rtol = 1e-6 if self.parameter else 3e-5
        return cached(key, lambda: Volumes(self, cells, factors).solve(rtol))

    def _extrapolated(self, cells: int, factors: Factors) -> tuple[Reference, np.ndarray]:
        """A reference, and the rms change that extrapolation has made to it."""
        fine = self._on_grid(cells, factors)
        change = (fine - self._on_grid(cells // 2, factors)) / 3
        values, outputs = np.split(fine + change, [-3], axis=-1)
        points = samples(1)
        start = np.array(np.broadcast_arrays(*self.initial(NUMPY, points[0]), points[0])[:-1])
        peaks = running_peaks(start * (not self.is_steady), values)
        across = np.arange(points.size) * 0.618 % 1
        points = np.vstack([points, across])[: self.dim]
        doubts = np.abs(change[:, 0, -3:]) + 3e-5 * np.abs(outputs[:, 0]) + 1e-7
        return Reference(points, values, peaks, outputs[:, 0], doubts), rms(change[..., :-3])

    def reference(self, rtol: float, factors: Factors) -> Reference | None:
        """The grid does not depend on ``factors``, so that differences give derivatives."""
        for cells in 400, 800, 1600, 3200:
            found, change = self._extrapolated(cells, Factors())
            if not np.isfinite(change).all():
                break
            if np.all(change <= 0.25 * found.allowed(rtol)):
                return self._extrapolated(cells, factors)[0]
        return None

    def peer_seconds(self, reference: Reference) -> float | None:
        """That of the same volumes, on the coarsest grid that is right to 1%."""
        for cells in 25, 50, 100, 200, 400, 800:
            volumes = Volumes(self, cells, Factors())
            found, seconds = timed(lambda volumes=volumes: volumes.solve(1e-3))
            if np.all(rms(found[..., :-3] - reference.values) <= reference.allowed(0.01)):
                return seconds
        return None


class Volumes:
    """Equal finite volumes with third-order upwinding. LSODA steps their amounts."""

    def __init__(self, column: Column, cells: int, factors: Factors) -> None:
        self.column = column
        self.factors = factors
        self.width = 1 / cells
        self.faces = np.linspace(0, 1, cells + 1)
        self.centres = self.faces[1:] - self.width / 2
        self.mobile = sum(column.mobile)
        # u over its amount is smooth in the logarithm of that amount.
        table = np.geomspace(1e-30, 100, 1500)
        amounts = column.amount(table)
        self.inverse = CubicSpline(np.log(amounts), table / amounts)

    def concentrations(self, amounts: np.ndarray) -> np.ndarray:
        """Of shape (species, cells). The amounts of one cell lie together, for a narrow band."""
        u = amounts.reshape(len(self.centres), -1).T.copy()
        if self.column.isotherm == "linear":
            u[0] /= 1 + self.column.capacity
        else:
            u[0] *= self.inverse(np.log(np.abs(u[0]).clip(1e-17)))
        return u

    def _boundary_value(
        self, end: End, given: Any, inside: np.ndarray, conductance: np.ndarray, entering: float
    ) -> np.ndarray:
        """Each condition but a fixed value is κ∇u·n = load − k u."""
        if end.keyword == "bcs":
            return given + 0 * inside
        k = {"exchange": end.transfer, "boundary_flux": 0}.get(end.keyword, max(entering, 0))
        load = given if end.keyword.endswith("flux") else k * given
        return (load + conductance * inside) / (k + conductance)

    def transport(self, u: np.ndarray, t: float, during: float) -> tuple[np.ndarray, ...]:
        """The fluxes of the species that move, their values at both ends, and β at the faces."""
        column = self.column
        u = u[: self.mobile]
        beta = column.velocity(NUMPY, self.faces, t, column.pumping.at(during))
        beta = np.broadcast_to(self.factors.velocity * beta, self.faces.shape)
        feed = column.pulses.at(during) * np.array(column.kinetics.feed[: self.mobile])
        feed = self.factors.feed * feed
        kappa = np.full(u.shape, column.kappa)
        kappa[0] = column.diffusion(NUMPY, self.centres, u[0])
        kappa *= self.factors.diffusion / self.width
        first = self._boundary_value(column.inlet, feed, u[:, 0], 2 * kappa[:, 0], beta[0])
        last = self._boundary_value(column.exit, 0.0, u[:, -1], 2 * kappa[:, -1], -beta[-1])
        padded = np.column_stack([2 * first - u[:, 0], u, 2 * last - u[:, -1]])
        means = (padded[:, 1:] + padded[:, :-1]) / 2
        conductance = np.column_stack(
            [kappa[:, 0], 2 / (1 / kappa[:, 1:] + 1 / kappa[:, :-1]), kappa[:, -1]]
        )
        if column.law == "rising":
            between = means[0].copy()
            between[[0, -1]] = (between[[0, -1]] + u[0, [0, -1]]) / 2
            conductance[0] = (
                column.diffusion(NUMPY, 0, between) * self.factors.diffusion / self.width
            )
        steps = np.diff(padded)
        bends = np.diff(steps)
        means[:, 1:-1] -= np.where(beta[1:-1] > 0, bends[:, :-1], bends[:, 1:]) / 6
        return beta * means - conductance * steps, first, last, beta

    def change(self, amounts: np.ndarray, t: float, during: float) -> np.ndarray:
        """The time derivative. ``during`` is a time between the same two switches."""
        column = self.column
        u = self.concentrations(amounts)
        fluxes, _, _, beta = self.transport(u, t, during)
        result = self.factors.rate * column.speed * np.array(column.kinetics.rates(NUMPY, *u))
        result[: self.mobile] -= np.diff(fluxes) / self.width
        if column.unevenness and not column.is_conservative:
            result[: self.mobile] += u[: self.mobile] * np.diff(beta) / self.width
        return result.T.ravel()

    def _sampled(self, amounts: np.ndarray, t: float, during: float) -> np.ndarray:
        u = self.concentrations(amounts)
        fluxes, _, last, _ = self.transport(u, t, during)
        leaving = -fluxes[0, 0] if self.column.measured_side == INLET else fluxes[0, -1]
        outputs = np.tile([last[0], u[0].mean(), leaving], (len(u), 1))
        return np.hstack([CubicSpline(self.centres, u, axis=1)(samples(1)[0]), outputs])

    def solve(self, rtol: float) -> np.ndarray:
        """For each time and species, its values at the samples and then the three outputs.

        They are NaN if LSODA fails.
        """
        column = self.column
        *start, _ = np.broadcast_arrays(*column.initial(NUMPY, self.centres), self.centres)
        amounts = np.column_stack([column.amount(start[0]), *start[1:]]).ravel()
        times = np.minimum(column.times, _SETTLED)
        band = 3 * len(start) - 1
        options = {"ml": band, "mu": band, "rtol": rtol, "atol": 1e-3 * rtol, "mxstep": 50_000}
        found = np.full((len(times), len(start), samples(1).size + 3), np.nan)
        for span in pairwise(np.unique([*column.pulses.times, *column.pumping.times, *times])):
            rows, info = odeint(self.change, amounts, span, span[:1], full_output=True, **options)
            if info["tcur"][-1] < span[1] or not np.isfinite(rows).all():
                break
            amounts = rows[-1]
            found[times == span[1]] = self._sampled(amounts, span[1], span[0])
        return found


def draw_column(
    rng: np.random.Generator,
    choices: Sequence[Kinetics],
    has_any_ends: bool = False,
    has_varying_flow: bool = False,
    is_steady: bool = False,
) -> Column:
    """A column with one of those kinetics."""
    if is_steady:
        choices = [kinetics for kinetics in choices if kinetics.settles and not kinetics.immobile]
    return Column(rng, pick(rng, choices), has_any_ends, has_varying_flow, is_steady)
