"""The norm of test functions that are polynomials on polygons, and its Gram matrix.

With B*v = γv − div(βv) − div(κ∇v) on each polygon, the residual of the DG solution w is

    R(v) = ∫ (u − w) B*v + Σ_faces ∫ (F − F̂) [v] + (u − û) [σ(v)],

in the terms of ``fluxes``. So the norm adds the jumps of v and of σ(v) to ‖B*v‖², each over a
length ℓ that is a part of the thinner polygon's width. On the boundary, they give way to what v
leaves of the adjoint's condition.
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..backend.coupled_blocks import SHIFT, Blocks, definite_solver
from ..backend.linear import LinearSolver, SolverOptions
from ..backend.parallel import anywhere, total
from ..cells.shapes import Basis
from ..cutting.local_polynomials import apply, local_inverse, moments, times, times_rows
from ..cutting.pieces import Rule
from ..forms.integrand import pair
from .face_tables import add_moments, add_products, traces
from .fluxes import ratio
from .operator import Operator

# ℓ over the distance of a face from the centre of its polygon. More would raise the effectivity,
# and the share of the faces in what the norm bounds.
_LENGTH = 0.6
# Added to the diagonal, relative to it. A shift only shrinks the solution, so a bound stays one.
_SHIFT = 1e-13
# Steps of conjugate gradients that find a local residual. More gain little, and lose digits.
_STEPS = 12
# A loss below this fraction of the flow through a polygon is the rounding error of a divergence.
_NO_LOSS = 1e-10


class DualNorm:
    """The test functions of the degree after an operator's. All methods are collective.

    Attributes:
        images: ∫ B*v φ for all monomials v and φ of each polygon, shape (polygons, n, n).
        coupling: The same for the shape functions φ of a trial space.
        trial_moments: ∫ v φ for those.
    """

    def __init__(self, operator: Operator, trial: Basis, options: SolverOptions) -> None:
        self.operator, self.space, self._options = operator, operator.space, options
        self._integrate(trial)
        inner, outer, faces = operator.inner, operator.outer, self.space.faces
        volumes = inner.face.volumes
        theirs, conductance = faces.across(torch.stack([volumes, inner.conductance], 1)).unbind(1)
        scale = ratio(volumes + theirs, 2 * _LENGTH * volumes * theirs).sqrt()
        harmonic = 2 * ratio(conductance * inner.conductance, conductance + inner.conductance)
        speed = (inner.flow.abs() + faces.across(inner.flow.abs())) / 2
        self._inner = torch.cat(
            [speed + harmonic / _LENGTH, torch.ones_like(speed)], 1
        ) * scale.repeat(1, 2)
        self._signs = torch.tensor([-1.0, 1.0]).repeat_interleave(volumes.shape[1])[None]
        self._shares = torch.tensor(0.5)
        if inner.is_held is not None:
            # Each side of a fixed value is a boundary of its own, on which v alone counts.
            self._inner = self._inner * ~(inner.is_held & (self._signs > 0))
            self._signs, self._shares = self._signs * ~inner.is_held, 0.5 + 0.5 * inner.is_held
        stiffness = outer.flow.clamp(min=0) + outer.conductance / _LENGTH
        free = ratio(stiffness, outer.transfer + stiffness, 1).where(~outer.is_fixed, 0)
        value = (free * (outer.flow + outer.transfer)).where(~outer.is_fixed, stiffness)
        factors = torch.stack([value, free]) * ratio(1, _LENGTH * outer.face.volumes).sqrt()
        self._outer = (
            operator.tables[1].unflatten(2, (2, free.shape[1])) * factors.transpose(0, 1)[:, None]
        ).sum(2)
        self._whiten()

    def _adjoint(self, rule: Rule) -> dict[tuple[int, ...], Tensor]:
        """The factor in B* of each derivative in the local coordinates."""
        data, polygons, found = self.operator.coefficients, self.space.polygons, rule.labels
        geometry, tape, axes = data.geometry, data.cells.tape, range(data.geometry.tdim)
        assert found is not None
        slopes = [tape.derivative(data.nodes.velocity[i], i) for i in axes]
        slopes += [
            tape.derivative(data.nodes.diffusion[len(axes) * i + j], j) for i in axes for j in axes
        ]
        spreading, *growth = (
            data.on_polygons(slopes, polygons, rule, found).unflatten(0, (-1, len(axes))).sum(1)
        )
        velocity, diffusion = data.transport(polygons, rule, found)
        drift, units = velocity + torch.stack(growth), np.array(geometry.unit_orders)
        if not geometry.is_affine:
            for r, s in np.ndindex(len(axes), len(axes)):
                entry = (apply(diffusion, rule.inverse[r]) * rule.inverse[s]).sum(0)
                drift = drift - entry * rule.map_derivative(tuple(units[r] + units[s]))
        inverse = local_inverse(polygons, rule, found)
        reaction = data.values([data.nodes.reaction], rule)[0]
        factors = {(0,) * len(axes): reaction if data.conservative else reaction - spreading}
        factors |= zip(geometry.unit_orders, -apply(inverse, drift), strict=True)
        for r, s in zip(*np.triu_indices(len(axes)), strict=True):
            entry = (apply(diffusion, inverse[r]) * inverse[s]).sum(0)
            factors[tuple((units[r] + units[s]).tolist())] = -entry if r == s else -2 * entry
        return factors

    def _integrate(self, trial: Basis) -> None:
        space, has_loss = self.space, False
        self._volume, self.images = torch.zeros(2, *space.mass.shape)
        self.coupling = torch.zeros(*space.mass.shape[:2], trial.size)
        self.trial_moments = torch.zeros_like(self.coupling)
        for rule, table in zip(space.rules, (place.table for place in space.in_cells), strict=True):
            factors, found, shapes = self._adjoint(rule), rule.labels, trial.values(rule)
            assert found is not None
            image = space.powers.differentiate(table, factors)
            weighted = image * rule.weights
            self._volume.index_add_(0, found, pair(weighted, image))
            self.images.index_add_(0, found, moments(weighted, table))
            self.coupling.index_add_(0, found, moments(weighted, shapes))
            self.trial_moments.index_add_(0, found, moments(shapes * rule.weights, table).mT)
            has_loss |= bool(
                (image[0].abs().amax(1) > _NO_LOSS * image[1:3].abs().amax((0, 2))).any()
            )
        self._has_loss = anywhere(space.comm, has_loss)

    def _whiten(self) -> None:
        """Find a basis that is orthonormal on each polygon, and its table on the faces."""
        operator, owners = self.operator, self.space.inner.owners
        table, squares = operator.tables[0], torch.stack((self._inner**2).chunk(2, dim=1))
        factors = torch.eye(2)[:, :, None, None] * squares
        diagonal = add_products(self._volume.clone(), owners, table, factors, table)
        diagonal.index_add_(0, operator.outer.face.owners, self._outer @ self._outer.mT)
        diagonal.diagonal(dim1=1, dim2=2).mul_(1 + _SHIFT)
        self._factors, identity = torch.linalg.cholesky(diagonal), torch.eye(diagonal.shape[1])
        self._whitening = torch.linalg.solve_triangular(self._factors, identity, upper=False)
        self._table = times_rows(self._whitening.contiguous(), owners, table).mul_(
            self._inner[:, None]
        )

    @cached_property
    def _solver(self) -> LinearSolver:
        """The factors of the Gram matrix in that basis."""
        space, owners, table = self.space, self.space.inner.owners, self._table
        numbers = owners + (space.comm.exscan(len(self._factors)) or 0)
        columns = space.faces.across(numbers)
        upper = columns > numbers
        values = (table * self._signs[:, None])[upper] @ space.faces.across(table)[upper].mT
        blocks = Blocks(owners[upper], columns[upper], values)
        return definite_solver(space.comm, len(self._factors), blocks, self._options)

    def _multiply(self, x: Tensor) -> Tensor:
        """The same matrix times a vector, without assembling it."""
        owners, faces = self.space.inner.owners, self.space.faces
        theirs = faces.across(traces(self._table, owners, x)).mul_(self._signs)
        return add_moments((1 + SHIFT) * x, owners, self._table, theirs)

    def _dot(self, a: Tensor, b: Tensor) -> float:
        return float(total(self.space.comm, float(a.ravel() @ b.ravel())))

    def riesz(self, functional: Tensor) -> Tensor:
        """The Riesz representative of a functional."""
        solution = self._solver.solve(times(self._whitening, functional).numpy().ravel())
        return times(self._whitening.mT, torch.from_numpy(solution).reshape(functional.shape))

    def descend(
        self, functional: Tensor, start: Tensor | None = None, enough: float = math.inf
    ) -> Tensor:
        """Its local part, by a few steps of conjugate gradients.

        They begin at the best multiple of a start of any degree, if there is one, and end early
        once the result has a norm that is enough.
        """
        residual, previous = times(self._whitening, functional), math.inf
        x, energy = torch.zeros_like(residual), 0.0
        direction = 0 * x if start is None else times(self._factors.mT, start)
        for _ in range(1 + _STEPS):
            image = self._multiply(direction)
            if (curvature := self._dot(direction, image)) > 0:
                length = self._dot(residual, direction) / curvature
                x, residual = x.add(direction, alpha=length), residual.sub(image, alpha=length)
                energy += length**2 * curvature
            if energy > enough**2 or not (square := self._dot(residual, residual)):
                break
            direction, previous = residual.add(direction, alpha=square / previous), square
        return self._scaled(times(self._whitening.mT, x), functional)

    def _scaled(self, v: Tensor, functional: Tensor) -> Tensor:
        """The projection of a functional's representative onto one function."""
        parts = functional * v, self.energies(v)
        value, square = total(self.space.comm, [float(part.sum()) for part in parts])
        return v * (value / square if square > 0 else 0)

    def correction(self, defect: Tensor) -> Tensor:
        """The residual r of the DG solution, among those for which B*r keeps its mass balance.

        The defect vanishes on all polynomials of the solution's degree, so r is local.
        """
        weights = self.descend(defect)
        if not self._has_loss:
            return weights
        functional = times(self.images, self.space.project(self.images[:, 0]))
        direction = self.descend(functional)
        values = [float((functional * v).sum()) for v in (weights, direction)]
        lost, unit = total(self.space.comm, values)
        return self._scaled(weights - direction * (lost / unit if unit > 0 else 0), defect)

    def image(self, v: Tensor) -> Tensor:
        """The projection of B*v onto the monomials."""
        return self.space.project(times(self.images.mT, v))

    def energies(self, v: Tensor) -> Tensor:
        """The square of a function's norm on each polygon."""
        operator, owners = self.operator, self.space.inner.owners
        squares = (times(self._volume, v) * v).sum(1).clamp(min=0)
        own = traces(operator.tables[0], owners, v) * self._inner
        jumps = own + self._signs * self.space.faces.across(own)
        squares.index_add_(0, owners, (self._shares * jumps.square()).sum(1))
        owners = operator.outer.face.owners
        return squares.index_add(0, owners, (v[owners, None] @ self._outer).square().sum((1, 2)))
