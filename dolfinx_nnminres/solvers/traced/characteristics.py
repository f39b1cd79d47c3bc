"""Advance without diffusion: u is traced back, so nothing is smeared and there is no time step."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from ...backend.parallel import require
from ...cutting import cell_rules
from ...forms.expressions import Snapshot
from ...forms.fields import Field
from ..transient import saving
from ..transient.state import Progress, State
from .epoch import Epoch, Equation
from .fields import Traced
from .fit import Fit
from .history import History
from .ledger import Ledger, Sums, parcels_at
from .sampling import Sampler

#: The user's changes of the data that are kept. At the next, u is replaced by a copy.
EPOCHS = 24

#: Reads and checks the present data for a stride. It gives their snapshot, whether β·n jumps, and
#: any caveats. If the snapshot agrees with an epoch that it is given, it may spare some checks.
Reader = Callable[[float, float, Epoch | None], tuple[Snapshot, bool, list[str]]]


class _Memory(NamedTuple):
    history: History
    ledger: Ledger
    copies: int


class Characteristics:
    """The ``Method`` without diffusion, for a trial space of some degree."""

    def __init__(self, equation: Equation, read: Reader, degree: int) -> None:
        self._equation, self._read, self._degree = equation, read, degree
        self._geometry = equation.tape.geometry
        self._sampler = Sampler(self._geometry, degree)

    def start(self, initial: Field, time: float) -> State:
        """The state at the start."""
        data, has_jumps, caveats = self._read(time, time, None)
        epoch = Epoch(self._equation, data, time, has_jumps)
        memory = _Memory(History(initial, (epoch,), time), Ledger.of(initial, epoch), 0)
        return self._state(memory, 0, caveats, None)

    def advance(self, state: State, end: float, progress: Progress) -> State:
        """The state at a later time."""
        (history, ledger, copies), equation = state.memory, self._equation
        last, epochs, reference = history.epochs[-1], history.epochs, history.reference
        data, has_jumps, caveats = self._read(state.time, end, last)
        nodes = [node for part in equation.data.values() for node in part]
        if has_jumps != last.has_jumps or not last.agrees_with(data, nodes):
            epoch = Epoch(equation, data, state.time, has_jumps)
            if not last.agrees_with(data, [equation.storage]):
                is_first = not state.steps
                ledger = (
                    Ledger.of(reference, epoch)
                    if is_first
                    else replace(ledger, keeps_storage=False)
                )
            epochs = epochs[: -1 if last.start == state.time else None]
            if len(epochs) == EPOCHS:
                assert isinstance(state.field, Traced)
                reference, epochs, copies = state.field.copy, (), copies + 1
            epochs = (*epochs, epoch)
        if last.is_timed([equation.storage]):
            ledger = replace(ledger, keeps_storage=False)
        ledger = ledger.advance(epochs[-1], state.time, end, progress)
        memory = _Memory(History(reference, epochs, end), ledger, copies)
        return self._state(memory, state.steps + 1, caveats, progress)

    def _uneven_storage(self, epoch: Epoch, time: float) -> np.ndarray:
        """The cells in which the storage switches, so that the mass needs many points."""
        geometry, result = self._geometry, np.zeros(self._geometry.num_cells, dtype=bool)
        switches = epoch.tape.switches([self._equation.storage])
        for rule in cell_rules(geometry, torch.arange(len(result) * bool(switches)), 8):
            for switch in switches:
                is_on = epoch.values(switch, rule, time).expand(rule.shape)
                result[rule.cells.numpy()] |= (is_on.any(1) & ~is_on.all(1)).numpy()
        return result

    def _state(
        self, memory: _Memory, steps: int, caveats: list[str], progress: Progress | None
    ) -> State:
        history, ledger, copies = memory
        epoch, time = history.epochs[-1], history.time
        expected, uneven = ledger.densities(epoch, time), self._uneven_storage(epoch, time)
        uneven[ledger.marked] = True
        # If mass is missing, it may lie between the nodes of any cell.
        for forced in (uneven, np.ones_like(uneven)):
            sample = self._sampler.sample(history, expected, forced, progress)
            samples, balance, is_missing = ledger.settle(sample, epoch, time, copies)
            if not is_missing:
                break
        else:
            share = abs(balance.defect) / ledger.sums.gross_supplied
            caveats = [
                *caveats,
                f"the mass balance is off by {share:.1%}, so u or its data have details that "
                "are too small for this mesh to find",
            ]
        field = Traced(history, sample, self._degree + 3)
        return State(time, field, samples, balance, steps, caveats, memory)

    def save(self, state: State) -> dict[str, Any]:
        """This rank's part of a state, as tensors and numbers."""
        (history, ledger, copies), data = state.memory, self._equation.data
        epochs = [
            {"start": e.start, "has_jumps": e.has_jumps, "data": saving.save_data(e, data)}
            for e in history.epochs
        ]
        copy = history.reference if isinstance(history.reference, Fit) else None
        return {
            "epochs": epochs,
            "copies": copies,
            "copy": copy and {name: torch.tensor(getattr(copy, name)) for name in _COPY},
            "sums": ledger.sums._asdict(),
            "keeps_storage": ledger.keeps_storage,
            "parcels": {name: torch.tensor(ledger.parcels[name].copy()) for name in _PARCEL},
            "steps": state.steps,
        }

    def load(self, saved: dict[str, Any], initial: Field, time: float) -> State:
        """The state that was saved."""
        geometry, equation = self._geometry, self._equation
        present = self._read(time, time, None)[0]
        with saving.checked(geometry.comm):
            epochs = tuple(
                Epoch(
                    equation,
                    saving.load_data(epoch["data"], equation.tape, present, equation.data),
                    float(epoch["start"]),
                    bool(epoch["has_jumps"]),
                )
                for epoch in saved["epochs"]
            )
            if saved["copy"] is not None:
                degree, *arrays = (saved["copy"][name].numpy().copy() for name in _COPY)
                initial = Fit(geometry, int(degree), *arrays)
            cells, masses, *reference = (saved["parcels"][name].numpy() for name in _PARCEL)
            parcels = parcels_at(geometry, cells, np.array(reference), masses)
            ledger = Ledger(Sums(**saved["sums"]), parcels, bool(saved["keeps_storage"]))
            memory = _Memory(History(initial, epochs, time), ledger, int(saved["copies"]))
            steps, is_inside = (
                int(saved["steps"]),
                ((cells >= 0) & (cells < geometry.num_cells)).all(),
            )
        require(geometry.comm, is_inside and len(epochs), saving.DAMAGED)
        return self._state(memory, steps, [], None)


_COPY = "degree", "roots", "children", "lines", "vertices", "coefficients", "limits"
_PARCEL = "cell", "mass", "x0", "x1"
