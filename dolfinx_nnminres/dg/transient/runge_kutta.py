"""A diagonally implicit Runge–Kutta step for d/dt m(w) = F(w), as a table over Newton's method.

With a step h, stage i solves m(Wᵢ) = m₀ + Σⱼ aᵢⱼ Kⱼ, where Kⱼ = h F(Wⱼ). The amounts m are what is
stepped, so mass is kept whatever the isotherm.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...backend.dense_blocks import Array
from ...backend.parallel import total
from ..newton import Newton
from ..stage import Root, norms, quotients
from .semidiscrete import Semidiscrete

#: The diagonal entry of both schemes, which so share their factors.
DIAGONAL = 1 / 4
#: A step of a fixed length whose iteration fails is halved, at most so often.
HALVINGS = 6
# Newton's tolerance is smaller by this factor for a result that is to be reported.
_REPORTED = 1e-4


class Scheme:
    """An L-stable SDIRK method. The last row holds its weights, so the last stage is the result.

    Args:
        rows: The entries of its table below the diagonal.
        error_weights: The weights of the stages in the estimate of its error.
        error_order: The power of the step in that estimate.
    """

    def __init__(self, rows: list[list[float]], error_weights: ArrayLike, error_order: int) -> None:
        count = len(rows)
        table = np.array([np.pad(row, (0, count - len(row))) for row in rows])
        table = table + DIAGONAL * np.eye(count)
        self.table = table
        nodes = table.sum(1)
        self.nodes = nodes
        self.weights = table[-1]
        self.error_weights = np.asarray(error_weights)
        self.error_order = error_order
        terms = np.array([nodes, table @ nodes, table @ nodes**2, table @ table @ nodes, nodes**2])
        self._dense = np.linalg.inv(terms[:count]) * terms[:count, -1]
        # The weights of earlier stages' changes that match each stage's, up to second order.
        self.predictors = [
            np.linalg.lstsq(terms[: min(i, 2), :i], terms[: min(i, 2), i], rcond=None)[0]
            for i in range(count)
        ]

    def dense(self, fraction: float) -> Array:
        """The weights of the stages' changes in the solution at a fraction of the step."""
        # Each of the terms above grows as such a power of the time.
        powers = np.array([1, 2, 3, 3, 2])[: len(self.nodes)]
        return self._dense @ fraction**powers


#: The method of order 4 in Hairer and Wanner, Solving ODEs II, table IV.6.5.
ACCURATE = Scheme(
    [
        [],
        [1 / 2],
        [17 / 50, -1 / 25],
        [371 / 1360, -137 / 2720, 15 / 544],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12],
    ],
    [-3 / 16, -27 / 32, 25 / 32, 0, 1 / 4],
    4,
)
#: One of order 2. Its weights are positive, where the other's magnify a jump in time eightfold.
ROBUST = Scheme([[], [1 / 2], [5 / 8, 1 / 8]], [0.3, -0.9, 0.6], 3)


def _combination(weights: Array, terms: Array) -> Array:
    """The sum of the first terms, each times its weight."""
    rows = terms[: len(weights)].reshape(len(weights), -1)
    return (weights @ rows).reshape(terms.shape[1:])


class Stages(NamedTuple):
    """The solution of each stage, its change from the ``start``, and its K."""

    scheme: Scheme
    start: Array
    roots: list[Root]
    changes: Array
    slopes: Array

    def error(self, step: float) -> tuple[Array, Array, Array]:
        """The error e, the norm of each species in it, and the rate of its decay. Collective.

        It is the difference d from the embedded method, filtered as in Hairer and Wanner:
        (M / γh + A) e = d / γh. The rate is the Rayleigh quotient e·Ae / e·Me.
        """
        last = self.roots[-1]
        load = _combination(self.scheme.error_weights / (DIAGONAL * step), self.slopes)
        jacobian = last.jacobian
        space = last.system.space
        error = jacobian.factors.solve_in_place(load.copy())
        products = np.array([load, jacobian.slopes.amounts.times(error)]) * error
        applied, stored = total(space.comm, products.sum((2, 3)))
        return error, norms(space, error), quotients(applied, stored) - 1 / jacobian.step

    def between(self, fraction: float) -> Tensor:
        """The functions at a fraction of the step."""
        change = _combination(self.scheme.dense(fraction), self.changes)
        return torch.from_numpy(self.start + change)


def _has_own_amounts(root: Root, step: float) -> bool:
    """Whether the amounts that were stepped are those of a stage's functions, to rounding."""
    return root.system.has_storages and root.jacobian.has_step(DIAGONAL * step)


def take_step(
    scheme: Scheme,
    equation: Semidiscrete,
    newton: Newton,
    w: Tensor,
    amounts: Array,
    time: float,
    step: float,
    tolerances: Array,
    is_reported: bool = False,
) -> Stages | None:
    """The stages of a step from functions and their amounts, or None on failure. Collective."""
    start = w.numpy()
    changes, slopes = np.empty((2, len(scheme.table), *start.shape))
    roots: list[Root] = []
    for i, (row, node) in enumerate(zip(scheme.table, scheme.nodes, strict=True)):
        system = equation.at(time + node * step)
        base = amounts + _combination(row[:i], slopes) if i else amounts
        guess = torch.from_numpy(start + _combination(scheme.predictors[i], changes)) if i else w
        root = newton.solve(system, guess, DIAGONAL * step, base, tolerances)
        if root and is_reported and i == len(scheme.table) - 1 and not _has_own_amounts(root, step):
            root = newton.solve(system, root.w, DIAGONAL * step, base, _REPORTED * tolerances)
        if root is None:
            return None
        roots.append(root)
        changes[i] = root.w.numpy() - start
        slopes[i] = (root.amounts - base) / DIAGONAL
        if system.is_free is not None:
            slopes[i] *= system.is_free.numpy()
    return Stages(scheme, start, roots, changes, slopes)
