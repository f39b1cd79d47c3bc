"""The shallow ReLU network of Alsobhi, Benny-Chacko, Brevis and van der Zee."""

from dataclasses import dataclass

from ...backend.linear import SolverOptions
from ...cells.shapes import Basis
from ...cutting.resolve import MAX_PIECES
from .dense.ridges import RidgeTrainer
from .protocol import TestSpace, Trainer, check_base, check_count
from .spline.training import BreakpointTrainer

# The most neurons of a dense network, whose kinks cut a plane into the square of that many pieces.
_MAX_RIDGES = 256
# Enough for a few jumps on a coarse mesh, in some seconds.
_DEFAULT_RIDGES = 16


@dataclass(frozen=True)
class ShallowReLU(TestSpace):
    """One hidden layer of ReLU neurons.

    In 1D it is c₀ + Σ cᵢ ReLU(bᵢ − x), with trained breakpoints bᵢ, one of them on the outflow
    end. In 2D it is ψ(x) (c₀ + Σ cᵢ ReLU(wᵢ·x + bᵢ)), with ψ zero on the outflow; a solve
    warns if that has fewer neurons than unknowns. On more than a few dozen cells, give it a
    ``base``, or take ``PatchReLU``.

    Attributes:
        neurons: The number of neurons: up to 1,000,000 in 1D without a base, and otherwise 256. By
            default the former grows while new neurons pay, and the others have 16.
        base: The degree of Lagrange functions to add to the network, as for ``TorchNetwork``. The
            network then has the factor ψ in 1D too.
    """

    neurons: int | None = None
    base: int | None = None

    def __post_init__(self) -> None:
        """Check the settings."""
        if self.neurons is not None:
            check_count("neurons", self.neurons, 1, MAX_PIECES)
        check_base(self.base)

    def _trainer(self, basis: Basis, options: SolverOptions) -> Trainer:
        if basis.geometry.tdim == 1 and self.base is None:
            return BreakpointTrainer(basis, self.neurons)
        neurons = self.neurons or _DEFAULT_RIDGES
        check_count("neurons", neurons, 1, _MAX_RIDGES)
        check_base(self.base, basis)
        return RidgeTrainer(basis, options, neurons, self.base)
