"""A solution on polygons as a field, with the traces that its numerical fluxes use."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..cells.geometry import Points
from ..cutting import Pieces, Rule
from ..cutting.interfaces import FacePoints
from ..cutting.local_polynomials import PolygonFunction
from ..forms.fields import Field
from ..forms.region import Region
from .coefficients import Coefficients, polygon_rules
from .fluxes import BoundaryFlux, ratio
from .system import System


class OnPolygons(Field):
    """A polynomial on each polygon.

    Args:
        function: The polynomials.
        boundary: What integrals over the boundary see, if not these.
    """

    has_gradient = True

    def __init__(self, function: PolygonFunction, boundary: Field | None = None) -> None:
        self.function = function
        self._polygons = function.polygons
        self._boundary = boundary
        self.geometry = self._polygons.geometry
        self.degree = function.degree

    def values(self, points: Points) -> Tensor:
        """Values, shape (P, Q)."""
        return self.function(points)

    def gradient(self, points: Points) -> Tensor:
        """Derivatives within the polygons, shape (tdim, P, Q)."""
        return self.function.jet(points)[1:]

    def split(self, pieces: Pieces) -> Pieces:
        """Clip pieces to the polygons."""
        return self._polygons.split(pieces)[0]

    def keep_sides(self, points: Points) -> None:
        """Let each group of some points count to the polygon of its centre."""
        self._polygons.assign(points)

    def rules(self, region: Region, degree: int) -> Iterator[Rule]:
        """Rules on a region that follow the polygons."""
        return polygon_rules(self._polygons, region, degree)

    def on_boundary(self) -> Field:
        """The traces of a conservative flux."""
        return self._boundary or self


class NumericalTraces(OnPolygons):
    """The DG solution on the boundary: û, and a gradient whose κ∇u·n is σ̂.

    With these, the flux β·n u − κ∇u·n as a user writes it is the one that the method conserves.
    """

    def __init__(self, w: PolygonFunction, coefficients: Coefficients) -> None:
        super().__init__(w)
        self._coefficients = coefficients

    def resolve(self, pieces: Pieces) -> Pieces:
        """Cut pieces of facets where the boundary data switch or have layers."""
        data = self._coefficients
        return data.tape.resolve(pieces, data.boundary_nodes, data.cells.data)[0]

    def _jet(self, points: Points) -> Tensor:
        polygons = self._polygons
        count, each = points.shape
        assert points.labels is not None
        found = points.tables.get(polygons)
        if found is None:
            reference = points.reference.expand(-1, count, each).flatten(1)
            cells, facets = (a.repeat_interleave(each) for a in (points.cells, points.labels))
            points = Points(self.geometry, cells, reference[:, :, None], facets)
            found = polygons.locate(cells, reference)
        face = FacePoints.on_facets(polygons, found, points)
        flux = BoundaryFlux(self._coefficients, face, self.degree)
        jet = self.function.on(face, 1 + self.geometry.tdim)
        slopes = flux.traces(self.function.coefficients[None])[1][0]
        gap, wanted = flux.numerical(jet[0], slopes)
        gradient = jet[1:] + face.areas * ratio(wanted - slopes, flux.conductance * face.volumes)
        return torch.cat([jet[:1] + gap, gradient]).reshape(len(jet), count, each)

    def values(self, points: Points) -> Tensor:
        """û, shape (P, Q)."""
        return self._jet(points)[0]

    def gradient(self, points: Points) -> Tensor:
        """The gradient, with the part along the normal that gives σ̂."""
        return self._jet(points)[1:]


def fields_of(system: System, w: Tensor) -> list[OnPolygons]:
    """The field of each species, with its traces."""
    data = system.data if system.has_linear_transport else system.data_at(w)
    pairs = zip(map(system.space.function, w), system.species, strict=True)
    return [
        OnPolygons(function, NumericalTraces(function, own.at(data))) for function, own in pairs
    ]
