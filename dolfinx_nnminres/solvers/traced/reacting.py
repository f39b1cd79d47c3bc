"""What has left and reacted in a stride, for species that react along their paths.

Parcels do not know the mixture that they carry. So the outflow is integrated over the boundary and
the time. And what has reacted is the difference from a solution in which nothing does, in this
stride.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...backend.parallel import total
from ...cutting import Pieces, Rule
from ...forms import walls
from ...transport.paths.layout import Array
from ..transient.state import BY_TAG, LEFT, REACTED, single_values
from .budget import Budget
from .history import History
from .legs import Leg
from .parcels import PARCELS
from .period import Period
from .sampling import Sample

# The outflow is sampled on about so many pieces of the boundary.
_PIECES = 250


def losses(history: History, begin: float, samples: Sequence[Sample], budget: Budget) -> Array:
    """What a stride adds to the table of masses, from the samples at its end. Collective."""
    geometry, period, end = history.geometry, history.period, history.time
    passive = Period(
        replace(period.equation, source=period.tape.number(0)), period.data, begin, period.has_jumps
    )
    inert = replace(history, legs=(*history.legs, Leg((period,), begin)), period=passive)
    result = np.zeros((len(samples), len(budget.masses)))
    rules = [rule for rule, _ in samples[0].samples]
    points = Rule.of_singles(geometry, rules)
    now = np.array([single_values(own.samples) for own in samples])
    capacities = (period.values(period.equation.storage, points, end) * points.weights)[
        :, 0
    ].numpy()
    result[:, REACTED] = (
        inert.values(points.cells.numpy(), points.reference[:, :, 0].numpy()) - now
    ) @ capacities

    facets = Pieces.of_facets(geometry)
    while facets.dim and total(geometry.comm, len(facets)) < _PIECES:
        facets = facets.refine()
    points = facets.rule(1)
    count = int(PARCELS // total(geometry.comm, len(facets)).clip(1)) + 1
    names = geometry.cell_names[points.cells] + np.pi * points.reference[:, :, 0].sum(0)
    stagger = (names.numpy()[:, None] * np.e * facets.dim + 0.5) % 1
    times = begin + (end - begin) * (np.arange(count) + stagger) / count
    flows = period.values(
        walls.outflow(period.tape, period.equation.along_axes), points, times
    ).clamp(min=0)
    volumes = (flows * points.weights * (end - begin) / count).expand(times.shape).numpy()
    rows, columns = np.nonzero(volumes)
    assert points.labels is not None
    cells, volumes = points.cells.numpy()[rows], volumes[rows, columns]
    places = cells, points.reference[:, rows, 0].numpy(), times[rows, columns]
    left = history.values_at(*places) * volumes
    result[:, LEFT] = left.sum(1)
    result[:, REACTED] += inert.values_at(*places) @ volumes - result[:, LEFT]
    for row, own in zip(result, left, strict=True):
        by_tag = budget.by_tag(cells, points.labels.numpy()[rows], own)[1:]
        row[BY_TAG : BY_TAG + len(by_tag)] = -by_tag
    return total(geometry.comm, result)
