"""The first-order equation that a weak form stands for."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property

import basix
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..backend.parallel import anywhere, largest
from ..cells.geometry import Points, batches
from ..cells.polynomials import monomials
from ..cutting import Pieces
from ..forms.reading import Term
from ..forms.weak_form import Integrand, WeakForm

Array = NDArray[np.float64]

# The highest degree of the polynomials that stand in for the data while tracing.
_FIT_DEGREE = 5
# Where they miss the data by more than this fraction, the forms themselves are evaluated.
_FIT_TOLERANCE = 1e-8
#: A normal velocity below this fraction of the speed nearby is a wall's rounding error.
WALL = 1e-9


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
    """A few fields on each cell as polynomials in NumPy, which a step of the tracer can afford.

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


class Flow:
    """β·∇u + σu = f, read from a weak form with B*v = cv − β·∇v, so that σ = c + div β."""

    def __init__(self, form: WeakForm) -> None:
        self.form, self.geometry = form, form.geometry
        tape = form.cells.tape
        #: The terms of B* that hold the velocity.
        self.velocity_terms = [term for term in form.cells.operator if term.entries[0]]
        self._undifferentiated = [term for term in form.cells.operator if not term.entries[0]]
        slopes = ((t, tape.derivative(t.node, t.entries[0] - 1)) for t in self.velocity_terms)
        self._reaction = self._undifferentiated + [
            replace(term, entries=(0, 0), node=tape.product(tape.number(-1), slope))
            for term, slope in slopes
        ]

    def _scalar(self, terms: Sequence[Term], points: Points) -> Tensor:
        values = self.form.cells.evaluate(terms, points).values()
        return sum(values, torch.zeros(())).expand(points.shape)

    def direction(self, points: Points) -> Tensor:
        """β, shape (tdim, P, Q)."""
        return -Integrand(self.form.cells, points).direction()

    def velocity(self, points: Points) -> Tensor:
        """β in reference coordinates, shape (tdim, P, Q)."""
        return (points.inverse * self.direction(points)).sum(1)

    def reaction(self, points: Points) -> Tensor:
        """σ, shape (P, Q)."""
        return self._scalar(self._reaction, points)

    def loss(self, points: Points) -> Tensor:
        """The rate c = B*1 at which the integral of u is lost, shape (P, Q)."""
        return self._scalar(self._undifferentiated, points)

    def source(self, points: Points) -> Tensor:
        """f, shape (P, Q)."""
        return self._scalar(self.form.cells.load, points)

    def boundary_load(self, points: Points) -> Tensor:
        """|β·n| g at points on the boundary, shape (P, Q)."""
        values = self.form.boundary.evaluate(self.form.boundary.load, points).values()
        return sum(values, torch.zeros(())).expand(points.shape)

    def influx(self, points: Points) -> Tensor:
        """−β·n at points on facets, or zero where that is a rounding error, shape (P, Q)."""
        direction = self.direction(points)
        flux = -(direction * points.normal).sum(0)
        centre = self.geometry.corners.mean(0)[:, None, None]
        nearby = self.direction(Points(self.geometry, points.cells, centre))
        speed = direction.abs().amax(0).maximum(nearby.abs().amax(0))
        return flux.where(flux.abs() > WALL * speed, 0)

    def inflow(self, points: Points) -> Tensor:
        """G at points on the boundary, or NaN where nothing enters, shape (P, Q)."""
        influx = self.influx(points)
        return (self.boundary_load(points) / influx).where(influx > 0, torch.nan)

    def facet_pieces(self) -> Pieces:
        """The facets of the cells in which β switches, cut where it does. Collective."""
        region, nodes = self.form.cells, [term.node for term in self.velocity_terms]
        marked = torch.zeros_like(self.geometry.exterior)
        marked[region.pieces.cells] = bool(region.tape.level_sets(nodes))
        return region.tape.resolve(Pieces.of_facets(self.geometry, marked), nodes, region.data)[0]

    @cached_property
    def fitted_velocity(self) -> FittedField:
        """The velocity, for the tracer. Collective."""
        return FittedField(self.form, self.velocity_terms, self.velocity)

    @cached_property
    def fitted_data(self) -> FittedField:
        """σ and f, for the tracer. Collective."""

        def both(points: Points) -> Tensor:
            # Otherwise the rounding errors of c + div β would pass for rough data.
            reaction, floor = (
                self.reaction(points),
                1e-12 * self.velocity(points).abs().amax((0, 2)),
            )
            reaction = reaction.where(reaction.abs() > floor[:, None], 0)
            return torch.stack([reaction, self.source(points)])

        return FittedField(self.form, [*self._reaction, *self.form.cells.load], both)


def flow_of(form: WeakForm) -> Flow | None:
    """The flow, if a form is that of transport with all its outflow in ``fixed``. Collective."""
    loads = [term for region in form.regions for term in region.load]
    if not form.is_transport or form.boundary.inner or any(term.entries[0] for term in loads):
        return None
    flow, pieces = Flow(form), form.boundary.pieces
    influx = flow.influx(pieces.rule(2))
    open_influx = influx[~form.fixed[pieces.cells, pieces.labels]]
    leak = largest(form.comm, -open_influx)
    return flow if leak <= WALL * largest(form.comm, influx.abs()) else None
