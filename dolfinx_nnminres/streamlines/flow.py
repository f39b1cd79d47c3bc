"""The first-order equation that a weak form stands for."""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..backend.parallel import anywhere
from ..cells.geometry import Points
from ..forms.fields import fields_of
from ..forms.reading import Term
from ..forms.weak_form import WeakForm
from . import policy
from .velocity import Velocity

Array = NDArray[np.float64]


class Flow:
    """β·∇u + σu = f, with u = g where the flow enters.

    Args:
        form: Its weak form, with B*v = cv − β·∇v.
        velocity: β.
        reaction: The terms of σ, if they are known in a simpler form than c + div β.
    """

    def __init__(
        self, form: WeakForm, velocity: Velocity, reaction: Sequence[Term] | None = None
    ) -> None:
        self.form = form
        self.geometry = form.geometry
        self.velocity = velocity
        self.velocity_terms = velocity.terms
        self._loss_terms = [term for term in form.cells.operator if not term.entries[0]]
        self.reaction_terms = list(reaction or self._loss_terms + velocity.divergence_terms)

    def with_form(self, form: WeakForm) -> "Flow":
        """The same flow, for its forms in another test norm."""
        flow = copy.copy(self)
        flow.form = form
        return flow

    @property
    def _nodes(self) -> list[int]:
        return [term.node for term in (*self.form.cells.operator, *self.form.cells.load)]

    @property
    def has_switches(self) -> bool:
        """Whether β, σ or f may jump inside a cell. Collective."""
        cells = self.form.cells
        return anywhere(self.form.comm, len(cells.pieces) and cells.tape.level_sets(self._nodes))

    @property
    def jump_points(self) -> Array:
        """A point on each streamline along which a recovered solution in the data jumps."""
        fields = fields_of(self.form.cells.tape.terminals(self._nodes))
        return np.vstack([np.zeros((0, self.geometry.tdim)), *(f.jump_points for f in fields)])

    def reference_velocity(self, points: Points) -> Tensor:
        """β in reference coordinates, shape (tdim, P, Q)."""
        return self.velocity.in_reference(points)

    def reaction(self, points: Points) -> Tensor:
        """σ, shape (P, Q)."""
        return self.form.cells.scalar(self.reaction_terms, points)

    def reaction_and_source(self, points: Points) -> Tensor:
        """σ, without the rounding errors of c + div β, and f, shape (2, P, Q)."""
        reaction = self.reaction(points)
        speeds = self.reference_velocity(points).abs().amax((0, 2))
        reaction = reaction.where(reaction.abs() > 1e-12 * speeds[:, None], 0)
        return torch.stack([reaction, self.source(points)])

    def loss(self, points: Points) -> Tensor:
        """The rate c = B*1 at which the integral of u is lost, shape (P, Q)."""
        return self.form.cells.scalar(self._loss_terms, points)

    def source(self, points: Points) -> Tensor:
        """f, shape (P, Q)."""
        return self.form.cells.scalar(self.form.cells.load, points)

    def boundary_load(self, points: Points) -> Tensor:
        """|β·n| g at points on the boundary, shape (P, Q)."""
        return self.form.boundary.scalar(self.form.boundary.load, points)

    def may_grow(self) -> bool:
        """Whether a negative σ could raise u much on the way through the mesh. Collective."""
        least = min(
            (float(self.reaction(rule).min()) for rule in self.form.cells.sample()), default=0
        )
        return anywhere(self.form.comm, -least > 0.1 * self.velocity.speed)

    @cached_property
    def has_source_on_still_wall(self) -> bool:
        """Whether f meets a wall with next to no slip, and no reaction bounds u. Collective."""
        found = False
        for rule in self.form.boundary.sample() if self.form.cells.has_load() else ():
            speeds = (self.velocity(rule).numpy().T / self.geometry.scale).T
            still = policy.THIN * self.velocity.cell_speeds[rule.cells, None]
            is_still = torch.from_numpy(np.abs(speeds).max(0)) <= still
            found |= bool((is_still & (self.source(rule) != 0) & (self.reaction(rule) == 0)).any())
        return anywhere(self.form.comm, found)

    def influx(self, points: Points) -> Tensor:
        """−β·n at points on facets, or zero where that is a rounding error, shape (P, Q)."""
        return self.velocity.influx(points)

    def inflow(self, points: Points) -> Tensor:
        """G at points on the boundary, or NaN where nothing enters, shape (P, Q)."""
        influx = self.influx(points)
        return (self.boundary_load(points) / influx).where(influx > 0, torch.nan)


def flow_of(form: WeakForm) -> Flow | None:
    """Read the flow from forms, if they have one, with all its outflow in ``fixed``. Collective."""
    if not form.ultraweak or any(t.entries[0] for region in form.regions for t in region.load):
        return None
    velocity = Velocity(form.cells)
    is_open = anywhere(form.comm, (velocity.outlets & ~form.fixed).any())
    return None if is_open else Flow(form, velocity)
