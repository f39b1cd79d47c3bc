"""Newton's method for a steady problem or an implicit stage, with factors that are kept.

Factors of an earlier matrix serve as long as they converge fast, with Anderson's acceleration. The
residual is always the true one, so they change the cost and not the answer.
"""

import logging
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..backend.coupled_blocks import Use
from ..backend.dense_blocks import Array
from ..backend.linear import SingularError, SolverOptions
from ..backend.parallel import total
from ..backend.rounding import NOISE
from .factors import Factors
from .local_loops import ITERATIONS
from .space import Space
from .stage import Iterate, Jacobian, Root, Stage, largest_quotient, norms, quotients
from .system import FLOOR, System
from .transport import Transport

logger = logging.getLogger(__package__)

#: The relative tolerance for a solution that only leads the way. A looser one takes wild iterates.
ROUGH = 3e-3
# Factors are kept for so many matrices.
_KEPT = 4
# They serve steps that are off by up to this factor.
_SIMILAR_STEP = 1.45
# By dimension: a factorisation costs about so many iterations.
_COST = {1: 2, 2: 8}
# Rounding in a stiff matrix may stall the iteration within so many relative tolerances.
_STALLED = 1e3
# The iterates that Anderson's method combines, and how often Newton's steps may fail to fall.
_DEPTH = 5


class Anderson:
    """Anderson's acceleration of an iteration w ← w + update(w), in a weighted norm."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._history = list[tuple[Array, Array]]()

    def next(self, w: Array, update: Array, scales: Array) -> Array:
        """The next iterate, given the size of each species. Collective."""
        self._history = [*self._history[-_DEPTH:], (w + update, update)]
        if len(self._history) == 1:
            return w + update
        targets, rows = map(np.array, zip(*self._history, strict=True))
        rows[:-1] -= update
        inverses = np.divide(1, scales, out=np.zeros(len(w)), where=scales > 0)
        rows *= (inverses[:, None] * np.sqrt(self._space.volume_array))[:, :, None]
        rows = rows.reshape(len(rows), -1)
        gram = total(self._space.comm, rows @ rows.T)
        if not np.isfinite(gram).all():
            return w + update
        shares = np.linalg.lstsq(gram[:-1, :-1], -gram[:-1, -1], rcond=1e-12)[0]
        differences = (targets[:-1] - targets[-1]).reshape(len(shares), -1)
        return targets[-1] + (shares @ differences).reshape(w.shape)


class _Damping:
    """Shortens Newton's steps while they swing to and fro, and gives up if that goes on."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._share = 1.0
        self._setbacks = 0
        self._last: Array | None = None

    def share(self, update: Array, scales: Array) -> float:
        """The part of a step with new factors to take, which is zero to give up."""
        last = self._last
        self._last = update
        if last is not None:
            sizes = norms(self._space, np.array([update, last, update + last]))
            new, old, both = quotients(sizes, scales).max(1)
            is_setback = new > 0.9 * old and both < math.hypot(new, old)
            self._setbacks += is_setback
            self._share = self._share / 2 if is_setback else min(1.5 * self._share, 1)
        return self._share if self._setbacks < _DEPTH else 0


class _Series:
    """The iterations with one set of factors.

    Attributes:
        is_fresh: Whether those were made at its first iterate.
        before: The iterate before the latest, if there is one.
        size: The latest update, in tolerances.
        rate: Its ratio to the update before, or a half if there is none.
    """

    def __init__(self, space: Space, is_fresh: bool) -> None:
        self.anderson = Anderson(space)
        self.is_fresh = is_fresh
        self.count = 0
        self.before: Array | None = None
        self._latest: tuple[Array, Array] | None = None

    def note(self, w: Array, sizes: Array, scales: Array) -> None:
        """Take an iterate, the size of each species' update there, and its tolerance."""
        self.size = largest_quotient(sizes, scales)
        self.rate = 0.5
        if self._latest is not None:
            self.before, earlier = self._latest
            self.rate = self.size / (largest_quotient(earlier, scales) or math.nan)
        self._latest = w, sizes
        self.count += 1

    def remaining(self) -> float:
        """The error that is left after the latest update, in tolerances."""
        # One small rate may follow from a wild update before it.
        rate = min(max(self.rate, 0.02), 0.5)
        return self.size * rate / (1 - rate) if math.isfinite(self.rate) else self.size

    def is_slow(self, cost: float) -> bool:
        """Whether it would take more than so many further iterations."""
        return self.count > 1 and not (self.rate < 1 and self.size * self.rate**cost < 1)


class Newton:
    """The iteration, and the factors of its latest matrices. All methods are collective.

    Args:
        options: Those of the PETSc solver.
        floor: The floors of the species, as fractions of their largest values.

    Attributes:
        use: What the factors of a linear problem are for.
        negligible: The value of each species below which its floor does not follow it. A rate that
            stops would else grow so steep that its rounding outweighs the mass.
    """

    use: Use = "many"
    negligible: Array | float = 0.0

    def __init__(self, options: SolverOptions, floor: float = FLOOR) -> None:
        self.options = options
        self.floor = floor
        self._kept: list[Jacobian] = []
        # What the last factors were chosen for.
        self._latest = np.zeros(0)
        self._latest_step = math.nan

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

    def _matrix(self, stage: Stage, transport: Transport) -> Transport:
        """The first transport with the same matrix. Factors for another step may have it."""
        for kept in self._kept:
            if stage.has_transport(kept):
                return kept.factors.transport
        return transport.matrix

    def _factorise(
        self, stage: Stage, transport: Transport, w: Array, old: Jacobian | None
    ) -> Jacobian:
        """The Jacobian at w. It takes the place of an old one that is given, or of the oldest."""
        if old is None and len(self._kept) >= (_KEPT if stage.step < math.inf else 1):
            old = self._kept[0]
        self._kept = [kept for kept in self._kept if kept is not old]
        spent = old.factors if old else None
        use = self.use if stage.system.is_linear else "many"
        self._kept.append(stage.jacobian(transport, w, self.options, use, spent))
        self._latest = stage.system.fingerprint
        self._latest_step = stage.step
        return self._kept[-1]

    def factorise(
        self, system: System, w: Tensor, step: float, old: Jacobian | None = None
    ) -> Jacobian:
        """The Jacobian at w. It takes the place of an old one that is given."""
        stage = Stage(system, step)
        matrix = self._matrix(stage, system.transport(w.numpy()))
        return self._factorise(stage, matrix, w.numpy(), old)

    def nearest(self, system: System, step: float) -> Jacobian | None:
        """The kept Jacobian that is most like the wanted one, if any is like it."""
        if self._kept and not system.space.has_basis_of(self.factors.transport.space):
            self.clear()
        wanted = system.fingerprint
        if self._kept and wanted is self._latest and step == self._latest_step:
            return self._kept[-1]
        self._latest_step = math.nan

        def distance(kept: Jacobian) -> float:
            sizes = np.abs(kept.fingerprint) + np.abs(wanted)
            gap = quotients(np.abs(kept.fingerprint - wanted), sizes).max(initial=0)
            return gap + (0 if kept.step == step else abs(math.log(kept.step / step)))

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
        best.wasted *= not is_new
        self._latest = wanted
        self._latest_step = step
        return best

    def solve(
        self,
        system: System,
        w: Tensor,
        step: float = math.inf,
        base: Array | None = None,
        tolerances: Array | float = 0.0,
        relative: float = NOISE,
    ) -> Root | None:
        """The solution, or None if the iteration fails.

        Args:
            system: The equation.
            w: The first iterate.
            step: The length of an implicit Euler step.
            base: The amounts from which that starts.
            tolerances: The error allowed in each species, besides a relative one.
            relative: That relative tolerance.
        """
        stage = Stage(system, step, base, tolerances, relative, self.floor)
        try:
            # A step that overflows has failed, and is known by its size.
            with np.errstate(all="ignore"):
                return self._iterate(stage, w.numpy())
        except SingularError:
            return None

    def _smoothed(
        self, stage: Stage, w: Array, jacobian: Jacobian | None, renews: bool
    ) -> tuple[Iterate, Jacobian]:
        """The solution on each polygon alone, and new factors there if they are asked for."""
        system = stage.system
        transport = system.transport(w)
        if jacobian is not None and not renews:
            return stage.smoothed(w, transport, jacobian), jacobian
        # A steady iterate can be wild, and floors that followed it would switch the rates off.
        if jacobian is None or stage.step < math.inf or system.lacks_floors:
            floors = system.floor_array.tolist()
            system.fit_floors(w, self.floor, transport, self.negligible)
            transport = transport if floors == system.floor_array.tolist() else system.transport(w)
        matrix = self._matrix(stage, transport)
        iterate = stage.smoothed(w, transport, jacobian, matrix)
        return iterate, self._factorise(stage, matrix, iterate.w, jacobian)

    def _iterate(self, stage: Stage, w: Array) -> Root | None:
        system = stage.system
        space = system.space
        cost = _COST[space.geometry.tdim]
        jacobian = self.nearest(system, stage.step)
        renews = jacobian is None or jacobian.wasted > 3 * cost
        if system.is_linear and renews:
            jacobian = self.factorise(system, torch.from_numpy(w), stage.step, jacobian)
            renews = False
        if jacobian and stage.has_matrix(jacobian) and not jacobian.is_stiff:
            return stage.solved(jacobian, w)
        series = _Series(space, renews)
        damping = _Damping(space)
        for turn in range(ITERATIONS):
            iterate, jacobian = self._smoothed(stage, w, jacobian, renews)
            update, sizes, whole = stage.correct(jacobian, iterate)
            least = jacobian.rounding(stage.relative, whole)
            is_direct = stage.has_matrix(jacobian)
            # What rounding leaves of a stiff step would show in the mass.
            is_refined = system.is_linear and jacobian.is_stiff and stage.step < math.inf
            scales = least / _STALLED if is_refined else stage.tolerances + least
            series.note(w, sizes, scales)
            logger.debug("Iteration %d: %.1e tolerances", turn, series.size)
            is_best = is_direct or (series.is_fresh and series.count == 2)
            is_stalled = is_best and series.rate > 0.9 and (sizes <= _STALLED * least).all()
            # What rounding leaves of a steady solution can fall far slower than the rest has.
            left = series.size if is_direct and not is_refined else series.remaining()
            if left <= 1 or is_stalled or (is_direct and not jacobian.is_stiff):
                jacobian.wasted += turn if system.is_linear and not is_direct else max(turn - 2, 0)
                return stage.root(jacobian, iterate)
            if renews and not system.is_linear:
                update *= (share := damping.share(update, scales))
                if not share:
                    return None
            is_finite = math.isfinite(series.size)
            if not is_finite and (renews or is_direct):
                return None
            renews = not is_direct and (not is_finite or series.is_slow(cost))
            w = _next_iterate(series, w, update, scales, is_direct)
            series = _Series(space, True) if renews else series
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
        space = system.space
        jacobian = self.nearest(system, step)
        stage = Stage(system, step)
        # In 1D, factorising costs less than one such product.
        renews = space.geometry.tdim == 1 and not (jacobian and stage.has_matrix(jacobian))
        for _ in range(2):
            if jacobian is None or renews or jacobian.wasted > 3 * _COST[space.geometry.tdim]:
                jacobian = self.factorise(system, w, step, jacobian)
                renews = True
            z = jacobian.factors.solve(load, True)
            is_exact = stage.has_matrix(jacobian) or (renews and system.has_linear_transport)
            if is_exact and not jacobian.is_stiff:
                return z
            if stage.has_transport(jacobian) and not jacobian.is_stiff:
                transposed = stage.transposed(jacobian.factors.transport, w.numpy())
            anderson = Anderson(space)
            for turn in range(ITERATIONS):
                update = jacobian.factors.solve(load - transposed(z), True).numpy()
                sizes, whole = norms(space, np.array([update, z.numpy() + update]))
                scales = jacobian.rounding(_STALLED * NOISE, whole, True)
                if (sizes <= scales).all():
                    jacobian.wasted += max(turn - 1, 0)
                    return z + torch.from_numpy(update)
                z = torch.from_numpy(anderson.next(z.numpy(), update, scales))
            renews = True
        raise RuntimeError("The iteration for the adjoint solution does not converge.")


def _next_iterate(
    series: _Series, w: Array, update: Array, scales: Array, is_direct: bool
) -> Array:
    """Take an update that has helped. Take back a failed step, unless it was Newton's own."""
    if is_direct or (series.rate < 1 and math.isfinite(series.size)):
        return series.anderson.next(w, update, scales)
    is_newtons = series.is_fresh and series.count == 2 and math.isfinite(series.size)
    return w if is_newtons or series.before is None else series.before
