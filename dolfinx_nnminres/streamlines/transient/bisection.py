"""Fit a function that jumps by polynomials on simplices whose edges follow the jumps.

The simplices with the largest errors are cut in two, round after round. A jump may also reach into
a simplex between its nodes. So each one that is found on an edge is looked for on the other side of
that edge too.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import torch

from ...backend.parallel import largest, send, total
from ...backend.rounding import ROUNDING
from ...cells.geometry import Geometry, Points
from ...cells.locate import find_cells
from ...cutting import Pieces, Rule
from ..paths.layout import Array, Indices
from .simplices import Fitter, Known, Source, evaluate

# The most rounds of cuts. Two halve a triangle, and a jump that was missed starts anew.
_ROUNDS = 100


class Bisection(NamedTuple):
    """The result. Its arrays have a row for each simplex, whether or not that is cut further.

    Attributes:
        roots: The first simplices, by cell and by facet or half of a quadrilateral. The cells that
            were left out share a last simplex, on which the polynomial is zero.
        children: The first of each one's two parts, or −1.
        lines: The affine function of X that is positive in the second part, shape (n, tdim + 1).
        vertices: Reference coordinates, shape (n, dim + 1, tdim).
        coefficients: Those of the monomials in the barycentric coordinates.
        limits: The least and the largest value that were sampled.
    """

    degree: int
    roots: Indices
    children: Indices
    lines: Array
    vertices: Array
    coefficients: Array
    limits: Array


class Goal(NamedTuple):
    """How closely to fit.

    Attributes:
        error: The L² error. On facets, it is a fraction of the largest value, for each facet.
        parts: About so many simplices share that at first. More do, as they are cut.
        inset: How far the nodes keep inside their simplex. A jump may be missed by that much.
        cuts: How many simplices, over all ranks, one round may cut.
    """

    error: float
    parts: float
    inset: float
    cuts: float


def located(geometry: Geometry, x: Array, weights: Array) -> Rule:
    """Points (n, tdim) with weights, on the ranks whose cells hold them, if any do. Collective."""
    rows = np.column_stack([x, weights])
    if geometry.comm.size > 1:
        own = geometry.vertices.flatten(0, 1).numpy()
        box = own.min(0, initial=np.inf), own.max(0, initial=-np.inf)
        lower, upper = np.array(geometry.comm.allgather(box)).transpose(1, 0, 2)[:, :, None]
        is_near = (x >= lower - geometry.bulge) & (x <= upper + geometry.bulge)
        ranks, sent = np.nonzero(is_near.all(2))
        rows = send(geometry.comm, ranks, rows[sent])
    padded = np.tile(geometry.lower, (len(rows), 1))
    padded[:, geometry.axes] = rows[:, :-1]
    found, points, _ = find_cells(geometry, padded)
    return Rule(geometry, points.cells, points.reference, weights=torch.tensor(rows[:, -1:])[found])


class _Tree:
    """A bisection in the making. Its methods are collective."""

    def __init__(self, source: Source, pieces: Pieces, degree: int, goal: Goal) -> None:
        geometry = pieces.geometry
        self._geometry = geometry
        self._degree = degree
        self._goal = goal
        self._fitter = Fitter(geometry, source, pieces.dim, degree, goal.inset)
        cells = pieces.cells.numpy()
        vertices = pieces.vertices.numpy()
        self._all = self._fitter.fitted(cells, vertices, np.zeros(vertices.shape[:2], bool))
        self._roots = np.full(geometry.exterior.shape, -1)
        self._target = goal.error
        if pieces.dim < geometry.tdim:
            self._roots[cells, pieces.labels.numpy()] = np.arange(len(cells))
            self._target *= largest(geometry.comm, np.abs(self._all.values))
        else:
            halves = np.append(0, np.diff(cells) == 0)[: len(cells)]
            self._roots[cells, halves] = np.arange(len(cells))
        self._rounds = 0 if pieces.dim else _ROUNDS
        self._cuts = 0.0

    def in_leaves(self, known: Known) -> Known:
        """Points in cells as points in the present simplices, as far as they lie in any."""
        halves = (known.reference.sum(1) > 1) * (len(self._geometry.corners) // 4)
        known = known._replace(owners=self._roots[known.owners, halves])
        known = known.only(known.owners >= 0)
        while len(rows := np.flatnonzero(self._all.children[known.owners] >= 0)):
            known.owners[rows] = self._all.part_of(known.only(rows))
        return known

    def _add_errors(self, known: Known) -> None:
        """Let the errors be at least what some known values show."""
        own = self._all
        polynomials = own.vertices[known.owners], own.coefficients[known.owners], self._degree
        gaps = known.values - evaluate(*polynomials, known.reference[:, None])[:, 0]
        weights = np.minimum(known.weights, own.sizes[known.owners] / own.values.shape[1])
        shown = np.bincount(known.owners, gaps**2 * weights, len(own.errors))
        np.maximum(own.errors, shown, out=own.errors)

    def _worst(self, active: Indices) -> Indices:
        """Those of some simplices that are to be cut. The work of all rounds is limited too."""
        comm = self._geometry.comm
        if self._rounds >= _ROUNDS or self._cuts >= _ROUNDS / 8 * self._goal.cuts:
            return active[:0]
        errors = self._all.errors[active]
        limit = self._target**2 / max(self._goal.parts, self._cuts / 2)
        limit = max(limit, ROUNDING**2 * largest(comm, errors))
        while total(comm, (errors > limit).sum()) > self._goal.cuts:
            limit *= 2
        return active[errors > limit]

    def refine(self, known: Known, active: Indices) -> list[Points]:
        """Cut some simplices until their parts fit. Return the points beyond the edges' jumps."""
        beyond: list[Points] = []
        while True:
            self._add_errors(known)
            chosen = self._worst(active)
            count = float(total(self._geometry.comm, len(chosen)))
            if not count:
                return beyond
            self._cuts += count
            self._rounds += 1
            cuts = self._fitter.cut(self._all.only(chosen))
            beyond += cuts.beyond
            active = len(self._all.cells) + np.arange(2 * len(chosen))
            self._all.children[chosen] = active[::2]
            self._all.lines[chosen] = cuts.lines
            cells = self._all.cells[chosen].repeat(2)
            self._all = self._all.plus(self._fitter.fitted(cells, cuts.vertices, cuts.on_jump))
            known = known.only(self._all.children[known.owners] >= 0)
            known = known._replace(owners=self._all.part_of(known))

    def unseen(self, beyond: list[Points]) -> Known:
        """The function at those of some points whose simplices have seen no jump."""
        x = np.hstack([points.x.flatten(1).numpy() for points in beyond]).T
        rule = located(self._geometry, x, np.full(len(x), np.inf))
        weights = rule.weights[:, 0].numpy()
        places = rule.cells.numpy(), rule.reference[:, :, 0].T.numpy()
        known = self.in_leaves(Known(*places, np.zeros(len(weights)), weights))
        known = known.only(~self._all.is_broken[known.owners])
        values = self._fitter.at(self._all.cells[known.owners], known.reference[:, None])
        return known._replace(values=values[:, 0])

    def result(self) -> tuple[Bisection, Array]:
        """What ``bisect`` returns."""
        geometry = self._geometry
        own = self._all
        leaves = own.only(own.children < 0)
        parts = leaves.errors, leaves.sizes * (leaves.values**2).mean(1)
        squares = [np.bincount(leaves.cells, part, geometry.num_cells) for part in parts]
        ends = [-own.values.min(initial=np.inf), own.values.max(initial=-np.inf)]
        fit = Bisection(
            self._degree,
            np.where(self._roots < 0, len(own.cells), self._roots),
            np.append(own.children, -1),
            np.pad(own.lines, [(0, 1), (0, 0)]),
            np.vstack([own.vertices, geometry.corners[None, : own.vertices.shape[1]].numpy()]),
            np.pad(own.coefficients, [(0, 1), (0, 0)]),
            total(geometry.comm, ends, MPI.MAX) * [-1, 1],
        )
        return fit, np.array(squares, float)


def bisect(
    source: Source, pieces: Pieces, degree: int, goal: Goal, known: Known | None = None
) -> tuple[Bisection, Array]:
    """Fit a function on whole cells or facets, by polynomials of some degree. Collective.

    Returns:
        The fit, and for each cell its squared error and its squared norm, shape (2, cells).
    """
    tdim = pieces.geometry.tdim
    tree = _Tree(source, pieces, degree, goal)
    known = known or Known(np.zeros(0, int), np.zeros((0, tdim)), np.zeros(0), np.zeros(0))
    beyond = tree.refine(tree.in_leaves(known), np.arange(len(pieces)))
    while beyond and pieces.dim == 2:
        known = tree.unseen(beyond)
        beyond = tree.refine(known, np.unique(known.owners))
    return tree.result()
