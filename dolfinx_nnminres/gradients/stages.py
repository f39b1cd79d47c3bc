"""The residual of many stages at once, tested with their adjoint solutions. All is collective.

Functions have a first axis of stages. To differentiate each stage alone would cost far more than
its solve, so the points are repeated for each, with its own time.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..cutting.interfaces import Interfaces
from ..cutting.local_polynomials import LocalPoints
from ..dg.coefficients import Coefficients
from ..dg.fluxes import BoundaryFlux, InnerFlux
from ..dg.operator import cell_form, sources_of
from ..dg.projection import Given
from ..dg.system import System
from ..forms.timeline import Timeline


def transported(system: System, w: Tensor, z: Tensor) -> Tensor:
    """z·transport(w), for data that all stages share. A nonlinear transport takes one stage."""
    pairs = enumerate(system.operators(w[0]))
    return sum(((op.residual(w[:, i]) * z[:, i]).sum() for i, op in pairs), torch.zeros(()))


def locally_tested(
    system: System, timeline: Timeline, times: np.ndarray, w: Tensor, z: Tensor, c: Tensor
) -> Tensor:
    """z·production(w) + c·m(w)."""
    data = timeline.at(times[:, None, None])
    nodes = [own.nodes.amount for own in system.species]
    nodes += [own.nodes.production for own in system.species]
    functions = torch.cat([w, c, z], dim=1).transpose(0, 1)
    result = torch.zeros(())
    for rule, place in zip(system.space.rules, system.space.in_cells, strict=True):
        values = place.values(functions.flatten(0, 1)).unflatten(0, functions.shape[:2])
        unknowns, tests = values.tensor_split([w.shape[1]])
        terms = system.tape.evaluate(nodes, rule, data.with_iterate(Given(unknowns, system.floors)))
        for term, test in zip(terms, tests * rule.weights, strict=True):
            result = result + (term * test).sum()
    return result


class _RepeatedFaces:
    """Stands for the inner faces, of which each stage has a copy."""

    def __init__(self, faces: Interfaces, count: int) -> None:
        self._faces = faces
        self._shape = count, faces.count
        self.is_on_facet = faces.is_on_facet.repeat(count)

    def across(self, values: Tensor) -> Tensor:
        by_face = values.unflatten(0, self._shape).transpose(0, 1)
        return self._faces.across(by_face).transpose(0, 1).flatten(0, 1)


def _with_own_times(
    system: System, timeline: Timeline, times: np.ndarray, w: Tensor, z: Tensor
) -> Tensor:
    """The same as ``transported`` without the sources, for a linear transport."""
    space = system.space
    faces: Any = _RepeatedFaces(space.faces, len(times))
    result = torch.zeros(())
    for place in *space.in_cells, space.inner, space.outer:
        count = len(place.owners)
        repeated: Any = place.take(torch.arange(count).repeat(len(times)))
        data = timeline.at(times.repeat(count)[:, None])
        for i, own in enumerate(system.species):
            trial, test = (_jets(place, functions[:, i]) for functions in (w, z))
            if place is space.inner or place is space.outer:
                side = (
                    InnerFlux(own.at(data), faces, repeated, space.degree)
                    if place is space.inner
                    else BoundaryFlux(own.at(data), repeated, space.degree)
                )
                traces = (side.to_traces * trial).sum(1)
                applied = torch.cat(side.fluxes(*traces[:, None]))
                test = (side.to_traces * test).sum(1)
            else:
                applied = (cell_form(own.at(data), repeated) * trial).sum(1)
            result = result - (applied * test).sum()
    return result


def _jets(place: LocalPoints, functions: Tensor) -> Tensor:
    """Those of each stage at its copy of some points, shape (1 + tdim, stages × P, Q)."""
    return place.jets(functions, 1 + place.polygons.geometry.tdim).transpose(0, 1).flatten(1, 2)


def _supplied(
    own: Coefficients, system: System, timeline: Timeline, times: np.ndarray, z: Tensor
) -> Tensor:
    """z·sources for one species."""
    space = system.space
    if not timeline.is_timed([own.nodes.source, *own.nodes.given["point_sources"]]):
        return (sources_of(space, own)[:, : space.size] * z).sum()
    sources = [sources_of(space, own.at(timeline.at(time))) for time in times]
    return (torch.stack(sources)[:, :, : space.size] * z).sum()


def transported_in_time(
    system: System, timeline: Timeline, times: np.ndarray, w: Tensor, z: Tensor
) -> Tensor:
    """z·transport(w), for data that are taken at the time of each stage."""
    nodes = [node for own in system.species for node in own.nodes.in_operator]
    if not system.has_linear_transport:
        systems = (system.at(timeline.at(time), timeline.is_timed) for time in times)
        parts = map(transported, systems, w[:, None], z[:, None])
        return sum(parts, torch.zeros(()))
    if not timeline.is_timed(nodes):
        return transported(system, w, z)
    result = _with_own_times(system, timeline, times, w, z)
    for i, own in enumerate(system.species):
        result = result + _supplied(own, system, timeline, times, z[:, i])
    return result
