"""Compare the mass of the samples with the budget.

The defect is the stored mass less that of the particles which remain. Two errors can explain it:

- That of the samples. Each cell's mass has a standard error σ. With ``_SIGMAS`` = k, their sum is
  off by at most k √(Σ σ²) + Σ σ / 2, whose last term is for a straight front in a regular mesh.
- That of N particles, which have kept a mass A and lost a mass B. Were they placed at random, it
  would be about min(A, B) / √N. Twice that is allowed, and the mass within one spacing of an exit.

If the solution has been replaced by a copy, the estimated error of that adds to the first.

A larger defect is left as it is, and reported. For one linear species, a smaller one is then spread
over the losses and the rough cells. Mixtures are never adjusted, so their stoichiometry holds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ...backend.parallel import anywhere, largest, total
from ...backend.rounding import NOISE
from ...cutting import Pieces
from ...forms import walls
from ...runs.state import BY_TAG, LEFT, REACTED, SPREAD, STORED, Samples, defects
from ..paths.layout import Array
from ..precision import PATHS, QUADRATURE, TRACING
from .budget import Budget, Gross
from .copies import Copy
from .history import History
from .particles import spacing
from .sampling import Sample
from .slab import Slab

# The samples may be off by so many standard errors.
_SIGMAS = 4


class Closed(NamedTuple):
    """A balance.

    Attributes:
        samples: Those of each species.
        masses: The table of masses.
        unexplained: The largest defect that errors do not explain, as a share of its species' mass.
    """

    samples: list[Samples]
    masses: Array
    unexplained: float


class _Exits(NamedTuple):
    """The cells and labels of the facets that the flow leaves by, and the cells of a local sink."""

    cells: NDArray
    labels: NDArray
    is_sink: NDArray[np.bool_]

    @staticmethod
    def of(budget: Budget, slab: Slab, time: float) -> "_Exits":
        """Those at a time. Collective."""
        geometry = slab.geometry
        facets = Pieces.of_facets(geometry)
        rule = facets.rule(4)
        leaves = slab.values(walls.leaves(slab.tape, slab.equation.along_axes), rule, time)
        outlets = facets[leaves.expand(rule.shape).any(1)]
        losses = slab.values(slab.equation.loss, geometry.centres(), time)
        rates = losses.abs().expand(geometry.num_cells, 1)[:, 0].numpy()
        is_sink = rates > 0.01 * largest(geometry.comm, rates)
        is_sink &= anywhere(geometry.comm, not is_sink.all())
        cells = outlets.cells.numpy()
        return _Exits(cells, budget.labels[cells, outlets.labels.numpy()], is_sink)


def _by_cell(samples: Samples, slab: Slab, time: float) -> Array:
    """The integrals of s, s u and s |u| over each cell."""
    sums = torch.zeros(3, slab.geometry.num_cells)
    for rule, values in samples:
        weights = (slab.values(slab.equation.storage, rule, time) * rule.weights).expand_as(values)
        integrands = torch.stack([weights, weights * values, weights * values.abs()])
        sums[:, rule.cells] = integrands.sum(2)
    return sums.numpy()


@dataclass(frozen=True)
class _Errors:
    """How far the two masses of one species may be off.

    Attributes:
        stored: The mass of the samples.
        size: The larger of the two gross masses.
        of_samples: The error of the first.
        of_particles: That of the second.
        of_tracing: What the paths and the kinetics may add.
        at_exits: The mass that is about to leave by each label, and then by the sinks.
        room: How far the mean of each cell may be shifted.
        movable: The mass that this would move.
    """

    stored: float
    size: float
    of_samples: float
    of_particles: float
    of_tracing: float
    at_exits: Array
    room: Array
    movable: float


def _errors(
    budget: Budget, species: int, sample: Sample, history: History, copies: int, exits: _Exits
) -> _Errors:
    """Those of a species, whose samples come from a solution that was copied so often."""
    slab = history.slab
    geometry = slab.geometry
    gross = Gross(*(row[species] for row in budget.gross))
    capacities, masses, sizes = _by_cell(sample.samples, slab, history.time)
    errors = sample.errors * math.sqrt(1 + copies)
    room = np.minimum(sample.room, _SIGMAS * errors)
    sigmas = capacities * errors
    carried = np.abs(budget.carried[species])
    near = np.maximum(sizes, np.bincount(budget.particles.cells, carried, len(sizes)))
    near *= spacing(geometry, budget.particles.cells)

    def summed(values: Array) -> float:
        return float(total(geometry.comm, values.sum()))

    kept = summed(carried)
    size = max(summed(sizes), kept)
    lost = float(gross.left + gross.reacted)
    at_outlets = budget.by_label(exits.labels, near[None, exits.cells])[0]
    at_exits = np.append(at_outlets, summed(near[exits.is_sink]))
    of_samples = _SIGMAS * math.sqrt(summed(sigmas**2)) + summed(sigmas) / 2
    # A lattice of samples follows a jump no better than a rule follows a curved one.
    of_samples += QUADRATURE[2] * size
    reference = history.references[species]
    if copies and isinstance(reference, Copy):
        of_samples += summed(capacities * reference.sizes[:, 0])
    at_random = min(kept, lost + float(gross.created)) * math.sqrt(summed(carried**2)) / (kept or 1)
    # A few particles matter when hardly any remain, or have gone.
    few = min(_SIGMAS * gross.latest / PATHS, lost)
    of_tracing = TRACING * (lost + gross.latest + gross.peak * summed(capacities))
    if slab.equation.is_mixture:
        # A particle reacts as its mean mixture does, which is a quadrature of the rates.
        of_tracing += QUADRATURE[2] * gross.reacted
    of_particles = 2 * at_random + at_exits.sum() + few
    found = of_samples, float(of_particles), float(of_tracing), at_exits
    return _Errors(summed(masses), size, *found, room, summed(capacities * room))


def _spread(row: Array, losses: Array, errors: _Errors, samples: Samples) -> Samples:
    """Adjust a row of masses until it has no defect, and return the samples that go with it.

    ``losses`` are the gross masses that have left by each label, and then that have reacted. They
    give way, unless the samples are the less certain. None changes its sign.
    """
    defect = float(defects(row))
    weights = losses + (defect < 0) * errors.at_exits
    capacity = weights.sum()
    trust = min(errors.of_particles / (errors.of_samples or 1), 1) ** 2
    rest = defect - math.copysign(min(abs(defect) * trust, errors.of_particles, capacity), defect)
    shifted = float(np.clip(rest, -errors.movable, errors.movable))
    shifted *= abs(rest) > NOISE / 10 * errors.size
    taken = np.clip(defect - shifted, -capacity, capacity) * weights / (capacity or 1)
    row[LEFT] -= taken[:-1].sum()
    row[REACTED] -= taken[-1]
    row[BY_TAG : BY_TAG + len(taken) - 2] += taken[1:-1]
    row[STORED] -= shifted
    shifts = torch.from_numpy(-shifted / (errors.movable or 1) * errors.room)
    return [(rule, values + shifts[rule.cells, None]) for rule, values in samples]


def close(budget: Budget, found: Sequence[Sample], history: History, copies: int) -> Closed:
    """The balance of a solution that was copied so often, from its samples. Collective."""
    slab = history.slab
    masses = budget.masses.copy()
    samples = [sample.samples for sample in found]
    exits = _Exits.of(budget, slab, history.time)
    gross = budget.gross
    unexplained = 0.0
    for i, row in enumerate(masses):
        errors = _errors(budget, i, found[i], history, copies, exits)
        row[STORED] = errors.stored
        row[SPREAD] = defects(row)
        gap = abs(row[SPREAD] - gross.net_created[i])
        is_balanced = gross.created[i] <= 10 * TRACING * (
            errors.size + gross.left[i] + gross.reacted[i]
        )
        if not gap <= errors.of_samples + errors.of_particles + errors.of_tracing:
            unexplained = max(unexplained, gap / max(errors.size, gap))
        elif is_balanced and not slab.equation.is_mixture:
            losses = np.append(budget.outflows[i], gross.reacted[i])
            samples[i] = _spread(row, losses, errors, samples[i])
    return Closed(samples, masses, unexplained)
