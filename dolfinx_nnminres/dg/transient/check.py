"""The check of a run: a second solution, which shares only the cuts with the first.

It has one degree less, steps that are twice as long, and wider floors. Unlike a local indicator,
their difference holds the errors that grow after they are made, as at an invading front.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...backend.dense_blocks import Array
from ...backend.parallel import total
from ..newton import Newton
from ..stage import quotients
from ..system import System
from .accuracy import Sizes
from .run import Checkpoint, Run
from .runge_kutta import HALVINGS, Scheme, Stages, take_step
from .semidiscrete import Semidiscrete
from .unseen import Unseen

#: The second solution has floors that are so much wider, and stops its iterations so much sooner.
LOOSER = 5
# An error that has added up is about this fraction of the difference of the two solutions. That
# suits fronts and fast reactions, where it is of the second order. It is high if all is smooth.
_OF_DIFFERENCE = 0.3
# That of a jump which the flow has carried is up to this many times their difference.
_OF_SMEARED = 5.0
# At such a jump, their highest common modes differ by at least this fraction.
_DISAGREEMENT = 0.3


class Estimate(NamedTuple):
    """The estimated L² error of each species, and the share of their difference for outputs."""

    errors: Array
    scales: Array


def estimate(system: System, w: Tensor, second: Tensor, sizes: Sizes, unseen: Unseen) -> Estimate:
    """That of functions of a system with some sizes, given the second solution. Collective."""
    space = system.space
    difference = w.numpy().copy()
    difference[:, :, : second.shape[2]] -= second.numpy()
    squares = np.add.reduceat(space.modes(difference) ** 2, space.first_of_degrees, axis=2)
    by_degree = total(space.comm, squares.sum(1))
    distances = np.sqrt(by_degree.sum(1))
    # The modes that are left out go on falling as the two highest do: fast where the solution is
    # resolved, and hardly at a front that is not. There both solutions are wrong alike.
    decay = quotients(sizes.modes[1], sizes.modes[0]).clip(max=1)
    left_out = np.minimum(sizes.modes[1] * decay * (1 + 3 * decay), 1.5 * distances)
    # A jump that upwinding has smeared looks smooth, but the two disagree on its finest detail.
    is_jump = quotients(by_degree[:, -2], (_DISAGREEMENT * sizes.modes[0]) ** 2).clip(max=1)
    smeared = _OF_SMEARED * is_jump * (1 - decay) ** 2 * unseen.carried * distances
    parts = _OF_DIFFERENCE * distances, np.maximum(left_out, smeared), unseen.layers
    errors = np.linalg.norm(parts, axis=0)
    return Estimate(errors, quotients(errors, distances).clip(min=2 * _OF_DIFFERENCE))


class SecondStep(NamedTuple):
    """A step of the second solution."""

    time: float
    length: float
    stages: Stages


def follow(
    scheme: Scheme,
    newton: Newton,
    equation: Semidiscrete,
    run: Run,
    time: float,
    length: float,
    tolerances: Array,
    halvings: int = HALVINGS,
) -> tuple[Run, list[SecondStep]]:
    """The second solution after some time, and its steps. Collective.

    If its iteration fails even for short steps, it stays as it is, and so shows a large error.
    """
    stages = take_step(
        scheme, equation, newton, run.w, run.amounts.numpy(), time, length, tolerances
    )
    if stages is not None:
        checkpoint = Checkpoint.of(equation, run, time, length, tolerances, stages)
        return run.stepped(checkpoint, stages), [SecondStep(time, length, stages)]
    steps: list[SecondStep] = []
    for start in (time, time + length / 2) if halvings else ():
        half = start, length / 2, tolerances, halvings - 1
        run, taken = follow(scheme, newton, equation, run, *half)
        steps += taken
        if not taken:
            break
    return run, steps


def coarsened(run: Run, step: SecondStep) -> Run:
    """The result of the embedded method, whose error is about that of a step twice as long.

    It serves where the first solution has taken the very same step. Collective.
    """
    error = step.stages.error(step.length)[0]
    lost = step.stages.roots[-1].jacobian.slopes.amounts.times(error)
    w = run.w - torch.from_numpy(error)
    tape = run.tape and (run.tape[0]._replace(is_embedded=True), run.tape[1])
    return replace(run, w=w, amounts=run.amounts - torch.from_numpy(lost), tape=tape)
