"""The user's settings of the network with local support."""

import sys
from dataclasses import dataclass

from ....backend.linear import SolverOptions
from ....cells.shapes import Basis
from ..protocol import TestSpace, Trainer, check_count
from .training import PatchTrainer

# The parts into which kinks cut a cell grow as the square of this.
_MAX_NEURONS = 16


@dataclass(frozen=True)
class PatchReLU(TestSpace):
    """ReLU neurons on the patch of each vertex of a 2D mesh, trained by gradient descent on J.

    The test functions are v = p + Σ c_ak φ_a ReLU(ℓ_ak), where φ_a is the hat function of vertex
    a, and p is a Lagrange function of three degrees more than the trial space. The kinks ℓ_ak = 0
    start along the flow. Training keeps the neurons where the residual is large, and closes pairs
    of them into ramps along its jumps. It traces no streamline, and needs no flow.

    Attributes:
        neurons: The number on a patch, up to 16. Two make one ramp.
        steps: The most steps of training in a solve. Each costs one sparse factorisation. Up to
            16 aim the ramps, and the others descend. With none, every patch keeps its neurons
            where they start.
    """

    neurons: int = 2
    steps: int = 80

    def __post_init__(self) -> None:
        """Check the settings."""
        check_count("neurons", self.neurons, 1, _MAX_NEURONS)
        check_count("steps", self.steps, 0, sys.maxsize)

    def _trainer(self, basis: Basis, options: SolverOptions) -> Trainer:
        if basis.geometry.tdim != 2:
            raise ValueError("test_space: PatchReLU needs a 2D mesh. In 1D, take ShallowReLU().")
        return PatchTrainer(basis, options, self.neurons, self.steps)
