"""What the kernel reads and writes."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]

#: The highest order of a step. Jorba and Zou find −ln(tolerance) / 2 the cheapest.
MAX_ORDER = 14
#: The most steps, of about one cell each, that a path takes in a run in time. The ten thousand
#: paths of the smallest problem would need an hour for more.
MOST_STEPS = 1_000_000

# Operations on series. Those up to LOG have the series of their derivative as a second operand.
EXP, TANH, ERF, SIN, COS, TAN, ASIN, ACOS, ATAN, LOG = range(10)
ADD, SUBTRACT, MULTIPLY, SCALE, POWER, WHERE, ON_CELL, ON_PIECE = range(10, 18)
# Operations whose results are constant between switches. A LITERAL is never run.
POSITIVE, AND, OR, NOT, EQUAL, FIND_PIECE, LOOKUP, LITERAL = range(18, 26)
#: The registers that the kernel fills: the offset from the cell's centre, and the time.
X0, X1, CLOCK = range(3)
#: The rows of a step's series, after the two of its position.
WEIGHT, GAIN, SCRATCH = range(2, 5)


class Program(NamedTuple):
    """The data of an equation, as operations on registers that each hold a power series.

    Attributes:
        values: The operations that give the values at a point, as rows (operation, result,
            and three operands).
        series: Those among them whose results vary along a step.
        literals: The value that each register starts with.
        monomials: The registers that the polynomials multiply with their coefficients.
        on_cells: Their coefficients on each cell, shape (cells, columns).
        on_pieces: Those on each piece, which start with its three barycentric coordinates.
        piece_starts: The first piece of each cell, shape (cells + 1,).
        tables: The knots of each table, and then its values.
        fragile: The pairs of registers near whose common zeros a series can be misleading: the
            factors of a product that is no polynomial, and the base of a fractional power.
        levels: The registers whose signs are switches, and which converge more slowly than X.
        outputs: The registers of dX₀/dt, dX₁/dt, the rate of decay, the source, and the
            storage per reference volume.
        min_order: The order before which small terms say nothing of the later ones.
        direct_degree: That of the velocity, if it is 1 or 2, or else 0. Its components are then in
            the first twelve columns of ``on_cells``, and not among the outputs.
        data_vary: Whether the decay or the source varies between switches, within a cell.
        has_limits: Whether a switch or a layer can cut a step short.
        is_steady: Whether the velocity does not depend on time.
        stops: Rising times at which steps end, since the data may have a pulse beyond.
    """

    values: NDArray[np.uint32]
    series: NDArray[np.uint32]
    literals: Array
    monomials: NDArray[np.uint32]
    on_cells: Array
    on_pieces: Array
    piece_starts: Indices
    tables: Array
    fragile: NDArray[np.uint32]
    levels: NDArray[np.uint32]
    outputs: NDArray[np.uint32]
    min_order: int
    direct_degree: int
    data_vary: bool
    has_limits: bool
    is_steady: bool
    stops: Array = np.zeros(0)


class Cells(NamedTuple):
    """The cells of one rank. An interval is a strip in which X₁ stays zero.

    Attributes:
        facets: For each facet n and d, with the cell in n·X ≤ d, then its first point, its
            direction, and that over its squared length. Shape (facets, 9).
        across: For each side, the rank beyond it or −1, the cell and facet there, and whether
            that runs the other way. Shape (sides, 4).
        centre: The centre of the reference cell.
        rank: This rank.
    """

    facets: Array
    across: NDArray[np.int32]
    centre: Array
    rank: int


class Settings(NamedTuple):
    """How to trace. ``Accuracy`` describes the first three.

    Attributes:
        stop: The time at which paths end, or NaN in a steady problem.
        keeps_flux: Whether β·n may jump, while β·n u does not.
        bend: The fraction by which the weight may differ, within a step, from what a constant
            decay and source would make of it.
    """

    turns: float
    tolerance: float
    forgotten: float
    stop: float = np.nan
    keeps_flux: bool = False
    bend: float = np.inf


class Workspace(NamedTuple):
    """The kernel's memory.

    Attributes:
        registers: Their series, which start with the literals, shape (registers, MAX_ORDER + 1).
        checked: Their values at a point where a step is checked, shape (registers, 1).
        until: How far each keeps its branches, at first ones, shape (registers,).
        series: Those of a step, shape (5, MAX_ORDER + 1).
    """

    registers: Array
    checked: Array
    until: Array
    series: Array


class End(IntEnum):
    """How a path ended. The last is for a caller that has noted when it met the boundary."""

    MOVING = 0
    BOUNDARY = 1
    REST = 2
    CIRCLING = 3
    FORGOTTEN = 4
    ARRIVED = 5
    NOT_FINITE = 6
    SEEKING = 7
    ENDLESS = 8
    ENTERED = 9


#: What a path carries. Where it started, u is ``value`` + ``weight`` × u at its present place.
#: ``left`` is its remaining time, and ``flux`` that through the facet that it has just crossed.
#: The marks tell that it has come round. ``age`` is for the caller. While a path is
#: seeking, its position is physical.
PATH = np.dtype(
    [(name, np.float64) for name in ("x0", "x1", "weight", "value", "left", "flux", "age")]
    + [(name, np.float64) for name in ("marked_position", "marked_weight", "marked_value")]
    + [(name, np.int64) for name in ("path", "marked_side")]
    + [(name, np.int32) for name in ("home", "rank", "cell", "visits", "marked_visits", "laps")]
    + [(name, np.int32) for name in ("idle", "steps")]
    + [(name, np.int8) for name in ("facet", "sign", "reflected", "end")],
    align=True,
)
#: A step of a path, with X(τ) for τ in [0, 1]. It is the path's step of that ``number``. It
#: starts with the ``weight``, adds ``gain`` times that to the value, and multiplies it by
#: ``factor``.
STEP = np.dtype(
    [
        (name, np.int64)
        for name in ("path", "visits", "cell", "exits", "reflected", "home", "number")
    ]
    + [(name, np.float64) for name in ("weight", "factor", "gain")]
    + [("series", np.float64, (2, MAX_ORDER + 1))],
    align=True,
)
