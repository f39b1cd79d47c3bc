"""Functions with jumps inside cells, such as the recovered solution."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from ..backend.parallel import torch_defaults
from ..cells.geometry import Points
from ..cells.locate import evaluate_at
from ..cutting.pieces import Pieces
from ..forms.weak_form import Integrand, WeakForm
from ..networks.protocol import Network, check_count
from ..solvers.trial import TrialSpace
from .bounds import Bounds
from .export import piecewise_linear
from .reference import Reference


@dataclass(frozen=True)
class Context:
    """What results need of the problem that made them.

    Attributes:
        degree: The degree of the function whose residual was taken.
        l2_space: Sets up L² projection onto a space that the user names.
        reference: An accurate solution for the data of ``form``.
    """

    form: WeakForm
    degree: int
    l2_space: Callable[[fem.FunctionSpace], TrialSpace]
    reference: Reference


class CutFunction:
    """A function on the mesh that may jump inside cells. All methods are collective."""

    def __init__(
        self,
        context: Context,
        network: Network,
        base: Callable[[Points], Tensor] | None = None,
        bounds: Bounds | None = None,
    ) -> None:
        self._context, self._network, self._base, self._bounds = context, network, base, bounds

    def _values(self, points: Points) -> Tensor:
        form = self._context.form
        jets = self._network.jet(points)[:, None]
        values = Integrand(form.cells, points).adjoint(jets)[0] if form.ultraweak else jets[0, 0]
        return self._clip(values if self._base is None else values + self._base(points))

    def _clip(self, values: Tensor) -> Tensor:
        return values if self._bounds is None else values.clamp(self._bounds.low, self._bounds.high)

    def _values_on_pieces(self, points: Points) -> Tensor:
        """The values on ``_pieces``, whose straight edges stray across a curved jump."""
        self._network.keep_sides(points)
        return self._values(points)

    @torch_defaults()
    def eval(self, points: ArrayLike) -> NDArray[np.float64]:
        """The n values at points of shape (n, gdim) or (n, 3). Ranks may pass different points."""
        return evaluate_at(self._context.form.geometry, lambda p: self._values(p)[None], points)[0]

    @torch_defaults()
    def project(self, space: fem.FunctionSpace) -> fem.Function:
        """The L² projection onto a scalar DG or Lagrange space on the same mesh."""
        target = self._context.l2_space(space)
        basis, cells = target.basis, self._context.form.cells
        degree = basis.degree + max(0, self._context.degree - self._network.degree)
        moments = torch.zeros(basis.dofmap.shape)
        for rule in self._network.rules(cells, degree):
            products = basis.values(rule) * (self._values(rule) * rule.weights)
            moments.index_add_(0, rule.cells, products.sum(2).T)
        result = fem.Function(space, name="u")
        target.store(target.riesz(target.assemble(moments.numpy())), result)
        return result

    @torch_defaults()
    def on_cut_mesh(self, refinements: int = 1) -> fem.Function:
        """A piecewise linear copy, for DOLFINx's writers, on a new mesh that follows the jumps.

        Its cells share no vertex, and may overlap by a hair along a curved jump.

        Args:
            refinements: How often to halve the cells first, to show what is not linear in them.
        """
        check_count("refinements", refinements, 0, 6)
        return piecewise_linear(self._pieces(refinements), self._values_on_pieces)

    def _pieces(self, refinements: int) -> Pieces:
        """The cells, halved some times, and cut along the jumps."""
        form = self._context.form
        pieces = form.cells.simplices()
        for _ in range(refinements):
            coarse = pieces.sizes > 0.5 ** (refinements * pieces.dim)
            pieces = Pieces.join([pieces[~coarse], pieces[coarse].refine()])
        return self._network.split(pieces)
