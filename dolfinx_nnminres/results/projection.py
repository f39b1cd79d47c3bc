"""L² projections onto the spaces that users name, a component at a time."""

from collections.abc import Callable, Sequence

from dolfinx import fem
from torch import Tensor

from ..cells.shapes import Basis
from ..minres.networks.protocol import Vector
from ..minres.trial import TrialSpace
from ..model import inputs


def store(vectors: Sequence[Vector], function: fem.Function) -> None:
    """Write the owned dofs of each component into a Function, ghosts included. Collective."""
    blocks = function.x.array.reshape(-1, len(vectors))
    for index, vector in enumerate(vectors):
        blocks[: len(vector), index] = vector
    function.x.scatter_forward()


def projected(
    shape: tuple[int, ...],
    moments_of: Callable[[int, Basis], Tensor],
    space: fem.FunctionSpace,
    l2_space: Callable[[fem.FunctionSpace], TrialSpace],
) -> fem.Function:
    """The Function whose components have some integrals against each cell's shape functions."""
    inputs.check_type("space", space, fem.FunctionSpace)
    if not shape:
        inputs.check_space("space", space)
    elif tuple(space.ufl_element().reference_value_shape) != shape or len(shape) > 1:
        raise ValueError(f"space must be a blocked DG or Lagrange space of the shape {shape}.")
    target = l2_space(space)
    result = fem.Function(space, name="u")
    loads = (
        target.assemble(moments_of(i, target.basis).numpy())
        for i in range(shape[0] if shape else 1)
    )
    store(list(map(target.riesz, loads)), result)
    return result
