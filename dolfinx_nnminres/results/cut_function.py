"""Functions with jumps inside cells, such as the recovered solution."""

from collections.abc import Callable

import numpy as np
import torch
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from ..backend.parallel import torch_defaults
from ..cells.geometry import Points
from ..cells.locate import evaluate_at, require_unmoved
from ..cutting.pieces import Pieces
from ..forms.fields import Field, FieldSymbol
from ..networks.protocol import check_count
from ..solvers.trial import TrialSpace
from .bounds import Bounds
from .export import piecewise_linear
from .fields import Clipped
from .functionals import cell_rules_of, whole_cells


class CutFunction(FieldSymbol):
    """A function on the mesh that may jump inside cells. All methods are collective.

    It is a UFL coefficient too, in forms for ``assemble`` and in the data of any problem on the
    same mesh. It belongs to one solve, and later solves do not change it.
    """

    def __init__(
        self,
        field: Field,
        l2_space: Callable[[fem.FunctionSpace], TrialSpace],
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__(field if bounds is None else Clipped(field, bounds))
        self._unclipped, self._l2_space = field, l2_space

    def _values_on_pieces(self, points: Points) -> Tensor:
        """The values on ``_pieces``, whose straight edges stray across a curved jump."""
        self._field.keep_sides(points)
        return self._field.values(points)

    @torch_defaults()
    def eval(self, points: ArrayLike) -> NDArray[np.float64]:
        """The n values at points of shape (n, gdim) or (n, 3). Ranks may pass different points."""
        return evaluate_at(self._field.geometry, lambda p: self._field.at(p)[None], points)[0]

    @torch_defaults()
    def project(self, space: fem.FunctionSpace) -> fem.Function:
        """The L² projection onto a scalar DG or Lagrange space on the same mesh."""
        field = self._field
        require_unmoved(field.geometry)
        target = self._l2_space(space)
        field.prepare()
        basis, pieces = target.basis, field.resolve(whole_cells(field.geometry))
        moments = torch.zeros(basis.dofmap.shape)
        for rule in cell_rules_of(field, pieces, field.degree + basis.degree):
            products = basis.values(rule) * (field.values(rule) * rule.weights)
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
        field = self._field
        field.prepare()
        pieces = field.resolve(whole_cells(field.geometry))
        for _ in range(refinements):
            coarse = pieces.sizes > 0.5 ** (refinements * pieces.dim)
            pieces = Pieces.join([pieces[~coarse], pieces[coarse].refine()])
        return field.split(pieces)
