"""The 1D shallow ReLU network, in its equivalent form as a linear spline with free knots."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import basix
import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.linalg import lapack
from torch import Tensor

from ....backend.parallel import total
from ....cells.geometry import Geometry, Points, batches
from ....cells.shapes import Basis
from ....cutting.pieces import Pieces, Rule, gauss
from ....cutting.segments import Segments, interval_of
from ....forms.fields import Field
from ....forms.integrand import Integrand
from ....forms.lagrange_system import NOT_DEFINITE
from ....forms.weak_form import WeakForm
from ..protocol import Network, Span, TrialFunction, Vector, coupling_matrix
from ..saved import SAME_MESH, SavedState


class LinearSpline(Network):
    """c₀ + Σ cᵢ ReLU(bᵢ − x), or its mirror image, stored by its values at the knots.

    Attributes:
        knots: The two ends of the domain and the breakpoints between them, in rising order.
        values: The function at the knots.
    """

    degree = 1

    def __init__(self, geometry: Geometry, knots: Tensor, values: Tensor, mirrored: bool) -> None:
        super().__init__(geometry)
        self.knots = torch.nn.Parameter(knots)
        self.values = torch.nn.Parameter(values)
        self.register_buffer("mirrored", torch.tensor(mirrored))

    @property
    def breakpoints(self) -> Tensor:
        """The bᵢ, one per neuron. One of them is the outflow end."""
        return (self.knots[:-1] if self.mirrored else self.knots[1:]).detach()

    def read(self, state: SavedState) -> None:
        """Take knots that span the mesh, and a value at each."""
        knots = state.numbers("knots", "knots")
        geometry = self.geometry
        state.require(len(knots) > 1 and (knots.diff() > 0).all(), "knots", "does not rise")
        ends = torch.from_numpy(np.array([geometry.lower, geometry.upper])[:, geometry.axes[0]])
        spans = (knots[[0, -1]] - ends).abs().max() <= SAME_MESH * ends.diff() + geometry.slack
        state.require(
            spans and ends[0] < knots[1] and knots[-2] < ends[1], "knots", "is off the mesh"
        )
        state.numbers("values", "knots")
        state.tensor("mirrored", torch.bool)

    def _jet_at(self, x: Tensor) -> Tensor:
        i = interval_of(self.knots, x)
        slope = (self.values[i + 1] - self.values[i]) / (self.knots[i + 1] - self.knots[i])
        return torch.stack([self.values[i] + slope * (x - self.knots[i]), slope])

    def forward(self, x: Tensor | Points) -> Tensor:
        """Values at points of shape (n, gdim), on any rank."""
        if isinstance(x, Points):
            return self.jet(x)
        x = x.reshape(len(x), -1)
        return self._jet_at(x[:, self.geometry.axes[0] if x.shape[1] > 1 else 0].double())[0]

    def jet(self, points: Points) -> Tensor:
        """Values and derivatives, shape (2, P, Q)."""
        return self._jet_at(points.x[0])

    def kinks(self, pieces: Pieces) -> Tensor:
        """The breakpoints. Every rank knows them all, so the first one gives them."""
        x = self.breakpoints[: 0 if self.geometry.comm.rank else None]
        return x[:, None, None].expand(-1, 2, 1)

    def split(self, pieces: Pieces) -> Pieces:
        """Cut pieces at the knots."""
        return Segments(pieces).split(self.knots) if pieces.dim else pieces


def _hats(knots: Tensor, rule: Points) -> tuple[Tensor, Tensor]:
    """The two hat functions on each group of points between two knots, and their jets."""
    x = rule.x[0].expand(rule.shape)
    intervals = interval_of(knots, x.mean(1))
    return intervals[:, None] + torch.arange(2), _hat_jets(knots, intervals, x, torch.zeros(()))


def _hat_jets(knots: Tensor, intervals: Tensor, start: Tensor, offset: Tensor) -> Tensor:
    """The jets of the falling and the rising hat at start + offset, shape (2, 2, P, Q)."""
    left = knots[intervals, None]
    slope = 1 / (knots[intervals + 1, None] - left)
    # Differences come first, so that short intervals keep their precision.
    rising = (start - left + offset) * slope
    slope = slope.expand_as(rising)
    return torch.stack([1 - rising, rising, -slope, slope]).unflatten(0, (2, 2))


class _Batch(NamedTuple):
    """Quadrature points, with the interval of each group and the two hat functions on it."""

    integrand: Integrand
    intervals: Tensor
    hats: Tensor


class HatAssembler:
    """Integrates the forms against hat functions with any knots, differentiably in them.

    Args:
        form: The data.
        basis: The trial space.
        pins: Positions of knots inside the mesh at which test functions vanish.
        field: A function with cuts of its own, if that is to take the place of an iterate.

    Attributes:
        fixed: Whether test functions vanish at the left end, and at the right end.
    """

    def __init__(
        self, form: WeakForm, basis: Basis, pins: ArrayLike = (), field: Field | None = None
    ) -> None:
        self.form = form
        self.basis = basis
        self._pins = np.asarray(pins, float)
        pieces = form.cells.simplices()
        degree = basis.degree
        if field is not None:
            # Its residual is so small that the rule must be good to the last digits.
            pieces = field.split(pieces)
            degree = 2 * field.degree
        self.segments = Segments(pieces)
        self._gauss = gauss(basix.CellType.interval, form.cells.exact_degree(1, degree))
        self._points = [Integrand(region, region.pieces.rule(0)) for region in form.regions[1:]]
        ends = Pieces.of_facets(form.geometry, form.fixed).corners().normal.flatten()
        self.fixed = total(form.comm, [(ends < 0).sum(), (ends > 0).sum()]) > 0

    def _batches(self, knots: Tensor, cuts: Tensor, parts_each: int) -> Iterator[_Batch]:
        """Every ``parts_each``-th of the cuts is a knot."""

        def batch(integrand: Integrand, intervals: Tensor, start: Tensor, offset: Tensor) -> _Batch:
            hats = _hat_jets(knots, intervals // parts_each, start, offset)
            return _Batch(integrand, intervals, hats)

        nodes, weights = self._gauss
        parents, intervals, low, high = self.segments.cut(cuts)
        for part in batches(len(parents), len(weights)):
            start = low[part, None]
            length = (high[part] - low[part])[:, None]
            offset = length * nodes[:, 0]
            reference = self.segments.reference(parents[part], start + offset)[None]
            cells = self.segments.cells[parents[part]]
            rule = Rule(self.form.geometry, cells, reference, weights=length * weights)
            yield batch(Integrand(self.form.cells, rule), intervals[part], start, offset)
        for integrand in self._points:
            x = integrand.points.x[0]
            yield batch(integrand, interval_of(cuts, x[:, 0]), x, torch.zeros(()))

    def local_systems(self, knots: Tensor, w: Any, cuts: Tensor | None = None) -> Tensor:
        """This rank's share of each interval's Gram matrix and of ℓ − b(w, ·) on its hats.

        Args:
            knots: Shape (K + 1,).
            w: The iterate.
            cuts: If given, they divide each interval into the same number of parts, and the
                integrals are taken over each part.

        Returns:
            Shape (parts, 2, 3): the matrix, then the functional.
        """
        cuts = knots if cuts is None else cuts
        result = torch.zeros(len(cuts) - 1, 2, 3)
        for integrand, intervals, hats in self._batches(
            knots, cuts, (len(cuts) - 1) // (len(knots) - 1)
        ):
            defect = integrand.defect(hats, w)[:, :, None]
            result.index_add_(0, intervals, torch.cat([integrand.gram(hats), defect], 2))
        return result

    def _pinned(self, knots: Vector) -> np.ndarray:
        """Whether test functions vanish at each knot."""
        pinned = np.zeros(len(knots), dtype=bool)
        pinned[np.searchsorted((knots[:-1] + knots[1:]) / 2, self._pins)] = True
        pinned[[0, -1]] |= self.fixed
        return pinned

    def network(self, knots: Vector, values: Vector) -> LinearSpline:
        """The spline with given values at its knots."""
        mirrored = bool(self.fixed[0] and not self.fixed[1])
        return LinearSpline(self.form.geometry, torch.tensor(knots), torch.tensor(values), mirrored)

    def fit(self, knots: Vector, w: TrialFunction | Field) -> "SplineFit":
        """The best spline with given knots. Collective."""
        local = self.local_systems(torch.from_numpy(knots), w)
        return SplineFit(knots, total(self.form.comm, local.numpy()), self._pinned(knots))

    def objective(self, knots: Tensor, w: TrialFunction) -> tuple[float, Tensor]:
        """J at the best values for given knots, and its gradient in the knots. Collective."""
        knots = knots.detach().requires_grad_()
        with torch.enable_grad():
            local = self.local_systems(knots, w)
            at = knots.detach().numpy()
            fit = SplineFit(at, total(self.form.comm, local.detach().numpy()), self._pinned(at))
            # J is stationary in the values, so they may be held fixed.
            pairs = torch.from_numpy(fit.pairs)
            factors = torch.cat([pairs / 2, -torch.ones(len(pairs), 1)], dim=1)
            share = (pairs[:, :, None] * local * factors[:, None]).sum() + 0 * knots.sum()
            (gradient,) = torch.autograd.grad(share, knots)
        return -fit.energy / 2, torch.from_numpy(total(self.form.comm, gradient.numpy()))

    def span(self, fit: "SplineFit", stable: bool) -> Span:
        """The span of the hat functions of a fit."""
        geometry = self.form.geometry
        knots = torch.from_numpy(fit.knots)
        shape = len(knots), geometry.num_cells
        load = torch.zeros(len(knots))
        blocks = []
        dofs = []
        cells = []
        for integrand, intervals, hats in self._batches(knots, knots, 1):
            dofs.append(intervals[:, None] + torch.arange(2))
            load.index_add_(0, dofs[-1].flatten(), integrand.load(hats).flatten())
            blocks.append(integrand.coupling(hats, integrand.trial_jets(self.basis)))
            cells.append(integrand.points.cells)
        return Span(
            load.numpy(),
            coupling_matrix(blocks, dofs, cells, (*shape, self.basis.size)),
            lambda functional: fit.solve(total(geometry.comm, functional)),
            partial(self.network, fit.knots),
            stable,
            tabulate=partial(_hats, knots),
        )


@dataclass
class SplineFit:
    """The minimiser of J among the splines with given knots. It is the same on all ranks.

    Attributes:
        local: Each interval's Gram matrix and functional, shape (K, 2, 3).
        pinned: Whether the spline vanishes at each knot.
    """

    knots: Vector
    local: Vector
    pinned: np.ndarray

    def __post_init__(self) -> None:
        """Factorise the tridiagonal Gram matrix, and solve."""
        self._free = 1.0 * ~self.pinned
        self._diagonal = np.where(self._free, self._sum(self.local[:, [0, 1], [0, 1]]), 1)
        self._off_diagonal = self.local[:, 0, 1] * self._free[:-1] * self._free[1:]
        self._pivots, self._multipliers, failed = lapack.dpttrf(self._diagonal, self._off_diagonal)
        if failed or not np.isfinite(self.local).all():
            raise ValueError(NOT_DEFINITE)
        functional = self._sum(self.local[:, :, 2])
        self.values = self.solve(functional)
        #: ‖r_n‖², which is −2 J.
        self.energy = float(functional @ self.values)
        self.pairs = np.column_stack([self.values[:-1], self.values[1:]])

    @staticmethod
    def _sum(by_interval: Vector) -> Vector:
        return np.append(by_interval[:, 0], 0) + np.append(0, by_interval[:, 1])

    def solve(self, functional: Vector) -> Vector:
        """The values at the knots of a functional's Riesz representative."""
        return lapack.dpttrs(self._pivots, self._multipliers, functional * self._free)[0]

    @cached_property
    def _inverse_band(self) -> tuple[Vector, Vector, Vector]:
        """The main diagonal and the next two of the inverse Gram matrix."""
        backward = lapack.dpttrf(self._diagonal[::-1], self._off_diagonal[::-1])[0][::-1]
        main = self._free / np.maximum(
            self._pivots + backward - self._diagonal, 1e-16 * self._diagonal
        )
        first = -self._multipliers * main[1:]
        return main, first, -self._multipliers[:-1] * first[1:]

    def insertion_gains(self, fractions: Vector, parts: Vector) -> Vector:
        """The rise in energy from one more knot, at some fractions of each interval.

        Args:
            fractions: Shape (F,), rising.
            parts: The local systems of the parts between them, shape (K, F + 1, 2, 3).

        Returns:
            Shape (K, F).
        """
        # The new hat is the rising hat over t on its left, and the falling one over 1 - t.
        left = parts[:, :-1, 1].cumsum(1) / fractions[:, None]
        right = parts[:, :0:-1, 0].cumsum(1)[:, ::-1] / (1 - fractions[:, None])
        square = left[:, :, 1] / fractions + right[:, :, 0] / (1 - fractions)
        falling, rising, functional = np.moveaxis(left + right, 2, 0)
        leftover = functional - falling * self.pairs[:, :1] - rising * self.pairs[:, 1:]
        main, first, _ = (band[:, None] for band in self._inverse_band)
        known = main[:-1] * falling**2 + 2 * first * falling * rising + main[1:] * rising**2
        own = np.maximum(square - known, 1e-12 * square)
        return np.divide(leftover**2, own, out=np.zeros_like(own), where=own > 0)

    def removal_costs(self) -> Vector:
        """The fall in energy from dropping each interior knot, shape (K − 1,)."""
        t = (self.knots[1:-1] - self.knots[:-2]) / (self.knots[2:] - self.knots[:-2])
        kink = self.values[1:-1] - (1 - t) * self.values[:-2] - t * self.values[2:]
        main, first, second = self._inverse_band
        variance = main[1:-1] + (1 - t) ** 2 * main[:-2] + t**2 * main[2:]
        variance += 2 * (t * (1 - t) * second - (1 - t) * first[:-1] - t * first[1:])
        return kink**2 / np.maximum(variance, 1e-16 * main[1:-1])
