"""Cuts along the switches of the data, such as the border of two materials."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import anywhere
from ..backend.ragged import Indices
from ..cells.geometry import Points
from ..cutting import LevelSet, Pieces, cut_to_resolve
from ..cutting.polygons import Polygons
from ..dg.coefficients import Coefficients

# Chords follow a curved switch to this fraction of a cell, and to this fraction of their polygon.
_OF_CELL, _OF_POLYGON = 4e-3, 0.03
# The most halvings on the way there, which make a spot of a thousandth of a cell.
_MAX_DEPTH = 10
# Samples keep this far inside a polygon, where data that are singular on its edge are finite.
_INSET = 1e-6


def cut_at_switches(polygons: Polygons, coefficients: Coefficients) -> Polygons:
    """Cut polygons wherever β, κ, γ or f may jump. Collective."""
    geometry, tape = polygons.geometry, coefficients.cells.tape
    nodes = [
        *coefficients.velocity,
        *coefficients.diffusion,
        coefficients.reaction,
        coefficients.source,
    ]
    pieces = Pieces.of_cells(geometry, torch.arange(geometry.num_cells))
    for node in tape.level_sets(nodes):
        level = partial(coefficients.level, node)
        # A level that only touches zero, as a speed does, divides no cell.
        pieces = cut_to_resolve(pieces, [level], quadratic=tape.degrees[node] <= 2)[0]
        signs = np.zeros((2, geometry.num_cells), dtype=bool)
        for rule in pieces.rules(1):
            signs[(level(rule)[:, 0] > 0).long().numpy(), rule.cells.numpy()] = True
        polygons = _follow(polygons, np.flatnonzero(signs.all(0)[polygons.cells]), level)
    return polygons


def _samples(polygons: Polygons, chosen: Indices) -> Tensor:
    """The centre, corners and middles of edges, and points halfway, shape (n, Q, tdim)."""
    corners = torch.from_numpy(polygons.corners[chosen, :, : polygons.geometry.tdim])
    centres = polygons.centres[chosen, None]
    rim = torch.cat([corners, (corners + corners.roll(-1, 1)) / 2], dim=1) - centres
    return torch.cat([centres, centres + (1 - _INSET) * rim, centres + rim / 2], dim=1)


def _follow(polygons: Polygons, chosen: Indices, level: LevelSet) -> Polygons:
    """Halve some polygons until a level is close to affine on each, and cut along that."""
    geometry, tdim = polygons.geometry, polygons.geometry.tdim
    for depth in range(_MAX_DEPTH + 1):
        if not anywhere(geometry.comm, len(chosen)):
            break
        if not len(chosen):
            continue
        samples, centres, maps = (
            _samples(polygons, chosen),
            polygons.centres[chosen],
            polygons.maps[chosen],
        )
        cells = torch.from_numpy(polygons.cells[chosen])
        values = level(Points(geometry, cells, samples.permute(2, 0, 1)))
        # Rows are filled with repeats of the first corner, which must not count.
        is_real = torch.from_numpy(polygons.sides[chosen] >= 0).repeat(1, 4) | (tdim == 1)
        weights = torch.cat([is_real.new_ones(len(chosen), 1), is_real], dim=1)[:, :, None]
        local = (samples - centres[:, None]) @ maps.mT
        basis = torch.cat([local, torch.ones_like(local[:, :, :1])], dim=2) * weights
        fit = torch.linalg.solve(basis.mT @ basis, basis.mT @ values[:, :, None])
        defect = (values[:, :, None] * weights - basis @ fit).abs().amax((1, 2))
        is_near = (values.amin(1) < 2 * defect) & (values.amax(1) > -2 * defect)
        allowed = _OF_CELL * maps.abs().amax((1, 2)) / 2 if tdim == 2 else torch.tensor(0.0)
        is_curved = defect > allowed.clamp(1e-9, _OF_POLYGON) * (values.amax(1) - values.amin(1))
        is_curved = (is_near & is_curved & (depth < _MAX_DEPTH)).numpy()

        slopes = fit[:, :tdim, 0]
        is_crossed = ((values.amin(1) < 0) & (values.amax(1) > 0) & slopes.any(1)).numpy()
        straight = is_crossed & ~is_curved
        planes = polygons.planes_of(chosen, slopes.numpy(), -fit[:, tdim, 0].numpy())
        polygons = polygons.cut(chosen[straight], planes[straight])[0]
        chosen = chosen[is_curved]
        halves = [
            polygons.planes_of(chosen, np.tile(axis, (len(chosen), 1)), 0) for axis in np.eye(tdim)
        ]
        rows = np.arange(len(chosen))
        for planes in halves:
            polygons, positive = polygons.cut(chosen, planes[rows])
            is_new = positive != chosen
            chosen, rows = np.append(chosen, positive[is_new]), np.append(rows, rows[is_new])
    return polygons
