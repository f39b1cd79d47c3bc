"""Trace a run for as long as its diffusion smears fronts less than time steps would.

That leaves κ out, so the estimate of the error includes what it costs. Time steps take over once
the promise is at risk and they can do better. Widths are those of ``omitted_diffusion``.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import torch
from torch import Tensor

from ...backend.linear import SolverOptions
from ...backend.parallel import anywhere, total
from ...cutting import Pieces
from ...forms.fields import Check, Field
from ...forms.timeline import Timeline
from ...model.nodes import ModelNodes
from ...runs import saving
from ...runs.state import Method, Progress, State
from ...streamlines.transient.characteristics import Characteristics
from .fronts import Limits
from .omitted_diffusion import Profile, Shifted, Smearing
from .stepping import Stepping

# Each degree of the trial space takes this factor off the width that is worth tracing.
_PER_DEGREE = 0.2

#: Takes a state to the end of a call by some method, and measures any outputs on the way.
_Call = Callable[[Any, State], tuple[State, list[Any]]]


def _smeared(tdim: int, has_rtol: bool) -> float:
    """The w/h to which time steps smear a moving jump: about half of their finest polygons."""
    return 0.5 ** (Limits.of(tdim, True, has_rtol).halvings + 1)


class _Omitted(NamedTuple):
    """The diffusion that has been left out so far.

    Attributes:
        variance: Its largest (w/h)².
        at_jumps: The squared error that this has made at jumps.
        varying: The distance of u from its mean, with which that error leaves or decays.
    """

    variance: float = 0.0
    at_jumps: float = 0.0
    varying: float = 0.0


class _Tracing(NamedTuple):
    """The state of the tracer, what it has left out, and the L² error that this makes in all."""

    state: State
    omitted: _Omitted
    error: float


class _Verdict(NamedTuple):
    """A traced state that knows its error, and whether time steps should be taken instead."""

    state: State
    prefers_steps: bool


class SmallDiffusion:
    """The ``Method`` that traces at first, and takes time steps once the diffusion counts.

    Attributes:
        stepping: The time steps. While they record, nothing is traced.
    """

    name = Stepping.name

    def __init__(self, nodes: ModelNodes, degree: int, options: SolverOptions) -> None:
        self.stepping = Stepping(nodes, degree, options)
        self._nodes = nodes
        self._degree = degree
        self._tolerance = nodes.model.tolerance
        self._geometry = nodes.tape.geometry
        self._comm = self._geometry.comm
        tdim = self._geometry.tdim
        self._widest = _smeared(tdim, False) * _PER_DEGREE**degree
        self._finest = _smeared(tdim, self._tolerance.rtol is not None)

    @staticmethod
    def suits(nodes: ModelNodes) -> bool:
        """Whether a model has the same solution in the limit of no diffusion."""
        model = nodes.model
        own = nodes.species[0]
        needs_it = model.species[0].conditions or model.point_sources or own.given["amount"]
        is_timed = nodes.tape.dependents([*own.diffusion, own.amount], [model.clock])
        return nodes.is_linear_scalar and not (needs_it or is_timed)

    @cached_property
    def _characteristics(self) -> Characteristics:
        method = Characteristics.of(self._nodes, self._degree)
        assert method is not None
        return method

    @cached_property
    def _smearing(self) -> Smearing:
        return Smearing(self._geometry, self._degree + 3)

    def _rates(self, begin: float, end: float) -> tuple[np.ndarray, float]:
        """The largest rate at which w² grows along each axis, and at which the mesh is crossed."""
        tape = self._nodes.tape
        own = self._nodes.species[0]
        geometry = self._geometry
        tdim = geometry.tdim
        data = Timeline(tape, self._nodes.read(begin, end)[0], self._nodes.model.clock).at(begin)
        nodes = [*own.diffusion[:: tdim + 1], *own.velocity, *own.given["storage"]]
        rates = np.zeros(2 * tdim)
        for rule in tape.resolve(Pieces.of_cells(geometry), own.diffusion, data)[0].rules(2):
            values = torch.stack([v.expand(rule.shape) for v in tape.evaluate(nodes, rule, data)])
            found = (values[:-1] / values[-1]).abs().nan_to_num(torch.inf).amax((1, 2))
            rates = np.maximum(rates, found.numpy())
        rates = total(self._comm, rates, MPI.MAX)
        return 2 * rates[:tdim], float((rates[tdim:] / geometry.scale).max())

    def start(self, initial: Sequence[Field], time: float) -> State:
        """The state at the start."""
        return self.stepping.start(initial, time)

    def advance(self, state: State, end: float, progress: Progress) -> State:
        """The state at a later time."""

        def call(method: Method, start: State) -> tuple[State, list[Any]]:
            return method.advance(start, end, progress), []

        return self._go(state, [end], call)[0]

    def series(
        self, state: State, times: Sequence[float], output: Any, progress: Progress
    ) -> tuple[State, list[Any]]:
        """The state at the last of some later, rising times, and an output at the others."""
        return self._go(state, times, lambda by, start: by.series(start, times, output, progress))

    def _go(self, state: State, times: Sequence[float], call: _Call) -> tuple[State, list[Any]]:
        """Make a call by tracing if that will do, and else by time steps."""
        is_traced = isinstance(state.memory, _Tracing)
        if not is_traced and (state.steps or self.stepping.records):
            return call(self.stepping, state)
        end = times[-1]
        rates, crossing = self._rates(state.time, end)
        spreading = self._smearing.widest(rates) ** 2
        before = state.memory.omitted if is_traced else _Omitted()
        variance = before.variance + spreading * (end - state.time)
        may_trace = variance <= self._widest**2 and not self.stepping.records
        start = None
        if may_trace and is_traced:
            start = state.memory.state
        elif may_trace and spreading < self._widest**2 * crossing:
            # To trace for less than one crossing of the mesh would not pay for the copy.
            start = self._started(state)
        if start is not None:
            verdict, values = self._traced(start, before, rates, times, call)
            if not verdict.prefers_steps:
                return verdict.state, values
        return call(self.stepping, self._handed_over(state, variance) if is_traced else state)

    def _started(self, state: State) -> State | None:
        """The first state of the tracer, unless it refuses data that time steps take."""
        try:
            return self._characteristics.start(state.fields, state.time)
        except ValueError:
            return None

    def _traced(
        self, start: State, before: _Omitted, rates: np.ndarray, times: Sequence[float], call: _Call
    ) -> tuple[_Verdict, list[Any]]:
        """A call by tracing. It is judged on the way too, where fronts may be longer."""
        velocity = self._nodes.species[0].velocity
        is_timed = self._nodes.tape.dependents(velocity, [self._nodes.model.clock])
        if len(times) > 1:
            on_the_way = list(times[(len(times) - 1) // 4 : -1 : len(times) // 4 + 1])
        else:
            on_the_way = [(start.time + times[0]) / 2] if is_timed else []
        caveats: list[str] = []
        begin = start.time
        for time in on_the_way:
            state = self._characteristics.advance(start, time, None)
            verdict = self._judged(state, before, rates, time - begin)
            if time in times:
                if verdict.prefers_steps:
                    return verdict, []
                caveats = [f"at time {time:.6g}, {c}" for c in verdict.state.caveats] or caveats
            before = verdict.state.memory.omitted
            begin = time
        state, values = call(self._characteristics, start)
        verdict = self._judged(state, before, rates, state.time - begin)
        state = replace(verdict.state, caveats=verdict.state.caveats or caveats)
        return verdict._replace(state=state), values

    def _judged(self, state: State, before: _Omitted, rates: np.ndarray, time: float) -> _Verdict:
        """A state of the tracer as one of this method, after w² has grown for some more time."""
        smearing = self._smearing
        profile = smearing.profile(state.samples[0])
        spreading = smearing.widest(rates)
        variance = before.variance + spreading**2 * time
        # The variances along the axes, for a unit w/h.
        unit = rates / (spreading or 1) ** 2
        squares = smearing.at_jumps(profile, unit * variance)
        kinks = smearing.at_kinks(profile, unit * variance)
        moving = smearing.in_cells(profile, unit * self._finest**2)
        parts = squares, kinks, moving, smearing.at_jumps(profile, rates * time)
        now, at_kinks, of_steps, added = total(self._comm, [float(p.sum()) for p in parts])
        # The area that is smeared keeps through any stretching, and its square grows with time.
        lasting = min(profile.varying / (before.varying or 1), 1) ** 2 * before.at_jumps
        at_jumps = max(math.hypot(lasting, added), now)
        error = math.sqrt(at_jumps + at_kinks)

        field = state.fields[0]
        # Forms may hold the gradient, as they may after time steps.
        field.has_gradient = True
        assert field.check is not None
        shifts = self._shifts(profile, squares + kinks, error)
        field.check = cache(partial(_with_omitted, field.check, error, shifts))
        estimate = state.memory.estimate
        whole = math.hypot(error, estimate.errors[0])
        advice = (
            "a front is too thin for this mesh, so its diffusion has been left out; refine the "
            "mesh" + ("" if self._tolerance.rtol else ", or give an rtol")
        )
        caveat = self._tolerance.caveat(whole, estimate.allowed, profile.norm, advice)
        caveats = [*state.caveats, caveat] if caveat and not estimate.caveat else state.caveats
        # With rtol, half of what is allowed is left to the steps that may follow.
        is_at_risk = caveats or error > estimate.allowed[0] / (2 if self._tolerance.rtol else 1)
        is_resolved = variance > self._finest**2 or at_jumps + at_kinks > 2 * of_steps
        memory = _Tracing(state, _Omitted(variance, at_jumps, profile.varying), error)
        judged = replace(state, caveats=caveats, memory=memory)
        return _Verdict(judged, bool(is_at_risk and is_resolved))

    def _shifts(self, profile: Profile, squares: Tensor, error: float) -> Tensor:
        """A number on each cell, with the norm of an error that lies where some squares do."""
        squares = squares if anywhere(self._comm, squares.any()) else profile.variations
        scale = error / math.sqrt(total(self._comm, squares.sum()) or 1)
        return scale * (squares / self._geometry.cell_volumes).sqrt()

    def _handed_over(self, state: State, variance: float) -> State:
        """A traced state for time steps, by the end of which (w/h)² will have reached some value.

        The copy keeps whatever mass it has, so any loss shows in the balance.
        """
        memory: _Tracing = state.memory
        copy = state.fields[0].detached()
        check = copy.check() if copy.check else None
        assert check is not None
        # Both errors lie in thin bands, whose norm falls so as the diffusion widens them.
        thin = max(memory.omitted.variance, self._finest**2)
        error = math.hypot(check.error, memory.error) * (thin / max(variance, thin)) ** 0.75
        masses = state.masses
        return self.stepping.resume([copy], state.time, masses, state.steps, np.array([error]))

    def needs_initial(self, state: State) -> bool:
        """Whether a state is rebuilt from the initial one when it is loaded."""
        if isinstance(state.memory, _Tracing):
            return self._characteristics.needs_initial(state.memory.state)
        return self.stepping.needs_initial(state)

    def save(self, state: State) -> dict[str, Any]:
        """This rank's part of a state, as tensors and numbers."""
        if not isinstance(state.memory, _Tracing):
            return self.stepping.save(state)
        omitted = state.memory.omitted
        numbers = {"variance": float(omitted.variance), "at_jumps": float(omitted.at_jumps)}
        return self._characteristics.save(state.memory.state) | numbers

    def load(self, saved: dict[str, Any], initial: Sequence[Field], time: float) -> State:
        """The state that was saved."""
        with saving.checked(self._comm):
            variance = float(saved.get("variance", math.nan))
            at_jumps = float(saved.get("at_jumps", 0))
        if anywhere(self._comm, math.isnan(variance)):
            return self.stepping.load(saved, initial, time)
        state = self._characteristics.load(saved, initial, time)
        varying = self._smearing.profile(state.samples[0]).varying
        before = _Omitted(variance, at_jumps, varying)
        return self._judged(state, before, self._rates(time, time)[0], 0).state


def _with_omitted(check: Callable[[], Check | None], error: float, shifts: Tensor) -> Check | None:
    """The check of a traced field, with an error that lies on the cells as some shifts do."""
    own = check()
    if own is None:
        return None
    return Check(math.hypot(own.error, error), Shifted(own.other, shifts), own.scale)
