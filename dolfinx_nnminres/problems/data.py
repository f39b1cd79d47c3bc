"""The data of an advection problem, from what the user passes to UFL expressions."""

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
from ..forms.expressions import Snapshot, Tape
from ..forms.reading import check_mesh_of
from . import inputs
from .boundary_values import BoundaryCallable, BoundaryConditions
from .callables import EXTRA_DEGREE, Interpolant

#: A number, a sequence, a Constant, a Function, a UFL expression or a callable.
Datum = Any


def _is_callable(value: Datum) -> bool:
    """Whether a datum is a Python callable. UFL's expressions can be called too."""
    return callable(value) and not isinstance(value, Expr | ufl.Form)


class BoundaryPart(NamedTuple):
    """A datum on some boundary facets.

    Attributes:
        place: Words for them, unless they are the whole boundary.
        facets: Which, shape (cells, facets).
        terms: Expressions, each with the measure of the facets on which it holds.
        is_zero: Whether the user wrote a zero.
    """

    place: str | None
    facets: NDArray[np.bool_]
    terms: list[tuple[Expr, ufl.Measure]]
    is_zero: bool = False


class Data:
    """The arguments of ``AdvectionReactionProblem``, as UFL expressions. Collective.

    Attributes:
        velocity: The gdim components of β.
        reaction: γ.
        source: f.
        inflow: Each expression of g, with the measure of the facets on which it holds.
        inflow_parts: The same, as the user has divided it.
        inlets: The parts of the boundary that the user has named for g, by a description.
            Each has shape (cells, facets).
    """

    def __init__(
        self,
        U: fem.FunctionSpace,
        velocity: Datum,
        reaction: Datum,
        source: Datum,
        inflow: Datum,
        facet_tags: mesh.MeshTags | None,
    ) -> None:
        self.geometry, self._degree = Geometry.of(U.mesh), U.ufl_element().embedded_superdegree
        self._interpolants: list[Interpolant] = []
        self._boundary_values: list[BoundaryCallable | BoundaryConditions] = []
        self._floors: list[tuple[fem.Function, fem.Function]] = []
        self.velocity = self._velocity(velocity)
        self.reaction = self._scalar("reaction", reaction)
        self.source = self._scalar("source", source)
        self._tags = facet_tags
        self.inflow: list[tuple[Expr, ufl.Measure]] = []
        self.inlets: dict[str, NDArray[np.bool_]] = {}
        self.inflow_parts = self.on_boundary("inflow", inflow)
        for part in self.inflow_parts:
            self.inflow += part.terms
            if part.place is not None and not part.is_zero:
                self.inlets[part.place] = part.facets

    def refresh(self, tape: Tape, data: Snapshot) -> list[str]:
        """Evaluate all callables and Dirichlet conditions anew. Return any caveats."""
        caveats = [interpolant.refresh(tape, data) for interpolant in self._interpolants]
        caveats += [values.refresh(tape.geometry) for values in self._boundary_values]
        for function, floor in self._floors:
            least = function.x.array[
                function.function_space.dofmap.list[: tape.geometry.num_cells]
            ].min(1)
            floor.x.array[floor.function_space.dofmap.list[: len(least), 0]] = least / 2
        return list(filter(None, caveats))

    def _expression(self, name: str, value: Datum) -> Expr:
        """Wrap numbers in Constants, so that UFL keeps a term whose coefficient is zero."""
        geometry = self.geometry
        if isinstance(value, ufl.classes.Zero):
            return fem.Constant(geometry.mesh, np.zeros(value.ufl_shape))
        if isinstance(value, Expr):
            if ufl.algorithms.extract_arguments(value) or value.ufl_free_indices:
                raise ValueError(f"{name} must hold no trial or test function, and no free index.")
            check_mesh_of(value, geometry, name)
            return value
        if _is_callable(value):
            return self._interpolate(name, value, is_vector=False)
        is_sequence = isinstance(value, list | tuple)
        if is_sequence and any(map(callable, value)):
            return ufl.as_vector([self._scalar(name, entry) for entry in value])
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
        self._interpolants.append(Interpolant(name, value, self.geometry, self._degree, is_vector))
        return self._interpolants[-1].function

    def _scalar(self, name: str, value: Datum) -> Expr:
        expression = self._expression(name, value)
        if expression.ufl_shape not in ((), (1,)):
            raise ValueError(f"{name} must be a scalar, but has shape {expression.ufl_shape}.")
        return expression[0] if expression.ufl_shape else expression

    def _velocity(self, value: Datum) -> list[Expr]:
        geometry = self.geometry
        if _is_callable(value) and geometry.tdim > 1:
            value = self._interpolate("velocity", value, is_vector=True)
        velocity = self._expression("velocity", value)
        gdim, axes = geometry.gdim, geometry.axes.tolist()
        if velocity.ufl_shape == () and geometry.tdim == 1:
            velocity = ufl.as_vector([velocity])
        if velocity.ufl_shape == (gdim,):
            return [velocity[i] for i in range(gdim)]
        if velocity.ufl_shape == (geometry.tdim,):
            return [velocity[axes.index(i)] if i in axes else ufl.zero() for i in range(gdim)]
        raise ValueError(f"velocity must have shape ({gdim},), but has shape {velocity.ufl_shape}.")

    def on_boundary(self, name: str, value: Datum) -> list[BoundaryPart]:
        """Read one datum for all the boundary, a mapping from tags to data, or conditions."""
        geometry, parts = self.geometry, list(value) if isinstance(value, list | tuple) else [value]
        if isinstance(value, Mapping):
            return [self._on_tag(name, tag, datum) for tag, datum in value.items()]
        if any(isinstance(part, fem.DirichletBC) for part in parts):
            return [self._on_conditions(name, parts)]
        return [
            self._on_facets(
                name, value, None, geometry.exterior.numpy(), ufl.ds(domain=geometry.mesh)
            )
        ]

    def _on_facets(
        self, name: str, value: Datum, place: str | None, facets: NDArray, ds: ufl.Measure
    ) -> BoundaryPart:
        if not _is_callable(value):
            is_zero = isinstance(value, Real) and value == 0
            return BoundaryPart(place, facets, [(self._scalar(name, value), ds)], is_zero)
        values = BoundaryCallable(
            value, self.geometry, facets, self._degree + EXTRA_DEGREE[2], name
        )
        self._boundary_values.append(values)
        return BoundaryPart(place, facets, values.polynomials.terms)

    def _on_conditions(self, name: str, bcs: list[fem.DirichletBC]) -> BoundaryPart:
        inputs.check_bcs(name, bcs, self.geometry)
        values = BoundaryConditions(bcs, self.geometry, name)
        if not anywhere(self.geometry.comm, values.mask.any()):
            raise ValueError(f"{name}: the DirichletBC covers no whole boundary facet.")
        self._boundary_values.append(values)
        return BoundaryPart("the facets of its DirichletBC", values.mask, values.polynomials.terms)

    def _on_tag(self, name: str, tag: Any, value: Datum) -> BoundaryPart:
        geometry, tags = self.geometry, self._tags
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
        geometry, axes = self.geometry, self.geometry.axes.tolist()
        if isinstance(value, list | tuple) and all(isinstance(r, list | tuple) for r in value):
            if len({len(row) for row in value}) != 1:
                raise ValueError(f"{name} must be a scalar or a square matrix, not {value!r}.")
            value = ufl.as_matrix([[self._scalar(name, entry) for entry in row] for row in value])
        elif _is_callable(value):
            value = self._interpolate_tensor(name, value)
        tensor, indices = self._expression(name, value), range(geometry.tdim)
        if tensor.ufl_shape in ((), (1,)):
            scalar = self._scalar(name, tensor)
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
        geometry, size = self.geometry, self.geometry.gdim
        try:
            with np.errstate(all="ignore"):
                shape = np.shape(function(np.repeat(geometry.lower[:, None], 5, axis=1)))
        except Exception:
            # The interpolant reports a failure inside the mesh.
            shape = ()
        if size > 1 and shape in ((size * size, 5), (size, size, 5)):

            def entry(k: int) -> Expr:
                return self._scalar(name, lambda x: np.reshape(function(x), (size * size, -1))[k])

            return ufl.as_matrix([[entry(size * i + j) for j in range(size)] for i in range(size)])
        # Beside a jump, an interpolant swings far below a small positive value.
        values, floor = (
            self._scalar(name, function),
            fem.Function(fem.functionspace(geometry.mesh, ("DG", 0))),
        )
        self._floors.append((values, floor))
        return ufl.max_value(values, floor)
