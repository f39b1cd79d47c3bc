"""What the way in which a velocity is written says of it."""

import ufl

from ..forms.expressions import scalarize


def is_flux(components: list[ufl.core.expr.Expr]) -> bool:
    """Whether a velocity is a Function in H(div)."""
    functions = ufl.algorithms.extract_coefficients(components[0])
    if len(functions) != 1 or functions[0].ufl_shape != (len(components),):
        return False
    whole = functions[0]
    is_whole = all(part == whole[i] for i, part in enumerate(components))
    return is_whole and whole.ufl_element().sobolev_space == ufl.HDiv


def may_jump(components: list[ufl.core.expr.Expr]) -> bool:
    """Whether the way in which a velocity is written allows β·n to jump."""
    velocity = scalarize(ufl.as_vector(components))
    kinds = ufl.classes.Conditional, ufl.classes.Grad, ufl.classes.Abs, ufl.classes.Atan2
    functions = ufl.algorithms.extract_coefficients(velocity)
    continuous = all(f.ufl_element().sobolev_space <= ufl.H1 for f in functions)
    # All of the geometry but the position, such as a cell's size, jumps between cells.
    geometric = ufl.algorithms.extract_type(velocity, ufl.classes.GeometricQuantity)
    continuous &= all(isinstance(q, ufl.SpatialCoordinate) for q in geometric)
    return not continuous or any(ufl.algorithms.extract_type(velocity, kind) for kind in kinds)
