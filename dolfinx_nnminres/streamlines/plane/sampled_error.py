"""The error of a function at random points, against values of u that owe nothing to it.

The points are drawn most densely where a prediction suggests its error to be. That only lowers the
variance: any error, anywhere, is estimated without bias.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import polynomial
from torch import Tensor

from ...backend.parallel import total
from ...cells.geometry import Points
from ...cells.shapes import half_planes
from ...cutting import Rule
from ...cutting.curves import Curves, horner
from ...cutting.sampling import PointSampler
from ..flow import Array
from ..precision import PATHS
from .prediction import Prediction

#: Gives a function at single points, with shape (P, 1), or NaN where it is unknown. Collective.
Values = Callable[[Points], Tensor]

# The least and the greatest distance of the points beside a cut, in cells.
_STRIP = (1e-10, 1e-3)


class SampledError(NamedTuple):
    """An estimate of an error in L².

    Attributes:
        error: The estimate.
        upper: The same, with two standard deviations of the sampling added to its square.
        squares: The part of its square that lies in each subcell.
        rule: The points.
        exact: The values of u there.
    """

    error: float
    upper: float
    squares: Array
    rule: Rule
    exact: Tensor


def sampled_error(
    prediction: Prediction, function: Values, exact: Values, draw: int = 0
) -> SampledError:
    """The distance from a function that is close to a prediction, to u. Collective.

    Another draw has other points.
    """
    subcells = prediction.upwind.subcells
    geometry = subcells.geometry
    rule = Rule.of_singles(
        geometry, [_in_subcells(prediction, draw), _beside(subcells.curves, draw)]
    )
    subcells.assign(rule)
    return compared(prediction, rule, exact(rule), function(rule))


def compared(prediction: Prediction, rule: Rule, exact: Tensor, values: Tensor) -> SampledError:
    """The same for values at points that have been drawn already. Collective."""
    subcells = prediction.upwind.subcells
    terms = ((exact - values).nan_to_num(0, 0, 0) ** 2 * rule.weights)[:, 0]
    square, variance = total(subcells.geometry.comm, [terms.sum(), terms @ terms])
    squares = np.bincount(rule.tables[subcells].numpy(), terms.numpy(), len(subcells))
    upper = math.sqrt(square + 2 * math.sqrt(variance))
    return SampledError(math.sqrt(square), upper, squares, rule, exact)


def _in_subcells(prediction: Prediction, draw: int) -> Rule:
    """Random points over the whole mesh. Thin subcells, in which layers lie, get their own."""
    subcells = prediction.upwind.subcells
    pieces = subcells.split(prediction.flow.form.cells.simplices())
    centres = pieces.rule(0)
    subcells.assign(centres)
    areas = centres.weights[:, 0]
    local, carried = (density[centres.tables[subcells]] for density in prediction.error_densities())
    # The root is best for an error of a fixed height that fills some part of each triangle.
    parts = areas * torch.stack([torch.ones_like(areas), local, carried, carried.sqrt()])
    sums = torch.from_numpy(total(subcells.geometry.comm, parts.sum(1)))
    shares = (parts[sums > 0] / sums[sums > 0, None]).mean(0)
    return PointSampler(pieces).draw(PATHS * shares, draw, prediction.upwind.shapes.degree)


def _beside(curves: Curves, draw: int) -> Rule:
    """Points in narrow strips along some curves, as many in each decade of the distance.

    A cut that misses its jump by δ leaves an error of √δ, which no other point would meet.
    """
    geometry = curves.geometry
    cells = curves.cells[curves.crossings]
    chords = np.linalg.norm(curves.arcs[:, :, 1:].sum(2), axis=1)
    sizes = chords * geometry.cell_volumes.numpy()[cells]
    spacing = float(total(geometry.comm, sizes.sum())) / (PATHS / 4) or 1.0
    marks = np.arange(spacing / 2, sizes.sum(), spacing)
    arcs = sizes.cumsum().searchsorted(marks).clip(max=len(sizes) - 1)
    # Multiples of irrational numbers spread evenly.
    along, across = np.outer(np.sqrt([2, 3]), 1 + draw * PATHS + np.arange(len(arcs))) % 1
    nearest, farthest = _STRIP
    distances = nearest * (farthest / nearest) ** across
    coefficients = curves.arcs[arcs].T
    x, y = horner(polynomial.polyder(coefficients), along)
    speeds = np.hypot(x, y)
    normals = np.stack([-y, x]) / speeds * (-1) ** np.arange(len(arcs))
    reference = horner(coefficients, along) + distances * normals
    weights = speeds * spacing / sizes[arcs] * 2 * distances * math.log(farthest / nearest)

    facets, limits = half_planes(geometry.cell_type)
    inside = (facets @ reference < limits[:, None]).all(0)
    columns = cells[arcs][inside], reference[:, inside, None]
    rule = Rule(geometry, *map(torch.from_numpy, columns), weights=torch.zeros(()))
    rule.weights = torch.from_numpy(weights[inside, None]) * rule.determinant.abs()
    return rule
