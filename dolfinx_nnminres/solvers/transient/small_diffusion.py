"""Trace a run for as long as its diffusion would smear fronts less than time steps do.

A jump that diffuses for a time t has the width w = √(2κt/s). Leaving that out costs about √(2w/h)
of the best error on cells of size h, and the finest cuts of the time steps cost 0.3 of it in 2D.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import torch

from ...backend.parallel import anywhere, total
from ...cutting import Pieces
from ...forms.fields import Field
from ...forms.timeline import Timeline
from ...model.nodes import ModelNodes
from ..stepped.fronts import thin_front
from ..stepped.run import Run
from ..stepped.stepping import Stepping
from ..traced.characteristics import Characteristics
from ..traced.fields import Traced, copy_of
from ..traced.stored import Memory
from . import saving
from .state import STORED, Progress, State

# By dimension: the largest w/h that is left out in DG0. Each further degree takes a factor off it.
_WIDTH, _PER_DEGREE = {1: 1e-3, 2: 0.065}, 0.2
# Beyond this w/h a front is in doubt, as it would be after time steps.
_DOUBTFUL = 0.04


class _Tracing(NamedTuple):
    """What a traced run goes on from, and the (w/h)² that it has left out."""

    memory: Memory
    variance: float


class SmallDiffusion(Stepping):
    """Time steps, which take over from tracing once the diffusion counts."""

    @staticmethod
    def suits(nodes: ModelNodes) -> bool:
        """Whether a model has the same solution in the limit of no diffusion."""
        model, own = nodes.model, nodes.species[0]
        needs_it = model.species[0].conditions or model.point_sources or own.given["amount"]
        is_timed = nodes.tape.dependents([*own.diffusion, own.amount], [model.clock])
        return nodes.is_plain and not (needs_it or is_timed)

    @cached_property
    def _characteristics(self) -> Characteristics:
        method = Characteristics.of(self.nodes, self._degree)
        assert method is not None
        return method

    def _rates(self, begin: float, end: float) -> tuple[float, float]:
        """The largest rate at which (w/h)² grows, and that at which the flow crosses the mesh."""
        tape, own, geometry = self.nodes.tape, self.nodes.species[0], self._geometry
        data = Timeline(tape, self.nodes.read(begin, end)[0], self.model.clock).at(begin)
        nodes = [*own.diffusion, *own.velocity, *own.given["storage"]]
        cells = Pieces.of_cells(geometry)
        scale, rates = torch.from_numpy(geometry.scale)[:, None, None], [(0.0, 0.0)]
        for rule in tape.resolve(cells, own.diffusion, data)[0].rules(2):
            values = torch.stack([v.expand(rule.shape) for v in tape.evaluate(nodes, rule, data)])
            kappa, beta = (values[:-1] / values[-1]).nan_to_num(torch.inf).split(geometry.tdim**2)
            spread = (rule.inverse[:, :, None] * rule.inverse[:, None]).flatten(1, 2) * kappa
            rates.append((2 * spread.sum(1).abs().max().item(), (beta / scale).abs().max().item()))
        spreading, crossing = total(self._comm, np.max(rates, axis=0), MPI.MAX)
        return spreading, crossing

    def _traced(self, state: State, variance: float) -> State:
        """A state of the tracer as one of this method. Forms may still hold its gradient."""
        for field in state.fields:
            field.has_gradient = True
        caveats, width = list(state.caveats), math.sqrt(variance)
        if width > _DOUBTFUL and anywhere(
            self._comm, any(f.has_fronts for f in state.fields if isinstance(f, Traced))
        ):
            caveats.append(thin_front(math.sqrt(2 * width)))
        return replace(state, caveats=caveats, memory=_Tracing(state.memory, variance))

    def _handed_over(self, state: State) -> State:
        """A traced state on polygons, with the same mass."""
        fields = [copy_of(field, self._geometry, self._degree) for field in state.fields]
        first = self.start(fields, state.time)
        run: Run = first.memory
        sizes = run.amounts[:, :, :1].abs()
        share = (state.masses[0, STORED] - first.masses[0, STORED]) / (
            total(self._comm, sizes.sum()) + 1e-300
        )
        w = run.w * (1 + float(share) * run.amounts[:, :, :1].sign())
        amounts, masses = run.system.local_terms(w)[0], state.masses / self._comm.size
        run = replace(run, w=w, amounts=amounts, masses=masses, steps=state.steps, initial=None)
        return replace(first, memory=run)

    def advance(self, state: State, end: float, progress: Progress) -> State:
        """The state at a later time."""
        memory = state.memory
        limit = (_WIDTH[self._geometry.tdim] * _PER_DEGREE**self._degree) ** 2
        if isinstance(memory, Run) and state.steps:
            return super().advance(state, end, progress)
        spreading, crossing = self._rates(state.time, end)
        variance = spreading * (end - state.time)
        if isinstance(memory, _Tracing):
            if self.records or not (variance := variance + memory.variance) <= limit:
                return super().advance(self._handed_over(state), end, progress)
            state = replace(state, memory=memory.memory)
        elif self.records or not (variance <= limit and spreading < limit * crossing):
            return super().advance(state, end, progress)
        else:
            try:
                state = self._characteristics.start(memory.initial, state.time)
            except ValueError:
                # Time steps take data that tracing refuses, such as a normal velocity that jumps.
                return super().advance(state, end, progress)
        return self._traced(self._characteristics.advance(state, end, progress), variance)

    def needs_initial(self, state: State) -> bool:
        """Whether a state is rebuilt from the initial one when it is loaded."""
        if isinstance(state.memory, _Tracing):
            return not state.memory.memory.copies
        return super().needs_initial(state)

    def save(self, state: State) -> dict[str, Any]:
        """This rank's part of a state, as tensors and numbers."""
        if not isinstance(state.memory, _Tracing):
            return super().save(state)
        saved = self._characteristics.save(replace(state, memory=state.memory.memory))
        return saved | {"variance": float(state.memory.variance)}

    def load(self, saved: dict[str, Any], initial: Sequence[Field], time: float) -> State:
        """The state that was saved."""
        with saving.checked(self._comm):
            variance = float(saved.get("variance", math.nan))
        if anywhere(self._comm, math.isnan(variance)):
            return super().load(saved, initial, time)
        return self._traced(self._characteristics.load(saved, initial, time), variance)
