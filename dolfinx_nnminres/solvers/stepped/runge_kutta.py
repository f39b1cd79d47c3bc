"""A diagonally implicit Runge–Kutta step for d/dt m(w) = F(w), as a table over Newton's method.

With a step h, stage i solves m(Wᵢ) = m₀ + Σⱼ aᵢⱼ Kⱼ, where Kⱼ = h F(Wⱼ). The amounts m are what is
stepped, so mass is kept whatever the isotherm.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...dg.newton import Newton, Root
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
# A stage that takes more iterations than these is better served by a shorter step.
_ITERATIONS = 25


class Stages(NamedTuple):
    """The solution of each stage, and its K."""

    roots: list[Root]
    slopes: list[Tensor]

    def error(self, step: float) -> Tensor:
        """The difference from the embedded method, but for what the next step would damp."""
        last, difference = self.roots[-1], combination(ERROR_WEIGHTS, self.slopes)
        return last.jacobian.factors.solve(difference / (DIAGONAL * step))


def combination(weights: np.ndarray, terms: Sequence[Tensor]) -> Tensor:
    """The sum of some terms, each times its weight."""
    return torch.tensordot(
        torch.from_numpy(weights[: len(terms)].copy()), torch.stack(list(terms)), 1
    )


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
                nearest = int(np.abs(NODES[:i] - node).argmin())
                guess, root = (
                    torch.lerp(w, stages.roots[nearest].w, float(node / NODES[nearest])),
                    None,
                )
        root = newton.solve(system, guess, DIAGONAL * step, base, tolerances, root, _ITERATIONS)
        if root is None:
            return None
        slope = (root.amounts - base) / DIAGONAL
        stages.roots.append(root)
        stages.slopes.append(slope if system.is_free is None else slope * system.is_free)
    return stages
