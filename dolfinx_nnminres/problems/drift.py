"""Caveats for a run whose mass changes in a way that its user is unlikely to have meant."""

import numpy as np
import torch
from dolfinx import fem

from ..backend.parallel import total
from ..cutting import Pieces
from ..forms import walls
from ..forms.expressions import Snapshot
from ..forms.region import Region
from ..model.nodes import ModelNodes
from ..solvers.transient.state import ENTERED, INITIAL, LEFT, REACTED, STORED

# The share of the mass that counts as a drift.
_DRIFT = 0.01
# A divergence below this fraction of the gradient is an error of the flow solver.
_NEARLY_FREE = 0.25
# On a chord of a round wall, the net flux is below this fraction of the gross.
_CHORD = 0.25


def drift_caveats(nodes: ModelNodes, masses: np.ndarray) -> list[str]:
    """Any such caveats, given a table of masses. Collective."""
    model, tape, sizes = (
        nodes.model,
        nodes.tape,
        np.abs(masses[:, [INITIAL, STORED, ENTERED, LEFT, REACTED]]).max(1),
    )
    defects = (
        masses[:, STORED]
        + masses[:, LEFT]
        + masses[:, REACTED]
        - masses[:, INITIAL]
        - masses[:, ENTERED]
    )
    geometry, caveats = tape.geometry, []
    for own, given, row, defect, size in zip(
        nodes.species, model.species, masses, defects, sizes, strict=True
    ):
        is_computed = any(
            isinstance(terminal, fem.Function) for terminal in tape.terminals(own.velocity)
        )
        drifts = abs(defect) > _DRIFT * size and is_computed and not model.conservative
        leaks = abs(row[LEFT]) > _DRIFT * size and not model.has_inflow and geometry.tdim == 2
        if not (drifts or leaks):
            continue
        data = Snapshot(geometry)
        data.read(tape.terminals(own.velocity), "velocity")
        if drifts:
            cells = Region(
                tape, data, [], [], [], Pieces.of_cells(geometry, torch.arange(geometry.num_cells))
            )
            slopes = [
                [tape.derivative(node, axis) for axis in range(geometry.tdim)]
                for node in own.velocity
            ]
            parts = (
                [tape.dot([row[i]] for i, row in enumerate(slopes))],
                [node for row in slopes for node in row],
            )
            divergence, gradient = total(
                geometry.comm, [float(cells.absolute_integrals(part).sum()) for part in parts]
            )
            caveats += [
                f"the mass has drifted by {abs(defect) / size:.1%}, since velocity is not quite "
                "free of divergence; pass conservative=True to keep it"
            ] * bool(divergence < _NEARLY_FREE * gradient)
        if leaks:
            is_free = ~np.any(
                [
                    np.zeros(geometry.exterior.shape, bool),
                    *(part.facets for _, part in given.conditions),
                ],
                axis=0,
            )
            rule = Pieces.of_facets(geometry, geometry.exterior & torch.from_numpy(is_free)).rule(7)
            flows = tape.evaluate([walls.outflow(tape, own.velocity)], rule, data)[0] * rule.weights
            entering, is_chord = (
                flows.clamp(max=0).sum(1),
                flows.sum(1).abs() < _CHORD * flows.abs().sum(1),
            )
            on_chords, overall = total(
                geometry.comm, [float(entering[is_chord].sum()), float(entering.sum())]
            )
            caveats += [
                "fluid leaves and enters through the same facets, as on the straight edges of a "
                "round wall, and "
                "enters with the default inflow of 0; make velocity tangent to them, or give "
                "total_flux or inflow"
            ] * bool(on_chords < overall / 2)
    return list(dict.fromkeys(caveats))
