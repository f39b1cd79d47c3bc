"""Put each stride of a run into torch's graph as one node, so that one sweep serves all outputs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..forms.fields import Field
from ..model.model import Model
from ..solvers.stepped.stepping import Stepping
from ..solvers.transient.state import Method, Progress, State
from .adjoint import Sweep
from .graph import node
from .outputs import Tracked
from .parameters import Parameters, Values

# By dimension: how often the cells of a companion are halved at most. Only its derivative is used.
_TOP = {1: 4, 2: 1}


class Record(NamedTuple):
    """A state of time steps, and the same in torch's graph."""

    state: State
    tracked: Tracked


class RunRecorder:
    """Records the steps of a method. A traced run has none, so steps run beside it, as a companion.

    All methods are collective, and do nothing without parameters.
    """

    def __init__(self, method: Method, make_steps: Callable[[int], Stepping], model: Model) -> None:
        self._is_companion, self._model = not isinstance(method, Stepping), model
        self._steps = (
            method if isinstance(method, Stepping) else make_steps(_TOP[model.geometry.tdim])
        )

    def prepare(self, parameters: Parameters) -> None:
        """Let the next call of the method keep its trail, if that is needed."""
        self._steps.records = bool(parameters)

    def _record(self, state: State, before: Tensor | None, parameters: Parameters) -> Record:
        run, values = state.memory, Values(parameters, self._model.geometry)
        trail, newton, clock = run.trail, self._steps.newton, self._model.clock

        def pull_back(gradient: Tensor) -> Tensor:
            return Sweep(newton, clock, values.arrays).pull_back(trail, gradient)

        tensor = node(torch.stack([run.w, run.amounts]), pull_back, values, before)
        return Record(state, Tracked(run.system, tensor, self._is_companion))

    def started(
        self, state: State, initial: Sequence[Field], parameters: Parameters
    ) -> Record | None:
        """The record of a first state."""
        if not parameters:
            return None
        first = self._steps.start(initial, state.time) if self._is_companion else state
        return self._record(first, None, parameters)

    def advanced(
        self,
        record: Record | None,
        old: State,
        new: State,
        parameters: Parameters,
        progress: Progress,
    ) -> Record | None:
        """The record after a stride between two states, given any of the first."""
        if not parameters:
            return None
        if self._is_companion:
            fields = [field.detached() for field in old.fields] if record is None else []
            new = self._steps.advance(
                record.state if record else self._steps.start(fields, old.time), new.time, progress
            )
        return self._record(new, record and record.tracked.state, parameters)
