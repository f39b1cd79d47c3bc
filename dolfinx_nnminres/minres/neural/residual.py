"""The residual of a module u_θ in a frozen span, and its norm as a loss to train it by.

With C the values of b at the quadrature points, the functional is d = ℓ − C u_θ, and r_n = G⁻¹d.
The derivative of ‖r_n‖ is −b(∂u_θ, r_n) / ‖r_n‖, so that the norm and its gradient cost one solve.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ...backend.parallel import torch_defaults, total
from ...backend.warn import warn
from ...cells.shapes import Basis
from ...cutting.pieces import Rule
from ...forms.region import Region
from ...forms.weak_form import WeakForm
from ..networks.protocol import EXACT, Trained, Vector
from ..protocol import Solver
from .continuity import check_gradient
from .function import AGREEMENT, UNRESOLVED, ModuleFunction, differentiates

# Rules are refined no further once they have gained this many points, which take about a twentieth
# of a second in each loss.
_MOST_POINTS = 50_000


class _Pairing(NamedTuple):
    """Quadrature points, shape (n, tdim), and the matrix C that takes a jet there to b(w, ·)."""

    x: Tensor
    matrix: scipy.sparse.csc_array


class ModuleResidual:
    """Trains a network for the present residual of a module, and freezes it. It is collective.

    Args:
        solver: It has taken up the data.
        form: The data.
        function: The module.

    Attributes:
        caveat: None, or why the rules may not do.
    """

    def __init__(self, solver: Solver, form: WeakForm, function: ModuleFunction) -> None:
        self.function = function
        self._comm = form.comm
        self._derivatives = differentiates(form)
        forms = function.refinements(form)
        coarsest = next(forms)
        second = next(forms)
        if self._derivatives:
            check_gradient(function, second.cells.simplices())
        self._span = solver.follow(second, function)
        self.caveat = self._choose_rules(coarsest, chain([second], forms))

    def _choose_rules(self, coarsest: WeakForm, finer: Iterable[WeakForm]) -> str | None:
        """Take the first rules that the next ones confirm, or say that there are none."""
        self._pairing = self._pair(coarsest)
        image = self._image(self._pairing)
        error = self._norm(self._span.load - image)
        noise = EXACT * self._norm(image)
        limit = _MOST_POINTS + total(self._comm, len(self._pairing.x))
        for form in finer:
            pairing = self._pair(form)
            finer_image = self._image(pairing)
            finer_error = self._norm(self._span.load - finer_image)
            change = self._norm(finer_image - image)
            # A change that is orthogonal to the residual counts only by its square.
            is_small = change <= math.sqrt(2 * AGREEMENT) * finer_error + noise
            if is_small and abs(finer_error - error) <= AGREEMENT * finer_error + noise:
                return None
            self._pairing = pairing
            if total(self._comm, len(pairing.x)) > limit:
                break
            image = finer_image
            error = finer_error
        return None if is_small else UNRESOLVED

    def _pair(self, form: WeakForm) -> _Pairing:
        """Tabulate b on the rules of some forms."""
        size = len(self._span.load)
        network = self._span.network(np.zeros(size))
        points = [torch.zeros(form.geometry.tdim, 0)]
        blocks = [scipy.sparse.csc_array((size, 0))]
        for region in filter(lambda region: region.operator, form.regions):
            for rule in network.rules(replace(region, inner=[], load=[]), 0):
                points.append(rule.x.expand(-1, *rule.shape).flatten(1))
                blocks.append(self._columns(region, rule))
        x = torch.cat(points, dim=1).T.contiguous()
        return _Pairing(x, scipy.sparse.hstack(blocks, format="csc"))

    def _columns(self, region: Region, rule: Rule) -> scipy.sparse.csc_array:
        """b(w, ·) by the entries of w's jet at a rule's points, in the order (P, Q, entries)."""
        assert self._span.tabulate is not None
        rows, jets = self._span.tabulate(rule)
        entries = len(jets) if self._derivatives else 1
        values = torch.zeros(entries, jets.shape[1], *rule.shape)
        for (test, trial), factor in region.evaluate(region.operator, rule).items():
            values[trial] += factor * rule.weights * jets[test]
        values = values.permute(2, 3, 0, 1)
        indices = rows[:, None, None].expand_as(values).flatten().numpy()
        starts = np.arange(0, len(indices) + 1, rows.shape[1])
        shape = len(self._span.load), len(starts) - 1
        return scipy.sparse.csc_array((values.flatten().numpy(), indices, starts), shape=shape)

    def _values(self, pairing: _Pairing) -> Tensor:
        """What C multiplies, for the present parameters."""
        values = self.function.jets(pairing.x, self._derivatives).T.flatten()
        self.function.require_finite(values)
        return values if torch.is_grad_enabled() else values.detach()

    def _image(self, pairing: _Pairing) -> Vector:
        """The functional b(u_θ, ·)."""
        return pairing.matrix @ self._values(pairing).numpy()

    def _norm(self, functional: Vector) -> float:
        return math.sqrt(total(self._comm, functional @ self._span.riesz(functional)).clip(0))

    def trained(self, basis: Basis) -> Trained:
        """The residual as that of the zero of a trial space, for ℓ − b(u_θ, ·) in place of ℓ."""
        defect = self._span.load - self._image(self._pairing)
        return replace(self._span, load=defect).residual(np.zeros(basis.dofmap.shape))

    def norm(self) -> Tensor:
        """‖r_n‖ for the present parameters, in the graph if autograd is on."""
        matrix = self._pairing.matrix
        values = self._values(self._pairing)
        defect = self._span.load - matrix @ values.detach().numpy()
        weights = self._span.riesz(defect)
        norm = math.sqrt(total(self._comm, defect @ weights).clip(0))
        if not values.requires_grad:
            return torch.tensor(norm)
        slope = torch.from_numpy(matrix.T @ weights) / -(norm or 1)
        if self._comm.size == 1:
            return _Linearised.apply(norm, [slope], values)
        # The sum is taken here, so that `backward` needs no other rank.
        parameters = [p for p in self.function.module.parameters() if p.requires_grad]
        shares = torch.autograd.grad(values, parameters, slope, allow_unused=True)
        pairs = zip(shares, parameters, strict=True)
        flat = [(torch.zeros_like(p) if share is None else share).flatten() for share, p in pairs]
        sums = torch.from_numpy(total(self._comm, torch.cat(flat).numpy()))
        parts = sums.split([p.numel() for p in parameters])
        slopes = [part.view_as(p) for part, p in zip(parts, parameters, strict=True)]
        return _Linearised.apply(norm, slopes, *parameters)


class _Linearised(torch.autograd.Function):
    """A number with known derivatives by some tensors."""

    @staticmethod
    def forward(ctx: Any, value: float, slopes: list[Tensor], *_: Tensor) -> Tensor:
        ctx.save_for_backward(*slopes)
        return torch.tensor(value)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(gradient * slope for slope in ctx.saved_tensors)


class DualNorm:
    """The loss ‖r_n(u_θ)‖ of a torch module u_θ. ``problem.dual_norm`` makes it.

    In the optimal norm it is the L² error of the module, as far as the test network sees it. The
    network and the quadrature stay frozen until ``retrain``, so that the loss is one smooth
    function of the parameters, as L-BFGS needs it.

    Calls and ``retrain`` are collective. Each rank integrates over its own cells, and the call sums
    the loss and its gradient over the ranks. So ``backward`` leaves the whole gradient on each,
    and their optimisers stay in step with no further communication.
    """

    def __init__(self, fit: Callable[[], ModuleResidual]) -> None:
        self._fit = fit
        self._residual = fit()
        self._warn()

    def __call__(self) -> Tensor:
        """The loss for the module's present parameters, as a scalar in torch's graph."""
        is_recorded = torch.is_grad_enabled()
        with torch_defaults(), torch.set_grad_enabled(is_recorded):
            return self._residual.norm()

    @torch_defaults()
    def retrain(self) -> None:
        """Fit the test network and the quadrature to the module and the data as they are now.

        The loss changes by that, so an optimiser with a memory, such as L-BFGS, is best made anew.
        """
        self._residual = self._fit()
        self._warn()

    def _warn(self) -> None:
        if self._residual.caveat:
            warn(f"The loss is in doubt: {self._residual.caveat}.")
