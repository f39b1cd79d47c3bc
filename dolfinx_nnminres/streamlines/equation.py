"""The advection-reaction equation as UFL forms, and the reading of its data."""

import math
from typing import Any

import numpy as np
import torch
import ufl
from dolfinx import fem

from ..backend.linear import SolverOptions
from ..backend.parallel import anywhere, largest, require
from ..backend.warn import warn
from ..cells.shapes import Basis
from ..forms.expressions import Snapshot, Tape
from ..forms.reading import Term
from ..forms.walls import STILL
from ..forms.weak_form import WeakForm
from ..minres.bounds import Bounds
from ..minres.equation import Reading, Spaces
from ..minres.networks.protocol import TestSpace
from ..minres.protocol import Solver
from ..minres.uzawa.settings import Uzawa
from ..model.model import Model
from ..model.nodes import ModelNodes, add
from ..model.velocity import is_flux, may_jump
from .flow import Flow
from .form_equation import FormEquation
from .line.intervals import FlowIntervals
from .line.solver import line_solver
from .plane.fluxes import Fluxes
from .plane.well_posed import WellPosedness
from .velocity import Velocity

# Inflow data may leave the bounds by this fraction of their size, as an interpolant does.
_INFLOW_EXCESS = 1e-3


def _varies(expression: ufl.core.expr.Expr) -> bool:
    """Whether an expression depends on position. UFL cannot differentiate one that does not."""
    kinds = ufl.classes.Coefficient, ufl.classes.GeometricQuantity
    return any(ufl.algorithms.extract_type(expression, kind) for kind in kinds)


def _scaled_by_speed(velocity: Any, slow: fem.Constant) -> tuple[Any, Any]:
    """The factors of the test function and of β′ in 1D, for a velocity that may jump.

    There V holds the v with βv continuous. So the network stands for |β|v, with |β| raised to a
    slow speed that no jump falls short of, except one to zero.
    """
    # UFL's abs would tie a velocity that is itself an abs into an endless loop.
    speed = ufl.max_value(velocity, -velocity)
    scale = 1 / ufl.conditional(slow > 0, ufl.max_value(speed, slow), 1)
    return scale, ufl.conditional(ufl.And(slow > 0, speed > slow), 0, scale)


class AdvectionEquation(FormEquation):
    """The ultraweak forms of a model with one linear species and no diffusion."""

    def __init__(self, model: Model, test_norm: str, bounds: Bounds | None) -> None:
        U = model.space
        geometry = model.geometry
        msh = model.space.mesh
        conservative = model.conservative
        data = model.species[0]
        self._model = model
        self.tolerance = model.tolerance
        components = data.velocity
        gamma = data.reaction
        beta = ufl.as_vector(components)
        normal = ufl.FacetNormal(msh)
        self._data = data
        self._conservative = conservative
        self._bounds = bounds
        self._may_jump = not (conservative or is_flux(components)) and may_jump(components)
        self._is_embedded_flux = is_flux(components) and geometry.gdim > geometry.tdim
        # Both are kept from one solve to the next, while their data stay the same.
        self._velocity: tuple[Velocity, bool] | None = None
        self._posedness: WellPosedness | None = None
        # Both are set before each solve.
        self._still = fem.Constant(msh, np.zeros(geometry.gdim))
        self._slow = fem.Constant(msh, 0.0)
        scale: Any = 1
        spreads: Any = 1
        if self._may_jump and geometry.tdim == 1:
            scale, spreads = _scaled_by_speed(components[int(geometry.axes[0])], self._slow)
        divergence = sum(ufl.Dx(c, i) for i, c in enumerate(components) if _varies(c))
        self._divergence = ufl.as_ufl(divergence)

        def along(v: ufl.Argument) -> ufl.core.expr.Expr:
            return scale * ufl.dot(beta, ufl.grad(v))

        def adjoint(v: ufl.Argument) -> ufl.core.expr.Expr:
            spreading = 0 if conservative else divergence * spreads
            return (scale * gamma - spreading) * v - along(v)

        # The network replaces the test function, so any space with gradients can stand in.
        V = fem.functionspace(msh, ("Lagrange", 1))
        dx = ufl.dx(domain=msh)
        v = ufl.TestFunction(V)
        other = ufl.TrialFunction(V)
        flux = ufl.dot(beta, normal)
        L = scale * data.source * v * dx
        still = ufl.sqrt(sum((self._still[i] * normal[i]) ** 2 for i in range(geometry.gdim)))
        for g, ds in data.terms("inflow"):
            L += ufl.conditional(flux < -still, -scale * flux * g, 0) * v * ds
        if test_norm == "optimal":
            inner_product = adjoint(other) * adjoint(v) * dx
        else:
            inner_product = (scale * scale * other * v + along(other) * along(v)) * dx
        super().__init__(
            ufl.TrialFunction(U) * adjoint(v) * dx, L, inner_product, (), model.point_sources
        )
        # An unreadable divergence is refused here, by its own name and not by that of a form.
        add(Tape(geometry), "velocity", [self._divergence])

    def read_mesh(self) -> None:
        """Read the forms and the model onto a tape."""
        super().read_mesh()
        self._nodes = ModelNodes(self._model, self.tape)

    def spaces(self, basis: Basis, test_space: TestSpace, options: SolverOptions) -> Spaces:
        """Set up the solves in a trial space and a test space, to the user's tolerance."""
        spaces = super().spaces(basis, test_space, options)
        if spaces.predictor is not None:
            spaces.predictor.tolerance = self.tolerance
        return spaces

    def solver(self, reading: Reading, spaces: Spaces, uzawa: Uzawa, projects: bool) -> Solver:
        """The solver for some data."""
        if spaces.basis.geometry.tdim == 1:
            return line_solver(reading, spaces, uzawa, projects, self._conservative, self.tolerance)
        return super().solver(reading, spaces, uzawa, projects)

    def read_data(self) -> list[Reading]:
        """Take the present values of all data, and raise unless the problem is well posed."""
        data, found = self._nodes.read()
        caveats: list[str | None] = [*found]
        read = self._read_line if self.tape.geometry.tdim == 1 else self._read_plane
        form, flow, doubts = read(data, self._nodes.named)
        assert flow is not None
        if self._bounds is not None:
            caveats.append(_inflow_outside(self._bounds, flow))
        self._warn_of_unused_inflow(flow.velocity)
        return [Reading(form, flow, doubts + list(filter(None, caveats)))]

    def _read_line(self, data: Snapshot, nodes: dict[str, list[int]]) -> Reading:
        """The forms in 1D. Whether they have one solution is for ``line_solver`` to say."""
        geometry = self.tape.geometry
        tape = self.tape
        velocity = Velocity.of_nodes(tape, nodes["velocity"], data)
        intervals = FlowIntervals.of(tape, [nodes["velocity"][geometry.axes[0]]], data)
        # Half of it, so that a speed which is constant between jumps is clear of the switch.
        slow = intervals.slowest_at_jumps / 2 if self._may_jump else math.inf
        slow = slow if slow < math.inf else 0
        self._slow.value = slow
        magnitudes = self._magnitudes()
        if self._source_positions is not None:
            speeds = velocity(self._source_positions.corners()).abs()[0, :, 0]
            still = STILL * velocity.cell_speeds[self._source_positions.cells] * geometry.scale[0]
            message = "point_sources: the velocity is zero at a source, so u is not in L²."
            require(geometry.comm, (speeds > still).all(), message)
            magnitudes[self._source_positions.labels] /= speeds.clamp(min=slow) if slow else 1
        form = self._weak_form(data, intervals.exits(geometry), magnitudes)
        _check_finite(form, nodes)
        return Reading(form, Flow(form, Velocity(form.cells) if slow else velocity), [])

    def _read_plane(self, data: Snapshot, nodes: dict[str, list[int]]) -> Reading:
        """The forms in 2D, if they are well posed."""
        geometry = self.tape.geometry
        tape = self.tape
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
        form = self._weak_form(data, velocity.outlets, self._magnitudes())
        _check_finite(form, nodes)

        reaction = nodes["reaction"][0]
        posedness = self._posedness
        if posedness is None or not posedness.holds_for(velocity, data):
            posedness = WellPosedness(velocity, reaction, form.cells, self._conservative)
            self._posedness = posedness
        flow = Flow(form, velocity, None if self._conservative else [Term((0, 0), reaction)])
        caveats.append(posedness.check_source(flow, nodes["source"][0]) or posedness.still_caveat())
        return Reading(form, posedness.without_still_cells(flow), list(filter(None, caveats)))

    def _warn_of_unused_inflow(self, velocity: Velocity) -> None:
        for part in self._data.inlets:
            if not (
                part.is_zero
                or anywhere(velocity.geometry.comm, velocity.inlets.numpy()[part.facets].any())
            ):
                message = (
                    f"inflow is given on {part.place}, where nothing enters, so it has no effect."
                )
                warn(message)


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
