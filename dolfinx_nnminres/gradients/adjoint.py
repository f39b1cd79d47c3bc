"""The adjoint of a steady solve, and of the steps of a run. All of it is collective.

An implicit stage solves G = F(W) − (m(W) − base) / step = 0. Given the derivative W̄ of an output by
W, the adjoint solution z solves −G′ᵀ z = W̄, and a parameter's derivative gains z·∂G/∂θ. Cuts and
steps are held fixed. Autograd differentiates G itself, so no datum has code of its own here.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import largest
from ..cells.geometry import BATCH
from ..dg.newton import Newton
from ..dg.system import System
from ..dg.transient.run import Arrays, Checkpoint
from ..dg.transient.runge_kutta import DIAGONAL, take_step
from ..dg.transient.semidiscrete import Semidiscrete
from ..forms.timeline import Timeline
from .graph import add_gradient
from .stages import locally_tested, transported, transported_in_time


def _tested(system: System, w: Tensor, z: Tensor, c: Tensor | float) -> Tensor:
    """z·F(w) + c·m(w)."""
    amounts, production = system.local_terms(w)
    return transported(system, w[None], z[None]) + (z * production + c * amounts).sum()


def _solve(
    system: System, newton: Newton, w: Tensor, step: float, load: Tensor
) -> tuple[Tensor, Tensor]:
    """The adjoint solution z of a stage, and the derivative by its base."""
    factor = 1 / step if system.is_free is None else system.is_free / step

    def transposed(z: Tensor) -> Tensor:
        with torch.enable_grad():
            leaf = w.clone().requires_grad_()
            return -torch.autograd.grad(_tested(system, leaf, z, -factor * z), leaf)[0]

    z = newton.solve_transposed(system, w, step, load, transposed)
    return z, factor * z


def pull_back_steady(
    system: System, newton: Newton, w: Tensor, arrays: Arrays, gradient: Tensor
) -> None:
    """Add to the arrays their derivative, given that by a steady solution."""
    z = _solve(system, newton, w, math.inf, gradient)[0]
    with torch.enable_grad():
        add_gradient(_tested(system.with_arrays(arrays), w, z, 0.0))


def _through_amounts(system: System, w: Tensor, by_amounts: Tensor) -> Tensor:
    """The derivative by some functions, given that by their amounts."""
    slopes = system.terms.slopes(w.numpy()).amounts
    return torch.from_numpy(slopes.times(by_amounts.contiguous().numpy(), True))


class Sweep:
    """Goes back along the tape of one call."""

    def __init__(self, newton: Newton, clock: object, arrays: Arrays) -> None:
        self._newton = newton
        self._clock = clock
        self._arrays = arrays
        self._last: Checkpoint | None = None
        self._pending: list[tuple[float, Tensor, Tensor, Tensor]] = []

    def _has_parameters(self, system: System, nodes: list[int]) -> bool:
        return any(terminal in self._arrays for terminal in system.tape.terminals(nodes))

    def _flush(self) -> None:
        """Add the derivatives of the pending stages, which have one space and the same floors."""
        if not self._pending:
            return
        system = self._tracked
        timeline = Timeline(system.tape, system.data, self._clock)
        nodes = [own.nodes for own in system.species]
        local = [node for own in nodes for node in (own.amount, own.production)]
        moving = [node for own in nodes for node in own.in_operator]
        times, *parts = zip(*self._pending, strict=True)
        w, z, c = map(torch.stack, parts)
        self._pending = []
        with torch.enable_grad():
            result = torch.zeros(())
            if self._has_parameters(system, local):
                result = result + locally_tested(system, timeline, np.array(times), w, z, c)
            if self._has_parameters(system, moving):
                result = result + transported_in_time(system, timeline, np.array(times), w, z)
            add_gradient(result)

    def _test(self, time: float, w: Tensor, z: Tensor, c: Tensor) -> None:
        self._pending.append((self._plain.clipped(time), w, z, c))
        if len(self._pending) >= self._most_pending:
            self._flush()

    def _equation(self, step: Checkpoint) -> Semidiscrete:
        """The equation of a step as it was. It also keeps that with the arrays in it."""
        last = self._last
        self._last = step
        is_same = last is not None and last.species is step.species and last.space is step.space
        if not (is_same and last and last.floors.equal(step.floors)):
            self._flush()
        if not is_same:
            self._plain = Semidiscrete(step.space, step.species, step.floors.clone(), self._clock)
            self._tracked = self._plain.first.with_arrays(self._arrays)
            points = largest(step.space.comm, len(step.space.on_cells.owners))
            self._most_pending = BATCH / points
        self._plain.enter(*step.interval)
        self._plain.first.floors[:] = step.floors
        return self._plain

    def _step(self, step: Checkpoint, by_w: Tensor, by_amounts: Tensor) -> Tensor:
        """The derivative by the amounts before a step, given those by its results."""
        plain = self._equation(step)
        scheme = step.scheme
        stages = step.stages
        newton = self._newton
        if stages is None:
            start = step.w, step.amounts.numpy(), step.time
            again = take_step(scheme, plain, newton, *start, step.step, step.tolerances)
            if again is None:
                raise RuntimeError(
                    f"The step at time {step.time:g} cannot be repeated for backward."
                )
            stages = [root.w for root in again.roots]
        by_bases = torch.zeros(len(stages), *by_w.shape)
        by_error = torch.zeros(())
        if step.is_embedded:
            last = plain.at(step.time + step.step)
            load = _through_amounts(last, stages[-1], by_amounts) + by_w
            by_error = -_solve(last, newton, stages[-1], DIAGONAL * step.step, load)[1]
        for i in reversed(range(len(stages))):
            time = step.time + scheme.nodes[i] * step.step
            w = stages[i]
            is_last = i + 1 == len(stages)
            system = plain.at(time)
            by_slope = torch.tensordot(torch.from_numpy(scheme.table[:, i] / DIAGONAL), by_bases, 1)
            by_slope = by_slope + float(scheme.error_weights[i] / DIAGONAL) * by_error
            by_slope = by_slope if system.is_free is None else by_slope * system.is_free
            by_own = by_slope + is_last * by_amounts
            load = _through_amounts(system, w, by_own) + is_last * by_w
            z, by_base = _solve(system, newton, w, DIAGONAL * step.step, load)
            self._test(time, w, z, by_own - by_base)
            by_bases[i] = by_base - by_slope
        return by_bases.sum(0)

    def pull_back(self, tape: tuple, gradient: Tensor) -> Tensor:
        """The derivative by the functions and amounts at its start, given that at its end."""
        by_w, by_amounts = gradient
        while tape:
            entry, tape = tape
            if isinstance(entry, Checkpoint):
                by_amounts = self._step(entry, by_w, by_amounts)
                by_w = torch.zeros_like(by_amounts)
                continue
            self._flush()
            with torch.enable_grad():
                move = entry[0]
                leaves = [x.clone().requires_grad_() for x in entry[1:]]
                w, amounts = move(*leaves, self._arrays)
                by_w, by_amounts = add_gradient(
                    (w * by_w).sum() + (amounts * by_amounts).sum(), *leaves
                )
        self._flush()
        return torch.stack([by_w, by_amounts])
