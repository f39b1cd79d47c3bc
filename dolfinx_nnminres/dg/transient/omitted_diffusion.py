"""What it costs to trace a solution without its diffusion.

In a time t, a jump J of length L should have been smeared over the width w = √(2κt/s). The sharp
one differs from that error function by (√2 − 1) / √π × J² L w, in the square. The jumps are read
from the samples of a state, so nothing more is traced.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...backend.parallel import largest, total
from ...cells.geometry import Geometry, Points
from ...cutting.interfaces import FacePoints, Interfaces
from ...cutting.local_polynomials import LocalPoints, exponents
from ...cutting.polygons import Polygons
from ...forms.fields import Adjusted, Field
from ...runs.state import Samples
from ..adapt.indicators import OF_JUMP

# By dimension: the mean length of a jump in a cell, as a fraction of the cell's volume over h.
_LENGTH = {1: 1.0, 2: 0.6}
# At a facet, a polynomial that is fitted to a jump is off by up to so many times its rms misfit.
_AT_FACET = 3


class Profile(NamedTuple):
    """How a sampled function varies. Tensors have an entry for each cell, or for each inner face.

    Attributes:
        variations: Its squared distance from its mean.
        misfits: Its squared distance from polynomials, which only jumps and thin features have.
        ranges: The squared range of that misfit, which is about any jump, times the volume.
        jumps: Its jump at the points of each face.
        norm: Its norm over all ranks.
        varying: The norm of its distance from its mean over all ranks.
    """

    variations: Tensor
    misfits: Tensor
    ranges: Tensor
    jumps: Tensor
    norm: float
    varying: float


class Smearing:
    """Estimates what diffusion would do to sampled functions. It is collective.

    A diffusion is given by its ``variances``: w² along each axis of the mesh.
    """

    def __init__(self, geometry: Geometry, degree: int) -> None:
        self._geometry = geometry
        self._polygons = Polygons.whole(geometry)
        self._size = len(exponents(geometry.tdim, degree))
        cells = torch.arange(geometry.num_cells)
        centres = Points(geometry, cells, self._polygons.centres.T[:, :, None])
        self._inverses = centres.inverse.expand(-1, -1, len(cells), 1)[..., 0]

    @cached_property
    def _faces(self) -> Interfaces:
        return Interfaces(self._polygons)

    @cached_property
    def _inner(self) -> FacePoints:
        return self._faces.inner(3)

    def _fit(self, samples: Samples) -> tuple[list[LocalPoints], Tensor]:
        """The points of some samples, and the closest polynomials, shape (1, cells, n)."""
        count = self._geometry.num_cells
        mass = torch.zeros(count, self._size, self._size)
        moments = torch.zeros(1, count, self._size)
        places = [LocalPoints(self._polygons, rule, rule.cells) for rule, _ in samples]
        for place, (rule, values) in zip(places, samples, strict=True):
            place.add_products(mass, rule.weights[None, None], torch.ones(1, 1, 1, 1))
            place.add_moments(moments, (values * rule.weights)[None, None])
        return places, torch.linalg.solve(mass, moments[0])[None]

    def profile(self, samples: Samples) -> Profile:
        """That of a function. Each cell must be one group of one rule."""
        geometry = self._geometry
        volumes = geometry.cell_volumes
        places, fit = self._fit(samples)
        means, variations, misfits, ranges = torch.zeros(4, geometry.num_cells)
        for place, (rule, values) in zip(places, samples, strict=True):
            cells = rule.cells
            weights = rule.weights.expand(rule.shape)
            means[cells] = (values * weights).sum(1) / weights.sum(1)
            variations[cells] = ((values - means[cells, None]) ** 2 * weights.abs()).sum(1)
            rests = values - place.values(fit)[0]
            misfits[cells] = (rests**2 * weights.abs()).sum(1)
            ranges[cells] = (rests.amax(1) - rests.amin(1)) ** 2 * volumes[cells]
        traces = self._inner.values(fit)[0]
        noise = _AT_FACET * (misfits / volumes).sqrt()[self._inner.owners, None]
        across = self._faces.across
        jumps = ((traces - across(traces)).abs() - noise - across(noise)).clamp(min=0)
        mass, volume = total(geometry.comm, [means @ volumes, volumes.sum()])
        square = variations.sum() + (means - mass / volume) ** 2 @ volumes
        varying = math.sqrt(total(geometry.comm, square))
        norm = math.hypot(varying, mass / math.sqrt(volume))
        return Profile(variations, misfits, ranges, jumps, norm, varying)

    def widths(self, variances: np.ndarray) -> Tensor:
        """The largest w / h of each cell."""
        squares = self._inverses**2 * torch.from_numpy(variances)[:, None]
        return squares.sum(1).amax(0).sqrt()

    def widest(self, variances: np.ndarray) -> float:
        """The largest w / h of any cell."""
        return largest(self._geometry.comm, self.widths(variances))

    def in_cells(self, profile: Profile, variances: np.ndarray) -> Tensor:
        """The squared cost of the jumps inside each cell. A feature loses no more than it has."""
        lengths = _LENGTH[self._geometry.tdim] * self.widths(variances)
        return (OF_JUMP * profile.ranges * lengths).minimum(profile.misfits)

    def at_jumps(self, profile: Profile, variances: np.ndarray) -> Tensor:
        """The same with the jumps along its facets, which it shares with its neighbours."""
        areas = self._inner.areas
        bands = (areas**2 * torch.from_numpy(variances)[:, None, None]).sum(0).sqrt()
        squares = OF_JUMP / 2 * (profile.jumps**2 * bands).sum(1)
        return self.in_cells(profile, variances).index_add(0, self._inner.owners, squares)

    def at_kinks(self, profile: Profile, variances: np.ndarray) -> Tensor:
        """The same for kinks, and for slopes at walls. A smooth function loses less still."""
        return profile.variations * self.widths(variances) ** 3


class Shifted(Adjusted):
    """Another field, plus a number on each cell."""

    def __init__(self, field: Field, shifts: Tensor) -> None:
        super().__init__(field)
        self._shifts = shifts

    def adjust(self, values: Tensor, points: Points) -> Tensor:
        """Its values at some points, from the other's."""
        return values + self._shifts[points.cells, None]

    def on_boundary(self) -> Field:
        """The other's traces, shifted as their cells are. Collective."""
        return Shifted(self.field.on_boundary(), self._shifts)
