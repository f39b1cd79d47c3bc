"""The cuts that follow from the data, before there is any solution. Both steps are collective."""

from collections.abc import Sequence

import torch

from ...cutting.polygons import Polygons
from ..coefficients import Coefficients
from .sources import cut_around_sources
from .switches import cut_at_layers, cut_at_switches, jumping_nodes
from .walls import cut_along_walls, layer_widths


def _distinct(species: Sequence[Coefficients]) -> list[Coefficients]:
    """One species for each diffusion."""
    zero = species[0].tape.number(0)
    diffusing = [data for data in species if set(data.nodes.diffusion) != {zero}]
    return list({tuple(data.nodes.diffusion): data for data in diffusing}.values())


def cut_for_data(
    species: Sequence[Coefficients], start: Polygons | None = None, rtol: float | None = None
) -> Polygons:
    """Cut the cells, or some polygons, where the data jump or κ has a thin layer."""
    cells = species[0].cells
    polygons = Polygons.whole(cells.tape.geometry) if start is None else start
    polygons = cut_at_switches(polygons, cells.tape, cells.data, jumping_nodes(species), rtol)
    for data in _distinct(species):
        polygons = cut_at_layers(polygons, data)
    return polygons


def wall_widths(species: Sequence[Coefficients]) -> torch.Tensor:
    """The width of the thinnest layer of any species on each facet."""
    return torch.stack([layer_widths(data) for data in species]).amin(0)


def cut_for_layers(polygons: Polygons, species: Sequence[Coefficients]) -> Polygons:
    """Grade polygons towards the walls and the point sources."""
    polygons = cut_along_walls(polygons, wall_widths(species))
    for data in _distinct(species):
        polygons = cut_around_sources(polygons, data)
    return polygons
