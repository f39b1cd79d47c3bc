"""Dirac sources, and the cells that hold them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from ufl.core.expr import Expr

from ..backend.parallel import require, total
from ..cells.geometry import Geometry
from ..cells.locate import as_coordinates, find_cells
from ..cutting.pieces import Pieces
from ..forms.expressions import Snapshot, Tape
from .inputs import check_type, has_masked_entry


@dataclass(frozen=True)
class PointSource:
    """A Dirac source: it adds ``magnitude`` v(``position``) to ℓ(v). Give it on every rank.

    Attributes:
        position: Coordinates of a point of the mesh.
        magnitude: A number, a Constant that may change between solves, or a UFL expression of
            Constants such as the time. For several species, a list gives one for each.
    """

    position: ArrayLike
    magnitude: Any = 1.0


def locate_sources(
    sources: Sequence[PointSource], geometry: Geometry, has_diffusion: bool = False
) -> Pieces | None:
    """The sources that this rank owns, labelled by their index. Collective."""
    if not sources:
        return None
    for source in sources:
        check_type("Each entry of point_sources", source, PointSource)
        if has_masked_entry([source.position, source.magnitude]):
            raise ValueError("point_sources: a position or a magnitude is masked.")
    if geometry.tdim > 1 and not has_diffusion:
        raise ValueError(
            "point_sources: in 2D a point source is not in V*, since test functions have no "
            "point values. Give a diffusion, or spread it over a small disc, and pass that as a "
            "source term."
        )
    positions = [np.reshape(source.position, (1, -1)) for source in sources]
    x = np.vstack([as_coordinates(geometry, row, "point_sources: position") for row in positions])
    indices, points, priority = find_cells(geometry, x)
    claims = np.full(len(x), np.inf)
    claims[indices.numpy()] = priority.numpy()
    winners = total(geometry.comm, claims, MPI.MIN)
    if np.isinf(winners).any():
        position = sources[int(np.argmax(winners))].position
        raise ValueError(f"point_sources: the position {position!r} lies outside the mesh.")
    found = Pieces(geometry, points.cells, indices, points.reference.permute(1, 2, 0))
    return found[torch.from_numpy(claims == winners)[indices]]


def source_magnitudes(sources: Sequence[PointSource], tape: Tape) -> Tensor:
    """The present magnitudes of the point sources of one species. Collective."""
    geometry = tape.geometry
    data = Snapshot(tape.geometry)
    given = [source.magnitude for source in sources]
    nodes = [tape.add(m) if isinstance(m, Expr) else tape.number(0) for m in given]
    data.read(tape.terminals(nodes), "point_sources")
    values = tape.evaluate(nodes, geometry.centres(torch.arange(0)), data)
    if any(value.dim() for value in values):
        raise ValueError(
            "point_sources: a magnitude may hold Constants, but no Function or position."
        )
    magnitudes = torch.tensor(
        [float(v if isinstance(m, Expr) else m) for m, v in zip(given, values, strict=True)]
    )
    message = "point_sources: a magnitude is NaN or infinite."
    require(geometry.comm, magnitudes.isfinite().all(), message)
    return magnitudes
