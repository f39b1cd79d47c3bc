"""The adjoint of a steady solve, and of the steps of a run. All of it is collective.

An implicit stage solves G = F(W) − (m(W) − base) / step = 0. Given the derivative W̄ of an output by
W, the adjoint solution z solves −G′ᵀ z = W̄, and a parameter's derivative gains z·∂G/∂θ. Cuts and
steps are held fixed. Autograd differentiates G itself, so no datum has code of its own here.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..dg.factors import multiply
from ..dg.newton import Newton
from ..dg.system import System
from ..solvers.stepped.run import Arrays, Checkpoint
from ..solvers.stepped.runge_kutta import DIAGONAL, NODES, TABLEAU, take_step
from ..solvers.stepped.semidiscrete import Semidiscrete
from .graph import add_gradient

# The stages of a linear problem are tested together, up to so many coefficients at once.
_BATCH = 300_000


def _tested(system: System, w: Tensor, z: Tensor, c: Tensor | float) -> Tensor:
    """z·F(w) + c·m(w)."""
    amounts, production = system.local_terms(w)
    transport = torch.cat(
        [op.residual(own[None]) for op, own in zip(system.operators(w), w, strict=True)]
    )
    return (z * (transport + production) + c * amounts).sum()


def _tested_together(system: System, w: Tensor, z: Tensor, c: Tensor) -> Tensor:
    """The sum of that over a first axis, for a linear system."""
    result = torch.zeros(())
    for i, operator in enumerate(system.operators(w[0])):
        result = result + (operator.residual(w[:, i]) * z[:, i]).sum()
    for own, tests, weights in zip(w, z, c, strict=True):
        amounts, production = system.local_terms(own)
        result = result + (tests * production + weights * amounts).sum()
    return result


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


class Sweep:
    """Goes back along the trail of one stride."""

    def __init__(self, newton: Newton, clock: object, arrays: Arrays) -> None:
        self._newton, self._clock, self._arrays = newton, clock, arrays
        self._last: Checkpoint | None = None
        self._pair: list[Semidiscrete] = []
        self._pending: list[tuple[Tensor, Tensor, Tensor]] = []
        self._pending_system: System | None = None

    def _flush(self) -> None:
        if self._pending_system is not None:
            with torch.enable_grad():
                stages = map(torch.stack, zip(*self._pending, strict=True))
                add_gradient(_tested_together(self._pending_system, *stages))
        self._pending, self._pending_system = [], None

    def _test(self, system: System, w: Tensor, z: Tensor, c: Tensor) -> None:
        if not system.is_linear:
            with torch.enable_grad():
                add_gradient(_tested(system, w, z, c))
            return
        # The count is the same on all ranks.
        cells = system.space.geometry.mesh.topology.index_map(
            system.space.geometry.tdim
        ).size_global
        if system is not self._pending_system or len(self._pending) * cells * w.shape[2] > _BATCH:
            self._flush()
        self._pending_system = system
        self._pending.append((w, z, c))

    def _equations(self, step: Checkpoint) -> Sequence[Semidiscrete]:
        """The equation of a step as it was, and with the arrays in it."""
        last, self._last = self._last, step
        is_same = last is not None and last.species is step.species and last.space is step.space
        if not is_same:
            data, floors = step.species[0].cells.data.with_arrays(self._arrays), step.floors.clone()
            both = step.species, [own.at(data) for own in step.species]
            self._pair = [Semidiscrete(step.space, own, floors, self._clock) for own in both]
        for equation in () if is_same and last and last.interval == step.interval else self._pair:
            equation.enter(*step.interval)
        self._pair[0].first.floors[:] = step.floors
        return self._pair

    def _step(self, step: Checkpoint, by_w: Tensor, by_amounts: Tensor) -> Tensor:
        """The derivative by the amounts before a step, given those by its results."""
        (plain, traced), stages, newton = self._equations(step), step.stages, self._newton
        if stages is None:
            start = step.w, step.amounts, step.time
            again = take_step(plain, newton, *start, step.step, step.tolerances, step.delay)
            if again is None:
                raise RuntimeError(
                    f"The step at time {step.time:g} cannot be repeated for backward."
                )
            stages = [root.w for root in again.roots]
        by_bases = torch.zeros(len(stages), *by_w.shape)
        for i in reversed(range(len(stages))):
            time, w, is_last = step.time + NODES[i] * step.step, stages[i], i + 1 == len(stages)
            system = plain.at(time, step.delay)
            by_slope = torch.tensordot(torch.from_numpy(TABLEAU[:, i] / DIAGONAL), by_bases, 1)
            by_slope = by_slope if system.is_free is None else by_slope * system.is_free
            by_own = by_slope + is_last * by_amounts
            load = multiply(system.slopes(w).amounts, by_own, transposed=True) + is_last * by_w
            z, by_base = _solve(system, newton, w, DIAGONAL * step.step, load)
            self._test(traced.at(time, step.delay), w, z, by_own - by_base)
            by_bases[i] = by_base - by_slope
        return by_bases.sum(0)

    def pull_back(self, trail: tuple, gradient: Tensor) -> Tensor:
        """The derivative by the functions and amounts at its start, given that at its end."""
        by_w, by_amounts = gradient
        while trail:
            entry, trail = trail
            if isinstance(entry, Checkpoint):
                by_amounts = self._step(entry, by_w, by_amounts)
                by_w = torch.zeros_like(by_amounts)
                continue
            self._flush()
            with torch.enable_grad():
                move, leaves = entry[0], [x.clone().requires_grad_() for x in entry[1:]]
                w, amounts = move(*leaves, self._arrays)
                by_w, by_amounts = add_gradient(
                    (w * by_w).sum() + (amounts * by_amounts).sum(), *leaves
                )
        self._flush()
        return torch.stack([by_w, by_amounts])
