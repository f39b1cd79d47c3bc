"""Two-sided bounds of the L² error of a function: by the line solver in 1D, by tracing in 2D."""

import math
from dataclasses import replace

import numpy as np
from dolfinx import fem

from ..backend.parallel import anywhere, require, total
from ..cells.locate import require_unmoved
from ..cells.polynomials import read_function
from ..cells.shapes import Basis
from ..cutting import Pieces
from ..minres.neural.function import DEGREE, ModuleFunction
from ..minres.report import join_caveats
from ..results.cut_function import CutFunction
from ..results.fields import Corrected
from ..results.reference import Reference
from ..results.residual import Residual
from ..streamlines.line.solution import LineSolution
from .modules import distance
from .monte_carlo import MonteCarlo
from .request import ErrorInterval, Request, Subject


def holds_solution(function: fem.Function, residual: Residual) -> bool:
    """Whether a Function still has the values that a residual was found for. Collective."""
    geometry = residual._context.form.geometry
    copy = function.copy()
    copy.x.scatter_forward()
    values = copy.x.array[Basis(function.function_space, geometry).dofmap]
    return not anywhere(geometry.comm, not np.array_equal(values, residual._cell_dofs))


def verify_function(function: fem.Function, residual: Residual, request: Request) -> ErrorInterval:
    """Bound the error of a Function, for the data of its residual. Collective."""
    context = residual._context
    form = context.form
    (values,) = read_function(function, context.form.geometry)
    require(form.comm, values.coefficients.isfinite().all(), "u contains NaN or infinity.")
    is_bound = form.cells.optimal and not residual.network.caveat(form)
    bound = residual.norm if is_bound and holds_solution(function, residual) else 0.0
    return _verify(Subject(values, context.degree, None, bound), context.reference, request)


def verify_module(residual: Residual, function: ModuleFunction, request: Request) -> ErrorInterval:
    """Bound the error of a torch module, for the data of its residual. Collective."""
    reference = residual._context.reference
    if reference.flow is None:
        return _verify(Subject(function, DEGREE), reference, request)
    # No rule is exact for a module, so the norm of its residual is no guaranteed bound. It only
    # shows a rule that misses the error. The interval's margin is five times what rules may miss.
    least = residual.norm if reference.form.cells.optimal else 0.0
    found = distance(function, reference, least, request.rtol / 10)
    interval = _verify(Subject(function, DEGREE, region=found.cells), reference, request)
    return replace(interval, caveat=join_caveats(found.caveat, interval.caveat))


def verify_recovered(recovered: CutFunction, request: Request) -> ErrorInterval:
    """Bound the error of a recovered solution. Collective."""
    field = recovered._unclipped
    assert isinstance(field, Corrected)
    context = field.context
    network = field.network
    subject = Subject(recovered._field.values, max(network.degree, context.degree), network)
    return _verify(subject, context.reference, request)


def _verify(subject: Subject, reference: Reference, request: Request) -> ErrorInterval:
    def unchecked(reason: str) -> ErrorInterval:
        caveat = f"100% of the area is unchecked: {reason}"
        return ErrorInterval(subject.bound, math.inf, request.confidence, 0, 1.0, False, caveat)

    form = reference.form
    require_unmoved(form.geometry)
    if reference.flow is None:
        return unchecked("the flow leaves where the test functions do not vanish")
    if reference.prediction is None:
        assert isinstance(reference.solution, LineSolution)
        result = _on_line(subject, reference.solution, request)
    elif reference.prediction.upwind.fluxes.has_normal_jumps():
        return unchecked("the normal velocity jumps, which tracing does not follow")
    else:
        result = MonteCarlo(subject, reference, request).interval()
    caveats = []
    if result.unchecked:
        caveats.append(
            f"{100 * result.unchecked:.2g}% of the area is unchecked: its streamlines reach no data"
        )
    if result.limit_reached:
        caveats.append("rtol is not met: that would take more than the limit on samples")
    elif not request.is_met(result):
        caveats.append("rtol is not met: the error is too close to what the check can resolve")
    return replace(result, caveat="; ".join(caveats) or None)


def _on_line(subject: Subject, solution: LineSolution, request: Request) -> ErrorInterval:
    cells = subject.region.simplices() if subject.region else Pieces.of_cells(solution.geometry)
    pieces = solution.split(cells)
    pieces = pieces if subject.network is None else subject.network.split(pieces)
    rules = pieces.rules(2 * max(subject.degree, solution.degree) + 6)
    square = sum(float(((solution(r) - subject.values(r)) ** 2 * r.weights).sum()) for r in rules)
    error = math.sqrt(total(solution.geometry.comm, square))
    return request.around(error, error - solution.error, error + solution.error, subject.bound)
