"""Cuts for the test function. It has layers of its own, upstream of a thin plume's source."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torch import Tensor

from ...backend.linear import SingularError, SolverOptions
from ...backend.parallel import total
from ...cells.geometry import Points
from ...cutting.polygons import Polygons
from ..coefficients import Coefficients
from ..factors import Factors, LocalBlocks
from ..operator import Operator
from ..space import Space
from ..transport_terms import TransportTerms
from .indicators import indicators
from .refinement import refine

# The rounds of cutting. Each thins the layers up to twelvefold.
_ROUNDS = 3


def _reversed(data: Coefficients) -> Coefficients:
    """The adjoint operator, but that it takes any flux or exchange for none."""
    velocity = [data.tape.negative(node) for node in data.nodes.velocity]
    facets = {key: mask & (key == "fixed") for key, mask in data.facets.items()}
    return replace(
        data.with_nodes(velocity=velocity), conservative=not data.conservative, facets=facets
    )


def cut_for_adjoint(
    primal: Operator, error: Callable[[Points], Tensor], options: SolverOptions, most: float
) -> Polygons:
    """An operator's polygons, cut across the layers of the z with B*z = error. Collective.

    They do not become more than ``most``.
    """
    data = _reversed(primal.coefficients)
    polygons = primal.space.polygons
    for _ in range(_ROUNDS):
        space = Space(polygons, primal.space.degree, data)
        operator = Operator(space, data)
        load = space.moments_of(error)
        try:
            transport = TransportTerms(space, [data]).linear()
            factors = Factors(transport, LocalBlocks.none(space), options, "few")
            z = factors.solve(load[None])
        except SingularError:
            # Only an exchange made the problem well posed. Then no flow leaves a thin plume.
            break
        defect = load + operator.residual(z, space.next_size, has_load=False)[0]
        errors = indicators(operator, z[0], defect, partial(factors.solve_one, 0))
        factors.destroy()
        polygons = refine(data, polygons, errors, most - space.comm.allreduce(len(polygons)))
        if 2 * total(space.comm, len(polygons)) > most:
            break
    return polygons
