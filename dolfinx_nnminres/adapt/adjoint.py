"""Cuts for the test function. It has layers of its own, upstream of a thin plume's source."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from ..cells.geometry import Points
from ..cutting.polygons import Polygons
from ..dg.coefficients import Coefficients
from ..dg.operator import Operator
from .indicators import indicators
from .refinement import refine

# The rounds of cutting. Each thins the layers up to twelvefold.
_ROUNDS = 3


def _reversed(data: Coefficients) -> Coefficients:
    """The adjoint operator, but that it takes any flux or exchange for none."""
    return replace(
        data,
        velocity=[data.cells.tape.negative(node) for node in data.velocity],
        conservative=not data.conservative,
        has_condition=data.is_fixed,
    )


def cut_for_adjoint(primal: Operator, error: Callable[[Points], Tensor], prefix: str) -> Polygons:
    """An operator's polygons, cut across the layers of the z with B*z = error. Collective."""
    data, polygons = _reversed(primal.coefficients), primal.polygons
    for _ in range(_ROUNDS):
        operator = Operator(data, polygons, primal.degree, prefix)
        load = operator.moments(error)
        try:
            z = operator.solve(load)
        except RuntimeError:
            # Only an exchange made the problem well posed. Then no flow leaves a thin plume.
            break
        polygons = refine(data, polygons, indicators(operator, z, operator.defect(z, load)))
        operator.destroy()
    return polygons
