"""The advection-reaction equation as UFL forms, and the reading of its data."""

import math
import warnings
from typing import Any

import numpy as np
import torch
import ufl
from dolfinx import fem

from ..backend.linear import SolverOptions
from ..backend.parallel import anywhere, largest, require
from ..cells.shapes import Basis
from ..forms.expressions import Snapshot, Tape, UnreadableError, scalarize
from ..forms.reading import Term
from ..forms.walls import STILL
from ..forms.weak_form import WeakForm
from ..networks.protocol import TestSpace
from ..results.bounds import Bounds
from ..solvers.line import LineSolvers
from ..solvers.selection import Solvers
from ..transport.flow import Flow
from ..transport.fluxes import Fluxes
from ..transport.reaches import Reaches
from ..transport.velocity import Velocity
from ..transport.well_posed import WellPosedness
from .data import Data
from .equation import Equation, Forms, Reading

# Inflow data may leave the bounds by this fraction of their size, as an interpolant does.
_INFLOW_EXCESS = 1e-3
# The frames between a warning of this module and the user's call.
_USER_FRAME = 6


def _varies(expression: ufl.core.expr.Expr) -> bool:
    """Whether an expression depends on position. UFL cannot differentiate one that does not."""
    kinds = ufl.classes.Coefficient, ufl.classes.GeometricQuantity
    return any(ufl.algorithms.extract_type(expression, kind) for kind in kinds)


def _is_flux(components: list[ufl.core.expr.Expr]) -> bool:
    """Whether a velocity is a Function in H(div)."""
    functions = ufl.algorithms.extract_coefficients(components[0])
    if len(functions) != 1 or (whole := functions[0]).ufl_shape != (len(components),):
        return False
    is_whole = all(part == whole[i] for i, part in enumerate(components))
    return is_whole and whole.ufl_element().sobolev_space == ufl.HDiv


def _may_jump(components: list[ufl.core.expr.Expr]) -> bool:
    """Whether the way in which a velocity is written allows β·n to jump."""
    velocity = scalarize(ufl.as_vector(components))
    kinds = ufl.classes.Conditional, ufl.classes.Grad, ufl.classes.Abs, ufl.classes.Atan2
    functions = ufl.algorithms.extract_coefficients(velocity)
    continuous = all(f.ufl_element().sobolev_space <= ufl.H1 for f in functions)
    # All of the geometry but the position, such as a cell's size, jumps between cells.
    geometric = ufl.algorithms.extract_type(velocity, ufl.classes.GeometricQuantity)
    continuous &= all(isinstance(q, ufl.SpatialCoordinate) for q in geometric)
    return not continuous or any(ufl.algorithms.extract_type(velocity, kind) for kind in kinds)


class AdvectionEquation(Equation):
    """The forms of ``AdvectionReactionProblem``, whose arguments it takes. Collective.

    Attributes:
        a: b(w, v).
        L: ℓ(v).
        inner_product: The test inner product.
    """

    def __init__(
        self,
        U: fem.FunctionSpace,
        data: Data,
        conservative: bool,
        test_norm: str,
        bounds: Bounds | None,
    ) -> None:
        geometry, msh = data.geometry, U.mesh
        components, gamma = data.velocity, data.reaction
        beta, normal = ufl.as_vector(components), ufl.FacetNormal(msh)
        self._data, self._conservative, self._bounds = data, conservative, bounds
        is_flux = _is_flux(components)
        self._may_jump = not (conservative or is_flux) and _may_jump(components)
        self._is_embedded_flux = is_flux and geometry.gdim > geometry.tdim
        # Both are kept from one solve to the next, while their data stay the same.
        self._velocity: tuple[Velocity, bool] | None = None
        self._posedness: WellPosedness | None = None
        # Both are set before each solve.
        self._still = fem.Constant(msh, np.zeros(geometry.gdim))
        self._slow = fem.Constant(msh, 0.0)
        scale: Any = 1
        spreads: Any = 1
        if self._may_jump and geometry.tdim == 1:
            # Where β jumps, V holds the v with βv continuous. So the network stands for |β|v,
            # with |β| raised to a slow speed that no jump falls short of, except one to zero.
            # UFL's abs would tie a velocity that is itself an abs into an endless loop.
            along_axis = components[int(geometry.axes[0])]
            speed = ufl.max_value(along_axis, -along_axis)
            scale = 1 / ufl.conditional(self._slow > 0, ufl.max_value(speed, self._slow), 1)
            spreads = ufl.conditional(ufl.And(self._slow > 0, speed > self._slow), 0, scale)
        divergence = sum(ufl.Dx(c, i) for i, c in enumerate(components) if _varies(c))
        self._divergence = ufl.as_ufl(divergence)

        def along(v: ufl.Argument) -> ufl.core.expr.Expr:
            return scale * ufl.dot(beta, ufl.grad(v))

        def adjoint(v: ufl.Argument) -> ufl.core.expr.Expr:
            spreading = 0 if conservative else divergence * spreads
            return (scale * gamma - spreading) * v - along(v)

        # The network replaces the test function, so any space with gradients can stand in.
        V, dx = fem.functionspace(msh, ("Lagrange", 1)), ufl.dx(domain=msh)
        v, other, flux = ufl.TestFunction(V), ufl.TrialFunction(V), ufl.dot(beta, normal)
        L = scale * data.source * v * dx
        still = ufl.sqrt(sum((self._still[i] * normal[i]) ** 2 for i in range(geometry.gdim)))
        for g, ds in data.inflow:
            L += ufl.conditional(flux < -still, -scale * flux * g, 0) * v * ds
        if test_norm == "optimal":
            inner_product = adjoint(other) * adjoint(v) * dx
        else:
            inner_product = (scale * scale * other * v + along(other) * along(v)) * dx
        self.a, self.L = ufl.TrialFunction(U) * adjoint(v) * dx, L
        self.inner_product = inner_product
        # An unreadable datum is refused here, by its own name and not by that of a form.
        self._nodes(Tape(geometry))

    def solvers(self, basis: Basis, test_space: TestSpace, options: SolverOptions) -> Solvers:
        """The methods that can solve it."""
        if basis.geometry.tdim == 1:
            return LineSolvers(basis, test_space, options, self._conservative)
        return super().solvers(basis, test_space, options)

    def _nodes(self, tape: Tape) -> dict[str, list[int]]:
        """The components of each datum on a tape."""
        data, nodes = self._data, {}
        named = {
            "velocity": data.velocity,
            "divergence": [self._divergence],
            "reaction": [data.reaction],
            "source": [data.source],
            "inflow": [g for g, _ in data.inflow],
        }
        for name, parts in named.items():
            try:
                nodes[name] = [tape.add(part) for part in parts]
            except UnreadableError as error:
                raise ValueError(f"{name.replace('divergence', 'velocity')}: {error}.") from None
        return nodes

    def read_data(self, forms: Forms) -> Reading:
        """Take the present values of all data, and raise unless the problem is well posed."""
        tape, data, nodes = forms.tape, Snapshot(forms.geometry), self._nodes(forms.tape)
        caveats: list[str | None] = [*self._data.refresh(tape, data)]
        for name, outputs in nodes.items():
            data.read(tape.terminals(outputs), name)
        read = self._read_line if forms.geometry.tdim == 1 else self._read_plane
        form, flow, doubts = read(forms, data, nodes)
        assert flow is not None
        if self._bounds is not None:
            caveats.append(_inflow_outside(self._bounds, flow))
        self._warn_of_unused_inflow(flow.velocity)
        return Reading(form, flow, doubts + list(filter(None, caveats)))

    def _read_line(self, forms: Forms, data: Snapshot, nodes: dict[str, list[int]]) -> Reading:
        """The forms in 1D. Whether they have one solution is for ``LineSolvers`` to say."""
        geometry, tape = forms.geometry, forms.tape
        velocity = Velocity.of_nodes(tape, nodes["velocity"], data)
        reaches = Reaches.of(tape, [nodes["velocity"][geometry.axes[0]]], data)
        # Half of it, so that a speed which is constant between jumps is clear of the switch.
        slow = reaches.slowest_at_jumps / 2 if self._may_jump else math.inf
        self._slow.value = slow = slow if slow < math.inf else 0
        magnitudes = forms.source_magnitudes()
        if forms.source_positions is not None:
            speeds = velocity(forms.source_positions.corners()).abs()[0, :, 0]
            still = STILL * velocity.cell_speeds[forms.source_positions.cells] * geometry.scale[0]
            message = "point_sources: the velocity is zero at a source, so u is not in L²."
            require(geometry.comm, (speeds > still).all(), message)
            magnitudes[forms.source_positions.labels] /= speeds.clamp(min=slow) if slow else 1
        form = forms.weak_form(data, reaches.exits(geometry), magnitudes)
        _check_finite(form, nodes)
        return Reading(form, Flow(form, Velocity(form.cells) if slow else velocity), [])

    def _read_plane(self, forms: Forms, data: Snapshot, nodes: dict[str, list[int]]) -> Reading:
        """The forms in 2D, if they are well posed."""
        geometry, tape = forms.geometry, forms.tape
        if self._velocity is None or not self._velocity[0].holds_for(tape, data):
            velocity = Velocity.of_nodes(tape, nodes["velocity"], data, not self._conservative)
            may_jump = self._may_jump or self._is_embedded_flux
            self._velocity = velocity, may_jump and Fluxes.uncut(velocity).has_normal_jumps()
        velocity, has_jumps = self._velocity
        caveats: list[str | None] = []
        self._still.value[geometry.axes] = STILL * velocity.speed * geometry.scale
        if self._may_jump and has_jumps:
            raise ValueError(
                "velocity: its normal component jumps inside the mesh, so β·∇u has no weak form "
                "here. Use a continuous or H(div) velocity. For the gradient of a potential, see "
                "'A flux from a potential' in docs/workflows.md. Only if u is a density, which "
                "may pile up where the flux jumps, pass conservative=True."
            )
        if self._is_embedded_flux and has_jumps:
            caveats.append(
                "the normal component of velocity jumps, since DOLFINx's H(div) spaces on an "
                "embedded mesh conform only if all cells have the same orientation"
            )
        form = forms.weak_form(data, velocity.outlets, forms.source_magnitudes())
        _check_finite(form, nodes)

        reaction, posedness = nodes["reaction"][0], self._posedness
        if posedness is None or not posedness.holds_for(velocity, data):
            posedness = WellPosedness(velocity, reaction, form.cells, self._conservative)
            self._posedness = posedness
        flow = Flow(form, velocity, None if self._conservative else [Term((0, 0), reaction)])
        caveats.append(posedness.check_source(flow, nodes["source"][0]) or posedness.still_caveat())
        return Reading(form, posedness.without_still_cells(flow), list(filter(None, caveats)))

    def _warn_of_unused_inflow(self, velocity: Velocity) -> None:
        for place, facets in self._data.inlets.items():
            if not anywhere(velocity.geometry.comm, velocity.inlets.numpy()[facets].any()):
                message = f"inflow is given on {place}, where nothing enters, so it has no effect."
                warnings.warn(message, RuntimeWarning, stacklevel=_USER_FRAME)


def _check_finite(form: WeakForm, nodes: dict[str, list[int]]) -> None:
    """Raise, with the name of the datum, unless the forms are finite. Collective."""
    for name, region, terms in (
        ("reaction", form.cells, [Term((0,), nodes["reaction"][0])]),
        ("source", form.cells, [Term((0,), nodes["source"][0])]),
        ("velocity", form.cells, form.cells.operator),
        ("inflow", form.boundary, form.boundary.load),
    ):
        require(form.comm, region.is_finite(terms), f"{name} evaluates to NaN or infinity.")


def _inflow_outside(bounds: Bounds, flow: Flow) -> str | None:
    """A caveat, if g breaks the bounds where the flow enters. Collective."""
    form = flow.form
    values = torch.cat([torch.zeros(0), *(flow.inflow(r).ravel() for r in form.boundary.sample())])
    given = values[~values.isnan()].numpy()
    excess = largest(form.comm, bounds.excess(given))
    if excess > _INFLOW_EXCESS * largest(form.comm, abs(given)):
        return f"the inflow data break the bounds {bounds}, by up to {excess:.3g}"
    return None
