"""Implicit Runge–Kutta steps, of a length that keeps their error far below the best error."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...backend.parallel import total
from ..transient.state import Progress
from .semidiscrete import Instant, System

# The L-stable SDIRK method of order 4 in Hairer and Wanner, Solving ODEs II, table IV.6.5.
_DIAGONAL = 1 / 4
_STAGES: tuple[list[float], ...] = (
    [],
    [1 / 2],
    [17 / 50, -1 / 25],
    [371 / 1360, -137 / 2720, 15 / 544],
    [25 / 24, -49 / 48, 125 / 16, -85 / 12],
)
_NODES = np.array([sum(row) + _DIAGONAL for row in _STAGES])
_WEIGHTS = np.array([*_STAGES[-1], _DIAGONAL])
_ERROR_WEIGHTS = _WEIGHTS - [59 / 48, -17 / 96, 225 / 32, -85 / 12, 0]
# A step is a power of two times its interval, so that factors serve many. The first is
# tried at the first power, since each refusal costs a factorisation. None is below the second.
_FIRST, _DEEPEST = 5, 40
# It grows by at most so many powers at once, and only if it would then use this of the tolerance.
_GROWTH, _SAFETY = 3, 0.8
# The tolerance is meant for about so many steps.
_STEPS = 100


class Run(NamedTuple):
    """What steps carry along.

    Attributes:
        w: The solution's coefficients on each polygon.
        lower: Those of the solution of the next lower degree, which tells the error in space.
        sums: This rank's share of the mass that has entered, left and reacted.
        step: The length to try next.
        steps: How many have been taken.
        gaps: The largest squared distance of the two solutions on each polygon, in this stride.
        mass: The mass at the start.
    """

    w: Tensor
    lower: Tensor
    sums: np.ndarray
    step: float
    steps: int
    gaps: Tensor
    mass: float


def _stages(instants: list[Instant], start: Tensor, step: float) -> tuple[list[Tensor], Tensor]:
    """The solution at each stage of a step, and its difference from that of order 3."""
    stages: list[Tensor] = []
    slopes: list[Tensor] = []
    for row, instant in zip(_STAGES, instants, strict=True):
        base = sum((a * slope for a, slope in zip(row, slopes, strict=True)), start)
        stages.append(instant.solve(_DIAGONAL * step, base))
        slopes.append((stages[-1] - base) / _DIAGONAL)
        if instant.factors is not instants[-1].factors:
            instant.destroy()
    return stages, torch.tensordot(torch.from_numpy(_ERROR_WEIGHTS), torch.stack(slopes), 1)


def squares(system: System, w: Tensor) -> Tensor:
    """The square of a function's L² norm on each polygon."""
    return system.latest.operator.squares(w).clamp(min=0)


def distances(system: System, run: Run) -> Tensor:
    """The squared distance of the two solutions on each polygon."""
    padding = 0, run.w.shape[1] - run.lower.shape[1]
    return squares(system, run.w - torch.nn.functional.pad(run.lower, padding))


def integrate(
    system: System,
    run: Run,
    begin: float,
    end: float,
    tolerance: Callable[[Tensor], float],
    progress: Progress,
) -> Run:
    """Step through an interval in which no datum switches. Collective.

    Args:
        system: The equation.
        run: The state at the beginning.
        begin: That time.
        end: The time to reach.
        tolerance: The error allowed in a step that gives some solution. It is collective.
        progress: Is told each time that is reached.
    """
    length, comm = end - begin, system.polygons.geometry.comm
    margin = min(1e-11 * max(abs(begin), abs(end), length), length / 4)

    def norm(w: Tensor) -> float:
        return math.sqrt(total(comm, float(squares(system, w).sum())))

    done, level = 0, min(math.ceil(math.log2(length / min(run.step, length)) - 1e-6), _DEEPEST)
    level = level if run.steps else _FIRST
    while done < 2**_DEEPEST:
        time, step = begin + length * done / 2**_DEEPEST, length / 2**level
        instants = [
            system.at(t) for t in np.clip(time + step * _NODES, begin + margin, end - margin)
        ]
        stages, error = _stages(instants, run.w, step)
        # The errors of all steps add up, so later ones must make less.
        allowed = tolerance(stages[-1]) / (1 + run.steps / _STEPS) ** 0.8
        if not math.isfinite((size := norm(error)) + allowed):
            raise ValueError(f"The solution overflows before time {end:g}.")
        if size > allowed:
            # Shampine's filter: what the next step would damp is no error.
            size = norm(instants[-1].solve(_DIAGONAL * step, error, has_load=False))
        # The estimate is of order 4 in the step.
        powers = math.log2(max(size, 1e-300) / max(allowed * _SAFETY, 1e-290)) / 4
        if size > allowed and level < _DEEPEST:
            level = min(level + math.ceil(powers), _DEEPEST)
            continue
        rates = [instant.rates(stage) for instant, stage in zip(instants, stages, strict=True)]
        done, longer = done + 2 ** (_DEEPEST - level), min(max(int(-powers), 0), _GROWTH)
        lower, sums = _stages(instants, run.lower, step)[0][-1], run.sums + step * _WEIGHTS @ rates
        run = Run(stages[-1], lower, sums, step * 2**longer, run.steps + 1, run.gaps, run.mass)
        run = run._replace(gaps=run.gaps.maximum(distances(system, run)))
        # Longer steps must still end on the interval's end.
        while longer and level and not done % 2 ** (_DEEPEST - level + 1):
            level, longer = level - 1, longer - 1
        progress(time + step)
    return run
