"""The tensor of hydrodynamic dispersion."""

from numbers import Real
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..backend.rounding import TINY


def dispersion(velocity: Any, longitudinal: Any, transverse: Any, molecular: Any = 0) -> Expr:
    """The dispersion tensor of groundwater flow, to pass as ``diffusion``.

    It is (molecular + transverse |β|) I + (longitudinal − transverse) β βᵀ / |β|, and molecular I
    where β is zero. Each argument is a number, a Constant, a Function or a UFL expression.

    Args:
        velocity: β. It may be a sequence of components, or a scalar in 1D.
        longitudinal: The dispersivity along the flow, a length.
        transverse: That across it.
        molecular: The diffusion at rest. If β is Darcy's flux, include the porosity in it.
    """
    named = {"longitudinal": longitudinal, "transverse": transverse, "molecular": molecular}
    longitudinal, transverse, molecular = (_scalar(name, value) for name, value in named.items())
    for name, value in named.items():
        if isinstance(value, Real) and value < 0:
            raise ValueError(f"dispersion: {name} must not be negative, but is {value}.")
    if isinstance(velocity, list | tuple) or (isinstance(velocity, np.ndarray) and velocity.ndim):
        parts = [_scalar("velocity", part) for part in velocity]
    elif isinstance(velocity, Expr) and len(velocity.ufl_shape) == 1:
        parts = [velocity[i] for i in range(velocity.ufl_shape[0])]
    else:
        parts = [_scalar("velocity", velocity)]
    # The tiny term keeps the tensor and its derivative finite at rest. Unlike a conditional, it
    # gives quadrature no switch to follow.
    speed = ufl.sqrt(sum(part * part for part in parts) + TINY)
    along = (longitudinal - transverse) / speed
    across = molecular + transverse * speed
    if len(parts) == 1:
        return ufl.as_ufl(molecular + longitudinal * speed)
    rows = [[along * (a * b) for b in parts] for a in parts]
    for i, row in enumerate(rows):
        row[i] += across
    return ufl.as_matrix(rows)


def _scalar(name: str, value: Any) -> Any:
    if isinstance(value, Real):
        if not np.isfinite(float(value)):
            raise ValueError(f"dispersion: {name} is NaN or infinite.")
        return float(value)
    if not isinstance(value, Expr):
        raise TypeError(
            f"dispersion: {name} must be a number, a Constant, a Function or a UFL expression, "
            f"not {type(value).__name__}. Interpolate a callable into a Function first."
        )
    if value.ufl_shape:
        raise ValueError(f"dispersion: {name} has the wrong shape, {value.ufl_shape}.")
    return value
