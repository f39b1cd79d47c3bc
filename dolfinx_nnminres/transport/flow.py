"""The first-order equation that a weak form stands for."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..backend.parallel import largest
from ..cells.geometry import Points
from ..cutting import Pieces
from ..forms.reading import Term
from ..forms.weak_form import Integrand, WeakForm

Array = NDArray[np.float64]

#: A normal velocity below this fraction of the speed nearby is a wall's rounding error.
WALL = 1e-9


class Flow:
    """β·∇u + σu = f, read from a weak form with B*v = cv − β·∇v, so that σ = c + div β."""

    def __init__(self, form: WeakForm) -> None:
        self.form, self.geometry = form, form.geometry
        tape = form.cells.tape
        #: The terms of B* that hold the velocity.
        self.velocity_terms = [term for term in form.cells.operator if term.entries[0]]
        self._undifferentiated = [term for term in form.cells.operator if not term.entries[0]]
        slopes = ((t, tape.derivative(t.node, t.entries[0] - 1)) for t in self.velocity_terms)
        self.reaction_terms = self._undifferentiated + [
            replace(term, entries=(0, 0), node=tape.product(tape.number(-1), slope))
            for term, slope in slopes
        ]

    def with_form(self, form: WeakForm) -> "Flow":
        """The same flow, for its forms in another test norm."""
        flow = copy.copy(self)
        flow.form = form
        return flow

    def _scalar(self, terms: Sequence[Term], points: Points) -> Tensor:
        values = self.form.cells.evaluate(terms, points).values()
        return sum(values, torch.zeros(())).expand(points.shape)

    def velocity(self, points: Points) -> Tensor:
        """β, shape (tdim, P, Q)."""
        return -Integrand(self.form.cells, points).gradient_factor()

    def reference_velocity(self, points: Points) -> Tensor:
        """β in reference coordinates, shape (tdim, P, Q)."""
        return (points.inverse * self.velocity(points)).sum(1)

    def reaction(self, points: Points) -> Tensor:
        """σ, shape (P, Q)."""
        return self._scalar(self.reaction_terms, points)

    def reaction_and_source(self, points: Points) -> Tensor:
        """σ, without the rounding errors of c + div β, and f, shape (2, P, Q)."""
        reaction, speeds = self.reaction(points), self.reference_velocity(points).abs().amax((0, 2))
        reaction = reaction.where(reaction.abs() > 1e-12 * speeds[:, None], 0)
        return torch.stack([reaction, self.source(points)])

    def loss(self, points: Points) -> Tensor:
        """The rate c = B*1 at which the integral of u is lost, shape (P, Q)."""
        return self._scalar(self._undifferentiated, points)

    def source(self, points: Points) -> Tensor:
        """f, shape (P, Q)."""
        return self._scalar(self.form.cells.load, points)

    def boundary_load(self, points: Points) -> Tensor:
        """|β·n| g at points on the boundary, shape (P, Q)."""
        values = self.form.boundary.evaluate(self.form.boundary.load, points).values()
        return sum(values, torch.zeros(())).expand(points.shape)

    def influx(self, points: Points) -> Tensor:
        """−β·n at points on facets, or zero where that is a rounding error, shape (P, Q)."""
        direction = self.velocity(points)
        flux = -(direction * points.normal).sum(0)
        centre = self.geometry.corners.mean(0)[:, None, None]
        nearby = self.velocity(Points(self.geometry, points.cells, centre))
        speed = direction.abs().amax(0).maximum(nearby.abs().amax(0))
        return flux.where(flux.abs() > WALL * speed, 0)

    def inflow(self, points: Points) -> Tensor:
        """G at points on the boundary, or NaN where nothing enters, shape (P, Q)."""
        influx = self.influx(points)
        return (self.boundary_load(points) / influx).where(influx > 0, torch.nan)

    def facet_pieces(self) -> Pieces:
        """The facets of the cells in which β switches, cut where it does. Collective."""
        region, nodes = self.form.cells, [term.node for term in self.velocity_terms]
        marked = torch.zeros_like(self.geometry.exterior)
        marked[region.pieces.cells] = bool(region.tape.level_sets(nodes))
        return region.tape.resolve(Pieces.of_facets(self.geometry, marked), nodes, region.data)[0]


def flow_of(form: WeakForm) -> Flow | None:
    """The flow, if a form is that of transport with all its outflow in ``fixed``. Collective."""
    loads = [term for region in form.regions for term in region.load]
    if not form.ultraweak or any(term.entries[0] for term in loads):
        return None
    flow, pieces = Flow(form), form.boundary.pieces
    influx = flow.influx(pieces.rule(2))
    open_influx = influx[~form.fixed[pieces.cells, pieces.labels]]
    leak = largest(form.comm, -open_influx)
    return flow if leak <= WALL * largest(form.comm, influx.abs()) else None
