"""The adjoint of a steady solve, and of the steps of a run. All of it is collective.

An implicit stage solves G = F(W) − (m(W) − base) / step = 0. Given the derivative W̄ of an output by
W, the adjoint solution z solves −G′ᵀ z = W̄, and a parameter's derivative gains z·∂G/∂θ. Cuts and
steps are held fixed. Autograd differentiates G itself, so no datum has code of its own here.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..dg.newton import Newton
from ..dg.projection import Given
from ..dg.system import System
from ..dg.transient.run import Arrays, Checkpoint
from ..dg.transient.runge_kutta import DIAGONAL, take_step
from ..dg.transient.semidiscrete import Semidiscrete
from ..forms.expressions import Snapshot
from .graph import add_gradient

# Stages are tested together, up to so many coefficients at once.
_BATCH = 300_000


def _transported(system: System, w: Tensor, z: Tensor) -> Tensor:
    """z·transport(w), summed over a first axis of stages. A nonlinear one takes one stage."""
    pairs = enumerate(system.operators(w[0]))
    return sum(((op.residual(w[:, i]) * z[:, i]).sum() for i, op in pairs), torch.zeros(()))


def _tested(system: System, w: Tensor, z: Tensor, c: Tensor | float) -> Tensor:
    """z·F(w) + c·m(w)."""
    amounts, production = system.local_terms(w)
    return _transported(system, w[None], z[None]) + (z * production + c * amounts).sum()


def _locally_tested(system: System, data: Snapshot, w: Tensor, z: Tensor, c: Tensor) -> Tensor:
    """z·production(w) + c·m(w), summed over a first axis of stages. Data have the time of each."""
    nodes = [own.nodes.amount for own in system.species]
    nodes += [own.nodes.production for own in system.species]
    functions = torch.cat([w, c, z], dim=1).transpose(0, 1)
    result = torch.zeros(())
    for rule, place in zip(system.space.rules, system.space.in_cells, strict=True):
        values = place.values(functions.flatten(0, 1)).unflatten(0, functions.shape[:2])
        unknowns, tests = values.tensor_split([w.shape[1]])
        terms = system.tape.evaluate(nodes, rule, data.with_iterate(Given(unknowns, system.floors)))
        for term, test in zip(terms, tests * rule.weights, strict=True):
            result = result + (term * test).sum()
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


def _through_amounts(system: System, w: Tensor, by_amounts: Tensor) -> Tensor:
    """The derivative by some functions, given that by their amounts."""
    slopes = system.terms.slopes(w.numpy()).amounts
    return torch.from_numpy(slopes.times(by_amounts.contiguous().numpy(), True))


def _singles(count: int) -> list[tuple[int, slice]]:
    return [(i, slice(i, i + 1)) for i in range(count)]


class Sweep:
    """Goes back along the tape of one stride."""

    def __init__(self, newton: Newton, clock: object, arrays: Arrays) -> None:
        self._newton = newton
        self._clock = clock
        self._arrays = arrays
        self._last: Checkpoint | None = None
        self._pair: list[Semidiscrete] = []
        self._pending: list[tuple[float, Tensor, Tensor, Tensor]] = []

    def _has_parameters(self, system: System, nodes: list[int]) -> bool:
        return any(terminal in self._arrays for terminal in system.tape.terminals(nodes))

    def _flush(self) -> None:
        """Add the derivatives of the pending stages, which lie in one interval of one equation."""
        if not self._pending:
            return
        equation = self._pair[1]
        first = equation.first
        nodes = [own.nodes for own in equation.species]
        local = [node for own in nodes for node in (own.amount, own.production)]
        moving = [node for own in nodes for node in own.in_operator]
        times, *parts = zip(*self._pending, strict=True)
        w, z, c = map(torch.stack, parts)
        self._pending = []
        with torch.enable_grad():
            result = torch.zeros(())
            if self._has_parameters(first, local):
                data = equation.timeline.at(np.clip(times, *equation.inside)[:, None, None])
                result = result + _locally_tested(first, data, w, z, c)
            if self._has_parameters(first, moving):
                is_shared = first.has_linear_transport and not equation.drifts(moving)
                for i, rows in [(0, slice(None))] if is_shared else _singles(len(times)):
                    result = result + _transported(equation.at(times[i]), w[rows], z[rows])
            add_gradient(result)

    def _test(self, time: float, w: Tensor, z: Tensor, c: Tensor) -> None:
        self._pending.append((time, w, z, c))
        geometry = self._pair[1].space.geometry
        # The count is the same on all ranks.
        cells = geometry.mesh.topology.index_map(geometry.tdim).size_global
        if len(self._pending) * max(cells, _BATCH // 3000) * w.shape[0] * w.shape[2] > _BATCH:
            self._flush()

    def _equations(self, step: Checkpoint) -> Sequence[Semidiscrete]:
        """The equation of a step as it was, and with the arrays in it."""
        last = self._last
        self._last = step
        is_same = last is not None and last.species is step.species and last.space is step.space
        if not (
            is_same and last and last.interval == step.interval and last.floors.equal(step.floors)
        ):
            self._flush()
        if not is_same:
            data = step.species[0].cells.data.with_arrays(self._arrays)
            floors = step.floors.clone()
            both = step.species, [own.at(data) for own in step.species]
            self._pair = [Semidiscrete(step.space, own, floors, self._clock) for own in both]
        for equation in self._pair:
            equation.enter(*step.interval)
        self._pair[0].first.floors[:] = step.floors
        return self._pair

    def _step(self, step: Checkpoint, by_w: Tensor, by_amounts: Tensor) -> Tensor:
        """The derivative by the amounts before a step, given those by its results."""
        plain = self._equations(step)[0]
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
