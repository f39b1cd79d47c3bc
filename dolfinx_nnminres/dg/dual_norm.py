"""The norm of test functions that are polynomials on polygons, and its Gram matrix.

With B*v = γv − div(βv) − div(κ∇v) on each polygon, the residual of the DG solution w is

    R(v) = ∫ (u − w) B*v + Σ_faces ∫ (F − F̂) [v] + (u − û) [σ(v)],

in the terms of ``fluxes``. So the norm adds the jumps of v and of σ(v) to ‖B*v‖², each over a
length ℓ that is a part of the thinner polygon's width. On the boundary, they give way to what v
leaves of the adjoint's condition.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from ..backend.coupled_blocks import Blocks, definite_solver
from ..backend.dense_blocks import cholesky, times, transposed_times
from ..backend.linear import LinearSolver, SolverOptions
from ..backend.parallel import anywhere, total
from ..backend.rounding import ACCUMULATED, NOISE
from ..cutting.local_polynomials import LocalPoints, apply, congruent
from ..forms.weak_form import WeakForm
from .coefficients import Coefficients
from .fluxes import ratio
from .operator import Operator

# ℓ over the distance of a face from the centre of its polygon. More would raise the effectivity,
# and the share of the faces in what the norm bounds.
_LENGTH = 0.6
# Steps of conjugate gradients that find a local residual. More gain little, and lose digits.
_STEPS = 12
# They end once one adds less than this share of the squared norm.
_GAIN = 0.004
# In a series of solves, they would else cost more than the solve does.
_GAIN_IN_SERIES = 0.06


class DualNorm:
    """The test functions of the degree after an operator's. All methods are collective."""

    def __init__(self, operator: Operator, options: SolverOptions, is_in_series: bool) -> None:
        self.operator = operator
        self.space = operator.space
        self._options = options
        self._gain = _GAIN_IN_SERIES if is_in_series else _GAIN
        self._adjoints = [self._adjoint(place) for place in self.space.in_cells]
        inner = operator.inner
        outer = operator.outer
        faces = self.space.faces
        volumes = inner.face.volumes
        theirs, conductance = faces.across(torch.stack([volumes, inner.conductance], 1)).unbind(1)
        scale = ratio(volumes + theirs, 2 * _LENGTH * volumes * theirs).sqrt()
        harmonic = 2 * ratio(conductance * inner.conductance, conductance + inner.conductance)
        speed = (inner.flow.abs() + faces.across(inner.flow.abs())) / 2
        weights = torch.stack([(speed + harmonic / _LENGTH) * scale, scale])
        self._signs = torch.tensor([-1.0, 1.0])[:, None]
        self._shares = torch.tensor(0.5)
        if inner.is_held is not None:
            # Each side of a fixed value is a boundary of its own, on which v alone counts.
            weights[1] *= ~inner.is_held
            self._signs = self._signs * ~inner.is_held[:, None]
            self._shares = 0.5 + 0.5 * inner.is_held[:, 0]
        self._inner = inner.to_traces * weights[:, None]

        stiffness = outer.flow.clamp(min=0) + outer.conductance / _LENGTH
        free = ratio(stiffness, outer.transfer + stiffness, 1).where(~outer.is_fixed, 0)
        value = (free * (outer.flow + outer.transfer)).where(~outer.is_fixed, stiffness)
        scale = ratio(1, _LENGTH * outer.face.volumes).sqrt()
        self._outer = outer.densities((value * scale)[None], (free * scale)[None])

    def _adjoint(self, place: LocalPoints) -> Tensor:
        """The factor in B* of each entry of a jet of second order, shape (1, D, P, Q)."""
        data = self.operator.coefficients
        rule = place.points
        geometry = data.geometry
        tape = data.cells.tape
        axes = range(data.geometry.tdim)
        rows = data.nodes.velocity, *np.reshape(data.nodes.diffusion, (-1, len(axes))).tolist()
        divergences = [tape.dot([tape.derivative(row[i], i)] for i in axes) for row in rows]
        slopes = data.on_polygons(divergences, place)
        velocity = data.velocity(place)
        diffusion = data.diffusion(place)
        drift = velocity + slopes[1:]
        units = np.array(geometry.unit_orders)
        if not geometry.is_affine:
            entries = congruent(rule.inverse, diffusion)
            for r, s in np.ndindex(len(axes), len(axes)):
                drift = drift - entries[r, s] * rule.map_derivative(tuple(units[r] + units[s]))
        reaction = data.values([data.nodes.reaction], rule)[0]
        value = reaction if data.conservative else reaction - slopes[0]
        local = congruent(place.inverse, diffusion)
        second = [-(1 + (r != s)) * local[r, s].expand_as(value) for r in axes for s in axes[r:]]
        return torch.stack([value, *-apply(place.inverse, drift), *second])[None]

    def images(self, v: Tensor) -> list[Tensor]:
        """B*v on each rule, shape (1, P, Q)."""
        pairs = zip(self.space.in_cells, self._adjoints, strict=True)
        return [place.apply(factors, v[None])[0] for place, factors in pairs]

    def tested(self, values: Iterable[Tensor]) -> Tensor:
        """The functional ∫ w B*v, for a w with values of shape (P, Q) on each rule."""
        space = self.space
        densities = (
            (w * rule.weights).reshape(1, 1, *rule.shape)
            for w, rule in zip(values, space.rules, strict=True)
        )
        parts = zip(space.in_cells, densities, self._adjoints, strict=True)
        return space.functional(parts, 1, space.next_size)[0]

    @cached_property
    def _whitened(self) -> tuple[Tensor, Tensor, Tensor]:
        """To and from a basis that is orthonormal on each polygon, and a table of the jumps."""
        space = self.space
        roots = (rule.weights.sqrt() for rule in self.space.rules)
        in_cells = zip(space.in_cells, map(torch.mul, self._adjoints, roots), strict=True)
        on_faces = (space.inner, self._inner), (space.outer, self._outer)
        diagonal = space.blocks(((p, x, x) for p, x in chain(in_cells, on_faces)), space.next_size)
        # A shift only shrinks the solution, so a bound stays one.
        diagonal.diagonal(dim1=1, dim2=2).mul_(1 + ACCUMULATED)
        factors, whitening = cholesky(diagonal)
        return whitening, factors, space.inner.table(self._inner, space.next_size)

    @cached_property
    def _solver(self) -> LinearSolver:
        """The factors of the Gram matrix in that basis."""
        space = self.space
        owners = self.space.inner.owners
        whitening, _, table = self._whitened
        table = whitening[owners] @ table.permute(1, 3, 0, 2).flatten(2)
        rows = owners + (space.comm.exscan(len(whitening)) or 0)
        columns = space.faces.across(rows)
        theirs = space.faces.across(table)
        signed = (table.unflatten(2, (2, -1)) * self._signs.unsqueeze(-3)).flatten(2)
        upper = columns > rows
        parts = rows[upper], columns[upper], signed[upper] @ theirs[upper].mT
        blocks = Blocks(*(part.numpy() for part in parts))
        return definite_solver(space.comm, len(whitening), blocks, self._options)

    def _multiply(self, x: Tensor) -> Tensor:
        """The same matrix times a vector, without assembling it."""
        whitening, _, tables = self._whitened
        owners = self.space.inner.owners
        v = transposed_times(whitening, x)
        sums = torch.zeros(())
        for table, sign in zip(tables, self._signs.unbind(-2), strict=True):
            theirs = self.space.faces.across(times(table, v, owners)).mul_(sign)
            sums = sums + transposed_times(table, theirs, owners, len(x))
        return times(whitening, sums).add_(x, alpha=1 + ACCUMULATED)

    def _dot(self, a: Tensor, b: Tensor) -> float:
        return float(total(self.space.comm, float(a.ravel() @ b.ravel())))

    def riesz(self, functional: Tensor) -> Tensor:
        """The Riesz representative of a functional."""
        whitening = self._whitened[0]
        solution = self._solver.solve(times(whitening, functional).numpy().ravel())
        return transposed_times(whitening, torch.from_numpy(solution).reshape(functional.shape))

    def descend(
        self, functional: Tensor, start: Tensor | None = None, enough: float = math.inf
    ) -> Tensor:
        """Its local part, by a few steps of conjugate gradients.

        They begin at the best multiple of a start of any degree, if there is one, and end early
        once the result has a norm that is enough.
        """
        if start is not None:
            start = torch.nn.functional.pad(start, (0, functional.shape[1] - start.shape[1]))
            if enough < math.inf:
                start = self._scaled(start, functional)
                if self._dot(start, functional) > enough**2:
                    return start
        whitening, factors, _ = self._whitened
        residual = times(whitening, functional)
        x = torch.zeros_like(residual)
        energy = 0.0
        direction = residual
        previous = self._dot(residual, residual)
        if start is not None:
            direction = transposed_times(factors, start)
            previous = math.inf
        for _ in range(_STEPS + (start is not None)):
            image = self._multiply(direction)
            curvature = self._dot(direction, image)
            if curvature > 0:
                length = self._dot(residual, direction) / curvature
                x = x.add(direction, alpha=length)
                residual = residual.sub(image, alpha=length)
                gain = length**2 * curvature
                energy += gain
                if gain < self._gain * energy:
                    break
            square = self._dot(residual, residual)
            if energy > enough**2 or not square:
                break
            direction = residual.add(direction, alpha=square / previous)
            previous = square
        return self._scaled(transposed_times(whitening, x), functional)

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
        sizes = (
            factors[0, : 1 + self.space.geometry.tdim].abs().amax(2) for factors in self._adjoints
        )
        # Against the flow through a polygon, a tiny loss is the rounding error of a divergence.
        has_losses = any((size[0] > NOISE * size[1:].amax(0)).any() for size in sizes)
        if not anywhere(self.space.comm, has_losses):
            return weights
        losses = self.space.function(self.image(torch.eye(1, defect.shape[1]).expand_as(defect)))
        functional = self.tested(map(losses, self.space.rules))
        direction = self.descend(functional)
        values = [float((functional * v).sum()) for v in (weights, direction)]
        lost, unit = total(self.space.comm, values)
        return self._scaled(weights - direction * (lost / unit if unit > 0 else 0), defect)

    def image(self, v: Tensor) -> Tensor:
        """The projection of B*v onto the monomials."""
        return self.space.project(self.space.moments(self.images(v), 1, self.space.next_size)[0])

    def energies(self, v: Tensor) -> Tensor:
        """The square of a function's norm on each polygon."""
        space = self.space
        squares = torch.zeros(len(v))
        for rule, place, image in zip(space.rules, space.in_cells, self.images(v), strict=True):
            squares.index_add_(0, place.owners, (image[0] ** 2 * rule.weights).sum(1))
        own = space.inner.apply(self._inner, v[None])[0].transpose(0, 1)
        jumps = own + self._signs * space.faces.across(own)
        squares.index_add_(0, space.inner.owners, self._shares * jumps.square().sum((1, 2)))
        left = space.outer.apply(self._outer, v[None])[0, 0]
        return squares.index_add_(0, space.outer.owners, left.square().sum(1))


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
        own = species[index]
        super().__init__(own.cells, own.boundary, own.unresolved)
        self.species = species
        self.index = index
