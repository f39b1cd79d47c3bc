"""Spend a budget of steps on the kinks, in turn with the updates of the solution."""

import math
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
import torch

from ....backend.linear import SolverOptions
from ....backend.parallel import total
from ....backend.rounding import NOISE
from ....cells.shapes import Basis
from ....forms.weak_form import WeakForm
from ..progress import Progress
from ..protocol import EXTRA_DEGREE, NEAR, Network, Span, Trained, Trainer, TrialFunction, Vector
from .descent import Adam, Objective
from .network import PatchNetwork, Ramps
from .patches import Patches
from .start import aim, along_flow, where_neurons_pay
from .system import PatchSystem

# The half widths of a ramp while it is aimed, in radii of its patch. Each takes a step.
_AIMS = tuple(0.5 * 0.75**step for step in range(8))
# A solve trains in this many rounds, since the first changes the u_h that it was trained for.
_ROUNDS = 2


class PatchTrainer(Trainer):
    """Trains some neurons on each patch, in a number of steps for each solve."""

    def __init__(self, basis: Basis, options: SolverOptions, neurons: int, steps: int) -> None:
        super().__init__(basis)
        self._options = options
        self._neurons = neurons
        self._steps = steps
        self._patches = Patches(basis.geometry)
        self._loaded: Ramps | None = None

    def update(self, form: WeakForm) -> None:
        """Start from kinks along the flow, or else from a network that has just been loaded."""
        degree = self._basis.degree + EXTRA_DEGREE
        patches = self._patches
        system = PatchSystem(form, patches, degree, self._neurons, self._options)
        self._system = system
        loaded = self._loaded
        self._loaded = None
        self._freeze(loaded or along_flow(form, patches, self._neurons, system.is_free))
        self._is_aimed = loaded is not None
        self._steps_left = self._steps
        self._adam: Adam | None = None
        self._first_norm = 0.0

    def restore(self, state: Mapping[str, Any]) -> Network:
        """The saved network, from whose kinks the next training starts."""
        count = self._patches.count
        pairs = (self._neurons + 1) // 2
        blank = Ramps(torch.zeros(count), torch.zeros(count, pairs, 6), torch.zeros(count) > 0)
        outer = torch.zeros(count, self._neurons)
        network = PatchNetwork(self._patches, blank, torch.zeros(0, 1), outer)
        network.load_state_dict(state)
        self._loaded = Ramps(*(part.detach().clone() for part in network.ramps))
        return network

    def _freeze(self, ramps: Ramps) -> None:
        self._ramps = ramps
        self._span = self._system.span(ramps, self._basis)
        self._previous: Trained | None = None

    def _product(self, left: Trained, right: Trained) -> float:
        """The inner product of two residuals in the present span."""
        return float(total(self._comm, self._span.defect(left.cell_dofs) @ right.weights))

    def _has_settled(self, previous: Trained, current: Trained) -> bool:
        """Whether the residual is nearly orthogonal to its change since the last call.

        Before that it is mostly smooth, and says little about where the neurons belong.
        """
        square = max(self._product(current, current), 0)
        if math.sqrt(square) <= NOISE * self._first_norm:
            return False
        mixed = self._product(previous, current)
        change = self._product(previous, previous) - 2 * mixed + square
        return (mixed - square) ** 2 <= NEAR**2 * square * max(change, NOISE * square)

    def train(self, cell_dofs: Vector, tolerance: float) -> Span:
        """Take the next round of steps, if the iteration has settled in the present span."""
        span = self._span
        previous = self._previous
        current = span.residual(cell_dofs)
        self._previous = current
        if previous is None:
            self._first_norm = current.norm(self._comm)
            return span
        if self._steps_left and self._has_settled(previous, current):
            # Where b is the inner product, u_h does not depend on the network.
            rounds = 1 if self._system.form.is_energy else _ROUNDS
            while self._steps_left and self._span is span:
                self._round_for(current, min(math.ceil(self._steps / rounds), self._steps_left))
        return self._span

    def train_once(self, cell_dofs: Vector, tolerance: float) -> Trained:
        """Take all steps that are left for one function."""
        if self._steps_left:
            self._round_for(self._span.residual(cell_dofs), self._steps_left)
        return self._span.residual(cell_dofs)

    def follow(self, form: WeakForm, w: TrialFunction) -> Span:
        """Take all steps for any function."""
        self.update(form)
        if self._steps_left:
            start = Objective(self._system, w, self._ramps.is_used)(self._ramps)
            self._round(w, start.weights, start.loss, self._steps_left)
        return self._span

    def _round_for(self, start: Trained, steps: int) -> None:
        """A round for a function of the trial space."""
        span = self._span
        loss = -self._product(start, start) / 2
        self._round(self._basis.combine(start.cell_dofs), start.weights, loss, steps)
        if self._span is not span:
            self._previous = self._span.residual(start.cell_dofs)

    def _round(self, w: TrialFunction, weights: Vector, least: float, steps: int) -> None:
        """Take some steps from a residual and its J, and freeze any kinks that beat that."""
        self._steps_left -= steps
        best = None
        if not least < 0:
            return
        with Progress(self._comm, steps) as progress:
            for loss, ramps in islice(self._steps_from(w, weights, steps), steps):
                progress.record(loss)
                if ramps is not None and loss < least:
                    least = loss
                    best = ramps
        if best is not None:
            self._freeze(best)

    def _steps_from(
        self, w: TrialFunction, weights: Vector, steps: int
    ) -> Iterator[tuple[float, Ramps | None]]:
        """J and the ramps after each step. The ramps are None if J is not that of w."""
        system = self._system
        patches = self._patches
        ramps = self._ramps
        widths = _AIMS[:0]
        if not self._is_aimed:
            energies = self._span.network(weights).energies(system.form)
            ramps = ramps._replace(is_used=where_neurons_pay(patches, energies, system.is_free))
            self._is_aimed = True
            # Each width takes a step for each of two functions, and the round ends by descent.
            widths = _AIMS[: (steps - 1) // 2]
        objective = Objective(system, w, ramps.is_used)
        if self._adam is None:
            count = int(total(self._comm, ramps.is_used[: patches.owned].sum()))
            self._adam = Adam(self._steps - 2 * len(widths), count)

        # The residual of zero has the jumps of u alone. That of w also has the steps of w, which
        # mislead where they run along the flow, but it lacks the slopes of u. So both are tried.
        aimed = []
        zero = self._basis.combine(np.zeros(self._basis.dofmap.shape))
        for function in (w, zero) if widths else ():
            guide = Objective(system, function, ramps.is_used)
            moved = ramps
            for width in widths:
                current = guide(moved)
                moved = aim(system.form, patches, system.network(moved, current.weights), width)
                if width > widths[-1]:
                    yield current.loss, None
            aimed.append((objective(moved).loss, moved))
            yield aimed[-1]

        current = objective(min(aimed, key=lambda pair: pair[0])[1] if aimed else ramps)
        while True:
            self._ramps = self._adam.step(current.ramps, objective.gradient(current), current.loss)
            current = objective(self._ramps)
            yield current.loss, self._ramps
