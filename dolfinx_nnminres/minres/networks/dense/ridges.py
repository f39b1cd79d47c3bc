"""The shallow ReLU network as a dense one: ridges chosen greedily, then polished by descent."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....backend.linear import SolverOptions
from ....backend.parallel import gather
from ....backend.rounding import ROUNDING
from ....cells.geometry import Geometry
from ....cells.shapes import Basis
from ....forms.weak_form import WeakForm
from ..protocol import TrialFunction, Vector
from ..spline.training import singular_points
from .descent import DEFAULT_WORK, Budget, DescentTrainer, lbfgs
from .network import DenseNetwork
from .system import OuterSystem, outer_system

# Widths of the ramps tried along each jump of the inflow data, relative to the domain.
_WIDTHS = (2e-5, 2e-3, 5e-2)
# The most jumps that the pool has ramps for. Its cost grows as the square of its size.
_MAX_JUMPS = 8
# The most evaluations of J in one training. The greedy start leaves little to polish.
_EVALUATIONS = 200


class Ridges(torch.nn.Module):
    """c₀ + Σ cᵢ ReLU(wᵢ·x + bᵢ), with x taken from the domain's centre in units of its size.

    Attributes:
        hidden: (wᵢ, bᵢ) in each row.
        pinned: The neurons that descent must not move.
    """

    def __init__(self, geometry: Geometry, neurons: int) -> None:
        super().__init__()
        self._centre = torch.from_numpy((geometry.lower + geometry.upper)[geometry.axes] / 2)
        self._size = geometry.diameter
        self.hidden = torch.nn.Parameter(torch.zeros(neurons, geometry.tdim + 1))
        self.register_buffer("pinned", torch.zeros(neurons, 1, dtype=torch.bool))
        # Initialising the layer would draw from the caller's random numbers.
        self.output = torch.nn.utils.skip_init(torch.nn.Linear, neurons, 1)
        for parameter in self.output.parameters():
            torch.nn.init.zeros_(parameter)

    def rescale(self, x: Tensor) -> Tensor:
        """The coordinates that the neurons see."""
        return (x - self._centre) / self._size

    def forward(self, x: Tensor) -> Tensor:
        """Values of shape (n, 1) at points of shape (n, tdim)."""
        hidden = torch.where(self.get_buffer("pinned"), self.hidden.detach(), self.hidden)
        return self.output(torch.relu(self.rescale(x) @ hidden[:, :-1].T + hidden[:, -1]))


class _Pool(NamedTuple):
    """Candidate neurons, the groups in which they are chosen, and which would be pinned."""

    neurons: Tensor
    groups: list[list[int]]
    pinned: Tensor


class RidgeTrainer(DescentTrainer):
    """Descent from a uniform start cannot find a jump, so the first ridges come from a pool."""

    def __init__(
        self, basis: Basis, options: SolverOptions, neurons: int, base: int | None
    ) -> None:
        self._ridges = Ridges(basis.geometry, neurons)
        budget = Budget(_EVALUATIONS, DEFAULT_WORK)
        super().__init__(basis, options, self._ridges, lbfgs, budget, base)

    def update(self, form: WeakForm) -> None:
        """Forget the jumps of earlier data."""
        super().update(form)
        self._jumps: Callable[[], Vector] | None = None

    def expect_jumps(self, jumps: Callable[[], Vector]) -> None:
        """Let the pool hold ramps along them."""
        self._jumps = jumps

    def _spread(self) -> tuple[Tensor, Tensor]:
        """Evenly spread pairs of fractions, from the inverse powers of the plastic number."""
        multiples = torch.arange(1, 41 + len(self._ridges.hidden))
        return 0.7548777 * multiples % 1, 0.5698403 * multiples % 1

    def _pool_in_plane(self) -> _Pool:
        """Lines in all directions, and pairs of them that make ramps along the known jumps."""
        turns, shifts = self._spread()
        angles = torch.pi * turns
        singles = torch.stack([angles.cos(), angles.sin(), 0.8 * shifts - 0.4], dim=1)

        pairs = torch.zeros(0, len(_WIDTHS), 2, 3)
        if self._jumps is not None:
            jumps = torch.from_numpy(self._jumps()[:_MAX_JUMPS])
            angles = torch.atan2(-jumps[:, 2], jumps[:, 3])
            normal = torch.stack([angles.cos(), angles.sin()], dim=1)
            bias = -(normal * self._ridges.rescale(jumps[:, :2])).sum(1, keepdim=True)
            pairs = torch.cat([normal, bias], dim=1)[:, None, None].repeat(1, len(_WIDTHS), 2, 1)
            pairs[..., 2] += torch.tensor(_WIDTHS)[:, None] * torch.tensor([0.5, -0.5])
        neurons = torch.cat([singles, pairs.reshape(-1, 3)])
        groups = [[i] for i in range(len(singles))]
        groups += [[i, i + 1] for i in range(len(singles), len(neurons), 2)]
        # The thinnest ramps are exact already, and so sensitive that they would stall descent.
        index = torch.arange(len(neurons)) - len(singles)
        return _Pool(neurons, groups, (index >= 0) & (index % (2 * len(_WIDTHS)) < 2))

    def _pool_on_line(self) -> _Pool:
        """Breakpoints where the data are singular, beside those and the nodes, and all over."""
        geometry = self._basis.geometry
        nodes = np.unique(gather(self._comm, geometry.vertices.flatten().numpy()))
        singular = np.unique(singular_points(self._forms.form))
        # Layers start at these. The ends come before the other nodes.
        anchors = np.r_[singular, nodes[-1], nodes[:-1]][: _MAX_JUMPS**2]
        offsets = np.median(np.diff(nodes)) * np.outer([-1, 1], 4.0 ** -np.arange(1, 6)).ravel()
        spread = nodes[0] + (nodes[-1] - nodes[0]) * self._spread()[0].numpy()
        places = np.r_[singular[: _MAX_JUMPS**2], spread, (anchors[:, None] + offsets).ravel()]
        places = places[(places > nodes[0]) & (places < nodes[-1])]
        biases = self._ridges.rescale(torch.from_numpy(places))
        neurons = torch.stack([-torch.ones_like(biases), biases], dim=1)
        # J has a kink where a breakpoint meets a singular point, and often its minimum.
        pinned = torch.from_numpy(np.isin(places, singular))
        return _Pool(neurons, [[i] for i in range(len(places))], pinned)

    def _prepare(self, w: TrialFunction) -> None:
        """Choose the ridges greedily."""
        geometry = self._basis.geometry
        forms = self._forms
        pool = self._pool_in_plane() if geometry.tdim == 2 else self._pool_on_line()
        candidates = Ridges(geometry, len(pool.neurons))
        candidates.hidden.copy_(pool.neurons)
        cutoff = self._network.get_buffer("cutoff")
        network = DenseNetwork(geometry, candidates, cutoff, self._base_degree)
        network.is_piecewise_linear = geometry.is_affine
        system = outer_system(network, forms, forms.integrands(network), w)
        chosen = _greedy_choice(system, pool.groups, len(self._ridges.hidden))
        self._ridges.hidden.copy_(pool.neurons[chosen])
        self._ridges.get_buffer("pinned").copy_(pool.pinned[chosen, None])


def _greedy_choice(system: OuterSystem, groups: list[list[int]], count: int) -> list[int]:
    """So many features, each group of which adds most to those before it and to the constant.

    This is orthogonal least squares: each choice is eliminated from the system.
    """
    shift = np.diag(10 * ROUNDING * system.diagonal + (system.diagonal == 0))
    matrix = np.column_stack([system.gram + shift, system.defect])

    def gain(group: list[int]) -> float:
        defect = matrix[group, -1]
        if len(group) == 1:
            pivot = matrix[group[0], group[0]]
            return defect[0] ** 2 / pivot if pivot > 0 else 0.0
        return defect @ np.linalg.pinv(matrix[np.ix_(group, group)], hermitian=True) @ defect

    def eliminate(group: list[int]) -> None:
        nonlocal matrix
        for i in group:
            if matrix[i, i] > 0:
                matrix = matrix - np.outer(matrix[:, i], matrix[i] / matrix[i, i])

    constant = [len(matrix) - 1]
    known = gain(constant)
    eliminate(constant)
    chosen: list[int] = []
    while room := count - len(chosen):
        groups = [group for group in groups if len(group) <= room and group[0] not in chosen]
        gains = np.array([gain(group) / len(group) for group in groups])
        # Take the first of those that rounding cannot tell apart.
        best = groups[int(np.argmax(gains >= gains.max() - 1e-5 * max(known, gains.max())))]
        known += gain(best)
        eliminate(best)
        chosen += best
    return chosen
