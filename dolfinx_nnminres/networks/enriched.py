"""Lagrange functions for stability, and trained ReLU ramps for what they cannot see."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..linear import SolverOptions
from ..parallel import total
from ..quadrature.pieces import cell_rules
from ..quadrature.polynomials import Basis, CellPolynomial
from ..quadrature.weak_form import WeakForm
from .baseline import blur
from .enrichment import MAX_RAMPS, EnrichedSystem
from .first_integral import learn_first_integral
from .landmarks import find_landmarks
from .protocol import Network, Span, TestSpace, Trained, Trainer, Vector, check_count
from .ramps import EnrichedNetwork
from .scan import Proposal, Scan

logger = logging.getLogger(__package__)

_DEFAULT_NEURONS = 32
_NEURONS_PER_ROUND = 8
# A neuron pays if it lowers ‖u − u*‖² by this fraction of ‖r_n‖².
_WORTH = 1e-3
# The span misses less than this fraction of the error, mostly the staircase of u_h.
_UNSEEN = 0.6


@dataclass(frozen=True)
class EnrichedReLU(TestSpace):
    """The test functions v_h + Σ a_j [ReLU(ξ − b_j) − ReLU(ξ − b_j − ε_j)] / ε_j.

    v_h and the amplitudes a_j are Lagrange functions, and ξ is a learned first integral of the
    flow. Each neuron is a ramp that follows one streamline. Neurons are added greedily while they
    pay. Problems other than 2D transport have no streamlines, and get v_h alone.

    Attributes:
        degree: The Lagrange degree. The default is three above that of the trial space.
        max_neurons: The most ramps, up to 255. The default is 32, and 0 gives classical MinRes.
    """

    degree: int | None = None
    max_neurons: int | None = None

    def __post_init__(self) -> None:
        """Check the settings."""
        if self.degree is not None:
            check_count("degree", self.degree, 1, 10)
        if self.max_neurons is not None:
            check_count("max_neurons", self.max_neurons, 0, MAX_RAMPS)

    def _trainer(self, basis: Basis, options: SolverOptions) -> Trainer:
        degree = basis.degree + 3 if self.degree is None else self.degree
        lowest = basis.degree + 1 + (basis.element.discontinuous and basis.geometry.tdim > 1)
        if degree < lowest:
            raise ValueError(
                f"test_space: degree {degree} is not inf-sup stable for this space; "
                f"use at least {lowest}."
            )
        limit = _DEFAULT_NEURONS if self.max_neurons is None else self.max_neurons
        return _RampTrainer(basis, degree, limit, options)


class _RampTrainer(Trainer):
    """Grows the ramps. They are trained on the residual of a blurred w, which has no staircase."""

    _system: EnrichedSystem

    def __init__(self, basis: Basis, degree: int, limit: int, options: SolverOptions) -> None:
        super().__init__(basis)
        self._degree, self._limit, self._options = degree, limit, options
        self._form: WeakForm | None = None
        # The fraction of their promise that ramps are expected to keep.
        self._trust = 1.0

    def update(self, form: WeakForm) -> None:
        """Keep the factors if only ℓ has changed, and the ramps if the streamlines have not."""
        previous, self._form = self._form, None
        if previous is not None and form.has_operator_of(previous):
            self._system.set_load(form)
        else:
            ramps = None
            if previous is not None:
                self._system.destroy()
                ramps = self._system.ramps if form.has_streamlines_of(previous) else None
            self._can_grow = self._limit > 0 and form.is_transport and form.geometry.tdim == 2
            xi = ramps.xi if ramps else None
            if self._can_grow and xi is None:
                xi = learn_first_integral(form, self._options)
            self._system = EnrichedSystem(form, self._basis, self._degree, self._options)
            if xi is not None:
                self._system.set_first_integral(xi)
            self._system.set_ramps(*((ramps.starts, ramps.widths) if ramps else torch.zeros(2, 0)))
            self._carrier: Vector | None = None
        self._form = form
        self._begin_search()

    def _begin_search(self) -> None:
        assert self._form is not None
        self._threshold = np.inf if self._can_grow else 0.0
        if self._can_grow:
            self._landmarks = find_landmarks(self._form, self._system.ramps.xi)

    def restore(self, state: Mapping[str, Any]) -> Network:
        """The saved network, whose ξ and ramps become the warm start."""
        network = self._system.span.network(np.zeros(len(self._system.span.load)))
        assert isinstance(network, EnrichedNetwork)
        network.load_state_dict(state)
        if self._can_grow and len(network.breakpoints) <= self._limit:
            xi = network.ramps.xi
            self._system.set_first_integral(
                CellPolynomial(xi.monomials, xi.coefficients.detach().clone())
            )
            self._system.set_ramps(
                network.breakpoints.detach().clone(), network.widths.detach().clone()
            )
        return network

    def _energy(self, functional: Vector) -> tuple[Vector, float]:
        weights = self._system.span.riesz(functional)
        return weights, float(total(self._comm, functional @ weights))

    def train(self, cell_dofs: Vector, tolerance: float) -> Span:
        """Add ramps while they pay, measured against the residual of w."""
        assert self._form is not None
        system = self._system
        if self._threshold == 0:
            return system.span
        scale = self._energy(system.span.defect(cell_dofs))[1]
        if _WORTH * scale > self._threshold / 2:
            return system.span
        baseline = blur(self._basis.combine(cell_dofs), system.linear)
        weights, energy = self._energy(system.linear_defect(baseline))
        self._threshold = _WORTH * scale + 1e-13 * energy + self._noise(cell_dofs)
        while energy > 0 and (proposals := self._propose(weights, baseline)):
            starts, widths, promised = torch.tensor(proposals).T
            ramps = system.ramps
            system.set_ramps(torch.cat([ramps.starts, starts]), torch.cat([ramps.widths, widths]))
            before, (weights, energy) = energy, self._energy(system.linear_defect(baseline))
            gain = energy - before
            logger.info("%d neurons, after a gain of %.3e", len(system.ramps.starts), gain)
            if promised.any() and gain < self._threshold * int(promised.count_nonzero()):
                self._trust = min(self._trust, 0.5 * self._threshold / float(promised[0]))
                self._threshold = 0.0
                break
        return system.span

    def _noise(self, cell_dofs: Vector) -> float:
        """The energy of the rounding errors in a residual."""
        volumes = self._basis.geometry.cell_volumes.numpy()
        return 1e-18 * float(total(self._comm, volumes @ np.square(cell_dofs).mean(1)))

    def recover(self, first: Trained, last: Trained) -> tuple[CellPolynomial, Network]:
        """Take a blurred u_h as w, unless u_h itself is clearly better, as it is for smooth u."""
        system, solution = self._system, self._basis.combine(last.cell_dofs)
        if last.span is not system.span:
            return super().recover(first, last)
        baseline = blur(solution, system.linear)
        defect, blurred = system.linear_defect(baseline), system.linear.combine(baseline)
        weights, final = system.span.riesz(defect), last.span.defect(last.cell_dofs)
        # The two candidates differ by the part of their w's difference that the span misses.
        geometry = self._basis.geometry
        rules = cell_rules(geometry, torch.arange(geometry.num_cells), 2 * self._basis.degree + 2)
        whole = sum(float(((solution(r) - blurred(r)) ** 2 * r.weights).sum()) for r in rules)
        seen = (defect - final) @ (weights - last.weights)
        gap, error = total(self._comm, [(1 + 1e-9) * whole - seen, final @ last.weights])
        if gap > _UNSEEN**2 * error:
            return super().recover(first, last)
        return blurred, system.span.network(weights)

    def _propose(self, weights: Vector, baseline: Vector) -> list[Proposal]:
        assert self._form is not None
        system = self._system
        room = min(self._limit - len(system.ramps.starts), _NEURONS_PER_ROUND)
        if room == 0:
            return []
        if self._carrier is None:
            self._carrier = system.exit_time()
        network = system.span.network(weights)
        assert isinstance(network, EnrichedNetwork)
        scan = Scan(
            self._form,
            system.linear.combine(baseline),
            network,
            system.dofs.basis,
            self._carrier,
            system.node_levels,
            system.bounds,
        )
        return scan.propose(self._landmarks, self._threshold / self._trust, room)
