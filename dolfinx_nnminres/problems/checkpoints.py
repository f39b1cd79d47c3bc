"""A run's ``state_dict``: what its method saves, the initial state, and a check of both."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ..backend.parallel import require, total
from ..solvers.traced.fields import copy_of
from ..solvers.traced.stored import load_copy, save_copy
from ..solvers.transient import saving
from ..solvers.transient.state import Method, State
from .initial import Initial

#: The version of ``state_dict``. Every earlier one must stay readable.
FORMAT = 2
# A loaded state gives the saved cell means to this fraction of their norm, or has other data. The
# second holds if its initial state is a copy, or an earlier release has sampled it.
_SAME, _SAME_AS_COPY = 1e-3, 0.05


def _integrals(state: State) -> torch.Tensor:
    sums = torch.zeros(len(state.samples), state.fields[0].geometry.num_cells)
    for own, samples in zip(sums, state.samples, strict=True):
        for rule, values in samples:
            own.index_add_(0, rule.cells, (values * rule.weights).sum(1))
    return sums.T.contiguous()


def save(method: Method, state: State, initial: Initial, degree: int) -> dict[str, Any]:
    """This rank's part of a run in a trial space of some degree. Collective."""
    geometry, is_needed = initial.tape.geometry, method.needs_initial(state)
    formulas, copies = None, []
    if is_needed and initial.is_own:
        formulas = saving.save_data(initial.tape, initial.data, {"initial": initial.nodes})
    elif is_needed:
        copies = [save_copy(copy_of(field, geometry, degree)) for field in initial.fields]
    return {
        "format": FORMAT,
        "method": method.name,
        "cell_names": geometry.cell_names.clone(),
        "time": state.time,
        "initial": formulas,
        "copies": copies,
        "integrals": _integrals(state),
        "state": method.save(state),
    }


def load(saved: Mapping[str, Any], method: Method, initial: Initial) -> tuple[State, Initial]:
    """The state that was saved, and its initial state, given a problem's own. Collective."""
    geometry, comm = initial.tape.geometry, initial.tape.geometry.comm
    message = "state_dict is not that of a TransientProblem."
    require(comm, isinstance(saved, Mapping) and {"format", "method"} <= set(saved), message)
    with saving.checked(comm):
        is_known = int(saved["format"]) in range(1, FORMAT + 1)
    require(comm, is_known, "state_dict was saved by a later release; upgrade to read it.")
    with saving.checked(comm):
        is_here = torch.equal(saved["cell_names"], geometry.cell_names)
    message = "state_dict was saved for another mesh or partition. Each rank must load its own."
    require(comm, is_here, message)
    with saving.checked(comm):
        if saved["initial"] is not None:
            named = {"initial": initial.nodes}
            data = saving.load_data(saved["initial"], initial.tape, initial.data, named)
            initial = initial.with_data(data)
        elif copies := [load_copy(copy, geometry) for copy in saved["copies"]]:
            initial = initial._replace(fields=[*copies], is_own=False)
        time, memory, count = float(saved["time"]), saved["state"], len(initial.nodes)
        integrals = saved["integrals"].reshape(geometry.num_cells, count)
        is_alike = saved["method"] == method.name and len(initial.fields) == count
    require(
        comm, len(set(comm.allgather(time))) == 1 and is_alike and np.isfinite(time), saving.DAMAGED
    )
    state = method.load(memory, initial.fields, time)
    gap, size = total(
        comm, [float(x.square().sum()) for x in (_integrals(state) - integrals, integrals)]
    )
    allowed = _SAME if initial.is_own and saved["format"] == FORMAT else _SAME_AS_COPY
    require(comm, gap <= allowed**2 * size, saving.DAMAGED)
    return state, initial
