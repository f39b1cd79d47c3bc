"""The error of a torch module, by its distance from an accurate solution of another method."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch import Tensor

from ..backend.parallel import total
from ..cells.geometry import Points
from ..cutting.pieces import Rule
from ..forms.region import Region
from ..minres.networks.protocol import EXACT, Trained
from ..minres.neural.function import AGREEMENT, DEGREE, UNRESOLVED, ModuleFunction
from ..minres.protocol import Assessment
from ..minres.report import join_caveats
from ..results.reference import Reference
from ..streamlines.line.solution import LineSolution
from ..streamlines.plane.predictor import exact_values
from ..streamlines.plane.sampled_error import sampled_error
from ..streamlines.plane.well_posed import unfed_caveat


class Distance(NamedTuple):
    """The L² distance of a module from a reference, the cells that gave it, and any doubt."""

    value: float
    cells: Region
    caveat: str | None


def _rules(reference: Reference, cells: Region) -> Iterator[Rule]:
    """Rules on some pieces of the cells that also follow the jumps of a reference."""
    if reference.prediction is None:
        solution = reference.solution
        assert isinstance(solution, LineSolution)
        return solution.split(cells.simplices()).rules(2 * max(solution.degree, DEGREE))
    upwind = reference.prediction.upwind
    degree = max(upwind.shapes.degree, DEGREE)
    return (rule for rule, _ in cells.subcell_rules(upwind.subcells, degree, degree))


def distance(function: ModuleFunction, reference: Reference, least: float, rtol: float) -> Distance:
    """Refine the rules until two agree within rtol, and see a known least value. Collective."""
    solution: Callable[[Points], Tensor] = reference.solution
    previous = math.inf
    size = sum(
        float((solution(rule) ** 2 * rule.weights).sum()) for rule in reference.form.cells.sample()
    )
    noise = EXACT * math.sqrt(total(reference.form.comm, size))
    for form in function.refinements(reference.form):
        rules = _rules(reference, form.cells)
        squares = (((solution(rule) - function(rule)) ** 2 * rule.weights).sum() for rule in rules)
        value = math.sqrt(total(form.comm, float(sum(squares))))
        agrees = abs(value - previous) <= rtol * value + noise
        if agrees and value + noise >= (1 - AGREEMENT) * least:
            return Distance(value, form.cells, None)
        previous = value
    return Distance(value, form.cells, UNRESOLVED)


def assess_module(
    function: ModuleFunction, reference: Reference, trained: Trained, norm: float
) -> Assessment:
    """The best estimate of a module's error, given the norm of its residual. Collective."""
    if reference.flow is None:
        return Assessment(norm, None)
    least = norm if reference.form.cells.optimal else 0.0
    found = distance(function, reference, least, AGREEMENT)
    error = max(found.value, least)
    return Assessment(error, join_caveats(found.caveat, _doubt(reference, error)))


def _doubt(reference: Reference, error: float) -> str | None:
    """Why a reference may be too poor to tell some error within a tenth."""
    prediction = reference.prediction
    if prediction is None:
        return None
    upwind = prediction.upwind
    is_ambiguous = prediction.ambiguity > AGREEMENT * error**2 + prediction.noise
    if caveat := unfed_caveat(prediction.flow, upwind.finite_volumes, upwind.filled, is_ambiguous):
        return caveat
    own = sampled_error(prediction, prediction.function, exact_values(prediction)).error
    if own**2 <= 10 * AGREEMENT * error**2 + prediction.noise:
        return None
    return (
        f"the solution that the module is compared with has an error of about {own:.2g} itself; "
        "refine the mesh"
    )
