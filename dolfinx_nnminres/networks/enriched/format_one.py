"""Enriched networks saved in format version 1, whose ramps follow one global level function."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...backend.ragged import members, offsets
from ...cells.geometry import Points
from ...cells.polynomials import CellPolynomial, monomials_of_size

_ENTRIES = "amplitudes", "first_integral", "breakpoints", "widths", "pairs"


class FormatOneRamps(torch.nn.Module):
    """Σ a_j [ReLU(ξ − b_j) − ReLU(ξ − b_j − ε_j)] / ε_j.

    Its buffers are the ``first_integral`` ξ on each cell, the ``breakpoints`` b_j and ``widths``
    ε_j, the ``pairs`` of a cell and a ramp that varies on it, and the ``amplitudes`` a_j of each.
    """

    def __init__(self, entries: dict[str, Tensor]) -> None:
        super().__init__()
        for name, tensor in entries.items():
            self.register_buffer(name, tensor.clone())

    def jet(self, points: Points) -> Tensor:
        """Values and derivatives, shape (1 + tdim, P, Q)."""
        amplitudes, xi, starts, widths, (cells, ramps) = map(self.get_buffer, _ENTRIES)
        found = members(offsets(cells.numpy(), len(xi)), points.cells.numpy())
        groups, pairs = map(torch.from_numpy, found)
        some, ramps = points[groups], ramps[pairs, None]
        level, amplitude = (
            CellPolynomial(monomials_of_size(points.geometry.cell_type, c.shape[1]), c).jet(some, r)
            for c, r in ((xi, some.cells), (amplitudes, pairs))
        )
        height = (level[0] - starts[ramps]) / widths[ramps]
        product = amplitude * height.clamp(0, 1)
        product[1:] += amplitude[0] * level[1:] * ((height > 0) & (height < 1)) / widths[ramps]
        return torch.zeros(len(product), *points.shape).index_add(1, groups, product)


def migrate(state: dict[str, Any], prefix: str) -> FormatOneRamps | None:
    """Rewrite a state of format 1 in place, and return the module for any such ramps in it."""
    child = prefix + "format_one."
    if prefix + "lagrange" in state:
        state.update({child + name: state.pop(prefix + name) for name in _ENTRIES})
        cells, none = (
            torch.arange(len(state[prefix + "lagrange"])),
            torch.zeros(0, dtype=torch.long),
        )
        uncut = {
            "coefficients": state.pop(prefix + "lagrange"),
            "crossing_cells": none,
            "arc_crossings": none,
            "arcs": torch.from_numpy(np.zeros((0, 2, 2))),
            "subcell_cells": cells,
            "subcell_codes": 0 * cells,
            "breakpoints": state[child + "breakpoints"],
        }
        state.update({prefix + name: value for name, value in uncut.items()})
    if child + "pairs" not in state:
        return None
    return FormatOneRamps({name: state[child + name] for name in _ENTRIES})
