"""The error of a traced solution, from some points that are traced again more strictly.

Paths and maps displace the solution. A few points would seldom fall between a jump and its true
place, so the displacement itself is measured, and the samples tell what it costs. Copies and
kinetics change its values, which are compared directly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from ...backend.parallel import total
from ...backend.rounding import ROUNDING
from ...cells.geometry import Geometry
from ...forms.fields import Check, Field
from ...model.tolerance import DEFAULT_RTOL, Tolerance
from ..paths.layout import Array, End, Indices
from ..paths.maps import Drift, departures
from ..paths.walker import start
from ..precision import TRACING
from .fields import Aim, Pointwise, Traced
from .history import History, Values
from .particles import quotient
from .sampling import Sample, sample_of
from .slab import Slab, Tracing

#: The tolerances of the second solution are smaller by this factor, and so are those of a retry.
STRICTER = 100
# So many points compare the values. A tenth as many compare the paths, whose errors vary less.
_POINTS = 600
# A map fits a cell if its highest terms are below this fraction of it. Its error is far smaller.
_MAP_TOLERANCE = 3e-4


def tracing_for(tolerance: Tolerance, retries: int) -> Tracing:
    """The tolerances of each step, for a run that has been made stricter so often."""
    rtol = tolerance.rtol or DEFAULT_RTOL
    # A path takes many steps. And if a jump is displaced by δ, the error in L² is √δ.
    paths = min(rtol**2 / 1000, TRACING) / STRICTER**retries
    kinetics = min(rtol, 3 * DEFAULT_RTOL) / 1000 / STRICTER**retries
    return Tracing(max(paths, ROUNDING), max(kinetics, 100 * ROUNDING))


def _stricter(tracing: Tracing) -> Tracing:
    return Tracing(tracing.paths / STRICTER, max(tracing.kinetics / STRICTER, 10 * ROUNDING))


def _points(geometry: Geometry, expected: Array) -> tuple[Indices, Array]:
    """Cells and reference points (tdim, n), about so many in each cell, on any partition."""
    shifts = geometry.cell_names.numpy() * np.sqrt([[2], [3], [5]]) + 0.5
    counts = np.floor(expected + shifts[0] % 1).astype(np.int64)
    cells = np.arange(len(counts)).repeat(counts)
    numbers = np.arange(len(cells)) - (counts.cumsum() - counts)[cells]
    first = (numbers + shifts[1, cells] % 1) / counts[cells]
    reference = np.array([first, (numbers * (1 + math.sqrt(5)) / 2 + shifts[2, cells]) % 1])
    if len(geometry.corners) == 3:
        reference = np.where(reference.sum(0) > 1, 1 - reference, reference)
    return cells, reference[: geometry.tdim]


def drift_of_paths(slab: Slab, begin: float, end: float, tracing: Tracing) -> Drift:
    """The error that tracing makes between two times. Collective."""
    geometry = slab.geometry
    share = _POINTS / 10 / total(geometry.comm, geometry.num_cells)
    cells, reference = _points(geometry, np.full(geometry.num_cells, share))
    found = []
    for own in tracing, _stricter(tracing):
        paths = start(geometry, cells, reference)
        paths["left"] = end - begin
        found.append(departures(geometry, slab.trace_back(paths, begin, own)))
    # Where a path is given up is of no account.
    is_forgotten = (found[0][:, 6] == End.FORGOTTEN) | (found[1][:, 6] == End.FORGOTTEN)
    found[1][is_forgotten, :2] = found[0][is_forgotten, :2]
    return Drift.between(geometry, cells, *found)


@dataclass(frozen=True)
class Spent:
    """What a run remembers of its errors. Each array has an entry for each species.

    Attributes:
        norms: ‖u‖ at the last time.
        peaks: The largest that it has been.
        at_jumps: The squared error of the jumps that have been displaced since the last copy.
        elsewhere: The error that the same displacements make between the jumps.
    """

    norms: Array
    peaks: Array
    at_jumps: Array
    elsewhere: Array

    @staticmethod
    def nothing(species: int) -> "Spent":
        """That of a run which starts."""
        return Spent(*np.zeros((4, species)))

    def copied(self) -> "Spent":
        """The same once copies have taken these errors over."""
        return replace(self, at_jumps=0 * self.at_jumps, elsewhere=0 * self.elsewhere)


class Estimate:
    """The errors of all species at one time. Its construction and its methods are collective.

    Args:
        history: The solution.
        samples: Those of each species.
        degree: That of the trial space.
        tolerance: What the user has asked for.
        noise: The values of each species that its kinetics do not resolve.
        before: What had been spent at the last time.
        drift: The error of the paths and of the maps since then.

    Attributes:
        samples: The same as were given.
        spent: What has been spent now.
        errors: The estimate for each species.
        allowed: The error beyond which each is in doubt.
    """

    def __init__(
        self,
        history: History,
        samples: Sequence[Sample],
        degree: int,
        tolerance: Tolerance,
        noise: Array,
        before: Spent,
        drift: Drift,
    ) -> None:
        geometry = history.geometry
        self._history = history
        self.samples = samples
        self._degree = degree
        self._tolerance = tolerance
        self._volumes = geometry.cell_volumes.numpy()
        self._squares = np.array([sample.squares() for sample in samples]).clip(0)
        self._at_jumps = np.array([sample.ranges * sample.has_jump for sample in samples])
        spreads = np.array([sample.spreads for sample in samples])
        ranges = np.array([sample.ranges for sample in samples])
        sums = [rows.sum(1) for rows in (self._squares, spreads, ranges, self._at_jumps)]
        norms, best, self._ranges, self._jumps = np.sqrt(total(geometry.comm, sums))
        volume = float(total(geometry.comm, self._volumes.sum()))

        # Errors leave and decay with the solution.
        kept = quotient(norms, np.maximum(norms, before.norms))
        self.spent = Spent(
            norms,
            np.maximum(norms, before.peaks),
            kept**2 * before.at_jumps + drift.displacement * self._jumps**2,
            kept * before.elsewhere + drift.displacement * self._ranges + drift.relative * norms,
        )
        self._of_paths = np.sqrt(self.spent.at_jumps + self.spent.elsewhere**2)
        self._of_values = self._compared(spreads)
        self.errors = np.hypot(self._of_paths, self._of_values)
        self._noise = noise * math.sqrt(volume)
        self.allowed = np.maximum(
            tolerance.allowed(norms, self.spent.peaks, best, volume), self._noise
        )

    @cached_property
    def _second(self) -> History:
        return self._history.perturbed(_stricter(self._history.tracing))

    @cached_property
    def _has_copies(self) -> bool:
        """Whether the paths end at a state that has an error itself."""
        checks = [field.check() for field in self._history.references if field.check]
        return any(check and check.error for check in checks)

    def _squared_gaps(self, expected: Array) -> Array:
        """The squared distance from the second solution on each cell, from about so many points."""
        geometry = self._history.geometry
        if self._history.kinetics is None and not self._has_copies:
            return np.zeros(self._squares.shape)
        cells, reference = _points(geometry, expected)
        gaps = self._history.values(cells, reference) - self._second.values(cells, reference)
        weights = (self._volumes / expected)[cells]
        return np.array([np.bincount(cells, row**2 * weights, len(expected)) for row in gaps])

    def _compared(self, spreads: Array) -> Array:
        """The error of the values. Points go by the volume, and to where species are or vary."""
        comm = self._history.geometry.comm
        expected = np.zeros(len(self._volumes))
        for rows in self._volumes[None], self._squares, spreads:
            expected += quotient(rows, total(comm, rows.sum(1))[:, None]).mean(0) * _POINTS / 3
        return np.sqrt(total(comm, self._squared_gaps(expected).sum(1)))

    @cached_property
    def _by_cell(self) -> Array:
        """The squared error of each species on each cell."""
        comm = self._history.geometry.comm
        each = math.ceil(max(2 * _POINTS / float(total(comm, len(self._volumes))), 4))
        at_jumps = self._at_jumps * quotient(self.spent.at_jumps, self._jumps**2)[:, None]
        elsewhere = self._squares * quotient(self.spent.elsewhere, self.spent.norms)[:, None] ** 2
        return self._squared_gaps(np.full(len(self._volumes), each)) + at_jumps + elsewhere

    @property
    def is_missed(self) -> bool:
        """Whether any species is in doubt."""
        return not (self.errors <= self.allowed).all()

    @property
    def caveat(self) -> str | None:
        """Words for that."""
        history = self._history
        advice = "the solution depends too strongly on its past; raise rtol, or end sooner"
        if self._has_copies or any(submap.map for submap in history.submaps):
            advice = (
                "the maps and copies of its earlier states have cost that much; refine the mesh, "
                "or change the data less often"
            )
        return self._tolerance.caveat(self.errors, self.allowed, self.spent.norms, advice)

    def may_mend(self, drift: Drift) -> bool:
        """Whether stricter steps could, if the paths since the last time have some error."""
        own = np.sqrt(drift.displacement) * self._jumps + drift.relative * self.spent.norms
        own += drift.displacement * self._ranges
        return self._history.kinetics is not None or bool((2 * own > self.allowed).any())

    @property
    def map_tolerance(self) -> float:
        """That of the next map. With rtol, many maps may take half of what is allowed."""
        if not self._tolerance.rtol:
            return _MAP_TOLERANCE
        spare = (self.allowed - self._of_paths).clip(0) / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            limits = [(spare / self._jumps) ** 2, spare / self._ranges, spare / self.spent.norms]
        return float(np.nanmin([_MAP_TOLERANCE, *np.concatenate(limits)]))

    def _aim(self, species: int) -> Aim:
        aim = Aim.of(self._tolerance, species)
        return replace(aim, peak=self.spent.peaks[species], noise=self._noise[species])

    def _inherited(self, species: int) -> Array:
        return self._by_cell[species]

    @cached_property
    def _others(self) -> list[Field]:
        """The second solution, with the errors of the maps once more, and with finer copies."""
        geometry = self._history.geometry
        submaps = tuple(submap.perturbed() for submap in self._second.submaps)
        values = Values(replace(self._second, submaps=submaps))
        result: list[Field] = []
        for i, sample in enumerate(self.samples):
            source = partial(values.of_species, i)
            marked: NDArray[np.bool_] = np.zeros(geometry.num_cells, bool)
            for rule, _ in sample.rough:
                marked[rule.cells.numpy()] = True
            sampled = partial(sample_of, geometry, source, self._degree, marked)
            function = Pointwise(geometry, source, self._degree, sampled)
            result.append(Traced(function, self._aim(i).stricter(2)))
            # Forms decide for themselves whether they may hold a gradient.
            result[-1].has_gradient = True
        return result

    def _check(self, species: int) -> Check:
        return Check(float(self.errors[species]), self._others[species])

    def fields(self) -> list[Traced]:
        """The recovered solution of each species, with its check."""
        geometry = self._history.geometry
        values = Values(self._history)
        result = []
        for i in range(len(self.samples)):
            sampled = partial(self.samples.__getitem__, i)
            source = partial(values.of_species, i)
            function = Pointwise(
                geometry, source, self._degree, sampled, partial(self._inherited, i)
            )
            result.append(Traced(function, self._aim(i)))
            result[-1].check = partial(self._check, i)
        return result
