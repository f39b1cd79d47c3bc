"""Cuts along the switches of the data, such as the border of two materials."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...backend.parallel import anywhere
from ...backend.ragged import Indices
from ...cells.geometry import Points
from ...cutting import LevelSet, Pieces, cut_to_resolve
from ...cutting.polygons import Polygons
from ...cutting.resolve import INSET
from ...forms.expressions import Snapshot, Tape
from ..coefficients import Coefficients

# Chords follow a curved switch to this fraction of a cell, unless rtol asks for more.
_OF_CELL = 4e-3
# They follow it to this fraction of their polygon too, so that a small spot keeps its shape.
_OF_POLYGON = 0.03
# The most halvings on the way there, which make a spot of a thousandth of a cell.
_MAX_DEPTH = 10
# A layer of κ matters if κ varies by this factor in a polygon.
_CONTRAST = 1.2
# It is too thin for the polygon if quadrature takes more pieces than these along each axis.
_PIECES = 4


def jumping_nodes(species: Sequence[Coefficients]) -> list[int]:
    """The nodes of the data whose jumps inside cells the solution feels."""
    found = []
    for data in species:
        nodes = data.nodes
        # Diffusion leaves only a jump of the curvature there, which a run cuts for where it must.
        diffuses = set(nodes.diffusion) != {data.tape.number(0)}
        is_smoothed = data.supply is not None and diffuses and data.geometry.tdim == 2
        found += [node for node in nodes.in_cells if not (is_smoothed and node == nodes.source)]
    return found


def _level(tape: Tape, data: Snapshot, node: int, points: Points) -> Tensor:
    """A level set, on the branches of the first point of each group, shape (P, Q)."""
    values = tape.evaluate([node], points, data, one_branch=True)[0]
    return values.expand(points.shape).nan_to_num(0, 0, 0)


def cut_at_switches(
    polygons: Polygons, tape: Tape, data: Snapshot, nodes: Sequence[int], rtol: float | None = None
) -> Polygons:
    """Cut polygons wherever some nodes may jump, closely enough for any rtol. Collective."""
    geometry = polygons.geometry
    cells = geometry.mesh.topology.index_map(geometry.tdim).size_global
    # To move a jump by a fraction of the mesh changes u by less than that fraction.
    sagitta = min(_OF_CELL, (rtol or 1) * cells**0.5 / 10)
    pieces = Pieces.of_cells(geometry)
    for node in tape.level_sets(nodes):
        level = partial(_level, tape, data, node)
        # A level that only touches zero, as a speed does, divides no cell.
        pieces = cut_to_resolve(pieces, [level], quadratic=tape.degrees[node] <= 2)[0]
        signs = np.zeros((2, geometry.num_cells), dtype=bool)
        for rule in pieces.rules(1):
            signs[(level(rule)[:, 0] > 0).long().numpy(), rule.cells.numpy()] = True
        polygons = _follow(polygons, np.flatnonzero(signs.all(0)[polygons.cells]), level, sagitta)
    return polygons


def cut_at_layers(polygons: Polygons, data: Coefficients) -> Polygons:
    """Halve polygons until their quadrature sees the thin smooth layers of κ. Collective."""
    geometry = polygons.geometry
    tape = data.tape
    if not tape.non_polynomial(data.nodes.diffusion) or tape.switches(data.nodes.diffusion):
        return polygons
    cells = Pieces.of_cells(geometry)
    pieces = tape.resolve(cells, data.nodes.diffusion, data.cells.data)[0]
    centres = pieces.vertices[:, :, : geometry.tdim].mean(1).T
    values = data.values(data.nodes.diffusion, pieces.rule(2)).abs().sum(0)
    for _ in range(_MAX_DEPTH):
        found = polygons.locate(pieces.cells, centres)
        low, high = (
            torch.zeros(len(polygons)).scatter_reduce(0, found, ends, name, include_self=False)
            for ends, name in zip(values.aminmax(dim=1), ("amin", "amax"), strict=True)
        )
        is_thin = torch.bincount(found, minlength=len(polygons)) > _PIECES**geometry.tdim
        if not data.hold_unknown(data.nodes.diffusion):
            is_thin &= high > _CONTRAST * low
        if not anywhere(geometry.comm, is_thin.any()):
            break
        polygons = _halved(polygons, np.flatnonzero(is_thin))[0]
    return polygons


def _halved(polygons: Polygons, chosen: Indices) -> tuple[Polygons, Indices]:
    """Halve some polygons along each axis. Also return their parts."""
    axes = np.eye(polygons.geometry.tdim)
    rows = np.arange(len(chosen))
    for planes in [polygons.planes_of(chosen, np.tile(axis, (len(chosen), 1)), 0) for axis in axes]:
        polygons, positive = polygons.cut(chosen, planes[rows])
        is_new = positive != chosen
        chosen = np.append(chosen, positive[is_new])
        rows = np.append(rows, rows[is_new])
    return polygons, chosen


def _samples(polygons: Polygons, chosen: Indices) -> Tensor:
    """The centre, corners and middles of edges, and points halfway, shape (n, Q, tdim)."""
    corners = torch.from_numpy(polygons.corners[chosen, :, : polygons.geometry.tdim])
    centres = polygons.centres[chosen, None]
    rim = torch.cat([corners, (corners + corners.roll(-1, 1)) / 2], dim=1) - centres
    return torch.cat([centres, centres + (1 - INSET) * rim, centres + rim / 2], dim=1)


def _follow(polygons: Polygons, chosen: Indices, level: LevelSet, sagitta: float) -> Polygons:
    """Halve some polygons until a chord follows a level to a fraction of a cell, and cut there."""
    geometry = polygons.geometry
    tdim = polygons.geometry.tdim
    for depth in range(_MAX_DEPTH + 1):
        if not anywhere(geometry.comm, len(chosen)):
            break
        if not len(chosen):
            continue
        samples = _samples(polygons, chosen)
        centres = polygons.centres[chosen]
        maps = polygons.maps[chosen]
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
        allowed = sagitta * maps.abs().amax((1, 2)) / 2 if tdim == 2 else torch.tensor(0.0)
        is_curved = defect > allowed.clamp(1e-9, _OF_POLYGON) * (values.amax(1) - values.amin(1))
        is_curved = (is_near & is_curved & (depth < _MAX_DEPTH)).numpy()

        slopes = fit[:, :tdim, 0]
        is_crossed = ((values.amin(1) < 0) & (values.amax(1) > 0) & slopes.any(1)).numpy()
        straight = is_crossed & ~is_curved
        planes = polygons.planes_of(chosen, slopes.numpy(), -fit[:, tdim, 0].numpy())
        polygons = polygons.cut(chosen[straight], planes[straight])[0]
        polygons, chosen = _halved(polygons, chosen[is_curved])
    return polygons
