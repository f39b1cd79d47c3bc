"""Solve the steady equation on one space, or say why it has no solution."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from ..backend.linear import SingularError
from ..backend.parallel import anywhere, largest, total
from ..forms.walls import WALL
from .factors import Factors, multiply
from .newton import Anderson, Newton, Root, norms
from .operator import Operator
from .space import Space
from .system import System

_NOT_UNIQUE = (
    "The problem has no unique solution: {}. Give a value somewhere there, by bcs, exchange or "
    "inflow, or add a reaction."
)
# A solve that misses a constant by this fraction does not determine it. Where κ varies by many
# decades, rounding spoils the factors, and it takes up to so many refinements.
_UNDETERMINED, _REFINEMENTS = 0.03, 12
# As fractions of the best error: the tolerance of Newton's method, the same for delayed reactions,
# and the change at which those are fast enough.
_NEWTON, _DELAYED, _SETTLED = 1e-4, 4e-3, 0.15
# They are sped up by this factor at a time.
_HASTE = 4
# The steps in pseudo-time grow by the first factor, or shrink by the second, so many times.
_LONGER, _SHORTER, _PSEUDO_STEPS = 4, 10, 80


def first_guess(system: System) -> Tensor:
    """For each species, the mean of its values on the boundary."""
    space, w = system.space, system.space.zeros(len(system.species))
    for own, operator in zip(w, system.operators(w), strict=True) if not system.is_linear else ():
        outer = operator.outer
        weights = outer.face.weights * (outer.is_fixed | (outer.transfer > 0))
        value, weight = total(
            space.comm, [float((weights * outer.ambient).sum()), float(weights.sum())]
        )
        own[:, 0] = value / weight if weight else 0.0
    return w


def check_unique(system: System, newton: Newton) -> None:
    """Raise unless the data of a linear problem fix its solution. Collective."""
    space, constant = system.space, system.space.zeros(len(system.species))
    operators, comm, constant[:, :, 0] = system.operators(constant), space.comm, 1
    for operator in operators:
        outer, data = operator.outer, operator.coefficients
        noise = WALL * max(largest(comm, side.flow.abs()) for side in (operator.inner, outer))
        is_open = outer.is_fixed | (outer.transfer > noise * ~outer.acts)
        if data.conservative:
            is_open = (is_open | (outer.flow > noise)) & ~outer.is_total
        if not (
            system.produces or data.inside or anywhere(comm, operator.losses.any() or is_open.any())
        ):
            raise ValueError(_NOT_UNIQUE.format("its boundary has only fluxes, and nothing reacts"))
    with suppress(SingularError):
        if _finds(constant, operators, newton.factorise(system, constant, math.inf).factors):
            return
    cause = (
        "in a part of the mesh, neither the flow nor diffusion brings a value, or so little that "
        "it is lost in the rounding of a far larger diffusion there"
    )
    raise ValueError(_NOT_UNIQUE.format(cause))


def _finds(w: Tensor, operators: list[Operator], factors: Factors) -> bool:
    """Whether some factors find functions of size 1 again from their image. Collective."""

    def image(v: Tensor) -> Tensor:
        parts = [op.residual(own[None], None, False) for op, own in zip(operators, v, strict=True)]
        return multiply(factors.local, v) - torch.cat(parts)

    space, load = operators[0].space, image(w)
    anderson, found, update = Anderson(space), torch.zeros_like(w), factors.solve(load)
    # Where next to nothing is found at first, an error would not show in the updates either.
    if anywhere(space.comm, (update[:, :, 0].abs() < _UNDETERMINED).any()):
        return False
    for _ in range(_REFINEMENTS):
        found = anderson.next(found, update, np.ones(len(w)))
        miss = largest(space.comm, (found - w)[:, :, 0].abs())
        if not _UNDETERMINED < miss < 1e100:
            return miss <= _UNDETERMINED
        update = factors.solve(load - image(found))
    return False


class SteadyIteration:
    """Finds steady solutions on a series of spaces. It is collective.

    Where Newton's method fails, fast reactions are slowed, and sped up again for as long as that
    changes the solution. Failing that, implicit Euler steps of growing length lead towards it.

    Args:
        newton: The iteration.
        best: Gives the best error of each species, for some functions on a space.

    Attributes:
        delay: The time that reactions take at least.
        is_settled: Whether a shorter one would make no difference.
    """

    def __init__(self, newton: Newton, best: Callable[[Space, Tensor], np.ndarray]) -> None:
        self._newton, self._best, self.delay, self.is_settled = newton, best, 0.0, True

    def solve(self, system: System, w: Tensor) -> Root:
        """The solution, from a first iterate."""
        system.update_signs(w)
        root = self._root(system, w, self.delay)
        if root is None and not system.is_linear:
            system.check_finite(w, "")
            root = self._with_delay(system, w) or _march(system, self._newton, w)
        if root is None:
            raise ValueError(
                "The iteration for the steady solution does not converge. There may be none, as "
                "when a source outgrows all losses. A TransientProblem shows what becomes of a "
                "state."
            )
        return self.solve(system, root.w) if system.update_signs(root.w) else root

    def _root(self, system: System, w: Tensor, delay: float) -> Root | None:
        tolerances = (_DELAYED if delay else _NEWTON) * self._best(system.space, w)
        return self._newton.solve(system.relaxed(delay), w, tolerances=tolerances)

    def _with_delay(self, system: System, w: Tensor) -> Root | None:
        space, root, self.is_settled = system.space, None, False
        delay = self.delay * _HASTE or system.transport_time(w)
        if system.fastest_rate(w) * delay < 1 and not self.delay:
            return None
        while found := self._root(system, w, delay):
            change = norms(space, found.w - w) / (self._best(space, found.w) + 1e-300)
            self.is_settled = root is not None and change.max() < _SETTLED
            root, w, self.delay, delay = found, found.w, delay, delay / _HASTE
            if self.is_settled:
                return root
        # The failure has taken the factors of the last success.
        return root and self._root(system, w, self.delay)


def _march(system: System, newton: Newton, w: Tensor) -> Root | None:
    space = system.space
    step = system.transport_time(w)
    for _ in range(_PSEUDO_STEPS):
        sizes = norms(space, w)
        root = newton.solve(system, w, step, system.local_terms(w)[0], 1e-3 * sizes, most=25)
        if root is None:
            step /= _SHORTER
            continue
        has_settled = (norms(space, root.w - w) <= 0.02 * sizes).all()
        w, step = root.w, step * _LONGER
        if has_settled and (root := newton.solve(system, w, most=25)):
            return root
    return None
