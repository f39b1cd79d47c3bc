"""A traced run as tensors and numbers, in any format that has been written.

The keys are those of the first formats: a "period" is a slab, a "leg" a submap, and "parcels" are
particles. Format 1 has one species and no maps. Format 2 has "budgets", one for each species.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from ...backend.parallel import require, total
from ...cells.geometry import Geometry
from ...forms.fields import Field
from ...model.model import Model
from ...runs import saving
from ...runs.state import BY_TAG, ENTERED, INITIAL, LEFT, REACTED, no_masses
from ..paths.layout import Array
from ..paths.maps import CharacteristicMap, Drift, interpolation
from .bisection import Bisection
from .budget import Budget, Gross
from .copies import Copy
from .estimate import Spent, tracing_for
from .fields import Aim, Pointwise
from .history import History, Values
from .particles import Particles
from .slab import Slab
from .submaps import Submap


class Memory(NamedTuple):
    """What a traced run goes on from.

    Attributes:
        copies: How often the solution was replaced by a copy.
        retries: How often its steps were made stricter.
        closed: The same history with its latest slab among the submaps, if that has been made.
        estimate: The ``Estimate`` of its errors, once it has been sampled.
    """

    history: History
    budget: Budget
    spent: Spent
    copies: int = 0
    retries: int = 0
    closed: History | None = None
    estimate: Any = None


def _tensor(array: Any) -> torch.Tensor:
    return torch.from_numpy(np.array(array, order="C"))


def save_copy(copy: Field) -> dict[str, Any]:
    """The arrays of a ``Copy``."""
    assert isinstance(copy, Copy)
    arrays = {name: _tensor(array) for name, array in copy.fit._asdict().items()}
    # A matrix within a list is known to have a row for each cell.
    return arrays | {"sizes": [_tensor(copy.sizes)]}


def _save_slab(slab: Slab) -> dict[str, Any]:
    data, before = (
        values and saving.save_data(slab.tape, values, slab.equation.data)
        for values in (slab.data, slab.before)
    )
    return {"start": slab.start, "has_jumps": slab.has_jumps, "data": data, "before": before}


def _save_submap(submap: Submap) -> dict[str, Any]:
    found = submap.map
    return {
        "periods": list(map(_save_slab, submap.slabs)),
        "map": found and {"fits": _tensor(found.fits), "coefficients": _tensor(found.coefficients)},
        "end": submap.end,
        "missed": float(submap.missed),
        "allowed": float(submap.allowed),
        "is_alike": submap.is_alike,
        "drift": list(map(float, submap.drift)),
    }


def _save_budget(budget: Budget) -> dict[str, Any]:
    particles = budget.particles
    columns = {
        "cell": particles.cells,
        "mass": particles.masses.T,
        "mark": particles.is_flagged,
        "x0": particles.reference[0],
        "x1": particles.reference[-1],
    }
    return {
        "masses": _tensor(budget.masses),
        "outflows": _tensor(budget.outflows),
        "gross": _tensor(budget.gross),
        "parcels": {name: _tensor(column) for name, column in columns.items()},
    }


def save(memory: Memory) -> dict[str, Any]:
    """This rank's part of a run."""
    history = memory.history
    return {
        "period": _save_slab(history.slab),
        "legs": list(map(_save_submap, history.submaps)),
        "copies": memory.copies,
        "retries": memory.retries,
        "references": list(map(save_copy, history.references)) if memory.copies else None,
        "budget": _save_budget(memory.budget),
        "spent": _tensor(astuple(memory.spent)),
    }


def _from_format_one(saved: Mapping[str, Any], model: Model) -> dict[str, Any]:
    """Format 1 as format 2."""
    slabs = [slab | {"before": None} for slab in saved["epochs"]]
    submaps = [
        {"periods": [slab], "map": None, "end": later["start"], "missed": 1.0, "allowed": 0.0}
        for slab, later in pairwise(slabs)
    ]
    sums = saved["sums"]
    masses = no_masses(model)[0]
    masses[INITIAL] = sums["initial"]
    masses[ENTERED:BY_TAG] = [sums[name] for name in ("entered", "left", "reacted")]
    by_tag = torch.zeros(2, 1 + len(model.tags))
    by_tag[1, 0] = sums["gross_left"]
    gross = [sums[f"gross_{name}"] for name in ("left", "reacted", "created")]
    budget = {
        "masses": torch.from_numpy(masses),
        "by_tag_rows": by_tag,
        "gross": [*gross, 0.0, sums["gross_supplied"]],
        "parcels": saved["parcels"] | {"mark": saved["parcels"]["mass"] == 0},
    }
    return {
        "period": slabs[-1],
        "legs": submaps,
        "copies": saved["copies"],
        "references": saved["copy"] and [saved["copy"]],
        "budgets": [budget],
        "steps": saved["steps"],
    }


def _from_format_two(saved: Mapping[str, Any], model: Model, is_mixture: bool) -> dict[str, Any]:
    """Format 2 as the present one. The particles of a mixture only flag cells."""
    budgets = saved["budgets"]
    masses = torch.stack([own["masses"] for own in budgets])
    outflows = torch.stack([own["by_tag_rows"][1] for own in budgets])
    gross = torch.tensor([[*own["gross"], 0.0] for own in budgets]).T
    columns = budgets[0]["parcels"]
    particles = {name: torch.cat([own["parcels"][name] for own in budgets]) for name in columns}
    if is_mixture:
        # Each budget was that of an inert species, and "lost" held what had truly left and reacted.
        masses[:, LEFT:] = saved["lost"][:, LEFT:]
        entered = torch.stack([own["by_tag_rows"][0, 1:] for own in budgets])
        masses[:, BY_TAG : BY_TAG + len(model.tags)] += entered
        gross[1] = masses[:, REACTED].abs()
        particles["mass"] = torch.zeros(len(particles["cell"]), len(budgets) + 1)
    budget = {"masses": masses, "outflows": outflows, "gross": gross, "parcels": particles}
    return {**saved, "budget": budget, "retries": 0, "spent": torch.zeros(4, len(budgets))}


def _numbers(
    tensor: torch.Tensor,
    *shape: int,
    dtype: type = np.float64,
    within: tuple[float, float] = (-np.inf, np.inf),
) -> Any:
    """A copy that is sure to have a shape and a range, since compiled code will index with it."""
    array: np.ndarray = np.array(tensor.numpy().reshape(shape), dtype=dtype)
    if not (np.isfinite(array) & (array >= within[0]) & (array < within[1])).all():
        raise ValueError
    return array


def load_copy(saved: Mapping[str, Any], geometry: Geometry) -> Copy:
    """The copy that was saved. Those of the formats 1 and 2 do not know their errors."""
    degree = int(saved["degree"])
    count = len(saved["children"])
    tdim = geometry.tdim
    children = _numbers(saved["children"], count, dtype=np.int64, within=(-1, count - 1))
    if ((children >= 0) & (children <= np.arange(count))).any():
        raise ValueError
    fit = Bisection(
        degree,
        _numbers(saved["roots"], *geometry.exterior.shape, dtype=np.int64, within=(0, count)),
        children,
        _numbers(saved["lines"], count, tdim + 1),
        _numbers(saved["vertices"], count, tdim + 1, tdim),
        _numbers(saved["coefficients"], count, math.comb(degree + tdim, tdim)),
        _numbers(saved["limits"], 2),
    )
    sizes = saved.get("sizes", [torch.zeros(geometry.num_cells, 2)])[0]
    return Copy(geometry, fit, _numbers(sizes, geometry.num_cells, 2, within=(0, np.inf)))


def _load_slab(saved: Mapping[str, Any], present: Slab) -> Slab:
    data, before = (
        entry and saving.load_data(entry, present.tape, present.data, present.equation.data)
        for entry in (saved["data"], saved["before"])
    )
    return Slab(present.equation, data, float(saved["start"]), bool(saved["has_jumps"]), before)


def _load_submap(saved: Mapping[str, Any], present: Slab) -> Submap:
    """A submap, but for its map."""
    return Submap(
        tuple(_load_slab(slab, present) for slab in saved["periods"]),
        float(saved["end"]),
        missed=float(saved["missed"]),
        allowed=float(saved["allowed"]),
        is_alike=bool(saved.get("is_alike")),
        drift=Drift(*map(float, saved.get("drift", ()))),
    )


def _load_map(saved: Mapping[str, Any], geometry: Geometry) -> tuple[Any, Array]:
    shape = geometry.num_cells, len(interpolation(geometry.cell_type)[1]), 4
    fits = _numbers(saved["fits"], geometry.num_cells, dtype=np.bool_)
    return fits, _numbers(saved["coefficients"], *shape)


def _load_budget(saved: Mapping[str, Any], model: Model, is_mixture: bool) -> Budget:
    geometry = model.geometry
    columns = saved["parcels"]
    count = len(columns["cell"])
    species = len(model.species)
    particles = Particles(
        _numbers(columns["cell"], count, dtype=np.int64, within=(0, geometry.num_cells)),
        np.array([_numbers(columns[name], count) for name in ("x0", "x1")[: geometry.tdim]]),
        _numbers(columns["mass"], count, species + is_mixture).T,
        _numbers(columns["mark"], count) > 0,
    )
    return Budget(
        model,
        _numbers(saved["masses"], *no_masses(model).shape),
        Gross(*_numbers(saved["gross"], len(Gross._fields), species)),
        _numbers(saved["outflows"], species, 1 + len(model.tags)),
        particles,
    )


def _completed(budget: Budget, history: History) -> Budget:
    """The budget of an earlier format, with what that does not hold. Collective."""
    geometry = history.geometry
    if history.kinetics is not None:
        values = Values(history)
        sources = (partial(values.of_species, i) for i in range(len(history.references)))
        copies = [Pointwise(geometry, source, 0).lasting_copy(Aim()) for source in sources]
        flags = budget.particles[budget.particles.is_flagged]
        particles = Particles.join([Particles.of(copies, history.slab, history.time), flags])
        budget = replace(budget, particles=particles)
    # The particles tell what a divergence has made, and any defect so far.
    booked = budget.masses[:, [INITIAL, ENTERED, LEFT, REACTED]] @ [1, 1, -1, -1]
    created = total(geometry.comm, budget.carried.sum(1)) - booked
    return replace(budget, gross=budget.gross._replace(net_created=created))


def _require_alike(memory: Memory, maps: Sequence[Any], steps: int) -> None:
    """Refuse a run whose times are out of order, or for which ranks would wait for each other."""
    history = memory.history
    comm = history.geometry.comm
    starts = [*(slab.start for slab in history.slabs), history.time]
    shapes = [(len(submap.slabs), submap.end, submap.is_alike) for submap in history.submaps]
    outline = shapes, list(map(bool, maps)), starts, steps, memory.copies, memory.retries
    is_valid = len(history.references) == len(memory.budget.masses) and min(np.diff(starts)) >= 0
    require(comm, outline == comm.bcast(outline) and is_valid, saving.DAMAGED)


def load(saved: Mapping[str, Any], model: Model, present: History) -> tuple[Memory, int]:
    """The run that was saved, and its steps, given a history of the present data. Collective."""
    geometry = present.geometry
    is_mixture = present.kinetics is not None
    with saving.checked(geometry.comm):
        is_earlier = "budget" not in saved
        saved = _from_format_one(saved, model) if "epochs" in saved else saved
        saved = _from_format_two(saved, model, is_mixture) if is_earlier else saved
        slab = _load_slab(saved["period"], present.slab)
        copies = [load_copy(copy, geometry) for copy in saved["references"] or ()]
        retries = int(_numbers(torch.tensor(saved["retries"]), within=(0, 10)))
        history = History(
            copies or present.references,
            tuple(_load_submap(entry, present.slab) for entry in saved["legs"]),
            slab,
            present.time,
            tracing_for(model.tolerance, retries),
            present.kinetics and present.kinetics.with_data(slab.data),
        )
        maps = [entry["map"] and _load_map(entry["map"], geometry) for entry in saved["legs"]]
        budget = _load_budget(saved["budget"], model, is_mixture)
        spent = Spent(*_numbers(saved["spent"], 4, len(model.species), within=(0, np.inf)))
        memory = Memory(history, budget, spent, int(saved["copies"]), retries)
        steps = int(saved["steps"])
    _require_alike(memory, maps, steps)
    submaps = tuple(
        replace(submap, map=CharacteristicMap.of_polynomials(geometry, *own) if own else None)
        for submap, own in zip(history.submaps, maps, strict=True)
    )
    history = replace(history, submaps=submaps)
    slab.cover(history.time)
    budget = _completed(budget, history) if is_earlier else budget
    return memory._replace(history=history, budget=budget), steps
