"""The shallow ReLU network in 2D: ridges chosen greedily, then polished by descent."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...backend.linear import SolverOptions
from ...backend.parallel import total
from ...cells.geometry import Geometry
from ...cells.polynomials import CellPolynomial
from ...cells.shapes import Basis
from ...forms.weak_form import WeakForm
from ..protocol import Vector
from .descent import DEFAULT_WORK, DescentTrainer, lbfgs
from .network import DenseNetwork
from .system import local_system, pseudo_inverse_root

# Widths of the ramps tried along each jump of the inflow data, relative to the domain.
_WIDTHS = (2e-5, 2e-3, 5e-2)
_MAX_JUMPS = 8
# The most evaluations of J in one training.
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
        self.hidden = torch.nn.Parameter(torch.zeros(neurons, 3))
        self.register_buffer("pinned", torch.zeros(neurons, 1, dtype=torch.bool))
        # Initialising the layer would draw from the caller's random numbers.
        self.output = torch.nn.utils.skip_init(torch.nn.Linear, neurons, 1)
        for parameter in self.output.parameters():
            torch.nn.init.zeros_(parameter)

    def rescale(self, x: Tensor) -> Tensor:
        """The coordinates that the neurons see."""
        return (x - self._centre) / self._size

    def forward(self, x: Tensor) -> Tensor:
        """Values of shape (n, 1) at points of shape (n, 2)."""
        hidden = torch.where(self.get_buffer("pinned"), self.hidden.detach(), self.hidden)
        return self.output(torch.relu(self.rescale(x) @ hidden[:, :2].T + hidden[:, 2]))


class RidgeTrainer(DescentTrainer):
    """Descent from a uniform start cannot find a jump, so the first ridges come from a pool."""

    def __init__(self, basis: Basis, options: SolverOptions, neurons: int) -> None:
        self._ridges = Ridges(basis.geometry, neurons)
        super().__init__(basis, options, self._ridges, lbfgs, _EVALUATIONS, DEFAULT_WORK)

    def update(self, form: WeakForm) -> None:
        """Forget the jumps of earlier data."""
        super().update(form)
        self._jumps: Callable[[], Vector] | None = None

    def expect_jumps(self, jumps: Callable[[], Vector]) -> None:
        """Let the pool hold ramps along them."""
        self._jumps = jumps

    def _pool(self) -> tuple[Tensor, list[list[int]], Tensor]:
        """Candidate neurons, the groups in which they are chosen, and which would be pinned."""
        # Multiples of the plastic number's inverse powers spread lines evenly, in any number.
        multiples = torch.arange(1, 41 + len(self._ridges.hidden))
        angles, biases = torch.pi * (0.7548777 * multiples % 1), 0.8 * (0.5698403 * multiples % 1)
        singles = torch.stack([angles.cos(), angles.sin(), biases - 0.4], dim=1)

        pairs = torch.zeros(0, len(_WIDTHS), 2, 3)
        if self._jumps is not None:
            jumps = torch.from_numpy(self._jumps()[:_MAX_JUMPS])
            normal = torch.nn.functional.normalize(
                jumps[:, [3, 2]] * torch.tensor([1, -1]), eps=1e-300
            )
            bias = -(normal * self._ridges.rescale(jumps[:, :2])).sum(1, keepdim=True)
            pairs = torch.cat([normal, bias], dim=1)[:, None, None].repeat(1, len(_WIDTHS), 2, 1)
            pairs[..., 2] += torch.tensor(_WIDTHS)[:, None] * torch.tensor([0.5, -0.5])
        neurons = torch.cat([singles, pairs.reshape(-1, 3)])
        groups = [[i] for i in range(len(singles))]
        groups += [[i, i + 1] for i in range(len(singles), len(neurons), 2)]
        # The thinnest ramps are exact already, and so sensitive that they would stall descent.
        index = torch.arange(len(neurons)) - len(singles)
        return neurons, groups, (index >= 0) & (index % (2 * len(_WIDTHS)) < 2)

    def _prepare(self, w: CellPolynomial) -> None:
        """Choose the ridges greedily."""
        geometry, (neurons, groups, pinned) = self._basis.geometry, self._pool()
        pool = Ridges(geometry, len(neurons))
        pool.hidden.copy_(neurons)
        network = DenseNetwork(geometry, pool, self._network.get_buffer("cutoff"))
        network.is_piecewise_linear = geometry.is_affine
        system = total(self._comm, local_system(network, self._form, w).numpy())

        def energy(chosen: list[int]) -> float:
            features = [*chosen, len(neurons)]
            root = pseudo_inverse_root(system[np.ix_(features, features)])
            return float(np.square(root.T @ system[features, -1]).sum())

        chosen: list[int] = []
        while room := len(self._ridges.hidden) - len(chosen):
            groups = [g for g in groups if len(g) <= room and g[0] not in chosen]
            known = energy(chosen)
            gains = np.array([(energy(chosen + group) - known) / len(group) for group in groups])
            # Take the first of those that rounding cannot tell apart.
            chosen += groups[int(np.argmax(gains >= gains.max() - 1e-5 * known))]
        self._ridges.hidden.copy_(neurons[chosen])
        self._ridges.get_buffer("pinned").copy_(pinned[chosen, None])
