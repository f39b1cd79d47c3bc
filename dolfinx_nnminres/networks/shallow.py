"""The shallow ReLU network of Alsobhi, Benny-Chacko, Brevis and van der Zee."""

from dataclasses import dataclass

from ..backend.linear import SolverOptions
from ..cells.shapes import Basis
from .dense.ridges import RidgeTrainer
from .protocol import TestSpace, Trainer, check_count
from .spline.training import BreakpointTrainer

_MAX_NEURONS = {1: 1_000_000, 2: 256}
_DEFAULT_RIDGES = 16


@dataclass(frozen=True)
class ShallowReLU(TestSpace):
    """One hidden layer of ReLU neurons, and nothing else.

    In 1D it is c₀ + Σ cᵢ ReLU(bᵢ − x), with trained breakpoints bᵢ, one of them on the outflow
    end. In 2D it is ψ(x) (c₀ + Σ cᵢ ReLU(wᵢ·x + bᵢ)), with ψ zero on the outflow; a solve
    warns if that has fewer neurons than unknowns. On more than a few dozen cells, take
    ``PatchReLU``.

    Attributes:
        neurons: The number of neurons, up to 1,000,000 in 1D and 256 in 2D. By default, a 1D
            network grows while new neurons pay, and a 2D one has 16.
    """

    neurons: int | None = None

    def __post_init__(self) -> None:
        """Check the settings."""
        if self.neurons is not None:
            check_count("neurons", self.neurons, 1, _MAX_NEURONS[1])

    def _trainer(self, basis: Basis, options: SolverOptions) -> Trainer:
        if basis.geometry.tdim == 1:
            return BreakpointTrainer(basis, self.neurons)
        neurons = self.neurons or _DEFAULT_RIDGES
        check_count("neurons", neurons, 1, _MAX_NEURONS[2])
        return RidgeTrainer(basis, options, neurons)
