"""Make each ``advance`` one node of torch's graph, so that one sweep serves all outputs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backend.parallel import users_grad_is_enabled
from ..dg.newton import Newton
from ..dg.transient.run import Run
from ..dg.transient.stepping import Stepping
from ..forms.fields import Field
from ..model.nodes import ModelNodes
from ..runs.state import Method, Progress, State
from .adjoint import Sweep
from .audit import Audit
from .graph import Tracked, node
from .parameters import Values

# By dimension: how often the cells of a surrogate are halved at most. Only its derivative is used.
_MOST_HALVINGS = {1: 4, 2: 1}


class Record(NamedTuple):
    """A state of time steps, the same in torch's graph, and the values that it was found with."""

    state: State
    tracked: Tracked
    values: Values


class RunRecorder:
    """Records the steps of a method. A traced run has none, so a surrogate steps beside it.

    All methods are collective, and do nothing unless autograd has something to follow.
    """

    def __init__(
        self, method: Method, make_steps: Callable[[int], Stepping], nodes: ModelNodes
    ) -> None:
        # A method that may leave a small diffusion out takes time steps while they are recorded.
        method = getattr(method, "stepping", method)
        self._model = nodes.model
        self._is_surrogate = not isinstance(method, Stepping)
        halvings = _MOST_HALVINGS[nodes.model.geometry.tdim]
        self._steps = method if isinstance(method, Stepping) else make_steps(halvings)
        self._storages = nodes.tape.terminals(nodes.named["storage"])

    def prepare(self, values: Values, record: Record | None = None) -> None:
        """Let the next call of the method keep its steps, if they are needed."""
        goes_on = record is not None and users_grad_is_enabled()
        self._steps.records = goes_on or bool(values.tensors)

    def _record(
        self, state: State, values: Values, before: Tensor | None, runs: Sequence[Run]
    ) -> Record:
        """The record of a state, given the runs whose tapes lead back from it.

        Its tensor holds the functions and their amounts. Two further rows carry back by how much
        the second solution's derivative by those differs.
        """
        run = state.memory.run
        setting = self._steps.setting
        clock = self._model.clock
        tapes = [own.tape for own in runs]
        second_tapes = [own.second.tape for own in runs if own.second]
        size = run.second.w.shape[2]
        magnitudes = run.w.abs()
        is_first = before is None
        if is_first:
            self._audit = Audit(self._model.geometry.comm)
        audit = None if self._is_surrogate else self._audit

        def swept(newton: Newton, tapes: Sequence[Any], gradient: Tensor) -> Tensor:
            sweep = Sweep(newton, clock, values.arrays)
            for tape in tapes:
                gradient = sweep.pull_back(tape, gradient)
            return gradient

        def pull_back(gradient: Tensor) -> Tensor | None:
            if audit:
                coarse = (gradient[:2] + gradient[2:])[..., :size].contiguous()
                coarse = swept(setting.second.newton, second_tapes, coarse)
                others = [part.clone() for part in values.gradients()]
                values.clear_gradients()
            fine = swept(setting.first.newton, tapes, gradient[:2])
            differences = torch.zeros_like(fine)
            if audit:
                output = float((gradient[0].abs() * magnitudes).sum())
                audit.add(values, values.gradients(), others, output)
                if is_first:
                    audit.conclude()
                    return None
                differences[..., :size] = coarse - fine[..., :size]
            return torch.cat([fine, differences])

        rows = torch.stack([run.w, run.amounts])
        tensor = node(torch.cat([rows, torch.zeros_like(rows)]), pull_back, values, before)
        # Only the node holds the tape, so that a backward pass frees it.
        state = replace(state, memory=state.memory._replace(run=run.recording(False)))
        return Record(state, Tracked(run.system, tensor, self._is_surrogate), values)

    def started(self, state: State, initial: Sequence[Field], values: Values) -> Record | None:
        """The record of a first state."""
        if not self._steps.records:
            return None
        first = self._steps.start(initial, state.time) if self._is_surrogate else state
        return self._record(first, values, None, [first.memory.run])

    def advanced(
        self,
        record: Record | None,
        initial: Sequence[Field],
        old: State,
        new: State,
        values: Values,
        progress: Progress,
    ) -> Record | None:
        """The record after going from one state to another, given any of the first."""
        if not self._steps.records:
            return None
        if self._is_surrogate:
            old = record.state if record else self._surrogate_of(old, initial)
            new = self._steps.advance(old, new.time, progress)
        runs = [new.memory.run]
        earlier = record.values.sources(self._storages) if record else []
        # A state that has been traced so far has no run.
        before = getattr(old.memory, "run", None)
        if values.sources(self._storages) != earlier and before and before.initial is None:
            # Another tensor is another storage, which keeps u, even if it has the same value.
            runs.append(before.recording(True).with_new_storage())
        return self._record(new, values, record and record.tracked.state, runs)

    def _surrogate_of(self, state: State, initial: Sequence[Field]) -> State:
        fields = [field.detached() for field in state.fields] if state.steps else initial
        return self._steps.start(fields, state.time)

    def without_steps(self, state: State, record: Record | None) -> State:
        """A state of the method, with no hold on the steps that a record has taken over."""
        return state if record is None or self._is_surrogate else record.state
