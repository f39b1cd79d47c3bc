"""Training a dense network: solve for the outer weights, and descend on the inner ones."""

import copy
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from dolfinx import fem
from numpy.typing import NDArray
from torch import Tensor

from ....backend.linear import SolverOptions
from ....backend.parallel import anywhere, largest
from ....backend.warn import warn
from ....cells.polynomials import CellPolynomial
from ....cells.shapes import Basis
from ....cutting.faces import Faces
from ....forms.lagrange_system import LagrangeSystem
from ....forms.weak_form import WeakForm
from ..progress import Progress
from ..protocol import EXACT, EXTRA_DEGREE, Network, Span, Trained, Trainer, TrialFunction, Vector
from .kinks import revive
from .network import CUTOFF_DEGREE, DenseNetwork
from .system import NOT_FINITE, Forms, evaluate, span_of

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


class Budget(NamedTuple):
    """The most evaluations of J in one training, and the most work in all those of a solve."""

    evaluations: int
    work: float


class _StopDescentError(Exception):
    """Leaves an optimiser in the middle of its line search."""


def lbfgs(parameters: list[torch.nn.Parameter]) -> torch.optim.Optimizer:
    """The default optimiser."""
    return torch.optim.LBFGS(
        parameters, line_search_fn="strong_wolfe", tolerance_grad=1e-12, tolerance_change=1e-14
    )


def exit_time(form: WeakForm, degree: int, options: SolverOptions) -> CellPolynomial:
    """The Lagrange function z with B*z ≈ 1. It vanishes on the outflow. Collective.

    Where b differentiates the trial function, z represents ∫ v instead.
    """
    geometry = form.geometry
    constants = Basis(fem.functionspace(geometry.mesh, ("DG", 0)), geometry)
    system = LagrangeSystem(form, Faces.uncut(geometry), degree, constants, options)
    local = system.coupling[:, :, 0]
    if not form.ultraweak:
        local = torch.zeros(system.dofs.shape)
        for rule, rows in system.rules(form.cells, 0):
            local.index_add_(0, rows, system.shapes.moments(rule.weights[None], rule))
    result = system.polynomial(system.riesz(system.share(local)))
    system.destroy()
    return result


class DescentTrainer(Trainer):
    """Trains a module in place, with the same parameters on all ranks.

    With a base, the iteration first settles in the untrained span. The module is then trained
    once, for a u_h that it will change only a little, and frozen.

    Args:
        basis: The space of the functions whose residual is wanted.
        options: Options of the solves for the cutoff ψ and the base.
        body: The module.
        optimizer: Makes an optimiser for its parameters.
        budget: When to stop.
        base: The degree of the Lagrange functions beside the module, if there are any.
    """

    def __init__(
        self,
        basis: Basis,
        options: SolverOptions,
        body: torch.nn.Module,
        optimizer: OptimizerFactory,
        budget: Budget,
        base: int | None,
    ) -> None:
        super().__init__(basis)
        self.has_base = base is not None
        self.stable = self.has_base
        self._options = options
        self._optimizer = optimizer
        self._budget = budget
        self._base_degree = base
        self._is_cold = True
        self._unknowns = 0
        self._network = DenseNetwork(basis.geometry, body, torch.zeros(0), base)

    def update(self, form: WeakForm) -> None:
        """Make a cutoff for the present outflow, and factorise the base."""
        basis = self._basis
        cutoff = exit_time(form, CUTOFF_DEGREE, self._options).coefficients
        self._network.cutoff = cutoff / (largest(self._comm, cutoff[:, 0].abs()) or 1)
        self._network.shortage = None
        base = None
        if self._base_degree is not None:
            faces = Faces.uncut(form.geometry)
            base = LagrangeSystem(form, faces, self._base_degree, basis, self._options)
        self._forms = Forms(form, base, basis.degree)
        self._work_left = self._budget.work
        self._span: Span | None = None
        self._is_frozen = False

    def allow_jumps(self, faces: Faces, broken: NDArray[np.bool_]) -> None:
        """Factorise the base again, if there are any such faces."""
        form, base, _ = self._forms
        if base and anywhere(self._comm, broken.any()):
            base.destroy()
            degree = base.shapes.degree
            base = LagrangeSystem(form, faces, degree, self._basis, self._options, broken=broken)
            self._forms = self._forms._replace(base=base)

    def restore(self, state: Mapping[str, Any]) -> Network:
        """The saved network, whose parameters become the warm start."""
        self._network.load_state_dict(state)
        self._is_cold = False
        with torch.no_grad():
            self._network.classify()
        return copy.deepcopy(self._network)

    def expect_unknowns(self, count: int) -> None:
        """Warn if the network is too small for them."""
        self._unknowns = count
        network = self._network
        if not self.stable and network.num_neurons + 1 < count:
            network.shortage = (
                f"the network has only {network.num_neurons} neurons for {count} unknowns, so it "
                "cannot see most of the error"
            )
            warn(
                f"test_space: {network.shortage}. Give it a base of Lagrange functions, as by "
                f"base={self._basis.degree + EXTRA_DEGREE}, with which it serves any mesh. "
                "PatchReLU() also trains on any 2D mesh, and ShallowReLU() on any 1D one."
            )

    def _prepare(self, w: TrialFunction) -> None:
        """Give a module that has never been trained a better start."""
        revive(self._network.body, self._network.sample())

    def _warm(self, w: TrialFunction) -> None:
        if self._is_cold:
            self._is_cold = False
            self._prepare(w)

    def _descend(self, w: TrialFunction, tolerance: float, share: float) -> None:
        """Take a share of the work that is left, and keep the best parameters seen."""
        network = self._network
        body = network.body
        network.refinements = 0
        network.classify()
        if self.stable:
            # Features that the base holds add nothing, so that J would have no scale.
            self._warm(w)
        first = evaluate(network, self._forms, w)
        if math.isnan(first.loss):
            raise ValueError(NOT_FINITE)
        best = copy.deepcopy(body.state_dict())
        history = [first.loss]
        scale = -first.loss
        allowed = share * self._work_left
        spent = first.work
        self._warm(w)
        parameters = [p for p in body.parameters() if p.requires_grad]
        evaluations = self._budget.evaluations

        def closure() -> Tensor:
            nonlocal best, spent, scale
            if len(history) >= evaluations or (spent > allowed and len(history) > 1):
                raise _StopDescentError
            loss, _, work = evaluate(network, self._forms, w)
            spent += work
            scale = scale or -loss
            if math.isnan(loss) or not scale:
                raise _StopDescentError
            if loss < history[-1]:
                best = copy.deepcopy(body.state_dict())
            history.append(min(loss, history[-1]))
            progress.record(first.base_loss + history[-1])
            # The optimiser sees a loss of order one, whatever the units.
            for parameter in parameters:
                assert parameter.grad is not None
                parameter.grad /= scale
            return torch.tensor(loss / scale)

        # Descent finds no more than five digits of J, and beside a base three are enough.
        tolerance = 1e-3 if self.stable else max(tolerance / 10, 1e-5)
        with Progress(self._comm, evaluations) as progress, suppress(_StopDescentError):
            progress.record(first.base_loss + first.loss)
            optimizer = self._optimizer(parameters) if parameters else None
            # Without a line search, J wanders for a long time between its records.
            window = _WINDOW * (1 if isinstance(optimizer, torch.optim.LBFGS) else 6)
            while optimizer:
                before = len(history)
                optimizer.step(closure)  # type: ignore[arg-type]
                gain = history[-window] - history[-1] if len(history) > window else math.inf
                if len(history) == before or gain <= -tolerance * (first.base_loss + history[-1]):
                    break
        body.load_state_dict(best)
        body.zero_grad()
        self._work_left -= spent

    def _freeze(self) -> Span:
        """The span of the module as it is."""
        network = self._network
        # A finer rule than training saw, so that the outer weights cannot exploit that one.
        network.refinements = 0 if network.is_piecewise_linear else 1
        span = span_of(network, self._forms, self._basis)
        if self.stable:
            return span
        noise = _NOISE * min(1, self._unknowns / network.num_features)
        is_plane = self._basis.geometry.tdim == 2
        return replace(span, noise=noise * is_plane, is_last=self._work_left <= 0)

    def _train(self, cell_dofs: Vector, tolerance: float, share: float) -> Trained:
        self._descend(self._basis.combine(cell_dofs), tolerance, share)
        trained = self._freeze().residual(cell_dofs)
        outer = trained.weights[: self._network.num_features]
        self._network.set_outer_weights(torch.from_numpy(outer))
        return trained

    def train(self, cell_dofs: Vector, tolerance: float) -> Span:
        """Descend on J with a share of the work that is left."""
        if not self.stable:
            return self._train(cell_dofs, tolerance, _SHARE).span
        if self._span is None:
            self._network.refinements = 0
            self._network.classify()
            self._span = self._freeze()
        elif not self._is_frozen:
            self._is_frozen = True
            norm = self._span.residual(cell_dofs).norm(self._comm)
            if norm > EXACT * self._span.residual(0 * cell_dofs).norm(self._comm):
                self._span = self._train(cell_dofs, tolerance, _SHARE).span
        return self._span

    def train_once(self, cell_dofs: Vector, tolerance: float) -> Trained:
        """Descend on J with all of it."""
        return self._train(cell_dofs, tolerance, _SHARE if self.stable else 1)

    def follow(self, form: WeakForm, w: TrialFunction) -> Span:
        """Descend on J briefly, since w will change again."""
        self._forms = self._forms._replace(form=form)
        self._descend(w, 0, _SHARE**5)
        return self._freeze()
