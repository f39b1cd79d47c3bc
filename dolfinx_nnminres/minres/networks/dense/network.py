"""Any torch module as a test function: ψ(x) N(x), with ψ zero on the outflow."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....backend.parallel import total
from ....cells.geometry import Geometry, Points
from ....cells.polynomials import CellPolynomial, monomials
from ....cutting.pieces import Pieces, bend, probe_points
from ....forms.integrand import Integrand
from ....forms.weak_form import WeakForm
from ..protocol import Network
from ..saved import SavedState
from .kinks import preactivations, split_at_kinks

#: The degree of ψ: the lowest at which it can be positive on a cell with all its vertices fixed.
CUTOFF_DEGREE = 2
# By dimension: pieces for a module that is not piecewise linear, relative to the domain.
_SMOOTH_PIECE = {1: 1 / 32, 2: 1 / 4}


def _forward(body: torch.nn.Module, x: Tensor) -> tuple[Tensor, torch.nn.Linear | None, Tensor]:
    """The output, shape (n, 1), and the linear layer that gave it, if any, with its input."""
    calls: list[tuple[Any, Tensor, Tensor]] = []

    def record(layer: torch.nn.Module, args: tuple, output: Tensor) -> None:
        calls.append((layer, args[0], output))

    heads = (m for m in body.modules() if type(m) is torch.nn.Linear and m.out_features == 1)
    hooks = [head.register_forward_hook(record) for head in heads]
    try:
        output = body(x)
    finally:
        for hook in hooks:
            hook.remove()
    if len(calls) == 1:
        head, hidden, result = calls[0]
        same = result.data_ptr() == output.data_ptr() and result._version == 0
        if same and hidden.dim() == 2 and all(p.requires_grad for p in head.parameters()):
            return output.reshape(len(x), 1), head, hidden
    return output.reshape(len(x), 1), None, x


class DenseNetwork(Network):
    """ψ(x) · scale · body(x), plus a Lagrange function if it is given the degree of a base.

    Attributes:
        body: The module, which takes points of shape (n, tdim) to n values.
        cutoff: ψ on the cells of this rank, as monomial coefficients.
        base: The Lagrange function in the same form, or None.
    """

    base: Tensor | None

    def __init__(
        self, geometry: Geometry, body: torch.nn.Module, cutoff: Tensor, base: int | None
    ) -> None:
        super().__init__(geometry)
        self.body = body
        self.register_buffer("cutoff", cutoff)
        self.register_buffer("scale", torch.ones(()))
        self.register_buffer("cell_names", geometry.cell_names.clone())
        self._base_degree = base or 0
        size = monomials(geometry.cell_type, self._base_degree).size
        self.register_buffer("base", torch.zeros(geometry.num_cells, size) if base else None)
        #: Extra halvings of the pieces, for a module that is not piecewise linear.
        self.refinements = 0
        self.is_piecewise_linear = True
        #: Why the network is too small to solve with, if it is.
        self.shortage: str | None = None
        box = torch.from_numpy(np.array([geometry.lower, geometry.upper])[:, geometry.axes])
        self._box = box
        self._centre = box.mean(0, keepdim=True)

    @property
    def degree(self) -> int:  # type: ignore[override]
        """The degree between the kinks. A curved module counts as cubic on its small pieces."""
        return max(CUTOFF_DEGREE + (1 if self.is_piecewise_linear else 3), self._base_degree)

    def read(self, state: SavedState) -> None:
        """Take the cutoff, and a module that is built like this one."""
        state.cell_names()
        state.numbers("cutoff", "cells", monomials(self.geometry.cell_type, CUTOFF_DEGREE).size)
        state.numbers("scale")
        if self.base is not None:
            # A network that was saved without a base is one with a base of zero.
            state.remaining.setdefault("base", torch.zeros_like(self.base))
            state.numbers("base", "cells", self.base.shape[1])
        for name, present in self.body.state_dict(prefix="body.").items():
            state.like(name, present)

    def sample(self) -> Tensor:
        """Points spread over the mesh's bounding box, the same on all ranks."""
        fractions = torch.quasirandom.SobolEngine(self.geometry.tdim).draw(256, dtype=torch.float64)
        return torch.lerp(self._box[0], self._box[1], fractions)

    def classify(self) -> None:
        """Find out whether straight cuts make the module affine on each piece. Collective."""
        geometry = self.geometry
        pieces = split_at_kinks(self.body, Pieces.of_cells(geometry))
        points = pieces.at(probe_points(geometry.tdim))
        values = self._features(points.x.flatten(1).T).T.reshape(-1, points.shape[1])
        curved = (bend(values, geometry.tdim) > 1e-9 * values.abs().amax(1) + 1e-12).any()
        self.is_piecewise_linear = not total(geometry.comm, curved)

    def _features(self, x: Tensor) -> Tensor:
        """What the outer weights multiply, shape (n, features)."""
        output, head, hidden = _forward(self.body, x if len(x) else self._centre)
        if head is not None:
            output = (
                hidden if head.bias is None else torch.cat([hidden, torch.ones_like(output)], 1)
            )
        return output[: len(x)]

    def set_outer_weights(self, weights: Tensor) -> None:
        """Set the last linear layer or, if there is none, the scale."""
        head = _forward(self.body, self._centre)[1]
        with torch.no_grad():
            if head is None:
                self.get_buffer("scale").copy_(weights[0])
            else:
                head.weight.copy_(weights[: head.in_features])
                if head.bias is not None:
                    head.bias.copy_(weights[-1:])

    def _module_jets(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """Jets of the columns of a function at x (tdim, P, Q), shape (1 + tdim, columns, P, Q)."""
        differentiable = torch.is_grad_enabled()
        shape = x.shape[1:]
        with torch.enable_grad():
            x = x.flatten(1).T
            x = x if x.requires_grad else x.detach().requires_grad_()
            values = function(x) + 0 * x[:, :1]
            # Differentiating the transpose gives all columns at once, for any module.
            dummy = torch.zeros_like(values, requires_grad=True)
            (transposed,) = torch.autograd.grad(values, x, dummy, create_graph=True)
            derivatives = [
                torch.autograd.grad(
                    column.sum(), dummy, retain_graph=True, create_graph=differentiable
                )[0]
                for column in transposed.T
            ]
        return torch.stack([values, *derivatives]).transpose(1, 2).unflatten(2, shape)

    def _times_cutoff(self, jets: Tensor, points: Points) -> Tensor:
        basis = monomials(self.geometry.cell_type, CUTOFF_DEGREE)
        cutoff = CellPolynomial(basis, self.get_buffer("cutoff")).jet(points)[:, None]
        return torch.cat([cutoff[:1] * jets[:1], cutoff[:1] * jets[1:] + cutoff[1:] * jets[:1]])

    def feature_jets(self, rule: Points, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The functions that the outer weights multiply, or their sum with such weights.

        The rule must resolve the kinks. A piecewise linear module is then evaluated only once on
        each piece, where it is a sum of 1 + tdim functions.

        Returns:
            Jets of m functions, shape (1 + tdim, m, P, Q), and the matrices (P, m, n) that make
            the n wanted ones from them.
        """

        def function(x: Tensor) -> Tensor:
            return self._features(x) if weights is None else self._features(x) @ weights[:, None]

        return self._jets_of(function, rule)

    def _jets_of(self, function: Callable[[Tensor], Tensor], rule: Points) -> tuple[Tensor, Tensor]:
        if not self.is_piecewise_linear:
            jets = self._times_cutoff(self._module_jets(function, rule.x), rule)
            return jets, torch.eye(jets.shape[1])[None]
        # Any point of a piece will do, so its motion need not be differentiated.
        centres = rule.x.detach().mean(2, keepdim=True)
        size = 1 + self.geometry.tdim
        values = torch.cat([torch.ones(1, *rule.shape), rule.x - centres])
        slopes = torch.eye(size)[1:, :, None, None].expand(-1, -1, *rule.shape)
        jets = self._times_cutoff(torch.cat([values[None], slopes]), rule)
        return jets, self._module_jets(function, centres)[..., 0].permute(2, 0, 1)

    @property
    def num_features(self) -> int:
        """The number of outer weights."""
        return self._features(self._centre).shape[1]

    @property
    def num_neurons(self) -> int:
        """The number of hidden units."""
        layers = (m for m in self.body.modules() if isinstance(m, torch.nn.Linear))
        return max(self.num_features - 1, sum(layer.out_features for layer in layers) - 1)

    def jet(self, points: Points) -> Tensor:
        """Values and derivatives, shape (1 + tdim, P, Q)."""
        if not len(points.cells):
            return torch.zeros(1 + self.geometry.tdim, *points.shape)
        jets = self._module_jets(lambda x: self.body(x).reshape(-1, 1), points.x)
        return self._complete(self._times_cutoff(jets, points)[:, 0], points)

    def _complete(self, jet: Tensor, points: Points) -> Tensor:
        """The network's jet, from that of ψ times the body."""
        jet = self.get_buffer("scale") * jet
        if self.base is None:
            return jet
        basis = monomials(self.geometry.cell_type, self._base_degree)
        return jet + CellPolynomial(basis, self.base).jet(points)

    def _body_jet(self, rule: Points) -> Tensor:
        """The jet of ψ times the body, on a rule that resolves the kinks."""
        jets, mixing = self._jets_of(lambda x: self.body(x).reshape(-1, 1), rule)
        return (jets * mixing.permute(1, 0, 2)).sum(1)

    def kinks(self, pieces: Pieces) -> Tensor:
        """The zeros of the inputs of the ReLU-like activations, taken as affine on each piece."""
        corners = pieces.corners()
        x = corners.x.flatten(1).T
        layers = preactivations(self.body, torch.cat([self._centre, x]))
        columns = [x[:, :0], *(layer.reshape(len(layer), -1)[1:] for layer in layers)]
        levels = torch.cat(columns, dim=1).T.unflatten(1, corners.shape)
        neurons, crossed = ((levels.amin(2) <= 0) & (levels.amax(2) > 0)).nonzero().T
        start = levels[neurons, crossed]
        x = corners.x[:, crossed]
        end = start.roll(1, 1)
        edges = (start > 0) != (start.roll(1, 1) > 0)
        zeros = torch.lerp(x, x.roll(1, 2), start / (start - end))[:, edges].T
        return zeros.reshape(-1, 2, self.geometry.tdim)

    def split(self, pieces: Pieces) -> Pieces:
        """Cut pieces along the kinks, after making them small if the module is curved."""
        geometry = self.geometry
        if pieces.dim and not self.is_piecewise_linear:
            limit = _SMOOTH_PIECE[geometry.tdim]
            while (large := pieces.diameters() > 1.001 * limit).any():
                pieces = Pieces.join([pieces[~large], pieces[large].refine()])
        for _ in range(self.refinements if pieces.dim else 0):
            pieces = pieces.refine()
        return split_at_kinks(self.body, pieces)

    def _checksums(self, form: WeakForm) -> np.ndarray:
        """‖v‖², ℓ(v), and the defect of the divergence theorem for the module, with its scale."""
        geometry = self.geometry
        # A weight without symmetry, so that jumps do not cancel.
        slope = torch.tensor([0.9, 1.7])[: geometry.tdim, None, None] / geometry.diameter
        sums = torch.zeros(4)
        for region in [*form.regions, *([] if form.boundary in form.regions else [form.boundary])]:
            degree = region.exact_degree(self.degree, 0) + 6
            for rule in self.split(region.simplices()).rules(degree):
                integrand = Integrand(region, rule)
                own = self._body_jet(rule)
                jet = self._complete(own, rule)
                sums[0] += integrand.gram(jet[:, None]).sum()
                sums[1] += integrand.load(jet[:, None]).sum()
                offsets = rule.x - self._centre.T[:, :, None]
                field = slope * (slope * offsets).sum(0).exp() * rule.weights
                if region is form.cells:
                    divergence = (field * (own[1:] + slope * own[0])).sum(0)
                    sums[2:] += torch.stack([divergence.sum(), divergence.abs().sum()])
                elif region is form.boundary:
                    sums[2] -= (field * rule.normal * own[0]).sum()
        return total(form.comm, sums.numpy())

    def caveat(self, form: WeakForm) -> str | None:
        """Check that the function is continuous, and that a finer rule confirms its integrals."""
        norm, load, _, _ = self._checksums(form)
        self.refinements += 1
        fine_norm, fine_load, imbalance, size = self._checksums(form)
        self.refinements -= 1
        is_same_norm = abs(norm - fine_norm) <= 1e-4 * norm
        if not (is_same_norm and abs(load - fine_load) <= 1e-4 * max(norm, abs(load))):
            return "quadrature does not resolve the network"
        if abs(imbalance) > 1e-4 * size:
            return "the network has a jump, or a layer that quadrature misses"
        return self.shortage
