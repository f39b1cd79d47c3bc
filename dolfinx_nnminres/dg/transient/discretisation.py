"""The DG method of one degree, with the tables and factors that it keeps between steps."""

from collections.abc import Sequence
from typing import Any

import torch

from ...cutting.interfaces import Interfaces
from ...cutting.polygons import Polygons
from ..coefficients import Coefficients
from ..newton import Newton
from ..space import Space
from .semidiscrete import Semidiscrete


class Discretisation:
    """All methods are collective.

    Attributes:
        floors: Those of the species, which all its systems share.
        latest: The equation that was asked for last.
    """

    def __init__(self, degree: int, newton: Newton, species: int, clock: Any) -> None:
        self.degree = degree
        self.newton = newton
        self.floors = torch.zeros(species)
        self.latest: Semidiscrete | None = None
        self._clock = clock

    def equation(
        self, species: Sequence[Coefficients], polygons: Polygons, faces: Interfaces | None = None
    ) -> Semidiscrete:
        """The equation on some polygons, whose faces may be known."""
        latest = self.latest
        if latest is not None and latest.space.polygons is polygons:
            if latest.species is species:
                return latest
            space = latest.space.for_data(species[0])
        else:
            self.newton.clear()
            space = Space(polygons, self.degree, species[0], False, faces)
        self.latest = Semidiscrete(space, species, self.floors, self._clock)
        return self.latest
