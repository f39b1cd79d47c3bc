"""A run of time steps as tensors and numbers, in any format that has been written.

Format 1 has one species, and neither ``stages``, ``levels``, ``widths``, ``amounts``, ``floors``
nor ``masses``. It has this rank's ``sums`` of entered, left and reacted, and the initial ``mass``.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ...adapt.levels import Partition
from ...backend.parallel import require, total
from ...cells.geometry import Geometry
from ...cutting.polygons import Polygons
from ...dg.system import System
from ..transient import saving
from ..transient.state import BY_TAG, ENTERED, INITIAL
from .run import Run


def save(run: Run, masses: np.ndarray) -> dict[str, Any]:
    """This rank's part of a run that has some masses over all ranks."""
    partition, polygons = run.partition, run.partition.polygons
    ends = [len(partition.for_data.parents), len(partition.base.parents)]
    arrays = {
        "parents": polygons.parents,
        "planes": polygons.planes,
        "stages": np.searchsorted(ends, np.arange(len(polygons.parents)), "right"),
        "levels": partition.levels,
        "masses": masses,
    }
    tensors = {"w": run.w, "amounts": run.amounts, "floors": run.floors, "widths": partition.widths}
    tensors |= {name: torch.from_numpy(array) for name, array in arrays.items()}
    return {name: tensor.clone() for name, tensor in tensors.items()} | {
        "step": run.step,
        "steps": run.steps,
    }


def load_partition(saved: Mapping[str, Any], geometry: Geometry) -> Partition:
    """The polygons that were saved. Collective."""
    with saving.checked(geometry.comm):
        parents, planes = saved["parents"].numpy(), saved["planes"].numpy()
        polygons = Polygons.of_cuts(geometry, parents, planes)
        if "stages" in saved:
            ends = [int((saved["stages"] <= stage).sum()) for stage in (0, 1)]
            for_data, base = (Polygons.of_cuts(geometry, parents[:n], planes[:n]) for n in ends)
            widths = saved["widths"].reshape(geometry.exterior.shape)
            levels = saved["levels"].numpy()
        else:
            # Its cuts all stay, as if the data had asked for them.
            for_data = base = polygons
            widths = torch.zeros(geometry.exterior.shape)
            levels = np.zeros(geometry.num_cells, np.int64)
        is_valid = len(polygons.parents) == len(parents) and ((levels >= 0) & (levels < 16)).all()
        partition = Partition(
            for_data, base, widths.clone(), levels.reshape(geometry.num_cells).copy(), polygons
        )
    require(geometry.comm, is_valid, saving.DAMAGED)
    return partition


def load(saved: Mapping[str, Any], partition: Partition, system: System, masses: np.ndarray) -> Run:
    """The run that was saved, with its masses put into an empty table. Collective."""
    comm = system.space.comm
    shape = system.space.zeros(len(masses)).shape
    is_first = "masses" not in saved
    with saving.checked(comm):
        w, step, steps = saved["w"].clone(), float(saved["step"]), int(saved["steps"])
        if is_first:
            w, amounts, floors = w[None], w[None], torch.zeros(1)
            masses[0, INITIAL] = float(saved["mass"]) / comm.size
            masses[0, ENTERED:BY_TAG] = saved["sums"]
        else:
            amounts, floors = saved["amounts"].clone(), saved["floors"].reshape(len(masses)).clone()
            masses[:] = saved["masses"].reshape(masses.shape).numpy() / comm.size
        is_valid = (
            w.shape == amounts.shape == shape
            and w.dtype == amounts.dtype == floors.dtype == torch.float64
        )
        numbers = w.numpy(), amounts.numpy(), masses
        is_valid = is_valid and step > 0 and all(np.isfinite(x).all() for x in numbers)
    require(comm, is_valid, saving.DAMAGED)
    system.floors[:] = floors
    found = system.local_terms(w)[0]
    amounts = found if is_first else amounts
    gap, size = total(
        comm, [float((found - amounts).square().sum()), float(amounts.square().sum())]
    )
    require(comm, gap <= 1e-4 * size, saving.DAMAGED)
    return Run(partition, system, w, amounts, floors, masses, step, steps)
