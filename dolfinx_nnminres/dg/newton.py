"""Newton's method for a steady problem or an implicit stage, with factors that are kept.

It solves (amounts(w) − base) / step = transport(w) + production(w), where a steady problem has an
infinite step. Factors of an earlier matrix serve as long as they converge fast, with Anderson's
acceleration. The residual is always the true one, so they change the cost and not the answer.
"""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backend.coupled_blocks import Use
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
# A linear step is then refined to the second number times the relative tolerance.
_STIFF, _IF_STIFF = 1e6, 1e-3
# The relative tolerance, and the share of the largest species that is rounding in any other.
_RELATIVE, _ROUNDING = 1e-9, 1e-14
# The amounts may be off by this many times the relative tolerance of the functions.
_OF_AMOUNTS = 10
# An iteration that stalls within this many tolerances has met rounding.
_STALLED = 1e4
# The iterates that Anderson's method combines, and how often Newton's steps may fail to fall.
_DEPTH, _SETBACKS = 5, 4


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

    def has_step(self, step: float) -> bool:
        """Whether it was made for a step, but for rounding."""
        return self.step == step or abs(self.step / step - 1) < 1e-11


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
    values, volumes = w.numpy(), space.volumes.numpy()
    return np.sqrt(total(space.comm, np.einsum("...i,...i", values, values) @ volumes))


def combination(weights: np.ndarray, terms: Sequence[Tensor]) -> Tensor:
    """The sum of some terms, each times its weight. Further weights are ignored."""
    result = terms[0] * float(weights[0])
    for weight, term in zip(weights[1:].tolist(), terms[1:], strict=False):
        result.add_(term, alpha=weight)
    return result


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


class _Iterate(NamedTuple):
    """Functions, and the norm of each species' update there."""

    w: Tensor
    sizes: np.ndarray


class _Damping:
    """Shortens Newton's steps while they swing to and fro, and gives up if that goes on."""

    def __init__(self, space: Space) -> None:
        self._space, self._share, self._setbacks = space, 1.0, 0
        self._last: Tensor | None = None

    def share(self, update: Tensor, scales: np.ndarray) -> float:
        last, self._last = self._last, update
        if last is not None:
            new, old, both = (
                norms(self._space, torch.stack([update, last, update + last])) / scales
            ).max(1)
            is_setback = new > 0.9 * old and both < math.hypot(new, old)
            self._setbacks += is_setback
            self._share = self._share / 2 if is_setback else min(1.5 * self._share, 1)
        return self._share if self._setbacks <= _SETBACKS else 0


class _Stage(NamedTuple):
    """The equation (amounts(w) − base) / step = transport(w) + production(w)."""

    system: System
    step: float
    base: Tensor | float

    def has_matrix(self, jacobian: Jacobian) -> bool:
        """Whether some factors were made of these very operators."""
        if not self.system.has_linear_transport:
            return False
        ours, theirs = self.system.fingerprint, jacobian.fingerprint
        return ours is theirs or np.array_equal(ours, theirs)

    def update(
        self, jacobian: Jacobian, w: Tensor, applied: Tensor | None
    ) -> tuple[Root, Tensor, Tensor]:
        """The next iterate, and what it adds to w and to the amounts, given any product A w."""
        system, step, base = self
        is_exact = self.has_matrix(jacobian) and not jacobian.is_stiff
        operators, (amounts, production) = system.operators(w), system.local_terms(w)
        # With the factors' own matrix, each solve tells the operators' product with its result.
        tracks = is_exact and step < math.inf and system.is_free is None
        load = torch.stack([operator.load for operator in operators]) if tracks else torch.zeros(())
        if tracks and applied is not None:
            transport = load - applied
        else:
            transport = torch.cat(
                [op.residual(own[None]) for op, own in zip(operators, w, strict=True)]
            )
        stored = amounts - base if system.is_free is None else (amounts - base) * system.is_free
        residual = transport + production - stored / step
        # A residual that is not finite is one of a step that has failed.
        try:
            update = jacobian.factors.solve(residual)
        except SingularError:
            if system.is_linear:
                raise
            update = torch.full_like(residual, torch.nan)
        gained = multiply(jacobian.slopes.amounts, update)
        made = multiply(jacobian.slopes.production, update) if system.produces else torch.zeros(())
        applied = load - transport + residual + made - gained / jacobian.step if tracks else None
        # An error in the factors' step is as one in their slopes.
        amounts = amounts + (gained if jacobian.has_step(step) else gained * (step / jacobian.step))
        last = None if is_exact else (w, update)
        terms = amounts, production + made, operators, last, applied
        return Root(system, jacobian, w + update, *terms), update, gained


class Newton:
    """The iteration, and the factors of its latest matrices. All methods are collective.

    Attributes:
        use: What the factors of a linear problem are for.
    """

    use: Use = "many"

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self._kept: list[Jacobian] = []
        self._latest = np.zeros(0)

    @property
    def factors(self) -> Factors:
        """Those that were used last."""
        return self._kept[-1].factors

    @property
    def is_iterative(self) -> bool:
        """Whether any factors are incomplete."""
        return any(kept.factors.is_iterative for kept in self._kept)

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
        use = self.use if system.is_linear else "many"
        factors = Factors(operators, local, self.prefix, use)
        is_stiff = not factors.is_iterative
        if step < math.inf:
            # A sliver is stiff, but what rounding does there is nothing to its cell's mass.
            cells = torch.from_numpy(system.space.polygons.cells)
            masses = torch.stack([slopes.amounts[i, i][:, 0, 0] for i in range(len(operators))])
            masses = torch.zeros_like(masses).index_add_(1, cells, masses)[:, cells]
            ratios = (factors.rates.abs() * step / masses).nan_to_num(0)
            is_stiff = largest(system.space.comm, ratios) > _STIFF
        self._kept.append(Jacobian(factors, slopes, system.fingerprint, step, is_stiff))
        return self._kept[-1]

    def nearest(self, system: System, step: float) -> Jacobian | None:
        """The kept Jacobian that is most like the wanted one, if any is like it."""
        if self._kept and not system.space.has_basis_of(self.factors.operators[0].space):
            self.clear()
        wanted = system.fingerprint
        if self._kept and self._kept[-1].fingerprint is wanted and self._kept[-1].step == step:
            return self._kept[-1]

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
        is_new = not np.array_equal(wanted, self._latest)
        if best is None or (is_new and distance(best) > 0.9 and len(self._kept) < _KEPT):
            return None
        self._kept.sort(key=lambda kept: kept is best)
        if is_new:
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
            return self._iterate(_Stage(system, step, base), w, tolerances, before, most)
        except SingularError:
            return None

    # A step that overflows has failed, and is known by its size.
    @np.errstate(all="ignore")
    def _iterate(
        self,
        stage: _Stage,
        w: Tensor,
        tolerances: np.ndarray | float,
        before: Root | None,
        most: int,
    ) -> Root | None:
        system, step, _ = stage
        space, cost = system.space, _COST[system.space.geometry.tdim]
        jacobian, is_fresh = self.nearest(system, step), False
        if jacobian is None or jacobian.wasted > 3 * cost:
            jacobian, is_fresh = self.factorise(system, w, step, jacobian), True
        applied = before.applied if before and before.system.shares_matrix_with(system) else None
        anderson, damping = Anderson(space), _Damping(space)
        last: _Iterate | None = None
        for turn in range(most):
            root, update, gained = stage.update(jacobian, w, applied)
            is_direct = system.is_linear and stage.has_matrix(jacobian) and jacobian.has_step(step)
            if is_direct and root.last is None:
                return root
            sizes, magnitudes = norms(space, torch.stack([update, root.w]))
            if not system.has_storages:
                # Where the amount is steep, a small update can move much of it.
                moved, held = total(
                    space.comm, torch.stack([gained, root.amounts])[..., 0].abs().sum(2)
                )
                sizes = np.maximum(sizes, magnitudes * moved / (held + 1e-300) / _OF_AMOUNTS)
            least = _RELATIVE * magnitudes + _ROUNDING * magnitudes.max() + 1e-300
            # What rounding leaves of a stiff step would show in the mass.
            scales = _IF_STIFF * least if is_direct and step < math.inf else tolerances + least
            size = float((sizes / scales).max())
            rate = float(size / (last.sizes / scales).max()) if last else 0.5
            logger.debug("Iteration %d: %.1e tolerances, at a rate of %.2g", turn, size, rate)
            is_stalled = rate > 0.9 and (is_fresh or is_direct) and (sizes < _STALLED * least).all()
            # What rounding leaves of a steady solution can fall far slower than the rest has.
            left = 1 if is_direct and step == math.inf else min(rate / max(1 - rate, 1e-9), 1)
            if math.isfinite(size) and (size * left <= 1 or is_stalled):
                jacobian.wasted += turn if system.is_linear and not is_direct else max(turn - 2, 0)
                return root
            is_slow = last is not None and not (
                rate < 1 and math.log(size) < -cost * math.log(rate + 1e-300)
            )
            if is_slow and not (system.is_linear and is_fresh):
                # A step with old factors that has failed is taken back. One of Newton's own is not.
                assert last is not None
                w = w if rate < 1 or (is_fresh and math.isfinite(size)) else last.w
                jacobian, is_fresh = self.factorise(system, w, step, jacobian), True
                applied, anderson, last = None, Anderson(space), None
            elif not math.isfinite(size) or (is_slow and rate > 1 and not is_direct):
                return None
            elif last is None:
                share = damping.share(update, scales) if is_fresh and not system.is_linear else 1
                if not share:
                    return None
                last, w = _Iterate(w, sizes), anderson.next(w, share * update, scales)
                applied = root.applied if share == 1 else None
            else:
                is_fresh &= system.is_linear
                last, w, applied = _Iterate(w, sizes), anderson.next(w, update, scales), None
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
            is_same = _Stage(system, step, 0.0).has_matrix(jacobian) and jacobian.has_step(step)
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
