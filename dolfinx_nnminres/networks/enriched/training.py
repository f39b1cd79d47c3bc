"""Lagrange functions for stability, and trained ReLU ramps for what they cannot see."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...backend.linear import SolverOptions
from ...backend.parallel import anywhere, total
from ...cells.polynomials import Basis, CellPolynomial
from ...forms.weak_form import WeakForm
from ..protocol import Network, Span, TestSpace, Trained, Trainer, Vector, check_count
from .audit import quadrature_errors
from .baseline import Baseline, Comparison
from .first_integral import learn_first_integral
from .landmarks import Landmarks, find_landmarks
from .scan import Proposal, Scan
from .system import MAX_RAMPS, EnrichedSystem

logger = logging.getLogger(__package__)

_DEFAULT_NEURONS = 32
_NEURONS_PER_ROUND = 8
# A neuron pays if it lowers ‖u − u*‖² by this fraction of ‖r_n‖².
_WORTH = 1e-3
# A cell's share of the error may grow by this factor before it calls for a new search.
_GROWTH = 1.5
# Quadrature errors grow with ‖w‖², and can matter once ‖r_n‖² is below this fraction of it.
_DELICATE = 1e-3
# The fraction of ‖r_n‖² that they may make up under one ramp.
_INEXACT = 4e-3
# The span misses less than this fraction of the error, mostly the staircase of u_h.
_UNSEEN = 0.6
# The default degree rises if the span misses this much of ‖r_n‖², an effectivity below 0.96.
_MISSED = 0.09
# It rises at most twice, and never to more Lagrange unknowns than this.
_AFFORDABLE = 300_000
# Q4 is rich already, and a cut quadrilateral needs a rule of twice a triangle's degree.
_HIGHEST_ON_QUADRILATERALS = 4


@dataclass(frozen=True)
class EnrichedReLU(TestSpace):
    """The test functions v_h + Σ a_j [ReLU(ξ − b_j) − ReLU(ξ − b_j − ε_j)] / ε_j.

    v_h and the amplitudes a_j are Lagrange functions, and ξ is a learned first integral of the
    flow. Each neuron is a ramp that follows one streamline. Neurons are added greedily while they
    pay. Problems other than 2D transport have no streamlines, and get v_h alone.

    Attributes:
        degree: The Lagrange degree. By default it is three above that of the trial space. Where
            the effectivity would be poor, it rises by up to two more, except on fine meshes.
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
        highest = degree
        if self.degree is None and limit > 0:
            vertices = basis.geometry.mesh.topology.index_map(0).size_global
            highest = min(degree + 2, math.isqrt(_AFFORDABLE // vertices))
            if len(basis.geometry.corners) == 4:
                highest = min(highest, _HIGHEST_ON_QUADRILATERALS)
        return _RampTrainer(basis, (degree, highest), limit, options)


class _RampTrainer(Trainer):
    """Grows the ramps. They are trained on the residual of a blurred w, which has no staircase."""

    _system: EnrichedSystem
    _landmarks: Landmarks

    def __init__(
        self, basis: Basis, degrees: tuple[int, int], limit: int, options: SolverOptions
    ) -> None:
        super().__init__(basis)
        self._degree, self._highest_degree = degrees
        self._limit, self._options = limit, options
        self._form: WeakForm | None = None
        self._xi: CellPolynomial | None = None
        self._forget_search()

    def _forget_search(self) -> None:
        # The fraction of their promise that ramps are expected to keep.
        self._trust = 1.0
        # How many ramps the first data needed.
        self._needed: int | None = None
        # Each cell's share of ‖r_n‖² after the last search, while its candidates still stand.
        self._searched: Vector | None = None

    def _build(self, form: WeakForm, xi: CellPolynomial | None, ramps: Tensor) -> None:
        self._system = EnrichedSystem(form, self._basis, self._degree, self._options)
        if xi is not None:
            self._system.set_first_integral(xi)
        self._system.set_ramps(*ramps)
        self._carrier: Vector | None = None
        self._searched = None

    def _ramps_worth_keeping(self) -> Tensor:
        """All the ramps, until those of earlier data crowd the network. Then none."""
        ramps = torch.stack([self._system.ramps.starts, self._system.ramps.widths])
        count = ramps.shape[1]
        self._needed = count if self._needed is None else self._needed
        if count > self._needed and count >= min(2 * self._needed + 4, self._limit):
            self._forget_search()
            return ramps[:, :0]
        return ramps

    def update(self, form: WeakForm) -> None:
        """Keep the factors if only ℓ has changed, and the ramps if the streamlines have not."""
        previous, self._form = self._form, None
        same_operator = previous is not None and form.has_operator_of(previous)
        if previous is not None and not same_operator:
            self._system.destroy()
        is_warm = same_operator or (
            previous is not None and self._xi is not None and form.has_streamlines_of(previous)
        )
        if not is_warm:
            self._forget_search()
            wanted = self._limit > 0 and form.is_transport and form.geometry.tdim == 2
            self._xi = learn_first_integral(form, self._options) if wanted else None
        if self._xi is not None:
            landmarks = find_landmarks(form, self._xi)
            if self._searched is not None and not landmarks.agree_with(self._landmarks):
                self._searched = None
            self._landmarks = self._candidates = landmarks

        ramps = self._ramps_worth_keeping() if is_warm else self._obvious_ramps(form)
        if same_operator:
            self._system.set_load(form)
            if ramps.shape[1] < len(self._system.ramps.starts):
                self._system.set_ramps(*ramps)
        else:
            self._build(form, self._xi, ramps)
        self._form = form
        # The gain that a ramp must promise. It falls with the residual.
        self._threshold = np.inf
        self._degree_is_settled = not (form.is_transport and form.geometry.tdim == 2)
        self._is_familiar = self._searched is not None

    def _obvious_ramps(self, form: WeakForm) -> Tensor:
        """Ramps to start from. Linear functions suffice to size them, and save a factorisation."""
        none = torch.zeros(2, 0)
        if self._xi is None or not 0 < len(self._landmarks.jumps) <= _NEURONS_PER_ROUND:
            return none
        system = EnrichedSystem(form, self._basis, 1, self._options)
        system.set_first_integral(self._xi)
        system.set_ramps(*none)
        zero = self._basis.combine(np.zeros(self._basis.dofmap.shape))
        scan = _scan(form, system, zero, np.zeros(len(system.span.load)), system.exit_time())
        system.destroy()
        proposals = scan.obvious(self._landmarks)[: self._limit]
        return torch.tensor(proposals).reshape(-1, 3).T[:2].contiguous()

    def restore(self, state: Mapping[str, Any]) -> Network:
        """The saved network, whose ramps become the warm start if they follow the same ξ."""
        network = self._system.network(np.zeros(len(self._system.span.load)))
        network.load_state_dict(state)
        saved, xi = network.first_integral, self._system.ramps.xi.coefficients
        same = saved.shape == xi.shape and torch.allclose(saved, xi, atol=1e-8)
        if not anywhere(self._comm, not same) and len(network.breakpoints) <= self._limit:
            self._system.set_ramps(network.breakpoints.clone(), network.widths.clone())
            self._forget_search()
        return network

    def _energy(self, functional: Vector) -> tuple[Vector, float]:
        weights = self._system.span.riesz(functional)
        return weights, float(total(self._comm, functional @ weights))

    def train(self, cell_dofs: Vector, tolerance: float) -> Span:
        """Add ramps while they pay against the residual of w, then raise the degree if need be."""
        span = self._system.span
        self._degree_is_settled |= self._degree >= self._highest_degree
        if self._xi is None and self._degree_is_settled:
            return span
        # The residual of w = 0 is the coarsest, and has little to teach a network with ramps.
        if len(self._system.ramps.starts) and not anywhere(self._comm, cell_dofs.any()):
            return span
        return self.retrain(Trained(cell_dofs, span, span.riesz(span.defect(cell_dofs))), tolerance)

    def retrain(self, known: Trained, tolerance: float) -> Span:
        """Search, unless the last search saw the same candidates and the error in the same cells.

        A jump that the ramps lack would show as error in the cells that it crosses.
        """
        energies = self._system.cell_energies(known.weights)
        error = float(total(self._comm, energies.sum()))
        if self._is_familiar and self._searched is not None:
            unfamiliar = (energies - _GROWTH * error * self._searched).clip(0).sum()
            if total(self._comm, unfamiliar) <= _WORTH * error:
                return known.span
        self._is_familiar = False
        self._searched = energies / error if self._xi is not None and error > 0 else None
        self._improve(known.cell_dofs, known.weights, error)
        return self._system.span

    def _improve(self, cell_dofs: Vector, weights: Vector, error: float) -> None:
        assert self._form is not None
        search = self._xi is not None and _WORTH * error <= self._threshold / 2
        if not search and self._degree_is_settled:
            return
        baseline = Baseline(self._system, self._basis, cell_dofs)
        comparison = baseline.compare(weights)
        if search:
            noise = baseline.noise + 1e-13 * comparison.energy
            self._threshold = _WORTH * error + noise
            if self._add_ramps(baseline, comparison) and not self._degree_is_settled:
                comparison = baseline.compare()
        while not self._degree_is_settled and baseline.size != 0:
            if comparison.gap <= _MISSED * comparison.error + baseline.noise:
                self._degree_is_settled = True
                break
            ramps = torch.stack([self._system.ramps.starts, self._system.ramps.widths])
            self._system.destroy()
            self._degree += 1
            logger.info("Raising the Lagrange degree to %d", self._degree)
            self._build(self._form, self._xi, ramps)
            self._degree_is_settled = self._degree >= self._highest_degree
            baseline = Baseline(self._system, self._basis, cell_dofs)
            comparison = baseline.compare()
        if error < _DELICATE * baseline.size:
            self._drop_inexact_ramps(baseline)

    def _drop_inexact_ramps(self, baseline: Baseline) -> None:
        """Keep the lower bound: no ramp may owe its gain to quadrature or rounding."""
        assert self._form is not None
        system = self._system
        while len(system.ramps.starts):
            weights, error = self._energy(baseline.original_defect())
            errors = quadrature_errors(self._form, baseline.original, system.network(weights))
            errors += system.shift_energies(weights)
            sound = torch.from_numpy(errors <= _INEXACT * error + baseline.noise)
            if sound.all():
                return
            logger.info("Dropping %d neurons whose gain is in doubt", int((~sound).sum()))
            system.set_ramps(system.ramps.starts[sound], system.ramps.widths[sound])
            # A further search would bring them back.
            self._threshold = 0.0

    def _add_ramps(self, baseline: Baseline, comparison: Comparison) -> bool:
        """Add rounds of ramps while they keep their promise. Return whether any was added."""
        system, count = self._system, len(self._system.ramps.starts)
        # Where w is far better than its blurred copy, ramps would only undo the blur.
        blurred = comparison.gap < 4 * comparison.error
        w = baseline.blurred if blurred else baseline.original
        defect = baseline.blurred_defect if blurred else baseline.original_defect
        weights, energy = (
            (comparison.weights, comparison.energy) if blurred else self._energy(defect())
        )
        while energy > 0 and (proposals := self._propose(weights, w)):
            starts, widths, promised = torch.tensor(proposals).T
            ramps = system.ramps
            system.set_ramps(torch.cat([ramps.starts, starts]), torch.cat([ramps.widths, widths]))
            before, (weights, energy) = energy, self._energy(defect())
            gain = energy - before
            logger.info("%d neurons, after a gain of %.3e", len(system.ramps.starts), gain)
            if promised.any() and gain < self._threshold * int(promised.count_nonzero()):
                self._trust = max(0.05, min(self._trust, gain / float(promised.sum())))
                break
        return len(system.ramps.starts) > count

    def recover(self, first: Trained, last: Trained) -> tuple[CellPolynomial, Network]:
        """Take a blurred u_h as w, unless u_h itself is clearly better, as it is for smooth u."""
        if last.span is not self._system.span:
            return super().recover(first, last)
        baseline = Baseline(self._system, self._basis, last.cell_dofs)
        comparison = baseline.compare(last.weights)
        if comparison.gap > _UNSEEN**2 * comparison.error:
            return super().recover(first, last)
        return baseline.blurred, last.span.network(comparison.weights)

    def _propose(self, weights: Vector, w: CellPolynomial) -> list[Proposal]:
        assert self._form is not None
        system = self._system
        room = min(self._limit - len(system.ramps.starts), _NEURONS_PER_ROUND)
        if room == 0:
            return []
        if self._carrier is None:
            self._carrier = system.exit_time()
        scan = _scan(self._form, system, w, weights, self._carrier)
        proposals = scan.propose(self._candidates, self._threshold / self._trust, room)
        if len(proposals) < room:
            # Shadows do not depend on the residual, so once all have had room they are done.
            self._candidates = self._candidates._replace(shadows=np.zeros(0), sides=np.zeros(0))
        return proposals


def _scan(
    form: WeakForm, system: EnrichedSystem, w: CellPolynomial, weights: Vector, carrier: Vector
) -> Scan:
    network = system.network(weights)
    return Scan(form, w, network, system.dofs.basis, carrier, system.node_levels, system.bounds)
