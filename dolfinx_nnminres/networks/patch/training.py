"""Spend a budget of steps on the kinks, in turn with the updates of the solution."""

import math
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import torch

from ...backend.linear import SolverOptions
from ...backend.parallel import total
from ...cells.shapes import Basis
from ...cutting.pieces import cell_rules
from ...forms.weak_form import WeakForm
from ..progress import Progress
from ..protocol import Network, Span, Trained, Trainer, Vector
from .descent import Adam, Objective
from .network import PatchNetwork, Ramps
from .patches import Patches
from .start import aim, along_flow, where_neurons_pay
from .system import PatchSystem

# The Lagrange part's degree above that of the trial space. With 2, effectivities end 0.05 lower.
_EXTRA_DEGREE = 3
# The half widths of a ramp while it is aimed, in radii of its patch. Each takes a step.
_AIMS = tuple(0.5 * 0.75**step for step in range(8))
# At most this share of the steps goes on aiming.
_AIMING_SHARE = 0.25
# A solve trains in this many rounds, since the first changes the u_h that it was trained for.
_ROUNDS = 2
# An iterate has settled when going on would remove less than this fraction of its residual.
_SETTLED = 0.2
# A residual below this fraction of the first one is rounding, with nothing to train for.
_ROUNDING = 1e-9
# An inf-sup constant below this calls for a caveat: wells and rough rock bring it about. It is
# judged by changes of u_h above this fraction of the residual.
_UNSTABLE, _VISIBLE = 0.5, 1e-3


class PatchTrainer(Trainer):
    """Trains some neurons on each patch, in a number of steps for each solve."""

    def __init__(self, basis: Basis, options: SolverOptions, neurons: int, steps: int) -> None:
        super().__init__(basis)
        self._options, self._neurons, self._steps = options, neurons, steps
        self._patches = Patches(basis.geometry)
        self._loaded: Ramps | None = None

    def update(self, form: WeakForm) -> None:
        """Start from kinks along the flow, or else from a network that has just been loaded."""
        degree, patches = self._basis.degree + _EXTRA_DEGREE, self._patches
        system = self._system = PatchSystem(form, patches, degree, self._neurons, self._options)
        loaded, self._loaded = self._loaded, None
        self._freeze(loaded or along_flow(form, patches, self._neurons, system.is_free))
        self._is_aimed, self._steps_left = loaded is not None, self._steps
        self._adam: Adam | None = None
        self._first_norm = 0.0

    def restore(self, state: Mapping[str, Any]) -> Network:
        """The saved network, from whose kinks the next training starts."""
        count, pairs = self._patches.count, (self._neurons + 1) // 2
        blank = Ramps(torch.zeros(count), torch.zeros(count, pairs, 6), torch.zeros(count) > 0)
        outer = torch.zeros(count, self._neurons)
        network = PatchNetwork(self._patches, blank, torch.zeros(0, 1), outer)
        network.load_state_dict(state)
        self._loaded = Ramps(*(part.detach().clone() for part in network.ramps))
        return network

    def _freeze(self, ramps: Ramps) -> None:
        self._ramps, self._span = ramps, self._system.span(ramps, self._basis)
        self._previous: Trained | None = None
        self._system.doubt = None

    def _product(self, left: Trained, right: Trained) -> float:
        """The inner product of two residuals in the present span."""
        return float(total(self._comm, self._span.defect(left.cell_dofs) @ right.weights))

    def _has_settled(self, previous: Trained, current: Trained) -> bool:
        """Whether the residual is nearly orthogonal to its change since the last call.

        Before that it is mostly smooth, and says little about where the neurons belong.
        """
        square = max(self._product(current, current), 0)
        if math.sqrt(square) <= _ROUNDING * self._first_norm:
            return False
        mixed = self._product(previous, current)
        change = self._product(previous, previous) - 2 * mixed + square
        return (mixed - square) ** 2 <= _SETTLED**2 * square * max(change, _ROUNDING * square)

    def _check_stability(self, previous: Trained, current: Trained) -> None:
        """Doubt the solution if the span sees too little of its latest change.

        That share bounds the inf-sup constant from above, and late changes are the least seen.
        """
        change = current.cell_dofs - previous.cell_dofs
        polynomial, geometry = self._basis.combine(change), self._basis.geometry
        rules = cell_rules(geometry, torch.arange(len(change)), 2 * self._basis.degree)
        square = sum(float((polynomial(rule) ** 2 * rule.weights).sum()) for rule in rules)
        seen = (self._span.coupling @ change.ravel()) @ (previous.weights - current.weights)
        square, seen = total(self._comm, [square, seen])
        floor = max(
            _VISIBLE**2 * self._product(current, current), (_ROUNDING * self._first_norm) ** 2
        )
        if square > floor and seen < _UNSTABLE**2 * square:
            bound = math.sqrt(max(seen, 0) / square)
            self._system.doubt = (
                f"the network's inf-sup constant is at most {bound:.2g}, so u_h may be far from "
                "the best approximation; compare it with that of the default test space"
            )

    def train(self, cell_dofs: Vector, tolerance: float) -> Span:
        """Take the next round of steps, if the iteration has settled in the present span."""
        span, previous = self._span, self._previous
        self._previous = current = span.residual(cell_dofs)
        if previous is None:
            self._first_norm = math.sqrt(max(self._product(current, current), 0))
            return span
        if self._system.form.cells.optimal:
            self._check_stability(previous, current)
        if self._steps_left and self._has_settled(previous, current):
            # Where b is the inner product, u_h does not depend on the network.
            rounds = 1 if self._system.form.is_energy else _ROUNDS
            while self._steps_left and self._span is span:
                self._round(current, min(math.ceil(self._steps / rounds), self._steps_left))
        return self._span

    def train_once(self, cell_dofs: Vector, tolerance: float) -> Trained:
        """Take all steps that are left for one function."""
        if self._steps_left:
            self._round(self._span.residual(cell_dofs), self._steps_left)
        return self._span.residual(cell_dofs)

    def _round(self, start: Trained, steps: int) -> None:
        """Take some steps, and freeze the best kinks seen if they beat the present span."""
        self._steps_left -= steps
        least, best = -self._product(start, start) / 2, None
        if not least < 0:
            return
        with Progress(self._comm, steps) as progress:
            for loss, ramps in islice(self._steps_from(start), steps):
                progress.record(loss)
                if ramps is not None and loss < least:
                    least, best = loss, ramps
        if best is not None:
            self._freeze(best)
            self._previous = self._span.residual(start.cell_dofs)

    def _steps_from(self, start: Trained) -> Iterator[tuple[float, Ramps | None]]:
        """J and the ramps after each step. The ramps are None if J is not that of ``start``."""
        system, patches, ramps, widths = self._system, self._patches, self._ramps, _AIMS[:0]
        if not self._is_aimed:
            energies = self._span.network(start.weights).energies(system.form)
            ramps = ramps._replace(is_used=where_neurons_pay(patches, energies, system.is_free))
            self._is_aimed, widths = True, _AIMS[: int(_AIMING_SHARE * self._steps / 2)]
        objective = Objective(system, self._basis.combine(start.cell_dofs), ramps.is_used)
        if self._adam is None:
            count = int(total(self._comm, ramps.is_used[: patches.owned].sum()))
            self._adam = Adam(self._steps - 2 * len(widths), count)

        # The residual of zero has the jumps of u alone. That of w also has the steps of w, which
        # mislead where they run along the flow, but it lacks the slopes of u. So both are tried.
        aimed = []
        for w in (start.cell_dofs, 0 * start.cell_dofs) if widths else ():
            guide, moved = Objective(system, self._basis.combine(w), ramps.is_used), ramps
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
