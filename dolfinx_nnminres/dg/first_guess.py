"""Where the iteration for a steady nonlinear problem starts. Each function is collective."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from ..backend.linear import SingularError
from ..backend.parallel import anywhere, largest, require, total
from ..forms import walls
from ..forms.fields import Field
from .checks import OVERSHOOT
from .coefficients import Coefficients
from .newton import Newton
from .projection import Overlay
from .space import Space
from .system import FLOOR, System

# The search for a value goes this far to either side of 1, which leaves room for any unit.
_WIDEST = 1e32


def _uniform(space: Space, values: np.ndarray) -> Tensor:
    """Functions with one value for each species."""
    w = space.zeros(len(values))
    w[:, :, 0] = torch.from_numpy(values)[:, None]
    return w


def _given_value(space: Space, data: Coefficients) -> float:
    """The mean of the values that a species is given on the boundary, or else inside, or 0."""
    points = space.outer.points
    place = points.cells, points.labels, None
    is_given = (data.facets["fixed"] | data.facets["transfer"])[place]
    enters = data.values([walls.enters(data.tape, data.nodes.velocity)], points)[0]
    values = data.outer_value(points).where(is_given, data.condition("inflow", points))
    counts = (is_given | (enters & ~data.has_condition[place])) & values.isfinite()
    weights = space.outer.weights[counts]
    value, weight = total(space.comm, [weights @ values[counts], weights.sum()])
    if data.inside and not weight:
        points = space.inner.points
        knows = torch.from_numpy(data.inside.sides)[points.cells, points.labels]
        values = data.values([data.nodes.held], points)[0][knows & space.faces.is_on_facet]
        value, weight = total(space.comm, [float(values.sum()), values.numel()])
    return value / weight if weight else 0.0


def _is_degenerate(system: System, w: Tensor) -> bool:
    """Whether some datum is not finite at w, or a κ that holds the unknown is zero in a cell."""
    data = system.data_at(w)
    found = False
    for own in (coefficients.at(data) for coefficients in system.species):
        nodes = [own.nodes.production, *own.nodes.diffusion]
        for rule in system.space.rules:
            values = own.values(nodes, rule)
            found |= not values.isfinite().all()
            found |= own.hold_unknown(nodes[1:]) and not values[1:].any(0).all()
        found |= not own.condition("flux", system.space.outer.points).isfinite().all()
    return anywhere(system.space.comm, found)


def _bisected(gain: Callable[[float], float], first: float, last: float) -> float | None:
    """Within a factor of two, where a gain turns negative between two positive values, if so."""
    low = first
    high = last
    while high > 2 * low:
        middle = math.sqrt(low * high)
        # A formula that has no value needs a larger u, as a rule.
        if gain(middle) < 0:
            high = middle
        else:
            low = middle
    return high if first < low and high < last else None


def _balanced(system: System, newton: Newton, values: np.ndarray, is_open: np.ndarray) -> Tensor:
    """Uniform functions, in which some species share the value that balances gains and losses."""
    space = system.space

    def uniform(value: float) -> Tensor:
        return _uniform(space, np.where(is_open, value, values))

    def residual(w: Tensor) -> Tensor:
        transported = system.transport(w.numpy()).residual(w.numpy())
        return torch.from_numpy(transported) + system.local_terms(w)[1]

    def gain(value: float) -> float:
        return float(total(space.comm, residual(uniform(value))[is_open][:, :, 0].sum()))

    def rise(value: float) -> float:
        w = uniform(value)
        update = newton.factorise(system, w, math.inf).factors.solve(residual(w))
        return float(total(space.comm, (update[is_open][:, :, 0] @ space.volumes).sum()))

    value = _bisected(gain, 1 / _WIDEST, _WIDEST)
    if value is None:
        return _uniform(space, values)
    # A uniform function loses far too much at a fixed value, and a solve corrects that.
    with suppress(SingularError):
        value = _bisected(rise, value / 2, value * _WIDEST**0.125) or value
    newton.clear()
    return uniform(value)


def _projected(system: System, guess: Sequence[Field]) -> Tensor:
    """Some fields on the space. A species that is negative there is not continued below zero."""
    space = system.space
    overlay = Overlay(system, guess)
    moments = overlay.moments(overlay.values(guess), len(guess))
    require(space.comm, moments.isfinite().all(), "guess evaluates to NaN or infinity.")
    means = moments[:, :, 0] / space.volumes
    sizes = torch.tensor([largest(space.comm, own.abs()) for own in means])
    lows = torch.tensor([largest(space.comm, -own) for own in means])
    system.set_floors(FLOOR * sizes.numpy(), (lows > OVERSHOOT * sizes).numpy())
    return space.project(moments)


def first_guess(system: System, newton: Newton, guess: Sequence[Field] | None) -> Tensor:
    """The user's guess, or else a uniform value that each species can take.

    That is the mean of its given values. Where the data degenerate at those, as κ = u and 1 / u do
    at zero, it is the value at which its gains and losses over the mesh balance.
    """
    space = system.space
    if system.is_linear:
        return space.zeros(len(system.species))
    if guess is not None:
        return _projected(system, guess)
    values = np.array([_given_value(space, data) for data in system.species])
    w = _uniform(space, values)
    if not _is_degenerate(system, w):
        return w
    is_zero = values == 0
    return _balanced(system, newton, values, is_zero if is_zero.any() else ~is_zero)
