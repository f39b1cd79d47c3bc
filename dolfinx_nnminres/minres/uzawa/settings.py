"""The user's settings of the iteration."""

import math
import sys
from dataclasses import dataclass
from numbers import Real

from ..networks.protocol import check_count


@dataclass(frozen=True)
class Uzawa:
    """Settings of the iteration (uᵏ⁺¹, w) = (uᵏ, w) + ρ b(w, r_n).

    Attributes:
        relaxation: A fixed ρ, which turns acceleration off. The default is 1 in the optimal
            norm, and otherwise the inverse of an estimate of ‖B‖².
        rtol: Stop when the update at the default ρ is below ``rtol`` ‖r_n‖. The first
            training stops at this relative gain in J, and later ones at less.
        atol: Or when ‖uᵏ⁺¹ − uᵏ‖ is below ``atol``.
        max_iterations: The most updates of the solution.
        accelerate: Where the network's span is inf-sup stable by construction, freeze the
            neurons between trainings and take conjugate gradient steps.
    """

    relaxation: float | None = None
    rtol: float = 1e-4
    atol: float = 0.0
    max_iterations: int = 500
    accelerate: bool = True

    def __post_init__(self) -> None:
        """Check the settings."""
        for name, value in (("rtol", self.rtol), ("atol", self.atol)):
            if not (isinstance(value, Real) and 0 <= value < math.inf):
                raise ValueError(f"{name} must be finite and not negative, not {value!r}.")
        rho = self.relaxation
        if rho is not None and not (isinstance(rho, Real) and 0 < rho < math.inf):
            raise ValueError(f"relaxation must be positive and finite, not {rho!r}.")
        check_count("max_iterations", self.max_iterations, 1, sys.maxsize)

    @property
    def _may_accelerate(self) -> bool:
        """Whether shorter ways than the paper's iteration are allowed."""
        return self.accelerate and not self.relaxation
