"""The fields that solves leave behind."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from dolfinx import fem
from numpy.typing import NDArray
from torch import Tensor

from ..cells.geometry import Points, batches
from ..cells.polynomials import CellPolynomial
from ..cutting import FIT_DEGREE, Pieces, Rule
from ..forms.fields import Adjusted, Field, fields_of
from ..forms.integrand import Integrand
from ..forms.region import Region
from ..forms.weak_form import WeakForm
from ..minres.bounds import Bounds
from ..minres.networks.enriched.network import EnrichedNetwork
from ..minres.networks.protocol import Network
from ..minres.trial import TrialSpace
from ..streamlines.plane.field import PredictedField
from ..streamlines.transient.fields import Aim, Pointwise, Traced
from ..streamlines.upwind_trace import UpwindTrace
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


class Corrected(Field):
    """w + B*r, or w + r if b differentiates the trial function, for a network r."""

    def __init__(
        self, context: Context, network: Network, base: Callable[[Points], Tensor] | None = None
    ) -> None:
        form = context.form
        self.geometry = form.geometry
        self.context = context
        self.network = network
        self.base = base
        self.has_gradient = form.is_energy and not form.ultraweak
        self._nodes = [term.node for term in form.cells.operator] if form.ultraweak else []
        data = max((form.cells.tape.degrees[node] for node in self._nodes), default=0)
        self.has_ancestors = bool(fields_of(form.cells.tape.terminals(self._nodes)))
        image = network.degree + int(min(data, FIT_DEGREE[self.geometry.tdim]))
        self.degree = max(image, context.degree + 2, getattr(base, "degree", 0))

    def values(self, points: Points) -> Tensor:
        """Values, shape (P, Q)."""
        form = self.context.form
        jets = self.network(points)[:, None]
        values = Integrand(form.cells, points).adjoint(jets)[0] if form.ultraweak else jets[0, 0]
        return values if self.base is None else values + self.base(points)

    def gradient(self, points: Points) -> Tensor:
        """The derivatives of w + r, shape (tdim, P, Q)."""
        assert isinstance(self.base, CellPolynomial | None)
        jet = self.network.jet(points)
        return (jet if self.base is None else jet + self.base.jet(points))[1:]

    def resolve(self, pieces: Pieces) -> Pieces:
        """Cut pieces for the coefficients of B*."""
        cells = self.context.form.cells
        return cells.tape.resolve(pieces, self._nodes, cells.data)[0]

    def split(self, pieces: Pieces) -> Pieces:
        """Cut pieces along the kinks of the network, and any further ones of w."""
        return self.network.split(
            self.base.split(pieces) if isinstance(self.base, Field) else pieces
        )

    def keep_sides(self, points: Points) -> None:
        """Let each group of some points stay on its centre's side of any jump."""
        self.network.keep_sides(points)

    def rules(self, region: Region, degree: int) -> Iterator[Rule]:
        """The network's rules, unless w has cuts of its own."""
        if isinstance(self.base, Field):
            return super().rules(region, degree)
        term = replace(region.load[0], entries=(0, 0))
        region = replace(region, operator=[term], load=[])
        return self.network.rules(region, degree - self.network.degree)

    def on_boundary(self) -> Field:
        """The upwind trace, if the forms have a flow."""
        reference = self.context.reference
        if reference.flow is None:
            return self
        if reference.prediction is not None:
            return reference.prediction.on_boundary()
        return UpwindTrace(reference.flow, reference.solution, reference.degree + 2)

    @property
    def jump_points(self) -> NDArray[np.float64]:
        """A point on the streamline of each ramp."""
        if isinstance(self.network, EnrichedNetwork):
            return self.network.get_buffer("breakpoints").numpy()
        return super().jump_points


@runtime_checkable
class _HasOwnOperator(Protocol):
    """A network whose B* takes more than the first derivatives that the forms hold."""

    def corrected(self, form: WeakForm, base: Any) -> Field: ...


def corrected(context: Context, network: Network, base: Any = None) -> Field:
    """The field w + B*r of a network r and a base w, which is zero by default."""
    if isinstance(base, PredictedField):
        # Traced values have corrected it, in place of the network.
        return base
    if isinstance(network, _HasOwnOperator):
        return network.corrected(context.form, base)
    return Corrected(context, network, base)


class _Flattened(Traced):
    """A solution whose data hold earlier ones. Integrals see a copy, to bound their cost."""

    def __init__(self, field: Corrected) -> None:
        def source(cells: NDArray, reference: NDArray) -> NDArray:
            places = torch.from_numpy(cells), torch.from_numpy(reference.copy())[:, :, None]
            points = Points(field.geometry, *places)
            parts = (field.values(points[batch])[:, 0] for batch in batches(len(cells), 8))
            return torch.cat([torch.zeros(0), *parts]).numpy()

        # Only the default test space has a tolerance, and its prediction has been made.
        prediction = field.context.reference._known
        aim = Aim() if prediction is None else Aim(prediction.task.tolerance)
        # The copy is data for a further solve, which adds an error of its own.
        super().__init__(Pointwise(field.geometry, source, field.context.degree), aim.stricter(2))
        self._field = field

    def within(self, cells: Tensor) -> Field:
        return self

    def on_boundary(self) -> Field:
        return self._field.on_boundary()

    @property
    def jump_points(self) -> NDArray[np.float64]:
        return self._field.jump_points


def flattened(field: Field) -> Field:
    """A field, or what stands for it if its operator holds an earlier solution."""
    return _Flattened(field) if isinstance(field, Corrected) and field.has_ancestors else field


class Clipped(Adjusted):
    """Another field, with its values kept within bounds."""

    def __init__(self, field: Field, bounds: Bounds) -> None:
        super().__init__(field)
        self._bounds = bounds

    def adjust(self, values: Tensor, points: Points) -> Tensor:
        """The values within the bounds."""
        return values.clamp(self._bounds.low, self._bounds.high)

    def on_boundary(self) -> Field:
        """The other's traces, within the bounds."""
        return Clipped(self.field.on_boundary(), self._bounds)

    def detached(self) -> Field:
        """The other's copy, within the bounds."""
        copy = self.field.detached()
        if copy is self.field:
            return self
        result = Clipped(copy, self._bounds)
        result.check = copy.check
        return result

    def within(self, cells: Tensor) -> Field:
        """The other's view of some cells, within the bounds."""
        return Clipped(self.field.within(cells), self._bounds)

    @property
    def jump_points(self) -> NDArray[np.float64]:
        """Those of the other field."""
        return self.field.jump_points
