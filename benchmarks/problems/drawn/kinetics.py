"""Reactions at unit speed, and sorption isotherms. ``math`` is ``NUMPY`` or ``UFL``."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple


class Kinetics(NamedTuple):
    """What reacts, and from which states.

    Attributes:
        name: For the label of a problem.
        rates: What is produced of each species, given ``math`` and the species.
        fastest: The largest factor on those rates that is drawn.
        feed: The values that enter.
        background: Those at the start.
        immobile: The number of species, at the end, that neither flow nor diffuse.
        settles: Whether a steady problem has exactly one solution that is not negative.
        is_linear: Whether the rates are.
    """

    name: str
    rates: Callable[..., Sequence[Any]]
    fastest: float
    feed: tuple[float, ...]
    background: tuple[float, ...]
    immobile: int = 0
    settles: bool = True
    is_linear: bool = False


def _times(rate: Any, *stoichiometry: float) -> list:
    return [share * rate for share in stoichiometry]


def _monod(math: Any, u: Any, half: float) -> Any:
    return u / (half + math.size(u))


SMOOTH = (
    Kinetics("no reaction", lambda _, u: [0 * u], 1, (1,), (0,), is_linear=True),
    Kinetics("decay", lambda _, u: [-u], 12, (1,), (0.3,), is_linear=True),
    Kinetics(
        "branching chain",
        lambda _, a, b, c: [-a, 0.7 * a - 5 * b, 0.3 * a + 5 * b - 0.1 * c],
        20,
        (1, 0, 0),
        (0, 0, 0),
        is_linear=True,
    ),
    Kinetics(
        "kinetic sorption",
        lambda _, c, s: _times(2 * c - s, -1, 1),
        1e4,
        (1, 0),
        (0, 0),
        immobile=1,
        is_linear=True,
    ),
    Kinetics(
        "traps",
        lambda math, c, s: _times(c * (1 - s) - 0.01 * s, -3, 1),
        3e3,
        (1, 0),
        (0, 0),
        immobile=1,
    ),
    Kinetics("neutralisation", lambda _, a, b: _times(a * b, -1, -2), 1e4, (1, 0.1), (0, 1)),
    Kinetics("dimerisation", lambda _, a, b: _times(a * a - 0.2 * b, -2, 1), 1e4, (1, 0), (0, 0)),
    Kinetics("enzyme", lambda math, s, _: _times(_monod(math, s, 0.01), -1, 1), 8, (1, 0), (0, 0)),
    Kinetics(
        "inhibited uptake",
        lambda math, s: [-s / (0.05 + math.size(s) + 4 * s * s)],
        20,
        (1,),
        (0.2,),
        settles=False,
    ),
    Kinetics(
        "biomass",
        lambda math, s, b: [-2 * b * _monod(math, s, 0.1), b * _monod(math, s, 0.1) - 0.05 * b],
        20,
        (1, 0),
        (0, 0.02),
        immobile=1,
    ),
    Kinetics("logistic growth", lambda _, u: [u * (1 - u)], 25, (0.4,), (0,), settles=False),
    Kinetics(
        "cubic autocatalysis",
        lambda _, b, a: _times(a * b * b, 1, -1),
        200,
        (0.7, 0.3),
        (0, 1),
        settles=False,
    ),
    Kinetics(
        "Brusselator",
        lambda _, a, b: [1 - 3.5 * a + a * a * b, 2.5 * a - a * a * b],
        12,
        (1, 1),
        (0.5, 2),
        settles=False,
    ),
    Kinetics(
        "ignition",
        lambda math, heat, fuel: _times(fuel * math.exp(8 - 16 / (1 + math.size(heat))), 1, -1),
        30,
        (1, 0.2),
        (0, 1),
        settles=False,
    ),
)

#: Rates that stop when their reactant is used up.
STOPPING = (
    Kinetics("zero order", lambda math, u: [-math.is_left(u)], 6, (1,), (0.4,)),
    Kinetics("half order", lambda math, u: [-math.root(u)], 12, (1,), (0.4,)),
    Kinetics("sharp Monod", lambda math, u: [-_monod(math, u, 1e-5)], 6, (1,), (0,)),
    Kinetics(
        "zero order with a product",
        lambda math, a, b: [-math.is_left(a), math.is_left(a) - b],
        6,
        (1, 0),
        (0, 0),
    ),
    Kinetics(
        "dissolution",
        lambda math, c, mineral: _times((1 - c) * math.is_left(mineral), 1, -1),
        30,
        (0.1, 0),
        (1, 0.5),
        immobile=1,
    ),
)

#: What is sorbed at the concentration u. Each rises from 0, and is near 1 at u = 1.
ISOTHERMS: dict[str, Callable[[Any], Any]] = {
    "linear": lambda u: u,
    "Langmuir": lambda u: 6 * u / (1 + 5 * u),
    "Freundlich": lambda u: u**0.6,
    "S-shaped": lambda u: 1.3 * u**2 / (0.3 + u**2),
    "unfavourable": lambda u: 0.2 * u + 0.8 * u**3,
}
