"""The trained residual of a function, and what it says of the function's error."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from ..backend.parallel import torch_defaults, total
from ..cells.locate import evaluate_at
from ..cutting.resolve import UNRESOLVED
from ..minres.networks.protocol import Trained
from ..minres.protocol import Assessment
from ..minres.report import join_caveats
from .cut_function import CutFunction
from .fields import Context, corrected


class Residual:
    """The trained representative r_n of the residual ℓ − b(w, ·) of a function w.

    Attributes:
        norm: ‖r_n‖_V. In the optimal norm, it bounds ‖u − w‖ in L² from below.
        error: The best estimate of ‖u − w‖: the distance to the recovered solution. It is not
            guaranteed, and never below ``norm``. Where there is no other estimate, it is ``norm``.
        indicators: A DG0 Function with the norm of r_n on each cell. The squares of its
            entries add up to ``norm**2``.
        network: r_n as a torch module.
        correction: B*r_n, which approximates u − w in the optimal norm. If b differentiates
            the trial function, it is r_n, which approximates u − w when b is the inner product.
        caveat: None, or every reason to doubt ``norm`` or ``error``.
        errors: The ``error`` of each species. For several, the other attributes are over all of
            them, ``residual[i]`` is the residual of one, and ``norm`` is an estimate and no bound.
    """

    network: Any
    _parts: Sequence["Residual"] = ()

    def __init__(
        self,
        context: Context,
        assess: Callable[[Trained, float], Assessment],
        trained: Trained,
        cell_space: fem.FunctionSpace,
    ) -> None:
        form = context.form
        cell_dofs, span, weights = trained
        network = span.network(weights)
        squares = network.energies(form)
        square, value = total(
            form.comm, [float(squares.sum()), float(span.defect(cell_dofs) @ weights)]
        )
        # The bound is the functional's value over the norm, so it survives an inexact solve.
        scale = min(max(value, 0) / square, 1) if square > 0 else 0
        squares = scale**2 * squares
        self.norm = float(scale) * math.sqrt(max(square, 0))
        self.indicators = fem.Function(cell_space, name="indicators")
        dofs = cell_space.dofmap.list[: len(squares), 0]
        self.indicators.x.array[dofs] = squares.clamp(min=0).sqrt().numpy()
        self.indicators.x.scatter_forward()
        self.network = network
        self._context = context
        self._cell_dofs = cell_dofs
        self.correction = CutFunction(corrected(context, network), context.l2_space)
        self.error, caveat = assess(trained, self.norm)
        caveats = [network.caveat(form), caveat]
        if form.unresolved > UNRESOLVED:
            caveats.append(
                f"quadrature leaves {min(form.unresolved, 1):.0%} of the data unresolved"
            )
        self.caveat = join_caveats(*caveats)
        self.errors = np.array([self.error])

    @staticmethod
    def _of_species(parts: Sequence["Residual"], shape: tuple[int, ...]) -> "Residual":
        if not shape:
            return parts[0]
        whole = copy.copy(parts[0])
        whole._parts = parts
        whole.errors = np.array([part.error for part in parts])
        whole.norm = math.hypot(*(part.norm for part in parts))
        whole.error = math.hypot(*whole.errors)
        whole.indicators = parts[0].indicators.copy()
        whole.indicators.x.array[:] = np.linalg.norm(
            [part.indicators.x.array for part in parts], axis=0
        )
        whole.network = torch.nn.ModuleList(part.network for part in parts)
        whole.correction = CutFunction._of_species([part.correction for part in parts], shape)
        whole.caveat = join_caveats(*(part.caveat for part in parts))
        return whole

    def __getitem__(self, species: int) -> "Residual":
        """The residual of one species."""
        return (self._parts or [self])[species]

    @torch_defaults()
    def eval(self, points: ArrayLike) -> NDArray[np.float64]:
        """The n values of r_n at points of shape (n, gdim) or (n, 3). Collective."""
        if self._parts:
            return np.column_stack([part.eval(points) for part in self._parts])
        return evaluate_at(self.network.geometry, self.network.jet, points)[0]


class Iterate(NamedTuple):
    """One step of ``iterate``. Later steps do not change it.

    Attributes:
        k: How many updates have led to it.
        u: uᵏ, in a Function of its own.
        residual: Its trained residual.
        update_norm: ‖uᵏ⁺¹ − uᵏ‖, in the trial inner product.
    """

    k: int
    u: fem.Function
    residual: Residual
    update_norm: float

    def __repr__(self) -> str:
        """The numbers, without the Function's long name."""
        norms = f"residual.norm={self.residual.norm:.6g}, update_norm={self.update_norm:.6g}"
        return f"Iterate(k={self.k}, {norms})"
