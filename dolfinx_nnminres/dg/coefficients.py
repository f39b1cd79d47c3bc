"""The data of β·∇u − div(κ∇u) + γu = f and of its boundary conditions, at any points."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import basix
import numpy as np
import torch
from torch import Tensor

from ..backend.ragged import Indices
from ..cells.geometry import Geometry, Points, batches
from ..cutting.local_polynomials import LocalPoints
from ..cutting.pieces import Pieces, Rule, cell_rules, gauss
from ..cutting.polygons import Polygons
from ..forms import walls
from ..forms.expressions import Snapshot, Tape
from ..forms.reading import Term
from ..forms.region import Region
from ..forms.snapshot import Iterate
from ..model.inner_values import InnerValues
from ..model.model import CONDITIONS
from ..model.nodes import ModelNodes, SpeciesNodes
from ..model.point_sources import locate_sources


class _Replaced:
    """The unknown at some points, with other values for one species."""

    def __init__(self, iterate: Iterate | None, count: int, species: int, values: Tensor) -> None:
        self._iterate = iterate
        self._species = species
        self._values = values
        self.floors = torch.zeros(count) if iterate is None else iterate.floors

    def values(self, points: Points) -> Tensor:
        known = self._iterate.values(points) if self._iterate else torch.zeros(len(self.floors))
        if len(known) == 1 and points.shape == self._values.shape:
            return self._values[None]
        # A group may be led by the centre of its polygon, whose value does not count.
        leading = self._values[:, : points.shape[1] - self._values.shape[1]]
        own = torch.cat([leading, self._values], dim=1)
        rows = [own if i == self._species else row.expand_as(own) for i, row in enumerate(known)]
        return torch.stack(rows)

    def gradient(self, points: Points) -> Tensor:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The data of one species. Later changes of Constants and Functions do not reach them.

    Attributes:
        nodes: The data on the tape.
        cells: The cells, in pieces on which the scalar data of all species are smooth. It has the
            tape and its values.
        boundary: The boundary, in pieces on which their conditions are smooth.
        conservative: Whether div(βu) stands for β·∇u.
        boundary_nodes: All that must be smooth on a piece of the boundary.
        facets: Those of each condition, shape (cells, facets), by its key in ``nodes.conditions``.
        inside: The inner facets and cells with a fixed value, if there are any.
        positions: The point sources of this rank, labelled by their index, if there are any.
        unresolved: The relative part of the data that the pieces do not resolve.
        count: The number of species.
        supply: The cells in pieces on which the sources are smooth, if those are not ``cells``.
        filling: What is added to κ for the sake of still cells, shape (tdim, tdim, cells).
        is_still: Those cells. Their source and boundary flux are left out.
    """

    nodes: SpeciesNodes
    cells: Region
    boundary: Region
    conservative: bool
    boundary_nodes: Sequence[int]
    facets: Mapping[str, Tensor]
    inside: InnerValues | None
    positions: Pieces | None
    unresolved: float
    count: int
    supply: Region | None = None
    filling: Tensor | None = None
    is_still: Tensor | None = None

    def at(self, data: Snapshot) -> "Coefficients":
        """The same with other values of the terminals, the time or the unknown."""
        return replace(
            self, cells=replace(self.cells, data=data), boundary=replace(self.boundary, data=data)
        )

    def with_own_supply(self) -> "Coefficients":
        """The same with pieces that follow its source as that is now. Collective."""
        terms = [Term((), self.nodes.source)]
        return replace(self, supply=Region.of_cells(self.tape, self.cells.data, [], [], terms)[0])

    def with_unknown(self, values: Tensor) -> "Coefficients":
        """The same for one set of points, at which this species has values of shape (P, Q)."""
        data = self.cells.data
        replaced = _Replaced(data.iterate, self.count, self.nodes.index, values)
        return self.at(data.with_iterate(replaced))

    def hold_unknown(self, nodes: Sequence[int]) -> bool:
        """Whether any of some nodes depends on a species."""
        return any(self.tape.species[node] for node in nodes)

    def unknown(self, points: Points) -> Tensor:
        """The values of this species that the data see, shape (P, Q)."""
        return self.values([self.tape.unknown(self.nodes.index)], points)[0]

    def outer_value(self, points: Points) -> Tensor:
        """At points on the boundary, any fixed or ambient value, and else ``unknown``."""
        is_given = (self.facets["fixed"] | self.facets["transfer"])[points.cells, points.labels]
        given = self.condition("fixed", points) + self.condition("ambient", points)
        return given.where(is_given[:, None], self.unknown(points))

    def with_nodes(self, **changes: Any) -> "Coefficients":
        """The same with other nodes for some data."""
        return replace(self, nodes=replace(self.nodes, **changes))

    @property
    def tape(self) -> Tape:
        """The tape that holds the nodes."""
        return self.cells.tape

    @property
    def has_condition(self) -> Tensor:
        """The facets with a condition other than the inflow's, shape (cells, facets)."""
        return torch.stack(list(self.facets.values())).any(0)

    @cached_property
    def magnitudes(self) -> Tensor:
        """Those of this rank's point sources."""
        if self.positions is None:
            return torch.zeros(0)
        values = self.values(self.nodes.given["point_sources"], self.positions.corners())
        return values[self.positions.labels, torch.arange(len(self.positions)), 0]

    @property
    def geometry(self) -> Geometry:
        """The mesh."""
        return self.cells.tape.geometry

    def values(self, nodes: Sequence[int], points: Points, one_branch: bool = False) -> Tensor:
        """Some nodes, shape (nodes, P, Q)."""
        values = self.tape.evaluate(nodes, points, self.cells.data, one_branch)
        return torch.stack([value.expand(points.shape) for value in values])

    def level(self, node: int, points: Points) -> Tensor:
        """A level set, on the branches of the first point of each group, shape (P, Q)."""
        return self.values([node], points, one_branch=True)[0].nan_to_num(0, 0, 0)

    def on_polygons(self, nodes: Sequence[int], place: LocalPoints) -> Tensor:
        """Nodes of β or κ, with a shape that broadcasts to (nodes, P, Q).

        Each polygon takes its centre's branches, right up to its edges.
        """
        if self.tape.level_sets(nodes):
            points = place.polygons.with_centres(place.points, place.owners)
            return self.values(nodes, points, one_branch=True)[:, :, 1:]
        values = self.tape.evaluate(nodes, place.points, self.cells.data)
        if len(values) == 1 and values[0].dim() == 2:
            return values[0][None]
        return torch.stack(torch.broadcast_tensors(*values, torch.zeros(1, 1))[:-1])

    def velocity(self, place: LocalPoints) -> Tensor:
        """β, shape (tdim, P, Q)."""
        return self.on_polygons(self.nodes.velocity, place).expand(-1, *place.points.shape)

    def diffusion(self, place: LocalPoints) -> Tensor:
        """κ, with a shape that broadcasts to (tdim, tdim, P, Q)."""
        values = self.on_polygons(self.nodes.diffusion, place).unflatten(
            0, (self.geometry.tdim, -1)
        )
        if self.filling is None:
            return values
        return values + self.filling[:, :, place.points.cells, None]

    def condition(self, name: str, points: Points) -> Tensor:
        """A datum at points on the boundary, shape (P, Q). It is zero where it is not given."""
        values = self.boundary.evaluate(self.nodes.conditions[name], points)
        return values.get((), torch.zeros(())).expand(points.shape)

    def supplied(self, values: Tensor, points: Points) -> Tensor:
        """Values of the source or of the boundary flux, but zero in still cells."""
        if self.is_still is None:
            return values
        return values.where(~self.is_still[points.cells, None], 0)


def read_coefficients(nodes: ModelNodes, data: Snapshot, apart: bool = False) -> list[Coefficients]:
    """The data of each species, on pieces that all share. Collective.

    The sources may get pieces ``apart``, so that theirs do not burden each iteration of a run.
    """
    model = nodes.model
    tape = nodes.tape
    geometry = nodes.tape.geometry
    scalars = [n for s in nodes.species for n in (s.reaction, s.production, s.amount)]
    sources = [s.source for s in nodes.species]
    supply = None
    unresolved = 0.0
    if apart and (tape.switches(sources) or tape.non_polynomial(sources)):
        supply, unresolved = Region.of_cells(tape, data, [], [], [Term((), n) for n in sources])
    else:
        scalars += sources
    cells, left = Region.of_cells(tape, data, [], [], [Term((), n) for n in scalars])
    unresolved = max(unresolved, left)
    cells.load = []
    cells.optimal = True
    outputs = [n for s in nodes.species for n in (walls.enters(tape, s.velocity), *s.on_boundary)]
    pieces, left = tape.resolve(Pieces.of_facets(geometry), outputs, data)
    boundary = Region(tape, data, [], [], [], pieces)
    none = np.zeros(geometry.exterior.shape, bool)
    positions = locate_sources(model.point_sources, geometry, model.has_diffusion)
    result = []
    for own, species in zip(nodes.species, model.species, strict=True):
        masks = {key: [none, *(p.facets for p in species.boundary[key])] for key in CONDITIONS}
        facets = {key: torch.from_numpy(np.any(parts, 0)) for key, parts in masks.items()}
        conditions = (
            outputs,
            facets,
            species.inside,
            positions,
            max(unresolved, left),
            len(model.species),
        )
        result.append(Coefficients(own, cells, boundary, model.conservative, *conditions, supply))
    return result


def _quadrilateral_rules(polygons: Polygons, chosen: Indices, degree: int) -> Iterator[Rule]:
    """Gauss rules under the bilinear maps of some polygons, exact to a degree less than some."""
    nodes, weights = gauss(basix.CellType.quadrilateral, degree)
    s, t = nodes.T
    for batch in batches(len(chosen), len(weights)):
        labels = torch.from_numpy(chosen[batch])
        a, b, c, d = torch.from_numpy(polygons.corners[chosen[batch], :4].transpose(1, 2, 0))[
            ..., None
        ]
        along = torch.lerp(b - a, c - d, t)
        across = torch.lerp(d - a, c - b, s)
        cells = torch.from_numpy(polygons.cells)[labels]
        reference = a + s * (b - a) + t * across
        rule = Rule(polygons.geometry, cells, reference, labels, weights=weights)
        areas = along[0] * across[1] - along[1] * across[0]
        rule.weights = weights * areas * rule.determinant.abs()
        yield rule


def polygon_rules(
    polygons: Polygons, region: Region, degree: int, is_lean: bool = False
) -> Iterator[Rule]:
    """Rules on a region of cells that follow some polygons, labelled by that of each group.

    If it ``is_lean``, quadrilaterals have half the points, and a trapezium has one degree less.
    """
    geometry = polygons.geometry
    has_smooth_data = np.zeros(polygons.geometry.num_cells, dtype=bool)
    has_smooth_data[region.whole.numpy()] = True
    has_smooth_data = has_smooth_data[polygons.cells]
    whole = torch.from_numpy(np.flatnonzero(has_smooth_data & polygons.is_whole))
    is_cut = has_smooth_data & ~polygons.is_whole
    is_quadrilateral = is_cut & is_lean & ((polygons.sides >= 0).sum(1) == 4)
    parts, found = polygons.split(region.pieces)
    cut = polygons.simplices(np.flatnonzero(is_cut & ~is_quadrilateral))
    degree += 0 if geometry.is_affine else geometry.degree
    for rule in cell_rules(geometry, whole, degree):
        rule.labels = rule.cells
        rule.tables[polygons] = rule.cells
        yield rule
    for rule in chain(
        _quadrilateral_rules(polygons, np.flatnonzero(is_quadrilateral), degree),
        Pieces.join([cut, replace(parts, labels=found)]).rules(degree),
    ):
        assert rule.labels is not None
        rule.tables[polygons] = rule.labels
        yield rule
