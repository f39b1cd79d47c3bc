"""Functions with jumps inside cells, such as the recovered solution."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from numbers import Integral
from typing import Any

import numpy as np
import torch
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from ..backend.parallel import torch_defaults
from ..cells.geometry import Points
from ..cells.locate import evaluate_at, require_unmoved
from ..cells.shapes import Basis
from ..cutting.pieces import Pieces
from ..forms.fields import Check, Field, FieldSymbol
from ..minres.bounds import Bounds
from ..minres.networks.protocol import check_count
from ..minres.trial import TrialSpace
from .export import piecewise_linear
from .fields import Clipped, flattened
from .functionals import cell_rules_of
from .projection import projected


class CutFunction(FieldSymbol):
    """A function on the mesh that may jump inside cells. All methods are collective.

    It is a UFL coefficient too, in forms for ``assemble`` and in the data of any problem on the
    same mesh. It belongs to one solve, and later solves do not change it. For several species it
    is a vector, and ``recovered[i]`` is the function of one.
    """

    _parts: list["CutFunction"]  # type: ignore[assignment]

    def __init__(
        self,
        field: Field,
        l2_space: Callable[[fem.FunctionSpace], TrialSpace],
        bounds: Bounds | None = None,
        parts: Sequence["CutFunction"] = (),
    ) -> None:
        seen = flattened(field)
        super().__init__(seen if bounds is None else Clipped(seen, bounds), parts)
        self._unclipped = field
        self._bounds = bounds
        self._l2_space = l2_space

    @classmethod
    def _of_species(cls, parts: Sequence["CutFunction"], shape: tuple[int, ...]) -> "CutFunction":
        return cls(parts[0]._field, parts[0]._l2_space, parts=parts) if shape else parts[0]

    def __getitem__(self, index: Any) -> Any:
        """The function of one species, or else what UFL makes of an index."""
        if self._parts and isinstance(index, Integral):
            return self._parts[index]
        return super().__getitem__(index)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """Restrict it to a side of a facet. ``Function.interpolate`` would call it with points."""
        if arguments and isinstance(arguments[0], np.ndarray):
            raise TypeError(
                "A recovered solution jumps inside cells, so it cannot be interpolated. Take "
                "recovered.project(space), or recovered.eval(points) for its values."
            )
        return super().__call__(*arguments, **options)

    def _checks(self) -> list[Check]:
        """That of each species."""
        fields = [part._unclipped for part in self._parts or [self]]
        checks = [field.check() if field.check else None for field in fields]
        if None in checks:
            raise ValueError(
                "Only the recovered solution of a default method has an estimate of its error. "
                "With another test space, use residual.error or verify."
            )
        return [check for check in checks if check]

    def _replaced_by(self, other: "CutFunction") -> dict["CutFunction", "CutFunction"]:
        """The replacement of this function and of its species by another's, in a form."""
        return dict(zip([self, *self._parts], [other, *other._parts], strict=True))

    def _other(self) -> "CutFunction":
        """The second solution that checks this one."""
        parts = [
            CutFunction(check.other, self._l2_space, part._bounds)
            for check, part in zip(self._checks(), self._parts or [self], strict=True)
        ]
        return self._of_species(parts, self.ufl_shape)

    @property
    @torch_defaults()
    def error(self) -> float:
        """An estimate of its distance from the exact solution in L², over all of its species."""
        return math.hypot(*(check.error for check in self._checks()))

    def _values_on_pieces(self, points: Points) -> Tensor:
        """The values on ``_pieces``, whose straight edges stray across a curved jump."""
        self._field.keep_sides(points)
        return self._field.values(points)

    @torch_defaults()
    def eval(self, points: ArrayLike) -> NDArray[np.float64]:
        """The values at points of shape (n, gdim) or (n, 3). Ranks may pass different points.

        Their shape is (n,), or (n, species).
        """
        fields = [part._field for part in self._parts or [self]]
        values = evaluate_at(
            fields[0].geometry, lambda p: torch.stack([f.at(p) for f in fields]), points
        )
        return values.T.copy() if self._parts else values[0]

    @torch_defaults()
    def project(self, space: fem.FunctionSpace) -> fem.Function:
        """The L² projection onto a DG or Lagrange space of its shape, on the same mesh."""
        require_unmoved(self._field.geometry)

        def moments_of(index: int, basis: Basis) -> Tensor:
            field = (self._parts or [self])[index]._field
            field.prepare()
            pieces = field.resolve(Pieces.of_cells(field.geometry))
            rules = cell_rules_of(field, pieces, field.degree + basis.degree)
            return basis.integrals((rule, field.values(rule)) for rule in rules)

        return projected(self.ufl_shape, moments_of, space, self._l2_space)

    @torch_defaults()
    def on_cut_mesh(self, refinements: int = 1) -> fem.Function:
        """A piecewise linear copy, for DOLFINx's writers, on a new mesh that follows the jumps.

        Its cells share no vertex, and may overlap by a hair along a curved jump.

        Args:
            refinements: How often to halve the cells first, to show what is not linear in them.
        """
        check_count("refinements", refinements, 0, 6)
        functions = [part._values_on_pieces for part in self._parts or [self]]
        return piecewise_linear(self._pieces(refinements), functions, self.ufl_shape)

    def _pieces(self, refinements: int) -> Pieces:
        """The cells, halved some times, and cut along the jumps."""
        fields = [part._field for part in self._parts or [self]]
        pieces = Pieces.of_cells(self._field.geometry)
        for field in fields:
            field.prepare()
            pieces = field.resolve(pieces)
        for _ in range(refinements):
            coarse = pieces.sizes > 0.5 ** (refinements * pieces.dim)
            pieces = Pieces.join([pieces[~coarse], pieces[coarse].refine()])
        return reduce(lambda parts, field: field.split(parts), fields, pieces)
