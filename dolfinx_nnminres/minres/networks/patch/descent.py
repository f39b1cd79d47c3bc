"""Descent on J in the kinks, with the outer weights solved for (variable projection)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....backend.gram import Vector
from ....backend.parallel import total
from ....cutting.pieces import Rule
from ....forms.region import Region
from ..protocol import EXACT, EXTRA_DEGREE, TrialFunction
from .integration import CutBatch, batches_of
from .network import LOG_WIDTH, NARROWEST, WEDGE, Ramps
from .system import PatchSystem

# Adam's first step. For a ramp's position it is in units of the half width, so that a sharp ramp
# stays on its jump.
_STEP = 0.08
# How much of the gradient's mean and mean square outlives a step. 80 steps need a short memory.
_MEMORY = 0.8


class PatchEvaluation(NamedTuple):
    """J at the best outer weights for some ramps, and the rules that gave it."""

    loss: float
    ramps: Ramps
    weights: Vector
    batches: list[CutBatch]


def _steering_degree(system: PatchSystem) -> int:
    """The degree of a step's rules. It allows nothing for the data; a span has full rules."""
    return system.shapes.degree + system.shapes.monomials.total_degree


class Objective:
    """J for one function w, with neurons on the marked vertices. Methods are collective."""

    def __init__(self, system: PatchSystem, w: TrialFunction, is_used: Tensor) -> None:
        self._system = system
        self._w = w
        form = system.form
        patches = system.patches
        degree = system.shapes.degree

        def rule(region: Region) -> int:
            enough = _steering_degree(system)
            return min(region.exact_degree(degree, degree - EXTRA_DEGREE), enough)

        moves = is_used[patches.vertices].any(1)
        self._batches = list(batches_of(form, patches, moves, degree, rule))
        self._elsewhere = system.integrals(1)
        none = torch.zeros(patches.count, system.neurons, 6)
        for batch in batches_of(form, patches, ~moves, degree, rule):
            system.cut([batch], none, self._jets)[0].integrate(self._elsewhere)

    def _jets(self, rule: Rule, derivatives: bool) -> Tensor:
        return (self._w.jet(rule) if derivatives else self._w(rule)[None])[:, None]

    def __call__(self, ramps: Ramps) -> PatchEvaluation:
        """Solve for the outer weights."""
        system = self._system
        integrals = self._elsewhere.clone()
        batches = system.cut(self._batches, ramps.hidden(system.neurons), self._jets)
        for batch in batches:
            batch.integrate(integrals)
        defect, weights = system.solve(integrals, ramps)
        loss = -float(total(system.form.comm, defect @ weights)) / 2
        return PatchEvaluation(loss, ramps, weights, batches)

    def gradient(self, at: PatchEvaluation) -> Tensor:
        """The derivative of J in ``Ramps.shapes``. J is stationary in the outer weights."""
        system = self._system
        patches = self._system.patches
        outer = system.by_cell(at.weights)
        local = torch.zeros(*patches.vertices.shape, system.neurons, 6)
        for cut in at.batches:
            by_corner = cut.derivative(outer).unflatten(1, local.shape[1:3])
            local.index_add_(0, cut.batch.pieces.cells, by_corner @ cut.batch.inputs.mT)
        with torch.enable_grad():
            shapes = at.ramps.shapes.clone().requires_grad_()
            hidden = at.ramps._replace(shapes=shapes).hidden(system.neurons)
            return torch.autograd.grad(hidden, shapes, patches.total(local))[0]


class Adam:
    """Adam, with steps that scale with each ramp's width and shrink linearly to zero."""

    def __init__(self, steps: int, patches: int) -> None:
        self._steps = steps
        self._taken = 0
        # A parameter slows down if its step would gain no more of a patch's J than quadrature can
        # tell, since Adam would blow up those errors.
        self._epsilon = EXACT / max(patches, 1)
        self._mean = torch.zeros(())
        self._square = torch.zeros(())

    def step(self, ramps: Ramps, gradient: Tensor, loss: float) -> Ramps:
        """The next ramps, given J and its gradient."""
        sizes = (_STEP * ramps.shapes[:, :, LOG_WIDTH, None].exp()).repeat(1, 1, 6)
        sizes[:, :, [LOG_WIDTH, WEDGE]] = _STEP
        gains = sizes * gradient / (abs(loss) or 1)
        rate = 1 - self._taken / self._steps
        self._taken += 1
        self._mean = _MEMORY * self._mean + (1 - _MEMORY) * gains
        self._square = _MEMORY * self._square + (1 - _MEMORY) * gains**2
        weight = 1 - _MEMORY**self._taken
        spread = (self._square / weight).sqrt() + self._epsilon
        shapes = ramps.shapes - rate * sizes * self._mean / weight / spread
        shapes[:, :, LOG_WIDTH].clamp_(min=math.log(NARROWEST))
        shapes[:, :, WEDGE].clamp_(-1, 1)
        return ramps._replace(shapes=shapes)
