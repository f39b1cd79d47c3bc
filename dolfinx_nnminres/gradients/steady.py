"""The derivative of a steady solve, checked by those of other degrees on the same polygons.

Cuts follow the solution. Its derivative may have layers where it has none, as when a source is
still zero. The degree below costs little and overstates the error, so only if that disagrees is
the degree above asked. All of it is collective.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import total
from ..backend.warn import warn
from ..dg.adapt.rounds import DGSolution
from ..dg.newton import Newton
from ..dg.space import Space
from ..dg.system import System
from .adjoint import pull_back_steady
from .doubts import DIFFERENT, IRRELEVANT
from .parameters import Values


def _norms(space: Space, tensors: list[Tensor]) -> np.ndarray:
    return np.sqrt(total(space.comm, [float(tensor.detach().square().sum()) for tensor in tensors]))


def _derivatives(
    system: System, newton: Newton, w: Tensor, values: Values, load: Tensor
) -> list[Tensor]:
    """That by each parameter, given the derivative by a solution."""
    values.clear_gradients()
    pull_back_steady(system, newton, w, values.arrays, load)
    return values.gradients()


def _at_degree(solution: DGSolution, values: Values, load: Tensor, degree: int) -> list[Tensor]:
    """The same for another degree. It is NaN if that has no solution."""
    old = solution.system
    space = Space(old.space.polygons, degree, old.species[0])
    system = System(space, old.species, old.floors.clone())
    newton = Newton(solution.newton.options)
    newton.use = "few"
    start = space.inherit(old.space, solution.w)
    root = newton.solve(system, start, tolerances=IRRELEVANT * solution.sizes.best)
    if root is None:
        return [torch.full_like(tensor, math.nan) for tensor in values.tensors]
    if space.size > old.space.size:
        # An output sees the projection of a richer function.
        mass = old.space.mass[:, :, : old.space.size]
        load = (mass @ old.space.project(load)[..., None])[..., 0]
    try:
        return _derivatives(system, newton, root.w, values, load[..., : space.size].contiguous())
    finally:
        newton.clear()


def _doubts(solution: DGSolution, values: Values, load: Tensor) -> list[str]:
    """Words for each parameter whose derivative, as the arrays hold it, is in doubt."""
    system = solution.system
    space = system.space
    found = values.gradients()
    sizes = _norms(space, found)
    products = (load * solution.w).sum(2)
    output = total(space.comm, products.abs().sum())
    parameters = _norms(space, values.tensors) / math.sqrt(space.comm.size)
    floors = np.divide(IRRELEVANT * output, parameters, out=0 * sizes, where=parameters > 0)
    for degree in space.degree - 1, space.degree + 1:
        others = _at_degree(solution, values, load, degree)
        gaps = _norms(space, list(map(torch.sub, others, found)))
        if (gaps <= np.maximum(DIFFERENT * sizes, floors)).all():
            return []
    # At the minimum of a loss, its terms cancel. Each of them may be accurate all the same.
    unsigned = load * torch.where(load[:, :, :1] < 0, -1, 1)
    gross = _derivatives(system, solution.newton, solution.w, values, unsigned)
    sizes = np.maximum(sizes, _norms(space, gross))
    return [
        f"a higher degree changes that by {key} by {gap:.2g} in {size:.2g}"
        for key, gap, size, floor in zip(values.keys, gaps, sizes, floors, strict=True)
        if gap > max(DIFFERENT * size, floor)
    ]


def pull_back_checked(solution: DGSolution, values: Values, load: Tensor) -> None:
    """Add to the arrays their derivative, given that by a solution. Warn if it is in doubt.

    In a series of similar solves, only the first is checked.
    """
    pull_back_steady(solution.system, solution.newton, solution.w, values.arrays, load)
    if solution.is_warm:
        return
    gradients = [leaf.grad for leaf in values.leaves]
    doubts = _doubts(solution, values, load)
    for leaf, gradient in zip(values.leaves, gradients, strict=True):
        leaf.grad = gradient
    for doubt in doubts:
        warn(
            f"The derivative is in doubt: {doubt}. It has layers that the solution lacks, so move "
            "the parameter off zero, or refine the mesh."
        )
