"""Save the equation of a run and the values that it has read, and check what is loaded."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import torch
from dolfinx import fem
from torch import Tensor

from ..backend.parallel import require, total
from ..backend.rounding import ROUNDING
from ..forms import leaves
from ..forms.enclosure import box_of_mesh
from ..forms.expressions import Snapshot, Tape
from ..forms.graph import Leaf, UnknownEntry
from ..forms.operations import run
from ..forms.time_search import resolution
from ..model.nodes import ModelNodes

DAMAGED = "state_dict is damaged, or was saved by a problem whose data are written otherwise."


@contextmanager
def checked(comm: MPI.Comm) -> Iterator[None]:
    """Refuse on all ranks a saved state that any fails to read. The block is not collective."""
    is_valid = True
    try:
        yield
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, RuntimeError):
        is_valid = False
    require(comm, is_valid, DAMAGED)


def _terminals(tape: Tape, nodes: Sequence[int]) -> list[Any]:
    """The Constants and then the Functions of a datum, in the order in which they were made."""
    found = [t for t in tape.terminals(nodes) if isinstance(t, fem.Constant | fem.Function)]
    return sorted(found, key=lambda t: (isinstance(t, fem.Function), t.count()))


def save_data(
    tape: Tape, values: Snapshot, data: Mapping[str, Sequence[int]]
) -> dict[str, list[list[Tensor]]]:
    """For each datum, the arrays of each of its terminals."""
    return {
        name: [[a.clone() for a in values.arrays(t)] for t in _terminals(tape, nodes)]
        for name, nodes in data.items()
    }


def load_data(
    saved: Mapping[str, Any], tape: Tape, present: Snapshot, data: Mapping[str, Sequence[int]]
) -> Snapshot:
    """A snapshot like the present one, with the values that were saved."""
    loaded = {}
    for name, nodes in data.items():
        for terminal, arrays in zip(_terminals(tape, nodes), saved[name], strict=True):
            pairs = zip(arrays, present.arrays(terminal), strict=True)
            if not all(
                a.shape == b.shape and a.dtype == b.dtype and a.isfinite().all() for a, b in pairs
            ):
                raise ValueError(name)
            loaded[terminal] = [array.clone() for array in arrays]
    return present.with_arrays(loaded)


def _probes(*names: int) -> Tensor:
    """Some values between 0 and 1 that follow no pattern. Saved runs depend on them."""
    digest = hashlib.sha256(repr(names).encode()).digest()
    return (torch.tensor(list(digest), dtype=torch.float64) + 0.5) / 256


def _formula_at_probes(nodes: ModelNodes, datum: Sequence[int], time: float) -> Tensor:
    """The values of a datum's nodes if each leaf but the time takes arbitrary, fixed values."""
    tape = nodes.tape
    geometry = tape.geometry
    program = tape.program(datum)
    ordinals = {terminal: k for k, terminal in enumerate(_terminals(tape, datum))}
    known = {}
    for node, (leaf, _) in program.items():
        match leaf:
            case leaves.ConstantEntry() if leaf.terminal is nodes.model.clock:
                known[node] = torch.tensor(time)
            case leaves.ConstantEntry() | leaves.Polynomial():
                known[node] = _probes(0, ordinals[leaf.terminal], leaf.index)
            case leaves.Position():
                low, high = box_of_mesh(geometry)[leaf.axis]
                known[node] = torch.lerp(low, high, _probes(1, leaf.axis))
            case UnknownEntry():
                known[node] = _probes(2, leaf.species)
            case Leaf():
                known[node] = _probes(3)
    found = run(program, geometry.centres(torch.arange(0)), Snapshot(geometry), known=known)
    return torch.cat([torch.zeros(0), *(found[node].expand_as(_probes()) for node in datum)])


def fingerprint(nodes: ModelNodes, time: float) -> dict[str, Tensor]:
    """Numbers for each argument that tell one equation from another. Collective.

    They hold values and not the form of an expression, so the order of its terms does not count.
    Nor do the present values of Constants and Functions, or the rows of a table that lie ahead.
    """
    model = nodes.model
    before = time - resolution(np.array([time]))
    result = {name: _formula_at_probes(nodes, datum, before) for name, datum in nodes.named.items()}
    result["conservative"] = torch.tensor([float(model.conservative)])
    positions = [np.ravel(source.position)[: model.geometry.tdim] for source in model.point_sources]
    result["the position of a point source"] = torch.tensor(np.concatenate([[], *positions]))
    counts = [
        np.bincount(model.tag_indices[part.facets] + 1, minlength=len(model.tags) + 1)
        for species in model.species
        for parts in species.boundary.values()
        for part in parts
    ]
    result["the place of a condition"] = torch.from_numpy(
        total(model.geometry.comm, np.ravel(counts))
    )
    return result


def differences(saved: Mapping[str, Tensor], own: Mapping[str, Tensor]) -> list[str]:
    """The entries of a saved fingerprint that another does not share."""
    found = []
    for name, values in saved.items():
        noise = ROUNDING * float(values.nan_to_num(0, 0, 0).abs().sum())
        is_alike = values.shape == own[name].shape
        if not (is_alike and torch.allclose(values, own[name], atol=noise, equal_nan=True)):
            found.append(name)
    return found
