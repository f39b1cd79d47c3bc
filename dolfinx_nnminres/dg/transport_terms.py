"""The data of the transport at the points of a space, for any time and any iterate."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend.dense_blocks import Array
from ..cutting.local_polynomials import LocalPoints
from ..forms.compiled_nodes import Changed, CompiledNodes
from ..forms.expressions import Snapshot
from . import transport_loops
from .coefficients import Coefficients
from .fluxes import held_values, penalty_factor
from .operator import sources_of
from .space import Space, in_a_row
from .transport import Transport, across
from .transport_loops import CONDITIONS, Medium


def _on_polygons(
    own: Coefficients, places: Sequence[LocalPoints], node: int, data: Snapshot
) -> Array:
    own = own.at(data)
    return in_a_row([own.on_polygons([node], place)[0] for place in places], places)


def _at_points(
    own: Coefficients, places: Sequence[LocalPoints], node: int, data: Snapshot
) -> Array:
    return in_a_row([own.tape.evaluate([node], place.points, data)[0] for place in places], places)


def _in_plane(own: Coefficients) -> list[int]:
    """The nodes of the two components of β and of the four entries of κ."""
    nodes = own.nodes
    zero = own.tape.number(0)
    if own.geometry.tdim == 1:
        return [*nodes.velocity, zero, *nodes.diffusion, zero, zero, zero]
    return [*nodes.velocity, *nodes.diffusion]


class TransportTerms:
    """Those of all species at one time. All methods are collective.

    Args:
        space: The space.
        species: The data of each. If they hold an iterate, that stands for the unknown.
        clock: The Constant that ``at`` may change.
    """

    def __init__(self, space: Space, species: Sequence[Coefficients], clock: Any = None) -> None:
        self._space = space
        self._species = species
        first = species[0]
        data = first.cells.data
        count = len(species) if data.iterate is None else 0

        def compiled(nodes: Sequence[int], read: Any, places: list[LocalPoints]) -> CompiledNodes:
            points = sum(int(np.prod(place.points.shape)) for place in places)
            given = partial(read, first, places), points, count, clock
            return CompiledNodes(first.tape, nodes, data, *given)

        entries = np.array([_in_plane(own) for own in species])
        distinct, rows = np.unique(entries, return_inverse=True)
        self._rows = rows.reshape(entries.shape)
        everywhere = [*space.in_cells, space.inner, space.outer]
        self._flow = compiled(distinct.tolist(), _on_polygons, everywhere)
        reactions = [own.nodes.reaction for own in species]
        self._reactions = compiled(reactions, _at_points, space.in_cells)
        self._conditions = compiled(self._read_conditions(), _at_points, [space.outer])
        self._moves = (entries != first.tape.number(0)).any(1)
        self._is_nonlinear = np.array(
            [bool(count) and own.hold_unknown(own.nodes.diffusion) for own in species]
        )
        self._held = self._read_held()
        self._sources = np.array([self._source(own) for own in species])
        self._in_matrix = tuple(node for own in species for node in own.nodes.in_matrix)
        self._in_sources = [
            (own.nodes.source, *own.nodes.given["point_sources"]) for own in species
        ]
        self._like: Transport | None = None
        self._linear: Transport | None = None
        self._gamma = self._reactions.evaluate()

    def _source(self, own: Coefficients) -> Array:
        return sources_of(self._space.for_supply(own.supply), own).numpy()[:, : self._space.size]

    def _read_conditions(self) -> list[int]:
        """Find where each term on the boundary acts, and return their nodes."""
        face = self._space.outer
        points = face.points
        ones = torch.ones(points.shape)
        nodes = []
        targets = []
        factors = []
        kinds = []
        for s, own in enumerate(self._species):
            supplied = own.supplied(face.weights, points)
            measures = {"transfer": face.weights, "flux": supplied, "total_flux": supplied}
            for row, key in enumerate(CONDITIONS):
                for term in own.nodes.conditions[key]:
                    nodes.append(term.node)
                    targets.append((s, row))
                    factors.append(term.weigh(measures.get(key, ones), points).numpy())
            facets = own.facets
            has_value = facets["fixed"] | facets["transfer"]
            masks = own.has_condition, facets["fixed"], facets["total_flux"], has_value
            kinds.append(torch.stack(masks)[:, points.cells, points.labels].numpy())
        self._targets = np.array(targets, np.int64).reshape(-1, 2)
        self._factors = np.reshape(factors, (len(nodes), ones.numel()))
        masks_at_points = np.repeat(kinds, points.shape[1], axis=2)
        self._kinds = masks_at_points[:, :3].copy()
        self._has_value = masks_at_points[:, 3]
        return nodes

    def _read_held(self) -> Array:
        if not any(own.inside for own in self._species):
            return np.zeros((0, 0))
        space = self._space

        def values(own: Coefficients) -> Tensor:
            if own.inside is None:
                return torch.full(space.inner.points.shape, torch.nan)
            is_held, held = held_values(own, space.faces, space.inner)
            return held.where(is_held, torch.nan)

        return torch.stack(list(map(values, self._species))).flatten(1).numpy()

    def at(self, data: Snapshot, changed: Changed) -> "TransportTerms":
        """The same at another time. It shares all that does not depend on what has changed."""
        result = copy.copy(self)
        result._flow = self._flow.at(data, changed)
        result._reactions = self._reactions.at(data, changed)
        result._conditions = self._conditions.at(data, changed)
        is_stale = list(map(changed, self._in_sources))
        if any(is_stale):
            result._sources = self._sources.copy()
            for s in np.flatnonzero(is_stale).tolist():
                own = self._species[s].at(data)
                has_moved = changed(own.tape.level_sets([own.nodes.source]))
                result._sources[s] = self._source(own.with_own_supply() if has_moved else own)
        if result._reactions is not self._reactions:
            result._gamma = result._reactions.evaluate()
        is_alike = self.is_linear and not changed(self._in_matrix)
        if is_alike and not any(is_stale) and result._conditions is self._conditions:
            return self
        result._like = self.linear().matrix if is_alike else None
        result._linear = None
        return result

    @property
    def is_linear(self) -> bool:
        """Whether they are free of the unknown."""
        return not (self._flow.holds_unknown or self._conditions.holds_unknown)

    def linear(self) -> Transport:
        """The transport, for data that are free of the unknown."""
        if self._linear is None:
            self._linear = self._transport(np.zeros((len(self._species), 0)), None)
        return self._linear

    def transport(self, w: Array, floors: Array) -> Transport:
        """The transport, with any data that hold the unknown taken at some functions."""
        if self.is_linear:
            return self.linear()
        cells = self._space.on_cells
        faces = self._space.on_faces
        unknowns = np.empty((len(w), len(cells.owners) + len(faces.owners)))
        transport_loops.find_values(cells, w, 0, unknowns)
        transport_loops.find_values(faces, w, len(cells.owners), unknowns)
        return self._transport(unknowns, floors)

    def _transport(self, unknowns: Array, floors: Array | None) -> Transport:
        space = self._space
        count = self._factors.shape[1]
        on_boundary = unknowns[:, max(unknowns.shape[1] - count, 0) :].copy()
        conditions = np.zeros((len(unknowns), len(CONDITIONS), count))
        terms = self._conditions.evaluate(on_boundary, floors)
        transport_loops.sum_terms(self._targets, self._factors, terms, conditions)
        medium = self._like.medium if self._like else self._medium(unknowns, floors, conditions)
        return Transport(space, medium, conditions, self._sources, self._like)

    def _medium(self, unknowns: Array, floors: Array | None, conditions: Array) -> Medium:
        space = self._space
        values, rows = self._filled(self._flow.evaluate(unknowns, floors))
        raised = self._raised(unknowns, floors, conditions)
        sides = np.empty((len(space.on_faces.owners), len(rows), 4))
        factor = float(penalty_factor(space.degree, space.geometry.tdim))
        transport_loops.find_sides(space.on_faces, values, rows, raised, factor, sides)
        twins = across(space, sides[: len(sides) - conditions.shape[2]])
        masks = self._kinds, self._held, self._moves, self._is_nonlinear
        return Medium(
            values, rows, self._gamma, sides, twins, *masks, self._species[0].conservative
        )

    def _filled(self, values: Array) -> tuple[Array, np.ndarray]:
        """The values and rows of a ``Medium``, with what is added to κ for still cells."""
        rows = self._rows
        space = self._space
        for s, own in enumerate(self._species):
            if own.filling is not None:
                owners = np.append(space.on_cells.owners, space.on_faces.owners)
                filling = own.filling.flatten(0, 1).numpy()[:, space.polygons.cells[owners]]
                entries = slice(2, 2 + len(filling))
                filled = values[rows[s, entries]] + filling
                rows = rows.copy()
                rows[s, entries] = len(values) + np.arange(len(filling))
                values = np.vstack([values, filled])
        return values, rows

    def _raised(self, unknowns: Array, floors: Array | None, conditions: Array) -> Array:
        """The conductance of each κ(u) at the far end and in the middle of each jump."""
        if not self._is_nonlinear.any():
            return np.zeros((0, 0))
        space = self._space
        points = np.arange(len(space.on_cells.owners), unknowns.shape[1])
        count = len(points) - conditions.shape[2]
        raised = np.zeros((len(unknowns), len(points)))
        on_faces = unknowns[:, len(space.on_cells.owners) :]
        for s in np.flatnonzero(self._is_nonlinear):
            u = on_faces[s]
            ends = u.copy()
            np.copyto(ends[count:], conditions[s, 3] + conditions[s, 4], where=self._has_value[s])
            others = np.concatenate([across(space, u[:count]), ends[count:]])
            if len(self._held):
                is_held = ~np.isnan(self._held[s])
                for values in ends, others:
                    np.copyto(values[:count], self._held[s], where=is_held)
            tried = np.concatenate([on_faces, on_faces], axis=1)
            tried[s] = np.concatenate([ends, (u + others) / 2])
            found = self._flow.evaluate(tried, floors, np.concatenate([points, points]))
            transport_loops.raise_conductances(space.on_faces, found, self._rows[s], raised[s])
        return raised
