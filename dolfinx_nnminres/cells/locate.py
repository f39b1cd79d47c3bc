"""Find the cell that holds a point, on whichever rank owns it."""

from collections.abc import Callable

import dolfinx
import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from ..backend.parallel import ask, largest, require, total
from ..backend.rounding import NOISE
from .geometry import Geometry, Points, batches

# Newton's method takes about five steps on a strongly curved cell.
_MAX_NEWTON_STEPS = 20


def _pull_back(geometry: Geometry, cells: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Reference coordinates, shape (tdim, n), and each point's distance outside, in slacks."""
    reference = geometry.corners.mean(0)[:, None, None].repeat(1, len(cells), 1)
    active = torch.arange(len(cells))
    for _ in range(1 if geometry.is_affine else _MAX_NEWTON_STEPS):
        points = Points(geometry, cells[active], reference[:, active])
        step = (points.inverse * (x[:, active, None] - points.x)).sum(1)
        # Outside the cell, a curved map need not be invertible.
        inside = (points.reference + step).clamp(0, 1)
        if len(geometry.corners) == 3:
            inside = inside / inside.sum(0).clamp(min=1)
        reference[:, active] = inside
        # Convergence is quadratic, so a step this short leaves only rounding.
        active = active[(inside - points.reference).abs().amax((0, 2)) > NOISE]
        if not len(active):
            break
    gaps = (Points(geometry, cells, reference).x[:, :, 0] - x).abs()
    return reference[:, :, 0], (gaps / torch.from_numpy(geometry.slacks)[:, None]).amax(0)


def find_cells(geometry: Geometry, x: NDArray[np.float64]) -> tuple[Tensor, Points, Tensor]:
    """Locate points of shape (n, 3) in the owned cells.

    Returns:
        The indices of the points found, those points, and the names of their cells.
        A point that cells share goes to the lowest name, whatever the partition.
    """
    indices = [torch.zeros(0, dtype=torch.long)]
    cells = [torch.zeros(0, dtype=torch.long)]
    references = [torch.zeros(geometry.tdim, 0)]
    original = geometry.cell_names
    for batch in batches(len(x) if geometry.num_cells else 0, 1):
        nearby = dolfinx.geometry.compute_collisions_points(geometry.search_tree, x[batch])
        owner = torch.repeat_interleave(torch.from_numpy(np.diff(nearby.offsets)).long())
        cell = torch.from_numpy(nearby.array.astype(np.int64))
        position = torch.from_numpy(x[batch][:, geometry.axes]).T[:, owner]
        reference, distance = _pull_back(geometry, cell, position)
        rank = original[cell].where(distance <= 1, torch.iinfo(torch.long).max)
        best = torch.zeros(len(x[batch]), dtype=torch.long)
        best.scatter_reduce_(0, owner, rank, "amin", include_self=False)
        chosen = (distance <= 1) & (rank == best[owner])
        indices.append(owner[chosen] + batch.start)
        cells.append(cell[chosen])
        references.append(reference[:, chosen])
    found = Points(geometry, torch.cat(cells), torch.cat(references, dim=1)[:, :, None])
    return torch.cat(indices), found, original[found.cells]


def as_coordinates(geometry: Geometry, points: ArrayLike, name: str) -> NDArray[np.float64]:
    """Check points of shape (n, gdim) or (n, 3), and pad them to (n, 3). Collective."""
    gdim = geometry.gdim
    try:
        x = np.ma.filled(np.ma.asarray(points, dtype=np.float64), np.nan)
    except (TypeError, ValueError):
        x = np.zeros((1, 0))
    if x.ndim == 1 and (gdim == 1 or x.size == 0):
        x = x.reshape(-1, gdim)
    valid = x.ndim == 2 and x.shape[1] in (geometry.tdim, gdim, 3)
    require(geometry.comm, valid, f"{name} must have shape (n, {gdim}) or (n, 3).")
    require(
        geometry.comm, np.isfinite(x).all(), f"{name} contains NaN, infinity or a masked entry."
    )
    padded = np.tile(geometry.lower, (len(x), 1))
    padded[:, geometry.axes if x.shape[1] == geometry.tdim else slice(x.shape[1])] = x
    return padded


def require_unmoved(geometry: Geometry, subject: str = "this result") -> None:
    """Raise if the mesh has moved since it was read. Collective."""
    if geometry.has_moved():
        raise ValueError(
            f"The mesh has moved since {subject} was computed. Solve again, or move the mesh back."
        )


def evaluate_at(
    geometry: Geometry, function: Callable[[Points], Tensor], points: ArrayLike
) -> NDArray[np.float64]:
    """Evaluate a function of shape (k, P, 1) at each rank's own points. Collective.

    All ranks call the function equally often, so it may be collective too.

    Returns:
        Values of shape (k, n).
    """
    require_unmoved(geometry)
    comm = geometry.comm
    x = as_coordinates(geometry, points, "points")

    def answer(questions: NDArray) -> NDArray:
        indices, found, priority = find_cells(geometry, questions)
        groups = batches(max(int(largest(comm, len(indices))), 1), 1)
        values = torch.cat([function(found[group])[:, :, 0] for group in groups], dim=1)
        answers = torch.full((len(questions), 1 + len(values)), torch.inf)
        answers[indices] = torch.cat([priority[None].double(), values]).T
        return answers.numpy()

    if comm.size == 1:
        answers = answer(x)
    else:
        own = geometry.vertices.flatten(0, 1).numpy()
        box = own.min(axis=0, initial=np.inf), own.max(axis=0, initial=-np.inf)
        lower, upper = np.array(comm.allgather(box)).transpose(1, 0, 2)[:, :, None]
        position = x[:, geometry.axes]
        slack = geometry.slack + geometry.bulge
        ranks, asked = np.nonzero(
            ((position >= lower - slack) & (position <= upper + slack)).all(2)
        )
        replies = ask(comm, ranks, x[asked], answer)
        answers = np.full((len(x), replies.shape[1]), np.inf)
        np.minimum.at(answers[:, 0], asked, replies[:, 0])
        chosen = replies[:, 0] == answers[asked, 0]
        answers[asked[chosen]] = replies[chosen]
    outside = np.isinf(answers[:, 0])
    if total(comm, outside.sum()):
        example = next(part[0] for part in comm.allgather(x[outside][:1]) if len(part))
        raise ValueError(f"points: {example.tolist()} lies outside the mesh.")
    return answers[:, 1:].T
