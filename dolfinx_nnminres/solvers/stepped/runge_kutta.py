"""A diagonally implicit Runge–Kutta step for d/dt m(w) = F(w), as a table over Newton's method.

With a step h, stage i solves m(Wᵢ) = m₀ + Σⱼ aᵢⱼ Kⱼ, where Kⱼ = h F(Wⱼ). The amounts m are what is
stepped, so mass is kept whatever the isotherm.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...backend.parallel import total
from ...dg.factors import multiply
from ...dg.newton import Newton, Root, combination, norms
from .semidiscrete import Semidiscrete

#: The L-stable SDIRK method of order 4 in Hairer and Wanner, Solving ODEs II, table IV.6.5. Its
#: last row holds its weights, so the last stage is the result.
TABLEAU = np.array(
    [
        [1 / 4, 0, 0, 0, 0],
        [1 / 2, 1 / 4, 0, 0, 0],
        [17 / 50, -1 / 25, 1 / 4, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    ]
)
NODES, WEIGHTS, DIAGONAL = TABLEAU.sum(1), TABLEAU[-1], float(TABLEAU[0, 0])
#: The weights less those of the embedded method, whose error has this order in the step.
ERROR_WEIGHTS, ERROR_ORDER = WEIGHTS - [59 / 48, -17 / 96, 225 / 32, -85 / 12, 0], 4


def _predictor(stage: int) -> np.ndarray:
    """Weights of the earlier stages' changes that match this one's, up to second order."""
    terms = np.array([NODES, TABLEAU @ NODES])[: min(stage, 2)]
    return np.linalg.lstsq(terms[:, :stage], terms[:, stage], rcond=None)[0]


_PREDICTORS = [_predictor(stage) for stage in range(len(TABLEAU))]
# A stage that takes more iterations than these is better served by a shorter step.
_ITERATIONS = 25


class Stages(NamedTuple):
    """The solution of each stage, and its K."""

    roots: list[Root]
    slopes: list[Tensor]

    def error(self, step: float) -> tuple[np.ndarray, np.ndarray]:
        """The norm of each species' error, and the rate at which that decays. Collective.

        The error e is the difference d from the embedded method, filtered as in Hairer and Wanner:
        (M / γh + A) e = d / γh. The rate is the Rayleigh quotient e·Ae / e·Me.
        """
        last, load = self.roots[-1], combination(ERROR_WEIGHTS / (DIAGONAL * step), self.slopes)
        jacobian, space = last.jacobian, last.system.space
        error = jacobian.factors.solve(load)
        products = torch.stack([load, multiply(jacobian.slopes.amounts, error)]) * error
        applied, stored = total(space.comm, products.sum((2, 3)))
        return norms(space, error), applied / (stored + 1e-300) - 1 / jacobian.step


def take_step(
    equation: Semidiscrete,
    newton: Newton,
    w: Tensor,
    amounts: Tensor,
    time: float,
    step: float,
    tolerances: np.ndarray | float,
    delay: float,
) -> Stages | None:
    """The stages of a step from functions and their amounts, or None on failure. Collective."""
    stages, root = Stages([], []), None
    for i, (row, node) in enumerate(zip(TABLEAU, NODES, strict=True)):
        base, guess, system = amounts, w, equation.at(time + node * step, delay)
        if root is not None:
            base, guess = amounts + combination(row, stages.slopes), root.w
            if root.applied is None:
                changes = [earlier.w - w for earlier in stages.roots]
                guess, root = w + combination(_PREDICTORS[i], changes), None
        root = newton.solve(system, guess, DIAGONAL * step, base, tolerances, root, _ITERATIONS)
        if root is None:
            return None
        slope = (root.amounts - base) / DIAGONAL
        stages.roots.append(root)
        stages.slopes.append(slope if system.is_free is None else slope * system.is_free)
    return stages
