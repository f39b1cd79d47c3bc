"""Run a ``Program`` on power series, and find how far those keep to the data.

An array ``r`` has the series of a register in each row.
"""

import math
from typing import Any

from . import layout as op
from .compiling import called, inline, unsigned
from .layout import CLOCK, GAIN, SCRATCH, X0, X1, Array, Cells, Program, Workspace
from .series import CHECKS, HALVINGS, evaluate, first_root, radius_of

#: The most that an exponent or a sine's argument changes in a step, so that checks cannot alias it.
PHASE = 2.0


@called
def _function(kind: int, x: float) -> float:
    if kind == op.EXP:
        return math.exp(x)
    if kind == op.SIN:
        return math.sin(x)
    if kind == op.COS:
        return math.cos(x)
    if kind == op.TANH:
        return math.tanh(x)
    if kind == op.ERF:
        return math.erf(x)
    if kind == op.TAN:
        return math.tan(x)
    if kind == op.ASIN:
        return math.asin(x)
    if kind == op.ACOS:
        return math.acos(x)
    return math.atan(x) if kind == op.ATAN else math.log(x)


@called
def _find_piece(pieces: Array, first: int, last: int, x: float, y: float) -> int:
    """The piece in which a point lies deepest."""
    found = first
    depth = -math.inf
    for piece in range(first, last):
        least = math.inf
        for j in range(0, 9, 3):
            least = min(
                least, pieces[piece, j] + pieces[piece, j + 1] * x + pieces[piece, j + 2] * y
            )
        if least > depth:
            found = piece
            depth = least
            if least > 0:
                break
    return found


@inline
def _polynomial(
    table: Array, row: int, column: int, monomials: Any, first: int, count: int, r: Array, k: int
) -> float:
    result = 0.0
    for j in range(count):
        result += table[unsigned(row), unsigned(column + j)] * r[monomials[unsigned(first + j)], k]
    return result


@inline
def knots_below(tables: Array, first: int, count: int, at: float) -> int:
    """How many of a table's knots are not above a place."""
    low = 0
    high = int(count)
    while low < high:
        middle = (low + high) // 2
        if tables[int(first) + middle] <= at:
            low = middle + 1
        else:
            high = middle
    return low


@called
def fill_values(program: Program, r: Array, cell: int) -> int:
    """Fill in the value of each register. Return the piece that holds the point."""
    code = program.values
    piece = 0
    for i in range(len(code)):
        kind = code[i, 0]
        out = code[i, 1]
        a = code[i, 2]
        b = code[i, 3]
        c = code[i, 4]
        if kind == op.ADD:
            value = r[a, 0] + r[b, 0]
        elif kind == op.SUBTRACT:
            value = r[a, 0] - r[b, 0]
        elif kind == op.MULTIPLY or kind == op.SCALE:
            value = r[a, 0] * r[b, 0]
        elif kind == op.ON_CELL:
            value = _polynomial(program.on_cells, cell, a, program.monomials, b, c, r, 0)
        elif kind == op.ON_PIECE:
            value = _polynomial(program.on_pieces, piece, a, program.monomials, b, c, r, 0)
        elif kind == op.WHERE:
            value = r[a, 0] if r[c, 0] else r[b, 0]
        elif kind == op.POSITIVE:
            value = 1.0 if r[a, 0] > 0 else 0.0
        elif kind == op.POWER:
            value = 1 / r[a, 0] if r[b, 0] == -1 else r[a, 0] ** r[b, 0]
        elif kind == op.AND:
            value = r[a, 0] * r[b, 0]
        elif kind == op.OR:
            value = max(r[a, 0], r[b, 0])
        elif kind == op.NOT:
            value = 1 - r[a, 0]
        elif kind == op.EQUAL:
            value = 1.0 if r[a, 0] == r[b, 0] else 0.0
        elif kind == op.LOOKUP:
            value = program.tables[int(b + c) + knots_below(program.tables, b, c, r[a, 0])]
        elif kind == op.FIND_PIECE:
            first = program.piece_starts[cell]
            last = program.piece_starts[cell + 1]
            value = 0.0
            piece = _find_piece(program.on_pieces, first, last, r[X0, 0], r[X1, 0])
        else:
            value = _function(kind, r[a, 0])
        r[out, 0] = value
    return piece


@inline
def fill_terms(program: Program, r: Array, cell: int, piece: int, k: int) -> None:
    """Fill in the term of order k of each register, from the lower ones."""
    code = program.series
    at = unsigned(k)
    for i in range(len(code)):
        kind = code[i, 0]
        out = code[i, 1]
        a = code[i, 2]
        b = code[i, 3]
        c = code[i, 4]
        term = 0.0
        if kind == op.SCALE:
            term = r[a, at] * r[b, 0]
        elif kind == op.ADD:
            term = r[a, at] + r[b, at]
        elif kind == op.SUBTRACT:
            term = r[a, at] - r[b, at]
        elif kind == op.MULTIPLY:
            for j in range(k + 1):
                term += r[a, unsigned(j)] * r[b, unsigned(k - j)]
        elif kind == op.ON_CELL:
            term = _polynomial(program.on_cells, cell, a, program.monomials, b, c, r, at)
        elif kind == op.ON_PIECE:
            term = _polynomial(program.on_pieces, piece, a, program.monomials, b, c, r, at)
        elif kind == op.WHERE:
            term = r[a, at] if r[c, 0] else r[b, at]
        elif kind == op.POWER:
            for j in range(1, k + 1):
                term += ((r[b, 0] + 1) * j - k) * r[a, unsigned(j)] * r[out, unsigned(k - j)]
            # The root of a constant zero is no singularity.
            term = term / (k * r[a, 0]) if term or r[a, at] else 0.0
        else:
            for j in range(1, k + 1):
                term += j * r[a, unsigned(j)] * r[b, unsigned(k - j)]
            term /= k
        r[out, at] = term


@inline
def direct_velocity(program: Program, r: Array, cell: int, k: int) -> tuple[float, float]:
    """The term of order k of a velocity that is at most quadratic, as most computed ones are."""
    c = program.on_cells
    row = unsigned(cell)
    x = r[X0, unsigned(k)]
    y = r[X1, unsigned(k)]
    xx = 0.0
    xy = 0.0
    yy = 0.0
    for j in range(k + 1 if program.direct_degree == 2 else 0):
        a = r[X0, unsigned(j)]
        b = r[X1, unsigned(k - j)]
        xx = xx + a * r[X0, unsigned(k - j)]
        xy = xy + a * b
        yy = yy + b * r[X1, unsigned(j)]
    vx = c[row, 1] * x + c[row, 2] * y + c[row, 3] * xx + c[row, 4] * xy + c[row, 5] * yy
    vy = c[row, 7] * x + c[row, 8] * y + c[row, 9] * xx + c[row, 10] * xy + c[row, 11] * yy
    return (vx, vy) if k else (vx + c[row, 0], vy + c[row, 6])


@called
def until_switch(
    program: Program, r: Array, until: Array, s: Array, order: int, limit: float, tol: float
) -> float:
    """How far the outputs keep their branches. A switch that cannot matter is passed over."""
    code = program.values
    for i in range(len(code)):
        kind = code[i, 0]
        out = code[i, 1]
        a = code[i, 2]
        b = code[i, 3]
        c = code[i, 4]
        if kind == op.ON_CELL or kind == op.ON_PIECE or kind == op.FIND_PIECE:
            continue
        valid = until[a]
        if kind == op.WHERE:
            valid = min(until[c], valid if r[c, 0] else until[b])
        elif kind == op.POSITIVE:
            if c:
                radius = radius_of(r, a, order, abs(r[a, 0]), abs(r[a, 1]), abs(r[a, 2]), tol)
                valid = min(valid, radius)
            sign = -1.0 if r[out, 0] else 1.0
            for k in range(order + 1):
                s[SCRATCH, k] = sign * r[a, k]
            # Near a zero of high order, the bound on the curvature is tight only for a short step.
            root = 0.0
            for _ in range(HALVINGS):
                bracket = min(valid, limit)
                root = first_root(s, order, bracket, 0.0)
                if not -bracket < 8 * root < 0:
                    break
                valid = bracket / 8
            valid = min(valid, abs(root))
        elif kind == op.LOOKUP:
            ahead = knots_below(program.tables, b, c, r[a, 0]) - (r[a, 1] < 0)
            if r[a, 1] and 0 <= ahead < c:
                valid = min(valid, (program.tables[int(b) + ahead] - r[a, 0]) / r[a, 1])
        elif kind == op.AND or kind == op.OR:
            decisive = 1.0 if kind == op.OR else 0.0
            if r[out, 0] == decisive:
                valid = valid if r[a, 0] == decisive else 0.0
                valid = max(valid, until[b] if r[b, 0] == decisive else 0.0)
            else:
                valid = min(valid, until[b])
        elif kind == op.EQUAL:
            valid = min(valid, until[b])
            for k in range(1, order + 1):
                valid = 0.0 if r[out, 0] and r[a, k] != r[b, k] else valid
        elif kind <= op.ERF:
            # A flat tail shows nothing of the layer ahead, so its argument may change only so far.
            allowed = max(1.0, abs(r[a, 0]) / 4)
            for k in range(1, order + 1):
                allowed /= 2
                if abs(r[a, k]) > allowed:
                    valid = min(valid, (allowed / abs(r[a, k])) ** (1 / k))
        elif kind <= op.COS and len(program.fragile) and abs(r[a, 1]) > PHASE:
            valid = min(valid, PHASE / abs(r[a, 1]))
        elif kind > op.LOG and kind != op.NOT:
            valid = min(valid, until[b])
        until[out] = valid
    for register in program.outputs:
        limit = min(limit, until[register])
    return limit


@inline
def _may_vanish(r: Array, register: int) -> bool:
    return abs(r[register, 0]) < abs(r[register, 1]) + abs(r[register, 2]) + abs(r[register, 3])


@called
def checked_part(
    program: Program,
    work: Workspace,
    cells: Cells,
    cell: int,
    order: int,
    limit: float,
    gathered: float,
    tol: float,
) -> float:
    """How far a step's series agree with the data themselves.

    Small terms prove nothing near a zero of high order, and the series of a root runs on through
    a double zero of its base with the wrong sign.
    """
    r = work.registers
    s = work.series
    true = work.checked
    out = program.outputs
    is_fragile = False
    duration = abs(r[CLOCK, 1])
    supply = gathered
    # The derivative of the error is compared, and Markov's inequality bounds that.
    allowed = order**2 * tol
    for i in range(len(program.fragile)):
        first = program.fragile[i, 0]
        second = program.fragile[i, 1]
        is_fragile |= _may_vanish(r, first) and _may_vanish(r, second)
    for _ in range(HALVINGS if is_fragile else 0):
        agrees = True
        for fraction in CHECKS:
            t = fraction * limit
            true[X0, 0] = evaluate(s, 0, order, t)[0] - cells.centre[0]
            true[X1, 0] = evaluate(s, 1, order, t)[0] - cells.centre[1]
            true[CLOCK, 0] = r[CLOCK, 0] + t * r[CLOCK, 1]
            fill_values(program, true, cell)
            supply = max(supply, abs(true[out[3], 0]) * duration * limit)
            for row in range(4):
                expected = evaluate(r, out[row], order - 1, t)[0]
                gap = abs(true[out[row], 0] - expected) * duration * limit
                agrees &= not gap > allowed * (supply if row == GAIN else 1.0)
        if agrees:
            break
        limit /= 2
    return limit
