"""What a traced run knows of its masses without sampling its solution.

What enters comes from quadrature. What leaves and reacts comes from particles that are carried
forwards, which share no path with the samples that are traced back.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from numpy.typing import NDArray

from ...backend.parallel import total
from ...backend.rounding import NOISE
from ...forms.fields import Field
from ...forms.timeline import Timeline
from ...model.model import Model
from ...runs.state import BY_TAG, ENTERED, INITIAL, LEFT, REACTED, no_masses
from ..paths.layout import Array, Indices
from ..precision import PATHS
from .kinetics import Kinetics
from .particles import Particles, carry, quotient
from .slab import Slab, Tracing
from .supply import Release, flags, supplies


class Gross(NamedTuple):
    """Each species' masses since the start, over all ranks, with negative mass counted as positive.

    Attributes:
        created: What a divergence has made, which the advective form does not balance.
        net_created: The same, with its sign.
        latest: The mass of all particles in the last call.
        peak: For a mixture, the largest value that it has typically reached along a path.
    """

    left: Array
    reacted: Array
    created: Array
    net_created: Array
    latest: Array
    peak: Array


@dataclass(frozen=True)
class Budget:
    """The masses of all species. All methods are collective.

    Attributes:
        masses: The table of masses, but for what is stored.
        outflows: The gross mass of each species that has left by the facets without a tag, and by
            those of each tag.
        particles: Those in this rank's cells.
    """

    model: Model
    masses: Array
    gross: Gross
    outflows: Array
    particles: Particles

    @classmethod
    def of(cls, model: Model, initial: Sequence[Field], slab: Slab) -> "Budget":
        """The budget at the start."""
        particles = Particles.of(initial, slab, slab.start)
        masses = no_masses(model)
        masses[:, INITIAL] = total(slab.geometry.comm, particles.masses[: len(initial)].sum(1))
        gross = Gross(*np.zeros((len(Gross._fields), len(initial))))
        return cls(model, masses, gross, np.zeros((len(initial), 1 + len(model.tags))), particles)

    @property
    def labels(self) -> Indices:
        """The column of ``outflows`` for each cell and facet."""
        return self.model.tag_indices + 1

    @property
    def carried(self) -> Array:
        """The mass of each species in each particle."""
        return self.particles.masses[: len(self.masses)]

    def refilled(self, slab: Slab, before: Timeline, then: float, now: float) -> "Budget":
        """The budget after a sudden change of the storage, which keeps u and changes the mass."""
        points = self.particles.points(slab.geometry)
        node = slab.equation.storage
        ratios = slab.values(node, points, now) / before.values(node, points, then)
        ratios = ratios.expand(points.shape)[:, 0]
        taken = self.carried * (1 - ratios.numpy())
        net, gross = total(slab.geometry.comm, [taken.sum(1), np.abs(taken).sum(1)])
        masses = self.masses.copy()
        masses[:, REACTED] += net
        return replace(
            self,
            masses=masses,
            gross=self.gross._replace(reacted=self.gross.reacted + gross),
            particles=replace(self.particles, masses=self.particles.masses * ratios.numpy()),
        )

    def advance(
        self,
        slab: Slab,
        times: tuple[float, float],
        is_new: bool,
        kinetics: Kinetics | None,
        tracing: Tracing,
    ) -> tuple["Budget", list[str]]:
        """The budget at the second of two times, and any caveats.

        ``is_new`` tells whether the inflow may jump at the first.
        """
        begin, end = times
        held = total(slab.geometry.comm, np.abs(self.particles.masses).sum(1))
        gross = self.gross._replace(latest=0 * self.gross.latest)
        result = replace(self, gross=gross, particles=self.particles[:0])
        older = Release(self.particles, np.full(len(self.particles), begin))
        result = result._with(older, slab, end, kinetics, tracing)
        caveats = []
        for supply, caveat in supplies(slab, begin, end):
            caveats += [caveat] if caveat else []
            for release in supply.releases(held, self.labels, self.outflows.shape[1]):
                result = result._entered(release)._with(release, slab, end, kinetics, tracing)
        for release in flags(slab, begin, end, is_new, len(held)):
            result = result._with(release, slab, end, kinetics, tracing)
        return result, caveats

    def _entered(self, release: Release) -> "Budget":
        comm = self.model.geometry.comm
        masses = self.masses.copy()
        species = len(masses)
        masses[:, ENTERED] += total(comm, release.particles.masses[:species].sum(1))
        by_tag = total(comm, release.by_label)[:species, 1:]
        masses[:, BY_TAG : BY_TAG + len(self.model.tags)] += by_tag
        return replace(self, masses=masses)

    def by_label(self, labels: NDArray, masses: Array) -> Array:
        """The sums of each species' masses on facets with some labels, over all ranks."""
        sums = [np.bincount(labels, row, self.outflows.shape[1]) for row in masses]
        return total(self.model.geometry.comm, sums)

    def _with(
        self, release: Release, slab: Slab, end: float, kinetics: Kinetics | None, tracing: Tracing
    ) -> "Budget":
        """The same, with some more particles carried to a time."""
        geometry = slab.geometry
        given = release.particles.masses
        durations = end - release.births
        fates = carry(release.particles, durations, slab, end, self.labels, kinetics, tracing)
        parts = np.array([fates.left, fates.reacted, fates.created, given[: len(self.masses)]])
        net, gross = total(geometry.comm, [parts.sum(2), np.abs(parts).sum(2)])
        # Nothing else may create mass, so any that has appeared is left to show as a defect.
        has_appeared = (gross[2] > NOISE * gross[3]).any()
        if slab.equation.conservative or not (has_appeared and slab.has_divergence):
            net[2] = 0
            gross[2] = 0
        masses = self.masses.copy()
        masses[:, LEFT] += net[0]
        masses[:, REACTED] += net[1]
        by_tag = self.by_label(fates.exits, fates.left)[:, 1:]
        masses[:, BY_TAG : BY_TAG + len(self.model.tags)] -= by_tag
        peaks = total(geometry.comm, [*fates.peaks.sum(1), given[-1].sum()])
        sums = Gross(
            left=self.gross.left + gross[0],
            reacted=self.gross.reacted + gross[1],
            created=self.gross.created + gross[2],
            net_created=self.gross.net_created + net[2],
            latest=self.gross.latest + gross[3],
            peak=np.maximum(self.gross.peak, quotient(peaks[:-1], peaks[-1])),
        )
        outflows = self.outflows + self.by_label(fates.exits, np.abs(fates.left))
        particles = Particles.join([self.particles, fates.inside])
        count, cells = total(geometry.comm, [len(particles), geometry.num_cells])
        if count > 2 * (PATHS + cells):
            particles = particles.merged(geometry)
        return Budget(self.model, masses, sums, outflows, particles)

    def with_sources(self, slab: Slab, magnitudes: list[int], begin: float, end: float) -> "Budget":
        """The same, with what each point source has added between two times."""
        masses = self.masses.copy()
        nowhere = slab.geometry.centres(torch.arange(0))
        nodes, weights = legendre.leggauss(8) if magnitudes else np.zeros((2, 0))
        for column, node in enumerate(magnitudes, masses.shape[1] - len(magnitudes)):
            ends = slab.smooth_intervals([node], slab.breaks([node], begin, end))[0]
            halves = np.diff(ends)[:, None] / 2
            values = slab.values(node, nowhere, ends[:-1, None] + halves * (1 + nodes))
            masses[0, column] += (values.numpy() * halves * weights).sum()
        return replace(self, masses=masses)

    def by_cell(self) -> Array:
        """The gross mass of each species in the particles of each cell."""
        count = self.model.geometry.num_cells
        return np.array([np.bincount(self.particles.cells, np.abs(m), count) for m in self.carried])

    def densities(self, slab: Slab, time: float) -> Array:
        """The mean of each species' |u| on each cell, if the particles were all of it."""
        geometry = slab.geometry
        storage = slab.values(slab.equation.storage, geometry.centres(), time).reshape(-1)
        return self.by_cell() / (geometry.cell_volumes * storage).numpy()
