"""Newton's method for a steady problem or an implicit stage, with factors that are kept.

It solves (amounts(w) − base) / step = transport(w) + production(w), where a steady problem has an
infinite step. Factors of an earlier matrix serve as long as they converge fast, with Anderson's
acceleration. The residual is always the true one, so they change the cost and not the answer.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backend.linear import SingularError
from ..backend.parallel import largest, total
from .factors import Factors, multiply
from .operator import Operator
from .space import Space
from .system import Slopes, System

logger = logging.getLogger(__package__)

# Factors are kept for so many matrices, and serve steps that are off by up to this factor.
_KEPT, _SIMILAR_STEP = 4, 1.45
# By dimension: a factorisation costs about so many iterations.
_COST = {1: 3, 2: 10}
# Beyond this ratio of the stiffness to the mass, rounding in the factors shows in the balance.
_STIFF = 1e6
# The relative tolerance, and the share of the largest species that is rounding in any other.
_RELATIVE, _ROUNDING = 1e-9, 1e-14
# An iteration that stalls within this many tolerances has met rounding.
_STALLED = 1e4
# The iterates that Anderson's method combines, and the shortest damped step.
_DEPTH, _SHORTEST = 5, 1 / 64


@dataclass
class Jacobian:
    """Factors, and what they were made of.

    Attributes:
        is_stiff: Whether rounding keeps one solve from being accurate.
        wasted: The iterations that better factors would have spared the latest matrix.
    """

    factors: Factors
    slopes: Slopes
    fingerprint: np.ndarray
    step: float
    is_stiff: bool
    wasted: int = 0


class Root(NamedTuple):
    """A solution. Its terms are those of the last linear solve, so they balance to rounding.

    Attributes:
        w: The functions.
        amounts: Their amounts, as functionals.
        production: What the reactions produce.
        operators: Those at the last iterate but one.
        last: That iterate and its update, unless those operators alone made it, and accurately.
        applied: The operators times w, if that is known without computing it.
    """

    system: System
    jacobian: Jacobian
    w: Tensor
    amounts: Tensor
    production: Tensor
    operators: list[Operator]
    last: tuple[Tensor, Tensor] | None
    applied: Tensor | None


def norms(space: Space, w: Tensor) -> np.ndarray:
    """Roughly, the L² norms of functions of shape (..., polygons, n). Collective."""
    return np.sqrt(total(space.comm, w.square().sum(-1) @ space.volumes))


class Anderson:
    """Anderson's acceleration of an iteration w ← w + update(w), in a weighted norm."""

    def __init__(self, space: Space) -> None:
        self._space, self._history = space, list[tuple[Tensor, Tensor]]()

    def next(self, w: Tensor, update: Tensor, scales: np.ndarray) -> Tensor:
        """The next iterate, given the size of each species. Collective."""
        self._history = [*self._history[-_DEPTH:], (w + update, update)]
        if len(self._history) == 1:
            return w + update
        targets, updates = map(torch.stack, zip(*self._history, strict=True))
        weights = torch.from_numpy(1 / scales)[:, None, None] * self._space.volumes.sqrt()[:, None]
        rows = (torch.cat([updates[:-1] - update, update[None]]) * weights).flatten(1)
        gram = total(self._space.comm, rows @ rows.T)
        shares = np.linalg.lstsq(gram[:-1, :-1], -gram[:-1, -1], rcond=1e-12)[0]
        return targets[-1] + torch.tensordot(
            torch.from_numpy(shares), targets[:-1] - targets[-1], 1
        )


class Newton:
    """The iteration, and the factors of its latest matrices. All methods are collective.

    Attributes:
        may_iterate: Whether the linear solves of a steady problem may.
    """

    def __init__(self, prefix: str) -> None:
        self.prefix, self.may_iterate = prefix, False
        self._kept: list[Jacobian] = []
        self._latest = np.zeros(0)

    @property
    def factors(self) -> Factors:
        """Those that were used last."""
        return self._kept[-1].factors

    def clear(self, keep: int = 0) -> None:
        """Free all factors but the latest few."""
        while len(self._kept) > keep:
            self._kept.pop(0).factors.destroy()

    def factorise(
        self, system: System, w: Tensor, step: float, old: Jacobian | None = None
    ) -> Jacobian:
        """The Jacobian at w. It takes the place of an old one that is given."""
        self._kept.sort(key=lambda kept: kept is not old)
        self.clear(
            keep=min(len(self._kept) - (old is not None), (_KEPT if step < math.inf else 1) - 1)
        )
        slopes, local = system.slopes(w), {}
        operators, is_free = system.operators(w), system.is_free
        for (i, j), block in slopes.amounts.items() if step < math.inf else ():
            local[i, j] = block / step if is_free is None else block * (is_free[i, :, None] / step)
        for key, block in slopes.production.items():
            local[key] = local.get(key, 0) - block
        factors = Factors(
            operators, local, self.prefix, self.may_iterate and system.is_linear, step < math.inf
        )
        is_stiff = not factors.is_iterative
        if step < math.inf:
            ratios = [
                (op.diagonal[:, 0, 0] + local[i, i][:, 0, 0]).abs()
                * step
                / slopes.amounts[i, i][:, 0, 0]
                for i, op in enumerate(operators)
            ]
            is_stiff = largest(system.space.comm, torch.cat(ratios).nan_to_num(0)) > _STIFF
        self._kept.append(Jacobian(factors, slopes, system.fingerprint, step, is_stiff))
        return self._kept[-1]

    def nearest(self, system: System, step: float) -> Jacobian | None:
        """The kept Jacobian that is most like the wanted one, if any is like it."""
        if self._kept and self._kept[-1].factors.operators[0].space is not system.space:
            self.clear()
        wanted = system.fingerprint

        def distance(kept: Jacobian) -> float:
            gaps = np.abs(kept.fingerprint - wanted) / (
                np.abs(kept.fingerprint) + np.abs(wanted) + 1e-300
            )
            return gaps.max(initial=0) + (
                0 if kept.step == step else abs(math.log(kept.step / step))
            )

        alike = [
            kept
            for kept in self._kept
            if step / _SIMILAR_STEP <= kept.step <= step * _SIMILAR_STEP
            and kept.fingerprint.shape == wanted.shape
        ]
        best = min(alike, key=distance, default=None)
        # Data that switch between a few values get factors for each.
        if best is None or (
            distance(best) > 0.9
            and len(self._kept) < _KEPT
            and not np.array_equal(wanted, self._latest)
        ):
            return None
        self._kept.sort(key=lambda kept: kept is best)
        if not np.array_equal(wanted, self._latest):
            best.wasted, self._latest = 0, wanted
        return best

    def solve(
        self,
        system: System,
        w: Tensor,
        step: float = math.inf,
        base: Tensor | float = 0.0,
        tolerances: np.ndarray | float = 0.0,
        before: Root | None = None,
        most: int = 60,
    ) -> Root | None:
        """The solution, or None if the iteration fails.

        Args:
            system: The equation.
            w: The first iterate.
            step: The length of an implicit Euler step.
            base: The amounts from which that starts.
            tolerances: The error allowed in each species, besides a relative one.
            before: An earlier solution that is w. It may spare computing the first residual.
            most: The most iterations.
        """
        try:
            return self._iterate(system, w, step, base, tolerances, before, most)
        except SingularError:
            return None

    def _iterate(
        self,
        system: System,
        w: Tensor,
        step: float,
        base: Tensor | float,
        tolerances: np.ndarray | float,
        before: Root | None,
        most: int,
    ) -> Root | None:
        space, cost = system.space, _COST[system.space.geometry.tdim]
        jacobian, is_fresh = self.nearest(system, step), False
        if jacobian is None or jacobian.wasted > 3 * cost:
            jacobian, is_fresh = self.factorise(system, w, step, jacobian), True
        applied = before.applied if before and before.system.shares_matrix_with(system) else None
        anderson, last, damping = Anderson(space), None, 1.0
        for turn in range(most):
            has_matrix = system.has_linear_transport and np.array_equal(
                jacobian.fingerprint, system.fingerprint
            )
            is_exact = has_matrix and not jacobian.is_stiff
            has_step = jacobian.step == step or abs(jacobian.step / step - 1) < 1e-11
            operators, (amounts, production) = system.operators(w), system.local_terms(w)
            if is_exact and step < math.inf:
                load = torch.stack([operator.load for operator in operators])
            if is_exact and applied is not None:
                transport = load - applied
            else:
                transport = torch.cat(
                    [op.residual(own[None]) for op, own in zip(operators, w, strict=True)]
                )
            stored = amounts - base if system.is_free is None else (amounts - base) * system.is_free
            residual = transport + production - stored / step
            update = _solved(jacobian.factors, residual)
            if is_exact and step < math.inf:
                applied = load - transport + residual - multiply(jacobian.factors.local, update)
            else:
                applied = None
            sizes, scales = norms(space, torch.stack([update, w + update]))
            scales = tolerances + _RELATIVE * scales + _ROUNDING * scales.max() + 1e-300
            size = float((sizes / scales).max())
            rate = float((sizes / scales).max() / (last[2] / scales).max()) if last else 0.5
            is_done = (is_exact and has_step and system.is_linear) or size * min(
                rate / max(1 - rate, 1e-9), 1
            ) <= 1
            if math.isfinite(size) and (is_done or (rate > 0.9 and is_fresh and size < _STALLED)):
                jacobian.wasted += (
                    turn if system.is_linear and not (has_matrix and has_step) else max(turn - 2, 0)
                )
                # An error in the factors' step is as one in their slopes.
                amounts = amounts + multiply(jacobian.slopes.amounts, update) * (
                    1 if has_step else step / jacobian.step
                )
                if system.produces:
                    production = production + multiply(jacobian.slopes.production, update)
                return Root(
                    system,
                    jacobian,
                    w + update,
                    amounts,
                    production,
                    operators,
                    None if is_exact else (w, update),
                    applied,
                )
            if not rate < 1 and last is not None:
                # The step has failed. Take it again with better factors, or else a part of it.
                w, applied, anderson = last[0], None, Anderson(space)
                if not is_fresh:
                    jacobian, is_fresh, last = self.factorise(system, w, step, jacobian), True, None
                elif (damping := damping / 2) >= _SHORTEST:
                    w = w + damping * last[1]
                else:
                    return None
            elif not math.isfinite(size):
                return None
            elif (
                last
                and not (is_fresh and system.is_linear)
                and (damping < 1 or math.log(size) > -cost * math.log(rate + 1e-300))
            ):
                jacobian, is_fresh = self.factorise(system, w, step, jacobian), True
                applied, anderson, last, damping = None, Anderson(space), None, 1.0
            else:
                is_fresh &= last is None or system.is_linear
                last = w, update, sizes
                w, applied = (
                    (w + update, applied)
                    if is_exact and turn < 2
                    else (anderson.next(w, update, scales), None)
                )
        return None

    def solve_transposed(
        self,
        system: System,
        w: Tensor,
        step: float,
        load: Tensor,
        transposed: Callable[[Tensor], Tensor],
    ) -> Tensor:
        """Solve with the transposed Jacobian at w, which a function can multiply by."""
        space, jacobian = system.space, self.nearest(system, step)
        for _ in range(2):
            if jacobian is None or jacobian.wasted > 3 * _COST[space.geometry.tdim]:
                jacobian = self.factorise(system, w, step, jacobian)
            z, anderson = jacobian.factors.solve(load, True), Anderson(space)
            is_same = np.array_equal(jacobian.fingerprint, system.fingerprint) and (
                jacobian.step == step or abs(jacobian.step / step - 1) < 1e-11
            )
            if is_same and system.is_linear and not jacobian.is_stiff:
                return z
            for turn in range(40):
                update = jacobian.factors.solve(load - transposed(z), True)
                sizes, scales = norms(space, torch.stack([update, z + update]))
                scales = 1e3 * _RELATIVE * scales + _ROUNDING * scales.max() + 1e-300
                if (sizes <= scales).all():
                    jacobian.wasted += max(turn - 1, 0)
                    return z + update
                z = anderson.next(z, update, scales)
            jacobian.wasted = 10**6
        raise RuntimeError("The iteration for the adjoint solution does not converge.")


def _solved(factors: Factors, residual: Tensor) -> Tensor:
    """The update, or NaN if the residual is not finite."""
    try:
        return factors.solve(residual)
    except SingularError:
        return torch.full_like(residual, torch.nan)
