"""Descent on J in the kinks, with the outer weights solved for (variable projection)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....backend.gram import Vector
from ....backend.parallel import total
from ....cutting.pieces import Rule
from ....forms.region import Region
from ..protocol import TrialFunction
from .integration import CutBatch, batches_of
from .network import LOG_WIDTH, NARROWEST, WEDGE, WIDEST, Ramps
from .system import EXTRA_DEGREE, PatchSystem

# Adam's first step. For a ramp's position it is in units of the half width, so that a sharp ramp
# stays on its jump.
_STEP = 0.08
# Steps shrink by this factor from the first to the last.
_DECAY = 0.2
# How much of the mean gradient outlives a step. A budget of 80 steps needs a short memory.
_MOMENTUM = 0.8
# How much of the mean square of the gradient outlives a step.
_MEMORY = 0.9
# A parameter whose step would gain less than this share of a patch's J slows down, since Adam
# would blow up its rounding errors.
_NEGLIGIBLE = 1e-6
# What the rules of a step allow for the data. That is enough to steer by; a span has full rules.
_DEGREE_OF_DATA = 2


class PatchEvaluation(NamedTuple):
    """J at the best outer weights for some ramps, and the rules that gave it."""

    loss: float
    ramps: Ramps
    weights: Vector
    batches: list[CutBatch]


class Objective:
    """J for one function w, with neurons on the marked vertices. Methods are collective."""

    def __init__(self, system: PatchSystem, w: TrialFunction, is_used: Tensor) -> None:
        self._system = system
        self._w = w
        form = system.form
        patches = system.patches
        degree = system.shapes.degree

        def rule(region: Region) -> int:
            enough = degree + system.shapes.monomials.total_degree + _DEGREE_OF_DATA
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
    """Adam, with steps that scale with each ramp's width and shrink over a number of them."""

    def __init__(self, steps: int, patches: int) -> None:
        self._steps = steps
        self._taken = 0
        self._epsilon = _NEGLIGIBLE / max(patches, 1)
        self._mean = self._square = torch.zeros(())

    def step(self, ramps: Ramps, gradient: Tensor, loss: float) -> Ramps:
        """The next ramps, given J and its gradient."""
        sizes = (_STEP * ramps.shapes[:, :, LOG_WIDTH, None].exp()).repeat(1, 1, 6)
        sizes[:, :, [LOG_WIDTH, WEDGE]] = _STEP
        gains = sizes * gradient / (abs(loss) or 1)
        self._taken = self._taken + 1
        self._mean = _MOMENTUM * self._mean + (1 - _MOMENTUM) * gains
        self._square = _MEMORY * self._square + (1 - _MEMORY) * gains**2
        spread = (self._square / (1 - _MEMORY**self._taken)).sqrt() + self._epsilon
        rate = _DECAY ** ((self._taken - 1) / self._steps) / (1 - _MOMENTUM**self._taken)
        shapes = ramps.shapes - rate * sizes * self._mean / spread
        shapes[:, :, LOG_WIDTH].clamp_(math.log(NARROWEST), math.log(WIDEST))
        shapes[:, :, WEDGE].clamp_(-1, 1)
        return ramps._replace(shapes=shapes)
