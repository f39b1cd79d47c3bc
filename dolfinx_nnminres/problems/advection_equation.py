"""The advection-reaction equation as UFL forms, and the reading of its data."""

from typing import Any

import ufl
from dolfinx import fem, mesh

from ..backend.linear import SolverOptions
from ..cells.geometry import Geometry
from ..forms.expressions import Snapshot, Tape, UnreadableError, scalarize
from ..forms.weak_form import WeakForm
from .data import Datum, as_scalar, as_velocity, inflow_parts
from .equation import Forms
from .well_posed import STILL, Flow


def _varies(expression: ufl.core.expr.Expr) -> bool:
    """Whether an expression depends on position. UFL cannot differentiate one that does not."""
    kinds = ufl.classes.Coefficient, ufl.classes.GeometricQuantity
    return any(ufl.algorithms.extract_type(expression, kind) for kind in kinds)


def _may_jump(velocity: ufl.core.expr.Expr) -> bool:
    """Whether the way in which a velocity is written allows β·n to jump."""
    velocity = scalarize(velocity)
    kinds = ufl.classes.Conditional, ufl.classes.Grad, ufl.classes.Abs, ufl.classes.Atan2
    functions = ufl.algorithms.extract_coefficients(velocity)
    continuous = all(f.ufl_element().sobolev_space <= ufl.H1 for f in functions)
    # All of the geometry but the position, such as a cell's size, jumps between cells.
    geometric = ufl.algorithms.extract_type(velocity, ufl.classes.GeometricQuantity)
    continuous &= all(isinstance(q, ufl.SpatialCoordinate) for q in geometric)
    return not continuous or any(ufl.algorithms.extract_type(velocity, kind) for kind in kinds)


class AdvectionEquation:
    """The forms of ``AdvectionReactionProblem``, whose arguments it takes. Collective.

    Attributes:
        a: b(w, v).
        L: ℓ(v).
        inner_product: The test inner product.
    """

    def __init__(
        self,
        U: fem.FunctionSpace,
        velocity: Datum,
        reaction: Datum,
        source: Datum,
        inflow: Datum,
        facet_tags: mesh.MeshTags | None,
        conservative: bool,
        test_norm: str,
        options: SolverOptions,
    ) -> None:
        self._options = options
        geometry, msh = Geometry(U.mesh), U.mesh
        components = as_velocity(velocity, geometry)
        gamma, f = (
            as_scalar("reaction", reaction, geometry),
            as_scalar("source", source, geometry),
        )
        parts = inflow_parts(inflow, facet_tags, geometry)
        beta, normal = ufl.as_vector(components), ufl.FacetNormal(msh)
        self._conservative, self._may_jump = conservative, not conservative and _may_jump(beta)
        self._named = {
            "velocity": components,
            "reaction": [gamma],
            "source": [f],
            "inflow": [g for g, _ in parts],
        }
        # Both are set before each solve.
        self._still, self._per_speed = fem.Constant(msh, 0.0), fem.Constant(msh, 0.0)
        scale: Any = 1
        if self._may_jump and geometry.tdim == 1:
            # Where β jumps, V holds the v with βv continuous. So the network stands for |β|v.
            # UFL's abs would tie a velocity that is itself an abs into an endless loop.
            along_axis = components[int(geometry.axes[0])]
            speed = ufl.max_value(along_axis, -along_axis)
            scale = ufl.conditional(self._per_speed > 0, 1 / speed, 1)
        divergence = sum(ufl.Dx(c, i) for i, c in enumerate(components) if _varies(c))
        self._divergence = ufl.as_ufl(divergence)

        def along(v: ufl.Argument) -> ufl.core.expr.Expr:
            return scale * ufl.dot(beta, ufl.grad(v))

        def adjoint(v: ufl.Argument) -> ufl.core.expr.Expr:
            spreading = 0 if conservative else divergence * (1 - self._per_speed)
            return (scale * gamma - spreading) * v - along(v)

        # The network replaces the test function, so any space with gradients can stand in.
        V, dx = fem.functionspace(msh, ("Lagrange", 1)), ufl.dx(domain=msh)
        v, other, flux = ufl.TestFunction(V), ufl.TrialFunction(V), ufl.dot(beta, normal)
        L = scale * f * v * dx
        for g, ds in parts:
            L += ufl.conditional(flux < -self._still, -scale * flux * g, 0) * v * ds
        if test_norm == "optimal":
            inner_product = adjoint(other) * adjoint(v) * dx
        else:
            inner_product = (scale * scale * other * v + along(other) * along(v)) * dx
        self.a, self.L = ufl.TrialFunction(U) * adjoint(v) * dx, L
        self.inner_product = inner_product
        # An unreadable datum is refused here, by its own name and not by that of a form.
        self._nodes(Tape(geometry))

    def _nodes(self, tape: Tape) -> dict[str, list[int]]:
        """The components of each datum on a tape."""
        nodes = {}
        for name, parts in (self._named | {"divergence": [self._divergence]}).items():
            try:
                nodes[name] = [tape.add(part) for part in parts]
            except UnreadableError as error:
                raise ValueError(f"{name.replace('divergence', 'velocity')}: {error}.") from None
        return nodes

    def read_data(self, forms: Forms) -> WeakForm:
        """Take the present values of all data, and raise unless the problem is well posed."""
        data, magnitudes = Snapshot(forms.geometry), forms.source_magnitudes()
        flow = Flow(forms.tape, self._nodes(forms.tape), data)
        self._still.value = STILL * flow.speed
        self._per_speed.value = per_speed = self._may_jump and flow.has_normal_jumps()
        if per_speed and not (forms.geometry.tdim == 1 and flow.is_one_way()):
            raise ValueError(
                "velocity: its normal component jumps inside the mesh, so β·∇u has no weak form "
                "here. Use a continuous or H(div) velocity, or pass conservative=True."
            )
        if forms.source_positions is not None:
            speeds = flow.speed_at_sources(forms.source_positions)
            magnitudes[forms.source_positions.labels] /= speeds if per_speed else 1
        form = forms.weak_form(data, flow.outflow, magnitudes)
        flow.check(form, self._conservative, self._options)
        return form
