"""All that the inflow and the source bring between two times, as particles."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from ...backend.parallel import largest, require, total
from ...cells.geometry import BATCH, batches
from ...cutting import Pieces, Rule
from ...forms import walls
from ...forms.reading import Term
from ...forms.region import Region
from ..paths.layout import Array, Indices
from ..precision import PATHS, TRACING
from .particles import Particles, is_cut, quotient, spacing
from .slab import Slab

# No interval of time is halved once the data have been evaluated so often.
_VALUES = 3e7


class Release(NamedTuple):
    """New particles.

    Attributes:
        births: The time at which each starts.
        by_label: The mass of each species that they bring through the facets of each label.
    """

    particles: Particles
    births: Array
    by_label: Array | float = 0.0


@cache
def _lobatto() -> tuple[Array, Array]:
    """Nodes on (0, 1) and two rules, of 9 points and of every other one, shape (9, 2)."""
    nodes = np.sort(np.append(legendre.Legendre.basis(8).deriv().roots().real, [-1, 1]))
    # A peak at a break is seen, and so is only this side of a switch there.
    nodes = nodes * (1 - 1e-9)
    weights = np.zeros((9, 2))
    for rule in range(2):
        some = nodes[:: 1 + rule]
        weights[:: 1 + rule, rule] = np.linalg.inv(legendre.legvander(some, len(some) - 1))[0]
    return (nodes + 1) / 2, weights


@dataclass(frozen=True)
class Supply:
    """The rates at which a datum brings mass to the points of a rule. Its methods are collective.

    Attributes:
        name: That of the datum.
        rates: The terms of each row of a particle's masses.
        ends: Times between which they are smooth, from the first to the last.
        is_rough: The cells whose particles are flagged.
    """

    slab: Slab
    name: str
    rates: list[list[Term]]
    rule: Rule
    ends: Array
    is_rough: np.ndarray

    @property
    def _is_timed(self) -> bool:
        return self.slab.is_timed(term.node for terms in self.rates for term in terms)

    def _values(self, lows: Array, widths: Array) -> Iterator[tuple[slice, slice, Tensor, Tensor]]:
        """For batches of points and of intervals, the rates times the widths, and two rules.

        The shapes are (rates, points, intervals, nodes) and (nodes, 2).
        """
        nodes, weights = _lobatto() if self._is_timed else (np.array([0.5]), np.ones((1, 2)))
        is_finite = True
        for points in batches(len(self.rule.cells), 1):
            # A rule remembers the data that do not depend on the time.
            rule = self.rule[points] if len(self.rule.cells) > BATCH else self.rule
            for some in batches(len(lows), len(rule.cells) * len(nodes) // 8 + 1):
                times = lows[some, None] + widths[some, None] * nodes
                rows = [self.slab.sum(terms, rule, times.reshape(1, -1)) for terms in self.rates]
                rates = torch.stack([(row * rule.weights).expand(-1, times.size) for row in rows])
                is_finite &= bool(rates.isfinite().all())
                rates = rates.unflatten(2, times.shape) * torch.from_numpy(widths[some, None])
                yield points, some, rates, torch.from_numpy(weights)
        when = f"between {self.ends[0]:g} and {self.ends[-1]:g}"
        message = f"{self.name} evaluates to NaN or infinity {when}."
        require(self.slab.geometry.comm, is_finite, message)

    def _intervals(self) -> tuple[Array, Array]:
        """Times between which the rule in time holds, and the gross masses of those intervals."""
        comm = self.slab.geometry.comm
        ends = self.ends
        if self._is_timed:
            ends = np.union1d(ends, np.linspace(ends[0], ends[-1], 8)[1:-1])
        lows = ends[:-1]
        widths = np.diff(ends)
        budget = _VALUES / len(_lobatto()[0]) / max(float(total(comm, len(self.rule.cells))), 1)
        size = np.zeros((len(self.rates), 1))
        done: list[tuple[Array, Array]] = []
        while len(lows):
            sums = np.zeros((len(self.rates), len(lows), 2))
            for _, some, rates, weights in self._values(lows, widths):
                sums[:, some] += (rates.abs().sum(1) @ weights).numpy()
            high, low = total(comm, sums).transpose(2, 0, 1)
            budget -= len(lows)
            # The two rules must agree as closely as the traced values that they are compared with.
            is_rough = (np.abs(high - low) > TRACING * (size + high.sum(1)[:, None])).any(0)
            is_rough &= (budget > 0) & (len(done) < 40)
            done.append((lows[~is_rough], high[:, ~is_rough]))
            size += done[-1][1].sum(1)[:, None]
            widths = widths[is_rough].repeat(2) / 2
            lows = lows[is_rough].repeat(2) + widths * (np.arange(len(widths)) % 2)
        lows, masses = (np.concatenate(parts, axis=-1) for parts in zip(*done, strict=True))
        order = np.argsort(lows)
        return np.append(lows[order], ends[-1]), masses[:, order]

    def _bins(self, ends: Array) -> tuple["Supply", Indices, Particles]:
        """The same on the points that bring any mass, their bins, and a particle for each bin."""
        masses, sizes = np.zeros((2, len(self.rates), len(self.rule.cells)))
        for points, _, rates, weights in self._values(ends[:-1], np.diff(ends)):
            masses[:, points] += (rates.sum(2) @ weights[:, 0]).numpy()
            sizes[:, points] += (rates.abs().sum(2) @ weights[:, 0]).numpy()
        kept = np.flatnonzero(sizes.any(0))
        rule = self.rule[torch.from_numpy(kept)] if len(kept) < sizes.shape[1] else self.rule
        cells = rule.cells.numpy()
        reference = rule.reference[:, :, 0].numpy()
        each = Particles(cells, reference, masses[:, kept], self.is_rough[cells])
        return replace(self, rule=rule), *each.bins(self.slab.geometry, sizes[:, kept])

    def _staggers(self, particles: Particles) -> Array:
        """A Kronecker sequence in (0, 1), so that the bins release at different times."""
        geometry = self.slab.geometry
        boxes = np.floor(particles.reference / spacing(geometry, particles.cells) + 1e-6)
        names = np.vstack([geometry.cell_names.numpy()[particles.cells], boxes])
        return np.array([np.sqrt(2), (1 + np.sqrt(5)) / 2, np.sqrt(3)])[: len(names)] @ names % 1

    def _masses(
        self, times: Array, slots: Indices, bins: Indices, labels: Indices, count: int
    ) -> tuple[Array, Array]:
        """The masses between some times, for each bin and slot, and for each of so many labels."""
        by_bin = torch.zeros(len(self.rates), int(bins.max(initial=-1)) + 1, slots[-1] + 1)
        by_label = torch.zeros(len(self.rates), count)
        for points, some, rates, weights in self._values(times[:-1], np.diff(times)):
            masses = rates @ weights[:, 0]
            by_label.index_add_(1, torch.from_numpy(labels[points]), masses.sum(2))
            binned = masses.new_zeros(*by_bin.shape[:2], masses.shape[2])
            binned.index_add_(1, torch.from_numpy(bins[points]), masses)
            by_bin.index_add_(2, torch.from_numpy(slots[some]), binned)
        return by_bin.flatten(1).numpy(), by_label.numpy()

    def releases(self, held: Array, labels: Indices, count: int) -> Iterator[Release]:
        """Its particles, in batches.

        Args:
            held: The gross masses of the particles so far. A small addition gets fewer.
            labels: One of ``count`` labels for each cell and facet.
            count: The number of labels.
        """
        comm = self.slab.geometry.comm
        ends, masses = self._intervals()
        brought = masses.sum(1)
        if not brought.any():
            return
        supply, bins, centres = self._bins(ends)
        wanted = PATHS * np.clip(2 * quotient(brought, brought + held).max(), 1 / 8, 1)
        each = max(int(wanted / total(comm, len(centres))), 1)
        shares = quotient(masses, brought[:, None]).sum(0)
        # Mixtures of different times must not be merged, since they would react with each other.
        times, cumulative, firsts = _slots(ends, shares, each, not self.slab.equation.is_mixture)
        staggers = self._staggers(centres)[:, None]
        assert supply.rule.labels is not None
        labels = labels[supply.rule.cells.numpy(), supply.rule.labels.numpy()]
        size = max(2 * BATCH // int(largest(comm, len(centres))), 1)
        for first in range(0, len(firsts) - 1, size):
            own = firsts[first : first + size + 1]
            slots = np.arange(len(own) - 1).repeat(np.diff(own))
            masses, by_label = supply._masses(
                times[own[0] : own[-1] + 1], slots, bins, labels, count
            )
            quantiles = cumulative[own[:-1]] + staggers * np.diff(cumulative[own])
            births = np.interp(quantiles, cumulative, times).clip(times[own[:-1]], times[own[1:]])
            particles = centres[np.arange(len(centres)).repeat(len(own) - 1)]
            kept = masses.any(0)
            by_label = by_label * (self.name == "inflow")
            yield Release(replace(particles, masses=masses)[kept], births.ravel()[kept], by_label)


def _slots(ends: Array, masses: Array, count: int, may_merge: bool) -> tuple[Array, Array, Indices]:
    """Divide intervals that bring some masses into about so many slots, with one release in each.

    Half of the slots go by the mass, and half by the time, so that a spike does not take all.

    Returns:
        The ends of finer intervals, the mass up to each, and the first interval of each slot.
    """
    widths = np.diff(ends)
    shares = (masses / masses.sum() + widths / widths.sum()) / 2
    parts = np.maximum(np.round(count * shares + 1e-3), 1).astype(np.int64)
    places = np.append(0, (1 / parts).repeat(parts).cumsum())
    places[np.append(0, parts.cumsum())] = np.arange(len(ends))
    times, cumulative, passed = (
        np.interp(places, np.arange(len(ends)), row)
        for row in (ends, np.append(0, masses.cumsum()), np.append(0, shares.cumsum()))
    )
    firsts = np.arange(len(times) - 1)
    if may_merge and len(firsts) > 2 * count:
        slots = (count * (passed[:-1] + passed[1:]) / 2).astype(int)
        firsts = np.unique(slots, return_index=True)[1]
    return times, cumulative, np.append(firsts, len(times) - 1)


def _is_zero(slab: Slab, nodes: Sequence[int]) -> bool:
    """Whether some nodes are zero Constants."""
    nowhere = Pieces.of_facets(slab.geometry)[:0].corners()
    values = (slab.values(node, nowhere, 0.0) for node in nodes)
    return not slab.is_timed(nodes) and all(not v.dim() and v == 0 for v in values)


def _rough_cells(slab: Slab, nodes: list[int], pieces: Pieces) -> np.ndarray:
    if slab.tape.switches(nodes) or slab.tape.non_polynomial(nodes):
        return is_cut(pieces)
    return np.zeros(slab.geometry.num_cells, bool)


def _with_switches(slab: Slab, nodes: list[int]) -> list[int]:
    """Some nodes to cut for. A switch that has no effect at one time may have one at another."""
    return nodes + slab.tape.switches(nodes) * slab.is_timed(nodes)


def _with_moving_switches(slab: Slab, region: Region, nodes: list[int], times: Array) -> Region:
    """Also cut where the switches of some nodes are at first and at last, if they move.

    The mass that a point gets in between has a kink in those places. Collective.
    """
    moving = [switch for switch in slab.tape.switches(nodes) if slab.is_timed([switch])]
    if not moving or slab.only_switches(slab.tape.level_sets(moving)):
        return region
    pieces = region.simplices()
    for time in times[[0, -1]].tolist():
        pieces = slab.tape.resolve(pieces, nodes + moving, slab.at(time))[0]
    return replace(region, pieces=pieces, whole=region.whole[:0])


def _inflow(slab: Slab, begin: float, end: float) -> tuple[Supply, str | None]:
    """The supply |β·n| g where the flow enters, and any caveat."""
    tape = slab.tape
    equation = slab.equation
    data = slab.at((begin + end) / 2)
    influx = tape.negative(walls.outflow(tape, equation.along_axes))
    enters = walls.enters(tape, equation.along_axes)
    given = [*equation.inflows, *[[Term((), tape.number(1))]] * equation.is_mixture]

    def entering(term: Term) -> Term:
        node = tape.where(enters, tape.product(influx, term.node), tape.number(0))
        return replace(term, node=node)

    rates = [list(map(entering, terms)) for terms in given]
    nodes = [term.node for terms in rates for term in terms]
    pieces = slab.inflow.pieces((begin + end) / 2)
    is_rough = _rough_cells(slab, slab.inflow.nodes, pieces)
    if not (equation.is_mixture or slab.is_timed(slab.inflow.nodes)):
        rule = pieces.rule(8)
        pieces = pieces[(slab.sum(given[0], rule, begin) != 0).expand(rule.shape).any(1)]
    flow = _with_switches(slab, [tape.where(enters, influx, tape.number(0))])
    load = [Term((0,), node) for node in nodes]
    region = Region(tape, data, [], [], load, tape.resolve(pieces, flow, data)[0])
    ends, caveat = slab.smooth_intervals(nodes, slab.breaks(nodes, begin, end))
    rule = Rule.of_singles(slab.geometry, region.rules(8, 0))
    return Supply(slab, "inflow", rates, rule, ends, is_rough), caveat


def _finer_where_small(slab: Slab, region: Region, ends: Array) -> Region:
    """Refine the support of a source if it is a few cells, as a well is, to give many particles."""
    pieces = region.simplices()
    comm = slab.geometry.comm
    rule = pieces.at(torch.full((1, pieces.dim + 1), 1 / (pieces.dim + 1)))
    times = ((ends[1:] + ends[:-1]) / 2)[None, :: 1 + 2 * (len(ends) // 64)]
    values = slab.values(slab.equation.source, rule, times)
    is_used = values.expand(len(pieces), times.size).any(1)
    # Its particles then start from about as many places as times.
    enough = math.sqrt(PATHS)
    if not 0 < total(comm, int(is_used.sum())) < enough:
        return region
    used = pieces[is_used]
    while total(comm, len(used)) < enough:
        used = used.refine()
    return replace(region, pieces=Pieces.join([pieces[~is_used], used]), whole=region.whole[:0])


def _source(slab: Slab, begin: float, end: float) -> tuple[Supply, str | None]:
    """The supply f, and any caveat."""
    nodes = [slab.equation.source]
    load = [Term((0,), node) for node in _with_switches(slab, nodes)]
    region = Region.of_cells(slab.tape, slab.at((begin + end) / 2), [], [], load)[0]
    is_rough = _rough_cells(slab, nodes, region.pieces)
    ends, caveat = slab.smooth_intervals(nodes, slab.breaks(nodes, begin, end))
    region = _with_moving_switches(slab, region, nodes, ends)
    rule = Rule.of_singles(slab.geometry, _finer_where_small(slab, region, ends).rules(2, 0))
    return Supply(slab, "source", [[Term((), nodes[0])]], rule, ends, is_rough), caveat


def supplies(slab: Slab, begin: float, end: float) -> list[tuple[Supply, str | None]]:
    """Those between two times, each with any caveat. Collective."""
    equation = slab.equation
    result = []
    if equation.is_mixture or not _is_zero(slab, slab.inflow.nodes):
        result.append(_inflow(slab, begin, end))
    if not (equation.is_mixture or _is_zero(slab, [equation.source])):
        result.append(_source(slab, begin, end))
    return result


def flags(slab: Slab, begin: float, end: float, is_new: bool, rows: int) -> Iterator[Release]:
    """Flagged particles without mass, which enter where g changes fast in time. Collective.

    Args:
        slab: The data.
        begin: The first time.
        end: The last.
        is_new: Whether g may jump at the first.
        rows: The number of a particle's masses.
    """
    nodes = slab.inflow.nodes
    times = slab.smooth_intervals(nodes, slab.breaks(nodes, begin, end))[0][0 if is_new else 1 : -1]
    if not len(times):
        return
    pieces = slab.inflow.pieces((begin + end) / 2)
    middles = pieces.vertices[:, :, : slab.geometry.tdim].mean(1).T.numpy()
    count = len(pieces)
    each = Particles(pieces.cells.numpy(), middles, np.zeros((rows, count)), np.ones(count, bool))
    for batch in batches(len(times), int(largest(slab.geometry.comm, count)) or 1):
        yield Release(
            each[np.arange(count).repeat(len(times[batch]))], np.tile(times[batch], count)
        )
