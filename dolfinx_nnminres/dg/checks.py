"""Refuse data that make no sense. Each function is collective."""

from collections.abc import Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from ..backend.parallel import anywhere, largest, require
from ..cells.geometry import Points, batches
from ..cutting import Pieces, cut_to_resolve, probe_points
from ..cutting.interfaces import FacePoints
from ..cutting.polygons import Polygons
from .coefficients import Coefficients
from .fluxes import BoundaryFlux

# Asymmetry or a negative eigenvalue below this fraction of κ is a rounding error.
_ROUNDING = 1e-10
# So is a flow below this fraction of the largest, out of the mesh's plane or through a wall.
_WALL = 1e-9
# Samples keep this far inside a piece, where data that are singular on its edge are finite.
_INSET = 1e-3
# At a point source, the least ratio of the diffusions along two directions.
_DEFINITE = 1e-14


def _samples(pieces: Pieces) -> Iterator[Points]:
    """The centre of each piece, and points beside its corners and edges."""
    probes = probe_points(pieces.dim) if pieces.dim else torch.ones(1, 1)
    probes = torch.lerp(probes, probes[:1], _INSET)
    return (pieces[batch].at(probes) for batch in batches(len(pieces), len(probes)))


def _values(data: Coefficients, nodes: Sequence[int], pieces: Pieces, name: str) -> Tensor:
    """Some nodes at the samples, shape (nodes, n). Raise unless they are finite."""
    parts = [data.values(nodes, points).flatten(1) for points in _samples(pieces)]
    values = torch.cat([torch.zeros(len(nodes), 0), *parts], dim=1)
    require(data.geometry.comm, values.isfinite().all(), f"{name} evaluates to NaN or infinity.")
    return values


def check_cells(data: Coefficients, out_of_plane: Sequence[int]) -> None:
    """Raise unless all data in the cells are finite, and κ is symmetric and not negative."""
    geometry, comm, tape = data.geometry, data.geometry.comm, data.cells.tape
    for name, node in (("reaction", data.reaction), ("source", data.source)):
        if tape.may_overflow(node):
            _values(data, [node], data.cells.simplices(), name)
    switches = tape.level_sets([*data.velocity, *data.diffusion])
    levels = [partial(data.level, node) for node in switches]
    pieces = cut_to_resolve(Pieces.of_cells(geometry, torch.arange(geometry.num_cells)), levels)[0]
    velocity = _values(data, [*data.velocity, *out_of_plane], pieces, "velocity").abs()
    is_flat = (velocity[geometry.tdim :] <= _WALL * largest(comm, velocity)).all()
    require(comm, is_flat, "velocity has a component that points out of the mesh's plane.")

    entries = _values(data, data.diffusion, pieces, "diffusion")
    xx, yy = entries[0], entries[-1]
    is_positive = torch.minimum(xx, yy) >= -_ROUNDING * torch.maximum(xx, yy)
    if geometry.tdim == 2:
        xy, yx, size = entries[1], entries[2], xx.abs().sqrt() * yy.abs().sqrt()
        is_symmetric = (xy - yx).abs() <= _ROUNDING * (size + xy.abs())
        require(comm, is_symmetric.all(), "diffusion must be a symmetric tensor.")
        is_positive &= xy.abs() <= size + _ROUNDING * (size + torch.maximum(xx, yy))
    # Where κ vanishes, rounding may leave either sign.
    is_positive |= entries.abs().amax(0) <= _ROUNDING**1.5 * largest(comm, entries.abs())
    require(
        comm, is_positive.all(), "diffusion is negative somewhere, or has a negative eigenvalue."
    )

    if data.positions is not None and geometry.tdim == 2:
        xx, xy, _, yy = _values(data, data.diffusion, data.positions, "diffusion")
        require(
            comm,
            (xx * yy - xy * xy > _DEFINITE * xx * yy).all() and (xx > 1e-90).all(),
            "point_sources: in 2D, diffusion must be positive definite at a point source, or the "
            "solution is not in L². Spread it over a small disc, and pass that as a source term.",
        )


def _on_boundary(data: Coefficients) -> tuple[BoundaryFlux, Tensor]:
    """The fluxes at some points of the boundary, and whether fluid enters there."""
    points = data.boundary.pieces.rule(5)
    face = FacePoints.on_facets(Polygons.whole(data.geometry), points.cells, points)
    flux = BoundaryFlux(data, face, 1)
    speeds = data.values(data.velocity, points).abs().amax(0) * face.weights
    return flux, flux.flow < -_WALL * speeds


def check_boundary(data: Coefficients, names: dict[str, str]) -> None:
    """Raise unless the data on the boundary, which have some names, are finite and k ≥ 0."""
    (flux, enters), comm = _on_boundary(data), data.geometry.comm
    points = flux.face.points
    require(comm, flux.flow.isfinite().all(), "velocity evaluates to NaN or infinity.")
    for key, name in names.items():
        is_used = enters & ~flux.acts if key == "inflow" else torch.ones_like(enters)
        values = data.condition(key, points)[is_used]
        require(comm, values.isfinite().all(), f"{name} evaluates to NaN or infinity.")
    if anywhere(comm, (data.condition("transfer", points) < 0).any()):
        raise ValueError("exchange: k must not be negative.")


def open_facets(data: Coefficients) -> tuple[Tensor, Tensor]:
    """The facets on which a condition acts, and those where fluid enters, each (cells, facets)."""
    flux, enters = _on_boundary(data)
    points, masks = (
        flux.face.points,
        torch.zeros(2, *data.geometry.exterior.shape, dtype=torch.bool),
    )
    for mask, holds in zip(masks, (flux.acts.any(1), enters.any(1)), strict=True):
        assert points.labels is not None
        mask[points.cells[holds], points.labels[holds]] = True
    return masks[0], masks[1]
