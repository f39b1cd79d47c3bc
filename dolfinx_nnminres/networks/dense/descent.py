"""Training a dense network: solve for the outer weights, and descend on the inner ones."""

import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...backend.linear import SolverOptions
from ...backend.parallel import largest, total
from ...cells.polynomials import CellPolynomial
from ...cells.shapes import Basis
from ...forms.weak_form import Integrand, WeakForm
from ..protocol import Network, Span, Trainer, Vector, coupling_matrix
from .cutoff import exit_time
from .kinks import revive
from .network import CUTOFF_DEGREE, DenseNetwork

OptimizerFactory = Callable[[list[torch.nn.Parameter]], torch.optim.Optimizer]

# Descent stops when this many evaluations of J together have gained too little.
_WINDOW = 50


def lbfgs(parameters: list[torch.nn.Parameter]) -> torch.optim.Optimizer:
    """The default optimiser."""
    return torch.optim.LBFGS(
        parameters, line_search_fn="strong_wolfe", tolerance_grad=1e-12, tolerance_change=1e-14
    )


def pseudo_inverse_root(gram: Vector) -> Vector:
    """A matrix S with S Sᵀ the inverse of a Gram matrix, on the part that rounding leaves."""
    diagonal = gram.diagonal()
    scale = (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    # The shift outweighs the rounding in small eigenvalues, so that a lower bound stays one.
    kept = values > 1e-15 * values[-1]
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept] + 1e-14 * values[-1])


def _batches(
    network: DenseNetwork, form: WeakForm, degree: int
) -> Iterator[tuple[Integrand, Tensor]]:
    for region in form.regions:
        for rule in network.rules(region, degree):
            yield Integrand(region, rule), network.feature_jets(rule)


def local_system(network: DenseNetwork, form: WeakForm, w: CellPolynomial) -> Tensor:
    """This rank's share of the features' Gram matrix, with ℓ − b(w, ·) as a last column."""
    result = torch.zeros(network.num_features, network.num_features + 1)
    for integrand, jets in _batches(network, form, w.monomials.degree):
        gram, defect = integrand.gram(jets).sum(0), integrand.defect(jets, w).sum(0)
        result = result + torch.cat([gram, defect[:, None]], dim=1)
    return result


class DescentTrainer(Trainer):
    """Trains a module in place, with the same parameters on all ranks.

    Args:
        basis: The space of the functions whose residual is wanted.
        options: Options of the solve for the cutoff ψ.
        body: The module.
        optimizer: Makes an optimiser for its parameters.
        evaluations: The most evaluations of J in one training.
    """

    def __init__(
        self,
        basis: Basis,
        options: SolverOptions,
        body: torch.nn.Module,
        optimizer: OptimizerFactory,
        evaluations: int,
    ) -> None:
        super().__init__(basis)
        self._options, self._optimizer, self._evaluations = options, optimizer, evaluations
        # Whether the next descent starts by bringing idle neurons into the domain.
        self._revives = True
        self._network = DenseNetwork(basis.geometry, body, torch.zeros(0))

    def update(self, form: WeakForm) -> None:
        """Make a cutoff for the present outflow."""
        self._form = form
        cutoff = exit_time(form, CUTOFF_DEGREE, self._options).coefficients
        self._network.cutoff = cutoff / (largest(self._comm, cutoff[:, 0].abs()) or 1)

    def restore(self, state: Mapping[str, Any]) -> Network:
        """The saved network, whose parameters become the warm start."""
        self._network.load_state_dict(state)
        self._revives = False
        with torch.no_grad():
            self._network.classify()
        return copy.deepcopy(self._network)

    def objective(self, w: CellPolynomial) -> float:
        """J at the best outer weights. Its gradient goes into the parameters' ``grad``."""
        parameters = [p for p in self._network.body.parameters() if p.requires_grad]
        with torch.enable_grad():
            local = local_system(self._network, self._form, w)
            system = total(self._comm, local.detach().numpy())
            if not np.isfinite(system).all():
                raise FloatingPointError
            root = pseudo_inverse_root(system[:, :-1])
            weights = torch.from_numpy(root @ (root.T @ system[:, -1]))
            # J is stationary in the outer weights, so they may be held fixed.
            share = weights @ local @ torch.cat([weights / 2, -torch.ones(1)])
            share = share + sum(0 * p.sum() for p in parameters)
            gradients = torch.autograd.grad(share, parameters) if parameters else ()
        summed = total(
            self._comm, torch.cat([torch.zeros(0), *map(torch.ravel, gradients)]).numpy()
        )
        parts = (
            torch.from_numpy(summed)
            .nan_to_num(0, 0, 0)
            .split([p.numel() for p in parameters] or [0])
        )
        for parameter, part in zip(parameters, parts, strict=False):
            parameter.grad = part.reshape(parameter.shape).clone()
        return -float(weights.numpy() @ system[:, -1]) / 2

    def _descend(self, w: CellPolynomial, tolerance: float) -> None:
        body = self._network.body
        parameters = [p for p in body.parameters() if p.requires_grad]
        try:
            history = [self.objective(w)]
        except FloatingPointError:
            raise ValueError("test_space: the module gives NaN or infinity.") from None
        best = copy.deepcopy(body.state_dict())
        scale = -history[0]
        if self._revives:
            self._revives = False
            revive(body, self._network.sample())

        def closure() -> Tensor:
            nonlocal best
            value = self.objective(w)
            if value < history[-1]:
                best = copy.deepcopy(body.state_dict())
            history.append(min(value, history[-1]))
            # The optimiser sees a loss of order one, whatever the units.
            for parameter in parameters:
                assert parameter.grad is not None
                parameter.grad /= scale
            return torch.tensor(value / scale)

        optimizer = self._optimizer(parameters) if parameters and scale > 0 else None
        while optimizer and len(history) < self._evaluations:
            before = len(history)
            try:
                optimizer.step(closure)  # type: ignore[arg-type]
            except FloatingPointError:
                break
            # Without a line search, J wanders for a long time between its records.
            window = _WINDOW * (1 if isinstance(optimizer, torch.optim.LBFGS) else 6)
            gain = history[-window] - history[-1] if len(history) > window else np.inf
            if len(history) == before or gain <= -tolerance * history[-1]:
                break
        body.load_state_dict(best)
        body.zero_grad()

    def train(self, cell_dofs: Vector, tolerance: float) -> Span:
        """Descend on J, and keep the best parameters seen."""
        network, geometry = self._network, self._basis.geometry
        network.refinements = 0
        network.classify()
        self._descend(self._basis.combine(cell_dofs), max(tolerance / 10, 1e-5))
        # A finer rule than training saw, so that the outer weights cannot exploit that one.
        network.refinements = 0 if network.is_piecewise_linear else 1

        count = network.num_features
        gram, load = torch.zeros(count, count), torch.zeros(count)
        blocks, rows, cells = [], [], []
        for integrand, jets in _batches(network, self._form, self._basis.degree):
            gram += integrand.gram(jets).sum(0)
            load += integrand.load(jets).sum(0)
            blocks.append(integrand.coupling(jets, integrand.trial_jets(self._basis)))
            cells.append(integrand.points.cells)
            rows.append(torch.arange(count).expand(len(cells[-1]), -1))
        root, comm = pseudo_inverse_root(total(self._comm, gram.numpy())), self._comm
        span = Span(
            load.numpy(),
            coupling_matrix(blocks, rows, cells, (count, geometry.num_cells, self._basis.size)),
            lambda functional: root @ (root.T @ total(comm, functional)),
            copy.deepcopy(network).with_outer_weights,
        )
        network.set_outer_weights(torch.from_numpy(span.riesz(span.defect(cell_dofs))))
        return span
