"""The DG method for what is linear in one species: β·∇u − div(κ∇u) + γu = f, and the conditions."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from ..backend.dense_blocks import invert
from ..backend.parallel import anywhere, total
from ..cutting.local_polynomials import LocalPoints, apply, congruent, unit_jets
from ..cutting.pieces import Rule
from ..forms.walls import WALL
from .coefficients import Coefficients
from .fluxes import UNIT_TRACES, BoundaryFlux, InnerFlux
from .space import Space

#: Tells whether any of some nodes has other values than before.
Changed = Callable[[Sequence[int]], bool]


class Operator:
    """The residual of the method on a space, and the blocks of its matrix. Methods are collective.

    Autograd can follow the residual, both to the function and to the data.

    Attributes:
        in_cells: On each rule, the weights times the matrix that takes the jet of w to the factors
            of the jet of v. It has γ first, then β in its first row or column, and κ in the rest.
    """

    def __init__(self, space: Space, coefficients: Coefficients) -> None:
        self.space = space
        self.coefficients = coefficients
        self.inner = InnerFlux(coefficients, space.faces, space.inner, space.degree)
        self.outer = BoundaryFlux(coefficients, space.outer, space.degree)
        self.in_cells = []
        for rule, place in zip(space.rules, space.in_cells, strict=True):
            diffusion = congruent(place.inverse, coefficients.diffusion(place))
            self.in_cells.append(self._with_flow(rule, place, diffusion * rule.weights))

    def _with_flow(self, rule: Rule, place: LocalPoints, diffusion: Tensor) -> Tensor:
        data = self.coefficients
        form = torch.zeros(1 + len(diffusion), 1 + len(diffusion), *rule.shape)
        form[0, 0] = data.values([data.nodes.reaction], rule)[0] * rule.weights
        form[1:, 1:] = diffusion
        velocity = apply(place.inverse, data.velocity(place)) * rule.weights
        if data.conservative:
            form[1:, 0] = -velocity
        else:
            form[0, 1:] = velocity
        return form

    def at(self, coefficients: Coefficients, changed: Changed) -> "Operator":
        """The same for other data. It shares all that does not depend on what has changed."""
        space = self.space
        nodes = coefficients.nodes
        if changed(nodes.diffusion):
            return Operator(space, coefficients)
        # The copy shares whatever has been computed by then.
        _ = self.load, self.losses
        if not torch.is_grad_enabled():
            _ = self.outflow_table, self.given_outflows, self.directions, self.expansion
            _ = self.fingerprint, self.local_blocks
        result = copy.copy(self)
        stale = ["load"]
        result.coefficients = coefficients
        if changed(nodes.in_matrix):
            result.inner = self.inner.with_flow(coefficients)
            result.outer = self.outer.with_flow(coefficients)
            diffusions = (form[1:, 1:] for form in self.in_cells)
            result.in_cells = list(map(result._with_flow, space.rules, space.in_cells, diffusions))
            stale += ["_boundary_load", "given_outflows", "outflow_table", "directions"]
            stale += ["fingerprint", "next_inverses", "expansion", "hybrid_blocks", "local_blocks"]
            stale += ["losses"] * changed([nodes.reaction])
        elif changed(nodes.on_boundary):
            result.outer = copy.copy(self.outer)
            result.outer.take_values(coefficients)
            stale += ["_boundary_load", "given_outflows"]
        stale += ["sources"] * changed([nodes.source, *nodes.given["point_sources"]])
        for name in stale:
            vars(result).pop(name, None)
        return result

    @cached_property
    def sources(self) -> Tensor:
        """The functional of f and of the point sources, on the monomials of the next degree."""
        data = self.coefficients
        space = self.space
        result = space.moments_of_source(
            lambda rule: data.supplied(data.values([data.nodes.source], rule)[0], rule)
        )
        if data.positions is None:
            return result
        points = data.positions.corners()
        found = space.polygons.locate(points.cells, points.reference[:, :, 0])
        place = LocalPoints(space.polygons, points, found)
        return place.add_moments(result[None], data.magnitudes[None, None, :, None])[0]

    @cached_property
    def _boundary_load(self) -> Tensor:
        space = self.space
        zero = torch.zeros(1, *self.outer.flow.shape)
        given = [(space.outer, torch.stack(self.outer.fluxes(zero, zero), 1), self.outer.to_traces)]
        return -space.functional(given, 1, space.size)[0]

    @cached_property
    def load(self) -> Tensor:
        """The residual of the function that is zero, except for fixed values inside the mesh."""
        return self.sources[:, : self.space.size] + self._boundary_load

    def residual(self, w: Tensor, size: int | None = None, has_load: bool = True) -> Tensor:
        """The functionals load − A w, for functions of shape (k, polygons, n).

        It works with differences and fluxes, not with the matrix. So what leaves one polygon enters
        the next, whatever rounding does to the matrix of a stiff problem.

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
        return self.sources[:, :size] - applied if has_load else -applied

    @cached_property
    def losses(self) -> Tensor:
        """∫ γ v for each monomial v, shape (polygons, n)."""
        space = self.space
        rates = (form[:1, :1] for form in self.in_cells)
        return space.functional(zip(space.in_cells, rates, strict=True), 1, space.size)[0]

    def outflows(self, side: InnerFlux | BoundaryFlux, w: Tensor, has_load: bool) -> Tensor:
        """The whole flux out of each face's polygon, for a function of shape (1, polygons, n)."""
        return self._whole_flux(side, *side.traces(w), has_load)[0].sum(1)

    def _whole_flux(
        self, side: InnerFlux | BoundaryFlux, u: Tensor, slopes: Tensor, has_load: bool
    ) -> Tensor:
        flux = side.fluxes(u, slopes, has_load)[0]
        return flux if self.coefficients.conservative else flux + side.flow * u

    @cached_property
    def outflow_table(self) -> np.ndarray:
        """That flux through each face on the boundary, for each monomial and without the load."""
        side = self.outer
        operator = side.densities(
            *self._whole_flux(side, UNIT_TRACES[0], UNIT_TRACES[1], False)[:, None]
        )
        return side.face.table(operator, self.space.size)[0].sum(1).numpy()

    @cached_property
    def given_outflows(self) -> np.ndarray:
        """That flux for the function that is zero."""
        zero = torch.zeros(1, *self.outer.flow.shape)
        return self._whole_flux(self.outer, zero, zero, True)[0].sum(1).numpy()

    @cached_property
    def expansion(self) -> np.ndarray:
        """∫ v div β for each monomial v, with any jumps of β·n, shape (polygons, n).

        That is the mass which the advective form makes. It comes from β alone, and not from the
        fluxes, so the balance can check those.
        """
        space = self.space
        inner = self.inner
        gaps = inner.flow + space.faces.across(inner.flow)
        of_value, of_slope = inner.share_of_trace(*UNIT_TRACES)[:, None]
        parts = [
            (place, -torch.cat([0 * form[:1, :1], form[:1, 1:]], dim=1))
            for place, form in zip(space.in_cells, self.in_cells, strict=True)
        ]
        parts.append((inner.face, inner.densities(inner.flow - gaps * of_value, -gaps * of_slope)))
        parts.append((self.outer.face, self.outer.flow[None, None]))
        return space.functional(parts, 1, space.size)[0].numpy()

    @cached_property
    def directions(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether fluid enters by each face on the boundary, and whether that is beside the point.

        It is on a wall, and where the total flux is given.
        """
        outer = self.outer
        flow = outer.flow.numpy().sum(1)
        is_wall = np.abs(flow) <= WALL * outer.stiffness.numpy().sum(1)
        return flow < 0, is_wall | outer.is_total.numpy()[:, 0]

    @cached_property
    def fingerprint(self) -> np.ndarray:
        """Sums over all ranks that two operators share only if they have the same matrix."""
        parts = [(form[0, 0], form[0, 1:] + form[1:, 0], form[1:, 1:]) for form in self.in_cells]
        rows = np.reshape([fingerprint(part) for own in parts for part in own], (-1, 3))
        sums = *(_weights(len(rows)).numpy() @ rows), fingerprint(self.outer.transfer)
        return total(self.space.comm, sums)

    def _blocks(self, inner_fluxes: Callable[..., tuple[Tensor, Tensor]], size: int) -> Tensor:
        """The matrix of each polygon, given F̂ and û − w on inner faces as functions of traces."""
        space = self.space

        def parts() -> Iterator[tuple[LocalPoints, Tensor, Tensor]]:
            for place, form in zip(space.in_cells, self.in_cells, strict=True):
                yield place, unit_jets(len(form)), form
            outer_fluxes = partial(self.outer.fluxes, has_load=False)
            for side, fluxes in (self.inner, inner_fluxes), (self.outer, outer_fluxes):
                yield side.face, side.densities(*fluxes(*UNIT_TRACES)), side.to_traces

        return space.blocks(parts(), size)

    def diagonal(self, size: int) -> Tensor:
        """The matrix's blocks within each polygon, for so many monomials: (polygons, n, n)."""
        return self._blocks(partial(self.inner.fluxes, has_load=False, is_alone=True), size)

    @cached_property
    def local_blocks(self) -> np.ndarray | None:
        """The whole matrix, if nothing passes between polygons on any rank."""
        moves = self.inner.flow.any() or self.inner.penalty.any()
        return None if anywhere(self.space.comm, moves) else self.diagonal(self.space.size).numpy()

    @cached_property
    def next_inverses(self) -> Tensor:
        """The inverses of those blocks for the next degree."""
        invert((blocks := self.diagonal(self.space.next_size)).numpy())
        return blocks

    @cached_property
    def hybrid_blocks(self) -> tuple[Tensor, Tensor, Tensor]:
        """The matrix, with û as further unknowns.

        Returns:
            The block of each polygon for û = 0. Then two tables of shape (F, Q, n): what a unit û
            at each point adds to its polygon's rows, and what the monomials add to û.
        """
        inner = self.inner
        size = self.space.size
        zero = torch.zeros(1, 1, 1)
        of_trace = inner.densities(*inner.with_trace(zero, zero, torch.ones_like(inner.flow)))
        share = inner.densities(*inner.share_of_trace(*UNIT_TRACES)[:, None])
        rows, columns = (inner.face.table(operator, size)[0] for operator in (of_trace, share))
        return self._blocks(partial(inner.with_trace, trace=0.0), size), rows, columns


def fingerprint(array: Tensor) -> float:
    """A sum of the entries with weights that follow no pattern of a mesh."""
    rows = array.detach().flatten(0, -2)
    return float(_weights(len(rows)) @ (rows @ _weights(rows.shape[1]) ** 2))


@lru_cache(maxsize=16)
def _weights(count: int) -> Tensor:
    return 1 + (torch.arange(count) * np.sqrt(2)).frac()
