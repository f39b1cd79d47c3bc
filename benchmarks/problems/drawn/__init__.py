"""Problems that are drawn from a seed, in any units and direction, with independent references.

Each is drawn on the unit interval or square with values near 1, and is handed to the package in
drawn units. Every one is well posed.
"""

from collections.abc import Callable
from functools import partial
from zlib import crc32

import numpy as np

from benchmarks.problems.drawn.columns import draw_column
from benchmarks.problems.drawn.common import Drawn
from benchmarks.problems.drawn.kinetics import SMOOTH, STOPPING
from benchmarks.problems.drawn.manufactured import draw_manufactured
from benchmarks.problems.drawn.paths import draw_advection


def _differentiated(rng: np.random.Generator) -> Drawn:
    kind = rng.choice(["column", "steady", "advection"], p=[0.6, 0.25, 0.15])
    if kind == "advection":
        drawn = draw_advection(rng, SMOOTH, is_steady=rng.random() < 0.5)
        # Its reference has samples, in which a jump that moves has no derivative.
        drawn.parameter = str(rng.choice(["rate", "feed"]))
    else:
        drawn = draw_column(rng, SMOOTH, has_any_ends=True, is_steady=kind == "steady")
        names = ["rate", "feed", "diffusion"] + ["velocity"] * bool(drawn.stream)
        drawn.parameter = str(rng.choice(names))
    if drawn.kinetics.name == "no reaction" and drawn.parameter == "rate":
        drawn.parameter = "feed"
    drawn.label += f", by the {drawn.parameter}"
    return drawn


FAMILIES: dict[str, Callable[[np.random.Generator], Drawn]] = {
    "columns": partial(draw_column, choices=SMOOTH),
    "used-up": partial(draw_column, choices=STOPPING),
    "boundaries": partial(draw_column, choices=SMOOTH, has_any_ends=True),
    "flows": partial(draw_column, choices=SMOOTH, has_varying_flow=True),
    "steady": partial(draw_column, choices=SMOOTH + STOPPING, has_any_ends=True, is_steady=True),
    "advection": partial(draw_advection, choices=SMOOTH + STOPPING),
    "steady-advection": partial(draw_advection, choices=SMOOTH + STOPPING, is_steady=True),
    "plane": draw_manufactured,
    "steady-plane": partial(draw_manufactured, is_steady=True),
    "gradients": _differentiated,
}


def draw(family: str, seed: int) -> Drawn:
    """The problem of that family and seed."""
    return FAMILIES[family](np.random.default_rng([crc32(family.encode()), seed]))
