"""From what the user passes for a datum to a UFL expression."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import NDArray
from ufl.core.expr import Expr

from ..backend import compat
from ..backend.parallel import anywhere, require
from ..cells.geometry import Geometry
from ..forms.expressions import Snapshot, Tape, scalarize
from ..forms.fields import Unknown
from ..forms.reading import check_mesh_of
from . import inputs
from .boundary_values import BoundaryCallable, BoundaryConditions, Component
from .callables import EXTRA_DEGREE, Interpolant, UserCallable, detached, shape_of_values
from .inner_values import InnerValues

_MAY_HOLD_UNKNOWN = "source", "reaction", "diffusion", "boundary_flux", "exchange", "amount"

#: A number, a sequence, a Constant, a Function, a UFL expression or a callable.
Datum = Any


def is_callable(value: Datum) -> bool:
    """Whether a datum is a Python callable. UFL's expressions can be called too."""
    return callable(value) and not isinstance(value, Expr | ufl.Form)


class BoundaryPart(NamedTuple):
    """A datum on some boundary facets.

    Attributes:
        place: Words for them, unless they are the whole boundary.
        facets: Which, shape (cells, facets).
        terms: Expressions, each with the measure of the facets on which it holds.
        is_zero: Whether the user wrote a zero.
        inside: What the same conditions fix inside the mesh, if anything.
    """

    place: str | None
    facets: NDArray[np.bool_]
    terms: list[tuple[Expr, ufl.Measure]]
    is_zero: bool = False
    inside: InnerValues | None = None


class Reader:
    """Turns one species' share of each argument into UFL. All methods are collective.

    Args:
        U: The trial space.
        facet_tags: The tags that mappings refer to.
        unknown: What stands for the trial function of ``U`` in the data that may hold it.

    Attributes:
        callables: Those that it has read.
        dirichlet_bcs: The conditions that it has read.
    """

    def __init__(
        self, U: fem.FunctionSpace, facet_tags: mesh.MeshTags | None, unknown: Expr
    ) -> None:
        self.geometry = Geometry.of(U.mesh)
        self._degree = U.ufl_element().embedded_superdegree
        self._space = U
        self._tags = facet_tags
        self._unknown = unknown
        self._interpolants: list[Interpolant] = []
        self._boundary_values: list[BoundaryCallable | BoundaryConditions] = []
        self._inner_values: list[InnerValues] = []
        self._lower_bounds: list[tuple[fem.Function, fem.Function]] = []
        self.callables: list[UserCallable] = []
        self.dirichlet_bcs: list[fem.DirichletBC] = []

    def refresh(self, tape: Tape, data: Snapshot) -> list[str]:
        """Evaluate all callables and Dirichlet conditions anew. Return any caveats."""
        caveats = [interpolant.refresh(tape, data) for interpolant in self._interpolants]
        caveats += [values.refresh(tape.geometry) for values in self._boundary_values]
        for inner in self._inner_values:
            inner.refresh()
        count = tape.geometry.num_cells
        for function, bound in self._lower_bounds:
            least = function.x.array[function.function_space.dofmap.list[:count]].min(1)
            bound.x.array[bound.function_space.dofmap.list[:count, 0]] = least / 2
        return list(filter(None, caveats))

    def _with_unknown(self, name: str, value: Expr) -> Expr:
        """An expression with the unknown in the place of the trial function."""
        arguments = ufl.algorithms.extract_arguments(value)
        if value.ufl_free_indices or any(argument.number() != 1 for argument in arguments):
            raise ValueError(f"{name} must hold no test function, and no free index.")
        if not arguments:
            return value
        if name not in _MAY_HOLD_UNKNOWN:
            raise ValueError(
                f"{name} must hold no trial function. The unknown may stand only in "
                f"{', '.join(_MAY_HOLD_UNKNOWN)}."
            )
        if any(argument.ufl_function_space() != self._space for argument in arguments):
            raise ValueError(f"{name} holds a trial function of another space than the problem's.")
        value = ufl.replace(value, dict.fromkeys(arguments, self._unknown))
        if ufl.algorithms.extract_type(value, ufl.classes.Derivative):
            # A derivative by a variable leaves no gradient once it is carried out.
            value = scalarize(value)
            for gradient in ufl.algorithms.extract_type(value, ufl.classes.Grad):
                if isinstance(gradient.ufl_operands[0], Unknown):
                    raise ValueError(f"{name} may depend on the unknown, but not on its gradient.")
        return value

    def _expression(self, name: str, value: Datum) -> Expr:
        """Wrap numbers in Constants, so that UFL keeps a term whose coefficient is zero."""
        geometry = self.geometry
        if isinstance(value, ufl.classes.Zero):
            return fem.Constant(geometry.mesh, np.zeros(value.ufl_shape))
        if isinstance(value, Expr):
            check_mesh_of(value, geometry, name)
            return self._with_unknown(name, value)
        value = detached(name, value)
        if is_callable(value):
            return self._interpolate(name, value, is_vector=False)
        is_sequence = isinstance(value, list | tuple)
        if is_sequence and any(map(callable, value)):
            return ufl.as_vector([self.scalar(name, entry) for entry in value])
        require(geometry.comm, not inputs.has_masked_entry(value), f"{name} has a masked entry.")
        array = np.array(value, object) if is_sequence else np.asarray(value)
        if not all(isinstance(entry, Real) for entry in array.flat):
            raise TypeError(
                f"{name} must be a real number, a sequence of them, a Constant, a Function, a "
                f"UFL expression or a callable, not {value!r}."
            )
        array = array.astype(np.float64)
        require(geometry.comm, np.isfinite(array).all(), f"{name} contains NaN or infinity.")
        return fem.Constant(geometry.mesh, array)

    def _interpolate(self, name: str, value: Datum, is_vector: bool) -> fem.Function:
        interpolant = Interpolant(name, value, self.geometry, self._degree, is_vector)
        self._interpolants.append(interpolant)
        self.callables.append(interpolant.callable)
        return interpolant.function

    def scalar(self, name: str, value: Datum) -> Expr:
        """A scalar datum."""
        expression = self._expression(name, value)
        if expression.ufl_shape not in ((), (1,)):
            raise ValueError(f"{name} must be a scalar, but has shape {expression.ufl_shape}.")
        return expression[0] if expression.ufl_shape else expression

    def velocity(self, value: Datum) -> list[Expr]:
        """The gdim components of β."""
        geometry = self.geometry
        if is_callable(value) and geometry.tdim > 1:
            value = self._interpolate("velocity", value, is_vector=True)
        velocity = self._expression("velocity", value)
        gdim = geometry.gdim
        axes = geometry.axes.tolist()
        if velocity.ufl_shape == () and geometry.tdim == 1:
            velocity = ufl.as_vector([velocity])
        if velocity.ufl_shape == (gdim,):
            return [velocity[i] for i in range(gdim)]
        if velocity.ufl_shape == (geometry.tdim,):
            return [velocity[axes.index(i)] if i in axes else ufl.zero() for i in range(gdim)]
        raise ValueError(f"velocity must have shape ({gdim},), but has shape {velocity.ufl_shape}.")

    def on_boundary(self, name: str, value: Datum) -> list[BoundaryPart]:
        """Read one datum for all the boundary, a mapping from tags to data, or conditions."""
        geometry = self.geometry
        parts = list(value) if isinstance(value, list | tuple) else [value]
        if isinstance(value, Mapping):
            return [self._on_tag(name, tag, datum) for tag, datum in value.items()]
        if any(isinstance(part, fem.DirichletBC | Component) for part in parts):
            return [self._on_conditions(name, parts)]
        ds = ufl.ds(domain=geometry.mesh)
        return [self._on_facets(name, value, None, geometry.exterior.numpy(), ds)]

    def _on_facets(
        self, name: str, value: Datum, place: str | None, facets: NDArray, ds: ufl.Measure
    ) -> BoundaryPart:
        if not is_callable(value):
            is_zero = isinstance(value, Real) and value == 0
            return BoundaryPart(place, facets, [(self.scalar(name, value), ds)], is_zero)
        values = BoundaryCallable(
            value, self.geometry, facets, self._degree + EXTRA_DEGREE[2], name
        )
        self._boundary_values.append(values)
        self.callables.append(values.callable)
        return BoundaryPart(place, facets, values.polynomials.terms)

    def _on_conditions(self, name: str, bcs: list[Any]) -> BoundaryPart:
        wholes = [bc.bc if isinstance(bc, Component) else bc for bc in bcs]
        inputs.check_bcs(name, wholes, self.geometry)
        self.dirichlet_bcs += wholes
        values = BoundaryConditions(bcs, self.geometry, name)
        inside = InnerValues.of(values, self.geometry, name)
        if inside is None and not anywhere(self.geometry.comm, values.mask.any()):
            raise ValueError(f"{name}: the DirichletBC covers no whole boundary facet.")
        self._boundary_values.append(values)
        self._inner_values += [inside] if inside else []
        place = "the facets of its DirichletBC"
        terms = values.polynomials.terms
        return BoundaryPart(place, values.mask, terms, inside=inside)

    def _on_tag(self, name: str, tag: Any, value: Datum) -> BoundaryPart:
        geometry = self.geometry
        tags = self._tags
        if tags is None or getattr(tags, "dim", None) != geometry.tdim - 1:
            raise ValueError(f"{name} is given per tag, so facet_tags must be MeshTags of facets.")
        if not compat.are_tags_of(tags, geometry.mesh):
            raise ValueError("facet_tags is defined on another mesh than the trial space.")
        tagged = isinstance(tag, Integral) and geometry.facet_mask(tags.find(tag))
        facets = (geometry.exterior & tagged).numpy()
        if not anywhere(geometry.comm, facets.any()):
            raise ValueError(f"{name}: no boundary facet has the tag {tag!r} in facet_tags.")
        ds = ufl.Measure("ds", domain=geometry.mesh, subdomain_data=tags)
        return self._on_facets(name, value, f"the tag {tag}", facets, ds(int(tag)))

    def tensor(self, name: str, value: Datum) -> Expr:
        """A scalar or a square matrix, as a matrix on the axes of the mesh."""
        geometry = self.geometry
        axes = self.geometry.axes.tolist()
        if isinstance(value, list | tuple) and all(isinstance(r, list | tuple) for r in value):
            if len({len(row) for row in value}) != 1:
                raise ValueError(f"{name} must be a scalar or a square matrix, not {value!r}.")
            value = ufl.as_matrix([[self.scalar(name, entry) for entry in row] for row in value])
        elif is_callable(value):
            value = self._interpolate_tensor(name, value)
        tensor = self._expression(name, value)
        indices = range(geometry.tdim)
        if tensor.ufl_shape in ((), (1,)):
            scalar = self.scalar(name, tensor)
            return ufl.as_matrix([[scalar if i == j else 0 for j in indices] for i in indices])
        if tensor.ufl_shape == (geometry.gdim,) * 2:
            return ufl.as_matrix([[tensor[i, j] for j in axes] for i in axes])
        if tensor.ufl_shape != (geometry.tdim,) * 2:
            raise ValueError(
                f"{name} must be a scalar or have shape {(geometry.gdim,) * 2}, but has shape "
                f"{tensor.ufl_shape}."
            )
        return tensor

    def _interpolate_tensor(self, name: str, function: Datum) -> Expr:
        """A callable with scalar values, or with the entries of a matrix by rows."""
        geometry = self.geometry
        size = self.geometry.gdim
        shape = shape_of_values(function, geometry)
        if size > 1 and shape in ((size * size,), (size, size)):

            def entry(k: int) -> Expr:
                return self.scalar(name, lambda x: np.ma.array(function(x)).reshape(size**2, -1)[k])

            return ufl.as_matrix([[entry(size * i + j) for j in range(size)] for i in range(size)])
        # Beside a jump, an interpolant swings far below a small positive value.
        values = self.scalar(name, function)
        bound = fem.Function(fem.functionspace(geometry.mesh, ("DG", 0)))
        self._lower_bounds.append((values, bound))
        return ufl.max_value(values, bound)
