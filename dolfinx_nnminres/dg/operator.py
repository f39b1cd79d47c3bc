"""The DG method for what is linear in one species: β·∇u − div(κ∇u) + γu = f, and the conditions."""

from collections.abc import Iterator
from functools import cached_property, partial

import torch
from torch import Tensor

from ..backend.dense_blocks import invert
from ..cutting.local_polynomials import LocalPoints, apply, congruent, unit_jets
from ..cutting.pieces import Rule
from .coefficients import Coefficients
from .fluxes import UNIT_TRACES, BoundaryFlux, InnerFlux
from .space import Space


def sources_of(space: Space, data: Coefficients) -> Tensor:
    """The functional of f and of the point sources, on the monomials of the next degree."""
    if data.nodes.source == data.tape.number(0):
        result = torch.zeros(len(space.polygons), space.next_size)
    else:
        result = space.moments_of_source(
            lambda rule: data.supplied(data.values([data.nodes.source], rule)[0], rule)
        )
    if data.positions is None:
        return result
    points = data.positions.corners()
    found = space.polygons.locate(points.cells, points.reference[:, :, 0])
    place = LocalPoints(space.polygons, points, found)
    return place.add_moments(result[None], data.magnitudes[None, None, :, None])[0]


def cell_form(data: Coefficients, place: LocalPoints) -> Tensor:
    """The weights of a rule, times the matrix that takes the jet of w to the factors of that of v.

    It has γ first, then β in its first row or column, and κ in the rest.
    """
    rule = place.points
    assert isinstance(rule, Rule)
    diffusion = congruent(place.inverse, data.diffusion(place)) * rule.weights
    form = torch.zeros(1 + len(diffusion), 1 + len(diffusion), *rule.shape)
    form[0, 0] = data.values([data.nodes.reaction], rule)[0] * rule.weights
    form[1:, 1:] = diffusion
    velocity = apply(place.inverse, data.velocity(place)) * rule.weights
    if data.conservative:
        form[1:, 0] = -velocity
    else:
        form[0, 1:] = velocity
    return form


class Operator:
    """The residual of the method on a space, for estimates of the error and for derivatives.

    Autograd can follow it, both to the function and to the data. Methods are collective.

    Attributes:
        in_cells: The ``cell_form`` on each rule.
    """

    def __init__(self, space: Space, coefficients: Coefficients) -> None:
        self.space = space
        self.coefficients = coefficients
        self.inner = InnerFlux(coefficients, space.faces, space.inner, space.degree)
        self.outer = BoundaryFlux(coefficients, space.outer, space.degree)
        self.in_cells = [cell_form(coefficients, place) for place in space.in_cells]

    @cached_property
    def _sources(self) -> Tensor:
        return sources_of(self.space, self.coefficients)

    def residual(self, w: Tensor, size: int | None = None, has_load: bool = True) -> Tensor:
        """The functionals load − A w, for functions of shape (k, polygons, n).

        Args:
            w: The functions.
            size: The number of monomials that test them. The default is n.
            has_load: Whether sources and boundary values count.
        """
        space = self.space
        size = size or self.space.size

        def parts() -> Iterator[tuple]:
            for place, form in zip(space.in_cells, self.in_cells, strict=True):
                yield place, place.apply(form, w)
            for side in self.inner, self.outer:
                fluxes = side.fluxes(*side.traces(w), has_load)
                yield side.face, torch.stack(fluxes, dim=1), side.to_traces

        applied = space.functional(parts(), len(w), size)
        return self._sources[:, :size] - applied if has_load else -applied

    @cached_property
    def losses(self) -> Tensor:
        """∫ γ v for each monomial v, shape (polygons, n)."""
        space = self.space
        rates = (form[:1, :1] for form in self.in_cells)
        return space.functional(zip(space.in_cells, rates, strict=True), 1, space.size)[0]

    @cached_property
    def next_inverses(self) -> Tensor:
        """The inverses of the matrix's blocks within each polygon, for the next degree."""
        space = self.space

        def parts() -> Iterator[tuple[LocalPoints, Tensor, Tensor]]:
            for place, form in zip(space.in_cells, self.in_cells, strict=True):
                yield place, unit_jets(len(form)), form
            values, slopes = UNIT_TRACES
            alone = partial(self.inner.fluxes, is_alone=True)
            for side, fluxes in (self.inner, alone), (self.outer, self.outer.fluxes):
                densities = side.densities(*fluxes(values, slopes, has_load=False))
                yield side.face, densities, side.to_traces

        blocks = space.blocks(parts(), space.next_size)
        invert(blocks.numpy())
        return blocks
