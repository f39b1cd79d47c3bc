"""Enriched networks saved in format version 1, whose ramps follow one global level function."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ....backend.ragged import members, offsets
from ....cells.geometry import Points
from ....cells.polynomials import CellPolynomial, monomials_of_size
from ..saved import SavedState

_CHILD = "format_one."
_ENTRIES = "amplitudes", "first_integral", "breakpoints", "widths", "pairs"


class FormatOneRamps(torch.nn.Module):
    """Σ a_j [ReLU(ξ − b_j) − ReLU(ξ − b_j − ε_j)] / ε_j.

    Its buffers are the ``first_integral`` ξ on each cell, the ``breakpoints`` b_j and ``widths``
    ε_j, the ``pairs`` of a cell and a ramp that varies on it, and the ``amplitudes`` a_j of each.
    """

    def __init__(self, entries: Mapping[str, Tensor]) -> None:
        super().__init__()
        for name in _ENTRIES:
            self.register_buffer(name, entries[_CHILD + name])

    def jet(self, points: Points) -> Tensor:
        """Values and derivatives, shape (1 + tdim, P, Q)."""
        amplitudes, xi, starts, widths, (cells, ramps) = map(self.get_buffer, _ENTRIES)
        found = members(offsets(cells.numpy(), len(xi)), points.cells.numpy())
        groups, pairs = map(torch.from_numpy, found)
        some = points[groups]
        ramps = ramps[pairs, None]
        level, amplitude = (
            CellPolynomial(monomials_of_size(points.geometry.cell_type, c.shape[1]), c).jet(some, r)
            for c, r in ((xi, some.cells), (amplitudes, pairs))
        )
        height = (level[0] - starts[ramps]) / widths[ramps]
        product = amplitude * height.clamp(0, 1)
        product[1:] += amplitude[0] * level[1:] * ((height > 0) & (height < 1)) / widths[ramps]
        return torch.zeros(len(product), *points.shape).index_add(1, groups, product)


def read_format_one(state: SavedState) -> None:
    """Take any such ramps. A state of format 1 gets the entries of a network on uncut cells."""
    entries = state.remaining
    if "lagrange" in entries and "coefficients" not in entries:
        entries.update({_CHILD + name: entries.pop(name) for name in _ENTRIES if name in entries})
        cells = torch.arange(state.geometry.num_cells)
        entries.update(
            coefficients=entries.pop("lagrange"),
            crossing_cells=cells[:0],
            arc_crossings=cells[:0],
            arcs=torch.zeros(0, 2, 2).double(),
            subcell_cells=cells,
            subcell_codes=0 * cells,
            breakpoints=entries.get(_CHILD + "breakpoints"),
        )
    elif _CHILD + "pairs" not in entries:
        return
    state.polynomials(_CHILD + "amplitudes", "pairs")
    state.polynomials(_CHILD + "first_integral", "cells")
    state.numbers(_CHILD + "breakpoints", "ramps")
    widths = state.numbers(_CHILD + "widths", "ramps")
    state.require((widths > 0).all(), "widths", "is not positive")
    cells, ramps = state.tensor(_CHILD + "pairs", torch.int64, 2, "pairs")
    state.check_indices("pairs", cells, state.geometry.num_cells)
    state.check_indices("pairs", ramps, len(widths))
    state.require((cells.diff() >= 0).all(), "pairs", "is out of order")
