"""The default test space in 2D."""

from dataclasses import dataclass

from ....backend.linear import SolverOptions
from ....cells.shapes import Basis
from ..protocol import (
    EXTRA_DEGREE,
    MAX_DEGREE,
    TestSpace,
    Trainer,
    check_count,
    lowest_stable_degree,
)
from .training import EnrichedTrainer

#: The most ramps by default. Each one adds a copy of the unknowns along its streamline.
DEFAULT_RAMPS = 32
#: The most that a user or a tolerance may ask for.
MAX_RAMPS = 255


@dataclass(frozen=True)
class EnrichedReLU(TestSpace):
    """Lagrange functions, and their products with ReLU ramps across streamlines (XFEM).

    Each ramp follows one traced streamline, on which the solution has a jump or a thin layer.
    Training finds those streamlines, and solves for the Lagrange weights. Problems other than 2D
    transport have no streamlines, and get the Lagrange functions alone.

    Attributes:
        degree: The Lagrange degree. By default it is three above that of the trial space. Where
            the effectivity would be poor, it rises by up to two more, except on fine meshes.
        max_neurons: The most ramps, up to 255. The default is 32, and 0 gives classical MinRes.
    """

    degree: int | None = None
    max_neurons: int | None = None

    def __post_init__(self) -> None:
        """Check the settings."""
        if self.degree is not None:
            check_count("degree", self.degree, 1, MAX_DEGREE)
        if self.max_neurons is not None:
            check_count("max_neurons", self.max_neurons, 0, MAX_RAMPS)

    def _trainer(self, basis: Basis, options: SolverOptions) -> Trainer:
        if basis.geometry.tdim == 2 and basis.degree > MAX_DEGREE:
            # The Gram matrix would lose so many digits that the bound exceeds the error.
            raise ValueError(
                f"The trial degree is {basis.degree}, above the limit of {MAX_DEGREE} in 2D."
            )
        degree = basis.degree + EXTRA_DEGREE if self.degree is None else self.degree
        lowest = lowest_stable_degree(basis)
        if degree < lowest:
            raise ValueError(
                f"test_space: degree {degree} is not inf-sup stable for this space; "
                f"use at least {lowest}."
            )
        ramps = DEFAULT_RAMPS if self.max_neurons is None else self.max_neurons
        highest = degree + 2 if self.degree is None and ramps else degree
        return EnrichedTrainer(basis, range(degree, highest + 1), ramps, options)
