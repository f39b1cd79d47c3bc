"""The data of β·∇u − div(κ∇u) + γu = f and of its boundary conditions, at any points."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..cells.geometry import Geometry, Points
from ..cutting.pieces import Pieces, Rule, cell_rules
from ..cutting.polygons import Polygons
from ..forms.reading import Term
from ..forms.region import Region


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The data of one solve. Later changes of Constants and Functions do not reach them.

    Attributes:
        cells: The cells, in pieces on which γ and f are smooth. It has the tape and its values.
        boundary: The boundary, in pieces on which its data are smooth.
        velocity: The node of each component of β, along the mesh's axes.
        diffusion: Those of κ, by rows.
        reaction: That of γ.
        source: That of f.
        conservative: Whether div(βu) stands for β·∇u.
        conditions: The terms of each datum on the boundary: "inflow", "fixed", "flux", "transfer"
            and "ambient".
        boundary_nodes: All that must be smooth on a piece of the boundary.
        is_fixed: The facets with a fixed value, shape (cells, facets).
        has_condition: Those with a fixed value, a flux or an exchange.
        positions: The point sources of this rank, labelled by their index, if there are any.
        magnitudes: Those of all point sources.
        unresolved: The relative part of the data that the pieces do not resolve.
        filling: What still cells add to κ, shape (tdim, tdim, cells), if there are any. Their
            source and boundary flux are left out.
    """

    cells: Region
    boundary: Region
    velocity: Sequence[int]
    diffusion: Sequence[int]
    reaction: int
    source: int
    conservative: bool
    conditions: Mapping[str, Sequence[Term]]
    boundary_nodes: Sequence[int]
    is_fixed: Tensor
    has_condition: Tensor
    positions: Pieces | None
    magnitudes: Tensor
    unresolved: float
    filling: Tensor | None = None

    @property
    def geometry(self) -> Geometry:
        """The mesh."""
        return self.cells.tape.geometry

    @cached_property
    def _has_switches(self) -> bool:
        return bool(self.cells.tape.level_sets([*self.velocity, *self.diffusion]))

    def values(self, nodes: Sequence[int], points: Points, one_branch: bool = False) -> Tensor:
        """Some nodes, shape (nodes, P, Q)."""
        values = self.cells.tape.evaluate(nodes, points, self.cells.data, one_branch)
        return torch.stack([value.expand(points.shape) for value in values])

    def level(self, node: int, points: Points) -> Tensor:
        """A level set, on the branches of the first point of each group, shape (P, Q)."""
        return self.values([node], points, one_branch=True)[0].nan_to_num(0, 0, 0)

    def on_polygons(
        self, nodes: Sequence[int], polygons: Polygons, points: Points, found: Tensor
    ) -> Tensor:
        """Nodes of β or κ. Each polygon takes its centre's branches, right up to its edges."""
        if not self._has_switches:
            return self.values(nodes, points)
        return self.values(nodes, polygons.with_centres(points, found), one_branch=True)[:, :, 1:]

    def transport(self, polygons: Polygons, points: Points, found: Tensor) -> tuple[Tensor, Tensor]:
        """β and κ, of shapes (tdim, P, Q) and (tdim, tdim, P, Q)."""
        values = self.on_polygons([*self.velocity, *self.diffusion], polygons, points, found)
        tdim = len(self.velocity)
        diffusion = values[tdim:].unflatten(0, (tdim, tdim))
        if self.filling is not None:
            diffusion = diffusion + self.filling[:, :, points.cells, None]
        return values[:tdim], diffusion

    def condition(self, name: str, points: Points) -> Tensor:
        """A datum at points on the boundary, shape (P, Q). It is zero where it is not given."""
        values = self.boundary.evaluate(self.conditions[name], points)
        return values.get((), torch.zeros(())).expand(points.shape)

    def supplied(self, values: Tensor, points: Points) -> Tensor:
        """Values of the source or of the boundary flux, but zero in still cells."""
        if self.filling is None:
            return values
        return values.where(self.filling[0, 0, points.cells, None] == 0, 0)

    def rules(self, polygons: Polygons, degree: int) -> Iterator[Rule]:
        """Rules of a degree that resolve γ and f, labelled by the polygon of each group."""
        return polygon_rules(polygons, self.cells, degree)


def polygon_rules(polygons: Polygons, region: Region, degree: int) -> Iterator[Rule]:
    """Rules on a region of cells that follow some polygons, labelled by that of each group."""
    geometry, is_plain = polygons.geometry, np.zeros(polygons.geometry.num_cells, dtype=bool)
    is_plain[region.whole.numpy()] = True
    is_plain = is_plain[polygons.cells]
    whole = torch.from_numpy(np.flatnonzero(is_plain & polygons.is_whole))
    parts, found = polygons.split(region.pieces)
    cut = polygons.simplices(np.flatnonzero(is_plain & ~polygons.is_whole))
    degree += 0 if geometry.is_affine else geometry.degree
    for rule in cell_rules(geometry, whole, degree):
        rule.labels = rule.tables[polygons] = rule.cells
        yield rule
    for rule in Pieces.join([cut, replace(parts, labels=found)]).rules(degree):
        assert rule.labels is not None
        rule.tables[polygons] = rule.labels
        yield rule
