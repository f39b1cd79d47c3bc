"""Caveats for a run whose mass changes in a way that its user is unlikely to have meant."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import torch
from dolfinx import fem

from ..backend.parallel import total
from ..cutting import Pieces
from ..forms import walls
from ..forms.expressions import Snapshot, Tape
from ..forms.region import Region
from ..model.model import Species
from ..model.nodes import ModelNodes
from ..model.tolerance import DEFAULT_RTOL
from ..runs.state import BY_TAG, LEFT, defects

# Terms are meant to cancel if their sum is below this fraction of the sum of their sizes. So do the
# slopes in a divergence, or the fluxes through a chord of a round wall.
_CANCELLED = 0.25


def _is_nearly_free(tape: Tape, velocity: list[int], data: Snapshot) -> bool:
    """Whether a velocity is meant to have no divergence."""
    geometry = tape.geometry
    pieces = Pieces.of_cells(geometry)
    cells = Region(tape, data, [], [], [], pieces)
    slopes = [[tape.derivative(node, axis) for axis in range(geometry.tdim)] for node in velocity]
    parts = [tape.dot([row[i]] for i, row in enumerate(slopes))], list(chain(*slopes))
    sums = [float(cells.absolute_integrals(part).sum()) for part in parts]
    divergence, gradient = total(geometry.comm, sums)
    return divergence < _CANCELLED * gradient


def _enters_by_chords(tape: Tape, velocity: list[int], data: Snapshot, given: Species) -> bool:
    """Whether most of the default inflow comes through facets by which as much leaves."""
    geometry = tape.geometry
    is_free = geometry.exterior.clone()
    for _, part in given.conditions:
        is_free &= ~torch.from_numpy(part.facets)
    rule = Pieces.of_facets(geometry, is_free).rule(7)
    flows = tape.evaluate([walls.outflow(tape, velocity)], rule, data)[0] * rule.weights
    entering = -flows.clamp(max=0).sum(1)
    is_chord = flows.sum(1).abs() < _CANCELLED * flows.abs().sum(1)
    on_chords, overall = total(geometry.comm, [entering[is_chord].sum(), entering.sum()])
    return on_chords > overall / 2


def drift_caveats(nodes: ModelNodes, masses: np.ndarray) -> Iterator[str]:
    """Any such caveats, given a table of masses. Collective."""
    model = nodes.model
    tape = nodes.tape
    for own, given, row in zip(nodes.species, model.species, masses, strict=True):
        size = np.abs(row[:BY_TAG]).max()
        if not size:
            continue
        terminals = tape.terminals(own.velocity)
        is_computed = any(isinstance(terminal, fem.Function) for terminal in terminals)
        drift = abs(defects(row)) / size if is_computed and not model.conservative else 0
        has_lost = abs(row[LEFT]) > DEFAULT_RTOL * size
        leaks = has_lost and not model.has_inflow and tape.geometry.tdim == 2
        if drift <= DEFAULT_RTOL and not leaks:
            continue
        data = Snapshot(tape.geometry)
        data.read(terminals, "velocity")
        if drift > DEFAULT_RTOL and _is_nearly_free(tape, own.velocity, data):
            yield (
                f"the mass has drifted by {drift:.1%}, since velocity is not quite free of "
                "divergence; pass conservative=True to keep it"
            )
        if leaks and _enters_by_chords(tape, own.velocity, data, given):
            yield (
                "fluid leaves and enters through the same facets, as on the straight edges of a "
                "round wall, and enters with the default inflow of 0; make velocity tangent to "
                "them, or give total_flux or inflow"
            )
