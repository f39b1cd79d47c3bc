"""The data of a flow as polynomials in NumPy, which a step of the tracer can afford."""

from collections.abc import Callable, Sequence
from functools import cache

import basix
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..backend.parallel import anywhere
from ..cells.geometry import Points, batches
from ..cells.polynomials import monomials
from ..forms.reading import Term
from ..forms.weak_form import WeakForm
from .flow import Array

# The highest degree of the polynomials that stand in for the data while tracing.
_FIT_DEGREE = 5
# Where they miss the data by more than this fraction, the forms themselves are evaluated.
_FIT_TOLERANCE = 1e-8


@cache
def _least_squares(cell_type: basix.CellType, degree: int) -> tuple[Tensor, Tensor, Tensor]:
    """Sample points (tdim, 1, Q), the map from samples to coefficients, and that to misfits."""
    lattice = basix.create_lattice(
        cell_type, degree + 1, basix.LatticeType.gll, True, basix.LatticeSimplexMethod.warp
    )
    # Just inside the cell, on its own side of a jump along a facet.
    centre = lattice.mean(0)
    points = torch.from_numpy(centre + (1 - 1e-6) * (lattice - centre)).T[:, None]
    table = monomials(cell_type, degree)(points)[:, 0]
    fit = torch.linalg.pinv(table)
    return points, fit, torch.eye(len(lattice)) - fit @ table


class FittedField:
    """A few fields, which are made of some terms of a form, as polynomials on each cell.

    They are scaled by the Jacobian's determinant, which makes them polynomial on more cells. That
    changes the clock along a streamline, and nothing else.

    Attributes:
        coefficients: Shape (cells, fields, powers of X₀[, powers of X₁]), about the cell's centre.
    """

    def __init__(
        self, form: WeakForm, terms: Sequence[Term], function: Callable[[Points], Tensor]
    ) -> None:
        geometry, tape = form.geometry, form.cells.tape
        self._geometry, self._function = geometry, function
        self._centre = geometry.corners.mean(0).numpy()
        nodes = [term.node for term in terms]
        highest = max((tape.degrees[node] for node in nodes), default=0)
        switching = np.zeros(geometry.num_cells, dtype=bool)
        switching[form.cells.pieces.cells.numpy()] = bool(tape.level_sets(nodes))
        for degree in range(1 if highest < np.inf else _FIT_DEGREE, _FIT_DEGREE + 1):
            self._fit(degree)
            if not anywhere(geometry.comm, (self._is_rough & ~switching).any()):
                break
        self._is_rough |= switching
        self._has_rough = bool(self._is_rough.any())

    def _scaled(self, points: Points) -> Tensor:
        return self._function(points) * points.determinant.abs()

    def _fit(self, degree: int) -> None:
        geometry = self._geometry
        reference, fit, misfit = _least_squares(geometry.cell_type, degree)
        cells, parts, rough = torch.arange(geometry.num_cells), [], []
        for batch in list(batches(len(cells), len(fit))) or [slice(0)]:
            values = self._scaled(Points(geometry, cells[batch], reference))
            parts.append((values @ fit).transpose(0, 1))
            size = values.abs().amax((0, 2))
            rough.append(~((values @ misfit).abs().amax((0, 2)) <= _FIT_TOLERANCE * size))
        self._is_rough, flat = torch.cat(rough).numpy(), torch.cat(parts).nan_to_num(0).numpy()
        powers = np.indices([degree + 1] * geometry.tdim)
        used = powers.sum(0) <= monomials(geometry.cell_type, degree).total_degree
        self.coefficients = np.zeros((*flat.shape[:2], *used.shape))
        self.coefficients[:, :, used] = flat

    def on(self, cells: NDArray) -> Callable[[Array], Array]:
        """The map from coordinates (tdim, Q, P) in some cells (P,) to values (fields, Q, P)."""
        # With the points last, each operation runs over long rows.
        coefficients = np.moveaxis(self.coefficients[cells], 0, -1).swapaxes(0, -2)[..., None, :]
        coefficients = np.ascontiguousarray(coefficients)
        rough = np.flatnonzero(self._is_rough[cells]) if self._has_rough else ()

        def evaluate(reference: Array) -> Array:
            values = coefficients
            # Horner's rule, in the last coordinate and then in the first.
            for offset in (reference - self._centre[:, None, None])[::-1]:
                rows, values = values, values[-1]
                for row in rows[-2::-1]:
                    values = values * offset + row
            if len(rough):
                inside = torch.from_numpy(reference[:, :, rough]).transpose(1, 2)
                points = Points(self._geometry, torch.from_numpy(cells[rough]), inside)
                values[:, :, rough] = self._scaled(points).transpose(1, 2).numpy()
            return values

        return evaluate
