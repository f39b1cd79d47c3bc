"""Training a dense network: solve for the outer weights, and descend on the inner ones."""

import copy
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...backend.linear import SolverOptions
from ...backend.parallel import largest
from ...backend.warn import warn
from ...cells.polynomials import CellPolynomial
from ...cells.shapes import Basis
from ...forms.weak_form import WeakForm
from ..progress import Progress
from ..protocol import Network, Span, Trained, Trainer, Vector
from .cutoff import exit_time
from .kinks import revive
from .network import CUTOFF_DEGREE, DenseNetwork
from .system import evaluate, span_of

OptimizerFactory = Callable[[list[torch.nn.Parameter]], torch.optim.Optimizer]

# Descent stops when this many evaluations of J together have gained too little.
_WINDOW = 50
#: The work that a solve or an estimate may take by default: about half a minute of one core.
DEFAULT_WORK = 3e7
# Each training of a solve may take this share of the work that is left.
_SHARE = 0.6
# In 2D, training errors make up to this fraction of r_n look like an update, if there are no more
# outer weights than unknowns. Following them leads away from the best approximation.
_NOISE = 0.6


class _StopDescentError(Exception):
    """Leaves an optimiser in the middle of its line search."""


def lbfgs(parameters: list[torch.nn.Parameter]) -> torch.optim.Optimizer:
    """The default optimiser."""
    return torch.optim.LBFGS(
        parameters, line_search_fn="strong_wolfe", tolerance_grad=1e-12, tolerance_change=1e-14
    )


class DescentTrainer(Trainer):
    """Trains a module in place, with the same parameters on all ranks.

    Args:
        basis: The space of the functions whose residual is wanted.
        options: Options of the solve for the cutoff ψ.
        body: The module.
        optimizer: Makes an optimiser for its parameters.
        evaluations: The most evaluations of J in one training.
        work: The most work in all trainings of one solve.
    """

    def __init__(
        self,
        basis: Basis,
        options: SolverOptions,
        body: torch.nn.Module,
        optimizer: OptimizerFactory,
        evaluations: int,
        work: float,
    ) -> None:
        super().__init__(basis)
        self._options, self._optimizer = options, optimizer
        self._evaluations, self._work = evaluations, work
        self._is_cold, self._unknowns = True, basis.space.dofmap.index_map.size_global
        self._network = DenseNetwork(basis.geometry, body, torch.zeros(0))

    def update(self, form: WeakForm) -> None:
        """Make a cutoff for the present outflow."""
        self._form, self._work_left, self._network.shortage = form, self._work, None
        cutoff = exit_time(form, CUTOFF_DEGREE, self._options).coefficients
        self._network.cutoff = cutoff / (largest(self._comm, cutoff[:, 0].abs()) or 1)

    def restore(self, state: Mapping[str, Any]) -> Network:
        """The saved network, whose parameters become the warm start."""
        self._network.load_state_dict(state)
        self._is_cold = False
        with torch.no_grad():
            self._network.classify()
        return copy.deepcopy(self._network)

    def _prepare(self, w: CellPolynomial) -> None:
        """Give a module that has never been trained a better start."""
        revive(self._network.body, self._network.sample())

    def _descend(self, w: CellPolynomial, tolerance: float, share: float) -> bool:
        """Keep the best parameters seen. Returns whether there was work left for a step."""
        network, body = self._network, self._network.body
        first = evaluate(network, self._form, w)
        if math.isnan(first.loss):
            raise ValueError("test_space: the module gives NaN or infinity.")
        best, history, scale = copy.deepcopy(body.state_dict()), [first.loss], -first.loss
        allowed, spent = share * self._work_left, first.work
        if self._is_cold:
            self._is_cold = False
            self._prepare(w)
        parameters = [p for p in body.parameters() if p.requires_grad]

        def closure() -> Tensor:
            nonlocal best, spent, scale
            if len(history) >= self._evaluations or (spent > allowed and len(history) > 1):
                raise _StopDescentError
            loss, work = evaluate(network, self._form, w)
            spent += work
            if math.isnan(loss) or not (scale := scale or -loss):
                raise _StopDescentError
            if loss < history[-1]:
                best = copy.deepcopy(body.state_dict())
            history.append(min(loss, history[-1]))
            progress.record(history[-1])
            # The optimiser sees a loss of order one, whatever the units.
            for parameter in parameters:
                assert parameter.grad is not None
                parameter.grad /= scale
            return torch.tensor(loss / scale)

        with Progress(self._comm, self._evaluations) as progress, suppress(_StopDescentError):
            progress.record(first.loss)
            optimizer = self._optimizer(parameters) if parameters else None
            # Without a line search, J wanders for a long time between its records.
            window = _WINDOW * (1 if isinstance(optimizer, torch.optim.LBFGS) else 6)
            while optimizer:
                before = len(history)
                optimizer.step(closure)  # type: ignore[arg-type]
                gain = history[-window] - history[-1] if len(history) > window else math.inf
                if len(history) == before or gain <= -tolerance * history[-1]:
                    break
        body.load_state_dict(best)
        body.zero_grad()
        self._work_left -= spent
        return self._work_left > 0

    def _train(self, cell_dofs: Vector, tolerance: float, share: float) -> Span:
        network = self._network
        network.refinements = 0
        network.classify()
        goes_on = self._descend(self._basis.combine(cell_dofs), max(tolerance / 10, 1e-5), share)
        # A finer rule than training saw, so that the outer weights cannot exploit that one.
        network.refinements = 0 if network.is_piecewise_linear else 1
        span = span_of(network, self._form, self._basis)
        network.set_outer_weights(torch.from_numpy(span.residual(cell_dofs).weights))
        noise = _NOISE * min(1, self._unknowns / network.num_features)
        return replace(span, noise=noise * (self._form.geometry.tdim == 2), is_last=not goes_on)

    def _warn_if_too_small(self) -> None:
        network = self._network
        if network.shortage is None and (neurons := network.num_neurons) + 1 < self._unknowns:
            network.shortage = (
                f"the network has only {neurons} neurons for {self._unknowns} unknowns, so it "
                "cannot see most of the error"
            )
            warn(
                f"test_space: {network.shortage}. A dense network serves a few dozen cells at "
                "most. PatchReLU() trains on any 2D mesh, and ShallowReLU() on any 1D one."
            )

    def train(self, cell_dofs: Vector, tolerance: float) -> Span:
        """Descend on J with a share of the work that is left."""
        self._warn_if_too_small()
        return self._train(cell_dofs, tolerance, _SHARE)

    def train_once(self, cell_dofs: Vector, tolerance: float) -> Trained:
        """Descend on J with all of it."""
        return self._train(cell_dofs, tolerance, 1).residual(cell_dofs)
