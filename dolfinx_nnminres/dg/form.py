"""What results need to know of one species of a problem that the DG method solves."""

from collections.abc import Sequence

from ..forms.weak_form import WeakForm
from .coefficients import Coefficients
from .dual_norm import DualNorm


class DiffusionForm(WeakForm):
    """An ultraweak form in the optimal norm, whose B* has second derivatives and terms on faces.

    The terms of a ``Region`` can hold neither. So its regions serve for quadrature alone.

    Attributes:
        species: The data of all species.
        index: The place of its own among them.
        norm: The test norm, once a solver has chosen the polygons.
    """

    norm: DualNorm

    def __init__(self, species: Sequence[Coefficients], index: int) -> None:
        own, self.species, self.index = species[index], species, index
        self.geometry, self.comm, self.data = own.geometry, own.geometry.comm, own.cells.data
        self.cells, self.boundary = own.cells, own.boundary
        self.unresolved, self.regions = own.unresolved, [self.cells]
        self.ultraweak, self.is_energy, self.is_transport = True, False, False
