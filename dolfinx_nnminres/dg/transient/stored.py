"""A run of time steps as tensors and numbers, in any format that has been written.

Format 1 has one species, and neither ``stages``, ``levels``, ``widths``, ``amounts``, ``floors``
nor ``masses``. It has this rank's ``sums`` of entered, left and reacted, and the initial ``mass``.
Formats 1 and 2 halve a cell alike along each axis, and have no check. Their second solution starts
from the first, so its estimate holds only the errors from then on.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...backend.parallel import require, total
from ...cells.geometry import Geometry
from ...cutting.local_polynomials import degree_of, exponents
from ...cutting.polygons import Polygons
from ...runs import saving
from ...runs.state import BY_TAG, ENTERED, INITIAL, SPREAD, STORED, defects
from ..adapt.levels import Levels, Partition
from ..system import FLOOR, System
from .accuracy import History, Sizes
from .run import Run
from .unseen import Unseen


def save(run: Run, masses: np.ndarray) -> dict[str, Any]:
    """This rank's part of a run that has some masses over all ranks."""
    partition = run.partition
    polygons = run.partition.polygons
    ends = [len(partition.for_data.parents), len(partition.base.parents)]
    arrays = {
        "parents": polygons.parents,
        "planes": polygons.planes,
        "stages": np.searchsorted(ends, np.arange(len(polygons.parents)), "right"),
        "levels": partition.levels.across,
        "levels_along": partition.levels.along,
        "normals": partition.levels.normals,
        "masses": masses,
    }
    tensors = {"w": run.w, "amounts": run.amounts, "floors": run.floors, "widths": partition.widths}
    assert run.second is not None
    arrays["history"] = np.array(run.history)
    arrays["inherited"] = run.inherited + np.zeros(len(masses))
    arrays["unseen"] = np.array(run.unseen or np.zeros((2, len(masses))))
    tensors |= {"second_w": run.second.w, "second_amounts": run.second.amounts}
    tensors |= {name: torch.from_numpy(array) for name, array in arrays.items()}
    return {name: tensor.clone() for name, tensor in tensors.items()} | {
        "step": run.step,
        "steps": run.steps,
        "strictness": run.strictness,
    }


def load_partition(saved: Mapping[str, Any], geometry: Geometry) -> Partition:
    """The polygons that were saved. Collective."""
    with saving.checked(geometry.comm):
        parents = saved["parents"].numpy()
        planes = saved["planes"].numpy()
        polygons = Polygons.of_cuts(geometry, parents, planes)
        if "stages" in saved:
            ends = [int((saved["stages"] <= stage).sum()) for stage in (0, 1)]
            for_data, base = (Polygons.of_cuts(geometry, parents[:n], planes[:n]) for n in ends)
            widths = saved["widths"].reshape(geometry.exterior.shape)
            levels = saved["levels"].numpy()
        else:
            # Its cuts all stay, as if the data had asked for them.
            for_data = polygons
            base = polygons
            widths = torch.zeros(geometry.exterior.shape)
            levels = np.zeros(geometry.num_cells, np.int64)
        cuts = Levels.even(geometry, levels.reshape(geometry.num_cells).copy())
        if "normals" in saved:
            along = saved["levels_along"].numpy().reshape(levels.shape).copy()
            cuts = Levels(cuts.across, along, saved["normals"].numpy().reshape(-1, 2).copy())
        is_valid = (
            len(polygons.parents) == len(parents)
            and ((cuts.along >= 0) & (cuts.along <= cuts.across) & (cuts.across < 16)).all()
            and np.allclose(np.hypot(*cuts.normals.T), np.ones(geometry.num_cells))
        )
        partition = Partition(for_data, base, widths.clone(), cuts, polygons)
    require(geometry.comm, is_valid, saving.DAMAGED)
    return partition


def _onto(system: System, w: Tensor, amounts: Tensor) -> tuple[Tensor, Tensor]:
    """Functions and their amounts in the degree of a system, which another tolerance changes."""
    space = system.space
    if w.shape[2] == space.size:
        return w, amounts
    values = (place.values(w) for place in space.in_cells)
    w = space.project(space.moments(values, len(w), space.size))
    own = system.local_terms(w)[0]
    own[:, :, : amounts.shape[2]] = amounts[:, :, : space.size]
    return w, own


def _functions(saved: Mapping[str, Any], system: System, name: str) -> tuple[Tensor, Tensor]:
    """The functions and the amounts whose names have a prefix. Raise unless they are sound."""
    w = saved[name + "w"].clone()
    amounts = saved[name + "amounts"].clone() if "masses" in saved else w
    w, amounts = (x if x.dim() == 3 or "masses" in saved else x[None] for x in (w, amounts))
    tdim = system.space.geometry.tdim
    shape = len(system.species), len(system.space.polygons), w.shape[2]
    is_whole = len(exponents(tdim, degree_of(tdim, w.shape[2]))) == w.shape[2]
    for x in w, amounts:
        if not (is_whole and x.shape == shape and x.dtype == torch.float64 and x.isfinite().all()):
            raise ValueError(name)
    return w, amounts


def load(
    saved: Mapping[str, Any],
    partition: Partition,
    systems: tuple[System, System],
    masses: np.ndarray,
    trial_degree: int,
) -> Run:
    """The run that was saved, with its masses put into an empty table. Collective."""
    system = systems[0]
    comm = system.space.comm
    count = len(masses)
    with saving.checked(comm):
        w, amounts = _functions(saved, system, "")
        second = _functions(saved, system, "second_") if "second_w" in saved else None
        step = float(saved["step"])
        steps = int(saved["steps"])
        strictness = float(saved.get("strictness", 1))
        inherited = saved.get("inherited", torch.zeros(count)).numpy().reshape(count)
        unseen = saved.get("unseen", torch.zeros(2, count)).numpy().reshape(2, count)
        history = saved["history"].numpy().reshape(3, count).copy() if second else None
        floors = saved.get("floors", torch.zeros(count)).numpy().reshape(count)
        if "masses" in saved:
            masses[:] = saved["masses"].reshape(masses.shape).numpy() / comm.size
        else:
            masses[0, INITIAL] = float(saved["mass"]) / comm.size
            masses[0, ENTERED:BY_TAG] = saved["sums"]
        numbers = masses, inherited, unseen, 0 if history is None else history
        is_valid = step > 0 and 0 < strictness <= 1 and all(np.isfinite(x).all() for x in numbers)
    require(comm, is_valid and not np.isnan(floors).any(), saving.DAMAGED)
    for own in systems:
        own.set_floors(np.nan_to_num(np.abs(floors), posinf=0), floors < 0)
    if not np.isfinite(floors).all():
        system.fit_floors(w.numpy(), FLOOR)
    w, amounts = _onto(system, w, amounts)
    found = system.local_terms(w)[0]
    amounts = amounts if "masses" in saved else found
    squares = [float((found - amounts).square().sum()), float(amounts.square().sum())]
    gap, size = total(comm, squares)
    require(comm, gap <= 1e-4 * size, saving.DAMAGED)
    masses[:, STORED] = found[:, :, 0].sum(1)
    masses[:, SPREAD] = defects(masses)
    sizes = Sizes.of(system.space, w, trial_degree)
    known = History.of(sizes) if history is None else History(*history)
    runs = [
        Run(partition, own, *_onto(own, *functions), own.floors.clone(), masses, known)
        for own, functions in zip(systems, [(w, amounts), second or (w, amounts)], strict=True)
    ]
    progress = {"step": step, "steps": steps, "strictness": strictness, "inherited": inherited}
    return replace(runs[0], second=runs[1], unseen=Unseen(*unseen), **progress)
