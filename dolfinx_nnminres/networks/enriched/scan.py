"""Choose new ramps by the leftover residual of a step at each candidate level."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...backend.parallel import total
from ...cells.polynomials import Basis, CellPolynomial
from ...cutting.pieces import Rule
from ...cutting.sweep import sweep
from ...forms.weak_form import Integrand, Region, WeakForm
from ..protocol import Vector
from .landmarks import Landmarks
from .network import EnrichedNetwork, touching

# The narrowest ramp, relative to a cell. The error of u* goes like its square root.
_MIN_WIDTH = 3e-4
# The part of a step's energy, on the cells that it cuts, that polynomials cannot represent.
_UNSEEN = 0.1


class Proposal(NamedTuple):
    """A ramp, and the fall in ‖u − u*‖² that it promises."""

    start: float
    width: float
    gain: float


class Probe(NamedTuple):
    """What is known of some levels. Each entry has one value per level.

    Attributes:
        leftover: The residual that the network leaves on the step.
        gain: An estimate of the step's gain.
        cell: The mean range of ξ over the cells on the level, or zero if there are none.
        narrowest: The width below which a ramp would be worse.
    """

    leftover: Vector
    gain: Vector
    cell: Vector
    narrowest: Vector


class Scan:
    """Tests steps z·[ξ > b] against a trained network. All methods are collective.

    Args:
        form: The problem.
        baseline: A function w.
        network: Its residual r, so that u* = w + B*r.
        basis: The Lagrange shape functions.
        carrier: Their weights in z, shape (cells, n). With B*z ≈ 1, z is the time to the
            outflow, and the leftover is the integral of u − u* over one side of the level.
            That peaks at a jump which u* lacks.
        node_levels: ξ at their nodes, shape (cells, n).
        bounds: Bounds of ξ on each cell, shape (2, cells).
    """

    def __init__(
        self,
        form: WeakForm,
        baseline: CellPolynomial,
        network: EnrichedNetwork,
        basis: Basis,
        carrier: Vector,
        node_levels: Tensor,
        bounds: Tensor,
    ) -> None:
        self._form, self._baseline, self._network, self._basis = form, baseline, network, basis
        self._carrier, self._node_levels, self._bounds = (
            torch.from_numpy(carrier),
            node_levels,
            bounds,
        )
        self._ramps = network.ramps

    def _integrate(self, region: Region, rule: Rule, levels: Tensor) -> Tensor:
        """On each group: the leftover, ‖z‖², and the drift of the flow across the levels."""
        integrand, xi = Integrand(region, rule), self._ramps.xi.jet(rule)
        # Less its interpolant, on which the residual vanishes, the step is zero on uncut cells.
        weights = self._carrier[rule.cells]
        above = (xi[0].mean(1) > levels).double()[:, None]
        local = weights * (above - (self._node_levels[rule.cells] > levels[:, None]).double())
        rows = torch.arange(len(levels))
        step, z = (
            self._basis.combine(w.numpy()).jet(rule, rows)[:, None] for w in (local, weights)
        )
        result = torch.zeros(len(levels), 3)
        result[:, 0] = integrand.defect(step, self._baseline)[:, 0]
        if region.inner:
            result[:, 0] -= integrand.gram(step, self._network.jet(rule)[:, None])[:, 0, 0]
            drift = torch.cat([torch.zeros_like(z[:1]), z[:1] * xi[1:, None]])
            result[:, 1:] = integrand.gram(torch.cat([z, drift], dim=1)).diagonal(dim1=1, dim2=2)
        return result

    def probe(self, levels: Vector) -> Probe:
        """Test a step at each of some levels."""
        ramps, b = self._ramps, torch.from_numpy(levels)
        spans = self._bounds[1] - self._bounds[0]
        gaps = (b[:, None] - ramps.starts - ramps.widths / 2).abs() + ramps.widths / 2
        distance = torch.cat([gaps, torch.ones(len(b), 1)], dim=1).amin(1)
        sums = torch.zeros(len(b), 5)
        cut = torch.zeros(len(spans), dtype=torch.bool)
        cut[touching(self._bounds, b, b)[0]] = True
        for region in self._form.regions:
            # The scan only ranks and places ramps, so it can do with a lower degree.
            degree = 2 * self._basis.degree + 1 - 2 * (region.pieces.dim == 2)
            for count in ramps.counts[cut].unique().tolist():
                pieces = region.simplices(cut & (ramps.counts == count))
                rows, which = touching(self._bounds[:, pieces.cells], b, b)
                edges = torch.cat([b[which, None], ramps.edges(pieces.cells[rows], count)], dim=1)
                for rule, parents in sweep(ramps.xi, pieces[rows], edges, degree):
                    index, span = which[parents], spans[rule.cells]
                    leftover, energy, drift = self._integrate(region, rule, b[index]).T
                    unseen = energy * (distance[index] / span).clamp(max=_UNSEEN)
                    parts = leftover, energy, unseen, energy / span, drift / span
                    sums.index_add_(0, index, torch.stack(parts, dim=1))
        leftover, energy, unseen, spread, drift = total(self._form.comm, sums.numpy()).T
        floor = 1e-12 * energy.max(initial=0) + 1e-300
        cell = np.where(energy > floor, energy / (spread + floor), 0)
        # A ramp's own error grows like ε / 12, and that from the drift falls like 1 / ε.
        narrowest = np.maximum(_MIN_WIDTH * cell, np.sqrt(12 * drift.clip(0) / (spread + floor)))
        return Probe(leftover, leftover**2 / (unseen + floor), cell, narrowest.clip(1e-11))

    def _zoom(self, levels: Vector, cell: Vector, sign: Vector) -> Vector:
        """Climb from each level to the nearest peak of the leftover."""
        reach, offsets = cell / 2, np.linspace(-1, 1, 7)
        for _ in range(7):
            grid = levels[:, None] + reach[:, None] * offsets
            heights = sign[:, None] * self.probe(grid.ravel()).leftover.reshape(grid.shape)
            levels, reach = grid[np.arange(len(grid)), heights.argmax(1)], reach / 3
        return levels

    def _layer_widths(self, levels: Vector, cell: Vector, sign: Vector) -> Vector:
        """The width of the layer under each peak: a jump gives a sharp one, a layer rounds it."""
        reach = cell[:, None] * 0.5 ** np.arange(2, 13)
        grid = levels[:, None] + np.hstack([np.zeros((len(levels), 1)), -reach, reach])
        heights = sign[:, None] * self.probe(grid.ravel()).leftover.reshape(grid.shape)
        below, above = np.split(heights[:, 1:], 2, axis=1)
        slopes = (2 * heights[:, :1] - below - above) / reach
        # Under a linear ramp, the mean slope falls to half at the ramp's edges.
        half = slopes.max(1, keepdims=True) / 2
        outer = (slopes.shape[1] - 1 - (slopes >= half)[:, ::-1].argmax(1))[:, None]
        slope, distance = (np.take_along_axis(a, outer, 1) for a in (slopes, reach))
        return (2 * distance * half / np.maximum(slope, 1e-300))[:, 0].clip(0)

    def _is_taken(self, levels: Vector) -> NDArray[np.bool_]:
        starts, widths = self._ramps.starts.numpy(), self._ramps.widths.numpy()
        return (np.abs(levels[:, None] - starts - widths / 2) < 0.6 * widths).any(1)

    def _shadow_ramps(self, levels: Vector, sides: Vector) -> list[Proposal]:
        """A ramp on either side of each streamline that grazes the outflow.

        The residual jumps there, but the carrier does not, so steps cannot tell their gain.
        """
        if self._is_taken(levels).all():
            return []
        found = self.probe(levels)
        beyond = (levels - levels[:, None]) * sides[:, None] * (sides == sides[:, None])
        outermost = ~((beyond > 0) & (beyond < found.cell[:, None])).any(1)
        # Nothing lies beyond a level that only touches a corner, or that follows a wall.
        inside = self.probe(levels + 0.5 * sides * found.cell).cell * found.cell > 0
        sharp = found.narrowest <= 0.5 * found.cell
        chosen = outermost & inside & sharp & ~self._is_taken(levels)
        # Products with the outer ramp are free beyond the streamline, and products with the
        # inner one are free where the flow enters again.
        starts = levels + (0.51 * sides * np.array([[1], [-1]]) - 0.5) * found.narrowest
        widths = np.repeat(found.narrowest[chosen], 2)
        return list(map(Proposal, starts.T[chosen].ravel(), widths, np.zeros(len(widths))))

    def obvious(self, landmarks: Landmarks) -> list[Proposal]:
        """The ramps that need no residual to justify them: large jumps, and shadows."""
        found = self.probe(landmarks.jumps)
        sharp = found.narrowest <= 0.5 * found.cell
        levels, widths = landmarks.jumps[sharp], found.narrowest[sharp]
        ramps = list(map(Proposal, levels - widths / 2, widths, np.zeros(len(widths))))
        return ramps + self._shadow_ramps(landmarks.shadows, landmarks.sides)

    def propose(self, landmarks: Landmarks, threshold: float, limit: int) -> list[Proposal]:
        """At most ``limit`` ramps: those that promise more than ``threshold``, and shadows."""
        anchors = landmarks.anchors[~self._is_taken(landmarks.anchors)]
        levels = np.append(anchors, landmarks.samples)
        # Beside a corner the leftover changes sign, so anchors are also judged by their flanks.
        found = self.probe(levels)
        flanks = anchors + np.array([[-0.25], [0.25]]) * found.cell[: len(anchors)]
        beside = self.probe(flanks.ravel()).gain.reshape(flanks.shape)
        gains = found.gain.copy()
        gains[: len(anchors)] = np.maximum(2 * gains[: len(anchors)], beside.max(0))
        # Where the flow drifts across the levels, no ramp can be sharper than the polynomials.
        gains[found.narrowest > 0.5 * found.cell] = 0
        chosen = _separate_peaks(levels, gains, found.cell, threshold)[:limit]

        centres, widths = levels[chosen], found.narrowest[chosen]
        if (rough := chosen >= len(anchors)).any():
            cell, sign = found.cell[chosen[rough]], np.sign(found.leftover[chosen[rough]])
            centres[rough] = self._zoom(centres[rough], cell, sign)
            widths[rough] = np.maximum(
                widths[rough], self._layer_widths(centres[rough], cell, sign)
            )
        ramps = list(map(Proposal, centres - widths / 2, widths, gains[chosen]))
        return (ramps + self._shadow_ramps(landmarks.shadows, landmarks.sides))[:limit]


def _separate_peaks(
    levels: Vector, gains: Vector, cell: Vector, threshold: float
) -> NDArray[np.intp]:
    """The candidates, best first, whose gain is not the echo of a better one nearby."""
    # The tilt decides between mirror images, which rounding would order differently in parallel.
    gains = gains * (1 + 1e-4 * levels + 1e-9 * np.arange(len(levels)))
    distance = np.abs(levels[:, None] - levels) / np.maximum(cell, 1e-300)
    echo = np.where(distance < 1, 1, 0.1 / np.maximum(distance, 1) ** 2) * gains
    chosen = np.flatnonzero((gains > threshold) & (gains >= echo.max(1, initial=0)))
    return chosen[np.argsort(-gains[chosen])]
