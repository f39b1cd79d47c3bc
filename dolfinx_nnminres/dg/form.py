"""What results need to know of a problem with diffusion."""

from ..forms.weak_form import WeakForm
from .coefficients import Coefficients
from .dual_norm import DualNorm


class DiffusionForm(WeakForm):
    """An ultraweak form in the optimal norm, whose B* has second derivatives and terms on faces.

    The terms of a ``Region`` can hold neither. So its regions serve for quadrature alone.

    Attributes:
        coefficients: The data.
        norm: The test norm, once a solver has chosen the polygons.
    """

    norm: DualNorm

    def __init__(self, coefficients: Coefficients) -> None:
        self.coefficients, self.geometry = coefficients, coefficients.geometry
        self.comm, self.data = self.geometry.comm, coefficients.cells.data
        self.cells, self.boundary = coefficients.cells, coefficients.boundary
        self.unresolved, self.regions = coefficients.unresolved, [self.cells]
        self.ultraweak, self.is_energy, self.is_transport = True, False, False
