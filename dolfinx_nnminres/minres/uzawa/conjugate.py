"""The accelerated iteration: conjugate gradients in a frozen span, between trainings."""

from collections.abc import Generator

from .damping import Relaxation
from .saddle_point import Iteration, SaddlePoint, SpanResidual, UzawaIterate, Vector
from .stopping import Stopping


def conjugate_gradients(
    system: SaddlePoint, start: Vector, relaxation: Relaxation, stopping: Stopping
) -> Iteration:
    """Train and solve in the frozen span, until there is a reason to stop. Collective."""
    iterate = system.in_span(start, system.train(start))
    while True:
        if not system.optimal:
            relaxation.measure(iterate)
        stopping.record(iterate)
        # Each training enlarges a stable span, which raises the slope. So it has no trend.
        watches_trend = not iterate.span.stable
        # A span may be provisional until it has been trained for a solution in it.
        is_final = system.trainings > 1 or stopping.is_exact(iterate)
        if is_final and (ending := stopping.ending(iterate, iterate, watches_trend)):
            yield iterate, relaxation.rho * iterate.slope
            return ending
        iterate = yield from _solve_frozen(system, iterate, relaxation, stopping)
        if stopping.is_exact(iterate):
            continue
        span = system.train(iterate.solution)
        if span is not iterate.span:
            iterate = system.in_span(iterate.solution, span)


def _solve_frozen(
    system: SaddlePoint,
    iterate: UzawaIterate,
    relaxation: Relaxation,
    stopping: Stopping,
) -> Generator[tuple[UzawaIterate, float], None, UzawaIterate]:
    """Conjugate gradients on the Schur complement, preconditioned by the mass matrix."""
    span = iterate.span
    direction = iterate.update
    direction_square = iterate.slope**2
    rtol = stopping.settings.rtol
    limit = stopping.settings.max_iterations
    while not stopping.is_within(iterate, rtol) and stopping.updates < limit:
        functional, weights, curvature = system.image(span, direction)
        if not curvature > 0:
            # A breakdown counts toward the limit, so that it cannot repeat for ever.
            stopping.updates += 1
            break
        length = iterate.slope**2 / curvature
        yield iterate, length * direction_square**0.5
        stopping.updates += 1
        relaxation.note(curvature / direction_square)
        previous = iterate
        residual = SpanResidual(
            previous.solution + length * direction,
            span,
            previous.defect - length * functional,
            previous.weights - length * weights,
        )
        iterate = system.direction(residual)
        ratio = (iterate.slope / previous.slope) ** 2
        direction = iterate.update + ratio * direction
        direction_square = iterate.slope**2 + ratio**2 * direction_square
    return iterate
