"""Manufactured solutions with diffusion on irregular 2D meshes: a bent front, a hill, a wall layer.

UFL differentiates the solution to give the source and the boundary data.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl

from benchmarks.problems.drawn.common import (
    BOTTOM,
    INLET,
    NUMPY,
    OUTLET,
    TOP,
    UFL,
    Drawn,
    Factors,
    Flow,
    Frame,
    Reference,
    log_uniform,
    output_times,
    pick,
    running_peaks,
    samples,
)

# What each reaction takes. All rise with u, so that the solution is unique.
_SINKS = {
    "no reaction": lambda u: 0 * u,
    "decay": lambda u: u,
    "cubic decay": lambda u: u**3,
    "Monod": lambda u: u / (0.3 + u),
}


class Manufactured(Drawn):
    """∂u/∂t + β·∇u − div(κ∇u) + r(u) = f, or with div(βu). Each side has its own condition."""

    def __init__(self, rng: np.random.Generator, is_steady: bool) -> None:
        times = output_times(rng, rng.uniform(0.2, 0.8), 3, is_steady)
        super().__init__(rng, 1, tuple(rng.integers(3, 11, 2)), times)
        self.flow = Flow(rng, 2, is_steady)
        self.kappa = log_uniform(rng, 3e-4, 0.1)
        self.law = pick(rng, ["constant", "constant", "anisotropic", "rising"])
        self.anisotropy = log_uniform(rng, 1e-2, 0.5) if self.law == "anisotropic" else 1.0
        self.sink = pick(rng, list(_SINKS))
        self.speed = log_uniform(rng, 0.3, 30)
        self.is_conservative = bool(rng.random() < 0.5)
        self.front = rng.uniform(0, 2 * np.pi), rng.uniform(0, 0.15), log_uniform(rng, 0.015, 0.2)
        self.hill = *rng.uniform(0.25, 0.75, 2).tolist(), log_uniform(rng, 0.03, 0.2)
        self.layer = log_uniform(rng, 5e-3, 0.1) if rng.random() < 0.4 else None
        walls = ["bcs", "boundary_flux", "exchange"]
        self.conditions = {side: pick(rng, walls) for side in (OUTLET, BOTTOM, TOP)}
        inlets = ["bcs", "inflow", "total_flux"] if self.flow.stream else ["bcs"]
        self.conditions[INLET] = pick(rng, inlets)
        self.label = (
            f"{self.sink} at {self.speed:.2g}, κ {self.kappa:.1g} {self.law}, "
            f"a front of width {self.front[2]:.2g}, {self.conditions[INLET]}, {self.label}"
        )

    def solution(self, math: Any, x: Sequence[Any], t: Any) -> Any:
        """It lies between 0.05 and about 3."""
        angle, bend, width = self.front
        cos = float(np.cos(angle))
        sin = float(np.sin(angle))
        across = cos * (x[0] - 0.5) + sin * (x[1] - 0.5) + 0.15 - 0.4 * t
        across = across + bend * math.sin(5 * (cos * x[1] - sin * x[0]))
        a, b, radius = self.hill
        square = (x[0] - a - 0.2 * t) ** 2 + (x[1] - b) ** 2
        u = 0.55 + 0.5 * math.tanh(across / width) + math.exp(-square / radius**2 - t)
        return u + math.exp((x[0] - 1) / self.layer) if self.layer else u

    def _diffusion(self, u: Any) -> Any:
        """κ along x. Along y it is ``anisotropy`` times that."""
        return self.kappa * (1 + 3 * u**2) if self.law == "rising" else self.kappa

    def _tensor(self, u: Any) -> Any:
        """κ in the package's units and axes."""
        size = self._diffusion(u) * self.length**2 / self.duration
        if self.law != "anisotropic":
            return size
        return size * ufl.as_matrix(
            (self.axes.T @ np.diag([1, self.anisotropy]) @ self.axes).tolist()
        )

    def data(self, frame: Frame, factors: Factors) -> dict[str, Any]:
        """See ``Drawn``."""
        size = self.sizes[0]
        t = frame.t if self.is_steady else ufl.variable(frame.t)
        scaled = self.solution(UFL, frame.x, t)
        u = size * scaled
        beta = self.vector(self.flow(UFL, frame.x, frame.t))
        diffusive = self._tensor(scaled) * ufl.grad(u)
        carried = ufl.div(beta * u) if self.is_conservative else ufl.dot(beta, ufl.grad(u))
        sinks = _SINKS[self.sink](scaled) - _SINKS[self.sink](frame.u[0])
        data = {
            "velocity": beta,
            "diffusion": self._tensor(frame.u[0]),
            "source": carried - ufl.div(diffusive) + self.speed * size / self.duration * sinks,
            "conservative": self.is_conservative,
        }
        if not self.is_steady:
            data["source"] += ufl.diff(u, t) / self.duration
            data["initial"] = size * self.solution(UFL, frame.x, 0.0)
        along, across = self.axes
        normals = {INLET: -along, OUTLET: along, BOTTOM: -across, TOP: across}
        transfer = self.length / self.duration
        for side, keyword in self.conditions.items():
            normal = ufl.as_vector(normals[side])
            entering = ufl.dot(diffusive, normal)
            if keyword == "inflow":
                datum = u - entering / ufl.dot(beta, normal)
            else:
                datum = {
                    "bcs": u,
                    "boundary_flux": entering,
                    "exchange": (transfer, u + entering / transfer),
                    "total_flux": entering - ufl.dot(beta, normal) * u,
                }[keyword]
            data.setdefault(keyword, {})[side] = datum
        return data

    def flux(self, frame: Frame, u: Any) -> tuple[int, Any]:
        """Through the outlet."""
        beta = self.vector(self.flow(UFL, frame.x, frame.t))
        return OUTLET, beta * u - self._tensor(u / self.sizes[0]) * ufl.grad(u)

    def _outputs(self, t: float) -> list[float]:
        nodes, weights = np.polynomial.legendre.leggauss(300)
        nodes = (nodes + 1) / 2
        mass = weights @ self.solution(NUMPY, np.meshgrid(nodes, nodes), t) @ weights / 4
        # An imaginary step gives the derivative.
        stepped = self.solution(NUMPY, [1 + 1e-20j, nodes], t)
        u = stepped.real
        flux = self.flow(NUMPY, [1, nodes], t)[0] * u - self._diffusion(u) * stepped.imag * 1e20
        return [self.solution(NUMPY, self.outlet, t)[0], mass, weights @ flux / 2]

    def reference(self, rtol: float, factors: Factors) -> Reference:
        """The formula itself."""
        points = samples(2)
        times = np.nan_to_num(self.times, posinf=0)
        values = np.array([[self.solution(NUMPY, points, t)] for t in times])
        peaks = running_peaks(self.solution(NUMPY, points, 0.0), values)
        outputs = np.array([self._outputs(t) for t in times])
        return Reference(points, values, peaks, outputs, np.full(outputs.shape, 1e-9))


def draw_manufactured(rng: np.random.Generator, is_steady: bool = False) -> Manufactured:
    """One such problem."""
    return Manufactured(rng, is_steady)
