"""Refuse data that make no sense. Each function is collective."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import anywhere, largest, require
from ..cells.geometry import Points, batches
from ..cutting import Pieces, cut_to_resolve, probe_points
from ..cutting.interfaces import FacePoints
from ..cutting.polygons import Polygons
from ..forms import walls
from ..model.model import ARGUMENTS, Model
from .coefficients import Coefficients
from .fluxes import BoundaryFlux

# Asymmetry or a negative eigenvalue below this fraction of κ is a rounding error.
_ROUNDING = 1e-10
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


def _check_cells(data: Coefficients) -> None:
    """Raise unless all data in the cells are finite, and κ is symmetric and not negative."""
    geometry, comm, tape = data.geometry, data.geometry.comm, data.cells.tape
    for name, node in (("reaction", data.nodes.reaction), ("source", data.nodes.source)):
        if tape.may_overflow(node):
            _values(data, [node], data.cells.simplices(), name)
    switches = tape.level_sets([*data.nodes.velocity, *data.nodes.diffusion])
    levels = [partial(data.level, node) for node in switches]
    pieces = cut_to_resolve(Pieces.of_cells(geometry), levels)[0]
    out_of_plane = np.delete(data.nodes.given["velocity"], geometry.axes).tolist()
    velocity = _values(data, [*data.nodes.velocity, *out_of_plane], pieces, "velocity").abs()
    is_flat = (velocity[geometry.tdim :] <= walls.WALL * largest(comm, velocity)).all()
    require(comm, is_flat, "velocity has a component that points out of the mesh's plane.")

    entries = _values(data, data.nodes.diffusion, pieces, "diffusion")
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

    require(
        comm, data.magnitudes.isfinite().all(), "point_sources: a magnitude is NaN or infinite."
    )
    if data.positions is not None and geometry.tdim == 2:
        sources = data.positions[data.magnitudes != 0]
        xx, xy, _, yy = _values(data, data.nodes.diffusion, sources, "diffusion")
        require(
            comm,
            (xx * yy - xy * xy > _DEFINITE * xx * yy).all() and (xx > 1e-90).all(),
            "point_sources: in 2D, diffusion must be positive definite at a point source, or the "
            "solution is not in L². Spread it over a small disc, and pass that as a source term.",
        )


def _check_boundary(data: Coefficients) -> tuple[BoundaryFlux, Tensor]:
    """Raise unless the data on the boundary are finite and k ≥ 0.

    Returns:
        The fluxes at some points of the boundary, and whether fluid enters there.
    """
    rule, comm = data.boundary.pieces.rule(5), data.geometry.comm
    flux = BoundaryFlux(
        data, FacePoints.on_facets(Polygons.whole(data.geometry), rule.cells, rule), 1
    )
    enters = data.values([walls.enters(data.tape, data.nodes.velocity)], rule)[0]
    require(comm, flux.flow.isfinite().all(), "velocity evaluates to NaN or infinity.")
    for key, name in ARGUMENTS.items():
        is_used = enters & ~flux.acts if key == "inflow" else torch.ones_like(enters)
        values = data.condition(key, rule)[is_used]
        require(comm, values.isfinite().all(), f"{name} evaluates to NaN or infinity.")
    if anywhere(comm, (data.condition("transfer", rule) < 0).any()):
        raise ValueError("exchange: k must not be negative.")
    return flux, enters


def check_data(model: Model, species: Sequence[Coefficients]) -> list[str]:
    """Raise unless the data make sense. Return words for each condition that acts on no species."""
    has_effect: dict[str, bool] = {}
    for given, data in zip(model.species, species, strict=True):
        _check_cells(data)
        flux, enters = _check_boundary(data)
        points = flux.face.points
        assert points.labels is not None
        place = points.cells.numpy(), points.labels.numpy()
        cases = [(*named, flux.acts, "diffuses across the boundary") for named in given.conditions]
        cases += [("inflow", part, enters, "enters") for part in given.inlets]
        for name, part, mask, verb in cases:
            message = f"{name} is given on {part.place}, where nothing {verb}, so it has no effect."
            acts = anywhere(data.geometry.comm, mask.numpy()[part.facets[place]].any())
            is_harmless = (part.is_zero and name != "bcs") or part.inside is not None
            has_effect[message] = has_effect.get(message, False) or acts or is_harmless
    return [message for message, acts in has_effect.items() if not acts]
