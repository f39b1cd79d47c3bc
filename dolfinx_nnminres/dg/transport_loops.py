"""The compiled loops of the transport. Their fluxes are those of ``flux_formulas.py``.

A line is taken for a plane in which the second component of each vector is zero. The points on the
faces between polygons come before those on the boundary.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..backend import rounding
from ..backend.compiled import inlined, kernel
from ..backend.dense_blocks import Array
from ..backend.ragged import Indices
from . import flux_formulas
from .flux_formulas import (
    boundary_flux,
    boundary_traces,
    boundary_weights,
    inner_fluxes,
    inner_weights,
    own_flux,
    share_of_trace,
    with_trace,
)

#: The data on the boundary, in the order in which the loops take them.
CONDITIONS = "transfer", "flux", "total_flux", "fixed", "ambient", "inflow"
#: The entries of a side: a, the penalty, and the two components of κn.
FLOW, PENALTY, CONORMAL = range(3)

_of_fluxes = partial(kernel, watched=[flux_formulas, rounding])


class Places(NamedTuple):
    """Points in the cells, or on the faces.

    Attributes:
        jets: The monomials and their physical derivatives, shape (points, 1 + tdim, n).
        owners: The polygon of each.
        measures: In the cells, a row of weights. On faces, the two components of the normal times
            the weight, and the factors of the four entries of κ in the conductance and in its
            rounding error.
    """

    jets: Array
    owners: Indices
    measures: Array


class Medium(NamedTuple):
    """The data of all species at those points, for one time and one iterate.

    Attributes:
        values: Rows of values, in the cells and then on the faces.
        rows: For each species, the rows of the two components of β and the four entries of κ.
        reactions: γ in the cells, shape (species, points).
        sides: What each polygon has on its faces, shape (points, species, 4).
        twins: The same for its neighbours, on the inner faces.
        kinds: Whether a condition is given, whether it is a fixed value and whether a total flux,
            shape (species, 3, points on the boundary).
        held: The fixed value at each inner point or else NaN, shape (species, points). It has no
            rows if there are none.
        moves: Whether each species has any β or κ.
        is_nonlinear: Whether its κ holds the unknown.
    """

    values: Array
    rows: Indices
    reactions: Array
    sides: Array
    twins: Array
    kinds: NDArray[np.bool_]
    held: Array
    moves: NDArray[np.bool_]
    is_nonlinear: NDArray[np.bool_]
    is_conservative: bool


@inlined
def _jet(jets: Array, q: int, w: Array, s: int, p: int) -> tuple[float, float, float]:
    last = jets.shape[1] - 1
    u = 0.0
    u_x = 0.0
    u_y = 0.0
    for i in range(w.shape[2]):
        u += jets[q, 0, i] * w[s, p, i]
        u_x += jets[q, 1, i] * w[s, p, i]
        u_y += jets[q, last, i] * w[s, p, i]
    return u, u_x, u_y


@inlined
def _add(jets: Array, q: int, a: float, x: float, y: float, sums: Array, s: int, p: int) -> None:
    """Add the functional a v + x ∂v/∂x + y ∂v/∂y."""
    last = jets.shape[1] - 1
    for i in range(sums.shape[2]):
        sums[s, p, i] += a * jets[q, 0, i] + x * jets[q, 1, i] + y * jets[q, last, i]


@kernel
def find_values(places: Places, w: Array, first: int, values: Array) -> None:
    """Write the values of functions into the columns from some first one on."""
    jets, owners, _ = places
    for s in range(len(w)):
        for q in range(len(owners)):
            value = 0.0
            for i in range(w.shape[2]):
                value += jets[q, 0, i] * w[s, owners[q], i]
            values[s, first + q] = value


@kernel
def sum_terms(targets: Indices, factors: Array, values: Array, conditions: Array) -> None:
    """Add each term to the species and the condition that it has for its target."""
    for t in range(len(targets)):
        for q in range(factors.shape[1]):
            # Data need not be defined outside their part of the boundary.
            if factors[t, q] != 0:
                conditions[targets[t, 0], targets[t, 1], q] += factors[t, q] * values[t, q]


@kernel
def raise_conductances(faces: Places, values: Array, rows: Indices, raised: Array) -> None:
    """Raise each to any that is finite, for values of κ that go round the faces several times."""
    measures = faces.measures
    for column in range(values.shape[1]):
        q = column % len(raised)
        conductance = 0.0
        for entry in range(4):
            conductance += values[rows[2 + entry], column] * measures[2 + entry, q]
        if np.isfinite(conductance):
            raised[q] = max(raised[q], conductance)


@kernel
def find_sides(
    faces: Places, values: Array, rows: Indices, raised: Array, factor: float, sides: Array
) -> None:
    """The penalty is a factor times the conductance, or times a ``raised`` one if that is more."""
    measures = faces.measures
    first = values.shape[1] - len(sides)
    for s in range(len(rows)):
        for q in range(len(sides)):
            conductance = 0.0
            noise = 0.0
            for entry in range(4):
                conductance += values[rows[s, 2 + entry], first + q] * measures[2 + entry, q]
                noise += values[rows[s, 2 + entry], first + q] * measures[6 + entry, q]
            conducts = conductance > noise
            least = raised[s, q] if len(raised) else 0.0
            sides[q, s, PENALTY] = factor * max(least, conductance if conducts else 0.0)
            for row in range(3):
                normal = values[rows[s, 2 * row], first + q] * measures[0, q]
                normal += values[rows[s, 2 * row + 1], first + q] * measures[1, q]
                sides[q, s, row + 1 if row else FLOW] = normal * conducts if row else normal


@kernel
def find_traces(faces: Places, sides: Array, w: Array, traces: Array) -> None:
    """Write w and σ(w) on the inner faces into an array of shape (points, species, 2)."""
    jets, owners, _ = faces
    for s in range(len(w)):
        for q in range(len(traces)):
            u, u_x, u_y = _jet(jets, q, w, s, owners[q])
            traces[q, s, 0] = u
            traces[q, s, 1] = sides[q, s, CONORMAL] * u_x + sides[q, s, CONORMAL + 1] * u_y


@inlined
def _inner(sides: Array, twins: Array, q: int, s: int, is_shared: bool, form: bool) -> Any:
    """The weights of one side. A κ(u) has a penalty that ``is_shared`` by both."""
    penalty = sides[q, s, PENALTY]
    theirs = twins[q, s, PENALTY]
    if is_shared:
        penalty = max(penalty, theirs)
        theirs = penalty
    return inner_weights(sides[q, s, FLOW], twins[q, s, FLOW], penalty, theirs, form)


@inlined
def _outer(sides: Array, q: int, kinds: Any, s: int, b: int, k: float, is_nonlinear: bool) -> Any:
    """Whether a condition acts at point b of the boundary, and the weights there."""
    flow = sides[q, s, FLOW]
    penalty = sides[q, s, PENALTY]
    is_fixed = kinds[s, 1, b]
    is_total = kinds[s, 2, b]
    # Where κ(u) is zero, the condition is what raises it.
    diffuses = is_nonlinear | (penalty > 0)
    acts = kinds[s, 0, b] & (diffuses | (is_fixed & (flow < 0)) | is_total)
    return acts, boundary_weights(flow, penalty, k, acts, is_fixed & acts, is_total)


@_of_fluxes
def subtract_interior(
    cells: Places,
    faces: Places,
    medium: Medium,
    traces: Array,
    others: Array,
    w: Array,
    load: float,
    residual: Array,
    fluxes: Array,
) -> None:
    """Subtract the terms in the cells and on inner faces, given the traces of both sides.

    ``fluxes`` gets the whole flux and û − w, shape (points, species, 2). Fixed values count
    ``load`` times.
    """
    values, rows, reactions, sides, twins, _, held, moves, is_nonlinear, form = medium
    jets, owners, weights = cells
    for s in range(len(w)):
        for q in range(len(owners)):
            u, u_x, u_y = _jet(jets, q, w, s, owners[q])
            beta_x = values[rows[s, 0], q]
            beta_y = values[rows[s, 1], q]
            a = reactions[s, q] * u + (0.0 if form else beta_x * u_x + beta_y * u_y)
            x = values[rows[s, 2], q] * u_x + values[rows[s, 3], q] * u_y - form * beta_x * u
            y = values[rows[s, 4], q] * u_x + values[rows[s, 5], q] * u_y - form * beta_y * u
            weight = -weights[0, q]
            _add(jets, q, weight * a, weight * x, weight * y, residual, s, owners[q])
    jets, owners, _ = faces
    for s in range(len(w)):
        for q in range(len(twins) if moves[s] else 0):
            side = _inner(sides, twins, q, s, is_nonlinear[s], form)
            u = traces[q, s, 0]
            if len(held) and not np.isnan(held[s, q]):
                total, gap = with_trace(side, u, traces[q, s, 1], load * held[s, q], form)
            else:
                flow = _inner(twins, sides, q, s, is_nonlinear[s], form).flow
                own = own_flux(side.flow, u, traces[q, s, 1], form)
                theirs = own_flux(flow, others[q, s, 0], others[q, s, 1], form)
                total, gap = inner_fluxes(side, u - others[q, s, 0], own, theirs, form)
            x = gap * sides[q, s, CONORMAL]
            y = gap * sides[q, s, CONORMAL + 1]
            _add(jets, q, -total, -x, -y, residual, s, owners[q])
            fluxes[q, s, 0] = total if form else total + sides[q, s, FLOW] * u
            fluxes[q, s, 1] = gap


@_of_fluxes
def subtract_boundary(
    faces: Places,
    medium: Medium,
    conditions: Array,
    w: Array,
    load: float,
    residual: Array,
    fluxes: Array,
) -> None:
    """The same on the boundary, for ``conditions`` of shape (species, 6, points)."""
    _, _, _, sides, twins, kinds, _, _, is_nonlinear, form = medium
    jets, owners, _ = faces
    for s in range(len(w)):
        for b in range(len(fluxes)):
            q = len(twins) + b
            u, u_x, u_y = _jet(jets, q, w, s, owners[q])
            x = sides[q, s, CONORMAL]
            y = sides[q, s, CONORMAL + 1]
            acts, side = _outer(sides, q, kinds, s, b, conditions[s, 0, b], is_nonlinear[s])
            supply = conditions[s, 1, b] + conditions[s, 2, b] if acts else 0.0
            outer = conditions[s, 3, b] + conditions[s, 4, b] if acts else conditions[s, 5, b]
            gap, diffusive = boundary_traces(
                side, u, x * u_x + y * u_y, load * supply, load * outer
            )
            total = boundary_flux(side.flow, u, gap, diffusive, form)
            _add(jets, q, -total, -gap * x, -gap * y, residual, s, owners[q])
            fluxes[b, s, 0] = total if form else total + side.flow * u
            fluxes[b, s, 1] = gap


@inlined
def _add_block(jets: Array, q: int, form: Array, blocks: Array, s: int, p: int) -> None:
    """Add the products of the jets of v and w, with the factor [entry of v, entry of w]."""
    last = jets.shape[1] - 1
    for i in range(blocks.shape[2]):
        v = jets[q, 0, i]
        v_x = jets[q, 1, i]
        v_y = jets[q, last, i]
        a = v * form[0, 0] + v_x * form[1, 0] + v_y * form[2, 0]
        x = v * form[0, 1] + v_x * form[1, 1] + v_y * form[2, 1]
        y = v * form[0, 2] + v_x * form[1, 2] + v_y * form[2, 2]
        for j in range(blocks.shape[3]):
            blocks[s, p, i, j] += a * jets[q, 0, j] + x * jets[q, 1, j] + y * jets[q, last, j]


@_of_fluxes
def assemble(
    cells: Places,
    faces: Places,
    medium: Medium,
    conditions: Array,
    own: Array,
    pulls: Array,
    shares: Array,
) -> None:
    """Add to the blocks of ``Transport``. The last two have the shape (species, points, n)."""
    values, rows, reactions, sides, twins, kinds, held, moves, is_nonlinear, form = medium
    factors = np.zeros((3, 3))
    jets, owners, weights = cells
    for s in range(len(own)):
        for q in range(len(owners)):
            factors[0, 0] = weights[0, q] * reactions[s, q]
            for r in range(2):
                velocity = weights[0, q] * values[rows[s, r], q]
                factors[0, 1 + r] = 0.0 if form else velocity
                factors[1 + r, 0] = -velocity if form else 0.0
                for c in range(2):
                    factors[1 + r, 1 + c] = weights[0, q] * values[rows[s, 2 + 2 * r + c], q]
            _add_block(jets, q, factors, own, s, owners[q])
    jets, owners, _ = faces
    last = jets.shape[1] - 1
    for s in range(len(own)):
        for q in range(0 if moves[s] else len(twins), len(owners)):
            x = sides[q, s, CONORMAL]
            y = sides[q, s, CONORMAL + 1]
            # The fluxes are linear in w, σ(w) and û, so each of these is set to one in turn.
            if q < len(twins):
                side = _inner(sides, twins, q, s, is_nonlinear[s], form)
                total, gap = with_trace(side, 1.0, 0.0, 0.0, form)
                total_of_slope, gap_of_slope = with_trace(side, 0.0, 1.0, 0.0, form)
                pull, pull_of_gap = with_trace(side, 0.0, 0.0, 1.0, form)
                is_free = not len(held) or np.isnan(held[s, q])
                share = is_free * share_of_trace(side, 1.0, 0.0, form)
                share_of_slope = is_free * share_of_trace(side, 0.0, 1.0, form)
                for i in range(own.shape[2]):
                    slope = x * jets[q, 1, i] + y * jets[q, last, i]
                    pulls[s, q, i] = pull * jets[q, 0, i] + pull_of_gap * slope
                    shares[s, q, i] = share * jets[q, 0, i] + share_of_slope * slope
            else:
                b = q - len(twins)
                wall = _outer(sides, q, kinds, s, b, conditions[s, 0, b], is_nonlinear[s])[1]
                gap, diffusive = boundary_traces(wall, 1.0, 0.0, 0.0, 0.0)
                total = boundary_flux(wall.flow, 1.0, gap, diffusive, form)
                gap_of_slope, diffusive = boundary_traces(wall, 0.0, 1.0, 0.0, 0.0)
                total_of_slope = boundary_flux(wall.flow, 0.0, gap_of_slope, diffusive, form)
            for r in range(3):
                of_value = gap * sides[q, s, r + 1] if r else total
                of_slope = gap_of_slope * sides[q, s, r + 1] if r else total_of_slope
                factors[r, 0] = of_value
                factors[r, 1] = of_slope * x
                factors[r, 2] = of_slope * y
            _add_block(jets, q, factors, own, s, owners[q])


@_of_fluxes
def add_rates(
    cells: Places, faces: Places, medium: Medium, losses: Array, expansion: Array
) -> None:
    """Add to the functionals ∫ γ v, and ∫ v div β with any jumps of β·n."""
    values, rows, reactions, sides, twins, _, held, moves, is_nonlinear, form = medium
    jets, owners, weights = cells
    for s in range(len(rows)):
        for q in range(len(owners)):
            weight = weights[0, q]
            _add(jets, q, weight * reactions[s, q], 0.0, 0.0, losses, s, owners[q])
            x = -weight * values[rows[s, 0], q]
            y = -weight * values[rows[s, 1], q]
            _add(jets, q, 0.0, x, y, expansion, s, owners[q])
    jets, owners, _ = faces
    for s in range(len(rows)):
        for q in range(len(owners) if moves[s] else 0):
            flow = sides[q, s, FLOW]
            of_slope = 0.0
            if q < len(twins) and (not len(held) or np.isnan(held[s, q])):
                side = _inner(sides, twins, q, s, is_nonlinear[s], form)
                jump = flow + twins[q, s, FLOW]
                flow -= jump * share_of_trace(side, 1.0, 0.0, form)
                of_slope = -jump * share_of_trace(side, 0.0, 1.0, form)
            x = of_slope * sides[q, s, CONORMAL]
            y = of_slope * sides[q, s, CONORMAL + 1]
            _add(jets, q, flow, x, y, expansion, s, owners[q])


@kernel
def add_diffusions(cells: Places, values: Array, rows: Indices, sums: Array) -> None:
    """Add ∫ κ in the local coordinates of each polygon, shape (species, polygons, tdim, tdim)."""
    jets, owners, weights = cells
    last = jets.shape[1] - 1
    for s in range(len(rows)):
        for q in range(len(owners)):
            # The linear monomials are those coordinates.
            for r in range(last):
                x = values[rows[s, 2], q] * jets[q, 1, 1 + r]
                x += values[rows[s, 3], q] * jets[q, last, 1 + r]
                y = values[rows[s, 4], q] * jets[q, 1, 1 + r]
                y += values[rows[s, 5], q] * jets[q, last, 1 + r]
                for c in range(last):
                    entry = x * jets[q, 1, 1 + c] + y * jets[q, last, 1 + c]
                    sums[s, owners[q], r, c] += weights[0, q] * entry
