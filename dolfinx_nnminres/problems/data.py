"""The data of an advection problem, from what the user passes to UFL expressions."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from ..backend.parallel import anywhere, require
from ..cells.geometry import Geometry
from ..forms.reading import check_mesh_of
from . import inputs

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
        return ufl.as_vector([as_scalar(name, entry, geometry) for entry in value])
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


def as_scalar(name: str, value: Datum, geometry: Geometry) -> ufl.core.expr.Expr:
    """A scalar datum as a UFL expression."""
    expression = _as_expression(name, value, geometry)
    if expression.ufl_shape not in ((), (1,)):
        raise ValueError(f"{name} must be a scalar, but has shape {expression.ufl_shape}.")
    return expression[0] if expression.ufl_shape else expression


def as_velocity(value: Datum, geometry: Geometry) -> list[ufl.core.expr.Expr]:
    """The gdim components of the velocity."""
    velocity = _as_expression("velocity", value, geometry)
    gdim, axes = geometry.gdim, geometry.axes.tolist()
    if velocity.ufl_shape == () and geometry.tdim == 1:
        velocity = ufl.as_vector([velocity])
    if velocity.ufl_shape == (gdim,):
        return [velocity[i] for i in range(gdim)]
    if velocity.ufl_shape == (geometry.tdim,):
        return [velocity[axes.index(i)] if i in axes else ufl.zero() for i in range(gdim)]
    raise ValueError(f"velocity must have shape ({gdim},), but has shape {velocity.ufl_shape}.")


def inflow_parts(
    inflow: Datum, facet_tags: mesh.MeshTags | None, geometry: Geometry
) -> list[tuple[ufl.core.expr.Expr, ufl.Measure]]:
    """The inflow data, each with the part of the boundary that it is given on."""
    if not isinstance(inflow, Mapping):
        return [(as_scalar("inflow", inflow, geometry), ufl.ds(domain=geometry.mesh))]
    if getattr(facet_tags, "dim", None) != geometry.tdim - 1 or facet_tags is None:
        raise ValueError("inflow is given per tag, so facet_tags must be MeshTags of facets.")
    inputs.check_tags("facet_tags", facet_tags, geometry)
    ds = ufl.Measure("ds", domain=geometry.mesh, subdomain_data=facet_tags)
    for tag in inflow:
        found = isinstance(tag, Integral) and geometry.facet_mask(facet_tags.find(tag))
        if not anywhere(geometry.comm, (geometry.exterior & found).any()):
            raise ValueError(f"inflow: no boundary facet has the tag {tag!r} in facet_tags.")
    return [(as_scalar("inflow", value, geometry), ds(int(tag))) for tag, value in inflow.items()]
