"""The advection-reaction equation, written as UFL forms for ``MinResProblem``."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from torch import Tensor

from ..backend.parallel import anywhere, require, torch_defaults
from ..cells.geometry import Geometry
from ..forms.expressions import Snapshot, Tape, UnreadableError, scalarize
from ..forms.reading import check_mesh_of
from ..forms.weak_form import WeakForm
from ..iteration.uzawa import Uzawa
from ..networks.protocol import TestSpace
from . import inputs
from .inputs import PointSource
from .minres import MinResProblem
from .well_posed import STILL, Flow

#: A number, a sequence, a Constant, a Function or a UFL expression.
Datum = Any


def _as_expression(name: str, value: Datum, geometry: Geometry) -> ufl.core.expr.Expr:
    """Wrap numbers in Constants, so that UFL keeps a term whose coefficient is zero."""
    if isinstance(value, ufl.core.expr.Expr):
        if ufl.algorithms.extract_arguments(value) or value.ufl_free_indices:
            raise ValueError(f"{name} must hold no trial or test function, and no free index.")
        check_mesh_of(value, geometry, name)
        return (
            value if not isinstance(value, ufl.classes.Zero) else _zero(value.ufl_shape, geometry)
        )
    if isinstance(value, list | tuple) and any(isinstance(v, ufl.core.expr.Expr) for v in value):
        return ufl.as_vector([_as_scalar(name, entry, geometry) for entry in value])
    array = np.asarray(value) if not isinstance(value, list | tuple) else np.array(value, object)
    if not all(isinstance(entry, int | float | np.integer | np.floating) for entry in array.flat):
        raise TypeError(
            f"{name} must be a real number, a sequence of them, a Constant, a Function or a "
            f"UFL expression, not {value!r}."
        )
    array = array.astype(np.float64)
    require(geometry.comm, np.isfinite(array).all(), f"{name} contains NaN or infinity.")
    return fem.Constant(geometry.mesh, array)


def _zero(shape: tuple[int, ...], geometry: Geometry) -> fem.Constant:
    return fem.Constant(geometry.mesh, np.zeros(shape))


def _as_scalar(name: str, value: Datum, geometry: Geometry) -> ufl.core.expr.Expr:
    expression = _as_expression(name, value, geometry)
    if expression.ufl_shape not in ((), (1,)):
        raise ValueError(f"{name} must be a scalar, but has shape {expression.ufl_shape}.")
    return expression[0] if expression.ufl_shape else expression


def _as_velocity(value: Datum, geometry: Geometry) -> list[ufl.core.expr.Expr]:
    """The gdim components of the velocity."""
    velocity = _as_expression("velocity", value, geometry)
    gdim, axes = geometry.mesh.geometry.dim, geometry.axes.tolist()
    if velocity.ufl_shape == () and geometry.tdim == 1:
        velocity = ufl.as_vector([velocity])
    if velocity.ufl_shape == (gdim,):
        return [velocity[i] for i in range(gdim)]
    if velocity.ufl_shape == (geometry.tdim,):
        return [velocity[axes.index(i)] if i in axes else ufl.zero() for i in range(gdim)]
    raise ValueError(f"velocity must have shape ({gdim},), but has shape {velocity.ufl_shape}.")


def _varies(expression: ufl.core.expr.Expr) -> bool:
    """Whether an expression depends on position. UFL cannot differentiate one that does not."""
    kinds = ufl.classes.Coefficient, ufl.classes.GeometricQuantity
    return any(ufl.algorithms.extract_type(expression, kind) for kind in kinds)


def _may_jump(velocity: ufl.core.expr.Expr) -> bool:
    """Whether the way in which a velocity is written allows β·n to jump."""
    velocity = ufl.algorithms.expand_derivatives(velocity)
    kinds = ufl.classes.Conditional, ufl.classes.Grad, ufl.classes.Abs, ufl.classes.Atan2
    functions = ufl.algorithms.extract_coefficients(velocity)
    continuous = all(f.ufl_element().sobolev_space <= ufl.H1 for f in functions)
    return not continuous or any(ufl.algorithms.extract_type(velocity, kind) for kind in kinds)


def _inflow_parts(
    inflow: Datum, facet_tags: mesh.MeshTags | None, geometry: Geometry
) -> list[tuple[ufl.core.expr.Expr, ufl.Measure]]:
    """The inflow data, each with the part of the boundary that it is given on."""
    if not isinstance(inflow, Mapping):
        return [(_as_scalar("inflow", inflow, geometry), ufl.ds(domain=geometry.mesh))]
    if getattr(facet_tags, "dim", None) != geometry.tdim - 1 or facet_tags is None:
        raise ValueError("inflow is given per tag, so facet_tags must be MeshTags of facets.")
    inputs.check_tags("facet_tags", facet_tags, geometry)
    ds = ufl.Measure("ds", domain=geometry.mesh, subdomain_data=facet_tags)
    for tag in inflow:
        found = isinstance(tag, Integral) and geometry.facet_mask(facet_tags.find(tag))
        if not anywhere(geometry.comm, (geometry.exterior & found).any()):
            raise ValueError(f"inflow: no boundary facet has the tag {tag!r} in facet_tags.")
    return [(_as_scalar("inflow", value, geometry), ds(int(tag))) for tag, value in inflow.items()]


class AdvectionReactionProblem(MinResProblem):
    """Solve β·∇u + γu = f, with u = g where the flow enters.

    All derivatives go on the test function v, which vanishes where the flow leaves::

        b(w, v) = ∫ w B*v,    B*v = γv − div(βv)
        ℓ(v) = ∫ f v + Σ m_k v(x_k) + ∫_inflow |β·n| g v

    In the optimal norm ‖B*v‖, the solution is close to the L² projection of u, and
    ``residual.norm`` bounds its L² error from below.

    Each datum is a number, a sequence, a Constant, a Function or a UFL expression. It may jump
    inside cells, by ``ufl.conditional``. Construction and all methods are collective.

    Args:
        U: The trial space: any scalar DG or Lagrange space on a 1D or 2D mesh.
        velocity: β. A scalar is fine in 1D.
        reaction: γ.
        source: f.
        inflow: g, or a mapping from facet tags to g. Other facets then have g = 0.
        facet_tags: The tags that the keys of ``inflow`` refer to.
        point_sources: Dirac sources m_k δ(x − x_k), in 1D.
        conservative: Solve div(βu) + γu = f, for which B*v = γv − β·∇v.
        test_norm: ``"optimal"`` for ‖B*v‖², or ``"graph"`` for ‖v‖² + ‖β·∇v‖².
        test_space: See ``MinResProblem``, as for the remaining arguments.
        uzawa: Settings of the iteration.
        u: A Function in ``U`` to hold the solution.
        petsc_options: Options of the PETSc solves.
        petsc_options_prefix: Their prefix in PETSc's database.
        form_compiler_options: Passed to FFCx.
        jit_options: Passed to DOLFINx's JIT compiler.
    """

    @torch_defaults()
    def __init__(
        self,
        U: fem.FunctionSpace,
        velocity: Datum,
        *,
        reaction: Datum = 0.0,
        source: Datum = 0.0,
        inflow: Datum | Mapping[int, Datum] = 0.0,
        facet_tags: mesh.MeshTags | None = None,
        point_sources: Sequence[PointSource] | None = None,
        conservative: bool = False,
        test_norm: str = "optimal",
        test_space: TestSpace | None = None,
        uzawa: Uzawa | None = None,
        u: fem.Function | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "dolfinx_nnminres_",
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        inputs.check_space("U", U)
        if test_norm not in ("optimal", "graph"):
            raise ValueError(f"test_norm must be 'optimal' or 'graph', not {test_norm!r}.")
        geometry, msh = Geometry(U.mesh), U.mesh
        components = _as_velocity(velocity, geometry)
        gamma, f = (
            _as_scalar("reaction", reaction, geometry),
            _as_scalar("source", source, geometry),
        )
        inflow_parts = _inflow_parts(inflow, facet_tags, geometry)
        beta, normal = ufl.as_vector(components), ufl.FacetNormal(msh)
        self._conservative, self._may_jump = conservative, not conservative and _may_jump(beta)
        self._named = {
            "velocity": components,
            "reaction": [gamma],
            "source": [f],
            "inflow": [g for g, _ in inflow_parts],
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
        for g, ds in inflow_parts:
            L += ufl.conditional(flux < -self._still, -scale * flux * g, 0) * v * ds
        if test_norm == "optimal":
            inner_product = adjoint(other) * adjoint(v) * dx
        else:
            inner_product = (scale * scale * other * v + along(other) * along(v)) * dx
        super().__init__(
            ufl.TrialFunction(U) * adjoint(v) * dx,
            L,
            inner_product,
            point_sources=point_sources,
            test_space=test_space,
            uzawa=uzawa,
            u=u,
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
        )

    def _new_tape(self, geometry: Geometry) -> Tape:
        tape, self._nodes = Tape(geometry), {}
        for name, parts in (self._named | {"divergence": [self._divergence]}).items():
            try:
                self._nodes[name] = [tape.add(scalarize(part)) for part in parts]
            except UnreadableError as error:
                raise ValueError(f"{name.replace('divergence', 'velocity')}: {error}.") from None
        return tape

    def _read_form(self, data: Snapshot, magnitudes: Tensor) -> WeakForm:
        flow = Flow(self._tape, self._nodes, data)
        self._still.value = STILL * flow.speed
        self._per_speed.value = per_speed = self._may_jump and flow.has_normal_jumps()
        if per_speed and not (self._geometry.tdim == 1 and flow.is_one_way()):
            raise ValueError(
                "velocity: its normal component jumps inside the mesh, so β·∇u has no weak form "
                "here. Use a continuous or H(div) velocity, or pass conservative=True."
            )
        if self._source_positions is not None:
            speeds = flow.speed_at_sources(self._source_positions)
            magnitudes[self._source_positions.labels] /= speeds if per_speed else 1
        form = self._weak_form(data, flow.outflow, magnitudes)
        flow.check(form, self._conservative, self._test_options)
        return form
