"""Parcels of mass that move with the flow. They tell how much leaves and reacts, and where."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from numpy.polynomial import legendre
from numpy.typing import NDArray

from ...backend.parallel import anywhere, largest, require, total
from ...cells.geometry import Geometry, batches
from ...cutting import Pieces, Rule
from ...forms import walls
from ...forms.reading import Term
from ...forms.region import Region
from ...transport.paths.layout import PATH, Array
from ...transport.paths.walker import joined, start
from .period import Period

#: About so many parcels share each supply of mass. Their errors are near 1e-3 of it.
PARCELS = 8000
# Data are integrated in time to this fraction, with at most so many values.
_TOLERANCE, _VALUES = 1e-9, 3e7
# The degree of the rules in space, beyond that of the data.
_DEGREE = 2
# A source on fewer pieces than these is refined.
_FEW = 100
# By dimension: the most parcels along a cell.
_FINEST = {1: 512, 2: 16}
#: The field of a parcel that makes it a marker. Those start at the rough places of the data, and
#: the cells that they reach are sampled finely.
MARK = "age"


@cache
def _lobatto() -> tuple[Array, Array]:
    """Nodes on (0, 1) and two rules, of 9 points and of every other one, shape (9, 2)."""
    nodes = np.sort(np.append(legendre.Legendre.basis(8).deriv().roots().real, [-1, 1]))
    # A peak at a break is seen, and so is only this side of a switch there.
    nodes, weights = nodes * (1 - 1e-9), np.zeros((9, 2))
    for rule in range(2):
        some = nodes[:: 1 + rule]
        weights[:: 1 + rule, rule] = np.linalg.inv(legendre.legvander(some, len(some) - 1))[0]
    return (nodes + 1) / 2, weights


def spacing(geometry: Geometry, cells: NDArray) -> float:
    """The distance between parcels that share some cells, as a fraction of one. Collective."""
    used = max(float(total(geometry.comm, np.count_nonzero(np.bincount(cells)))), 1)
    return 1 / int(np.clip((PARCELS / used) ** (1 / geometry.tdim), 1, _FINEST[geometry.tdim]))


def _bins(geometry: Geometry, cells: NDArray, reference: Array, kinds: NDArray) -> NDArray:
    """A number for each small box and kind, of up to four, that holds some points."""
    side, keys = round(1 / spacing(geometry, cells)), 4 * cells.astype(np.int64) + kinds
    for coordinate in reference:
        keys = keys * side + (coordinate * side + 1e-6).astype(np.int64).clip(0, side - 1)
    return np.unique(keys, return_inverse=True)[1]


def _parcels(
    geometry: Geometry, bins: NDArray, cells: NDArray, reference: Array, sizes: Array
) -> NDArray:
    """A parcel at the centre of each bin."""
    weights, owners = np.bincount(bins, sizes), np.zeros(bins.max(initial=-1) + 1, np.int64)
    owners[bins] = cells
    centres = np.array([np.bincount(bins, sizes * x) / weights for x in reference])
    return start(geometry, owners, centres, +1)


def merged(
    geometry: Geometry, cells: NDArray, reference: Array, masses: Array, marks: NDArray
) -> NDArray:
    """Parcels for masses at points of shape (tdim, n), of which some are markers. Collective."""
    kept = (masses != 0) | marks
    cells, reference, masses, marks = cells[kept], reference[:, kept], masses[kept], marks[kept]
    bins = _bins(geometry, cells, reference, 2 * marks + (masses > 0))
    parcels = _parcels(geometry, bins, cells, reference, np.abs(masses) + (masses == 0))
    parcels["mass"], parcels[MARK] = np.bincount(bins, masses), np.bincount(bins, marks) > 0
    return parcels


def is_cut(pieces: Pieces) -> NDArray[np.bool_]:
    """The cells in which data have cut some pieces, or refined them far more than elsewhere."""
    geometry, sizes = pieces.geometry, pieces.sizes.numpy()
    is_halved = np.abs(np.log2(sizes) - np.log2(sizes).round()) < 1e-9
    is_small = sizes < 0.1 * largest(geometry.comm, sizes)
    return np.bincount(pieces.cells, ~is_halved | is_small, geometry.num_cells) > 0


def _entering(period: Period) -> list[Term]:
    """The terms of |β·n| g where the flow enters."""
    tape, velocity = period.tape, period.equation.along_axes
    influx, enters = tape.negative(walls.outflow(tape, velocity)), walls.enters(tape, velocity)
    return [
        replace(term, node=tape.where(enters, tape.product(influx, term.node), tape.number(0)))
        for term in period.equation.inflow
    ]


def _is_zero(period: Period, nodes: Sequence[int]) -> bool:
    """Whether some nodes are zero Constants."""
    nowhere = Pieces.of_facets(period.geometry)[:0].corners()
    values = (period.values(node, nowhere, 0.0) for node in nodes)
    return not period.is_timed(nodes) and all(not v.dim() and v == 0 for v in values)


def _finer_where_small(period: Period, region: Region, spans: Array) -> Region:
    """Refine the support of a source if it is a few cells, as a well is, to give many parcels."""
    pieces, comm = region.simplices(), period.geometry.comm
    rule = pieces.at(torch.full((1, pieces.dim + 1), 1 / (pieces.dim + 1)))
    times = ((spans[1:] + spans[:-1]) / 2)[None, :: 1 + 2 * (len(spans) // 64)]
    values = period.values(period.equation.source, rule, times)
    is_used = values.expand(len(pieces), times.size).any(1)
    if not 0 < total(comm, int(is_used.sum())) < _FEW:
        return region
    used = pieces[is_used]
    while total(comm, len(used)) < _FEW:
        used = used.refine()
    return replace(region, pieces=Pieces.join([pieces[~is_used], used]), whole=region.whole[:0])


def supplies(period: Period, begin: float, end: float, is_new: bool) -> tuple[NDArray, Array, bool]:
    """All that the inflow and the source bring within a stride. Collective.

    Args:
        period: The data.
        begin: The start of the stride.
        end: Its end.
        is_new: Whether the inflow or the source may jump at its start.

    Returns:
        Parcels, the mass that enters by each facet, shape (cells, facets), and whether the data
        change too often to be followed.
    """
    equation, tape, geometry = period.equation, period.tape, period.geometry
    data = period.at((begin + end) / 2)
    result = [np.zeros(0, PATH)]
    by_facet = np.zeros(geometry.exterior.shape)
    given = {"inflow": [term.node for term in equation.inflow], "source": [equation.source]}
    is_crowded = False
    for name, terms in ("inflow", _entering(period)), ("source", [Term((), equation.source)]):
        if _is_zero(period, given[name]) and not is_new:
            continue
        nodes = [term.node for term in terms]
        # A switch that has no effect at this time may have one at another.
        shapes = nodes + tape.switches(nodes) * period.is_timed(nodes)
        load = [Term((0,), node) for node in shapes]
        if name == "source":
            region = Region.of_cells(tape, data, [], [], load)[0]
        else:
            facets = Pieces.of_facets(geometry)
            region = Region(tape, data, [], [], load, tape.resolve(facets, shapes, data)[0])
        is_rough = bool(tape.switches(given[name]) or tape.non_polynomial(given[name]))
        marked = is_cut(region.pieces) if is_rough else np.zeros(geometry.num_cells, bool)
        spans, caveat = period.spans(nodes, period.breaks(nodes, begin, end))
        if name == "source":
            region = _finer_where_small(period, region, spans)
        rule = Rule.of_singles(
            geometry, region.rules(_DEGREE if name == "source" else 4 * _DEGREE, 0)
        )
        parcels, masses = _supply(_Rate(period, name, terms, rule, spans))
        parcels[MARK], is_crowded = marked[parcels["cell"]], is_crowded or bool(caveat)
        result.append(parcels)
        if name == "inflow":
            assert rule.labels is not None
            np.add.at(by_facet, (rule.cells.numpy(), rule.labels.numpy()), masses)
            times = period.spans(given[name], period.breaks(given[name], begin, end))[0][
                1 - is_new : -1
            ]
            result.append(_markers(region.pieces, end - times))
    return joined(result), by_facet, is_crowded


def _markers(facets: Pieces, ages: Array) -> NDArray:
    """Markers that start in the middle of some pieces of facets at some times."""
    middles = facets.vertices[:, :, : facets.geometry.tdim].mean(1).T.numpy()
    markers = start(facets.geometry, facets.cells.numpy(), middles, +1).repeat(len(ages))
    markers["left"], markers[MARK] = np.tile(ages, len(facets)), True
    return markers


@dataclass(frozen=True)
class _Rate:
    """The rate at which a datum brings mass to each point of a rule. Its methods are collective."""

    period: Period
    name: str
    terms: list[Term]
    rule: Rule
    spans: Array

    def integrals(self, times: Array, factors: Array, reduce: Callable = lambda x: x) -> Array:
        """The rates at some times, reduced and then summed with factors of shape (times, k)."""
        parts, is_finite = [torch.zeros(0, factors.shape[1])], True
        for batch in batches(len(self.rule.cells), max(1, len(times) // 8)):
            rule = self.rule[batch]
            rates = self.period.sum(self.terms, rule, times[None]) * rule.weights
            is_finite &= bool(rates.isfinite().all())
            parts.append(reduce(rates.expand(-1, len(times))) @ torch.from_numpy(factors))
        when = f"between {self.spans[0]:g} and {self.spans[-1]:g}"
        require(
            self.rule.geometry.comm, is_finite, f"{self.name} evaluates to NaN or infinity {when}."
        )
        return torch.cat(parts).numpy()

    def overall(self, times: Array) -> Array:
        """The sum of the absolute rates at each of some times."""
        sums = [
            self.integrals(some, np.eye(len(some)), lambda r: r.abs().sum(0, keepdim=True)).sum(0)
            for some in np.array_split(times, len(times) // 200 + 1)
        ]
        return total(self.rule.geometry.comm, np.concatenate(sums))

    def releases(
        self, times: Array, weights: Array, bins: NDArray, stagger: Array, count: int
    ) -> tuple[Array, Array]:
        """The masses and the times of so many parcels for each bin, in equal shares of the rate."""
        density = self.overall(times) * weights
        middles = (density.cumsum() - density / 2) / density.sum()
        slots = np.unique((middles * count).astype(int), return_inverse=True)[1]
        factors = weights[:, None] * (slots[:, None] == np.arange(slots[-1] + 1))
        by_slot = np.zeros((len(stagger), factors.shape[1]))
        np.add.at(by_slot, bins, self.integrals(times, factors))
        # A rule with few times has few slots, and these are divided further.
        parts = max(count // factors.shape[1], 1)
        widths = (np.bincount(slots, density) / density.sum()).repeat(parts) / parts
        shares = widths.cumsum() - widths * (1 - stagger)
        births = np.interp(shares, middles[density > 0], times[density > 0])
        return by_slot.repeat(parts, 1) / parts, births


def _supply(rate: _Rate) -> tuple[NDArray, Array]:
    """Parcels for a rate, with their remaining times, and the mass of each of its points."""
    (begin, end), geometry = rate.spans[[0, -1]], rate.rule.geometry
    times, weights, comm = np.array([begin]), np.array([end - begin]), geometry.comm
    if is_timed := rate.period.is_timed(term.node for term in rate.terms):
        limit = _VALUES / max(float(total(comm, len(rate.rule.cells))), 1)
        times, weights = _time_rule(rate.overall, rate.spans, limit)
    masses = rate.integrals(times, weights[:, None])[:, 0]
    sizes = rate.integrals(times, weights[:, None], torch.abs)[:, 0] if is_timed else np.abs(masses)
    kept = np.flatnonzero(sizes)
    rate = replace(rate, rule=rate.rule[torch.from_numpy(kept)])
    cells, reference = rate.rule.cells.numpy(), rate.rule.reference[:, :, 0].numpy()
    bins = _bins(geometry, cells, reference, masses[kept] > 0)
    parcels = _parcels(geometry, bins, cells, reference, sizes[kept])
    count = int(np.clip(PARCELS / max(float(total(comm, len(parcels))), 1), 1, PARCELS))

    # A Kronecker sequence staggers the releases of the bins.
    side = round(1 / spacing(geometry, cells))
    boxes = [np.floor(parcels[name] * side + 1e-6) for name in ("x0", "x1")]
    names = np.column_stack([geometry.cell_names.numpy()[parcels["cell"]], *boxes])
    stagger = (names @ [np.sqrt(2), (1 + np.sqrt(5)) / 2, np.sqrt(3)])[:, None] % 1
    if is_timed and anywhere(comm, len(kept)):
        shares, births = rate.releases(times, weights, bins, stagger, count)
    else:
        shares = np.bincount(bins, masses[kept])[:, None].repeat(count, 1) / count
        births = begin + (np.arange(count) + stagger) / count * (end - begin)
    parcels = parcels.repeat(births.shape[1])
    parcels["mass"], parcels["left"] = shares.ravel(), end - births.ravel()
    return parcels[parcels["mass"] != 0], masses


def _time_rule(rate: Callable[[Array], Array], breaks: Array, limit: float) -> tuple[Array, Array]:
    """Rising times and their weights, adapted to a rate that is smooth between some breaks."""
    nodes, weights = _lobatto()
    ends = np.union1d(breaks, np.linspace(breaks[0], breaks[-1], 8)[1:-1])
    low, width, size = ends[:-1], np.diff(ends), 0.0
    done: list[tuple[Array, Array]] = []
    while len(low):
        sums = rate((low[:, None] + width[:, None] * nodes).ravel()).reshape(len(low), -1) @ weights
        sums, limit = sums * width[:, None], limit - len(low) * len(nodes)
        errors, scale = np.abs(sums[:, 0] - sums[:, 1]), size + sums[:, 0].sum()
        # The lower rule's error overstates that of the higher one, which is about its square.
        is_rough = (errors > scale * _TOLERANCE ** (2 / 3)) & (limit > 0) & (len(done) < 40)
        done.append((low[~is_rough], width[~is_rough]))
        size += sums[~is_rough, 0].sum()
        width = width[is_rough].repeat(2) / 2
        low = low[is_rough].repeat(2) + width * (np.arange(len(width)) % 2)
    low, width = map(np.concatenate, zip(*done, strict=True))
    order = np.argsort(low)[:, None]
    return (low[order] + width[order] * nodes).ravel(), (width[order] * weights[:, 0]).ravel()
