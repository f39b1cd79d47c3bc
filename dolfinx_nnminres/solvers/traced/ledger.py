"""The mass balance of a traced solution."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ...backend.parallel import anywhere, largest, total
from ...cells.geometry import Geometry
from ...cutting import Pieces
from ...forms.fields import Field
from ...forms.reading import Term
from ...forms.region import Region
from ...transport.paths.layout import Array, End
from ...transport.paths.walker import start
from ...transport.velocity import WALL
from ..transient.state import Balance, Progress, Samples
from .epoch import Epoch
from .parcels import PARCELS, joined, lumped, markers, single_points, supplies
from .sampling import Sample

# The relative error of what parcels lose smoothly, and of what they lose at one place.
_SMOOTH_LOSS, _SUDDEN_LOSS = 0.01, 0.5
# A loss may exceed that of the parcels by this many times its error, before u is shifted.
_LATE = 4
# The means of the cells may move by this fraction of the best error, which adds 0.5% to it.
_SHIFT = 0.1
# A balance is closed to this fraction of all mass, and in doubt beyond that.
_CLOSED, _DOUBTFUL = 1e-9, 1e-3


class Sums(NamedTuple):
    """Masses since the start, over all ranks. Each ``gross`` counts negative mass as positive."""

    initial: float
    entered: float = 0.0
    left: float = 0.0
    reacted: float = 0.0
    gross_supplied: float = 0.0
    gross_left: float = 0.0
    gross_reacted: float = 0.0
    gross_created: float = 0.0


@dataclass(frozen=True)
class Ledger:
    """What has entered, by quadrature, and what has left and reacted, by parcels. Collective.

    Attributes:
        parcels: Those in this rank's cells.
        keeps_storage: Whether the storage has always been the same.
    """

    sums: Sums
    parcels: NDArray
    keeps_storage: bool = True

    @classmethod
    def of(cls, initial: Field, epoch: Epoch) -> "Ledger":
        """The ledger at the start."""
        geometry, storage = epoch.geometry, epoch.equation.storage
        pieces = initial.resolve(Pieces.of_cells(geometry, torch.arange(geometry.num_cells)))
        pieces = epoch.tape.resolve(initial.split(pieces), [storage], epoch.data)[0]
        region = Region(epoch.tape, epoch.data, [], [], [Term((0,), storage)], pieces)
        rows, values = [torch.zeros(0)], [torch.zeros(0)]
        for rule in (rules := list(region.rules(max(initial.degree, 2), 0))):
            values.append((found := initial.values(rule)).flatten())
            density = found * epoch.values(storage, rule, epoch.start)
            rows.append((density * rule.weights).flatten())
        points, masses = single_points(geometry, rules), torch.cat(rows).numpy()
        mass, gross = total(geometry.comm, [masses.sum(), np.abs(masses).sum()]).tolist()
        if not math.isfinite(gross):
            raise ValueError("initial evaluates to NaN or infinity.")
        parcels = lumped(geometry, points.cells.numpy(), points.reference[:, :, 0].numpy(), masses)
        spots = markers(points, torch.cat(values).numpy())
        return cls(Sums(mass, gross_supplied=gross), joined([parcels, spots]))

    def advance(self, epoch: Epoch, begin: float, end: float, progress: Progress) -> "Ledger":
        """The ledger at the end of a stride."""
        geometry, older = epoch.geometry, self.parcels.copy()
        older["left"] = end - begin
        parcels = joined([older, *supplies(epoch, begin, end)])
        supplied, parcels = (
            parcels["mass"][len(older) :].copy(),
            epoch.carry(parcels, end, progress),
        )
        remains, reacted = parcels["mass"] * parcels["weight"], parcels["mass"] * parcels["value"]
        left, created = remains[parcels["end"] == End.BOUNDARY], remains + reacted - parcels["mass"]
        parts = supplied, left, reacted
        added = [0, *map(np.sum, parts), *(np.abs(part).sum() for part in (*parts, created))]
        sums = Sums(*(np.array(self.sums) + total(geometry.comm, added)).tolist())

        inside = parcels["end"] == End.ARRIVED
        cells, masses = parcels["cell"][inside], remains[inside]
        reference = np.stack([parcels["x0"][inside], parcels["x1"][inside]])[: geometry.tdim]
        count, size = total(geometry.comm, [len(cells), geometry.num_cells])
        if count > 3 * (PARCELS + size):
            return replace(self, sums=sums, parcels=lumped(geometry, cells, reference, masses))
        return replace(self, sums=sums, parcels=parcels_at(geometry, cells, reference, masses))

    @property
    def marked(self) -> NDArray:
        """The cells that hold a small spot of the initial state, or a pulse of the inflow."""
        return self.parcels["cell"][self.parcels["mass"] == 0]

    def densities(self, epoch: Epoch, time: float) -> Array:
        """The mean of |u| on each cell, if the parcels were all of it."""
        geometry = epoch.geometry
        masses = np.bincount(self.parcels["cell"], np.abs(self.parcels["mass"]), geometry.num_cells)
        storage = epoch.values(epoch.equation.storage, geometry.centres(), time).reshape(-1)
        return masses / (geometry.cell_volumes * storage).numpy()

    def settle(
        self, sample: Sample, epoch: Epoch, time: float, copies: int
    ) -> tuple[Samples, Balance, bool]:
        """Close the balance, within the errors of the parcels and of the samples.

        What has left and reacted gives way first, so that u seldom depends on the parcels.

        Args:
            sample: The solution now.
            epoch: The present data.
            time: The present time.
            copies: How often the solution was replaced by a copy, each with an error of its own.

        Returns:
            The samples, shifted in rough cells, the balance, and whether mass is missing from it.
        """
        geometry, sums = epoch.geometry, self.sums
        capacities, masses, sizes = _by_cell(sample.samples, epoch, time)
        leeway, volumes = sample.leeway, geometry.cell_volumes.numpy()
        outlets, sinks = _exposed(epoch, time)
        rows = masses, sizes * outlets, sizes * sinks, capacities * leeway, volumes * leeway**2
        stored, at_outlets, at_sinks, movable, square, spread, has_sinks = total(
            geometry.comm, [row.sum() for row in (*rows, sample.spreads, sinks)]
        ).tolist()
        balance = Balance(sums.initial, stored, sums.entered, sums.left, sums.reacted)
        if not self.keeps_storage:
            return sample.samples, _lose(balance, 0, 1, -balance.defect), False
        if (
            sums.gross_created > 1e3 * _CLOSED * sums.gross_supplied
            and not epoch.equation.conservative
        ):
            return sample.samples, balance, False

        # A loss cannot fall below zero, and parcels may be late to show that it has begun.
        is_short = balance.defect < 0
        outflow = sums.gross_left * (_SUDDEN_LOSS if is_short else 1) + is_short * at_outlets
        reaction = sums.gross_reacted * (_SUDDEN_LOSS if has_sinks else _SMOOTH_LOSS)
        reaction += is_short * at_sinks
        allowed = (outflow + reaction) * (_LATE if is_short else 1)
        balance = _lose(
            balance, outflow, reaction, float(np.clip(-balance.defect, -allowed, allowed))
        )
        reach = min(1, _SHIFT * (1 + copies) * math.sqrt(spread / square)) if square else 0
        if abs(balance.defect) <= _CLOSED * sums.gross_supplied:
            return sample.samples, balance, False
        if abs(balance.defect) <= reach * movable:
            shifts = torch.from_numpy(-balance.defect / movable * leeway)
            samples = [(rule, values + shifts[rule.cells, None]) for rule, values in sample.samples]
            return samples, replace(balance, stored=stored - balance.defect), False
        is_missing = abs(balance.defect) > allowed + _DOUBTFUL * sums.gross_supplied
        if not is_missing and allowed:
            balance = _lose(balance, outflow, reaction, -balance.defect)
        return sample.samples, balance, is_missing


def parcels_at(geometry: Geometry, cells: NDArray, reference: Array, masses: Array) -> NDArray:
    """Parcels at points of shape (tdim, n)."""
    parcels = start(geometry, cells, reference, +1)
    parcels["mass"] = masses
    return parcels


def _lose(balance: Balance, outflow: float, reaction: float, mass: float) -> Balance:
    """Add a mass to what has left and reacted, in some proportion."""
    share = mass / (outflow + reaction) if mass else 0.0
    return replace(
        balance, left=balance.left + share * outflow, reacted=balance.reacted + share * reaction
    )


def _by_cell(samples: Samples, epoch: Epoch, time: float) -> Array:
    """The integrals of s, s u and s |u| over each cell."""
    sums = torch.zeros(3, epoch.geometry.num_cells)
    for rule, values in samples:
        weights = (epoch.values(epoch.equation.storage, rule, time) * rule.weights).expand_as(
            values
        )
        sums[:, rule.cells] = torch.stack([weights, weights * values, weights * values.abs()]).sum(
            2
        )
    return sums.numpy()


def _exposed(epoch: Epoch, time: float) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """The cells that the flow leaves the mesh from, and those of a sink that is not everywhere."""
    geometry, equation = epoch.geometry, epoch.equation
    rule = Pieces.of_facets(geometry, geometry.exterior).rule(4)
    velocity = [epoch.values(node, rule, time).expand(rule.shape) for node in equation.along_axes]
    parts = torch.stack(velocity) * rule.normal
    outlets = np.zeros(geometry.num_cells, dtype=bool)
    speeds = torch.stack(velocity) / torch.from_numpy(geometry.scale)[:, None, None]
    wall = WALL * largest(geometry.comm, speeds.abs()) * geometry.scale.min()
    outlets[rule.cells[(parts.sum(0) > wall).any(1)].numpy()] = True
    reaction = epoch.values(equation.reaction, geometry.centres(), time)
    rates = reaction.abs().expand(geometry.num_cells, 1)[:, 0].numpy()
    is_sink = rates > 0.01 * largest(geometry.comm, rates)
    return outlets, is_sink & anywhere(geometry.comm, not is_sink.all())
