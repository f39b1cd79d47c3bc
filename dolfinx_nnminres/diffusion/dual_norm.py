"""The norm of test functions that are polynomials on polygons, and its Gram matrix.

With B*v = γv − div(βv) − div(κ∇v) on each polygon, the residual of the DG solution w is

    R(v) = ∫ (u − w) B*v + Σ_faces ∫ (F − F̂) [v] + (u − û) [σ(v)],

in the terms of ``fluxes``. So the norm adds the jumps of v and of σ(v) to ‖B*v‖², each over a
length ℓ that is a part of the thinner polygon's width. On the boundary, they give way to what v
leaves of the adjoint's condition.
"""

import numpy as np
import torch
from torch import Tensor

from ..backend.coupled_blocks import Blocks, DefiniteSystem
from ..backend.linear import SolverOptions
from ..backend.parallel import anywhere, total
from ..cells.shapes import Basis
from ..cutting.local_polynomials import apply, local_inverse, moments
from ..cutting.pieces import Rule
from ..forms.weak_form import pair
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
        self.operator, self._options = operator, options
        self._integrate(trial)
        inner, outer, faces = operator.inner, operator.outer, operator.faces
        volumes = inner.face.volumes
        theirs, conductance = faces.across(torch.stack([volumes, inner.conductance], 1)).unbind(1)
        scale = ratio(volumes + theirs, 2 * _LENGTH * volumes * theirs).sqrt()
        harmonic = 2 * ratio(conductance * inner.conductance, conductance + inner.conductance)
        speed = (inner.flow.abs() + faces.across(inner.flow.abs())) / 2
        self._inner = torch.cat(
            [speed + harmonic / _LENGTH, torch.ones_like(speed)], 1
        ) * scale.repeat(1, 2)
        self._signs = torch.tensor([-1.0, 1.0]).repeat_interleave(volumes.shape[1])

        stiffness = outer.flow.clamp(min=0) + outer.conductance / _LENGTH
        free = ratio(stiffness, outer.transfer + stiffness, 1).where(~outer.is_fixed, 0)
        value = (free * (outer.flow + outer.transfer)).where(~outer.is_fixed, stiffness)
        factors = torch.stack([value, free]) * ratio(1, _LENGTH * outer.face.volumes).sqrt()
        self._outer = (
            operator.outer_table.unflatten(2, (2, free.shape[1])) * factors.transpose(0, 1)[:, None]
        ).sum(2)
        self._system = self._assemble()

    def _adjoint(self, rule: Rule) -> dict[tuple[int, ...], Tensor]:
        """The factor in B* of each derivative in the local coordinates."""
        data, polygons, found = self.operator.coefficients, self.operator.polygons, rule.labels
        geometry, tape, axes = data.geometry, data.cells.tape, range(data.geometry.tdim)
        assert found is not None
        slopes = [tape.derivative(data.velocity[i], i) for i in axes]
        slopes += [
            tape.derivative(data.diffusion[len(axes) * i + j], j) for i in axes for j in axes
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
        reaction = data.values([data.reaction], rule)[0]
        factors = {(0,) * len(axes): reaction if data.conservative else reaction - spreading}
        factors |= zip(geometry.unit_orders, -apply(inverse, drift), strict=True)
        for r, s in zip(*np.triu_indices(len(axes)), strict=True):
            entry = (apply(diffusion, inverse[r]) * inverse[s]).sum(0)
            factors[tuple((units[r] + units[s]).tolist())] = -entry if r == s else -2 * entry
        return factors

    def _integrate(self, trial: Basis) -> None:
        operator, has_loss = self.operator, False
        self._volume, self.images = torch.zeros(2, *operator.mass.shape)
        self.coupling = torch.zeros(*operator.load.shape, trial.size)
        self.trial_moments = torch.zeros_like(self.coupling)
        for rule, table in zip(operator.rules, operator.tables, strict=True):
            factors, found, shapes = self._adjoint(rule), rule.labels, trial.values(rule)
            assert found is not None
            image = operator.powers.differentiate(table, factors)
            weighted = image * rule.weights
            self._volume.index_add_(0, found, pair(weighted, image))
            self.images.index_add_(0, found, moments(weighted, table))
            self.coupling.index_add_(0, found, moments(weighted, shapes))
            self.trial_moments.index_add_(0, found, moments(shapes * rule.weights, table).mT)
            has_loss |= bool(
                (image[0].abs().amax(1) > _NO_LOSS * image[1:3].abs().amax((0, 2))).any()
            )
        self._has_loss = anywhere(operator.comm, has_loss)

    def _assemble(self) -> DefiniteSystem:
        """The Gram matrix, in a basis that is orthonormal on each polygon."""
        operator, owners = self.operator, self.operator.inner.face.owners
        table = operator.inner_table * self._inner[:, None]
        diagonal = self._volume.index_add(0, owners, table @ table.mT)
        diagonal.index_add_(0, operator.outer.face.owners, self._outer @ self._outer.mT)
        diagonal.diagonal(dim1=1, dim2=2).mul_(1 + _SHIFT)
        self._factors, identity = torch.linalg.cholesky(diagonal), torch.eye(diagonal.shape[1])
        self._whitening = torch.linalg.solve_triangular(self._factors, identity, upper=False)
        table = self._whitening[owners] @ table
        numbers = owners + (operator.comm.exscan(len(diagonal)) or 0)
        columns = operator.faces.across(numbers)
        upper = columns > numbers
        values = (table[upper] * self._signs) @ operator.faces.across(table)[upper].mT
        blocks = Blocks(owners[upper], columns[upper], values)
        return DefiniteSystem(operator.comm, len(diagonal), blocks, self._options)

    def riesz(self, functional: Tensor) -> Tensor:
        """The Riesz representative of a functional."""
        solution = self._system.solve((self._whitening * functional[:, None]).sum(2))
        return (self._whitening * solution[:, :, None]).sum(1)

    def descend(self, functional: Tensor, start: Tensor | None = None) -> Tensor:
        """Its local part, added to a start of any degree, by a few steps of conjugate gradients."""
        if start is not None:
            start = (self._factors[:, : start.shape[1]] * start[:, :, None]).sum(1)
        rhs = (self._whitening * functional[:, None]).sum(2)
        solution = self._system.descend(rhs, start, _STEPS)
        return self._scaled((self._whitening * solution[:, :, None]).sum(1), functional)

    def _scaled(self, v: Tensor, functional: Tensor) -> Tensor:
        """The projection of a functional's representative onto one function."""
        parts = functional * v, self.energies(v)
        value, square = total(self.operator.comm, [float(part.sum()) for part in parts])
        return v * (value / square if square > 0 else 0)

    def correction(self, defect: Tensor) -> Tensor:
        """The residual r of the DG solution, among those for which B*r keeps its mass balance.

        The defect vanishes on all polynomials of the solution's degree, so r is local.
        """
        weights = self.descend(defect)
        if not self._has_loss:
            return weights
        functional = (self.images * self.operator.project(self.images[:, 0])[:, None]).sum(2)
        direction = self.descend(functional)
        values = [float((functional * v).sum()) for v in (weights, direction)]
        lost, unit = total(self.operator.comm, values)
        return self._scaled(weights - direction * (lost / unit if unit > 0 else 0), defect)

    def image(self, v: Tensor) -> Tensor:
        """The projection of B*v onto the monomials."""
        return self.operator.project((self.images * v[:, :, None]).sum(1))

    def energies(self, v: Tensor) -> Tensor:
        """The square of a function's norm on each polygon."""
        operator, owners = self.operator, self.operator.inner.face.owners
        squares = ((self._volume * v[:, None]).sum(2) * v).sum(1).clamp(min=0)
        traces = (v[owners, None] @ operator.inner_table)[:, 0] * self._inner
        jumps = traces + self._signs * operator.faces.across(traces)
        squares.index_add_(0, owners, jumps.square().sum(1) / 2)
        owners = operator.outer.face.owners
        return squares.index_add(0, owners, (v[owners, None] @ self._outer).square().sum((1, 2)))
