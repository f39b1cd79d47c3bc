"""Characteristic maps: where paths come from, as a polynomial on each cell.

This is the characteristic mapping method of Mercier, Yin and Nave (SIAM J. Sci. Comput. 42, 2020).
The map is smooth where u is not, so it stands for many calls' tracing and blurs no front.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import basix
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...backend.compiled import kernel
from ...cells.geometry import Geometry, Points, exponents, lattice
from ...cells.locate import evaluate_at
from .layout import Array, End, Indices
from .walker import cells_of, hand_over, places

# By the cell's number of vertices: the degree of a map.
_DEGREE = {2: 6, 3: 5, 4: 4}
# The nodes keep this far inside their cell.
_INSET = 0.01
# A map fits a cell if its highest terms are below this fraction of it, of the weight and of the
# value.
_TOLERANCE = 3e-4
# The most cells that the search for a foot passes, and the steps of Newton's method in each.
_WALK, _NEWTON = 60, 6
_SEEKING, _ARRIVED = End.SEEKING.value, End.ARRIVED.value
_SHAPES: WeakKeyDictionary[Geometry, tuple[Indices, Array]] = WeakKeyDictionary()


def _table(cell_type: basix.CellType, degree: int, nodes: Array) -> tuple[Indices, Array]:
    """The powers of the monomials about the cell's centre, and their values at some nodes."""
    powers, centre = np.array(exponents(cell_type, degree)), basix.geometry(cell_type).mean(0)
    return np.pad(powers, [(0, 0), (0, 2 - powers.shape[1])]), (
        (nodes - centre)[:, None] ** powers
    ).prod(2)


@cache
def interpolation(cell_type: basix.CellType) -> tuple[Array, Indices, Array, Array]:
    """Nodes, powers, and the maps from values to coefficients and to a lower degree's misfit."""
    corners = basix.geometry(cell_type)
    degree, centre = _DEGREE[len(corners)], corners.mean(0)
    nodes = centre + (1 - _INSET) * (lattice(cell_type, degree) - centre)
    powers, table = _table(cell_type, degree, nodes)
    lower = _table(cell_type, degree - 1, nodes)[1]
    return nodes, powers, np.linalg.inv(table).T, np.eye(len(nodes)) - lower @ np.linalg.pinv(lower)


def _shapes(geometry: Geometry) -> tuple[Indices, Array]:
    """The powers of the cells' own maps, and their coefficients, shape (cells, 2, monomials)."""
    if geometry not in _SHAPES:
        nodes = lattice(geometry.cell_type, geometry.degree)
        powers, table = _table(geometry.cell_type, geometry.degree, nodes)
        x = Points(
            geometry, torch.arange(geometry.num_cells), torch.tensor(nodes.T[:, None])
        ).x.numpy()
        x = x - geometry.lower[geometry.axes, None, None]
        coefficients = np.pad(x @ np.linalg.inv(table).T, [(0, 2 - geometry.tdim), (0, 0), (0, 0)])
        _SHAPES[geometry] = powers, np.ascontiguousarray(coefficients.transpose(1, 0, 2))
    return _SHAPES[geometry]


@kernel
def _apply(
    paths: Any, fits: NDArray, powers: Indices, coefficients: Array, near: Indices, centre: Array
) -> None:
    xs, ys = np.ones(8), np.ones(8)
    for index in range(len(paths)):
        p = paths[index]
        if p.end != _ARRIVED or not fits[p.cell]:
            continue
        for k in range(1, 8):
            xs[k], ys[k] = xs[k - 1] * (p.x0 - centre[0]), ys[k - 1] * (p.x1 - centre[1])
        x = y = weight = value = 0.0
        cell = np.uint64(p.cell)
        for m in range(len(powers)):
            term = xs[np.uint64(powers[m, 0])] * ys[np.uint64(powers[m, 1])]
            x, y = x + coefficients[cell, m, 0] * term, y + coefficients[cell, m, 1] * term
            weight += coefficients[cell, m, 2] * term
            value += coefficients[cell, m, 3] * term
        p.x0, p.x1, p.value, p.weight = x, y, p.value + p.weight * value, p.weight * weight
        p.rank, p.cell, p.idle, p.end = near[p.cell, 0], near[p.cell, 1], 0, _SEEKING


@kernel
def _seek(
    paths: Any,
    rank: int,
    facets: Array,
    across: NDArray,
    centre: Array,
    powers: Indices,
    shapes: Array,
    steps: int,
) -> None:
    """Walk from cell to cell towards the position that each path holds, and pull that back."""
    xs, ys, top = np.ones(12), np.ones(12), powers[-1, 0] + powers[-1, 1]
    for index in range(len(paths)):
        p = paths[index]
        while p.end == _SEEKING and p.rank == rank:
            s = t = 0.0
            for _ in range(steps):
                for k in range(1, top + 1):
                    xs[k], ys[k] = xs[k - 1] * s, ys[k - 1] * t
                x, y, a, b, c, d = p.x0, p.x1, 0.0, 0.0, 0.0, 1.0 * (len(facets) == 2)
                for m in range(len(powers)):
                    i, j = powers[m, 0], powers[m, 1]
                    first, second = shapes[p.cell, 0, m], shapes[p.cell, 1, m]
                    along, up = i * xs[i - 1] * ys[j], j * xs[i] * ys[j - 1]
                    x, y = x - first * xs[i] * ys[j], y - second * xs[i] * ys[j]
                    a = a + first * along
                    b = b + first * up
                    c = c + second * along
                    d = d + second * up
                s, t = s + (d * x - b * y) / (a * d - b * c), t + (a * y - c * x) / (a * d - b * c)
                # Far outside, the map of a cell that is not affine may fold.
                shrink = 1 / max(abs(s), abs(t), 1.0)
                s, t = s * shrink, t * shrink
            s, t, side, most, inside = s + centre[0], t + centre[1], -1, 1e-12, 1.0
            for f in range(len(facets)):
                beyond = facets[f, 0] * s + facets[f, 1] * t - facets[f, 2]
                if beyond > most and across[p.cell * len(facets) + f, 0] >= 0:
                    side, most = p.cell * len(facets) + f, beyond
                depth = facets[f, 2] - facets[f, 0] * centre[0] - facets[f, 1] * centre[1]
                inside = min(inside, depth / (depth + max(beyond, 0.0)))
            if side >= 0 and p.idle < _WALK:
                p.rank, p.cell, p.idle = across[side, 0], across[side, 1], p.idle + 1
            else:
                p.x0 = centre[0] + inside * (s - centre[0])
                p.x1 = centre[1] + inside * (t - centre[1])
                p.idle, p.end = 0, _ARRIVED


@dataclass(frozen=True, eq=False)
class CharacteristicMap:
    """What tracing back does to a path: u = value + weight × u(foot).

    Attributes:
        fits: The cells on which the polynomials hold.
        coefficients: Those of the foot's two coordinates, the weight and the value, shape
            (cells, monomials, 4).
        near: The rank and the cell of one foot of each cell, where the search for others starts.
    """

    geometry: Geometry
    fits: NDArray[np.bool_]
    coefficients: Array
    near: Indices

    @staticmethod
    def rows_of(geometry: Geometry, paths: NDArray) -> Array:
        """What ``of_feet`` needs to know of some paths that have ended here."""
        x = places(geometry, paths).x[:, :, 0].numpy() - geometry.lower[geometry.axes, None]
        columns = (
            x[0],
            x[-1] * (geometry.tdim - 1),
            *(paths[name] for name in ("weight", "value", "rank", "cell")),
        )
        return np.column_stack([*columns, paths["end"] == End.ARRIVED])

    @classmethod
    def of_feet(cls, geometry: Geometry, rows: Array, size: float) -> "CharacteristicMap":
        """The map with such rows at the nodes of all cells, whose values reach some size."""
        nodes, _, to_coefficients, to_misfit = interpolation(geometry.cell_type)
        rows = rows.reshape(geometry.num_cells, len(nodes), 7)
        values = np.ascontiguousarray(rows[:, :, :4].transpose(0, 2, 1))
        misfits = np.abs(values @ to_misfit).max(2)
        # A foot may be off by a fraction of its cell's width, whichever way that cell is thin.
        jacobians = geometry.centres().jacobian[..., 0].expand(-1, -1, len(rows)).permute(2, 0, 1)
        widths = np.pad(jacobians.abs().amax(2).numpy(), [(0, 0), (0, 2 - geometry.tdim)], "edge")
        scales = np.column_stack(
            [widths, np.abs(values[:, 2]).max(1) / 10, np.full(len(rows), size / 10)]
        )
        fits = (misfits <= _TOLERANCE * scales).all(1) & rows[:, :, 6].all(1)
        middle = int(np.square(nodes - nodes.mean(0)).sum(1).argmin())
        coefficients = np.ascontiguousarray((values @ to_coefficients).transpose(0, 2, 1))
        return cls(geometry, fits, coefficients, rows[:, middle, 4:6].astype(np.int64))

    @classmethod
    def of_polynomials(
        cls, geometry: Geometry, fits: NDArray[np.bool_], coefficients: Array
    ) -> "CharacteristicMap":
        """The map with some coefficients, on any partition of the mesh. Collective."""

        def place(points: Points) -> Tensor:
            return torch.stack([0 * points.cells + geometry.comm.rank, points.cells]).double()[
                :, :, None
            ]

        near, feet = np.zeros((len(fits), 2), np.int64), coefficients[fits, 0, : geometry.tdim]
        near[fits] = evaluate_at(geometry, place, feet + geometry.lower[geometry.axes]).T
        return cls(geometry, fits, coefficients, near)

    def carry(self, paths: NDArray) -> NDArray:
        """Move the paths that have arrived in cells where it fits, and return all. Collective."""
        geometry, cells = self.geometry, cells_of(self.geometry)
        powers = interpolation(geometry.cell_type)[1]
        _apply(paths, self.fits, powers, self.coefficients, self.near, cells.centre)
        mesh = cells.rank, cells.facets, cells.across, cells.centre, *_shapes(geometry)
        steps = 1 if geometry.is_affine else _NEWTON
        return hand_over(geometry.comm, paths, lambda some: _seek(some, *mesh, steps))
