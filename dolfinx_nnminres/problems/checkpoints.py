"""A run's ``state_dict``: what its method saves, the initial state, and a check of both."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ..backend.parallel import require, total
from ..forms.fields import Field
from ..model.nodes import ModelNodes
from ..runs import saving
from ..runs.state import Method, State
from ..streamlines.transient.fields import copy_of
from ..streamlines.transient.stored import load_copy, save_copy
from .initial import Initial

#: The version of ``state_dict``. Every earlier one must stay readable.
FORMAT = 3
# A loaded state gives the saved cell integrals to this fraction of their norm, or has other data.
_SAME = 1e-3
# The same if it starts from a copy, or if an earlier release has sampled it.
_SAME_AS_COPY = 0.05


def _integrals(state: State) -> torch.Tensor:
    sums = torch.zeros(len(state.samples), state.fields[0].geometry.num_cells)
    for own, samples in zip(sums, state.samples, strict=True):
        for rule, values in samples:
            own.index_add_(0, rule.cells, (values * rule.weights).sum(1))
    return sums.T.contiguous()


def save(
    nodes: ModelNodes, method: Method, state: State, initial: Initial, degree: int
) -> dict[str, Any]:
    """This rank's part of a run in a trial space of some degree. Collective."""
    geometry = initial.tape.geometry
    is_needed = method.needs_initial(state)
    formulas = None
    copies = []
    if is_needed and initial.is_own:
        formulas = saving.save_data(initial.tape, initial.data, {"initial": initial.nodes})
    elif is_needed:
        copies = [save_copy(copy_of(field, geometry, degree)) for field in initial.fields]
    return {
        "format": FORMAT,
        "method": method.name,
        "cell_names": geometry.cell_names.clone(),
        "time": state.time,
        "equation": saving.fingerprint(nodes, state.time),
        "initial": formulas,
        "copies": copies,
        "integrals": _integrals(state),
        "state": method.save(state),
    }


def _checked_time(saved: Any, nodes: ModelNodes, method: Method) -> float:
    """The time of a saved state, if that is of this equation on this mesh. Collective."""
    geometry = nodes.tape.geometry
    comm = geometry.comm
    message = "state_dict is not that of a TransientProblem."
    require(comm, isinstance(saved, Mapping) and {"format", "method"} <= set(saved), message)
    with saving.checked(comm):
        is_known = int(saved["format"]) in range(1, FORMAT + 1)
    require(comm, is_known, "state_dict was saved by a later release; upgrade to read it.")
    with saving.checked(comm):
        is_here = torch.equal(saved["cell_names"], geometry.cell_names)
        time = float(saved["time"])
    message = "state_dict was saved for another mesh or partition. Each rank must load its own."
    require(comm, is_here, message)
    is_shared = len(set(comm.allgather(time))) == 1
    require(comm, is_shared and np.isfinite(time), saving.DAMAGED)
    own = saving.fingerprint(nodes, time)
    with saving.checked(comm):
        # The formats 1 and 2 do not hold their equation.
        names = saving.differences(saved.get("equation", {}), own)
    for found in filter(None, comm.allgather(names)):
        raise ValueError(
            "state_dict was saved by a problem whose data are written otherwise: it differs in "
            f"{' and in '.join(found)}. To go on with other data, load it into a problem that is "
            "written alike, and give its recovered as the initial state."
        )
    require(comm, saved["method"] == method.name, saving.DAMAGED)
    return time


def load(
    saved: Mapping[str, Any], nodes: ModelNodes, method: Method, initial: Initial
) -> tuple[State, Initial]:
    """The state that was saved, and its initial state, given a problem's own. Collective."""
    geometry = nodes.tape.geometry
    comm = geometry.comm
    time = _checked_time(saved, nodes, method)
    with saving.checked(comm):
        if saved["initial"] is not None:
            named = {"initial": initial.nodes}
            data = saving.load_data(saved["initial"], initial.tape, initial.data, named)
            initial = initial.with_data(data)
        elif saved["copies"]:
            copies: list[Field] = [load_copy(copy, geometry) for copy in saved["copies"]]
            initial = initial._replace(fields=copies, is_own=False)
        memory = saved["state"]
        integrals = saved["integrals"].reshape(geometry.num_cells, len(initial.nodes))
    require(comm, len(initial.fields) == len(initial.nodes), saving.DAMAGED)
    state = method.load(memory, initial.fields, time)
    squares = [float(x.square().sum()) for x in (_integrals(state) - integrals, integrals)]
    gap, size = total(comm, squares)
    allowed = _SAME if initial.is_own and saved["format"] == FORMAT else _SAME_AS_COPY
    require(comm, gap <= allowed**2 * size, saving.DAMAGED)
    return state, initial
