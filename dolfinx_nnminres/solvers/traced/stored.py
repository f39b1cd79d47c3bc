"""A traced run as tensors and numbers, in any format that has been written.

Format 1 has one species and no maps. It calls the periods "epochs", and holds one ``copy``, one
set of ``parcels`` and their ``sums``.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from ...backend.parallel import require
from ...cells.geometry import Geometry
from ...forms.fields import Field
from ...model.model import Model
from ...transport.paths.layout import Array
from ...transport.paths.maps import CharacteristicMap, interpolation
from ..transient import saving
from ..transient.state import BY_TAG, ENTERED, INITIAL, no_masses
from .budget import Budget, Gross, parcels_at
from .fit import Fit
from .history import History
from .legs import Leg
from .parcels import MARK
from .period import Period

_COPY = "roots", "children", "lines", "vertices", "coefficients", "limits"
_PARCEL = {"cell": "cell", "mass": "mass", "mark": MARK, "x0": "x0", "x1": "x1"}
_MAP = "fits", "coefficients"


class Memory(NamedTuple):
    """What a traced run goes on from.

    Attributes:
        budgets: That of each species.
        lost: What has left and reacted, as a table of masses, if the species react.
        copies: How often the solution was replaced by a copy.
        closed: The same history with its latest period among the legs, if that has been made.
    """

    history: History
    budgets: Sequence[Budget]
    lost: Array
    copies: int
    closed: History | None = None


def _tensors(owner: Any, names: Sequence[str]) -> dict[str, torch.Tensor]:
    return {name: torch.tensor(getattr(owner, name)) for name in names}


def save_copy(copy: Field) -> dict[str, torch.Tensor]:
    """The arrays of a ``Fit``."""
    return _tensors(copy, ("degree", *_COPY))


def _save_period(period: Period) -> dict[str, Any]:
    data, before = (
        d and saving.save_data(period.tape, d, period.equation.data)
        for d in (period.data, period.before)
    )
    return {"start": period.start, "has_jumps": period.has_jumps, "data": data, "before": before}


def _save_budget(budget: Budget) -> dict[str, Any]:
    parcels = {name: torch.tensor(budget.parcels[field].copy()) for name, field in _PARCEL.items()}
    gross = list(map(float, budget.gross))
    return _tensors(budget, ("masses", "by_tag_rows")) | {"gross": gross, "parcels": parcels}


def save(memory: Memory) -> dict[str, Any]:
    """This rank's part of a run."""
    history = memory.history
    legs = [
        {
            "periods": list(map(_save_period, leg.periods)),
            "map": leg.map and _tensors(leg.map, _MAP),
            "end": leg.end,
            "missed": float(leg.missed),
            "allowed": float(leg.allowed),
            "is_alike": leg.is_alike,
        }
        for leg in history.legs
    ]
    budgets = list(map(_save_budget, memory.budgets))
    copies = list(map(save_copy, history.references)) if memory.copies else None
    return {
        "period": _save_period(history.period),
        "legs": legs,
        "copies": memory.copies,
        "references": copies,
        "budgets": budgets,
        "lost": torch.tensor(memory.lost),
    }


def _upgraded(saved: Mapping[str, Any], model: Model, mass: float) -> dict[str, Any]:
    """Format 1 as the present one, given the mass of its parcels on all ranks."""
    periods = [period | {"before": None} for period in saved["epochs"]]
    sums = saved["sums"]
    masses = no_masses(model)
    legs = [
        {"periods": [period], "map": None, "end": later["start"], "missed": 1.0, "allowed": 0.0}
        for period, later in pairwise(periods)
    ]
    masses[0, INITIAL] = sums["initial"]
    masses[0, ENTERED:BY_TAG] = [sums[name] for name in ("entered", "left", "reacted")]
    parcels, by_tag_rows = saved["parcels"], torch.zeros(2, 1 + len(model.tags))
    by_tag_rows[1, 0] = sums["gross_left"]
    # It does not say what a divergence or a change of the storage has made. The parcels do.
    made = mass - (sums["initial"] + sums["entered"] - sums["left"] - sums["reacted"])
    gross = [sums[f"gross_{name}"] for name in ("left", "reacted", "created")]
    gross += [made, sums["gross_supplied"]]
    budget = {
        "masses": torch.from_numpy(masses[0]),
        "by_tag_rows": by_tag_rows,
        "gross": gross,
        "parcels": parcels | {"mark": parcels["mass"] == 0},
    }
    return {
        "period": periods[-1],
        "legs": legs,
        "copies": saved["copies"],
        "references": saved["copy"] and [saved["copy"]],
        "budgets": [budget],
        "lost": 0 * torch.from_numpy(masses),
        "steps": saved["steps"],
    }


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


def load_copy(saved: Mapping[str, Any], geometry: Geometry) -> Fit:
    """The copy that was saved."""
    degree, count, tdim = int(saved["degree"]), len(saved["children"]), geometry.tdim
    children = _numbers(saved["children"], count, dtype=np.int64, within=(-1, count - 1))
    if ((children >= 0) & (children <= np.arange(count))).any():
        raise ValueError
    return Fit(
        geometry,
        degree,
        _numbers(saved["roots"], *geometry.exterior.shape, dtype=np.int64, within=(0, count)),
        children,
        _numbers(saved["lines"], count, tdim + 1),
        _numbers(saved["vertices"], count, tdim + 1, tdim),
        _numbers(saved["coefficients"], count, math.comb(degree + tdim, tdim)),
        _numbers(saved["limits"], 2),
    )


def _load_map(saved: Mapping[str, Any], geometry: Geometry) -> tuple[Any, Array]:
    shape = geometry.num_cells, len(interpolation(geometry.cell_type)[1]), 4
    return _numbers(saved["fits"], shape[0], dtype=np.bool_), _numbers(
        saved["coefficients"], *shape
    )


def _load_budget(saved: Mapping[str, Any], model: Model, geometry: Geometry) -> Budget:
    count = len(saved["parcels"]["cell"])
    cells = _numbers(
        saved["parcels"]["cell"], count, dtype=np.int64, within=(0, geometry.num_cells)
    )
    masses, marks, *reference = (
        _numbers(saved["parcels"][name], count) for name in list(_PARCEL)[1:]
    )
    return Budget(
        model,
        _numbers(saved["masses"], no_masses(model).shape[1]),
        Gross(*_numbers(torch.tensor(saved["gross"]), len(Gross())).tolist()),
        _numbers(saved["by_tag_rows"], 2, 1 + len(model.tags)),
        parcels_at(geometry, cells, np.array(reference), masses, marks),
    )


def load(saved: Mapping[str, Any], model: Model, present: History) -> tuple[Memory, int]:
    """The run that was saved, and its steps, given a history of the present data. Collective."""
    geometry, now = present.geometry, present.period

    def period_of(entry: Mapping[str, Any]) -> Period:
        data, before = (
            e and saving.load_data(e, now.tape, now.data, now.equation.data)
            for e in (entry["data"], entry["before"])
        )
        return Period(now.equation, data, float(entry["start"]), bool(entry["has_jumps"]), before)

    def leg_of(entry: Mapping[str, Any]) -> Leg:
        end, missed, allowed = (float(entry[name]) for name in ("end", "missed", "allowed"))
        periods = tuple(map(period_of, entry["periods"]))
        return Leg(periods, end, None, missed, allowed, bool(entry.get("is_alike")))

    with saving.checked(geometry.comm):
        mass = float(saved["parcels"]["mass"].sum()) if "epochs" in saved else 0.0
    mass = geometry.comm.allreduce(mass)
    with saving.checked(geometry.comm):
        saved = _upgraded(saved, model, mass) if "epochs" in saved else saved
        legs = tuple(map(leg_of, saved["legs"]))
        maps = [leg["map"] and _load_map(leg["map"], geometry) for leg in saved["legs"]]
        references = [
            load_copy(copy, geometry) for copy in saved["references"] or ()
        ] or present.references
        period = period_of(saved["period"])
        budgets = [_load_budget(b, model, geometry) for b in saved["budgets"]]
        kinetics = present.kinetics and replace(present.kinetics, data=period.data)
        history = History(references, legs, period, present.time, kinetics)
        memory = Memory(
            history, budgets, _numbers(saved["lost"], *no_masses(model).shape), int(saved["copies"])
        )
        starts = [p.start for leg in legs for p in leg.periods] + [period.start, present.time]
        is_valid = (
            len(budgets) == len(references) == len(model.species) and (np.diff(starts) >= 0).all()
        )
        steps = int(saved["steps"])
    # Ranks that differ in these would wait for each other.
    shapes = [(len(leg.periods), leg.end, leg.is_alike) for leg in legs]
    outline = shapes, list(map(bool, maps)), starts, steps, memory.copies
    require(geometry.comm, outline == geometry.comm.bcast(outline) and is_valid, saving.DAMAGED)
    made = [CharacteristicMap.of_polynomials(geometry, *own) if own else None for own in maps]
    legs = tuple(replace(leg, map=found) for leg, found in zip(legs, made, strict=True))
    return memory._replace(history=replace(history, legs=legs)), steps
