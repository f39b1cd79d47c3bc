"""Particles that move with the flow. They tell how much mass leaves and reacts, and where."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import torch
from numpy.typing import NDArray

from ...backend.parallel import largest, require, send, total
from ...cells.geometry import Geometry, Points
from ...cutting import Pieces, Rule
from ...forms.fields import Field
from ...forms.reading import Term
from ...forms.region import Region
from ..paths.layout import Array, End, Indices
from ..paths.walker import go_home, start
from ..precision import PATHS
from .expansion import Expansion, Segments, in_chunks
from .kinetics import Kinetics
from .slab import Slab, Tracing


def spacing(geometry: Geometry, cells: NDArray) -> float:
    """The distance between particles that share some cells, as a fraction of one. Collective."""
    used = max(float(total(geometry.comm, np.count_nonzero(np.bincount(cells)))), 1)
    return 1 / max(int((PATHS / used) ** (1 / geometry.tdim)), 1)


def is_cut(pieces: Pieces) -> NDArray[np.bool_]:
    """The cells in which data have cut some pieces, or refined them far more than elsewhere."""
    geometry = pieces.geometry
    sizes = pieces.sizes.numpy()
    is_halved = np.abs(np.log2(sizes) - np.log2(sizes).round()) < 1e-9
    is_small = sizes < 0.1 * largest(geometry.comm, sizes)
    return np.bincount(pieces.cells, ~is_halved | is_small, geometry.num_cells) > 0


def quotient(a: Array, b: Array) -> Array:
    """The quotient a / b, but zero where b is."""
    return a / np.where(b == 0, np.inf, b)


@dataclass(frozen=True)
class Particles:
    """Those in this rank's cells.

    Attributes:
        cells: The cell of each.
        reference: Their places, shape (tdim, n).
        masses: That of each species, shape (species, n). A mixture has a last row for its pore
            volume, which is the mass of a species whose value is 1.
        is_flagged: Those that started where the data are rough. Their cells are sampled finely.
    """

    cells: Indices
    reference: Array
    masses: Array
    is_flagged: NDArray[np.bool_]

    @staticmethod
    def of(fields: Sequence[Field], slab: Slab, time: float) -> "Particles":
        """Those that hold some species at a time. Collective."""
        geometry = slab.geometry
        storage = slab.equation.storage
        pieces = Pieces.of_cells(geometry)
        for field in fields:
            pieces = field.split(field.resolve(pieces))
        pieces = slab.tape.resolve(pieces, [storage], slab.data)[0]
        is_rough = is_cut(pieces)
        while total(geometry.comm, len(pieces)) * 2**geometry.tdim < PATHS / 4:
            pieces = pieces.refine()
        region = Region(slab.tape, slab.data, [], [], [Term((0,), storage)], pieces)
        rules = list(region.rules(max(2, *(field.degree for field in fields)), 0))
        parts = [torch.zeros(len(fields) + slab.equation.is_mixture, 0)]
        for rule in rules:
            volumes = (slab.values(storage, rule, time) * rule.weights).expand(rule.shape)
            rows = [field.values(rule) * volumes for field in fields]
            parts.append(torch.stack(rows + [volumes] * slab.equation.is_mixture).flatten(1))
        masses = torch.cat(parts, dim=1).numpy()
        require(geometry.comm, np.isfinite(masses).all(), "initial evaluates to NaN or infinity.")
        points = Rule.of_singles(geometry, rules)
        cells = points.cells.numpy()
        particles = Particles(cells, points.reference[:, :, 0].numpy(), masses, is_rough[cells])
        return particles.merged(geometry)

    @staticmethod
    def join(parts: Sequence["Particles"]) -> "Particles":
        """Several sets as one."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Particles(*(np.concatenate(column, axis=-1) for column in columns))

    def __len__(self) -> int:
        """Their number."""
        return len(self.cells)

    def __getitem__(self, index: NDArray | slice) -> "Particles":
        """Some of them."""
        return Particles(*(column[..., index] for column in vars(self).values()))

    def points(self, geometry: Geometry) -> Points:
        """Where they are."""
        reference = torch.from_numpy(self.reference.copy())[:, :, None]
        return Points(geometry, torch.from_numpy(self.cells), reference)

    def _kinds(self, comm: MPI.Comm) -> Indices:
        """A number for each set of particles that may be merged. Collective.

        Opposite masses would cancel, and unlike mixtures would react with each other.
        """
        levels = np.sign(self.masses)
        if len(self.masses) > 1:
            values = np.abs(quotient(self.masses[:-1], self.masses[-1]))
            tops = total(comm, values.max(1, initial=0), MPI.MAX)[:, None]
            # A species is absent, low or high. The thresholds are no round numbers, as data are.
            levels = levels[:-1] * np.digitize(quotient(values, tops), np.exp([-4.5, -0.75]))
        names = 5 ** np.arange(len(levels)) @ levels.astype(np.int64)
        return np.unique(2 * names + self.is_flagged, return_inverse=True)[1]

    def bins(self, geometry: Geometry, sizes: Array) -> tuple[Indices, "Particles"]:
        """A number for each small box and kind, and a particle for each of those. Collective.

        It lies at the centre of some sizes, which have the shape of the masses.
        """
        side = round(1 / spacing(geometry, self.cells))
        kinds = self._kinds(geometry.comm)
        keys = self.cells * (kinds.max(initial=0) + 1) + kinds
        for coordinate in self.reference:
            keys = keys * side + (coordinate * side + 1e-6).astype(np.int64).clip(0, side - 1)
        _, first, bins = np.unique(keys, return_index=True, return_inverse=True)
        weights = quotient(sizes, total(geometry.comm, sizes.sum(1))[:, None]).sum(0)
        weights += weights == 0
        sums = np.array([np.bincount(bins, row) for row in (weights, *weights * self.reference)])
        masses = np.array([np.bincount(bins, row) for row in self.masses], float)
        return bins, Particles(
            self.cells[first], sums[1:] / sums[0], masses, self.is_flagged[first]
        )

    def merged(self, geometry: Geometry) -> "Particles":
        """Fewer, with the same masses. Collective."""
        kept = self[self.masses.any(0) | self.is_flagged]
        return kept.bins(geometry, np.abs(kept.masses))[1]


class Fates(NamedTuple):
    """What has become of some particles. Masses have the shape (species, n).

    Attributes:
        inside: Those that are still in the mesh, on the ranks that now hold them.
        left: The mass that has gone out.
        exits: The label of the facet by which each has done so.
        reacted: The mass that reactions have taken.
        created: What a divergence has made, which the advective form does not balance.
        peaks: For a mixture, its volume times the largest |u| on the way.
    """

    inside: Particles
    left: Array
    exits: Indices
    reacted: Array
    created: Array
    peaks: Array


def _reacted(
    masses: Array, growths: Array, segments: Segments, kinetics: Kinetics, tolerance: float
) -> Array:
    """For mixtures, the rows of the masses that remain, and then of the last three ``Fates``."""
    volumes = masses[-1]
    is_filled = volumes != 0
    mixtures = masses[:-1, is_filled] / volumes[is_filled]
    found = np.zeros((4, len(mixtures), len(volumes)))
    found[:, :, is_filled] = kinetics.react(mixtures, segments.only(is_filled), tolerance)
    values, produced, created, peaks = volumes * found
    return np.vstack([growths * values, growths * volumes, -produced, created, peaks])


def carry(
    particles: Particles,
    durations: Array,
    slab: Slab,
    end: float,
    labels: Indices,
    kinetics: Kinetics | None,
    tracing: Tracing,
) -> Fates:
    """Move particles for some durations, up to a time. Collective.

    ``labels`` has the shape (cells, facets). It names the exits.
    """
    geometry = slab.geometry

    def work(chunk: slice, record: Expansion | None) -> Array:
        some = particles[chunk]
        paths = start(geometry, some.cells, some.reference, +1)
        paths["left"] = durations[chunk]
        paths = slab.trace_forward(paths, end, tracing._replace(record=record))
        columns = [paths[name] for name in ("weight", "value", "end", "rank", "cell", "x0", "x1")]
        rows = np.column_stack([*columns, labels[paths["cell"], paths["facet"]]])
        weights, values, *places = go_home(geometry, paths["home"], paths["path"], rows).T
        if kinetics is None:
            shares = np.array([weights, values, weights + values - 1, 0 * weights])
            return np.vstack([*places, some.masses * shares])
        if record is None:
            segments = Segments.of_ages(values)
            # The flow has no divergence but for rounding.
            weights = np.ones(len(some))
        else:
            segments = record.segments(len(some), is_forward=True)
        found = _reacted(some.masses, weights, segments, kinetics, tracing.kinetics)
        return np.vstack([*places, found])

    rows = in_chunks(geometry, len(particles), kinetics is not None and slab.has_divergence, work)
    ends, ranks, cells, x, y, exits = rows[:6]
    remains, books = np.split(rows[6:], [len(particles.masses)])
    reacted, created, peaks = np.split(books, 3)
    is_inside = ends == End.ARRIVED
    inside = np.vstack([cells, particles.is_flagged, x, y, remains])[:, is_inside]
    if geometry.comm.size > 1:
        inside = send(geometry.comm, ranks[is_inside].astype(np.int64), inside.T).T
    reference = inside[2 : 2 + geometry.tdim]
    moved = Particles(inside[0].astype(np.int64), reference, inside[4:], inside[1] > 0)
    left = remains[: len(reacted)] * (ends == End.BOUNDARY)
    return Fates(moved, left, exits.astype(np.int64), reacted, created, peaks)
