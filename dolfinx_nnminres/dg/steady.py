"""Solve the steady equation on one space, or say why it has no solution."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..backend.linear import SingularError
from ..backend.parallel import anywhere, largest
from ..forms.walls import WALL
from .factors import Factors
from .newton import ROUGH, Anderson, Newton
from .space import Space
from .stage import Root, norms
from .system import System

_NOT_UNIQUE = (
    "The problem has no unique solution: {}. Give a value somewhere there, by bcs, exchange or "
    "inflow, or add a reaction."
)
_FREE_SPECIES = (
    "in a part of the mesh, a species neither moves nor reacts, or the reactions conserve a mass "
    "that no condition fixes"
)
# A solve that misses a constant by this fraction does not determine it.
_UNDETERMINED = 0.03
# The most repeats of a solve that improve on its result.
_REFINEMENTS = 12
# The tolerance of Newton's method, as a fraction of the best error.
_NEWTON = 1e-4
# The steps in pseudo-time grow by this factor, or shrink by its square.
_LONGER = 4
# The most of those steps.
_PSEUDO_STEPS = 80


def check_unique(system: System, newton: Newton) -> None:
    """Raise unless the data of a linear problem fix its solution. Collective."""
    space = system.space
    constant = system.space.zeros(len(system.species))
    operators = system.operators(constant)
    comm = space.comm
    constant[:, :, 0] = 1
    for operator in operators:
        outer = operator.outer
        data = operator.coefficients
        noise = WALL * max(largest(comm, side.flow.abs()) for side in (operator.inner, outer))
        is_open = outer.is_fixed | (outer.transfer > noise * ~outer.acts)
        if data.conservative:
            is_open = (is_open | (outer.flow > noise)) & ~outer.is_total
        if not (
            system.produces or data.inside or anywhere(comm, operator.losses.any() or is_open.any())
        ):
            raise ValueError(_NOT_UNIQUE.format("its boundary has only fluxes, and nothing reacts"))
    if _is_regular(system, newton, constant):
        return
    cause = (
        "in a part of the mesh, neither the flow nor diffusion brings a value, or so little that "
        "it is lost in the rounding of a far larger diffusion there"
    )
    raise ValueError(_NOT_UNIQUE.format(cause))


def _is_regular(system: System, newton: Newton, w: Tensor) -> bool:
    """Whether the Jacobian at w determines the mean of each species. Collective."""
    constant = torch.zeros_like(w)
    constant[:, :, 0] = 1
    try:
        factors = newton.factorise(system, w, math.inf).factors
        return _finds(constant, factors)
    except SingularError:
        return False


def _finds(w: Tensor, factors: Factors) -> bool:
    """Whether some factors find functions of size 1 again from their image. Collective."""

    def image(v: Tensor) -> Tensor:
        given = v.numpy()
        return torch.from_numpy(factors.local.times(given) - transport.residual(given, False))

    transport = factors.transport
    space = transport.space
    load = image(w)
    anderson = Anderson(space)
    found = torch.zeros_like(w)
    update = factors.solve(load)
    # Where next to nothing is found at first, an error would not show in the updates either.
    if anywhere(space.comm, (update[:, :, 0].abs() < _UNDETERMINED).any()):
        return False
    # Where κ varies by many decades, rounding spoils the factors, and it takes some refinements.
    for _ in range(_REFINEMENTS):
        found = torch.from_numpy(anderson.next(found.numpy(), update.numpy(), np.ones(len(w))))
        miss = largest(space.comm, (found - w)[:, :, 0].abs())
        if not _UNDETERMINED < miss < 1e100:
            return miss <= _UNDETERMINED
        update = factors.solve(load - image(found))
    return False


def _fitted_root(system: System, newton: Newton, w: Tensor, tolerances: np.ndarray) -> Root | None:
    """Newton's result, with floors that suit it and not some wild iterate on the way."""
    for _ in range(_REFINEMENTS):
        root = newton.solve(system, w, tolerances=tolerances)
        if root is None or system.is_linear:
            return root
        floors = system.floors.abs()
        system.fit_floors(root.w.numpy(), newton.floor)
        if (system.floors.abs() >= floors).all():
            return root
        w = root.w
    return None


class SteadyIteration:
    """Finds steady solutions on a series of spaces. It is collective.

    Where Newton's method fails, it is led to the solution through those for weaker reactions.
    Failing that, implicit Euler steps of growing length lead towards it.

    Args:
        newton: The iteration.
        best: Gives the best error of each species, for some functions on a space.
    """

    def __init__(self, newton: Newton, best: Callable[[Space, Tensor], np.ndarray]) -> None:
        self._newton = newton
        self._best = best

    def solve(self, system: System, w: Tensor) -> Root:
        """The solution, from a first iterate."""
        system.update_signs(w)
        root = self._root(system, w, _NEWTON)
        if root is None and system.is_linear:
            # In an eddy with a tiny κ, rounding allows no more, and that is still far below best.
            root = self._root(system, w, ROUGH)
        elif root is None:
            system.check_finite(w, "")
            root = self._by_continuation(system, w) or _march(system, self._newton, w)
        if root is None:
            raise ValueError(
                "The iteration for the steady solution does not converge. There may be none, as "
                "when a source outgrows all losses. Pass a guess to solve, or let a "
                "TransientProblem show what becomes of a state."
            )
        return self.solve(system, root.w) if system.update_signs(root.w) else root

    def _root(self, system: System, w: Tensor, share: float) -> Root | None:
        """The solution to a share of the best error, which a uniform start does not yet show."""
        if not system.is_linear and not anywhere(system.space.comm, w[:, :, 1:].any()):
            rough = _fitted_root(system, self._newton, w, ROUGH * norms(system.space, w))
            if rough is None:
                return None
            w = rough.w
        return _fitted_root(system, self._newton, w, share * self._best(system.space, w))

    def _by_continuation(self, system: System, w: Tensor) -> Root | None:
        """Start with reactions that are no faster than transport, and raise them to their own."""
        speed = system.fastest_rate(w) * system.transport_time(w)
        if not 1 < speed < math.inf:
            return None
        for factor in np.geomspace(1 / speed, 1, math.ceil(math.log10(speed)) + 1):
            root = self._root(system.with_weaker_production(factor), w, ROUGH)
            # One that is missed may be found on the way to the next.
            w = w if root is None else root.w
        return root


def _march(system: System, newton: Newton, w: Tensor) -> Root | None:
    space = system.space
    step = system.transport_time(w)
    first = step
    for _ in range(_PSEUDO_STEPS):
        sizes = norms(space, w)
        amounts = system.local_terms(w)[0].numpy()
        root = newton.solve(system, w, step, amounts, ROUGH * sizes)
        if root is None:
            step /= _LONGER**2
            continue
        has_settled = (norms(space, root.w - w) <= 0.02 * sizes).all()
        before = w
        w = root.w
        step = step * _LONGER
        if has_settled and (root := _fitted_root(system, newton, w, 0 * sizes)):
            return root
        is_steady = (norms(space, w - before) <= _NEWTON * sizes).all()
        if is_steady and step > _LONGER**10 * first and not _is_regular(system, newton, w):
            raise ValueError(_NOT_UNIQUE.format(_FREE_SPECIES))
    return None
