"""The mass balance of a traced solution.

Its parts are computed apart. What enters comes from quadrature, what leaves and reacts from parcels
that are carried forwards, and what is stored from samples that are traced back. So the defect is
the stored mass less that of the parcels which remain. Two errors can explain it:

- That of the samples. Each cell's mass has a standard error σ. With ``_SIGMAS`` = k, their sum is
  off by at most k √(Σ σ²) + Σ σ / 2, whose last term is for a straight front in a regular mesh.
- That of N parcels, which have kept a mass A and lost a mass B. Were they placed at random, it
  would be about min(A, B) / √N. Twice that is allowed, and the mass within one spacing of an exit.

A defect within their sum is spread, over the losses and then over the rough cells. A larger one is
left as it is, and reported.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from numpy.typing import NDArray

from ...backend.parallel import anywhere, largest, require, total
from ...cells.geometry import Geometry
from ...cutting import Pieces, Rule
from ...forms import walls
from ...forms.fields import Field
from ...forms.reading import Term
from ...forms.region import Region
from ...forms.timeline import Timeline
from ...model.model import Model
from ...transport.paths.layout import PATH, Array, End
from ...transport.paths.walker import joined, raw, start
from ..transient.state import (
    BY_TAG,
    ENTERED,
    INITIAL,
    LEFT,
    REACTED,
    SPREAD,
    STORED,
    Progress,
    Samples,
    defects,
    no_masses,
)
from .parcels import MARK, PARCELS, is_cut, merged, spacing, supplies
from .period import Period
from .sampling import Sample

ENTERING, LEAVING = range(2)
_SIGMAS = 4
# The relative error of the quadrature of curved jumps in the data, and that of tracing.
_QUADRATURE, _TRACING = 1e-3, 1e-10


class Gross(NamedTuple):
    """Masses since the start, over all ranks, with negative mass counted as positive.

    Attributes:
        created: What a divergence has made, which the advective form does not balance.
        net_created: The same, with its sign.
        latest: The mass of all parcels in the last stride.
    """

    left: float = 0.0
    reacted: float = 0.0
    created: float = 0.0
    net_created: float = 0.0
    latest: float = 0.0


@dataclass(frozen=True)
class Budget:
    """What is known of one species' mass without sampling it. All methods are collective.

    Attributes:
        masses: Its row of the table of masses.
        by_tag_rows: The mass that has entered, and the gross mass that has left, by the facets
            without a tag and by each tag.
        parcels: Those in this rank's cells.
    """

    model: Model
    masses: Array
    gross: Gross
    by_tag_rows: Array
    parcels: NDArray

    @classmethod
    def of(cls, model: Model, initial: Field, period: Period) -> "Budget":
        """The budget at the start."""
        geometry, storage = period.geometry, period.equation.storage
        pieces = initial.resolve(Pieces.of_cells(geometry))
        pieces = period.tape.resolve(initial.split(pieces), [storage], period.data)[0]
        marked = is_cut(pieces)
        while total(geometry.comm, len(pieces)) * 2**geometry.tdim < PARCELS / 4:
            pieces = pieces.refine()
        region = Region(period.tape, period.data, [], [], [Term((0,), storage)], pieces)
        rules = list(region.rules(max(initial.degree, 2), 0))
        rows = [
            (initial.values(r) * period.values(storage, r, period.start) * r.weights).flatten()
            for r in rules
        ]
        points, masses = (
            Rule.of_singles(geometry, rules),
            torch.cat([torch.zeros(0), *rows]).numpy(),
        )
        require(geometry.comm, np.isfinite(masses).all(), "initial evaluates to NaN or infinity.")
        cells, row = points.cells.numpy(), no_masses(model)[0]
        row[INITIAL] = total(geometry.comm, masses.sum())
        parcels = merged(geometry, cells, points.reference[:, :, 0].numpy(), masses, marked[cells])
        return cls(model, row, Gross(), np.zeros((2, 1 + len(model.tags))), parcels)

    def by_tag(self, cells: NDArray, facets: NDArray, masses: Array) -> Array:
        """This rank's sums of masses on some facets: for those without a tag, and for each tag."""
        return np.bincount(
            self.model.tag_indices[cells, facets] + 1, masses, self.by_tag_rows.shape[1]
        )

    def refilled(self, period: Period, before: Timeline, then: float, now: float) -> "Budget":
        """The budget after a sudden change of the storage, which keeps u and changes the mass."""
        parcels, masses = self.parcels.copy(), self.masses.copy()
        parcels["mass"] *= period.growth_since(before, parcels, then, now)
        taken = self.parcels["mass"] - parcels["mass"]
        net, gross = total(period.geometry.comm, [taken.sum(), np.abs(taken).sum()])
        masses[REACTED] += net
        sums = self.gross._replace(reacted=self.gross.reacted + gross)
        return replace(self, masses=masses, gross=sums, parcels=parcels)

    def advance(
        self, period: Period, begin: float, end: float, is_new: bool, progress: Progress
    ) -> tuple["Budget", bool]:
        """The budget at the end of a stride, as for ``supplies``, and whether that has failed."""
        geometry, older = period.geometry, raw(self.parcels).copy().view(PATH)
        older["left"] = end - begin
        new, by_facet, is_crowded = supplies(period, begin, end, is_new)
        parcels = period.carry(joined([older, new]), end, progress)
        remains, reacted = parcels["mass"] * parcels["weight"], parcels["mass"] * parcels["value"]
        gone, created = parcels["end"] == End.BOUNDARY, remains + reacted - parcels["mass"]
        exits, left = (parcels["cell"][gone], parcels["facet"][gone]), remains[gone]
        cells, facets = np.nonzero(by_facet)
        entered = self.by_tag(cells, facets, by_facet[cells, facets])
        net = entered - self.by_tag(*exits, left)
        masses = self.masses.copy()
        masses[ENTERED : BY_TAG + len(net) - 1] += total(
            geometry.comm, [new["mass"].sum(), left.sum(), reacted.sum(), *net[1:]]
        )
        sizes = [np.abs(part).sum() for part in (left, reacted, created)]
        gross = np.append(self.gross[:-1], 0) + total(
            geometry.comm, [*sizes, created.sum(), np.abs(parcels["mass"]).sum()]
        )
        by_tag_rows = self.by_tag_rows + total(
            geometry.comm, [entered, self.by_tag(*exits, np.abs(left))]
        )
        inside = parcels["end"] == End.ARRIVED
        reference = np.stack([parcels["x0"][inside], parcels["x1"][inside]])[: geometry.tdim]
        columns = parcels["cell"][inside], reference, remains[inside], parcels[MARK][inside] > 0
        count, size = total(geometry.comm, [inside.sum(), geometry.num_cells])
        parcels = (merged if count > 3 * (PARCELS + size) else parcels_at)(geometry, *columns)
        return Budget(self.model, masses, Gross(*gross.tolist()), by_tag_rows, parcels), is_crowded

    def with_sources(
        self, period: Period, magnitudes: list[int], begin: float, end: float
    ) -> "Budget":
        """The same, with what each point source has added in a stride."""
        masses, nowhere = self.masses.copy(), period.geometry.centres(torch.arange(0))
        nodes, weights = legendre.leggauss(8)
        for column, node in enumerate(magnitudes, len(masses) - len(magnitudes)):
            ends = period.spans([node], period.breaks([node], begin, end))[0]
            halves = np.diff(ends)[:, None] / 2
            values = period.values(node, nowhere, ends[:-1, None] + halves * (1 + nodes))
            masses[column] += (values.numpy() * halves * weights).sum()
        return replace(self, masses=masses)

    @property
    def marked(self) -> NDArray:
        """The cells that hold a marker."""
        return self.parcels["cell"][self.parcels[MARK] > 0]

    def densities(self, period: Period, time: float) -> Array:
        """The mean of |u| on each cell, if the parcels were all of it."""
        geometry = period.geometry
        masses = np.bincount(self.parcels["cell"], np.abs(self.parcels["mass"]), geometry.num_cells)
        storage = period.values(period.equation.storage, geometry.centres(), time).reshape(-1)
        return masses / (geometry.cell_volumes * storage).numpy()

    def settle(
        self, sample: Sample, period: Period, time: float, copies: int
    ) -> tuple[Samples, Array, float]:
        """Compare the sampled mass with that of the parcels, and spread what their errors explain.

        Args:
            sample: The solution now.
            period: The present data.
            time: The present time.
            copies: How often the solution was replaced by a copy, each with an error of its own.

        Returns:
            The samples, the row of masses, and any unexplained defect as a share of the mass.
        """
        geometry, gross, row = period.geometry, self.gross, self.masses.copy()
        capacities, masses, sizes = by_cell(sample.samples, period, time)
        errors, carried = sample.errors * math.sqrt(1 + copies), np.abs(self.parcels["mass"])
        near = np.maximum(sizes, np.bincount(self.parcels["cell"], carried, len(sizes))) * spacing(
            geometry, self.parcels["cell"]
        )
        (cells, facets), sinks = _exits(period, time)
        room, sigmas = np.minimum(sample.room, _SIGMAS * errors), capacities * errors
        rows = masses, sizes, sigmas, sigmas**2, capacities * room, carried, carried**2, near[sinks]
        row[STORED], size, sigma, variance, movable, kept, square, at_sinks = total(
            geometry.comm, [x.sum() for x in rows]
        )
        at_outlets = total(geometry.comm, self.by_tag(cells, facets, near[cells]))
        defect = defects(row) - gross.net_created
        lost, size = gross.left + gross.reacted, max(size, kept)
        of_samples = _SIGMAS * math.sqrt(variance) + sigma / 2 + _QUADRATURE * size
        # The last term is a few parcels, which matter when hardly any remain, or have gone.
        of_parcels = 2 * min(kept, lost + gross.created) * math.sqrt(square) / (kept or 1)
        of_parcels += at_outlets.sum() + at_sinks + min(_SIGMAS * gross.latest / PARCELS, lost)
        if abs(defect) > of_samples + of_parcels + 1e3 * _TRACING * (lost + gross.latest):
            return sample.samples, row, abs(defect) / max(size, abs(defect))
        if gross.created > 1e4 * _TRACING * (kept + lost):
            return sample.samples, row, 0.0
        defect += gross.net_created
        # The losses give way, unless the samples are the less certain. None changes its sign.
        is_short = defect < 0
        weights = np.append(
            self.by_tag_rows[LEAVING] + is_short * at_outlets, gross.reacted + is_short * at_sinks
        )
        limit = min(abs(defect) * min(of_parcels / (of_samples or 1), 1) ** 2, of_parcels)
        rest = defect - math.copysign(min(limit, weights.sum()), defect)
        shifted = float(np.clip(rest, -movable, movable)) * (abs(rest) > _TRACING * size)
        taken = float(np.clip(defect - shifted, -weights.sum(), weights.sum()))
        shares = taken * weights / (weights.sum() or 1)
        row[LEFT], row[REACTED] = row[LEFT] - shares[:-1].sum(), row[REACTED] - shares[-1]
        row[BY_TAG : BY_TAG + len(shares) - 2] += shares[1:-1]
        shifts = torch.from_numpy(-shifted / (movable or 1) * room)
        row[STORED], row[SPREAD] = row[STORED] - shifted, taken + shifted
        samples = [(rule, values + shifts[rule.cells, None]) for rule, values in sample.samples]
        return samples, row, 0.0


def parcels_at(
    geometry: Geometry, cells: NDArray, reference: Array, masses: Array, marks: NDArray
) -> NDArray:
    """Parcels at points of shape (tdim, n), of which some are markers."""
    parcels = start(geometry, cells, reference, +1)
    parcels["mass"], parcels[MARK] = masses, marks
    return parcels


def by_cell(samples: Samples, period: Period, time: float) -> Array:
    """The integrals of s, s u and s |u| over each cell."""
    sums = torch.zeros(3, period.geometry.num_cells)
    for rule, values in samples:
        weights = (period.values(period.equation.storage, rule, time) * rule.weights).expand_as(
            values
        )
        sums[:, rule.cells] = torch.stack([weights, weights * values, weights * values.abs()]).sum(
            2
        )
    return sums.numpy()


def _exits(period: Period, time: float) -> tuple[tuple[NDArray, NDArray], NDArray[np.bool_]]:
    """The cells and facets that the flow leaves by, and the cells of a local sink."""
    geometry, equation = period.geometry, period.equation
    facets = Pieces.of_facets(geometry)
    rule = facets.rule(4)
    leaves = period.values(walls.leaves(period.tape, equation.along_axes), rule, time)
    outlets = facets[leaves.expand(rule.shape).any(1)]
    losses = period.values(equation.loss, geometry.centres(), time)
    rates = losses.abs().expand(geometry.num_cells, 1)[:, 0].numpy()
    is_sink = rates > 0.01 * largest(geometry.comm, rates)
    return (outlets.cells.numpy(), outlets.labels.numpy()), is_sink & anywhere(
        geometry.comm, not is_sink.all()
    )
