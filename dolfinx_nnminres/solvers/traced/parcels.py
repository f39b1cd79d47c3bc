"""Parcels of mass that move with the flow. They tell how much leaves and reacts, and where."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from numpy.polynomial import legendre
from numpy.typing import NDArray
from torch import Tensor

from ...backend.parallel import anywhere, require, total
from ...cells.geometry import Geometry, Points, batches
from ...cutting import Pieces, Rule
from ...forms import leaves
from ...forms.reading import Term
from ...forms.region import Region
from ...transport.paths.layout import PATH, Array
from ...transport.paths.walker import raw, start
from .epoch import Epoch

#: About so many parcels share each supply of mass. Their errors are near 1e-3 of it.
PARCELS = 8000
# Data are integrated in time to this fraction, with at most so many values.
_TOLERANCE, _VALUES = 1e-9, 3e7
# The degree of the rules in space, beyond that of the data.
_DEGREE = 2
# A source on fewer pieces than these is refined.
_FEW = 100
# A spot differs from the mean of its cell by this many variances, so it is about a tenth of it.
_SPOT = 9
# So many of the pulses within one stride are marked.
_PULSES = 20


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


def _lumps(geometry: Geometry, cells: NDArray, reference: Array, signs: NDArray) -> NDArray:
    """A number for each small box and sign that holds some points, on a mesh that is coarse."""
    used = max(float(total(geometry.comm, len(np.unique(cells)))), 1)
    side = int(np.clip((PARCELS / used) ** (1 / geometry.tdim), 1, 16))
    keys = 2 * cells.astype(np.int64) + (signs > 0)
    for coordinate in reference:
        keys = keys * side + (coordinate * side + 1e-6).astype(np.int64).clip(0, side - 1)
    return np.unique(keys, return_inverse=True)[1]


def _parcels(
    geometry: Geometry, lumps: NDArray, cells: NDArray, reference: Array, sizes: Array
) -> NDArray:
    """A parcel at the centre of each lump."""
    weights, owners = np.bincount(lumps, sizes), np.zeros(lumps.max(initial=-1) + 1, np.int64)
    owners[lumps] = cells
    centres = np.array([np.bincount(lumps, sizes * x) / weights for x in reference])
    return start(geometry, owners, centres, +1)


def lumped(geometry: Geometry, cells: NDArray, reference: Array, masses: Array) -> NDArray:
    """Parcels for masses at points of shape (tdim, n). Collective."""
    kept = masses != 0
    cells, reference, masses = cells[kept], reference[:, kept], masses[kept]
    lumps = _lumps(geometry, cells, reference, masses)
    parcels = _parcels(geometry, lumps, cells, reference, np.abs(masses))
    parcels["mass"] = np.bincount(lumps, masses)
    return parcels


def joined(parts: Sequence[NDArray]) -> NDArray:
    """Several sets of parcels as one."""
    return np.concatenate([raw(part) for part in parts]).view(PATH)


def markers(points: Rule, values: Array) -> NDArray:
    """A parcel without mass on each small spot of a function, so that sampling can find it."""
    cells, weights = points.cells.numpy(), points.weights[:, 0].abs().numpy()
    volumes = np.bincount(cells, weights)[cells]
    gaps = np.square(values - np.bincount(cells, weights * values)[cells] / volumes)
    variances = np.bincount(cells, weights * gaps)[cells] / volumes
    found = np.flatnonzero(gaps > _SPOT * variances + (_TOLERANCE * values) ** 2)
    # The middle of a spot is safest from the errors of its cuts.
    reference, lumps = (
        points.reference[:, found, 0].numpy(),
        np.unique(cells[found], return_inverse=True)[1],
    )
    return _parcels(points.geometry, lumps, cells[found], reference, weights[found] + 1e-300)


def single_points(geometry: Geometry, rules: Iterable[Rule]) -> Rule:
    """Some rules as one, whose groups each have one point."""
    integers = torch.zeros(0, dtype=torch.long)
    rows = [(integers, torch.zeros(0, geometry.tdim), integers, torch.zeros(0))]
    for rule in rules:
        count, labels = rule.shape[1], rule.cells * 0 if rule.labels is None else rule.labels
        reference = rule.reference.expand(-1, *rule.shape).flatten(1).T
        weights = rule.weights.expand(rule.shape).flatten()
        rows.append(
            (
                rule.cells.repeat_interleave(count),
                reference,
                labels.repeat_interleave(count),
                weights,
            )
        )
    cells, reference, labels, weights = map(torch.cat, zip(*rows, strict=True))
    return Rule(geometry, cells, reference.T[:, :, None], labels, weights=weights[:, None])


def _entering(epoch: Epoch) -> list[Term]:
    """The terms of |β·n| g where the flow enters."""
    tape, velocity = epoch.tape, epoch.equation.along_axes
    normal = [leaves.Normal(axis).node(tape) for axis in range(len(velocity))]
    influx, zero = tape.negative(tape.dot(zip(velocity, normal, strict=True))), tape.number(0)
    return [
        replace(
            term, node=tape.where(tape.greater(influx, zero), tape.product(influx, term.node), zero)
        )
        for term in epoch.equation.inflow
    ]


def _is_zero(epoch: Epoch, nodes: Sequence[int]) -> bool:
    """Whether some nodes are zero Constants."""
    nowhere = Pieces.of_facets(epoch.geometry, epoch.geometry.exterior)[:0].corners()
    values = (epoch.values(node, nowhere, 0.0) for node in nodes)
    return not epoch.is_timed(nodes) and all(not v.dim() and v == 0 for v in values)


def _finer_where_small(epoch: Epoch, region: Region, time: float) -> Region:
    """Refine the support of a source if it is a few cells, as a well is, to give many parcels."""
    pieces, comm = region.simplices(), epoch.geometry.comm
    rule = pieces.rule(0)
    is_used = epoch.values(epoch.equation.source, rule, time).expand(rule.shape)[:, 0] != 0
    if not 0 < total(comm, int(is_used.sum())) < _FEW:
        return region
    used = pieces[is_used]
    while total(comm, len(used)) < _FEW:
        used = used.refine()
    return replace(region, pieces=Pieces.join([pieces[~is_used], used]), whole=region.whole[:0])


def supplies(epoch: Epoch, begin: float, end: float) -> list[NDArray]:
    """Parcels of all that the inflow and the source bring within a stride. Collective."""
    equation, tape, geometry, result = epoch.equation, epoch.tape, epoch.geometry, []
    data = epoch.at((begin + end) / 2)
    for name, terms in ("inflow", _entering(epoch)), ("source", [Term((), equation.source)]):
        if _is_zero(epoch, equation.data[name]):
            continue
        nodes = [term.node for term in terms]
        # A switch that has no effect at this time may have one at another.
        shapes = nodes + tape.switches(nodes) * epoch.is_timed(nodes)
        load = [Term((0,), node) for node in shapes]
        if name == "source":
            region = Region.of_cells(tape, data, [], [], load)[0]
        else:
            facets = Pieces.of_facets(geometry, geometry.exterior)
            region = Region(tape, data, [], [], load, tape.resolve(facets, shapes, data)[0])
        if name == "source":
            region = _finer_where_small(epoch, region, (begin + end) / 2)
        degree = _DEGREE if name == "source" else 4 * _DEGREE
        rule = single_points(geometry, region.rules(degree, 0))
        result.append(_supply(epoch, name, terms, rule, begin, end))
    return result


def _supply(
    epoch: Epoch, name: str, terms: list[Term], rule: Rule, begin: float, end: float
) -> NDArray:
    """Parcels for a rate that is given at some points, each with the time that it has left."""
    geometry, comm, nodes = epoch.geometry, epoch.geometry.comm, [term.node for term in terms]
    assert rule.labels is not None

    def integrals(times: Array, factors: Array, reduce: Callable[[Tensor], Tensor]) -> Array:
        """The rates at some times, reduced and then summed with factors of shape (times, k)."""
        assert rule.labels is not None
        parts, is_finite = [torch.zeros(0, factors.shape[1])], True
        for batch in batches(len(rule.cells), max(1, len(times) // 8)):
            points = Points(
                geometry, rule.cells[batch], rule.reference[:, batch], rule.labels[batch]
            )
            rates = (epoch.sum(terms, points, times[None]) * rule.weights[batch]).expand(
                -1, len(times)
            )
            is_finite &= bool(rates.isfinite().all())
            parts.append(reduce(rates) @ torch.from_numpy(factors))
        require(
            comm, is_finite, f"{name} evaluates to NaN or infinity between {begin:g} and {end:g}."
        )
        return torch.cat(parts).numpy()

    times, weights = np.array([begin]), np.array([end - begin])
    breaks = epoch.breaks(nodes, begin, end)
    if is_timed := epoch.is_timed(nodes):
        limit = _VALUES / max(float(total(comm, len(rule.cells))), 1)

        def overall(times: Array) -> Array:
            parts = np.array_split(times, len(times) // 200 + 1)
            sums = [
                integrals(t, np.eye(len(t)), lambda r: r.abs().sum(0, keepdim=True)).sum(0)
                for t in parts
            ]
            return total(comm, np.concatenate(sums))

        times, weights = _time_rule(overall, breaks, limit)
    masses = integrals(times, weights[:, None], lambda rates: rates)[:, 0]
    sizes = integrals(times, weights[:, None], torch.abs)[:, 0] if is_timed else np.abs(masses)
    kept = np.flatnonzero(sizes)
    rule = Rule(
        geometry,
        rule.cells[kept],
        rule.reference[:, kept],
        rule.labels[kept],
        weights=rule.weights[kept],
    )
    cells, reference = rule.cells.numpy(), rule.reference[:, :, 0].numpy()
    lumps = _lumps(geometry, cells, reference, masses[kept])
    parcels = _parcels(geometry, lumps, cells, reference, sizes[kept])
    count = int(np.clip(PARCELS / max(float(total(comm, len(parcels))), 1), 1, 1000))

    # Each lump is released in equal shares of the overall rate, staggered from lump to lump.
    names = (
        geometry.cell_names.numpy()[parcels["cell"]] + np.e * parcels["x0"] + np.pi * parcels["x1"]
    )
    shares = (np.arange(count) + (names * (np.sqrt(5) - 1) / 2 % 1)[:, None]) / count
    births = begin + shares * (end - begin)
    by_share = np.bincount(lumps, masses[kept])[:, None].repeat(count, 1) / count
    if is_timed and anywhere(comm, len(kept)):
        density = overall(times) * weights
        middles = (density.cumsum() - density / 2) / density.sum()
        count = min(count, int(np.count_nonzero(density)))
        bins = np.searchsorted(
            np.unique((middles * count).astype(int)), (middles * count).astype(int)
        )
        factors = weights[:, None] * (bins[:, None] == np.arange(bins[-1] + 1))
        masses = integrals(times, factors, lambda rates: rates)
        by_share = np.zeros((len(parcels), factors.shape[1]))
        np.add.at(by_share, lumps, masses)
        edges = np.append(0, np.bincount(bins, density).cumsum()) / density.sum()
        shares = edges[:-1] + np.diff(edges) * (shares[:, :1] * shares.shape[1])
        births = np.interp(shares, middles[density > 0], times[density > 0])
    # Parcels without mass mark each pulse of the inflow, which may ride on a background.
    pulses = (breaks[1:-2] + breaks[2:-1])[: _PULSES * (name == "inflow")] / 2
    marks = parcels.repeat(len(pulses))
    marks["left"] = np.tile(end - pulses, len(parcels))
    parcels = parcels.repeat(births.shape[1])
    parcels["mass"], parcels["left"] = by_share.ravel(), end - births.ravel()
    return joined([parcels[parcels["mass"] != 0], marks])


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
