"""Refuse data that make no sense. Each function is collective.

``check_data`` judges what is free of the unknown. The rest has no value until there is a state, and
``check_state`` judges it there.
"""

from collections.abc import Iterator, Sequence
from functools import partial

from mpi4py import MPI

import numpy as np
import torch
from torch import Tensor

from ..backend.parallel import anywhere, largest, require
from ..backend.rounding import NOISE, ROUNDING
from ..cells.geometry import Points, batches
from ..cutting import Pieces, cut_to_resolve, probe_points
from ..cutting.interfaces import FacePoints
from ..cutting.polygons import Polygons
from ..cutting.resolve import INSET
from ..forms import walls
from ..model.model import ARGUMENTS, Model
from .coefficients import Coefficients
from .fluxes import BoundaryFlux
from .system import System
from .transport import Transport, least_eigenvalues

#: The means of a state may leave the range of the solution by this fraction of their largest.
OVERSHOOT = 0.02

_NEGATIVE = "diffusion is negative somewhere, or has a negative eigenvalue"


def _samples(pieces: Pieces) -> Iterator[Points]:
    """The centre of each piece, and points beside its corners and edges."""
    probes = probe_points(pieces.dim) if pieces.dim else torch.ones(1, 1)
    probes = torch.lerp(probes, probes[:1], INSET)
    return (pieces[batch].at(probes) for batch in batches(len(pieces), len(probes)))


def _values(data: Coefficients, nodes: Sequence[int], pieces: Pieces, name: str) -> Tensor:
    """Some nodes at the samples, shape (nodes, n). Raise unless they are finite."""
    parts = [data.values(nodes, points).flatten(1) for points in _samples(pieces)]
    values = torch.cat([torch.zeros(len(nodes), 0), *parts], dim=1)
    require(data.geometry.comm, values.isfinite().all(), f"{name} evaluates to NaN or infinity.")
    return values


def _is_negative(comm: MPI.Comm, entries: Tensor) -> Tensor:
    """Where a κ of shape (entries, n) has a negative eigenvalue. Raise unless it is symmetric."""
    xx = entries[0]
    yy = entries[-1]
    is_negative = torch.minimum(xx, yy) < -NOISE * torch.maximum(xx, yy)
    if len(entries) > 1:
        xy = entries[1]
        yx = entries[2]
        size = xx.abs().sqrt() * yy.abs().sqrt()
        is_skew = (xy - yx).abs() > NOISE * (size + xy.abs())
        require(comm, not is_skew.any(), "diffusion must be a symmetric tensor.")
        is_negative |= xy.abs() > size + NOISE * (size + torch.maximum(xx, yy))
    # Where κ vanishes, rounding may leave either sign.
    sizes = entries.abs().nan_to_num(0, 0).amax(0)
    return is_negative & (sizes > ROUNDING * largest(comm, sizes))


def _check_diffusion(data: Coefficients, pieces: Pieces) -> None:
    """Raise unless κ is finite, symmetric and not negative, and definite at any point source."""
    comm = data.geometry.comm
    entries = _values(data, data.nodes.diffusion, pieces, "diffusion")
    require(comm, not _is_negative(comm, entries).any(), f"{_NEGATIVE}.")
    if data.positions is None or data.geometry.tdim == 1:
        return
    sources = data.positions[data.magnitudes != 0]
    xx, xy, _, yy = _values(data, data.nodes.diffusion, sources, "diffusion")
    # A dispersion at rest is not quite zero, so that its derivative is finite.
    is_definite = (xx * yy - xy * xy > ROUNDING * xx * yy) & (xx > 1e-90)
    require(
        comm,
        is_definite.all(),
        "point_sources: in 2D, diffusion must be positive definite at a point source, or the "
        "solution is not in L². Spread it over a small disc, and pass that as a source term.",
    )


def _check_cells(data: Coefficients) -> None:
    """Raise unless all data in the cells are finite, and β and κ make sense."""
    geometry = data.geometry
    comm = geometry.comm
    tape = data.tape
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
    is_finite = data.magnitudes.isfinite().all()
    require(comm, is_finite, "point_sources: a magnitude is NaN or infinite.")
    if not data.hold_unknown(data.nodes.diffusion):
        _check_diffusion(data, pieces)


def _check_boundary(data: Coefficients) -> tuple[BoundaryFlux, Tensor]:
    """Raise unless the data on the boundary are finite and k ≥ 0.

    Returns:
        The fluxes at some points of the boundary, and whether fluid enters there.
    """
    rule = data.boundary.pieces.rule(5)
    comm = data.geometry.comm
    face = FacePoints.on_facets(Polygons.whole(data.geometry), rule.cells, rule)
    flux = BoundaryFlux(data, face, 1)
    enters = data.values([walls.enters(data.tape, data.nodes.velocity)], rule)[0]
    require(comm, flux.flow.isfinite().all(), "velocity evaluates to NaN or infinity.")
    for key, name in ARGUMENTS.items():
        terms = [t for t in data.nodes.conditions[key] if not data.hold_unknown([t.node])]
        is_used = enters & ~flux.acts if key == "inflow" else torch.ones_like(enters)
        values = data.boundary.scalar(terms, rule)[is_used]
        require(comm, values.isfinite().all(), f"{name} evaluates to NaN or infinity.")
        if key == "transfer":
            require(comm, (values >= 0).all(), "exchange: k must not be negative.")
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


def check_signs(system: System, transport: Transport, when: str) -> None:
    """Raise if a κ or a k that depends on the time, and not on the unknown, has turned negative."""
    comm = system.space.comm
    diffusions = transport.matrix.diffusions
    traces = np.trace(diffusions, axis1=2, axis2=3)
    least = least_eigenvalues(diffusions)
    has_negative = (least < -NOISE * np.abs(traces).max(1, initial=0)[:, None]).any(1)
    has_source = (transport.conditions[:, 0] < 0).any(1)
    if not anywhere(comm, has_negative.any() or has_source.any()):
        return
    for own, is_negative, is_source in zip(system.species, has_negative, has_source, strict=True):
        if not own.hold_unknown(own.nodes.diffusion):
            require(comm, not is_negative, f"{_NEGATIVE}{when}.")
        if not own.hold_unknown([term.node for term in own.nodes.conditions["transfer"]]):
            require(comm, not is_source, f"exchange: k must not be negative, but is{when}.")


def _signs(system: System, w: Tensor, index: int) -> tuple[Tensor, Tensor]:
    """At some samples, whether the κ of one species is negative at w, and whether its k is."""
    space = system.space
    points = space.outer.points
    own = system.species[index].at(system.data_at(w))
    is_fixed = own.facets["fixed"][points.cells, points.labels, None]
    wall = own.with_unknown(own.outer_value(points).where(is_fixed, own.unknown(points)))
    parts = [own.values(own.nodes.diffusion, rule) for rule in space.rules]
    parts.append(wall.values(own.nodes.diffusion, points))
    entries = torch.cat([part.flatten(1) for part in parts], dim=1)
    return _is_negative(space.comm, entries), own.condition("transfer", points) < 0


def check_state(system: System, w: Tensor, when: str = "") -> None:
    """Raise if a κ or a k that holds the unknown is negative at some functions, or at ``bcs``.

    Polynomials overshoot. So it takes their means, and only a sign that holds on both sides of
    those.
    """
    if system.has_linear_transport:
        return
    space = system.space
    unit = torch.eye(1, space.size)
    means = (w * space.mass[:, 0, : space.size]).sum(2, keepdim=True) / space.volumes[:, None]
    sizes = torch.tensor([largest(space.comm, own.abs()) for own in means])[:, None, None]
    messages = _NEGATIVE, "exchange: k is negative somewhere"
    for index in range(len(w)):
        below = _signs(system, (means - OVERSHOOT * sizes) * unit, index)
        above = _signs(system, (means + OVERSHOOT * sizes) * unit, index)
        for message, *signs in zip(messages, below, above, strict=True):
            is_negative = (signs[0] & signs[1]).any()
            require(space.comm, not is_negative, f"{message}, at the values that u has{when}.")
