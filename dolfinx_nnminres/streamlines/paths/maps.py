"""Characteristic maps: where paths come from, as a polynomial on each cell.

This is the characteristic mapping method of Mercier, Yin and Nave (SIAM J. Sci. Comput. 42, 2020).
The map is smooth where u is not, so it stands for many calls' tracing and blurs no front.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import basix
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...backend import rounding
from ...backend.compiled import inlined, kernel
from ...backend.parallel import largest, total
from ...backend.rounding import NOISE, ROUNDING
from ...cells.geometry import Geometry, Points, exponents, lattice
from ...cells.locate import evaluate_at
from ..precision import INSET
from . import layout
from .layout import Array, Cells, End, Indices
from .walker import cells_of, go_home, hand_over, places

# By the cell's number of vertices: the degree of a map.
_DEGREE = {2: 6, 3: 5, 4: 4}
# A point that is no node, at which the error of a map is measured.
_PROBE = (0.43, 0.23)
# The search for a departure point gives up after so many steps, from cell to cell or within one.
_SEARCH = 60
_SEEKING = End.SEEKING.value
_ARRIVED = End.ARRIVED.value


class _Shapes(NamedTuple):
    """The cells' own maps, about their centres.

    Attributes:
        powers: Those of the monomials.
        coefficients: Shape (cells, 2, monomials).
        inverses: The inverse Jacobians at the centres, shape (cells, 2, 2).
        is_affine: Whether those are exact. Else Newton's method follows.
    """

    powers: Indices
    coefficients: Array
    inverses: Array
    is_affine: bool


_SHAPES: WeakKeyDictionary[Geometry, _Shapes] = WeakKeyDictionary()


def _table(cell_type: basix.CellType, degree: int, nodes: Array) -> tuple[Indices, Array]:
    """The powers of the monomials about the cell's centre, and their values at some nodes."""
    powers = np.array(exponents(cell_type, degree))
    centre = basix.geometry(cell_type).mean(0)
    values = ((nodes - centre)[:, None] ** powers).prod(2)
    return np.pad(powers, [(0, 0), (0, 2 - powers.shape[1])]), values


@cache
def interpolation(cell_type: basix.CellType) -> tuple[Array, Indices, Array, Array]:
    """Nodes, powers, and the maps from values to coefficients and to a lower degree's misfit."""
    corners = basix.geometry(cell_type)
    degree = _DEGREE[len(corners)]
    centre = corners.mean(0)
    nodes = centre + (1 - INSET) * (lattice(cell_type, degree) - centre)
    powers, table = _table(cell_type, degree, nodes)
    lower = _table(cell_type, degree - 1, nodes)[1]
    return nodes, powers, np.linalg.inv(table).T, np.eye(len(nodes)) - lower @ np.linalg.pinv(lower)


def _shapes(geometry: Geometry) -> _Shapes:
    if geometry not in _SHAPES:
        tdim = geometry.tdim
        nodes = lattice(geometry.cell_type, geometry.degree)
        powers, table = _table(geometry.cell_type, geometry.degree, nodes)
        points = Points(geometry, torch.arange(geometry.num_cells), torch.tensor(nodes.T[:, None]))
        x = points.x.numpy() - geometry.lower[geometry.axes, None, None]
        coefficients = np.pad(x @ np.linalg.inv(table).T, [(0, 2 - tdim), (0, 0), (0, 0)])
        inverses = np.zeros((geometry.num_cells, 2, 2))
        inverses[:, :tdim, :tdim] = geometry.centres().inverse[..., 0].permute(2, 0, 1)
        coefficients = coefficients.transpose(1, 0, 2).copy()
        _SHAPES[geometry] = _Shapes(powers, coefficients, inverses, bool(geometry.is_affine))
    return _SHAPES[geometry]


@inlined
def _apply(
    p: Any, powers: Indices, coefficients: Array, centre: Array, xs: Array, ys: Array
) -> None:
    """Give a path the position, the weight and the value at its departure point."""
    for k in range(1, len(xs)):
        xs[k] = xs[k - 1] * (p.x0 - centre[0])
        ys[k] = ys[k - 1] * (p.x1 - centre[1])
    x = 0.0
    y = 0.0
    weight = 0.0
    value = 0.0
    cell = np.uint64(p.cell)
    for m in range(len(powers)):
        term = xs[np.uint64(powers[m, 0])] * ys[np.uint64(powers[m, 1])]
        x += coefficients[cell, m, 0] * term
        y += coefficients[cell, m, 1] * term
        weight += coefficients[cell, m, 2] * term
        value += coefficients[cell, m, 3] * term
    p.x0 = x
    p.x1 = y
    p.value += p.weight * value
    p.weight *= weight


@inlined
def _pulled_back(p: Any, shapes: _Shapes, xs: Array, ys: Array) -> tuple[float, float]:
    """The position of a path, as an offset from its cell's centre in reference coordinates."""
    cell = np.uint64(p.cell)
    x = p.x0 - shapes.coefficients[cell, 0, 0]
    y = p.x1 - shapes.coefficients[cell, 1, 0]
    s = shapes.inverses[cell, 0, 0] * x + shapes.inverses[cell, 0, 1] * y
    t = shapes.inverses[cell, 1, 0] * x + shapes.inverses[cell, 1, 1] * y
    for _ in range(0 if shapes.is_affine else _SEARCH):
        last_s = s
        last_t = t
        # Far outside, the map of a cell that is not affine may fold.
        shrink = 1 / max(abs(s), abs(t), 1.0)
        s *= shrink
        t *= shrink
        for k in range(1, len(xs)):
            xs[k] = xs[k - 1] * s
            ys[k] = ys[k - 1] * t
        x = p.x0
        y = p.x1
        a = 0.0
        b = 0.0
        c = 0.0
        d = 0.0
        for m in range(len(shapes.powers)):
            i = shapes.powers[m, 0]
            j = shapes.powers[m, 1]
            first = shapes.coefficients[cell, 0, m]
            second = shapes.coefficients[cell, 1, m]
            x -= first * xs[i] * ys[j]
            y -= second * xs[i] * ys[j]
            a += first * i * xs[i - 1] * ys[j]
            b += first * j * xs[i] * ys[j - 1]
            c += second * i * xs[i - 1] * ys[j]
            d += second * j * xs[i] * ys[j - 1]
        s += (d * x - b * y) / (a * d - b * c)
        t += (a * y - c * x) / (a * d - b * c)
        if not abs(s - last_s) + abs(t - last_t) > NOISE:
            break
    return s, t


@inlined
def _walk(p: Any, cells: Cells, s: float, t: float) -> None:
    """Go one cell towards an offset from the centre of the path's cell, or arrive there."""
    facets = cells.facets
    side = -1
    most = 100 * ROUNDING
    inside = 1.0
    for f in range(len(facets)):
        depth = facets[f, 2] - facets[f, 0] * cells.centre[0] - facets[f, 1] * cells.centre[1]
        beyond = facets[f, 0] * s + facets[f, 1] * t - depth
        if beyond > 0:
            inside = min(inside, depth / (depth + beyond))
            if beyond > most and cells.across[p.cell * len(facets) + f, 0] >= 0:
                side = p.cell * len(facets) + f
                most = beyond
    if side >= 0 and p.idle < _SEARCH:
        p.rank = cells.across[side, 0]
        p.cell = cells.across[side, 1]
        p.idle += 1
    else:
        p.x0 = cells.centre[0] + inside * s
        p.x1 = cells.centre[1] + inside * t
        p.idle = 0
        p.end = _ARRIVED


@partial(kernel, watched=[layout, rounding])
def _carry(
    paths: Any,
    cells: Cells,
    shapes: _Shapes,
    fits: NDArray,
    powers: Indices,
    coefficients: Array,
    near: Indices,
) -> None:
    """Map the paths that have arrived, and search from cell to cell for where that takes them."""
    xs = np.ones(max(powers.max(), shapes.powers.max()) + 1)
    ys = np.ones(len(xs))
    for index in range(len(paths)):
        p = paths[index]
        if p.end == _ARRIVED and fits[p.cell]:
            _apply(p, powers, coefficients, cells.centre, xs, ys)
            p.rank = near[p.cell, 0]
            p.cell = near[p.cell, 1]
            p.idle = 0
            p.end = _SEEKING
        while p.end == _SEEKING and p.rank == cells.rank:
            s, t = _pulled_back(p, shapes, xs, ys)
            _walk(p, cells, s, t)


class Drift(NamedTuple):
    """The typical error of some paths.

    Attributes:
        displacement: That of their departure points, in cells.
        relative: That of their weights and values, over the largest.
    """

    displacement: float = 0.0
    relative: float = 0.0

    @staticmethod
    def between(geometry: Geometry, cells: NDArray, rows: Array, others: Array) -> "Drift":
        """The difference of two sets of ``departures``, for paths from some cells. Collective."""
        gaps = np.abs(rows[:, :4] - others[:, :4])
        shifts = (gaps[:, : geometry.tdim] / geometry.scale).max(1)
        shifts = (shifts / geometry.cell_sizes.numpy()[cells]).clip(max=1)
        sums = [len(cells), shifts.sum(), *(gaps[:, 2:] ** 2).sum(0), *(rows[:, 2:4] ** 2).sum(0)]
        count, shift, *squares = total(geometry.comm, sums)
        pairs = zip(squares[:2], squares[2:], strict=True)
        return Drift(shift / max(count, 1), sum((gap / size) ** 0.5 for gap, size in pairs if size))

    def plus(self, other: "Drift") -> "Drift":
        """The error after both."""
        return Drift(self.displacement + other.displacement, self.relative + other.relative)


def departures(geometry: Geometry, paths: NDArray) -> Array:
    """Where some paths have ended, on the rank where they started. Collective.

    A row holds two coordinates, the weight, the value, the rank, the cell and the kind of end.
    """
    x = places(geometry, paths).x[:, :, 0].numpy() - geometry.lower[geometry.axes, None]
    others = (paths[name] for name in ("weight", "value", "rank", "cell", "end"))
    rows = np.array([x[0], x[-1] * (geometry.tdim - 1), *others]).T
    return go_home(geometry, paths["home"], paths["path"], rows)


def map_nodes(geometry: Geometry) -> Array:
    """The points of each cell whose departure points make a map, shape (n, tdim)."""
    return np.vstack([interpolation(geometry.cell_type)[0], _PROBE[: geometry.tdim]])


@dataclass(frozen=True, eq=False)
class CharacteristicMap:
    """What tracing back does to a path: u = value + weight × u(departure point).

    Attributes:
        fits: The cells on which the polynomials hold.
        coefficients: Those of the departure point's two coordinates, the weight and the value,
            shape (cells, monomials, 4).
        near: For each cell, the rank and the cell of one departure point. The search for others
            starts there.
    """

    geometry: Geometry
    fits: NDArray[np.bool_]
    coefficients: Array
    near: Indices

    @classmethod
    def of_paths(
        cls, geometry: Geometry, paths: NDArray, tolerance: float
    ) -> "tuple[CharacteristicMap, Drift]":
        """The map of the paths from the ``map_nodes`` of all cells, and its error. Collective.

        It fits a cell if its highest terms are within a tolerance, as a fraction of the cell.
        """
        nodes, _, to_coefficients, to_misfit = interpolation(geometry.cell_type)
        rows = departures(geometry, paths).reshape(geometry.num_cells, len(nodes) + 1, 7)
        values = np.ascontiguousarray(rows[:, :-1, :4].transpose(0, 2, 1))
        flat = values.reshape(-1, len(nodes))
        misfits = np.abs(to_misfit @ flat.T).max(0).reshape(-1, 4)
        # A point may be off by a fraction of its cell's width, whichever way that cell is thin.
        jacobians = geometry.centres().jacobian[..., 0].expand(-1, -1, len(rows)).permute(2, 0, 1)
        widths = np.pad(jacobians.abs().amax(2).numpy(), [(0, 0), (0, 2 - geometry.tdim)], "edge")
        size = np.full(len(rows), largest(geometry.comm, np.abs(values[:, 3])))
        scales = np.column_stack([widths, np.abs(values[:, 2]).max(1) / 10, size / 10])
        fits = (misfits <= tolerance * scales).all(1) & (rows[:, :, 6] == _ARRIVED).all(1)
        coefficients = (flat @ to_coefficients).reshape(values.shape).transpose(0, 2, 1).copy()
        degree = _DEGREE[len(geometry.corners)]
        at_probe = _table(geometry.cell_type, degree, map_nodes(geometry))[1][-1]
        probed = rows[fits, -1], at_probe @ coefficients[fits]
        drift = Drift.between(geometry, np.flatnonzero(fits), *probed)
        return cls(geometry, fits, coefficients, rows[:, -1, 4:6].astype(np.int64)), drift

    @classmethod
    def of_polynomials(
        cls, geometry: Geometry, fits: NDArray[np.bool_], coefficients: Array
    ) -> "CharacteristicMap":
        """The map with some coefficients, on any partition of the mesh. Collective."""

        def place(points: Points) -> Tensor:
            ranks = torch.full_like(points.cells, geometry.comm.rank)
            return torch.stack([ranks, points.cells]).double()[:, :, None]

        near = np.zeros((len(fits), 2), np.int64)
        middles = coefficients[fits, 0, : geometry.tdim]
        near[fits] = evaluate_at(geometry, place, middles + geometry.lower[geometry.axes]).T
        return cls(geometry, fits, coefficients, near)

    def perturbed(self, drift: Drift) -> "CharacteristicMap":
        """The same map with a further error."""
        geometry = self.geometry
        coefficients = self.coefficients.copy()
        shifts = drift.displacement * geometry.cell_sizes.numpy()[:, None] * geometry.scale
        coefficients[:, 0, : geometry.tdim] += shifts
        coefficients[:, :, 2:] *= 1 - drift.relative
        return replace(self, coefficients=coefficients)

    def carry(self, paths: NDArray) -> NDArray:
        """Move the paths that have arrived in cells where it fits, and return all. Collective."""
        geometry = self.geometry
        mesh = cells_of(geometry), _shapes(geometry)
        own = self.fits, interpolation(geometry.cell_type)[1], self.coefficients, self.near
        return hand_over(geometry.comm, paths, lambda some: _carry(some, *mesh, *own))
